# stable-ufl on a PETSc of either precision. From the top of the repository:
#   docker build -f docker/Dockerfile --build-arg PRECISION=single -t stable-ufl:single .
# FENICS and RUNTIME let docker/image.py put a cached image in place of a slow stage.
ARG PRECISION=double
ARG FENICS=fenics
ARG RUNTIME=runtime

FROM debian:trixie-slim AS build
COPY docker/build-single.sh /tmp/
RUN sh /tmp/build-single.sh

FROM scratch AS fenics
COPY --from=build /opt/fenics /opt/fenics

FROM ${FENICS} AS compiled

FROM debian:trixie-slim AS single
COPY --from=compiled /opt/fenics /opt/fenics
COPY docker/install-single.sh /tmp/
RUN sh /tmp/install-single.sh
ENV OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow

FROM debian:trixie-slim AS double
COPY environment.yml /tmp/
COPY docker/install-double.sh scripts/environment.py /tmp/scripts/
RUN sh /tmp/scripts/install-double.sh
ENV CONDA_PREFIX=/opt/fenics

FROM ${PRECISION} AS runtime

FROM ${RUNTIME}
ENV PATH=/opt/fenics/bin:/usr/local/bin:/usr/bin:/bin \
    PETSC_DIR=/opt/fenics \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    HOME=/tmp \
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib
COPY . /opt/stable-ufl
RUN pip install --no-cache-dir --no-build-isolation --no-deps /opt/stable-ufl \
    && rm -rf /opt/stable-ufl/build /opt/stable-ufl/*.egg-info \
    && mkdir -p /cache /out && chmod 1777 /cache /out
WORKDIR /out
CMD ["mpirun", "-n", "2", "python", "/opt/stable-ufl/demos/axial.py"]

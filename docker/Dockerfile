# stable-ufl on a PETSc of either precision. From the top of the repository:
#   docker build -f docker/Dockerfile --build-arg PRECISION=single -t stable-ufl:single .
# FENICS and RUNTIME let docker/image.py put a cached image in place of a slow stage.
ARG FENICS=fenics
ARG RUNTIME=runtime

FROM debian:trixie-slim AS build
ARG PRECISION=double
COPY docker/build-fenics.sh /tmp/
RUN sh /tmp/build-fenics.sh $PRECISION

FROM scratch AS fenics
COPY --from=build /opt/fenics /opt/fenics

FROM ${FENICS} AS compiled

FROM debian:trixie-slim AS runtime
COPY --from=compiled /opt/fenics /opt/fenics
COPY docker/install-runtime.sh /tmp/
RUN sh /tmp/install-runtime.sh

FROM ${RUNTIME}
ENV PATH=/opt/fenics/bin:/usr/local/bin:/usr/bin:/bin \
    PETSC_DIR=/opt/fenics \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    OMPI_MCA_btl=self,sm \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    VTK_DEFAULT_OPENGL_WINDOW=vtkOSOpenGLRenderWindow \
    HOME=/tmp \
    XDG_CACHE_HOME=/cache \
    MPLCONFIGDIR=/cache/matplotlib
COPY . /opt/stable-ufl
RUN pip install --no-cache-dir --no-build-isolation --no-deps /opt/stable-ufl \
    && rm -rf /opt/stable-ufl/build /opt/stable-ufl/*.egg-info \
    && mkdir -p /cache /out && chmod 1777 /cache /out
WORKDIR /out
CMD ["mpirun", "-n", "2", "python", "/opt/stable-ufl/demos/axial.py"]

#!/bin/sh
# Compile a single-precision PETSc, petsc4py and DOLFINx into /opt/fenics. No package has them.
set -eu
prefix=/opt/fenics
petsc=3.25.5
export DEBIAN_FRONTEND=noninteractive OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

# DOLFINx is not on PyPI, so its source comes from the Debian mirror that the image already uses.
if [ -f /etc/apt/sources.list.d/debian.sources ]; then
    sed -i 's/^Types: deb$/Types: deb deb-src/' /etc/apt/sources.list.d/debian.sources
else
    sed -n 's/^deb /deb-src /p' /etc/apt/sources.list > /etc/apt/sources.list.d/source.list
fi
apt-get update
apt-get install -y --no-install-recommends \
    ca-certificates g++ gfortran make cmake ninja-build pkgconf xz-utils python3-dev python3-venv \
    libopenmpi-dev openmpi-bin libhdf5-openmpi-dev libopenblas-dev libboost-dev \
    libboost-timer-dev libpugixml-dev libspdlog-dev libptscotch-dev libmumps-dev \
    libscalapack-openmpi-dev libbasix-dev python3-basix python3-ffcx python3-ufl python3-mpi4py \
    python3-nanobind python3-scikit-build-core

python3 -m venv --system-site-packages $prefix
export PATH=$prefix/bin:$PATH
pip install --no-cache-dir 'cython<3.2' setuptools wheel
mkdir /build
cd /build

pip download --no-cache-dir --no-build-isolation --no-deps --no-binary petsc petsc==$petsc
tar xf petsc-$petsc.tar.gz
(
    cd petsc-$petsc
    # Unless it is told the width of BLAS integers, single-precision GAMG fails in xGEQRF.
    python3 ./configure --prefix=$prefix --with-precision=single --with-debugging=0 \
        --known-64-bit-blas-indices=0 --with-fortran-bindings=0 --with-x=0 COPTFLAGS=-O3 \
        --with-blaslapack-lib=-lopenblas --with-scalapack-lib=-lscalapack-openmpi \
        --with-mumps-include=/usr/include \
        --with-mumps-lib='-lsmumps -ldmumps -lcmumps -lzmumps -lmumps_common -lpord'
    make MAKE_NP="$(nproc)" all
    make install
)
export PETSC_DIR=$prefix
# The bindings are one huge file of glue code, which gains nothing from optimisation. It keeps only
# one core busy, so DOLFINx's C++ library is compiled beside it.
CFLAGS='-O0 -g0' pip install --no-cache-dir --no-build-isolation --no-deps petsc4py==$petsc &
bindings=$!

apt-get source --tar-only fenics-dolfinx
mkdir dolfinx
tar xf fenics-dolfinx_0.9.*.orig.tar.* -C dolfinx --strip-components=1
export CMAKE_PREFIX_PATH=$prefix CMAKE_BUILD_PARALLEL_LEVEL="$(nproc)"
cmake -G Ninja -S dolfinx/cpp -B dolfinx-build -DCMAKE_INSTALL_PREFIX=$prefix \
    -DCMAKE_BUILD_TYPE=Release -DCMAKE_CXX_FLAGS_RELEASE='-O2 -DNDEBUG' \
    -DCMAKE_INSTALL_LIBDIR=lib -DCMAKE_INSTALL_RPATH=$prefix/lib -DDOLFINX_ENABLE_PETSC=ON \
    -DDOLFINX_ENABLE_SLEPC=OFF -DDOLFINX_ENABLE_ADIOS2=OFF
cmake --build dolfinx-build --target install
wait $bindings
pip install --no-cache-dir --no-build-isolation --no-deps ./dolfinx/python \
    --config-settings=cmake.define.CMAKE_CXX_FLAGS_RELEASE='-O2 -DNDEBUG' \
    --config-settings=cmake.define.CMAKE_INSTALL_RPATH=$prefix/lib

# Name the Debian packages whose libraries the build links to, for the stage that users run.
find $prefix -name '*.so' -exec ldd {} + | awk '$3 ~ /^\/(usr|lib)/ { print $3 }' | sort -u |
    xargs realpath | xargs dpkg -S | cut -d: -f1 | sort -u > $prefix/libraries.txt

pip uninstall -y cython
cd /
rm -rf /build $prefix/share/petsc/examples

#!/bin/sh
# Install what /opt/fenics needs to run, to compile forms and to draw pictures with no display.
set -eu
export DEBIAN_FRONTEND=noninteractive
apt-get update
apt-get install -y --no-install-recommends \
    ca-certificates gcc libc6-dev libpython3-dev python3-venv python3-basix python3-ffcx \
    python3-ufl python3-mpi4py openmpi-bin libopenblas0-pthread libosmesa6 libgl1 libglu1-mesa \
    libxcursor1 libxft2 libxinerama1 libxrender1 $(cat /opt/fenics/libraries.txt)
rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
/opt/fenics/bin/pip install --no-cache-dir 'pyvista>=0.47' matplotlib gmsh mpmath scipy h5py meshio pytest pytest-xdist

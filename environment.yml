# DOLFINx from the FEniCS project's own builds, with stable-ufl and all that its demos and tests use:
#   conda env create -f environment.yml && conda activate stable-ufl
# `make` installs from this file too, without conda. It takes a package that has a comment only for
# the extras of pyproject.toml that the comment names.
name: stable-ufl
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - mpich
  - c-compiler
  - pip
  - h5py  # fem, plot, dev, bench
  - mpmath  # fem, plot, dev, bench
  - scipy  # fit, dev, bench, jax
  - pyvista>=0.47  # plot
  - matplotlib-base  # plot, dev, bench
  - mesalib  # plot
  # VTK takes any sqlite, and an old one would overwrite the library that Python needs.
  - sqlite>=3.40  # plot
  - python-gmsh  # dev, bench
  - pytest  # dev
  - pytest-xdist  # dev
  - pip:
      - --editable .

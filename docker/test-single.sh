#!/bin/sh
# The tests that run inside the single-precision image.
set -eu
python -c 'import numpy; from petsc4py import PETSc; assert PETSc.ScalarType is numpy.float32'
tests=/opt/stable-ufl/tests
pytest="python -m pytest -q -p no:cacheprovider"
cd "$(mktemp -d)"
$pytest -n 2 --dist worksteal -m 'not two_ranks' $tests/solver $tests/scripts/test_demos.py
# The image has neither FElupe nor pandas, and those two files hold no sample.
$pytest -n 2 -m sample $tests/expressions --ignore $tests/expressions/test_felupe.py \
    --ignore $tests/expressions/test_fit.py
$pytest -m 'two_ranks and sample' $tests/scripts/test_demos.py
# A warning of rounding that is near its threshold comes and goes with the partition.
mpirun -n 2 $pytest -W 'ignore:Rounding in float32' -m 'sample or rounding' $tests/solver
mpirun -n 3 $pytest $tests/solver/test_axial.py -k "units or no_cell"

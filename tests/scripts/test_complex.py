"""Complex numbers are refused by name. `.ci/run` repeats this on a complex build of DOLFINx."""

import os
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh

import stable_ufl as su

SQUARE = mesh.create_unit_square(MPI.COMM_SELF, 1, 1, dtype=np.float64)
V = fem.functionspace(SQUARE, ("Lagrange", 1, (2,)))
FORMULAS = {
    "material": su.NeoHookean(1, 4).first_piola,
    "textbook": su.from_textbook(lambda F: ufl.inner(F, F) - 2 * ufl.ln(ufl.det(F))).energy,
    "kinematics": su.log_J,
    "spectral": su.hencky,
    "special": lambda H: su.log1p(H[0, 0]),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_a_complex_displacement_is_refused(name):
    with pytest.raises(TypeError, match=r"real numbers only, but u is complex.*float64"):
        FORMULAS[name](ufl.grad(fem.Function(V, dtype=np.complex128, name="u")))


def test_a_complex_modulus_is_refused():
    H = ufl.grad(fem.Function(V, dtype=np.float64))
    with pytest.raises(TypeError, match="real number"):
        su.NeoHookean(fem.Constant(SQUARE, 1 + 1j), 4).energy(H)


def test_a_real_form_works_in_any_build():
    u = fem.Function(V, dtype=np.float64)
    u.interpolate(lambda x: [1e-12 * x[1], 0 * x[0]])
    form = fem.form(su.NeoHookean(2, 4).energy(ufl.grad(u)) * ufl.dx, dtype=np.float64)
    assert fem.assemble_scalar(form) == pytest.approx(1e-24, rel=1e-14, abs=0)


def test_the_solver_gives_a_remedy_that_suits_the_installation():
    script = "from mpi4py import MPI; import dolfinx.fem.petsc; from petsc4py import PETSc\n"
    if np.dtype(default_scalar_type).kind != "c":
        script += "PETSc.ScalarType = complex\n"
    command = [sys.executable, "-c", script + "import stable_ufl.fem"]
    message = subprocess.run(command, env=dict(os.environ), capture_output=True, text=True).stderr
    assert "ImportError: This DOLFINx is built on a complex-valued PETSc" in message
    in_conda = Path(sys.base_prefix, "conda-meta").is_dir()
    assert ("conda install" in message, "PETSC_DIR" in message) == (in_conda, not in_conda)

"""The arch's snap load, against textbook UFL under displacement control."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import SINGLE, arch
from dolfinx import fem, mesh
from scipy.optimize import minimize_scalar

from stable_ufl.fem import SolverWarning

pytestmark = [pytest.mark.rounding, pytest.mark.filterwarnings("ignore:Rounding in float32")]


@cache
def snap_load():
    """The highest load of `arch` as its crown goes down, in float64 and with none of our code."""
    half = 5 if SINGLE else 10
    corners, kind = [(0, 0), (half, 0.5)], mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, (half, 1), kind, dtype=np.float64)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    u, v = fem.Function(V, dtype=np.float64), ufl.TestFunction(V)
    x, y, _ = V.tabulate_dof_coordinates().T
    free = np.flatnonzero(np.column_stack([(x > 0.1) & (x < half - 0.1), x < half - 0.1]))
    crown = (free == 2 * np.argmin(np.hypot(x, y - 0.5)) + 1).astype(float)
    top = mesh.locate_entities_boundary(domain, 1, lambda x: x[1] > 0.49)
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, top, 1))
    X = domain.geometry.x
    X[:, 1] += 1.2 * np.cos(np.pi / 2 * X[:, 0] / half) ** 2

    F = ufl.Identity(2) + ufl.grad(u)
    energy = ((ufl.inner(F, F) - 2) / 2 - ufl.ln(ufl.det(F))) * ufl.dx(degree=4)
    residual = ufl.derivative(energy, u, v)
    forms = residual, ufl.derivative(residual, u), -((10 / half) ** 4) * v[1] * ds(1)
    internal, tangent, external = (fem.form(form, dtype=np.float64) for form in forms)
    f = fem.assemble_vector(external).array[free]

    def load(deflection):
        """Newton's method on the equilibrium, with the load as one more unknown."""
        for _ in range(20):
            K = fem.assemble_matrix(tangent).to_dense()[np.ix_(free, free)]
            A = np.block([[K, -f[:, None]], [crown, 0]])
            r = np.append(fem.assemble_vector(internal).array[free], crown @ u.x.array[free])
            r[-1] += deflection
            *du, factor = np.linalg.solve(A, -r)
            u.x.array[free] += du
            if np.linalg.norm(du) < 1e-10:
                return factor
        raise AssertionError("The reference did not converge.")

    deflections = np.linspace(0.1, 1.2, 12)
    peak = deflections[np.argmax([load(w) for w in deflections])]
    assert 0.1 < peak < 1.2
    return -minimize_scalar(
        lambda w: -load(w), bounds=(peak - 0.1, peak + 0.1), method="bounded"
    ).fun


@pytest.mark.sample
def test_arc_length_finds_it():
    _, problem = arch(2 * snap_load())
    for _ in problem.arc_length():
        if problem.report.limit_points:
            break
    assert problem.report.limit_points[0] == pytest.approx(0.5, rel=0.01 if SINGLE else 1e-3)


@pytest.mark.sample
def test_load_control_reports_it():
    _, problem = arch(2 * snap_load())
    with pytest.warns(SolverWarning, match="snapped"):
        report = problem.solve()
    assert report.limit_points == pytest.approx([0.5], rel=0.02 if SINGLE else 0.005)

"""The mixed form's augmented Lagrangian: what it costs in accuracy, and what selects it."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from bodies import COMM, LOOSE, REAL, TIGHT, TRIANGLE, Box, close, largest
from dolfinx import fem, la

import stable_ufl as su
from stable_ufl._dolfinx import expression
from stable_ufl.fem import HyperelasticProblem
from stable_ufl.fem.model.mixed import with_pressure
from stable_ufl.fem.model.stabilisation import Stabilisation
from stable_ufl.kinematics import embed

SHEAR = su.IsochoricNeoHookean(1)
INCOMPRESSIBLE = SHEAR + su.Volumetric(math.inf)
NOT_ISOCHORIC = su.SaintVenantKirchhoff(1, 0)


def pad(cells=(8, 2), load=1.0, material=INCOMPRESSIBLE, degree=2, **keywords):
    """A bonded pad that is squeezed and sheared. Its corners are singular."""
    box = Box(cells, (4, 1), TRIANGLE if degree == 2 else None, degree)
    box.p = box.scalar() if degree == 2 else box.scalar("DG", 0)
    box.top = box.roller(1, 1, -0.2 * load)
    box.bcs = [box.top, box.roller(0, 1, 0.5 * load, at=1), box.clamp(1, 0)]
    return box, HyperelasticProblem(box.u, material, bcs=box.bcs, pressure=box.p, **keywords)


def force(box, problem):
    assert problem.solve(progress=False).stable
    return problem.reaction(box.top)[1]


# The converged values are extrapolated from plain elements, on meshes of up to 128 × 32 cells.
@pytest.mark.parametrize("load, converged", [(1, -22.8), (0.01, -0.1563)])
@pytest.mark.parametrize("cells", [(8, 2), (16, 4)])
def test_the_default_adds_at_most_a_quarter_to_the_error(cells, load, converged):
    plain, default = (force(*pad(cells, load, stabilisation=s)) - converged for s in (0, None))
    assert 1 < default / plain < 1.25


@pytest.mark.parametrize("rest", [SHEAR, NOT_ISOCHORIC], ids=["isochoric", "not isochoric"])
@pytest.mark.parametrize("moduli, degree", [(0, 2), (2.5, 2), (None, 1), (2.5, 1)])
def test_a_number_gives_the_textbook_equations(rest, moduli, degree):
    material = rest + su.Volumetric(math.inf)
    box, problem = pad((4, 2), 0.1, material, degree, stabilisation=moduli, check_stability=False)
    problem.solve(progress=False)
    H = embed(ufl.grad(box.u))
    c, kappa = ufl.det(ufl.Identity(3) + H) - 1, box.constant(moduli or 0)
    potential = (rest.energy(H) - box.p * c + kappa / 2 * c**2) * ufl.dx(degree=2 * degree)
    residual = fem.assemble_vector(fem.form(ufl.derivative(potential, box.u)))
    residual.scatter_reverse(la.InsertMode.add)
    owned = residual.array[: 2 * box.V.dofmap.index_map.size_local].reshape(-1, 2)
    y = box.V.tabulate_dof_coordinates()[: len(owned), 1]
    reaction = problem.reaction(box.top)[1]
    assert close(COMM.allreduce(owned[y > 0.999, 1].sum()), reaction)
    assert largest(owned[(y > 0.001) & (y < 0.999)]) < LOOSE * abs(reaction)


def test_a_constant_pressure_beside_quadratic_elements_is_not_too_soft():
    box = Box((8, 2), (4, 1), degree=2)
    top = box.roller(1, 1, -0.002)
    bcs = [top, box.roller(0, 1, 0.005, at=1), box.clamp(1, 0)]
    problem = HyperelasticProblem(box.u, INCOMPRESSIBLE, bcs=bcs, pressure=box.scalar("DG", 0))
    problem.solve(progress=False)
    assert problem.reaction(top)[1] == pytest.approx(-0.1563, rel=0.06)  # The plain one: 17% less.


def test_the_default_is_free_of_units():
    stiff = su.IsochoricNeoHookean(3e9) + su.Volumetric(3e11)
    soft = SHEAR + su.Volumetric(100)
    assert close(force(*pad(material=stiff)) / 3e9, force(*pad(material=soft)))


@pytest.mark.parametrize("grown", [False, True])
def test_the_stresses_and_the_constraint_have_one_potential(grown):
    box, bulk = Box((1, 1), comm=MPI.COMM_SELF), 40.0
    H = ufl.variable(box.constant([[0.5, 0.3, 0], [-0.1, -0.3, 0.2], [0.1, 0, -0.09]]))
    p, material = ufl.variable(box.constant(0.7)), SHEAR + su.QuadraticVolumetric(bulk)
    if grown:
        material = su.Eigenstrained(material, [[0.1, 0.05, 0], [0, -0.1, 0], [0, 0, 0.02]])
    law, F = with_pressure(material, p, Stabilisation(box.mesh, None)), ufl.Identity(3) + H
    elastic, growth = law._elastic(H)
    potential = law.energy(H) - growth * p * (su.Jm1(elastic) + p / bulk)
    P = ufl.diff(potential, H)
    pairs = [(law.first_piola(H), P), (F * law.second_piola(H), P), (law.kirchhoff(H), P * F.T)]
    for pair in [*pairs, (law.constraint(H), ufl.diff(potential, p))]:
        both = ufl.as_tensor(pair)
        kernel = expression(both, np.zeros((1, 2), REAL), box.mesh, REAL)
        assert close(*kernel.eval(box.mesh, np.zeros(1, np.int32)).reshape(2, -1), 10 * TIGHT)


@pytest.mark.parametrize(
    "rest, level, same_as", [(SHEAR, 0, 0), (SHEAR, 7.5, 7.5), (NOT_ISOCHORIC, 1, 6)]
)
def test_a_state_of_format_1_selects_its_fixed_penalty(rest, level, same_as):
    material = rest + su.Volumetric(500)
    box, problem = pad((4, 2), 0.2, material)
    stabilisation = problem._body.stabilisation
    stabilisation.stored()["penalty"].value = level
    stabilisation.use_format_1()
    assert close(force(box, problem), force(*pad((4, 2), 0.2, material, stabilisation=same_as)))


@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "auto", True, [1]])
def test_bad_values_are_refused(value):
    with pytest.raises((TypeError, ValueError), match="number of shear moduli"):
        pad((1, 1), stabilisation=value)


def test_it_needs_a_pressure_unless_it_is_zero():
    box = Box((1, 1))
    box.cantilever(stabilisation=0)
    with pytest.raises(ValueError, match="no pressure="):
        box.cantilever(stabilisation=1)

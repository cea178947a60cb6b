"""Mixed forms, plane strain, axisymmetry, several materials, and loads."""

import math
from fractions import Fraction

import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import HEX, LOOSE, QUAD, REAL, RUBBER, TET, TIGHT, TRIANGLE, Box, close, largest
from dolfinx import fem

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    ConvergenceError,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    WeakTerm,
    evaluate,
)

SHEAR = su.IsochoricNeoHookean(1)
INCOMPRESSIBLE = SHEAR + su.Volumetric(math.inf)


def element_pair(name):
    if name == "P2-P1":
        box = Box(kind=TET, degree=2)
        return box, box.scalar()
    if name == "Q1-P0":
        box = Box()
        return box, box.scalar("DG", 0)
    box = Box(kind=HEX, degree=2)
    linear = basix.ufl.element("DPC", "hexahedron", 1, discontinuous=True, dtype=REAL)
    return box, fem.Function(fem.functionspace(box.mesh, linear))


@pytest.mark.parametrize("pair", ["P2-P1", "Q1-P0", "Q2-P1"])
@pytest.mark.sample
def test_incompressible_uniaxial_tension(pair):
    box, p = element_pair(pair)
    pull = box.constant(0)
    right = box.roller(0, 1, pull)
    for modulus, pull.value in [(1, 1e-12), (1e9, 1e-12), (1e-6, 1.0)]:
        box.u.x.array[:], p.x.array[:] = 0, 0
        material = su.IsochoricNeoHookean(box.constant(modulus)) + su.Volumetric(math.inf)
        problem = HyperelasticProblem(box.u, material, bcs=[right, *box.rollers()], pressure=p)
        problem.solve()
        x = 1 + Fraction(float(pull.value))
        assert close(problem.reaction(right), [modulus * (x - x**-2), 0, 0], TIGHT)
        assert close(evaluate(p, (0.3, 0.3, 0.3)), -modulus * (x**2 - 1 / x) / 3, 100 * TIGHT)


@pytest.mark.parametrize("strain", [1e-12, 0.5, -0.3])
@pytest.mark.parametrize(
    "material",
    [SHEAR + kind(3) for kind in (su.Volumetric, su.QuadraticVolumetric, su.LogarithmicVolumetric)]
    + [RUBBER],
    ids=["Volumetric", "Quadratic", "Logarithmic", "coupled"],
)
def test_the_mixed_form_keeps_the_volumetric_function(material, strain):
    found = []
    for mixed in (False, True):
        box = Box((2, 2))
        right = box.roller(0, 1, strain)
        p = box.scalar("DG", 0) if mixed else None
        problem = HyperelasticProblem(box.u, material, bcs=[right, *box.rollers()], pressure=p)
        problem.solve()
        stress = evaluate(problem.results.second_piola(), (0.3, 0.3))
        found.append([problem.reaction(right)[0], problem.results.energy() / strain, *stress.flat])
    assert close(*found, 10 * TIGHT)


def test_no_locking_and_a_warning_where_it_locks():
    material = su.NeoHookean.from_young(3, 0.4999)

    def deflection(cells, degree, mixed):
        box = Box(cells, (4, 1), degree=degree)
        p = (box.scalar() if degree == 2 else box.scalar("DG", 0)) if mixed else None
        box.cantilever((0, 0.005), material, pressure=p).solve()
        return evaluate(box.u, (4, 0.5))[1]

    fine = deflection((32, 8), 2, True)
    assert deflection((16, 4), 1, True) == pytest.approx(fine, rel=0.05)
    with pytest.warns(SolverWarning) as warnings:
        assert deflection((16, 4), 1, False) < 0.2 * fine
    assert "will lock" in str(warnings[0].message)


@pytest.mark.parametrize(("kind", "degree"), [(TRIANGLE, 2), (QUAD, 1)])
def test_an_undetermined_pressure_has_mean_zero(kind, degree):
    box = Box((4, 4), kind=kind, degree=degree)
    p = box.scalar() if degree == 2 else box.scalar("DG", 0)
    bcs = [box.roller(axis, side) for axis in (0, 1) for side in (0, 1)]
    problem = HyperelasticProblem(
        box.u, INCOMPRESSIBLE, bcs=bcs, loads=[BodyForce((0, -2))], pressure=p
    )
    problem.solve()
    assert close(evaluate(p, [(0.4, 0.125), (0.4, 0.875)]), [0.75, -0.75])
    assert close(problem.reaction(bcs[2]), [0, 1])


def test_squeezing_an_enclosed_incompressible_body_fails():
    box = Box((4, 4), kind=TRIANGLE, degree=2)
    bcs = [*box.rollers(), box.roller(0, 1, -0.001), box.roller(1, 1)]
    with pytest.raises(ConvergenceError, match="change the volume"):
        HyperelasticProblem(box.u, INCOMPRESSIBLE, bcs=bcs, pressure=box.scalar()).solve()


@pytest.mark.parametrize("axisymmetric", [False, True])
@pytest.mark.sample
def test_two_dimensions_agree_with_three(axisymmetric):
    found = []
    for box in (Box((2, 2)), Box()):
        top = box.roller(1, 1, 0.3)
        bcs = [top, *box.rollers()] + [
            box.roller(2, 1) for _ in range(box.dim == 3 and not axisymmetric)
        ]
        round_ = axisymmetric and box.dim == 2
        problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, axisymmetric=round_)
        problem.solve()
        stress = evaluate(problem.results.cauchy(), [0.3] * box.dim)
        found.append([problem.reaction(top)[1] / (math.pi if round_ else 1), *stress.flat])
    assert close(*found)


@pytest.mark.sample
def test_materials_by_tag_match_a_parameter_field():
    tagged = Box((4, 2))
    varying = tagged.twin()
    materials = {1: su.NeoHookean(3, 4), 2: RUBBER}
    problem = tagged.cantilever(material=materials, cell_tags=tagged.halves())
    problem.solve()
    mu = varying.scalar("DG", 0)
    mu.interpolate(lambda x: np.where(x[0] < 0.5, 3, 1))
    twin = varying.cantilever(material=su.NeoHookean(mu, 4))
    twin.solve()
    assert close(tagged.u.x.array, varying.u.x.array)
    assert close(problem.results.cauchy().x.array, twin.results.cauchy().x.array)


def test_a_mixed_body_with_a_region_that_has_no_volumetric_function():
    box = Box((4, 2), degree=2)
    materials = {1: su.SaintVenantKirchhoff(1.5, 0), 2: INCOMPRESSIBLE}
    right, p = box.roller(0, 1, 1e-9), box.scalar()
    bcs = [right, *box.rollers()]
    problem = HyperelasticProblem(box.u, materials, cell_tags=box.halves(1), bcs=bcs, pressure=p)
    problem.solve()
    assert close(problem.reaction(right)[0], (3 + 4) / 2 * 1e-9)  # Two layers in parallel.


def test_fibres_as_a_field():
    found, first = [], Box()
    for box, as_field in [(first, False), (first.twin(), True)]:
        fibre = fem.Function(fem.functionspace(box.mesh, ("DG", 0, (3,))))
        fibre.interpolate(lambda x: np.outer([3, 4, 0], 1 + x[0]))
        material = su.HolzapfelGasserOgden(
            1, 2, 1, fibre if as_field else (0.6, 0.8, 0)
        ) + su.Volumetric(5)
        box.cantilever(material=material).solve()
        found.append(box.u.x.array)
    assert close(*found)


@pytest.mark.sample
def test_a_follower_pressure_follows():
    box = Box((8, 2), (4, 1), degree=2)
    clamp = box.clamp()
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[clamp], loads=[Pressure(0.03, box.ds(1, 0))])
    report = problem.solve()
    chord = np.array([4, 0]) + evaluate(box.u, (4, 0))
    assert chord[1] > 2
    assert close(problem.reaction(clamp), -0.03 * np.array([-chord[1], chord[0]]))
    # Convergence this fast needs the load stiffness.
    assert max(step.iterations for step in report.steps) <= 14


def test_hydrostatic_follower_pressure():
    box = Box(kind=TET)
    loads = [Pressure(box.constant(5), box.ds(axis, 1)) for axis in range(3)]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=box.rollers(), loads=loads)
    problem.solve()
    assert close(problem.results.pressure().x.array, 5)


def test_reactions_balance_the_loads_where_supports_share_nodes():
    box = Box(kind=TET, degree=2)
    bcs = [box.clamp(0), box.clamp(1), box.roller(2)]
    loads = [Traction((0.1, 0.2, 0.05), box.ds()), BodyForce((0, 0, -0.3))]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, loads=loads)
    problem.solve()
    assert close(sum(map(problem.reaction, bcs)), [-0.1, -0.2, 0.25], 10 * TIGHT)


def test_a_term_of_the_users_own_can_hold_the_body():
    box = Box()
    spring = WeakTerm(lambda u, v: 10 * ufl.inner(u, v) * box.ds(0, 0))
    material = su.NeoHookean(1, 0)
    HyperelasticProblem(box.u, material, loads=[spring, Traction((0.1, 0, 0), box.ds())]).solve()
    assert close(evaluate(box.u, (0, 0.5, 0.5)), [0.01, 0, 0], LOOSE)


def test_a_prestress_is_released():
    box = Box()
    active = su.from_textbook(lambda F: 1.5 * ufl.inner(F[:, 0], F[:, 0]))
    HyperelasticProblem(box.u, su.NeoHookean(1, 0) + active, bcs=box.rollers()).solve()
    assert close(evaluate(box.u, (1, 1, 1)), [-0.5, 0, 0])  # λ − 1/λ + 3λ = 0.
    assert largest(box.u.x.array) == pytest.approx(0.5, rel=LOOSE)

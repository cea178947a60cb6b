"""Eigenstrain and active tension in the problem class, against closed forms."""

import math

import mpmath as mp
import numpy as np
import pytest
import ufl
from bodies import RUBBER, SINGLE, TIGHT, Box, close, largest, sphere

import stable_ufl as su
from stable_ufl.audit.unstable import Textbook, energy
from stable_ufl.fem import HyperelasticProblem, Pressure, SolverWarning, evaluate

INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)


@pytest.mark.parametrize("mixed", [False, True])
def test_free_expansion_from_rest(mixed):
    box = Box(degree=2)
    growth = box.constant(0)
    material = su.Eigenstrained(INCOMPRESSIBLE if mixed else RUBBER, growth)
    for growth.value in (1e-12, -0.6, 1.5):
        box = box.twin()
        p = box.scalar() if mixed else None
        problem = HyperelasticProblem(box.u, material, bcs=box.rollers(), pressure=p)
        assert problem.solve(progress=False).stable
        assert close(evaluate(box.u, (1, 1, 1)), [growth.value] * 3, 10 * TIGHT)
    assert not mixed or largest(problem.results.elastic_strain().x.array) < 10 * TIGHT


def test_a_plane_body_that_shrinks_is_not_turned_by_half():
    box = Box((2, 2))
    growth, bcs = box.constant(0), [box.pin((0, 0), 0), box.pin((0, 0), 1), box.pin((1, 0), 1)]
    problem = HyperelasticProblem(
        box.u, su.Eigenstrained(RUBBER, growth * ufl.Identity(2)), bcs=bcs
    )
    for growth.value in (-0.6, 1.5, -0.6, 0.1):
        problem.solve(progress=False)
        assert close(evaluate(box.u, (1, 1)), [growth.value] * 2, 100 * TIGHT)


def test_a_stiffening_body_shrinks_with_no_support():
    box = Box()
    muscle = su.Eigenstrained(su.Guccione(2, 8, 2, 4, (1, 0, 0)) + su.Volumetric(9), -0.6)
    with pytest.warns(SolverWarning, match="position arbitrary"):
        HyperelasticProblem(box.u, muscle).solve(progress=False)
    assert close(evaluate(box.u, (1, 1, 1)) - evaluate(box.u, (0, 0, 0)), [-0.6] * 3, 100 * TIGHT)


def hindered(theta):
    """The force on a face of a unit cube of RUBBER that cannot expand."""
    with mp.workdps(50):
        stretch = 1 + mp.mpf(float(theta))
        return float(stretch**3 * (2 * (stretch**-6 - 1) + stretch**-2 - 1))


def test_hindered_expansion_is_ramped_like_a_load():
    box = Box()
    theta, walls = box.scalar(), [box.roller(k, side) for side in (1, 0) for k in range(3)]
    problem = HyperelasticProblem(box.u, su.Eigenstrained(RUBBER, theta), bcs=walls)

    def check(value):
        assert close(problem.reaction(walls[0]), [hindered(value), 0, 0], TIGHT)

    theta.x.array[:] = 1e-12
    for step in problem.steps(2, progress=False):
        check(step.load_factor * 1e-12)
    theta.x.array[:] = 0.04
    for step in problem.steps(2, progress=False):
        check(step.load_factor * 0.04 + (1 - step.load_factor) * 1e-12)
    strain = evaluate(problem.results.elastic_strain(), (0.2, 0.3, 0.4))
    assert close(strain, (1.04**-2 - 1) / 2 * np.eye(3), 10 * TIGHT)
    path = lambda t: theta.x.array.fill(0.04 - 0.1 * t**2)  # noqa: E731
    for step in problem.steps(2, path=path, progress=False):
        check(0.04 - 0.1 * step.load_factor**2)


def test_the_textbook_form_fails_at_a_small_eigenstrain():
    box = Box()
    theta, walls = box.constant(1e-12), [box.roller(k, side) for side in (1, 0) for k in range(3)]
    material = Textbook(lambda F: (1 + theta) ** 3 * energy(RUBBER, F / (1 + theta)))
    options = {"snes_convergence_test": "skip", "snes_max_it": 2}
    problem = HyperelasticProblem(box.u, material, bcs=walls, petsc_options=options)
    problem.solve(progress=False)
    assert abs(problem.reaction(walls[0])[0] / hindered(1e-12) - 1) > (0.5 if SINGLE else 1e-6)


def test_an_eigenstrain_that_turns_the_body_inside_out_is_refused():
    box = Box((2, 2))
    shrinking = su.Eigenstrained(RUBBER, -1.5 * ufl.SpatialCoordinate(box.mesh)[0])
    with pytest.raises(ValueError, match=r"det\(I \+ strain\) must be positive"):
        HyperelasticProblem(box.u, shrinking, bcs=box.rollers()).solve(progress=False)
    assert largest(box.u.x.array) == 0


def test_a_growing_core():
    box = Box((12, 16), degree=2)
    bcs, tags, x = [box.roller(0, 1, at=1), box.roller(1)], box.halves(), box.mesh.geometry.x
    bcs.append(box.clamp())
    radius, angle = 2 * x[:, 0] + 1e-3 * (1 - 2 * x[:, 0]).clip(0), np.pi / 2 * x[:, 1]
    x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    materials, p = (
        {1: su.Eigenstrained(INCOMPRESSIBLE, 0.1), 2: INCOMPRESSIBLE},
        box.scalar("DG", 0),
    )
    HyperelasticProblem(
        box.u, materials, cell_tags=tags, bcs=bcs, pressure=p, axisymmetric=True
    ).solve(progress=False)
    outer = (7 + 1.1**3) ** (1 / 3)
    pressure = mp.quad(lambda x: 2 * (x - x**-5) / (x**3 - 1), [outer / 2, 1.1])
    assert evaluate(box.u, (2, 0))[0] == pytest.approx(outer - 2, rel=5e-3)
    assert evaluate(p, (0.5, 0.4)) == pytest.approx(float(pressure), rel=5e-3)


def test_a_grown_sphere_inflates_like_a_larger_one():
    box, bcs, inside = sphere(1, 2, (6, 24))
    HyperelasticProblem(
        box.u,
        su.Eigenstrained(INCOMPRESSIBLE, 0.5),
        bcs=bcs,
        loads=[Pressure(0.6, inside)],
        pressure=box.scalar(),
        axisymmetric=True,
    ).solve(progress=False)
    a = (1 + float(evaluate(box.u, (1, 0))[0])) / 1.5
    exact = mp.quad(lambda x: 2 * (x - x**-5) / (x**3 - 1), [(7 + a**3) ** (1 / 3) / 2, a])
    assert float(exact) == pytest.approx(0.6, rel=2e-3)


@pytest.mark.sample
def test_a_bimetal_strip():
    box = Box((12, 2), (6, 0.5), degree=2)
    theta, metal = box.constant(0), su.NeoHookean(1, 0)
    problem = HyperelasticProblem(
        box.u,
        {1: su.Eigenstrained(metal, theta), 2: metal},
        cell_tags=box.halves(1),
        bcs=[box.roller(0), box.pin((0, 0.25), 1)],
    )
    for theta.value, tolerance in [(1e-12, 5e-3), (0.03, 0.03)]:
        problem.solve(progress=False)
        curvature = 1.5 * float(theta.value) / 0.5  # Timoshenko's, for equal layers.
        rise = 2 * math.sin(3 * curvature) ** 2 / curvature
        assert evaluate(box.u, (6, 0.25))[1] == pytest.approx(rise, rel=tolerance, abs=0)


@pytest.mark.parametrize("method", ["steps", "arc_length"])
@pytest.mark.rounding
def test_a_heated_column_buckles(method):
    box = Box((10, 1), (16, 1), degree=2)
    critical = math.pi**2 / 12 / 16**2  # Of the half of a clamped column.
    material = su.Eigenstrained(su.NeoHookean(1, 0), box.constant([[2 * critical, 0], [0, 0]]))
    bcs = [box.roller(0), box.roller(0, 1), box.pin((0, 0), 1)]
    problem = HyperelasticProblem(box.u, material, bcs=bcs)
    with pytest.warns(SolverWarning, match="loses its stability"):
        list(getattr(problem, method)(progress=False))
    assert problem.report.critical_load_factor == pytest.approx(0.5, rel=0.02)


def test_a_free_muscle_shortens():
    box = Box(degree=2)
    tension = box.constant(0)
    muscle = INCOMPRESSIBLE + su.ActiveTension(tension, (1, 0, 0))
    problem = HyperelasticProblem(box.u, muscle, bcs=box.rollers(), pressure=box.scalar())
    before = 0.0
    for tension.value in (1e-12, 20):
        for step in problem.steps(2, progress=False):
            now = before + step.load_factor * (float(tension.value) - before)
            strain = math.expm1(-math.log1p(now) / 3)  # (1 + T) λ² = 1/λ.
            assert close(evaluate(box.u, (1, 0, 0)), [strain, 0, 0], 10 * TIGHT)
        before = now

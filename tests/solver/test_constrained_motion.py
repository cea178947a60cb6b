"""Inertia and natural frequencies, with periodic cells, rigid parts, rollers and cavities."""

import math

import numpy as np
import pytest
import ufl
from bodies import TRIANGLE, Box, close, sphere
from constrained import both_solvers, facets, mapped, problem_of

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    Cavity,
    Contact,
    Periodic,
    Plane,
    Rigid,
    Roller,
    SolverWarning,
    evaluate,
)

pytestmark = pytest.mark.filterwarnings("error::stable_ufl.fem.SolverWarning")
MOVING = {"inertia": True, "progress": False}


def frequencies(problem, count):
    return np.array([mode.frequency for mode in problem.modes(count)])


@both_solvers
@pytest.mark.parametrize(("mixed", "degree"), [(False, 1), (False, 2), (True, 2)])
def test_a_turned_block_on_rollers_moves_as_a_straight_one(solver, mixed, degree):
    seen = []
    for angle in 0, 0.6:
        box = Box((3, 2), kind=TRIANGLE, degree=degree)
        R = np.array([[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]])
        bcs = [Roller(box.ds(k, 0)) for k in range(2)] if angle else box.rollers()
        load = BodyForce(tuple(R @ (0.2, 0.1)))
        mapped(box, lambda x, R=R: x @ R.T)
        problem = problem_of(box, bcs, [load], mixed=mixed, density=1, solver=solver)
        report = problem.solve(duration=1, path=lambda t: None, **MOVING)
        assert "the direct solver" not in report.fallbacks
        u = evaluate(box.u, R @ (0.7, 0.8)) @ R
        seen.append([u, problem.results.kinetic_energy(), report.work, frequencies(problem, 3)])
    for turned, straight in zip(*seen, strict=True):
        assert close(turned, straight, 5e-3)


@both_solvers
def test_a_periodic_cell_has_the_frequencies_of_plane_waves(solver):
    box = Box((6, 6), degree=2)
    cell = Periodic([(1, 0), (0, 1)], gradient=0)
    problem = problem_of(box, [cell], density=4, solver=solver)
    assert close(frequencies(problem, 6), [0, 0, 0.5, 0.5, 0.5, 0.5], 3e-3)


@pytest.mark.parametrize("size", [1e-12, 1e-4])
def test_a_shear_wave_goes_round_a_periodic_cell(size):
    box = Box((8, 2), (1, 0.25), degree=2)
    problem = problem_of(box, [Periodic([(1, 0), (0, 0.25)], gradient=0)], density=1)
    k = 2 * np.pi
    box.u.interpolate(lambda x: [0 * x[0], size * np.sin(k * x[0])])
    problem.velocity.interpolate(lambda x: [0 * x[0], -size * k * np.cos(k * x[0])])
    problem.solve(duration=0.75, **MOVING)
    assert close(evaluate(box.u, [(0, 0), (0.25, 0), (0.5, 0)])[:, 1] / size, [1, 0, -1], 5e-3)


@both_solvers
def test_a_moment_spins_a_free_body_up_through_a_rigid_hub(solver):
    """A unit square has the moment of inertia 1/6."""
    box = Box((4, 4))
    hub = facets(box, lambda x: np.isfinite(x[0]))
    moment = box.constant(0)
    rim = Rigid(hub, (0.5, 0.5), moment=moment)
    problem = problem_of(box, [rim], material=su.NeoHookean(300, 300), density=1, solver=solver)

    def path(t):
        moment.value = 0.5 * t

    report = problem.solve(duration=2, path=path, **MOVING)
    assert problem.motion(rim).rotation == pytest.approx(2, rel=3e-3)
    assert problem.results.kinetic_energy() == pytest.approx(9 / 12, rel=3e-3)
    assert report.work == pytest.approx(9 / 12, rel=5e-3)


@pytest.mark.rounding
def test_a_prescribed_rotation_does_the_work_and_goes_on_in_the_next_solve():
    box = Box((2, 2))
    angle = box.constant(0)
    rim = Rigid(facets(box, lambda x: np.isfinite(x[0])), (0.5, 0.5), shift=0, rotation=angle)
    problem = problem_of(box, [rim], material=su.NeoHookean(300, 300), density=1)
    for start, gain in (0, 9 / 12), (1, (144 - 9) / 12):

        def path(t, start=start):
            angle.value = (start + t) ** 3

        assert problem.solve(duration=1, path=path, **MOVING).work == pytest.approx(gain, rel=0.01)
    assert problem.moment(rim, (0.5, 0.5)) == pytest.approx(2, rel=0.03)


@both_solvers
@pytest.mark.rounding
def test_the_moment_that_spins_a_stiff_body_up_is_right_at_every_pause(solver):
    """Its inner nodes follow the rim, and the centrifugal forces are ten times the moment's."""
    box = Box((3, 3))
    angle = box.constant(0)
    rim = Rigid(facets(box, lambda x: np.isfinite(x[0])), (0.5, 0.5), shift=0, rotation=angle)
    problem = problem_of(box, [rim], material=su.NeoHookean(3000, 0), density=1, solver=solver)

    def path(t):
        angle.value = 4 * t**3

    for step in problem.steps(10, duration=1, path=path, **MOVING):
        assert problem.moment(rim, (0.5, 0.5)) == pytest.approx(4 * step.time, rel=0.015)


@pytest.mark.sample
def test_a_rod_that_is_pushed_ever_harder_has_the_reaction_of_its_modes():
    box = Box((6, 1), degree=2)
    place = box.constant((0, 0))
    base = box.clamp(0, 0, place)
    problem = problem_of(box, [base], material=su.NeoHookean(50, 0), density=1)
    orders = np.arange(1, 400, 2) * np.pi / 2

    def path(t):
        place.value[0] = 0.01 * t**3

    for step in problem.steps(5, duration=1, path=path, **MOVING):
        lag = (2 / orders**2 * np.sin(10 * orders * step.time) / (10 * orders)).sum()
        found = problem.reaction(base)[0]
        assert found / 0.06 == pytest.approx(step.time - lag, abs=2e-3)


@pytest.mark.rounding
def test_an_acceleration_that_rounding_hides_is_warned_of():
    box = Box((1, 4))
    place, tiny = box.constant((1, 0)), 30 * np.finfo(box.u.x.array.dtype).eps
    box.u.x.array[::2] = 1
    bcs = [box.clamp(0, side, place) for side in (0, 1)]

    def path(t):
        place.value[0] = 1 + tiny * t**2

    with pytest.warns(SolverWarning, match="Rounding in float.. limits the reactions"):
        problem_of(box, bcs, density=1).solve(duration=1, path=path, **MOVING)


@both_solvers
@pytest.mark.sample
def test_a_rigid_end_vibrates_on_a_light_rod(solver):
    """The rod's own mass counts by a third."""
    box = Box((8, 1), (2, 0.2), degree=2)
    tags = box.halves()
    end = Rigid(ufl.Measure("dx", box.mesh, subdomain_data=tags)(2), (1.5, 0.1), (None, 0), 0)
    keywords = {"cell_tags": tags, "density": {1: 0.03, 2: 1}, "solver": solver}
    problem = problem_of(box, [box.clamp(), end], material=su.NeoHookean(0.5, 0), **keywords)
    (mode,) = problem.modes(1)
    assert 2 * np.pi * mode.frequency == pytest.approx(1.01**-0.5, rel=1e-3)
    tip = evaluate(mode.shape, [(1.2, 0), (2, 0.2)])[:, 0]
    assert close(tip, [(0.2 * 1.01) ** -0.5] * 2, 2e-3)


@both_solvers
@pytest.mark.long
def test_a_filled_cavity_holds_its_volume_in_motion(solver):
    hollow, bcs, inside = sphere(1, 2, (3, 6))
    keywords = {"axisymmetric": True, "density": 1, "solver": solver}
    change = hollow.constant(0)
    cavity = Cavity(inside, change)
    problem = problem_of(hollow, bcs, [cavity], **keywords)

    def path(t):
        change.value = 0.2 * t**3

    held = frequencies(problem, 4)
    report = problem.solve(duration=1, path=path, **MOVING)
    results = problem.results
    assert evaluate(hollow.u, (1.001, 0))[0] == pytest.approx(1.2 ** (1 / 3) - 1, rel=0.03)
    assert report.work == pytest.approx(results.kinetic_energy() + results.energy(), rel=3e-3)
    hollow, bcs, _ = sphere(1, 2, (3, 6))
    # One constraint puts each frequency between two of the free body, and removes its breathing.
    free = frequencies(problem_of(hollow, bcs, **keywords), 5)
    assert (held > 0.997 * free[:4]).all() and (held < 1.003 * free[1:]).all()
    assert not close(held, free[:4], 0.02)


@pytest.mark.long
def test_a_block_with_a_rigid_top_bounces():
    box = Box((1, 10), (0.1, 1))
    top = Rigid(box.ds(1, 1), (0.05, 1), (0, None), 0)
    floor = Contact(Plane((0, -1e-4), (0, 1)), box.ds(1, 0))
    problem = problem_of(box, [top], [floor], material=su.NeoHookean(0.5, 0), density=1)
    problem.velocity.interpolate(lambda x: [0 * x[0], 0 * x[0] - 1e-3])
    before = problem.results.kinetic_energy()
    problem.solve(duration=3, tolerance=0.01, **MOVING)
    assert problem.motion(top).shift[1] > 5e-4
    assert 0.85 * before < problem.results.kinetic_energy() + problem.results.energy() < before

"""Motion in time, against closed forms and the laws of conservation."""

import numpy as np
import pytest
import ufl
from bodies import COMM, REAL, SINGLE, TRIANGLE, Box, close
from dolfinx import fem

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    Contact,
    ConvergenceError,
    HyperelasticProblem,
    Plane,
    Pressure,
    Springs,
    Traction,
    evaluate,
)
from stable_ufl.fem.nonlinear.runge_kutta import ESDIRK4, TR_BDF2

pytestmark = pytest.mark.filterwarnings("error::stable_ufl.fem.SolverWarning")
ROD = su.NeoHookean(0.5, 0)  # Young's modulus is 1, and nothing contracts.
INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(np.inf)


def integral(value):
    return COMM.allreduce(fem.assemble_scalar(fem.form(value * ufl.dx)))


def energy(problem):
    results = problem.results
    return results.kinetic_energy() + results.energy() + results.dissipated_energy()


def plucked(speed, material=ROD, **keywords):
    """A rod with the velocity of its first mode, whose angular frequency is π/2."""
    box = Box((6, 1), (1, 0.2), degree=2)
    problem = HyperelasticProblem(box.u, material, bcs=box.rollers(), density=1, **keywords)
    problem.velocity.interpolate(lambda x: [speed * np.sin(np.pi / 2 * x[0]), 0 * x[0]])
    return box, problem


@pytest.mark.parametrize(("tableau", "order"), [(TR_BDF2, 2), (ESDIRK4, 4)])
def test_the_methods_have_their_order_and_are_l_stable(tableau, order):
    size = len(tableau.weights)
    A = np.array([np.pad(row, (0, size - len(row))) for row in [(0.0,), *tableau.rows]])
    c = A.sum(axis=1)
    assert A @ c == pytest.approx(c**2 / 2)
    for weights, most in (A[-1], order), (np.array(tableau.embedded), 3):
        found = [weights @ np.linalg.matrix_power(A, k).sum(axis=1) for k in range(most)]
        assert found == pytest.approx([1, 1 / 2, 1 / 6, 1 / 24][:most])
    assert abs(np.linalg.solve(np.eye(size) + 1e8 * A, np.ones(size))[-1]) < 1e-6


@pytest.mark.parametrize(
    ("speed", "solver"), [(1e-12, "direct"), (1e-4, "direct"), (1e-12, "iterative")]
)
def test_a_wave_meets_the_tolerance_at_any_strain(speed, solver):
    box, problem = plucked(speed, solver=solver)
    for step in problem.steps(4, duration=6, inertia=True):
        tip = evaluate(box.u, (1, 0))[0] * np.pi / 2 / speed
        assert tip == pytest.approx(np.sin(np.pi / 2 * step.time), abs=1.5e-3)
    assert step.time == problem.time == 6
    assert len(problem.report.steps) < 40
    assert not problem.report.fallbacks


def test_a_viscous_wave_decays_and_its_energy_balances():
    box, problem = plucked(1e-6, ROD + su.KelvinVoigt(0.2))
    before, omega = energy(problem), np.pi / 2
    report = problem.solve(duration=3, inertia=True, tolerance=5e-3)
    decay = 0.1 * omega**2
    damped = (omega**2 - decay**2) ** 0.5
    expected = np.exp(-3 * decay) * np.sin(3 * damped)
    assert evaluate(box.u, (1, 0))[0] * damped / 1e-6 == pytest.approx(expected, abs=5e-3)
    assert problem.results.dissipated_energy() > before / 2
    assert energy(problem) == pytest.approx(before, rel=5e-3, abs=0)
    assert energy(problem) + report.numerical_damping == pytest.approx(before, rel=1e-5, abs=0)


def test_a_free_body_tumbles_and_keeps_its_momenta_and_energy():
    box, tolerance = Box((1, 1, 1), (1, 0.6, 0.3), degree=2), 5e-3
    problem = HyperelasticProblem(box.u, su.NeoHookean(300, 300), density=1)
    v, position = problem.velocity, ufl.SpatialCoordinate(box.mesh) + box.u
    v.interpolate(lambda x: (np.cross([0.2, 1, 0.1], x.T - box.size / 2) + np.array([0.2, 0, 0])).T)
    turning = ufl.cross(position - ufl.as_vector(box.size / 2), v)

    def momenta():
        return [[integral(vector[k]) for k in range(3)] for vector in (v, turning)]

    before, initial = momenta(), energy(problem)
    problem.solve(duration=13, inertia=True, tolerance=tolerance)
    for found, expected in zip(momenta(), before, strict=True):
        assert close(found, expected, tolerance)
    assert energy(problem) == pytest.approx(initial, rel=tolerance)


def test_a_load_acts_at_once_and_a_static_solve_ends_the_motion():
    box = Box((2, 2))
    load = box.constant((0, -6))
    problem = HyperelasticProblem(box.u, ROD, loads=[BodyForce(load)], density=2)
    report = problem.solve(duration=2, inertia=True)
    assert evaluate(box.u, (1, 1)) == pytest.approx([0, -6], abs=1e-4)
    assert report.work == pytest.approx(36, rel=1e-4)
    assert problem.results.kinetic_energy() == pytest.approx(36, rel=1e-4)
    load.value[:] = 0
    with pytest.warns(UserWarning, match="position arbitrary"):
        problem.solve()
    assert problem.results.kinetic_energy() == 0


def test_a_preload_is_let_go():
    box = Box((1, 1))
    load, stiff = box.constant((1e-3, 0)), su.NeoHookean(100, 0)
    loads = [Traction(load, box.ds()), Springs(0.1, box.ds(0, 0), damping=0.1)]
    problem = HyperelasticProblem(box.u, stiff, bcs=[box.roller(1)], loads=loads, density=1)
    problem.solve()
    assert problem.solve(duration=5, inertia=True).work == pytest.approx(0, abs=1e-9)
    load.value[0] = 0
    problem.solve(duration=10, inertia=True, tolerance=0.01)
    omega = (0.1 - 0.05**2) ** 0.5
    expected = np.exp(-0.5) * (np.cos(10 * omega) + 0.05 / omega * np.sin(10 * omega))
    assert evaluate(box.u, (0, 0))[0] / 0.01 == pytest.approx(expected, abs=0.01)


@pytest.mark.sample
def test_a_shaken_support_feels_the_mass_and_does_the_work():
    box = Box((1, 1))
    shift = box.constant(0)
    bcs = [support := box.roller(0, 0, shift), box.roller(1)]
    problem = HyperelasticProblem(box.u, su.NeoHookean(1e4, 0), bcs=bcs, density=2)

    def path(t):
        shift.value = 0.01 * t**3

    for step in problem.steps(2, duration=1, inertia=True, path=path):
        assert problem.reaction(support)[0] == pytest.approx(0.12 * step.time, rel=0.02)
    assert problem.report.work == pytest.approx(0.03**2, rel=3e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_the_pressure_of_a_spinning_body_is_steady(solver):
    """In a stiff incompressible body the virial theorem gives ∫ p = −½ ∫ ρ v² at every instant."""
    box = Box((2, 2), kind=TRIANGLE, degree=2)
    p, material = box.scalar(), su.IsochoricNeoHookean(1e4) + su.Volumetric(np.inf)
    problem = HyperelasticProblem(box.u, material, pressure=p, density=1, solver=solver)
    problem.velocity.interpolate(lambda x: [0.5 - x[1], x[0] - 0.5])
    means = [integral(p) for _ in problem.steps(duration=0.5, inertia=True, tolerance=0.01)]
    assert len(means) > 3
    assert means == pytest.approx([-1 / 12] * len(means), rel=0.1 if SINGLE else 0.03)


@pytest.mark.long
def test_a_bar_rebounds_and_never_gains_energy():
    box = Box((16, 1), (1, 0.05), degree=2)
    wall = Contact(Plane((-1e-3, 0), (1, 0)), box.ds(0, 0))
    problem = HyperelasticProblem(box.u, ROD, loads=[wall], density=1)
    problem.velocity.x.array[::2] = -0.01
    initial, damped = energy(problem), [0.0]
    for _ in problem.steps(duration=2.3, inertia=True, tolerance=0.02):
        damped.append(problem.report.numerical_damping / initial)
    assert integral(problem.velocity[0]) / 0.05 == pytest.approx(0.01, rel=0.03)
    assert np.diff(damped).min() > -1e-5


def test_friction_stops_a_block_and_takes_its_energy():
    box = Box((2, 1), (1, 0.2))
    floor = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0), friction=0.2)
    loads, material = [floor, BodyForce((0, -1))], su.NeoHookean(1e3, 0)
    problem = HyperelasticProblem(box.u, material, loads=loads, density=1)
    problem.solve()
    problem.velocity.x.array[::2] = 0.1
    report = problem.solve(duration=0.6, inertia=True, tolerance=0.02)
    assert evaluate(box.u, (0, 0))[0] == pytest.approx(0.025, rel=0.02)
    assert report.work == pytest.approx(-1e-3, rel=0.02)


def test_an_obstacle_moves_steadily_while_loads_act_at_once():
    box = Box((1, 1))
    bat = Contact(Plane((-0.05, 0), (1, 0), shift=(0.1, 0)), box.ds(0, 0))
    problem = HyperelasticProblem(box.u, ROD, loads=[bat, BodyForce((0, 0.02))], density=1)
    steps = problem.steps(4, duration=2, inertia=True, tolerance=0.02)
    for _ in range(2):
        next(steps)
    assert evaluate(box.u, (0, 0)) == pytest.approx([0, 0.01], abs=1e-5)
    list(steps)
    assert 0.0499 < evaluate(box.u, (0, 0.5))[0] < 0.06  # One cell chatters on the bat.
    assert 0 < problem.report.numerical_damping < 0.4 * problem.report.work


@pytest.mark.parametrize("form", ["plane_stress", "axisymmetric", "growth"])
def test_work_becomes_energy(form):
    box = Box((2, 1), degree=2)
    swelling, how = box.constant(0), {} if form == "growth" else {form: True}
    soft = su.NeoHookean(1, 2)
    soft = su.Eigenstrained(soft, swelling * ufl.Identity(3)) if form == "growth" else soft

    def path(t):
        swelling.value = 0.1 * t**2

    problem = HyperelasticProblem(
        box.u,
        {1: soft, 2: su.NeoHookean(2, 1)},
        bcs=box.rollers(),
        loads=[Pressure(0.1, box.ds(1, 1))],
        cell_tags=box.halves(),
        density={1: 1, 2: 3},
        **how,
    )
    report = problem.solve(duration=1, inertia=True, tolerance=3e-3, path=path)
    assert problem.results.kinetic_energy() > 0
    assert energy(problem) == pytest.approx(report.work, rel=3e-3)


@pytest.mark.sample
def test_a_saved_motion_goes_on(folder):
    box, problem = plucked(0.1)
    problem.solve(duration=0.5, inertia=True, tolerance=0.01)
    problem.save(folder / "moving.h5")
    twin = box.twin()
    restarted = HyperelasticProblem(twin.u, ROD, bcs=box.rollers(), density=1)
    restarted.save(folder / "resting.h5")
    restarted.load(folder / "moving.h5")
    for one in problem, restarted:
        one.solve(duration=0.5, inertia=True, tolerance=0.01)
    assert restarted.time == 1
    assert close(twin.u.x.array, box.u.x.array, 1e-4 if SINGLE else 1e-9)
    assert close(restarted.velocity.x.array, problem.velocity.x.array, 1e-3 if SINGLE else 1e-9)
    problem.load(folder / "resting.h5")
    assert problem.results.kinetic_energy() == 0


def test_bad_input():
    box = Box((2, 1))
    for density in 0, -1, np.nan:
        with pytest.raises(ValueError, match="density"):
            HyperelasticProblem(box.u, ROD, density=density)
    with pytest.raises(ValueError, match="cell_tags"):
        HyperelasticProblem(box.u, ROD, density={1: 1})
    with pytest.raises(ValueError, match="no density"):
        HyperelasticProblem(box.u, ROD, density={1: 1}, cell_tags=box.halves())
    moving = {"duration": 1, "inertia": True}
    with pytest.raises(ValueError, match="Pass density="):
        HyperelasticProblem(box.u, ROD).solve(**moving)
    with pytest.raises(ValueError, match="positive mass"):
        x = ufl.SpatialCoordinate(box.mesh)
        HyperelasticProblem(box.u, ROD, density=x[0] - 0.3).solve(**moving)
    with pytest.raises(ValueError, match="inverse=True"):
        HyperelasticProblem(box.u, ROD, density=1, inverse=True).solve(**moving)
    problem = HyperelasticProblem(box.u, ROD, density=1)
    with pytest.raises(ValueError, match="duration"):
        problem.solve(inertia=True)
    with pytest.raises(ValueError, match="buckle"):
        problem.solve(buckle=True, **moving)
    problem.velocity.x.array[:1] = REAL(np.nan)
    with pytest.raises(ConvergenceError, match="velocity"):
        problem.solve(**moving)


def test_turek_and_hron_csm3():
    box = Box((12, 1), (1, 0.02), degree=2)
    clamp, x = box.clamp(), box.mesh.geometry.x
    root = np.sqrt(0.05**2 - (x[:, 1] - 0.01) ** 2)
    x[:, 0] = root + (0.4 - root) * (0.3 * x[:, 0] + 0.7 * x[:, 0] ** 2)
    rubber = su.SaintVenantKirchhoff(0.5e6, 2e6)
    problem = HyperelasticProblem(
        box.u, rubber, bcs=[clamp], loads=[BodyForce((0, -2000))], density=1000
    )
    swing = [(0.0, 0.0)]
    for step in problem.steps(40, duration=1.2, inertia=True, tolerance=0.01):
        swing.append((step.time, evaluate(box.u, (0.4, 0.01))[1]))
    times, heights = np.transpose(swing)
    assert heights.min() == pytest.approx(-0.0636 - 0.0652, rel=0.02)
    assert times[heights.argmin()] == pytest.approx(0.5 / 1.0995, abs=0.03)
    # A period lies between two falls through the mean height.
    falls = np.flatnonzero((heights[:-1] > -0.0636) & (heights[1:] <= -0.0636))
    first, second = (np.interp(0.0636, -heights[k : k + 2], times[k : k + 2]) for k in falls)
    assert 1 / (second - first) == pytest.approx(1.0995, rel=0.006)
    assert energy(problem) == pytest.approx(problem.report.work, rel=0.01)


@pytest.mark.parametrize("breaks", [None, [0.3, 0.4]])
def test_a_short_pulse_gives_its_impulse(breaks):
    box = Box((2, 2))
    force = box.constant((0, 0))
    problem = HyperelasticProblem(
        box.u, ROD, loads=[BodyForce(force)], density=1, solver="iterative"
    )

    def path(t):
        force.value[0] = 0.3 < t <= 0.4

    problem.solve(duration=1, inertia=True, path=path, breaks=breaks)
    assert integral(problem.velocity[0]) == pytest.approx(0.1, rel=1e-3)
    assert integral(box.u[0]) == pytest.approx(0.065, rel=1e-3)


def test_a_turning_obstacle_does_work():
    box = Box((2, 2))
    paddle = Plane((0, 0), (1, 0), rotation=-0.05, about=(0, -1))
    problem = HyperelasticProblem(box.u, ROD, loads=[Contact(paddle, box.ds(0, 0))], density=1)
    report = problem.solve(duration=1, inertia=True, tolerance=0.02)
    assert 0.7 * report.work < energy(problem) < report.work

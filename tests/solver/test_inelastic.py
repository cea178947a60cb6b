"""Materials with memory in HyperelasticProblem, against closed forms and differential equations."""

import math
import signal

import numpy as np
import pytest
from bodies import COMM, SINGLE, TRIANGLE, Box, close
from dolfinx import fem
from inelastic import metal, rubber
from test_save import Joint, same

import stable_ufl as su
from stable_ufl.fem import (
    ConvergenceError,
    History,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    evaluate,
)

QUIET = {"progress": False}
EXACT = 3e-4 if SINGLE else 1e-8
CENTRE = (0.5, 0.5)


class Rod:
    """A cylinder of unit area and length, whose end is moved, or else pulled."""

    def __init__(self, material, moved=True):
        self.box = box = Box((1, 2), (math.pi**-0.5, 1))
        self.shift, self.pull = box.constant(0), box.constant((0, 0))
        self.end = box.roller(1, 1, self.shift)
        self.problem = HyperelasticProblem(
            box.u,
            material(box),
            bcs=box.rollers() + [self.end] * moved,
            loads=[] if moved else [Traction(self.pull, box.ds(1))],
            pressure=box.scalar("DG", 0),
            axisymmetric=True,
        )

    def move(self, shift, **how):
        self.shift.value = shift
        self.problem.solve(**QUIET, **how)
        return self.force()

    def force(self):
        return self.problem.reaction(self.end)[1]


def incompressible(box):
    return rubber(box, 0.05, math.inf)


def force(stretch, viscous):
    """The nominal stress of that rubber, for the viscous stretch along the rod."""
    spring = stretch / viscous
    return (0.05 * (stretch**2 - 1 / stretch) + spring**2 - 1 / spring) / stretch


def flow(stretch, times, start=1.0):
    """Integrate the dashpot's equation by Runge and Kutta. Return the viscous stretches."""

    def rate(t, v):
        spring = stretch(t, v) / v
        return v * (spring**2 - 1 / spring) / 3

    found, v, t = [], start, 0.0
    for end in times:
        count = int(20 * (end - t)) + 20
        h = (end - t) / count
        for _ in range(count):
            a = rate(t, v)
            b = rate(t + h / 2, v + h / 2 * a)
            c = rate(t + h / 2, v + h / 2 * b)
            v, t = v + h / 6 * (a + 2 * b + 2 * c + rate(t + h, v + h * c)), t + h
        found.append(v)
    return np.array(found)


@pytest.mark.parametrize("duration", [1e-6, 0.5, 4, 1e6])
def test_relaxation(duration):
    assert 2 * force(2, flow(lambda t, v: 2, [0.5])[0]) == pytest.approx(0.175 + 1.2778874)
    rod = Rod(incompressible)
    assert rod.move(1) == pytest.approx(force(2, 1), rel=EXACT)
    stored, results = rod.problem.results.energy(), rod.problem.results
    expected = force(2, flow(lambda t, v: 2, [min(duration, 40)])[0])
    assert rod.move(1, duration=duration) == pytest.approx(expected, rel=1e-3)
    assert results.energy() + results.dissipated_energy() == pytest.approx(stored, rel=2e-3)
    assert rod.problem.time == duration


def test_a_tighter_tolerance_is_met():
    rod = Rod(incompressible)
    rod.move(1)
    expected = force(2, flow(lambda t, v: 2, np.linspace(0, 0.5, 5)[1:])[-1])
    assert rod.move(1, duration=0.5, tolerance=3e-5) == pytest.approx(expected, rel=3e-5)


@pytest.mark.sample
def test_creep():
    def stretch(t, v):
        x = v
        for _ in range(8):
            x -= (force(x, v) - 0.3) * 1e-6 / (force(x + 1e-6, v) - force(x, v))
        return x

    rod = Rod(incompressible, moved=False)
    rod.pull.value[1] = 0.3
    rod.problem.solve(**QUIET)
    found = [evaluate(rod.box.u, (0, 1))[1] for _ in rod.problem.steps(2, duration=6, **QUIET)]
    assert found == pytest.approx([stretch(0, v) - 1 for v in flow(stretch, [3, 6])], rel=1e-3)


@pytest.mark.parametrize("duration", [1e-6, 3, 1e6])
def test_a_ramp(duration):
    viscous = 2 if duration > 100 else flow(lambda t, v: 1 + t / duration, [duration])[0]
    found = Rod(incompressible).move(1, duration=duration)
    assert found == pytest.approx(force(2, viscous), rel=1e-3)


@pytest.mark.parametrize(
    "shift", [lambda t: 0.3 * math.sin(2 * math.pi * t), lambda t: 0.3 * (t > 0.2500001)]
)
def test_a_path(shift):
    rod, factors = Rod(incompressible), np.arange(1, 5) / 4
    path = lambda t: setattr(rod.shift, "value", shift(t))  # noqa: E731
    found = [rod.force() for _ in rod.problem.steps(4, path=path, duration=2, **QUIET)]
    viscous = flow(lambda t, v: 1 + shift(t / 2), np.linspace(0, 2, 201)[1:])[49::50]
    assert close(found, force(1 + np.array([shift(t) for t in factors]), viscous), 1e-3)


def test_no_cycle_hides_between_the_steps():
    rod = Rod(metal)
    path = lambda t: setattr(rod.shift, "value", 0.1 * math.sin(80 * math.pi * t) ** 8)  # noqa: E731
    assert next(rod.problem.steps(path=path, **QUIET)).load_factor < 1 / 160


@pytest.mark.sample
def test_mullins():
    rod = Rod(lambda _: su.Mullins(su.IsochoricNeoHookean(1), 3, 1, 0.1) + su.Volumetric(math.inf))
    assert rod.move(1.5) == pytest.approx(2.5 - 2.5**-2, rel=EXACT)
    assert rod.move(1) == pytest.approx(1.2996811, rel=max(EXACT, 1e-7))
    assert not rod.problem.results.plastic_strain().x.array.any()


@pytest.mark.parametrize(("size", "hardening"), [(1e-12, 0), (1e-12, 0.1), (0.01, 0.1)])
def test_a_rod_yields_both_ways(size, hardening):
    """Young's modulus is 2.6, and the Kirchhoff stress is linear in the logarithmic strains."""
    rod = Rod(lambda box: metal(box, 2.6 * size, hardening))
    results, p, plastic = rod.problem.results, 0, 0
    for shift in (10 * size, -5 * size):
        trial = 2.6 * (math.log1p(shift) - plastic)
        step = (abs(trial) - 2.6 * size - hardening * p) / (2.6 + hardening)
        p, plastic = p + step, plastic + math.copysign(step, trial)
        tau = math.copysign(2.6 * size + hardening * p, trial)
        assert close(rod.move(shift) * (1 + shift), tau, EXACT)
        assert close(evaluate(results.plastic_strain(), CENTRE), p, EXACT)
    lost = 2.6 * size * p + hardening * p**2 / 2
    assert close(evaluate(results.dissipation(), CENTRE), lost, EXACT)
    assert close(results.dissipated_energy(), lost, EXACT)
    assert close(results.energy(), tau**2 / 5.2, EXACT)


@pytest.mark.sample
def test_flow_that_turns():
    """Pure shear up to yield, and then simple shear. At small strain that gives tanh."""
    box, k = Box((2, 2)), 1e-9
    edge = fem.Function(box.V)
    bcs = [box.clamp(axis, side, edge) for axis in (0, 1) for side in (0, 1)]
    material = metal(box, math.sqrt(3) * k)
    problem = HyperelasticProblem(box.u, material, bcs=bcs, pressure=box.scalar("DG", 0))
    for shear in (0, 0.3 * k):
        edge.interpolate(lambda x, g=shear: [k / 2 * x[0] + g * x[1], -k / 2 * x[1]])
        problem.solve(**QUIET)
    forces = [problem.reaction(bcs[k]) for k in (0, 1)]
    # Each side shares its corners with two others, whose forces cancel or count by a half.
    expected = 1.5 * k * np.array([1 / np.cosh(0.3), np.tanh(0.3)])
    assert close(forces[1] - forces[0], expected, 1e-3)


def tube(share, first=1e-6):
    """A perfectly plastic tube of radii 1 and 2, under a share of its limit pressure."""
    box = Box((6, 1), (1, 0.2))
    bcs, inside = [box.roller(1), box.roller(1, 1)], box.ds(0, 0)
    box.mesh.geometry.x[:, 0] += 1
    load = Pressure(share * first * 2 / math.sqrt(3) * math.log(2), inside)
    keywords = {"pressure": box.scalar("DG", 0), "axisymmetric": True}
    return box, HyperelasticProblem(box.u, metal(box, first), bcs=bcs, loads=[load], **keywords)


def test_one_solve_from_rest_follows_the_spread_of_flow():
    (box, problem), (fine, stepped) = tube(0.95), tube(0.95)
    problem.solve(**QUIET)
    list(stepped.steps(60, tolerance=0.5, **QUIET))
    assert close(evaluate(box.u, (1, 0)), evaluate(fine.u, (1, 0)), 5e-4)


@pytest.mark.filterwarnings("ignore:Rounding in float32")  # At the limit the tube is a mechanism.
def test_a_load_beyond_the_limit_is_an_error_that_leaves_the_last_state():
    box, problem = tube(1.25)
    with pytest.raises(ConvergenceError, match=r"limit load.*arc_length") as caught:
        for _ in problem.steps(tolerance=0.1, **QUIET):
            last = box.u.x.array.copy(), problem.results.dissipated_energy()
    assert 1.25 * caught.value.load_factor == pytest.approx(1, rel=0.01)
    assert np.array_equal(box.u.x.array, last[0])
    assert problem.results.dissipated_energy() == last[1] > 0


def test_arc_length_passes_the_highest_force_of_a_rod():
    """Considère: Y(p)/λ is highest where it has the slope of Y in the logarithmic strain."""
    rod = Rod(lambda box: metal(box, 0.01, 0.012), moved=False)
    rod.pull.value[1] = 0.02
    for step in rod.problem.arc_length(**QUIET):
        if rod.problem.report.limit_points and step.stable is False:
            break
    slope, start = 0.012 * 2.6 / 2.612, 0.01 * 2.6 / 2.612
    highest = slope * math.exp(start / slope - 1)
    assert 0.02 * rod.problem.report.limit_points[0] == pytest.approx(highest, rel=1e-3)


def column(force):
    box = Box((8, 1), (10, 1), degree=2)
    bcs, loads = [box.roller(0), box.pin((0, 0.5), 1)], [Traction((-force, 0), box.ds())]
    material = metal(box, 0.003, 0.75)
    return HyperelasticProblem(box.u, material, bcs=bcs, loads=loads, pressure=box.scalar())


@pytest.mark.rounding
def test_a_column_that_is_stable_while_elastic_buckles_as_it_yields():
    """Shanley: Euler's stress is 0.0059, and that of the tangent modulus is below yield."""
    with pytest.warns(SolverWarning, match="loses its stability"):
        report = column(0.0045).solve(tolerance=0.05, **QUIET)
    assert report.stable is False
    assert 0.0045 * report.critical_load_factor == pytest.approx(0.003 / 0.79**0.5, rel=0.04)


def test_taylor_hood_flow_is_stable_below_the_highest_force():
    box = Box((2, 4), (1, 4), degree=2)
    bcs, material = [*box.rollers(), box.roller(1, 1, 0.2)], metal(box, 0.004, 0.0044)
    problem = HyperelasticProblem(
        box.u, material, bcs=bcs, pressure=box.scalar(), axisymmetric=True
    )
    report = problem.solve(**QUIET)
    assert report.stable is True
    assert report.critical_load_factor is None


def test_a_held_sheet_yields_as_it_is_heated():
    box = Box((2, 2))
    bcs = [box.roller(axis, side) for axis in (0, 1) for side in (0, 1)]
    problem = HyperelasticProblem(
        box.u, su.Eigenstrained(metal(box), 0.02), bcs=bcs, plane_stress=True
    )
    problem.solve(**QUIET)
    elastic = 0.003 * 0.7 / 2.6
    p = evaluate(problem.results.plastic_strain(), CENTRE)
    assert close(p, 2 * (math.log(1.02) - elastic), EXACT)
    assert close(problem.reaction(bcs[1])[0], -0.003 * 1.02**3, EXACT)


@pytest.mark.filterwarnings("ignore:Rounding in float32")  # Flowing metal is nearly singular.
@pytest.mark.parametrize("material", [metal, lambda box: rubber(box, bulk=5)])
def test_the_matrix_free_solver(material):
    found, box = [], Box((4, 2), (2, 1), TRIANGLE, degree=2)
    for solver, body in (("direct", box), ("iterative", box.twin())):
        bcs = [body.clamp(), body.clamp(0, 1, (0.01, 0.01))]
        mixed = {"pressure": body.scalar()} if material is metal else {}
        problem = HyperelasticProblem(body.u, material(body), bcs=bcs, solver=solver, **mixed)
        list(problem.steps(3, duration=1, tolerance=0.5, **QUIET))
        found.append(problem.reaction(bcs[1]))
    assert "p-multigrid" in problem.report.solver
    assert close(*found, 1e-3 if SINGLE else 1e-7)


def test_results_and_ctrl_c_leave_the_histories_as_they_were(monkeypatch):
    plain, joint, how = Joint(), Joint(), {"duration": 1, "tolerance": 0.9, **QUIET}
    expected = [plain.seen() for _ in plain.aim(1).steps(4, **how)]
    store = History._store

    def press(*_):
        if COMM.rank == 0:
            signal.raise_signal(signal.SIGINT)

    # Pressed within a step, it drops that step. Pressed between two regions, it waits for both.
    with pytest.raises(KeyboardInterrupt), monkeypatch.context() as patch:
        for _ in joint.aim(1).steps(4, **how):
            patch.setattr(joint.problem._analysis.system, "motion", lambda _: press() or (0.01, 0))
    assert same(joint.seen(), expected[0])
    with pytest.raises(KeyboardInterrupt), monkeypatch.context() as patch:
        patch.setattr(History, "_store", lambda *both: (store(*both), press()))
        list(joint.problem.steps(3, **{**how, "duration": 0.75}))
    assert same(joint.seen(), expected[1])
    for _ in joint.problem.steps(2, **{**how, "duration": 0.5}):
        pass
    assert same(joint.seen(), expected[3])

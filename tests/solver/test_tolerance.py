"""Path-dependent answers end within three times the tolerance, in few steps."""

import itertools
import math

import numpy as np
import pytest
import ufl
from bodies import SINGLE, Box, close
from dolfinx import fem

import stable_ufl as su
from stable_ufl.fem import Contact, HyperelasticProblem, Plane, Sphere, Traction, evaluate

QUIET = {"progress": False}
TOLERANCES = (1e-2, 1e-3) if SINGLE else (1e-3, 1e-4)
SMALL = 1e-9


def cost(report):
    return report.iterations + report.failed_iterations


class Point:
    """One cell under a small pure shear (a, b): along its axes, and along its diagonals."""

    def __init__(self, material):
        self.box = box = Box((1, 1))
        self.edge = fem.Function(box.V)
        bcs = [box.clamp(1, side, self.edge) for side in (0, 1)]
        self.problem = HyperelasticProblem(box.u, material(box), bcs=bcs)
        self.x = box.V.tabulate_dof_coordinates()[:, :2]

    def strain(self, a, b):
        self.edge.x.array[:] = (SMALL * self.x @ [[a, b], [b, -a]]).ravel()

    def stress(self):
        sigma = evaluate(self.problem.results.cauchy(), (0.5, 0.5)).reshape(3, 3)
        return np.array([sigma[0, 0] - sigma[1, 1], 2 * sigma[0, 1]]) / (4 * SMALL)


def plastic(box):
    """It yields where |(a, b)| = 1, and `Point.stress` is its elastic strain."""
    return su.VonMises(box.constant(1), box.constant(1), box.constant(2 * math.sqrt(3) * SMALL))


def dragged(path, count=20_000):
    """Return the elastic strain and the length of the plastic path, by very many returns."""

    def integrate(count):
        elastic, flowed, points = 0j, 0.0, [complex(*path(t)) for t in np.linspace(0, 1, count + 1)]
        for change in np.diff(points).tolist():
            size = max(abs(elastic + change), 1)
            elastic, flowed = (elastic + change) / size, flowed + size - 1
        return np.array([elastic.real, elastic.imag, flowed])

    return 2 * integrate(2 * count) - integrate(count)


PATHS = {
    "corner": lambda t: (min(4 * t, 2), max(4 * t - 2, 0)),
    "spiral": lambda t: (3 * t * math.cos(6 * t), 3 * t * math.sin(6 * t)),
    "wide spiral": lambda t: (30 * t * math.cos(3 * t), 30 * t * math.sin(3 * t)),
    "cycles": lambda t: (2 * math.sin(9 * t), 1.5 * t),
}


@pytest.mark.parametrize("name", PATHS)
@pytest.mark.long
def test_flow_that_turns_converges_at_second_order(name):
    expected, counts = dragged(PATHS[name]), []
    for tolerance in TOLERANCES:
        point = Point(plastic)
        path = lambda t: point.strain(*PATHS[name](t))  # noqa: B023, E731
        counts.append(len(point.problem.solve(path=path, tolerance=tolerance, **QUIET).steps))
        lost = point.problem.results.dissipated_energy() / (4 * SMALL**2)
        assert abs(point.stress() - expected[:2]).max() < 3 * tolerance  # Of the yield stress.
        assert close(lost, expected[2], 3 * tolerance)
    assert counts[1] < 4 * counts[0]  # At first order it would be ten times.


class Dashpot(su.Inelastic):
    """A user's linear Maxwell model, by backward Euler and with no estimate of its own."""

    variables = {"viscous": (3, 3)}  # noqa: RUF012
    depends_on_time = True

    def step_energy(self, H, old, dt):
        spring = ufl.dev(ufl.sym(H)) - old["viscous"]
        return ufl.inner(spring, spring) / (1 + dt)

    def update(self, H, old, dt):
        return {"viscous": (old["viscous"] + dt * ufl.dev(ufl.sym(H))) / (1 + dt)}


def test_a_users_model_of_first_order_meets_the_tolerance_too():
    errors = []
    for tolerance in (3e-2, 3e-3):
        point = Point(lambda box: Dashpot() + su.NeoHookean(0.01, 1))
        point.strain(1, 0)
        point.problem.solve(**QUIET)
        point.problem.solve(duration=1, tolerance=tolerance, **QUIET)
        errors.append(abs(point.stress()[0] / (0.01 + 1 / math.e) - 1))
        assert errors[-1] < 3 * tolerance
    assert errors[1] < 0.2 * errors[0]


@pytest.mark.parametrize("kind", ["Constant", "Function"])
def test_steps_follow_a_relaxation_time_that_a_path_changes(kind):
    held = []

    def material(box):
        held.append(box.constant(0) if kind == "Constant" else box.scalar())
        return su.NeoHookean(0.1, 1) + su.Maxwell(1, 1 / (0.1 + 3 * held[0] ** 2))

    def warm(t):
        (held[0].value if kind == "Constant" else held[0].x.array)[...] = t

    point = Point(material)
    point.strain(1, 0)
    point.problem.solve(**QUIET)
    report = point.problem.solve(path=warm, duration=1, **QUIET)
    assert close(point.stress()[0], 0.1 + math.exp(-1.1), 3e-3)
    assert len(report.steps) < 100


@pytest.mark.parametrize(
    ("start", "width", "announced"), [(0.3137, 1e-3, False), (0, 1e-3, False), (0.6, 1e-6, True)]
)
def test_a_short_pulse_leaves_its_plastic_set(start, width, announced):
    point, corners = Point(plastic), start + width * np.array([0, 0.3, 1])
    path = lambda t: point.strain(np.interp(t, corners, [0, 1.6, 0]), 0)  # noqa: E731
    report = point.problem.solve(path=path, breaks=corners if announced else None, **QUIET)
    assert close(point.stress()[0], -0.6, 3e-3)
    assert len(report.steps) < 80
    assert not announced or set(corners) <= {step.load_factor for step in report.steps}


def test_breaks_are_load_factors():
    with pytest.raises(ValueError, match="divide it by the duration"):
        Box().cantilever().solve(breaks=[0.5, 2])
    assert 0.3 in [step.load_factor for step in Box().cantilever().steps(breaks=[0.3], **QUIET)]


def test_a_hardening_table_from_zero():
    point = Point(lambda box: su.VonMises(1, 1, [(0, 0), (SMALL, 3 * SMALL), (1, 3 * SMALL)]))
    for a in (0.5, 4):
        point.strain(a, 0)
        assert cost(point.problem.solve(**QUIET)) < 100
        assert close(point.stress()[0], min(a / 2, math.sqrt(3) / 2), 1e-3)


def test_recovery_after_creep():
    box = Box((1, 1))
    pull = box.constant((SMALL, 0))
    material = su.IsochoricNeoHookean(0.1) + su.Maxwell(1, 1) + su.Volumetric(math.inf)
    keywords = {"bcs": box.rollers(), "pressure": box.scalar("DG", 0)}
    problem = HyperelasticProblem(box.u, material, loads=[Traction(pull, box.ds())], **keywords)
    crept = (1 - math.exp(-30 / 11)) * (2.5 - 1 / 4.4)
    for pull.value[0], expected in ((SMALL, crept + 1 / 4.4), (0, crept * math.exp(-30 / 11))):
        problem.solve(**QUIET)
        assert len(problem.solve(duration=30, **QUIET).steps) < 150
        assert abs(evaluate(box.u, (1, 0))[0] / SMALL - expected) < 3e-3 * crept


def pressed(material, obstacle, travel, friction=0, **keywords):
    """Return the force and the dissipation after each travel of an obstacle over a block."""

    def run(count, tolerance):
        box = Box((6, 2), (2, 0.6), degree=2)
        shift = box.constant((0, 0))
        contact = Contact(obstacle(shift), box.ds(1, 1), friction)
        mixed = {"pressure": box.scalar()} if keywords else {}
        problem = HyperelasticProblem(
            box.u, material, bcs=[box.clamp(1, 0)], loads=[contact], **mixed
        )
        total = 0
        for shift.value[:] in travel:
            list(problem.steps(count, tolerance=tolerance, **QUIET))
            total += cost(problem.report)
        moved = evaluate(box.u, [(x, 0.6) for x in np.linspace(0, 2, 9)])
        return total, problem.reaction(contact), moved, problem.results.dissipated_energy()

    return run


@pytest.mark.filterwarnings("ignore:Rounding in float32")
@pytest.mark.parametrize(
    "run",
    [
        pressed(
            su.Mullins(su.IsochoricNeoHookean(1), 2, 0.05, 0.1) + su.Volumetric(5),
            lambda shift: Sphere((0.5, 1.6), 1, shift),
            [(0, -0.1), (1, -0.1)],
        ),
        pressed(
            su.NeoHookean(1, 4), lambda shift: Plane((0, 0.6), (0, -1), shift), [(0.2, -0.1)], 0.3
        ),
        pressed(
            su.NeoHookean(1, 4),
            lambda shift: Sphere((0.9, 2.6), 2, shift),
            [(0.05, -0.1), (0.05, -0.04)],
            0.8,
        ),
        pressed(
            su.VonMises(1, 1.5, lambda p: 0.004 + 0.02 * p),
            lambda shift: Sphere((0.9, 2.6), 2, shift),
            [(0, -0.02)],
            mixed=True,
        ),
    ],
    ids=["Mullins", "rough plate", "rough roller", "indentation"],
)
@pytest.mark.long
def test_one_solve_under_contact_agrees_with_very_short_steps(run):
    tolerance = TOLERANCES[0]
    (iterations, *found), (_, *expected) = run(1, tolerance), run(40 if SINGLE else 120, 0.9)
    assert all(close(a, b, 3 * tolerance) for a, b in zip(found, expected, strict=True))
    assert iterations < 300


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize(
    "part", [su.Maxwell(1, 1), su.KelvinVoigt(0.1)], ids=["Maxwell", "KelvinVoigt"]
)
def test_a_part_that_is_only_carried_along_takes_few_steps(part, solver):
    """Its stress is rounding, whose relative error no step could lower."""
    box = Box((6, 6), degree=2)
    bcs = [box.clamp(1, 1, box.constant((0.1, -0.06)))]
    problem = HyperelasticProblem(box.u, su.NeoHookean(1, 4) + part, bcs=bcs, solver=solver)
    assert len(list(itertools.islice(problem.steps(duration=1, **QUIET), 40))) < 40
    assert close(evaluate(box.u, (0, 0)), [0.1, -0.06], 1e-4)

"""Buckling and snapping, against the elastica and Biot's half-space."""

import math
import warnings

import mpmath as mp
import numpy as np
import pytest
from bodies import RUBBER, SINGLE, TET, TRIANGLE, Box, arch, close

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, SolverWarning, Traction, evaluate

# Near a critical point single precision is rightly in doubt of its answers.
pytestmark = [pytest.mark.rounding, pytest.mark.filterwarnings("ignore:Rounding in float32")]
# Single precision does not suit slender bodies, and its rounding grows with the number of cells.
LENGTH, CELLS = (5, (6, 1)) if SINGLE else (20, (40, 2))
STOUT = 1.5 / LENGTH**2  # By how much shear and shortening, which the elastica lacks, may show.
CRITICAL = pytest.approx(0.5, rel=max(0.01, 0.7 * STOUT))  # Euler's load lacks them too.
EULER = math.pi**2 * 1000 / 12 / (4 * LENGTH**2)
INCOMPRESSIBLE = su.IsochoricNeoHookean(250) + su.Volumetric(math.inf)  # As stiff, in plane strain.
WAYS = {
    "direct": {"solver": "direct"},
    "iterative": {"solver": "iterative"},
    "mixed": {"solver": "direct", "mixed": True},
    "mixed iterative": {"solver": "iterative", "mixed": True},
}


def column(side=0.0, times=2, mixed=False, **keywords):
    box = Box(CELLS, (LENGTH, 1), TRIANGLE, degree=2)
    material, p = (INCOMPRESSIBLE, box.scalar()) if mixed else (su.NeoHookean(500, 0), None)
    load = (-times * EULER, side * times * EULER)
    if mixed:  # A clamp would hinder its swelling, which these triangles take for a bend.
        bcs = [box.roller(0), box.pin((0, 0.5), 1)]
        loads = [Traction(load, box.ds())]
        return box, HyperelasticProblem(
            box.u, material, bcs=bcs, loads=loads, pressure=p, **keywords
        )
    return box, box.cantilever(load, material, **keywords)


def sway(box):
    return evaluate(box.u, (LENGTH, 0.5))[1] / LENGTH


def elastica():
    """The tip's sideways deflection over the length, at twice Euler's load."""
    m = mp.findroot(lambda m: mp.ellipk(m) - mp.pi / mp.sqrt(2), (0.7, 0.9), solver="anderson")
    return float(2 * mp.sqrt(m) / mp.ellipk(m))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("side", [1e-3, -1e-4 if SINGLE else -1e-6])
def test_an_imperfect_column_ends_on_the_side_of_its_imperfection(side, way):
    box, problem = column(side, **WAYS[way])
    report = problem.solve()
    assert sway(box) == pytest.approx(math.copysign(elastica(), side), rel=STOUT)
    assert report.stable
    assert report.critical_load_factor is None


@pytest.mark.parametrize("way", WAYS)
def test_a_perfect_column_stays_straight_and_says_so(way):
    box, problem = column(**WAYS[way])
    with pytest.warns(SolverWarning, match="loses its stability"):
        report = problem.solve()
    assert abs(sway(box)) < 1e-4
    assert report.stable is False
    assert "UNSTABLE" in str(report)
    assert report.critical_load_factor == CRITICAL
    x = np.linspace(0, LENGTH, 5)
    shape = evaluate(problem.buckling_mode(), np.column_stack([x, 0 * x + 0.5]))[:, 1]
    assert close(abs(shape), 1 - np.cos(np.pi / 2 * x / LENGTH), 0.02)
    assert problem.solve(buckle=True).stable  # From where it stands.
    assert abs(sway(box)) == pytest.approx(elastica(), rel=STOUT)


@pytest.mark.parametrize("way", ["direct", "mixed iterative"])
@pytest.mark.sample
def test_a_perfect_column_buckles_if_asked(way):
    box, problem = column(**WAYS[way])
    steps = list(problem.steps(4, buckle=True))
    assert [step.stable for step in steps] == [True] * 4
    assert problem.report.critical_load_factor == CRITICAL
    assert abs(sway(box)) == pytest.approx(elastica(), rel=STOUT)


def test_a_buckled_column_straightens_when_it_is_unloaded():
    box = Box(CELLS, (LENGTH, 1), TRIANGLE, degree=2)
    load = box.constant([-1.2 * EULER, 0])
    problem = box.cantilever(load, su.NeoHookean(500, 0))
    problem.solve(buckle=True)
    assert abs(sway(box)) > 0.5
    load.value[0] = -0.5 * EULER
    assert problem.solve().stable
    assert abs(sway(box)) < 1e-4


@pytest.mark.parametrize("options", [{"pc_type": "lu"}, {"pc_type": "gamg"}], ids=["LU", "GAMG"])
def test_a_solver_of_the_users_choice_is_checked_too(options):
    _, problem = column(petsc_options=options)
    with pytest.warns(SolverWarning, match="loses its stability"):
        assert problem.solve().critical_load_factor == CRITICAL


def test_just_below_the_critical_load_there_is_no_alarm_and_no_mode():
    _, problem = column(times=0.98, solver="iterative")
    assert problem.solve().stable
    with pytest.raises(RuntimeError, match="no buckling mode"):
        problem.buckling_mode()


def test_a_body_that_is_put_back_to_rest_is_stable_again():
    box = Box(CELLS, (LENGTH, 1), TRIANGLE, degree=2)
    load = box.constant([-2 * EULER, 0])
    problem = box.cantilever(load, su.NeoHookean(500, 0))
    with pytest.warns(SolverWarning, match="loses its stability"):
        problem.solve()
    box.u.x.array[:], load.value[0] = 0, -EULER / 2
    assert problem.solve().critical_load_factor is None


def test_the_check_can_be_switched_off():
    _, problem = column(check_stability=False)
    assert problem.solve().stable is None
    with pytest.raises(ValueError, match="check_stability"):
        problem.solve(buckle=True)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_follower_load_on_a_free_end_hides_no_buckling(solver):
    """A small pressure on the end makes the tangent unsymmetric."""
    box = Box(CELLS, (LENGTH, 1), degree=2)
    loads = [Traction((-2 * EULER, 0), box.ds()), Pressure(1e-3 * EULER, box.ds())]
    problem = HyperelasticProblem(
        box.u, su.NeoHookean(500, 0), bcs=[box.clamp()], loads=loads, solver=solver
    )
    with pytest.warns(SolverWarning, match="loses its stability"):
        assert problem.solve().critical_load_factor == CRITICAL


@pytest.mark.parametrize("times", [2, 4 / 3])
def test_a_step_that_ends_on_the_critical_load_hides_no_buckling(times):
    """Halving the load leads there, and a slender body's rounded tangent may pass for positive."""
    length = LENGTH if SINGLE else 60
    euler = EULER * (LENGTH / length) ** 2
    box = Box(CELLS if SINGLE else (60, 2), (length, 1), TRIANGLE, degree=2)
    loads = [Traction((-times * euler, 0), box.ds()), Pressure(1e-3 * euler, box.ds())]
    problem = HyperelasticProblem(
        box.u, su.NeoHookean(500, 0), bcs=[box.clamp()], loads=loads, solver="iterative"
    )
    with pytest.warns(SolverWarning, match="loses its stability"):
        assert times / 2 * problem.solve().critical_load_factor == CRITICAL


def test_a_perfect_column_is_not_taken_for_an_imperfect_one_at_its_critical_load():
    """The first step ends on that load, where float32 cannot tell two tangents apart."""
    box = Box((16, 1), (12, 1), degree=2)
    box.mesh.geometry.x[:, 1] -= 0.5
    problem = box.cantilever((-2 * EULER * (LENGTH / 12) ** 2, 0), su.NeoHookean(500, 0))
    with pytest.warns(SolverWarning, match="loses its stability"):
        assert problem.solve().critical_load_factor == pytest.approx(0.5, rel=0.01)


@pytest.mark.filterwarnings("ignore:Falling back")
def test_a_column_too_slender_for_the_rounded_tangent_of_multigrid():
    length = LENGTH if SINGLE else 120
    box = Box((max(length // 2, 6), 1, 2), (length, 1, 2), TET, degree=2)
    load = (-2 * EULER * (LENGTH / length) ** 2, 0, 0)
    problem = box.cantilever(load, su.NeoHookean(500, 0), solver="iterative")
    with pytest.warns(SolverWarning, match="loses its stability"):
        assert problem.solve().critical_load_factor == CRITICAL


@pytest.mark.parametrize(
    ("solver", "grading"), [("direct", 1.3 if SINGLE else 2.5), ("iterative", 1.3)]
)
def test_biots_half_space(solver, grading):
    """The cells are finest at the surface. With no penalty they would show false modes there."""
    box = Box((4, 16), (1, 1.5), degree=2)
    bcs = [box.roller(0), box.roller(0, 1, -0.48), box.roller(1)]
    y = box.mesh.geometry.x[:, 1]
    y[:] = 1.5 - 1.5 * (1 - y / 1.5) ** grading
    problem = HyperelasticProblem(
        box.u, INCOMPRESSIBLE, bcs=bcs, pressure=box.scalar(), solver=solver
    )
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        report = problem.solve()
    biot = float(mp.findroot(lambda x: x**3 + x**2 + 3 * x - 1, 0.3)) ** 0.5
    assert report.stable is False or (SINGLE and report.limit_points)  # Rounding may crease it.
    assert 1 - 0.48 * report.critical_load_factor == pytest.approx(biot, rel=0.01)


@pytest.mark.parametrize("times", [1.5, 30])
@pytest.mark.sample
def test_a_snap_is_never_silent(times):
    """A long step would land beyond it, on a stable state."""
    box, problem = arch(0.002)
    for _ in problem.arc_length():
        if problem.report.limit_points:
            break
    peak = 0.002 * problem.report.limit_points[0]
    box, problem = arch(times * peak)
    with pytest.warns(SolverWarning, match="snapped.*arc_length"):
        report = problem.solve()
    assert report.limit_points == pytest.approx([1 / times], rel=0.02 if SINGLE else 0.005)
    assert report.stable
    assert evaluate(box.u, (0, 1.5))[1] < -2


def test_pinned_rigid_motions_raise_no_alarm():
    box = Box(degree=2)
    loads = [Pressure(0.3, box.ds(0, side)) for side in (0, 1)]
    with pytest.warns(SolverWarning, match="free to move") as caught:
        assert HyperelasticProblem(box.u, RUBBER, loads=loads).solve().stable
    assert len(caught) == 1


def test_a_slender_strip_takes_its_whole_load_in_few_iterations():
    length = 20 if SINGLE else 40
    box = Box((length, 2), (length, 1), degree=2)
    report = box.cantilever((0, -1.4 / length**2), su.NeoHookean(1, 4)).solve()
    assert evaluate(box.u, (length, 0.5))[1] < -0.7 * length
    assert report.iterations + report.failed_iterations <= 15
    assert set(report.seconds) >= {"tangents", "residuals", "linear solves", "stability"}

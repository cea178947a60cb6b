"""Paths with limit points, against closed forms."""

import math

import mpmath as mp
import numpy as np
import pytest
import ufl
from bodies import SINGLE, Box, arch, close, sphere

import stable_ufl as su
from stable_ufl.fem import (
    ConvergenceError,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    evaluate,
)

# Near a critical point single precision is rightly in doubt of its answers.
pytestmark = [pytest.mark.rounding, pytest.mark.filterwarnings("ignore:Rounding in float32")]


def balloon(load, mu2, **keywords):
    box, bcs, inside = sphere(1, 1.1, (1, 64))
    rubber = su.IsochoricMooneyRivlin(1, mu2) + su.Volumetric(math.inf)
    keywords |= {"pressure": box.scalar(), "axisymmetric": True}
    return box, HyperelasticProblem(
        box.u, rubber, bcs=bcs, loads=[Pressure(load, inside)], **keywords
    )


def pressure(a, mu2):
    """∫ ψ′(λ)/(λ³ − 1) dλ through the wall, for the inner stretch a."""
    b = mp.cbrt(1.1**3 + mp.mpf(a) ** 3 - 1) / 1.1
    return mp.quad(lambda x: 2 * (x - x**-5) * (1 + mu2 * x**2) / (x**3 - 1), [b, a])


def extreme(mu2, low, high):
    with mp.workdps(20):
        a = mp.findroot(
            lambda a: pressure(a + 1e-6, mu2) - pressure(a - 1e-6, mu2),
            (low, high),
            solver="anderson",
            verify=False,
        )
        return float(pressure(a, mu2))


@pytest.mark.sample
def test_a_balloon_passes_its_peak_and_its_trough():
    box, problem = balloon(0.17, 0.17)
    path = [(step, 1 + evaluate(box.u, (1, 0))[0]) for step in problem.arc_length()]
    with mp.workdps(15):
        assert close(
            [0.17 * s.load_factor for s, _ in path], [pressure(a, 0.17) for _, a in path], 2e-3
        )
    turns = [extreme(0.17, 1.4, 1.8) / 0.17, extreme(0.17, 2, 3) / 0.17]
    assert problem.report.limit_points == pytest.approx(turns, rel=1e-3)
    assert problem.report.critical_load_factor == pytest.approx(turns[0], rel=0.01)
    assert path[-1][0].load_factor == 1
    assert problem.report.stable
    assert not all(step.stable for step, _ in path)
    assert len(path) < 60


def test_a_balloon_that_never_holds_the_full_load():
    peak = extreme(0, 1.3, 1.6)
    assert peak == pytest.approx(0.1180125, rel=1e-6)
    _, problem = balloon(0.15, 0)
    with pytest.raises(ConvergenceError, match="never reaches the full load"):
        list(problem.arc_length())
    assert problem.report.limit_points[0] == pytest.approx(peak / 0.15, rel=1e-3)
    _, problem = balloon(0.15, 0)
    with pytest.raises(ConvergenceError, match=r"limit point.*arc_length\(\)") as failure:
        problem.solve()
    assert failure.value.load_factor == pytest.approx(peak / 0.15, rel=1e-3)


def force(e):
    return e - 3 * e**2 + 2.5 * e**3


def link(F, stiffness, softens):
    """A bar along x, whose force has a peak and a trough if it softens."""
    e = ufl.sqrt(ufl.inner(F[:, 0], F[:, 0])) - 1
    across = ufl.inner(F[:, 0], F[:, 1]) ** 2 + (ufl.inner(F[:, 1], F[:, 1]) - 1) ** 2
    return stiffness * e**2 / 2 + softens * (2.5 * e**4 / 4 - e**3) + across + (F[2, 2] - 1) ** 2


def chain(end):
    box = Box((2, 1), (2, 0.1))
    materials = {
        1: su.from_textbook(lambda F: link(F, 1, 1)),
        2: su.from_textbook(lambda F: link(F, 0.1, 0)),
    }
    bcs = [box.roller(0, 1, end), box.roller(0), box.roller(1), box.roller(1, 1)]
    return box, bcs[0], HyperelasticProblem(box.u, materials, cell_tags=box.halves(), bcs=bcs)


@pytest.mark.sample
def test_snap_back_under_a_prescribed_displacement():
    """A softening bar in series with a soft spring: the end is at e + force(e)/0.1."""
    box, grip, problem = chain(2.0)
    for step in problem.arc_length():
        e = evaluate(box.u, (1, 0))[0]
        assert 2 * step.load_factor == pytest.approx(
            e + 10 * force(e), abs=1e-4 if SINGLE else 1e-9
        )
        assert problem.reaction(grip)[0] == pytest.approx(0.1 * force(e), rel=1e-4)
    e = np.sort(np.roots([75, -60, 11]))
    assert problem.report.limit_points == pytest.approx((e + 10 * force(e)) / 2, rel=1e-3)
    with pytest.warns(SolverWarning, match="snapped"):
        report = chain(2.0)[2].solve()
    assert report.limit_points == pytest.approx(problem.report.limit_points[:1], rel=0.01)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_an_arch_snaps_through_under_a_dead_load(solver):
    box, problem = arch(0.002, solver=solver)
    heights = [evaluate(box.u, (0, 1.5))[1] for _ in problem.arc_length()]
    assert (np.diff(heights) < 0).all()
    top, bottom = problem.report.limit_points
    assert top > bottom
    assert problem.solve().iterations <= 2


@pytest.mark.sample
def test_a_bifurcation_on_the_path_is_reported():
    box = Box((20, 2), (10, 1), degree=2)
    euler = math.pi**2 * 1000 / 12 / 400
    problem = HyperelasticProblem(
        box.u, su.NeoHookean(500, 0), bcs=[box.clamp()], loads=[Traction((-2 * euler, 0), box.ds())]
    )
    with pytest.warns(SolverWarning, match="loses its stability"):
        list(problem.arc_length())
    assert problem.report.critical_load_factor == pytest.approx(0.5, rel=0.002)
    assert problem.report.stable is False

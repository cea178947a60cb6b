"""Cavities, against the thick sphere and against the pressure that they find."""

import numpy as np
import pytest
import ufl
from bodies import TET, TIGHT, TRIANGLE, Box, close, sphere
from constrained import SAME, both_solvers, facets, mapped, porous, problem_of, solved, without
from dolfinx import mesh

from stable_ufl.fem import Cavity, ConvergenceError, Periodic, Pressure, Roller


def sphere_pressure(change, inner, outer):
    a, b = (1 + change) ** (1 / 3), (1 + change * (inner / outer) ** 3) ** (1 / 3)
    return 2 / b + 0.5 / b**4 - 2 / a - 0.5 / a**4


@both_solvers
def test_a_balloon_passes_its_peak_and_stays_stable(solver):
    box, bcs, inside = sphere(1, 1.3, (2, 16))
    cavity = Cavity(inside, 9)
    problem = problem_of(box, bcs, [cavity], mixed=True, axisymmetric=True, solver=solver)
    found = [problem.reaction(cavity) for step in problem.steps(3, progress=False)]
    assert close(found, sphere_pressure(np.array([3, 6, 9]), 1, 1.3), 0.01)
    assert found[0] > found[2] and problem.report.stable
    assert "the direct solver" not in problem.report.fallbacks
    assert close(problem.results.volume_change(inside), 9)


def test_a_tiny_change_keeps_its_digits():
    box, bcs, inside = sphere(1, 2, (4, 16))
    found = []
    for change in (1e-12, -3e-12):
        cavity = Cavity(inside, change)
        problem = solved(box.twin(), bcs, [cavity], mixed=True, axisymmetric=True)
        found.append(problem.reaction(cavity) / change)
        assert close(problem.results.volume_change(inside), change, TIGHT)
    assert close(*found, 10 * TIGHT) and close(found[0], 4 / 3 * (1 - 1 / 8), 0.01)


def notched(dim, void):
    """A box with a hollow, and the measure of its wall."""
    box = without(Box((3,) * dim, None, TRIANGLE if dim == 2 else TET, 2), void)
    cut = [box.ds(axis, side) for axis in range(dim) for side in (0, 1)]
    outer = np.concatenate([box.face(axis, side) for axis in range(dim) for side in (0, 1)])
    wall = np.setdiff1d(mesh.exterior_facet_indices(box.mesh.topology), outer)
    tags = mesh.meshtags(box.mesh, dim - 1, wall, 1)
    return box, ufl.Measure("ds", box.mesh, subdomain_data=tags)(1), cut


HOLLOWS = {
    "closed": (3, lambda x: (abs(x - 0.5) < 1 / 6).all(axis=0)),
    "a pit": (3, lambda x: (abs(x.T - (0.5, 0.5, 0)) < (1 / 6, 1 / 6, 1 / 3)).all(axis=1)),
    "an octant": (3, lambda x: (x < 1 / 3).all(axis=0)),
    "a quarter of a tube": (3, lambda x: (x[:2] < 1 / 3).all(axis=0)),
    "a quarter of a ring": (2, lambda x: (x[:2] < 1 / 3).all(axis=0)),
}


@pytest.mark.parametrize("name", HOLLOWS)
def test_the_volume_of_a_hollow_that_planes_close(name):
    box, wall, _ = notched(*HOLLOWS[name])
    skew = np.eye(box.dim) + np.random.default_rng(2).uniform(-0.2, 0.2, (box.dim, box.dim))
    mapped(box, lambda x: x @ skew.T + 2)
    # This stretches the block along its own edges, so that the cuts keep their planes.
    strains = np.array([0.3, -0.1, 0.2])[: box.dim]
    H = skew * strains @ np.linalg.inv(skew)
    box.u.interpolate(lambda x: H @ (x[: box.dim] - 2))
    results = problem_of(box, []).results
    assert close(results.volume_change(wall), np.prod(1 + strains) - 1, 100 * TIGHT)


@both_solvers
@pytest.mark.parametrize("name", ["a pit", "an octant"])
@pytest.mark.sample
def test_a_cavity_is_the_pressure_that_it_finds(name, solver):
    box, wall, cuts = notched(*HOLLOWS[name])
    cavity, rollers = Cavity(wall, 0.3), [Roller(cut) for cut in cuts[::2]]
    problem = solved(box, rollers, [cavity], solver=solver)
    plain = solved(
        twin := box.twin(), bcs := box.rollers(), [Pressure(problem.reaction(cavity), wall)]
    )
    assert close(twin.u.x.array, box.u.x.array, SAME)
    assert close(plain.results.volume_change(wall), 0.3, SAME)
    assert close(problem.reaction(rollers[2]), plain.reaction(bcs[2]), SAME)


@both_solvers
def test_several_cavities(solver):
    box = without(Box((5, 3), (5, 3), degree=2), lambda x: (abs(x[1] - 1.5) < 0.1) & (x[0] % 2 > 1))
    walls = [facets(box, lambda x, c=c: np.hypot(x[0] - c, x[1] - 1.5) < 0.8) for c in (1.5, 3.5)]
    cavities = [Cavity(walls[0], 0.4), Cavity(walls[1], 0)]
    problem = solved(box, [box.clamp(1)], cavities, solver=solver)
    assert close([problem.results.volume_change(wall) for wall in walls], (0.4, 0))
    pressures = [Pressure(problem.reaction(c), c.ds) for c in cavities]
    solved(twin := box.twin(), [box.clamp(1)], pressures)
    assert close(twin.u.x.array, box.u.x.array, SAME)


def test_bad_cavities():
    box, wall = porous(degree=2)
    with pytest.raises(ValueError, match="above -1"):
        Cavity(wall, -1)
    for loads, keywords, message in [
        ([Cavity(box.ds(), 0.1)], {}, "encloses none"),
        ([Cavity(wall, 0.1), Cavity(wall, 0.2)], {}, "already determined"),
        ([Cavity(wall, 0.1)], {"plane_stress": True}, "plane_stress=True"),
        ([Cavity(wall, 0.1)], {"inverse": True}, "inverse=True"),
    ]:
        with pytest.raises(ValueError, match=message):
            problem_of(box, [box.clamp()], loads, **keywords)
    with pytest.raises(ValueError, match="no other room"):
        problem_of(box, [Periodic(np.eye(2), 0)], [Cavity(wall, 0)], mixed=True)
    box, wall, _ = notched(*HOLLOWS["a quarter of a ring"])
    with pytest.raises(ConvergenceError, match="leaves its plane"):
        solved(box, [box.clamp(0, 1)], [Cavity(wall, 0.1)])

"""Ties, against uniform states and against one body in place of two."""

import math

import numpy as np
import pytest
from bodies import HEX, LOOSE, QUAD, RUBBER, TET, TRIANGLE, Box, close
from pairs import EXACT, Blocks, solved, squeezed, stack

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, Rigid, Tie, Traction, evaluate


@pytest.mark.parametrize(
    "kind, degree, p, keywords",
    [
        (QUAD, 1, 0.3, {}),
        (QUAD, 2, -1e-12, {"axisymmetric": True}),
        (TRIANGLE, 2, -0.3, {"solver": "iterative"}),
        (TRIANGLE, 3, 1e-12, {}),
        (HEX, 1, 1e-12, {}),
        (HEX, 2, 0.3, {}),
        (TET, 1, -0.3, {}),
        (TET, 2, 1e-12, {"solver": "iterative"}),
    ],
)
def test_the_patch_test(kind, degree, p, keywords):
    dim = 3 if kind in (TET, HEX) else 2
    pair, order = stack(dim, kind, degree), 1 if p > 0 else -1
    tie, load = Tie(*pair.joint()[::order]), Pressure(p, pair.ds((1, dim - 1, 1)))
    bcs = [tie, *pair.rollers()]
    pair.bend(1, lambda x: [x[0] + 0.2 * x[0] * (1 - x[0]) * (1 + x[1] * (dim == 3)), *x[1:]])
    problem = solved(pair, bcs=bcs, loads=[load], **keywords)
    free = 2 if dim == 3 or "axisymmetric" in keywords else 1
    across, along = squeezed(p, free)
    for part in 0, 1:
        X, u = pair.nodes(part)
        assert close(u, X * ([across] * (dim - 1) + [along]), EXACT)
    force = p * (1 + across) ** free * (math.pi if "axisymmetric" in keywords else 1)
    assert close(problem.reaction(tie)[-1], order * force, EXACT)


@pytest.mark.sample
def test_four_blocks_meet_at_a_point():
    counts = {(0, 0): 2, (1, 0): 3, (0, 1): 4, (1, 1): 3}
    grid = Blocks(*(((n, n), low, np.add(low, 1)) for low, n in counts.items()), degree=2)
    joints = (0, 1, 0), (2, 3, 0), (0, 2, 1), (1, 3, 1)
    bcs = [Tie(grid.ds((a, axis, 1)), grid.ds((b, axis, 0))) for a, b, axis in joints]
    bcs += [grid.hold(face) for face in ((0, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0))]
    solved(grid, bcs=bcs, loads=[Pressure(0.2, grid.ds((2, 1, 1), (3, 1, 1)))])
    for part in range(4):
        X, u = grid.nodes(part)
        assert close(u, X * squeezed(0.2, 1), EXACT)


@pytest.mark.filterwarnings("ignore:Rounding in float32")  # There are no forces to balance.
def test_a_curved_joint_turns_with_no_strain():
    """The flat facets of the two rings leave gaps and overlaps between them."""
    rings = Blocks(((2, 5), (1, 0), (2, 1)), ((2, 7), (2, 0), (3, 1)), degree=2)
    tie, grip = Tie(rings.ds((0, 0, 1)), rings.ds((1, 0, 0))), rings.ds((0, 0, 0))
    for part in 0, 1:
        rings.bend(part, lambda x: (x[0] * np.cos(x[1]), x[0] * np.sin(x[1])))
    solved(rings, bcs=[tie, Rigid(grip, (0, 0), shift=(0, 0), rotation=math.pi / 2)])
    X, u = rings.nodes(1)
    assert close(X + u, X[:, ::-1] * [-1, 1], 10 * EXACT)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.sample
def test_a_tied_beam_bends_and_vibrates_as_a_whole_one(mixed):
    pair = Blocks(((6, 2), (0, 0), (2, 1)), ((7, 3), (2, 0), (4, 1)), degree=2)
    box, found = Box((12, 3), (4, 1), degree=2), []
    tied = [pair.hold((0, 0, 0), (0, 0)), Tie(pair.ds((0, 0, 1)), pair.ds((1, 0, 0)))]
    material = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf) if mixed else RUBBER
    for body, bcs, end in (pair, tied, pair.ds((1, 0, 1))), (box, [box.clamp()], box.ds()):
        keywords = {"bcs": bcs, "density": 1, "pressure": body.scalar() if mixed else None}
        problem = solved(body, material, loads=[Traction((0, 0.02), end)], **keywords)
        found.append([*evaluate(body.u, (4, 0.5)), *(x.frequency for x in problem.modes(2))])
    assert found[0] == pytest.approx(found[1], rel=0.02)


def test_a_small_block_is_glued_where_it_stands():
    pair = Blocks(((7, 3), (-1, -1), (1, 0)), ((3, 2), (-0.3, 0), (0.4, 0.5)), degree=2)
    tie, support = Tie(pair.all_of(0), pair.all_of(1)), pair.hold((0, 1, 0), (0, 0))
    problem = solved(pair, bcs=[support, tie], loads=[Traction((0.02, 0.1), pair.ds((1, 1, 1)))])
    assert close(problem.reaction(tie), [-0.014, -0.07], 10 * LOOSE)
    assert close(problem.reaction(support), [-0.014, -0.07], 10 * LOOSE)
    assert close(evaluate(pair.u, (0, 1e-4)), evaluate(pair.u, (0, -1e-4)), 0.02)


def test_surfaces_that_cannot_be_glued_are_refused():
    pair = stack(2, gap=0.5)
    first, second = pair.joint()
    for other, message in (second, "do not touch"), (first, "same surface twice"):
        with pytest.raises(ValueError, match=message):
            HyperelasticProblem(pair.u, RUBBER, bcs=[Tie(first, other)])

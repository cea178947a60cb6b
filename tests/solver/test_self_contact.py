"""A surface that touches itself, and the warning when nothing keeps it from passing through."""

import numpy as np
import pytest
import ufl
from bodies import HEX, LOOSE, QUAD, close
from pairs import EXACT, Blocks, solved, squeezed, stack

from stable_ufl.fem import Contact, Plane, Pressure, SolverWarning, evaluate


@pytest.mark.sample
def test_one_measure_for_two_blocks_passes_the_patch_test():
    pair = stack(2, degree=2)
    ds = ufl.Measure("ds", pair.mesh)
    solved(pair, bcs=pair.rollers(), loads=[Contact(ds, ds), Pressure(0.2, pair.ds((1, 1, 1)))])
    for part in 0, 1:
        X, u = pair.nodes(part)
        assert close(u, X * squeezed(0.2, 1), EXACT)


def pinched(travel, kind=QUAD):
    """The right half of a tube between two plates, which come so near to its middle."""
    length = [(1,), (0,), (0.3,)] if kind is HEX else [()] * 3
    block = (a + b for a, b in zip([(2, 18), (0.75, -1), (1, 1)], length, strict=True))
    tube = Blocks(tuple(block), kind=kind, degree=2, curved=True)
    bcs = [tube.hold((0, 1, side), axis=0) for side in (0, 1)]
    bcs += [tube.hold((0, 2, 0))] if kind is HEX else []
    inside, outside, up = tube.ds((0, 0, 0)), tube.ds((0, 0, 1)), np.eye(tube.dim)[1]
    plates = [Contact(Plane(s * up, -s * up, -s * travel * up), outside) for s in (-1, 1)]
    turn = np.pi / 2
    tube.bend(0, lambda x: (x[0] * np.cos(turn * x[1]), x[0] * np.sin(turn * x[1]), *x[2:]))
    return tube, bcs, plates, inside


def test_a_tube_that_is_pinched_shut_is_as_its_half_on_a_mirror():
    tube, bcs, plates, inside = pinched(0.76)
    contact = Contact(inside, inside)
    problem = solved(tube, bcs=bcs, loads=[*plates, contact])
    assert abs(problem.reaction(contact)).max() < LOOSE * problem.reaction(plates[0])[1]
    assert evaluate(problem.results.contact_pressure(contact), (0.01, 0.751)) > 0
    assert evaluate(tube.u, (0, 0.75))[1] == pytest.approx(-0.75, abs=2e-3)

    half = Blocks(((2, 9), (0.75, 0), (1, 1)), degree=2, curved=True)
    bcs = [half.hold((0, 1, 0)), half.hold((0, 1, 1), axis=0)]
    plate = Contact(Plane((0, 1), (0, -1), (0, -0.76)), half.ds((0, 0, 1)))
    mirror = Contact(Plane((0, 0), (0, 1)), half.ds((0, 0, 0)))
    half.bend(0, lambda x: (x[0] * np.cos(np.pi / 2 * x[1]), x[0] * np.sin(np.pi / 2 * x[1])))
    expected = solved(half, bcs=bcs, loads=[plate, mirror]).reaction(plate)
    assert close(problem.reaction(plates[1]), expected, 0.02)


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sample
def test_an_overlap_is_named_with_its_place_and_its_remedy(dim):
    def pushed(depth, **keywords):
        pair = stack(dim, gap=0.1)
        down = (0.1 + depth) * -np.eye(dim)[-1]
        bcs = [pair.hold((0, dim - 1, 0), 0 * down), pair.hold((1, dim - 1, 1), down)]
        solved(pair, bcs=bcs, **keywords)

    with pytest.warns(SolverWarning, match=r"passed through itself, by 0\.3 at \(.*Contact\(ds"):
        pushed(0.3)
    pushed(0.3, check_overlap=False)
    pushed(0.02)

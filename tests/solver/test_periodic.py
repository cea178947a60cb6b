"""Periodic cells, against laminates, larger cells and homogeneous states."""

import math

import numpy as np
import pytest
from bodies import LOOSE, QUAD, SINGLE, TET, TIGHT, TRIANGLE, Box, close
from constrained import (
    SAME,
    both_solvers,
    mapped,
    nodes,
    porous,
    problem_of,
    solved,
    without,
)

import stable_ufl as su
from stable_ufl.fem import BodyForce, ConvergenceError, Periodic, SolverWarning, evaluate

SQUARE = [(1, 0), (0, 1)]


def piola(H):
    """The stress of NeoHookean(1, 4), in plane strain if H is 2×2."""
    F = np.eye(len(H)) + H
    return F + (2 * np.linalg.det(F) ** 2 - 3) * np.linalg.inv(F).T


@both_solvers
@pytest.mark.parametrize(
    ("cells", "kind", "degree"), [((3, 2), TRIANGLE, 2), ((1, 1), QUAD, 1), ((2, 2, 2), TET, 2)]
)
def test_a_homogeneous_cell_of_any_lattice(cells, kind, degree, solver):
    box, dim, random = Box(cells, None, kind, degree), len(cells), np.random.default_rng(1)
    vectors = np.eye(dim) + random.uniform(-0.3, 0.3, (dim, dim))
    H = random.uniform(0, 0.15, (dim, dim))
    mapped(box, lambda x: x @ vectors + 3)
    # The lower triangle is prescribed, and the stress finds the rest.
    free = np.triu(np.ones((dim, dim), bool))
    cell = Periodic(vectors, np.where(free, None, H), stress=piola(H) * free)
    problem = solved(box, [cell], solver=solver)
    assert close(problem.motion(cell), H) and close(problem.reaction(cell), piola(H))
    X, u = nodes(box)
    assert close(u - evaluate(box.u, 3 + vectors.mean(axis=0)), (X - 3 - vectors.mean(0)) @ H.T)


@both_solvers
@pytest.mark.parametrize("strain", [1e-12, 0.8])
def test_a_laminate_has_the_mean_of_its_moduli(strain, solver):
    box = Box((2, 4), degree=2)
    layers = {k: su.IsochoricNeoHookean(mu) + su.Volumetric(math.inf) for k, mu in [(1, 1), (2, 5)]}
    cell = Periodic(SQUARE, [[strain, 0], [0, None]])
    problem = problem_of(
        box,
        [cell],
        material=layers,
        cell_tags=box.halves(1),
        solver=solver,
        pressure=box.scalar("DG", 0),
    )
    problem.solve(progress=False)
    # P = μ (λ − λ⁻³), and the thickness is 1/λ.
    exact = -3 * (1 + strain) * math.expm1(-4 * math.log1p(strain))
    limit = TIGHT if solver == "direct" else LOOSE
    assert close(problem.reaction(cell), [[exact, 0], [0, 0]], 10 * limit)
    assert close(problem.motion(cell)[1, 1], -strain / (1 + strain), limit)


@both_solvers
@pytest.mark.parametrize("mixed", [False, True])
def test_the_answer_does_not_depend_on_where_the_cell_is_cut(mixed, solver):
    stresses = []
    for size, shift in [((1, 1), 0.25), ((1, 1), 0.75), ((2, 1), 0.25)]:  # One cuts the hole.
        box = Box((4 * size[0], 4), size, degree=2)
        without(box, lambda x, s=shift: ((x[:2] - s) % 1 < 0.5).all(axis=0))
        cell = Periodic(np.diag(size), [[0.1, 0.05], [0, None]])
        problem = solved(box, [cell], mixed=mixed, solver=solver)
        stresses.append(problem.reaction(cell))
    assert close(stresses[1], stresses[0], SAME) and close(stresses[2], stresses[0], SAME)


def test_a_staggered_lattice_and_a_cell_with_a_stepped_outline():
    stresses = []
    for void in (
        lambda x: x[0] > 1,
        lambda x: np.where(x[1] > 0.5, x[0] < 0.25, x[0] > 1),  # The corner has moved by (1, 0).
    ):
        box = Box((5, 4), (1.25, 1))
        without(box, lambda x, void=void: void(x) | (abs(x[0] - 0.6) + abs(x[1] - 0.4) < 0.1))
        cell = Periodic([(1, 0), (0.5, 1)], [[0.1, 0.05], [0, -0.02]])
        stresses.append(solved(box, [cell]).reaction(cell))
    assert close(stresses[1], stresses[0], SAME)


@both_solvers
def test_a_layer_on_a_foundation(solver):
    box = Box((3, 2), (1.5, 1), degree=2)
    cell, base = Periodic([(1.5, 0)], [[0, 0], [0, 0]]), box.clamp(1, 0)
    problem = solved(box, [base, cell], [BodyForce((1e-9, 0))], solver=solver)
    X, u = nodes(box)
    assert close(u, 1e-9 * np.outer(X[:, 1] - X[:, 1] ** 2 / 2, (1, 0)))
    assert close(problem.reaction(base), (-1.5e-9, 0))


def test_a_rod_and_a_sheet():
    rod, sheet, ring = Box((1, 2, 2), (1, 2, 3)), Box((2, 2)), Box((2, 2))
    stretch = [[0.2, 0, 0], [0, 0, 0], [0, 0, 0]]
    cells = Periodic([(1, 0, 0)], stretch), Periodic(SQUARE, [[0.2, 0], [0, None]])
    with pytest.warns(SolverWarning, match=r"rotation about \(1, 0, 0\)"):
        found = [solved(rod, cells[:1]).reaction(cells[0])[0, 0]]
    found.append(solved(sheet, cells[1:], plane_stress=True).reaction(cells[1])[0, 0])
    cell = Periodic([(0, 1)], [[0, 0], [0, 0.2]])
    found.append(solved(ring, [ring.roller(0), cell], axisymmetric=True).reaction(cell)[1, 1])
    assert close(found, [su.response(su.NeoHookean(1, 4), "uniaxial", [1.2])[0]] * 3)


def test_a_cell_that_is_free_to_turn():
    box, _ = porous()
    cell = Periodic(SQUARE, None, stress=[[0, 0], [0, 0.1]])
    with pytest.warns(SolverWarning, match="rotation"):
        problem = solved(box, [cell])
    assert close(problem.reaction(cell), [[0, 0], [0, 0.1]])


def test_an_incompressible_cell_with_no_room():
    box = Box((2, 2), degree=2)
    cell = Periodic(SQUARE, [[0, 0.5], [0, 0]])
    assert close(solved(box, [cell], mixed=True).reaction(cell)[0, 1], 0.5)
    with pytest.raises(ConvergenceError, match="change the volume"):
        solved(box.twin(), [Periodic(SQUARE, [[0.1, 0], [0, 0]])], mixed=True)


@both_solvers
@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.sample
def test_the_homogenised_tangent(mixed, solver):
    box, _ = porous(degree=2)
    cell = Periodic(SQUARE, [[0.1, 0.05], [0, None]])
    problem = solved(box, [cell], mixed=mixed, solver=solver)
    H, moduli = problem.motion(cell), problem.homogenised_tangent(cell)
    change, gradient = np.array([[1, -2], [0.5, 3]]) * (2e-3 if SINGLE else 1e-5), box.constant(H)
    held = Periodic(SQUARE, gradient)
    other, stresses = problem_of(box.twin(), [held], mixed=mixed), []
    for sign in (1, -1):
        gradient.value = H + sign * change
        other.solve(progress=False)
        stresses.append(other.reaction(held))
    expected = (stresses[0] - stresses[1]) / 2
    assert close(np.tensordot(moduli, change), expected, 1e-2 if SINGLE else 1e-5)


def test_checkerboard_pressures_are_refused():
    cell = Periodic(SQUARE, [[0.1, 0], [0, None]])
    with pytest.raises(ValueError, match="checkerboard"):
        problem_of(Box((2, 2)), [cell], mixed=True)
    rubber = su.IsochoricNeoHookean(1) + su.Volumetric(100)
    pressure = solved(Box((2, 2)), [cell], material=rubber, mixed=True).results.pressure()
    assert close(pressure.x.array, evaluate(pressure, (0.3, 0.3)))


def test_nodes_with_no_partner_are_shown():
    box = Box((2, 3))
    mapped(
        box, lambda x: x + np.outer(0.05 * (x[:, 0] > 0.9) * (abs(x[:, 1] - 0.33) < 0.1), (0, 1))
    )
    with pytest.raises(ValueError, match=r"node at \((0, 0.333333|1, 0.383333)\) has no partner"):
        problem_of(box, [Periodic(SQUARE, 0)])
    mapped(box, lambda x: x + np.outer(0.1 * np.floor(3 * x[:, 1] + 0.1), (1, 0)))
    with pytest.raises(ValueError, match="has no partner"):
        problem_of(box, [Periodic([(1, 0)], 0)])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(1, 0), (2, 0)], 0), "independent vectors"),
        (([(1, 0, 0)], 0), "2 components"),
        (([(1.1, 0), (0, 1)], 0), "has no partner"),
        (([(0.5, 0), (0, 1)], 0), "onto itself"),
        (([(0.01, 0)], 0), "times as long"),
        ((SQUARE, [0.1, 0]), r"gradient\[0\] must have 2 entries"),
        ((SQUARE, 0, [[1, 0], [0, 0]]), r"stress\[0\]\[0\] cannot be"),
        (([(1, 0)], [[0, 0], [0, 0.1]]), "does not repeat along axis 1"),
        (([(1, 1)], None), "more free entries"),
    ],
)
def test_bad_cells(arguments, message):
    with pytest.raises(ValueError, match=message):
        problem_of(Box((2, 2)), [Periodic(*arguments)])

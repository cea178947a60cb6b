"""Unloaded shapes, against closed forms and against forward solves."""

import math

import mpmath as mp
import numpy as np
import pytest
import ufl
from bodies import LOOSE, RUBBER, SINGLE, TIGHT, Box, close, largest, sphere
from dolfinx import fem, mesh
from test_axial import exact_force

import stable_ufl as su
from stable_ufl._dolfinx import geometry_nodes
from stable_ufl.fem import (
    BodyForce,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    WeakTerm,
    evaluate,
)

INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)


def curved(cells, size):
    """A rectangle of quadratic cells, whose nodes can follow u exactly."""
    box = Box(cells, size, degree=2)
    nx, ny = 2 * np.array(cells) + 1
    x = np.stack(np.meshgrid(*map(np.linspace, (0, 0), size, (nx, ny)), indexing="ij"), 2)
    corners = (2 * ny * np.arange(cells[0])[:, None] + 2 * np.arange(cells[1])).reshape(-1, 1)
    nodes = corners + np.array([0, 2 * ny, 2, 2 * ny + 2, ny, 1, 2 * ny + 1, ny + 2, ny + 1])
    mine = slice(None if box.mesh.comm.rank == 0 else 0)
    element, x = box.V.ufl_element(), x.reshape(-1, 2).astype(box.u.x.array.dtype)
    box.mesh = mesh.create_mesh(box.mesh.comm, cells=nodes[mine], x=x[mine], e=ufl.Mesh(element))
    box.V = fem.functionspace(box.mesh, element)
    box.u = fem.Function(box.V)
    return box


def move(box):
    """Move the mesh by u, and return a twin with no displacement."""
    x, nodes = box.mesh.geometry.x, geometry_nodes(box.mesh)
    x[nodes, :2] = x[nodes, :2] + box.u.x.array.reshape(-1, 2)[box.V.dofmap.list]
    return box.twin()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_pulled_block_keeps_its_digits(solver):
    box = Box(degree=2)
    pull, rollers = box.constant([0, 0, 0]), box.rollers()
    problem = HyperelasticProblem(
        box.u, RUBBER, bcs=rollers, loads=[Traction(pull, box.ds())], inverse=True, solver=solver
    )
    for strain in (1e-12, 0.5):
        pull.value[0] = force = exact_force("NeoHookean", strain)
        assert problem.solve(progress=False).stable
        back, *across = evaluate(box.u, (1, 1, 1))
        assert close(back, -strain / (1 + strain), 10 * TIGHT)
        area = np.prod(1 + np.array(across, dtype=float))
        assert close(problem.reaction(rollers[0]), [-force * area, 0, 0], 10 * TIGHT)
        if solver == "direct":
            stress = evaluate(problem.results.first_piola(), (0.3, 0.4, 0.2))
            assert close(stress, np.diag([force, 0, 0]), 30 * TIGHT)


@pytest.mark.sample
def test_an_inflated_sphere():
    box, bcs, inside = sphere(1.5, 2, (4, 24))
    HyperelasticProblem(
        box.u,
        INCOMPRESSIBLE,
        bcs=bcs,
        loads=[Pressure(0.5, inside)],
        pressure=box.scalar(),
        axisymmetric=True,
        inverse=True,
    ).solve(progress=False)
    A = 1.5 + float(evaluate(box.u, (1.5, 0))[0])
    B = (8 - 1.5**3 + A**3) ** (1 / 3)
    exact = mp.quad(lambda x: 2 * (x - x**-5) / (x**3 - 1), [2 / B, 1.5 / A])
    assert float(exact) == pytest.approx(0.5, rel=2e-3)


@pytest.mark.parametrize("plane_stress", [False, True])
def test_the_round_trip_with_every_load(plane_stress):
    box = curved((8, 3), (4, 1))
    clamp, tags = box.clamp(), box.halves()
    fibre = (0.6, 0.8, 0)
    materials = {
        1: su.Eigenstrained(RUBBER, 0.02),
        2: RUBBER + su.ActiveTension(0.1, fibre),
    }
    loads = [Traction((0.3, 0.02), box.ds()), Pressure(0.02, box.ds(1, 0)), BodyForce((0.1, -0.03))]
    how = {"bcs": [clamp], "loads": loads, "cell_tags": tags, "plane_stress": plane_stress}
    found = []
    for inverse in (True, False):
        problem = HyperelasticProblem(box.u, materials, inverse=inverse, **how)
        assert problem.solve(progress=False).stable
        found.append((box.u.x.array, problem.reaction(clamp), problem.results.energy()))
        box = move(box)
    (back, *loaded), (forth, *again) = found
    assert largest(back) > 0.4
    # Cells that follow u make the two the same equations, but for the fit of a sheet's thickness.
    tolerance = max(LOOSE, 1e-4 * plane_stress)
    assert close(-forth, back, tolerance)
    assert all(close(a, b, tolerance) for a, b in zip(loaded, again, strict=True))


def test_a_slender_beam_that_its_load_has_made_straight():
    length = 20 if SINGLE else 200  # Single precision warns of anything more slender.
    box = Box((20, 1), (length, 1), degree=2)
    force = 2 * 3 * (2 / 12) / length**2  # The curvature is M/EI, so the tip turns by 3.
    report = box.cantilever((0, -force), su.NeoHookean(1, 0), inverse=True).solve(progress=False)
    tip = mp.quad(lambda s: mp.expj(3 * (2 * s - s**2)), [0, 1])
    found = evaluate(box.u, (length, 0.5)) / length
    assert close(found, [float(tip.real) - 1, float(tip.imag)], 0.01)
    assert report.stable
    assert report.iterations <= 25


def test_stability_is_that_of_the_loaded_body():
    box = Box((10, 1), (12, 1), degree=2)
    euler = math.pi**2 * (2 / 12) / (4 * 12**2)
    problem = box.cantilever((-2 * euler, 0), su.NeoHookean(1, 0), inverse=True)
    with pytest.warns(SolverWarning, match="loses its stability"):
        report = problem.solve(progress=False)
    assert report.stable is False
    assert report.critical_load_factor == pytest.approx(0.5, rel=0.02 if SINGLE else 0.01)
    assert close(abs(evaluate(problem.buckling_mode(), (6, 0.5))), [0, 1 - 0.5**0.5], 0.02)


def test_what_makes_no_sense_is_refused():
    box = Box((1, 1))
    spring = WeakTerm(lambda u, v: ufl.inner(u, v) * ufl.ds)
    with pytest.raises(ValueError, match="inverse=True cannot go with a WeakTerm"):
        HyperelasticProblem(box.u, RUBBER, loads=[spring], inverse=True)
    with pytest.raises(ValueError, match="with memory"):
        HyperelasticProblem(box.u, RUBBER + su.Maxwell(1, 1), inverse=True)
    problem = HyperelasticProblem(box.u, RUBBER, inverse=True, check_stability=False)
    with pytest.raises(ValueError, match="arc_length cannot"):
        problem.arc_length()
    with pytest.raises(ValueError, match="buckle=True"):
        problem.solve(buckle=True)

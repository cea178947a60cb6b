"""Constraints with one another, and with the rest of the solver."""

import math

import numpy as np
import pytest
import ufl
from bodies import SINGLE, TET, Box, close
from constrained import (
    SAME,
    both_solvers,
    facets,
    mapped,
    porous,
    problem_of,
    rotation_matrix,
    solved,
    tangent_error,
)
from dolfinx import mesh

import stable_ufl as su
from stable_ufl.fem import (
    Cavity,
    Contact,
    Periodic,
    Plane,
    Pressure,
    Rigid,
    Roller,
    SolverWarning,
    Traction,
    evaluate,
)

pytestmark = [pytest.mark.filterwarnings("ignore:Rounding in float32")]
SQUARE = [(1, 0), (0, 1)]


def strip(degree=2):
    """An inclined strip with every kind of constraint, and a corner where they meet."""
    box, wall = porous(degree=degree)
    floor, lid = box.ds(1, 0), facets(box, lambda x: (x[1] > 0.9) & (abs(x[0] - 0.5) < 0.3))
    Q = rotation_matrix((0, 0, 0.4))[:2, :2]
    mapped(box, lambda x: x @ Q.T)
    cell = Periodic([Q[:, 0]], 0.1 * np.outer(Q[:, 0], Q[:, 0]))
    part = Rigid(lid, Q @ (0.5, 1), shift=(0.05, None), force=(0, 0.05), moment=0.01)
    return box, [Roller(floor), cell, part], [Cavity(wall, 0.3)]


@both_solvers
@pytest.mark.parametrize(("degree", "mixed"), [(1, False), (1, True), (2, False), (2, True)])
@pytest.mark.sample
def test_all_at_once(degree, mixed, solver):
    box, bcs, loads = strip(degree)
    material = su.IsochoricNeoHookean(1) + su.Volumetric(100) if mixed else None
    problem = solved(box, bcs, loads, material, mixed, solver=solver)
    assert close(problem.reaction(bcs[0]), -problem.reaction(bcs[2]), SAME)
    assert close(problem.results.volume_change(loads[0].ds), 0.3, SAME)
    assert tangent_error(problem) < (2e-3 if SINGLE else 1e-6)


@both_solvers
def test_the_tangent_of_a_free_rotation(solver):
    box = Box((1, 1, 2), (1, 1, 2), TET, 2)
    end = Rigid(box.ds(2, 1), (0, 0, 3), force=(0, 0, 0.2), moment=(0.1, -0.05, 0.2))
    problem = solved(box, [box.clamp(2), end], solver=solver)
    assert np.linalg.norm(problem.motion(end).rotation) > 1
    assert tangent_error(problem) < (2e-3 if SINGLE else 1e-6)


@both_solvers
@pytest.mark.rounding
def test_a_rigid_lever_buckles_by_its_geometric_stiffness(solver):
    """A column of length L, loaded through a lever of length h, buckles at k h tan(k L) = 1."""
    box, length, height = Box((2, 12), (1, 6), degree=2), 6, 6
    critical = 0.8603**2 / length**2 * 1000 / 12  # F = k² E I
    lever = Rigid(box.ds(1, 1), (0.5, length + height), force=(0, -1.1 * critical))
    how = {"material": su.NeoHookean(500, 0), "solver": solver}
    with pytest.warns(SolverWarning, match="loses its stability"):
        problem = solved(box, [base := box.clamp(1), lever], **how)
    assert problem.report.critical_load_factor == pytest.approx(1 / 1.1, rel=0.01)
    mode = problem.buckling_mode()
    assert close(evaluate(mode, (0, length))[1], -evaluate(mode, (1, length))[1], 1e-2)
    problem = problem_of(box.twin(), [base, lever], **how)
    assert problem.solve(progress=False, buckle=True).stable
    motion = problem.motion(lever)
    assert 0.6 < abs(motion.rotation) < 0.9
    assert close(problem.moment(base, (0.5, 0)), 1.1 * critical * motion.shift[0], SAME)


@both_solvers
def test_arc_length_ends_where_load_control_does(solver):
    box, bcs, loads = strip()
    solved(twin := box.twin(), bcs, loads)
    steps = list(problem_of(box, bcs, loads, solver=solver).arc_length(progress=False))
    assert steps[-1].load_factor == 1 and close(box.u.x.array, twin.u.x.array, SAME)


def test_a_cell_with_memory_and_a_restart(folder):
    """In simple shear by γ, the stress is μ (γ − √3 p), and √3 times that is the yield stress."""
    metal = su.VonMises(1, 3, yield_stress=lambda p: 0.02 + 0.3 * p)
    box, found = Box((2, 2)), []
    shear = box.constant(0.1)
    cell = Periodic(SQUARE, [[0, shear], [0, None]])
    problem = solved(box, [cell], material=metal)
    assert close(problem.reaction(cell)[0, 1], stress := (0.01 + 0.02 / math.sqrt(3)) / 1.1, 0.01)
    problem.save(folder / "cell.h5")
    restarted = problem_of(box.twin(), [cell], material=metal)
    restarted.load(folder / "cell.h5")
    assert close(restarted.reaction(cell), problem.reaction(cell), 1e-6)
    shear.value = 0.07
    for one in (problem, restarted):
        one.solve(progress=False)
        found.append(one.reaction(cell))
    assert close(*found, SAME) and close(found[0][0, 1], stress - 0.03, 0.02)


def test_a_cavity_presses_a_viscous_body_against_an_obstacle():
    """Once it has relaxed, it is the elastic body under the pressure that the cavity finds."""
    box, wall = porous()
    lid, cavity = Contact(Plane((0, 1), (0, -1)), box.ds(1, 1)), Cavity(wall, 0.3)
    viscous = su.NeoHookean(1, 4) + su.Maxwell(1, 1)
    problem = solved(box, [base := box.clamp(1)], [lid, cavity], viscous)
    at_once = problem.reaction(cavity)
    problem.solve(progress=False, duration=30, tolerance=0.03)
    assert problem.reaction(cavity) < 0.8 * at_once
    elastic = solved(box.twin(), [base], [lid, Pressure(problem.reaction(cavity), wall)])
    assert close(elastic.reaction(lid), problem.reaction(lid), 2e-3)


def test_the_moment_of_an_inverse_problem_is_on_the_given_shape():
    box = Box((2, 2))
    problem = solved(box, [base := box.clamp()], [Pressure(0.1, box.ds(1, 1))], inverse=True)
    assert close(problem.moment(base, (0, 0)), 0.05)


def test_a_restart_knows_the_global_unknowns(folder):
    box, bcs, loads = strip()
    problem = solved(box, bcs, loads)
    problem.save(folder / "strip.h5")
    restarted = problem_of(box.twin(), bcs, loads)
    restarted.load(folder / "strip.h5")
    for constraint in (*bcs, *loads):
        assert close(restarted.reaction(constraint), problem.reaction(constraint), 1e-6)
    assert restarted.motion(bcs[2]).rotation == problem.motion(bcs[2]).rotation
    assert restarted.solve(progress=False).iterations <= 2


def test_a_restart_may_change_the_constraints(folder):
    box = Box((2, 2))
    base, end = box.clamp(), Rigid(box.ds(), (1, 0.5), force=(0.1, 0), moment=0.02)
    plain = solved(box, [base], [Traction((0, 0.01), box.ds())])
    plain.save(folder / "plain.h5")
    expected, loads = box.u.x.array.copy(), [Traction((0, 0.01), box.ds())]
    rigid = problem_of(twin := box.twin(), [base, end], loads)
    rigid.load(folder / "plain.h5")
    rigid.solve(progress=False)
    solved(fresh := box.twin(), [base, end], loads)
    assert close(twin.u.x.array, fresh.u.x.array, SAME)
    rigid.save(folder / "rigid.h5")
    plain.load(folder / "rigid.h5")
    plain.solve(progress=False)
    assert close(box.u.x.array, expected, SAME)


@pytest.mark.parametrize("name", ["gamg", "lu"])
def test_a_preconditioner_of_the_users(name):
    box, _ = porous()
    cell = Periodic(SQUARE, [[0.1, 0], [0, None]])
    found = solved(box, [cell], petsc_options={"pc_type": name}).reaction(cell)
    assert close(found, solved(box.twin(), [cell]).reaction(cell), SAME)


def test_a_rigid_inclusion_turns_in_a_sheared_cell():
    box = Box((4, 4), degree=2)
    cells = mesh.locate_entities(box.mesh, 2, lambda x: (abs(x[:2] - 0.5) < 0.26).all(axis=0))
    dx = ufl.Measure("dx", box.mesh, subdomain_data=mesh.meshtags(box.mesh, 2, cells, 1))
    grain, cell = Rigid(dx(1), (0.5, 0.5)), Periodic(SQUARE, [[0, 1e-9], [0, None]])
    assert close(solved(box, [grain, cell], mixed=True).motion(grain).rotation, -0.5e-9)


@both_solvers
@pytest.mark.rounding
def test_a_plate_presses_a_block_that_only_contact_holds(solver):
    box = Box((3, 2), degree=2)
    floor = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0))
    plate = Rigid(box.ds(1, 1), (0.6, 1), force=(0, -0.2))
    problem = solved(box, [plate], [floor], solver=solver)
    point = np.add((0.6, 1), problem.motion(plate).shift)
    assert close(problem.reaction(floor), (0, 0.2), SAME)
    assert close(problem.moment(floor, (0, 0)), 0.2 * point[0], SAME)


@both_solvers
def test_a_periodic_layer_on_a_rough_floor(solver):
    box = Box((3, 2), degree=2)
    floor = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0), friction=0.5)
    plate = Rigid(box.ds(1, 1), (0, 1), shift=(0.3, None), rotation=0, force=(0, -0.2))
    problem = solved(box, [plate, Periodic([(1, 0)], 0)], [floor], solver=solver)
    assert close(problem.reaction(floor), (-0.1, 0.2), SAME)
    assert close(evaluate(box.u, (0.5, 0)), evaluate(box.u, (0, 0)), SAME)

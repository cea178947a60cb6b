"""Coulomb friction, against closed forms and against the same problem with supports."""

import math

import numpy as np
import pytest
from bodies import LOOSE, RUBBER, TET, Box, close

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    Contact,
    ConvergenceError,
    HyperelasticProblem,
    Plane,
    Sphere,
    evaluate,
)


@pytest.mark.parametrize("scale", [0.05, 1e-12])
@pytest.mark.sample
def test_a_plate_that_sticks_is_a_clamp(scale):
    box = Box((3, 2), (1, 0.3), degree=2)
    twin, shift = box.twin(), scale * np.array([0.02, -0.3])
    contact = Contact(Plane((0, 0.3), (0, -1), shift), box.ds(1, 1), friction=2)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(1, 0)], loads=[contact])
    problem.solve(progress=False)
    bcs = [twin.clamp(1, 0), twin.clamp(1, 1, shift)]
    clamped = HyperelasticProblem(twin.u, RUBBER, bcs=bcs)
    clamped.solve(progress=False)
    assert close(box.u.x.array, twin.u.x.array)
    assert close(problem.reaction(contact), clamped.reaction(bcs[1]))


@pytest.mark.parametrize(
    "dim, solver, scale", [(2, "direct", 1e-12), (3, "direct", 0.1), (3, "iterative", 0.1)]
)
def test_a_dragged_plate_slides_sticks_and_slides_back(dim, solver, scale):
    box = Box((2, 2, 1)[-dim:], (1, 1, 0.2)[-dim:], TET if dim == 3 else None, degree=2)
    up, way = np.eye(dim)[-1], np.array([0.6, 0.8, 0] if dim == 3 else [1, 0])
    shift, support = box.constant(-0.1 * scale * up), box.clamp(dim - 1, 0)
    contact = Contact(Plane(0.2 * up, -up, shift), box.ds(dim - 1, 1), friction=0.2)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[support], loads=[contact], solver=solver)
    ratios = []
    for travel in (0, 5, -0.01, -5):
        shift.value += travel * scale * way
        problem.solve(progress=False, tolerance=0.1 if solver == "iterative" else 0.01)
        force = problem.reaction(contact)
        assert close(force, -problem.reaction(support))
        ratios.append(force @ way / -force[-1])
    assert (problem.report.solver == "direct") == (solver == "direct")
    assert ratios[1] == pytest.approx(0.2, rel=1e-3) and ratios[3] == pytest.approx(-0.2, rel=1e-3)
    assert 0.15 < ratios[2] < 0.195


@pytest.mark.parametrize("dim", [2, 3])
def test_a_block_on_a_slope_slides_at_the_angle_of_friction(dim):
    box = Box((6, 2), (1, 0.3), degree=2) if dim == 2 else Box((3, 3, 1), (1, 1, 0.3))
    up = np.eye(dim)[-1]
    floor, weight = Contact(Plane(0 * up, up), box.ds(dim - 1, 0), 0.4), box.constant(-0.1 * up)
    problem = HyperelasticProblem(box.u, RUBBER, loads=[floor, BodyForce(weight)])
    problem.solve(progress=False)
    weight.value[0] = 0.035
    problem.solve(progress=False, tolerance=0.1)
    assert close(problem.reaction(floor), -0.3 * weight.value)
    weight.value[0] = 0.046
    with pytest.raises(ConvergenceError, match="slide away") as error:
        problem.solve(progress=False, tolerance=0.1)
    assert error.value.load_factor == pytest.approx(5 / 11, abs=0.01)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.parametrize("dim", [2, 3])
def test_nodes_that_supports_hold_sideways_slide_with_the_rest(dim, solver):
    box = Box((2, 2, 1)[-dim:], (1, 1, 0.3)[-dim:])
    up, way = np.eye(dim)[-1], np.array([0.6, 0.8, 0] if dim == 3 else [1, 0])
    shift = box.constant(-1e-6 * up)
    plate = Contact(Plane(0.3 * up, -up, shift), box.ds(dim - 1, 1), friction=0.2)
    bcs = [box.clamp(dim - 1, 0), box.roller(0)]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, loads=[plate], solver=solver)
    problem.solve(progress=False, tolerance=0.1)
    for travel in (1e-3, -1e-3):
        shift.value += travel * way
        for _ in problem.steps(2, progress=False, tolerance=0.1):
            force = problem.reaction(plate)
        assert close(force, -force[-1] * (0.2 * np.sign(travel) * way - up), 1e-3)


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_a_prescribed_slip_takes_the_full_friction_however_small(solver):
    box = Box((2, 1), (1, 0.3))
    shift, carried = box.constant((0, -0.01)), box.constant(0)
    plate = Contact(Plane((0, 0.3), (0, -1), shift), box.ds(1, 1), friction=0.2)
    bcs = [box.clamp(1, 0), box.roller(0, 1, carried, at=1)]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, loads=[plate], solver=solver)
    ratios = []
    for shift.value[0], carried.value in [(0, 0), (1e-7, 0), (1e-7, 0), (1e-7, 2e-7)]:
        problem.solve(progress=False)
        ratios.append(-np.divide(*problem.reaction(plate)))
    assert close(ratios, [0, 0.2, 0.2, -0.2], 10 * LOOSE)


def test_supports_that_move_with_a_plate_leave_it_no_friction():
    box, travel = Box((2, 1), (1, 0.3)), 0.02
    shift, carried = box.constant((0, -0.01)), box.constant(0)
    plate = Contact(Plane((0, 0.3), (0, -1), shift), box.ds(1, 1), friction=0.2)
    bcs = [box.clamp(1, 0), box.roller(0, 1, carried, at=1)]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, loads=[plate])
    for shift.value[0], carried.value in [(0, 0), (travel, travel)]:
        problem.solve(progress=False)
        friction, force = problem.reaction(plate)
        assert abs(friction) < LOOSE * abs(force)


def test_a_node_on_a_roller_slides_along_a_slope():
    """Its one free motion cannot both close the gap and undo the slip."""
    box, normal = Box((1, 1)), np.array([0.6, -0.8])
    wedge = Contact(Plane((0, 1), normal, (0.01, 0)), box.ds(1, 1), friction=0.9)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=box.rollers(), loads=[wedge])
    problem.solve(progress=False)
    force = problem.reaction(wedge)
    assert close(evaluate(box.u, (0, 1)), [0, -0.0075])
    assert close(force @ [0.8, 0.6], 0.9 * force @ normal, 10 * LOOSE)


def test_a_body_between_rough_plates_needs_no_support():
    box = Box((5, 2), (1, 0.3))
    floor = Contact(Plane((0, 0), (0, 1)), box.ds(1, 0), 0.05)
    top = Contact(Plane((0, 0.3), (0, -1), (0, -0.03)), box.ds(1, 1), 0.05)
    problem = HyperelasticProblem(box.u, RUBBER, loads=[floor, top])
    problem.solve(progress=False)
    left, right = evaluate(box.u, [(0, 0), (1, 0)])[:, 0]
    assert left < -0.02 and right > 0.02
    assert close(problem.reaction(floor), -problem.reaction(top))


def test_partial_slip_follows_cattaneo_and_mindlin():
    """Under an incompressible body's cylinder, a share √(1 − Q/μP) of the width sticks."""
    box, R, scale = Box((56, 8), degree=2), 1.0, 1e-4
    support, top, x = box.clamp(1, 0), box.ds(1, 1), box.mesh.geometry.x
    across, down = 2 * x[:, 0] - 1, 1 - x[:, 1]
    x[:, 0], x[:, 1] = scale * (1.6 * across + 30 * across**15), -scale * (down + 30 * down**4)
    shift = box.constant((0, -2 * scale**2))
    contact = Contact(Sphere((0, R), R, shift), top, friction=0.3)
    material = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)
    keywords = {"bcs": [support], "loads": [contact], "pressure": box.scalar()}
    problem = HyperelasticProblem(box.u, material, **keywords)
    problem.solve(progress=False, tolerance=0.01)
    points = np.column_stack([scale * np.linspace(-1.2, 1.2, 241), np.zeros(241)])
    before = evaluate(box.u, points)[:, 0]
    shift.value[0] = 0.5 * scale**2
    problem.solve(progress=False)
    Q, P = abs(problem.reaction(contact))
    slip = evaluate(box.u, points)[:, 0] - before - shift.value[0]
    stuck = 0.01 * scale * np.count_nonzero(abs(slip) < 2e-3 * shift.value[0])
    width = 2 * math.sqrt(4 * P * R / (math.pi * 4))
    assert 0.4 < Q / (0.3 * P) < 0.9
    assert stuck == pytest.approx(width * math.sqrt(1 - Q / (0.3 * P)), rel=0.08)


def test_a_material_with_memory_relaxes_under_a_plate():
    box, strain = Box((2, 2), degree=2), 1e-9
    material = su.IsochoricNeoHookean(1) + su.Maxwell(2, 1) + su.Volumetric(math.inf)
    plate = Contact(Plane((0, 1), (0, -1), (0, -strain)), box.ds(1, 1))
    keywords = {"bcs": box.rollers(), "loads": [plate], "pressure": box.scalar()}
    problem = HyperelasticProblem(box.u, material, **keywords)
    problem.solve(progress=False)
    assert close(problem.reaction(plate)[1], -4 * 3 * strain)
    problem.solve(progress=False, duration=1)
    assert close(problem.reaction(plate)[1], -4 * (1 + 2 / math.e) * strain, 5e-3)


@pytest.mark.sample
def test_a_saved_state_keeps_its_friction(folder):
    first = Box((4, 2), (1, 0.3), degree=2)

    def build(box, height=0.3):
        shift = box.constant((0.1, -0.01))
        contact = Contact(Plane((0, height), (0, -1), shift), box.ds(1, 1), friction=0.2)
        problem = HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp(1, 0)], loads=[contact])
        return problem, contact, shift

    problem, contact, shift = build(first)
    problem.solve(progress=False)
    problem.save(folder / "slid.h5")
    resumed, its_contact, its_shift = build(second := first.twin())
    resumed.load(folder / "slid.h5")
    assert close(resumed.reaction(its_contact), slid := problem.reaction(contact))
    shift.value[0] = its_shift.value[0] = 0.098
    for one in (problem, resumed):
        one.solve(progress=False)
    assert close(second.u.x.array, first.u.x.array)
    assert 0.3 < resumed.reaction(its_contact)[0] / slid[0] < 0.9
    with pytest.raises(ValueError, match="list of loads"):
        build(first.twin(), 0.31)[0].load(folder / "slid.h5")

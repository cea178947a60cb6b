"""Rigid parts and rollers, against closed forms and against plain supports."""

import math

import numpy as np
import pytest
import ufl
from bodies import HEX, LOOSE, TET, TIGHT, TRIANGLE, Box, close
from constrained import (
    SAME,
    both_solvers,
    mapped,
    nodes,
    problem_of,
    rotation_matrix,
    solved,
    without,
)
from dolfinx import fem

from stable_ufl.fem import (
    ConvergenceError,
    Periodic,
    Rigid,
    Roller,
    SolverWarning,
    Traction,
    evaluate,
)


@both_solvers
@pytest.mark.parametrize("mixed", [False, True])
def test_three_routes_to_one_state(mixed, solver):
    """The motion as a Rigid, as a Function, and as the effect of its own reactions."""
    box, centre = Box((2, 1, 1), (1.5, 1, 1), TET, 2), np.array([1.7, 0.4, 0.6])
    shift, angles, how = np.array([0.3, -0.1, 0.1]), [0.5, -0.2, 0.3], {"mixed": mixed}
    base, end = box.clamp(), Rigid(box.ds(), centre, shift, angles)
    problem = solved(box, [base, end], solver=solver, **how)
    force, moment = problem.reaction(end), problem.moment(end, centre + shift)
    assert close(problem.reaction(base), -force)
    assert close(problem.moment(base, centre + shift), -moment)

    values, turn = fem.Function(box.V), rotation_matrix(angles) - np.eye(3)
    values.interpolate(lambda x: (shift + (x.T - centre) @ turn.T).T)
    plain, support = box.twin(), box.clamp(0, 1, values)
    assert close(
        solved(plain, [base, support], **how).moment(support, centre + shift), moment, SAME
    )
    assert close(plain.u.x.array, box.u.x.array, SAME)

    loaded = Rigid(box.ds(), centre, force=force, moment=moment)
    motion = solved(box.twin(), [base, loaded], solver=solver, **how).motion(loaded)
    assert close(motion.shift, shift, SAME) and close(motion.rotation, angles, SAME)


@pytest.mark.parametrize("twist", [1e-12, 0.6])
@pytest.mark.parametrize("by_moment", [False, True])
def test_torsion(twist, by_moment):
    """Rivlin's cylinder, whose ends have a moment π μ k R⁴/2 and a force −π μ k² R⁴/4."""
    box = Box((4, 4, 1), degree=2)
    base, top = box.clamp(2, 0), box.ds(2, 1)

    def disc(x):
        a, b = 2 * x[:, 0] - 1, 2 * x[:, 1] - 1
        return np.column_stack([a * np.sqrt(1 - b**2 / 2), b * np.sqrt(1 - a**2 / 2), x[:, 2]])

    mapped(box, disc)
    X = ufl.SpatialCoordinate(box.mesh)  # The polar moment is that of the polygon.
    polar = box.mesh.comm.allreduce(fem.assemble_scalar(fem.form((X[0] ** 2 + X[1] ** 2) * top)))
    how = {"rotation": (0, 0, None), "moment": (0, 0, twist * polar)}
    end = Rigid(top, (0, 0, 1), shift=0, **(how if by_moment else {"rotation": (0, 0, twist)}))
    problem = solved(box, [base, end], mixed=True)
    assert close(problem.motion(end).rotation, (0, 0, twist), 5e-3)
    assert close(problem.moment(end, (0, 0, 0)), (0, 0, twist * polar), 5e-3)
    assert twist < 1e-6 or close(problem.reaction(end)[2], -(twist**2) * polar / 2, 0.05)


@both_solvers
@pytest.mark.sample
def test_a_tiny_turn_keeps_its_digits(solver):
    moments = []
    for angle in (1e-12, 2e-12):
        box = Box((3, 2), kind=TRIANGLE, degree=2)
        end = Rigid(box.ds(), (1, 0.5), rotation=angle)
        moments.append(solved(box, [box.clamp(), end], solver=solver).moment(end, (0, 0)))
        X, u = nodes(box)
        assert close(
            u[X[:, 0] > 0.99, 0] - evaluate(box.u, (1, 0.5))[0],
            -angle * (X[X[:, 0] > 0.99, 1] - 0.5),
            TIGHT,
        )
    assert close(moments[1], 2 * moments[0], 10 * TIGHT if solver == "direct" else LOOSE)


@pytest.mark.parametrize("by_moment", [False, True])
@pytest.mark.long
def test_several_turns(by_moment):
    """A square bar twists uniformly, so the middle has half the angle. A full turn is not lost."""
    box, angle = Box((1, 1, 24), (1, 1, 24)), 4 * math.pi
    base, top, centre = box.clamp(2, 0), box.ds(2, 1), (0.5, 0.5, 24)
    end = Rigid(top, centre, shift=0, rotation=(0, 0, angle))
    problem = solved(box, [base, end], check_stability=False)
    if by_moment:
        moment, box = problem.moment(end, centre)[2], box.twin()
        end = Rigid(top, centre, shift=0, rotation=(0, 0, None), moment=(0, 0, moment))
        problem = solved(box, [base, end], check_stability=False)
    assert close(problem.motion(end).rotation, (0, 0, angle), SAME)
    assert close(evaluate(box.u, (1, 1, 6))[:2], (-1, -1), 0.05)
    box.u.x.array[:] = 0  # The next solve has to wind it up again.
    problem.solve(progress=False)
    assert close(evaluate(box.u, (1, 1, 6))[:2], (-1, -1), 0.05)


def test_a_full_turn_about_a_free_axis_is_refused():
    box = Box((1, 1, 24), (1, 1, 12))
    end = Rigid(box.ds(2, 1), (0.5, 0.5, 12), shift=0, rotation=(None, None, 7))
    with pytest.raises(ConvergenceError, match="full turn"):
        solved(box, [box.clamp(2, 0), end], check_stability=False)


@both_solvers
@pytest.mark.parametrize("mixed", [False, True])
def test_rigid_cells_act_as_their_face_does(mixed, solver):
    motions = []
    for length in (1, 2):
        box = Box((2 * length, 2), (length, 1), degree=2)
        dx = ufl.Measure("dx", box.mesh, subdomain_data=box.halves())
        part = Rigid(box.ds() if length == 1 else dx(2), (2, 0), force=(0.2, 0.03), moment=0.1)
        motion = solved(box, [box.clamp(), part], mixed=mixed, solver=solver).motion(part)
        motions.append([*motion.shift, motion.rotation])
    assert close(*motions, SAME)


def test_a_rigid_part_holds_separate_pieces():
    box = without(Box((3, 2)), lambda x: abs(x[0] - 0.5) < 0.1)
    plate = Rigid(box.ds(1, 1), (0.5, 1), shift=(0, 0), rotation=0)
    problem = solved(box, [plate], [Traction((0, -0.3), box.ds(1, 0))])
    assert close(problem.reaction(plate), (0, 0.2))


def test_a_plate_on_a_body_of_revolution():
    box = Box((2, 2))
    plate = Rigid(box.ds(1, 1), (0, 1), force=(0, -0.5))
    base = box.clamp(1, 0)
    problem = solved(box, [box.roller(0), base, plate], axisymmetric=True)
    assert close(problem.reaction(base)[1], 0.5)
    assert close(evaluate(box.u, (1, 1)), problem.motion(plate).shift)
    with pytest.raises(ValueError, match="only move along the axis"):
        problem_of(box, [Rigid(box.ds(1, 1), (0, 1), rotation=0.1)], axisymmetric=True)


def test_a_free_part_is_pinned_or_refused():
    box = Box((2, 2))
    pulled = [Rigid(box.ds(0, k), (k, 0.5), force=(0.4 * k - 0.2, 0)) for k in (0, 1)]
    with pytest.warns(SolverWarning, match="arbitrary"):
        problem = solved(box, pulled)
    assert close(problem.reaction(pulled[1]), (0.2, 0))
    with pytest.raises(ConvergenceError, match="nothing holds the body"):
        solved(box.twin(), pulled[:1])


def test_a_solve_starts_from_the_users_u():
    box = Box((3, 3))
    end = Rigid(box.ds(), (1, 0.5), force=(0.2, 0), moment=0.05)
    problem = solved(box, [box.clamp(), end])
    expected = box.u.x.array.copy()
    box.u.interpolate(lambda x: np.array([0.3 * x[0] * x[1] ** 2, 0.2 * x[0] * x[1]]))
    problem.solve(progress=False)
    assert close(box.u.x.array, expected, SAME)


@both_solvers
@pytest.mark.parametrize(("kind", "degree", "strain"), [(HEX, 1, 1e-12), (TET, 2, 0.5)])
def test_rollers_at_any_inclination(kind, degree, strain, solver):
    """A turned block is pulled on three rollers, which meet in edges and in a corner."""
    box, Q = Box((2, 2, 2), None, kind, degree), rotation_matrix((0.7, -0.4, 1.1))
    rollers, end = [Roller(box.ds(axis, 0)) for axis in range(3)], box.ds()
    plain = solved(box, bcs := box.rollers(), [Traction((strain, 0, 0), end)])
    expected, moment = nodes(box)[1] @ Q.T, Q @ plain.moment(bcs[0], (0, 0, 0))
    mapped(box := box.twin(), lambda x: x @ Q.T)
    problem = solved(box, rollers, [Traction(tuple(strain * Q[:, 0]), end)], solver=solver)
    limit = 10 * TIGHT if solver == "direct" else LOOSE
    assert close(nodes(box)[1], expected, limit)
    reactions = [problem.reaction(roller) for roller in rollers]
    assert close(reactions, np.outer((-strain, 0, 0), Q[:, 0]), limit)
    assert close(problem.moment(rollers[0], (0, 0, 0)), moment, limit)


@both_solvers
@pytest.mark.sample
def test_a_roller_meets_a_support_at_an_angle(solver):
    """A wedge in a groove, under a uniform tension on its third side, expands about the apex."""
    box = Box((2, 2), kind=TRIANGLE, degree=2)
    floor, wall, faces = box.roller(1), Roller(box.ds(0, 0)), (box.ds(0, 1), box.ds(1, 1))
    mapped(box, lambda x: x @ [[1, 0], [0.6, 0.8]])
    loads = [Traction((0.24, -0.18), faces[0]), Traction((0, 0.3), faces[1])]
    problem = solved(box, [floor, wall], loads, solver=solver)
    X, u = nodes(box)
    assert close(u, evaluate(box.u, (1, 0))[0] * X)
    assert close(problem.reaction(wall), (-0.24, 0.18)) and close(
        problem.reaction(floor), (0, -0.3)
    )


def test_a_curved_roller_is_refused():
    box = Box((3, 1))
    top = box.ds(1, 1)
    mapped(box, lambda x: x + np.outer(0.01 * x[:, 0] ** 2, (0, 1)))
    with pytest.raises(ValueError, match=r"bcs\[0\], a Roller, needs a flat face.*Contact"):
        problem_of(box, [Roller(top)])


def test_contradictions_name_both_and_a_place():
    box = Box((2, 2))
    top, corner = box.ds(1, 1), r" contradict each other at \([01], [01]\)"
    pairs = {
        "dirichletbc, and .*Rigid": [box.roller(0), Rigid(top, (0, 1))],
        "Roller, and .*Rigid": [Roller(box.ds()), Rigid(top, (0, 1), (1e-12, 0), 0)],
        "Rigid, and .*Rigid": [Rigid(box.ds(), (0, 1), 0, 0), Rigid(top, (0, 1), 0, 0.1)],
        "dirichletbc, and .*Roller": [box.clamp(value=(0, 0.1)), Roller(top)],
        "dirichletbc, and .*Periodic": [box.clamp(1), Periodic([(1, 0)], [[0.1, 0], [0, 0]])],
    }
    for names, bcs in pairs.items():
        with pytest.raises(ValueError, match=rf"bcs\[0\], a {names},{corner}"):
            solved(box, bcs)
    plate = Rigid(top, (0, 1), shift=(0, None), rotation=0, force=(0, 0.1))
    assert close(solved(box, [*box.rollers(), plate]).reaction(plate)[1], 0.1)


def test_bad_parts():
    box = Box((2, 2))
    for keywords, message in [
        ({"shift": (0, 0, 0)}, "shift must have 2 entries"),
        ({"shift": 0, "force": (1, 0)}, "cannot bear a force"),
        ({"rotation": box.scalar()}, "cannot vary in space"),
        ({"moment": math.nan}, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            Rigid(box.ds(), (0, 0), **keywords)
    part = Rigid(box.ds(), (0, 0), 0, 0)
    with pytest.raises(ValueError, match="inverse=True"):
        problem_of(box, [part], inverse=True)
    with pytest.raises(TypeError, match="go in bcs"):
        problem_of(box, [], [part])
    with pytest.raises(ValueError, match="no residual_form"):
        _ = problem_of(box, [part]).residual_form
    with pytest.raises(ValueError, match="no Rigid or Periodic"):
        problem_of(box, [part]).motion(Rigid(box.ds(), (0, 0)))

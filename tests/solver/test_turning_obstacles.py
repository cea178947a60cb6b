"""Obstacles that turn, against obstacles that are made turned and against Coulomb's law."""

import math
from itertools import islice

import numpy as np
import pytest
import ufl
from bodies import Box, close
from constrained import SAME, nodes, problem_of, rotation_matrix, solved

from stable_ufl.fem import Contact, Cylinder, Plane, Rigid, SignedDistance, Sphere


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.sample
def test_a_turned_plane_is_the_plane_in_its_new_place(dim):
    box, angles = Box((2,) * dim), np.array([0.1 * (dim - 2), 0.05 * (dim - 2), 0.3])
    R, up = rotation_matrix(angles)[:dim, :dim], np.eye(dim)[1]
    about, shift, base, top = np.full(dim, 0.4), -0.1 * up, box.clamp(1), box.ds(1, 1)
    placed = Contact(Plane(about + shift + R @ (up - about), -R @ up), top)
    expected = solved(twin := box.twin(), [base], [placed])
    rotation = angles if dim == 3 else angles[2]
    turning = Contact(Plane(up, -up, shift, rotation, about), top)
    problem = solved(box, [base], [turning])
    assert close(box.u.x.array, twin.u.x.array, SAME)
    assert close(problem.results.gap().x.array, expected.results.gap().x.array, SAME)
    assert close(problem.moment(turning, about), -problem.moment(base, about), SAME)


@pytest.mark.parametrize("angle", [1e-12, 0.3])
def test_a_rough_platen_acts_as_a_rigid_part(angle):
    box = Box((2, 2, 2))
    base, top, how = box.clamp(2), box.ds(2, 1), ((0, 0, -0.5 * angle), (0, 0, angle))
    glued = Rigid(top, (0.5, 0.5, 1), *how)
    expected = solved(twin := box.twin(), [base, glued]).moment(glued, (0, 0, 0))
    platen = Contact(Plane((0.5, 0.5, 1), (0, 0, -1), *how), top, friction=5)
    problem = solved(box, [base], [platen])
    limit = max(SAME, 1e-5)  # Steps that nobody sees leave some slip.
    assert close(box.u.x.array, twin.u.x.array, limit)
    assert close(problem.moment(platen, (0, 0, 0)), expected, limit)


def test_a_roll_that_spins_a_full_turn_drags_by_coulombs_law(folder):
    box, friction = Box((8, 3), (2, 1)), 0.2
    angle = box.constant(2 * math.pi)
    roll = Contact(Cylinder((1, 3), (0, 0, 1), 2, (0, -0.1), angle), box.ds(1, 1), friction)
    problem = solved(box, [base := box.clamp(1)], [roll])
    force = np.linalg.norm(problem.reaction(roll))
    # Friction acts at the radius 2, and the pressure passes through the axis.
    assert close(problem.moment(roll, (1, 2.9)), 2 * force * math.sin(math.atan(friction)), 0.02)
    problem.save(folder / "roll.h5")
    restarted = problem_of(box.twin(), [base], [roll])
    restarted.load(folder / "roll.h5")
    assert close(restarted.moment(roll, (1, 2.9)), problem.moment(roll, (1, 2.9)), 1e-6)


def test_a_cam_pushes_by_its_lobe():
    box = Box((4, 2))

    def ellipse(x):
        return ufl.sqrt(((x[0] - 0.5) / 1.2) ** 2 + (x[1] - 2) ** 2) - 1

    cam = Contact(SignedDistance(ellipse, rotation=math.pi / 2, about=(0.5, 2)), box.ds(1, 1))
    solved(box, [box.clamp(1)], [cam])
    X, u = nodes(box)
    assert close(u[np.hypot(X[:, 0] - 0.5, X[:, 1] - 1) < 0.01, 1] + 1, 0.8, SAME)


def test_arc_length_follows_a_turning_obstacle():
    box = Box((4, 2))
    ball = Contact(Sphere((1, 2), 1, rotation=-0.3, about=(0.5, 2)), box.ds(1, 1))
    solved(twin := box.twin(), [base := box.clamp(1)], [ball])
    steps = list(islice(problem_of(box, [base], [ball]).arc_length(progress=False), 40))
    assert steps[-1].load_factor == 1 and close(box.u.x.array, twin.u.x.array, SAME)


def test_bad_rotations():
    box = Box((2, 2))
    with pytest.raises(ValueError, match="Give rotation= too"):
        Plane((0, 1), (0, -1), about=(0, 0))
    with pytest.raises(ValueError, match="Give about="):
        SignedDistance(lambda x: x[0], rotation=1)
    for rotation, keywords, message in [
        ((0, 0, 1), {}, "one angle"),
        (1, {"axisymmetric": True}, "cannot turn"),
    ]:
        contact = Contact(Plane((0, 1), (0, -1), rotation=rotation), box.ds(1, 1))
        with pytest.raises(ValueError, match=message):
            problem_of(box, [box.clamp(1)], [contact], **keywords)

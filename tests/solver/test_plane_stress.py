"""Thin sheets, against the energy in mpmath and against one layer of 3D cells."""

import math
from functools import cache

import mpmath as mp
import numpy as np
import pytest
import ufl
from bodies import RUBBER, TIGHT, TRIANGLE, Box, close

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Pressure, evaluate

FIBRE = np.array([0.6, 0.0, 0.8])
INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)


def det(F):
    return mp.det(mp.matrix(F.tolist()))


def rubber(F, log=mp.log, det=det, square=lambda F: (F * F).sum()):
    return det(F) ** 2 - 1 - 3 * log(det(F)) + (square(F) - 3) / 2


def muscle(F):
    E, across = (F.T @ F - np.eye(3)) / 2, np.eye(3) - np.outer(FIBRE, FIBRE)
    Q = 8 * (FIBRE @ E @ FIBRE) ** 2 + 2 * ((across @ E @ across) ** 2).sum()
    return mp.expm1(Q + 8 * ((across @ E @ FIBRE) ** 2).sum())


def soft(F):
    E = (F.T @ F - np.eye(3)) / 2
    return np.trace(E) ** 2 / 8 + (E * E).sum()


#: The material, its energy, and whether it keeps its volume.
SHEETS = {
    "compressible": (lambda: RUBBER, rubber, False),
    "textbook": (
        lambda: su.from_textbook(lambda F: rubber(F, ufl.ln, ufl.det, lambda F: ufl.inner(F, F))),
        rubber,
        False,
    ),
    "incompressible": (lambda: INCOMPRESSIBLE, lambda F: ((F * F).sum() - 3) / 2, True),
    "fibres out of the plane": (
        lambda: su.Guccione(2, 8, 2, 4, tuple(FIBRE)) + su.Volumetric(math.inf),
        muscle,
        True,
    ),
    "not convex": (lambda: su.SaintVenantKirchhoff(1, 0.25), soft, False),
}


@cache
def axial(name, strain):
    """The force, the thickness strain and the energy of a unit sheet that is pulled along x."""
    _, energy, keeps_volume = SHEETS[name]

    def psi(x, y, shear, z=None):
        return energy(np.array([[x, 0, shear], [0, y, 0], [0, 0, z or 1 / (x * y)]]))

    def slope(k, *at):
        step = np.eye(len(at))[k] * mp.mpf(10) ** -25
        return (psi(*(at + step)) - psi(*(at - step))) / (2 * step[k])

    with mp.workdps(80):
        x = 1 + mp.mpf(strain)
        guess = (x**-0.5, 0) if keeps_volume else (x**-0.2, 0, x**-0.2)
        free = mp.findroot(
            lambda *rest: [slope(k + 1, x, *rest) for k in range(len(rest))], guess, tol=1e-60
        )
        thickness = 1 / (x * free[0]) if keeps_volume else free[2]
        return float(slope(0, x, *free)), float(thickness - 1), float(psi(x, *free))


@pytest.mark.parametrize("name", SHEETS)
def test_the_axial_test_gives_the_forces_of_3d(name):
    box = Box((2, 2))
    pull = box.constant(0)
    right = box.roller(0, 1, pull)
    problem = HyperelasticProblem(
        box.u, SHEETS[name][0](), bcs=[right, *box.rollers()], plane_stress=True
    )
    for pull.value in (1e-12, -1e-7, 1e-3, 0.4 if "fibres" in name else 1.5):
        problem.solve(progress=False)
        force, thickness, energy = axial(name, float(pull.value))
        assert close(problem.reaction(right), [force, 0], TIGHT)
        assert close(problem.results.thickness_strain().x.array, thickness, 3 * TIGHT)
    if SHEETS[name][2]:
        expected = np.diag([2.5 * force if name == "incompressible" else 1.4 * force, 0, 0])
        assert close(evaluate(problem.results.cauchy(), (0.3, 0.6)), expected, 10 * TIGHT)
    if name == "incompressible":
        assert close(problem.results.energy(), energy, 10 * TIGHT)


@pytest.mark.sample
def test_a_pressure_acts_on_the_present_thickness():
    box = Box((2, 2), kind=TRIANGLE, degree=2)
    value = box.constant(0)
    problem = HyperelasticProblem(
        box.u,
        INCOMPRESSIBLE,
        bcs=box.rollers(),
        loads=[Pressure(value, box.ds())],
        plane_stress=True,
    )
    for strain in (1e-12, 1.0):
        value.value = -math.expm1(2 * math.log1p(strain)) + math.expm1(-math.log1p(strain))
        report = problem.solve(progress=False)
        assert close(evaluate(box.u, (1, 0)), [strain, 0], 10 * TIGHT)
    assert report.steps[-1].iterations <= 7  # The tangent knows of the thickness.


def test_a_ring_of_two_materials_agrees_with_a_thin_layer_in_3d():
    found = []
    for cells in ((4, 6), (4, 6, 1)):
        box = Box(cells, (1, 1, 1e-1)[: len(cells)], degree=2)
        bcs = [box.roller(0, 1, at=1), *box.rollers()[1:]]
        inside, tags, x = box.ds(0, 0), box.halves(), box.mesh.geometry.x
        radius, angle = 10 + 10 * x[:, 0], np.pi / 2 * x[:, 1]
        x[:, :2] = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
        materials = {1: RUBBER, 2: INCOMPRESSIBLE}
        how = {"plane_stress": True} if box.dim == 2 else {"pressure": box.scalar("DG", 1)}
        HyperelasticProblem(
            box.u, materials, cell_tags=tags, bcs=bcs, loads=[Pressure(0.6, inside)], **how
        ).solve(progress=False)
        found.append(evaluate(box.u, (20, 0, 0)[: box.dim])[0])
    assert found[0] > 2
    assert found[0] == pytest.approx(found[1], rel=1e-2)


def test_a_sheet_grows_in_thickness_too():
    box = Box((2, 2))
    growth = box.constant(0)
    gent = su.Eigenstrained(su.Gent(1, 3) + su.Volumetric(math.inf), growth)
    problem = HyperelasticProblem(box.u, gent, bcs=box.rollers(), plane_stress=True)
    for growth.value in (1e-12, 1.5, -0.6):
        problem.solve(progress=False)
        assert close(evaluate(box.u, (1, 1)), [growth.value] * 2, 10 * TIGHT)
        assert close(problem.results.thickness_strain().x.array, growth.value, 10 * TIGHT)


def test_what_makes_no_sense_is_refused():
    flat, solid = Box((1, 1), degree=2), Box((1, 1, 1))
    for u, how, words in [
        (solid.u, {}, "needs a 2D mesh"),
        (flat.u, {"axisymmetric": True}, "plane_stress or axisymmetric"),
        (flat.u, {"pressure": flat.scalar()}, "Leave out pressure="),
    ]:
        with pytest.raises(ValueError, match=words):
            HyperelasticProblem(u, INCOMPRESSIBLE, plane_stress=True, **how)
    with pytest.raises(ValueError, match="plane_stress=True"):
        HyperelasticProblem(solid.u, RUBBER).results.thickness_strain()

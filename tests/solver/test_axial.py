"""The paper's axial test, against the textbook energy in mpmath."""

from functools import cache

import mpmath as mp
import numpy as np
import pytest
from bodies import COMM, HEX, RUBBER, SINGLE, TET, TIGHT, Box
from catalogue import FRAME, MODELS

import stable_ufl as su
from stable_ufl.audit.unstable import textbook
from stable_ufl.fem import HyperelasticProblem

STRAINS = [1e-12, -1e-7, 1e-3, 0.5]
SOLIDS = [name for name in MODELS if "Volumetric" not in name]


def needs_bulk(row):
    return row.moduli is None or row.moduli[1] == 0


@cache
def exact_force(name, strain):
    row = MODELS[name]

    def energy(*stretches):
        F = np.diag(stretches)
        volumetric = MODELS["Volumetric"].energy(F) if needs_bulk(row) else 0
        return row.energy(F @ FRAME) + volumetric  # This turns the fibres onto x and y.

    def stress(axis, *stretches):
        step = np.eye(3)[axis] * mp.mpf(10) ** -35
        return (energy(*(stretches + step)) - energy(*(stretches - step))) / (2 * step[axis])

    x = 1 + mp.mpf(strain)
    guess = x**-0.25
    y, z = mp.findroot(
        lambda y, z: [stress(1, x, y, z), stress(2, x, y, z)], (guess, guess), tol=1e-60
    )
    return float(stress(0, x, y, z))


def check(box, name, strains=STRAINS, scales=(1,), **keywords):
    row, scale, pull = MODELS[name], box.constant(1), box.constant(0)
    material = row.make(scale) if row.moduli else row.make(scale, (1, 0, 0), (0, 1, 0))
    if needs_bulk(row):
        material += su.Volumetric(4 * scale)
    right, rollers = box.roller(0, 1, pull), box.rollers()
    for scale.value in scales:
        for pull.value in strains:
            box.u.x.array[:] = 0
            problem = HyperelasticProblem(box.u, material, bcs=[right, *rollers], **keywords)
            problem.solve(progress=False)
            force = float(scale.value) * exact_force(name, float(pull.value))
            for bc, sign in [(right, 1), (rollers[0], -1)]:
                error = problem.reaction(bc) - [sign * force, 0, 0]
                assert abs(error).max() <= TIGHT * abs(force), (scale.value, pull.value)


def test_the_reference_gives_the_published_forces():
    assert exact_force("NeoHookean", 1e-12) == pytest.approx(
        2.799999999997576e-12, rel=1e-15, abs=0
    )
    assert exact_force("NeoHookean", 1e-7) == pytest.approx(2.7999997576000290e-7, rel=1e-15, abs=0)


@pytest.mark.parametrize("kind", [HEX, TET], ids=lambda kind: kind.name)
@pytest.mark.sample
def test_any_units(kind):
    check(Box((3, 3, 3), kind=kind), "NeoHookean", scales=(1, 1e9, 1e-6, 2e11))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.sample
def test_multigrid(degree):
    check(
        Box((3, 3, 3), kind=TET, degree=degree),
        "NeoHookean",
        scales=(1e-6, 2e11),
        solver="iterative",
    )


@pytest.mark.parametrize("solver", ["direct", "iterative"])
@pytest.mark.sample
def test_ranks_with_no_cell(solver):
    check(Box((1, 1, 1), degree=2), "NeoHookean", solver=solver)


@pytest.mark.parametrize("name", SOLIDS)
def test_every_model(name):
    check(Box(), name, scales=(1e-6, 2e11))


@pytest.mark.parametrize("length", [1e-6, 1e4])
def test_any_length_unit(length):
    box = Box(size=[length] * 3)
    right = box.roller(0, 1, 1e-3 * length)
    problem = HyperelasticProblem(box.u, RUBBER, bcs=[right, *box.rollers()])
    problem.solve()
    force = exact_force("NeoHookean", 1e-3) * length**2
    assert problem.reaction(right)[0] == pytest.approx(force, rel=TIGHT, abs=0)
    assert len(set(map(tuple, COMM.allgather(problem.reaction(right))))) == 1


def test_the_textbook_form_fails():
    box = Box()
    right = box.roller(0, 1, 1e-12)
    options = {"snes_convergence_test": "skip", "snes_max_it": 3}
    problem = HyperelasticProblem(
        box.u, textbook(RUBBER), bcs=[right, *box.rollers()], petsc_options=options
    )
    problem.solve()
    assert abs(problem.reaction(right)[0] / 2.8e-12 - 1) > (0.5 if SINGLE else 1e-6)


def test_ogden_converges_quadratically_from_rest():
    box = Box()
    material = MODELS["IsochoricOgden"].material + su.Volumetric(4)
    report = HyperelasticProblem(
        box.u, material, bcs=[box.roller(0, 1, 0.2), *box.rollers()]
    ).solve()
    relative = np.array(report.residuals) / report.residuals[0]
    assert len(report.steps) == 1
    assert report.iterations <= 6
    assert all(relative[1:] <= np.maximum(10 * relative[:-1] ** 2, TIGHT / 10))

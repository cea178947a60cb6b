import math

import numpy as np
import pytest
import ufl
from bodies import COMM, RUBBER, SINGLE, Box
from dolfinx import fem, mesh

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    WeakTerm,
)

SHEAR = su.IsochoricNeoHookean(1)


def problem(box, material=RUBBER, **keywords):
    return HyperelasticProblem(box.u, material, **keywords)


def other_precision(box):
    dtype = np.float64 if SINGLE else np.float32
    square = mesh.create_unit_square(COMM, 2, 2, dtype=dtype)
    return HyperelasticProblem(
        fem.Function(fem.functionspace(square, ("P", 1, (2,))), dtype=dtype), RUBBER
    )


def negative_on_one_rank(box):
    mu = box.scalar()
    mu.x.array[:] = -1 if COMM.rank == 0 else 1
    return su.NeoHookean(mu, 4)


def foreign_reaction(box):
    solved = box.cantilever()
    solved.solve()
    return solved.reaction(box.clamp())


CASES = {
    "must be a dolfinx.fem.Function": lambda b: HyperelasticProblem(b.V, RUBBER),
    "vector field": lambda b: HyperelasticProblem(b.scalar(), RUBBER),
    "this PETSc solves in": other_precision,
    "from_textbook": lambda b: problem(b, lambda F: ufl.tr(F)),
    "shear modulus": negative_on_one_rank,
    "solve for the pressure too": lambda b: problem(b, SHEAR + su.Volumetric(math.inf)),
    "needs a material with a volumetric": lambda b: problem(b, SHEAR, pressure=b.scalar("DG", 0)),
    "degree must be lower": lambda b: problem(b, pressure=b.scalar()),
    "To apply a pressure": lambda b: problem(b, pressure=1.0),
    "need cell_tags": lambda b: problem(b, {1: RUBBER}),
    r"4 cells have no material. Give one for the tags \[2\]": lambda b: problem(
        b, {1: RUBBER}, cell_tags=b.halves()
    ),
    "No cell has the tag 3": lambda b: problem(b, {3: RUBBER}, cell_tags=b.halves()),
    "2D mesh": lambda b: problem(b, axisymmetric=True),
    "not on the space of u": lambda b: problem(b, bcs=[Box().clamp()]),
    "holds no node": lambda b: problem(b, bcs=[b.clamp(0, 2)]),
    "results of dirichletbc": lambda b: problem(b, bcs=[0]),
    "tag 7, which nothing has": lambda b: problem(b, loads=[Traction((1, 0, 0), b.ds()(7))]),
    "tag 1, which nothing has": lambda b: problem(b, loads=[Pressure(1, ufl.ds(1))]),
    "Give it 3": lambda b: problem(b, loads=[BodyForce((1, 0))]),
    "use Pressure": lambda b: Traction(1.0, b.ds()),
    "NaN": lambda b: Traction((math.nan, 0, 0), b.ds()),
    r"such as ds\(2\)": lambda b: Traction((1, 0, 0), ufl.dx),
    "Wrap a form": lambda b: problem(b, loads=[ufl.TestFunction(b.V)[0] * ufl.dx]),
    "linear in v": lambda b: problem(b, loads=[WeakTerm(lambda u, v: u[0] * ufl.dx)]),
    "must be a dictionary": lambda b: problem(b, petsc_options="-snes_monitor"),
    "Choose one of": lambda b: problem(b, solver="fast"),
    "positive integer": lambda b: problem(b).steps(0),
    "none of the problem's supports": foreign_reaction,
}


@pytest.mark.parametrize("words", CASES)
@pytest.mark.sample
def test_every_rank_gets_the_remedy(words):
    with pytest.raises((TypeError, ValueError), match=words):
        CASES[words](Box())


def test_a_missing_volumetric_function_gets_a_warning():
    with pytest.warns(SolverWarning, match="Add Volumetric"):
        problem(Box(), SHEAR)


def test_no_reaction_before_a_solve():
    box = Box()
    with pytest.raises(RuntimeError, match="solve"):
        box.cantilever().reaction(box.support)

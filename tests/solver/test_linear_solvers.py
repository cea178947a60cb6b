"""Each preset against the direct solver, options, fallback, and leaks."""

import gc
import math
import sys
import warnings
import weakref

import numpy as np
import pytest
import ufl
from bodies import COMM, HEX, RUBBER, SINGLE, TET, TRIANGLE, Box, close
from petsc4py import PETSc

import stable_ufl as su
from stable_ufl.fem import (
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    WeakTerm,
    evaluate,
    native,
)

INCOMPRESSIBLE = su.IsochoricNeoHookean(1) + su.Volumetric(math.inf)


def with_follower_and_spring(box, **keywords):
    spring = WeakTerm(lambda u, v: 5 * ufl.inner(u, v) * box.ds())
    loads = [Pressure(0.3, box.ds(2, 0)), spring]
    return HyperelasticProblem(box.u, RUBBER, bcs=[box.clamp()], loads=loads, **keywords)


def two_materials(box, **keywords):
    return box.cantilever(
        material={1: su.NeoHookean(1e5, 1e5), 2: RUBBER}, cell_tags=box.halves(), **keywords
    )


def mixed(box, **keywords):
    p = box.scalar() if box.u.ufl_element().degree > 1 else box.scalar("DG", 0)
    return box.cantilever(material=INCOMPRESSIBLE, pressure=p, **keywords)


def on_rollers(box, **keywords):
    loads = [Traction((0.2, 0.05, 0), box.ds())]
    return HyperelasticProblem(
        box.u, INCOMPRESSIBLE, bcs=box.rollers(), loads=loads, pressure=box.scalar(), **keywords
    )


def axisymmetric(box, **keywords):
    return box.cantilever(axisymmetric=True, **keywords)


@pytest.mark.parametrize(
    ("shape", "make", "name"),
    [
        ({"cells": (6, 6, 6), "kind": TET}, Box.cantilever, "algebraic multigrid"),
        ({"cells": (3, 3, 3), "kind": TET, "degree": 2}, Box.cantilever, "p-multigrid"),
        ({"cells": (3, 3, 3), "kind": HEX, "degree": 2}, Box.cantilever, "p-multigrid"),
        ({"cells": (4, 4), "kind": TRIANGLE, "degree": 3}, Box.cantilever, "p-multigrid"),
        ({"cells": (3, 3, 3), "kind": TET, "degree": 2}, with_follower_and_spring, "p-multigrid"),
        ({"cells": (4, 2, 2), "kind": TET, "degree": 2}, two_materials, "p-multigrid"),
        ({"cells": (3, 3, 3), "kind": TET, "degree": 2}, mixed, "field split over p-multigrid"),
        ({"cells": (3, 3, 3), "degree": 2}, on_rollers, "field split over p-multigrid"),
        ({"cells": (6, 6, 6), "kind": HEX}, mixed, "field split over algebraic multigrid"),
        ({"cells": (12, 12), "degree": 2}, axisymmetric, "p-multigrid"),
    ],
    ids="P1 P2 Q2 P3 follower contrast mixed rollers Q1-P0 axisymmetric".split(),
)
@pytest.mark.sample
def test_iterative_agrees_with_direct(shape, make, name):
    box = Box(**shape)
    reference = box.twin()
    assert make(reference).solve().solver == "direct"
    report = make(box, solver="iterative").solve()
    assert report.solver == name
    assert report.linear_iterations < 60 * report.iterations
    assert close(box.u.x.array, reference.u.x.array)


@pytest.mark.parametrize("make", [Box.cantilever, mixed])
def test_large_problems_get_multigrid_whose_iterations_hold(make):
    coarse, fine = (make(Box([n] * 3, kind=TET, degree=2)).solve() for n in (8, 16))
    assert "p-multigrid" in coarse.solver
    assert fine.solver == coarse.solver
    assert fine.linear_iterations < 1.6 * coarse.linear_iterations


@pytest.mark.parametrize(("cells", "degree"), [(8, 1), (6, 2)])
def test_multigrid_keeps_up_with_fibres_that_stiffen_a_hundredfold(cells, degree):
    box = Box([cells] * 3, degree=degree)
    tissue = su.HolzapfelGasserOgden(mu=1, k1=1, k2=50, fibres=[(1, 0, 0)]) + su.Volumetric(20)
    problem = box.cantilever((3, 0, 0), tissue, solver="iterative")
    report = problem.solve()
    assert report.linear_iterations + report.failed_linear_iterations < 300
    assert close(problem.reaction(box.support), [-3, 0, 0])


def test_products_in_single_precision_serve_a_slender_beam():
    length = 20 if SINGLE else 150
    box, force = Box((2 * length, 2), (length, 1), degree=2), 1e-3 / length**2
    report = box.cantilever((0, force), su.NeoHookean(1, 0), solver="iterative").solve()
    assert (report.solver, report.cutbacks, report.stable) == ("p-multigrid", 0, True)
    assert evaluate(box.u, (length, 0.5))[1] == pytest.approx(2 * force * length**3, rel=0.01)


@pytest.mark.sample
def test_a_failed_iterative_solve_falls_back_and_says_so():
    box = Box(kind=TET, degree=2)
    problem = box.cantilever(solver="iterative", petsc_options={"ksp_max_it": 1})
    with pytest.warns(SolverWarning, match="Falling back to the direct solver"):
        assert problem.solve().solver == "direct"
    assert close(problem.reaction(box.support), [-0.2, -0.05, 0])


def test_a_singular_tangent_does_not_spoil_the_next_factorisation():
    box = Box()
    stiffness, load = box.constant(1), box.constant([0.1, 0, 0])
    material = su.from_textbook(lambda F: stiffness * (ufl.inner(F, F) - 2 * ufl.ln(ufl.det(F))))
    problem = box.cantilever(load, material)
    problem.solve()
    stiffness.value, load.value[0] = 0, 0.2
    with pytest.raises(su.fem.ConvergenceError):
        problem.solve()
    stiffness.value = 1
    problem.solve()
    assert close(problem.reaction(box.support), [-0.2, 0, 0])


def test_a_compiler_that_fails_on_one_rank_is_named_on_all(monkeypatch):
    if COMM.rank == 0:
        broken = ["false"], native._compiler()[1]
        monkeypatch.setattr(native, "_compiler", lambda: broken)
    with pytest.raises(OSError, match=r"C compiler failed.*Point CC"):
        Box().cantilever()


@pytest.mark.sample
def test_options_and_the_command_line_override_the_defaults(monkeypatch):
    monkeypatch.setattr(
        sys, "argv", ["script.py", "-ksp_type", "bcgs", "--own", "-snes_max_it", "33"]
    )
    box = Box((3, 3, 3))
    problem = box.cantilever(petsc_options={"pc_type": "jacobi", "ksp_type": "cg"})
    problem.solve()
    ksp = problem.snes.getKSP()
    assert (ksp.getType(), ksp.getPC().getType(), problem.snes.getTolerances()[3]) == (
        "bcgs",
        "jacobi",
        33,
    )
    assert close(problem.reaction(box.support), [-0.2, -0.05, 0])


def test_a_line_search_of_the_users_choice():
    box = Box()
    problem = box.cantilever((2, 1, 0), petsc_options={"snes_linesearch_type": "bt"})
    problem.solve()
    assert close(problem.reaction(box.support), [-2, -1, 0])


def test_a_bad_option_is_named():
    with pytest.raises(ValueError, match="no_such"):
        Box().cantilever(petsc_options={"ksp_type": "no_such"}).solve()
    with pytest.warns(SolverWarning, match="snes_rtoll"):
        Box().cantilever(petsc_options={"snes_rtoll": 1e-3}).solve()


@pytest.mark.parametrize("solver", ["direct", "iterative"])
def test_repeated_problems_leak_nothing(solver):
    box, options, references = Box(kind=TET, degree=2), PETSc.Options().getAll(), []
    for _ in range(3):
        box.u.x.array[:] = 0
        problem = mixed(box, solver=solver)
        problem.solve()
        snes, matrix = problem.snes, problem.snes.getJacobian()[0]
        references.append(weakref.ref(problem))
        del problem
        gc.collect()
        PETSc.garbage_cleanup(box.mesh.comm)
        assert snes.getRefCount() == 1
        snes.destroy()
        assert matrix.getRefCount() == 1
    assert not any(reference() for reference in references)
    assert PETSc.Options().getAll() == options


@pytest.mark.parametrize("slenderness", [10, 70, 100, 200, 300, 1000])
def test_an_answer_that_rounding_spoils_is_never_silent(slenderness):
    """A slender beam, against beam theory. Single precision gives out on the way."""
    box = Box((2 * slenderness, 2), (slenderness, 1), degree=2)
    force = 1e-3 / slenderness**2
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", SolverWarning)
        try:
            box.cantilever((0, force), su.NeoHookean(1, 0)).solve()
        except su.fem.ConvergenceError as error:
            doubts.append(error)
    deflection = evaluate(box.u, (slenderness, 0.5))[1]
    right = np.isclose(deflection, 2 * force * slenderness**3, rtol=0.01)
    assert right or (SINGLE and doubts)
    usable = np.isclose(deflection, 2 * force * slenderness**3, rtol=0.1)
    assert usable or isinstance(doubts[-1], su.fem.ConvergenceError)
    assert not doubts or (SINGLE and slenderness > 10)

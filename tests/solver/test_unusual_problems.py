"""Problems off the beaten track: each is solved rightly, or refused by name."""

import gc
import os
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import HEX, REAL, RUBBER, TET, VERSION, Box, close, largest
from dolfinx import fem, la, mesh

import stable_ufl as su
from stable_ufl.fem import (
    BodyForce,
    ConvergenceError,
    HyperelasticProblem,
    Pressure,
    SolverWarning,
    Traction,
    WeakTerm,
    evaluate,
)
from stable_ufl.fem.linear import presets

SOLVERS = ["direct", "iterative"]
OTHERS = {"bricks": (HEX, "S")}
if VERSION >= (0, 11):
    OTHERS["prisms"] = mesh.CellType.prism, "Lagrange"
WEIGHT = BodyForce((0.3, 0.05, 0))


def hanging(box, material=RUBBER, loads=(WEIGHT,), **keywords):
    problem = HyperelasticProblem(box.u, material, bcs=[box.clamp()], loads=loads, **keywords)
    problem.solve()
    return problem


def out_of_balance(box, problem):
    """The largest free force in the problem's UFL form, which FFCx compiles."""
    residual = fem.assemble_vector(fem.form(problem.residual_form))
    residual.scatter_reverse(la.InsertMode.add)
    residual.array[box.clamp().dof_indices()[0]] = 0
    return largest(residual.array[: 3 * box.V.dofmap.index_map.size_local])


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_modulus_that_depends_on_u(solver):
    box = Box(kind=TET, degree=2)
    problem = hanging(box, su.NeoHookean(ufl.exp(30 * box.u.sub(1)), 4), solver=solver)
    assert problem.report.iterations <= 12  # That takes the unsymmetric part of the tangent.
    assert out_of_balance(box, problem) < 1e-6 * 0.3


def test_a_load_made_from_a_view_of_u():
    first = Box(kind=TET, degree=2)
    second = first.twin()
    for box, part in ((first, first.u[1]), (second, second.u.split()[1])):
        hanging(box, loads=[BodyForce(ufl.as_vector([0, -0.05 + 0.1 * part, 0]))])
    assert close(second.u.x.array, first.u.x.array)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_load_that_reads_the_pressure(solver):
    """The pull is t + p, and at small strain p is −1/3 of that."""
    box = Box(kind=TET, degree=2)
    p, bcs = box.scalar(), box.rollers()
    loads = [Traction(ufl.as_vector([4e-9 + p, 0, 0]), box.ds())]
    rubber = su.IsochoricNeoHookean(1) + su.Volumetric(np.inf)
    problem = HyperelasticProblem(box.u, rubber, bcs=bcs, loads=loads, pressure=p, solver=solver)
    assert problem.solve().iterations <= 8
    assert close(problem.reaction(bcs[0]), [-3e-9, 0, 0])


@pytest.mark.sample
def test_an_energy_that_only_ffcx_can_compile():
    class Steep(su.Material):
        """It needs to know the mesh, and its term vanishes."""

        def energy(self, H):
            x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(H))
            return RUBBER.energy(H) * ufl.conditional(x[0] < 2, 1, 0)

    first = Box()
    second = first.twin()
    hanging(first)
    hanging(second, Steep())
    assert close(second.u.x.array, first.u.x.array)


@pytest.mark.parametrize(("solver", "degree"), [("direct", 4), ("iterative", 3)])
def test_a_modulus_at_quadrature_points(solver, degree):
    first = Box(kind=TET, degree=2)
    second = first.twin()
    element = basix.ufl.quadrature_element("tetrahedron", degree=degree)
    mu = fem.Function(fem.functionspace(first.mesh, element))
    mu.interpolate(lambda x: 1 + x[0])
    problem = hanging(first, su.NeoHookean(mu, 4), solver=solver)
    field = su.NeoHookean(1 + ufl.SpatialCoordinate(first.mesh)[0], 4)
    twin = hanging(second, field, quadrature_degree=degree)
    assert close(first.u.x.array, second.u.x.array)
    assert close(problem.results.energy(), twin.results.energy())
    with pytest.raises(ValueError, match="quadrature_degree=6"):
        hanging(first, su.NeoHookean(mu, 4), quadrature_degree=6)


def with_element(box, element):
    box.V = fem.functionspace(box.mesh, element)
    box.u = fem.Function(box.V)
    return box


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("kind", "family"), OTHERS.values(), ids=OTHERS)
def test_other_elements_hold_a_quadratic_field_exactly(kind, family, solver):
    """With λ = 0, a bar under its own weight has u = g (x − x²/2)/(2 μ)."""
    box = Box(kind=kind)
    with_element(box, basix.ufl.element(family, box.mesh.basix_cell(), 2, shape=(3,), dtype=REAL))
    if kind == HEX:
        clamp = box.clamp(value=fem.Function(box.V))
    else:  # DOLFINx cannot list the facets of prisms.
        root = fem.locate_dofs_geometrical(box.V, lambda x: x[0] < 1e-5)
        clamp = fem.dirichletbc(fem.Function(box.V), root)
    loads = [BodyForce((1e-10, 0, 0))]
    problem = HyperelasticProblem(
        box.u, su.NeoHookean(1, 0), bcs=[clamp], loads=loads, solver=solver
    )
    problem.solve()
    assert close(evaluate(box.u, (0.7, 0.2, 0.4)), [0.5e-10 * (0.7 - 0.49 / 2), 0, 0])
    assert close(problem.reaction(clamp), [-1e-10, 0, 0])


@pytest.mark.parametrize(("family", "degree", "shape"), [("S", 3, (3,)), ("RTCF", 1, None)])
def test_unsupported_elements_are_refused_by_name(family, degree, shape):
    box = Box()
    family = {"RTCF": basix.ElementFamily.RT}.get(family, family)
    with_element(box, basix.ufl.element(family, "hexahedron", degree, shape=shape, dtype=REAL))
    with pytest.raises(ValueError, match=f"element of u, .* of degree {degree}, is not supported"):
        HyperelasticProblem(box.u, RUBBER)


def two_blocks():
    """Unit cubes at x = 0 and at x = 2."""
    box = Box((6, 2, 2), (3, 1, 1))
    cells = mesh.locate_entities(box.mesh, 3, lambda x: abs(x[0] - 1.5) > 0.49)
    box.mesh = mesh.create_submesh(box.mesh, 3, cells)[0]
    return with_element(box, ("Lagrange", 1, (3,)))


def test_a_loose_part_is_named():
    with pytest.raises(
        ConvergenceError, match=r"part around \(2.5, 0.5, 0.5\).*\(0.986, 0.164, 0\)"
    ):
        hanging(two_blocks())


def test_a_loose_part_with_no_load_stays_where_it_is():
    box = two_blocks()
    bcs = [box.clamp(value=[0.1, 0, 0])]
    with pytest.warns(SolverWarning, match=r"part around \(2.5, 0.5, 0.5\)"):
        HyperelasticProblem(box.u, RUBBER, bcs=bcs).solve()
    assert close(evaluate(box.u, [(1, 1, 1), (2, 1, 1)]), [[0.1, 0, 0], [0, 0, 0]])


def test_springs_that_hold_too_little():
    box = Box()
    bed, load = (
        WeakTerm(lambda u, v: 10 * u[2] * v[2] * box.ds(2, 0)),
        box.constant([0.01, 0, -0.01]),
    )
    problem = HyperelasticProblem(box.u, su.NeoHookean(1, 0), loads=[bed, BodyForce(load)])
    with pytest.raises(ConvergenceError, match=r"free to move along \(1, 0, 0\)"):
        problem.solve()
    load.value[0] = 0
    with pytest.warns(SolverWarning, match="free to move"):
        problem.solve()
    assert close(evaluate(box.u, (0.5, 0.5, 0))[2], -0.001, 1e-3)


def test_a_free_rotation_is_named():
    box = Box()
    bcs = [box.roller(2), box.pin((0, 0, 0), 0), box.pin((0, 0, 0), 1)]
    with pytest.raises(ConvergenceError, match=r"rotation about \(0, 0, 1\)"):
        HyperelasticProblem(box.u, RUBBER, bcs=bcs, loads=[Traction((0, 0.1, 0), box.ds())]).solve()


@pytest.mark.parametrize(
    "options",
    [
        {"snes_type": "ksponly"},
        {"snes_type": "newtontr"},
        {"snes_mf": None},
        {"npc_snes_type": "qn"},
    ],
    ids=str,
)
def test_options_that_cannot_work_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        hanging(Box(), petsc_options=options)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_petsc_with_no_direct_solver_but_its_own(mixed, monkeypatch):
    first = Box(kind=TET, degree=2)
    second = first.twin()
    material = su.IsochoricNeoHookean(1) + su.Volumetric(np.inf) if mixed else RUBBER
    hanging(first, material, pressure=first.scalar() if mixed else None)
    monkeypatch.setattr(presets, "has_package", lambda name: False)
    problem = hanging(second, material, pressure=second.scalar() if mixed else None)
    assert problem.snes.getKSP().getPC().getType() in ("lu", "redundant")
    assert close(second.u.x.array, first.u.x.array)
    assert problem.report.stable


@pytest.mark.parametrize("free_edge", [False, True])
def test_a_pressure_with_a_potential_is_treated_as_symmetric(free_edge):
    box = Box(kind=TET, degree=2)
    sides = [(0, 0)] if free_edge else [(axis, side) for axis in (0, 1) for side in (0, 1)]
    bcs, loads = [box.clamp(*side) for side in sides], [Pressure(0.1, box.ds(2, 0))]
    problem = HyperelasticProblem(box.u, RUBBER, bcs=bcs, loads=loads)
    assert problem.solve().iterations <= 7
    assert problem.snes.getKSP().getPC().getType() == ("lu" if free_edge else "cholesky")


def test_problems_on_new_meshes_leave_nothing_behind():
    def study(count):
        for k in range(count):
            hanging(Box((3, 3, 3), kind=TET, degree=2), solver=SOLVERS[k % 2])
        gc.collect()
        pages = int(Path("/proc/self/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    before, after = study(6), study(16)
    assert after - before < 8  # Megabytes. Each problem takes about two.

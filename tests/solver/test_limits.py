"""Elements, data and sizes that the kernels cannot handle are refused by name."""

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import COMM, LOOSE, REAL, RUBBER, SINGLE, TRIANGLE, Box, close, scotch
from dolfinx import fem, mesh

import stable_ufl as su
from stable_ufl.fem import HyperelasticProblem, Traction, evaluate
from stable_ufl.fem.linear import sparse
from stable_ufl.fem.model import elements


def element(family, degree, cell="quadrilateral", **keywords):
    return basix.ufl.element(family, cell, degree, dtype=REAL, **keywords)


def reordered():
    family, cell = basix.ElementFamily.P, basix.CellType.quadrilateral
    scalar = basix.create_element(family, cell, 1, dof_ordering=[0, 2, 1, 3], dtype=REAL)
    return basix.ufl.wrap_element(scalar)


def with_element(box, scalar):
    box.V = fem.functionspace(box.mesh, basix.ufl.blocked_element(scalar, (box.dim,)))
    box.u = fem.Function(box.V)
    return box


@pytest.mark.parametrize(
    ("make", "words"), [(reordered, "dof_ordering"), (lambda: element("iso", 1), "macro element")]
)
def test_an_element_that_the_kernels_would_misread_is_refused(make, words):
    box = Box((2, 2), degree=3)
    with pytest.raises(ValueError, match=f"element of pressure.*{words}"):
        box.cantilever(pressure=fem.Function(fem.functionspace(box.mesh, make())))
    with pytest.raises(ValueError, match=f"element of u.*{words}"):
        HyperelasticProblem(with_element(box, make()).u, RUBBER)


def test_a_geometry_with_its_own_ordering_is_refused():
    mine = slice(None if COMM.rank == 0 else 0)
    x, cells = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], REAL), np.arange(4)[None]
    domain = ufl.Mesh(basix.ufl.blocked_element(reordered(), (2,)))
    grid = mesh.create_mesh(COMM, cells[mine], x=x[mine], e=domain, partitioner=scotch())
    with pytest.raises(ValueError, match=r"geometry.*dof_ordering"):
        HyperelasticProblem(fem.Function(fem.functionspace(grid, ("P", 1, (2,)))), RUBBER)


@pytest.mark.skipif(SINGLE, reason="Basix may enrich elements in float64 only.")
def test_an_element_with_a_bubble_stretches_as_any_other():
    parts = [element("P", 1, "triangle"), element("Bubble", 3, "triangle")]
    enriched, tips = basix.ufl.enriched_element(parts), []
    for box in Box((2, 2), kind=TRIANGLE), with_element(Box((2, 2), kind=TRIANGLE), enriched):
        box.cantilever((0.1, 0), su.NeoHookean(1, 0)).solve(progress=False)
        tips.append(evaluate(box.u, (0.9, 0.4)))
    assert close(*tips)


MATERIALS = [
    lambda x: su.NeoHookean(x, 1),
    lambda x: RUBBER + su.Maxwell(1, x),
    lambda x: su.Eigenstrained(RUBBER, 0.1 * x * ufl.Identity(3)),
]


@pytest.mark.parametrize("material", MATERIALS, ids=["modulus", "time", "eigenstrain"])
def test_a_materials_data_on_another_mesh_are_refused(material):
    other = Box((3, 2))
    field = other.scalar()
    field.x.array[:] = 1
    for value in field, 1 + ufl.SpatialCoordinate(other.mesh)[0]:
        with pytest.raises(ValueError, match=r"material reads.*another mesh"):
            Box((2, 2)).cantilever(material=material(value))


def test_the_largest_rule_is_solved_with():
    tips = []
    for degree in 2, 31:
        box = Box((1, 1, 1))
        problem = box.cantilever((0.1, 0, 0), su.NeoHookean(1, 0), quadrature_degree=degree)
        problem.solve(progress=False)
        tips.append(evaluate(box.u, (1, 1, 1)))
    assert close(*tips, LOOSE)


def test_larger_rules_and_elements_are_refused(monkeypatch):
    monkeypatch.setattr(elements, "MOST_NODES", 8)  # Basix is slow to make one of 1000.
    with pytest.raises(ValueError, match="9 nodes in a cell"):
        Box((1, 1), degree=2).cantilever()
    box = Box((1, 1, 1))
    for degree in 32, 10**6:
        with pytest.raises(ValueError, match="limit in 3D is 31"):
            box.cantilever(quadrature_degree=degree)
    with pytest.raises(ValueError, match=r"A load.*limit in 2D is 127"):
        HyperelasticProblem(box.u, RUBBER, loads=[Traction((1, 0, 0), ufl.ds(degree=10**6))])
    many = basix.ufl.quadrature_element("hexahedron", degree=32)
    modulus = fem.Function(fem.functionspace(box.mesh, many))
    modulus.x.array[:] = 1
    with pytest.raises(ValueError, match="4913 quadrature points"):
        box.cantilever(material=su.NeoHookean(modulus, 1))


def test_a_matrix_beyond_the_range_of_its_offsets_is_refused(monkeypatch):
    monkeypatch.setattr(sparse, "MOST_ENTRIES", 100)
    with pytest.raises(ValueError, match=r"entries on one rank.*more ranks"):
        Box((4, 4)).cantilever(solver="direct").solve(progress=False)

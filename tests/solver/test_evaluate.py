"""`evaluate`, against functions that their spaces hold exactly."""

import gc
import weakref

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from bodies import COMM, HEX, REAL, SINGLE, TET, TRIANGLE, close
from dolfinx import fem, mesh

from stable_ufl.fem import evaluate
from stable_ufl.fem.output import search

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
EXACT = 2e-5 if SINGLE else 1e-11


def made(cell, cells, x, degree=1):
    element = basix.ufl.element("P", cell, degree, shape=(len(x[0]),), dtype=REAL)
    cells, x = np.array(cells, dtype=np.int64), np.array(x, dtype=REAL)
    some = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells=cells[some], x=x[some], e=ufl.Mesh(element))


def moved(domain, move):
    domain.geometry.x[:] = move(domain.geometry.x)
    return domain


def pyramids():
    x = [*np.ndindex(2, 2, 2), (0.4, 0.5, 0.6)]
    x[7] = (1.2, 1.1, 1.3)
    faces = [[i for i in range(8) if i >> axis & 1 == side] for axis in range(3) for side in (0, 1)]
    return made("pyramid", [[*face, 8] for face in faces], x)


def arches(thickness):
    """Two quadratic cells, each a third of a ring."""
    X = basix.create_element(basix.ElementFamily.P, basix.CellType.quadrilateral, 2).points
    angle, radius = np.concatenate([X, X + np.array([1, 0])]).T * [[2.1], [thickness]]
    x = (1 + radius[:, None]) * np.column_stack([np.cos(angle), np.sin(angle)])
    x, cells = np.unique(x, axis=0, return_inverse=True)
    return made("quadrilateral", cells.reshape(2, 9), x, 2)


def skin():
    cube = mesh.create_unit_cube(COMM, 2, 2, 2)
    cube.topology.create_connectivity(2, 3)
    return mesh.create_submesh(cube, 2, mesh.exterior_facet_indices(cube.topology))[0]


def helix():
    t = np.linspace(0, 12, 13)
    x = np.column_stack([np.cos(t), np.sin(t), t / 100])
    return made("interval", [[i, i + 1] for i in range(12)], x)


def film(kind):
    thin = [1, 1, 1e-3 if SINGLE else 1e-9]
    return moved(mesh.create_unit_cube(COMM, 3, 3, 3, kind), lambda x: x * thin @ ROTATION)


MESHES = {
    "prisms": lambda: mesh.create_unit_cube(COMM, 3, 3, 3, mesh.CellType.prism),
    "pyramids": pyramids,
    "surface": skin,
    "line": helix,
    "film of tetrahedra": lambda: film(TET),
    "film of hexahedra": lambda: film(HEX),
    "thick arches": lambda: arches(2),
    "thin arches": lambda: arches(1e-2 if SINGLE else 1e-6),
}


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.sample
def test_points_are_found_in_their_cells(name):
    domain = MESHES[name]()
    dim = domain.geometry.dim
    owned = domain.topology.index_map(domain.topology.dim).size_local
    corners = basix.geometry(domain.basix_cell())
    X = 0.9 * corners + 0.1 * corners.mean(axis=0)
    shapes = domain.ufl_domain().ufl_coordinate_element().basix_element.tabulate(0, X.astype(REAL))
    P = fem.functionspace(domain, domain.ufl_domain().ufl_coordinate_element())
    position = fem.Function(P)
    position.interpolate(lambda x: x[:dim])
    nodes = position.x.array.reshape(-1, dim)[P.dofmap.list[:owned]]
    points = (shapes[0, :, :, 0] @ nodes).reshape(-1, dim)

    number = fem.Function(fem.functionspace(domain, ("DG", 0)))
    number.x.array[number.function_space.dofmap.list[:owned, 0]] = np.arange(owned)
    assert close(evaluate(number, points), np.repeat(np.arange(owned), len(X)), 1e-5)
    for some in (points, nodes.reshape(-1, dim)):
        assert close(evaluate(position, some), some, EXACT)
    with pytest.raises(ValueError, match="outside"):
        evaluate(number, {"surface": (0.5, 0.4, 0.3), "line": (0, 0, 0.05)}.get(name, [-0.1] * dim))


def scrambled(kind):
    """A mesh whose cells do not agree on the directions of their edges."""
    whole = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, kind)
    order = np.random.default_rng(1).permutation(len(whole.geometry.x))
    P = fem.functionspace(whole, ("P", 1))
    return made(kind.name, np.argsort(order)[P.dofmap.list], P.tabulate_dof_coordinates()[order])


def vector(x):
    return np.array([x[0] * x[1] - x[2] ** 2, x[1] ** 2 + x[0], 1 + x[2] * x[0]])


@pytest.mark.parametrize(
    ("kind", "family", "degree", "keywords"),
    [
        (HEX, "S", 2, {"shape": (3,)}),
        (HEX, "S", 3, {"shape": (3,), "lagrange_variant": basix.LagrangeVariant.legendre}),
        (TET, "P", 4, {"shape": (3,)}),
        (TET, "N1curl", 3, {}),
        (TET, "RT", 3, {}),
    ],
)
def test_elements(kind, family, degree, keywords):
    element = basix.ufl.element(family, kind.name, degree, dtype=REAL, **keywords)
    f = fem.Function(fem.functionspace(scrambled(kind), element))
    f.interpolate(vector)
    points = np.random.default_rng(2).random((40, 3))
    assert close(evaluate(f, points), vector(points.T).T, 10 * EXACT)


def test_parts_of_functions_and_symmetric_tensors():
    domain = mesh.create_unit_cube(COMM, 1, 1, 2)
    parts = [basix.ufl.element("P", "tetrahedron", 2, shape=s, dtype=REAL) for s in (None, (3,))]
    w = fem.Function(fem.functionspace(domain, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(vector)
    point = np.array([0.2, 0.3, 0.9])
    assert close(evaluate(w.sub(1), point), vector(point), EXACT)
    assert close(evaluate(w.sub(1).sub(2), point), vector(point)[2], EXACT)
    with pytest.raises(TypeError, match=r"w.sub\(0\)"):
        evaluate(w, point)

    element = basix.ufl.element("DG", "tetrahedron", 0, shape=(3, 3), symmetry=True, dtype=REAL)
    A = fem.Function(fem.functionspace(domain, element))
    A.x.array[:] = np.arange(A.x.array.size) % 6
    read = fem.Expression(
        ufl.as_vector([A[i] for i in np.ndindex(3, 3)]), np.zeros((1, 3), REAL), dtype=REAL
    )
    expected = read.eval(domain, np.zeros(1, dtype=np.int32)).reshape(3, 3)
    assert close(evaluate(A, point), expected, EXACT)


def test_the_tree_follows_the_mesh_and_goes_with_it():
    domain = mesh.create_unit_square(COMM, 4, 4, TRIANGLE)
    f = fem.Function(fem.functionspace(domain, ("P", 1)))
    f.interpolate(lambda x: x[0])
    assert close(evaluate(f, (0.3, 0.5)), 0.3, EXACT)
    tree = weakref.ref(search._trees[domain])
    assert evaluate(f, []).shape == (0,)
    assert search._trees[domain] is tree()
    domain.geometry.x[:, 0] += 5
    assert close(evaluate(f, (5.3, 0.5)), 0.3, EXACT)
    with pytest.raises(ValueError, match="outside"):
        evaluate(f, (np.nan, 0.5))
    tree = weakref.ref(search._trees[domain])
    del domain, f
    gc.collect()
    assert tree() is None

"""What VTK and meshio find in the files for ParaView, on every kind of cell."""

import basix.ufl
import meshio
import numpy as np
import pytest
import pyvista
import ufl
from bodies import COMM, REAL, RUBBER, TIGHT, VERSION, scotch
from dolfinx import fem, mesh

from stable_ufl.fem import HyperelasticProblem

CELLS = "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid"
ELEMENTS = [(cell, "P", 1) for cell in CELLS] + [(CELLS[1], "S", 2), (CELLS[3], "S", 2)]
ELEMENTS += [(cell, "P", degree) for cell in CELLS[:4] for degree in (2, 3)]
ELEMENTS += [("pyramid", "P", 2)] * (VERSION >= (0, 10)) + [("prism", "P", 2)] * (
    VERSION >= (0, 11)
)


def mirror_images(cell):
    """The reference cell and its mirror image, which has the other orientation."""
    corners = basix.geometry(basix.CellType[cell])
    count, dim = corners.shape
    x = np.vstack([corners, corners * [-1, 1, 1][:dim] - 1]).astype(REAL)
    cells = np.arange(2 * count).reshape(2, count)
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dim,), dtype=REAL))
    some = slice(None if COMM.rank == 0 else 0)
    return mesh.create_mesh(COMM, cells[some], x=x[some], e=element, partitioner=scotch())


def bent(x, degree):
    """A polynomial that every element of that degree holds."""
    across = x[2] * (1 + (degree > 1) * x[0])
    return np.array([(x[0] - x[1]) ** degree, (x[1] + 2 * x[0]) ** degree, across]) / 100


@pytest.mark.parametrize(("cell", "family", "degree"), ELEMENTS)
@pytest.mark.sample
def test_readers_find_the_volume_and_the_displacement(cell, family, degree, folder):
    body = mirror_images(cell)
    dim = body.geometry.dim
    element = basix.ufl.element(family, cell, degree, shape=(dim,), dtype=REAL)
    u = fem.Function(fem.functionspace(body, element))
    u.interpolate(lambda x: bent(x, degree)[:dim])
    with HyperelasticProblem(u, RUBBER).writer(folder / "run.pvd") as series:
        series.write(0, u)

    grid = pyvista.read(folder / "run.pvd")[0]
    size = grid.integrate_data()["Volume" if dim == 3 else "Area"][0]
    assert size == pytest.approx(2 * basix.cell.volume(basix.CellType[cell]), rel=1e-5)
    for index in range(grid.n_cells):
        one = grid.GetCell(index)
        nodes = [one.GetPointId(k) for k in range(one.GetNumberOfPoints())]
        weights = [0.0] * len(nodes)
        one.InterpolateFunctions([0.1, 0.25, 0.4], weights)
        point = weights @ grid.points[nodes]
        found = weights @ grid["displacement"][nodes]
        assert np.allclose(found, bent(point, degree), rtol=0, atol=TIGHT)

    pieces = [meshio.read(path) for path in sorted(folder.glob("*.vtu"))]
    assert sum(len(block) for piece in pieces for block in piece.cells) == grid.n_cells
    for piece in pieces:
        expected = bent(piece.points.T, degree).T
        assert np.allclose(piece.point_data["displacement"], expected, rtol=0, atol=TIGHT)

"""The body as VTK cells. Each has nodes of its own, so that jumps and curved faces show."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np

from ..._dolfinx import dolfinx
from ..model.body import Body
from ..model.elements import geometry_element
from . import sampling

#: VTK's numbers for linear cells, and for Lagrange cells of any degree.
_TYPES = {
    "triangle": (5, 69),
    "quadrilateral": (9, 70),
    "tetrahedron": (10, 71),
    "hexahedron": (12, 72),
    "prism": (73, 73),
    "pyramid": (14, None),
}
#: VTK has no Lagrange pyramid, so one of a higher degree is cut into these tetrahedra.
_HALVES = [[0, 1, 3, 4], [0, 3, 2, 4]]
#: The nodes of cells that DOLFINx cannot order for VTK, each as the mean of some corners. DOLFINx
#: has no spaces above degree 2 on them.
_CORNERS = {
    "prism": "0 1 2 3 4 5 01 12 20 34 45 53 03 14 25 0143 1254 2035".split(),
    "pyramid": "0 1 3 2 4".split(),
}


def _reference_nodes(cell: str, degree: int) -> np.ndarray:
    """Return the nodes of a VTK cell, in VTK's order."""
    if cell in _CORNERS:
        corners = basix.geometry(basix.CellType[cell])
        nodes = [corners[list(map(int, some))].mean(axis=0) for some in _CORNERS[cell]]
        return np.array(nodes if degree > 1 else nodes[: len(corners)])
    family, variant = basix.ElementFamily.P, basix.LagrangeVariant.equispaced
    points = basix.create_element(family, basix.CellType[cell], degree, variant).points
    kind = getattr(dolfinx.mesh.CellType, cell)
    return points[np.argsort(dolfinx.cpp.io.perm_vtk(kind, len(points)))]


def _mirrored(X: np.ndarray) -> np.ndarray:
    """Return the order of nodes that turns a cell inside out, by swapping its first two axes."""
    image = X[:, [1, 0, 2][: X.shape[1]]]
    return np.lexsort(image.round(9).T)[np.argsort(np.lexsort(X.round(9).T))]


class Grid:
    """Some of this rank's cells: by default, all that it owns."""

    def __init__(self, body: Body, cells: np.ndarray | None = None) -> None:
        self._mesh = mesh = body.mesh
        owned = np.arange(mesh.topology.index_map(body.dim).size_local)
        self._cells = owned if cells is None else cells
        geometry, cell = geometry_element(mesh), mesh.basix_cell()
        degree, corners = max(body.order, geometry.degree), basix.geometry(cell)
        halved = cell.name == "pyramid" and degree > 1
        shape = "tetrahedron" if halved else cell.name
        X = _reference_nodes(shape, degree)
        parts = (
            [a + X @ (np.array(others) - a) for a, *others in corners[_HALVES]] if halved else [X]
        )
        self._X, self.nodes_per_cell = np.vstack(parts)[None], len(X)
        self.types = np.full(len(parts) * len(self._cells), _TYPES[shape][degree > 1], np.uint8)

        # DOLFINx allows either orientation, but VTK gives a mirrored cell a negative volume.
        x = sampling.cell_nodes(mesh, self._cells)
        J = sampling.tabulate(geometry, corners.mean(axis=0), 1)[1:, ..., 0] @ x
        order = np.arange(len(self.types) * len(X)).reshape(-1, len(X))
        mirrored = np.repeat(np.linalg.det(J) < 0, len(parts))
        order[mirrored] = order[mirrored][:, _mirrored(X)]
        self._order = order.ravel()
        points = sampling.tabulate(geometry, self._X)[0, ..., 0] @ x
        self.points = np.pad(points.reshape(-1, body.dim), [(0, 0), (0, 3 - body.dim)])[self._order]

    def values(self, field: Any) -> np.ndarray:
        """Return a row for each point. Vectors and tensors of the plane get a third dimension."""
        if getattr(getattr(field, "function_space", None), "mesh", None) is not self._mesh:
            raise TypeError(
                "A field must be a Function on the problem's mesh, such as "
                "problem.results.von_mises()."
            )
        sampling.check_field(field, "Output")
        found = sampling.values(field, self._cells, self._X)
        if field.ufl_shape in ((2,), (2, 2)):
            found = np.pad(found, [(0, 0)] * 2 + [(0, 1)] * len(field.ufl_shape))
        return found.reshape(len(self.points), int(np.prod(found.shape[2:])))[self._order]

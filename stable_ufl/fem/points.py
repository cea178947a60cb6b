"""Values of a Function at points, wherever they lie."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dolfinx import MPI, dolfinx, geometry_nodes
from .parallel import largest


def _nearest_cells(mesh: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the owned cell that holds each point, and its distance: infinite if there is none."""
    dim, x = mesh.topology.dim, mesh.geometry.x
    reach = 64 * np.finfo(x.dtype).eps * largest(mesh.comm, x)  # Points on the boundary count.
    count = mesh.topology.index_map(dim).size_local
    cells, distances = np.zeros(len(points), dtype=np.int32), np.full(len(points), np.inf)
    tree = dolfinx.geometry.bb_tree(mesh, dim, padding=reach)
    candidates = dolfinx.geometry.compute_collisions_points(tree, points)
    for k, point in enumerate(points):
        for cell in (cell for cell in candidates.links(k) if cell < count):
            corners = x[geometry_nodes(mesh)[cell]] - point
            size = abs(corners).max()  # The distance routine has absolute tolerances.
            gap = dolfinx.geometry.compute_distance_gjk(0 * corners[:1], corners / size)
            distance = size * np.linalg.norm(gap)
            # A hundredth of a cell admits points on a curved face, which bulges past its nodes.
            if distance < min(distances[k], reach + size / 100):
                cells[k], distances[k] = cell, distance
    return cells, distances


def evaluate(function: Any, points: Any) -> np.ndarray:
    """Return a Function's value at a point of the undeformed mesh, or at each of several.

    Every rank calls this, with the same points or its own, and gets the values at those.
    """
    if not isinstance(function, dolfinx.fem.Function):
        raise TypeError(f"evaluate needs a Function, not {type(function).__name__}.")
    mesh = function.function_space.mesh
    comm, dim = mesh.comm, mesh.geometry.dim
    asked = [np.asarray(p, dtype=float) for p in comm.allgather(points)]
    if any(p.size and (p.ndim not in (1, 2) or p.shape[-1] not in (dim, 3)) for p in asked):
        raise ValueError(f"Give a point as {dim} coordinates, or several as the rows of an array.")
    rows = [np.atleast_2d(p)[:, :dim].reshape(-1, dim) for p in asked]
    padded = np.pad(np.concatenate(rows), [(0, 0), (0, 3 - dim)]).astype(mesh.geometry.x.dtype)

    cells, distances = _nearest_cells(mesh, padded)
    nearest = np.empty_like(distances)
    comm.Allreduce(distances, nearest, MPI.MIN)
    if not np.isfinite(nearest).all():
        outside = padded[~np.isfinite(nearest)][0, :dim].tolist()
        raise ValueError(f"The point {outside} is outside the mesh. Give its undeformed position.")
    owner = np.where(distances == nearest, comm.rank, comm.size)
    comm.Allreduce(MPI.IN_PLACE, owner, MPI.MIN)
    mine = owner == comm.rank
    values = np.zeros((len(padded), *function.ufl_shape))
    if mine.any():
        values[mine] = function.eval(padded[mine], cells[mine]).reshape(-1, *function.ufl_shape)
    comm.Allreduce(MPI.IN_PLACE, values)
    own = np.split(values, np.cumsum([len(r) for r in rows]))[comm.rank]
    return own[0] if asked[comm.rank].ndim == 1 and len(own) else own

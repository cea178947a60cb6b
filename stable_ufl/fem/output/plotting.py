"""A picture of the deformed body, with PyVista."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import basix
import numpy as np

from ..._dolfinx import dolfinx
from ..model.body import Body
from ..model.contact.obstacle_interface import ObstacleInterface
from ..model.contact.obstacles import Shape
from ..model.contact.pose import Pose
from ..model.elements import geometry_element
from . import sampling
from .files import failing_together, writable
from .grid import Grid

# Obstacles are drawn this far around the body, relative to its size, from so many points a side.
_MARGIN, _SAMPLES = 0.1, {2: 400, 3: 64}
# In 2D, the peak of a pressure diagram is this high, relative to the body's smaller extent.
_DIAGRAM_HEIGHT = 0.25
# So many points on a facet make a curved facet, and a quadratic pressure on it, look smooth.
_FACET_POINTS = 9
# Contact pressure is zero on most of a body, so its colours start pale.
_PRESSURE_COLOURS = "YlOrRd"
# The window in pixels, and the share of its height that the colour bar takes.
_WINDOW, _BAR_ROOM = (1000, 750), 0.15
# An end of the colour bar below this share of the other has the colour of 0, and is labelled so.
_NEGLIGIBLE = 1e-3
# The direction from which a solid is seen.
_VIEW = np.array([1.0, -1.6, 0.9])


def _visible(body: Body) -> np.ndarray | None:
    """Return the cells on the surface of a solid, or None for all cells."""
    topology = body.mesh.topology
    if body.mesh.basix_cell().name not in ("tetrahedron", "hexahedron"):
        return None
    topology.create_connectivity(2, 3)
    surface = dolfinx.mesh.exterior_facet_indices(topology)
    return dolfinx.mesh.compute_incident_entities(topology, surface, 2, 3)


def _piece(body: Body, grid: Grid, field: Any, scale: float) -> tuple[np.ndarray, ...]:
    """Return this rank's cells, their types, their displaced points, and the field's values."""
    nodes = np.arange(len(grid.points)).reshape(-1, grid.nodes_per_cell)
    cells = np.insert(nodes, 0, grid.nodes_per_cell, axis=1).ravel()
    values = grid.values(field)
    colours = np.linalg.norm(values, axis=1) if field.ufl_shape else values[:, 0]
    return cells, grid.types, grid.points + scale * grid.values(body.u), colours


def _outline(body: Body, field: Any, scale: float) -> np.ndarray:
    """Return points along this rank's part of a 2D boundary, indexed by facet, point and column.

    The columns are the displaced position (2), the inward unit normal (2) and the field's value.
    """
    mesh, topology = body.mesh, body.mesh.topology
    topology.create_connectivity(1, 2)
    topology.create_connectivity(2, 1)
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    neighbours = topology.connectivity(1, 2)
    cells = neighbours.array[neighbours.offsets[facets]]
    corners, edges = basix.geometry(mesh.basix_cell()), basix.topology(mesh.basix_cell())[1]
    own = topology.connectivity(2, 1).array.reshape(-1, len(edges))[cells]
    found = [np.zeros((0, _FACET_POINTS, 5))]
    for k, edge in enumerate(edges):
        if not len(some := cells[own[:, k] == facets]):
            continue
        along = np.linspace(corners[edge[0]], corners[edge[1]], _FACET_POINTS)
        # The cell's centre comes last, and tells which side of the facet is inside.
        X = np.vstack([along, corners.mean(axis=0)])[None]
        basis = sampling.tabulate(geometry_element(mesh), X)[0, ..., 0]
        x = basis @ sampling.cell_nodes(mesh, some) + scale * sampling.values(body.u, some, X)
        x, centre = x[:, :-1], x[:, -1]
        normal = np.gradient(x, axis=1, edge_order=2)[..., ::-1] * (-1, 1)
        middle = _FACET_POINTS // 2
        side = np.sign(((centre - x[:, middle]) * normal[:, middle]).sum(axis=1))
        normal *= side[:, None, None] / np.linalg.norm(normal, axis=2, keepdims=True)
        values = sampling.values(field, some, X).reshape(len(some), -1, 1)[:, :-1]
        found.append(np.concatenate([x, normal, values], axis=2))
    return np.concatenate(found)


def _diagram(pyvista: Any, outline: np.ndarray, name: str) -> Any:
    """Return a band inside the outline whose depth is proportional to the pressure."""
    size = np.ptp(outline[..., :2], axis=(0, 1)).min()
    pressed = outline[outline[..., 4].max(axis=1) > 0]
    x, normal, pressure = pressed[..., :2], pressed[..., 2:4], np.maximum(pressed[..., 4:], 0)
    depth = _DIAGRAM_HEIGHT * size * pressure / pressure.max()
    points = np.stack([x, x + depth * normal], axis=2)
    index = np.arange(points[..., 0].size).reshape(points.shape[:-1])
    quads = np.stack([index[:, :-1, 0], index[:, 1:, 0], index[:, 1:, 1], index[:, :-1, 1]], -1)
    in_front = np.pad(points.reshape(-1, 2), [(0, 0), (0, 1)], constant_values=1e-3 * size)
    band = pyvista.PolyData.from_regular_faces(in_front, quads.reshape(-1, 4))
    band.point_data[name] = np.repeat(pressure.ravel(), 2)
    return band


def _facing_the_peak(surface: Any, name: str) -> np.ndarray:
    """Return the usual view, mirrored so that it looks at the place of the largest value."""
    outwards = surface.points[np.argmax(surface[name])] - surface.center
    relative = outwards / np.ptp(surface.points, axis=0)
    view, axis = _VIEW.copy(), np.argmax(abs(relative))
    view[axis] = np.copysign(view[axis], relative[axis])
    return view


def _pyvista() -> Any:
    try:
        import pyvista
    except ImportError as error:
        raise ImportError("Pictures need PyVista. Run 'pip install pyvista'.") from error
    return pyvista


def _plotter(pyvista: Any, saved: bool) -> Any:
    """Return a plotter for a file, or else for a notebook's cell or a window."""
    where = {"off_screen": True, "notebook": False} if saved else {}
    plotter = pyvista.Plotter(window_size=list(_WINDOW), **where)
    display = os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if sys.platform == "linux" and not display and not plotter.off_screen:
        plotter.close()
        raise RuntimeError("There is no display to show the plot on. Pass path='body.png'.")
    return plotter


def plot(
    body: Body,
    contacts: Sequence[ObstacleInterface],
    field: Any,
    path: str | Path | None,
    scale: float,
    title: str | None,
    limits: Any,
) -> None:
    """Gather the body on rank 0, and show it there or save it. No other rank needs PyVista."""
    comm, cells = body.comm, _visible(body)
    with failing_together(comm):
        piece = _piece(body, Grid(body, cells), field, scale)
        is_pressure = field.name == "contact_pressure" and not field.ufl_shape
        outline = _outline(body, field, scale) if is_pressure and body.dim == 2 else None
    pieces, outlines = comm.gather(piece), comm.gather(outline)
    with failing_together(comm):
        if comm.rank == 0:
            pyvista = _pyvista()
            target = None if path is None else str(writable(path))
            name = title or field.name.replace("_", " ")
            # With no display, VTK warns before it turns to rendering off screen.
            with pyvista.vtk_verbosity("error"):
                obstacles = [(contact.shape, contact.pose.magnified(scale)) for contact in contacts]
                surface = _surface(pyvista, body, pieces, name)
                plotter = _plotter(pyvista, saved=path is not None)
                colours = {"scalars": name, "clim": limits, "scalar_bar_args": _bar(name)}
                if is_pressure:
                    view = _add_pressure(pyvista, plotter, surface, outlines, colours)
                else:
                    colours["clim"] = _range(surface[name]) if limits is None else limits
                    plotter.add_mesh(surface, **colours, ambient=0.3, diffuse=0.7)
                    view = _VIEW
                _show(pyvista, plotter, body.dim, surface, obstacles, view, target)


def _obstacle(pyvista: Any, dim: int, bounds: Any, shape: Shape, pose: Pose) -> Any:
    """Return what of an obstacle lies near the body: its surface, or in 2D its inside."""
    low, high = np.reshape(bounds, (3, 2))[:dim].T
    margin = _MARGIN * (high - low).max()
    # A small ball is shown whole.
    margin += 2 * shape.radius if shape.radius < (high - low).max() / 2 and dim == 3 else 0
    axes = [
        np.linspace(a - margin, b + margin, _SAMPLES[dim]) for a, b in zip(low, high, strict=True)
    ]
    behind = [np.array([-1e-3 * margin])] * (3 - dim)  # So that an overlap would show.
    grid = pyvista.RectilinearGrid(*axes, *behind)
    grid.point_data["gap"] = shape.at(pose.seen(np.array(grid.points[:, :dim], float))).gap
    return grid.contour([0.0]) if dim == 3 else grid.clip_scalar(value=0.0)


def _surface(pyvista: Any, body: Body, pieces: Any, name: str) -> Any:
    """Return the visible faces of all ranks' cells, with the field under this name."""
    grids = []
    for cells, types, moved, values in (piece for piece in pieces if len(piece[0])):
        grids.append(pyvista.UnstructuredGrid(cells, types, moved))
        grids[-1].point_data[name] = values
    grid = pyvista.merge(grids, merge_points=False)
    # Cells have their own points, so subdividing them shows curved faces and their edges.
    return grid.extract_surface(
        nonlinear_subdivision=min(body.order, 3), algorithm="dataset_surface"
    )


def _range(values: np.ndarray) -> tuple[float, float] | None:
    """Return the ends of the colour bar, or None if no value is finite."""
    if not (finite := values[np.isfinite(values)]).size:
        return None
    ends = np.array([finite.min(), finite.max()], dtype=float)
    ends[abs(ends) < _NEGLIGIBLE * abs(ends).max()] = 0
    return ends[0], ends[1]


def _frame(plotter: Any) -> None:
    """Fit a plane picture into the window, above the colour bar."""
    plotter.view_xy()
    plotter.enable_parallel_projection()
    width, height, _ = np.ptp(np.reshape(plotter.bounds, (3, 2)), axis=1)
    needed = max(height / (1 - _BAR_ROOM), width * _WINDOW[1] / _WINDOW[0])
    plotter.camera.parallel_scale = (1 + _MARGIN) * needed / 2
    plotter.camera.SetWindowCenter(0, -_BAR_ROOM)


def _bar(name: str) -> dict[str, Any]:
    place = {"position_x": 0.2, "position_y": 0.03}
    return {"title": name + "\n", "fmt": "%.3g", "color": "black", **place}


def _add_pressure(
    pyvista: Any, plotter: Any, surface: Any, outlines: Any, colours: dict[str, Any]
) -> np.ndarray:
    """Draw a contact pressure, which exists only on the boundary. Return the view that shows it."""
    name, colours = colours["scalars"], {**colours, "cmap": _PRESSURE_COLOURS}
    peak = surface[name].max()
    if colours["clim"] is None:
        colours["clim"] = (0, peak or 1)
    if outlines[0] is None or peak <= 0:
        # Little shading, so that a face in shadow still matches the colour bar.
        plotter.add_mesh(surface, **colours, ambient=0.75, diffuse=0.25)
        return _facing_the_peak(surface, name) if outlines[0] is None and peak > 0 else _VIEW
    plotter.add_mesh(surface, color="lightsteelblue", lighting=False)
    plotter.add_mesh(_diagram(pyvista, np.concatenate(outlines), name), lighting=False, **colours)
    return _VIEW


def _show(
    pyvista: Any, plotter: Any, dim: int, surface: Any, obstacles: Any, view: Any, path: str | None
) -> None:
    """Add the cells' edges and the obstacles, and show or save the picture."""
    edges = surface.extract_feature_edges(feature_angle=30, manifold_edges=False)
    plotter.add_mesh(edges, color="black", opacity=0.3)
    for shape, pose in obstacles:
        if (near := _obstacle(pyvista, dim, surface.bounds, shape, pose)).n_points:
            solid = {"opacity": 0.35, "smooth_shading": True} if dim == 3 else {}
            plotter.add_mesh(near, color="silver", **solid)
    plotter.set_background("white")
    if dim == 2:
        _frame(plotter)
    else:
        plotter.view_vector(view, viewup=(0, 0, 1))
    plotter.show(screenshot=path or False)

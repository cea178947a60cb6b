"""Where integrals act. DOLFINx drops, without a word, what a measure cannot reach."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type
from ufl.classes import Coefficient, Expr, GeometricQuantity

from ..._dolfinx import dolfinx
from ..parallel import anywhere

_MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}


def _entities(dim: int, mesh: Any) -> str:
    top = mesh.topology.dim
    return {0: "vertices", 1: "edges", top - 1: "facets", top: "cells"}[dim]


def check_tags(tags: Any, mesh: Any, dim: int, user: str) -> None:
    """Refuse MeshTags of another mesh, or of entities of another dimension."""
    if anywhere(mesh.comm, tags._cpp_object.topology is not mesh._cpp_object.topology):
        raise ValueError(
            f"{user} has tags of another mesh, whose {_entities(dim, mesh)} have other numbers. "
            "Make them with meshtags(u.function_space.mesh, ...), also if that is a submesh."
        )
    if tags.dim != dim:
        raise ValueError(
            f"{user} has tags of {_entities(tags.dim, mesh)}, but needs tags of "
            f"{_entities(dim, mesh)}. Make them with meshtags(mesh, {dim}, ...)."
        )


def check_data(value: Expr, mesh: Any, user: str = "A load") -> None:
    """Refuse an expression that reads a Function or the coordinates of another mesh."""
    for part in extract_type(value, Coefficient) | extract_type(value, GeometricQuantity):
        if isinstance(part, dolfinx.fem.Function):  # Two meshes can share one UFL domain.
            foreign = part.function_space.mesh._cpp_object is not mesh._cpp_object
        else:
            foreign = any(own != mesh.ufl_domain() for own in ufl.domain.extract_domains(part))
        if foreign:
            raise ValueError(
                f"{user} reads {part}, which belongs to another mesh or to a submesh. Make it on "
                "the mesh of u. To carry a Function's values over, use interpolate_nonmatching."
            )


def _counts(mesh: Any, facets: np.ndarray) -> np.ndarray:
    """Return how often each of this rank's facets is listed, by all ranks together."""
    vector = dolfinx.la.vector(mesh.topology.index_map(mesh.topology.dim - 1))
    vector.array[:] = np.bincount(facets.ravel(), minlength=vector.array.size)
    vector.scatter_reverse(dolfinx.la.InsertMode.add)
    vector.scatter_forward()
    return vector.array.astype(int)


def _facets_of_cells(mesh: Any, ghosts: bool = False) -> np.ndarray:
    """Return a row of facets for each owned cell, and for each ghost cell if asked."""
    topology, dim = mesh.topology, mesh.topology.dim
    if topology.cell_type.name in ("prism", "pyramid"):
        raise ValueError(
            f"DOLFINx cannot integrate over chosen facets of {topology.cell_type.name}s. Mesh the "
            "body with tetrahedra or hexahedra, or use a BodyForce or a prescribed displacement."
        )
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    rows = topology.connectivity(dim, dim - 1).array.reshape(-1, _facet_count(mesh))
    return rows if ghosts else rows[: topology.index_map(dim).size_local]


def _facet_count(mesh: Any) -> int:
    return dolfinx.cpp.mesh.cell_num_entities(mesh.topology.cell_type, mesh.topology.dim - 1)


def _has_tags(integral: Any) -> bool:
    return hasattr(integral.subdomain_data(), "find")


def _place(integral: Any) -> tuple[str, int, Any]:
    return integral.integral_type(), id(integral.subdomain_data()), integral.subdomain_id()


def dimension(integral: Any, mesh: Any) -> int:
    """Return the dimension of the entities that an integral or a measure is over."""
    top = mesh.topology.dim
    return {"cell": top, "vertex": 0, "ridge": top - 2}.get(integral.integral_type(), top - 1)


def listed(integral: Any) -> np.ndarray:
    """Return this rank's cells or sides of cells, if a list gives them in place of MeshTags.

    DOLFINx takes pairs of a tag and its entities. A rank that has none may leave the tag out.
    """
    pairs, tag = integral.subdomain_data() or (), integral.subdomain_id()
    rows = [np.ravel(entities) for number, entities in pairs if number == tag]
    return np.concatenate([[], *rows]).astype(np.int32)


def unambiguous(integral: Any, mesh: Any) -> Any:
    """Return an integral that means the same on every rank, and in every version of DOLFINx.

    A list has to name its tag on every rank. And in 0.10, ds takes tagged interior facets too.
    """
    if isinstance(tag := integral.subdomain_id(), str):
        return integral
    if not _has_tags(integral):
        return integral.reconstruct(subdomain_data=[(tag, listed(integral))])
    if integral.integral_type() != "exterior_facet":
        return integral
    outer, inner = _tagged_sides(integral, mesh)
    mixed = anywhere(mesh.comm, inner.size)
    return integral.reconstruct(subdomain_data=[(tag, outer)]) if mixed else integral


def _tagged_sides(integral: Any, mesh: Any) -> list[np.ndarray]:
    """Return the owned cells' tagged sides as DOLFINx lists them: exterior ones, then interior."""
    facets = _facets_of_cells(mesh)
    cells = (_counts(mesh, _tagged(integral, mesh)) > 0) * _counts(mesh, facets)
    return [np.argwhere(cells[facets] == count).ravel().astype(np.int32) for count in (1, 2)]


def _tagged(integral: Any, mesh: Any) -> np.ndarray:
    """Return the local cells or facets that this rank gives an integral's tag."""
    if _has_tags(integral):
        return integral.subdomain_data().find(integral.subdomain_id())
    if integral.integral_type() == "cell":
        return listed(integral)
    cells, sides = listed(integral).reshape(-1, 2).T
    return _facets_of_cells(mesh, ghosts=True)[cells, sides]


def centre(measure: Any, mesh: Any) -> np.ndarray:
    """Return the mean of the midpoints of a measure's tagged cells or facets, or else zeros."""
    sums = np.zeros(4)
    for part in getattr(measure, "_measures", [measure]):
        tags, dim = part.subdomain_id(), dimension(part, mesh)
        for tag in () if isinstance(tags, str) else np.atleast_1d(tags).tolist():
            entities = _tagged(part.reconstruct(subdomain_id=tag), mesh)
            if dim < mesh.topology.dim:
                entities = np.flatnonzero(_counts(mesh, entities))
            owned = entities[entities < mesh.topology.index_map(dim).size_local].astype(np.int32)
            mesh.topology.create_connectivity(dim, mesh.topology.dim)
            points = dolfinx.mesh.compute_midpoints(mesh, dim, owned).reshape(-1, 3)
            sums += [*points.sum(axis=0, dtype=np.float64), len(points)]
    sums = mesh.comm.allreduce(sums)
    return sums[:3] / max(sums[3], 1)


def _check_list(integral: Any, mesh: Any) -> None:
    """Refuse a list of entities that DOLFINx would read past the end of the mesh with."""
    kind, rows, cells = (
        integral.integral_type(),
        listed(integral),
        mesh.topology.index_map(mesh.topology.dim),
    )
    count = cells.size_local + cells.num_ghosts
    sides = dolfinx.cpp.mesh.cell_num_entities(mesh.topology.cell_type, dimension(integral, mesh))
    ends = [count] if kind == "cell" else [count, sides] * (1 + (kind == "interior_facet"))
    fits = rows.size % len(ends) == 0 and np.all((rows >= 0) & (rows < np.resize(ends, rows.size)))
    if anywhere(mesh.comm, not fits):
        raise ValueError(
            f"The list of a load's measure {_MEASURES.get(kind, kind)} names cells or sides of "
            "cells that this mesh lacks. Make it with compute_integration_domains, or use MeshTags."
        )


def _check_tag(integral: Any, mesh: Any) -> None:
    tags, tag, kind = integral.subdomain_data(), integral.subdomain_id(), integral.integral_type()
    if _has_tags(integral):
        user = f"A load's measure {_MEASURES.get(kind, kind)}"
        check_tags(tags, mesh, dimension(integral, mesh), user)
        found = tags.find(tag).size
    else:
        _check_list(integral, mesh)
        found = listed(integral).size
    if not anywhere(mesh.comm, found):
        raise ValueError(
            f"A load acts on the tag {tag}, which nothing has. Make its measure with "
            f"ufl.Measure('{_MEASURES.get(kind, kind)}', domain=mesh, subdomain_data=tags), and "
            "check the number."
        )


def _check_facets(integral: Any, mesh: Any, places: set[Any], whole: bool) -> None:
    kind, data, tag = _place(integral)
    sides = _counts(mesh, _facets_of_cells(mesh))
    tagged = _counts(mesh, _tagged(integral, mesh)) > 0
    owned = mesh.topology.index_map(mesh.topology.dim - 1).size_local
    outer, inner = (mesh.comm.allreduce(int((tagged & (sides == n))[:owned].sum())) for n in (1, 2))
    if {("exterior_facet", data, tag), ("interior_facet", data, tag)} <= places:
        return
    if kind == "exterior_facet" and inner:
        raise ValueError(
            f"{inner} of the {inner + outer} facets with the tag {tag} are interior, and ds leaves "
            "them out. Tag only the boundary, with locate_entities_boundary. To load an interior "
            f"surface, use Traction(value, dS({tag})), or ds({tag}) + dS({tag}) for both kinds, "
            "where dS = ufl.Measure('dS', domain=mesh, subdomain_data=tags)."
        )
    if kind == "interior_facet" and outer and (whole or not inner):
        raise ValueError(
            f"{outer} of the {inner + outer} facets with the tag {tag} are exterior, and dS leaves "
            f"them out. Use ds({tag}) on the boundary, or ds({tag}) + dS({tag}) for both kinds."
        )


def _check_ghosts(integral: Any, mesh: Any) -> None:
    """Refuse a two-sided integral over facets whose owner, which integrates them, sees one side."""
    dim, everywhere = mesh.topology.dim, isinstance(integral.subdomain_id(), str)
    if not everywhere and not _has_tags(integral):
        return  # A list names both cells.
    cut = _counts(mesh, _facets_of_cells(mesh)) == 2
    cut &= np.diff(mesh.topology.connectivity(dim - 1, dim).offsets) == 1
    cut[mesh.topology.index_map(dim - 1).size_local :] = False
    if anywhere(mesh.comm, (cut if everywhere else cut[_tagged(integral, mesh)]).any()):
        raise ValueError(
            "A WeakTerm with dS needs both cells of each facet on one rank. Make, read or refine "
            "the mesh with GhostMode.shared_facet, and make a submesh from ghost cells too."
        )


def check_places(form: ufl.Form, mesh: Any, one_sided: bool) -> None:
    """Refuse a form that would act elsewhere than its measures say.

    `one_sided` says that its integrals over interior facets will go through `from_each_side`.
    """
    places = {_place(integral) for integral in form.integrals()}
    for integral in form.integrals():
        kind, everywhere = integral.integral_type(), isinstance(integral.subdomain_id(), str)
        if integral.ufl_domain() != mesh.ufl_domain():
            raise ValueError(
                "A load's measure belongs to another mesh or to a submesh. Tag the same cells or "
                "facets on the mesh of u, and use ufl.Measure('ds' or 'dx', domain=that mesh, "
                "subdomain_data=tags)."
            )
        check_data(integral.integrand(), mesh)
        functions = extract_type(integral.integrand(), Coefficient)
        if kind != "cell" and any(f.ufl_element().is_quadrature for f in functions):
            raise ValueError(
                "A load on facets reads a Function at the quadrature points of cells, which has "
                "no values on facets. Put it in a Lagrange or DG space."
            )
        if not everywhere:
            _check_tag(integral, mesh)
        if _has_tags(integral) and not everywhere and kind.endswith("facet"):
            _check_facets(integral, mesh, places, one_sided)
        if kind == "interior_facet" and not one_sided:
            _check_ghosts(integral, mesh)
        elif kind == "interior_facet" and everywhere:
            raise ValueError("A load on dS needs MeshTags and the tag of a surface, as in dS(2).")


def from_each_side(integral: Any, mesh: Any) -> Any:
    """Return an integral over tagged interior facets as the mean of those from their two cells.

    Unlike dS, this needs no ghost cells, and couples no cell with its neighbour.
    """
    if integral.integral_type() != "interior_facet":
        return integral
    tag, sides = integral.subdomain_id(), _tagged_sides(integral, mesh)[1]
    return integral.reconstruct(
        integral.integrand() / 2, integral_type="exterior_facet", subdomain_data=[(tag, sides)]
    )


def _renumbered(integrals: Sequence[Any], kind: str) -> list[Any]:
    """Give integrals of one kind a single list of places, in which they may overlap."""
    tagged = {_place(i): i for i in integrals if not isinstance(i.subdomain_id(), str)}
    sets = [integral.subdomain_data() for integral in tagged.values()]
    if all(tags is sets[0] for tags in sets):
        shared = sets[0] if sets else []
        return [integral.reconstruct(subdomain_data=shared) for integral in integrals]
    places, numbers = [], {place: number for number, place in enumerate(tagged)}
    for (place, number), tags in zip(numbers.items(), sets, strict=True):
        kind_of_entity, tag = getattr(dolfinx.fem.IntegralType, kind), place[2]
        found = dict(dolfinx.fem.forms.get_integration_domains(kind_of_entity, tags, [tag]))
        places.append((number, np.asarray(found.get(tag, ()), dtype=np.int32)))
    return [
        i.reconstruct(subdomain_id=numbers.get(_place(i), i.subdomain_id()), subdomain_data=places)
        for i in integrals
    ]


def joined(integrals: Iterable[Any]) -> ufl.Form:
    """Return the sum of integrals as a form that compiles, whatever sets of tags they have."""
    kinds: dict[str, list[Any]] = {}
    for integral in integrals:
        kinds.setdefault(integral.integral_type(), []).append(integral)
    for kind, alike in kinds.items():
        if any(integral.subdomain_data() is not alike[0].subdomain_data() for integral in alike):
            kinds[kind] = _renumbered(alike, kind)
    return ufl.Form([integral for alike in kinds.values() for integral in alike])

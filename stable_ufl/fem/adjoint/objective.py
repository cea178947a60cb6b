"""What is differentiated: a functional of the state, or a component of a reaction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects

from ..._dolfinx import dolfinx
from ..model import elements
from ..model.body import Body
from ..model.constrained import ConstrainedSystem
from ..model.constraints.cavity import Cavity
from ..model.constraints.periodic import Periodic
from ..model.constraints.rigid import Rigid
from ..model.constraints.roller import Roller
from ..model.constraints.supports import Supports
from ..model.contact.load import Contact
from ..model.contact.term import interfaces_of
from ..model.measures import check_places, joined, unambiguous
from ..model.system import System
from ..parallel import SCALAR
from .functional import Functional


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of a functional, and of terms that are linear in forces or in the unknowns."""

    functional: Functional
    #: The weight of each row of the residual, which holds the reactions, and of each unknown.
    on_residual: np.ndarray
    on_unknowns: np.ndarray
    #: The user's entry of bcs or loads whose reaction it is, and the direction.
    source: Any = None
    direction: Any = None


def _with_rules(form: ufl.Form) -> list[Any]:
    """Return the integrals with the rules that FFCx would choose, which derivatives must keep."""
    groups: dict[Any, list[Any]] = {}
    for integral in form.integrals():
        key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
        groups.setdefault(key, []).append(integral)
    found = []
    for alike in groups.values():
        whole, metadata = ufl.Form(alike), dict(alike[0].metadata())
        if rule := elements.rule_of(whole.coefficients()):
            metadata = {"quadrature_points": rule.points, "quadrature_weights": rule.weights}
            metadata["quadrature_rule"] = "custom"
        elif "quadrature_degree" not in metadata and metadata.get("quadrature_rule") != "custom":
            data = analyze_ufl_objects([whole], SCALAR).form_data[0].integral_data
            degrees = [i.metadata()["quadrature_degree"] for d in data for i in d.integrals]
            metadata["quadrature_degree"] = int(max(degrees, default=0))
        found += [integral.reconstruct(metadata=metadata) for integral in alike]
    return found


def functional_of(form: ufl.Form, body: Body) -> Functional:
    """Check the user's form, and prepare it for being differentiated."""
    if form.arguments():
        raise ValueError(
            "The objective has a test or a trial function. Give a functional, whose value is one "
            "number, such as ufl.inner(u, u) * ufl.dx."
        )
    try:
        check_places(form, body.mesh, one_sided=False)
    except ValueError as error:
        text = str(error).replace("A load", "The objective").replace("A WeakTerm", "An objective")
        raise ValueError(text) from None
    form = joined(unambiguous(integral, body.mesh) for integral in _with_rules(form))
    return Functional(body.unknowns.in_own_terms(form), body.mesh)


def _direction(given: Any, shape: tuple[int, ...], source: Any) -> np.ndarray:
    try:
        direction = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        direction = np.array(np.nan)
    if direction.shape != shape or not np.isfinite(direction).all():
        example = np.eye(1, int(np.prod(shape)), dtype=int).reshape(shape).tolist()
        raise ValueError(
            f"The direction is {given!r}. For a {type(source).__name__}, give plain numbers in the "
            f"shape of its reaction, such as {example}."
        )
    return direction


def _of_support(supports: Supports, bc: Any, direction: np.ndarray) -> np.ndarray:
    """Return the weights of the owned displacements' rows. A node's force is from its own rows."""
    layout, dim = supports.body.unknowns, supports.body.dim
    probes = (np.arange(layout.size) % dim == axis for axis in range(dim))
    return np.column_stack([supports.forces(bc, 1.0 * x) @ direction for x in probes]).ravel()


def reaction_of(source: Any, given: Any, system: System, supports: Any) -> Objective:
    """Return a component of what `problem.reaction` gives."""
    body, layout, dim = system.body, system.unknowns, system.body.dim
    on_residual, on_unknowns = np.zeros((2, layout.size))
    known = dolfinx.fem.DirichletBC | Rigid | Roller | Periodic | Cavity | Contact
    if not isinstance(source, known):
        raise TypeError(
            f"gradient knows no reaction of a {type(source).__name__}. Pair the direction with a "
            "dirichletbc, Rigid, Roller, Periodic, Cavity or Contact of the problem."
        )
    shape = () if isinstance(source, Cavity) else (dim,) * (1 + isinstance(source, Periodic))
    direction = _direction(given, shape, source)
    if isinstance(source, Contact):
        if not any(face.contact is source for face in interfaces_of(system.inequalities)):
            raise ValueError("This is no Contact of the problem. Pass an entry of its loads.")
    elif not isinstance(source, Cavity | Periodic):
        on_residual[: layout.split] = _of_support(supports, source, direction)
        on_residual *= -1 if body.inverse else 1
    elif not isinstance(system, ConstrainedSystem):
        name = type(source).__name__
        raise ValueError(f"The problem has no {name}. Pass one that it was made with.")
    elif isinstance(source, Cavity):
        weights = direction * (np.arange(layout.globals.size) == system.cavity(source).slot)
        on_unknowns[layout.tail] = layout.owned_globals(weights)
    else:
        cell = supports.rows_of(source, Periodic, "Periodic")
        weights = direction[:, cell.columns].ravel() * cell.units / cell.volume
        on_residual[cell.rows] = cell.slopes(layout.globals[cell.slots]) @ weights
    none = Functional(ufl.Form([]), body.mesh)
    return Objective(none, on_residual, on_unknowns, source, direction)

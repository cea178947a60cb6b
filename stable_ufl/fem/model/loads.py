"""Loads, and terms of the user's own."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr

from ... import _checks
from ..._checks import Parameter, Vector
from ..._dolfinx import dolfinx
from ..._symbolic.guard import guarded
from ..parallel import SCALAR
from .body import Body
from .elements import check_degree
from .measures import check_data, check_places, dimension, from_each_side, joined, unambiguous


def _vector(value: Any, name: str) -> Any:
    if len(value.ufl_shape) != 1 if isinstance(value, Expr) else not np.iterable(value):
        raise ValueError(
            f"The value of a {name} must be a vector, such as (0, 0, -1) or a Constant of it. "
            "For a scalar that acts along the normal, use Pressure."
        )
    return value if isinstance(value, Expr) else _checks.scalars(value, "value")


def check_measure(measure: Any, kinds: tuple[str, ...], example: str) -> None:
    """Refuse a measure of another kind."""
    parts = measure._measures if isinstance(measure, ufl.measure.MeasureSum) else [measure]
    if not all(isinstance(m, ufl.Measure) and m.integral_type() in kinds for m in parts):
        raise TypeError(f"This load needs a measure such as {example}, not {measure}.")


class Load(ABC):
    """A load whose `value` is ramped from step to step."""

    value: Any

    def _density(self, body: Body) -> Expr:
        """Return the area or volume that the value is given for, in a unit of the mesh."""
        return ufl.as_ufl(1)

    @abstractmethod
    def _work(self, body: Body, value: Expr, v: Expr) -> ufl.Form:
        """Return the virtual work that the load does when it has this value."""


def _vector_work(body: Body, value: Expr, v: Expr, measure: ufl.Measure) -> ufl.Form:
    if value.ufl_shape != v.ufl_shape:
        raise ValueError(f"A load has {len(value)} components. Give it {body.dim}, as u has.")
    return ufl.inner(value, v) * body.weight * measure


@dataclass(frozen=True, eq=False)
class Traction(Load):
    """A dead force per reference area, which keeps its direction. It goes in `loads`.

    Args:
        value: The force per area, of shape (dim,).
        ds: The loaded facets, such as `ds(2)`, or `dS(2)` for a surface inside the body.
    """

    value: Vector
    ds: ufl.Measure

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _vector(self.value, "Traction"))
        check_measure(self.ds, ("exterior_facet", "interior_facet"), "ds(2)")

    def _density(self, body: Body) -> Expr:
        return body.rest_area()

    def _work(self, body: Body, value: Expr, v: Expr) -> ufl.Form:
        return _vector_work(body, value * self._density(body), v, self.ds)


@dataclass(frozen=True, eq=False)
class BodyForce(Load):
    """A dead force per reference volume, such as weight. It goes in `loads`.

    Args:
        value: The force per volume, of shape (dim,).
        dx: The loaded cells. The default is the whole body.
    """

    value: Vector
    dx: ufl.Measure = ufl.dx

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _vector(self.value, "BodyForce"))
        check_measure(self.dx, ("cell",), "dx(1)")

    def _density(self, body: Body) -> Expr:
        return body.rest_volume()

    def _work(self, body: Body, value: Expr, v: Expr) -> ufl.Form:
        return _vector_work(body, value * self._density(body), v, self.dx)


@dataclass(frozen=True, eq=False)
class Pressure(Load):
    """A follower force per deformed area, along the deformed normal. It goes in `loads`.

    Args:
        value: The pressure, a scalar. A positive one pushes into the body.
        ds: The loaded exterior facets, such as `ds(2)`.
    """

    value: Parameter
    ds: ufl.Measure

    def __post_init__(self) -> None:
        object.__setattr__(self, "value", _checks.scalar(self.value, "The value of a Pressure"))
        if isinstance(self.ds, ufl.Measure) and self.ds.integral_type() == "interior_facet":
            raise TypeError(
                "A Pressure needs a measure such as ds(2), as an interior surface has no outside "
                "to push from. Load it with Traction(value, dS(2)), or cut the mesh open there."
            )
        check_measure(self.ds, ("exterior_facet",), "ds(2)")

    def _work(self, body: Body, value: Expr, v: Expr) -> ufl.Form:
        return _vector_work(body, -value * body.loaded_area(), v, self.ds)


@dataclass(frozen=True, eq=False)
class WeakTerm:
    """A term of your own in the weak form. It goes in `loads`.

    A bed of springs is `WeakTerm(lambda u, v: k * ufl.inner(u, v) * ds(1))`.

    Args:
        form: A function of the displacement u and the test function v. The form that it returns is
            added to the residual, with the sign of the internal forces. In axisymmetry it must
            include the factor 2πr.
    """

    form: Callable[[Expr, Expr], ufl.Form]

    def __post_init__(self) -> None:
        if not callable(self.form) or isinstance(self.form, ufl.Form):
            raise TypeError("WeakTerm takes a function: WeakTerm(lambda u, v: ... * ds).")


def finished(form: ufl.Form, body: Body, one_sided: bool) -> ufl.Form:
    """Check where a form acts, and give it a quadrature degree unless it has one."""
    check_places(form, body.mesh, one_sided)
    integrals = []
    for given in form.integrals():
        integral = unambiguous(from_each_side(given, body.mesh) if one_sided else given, body.mesh)
        degree = 2 * body.order + (body.axisymmetric if integral.integral_type() == "cell" else 2)
        metadata = {"quadrature_degree": degree, **integral.metadata()}
        check_degree(metadata["quadrature_degree"], dimension(integral, body.mesh), "A load")
        integrals.append(integral.reconstruct(metadata=metadata))
    return joined(integrals)


def residual_of(load: Any, body: Body, ramped: Callable[[Expr], Expr]) -> ufl.Form:
    """Return a load's part of the residual. `ramped` maps its value to the one in force."""
    v = ufl.TestFunction(body.space)
    if isinstance(load, Load):
        parts = load.value if isinstance(load.value, tuple) else (load.value,)
        value = ufl.as_vector(parts) if isinstance(load.value, tuple) else ufl.as_ufl(load.value)
        if isinstance(value, ufl.classes.Zero):
            return ufl.Form([])
        if all(isinstance(part, float) for part in parts):  # One compiled form serves any number.
            value = dolfinx.fem.Constant(body.mesh, np.array(load.value, dtype=SCALAR))
        check_data(value, body.mesh)
        value = ramped(value) if body.inverse else -ramped(value)  # The stress's sign differs too.
        return finished(load._work(body, value, v), body, one_sided=True)
    if not isinstance(load, WeakTerm):
        raise TypeError(
            "A load must be a Traction, BodyForce, Pressure, Springs, Contact or WeakTerm, not "
            f"{type(load).__name__}. Wrap a form of your own: WeakTerm(lambda u, v: ...)."
        )
    if body.inverse:
        raise ValueError(
            "inverse=True cannot go with a WeakTerm, whose form is written on the unloaded body. "
            "Use a Traction, BodyForce or Pressure. Its value may read u: a spring bed is "
            "Traction(k * u, ds), as u leads back to the unloaded shape."
        )
    try:
        form = guarded(load.form, "A WeakTerm")(body.u, v)
    except ValueError as error:
        if "Multiple domains" not in str(error):  # UFL's words, if the measure names no mesh.
            raise
        raise ValueError(
            "A WeakTerm reads data of another mesh or of a submesh. Make them on the mesh of u."
        ) from error
    if not isinstance(form, ufl.Form) or form.arguments() != (v,):
        raise ValueError(
            "A WeakTerm must return a form that is linear in v, such as inner(f, v) * ds."
        )
    return finished(form, body, one_sided=False)

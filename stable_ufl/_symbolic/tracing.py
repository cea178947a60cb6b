"""Reading a UFL expression into a graph."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from . import graph as g
from .opaque import Opaque

_SAME = {"sum": "add", "product": "mul", "division": "div", "power": "pow", "abs": "abs"}
_SAME |= {"and_condition": "and", "or_condition": "or", "not_condition": "not"}
_SAME |= {name: name for name in [*g.FUNCTIONS, "lt", "le", "eq"]}
_REWRITTEN: dict[str, Callable[..., g.Node]] = {
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "ne": lambda a, b: g.apply("not", g.apply("eq", a, b)),
    "max_value": lambda a, b: g.select(a > b, a, b),
    "min_value": lambda a, b: g.select(a < b, a, b),
    "conj": lambda a: a,
    "real": lambda a: a,
}
Indices = dict[int, int]


def trace(function: Callable[..., Any], *inputs: Any) -> np.ndarray:
    """Call a UFL function on graphs (nodes or square arrays of them) and return its graph.

    Whatever else it uses, such as a Constant or a Function, becomes a field.
    """
    arrays = [np.asarray(value, dtype=object) for value in inputs]
    # A variable needs no mesh, and lets the function call ufl.diff on its input.
    variables = [ufl.variable(ufl.Identity(len(a)) if a.ndim else ufl.as_ufl(1.0)) for a in arrays]
    result = function(*variables)
    if not isinstance(result, c.Expr) or result.ufl_free_indices:
        raise TypeError(
            f"The function returned {type(result).__name__}, but must return a UFL expression "
            "with no free indices. Use ufl's functions on its argument, and leave out '* dx'."
        )
    reader = _Reader({v.label(): a for v, a in zip(variables, arrays, strict=True)})
    lowered = apply_derivatives(apply_algebra_lowering(result))
    graph = np.empty(lowered.ufl_shape, dtype=object)
    for component in np.ndindex(graph.shape):
        graph[component] = reader.read(lowered, component, {})
    return graph


class _Reader:
    def __init__(self, inputs: dict[c.Label, np.ndarray]) -> None:
        self.inputs = inputs
        self.cached = cache(self._read)

    def read(self, e: c.Expr, component: tuple[int, ...], indices: Indices) -> g.Node:
        """Return one component, for given values of the free indices."""
        free = () if isinstance(e, c.Condition) else e.ufl_free_indices
        return self.cached(e, component, tuple((i, indices[i]) for i in free))

    def _read(self, e: c.Expr, component: tuple[int, ...], bound: Any) -> g.Node:
        indices, operands, name = dict(bound), e.ufl_operands, e._ufl_handler_name_
        if isinstance(e, c.Zero):
            return g.ZERO
        if isinstance(e, c.RealValue):
            return g.as_node(e)
        if isinstance(e, c.Identity):
            return g.as_node(component[0] == component[1])
        if isinstance(e, c.PermutationSymbol):
            return g.as_node(e[component])
        if isinstance(e, c.Variable):
            if e.label() in self.inputs:
                return g.as_node(self.inputs[e.label()][component])
            return self.read(operands[0], component, indices)
        if isinstance(e, c.Indexed):
            fixed = (int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in operands[1])
            return self.read(operands[0], tuple(fixed), indices)
        if isinstance(e, c.ComponentTensor):
            indices.update(zip((i.count() for i in operands[1]), component, strict=True))
            return self.read(operands[0], (), indices)
        if isinstance(e, c.ListTensor):
            return self.read(operands[component[0]], component[1:], indices)
        if isinstance(e, c.IndexSum):
            values = ({**indices, e.index().count(): k} for k in range(e.dimension()))
            return g.total(self.read(operands[0], component, value) for value in values)
        if isinstance(e, c.Conditional):
            branches = (self.read(branch, component, indices) for branch in operands[1:])
            return g.select(self.read(operands[0], (), indices), *branches)
        if isinstance(e, Opaque):
            return e.formula(*(self.read(arg, (), indices) for arg in e.args))
        if name in _SAME or name in _REWRITTEN:
            args = [self.read(operand, component, indices) for operand in operands]
            return g.apply(_SAME[name], *args) if name in _SAME else _REWRITTEN[name](*args)
        if any(isinstance(n, c.Label) and n in self.inputs for n in unique_pre_traversal(e)):
            raise ValueError(
                f"There is no rule for the operator {type(e).__name__}. Write it with "
                "arithmetic and elementary functions, or subclass Material and give its energy."
            )
        return g.as_node(e[component] if component else e)

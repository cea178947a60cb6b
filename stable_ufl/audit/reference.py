"""Evaluates a UFL function of H in mpmath."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from ufl.classes import Expr, Indexed

from .._symbolic import graph as g
from .._symbolic import tensors as t
from .._symbolic.calculus import Inliner
from .._symbolic.tracing import trace

try:
    import mpmath
except ImportError as error:
    raise ImportError("The audit needs mpmath. Run 'pip install mpmath'.") from error

_DIGITS = 80  # An energy at strain 1e-15 loses 30, and a cubic one 45.
_OPERATIONS = {
    **g.ARITHMETIC,
    **g.CONDITIONS,
    **{name: getattr(mpmath, name) for name in g.FUNCTIONS},
    "pow": operator.pow,
    "select": lambda condition, true, false: true if condition else false,
}


def _constant(field: Expr, dtype: Any) -> float:
    constant, component = field.ufl_operands if isinstance(field, Indexed) else (field, ())
    if not isinstance(constant, ufl.Constant):
        raise ValueError(
            f"The audit has no point of a mesh at which to evaluate {field}. "
            "Put a number or a Constant in its place."
        )
    return float(dtype(constant.value[tuple(map(int, component))]))


def _rule(dtype: Any, node: g.Node, *args: Any) -> Any:
    if node.op == "number":
        return mpmath.mpf(node.data)
    if node.op == "field":
        return mpmath.mpf(_constant(node.data, dtype))
    if node.op == "denoise":  # What the kernel drops as rounding is not part of the answer.
        return args[0] if abs(args[0]) > 4 * float(np.finfo(dtype).eps) * args[1] else mpmath.mpf(0)
    try:
        value = _OPERATIONS[node.op](*args)
    except ZeroDivisionError:
        return mpmath.nan
    return mpmath.nan if isinstance(value, mpmath.mpc) else value


def exact(function: Callable[[Expr], Expr], states: np.ndarray) -> np.ndarray:
    """Return function(H) for each H, rounded to float64."""
    inline, rule = Inliner(), partial(_rule, states.dtype.type)
    graph = trace(function, t.INPUT)
    nodes = [inline(node) for node in graph.flat]
    rows = []
    with mpmath.workdps(_DIGITS):
        for H in states:
            known = {
                x: mpmath.mpf(float(value)) for x, value in zip(t.INPUT.flat, H.flat, strict=True)
            }
            rows.append([float(g.fold(node, rule, known)) for node in nodes])
    return np.reshape(rows, (len(states), *graph.shape))

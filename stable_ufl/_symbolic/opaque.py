"""The UFL node that stands for a formula until FFCx generates code.

This is the only file that leans on how UFL and FFCx work inside, and it patches neither:

- UFL differentiates an unknown math function as `df * node.derivative()`.
- UFL neither differentiates a condition nor counts it towards the quadrature degree.
- FFCx rebuilds a math function from the first scalar component of its operand.

So the operand is the vector (carrier, *arguments). UFL differentiates the arguments. The carrier
is a conditional that holds them once more, in its condition, for FFCx to hand back as scalars.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cache, reduce
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from ufl.classes import Expr, MathFunction, Operator, Zero

from . import graph as g
from .calculus import Formula, Inliner

_TO_UFL = {
    **g.ARITHMETIC,
    **{name: getattr(ufl, name) for name in [*g.FUNCTIONS, "lt", "le", "eq"]},
    "and": ufl.And,
    "or": ufl.Or,
    "not": ufl.Not,
    "pow": lambda a, b: a**b,
    "select": ufl.conditional,
    # The sum is rounded to the kernel's own type, so this test needs no epsilon.
    "denoise": lambda x, scale: ufl.conditional(ufl.eq(scale + abs(x) / 8, scale), 0.0, x),
}


def _emit(node: g.Node, *args: Expr) -> Expr:
    if node is g.NAN:  # C has no literal for it, and UFL would fold a plain sqrt(-1).
        return ufl.sqrt(ufl.conditional(ufl.lt(0.0, 1.0), -1.0, 1.0))
    if not args:
        return ufl.as_ufl(node.data)
    if node.op in ("and", "or"):  # One side may have been folded to a truth value.
        args = tuple(a if isinstance(a, ufl.classes.Condition) else ufl.lt(0.0, a) for a in args)
    return _TO_UFL[node.op](*args)


# Keyed on the condition that sibling nodes share, so the work lives as long as the compilation.
_written: WeakKeyDictionary[Expr, tuple[Inliner, dict[g.Node, Expr]]] = WeakKeyDictionary()


def _write_out(formula: Formula, args: Sequence[Expr], key: Expr) -> Expr:
    inline, emitted = _written.setdefault(key, (Inliner(), {}))
    return g.fold(inline(formula(*args)), _emit, emitted)


@cache
def _source_digest() -> bytes:
    """Hash the code behind the formulas, so that an upgrade never meets a stale kernel."""
    package = Path(__file__).parent.parent
    folders = (package, package / "_symbolic", package / "textbook")
    files = sorted(path for folder in folders for path in folder.glob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).digest()


def _pack(args: Sequence[Expr]) -> Expr:
    if len(args) == 1:
        return ufl.lt(args[0], 0.5)
    return ufl.And(_pack(args[: len(args) // 2]), _pack(args[len(args) // 2 :]))


def _unpack(condition: Expr) -> list[Expr]:
    if isinstance(condition, ufl.classes.LT):
        return [condition.ufl_operands[0]]
    return [arg for half in condition.ufl_operands for arg in _unpack(half)]


class Opaque(MathFunction):
    """A formula applied to UFL scalars."""

    __slots__ = ("formula", "power")

    def __init__(self, formula: Formula, operand: Expr, power: int) -> None:
        Operator.__init__(self, (operand,))
        self._name = "stable"  # type: ignore[misc]  # A slot of the base class.
        self.formula = formula
        self.power = power

    @property
    def args(self) -> tuple[Expr, ...]:
        """The formula's arguments."""
        return self.ufl_operands[0].ufl_operands[1:]

    def _ufl_expr_reconstruct_(self, operand: Expr) -> Expr:
        if operand.ufl_shape:
            return Opaque(self.formula, operand, self.power)
        condition = operand.ufl_operands[0]
        return _write_out(self.formula, _unpack(condition), condition)

    def derivative(self) -> _ChainRule:
        """Return what UFL multiplies the operand's derivative by."""
        return _ChainRule(self)

    def evaluate(self, x: Any, mapping: Any, component: Any, index_values: Any) -> float:
        """Evaluate at a point, as any UFL expression can be."""
        values = [arg.evaluate(x, mapping, (), index_values) for arg in self.args]
        return Inliner()(self.formula(*values)).data

    def __str__(self) -> str:
        return f"stable({', '.join(map(str, self.args))})"

    def __repr__(self) -> str:
        return f"Opaque({self.formula!r}, {self.args!r})"


class _ChainRule:
    def __init__(self, node: Opaque) -> None:
        self.node = node

    def __rmul__(self, slopes: Expr) -> Expr:
        node = self.node
        result = Zero(slopes.ufl_shape[1:])
        if isinstance(slopes, Zero):
            return result
        moving = [(i, s) for i, s in enumerate(slopes.ufl_operands[1:]) if not isinstance(s, Zero)]
        partials = [node.formula.partial(i) for i, _ in moving]
        values = to_ufl(partials, node.args, max(node.power - 1, 1))
        return sum((value * s for value, (_, s) in zip(values, moving, strict=True)), result)


def to_ufl(formulas: Sequence[Formula], args: Sequence[Any], power: int = 1) -> list[Expr]:
    """Apply formulas to UFL scalars.

    UFL will estimate their degree as `power` times that of the arguments, plus two. Each
    derivative lowers the power by one, so that an energy (3), its residual and its Jacobian get
    one and the same quadrature rule from a bare `dx`.
    """
    scalars = [ufl.as_ufl(arg) for arg in args]
    if all(g.as_node(arg).op == "number" for arg in scalars):
        inline = Inliner()
        return [_emit(inline(formula(*scalars))) for formula in formulas]
    condition = _pack(scalars)
    degree = reduce(ufl.max_value, scalars) ** power
    nodes = []
    for formula in formulas:
        # Form signatures see operands only, so the formula's name has to be among them.
        digest = hashlib.sha256(_source_digest() + repr(formula).encode()).digest()
        carrier = ufl.conditional(condition, float(int.from_bytes(digest[:6], "big")), degree)
        nodes.append(Opaque(formula, ufl.classes.ListTensor(carrier, *scalars), power))
    return nodes


def to_ufl_tensor(formulas: np.ndarray, args: Sequence[Any], power: int = 1) -> Expr:
    """Apply a vector or matrix of formulas to UFL scalars."""
    nodes = to_ufl(list(formulas.flat), args, power)
    if formulas.ndim == 1:
        return ufl.as_vector(nodes)
    width = formulas.shape[1]
    return ufl.as_matrix([nodes[i : i + width] for i in range(0, len(nodes), width)])


def expand(node: g.Node) -> Expr:
    """Write a graph of numbers and fields as plain UFL."""
    return g.fold(Inliner()(node), _emit, {})

"""The UFL node that stands for a formula until FFCx generates code.

This is the only file that leans on how UFL and FFCx work inside:

- UFL differentiates an unknown math function as `df * node.derivative()`.
- UFL neither differentiates a condition nor counts it towards the quadrature degree.
- FFCx rebuilds a math function from the first scalar component of its operand.

So the operand is the vector (carrier, *arguments). UFL differentiates the arguments. The carrier
is a conditional that holds them once more, in its condition, for FFCx to hand back as scalars.
If either library treats the node in another way, that is an error. Two rules are added to UFL, and
they change nothing for any other node: one for `expand_indices`, and one for a node of no degree.
"""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from functools import cache, reduce
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.algorithms.expand_indices import IndexExpander
from ufl.classes import (
    LT,
    AndCondition,
    ComplexValue,
    Conditional,
    Expr,
    Label,
    ListTensor,
    MathFunction,
    Operator,
    Variable,
    Zero,
)
from ufl.corealg.traversal import traverse_unique_terminals

from . import calculus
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


# UFL 2024.2 takes exponential time to find two deep expressions equal, unless they are one object.
_alive: WeakValueDictionary[g.Node, Expr] = WeakValueDictionary()


def _emit_once(node: g.Node, *args: Expr) -> Expr:
    if (found := _alive.get(node)) is None:
        found = _emit(node, *args)
        # An entry must not keep its own expression alive, as that of a field would.
        if args and found.ufl_operands and not any(found is arg for arg in args):
            _alive[node] = found
    return found


def _write_out(formula: Formula, args: Sequence[Expr], key: Expr) -> Expr:
    inline, emitted = _written.setdefault(key, (Inliner(), {}))
    return g.fold(inline(formula(*args)), _emit_once, emitted)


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


def _expect(as_known: bool, action: str) -> None:
    if not as_known:
        raise RuntimeError(
            f"UFL {ufl.__version__} or its form compiler {action} a stable_ufl expression in a way "
            "that is not supported, so the result would be wrong. Use DOLFINx 0.9 to 0.11."
        )


def _unpack(condition: Expr) -> list[Expr]:
    if isinstance(condition, LT):
        return [condition.ufl_operands[0]]
    _expect(isinstance(condition, AndCondition), "rewrote")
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
            _expect(self._fits(operand), "rewrote")
            return Opaque(self.formula, operand, self.power)
        _expect(isinstance(operand, Conditional), "rewrote")
        condition = operand.ufl_operands[0]
        args = _unpack(condition)
        _expect(len(args) == len(self.args), "rewrote")
        return _write_out(self.formula, args, condition)

    def _fits(self, vector: Expr) -> bool:
        """Whether this lists one entry for the carrier, and one for each argument."""
        return isinstance(vector, ListTensor) and len(vector.ufl_operands) == 1 + len(self.args)

    def __reduce__(self) -> tuple[Any, ...]:
        # The carrier is made anew, so it always names the formula that the copy holds.
        return _applied, (self.formula, self.args, self.power)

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
        if isinstance(slopes, Zero) and slopes.ufl_shape:
            return result
        _expect(node._fits(slopes), "differentiated")
        moving = [(i, s) for i, s in enumerate(slopes.ufl_operands[1:]) if not isinstance(s, Zero)]
        partials = [node.formula.partial(i) for i, _ in moving]
        values = _nodes(partials, node.args, node.power - (node.power > 1))
        return sum((value * s for value, (_, s) in zip(values, moving, strict=True)), result)


def _applied(formula: Formula, args: Sequence[Expr], power: int) -> Expr:
    return to_ufl([formula], args, power)[0]


def _expand_indices(expander: IndexExpander, node: MathFunction) -> Expr:
    if isinstance(node, Opaque):
        return _applied(node.formula, [expander.visit(arg) for arg in node.args], node.power)
    return expander.reuse_if_untouched(node, expander.visit(node.ufl_operands[0]))


_usual_degree = SumDegreeEstimator.math_function


def _degree(estimator: SumDegreeEstimator, node: MathFunction, operand: Any) -> Any:
    hidden = isinstance(node, Opaque) and not node.power
    return 0 if hidden else _usual_degree(estimator, node, operand)


SumDegreeEstimator.math_function = _degree
IndexExpander.math_function = _expand_indices
IndexExpander._handlers_cache.pop(IndexExpander, None)


@cache
def _check_differentiation() -> None:
    """Try a derivative once, since a UFL that passed the node by would give zeros in silence."""
    x = Variable(ufl.as_ufl(3.0), Label(0))
    (square,) = _nodes([calculus.formula(g.symbol(0) ** 2)], [x], 1)
    slope = expand_derivatives(ufl.diff(square, x))
    _expect(slope.evaluate((), {}, (), {}) == 6, "differentiated")


def _require_real(scalars: Sequence[Expr]) -> None:
    """Refuse complex fields, since the formulas choose their branches by comparisons."""
    visited: set[Expr] = set()
    for terminal in (t for x in scalars for t in traverse_unique_terminals(x, visited)):
        kind = complex if isinstance(terminal, ComplexValue) else float
        if np.dtype(getattr(terminal, "dtype", kind)).kind == "c":
            raise TypeError(
                f"stable_ufl's formulas take real numbers only, but {terminal} is complex. Use "
                "DOLFINx on a real PETSc (in conda: 'petsc=*=real*'), or make the Functions, the "
                "Constants and the form with dtype=numpy.float64."
            )


def to_ufl(formulas: Sequence[Formula], args: Sequence[Any], power: int = 1) -> list[Expr]:
    """Apply formulas to UFL scalars.

    UFL will estimate their degree as `power` times that of the arguments, plus two. Each
    derivative lowers the power by one, so that an energy (3), its residual and its Jacobian get
    one and the same quadrature rule from a bare `dx`. Power 0 counts for no degree at all.
    """
    scalars = [ufl.as_ufl(arg) for arg in args]
    _require_real(scalars)
    if all(g.as_node(arg).op == "number" for arg in scalars):
        inline = Inliner()
        return [_emit(inline(formula(*scalars))) for formula in formulas]
    _check_differentiation()
    return _nodes(formulas, scalars, power)


def _nodes(formulas: Sequence[Formula], scalars: Sequence[Expr], power: int) -> list[Expr]:
    condition = _pack(scalars)
    degree = reduce(ufl.max_value, scalars) ** power
    nodes = []
    for formula in formulas:
        # Form signatures see operands only, so the formula's name has to be among them.
        digest = hashlib.sha256(_source_digest() + repr(formula).encode()).digest()
        carrier = ufl.conditional(condition, float(int.from_bytes(digest[:6], "big")), degree)
        nodes.append(Opaque(formula, ListTensor(carrier, *scalars), power))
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

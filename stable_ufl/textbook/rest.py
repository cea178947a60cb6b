"""Values at rest, held exactly, so that what cancels there cancels when the form is built."""

from __future__ import annotations

import sys
from collections import Counter
from fractions import Fraction
from functools import lru_cache

from .._symbolic import graph as g
from .._symbolic.graph import Node

Monomial = tuple[tuple[Node, int], ...]
# Literals such as -2/3 are rounded, so terms that are meant to cancel leave this much behind.
_ROUNDING = Fraction(8 * sys.float_info.epsilon)
_order = lru_cache(maxsize=4096)(g.fingerprint)


class Rest:
    """A sum of products of parameters, with rational coefficients."""

    def __init__(self, terms: dict[Monomial, Fraction]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, value: Node | float) -> Rest:
        """Return a number exactly, and anything else as one opaque factor."""
        node = g.as_node(value)
        if node.op == "number" and node is not g.NAN:
            return cls({(): Fraction(node.data)} if node.data else {})
        return cls({((node, 1),): Fraction(1)})

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __neg__(self) -> Rest:
        return Rest({monomial: -c for monomial, c in self.terms.items()})

    def __add__(self, other: Rest) -> Rest:
        terms = dict(self.terms)
        for monomial, c in other.terms.items():
            terms[monomial] = terms.get(monomial, 0) + c
            if abs(terms[monomial]) <= _ROUNDING * abs(c):
                del terms[monomial]
        return Rest(terms)

    def __sub__(self, other: Rest) -> Rest:
        return self + -other

    def __mul__(self, other: Rest) -> Rest:
        if not self or not other:
            return Rest({})
        for a, b in ((self, other), (other, self)):
            if set(a.terms) == {()}:
                return Rest({monomial: a.terms[()] * c for monomial, c in b.terms.items()})
        (first, c), (second, d) = self._as_one_term(), other._as_one_term()
        powers = Counter(dict(first))
        powers.update(dict(second))
        factors = sorted((item for item in powers.items() if item[1]), key=lambda x: _order(x[0]))
        return Rest({tuple(factors): c * d})

    def _as_one_term(self) -> tuple[Monomial, Fraction]:
        # Multiplying sums out would blow up, and would hide a factor that is only rounding.
        return next(iter((self if len(self.terms) == 1 else Rest.of(self.node())).terms.items()))

    def inverse(self) -> Rest:
        """Return the reciprocal of a value that is not zero."""
        monomial, c = self._as_one_term()
        return Rest({tuple((factor, -power) for factor, power in monomial): 1 / c})

    def may_cancel(self, other: Rest) -> bool:
        """Whether the sum of the two might be far smaller than they are."""
        if set(self.terms) == set(other.terms) and len(self.terms) == 1:
            return any(c * other.terms[monomial] < 0 for monomial, c in self.terms.items())
        return bool(self and other)

    def node(self) -> Node:
        """Return the graph. If the parameters' values cancel to rounding, it gives zero."""
        terms = []
        for monomial, c in self.terms.items():
            term = g.as_node(float(c))
            for factor, power in monomial:
                term *= factor**power
            terms.append(term)
        if len(terms) < 2:
            return g.total(terms)
        return g.apply("denoise", g.total(terms), g.total(map(abs, terms)))

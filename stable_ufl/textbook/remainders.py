"""For each elementary function, its change and its remainder about a point.

With f₀ = f(a₀), the change is f(a₀ + d) − f₀, and the remainder is that less f′(a₀) d.
"""

from collections.abc import Callable

import numpy as np

from .._symbolic import graph as g
from .._symbolic.calculus import Differentiator
from .._symbolic.graph import Node
from .._symbolic.series import expm1, expm1_minus_x, log1p, log1p_minus_x

#: How far from a₀ the quadrature below is exact: at most half-way to the nearest singularity.
REACH: dict[str, Callable[[Node], Node]] = {
    **dict.fromkeys(["sin", "cos", "sinh", "cosh"], lambda a: g.ONE),
    **dict.fromkeys(["tanh", "atan", "erf"], lambda a: g.as_node(0.75)),
    **dict.fromkeys(["asin", "acos"], lambda a: 0.5 * (1 - abs(a))),
    "tan": lambda a: 0.5 * abs(g.apply("cos", a)),
}
_GAUSS = list(zip(*np.polynomial.legendre.leggauss(12), strict=True))


def exponential(f0: Node, d: Node) -> tuple[Node, Node]:
    """Return the change and the remainder of exp."""
    return f0 * expm1(d), f0 * expm1_minus_x(d)


def logarithm(a0: Node, d: Node) -> tuple[Node, Node]:
    """Return the change and the remainder of ln."""
    return log1p(d / a0), log1p_minus_x(d / a0)


def power(a0: Node, f0: Node, d: Node, exponent: Node) -> tuple[Node, Node, Node]:
    """Return the change and the remainder of a real power, and where they hold."""
    x = exponent * log1p(d / a0)
    remainder = f0 * (expm1_minus_x(x) + exponent * log1p_minus_x(d / a0))
    return f0 * expm1(x), remainder, abs(d) < 0.5 * abs(a0)


def by_quadrature(name: str, a0: Node, slope: Node, d: Node) -> tuple[Node, Node, Node]:
    """Return the same for any smooth function, from Taylor's remainder d² ∫ (1 − t) f″ dt."""
    x = g.symbol(0)
    curvature = Differentiator()(g.apply(name, x), x, x)
    integral = g.total(
        w * (1 - t) / 4 * g.substitute(curvature, {x: a0 + (1 + t) / 2 * d}) for t, w in _GAUSS
    )
    return slope * d + d * d * integral, d * d * integral, abs(d) < REACH[name](a0)

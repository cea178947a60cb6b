"""Closed-form eigenvalues and eigenvectors of symmetric 3×3 tensors. Never differentiated.

As in Harari and Albocher (2023), only the eigenvalue that stands apart is taken from the cubic.
The other two come from a 2×2 problem, so no step is ill-conditioned where they coincide.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from . import graph as g
from . import series
from . import tensors as t
from .graph import Node
from .tensors import Tensor


def _choose(condition: Node, true: Any, false: Any) -> Tensor:
    return np.array([g.select(condition, a, b) for a, b in zip(true, false, strict=True)])


def _larger(a: Node, b: Node) -> Node:
    return g.select(a > b, a, b)


def _basis(A: Tensor) -> Tensor:
    """Return three orthonormal rows, the first an eigenvector of A."""
    D = t.dev(A)
    # Scaling keeps cubes from underflow. Any basis will do for a multiple of I.
    scale = reduce(_larger, (abs(D[pair]) for pair in t.UPPER))
    stand_in = np.diag([1.0, -0.5, -0.5])
    D = t.symmetric(lambda i, j: g.select(g.is_zero(scale), stand_in[i, j], D[i, j] / scale))
    radius = g.sqrt(t.inner(D, D) / 6)
    r = t.det(D) / (2 * radius**3)
    angle = g.apply("acos", g.select(abs(r) < 1, abs(r), 1)) / 3
    apart = g.select(r < 0, -2, 2) * radius * g.apply("cos", angle)

    # Every row of this is a multiple of the eigenvector. Take the longest.
    K = t.cofactor(D - t.I * apart)
    row = _choose(K[0, 0] > K[1, 1], K[0], K[1])
    row = _choose(_larger(K[0, 0], K[1, 1]) > K[2, 2], row, K[2])
    x, y, z = row / g.sqrt(row @ row)
    # A Householder reflection completes the basis.
    sign = g.select(z < 0, -1, 1)
    w = 1 / (1 + abs(z))
    second = [1 - x * x * w, -x * y * w, -sign * x]
    third = [-x * y * w, 1 - y * y * w, -sign * y]
    return np.array([[x, y, z], second, third])


def _rotation(a: Node, b: Node, c: Node) -> Tensor:
    """Return the Jacobi rotation of the last two rows that makes [[a, b], [b, c]] diagonal."""
    theta = (c - a) / (2 * b)  # Its square may overflow: the tangent is then rightly 0.
    tan = g.select(theta < 0, -1, 1) / (abs(theta) + g.sqrt(1 + theta * theta))
    tan = g.select(g.is_zero(b), 0, tan)
    cos = 1 / g.sqrt(1 + tan * tan)
    return np.array([[g.ONE, g.ZERO, g.ZERO], [g.ZERO, cos, -tan * cos], [g.ZERO, tan * cos, cos]])


def _sorted(rows: Tensor) -> Tensor:
    """Sort three rows by their first entry, largest first."""
    rows = rows.copy()
    for i, j in ((0, 1), (1, 2), (0, 1)):
        swap = rows[i, 0] < rows[j, 0]
        rows[i], rows[j] = _choose(swap, rows[j], rows[i]), _choose(swap, rows[i], rows[j])
    return rows


def _in_basis(A: Tensor, N: Tensor) -> Tensor:
    return t.product(N @ A, N.T)


def decompose(A: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues, largest first, and the eigenvectors as rows."""
    N, D = _basis(A), t.dev(A)
    B = _in_basis(D, N)
    N = _rotation(B[1, 1], B[1, 2], B[2, 2]) @ N
    rows = _sorted(np.column_stack([_in_basis(D, N).diagonal() + A.trace() / 3, N]))
    return rows[:, 0], rows[:, 1:]


@dataclass(frozen=True)
class Stretches:
    """Principal stretches λ, largest first: ℓ = ln λ, c = λ², directions N, and f = F N."""

    ell: Tensor
    c: Tensor
    N: Tensor
    f: Tensor


def stretches(H: Tensor) -> Stretches:
    """Return the principal stretches of I + H, each accurate by itself."""
    E, F = t.strain(H), t.I + H
    mean = t.inner(F, F) / 3
    log_mean = g.select(abs(E.trace()) < 0.5, series.log1p(2 * E.trace() / 3), g.ln(mean))
    A = t.dev(E) * (2 / mean)  # C = mean (I + A).
    # A holds a small distortion best, but F holds a short stretch beside a long one best.
    small = t.inner(A, A) < 1 / 4
    N = _basis(A)
    B, f = _in_basis(A, N), N @ F.T
    pair = [(1, 1), (1, 2), (2, 2)]
    N = _rotation(*(g.select(small, B[i, j], f[i] @ f[j]) for i, j in pair)) @ N
    B, f = _in_basis(A, N), N @ F.T
    ell = [
        0.5 * g.select(small, log_mean + series.log1p(B[i, i]), g.ln(f[i] @ f[i])) for i in range(3)
    ]
    rows = _sorted(np.column_stack([np.array(ell), N]))
    N = rows[:, 1:]
    f = N @ F.T
    return Stretches(rows[:, 0], (f * f).sum(axis=1), N, f)


def compose(values: Any, vectors: Tensor) -> Tensor:
    """Return Σ valueᵢ vectorᵢ ⊗ vectorᵢ."""
    return t.product(vectors.T * np.asarray(values), vectors)

"""3×3 tensors of graph nodes, held in NumPy arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import graph as g
from .graph import Node

Tensor = np.ndarray
UPPER = [(i, j) for i in range(3) for j in range(i, 3)]


def matrix(entry: Callable[[int, int], Any]) -> Tensor:
    """Build a tensor from its entries."""
    return np.array([[entry(i, j) for j in range(3)] for i in range(3)], dtype=object)


def symmetric(entry: Callable[[int, int], Any]) -> Tensor:
    """Build a tensor that is symmetric to the last bit, from its upper triangle."""
    upper = {pair: entry(*pair) for pair in UPPER}
    return matrix(lambda i, j: upper[min(i, j), max(i, j)])


I = matrix(lambda i, j: g.as_node(i == j))
#: The first nine arguments of a formula.
INPUT = matrix(lambda i, j: g.symbol(3 * i + j))


def product(A: Tensor, B: Tensor) -> Tensor:
    """Return A B, known to be symmetric."""
    return symmetric(lambda i, j: A[i] @ B[:, j])


def inner(A: Tensor, B: Tensor) -> Node:
    """Return A : B."""
    return (A * B).sum()


def cofactor(A: Tensor) -> Tensor:
    """Return det(A) A⁻ᵀ."""
    return matrix(
        lambda i, j: A[i - 2, j - 2] * A[i - 1, j - 1] - A[i - 2, j - 1] * A[i - 1, j - 2]
    )


def det(A: Tensor) -> Node:
    """Return the determinant."""
    return A[0] @ cofactor(A)[0]


def dev(A: Tensor) -> Tensor:
    """Return the deviator. Differences come first, so a large trace leaves no residue."""
    diagonal = [((A[i, i] - A[i - 1, i - 1]) + (A[i, i] - A[i - 2, i - 2])) / 3 for i in range(3)]
    return matrix(lambda i, j: diagonal[i] if i == j else A[i, j])


def strain(H: Tensor) -> Tensor:
    """Return the Green-Lagrange strain of H, which is the Green-Euler strain of Hᵀ."""
    return symmetric(lambda i, j: 0.5 * (H[i, j] + H[j, i] + H[:, i] @ H[:, j]))

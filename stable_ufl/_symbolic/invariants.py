"""The scalars that energies are written in, each with a stable value and stable stresses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from ufl.classes import Expr

from . import graph as g
from . import principal
from . import tensors as t
from .calculus import Differentiator, Formula, formula
from .graph import Node
from .series import expm1, log1p, log1p_minus_x
from .tensors import INPUT as H
from .tensors import I, Tensor

F = I + H
E, e = t.strain(H), t.strain(H.T)
J = t.det(F)
F_inverse_T = t.cofactor(F) * (1 / J)
C_inverse = t.product(F_inverse_T.T, F_inverse_T)
I1, I2 = t.inner(F, F), t.inner(t.cofactor(F), t.cofactor(F))


def _second_invariant(A: Tensor) -> Node:
    return t.cofactor(A).trace()


_Jm1 = H.trace() + (_second_invariant(H) + t.det(H))
_J2m1 = _Jm1 * (J + 1)
# Series serve below a strain of about ⅓. Above it the textbook formulas lose about two bits,
# and they stay accurate at stretches where polynomials in E would not.
_small = t.inner(E, E) < 1 / 8
_near_one = abs(_Jm1) < 0.5

# With j = J² − 1 − 2 tr E, no first-order term is left in I₁ − 3 − 2 ln J.
_j = 4 * _second_invariant(E) + 8 * t.det(E)
_K1 = -(log1p_minus_x(_j + 2 * E.trace()) + _j)

# The isochoric stretches depend on p and q alone, through (3/Ī₁)³ = 1 + q − p.
_A = t.dev(E) * (6 / I1)
_p, _q = 0.5 * t.inner(_A, _A), t.det(_A)
_log_ratio = log1p(_q - _p)
_J23 = J ** (-2 / 3)


class State:
    """Hands out invariants, and turns an energy of them into stresses by the chain rule."""

    def __init__(self) -> None:
        self._stresses: dict[Node, tuple[Tensor, Tensor]] = {}

    def _invariant(self, value: Node, textbook: Node, P: Tensor, S: Tensor, tau: Tensor) -> Node:
        # Second derivatives are of order one, so the textbook formula gives them well.
        node = formula(value, list(P.flat), like=textbook)(*H.flat)
        self._stresses[node] = S, tau
        return node

    def _isotropic(self, value: Node, textbook: Node, stress: Callable[[Tensor], Tensor]) -> Node:
        """Add an invariant whose τ is stress(e), and whose S is therefore C⁻¹ stress(E)."""
        tau = stress(e)
        S = t.product(C_inverse, stress(E))
        return self._invariant(value, textbook, tau @ F_inverse_T, S, tau)

    @cached_property
    def Jm1(self) -> Node:
        """J − 1."""
        return self._invariant(_Jm1, J, t.cofactor(F), C_inverse * J, I * J)

    @cached_property
    def log_J(self) -> Node:
        """ln J."""
        value = g.select(_near_one, log1p(_Jm1), g.ln(J))
        return self._isotropic(value, g.ln(J), lambda strain: I)

    @cached_property
    def V(self) -> Node:
        """J² − 1 − 2 ln J."""
        textbook = J * J - 1 - 2 * g.ln(J)
        value = g.select(_near_one, _Jm1 * _Jm1 - 2 * log1p_minus_x(_Jm1), textbook)
        return self._isotropic(value, textbook, lambda strain: I * (2 * _J2m1))

    @cached_property
    def K1(self) -> Node:
        """I₁ − 3 − 2 ln J."""
        textbook = I1 - 3 - 2 * g.ln(J)
        return self._isotropic(g.select(_small, _K1, textbook), textbook, lambda strain: 4 * strain)

    @cached_property
    def K2(self) -> Node:
        """I₂ − 3 − 4 ln J."""
        textbook = I2 - 3 - 4 * g.ln(J)
        value = g.select(_small, 2 * _K1 + 4 * _second_invariant(E), textbook)
        return self._isotropic(
            value, textbook, lambda e: 8 * e + 4 * t.product(I * e.trace() - e, I + 2 * e)
        )

    @cached_property
    def I1bar_m3(self) -> Node:
        """Ī₁ − 3."""
        textbook = _J23 * I1 - 3
        value = g.select(_p < 1 / 4, 3 * expm1(-_log_ratio / 3), textbook)
        # dev(b) = 2 dev(e): the identity in b would swamp a small strain.
        return self._isotropic(value, textbook, lambda strain: t.dev(strain) * (4 * _J23))

    @cached_property
    def I2bar_m3(self) -> Node:
        """Ī₂ − 3."""
        textbook = _J23 * _J23 * I2 - 3
        value = g.select(_p < 1 / 4, (3 - _p) * expm1(-2 * _log_ratio / 3) - _p, textbook)

        def stress(e: Tensor) -> Tensor:
            return t.dev(e * (1 + 2 * e.trace()) - 2 * t.product(e, e)) * (4 * _J23 * _J23)

        return self._isotropic(value, textbook, stress)

    @cached_property
    def E(self) -> Tensor:
        """The Green-Lagrange strain, for anisotropic energies."""

        def component(i: int, j: int) -> Node:
            S = t.symmetric(lambda k, m: 0.5 * (I[i, k] * I[j, m] + I[j, k] * I[i, m]))
            return self._invariant(E[i, j], E[i, j], F @ S, S, t.product(F @ S, F.T))

        return t.symmetric(component)

    def I4_m1(self, a: Tensor) -> Node:
        """Return I₄ − 1 = 2 a·Ea, for a unit vector."""
        return 2 * (a @ self.E @ a)

    def of_log_stretches(
        self, psi: Callable[[Tensor], Node], make: Callable[[Node], Formula] = formula
    ) -> Node:
        """Return a symmetric function of the three ℓ = ln λ."""
        closed, fields = g.close(psi(np.array(principal.ELL)), 9)
        energy, S, tau = principal.stretch_energy(make(closed), 9 + len(fields))
        bound = {g.symbol(9 + i): g.as_node(field) for i, field in enumerate(fields)}
        bind = np.vectorize(lambda node: g.substitute(node, bound), otypes=[object])
        node = g.substitute(energy, bound)
        self._stresses[node] = bind(S), bind(tau)
        return node

    def stresses(self, psi: Node) -> tuple[Tensor, Tensor]:
        """Return S and τ."""
        diff = Differentiator()
        terms = [(diff(psi, node), pair) for node, pair in self._stresses.items()]

        def stress(k: int) -> Tensor:
            return t.symmetric(lambda i, j: g.total(slope * pair[k][i, j] for slope, pair in terms))

        return stress(0), stress(1)


def unit(vector: Expr | Sequence[Any]) -> Tensor:
    """Return a vector of three components, scaled to unit length."""
    a = np.array([g.as_node(vector[i]) for i in range(3)])
    return a / g.sqrt(a @ a)


def tension(x: Node) -> Node:
    """Return x where it is positive, and otherwise 0."""
    return g.select(x > 0, x, 0)

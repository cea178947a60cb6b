"""The textbook forms, which lose digits. They exist only for comparison, in demos and tests."""

from collections.abc import Callable
from dataclasses import dataclass

import ufl
from ufl.classes import Expr

from .._checks import Parameter, Parameters
from ..materials.base import Material
from ..materials.mooney_rivlin import IsochoricMooneyRivlin, MooneyRivlin
from ..materials.neo_hookean import IsochoricNeoHookean, NeoHookean
from ..materials.volumetric import Volumetric
from ..special import log1p
from ..spectral import principal_directions, principal_values

I = ufl.Identity(3)


@dataclass(frozen=True, eq=False)
class Textbook(Material):
    """An energy of F = I + H, evaluated and differentiated just as it is written."""

    psi: Callable[[Expr], Expr]

    def energy(self, H: Expr) -> Expr:
        return self.psi(I + H)


def Jm1(H: Expr) -> Expr:
    """Return det F − 1."""
    return ufl.det(I + H) - 1


def energy(material: Material, F: Expr) -> Expr:
    """Return a material's energy, computed from F.

    The paper's invariant models are written out. Any other is handed F − I, which has lost the
    same digits of H that every formula in F loses.
    """
    J, C = ufl.det(F), F.T * F
    I1, V = ufl.tr(C), J**2 - 1 - 2 * ufl.ln(J)
    I2 = (I1**2 - ufl.inner(C, C)) / 2
    match material:
        case NeoHookean(mu, lmbda):
            return lmbda / 4 * V - mu * ufl.ln(J) + mu / 2 * (I1 - 3)
        case MooneyRivlin(mu1, mu2, lmbda):
            return (
                lmbda / 4 * V
                - (mu1 + 2 * mu2) * ufl.ln(J)
                + mu1 / 2 * (I1 - 3)
                + mu2 / 2 * (I2 - 3)
            )
        case IsochoricNeoHookean(mu):
            return mu / 2 * (J ** (-2 / 3) * I1 - 3)
        case IsochoricMooneyRivlin(mu1, mu2):
            return mu1 / 2 * (J ** (-2 / 3) * I1 - 3) + mu2 / 2 * (J ** (-4 / 3) * I2 - 3)
        case Volumetric(bulk):
            return bulk / 4 * V
    return material.energy(F - I)


def textbook(material: Material) -> Material:
    """Return the same material, computed from F."""
    return Textbook(lambda F: sum(energy(part, F) for part in material._terms()))


def neo_hookean_of_strain(E: Expr, mu: Parameter, lmbda: Parameter, semistable: bool) -> Expr:
    """Return the paper's standard or semistable neo-Hookean energy of E."""
    J = ufl.sqrt(ufl.det(I + 2 * E))
    if not semistable:
        return lmbda / 4 * (J**2 - 1 - 2 * ufl.ln(J)) - mu * (ufl.ln(J) - ufl.tr(E))
    change = (2 * ufl.tr(E) + 4 * ufl.tr(ufl.cofac(E)) + 8 * ufl.det(E)) / (J + 1)
    return lmbda / 4 * (change**2 - 2 * (log1p(change) - change)) - mu * (log1p(change) - ufl.tr(E))


def ogden_second_piola(H: Expr, mu: Parameters, alpha: Parameters) -> Expr:
    """Return the isochoric Ogden stress from the eigenvalues of C."""
    C = (I + H).T * (I + H)
    squares, N = principal_values(C), principal_directions(C)
    stretches = [ufl.sqrt(c) * ufl.det(I + H) ** (-1 / 3) for c in squares]
    tau = [sum(m * x**a for m, a in zip(mu, alpha, strict=True)) for x in stretches]
    return (
        N * ufl.diag(ufl.as_vector([(tau[i] - sum(tau) / 3) / squares[i] for i in range(3)])) * N.T
    )


def log1p_minus_x(x: Expr, terms: int) -> Expr:
    """Return the paper's truncated series, which serves only for small x."""
    y = x / (2 + x)
    return -(x**2) / (2 + x) + 2 * sum(y ** (2 * n + 1) / (2 * n + 1) for n in range(1, terms + 1))

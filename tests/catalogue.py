"""One row for each model: the material, and its textbook energy in mpmath."""

from functools import cached_property
from typing import NamedTuple

import mpmath as mp
import numpy as np
from harness import IDENTITY, det, exact, stretches

import stable_ufl as su


class Textbook:
    """The usual quantities of a deformation gradient."""

    def __init__(self, F):
        self.F, self.C, self.J = F, F.T @ F, det(F)
        self.lnJ, self.I1 = mp.ln(self.J), self.C.trace()
        self.V = self.J**2 - 1 - 2 * self.lnJ

    I2 = cached_property(lambda k: (k.I1**2 - (k.C * k.C).sum()) / 2)
    shrink = cached_property(lambda k: mp.cbrt(k.J) ** -2)
    I1bar = cached_property(lambda k: k.shrink * k.I1)
    I2bar = cached_property(lambda k: k.shrink**2 * k.I2)
    E = cached_property(lambda k: (k.C - IDENTITY) / 2)
    stretches = cached_property(lambda k: stretches(k.F))


class Row(NamedTuple):
    material: su.Material
    formula: object
    moduli: tuple | None  # Shear and bulk at rest, if the model is isotropic.
    switches: bool = False  # Its tangent jumps at rest.

    def energy(self, F):
        return self.formula(Textbook(F))


def terms(*lists):
    return zip(*(map(mp.mpf, values) for values in lists), strict=True)


def ogden(mu, alpha):
    def psi(k):
        isochoric = [x * mp.sqrt(k.shrink) for x in k.stretches]
        return sum(m / a * (sum(x**a for x in isochoric) - 3) for m, a in terms(mu, alpha))

    return psi


def foam(k):
    def volume(a, b):
        return (k.J ** (-a * b) - 1) / b if b else -a * k.lnJ

    return sum(
        m / a * (sum(x**a for x in k.stretches) - 3 + volume(a, b))
        for m, a, b in terms([0.5, -0.125], [4.5, -2], [0.25, 0])
    )


def arruda_boyce(k):
    series = [(1, 2), (1, 20), (11, 1050), (19, 7000), (519, 673750)]
    return sum(
        mp.mpf(a) / b / 9**i * (k.I1bar ** (i + 1) - 3 ** (i + 1)) for i, (a, b) in enumerate(series)
    )


FIBRE, SHEET, NORMAL = (2, 1, 2), (1, 2, -2), (-2, 2, 1)
FRAME = exact([FIBRE, SHEET, NORMAL]) / 3


def guccione(k):
    E = FRAME @ k.E @ FRAME.T
    Q = E[0, 0] ** 2 / 8 + (E[1, 1] ** 2 + E[2, 2] ** 2 + 2 * E[1, 2] ** 2) / 32
    return mp.exp(Q + (2 * E[0, 1] ** 2 + 2 * E[0, 2] ** 2) / 16) - 1


def artery(k):
    psi = (k.I1bar - 3) / 2
    for a in FRAME[:2]:
        x = (k.I1bar - 3) / 8 + (k.shrink * (a @ k.C @ a) - 1) * 5 / 8
        psi += 3 * 64 * (mp.exp(max(x, mp.mpf(0)) ** 2 / 128) - 1)
    return psi


def heart(k):
    C = FRAME @ k.C @ FRAME.T
    fibre, sheet = (max(C[i, i] - 1, mp.mpf(0)) ** 2 for i in range(2))
    parts = [(1, 8, k.I1bar - 3), (4, 64, fibre), (2, 32, sheet), (0.5, 16, C[0, 1] ** 2)]
    return sum(a * n / 2 * (mp.exp(x / n) - 1) for a, n, x in parts)


TRELOAR = [0.63, 0.0012, -0.01], [1.3, 5, -2]
CHAIN_SHEAR = 1 + 3 / 5 / 9 + 99 / 175 / 9**2 + 513 / 875 / 9**3 + 42039 / 67375 / 9**4

MODELS = {
    "NeoHookean": Row(su.NeoHookean(1, 4), lambda k: k.V - k.lnJ + (k.I1 - 3) / 2, (1, 14 / 3)),
    "MooneyRivlin": Row(
        su.MooneyRivlin(0.75, 0.25, 4),
        lambda k: k.V - 1.25 * k.lnJ + 0.375 * (k.I1 - 3) + 0.125 * (k.I2 - 3),
        (1, 31 / 6),
    ),
    "IsochoricNeoHookean": Row(su.IsochoricNeoHookean(2), lambda k: k.I1bar - 3, (2, 0)),
    "IsochoricMooneyRivlin": Row(
        su.IsochoricMooneyRivlin(2, -0.25), lambda k: k.I1bar - 3 - (k.I2bar - 3) / 8, (1.75, 0)
    ),
    "IsochoricOgden": Row(su.IsochoricOgden(*TRELOAR), ogden(*TRELOAR), (0.4225, 0)),
    "Volumetric": Row(su.Volumetric(4), lambda k: k.V, (0, 4)),
    "QuadraticVolumetric": Row(su.QuadraticVolumetric(2), lambda k: (k.J - 1) ** 2, (0, 2)),
    "LogarithmicVolumetric": Row(su.LogarithmicVolumetric(2), lambda k: k.lnJ**2, (0, 2)),
    "Hencky": Row(
        su.Hencky(1, 4), lambda k: sum(mp.ln(x) ** 2 for x in k.stretches) + 2 * k.lnJ**2, (1, 14 / 3)
    ),
    "SaintVenantKirchhoff": Row(
        su.SaintVenantKirchhoff(1, 4), lambda k: 2 * k.E.trace() ** 2 + (k.E * k.E).sum(), (1, 14 / 3)
    ),
    "LogarithmicNeoHookean": Row(
        su.LogarithmicNeoHookean(1, 4), lambda k: 2 * k.lnJ**2 - k.lnJ + (k.I1 - 3) / 2, (1, 14 / 3)
    ),
    "Yeoh": Row(
        su.Yeoh([0.5, -0.01, 0.001]),
        lambda k: 0.5 * (k.I1bar - 3) - 0.01 * (k.I1bar - 3) ** 2 + 0.001 * (k.I1bar - 3) ** 3,
        (1, 0),
    ),
    "Polynomial": Row(
        su.Polynomial({(1, 0): 0.4, (0, 1): 0.1, (1, 1): 0.01, (0, 2): 0.002}),
        lambda k: (k.I1bar - 3) * (0.4 + 0.01 * (k.I2bar - 3))
        + (k.I2bar - 3) * (0.1 + 0.002 * (k.I2bar - 3)),
        (1, 0),
    ),
    "Gent": Row(su.Gent(1, 60), lambda k: -30 * mp.ln(1 - (k.I1bar - 3) / 60), (1, 0)),
    "ArrudaBoyce": Row(su.ArrudaBoyce(1, 3), arruda_boyce, (CHAIN_SHEAR, 0)),
    "BlatzKo": Row(su.BlatzKo(2), lambda k: k.I2 / k.J**2 + 2 * k.J - 5, (2, 10 / 3)),
    "OgdenFoam": Row(
        su.OgdenFoam([0.5, -0.125], [4.5, -2], [0.25, 0]), foam, (1.25, 2.25 * 7 / 12 + 0.25 / 3)
    ),
    "Guccione": Row(su.Guccione(2, 1 / 8, 1 / 32, 1 / 16, FIBRE), guccione, None),
    "HolzapfelGasserOgden": Row(
        su.HolzapfelGasserOgden(1, 3, 1 / 128, [FIBRE, SHEET], kappa=1 / 8), artery, None, True
    ),
    "HolzapfelOgden": Row(
        su.HolzapfelOgden(1, 1 / 8, 4, 1 / 64, 2, 1 / 32, 0.5, 1 / 16, FIBRE, SHEET),
        heart,
        None,
        True,
    ),
}


def linear_stress(H, shear, bulk):
    strain = (H + H.T) / 2
    return 2 * shear * strain + (bulk - 2 * shear / 3) * np.trace(strain) * IDENTITY

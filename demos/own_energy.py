"""Audit an energy of your own, make it stable with one call, and audit it again.

python demos/own_energy.py
"""

from pathlib import Path

import ufl

import stable_ufl as su


def veronda_westmann(F):
    """A model of skin, just as a textbook prints it."""
    J, C = ufl.det(F), F.T * F
    I1 = J ** (-2 / 3) * ufl.tr(C)
    I2 = J ** (-4 / 3) * (ufl.tr(C) ** 2 - ufl.tr(C * C)) / 2
    return 2.0 * (ufl.exp(0.5 * (I1 - 3)) - 1) - 0.5 * (I2 - 3) + 10 * ufl.ln(J) ** 2


def textbook_stress(H):
    F = ufl.variable(ufl.Identity(3) + H)
    return ufl.diff(veronda_westmann(F), F)


before = su.audit(textbook_stress)
after = su.audit(su.from_textbook(veronda_westmann))
print(f"As written:\n{before}\n\nAfter from_textbook:\n{after}")

Path("output").mkdir(exist_ok=True)
after.plot("output/own_energy.png", ax=before.plot(label="as written,"), label="from_textbook,")

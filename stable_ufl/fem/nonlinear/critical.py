"""Critical points: where the tangent becomes singular, and of what kind they are.

Between two nearby states on the path K(t) ≈ K₀ − s (K₀ − K₁). So the largest eigenvalue 1/s of
K₀⁻¹ (K₀ − K₁) places the point, and its eigenvector is the mode φ. The limit-point test then asks
whether the load f drives that mode, φᵀf ≠ 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..linear.definite import random_vector, ritz_pairs
from ..linear.tangent_solver import TangentSolver
from ..model.equations import Equations
from ..parallel import EPS, dot, norm
from . import predictor, stability

# An imperfection below this angle is what rounding and the solver's tolerance leave, without a
# pressure and with one. A body that has passed the point unmoved is allowed the last multiple.
_PERFECT, _PERFECT_MIXED, _UNMOVED = max(1e-8, 15 * EPS), max(1e-8, 50 * EPS), 30
# The share of the linear estimate's own error that may show as an imperfection.
_CURVATURE = 1e-2
# A mode that loses the first share of its stiffness within a step is near a limit point, as the
# stiffness falls ever faster there. A bifurcation takes the second. Below the third it is noise.
_NEAR_LIMIT, _NEAR_BIFURCATION, _NOISE = 0.3, 0.9, 0.01
# Two estimates that agree to this share are of one critical load.
_SAME = 0.9
# The tolerances of the path's tangent, of Arnoldi's solves and of its eigenvalue, and its steps.
_VELOCITY_RTOL, _SOLVE_RTOL, _EIGENVALUE_RTOL, _ARNOLDI_STEPS = 1e-6, 1e-5, 1e-4, 30


@dataclass(frozen=True)
class Critical:
    """A point at which the tangent becomes singular."""

    t: float
    mode: np.ndarray
    #: Whether the load drives the body along the mode, as at a limit point or an imperfection.
    is_driven: bool


class _Pencil:
    """The tangents at an equilibrium, and at the state that is predicted for the load factor t."""

    def __init__(
        self, equations: Equations, solver: TangentSolver, x: np.ndarray, start: float, t: float
    ) -> None:
        self.solver, self.comm, self.restrict = solver, equations.comm, equations.unknowns.restrict
        self.velocity, self.load = predictor.velocity(equations, solver, x, start, _VELOCITY_RTOL)
        self.predicted = equations.impose(x + (t - start) * self.velocity, t)
        rate, lifting = equations.rates(self.predicted, t)
        self._ahead, lifted = solver.second(equations.tangent(self.predicted, t, x), lifting)
        self.load_ahead = -(rate + lifted)

    def loss(self, x: np.ndarray) -> np.ndarray:
        """Return (K₀ − K₁) x. Here, vectors and matrices are scaled."""
        return self.restrict(self.solver.times(x) - self._ahead(x))

    def weakest(self, start: np.ndarray, sign: int = 1) -> tuple[float, np.ndarray]:
        """Return the largest share of its stiffness that any motion loses, and that motion."""

        def operator(x: np.ndarray) -> np.ndarray:
            return sign * self.solver.solve_scaled(self.loss(x), _SOLVE_RTOL)

        def enough(value: float, error: float) -> bool:
            return error < _EIGENVALUE_RTOL * value

        first = operator(self.restrict(start))
        if not 0 < norm(self.comm, first) < math.inf:
            return 0.0, start
        pairs = ritz_pairs(self.comm, operator, first, _ARNOLDI_STEPS, enough)
        return (pairs[0][0], operator(pairs[0][2])) if pairs else (0.0, start)


def find(
    equations: Equations, solver: TangentSolver, x: np.ndarray, start: float, t: float, proven: bool
) -> Critical | None:
    """Return the critical point between the equilibrium x at `start` and a t close by, if any.

    It is `proven` to be there if an equilibrium at t was unstable.
    """
    pencil, comm, length = _Pencil(equations, solver, x, start, t), equations.comm, t - start
    columns, anything = solver.scales.columns, random_vector(comm, np.ones(x.size, bool))
    share, mode = pencil.weakest(anything)
    lost = share  # This one is negative if the point has been passed already.
    if proven and share < _NEAR_LIMIT:  # Rounding may let a state pass that is only just unstable.
        beyond, motion = pencil.weakest(anything, sign=-1)
        if beyond > _NEAR_LIMIT and dot(comm, motion, pencil.loss(motion)) > 0:
            share, lost, mode = beyond, -beyond, motion
    if stability.trusts_forces(equations) and share > _NOISE:
        here = stability.stiffness(equations, x, start, mode * columns)
        there = stability.stiffness(equations, pencil.predicted, t, mode * columns)
        lost = 1 - there / here if here > there and here else lost
    nearness = max(share, lost if lost >= 0 else math.inf)
    if nearness < _NEAR_LIMIT:
        return None

    # φᵀf at the critical point, expressed as the angle of an imperfection that would explain it.
    load = solver.scaled(pencil.load + (pencil.load_ahead - pencil.load) / max(share, 1))
    # Rounding may all but cancel the difference of two tangents, which puts the point far too late.
    stiffness, distance = dot(comm, mode, pencil.loss(mode)) / share, length / max(share, lost)
    speed = dot(comm, mode, load) / stiffness if stiffness else 0.0
    angle = (
        speed * equations.motion(x, mode * columns).distortion * distance**2 / (start + distance)
    )
    doubt = _PERFECT_MIXED if equations.traits.is_mixed else _PERFECT
    doubt += _CURVATURE * (distance / t) ** 2 * equations.motion(x, x).distortion
    if abs(angle) <= doubt * (1 if lost >= 0 else _UNMOVED):
        near = nearness >= _NEAR_BIFURCATION
        return (
            Critical(float(start + length / lost), mode * columns, is_driven=False)
            if near
            else None
        )
    # Of several modes at one load, the body takes the one that it has begun.
    other, begun = pencil.weakest(pencil.velocity / columns)
    mode = begun if other > _SAME * share else mode
    return Critical(float(start + distance), mode * columns * np.sign(dot(comm, mode, load)), True)


def between(
    equations: Equations,
    solver: TangentSolver,
    stable: tuple[np.ndarray, float],
    unstable: tuple[np.ndarray, float],
) -> Critical | None:
    """Return the bifurcation between two equilibria, by the forces along the second's mode."""
    if (mode := stability.unstable_mode(equations, solver, *unstable)) is None:
        return None
    here, there = (stability.stiffness(equations, *state, mode) for state in (stable, unstable))
    if there >= min(here, 0):
        return None
    t = stable[1] + (unstable[1] - stable[1]) * here / (here - there)
    return Critical(t, mode, is_driven=False) if t > _SAME * stable[1] else None

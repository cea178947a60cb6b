"""The acceleration that the supports prescribe, from a polynomial that is fitted to their path.

A time integrator finds it as a second difference over one step. That is accurate to first order
only, and it magnifies the rounding of the prescribed values by hundreds over the step squared.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..parallel import EPS, anywhere, norm
from .constraints.unknown_map import UnknownMap
from .loading import Loading

# The polynomial has this degree, and is fitted at so many Chebyshev points of a window.
_DEGREE, _SAMPLES = 5, 24
# Each window is longer than the last by this factor.
_WIDENING = 2
# Rounding hides an acceleration if it would pass for this fraction of the motion in the window.
_BLURRED = 0.05

_POINTS = np.cos(np.pi * np.arange(_SAMPLES) / (_SAMPLES - 1))  # From the end, 1, to the start, −1.


def _second_derivative(degree: int) -> np.ndarray:
    """Return the samples' weights in a fit's second derivative at the end of a unit window."""
    of_basis = 4 * legendre.legval(1, legendre.legder(np.eye(degree + 1), 2))
    return of_basis @ np.linalg.pinv(legendre.legvander(_POINTS, degree))


_WEIGHTS = _second_derivative(_DEGREE)
_NOISE_GAIN = float(np.linalg.norm(_WEIGHTS))
# The next degree estimates the truncation. What that fit leaves is noise, or a corner.
_TRUNCATION = _second_derivative(_DEGREE + 1) - _WEIGHTS
_SCATTER = np.linalg.svd(legendre.legvander(_POINTS, _DEGREE + 1))[0][:, _DEGREE + 2 :].T


class Acceleration(NamedTuple):
    """An acceleration of all unknowns."""

    values: np.ndarray
    #: The estimated norm of its error.
    error: float
    #: Whether rounding hides it, as the supports move little for how far they are displaced.
    is_blurred: bool


def prescribed_acceleration(
    loading: Loading, unknowns: UnknownMap, x: np.ndarray, t: float, step: float
) -> Acceleration | None:
    """Return the acceleration at the load factor t, with all free unknowns held as in x.

    The windows end at t, and widen from the length of the `step` until the path bends too much or
    has a corner. The result is None if nothing that is prescribed moves during the step.
    """
    comm, best, window = unknowns.comm, None, step
    while True:
        targets = [loading.sample(s)[0] for s in (t - window * (1 - _POINTS) / 2).tolist()]
        if best is None and not anywhere(comm, np.ptp(targets, axis=0).any()):
            return None
        states = np.array([unknowns.impose(x, g) for g in targets], np.float64)
        changes, span = states - states[0], window * loading.schedule.duration
        # A rounding has a standard deviation of about a quarter of an epsilon.
        rounding = EPS / 4 * norm(comm, states[0] * changes.any(axis=0)) * _NOISE_GAIN
        noise = norm(comm, (_SCATTER @ changes).ravel()) / len(_SCATTER) ** 0.5 * _NOISE_GAIN
        error = (norm(comm, _TRUNCATION @ changes) + max(noise, rounding)) / span**2
        if best is not None and error >= best.error:
            return best
        is_blurred = rounding > _BLURRED * norm(comm, abs(changes).max(axis=0))
        best = Acceleration(_WEIGHTS @ changes / span**2, error, is_blurred)
        if window >= t:
            return best
        window = min(_WIDENING * window, t)

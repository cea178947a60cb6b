"""Branch switching: from a critical point, along its mode, to another equilibrium at one load.

The mode's amplitude is prescribed, and a force along it is solved for. Where that force has
fallen to zero again, the body is in equilibrium without it.
"""

from __future__ import annotations

import math

import numpy as np

from ..failures import Failure
from ..parallel import SCALAR, dot, norm
from . import predictor, stability
from .controller import StepController
from .iteration import Iteration, Task
from .line_search import TRUST_RADIUS
from .run import Run
from .wrappers import Border, Held

# The first push is this share of the body's distortion, within these bounds. It has to be small
# beside whatever motion is to come.
_FIRST_PUSH, _PUSH_BOUNDS = 0.05, (1e-6, 1e-3)
# A body that has strained or turned this much in search of an equilibrium has none ahead.
_FARTHEST = 6.0
# Up to this distortion, the change of load may outweigh the pushes, whose direction then stays.
_UNDER_WAY = 0.02
# The body is let go within this share of its way from the equilibrium.
_RELEASE = 0.15
# The force of a snap grows faster than the motion: by this factor on its least slope so far, and
# by at least this share of its mean slope.
_STEEPENING, _STEEP = 2.0, 0.2
# How often pushes may be cut, and in how many modes a body may buckle at one load.
_MOST_CUTS, _MOST_MODES = 14, 12
# Two equilibria that differ by this share are one.
_SAME = 1e-6
# What a held state may lack of its increment, and the tolerance of the path's tangent.
_SLACK, _VELOCITY_RTOL = 1e-4, 1e-6


class BranchSwitch:
    """Looks for equilibria at the load factor t."""

    def __init__(self, run: Run, t: float) -> None:
        self.run, self.t, self.equations = run, t, run.equations
        #: Whether a real body would have jumped on the way.
        self.snapped = False

    def _solve(self, task: Task, held: Held | None = None, failures: int = 0) -> Iteration:
        while (found := self.run.solve(task, held)).failure:
            if not self.run.fall_back(found, failures):
                break
        return found

    def _allowed(self, change: np.ndarray) -> np.ndarray:
        unknowns = self.equations.unknowns
        return unknowns.displacement(unknowns.restrict(change))

    def along(self, start: np.ndarray, direction: np.ndarray) -> Iteration | None:
        """Push the body from a state along a direction, until it needs no holding back."""
        equations, comm, x = self.equations, self.run.comm, start
        first = np.clip(_FIRST_PUSH * equations.motion(x, x).distortion, *_PUSH_BOUNDS)
        controller = StepController(float(first), TRUST_RADIUS / 2)
        force, travelled, least_slope, cuts = 0.0, 0.0, math.inf, 0
        while travelled < _FARTHEST and cuts < _MOST_CUTS:
            length = controller.length
            push = direction * (length / equations.motion(x, direction).distortion)
            normal = self._allowed(push) / norm(comm, self._allowed(push))
            task = Task(x, force, force, x + push, Border(normal), _SLACK)
            held = self._solve(task, Held(equations, self.t, normal.astype(SCALAR)), cuts // 2)
            passed = not held.failure and held.t <= 0  # The equilibrium lies within this push.
            if passed and (length < _RELEASE * travelled or not travelled):
                free = self._solve(Task(held.x, self.t, self.t, held.x))
                gone, was = (norm(comm, self._allowed(y - start)) for y in (free.x, x))
                # Let go, the body may slide round to a sister mode, but must not fall back.
                if not free.failure and 2 * gone >= was:
                    return free
            if held.failure or passed:
                controller.reject(length, held.failure or Failure.JUMPED, 0.5)
                controller.longest = controller.length if passed else controller.longest
                cuts += 1
                continue
            if travelled:
                slope = (held.t - force) / length
                self.snapped |= slope > max(_STEEPENING * least_slope, _STEEP * held.t / travelled)
                least_slope = min(least_slope, slope)
            if travelled > _UNDER_WAY:
                direction = equations.unknowns.allowed(held.x - x)
            x, force, travelled = held.x, held.t, travelled + length
            controller.accept(length, held.iterates)
        return None

    def from_accepted(self, mode: np.ndarray) -> Iteration | None:
        """Follow the load from the accepted state in all but a mode, and then go along that."""
        run, x = self.run, self.run.x
        if self.t != run.t:
            velocity = predictor.velocity(self.equations, run.solver, x, run.t, _VELOCITY_RTOL)[0]
            share = dot(run.comm, velocity, mode) / dot(run.comm, mode, mode)
            change, motion = (self.t - run.t) * (velocity - share * mode), self.equations.motion
            # A tangent that is singular to rounding predicts more than all the motion so far.
            if not run.t or motion(x, change).distortion <= motion(x, x).distortion:
                x = x + change
        return self.along(x, mode)

    def to_stable(self, found: Iteration) -> Iteration:
        """Go on from an equilibrium, mode by mode, for as long as that leads somewhere new."""
        run = self.run
        for _ in range(_MOST_MODES):
            if run.is_stable(found.x, self.t) is not False:
                break
            mode = stability.unstable_mode(self.equations, run.solver, found.x, self.t)
            lower = None if mode is None else self.along(found.x, mode)
            if lower is None or norm(run.comm, lower.x - found.x) < _SAME * norm(run.comm, found.x):
                break
            found = lower
        return found

"""Arc length (Riks, 1979): steps along the path of equilibria, wherever its load factor goes.

Each step is corrected in the plane normal to its predictor. The path is measured by the load
factor and the displacement, each relative to its range so far.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from ..failures import Failure
from ..model.equations import Secant
from ..parallel import SCALAR, dot, norm
from ..report import Step
from . import critical, predictor, stability
from .branch import NARROW
from .controller import StepController, share_for
from .iteration import Iteration
from .line_search import TRUST_RADIUS
from .run import Run
from .wrappers import Border

# The first step, the longest, and the one below which the path is given up.
_FIRST, _LONGEST, _SHORTEST = 0.1, 0.5, 1e-7
# A predictor uses this share of the trust radius, and leaves the rest for the corrections.
_PREDICTED = 0.4
# A smooth path may turn by this angle in one step. Steps aim at the second.
_MOST_TURN, _TURN = 0.4, 0.2
# What still turns within the first length is a corner, or rounding in a tangent that is nearly
# singular. Below the second, no step is cut for its error.
_CORNER, _FINEST = 2e-3 if SCALAR is np.float32 else 1e-5, 1e-4
# Where points yield or touch, the path has many corners. It may turn freely within this length.
_KINK = 0.01
# A step ends this close to a limit point, relative to the load factor, or to a share of its range.
_AT_LIMIT, _LEAST_SCALE = 2e-4, 0.01
# As close to a bifurcation, since a small imperfection turns the path sharply there.
_AT_BIFURCATION = NARROW if SCALAR is np.float32 else _AT_LIMIT
# Errors in a history are judged against the strain so many steps ahead.
_AHEAD = 3.0
# A step that is cut to end at a point keeps at least the first share, and at most the second.
_CUT_BOUNDS = 0.1, 0.9
# A path is given up when the body has strained or turned this much with no such gain in its load.
_FARTHEST, _GAIN, _MOST_STEPS = 5.0, 1.01, 2000
_VELOCITY_RTOL = 1e-4

Vector = tuple[np.ndarray, float]  # A change of x and t.


@dataclass(frozen=True)
class _Point:
    """An equilibrium, and the direction in which the path goes on from it."""

    x: np.ndarray
    t: float
    direction: Vector
    #: The planned length of the step that has led here.
    step: float

    def to(self, x: np.ndarray, t: float) -> Vector:
        return x - self.x, t - self.t


class ArcLength:
    """Takes a run to t = 1."""

    def __init__(self, run: Run) -> None:
        self.run, self.comm, self.equations = run, run.comm, run.equations
        self.moved, self.origin = run.equations.unknowns.displacement, run.x
        self.controller = StepController(_FIRST, _LONGEST)
        self.ranges = 1.0, 1.0
        self.highest, self.strayed = 0.0, 0.0
        self._chord: Vector | None = None  # The last step.
        # The limit point at which the last step has ended. Rounding decides if that is stable.
        self._ended_at: list[float] = []

    def _inner(self, a: Vector, b: Vector) -> float:
        moved = dot(self.comm, self.moved(a[0]), b[0])
        return moved / self.ranges[0] ** 2 + a[1] * b[1] / self.ranges[1] ** 2

    def _length(self, a: Vector) -> float:
        return math.sqrt(self._inner(a, a))

    def _unit(self, a: Vector) -> Vector:
        return a[0] / (length := self._length(a)), a[1] / length

    def _point(self, x: np.ndarray, t: float, before: _Point | None) -> _Point:
        velocity = predictor.velocity(self.equations, self.run.solver, x, t, _VELOCITY_RTOL)[0]
        along = 1.0 if before is None else self._inner((velocity, 1.0), before.to(x, t))
        sign = math.copysign(1, along)
        return _Point(x, t, (sign * velocity, sign), self.controller.length)

    def _first_ranges(self, point: _Point) -> tuple[float, float]:
        """Return how far the body goes before it is no longer linear."""
        equations, velocity = self.equations, point.direction[0]
        distortion = equations.motion(point.x, velocity).distortion
        reach = min(1.0, TRUST_RADIUS / distortion) if distortion else 1.0
        if distortion and not norm(self.comm, equations.unknowns.reactions(velocity)):
            rate = predictor.softening(
                equations, point.x, reach, reach * velocity, reach * distortion
            )
            reach *= 0.5 / rate if rate > predictor.SOFTENS else 1
        least = equations.intrinsic_speed(self.run.solver.scales.stiffness)
        return max(norm(self.comm, self.moved(velocity)), least) * reach or 1.0, reach

    def _give_up(self, how: str) -> NoReturn:
        turns = ", ".join(f"{t:.6g}" for t in self.run.report.limit_points[:6])
        self.run.fail(
            f"the path never reaches the full load: {how}",
            f"Its highest load factor is {self.highest:.6g}"
            + (f", and it has limit points at {turns}" * bool(turns))
            + ". Lower the load, or leave the loop when you have seen enough.",
        )

    def _try(self, here: _Point) -> Iteration:
        """Go ahead by the present length, or to the full load if that lies within it."""
        run, controller, (change, rise) = self.run, self.controller, self._unit(here.direction)
        if distortion := self.equations.motion(here.x, change).distortion:
            controller.limit(_PREDICTED * TRUST_RADIUS / distortion)
        border = Border(self.moved(change) / self.ranges[0] ** 2, rise / self.ranges[1] ** 2)
        if ends := here.t + controller.length * rise >= 1:
            controller.limit((1 - here.t) / rise)
        length = controller.length
        ratio = length / self._length(self._chord) if self._chord else 0.0
        t = 1.0 if ends else here.t + length * rise
        return run.step(t, ratio, guess=here.x + length * change, border=None if ends else border)

    def _error(self, here: _Point, found: Iteration) -> float:
        """Return the error in the history over the tolerance."""
        if not self.run.traits.has_history:
            return 0.0
        length, ratio = self._length(here.to(found.x, found.t)), 0.0
        if self._chord is None:  # The parabola that starts along the tangent.
            middle = (3 * here.x + found.x + length * self._unit(here.direction)[0]) / 4
        else:
            secant = Secant(self._chord[0], self._length(self._chord))
            middle, ratio = secant.middle(here.x, found.x, length), length / secant.length
        return self.run.error(found, middle, ratio, _AHEAD)

    def _turn(self, here: _Point, there: _Point) -> float:
        """Return the angle by which the path turns, seen from the chord between two points."""
        chord = self._unit(here.to(there.x, there.t))
        cosines = [self._inner(chord, self._unit(point.direction)) for point in (here, there)]
        return float(np.arccos(np.clip(cosines, -1, 1)).sum())

    def _is_corner(self, here: _Point, there: _Point) -> bool:
        """Whether the path turns between two points in a way that no shorter step would resolve."""
        shortest = _CORNER if self.run.traits.is_smooth else _KINK
        return there.step <= shortest and self._turn(here, there) > _MOST_TURN

    def _extremes(self, here: _Point, there: _Point) -> list[tuple[float, float]]:
        """Return where between two points, as a share, a cubic through them turns, and its t."""
        has_corners = not self.run.traits.is_smooth or self._is_corner(here, there)
        if has_corners and here.direction[1] == there.direction[1]:
            return []  # Around a corner, the cubic would overshoot.
        length, rise = self._length(here.to(there.x, there.t)), there.t - here.t
        a, b = (self._unit(point.direction)[1] * length for point in (here, there))
        cubic = np.polynomial.Polynomial([here.t, a, 3 * rise - 2 * a - b, a + b - 2 * rise])
        roots = [x.real for x in map(complex, cubic.deriv().roots()) if not x.imag]
        return [(x, float(cubic(x))) for x in sorted(roots) if 0 <= x <= 1]

    def _safe_share(self, here: _Point, there: _Point, stable: bool | None) -> float:
        """Return 1 if a step resolves the path and its points, or else the share to try next."""
        scale = max(abs(here.t), abs(there.t), _LEAST_SCALE * self.ranges[1])
        if there.t > 1:
            return float(np.clip((1 - here.t) / (there.t - here.t), _CUT_BOUNDS[0], 1))
        if (turn := self._turn(here, there)) > _MOST_TURN and not self._is_corner(here, there):
            return max(_TURN / turn, 2 * _CUT_BOUNDS[0])
        extremes = self._extremes(here, there)
        for share, t in extremes:
            if t > 1 or min(abs(t - here.t), abs(t - there.t)) > _AT_LIMIT * scale:
                return float(np.clip(share, *_CUT_BOUNDS))
        loses = self.run.last.stable is not False and stable is False
        bifurcates = loses and not (extremes or self._ended_at)
        return 0.5 if bifurcates and abs(there.t - here.t) > _AT_BIFURCATION * scale else 1.0

    def _advance(self, here: _Point) -> tuple[_Point, Iteration, bool | None]:
        run, controller = self.run, self.controller
        while True:
            found, length = self._try(here), controller.length
            if not found.failure and (error := self._error(here, found)) > 1 and length > _FINEST:
                found.fail(Failure.STEP_ERROR, share_for(error))
            if not found.failure:
                stable, there = run.is_stable(found.x, found.t), self._point(found.x, found.t, here)
                if (share := self._safe_share(here, there, stable)) == 1:
                    # Steps that shrank for a corner, or for rounding, would never get past it.
                    bends = run.traits.is_smooth and not self._is_corner(here, there)
                    turning = (self._turn(here, there) / _MOST_TURN) ** 2 * bends
                    controller.accept(length, found.iterates, max(error, 2 * turning))
                    controller.length = max(controller.length, length / 2)
                    return there, found, stable
                controller.limit(share * length)
            run.revert()
            if found.failure and not run.fall_back(found, controller.failures):
                controller.reject(length, found.failure, found.residual.safe_share)
            run.report.cutbacks += 1
            if controller.length < _SHORTEST:
                failure = found.failure or Failure.JUMPED
                self._give_up(f"{failure.cause} however short the step. {failure.remedy[:-1]}")

    def _bifurcation(self, here: _Point, there: _Point) -> tuple[float, np.ndarray | None]:
        """Return the load factor and the mode at which the path has turned unstable."""
        equations, solver = self.equations, self.run.solver
        if stability.trusts_forces(equations) and (
            point := critical.between(equations, solver, (here.x, here.t), (there.x, there.t))
        ):
            return point.t, point.mode
        return (here.t + there.t) / 2, stability.unstable_mode(equations, solver, there.x, there.t)

    def _note(self, here: _Point, there: _Point, stable: bool | None) -> bool:
        """Record what lies between two points, and return whether that is a bifurcation."""
        run, turns = self.run, [t for _, t in self._extremes(here, there)]
        run.report.limit_points += turns
        self.strayed += self.equations.motion(there.x, there.x - here.x).distortion
        self.strayed *= there.t <= _GAIN * self.highest
        self.highest = max(self.highest, there.t, *turns)
        at_end = [t for t in turns if abs(t - there.t) < _AT_LIMIT * abs(t)]
        turns, self._ended_at = turns or self._ended_at, at_end
        if stable is not False or run.last.stable is False:
            return False
        if turns:
            run.lose_stability(turns[0], self.equations.unknowns.allowed(here.direction[0]))
        else:
            run.lose_stability(*self._bifurcation(here, there))
        return not turns

    def steps(self) -> Iterator[Step]:
        """Yield every step, up to the one at the full load."""
        run = self.run
        run.last.stride, run.last.secant = 1.0, None
        run.solver.use_full_precision()
        run.solver.use_full_quadrature()
        run.revert()  # This chooses the active set of the start.
        here = self._point(run.x, 0.0, None)
        self.ranges = self._first_ranges(here)
        while run.t != 1:
            if self.strayed > _FARTHEST or len(run.report.steps) > _MOST_STEPS:
                self._give_up("the body has gone very far, and the load has not risen")
            there, found, stable = self._advance(here)
            bifurcated = self._note(here, there, stable)
            self._chord, here = here.to(there.x, there.t), there
            gone = norm(self.comm, self.moved(there.x - self.origin))
            self.ranges = max(self.ranges[0], gone), max(self.ranges[1], abs(there.t))
            step = run.accept(found, stable)
            if bifurcated or (run.t == 1 and stable is False):
                run.lose_stability(0.0, run.last.mode)
                run.warn_unstable("Add an imperfection to follow the buckled path.")
            yield step

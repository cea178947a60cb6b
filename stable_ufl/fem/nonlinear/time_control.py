"""Motion in time: implicit steps, as long as the tolerance allows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..failures import Failure
from ..model.dynamics import Dynamics
from ..model.energy import Energy
from ..model.load_path import LoadPath
from ..parallel import anywhere
from ..report import Step
from .controller import StepController, share_for
from .iteration import Iteration
from .run import Run
from .runge_kutta import BACKWARD_EULER, ESDIRK4, TR_BDF2, Kinematics
from .time_error import TimeError
from .time_step import Instant, Stepper, TimeStep

# The first step tries this share of the duration. If it fails, it has shown the motion's size.
_FIRST = 0.1
# Steps are given up below the first share of the duration, and not cut for their error below the
# second, where they span a jump.
_SHORTEST, _FINEST = 1e-12, 1e-9
# No jump takes more of those steps than this.
_JUMP_STEPS = 50
# After a node has stopped, its velocity takes a step to vanish and its acceleration another.
_SETTLING = 2
# A step grows only by more than this factor, as equal steps can share a tangent.
_WORTH_GROWING = 1.2
# The estimate of an oscillation's error passes through zero, so it is forgotten at this rate, as
# long as it is no more than that multiple of the latest.
_REMEMBERED, _DIP = 0.8, 4
# The last steps to a stop are made equal, from this many.
_EVENED = 20


class TimeControl:
    """Takes a run from t = 0 to 1, from the Function `velocity`, which it keeps up to date."""

    def __init__(self, run: Run, equations: Dynamics, velocity: Any) -> None:
        self.velocity = velocity
        self.run, self.mass, self.system = run, equations.mass, equations.system
        self.energy = Energy(equations)
        self.stepper = Stepper(run, equations, self.energy)
        # Across a kink, and with a history of second order, more stages would gain nothing.
        smooth = run.traits.is_smooth and not run.traits.has_history
        self.tableau, tolerance = ESDIRK4 if smooth else TR_BDF2, run.request.tolerance
        # A method of fourth order bears a path that bends within a step.
        self.path = LoadPath.of(equations.loading, math.sqrt(tolerance) if smooth else tolerance)
        first = run.last.time_step / run.duration or _FIRST
        self.controller = StepController(first, self.path.longest_step)
        x, self._published = run.x.astype(np.float64), self._velocity()
        self.now = Instant(Kinematics(x, self._published, np.zeros(x.size)), None)
        self.error = TimeError(self.stepper, x)
        self._before = 0.0  # The length of the last step, or 0 if the motion starts anew.
        self._remembered = 0.0  # Recent errors over the square of the length.
        self._too_coarse = 0  # How many steps in a row have missed the tolerance.
        self._unsettled = 0  # For how many more steps the last change of contact is felt.
        self._initial = self._total_energy()

    def _velocity(self) -> np.ndarray:
        """Return the velocity that the user sees, as a whole vector."""
        v, split = np.zeros(self.system.size), self.system.split
        v[:split] = self.velocity.x.array[:split]
        if anywhere(self.run.comm, not np.isfinite(v).all()):
            self.run.fail("the velocity is NaN or infinite", "Check problem.velocity.")
        return v

    def _total_energy(self) -> float:
        v = self.now.state.v
        return self.mass.inner(v, v) / 2 + self.energy.internal(self.run.x, self.run.t)

    def _reach(self, stop: float) -> float:
        here, controller = self.run.t, self.controller
        t = controller.reach(here, stop)
        if t < stop and (count := math.ceil((stop - t) / controller.length) + 1) < _EVENED:
            t = here + (stop - here) / count
        return self.path.resolved(here, t)

    def _try(self, t: float, stop: float) -> tuple[TimeStep, float]:
        """Return a step to t, and its error. Its solves begin with any that have started it."""
        run, stepper, start, length = self.run, self.stepper, self.now, t - self.run.t
        probes: list[Iteration] = []
        if not self._before or self.path.turns(run.t - self._before, run.t, t):
            self._before = 0.0
            start, probes = stepper.consistent(start.state, length)
            if probes[-1].failure:
                return TimeStep(self.tableau, 0.0, [start], probes), 0.0
        ratio = length / self._before if self._before else 0.0
        tableau = BACKWARD_EULER if start.actions is None else self.tableau
        step = stepper.step(tableau, start, t, ratio)
        if step.solves[-1].failure:
            return step, 0.0
        impact = tableau is BACKWARD_EULER or self._unsettled > 0 or stepper.touches(step.actions)
        if impact and tableau is not BACKWARD_EULER and self.error.gain(step) > 0:
            step = stepper.step(BACKWARD_EULER, start, t, ratio)
            if step.solves[-1].failure:
                return step, 0.0
        error = self.error.of(step, run.report.work, ratio, stop, impact)
        if error > 1 and length > _FINEST:
            step.solves[-1].fail(Failure.STEP_ERROR, share_for(error))
        step.solves[:0] = probes
        return step, error

    def _find(self, stop: float) -> TimeStep:
        """Return the next step towards a stop, and plan the one after it."""
        run, controller = self.run, self.controller
        while True:
            t = self._reach(stop)
            step, error = self._try(t, stop)
            found, length, planned = step.solves[-1], t - run.t, controller.length
            if (failure := found.failure) is None:
                break
            run.revert()
            if run.fall_back(found, controller.failures):
                continue
            controller.reject(length, failure, found.residual.safe_share)
            run.report.cutbacks += 1
            run.progress.show(run.t, f"cutting back: {failure.cause}")
            if controller.length < _SHORTEST:
                run.fail(failure.cause, failure.remedy)
        self._too_coarse = (self._too_coarse + 1) * (error > 1)
        if self._too_coarse > _JUMP_STEPS:
            run.revert()
            run.fail("no step is short enough for the tolerance", "Raise it, or use float64.")
        now = error / length**2
        self._remembered = min(max(now, _REMEMBERED * self._remembered), _DIP * now)
        controller.accept(length, found.iterates, self._remembered * length**2)
        if planned < controller.length < _WORTH_GROWING * planned:
            controller.limit(planned)
        controller.length = max(controller.length, min(length, _FINEST))
        return step

    def _advance(self, pause: float, every: bool) -> Step:
        run, before = self.run, self.run.t
        step = self._find(self.path.next_break(run.t, pause))
        if every or step.solves[-1].t == pause:
            self.stepper.correct_reactions(step)
        *earlier, found = step.solves
        # An impulse at the start does work too.
        v = step.states[0].v
        work = step.work + self.mass.inner(v, v - self.now.state.v)
        touched = step.tableau is BACKWARD_EULER or self.stepper.touches(step.actions)
        self._unsettled = _SETTLING if touched else max(self._unsettled - 1, 0)
        accepted = run.accept(found, None, earlier)
        self.now, self._before = step.instants[-1], run.t - before
        run.report.work += work
        run.last.time_step = self.controller.length * run.duration
        self.velocity.x.array[:] = self.system.unknowns.with_ghosts(self.now.state.v)[0]
        self._published = self._velocity()
        return accepted

    def _resume(self) -> None:
        """Start anew if the user has set the velocity during a pause."""
        if anywhere(self.run.comm, not np.array_equal(v := self._velocity(), self._published)):
            old, self._before = self.now.state, 0.0
            self.now = Instant(old._replace(v=v), None)
            self._initial += self.mass.inner(v - old.v, v + old.v) / 2

    def steps(self, count: int | None) -> Iterator[Step | None]:
        """Yield the steps that end `count` equal intervals and None for the others, or else all."""
        run, report = self.run, self.run.report
        for pause in np.linspace(0, 1, (count or 1) + 1)[1:].tolist():
            while run.t < pause:
                step = self._advance(pause, count is None)
                if count is None or run.t == pause:
                    report.numerical_damping = self._initial + report.work - self._total_energy()
                    yield step
                    self._resume()
                else:
                    yield None

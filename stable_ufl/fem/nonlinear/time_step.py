"""One step in time: a Newton solve for each stage, with the mass as a shift."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..model.dynamics import Dynamics
from ..model.energy import Actions, Energy
from ..model.prescribed_motion import prescribed_acceleration
from ..parallel import EPS, SCALAR, anywhere, norm
from .convergence import WORTHLESS
from .iteration import Iteration, Task
from .run import Run
from .runge_kutta import BACKWARD_EULER, Kinematics, Tableau

# A stage's acceleration may lack this share of the tolerance.
_SLACK = 0.03
# The accuracy of the solve that restores what rounding has taken from a stage.
_RESTORED = 1e-3
# The probes that find the first acceleration are each this share of a step.
_PROBE = 0.02


class Instant(NamedTuple):
    """The body at one time. `actions` is None if its acceleration is not known."""

    state: Kinematics
    actions: Actions | None


@dataclass
class TimeStep:
    """The stages of a step that lasts for the time h. It has failed if the last solve has."""

    tableau: Tableau
    h: float
    instants: list[Instant]
    solves: list[Iteration] = field(default_factory=list)
    #: What loads, supports, obstacles and changes of the material do in it.
    work: float = 0.0

    @property
    def states(self) -> list[Kinematics]:
        """The start, and each stage so far."""
        return [instant.state for instant in self.instants]

    @property
    def actions(self) -> list[Actions]:
        """What acts on each of those. At the start, the first stage may have to stand in."""
        found = [instant.actions for instant in self.instants if instant.actions is not None]
        return found[:1] * (len(self.instants) - len(found)) + found


class Stepper:
    """Takes steps from a run's accepted state, and accepts none."""

    def __init__(self, run: Run, equations: Dynamics, energy: Energy) -> None:
        self.run, self.equations, self.energy = run, equations, energy
        self.mass, self.duration = equations.mass, run.duration
        self._slack = _SLACK * run.request.tolerance

    def _unrounded(self, found: Iteration, origin: np.ndarray) -> np.ndarray:
        """Return a stage's solution in double precision.

        The acceleration is a small difference of displacements. Where rounding those would show in
        it, one more Newton update is kept apart from them, and holds the digits that they lack.
        """
        x, mass = found.x.astype(np.float64), self.mass
        if SCALAR is np.float64 or EPS * mass.norm(x) <= self._slack * mass.norm(x - origin):
            return x
        return x - self.run.solver.solve(found.forces(), _RESTORED)

    def _stage(self, step: TimeStep, t: float, ratio: float) -> bool:
        """Add the next stage, which ends at the load factor t. Return whether that succeeds."""
        run, equations, last = self.run, self.equations, step.states[-1]
        tau, moving = step.tableau.gamma * step.h, equations.unknowns.displacement
        origin, v = step.tableau.coasting(step.states, step.h)
        origin = moving(origin) + (last.x - moving(last.x))  # A pressure has no rate.
        guess = (origin + tau**2 * last.a).astype(SCALAR)
        equations.start_stage(origin, tau**-2)
        equations.start_step(guess, t, ratio)
        found = run.solve(Task(origin.astype(SCALAR), run.t, t, guess, slack=self._slack))
        step.solves.append(found)
        if found.failure:
            return False
        x = self._unrounded(found, origin)
        a = moving(x - origin) / tau**2
        actions = self.energy.actions(found.x, t, found.residual.forces)
        step.instants.append(Instant(Kinematics(x, v + tau * a, a), actions))
        return True

    def step(self, tableau: Tableau, start: Instant, t: float, ratio: float) -> TimeStep:
        """Try a step to the load factor t, which is `ratio` times as long as the one before.

        A material's history goes straight from the start of the step to each stage.
        """
        length = t - self.run.t
        step = TimeStep(tableau, length * self.duration, [start])
        for share in tableau.times:
            if not self._stage(step, t - (1 - share) * length, share * ratio):
                return step
        step.work = self._work(step)
        return step

    def _work(self, step: TimeStep) -> float:
        """Integrate the power by the method's own quadrature."""
        run, energy, actions, work = self.run, self.energy, step.actions, 0.0
        end = step.solves[-1].t
        times = [run.t, *(found.t for found in step.solves)]
        for b, acting, state, t in zip(
            step.tableau.weights, actions, step.states, times, strict=True
        ):
            if b:
                work += b * step.h * energy.power(acting, state.x, state.v, t, (run.t, end))
        return work

    def _solve_again(self, step: TimeStep, missing: np.ndarray) -> Iteration:
        """Solve the last stage again, with an acceleration added to what the supports hold.

        It spreads as the stage's tangent spreads a motion: to all that is stiff enough to follow.
        """
        run, equations, found, end = self.run, self.equations, step.solves[-1], step.states[-1]
        forces = run.solver.linearise(equations.tangent(found.x, found.t), missing)
        missing = equations.unknowns.displacement(missing - run.solver.solve(forces, _RESTORED))
        tau = step.tableau.gamma * step.h
        equations.start_stage(end.x - tau**2 * (end.a + missing), tau**-2)
        return run.solve(replace(found.task, guess=found.x, slack=0.0))

    def correct_reactions(self, step: TimeStep) -> None:
        """Give a step the reactions of the supports' true acceleration, and leave its motion."""
        run, unknowns, found = self.run, self.equations.unknowns, step.solves[-1]
        length, a = found.t - run.t, step.states[-1].a
        exact = prescribed_acceleration(self.equations.loading, unknowns, found.x, found.t, length)
        if exact is None:
            return
        wrong, scale = unknowns.displacement(exact.values - a), found.residual.scale
        missing = np.where(unknowns.immobile(), wrong, unknowns.lifting(wrong[unknowns.prescribed]))
        size = norm(run.comm, missing)
        if size > max(exact.error, self._slack * norm(run.comm, a)):
            again = self._solve_again(step, missing)
            if not again.failure:
                true, scale = again.residual, again.residual.scale
                found.residual = found.residual._replace(forces=true.forces, carried=true.carried)
                step.solves.insert(-1, again)
        if exact.is_blurred and size:
            doubt = norm(run.comm, self.mass.momentum(missing)) * exact.error / size
            if doubt > WORTHLESS * scale:
                run.warn_once(
                    f"Rounding in {SCALAR.__name__} limits the reactions: the supports move too "
                    "little, for how far they are displaced, to show their acceleration. Use "
                    "float64, or a longer duration.",
                    topic="rounding",
                )

    def touches(self, actions: list[Actions]) -> bool:
        """Whether any contact opens or closes among these."""
        changes = (not np.array_equal(one.closed, actions[0].closed) for one in actions)
        return anywhere(self.run.comm, any(changes))

    def consistent(self, state: Kinematics, length: float) -> tuple[Instant, list[Iteration]]:
        """Return the accepted state with its acceleration, before a step of about this length.

        Three short backward Euler steps find it. The first takes any impulse by which supports,
        obstacles or incompressibility change the velocity at once. The others are free of that.
        """
        probes: list[TimeStep] = []
        h = _PROBE * length * self.duration
        here = unknown = Instant(state._replace(a=np.zeros_like(state.a)), None)
        for k in (1, 2, 3):
            probes.append(probe := TimeStep(BACKWARD_EULER, h, [here]))
            if not self._stage(probe, self.run.t + k * _PROBE * length, 0.0):
                return unknown, probe.solves
            here = Instant(probe.states[-1]._replace(a=unknown.state.a), None)
        solves, actions = [p.solves[0] for p in probes], [p.actions[-1] for p in probes]
        if self.touches(actions):
            return unknown, solves
        second, third = probes[1].states[-1], probes[2].states[-1]
        # Both are taken back to the start, with an acceleration that is linear in time.
        a, v = 3 * second.a - 2 * third.a, second.v - h * (3 * second.a - third.a)
        acting = actions[2]._replace(forces=3 * actions[1].forces - 2 * actions[2].forces)
        # A change that the acceleration explains is only the probes' own error.
        if self.mass.norm(v - state.v) <= h * self.mass.norm(a):
            nodal = self.equations.unknowns.split  # Only the probes know a global unknown's rate.
            v[:nodal] = state.v[:nodal]
        return Instant(Kinematics(state.x, v, a), acting), solves

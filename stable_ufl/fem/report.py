"""What a solve tells its user: steps, reports, progress, warnings and errors."""

from __future__ import annotations

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


class SolverWarning(UserWarning):
    """The answer may be poor, or the solver had to change its plan."""


def warn(message: str) -> None:
    """Issue a SolverWarning that points at the user's own line."""
    package, frame, level = str(Path(__file__).parent.parent), sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SolverWarning, stacklevel=level)


@dataclass(frozen=True)
class Step:
    """One converged load step or time step.

    Attributes:
        load_factor: The load factor at its end. A solve goes from 0 to 1.
        iterations: The number of Newton iterations.
        linear_iterations: The number of Krylov iterations.
        residuals: The norms of the out-of-balance forces, starting before the first iteration.
        stable: Whether its state is stable, or None if that was not checked.
        time: The problem's time at its end.
    """

    load_factor: float
    iterations: int
    linear_iterations: int
    residuals: tuple[float, ...]
    stable: bool | None = None
    time: float = 0.0


@dataclass
class Report:
    """What happened in one solve. Printing it gives a summary in one line.

    Attributes:
        steps: The converged steps, in order.
        cutbacks: The number of steps that were rejected and tried again with a shorter length.
        solver: The name of the linear solver.
        failed_iterations: The Newton iterations that led to no step, in rejected steps and in
            searches for critical points.
        failed_linear_iterations: The Krylov iterations that led to no step.
        stable: Whether the final state is stable, or None if that was not checked.
        critical_load_factor: The load factor at which stability was first lost, or None.
        limit_points: The load factors at which the path turned, or at which the body snapped.
        fallbacks: The more robust methods that the linear solver changed to, in order.
        seconds: The wall time that this rank spent on each activity.
        work: With inertia, the work that loads, supports, obstacles and eigenstrains have done so
            far in this solve.
        numerical_damping: The part of `work` that is not kinetic, stored or dissipated energy, and
            that the time integrator has therefore damped.
    """

    steps: list[Step] = field(default_factory=list)
    cutbacks: int = 0
    solver: str = ""
    failed_iterations: int = 0
    failed_linear_iterations: int = 0
    stable: bool | None = None
    critical_load_factor: float | None = None
    limit_points: list[float] = field(default_factory=list)
    fallbacks: list[str] = field(default_factory=list)
    seconds: dict[str, float] = field(default_factory=dict)
    work: float = 0.0
    numerical_damping: float = 0.0

    def __post_init__(self) -> None:
        # One release has `seconds` as the ninth argument, and the next has `fallbacks` there.
        if isinstance(self.fallbacks, dict):
            self.seconds, self.fallbacks = self.fallbacks, []

    @property
    def iterations(self) -> int:
        """Newton iterations in the converged steps."""
        return sum(step.iterations for step in self.steps)

    @property
    def linear_iterations(self) -> int:
        """Krylov iterations in the converged steps."""
        return sum(step.linear_iterations for step in self.steps)

    @property
    def residuals(self) -> tuple[float, ...]:
        """The residuals of the last step."""
        return self.steps[-1].residuals if self.steps else ()

    def __str__(self) -> str:
        text = (
            f"{len(self.steps)} load steps, {self.cutbacks} cut back, {self.iterations} Newton "
            f"and {self.linear_iterations} linear iterations ({self.solver})"
        )
        if self.failed_iterations:
            text += f", {self.failed_iterations} more in failed steps"
        if self.fallbacks:
            text += f", falling back on {' and '.join(self.fallbacks)}"
        text += {None: "", True: ", stable", False: ", UNSTABLE"}[self.stable]
        spent = sorted(self.seconds.items(), key=lambda item: -item[1])
        shares = ", ".join(f"{name} {seconds:.2g} s" for name, seconds in spent)
        return f"{text}; {shares}" if shares else text


class Clock:
    """Books time to the innermost activity, except that all of a stability check is its own."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._activities: list[str] = []
        self._since = 0.0

    def _book(self) -> None:
        now = time.perf_counter()
        if self._activities:
            name = "stability" if "stability" in self._activities else self._activities[-1]
            self.seconds[name] = self.seconds.get(name, 0.0) + now - self._since
        self._since = now

    @contextmanager
    def stopped(self) -> Iterator[None]:
        """Book nothing, for work that is no part of a solve."""
        seconds, self.seconds = self.seconds, {}
        try:
            yield
        finally:
            self.seconds = seconds

    @contextmanager
    def __call__(self, activity: str) -> Iterator[None]:
        self._book()
        self._activities.append(activity)
        try:
            yield
        finally:
            self._book()
            self._activities.pop()


class ConvergenceError(RuntimeError):
    """The solve did not reach the full load. `u` holds the last converged state.

    Args:
        message: The cause, and a remedy.
        load_factor: The load factor of the last converged state, kept as `.load_factor`.
        report: The report of the solve up to there, kept as `.report`.
    """

    def __init__(
        self, message: str, load_factor: float = 0.0, report: Report | None = None
    ) -> None:
        super().__init__(message)
        self.load_factor = load_factor
        self.report = report


def stopped(t: float, cause: str, remedy: str, report: Report) -> ConvergenceError:
    """Return the error that ends a solve at a load factor."""
    return ConvergenceError(f"Stopped at load factor {t:.6g}, because {cause}. {remedy}", t, report)


class Progress:
    """Writes to standard error on rank 0: a bar on a terminal, plain lines in a log."""

    def __init__(self, comm: Any, shown: bool) -> None:
        self.shown = shown and comm.rank == 0
        self.bar = self.shown and sys.stderr.isatty()

    def show(self, load_factor: float, text: str) -> None:
        """Report where the solve stands."""
        line = f"load {load_factor:7.2%}  {text}"
        if self.bar:
            print(
                f"\r[{'#' * int(20 * min(load_factor, 1)):<20}] {line}\x1b[K",
                end="",
                file=sys.stderr,
                flush=True,
            )
        elif self.shown:
            print(line, file=sys.stderr, flush=True)

    def close(self) -> None:
        """End the bar's line."""
        if self.bar:
            print(file=sys.stderr, flush=True)

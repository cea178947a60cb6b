"""What a solve tells its user: steps, reports, progress, warnings and errors."""

from __future__ import annotations

import sys
import warnings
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
    """One converged load step. `residuals` are force norms, from before the first iteration."""

    load_factor: float
    iterations: int
    linear_iterations: int
    residuals: tuple[float, ...]


@dataclass
class Report:
    """The converged steps of one solve, the number that were cut back, and the linear solver."""

    steps: list[Step] = field(default_factory=list)
    cutbacks: int = 0
    solver: str = ""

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
        return (
            f"{len(self.steps)} load steps, {self.cutbacks} cut back, {self.iterations} Newton "
            f"and {self.linear_iterations} linear iterations ({self.solver})"
        )


class ConvergenceError(RuntimeError):
    """The full load was not reached. `u` holds the state at `load_factor`."""

    def __init__(
        self, message: str, load_factor: float = 0.0, report: Report | None = None
    ) -> None:
        super().__init__(message)
        self.load_factor = load_factor
        self.report = report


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
                f"\r[{'#' * int(20 * load_factor):<20}] {line}\x1b[K",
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

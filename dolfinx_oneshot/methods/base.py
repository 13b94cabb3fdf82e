"""What a method is, and the PETSc TS that steps it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..errors import InputError
from ..options import PREFIX
from .system import System

#: The columns of a history, which has one row for the start and one for each step.
COLUMNS = (
    "step",
    "time",
    "step_size",
    "penalty",
    "loss",
    "misfit",
    "residual",
    "objective",
    "model_error",
    "evaluations",
    "failed",
)


@dataclass(frozen=True)
class Request:
    """What a method needs of a state.

    Attributes:
        constrained: Whether it takes a `Constrained` system where the state has one.
        derivative_free: Whether the forms must not be differentiated by the unknowns;
            `None` leaves that to the state.
        gradients: Whether it calls `gradient`.
        members: The ensemble size, if the user chose one.
        penalty: Whether the user chose a penalty.
    """

    constrained: bool = False
    derivative_free: bool | None = None
    gradients: bool = False
    members: int | None = None
    penalty: bool = False


class Method(ABC):
    """The settings of a method. It holds nothing of a run, so it can be used again."""

    @abstractmethod
    def request(self) -> Request:
        """Say which system to build."""

    @abstractmethod
    def start(self, system: Any, seed: int) -> "Run":
        """Return a run at its first estimate."""


class Run(ABC):
    """One solve, step by step. Every rank holds one, and all take the same branches.

    A checkpoint saves the attributes named in `NUMBERS` (as JSON), `VECTORS` (arrays whose
    last axis is the system's) and `MATRICES` (arrays that are the same on all ranks).

    Attributes:
        estimate: The best v so far.
        reason: Why the run ended, or empty while it goes on.
        settled: Whether it ended because the objective had stopped falling.
        done: A guess at how much of the run is behind, from 0 to 1.
        ensemble: The last members, if they are of use to the caller.
    """

    NUMBERS: ClassVar[tuple[str, ...]] = (
        "steps",
        "time",
        "step_size",
        "evaluations",
        "failed",
        "history",
        "reason",
        "settled",
        "done",
    )
    VECTORS: ClassVar[tuple[str, ...]] = ("estimate",)
    MATRICES: ClassVar[tuple[str, ...]] = ()
    max_steps = 1000
    ensemble_size: int | None = None
    ensemble: Array | None = None

    def __init__(self, system: System, estimate: Array) -> None:
        self.team, self.estimate = system.team, estimate
        self.steps = self.evaluations = self.failed = 0
        self.time, self.step_size, self.done = 0.0, 1.0, 0.0
        self.history: list[dict[str, float]] = []
        self.reason, self.settled = "", False

    @abstractmethod
    def step(self) -> None:
        """Advance `time`, record one row, and call `stop` if that was the last step."""

    def record(self, **figures: float) -> None:
        """Add a row to the history."""
        counts = {
            name: getattr(self, name) for name in ("time", "step_size", "evaluations", "failed")
        }
        row = dict.fromkeys(COLUMNS, np.nan) | {"step": len(self.history)} | counts
        self.history.append(row | {name: float(value) for name, value in figures.items()})

    def stop(self, settled: bool, reason: str) -> None:
        """End the run."""
        self.settled, self.reason, self.done = bool(settled), reason, 1.0

    def interrupted(self, reason: str) -> None:
        """End a run that was cut short, at its best estimate."""
        self.stop(False, reason)

    @property
    def at_limit(self) -> bool:
        """Whether the stepper will take no further step, though a later call may."""
        options = PETSc.Options(PREFIX)
        steps = options.getInt("ts_max_steps", self.max_steps)
        return self.steps >= steps or self.time >= options.getReal("ts_max_time", np.inf)

    def suspend(self) -> list[Array]:
        """Bring the saved attributes up to date; return arrays that only suit this partition."""
        return []

    def resume(self, memory: list[Array] | None) -> None:  # noqa: B027
        """Carry on from restored attributes, and from `suspend`'s arrays if they still suit."""

    @contextmanager
    def stepper(self, vector: Array) -> Iterator[tuple[Any, Any]]:
        """Provide a TS with the package's prefix, and a Vec around this rank's entries."""
        comm = self.team.comm
        ts = PETSc.TS().create(comm)
        solution = PETSc.Vec().createWithArray(vector, (vector.size, PETSc.DECIDE), comm=comm)
        try:
            ts.setOptionsPrefix(PREFIX)
            ts.setMaxSteps(self.max_steps)
            ts.setStepNumber(self.steps)
            ts.setTime(self.time)
            ts.setTimeStep(self.step_size)
            yield ts, solution
        except PETSc.Error as error:
            cause = error.__cause__  # petsc4py wraps what a callback raises.
            if cause is None:
                raise
            raise cause from cause.__cause__
        finally:
            ts.destroy()
            solution.destroy()

    def integrate(self, watch: Callable[[], None]) -> None:
        """Step to the end with a TS of type `python`, calling `watch` after each step."""
        mirror = self.estimate[: 0 if self.team.group else None].copy()
        with self.stepper(mirror) as (ts, solution):
            ts.setType("python")
            ts.setPythonContext(_Stepping(self, watch, mirror))
            ts.setMaxTime(np.finfo(float).max)
            ts.setExactFinalTime(PETSc.TS.ExactFinalTime.STEPOVER)
            ts.setFromOptions()
            if ts.getType() != "python":
                raise InputError(
                    f"-oneshot_ts_type {ts.getType()} needs method=EKIFlow(...) with neither "
                    "perturbed nor step_size. This method takes its own steps."
                )
            if not self.steps:
                self.step_size = ts.getTimeStep()
            ts.solve(solution)
            if not self.reason:
                self.interrupted(limit_reached(ts))


def limit_reached(ts: Any) -> str:
    """Say which of its limits a TS has run into."""
    if ts.getStepNumber() >= ts.getMaxSteps():
        return f"it reached the limit of {ts.getMaxSteps()} steps (-oneshot_ts_max_steps)"
    return f"it reached the time limit of {ts.getMaxTime():g} (-oneshot_ts_max_time)"


class _Stepping:
    """The context of a TS of type `python`."""

    def __init__(self, run: Run, watch: Callable[[], None], mirror: Array) -> None:
        self._run, self._watch, self._mirror = run, watch, mirror

    def step(self, ts: Any) -> None:
        run = self._run
        run.step()
        run.steps += 1
        self._mirror[:] = run.estimate[: len(self._mirror)]
        ts.getSolution().stateIncrease()
        ts.setTime(run.time)
        ts.setTimeStep(run.step_size)
        if run.reason:
            ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)
        self._watch()

    def view(self, ts: Any, viewer: Any) -> None:
        run = self._run
        summary = (type(run).__doc__ or "").partition("\n")[0]
        viewer.printfASCII(
            f"  {summary}\n  members: {run.ensemble_size}, groups: {run.team.groups}\n"
        )

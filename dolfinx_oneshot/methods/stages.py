"""Raising λ in stages, each of which ends with a real forward solve."""

from typing import ClassVar

import numpy as np

from ..arrays import Array
from ..parallel import total
from .base import Run
from .penalties import Penalty, PenaltyFlow, PenaltySequence
from .system import Check, Penalised

_MOST_STAGES = 12


class StagedRun(Run):
    """A run on a penalised system.

    A network cannot satisfy a fine mesh's equations exactly, and too large a λ then bends the
    unknowns towards what it can represent. So by default λ rises tenfold while the true
    objective falls, or falls if its first value was too large. The best stage is the estimate.

    Attributes:
        mean: The present v.
        penalty: The present λ.
        best: The `Check` of `estimate`, as a list, once a stage has ended.
    """

    NUMBERS = (*Run.NUMBERS, "penalty", "stage", "best", "idle")
    VECTORS: ClassVar[tuple[str, ...]] = ("estimate", "mean")

    def __init__(self, system: Penalised, mean: Array, schedule: Penalty, keep_best: bool) -> None:
        super().__init__(system, mean)
        self.system, self.mean, self.schedule = system, mean, schedule
        self._keep_best = keep_best or schedule is None
        self.stage = self.idle = 0
        self.best: list[float] = []
        if isinstance(schedule, PenaltySequence):
            self.penalty = schedule.values[0]
        elif isinstance(schedule, PenaltyFlow):
            self.penalty = schedule.start
        else:
            self.penalty = system.first_penalty or np.inf

    def own_loss(self, residual: Array) -> float:
        """Return ½‖G(v) − ŷ‖²_Γ as this group finds it."""
        weighed = self.system.weigh(residual[None], self.penalty)[0]
        return float(total(self.team.mesh, residual @ weighed)) / 2

    def loss(self, residual: Array) -> float:
        """Return the loss, the same on all ranks."""
        return self.team.agree(self.own_loss(residual))[0]

    def report(self, residual: Array, loss: float) -> None:
        """Record the present mean, given its G(v) − ŷ."""
        misfit, size = self.system.measure(residual)
        self.record(penalty=self.penalty, loss=loss, misfit=misfit, residual=size)

    def observe(self) -> None:
        """Evaluate the present mean, and record it."""
        residual = self.system.evaluate(self.mean[None])[0]
        self.report(residual, self.loss(residual))

    def examine(self) -> Check:
        """Check the mean by a forward solve, and make it the estimate if it is the best."""
        check = Check(*self.team.agree(*self.system.check(self.mean)))
        self.history[-1] |= {"objective": check.objective, "model_error": check.model_error}
        best = Check(*self.best) if self.best else None
        if best is None or not self._keep_best or _rank(check) < _rank(best):
            self.best, self.estimate = list(check), self.mean
        return check

    def end_stage(self, settled: bool, trouble: str) -> None:
        """Raise λ or stop, given whether the loss stopped falling and else why not."""
        before = Check(*self.best) if self.best else Check(np.inf, np.inf, np.inf)
        check = self.examine()
        self.stage += 1
        if isinstance(self.schedule, PenaltySequence) and self.stage < len(self.schedule.values):
            self.penalty = self.schedule.values[self.stage]
            self.done = self.stage / len(self.schedule.values)
            return
        falling = before.objective - check.objective > self.tolerance * (1 + check.objective)
        if self.schedule is not None or self.system.first_penalty is None:
            settled |= not falling and self.stage > 1
            self.stop(settled, "the objective stopped falling" if settled else trouble)
            return
        closing = before.model_error >= 1 and check.model_error < 0.8 * before.model_error
        self.idle = 0 if falling or closing else self.idle + 1
        lowered = self.penalty < self.history[0]["penalty"]
        if lowered or self.idle >= (1 if self.best[2] < 1 else 2):
            if bending := self._bending_penalty():
                self.mean, self.penalty = self.estimate, bending / 10
            else:
                self.stop(True, "the objective stopped falling")
        elif self.stage >= _MOST_STAGES:
            self.stop(False, f"the objective was still falling at λ = {self.penalty:.0e}")
        else:
            self.penalty, self.done = 10 * self.penalty, self.stage / (self.stage + 1.5)

    def _bending_penalty(self) -> float:
        """Return the best stage's λ if it is the lowest tried and still bends the unknowns."""
        stages = [row for row in self.history if np.isfinite(row["objective"])]
        if self.system.exact or not stages or self.best[2] > 0.3:
            return 0.0
        lowest = min(stages, key=lambda row: row["penalty"])
        weight = self.team.agree(lowest["penalty"] * lowest["residual"] / 2)[0]
        return lowest["penalty"] if lowest["objective"] == self.best[0] and weight > 1 else 0.0

    @property
    def tolerance(self) -> float:
        """The relative fall of the objective that is worth another stage."""
        return 1e-4 if self.system.exact else 1e-3

    def interrupted(self, reason: str) -> None:
        self.examine()
        super().interrupted(reason)


def _rank(check: Check) -> tuple[bool, float]:
    return check.model_error >= 1, check.objective

"""Adam (Kingma and Ba), as a method on the package's private interface."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_oneshot import PenaltySequence
from dolfinx_oneshot.methods.base import Method, Request, Run
from dolfinx_oneshot.methods.stages import StagedRun
from dolfinx_oneshot.methods.system import Penalised


@dataclass(frozen=True, kw_only=True)
class Adam(Method):
    """Adam with exact gradients, for each λ in turn.

    Args:
        penalty: The values of λ.
        stage_steps: The steps for each λ.
        learning_rate: That of the first step. It falls to zero along half a cosine.
    """

    penalty: PenaltySequence
    stage_steps: int
    learning_rate: float

    def request(self) -> Request:
        return Request(gradients=True, penalty=True)

    def start(self, system: Any, seed: int) -> Run:
        return AdamRun(system, self, seed)


class AdamRun(StagedRun):
    """Adam's updates, all those for one λ in each step."""

    VECTORS = (*StagedRun.VECTORS, "first", "second")

    def __init__(self, system: Penalised, settings: Adam, seed: int) -> None:
        super().__init__(system, system.start(seed), settings.penalty, keep_best=False)
        self._settings = settings
        self.first, self.second = np.zeros((2, system.size))
        self.observe()

    def step(self) -> None:
        settings = self._settings
        updates = settings.stage_steps * len(settings.penalty.values)
        for _ in range(settings.stage_steps):
            gradient = self.system.gradient(self.mean, self.penalty)[1]
            rate = settings.learning_rate * (1 + np.cos(np.pi * self.evaluations / updates)) / 2
            self.evaluations += 1
            self.first = 0.9 * self.first + 0.1 * gradient
            self.second = 0.999 * self.second + 0.001 * gradient**2
            size = np.sqrt(self.second / (1 - 0.999**self.evaluations)) + 1e-8
            self.mean = self.mean - rate * self.first / (1 - 0.9**self.evaluations) / size
        self.time += 1
        self.observe()
        self.end_stage(False, "the objective was still falling at the last λ")

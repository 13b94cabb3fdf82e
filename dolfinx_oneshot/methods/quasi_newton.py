"""The paper's baseline: BFGS with exact gradients."""

import warnings
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..checks import Array
from ..errors import InputError
from .base import Method, Request, Run
from .penalties import PenaltyFlow, PenaltySequence, as_penalty
from .stages import StagedRun
from .system import Penalised

_PATIENCE = 30
_STAGE_STEPS = 5000


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Method):
    """SciPy's BFGS update and line search, with exact gradients, for each λ in turn.

    It keeps a dense inverse Hessian on every rank, so it suits small problems only.

    Args:
        penalty: The values of λ. By default it rises tenfold while that helps.
    """

    penalty: PenaltySequence | None = None

    def __post_init__(self) -> None:
        if isinstance(as_penalty(self.penalty), PenaltyFlow):
            raise InputError("QuasiNewton has no time for λ to flow in. Use PenaltySequence.")

    def request(self) -> Request:
        return Request(gradients=True, penalty=self.penalty is not None)

    def start(self, system: Any, seed: int) -> Run:
        return QuasiNewtonRun(system, self.penalty, seed)


class QuasiNewtonRun(StagedRun):
    """BFGS steps with a Wolfe line search.

    Attributes:
        inverse: The inverse Hessian, in the order of the system's keys; empty after a reset.
        losses: Those of the latest steps.
        taken: The steps of this stage.
    """

    NUMBERS = (*StagedRun.NUMBERS, "losses", "taken")
    MATRICES = ("inverse",)
    max_steps = 100_000

    def __init__(self, system: Penalised, schedule: PenaltySequence | None, seed: int) -> None:
        from scipy.optimize import BFGS

        mesh = system.team.mesh
        size = mesh.allreduce(system.size)
        system.reserve(3.0 * size**2, f"BFGS on {size:,} unknowns", "Use method=EKI().")
        super().__init__(system, system.start(seed), schedule, keep_best=False)
        keys = np.concatenate(mesh.allgather(system.keys))
        self._order, self._mine = np.argsort(keys), np.searchsorted(np.sort(keys), system.keys)
        self._bfgs = BFGS(min_curvature=1e-12)
        self._bfgs.initialize(size, "inv_hess")
        self._value = lru_cache(maxsize=4)(self._evaluate)
        self.inverse, self.taken = np.zeros((0, 0)), 0
        self.losses: list[float] = []
        self.observe()

    def _whole(self, part: Array) -> Array:
        return np.concatenate(self.team.mesh.allgather(part))[self._order]

    def _evaluate(self, point: bytes, penalty: float) -> tuple[float, Array]:
        loss, gradient = self.system.gradient(np.frombuffer(point)[self._mine], penalty)
        # Every group takes the first one's numbers, so that all search the line alike.
        both = self.team.sum(
            np.append(self._whole(gradient), loss)
            if not self.team.group
            else np.zeros(len(self._order) + 1)
        )
        self.evaluations += 1
        if not np.isfinite(both).all():
            self.failed += 1
            return np.inf, np.zeros(len(both) - 1)
        return both[-1], both[:-1]

    def step(self) -> None:
        from scipy.optimize import line_search

        def loss(x: Array) -> float:
            return self._value(x.tobytes(), self.penalty)[0]

        def gradient(x: Array) -> Array:
            return self._value(x.tobytes(), self.penalty)[1]

        x, bfgs = self._whole(self.mean), self._bfgs
        before, slope, fresh = loss(x), gradient(x), bfgs.first_iteration
        direction = (
            -slope * min(2 * before / (slope @ slope), 1 / np.linalg.norm(slope))
            if fresh
            else -bfgs.dot(slope)
        )
        length = None
        if slope.any() and np.isfinite(before):
            for _ in range(60):  # The search itself cannot back out of a failed solve.
                if loss(x + direction) < 1e3 * before:
                    break
                direction = direction / 4
            with warnings.catch_warnings(action="ignore"):
                length = line_search(loss, gradient, x, direction, slope, before, maxiter=30)[0]
                if length is not None and not loss(x + length * direction) < before:
                    length = None
                if length is not None:
                    new = x + length * direction
                    bfgs.update(new - x, gradient(new) - slope)
                    self.mean, self.step_size = new[self._mine], float(length)
                    self.losses = [*self.losses[-_PATIENCE:], float(loss(new))]
        self.time, self.taken = self.time + 1, self.taken + 1
        self.observe()
        flat = (
            len(self.losses) > _PATIENCE
            and self.losses[0] - self.losses[-1] < 1e-10 * self.losses[-1]
        )
        if length is None and not fresh and -(slope @ direction) > 1e-10 * before:
            bfgs.initialize(len(x), "inv_hess")
        elif length is None or flat or self.taken >= _STAGE_STEPS:
            self.end_stage(
                self.taken < _STAGE_STEPS,
                f"the loss was still falling after {self.taken} steps at the last λ",
            )
            self.losses, self.taken = [], 0

    def suspend(self) -> list[Array]:
        self.inverse = np.zeros((0, 0)) if self._bfgs.first_iteration else self._bfgs.get_matrix()
        return []

    def resume(self, memory: list[Array] | None) -> None:
        if self.inverse.size:
            self._bfgs.H, self._bfgs.first_iteration = self.inverse.copy(), False

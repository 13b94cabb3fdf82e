"""The paper's baseline: BFGS with exact gradients."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..checks import whole
from ..errors import InputError
from .base import Method, Request, Run
from .penalties import PenaltyFlow, PenaltySequence, as_penalty
from .stages import StagedRun
from .system import Penalised

_PATIENCE = 30  # steps over which the fall of the loss is judged


@dataclass(frozen=True, kw_only=True)
class QuasiNewton(Method):
    """SciPy's BFGS update and line search, with exact gradients, for each λ in turn.

    It keeps a dense inverse Hessian on every rank, so it suits small problems only.

    Args:
        penalty: The values of λ. By default it rises tenfold while that helps.
        stage_steps: The most steps for one λ.
    """

    penalty: PenaltySequence | None = None
    stage_steps: int = 5000

    def __post_init__(self) -> None:
        if isinstance(as_penalty(self.penalty), PenaltyFlow):
            raise InputError("QuasiNewton has no time for λ to flow in. Use PenaltySequence.")
        whole("stage_steps", self.stage_steps)

    def request(self) -> Request:
        return Request(gradients=True, penalty=self.penalty is not None)

    def start(self, system: Any, seed: int) -> Run:
        return QuasiNewtonRun(system, self, seed)


class QuasiNewtonRun(StagedRun):
    """BFGS steps with a Wolfe line search.

    Every rank holds whole vectors, in the order of the system's keys.

    Attributes:
        inverse: The inverse Hessian; empty after a reset.
        present: The gradient and then the loss at the mean; empty when λ has changed.
        losses: Those of the latest steps.
        taken: The steps of this stage.
    """

    NUMBERS = (*StagedRun.NUMBERS, "losses", "taken")
    MATRICES = ("inverse", "present")
    max_steps = 100_000

    def __init__(self, system: Penalised, settings: QuasiNewton, seed: int) -> None:
        from scipy.optimize import BFGS

        mesh = system.team.mesh
        size = mesh.allreduce(system.size)
        system.reserve(3.0 * size**2, f"BFGS on {size:,} unknowns", "Use method=EKI().")
        super().__init__(system, system.start(seed), settings.penalty, keep_best=False)
        keys = np.concatenate(mesh.allgather(system.keys))
        self._order, self._mine = np.argsort(keys), np.searchsorted(np.sort(keys), system.keys)
        self._bfgs, self._stage_steps = BFGS(min_curvature=1e-12), settings.stage_steps
        self._bfgs.initialize(size, "inv_hess")
        self.inverse, self.present, self.taken = np.zeros((0, 0)), np.zeros(0), 0
        self.losses: list[float] = []
        self.observe()

    def _whole(self, part: Array) -> Array:
        return np.concatenate(self.team.mesh.allgather(part))[self._order]

    def _evaluate(self, x: Array) -> Array:
        """Return the gradient and then the loss, which is infinite where the model fails."""
        both = np.zeros(len(x) + 1)
        if not self.team.group:  # All take the first group's numbers, to search the line alike.
            both[-1], gradient = self.system.gradient(x[self._mine], self.penalty)
            both[:-1] = self._whole(gradient)
        both = self.team.sum(both)
        self.evaluations += 1
        if np.isfinite(both).all():
            return both
        self.failed += 1
        return np.append(np.zeros(len(x)), np.inf)

    def _search(self, x: Array, direction: Array) -> bool:
        """Move the mean along a direction, and return whether that lowered the loss."""
        from scipy.optimize import line_search

        slope, before, known = self.present[:-1], self.present[-1], {x.tobytes(): self.present}

        def at(point: Array) -> Array:
            if point.tobytes() not in known:
                known[point.tobytes()] = self._evaluate(point)
            return known[point.tobytes()]

        for _ in range(60):  # The search itself cannot back out of a failed solve.
            if at(x + direction)[-1] < 1e3 * before:
                break
            direction = direction / 4
        with warnings.catch_warnings(action="ignore"):
            line_search(
                lambda y: at(y)[-1], lambda y: at(y)[:-1], x, direction, slope, before, maxiter=30
            )
            # Where no point meets Wolfe's conditions, as at a kink, the lowest is still a gain.
            point = min(known, key=lambda point: known[point][-1])
            if not known[point][-1] < before:
                return False
            new, self.present = np.frombuffer(point), known[point]
            self._bfgs.update(new - x, self.present[:-1] - slope)
        self.mean, self.step_size = new[self._mine], float(np.linalg.norm(new - x))
        self.losses = [*self.losses[-_PATIENCE:], float(self.present[-1])]
        return True

    def _flat(self) -> bool:
        """Return whether the loss has stopped falling. A network's creeps on for ever."""
        if len(self.losses) <= _PATIENCE:
            return False
        fall = self.losses[0] - self.losses[-1]
        return fall < (1e-10 if self.system.exact else 1e-7) * self.losses[-1]

    def step(self) -> None:
        x, fresh = self._whole(self.mean), self._bfgs.first_iteration
        if not self.present.size:
            self.present = self._evaluate(x)
        slope, before = self.present[:-1], self.present[-1]
        if fresh:
            direction = -slope * min(2 * before / (slope @ slope), 1 / np.linalg.norm(slope))
        else:
            direction = -self._bfgs.dot(slope)
        moved = slope.any() and self._search(x, direction)
        self.time, self.taken = self.time + 1, self.taken + 1
        self.observe()
        spent = self.taken >= self._stage_steps
        stuck = not moved
        if stuck and not fresh and abs(slope @ direction) > 1e-10 * before:
            self._bfgs.initialize(len(x), "inv_hess")  # It promised a fall that is not there.
            stuck = False
        if not np.isfinite(before):
            self.interrupted("the loss or its gradient is NaN or infinite")
        elif (settled := stuck or self._flat()) or spent:
            self.end_stage(
                settled,
                f"the loss was still falling after stage_steps = {self.taken} steps at the last λ",
            )
            self.losses, self.present, self.taken = [], np.zeros(0), 0

    def suspend(self) -> list[Array]:
        self.inverse = np.zeros((0, 0)) if self._bfgs.first_iteration else self._bfgs.get_matrix()
        return []

    def resume(self, memory: list[Array] | None) -> None:
        if self.inverse.size:
            self._bfgs.H, self._bfgs.first_iteration = self.inverse.copy(), False

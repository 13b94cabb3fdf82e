"""EKI at λ = ∞, where the members' states keep to the linearised PDE."""

import numpy as np

from ..arrays import Array, rms
from ..errors import SolveError
from ..parallel import total
from .base import Run
from .kalman import Aimed
from .local import LocalProblem, inner
from .system import Constrained, Linear, Point

_TOLERANCE = 1e-3  # the distance left to the minimiser, in posterior standard deviations
_NEAR = 0.5  # the distance from which the members need not be aimed again
_CLOSING = 10.0  # the same, while the distance shrinks fivefold with each step
_COMPLETE = 256  # observations or unknowns up to which each gets a member of its own
_PARTIAL = 128  # members beyond that
_LONGEST = 1e9  # times 1/α₁: the step that equals a Gauss–Newton step
_SECANTS = 6


class AimedRun(Run):
    """Implicit steps of the flow, with members aimed at the observations.

    A step of length h is the Kalman update of the covariance C/(α₁ + 1/h), and equals a
    Levenberg–Marquardt step. Where the misfit's own curvature slows it, secants of the last
    steps correct it.

    Attributes:
        distance: How long the last undamped step was, in posterior standard deviations.
        stale: Whether the next step aims the members again.
        anchor: The ξ at which they were last aimed.
        last: The last ξ and gradient, from which `moves` and `turns` are differences.
    """

    NUMBERS = (*Run.NUMBERS, "distance", "slow", "stale")
    VECTORS = ("estimate", "anchor", "moves", "turns", "last")
    max_steps = 300

    def __init__(self, system: Constrained, members: int | None, seed: int) -> None:
        super().__init__(system, system.point.xi)
        self.system, self._seed = system, seed
        enough = min(system.count, system.dimension)
        count = min(enough, members or (enough if enough <= _COMPLETE else _PARTIAL))
        self.ensemble_size = self._count = count
        copies = 2 if self.team.groups == 1 else 6
        system.reserve(
            copies * count * system.size / self.team.groups + 4 * count**2,
            f"An ensemble of {count:,} members",
            "Choose a smaller ensemble_size, or use more ranks.",
        )
        self.step_size, self.distance = _LONGEST / system.prior_weight, 0.0
        self.slow, self.stale, self.anchor, self._anchor = False, True, self.estimate, system.point
        self.moves = self.turns = self.last = np.zeros((0, system.size))
        self._linear: Linear
        self._aimed: Aimed
        self._report()

    def _objective(self, point: Point) -> float:
        size = total(self.team.mesh, point.xi @ self.system.metric(point.xi))
        return float(point.misfits @ point.misfits + self.system.prior_weight * size) / 2

    def _report(self) -> None:
        point = self.system.point
        objective, misfit = self._objective(point), rms(point.misfits)
        self.record(penalty=np.inf, loss=objective, misfit=misfit, objective=objective)

    def _aim(self) -> None:
        vars(self).pop("_aimed", None)  # Free the old members first.
        self._linear = self.system.linearise()
        self._aimed = Aimed.at(self.system, self._linear, self._count, self._seed)
        self.anchor, self._anchor = self.system.point.xi, self.system.point

    def step(self) -> None:
        system = self.system
        try:
            if self.stale:
                self.evaluations += system.evaluations or self._count
                self._aim()
            elif not system.affine:
                self._linear = system.linearise()
        except FloatingPointError as error:
            self.stop(False, f"all members failed: {error}. Is the form differentiable here?")
        else:
            exact = self._aimed.complete and (self.stale or system.affine)
            local = LocalProblem(system, self._linear, self._aimed, exact)
            near = np.clip(self.distance / 5, _NEAR, _CLOSING)
            self._move(local)
            self.evaluations += 2 * local.iterations
            # Back-substitutions are several times cheaper in a block than one by one.
            worth = self._count / (16 if self._aimed.complete else 3)
            costly = local.iterations > worth or self._count < 16
            far = self._aimed.complete and bool(self.distance > near)
            self.stale = not system.affine and (costly or far or system.evaluations > 0)
        self.failed += system.failed
        self._report()

    def _move(self, local: LocalProblem) -> None:
        system, point, alpha = self.system, self.system.point, self.system.prior_weight
        objective, gradient = self.team.agree(self._objective(point))[0], local.gradient
        self._learn(point.xi, gradient)
        plain = local.step(0.0)
        distance = np.sqrt(max(-inner(system, gradient, plain), 0))
        if not np.isfinite(inner(system, gradient, gradient)):
            self.stop(False, "all members failed: the gradient holds NaN or infinity")
            return
        rate = np.clip(distance / self.distance, 0.1, 0.95) if self.distance else 0.95
        size = np.sqrt(alpha * inner(system, point.xi, point.xi))
        tolerance = max(_TOLERANCE * min(1.0, size), 3e-7 * np.sqrt(objective), 1e-12)
        close = distance * min(1, rate / (1 - rate)) <= tolerance
        self.distance = float(distance)
        self.done = max(self.done, 1 / (1 + np.log10(max(distance / tolerance, 1)) / 2) - 0.05)

        for _ in range(25):
            damping = 0.0 if self.step_size * alpha > 1e3 else 1 / self.step_size
            if len(self.moves):
                step = local.corrected_step(damping, self.moves, self.turns)
            else:
                step = local.step(damping) if damping else plain
            slope, length = -inner(system, gradient, step), inner(system, step, step)
            trial, value = self._try(point.xi + step)
            predicted = (slope + damping * length) / 2
            gain = (objective - value) / predicted if predicted > 0 else -np.inf
            if trial is not None and gain > 0.1:
                system.point, self.estimate, self.time = trial, trial.xi, self.time + self.step_size
                self.slow = bool(objective - value < 0.02 * objective and rate > 0.2)
                growth = 10 if gain > 0.7 else 2 if gain > 0.4 else 1
                self.step_size = self.step_size * growth if damping else _LONGEST / alpha
                break
            if close or not 0 < length < np.inf:
                break
            if len(self.moves):
                self.moves = self.turns = self.moves[:0]
            else:  # The curvature along the step says what damping will halve it.
                self.step_size = 1 / (damping + max(slope / length, damping + alpha))
        stuck = system.point is point
        # Rounding, inexact solves and kinks leave a floor under the distance.
        floor = max(0.05, 1e-4 * np.sqrt(objective)) if stuck else tolerance
        if (close and not damping) or distance <= floor:
            self.stop(True, "the objective stopped falling")
        elif stuck:
            self.stop(
                False,
                f"no step lowers the objective, {distance:.2g} standard deviations short of where "
                "the linearisation puts its minimum. Can the model fit these data at all? Does the "
                "PDE fail or jump here, or is the linear solver's tolerance too loose?",
            )

    def _try(self, xi: Array) -> tuple[Point | None, float]:
        try:
            trial = self.system.visit(xi)
        except SolveError:
            trial = None
        value = self.team.agree(np.inf if trial is None else self._objective(trial))[0]
        self.evaluations += 1
        self.failed += not value < 1e100
        return trial, value

    def _learn(self, xi: Array, gradient: Array) -> None:
        """Keep the secant of the last step while progress is slow, and forget all otherwise."""
        if self.slow and len(self.last):
            move, turn = xi - self.last[0], gradient - self.last[1]
            if inner(self.system, move, turn) > 0:
                self.moves = np.vstack([self.moves[1 - _SECANTS :], move])
                self.turns = np.vstack([self.turns[1 - _SECANTS :], turn])
        else:
            self.moves = self.turns = self.moves[:0]
        self.last = np.array([xi, gradient])

    def suspend(self) -> list[Array]:
        return [*self.system.memory(self._anchor), *self.system.memory(self.system.point)]

    def resume(self, memory: list[Array] | None) -> None:
        system, half = self.system, len(memory or ()) // 2
        if not (self.stale or self.reason):
            system.point = system.recall(self.anchor, memory and memory[:half])
            self._aim()
        system.point = system.recall(self.estimate, memory and memory[half:])

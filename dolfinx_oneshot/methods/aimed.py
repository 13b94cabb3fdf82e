"""EKI at λ = ∞, where the members' states keep to the linearised PDE."""

from collections.abc import Callable

import numpy as np

from ..checks import Array
from ..errors import SolveError
from ..parallel import total
from .base import Run
from .kalman import Aimed
from .system import Constrained, Linear, Point

_TOLERANCE = 3e-4  # the distance left to the minimiser, in posterior standard deviations
_COMPLETE = 256  # observations or unknowns up to which each gets a member of its own
_PARTIAL = 128  # members beyond that
_LONGEST = 1e9  # times 1/α₁: the step that equals a Gauss–Newton step
_SECANTS = 6


class AimedRun(Run):
    """Implicit steps of the flow, with members aimed at the observations.

    A step of length h is the Kalman update of the covariance C/(α₁ + 1/h), and equals a
    Levenberg–Marquardt step. With fewer members than observations, that update preconditions
    conjugate gradients. Where the misfit's own curvature slows it, secants of the last steps
    correct it, as in L-BFGS.
    """

    NUMBERS = (*Run.NUMBERS, "distance", "slow")
    VECTORS = ("estimate", "moves", "turns", "last")
    max_steps = 300

    def __init__(self, system: Constrained, members: int | None, seed: int) -> None:
        super().__init__(system, system.point.xi)
        self.system, self._seed = system, seed
        enough = min(system.count, system.dimension)
        self.ensemble_size = min(enough, members or (enough if enough <= _COMPLETE else _PARTIAL))
        count = self.ensemble_size
        system.reserve(
            (2 if self.team.groups == 1 else 4) * count * system.size / self.team.groups
            + 4 * count**2,
            f"An ensemble of {count:,} members",
            "Choose a smaller ensemble_size, or use more ranks.",
        )
        self.step_size, self.distance, self.slow = _LONGEST / system.prior_weight, 0.0, False
        self.moves = self.turns = self.last = np.zeros((0, system.size))
        self._linear: Linear
        self._aimed: Aimed | None = None
        self._report()

    def _dot(self, a: Array, b: Array) -> float:
        return self.team.agree(total(self.team.mesh, a @ self.system.metric(b)))[0]

    def _objective(self, point: Point) -> float:
        size = total(self.team.mesh, point.xi @ self.system.metric(point.xi))
        return float(point.misfits @ point.misfits + self.system.prior_weight * size) / 2

    def _report(self) -> None:
        point = self.system.point
        objective, misfit = self._objective(point), np.sqrt(np.mean(point.misfits**2))
        self.record(penalty=np.inf, loss=objective, misfit=misfit, objective=objective)

    def step(self) -> None:
        system, problem = self.system, ""
        if self._aimed is None or not system.affine:
            self._aimed = None  # Free the old members first.
            try:
                self._linear = system.linearise()
                self._aimed = Aimed.at(system, self._linear, self.ensemble_size or 0, self._seed)
                self.evaluations += system.evaluations or self._aimed.count
            except FloatingPointError as error:
                problem = str(error)
            self.failed += system.failed
        if self._aimed is None:
            self.stop(False, f"all members failed: {problem}. Is the form differentiable here?")
        else:
            self._move(self._aimed)
        self._report()

    def _move(self, aimed: Aimed) -> None:
        system, point, alpha = self.system, self.system.point, self.system.prior_weight
        objective = self.team.agree(self._objective(point))[0]
        pulled = (
            aimed.combine(point.misfits)
            if aimed.complete
            else self._linear.pull(point.misfits[None])[0]
        )
        gradient = pulled + alpha * point.xi
        self._learn(point.xi, gradient)

        def solve(extra: Array, damping: float) -> Array:
            """Return −(J*J + α₁ + damping)⁻¹ (gradient + extra)."""
            if aimed.complete:
                return -aimed.update(point.misfits, alpha * point.xi + extra, alpha + damping)
            return -self._conjugate_gradients(aimed, gradient + extra, alpha + damping)

        plain = solve(0 * gradient, 0.0)
        distance = np.sqrt(max(-self._dot(gradient, plain), 0))
        rate = np.clip(distance / self.distance, 0.1, 0.95) if self.distance else 0.95
        size = np.sqrt(alpha * self._dot(point.xi, point.xi))
        tolerance = max(_TOLERANCE * min(1.0, size), 3e-7 * np.sqrt(objective), 1e-12)
        close = distance * rate / (1 - rate) <= tolerance or distance <= tolerance
        self.distance = float(distance)
        self.done = max(self.done, 1 / (1 + np.log10(max(distance / tolerance, 1)) / 2) - 0.05)

        for _ in range(25):
            damping = 0.0 if self.step_size * alpha > 1e3 else 1 / self.step_size
            if len(self.moves):
                step = self._corrected(gradient, solve, damping)
            else:
                step = solve(0 * gradient, damping) if damping else plain
            slope, length = -self._dot(gradient, step), self._dot(step, step)
            trial, value = self._try(point.xi + step)
            predicted = (slope + damping * length) / 2
            gain = (objective - value) / predicted if predicted > 0 else -np.inf
            if trial is not None and gain > 0.1:
                system.point, self.estimate, self.time = trial, trial.xi, self.time + self.step_size
                self.slow = bool(objective - value < 0.02 * objective and rate > 0.2)
                growth = 10 if gain > 0.7 else 2 if gain > 0.4 else 1
                self.step_size = _LONGEST / alpha if not damping else self.step_size * growth
                break
            if close or not 0 < length < np.inf:
                break
            if len(self.moves):
                self.moves = self.turns = self.moves[:0]
            else:  # The curvature along the step says what damping will halve it.
                self.step_size = 1 / (damping + max(slope / length, damping + alpha))
        else:
            trial = None
        if close and not damping or distance <= tolerance:
            self.stop(True, "the objective stopped falling")
        elif system.point is point:
            # Rounding, inexact solves and kinks leave a floor under the distance.
            settled = close or distance < max(0.05, 1e-4 * np.sqrt(objective))
            self.stop(
                settled,
                "the objective stopped falling"
                if settled
                else f"no step lowers the objective, {distance:.2g} standard deviations short of where "
                "the linearisation puts its minimum. Does the PDE fail or jump near this estimate, "
                "or is the linear solver's tolerance too loose?",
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
            if self._dot(move, turn) > 0:
                self.moves = np.vstack([self.moves[1 - _SECANTS :], move])
                self.turns = np.vstack([self.turns[1 - _SECANTS :], turn])
        else:
            self.moves = self.turns = self.moves[:0]
        self.last = np.array([xi, gradient])

    def _corrected(
        self, gradient: Array, solve: Callable[[Array, float], Array], damping: float
    ) -> Array:
        """Return the L-BFGS step whose first guess of the inverse Hessian is the Kalman update."""
        extra, loop = 0 * gradient, []
        for move, turn in zip(self.moves[::-1], (self.turns + damping * self.moves)[::-1]):
            curvature = self._dot(move, turn)
            share = self._dot(move, gradient + extra) / curvature
            extra -= share * turn
            loop.append((move, turn, curvature, share))
        step = solve(extra, damping)
        for move, turn, curvature, share in reversed(loop):
            step -= (share + self._dot(turn, step) / curvature) * move
        return step

    def _conjugate_gradients(self, aimed: Aimed, right: Array, weight: float) -> Array:
        """Solve (J*J + weight) x = right; each iteration is one more aimed member."""
        x, residual, direction = 0 * right, right, 0 * right
        before, energy, gains = 1.0, 0.0, []
        for _ in range(500):
            preconditioned = aimed.precondition(residual, weight)
            size = self._dot(residual, preconditioned)
            if not 0 < size < np.inf:
                break
            direction = preconditioned + size / before * direction
            bent = self._linear.pull(self._linear.push(direction[None]))[0] + weight * direction
            length = size / self._dot(direction, bent)
            x, residual, before = x + length * direction, residual - length * bent, size
            self.evaluations += 1
            gains.append(length * size)  # What the error loses in the energy norm.
            energy += gains[-1]
            if sum(gains[-4:]) < 1e-4 * energy or gains[-1] < 1e-9 * energy:
                break
        return x

    def suspend(self) -> list[Array]:
        return self.system.memory()

    def resume(self, memory: list[Array] | None) -> None:
        self.system.recall(self.estimate, memory)

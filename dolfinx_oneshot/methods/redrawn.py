"""EKI on a penalised system, with the members redrawn at every step."""

import numpy as np

from ..arrays import Array
from ..noise import normal
from ..parallel import together, total
from .kalman import kalman_gain
from .members import ALL_FAILED, mirror_failed
from .penalties import Penalty, PenaltyFlow
from .stages import StagedRun
from .system import Penalised

_SPREAD = 1e-6
_MOST_MEMBERS = 1000
_RECENT = 5  # steps whose directions the next members keep
_PATIENCE, _STAGE_STEPS = 5, 150
_ABREAST = 4  # step lengths that are tried at once
_END_TIME = 1e10  # of Algorithm 2's clock


class RedrawnRun(StagedRun):
    """Implicit steps of the flow, with the members redrawn at a tiny spread before each.

    At unit spread a network is far from linear across the ensemble, which collapses before it
    has found the valley. At a tiny one, a step equals a derivative-free Levenberg–Marquardt
    step in the members' span. The system's vectors must lie on the first rank of each mesh.
    """

    NUMBERS = (*StagedRun.NUMBERS, "losses", "clock", "examined")
    VECTORS = (*StagedRun.VECTORS, "recent")
    max_steps = 3000

    def __init__(
        self, system: Penalised, members: int | None, schedule: Penalty, seed: int
    ) -> None:
        self.ensemble_size = count = min(members or _MOST_MEMBERS, system.dimension)
        system.reserve(
            (count * (6 * system.rows / system.team.groups + 3 * system.dimension + 4 * count)),
            f"An ensemble of {count:,} members with {system.dimension:,} unknowns and weights",
            "Choose a smaller ensemble_size or network, more ranks, or state=FiniteElement().",
        )
        super().__init__(system, system.start(seed), schedule, keep_best=True)
        self._seed, self.step_size, self.recent = seed, 1e-3, np.zeros((0, system.size))
        self.losses: list[float] = []
        self.clock, self.examined = 0.0, self.penalty
        residual = system.evaluate(self.mean[None])[0]
        self.report(residual, self.loss(residual))

    def _directions(self) -> Array:
        """Return orthonormal directions: all axes, or else the last steps and random ones."""
        count, size = self.ensemble_size or 0, self.system.size
        if count == self.system.dimension or not size:
            return np.eye(count, size)
        recent = self.recent[max(0, len(self.recent) - count // 2) :]
        fresh = normal(
            self._seed, f"step {self.steps}", np.arange(count - len(recent)), self.system.keys
        )
        return np.linalg.qr(np.vstack([recent, fresh]).T)[0].T

    def _anomalies(self, directions: Array) -> tuple[Array, Array]:
        """Return G at the mean, and its changes along directions."""
        values = self.system.evaluate(np.vstack([self.mean + _SPREAD * directions, self.mean]))
        residual, anomalies = values[-1].copy(), values[:-1]
        anomalies -= residual
        limit = 1e6 * np.sqrt(1 + total(self.team.mesh, residual @ residual))

        def opposite(which: Array) -> Array:
            return self.system.evaluate(self.mean - _SPREAD * directions[which]) - residual

        self.failed += mirror_failed(self.team, anomalies, opposite, limit)
        anomalies /= _SPREAD
        return residual, anomalies

    def step(self) -> None:
        team, directions = self.team, self._directions()
        count = len(directions)
        residual, anomalies = self._anomalies(directions[team.share(count)])
        weighed = self.system.weigh(anomalies, self.penalty)
        gram = team.gram(anomalies, weighed, count)

        def project(block: Array) -> Array:
            return team.gather(total(team.mesh, weighed @ block.T), count).T

        self.evaluations += count + 1
        loss, projections = self.loss(residual), project(residual)
        self.losses = self.losses or [loss]
        if not (np.isfinite(loss) and np.isfinite(gram).all() and gram.any()):
            self.report(residual, loss)
            self.interrupted(ALL_FAILED)
            return
        value, length = loss, 0.0
        # The first groups each try one length. The longest that helps wins, however many try.
        abreast = min(team.groups, _ABREAST)
        trying = team.group < abreast
        for lengths in (self.step_size * 0.5 ** np.arange(48)).reshape(-1, abreast):
            probes, outcome = np.zeros((0, len(residual))), None
            if trying:
                gain = kalman_gain(gram, lengths[team.group])
                first = -gain(projections)
                probes = self.system.evaluate(self.mean + 0.1 * first[None] @ directions) - residual
            bends = project(team.gather(probes, abreast))
            if trying:  # Follow the valley's curvature, for that one more evaluation.
                curvature = 20 * (10 * bends[team.group] - gram @ first)
                step = (first - gain(curvature) / 2) @ directions
                trial = self.system.evaluate((self.mean + step)[None])[0]
                outcome = self.own_loss(trial), step, trial
            for tried, (found, move, trial) in zip(lengths, team.exchange(outcome)):
                self.evaluations += 2
                self.failed += not found < 1e100
                if found < loss:
                    value, length, step, residual = found, float(tried), move, trial
                    break
            if length:
                self.mean, self.time = self.mean + step, self.time + length
                self.recent = np.vstack([self.recent[1 - _RECENT :], step])
                self.step_size = min(10 * length, 1e15)
                break
        self.losses.append(value)
        self.report(residual, value)
        self._raise_penalty(length, loss)

    def _raise_penalty(self, length: float, before: float) -> None:
        losses = self.losses
        if isinstance(self.schedule, PenaltyFlow) and self.clock < _END_TIME:
            # The clock keeps pace with the steps while they help, and else runs ahead.
            duration = length if losses[-1] < 0.99 * before else max(length, self.clock / 2, 1e-6)
            duration = min(duration, max(self.clock, 1.0), _END_TIME - self.clock)
            with together(self.team.mesh):
                penalty, duration = self.schedule.advance(self.penalty, duration)
            if self.penalty >= 10 * self.examined:
                self.examine()
                self.examined = self.penalty
            self.penalty, self.clock = self.team.agree(penalty, self.clock + duration)
            if self.penalty > 1e15 * self.schedule.start:
                self.clock = _END_TIME
            self.losses, self.done = [], np.log1p(self.clock) / np.log(10 * _END_TIME)
            return
        rounds = -(-self.system.dimension // (self.ensemble_size or 1))  # steps to see every axis
        stalled = not length or self._stalled(_PATIENCE * rounds)
        if stalled or len(losses) > _STAGE_STEPS * rounds:
            self.losses, self.step_size = [], self.step_size / 10 if length else 1e-3
            self.end_stage(stalled, "the loss was still falling at the last λ")

    def _stalled(self, patience: int) -> bool:
        """Return whether the loss has stopped falling, or only creeps while the unknowns rest."""
        if len(self.losses) <= patience:
            return False
        fall = 1 - self.losses[-1] / self.losses[-1 - patience]
        moved, size = (x[: self.system.leading] for x in (self.recent.sum(axis=0), self.mean))
        resting = total(self.team.mesh, moved @ moved - 0.02**2 * size @ size)
        return fall < (4e-3 if self.team.agree(resting)[0] < 0 else 1e-4)

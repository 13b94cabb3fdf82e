"""An ensemble that keeps its members from step to step, and its discrete Kalman update."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..noise import normal
from ..parallel import together, total
from .kalman import kalman_gain
from .members import ALL_FAILED, sound
from .penalties import LARGEST, PenaltyFlow
from .stages import StagedRun
from .system import Penalised

if TYPE_CHECKING:
    from .flow import EKIFlow

ADVICE = "Use method=EKI(), which redraws the members and takes implicit steps"
ABSURD = 1e30  # an entry of G that marks its member as failed
_NARROW = 0.01  # the spread of redraws where the user has not chosen Algorithm 1
_WINDOW = 200  # steps over which a stall is judged
_HORIZON = 2000  # steps in which a flow that has slowed down must be able to end


class EnsembleRun(StagedRun):
    """Discrete Kalman updates of the whole ensemble.

    Each stage starts at time zero, with members drawn around the mean of the stage before.

    Attributes:
        members: This group's members.
        times: The times of the latest steps, to tell a stall.
        earlier: The true objective at a tenth of the stage's time.
    """

    NUMBERS = (*StagedRun.NUMBERS, "times", "earlier")
    VECTORS = (*StagedRun.VECTORS, "ensemble")
    max_steps = 100_000

    def __init__(self, system: Penalised, settings: "EKIFlow", seed: int) -> None:
        self.ensemble_size = self._count = count = settings.ensemble_size
        each = (5 * system.rows + 14 * system.size) / system.team.groups + system.size + 5 * count
        system.reserve(
            count * each,
            f"An ensemble of {count:,} members",
            "Choose a smaller ensemble_size, more ranks, or method=EKI().",
        )
        # The paper draws around zero, where a narrow ensemble of networks would sit on a saddle.
        centre = max(1 - settings.spread, 0) * system.start(seed)
        super().__init__(system, centre, settings.penalty, keep_best=False)
        if settings.penalty is None:
            # A large λ makes a narrow, curved valley, across which the ensemble collapses early.
            self.penalty /= 1000
        self._settings, self._seed, self._mine = settings, seed, self.team.share(count)
        self._draw()
        self._observe()

    def _draw(self) -> None:
        """Start a stage."""
        settings, system = self._settings, self.system
        noise = normal(self._seed, f"stage {self.stage}", self._mine, system.keys)
        # Near the minimiser a narrow ensemble does, and G is closer to linear across it.
        narrow = self.stage and self.schedule is None
        self.members = self.mean + min(settings.spread, _NARROW if narrow else np.inf) * noise
        if settings.initial_ensemble is not None and not self.stage:
            given = np.asarray(settings.initial_ensemble, dtype=float)
            self.members = system.members(given[self._mine], self.members)
        self.times: list[float] = []
        self.time, self.earlier = 0.0, np.inf
        if (values := self._evaluate_all()) is not None:
            rates = np.abs(self._statistics(values, self.penalty)[1]).sum(axis=1)
            fastest = max(self.team.agree(rates.max())[0], 1 / settings.end_time)
            self.step_size = settings.step_size or 0.01 / fastest

    def _average(self, block: Array) -> Array:
        return self.team.sum(block.sum(axis=0)) / self._count

    def _evaluate_all(self) -> Array | None:
        """Return G − ŷ, after moving members that fail towards the others; `None` if all fail."""
        values = self.system.evaluate(self.members)
        self.evaluations += self._count
        for attempt in range(12):
            good = sound(self.team, values, ABSURD)
            if (count := self.team.tally(good)) == self._count:
                return values
            self.failed += self._count - count
            self.evaluations += self._count - count
            centre = self.team.sum(self.members[good].sum(axis=0)) / count if count else self.mean
            self.members[~good] = centre + (self.members[~good] - centre) * 0.5 ** (1 + attempt)
            values[~good] = self.system.evaluate(self.members[~good])
        self.stop(False, ALL_FAILED)
        return None

    def _statistics(self, values: Array, penalty: float) -> tuple[Array, Array]:
        """Return YΓ⁻¹Yᵀ/J for the anomalies Y, and (G(vʲ) − ŷ)Γ⁻¹Yᵀ/J with one j a row."""
        count, mean = self._count, self._average(values)
        weighed = self.system.weigh(anomalies := values - mean, penalty)
        gram = self.team.gram(anomalies, weighed, count) / count
        return gram, gram + self.team.gather(total(self.team.mesh, weighed @ mean), count) / count

    def _observe(self) -> None:
        self.mean = self._average(self.members)
        self.observe()

    def _objective(self) -> float:
        return self.team.agree(self.system.check(self.mean).objective)[0]

    def _after_step(self) -> bool:
        """Record a step and start the next stage if it is due. Return whether this one is over."""
        time, end = self.time, self._settings.end_time
        self._observe()
        if time >= end * (1 - 1e-12):
            now = self._objective()
            self.end_stage(
                abs(self.earlier - now) < 0.01 * (1 + now),
                f"the objective was still changing at end_time = {end:g}",
            )
            if not self.reason:
                self._draw()
            return True
        if isinstance(self.schedule, PenaltyFlow) or self.system.first_penalty is None:
            self.done = float(np.clip(1 + np.log10(time / end) / 15, 0, 0.99))
        if time >= end / 10 > (self.times or [0])[-1]:
            self.earlier = self._objective()
        self.times = [*self.times[-_WINDOW:], time]
        # A sound flow's steps grow in proportion to the time.
        pace = (time - self.times[0]) / _WINDOW
        slow = len(self.times) > _WINDOW and time < 1.5 * self.times[0]
        horizon = self.max_steps if self._settings.step_size else _HORIZON
        if slow and end - time > horizon * pace:
            self.interrupted(
                f"the flow stalled at t = {time:.3g} of {end:g}, with steps of {pace:.1g}. {ADVICE}"
            )
        return bool(self.reason)

    def _perturbations(self, gram: Array, length: float) -> Array:
        """Return what noise of covariance Γ/h on ŷ adds to the products, without drawing it all."""
        sizes, vectors = np.linalg.eigh(gram)
        sizes[sizes < 1e-14 * sizes[-1]] = 0  # Roots of rounding errors are not small.
        root = vectors * np.sqrt(sizes / (self._count * length)) @ vectors.T
        everyone = np.arange(self._count)
        return normal(self._seed, f"noise {self.steps}", everyone, everyone) @ root

    def step(self) -> None:
        settings = self._settings
        length = min(self.step_size, settings.end_time - self.time)
        if (values := self._evaluate_all()) is None:
            self._observe()
            return
        gram, products = self._statistics(values, self.penalty)
        if settings.perturbed:
            products -= self._perturbations(gram, length)
        anomalies = self.members - self._average(self.members)
        moves = self.team.mix(kalman_gain(gram, length)(products.T).T, anomalies)
        inflation = settings.inflation * length / (1 + self.time + length)
        self.members = self.members - moves + inflation * anomalies
        self.time += length
        if isinstance(self.schedule, PenaltyFlow):
            with together(self.team.mesh):
                left = length
                while left > 1e-12 * length and self.penalty < LARGEST:
                    self.penalty, taken = self.schedule.advance(self.penalty, left)
                    left -= taken
        self.step_size = settings.step_size or max(self.step_size, 0.2 * self.time)
        self._after_step()

    def suspend(self) -> list[Array]:
        self.ensemble = self.team.gather(self.members, self._count)
        return []

    def resume(self, memory: list[Array] | None) -> None:
        assert self.ensemble is not None
        self.members = self.ensemble[self._mine]

    def integrate(self, watch: Callable[[], None]) -> None:
        super().integrate(watch)
        self.suspend()

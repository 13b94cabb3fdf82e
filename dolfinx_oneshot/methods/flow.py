"""The paper's ensemble Kalman flow, as printed."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..checks import Array, floats, number, whole
from ..errors import InputError
from ..noise import normal
from ..parallel import together, total
from .base import Method, Request, Run, limit_reached
from .kalman import kalman_gain, sound
from .penalties import PenaltyFlow, PenaltySequence, as_penalty
from .stages import StagedRun
from .system import Penalised

_WINDOW = 500  # steps over which a stall is judged
_ADVICE = "Use method=EKI(), which redraws the members and takes implicit steps"


@dataclass(frozen=True, kw_only=True, eq=False)
class EKIFlow(Method):
    """The flow dvʲ/dt = C^{vy} Γ⁻¹ (ŷ − G(vʲ)) as the paper prints it.

    The whole ensemble is one PETSc Vec, integrated by Dormand–Prince or by any other
    `-oneshot_ts_type`; implicit types are matrix-free. It does not train a network well.

    Args:
        ensemble_size: J. The estimate stays in the members' span, so J should exceed the
            number of prior modes plus that of the state's own unknowns.
        penalty: How λ rises. By default it rises tenfold, with a redraw, while that helps.
        end_time: T, for each λ of a sequence.
        perturbed: Whether to take discrete updates with perturbed observations.
        step_size: h, to take discrete updates of this length. Perturbed ones without it
            lengthen with the time.
        initial_ensemble: Shape (J, n): for each member, the values of the unknowns in the
            order of the priors, and optionally then the state's nodal values or weights.
        spread: A factor on the standard deviation of the drawn members.
        inflation: Adds inflation · (vʲ − v̄)/(1 + t) to the flow, which slows its collapse.
    """

    ensemble_size: int
    penalty: PenaltySequence | PenaltyFlow | None = None
    end_time: float = 1e10
    perturbed: bool = False
    step_size: float | None = None
    initial_ensemble: Any = field(default=None, repr=False)
    spread: float = 1.0
    inflation: float = 0.0

    def __post_init__(self) -> None:
        whole("ensemble_size", self.ensemble_size, least=2)
        as_penalty(self.penalty)
        number("end_time", self.end_time)
        number("spread", self.spread)
        number("inflation", self.inflation, zero=True)
        if self.step_size is not None:
            number("step_size", self.step_size)
        if self.initial_ensemble is not None:
            shape = floats("initial_ensemble", self.initial_ensemble).shape
            if len(shape) != 2 or shape[0] != self.ensemble_size:
                raise InputError(
                    f"initial_ensemble must have shape ({self.ensemble_size}, n), a row for each "
                    f"member, got {shape}."
                )

    def request(self) -> Request:
        return Request(derivative_free=True, penalty=self.penalty is not None)

    def start(self, system: Any, seed: int) -> Run:
        return FlowRun(system, self, seed)


class FlowRun(StagedRun):
    """Discrete Kalman updates of the whole ensemble.

    Attributes:
        members: This group's members.
        times: The times of the latest steps, to tell a stall.
        earlier: The true objective in the last decade but one of the stage.
    """

    NUMBERS = (*StagedRun.NUMBERS, "times", "earlier", "began")
    VECTORS = (*StagedRun.VECTORS, "ensemble")
    max_steps = 100_000

    def __init__(self, system: Penalised, settings: EKIFlow, seed: int) -> None:
        self.ensemble_size = self._count = count = settings.ensemble_size
        system.reserve(
            count
            * ((5 * system.rows + 14 * system.size) / system.team.groups + system.size + 5 * count),
            f"An ensemble of {count:,} members",
            "Choose a smaller ensemble_size, more ranks, or method=EKI().",
        )
        super().__init__(system, np.zeros(system.size), settings.penalty, keep_best=False)
        self._settings, self._seed, self._mine = settings, seed, self.team.share(count)
        self.began = 0.0  # Discrete updates run on one clock through all stages.
        self._draw()
        self._observe()

    def _draw(self) -> None:
        """Start a stage with members drawn around the mean."""
        settings, system = self._settings, self.system
        noise = normal(self._seed, f"stage {self.stage}", self._mine, system.keys)
        self.members = self.mean + settings.spread * noise
        if settings.initial_ensemble is not None and not self.stage:
            given = np.asarray(settings.initial_ensemble, dtype=float)
            self.members = system.members(given[self._mine], self.members)
        values = self._evaluate_all()
        self.times: list[float] = []
        self.earlier = np.inf
        if values is not None:
            rate = np.abs(self._statistics(values, self.penalty)[1]).sum(axis=1).max()
            self.step_size = settings.step_size or min(
                0.01 / max(rate, 1e-300), settings.end_time / 100
            )

    def _average(self, block: Array) -> Array:
        return self.team.sum(block.sum(axis=0)) / self._count

    def _evaluate_all(self) -> Array | None:
        """Return G − ŷ, after moving members that fail towards the others; `None` if all fail."""
        values = self.system.evaluate(self.members)
        self.evaluations += self._count
        for attempt in range(12):
            good = sound(self.team, values, 1e30)
            count = int(self.team.sum(np.array([good.sum()]))[0])
            if count == self._count:
                return values
            self.failed += self._count - count
            centre = self.team.sum(self.members[good].sum(axis=0)) / count if count else self.mean
            self.members[~good] = centre + (self.members[~good] - centre) * 0.5 ** (1 + attempt)
            values[~good] = self.system.evaluate(self.members[~good])
        self.stop(False, "all members failed: they give NaN, infinity or absurdly large values")
        return None

    def _statistics(self, values: Array, penalty: float) -> tuple[Array, Array]:
        """Return the anomalies' Gram matrix, and their products with each member's G − ŷ, over J."""
        count, mean = self._count, self._average(values)
        weighed = self.system.weigh(anomalies := values - mean, penalty)
        gram = self.team.gram(anomalies, weighed, count) / count
        return gram, gram + self.team.gather(total(self.team.mesh, weighed @ mean), count) / count

    def _observe(self) -> None:
        self.mean = self._average(self.members)
        residual = self.system.evaluate(self.mean[None])[0]
        self.report(residual, self.loss(residual))

    def _after_step(self, time: float) -> bool:
        """Record a step that ends at this time of the stage. Return whether the stage is over."""
        end = self._settings.end_time
        self._observe()
        if self.schedule is None or isinstance(self.schedule, PenaltyFlow):
            self.done = max(
                self.done,
                float(np.clip(1 + np.log10(time / end) / 20, 0, 0.99)) * bool(self.schedule),
            )
        if time >= end / 10 > (self.times or [0])[-1] and time < end * (1 - 1e-12):
            self.earlier = self.team.agree(self.system.check(self.mean).objective)[0]
        self.times = [*self.times[-_WINDOW:], time]
        if time >= end * (1 - 1e-12):
            now = self.team.agree(self.system.check(self.mean).objective)[0]
            self.end_stage(
                abs(self.earlier - now) < 0.01 * (1 + now),
                f"the objective was still changing at end_time = {end:g}",
            )
            return True
        pace = (time - self.times[0]) / _WINDOW
        if (
            len(self.times) > _WINDOW
            and time < 1.5 * self.times[0]
            and end - time > self.max_steps * pace
        ):
            self.interrupted(
                f"the flow stalled at t = {time:.3g} of {end:g}, with steps of {pace:.1g}. {_ADVICE}"
            )
        return bool(self.reason)

    def step(self) -> None:
        settings, count, elapsed = self._settings, self._count, self.time - self.began
        length = min(self.step_size, settings.end_time - elapsed)
        values = self._evaluate_all()
        if values is None:
            self._observe()
            return
        gram, products = self._statistics(values, self.penalty)
        if settings.perturbed:  # Noise of covariance Γ/h acts only through these products.
            sizes, vectors = np.linalg.eigh(gram)
            root = vectors * np.sqrt(np.maximum(sizes, 0) / (count * length)) @ vectors.T
            products -= (
                normal(self._seed, f"noise {self.steps}", np.arange(count), np.arange(count)) @ root
            )
        anomalies = self.members - self.mean
        self.members = self.members - self.team.mix(
            kalman_gain(gram, length)(products.T).T, anomalies
        )
        self.members += settings.inflation * length / (1 + elapsed) * anomalies
        self.time += length
        if isinstance(self.schedule, PenaltyFlow):
            with together(self.team.mesh):
                left = length
                while left > 1e-12 * length and self.penalty < 1e100:
                    self.penalty, taken = self.schedule.advance(self.penalty, left)
                    left -= taken
        self.step_size = settings.step_size or max(self.step_size, 0.2 * (elapsed + length))
        if self._after_step(elapsed + length) and not self.reason:
            self.time = self.began = 0.0
            self._draw()

    def integrate(self, watch: Callable[[], None]) -> None:
        if self._settings.perturbed or self._settings.step_size is not None:
            super().integrate(watch)
        while not self.reason:
            self._integrate_stage(watch)
        self.suspend()

    def _integrate_stage(self, watch: Callable[[], None]) -> None:
        shape, flowing = self.members.shape, isinstance(self.schedule, PenaltyFlow)
        # λ is the last entry on every rank, so that each has it without asking.
        packed = np.append(self.members, self.penalty if flowing else 1.0)

        def rate(_: Any, time: float, vector: Any, out: Any) -> None:
            entries = vector.array_r
            penalty = float(entries[-1]) if flowing else self.penalty
            velocity = self._velocity(time, entries[:-1].reshape(shape), penalty)
            with together(self.team.mesh):
                growth = (
                    self.schedule.slope(max(penalty, self.schedule.start))
                    if isinstance(self.schedule, PenaltyFlow)
                    else 0.0
                )
            out.array[:] = np.append(velocity, growth)

        def after(ts: Any) -> None:
            entries = ts.getSolution().array_r
            self.members = entries[:-1].reshape(shape).copy()
            self.penalty = float(entries[-1]) if flowing else self.penalty
            self.steps, self.time, self.step_size = self.steps + 1, ts.getTime(), ts.getTimeStep()
            if self._after_step(self.time):
                ts.setConvergedReason(PETSc.TS.ConvergedReason.CONVERGED_USER)
                if not self.reason:
                    self.time = 0.0
                    self._draw()
            watch()

        with self.stepper(packed) as (ts, solution):
            work = solution.duplicate()
            try:
                ts.setRHSFunction(rate, work)
                ts.setType("rk")
                ts.setRKType("5dp")
                ts.setTolerances(rtol=1e-4, atol=1e-7)
                ts.setMaxTime(self._settings.end_time)
                ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
                ts.setMaxSNESFailures(-1)
                ts.setMaxStepRejections(60)
                ts.setErrorIfStepFails(False)
                ts.setPostStep(after)
                with _matrix_free():
                    ts.setFromOptions()
                    ts.solve(solution)
                if ts.getConvergedReason() < 0:
                    self.interrupted(
                        f"the integrator found no step short enough at t = {self.time:.3g}. {_ADVICE}"
                    )
                elif ts.getConvergedReason() != PETSc.TS.ConvergedReason.CONVERGED_USER:
                    self.interrupted(f"{limit_reached(ts)} at t = {self.time:.3g}. {_ADVICE}")
            finally:
                work.destroy()

    def _velocity(self, time: float, members: Array, penalty: float) -> Array:
        values = self.system.evaluate(members)
        self.evaluations += self._count
        failed = int(self.team.sum(np.array([(~sound(self.team, values, 1e30)).sum()]))[0])
        if failed or not penalty > 0:
            self.failed += failed
            # A wild value, new at each call, makes the integrator reject the step; NaN stops it.
            return np.full(members.shape, 1e30 * np.sin(self.evaluations))
        anomalies = members - self._average(members)
        velocity = self.team.mix(-self._statistics(values, penalty)[1], anomalies)
        return velocity + self._settings.inflation / (1 + time) * anomalies

    def suspend(self) -> list[Array]:
        self.ensemble = self.team.gather(self.members, self._count)
        return []

    def resume(self, memory: list[Array] | None) -> None:
        assert self.ensemble is not None
        self.members = self.ensemble[self._mine]


@contextmanager
def _matrix_free() -> Iterator[None]:
    """Give implicit types defaults that work: no Jacobian, and steps that adapt."""
    options = PETSc.Options("oneshot_")
    defaults = {
        "snes_mf": "1",
        "ts_adapt_type": "basic",
        "ts_adapt_dt_min": "1e-300",
        "ts_adapt_dt_max": "1e300",
    }
    added = [name for name in defaults if not options.hasName(name)]
    try:
        for name in added:
            options[name] = defaults[name]
        yield
    finally:
        for name in added:
            del options[name]

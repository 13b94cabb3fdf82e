"""The ensemble as one PETSc Vec, moved by PETSc's own integrators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..arrays import Array
from ..options import PREFIX, petsc_options
from ..parallel import together, total
from .base import limit_reached
from .ensemble import ABSURD, ADVICE, EnsembleRun
from .members import sound
from .penalties import LARGEST, PenaltyFlow

# PETSc takes a Runge–Kutta step back by subtracting it, so a huge one would wipe the members out.
_LONGEST_MOVE = 1e3

#: Options that the user's own override. Implicit types get no Jacobian, and steps that adapt.
_DEFAULTS = {
    "ts_adapt_type": "basic",
    "ts_adapt_dt_min": "1e-300",
    "ts_adapt_dt_max": "1e300",
    "ts_arkimex_fully_implicit": "1",
    "ts_snes_mf": "1",
    "ts_mat_mffd_err": "1e-5",  # Anomalies of a collapsed ensemble keep only half their digits.
    "ts_snes_max_it": "8",
    "ts_snes_rtol": "1e-4",
    "ts_ksp_rtol": "1e-3",
    "ts_ksp_max_it": "30",
}


class OdeRun(EnsembleRun):
    """The flow under a PETSc TS.

    The Vec holds each rank's members, and on the first rank also the growth of a flowing λ.

    Attributes:
        growth: log(λ/λ₀). λ itself would swamp the norms of the Vec that implicit types use.
    """

    NUMBERS = (*EnsembleRun.NUMBERS, "growth")
    growth = 0.0

    def integrate(self, watch: Callable[[], None]) -> None:
        while not self.reason:
            self._integrate_stage(watch)
        self.suspend()

    def _pack(self, members: Array, growth: float) -> Array:
        return np.append(members, [growth] if self.team.root else [])

    def _unpack(self, vector: Any) -> tuple[Array, float, float]:
        """Return the members, the growth and λ."""
        entries, size = vector.array_r, self.members.size
        members = entries[:size].reshape(self.members.shape).copy()
        if not isinstance(self.schedule, PenaltyFlow):
            return members, 0.0, self.penalty
        growth = float(self.team.sum(total(self.team.mesh, entries[size:].sum(keepdims=True)))[0])
        penalty = self.schedule.start * np.exp(np.fmax(growth, 0))
        return members, growth, float(min(penalty, LARGEST))

    def _rate(self, ts: Any, time: float, vector: Any, out: Any) -> None:
        members, _, penalty = self._unpack(vector)
        growth = 0.0
        if isinstance(self.schedule, PenaltyFlow):
            with together(self.team.mesh):
                growth = self.schedule.slope(penalty) / penalty
        velocity = self._velocity(time, members, penalty, _LONGEST_MOVE / ts.getTimeStep())
        out.array[:] = self._pack(velocity, growth)

    def _velocity(self, time: float, members: Array, penalty: float, limit: float) -> Array:
        values = self.system.evaluate(members)
        self.evaluations += self._count
        anomalies = members - self._average(members)
        velocity = self.team.mix(-self._statistics(values, penalty)[1], anomalies)
        velocity += self._settings.inflation / (1 + time) * anomalies
        failed = ~sound(self.team, values, ABSURD)
        if not self.team.tally(failed | ~sound(self.team, velocity, limit)):
            return velocity
        self.failed += self.team.tally(failed)
        # A wild value, new at each call, makes the integrator reject the step; NaN stops it.
        return np.full(members.shape, limit * np.sin(self.evaluations))

    def _integrate_stage(self, watch: Callable[[], None]) -> None:
        reasons = PETSc.TS.ConvergedReason

        def after(ts: Any) -> None:
            if ts.getConvergedReason() < 0:
                return
            self.members, self.growth, self.penalty = self._unpack(ts.getSolution())
            self.steps, self.time, self.step_size = self.steps + 1, ts.getTime(), ts.getTimeStep()
            if self._after_step():
                ts.setConvergedReason(reasons.CONVERGED_USER)
            watch()

        with (
            self.stepper(self._pack(self.members, self.growth)) as (ts, solution),
            petsc_options(_DEFAULTS, defaults=True),
        ):
            work = solution.duplicate()
            try:
                ts.setRHSFunction(self._rate, work)
                ts.setType("rk")
                ts.setRKType("5dp")
                ts.setTolerances(rtol=1e-4, atol=1e-7)
                ts.setMaxTime(self._settings.end_time)
                ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
                ts.setMaxSNESFailures(-1)
                ts.setMaxStepRejections(60)
                ts.setErrorIfStepFails(False)
                ts.setPostStep(after)
                # Under the TS's own prefix it would take the options of the PDE's solver.
                ts.getSNES().setOptionsPrefix(f"{PREFIX}ts_")
                ts.setFromOptions()
                ts.solve(solution)
            finally:
                work.destroy()
            if ts.getConvergedReason() < 0:
                self.interrupted(
                    f"the integrator found no step short enough at t = {self.time:.3g}. {ADVICE}"
                )
            elif ts.getConvergedReason() != reasons.CONVERGED_USER:
                self.interrupted(f"{limit_reached(ts)} at t = {self.time:.3g}. {ADVICE}")

"""The paper's ensemble Kalman flow, as printed."""

from dataclasses import dataclass, field
from typing import Any

from ..checks import floats, number, whole
from ..errors import InputError
from .base import Method, Request, Run
from .ensemble import EnsembleRun
from .ode import OdeRun
from .penalties import PenaltyFlow, PenaltySequence, as_penalty


@dataclass(frozen=True, kw_only=True, eq=False)
class EKIFlow(Method):
    """The flow dvʲ/dt = C^{vy} Γ⁻¹ (ŷ − G(vʲ)) as the paper prints it.

    The whole ensemble is one PETSc Vec, integrated by Dormand–Prince or by any other
    `-oneshot_ts_type`; implicit types are matrix-free, and their solvers take the options
    `-oneshot_ts_snes_*` and `-oneshot_ts_ksp_*`. It does not train a network well.

    Args:
        ensemble_size: J. The estimate stays in the members' span, so J should exceed the
            number of prior modes plus that of the state's own unknowns.
        penalty: How λ rises. By default it rises tenfold while that helps, each time with a
            redraw at a hundredth of the prior's spread.
        end_time: T, for each λ of a sequence.
        perturbed: Whether to take discrete updates with perturbed observations.
        step_size: h, to take discrete updates of this length. Perturbed ones without it
            lengthen with the time.
        initial_ensemble: Shape (J, n): for each member, the values of the unknowns in the
            order of the priors, and optionally then the state's nodal values or weights.
        spread: A factor on the standard deviation of the drawn members. Below 1, their
            centre moves from zero towards the weights that the other methods start from.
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
        discrete = self.perturbed or self.step_size is not None
        return (EnsembleRun if discrete else OdeRun)(system, self, seed)

"""The default method."""

from dataclasses import dataclass
from typing import Any

from ..checks import whole
from .aimed import AimedRun
from .base import Method, Request, Run
from .penalties import PenaltyFlow, PenaltySequence, as_penalty
from .redrawn import RedrawnRun
from .system import Constrained


@dataclass(frozen=True, kw_only=True)
class EKI(Method):
    """Ensemble Kalman inversion by implicit steps, with the members redrawn before each.

    Args:
        ensemble_size: J. With finite elements, the default is one member per observation, up
            to 256; the answer does not depend on it. Derivative-free, it is the number of
            prior modes. With a network, the default is one per mode and weight, up to 1000.
        penalty: How λ rises with a network. By default it rises tenfold while that helps.
        derivative_free: Whether never to differentiate the form by the unknowns. That is
            always so with a network. With finite elements it confines the estimate to the
            prior's leading modes.
    """

    ensemble_size: int | None = None
    penalty: PenaltySequence | PenaltyFlow | None = None
    derivative_free: bool | None = None

    def __post_init__(self) -> None:
        as_penalty(self.penalty)
        if self.ensemble_size is not None:
            whole("ensemble_size", self.ensemble_size)

    def request(self) -> Request:
        return Request(
            constrained=True,
            derivative_free=self.derivative_free,
            members=self.ensemble_size,
            penalty=self.penalty is not None,
        )

    def start(self, system: Any, seed: int) -> Run:
        if isinstance(system, Constrained):
            return AimedRun(system, None if self.derivative_free else self.ensemble_size, seed)
        return RedrawnRun(system, self.ensemble_size, self.penalty, seed)

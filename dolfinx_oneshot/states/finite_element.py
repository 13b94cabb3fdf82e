"""The state as its nodal values."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..checks import number, whole
from ..methods.base import Request
from ..parallel import total
from ..physics.forward import Forward, Solution
from .base import State, StateSystem
from .constrained import constrained
from .one_shot import Ansatz, OneShot
from .residual import Residual


@dataclass(frozen=True, kw_only=True)
class FiniteElement(State):
    """The state as its nodal values: the default, and the fastest and most accurate.

    With `EKI` the members' states follow the linearised PDE, so that the ensemble does not
    grow with the mesh. With the other methods the nodal values are unknowns of their own.

    Args:
        modes: How many prior modes to keep, for the methods that use modes. By default the
            prior's decay decides.
        spread: The standard deviation of the nodal values that `EKIFlow` draws. By default
            it is about how far the state has to move.
    """

    modes: int | None = None
    spread: float | None = None

    def __post_init__(self) -> None:
        if self.modes is not None:
            whole("modes", self.modes)
        if self.spread is not None:
            number("spread", self.spread)

    def build(
        self, forward: Forward, first: Solution, request: Request, model_variance: float | None
    ) -> StateSystem:
        if request.constrained:
            self.refuse_penalty(request)
            return constrained(forward, first, request, self.modes, resolve=False)
        return OneShot(
            forward,
            first,
            request,
            model_variance,
            self.modes,
            lambda r: _Nodal(r, self.spread),
            exact=True,
        )


class _Nodal(Ansatz):
    def __init__(self, residual: Residual, spread: float | None) -> None:
        self._residual, self._model, self.decay = residual, residual.model, 0.0
        self._scale = (spread or residual.size) * self._model.free
        self.size = self._scale.size
        self.dimension = int(total(self._model.equation.layout.comm, self._model.free.sum()))

    @property
    def keys(self) -> Array:
        levels = self._model.shape[0]
        return (self._model.equation.space.keys * levels + np.arange(levels)[:, None]).ravel()

    def start(self, seed: int, index: int) -> Array:
        return np.zeros(self.size)

    def changes(self, parameters: Array) -> Array:
        return self._scale * parameters.reshape(len(parameters), *self._model.shape)

    def pull(self, parameters: Array, gradient: Array) -> Array:
        return (self._scale * gradient).ravel()

    def parameters(self, given: Array) -> Array:
        return (given - self._residual.origin.ravel()) / np.where(
            self._model.free, self._scale, np.inf
        ).ravel()

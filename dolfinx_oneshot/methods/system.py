"""The two kinds of least-squares system that a state can offer a method.

Vectors hold this rank's share of the entries; a block has one member a row. The entries are
scaled so that independent standard normal numbers make a sensible ensemble.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..parallel import Team


class Check(NamedTuple):
    """What a real forward solve says of an estimate; see `Result`."""

    objective: float
    misfit: float
    model_error: float


class System(ABC):
    """What all systems have.

    Attributes:
        size: The entries of a vector on this rank.
        dimension: The independent entries on all ranks.
        exact: Whether the state can satisfy the PDE exactly, so that a larger λ is never worse.
    """

    team: Team
    size: int
    dimension: int
    exact: bool = True

    @property
    def keys(self) -> Array:
        """A number for each entry that does not change with the partition."""
        return np.arange(self.size)

    def reserve(self, numbers: float, what: str, way_out: str) -> None:  # noqa: B027
        """Refuse to hold this many numbers on a rank if they do not fit in memory."""

    @abstractmethod
    def check(self, v: Array) -> Check:
        """Solve the PDE at the unknowns of `v`. The figures are infinite if that fails."""


class Penalised(System):
    """Minimise ½‖G(v) − ŷ‖²_Γ, where Γ depends on the penalty λ.

    Attributes:
        rows: The entries of G on this rank.
        leading: How many of a vector's first entries on this rank belong to the unknowns.
        first_penalty: A good λ to start from, or `None` if G has no PDE residual.
    """

    rows: int
    leading: int = 0
    first_penalty: float | None = None

    def start(self, seed: int) -> Array:
        """Return the first estimate."""
        return np.zeros(self.size)

    def members(self, values: Array, drawn: Array) -> Array:
        """Return the members that a user's ensemble stands for, filled up from `drawn`."""
        if values.shape != drawn.shape:
            raise InputError(f"initial_ensemble must have {self.size} columns.")
        return values

    @abstractmethod
    def evaluate(self, members: Array) -> Array:
        """Return G(v) − ŷ for each member, with NaN for those that fail."""

    @abstractmethod
    def weigh(self, block: Array, penalty: float) -> Array:
        """Apply Γ⁻¹ to each member."""

    @abstractmethod
    def measure(self, residual: Array) -> tuple[float, float]:
        """Return the root mean square misfit and ‖M‖²_Γ̂ of one value of G(v) − ŷ."""

    @abstractmethod
    def gradient(self, v: Array, penalty: float) -> tuple[float, Array]:
        """Return the loss and its exact gradient."""


class Linear(Protocol):
    """The derivative J of the whitened observations."""

    def push(self, xi: Array) -> Array:
        """Return Jξ for each member."""

    def pull(self, weights: Array) -> Array:
        """Return J*w for each member, where the adjoint is taken in the system's metric."""


@dataclass(frozen=True)
class Point:
    """A value of ξ with its whitened misfits, and whatever the system solved to get them."""

    xi: Array
    misfits: Array
    solution: Any = None


class Constrained(System):
    """Minimise ½‖misfits(ξ)‖² + ½α₁‖ξ‖², with a state that keeps to the PDE: λ = ∞.

    Attributes:
        count: The number of observations.
        prior_weight: α₁.
        affine: Whether the misfits are affine in ξ.
        point: The point last accepted, at first that of ξ = 0.
        evaluations: Members that were evaluated in linearising.
        failed: Those of them that failed.
    """

    count: int
    prior_weight: float
    point: Point
    affine: bool = False
    evaluations: int = 0
    failed: int = 0

    def metric(self, block: Array) -> Array:
        """Return Gξ, where ‖ξ‖² = ξᵀGξ."""
        return block

    @abstractmethod
    def noise(self, seed: int, members: Array) -> Array:
        """Return random directions."""

    @abstractmethod
    def visit(self, xi: Array) -> Point:
        """Return the point at ξ, or raise `SolveError`."""

    @abstractmethod
    def linearise(self) -> Linear:
        """Return the derivative at `point`. All groups call this together."""

    def memory(self, point: Point) -> list[Array]:
        """Return what, beside ξ, is needed to return to a point bit for bit."""
        return []

    def recall(self, xi: Array, memory: list[Array] | None) -> Point:
        """Return a saved point; without its memory if the partition has changed."""
        return self.visit(xi)

"""What all contestants share, on disk. It needs no DOLFINx, which the PINN's Python lacks.

Fields are kept in the order of the mesh's grid, since DOF numbers change with the partition.
"""

import hashlib
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse

from .settings import BETA, OBSERVATIONS, OUTPUT, SEED, SIGMA, SOURCE, TAU

_FORMAT = 1  # Raise it when the truth, the data or the reference are made in another way.


def path(kind: str, cells: int, dim: int = 2, count: int = OBSERVATIONS) -> Path:
    """Return where arrays are kept. Other constants give another name."""
    key = hashlib.sha256(repr((_FORMAT, SOURCE, SIGMA, BETA, TAU, SEED)).encode()).hexdigest()
    return OUTPUT / "arrays" / f"{kind}-{dim}d-{cells}-{count}-{key[:8]}.npz"


def save(target: Path, **arrays: np.ndarray) -> None:
    """Write a whole file or none, even if the process is killed."""
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_suffix(".partial.npz")
    np.savez(partial, **arrays)
    partial.replace(target)


def grid_index(x: np.ndarray, cells: int) -> np.ndarray:
    """Return the place in the grid of each vertex, given coordinates of shape (n, dim)."""
    return np.ravel_multi_index(np.rint(x * cells).astype(int).T, (cells + 1,) * x.shape[1])


@dataclass(frozen=True)
class Measurements:
    """Noisy values of the true state at points."""

    points: np.ndarray
    values: np.ndarray

    @classmethod
    def load(cls, cells: int, dim: int = 2, count: int = OBSERVATIONS) -> "Measurements":
        with np.load(path("data", cells, dim, count)) as arrays:
            return cls(arrays["points"], arrays["values"])


class Tikhonov:
    """The reference solution `u` at the grid's vertices `x`."""

    def __init__(self, cells: int) -> None:
        with np.load(path("tikhonov", cells)) as arrays:
            self.x, self.u = arrays["x"], arrays["u"]
            self._mass = scipy.sparse.csr_array((arrays["mass"], tuple(arrays["entries"])))

    def error(self, u: np.ndarray) -> float:
        """Return the relative L² distance of a field in the grid's order."""
        gap = u - self.u
        return float(np.sqrt(gap @ (self._mass @ gap) / (self.u @ (self._mass @ self.u))))

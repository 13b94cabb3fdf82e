"""All that was measured in one experiment, as one vector."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import Array
from ..data.base import Data
from ..discrete.layout import Layout, Matrix
from .clock import Clock
from .equation import Equation


class DataSet:
    """One set of measurements, bound to a state.

    Attributes:
        rows: Where its values lie among those of the experiment.
        width: Values to a row of the user's table.
        kept: The flat indices of the values that are not missing.
        noise: σ for each value, or the Cholesky factor of their covariance.
    """

    def __init__(self, data: Data, first: int, equation: Equation, clock: Clock) -> None:
        self.data, self.width = data, data.width(equation.space)
        self.kept, self.noise = data.kept(self.width), data.noise(self.width)
        self.rows = slice(first, first + len(self.kept))
        self.observer = data.bind(equation.state, equation.space, equation.compiler)
        times = None if data.times is None else data.times[self.kept // self.width]
        self.shares = clock.shares(times, len(self.kept))

    @property
    def sigma(self) -> Array:
        """The standard deviation of each value."""
        return self.noise if self.noise.ndim == 1 else np.linalg.norm(self.noise, axis=1)

    def colour(self, noise: Array) -> Array:
        """Turn standard normal numbers into noise of the stated size."""
        return self.noise * noise if self.noise.ndim == 1 else self.noise @ noise

    def whiten(self, block: Array, transposed: bool) -> Array:
        """Divide by the noise."""
        if self.noise.ndim == 1:
            return block / self.noise
        return scipy.linalg.solve_triangular(
            self.noise, block.T, lower=True, trans=int(transposed), check_finite=False
        ).T


class Observations:
    """The data sets of one experiment, level by level."""

    def __init__(self, data: list[Data], equation: Equation, clock: Clock) -> None:
        self.sets: list[DataSet] = []
        self.count = 0
        for measured in data:
            self.sets.append(DataSet(measured, self.count, equation, clock))
            self.count = self.sets[-1].rows.stop
        self.forms = [form for each in self.sets for form in each.observer.forms]
        self._point_matrices: dict[int, Matrix | None] = {}
        self._state = equation.state
        self.prepare(equation.state, equation.layout)

    def prepare(self, by: Any, layout: Layout) -> None:
        """Compile the derivatives by a Function or Constant."""
        for each in self.sets:
            each.observer.prepare(by, layout)

    def rows(self, level: int) -> Array:
        """Return the observations that a level enters."""
        return np.concatenate([each.rows.start + each.shares[level][0] for each in self.sets])

    def add(self, level: int, values: Array) -> None:
        """Add this rank's part of what the present state, as a level, gives to the observations."""
        for each in self.sets:
            rows, weights = each.shares[level]
            if len(rows):
                values[each.rows.start + rows] += weights * each.observer.values(rows)

    def derivative(self, level: int, by: Any, layout: Layout) -> Matrix | None:
        """Return the derivative of the level's `rows`, or `None` if there is nothing to it."""
        constant = by is self._state and not self.forms
        if constant and level in self._point_matrices:
            return self._point_matrices[level]
        blocks, found = [], by is self._state
        for each in self.sets:
            rows, weights = each.shares[level]
            if len(rows):
                block = each.observer.derivative(rows, by, layout)
                found |= block is not None
                block = scipy.sparse.csr_array((len(rows), layout.size)) if block is None else block
                blocks.append(scipy.sparse.diags_array(weights) @ block)
        matrix = Matrix(scipy.sparse.vstack(blocks), layout) if found and blocks else None
        if constant:
            self._point_matrices[level] = matrix
        return matrix

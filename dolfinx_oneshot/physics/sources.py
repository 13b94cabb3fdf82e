"""Point sources, which UFL cannot write."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..arrays import Array
from ..checks import as_path, as_points, floats
from ..discrete.forms import values_of
from ..discrete.points import evaluation
from ..discrete.spaces import Space
from ..errors import InputError


class PointSource:
    """Wells, electrodes or point loads: Σ strengthᵢ · v(pointᵢ) is subtracted from the residual.

    In a time step, write `F` with the time derivative as (p − previous)/dt, so that the
    strength is a rate.

    Args:
        points: One point, or several in shape (n, dim).
        strength: A number for all points, one per point, or a vector (per point) for a vector
            state. A `fem.Constant` may change with time through `update`, or be an unknown.
        component: The sub-space that the source acts on, as for `PointData`.
    """

    def __init__(
        self, points: Any, strength: Any, *, component: int | Sequence[int] | None = None
    ) -> None:
        self.points, self.component = floats("points", points), as_path(component)
        as_points(self.points)
        self.strength = (
            strength if isinstance(strength, fem.Constant) else floats("strength", strength)
        )

    def values(self) -> Array:
        """Return the present strength, flat."""
        return (
            values_of(self.strength)
            if isinstance(self.strength, fem.Constant)
            else self.strength.ravel()
        )

    def loads(self, space: Space) -> Any:
        """Return the sparse matrix from `values` to the load on the owned DOFs."""
        one = self.points.ndim == 1 and space.mesh.geometry.dim > 1
        points = as_points(self.points[None] if one else self.points)
        rows = evaluation(space, points, self.component, lambda i: f"PointSource, point {i}")
        given, width = len(self.values()), rows.shape[0] // len(points)
        if given not in (width, rows.shape[0]):
            raise InputError(
                f"PointSource: the state has {width} value(s) at a point, so strength must have "
                f"{width}, or {width} for each of {len(points)} point(s); got {given}. To load "
                "one sub-space, give component=."
            )
        rows = [rows[entry::given].sum(axis=0) for entry in range(given)]
        return scipy.sparse.vstack(
            [scipy.sparse.csr_array(space.layout.reduce(np.array(row))[None]) for row in rows]
        ).T.tocsr()

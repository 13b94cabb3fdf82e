"""Gaussians that are spanned by a few given shapes."""

import numpy as np

from ..arrays import Array
from ..discrete.layout import Layout
from ..parallel import Team, total
from .base import Gaussian


class Finite(Gaussian):
    """u = mean + Σ ξᵢ basisᵢ, with the few ξᵢ on the first rank of the mesh."""

    def __init__(self, layout: Layout, basis: Array) -> None:
        self.layout, self.dimension, self._basis = layout, basis.shape[0], basis
        self._shared = Layout.replicated(layout.comm, self.dimension)
        self.size = self._shared.owned

    @property
    def keys(self) -> Array:
        return np.arange(self.size)

    def expand(self, xi: Array) -> Array:
        return self._shared.extend(xi) @ self._basis

    def pull(self, gradients: Array) -> Array:
        return total(self.layout.comm, gradients @ self._basis.T)[:, : self.size]

    def metric(self, xi: Array) -> Array:
        return xi

    def whiten(self, noise: Array) -> Array:
        return noise

    def modes(self, team: Team, count: int) -> Array:
        return np.eye(self.dimension)[:, : self.size]

    def variance(self, team: Team) -> Array:
        return (self._basis**2).sum(axis=0)

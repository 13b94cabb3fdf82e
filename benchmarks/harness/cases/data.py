"""Draw the truth from the prior, and measure its state."""

from functools import reduce

import numpy as np
from dolfinx import fem

from .. import store
from ..darcy import Darcy
from ..launch import Figures
from ..settings import BETA, SEED, SIGMA, TAU

_MODES = 64  # along each axis


def truth(cells: int, dim: int) -> np.ndarray:
    """Return a draw from N(0, β(τ − Δ)⁻²), in the grid's order.

    It is a sum of the Laplacian's eigenfunctions, so every mesh samples the same field.
    """
    waves = np.pi * np.arange(_MODES)
    noise = np.random.default_rng([SEED, 0]).standard_normal((_MODES,) * dim)
    field = np.sqrt(BETA) * noise / (TAU + reduce(np.add.outer, [waves**2] * dim))
    cosines = np.sqrt(2) * np.cos(np.outer(waves, np.linspace(0, 1, cells + 1)))
    cosines[0] = 1
    for _ in range(dim):
        field = np.tensordot(field, cosines, axes=(0, 0))
    return field.ravel()


def sensors(count: int, dim: int) -> np.ndarray:
    """Return seeded points, away from the boundary."""
    return np.random.default_rng([SEED, 1]).uniform(0.05, 0.95, (count, dim))


def noise(count: int) -> np.ndarray:
    """Return the seeded errors of the measurements."""
    return SIGMA * np.random.default_rng([SEED, 2]).standard_normal(count)


def measure(cells: int, dim: int, count: int) -> Figures:
    darcy, field, points = Darcy(cells, dim), truth(cells, dim), sensors(count, dim)
    u = fem.Function(darcy.V)
    u.x.array[:] = field[darcy.index]
    values = darcy.observer(points) @ darcy.linear_problem(u).solve().x.array + noise(count)
    store.save(store.path("data", cells, dim, count), points=points, values=values, truth=field)
    return {}

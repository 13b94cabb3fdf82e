"""The reference: Gauss–Newton with SuperLU, on the tests' own P1 elements, without the package."""

import runpy

import numpy as np
from scipy.sparse.linalg import splu

from .. import store
from ..darcy import Darcy
from ..launch import Figures
from ..settings import BETA, ROOT, SIGMA, SOURCE, TAU

_TOLERANCE = 1e-7  # the last step, relative to the solution


def measure(cells: int) -> Figures:
    darcy, data = Darcy(cells), store.Measurements.load(cells)
    hand = runpy.run_path(str(ROOT / "tests" / "reference.py"))["P1"](darcy.V)
    observer = hand.observer(data.points)
    prior = splu((TAU * hand.M + hand.K).tocsc(), permc_spec="MMD_AT_PLUS_A")

    def objective(u: np.ndarray, dual: np.ndarray) -> float:
        misfits = (observer @ hand.darcy(u, SOURCE, darcy.fixed, 0.0) - data.values) / SIGMA
        return float(misfits @ misfits + u @ dual) / 2

    u, dual = np.zeros((2, hand.size))  # The second is C⁻¹u.
    value = objective(u, dual)
    for iteration in range(100):
        predictions, jacobian = hand.darcy(u, SOURCE, darcy.fixed, 0.0, observer)
        half = prior.solve(jacobian.T)
        weighted = BETA * (hand.M @ half)
        weights = np.linalg.solve(
            half.T @ weighted + SIGMA**2 * np.eye(len(predictions)),
            data.values - predictions + jacobian @ u,
        )
        step, dual_step = prior.solve(weighted @ weights) - u, weights @ jacobian - dual
        size = float(hand.error(u + step, u)) if iteration else np.inf
        if size < _TOLERANCE:
            break
        for length in 0.5 ** np.arange(30):
            trial = objective(u + length * step, dual + length * dual_step)
            if trial <= value * (1 + 1e-9):  # The last steps gain less than rounding.
                break
        u, dual, value = u + length * step, dual + length * dual_step, trial
    else:
        raise RuntimeError(f"The reference did not converge: its last step was {size:.1e}.")

    mass, order = hand.M.tocoo(), np.argsort(darcy.index)
    store.save(
        store.path("tikhonov", cells),
        x=darcy.x[order],
        u=u[order],
        mass=mass.data,
        entries=darcy.index[[mass.row, mass.col]],
    )
    return {"iterations": iteration, "last_step": size, "objective": value}

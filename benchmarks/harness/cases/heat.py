"""The package on ∂p/∂t − ∇·(eᵘ∇p) = 10, from rest, with 25 sensors read four times."""

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_oneshot as oneshot

from ..darcy import DX, Darcy, residual
from ..launch import Figures
from ..settings import BETA, OBSERVATIONS, SIGMA, TAU, WARM_UP
from .data import noise, sensors, truth
from .timing import repeated, timed

_END, _READINGS = 0.2, 4


def _problem(
    darcy: Darcy, u: fem.Function, steps: int, values: np.ndarray | None
) -> oneshot.InverseProblem:
    p, previous, v = fem.Function(darcy.V), fem.Function(darcy.V), ufl.TestFunction(darcy.V)
    dt, count = fem.Constant(darcy.mesh, 1.0), OBSERVATIONS // _READINGS
    points = np.tile(sensors(count, 2), (_READINGS, 1))
    times = np.repeat(np.linspace(0, _END, _READINGS + 1)[1:], count)
    experiment = oneshot.TransientExperiment(
        (p - previous) / dt * v * DX + residual(p, u, v),
        p,
        previous=previous,
        dt=dt,
        times=np.linspace(0, _END, steps + 1),
        bcs=[darcy.bc],
        data=oneshot.PointData(points, values, sigma=SIGMA, times=times),
    )
    return oneshot.InverseProblem(experiment, oneshot.LaplacianPrior(u, beta=BETA, tau=TAU))


def _invert(cells: int, steps: int) -> Figures:
    darcy = Darcy(cells)
    true, u = fem.Function(darcy.V), fem.Function(darcy.V)
    true.x.array[:] = truth(cells, 2)[darcy.index]
    values = _problem(darcy, true, steps, None).predict() + noise(OBSERVATIONS)
    return timed(
        lambda: _problem(darcy, u, steps, values).solve(progress=False, raise_on_failure=False)
    )


def measure(cells: int, steps: int, repeats: int) -> Figures:
    _invert(WARM_UP[2], _READINGS)
    return repeated(lambda: _invert(cells, steps), repeats)

"""The yardstick as a user of the package states it."""

from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem

import dolfinx_oneshot as oneshot

from ..darcy import Darcy, residual
from ..settings import BETA, SIGMA, TAU, WARM_UP
from ..store import Measurements


class Inversion:
    """A fresh mesh and its Functions, so that no run profits from the one before."""

    def __init__(self, cells: int, data: Measurements, distributed: bool = False) -> None:
        comm = MPI.COMM_WORLD if distributed else MPI.COMM_SELF
        self.darcy, self._data = Darcy(cells, data.points.shape[1], comm), data
        self.p, self.u = fem.Function(self.darcy.V), fem.Function(self.darcy.V)

    def solve(self, **options: Any) -> oneshot.Result:
        """Go from building the problem to the estimate: the part that is timed."""
        F = residual(self.p, self.u, ufl.TestFunction(self.darcy.V))
        data = oneshot.PointData(self._data.points, self._data.values, sigma=SIGMA)
        experiment = oneshot.Experiment(F, self.p, bcs=[self.darcy.bc], data=data)
        prior = oneshot.LaplacianPrior(self.u, beta=BETA, tau=TAU)
        problem = oneshot.InverseProblem(experiment, prior)
        return problem.solve(progress=False, raise_on_failure=False, **options)


def warm_up(data: Measurements, distributed: bool = False, **options: Any) -> None:
    """Compile the forms of a solve, by two steps on a tiny mesh."""
    few = Measurements(data.points[:1000], data.values[:1000])
    options["petsc_options"] = options.get("petsc_options", {}) | {"ts_max_steps": 2}
    Inversion(WARM_UP[data.points.shape[1]], few, distributed).solve(**options)

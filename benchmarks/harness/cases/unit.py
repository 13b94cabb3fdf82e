"""The unit of time: the first solve of a `LinearProblem` with MUMPS LU."""

import time
from statistics import median

from mpi4py import MPI

import dolfinx
from petsc4py import PETSc

from ..darcy import Darcy
from ..launch import Figures
from ..settings import WARM_UP


def _first_solve(darcy: Darcy) -> float:
    problem = darcy.linear_problem(dolfinx.fem.Function(darcy.V))
    started = time.perf_counter()
    problem.solve()
    return time.perf_counter() - started


def measure(cells: int, repeats: int) -> Figures:
    _first_solve(Darcy(WARM_UP[2]))
    darcy = Darcy(cells)
    times = [_first_solve(darcy)]
    if times[0] < 1:
        times += [_first_solve(darcy) for _ in range(2 * (repeats - 1))]
    petsc, (vendor, mpi) = PETSc.Sys.getVersion(), MPI.get_vendor()
    version = "DOLFINx {}, PETSc {}.{}.{}, {} {}.{}.{}".format(
        dolfinx.__version__, *petsc, vendor, *mpi
    )
    return {"seconds": median(times), "times": times, "version": version}

"""The package with finite elements."""

from mpi4py import MPI

import dolfinx_oneshot as oneshot

from ..launch import Figures
from ..settings import GAMG, OBSERVATIONS
from ..store import Measurements, Tikhonov
from .inversion import Inversion, warm_up
from .timing import repeated, timed


def measure(
    cells: int,
    repeats: int,
    dim: int = 2,
    count: int = OBSERVATIONS,
    reference: bool = False,
    distributed: bool = False,
    derivative_free: bool = False,
    gamg: bool = False,
) -> Figures | None:
    data = Measurements.load(cells, dim, count)
    options = {
        "method": oneshot.EKI(derivative_free=derivative_free or None),
        "petsc_options": GAMG if gamg else {},
    }
    warm_up(data, distributed, **options)

    def once() -> Figures:
        inversion = Inversion(cells, data, distributed)
        figures = timed(lambda: inversion.solve(**options))
        if reference:
            figures["error"] = Tikhonov(cells).error(inversion.darcy.on_grid(inversion.u.x.array))
        return figures

    figures = repeated(once, repeats) | {"unknowns": (cells + 1) ** dim}
    return None if MPI.COMM_WORLD.rank else figures

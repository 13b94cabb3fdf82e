"""The package with a network: its whole solve, and how soon it reaches an error."""

import dolfinx_oneshot as oneshot

from ..launch import Figures
from ..settings import NETWORK_AIM
from ..store import Measurements, Tikhonov
from .inversion import Inversion, warm_up
from .timing import timed


def measure(cells: int, target: float | None) -> Figures:
    """Solve to the end, and again with 1, 2, 4, … steps for as long as that can tell more."""
    data, reference, state = Measurements.load(cells), Tikhonov(cells), oneshot.Network()
    warm_up(data, state=state)

    def once(**options: int) -> Figures:
        inversion = Inversion(cells, data)
        figures = timed(lambda: inversion.solve(state=state, petsc_options=options))
        return figures | {"error": reference.error(inversion.darcy.on_grid(inversion.u.x.array))}

    whole, (aim, limit) = once(), NETWORK_AIM
    trace: list[Figures] = []

    def open_question(error: float | None, within: float) -> bool:
        if error is None or whole["error"] > error:
            return False
        return all(point["error"] > error and point["seconds"] < within for point in trace)

    steps = 1
    while steps < whole["steps"] and (
        open_question(target, whole["seconds"])
        or (whole["seconds"] > limit and open_question(aim, limit))
    ):
        trace.append(once(ts_max_steps=steps))
        steps *= 2
    return whole | {"trace": [*trace, whole]}

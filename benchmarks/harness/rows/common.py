"""What several rows need: the package's solve, and words for its figures."""

from typing import Any

from .. import store
from ..launch import Figures, Launcher
from ..settings import OBSERVATIONS, TARGET


def prepare(
    run: Launcher, cells: int, dim: int = 2, count: int = OBSERVATIONS, reference: bool = False
) -> None:
    """Make the data, and the Tikhonov solution if it is asked for, unless they are on disk."""
    if not store.path("data", cells, dim, count).exists():
        run.case("cases.data", cells=cells, dim=dim, count=count)
    if reference and not store.path("tikhonov", cells).exists():
        run.case("cases.tikhonov", cells=cells)


def solve(run: Launcher, cells: int, **options: Any) -> Figures:
    """Time the package with finite elements. The options are those of `cases.solve`."""
    shared = {key: options[key] for key in ("dim", "count", "reference") if key in options}
    prepare(run, cells, **shared)
    return run.case("cases.solve", cells=cells, repeats=run.settings.repeats, **options)


def baseline(run: Launcher, **options: Any) -> Figures:
    """Time the package on the yardstick."""
    return solve(run, run.settings.yardstick, reference=True, **options)


def unit(run: Launcher, cells: int) -> float:
    """Return the seconds of one forward solve."""
    return run.case("cases.unit", cells=cells, repeats=run.settings.repeats)["seconds"]


def sound(*solves: Figures) -> bool:
    """Return whether solves converged, and to the target where their error is known."""
    return all(each["converged"] and each.get("error", 0) <= TARGET for each in solves)


def square(cells: int) -> str:
    return f"{cells} × {cells}"


def summary(figures: Figures) -> str:
    """Put the figures of a solve into words."""
    words = [f"{figures['seconds']:.3g} s", f"{figures['steps']} steps"]
    if "error" in figures:
        words.append(f"error {figures['error']:.1e}")
    words.append(f"{figures['gib']:.2f} GiB")
    if not figures["converged"]:
        words.append("not converged")
    return ", ".join(words)

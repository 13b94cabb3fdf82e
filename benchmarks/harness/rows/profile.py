"""The row that says where the yardstick's time goes."""

from ..launch import Launcher
from ..verdict import Line, Outcome, table
from .common import prepare, square

_LAYOUTS = {
    "One rank": (1, False),
    "Two, `COMM_SELF`": (2, False),
    "Two, `COMM_WORLD`": (2, True),
}
_ESSENTIAL = ("back-substitutions", "factorisations", "assembly")


def profile(run: Launcher) -> Outcome:
    cells = run.settings.yardstick
    prepare(run, cells)
    splits = [
        run.case("cases.profile", ranks=ranks, cells=cells, distributed=distributed)["split"]
        for ranks, distributed in _LAYOUTS.values()
    ]
    totals = [sum(split.values()) for split in splits]
    rows = [
        [part, *(f"{s[part]:.3f} ({s[part] / total:.0%})" for s, total in zip(splits, totals))]
        for part in splits[0]
    ]
    rows.append(["total", *(f"{total:.3f}" for total in totals)])
    share = sum(splits[0][part] for part in _ESSENTIAL) / totals[0]
    line = Line(
        f"{square(cells)}, one rank, profiled",
        f"**{share:.0%}** in back-substitutions, factorisations and assembly",
    )
    return Outcome([line], table(["Profile: seconds, mean of the ranks", *_LAYOUTS], rows))

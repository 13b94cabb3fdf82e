"""Which panels the summary picture has, and where."""

import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..data.point import PointData
from ..physics.model import Model
from . import panels
from .report import Report
from .views import View, Viewer

_MOST_FIELDS, _MOST_STATES, _MOST_SERIES = 4, 2, 4

type Panel = Callable[[Any], None]


def _sensors(models: list[Model]) -> Array:
    dim = models[0].equation.space.mesh.geometry.dim
    sets = [
        d.points[:, :dim] for m in models for d in m.experiment.data if isinstance(d, PointData)
    ]
    return np.unique(
        np.vstack([np.zeros((0, dim)), *(s for s in sets if s.shape[1] == dim)]), axis=0
    )


def layout(report: Report) -> list[Panel]:
    """Return what draws each panel. All ranks of a mesh call this together."""
    forward = report.forward
    viewer = Viewer(_sensors(forward.models))
    drawn: list[Panel] = []
    for field, std in report.unknowns[:_MOST_FIELDS]:
        view, spread = viewer.view(field), viewer.view(std) if std else None
        drawn.append(
            partial(panels.draw_field, view=view, role="estimate", colours="viridis", band=spread)
        )
        if spread is not None:
            named = View(view.title, spread.points, spread.values)
            drawn.append(
                partial(panels.draw_field, view=named, role="standard deviation", colours="magma")
            )
    if report.constants:
        drawn.append(partial(panels.draw_constants, constants=report.constants))
    for field in report.states[:_MOST_STATES]:
        assert field.model is not None
        role = "state" if field.model.shape[0] == 1 else "last state"
        drawn.append(
            partial(
                panels.draw_field,
                view=viewer.view(field),
                role=role,
                colours="cividis",
                sensors=_sensors([field.model]),
            )
        )
    series = [
        (rows, each)
        for rows, each in forward.sets
        if each.data.times is not None and len(np.unique(each.data.times)) > 1
    ]
    for index, (rows, each) in enumerate(series[:_MOST_SERIES]):
        drawn.append(
            partial(
                panels.draw_curves,
                report=report,
                rows=rows,
                each=each,
                title=f"Set {index}: " if len(series) > 1 else "Data: ",
            )
        )
    drawn.append(partial(panels.draw_fit, report=report))
    figures = [("misfit", "Misfit: root mean square, in σ")]
    if np.isfinite(report.history[-1]["residual"]):
        figures.append(("residual", "Residual of the PDE: squared norm"))
    elif len(drawn) % 3 != 2:  # It is not worth a row of its own.
        figures.append(("loss", "Objective; the PDE holds at each step"))
    if len(drawn) % 3 == 0:  # There is room for it.
        drawn.append(partial(panels.draw_parity, report=report))
    return drawn + [
        partial(panels.draw_history, history=report.history, column=c, title=t) for c, t in figures
    ]


def draw(drawn: list[Panel], lines: list[str], pyplot: bool) -> Any:
    """Return a figure of the panels, under the summary's lines.

    Only a figure made with `pyplot` can be shown, but it stays open and may need a display.
    """
    make_figure: Callable[..., Any]
    if pyplot:
        from matplotlib.pyplot import figure as make_figure
    else:
        from matplotlib.figure import Figure as make_figure
    rows = -(-len(drawn) // 3)
    text = [part for line in lines for part in textwrap.wrap(panels.literal(line), 155)]
    figure = make_figure(figsize=(13, 3.6 * rows + 0.2 * len(text)), layout="constrained")
    figure.suptitle("\n".join(text), x=0.01, ha="left", fontsize=10)
    for index, panel in enumerate(drawn):
        panel(figure.add_subplot(rows, 3, index + 1))
    return figure

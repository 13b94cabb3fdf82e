"""The paper's result figures, from the runs of the first seed."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from experiments import Instance
from matplotlib.figure import Figure

type Runs = dict[str, dict[str, Any]]

_NODAL = ("osEKI_1", "osEKI_2", "osQN_1")
_FLOWS = ("nnosEKI_2, redrawn", "nnosEKI_2, as printed", "nnosEKI_2, spread 0.1")
_NETWORK = (*_FLOWS, "nnosQN_1", "nnosAdam_1")
_COLOURS = ("#E69F00", "#7B3294", "#56B4E9", "#0072B2", "#D55E00", "#CC79A7", "#009E73", "#B8A000")
_DASHES = ("-", "--", ":", "-", "-", "--", "-.", ":")
_STYLES = {
    label: {"label": label, "color": colour, "linestyle": dashes}
    for label, colour, dashes in zip(_NODAL + _NETWORK, _COLOURS, _DASHES)
}


def _pair(title: str) -> tuple[Figure, Any, Any]:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    figure.suptitle(title)
    return figure, *figure.subplots(1, 2)


def _legend(figure: Figure, axes: Any) -> Figure:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def penalties(runs: Runs) -> Figure:
    """Draw λ under both algorithms."""
    figure, left, right = _pair("The penalty on the linear problem")
    values = np.unique(runs["osEKI_1"]["history"]["penalty"])
    left.semilogy(np.arange(1, len(values) + 1), values, ".")
    left.set(xlabel="k", ylabel="λ", title="Algorithm 1: λ = k³")
    history = runs["osEKI_2"]["history"]
    right.loglog(history["time"][1:], history["penalty"][1:])
    right.set(xlabel="t", ylabel="λ", title="Algorithm 2: dλ/dt = 1/λ")
    return figure


def estimates(instance: Instance, runs: Runs, labels: tuple[str, ...]) -> Figure:
    """Draw the unknown and the state of a 1D problem."""
    figure, left, right = _pair(instance.setting.title)
    order = np.argsort(instance.hand.x[:, 0])

    def curves(u: Any, p: Any, **style: Any) -> None:
        for axes, values in ((left, u), (right, p)):
            axes.plot(instance.hand.x[order, 0], np.asarray(values)[order], **style)

    curves(instance.truth, instance.state(instance.truth), label="truth", color="black", lw=1)
    curves(instance.tikhonov, instance.state(instance.tikhonov), label="redTik", color="0.8", lw=6)
    for label in labels:
        curves(runs[label]["u"], runs[label]["p"], **_STYLES[label])
    right.plot(instance.sensors, instance.data, "ko", markersize=4, label="data")
    left.set(xlabel="x", ylabel="unknown u")
    right.set(xlabel="x", ylabel="state p")
    return _legend(figure, right)


def convergence(instance: Instance, runs: Runs, labels: tuple[str, ...]) -> Figure:
    """Draw misfit and squared residual at the last step of each λ."""
    figure, left, right = _pair(instance.setting.title)
    level = instance.misfit(instance.state(instance.tikhonov))
    left.axhline(level, label="redTik", color="0.8", lw=6)
    for label in labels:
        history = {name: np.array(values) for name, values in runs[label]["history"].items()}
        last = np.append(np.diff(history["penalty"]) > 0, True)
        for axes, name in ((left, "misfit"), (right, "residual")):
            style = _STYLES[label] | {"marker": "o", "markersize": 4, "markevery": [-1]}
            axes.loglog(history["penalty"][last], history[name][last], **style)
    left.set(xlabel="λ", ylabel="misfit of the one-shot state, in σ")
    right.set(xlabel="λ", ylabel="squared residual")
    return _legend(figure, left)


def fields(instance: Instance, rows: dict[str, tuple[Any, Any]]) -> Figure:
    """Draw unknown and state in 2D, a pair to a row, on the colour scales of the first row."""
    figure = Figure(figsize=(8.5, 3 * len(rows)), layout="constrained")
    grid, first = figure.subplots(len(rows), 2, squeeze=False), next(iter(rows.values()))
    mesh = (*instance.hand.x.T, instance.hand.cells)
    for pair, (label, both) in zip(grid, rows.items()):
        for axes, name, values, scale in zip(pair, "up", both, first):
            levels = np.linspace(np.min(scale), np.max(scale), 15)
            image = axes.tricontourf(*mesh, values, levels=levels, extend="both")
            figure.colorbar(image, ax=axes, format="%.2g")
            axes.set(title=f"{label}: {name}", aspect="equal")
    grid[0, 0].triplot(*mesh, color="white", lw=0.3)
    grid[0, 1].plot(*instance.sensors.T, "o", color="white", mec="black", markersize=4)
    return figure


def figures(records: list[dict[str, Any]]) -> Iterator[tuple[str, Figure]]:
    """Yield each figure with its name, in the paper's order."""

    def first(problem: str) -> tuple[Instance, Runs]:
        runs = {r["method"]: r for r in records if (r["problem"], r["seed"]) == (problem, 0)}
        return Instance(problem, 0), runs

    instance, runs = first("linear")
    yield "penalty", penalties(runs)
    yield "linear_nodal_estimates", estimates(instance, runs, _NODAL)
    yield "linear_nodal_convergence", convergence(instance, runs, _NODAL)
    yield "linear_network_estimates", estimates(instance, runs, _NETWORK)
    yield "linear_network_convergence", convergence(instance, runs, ("osEKI_2", *_NETWORK))
    instance, runs = first("nonlinear")
    yield "nonlinear_estimates", estimates(instance, runs, _FLOWS)
    yield "nonlinear_convergence", convergence(instance, runs, ("osEKI_2", *_NETWORK))
    instance, runs = first("poisson")
    truth = instance.truth, instance.state(instance.truth)
    yield "poisson_truth", fields(instance, {"truth": truth})
    rows = {"redTik": (instance.tikhonov, instance.state(instance.tikhonov))}
    rows |= {label: (runs[label]["u"], runs[label]["p"]) for label in _FLOWS[:2]}
    yield "poisson_estimates", fields(instance, rows)
    yield "poisson_convergence", convergence(instance, runs, ("osEKI_2", *_NETWORK))

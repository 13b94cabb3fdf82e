"""Rows that measure the package against a forward solve, or against itself."""

import sys
from statistics import median

from ..launch import Launcher, mpirun
from ..settings import OBSERVATIONS, ROOT, TARGET
from ..verdict import Goal, Line, Outcome
from .common import baseline, solve, sound, square, summary, unit


def yardstick(run: Launcher) -> Outcome:
    cells, ours = run.settings.yardstick, baseline(run)
    forward = unit(run, cells)
    solves, good = ours["seconds"] / forward, sound(ours)
    line = Line(
        f"{square(cells)}, defaults, one rank, error ≤ {TARGET:g}",
        f"**{solves:.1f} forward solves** of {forward:.3g} s ({summary(ours)})",
        Goal("≤ 15", good and solves <= 15),
        Goal("≤ 8", good and solves <= 8),
    )
    return Outcome([line])


def ranks(run: Launcher) -> Outcome:
    one, two = baseline(run), baseline(run, ranks=2)
    gain, good = one["seconds"] / two["seconds"], sound(one, two)
    line = Line(
        "Two ranks against one, mesh on `COMM_SELF`",
        f"**{gain:.2f}×** ({summary(two)})",
        Goal("≥ 1.4×", good and gain >= 1.4),
        Goal("≥ 1.8×", good and gain >= 1.8),
    )
    return Outcome([line])


def distributed(run: Launcher) -> Outcome:
    one, two = baseline(run), baseline(run, ranks=2, distributed=True)
    measured = f"**{one['seconds'] / two['seconds']:.2f}×** ({summary(two)})"
    must = Goal(f"converges, error ≤ {TARGET:g}", sound(two))
    return Outcome([Line("Two ranks against one, mesh on `COMM_WORLD`", measured, must)])


def large(run: Launcher) -> Outcome:
    cells = run.settings.large
    small, big = baseline(run), solve(run, cells)
    ratio, good = big["seconds"] / small["seconds"], sound(small, big)
    solves = big["seconds"] / unit(run, cells)
    line = Line(
        f"{square(cells)}, {big['unknowns'] / small['unknowns']:.1f} times the unknowns",
        f"**{ratio:.1f}× the time** ({summary(big)}; {solves:.1f} forward solves)",
        Goal("≤ 16×, ≤ 4 GiB", good and ratio <= 16 and big["gib"] <= 4),
        Goal("≤ 12×, ≤ 2.5 GiB", good and ratio <= 12 and big["gib"] <= 2.5),
    )
    return Outcome([line])


def observations(run: Launcher) -> Outcome:
    cells, count = run.settings.ensemble, run.settings.many_observations
    few, many = solve(run, cells, reference=True), solve(run, cells, count=count)
    ratio = many["seconds"] / few["seconds"]
    line = Line(
        f"{square(cells)} with {count:,} observations",
        f"**{ratio:.1f}× the time** of {OBSERVATIONS} ({summary(many)})",
        Goal("converges in ≤ 3 GiB", sound(many) and many["gib"] <= 3),
        Goal("≤ 5×", sound(few, many) and ratio <= 5),
    )
    return Outcome([line])


def cube(run: Launcher) -> Outcome:
    solver = run.settings.solver_3d
    ours = solve(run, run.settings.cube, dim=3, gamg=solver == "gamg")
    line = Line(
        f"3D, {ours['unknowns']:,} unknowns, {solver.upper()}",
        f"{summary(ours)}, misfit {ours['misfit']:.2f} σ",
        Goal("converges", sound(ours)),
    )
    return Outcome([line])


def crowded(run: Launcher) -> Outcome:
    crowd, seconds = run.settings.crowd, {}
    demo = [sys.executable, str(ROOT / "demos" / "poisson2d.py")]
    demo += ["--output", str(run.logs / "poisson2d")]
    run.process("poisson2d,warm-up", mpirun(1) + demo)
    for count in (1, crowd):
        name = f"poisson2d,ranks={count}"
        runs = [run.process(name, mpirun(count) + demo) for _ in range(run.settings.repeats)]
        times = [each["process_seconds"] for each in runs]
        seconds[count] = median(times)
        run.used[name] = {"times": times, "gib": max(each["gib"] for each in runs)}
    ratio = seconds[crowd] / seconds[1]
    line = Line(
        f"`demos/poisson2d.py`, whole process, {crowd} ranks against one",
        f"**{ratio:.1f}× the time** ({seconds[crowd]:.3g} s against {seconds[1]:.3g} s)",
        Goal("≤ 4×", ratio <= 4),
    )
    return Outcome([line])


def transient(run: Launcher) -> Outcome:
    cells, (few, many) = run.settings.heat, run.settings.heat_steps
    short, long = (
        run.case("cases.heat", cells=cells, steps=steps, repeats=run.settings.repeats)
        for steps in (few, many)
    )
    added = [1024 * (each["gib"] - each["gib_before"]) for each in (long, short)]
    line = Line(
        f"Heat equation on {square(cells)}, {many} time steps against {few}",
        f"**{long['seconds'] / short['seconds']:.1f}× the time, "
        f"{long['gib'] / short['gib']:.2f}× the memory** ({summary(long)} against "
        f"{summary(short)}; the solves raised the peak by {added[0]:.0f} and {added[1]:.0f} MiB)",
    )
    return Outcome([line])

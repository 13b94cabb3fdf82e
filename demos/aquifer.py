"""An aquifer's transmissivity T and storativity S, from pumping tests.

    mpirun -n 2 python demos/aquifer.py [FOLDER] [--leave-out]

FOLDER holds wells.csv (well, x, y) and drawdown.csv (pumped_well, rate, observed_well, time,
drawdown), in metres and seconds. Without it, a campaign is simulated. The drawdown s obeys
S ∂s/∂t − ∇·(T∇s) = rate · δ(x − pumped well), and is zero at first and far away.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import around_wells

import dolfinx_oneshot as oneshot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path)
parser.add_argument("--leave-out", action="store_true", help="predict each test from the others")
parser.add_argument("--sigma", type=float, default=0.005, help="the noise, in metres")
args = parser.parse_args()


def table(name: str) -> np.ndarray:
    return np.genfromtxt(
        args.folder / name,
        delimiter=",",
        names=True,
        dtype=None,
        encoding="utf-8-sig",
        autostrip=True,
    )


def say(text: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(text, flush=True)


if args.folder:
    wells, log = (
        {row["well"]: (row["x"], row["y"]) for row in table("wells.csv")},
        table("drawdown.csv"),
    )
else:
    wells = {"A": (0, 0), "B": (12, 3), "C": (22, 15), "D": (4, 18), "E": (-9, 8)}
    rows = [(a, 0.006, b, 600.0 * k, 0.0) for a in "ABCD" for b in wells for k in range(1, 10)]
    log = np.rec.fromrecords(rows, names="pumped_well,rate,observed_well,time,drawdown")
end, places = log["time"].max(), np.array(list(wells.values()), dtype=float)
reach = np.ptp(places, axis=0).max()

domain = around_wells(MPI.COMM_SELF, places, radius=max(30 * reach, 10 * np.sqrt(end)))
V = fem.functionspace(domain, ("Lagrange", 1))
s, before, v = fem.Function(V, name="drawdown"), fem.Function(V), ufl.TestFunction(V)
field, (log_T, log_S, dt) = (
    fem.Function(V, name="log_T"),
    (fem.Constant(domain, 1.0) for _ in range(3)),
)
log_T.name, log_S.name = "log_T", "log_S"
far = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, far), V)
# Crank–Nicolson steps that start short; equal ones share a factorisation.
times = (
    end / 9 * np.r_[0, np.outer(2.0 ** np.arange(-9, 0), [1, 1.5]).ravel(), np.arange(1, 9.1, 0.5)]
)


def pumping_test(pumped: str, transmissivity: ufl.core.expr.Expr) -> oneshot.TransientExperiment:
    """Return one test, with nine readings from each of the other wells."""
    test, rows = log[log["pumped_well"] == pumped], []
    for well in sorted(set(test["observed_well"]) - {pumped}):  # The pumped well has losses.
        series = test[test["observed_well"] == well]
        nearest = np.abs(series["time"][:, None] - end / 9 * np.arange(1, 10)).argmin(axis=0)
        rows.append(series[np.unique(nearest)])
    kept = np.concatenate(rows)
    points, names = [wells[well] for well in kept["observed_well"]], {"well": kept["observed_well"]}
    data = oneshot.PointData(
        points, kept["drawdown"], sigma=args.sigma, times=kept["time"], labels=names
    )
    F = ufl.exp(log_S) * (s - before) / dt * v * ufl.dx
    F += transmissivity * ufl.inner(ufl.grad(s + before) / 2, ufl.grad(v)) * ufl.dx
    well = oneshot.PointSource(wells[pumped], np.mean(test["rate"]))
    return oneshot.TransientExperiment(
        F, s, previous=before, dt=dt, times=times, bcs=[bc], data=data, sources=well
    )


def campaign(tests: list[str], varying: bool) -> oneshot.InverseProblem:
    """Return the problem for a uniform T, or for a field around the uniform estimate."""
    storage = oneshot.NormalPrior(log_S, sigma=3.0, mean=np.log(1e-2))
    if varying:
        prior = oneshot.MaternPrior(field, sigma=0.7, length=reach, mean=log_T)
    else:
        prior = oneshot.NormalPrior(log_T, sigma=3.0, mean=np.log(1e-2))
    return oneshot.InverseProblem(
        [pumping_test(t, ufl.exp(prior.unknown)) for t in tests], [prior, storage]
    )


def rms(problem: oneshot.InverseProblem) -> float:
    """Return the root mean square of prediction − measurement, in mm."""
    measured = np.concatenate([test.data[0].values for test in problem.experiments])
    return 1000 * np.sqrt(np.mean((problem.predict() - measured) ** 2))


pumped = sorted(set(log["pumped_well"]))
if not args.folder:  # Simulate a buried channel.
    design = campaign(pumped, varying=True)
    field.interpolate(lambda x: np.log(0.015) + 1.2 * np.exp(-((x[1] - 0.5 * x[0] - 6) ** 2) / 30))
    log_S.value = np.log(0.04)
    simulated = design.simulate().experiments
    log["drawdown"][log["pumped_well"] != log["observed_well"]] = np.concatenate(
        [t.data[0].values for t in simulated]
    )

results = {}
for name in ("uniform", "varying"):
    problem = campaign(pumped, varying=name == "varying")
    results[name] = problem.solve()
    results[name].write(f"output/aquifer/{name}")
    T = f"T = {np.exp(log_T.value):.5f} m²/s, " if name == "uniform" else ""
    say(f"{name} T: {T}S = {np.exp(log_S.value):.5f}, misfit {rms(problem):.1f} mm")

for left_out in pumped if args.leave_out else []:
    errors = []
    for varying in (False, True):
        campaign([test for test in pumped if test != left_out], varying).solve(progress=False)
        errors.append(rms(campaign([left_out], varying)))
    say(f"{left_out} left out: uniform T misses by {errors[0]:.1f} mm, varying by {errors[1]:.1f}")

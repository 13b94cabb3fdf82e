"""Time-dependent models."""

import tracemalloc
import xml.etree.ElementTree as ET

from mpi4py import MPI

import numpy as np
import pytest
import reference
import ufl
from dolfinx import fem, mesh
from problems import Heat, on_boundary

import dolfinx_oneshot as oneshot


def test_diffusivity_is_recovered_to_the_discretisation_error():
    errors = []
    for level in (1, 4):
        heat = Heat(16 * level, 10 * level)
        initial = heat.previous.x.array.copy()
        heat.problem().solve(progress=False)
        errors.append(heat.error())
        assert (heat.previous.x.array == initial).all()
    assert errors[1] < min(errors[0] / 8, 1e-3)  # The scheme is of second order.


@pytest.mark.parametrize(
    "choice",
    [
        {"state": oneshot.Network()},
        {"method": oneshot.EKI(derivative_free=True)},
        {"state": oneshot.Reduced(), "method": oneshot.QuasiNewton()},
        {"method": oneshot.QuasiNewton()},
    ],
    ids=["network", "derivative-free", "reduced BFGS", "nodal BFGS"],
)
def test_every_state_serves_a_run_in_time(choice):
    heat = Heat(16, 10)
    problem = heat.problem()
    problem.solve(progress=False)
    expected = float(heat.c.value)
    problem.solve(progress=False, **choice)
    print(f"error to the finite-element estimate: {abs(np.exp(heat.c.value - expected) - 1):.1e}")
    assert heat.c.value == pytest.approx(expected, abs=1e-3)


def test_initial_state_of_advection_diffusion_matches_the_tikhonov_solution():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 12, 12), ("Lagrange", 1))
    p, start, v, dt = (
        fem.Function(V),
        fem.Function(V),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, 1.0),
    )
    F = (
        (p - start) / dt * v + 0.02 * ufl.inner(ufl.grad(p), ufl.grad(v)) + 0.8 * p.dx(0) * v
    ) * ufl.dx
    inflow, times = (
        on_boundary(V, lambda x: np.isclose(x[0], 0)),
        np.array([0, 0.05, 0.1, 0.2, 0.25, 0.4]),
    )
    hand, rng = reference.P1(V), np.random.default_rng(0)
    advection = hand.assemble(
        np.einsum("c,cj,i->cij", hand.volumes, hand._hats[:, 1], np.ones(3) / 3)
    )
    free, levels = np.setdiff1d(np.arange(hand.size), inflow), [np.eye(hand.size)]
    for step in np.diff(times):
        A = (hand.M / step + 0.02 * hand.K + 0.8 * advection).toarray()
        levels.append(np.zeros_like(levels[0]))
        levels[-1][free] = np.linalg.solve(
            A[np.ix_(free, free)], (hand.M @ levels[-2])[free] / step
        )
    points, when = rng.uniform(0.05, 0.95, (60, 2)), rng.uniform(0, 0.4, 60)
    shares = np.array([np.interp(when, times, unit) for unit in np.eye(6)])
    matrix = np.einsum(
        "km,mi,kij->mj", shares, hand.observer(points), np.array(levels), optimize=True
    )
    values = matrix @ np.exp(-20 * ((hand.x - 0.4) ** 2).sum(axis=1)) + 0.01 * rng.standard_normal(
        60
    )
    mean, covariance = reference.linear_posterior(matrix, values, 0.01, hand.modes(30, 30))

    data, bcs = (
        oneshot.PointData(points, values, sigma=0.01, times=when),
        [fem.dirichletbc(0.0, inflow, V)],
    )
    experiment = oneshot.TransientExperiment(
        F, p, previous=start, dt=dt, times=times, bcs=bcs, data=data
    )
    problem = oneshot.InverseProblem(experiment, oneshot.LaplacianPrior(start, beta=30, tau=30))
    for method in (
        oneshot.EKI(),
        oneshot.EKI(ensemble_size=10),
        oneshot.EKI(derivative_free=True, ensemble_size=169),
    ):
        result = problem.solve(method=method, progress=False)
        assert hand.error(start.x.array, mean) < 1e-3
    assert result.std(start).x.array == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-6)


def test_a_nonlinear_step_with_sources_in_time_and_an_observed_form():
    """The mean of p obeys m′ = 2t + q(t) − eᶜm², if p stays flat: q is spread by fast diffusion."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 4), ("Lagrange", 1))
    p, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    c, dt, t, rate = (fem.Constant(V.mesh, 0.0) for _ in range(4))
    F = (((p - old) / dt + ufl.exp(c) * p**2 - 2 * t) * v + 1e5 * p.dx(0) * v.dx(0)) * ufl.dx
    times, means = np.linspace(0, 1, 11), [0.0]
    for now in times[1:]:
        means.append(
            (np.sqrt(1 + 4 * 0.25 * (means[-1] + 0.1 * (2 * now + np.cos(now)))) - 1) / 0.5
        )

    def update(now):
        rate.value = np.cos(now)

    experiment = oneshot.TransientExperiment(
        F,
        p,
        previous=old,
        dt=dt,
        times=times,
        time=t,
        update=update,
        data=oneshot.FormData(p * ufl.dx, means, sigma=1e-5, times=times),
        sources=oneshot.PointSource(0.3, rate),
    )
    oneshot.InverseProblem(experiment, oneshot.NormalPrior(c, sigma=2)).solve(progress=False)
    assert np.exp(c.value) == pytest.approx(2.5, rel=1e-5)


def test_a_factorisation_is_reused_while_the_step_stays_the_same():
    problem = Heat(times=np.r_[np.linspace(0, 0.1, 21), np.linspace(0.1, 0.5, 11)[1:]]).problem()
    problem.predict()
    assert problem._context.solvers.factorisations == 2


def test_no_block_of_members_by_steps_by_unknowns_is_held():
    heat, members, steps, cells = Heat(400, times=np.linspace(0, 0.5, 101)), 150, 100, 400
    u = fem.Function(heat.p.function_space)
    x, t = np.random.default_rng(0).uniform(0.05, 0.5, (2, members))
    data = oneshot.PointData(x, heat.exact(x, t), sigma=0.01, times=t)
    experiment = oneshot.TransientExperiment(
        ufl.replace(heat.F, {heat.c: u}), heat.p, **heat.settings | {"data": data}
    )
    problem = oneshot.InverseProblem(experiment, oneshot.LaplacianPrior(u, beta=100, tau=10))
    tracemalloc.start()
    problem.solve(progress=False, raise_on_failure=False, petsc_options={"ts_max_steps": 1})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * members * steps * cells / 4


def test_write_gives_a_time_series_and_plot_the_curves(tmp_path):
    heat = Heat(8, 5)
    result = heat.problem().solve(progress=False)
    result.write(tmp_path)
    listed = ET.parse(tmp_path / "fields/p/p.pvd").findall(".//DataSet")
    assert [float(item.get("timestep")) for item in listed] == pytest.approx(
        heat.settings["times"], abs=1e-5
    )
    assert all((tmp_path / "fields/p" / item.get("file")).exists() for item in listed)
    curves = next(axes for axes in result.plot().axes if axes.get_xlabel() == "time").lines
    assert len(curves) == 6
    assert curves[1].get_ydata() == pytest.approx(heat.exact(0.25, curves[1].get_xdata()))


def test_faulty_runs_are_refused():
    heat = Heat(8, 5)
    for changes, words in [
        ({"times": [0, 0.2, 0.4]}, r"row 9: the time 0.41 lies outside the run, from 0 to 0.4"),
        ({"times": [0, 0.5, 0.5]}, "increasing"),
        ({"data": oneshot.PointData([0.5], [1.0], sigma=1)}, "has no times"),
        ({"dt": 0.1}, "fem.Constant"),
        ({"previous": heat.p}, "second Function"),
        ({"previous": heat.p.copy()}, "does not contain previous"),
        ({"update": lambda t: heat.settings["update"](float(heat.c.value))}, "update.* depends on"),
    ]:
        with pytest.raises(oneshot.InputError, match=words):
            heat.problem(**changes)
    with pytest.raises(oneshot.InputError, match="TransientExperiment"):
        oneshot.Experiment(heat.F, heat.p, data=heat.settings["data"])

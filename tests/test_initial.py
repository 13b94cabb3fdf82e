"""Initial states that depend on the unknowns."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import reference
import ufl
from dolfinx import fem, mesh
from problems import Heat, on_boundary

import dolfinx_oneshot as oneshot


def rod(element=("Lagrange", 1), cells=20, comm=MPI.COMM_SELF):
    V = fem.functionspace(mesh.create_unit_interval(comm, cells), element)
    return fem.Function(V), fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)


@pytest.mark.parametrize(
    "choice",
    [
        {},
        {"method": oneshot.EKI(derivative_free=True)},
        {"state": oneshot.Network((6,))},
        {"method": oneshot.QuasiNewton()},
    ],
    ids=["default", "derivative-free", "network", "nodal BFGS"],
)
def test_a_run_starts_from_the_steady_state_of_the_unknown_coefficient(choice):
    # A heater that is switched off at t = 0: p = Σ 4 sin(nπx) exp(−κn²π²t) / κn³π³ over odd n.
    (p, previous, v, dt), kappa, n = rod(("Lagrange", 2), 4), 0.3, np.arange(1, 200, 2) * np.pi
    c, t = fem.Constant(p.function_space.mesh, 0.0), np.array([0, 0.1, 0.2, 0.3])
    values = np.exp(-kappa * np.outer(t, n**2)) @ (4 * np.sin(n / 2) / kappa / n**3)
    experiment = oneshot.TransientExperiment(
        ((p - previous) / dt * v + ufl.exp(c) * (p + previous).dx(0) / 2 * v.dx(0)) * ufl.dx,
        p,
        previous=previous,
        initial=(ufl.exp(c) * p.dx(0) * v.dx(0) - v) * ufl.dx,
        dt=dt,
        times=np.linspace(0, 0.3, 10),
        bcs=[fem.dirichletbc(0.0, on_boundary(p.function_space), p.function_space)],
        data=oneshot.PointData([0.5] * 4, values, sigma=1e-3, times=t),
    )
    problem = oneshot.InverseProblem(experiment, oneshot.NormalPrior(c, sigma=2))
    result = problem.solve(progress=False, **choice)
    assert np.exp(c.value) == pytest.approx(kappa, rel=2e-3)
    slopes = -values - t * kappa * (
        np.exp(-kappa * np.outer(t, n**2)) @ (4 * np.sin(n / 2) / n / kappa)
    )
    assert result.std() == pytest.approx(1e-3 / np.linalg.norm(slopes), rel=1e-2)
    x = p.function_space.tabulate_dof_coordinates()[:, 0]
    assert previous.x.array == pytest.approx(x * (1 - x) / (2 * kappa), abs=2e-3)


def test_a_positive_part_of_a_mixed_initial_state_matches_the_tikhonov_solution():
    # a decays into b, which alone is measured: after k implicit steps, b = 1 + (1 − 1.25⁻ᵏ) eˢ.
    parts = [basix.ufl.element("Lagrange", "interval", degree) for degree in (1, 2)]
    w, previous, v, dt = rod(basix.ufl.mixed_element(parts), 12)
    s = fem.Function(fem.functionspace(w.function_space.mesh, parts[0]))
    x, hand = np.linspace(0.05, 0.95, 9), reference.P1(s.function_space)
    values, observer = 1 + np.exp(-40 * (x - 0.4) ** 2), (1 - 1.25**-4) * hand.observer(x)
    experiment = oneshot.TransientExperiment(
        (ufl.inner(w - previous, v) / dt + w[0] * (v[0] - v[1])) * ufl.dx,
        w,
        previous=previous,
        initial=ufl.as_vector([ufl.exp(s), 1]),
        dt=dt,
        times=np.linspace(0, 1, 5),
        data=oneshot.PointData(x, values, sigma=0.01, times=1, component=1),
    )
    prior = oneshot.LaplacianPrior(s, beta=4000, tau=20)
    oneshot.InverseProblem(experiment, prior).solve(progress=False)
    expected = reference.tikhonov(
        lambda s: (1 + observer @ np.exp(s), observer @ np.diag(np.exp(s))),
        values,
        0.01,
        hand.modes(4000, 20),
    )
    assert hand.error(s.x.array, expected) < 1e-3
    assert np.sort(previous.sub(0).collapse().x.array) == pytest.approx(np.sort(np.exp(s.x.array)))


@pytest.mark.parametrize(
    ("initial", "words"),
    [
        (lambda heat: 0.5, "a UFL expression, or a residual form"),
        (lambda heat: ufl.as_vector([heat.c, heat.c]), "the state's shape"),
        (lambda heat: heat.p * heat.c, "holds the state"),
        (lambda heat: heat.F, "holds `previous`"),
        (lambda heat: heat.p * ufl.dx, "initial must have one test function"),
    ],
)
def test_a_bad_initial_state_is_refused(initial, words):
    heat = Heat(8, 4)
    with pytest.raises(oneshot.InputError, match=words):
        heat.problem(initial=initial(heat))


def test_a_failed_solve_names_its_time_level():
    p, previous, v, dt = rod()
    c = fem.Constant(p.function_space.mesh, 1.0)
    previous.x.array[:] = 1
    F = ((p - previous) / dt - c * p**2) * v * ufl.dx
    settings = {"previous": previous, "dt": dt, "times": [0, 0.1, 2]}
    settings["data"] = oneshot.PointData([0.5], [1], sigma=1, times=2)
    for more, words in [
        ({}, "in the step to t = 2 .is the step too long"),
        (
            {"initial": p.dx(0) * v.dx(0) * ufl.dx, "times": [0, 2]},
            "singular.* at the initial state",
        ),
    ]:
        experiment = oneshot.TransientExperiment(F, p, **settings | more)
        with pytest.raises(oneshot.InputError, match=words):
            oneshot.InverseProblem(experiment, oneshot.NormalPrior(c, sigma=1)).predict()


def test_a_nonlinear_steady_state_is_found_again_though_the_run_ends_near_another():
    # A logistic population at its capacity, harvested from t = 0 until little is left.
    p, previous, v, dt = rod(cells=2)
    capacity = fem.Constant(p.function_space.mesh, 2.0)
    steady = -p * (capacity - p) * v * ufl.dx
    experiment = oneshot.TransientExperiment(
        steady + ((p - previous) / dt + 5 * p) * v * ufl.dx,
        p,
        previous=previous,
        initial=steady,
        dt=dt,
        times=np.linspace(0, 1, 6),
        data=oneshot.PointData([0.5], [2.2], sigma=1e-3, times=0),
    )
    problem = oneshot.InverseProblem(experiment, oneshot.NormalPrior(capacity, sigma=1, mean=2))
    p.x.array[:] = 3
    assert [*problem.predict(), *problem.predict()] == pytest.approx([2, 2])
    forecast = problem.solve(progress=False).forecast(experiment)
    assert np.ravel(forecast) == pytest.approx([2.2, 1e-3], rel=1e-5)


def test_what_one_experiment_finds_is_not_taken_as_known_by_another():
    heat = Heat(8, 4)
    given, found = (
        oneshot.TransientExperiment(heat.F, heat.p, **heat.settings, initial=initial)
        for initial in (None, ufl.exp(heat.c))
    )
    prior, words = oneshot.NormalPrior(heat.c, sigma=1), "`previous` that another sets"
    with pytest.raises(oneshot.InputError, match=words):
        oneshot.InverseProblem([given, found], prior)
    result = oneshot.InverseProblem(found, prior).solve(progress=False)
    with pytest.raises(oneshot.InputError, match=words):
        result.forecast(given)
    tracer, v = heat.p.copy(), ufl.TestFunction(heat.p.function_space)
    F = (tracer - heat.c * heat.p) * v * ufl.dx
    with pytest.raises(oneshot.InputError, match="holds another's state"):
        result.forecast(oneshot.Experiment(F, tracer, data=oneshot.PointData([0.5], None)))


def test_a_refilled_initial_state_gets_a_notice():
    heat, experiments = Heat(8, 4), []
    level = fem.Constant(heat.p.function_space.mesh, 0.0)
    settings = heat.settings | {"initial": level, "update": None}
    for value in (1.0, 2.0):
        level.value = value
        experiments.append(oneshot.TransientExperiment(heat.F, heat.p, **settings))
    with pytest.warns(UserWarning, match="by reference"):
        oneshot.InverseProblem(experiments, oneshot.NormalPrior(heat.c, sigma=1))

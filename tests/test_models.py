"""Users' own stationary models, against DOLFINx solves inside SciPy's least squares."""

from mpi4py import MPI

import numpy as np
import pytest
import reference
import ufl
import zoo
from dolfinx import fem, mesh
from problems import on_boundary

import dolfinx_oneshot as oneshot


def values(item):
    return np.ravel(item if isinstance(item, np.ndarray) else item.x.array)


@pytest.mark.parametrize("make", zoo.ALL)
def test_every_state_finds_the_minimiser(make, tmp_path):
    model = zoo.serial(make)
    problem = model.problem()
    expected = model.minimiser(problem)
    for method in (oneshot.EKI(derivative_free=True), oneshot.EKI()):
        result = problem.solve(method=method, progress=False)
        for unknown, found, (estimate, std) in zip(model.unknowns, model.arrays(), expected):
            assert (np.abs(found - estimate) < 0.01 * std).all()
            assert values(result.std(unknown)) == pytest.approx(std, rel=2e-3)
    result.write(tmp_path)
    if make in zoo.POINTWISE:
        problem.solve(state=oneshot.Network(), progress=False)
        for found, (estimate, std) in zip(model.arrays(), expected):
            if make is zoo.interior_penalty:  # A network has no jumps, and misses 5 % here.
                assert (np.abs(found - estimate) < std).all()
            else:
                assert np.linalg.norm(found - estimate) < 0.05 * np.linalg.norm(estimate)
    else:
        with pytest.raises(oneshot.InputError, match=r"Raviart.*FiniteElement"):
            problem.solve(state=oneshot.Network())


def test_point_sources_give_greens_function_and_their_strength_is_found():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 20), ("Lagrange", 1))
    p, v, rates = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, [2.0, -1.0])
    x, places = np.linspace(0.1, 0.9, 9), np.array([0.33, 0.75, 0.5])
    green = np.minimum.outer(x, places) * (1 - np.maximum.outer(x, places))
    exact = green @ [2.0, -1.0, 0.7]
    experiment = oneshot.Experiment(
        p.dx(0) * v.dx(0) * ufl.dx,
        p,
        bcs=[fem.dirichletbc(0.0, on_boundary(V), V)],
        data=oneshot.PointData(x, exact, sigma=1e-6),
        sources=[oneshot.PointSource(places[:2], rates), oneshot.PointSource(0.5, 0.7)],
    )
    problem = oneshot.InverseProblem(experiment, oneshot.NormalPrior(rates, sigma=10))
    assert problem.predict() == pytest.approx(exact, abs=1e-13)
    for state in (oneshot.FiniteElement(), oneshot.Network()):
        problem.solve(state=state, progress=False)
        assert rates.value == pytest.approx([2.0, -1.0], rel=1e-5)


def test_load_cases_share_one_factorisation_and_one_estimate():
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 8, 8), ("Lagrange", 1))
    u, v, hand = fem.Function(V), ufl.TestFunction(V), reference.P1(V)
    fixed, points = on_boundary(V), np.random.default_rng(0).uniform(0.1, 0.9, (10, 2))
    cases = [(10.0, 0.0), (-3.0, 1.0), (4.0, -2.0)]

    def model(u):
        each = [hand.darcy(u, source, fixed, rim, hand.observer(points)) for source, rim in cases]
        return tuple(np.concatenate(parts) for parts in zip(*each))

    data, experiments = model(np.sin(3 * hand.x[:, 0]))[0], []
    for (source, rim), seen in zip(cases, data.reshape(3, -1)):
        p = fem.Function(V)
        F = (
            ufl.exp(u) * ufl.inner(ufl.grad(p), ufl.grad(v)) - fem.Constant(V.mesh, source) * v
        ) * ufl.dx
        measured = oneshot.PointData(points, seen, sigma=0.01)
        experiments.append(
            oneshot.Experiment(F, p, bcs=[fem.dirichletbc(rim, fixed, V)], data=measured)
        )
    problem = oneshot.InverseProblem(experiments, oneshot.LaplacianPrior(u, beta=100, tau=8))
    problem.predict()
    assert problem._context.solvers.factorisations == 1
    expected = reference.tikhonov(model, data, 0.01, hand.modes(100, 8))
    problem.solve(progress=False)
    assert hand.error(u.x.array, expected) < 1e-3
    problem.solve(state=oneshot.Network(), progress=False)
    assert hand.error(u.x.array, expected) < 5e-2


def test_cg_with_gamg_matches_the_direct_solver_in_3d(capfd):
    V = fem.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 8, 8, 8), ("Lagrange", 1))
    p, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    F = ufl.exp(u) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx - 10 * v * ufl.dx
    data = oneshot.PointData(np.random.default_rng(0).uniform(0.1, 0.9, (12, 3)), None, sigma=0.01)
    experiment = oneshot.Experiment(F, p, bcs=[fem.dirichletbc(0.0, on_boundary(V), V)], data=data)
    design = oneshot.InverseProblem(experiment, oneshot.MaternPrior(u, sigma=0.5, length=0.5))
    design.draw()
    problem = design.simulate()
    problem.solve(progress=False)
    direct = u.x.array.copy()
    options = {"ksp_type": "cg", "pc_type": "gamg", "prior_ksp_type": "cg", "prior_pc_type": "gamg"}
    problem.solve(
        petsc_options=options | {"ksp_converged_reason": None, "prior_ksp_converged_reason": None}
    )
    assert np.linalg.norm(u.x.array - direct) < 1e-6 * np.linalg.norm(direct)
    printed = capfd.readouterr().out
    assert "oneshot_ solve converged due to CONVERGED_RTOL" in printed
    assert "oneshot_prior_ solve converged due to CONVERGED_RTOL" in printed


def test_the_users_quadrature_rule_is_kept():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("Lagrange", 1))
    p, v, c = fem.Function(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    found, bcs = [], [fem.dirichletbc(0.0, on_boundary(V), V)]
    for dx in (ufl.dx, ufl.dx(degree=1)):
        F = (p.dx(0) * v.dx(0) - c * ufl.SpatialCoordinate(V.mesh)[0] ** 2 * v) * dx
        experiment = oneshot.Experiment(F, p, bcs=bcs, data=oneshot.PointData([0.5], [0], sigma=1))
        found += [*oneshot.InverseProblem(experiment, oneshot.NormalPrior(c, sigma=1)).predict()]
    assert found == pytest.approx([(0.5 - 0.5**4) / 12, (0.25**2 + 0.75**2) / 16])

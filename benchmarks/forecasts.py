"""How often forecasts cover the truth on nonlinear problems, and how often they give a notice."""

import warnings
from collections import defaultdict

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_oneshot as oneshot

domain = mesh.create_unit_square(MPI.COMM_SELF, 10, 10)
V = fem.functionspace(domain, ("Lagrange", 1))
p, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
rim = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, rim), V)]
sensors, others = np.split(np.random.default_rng(0).uniform(0.1, 0.9, (25, 2)), [20])
prior, diffusion = oneshot.MaternPrior(u, sigma=0.5, length=0.5), ufl.dot(ufl.grad(p), ufl.grad(v))
models = {
    "Darcy": (ufl.exp(u) * diffusion - 10 * v) * ufl.dx,
    "Reaction": (0.05 * diffusion + (ufl.exp(u) * p**3 - 1) * v) * ufl.dx,
}
asked = {
    "state": oneshot.PointData(others, None, sigma=1),
    "total": oneshot.FormData(ufl.exp(u) * ufl.dx, None, sigma=1),
}

for model, F in models.items():
    measured = oneshot.Experiment(F, p, bcs=bcs, data=oneshot.PointData(sensors, None, sigma=0.02))
    design = oneshot.InverseProblem(measured, prior)
    experiments = {name: oneshot.Experiment(F, p, bcs=bcs, data=d) for name, d in asked.items()}
    covered, noticed = defaultdict(list), defaultdict(list)
    for seed in range(100):
        design.draw(seed)
        truths = [oneshot.InverseProblem(each, prior).predict() for each in experiments.values()]
        result = design.simulate(seed).solve(progress=False)
        for (name, experiment), truth in zip(experiments.items(), truths):
            with warnings.catch_warnings(record=True, action="always") as notices:
                values, std = result.forecast(experiment)
            covered[name].append(np.abs(values - truth) < 1.96 * std)
            noticed[name].append(any("not linear" in str(each.message) for each in notices))
    for name in asked:
        coverage, share = np.mean(covered[name]), np.mean(noticed[name])
        print(f"{model}, {name}: covers {coverage:.0%}, notice in {share:.0%}")

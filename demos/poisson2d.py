"""The 2D experiment of Guth, Schillings and Weissmann: u in −Δp = u, from 50 values of p.

mpirun -n 8 python demos/poisson2d.py [--flow] [--seed N] [--output FOLDER]
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from meshes import scattered_square

import dolfinx_oneshot as oneshot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--flow", action="store_true", help="the ODE as printed, on nodal values")
parser.add_argument("--seed", type=int, default=0, help="of the truth, the data and the solve")
parser.add_argument("--output", default="output/poisson2d")
args = parser.parse_args()

# Every rank holds the mesh, and the members are dealt out over the ranks.
domain = scattered_square(MPI.COMM_SELF, inner=95, boundary=40)
V = fem.functionspace(domain, ("Lagrange", 1))
p, u, v = fem.Function(V, name="p"), fem.Function(V, name="u"), ufl.TestFunction(V)
F = ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx - u * v * ufl.dx
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)

sensors = np.random.default_rng(args.seed).uniform(0.05, 0.95, (50, 2))
experiment = oneshot.Experiment(F, p, bcs=[bc], data=oneshot.PointData(sensors, None, sigma=0.1))
prior = oneshot.LaplacianPrior(u, beta=100, tau=1, nu=2, bcs=[bc])
design = oneshot.InverseProblem(experiment, prior, prior_weight=0.002, model_variance=0.1)
design.draw(args.seed)  # u now holds the truth
problem = design.simulate(args.seed)

if args.flow:
    state = oneshot.FiniteElement(spread=5**0.5)
    penalty = oneshot.PenaltyFlow(lambda penalty: 1 / penalty**2, start=1.0)
    method = oneshot.EKIFlow(ensemble_size=300, penalty=penalty)
else:
    state, method = oneshot.Network(hidden=(10, 10)), oneshot.EKI(ensemble_size=300)
result = problem.solve(state=state, method=method, seed=args.seed)
result.write(args.output)
summary = result.summary()  # Every rank makes the call, and one prints.
if MPI.COMM_WORLD.rank == 0:
    print(*summary.splitlines()[1:], sep="\n")
    print("The paper's noise is as large as its signal, hence the wide error bars.")
    print(f"See {args.output}/summary.png, and the README's example for sharper data.")

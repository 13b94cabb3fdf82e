"""The benchmark of Aristoff and Bangerth (arXiv:2102.07263): a membrane's stiffness in 64 zones.

    python demos/membrane.py [measurements.csv]

Without a file of x, y and value, the measurements are simulated.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_oneshot as oneshot

domain = mesh.create_unit_square(MPI.COMM_SELF, 32, 32, mesh.CellType.quadrilateral)
V, Q = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
p, u, v = (
    fem.Function(V, name="deflection"),
    fem.Function(Q, name="log_stiffness"),
    ufl.TestFunction(V),
)
F = ufl.exp(u) * ufl.inner(ufl.grad(p), ufl.grad(v)) * ufl.dx - 10 * v * ufl.dx
rim = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, rim), V)

column, row = (8 * Q.tabulate_dof_coordinates()[:, :2].T).astype(int)
zones = [fem.Function(Q) for _ in range(64)]
for k, zone in enumerate(zones):
    zone.x.array[:] = column + 8 * row == k

if len(sys.argv) > 1:
    data = oneshot.PointData.read(sys.argv[1], sigma=0.05)
else:
    data = oneshot.PointData(np.mgrid[1:14, 1:14].reshape(2, -1).T / 14, None, sigma=0.05)
experiment = oneshot.Experiment(F, p, bcs=[bc], data=data)
problem = oneshot.InverseProblem(experiment, oneshot.BasisPrior(u, zones, sigma=2.0))
if data.values is None:  # One soft and one stiff square.
    for corner, stiffness in ((1, 0.1), (5, 10.0)):
        u.x.array[np.isin(column - corner, (0, 1)) & np.isin(row - corner, (0, 1))] = np.log(
            stiffness
        )
    problem = problem.simulate()

result = problem.solve()
result.write("output/membrane")

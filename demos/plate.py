"""The stiffness of a plate with an inclusion, from its displacements under two loads.

mpirun -n 2 python demos/plate.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_oneshot as oneshot

# A steel plate of 0.2 m by 0.1 m in plane stress, clamped on the left and loaded on the right.
domain = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [0.2, 0.1]], [32, 16], mesh.CellType.quadrilateral
)
V, Q = fem.functionspace(domain, ("Lagrange", 1, (2,))), fem.functionspace(domain, ("DG", 0))
w, u, v = (
    fem.Function(V, name="displacement"),
    fem.Function(Q, name="log_stiffness"),
    ufl.TestFunction(V),
)
strain, nu = ufl.sym(ufl.grad(w)), 0.3
stress = (
    200e9 * ufl.exp(u) / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
)
left, right = (
    mesh.locate_entities_boundary(domain, 1, lambda x, at=at: np.isclose(x[0], at))
    for at in (0, 0.2)
)
bc = fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, left), V)
ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 1, right, 1))

# A camera follows 15 by 7 markers to 0.2 µm. Both loads share one factorisation.
markers = np.mgrid[1:16, 1:8].reshape(2, -1).T * 0.0125
experiments = []
for traction in ([1e8, 0.0], [0.0, -1e7]):
    F = ufl.inner(stress, ufl.grad(v)) * ufl.dx - ufl.dot(fem.Constant(domain, traction), v) * ds(1)
    data = oneshot.PointData(markers, None, sigma=2e-7)
    experiments.append(oneshot.Experiment(F, w, bcs=[bc], data=data))
design = oneshot.InverseProblem(experiments, oneshot.MaternPrior(u, sigma=0.5, length=0.05))

u.interpolate(lambda x: np.log(3) * (np.hypot(x[0] - 0.09, x[1] - 0.06) < 0.022))
problem = design.simulate()
result = problem.solve()
result.write("output/plate")

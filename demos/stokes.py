"""A fluid's viscosity, from velocities in a channel that a known pressure drives.

mpirun -n 2 python demos/stokes.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh

import dolfinx_oneshot as oneshot

domain = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [2, 1]], [20, 10])
taylor_hood = [element("Lagrange", "triangle", 2, shape=(2,)), element("Lagrange", "triangle", 1)]
W, Q = (
    fem.functionspace(domain, mixed_element(taylor_hood)),
    fem.functionspace(domain, ("Lagrange", 1)),
)
w, u = fem.Function(W, name="flow"), fem.Function(Q, name="log_viscosity")
(velocity, pressure), (v, q) = ufl.split(w), ufl.TestFunctions(W)
x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
F = (
    ufl.exp(u) * ufl.inner(ufl.grad(velocity), ufl.grad(v))
    - pressure * ufl.div(v)
    - q * ufl.div(velocity)
) * ufl.dx
F += 8 * (2 - x[0]) * ufl.dot(n, v) * ufl.ds  # The pressure falls from 16 to 0.

V = W.sub(0).collapse()[0]
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
bc = fem.dirichletbc(
    fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0)
)

tracers = np.random.default_rng(0).uniform([0.05, 0.05], [1.95, 0.95], (60, 2))
data = oneshot.PointData(tracers, None, sigma=0.005, component=0)  # Both entries of the velocity.
experiment = oneshot.Experiment(F, w, bcs=[bc], data=data)
design = oneshot.InverseProblem(experiment, oneshot.MaternPrior(u, sigma=0.7, length=0.8))

u.interpolate(lambda x: 1.5 * np.exp(-((x[0] - 1) ** 2 + (x[1] - 0.2) ** 2) / 0.1))  # A cold patch.
problem = design.simulate()
result = problem.solve()
result.write("output/stokes")

"""How well a jet cools the top of a heated block, from thermocouples inside it.

    mpirun -n 2 python demos/heat3d.py

The mesh is Gmsh's, with tags for the heater, the base and the top.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io

import dolfinx_oneshot as oneshot

with io.XDMFFile(MPI.COMM_WORLD, Path(__file__).parent / "block" / "block.xdmf", "r") as file:
    domain = file.read_mesh()
    domain.topology.create_connectivity(2, 3)
    cells, facets = (file.read_meshtags(domain, name) for name in ("cells", "facets"))
dx, ds = (
    ufl.Measure("dx", domain, subdomain_data=cells),
    ufl.Measure("ds", domain, subdomain_data=facets),
)
HEATER, BASE, TOP = 2, 1, 2

V = fem.functionspace(domain, ("Lagrange", 1))
T, log_h, v = (
    fem.Function(V, name="temperature"),
    fem.Function(V, name="log_h"),
    ufl.TestFunction(V),
)
power = fem.Constant(domain, 0.0)  # in W/m³: a second unknown
power.name = "power"
F = 15 * ufl.inner(ufl.grad(T), ufl.grad(v)) * dx - power * v * dx(HEATER)
F += ufl.exp(log_h) * (T - 293) * v * ds(TOP)
bc = fem.dirichletbc(350.0, fem.locate_dofs_topological(V, 2, facets.find(BASE)), V)

grid = np.linspace(0.008, 0.092, 7)
probes = [(x, y, 0.036) for x in grid for y in grid] + [(0.05, 0.05, 0.016)]
experiment = oneshot.Experiment(F, T, bcs=[bc], data=oneshot.PointData(probes, None, sigma=0.3))
priors = [
    oneshot.MaternPrior(log_h, sigma=1.0, length=0.06, mean=np.log(200)),
    oneshot.NormalPrior(power, sigma=5e6, mean=5e6),
]
design = oneshot.InverseProblem(experiment, priors)

log_h.interpolate(
    lambda x: np.log(100 + 900 * np.exp(-((x[0] - 0.035) ** 2 + (x[1] - 0.06) ** 2) / 6e-4))
)
power.value = 8e6
problem = design.simulate()
result = problem.solve()
result.write("output/heat3d")

"""Problems that several tests share."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import reference
import ufl
from dolfinx import fem, mesh

import dolfinx_oneshot as oneshot


def on_boundary(V, where=lambda x: np.full(x.shape[1], True)):
    dim = V.mesh.topology.dim - 1
    return fem.locate_dofs_topological(V, dim, mesh.locate_entities_boundary(V.mesh, dim, where))


@dataclass
class Darcy:
    """−∇·(k eᵘ∇p) = f on a square. The data come from the reference solver, in plain units."""

    cells: int = 12
    sensors: int = 30
    sealed: bool = False  # no source, unequal boundary values, and two sealed walls
    si: bool = False
    seed: int = 0
    comm: Any = field(default_factory=lambda: MPI.COMM_SELF)

    def __post_init__(self):
        length, pressure, offset, k = (3e3, 2e6, 1e7, 1e-12) if self.si else (1.0, 1.0, 0.0, 1.0)
        rng = np.random.default_rng(self.seed)
        self.points, self.sigma = rng.uniform(0.05, 0.95, (self.sensors, 2)), 0.01
        plain = mesh.create_unit_square(MPI.COMM_SELF, self.cells, self.cells)
        self.hand = hand = reference.P1(fem.functionspace(plain, ("Lagrange", 1)))
        x, y = hand.x.T
        wall = np.isclose(x * (1 - x) * (1 if self.sealed else y * (1 - y)), 0)
        self._setting = (
            (0.0, np.flatnonzero(wall), 1 - x[wall])
            if self.sealed
            else (10.0, np.flatnonzero(wall), 0.0)
        )
        a = rng.standard_normal((4, 4)) / (1 + np.add.outer(np.arange(4), np.arange(4)))
        self.truth = np.einsum(
            "ij,in,jn->n", 0.8 * a, *np.cos(np.pi * np.arange(4)[:, None] * hand.x.T[:, None])
        )
        self.observer = hand.observer(self.points)
        self.values = self.observer @ hand.darcy(self.truth, *self._setting)
        self.values += self.sigma * rng.standard_normal(self.sensors)

        domain = mesh.create_rectangle(self.comm, [[0, 0], [length, length]], [self.cells] * 2)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.p, self.u, v = (
            fem.Function(V, name="p"),
            fem.Function(V, name="u"),
            ufl.TestFunction(V),
        )
        self.f = fem.Constant(domain, self._setting[0] * k * pressure / length**2)
        flux = fem.Constant(domain, k) * ufl.exp(self.u) * ufl.grad(self.p)
        self.F = ufl.inner(flux, ufl.grad(v)) * ufl.dx - self.f * v * ufl.dx
        if self.sealed:
            self.bcs = [
                fem.dirichletbc(
                    offset + pressure, on_boundary(V, lambda x: np.isclose(x[0], 0)), V
                ),
                fem.dirichletbc(offset, on_boundary(V, lambda x: np.isclose(x[0], length)), V),
            ]
        else:
            self.bcs = [fem.dirichletbc(offset, on_boundary(V), V)]
        self.data = oneshot.PointData(
            length * self.points, offset + pressure * self.values, sigma=pressure * self.sigma
        )
        self.experiment = oneshot.Experiment(self.F, self.p, bcs=self.bcs, data=self.data)
        self.prior = oneshot.LaplacianPrior(self.u, beta=100 / length**2, tau=8 / length**2)
        self._length = length

    @cached_property
    def problem(self):
        return oneshot.InverseProblem(self.experiment, self.prior)

    def model(self, u):
        return self.hand.darcy(u, *self._setting, self.observer)

    @cached_property
    def modes(self):
        return self.hand.modes(100, 8)

    @cached_property
    def tikhonov(self):
        return reference.tikhonov(self.model, self.values, self.sigma, self.modes)

    def gathered(self, function):
        """Return a Function's values in the reference's numbering."""

        def index(x):
            return np.rint(x[:, :2] * self.cells).astype(int) @ [1, self.cells + 1]

        values = np.full(self.hand.size, -np.inf)
        values[index(self.V.tabulate_dof_coordinates() / self._length)] = function.x.array
        self.comm.Allreduce(MPI.IN_PLACE, values, MPI.MAX)
        return values[index(self.hand.x)]

    def error(self):
        return self.hand.error(self.gathered(self.u), self.tikhonov)


class Source:
    """The linear problem −p″ + p = u on (0, 1), with its matrix from u to the observations."""

    def __init__(self, cells=24, sensors=12):
        V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("Lagrange", 1))
        self.p, self.u, v = (
            fem.Function(V, name="p"),
            fem.Function(V, name="u"),
            ufl.TestFunction(V),
        )
        self.F = (self.p.dx(0) * v.dx(0) + (self.p - self.u) * v) * ufl.dx
        self.hand, self.points = reference.P1(V), np.linspace(0.03, 0.97, sensors)
        self.operator = (self.hand.K + self.hand.M).toarray()
        self.matrix = self.hand.observer(self.points) @ np.linalg.solve(
            self.operator, self.hand.M.toarray()
        )
        self.prior, self.modes = (
            oneshot.LaplacianPrior(self.u, beta=400, tau=20),
            self.hand.modes(400, 20),
        )
        self.exact = self.matrix @ np.sin(6 * self.hand.x[:, 0])

    def problem(self, values=None, weight=1.0, **noise):
        data = oneshot.PointData(
            self.points, self.exact if values is None else values, **(noise or {"sigma": 1e-3})
        )
        return oneshot.InverseProblem(
            oneshot.Experiment(self.F, self.p, data=data), self.prior, prior_weight=weight
        )


class Heat:
    """∂p/∂t = eᶜ p″ on (0, 1) by Crank–Nicolson; p = exp(−κπ²t) sin πx + t + x²/2κ."""

    kappa = 0.3

    def __init__(self, cells=32, steps=20, comm=MPI.COMM_SELF, times=None):
        V = fem.functionspace(mesh.create_unit_interval(comm, cells), ("Lagrange", 1))
        self.p, self.previous, rim = (
            fem.Function(V, name=name) for name in ("p", "previous", "rim")
        )
        self.c, self.dt, v = (
            fem.Constant(V.mesh, 0.0),
            fem.Constant(V.mesh, 1.0),
            ufl.TestFunction(V),
        )
        self.F = (self.p - self.previous) / self.dt * v * ufl.dx
        self.F += ufl.exp(self.c) * (self.p + self.previous).dx(0) / 2 * v.dx(0) * ufl.dx
        self.previous.interpolate(lambda x: self.exact(x[0], 0))
        x, t = (a.ravel() for a in np.meshgrid([0.25, 0.5, 0.75], [0, 0.113, 0.29, 0.41, 0.5]))
        self.settings = {
            "previous": self.previous,
            "dt": self.dt,
            "times": 0.5 * np.linspace(0, 1, steps + 1) ** 1.3 if times is None else times,
            "update": lambda t: rim.interpolate(lambda x: self.exact(x[0], t)),
            "bcs": [fem.dirichletbc(rim, on_boundary(V))],
            "data": oneshot.PointData(x, self.exact(x, t), sigma=1e-3, times=t),
        }

    def exact(self, x, t):
        return np.exp(-self.kappa * np.pi**2 * t) * np.sin(np.pi * x) + t + x**2 / (2 * self.kappa)

    def problem(self, **changes):
        experiment = oneshot.TransientExperiment(self.F, self.p, **(self.settings | changes))
        return oneshot.InverseProblem(experiment, oneshot.NormalPrior(self.c, sigma=2))

    def error(self):
        return abs(np.exp(self.c.value) / self.kappa - 1)

"""Models as users write them, each small and with few unknowns, so that SciPy can invert it too."""

from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

import numpy as np
import reference
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from problems import on_boundary
from ufl import div, dot, ds, dx, exp, grad, inner

import dolfinx_oneshot as oneshot


@dataclass
class Model:
    F: Any
    state: Any
    unknowns: list
    bcs: list = field(default_factory=list)
    component: Any = None
    forms: list = field(default_factory=list)
    sources: list = field(default_factory=list)
    sigma: float = 1e-3
    box: tuple = (0.1, 0.9)

    def __post_init__(self):
        dim = self.state.function_space.mesh.geometry.dim
        self.points = np.random.default_rng(1).uniform(*self.box, (9, dim))
        self.priors, self.shapes = [], []
        for unknown in self.unknowns:
            if isinstance(unknown, fem.Constant):
                self.priors.append(oneshot.NormalPrior(unknown, sigma=0.5))
                self.shapes.append(0.5 * np.eye(unknown.value.size))
            else:
                basis = [fem.Function(unknown.function_space) for _ in range(3)]
                for k, shape in enumerate(basis):
                    shape.interpolate(lambda x, k=k: np.cos(k * (2 * x[0] + x[1])))
                self.priors.append(oneshot.BasisPrior(unknown, basis, sigma=0.5))
                self.shapes.append(0.5 * np.array([shape.x.array for shape in basis]).T)

    def arrays(self):
        return [
            u.value.reshape(-1) if isinstance(u, fem.Constant) else u.x.array for u in self.unknowns
        ]

    def set(self, xi):
        for array, shapes in zip(self.arrays(), self.shapes):
            array[:], xi = shapes @ xi[: shapes.shape[1]], xi[shapes.shape[1] :]

    def problem(self):
        """Return the problem, with data simulated at fixed values of the unknowns."""
        data = [oneshot.PointData(self.points, None, sigma=self.sigma, component=self.component)]
        data += [oneshot.FormData(self.forms, None, sigma=self.sigma)] if self.forms else []
        experiment = oneshot.Experiment(
            self.F, self.state, bcs=self.bcs, data=data, sources=self.sources
        )
        self.set(np.cos(np.arange(10.0)))
        return oneshot.InverseProblem(experiment, self.priors).simulate()

    def minimiser(self, problem):
        """Return each unknown's estimate and standard deviation, without the package."""
        solve = reference.solve_with_dolfinx(self.F, self.state, self.bcs)
        forms = [fem.form(form) for form in self.forms]

        def predict(xi):
            self.set(xi)
            solve()
            seen = (
                self.state if self.component is None else self.state.sub(self.component).collapse()
            )
            return np.r_[
                reference.evaluate(seen, self.points), [fem.assemble_scalar(f) for f in forms]
            ]

        data = np.concatenate([d.values.ravel() for d in problem.experiments[0].data])
        ends = np.cumsum([0, *(shapes.shape[1] for shapes in self.shapes)])
        xi, covariance = reference.least_squares(predict, data, self.sigma, np.eye(ends[-1]))
        return [
            (S @ xi[a:b], np.sqrt(np.einsum("ij,jk,ik->i", S, covariance[a:b, a:b], S)))
            for S, a, b in zip(self.shapes, ends, ends[1:])
        ]


def _setting(domain, state=("Lagrange", 1), unknown=("Lagrange", 1)):
    V = fem.functionspace(domain, state)
    return V, fem.Function(V), fem.Function(fem.functionspace(domain, unknown)), ufl.TestFunction(V)


def _diffusion(domain, *spaces, **options):
    V, p, u, v = _setting(domain, *spaces)
    F = exp(u) * inner(grad(p), grad(v)) * dx - 5 * v * dx
    return Model(F, p, [u], [fem.dirichletbc(0.0, on_boundary(V), V)], **options)


def _square(comm, cells=6, kind="triangle"):
    return mesh.create_unit_square(comm, cells, cells, getattr(mesh.CellType, kind))


def _left(x):
    return np.isclose(x[0], 0)


def cubic_interval(comm):
    return _diffusion(mesh.create_unit_interval(comm, 9), ("Lagrange", 3))


def tetrahedra(comm):
    return _diffusion(mesh.create_unit_cube(comm, 3, 3, 3), ("Lagrange", 2), ("DG", 0))


def hexahedra(comm):
    return _diffusion(
        mesh.create_unit_cube(comm, 4, 3, 3, mesh.CellType.hexahedron), ("Lagrange", 1), ("DG", 0)
    )


def curved_mesh(comm):
    """Return the unit square, bent and warped, in second-order triangles."""
    nodes = np.mgrid[:9, :9].reshape(2, -1).T / 8
    corners = [18 * i + 2 * j for i in range(4) for j in range(4)]
    cells = np.array(
        [c + np.array(t) for c in corners for t in ([0, 18, 20, 19, 10, 9], [0, 2, 20, 11, 10, 1])]
    )
    nodes += 0.06 * np.sin(3 * nodes[:, ::-1])
    keep = slice(0 if comm.rank else None)
    return mesh.create_mesh(
        comm, cells[keep], x=nodes[keep], e=ufl.Mesh(element("Lagrange", "triangle", 2, shape=(2,)))
    )


def curved_cells(comm):
    return _diffusion(curved_mesh(comm), ("Lagrange", 2))


def elasticity(comm):
    V, w, u, v = _setting(_square(comm, kind="quadrilateral"), ("Lagrange", 1, (2,)), ("DG", 0))
    strain, force = ufl.sym(grad(w)), fem.Constant(V.mesh, np.zeros(2))
    F = exp(u) * inner(2 * strain + ufl.tr(strain) * ufl.Identity(2), grad(v)) * dx
    F -= dot(ufl.as_vector([1, -0.5]), v) * dx + dot(force, v) * ds
    rollers = [
        fem.dirichletbc(0.0, on_boundary(V.sub(i), lambda x, i=i: np.isclose(x[i], 0)), V.sub(i))
        for i in (0, 1)
    ]
    return Model(F, w, [u, force], rollers)


def hyperelasticity(comm):
    V, w, u, v = _setting(_square(comm, 4), ("Lagrange", 1, (2,)), ("DG", 0))
    G = ufl.Identity(2) + grad(w)
    energy = exp(u) * (inner(G, G) / 2 - ufl.ln(ufl.det(G))) * dx + ufl.ln(ufl.det(G)) ** 2 * dx
    pushed = fem.dirichletbc(
        np.array([-0.27, 0.05]), on_boundary(V, lambda x: np.isclose(x[0], 1)), V
    )
    return Model(
        ufl.derivative(energy, w, v),
        w,
        [u],
        [fem.dirichletbc(np.zeros(2), on_boundary(V, _left), V), pushed],
    )


def cavity(comm):
    taylor_hood = [
        element("Lagrange", "triangle", 2, shape=(2,)),
        element("Lagrange", "triangle", 1),
    ]
    W, w, u, _ = _setting(_square(comm, 4), mixed_element(taylor_hood))
    (flow, p), (v, q), x = ufl.split(w), ufl.TestFunctions(W), ufl.SpatialCoordinate(W.mesh)
    F = (exp(u) * inner(grad(flow), grad(v)) - p * div(v) + q * div(flow) - 100 * x[1] * v[0]) * dx
    V, Q = W.sub(0).collapse()[0], W.sub(1).collapse()[0]
    walls = fem.locate_dofs_geometrical(
        (W.sub(0), V), lambda x: np.isclose(np.prod(x[:2] * (1 - x[:2]), axis=0), 0)
    )
    corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
    bcs = [
        fem.dirichletbc(fem.Function(V), walls, W.sub(0)),
        fem.dirichletbc(fem.Function(Q), corner, W.sub(1)),
    ]
    return Model(F, w, [u], bcs, component=0, sigma=5e-3)


def raviart_thomas(comm):
    W, w, u, _ = _setting(
        _square(comm, 4),
        mixed_element([element("RT", "triangle", 2), element("DG", "triangle", 1)]),
    )
    (flux, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    return Model(
        (exp(-u) * dot(flux, v) - p * div(v) - q * div(flux) + 5 * q) * dx, w, [u], component=0
    )


def nedelec(comm):
    _, E, u, v = _setting(mesh.create_unit_cube(comm, 2, 2, 2), ("N1curl", 1), ("DG", 0))
    x = ufl.SpatialCoordinate(E.function_space.mesh)
    return Model((inner(ufl.curl(E), ufl.curl(v)) + exp(u) * dot(E, v) - x[1] * v[0]) * dx, E, [u])


def nonlinear_advection(comm):
    V, p, u, v = _setting(_square(comm))
    F = (exp(u) * (1 + p**2) * inner(grad(p), grad(v)) + 3 * p.dx(0) * v - 8 * v) * dx + (
        p - 1
    ) * v * ds
    return Model(F, p, [u], [fem.dirichletbc(0.5, on_boundary(V, _left), V)])


def kinked(comm):
    V, p, u, v = _setting(_square(comm))
    F = (exp(u) * inner(grad(p), grad(v)) + 50 * ufl.max_value(p - 0.2, 0) * v - 5 * v) * dx
    return Model(F, p, [u], [fem.dirichletbc(0.0, on_boundary(V), V)])


def interior_penalty(comm):
    V, p, u, v = _setting(_square(comm, 4), ("DG", 1), ("DG", 0))
    n, flux = ufl.FacetNormal(V.mesh), exp(u) * grad(p)
    F = (dot(flux, grad(v)) - 5 * v) * dx + (60 * exp(u) * p - dot(flux, n)) * v * ds
    F += dot(60 * ufl.avg(exp(u)) * ufl.jump(p, n) - ufl.avg(flux), ufl.jump(v, n)) * ufl.dS
    return Model(F, p, [u], sigma=0.01)


def boundary_values(comm):
    """A Function and a Constant as Dirichlet values, beside a Robin coefficient."""
    V, p, _, v = _setting(_square(comm))
    g, level, h = fem.Function(V), fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
    F = inner(grad(p), grad(v)) * dx + exp(h) * (p - 1) * v * ds
    right = on_boundary(V, lambda x: np.isclose(x[0], 1))
    return Model(
        F,
        p,
        [g, level, h],
        [fem.dirichletbc(g, on_boundary(V, _left)), fem.dirichletbc(level, right, V)],
    )


def fluxes(comm):
    """Observed forms, one of which holds the unknown."""
    V, p, u, v = _setting(_square(comm))
    F = exp(u) * inner(grad(p), grad(v)) * dx - 5 * v * dx
    outflow = exp(u) * dot(grad(p), ufl.FacetNormal(V.mesh)) * ds
    return Model(F, p, [u], [fem.dirichletbc(0.0, on_boundary(V), V)], forms=[outflow, p**2 * dx])


POINTWISE = [
    cubic_interval,
    tetrahedra,
    hexahedra,
    curved_cells,
    elasticity,
    hyperelasticity,
    cavity,
    nonlinear_advection,
    kinked,
    interior_penalty,
    boundary_values,
    fluxes,
]
ALL = [*POINTWISE, raviart_thomas, nedelec]


def serial(make):
    return make(MPI.COMM_SELF)

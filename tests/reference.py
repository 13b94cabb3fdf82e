"""Independent answers: P1 finite elements by hand and dense Gauss–Newton, without the package."""

from mpi4py import MPI  # noqa: F401

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem, geometry


class P1:
    """Linear elements on the simplices of a serial DOLFINx space, which lends its numbering."""

    def __init__(self, V):
        self.dim = V.mesh.topology.dim
        self.x, self.cells = V.tabulate_dof_coordinates()[:, : self.dim], V.dofmap.list
        self.size, k = len(self.x), self.dim + 1
        corners = np.concatenate([np.ones((len(self.cells), k, 1)), self.x[self.cells]], axis=2)
        self._hats = np.linalg.inv(corners)
        self.volumes = np.abs(np.linalg.det(corners)) / np.prod(np.arange(1, k))
        slopes = self._hats[:, 1:]
        self.local = np.einsum("c,cdi,cdj->cij", self.volumes, slopes, slopes)
        self.K = self.assemble(self.local)
        self.M = self.assemble(self.volumes[:, None, None] * (1 + np.eye(k)) / (k * (k + 1)))

    def assemble(self, local):
        rows, columns = np.broadcast_arrays(self.cells[:, :, None], self.cells[:, None, :])
        return scipy.sparse.csc_array((local.ravel(), (rows.ravel(), columns.ravel())))

    def observer(self, points):
        matrix = np.zeros((len(points), self.size))
        for row, point in zip(matrix, np.reshape(points, (len(points), -1))):
            weights = np.r_[1, point] @ self._hats
            cell = weights.min(axis=1).argmax()
            row[self.cells[cell]] = weights[cell]
        return matrix

    def modes(self, beta, tau, nu=2.0, fixed=()):
        """Return L, with u = Lξ, from all eigenvectors of the Laplacian."""
        free = np.setdiff1d(np.arange(self.size), fixed)
        inner = np.ix_(free, free)
        values, vectors = scipy.linalg.eigh(self.K.toarray()[inner], self.M.toarray()[inner])
        modes = np.zeros((self.size, len(free)))
        modes[free] = vectors * np.sqrt(beta * (tau + values) ** -nu)
        return modes

    def error(self, u, reference):
        """Return the relative L² distance."""
        gap = u - reference
        return np.sqrt(gap @ self.M @ gap / (reference @ self.M @ reference))

    def darcy(self, u, source, fixed, values, observer=None):
        """Solve −∇·(eᵘ∇p) = source; with an observer, return observations and their Jacobian."""
        if self.dim == 1:
            nodes, weights = np.polynomial.legendre.leggauss(4)
            hats, weights = np.c_[1 - nodes, 1 + nodes] / 2, weights / 2
        else:  # A collapsed Gauss rule.
            nodes, weights = np.polynomial.legendre.leggauss(4)
            s, t = (a.ravel() for a in np.meshgrid((nodes + 1) / 2, (nodes + 1) / 2))
            weights = np.outer(weights, weights).ravel() * (1 - s) / 2
            hats = np.c_[(1 - s) * (1 - t), s, (1 - s) * t]
        k = np.exp(u[self.cells] @ hats.T) * weights
        A = self.assemble(k.sum(axis=1)[:, None, None] * self.local)
        free = np.setdiff1d(np.arange(self.size), fixed)
        p = np.zeros(self.size)
        p[fixed] = values
        factor = scipy.sparse.linalg.splu(A[free][:, free])
        p[free] = factor.solve((source * self.M.sum(axis=1) - A @ p)[free])
        if observer is None:
            return p
        B = self.assemble(np.einsum("cij,cj,ck->cik", self.local, p[self.cells], k @ hats))
        return observer @ p, -factor.solve(observer[:, free].T).T @ B[free]


def linear_posterior(matrix, data, sigma, modes, weight=1.0):
    """Return the mean and covariance of u = modes @ ξ, given data = matrix @ u + noise."""
    whitened = matrix @ modes / np.reshape(sigma, (-1, 1))
    covariance = np.linalg.inv(whitened.T @ whitened + weight * np.eye(modes.shape[1]))
    return modes @ covariance @ whitened.T @ (data / sigma), modes @ covariance @ modes.T


def tikhonov(model, data, sigma, modes, weight=1.0):
    """Minimise the objective by damped Gauss–Newton; `model(u)` gives predictions and Jacobian."""

    def objective(xi):
        return np.sum(((model(modes @ xi)[0] - data) / sigma) ** 2) + weight * xi @ xi

    xi = np.zeros(modes.shape[1])
    for _ in range(300):
        predictions, jacobian = model(modes @ xi)
        W, r = jacobian @ modes / sigma, (predictions - data) / sigma
        step = W.T @ np.linalg.solve(W @ W.T + weight * np.eye(len(W)), W @ xi - r) - xi
        if np.linalg.norm(step) < 1e-6 * np.linalg.norm(xi):
            return modes @ xi
        now = objective(xi)
        xi += next(t for t in 0.5 ** np.arange(40) if objective(xi + t * step) <= now) * step
    raise AssertionError("the reference did not converge")


def least_squares(predict, data, sigma, modes, mean=0.0):
    """Minimise the objective with SciPy, by differences; return minimiser and covariance."""

    def residual(xi):
        return np.r_[(predict(mean + modes @ xi) - data) / sigma, xi]

    start = np.zeros(modes.shape[1])
    fit = scipy.optimize.least_squares(residual, start, jac="3-point", ftol=1e-13, xtol=1e-12)
    return mean + modes @ fit.x, modes @ np.linalg.inv(fit.jac.T @ fit.jac) @ modes.T


def solve_with_dolfinx(F, state, bcs=()):
    """Return a function that solves F = 0 on a serial mesh, by Newton steps and SuperLU."""
    residual, jacobian = fem.form(F), fem.form(ufl.derivative(F, state))
    p = state.x.array

    def solve():
        p[:] = 0
        for _ in range(50):
            r = fem.assemble_vector(residual).array.copy()
            fem.apply_lifting(r, [jacobian], [list(bcs)], x0=[p], alpha=-1.0)
            for bc in bcs:
                bc.set(r, p, -1.0)
            A = fem.assemble_matrix(jacobian, bcs=list(bcs)).to_scipy().tocsc()
            for bc in bcs:
                for dof in bc._cpp_object.dof_indices()[0]:
                    A[dof, dof] = 1
            step = scipy.sparse.linalg.spsolve(A, r)
            p[:] -= step
            if np.linalg.norm(step) <= 1e-9 * np.linalg.norm(p):
                return
        raise AssertionError("the reference solver did not converge")

    return solve


def evaluate(function, points):
    """Return a Function's values at points, flat, by DOLFINx's own search."""
    domain, points = function.function_space.mesh, np.reshape(points, (len(points), -1))
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    tree = geometry.bb_tree(domain, domain.topology.dim, padding=1e-10)
    found = geometry.compute_colliding_cells(
        domain, geometry.compute_collisions_points(tree, points), points
    )
    return function.eval(points, np.array([found.links(i)[0] for i in range(len(points))])).ravel()

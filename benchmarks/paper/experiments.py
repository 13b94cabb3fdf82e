"""The paper's three experiments. Truth, data and Tikhonov solution do not use the package."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_oneshot as oneshot

ROOT = Path(__file__).resolve().parents[2]
sys.path += [str(ROOT / "tests"), str(ROOT / "demos")]

import reference  # noqa: E402
from meshes import scattered_square  # noqa: E402


@dataclass(frozen=True)
class Setting:
    """The numbers that the paper gives for one experiment.

    Attributes:
        prior: β, τ and ν of the covariance β(τ − Δ)^−ν.
        noise: c in Γobs = c·I.
        model_variance: c in Γ̂ = c·I.
        prior_weight: α₁.
        members: J.
        rate: dλ/dt of Algorithm 2.
    """

    title: str
    prior: tuple[float, float, float]
    noise: float
    model_variance: float
    prior_weight: float
    members: int
    rate: Callable[[float], float]


SETTINGS = {
    "linear": Setting("Linear 1D", (5, 0, 1.5), 0.1, 100, 0.002, 150, lambda x: 1 / x),
    "nonlinear": Setting("Nonlinear 1D", (1, 0, 2), 1e-4, 10, 2, 150, lambda x: 1.0),
    "poisson": Setting("Poisson 2D", (100, 1, 2), 0.01, 0.1, 0.002, 300, lambda x: 1 / x**2),
}


class Instance:
    """One experiment, with the truth, the noise and the 2D sensors drawn from a seed.

    Attributes:
        problem: The experiment as the package is given it.
        hand: The same finite elements, assembled without the package.
        modes: All prior modes, one a column.
    """

    def __init__(self, name: str, seed: int) -> None:
        self.name, self.setting, rng = name, SETTINGS[name], np.random.default_rng(seed)
        if name == "poisson":
            domain = scattered_square(MPI.COMM_SELF, inner=95, boundary=40)
            self.sensors = rng.uniform(0, 1, (50, 2))
        else:
            domain = mesh.create_interval(MPI.COMM_SELF, 64, [0, np.pi])
            self.sensors = np.arange(1, 8) * np.pi / 16
        V, facet = fem.functionspace(domain, ("Lagrange", 1)), domain.topology.dim - 1
        walls = mesh.locate_entities_boundary(domain, facet, lambda x: np.full(x.shape[1], True))
        self._fixed = fem.locate_dofs_topological(V, facet, walls)
        self.hand = reference.P1(V)
        self._observer = self.hand.observer(self.sensors)
        self.modes = self.hand.modes(*self.setting.prior, self._fixed)
        self.sigma = np.sqrt(self.setting.noise)
        self.truth = self.modes @ rng.standard_normal(self.modes.shape[1])
        self.data = self._model(self.truth)[0] + self.sigma * rng.standard_normal(len(self.sensors))
        self.tikhonov = reference.tikhonov(
            self._model, self.data, self.sigma, self.modes, self.setting.prior_weight
        )
        self.p, self.u = fem.Function(V, name="p"), fem.Function(V, name="u")
        self.problem = self._state_problem(V)

    def _state_problem(self, V: Any) -> oneshot.InverseProblem:
        p, u, v, setting = self.p, self.u, ufl.TestFunction(V), self.setting
        diffusion = ufl.inner(ufl.grad(p), ufl.grad(v))
        F = {
            "linear": diffusion + p * v - u * v,
            "nonlinear": ufl.exp(u) * diffusion - 10 * v,
            "poisson": diffusion - u * v,
        }[self.name] * ufl.dx(degree=7 if self.name == "nonlinear" else 2)  # as in `reference`
        bcs, (beta, tau, nu) = [fem.dirichletbc(0.0, self._fixed, V)], setting.prior
        data = oneshot.PointData(self.sensors, self.data, sigma=self.sigma)
        return oneshot.InverseProblem(
            oneshot.Experiment(F, p, bcs=bcs, data=data),
            oneshot.LaplacianPrior(u, beta=beta, tau=tau, nu=nu, bcs=bcs),
            prior_weight=setting.prior_weight,
            model_variance=setting.model_variance,
            comm=MPI.COMM_SELF,
        )

    def state(self, u: np.ndarray) -> np.ndarray:
        """Return the solution of the PDE; for the linear ones, of each column of `u`."""
        hand = self.hand
        if self.name == "nonlinear":
            return hand.darcy(u, 10.0, self._fixed, 0.0)
        free, p = np.setdiff1d(np.arange(hand.size), self._fixed), np.zeros(u.shape)
        matrix = (hand.K + hand.M if self.name == "linear" else hand.K).toarray()
        p[free] = np.linalg.solve(matrix[np.ix_(free, free)], (hand.M @ u)[free])
        return p

    def _model(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self.name == "nonlinear":
            return self.hand.darcy(u, 10.0, self._fixed, 0.0, self._observer)
        matrix = self._observer @ self.state(np.eye(len(u)))
        return matrix @ u, matrix

    def misfit(self, p: np.ndarray) -> float:
        """Return the root mean square of (Op − y)/σ."""
        return float(np.sqrt(np.mean((self._observer @ p - self.data) ** 2)) / self.sigma)

    def residual(self, u: np.ndarray, p: np.ndarray) -> float:
        """Return ‖M(u, p)‖²_Γ̂, where M is the assembled weak residual on the free DOFs."""
        hand = self.hand
        if self.name == "nonlinear":
            nodes, weights = np.polynomial.legendre.leggauss(4)
            k = np.exp(u[hand.cells] @ np.array([1 - nodes, 1 + nodes]) / 2) @ weights / 2
            rows = hand.assemble(k[:, None, None] * hand.local) @ p - 10 * hand.M.sum(axis=1)
        else:
            rows = hand.K @ p + hand.M @ (p - u if self.name == "linear" else -u)
        return float(np.sum(np.delete(rows, self._fixed) ** 2) / self.setting.model_variance)

    def error(self) -> float:
        """Return the relative L² distance of the present estimate to the Tikhonov solution."""
        return float(self.hand.error(self.u.x.array, self.tikhonov))

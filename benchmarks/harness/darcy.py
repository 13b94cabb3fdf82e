"""The yardstick's PDE, −∇·(eᵘ∇p) = 10 with p = 0 on the boundary, in plain DOLFINx."""

from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem

from .settings import SOURCE
from .store import grid_index

#: The degree that the compiler picks for the residual; its derivatives must use the same.
DX = ufl.dx(degree=3)


def residual(p: Any, u: Any, v: Any) -> ufl.Form:
    """Return the weak residual of the state p at the log-conductivity u."""
    return ufl.exp(u) * ufl.inner(ufl.grad(p), ufl.grad(v)) * DX - SOURCE * v * DX


class Darcy:
    """P1 elements on the unit square or cube. Building them is outside every timing."""

    def __init__(self, cells: int, dim: int = 2, comm: MPI.Intracomm = MPI.COMM_SELF) -> None:
        create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
        self.cells, self.dim, self.mesh = cells, dim, create(comm, *[cells] * dim)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.mesh.topology.create_connectivity(dim - 1, dim)
        walls = mesh.exterior_facet_indices(self.mesh.topology)
        self.fixed = fem.locate_dofs_topological(self.V, dim - 1, walls)
        self.bc = fem.dirichletbc(0.0, self.fixed, self.V)
        self.x = self.V.tabulate_dof_coordinates()[:, :dim]
        self.index = grid_index(self.x, cells)

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        """Return all ranks' nodal values in the grid's order."""
        grid = np.full((self.cells + 1) ** self.dim, -np.inf)
        owned = self.V.dofmap.index_map.size_local
        grid[self.index[:owned]] = values[:owned]
        self.mesh.comm.Allreduce(MPI.IN_PLACE, grid, MPI.MAX)
        return grid

    def system(self, u: fem.Function) -> tuple[ufl.Form, ufl.Form]:
        """Return the bilinear and the linear form at u."""
        return ufl.system(residual(ufl.TrialFunction(self.V), u, ufl.TestFunction(self.V)))

    def linear_problem(self, u: fem.Function) -> LinearProblem:
        """Return the forward problem with plain MUMPS LU."""
        options = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        return LinearProblem(
            *self.system(u),
            bcs=[self.bc],
            petsc_options=options | {"ksp_error_if_not_converged": True},
            petsc_options_prefix="unit_",
        )

    def observer(self, points: np.ndarray) -> scipy.sparse.csr_array:
        """Return the matrix that evaluates a field of a serial mesh at points."""
        padded = np.pad(points, ((0, 0), (0, 3 - self.dim)))
        near = geometry.compute_collisions_points(geometry.bb_tree(self.mesh, self.dim), padded)
        hits = geometry.compute_colliding_cells(self.mesh, near, padded)
        dofs = self.V.dofmap.list[hits.array[hits.offsets[:-1]]]
        corners = np.insert(self.x[dofs], 0, 1.0, axis=2).transpose(0, 2, 1)
        weights = np.linalg.solve(corners, np.insert(points, 0, 1.0, axis=1)[..., None])
        starts = (self.dim + 1) * np.arange(len(points) + 1)
        shape = (len(points), len(self.x))
        return scipy.sparse.csr_array((weights.ravel(), dofs.ravel(), starts), shape)

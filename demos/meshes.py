"""Unstructured meshes for the demos, from SciPy's Delaunay triangulation."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import mesh
from scipy.spatial import Delaunay


def triangulate(comm: MPI.Intracomm, points: np.ndarray) -> mesh.Mesh:
    """Return the Delaunay mesh of some points in the plane."""
    cells = Delaunay(points).simplices.astype(np.int64)
    if comm.rank:  # The first rank hands out the mesh.
        points, cells = points[:0], cells[:0]
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return mesh.create_mesh(comm, cells, x=points, e=ufl.Mesh(element))


def scattered_square(comm: MPI.Intracomm, inner: int, boundary: int) -> mesh.Mesh:
    """Return an unstructured mesh of the unit square with these numbers of nodes."""
    t = np.arange(boundary // 4) / (boundary // 4)
    rim = np.c_[np.r_[t, 1 + 0 * t, 1 - t, 0 * t], np.r_[0 * t, t, 1 + 0 * t, 1 - t]]
    lattice = (np.arange(inner)[:, None] + 0.5) * [1 / inner, 0.618034] % 1
    points = np.vstack([rim, 0.06 + 0.88 * lattice])
    for _ in range(10):  # Move each inner node to the middle of its neighbours.
        starts, neighbours = Delaunay(points).vertex_neighbor_vertices
        middles = np.add.reduceat(points[neighbours], starts[:-1]) / np.diff(starts)[:, None]
        points[len(rim) :] = middles[len(rim) :]
    return triangulate(comm, points)


def around_wells(comm: MPI.Intracomm, wells: np.ndarray, radius: float) -> mesh.Mesh:
    """Return a disc whose cells grow with the distance from the nearest well."""
    centre, reach = wells.mean(axis=0), np.ptp(wells, axis=0).max()

    def rings(middle: np.ndarray, radii: np.ndarray, count: int) -> np.ndarray:
        angles = 2 * np.pi * (np.arange(count) + np.arange(len(radii))[:, None] / 2) / count
        z = (radii[:, None] * np.exp(1j * angles)).ravel()
        return middle + np.c_[z.real, z.imag]

    far = rings(centre, np.geomspace(1.2 * reach, radius, int(8 * np.log(radius / reach))), 48)
    patches = [wells, far]
    for index, well in enumerate(wells):
        near = rings(well, np.geomspace(reach / 100, 1.2 * reach, 22), 26)
        own = np.linalg.norm(near[:, None] - wells, axis=2).argmin(axis=1) == index
        patches.append(near[own & (np.linalg.norm(near - centre, axis=1) < 1.1 * reach)])
    return triangulate(comm, np.vstack(patches))

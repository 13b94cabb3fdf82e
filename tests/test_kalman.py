"""The Kalman algebra, on matrices: seeded properties."""

from mpi4py import MPI

import numpy as np
import pytest

from dolfinx_oneshot.methods.aimed import AimedRun
from dolfinx_oneshot.methods.kalman import kalman_gain
from dolfinx_oneshot.methods.system import Constrained, Point
from dolfinx_oneshot.noise import normal
from dolfinx_oneshot.parallel import Team


@pytest.mark.parametrize("seed", range(20))
def test_the_update_in_ensemble_space_is_the_textbook_one(seed):
    rng = np.random.default_rng(seed)
    count, size, rows = rng.integers(2, 12, 3)
    V, Y = rng.standard_normal((count, size)), rng.standard_normal((count, rows))
    noise, gap, h = rng.uniform(0.1, 2, rows), rng.standard_normal(rows), 10 ** rng.uniform(-3, 3)
    textbook = V.T @ Y @ np.linalg.solve(Y.T @ Y + np.diag(noise) / h, gap)
    assert kalman_gain(Y / noise @ Y.T, h)(Y / noise @ gap) @ V == pytest.approx(textbook, abs=1e-8)


class Linear(Constrained):
    def __init__(self, matrix, data, weight):
        self.team, self.matrix, self.data = Team(MPI.COMM_SELF, MPI.COMM_SELF), matrix, data
        self.count, self.size = matrix.shape
        self.dimension, self.prior_weight = self.size, weight
        self.point = self.visit(np.zeros(self.size))

    def visit(self, xi):
        return Point(xi, self.matrix @ xi - self.data)

    def noise(self, seed, members):
        return normal(seed, "", members, self.keys)

    def linearise(self):
        return self

    def push(self, xi):
        return xi @ self.matrix.T

    def pull(self, weights):
        return weights @ self.matrix

    def check(self, v):
        raise AssertionError("not needed")


@pytest.mark.parametrize("seed", range(40))
def test_aimed_members_find_the_ridge_solution_for_any_shape_and_noise(seed):
    rng = np.random.default_rng(seed)
    rows, size = rng.integers(1, 40, 2)
    matrix = (
        rng.standard_normal((rows, size))
        * np.arange(1, size + 1) ** -2.0
        * 10 ** rng.uniform(-2, 6)
    )
    data, weight = (
        matrix @ rng.standard_normal(size) + rng.standard_normal(rows),
        10 ** rng.uniform(-3, 1),
    )
    run = AimedRun(
        Linear(matrix, data, weight), int(rng.integers(1, 40)) if seed % 2 else None, seed
    )
    run.integrate(lambda: None)
    stacked = np.vstack([matrix, np.sqrt(weight) * np.eye(size)])
    exact = np.linalg.lstsq(stacked, np.r_[data, np.zeros(size)], rcond=None)[0]
    assert run.settled
    assert np.linalg.norm(stacked @ (run.estimate - exact)) < 1e-3  # posterior standard deviations


def test_noise_is_standard_normal_and_belongs_to_its_labels():
    keys = np.arange(20_000)
    block = normal(3, "a", np.arange(8), keys)
    every = np.vstack(
        [block, normal(4, "a", [0], keys), normal(3, "b", [0], keys), np.roll(block[0], 1)]
    )
    assert every @ every.T / len(keys) == pytest.approx(np.eye(11), abs=0.04)
    assert np.mean(block**4) == pytest.approx(3, abs=0.1)
    assert (normal(3, "a", np.array([5, 2]), keys[::-7]) == block[[5, 2], ::-7]).all()


def test_statistics_over_ranks_equal_those_of_the_whole_ensemble(mpirun):
    mpirun(
        3,
        """
        from mpi4py import MPI
        import numpy as np
        from dolfinx_oneshot.parallel import Team

        team, rng = Team(MPI.COMM_WORLD, MPI.COMM_SELF), np.random.default_rng(0)
        for _ in range(60):
            count, width, new = rng.integers(1, 8, 3)
            A, B = rng.standard_normal((2, count, width))
            weights, mine = rng.standard_normal((new, count)), team.share(count)
            assert np.allclose(team.gram(A[mine], B[mine], count), A @ B.T)
            assert np.allclose(team.gather(team.mix(weights, A[mine]), new), weights @ A)
        """,
    )

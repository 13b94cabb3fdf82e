"""The posterior against closed forms, and what the summary says of a fit."""

import numpy as np
import pytest
import reference
from problems import Darcy, Source

import dolfinx_oneshot as oneshot
from dolfinx_oneshot.output import posterior


@pytest.mark.parametrize("state", [oneshot.FiniteElement(), oneshot.Network(), oneshot.Reduced()])
@pytest.mark.parametrize("sensors", [12, 60])
def test_posterior_equals_the_closed_form_whichever_state_found_it(state, sensors):
    source, sigma = Source(sensors=sensors), np.geomspace(1e-3, 1e-2, sensors)
    result = source.problem(weight=0.3, sigma=sigma).solve(state=state, progress=False)
    mean, covariance = reference.linear_posterior(
        source.matrix, source.exact, sigma, source.modes, 0.3
    )
    assert source.hand.error(source.u.x.array, mean) < 1e-2
    assert result.std(source.u).x.array == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-6)


def test_samples_have_the_posterior_mean_and_covariance():
    source, count = Source(cells=10), 4000
    draws = np.array(
        [f.x.array for f in source.problem().solve(progress=False).sample(source.u, count)]
    )
    mean, covariance = reference.linear_posterior(source.matrix, source.exact, 1e-3, source.modes)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert white @ white.T / count == pytest.approx(np.eye(11), abs=6 / np.sqrt(count))


def test_large_problems_approximate_the_posterior_within_the_stated_error(monkeypatch):
    monkeypatch.setattr(posterior, "_EXACT_VALUES", 0)
    monkeypatch.setattr(posterior, "_EXACT_MEMBERS", 0)
    source = Source(cells=600, sensors=1500)
    found = source.problem().solve(progress=False).std(samples=1600).x.array
    covariance = reference.linear_posterior(source.matrix, source.exact, 1e-3, source.modes)[1]
    assert found == pytest.approx(np.sqrt(np.diag(covariance)), rel=4 / np.sqrt(2 * 1600))


def test_95_percent_intervals_cover_the_truth():
    source, rng, covered = Source(), np.random.default_rng(0), []
    for _ in range(200):
        truth = source.modes @ rng.standard_normal(25)
        result = source.problem(source.matrix @ truth + 1e-3 * rng.standard_normal(12)).solve(
            progress=False
        )
        covered.append(np.abs(source.u.x.array - truth) < 1.96 * result.std().x.array)
    assert 0.93 <= np.mean(covered) <= 0.97


def test_posterior_is_that_of_the_solve_though_the_user_has_moved_on():
    darcy = Darcy(6)
    first, second = (darcy.problem.solve(progress=False) for _ in range(2))
    expected = first.std().x.array
    darcy.u.x.array[:], darcy.f.value = 3, 99
    assert second.std().x.array == pytest.approx(expected)
    assert (darcy.u.x.array == 3).all()
    assert darcy.f.value == 99


@pytest.mark.parametrize(
    ("noise", "words"), [(0.01, "far better"), (1, "agrees with"), (5, "far worse")]
)
def test_summary_compares_the_fit_with_sigma(noise, words):
    source = Source(sensors=80)
    values = source.exact + noise * 1e-3 * np.random.default_rng(0).standard_normal(80)
    summary = source.problem(values).solve(progress=False).summary()
    assert words in summary
    assert "outlier" not in summary
    informed = (np.linalg.svd(source.matrix @ source.modes / 1e-3, compute_uv=False) > 1).sum()
    assert f"inform {informed} of 25 directions" in summary


def test_summary_names_an_outlier():
    source = Source(sensors=80)
    values = source.exact + 1e-3 * np.random.default_rng(0).standard_normal(80)
    values[31] += 0.012
    assert (
        "1 outlier(s): PointData, row 31" in source.problem(values).solve(progress=False).summary()
    )


def test_summary_says_when_the_network_is_too_small():
    with pytest.raises(oneshot.ConvergenceError, match="network is too small") as caught:
        Darcy(10).problem.solve(state=oneshot.Network((1,)), progress=False)
    assert "network is too small" in caught.value.result.summary().split("\n", 1)[1]


def test_simulated_data_are_the_prediction_plus_the_stated_noise():
    source = Source(sensors=4000)
    design = source.problem(sigma=0.02)
    design.draw(seed=5)
    noise = design.simulate(seed=1).experiments[0].data[0].values - source.matrix @ source.u.x.array
    assert source.u.x.array.any()
    assert (noise.mean(), noise.std()) == pytest.approx((0, 0.02), abs=1e-3)


def test_missing_values_are_dropped_with_a_notice():
    source = Source()
    kept = np.arange(12) % 5 != 1
    with pytest.warns(UserWarning, match="Dropped 3 missing"):
        problem = source.problem(
            np.where(kept, source.exact, np.nan), sigma=np.where(kept, 1e-3, np.nan)
        )
    problem.solve(progress=False)
    mean, _ = reference.linear_posterior(
        source.matrix[kept], source.exact[kept], 1e-3, source.modes
    )
    assert source.u.x.array == pytest.approx(mean, abs=1e-7)
    assert problem.predict() == pytest.approx(source.matrix[kept] @ mean)

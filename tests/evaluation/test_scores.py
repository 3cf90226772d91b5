import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from statespace.evaluation import scores
from statespace.evaluation.scoreboard import grouped_mean, stacking_weights


def scored(samples, observed):
    dims = ("draw", "year")
    predictions = xr.Dataset({"sample": (dims, samples), "log_density": (dims, 0.0 * samples)})
    return scores.score(predictions, xr.DataArray(observed, dims="year"))


@given(st.lists(st.integers(0, 6), min_size=2, max_size=12), st.integers(0, 8))
def test_crps_equals_its_definition_by_pairs(samples, observed):
    x, n = np.array(samples), len(samples)
    expected = np.abs(x - observed).mean() - np.abs(x - x[:, None]).sum() / (2 * n * (n - 1))
    assert scored(x[:, None], [observed]).crps.item() == pytest.approx(expected, abs=1e-12)


@given(st.lists(st.tuples(st.integers(0, 4), st.booleans()), min_size=2, max_size=20))
def test_auc_is_the_share_of_pairs_in_the_right_order(rows):
    p, seen = map(np.array, zip(*rows, strict=True))
    pairs = np.sign(p[seen][:, None] - p[~seen]) / 2 + 0.5
    assert scores.auc(p, seen) == pytest.approx(pairs.mean() if pairs.size else np.nan, nan_ok=True)


def test_coverage_of_right_counts_is_nominal_only_once_ties_are_shared_out():
    counts = np.random.default_rng(0).poisson(0.4, (100, 20_000))
    result = scored(counts[1:], counts[0])
    low, high = result.pit_low.values, result.pit_high.values
    assert scores.pit_share(low, high, 0.05, 0.95) == pytest.approx(0.9, abs=4 * 0.3 / 20_000**0.5)
    assert scores.coverage(low, high) > 0.95


def test_leave_one_out_matches_refitting_a_normal_mean():
    rng = np.random.default_rng(1)
    y, draws = rng.normal(size=12), 8000
    mean = rng.normal(y.mean(), 12**-0.5, (draws, 1))
    predictions = xr.Dataset({"log_density": (("draw", "year"), stats.norm.logpdf(y, mean))})
    result = scores.score(predictions, xr.DataArray(y, dims="year"), leave_one_out=True)
    exact = stats.norm.logpdf(y, (y.sum() - y) / 11, np.sqrt(1 + 1 / 11))
    ratios = 1 / stats.norm.pdf(y, mean)
    error = ratios.std(axis=0) / ratios.mean(axis=0) / np.sqrt(draws)
    assert (np.abs(result.log_score - exact) < 4 * error).all()
    assert (result.pareto_k < 0.7).all()


def test_intervals_cover_the_truth_when_years_and_networks_have_their_own_errors():
    rng, trials = np.random.default_rng(2), 400
    year, network, _ = (each.ravel() for each in np.indices((8, 10, 5)))

    def covers(groupings):
        values = rng.normal(size=8)[year] + rng.normal(size=10)[network] + rng.normal(size=400)
        mean, error, freedom = grouped_mean(values, groupings)
        return abs(mean) < error * stats.t.isf(0.025, freedom)

    margin = 3 * np.sqrt(0.05 * 0.95 / trials)
    assert np.mean([covers([year, network]) for _ in range(trials)]) == pytest.approx(
        0.95, abs=margin
    )
    assert np.mean([covers([]) for _ in range(trials)]) < 0.5


def test_without_groups_the_error_is_the_usual_one():
    values = np.array([1.0, 4, 2, 8])
    assert grouped_mean(values, []) == pytest.approx((3.75, stats.sem(values), 3))


def test_stacking_finds_the_mixture_that_matches_the_frequency():
    seen = np.arange(100) < 40  # 0.75 × 0.2 + 0.25 × 1.0, and the third model adds nothing
    log_scores = [scores.detection_log_score(np.full(100, p), seen) for p in (0.2, 1.0)]
    weights = stacking_weights(np.column_stack([*log_scores, np.full(100, -5.0)]))
    np.testing.assert_allclose(weights, [0.75, 0.25, 0], atol=1e-4)

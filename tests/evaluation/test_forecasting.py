import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import statespace as ss
from statespace.evaluation import forecasting, summaries
from tests.toy_patches import toy_fit, toy_survey


@pytest.fixture(scope="module")
def fit():
    return toy_fit(replicates=0)


@given(st.integers(1, 130), st.integers(1, 40))
def test_streamed_summaries_equal_those_of_all_draws_at_once(draws, batch):
    values = np.random.default_rng(draws).lognormal(size=(draws, 3))
    whole = xr.Dataset({"n": (("draw", "year"), values), "p_x": (("draw", "year"), values > 1)})
    summary = summaries.RunningSummary(draws)
    for start in range(0, draws, batch):
        summary.add(whole.isel(draw=slice(start, start + batch)))
    result = summary.result()
    np.testing.assert_allclose(result.n, values.mean(axis=0))
    np.testing.assert_allclose(result.n_median, np.median(values, axis=0))
    np.testing.assert_allclose(result.p_x, (values > 1).mean(axis=0))
    np.testing.assert_equal(
        result.n_lower.values, np.quantile(values, 0.025, 0, method="inverted_cdf")
    )
    np.testing.assert_equal(
        result.n_upper.values, -np.quantile(-values, 0.025, 0, method="inverted_cdf")
    )


def test_the_medians_of_a_vast_forecast_are_nearly_all_exact(monkeypatch):
    monkeypatch.setattr(summaries, "_CENTRAL_VALUES", 1)
    values = np.random.default_rng(0).normal(size=(250, 4000))
    summary = summaries.RunningSummary(250)
    for batch in np.array_split(values, 40):
        summary.add(xr.Dataset({"n": (("draw", "patch"), batch)}))
    error = abs(summary.result().n_median - np.median(values, axis=0))
    assert (error > 1e-12).mean() < 0.01
    assert error.max() < 2 * 1.25 / np.sqrt(250)  # the median's own standard error, twice


def test_a_forecast_in_batches_follows_the_markov_chain(fit, monkeypatch):
    monkeypatch.setattr(forecasting, "_CELLS_PER_BATCH", 20_000)
    result = ss.forecast(fit, steps=3, draws=400, seed=1)
    draws, p = fit.draws(400), fit.data.occupied.sel(year=2009, drop=True)
    for year in (2010, 2011, 2012):
        p = draws.persistence * p + draws.colonisation * (1 - p)
        error = result.p_occupied.sel(year=year) - p.mean("draw")
        assert np.abs(error).max() < 4.5 * 0.5 / np.sqrt(400)
    assert result.equals(ss.forecast(fit, steps=3, draws=400, seed=1))
    assert list(ss.forecast_table(result)) == [
        *("patch", "year", "p_occupied", "abundance", "abundance_lower", "abundance_upper"),
        "abundance_median",
    ]


def test_each_later_year_is_forecast_from_the_one_before_and_not_from_itself(fit):
    later = pd.DataFrame({"patch": "000", "year": [2010, 2011, 2012], "occupied": [1.0, 0.0, 1.0]})
    p = ss.forecast(fit, surveys=later, draws=100).p_detected.sel(patch="000")
    means = fit.draws(100).mean()
    assert list(p.year) == [2010, 2011, 2012]
    np.testing.assert_allclose(p[1:], [means.persistence, means.colonisation])


def test_every_original_patch_has_a_row_and_the_parts_make_up_the_whole():
    data = toy_survey(patches=2, networks=1).assign_coords(patch=["a+b", "c"], member=["a", "b"])
    data = data.assign(member_patch=("member", ["a+b"] * 2), member_share=("member", [0.25, 0.75]))
    result = ss.forecast(toy_fit(data, replicates=0), steps=1, seed=1)
    table, whole = ss.forecast_table(result).set_index("patch"), result.isel(year=0)
    assert table.merged_into.to_dict() == {"a": "a+b", "b": "a+b", "c": ""}
    assert table.abundance[["a", "b"]].sum() == pytest.approx(whole.abundance[0].item())
    assert 1 - (1 - table.p_occupied[["a", "b"]]).prod() == pytest.approx(
        whole.p_occupied[0].item()
    )
    assert table.p_occupied["c"] == whole.p_occupied[1]


def test_an_unconverged_fit_is_announced(fit):
    unconverged = dataclasses.replace(fit, record=fit.record | {"converged": False})
    with pytest.warns(ss.ConvergenceWarning):
        assert not ss.forecast(unconverged, steps=1).attrs["converged"]


@pytest.mark.parametrize("given", [{}, {"steps": 0}, {"steps": 1.5}, {"steps": 1, "surveys": "x"}])
def test_bad_requests_are_refused(fit, given):
    with pytest.raises(ss.InputError, match="steps"):
        ss.forecast(fit, **given)

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.io.tables import Source
from statespace.models import spread as sp

YEARS = np.array([1990, 1991, 1997, 1998, 2003, 2010])
RECORDS = pd.DataFrame({"year": YEARS, "distance": [5.0, 9, 20, 21, 50, 99]})
ELAPSED = YEARS - 1990
TRENDS = {
    "linear": 3.0 * ELAPSED,
    "biphasic": np.where(ELAPSED < 10, 2.0 * ELAPSED, 20 + 8.0 * (ELAPSED - 10)),
    "accelerating": 2.0 * ELAPSED + 0.1 * ELAPSED**2,
}
COVARIANCE = 4 * np.minimum.outer(ELAPSED[1:], ELAPSED[1:]) + 1 + np.eye(5)


def defaults(model, n=1):
    values = {**model.values(), "break_year": 2000.0}
    return xr.Dataset({name: ("draw", np.full(n, value)) for name, value in values.items()})


@pytest.mark.parametrize("expansion", TRENDS)
def test_graph_and_filter_both_give_the_multivariate_normal_density(expansion):
    model, data = ss.models.Spread(expansion=expansion), ss.read_range(RECORDS)
    exact = stats.multivariate_normal.logpdf(
        RECORDS.distance[1:] - 5, TRENDS[expansion][1:], COVARIANCE
    )
    predicted = model.predict(data, defaults(model), np.random.default_rng(0))
    assert predicted["log_density"].sum() == pytest.approx(exact)
    graph = model.with_priors(**model.values()).build(data)
    assert graph["records"].eval(mode="FAST_COMPILE") == pytest.approx(exact)


def test_replicates_states_and_forecasts_have_the_right_moments():
    model, data, rng, n = (
        ss.models.Spread(),
        ss.read_range(RECORDS),
        np.random.default_rng(0),
        20_000,
    )
    draws = defaults(model, n)
    gains = model.replicate(data, draws, rng)["distance"].dropna("year").values[:, 1:] - 5
    white = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (gains - TRENDS["linear"][1:]).T)
    assert white @ white.T / n == pytest.approx(np.eye(5), abs=6 / n**0.5)

    t = np.arange(26)
    prior = 1e7 + 4 * np.minimum.outer(t, t)
    gain = prior[:, ELAPSED] @ np.linalg.inv(prior[np.ix_(ELAPSED, ELAPSED)] + np.eye(6))
    mean = 3 * t + gain @ (RECORDS.distance - TRENDS["linear"])
    sd = np.sqrt(np.diag(prior - gain @ prior[ELAPSED]))
    parts = model.hidden_states(data, draws, rng), model.forecast(data, draws, 5, rng)
    standard = (np.hstack([part["front"].values for part in parts]) - mean) / sd
    assert standard.mean(axis=0) == pytest.approx(0, abs=4 / n**0.5)
    assert standard.std(axis=0) == pytest.approx(1, abs=4 / n**0.5)


def test_arrival_of_a_front_without_noise():
    model = ss.models.Spread(priors={"advance_sd": 1e-3, "observation_sd": 1e-6})
    posterior = defaults(model, 1000).expand_dims("chain")
    groups = {"observed_data": ss.read_range(RECORDS), "posterior": posterior}
    fit = ss.Fit(model, groups, pd.DataFrame(), {"converged": True})
    table = sp.arrival_time(fit, [130, 1000], horizon=20)
    assert table.to_numpy().tolist() == [[2021, 2021, 2021, 1], [np.inf, np.inf, np.inf, 0]]


def test_reading_converts_units_sorts_years_and_appends():
    data = ss.read_range(pd.DataFrame({"Year": [2003, 2000], "Range (m)": [4500, 1000]}))
    assert data["distance"].values == pytest.approx([1, np.nan, np.nan, 4.5], nan_ok=True)
    later = ss.models.Spread().append(data, pd.DataFrame({"year": [2006], "distance": [9]}))
    assert list(later["year"]) == list(range(2000, 2007))
    with pytest.raises(ss.InputError, match="after that"):
        ss.models.Spread().append(data, pd.DataFrame({"year": [2003], "distance": [9]}))
    with pytest.raises(ss.InputError, match="3 or more"):
        ss.models.Spread().adapted_to(data)
    with pytest.raises(ss.InputError, match="row 2"):
        ss.read_range(pd.DataFrame({"year": [2000, 2001], "distance": [1, -999]}))


@pytest.mark.parametrize("factor", [1e-4, 100])
def test_default_priors_follow_the_scale_of_the_range(factor):
    model = ss.models.Spread(expansion="accelerating")
    data = model.simulate({}, 10, np.random.default_rng(0))
    usual, other = (model.adapted_to(each).resolved_priors() for each in (data, data * factor))
    for name, prior in usual.items():
        assert other[name].arguments[0] * factor == pytest.approx(prior.arguments[0], rel=0.02)


@pytest.mark.slow
def test_a_simulated_break_is_recovered():
    model = ss.models.Spread(expansion="biphasic")
    data = model.simulate({}, 60, np.random.default_rng(0))[["distance"]]
    data["distance"][[3, 4, 5, 11, 20, 21, 33, 47, 48, 49]] = np.nan
    fit = ss.fit(model, data, seed=0, workers=1, replicates=0)
    assert fit.converged
    for name, truth in model.values().items():
        low, high = fit.posterior[name].quantile([0.001, 0.999])
        assert low < truth < high
    assert fit.posterior["break_year"].std() < 2


@pytest.mark.slow
def test_sea_otter_posterior_matches_quadrature(field_data):
    source = Source(field_data / "range/sea-otter.csv", columns={"distance": "total_range_km"})
    data = ss.read_range(source)
    fit = ss.fit(ss.models.Spread(), data, seed=0, workers=1, replicates=0)
    assert fit.converged
    axes = {"speed": 15, "advance_sd": 35, "observation_sd": 35}
    grids = np.meshgrid(*((np.arange(40) + 0.5) / 40 * end for end in axes.values()))
    grid = xr.Dataset({name: ("draw", g.ravel()) for name, g in zip(axes, grids, strict=True)})
    log_density = fit.model.predict(data, grid, np.random.default_rng(0))["log_density"]
    log_weight = log_density.sum("year") - 0.02 * grid.to_dataarray().sum("variable")
    exact = grid.weighted(np.exp(log_weight - log_weight.max())).mean()
    for name in axes:
        row = fit.summary.loc[name]
        assert row["mean"] == pytest.approx(exact[name], abs=4 * row["sd"] / row["ess_bulk"] ** 0.5)


def test_a_target_may_be_written_as_text():
    assert ss.models.Spread(targets=["100", 3]).targets == (100.0, 3.0)

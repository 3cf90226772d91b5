"""Lags, trends, synchrony and formulas, in simulations and analyses."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.evaluation.onward import onward
from statespace.models import Allee, DensityIndependent, Gompertz, Maculinea, Ricker, density
from statespace.models.density.positions import site_distances
from tests.models.density.oracles import assert_mean, fixed_draws, series, stand_in

QUIET = {"process_sd": 1e-9}


def test_lags_may_be_listed():
    assert Gompertz(lags=[1, 2]) == Gompertz(lags=[2]) == Gompertz(lags=2)
    for lags in (0, [1, 3], True):
        with pytest.raises(ss.InputError, match="lags"):
            Gompertz(lags=lags)


def test_stability_with_a_lag_is_the_triangle_of_an_autoregression(rng):
    b, c = rng.uniform(0.05, 3, 200), rng.uniform(-1.5, 1.2, 200)
    draws = fixed_draws({"capacity": 50.0}, 200).assign(regulation=("draw", b))
    regime = Gompertz(lags=2).attractor(draws.assign(lag_2_effect=("draw", c))).regime
    np.testing.assert_array_equal(regime == "stable", (c > -1) & (c - (1 - b - c) < 1))


def test_a_lag_makes_cycles_of_a_stable_ricker_model():
    found = Ricker(lags=2).analyse({"intrinsic_rate": 1.5, "lag_2_effect": 0.4})
    n = [100.0, 101.0]
    for _ in range(3000):
        n.append(n[-1] * np.exp(1.5 * (1 - n[-1] / 100)) * (n[-2] / n[-1]) ** 0.4)
    assert (found["regime"], found["stable_equilibria"]) == ("cyclic", [])
    assert found["equilibrium"] == pytest.approx(100)
    assert found["attractor_max"] == pytest.approx(max(n[1500:]), rel=0.01)
    damped = Ricker(lags=2).analyse({"intrinsic_rate": 1.0, "lag_2_effect": -0.8})
    assert damped["period"] == pytest.approx(2 * np.pi / np.arccos(0.8 / (2 * 0.8**0.5)))
    draws = {name: [value] * 2 for name, value in Ricker().values().items()}
    fit = stand_in(Ricker(lags=2), series([90, 110]), **draws, lag_2_effect=[0, -1.1])
    assert density.regime_probabilities(fit).stable.item() == 0.5


@pytest.mark.parametrize("kind", [Ricker, Maculinea])
def test_the_population_follows_a_trend_past_the_data(kind, rng):
    model = kind(trend=True, pooling="pooled")
    values = model.values(QUIET | {"trend": -0.03, "observation_sd": 1e-3})
    data = model.simulate(values, 30, rng)
    assert np.diff(np.log(data.abundance[0]))[-1] == pytest.approx(-0.03, abs=1e-4)
    fitted = model.adapted_to(data)
    assert fitted.trend_origin == 2015
    # The origin stays, though these data have another middle.
    ahead = fitted.forecast(data.isel(year=slice(20, None)), fixed_draws(values, 1), 30, rng)
    assert ahead.abundance.values[0, 0, -1] == pytest.approx(
        data.abundance.values[0, -1] * np.exp(-0.9), rel=0.01
    )


def test_a_trend_leaves_an_allee_threshold_where_it_was(rng):
    model, data = (
        Allee(trend=True, trend_origin=1950, pooling="pooled", observation="lognormal"),
        series([20.0]),
    )
    values = model.values(QUIET | {"trend": -0.02, "observation_sd": 1e-6})
    found = model.forecast(data, fixed_draws(values, 1), 1, rng).abundance.item()
    assert found == pytest.approx(density.growth.allee(20, capacity=100 * np.exp(-1.02)), rel=1e-4)


def test_growth_without_a_scale_has_no_trend_and_says_so():
    model = DensityIndependent(trend=True)
    assert "trend" not in model.values()
    assert "own rate is the trend" in ss.account(model, series([4, 5])).unused_options["trend"]


@pytest.mark.parametrize(
    ("columns", "metres"),
    [
        ({"x": [4e5, 4.03e5], "y": [2e5, 2.04e5]}, 5000),
        ({"grid_ref": ["SU1030", "SU1334"]}, 5000),
        ({"lon": [20.0, 20.0], "lat": [60.0, 60.1]}, 11_120),
    ],
)
def test_distances_between_sites(columns, metres):
    data = ss.read_series(pd.DataFrame({"site": ["a", "b"], "year": 2001, "count": 5, **columns}))
    assert site_distances(data)[0, 1] == pytest.approx(metres, rel=1e-3)


def test_spatial_synchrony_needs_positions(rng):
    with pytest.raises(ss.InputError, match='synchrony = "shared"'):
        Ricker(synchrony="spatial").adapted_to(Ricker().simulate({}, 4, rng, sites=2))


def test_whole_populations_without_correlation_are_those_of_separate_filters(rng):
    options = {"noise": "both", "pooling": "pooled", "lags": 2}
    apart, together = Ricker(**options), Ricker(**options, synchrony="shared")
    values = apart.values({"capacity": 12, "lag_2_effect": -0.3})
    data, table = apart.simulate(values, 5, rng, sites=2), np.tile(list(values.values()), (2, 1))
    exact = apart.filters(data).log_likelihood(table, 100_000, rng)
    filters, table = together.filters(data), np.column_stack([table, np.zeros(2)])
    assert_mean(np.exp([filters.log_likelihood(table, 300, rng) - exact for _ in range(40)]), 1)
    paths = apart.hidden_states(data, fixed_draws(values, 200), rng).abundance.mean("draw")
    joint = together.hidden_states(data, fixed_draws(values | {"synchrony": 0}, 40), rng).abundance
    assert_mean(joint.values, paths.values)


def test_a_forecast_computes_a_formulas_terms_from_the_given_columns(rng):
    rain = np.array([1.0, 4, 2, 8])
    data = series([10.0, 20, 15, 30], rain=rain, winter=["hard", "mild", "hard", "hard"])
    model = DensityIndependent(covariates="~ log(rain) + winter", observation="lognormal")
    model = model.adapted_to(data)
    values = {"intrinsic_rate": [0.0], "process_sd": [1e-9], "observation_sd": [1e-3]}
    fit = stand_in(
        model, data, **values, **{"log(rain)_effect": [0.2], "winter[mild]_effect": [0.5]}
    )
    future = pd.DataFrame({"year": [2004, 2005], "rain": [2, 16], "winter": ["mild", "hard"]})
    simulate, _ = onward(fit, 3, future)
    path = simulate(fit.draws(), rng).abundance.values.ravel()
    logs = np.log(rain[1:])  # those that act on growth
    assert np.log(path[1] / path[0]) == pytest.approx(0.2 * (np.log(16) - logs.mean()) / logs.std())
    with pytest.raises(ss.InputError, match="synchrony"):
        Ricker(covariates="~ (1 | year)")

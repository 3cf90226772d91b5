"""Measured drivers of a parameter, against recursions and a Kalman filter written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statespace as ss
from statespace.models import DensityIndependent, Gompertz, Maculinea, Ricker
from statespace.models.density.nuts.posterior import Posterior
from tests.known_fits import known_fit
from tests.models.density.oracles import fixed_draws, series

VALUES = {"regulation": 0.6, "capacity": 80.0, "process_sd": 0.2, "observation_sd": 0.15}
VALUES |= {"rain_effect": -0.2}


def standard(x):
    return (x - np.mean(x)) / np.std(x)


@pytest.fixture
def rainy(rng):
    return series(rng.lognormal(4.4, 0.4, 14), rain=rng.normal(500, 90, 14), sun=rng.random(14))


@pytest.mark.parametrize("driven", ["capacity", "regulation"])
def test_both_samplers_have_the_kalman_likelihood(driven, rainy, rng):
    model = Gompertz(driven=driven, driver_covariates=["Sun", "rain"], covariates=["rain"])
    model = model.adapted_to(rainy)
    values = VALUES | {f"{driven}_on_sun": 0.3, f"{driven}_on_rain": -0.1}
    logs, rain, sun = (
        np.log(rainy["count"].values[0]),
        *(standard(rainy[name].values.ravel()) for name in ("rain", "sun")),
    )
    mean, variance, exact = logs[0], 4.0, -logs.sum()
    for t, y in enumerate(logs):
        if t:
            now = values | {driven: values[driven] * np.exp(0.3 * sun[t] - 0.1 * rain[t])}
            mean += now["regulation"] * (np.log(now["capacity"]) - mean) - 0.2 * rain[t]
            variance = (1 - now["regulation"]) ** 2 * variance + 0.2**2
        total = variance + 0.15**2
        exact += stats.norm.logpdf(y, mean, np.sqrt(total))
        mean, variance = mean + variance / total * (y - mean), variance * 0.15**2 / total

    table, z = model.site_table(rainy, fixed_draws(values, 1), rng)[0], rng.standard_normal(14)
    joint = Posterior(model, rainy).joint_density(table, z)[0].sum()
    assert joint - stats.norm.logpdf(z).sum() == pytest.approx(exact, abs=1e-6)
    runs = [model.filters(rainy).log_likelihood(table, 2000, rng) for _ in range(10)]
    assert np.mean(runs) == pytest.approx(exact, abs=5 * stats.sem(runs) + np.var(runs))


@pytest.mark.parametrize(
    "model",
    [
        Ricker(driven="capacity", driver_covariates=["rain", "sun"], trend=True, lags=2),
        Ricker(driven="capacity", driver_covariates=["rain"], priors={"capacity": 90}),
        DensityIndependent(driven="intrinsic_rate", driver_covariates="~ sun", covariates=["rain"]),
        Maculinea(driven="larval_survival", driver_covariates="~ log(rain)"),
    ],
    ids=["log", "fixed", "no link", "logit"],
)
def test_the_gradient_is_that_of_the_density(model, rainy, rng):
    posterior = Posterior(model.adapted_to(rainy), rainy)
    at = posterior.start + 0.2 * rng.standard_normal(len(posterior.start))
    steps = 1e-5 * np.eye(len(at))
    rises = [posterior.log_density(at + h)[0] - posterior.log_density(at - h)[0] for h in steps]
    assert posterior.log_density(at)[1] == pytest.approx(np.array(rises) / 2e-5, rel=1e-3, abs=1e-3)


def test_a_forecast_follows_the_drivers_to_come(rainy):
    model = Gompertz(driven="capacity", driver_covariates=["rain"])
    fit = known_fit(model, rainy, regulation=1, capacity=80, process_sd=1e-6, capacity_on_rain=0.4)
    future = pd.DataFrame({"year": [2014, 2015], "rain": [300.0, 700.0]})
    rain = rainy["rain"].values
    expected = 80 * np.exp(0.4 * (future["rain"] - rain.mean()) / rain.std())
    found = ss.forecast(fit, 2, future=future, draws=4, seed=1)["abundance"].values.ravel()
    assert found == pytest.approx(expected, rel=1e-4)
    assert ss.account(model, rainy).unused == {"series": ["sun"]}
    curve = ss.effects(fit).table
    assert curve["median"].max() == pytest.approx(80 * np.exp(0.4 * standard(rain).max()), rel=1e-3)


@pytest.mark.parametrize(
    ("kind", "driven", "scale"),
    [(Ricker, "capacity", np.exp), (DensityIndependent, "intrinsic_rate", np.positive)],
)
def test_sites_fitted_separately_show_the_change_in_the_parameter(kind, driven, scale, rng):
    model = kind(driven=driven, driver_covariates=["rain"], pooling="separate")
    data = model.simulate({}, 8, rng, sites=2)
    curve = ss.effects(known_fit(model, data, **{f"{driven}_on_rain": 0.4})).table
    highest = 0.4 * standard(data["rain"].values).max()
    assert curve["median"].max() == pytest.approx(scale(highest), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"driven": "plants"}, "both or neither"),
        ({"driver_covariates": ["rain"]}, "both or neither"),
        ({"driven": "plants", "driver_covariates": "~ 1"}, "driver_covariates"),
        ({"driven": "nests", "driver_covariates": ["rain"]}, "ant_nests"),
        ({"driven": "immigration", "driver_covariates": ["rain"]}, "fixed at 0"),
        ({"driven": "plants", "driver_covariates": "~ rain + (1 | site)"}, "no random effects"),
    ],
)
def test_drivers_that_could_do_nothing_are_refused(options, words):
    with pytest.raises(ss.InputError, match=words):
        Maculinea(**options)


def large_blue(nests, rng, survival=0.638):
    """Eqs. 2 to 9 of Mouquet et al. in Scenario 1, with noise in growth and in counting."""
    adults = [900.0]
    for a, s in np.broadcast(nests, survival):
        eggs = adults[-1] * 25.5 * 0.91
        adopted = eggs / (1 + eggs / (30.9 * 3500)) * s * (1 - np.exp(-0.00041 * a)) * 0.8
        adults.append(adopted / (1 + adopted / (a * 0.428)) ** 2 * rng.lognormal(0, 0.15))
    return rng.negative_binomial(100, 100 / (100 + np.array(adults[1:])))


@pytest.mark.slow
def test_the_effect_of_a_driver_of_ant_nests_is_recovered():
    model, errors = Maculinea(driven="ant_nests", driver_covariates=["moisture"]), []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        moisture = np.cos(2 * np.pi * np.arange(60) / 20) + rng.normal(0, 0.4, 60)
        counts = large_blue(10_000 * np.exp(0.5 * standard(moisture)), rng)
        fit = ss.fit(model, series(counts, moisture=moisture), seed=seed, workers=1)
        slope = fit.posterior["ant_nests_on_moisture"]
        assert fit.converged
        assert float(slope.std()) < 0.06  # the prior's is 0.5
        errors.append(float((slope.mean() - 0.5) / slope.std()))
    assert np.sum(np.square(errors)) < stats.chi2.ppf(0.999, len(errors))


def driven_survival(rain, rng):
    """Survival is near a half, where a log link would give half the slope. Few are adopted, so
    that its changes are not lost in the crowding that follows."""
    known = Maculinea.growth.values() | {"adoption_survival": 0.8 * 0.25}
    priors = known | {"larval_survival": "Beta(2, 2)"}
    model = Maculinea(driven="larval_survival", driver_covariates=["rain"], priors=priors)
    return model, large_blue(10_000, rng, 0.25 * special.expit(0.5 * rain))


def driven_rate(rain, rng):
    logs = 6 + np.cumsum(0.02 + 0.5 * rain + rng.normal(0, 0.15, len(rain)))
    model = DensityIndependent(driven="intrinsic_rate", driver_covariates=["rain"])
    return model, np.exp(logs + rng.normal(0, 0.1, len(rain)))


@pytest.mark.slow
@pytest.mark.parametrize("study", [driven_survival, driven_rate], ids=["logit", "no link"])
def test_a_driver_is_recovered_through_the_other_links(study):
    errors = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        rain = standard(rng.normal(size=80))
        model, counts = study(rain, rng)
        fit = ss.fit(model, series(counts, rain=rain), seed=seed, workers=1)
        slope = fit.posterior[f"{model.driven}_on_rain"]
        assert fit.converged
        assert float(slope.std()) < 0.1  # the prior's is 0.5
        errors.append(float((slope.mean() - 0.5) / slope.std()))
    assert np.sum(np.square(errors)) < stats.chi2.ppf(0.999, len(errors))

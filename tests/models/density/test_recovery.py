"""Each option's parameters are recovered from tables that are simulated here, without the model."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.models import BevertonHolt, Gompertz, Hassell, Maculinea, Ricker, density

pytestmark = pytest.mark.slow


def assert_recovered(model, table, truths, narrower=None, **settings):
    """Within 3.5 posterior sds, and with sds below those in `narrower`, which the priors exceed."""
    fit = ss.fit(model, ss.read_series(table), seed=1, workers=1, replicates=0, **settings)
    assert fit.converged
    for name, truth in truths.items():
        assert abs(fit.summary["mean"][name] - truth) < 3.5 * fit.summary.sd[name], name
    for name, limit in (narrower or {}).items():
        assert fit.summary.sd[name] < limit, name
    return fit


def ricker(n, r, k):
    return n * np.exp(r * (1 - n / k))


def test_lags_and_a_falling_capacity(rng):
    n = [750.0, 750.0]
    for year in range(1961, 2001):
        grown = ricker(n[-1], 1.3, 500 * np.exp(-0.02 * (year - 1980)))
        n.append(grown * (n[-2] / n[-1]) ** -0.5 * rng.lognormal(0, 0.15))
    table = pd.DataFrame({"year": range(1961, 2001), "count": rng.poisson(n[2:])})
    truths = {"intrinsic_rate": 1.3, "capacity": 500, "lag_2_effect": -0.5, "trend": -0.02}
    model = Ricker(lags=2, trend=True, observation="poisson")
    trend = assert_recovered(model, table, truths, {"lag_2_effect": 0.2}).summary.loc["trend"]
    # Draws with weak regulation say little of the trend, and give it a long tail.
    assert trend.lower < -0.02 < trend.upper
    assert trend.upper - trend.lower < 0.39 / 10  # a tenth of the prior's interval


def test_a_trend_without_a_capacity(rng):
    n = [930.0]
    for year in range(-14, 16):
        area = np.exp(-0.05 * year)
        n.append(density.maculinea.maculinea(n[-1], area=area) * rng.lognormal(0, 0.15))
    table = pd.DataFrame({"year": range(1986, 2016), "count": rng.poisson(n[1:])})
    fixed = {k: v for k, v in Maculinea.growth.values().items() if k not in ("area", "fecundity")}
    model = Maculinea(trend=True, priors=fixed)
    assert_recovered(model, table, {"trend": -0.05, "area": 1}, {"trend": 0.015})


@pytest.mark.parametrize("method", ["nuts", "pmmh"])
def test_removals_and_effort(rng, method):
    n, rows = 400.0, []
    for year in range(30):
        effort, shot = rng.uniform(0.2, 1), round(0.4 * n) if 8 <= year % 15 < 13 else 0
        rows.append((2000 + year, rng.poisson(effort * n), effort, shot))
        n = (
            np.exp(0.6)
            * (n - shot)
            / (1 + np.expm1(0.6) * (n - shot) / 400)
            * rng.lognormal(0, 0.08)
        )
    table = pd.DataFrame(rows, columns=["year", "count", "searched", "shot"])
    model = BevertonHolt(effort="searched", removals="shot", observation="poisson")
    truths = {"intrinsic_rate": 0.6, "capacity": 400, "process_sd": 0.08}
    assert_recovered(model, table, truths, {"intrinsic_rate": 0.15}, method=method)


def test_removals_of_about_half_the_population(rng):
    n, rows = 1000.0, []
    for year in range(30):
        shot = round(n * rng.uniform(0.3, 0.6))
        rows.append((2000 + year, round(n * rng.lognormal(0, 0.2)), shot))
        n = ricker(n - shot, 1.5, 1000) * rng.lognormal(0, 0.15)
    table = pd.DataFrame(rows, columns=["year", "count", "shot"])
    model = Ricker(removals="shot", observation="lognormal")
    assert_recovered(model, table, {"intrinsic_rate": 1.5, "observation_sd": 0.2})


def test_known_errors(rng):
    n, rows = 80.0, []
    for year in range(50):
        n, cv = ricker(n, 0.5, 80) * rng.lognormal(0, 0.1), rng.choice([0.03, 0.6])
        estimate = n * rng.lognormal(0, np.sqrt(np.log(1 + cv**2)))
        rows.append((1970 + year, estimate, cv * estimate))
    table = pd.DataFrame(rows, columns=["year", "count", "se"])
    truths = {"capacity": 80, "process_sd": 0.1}
    assert_recovered(Hassell(known_se="se"), table, truths, {"process_sd": 0.04})


def test_surveys_with_visits_in_units_of_their_own(rng):
    n, rows = 300.0, []
    for year in range(1990, 2020):
        n = ricker(n, 0.6, 300) * rng.lognormal(0, 0.25)
        if year < 2012:
            rows += [(year, "air", v, n * rng.lognormal(0, 0.1)) for v in range(rng.integers(1, 4))]
        if year > 2000:
            rows += [(year, "dung", v, 2e-4 * n * rng.lognormal(0, 0.4)) for v in range(3)]
    table = pd.DataFrame(rows, columns=["year", "survey", "visit", "count"])
    truths = {"survey_scale[dung]": 2e-4, "observation_sd[dung]": 0.4, "observation_sd": 0.1}
    narrower = {"survey_scale[dung]": 3e-5, "observation_sd": 0.04}
    assert_recovered(Ricker(), table, truths | {"process_sd": 0.25}, narrower)


def sharing_years(rng, x, correlation, years):
    n, rows = rng.lognormal(5, 0.5, len(x)), []
    capacity = n.copy()
    for year in range(years):
        shocks = rng.multivariate_normal(np.zeros(len(x)), 0.3**2 * correlation)
        n = n * (capacity / n) ** 0.5 * np.exp(shocks)
        counts = np.where(rng.random(len(x)) < 0.1, np.nan, rng.poisson(n))
        rows += [(f"s{s}", x[s], 5e5, 1990 + year, counts[s]) for s in range(len(x))]
    return pd.DataFrame(rows, columns=["site", "x", "y", "year", "count"])


def test_shared_years(rng):
    table = sharing_years(rng, 1e3 * np.arange(8), 0.6 + 0.4 * np.eye(8), 25)
    model = Gompertz(synchrony="shared", varying=["capacity"], observation="poisson")
    assert_recovered(model, table, {"synchrony": 0.6, "process_sd": 0.3}, {"synchrony": 0.12})


def test_synchrony_that_falls_with_distance(rng):
    x = rng.uniform(0, 3e4, 10)
    correlation = 0.9 * np.exp(-abs(x - x[:, None]) / 6000) + 0.1 * np.eye(10)
    model = Gompertz(synchrony="spatial", varying=["capacity"], observation="poisson")
    truths = {"synchrony": 0.9, "synchrony_distance": 6000}
    narrower = {"synchrony": 0.12, "synchrony_distance": 4000}
    assert_recovered(model, sharing_years(rng, x, correlation, 25), truths, narrower)


def test_a_formula_with_a_factor(rng):
    table = pd.DataFrame({"year": range(1960, 2020), "rain": rng.uniform(1, 50, 60)})
    table["winter"], n, counts = rng.choice(["hard", "mild"], 60), 200.0, []
    wet = (np.log(table.rain) - np.log(table.rain).mean()) / np.log(table.rain).std(ddof=0)
    for shift in 0.2 * wet + 0.4 * (table.winter == "mild"):
        n = ricker(n, 0.6, 200) * rng.lognormal(shift, 0.1)
        counts.append(rng.poisson(n))
    truths = {"log(rain)_effect": 0.2, "winter[mild]_effect": 0.4}
    model = Ricker(covariates="~ log(rain) + winter")
    assert_recovered(model, table.assign(count=counts), truths, dict.fromkeys(truths, 0.08))

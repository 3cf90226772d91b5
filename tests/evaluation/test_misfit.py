"""A model that cannot describe a decline or a cycle says so, beside all that it forecasts."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.cli import main
from statespace.evaluation import misfit, residuals
from statespace.models import density
from tests.known_fits import known_fit
from tests.models.density.oracles import LINEAR, series

CASES = Path(__file__).parents[1] / "models" / "density" / "cases"
STEADY = {"regulation": 0.5, "capacity": 100.0, "process_sd": 0.2, "observation_sd": 0.01}


def case(name):
    return ss.read_series(CASES / name / "series.csv")


def flags(values, rng):
    logs = np.nancumsum(values, axis=1)
    return misfit.flagged(residuals.measure(values, logs, 399, rng))


def test_residuals_are_the_standardised_shocks():
    rng, logs = np.random.default_rng(0), [np.log(100)]
    shocks = stats.truncnorm(-2, 2).rvs(20, random_state=rng)
    for shock in shocks:
        logs.append(logs[-1] + 0.5 * (np.log(100) - logs[-1]) + 0.2 * shock)
    found = residuals.one_step_residuals(known_fit(LINEAR, series(np.exp(logs)), **STEADY))
    assert np.isnan(found[0, 0])
    # The error of a rank among 200 is 0.09 in the middle, and 0.19 at 2 sds.
    assert np.sqrt(np.mean((found[0, 1:] - shocks) ** 2)) < 0.2


def test_sites_that_share_their_years_raise_no_false_alarms():
    rng, trials = np.random.default_rng(0), 60
    alarms = 0
    for _ in range(trials):
        values = rng.normal(size=20) + 0.4 * rng.normal(size=(6, 20))
        values[rng.random(values.shape) < 0.1] = np.nan
        alarms += bool(flags(values, rng))
    assert alarms <= stats.binom(trials, 5 * misfit.LEVEL).ppf(0.999)


def test_one_declining_site_among_many_is_named():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 25))
    values[7] -= 3
    assert np.flatnonzero(flags(values, rng)["residual_mean"]).tolist() == [7]


def test_a_steady_fall_is_told_from_a_walk_and_from_a_fall_that_has_ended():
    rng, years = np.random.default_rng(0), np.arange(30)
    walks = rng.normal(0, 0.1, (1000, 30)).cumsum(axis=1)
    alarms = sum(misfit.falls_steadily(years, walk) for walk in walks)
    assert alarms <= stats.binom(1000, misfit.LEVEL).ppf(0.999)
    assert np.mean([misfit.falls_steadily(years, walk - 0.1 * years) for walk in walks]) > 0.95
    assert not misfit.falls_steadily(years, -0.2 * years.clip(max=15))


def test_a_steady_fall_is_warned_of_though_the_residuals_miss_it(monkeypatch):
    monkeypatch.setattr(misfit, "residual_patterns", lambda *_: residuals.Patterns({}, {}))
    data = case("steady-decline")
    assert "too hopeful" in misfit.model_warnings(known_fit(ss.models.Gompertz(), data))[0]
    for model in (ss.models.Gompertz(trend=True), ss.models.DensityIndependent()):
        assert not misfit.model_warnings(known_fit(model, data))


def test_the_warning_stands_beside_the_forecast_and_the_risk():
    values = {"intrinsic_rate": 0.05, "capacity": 400, "process_sd": 0.15, "observation_sd": 0.02}
    fit = known_fit(ss.models.Ricker(), case("steady-decline"), **values)
    with pytest.warns(ss.ModelWarning, match="decline.*density-independent.*trend=true"):
        table = ss.forecast_table(ss.forecast(fit, 2, draws=10))
    assert table["warning"].str.contains("cannot describe the decline").all()
    with pytest.warns(ss.ModelWarning, match="decline"):
        assert "decline" in density.quasi_extinction(fit, 10, 2, draws=10).attrs["warnings"]


@pytest.mark.slow
def test_a_steady_decline_is_a_misfit_of_ricker_growth(tmp_path, capsys):
    flags = ["--series", CASES / "steady-decline/series.csv", "--seed", 1, "--workers", 1]
    assert main(list(map(str, ["fit", "ricker", *flags, "--out", tmp_path / "run"]))) == 0
    assert "Warning: ricker cannot describe the decline" in capsys.readouterr().err
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert page.count("cannot describe the decline") == 3  # the findings, the forecast, the risk
    verdicts = ss.check(tmp_path / "run").verdicts.query("verdict == 'misfit'")
    assert verdicts["statistic"].str.startswith("residual").any()
    flags = ["--steps", "20", "--workers", "1", "--out", str(tmp_path / "f.csv")]
    main(["forecast", str(tmp_path / "run"), *flags])
    assert "density-independent" in capsys.readouterr().err
    assert "warning" in pd.read_csv(tmp_path / "f.csv")


@pytest.mark.slow
def test_the_remedy_for_a_steady_decline_works():
    fit = ss.fit(ss.models.DensityIndependent(), case("steady-decline"), seed=1, workers=1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ss.ModelWarning)
        future = ss.forecast(fit, 20, seed=1)
    assert 4 < future["abundance_median"][0, -1] < 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model"),
    [("steady-decline", ss.models.Ricker(trend=True)), ("delayed", ss.models.Gompertz(lags=2))],
)
def test_the_option_that_is_named_ends_the_warning(name, model):
    assert not misfit.model_warnings(ss.fit(model, case(name), seed=1, workers=1, replicates=0))


@pytest.mark.slow
@pytest.mark.parametrize("model", [ss.models.Gompertz(), ss.models.Ricker(noise="both")])
def test_a_cycle_is_a_misfit_without_lags(model):
    fit = ss.fit(model, case("delayed"), seed=1, workers=1)
    misfits = set(ss.check(fit).verdicts.query("verdict == 'misfit'")["statistic"])
    assert {"partial_autocorrelation_2", "residual_delay"} <= misfits
    with pytest.warns(ss.ModelWarning, match="cycle.*lags=2"):
        ss.forecast(fit, 2, draws=10)


@pytest.mark.parametrize(
    ("options", "warned"),
    [
        ({"covariates": ["rain"]}, True),
        ({"removals": "few"}, True),
        ({"covariates": ["warmth"]}, False),
        ({"removals": "many"}, False),
    ],
)
def test_only_a_column_that_could_explain_a_steady_fall_excuses_it(options, warned, monkeypatch):
    monkeypatch.setattr(misfit, "residual_patterns", lambda *_: residuals.Patterns({}, {}))
    table = pd.read_csv(CASES / "steady-decline/series.csv")
    table = table.assign(rain=table.year % 2, warmth=table.year / 10, few=1, many=60)
    fit = known_fit(ss.models.Gompertz(**options), ss.read_series(table))
    assert ("too hopeful" in " ".join(misfit.model_warnings(fit))) == warned

"""Invented field series, each of which was once refused or fitted wrongly, and their truths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.cli import main
from statespace.models import Gompertz, Ricker, density

CASES = Path(__file__).parent / "cases"


def fitted(model, case, file="series.csv", **settings):
    data = ss.read_series(ss.Source(CASES / case / file, **settings))
    fit = ss.fit(model, data, seed=1, workers=1)
    assert fit.converged
    return fit


def assert_covers(fit, **truths):
    for name, truth in truths.items():
        assert fit.summary.lower[name] < truth < fit.summary.upper[name], name


@pytest.mark.parametrize(
    ("case", "advice"),
    [
        ("effort", 'effort = "effort"'),
        ("known-se", 'known_se = "se"'),
        ("harvest", 'removals = "harvest"'),
    ],
)
def test_an_unused_column_is_noticed_with_its_option(case, advice, capsys):
    inspect = ["inspect", "gompertz", "--series", str(CASES / case / "series.csv")]
    assert main(inspect) == 0
    assert advice in "".join(capsys.readouterr())
    assert main([*inspect, "--option", advice.replace(" ", "")]) == 0
    assert "Unused" not in "".join(capsys.readouterr())


def test_weekly_visits_are_led_to_the_column_visit():
    with pytest.raises(ss.InputError, match=r'columns.visit = "day"'):
        ss.read_series(CASES / "weekly-visits/series.csv")


@pytest.mark.slow
def test_effort(tmp_path):
    fit = fitted(Gompertz(effort="effort"), "effort")
    assert_covers(fit, capacity=6, regulation=0.5, process_sd=0.08)
    assert fit.summary["mean"].process_sd < 0.15
    doubled = pd.DataFrame({"year": [2022], "effort": [60]})
    result = ss.forecast(fit, 3, future=doubled, seed=1)
    np.testing.assert_allclose(result.count_median[0], [180, 360, 360], rtol=0.15)
    assert fit.model.counted_abundance(fit.data).max() < 10
    ss.report.write_report(fit, tmp_path / "report.html")


@pytest.mark.slow
def test_known_se():
    fit = fitted(Gompertz(known_se="se"), "known-se")
    assert_covers(fit, process_sd=0.08)
    assert fit.summary.upper.process_sd < 0.16
    assert ss.forecast(fit, 1, seed=1).abundance.item() == pytest.approx(800, rel=0.1)


@pytest.mark.slow
def test_harvest():
    fit = fitted(Ricker(removals="harvest"), "harvest")
    assert_covers(fit, intrinsic_rate=0.4, capacity=1000)
    assert fit.summary.lower.intrinsic_rate > 0.16
    assert fit.summary.lower.capacity > 700
    # The most that r = 0.4 and K = 1000 can yield is about 110 a year.
    for quota, risk in ((0, 0), (250, 1)):
        future = pd.DataFrame({"year": [2021], "harvest": [quota]})
        found = density.quasi_extinction(fit, 0, 20, 200, seed=1, future=future)
        assert found[0, -1] == pytest.approx(risk, abs=0.03)


@pytest.mark.slow
def test_two_surveys(tmp_path):
    fit = fitted(Gompertz(), "two-surveys")
    assert fit.data.sizes["site"] == 1
    assert fit.summary["mean"]["survey_scale[ground]"] == pytest.approx(0.2, rel=0.1)
    assert "observation_sd[ground]" in fit.summary.index
    assert not ss.check(fit).misfits
    ss.report.write_report(fit, tmp_path / "report.html")


@pytest.mark.slow
def test_weekly_visits():
    fit = fitted(Gompertz(), "weekly-visits", columns={"visit": "day"})
    path = fit.draws(group="hidden_states").abundance.median("draw")[0]
    later, earlier = path.sel(year=slice(2007, None)), path.sel(year=slice(2006))
    assert later.mean() / earlier.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_future_covariate():
    model, case = Gompertz(covariates=["rain"]), CASES / "future-covariate"
    past, truth = fitted(model, case, "past.csv"), pd.read_csv(case / "later.csv")["count"]
    written = ss.forecast(fitted(model, case), 1, seed=1).isel(year=slice(5))
    for result, name in (
        (ss.forecast(past, 5, future=case / "future.csv", seed=1), "count"),
        (ss.forecast(past, surveys=case / "future.csv", seed=1), "predicted"),
        (written, "count"),
    ):
        assert result.year.values.tolist() == [2021, 2022, 2023, 2024, 2025]
        np.testing.assert_allclose(np.log(result[f"{name}_median"][0]), np.log(truth), atol=0.35)
        assert (result[f"{name}_upper"] < 250).all()  # where resampled rain would lead


@pytest.mark.slow
def test_delayed():
    fit = fitted(Gompertz(lags=2), "delayed")
    assert_covers(fit, lag_2_effect=-0.76)
    assert fit.summary.upper.lag_2_effect < -0.4
    assert not ss.check(fit).misfits

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.cli import main
from statespace.evaluation.trends import AVERAGE, TOTAL, trends_along
from statespace.report.families.density import plot_trends
from tests.known_fits import known_fit
from tests.models.density.oracles import series
from tests.toy_patches import toy_fit

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ModelWarning")
WALK = ss.models.DensityIndependent(observation="lognormal", pooling="pooled")
YEARS = np.arange(2000, 2011)


def exactly(**populations):
    """The trends of populations that are known without error."""
    table = pd.DataFrame(populations, pd.Index(YEARS, name="year")).rename_axis(columns="site")
    data = ss.read_series(table.stack().rename("count").reset_index())
    return trends_along(known_fit(WALK, data), data["count"].expand_dims(draw=3))


def test_the_total_weighs_sites_by_size_and_the_average_equally():
    big, small = 1000.5 * 0.9 ** (YEARS - 2000), 10.5 * 1.2 ** (YEARS - 2000)
    table = exactly(big=big, small=small).table
    np.testing.assert_allclose(
        table.trend[["big", "small", AVERAGE]], [-10, 20, 100 * (1.08**0.5 - 1)]
    )
    assert table.change["big"] == pytest.approx(100 * (0.9**10 - 1))
    total = big + small
    assert table.change[TOTAL] == pytest.approx(100 * (total[-1] / total[0] - 1))
    assert table.trend[TOTAL] == pytest.approx(
        100 * np.expm1(np.polyfit(YEARS, np.log(total), 1)[0])
    )
    assert table.p_decline.tolist() == [1, 0, 1, 0]


def test_a_site_that_joins_late_is_no_increase():
    found = exactly(old=np.full(11, 20.5), new=np.where(YEARS < 2005, np.nan, 900.5))
    np.testing.assert_allclose(found.table.change, 0, atol=1e-9)
    assert found.table.first_year["new"] == 2005
    assert len(plot_trends(found).get_yticks()) == 4


def test_different_units_are_not_added_up():
    found = exactly(moth=np.full(11, 0.003), elk=np.full(11, 4000.5))
    assert TOTAL not in found.table.index
    assert "No total is given" in repr(found)


def test_the_change_is_that_of_the_exact_smoother():
    counts = np.array([50.5, 61, 42, np.nan, 47, 35, 44, 31])
    rate, sigma, tau, draws = -0.02, 0.1, 0.2, 400
    fit = known_fit(WALK, series(counts), intrinsic_rate=rate, process_sd=sigma, observation_sd=tau)
    row = ss.trends(fit, 2001, 2005, draws=draws, seed=1).table.iloc[0]

    t, seen = np.arange(8), ~np.isnan(counts)
    mean, prior = np.log(counts[0]) + rate * t, 4 + sigma**2 * np.minimum.outer(t, t)
    gain = prior[:, seen] @ np.linalg.inv(prior[seen][:, seen] + tau**2 * np.eye(seen.sum()))
    mean, covariance = mean + gain @ (np.log(counts) - mean)[seen], prior - gain @ prior[seen]
    contrast = (t == 5) * 1.0 - (t == 1)
    exact = stats.norm(contrast @ mean, np.sqrt(contrast @ covariance @ contrast))
    found = exact.cdf(
        np.log1p(row[["change_lower", "change", "change_upper"]].to_numpy(float) / 100)
    )
    expected = np.array([0.025, 0.5, 0.975, exact.cdf(0)])
    error = np.sqrt(expected * (1 - expected) / draws)
    assert (abs(np.r_[found, row.p_lower_at_end] - expected) < 4 * error).all()


@pytest.mark.parametrize("period", [(1990, 2003), (2003, 2003), (2003, 2001), (2001, 2050)])
def test_a_period_outside_the_data_is_refused(period):
    with pytest.raises(ss.InputError, match="within 2000 to 2003"):
        ss.trends(known_fit(WALK, series([4.5, 3, 5, 2])), *period)


def test_other_models_are_refused():
    with pytest.raises(ss.InputError, match="yearly counts"):
        ss.trends(toy_fit(replicates=0))


def test_a_break_is_mentioned():
    fit = known_fit(ss.models.Gompertz(breaks=[2003]), series([4.5, 3, 5, 20, 25, 22]))
    assert "spans a break" in repr(ss.trends(fit, draws=5))
    assert "spans a break" not in repr(ss.trends(fit, 2003, draws=5))


@pytest.mark.slow
def test_the_command_and_the_report(tmp_path, capsys):
    rng = np.random.default_rng(1)
    counts = rng.poisson(np.outer([300, 900], 0.95 ** np.arange(15)))
    table = xr.DataArray(counts, {"site": ["a", "b"], "year": 2000 + np.arange(15)}, name="count")
    data = ss.read_series(table.to_dataframe().reset_index())
    fit = ss.fit(ss.models.DensityIndependent(), data, seed=1, workers=1, out=tmp_path / "run")
    flags = ["--start", "2004", "--out", str(tmp_path / "t.csv"), "--seed", "1"]
    assert main(["trends", str(tmp_path / "run"), *flags]) == 0
    assert "From 2004 to 2014, the total over sites changed by -" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "t.csv", index_col="site")
    assert (abs(written.trend + 5) < written.trend_upper - written.trend_lower).all()
    page = ss.report.write_report(fit, tmp_path / "run").read_text(encoding="utf-8")
    assert "probability of a decline is over 99%" in page
    assert "chance of a decline" in page
    assert "The forecast count: median" in page


@pytest.mark.parametrize("unit", [1e-3, 1e6])
@pytest.mark.parametrize("nothing", [0.0, 1e-300])  # as NumPy and the compiled filter write it
def test_the_change_to_extinction_is_the_same_in_any_unit(unit, nothing):
    data = series(unit * np.array([8.0, 4, 2, 0]) / 3)
    paths = data["count"].clip(min=nothing).expand_dims(draw=3)
    row = trends_along(known_fit(WALK, data), paths).table.iloc[0]
    assert (row.trend, row.change) == pytest.approx((-50, -87.5))


def test_the_headline_says_when_its_figures_point_opposite_ways():
    def headline(**rows):
        table = pd.DataFrame(rows, ["trend", "change"]).T.rename({"T": TOTAL, "A": AVERAGE})
        ends = {f"{name}_{end}": table[name] for name in table for end in ("lower", "upper")}
        table = table.assign(first_year=2001, last_year=2020, p_decline=0.5, **ends)
        return ss.Trends(table, (), (), None).headline

    assert "opposite ways" in headline(only=[0.3, -39])
    assert "the average site's trend was 2.9%" in headline(T=[-1.7, -22], A=[2.9, 321])
    assert headline(T=[-1.7, -22], A=[-2.9, -40]).endswith("is 50%.")

"""The numbers and claims of Wheeler et al. (2012) that can be checked without their data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import statespace as ss
from statespace.evaluation.families.phenology.uncertainty import UNEXPLAINED, variance_shares
from statespace.models.phenology import Phenology, Seasons
from statespace.models.phenology.classical import _tests, regression_critical, signed_rank_critical

#: Table 1: the estimate and its 95% interval.
TABLE_1 = {
    **{f"development_instar{i}": (0.0123, 0.0083, 0.0163) for i in (1, 2, 3)},
    "development_instar4": (0.0073, 0.0062, 0.0084),
    "development_instar5": (0.0028, 0.0023, 0.0033),
    "development_instar6": (0.0022, 0.0019, 0.0026),
    "larval_mortality": (0.019, 0.0151, 0.0299),
    "fecundity": (3.176, 2.317, 4.035),
}
TABLE_2 = pd.DataFrame(
    {
        "days": [7, 6, 7, 5, 11, 20, 18, 17],
        "t_critical": [2, 0, 2, np.nan, 11, 52, 40, 34],
        "f": [2.57, 1.48, 1.97, 0.45, 1.19, 3.80, 3.75, 9.03],
        "f_critical": [8.43, 10.6, 8.43, 16.0, 5.71, 4.56, 4.69, 5.26],
    },
    [2001, *range(2003, 2010)],
)


#: Fig. 5: the eggs at the start of 2006 to 2009, in its two runs.
LOW, HIGH = (6000, 7048, 6850, 3862), (12000, 14476, 14500, 8570)
DAYS = np.arange(122, 261)


def summer(peak, rise):
    """A season whose temperature climbs by about `rise` to its `peak` (°C) at the end of July."""
    temperatures = peak + rise * np.expm1(-0.5 * ((DAYS - 210) / 40) ** 2)
    return Seasons(Phenology(), xr.DataArray([temperatures], [("year", [1]), ("day", DAYS)]))


def summer_that_maps(*steps):
    """The paper gives no temperatures, so two of a year's results set the two of `summer`."""
    eggs, next_year = np.transpose(steps)
    found = optimize.root(
        lambda x: np.log(summer(*x).egg_map(eggs).values.ravel() / next_year), [15, 8], tol=1e-7
    )
    assert found.success
    return summer(*found.x)


@pytest.fixture(scope="module")
def summer_2008():
    return summer_that_maps(LOW[2:], HIGH[2:])


def test_table_1_is_the_defaults():
    others = {"lower_threshold": 5, "male_share": 0.5, "mating_rate": 0.061, "winter_survival": 1}
    others |= {"male_mortality": 0.0714, "female_mortality": 0.1}
    model = Phenology(overdispersion=False)
    assert model.values() == {name: row[0] for name, row in TABLE_1.items()} | others
    assert (model.hatching_day, model.season_end) == (122, 260)
    shape, rate = model.resolved_priors()["fecundity"].arguments
    interval = stats.norm.interval(0.95, shape / rate, np.sqrt(shape) / rate)
    assert interval == pytest.approx(TABLE_1["fecundity"][1:], abs=0.002)


def test_table_2s_critical_values_but_for_two_slips():
    ranks, ratios = TABLE_2.days.map(signed_rank_critical), TABLE_2.days.map(regression_critical)
    np.testing.assert_array_equal(ranks.drop(2006), TABLE_2.t_critical.drop(2006))
    np.testing.assert_allclose(ratios.drop(2009), TABLE_2.f_critical.drop(2009), rtol=0.005)
    # SciPy's exact test puts the paper's 11 just beyond 5%, and its 5.26 is for 13 days, not 17.
    ten, eleven = (stats.wilcoxon([r if r != n else -r for r in range(1, 12)]) for n in (10, 11))
    assert ranks[2006] == 10
    assert ten.pvalue < 0.05 < eleven.pvalue
    assert ratios[2009] == pytest.approx(4.77, abs=0.005)
    assert regression_critical(13) == pytest.approx(TABLE_2.f_critical[2009], abs=0.005)
    assert list(TABLE_2.index[TABLE_2.f > ratios]) == [2009]
    assert list(TABLE_2.index[stats.f.sf(TABLE_2.f, 2, TABLE_2.days - 2) < 0.05]) == [
        2007,
        2008,
        2009,
    ]


def test_table_2s_rank_sums_and_conclusions():
    plus = pd.Series([7, 7, 6, 23, 72, 69, 57], TABLE_2.index.drop(2005))
    for year, minus in zip(plus.index, [21, 14, 22, 43, 138, 102, 96], strict=True):
        errors, left = np.arange(TABLE_2.days[year], 0.0, -1), minus
        for place, rank in enumerate(errors.copy()):  # differences that have the paper's sums
            if rank <= left:
                errors[place], left = -rank, left - rank
        predicted = np.linspace(1, 2, len(errors))
        found = _tests(predicted + errors / 100, predicted)
        assert (found["t_plus"], found["t_minus"]) == (plus[year], minus)
        assert found["wilcoxon_p"] > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "f", "ranks"), [(5, 0.006, 0.0), (0.6, 0.17, 0.79)])
def test_table_2s_tests_do_not_hold_a_level_of_5_percent(sd, f, ranks):
    """How often they reject the true shares, of 70 adults over 20 sampling days."""
    shares = stats.norm.pdf(np.arange(20), 9.7, sd)
    shares /= shares.sum()
    counts = np.random.default_rng(0).multinomial(70, shares, 1000)
    tests = pd.DataFrame([_tests(own / 70, shares) for own in counts])
    for name, rate in (("f_p", f), ("wilcoxon_p", ranks)):
        error = np.sqrt(rate * (1 - rate) / len(tests))
        assert (tests[name] < 0.05).mean() == pytest.approx(rate, abs=3 * error + 0.002)


def test_fig_5_foretells_fig_6s_persistence_point_of_2006():
    point = summer_that_maps(LOW[:2], HIGH[:2]).outcomes()["persistence_point"]
    # Other arcs through the same two results give 1,218 to 1,237.
    assert point.item() == pytest.approx(1247, rel=0.02)


def test_fig_5_foretells_that_of_2007_once_its_caption_is_reconciled(summer_2008):
    """The caption ends the high run with both 8,570 and 8,576. The second is from 14,510 eggs."""
    unrounded = optimize.brentq(lambda eggs: summer_2008.egg_map([eggs]).item() - 8576, 1e4, 2e4)
    assert round(unrounded, -2) == HIGH[2]
    point = summer_that_maps(LOW[1:3], (HIGH[1], unrounded)).outcomes()["persistence_point"]
    assert point.item() == pytest.approx(13350, rel=0.01)


@pytest.mark.parametrize("year", range(3))
def test_even_a_constant_temperature_foretells_one_run_of_fig_5_from_the_other(year):
    def laid(temperature, run):
        return summer(temperature, 0).egg_map([run[year]]).item()

    temperature = optimize.brentq(lambda t: laid(t, LOW) - LOW[year + 1], 6, 20, xtol=1e-4)
    assert laid(temperature, HIGH) == pytest.approx(HIGH[year + 1], rel=0.007)


def test_warmth_raises_emergence_and_its_spread_and_lowers_the_persistence_point(summer_2008):
    outcomes = summer_2008.outcomes(np.arange(-3, 3.5, 0.5)).isel(draw=0, year=0)
    assert (outcomes["total_emergence"].diff("shift") > 0).all()  # Figs. 3 and 4a
    assert (outcomes["emergence_sd"].diff("shift") > 0).all()  # Fig. 4b
    points = outcomes["persistence_point"].to_series()  # Fig. 6
    assert points.index[np.isfinite(points)][0] == 1.5
    assert (np.diff(points.loc[1.5:]) < 0).all()


def test_hatching_earlier_in_the_cold_lowers_emergence_and_keeps_its_shape():
    """Section 4.3 tries 15 April to 3 June, when it is too cold to develop."""
    curves = []
    for day in (105, 154):
        days = np.arange(day, 261)
        weather = xr.DataArray([np.where(days < 154, 4, 16)], [("year", [1]), ("day", days)])
        curves.append(Seasons(Phenology(hatching_day=day), weather).emergence()[0, 0].loc[154:])
    np.testing.assert_allclose(curves[0], curves[1] * (1 - 0.019) ** 49)


def test_mortality_gives_the_most_uncertainty_in_eggs_and_fecundity_the_next():
    rng, model = np.random.default_rng(0), Phenology()
    errors = {name: np.log(high / low) / 3.92 for name, (_, low, high) in TABLE_1.items()}
    values = {n: TABLE_1[n][0] * rng.lognormal(0, sd, 4000) for n, sd in errors.items()}
    eggs = Seasons(model, 12, model.values() | values).egg_map([6000]).squeeze()
    shares = variance_shares(xr.Dataset({name: ("draw", v) for name, v in values.items()}), eggs)
    assert list(shares.index[:2]) == ["larval_mortality", "fecundity"]

    def log_eggs(name, factor):
        changed = model.values({name: TABLE_1[name][0] * factor})
        return np.log(Seasons(model, 12, changed).egg_map([6000]).item())

    # The paper's own method: errors summed in quadrature.
    squares = pd.Series(
        {n: (log_eggs(n, np.exp(sd)) - log_eggs(n, np.exp(-sd))) ** 2 for n, sd in errors.items()}
    )
    assert (shares.drop(UNEXPLAINED) - squares / squares.sum()).abs().max() < 0.04


def test_correlated_parameters_divide_their_share():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    draws = xr.Dataset({"a": ("draw", a), "twin": ("draw", a + 0.01 * noise), "b": ("draw", b)})
    shares = variance_shares(draws, xr.DataArray(np.exp(a + b)))
    assert shares[["a", "twin", "b"]].tolist() == pytest.approx([0.25, 0.25, 0.5], abs=0.02)


def test_the_papers_rates_warn_of_daily_means_and_of_nothing_else():
    dates = pd.date_range("2021-05-01", "2021-09-30")
    sources = {"temperature": pd.DataFrame({"date": dates, "minimum": 4, "maximum": 16})}
    published = ss.read_model_file("parnassius-niwot").model.priors
    means, daytime = (Phenology(priors=published, daily_temperature=t) for t in ("mean", "daytime"))
    assert "daytime" in means.doubts(means.read(sources))[0]
    assert not daytime.doubts(daytime.read(sources))
    assert not Phenology().doubts(means.read(sources))  # whose priors are not the paper's
    with pytest.warns(ss.ModelWarning, match="daily means"):
        Seasons(Phenology(), means.read(sources)["temperature"])

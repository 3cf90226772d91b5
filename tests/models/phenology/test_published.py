"""The numbers and claims of Wheeler et al. (2012) that can be checked without their data."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import statespace as ss
from statespace.evaluation.families.phenology.uncertainty import UNEXPLAINED, variance_shares
from statespace.models.phenology import Phenology, Seasons
from statespace.models.phenology.classical import regression_critical, signed_rank_critical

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


def season_that_maps(eggs, next_year):
    """The paper gives no temperatures, so one of a year's results sets a constant one."""

    def excess(temperature):
        return Seasons(Phenology(), temperature).egg_map([eggs]).item() - next_year

    return Seasons(Phenology(), optimize.brentq(excess, 6, 20, xtol=1e-4))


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
    assert ranks[2006] == 10
    assert ratios[2009] == pytest.approx(4.77, abs=0.005)
    assert list(TABLE_2.index[TABLE_2.f > ratios]) == [2009]
    assert list(TABLE_2.index[stats.f.sf(TABLE_2.f, 2, TABLE_2.days - 2) < 0.05]) == [
        2007,
        2008,
        2009,
    ]


@pytest.mark.parametrize(
    ("low", "high", "point"),
    [
        ((6000, 7048), (12000, 14476), 1247),
        ((7048, 6850), (14476, 14500), 13350),
        ((6850, 3862), (14500, 8570), np.inf),
    ],
)
def test_one_run_of_fig_5_foretells_the_other_and_the_persistence_point(low, high, point):
    season = season_that_maps(*low)
    assert season.egg_map([high[0]]).item() == pytest.approx(high[1], rel=0.01)
    # This depends on the shape of emergence, which a constant temperature only roughly gives.
    assert season.outcomes()["persistence_point"].item() == pytest.approx(point, rel=0.2)


def test_warmth_raises_emergence_and_its_spread_and_lowers_the_persistence_point():
    outcomes = season_that_maps(6850, 3862).outcomes(range(-3, 4)).isel(draw=0, year=0)
    assert (outcomes["total_emergence"].diff("shift") > 0).all()  # Fig. 4a
    # Fig. 4b, where it goes on rising. At a constant temperature it levels off at +2 °C.
    assert (outcomes["emergence_sd"].sel(shift=slice(2)).diff("shift") > 0).all()
    points = outcomes["persistence_point"]  # Fig. 6: 2008 needs 1.5 °C more to have one
    assert np.inf == points.sel(shift=1) > points.sel(shift=2) > points.sel(shift=3)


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

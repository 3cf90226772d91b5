"""Deaths at a moult, thermal survival, curves by stage, laggards, and dates of hatching."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.models.phenology import Phenology, Seasons
from statespace.models.phenology.development import as_arrays, development, stage_optima
from statespace.models.phenology.rearing_simulation import rear
from tests.models.phenology.larva_by_larva import Species
from tests.models.phenology.near_mode import draws_near_mode
from tests.models.phenology.test_likelihood import chances

STAGES, DAYS = ("larva", "pupa"), np.arange(122, 261)
OPTIONS = {"stages": STAGES, "substages": "estimated", "rates": "optimum", "laggards": True}
OPTIONS |= {"mortality": "by_stage", "moult_deaths": STAGES}
SHARED = {
    "development_larva": 0.004,
    "development_pupa": 0.007,
    "halving_temperature_larva": 33,
    "halving_temperature_pupa": 36,
    "heat_decline": 10,
    "substages_larva": 40,
    "substages_pupa": 80,
    "laggard_share": 0.1,
    "laggard_speed": 0.55,
}
RISKS = {"mortality_larva": 0.006, "mortality_pupa": 0.015}
RISKS |= {"moult_mortality_larva": 0.08, "moult_mortality_pupa": 0.2}
SLOPES = dict(zip((f"{name}_slope" for name in RISKS), (0.5, -0.3, 0.4, -1.0), strict=True))
FORMS = {
    "heat_limit": (
        ("exponent", "halving"),
        {"warmth_exponent_larva": 1.4, "warmth_exponent_pupa": 0.9}
        | {f"{name}_heat_limit": 31 + number / 2 for number, name in enumerate(RISKS)},
    ),
    "quadratic": (
        ("threshold", "halving"),
        {"lower_threshold_larva": 9, "lower_threshold_pupa": 6}
        | {f"{name}_curvature": 0.3 + number / 4 for number, name in enumerate(RISKS)},
    ),
}


def case(form):
    curves, own = FORMS[form]
    model = Phenology(**OPTIONS, thermal_mortality=form, stage_curves=curves)
    return model, SHARED | RISKS | SLOPES | own


def weather_table(years, rng):
    dates = pd.DatetimeIndex(
        [pd.Timestamp(year, 1, 1) + pd.Timedelta(days=day - 1) for year in years for day in DAYS]
    )
    return pd.DataFrame({"date": dates, "temperature": rng.normal(19, 5, len(dates)).round(1)})


def near(days, curve, size):
    """By the Dvoretzky-Kiefer-Wolfowitz bound, this fails by chance less than once in 1,000."""
    seen = (np.asarray(days)[:, None] <= np.arange(len(curve))).sum(axis=0) / size
    return np.abs(seen - np.cumsum(curve)).max() < 2 / np.sqrt(size)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("form", FORMS)
def test_every_record_together_has_probability_one_and_the_cohorts_emergence(form, rng):
    model, truth = case(form)
    fates = [{"adult": day} for day in range(2, 41)] + [{"dead": day} for day in range(1, 41)]
    table = pd.DataFrame([*fates, {"last_seen": 40}]).assign(larva=0, temperature=27)
    each = chances(model, table, truth, rng)
    assert each.sum() == pytest.approx(1, abs=1e-12)
    emergence = Seasons(model, 27, model.values(truth)).emergence().values[0, 0, 2:41]
    np.testing.assert_allclose(each[:39], emergence, atol=2e-7)


@pytest.mark.parametrize("form", FORMS)
def test_in_changing_weather_all_three_agree_with_larvae_simulated_apart(form, rng):
    (model, truth), size, weather = case(form), 4000, rng.normal(26, 6, 50).round(1)
    lives = pd.DataFrame([Species(STAGES, truth).live(weather.tolist(), rng) for _ in range(size)])
    dates = pd.date_range("2021-05-02", periods=50)
    fates = [{end: date} for end, first in (("adult", 2), ("dead", 1)) for date in dates[first:]]
    tables = {"rearing": pd.DataFrame(fates).assign(larva=dates[0])}
    data = model.read(tables | {"temperature": pd.DataFrame({"date": dates, "temp": weather})})
    draws = xr.Dataset({name: ("draw", [value]) for name, value in model.values(truth).items()})
    each = np.exp(model.predict(data, draws, rng)["log_density"].values[0])
    adults, deaths = np.append([0, 0], each[:48]), np.append(0, each[48:])
    assert near(lives["adult"], adults, size)
    assert near(lives["dead"], deaths, size)

    season = xr.DataArray([weather], [("year", [2021]), ("day", DAYS[:50])])
    np.testing.assert_allclose(Seasons(model, season, draws).emergence()[0, 0], adults, atol=2e-7)

    many = {name: np.full(20_000, value) for name, value in model.values(truth).items()}
    again = rear(model, data.isel(individual=[-1]), many, rng).isel(individual=0)
    assert near(again["entered"][:, -1], adults, 20_000)
    assert near(again["last_day"].where(again["died"] == 1), deaths, 20_000)


def test_a_late_death_is_no_death_at_the_moult_even_if_dates_are_the_latest(rng):
    options = {"stages": STAGES, "substages": 3, "death_dates": "latest"}
    table = pd.DataFrame({"larva": 0, "pupa": 5, "dead": [5, 9], "adult": np.nan, "temp": 20})
    without = chances(Phenology(**options), table, {}, rng)
    risky = Phenology(**options, moult_deaths=["Pupa"])
    expected = without * [0.7 + 0.3 / 0.019, 0.7]
    assert chances(risky, table, {"moult_mortality_pupa": 0.3}, rng) == pytest.approx(expected)


def test_each_stage_is_fastest_at_its_optimum():
    (model, truth), grid = case("heat_limit"), np.arange(4500) / 100
    values = as_arrays(model, model.values(truth))
    rates = development(model, values, grid).progress[0, 0]
    np.testing.assert_allclose(
        grid[rates.argmax(axis=1)], stage_optima(model, values)[0], atol=0.01
    )


def test_mortality_is_level_beyond_the_temperatures_of_rearing(rng):
    model, truth = case("quadratic")
    data = model.read({"rearing": Species(STAGES, truth).rearing([15, 30], 3, rng)})
    model = model.adapted_to(data)
    values = as_arrays(model, model.values(truth))
    risks = development(model, values, np.array([-5, 15, 20, 30, 40])).mortality[0, 0]
    assert risks[0] == risks[1] != risks[2] != risks[3] == risks[4]


@pytest.mark.parametrize(
    "options", [{"laggards": True}, {"moult_deaths": ["egg"]}, {"stage_curves": ["halving"]}]
)
def test_options_that_cannot_act_are_refused(options):
    with pytest.raises(ss.InputError, match=next(iter(options))):
        Phenology(**options)


def test_hatching_at_snowmelt_is_a_season_that_starts_then(rng):
    tables = {"temperature": weather_table([2001, 2002], rng)}
    data = Phenology().read(
        tables | {"snowmelt": pd.DataFrame({"date": ["2002-05-22", "2001-05-02"]})}
    )
    draws = xr.Dataset({name: ("draw", [value]) for name, value in Phenology().values().items()})
    curves = Seasons(Phenology(), data["temperature"], draws).emergence()[0]
    for year, day in ((2001, 122), (2002, 142)):
        model = Phenology(hatching_day=day)
        expected = Seasons(model, model.read(tables)["temperature"], draws).emergence()[0]
        np.testing.assert_allclose(curves.loc[year, day:], expected.loc[year])
    assert Phenology().read(Phenology().to_tables(data)).equals(data)


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["2001-05-09"], "no date of snowmelt for 2002"),
        (["2001-04-09", "2002-05-09"], "hatching_day"),
        (["2001-05-09", "2001-05-19", "2002-05-09"], "earlier date"),
    ],
)
def test_faulty_snowmelt_is_refused(dates, message, rng):
    with pytest.raises(ss.InputError, match=message):
        Phenology().read(
            {
                "temperature": weather_table([2001, 2002], rng),
                "snowmelt": pd.DataFrame({"date": dates}),
            }
        )


def assert_recovered(draws, truth):
    errors = {
        name: float((draws[name].mean() - v) / draws[name].std()) for name, v in truth.items()
    }
    assert all(abs(error) < 4 for error in errors.values()), errors


@pytest.mark.parametrize("form", FORMS)
def test_the_structure_is_recovered_from_larvae_simulated_apart(form, rng):
    model, truth = case(form)
    data = model.read({"rearing": Species(STAGES, truth).rearing(range(14, 35, 4), 250, rng)})
    draws = draws_near_mode(model, data, 1000, rng)
    assert_recovered(draws, truth)
    # The data, and not the priors, must have decided each kind of part.
    assert draws["laggard_share"].std() < 0.02
    assert draws["moult_mortality_pupa_slope"].std() < 0.4
    assert draws["halving_temperature_larva"].std() < 0.5

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from statespace.errors import InputError
from statespace.models.phenology import Phenology, Seasons
from statespace.models.phenology.development import as_arrays, development, optimum_temperature
from statespace.models.phenology.rearing_simulation import rear

DAYS = np.arange(122, 261)
WEATHER = xr.DataArray(
    np.random.default_rng(0).normal(16, 7, (2, 139)), [("year", [2001, 2002]), ("day", DAYS)]
)


@pytest.mark.parametrize(
    ("temperature", "emergence", "from_6000", "from_100"),
    [(12, 0.0747, 6133, 23.6), (15, 0.1527, 13493, 86.3), (25, 0.3689, 34517, 374.1)],
)
def test_reference_values(temperature, emergence, from_6000, from_100):
    many, few = (Phenology().analyse({"temperature": temperature, "eggs": n}) for n in (6000, 100))
    assert many["total_emergence"] == pytest.approx(emergence, abs=5e-5)
    assert many["eggs_next_year"] == pytest.approx(from_6000, abs=0.5)
    assert few["eggs_next_year"] == pytest.approx(from_100, abs=0.05)


@given(st.floats(0, 40), st.floats(0.05, 1))
def test_the_persistence_point_replaces_itself_or_none_does(temperature, winter):
    settings = {"temperature": temperature, "winter_survival": winter}
    point = Phenology().analyse(settings)["persistence_point"]
    laid = Phenology().analyse(settings | {"eggs": point or 1e11})["eggs_next_year"]
    assert laid < 1e11 if point is None else laid == pytest.approx(point, rel=1e-6)


def test_the_daily_chance_is_capped_at_one():
    model = Phenology(stages=("a", "b"), priors={"development_a": 5, "development_b": 5})
    assert Seasons(model, 20).emergence().sel(day=124).item() == pytest.approx(1 - 0.019)


def test_the_optimum_is_where_development_is_fastest():
    model, grid = Phenology(rates="optimum", substages=2), np.arange(4500) / 100
    values = model.values({"halving_temperature": 30})
    rates = development(model, as_arrays(model, values), grid).progress[0, 0, 0]
    assert grid[rates.argmax()] == pytest.approx(optimum_temperature(values), abs=0.01)
    assert rates[grid == 30] == pytest.approx(0.0123 * (30 - 5) / 2)


@pytest.mark.parametrize("substages", [2, 15, 300])
def test_substages_give_gamma_durations(substages):
    model = Phenology(stages=("larva",), substages=substages, priors={"larval_mortality": 0})
    left = stats.gamma.cdf(0.05 * (np.arange(1, 139) + 0.5), substages, scale=1 / substages)
    np.testing.assert_allclose(Seasons(model, 10).emergence()[0, 0, 1:].cumsum(), left, atol=2e-7)


@pytest.mark.parametrize("options", [{}, {"substages": 6, "sexes": True, "rates": "optimum"}])
def test_master_equations_agree_with_simulated_individuals(options):
    model, larvae = Phenology(**options), 40_000
    values = model.values({"male_speed": 1.3} if options else {})
    checks = {"individual": 1, "day": DAYS, "stage": "instar1", "temperature": WEATHER[0].values}
    design = model.read({"rearing": pd.DataFrame(checks)})
    draws = {name: np.full(larvae, value) for name, value in values.items()}
    days = rear(model, design, draws, np.random.default_rng(0))["entered"].values[:, 0, -1]
    expected = Seasons(model, WEATHER, values).emergence()[0, 0].cumsum().values
    # By the Dvoretzky-Kiefer-Wolfowitz bound, this fails by chance less than once in 1,000.
    assert np.abs((days[:, None] <= DAYS - 122).mean(0) - expected).max() < 2 / np.sqrt(larvae)


@pytest.mark.parametrize("eggs", [1, 6000, 1e7])
def test_mating_solver_agrees_with_scipy(eggs):
    model = Phenology(sexes=True, substages=5, priors={"male_speed": 1.2, "male_share": 0.4})
    seasons = Seasons(model, WEATHER)
    emerging = eggs * seasons.emergence(by_sex=True).values[0, 0]

    def change(day, state):
        males, unmated, mated, *_ = state
        new_females, new_males = (np.interp(day, DAYS, curve) for curve in emerging)
        mating = 0.061 * males * unmated
        females = new_females - 0.1 * unmated - mating, mating - 0.1 * mated
        return new_males - 0.0714 * males, *females, 3.176 * mated, 0.1 * unmated

    options = {"tcrit": DAYS, "rtol": 1e-11, "atol": 1e-14 * eggs, "mxstep": 50_000}
    exact = integrate.odeint(change, np.zeros(5), DAYS, tfirst=True, **options).T
    assert seasons.egg_map([eggs])[0, 0].item() == pytest.approx(exact[3, -1], rel=1e-6)
    adults = seasons.adults(eggs).isel(draw=0, year=0)
    names = "males", "unmated_females", "mated_females", "eggs_laid"
    for name, curve in zip(names, exact, strict=False):
        np.testing.assert_allclose(adults[name], curve, atol=1e-3 * curve.max())
    never = (exact[4, -1] + exact[1, -1]) / integrate.trapezoid(emerging[0])
    assert adults["unmated_share"].item() == pytest.approx(never, abs=1e-6)


def test_runs_iterate_the_map_and_a_shift_is_warmer_weather():
    seasons, warmer = Seasons(Phenology(), WEATHER), Seasons(Phenology(), WEATHER + 2)
    second = warmer.egg_map([500])[0, 0].item()
    expected = [500, second, warmer.egg_map([second])[0, 1].item()]
    np.testing.assert_allclose(seasons.run(500, shift=2)[0], expected)
    with pytest.raises(InputError, match="2002 has no temperatures"):
        Seasons(Phenology(), WEATHER.assign_coords(year=[2001, 2003])).run(500)

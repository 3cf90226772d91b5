"""The flight forecast, the test on captures, and adult survival and abundance."""

import dataclasses
import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.cli import main
from statespace.models.phenology import Phenology, Seasons, recaptures
from statespace.report.families import family_sections
from tests.models.phenology.larva_by_larva import Species, marked
from tests.models.phenology.test_structure import DAYS, assert_recovered, weather_table

TRUTH = {"development_larva": 0.0012, "larval_mortality": 0.005}
MODEL = Phenology(stages=["larva"], substages=40, overdispersion=False)
MELTS, DELAYS = np.array([0, 14, 5, 20]), np.array([9, 19, 14, 22])
VISITS = np.arange(30, 120, 3)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def known_fit(tables, truth=TRUTH):
    """A fit whose posterior is the truth."""
    values = MODEL.values(truth).items()
    posterior = xr.Dataset({name: (("chain", "draw"), np.full((1, 4), v)) for name, v in values})
    groups = {"observed_data": MODEL.read(tables), "posterior": posterior}
    record = {"method": "nuts", "seed": 0, "converged": True, "problems": []}
    return ss.Fit(MODEL, groups, pd.DataFrame(), record)


def meadow(weather, eggs, rng, mortality=0.15, catch=0.35):
    """The captures of one year of weather, and how many adults there were."""
    species = Species(["larva"], TRUTH | {"substages": 40})
    emerged = species.emergence_days(weather.temperature.tolist(), [0] * eggs, rng)
    rows = [*marked(emerged, VISITS, mortality, catch, rng), *((None, day) for day in VISITS)]
    marks, days = zip(*rows, strict=True)
    dates = weather.date.to_numpy()[list(days)]
    return pd.DataFrame({"individual": pd.array(marks, "Int64"), "date": dates}), len(emerged)


def test_the_histories_after_a_first_capture_have_probability_one():
    days, rates = np.array([0, 2, 3, 7, 8]), (np.array([0.2]), np.array([0.4]))
    histories = [np.array([[0, 1, *rest]], bool) for rest in itertools.product([0, 1], repeat=3)]
    each = [np.exp(recaptures.log_likelihood(recaptures.Marks(days, h), *rates)) for h in histories]
    assert np.sum(each) == pytest.approx(1)
    assert each[1] == pytest.approx(np.exp(-0.2 * 6) * 0.6**2 * 0.4)  # caught again on day 8 alone


def test_survival_and_abundance_are_recovered_from_adults_simulated_apart(rng):
    weather = weather_table([2001, 2002], rng)
    tables, sizes = zip(
        meadow(weather[:139], 500, rng), meadow(weather[139:], 1500, rng), strict=True
    )
    result = ss.analyse_captures(known_fit({"temperature": weather}), pd.concat(tables), seed=0)

    def assert_near(table, name, truth, precision):
        width = table[f"{name}_upper"] - table[f"{name}_lower"]  # which is four sds
        assert (abs(table[name] - truth) < width).all()
        assert (width < precision * np.asarray(truth)).all()

    assert_near(result.survival, "mortality", 0.15, 0.35)
    assert_near(result.survival, "catch", 0.35, 0.35)
    assert_near(result.flights, "adults", np.array(sizes), 0.35)
    assert_near(result.flights, "delayed_day", result.flights["mean_day"], 0.02)
    assert result.flights["held_out"].all()


def test_the_test_catches_a_wrong_rate_and_knows_what_was_fitted(rng):
    weather = weather_table([2001, 2002], rng)
    years = [meadow(own, 400, rng, 1e-9, 1)[0] for own in (weather[:139], weather[139:])]
    years = [table.drop_duplicates("individual").dropna() for table in years]
    counts = pd.concat(years).groupby("date").size().rename("count").reset_index()
    tables = {"temperature": weather[:139], "captures": counts[counts.date < "2002"]}
    wrong = known_fit(tables, TRUTH | {"development_larva": 0.0014})
    right, wrong = (
        ss.analyse_captures(fit, counts, temperature=weather[139:].assign(rain=1), seed=0)
        for fit in (known_fit(tables), wrong)
    )
    assert right.flights["held_out"].tolist() == [False, True]
    assert (abs(right.flights["mean_day"] - right.flights["predicted_day"]) < 2.5).all()
    assert "In 0 of 1 held-out flight," in wrong.findings[0]
    assert "later than predicted" in wrong.findings[0]
    assert (wrong.flights[["f_p", "p_value"]] < 0.05).all(axis=None)
    assert (right.flights["p_value"] > 0.002).all()
    assert right.survival.empty
    assert "rain" in " ".join(right.notices)


@pytest.mark.slow
def test_the_p_value_holds_its_level_in_meadows_simulated_apart(rng):
    weather, species = weather_table([2001], rng), Species(["larva"], TRUTH | {"substages": 40})
    meadows = []
    for site in range(200):
        emerged = species.emergence_days(weather.temperature.tolist(), [0] * 95, rng)
        counts = np.bincount(np.searchsorted(VISITS, emerged), minlength=len(VISITS) + 1)[:-1]
        meadows.append(pd.DataFrame({"date": weather.date[VISITS], "site": site, "count": counts}))
    fit = known_fit({"temperature": weather})
    flights = ss.analyse_captures(fit, pd.concat(meadows), draws=400, seed=0).flights
    for level in (0.05, 0.5):
        error = np.sqrt(level * (1 - level) / len(flights))
        assert (flights["p_value"] <= level).mean() == pytest.approx(level, abs=3 * error)


def test_the_test_and_its_plot_allow_for_late_capture(rng):
    weather = weather_table([2001], rng)
    table = meadow(weather, 3000, rng, mortality=0.08, catch=0.2)[0]
    result = ss.analyse_captures(known_fit({"temperature": weather}), table, seed=0)
    flight = result.flights.iloc[0]
    assert flight["mean_day"] > flight["predicted_day_upper"] + 2
    assert flight["p_value"] > 0.002
    expected_day = result.shares.mean(axis=0) @ result.data["sampling_day"].values
    assert flight["delayed_day_lower"] < expected_day < flight["delayed_day_upper"]


@pytest.mark.parametrize(
    ("column", "values", "said"),
    [("sex", ["m", "f", "f"], "both sexes"), ("site", ["top", "foot", "top"], "one site")],
)
def test_a_mark_that_counts_as_two_adults_is_noticed(column, values, said, rng):
    table = pd.DataFrame({"date": ["2001-07-01", "2001-07-04", "2001-07-04"], column: values})
    tables = {"temperature": weather_table([2001], rng)}
    data = MODEL.read(tables | {"captures": table.assign(individual=["A7", "A7", "B2"])})
    assert data["first_captures"].sum() == 3
    assert f"{said} in one season (A7)" in data.attrs["notices"]


def test_a_row_without_a_mark_is_noticed_unless_it_is_an_empty_day(rng):
    dates = ["2001-07-01", "2001-07-01", "2001-07-04"]
    captures = pd.DataFrame({"date": dates, "individual": ["A7", None, None]})
    data = MODEL.read({"temperature": weather_table([2001], rng), "captures": captures})
    assert "count as no capture (1 in all)" in data.attrs["notices"]


def test_a_forecast_made_with_hindsight_says_so(rng):
    weather = weather_table([2001, 2002], rng)
    tables = {"temperature": weather, "captures": pd.DataFrame({"date": ["2002-07-20"]})}
    fit = known_fit(tables | {"snowmelt": pd.DataFrame({"date": ["2001-05-02", "2002-05-30"]})})
    before_melt, before_flight, after = (
        " ".join(ss.forecast_flight(fit, weather, until=date, draws=2).warnings)
        for date in ("2002-05-20", "2002-06-20", "2002-08-01")
    )
    assert "fitted and the date of snowmelt" in before_melt
    assert "day 171 of 2002: the captures to which the run was fitted." in before_flight
    assert "came after" not in after


def test_a_forecast_is_this_season_finished_by_each_earlier_one(rng):
    weather = weather_table([2001, 2002, 2003, 2004], rng)
    fit = known_fit({"temperature": weather})
    this_year = weather[weather.date.dt.year == 2003]
    result = ss.forecast_flight(fit, this_year, until="2003-05-31", draws=6, seed=0)
    assert (result.year, result.known_until) == (2003, 151)
    assert set(result.emergence["weather_year"].values) == {2001, 2002}
    assert "too narrow" in result.warnings[0]
    assert "as long as Parnassius" in " ".join(result.notices)
    seasons = fit.data["temperature"]
    for curve, days in zip(result.emergence, result.days, strict=True):
        past = seasons.sel(year=[int(curve["weather_year"])]).copy()
        past[0, :30] = seasons.sel(year=2003).values[:30]
        expected = Seasons(MODEL, past, MODEL.values(TRUTH)).emergence().values[0, 0]
        np.testing.assert_allclose(curve, expected)
        half = DAYS[np.searchsorted(expected.cumsum(), expected.sum() / 2)]
        assert days.sel(event="half emerged") == half


def test_forecasts_cover_the_dates_of_larvae_simulated_apart_and_narrow_with_time(rng):
    weather = weather_table(range(1981, 2001), rng)
    fit, species = (
        known_fit({"temperature": weather}),
        Species(["larva"], TRUTH | {"substages": 40}),
    )
    this_year = weather_table([2001], rng)
    emerged = species.emergence_days(this_year.temperature.tolist(), [0] * 2000, rng)
    early, late = (
        ss.forecast_flight(fit, this_year[:days], draws=20, seed=0).days.sel(event="half emerged")
        for days in (5, 50)
    )
    assert late.std() < early.std()
    for days in (early, late):  # a day is added for the rounding of both
        assert abs(days.mean() - 122 - np.median(emerged)) < 4 * days.std() + 1


def test_a_forecast_takes_this_years_snowmelt_or_borrows_past_ones(rng):
    melts = pd.DataFrame({"date": ["2001-05-02", "2002-05-30"]})
    fit = known_fit({"temperature": weather_table([2001, 2002], rng), "snowmelt": melts})
    so_far, late = weather_table([2003], rng)[:20], pd.DataFrame({"date": ["2003-06-25"]})
    borrowed = ss.forecast_flight(fit, so_far, draws=2)
    given = ss.forecast_flight(fit, so_far, snowmelt=late, draws=2)
    assert "lends its date" in " ".join(borrowed.notices)
    assert (borrowed.days.std("draw") > 5).all()
    assert (given.days.min("draw") > borrowed.days.max("draw")).all()


def test_a_forecast_refuses_a_gap_and_a_lack_of_past_years(rng):
    weather = weather_table([2001, 2002], rng)
    fit = known_fit({"temperature": weather[139:]})
    with pytest.raises(ss.InputError, match="no whole season before 2001"):
        ss.forecast_flight(fit, weather[:30])
    with pytest.raises(ss.InputError, match="lacks 10 days, from 2001-05-02"):
        ss.forecast_flight(fit, weather[10:30])
    with pytest.raises(ss.InputError, match="until must be a date"):
        ss.forecast_flight(fit, weather, until="June")


@pytest.fixture(scope="module")
def late_hatches(tmp_path_factory):
    """A folder with a run on captures simulated apart, and the tables for its commands."""
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("late-hatches")
    weather, species = (
        weather_table(range(2001, 2005), rng),
        Species(["larva"], TRUTH | {"substages": 40}),
    )
    captures, visits = [], np.arange(20, 139, 4)
    for (_, own), day in zip(weather.groupby(weather.date.dt.year), MELTS + DELAYS, strict=True):
        hatched = np.rint(rng.normal(day, 2, 400)).astype(int)
        emerged = species.emergence_days(own.temperature.tolist(), hatched, rng)
        counts = np.bincount(np.searchsorted(visits, emerged), minlength=len(visits))[: len(visits)]
        captures.append(pd.DataFrame({"date": own.date.iloc[visits], "count": counts}))
    snowmelt = weather.date.iloc[np.arange(4) * len(DAYS) + MELTS].to_frame()
    model = dataclasses.replace(MODEL, hatching_dates="estimated", priors=TRUTH)
    data = model.read(
        {"temperature": weather, "captures": pd.concat(captures), "snowmelt": snowmelt}
    )
    ss.fit(
        model,
        data,
        seed=0,
        chains=2,
        draws=200,
        workers=1,
        replicates=20,
        shortcut="start",
        out=folder / "run",
    )
    later = weather_table([2005], rng)
    later.to_csv(folder / "temperature.csv", index=False)
    meadow(later, 500, rng)[0].to_csv(folder / "captures.csv", index=False)
    (folder / "snowmelt.csv").write_text("date\n2005-05-02\n")
    return folder


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_dates_of_hatching_are_recovered_and_reported(late_hatches):
    fit = ss.load(late_hatches / "run")
    dates = Seasons(fit.model, fit.data["temperature"], fit.draws()).hatching()
    assert (dates.std("draw") < 1).all()
    assert (abs(dates.mean("draw") - (122 + MELTS + DELAYS)) < 4 * dates.std("draw")).all()
    assert_recovered(fit.draws(), {"hatching_delay": DELAYS.mean(), "hatching_sd": DELAYS.std()})
    titles = {section.title for section in family_sections(fit)}
    assert {"Hatching", "Adults and mating", "Sources of the uncertainty in eggs"} <= titles
    assert ss.egg_uncertainty(fit).index[0] == "fecundity"  # as development and death are fixed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "written"), [("flight", "flight-dates.csv"), ("captures", "survival.csv")]
)
def test_a_command_writes_its_report_and_replaces_it_only_with_leave(
    command, written, late_hatches, monkeypatch, capsys
):
    monkeypatch.chdir(late_hatches)
    own = "--until 2005-06-10" if command == "flight" else "--captures captures.csv"
    tables = "--temperature temperature.csv --snowmelt snowmelt.csv"
    arguments = f"{command} run {tables} {own} --draws 100 --out {command}".split()
    assert main(arguments) != 2, capsys.readouterr().err
    assert (late_hatches / command / written).is_file()
    assert main(arguments) == 2
    assert main([*arguments, "--overwrite"]) != 2, capsys.readouterr().err

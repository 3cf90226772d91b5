"""Provoke each refusal, paste each remedy that it prints, and see that the file reads rightly."""

import shlex

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.cli import main
from statespace.models.covariates import covariate_names, is_text
from tests.io.remedies import Request
from tests.io.samples import READERS, STUDIES, read
from tests.tiny_runs import tiny_fit


def sample(study, name):
    return STUDIES[study][1][name].copy()


@pytest.fixture
def check(tmp_path):
    """Assert that the remedies for a spoilt table give, in order, what the `right` tables give."""

    def check(study, name, spoilt, *right, settings=None, **saving):
        files = {each: tmp_path / f"{each}.csv" for each in STUDIES[study][1]}
        for each, table in STUDIES[study][1].items():
            table.to_csv(files[each], index=False)
        spoilt.to_csv(files[name], index=False, **saving)
        request = Request(STUDIES[study][0], files, {name: settings or {}})
        message, results = request.remedied(tmp_path)
        assert len(results) == len(right), message
        for result, table in zip(results, right, strict=True):
            expected = read(study, **{name: table})
            # A column by which rows were chosen stays in the data, as a covariate of text.
            added = [each for each in covariate_names(result) if each not in expected]
            chosen_by = [each for each in added if is_text(result[each])]
            xr.testing.assert_equal(result.drop_vars(chosen_by), expected)
        return message

    return check


def with_cells(table, column, values):
    """The table with other values in some rows of a column."""
    table = table.astype({column: object})
    for row, value in values.items():
        table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("study", "name", "headers"),
    [
        ("survey", "surveys", {"count": "Webs"}),
        ("survey", "surveys", {"patch": "Meadow", "year": "Season", "count": "No. of webs"}),
        ("survey", "patches", {"patch": "Meadow"}),
        ("survey", "patches", {"x": "UTM_E", "y": "UTM_N", "area": "Size"}),
        ("survey", "controls", {"true": "Thorough"}),
        ("survey", "year_covariates", {"year": "Vuosi"}),
        ("visits", "surveys", {"occupied": "Frog's call"}),
        ("recapture", "patches", {"area": "Size"}),
        ("recapture", "captures", {"individual": "Wing no"}),
        ("recapture", "captures", {"date": "When"}),
        ("recapture", "effort", {"patch": "Meadow"}),
        ("recapture", "effort", {"date": "When"}),
        ("mapped", "habitat", {"patch": "Meadow"}),
        ("counts", "series", {"count": "Pairs"}),
        ("counts", "series", {"site": "Colony"}),
        ("season", "rearing", {"temperature": "Chamber"}),
        ("season", "temperature", {"temperature": "TG"}),
        ("season", "temperature", {"date": "When"}),
        ("season", "captures", {"date": "When"}),
        ("front", "range", {"distance": "Reach"}),
        ("invasion", "counts", {"count": "Otters", "year": "Yr"}),
    ],
    ids=str,
)
def test_a_header_of_the_users_own(study, name, headers, check, monkeypatch):
    if name == "rearing":  # daily temperatures would stand in for the column
        monkeypatch.setitem(STUDIES, study, ("phenology", {name: sample(study, name)}))
    check(study, name, sample(study, name).rename(columns=headers), sample(study, name))


@pytest.mark.parametrize(
    ("study", "name", "column", "may_be_empty"),
    [
        ("survey", "surveys", "spring", True),
        ("survey", "patches", "area", False),
        ("survey", "controls", "true", False),
        ("recapture", "patches", "x", False),
        ("counts", "series", "count", True),
        ("season", "temperature", "temperature", True),
        ("season", "captures", "count", False),
        ("front", "range", "distance", True),
        ("invasion", "counts", "count", True),
    ],
)
def test_codes_for_not_recorded(study, name, column, may_be_empty, check):
    table = sample(study, name)
    if name == "patches":  # nothing else may refer to the rows that go
        further = table[:2].assign(patch=["far", "further"], y=[9000, 12000])
        table = pd.concat([table[:1], further, table[1:]], ignore_index=True)
    spoilt = with_cells(table, column, {1: 'it\'s "lost" in the long wet grass', 2: "x"})
    right = with_cells(table, column, {1: None, 2: None}) if may_be_empty else table.drop([1, 2])
    message = check(study, name, spoilt, right)
    assert "row 3" in message
    assert "row 4" in message


def test_a_remedy_adds_to_the_settings_that_are_there(check):
    table = sample("counts", "series")
    spoilt = with_cells(table, "count", {0: -9, 1: "x"}).rename(columns={"year": "Yr"})
    right = with_cells(table, "count", {0: None, 1: None})
    check("counts", "series", spoilt, right, settings={"missing": [-9], "columns": {"year": "Yr"}})
    spoilt = table.rename(columns={"year": "Yr", "count": "Pairs"})
    check("counts", "series", spoilt, table, settings={"columns": {"year": "Yr"}})


def test_a_code_for_missing_spares_the_same_value_in_another_column(check):
    table = sample("counts", "series").assign(frost=[-1, 2, 3] * 4)
    spoilt, right = (with_cells(table, "count", {1: value}) for value in (-1, None))
    check("counts", "series", spoilt, right)


def test_faulty_cells_of_several_columns_are_listed_together(check):
    table = sample("survey", "surveys")
    spoilt = with_cells(with_cells(table, "count", {2: "x", 9: -1}), "spring", {4: "?!"})
    message = check("survey", "surveys", spoilt, with_cells(table, "spring", {4: None}))
    assert all(f"row {row}:" in message for row in (4, 6, 11))


def test_a_long_list_of_faults_is_cut_short_and_counted():
    table = pd.DataFrame({"year": range(1000, 2000), "count": [1, *(f"x{n}" for n in range(999))]})
    with pytest.raises(ss.InputError, match="first of 999 such rows") as error:
        ss.read_series(table)
    assert len(str(error.value).splitlines()) < 25
    assert "missing" not in str(error.value)


def test_words_for_yes_and_columns_of_the_other_kind(check):
    table = sample("visits", "surveys")
    spoilt, unsurveyed = (with_cells(table, "occupied", {0: value}) for value in ("heard", None))
    check("visits", "surveys", spoilt, unsurveyed, table)
    words = table.assign(count=table.pop("occupied").map({1: "yes", 0: "no"}))
    check("visits", "surveys", words, sample("visits", "surveys"))
    counts = sample("survey", "surveys")
    check("survey", "surveys", counts.rename(columns={"count": "occupied"}), counts)
    effort = sample("recapture", "effort")
    check("recapture", "effort", effort.rename(columns={"date": "day"}), effort)


@pytest.mark.parametrize(("study", "name"), [("survey", "surveys"), ("invasion", "counts")])
def test_estimates_in_place_of_counts(study, name, check):
    table = sample(study, name)
    check(study, name, with_cells(table, "count", {0: 3.2, 3: 11.6}), table)


@pytest.mark.parametrize(
    ("study", "name"),
    [
        r
        for r in READERS
        if r[1] not in ("controls", "habitat", "rearing") and r != ("season", "captures")
    ],
)
def test_rows_that_were_pasted_twice(study, name, check):
    table = sample(study, name)
    message = check(study, name, pd.concat([table, table[:2]]), table)
    assert all(f"duplicate of row {row}" in message for row in (2, 3))


COUNTS = [("survey", "surveys"), ("counts", "series"), ("invasion", "counts")]


def counts_of(study, name):
    table = sample(study, name).drop(columns="spring", errors="ignore").dropna()
    return table.assign(count=table["count"] * 2)


@pytest.mark.parametrize(("study", "name"), COUNTS)
def test_equal_numbers_of_rows_may_be_added(study, name, check):
    table = counts_of(study, name)
    twice = pd.concat([table, table.assign(count=0)])
    check(study, name, twice, table, table.assign(count=table["count"] // 2), table)


@pytest.mark.parametrize(("study", "name"), COUNTS)
def test_unequal_effort_is_not_added_up(study, name, check):
    table = counts_of(study, name)
    uneven = pd.concat([table, table[:1].assign(count=0)])
    assert "varies (1 to 2)" in check(study, name, uneven, with_cells(table, "count", {0: 3}))
    notices = read(study, **{name: ss.Source(uneven, duplicates="sum")}).attrs["notices"]
    assert "varies, from 1 to 2" in notices

    hours = pd.concat([table.assign(hours="1h"), table.assign(hours="2h")])
    assert "differ in effort" in check(study, name, hours, table)


@pytest.mark.parametrize("header", ["Taxon", "Method", "Laji"])
@pytest.mark.parametrize(("study", "name"), [*COUNTS, ("front", "range")])
def test_species_and_methods_are_never_combined(study, name, header, check):
    table = sample(study, name)
    mixed = pd.concat([table.assign(**{header: "one"}), table.assign(**{header: "other"})])
    as_series = (name, header) == ("series", "Taxon")
    right = mixed.rename(columns={header: "species"}) if as_series else table
    as_surveys = (name, header) == ("series", "Method")
    together = [mixed.rename(columns={header: "survey"})] if as_surveys else []
    assert "duplicates" not in check(study, name, mixed, right, *together)


def test_combined_species_draw_a_warning():
    table = sample("survey", "surveys")
    mixed = pd.concat([table.assign(taxon="cinxia"), table.assign(taxon="athalia")])
    notices = read("survey", surveys=ss.Source(mixed, duplicates="sum")).attrs["notices"]
    assert "differ in 'taxon' (cinxia, athalia) were combined" in notices


def test_dates_of_repeat_visits(check):
    table = sample("visits", "surveys")
    dated = table.assign(date=table.pop("visit").map({1: "3 May", 2: "9 June"}))
    check("visits", "surveys", dated, sample("visits", "surveys"))


def test_a_patch_in_two_places_is_not_averaged(check):
    table = sample("survey", "patches")
    moved = with_cells(table, "x", {0: 99.5})
    check("survey", "patches", pd.concat([table, moved[:1]]), table, moved)


@pytest.mark.parametrize(
    ("study", "name"), [("survey", "surveys"), ("recapture", "captures"), ("recapture", "effort")]
)
def test_unknown_patches(study, name, check):
    table = sample(study, name)
    strangers = table[:2].assign(patch=["H", "J"])
    if name == "captures":
        strangers["individual"] = "new"
    message = check(study, name, pd.concat([table, strangers]), table)
    assert "'H' is unknown" in message
    assert "'J' is unknown" in message
    check(study, name, pd.concat([table.replace({"patch": {"007": "7"}}), strangers]), table)
    check(study, name, table.replace({"patch": {"007": "7"}}), table)


@pytest.mark.parametrize("study", ["survey", "recapture"])
def test_faulty_patch_tables(study, check):
    table = sample(study, "patches")
    far = table[:2].assign(patch=["far", "further"], y=[9000, 12000])
    check(study, "patches", pd.concat([table, far.assign(area=0)]), table)
    check(study, "patches", pd.concat([table, far.assign(x=None)]), table)
    check(study, "patches", pd.concat([table, far[:1].assign(patch="Total")]), table)
    unsized = table.drop(columns="area")
    check(study, "patches", unsized, unsized.assign(radius=20))
    in_km = table.assign(x=[0, 12, 24, 3], y=[0, 1, 19, -7], area=9000)
    check(study, "patches", in_km, in_km.assign(x=in_km.x * 1000, y=in_km.y * 1000))
    half = in_km.rename(columns={"x": "x (km)"})
    check(study, "patches", half, in_km.assign(x=in_km.x * 1000, y=in_km.y * 1000))


def test_coordinates_that_could_be_degrees(check):
    table = sample("survey", "patches").assign(x=[19.5, 21, 23, 25], y=[60.5, 62, 64, 66], area=1)
    check(
        "survey",
        "patches",
        table,
        table.rename(columns={"x": "lon", "y": "lat"}),
        table.assign(x=table.x * 1000, y=table.y * 1000),
        table.rename(columns={"x": "x (m)", "y": "y (m)"}),
    )


def test_a_number_written_oddly_is_not_offered_as_missing(check):
    check("survey", "patches", with_cells(sample("survey", "patches"), "y", {3: "(700)"}))


def test_dates_without_a_year_or_as_day_numbers(check):
    table = sample("recapture", "effort")
    serial = table.assign(date=(table["date"] - pd.Timestamp("1899-12-30")).dt.days)
    check("recapture", "effort", serial, table)
    weather = sample("season", "temperature")
    weather["date"] += pd.DateOffset(years=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(STUDIES, "season", ("phenology", {"temperature": weather}))
        check("season", "temperature", weather, weather, date_format="%d %b")


def test_swapped_controls(check):
    table = sample("survey", "controls")
    check("survey", "controls", table.set_axis(["observed", "true"], axis=1), table)


@pytest.mark.parametrize("name", ["temperature", "rearing"])
def test_fahrenheit(name, check):
    table = sample("season", name)
    table["temperature"] = np.where(table["temperature"] > 15, 25.0, 10.0)
    in_fahrenheit = table.assign(temperature=table["temperature"] * 1.8 + 32)
    right = in_fahrenheit.rename(columns={"temperature": "temperature (F)"})
    check("season", name, in_fahrenheit, right)


def test_a_weather_stations_codes_and_gaps(check):
    table = sample("season", "temperature")
    coded, right = (with_cells(table, "temperature", {9: v, 30: v}) for v in (-999, None))
    assert "units" not in check("season", "temperature", coded, right)
    earlier = table.assign(date=table["date"] - pd.DateOffset(years=1)).drop(range(50, 70))
    check("season", "temperature", pd.concat([earlier, table]), table)


def test_faulty_larvae(check):
    table = sample("season", "rearing")
    spoilt = with_cells(table, "dead", dict.fromkeys([0, 2], pd.Timestamp("2021-05-10")))
    check("season", "rearing", spoilt, table.drop([0, 2]))
    days = pd.DataFrame(
        {"temperature": 20, "hatch": 0, "pupa": [20, 21, 22], "adult": [30, 31, 33]}
    )
    days["individual"] = ["a", "b", "c"]
    spoilt, right = (with_cells(days, "adult", {1: value}) for value in ("x", None))
    check("season", "rearing", spoilt, right)


def test_ambiguous_numbers_and_dates(check):
    table = pd.DataFrame({"year": [1990, 1991, 1992], "distance": ["1,250", "2,500", "3,750"]})
    thousands = table.assign(distance=[1250, 2500, 3750])
    check("front", "range", table, thousands, table.assign(distance=[1.25, 2.5, 3.75]), sep="\t")
    captures = pd.DataFrame({"date": ["06/07/2021", "07/07/2021"], "count": [3, 1]})
    day_first, month_first = (
        captures.assign(date=[date, "2021-07-07"]) for date in ("2021-07-06", "2021-06-07")
    )
    check("season", "captures", captures, day_first, month_first)


def test_wide_tables_that_need_a_word(check):
    table = sample("counts", "series")
    wide = table.pivot(index="site", columns="year", values="count").reset_index()
    several = wide.rename(columns=lambda c: c if c == "site" else f"n_{c}").assign(area_1999=5.5)
    check("counts", "series", several, table.assign(area_1999=5.5))
    sites_across = table.pivot(index="year", columns="site", values="count").reset_index()
    check("counts", "series", sites_across, table)
    visits = sample("visits", "surveys")
    wide = visits.pivot(index="patch", columns=["year", "visit"], values="occupied")
    wide.columns = [f"X{year}.{visit}" for year, visit in wide.columns]
    check("visits", "surveys", wide.reset_index(), visits)


def test_a_row_number_that_r_called_x(check):
    table = sample("counts", "series")
    check("counts", "series", table.assign(X=range(len(table))), table)


def test_a_joined_table_has_its_own_settings(tmp_path):
    patches, joined = sample("survey", "patches"), tmp_path / "networks.csv"
    networks = patches[["patch", "network"]].rename(columns={"patch": "Meadow"})
    networks.to_csv(joined, index=False)
    patches.drop(columns="network").to_csv(tmp_path / "patches.csv", index=False)
    sample("survey", "surveys").to_csv(tmp_path / "surveys.csv", index=False)
    source = ss.Source(tmp_path / "patches.csv", join=ss.Source(joined))
    with pytest.raises(ss.InputError, match=r"\(--read patches.join.columns.patch=Meadow\)"):
        read("survey", patches=source)
    flags = [f"--{name}={tmp_path / name}.csv" for name in ("patches", "surveys")]
    flags += [f"--read=patches.join.{each}" for each in (f"path={joined}", "columns.patch=Meadow")]
    assert main(["inspect", "ibm", *flags]) == 0


def test_a_remedy_for_a_later_file_works_in_forecast(tmp_path, monkeypatch, capsys):
    fit = tiny_fit("ricker")
    monkeypatch.setattr(ss, "load", lambda run: fit)
    year, site = int(fit.data["year"].max()) + 1, str(fit.data["site"].values[0])
    (tmp_path / "later.csv").write_text(f"site,year,Pairs\n{site},{year},17\nnew,{year},3\n")
    command = ["forecast", "run", "--surveys", str(tmp_path / "later.csv"), "--draws", "5"]
    command += ["--workers", "1", "--out", str(tmp_path / "forecast.csv")]
    for cause in ("no column 'count'", "'new' is unknown"):
        assert main(command) == 2
        message = capsys.readouterr().err
        assert cause in message
        command += shlex.split(message[message.index("(--read") + 1 : message.rindex(")")])
    assert main(command) != 2
    assert set(pd.read_csv(tmp_path / "forecast.csv")["year"]) == {year}

"""A file as people really save it gives what a clean one gives, or a message naming the cause."""

import csv
import functools
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from tests.io.samples import READERS, STUDIES, read

clean = functools.cache(read)


def text(encoding="utf-8", edit=lambda lines: lines, end="\n", **settings):
    def save(table, path):
        lines = table.to_csv(index=False, **settings).splitlines()
        path.write_bytes((end.join(edit(lines)) + end).encode(encoding))

    return save


def headers(respell):
    return lambda table, path: table.rename(columns=respell).to_csv(path, index=False)


def workbook(table, path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"Read me": ["Collected in the field"]}).to_excel(book, sheet_name="Notes")
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)


FORMS = {
    "plain": text(),
    "byte-order mark": text("utf-8-sig"),
    "utf-16": text("utf-16", sep="\t"),
    "utf-16 unmarked": text("utf-16-be"),
    "cp1252": text("cp1252"),
    "decimal commas": text(sep=";", decimal=","),
    "separator hint": text(sep=";", decimal=",", edit=lambda lines: ["sep=;", *lines]),
    "tabs": text(sep="\t"),
    "all quoted": text(quoting=csv.QUOTE_ALL),
    "windows line ends": text(end="\r\n"),
    "old mac line ends": text(end="\r"),
    "title": text(edit=lambda lines: ["Field survey, 2021", "", *lines]),
    "comments": text(edit=lambda lines: ["# patch year date", *lines[:2], "# rain", *lines[2:]]),
    "blank rows": text(edit=lambda lines: [*lines[:2], "", ",,", *lines[2:], ",,", " "]),
    "pasted together": text(edit=lambda lines: [*lines[:2], lines[0], *lines[2:]]),
    "header case and spaces": headers(lambda name: f" {name.upper()} "),
    "xlsx": workbook,
    **{f"missing as {word}": text(na_rep=word) for word in ("NA", "n/a", "#N/A", "NaN", "-", ".")},
    **{
        f"dates as {form}": text(date_format=form)
        for form in ("%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y-%m-%d %H:%M")
    },
}


def applies(form, study):
    tables = STUDIES[study][1].values()
    if form.startswith("dates"):
        return any(table.select_dtypes("datetime").size for table in tables)
    return not form.startswith("missing") or any(table.isna().any(axis=None) for table in tables)


@pytest.mark.parametrize(
    ("study", "form"), [(s, form) for s in STUDIES for form in FORMS if applies(form, s)]
)
def test_every_table_of_a_study_reads_alike_however_it_is_saved(study, form, tmp_path):
    files = {name: tmp_path / name for name in STUDIES[study][1]}
    for name, table in STUDIES[study][1].items():
        FORMS[form](table, files[name])
    xr.testing.assert_identical(read(study, **files), clean(study))


def test_the_clean_tables_hold_what_was_written():
    survey = clean("survey")
    assert survey["patch"].values.tolist() == ["007", "G", "g", "Ängö"]
    np.testing.assert_array_equal(survey["area"], [1500.5, 320, 12000.25, 75.5])
    counts = [[3, 0, np.nan], [12, 7, 1], [0, 0, 2], [np.nan, 1204, 4]]
    for study in ("survey", "counts", "invasion"):
        np.testing.assert_array_equal(clean(study)["count"], counts)
    assert clean("recapture")["individual"].values.tolist() == ["01", "1", "2"]
    assert clean("mapped")["day"].values.tolist() == [1, 4, 13]
    assert clean("season")["entered"].sel(individual="007", stage="adult") == 60
    assert clean("front")["distance"].sel(year=2005) == 1080.75


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Большой луг"), ("cp932", "ひがしの草原"), ("cp1250", "Łąka")]
)
def test_a_code_page_can_be_stated_and_a_guess_is_announced(encoding, name, tmp_path, caplog):
    file = tmp_path / "counts.csv"
    file.write_bytes(f"site,year,count\n{name},2001,3\n{name},2002,5\n".encode(encoding))
    assert ss.read_series(ss.Source(file, encoding=encoding))["site"].item() == name
    assert not caplog.text
    guessed = ss.read_series(file)
    assert guessed["count"].values.tolist() == [[3, 5]]
    assert "is not UTF-8" in caplog.text
    assert encoding == "cp1250" or guessed["site"].item() == name  # it passes for cp1252


@pytest.mark.parametrize("header", ["{}", "X{}", "count_{}", "Count {}"])
@pytest.mark.parametrize(
    ("study", "name"), [("survey", "surveys"), ("counts", "series"), ("invasion", "counts")]
)
def test_a_column_a_year_reads_like_a_row_a_year(study, name, header):
    long = STUDIES[study][1][name].drop(columns="spring", errors="ignore")
    ids = [column for column in long if column not in ("year", "count")]
    wide = long.pivot(index=ids, columns="year", values="count").rename(columns=header.format)
    wide = wide.reset_index().set_index(ids[0]).loc[long[ids[0]].unique()]
    xr.testing.assert_identical(read(study, **{name: wide}), read(study, **{name: long}))


def surveys_with(header):
    row = ["G", *range(1, header.count(",") + 1)]
    return ss.read_survey(None, pd.DataFrame([row], columns=header.split(",")), spatial=False)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        ("patch,count,area_2001", "no column 'year'"),
        ("patch,area_2001", "no column 'year'"),
        ("patch,area_1999,count_2001,count_2002", 'columns.count = "count_{year}"'),
        ("patch,area_1999,2001,2002", 'columns.count = "{year}"'),
        ("patch,2001,2o02,2003", "'2o02' stands among years"),
    ],
)
def test_a_header_with_a_year_in_it_is_not_taken_for_counts(header, cause):
    with pytest.raises(ss.InputError, match=re.escape(cause)):
        surveys_with(header)


def test_yearly_columns_of_an_unknown_name_are_read_with_a_notice():
    survey = surveys_with("patch,webs_2001,webs_2002")
    assert survey["count"].values.tolist() == [[1, 2]]
    assert "'webs_{year}' were read as count" in survey.attrs["notices"]


def refusal(study, name, table, tmp_path, **settings):
    table.to_csv(tmp_path / "mine.csv", index=False, **settings)
    with pytest.raises(ss.InputError) as error:
        read(study, **{name: tmp_path / "mine.csv"})
    return str(error.value)


@pytest.mark.parametrize(
    ("study", "name", "column", "value", "cause", "remedy"),
    [
        ("survey", "surveys", "count", -1, "negative", "Correct it"),
        ("survey", "surveys", "count", 2.5, "not a whole number", "round"),
        ("survey", "surveys", "count", "about 3", "not a number", "missing = "),
        ("survey", "surveys", "count", "#DIV/0!", "spreadsheet error", "Mend it"),
        ("survey", "surveys", "spring", 9, "more spring nests", "leave out"),
        ("survey", "surveys", "patch", "7", "is it '007'", "Correct the id"),
        ("survey", "surveys", "year", 202, "nothing was surveyed between", "in full"),
        ("survey", "patches", "x", None, "patch G has no x", "drop_incomplete"),
        ("survey", "patches", "area", 0, "has area 0", "Give its size"),
        ("survey", "controls", "observed", 13, "more were observed", "swapped"),
        ("survey", "controls", "true", 1.5, "not a whole number", "Correct it"),
        ("recapture", "captures", "patch", "H", "unknown", "add the site"),
        ("recapture", "effort", "patch", "H", "unknown", "add the site"),
        ("counts", "series", "count", -3, "negative", "Correct it"),
        ("front", "range", "distance", -3, "negative", "Correct it"),
        ("invasion", "counts", "count", 0.5, "not a whole number", "round"),
        ("season", "rearing", "temperature", 75, "not plausible", "Fahrenheit"),
        ("season", "temperature", "temperature", -999, "not plausible", "missing"),
        ("season", "captures", "count", -1, "negative", "Correct it"),
    ],
)
def test_a_bad_cell_is_named_with_its_file_row_cause_and_remedy(
    study, name, column, value, cause, remedy, tmp_path
):
    table = STUDIES[study][1][name].astype({column: object})
    table.loc[1, column] = value
    message = refusal(study, name, table, tmp_path)
    assert all(part in message for part in ("mine.csv, row 3", cause, remedy)), message


@pytest.mark.parametrize(
    ("study", "name"), [r for r in READERS if r[1] not in ("controls", "habitat")]
)
def test_a_repeated_row_is_refused(study, name, tmp_path):
    table = STUDIES[study][1][name]
    message = refusal(study, name, pd.concat([table, table[:1]]), tmp_path)
    assert f"mine.csv, row {len(table) + 2}" in message
    assert re.search("duplicate|earlier row", message)


@pytest.mark.parametrize(
    ("study", "name"), [r for r in READERS if STUDIES[r[0]][1][r[1]].select_dtypes("datetime").size]
)
def test_day_and_month_are_never_guessed(study, name, tmp_path):
    table = STUDIES[study][1][name].copy()
    for column in table.select_dtypes("datetime"):
        table[column] = pd.Timestamp("2021-06-05")
    message = refusal(study, name, table[:1], tmp_path, date_format="%d/%m/%Y")
    assert all(part in message for part in ("row 2", "6 May or 5 June", "date_order")), message


def test_a_quotation_mark_that_is_never_closed(tmp_path):
    (tmp_path / "counts.csv").write_text('year,count,note\n2001,3,"wet\n2002,5,dry\n2003,4,dry\n')
    with pytest.raises(ss.InputError, match=r"row 2.*quotation mark"):
        ss.read_series(tmp_path / "counts.csv")


def test_degrees_are_not_taken_for_metres(tmp_path):
    lon, lat = [19.9, 19.92, 19.9, 19.95], [60.1, 60.1, 60.11, 60.2]
    patches = STUDIES["survey"][1]["patches"].assign(x=lon, y=lat)
    assert "look like degrees" in refusal("survey", "patches", patches, tmp_path)
    survey = read("survey", patches=patches.rename(columns={"x": "Longitude", "y": "Latitude"}))
    north = survey["y"].sel(patch="g") - survey["y"].sel(patch="007")
    assert north == pytest.approx(1114, abs=1)  # a degree of latitude there is 111.4 km


def test_units_come_from_headers_and_implausible_ones_draw_a_notice(tmp_path):
    patches = STUDIES["survey"][1]["patches"]
    hectares = patches.assign(area=patches.area / 1e4)
    assert "hectares" in read("survey", patches=hectares).attrs["notices"]
    stated = read("survey", patches=hectares.rename(columns={"area": "Area (ha)"}))
    np.testing.assert_allclose(stated["area"], patches.area)
    below = pd.concat([pd.DataFrame([{"area": "ha"}]), hectares.astype(object)])
    assert "row of units" in refusal("survey", "patches", below, tmp_path)


def test_a_workbook_keeps_padded_ids_and_refuses_what_it_cannot_settle(tmp_path):
    file, book = tmp_path / "counts.xlsx", openpyxl.Workbook()
    for row in (["site", "year", "count"], [7, 2001, 3], [7, 2002, 5]):
        book.active.append(row)
    book.active["A2"].number_format = book.active["A3"].number_format = "000"
    book.save(file)
    assert ss.read_series(file)["site"].item() == "007"

    book.copy_worksheet(book.active)["C3"] = "=C2+1"
    book.save(file)
    with pytest.raises(ss.InputError, match="could each be the table"):
        ss.read_series(file)
    with pytest.raises(ss.InputError, match=r"row 3.*formula with no result"):
        ss.read_series(ss.Source(file, sheet="Sheet Copy"))

    file.write_bytes(file.read_bytes()[:900])
    with pytest.raises(ss.InputError, match="not a readable xlsx"):
        ss.read_series(file)


def test_the_original_aland_files_agree_with_the_tidied_ones(field_data):
    file = ss.read_model_file("aland-original", field_data)
    original = file.read()
    tidy = ss.read_survey(*(field_data / f"aland/{name}.csv" for name in ("patches", "surveys")))
    shared = original.sel(patch=tidy["patch"].values)
    np.testing.assert_array_equal(shared["count"], tidy["count"])
    np.testing.assert_allclose(shared["x"], tidy["x"], atol=1)
    assert "rows with no x or y or area were left out (685" in original.attrs["notices"]

    unasked = ss.Source(**vars(file.sources["patches"]) | {"drop_incomplete": False})
    with pytest.raises(ss.InputError, match="first of 685 such rows"):
        ss.read_survey(unasked, file.sources["surveys"])

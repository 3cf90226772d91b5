"""What people do inside a workbook, through every reader that can meet it."""

import datetime
import functools
import re
import zipfile
from itertools import groupby

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from tests.io.samples import READERS, STUDIES, read

clean = functools.cache(read)


def table_of(study, name):
    return STUDIES[study][1][name]


def having(kind):
    return [reader for reader in READERS if table_of(*reader).select_dtypes(kind).size]


LABELLED = having(["object", "string"])


def rows_of(table):
    return [list(table), *table.astype(object).where(table.notna(), None).to_numpy().tolist()]


def book_of(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows_of(rows) if isinstance(rows, pd.DataFrame) else rows:
            sheet.append(row)
    return book


@pytest.fixture
def save(tmp_path):
    def saved(book, *merged):
        for cells in merged:
            book.worksheets[0].merge_cells(cells)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return saved


def notices_of_same_data(study, name, file):
    data = read(study, **{name: file})
    xr.testing.assert_equal(data, clean(study))
    return data.attrs["notices"]


@pytest.mark.parametrize(("study", "name"), READERS)
def test_merged_labels_and_headers(study, name, save):
    table = table_of(study, name)
    title = ["Field survey, 2021"]
    book = book_of(Data=[title, list(table), [], *rows_of(table)[1:]])
    sheet = book["Data"]
    sheet.merge_cells(start_row=1, end_row=1, start_column=1, end_column=table.shape[1])
    for column, header in enumerate(table, 1):
        sheet.merge_cells(start_row=2, end_row=3, start_column=column, end_column=column)
        row = 4
        for _, run in groupby(table[header].astype(str)):
            end = row + len(list(run)) - 1
            if end > row and header not in ("count", "spring", "true", "observed"):
                sheet.merge_cells(
                    start_row=row, end_row=end, start_column=column, end_column=column
                )
            row = end + 1
    xr.testing.assert_identical(read(study, **{name: save(book)}), clean(study))


@pytest.mark.parametrize(("study", "name"), READERS)
def test_hidden_and_further_sheets_rows_and_columns(study, name, save):
    table = table_of(study, name)
    book = book_of(Old=table[:2], Data=table, Notes=[["Collected in the field"]])
    book["Old"].sheet_state = "hidden"
    book.active = 1
    letter, column = ("B", 1) if table.shape[1] > 1 else ("A", 0)
    book["Data"].row_dimensions[3].hidden = book["Data"].column_dimensions[letter].hidden = True
    notices = notices_of_same_data(study, name, save(book))
    assert re.search("Only the sheet 'Data' was read.*'Old' .hidden", notices)
    assert "Notes" not in notices
    assert re.search(rf"hidden or filtered.*\(1 of {len(table)}: row 3\)", notices)
    assert f"hidden in the sheet were treated like the others: {table.columns[column]}." in notices

    book["Old"].sheet_state = "visible"
    with pytest.raises(ss.InputError, match="'Old', 'Data' could each be the table"):
        read(study, **{name: save(book)})
    xr.testing.assert_equal(
        read(study, **{name: ss.Source(save(book), sheet="data")}), clean(study)
    )


def test_a_hidden_sheet_is_read_if_no_other_will_do(save):
    book = book_of(Summary=[["year", "mean"], [2001, 3]], Raw=table_of("front", "range"))
    book["Raw"].sheet_state = "veryHidden"
    assert "'Raw' is hidden" in notices_of_same_data("front", "range", save(book))


def test_one_workbook_holds_a_whole_study(save):
    tables = STUDIES["survey"][1]
    file = save(book_of(**tables, Notes=[["Collected in the field"]]))
    weather = ss.Source(file, sheet="year_covariates")  # the surveys have a year too
    data = read("survey", **dict.fromkeys(tables, file) | {"year_covariates": weather})
    xr.testing.assert_identical(data, clean("survey"))
    account = ss.account(ss.models.IBM(), data)
    assert [table.sheet for table in account.tables] == list(tables)
    assert [sheet for table in account.tables for sheet in table.unused_sheets] == ["Notes"]


@pytest.mark.parametrize(("study", "name"), READERS)
def test_an_error_value_or_an_uncalculated_formula_in_any_column(study, name, save, tmp_path):
    table = table_of(study, name)
    for column in table.columns.difference(["hosts", "rain", "pupa"]):  # which are not needed
        spoilt = table.astype({column: object})
        spoilt.loc[1, column] = "#REF!"
        spoilt.to_csv(tmp_path / "spoilt.csv", index=False)
        with pytest.raises(ss.InputError, match=r"row 3: '#REF!'.* is a spreadsheet error"):
            read(study, **{name: tmp_path / "spoilt.csv"})
    book = book_of(Data=table)
    book["Data"]["A3"] = "=A2"
    with pytest.raises(ss.InputError, match=r"row 3.*formula with no result"):
        read(study, **{name: save(book)})


@pytest.mark.parametrize("error", ["#N/A", "#NAME?", "#DIV/0!", "#BEZUG!", "#¡VALOR!", "Err:502"])
def test_errors_in_other_words_but_not_ids_that_start_alike(error):
    table = pd.DataFrame({"site": ["#1", "Erratic", "#A"], "year": 2001, "count": 3})
    assert ss.read_series(table).sizes["site"] == 3
    with pytest.raises(ss.InputError, match="spreadsheet error"):
        ss.read_series(table.replace("#A", error))


def test_a_covariate_with_errors_is_not_lost_in_silence(save):
    table = table_of("counts", "series").assign(rain="=1+1")
    data = ss.read_series(save(book_of(Data=table)))
    assert "rain (spreadsheet errors, or formulas" in str(ss.account(ss.models.Ricker(), data))
    data = ss.read_series(table.assign(rain=["#DIV/0!", *range(11)]))
    assert "rain was not read as a covariate, because '#DIV/0!'" in data.attrs["notices"]


@pytest.mark.parametrize(("stored", "count"), [("0", None), ("4", 4)])
def test_a_zero_that_stands_in_for_a_formulas_result(stored, count, save, tmp_path):
    file = save(book_of(Data=[["year", "count"], [2001, 3], [2002, "=B2+1"]]))
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(tmp_path / "new.xlsx", "w") as new:
        for member in old.namelist():
            value = f"</f><v>{stored}</v>".encode()
            new.writestr(member, re.sub(rb"</f><v ?(/>|></v>)", value, old.read(member)))
    if count is None:
        with pytest.raises(ss.InputError, match="formula with no result"):
            ss.read_series(tmp_path / "new.xlsx")
    else:
        assert ss.read_series(tmp_path / "new.xlsx")["count"].values.tolist() == [[3, count]]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
@pytest.mark.parametrize(("study", "name"), having("datetime"))
def test_dates_that_a_spreadsheet_half_converted(study, name, form, save, tmp_path):
    def as_opened(date):
        if pd.isna(date):
            return None
        return f"{date:{form}}" if date.day > 12 else date.replace(month=date.day, day=date.month)

    table = table_of(study, name).copy()
    for column in table.select_dtypes("datetime"):
        table[column] = pd.Series([as_opened(date) for date in table[column]], dtype=object)
    file = save(book_of(Data=table))
    with pytest.raises(ss.InputError, match=r"swapped day and month.*swapped_dates = true"):
        read(study, **{name: file})
    mended = read(study, **{name: ss.Source(file, swapped_dates=True)})
    xr.testing.assert_identical(mended, clean(study))


def test_mixed_forms_of_date_in_text_draw_a_notice_unless_one_disproves_the_swap(tmp_path):
    model, file = ss.models.Phenology(stages=["larva"]), tmp_path / "rearing.csv"
    for first, doubted in (("2021-05-04", True), ("2021-05-13", False)):
        file.write_text(f"temperature,larva,adult\n20,{first},14/06/2021\n")
        assert ("swapped" in model.read({"rearing": file}).attrs["notices"]) == doubted


@pytest.mark.parametrize(("study", "name"), LABELLED)
def test_a_label_that_became_a_date(study, name, save):
    book = book_of(Data=table_of(study, name))
    column = table_of(study, name).columns.get_loc(
        table_of(study, name).select_dtypes(["object", "string"]).columns[0]
    )
    book["Data"].cell(2, column + 1, datetime.datetime(2021, 3, 1))
    with pytest.raises(ss.InputError, match=r"row 2: '2021-03-01'.* is a date among labels"):
        read(study, **{name: save(book)})


def test_labels_as_excel_shows_dates_draw_a_notice_but_dated_visits_do_not():
    series = table_of("counts", "series").replace({"site": {"G": "01-Mar"}})
    assert "look like dates (01-Mar)" in ss.read_series(series).attrs["notices"]
    visits = table_of("visits", "surveys").replace({"visit": {1: "01-Jun", 2: "2021-07-02"}})
    dated = read("visits", surveys=visits)
    assert dated["visit_label"][0, 0].values.tolist() == ["01-Jun", "2021-07-02"]
    xr.testing.assert_identical(dated.drop_vars("visit_label"), clean("visits"))


def test_numbers_and_years_that_became_dates(save):
    rows = [["year", "distance"], [2001, datetime.date(2021, 5, 1)], [2002, 3]]
    with pytest.raises(ss.InputError, match="A spreadsheet may have made it of a number"):
        ss.read_range(save(book_of(Data=rows)))
    book = book_of(Data=[["year", "distance"], [2001, 1], [2002, 3]])
    book["Data"]["A2"].number_format = book["Data"]["A3"].number_format = "dd/mm/yyyy"
    with pytest.raises(ss.InputError, match="year formatted as a date"):
        ss.read_range(save(book))


RESULTS = [["A", 3, 1, 0, 0], ["B", 5, 2, 4, 4]]


@pytest.mark.parametrize(
    ("header", "merged"),
    [
        ([["patch", 2001, None, 2002], [None, *["count", "spring"] * 2]], ["A1:A2"]),
        ([["patch", 2001, None, 2002], [None, *["count", "spring"] * 2]], []),
        ([[None, 2001, None, 2002], ["patch", *["count", "spring"] * 2]], []),
    ],
)
def test_years_merged_over_what_was_counted(header, merged, save):
    file = save(book_of(Data=[*header, *RESULTS]), "B1:C1", "D1:E1", *merged)
    survey = ss.read_survey(None, file, spatial=False)
    assert survey["count"].values.tolist() == [[3, 0], [5, 4]]
    assert survey["spring"].values.tolist() == [[1, 0], [2, 4]]


@pytest.mark.parametrize("below", [[[None, 1, 2, 1, 2]], []])
def test_years_merged_over_visits(below, save):
    file = save(book_of(Data=[["patch", 2001, None, 2002], *below, *RESULTS]), "B1:C1", "D1:E1")
    survey = ss.read_survey(None, ss.Source(file, {"count": "{year} {visit}"}), spatial=False)
    assert survey["detections"].values.tolist() == [[2, 0], [2, 2]]


def test_a_heading_over_columns_that_name_themselves(save):
    patches = table_of("recapture", "patches")
    rows = [["patch", "Position", None, "area"], [None, "x", "y"], *rows_of(patches)[1:]]
    file = save(book_of(Data=rows), "A1:A2", "B1:C1", "D1:D2")
    xr.testing.assert_identical(read("recapture", patches=file), clean("recapture"))
    rows = [["site", "Counts"], [None, 2001, 2002, 2003, 2004], *RESULTS]
    series = ss.read_series(save(book_of(Data=rows), "A1:A2", "B1:E1"))
    assert series["count"].values.tolist() == [row[1:] for row in RESULTS]


def test_cells_that_are_merged_only_to_be_wider(save):
    rows = [["year", None, "count"], [2001, None, 3], [2002, None, 4]]
    series = ss.read_series(save(book_of(Data=rows), "A1:B1", "A2:B2", "A3:B3"))
    assert series["count"].values.tolist() == [[3, 4]]


def test_a_merged_count_is_never_counted_twice(save):
    rows = [["site", 2001, 2002, 2003], ["A", 7, None, 1], ["B", "not surveyed", None, 2]]
    with pytest.raises(ss.InputError, match=r"row 2: the count 7 is in merged cells \(B2:C2\)"):
        ss.read_series(save(book_of(Data=rows), "B2:C2"))
    counts = ss.read_series(save(book_of(Data=rows), "B3:C3"))["count"]
    np.testing.assert_array_equal(counts, [[7, np.nan, 1], [np.nan, np.nan, 2]])
    long = book_of(Data=table_of("survey", "surveys"))
    with pytest.raises(ss.InputError, match="merged cells"):
        read("survey", surveys=save(long, "C5:C6"))


def test_joined_and_later_tables_are_workbooks_too(save):
    networks = pd.DataFrame({"patch": ["007", "G", "Ängö", "g"], "network": list("aaab")})
    joined = ss.Source(save(book_of(Data=networks), "B2:B4"))
    patches = ss.Source(table_of("survey", "patches").drop(columns="network"), join=joined)
    xr.testing.assert_equal(read("survey", patches=patches), clean("survey"))

    later = pd.DataFrame({"site": "G", "year": [2004, 2005], "count": [30, 40]})
    book = book_of(Data=later, More=later.drop(columns="site"))
    data = ss.models.Ricker().append(clean("counts"), ss.Source(save(book, "A2:A3")))
    assert data["count"].sel(site="G", year=2005) == 40
    assert "'More'" in data.attrs["later_notices"]

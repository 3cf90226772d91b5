"""Untidy tables in which hardly any header is one that the models know."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import statespace as ss
from statespace.cli import main
from statespace.io.remedies import toml
from statespace.models.account import following
from tests.io.remedies import Request, offered
from tests.known_fits import known_fit

PONDS = pd.DataFrame(
    {
        "Pond no.": ["P1", "P2", "P3", "P4"],
        "OS East": [351000, 352500, 353100, 354900],
        "OS North": [362000, 364100, 363300, 365800],
        "Size (ha)": [0.06, 0.2, 0.31, 0.12],
        "Shade %": [80, None, 15, 40],
        "Fish?": ["N", "Y", "N", "Y"],
        "Notes": ["dredged", None, "ask first", None],
    }
)
VISITS = pd.DataFrame(
    [
        (pond, datetime.date(year, month, 14 + number), (number + year + month) % 3)
        for number, pond in enumerate(PONDS["Pond no."])
        for year in (2016, 2017)
        for month in (4, 5)
    ],
    columns=["Pond no.", "Survey date", "Newts seen"],
)
OF_PONDS = {"patch": "Pond no.", "x": "OS East", "y": "OS North", "area": "Size (ha)"}
OF_VISITS = {"patch": "Pond no.", "year": "Survey date", "count": "Newts seen"}
HERONS = pd.DataFrame(
    {
        "Jahr": 2001 + np.arange(8),
        "Paare": [150, 191, 251, 172, 201, 156, 133, 223],
        "Frost": [41, 41, 30, 52, 46, 61, 60, 22],
    }
)
OF_HERONS = {"year": "Jahr", "count": "Paare"}


def saved(folder, text, name="table.csv"):
    (folder / name).write_text(text, encoding="utf-8")
    return folder / name


def refusal(read, *arguments, **keywords):
    with pytest.raises(ss.InputError) as error:
        read(*arguments, **keywords)
    return error.value


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Crested newts of the vale"])
    for title, table in {"Ponds": PONDS, "Torch": VISITS}.items():
        sheet = book.create_sheet(title)
        rows = table.astype(object).where(table.notna(), None).values.tolist()
        for row in (["A title"], [], list(table), *rows):
            sheet.append(row)
    book.save(tmp_path / "newts.xlsx")
    return tmp_path / "newts.xlsx"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("patches", "Teich,Ost,Nord,Fisch\nP1,100,200,N\nP2,300,400,Y\n"),
        ("patches", "Teich,Fisch,Boden\nP1,Y,clay\nP2,N,sand\nP3,Y,peat\n"),
        ("surveys", "Teich,Jahr,Molche\nP1,2020,absent\nP2,2020,present\nP3,2021,present\n"),
        ("surveys", "Teich,Jahr,Zeit,Wer\nP1,2020,spring,AK\nP2,2020,spring,JM\n"),
        ("surveys", "Teich,Jahr,Molche\nP1,2020,3\nP2,2020,4,flooded\n"),
    ],
)
def test_a_row_of_data_is_not_the_header(name, text, tmp_path):
    tables = {"patches": None, "surveys": VISITS, name: saved(tmp_path, f"A title\n{text}")}
    message = str(refusal(ss.read_survey, **tables, spatial=False))
    assert "row 2: there is no column 'patch'" in message
    assert "Its columns are: 'Teich'" in message


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("site,2001,2002,2003", {}),
        ("site,2003,2001,2002", {}),
        ("year,101,102,103", {"count": "{site}"}),
    ],
)
def test_a_header_of_numbers_below_words(header, columns, tmp_path):
    path = saved(tmp_path, f"Herons,first,second,third\n{header}\n2001,5,6,7\n2002,1,2,4\n")
    assert ss.read_series(ss.Source(path, columns=columns))["count"].sum() == 25


@pytest.mark.parametrize("known", [{}, {"columns": {"patch": "Pond no."}}])
def test_one_remedy_for_each_input_of_a_workbook(known, workbook, tmp_path):
    files = {"patches": workbook, "surveys": workbook}
    ponds = {"sheet": "Ponds", "columns": OF_PONDS}
    visits = {"sheet": "Torch", "columns": OF_VISITS | {"visit": "Survey date"}}
    for settings in ({"patches": known, "surveys": visits}, {"patches": ponds, "surveys": known}):
        _, (data,) = Request("incidence", files, settings).remedied(tmp_path)
        np.testing.assert_allclose(data["area"], PONDS["Size (ha)"] * 1e4)
        np.testing.assert_allclose(data["y"], PONDS["OS North"])
        assert (data["visits"] == 2).all()
        assert data["visit_count"].sum() == VISITS["Newts seen"].sum()


def test_columns_without_a_guess_are_named_beside_the_others():
    error = refusal(ss.read_survey, PONDS.drop(columns="Size (ha)"), VISITS)
    assert "no column 'patch' or 'x' or 'y' or 'area'" in str(error)
    assert 'x = "OS East"' in str(error)
    assert "name it with `columns.area`" in str(error)


def test_degrees_are_offered_with_the_id():
    ponds = PONDS.rename(columns={"OS East": "GPS lon", "OS North": "GPS lat"})
    ponds = ponds.assign(**{"GPS lon": [1.1, 1.2, 1.3, 1.4], "GPS lat": 52.5})
    assert 'lon = "GPS lon", lat = "GPS lat"' in str(refusal(ss.read_survey, ponds, VISITS))


def test_every_mistyped_header_in_a_setting_is_named():
    source = ss.Source(HERONS, columns={"year": "Jar", "count": "Pare"})
    assert "'Jar', which was given for year, nor 'Pare'" in str(refusal(ss.read_series, source))


@pytest.mark.parametrize("model", ["occupancy", "ricker"])
@pytest.mark.parametrize("with_years", [False, True])
def test_dates_are_offered_as_visits(model, with_years, tmp_path):
    name, place = ("surveys", "patch") if model == "occupancy" else ("series", "site")
    table = VISITS.set_axis([place, "Datum", "count"], axis=1).assign(count=3)
    if with_years:
        table["year"] = [date.year for date in table["Datum"]]
    files = {name: saved(tmp_path, table.to_csv(index=False))}
    settings = {name: {} if with_years else {"columns": {"year": "Datum"}}}
    message, (data,) = Request(model, files, settings).remedied(tmp_path)
    assert "columns.visit=Datum" in message
    assert data["visit_count" if model == "occupancy" else "each_count"].count() == len(VISITS)


def test_visits_come_first_though_two_share_a_date():
    twice = pd.concat([VISITS, VISITS[:1].assign(**{"Newts seen": 9})])
    error = refusal(ss.read_survey, None, ss.Source(twice, columns=OF_VISITS), spatial=False)
    assert "columns.visit" in offered(error)[0].flags[1]


def test_combined_dates_are_said_to_be_lost_visits():
    def notices(table):
        source = ss.Source(table, columns=OF_VISITS, duplicates="mean")
        return ss.read_survey(None, source, spatial=False).attrs["notices"]

    assert "repeat visits are lost" in notices(VISITS)
    assert 'visit = "Survey date"' in notices(VISITS)
    assert "lost" not in notices(pd.concat([VISITS[::2]] * 2))


def test_a_word_among_the_counts_does_not_make_the_weather_the_guess():
    table = HERONS.assign(Paare=[*HERONS["Paare"][:-1], "k.A."])
    assert 'count = "Paare"' in str(refusal(ss.read_series, table))
    table["Paare"] = ["many"] * 7 + [3]
    assert 'count = "Frost"' in str(refusal(ss.read_series, table))


@pytest.mark.parametrize("separator", [";", "\t", "|"])
@pytest.mark.parametrize("header", ["Frost", "Frost, Tage"])
@pytest.mark.parametrize("first", ["75", "7,5"])
def test_the_separator_splits_every_row_alike(separator, header, first, tmp_path):
    text = f"Jahr;{header}\n2025;{first}\n2026;{first}\n2027;20\n2028;20,5\n"
    message = str(refusal(ss.read_series, saved(tmp_path, text.replace(";", separator))))
    assert f"Its columns are: 'Jahr', '{header}'." in message


def fitted(model, data, **values):
    fit = known_fit(model, data, **values)
    fit.record["account"] = ss.account(fit.model, data).to_record()
    return fit


def test_later_tables_may_have_the_headers_of_the_run(tmp_path):
    data = ss.read_series(ss.Source(HERONS, columns=OF_HERONS | {"cold": "Frost"}))
    fit = fitted(ss.models.Gompertz(covariates=["cold"]), data, cold_effect=-0.3)
    later = pd.DataFrame({"Jahr": [2009, 2010], "Paare": [99, 120], "Frost": [75, 20.5]})
    usual = later.set_axis(["year", "count", "cold"], axis=1)
    # A known header that the run did not use stays unused.
    own = saved(tmp_path, later.assign(index=7).to_csv(index=False, sep=";", decimal=","))
    for name, steps in {"future": 2, "surveys": None}.items():
        one, other = (ss.forecast(fit, steps, draws=2, seed=0, **{name: t}) for t in (own, usual))
        assert one.equals(other)
    assert ss.predict_rates(fit, own, seed=0).equals(ss.predict_rates(fit, usual, seed=0))


@pytest.mark.parametrize(("header", "areas"), [("Size (ha)", [5000]), ("Size", [])])
def test_a_header_is_not_carried_over_without_its_unit(header, areas):
    ponds = PONDS.rename(columns={"Size (ha)": header})
    patches = ss.Source(ponds, columns=OF_PONDS | {"area": header}, units={"area": "ha"})
    data = ss.read_survey(patches, ss.Source(VISITS, columns=OF_VISITS | {"visit": "Survey date"}))
    fit = fitted(ss.models.Occupancy(extinction_covariates="~ log(area) + shade"), data)
    rates = ss.predict_rates(fit, pd.DataFrame({header: [0.5], "Shade %": [30]}))
    assert list(rates.get("area", [])) == areas


def test_later_dates_are_visits_as_they_were_in_the_run():
    columns = OF_VISITS | {"visit": "Survey date"}
    early = np.array([date.year == 2016 for date in VISITS["Survey date"]])
    data = ss.read_survey(None, ss.Source(VISITS[early], columns=columns), spatial=False)
    model = ss.models.Occupancy()
    later = following(VISITS[~early], ss.account(model, data), data)
    assert (model.append(data, later)["visits"] == [2, 2]).all()


def test_gaps_are_noticed_in_the_covariates_that_are_used(workbook, tmp_path, capsys):
    def inspected(*arguments):
        assert main(["inspect", *map(str, arguments)]) == 0
        return capsys.readouterr().out

    herons = HERONS.rename(columns={"Jahr": "year", "Paare": "count"})
    series = saved(
        tmp_path, herons.assign(Frost=HERONS["Frost"].replace(52, None)).to_csv(index=False)
    )
    said = inspected("gompertz", "--series", series, "--option", "covariates=~ Frost")
    assert "Notice: The covariate frost is missing in 1 of" in said
    assert "missing in" not in inspected("gompertz", "--series", series)

    flags = ["occupancy", "--patches", workbook, "--surveys", workbook]
    flags += ["--read", f"patches.columns={toml(OF_PONDS)}"]
    flags += ["--read", f"surveys.columns={toml(OF_VISITS | {'visit': 'Survey date'})}"]
    assert "shade is missing" not in inspected(*flags)
    said = inspected(*flags, "--option", "extinction_covariates=~ shade")
    assert said.count("shade is missing") == 1


@pytest.mark.parametrize(
    ("header", "words", "is_listed"),
    [
        ("Notes", ["wet", "wet", "dry"], False),
        ("Bemerkung", ["wet", None, "dry"], False),
        ("Boden", ["wet", "wet", "dry"], True),
    ],
)
def test_remarks_are_not_listed_as_kinds_of_row(header, words, is_listed):
    table = HERONS.assign(**{header: words + [None] * 5})
    said = str(ss.account(ss.models.Ricker(), ss.read_series(ss.Source(table, columns=OF_HERONS))))
    assert header in said
    assert ("wet, dry" in said) == is_listed

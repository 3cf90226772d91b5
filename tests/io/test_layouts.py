"""Layouts that other programs write, read unedited or with the setting that a refusal offers."""

import csv
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.cli import main
from tests.io.remedies import Request
from tests.io.samples import READERS, STUDIES, read

CASES = Path(__file__).parent / "cases"
NAN = np.nan


def case(name, model, **more):
    """A case's files, each named after its input."""
    files = {path.stem.replace("sites", "surveys"): path for path in (CASES / name).iterdir()}
    return Request(model, files, **more)


def surveys(table, **settings):
    return ss.read_survey(None, ss.Source(table, **settings), spatial=False)


@pytest.fixture
def saved(tmp_path):
    def save(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


# --- R's row names

R_WRITES = {
    "write.csv": {"index_label": ""},
    "write.csv2": {"index_label": "", "sep": ";", "decimal": ","},
    "write.table": {"index_label": False, "sep": " "},
    "write.table with tabs": {"index_label": False, "sep": "\t"},
}


def as_r_writes(table, path, how):
    table.to_csv(path, na_rep="NA", quoting=csv.QUOTE_NONNUMERIC, **R_WRITES[how])
    # R quotes names and text, but never NA or a number.
    text = re.sub(r'"(NA|-?\d+,\d+)"', r"\1", path.read_text(encoding="utf-8"))
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("how", R_WRITES)
@pytest.mark.parametrize("study", STUDIES)
def test_row_numbers_from_r_change_nothing(study, how, tmp_path):
    files = {
        name: as_r_writes(t.set_axis([str(n + 1) for n in range(len(t))]), tmp_path / name, how)
        for name, t in STUDIES[study][1].items()
    }
    xr.testing.assert_equal(read(study, **files), read(study))


@pytest.mark.parametrize("how", R_WRITES)
@pytest.mark.parametrize(
    ("study", "name", "column"),
    [
        ("survey", "patches", "patch"),
        ("recapture", "patches", "patch"),
        ("survey", "year_covariates", "year"),
        ("front", "range", "year"),
        ("season", "temperature", "date"),
    ],
)
def test_row_names_supply_ids_years_and_dates(study, name, column, how, tmp_path):
    table = STUDIES[study][1][name].astype({column: str}).set_index(column)
    file = as_r_writes(table, tmp_path / name, how)
    xr.testing.assert_equal(read(study, **{name: file}), read(study))


YEARLY = [("survey", "surveys"), ("counts", "series"), ("invasion", "counts")]


def matrix_of(study, name):
    """A sample as a row a year, and as a matrix with the ids for its index."""
    long = STUDIES[study][1][name].drop(columns="spring", errors="ignore")
    wide = long.pivot(index=long.columns[0], columns="year", values="count").rename(columns=str)
    if "distance" in long:
        wide.insert(0, "distance", long.groupby("place")["distance"].first())
    return long, wide.rename_axis(index=None, columns=None)


@pytest.mark.parametrize("how", [*R_WRITES, "DataFrame"])
@pytest.mark.parametrize(("study", "name"), YEARLY)
def test_a_matrix_with_row_names(study, name, how, tmp_path):
    long, wide = matrix_of(study, name)
    table = wide if how == "DataFrame" else as_r_writes(wide, tmp_path / name, how)
    xr.testing.assert_equal(read(study, **{name: table}), read(study, **{name: long}))


def test_the_case_of_r_row_names():
    data = case("r-row-names", "occupancy").in_python()
    assert data["patch"].values.tolist() == ["A", "B", "C"]
    assert data["year"].values.tolist() == [2001, 2002, 2003]
    np.testing.assert_array_equal(data["count"], [[3, 0, 1], [0, NAN, 2], [5, 4, 4]])


def test_a_short_header_is_not_shifted_without_a_sign_of_row_names(saved, tmp_path):
    with pytest.raises(ss.InputError, match="more cells") as error:
        ss.read_series(saved("year,count\n2001,3,5\n2002,4,25\n"))
    assert "row_names" not in str(error.value)
    with pytest.raises(ss.InputError, match="more cells"):
        read("survey", patches=saved('"patch","x","y","area"\n"A",1,2,300,5\n"B",90,9,200,4\n'))
    file = saved("year\tcount\n7\t2001\t3\n9\t2002\t4\n")
    _, (data,) = Request("ricker", {"series": file}).remedied(tmp_path)
    assert data["count"].sel(year=[2001, 2002]).values.tolist() == [[3, 4]]


def test_counts_that_look_like_years_are_no_header(saved):
    data = ss.read_series(saved('"","2001","2002","2003"\n"A",1950,2010,2030\n"B",1,2,3\n'))
    assert data["count"].values.tolist() == [[1950, 2010, 2030], [1, 2, 3]]


@pytest.mark.parametrize("form", ["{:,}", "{:.3E}", "{}.0"])
def test_years_and_flags_that_a_spreadsheet_formatted(form):
    years = pd.DataFrame([["A", 3, 4]], columns=["site", form.format(2001), form.format(2002)])
    assert surveys(years)["count"].sel(year=2002) == 4
    visits = pd.DataFrame({"site": ["A"], "y.1": form.format(1), "y.2": form.format(0)})
    assert surveys(visits, visits_per_year=2)["detections"].item() == 1


def test_an_error_value_among_years_is_no_covariate():
    with pytest.raises(ss.InputError, match="'#REF!' stands among years"):
        surveys(pd.DataFrame([["A", 3, 4, 5]], columns=["site", "2001", "#REF!", "2003"]))


# --- No ids


def test_the_case_of_no_id_column(tmp_path):
    message, (data,) = case("no-id-column", "occupancy").remedied(tmp_path)
    assert "number_rows = true" in message
    assert data["patch"].values.tolist() == ["1", "2", "3"]
    assert data["year"].values.tolist() == [2001, 2002, 2003, 2004, 2005]
    np.testing.assert_array_equal(data["count"][0], [3, NAN, NAN, 0, 1])


@pytest.mark.parametrize(("study", "name"), YEARLY[1:])
def test_rows_without_ids_are_numbered(study, name, tmp_path):
    _, wide = matrix_of(study, name)
    wide.to_csv(tmp_path / name, index=False)
    _, (data,) = Request(STUDIES[study][0], {name: tmp_path / name}).remedied(tmp_path)
    xr.testing.assert_equal(data, read(study, **{name: wide.set_axis(list("1234"))}))


def test_patches_and_surveys_are_numbered_alike_whatever_is_dropped():
    patches = ss.Source(STUDIES["survey"][1]["patches"].drop(columns="patch"), number_rows=True)
    counts = ss.Source(
        matrix_of("survey", "surveys")[1].reset_index(drop=True),
        number_rows=True,
        drop={"patch": 1},
    )
    data = ss.read_survey(patches, counts).sel(patch="2")
    assert (data["area"], data["count"][0]) == (320, 12)


@pytest.mark.parametrize("separator", [",", "\t", " "])
def test_a_matrix_with_no_header_either(separator, saved, tmp_path):
    file = saved("1,0,-,1,1,0\n0,0,0,0,1,1\n1,1,1,0,0,0\n".replace(",", separator))
    _, (data,) = Request("occupancy", {"surveys": file}).remedied(tmp_path)
    assert data["detections"].values.tolist() == [[1, 2], [0, 2], [3, 0]]
    assert data["visits"].sum() == 17


# --- Numbered visits


def test_the_case_of_flat_wide_visits(tmp_path):
    message, (data,) = case("flat-wide-visits", "occupancy").remedied(tmp_path)
    assert "visits_per_year = 3" in message
    assert data["detections"].values.tolist() == [[2, 2], [0, 3], [1, 0]]
    assert data["visits"].sum() == 18
    assert "count" not in data


def unmarked_frame():
    rng = np.random.default_rng(1)
    seen, wind, rain = rng.integers(0, 2, (5, 18)), rng.random((5, 18)), rng.random((5, 6))
    parts = {"y": seen, "wind": wind, "rain": rain, "year": np.tile(np.arange(6), (5, 1))}
    columns = {f"{n}.{i + 1}": v[:, i] for n, v in parts.items() for i in range(v.shape[1])}
    return pd.DataFrame(columns).assign(elev=[5, 3, 8, 1, 9], soil1=1.5, soil2=2.5), parts


@pytest.mark.parametrize("named", [{}, {"occupied": "y.{visit}"}, {"occupied": "y.{year}"}])
def test_unmarked_keeps_site_year_and_visit_covariates_apart(named, tmp_path):
    frame, parts = unmarked_frame()
    frame = frame.assign(**{f"observer.{n}": list("abcde") for n in range(1, 19)})
    file = as_r_writes(frame.set_axis(list("12345")), tmp_path / "umf.csv", "write.csv")
    data = surveys(file, visits_per_year=3, first_year=2001, columns=named)
    assert data["year"].values.tolist() == list(range(2001, 2007))
    np.testing.assert_array_equal(data["detections"], parts["y"].reshape(5, 6, 3).sum(axis=2))
    np.testing.assert_allclose(data["wind"], parts["wind"].reshape(5, 6, 3))
    np.testing.assert_allclose(data["rain"], parts["rain"])
    np.testing.assert_allclose(data["elev"], frame["elev"])
    covariates = {name for name in data if "covariate" in data[name].attrs}
    assert covariates == {"wind", "rain", "year_of_year", "elev", "soil1", "soil2", "observer"}
    assert data["observer"].values.tolist() == list("abcde")


def test_unmarked_without_ids_needs_one_remedy(tmp_path):
    frame, parts = unmarked_frame()
    frame.to_csv(tmp_path / "umf.csv", index=False)
    _, (data,) = Request("occupancy", {"surveys": tmp_path / "umf.csv"}).remedied(tmp_path)
    assert data["patch"].values.tolist() == list("12345")
    assert data["detections"].sum() == parts["y"].sum()


def test_visits_beside_a_year_column_and_counts_on_visits(saved):
    data = surveys(saved("site,year,y.1,y.2\nA,2001,0,4\nA,2002,NA,0\n"))
    assert [data[n].values.tolist() for n in ("count", "visits")] == [[[4, 0]], [[2, 1]]]


@pytest.mark.parametrize(("study", "name"), YEARLY[1:])
def test_numbered_years_of_counts(study, name):
    long, wide = matrix_of(study, name)
    numbered = wide.rename(columns={"2001": "y.1", "2002": "y.2", "2003": "y.3"})
    data = read(study, **{name: ss.Source(numbered, first_year=2001)})
    xr.testing.assert_equal(data, read(study, **{name: long}))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"visits_per_year": 4}, "do not make whole years"),
        ({"visits_per_year": 0}, "whole number from 1"),
        ({"first_year": 2001}, "visits_per_year = 3"),
        ({"visits_per_year": 3, "number_rows": True}, "have their patch"),
        ({"visits_per_year": 3, "groups": 2}, "MARK"),
    ],
)
def test_settings_that_do_not_fit_the_columns(settings, cause):
    with pytest.raises(ss.InputError, match=cause):
        surveys(CASES / "flat-wide-visits/surveys.csv", **settings)


@pytest.mark.parametrize("setting", [{"visits_per_year": 3}, {"assume_effort": True}], ids=str)
@pytest.mark.parametrize(("study", "name"), READERS)
def test_a_setting_with_nothing_to_act_on_is_refused(study, name, setting):
    with pytest.raises(ss.InputError, match=next(iter(setting))):
        read(study, **{name: ss.Source(STUDIES[study][1][name], **setting)})


# --- Detections out of visits


@pytest.mark.parametrize("columns", [{}, {"count": "detections"}])
def test_the_case_of_detections_of_visits(columns):
    data = surveys(CASES / "detections-of-visits/surveys.csv", columns=columns)
    assert data["visits"].values.tolist() == [[3, 3], [4, 2]]
    assert data["detections"].values.tolist() == [[2, 0], [1, 0]]
    assert "count" not in data


def test_totals_read_like_the_visits_that_they_count(tmp_path):
    by_year = STUDIES["visits"][1]["surveys"].groupby(["patch", "year"])["occupied"]
    totals = by_year.agg(detections="sum", visits="count")
    wide = totals.unstack()
    wide.columns = [f"{name}_{year}" for name, year in wide.columns]
    summed = read("visits").drop_dims("visit")
    for table in (totals, wide):
        xr.testing.assert_equal(surveys(table), summed)
    totals.set_axis(["n_seen", "n_surveys"], axis=1).to_csv(tmp_path / "own.csv")
    _, (data,) = Request("occupancy", {"surveys": tmp_path / "own.csv"}).remedied(tmp_path)
    xr.testing.assert_equal(data, summed)


@pytest.mark.parametrize("header", ["observer", "visit"])
def test_totals_in_several_rows_are_added(header, saved, tmp_path):
    file = saved(f"site,year,visits,detections,{header}\nA,2001,3,1,x\nA,2001,2,2,y\n")
    _, (data,) = Request("occupancy", {"surveys": file}).remedied(tmp_path)
    assert (data["detections"].item(), data["visits"].item()) == (3, 5)


def test_totals_that_cannot_be(saved, tmp_path):
    with pytest.raises(ss.InputError, match=r"(?s)row 2: .*\(4\) than visits.*row 3: .*\(1\)"):
        surveys(saved("patch,year,detections,visits\nA,2001,4,3\nB,2001,1,0\n"))
    file = saved("patch,year,detections\nA,2001,3\nB,2001,1\n")
    _, (data,) = Request("occupancy", {"surveys": file}).remedied(tmp_path)
    assert data["visits"].values.tolist() == [[3], [3]]
    counts = surveys(saved("patch,year,count,visits\nA,2001,7,3\n"))
    assert "visits" not in counts
    assert "'visits' was not used" in counts.attrs["notices"]


# --- Encounter histories


def test_the_case_of_an_encounter_history(tmp_path):
    message, (data,) = case("encounter-history", "occupancy").remedied(tmp_path)
    assert "MARK" in message
    assert data["detections"].values.tolist() == [[2, 1], [0, 1], [0, 0], [0, 0], [0, 0]]
    assert data["visits"].sum() == 29


@pytest.mark.parametrize("name", ["frogs.inp", "frogs.txt"])
def test_histories_with_ids_groups_and_covariates(name, saved):
    text = """/* Frogs; two groups,
    then depth */
    /* Mill pond */ 10.1 1 0  0.5;
    /* Ängö */      0000 0 2 -1.25 ;
    0110\t0\t1\t3; /* Weir */
    """
    data = surveys(saved(text, name), visits_per_year=2, first_year=2019)
    assert data["patch"].values.tolist() == ["Mill pond", "Ängö (1)", "Ängö (2)", "Weir"]
    assert data["detections"].values.tolist() == [[1, 1], [0, 0], [0, 0], [1, 1]]
    assert data["group_2"].values.tolist() == [0, 1, 1, 1]
    assert data["covariate_1"].values.tolist() == [0.5, -1.25, -1.25, 3]
    names = {"groups": ["wood", "heath"], "covariates": ["depth", "group_heath"]}
    assert {"depth", "group_heath"} < set(surveys(saved(text, name), visits_per_year=2, **names))


def test_a_whole_covariate_is_not_guessed_to_be_a_group(saved, tmp_path):
    file = saved("101 1 40;\n000 2 0;\n", "sites.inp")
    request = Request("occupancy", {"surveys": file}, {"surveys": {"visits_per_year": 3}})
    _, (data,) = request.remedied(tmp_path)
    assert data["covariate_1"].values.tolist() == [40, 0, 0]
    assert surveys(file, visits_per_year=3, groups=2).sizes["patch"] == 43


def test_histories_in_a_column(saved):
    data = surveys(
        saved('"","ch","freq","depth"\n"1","0011",2,0.5\n"2","1.00",1,2\n'), visits_per_year=2
    )
    assert data["detections"].values.tolist() == [[0, 2], [0, 2], [1, 0]]
    assert data["depth"].values.tolist() == [0.5, 0.5, 2]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1010 1;\n0000 1;\n101 1;\n11 1;", r"(?s)row 3: .* 3 visits.*row 4: .* 2 visits"),
        ("1010 1;\n0A00 1;", "row 2: .*several states"),
        ("1010 1;\n0000 -1;", "row 2: the frequency '-1'"),
        ("1010 1;\n0010 1;\n0000 1\n1000 1;", "row 3: .*semicolon"),
        ("1010 99999999;", "the limit"),
    ],
)
def test_faulty_histories(text, cause, saved):
    with pytest.raises(ss.InputError, match=cause):
        surveys(saved(text, "sites.inp"), visits_per_year=2)


@pytest.mark.parametrize(("study", "name"), [r for r in READERS if r[1] != "surveys"])
def test_other_readers_name_the_format(study, name):
    with pytest.raises(ss.InputError, match="MARK's format"):
        read(study, **{name: CASES / "encounter-history/sites.inp"})


# --- Series


@pytest.mark.parametrize("prefix", ["", "X"])
def test_the_case_of_the_living_planet(prefix, saved, tmp_path):
    original = pd.read_csv(CASES / "living-planet/series.csv")
    table = original.rename(columns=lambda name: prefix + name if name.isdecimal() else name)
    file = saved(table.to_csv(index=False, na_rep="NULL"))
    message, (data,) = Request("gompertz", {"series": file}).remedied(tmp_path)
    assert "--read series.columns.site=ID" in message
    assert message.count("duplicate") == 1
    assert data["site"].values.tolist() == ["101", "102", "103"]
    np.testing.assert_array_equal(data["count"], original.loc[:, "1950":])


def test_the_living_planet_with_its_column_of_species(saved, tmp_path):
    text = "ID,Species,Latitude,Longitude,1950,1951\n7,ficta,50,3,1,2\n8,fictus,51,4,3,NULL\n"
    _, (data,) = Request("gompertz", {"series": saved(text)}).remedied(tmp_path)
    assert data["site"].values.tolist() == ["ficta 7", "fictus 8"]


def test_a_range_with_a_column_a_year():
    long = STUDIES["front"][1]["range"]
    wide = long.set_index("year").T.add_prefix("X").reset_index(drop=True)
    xr.testing.assert_equal(read("front", range=wide), read("front"))


def test_a_named_vector_from_r(saved, tmp_path):
    file = saved('"","x"\n"2001",1\n"2002",5\n')
    _, (data,) = Request("ricker", {"series": file}).remedied(tmp_path)
    assert data["count"].sel(year=[2001, 2002]).values.tolist() == [[1, 5]]


def test_the_case_of_weekly_visits(tmp_path):
    message, (data,) = case("weekly-visits", "gompertz").remedied(tmp_path)
    assert "sum" not in message
    file = CASES / "weekly-visits/series.csv"
    np.testing.assert_allclose(data["count"][0], pd.read_csv(file).groupby("year")["count"].mean())
    summed = ss.read_series(ss.Source(file, duplicates="sum"))
    assert "varies, from 3 to 8" in summed.attrs["notices"].splitlines()[0]


def test_the_case_of_two_surveys():
    data = ss.read_series(case("two-surveys", "gompertz").files["series"])
    assert data["record_survey"].values.tolist() == ["air", "ground"]
    assert data["each_count"].values[0, :2, 0].tolist() == [507, 483]


# --- Captures and larvae


def test_the_case_of_no_effort(tmp_path, capsys):
    request = case("no-effort", "movement")
    message, (data,) = request.remedied(tmp_path)
    assert "--effort" in message
    assert data["day"].values.tolist() == [1, 2, 3]
    assert (data["search"] == 1).all()
    assert "biased" in data.attrs["notices"].splitlines()[0]
    assert any("biased" in caveat for caveat in ss.models.create_model("movement").caveats(data))
    assert main(["inspect", "movement", *(f"--{n}={p}" for n, p in request.files.items())]) == 2
    assert "--read captures.assume_effort=true" in capsys.readouterr().err


def test_assumed_effort_with_dates_and_a_map():
    tables = STUDIES["mapped"][1]  # whose effort is every site on every day of capture
    sources = {
        "habitat": ss.Source(tables["habitat"]),
        "captures": ss.Source(tables["captures"], assume_effort=True),
    }
    xr.testing.assert_equal(ss.models.create_model("movement").read(sources), read("mapped"))


def test_the_case_of_a_same_day_recapture(tmp_path):
    message, results = case("same-day-recapture", "movement").remedied(tmp_path)
    assert re.findall(r"duplicates=(\w+)", message) == ["first", "last"]
    for data, site in zip(results, ["2", "10"], strict=True):
        assert data["site"].values[data["release_site"].sel(individual="m1")] == site
        assert "moves between those patches were dropped" in data.attrs["notices"]
    summed = case("same-day-recapture", "movement", settings={"captures": {"duplicates": "sum"}})
    assert "their sum" not in summed.in_python().attrs["notices"]


def test_the_case_of_a_same_day_moult(tmp_path):
    request = case("same-day-moult", "phenology", options={"stages": ["larva", "pupa"]})
    message, (data,) = request.remedied(tmp_path)
    assert """--read 'rearing.drop.individual=["c","e"]'""" in message
    assert data["individual"].values.tolist() == ["a", "b", "d"]

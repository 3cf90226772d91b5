"""Every sheet, row and column of every input is either used or said not to be."""

import dataclasses
import json
import re
import tomllib
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.evaluation.forecasting import _with_later_years
from statespace.io.tables import Column, read_table
from statespace.models import Input, Parameter, Use
from statespace.models.priors import JointPrior
from tests.io.samples import READERS, STUDIES, read
from tests.toy_model import Means


def account_of(study, model=None, **replaced):
    return ss.account(model or ss.models.create_model(STUDIES[study][0]), read(study, **replaced))


def table_of(study, name):
    return STUDIES[study][1][name]


@pytest.mark.parametrize(("study", "name"), READERS)
def test_further_columns_and_rows_are_named(study, name, tmp_path):
    table = table_of(study, name)
    more = table.assign(Hours=np.arange(len(table)) / 2, Remarks="wet", Blank=None)
    more.insert(1, "", "?!")
    lines = more.to_csv(index=False).splitlines()
    file = tmp_path / "mine.csv"
    file.write_text("\n".join(["Our survey", *lines[:2], "# rain", *lines[2:]]), encoding="utf-8")
    account = account_of(study, **{name: file})
    before = account_of(study).unused.get(name, [])
    assert set(account.unused[name]) == {"Hours", "Remarks", "Blank", "column 2", *before}
    told = account[name]
    assert [c.header for c in told.columns] == [header or "column 2" for header in more]
    assert (told.file, told.rows) == ("mine.csv", len(table))
    assert told.unused_rows == ("rows 1, 4 (titles, remarks or repeated headers)",)
    assert [each.input for each in account.tables] == list(STUDIES[study][1])
    assert ss.Account.from_record(json.loads(json.dumps(account.to_record()))) == account


@pytest.mark.parametrize(("study", "name"), READERS)
def test_a_column_that_is_called_used_reaches_the_data(study, name):
    table, data = table_of(study, name), read(study)
    for column in account_of(study)[name].columns:
        changed, values = table.copy(), table[column.header]
        row = 10 if name == "temperature" else 0  # a day within the season
        others = values[values.notna() & (values != values[row])]
        changed.loc[row, column.header] = others.iloc[-1]
        try:
            differs = not read(study, **{name: changed}).equals(data)
        except ss.InputError:
            differs = True
        assert differs or not column.used, column


@pytest.mark.parametrize(
    ("study", "model", "options", "unused"),
    [
        ("survey", "ibm", {}, {"patches": ["hosts"], "year_covariates": ["year", "rain"]}),
        ("survey", "ibm", {"quality_covariates": "Hosts", "laying_covariates": "RAIN"}, {}),
        (
            "survey",
            "spom",
            {"survival_covariates": "rain"},
            {"patches": ["hosts"], "surveys": ["spring"]},
        ),
        (
            "survey",
            "incidence",
            {"false_zeros": False, "extinction_covariates": ["hosts", "rain"]},
            {"surveys": ["spring"], "controls": ["true", "observed"]},
        ),
        (
            "survey",
            "occupancy",
            {"extinction_covariates": ["Area", "rain"]},
            {"patches": ["x", "y", "network", "hosts"], "surveys": ["spring"]},
        ),
        ("season", "phenology", {}, {"rearing": ["pupa"]}),
        ("mapped", "movement", {}, {}),
    ],
)
def test_what_is_unused_depends_on_the_model_and_its_options(study, model, options, unused):
    assert account_of(study, ss.models.create_model(model, options)).unused == unused


@pytest.mark.parametrize(
    ("study", "name", "added", "unused"),
    [
        ("recapture", "patches", {"lon": 20, "lat": 60, "radius": 9}, ["area", "lon", "lat"]),
        ("survey", "patches", {"radius": 9}, ["hosts", "radius"]),
        ("recapture", "captures", {"day": range(5)}, ["day"]),
        ("counts", "series", {"x": 500, "y": 700, "se": 1.5}, ["x", "y", "se"]),
        ("season", "temperature", {"min": -9, "max": 40}, ["min", "max"]),
        ("season", "rearing", {"sex": "f", "date": "2021-05-01"}, ["pupa", "sex", "date"]),
    ],
)
def test_a_column_that_is_read_and_then_passed_over(study, name, added, unused):
    table = table_of(study, name).assign(**added)
    assert account_of(study, **{name: table}).unused[name] == unused


def test_of_two_columns_of_one_name_only_one_is_used():
    model = ss.models.IBM(quality_covariates=["hosts"])
    surveys = table_of("survey", "surveys").assign(hosts=range(12))
    unused = account_of("survey", model, surveys=surveys).unused
    assert unused["surveys"] == ["hosts"]
    assert "patches" not in unused
    classed = {n: table_of("recapture", n).assign(site_class="a") for n in ("patches", "effort")}
    assert account_of("recapture", **classed).unused == {"patches": ["site_class"]}


def test_only_what_an_option_names_is_called_a_covariate():
    data = ss.read_series(table_of("counts", "series").assign(Effort=2.0, Rain=range(12)))
    assert "Covariates" not in ss.models.Ricker().describe(data)
    model = ss.models.Ricker(covariates=["RAIN"])
    assert model.describe(data)["Covariates"] == "rain"
    assert str(ss.account(model, data)).splitlines() == [
        "Used from series: all 12 rows; site, year, count, rain (in covariates)",
        'Unused in series: Effort (it looks like effort; if so, set the option effort = "effort")',
    ]


def test_rows_are_traced_through_settings_joins_and_selections():
    patches = table_of("survey", "patches")
    networks = pd.DataFrame({"patch": [*patches.patch, "Z"], "network": list("aabab"), "by": "me"})
    surveys = table_of("survey", "surveys").assign(checked=["yes"] * 11 + ["no"])
    data = ss.read_survey(
        ss.Source(patches.drop(columns="network"), join=ss.Source(networks)),
        ss.Source(surveys, drop={"checked": "no"}),
        network="a",
        years="2002:2003",
    )
    account = ss.account(ss.models.IBM(), data)
    assert [(t.input, t.rows, t.rows_used) for t in account.tables] == [
        ("patches", 4, 3),
        ("patches.join", 5, 3),
        ("surveys", 12, 5),
    ]
    assert account["surveys"].unused_rows == (
        "row 12 (left out as asked)",
        "rows 7-9 (3 in all; their patch was left out)",
        "rows 1, 4, 10 (3 in all; outside the years of the data)",
    )
    assert account.unused == {"patches": ["hosts"], "patches.join": ["by"]}
    assert ss.account(ss.models.IBM(), data.sel(year=[2003]))["surveys"].rows_used == 2


def test_a_wide_table_loses_columns_where_a_long_one_loses_rows():
    wide = pd.DataFrame({"site": ["A", "B"], 2001: [1, 0], 2002: [3, 4], 2003: [5, 6]})
    account = ss.account(ss.models.Ricker(), ss.read_series(wide).sel(year=[2002, 2003]))
    assert account.unused == {"series": ["2001"]}
    assert account["series"].rows_used == 2


@pytest.mark.parametrize(("how", "used"), [("sum", 3), ("first", 2)])
def test_combined_rows_are_used_and_discarded_ones_are_not(how, used):
    table = pd.DataFrame({"year": [2001, 2001, 2002], "count": [3, 4, 5]})
    data = ss.read_series(ss.Source(table, duplicates=how))
    assert ss.account(ss.models.Ricker(), data)["series"].rows_used == used


@pytest.mark.parametrize("values", [("net", "trap"), (1, 2)])
@pytest.mark.parametrize(
    ("study", "name"), [r for r in READERS if r[1] not in ("patches", "habitat")]
)
def test_a_column_that_splits_the_table_is_pointed_out_once(study, name, values):
    table = table_of(study, name)
    table = table.assign(Method=[values[0]] * (len(table) - 1) + [values[1]])
    data = read(study, **{name: table})
    account = ss.account(ss.models.create_model(STUDIES[study][0]), data)
    said = [*account.notices, *data.attrs["notices"].splitlines()]
    (notice,) = (line for line in said if "splits the table" in line)
    assert f"Method splits the table ({values[0]}, {values[1]})" in notice

    remedy = tomllib.loads(re.search("`(.*?)`", notice)[1])
    data = read(study, **{name: ss.Source(table, **remedy)})
    account = ss.account(ss.models.create_model(STUDIES[study][0]), data)
    assert "splits" not in str(account) + data.attrs["notices"]
    assert "Method" not in account.unused.get(name, [])


def test_a_splitting_column_that_the_model_uses_draws_no_notice():
    rearing = table_of("season", "rearing").assign(sex=list("ffmm"))
    assert "sex splits the table (f, m)" in account_of("season", rearing=rearing).notices[0]
    assert not account_of("season", ss.models.Phenology(sexes=True), rearing=rearing).notices


def test_a_later_table_names_its_unused_columns_too():
    later = pd.DataFrame({"site": "G", "year": [2004, 2005], "count": 30, "Sex": ["f", "m"]})
    joined = _with_later_years(ss.models.Ricker(), read("counts"), ss.Source(later.assign(x=5)))
    notices = joined.attrs["later_notices"]
    assert all(part in notices for part in ("Sex splits", "Unused: Sex (", "Unused: x ("))


def test_a_map_is_accounted_for_like_a_table(tmp_path):
    shapely = pytest.importorskip("shapely")
    pytest.importorskip("pyogrio")
    features = [
        {
            "type": "Feature",
            "properties": {"patch": patch, "owner": "state"},
            "geometry": json.loads(shapely.to_geojson(shapely.from_wkt(outline))),
        }
        for patch, outline in table_of("mapped", "habitat").to_numpy()
    ]
    file = tmp_path / "map.geojson"
    file.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    told = account_of("mapped", habitat=file)["habitat"]
    assert told.used_in_words() == "all 4 rows; patch, geometry"
    assert (told.file, told.unused_in_words()) == ("map.geojson", ["owner (not read)"])


@dataclass(frozen=True, kw_only=True)
class Weights(Means):
    predictor: str = "rain"

    name = "toy-weights"
    inputs = (Input("weights", "year, y"),)

    def read(self, sources):
        columns = [Column("year", "year"), Column("y"), Column("ring", "text")]
        table = read_table(sources["weights"], columns, covariates=True)
        return table.frame.set_index("year")[["y", *table.covariates]].to_xarray()

    def column_uses(self, data):
        return super().column_uses(data) | {"ring": Use(False, "only checked")}


WEIGHTS = pd.DataFrame(
    {"year": [2001, 2002, 2003], "y": 1.5, "ring": "a", "Rain": [3, 1, 2], "wind": [0, 4, 1]}
)


def test_a_covariate_that_a_parameter_is_named_after_is_used():
    class Windy(Weights):
        parameters = (Parameter("wind_effect", "β", "", "A slope", "Normal(0, 1)", 0.0),)

    data = Windy().read({"weights": WEIGHTS})
    assert ss.account(Windy(), data).unused == {"weights": ["ring"]}


def test_a_model_of_ones_own_has_an_account_that_is_stored_and_reported(tmp_path):
    data = Weights().read({"weights": ss.Source(WEIGHTS)})
    fit = ss.fit(Weights(), data, seed=1, workers=1, chains=2, out=tmp_path, replicates=20)
    stored = ss.load(tmp_path)
    assert stored.account == fit.account == ss.account(Weights(), data)
    assert stored.account.unused == {"weights": ["ring", "wind"]}
    assert "Unused columns: ring, wind in weights" in repr(stored)
    page = ss.report.write_report(stored, tmp_path).read_text(encoding="utf-8")
    assert all(part in page for part in ("rain (in predictor)", "ring (only checked)"))

    record = {key: value for key, value in stored.record.items() if key != "account"}
    older = dataclasses.replace(stored, record=record)
    assert not older.account.tables
    assert "What was read" in ss.report.write_report(older, tmp_path).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("study", "model", "option", "slope"),
    [
        ("survey", "ibm", "quality_covariates", "quality_on_host_plants"),
        ("survey", "incidence", "extinction_covariates", "extinction_on_host_plants"),
        ("counts", "ricker", "covariates", "host_plants_effect"),
    ],
)
def test_an_option_matches_as_a_header_does(study, model, option, slope):
    name = next(iter(STUDIES[study][1]))
    table = table_of(study, name)
    data = read(study, **{name: table.assign(**{"Host.Plants": range(len(table))})})
    plain, loose = (
        ss.models.create_model(model, {option: [written], "priors": {slope: 1}}).adapted_to(data)
        for written in ("host_plants", "HOST plants")
    )
    assert loose == plain
    assert loose.values()[slope] == 1


def test_a_variable_added_by_hand_keeps_its_spelling():
    data = read("counts").assign(Rain=("year", [1.0, 5.0, 2.0]))
    assert ss.models.Ricker(covariates=["Rain"]).adapted_to(data).covariates == ("Rain",)


def test_settings_and_stages_match_as_headers_do():
    patches = table_of("survey", "patches").rename(columns={"area": "Size", "hosts": "Hosts"})
    source = ss.Source(patches, columns={"AREA": "size"}, units={"Area": "m2"}, covariates="HOSTS")
    xr.testing.assert_identical(read("survey", patches=source), read("survey"))
    assert ss.models.Phenology(stages=["First Instar", "Pupa"]).stages == ("first_instar", "pupa")


def test_a_fit_names_the_options_that_adapting_its_model_dropped(tmp_path):
    counts = ss.read_series(
        pd.DataFrame({"year": range(2001, 2007), "count": [9, 14, 8, 20, 17, 11]})
    )
    model = ss.models.Ricker(pooling="separate", breaks=[2004, 2050])
    with pytest.warns(ss.ConvergenceWarning):
        ss.fit(model, counts, chains=1, warmup=20, draws=20, workers=1, replicates=5, out=tmp_path)
    run = ss.load(tmp_path)
    assert set(run.account.unused_options) == {"pooling", "breaks"}
    assert not ss.account(ss.models.Ricker(), counts).unused_options
    with pytest.warns(ss.ConvergenceWarning):
        ss.report.write_report(run, tmp_path / "mine.html")
    for shown in (repr(run), run._repr_html_(), (tmp_path / "mine.html").read_text("utf-8")):
        assert "Unused option: pooling (there is only one site)." in shown
        assert "breaks (for 2050," in shown


def test_a_joint_prior_that_another_prior_overrides_is_named():
    joint = JointPrior(("capacity",), (True,), (4.0,), ((0.25,),))
    model = ss.models.Ricker(joint_prior=joint)
    assert not account_of("counts", model).unused_options
    told = account_of("counts", model.with_priors(capacity=50)).unused_options
    assert told == {"joint_prior": "for capacity, where priors takes precedence"}

"""Patches that appear, vanish or change area."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.evaluation.folds import Fold
from statespace.models.metapopulation.survey import (
    append_surveys,
    describe_survey,
    select,
    survey_tables,
)
from statespace.models.metapopulation.survey.baselines import baselines
from statespace.models.metapopulation.survey.layout import exists, yearly_area
from tests.known_fits import known_fit
from tests.models.metapopulation.survey.studies import (
    OVERLAPPING,
    PATCHES,
    assert_same_values,
    crossed,
    read_case,
)

ROWS = crossed(patch=list("ABC"), year=range(2001, 2005)).assign(
    count=[2, 1, 0, 0, 0, 0, 3, 1, 1, 0, 0, 2]
)
LIMITED = PATCHES.assign(first_year=[None, 2003, None], last_year=[2002, None, 2006])


def areas(**changes):
    """The surveys with a column of areas, from entries such as A2003=300."""
    return ROWS.assign(area=[changes.get(f"{r.patch}{r.year}") for r in ROWS.itertuples()])


def test_the_reported_patch_that_shrank():
    data = read_case("changing-area")
    assert data["yearly_area"].sel(patch="A", year=[2022, 2023]).values.tolist() == [4000, 300]
    assert yearly_area(data, np.array([2030]))[:, 0].tolist() == [300, 2500, 900]
    assert "Areas differ by year in A" in data.attrs["notices"]


def test_the_reported_patch_that_was_built_over():
    data = read_case("vanished-patch")
    assert exists(data, np.array([2021, 2022, 2040])).tolist()[0] == [True, False, False]
    assert describe_survey(data)["Changes of habitat"] == "vanishing: A"
    assert "(0.0% missing)" in describe_survey(data)["Surveyed"]


@pytest.mark.parametrize("in_surveys", [False, True])
def test_limits_hold_in_the_data_and_in_years_to_come(in_surveys):
    limits = LIMITED[["patch", "first_year", "last_year"]]
    data = ss.read_survey(*((PATCHES, ROWS.merge(limits)) if in_surveys else (LIMITED, ROWS)))
    assert data["exists"].values.tolist() == [[1, 1, 0, 0], [0, 0, 1, 1], [1, 1, 1, 1]]
    np.testing.assert_array_equal(data["occupied"].notnull(), data["exists"])
    ahead = data.reindex(year=[2004, 2006, 2007])
    assert exists(ahead).tolist() == [[0, 0, 0], [1, 1, 1], [1, 1, 0]]
    assert "4 records of absence" in data.attrs["notices"]


@pytest.mark.parametrize(
    ("patches", "rows", "message"),
    [
        (PATCHES.assign(last_year=[2001, None, None]), ROWS, "A in 2002.*its last_year is 2001"),
        (PATCHES.assign(first_year=[None, 2004, None]), ROWS, "B in 2003.*its first_year is 2004"),
        (PATCHES, areas(C2003=0), "C in 2004.*its area is 0"),
        (PATCHES, areas(C2003=-5), "negative"),
        (LIMITED.assign(last_year=2002), ROWS, r"B has its first_year \(2003\) after"),
        (LIMITED, ROWS.assign(last_year=2009), "another last_year in the patch table"),
    ],
)
def test_contradictions_are_refused(patches, rows, message):
    with pytest.raises(ss.InputError, match=message):
        ss.read_survey(patches, rows)


def test_an_area_holds_until_the_next_and_zero_is_no_habitat():
    rows = areas(A2002=0.1, A2003=0, C2002=0, C2004=0.05).rename(columns={"area": "Area (ha)"})
    data = ss.read_survey(PATCHES, rows)
    np.testing.assert_allclose(data["yearly_area"][0], [4000, 1000, 1000, 1000])
    assert data["exists"].values.tolist() == [[1, 1, 0, 0], [1] * 4, [1, 0, 0, 1]]
    assert exists(data, np.array([2009]))[:, 0].tolist() == [False, True, True]


def test_columns_that_are_no_area_of_the_patch_change_nothing():
    plain = ss.read_survey(PATCHES, ROWS)
    same = ROWS.merge(PATCHES[["patch", "area"]])
    for rows in (same, ROWS.assign(Area="north"), ss.Source(areas(A2002=5), columns={"area": ""})):
        assert_same_values(ss.read_survey(PATCHES, rows), plain)
    searched = pd.concat([same.assign(visit=1), same.assign(visit=2, area=50)])
    data = ss.read_survey(PATCHES, searched)
    assert "yearly_area" not in data
    assert "differs among a year's visits" in data.attrs["notices"]


def test_surveys_alone_can_give_the_areas():
    data = ss.read_survey(None, areas(A2002=40, A2004=10, B2001=7, C2003=9), spatial=False)
    assert yearly_area(data).tolist() == [[40, 40, 40, 10], [7] * 4, [9] * 4]


def test_a_merged_patch_loses_the_part_that_vanished():
    data = ss.read_survey(OVERLAPPING.assign(last_year=[2002, None, None]), ROWS)
    merged = data.sel(patch="A+B")
    assert merged["yearly_area"].values.tolist() == [4000, 4000, 1000, 1000]
    assert merged["exists"].all()
    assert merged["coverage"].values.tolist() == [1] * 4
    assert merged["count"].values.tolist() == [2, 1, 3, 1]


def test_a_forecast_gives_nothing_to_a_part_that_has_vanished():
    data = ss.read_survey(OVERLAPPING.assign(last_year=[2005, None, None]), ROWS)
    forecast = ss.forecast(known_fit(ss.models.Occupancy(), data), 2, draws=20, seed=1)
    whole = forecast["p_occupied"].sel(patch="A+B").values
    parts = ss.forecast_table(forecast).set_index("patch")["p_occupied"]
    np.testing.assert_allclose(parts["A"], [1 - (1 - whole[0]) ** 0.75, 0])
    np.testing.assert_allclose(parts["B"], [1 - (1 - whole[0]) ** 0.25, whole[1]])


@pytest.mark.parametrize("patches", [LIMITED, PATCHES])
def test_tables_read_back_as_the_same_landscape(patches):
    data = ss.read_survey(patches, areas(A2002=100, C2002=0, C2004=50))
    assert_same_values(ss.read_survey(**survey_tables(data)), data)


@pytest.mark.parametrize("patches", [PATCHES, LIMITED, OVERLAPPING])
def test_later_areas_join_as_if_read_at_once(patches):
    rows = areas(A2002=100, B2004=700, C2003=0, C2004=20)
    whole = ss.read_survey(patches, rows)
    for early in (ss.read_survey(patches, rows[rows.year < 2003]), select(whole, years=":2002")):
        assert_same_values(append_surveys(early, rows[rows.year > 2002]), whole)


NEW = pd.DataFrame(
    {"patch": "D", "year": [2004], "count": 1, "x": 900.0, "y": 50.0, "area": 700.0}
).assign(first_year=2004, hosts=4.0)


def test_later_surveys_bring_a_patch_and_take_one():
    patches = PATCHES.assign(hosts=[1.0, 2, 3])
    later = pd.concat([ROWS[ROWS.year > 2002], NEW])
    later["last_year"] = later["patch"].map({"A": 2002})
    joined = append_surveys(ss.read_survey(patches, ROWS[ROWS.year < 2003]), later)
    every = pd.concat([patches, NEW.drop(columns=["year", "count"])])
    rows = pd.concat([ROWS, NEW[list(ROWS)]])
    assert_same_values(joined, ss.read_survey(every.assign(last_year=[2002, *[None] * 3]), rows))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"first_year": None}, "unknown"),
        ({"first_year": 2001}, "not after 2002"),
        ({"x": None}, "needs its x"),
        ({"x": 10.0, "y": 0.0}, "overlaps another"),
    ],
)
def test_a_doubtful_new_patch_is_refused(change, message):
    with pytest.raises(ss.InputError, match=message):
        append_surveys(ss.read_survey(PATCHES, ROWS[ROWS.year < 2003]), NEW.assign(**change))


def test_hiding_a_patch_leaves_its_habitat():
    data, fitted = ss.read_survey(LIMITED, areas(A2002=100)), np.array([False, True, True])
    training = Fold("", "patch", fitted, ~fitted, hidden=True).training(data)
    assert training["occupied"][0].isnull().all()
    assert_same_values(training[["exists", "yearly_area"]], data[["exists", "yearly_area"]])


def test_baselines_expect_nothing_where_there_is_no_habitat():
    data = ss.read_survey(LIMITED, ROWS)
    for predicted in baselines(data, data, np.random.default_rng(0)).values():
        chance = predicted["p_detected"][0, :, 1:]
        np.testing.assert_array_equal(chance > 1e-8, data["exists"][:, 1:])

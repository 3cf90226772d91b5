"""Covariates keep the level at which they were recorded, and visits their own results."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.evaluation.folds import Fold
from statespace.models.metapopulation.survey import append_surveys, select, survey_tables
from statespace.models.metapopulation.survey.baselines import predictors
from statespace.models.metapopulation.survey.layout import each_visit
from tests.models.metapopulation.survey.studies import (
    CASES,
    OVERLAPPING,
    PATCHES,
    assert_same_values,
    crossed,
    read_case,
    visited,
)

COVARIATES = ["wind", "grazing", "elev", "rain"]


def read(rows, patches=PATCHES):
    return ss.read_survey(patches, rows)


def test_each_visit_of_the_reported_cases_keeps_its_own_covariate():
    data = read_case("visit-covariate")
    windy, found = data["wind"] > 4, data["visit_occupied"]
    assert (found.where(~windy).sum(), found.where(windy).sum()) == (24, 4)
    assert read_case("one-method-each-visit")["method"][0, 0].values.tolist() == [0, 1]


def test_a_constant_of_the_site_is_known_between_surveys():
    data = read_case("constant-covariate-in-gaps")
    assert data["elev"].dims == ("patch",)
    table = pd.read_csv(CASES / "constant-covariate-in-gaps/surveys.csv")
    assert data["elev"].values.tolist() == table["elev"].tolist()


def test_the_reported_column_of_text_is_a_covariate():
    assert read_case("text-covariate")["habitat"].values.tolist() == ["fen", "heath", "meadow"]


def test_repeat_counts_are_kept():
    data = read_case("repeat-counts").sel(year=2021)
    assert data["visit_count"].values.tolist() == [[4, 6], [0, 1], [0, 0]]
    assert data["count"].values.tolist() == [6, 1, 0]


@pytest.mark.parametrize("seed", range(4))
def test_every_level_is_found_in_any_order_of_rows(seed):
    rows, truth = visited(seed)
    data = read(rows.sample(frac=1, random_state=seed))
    made = ~np.isnan(truth["count"])
    np.testing.assert_array_equal(data["visit_count"], truth["count"])
    np.testing.assert_array_equal(data["wind"], np.where(made, truth["wind"], np.nan))
    np.testing.assert_array_equal(data["grazing"], truth["grazing"][..., 0])
    np.testing.assert_array_equal(data["elev"], truth["elev"].ravel())
    np.testing.assert_array_equal(data["rain"], truth["rain"].ravel())


@pytest.mark.parametrize("filler", [0, -999, 4.567, "not done", None])
@pytest.mark.parametrize("seed", range(2))
def test_a_visit_not_made_contributes_nothing(filler, seed):
    rows, _ = visited(seed, missed=0.6)
    unmade = rows["count"].isna()
    assert unmade.groupby([rows.patch, rows.year]).all().any()
    filled = rows.astype(dict.fromkeys(COVARIATES, object))
    filled.loc[unmade, COVARIATES] = filler
    data = read(filled)
    assert_same_values(data, read(rows[~unmade]))
    assert "read as a number" not in data.attrs["notices"]


def test_a_year_without_a_survey_keeps_its_covariates():
    rows = crossed(patch=list("ABC"), year=[2001, 2002, 2003]).assign(
        count=[1, None, 0] * 3, rain=[5, 0, 7] * 3, grazing=[1, 2, 3, 4, 0, 6, 7, 8, 9], elev=0
    )
    rows["elev"] = np.repeat([10, 20, 30], 3) * rows["count"].notna()
    data = read(rows)
    assert data["rain"].values.tolist() == [5, 0, 7]
    assert data["grazing"].sel(year=2002).values.tolist() == [2, 0, 8]
    assert data["elev"].values.tolist() == [10, 20, 30]
    assert "elev = 0 was taken to mean" in data.attrs["notices"]


def test_a_wide_sheet_gives_what_the_long_one_does():
    rows, _ = visited(0)
    rows["observer"] = np.where(rows["wind"] > 5, "Ann", "Bo")
    rows["number"] = 3 * (rows.year - 2001) + rows.visit
    wide = rows.rename(columns={"count": "y"}).pivot(
        index=["patch", "elev"], columns="number", values=["y", "wind", "observer"]
    )
    wide.columns = [f"{name}.{number}" for name, number in wide.columns]
    data = read(ss.Source(wide.reset_index(), visits_per_year=3, first_year=2001))
    assert_same_values(data, read(rows.drop(columns=["number", "grazing", "rain"])))
    assert set(data["observer"].values.ravel()) == {"Ann", "Bo", ""}


def test_visits_named_by_dates_take_no_more_room_than_there_were_visits():
    rows, truth = visited(1, missed=0)
    dates = [f"{r.year}-06-{3 * r.visit + 'ABC'.index(r.patch):02}" for r in rows.itertuples()]
    np.testing.assert_array_equal(read(rows.assign(visit=dates))["wind"], truth["wind"])


def test_a_covariate_may_be_called_weight():
    rows, truth = visited(0, missed=0)
    data = read(rows.rename(columns={"wind": "weight", "elev": "position"}))
    np.testing.assert_array_equal(data["weight"], truth["wind"])
    assert data["position"].values.tolist() == [120, 340, 75]


def test_the_parts_of_a_merged_patch_share_a_visit():
    rows = pd.DataFrame(
        {"patch": list("ABAC"), "year": 2001, "visit": [1, 1, 2, 1], "count": [2, 3, 0, 1]}
    ).assign(wind=[1.0, 5, 7, 2], elev=[10, 50, 10, 0], habitat=["fen", "heath", "fen", "wood"])
    data = read(rows, OVERLAPPING).sel(patch="A+B", year=2001)
    assert data["visit_count"].values.tolist() == [5, 0]
    assert data["visit_coverage"].values.tolist() == [1, 0.75]
    assert data["wind"].values.tolist() == [2, 7]
    assert (data["elev"], data["habitat"]) == (20, "fen")


def test_totals_are_laid_out_as_visits():
    rows = pd.DataFrame({"patch": list("AB"), "year": 2001, "detections": [1, 0], "visits": [3, 1]})
    visits = each_visit(read(rows))
    expected = [[1, 0, 0], [0, np.nan, np.nan], [np.nan] * 3]
    np.testing.assert_array_equal(visits.occupied[:, 0], expected)
    np.testing.assert_array_equal(visits.coverage, visits.made)


@pytest.mark.parametrize("seed", range(3))
def test_tables_read_back_as_the_same_survey(seed):
    rows, _ = visited(seed, missed=0.5)
    rows["observer"] = np.where(rows["wind"] > 5, "Ann", "Bo")
    data = read(rows.assign(share_surveyed=np.where(rows.visit == 2, 0.5, 1)))
    assert_same_values(ss.read_survey(**survey_tables(data)), data)


@pytest.mark.parametrize("seed", range(3))
def test_later_years_join_as_if_read_at_once(seed):
    rows, _ = visited(seed, years=range(2001, 2006))
    rows["observer"] = np.where(rows["wind"] > 5, "Ann", "Bo")
    rows = rows[(rows.year > 2003) | (rows.visit < 3)]  # and bring a third visit
    whole, early = read(rows), read(rows[rows.year <= 2003])
    assert early.sizes["visit"] == 2
    for later in (rows, rows[rows.year > 2003]):
        joined = append_surveys(early, later)
        assert_same_values(joined, whole)
        assert "contradicts" not in joined.attrs["later_notices"]
        assert "of wind" not in joined.attrs["later_notices"]
    assert_same_values(select(whole, years=":2003").isel(visit=[0, 1]), early)


def test_later_repeat_counts_follow_single_ones():
    early = crossed(patch=list("ABC"), year=[2001]).assign(count=[3, 0, None])
    later = crossed(patch=list("ABC"), year=[2002], visit=[1, 2]).assign(count=range(6))
    joined = append_surveys(read(early), later)
    assert_same_values(joined, read(pd.concat([early.assign(visit=1), later])))


def test_later_totals_follow_single_visits():
    later = pd.DataFrame(
        {"patch": ["A", "B"], "year": 2005, "detections": [2, 0], "visits": [4, 1]}
    )
    visits = each_visit(append_surveys(read(visited(0)[0]), later))
    np.testing.assert_array_equal(visits.occupied[:2, -1], [[1, 1, 0, 0], [0, *[np.nan] * 3]])


def test_a_constant_of_the_patch_that_later_changes_becomes_yearly():
    rows = crossed(patch=list("ABC"), year=[2001, 2002, 2003, 2004]).assign(count=[1, 0] * 6)
    rows["cover"] = [5, 5, 9, None] + [3] * 4 + [1, 1, None, None]
    joined = append_surveys(read(rows[rows.year < 2003]), rows[rows.year >= 2003])
    assert joined["cover"].values.tolist() == [[5, 5, 9, 9], [3] * 4, [1] * 4]
    assert "has since changed in A" in joined.attrs["later_notices"]


def test_later_text_is_not_cut_to_the_width_of_a_stored_run():
    rows = crossed(patch=list("ABC"), year=[2001, 2002]).assign(count=[1, 0] * 3, habitat="fen")
    stored = read(rows)
    stored["habitat"] = stored["habitat"].astype(str)
    later = pd.DataFrame({"patch": ["A"], "year": 2003, "count": 1, "habitat": "woodland"})
    assert append_surveys(stored, later)["habitat"][0].values.tolist() == ["fen", "fen", "woodland"]


def test_nothing_of_a_hidden_patch_is_left_in_the_training_data():
    rows, _ = visited(0)
    rows["share_surveyed"] = np.where(rows.visit == 2, 0.5, 1)
    fitted = np.array([False, True, True])
    fold = Fold("", "patch", fitted, ~fitted, hidden=True)
    other = rows.assign(count=rows["count"].mask(rows.patch == "A", 3 - rows["count"].clip(0, 3)))
    training = fold.training(read(rows))
    assert_same_values(training, fold.training(read(other)))
    assert not each_visit(training).made[0].any()


def test_baselines_use_the_visits_of_the_year_that_they_predict():
    rows, truth = visited(0, missed=0)
    columns = predictors(read(rows.assign(habitat=np.where(rows.patch == "A", "fen", "wood"))))
    np.testing.assert_allclose(columns["covariate wind"], truth["wind"].mean(axis=2)[:, 1:])
    assert columns["covariate habitat[fen]"][:, 0].tolist() == [1, 0, 0]

"""Later years are added by the same rules in every model, and nothing is passed over in silence."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.models.abilities import Forecasts
from statespace.models.later_years import later_notices
from statespace.models.registry import BUILT_IN, create_model
from tests.toy_patches import toy_fit

APPENDING = [name for name in BUILT_IN if isinstance(create_model(name), Forecasts)]
OF_SURVEYS = [name for name in APPENDING if create_model(name).family == "metapopulation"]
PATCHES = pd.DataFrame({"patch": ["A", "B"], "x": [0, 400], "y": 0, "area": [900, 2000]})


class Study:
    """Counts of 2001 to 2006 in the form that a model takes, and its data to 2004."""

    def __init__(self, name, **columns):
        self.model = create_model(name)
        inputs = [each.name for each in self.model.inputs]
        self.key = "surveys" if "surveys" in inputs else inputs[0]
        rows = pd.DataFrame({"site": list("AB") * 6, "year": np.arange(2001, 2007).repeat(2)})
        rows = rows.assign(count=np.arange(12.0) + 2, **columns)
        self.response, self.header = "count", "count"
        if self.key == "range":
            rows = rows[::2].drop(columns="site").rename(columns={"count": "distance (km)"})
            self.response, self.header = "distance", "distance (km)"
        elif self.key == "counts":
            rows["distance (km)"] = [1, 2] * 6
        elif self.key == "records":  # which need a zero, and whose grid follows their years
            self.model = create_model(name, {"cell": 0.2})
            rows["x (km)"], rows["y (km)"] = [1, 2] * 6, 0
            rows.loc[[1, 9], "count"] = 0
        self.rows, self.later = rows, rows[rows.year > 2004]
        self.data = self.read(rows[rows.year <= 2004])

    def read(self, rows):
        patches = {"patches": ss.Source(PATCHES)} if self.key == "surveys" else {}
        data = self.model.read({self.key: ss.Source(rows), **patches})
        return data.assign(first_spread=1.0) if self.key == "records" else data

    def append(self, rows):
        joined = self.model.append(self.data, ss.Source(rows))
        return joined, "\n".join(later_notices(joined))


@pytest.mark.parametrize("name", APPENDING)
def test_every_model_appends_by_the_same_rules(name, caplog):
    study = Study(name)
    rows, later, whole = study.rows, study.later, study.read(study.rows)

    joined, notices = study.append(later)
    xr.testing.assert_equal(joined, whole)
    assert not notices

    joined, notices = study.append(rows)
    xr.testing.assert_equal(joined, whole)
    assert "agree with the fitted data" in notices

    corrected = rows.copy()
    corrected.loc[0, study.header] = 7
    joined, notices = study.append(corrected)
    xr.testing.assert_equal(joined, whole)
    assert "contradicts the fitted years in 1 of" in notices
    assert "year 2001: 7 here, 2 in the fit" in notices
    assert notices in caplog.text

    joined, notices = study.append(pd.concat([rows[:1].assign(year=1999), later]))
    xr.testing.assert_equal(joined, whole)
    assert "before the fitted ones were not used: 1999" in notices

    joined, notices = study.append(later[later.year == 2006])
    xr.testing.assert_equal(joined[study.response], whole[study.response].where(whole.year != 2005))
    assert "no observation at all: 2005" in notices

    with pytest.raises(ss.InputError, match="no year after 2004"):
        study.append(rows[rows.year <= 2004])
    with pytest.raises(ss.InputError, match="between 2005 and 2600"):
        study.append(later.replace({"year": {2006: 2600}}))


@pytest.mark.parametrize("name", [*OF_SURVEYS, "ricker"])
def test_unknown_places_and_covariates(name):
    study = Study(name, rain=np.arange(12.0) ** 2)
    with pytest.raises(ss.InputError, match=r"row \d.*'b' is unknown"):
        study.append(study.later.replace({"site": {"B": "b"}}))
    unvisited = study.later[:1].assign(site="Z", count=np.nan)
    assert "left out: Z" in study.append(pd.concat([study.later, unvisited]))[1]

    joined, notices = study.append(study.later.rename(columns={"rain": "sun"}))
    assert "no values of rain (missing in 2005, 2006)" in notices
    assert "no covariate sun" in notices
    assert joined["rain"].sel(year=2005).isnull().all()
    joined, notices = study.append(study.later)
    assert joined["rain"].sel(year=2006).values.tolist() == [100, 121]
    assert joined["rain"].attrs == study.data["rain"].attrs
    assert not notices


def test_a_yearly_covariate_comes_from_a_column_of_the_later_surveys():
    study = Study("spom")
    study.data["rain"] = ("year", [1.0, 2, 3, 4], {"covariate": 1})
    joined, notices = study.append(study.later.assign(rain=[5, 5, 6, 8]))
    assert joined["rain"].values.tolist() == [1, 2, 3, 4, 5, 7]
    assert "were averaged" in notices


def test_a_series_keeps_its_species_and_sites():
    study = Study("ricker")
    with pytest.raises(ss.InputError, match="several species"):
        study.append(study.later.assign(species=["a", "b"] * 2))
    study = Study("ricker", species=["a", "b"] * 6, x=[0, 900] * 6, y=0)
    joined, notices = study.append(study.later.assign(x=[0, 950] * 2))
    xr.testing.assert_equal(joined, study.read(study.rows))
    assert "x differs from the fitted data (b B)" in notices


def test_counts_of_a_spread_may_come_from_new_places():
    study = Study("spread-counts")
    new = study.later[:1].assign(site="C", **{"distance (km)": 1.5})
    joined, notices = study.append(pd.concat([study.later, new]))
    xr.testing.assert_equal(joined, study.read(pd.concat([study.rows, new])))
    assert "were added: C" in notices
    with pytest.raises(ss.InputError, match="place A has another distance"):
        study.append(new.assign(site="A"))


def chance_in_2006(study, joined):
    model = study.model.adapted_to(study.data)
    draws = xr.Dataset({name: ("draw", [value]) for name, value in model.values().items()})
    predicted = model.predict(joined, draws, np.random.default_rng(0))
    return predicted["p_occupied"].sel(year=2006, patch="A").item()


@pytest.mark.parametrize("name", OF_SURVEYS)
def test_later_spring_counts_are_used_or_declared_unusable(name):
    study = Study(name)
    none, notices = study.append(study.later.assign(spring=0))
    xr.testing.assert_equal(none, study.read(study.rows.assign(spring=[np.nan] * 8 + [0] * 4)))
    if name == "ibm":
        every = study.append(study.later.assign(spring=study.later["count"]))[0]
        assert chance_in_2006(study, none) < chance_in_2006(study, every)
        assert not notices
    else:
        assert "cannot use spring counts" in notices


def test_the_last_fitted_autumn_gains_its_spring_counts():
    study = Study("ibm")
    joined, notices = study.append(study.rows.assign(spring=1))
    assert joined["spring"].count("patch").values.tolist() == [0, 0, 0, 2, 2, 2]
    assert "nests of 2004 were added" in notices
    assert "adds to the fitted years in 6 of the values of spring" in notices


@pytest.mark.parametrize("name", OF_SURVEYS)
def test_later_repeat_visits_are_used_or_declared_unusable(name):
    study = Study(name)
    once = study.later.assign(count=0, visit=1)
    thrice = pd.concat([once, *(once[:2].assign(visit=visit) for visit in (2, 3))])
    joined, notices = study.append(thrice)
    whole = study.read(pd.concat([study.rows[:8].assign(visit=1), thrice]))
    xr.testing.assert_equal(joined, whole)
    # Three visits that find nothing are better proof of absence than one.
    assert chance_in_2006(study, joined) < chance_in_2006(study, study.append(once)[0])
    assert not notices


def test_the_ibm_uses_presence_alone_and_says_that_it_cannot_score_it():
    study = Study("ibm")
    present, notices = study.append(study.later.drop(columns="count").assign(occupied=1))
    assert "4 later records give presence or absence and no count" in notices
    absent = study.append(study.later.drop(columns="count").assign(occupied=0))[0]
    assert chance_in_2006(study, absent) < chance_in_2006(study, present)


def test_a_model_without_false_zeros_says_that_later_visits_show_some():
    study = Study("incidence")
    study.model = create_model("incidence", {"false_zeros": False})
    visits = pd.concat([study.later.assign(visit=1), study.later[:1].assign(visit=2, count=0)])
    assert "show 1 false zeros" in study.append(visits)[1]


@pytest.mark.slow
def test_notices_reach_the_user_of_a_forecast(tmp_path):
    study = Study("spread")
    draws = {"chains": 1, "draws": 20, "warmup": 20}
    fit = toy_fit(study.data, study.model, replicates=0, out=tmp_path / "run", **draws)
    study.rows.replace({study.header: {2: 3}}).to_csv(tmp_path / "later.csv", index=False)
    with pytest.warns(ss.ConvergenceWarning):
        result = ss.forecast(fit, surveys=tmp_path / "later.csv", draws=5)
    assert "contradicts the fitted years" in result.attrs["notices"]
    command = ["forecast", "run", "--surveys=later.csv", "--draws=5", "--out=f.csv"]
    done = subprocess.run(
        [sys.executable, "-m", "statespace", *command], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stderr.count("later.csv: This file contradicts the fitted years") == 1

"""Covariates of the years to come, given by the user."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.cli import main
from statespace.models.future_covariates import years_ahead
from statespace.models.future_table import with_future
from tests.known_fits import known_fit

RAIN = np.array([420.0, 368, 614, 511, 445, 663, 377, 520])
PAST = pd.DataFrame({"year": 2001 + np.arange(8), "count": 1000.5, "rain": RAIN})
DRY = pd.DataFrame({"year": [2009, 2010, 2011], "rain": [250, 300, 240]})


def expected(values, fitted):
    """Without noise, log N grows by 0.2 for each sd of the covariate."""
    return 1000.5 * np.exp(0.2 * np.cumsum((np.asarray(values) - fitted.mean()) / fitted.std()))


def growing(table, covariate="rain"):
    """A fit to counts that follow `expected`, and end at 1000.5."""
    path = expected(table[covariate], table[covariate].to_numpy())
    counts = ss.read_series(table.assign(count=table["count"] * path / path[len(PAST) - 1]))
    model = ss.models.DensityIndependent(covariates=[covariate])
    rate = {model.growth.parameters[0].name: 0.0, f"{covariate}_effect": 0.2}
    return known_fit(model, counts, process_sd=1e-4, observation_sd=1e-3, **rate)


def test_given_rain_is_followed_however_it_is_given(tmp_path):
    fit, exact, settings = growing(PAST), expected(DRY["rain"], RAIN), {"draws": 5, "seed": 0}
    found = ss.forecast(fit, 3, future=DRY, **settings)["abundance"]
    np.testing.assert_allclose(found[0], exact, rtol=0.01)
    risk = ss.models.density.quasi_extinction(fit, 0.98 * exact[1], 3, future=DRY, **settings)
    assert risk.values.tolist() == [[0, 0, 1]]

    fit.save(tmp_path / "run")
    DRY.assign(count=np.nan).to_csv(tmp_path / "dry.csv", index=False)
    flags = ["--series", tmp_path / "dry.csv", "--draws", 5, "--workers", 1]
    assert (
        main(list(map(str, ["forecast", tmp_path / "run", *flags, "--out", tmp_path / "f.csv"])))
        == 0
    )
    np.testing.assert_allclose(pd.read_csv(tmp_path / "f.csv")["predicted"], exact, rtol=0.01)


def test_rows_without_counts_at_the_end_of_the_data_are_forecast():
    table = pd.concat([PAST, DRY])
    result = ss.forecast(growing(table), 1, draws=5, seed=0)
    assert result["year"].values.tolist() == [2009, 2010, 2011, 2012]
    exact = expected(DRY["rain"], table["rain"].to_numpy())
    np.testing.assert_allclose(result["abundance"][0, :3], exact, rtol=0.01)
    assert "whole past years (2001–2008)" in result.attrs["notices"]


def test_the_year_as_a_covariate_goes_on_with_its_fitted_scale():
    fit, exact = growing(PAST, "year"), expected(DRY["year"], PAST["year"].to_numpy())
    ahead = ss.forecast(fit, 3, draws=5, seed=0)
    later = ss.forecast(fit, surveys=DRY.assign(count=np.nan), draws=5, seed=0)
    np.testing.assert_allclose(
        [ahead["abundance"][0], later["predicted"][0]], [exact] * 2, rtol=0.01
    )
    assert "trend is extrapolated" in ahead.attrs["notices"]


def read(future, steps=2):
    """For a survey in which A and B are merged, and that has rain by patch and year."""
    patches = pd.DataFrame(
        {"patch": list("ABC"), "x": [0, 10, 900], "y": 0, "area": [300, 100, 100]}
    )
    rows = patches[["patch"]].merge(PAST[["year"]], how="cross").assign(occupied=1)
    data = ss.read_survey(patches, rows.assign(rain=np.resize(RAIN[1:], len(rows))))
    model = ss.models.Incidence(extinction_covariates=["rain"])
    ahead, notices = with_future(model, data, years_ahead(data, steps), pd.DataFrame(future))
    return ahead["rain"].values[:, 1], " ".join(notices)


def test_places_get_their_own_values_and_merged_parts_count_by_area():
    rain, said = read({"site": ["A", "B"], "year": 2009, "rain": [400, 600], "snow": 1})
    np.testing.assert_array_equal(rain, [450, np.nan])
    assert "unknown in 2009, at some places" in said
    assert "Unused columns: snow" in said


def test_rows_that_cannot_act_are_named():
    rain, said = read({"year": [2007, 2008, 2009, 2010], "rain": 400})
    assert rain.tolist() == [400, 400]
    assert "rows of 2007–2008 and 2010 were not used" in said
    assert "acts on the change to the next year" in said
    assert "rows of 2009 were not used" in read({"year": [2009], "rain": 400}, steps=1)[1]


@pytest.mark.parametrize(
    ("future", "cause"),
    [
        ({"patch": ["Z"], "year": 2009, "rain": 1}, "'Z' is unknown"),
        ({"year": [2009], "rian": 1}, r"no column of numbers.*\(rain\).*rian"),
        ({"year": [2003], "rain": 1}, "no value here is for the years to come"),
        ({"year": [2009, 2009], "rain": [1, 2]}, "2009"),
        ({"rain": [1]}, "year"),
    ],
)
def test_a_useless_table_is_refused(future, cause):
    with pytest.raises(ss.InputError, match=cause):
        read(future)


def test_a_table_is_refused_where_it_could_not_act():
    plain = known_fit(ss.models.Ricker(), ss.read_series(PAST))
    with pytest.raises(ss.InputError, match="no covariate that varies by year"):
        ss.forecast(plain, 2, future=DRY)
    with pytest.raises(ss.InputError, match="columns of that table"):
        ss.forecast(growing(PAST), surveys=DRY, future=DRY)


@pytest.mark.parametrize("slip", ["3oo", "#DIV/0!", "inf"])
def test_a_slip_in_one_of_several_covariates_is_refused(slip):
    data = ss.read_series(PAST.assign(frost=RAIN[::-1]))
    model = ss.models.Ricker(covariates=["rain", "frost"]).adapted_to(data)
    with pytest.raises(ss.InputError, match=r"rain.*Correct it"):
        with_future(model, data, years_ahead(data, 3), DRY.assign(frost=400, rain=[250, slip, 240]))

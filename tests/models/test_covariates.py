import numpy as np
import pytest
import xarray as xr

from statespace.errors import InputError
from statespace.models import covariates
from statespace.models.covariates import Filling

NAN, MARK = np.nan, {"covariate": 1}
DATA = xr.Dataset(
    {
        "area": ("patch", [1, 2]),
        "hosts": ("patch", [1.0, 3.0], MARK),
        "rain": ("year", [10.0, NAN, 30.0], MARK),
        "wind": (("year", "patch"), [[1.0, 2.0], [NAN, 4.0], [5.0, NAN]], MARK),
        "flat": ("year", [0.1, 0.1, 0.1], MARK),
        "empty": ("year", [NAN, NAN, NAN], MARK),
        "endless": ("year", [1.0, 2.0, np.inf], MARK),
        "soil": ("patch", ["sand", "clay"], MARK),
    },
    {"patch": ["a", "b"], "year": [2000, 2001, 2002]},
)


@pytest.mark.parametrize(
    ("name", "rules", "message"),
    [
        ("snow", {}, "no covariate 'snow'. These data have: hosts, rain"),
        ("area", {}, "no covariate 'area'"),
        ("soil", {}, "column of numbers"),
        ("endless", {}, "infinite"),
        ("rain", {"given_by": [{"patch"}], "acts_on": "quality"}, "on quality.*have: hosts.$"),
    ],
)
def test_unsuitable_columns_are_refused(name, rules, message):
    with pytest.raises(InputError, match=message):
        covariates.find(DATA, name, **rules)


def test_unmarked_columns_serve_if_the_model_allows_them():
    assert covariates.scale_of(covariates.find(DATA, "area", also=["area"])) == (1.5, 0.5)
    assert covariates.scale_of(covariates.find(DATA, "year", also=["year"]))[0] == 2001


@pytest.mark.parametrize("name", ["flat", "empty"])
def test_a_covariate_must_vary_by_more_than_rounding(name):
    assert DATA["flat"].to_numpy().std() > 0
    with pytest.raises(InputError, match=f"'{name}' does not vary"):
        covariates.scale_of(DATA[name])


def test_a_kept_scale_serves_other_data():
    assert covariates.scale_of(DATA["rain"]) == (20, 10)
    one_year = DATA["rain"].isel(year=[2])
    assert covariates.scale_of(one_year.assign_attrs(centre=20, scale=10)) == (20, 10)


def test_integrating_a_gap_out_agrees_with_drawing_it():
    terms = {"slope": covariates.Standardised(np.array([-1, 0, 1]), np.array([False, True, False]))}
    slopes, rng, n = {"slope": 2.0}, np.random.default_rng(0), 40_000
    rain = np.column_stack([np.full(n, 10), rng.normal(20, 10, n), np.full(n, 30)])
    effects = rng.normal(2 * (rain - 20) / 10, 0.5)
    sd = covariates.widened_sd(0.5, terms, slopes)
    assert (abs(effects.mean(axis=0) - [-2, 0, 2]) < 4 * sd / n**0.5).all()
    np.testing.assert_allclose(effects.std(axis=0), sd, rtol=4 / (2 * n) ** 0.5)


def test_the_user_is_told_what_was_filled_in():
    assert covariates.gap_caveats(DATA["hosts"], Filling.MEAN) == []
    (caveat,) = covariates.gap_caveats(DATA["wind"], Filling.MEAN)
    assert "wind is missing in 2 of 6 patch-years, where its mean stands in" in caveat
    (caveat,) = covariates.gap_caveats(DATA["wind"], Filling.MEAN, used=DATA["year"] < 2002)
    assert "1 of 4 patch-years" in caveat


def test_slopes_keep_the_names_that_stored_runs_have():
    assert covariates.slope_name("quality", "hosts") == "quality_on_hosts"
    assert covariates.slope_name(None, "rain") == "rain_effect"

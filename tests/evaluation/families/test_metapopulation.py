import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.report.families.metapopulation import _regressions
from tests.toy_patches import toy_survey

DRAWS, COVARIATE = 2000, {"covariate": 1}


def fit_with(data, model=None, converged=True, **effects):
    """A fit whose posterior is given: (draw, patch) for quality, else (draw, transition)."""
    posterior = xr.Dataset(
        {
            name: (("draw", "patch" if name == "patch_quality" else "transition"), values)
            for name, values in effects.items()
        },
        {"patch": data.patch.values, "transition": data.year.values},
    )
    groups = {"observed_data": data, "posterior": posterior.expand_dims("chain")}
    record = {"converged": converged, "problems": []}
    return ss.Fit(model or ss.models.SPOM(), groups, pd.DataFrame(), record)


def test_known_effects_give_the_classical_interval_without_the_unseen_last_year():
    rng = np.random.default_rng(0)
    rain, log_time = rng.normal(size=(2, 12))
    rain[3] = np.nan
    data = toy_survey(years=12).assign(rain=("year", 50 + 20 * rain, COVARIATE))
    fit = fit_with(data, laying_time=np.tile(np.exp(log_time), (DRAWS, 1)))
    row = ss.regress_effects(fit).iloc[0]
    used = np.isfinite(rain) & (np.arange(12) < 11)
    line = stats.linregress(stats.zscore(rain[used]), log_time[used])
    assert (row.used, row.left_out) == (10, 1)
    expected = [line.slope, line.rvalue**2, 1]
    np.testing.assert_allclose([row.slope, row.r2, row.reliability], expected)
    tails = stats.t.cdf([row.lower, row.upper], 8, line.slope, line.stderr)
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=4 * np.sqrt(0.025 / DRAWS))


def test_columns_of_text_leave_the_regression_on_numbers_as_it_is():
    rng, data = np.random.default_rng(2), toy_survey(years=12)
    data["rain"] = "year", rng.normal(size=12), COVARIATE
    worded = data.assign(spring_was=("year", np.array(["wet", "dry"] * 6, object), COVARIATE))
    times = np.exp(rng.normal(size=(50, 12)))
    plain, with_text = (ss.regress_effects(fit_with(d, laying_time=times)) for d in (data, worded))
    assert with_text.covariate.tolist() == ["rain"]
    assert with_text.equals(plain)


def test_noisy_effects_shrink_the_slope_by_their_reliability():
    rng, n = np.random.default_rng(1), 2000
    plants, other = rng.normal(size=(2, n))
    quality = 0.8 * plants + 0.6 * rng.normal(size=n)
    # The exact posterior of a standard normal effect, seen once with unit noise.
    draws = (quality + rng.normal(size=n)) / 2 + np.sqrt(0.5) * rng.normal(size=(200, n))
    data = toy_survey(patches=n, years=2).assign(
        plants=("patch", plants, COVARIATE),
        proxy=(("patch", "year"), np.c_[plants + other, np.full(n, np.nan)], COVARIATE),
        road=("patch", np.ones(n), COVARIATE),
    )
    fit = fit_with(data, patch_quality=draws)
    table = ss.regress_effects(fit).set_index("covariate")
    np.testing.assert_allclose(table.slope[["plants", "proxy"]], [0.4, 0], atol=4 * 0.019)
    assert table.reliability.plants == pytest.approx(0.5, abs=4 * 0.008)
    assert table.r2.plants < table.r2_of_means.plants
    assert "constant" in table.note.road
    assert "patch quality rises with plants" in _regressions(fit)[0].findings[0].text


def test_covariates_from_another_reading_and_every_reason_for_care():
    rng, data = np.random.default_rng(2), toy_survey(years=4)
    richer = data.assign(
        plants=("patch", rng.random(60), COVARIATE), rain=("year", rng.random(4), COVARIATE)
    )
    effects = {"patch_quality": rng.normal(size=(50, 60)), "winter_survival": rng.random((50, 4))}
    fit = fit_with(data, ss.models.SPOM(quality_covariates=("plants",)), **effects)
    assert ss.regress_effects(fit).empty
    table = ss.regress_effects(fit, richer)
    assert table.note.str.extract("(in the fit|too few)")[0].tolist() == ["in the fit", "too few"]
    assert table.equals(ss.regress_effects(fit, richer.isel(patch=slice(None, None, -1))))
    with pytest.raises(ss.InputError, match="shares no year"):
        ss.regress_effects(fit, richer.assign_coords(year=np.arange(4)))
    with pytest.warns(ss.ConvergenceWarning):
        ss.regress_effects(fit_with(data, converged=False, **effects))

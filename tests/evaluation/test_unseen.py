"""Effects learn from observations that the fit did not see: rightly, and only from earlier ones.

The fits are given, not sampled, so that the exact answers can be worked out.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats
from scipy.special import expit

import statespace as ss
from statespace.evaluation.scores import predict_and_score
from statespace.evaluation.unseen import thin_predictions
from statespace.models.learning import resampled, stratified_normals
from tests import exact_learning as exact
from tests.known_fits import known_fit
from tests.models.density.oracles import fixed_draws, series


def own_scores(model, data, draws, training, held_out, seed=0, **options):
    rng = np.random.default_rng(seed)
    scores = predict_and_score(model, data, draws, rng, training, held_out, **options)
    return scores.isel(predictor=0, drop=True)


def by_site(data, draws=250, **values):
    posterior = fixed_draws(exact.GOMPERTZ_VALUES | values, draws)
    return own_scores(exact.GOMPERTZ, data, posterior, data.isel(site=[0]), data.site != "1")


def test_held_out_sites_learn_their_capacity_as_a_kalman_filter_does():
    data = exact.gompertz_sites(5, 10, seed=1)
    found = by_site(data)
    errors = (found.log_score.values - exact.kalman_with_capacity(data)[0])[1:, 1:]
    assert (found.effective_draws[1:, 1:] >= 50).all()
    assert abs(errors.mean()) < 0.04  # 0.6 with a fresh capacity in every year
    assert np.sqrt((errors**2).mean()) < 2 / np.sqrt(50)
    assert "importance weights" in found.attrs["approximation"]
    assert thin_predictions(found) == ""


def test_fitted_sites_learn_from_later_counts_and_not_again_from_the_fitted_ones():
    data, rng = exact.gompertz_sites(3, 12, seed=2), np.random.default_rng(0)
    right, (mean, variance) = exact.kalman_with_capacity(data)
    posterior = fixed_draws(exact.GOMPERTZ_VALUES, 2000).assign_coords(site=data.site.values)
    capacities = rng.normal(mean[:, 1], np.sqrt(variance[:, 1]), (2000, 3))
    posterior["capacity_site"] = ("draw", "site"), np.exp(capacities)
    training, later = data.isel(year=[0, 1]), data.year > data.year[1]
    found = own_scores(exact.GOMPERTZ, data, posterior, training, later, at_most=400)
    errors = (found.log_score.values - right)[:, 2:]
    assert np.sqrt((errors**2).mean()) < 2 / np.sqrt(80)
    # Nothing unseen comes before the first later year, so its draws count equally.
    np.testing.assert_allclose(found.effective_draws[:, 2], 400)


def test_a_forecast_of_later_counts_learns_too():
    data, rng = exact.gompertz_sites(2, 12, seed=3), np.random.default_rng(0)
    data["count"][0] *= 6 * 100 / data["count"][0].mean()
    _, (mean, variance) = exact.kalman_with_capacity(data)
    fit = known_fit(exact.GOMPERTZ, data.isel(year=[0, 1]), 1000, **exact.GOMPERTZ_VALUES)
    capacities = np.exp(rng.normal(mean[:, 1], np.sqrt(variance[:, 1]), (1, 1000, 2)))
    posterior = fit.posterior.assign_coords(site=data.site.values)
    fit.groups["posterior"] = posterior.assign(
        capacity_site=(("chain", "draw", "site"), capacities)
    )
    later = data["count"][:, 2:].to_dataframe().reset_index()[["site", "year", "count"]]
    result = ss.forecast(fit, surveys=later, seed=1)
    last = result.isel(year=-1)
    width = np.log(last.predicted_upper / last.predicted_lower)
    right = 2 * 1.96 * exact.last_predictive_sd(data)
    # The sd of a 95% range is about 3.8 / √n of a normal's sd, and so 1 / √n of the range.
    np.testing.assert_allclose(width, right, rtol=3 / np.sqrt(last.effective_draws.min().item()))
    assert "importance weights" in result.attrs["approximation"]
    assert "effective_draws" in ss.forecast_table(result)


def test_a_site_that_no_draw_resembles_is_reported():
    data = exact.gompertz_sites(2, 8, seed=4)
    data["count"][1] *= 1e4
    found = by_site(data, draws=30)
    assert found.log_score[1, 1:].notnull().all()
    assert "fewer than 10 effective draws" in thin_predictions(found)


def test_year_effects_of_occupancy_learn_as_by_quadrature():
    data = exact.occupancy_survey(seed=1)
    draws = fixed_draws(exact.OCCUPANCY_VALUES, 400)
    found = own_scores(exact.OCCUPANCY, data, draws, data.isel(year=[0]), data.year > 2000)
    errors = (found.p_detected.values - exact.occupancy_by_quadrature(data))[:, 1:]
    # A draw's chance has an sd of up to 0.25, and successive draws are somewhat alike.
    assert np.nanmax(abs(errors)) < 4 * 0.25 / np.sqrt(400)
    unlearnt = exact.OCCUPANCY.predict(data, draws, np.random.default_rng(0)).p_detected
    assert abs(unlearnt.mean("draw") - exact.occupancy_by_quadrature(data)).max() > 0.12


def test_a_spring_count_tells_of_its_winter_in_every_patch():
    model, rng = ss.models.IBM(), np.random.default_rng(0)
    data = model.simulate({"initial_occupancy": 1, "initial_nests": 9}, 3, rng)
    data["spring"][:, 1] = 0
    data["spring"][0, 1] = np.nan
    values = model.values({"winter_survival_sd": 2, "laying_time_sd": 0})
    draws = fixed_draws(values, 100).assign_coords(patch=data.patch.values)
    draws["patch_quality"] = data.true_quality.expand_dims(draw=100)
    found = own_scores(model, data, draws, data.isel(year=[0, 1]), data.year == 2002)

    logits, died = np.linspace(-15, 10, 2001), float(data["count"][1:, 1].sum())
    posterior = stats.norm.pdf(logits, 1.2, 2) * expit(-logits) ** died
    survival = expit(rng.choice(logits, (100, 1), p=posterior / posterior.sum()))
    draws["winter_survival"] = xr.DataArray(
        survival, {"transition": [2001]}, ("draw", "transition")
    )
    right = model.predict(data, draws, rng).p_detected.sel(year=2002)
    error = np.sqrt(2 / 100) * right.std("draw")
    assert (abs(found.p_detected.sel(year=2002) - right.mean("draw")) < 5 * error + 1e-3).all()


@pytest.mark.parametrize("name", ["ibm", "spom"])
def test_held_out_patches_learn_their_quality_as_by_quadrature(name):
    model, data, draws = exact.lone_patches(name, 8, 10, seed=1)
    held_out = data.patch != data.patch[0]
    found = own_scores(model, data, draws(250), data.isel(patch=[0]), held_out)
    right, unlearnt = exact.quality_by_quadrature(model, data, draws)
    errors = (found.p_detected.values - right)[1:]
    assert (abs(errors) < 4 * 0.4 / np.sqrt(found.effective_draws.values[1:])).all()
    assert abs(errors).mean() < abs(unlearnt - right)[1:].mean() / 3


def test_year_effects_of_spread_learn_across_a_year_without_counts():
    model, data, draws = exact.spreading_counts(seed=1)
    found = own_scores(model, data, draws(200), data.isel(year=[0]), data.year > 2000)
    right = exact.spread_by_brute_force(model, data, draws(20_000))
    assert abs(found.log_score[:, -1] - right).max() < 0.05


@pytest.mark.parametrize(
    ("model", "by"),
    [
        (ss.models.IBM(), "year"),
        (ss.models.IBM(regional_variation=True), "network"),
        (ss.models.SPOM(regional_variation=True), "year"),
        (ss.models.Incidence(), "year"),
        (ss.models.Occupancy(year_effects=("detection", "extinction")), "year"),
        (ss.models.Ricker(), "year"),
        (ss.models.Ricker(), "site"),
        (ss.models.SpreadCounts(), "year"),
    ],
    ids=lambda each: getattr(each, "name", each),
)
def test_a_later_observation_changes_no_earlier_prediction(model, by):
    rng = np.random.default_rng(3)
    data = model.simulate({}, 6, rng, **({"sites": 2} if model.family == "density" else {}))
    if by == "network":
        data["network"] = "patch", ["a", "b"] * 15
    held_out = data[by] > data.year[2] if by == "year" else data[by] == data[by][1]
    held_out = held_out.reset_coords(drop=True)
    training = data.isel({held_out.dims[0]: ~held_out.values})
    changed, moved = data.copy(deep=True), (data.year == data.year[4]) & held_out
    for name in model.responses(data):
        changed[name] = data[name].where(~moved, 1 if name == "occupied" else data[name] + 1)
    if "detections" in data:
        changed["detections"] = changed["detections"].clip(max=3)
    draws = fixed_draws(model.values(), 10)
    first, second = (own_scores(model, each, draws, training, held_out) for each in (data, changed))
    xr.testing.assert_equal(*(each.log_score[:, :4] for each in (first, second)))
    assert first.log_score[:, :4].notnull().any()
    assert not first.log_score[:, 5].equals(second.log_score[:, 5])
    if "p_detected" in first:  # nor the prediction of the changed year itself
        xr.testing.assert_equal(*(each.p_detected[:, 4] for each in (first, second)))


def test_a_trend_keeps_the_scale_of_the_fitted_years():
    model = ss.models.DensityIndependent(covariates=("year",), observation="lognormal")
    data, rng = series(np.full(10, 50.0)), np.random.default_rng(0)
    values = {"intrinsic_rate": 0, "year_effect": 0.1, "process_sd": 0.05, "observation_sd": 1e-3}
    fit = known_fit(model, data.isel(year=slice(5)), 200, **values)
    growth = 0.1 * (np.arange(5, 10) - 2) / np.sqrt(2)
    scores = predict_and_score(fit.model, data, fit.draws(), rng, fit.data, data.year > 2004)
    right = stats.norm.logpdf(0, growth, 0.05) - np.log(50)
    np.testing.assert_allclose(scores.log_score[0, 0, 5:], right, rtol=0.02)
    later = pd.DataFrame({"year": np.arange(2005, 2010), "count": 50.0})
    predicted = ss.forecast(fit, surveys=later, seed=1).predicted[0]
    np.testing.assert_allclose(predicted, 50 * np.exp(growth), rtol=5 * 0.05 / np.sqrt(250))
    assert not data.year.attrs


def test_resampling_gives_each_position_its_share_to_within_one():
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(200, 7)) ** 4 * (rng.random((200, 7)) < 0.7) + 1e-300
    chosen = resampled(weights, 30, rng)
    copies = (chosen[..., None] == np.arange(7)).sum(axis=1)
    assert (abs(copies - 30 * weights / weights.sum(axis=1, keepdims=True)) < 1).all()


def test_stratified_normals_are_independent_and_spread_evenly():
    stream = stratified_normals((2, 3), np.random.default_rng(0))
    draws = np.array([next(stream).ravel() for _ in range(2000)])
    assert stats.kstest(draws[::50].ravel(), "norm").pvalue > 0.001
    assert np.abs(np.corrcoef(draws.T) - np.eye(6)).max() < 4.5 / np.sqrt(2000)
    # Plain draws would give 0.14.
    assert draws.reshape(-1, 50, 6).mean(axis=1).std() < 0.03

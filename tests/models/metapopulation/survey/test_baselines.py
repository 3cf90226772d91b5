import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from statespace.models.metapopulation.survey.baselines import (
    _logistic,
    _negative_binomial,
    baselines,
    neighbour_sums,
)
from tests.toy_patches import toy_survey, transitions

RNG = np.random.default_rng(0)


def test_neighbour_sums_equal_the_sum_over_all_pairs():
    rng = np.random.default_rng(1)
    centres, values = rng.uniform(0, 30_000, (700, 2)), rng.random((700, 2))
    centres[1] = centres[0]
    kernel = np.exp(-cdist(centres, centres) / 1000) - np.eye(700)
    np.testing.assert_allclose(neighbour_sums(centres, values), kernel @ values, atol=0.01)


def test_last_years_state_gives_the_training_frequencies():
    data = toy_survey(patches=400)
    training = data.sel(year=slice(2005))
    p = baselines(training, data, RNG)["last year's state"].p_detected.sel(year=2009)[0]
    stay, come = transitions(training)[:, 0] / transitions(training).sum(axis=1)
    np.testing.assert_allclose(p, np.where(data.occupied.sel(year=2008), stay, come), atol=1e-3)


def test_the_regression_recovers_known_coefficients():
    rng = np.random.default_rng(2)
    x = rng.normal(size=(20_000, 2)) * [1, 10]
    outcome = rng.random(20_000) < expit(-1 + x @ [0.8, -0.05])
    fitted = logit(_logistic(x, outcome * 1.0, np.array([[0, 0], [1, 0], [0, 10.0]])))
    np.testing.assert_allclose(fitted, [-1, -0.2, -1.5], atol=4 * 0.025)  # four standard errors


@pytest.mark.parametrize("lacking", [[], ["x", "y"], ["x", "y", "area"]])
def test_predictions_are_finite_with_gaps_missing_covariates_and_nothing_seen(lacking):
    data = toy_survey().drop_vars(lacking)
    data["occupied"] = (0 * data.occupied).where(data.year != 2004)
    data["plants"] = ("patch", np.r_[np.nan, np.arange(59.0)], {"covariate": 1})
    results = baselines(data, data, RNG)
    assert len(results) == (3 if "area" in lacking else 4)
    for result in results.values():
        p = result.p_detected.sel(year=slice(2001, None))
        assert ((p > 0) & (p < 0.02)).all()


def test_the_count_regression_recovers_known_coefficients():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(20_000, 1))
    outcome = rng.negative_binomial(0.8, 0.8 / (0.8 + np.exp(1 + 0.5 * x[:, 0])))
    shape, means = _negative_binomial(x, outcome, np.array([[0.0], [1.0]]))
    np.testing.assert_allclose(np.log([shape, *means]), [np.log(0.8), 1, 1.5], atol=4 * 0.015)


def test_predicted_counts_are_drawn_from_the_density_that_is_scored():
    rng, data = np.random.default_rng(4), toy_survey()
    data["count"] = data.occupied * rng.geometric(0.4, data.occupied.shape)
    result = baselines(data, data, rng, counts=True)["logistic: full history"].isel(year=-1)
    hits = (result["sample"] == data["count"].isel(year=-1)).sum("patch")
    chance = np.exp(result.log_density[0])
    error = np.sqrt((chance * (1 - chance)).sum() / hits.size)
    assert abs(hits.mean() - chance.sum()) < 4 * error


def test_the_fullest_baseline_knows_a_bad_year_when_other_networks_show_it():
    data = toy_survey(patches=400)
    data["occupied"] = data.occupied.where(data.year != 2009, 0)
    for training, knows in ((data.isel(patch=slice(200)), True), (data.isel(year=slice(9)), False)):
        p = baselines(training, data, RNG)["logistic: full history"].p_detected
        assert (p.sel(year=2009).mean() < 0.02) == knows


def clustered_survey():
    """Six distant networks of unlike fullness, in which connectivity and counts foretell much."""
    rng, data = np.random.default_rng(5), toy_survey(patches=300)
    network = np.arange(300) % 6
    data["x"] = data.x + 30_000 * network
    occupied, fullness = data.occupied.values, 0.15 + 0.14 * network
    for year in range(10):
        kept = (rng.random(300) < 0.7) & (year > 0)
        occupied[:, year] = np.where(kept, occupied[:, year - 1], rng.random(300) < fullness)
    return data.assign(count=data.occupied * rng.geometric(0.4, occupied.shape))


def without(data, missed):
    return data.assign({name: data[name].where(~missed) for name in ("occupied", "count")})


@pytest.mark.parametrize("years", [[2007], [2003], [2003, 2006, 2007], [2001, 2003, 2005, 2007]])
def test_missed_years_give_the_predictions_of_a_survey_without_them(years):
    data = clustered_survey()
    gapped, closed = without(data, data.year.isin(years)), data.drop_sel(year=years)
    found, expected = (
        baselines(each.sel(year=slice(2005)), each, RNG, counts=True) for each in (gapped, closed)
    )
    for name, each in expected.items():
        ours = found[name].log_density.sel(year=closed.year)
        np.testing.assert_allclose(ours[0], each.log_density[0], atol=1e-3)


@pytest.mark.parametrize("gap", ["a third", "half", "network", "district"])
def test_patches_that_were_missed_wholesale_do_not_pass_for_empty(gap):
    data = clustered_survey()
    number = data.x.copy(data=np.arange(300))
    missed = {"a third": number < 100, "half": number < 150}.get(gap, data.network == "n5")
    if gap == "district":
        data = data.drop_vars("network")
    # Had nothing changed in the missed year, nothing would have been lost with it.
    for name in ("occupied", "count"):
        data[name].loc[:, 2007] = data[name].sel(year=2006).values
    training, gapped = data.sel(year=slice(2005)), without(data, missed & (data.year == 2007))
    found, expected = (baselines(training, each, RNG) for each in (gapped, data))
    for name, each in expected.items():
        np.testing.assert_allclose(
            found[name].p_detected.sel(year=2008), each.p_detected.sel(year=2008), atol=0.05
        )


def test_a_network_that_joins_the_survey_late_is_taken_to_be_average():
    data = clustered_survey()
    late = data.network == "n5"
    gapped = without(data, late & (data.year < 2008))
    for each in baselines(gapped.isel(patch=~late.values), gapped, RNG).values():
        p = each.p_detected.sel(year=2008)
        assert abs(p.where(late).mean() - p.where(~late).mean()) < 0.15

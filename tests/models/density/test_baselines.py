"""The simple predictors know of effort and visits, and of no unit."""

import numpy as np
import pandas as pd
from scipy import stats

import statespace as ss
from tests.models.density.oracles import series

INDEX = np.array([3.1, 4.7, 2.2, 1.9, 5.3, 6.1, 4.4])


def last_count(model, data):
    model = model.adapted_to(data)
    return model.baselines(data, data, np.random.default_rng(0))["last count"].isel(site=0)


def best_normal(errors):
    return stats.norm(0, np.sqrt(np.mean(errors**2))).logpdf(errors)


def test_a_change_of_effort_or_unit_is_no_surprise():
    effort = np.array([1, 1, 1, 3e3, 3e3, 3e3, 3e3])
    found = last_count(ss.models.Ricker(effort="hours"), series(INDEX * effort, hours=effort))
    expected = best_normal(np.diff(np.log(INDEX))) - np.log(INDEX * effort)[1:]
    np.testing.assert_allclose(found["log_density"][0, 1:], expected, atol=1e-3)
    medians = found["sample"].median("draw")[1:]
    np.testing.assert_allclose(medians, INDEX[:-1] * effort[1:], rtol=0.2)


def test_a_year_is_scored_on_all_its_visits():
    second = INDEX * np.array([1.1, 0.8, 1.0, 1.3, 0.9, 1.2, 0.7])
    table = pd.DataFrame({"year": np.tile(2000 + np.arange(7), 2), "visit": np.repeat([1, 2], 7)})
    data = ss.read_series(table.assign(count=np.r_[INDEX, second]))
    first, second = np.log(INDEX), np.log(second)
    expected = best_normal(first[1:] - (first + second)[:-1] / 2) - first[1:]
    expected += best_normal((second - first)[1:]) - second[1:]
    found = last_count(ss.models.Ricker(), data)["log_density"][0, 1:]
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_after_a_missed_year_the_last_count_is_the_one_before_it():
    found = last_count(ss.models.Ricker(), series(np.insert(INDEX, 3, np.nan)))["log_density"][0]
    expected = best_normal(np.diff(np.log(INDEX))) - np.log(INDEX)[1:]
    np.testing.assert_allclose(found.dropna("year"), expected, atol=1e-3)

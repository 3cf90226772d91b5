"""Surveys on which these models once gave a wrong answer, or none."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logit

import statespace as ss
from statespace.models import Incidence, Occupancy
from tests.models.metapopulation import tiny
from tests.models.metapopulation.survey.studies import CASES, read_case
from tests.models.metapopulation.turnover import oracles
from tests.models.metapopulation.turnover.test_turnover import log_likelihood


def best_values(model, data, **held):
    """The maximum likelihood estimates of a model whose parameters are chances and slopes."""
    free = [p for p in model.parameters if p.name not in held]

    def values(x):
        own = {p.name: expit(q) if p.support == "unit" else q for p, q in zip(free, x, strict=True)}
        return own | held

    design = model.design(data)
    evaluate = model.survey_filter(data, design).log_likelihood
    found = minimize(
        lambda x: -evaluate(model.rates(design, values(x))._asdict())[0], np.zeros(len(free))
    )
    return values(found.x)


def test_the_slope_of_wind_is_that_of_the_visits():
    data = read_case("visit-covariate")
    model = Occupancy(year_effects=(), detection_covariates=["wind"]).adapted_to(data)
    slope = best_values(model, data)["detection_on_wind"] / float(data.wind.std())
    assert slope == pytest.approx(-0.93, abs=0.01)  # on the yearly means it is +0.07


def test_each_visit_may_have_its_own_method():
    data = read_case("one-method-each-visit")
    model = Occupancy(year_effects=(), detection_covariates=["method"]).adapted_to(data)
    rates = model.rates(model.design(data), model.values({"detection_on_method": 1}))
    np.testing.assert_allclose(logit(rates.detection[0, 0]), logit(0.7) + np.array([-1, 1]))


def test_a_constant_of_the_site_acts_between_surveys():
    data = read_case("constant-covariate-in-gaps")
    model = Occupancy(year_effects=(), extinction_covariates=["elev"]).adapted_to(data)
    found = best_values(model, data, detection=0.999)
    assert found["extinction_on_elev"] == pytest.approx(1.22, abs=0.05)  # it was 3.14
    assert (found["colonisation"], found["extinction"]) == pytest.approx((0.18, 0.13), abs=0.01)


def test_text_has_an_effect_for_each_level():
    data = read_case("text-covariate")
    model = Occupancy(year_effects=(), extinction_covariates=["habitat"]).adapted_to(data)
    levels = sorted(set(data.habitat.values))
    slopes = {f"extinction_on_habitat[{level}]": 1.0 + i for i, level in enumerate(levels[1:])}
    assert [p.name for p in model.formula_parameters] == list(slopes)
    rates = model.rates(model.design(data), model.values(slopes))
    expected = [logit(0.3) + levels.index(level) for level in data.habitat.values]
    np.testing.assert_allclose(logit(rates.extinction[:, 0]), expected)


def test_the_patch_that_shrank_is_then_likelier_to_die():
    data, model = read_case("changing-area"), Incidence(year_effects=())
    dies = model.rates(model.design(data), model.values()).extinction[0]
    hectares = np.where(data.year < 2023, 0.4, 0.03)
    np.testing.assert_allclose(dies, 1 - np.exp(-0.2 / hectares**0.4))


def test_the_patch_that_was_built_over_is_gone():
    data, model, rng = read_case("vanished-patch"), Incidence(), np.random.default_rng(0)
    draws = tiny.draws_of(model, 40, half_colonisation=0.01)
    states = model.hidden_states(data, draws, rng).true_occupancy.sel(patch="A").any("draw")
    np.testing.assert_array_equal(states, data.year <= 2021)
    ahead = model.forecast(data, draws, 3, rng).p_occupied.any(("draw", "year"))
    np.testing.assert_array_equal(ahead, data.patch != "A")


def test_distances_serve_as_coordinates_do():
    data, model = read_case("distances-only"), Incidence(year_effects=(), false_zeros=False)
    ab, ac, bc = (data.distance.values[pair] for pair in ((0, 1), (0, 2), (1, 2)))
    along = (ab**2 + ac**2 - bc**2) / (2 * ab)  # three distances make a triangle
    placed = data.assign(
        x=("patch", [0, ab, along]), y=("patch", [0, 0, (ac**2 - along**2) ** 0.5])
    )
    exact = oracles.incidence_log_likelihood(model, placed, model.values())
    assert log_likelihood(model.adapted_to(data), data, model.values()) == pytest.approx(exact)


def test_colonists_follow_a_route_that_runs_one_way():
    patches = pd.DataFrame({"patch": list("ABC"), "area": 1e4, "network": 1})
    routes = pd.DataFrame(np.inf, list("ABC"), list("ABC"))
    data = ss.read_survey(
        patches,
        patches[["patch"]].assign(year=2000, occupied=[0, 1, 0]),
        distances=pd.DataFrame({"from": ["A", "B"], "to": ["B", "C"], "distance": 600}),
    )
    routes.loc["A", "B"] = routes.loc["B", "C"] = 600
    data = data.assign(distance=data.distance.copy(data=routes))
    model = Incidence(year_effects=(), false_zeros=False)
    draws = tiny.draws_of(model, 50, background_colonisation=0, half_colonisation=0.1)
    ahead = model.forecast(data, draws, 1, np.random.default_rng(0)).p_occupied.any("draw")
    assert ahead.sel(patch=["A", "C"]).values.ravel().tolist() == [False, True]


def test_later_yearly_covariates_are_pointed_to_the_future():
    weather = pd.DataFrame({"year": range(2000, 2040), "rain": range(40)})
    data = ss.read_survey(
        None, CASES / "text-covariate" / "surveys.csv", year_covariates=weather, spatial=False
    )
    later = f"covariates of {int(data.year[-1]) + 1}–2039 come after the last survey"
    assert later in data.attrs["notices"]
    assert "--future" in data.attrs["notices"]

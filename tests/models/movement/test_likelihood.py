"""The likelihood and the simulator, against enumeration and an independent random walk."""

import itertools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import statespace as ss
from statespace.io.tables import Source
from statespace.models.movement.histories import Intervals, Searches
from statespace.models.movement.model import Movement
from tests.models.movement.walked_studies import circle_study, meadow_study, scattered_patches

TRUTH = {
    "diffusion_matrix": 3e4,
    "diffusion_patch": 600.0,
    "mortality": 0.15,
    "edge_preference_mean": 3.5,
    "capture_probability": 0.6,
}
FOREST = {"diffusion_forest": 5e3, "preference_forest": -1.0}


def as_draws(data, values):
    draws = {name: (("draw", "group"), [[value]]) for name, value in values.items()}
    draws["capture_probability"] = (
        ("draw", "group", "site_class"),
        np.reshape(values["capture_probability"], (1, 1, -1)),
    )
    return xr.Dataset(draws, {"group": data["group"]})


@given(st.integers(0, 10_000))
def test_renewal_equals_the_forward_algorithm_of_a_markov_chain(seed):
    rng = np.random.default_rng(seed)
    generator = rng.exponential(0.3, (4, 4))  # three sites, and the matrix
    generator -= np.diag(generator.sum(axis=1))
    days, chance = np.cumsum(rng.integers(1, 4, 5)), rng.random((5, 3)) * (rng.random((5, 3)) < 0.7)
    moves = np.array([linalg.expm(generator * lag) for lag in range(15)])
    searches = Searches(moves[:, :3, :3], np.abs(days - days[:, None]), days, chance, 0.2, 1e-300)
    rows, expected, never = [], [], np.ones((5, 3))
    for start, origin in itertools.product(range(5), range(3)):
        state = np.eye(4)[origin]
        for end in range(start + 1, 5):
            state = state @ moves[days[end] - days[end - 1]]
            rows += [(start, origin, end, destination) for destination in range(3)]
            expected += list(state[:3])
            never[start, origin] -= (
                state[:3] @ chance[end] * np.exp(-0.2 * (days[end] - days[start]))
            )
            state[:3] *= 1 - chance[end]
    np.testing.assert_allclose(searches.arrival(Intervals(*np.array(rows).T)), expected, atol=1e-12)
    np.testing.assert_allclose(searches.never_again(), never, atol=1e-12)


@pytest.fixture(scope="module")
def every_history():
    """All that can follow one release: uneven days, two site classes, and two merged circles."""
    patches = {"patch": list("abc"), "x": [0, 150, 170], "y": 0, "radius": [50, 20, 15]}
    effort = pd.DataFrame({"patch": list("aabcbcab"), "day": [1, 2, 2, 2, 4, 4, 7, 7]})
    effort["site_class"] = np.where(effort["patch"] == "a", "intense", "light")
    options = [[None, *effort["patch"][effort["day"] == day]] for day in (2, 4, 7)]
    captures = [
        (number, day, site)
        for number, later in enumerate(itertools.product(*options))
        for day, site in zip((1, 2, 4, 7), ("a", *later), strict=True)
        if site
    ]
    tables = {
        "patches": pd.DataFrame(patches),
        "effort": effort,
        "captures": pd.DataFrame(captures, columns=["individual", "day", "patch"]),
    }
    data = Movement().read({name: Source(table) for name, table in tables.items()})
    draws = as_draws(data, TRUTH | {"capture_probability": [0.7, 0.4]})
    return data, draws, Movement().predict(data, draws, np.random.default_rng(0)).isel(draw=0)


def test_the_chances_of_all_histories_sum_to_one(every_history):
    chance = np.exp(every_history[2]["log_density"].values)
    assert chance.sum() == pytest.approx(1, abs=1e-10)
    np.testing.assert_allclose(every_history[2]["p_detected"], 1 - chance[0])


def test_simulated_histories_have_the_likelihoods_frequencies(every_history):
    data, draws, predicted = every_history
    many = data.isel(individual=np.zeros(60_000, int)).assign_coords(individual=np.arange(60_000))
    simulated = Movement().replicate(many, draws, np.random.default_rng(1))["recapture_site"][0]
    counts = (simulated.values[:, None, 1:] == data["recapture_site"].values[:, 1:]).all(2).sum(0)
    assert counts.sum() == 60_000
    assert stats.chisquare(counts, 60_000 * np.exp(predicted["log_density"])).pvalue > 1e-3


def test_the_graph_holds_the_likelihood_and_its_gradient(every_history):
    from statespace.inference.graph import FlatGraph

    data, _, predicted = every_history
    fixed = {name: value for name, value in TRUTH.items() if name != "capture_probability"}
    model = Movement(priors=fixed | {"capture_probability": "Uniform(0, 1)"})
    flat, p = FlatGraph(model.build(data), backend="python"), np.array([0.7, 0.4])
    position = np.log(p / (1 - p))
    value, gradient = flat.log_density(position)
    assert value == pytest.approx(predicted["log_density"].sum().item() + np.log(p * (1 - p)).sum())
    slopes = [(flat.log_density(position + 1e-6 * step)[0] - value) / 1e-6 for step in np.eye(2)]
    np.testing.assert_allclose(gradient, slopes, rtol=1e-3)


def walked(kind, animals, seed):
    rng = np.random.default_rng(seed)
    if kind == "circles":
        model, truth = Movement(), TRUTH
        sources = circle_study(
            scattered_patches(8, 900, rng), {"all": truth}, {"all": animals}, 12, rng
        )
    else:
        model, truth = Movement(habitats=("forest",)), TRUTH | FOREST
        sources = meadow_study({"all": truth}, {"all": animals}, 12, rng)
    return model, model.read(sources), truth


@pytest.mark.parametrize("kind", ["circles", "polygons"])
def test_the_score_of_random_walks_is_zero_at_the_truth(kind):
    model, data, truth = walked(kind, 4000, seed=2)

    def log_density(name, factor):
        draws = as_draws(data, truth | {name: truth[name] * factor})
        return model.predict(data, draws, np.random.default_rng(0))["log_density"].dropna(
            "individual"
        )

    for name in truth:
        score = (log_density(name, 1.001) - log_density(name, 0.999)).values
        assert abs(score.sum()) < 3.5 * np.sqrt((score**2).sum()), name


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["circles", "polygons"])
def test_parameters_are_recovered_from_random_walks(kind):
    model, data, truth = walked(kind, 3000, seed=3)
    fit = ss.fit(model, data, seed=1, chains=2, workers=1, replicates=0)
    print(fit)
    assert fit.converged
    for name, value in truth.items():
        assert 0.001 < (fit.posterior[name] < value).mean() < 0.999, name
    if kind == "polygons":  # the subdivided meadow is what pins it down
        assert np.log(fit.posterior["diffusion_patch"]).std() < 0.15

"""The abundance model on the designs that surveys really have, and in its own words."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.evaluation.scores import predict_and_score
from statespace.models import Abundance
from statespace.models.metapopulation.abundance import neighbours
from statespace.models.metapopulation.abundance.filter.cells import EMIGRATION
from statespace.report.families.metapopulation import plot_trajectories
from tests.known_fits import known_fit
from tests.models.metapopulation.abundance.surveys import (
    PLAIN,
    likelihood_of,
    long_table,
    one_draw,
    read,
)

PATCHES = pd.DataFrame(
    {
        "patch": ["P0", "P1", "P2", "P3"],
        "x": [0.0, 250, 100, 700],
        "y": [0.0, 0, 400, 200],
        "area": [900.0, 300, 2000, 500],
        "network": list("aabb"),
    }
)
COUNTS = np.array([[4, 6, 3, 5], [0, 1, 0, 2], [9, 7, 12, 8], [0, 0, 1, 0]], float)[..., None]
SURVEYS = long_table(COUNTS)


def predicted(model, data, **values):
    draws = xr.Dataset(model.adapted_to(data).values(values)).expand_dims("draw")
    return model.predict(data, draws, np.random.default_rng(0)).isel(draw=0)


def routes(apart):
    one, other = np.nonzero(np.isfinite(apart) & (apart > 0))
    names = PATCHES["patch"].to_numpy()
    return pd.DataFrame({"from": names[one], "to": names[other], "distance": apart[one, other]})


def test_links_are_those_within_reach_and_grow_in_step_with_the_patches():
    rng, sizes = np.random.default_rng(0), []
    for count in (501, 2004):
        points = rng.uniform(0, 100 * np.sqrt(count), (count, 2))
        data = xr.Dataset({"x": ("patch", points[:, 0]), "y": ("patch", points[:, 1])})
        links, sent = neighbours.link_patches(data, 300.0), rng.random((count, 2))
        weights, arriving = np.empty(len(links.distance)), np.empty((count, 2))
        neighbours.weigh_links(links.distance, 0, 200.0, 1.0, weights)
        for tile in range(len(links.starts) - 1):
            neighbours.carry(links, weights, tile, sent, np.empty((2, count)), arriving)
        apart = np.hypot(*(points[:, None] - points).T)
        kernel = np.exp(-apart / 200) * ((apart > 0) & (apart <= 300))
        np.testing.assert_allclose(arriving.T, [kernel @ sent[:, 0], kernel**2 @ sent[:, 1]], 1e-6)
        sizes.append(len(weights))
    assert sizes[1] < 5 * sizes[0]


def test_a_table_of_distances_gives_what_the_coordinates_do():
    points = PATCHES[["x", "y"]].to_numpy()
    table = routes(np.hypot(*(points[:, None] - points).T))
    by_table = read(Abundance(), PATCHES.drop(columns=["x", "y"]), SURVEYS, distances=table)
    expected = predicted(Abundance(), read(Abundance(), PATCHES, SURVEYS))["log_density"]
    np.testing.assert_allclose(predicted(Abundance(), by_table)["log_density"], expected, 1e-6)


def test_migrants_follow_the_direction_of_a_route_and_the_gradient_follows_them():
    apart = np.full((4, 4), 1e5)
    apart[2, 3] = 100  # downstream, from the large population to the small
    model, rng = Abundance(**PLAIN, patch_spacing=300), np.random.default_rng(0)
    down, up = (read(model, PATCHES, SURVEYS, distances=routes(a)) for a in (apart, apart.T))
    expected = [predicted(model, data, immigration=0.3)["abundance"][3, 1] for data in (down, up)]
    assert expected[0] > expected[1] + 1
    evaluate, values = likelihood_of(model, down)[0], one_draw(model, down, rng, immigration=0.3)
    for name in ("capacity", "dispersal_distance"):
        ends = [evaluate(values | {name: values[name] + step})[0] for step in (1e-4, -1e-4)]
        assert evaluate(values)[1][name] == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("by_table", [False, True])
def test_competing_patches_share_the_emigrants_of_a_source(by_table):
    points = PATCHES[["x", "y"]].to_numpy()
    apart = np.hypot(*(points[:, None] - points).T)
    if by_table:
        apart[0, 1:] *= 2  # the way out of P0 is longer than the way in
    ended = PATCHES.assign(last_year=[None, 2001, None, None])
    surveys = SURVEYS.query("patch != 'P1' or year <= 2001")
    model = Abundance(**PLAIN, competition_range=200)
    data = read(model, ended, surveys, distances=routes(apart) if by_table else None)
    values = one_draw(model, data, np.random.default_rng(0), competition=0.7)
    design = likelihood_of(model, data)[1]
    nearness = np.exp(-apart / 200) - np.eye(4)

    def emigration(present):
        return (1 + nearness @ present) ** -0.7

    # Those that leave in 2001 find P1 gone.
    expected = [emigration([1, 1, 1, 1])] + 3 * [emigration([1, 0, 1, 1])]
    np.testing.assert_allclose(design.inputs(values).rates[EMIGRATION], expected)
    fewer = design.among(np.array([True, True, False, True])).inputs(values)
    np.testing.assert_allclose(fewer.rates[EMIGRATION, 0], emigration([1, 1, 0, 1]))


def test_priors_follow_the_scale_of_the_landscape_and_of_the_counts():
    small = Abundance().adapted_to(read(Abundance(), PATCHES, SURVEYS))
    wide = PATCHES.assign(x=100 * PATCHES.x, y=100 * PATCHES.y)
    data = read(Abundance(), wide, long_table(100 * COUNTS))
    large = Abundance().adapted_to(data)
    for name in ("dispersal_distance", "capacity"):
        centres = [each.resolved_priors()[name].arguments[0] for each in (small, large)]
        assert centres[1] - centres[0] == pytest.approx(np.log(100), abs=0.05)
    assert large.quality_levels > small.quality_levels
    assert "Those come from the survey" in " ".join(large.caveats(data))
    assert small.adapted_to(data) == small


def test_a_patch_of_unknown_area_keeps_its_place():
    data = read(Abundance(), PATCHES.assign(area=[900, np.nan, 2000, 500]), SURVEYS)
    assert (data["area"][1], data["x"][1]) == (900, 250)
    assert "unknown were given the median, 900" in data.attrs["notices"]
    with pytest.raises(ss.InputError, match="P1"):
        read(Abundance(), PATCHES.assign(x=[0, np.nan, 100, 700]), SURVEYS)


@pytest.mark.parametrize("columns", [["x", "y"], ["area"], []])
def test_futures_need_neither_areas_nor_positions(columns):
    data = read(Abundance(), PATCHES[["patch", *columns]], SURVEYS)
    model = Abundance().adapted_to(data)
    assert ("dispersal_distance" in model.values()) == ("x" in columns)
    assert ("capacity_on_area" in model.values()) == ("area" in columns)
    release = {"name": "more", "release": {"animals": 50, "patches": "P3"}}
    result = ss.viability(
        known_fit(model, data, 4), scenarios=[release], steps=2, draws=4, workers=1
    )
    assert "nest" not in str(result)


def test_a_patch_holds_nothing_while_it_is_no_habitat():
    limits = PATCHES.assign(first_year=[None, 2002, None, None], last_year=[None, None, 2004, None])
    data = read(Abundance(), limits, SURVEYS.query("patch != 'P1' or year >= 2002"))
    chances = predicted(Abundance(), data)["p_occupied"][1]
    assert (chances[:2] < 1e-50).all()
    assert (chances[2:] > 0.05).all()
    draws = xr.Dataset(Abundance().adapted_to(data).values()).expand_dims(draw=20)
    future = Abundance().forecast(data, draws, 2, np.random.default_rng(0))["abundance"]
    assert future[:, 2, 0].any()
    assert not future[:, 2, 1].any()


def test_later_counts_teach_a_patch_its_quality():
    """Two patches with the same last count differ only in their earlier ones."""
    counts = np.array([[20, 25, 22, 24, 8, 0], [2, 3, 2, 1, 8, 0]], float)[..., None]
    model = Abundance(annual=True, dispersal_kernel="none", **PLAIN)
    good, poor = predicted(model, read(model, None, long_table(counts)))["abundance"][:, -1]
    assert good > 1.4 * poor


def test_an_annual_has_no_survival_to_change():
    with pytest.raises(ss.InputError, match="annual = false"):
        Abundance(annual=True, survival_covariates=["area"])
    harsher = {"survival": {"logit_shift": -1}}
    with pytest.raises(ss.InputError, match="no survival to shift"):
        ss.simulate_scenario(Abundance(annual=True), harsher, 3, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("districts", ["network", "smooth"])
def test_learning_restarts_the_filter_without_changing_its_predictions(districts):
    """With year effects of next to nothing, learning them must give the plain predictions."""
    model = Abundance(districts=districts, year_effects=("growth", "detection"))
    data = read(model, PATCHES, SURVEYS)
    tiny = dict.fromkeys(("growth_sd", "detection_sd", "district_sd"), 1e-9)
    draws = xr.Dataset(model.adapted_to(data).values(tiny)).expand_dims(draw=2)
    learner = model.learner(data, np.broadcast_to(np.arange(4) < 2, (4, 4)))
    for row in learner.rows(draws, np.ones(4, bool), np.random.default_rng(0)):
        expected = predicted(model, data, **tiny)["log_density"]
        np.testing.assert_allclose(row["log_density"], expected, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.errors.ConvergenceWarning")
def test_the_report_maps_quality_and_speaks_of_animals(tmp_path):
    controls = pd.DataFrame({"true": [4, 6], "observed": [2, 5]})
    data = read(Abundance(), PATCHES, SURVEYS, controls=controls)
    short = {"chains": 2, "warmup": 20, "draws": 20, "max_draws": 20, "replicates": 20}
    fit = ss.fit(Abundance(), data, seed=1, workers=1, shortcut="none", **short)
    ss.report.write_report(fit, tmp_path / "report.html")
    words = pd.Series([(tmp_path / "report.html").read_text()])
    assert not words.str.findall(r"(?i)[ >]nests?[ .,<]|\b(?:larvae?|butterfl(?:y|ies))[ .,<]")[0]
    assert "Quality drifts in this model" in words[0]
    assert "carries quality on a grid" in words[0]


@pytest.mark.parametrize("name", ["abundance", pytest.param("ibm", marks=pytest.mark.slow)])
def test_the_zeros_of_a_year_of_presence_are_not_scored_alone(name):
    counts, model = COUNTS.copy(), ss.models.create_model(name)
    counts[:, 2] = -counts[:, 2].clip(max=1)
    data = read(model, PATCHES, long_table(counts))
    assert data["count"][1, 2] == 0
    fit = known_fit(model, data)
    scores = predict_and_score(fit.model, data, fit.draws(), np.random.default_rng(0), data)
    assert scores["log_score"].isel(predictor=0).count("patch")[1:].values.tolist() == [4, 0, 4]


def test_a_year_of_presence_is_not_drawn_as_one_without_animals():
    counts = COUNTS.copy()
    counts[:, 2] = -counts[:, 2].clip(max=1)
    fit = known_fit(Abundance(), read(Abundance(), PATCHES, long_table(counts)))
    animals = fit.data["occupied"].expand_dims(chain=1, draw=2)
    fit.groups["hidden_states"] = xr.Dataset({"true_abundance": animals})
    (dots,) = (line for line in plot_trajectories(fit)[1].lines if line.get_label() == "seen")
    np.testing.assert_array_equal(dots.get_ydata(), [13, 14, np.nan, 15])

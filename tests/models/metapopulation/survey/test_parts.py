"""Two patches change little by coming to overlap."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.fitting.provenance import as_stored_in, check_same_fit
from statespace.inference.kernel import labelled
from statespace.models.metapopulation.survey.parts import part_shares
from tests.known_fits import known_fit
from tests.models.metapopulation import tiny

MODELS = ("ibm", "spom", "incidence", "occupancy")
AREA, DRAWS = 3e4, 600
ACROSS = 2 * np.sqrt(AREA / np.pi)


def survey(gap):
    """Two patches of 3 ha, and occupied."""
    table = pd.DataFrame({"patch": ["A", "B"], "y": 0.0, "area": AREA})
    table["x"] = (ACROSS + gap) * table.index
    rows = table[["patch"]].merge(pd.DataFrame({"year": [2000, 2001]}), how="cross")
    return ss.read_survey(table, rows.assign(count=10))


def unequal(gap):
    """Patches of 3 and 0.3 ha."""
    area = np.array([AREA, AREA / 10])
    table = pd.DataFrame({"patch": ["A", "B"], "y": 0.0, "area": area})
    table["x"] = [0, np.sqrt(area / np.pi).sum() + gap]
    return ss.read_survey(table, table[["patch"]].assign(year=2000, count=[20, 2]))


def test_unequal_parts_crowd_their_nests_as_they_would_apart():
    def lost_to_crowding(data, nests=0.05):
        rng, model = np.random.default_rng(0), ss.models.IBM()
        drivers = tiny.drivers_for(model, data, rng, capacity_quality_slope=0)[1]
        capacity, share = np.exp(drivers["log_capacity"]), data["area"].values / (1.1 * AREA)
        return nests + capacity @ np.expm1(-nests * share / capacity)

    assert lost_to_crowding(unequal(-0.1)) == pytest.approx(
        lost_to_crowding(unequal(0.1)), rel=0.01
    )


def closed(model):
    return {name: 0.0 for name in model.values() if name.startswith("background_")}


def test_a_merged_patch_has_the_capacity_of_its_parts():
    def capacity(data):
        drivers = tiny.drivers_for(ss.models.IBM(), data, rng, capacity_quality_slope=0)[1]
        return np.exp(drivers["log_capacity"]).sum()

    rng, merged = np.random.default_rng(0), survey(-0.1)
    assert part_shares(merged).tolist() == [[0.5, 0.5]]
    assert capacity(merged) == pytest.approx(capacity(survey(0.1)))


@pytest.mark.parametrize(
    "name",
    ["incidence", *(pytest.param(n, marks=pytest.mark.slow) for n in MODELS if n != "incidence")],
)
def test_futures_are_nearly_continuous_in_a_patch_table(name):
    model, rng = ss.models.create_model(name), np.random.default_rng(0)
    draws = tiny.draws_of(model, 4 * DRAWS if name == "ibm" else DRAWS, **closed(model))
    apart, merged = (model.forecast(survey(gap), draws, 20, rng) for gap in (0.1, -0.1))
    outcomes = [lambda future: future["p_occupied"].any("patch").isel(year=-1)]
    if name == "ibm":
        outcomes.append(lambda future: future["abundance"].sum("patch").isel(year=4))
    for outcome in outcomes:
        a, b = outcome(apart), outcome(merged)
        assert abs(a.mean() - b.mean()) < 4 * np.sqrt((a.var() + b.var()) / len(a))


@pytest.mark.parametrize("name", MODELS[:3])
def test_futures_are_continuous_in_a_scenario(name):
    model = ss.models.create_model(name)
    scenarios = [
        {"name": label, "resize": {"area_factor": ((ACROSS + 10 - gap) / ACROSS) ** 2}}
        for label, gap in (("apart", 0.1), ("overlapping", -0.1))
    ]
    result = ss.viability(known_fit(model, survey(10)), 5, scenarios=scenarios, draws=40, seed=0)
    apart, overlapping = result.trajectories[:, 1:].transpose("scenario", ...)
    assert (apart != overlapping).mean() < 0.02
    assert "“overlapping” the circles of some patches overlap (A and B)" in repr(result)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_graph_is_the_model_that_predicts_and_has_its_gradient(name):
    from statespace.inference.graph import FlatGraph

    x = [0, 60, 100, 600, 650, 1500]  # three parts, two parts, and a patch apart
    table = tiny.PATCHES.assign(x=x, y=0.0, radius=[50, 30, 20, 45, 15, 30])
    counts = [[3, 0, 2, 1], [0, 0, 4, 0], [1, 1, 0, 0]]
    data, rng = tiny.with_counts(tiny.design(6, 4, table), counts), np.random.default_rng(0)
    model = ss.models.create_model(
        name, {"extinction_covariates": "area"} if name in MODELS[2:] else {}
    )
    graph = FlatGraph(model.adapted_to(data).build(data), backend="python")
    at = graph.start + 0.3 * rng.standard_normal(len(graph.start))
    steps = 1e-5 * np.eye(len(at))
    slopes = [(graph.log_density(at + s)[0] - graph.log_density(at - s)[0]) / 2e-5 for s in steps]
    np.testing.assert_allclose(graph.log_density(at)[1], slopes, rtol=1e-4, atol=1e-5)

    if name in MODELS[2:]:  # whose likelihood is the product of its predictions
        circles = dataclasses.replace(model, merged_patches="circle")
        draw = one_draw_of(graph, at)
        gained = graph.log_density(at)[0]
        gained -= FlatGraph(circles.adapted_to(data).build(data), backend="python").log_density(at)[
            0
        ]
        a, b = (m.predict(data, draw, rng)["log_density"].sum() for m in (model, circles))
        assert gained == pytest.approx(float(a - b), rel=1e-6)


def one_draw_of(graph, position):
    values = {name: value[None] for name, value in graph.values(position).items()}
    return labelled(values, ("draw",), graph.dims, graph.coords)


@pytest.mark.parametrize("name", MODELS)
def test_a_run_stored_without_the_option_keeps_its_circles(name, tmp_path):
    model = ss.models.create_model(name)
    for gap, kept in ((-0.1, "circle"), (0.1, "parts")):
        folder, data = tmp_path / kept, survey(gap)
        known_fit(model, data).save(folder)
        assert ss.load(folder).model.merged_patches == "parts"
        record = json.loads((folder / "run.json").read_text())
        del record["options"]["merged_patches"]
        (folder / "run.json").write_text(json.dumps(record))
        loaded = ss.load(folder).model
        assert loaded.merged_patches == kept
        assert ("Fit afresh" in " ".join(loaded.caveats(data))) == (kept == "circle")
        resumed = as_stored_in(record, model, data)
        assert resumed == loaded
        check_same_fit(record, {"model": name, "options": resumed.options()}, folder)

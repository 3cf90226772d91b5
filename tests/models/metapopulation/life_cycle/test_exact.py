"""The exact samplers against enumeration, and against the simulators (Geweke 2004)."""

import dataclasses
import importlib.util
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from scipy import special

import statespace as ss
from statespace.inference.compat import ess_bulk
from statespace.inference.gibbs import Exploring
from statespace.inference.graph import draw_prior
from statespace.models.metapopulation.count_filter.repeat_counts import visit_counts
from statespace.models.metapopulation.ibm.exact import updates as nest_updates
from statespace.models.metapopulation.ibm.exact.visits import effect_given
from statespace.models.metapopulation.life_cycle.simulation import (
    simulate_nests,
    simulate_occupancy,
    simulation_inputs,
)
from statespace.models.metapopulation.spom import exact as occupancy
from statespace.models.metapopulation.survey import layout
from tests.models.metapopulation import oracles, tiny
from tests.models.metapopulation.shared_graph import PRIORS, SharedGraph

NAN = np.nan
LIMIT = 4.5  # standard errors
VALUES = {
    "laying_time_mean": -0.8,
    "laying_time_sd": 0.3,
    "capacity_quality_slope": 0.2,
    "edge_quality_slope": 0.4,
    "background_immigration": 0.1,
}
COUNTS = [[3, 0, NAN, 2, 0], [0, 1, 0, 0, 4], [0, 0, 0, NAN, 1], [NAN, 2, 0, 0, 0]]
SPRING = [[1, NAN, NAN, 0, NAN], [NAN, 1, NAN, NAN, NAN]]
# With presence alone (−1) beside counts and without them.
VISITS = [
    [[3, 1, 2], [0, 0, NAN], [NAN] * 3, [-1, 2, 0], [0, NAN, NAN]],
    [[0, 0, 0], [NAN, 1, 0], [0, 0, 0], [-1, 0, -1], [4, 4, NAN]],
    [[0, 0, 0], [0, 1, NAN], [0, 0, 0], [NAN] * 3, [1, 0, 1]],
    [[NAN] * 3, [2, 0, 0], [0, NAN, 0], [0, 0, 0], [0, 0, 0]],
]
# The first patch shrinks, is lost and is restored. The second is new, and grows.
AREAS = [[1, 0.5, 0, 0.5, 0.5], [0, 1, 1, 2, 2], [1, 1, 1, 0, 0], [1, 1, 1, 1, 1]]
FORMULAS = {"detection_covariates": "~ wind", "quality_covariates": "~ log(area)"}
SLOPES = {"detection_on_wind": -0.6, "quality_on_log(area)": -0.4}
CASES = {
    "ibm": (ss.models.IBM(), 2, None),
    "ibm with spring counts and noise": (ss.models.IBM(patch_year_variation=True), 2, SPRING),
    "spom": (ss.models.SPOM(), 4, None),
    "ibm with visits to changing patches": (ss.models.IBM(**FORMULAS), 2, SPRING),
    "spom with visits to changing patches": (ss.models.SPOM(**FORMULAS), 4, None),
}
# A function to replace, the right code in it, and a plausible slip.
SLIPS = {
    "ibm": (nest_updates, "update_nests", "+ other_life - life", "+ 0.7 * (other_life - life)"),
    "spom": (occupancy, "_sweep", "else -own[i]", "else -0.5 * own[i]"),
}


def z_score(series, expected=0.0):
    series = np.asarray(series, float)
    if np.ptp(series) < 1e-9:
        return 0.0 if abs(series[0] - expected) < 1e-3 else np.inf
    return abs(series.mean() - expected) / (series.std() / np.sqrt(ess_bulk(series[None])))


def errors_against_enumeration(model, patches, spring, sweeps=4000):
    """By Fisher's identity, each view's mean gradient is the gradient of the exact likelihood."""
    rng, data = np.random.default_rng(1), tiny.design(patches, 5)
    data = tiny.with_counts(data, COUNTS[:patches])
    if spring:
        data["spring"] = ("patch", "year"), np.array(spring)
    if model.detection_covariates:
        data = tiny.with_areas(tiny.with_visits(data, VISITS[:patches]), AREAS[:patches])
    slopes = SLOPES if model.detection_covariates else {}
    setting, drivers, *_ = tiny.drivers_for(model, data, rng, **VALUES, **slopes)
    each, at_start = visit_counts(data), layout.exists(data)[:, 0]

    def exact(drivers, empty_at=None):
        place = drivers, *tiny.movement_by_hand(data, drivers)
        if model.name == "spom":
            return oracles.spom_log_likelihood(*place, abs(each).clip(max=1), empty_at, at_start)
        given = each, data["spring"].values if spring else None
        return oracles.ibm_log_likelihood(*place, *given, empty_at, at_start)

    hidden = model._process.exact_updates(setting, data)
    states, gradients, empty = hidden.start(drivers, np.nan_to_num(abs(each)).max(axis=2)), [], []
    hidden.update(drivers, states, rng, None, 50)
    views = sorted(set(hidden.views))
    for k in range(sweeps):
        hidden.update(drivers, states, rng, hidden.views[k % len(hidden.views)], 2)
        gradients.append([hidden.log_likelihood(drivers, states, v)[1] for v in views])
        empty.append(hidden.record(states)[model._process.state] == 0)

    errors, whole = {}, exact(drivers)
    for name in gradients[0][0].keys() - {"detection_mean"}:
        if np.any(drivers[name]):
            step = 1e-6 * drivers[name] * rng.uniform(0.5, 1.5, np.shape(drivers[name]))
            if name == "log_edge_preference" and step.ndim > 1:  # it is tied to the year's area
                step = step[:, :1] + 0 * step
            moved = {**drivers, name: drivers[name] + step}
            for v, view in enumerate(views):
                slopes = [1e6 * np.sum(step * both[v][name]) for both in gradients]
                errors[name, view] = z_score(slopes, 1e6 * (exact(moved) - whole))
    for i, t in np.argwhere(~(data["occupied"].values > 0)):
        chance = np.exp(exact(drivers, (i, t)) - whole)
        errors[i, t] = z_score(np.array(empty)[:, i, t], chance)
    return errors


@pytest.mark.parametrize(
    "case", [pytest.param(c, marks=[pytest.mark.slow] if "visits" in c else []) for c in CASES]
)
def test_states_and_likelihoods_agree_with_enumeration(case):
    errors = errors_against_enumeration(*CASES[case])
    assert len(errors) > 20
    assert max(errors.values()) < LIMIT, errors


@pytest.mark.parametrize("changing", [False, True], ids=["plain", "visits to changing patches"])
@pytest.mark.parametrize("name", ["ibm", "spom"])
def test_each_views_gradient_is_that_of_its_value(name, changing):
    """With networks out of order, regions, covariates, part-surveyed patches and large counts."""
    rng, data = np.random.default_rng(2), tiny.design(6, 4)
    data = tiny.with_counts(data, rng.poisson(3, (6, 4)) * rng.integers(0, 2, (6, 4)))
    data["count"][0, 1:3], data["occupied"][0, 1:3], data["coverage"][1] = 400, 1, 0.6
    data["network"] = "patch", list("212121")
    data["shade"] = "patch", rng.normal(size=6), {"covariate": 1}
    own = {"detection_covariates": ("shade",), "patch_year_variation": True}
    model = ss.models.IBM(**own) if name == "ibm" else ss.models.SPOM()
    options = model.options() | {"regional_variation": True}
    if changing:
        each = rng.binomial(data["count"].values.astype(int)[..., None], 0.8, (6, 4, 3)) * 1.0
        each[(each > 0) & (rng.random(each.shape) < 0.2)] = -1
        each[rng.random(each.shape) < 0.2] = NAN
        data = tiny.with_areas(tiny.with_visits(data, each), rng.choice([0, 1, 1, 2], (6, 4)))
        options |= FORMULAS
    model, values = type(model)(**options), VALUES | (SLOPES if changing else {})
    setting, drivers, *_ = tiny.drivers_for(model, data, rng, capacity_intercept=2.0, **values)
    hidden = model._process.exact_updates(setting, data)
    states = hidden.start(drivers, np.nan_to_num(abs(visit_counts(data))).max(axis=2))
    hidden.update(drivers, states, rng, None, 20)
    for view in sorted(set(hidden.views)):
        for key, gradient in hidden.log_likelihood(drivers, states, view)[1].items():
            step = 1e-6 * drivers[key] * rng.normal(size=np.shape(drivers[key]))
            up, down = (
                hidden.log_likelihood({**drivers, key: drivers[key] + s}, states, view)[0]
                for s in (step, -step)
            )
            assert (up - down) / 2 == pytest.approx(np.sum(gradient * step), 1e-4, 1e-10), key


def resimulate(kernel, shared, state, rng):
    """Replace the states and the survey by a draw from the simulators, at the chain's position."""
    drivers = {"nest_survival": 1.0, **kernel.inputs(state.position)}
    model, hidden, inputs = shared.model, kernel.hidden, simulation_inputs(shared.setting, drivers)
    first = model._process.initial_states(len(shared.setting.patches), drivers, rng)
    design, shift = visit_counts(shared.design), np.atleast_3d(drivers.get("detection", 0.0))

    def revisited(each):
        each = np.where(np.isnan(design), NAN, each)
        if "visit" in shared.design.dims:
            return tiny.with_visits(shared.design, each)
        return tiny.with_counts(shared.design, each[..., 0])

    if model.name == "spom":
        true = simulate_occupancy(first, inputs, drivers["size_scale"], rng)
        missed = special.expit(special.logit(drivers["false_zero"]) - shift)
        seen = true[..., None] * (rng.random(design.shape) > missed)
        kernel.hidden = model._process.exact_updates(shared.setting, revisited(seen))
        state.hidden["occupied"][:] = true
        return
    stages = simulate_nests(first, inputs, drivers["patch_year_variance"], rng)
    nests, z = stages.nests.T, rng.standard_normal(stages.nests.T.shape)
    found = special.expit(shift + drivers["detection_sd"] * z.T[..., None]) * np.isfinite(design)
    each = rng.binomial(stages.nests[..., None], found).swapaxes(0, 1)
    each[(each > 0) & (design == -1).swapaxes(0, 1)] = -1
    hidden._surveys.counts[:], hidden._surveys.known[:] = each, abs(each).max(axis=2)
    rates = hidden._rates(drivers, shared.setting.flow(drivers))
    for (t, i), n in np.ndenumerate(nests):
        centre, spread = effect_given(hidden._surveys, rates, t, i, n)
        state.hidden["residual"][t, i] = (z[t, i] - centre) / spread
    state.hidden["nests"][:], state.hidden["females"][:-1] = nests, stages.females.T[:-1]
    hidden.update(drivers, state.hidden, rng, None, 1)  # draws the migrants


def with_visits_and_changes(design):
    """Three visits, the last of which counts nothing, to patches that come, go and grow."""
    patches, years = design["count"].shape
    each = np.tile([1, 0, -1.0], (patches, years, 1))
    each[0, 1, 1:], each[1, 2] = NAN, NAN
    factors = np.ones((patches, years))
    factors[0, 2:], factors[1, 0], factors[2, -1] = 2, 0, 0
    return tiny.with_areas(tiny.with_visits(design, each), factors)


def errors_against_the_joint_distribution(name, changing=False, steps=5000):
    """Fresh data and a step of the sampler, in turn, must preserve the joint distribution."""
    rng = np.random.default_rng(3)
    model = ss.models.IBM(patch_year_variation=True) if name == "ibm" else ss.models.SPOM()
    size = (3, 4) if name == "ibm" else (6, 8)  # few of the SPOM's states are hidden
    model = model.with_priors(**PRIORS)
    if changing:
        model = dataclasses.replace(model, **FORMULAS)
    shared = SharedGraph(model, *size, *([with_visits_and_changes] if changing else []))
    kernel = shared.gibbs(shared.design, rounds=1)
    state = kernel.init(rng, 400)
    while isinstance(state, Exploring):
        state = kernel.step(state, rng)[0]

    def totals():
        return np.array([f(v).sum() for v in state.hidden.values() for f in (np.abs, np.sign)])

    draws, changes = [], []
    for _ in range(400 + steps):
        resimulate(kernel, shared, state, rng)
        before = totals()
        state = kernel.step(state, rng)[0]
        draws.append(kernel.record(state))
        changes.append(totals() - before)
    errors = {k: z_score(change) for k, change in enumerate(np.transpose(changes[400:]))}
    prior = draw_prior(shared.graph, 10 * steps, rng)
    for key in prior:
        values, reference = np.array([np.ravel(d[key])[0] for d in draws[400:]]), prior[key].values
        ranks = np.searchsorted(np.sort(reference.reshape(10 * steps, -1)[:, 0]), values)
        centred = ranks / (10 * steps) - 0.5
        # The reference adds a tenth, at most, to the variance.
        errors[key, "place"] = z_score(centred) / 1.1**0.5
        errors[key, "spread"] = z_score(centred**2, 1 / 12) / 1.1**0.5
    return errors


@pytest.mark.slow
@pytest.mark.parametrize("changing", [False, True], ids=["plain", "visits to changing patches"])
@pytest.mark.parametrize("name", ["ibm", "spom"])
def test_joint_distribution(name, changing):
    errors = errors_against_the_joint_distribution(name, changing, 2500 if changing else 5000)
    assert not {key: error for key, error in errors.items() if not error < LIMIT}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ibm", "spom"])
def test_a_wrong_acceptance_ratio_fails_both_tests(name, tmp_path, monkeypatch):
    module, function, right, wrong = SLIPS[name]
    source = Path(module.__file__).read_text(encoding="utf-8")
    assert source.count(right) == 1
    source = re.sub(r"(@\w*kernel)\n", r"\1(cache=False)\n", source.replace(right, wrong))
    (tmp_path / "slipped.py").write_text(source, encoding="utf-8")
    spec = importlib.util.spec_from_file_location("slipped", tmp_path / "slipped.py")
    spec.loader.exec_module(slipped := importlib.util.module_from_spec(spec))
    monkeypatch.setattr(module, function, getattr(slipped, function))
    assert max(errors_against_enumeration(*CASES[name]).values()) > LIMIT
    assert max(errors_against_the_joint_distribution(name).values()) > LIMIT


@pytest.mark.slow
def test_the_step_method_and_a_stored_fit_agree(tmp_path):
    model = ss.models.IBM(priors=PRIORS)
    data = tiny.with_counts(tiny.design(4, 5), COUNTS)
    settings = {"method": "exact", "chains": 1, "warmup": 200, "seed": 1, "out": tmp_path}
    with pytest.warns(ss.ConvergenceWarning):
        ss.fit(model, data, draws=20, replicates=0, **settings)
    with pytest.warns(ss.ConvergenceWarning):
        ss.fit(model, data, draws=300, resume=True, **settings)
    fit = ss.load(tmp_path)
    assert not (fit.posterior["true_nests"] < data["count"]).any()
    kept = fit.groups["hidden_states"]["true_nests"]
    assert kept.equals(fit.posterior["true_nests"].sel(draw=kept["draw"]))
    with model.build(data):
        step = model.exact_step(data, tune=200)
        trace = pm.sample(300, tune=200, step=step, chains=1, random_seed=2, progressbar=False)
    for name in fit.summary.index:
        both = fit.posterior[name].values, trace.posterior[name].values
        error = np.sqrt(sum(draws.var() / ess_bulk(draws) for draws in both))
        assert abs(both[0].mean() - both[1].mean()) < LIMIT * error, name


def test_the_step_method_refuses_a_graph_with_more_in_it():
    model, data = ss.models.SPOM(), tiny.design(2, 2)
    with model.build(data) as graph:
        assert model.exact_step(data).vars == graph.value_vars
        pm.Potential("extra", graph["mortality"])
        with pytest.raises(ss.InputError, match="extra"):
            model.exact_step(data)


def emptiness(model, data, values, rng, draws, sweeps):
    """Whether each (draw, patch, year) is empty; and a function that enumerates a cell's chance."""
    setting, drivers, *_ = tiny.drivers_for(model, data, rng, **values)
    place = drivers, *tiny.movement_by_hand(data, drivers), visit_counts(data), None
    hidden = model._process.exact_updates(setting, data)
    states, empty = hidden.start(drivers, np.nan_to_num(data["count"].values)), []
    hidden.update(drivers, states, rng, None, 10)
    for _ in range(draws):
        hidden.update(drivers, states, rng, "migrants", sweeps)
        empty.append(hidden.record(states)["true_nests"] == 0)
    whole = oracles.ibm_log_likelihood(*place)

    def chance_of(patch, year):
        return np.exp(oracles.ibm_log_likelihood(*place, (patch, year)) - whole)

    return np.array(empty, float), chance_of


def test_the_year_of_an_unseen_founding_mixes_though_immigrants_are_rare():
    """A patch goes unsurveyed for years, and is then found occupied."""
    rng, model = np.random.default_rng(4), ss.models.IBM()
    data = tiny.with_counts(tiny.design(2, 6), [[0, 0, NAN, NAN, NAN, 2], [0] * 6])
    values = VALUES | {"background_immigration": 1e-4, "initial_occupancy": 1e-4}
    empty, chance_of = emptiness(model, data, values, rng, draws=2000, sweeps=3)
    for year in (2, 3, 4):
        series, chance = empty[:, 0, year], chance_of(0, year)
        assert ess_bulk(series[None]) > 100
        assert z_score(series, chance) < LIMIT


def test_unseen_forebears_answer_for_the_migrants_that_they_send_next_door():
    """Two patches all but touch, so each is the likely source of the other's foundings."""
    rng, model = np.random.default_rng(5), ss.models.IBM(patch_year_variation=True)
    counts = [[NAN, NAN, 2, 0, NAN, NAN, 2], [0, 0, 1, 0, 0, 0, 0]]
    close = tiny.PATCHES.assign(x=[0.0, 62, 100, 700, 900, 400], radius=30.0)
    data = tiny.with_counts(tiny.design(2, 7, close), counts)
    values = VALUES | {"background_immigration": 0.01, "initial_occupancy": 0.02}
    empty, chance_of = emptiness(model, data, values, rng, draws=4000, sweeps=5)
    unseen = np.argwhere(~(data["count"].values > 0))
    errors = {(i, t): z_score(empty[:, i, t], chance_of(i, t)) for i, t in unseen}
    assert max(errors.values()) < LIMIT, errors

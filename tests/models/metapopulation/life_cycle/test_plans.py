import numpy as np
import pytest
from scipy import sparse, special, stats

import statespace as ss
from statespace.landscape.between_networks import Crossings, RegionalFlow
from statespace.landscape.circles import Circles
from statespace.models.metapopulation.life_cycle.drivers import one_draw
from statespace.models.metapopulation.life_cycle.flights import Flights, add_crossings, as_crossings
from statespace.models.metapopulation.life_cycle.future_nests import future_nests
from statespace.models.metapopulation.life_cycle.plans import planned_inputs
from statespace.models.metapopulation.life_cycle.simulation import (
    Drift,
    SimulationInputs,
    Spring,
    simulate_nests,
    simulate_occupancy,
    simulation_inputs,
)
from statespace.models.plan import Plan
from tests.models.metapopulation import tiny

TARGETS, RUNS = 400, 3000
SURVIVAL, FEMALES, CAPACITY = 0.8, 1.5, 6.0
# The SPOM draws crossings one by one when they are few, and adds their hazards when they are many.
STRENGTH = pytest.mark.parametrize("strength", [0.002, 0.2], ids=["few", "many"])


def one_source(strength):
    """Patch 0, and patches of other networks that differ in R and in residence."""
    visits = strength * np.append(0, np.tile([0.2, 1.0, 0.0, 1.8], TARGETS // 4))
    residence = np.append(2.0, np.tile([3.0, 0.5, 1.0, 2.0], TARGETS // 4))
    patches = np.arange(TARGETS + 1)
    width, first = np.where(patches == 0, len(patches), 0), 0 * patches
    crossings = Crossings(
        patches, width, first, first, patches.astype(np.uint32), visits.astype(np.float32)
    )
    drivers = {
        "log_capacity": np.full(TARGETS + 1, np.log(CAPACITY)),
        "winter_survival": np.full(2, SURVIVAL),
        "nests_per_day": np.ones((1, 2)),
        "nest_survival": 0.5,
        "females_per_group": FEMALES,
        "background_immigration": 0.0,
    }
    inputs = SimulationInputs.of(
        drivers, residence, sparse.csr_array((len(patches),) * 2), np.zeros(TARGETS + 1, int)
    )
    inputs = inputs._replace(crossings=crossings)
    all_inputs = [inputs._replace(key=key + 1) for key in range(RUNS)]
    return all_inputs, visits[1:5], residence[1:5]


def assert_means_by_kind(runs, expected):
    means = np.reshape(runs, (RUNS, -1, 4)).mean(axis=1)
    assert (np.abs(means.mean(axis=0) - expected) <= 4.5 * stats.sem(means)).all()


@STRENGTH
def test_nests_founded_in_other_networks_match_the_life_cycles_mean(strength):
    (all_inputs, visits, fecundity), rng = one_source(strength), np.random.default_rng(0)
    first = np.append(5, np.zeros(TARGETS, int))
    runs = [simulate_nests(first, inputs, 0.5, rng).nests[1:, 1] for inputs in all_inputs]
    females = CAPACITY * (1 - (1 - SURVIVAL + SURVIVAL * np.exp(-FEMALES / CAPACITY)) ** 5)
    assert_means_by_kind(runs, females * visits * fecundity)


@STRENGTH
def test_colonisation_of_other_networks_matches_equation_one(strength):
    (all_inputs, visits, fecundity), rng = one_source(strength), np.random.default_rng(0)
    first = np.append(1, np.zeros(TARGETS, int))
    runs = [simulate_occupancy(first, inputs, 0.6, rng)[1:, 1] for inputs in all_inputs]
    barren = 1 - SURVIVAL + SURVIVAL * np.exp(-FEMALES * (1 - np.exp(-fecundity * visits)))
    assert_means_by_kind(runs, 1 - barren ** (0.6 * CAPACITY))


def three_networks(years, **plan):
    """Six patches in shuffled networks. The first is lost after a year, and one never was."""
    model, rng = ss.models.IBM(), np.random.default_rng(0)
    data = tiny.with_counts(tiny.design(6, years), np.ones((6, years)))
    data["network"] = "patch", list("abcabb")
    areas = np.ones((6, years))
    areas[0, 2:] = 0
    setting = model.setting(tiny.with_areas(data, areas))
    draw = one_draw(model.values({"laying_time_mean": -1.0}), setting)
    drivers = next(setting.each_draw(draw, rng))
    unchanged = {"quality_shift": np.zeros(6), "releases": np.zeros((0, 0), np.int64)}
    plan = Plan(present=np.arange(6) != 4, radius=setting.first_radius, **unchanged | plan)
    return setting, drivers, planned_inputs(setting, data["network"].values, drivers, plan, True)


def test_immigrants_follow_each_years_flow_within_and_between_networks():
    (setting, drivers, inputs), rng = three_networks(4), np.random.default_rng(0)
    first = 20 * (np.arange(6) != 4)
    runs = [simulate_nests(first, inputs._replace(key=key + 1), 0.0, rng) for key in range(1000)]
    circles, network = setting.circles, np.array(list("abcabb"))
    rates = [drivers[name] for name in ("diffusion_matrix", "diffusion_patch", "mortality")]
    for year in (0, 1):
        here = setting.habitat[:, year] & (np.arange(6) != 4)
        place = (each[here] for each in (circles.x, circles.y, circles.radius, network))
        log_k = drivers["log_edge_preference"].reshape(6, -1)[here, 0]
        flow = RegionalFlow(Circles(*place), *rates, log_k)
        visits = (flow.visit_matrix() + flow.crossing_matrix()).toarray()
        excess = [run.immigrants[here, year] - run.females[here, year] @ visits for run in runs]
        assert (np.abs(np.mean(excess, axis=0)) < 4.5 * stats.sem(excess)).all()


def test_futures_have_the_nests_of_the_whole_life_cycle():
    inputs, rng, first = three_networks(5)[2], np.random.default_rng(0), np.arange(6) % 4
    whole = [simulate_nests(first, inputs, 0.5, rng).nests[:, -1] for _ in range(RUNS)]
    brief = [future_nests(first, inputs._replace(key=k + 1), 0.5, rng)[:, -1] for k in range(RUNS)]
    assert np.sum(whole) > RUNS
    for one, other in zip(np.transpose(whole), np.transpose(brief), strict=True):
        assert stats.ks_2samp(one, other, method="asymp").statistic < 2.3 * np.sqrt(2 / RUNS)


@pytest.mark.parametrize("varied", [False, True], ids=["plain", "with every option"])
def test_a_future_is_the_life_cycle_drawn_patch_by_patch(varied):
    inputs, rng = three_networks(6)[2], np.random.default_rng(0)
    inputs, first = inputs._replace(nest_survival=1.0), np.array([9, 0, 3, 1, 0, 20])
    if varied:
        levels = rng.integers(8, size=(7, 6)).astype(np.int8)
        inputs = inputs._replace(
            background_immigration=0.1,
            releases=rng.poisson(0.5, (6, 6)),
            spared=rng.choice([0.0, 0.3, 1.0, 1.0], (6, 6)),
            spring=Spring(first // 2, first // 3),
            drift=Drift(levels, rng.uniform(0.5, 1.5, (4, len(inputs.capacity), 8)), 0.7),
        )
    nests = 0
    for key in range(1, 101):
        run = first, inputs._replace(key=key), 0.5 * varied, rng
        future = future_nests(*run)
        np.testing.assert_array_equal(future, simulate_nests(*run).nests)
        nests += future[:, -1].sum()
    assert nests > 100


def test_rows_are_summed_together_only_if_they_have_the_same_targets():
    rng = np.random.default_rng(0)
    reached = (rng.random((6, 30)) < 0.4)[rng.integers(6, size=60)]  # two landscapes of 30 patches
    reached[:, 0], reached[[0, 7]] = True, False
    visits = sparse.csr_array(reached * rng.random(reached.shape))
    rows, targets = visits.indptr.astype(np.int64), visits.indices.astype(np.uint32)
    routes = as_crossings(rows, targets, visits.data, 30)
    for top in (0, 30):
        flights = Flights.among(30)
        flights.departures[:] = rng.poisson(2, 30)
        add_crossings(routes, top, flights)
        expected = flights.departures @ visits[top : top + 30]
        np.testing.assert_allclose(flights.arrivals, expected, rtol=1e-5)


def test_futures_with_one_key_stay_paired_under_a_small_change():
    rng, first = np.random.default_rng(0), 5 * (np.arange(6) != 4)
    plans = [three_networks(5, survival_shift=shift)[2] for shift in (0.0, 0.05)]
    baseline, milder = (
        np.array([future_nests(first, p._replace(key=k + 1), 0.0, rng).sum() for k in range(300)])
        for p in plans
    )
    assert 0 < np.std(milder - baseline) < 0.3 * np.std(baseline)


def test_a_plan_gives_the_inputs_of_a_survey_that_was_changed_by_hand():
    model, data, rng = ss.models.IBM(), tiny.design(6, 3), np.random.default_rng(0)
    present, shift = np.arange(6) != 2, np.array([0, 1.0, 0, 0, -0.5, 0])
    radius = data["radius"].values * [1.5, 1, 1, 0.5, 1, 1]
    quality, departure = rng.normal(size=6), rng.normal(size=3)

    def drivers_of(survey, quality, logit):
        setting = model.setting(survey)
        effects = {"patch_quality": quality, "winter_survival": special.expit(logit)}
        draw = one_draw(model.values() | effects | {"laying_time": np.ones(3)}, setting)
        return setting, next(setting.each_draw(draw, rng))

    setting, drivers = drivers_of(data, quality, 1.2 + departure)
    plan = Plan(
        present=present,
        radius=radius,
        quality_shift=shift,
        releases=np.zeros((0, 0), int),
        survival_shift=-0.4,
        survival_sd_factor=2.0,
    )
    planned = planned_inputs(setting, data["network"].values, drivers, plan, crossing=True)
    edited = data.assign(radius=("patch", radius)).isel(patch=present)
    by_hand = simulation_inputs(
        *drivers_of(edited, (quality + shift)[present], 0.8 + 2 * departure)
    )

    def visits(inputs):
        return sparse.csr_array((inputs.visits, inputs.targets, inputs.rows)).toarray()

    np.testing.assert_allclose(visits(planned)[present][:, present], visits(by_hand))
    np.testing.assert_allclose(planned.residence, np.insert(by_hand.residence, 2, 0))
    np.testing.assert_allclose(planned.capacity[present], by_hand.capacity)
    np.testing.assert_allclose(planned.winter_survival, by_hand.winter_survival)
    assert planned.background_immigration == 0 < by_hand.background_immigration

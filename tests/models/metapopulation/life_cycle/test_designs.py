"""Repeat visits, formulas and changing landscapes in the IBM and the SPOM."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import statespace as ss
from statespace.inference.compat import ess_bulk
from statespace.inference.graph import FlatGraph
from statespace.models.metapopulation.count_filter import draws as nest_draws
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.life_cycle.drivers import one_draw
from statespace.models.metapopulation.life_cycle.simulation import simulation_inputs
from statespace.models.metapopulation.survey import layout
from statespace.models.metapopulation.survey.detection import NODES, WEIGHTS, Detection
from tests.known_fits import known_fit
from tests.models.metapopulation import oracles, tiny
from tests.models.metapopulation.simulated import MODERATE, THRIVING
from tests.models.metapopulation.survey.studies import read_case

NAN = np.nan
BOTH = pytest.mark.parametrize("kind", [ss.models.IBM, ss.models.SPOM], ids=["ibm", "spom"])
FORMULAS = {"detection_covariates": "~ wind", "quality_covariates": "~ log(area)"}
SLOPES = {"detection_on_wind": -0.6, "quality_on_log(area)": -0.4}


def likelihood(model, data, drivers):
    return model._process.survey_filter(model.setting(data), data).log_likelihood(drivers)[0]


def varied_survey(rng, patches=20, years=5):
    """Two networks, one of them in two blocks, with every sort of visit and of change."""
    table = pd.DataFrame({"patch": np.arange(patches).astype(str), "y": 0.0})
    table = table.assign(x=150.0 * table.index, radius=rng.uniform(10, 35, patches))
    data = tiny.design(patches, years, table.assign(network=np.where(table.index % 3, "a", "b")))
    nests = rng.poisson(5, (patches, years, 1)) * rng.integers(0, 2, (patches, years, 1))
    each = rng.binomial(nests, 0.5, (patches, years, 3)) * 1.0
    each[(each > 0) & (rng.random(each.shape) < 0.15)] = -1
    each[rng.random(each.shape) < 0.3] = NAN
    factors = rng.choice([0, 1, 1, 1, 0.5, 2], (patches, years))
    factors[:, 3] = factors[:, 1]  # a landscape returns
    data = tiny.with_areas(tiny.with_visits(data, each), factors)
    observer = np.where(np.isnan(each), "", rng.choice(["Ann", "Bo", "Cy"], each.shape))
    return data.assign(
        observer=(layout.VISITS, observer.astype(object), {"covariate": 1}),
        soil=("patch", rng.choice(["clay", "sand"], patches).astype(object), {"covariate": 1}),
        rain=("year", rng.uniform(100, 500, years), {"covariate": 1}),
    )


# --- Likelihoods


def test_the_first_years_repeat_counts_have_their_exact_likelihood():
    each = [[[4, 6, -1]], [[0, NAN, 0]]]
    data, model = tiny.with_visits(tiny.design(2, 1), each), ss.models.IBM(**FORMULAS)
    _, drivers, *flow = tiny.drivers_for(model, data, np.random.default_rng(0), **SLOPES)
    exact = oracles.ibm_log_likelihood(drivers, *flow, np.array(each))
    assert likelihood(model, data, drivers) == pytest.approx(exact, abs=2e-3)  # of five nodes


@BOTH
def test_the_filter_stays_close_to_enumeration(kind):
    rng, model, errors, sizes = np.random.default_rng(1), kind(**FORMULAS), [], []
    areas = [[1, 1, 0.4, 0.4, 0], [0, 1, 1, 2, 2], [1, 1, 0, 1, 1], [1] * 5]
    patches = 2 if kind is ss.models.IBM else 4
    design = tiny.with_visits(tiny.design(patches, 5), np.zeros((patches, 5, 3)))
    design = tiny.with_areas(design, areas[:patches])
    for _ in range(8):
        values = MODERATE | SLOPES | {"initial_occupancy": 0.9, "laying_time_mean": -0.7}
        setting, drivers, *flow = tiny.drivers_for(model, design, rng, **values)
        first = model._process.initial_states(patches, drivers, rng)
        inputs = simulation_inputs(setting, drivers)
        seen = model._process.simulate_survey(first, inputs, drivers, design, rng)
        each = seen.get("visit_count", seen["visit_occupied"])
        oracle = getattr(oracles, f"{model.name}_log_likelihood")
        exact = oracle(drivers, *flow, each, at_start=design["exists"].values[:, 0])
        data = tiny.with_visits(design, each)
        errors.append(
            model._process.survey_filter(setting, data).log_likelihood(drivers)[0] - exact
        )
        sizes.append(-exact)
    assert np.abs(errors).sum() < 0.015 * np.sum(sizes)


@BOTH
def test_gradients_agree_with_finite_differences(kind):
    rng, model = np.random.default_rng(2), kind(**FORMULAS)
    data = varied_survey(rng)
    setting, drivers, *_ = tiny.drivers_for(model, data, rng, **SLOPES, **MODERATE)
    at = model._process.survey_filter(setting, data).log_likelihood
    for name, gradient in at(drivers)[1].items():
        step = 1e-5 * drivers[name] * rng.uniform(-1, 1, np.shape(drivers[name]))
        up, down = (at({**drivers, name: drivers[name] + s})[0] for s in (step, -step))
        assert (up - down) / 2 == pytest.approx(np.sum(gradient * step), rel=1e-4, abs=1e-9), name


@BOTH
def test_a_patch_that_is_never_habitat_might_as_well_not_be_listed(kind):
    rng, model = np.random.default_rng(3), kind()
    data = tiny.with_counts(tiny.design(5, 4), rng.poisson(1, (5, 4)))
    kept = np.arange(5) != 1
    listed = tiny.with_areas(data, kept[:, None] * np.ones(4)).drop_vars("yearly_area")
    drivers = tiny.drivers_for(model, listed, rng)[1]
    fewer = drivers | {n: drivers[n][kept] for n in ("log_capacity", "log_edge_preference")}
    without = likelihood(model, data.isel(patch=kept), fewer)
    assert likelihood(model, listed, drivers) == pytest.approx(without)


@BOTH
def test_a_yearly_area_acts_as_that_area_would_in_the_patch_table(kind):
    rng, factor = np.random.default_rng(4), np.array([0.3, 1, 2.5])
    data = tiny.with_counts(tiny.design(3, 4), rng.poisson(1, (3, 4)))
    model = kind(quality_covariates="~ log(area)").adapted_to(data)
    rewritten = data.assign(area=data["area"] * factor, radius=data["radius"] * factor**0.5)
    values = []
    for survey in (rewritten, tiny.with_areas(data, factor[:, None] * np.ones(4))):
        same = np.random.default_rng(5)
        drivers = tiny.drivers_for(model, survey, same, **{"quality_on_log(area)": -0.7})[1]
        values.append(likelihood(model, survey, drivers))
    assert values[0] == pytest.approx(values[1])


@pytest.mark.slow
@BOTH
def test_the_graph_hands_over_the_drivers_of_its_formulas_and_has_its_gradient(kind):
    rng = np.random.default_rng(6)
    data = varied_survey(rng)
    model = kind(
        detection_covariates="~ wind + (1 | observer)",
        quality_covariates="~ soil * log(area) + (1 | network)",
        survival_covariates="~ poly(rain, 2)",
    ).adapted_to(data)
    setting, seen = model.setting(data), {}
    at = model._process.survey_filter(setting, data).log_likelihood
    graph = FlatGraph(model._graph(data, lambda x: seen.update(x) or at(x)), backend="python")
    point, step = (rng.normal(0, sd, len(graph.start)) for sd in (0.2, 1e-6))
    point += graph.start
    rise = (graph.log_density(point + step)[0] - graph.log_density(point - step)[0]) / 2
    assert rise == pytest.approx(graph.log_density(point)[1] @ step, rel=1e-4)
    expected = next(setting.each_draw(one_draw(graph.values(point), setting), rng))
    for name, value in seen.items():
        np.testing.assert_allclose(value, expected[name], rtol=1e-9, err_msg=name)


# --- Predictions and hidden states


@pytest.mark.parametrize("visits", [[0, 0, NAN], [2, 4, 0], [-1, 1, -1], [140, 95, 120]])
def test_nests_given_visits_and_the_chance_of_the_largest_agree_with_enumeration(visits):
    cells, logit = 4000 if np.nanmax(visits) < 10 else 400, np.array([-0.8, 0.1, -0.4])
    table = pd.DataFrame({"patch": ["A"], "x": 0.0, "y": 0.0, "radius": 9.0})
    data = tiny.design(1, 1, table).reindex(year=np.arange(cells))
    counts = Counts(tiny.with_visits(data, np.tile(visits, (1, cells, 1))))
    forecast = CountForecast(*(np.full((1, cells), v) for v in (0.6, 0.8, 15.0, 0.0)))
    detection = Detection(np.tile(logit, (1, cells, 1)), 0.5)

    n, top = np.arange(1500)[:, None], np.nanmax(visits)
    prior = (0.6 * stats.nbinom.pmf(n - 1, 0.8, 1 / 16) + 0.4 * (n == 0)) * WEIGHTS
    laws = [
        (y, stats.binom(n, special.expit(x + 0.5 * NODES)))
        for y, x in zip(visits, logit, strict=True)
    ]
    chances = [law.pmf(y) if y >= 0 else law.sf(0) for y, law in laws if not np.isnan(y)]
    posterior = (prior * np.prod(chances, axis=0)).sum(axis=1)
    posterior /= posterior.sum()
    drawn = nest_draws.given_visits(forecast, detection, counts, np.random.default_rng(7))[0]
    uniform = posterior.cumsum()[drawn] - np.random.default_rng(8).random(cells) * posterior[drawn]
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4

    at_most, below = (np.prod([law.cdf(k) for y, law in laws if y >= 0], 0) for k in (top, top - 1))
    density = nest_draws.log_chance_of_count(forecast, detection, counts)[0, 0]
    assert density == pytest.approx(np.log((prior * (at_most - below)).sum()), abs=1e-6)


def test_the_chances_of_all_pairs_of_counts_sum_to_one():
    model, design = ss.models.IBM(), tiny.design(1, 1)
    data = tiny.with_visits(design.reindex(year=[2000]), [[[0, 0]]])
    drivers = tiny.drivers_for(model, data, np.random.default_rng(0), initial_nests=0.2)[1]
    pairs = np.array(list(itertools.product(range(9), repeat=2)))
    many = tiny.with_visits(design.isel(patch=[0] * len(pairs)), pairs[:, None])
    many = many.assign(network=("patch", np.arange(len(pairs)))).drop_dims("member")
    drivers |= {n: drivers[n].repeat(len(pairs)) for n in ("log_capacity", "log_edge_preference")}
    forecast = model._process.survey_filter(model.setting(many), many).forecast(drivers)
    assert np.exp(forecast.log_density).sum() == pytest.approx(1, abs=1e-5)


@BOTH
def test_simulated_changes_agree_with_the_filters_first_step(kind):
    """One patch is lost, one is new and one has grown. From known states the mean is exact."""
    rng, model, first = np.random.default_rng(9), kind(), np.array([4, 0, 2, 0])
    data = tiny.with_counts(tiny.design(4, 2), np.column_stack([first, [NAN] * 4]))
    data = tiny.with_areas(data, [[1, 0], [0, 1], [1, 3], [1, 1]])
    sure = {"detection_mean": 25.0} if kind is ss.models.IBM else {"false_zero": 0}
    setting, drivers, *_ = tiny.drivers_for(model, data, rng, **THRIVING, **sure)
    name = "abundance" if kind is ss.models.IBM else "p_occupied"
    forecast = np.array(model._process.survey_filter(setting, data).forecast(drivers))
    expected = model._process.predictor(data)(forecast, drivers, rng)[name][:, 1]
    inputs, start = simulation_inputs(setting, drivers), first if name == "abundance" else first > 0
    runs = 1.0 * np.array(
        [model.project(start, inputs, drivers, rng)[name][:, 1] for _ in range(4000)]
    )
    assert (np.abs(runs.mean(axis=0) - expected) <= 4.5 * stats.sem(runs) + 1e-20).all()
    assert runs.any(axis=0).tolist() == [False, True, True, True]


@BOTH
def test_nothing_is_ever_where_there_is_no_habitat(kind):
    rng = np.random.default_rng(10)
    data = varied_survey(rng)
    model = kind(detection_covariates="~ wind + (1 | observer)").adapted_to(data)
    draws, void = tiny.draws_of(model, 3, **THRIVING), ~data["exists"]
    states = model.hidden_states(data, draws, rng)
    assert not (states["true_occupancy"] & void).any()
    assert not (states["true_occupancy"] < data["occupied"]).any()
    assert not (states.get("true_nests", np.inf) < data["count"]).any()
    assert model.predict(data, draws, rng)["p_occupied"].where(void).max() < 1e-20
    assert (
        model.replicate(data, draws, rng)["occupied"].isnull() == data["occupied"].isnull()
    ).all()
    simulated = model.simulate(THRIVING, 5, rng, data)
    assert (simulated["visits"] == 3 * data["exists"]).all()
    assert not simulated[model._process.state].where(void, 0).any()
    assert np.isfinite(model.forecast(data, draws, 2, rng)["p_detected"]).all()


# --- Users' files


def test_each_of_the_repeat_counts_in_a_file_is_a_sample_of_the_years_nests():
    data, model = read_case("repeat-counts").isel(patch=[0, 1]), ss.models.IBM()
    assert data["visit_count"][:, 0].values.tolist() == [[4, 6], [0, 1]]
    _, drivers, *flow = tiny.drivers_for(model, data, np.random.default_rng(0), **THRIVING)
    rises = []
    for logit in (-0.5, 1.5):
        drivers["detection"] = np.full((1, 1), logit)
        exact = oracles.ibm_log_likelihood(drivers, *flow, data["visit_count"].values)
        assert likelihood(model, data, drivers) == pytest.approx(exact, rel=0.015)
        largest_alone = oracles.ibm_log_likelihood(drivers, *flow, data["count"].values)
        rises.append(exact - largest_alone)
    assert abs(rises[1] - rises[0]) > 0.5  # the lesser counts say something of detection


@pytest.mark.parametrize("case", ["changing-area", "vanished-patch"])
def test_the_spom_follows_the_changes_in_a_file(case):
    data, model = read_case(case), ss.models.SPOM()
    setting, drivers, residence, visits = tiny.drivers_for(model, data, np.random.default_rng(0))
    exact = oracles.spom_log_likelihood(drivers, residence, visits, data["occupied"].values)
    assert likelihood(model, data, drivers) == pytest.approx(exact, abs=0.02)
    before = list(setting.years).index(2022 if case == "changing-area" else 2021)
    assert residence[0, before] < 0.5 * residence[0, before - 1]
    if case == "changing-area":
        loss = np.diff(drivers["log_capacity"][0])[before - 1]
        assert loss == pytest.approx(drivers["capacity_radius_slope"] * np.log(300 / 4000) / 2)


def three_patches(surveys, **columns):
    patches = {
        "patch": list("ABC"),
        "x": [0, 400, 150],
        "y": [0, 100, 600],
        "area": [4000, 2500, 900],
    }
    return ss.read_survey(pd.DataFrame(patches | columns), pd.DataFrame(surveys))


@BOTH
def test_a_vanished_patch_has_no_future_and_a_planned_one_has(kind):
    rows = {"patch": list("ABAB"), "year": [2020, 2020, 2021, 2021], "count": 30}
    data = three_patches(rows, last_year=[2021, NAN, NAN], first_year=[NAN, NAN, 2024])
    fit = known_fit(kind(), data, **THRIVING, capacity_intercept=1.0)
    forecast = ss.forecast(fit, 4, draws=40, seed=0)["p_occupied"]
    futures = 1 - ss.viability(fit, 4, draws=40, seed=0).patches["p_extinct"][0, :, 1:]
    for occupied in (forecast, futures):
        assert (occupied > 0).values.tolist() == [
            [False] * 4,
            [True] * 4,
            [False, False, True, True],
        ]
    ranking = ss.rank_patches(fit, 4, draws=4, seed=0)
    assert ranking.index.tolist() == ["B", "C"]
    assert "no habitat in the years to come: A" in ranking.attrs["notices"]
    for scenario, cause in [
        ({"resize": {"patches": "A", "area_factor": 2}}, "A is no habitat in the years to come"),
        ({"release": {"patches": "C", "nests": 5}}, "C is no habitat at years_from_now = 1"),
    ]:
        with pytest.raises(ss.InputError, match=cause):
            ss.viability(fit, 4, scenarios=scenario)
    restored = {"add": {"patch": "A2", "x": 0, "y": 0, "area": 4000}}
    assert (
        ss.viability(fit, 4, scenarios=restored, draws=20, seed=0).patches["p_extinct"][1, 3, -1]
        < 1
    )


@BOTH
def test_futures_keep_the_last_area_and_resizing_starts_from_it(kind):
    rows = {"patch": list("ABAB"), "year": [2020, 2020, 2021, 2021], "count": [0, 0, 9, 3]}
    shrunk = three_patches(rows | {"area": [4000, 2500, 300, 2500]})
    always_small = three_patches(rows, area=[300, 2500, 900])
    model = kind(quality_covariates="~ log(area)").adapted_to(shrunk)
    resize = {"resize": {"patches": "A", "area_factor": 20}}
    one, other = (
        ss.viability(
            known_fit(model, data, **THRIVING, **SLOPES), 4, scenarios=resize, draws=20, seed=0
        )
        for data in (shrunk, always_small)
    )
    assert one.patches["area"][0] == 300
    assert one.trajectories.equals(other.trajectories)
    assert one.patches["p_extinct_change"].any()


@BOTH
def test_a_table_of_distances_is_refused_with_a_reason_and_an_alternative(kind):
    data = tiny.design(2, 2)
    data = data.assign_coords(other_patch=data["patch"].values)
    data["distance"] = ("patch", "other_patch"), [[0, 500.0], [500.0, 0]]
    with pytest.raises(ss.InputError, match=r"because its females diffuse.*incidence"):
        kind().adapted_to(data)


@pytest.mark.slow
def test_repeat_counts_recover_detection_by_both_methods():
    truth = THRIVING | {"detection_mean": -0.9, "detection_sd": 0.2, "detection_on_wind": -0.5}
    priors = {"detection_mean": "Normal(0.5, 1.5)", "detection_sd": "LogNormal(-1.5, 0.4)"}
    model = ss.models.IBM(detection_covariates="~ wind", priors=priors)
    rng = np.random.default_rng(11)
    design = tiny.with_visits(tiny.design(6, 10), np.zeros((6, 10, 5)))
    data = model.simulate(truth | {"initial_occupancy": 1}, 10, rng, design).drop_dims("control")
    assert data["occupied"].mean() > 0.3
    fits = [
        ss.fit(
            model,
            data,
            method=method,
            chains=1,
            warmup=200,
            draws=300,
            seed=1,
            workers=1,
            replicates=0,
        )
        for method in ("filter", "exact")
    ]
    for name in ("detection_mean", "detection_on_wind"):
        by_filter, exact = (fit.posterior[name].values for fit in fits)
        assert exact.std() < 0.4  # the prior's is 0.7 or more
        assert abs(exact.mean() - truth[name]) < 3.5 * exact.std()
        error = np.sqrt(sum(draws.var() / ess_bulk(draws) for draws in (by_filter, exact)))
        assert abs(by_filter.mean() - exact.mean()) < 4 * error

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.models.metapopulation.count_filter import draws as nest_draws
from statespace.models.metapopulation.ibm.filter import NestFilter
from statespace.models.metapopulation.ibm.process import detection_of
from statespace.models.metapopulation.life_cycle.simulation import simulation_inputs
from statespace.numerics.lanes import LANES
from tests.models.metapopulation import oracles, tiny
from tests.models.metapopulation.simulated import MODERATE, THRIVING, simulated


@pytest.mark.parametrize("noise", [False, True])
def test_nest_filter_stays_close_to_enumeration(noise):
    rng, model = np.random.default_rng(1), ss.models.IBM(patch_year_variation=noise)
    errors, sizes = [], []
    for spring in [True, False] * 8:
        data, setting, drivers, *flow = simulated(
            model, 2, 6, rng, initial_occupancy=0.9, initial_nests=1.5, **MODERATE
        )
        data = data if spring else data.drop_vars("spring")
        counts = [data[name].values for name in ("count", "spring") if name in data]
        exact = oracles.ibm_log_likelihood(drivers, *flow, *counts)
        errors.append(NestFilter(setting, data).log_likelihood(drivers)[0] - exact)
        sizes.append(-exact)
    assert np.abs(errors).sum() < 0.015 * np.sum(sizes)


def test_nest_filter_is_close_for_each_count_in_thriving_populations():
    rng, model = np.random.default_rng(7), ss.models.IBM()
    error = counts = 0
    for _ in range(20):
        data, setting, drivers, *flow = simulated(
            model, 2, 10, rng, initial_occupancy=1, **THRIVING
        )
        exact = oracles.ibm_log_likelihood(drivers, *flow, data["count"].values)
        error += abs(
            NestFilter(setting, data.drop_vars("spring")).log_likelihood(drivers)[0] - exact
        )
        counts += int(data["count"].count())
    assert error / counts < 0.03  # a count's probability is right to within 3% on average


def two_blocks(count):
    """Two close patches, which far and unsurveyed ones of middling size put in separate blocks."""
    far = 1e6 * np.arange(1, LANES)
    table = pd.DataFrame(
        {"x": [0, 90, *far], "y": 0.0, "radius": [30, 20, *[25] * len(far)], "network": "1"}
    ).assign(patch=lambda table: table.index.astype(str))
    count = np.vstack([count, np.full((len(far), np.shape(count)[1]), np.nan)])
    return tiny.with_counts(tiny.design(len(table), count.shape[1], table), count)


def test_linking_neighbours_brings_the_nest_filter_closer_to_enumeration():
    rng, model, errors = np.random.default_rng(5), ss.models.IBM(), []
    design = two_blocks(np.zeros((2, 6)))
    for _ in range(25):
        setting, drivers, residence, visits = tiny.drivers_for(
            model, design, rng, initial_occupancy=0.9, **THRIVING
        )
        inputs = simulation_inputs(setting, drivers)
        count = model._process.simulate_survey(np.full(LANES + 1, 3), inputs, drivers, design, rng)[
            "count"
        ][:2]
        exact = oracles.ibm_log_likelihood(drivers, residence[:2], visits[:2, :2], count)
        survey_filter = NestFilter(setting, two_blocks(count))
        apart = survey_filter.forecast(drivers).log_density.sum()
        errors.append([survey_filter.log_likelihood(drivers)[0] - exact, apart - exact])
    linked, unlinked = np.abs(errors).T
    gain = unlinked - linked
    assert gain.mean() > 2 * stats.sem(gain)


def test_linked_neighbours_have_joint_probabilities_that_sum_to_one():
    rng, model = np.random.default_rng(6), ss.models.IBM()
    data = two_blocks([[2, np.nan], [np.nan, np.nan]])
    setting, drivers, *_ = tiny.drivers_for(model, data, rng, **MODERATE, laying_time_mean=0.7)
    before, total = NestFilter(setting, data).log_likelihood(drivers)[0], 0.0
    for pair in itertools.product(range(25), repeat=2):
        data["count"].values[:2, 1], data["coverage"].values[:2, 1] = pair, 1.0
        total += np.exp(NestFilter(setting, data).log_likelihood(drivers)[0] - before)
    assert total == pytest.approx(1, abs=1e-5)


def test_predictive_probabilities_of_counts_sum_to_one():
    model, data = ss.models.IBM(), tiny.design(2, 2)
    setting, drivers, *_ = tiny.drivers_for(model, data, np.random.default_rng(4), **MODERATE)
    forecasts = [
        NestFilter(setting, tiny.with_counts(data, [[5, y], [0, y]])).forecast(drivers)
        for y in range(100)
    ]
    chances = np.exp([forecast.log_density[:, 1] for forecast in forecasts])
    np.testing.assert_allclose(chances.sum(axis=0), 1, atol=1e-6)
    sighting = nest_draws.chance_of_sighting(forecasts[0], detection_of(drivers), np.ones((2, 2)))
    np.testing.assert_allclose(1 - chances[0], sighting[:, 1])


def test_a_count_of_hundreds_has_a_finite_likelihood():
    data = tiny.with_counts(tiny.design(2, 3), [[0, 900, 0], [1, 0, 458]])
    setting, drivers, *_ = tiny.drivers_for(ss.models.IBM(), data, np.random.default_rng(5))
    value, gradients = NestFilter(setting, data).log_likelihood(drivers)
    assert np.isfinite(value)
    assert all(np.isfinite(gradient).all() for gradient in gradients.values())

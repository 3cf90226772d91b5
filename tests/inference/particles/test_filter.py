import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numba import njit
from scipy.special import logsumexp, softmax

from statespace.errors import InputError
from statespace.inference.particles import CollapseWarning, ParticleFilter, loops
from tests.inference.particles import processes
from tests.inference.particles.processes import gaussian, kalman

COUPLING = np.array([[0.6, 0.3], [-0.2, 0.8]])
NOISE = (0.5, 0.7)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def observations(rng):
    observations = processes.simulate(COUPLING, NOISE, 10, rng)
    observations[3] = observations[0, 1] = observations[7, 0] = np.nan
    return observations


def assert_mean(samples, expected):
    samples = np.asarray(samples)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(samples.mean(axis=0) - expected) <= 4.5 * error + 1e-12)


def likelihood_ratios(particle_filter, exact, particles, runs, rng):
    estimates = [particle_filter.log_likelihood(NOISE, particles, rng) for _ in range(runs)]
    return np.exp(np.array(estimates) - exact)


@pytest.mark.parametrize("threshold", [0.1, 0.5, 1])
def test_bootstrap_likelihood_is_unbiased(observations, rng, threshold):
    particle_filter = ParticleFilter(gaussian(2), observations, COUPLING, resample_below=threshold)
    exact = kalman(observations, COUPLING, NOISE)[0].sum()
    ratios = likelihood_ratios(particle_filter, exact, 50, 5000, rng)
    assert_mean(ratios, 1)
    assert ratios.std() / np.sqrt(ratios.size) < 0.03


def test_guided_likelihood_is_unbiased_and_less_noisy(observations, rng):
    exact = kalman(observations, COUPLING, NOISE)[0].sum()
    guided, bootstrap = (
        likelihood_ratios(ParticleFilter(process, observations, COUPLING), exact, 50, 500, rng)
        for process in (gaussian(2, proposal=processes.optimal_proposal), gaussian(2))
    )
    assert_mean(guided, 1)
    assert np.log(guided).var() < np.log(bootstrap).var()


def test_means_and_conditional_likelihoods_match_kalman(observations, rng):
    conditional, means, _ = kalman(observations, COUPLING, NOISE)
    particle_filter = ParticleFilter(gaussian(2), observations, COUPLING)
    runs = [particle_filter.run(NOISE, 10_000, rng) for _ in range(40)]
    assert_mean([run.conditional for run in runs], conditional)
    assert_mean([run.mean for run in runs], means)
    assert runs[0].approximation is None
    assert runs[0].ess[0] == pytest.approx(1 / (runs[0].weights[0, 0] ** 2).sum())


@pytest.mark.parametrize("compiled", [False, True])
def test_smoother_matches_kalman_smoother(observations, rng, compiled):
    density = _compiled_density if compiled else processes.transition_density
    particle_filter = ParticleFilter(
        gaussian(2, transition_density=density), observations, COUPLING
    )
    means, covariances, lagged = processes.kalman_smoother(observations, COUPLING, NOISE)
    errors = np.array([particle_filter.smooth(NOISE, 2000, rng, 15) for _ in range(60)]) - means
    assert_mean(errors.mean(axis=1), 0)
    assert_mean((errors**2).mean(axis=1), np.einsum("tii->ti", covariances))
    assert_mean((errors[:, :, :-1] * errors[:, :, 1:]).mean(axis=1), np.einsum("tii->ti", lagged))


@njit(cache=True)
def _compiled_density(log_density, state, previous, step, parameters, inputs):
    for i in range(log_density.size):
        first = state[0] - inputs[0, 0] * previous[0, i] - inputs[0, 1] * previous[1, i]
        second = state[1] - inputs[1, 0] * previous[0, i] - inputs[1, 1] * previous[1, i]
        log_density[i] = -0.5 * (first**2 + second**2) / parameters[0] ** 2


def test_blocks_are_unbiased_where_they_are_independent(rng):
    coupling = np.kron(COUPLING, np.eye(2))  # units 0 and 2 interact, and 1 and 3
    observations = processes.simulate(coupling, NOISE, 6, rng)
    particle_filter = ParticleFilter(gaussian(4), observations, coupling, blocks=list("abab"))
    exact = kalman(observations, coupling, NOISE)[0].sum()
    assert_mean(likelihood_ratios(particle_filter, exact, 100, 3000, rng), 1)


def test_coupled_blocks_have_the_predicted_bias_and_say_so(observations, rng):
    # With endless particles, the block filter is a Kalman filter that drops the covariances.
    mean, variance, limit = np.zeros(2), np.ones(2), 0.0
    for observed in observations:
        spread = variance + NOISE[1] ** 2
        limit -= 0.5 * np.nansum(np.log(2 * np.pi * spread) + (observed - mean) ** 2 / spread)
        gain = np.where(np.isnan(observed), 0, variance / spread)
        mean = COUPLING @ (mean + gain * np.nan_to_num(observed - mean))
        variance = COUPLING**2 @ (variance * (1 - gain)) + NOISE[0] ** 2
    particle_filter = ParticleFilter(gaussian(2), observations, COUPLING, blocks=[0, 1])
    ratios = likelihood_ratios(particle_filter, limit, 20_000, 60, rng)
    assert_mean(ratios, 1)
    with pytest.raises(AssertionError):
        assert_mean(ratios, np.exp(kalman(observations, COUPLING, NOISE)[0].sum() - limit))
    result = particle_filter.run(NOISE, 500, rng)
    assert "biased" in result.approximation
    assert "approximate_log_likelihood" in result.table()


def labelled(observations):
    return xr.DataArray(observations, {"year": range(2000, 2010), "patch": ["north", "south"]})


def test_collapse_names_the_year_and_patch(observations, rng):
    observations[5, 1] = 500.0  # a likelihood far below the smallest float
    with pytest.warns(CollapseWarning, match="year 2005, patch south"):
        result = ParticleFilter(gaussian(2), labelled(observations), COUPLING).run(NOISE, 500, rng)
    assert -np.inf < result.log_likelihood < -1e5
    assert result.table().ess.idxmin() == 2005


@pytest.mark.parametrize("density", [-np.inf, np.nan])
def test_impossible_and_undefined_observations(observations, rng, density):
    def observation(log_density, states, observed, step, parameters, inputs):
        log_density[:] = 0
        log_density[0] = density if step == 4 else -1

    process = gaussian(2, observation=observation)
    particle_filter = ParticleFilter(process, labelled(observations), COUPLING)
    if np.isnan(density):
        with pytest.raises(FloatingPointError, match="year 2004, patch north"):
            particle_filter.log_likelihood(NOISE, 20, rng)
        return
    assert particle_filter.log_likelihood(NOISE, 20, rng) == -np.inf
    with pytest.warns(CollapseWarning, match="year 2004, patch north: none of 20"):
        result = particle_filter.run(NOISE, 20, rng)
    np.testing.assert_allclose(result.conditional, [-1, -1, -1, 0, -np.inf] + [np.nan] * 5)
    assert np.isnan(result.mean[4:]).all()


def test_compiled_plain_and_copied_filters_agree(observations):
    compiled = ParticleFilter(gaussian(2), observations, COUPLING)
    plain = ParticleFilter(gaussian(2, initial=processes.initial.py_func), observations, COUPLING)
    first, *others = (
        each.log_likelihood(NOISE, 100, np.random.default_rng(1))
        for each in (compiled, plain, pickle.loads(pickle.dumps(compiled)))
    )
    assert others == pytest.approx([first, first])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observations": []}, "not be empty"),
        ({"blocks": [1, 2, 3]}, "one label for each of the 2 units"),
        ({"resample_below": 50}, "between 0 and 1"),
    ],
)
def test_bad_arguments_are_explained(observations, options, message):
    with pytest.raises(InputError, match=message):
        ParticleFilter(gaussian(2), **{"observations": observations, **options})


log_weight_lists = st.lists(st.floats(-900, 50) | st.just(-np.inf), min_size=1, max_size=40).filter(
    lambda values: max(values) > -np.inf
)


@given(log_weight_lists, st.floats(0, 1, exclude_max=True))
def test_weights_match_scipy_and_offspring_stay_within_one_of_their_share(values, uniform):
    weights, ancestors = np.empty(len(values)), np.empty(len(values), np.int64)
    log_total, _ = loops.weigh(weights, np.array(values))
    assert log_total == pytest.approx(logsumexp(values), abs=1e-11)
    np.testing.assert_allclose(weights, softmax(values), rtol=1e-12, atol=1e-300)
    loops.resample(ancestors, weights, uniform)
    offspring = np.bincount(ancestors, minlength=len(values))
    assert np.all(np.abs(offspring - len(values) * weights) <= 1 + 1e-9)
    assert not offspring[weights == 0].any()

import copy

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from statespace.errors import ConvergenceWarning, InputError
from statespace.inference.particles import PMMH, ParticleFilter, PMMHStep
from tests.inference.particles import processes


@pytest.fixture(scope="module")
def graph():
    with pm.Model(coords={"source": ["process", "observation"]}) as graph:
        pm.Gamma("noise", 4, 6, dims="source")
    return graph


def run_chain(kernel, warmup, draws, rng):
    state, kept = kernel.init(rng, warmup), []
    for _ in range(warmup + draws):
        state, diagnostics = kernel.step(state, rng)
        kept.append(kernel.record(state)["noise"])
    return np.array(kept[warmup:]), diagnostics


def assert_chain_mean(chain, expected):
    batches = chain.reshape(25, -1, chain.shape[-1]).mean(axis=1)
    assert np.all(np.abs(batches.mean(0) - expected) < 4.5 * batches.std(0, ddof=1) / 5)


def noisy_conjugate(values, particles, rng):
    """Turns the Gamma(4, 6) priors into Gamma(14, 11); its log has the variance 600 / particles."""
    variance, noise = 600 / particles, values["noise"]
    return np.sum(10 * np.log(noise) - 5 * noise) + rng.normal(-variance / 2, np.sqrt(variance))


def test_posterior_matches_quadrature_of_the_exact_likelihood(graph):
    rng, steps = np.random.default_rng(0), 15
    observations = processes.simulate(np.array([[0.8]]), (0.5, 0.7), steps, rng)
    particle_filter = ParticleFilter(processes.gaussian(), observations, 0.8)
    kernel = PMMH(graph, lambda values, *run: particle_filter.log_likelihood(values["noise"], *run))
    chain, _ = run_chain(kernel, 300, 2000, rng)

    grid = np.stack(np.meshgrid(*[np.linspace(0.01, 3, 150)] * 2), axis=-1).reshape(-1, 2)
    log_posterior, mean, variance = stats.gamma.logpdf(grid, 4, scale=1 / 6).sum(1), 0.0, 1.0
    for (observed,) in observations:
        spread = variance + grid[:, 1] ** 2
        log_posterior += stats.norm.logpdf(observed, mean, np.sqrt(spread))
        mean = 0.8 * (mean + variance / spread * (observed - mean))
        variance = 0.64 * variance * (1 - variance / spread) + grid[:, 0] ** 2
    for power in (1, 2):
        exact = np.average(grid**power, axis=0, weights=np.exp(log_posterior))
        assert_chain_mean(chain**power, exact)
    assert kernel.dims == {"noise": ("source",)}
    assert kernel.coords == {"source": ["process", "observation"]}


def test_particle_count_finds_unit_variance_and_noise_leaves_the_posterior_exact(graph):
    chain, diagnostics = run_chain(
        PMMH(graph, noisy_conjugate), 300, 4000, np.random.default_rng(0)
    )
    # The variance is measured with 40 degrees of freedom.
    lower, upper = stats.chi2.ppf([1e-4, 1 - 1e-4], 40) / 40
    assert lower < diagnostics["particles"] / 600 < upper
    assert_chain_mean(chain, 14 / 11)
    assert_chain_mean((chain - 14 / 11) ** 2, 14 / 11**2)


def test_adaptation_ends_with_the_warmup_and_a_copied_state_continues_alike(graph):
    kernel, rng = PMMH(graph, noisy_conjugate), np.random.default_rng(0)
    state = kernel.init(rng, 20)
    for _ in range(20):
        kernel.step(state, rng)
    saved, saved_rng = copy.deepcopy((state, rng))
    for _ in range(50):
        kernel.step(state, rng)
    for key in ("factor", "mean", "log_scale", "particles"):
        np.testing.assert_array_equal(state[key], saved[key])
    for _ in range(50):
        kernel.step(saved, saved_rng)
    np.testing.assert_equal(state, saved)


def test_too_few_particles_warn(graph):
    with pytest.warns(ConvergenceWarning, match="With 60 particles"):
        run_chain(PMMH(graph, noisy_conjugate, max_particles=60), 20, 0, np.random.default_rng(0))


def test_impossible_data_are_refused(graph):
    with pytest.raises(InputError, match="No particle"):
        PMMH(graph, lambda *_: -np.inf).init(np.random.default_rng(0), 10)


@pytest.mark.parametrize("cores", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_step_method_serves_pm_sample(graph, cores):
    options = {"progressbar": False, "compute_convergence_checks": False, "random_seed": 0}
    with graph:
        step = PMMHStep(noisy_conjugate, tune=100)
        result = pm.sample(500, tune=100, step=step, chains=2, cores=cores, **options)
        with pytest.raises(InputError, match="same tune"):
            pm.sample(5, tune=5, step=step, chains=1, **options)
    assert_chain_mean(result.posterior["noise"].values.reshape(-1, 2), 14 / 11)
    first, second = result.sample_stats["particles"].values[:, -1]
    assert first != second  # each chain adapts by itself

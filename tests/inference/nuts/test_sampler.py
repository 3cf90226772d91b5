from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from statespace.inference.compat import ess_bulk
from statespace.inference.nuts.sampler import NutsKernel
from statespace.numerics import vector_math as simd


@pytest.mark.parametrize("set_lengths", [False, True])
def test_quantiles_of_a_skewed_correlated_badly_scaled_target(set_lengths):
    """Logarithms of gamma variables, mixed by a matrix with scales a thousandfold apart."""
    rng, shapes = np.random.default_rng(1), np.array([1.5, 2.0, 5.0, 20.0])
    unmix = rng.normal(size=(4, 4)) * [0.03, 1, 1, 30]

    def log_density(position):
        x = unmix @ position
        return shapes @ x - np.exp(x).sum(), (shapes - np.exp(x)) @ unmix

    parts = {"x": slice(0, 4)}
    kernel = NutsKernel(
        SimpleNamespace(
            dims={}, coords={}, start=np.zeros(4), parts=parts, log_density=log_density
        ),
        set_lengths=set_lengths,
    )
    state = kernel.init(rng, 500)
    positions = np.array([kernel.step(state, rng)[0].position for _ in range(10_500)])[500:]
    for column in stats.gamma.cdf(np.exp(positions @ unmix.T), shapes).T:
        for level in (0.05, 0.5, 0.95):
            below = (column < level)[None] * 1.0
            assert ess_bulk(below) > 1000
            assert abs(below.mean() - level) < 4.5 * np.sqrt(level * (1 - level) / ess_bulk(below))


@given(st.floats(-600, 600))
def test_vectorisable_functions_agree_with_numpy(x):
    y = np.exp(x)
    np.testing.assert_allclose(
        [simd.exp(x), simd.chance(y), simd.log(y), simd.log1p(y)],
        [y, -np.expm1(-y), np.log(y), np.log1p(y)],
        rtol=1e-14,
    )


def test_coupled_effects_leave_a_hierarchy_its_closed_form_posterior():
    """400 effects ~ Normal(mean, sd), each seen once with unit noise, and flat priors."""
    rng = np.random.default_rng(2)
    seen = rng.normal(1.0, 1.5, 400)

    def log_density(position):
        (mean, log_sd), effects = position[:2], position[2:]
        z, miss = (effects - mean) / np.exp(log_sd), seen - effects
        shared = [z.sum() / np.exp(log_sd), z @ z - 399]
        value = -0.5 * (z @ z + miss @ miss) - 399 * log_sd
        return value, np.concatenate([shared, miss - z / np.exp(log_sd)])

    target = SimpleNamespace(dims={}, coords={}, start=np.zeros(402), log_density=log_density)
    target.parts, target.values = {"shared": slice(0, 2), "effects": slice(2, 402)}, np.array
    kernel = NutsKernel(target, coupled=True)
    state = kernel.init(rng, 300)
    draws = np.array([kernel.record(kernel.step(state, rng)[0]) for _ in range(2300)])[300:]
    assert np.abs(state.coupling.stretch).max() > 0.1

    sd = np.linspace(0.3, 2.5, 2000)
    weight = special.softmax(-199.5 * np.log1p(sd**2) - 200 * seen.var() / (1 + sd**2))
    first = seen.mean() + (seen[0] - seen.mean()) * weight @ (sd**2 / (1 + sd**2))
    for series, expected in [
        (draws[:, 0], seen.mean()),
        ((draws[:, 0] - seen.mean()) ** 2, weight @ (1 + sd**2) / 400),
        (np.exp(draws[:, 1]), weight @ sd),
        (draws[:, 2], first),
    ]:
        assert abs(series.mean() - expected) < 4.5 * series.std() / ess_bulk(series[None]) ** 0.5
    assert ess_bulk(draws[None, :, 1]) > 1000  # about 750 without the coupling


@pytest.mark.parametrize(("size", "nuts_share"), [(50, 0.2), (400, 1.0)])
def test_paths_have_set_lengths_only_where_the_metric_is_dense(size, nuts_share):
    target = SimpleNamespace(dims={}, coords={}, start=np.zeros(size), parts={"x": slice(0, size)})
    target.log_density, rng = lambda x: (-x @ x / 2, -x), np.random.default_rng(0)
    kernel = NutsKernel(target, set_lengths=True)
    state = kernel.init(rng, 40)
    doubled = np.array([kernel.step(state, rng)[1]["tree_depth"] for _ in range(90)]) > 0
    assert doubled[:10].all()
    assert doubled[40:].mean() == nuts_share


def test_paths_of_set_length_keep_a_skewed_target():
    """As within Gibbs sampling. The target is the logarithm of a gamma variable."""

    def log_density(x):
        return float(2 * x[0] - np.exp(x[0])), 2 - np.exp(x)

    target = SimpleNamespace(dims={}, coords={}, start=np.zeros(1), log_density=log_density)
    target.parts, rng = {"x": slice(0, 1)}, np.random.default_rng(0)
    kernel = NutsKernel(target, 0.7, conditional=True)  # so that many are refused
    state = kernel.init(rng, 200)
    draws = np.array([kernel.step(state, rng)[0].position for _ in range(8200)])[200:].T
    for level in (0.05, 0.5, 0.95):
        below = (stats.gamma.cdf(np.exp(draws), 2) < level) * 1.0
        assert ess_bulk(below) > 500
        assert abs(below.mean() - level) < 4.5 * np.sqrt(level * (1 - level) / ess_bulk(below))

from types import SimpleNamespace

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from statespace.inference import simd
from statespace.inference.compat import ess_bulk
from statespace.inference.nuts import NutsKernel


def test_quantiles_of_a_skewed_correlated_badly_scaled_target():
    """Logarithms of gamma variables, mixed by a matrix with scales a thousandfold apart."""
    rng, shapes = np.random.default_rng(1), np.array([1.5, 2.0, 5.0, 20.0])
    unmix = rng.normal(size=(4, 4)) * [0.03, 1, 1, 30]

    def log_density(position):
        x = unmix @ position
        return shapes @ x - np.exp(x).sum(), (shapes - np.exp(x)) @ unmix

    parts = {"x": slice(0, 4)}
    kernel = NutsKernel(
        SimpleNamespace(dims={}, coords={}, start=np.zeros(4), parts=parts, log_density=log_density)
    )
    state = kernel.init(rng, 500)
    positions = np.array([kernel.step(state, rng)[0]["position"] for _ in range(10_500)])[500:]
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

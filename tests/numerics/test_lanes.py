"""Arithmetic on lanes, against NumPy's."""

import numba
import numpy as np

from statespace.numerics import lanes


def test_lanes_behave_as_short_arrays():
    @numba.njit
    def mix(row, out):
        one, other = lanes.load(row), lanes.load(row, 9)
        one *= 2
        lanes.store(out, (1 - one) / other, 1)
        lanes.add(out, one * other + 0.5, 1)
        return lanes.total(other)

    row, out = np.random.default_rng(0).normal(size=17), np.zeros(10)
    one, other = 2 * row[:8], row[9:]
    np.testing.assert_allclose(mix(row, out), other.sum())
    np.testing.assert_allclose(out, [0, *((1 - one) / other + one * other + 0.5), 0])


def test_exponentials_and_logarithms_of_lanes_are_those_of_numpy():
    @numba.njit
    def each(x, out):
        for k in range(0, len(x), lanes.LANES):
            value = lanes.load(x, k)
            lanes.store(out[0], lanes.exp(value), k)
            lanes.store(out[1], lanes.log(value), k)
            lanes.store(out[2], lanes.log1p(value), k)

    x = np.append(np.geomspace(1e-200, 700, 4000), [*np.linspace(0.5, 2, 7), np.nan])
    out = np.empty((3, len(x)))
    each(x, out)
    np.testing.assert_allclose(out, [np.exp(x), np.log(x), np.log1p(x)], rtol=2e-15, atol=0)

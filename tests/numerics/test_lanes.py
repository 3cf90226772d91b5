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

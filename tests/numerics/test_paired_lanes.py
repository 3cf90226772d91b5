import numpy as np
import pytest
from scipy import stats

from statespace.numerics import paired_lanes, paired_random
from statespace.numerics.lanes import LANES

SIZE = 2003  # the last lanes are not all used


def drawn(function, *parameters):
    """Each patch's level, and its count."""
    levels, counts = np.zeros((2, SIZE + LANES))
    paired_lanes.fill_levels(7, 3, 2, np.arange(SIZE), levels)
    rows = (np.append(np.broadcast_to(each, SIZE), np.full(LANES, 1e9)) for each in parameters)
    function(SIZE, levels, *rows, counts, np.random.default_rng(0))
    return levels[:SIZE], counts[:SIZE]


def test_counts_are_scipys_quantiles():
    rng = np.random.default_rng(0)
    mean, shape = np.exp(rng.uniform([-12, -3], [6.2, 4], (SIZE, 2))).T
    trials, chance = rng.integers(1, 500, SIZE), rng.random(SIZE)
    levels, counts = drawn(paired_lanes.poissons, mean)
    assert levels[5] == paired_random.uniform(np.uint64(paired_random.stream_of(7, 3, 5)), 2, rng)
    np.testing.assert_array_equal(counts, stats.poisson.ppf(levels, mean))
    counts = drawn(paired_lanes.binomials, trials, chance)[1]
    np.testing.assert_array_equal(counts, stats.binom.ppf(levels, trials, chance))
    counts = drawn(paired_lanes.negative_binomials, shape, mean / shape)[1]
    np.testing.assert_array_equal(counts, stats.nbinom.ppf(levels, shape, shape / (shape + mean)))


def test_certain_counts():
    assert (drawn(paired_lanes.binomials, 7, 1.0)[1] == 7).all()
    assert not drawn(paired_lanes.binomials, 7, 0.0)[1].any()
    assert not drawn(paired_lanes.binomials, 0, 0.7)[1].any()
    assert not drawn(paired_lanes.poissons, 0.0)[1].any()
    assert not drawn(paired_lanes.negative_binomials, 3.0, 0.0)[1].any()


@pytest.mark.parametrize(
    ("name", "parameters", "law"),
    [
        ("poissons", [1e4], stats.poisson(1e4)),
        ("binomials", [1e4, 0.7], stats.binom(10_000, 0.7)),
        ("negative_binomials", [900, 9], stats.nbinom(900, 0.1)),
    ],
)
def test_huge_counts_keep_their_distribution(name, parameters, law):
    assert stats.kstest(drawn(getattr(paired_lanes, name), *parameters)[1], law.cdf).pvalue > 1e-5

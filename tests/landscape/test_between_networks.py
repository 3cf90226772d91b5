import numpy as np

from statespace.landscape.between_networks import REACH, RegionalFlow
from statespace.landscape.circles import Circles

RATES = 8e4, 1e3, 0.12
SCALE = np.sqrt(RATES[0] / RATES[2])


def two_networks(gap):
    """Unlike patches, with the networks' members shuffled together."""
    rng = np.random.default_rng(0)
    network = rng.permutation(np.arange(14) < 6)
    x, y = 150.0 * (np.arange(14) % 4) + network * (450 + gap), 150.0 * (np.arange(14) // 4)
    radius, log_k = rng.uniform(10, 45, 14), rng.normal(5, 1, 14)
    crossing = RegionalFlow(Circles(x, y, radius, network), *RATES, log_k).crossing_matrix()
    full = Circles(x, y, radius).solve(*RATES, log_k).visit_matrix()
    return crossing.toarray(), full.toarray(), network[:, None] != network


def test_flow_between_two_networks_tends_to_that_of_one_full_solve():
    for gap, tolerance in ((SCALE, 0.05), (5 * SCALE, 1e-4)):
        crossing, full, apart = two_networks(gap)
        np.testing.assert_allclose(crossing[apart], full[apart], rtol=tolerance)
        assert not crossing[~apart].any()


def test_nothing_crosses_beyond_the_reach():
    assert two_networks(0.99 * REACH * SCALE)[0].any()
    assert not two_networks(1.01 * REACH * SCALE)[0].any()

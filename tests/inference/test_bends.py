"""Straightened coordinates make a curved, skewed posterior normal, and leave its law as it was."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from statespace.inference import compat
from statespace.inference.mode import paths
from statespace.inference.mode.bends import Straightened
from statespace.inference.mode.search import find_modes
from tests.shapes import IN_THIS_PROCESS, normal, target_of

SHAPE = 1.5


def curved(x):
    """x₀ is a log gamma. x₁ follows exp(x₀) closely, x₂ is normal, and x₃ follows its square."""
    first, second = (x[1] - np.exp(x[0])) / 0.2, (x[3] - x[2] ** 2) / 0.5
    value = SHAPE * x[0] - np.exp(x[0]) - (first**2 + x[2] ** 2 + second**2) / 2
    by_first = SHAPE - np.exp(x[0]) + 5 * first * np.exp(x[0])
    return value, np.array([by_first, -5 * first, x[2] * (4 * second - 1), -2 * second])


@pytest.fixture(scope="module")
def straightened():
    target = target_of(curved, np.zeros(4))
    found = find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0))
    return Straightened(target, found.bends), found.normals[0]


def test_the_density_counts_the_jacobian_and_has_the_right_gradient(straightened):
    target, around = straightened
    for whitened in 2.5 * np.random.default_rng(1).standard_normal((20, 4)):  # beyond the knots too
        position = around.centre + around.factor @ whitened
        value, gradient = target.log_density(position)
        jacobian = optimize.approx_fprime(position, lambda y: target.values(y)["x"])
        expected = curved(target.values(position)["x"])[0] + np.log(np.linalg.det(jacobian))
        assert value == pytest.approx(expected, abs=1e-3)
        differences = optimize.approx_fprime(position, lambda y: target.log_density(y)[0])
        np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-3)


def guided_draws(target, around):
    """The draws of one chain, and the gradients that they took."""
    kernel, rng = paths.GuidedKernel(target, around), np.random.default_rng(2)
    state, draws, steps = kernel.init(rng, 60), [], []
    for _ in range(1500):
        state, diagnostics = kernel.step(state, rng)
        draws.append(kernel.record(state)["x"])
        steps.append(diagnostics["n_steps"])
    return np.array(draws[60:]), sum(steps[60:])


def test_guided_paths_follow_the_ridges_and_keep_the_law(straightened):
    draws, _ = guided_draws(*straightened)
    for column, law in ((0, stats.loggamma(SHAPE)), (2, stats.norm())):
        for share in (0.025, 0.5, 0.975):
            below = 1.0 * (draws[None, :, column] < law.ppf(share))
            error = np.sqrt(share * (1 - share) / compat.ess_bulk(below))
            assert abs(below.mean() - share) < 4.5 * error


def test_the_bends_save_most_of_the_gradients(straightened):
    def efficiency(target):
        draws, gradients = guided_draws(target, straightened[1])
        return min(compat.ess_bulk(column[None]) for column in draws.T) / gradients

    assert efficiency(straightened[0]) > 5 * efficiency(target_of(curved, np.zeros(4)))


def test_a_normal_has_no_bends():
    target = target_of(normal, np.ones(3))
    assert find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0)).bends is None


@pytest.mark.parametrize(("second_arm", "is_straightened"), [(0.4, False), (1e-300, True)])
def test_a_ridge_that_forks_is_not_straightened(second_arm, is_straightened):
    """Chains would follow one arm so well that they passed for converged."""

    def forked(x):
        sides, opening = np.array([1, -1]), 2 * np.logaddexp(0, 3 * (x[0] - 1))
        off = (x[1] - sides * opening) / 0.3
        arms = np.log([1 - second_arm, second_arm]) - off**2 / 2
        pulls = special.softmax(arms) * off / 0.3
        by_first = pulls @ sides * 6 * special.expit(3 * (x[0] - 1)) - x[0]
        return special.logsumexp(arms) - x[0] ** 2 / 2, np.array([by_first, -pulls.sum()])

    target = target_of(forked, np.zeros(2))
    found = find_modes(lambda: target, IN_THIS_PROCESS, np.random.default_rng(0))
    far_out = 0.0 if found.bends is None else np.abs(found.bends.departures[..., 1]).max()
    assert (far_out > 3) == is_straightened

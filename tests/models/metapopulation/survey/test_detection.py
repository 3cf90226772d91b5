import numpy as np
import pytest
from scipy import integrate, special, stats

from statespace.models.metapopulation.survey.detection import Controls, Sightings
from tests.models.metapopulation import tiny


def test_control_likelihood_agrees_with_adaptive_quadrature():
    visits = [(3, 1), (3, 1), (150, 100), (1, 0)]
    true, found = np.transpose(visits)
    data = tiny.design(1, 1).assign(
        control_true=("control", true), control_observed=("control", found)
    )

    def chance(n, y):
        def integrand(z):
            return stats.binom.pmf(y, n, special.expit(0.2 + 0.8 * z)) * stats.norm.pdf(z)

        return integrate.quad(integrand, -8, 8)[0]

    exact = sum(np.log(chance(*visit)) for visit in visits)
    assert Controls(data).log_likelihood(0.2, 0.8)[0] == pytest.approx(exact, abs=1e-6)


def test_each_visit_has_its_own_chance_of_a_false_zero():
    each = np.array([[[1, 0, np.nan], [0, 0, 0], [np.nan] * 3]])
    data = tiny.with_counts(tiny.design(1, 3), [[1, 0, np.nan]]).assign(
        visit_occupied=(("patch", "year", "visit"), each),
        detections=(("patch", "year"), [[1, 0, np.nan]]),
        visits=(("patch", "year"), [[2, 3, 0]]),
    )
    sightings, missed = Sightings(data), np.array([[[0.1, 0.6, 0.8]]])
    np.testing.assert_allclose(sightings.if_occupied(missed), [[0.9 * 0.6, 0.048, 1]])
    np.testing.assert_allclose(sightings.detectability(missed), [[0.94, 0.952, 0.5]])
    np.testing.assert_allclose(sightings.score(missed)[0, 0], [-1 / 0.9, 1 / 0.6, 0])
    np.testing.assert_allclose(sightings.if_occupied(missed * 0 + 0.3), sightings.if_occupied(0.3))
    again = sightings.replicate(np.ones((1, 3)), np.array([[[0.0, 1, 0]]]), np.random.default_rng())
    np.testing.assert_equal(again["visit_occupied"][0, :2], [[1, 0, np.nan], [1, 0, 1]])
    np.testing.assert_equal(again["detections"], [[1, 2, np.nan]])

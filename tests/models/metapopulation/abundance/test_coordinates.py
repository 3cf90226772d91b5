"""The sampler's coordinates leave the posterior as it is."""

from types import SimpleNamespace

import numpy as np
import pytest

from statespace.models import Abundance
from statespace.models.metapopulation.abundance.coordinates import in_own_coordinates
from tests.models.metapopulation.abundance.surveys import read
from tests.models.metapopulation.abundance.test_model import PATCHES, SURVEYS


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"dispersal_kernel": "fat-tailed"},
        {"dispersal_kernel": "gaussian", "reach": 10},
        {"dispersal_kernel": "none"},
        {"priors": {"detection": 0.7}},
        {"priors": {"dispersal_distance": 200}},
    ],
    ids=str,
)
def test_the_density_has_the_jacobian_of_the_change(options):
    data, rng = read(Abundance(), PATCHES, SURVEYS), np.random.default_rng(0)
    model = Abundance(**options).adapted_to(data)
    priors = model.resolved_priors()
    free = [name for name, prior in priors.items() if prior.fixed is None]
    start = rng.normal(size=len(free)) + 5.5 * (np.array(free) == "dispersal_distance")
    normal = SimpleNamespace(
        dims={},
        coords={},
        start=start,
        parts={name: slice(i, i + 1) for i, name in enumerate(free)},
        log_density=lambda point: (-point @ point / 2, -point),
    )
    changed = in_own_coordinates(normal, priors, data, model.dispersal_kernel, model.reach)
    np.testing.assert_allclose(changed.to_target(changed.start), start)

    def slopes(function):
        steps = 1e-5 * np.eye(len(free))
        return [(function(changed.start + s) - function(changed.start - s)) / 2e-5 for s in steps]

    value, gradient = changed.log_density(changed.start)
    log_jacobian = np.linalg.slogdet(slopes(changed.to_target))[1]
    assert value == pytest.approx(-start @ start / 2 + log_jacobian)
    np.testing.assert_allclose(gradient, slopes(lambda x: changed.log_density(x)[0]), atol=1e-5)

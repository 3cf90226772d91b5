"""Each model gives the likelihood, and the gradient, that it gave when it was released."""

import numpy as np
import pytest

import statespace as ss
from tests.release.densities import log_likelihood
from tests.release.pins import each

#: Where a capture was nearly impossible, the release gave rounding noise for some of phenology's
#: slopes, of up to 1e29. Its likelihood was right, so differences of that take their place.
NOISE = 1e10


def by_differences(graph, point, name):
    step = 0.01 * point[name]
    up, down = (log_likelihood(graph, point | {name: point[name] + s})[0] for s in (step, -step))
    return (up - down) / (2 * step)


@pytest.mark.parametrize(("release", "case", "points"), each("log-likelihoods.json"))
def test_the_log_likelihood_is_unchanged(release, case, points):
    file = ss.read_model_file(release / "cases" / f"{case}.toml")
    data = file.read()
    graph = file.model.adapted_to(data).build(data)
    for pin in points.values():
        value, gradient = log_likelihood(graph, pin["at"])
        assert value == pytest.approx(pin["value"], rel=1e-7)
        for name, slope in pin["gradient"].items():
            if np.abs(slope).max() > NOISE:
                # The likelihood is ragged there: differences vary by a fifth with their step.
                expected = by_differences(graph, pin["at"], name)
                assert gradient[name] == pytest.approx(expected, rel=0.2), name
                continue
            # Looser, as some gradients are finite differences.
            np.testing.assert_allclose(gradient[name], slope, rtol=1e-4, atol=1e-7, err_msg=name)

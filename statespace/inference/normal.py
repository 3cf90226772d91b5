"""The normal distribution that a mode and its Hessian define."""

import math
from typing import NamedTuple

import numpy as np

from statespace.inference.kernel import Target

# Chains start further apart than draws would be, so that R-hat can tell if they fail to meet.
_SPREADS = (1.5, 1.5, 1.0, 1.0, 0.3, 0.0)


class Normal(NamedTuple):
    """`centre` + `factor` z, for a standard normal z."""

    centre: np.ndarray
    factor: np.ndarray

    def distance(self, position: np.ndarray) -> float:
        """From the centre, in standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.factor, position - self.centre)))

    def dispersed_start(
        self, target: Target, rng: np.random.Generator
    ) -> tuple[np.ndarray, float, np.ndarray]:
        """A position from which a chain can start, with its log density and gradient."""
        for spread in _SPREADS:
            position = self.centre + spread * self.factor @ rng.standard_normal(len(self.centre))
            log_density, gradient = evaluate(target, position)
            if math.isfinite(log_density):
                break
        return position, log_density, gradient


def evaluate(target: Target, position: np.ndarray) -> tuple[float, np.ndarray]:
    """The log density and its gradient; minus infinity if either cannot be computed."""
    with np.errstate(all="ignore"):
        log_density, gradient = target.log_density(position)
    if math.isfinite(log_density) and np.isfinite(gradient).all():
        return log_density, gradient
    return -math.inf, np.zeros(len(position))

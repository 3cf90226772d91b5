"""A quasi-Newton climb on a posterior, along chosen directions."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from statespace.inference.kernel import Target
from statespace.inference.normal import evaluate

#: Chains cross a dip in log density with ease, if it is no deeper than this.
VALLEY = 1.5


class Peak(NamedTuple):
    """Where a climb ended."""

    position: np.ndarray
    log_density: float
    gradient: np.ndarray


class _EndOfClimbError(Exception):
    pass


def climb(
    target: Target,
    start: np.ndarray,
    directions: np.ndarray,
    most: int,
    flat: float,
    enough: Callable[[Peak], bool] = lambda peak: False,
) -> tuple[Peak, int]:
    """Climb by L-BFGS. Returns the highest point, and the number of gradients taken.

    Parameters
    ----------
    target : Target
    start : ndarray
    directions : ndarray
        Its columns, each best about one standard deviation long.
    most : int
        Gradients.
    flat : float
        The length of the gradient along the directions at which to stop.
    enough : callable, optional
        Whether to stop at a point that is the highest so far.
    """
    first = best = Peak(start, *evaluate(target, start))
    spent = 1

    def descent(moved: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, spent
        peak = first
        if moved.any():
            position = start + directions @ moved
            peak, spent = Peak(position, *evaluate(target, position)), spent + 1
        pull = peak.gradient @ directions
        if peak.log_density >= best.log_density:
            best = peak
            if np.linalg.norm(pull) < flat or enough(peak):
                raise _EndOfClimbError
        if spent >= most:
            raise _EndOfClimbError
        # The line search cannot back away from infinity, but can from a point worse than the first.
        height = peak.log_density - first.log_density if peak.log_density > -math.inf else -1.0
        return -height, -pull

    if math.isfinite(first.log_density) and directions.size:
        try:
            options = {"maxcor": 30, "gtol": 0.0, "ftol": 1e-12}
            origin = np.zeros(directions.shape[1])
            scipy.optimize.minimize(descent, origin, jac=True, method="L-BFGS-B", options=options)
        except _EndOfClimbError:
            pass
    return best, spent

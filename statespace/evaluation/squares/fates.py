"""Where N′ = S f(N + ε) leads, and how soon (Eqs. 6 and 12)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

OUTCOMES = ("extinction", "equilibrium", "fluctuation", "unbounded growth")

_LONG_RUN = 2000  # generations
_LAST = 20  # of them, in which a population is judged
_BOUNDLESS = 1e12
_STEADY = 1e-3  # the relative range within which a population is at equilibrium


class Fates(NamedTuple):
    """For each case: the `path` (generation, case), and how it ends.

    `time` is the first generation below the threshold, of a population that is lost.
    `equilibrium` is the population that is reached. Both are otherwise NaN.
    """

    path: np.ndarray
    outcome: np.ndarray
    time: np.ndarray
    equilibrium: np.ndarray


@np.errstate(all="ignore")
def follow(
    grow: Callable[[np.ndarray], np.ndarray],
    success: np.ndarray,
    immigration: np.ndarray,
    initial: np.ndarray,
    steps: int,
    threshold: float,
) -> Fates:
    """Follow each case for `steps` generations, and on into the long run for its outcome.

    Without immigrants, a population that falls below `threshold` is lost for good. With them it is
    extinct only if it stays below.
    """

    def step(n: np.ndarray) -> np.ndarray:
        return success * grow(n + immigration)

    path = np.empty((max(steps, _LONG_RUN) + 1, len(initial)))
    path[0] = initial
    for generation, n in enumerate(path[:-1], 1):
        lost = (n < threshold) & (immigration == 0)
        path[generation] = np.where(lost, 0.0, np.where(n > _BOUNDLESS, np.inf, step(n)))
        if generation > steps and (path[generation] == n).all():
            path[generation:] = n
            break

    last, change = path[-_LAST:], np.diff(path[-_LAST:], axis=0)
    rising, falling = (change > 0).all(axis=0), (change < 0).all(axis=0)
    gone = last.max(axis=0) < threshold
    # What still creeps one way after so long goes on, unless it must turn before the end.
    sinking = falling & (step(np.full(len(initial), threshold)) < threshold)
    soaring = rising & (step(np.full(len(initial), _BOUNDLESS)) > _BOUNDLESS)
    steady = np.ptp(last, axis=0) <= _STEADY * last[-1]
    outcome = np.select(
        [gone | sinking, np.isinf(last[-1]) | soaring, steady | rising | falling],
        ["extinction", "unbounded growth", "equilibrium"],
        "fluctuation",
    )
    return Fates(
        path[: steps + 1],
        outcome,
        np.where(gone, (path < threshold).argmax(axis=0), np.nan),
        np.where(outcome == "equilibrium", last[-1], np.nan),
    )

"""The likelihood of a year's visits to occupied patches, as in `Sightings`, and of the controls."""

from typing import NamedTuple

import numpy as np

from statespace.numerics.vector_math import kernel


class Visits(NamedTuple):
    """The `Trials`, as arrays (year, visit, patch), and the most that any of them pools."""

    made: np.ndarray
    finds: np.ndarray
    coverage: np.ndarray
    most_made: int


@kernel
def fill_if_occupied(visits: tuple, t: int, detection: np.ndarray, if_occupied: np.ndarray) -> None:
    """The chance that each patch's visits in year t went as they did, given its `detection`."""
    made, finds, coverage, most_made = visits
    patches = len(if_occupied)
    if_occupied.fill(1.0)
    for v in range(made.shape[1]):
        own = detection[v * patches : (v + 1) * patches]
        for trial in range(most_made):  # of pooled visits, the finds are taken first
            for i in range(patches):
                found = own[i] * coverage[t, v, i]
                otherwise = 1 - found if trial < made[t, v, i] else 1.0
                if_occupied[i] *= found if trial < finds[t, v, i] else otherwise


@kernel
def fill_by_logit(
    visits: tuple, t: int, detection: np.ndarray, by_log_seen: np.ndarray, by_logit: np.ndarray
) -> None:
    """The gradient for the logits of `detection`, from that for the log of ``if_occupied``."""
    made, finds, coverage, _ = visits
    patches = len(by_log_seen)
    for v in range(made.shape[1]):
        cells = slice(v * patches, (v + 1) * patches)
        own, by_own = detection[cells], by_logit[cells]
        for i in range(patches):
            found, misses = own[i] * coverage[t, v, i], made[t, v, i] - finds[t, v, i]
            odds = found / max(1 - found, 1e-16)
            by_own[i] = by_log_seen[i] * (1 - own[i]) * (finds[t, v, i] - misses * odds)


@kernel
def control_likelihood(controls: tuple, detection: float) -> tuple[float, float]:
    """Of so many finds and misses, without their orders; and its derivative for the logit."""
    finds, misses = controls
    value = finds * np.log(detection) if finds else 0.0
    if misses:
        value += misses * np.log1p(-detection)
    return value, finds - (finds + misses) * detection

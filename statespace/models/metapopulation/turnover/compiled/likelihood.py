"""The occupancy likelihood and its gradient, from the slopes and effects on, in one compiled pass.

It is the forward algorithm of `turnover.filter` for patches that do not reach each other. Those are
independent, so every inner loop runs over patches, and the compiler can vectorise it. A name
``by_x`` is a derivative of the log likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from statespace.numerics.vector_math import exp, kernel, log, summing_kernel

_IMPOSSIBLE = 1e-300


class Regression(NamedTuple):
    """One rate in its cells: patches or, for detection, each visit's patches in turn.

    Whole numbers are positions in the vector of values, which has a 0 for "no effect".
    """

    typical: int  # the chance, with nothing added to its logit
    year_effects: np.ndarray  # (year)
    slopes: np.ndarray  # (term)
    terms: np.ndarray  # (year, term, cell)
    effects: np.ndarray  # (year, grouping, cell)


class Survey(NamedTuple):
    """What was done and seen, with the patch as the last axis."""

    made: np.ndarray  # (year, visit, patch), as in `Trials`
    finds: np.ndarray
    coverage: np.ndarray
    most_made: int
    if_empty: np.ndarray  # (year, patch): 1 if nothing was found, else 0
    exists: np.ndarray  # (year, patch)


@summing_kernel
def log_likelihood(
    values: np.ndarray, regressions: tuple, survey: tuple, by_values: np.ndarray
) -> float:
    """The log likelihood of the visits in the order made. Its gradient is added to `by_values`.

    `regressions` are of initial occupancy, colonisation, extinction and detection. They and the
    `Survey` come as plain tuples, which Numba takes in faster.
    """
    made, finds, coverage, most_made, if_empty, exists = survey
    years, visits, patches = made.shape
    colonisation, extinction = np.empty((years, patches)), np.empty((years, patches))
    filtered, evidence = np.empty((years, patches)), np.empty((years, patches))
    if_occupied, detection = np.ones((years, patches)), np.empty((years, visits * patches))
    initial = np.empty(patches)
    _chances(values, regressions[0], 0, initial)

    total, impossible, predicted = 0.0, 0, initial.copy()
    for t in range(years):
        _chances(values, regressions[3], t, detection[t])
        for v in range(visits):
            chance = detection[t, v * patches : (v + 1) * patches]
            for trial in range(most_made):
                _visit(trial, chance, made[t, v], finds[t, v], coverage[t, v], if_occupied[t])
        for i in range(patches):
            before = predicted[i] * exists[t, i]
            present = before * if_occupied[t, i]
            either = present + (1 - before) * if_empty[t, i]
            evidence[t, i], filtered[t, i] = either, present / either
            total += log(either)
            impossible += not either > _IMPOSSIBLE
        if t < years - 1:
            _chances(values, regressions[1], t, colonisation[t])
            _chances(values, regressions[2], t, extinction[t])
            for i in range(patches):
                p = filtered[t, i]
                predicted[i] = min(p * (1 - extinction[t, i]) + (1 - p) * colonisation[t, i], 1.0)
    if impossible:
        return -math.inf

    by_predicted, by_filtered, by_logit = np.zeros(patches), np.zeros(patches), np.empty(patches)
    by_log_seen, by_detection = np.empty(patches), np.empty(visits * patches)
    for t in range(years - 1, -1, -1):
        if t < years - 1:
            for i in range(patches):
                gain = colonisation[t, i]
                by_logit[i] = by_predicted[i] * (1 - filtered[t, i]) * gain * (1 - gain)
            _pull_back(values, regressions[1], t, by_logit, by_values)
            for i in range(patches):
                loss = extinction[t, i]
                by_logit[i] = -by_predicted[i] * filtered[t, i] * loss * (1 - loss)
                by_filtered[i] = by_predicted[i] * (1 - loss - colonisation[t, i])
            _pull_back(values, regressions[2], t, by_logit, by_values)
        for i in range(patches):
            p, scale = filtered[t, i], 1 / evidence[t, i]
            seen, empty = if_occupied[t, i] * scale, if_empty[t, i] * scale
            by_log_seen[i] = p + by_filtered[i] * p * (1 - p)
            by_predicted[i] = (seen - empty + by_filtered[i] * seen * empty) * exists[t, i]
        for v in range(visits):
            own = slice(v * patches, (v + 1) * patches)
            trials = made[t, v], finds[t, v], coverage[t, v]
            _visit_gradient(by_log_seen, detection[t, own], *trials, by_detection[own])
        _pull_back(values, regressions[3], t, by_detection, by_values)
    for i in range(patches):
        by_logit[i] = by_predicted[i] * initial[i] * (1 - initial[i])
    _pull_back(values, regressions[0], 0, by_logit, by_values)
    return total


@summing_kernel
def _visit(
    trial: int,
    detection: np.ndarray,
    made: np.ndarray,
    finds: np.ndarray,
    coverage: np.ndarray,
    if_occupied: np.ndarray,
) -> None:
    """Multiply `if_occupied` by the chance of one of the pooled visits, the finds coming first."""
    for i in range(len(made)):
        found = detection[i] * coverage[i]
        otherwise = 1 - found if trial < made[i] else 1.0
        if_occupied[i] *= found if trial < finds[i] else otherwise


@summing_kernel
def _visit_gradient(
    by_log_seen: np.ndarray,
    detection: np.ndarray,
    made: np.ndarray,
    finds: np.ndarray,
    coverage: np.ndarray,
    by_logit: np.ndarray,
) -> None:
    for i in range(len(made)):
        found = detection[i] * coverage[i]
        odds = found / max(1 - found, 1e-16)
        by_logit[i] = by_log_seen[i] * (1 - detection[i]) * (finds[i] - (made[i] - finds[i]) * odds)


@summing_kernel
def _chances(values: np.ndarray, regression: tuple, t: int, chances: np.ndarray) -> None:
    """Fill in a rate's `chances` in year t."""
    typical, year_effects, slopes, terms, effects = regression
    usual, shift = values[typical], values[year_effects[t]]
    if not len(slopes) and not effects.shape[1]:
        chances.fill(_shifted(usual, shift))
        return
    chances.fill(shift)
    for k in range(len(slopes)):
        slope = values[slopes[k]]
        for i in range(len(chances)):
            chances[i] += slope * terms[t, k, i]
    for g in range(effects.shape[1]):
        for i in range(len(chances)):
            chances[i] += values[effects[t, g, i]]
    for i in range(len(chances)):
        chances[i] = _shifted(usual, chances[i])


@kernel(forceinline=True)
def _shifted(chance: float, shift: float) -> float:
    """Add to the logit of a chance, which may be 0 or 1."""
    odds = chance * exp(shift)
    return odds / (odds + (1 - chance))


@summing_kernel
def _pull_back(
    values: np.ndarray, regression: tuple, t: int, by_logit: np.ndarray, by_values: np.ndarray
) -> None:
    """Carry the gradient for a rate's logits in year t back to the values."""
    typical, year_effects, slopes, terms, effects = regression
    usual, by_shift = values[typical], 0.0
    for i in range(len(by_logit)):
        by_shift += by_logit[i]
    by_values[year_effects[t]] += by_shift
    if 0 < usual < 1:  # else it is fixed
        by_values[typical] += by_shift / (usual * (1 - usual))
    for k in range(len(slopes)):
        by_slope = 0.0
        for i in range(len(by_logit)):
            by_slope += by_logit[i] * terms[t, k, i]
        by_values[slopes[k]] += by_slope
    for g in range(effects.shape[1]):
        for i in range(len(by_logit)):
            by_values[effects[t, g, i]] += by_logit[i]

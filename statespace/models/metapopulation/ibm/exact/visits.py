"""What the visits to one patch in one year say of its nests N, and of detection.

Visit v finds each nest with chance coverage × expit(mean[v] + sd × z). The standard normal effect z
is shared by the year's visits. Each function takes the year t and the patch i.
"""

import math

import numpy as np

from statespace.models.metapopulation.count_filter.repeat_counts import UNCOUNTED
from statespace.models.metapopulation.ibm.exact.arrays import DETECTION_SD, Rates, Surveys
from statespace.models.metapopulation.ibm.exact.terms import Row
from statespace.numerics.vector_math import chance, exp, lean_kernel, log

_MOST_FOR_BOTH_SIGNS = 30  # nests counted in all visits; more would all but fix the sign of z


@lean_kernel(forceinline=True)
def _rough_detection(nests: int, count: int, coverage: float) -> tuple[float, float]:
    """About what one visit says of the logit of detection: an estimate, and its precision."""
    if nests == 0 or count == UNCOUNTED:
        return 0.0, 0.0
    seen, unseen = count + 0.5, max(nests * coverage - count, 0.0) + 0.5
    return log(seen / unseen), coverage * seen * unseen / (seen + unseen)


@lean_kernel(forceinline=True)
def _rough_effect(
    surveys: Surveys, rates: Rates, t: int, i: int, nests: int
) -> tuple[float, float]:
    """The visits' summed pull on the logit, and their precision."""
    pull = total = 0.0
    for v in range(surveys.counts.shape[2]):
        count, coverage = surveys.counts[t, i, v], surveys.coverage[t, i, v]
        estimate, precision = _rough_detection(nests, count, coverage)
        pull += precision * (estimate - rates.detection[t, i, v])
        total += precision
    return pull, total


@lean_kernel
def effect_given(surveys: Surveys, rates: Rates, t: int, i: int, nests: int) -> tuple[float, float]:
    """The centre and spread by which `seen` turns a residual into a detection effect."""
    (pull, precision), sd = _rough_effect(surveys, rates, t, i, nests), rates.scalars[DETECTION_SD]
    shrink = 1 / (1 + precision * sd**2)
    return sd * pull * shrink, math.sqrt(shrink)


@lean_kernel(forceinline=True)
def _one_visit(nests: float, count: int, coverage: float, logit: float) -> tuple[float, float]:
    """log P(count | N) but for the binomial coefficient, and its derivative for the logit."""
    odds = exp(-logit)
    found = 1 / (1 + odds)
    missed = (odds + (1 - coverage)) * found
    by_miss = -odds * found * coverage * found / missed
    if count == UNCOUNTED:
        any_found = chance(-nests * log(missed)) + 1e-300
        return log(any_found), -nests * by_miss * (1 - any_found) / any_found
    value = count * log(coverage * found) + (nests - count) * log(missed)
    return value, count * odds * found + (nests - count) * by_miss


@lean_kernel
def seen(
    surveys: Surveys, rates: Rates, t: int, i: int, nests: int, residual: float, by_mean: np.ndarray
) -> tuple[float, float]:
    """log P(visits, residual | N), and its derivative for sd. `by_mean[t, i]` gets the others.

    The effect z is not itself the state, because it would pin N, the means and sd down. The state
    is its `residual` from a rough normal approximation of its posterior. That is a change of
    variable, with its Jacobian, so nothing is approximated.
    """
    if nests == 0:
        return -0.5 * residual**2, 0.0
    (pull, precision), sd = _rough_effect(surveys, rates, t, i, nests), rates.scalars[DETECTION_SD]
    shrink = 1 / (1 + precision * sd**2)
    spread = math.sqrt(shrink)
    z = sd * pull * shrink + residual * spread
    total, by_logit, log_factorial = log(spread) - 0.5 * z**2, 0.0, surveys.log_factorial
    for v in range(surveys.counts.shape[2]):
        count, coverage = surveys.counts[t, i, v], surveys.coverage[t, i, v]
        if coverage > 0:
            value, slope = _one_visit(nests, count, coverage, rates.detection[t, i, v] + sd * z)
            total += value + log_factorial[nests] - log_factorial[nests - max(count, 0)]
            by_logit += slope
            if by_mean.size:
                by_mean[t, i, v] = slope
    by_z = sd * by_logit - z
    for v in range(surveys.counts.shape[2] if by_mean.size else 0):
        own = _rough_detection(nests, surveys.counts[t, i, v], surveys.coverage[t, i, v])[1]
        by_mean[t, i, v] -= by_z * sd * own * shrink
    z_by_sd = shrink * (pull * (2 * shrink - 1) - residual * spread * precision * sd)
    return total, by_logit * z + by_z * z_by_sd - precision * sd * shrink


@lean_kernel(forceinline=True)
def prepare(work: np.ndarray, surveys: Surveys, rates: Rates, t: int, i: int, z: float) -> float:
    """log P(visits | the least N, z), but for a constant. Readies `work` for `growth`."""
    total = 0.0
    for v in range(surveys.counts.shape[2]):
        count, coverage = surveys.counts[t, i, v], surveys.coverage[t, i, v]
        logit = rates.detection[t, i, v] + rates.scalars[DETECTION_SD] * z
        odds = exp(-logit)
        work[Row.MISSED, v], work[Row.COUNT, v] = (odds + (1 - coverage)) / (1 + odds), count
        if coverage > 0 and surveys.known[t, i] > 0:
            total += _one_visit(surveys.known[t, i], count, coverage, logit)[0]
    return total


@lean_kernel(forceinline=True)
def growth(work: np.ndarray, visits: int, nests: int) -> float:
    """After `prepare`: P(visits | N + 1) / P(visits | N)."""
    ratio = 1.0
    for v in range(visits):
        missed, count = work[Row.MISSED, v], work[Row.COUNT, v]
        if count == UNCOUNTED:
            hazard = max(-log(missed), 1e-300)
            ratio *= chance((nests + 1) * hazard) / chance(nests * hazard)
        else:
            ratio *= missed * (nests + 1) / (nests + 1 - count)
    return ratio


@lean_kernel(forceinline=True)
def has_both_signs(surveys: Surveys, t: int, i: int) -> bool:
    """Whether the sign of z is summed out with the nests. It goes by the data alone.

    Hundreds of fixed z would hold sd nearly still, as each count pulls it one way or the other.
    With both signs those pulls cancel, for little more work.
    """
    total, searched = 0, False
    for v in range(surveys.counts.shape[2]):
        if surveys.counts[t, i, v] == UNCOUNTED:
            return False
        total += surveys.counts[t, i, v]
        searched |= surveys.coverage[t, i, v] > 0
    return searched and total <= _MOST_FOR_BOTH_SIGNS


@lean_kernel(forceinline=True)
def all_missed(work: np.ndarray, visits: int) -> float:
    """After `prepare`: the chance that every visit misses a nest."""
    missed = 1.0
    for v in range(visits):
        missed *= work[Row.MISSED, v]
    return missed


@lean_kernel
def add_gradient(
    work: np.ndarray, size: int, surveys: Surveys, rates: Rates, t: int, i: int, z: float, by: Rates
) -> None:
    """For detection, after `sums.sum_nests` has left the chances of `size` values of N."""
    chances, least = work[Row.NESTS], surveys.known[t, i]
    mean = positive = positive_mean = 0.0  # the last two are shares, of 1 and of the first
    for k in range(size):
        mean += chances[k] * (least + k)
    if has_both_signs(surveys, t, i):
        z = -abs(z)
        for k in range(size):
            positive += chances[k] * work[Row.SHARE, k]
            positive_mean += chances[k] * work[Row.SHARE, k] * (least + k)
    for v in range(surveys.counts.shape[2]):
        count, coverage = surveys.counts[t, i, v], surveys.coverage[t, i, v]
        logit, effect = rates.detection[t, i, v], rates.scalars[DETECTION_SD] * z
        slope = mirrored = 0.0
        if count == UNCOUNTED:
            for k in range(size):
                slope += chances[k] * _one_visit(least + k, count, coverage, logit + effect)[1]
        elif coverage > 0:
            slope = _slope(mean - positive_mean, count * (1 - positive), coverage, logit + effect)
            mirrored = _slope(positive_mean, count * positive, coverage, logit - effect)
        by.detection[t, i, v] = slope + mirrored
        by.scalars[DETECTION_SD] += (slope - mirrored) * z


@lean_kernel(forceinline=True)
def _slope(nests: float, count: float, coverage: float, logit: float) -> float:
    """The derivative of `_one_visit` for a count. It is linear in `nests` and `count` together."""
    odds = exp(-logit)
    return odds / (1 + odds) * (count - (nests - count) * coverage / (odds + (1 - coverage)))

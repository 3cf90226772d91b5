"""What the visits to one patch in one year say of its nests N, and of detection.

Visit v finds each nest with chance coverage × expit(mean[v] + sd × z). The standard normal effect z
is shared by the year's visits. Each function takes the year t and the patch i.
"""

import math

import numpy as np

from statespace.models.metapopulation.count_filter.repeat_counts import UNCOUNTED
from statespace.models.metapopulation.ibm.exact.arrays import DETECTION_SD, Rates, Surveys
from statespace.models.metapopulation.ibm.exact.terms import Row
from statespace.numerics.vector_math import chance, exp, kernel, log


@kernel(inline="always")
def _rough_detection(nests: int, count: int, coverage: float) -> tuple[float, float]:
    """About what one visit says of the logit of detection: an estimate, and its precision."""
    if nests == 0 or count == UNCOUNTED:
        return 0.0, 0.0
    seen, unseen = count + 0.5, max(nests * coverage - count, 0.0) + 0.5
    return log(seen / unseen), coverage * seen * unseen / (seen + unseen)


@kernel(inline="always")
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


@kernel
def effect_given(surveys: Surveys, rates: Rates, t: int, i: int, nests: int) -> tuple[float, float]:
    """The centre and spread by which `seen` turns a residual into a detection effect."""
    (pull, precision), sd = _rough_effect(surveys, rates, t, i, nests), rates.scalars[DETECTION_SD]
    shrink = 1 / (1 + precision * sd**2)
    return sd * pull * shrink, math.sqrt(shrink)


@kernel(inline="always")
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


@kernel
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


@kernel(inline="always")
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


@kernel(inline="always")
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


@kernel(inline="always")
def add_gradient(
    work: np.ndarray,
    size: int,
    mean: float,
    surveys: Surveys,
    rates: Rates,
    t: int,
    i: int,
    z: float,
    by: Rates,
) -> None:
    """For detection at a fixed z, when N has this `mean` and the `size` chances in row NESTS."""
    for v in range(surveys.counts.shape[2]):
        count, coverage = surveys.counts[t, i, v], surveys.coverage[t, i, v]
        logit, slope = rates.detection[t, i, v] + rates.scalars[DETECTION_SD] * z, 0.0
        if count == UNCOUNTED:
            for k in range(size):
                own = _one_visit(surveys.known[t, i] + k, count, coverage, logit)[1]
                slope += work[Row.NESTS, k] * own
        elif coverage > 0:
            slope = _one_visit(mean, count, coverage, logit)[1]  # it is linear in N
        by.detection[t, i, v] = slope
        by.scalars[DETECTION_SD] += slope * z

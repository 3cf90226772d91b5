"""The sum over a patch's nests, given the females before and after them. See `terms`."""

import math

import numpy as np

from statespace.models.metapopulation.ibm.exact import terms, visits
from statespace.models.metapopulation.ibm.exact.arrays import (
    INITIAL_NESTS,
    NOISE,
    OCCUPANCY,
    Rates,
    States,
    Surveys,
    eclosion_rates,
)
from statespace.models.metapopulation.ibm.exact.terms import HUGE, MOST, NEGLIGIBLE, Row
from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.numerics.vector_math import REORDERED, exp, lean_kernel, log, log1p

_FULL = -math.log(NEGLIGIBLE)  # S n_h⁰ / K beyond which more nests give no more females


@lean_kernel
def sum_nests(
    work: np.ndarray, surveys: Surveys, rates: Rates, states: States, reach: float, t: int, i: int
) -> tuple[float, int, int, float, float]:
    """Sum P(N | last summer) P(visits | N) P(F | N) over N, from the fewest possible up.

    `reach` is the females expected to have visited last summer. The year's detection effect is
    held fixed, or only its size if `visits.has_both_signs`. Leaves the distribution of N in the row
    ``NESTS``, the chance of a positive effect given each N in ``SHARE``, and the distribution of S
    ready for `terms.winter_gradient`.

    Returns
    -------
    tuple
        The sum's logarithm, but for a constant; the number of its terms; the last S laid out, or
        −1 in the last year; and the derivatives for `reach` (before the factor exp(−reach w), and
        times 1 + α) and for winter survival.
    """
    count, made = surveys.known[t, i], surveys.counts.shape[2]
    z, both_signs = states.effect[t, i], visits.has_both_signs(surveys, t, i)
    positive = positive_missed = 0.0
    if both_signs:
        z = -abs(z)  # which gives N the longer tail
        positive = visits.prepare(work, surveys, rates, t, i, -z)
        positive_missed = visits.all_missed(work, made)
    sighting = visits.prepare(work, surveys, rates, t, i, z)
    if t == 0:
        occupancy = rates.scalars[OCCUPANCY] * surveys.at_start[i]
        value, size = _first_nests(work, count, made, occupancy, rates.scalars[INITIAL_NESTS])
    else:
        mothers, alpha = states.females[t - 1, i], rates.fecundity[t - 1, i]
        value, size = _laid_nests(work, count, made, mothers, reach, alpha)
    if not value > -math.inf:
        return -math.inf, 0, -1, 0.0, 0.0
    value += sighting
    if both_signs:
        decay = positive_missed / max(visits.all_missed(work, made), 1e-300)
        value += _add_positive_effect(work, size, positive - sighting, decay)

    nests, slope = work[Row.NESTS], work[Row.BY_REACH]
    top, by_survival = -1, 0.0
    if t < len(states.nests) - 1:
        sure, unsure = surveys.spring[t, i], count - surveys.followed[t, i]
        eclosion = eclosion_rates(rates, t, i)
        top = max(int(min(unsure + size, _FULL * eclosion[1] / eclosion[2] + 1 - sure)), 1)
        terms.eclosion(work, sure, top, eclosion)
        value += terms.known_females(work, top, states.females[t, i], rates.scalars[NOISE])
        by_survival = _weigh_by_females(work, unsure, size, top, eclosion[0])
    total = by_reach = 0.0
    for k in range(size):
        total += nests[k]
        by_reach += slope[k]
    if not total > 1e-300:
        return -math.inf, 0, -1, 0.0, 0.0
    for k in range(size):
        nests[k] /= total
    for s in range(top + 1):
        work[Row.WEIGHT, s] *= work[Row.SUM, s] / total
    return value + log(total), size, top, by_reach / total, by_survival / total


@lean_kernel(forceinline=True)
def _add_positive_effect(work: np.ndarray, size: int, log_odds: float, decay: float) -> float:
    """Add the terms of the other sign, whose odds fall by `decay` with each further nest.

    Returns the logarithm of the factor that was taken out of them.
    """
    taken = max(log_odds, 0.0)
    negative, positive = exp(-taken), exp(log_odds - taken)
    for k in range(size):
        work[Row.SHARE, k] = positive / (negative + positive)
        work[Row.NESTS, k] *= negative + positive
        work[Row.BY_REACH, k] *= negative + positive
        positive = positive * decay + 1e-305  # keeps clear of slow, subnormal numbers
    return taken


@lean_kernel
def _first_nests(
    work: np.ndarray, count: int, made: int, occupancy: float, mean: float
) -> tuple[float, int]:
    """As `_laid_nests`, for the first year."""
    nests = work[Row.NESTS]
    value, size, term = terms.first_year(count, occupancy, mean), 0, 1.0
    if count == 0:
        value, nests[0], size = 0.0, 1 - occupancy, 1
        term = visits.growth(work, made, 0) * math.exp(terms.first_year(1, occupancy, mean))
    total, decay = nests[0] * size, mean / (mean + INITIAL_SHAPE)
    while term > NEGLIGIBLE * total:
        if count + size == MOST:
            return -math.inf, 0
        nests[size], n = term, count + size
        total += term
        size += 1
        term *= decay * (n - 1 + INITIAL_SHAPE) / n * visits.growth(work, made, n)
        if total > HUGE:
            for k in range(size):
                nests[k] /= total
            value, term, total = value + log(total), term / total, 1.0
    for k in range(size):
        work[Row.BY_REACH, k] = 0.0
    return value, size


@lean_kernel
def _laid_nests(
    work: np.ndarray, count: int, made: int, mothers: int, reach: float, fecundity: float
) -> tuple[float, int]:
    """Lay out P(N) P(visits | N) from N = count on, over a factor whose logarithm is returned.

    P(N) is exp(−reach w) (1 + α)⁻ᶠ wᴺ L(N), where N L(N) = F Σ L(k) + u Σ (N − k) L(k) over k < N,
    with u = reach / (1 + α). The first of those sums is also the derivative of L(N) for u.
    """
    nests, slope = work[Row.NESTS], work[Row.BY_REACH]
    founds, pressure = fecundity / (1 + fecundity), reach / (1 + fecundity)
    value = count * log(founds) - reach * founds - mothers * log1p(fecundity)
    term, below, twice_below, total = 1.0, 0.0, 0.0, 0.0
    for n in range(MOST):
        size, factor = n + 1 - count, 1.0
        if size > 0:
            nests[size - 1], slope[size - 1] = term, below
            total += term
            factor = founds * visits.growth(work, made, n)
        below = factor * (below + term)
        twice_below = factor * twice_below + below
        term = (mothers * below + pressure * twice_below) / (n + 1)
        if size > 0 and term <= NEGLIGIBLE * total:
            return value, size
        if twice_below > HUGE:
            value += log(HUGE)
            term, below, twice_below = term / HUGE, below / HUGE, twice_below / HUGE
            total /= HUGE
            for k in range(size):
                nests[k], slope[k] = nests[k] / HUGE, slope[k] / HUGE
    return -math.inf, 0


@lean_kernel(fastmath=REORDERED)
def _weigh_by_females(work: np.ndarray, unsure: int, size: int, top: int, survival: float) -> float:
    """Multiply each N's weight by P(F | N), and sum the weights for each S into the row ``SUM``.

    The first N has `unsure` nests of unknown fate, and `top` stands for every S from it upwards.
    Returns the derivative of the total for winter survival.
    """
    nests, slope = work[Row.NESTS], work[Row.BY_REACH]
    given, by_survivors = work[Row.WEIGHT], work[Row.SUM]
    row, following = work[Row.TERM], work[Row.RATIO]  # of Pascal's triangle, for m nests
    for s in range(top + 1):
        row[s] = following[s] = by_survivors[s] = 0.0
    row[0], beyond, death = 1.0, 0.0, 1 - survival
    by_nests = by_beyond = 0.0
    for m in range(unsure + size):
        width = min(m + 1, top)
        if m >= unsure:
            weight, chance = nests[m - unsure], 0.0
            for s in range(width):
                chance += row[s] * given[s]
                by_survivors[s] += row[s] * weight
            by_survivors[top] += beyond * weight
            by_nests += weight * m * chance
            by_beyond += weight * row[top - 1] * (m - top + 1)
            chance += beyond * given[top]
            nests[m - unsure] *= chance
            slope[m - unsure] *= chance
        beyond += survival * row[top - 1]
        following[0] = death * row[0] + 1e-200  # keeps clear of slow, subnormal numbers
        for s in range(min(width, top - 1)):
            following[s + 1] = death * row[s + 1] + survival * row[s]
        row, following = following, row
    survivors = 0.0
    for s in range(top):
        survivors += s * by_survivors[s] * given[s]
    return (survivors / survival - by_nests + by_beyond * given[top]) / death

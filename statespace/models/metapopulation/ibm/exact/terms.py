"""The IBM's exact probabilities for one patch and year.

N is the autumn nests, S those that survive the winter, F the females that eclose, and N′ the next
autumn's nests. A female that visits a patch leaves a geometric number of nests with mean α, so she
leaves any with probability w = α / (1 + α). Only such *founding* migrants matter to N′. They are
Poisson, and given I of them N′ − I is negative binomial with shape F + I.

S is always summed out. Sums without an end stop when their terms fall below `NEGLIGIBLE`.
"""

import math
from collections import namedtuple
from typing import Any

import numpy as np

from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.numerics.vector_math import chance, exp, lean_kernel, log, log1p

#: The most nests, or females, that one patch may hold in one year.
MOST = 100_000

NEGLIGIBLE, HUGE, _TINY = 1e-12, 1e150, 1e-290

#: Rows of the work space: eight indexed by S, four by a term of a sum, and two by visit.
_ROWS = "WEIGHT RATE ROOM BASE TERM SUM MEAN NOISE RATIO SHARE NESTS BY_REACH MISSED COUNT"
Row: Any = namedtuple("Row", _ROWS)(*range(14))  # type: ignore[misc]


def work_space() -> np.ndarray:
    """Scratch memory for the functions here."""
    return np.empty((len(Row), MOST + 2))


@lean_kernel
def first_year(nests: int, occupancy: float, mean: float) -> float:
    """log P(N) in the first year."""
    if nests == 0:
        return math.log1p(-occupancy)
    extra, shape = nests - 1, INITIAL_SHAPE
    ways = math.lgamma(extra + shape) - math.lgamma(nests) - math.lgamma(shape)
    odds = max(mean, _TINY) / shape
    return math.log(occupancy) + ways + extra * math.log(odds) - (extra + shape) * math.log1p(odds)


@lean_kernel
def arrivals(
    work: np.ndarray, nests: int, females: int, reach: float, fecundity: float
) -> tuple[float, float, int]:
    """Sum over the founding migrants I into a patch that `reach` females are expected to visit.

    P(N′ | F) is exp(−reach w) wᴺ′ (1 + α)⁻ᶠ C(N′ + F − 1, N′) times the sum, with the binomial
    coefficient 1 if F = 0. Returns the sum's logarithm, the mean of I, and the number of terms.
    """
    pressure = reach / (1 + fecundity)
    first = 1 if females == 0 and nests > 0 else 0
    log_sum, growth = 0.0, pressure if first else 1.0
    share, mean, terms = 1.0, float(first), 1
    for migrants in range(first, nests):
        odds = share * pressure * (nests - migrants) / ((migrants + 1) * (females + migrants))
        if odds < NEGLIGIBLE:
            break
        share = work[Row.SHARE, terms] = odds / (1 + odds)
        mean += share * (migrants + 1 - mean)
        growth *= 1 + odds
        terms += 1
        if growth > HUGE:
            log_sum, growth = log_sum + math.log(growth), 1.0
    return log_sum + math.log(growth), mean, terms


@lean_kernel
def draw_term(work: np.ndarray, terms: int, uniform: float) -> int:
    """Pick a term of the last sum, of which each term's share of the sum so far was kept."""
    for k in range(terms - 1, 0, -1):
        share = work[Row.SHARE, k]
        if uniform < share:
            return k
        uniform = (uniform - share) / (1 - share)
    return 0


@lean_kernel
def eclosion(
    work: np.ndarray, sure: int, unsure: int, rates: tuple[float, float, float, float]
) -> None:
    """For each S = sure + 0, 1, ..., unsure, lay out log P(F = 0 | S) and the rate of eclosion.

    `rates` are winter survival, capacity, females per group, and the variance c of the gamma
    factor on eclosion. P(F | S) is then P(0 | S) baseᶠ ∏ⱼ (1 + jc) / F!, over j < F.
    """
    _, capacity, per_group, noise = rates
    weight, rate, room, base = work[Row.WEIGHT], work[Row.RATE], work[Row.ROOM], work[Row.BASE]
    for s in range(unsure + 1):
        filled = chance((sure + s) * per_group / capacity)
        room[s] = 1 - filled
        rate[s] = base[s] = capacity * filled + _TINY
    if noise > 0:
        for s in range(unsure + 1):
            base[s] /= 1 + noise * rate[s]
            weight[s] = -log1p(noise * rate[s]) / noise
    else:
        for s in range(unsure + 1):
            weight[s] = -rate[s]


@lean_kernel
def winter(
    work: np.ndarray,
    log_factorial: np.ndarray,
    sure: int,
    unsure: int,
    rates: tuple[float, float, float, float],
) -> None:
    """As `eclosion`, with the chance of each S: `sure` nests survived, and `unsure` may have."""
    eclosion(work, sure, unsure, rates)
    log_survival, log_death, weight = log(rates[0]), log1p(-rates[0]), work[Row.WEIGHT]
    for s in range(unsure + 1):
        ways = log_factorial[unsure] - log_factorial[s] - log_factorial[unsure - s]
        weight[s] += ways + s * log_survival + (unsure - s) * log_death


@lean_kernel
def known_females(work: np.ndarray, unsure: int, females: int, noise: float) -> float:
    """After `winter`: log P(F | N), but for log F!."""
    rising = by_noise = 0.0
    for j in range(females if noise > 0 else 0):
        rising += log1p(j * noise)
        by_noise += j / (1 + j * noise)
    weight, base = work[Row.WEIGHT], work[Row.BASE]
    for s in range(unsure + 1):
        weight[s] += females * log(base[s])
    for s in range(unsure + 1):
        work[Row.MEAN, s], work[Row.NOISE, s] = females, by_noise
    return rising + _normalise(weight, unsure + 1)


@lean_kernel
def summed_females(
    work: np.ndarray, unsure: int, migration: tuple[int, int, int], cost: float, noise: float
) -> tuple[float, int, int]:
    """After `winter`: sum over F, given the founding migrants that left and came, and N′.

    `migration` is those three counts. Each female multiplies the probability by exp(−`cost`).
    Returns the logarithm of the sum but for a constant, the first F in it, and its terms.
    """
    left, came, following = migration
    first = 1 if left > 0 or (came == 0 and following > 0) else 0
    weight, base, term = work[Row.WEIGHT], work[Row.BASE], work[Row.TERM]
    total, mean, by_noise = work[Row.SUM], work[Row.MEAN], work[Row.NOISE]
    for s in range(unsure + 1):
        term[s], total[s], mean[s], by_noise[s] = 1.0, 1.0, first, 0.0
    factor, females, noise_slope = exp(-cost), first, 0.0
    while True:
        ratio = factor * (1 + females * noise) / (females + 1)
        if left > 0:
            ratio *= (1 + 1 / females) ** left
        if following > came:
            ratio *= (following + females) / (came + females)
        # The largest S has the longest tail, and the largest sum.
        if term[unsure] * base[unsure] * ratio < NEGLIGIBLE * total[unsure]:
            break
        if females == MOST or not ratio < math.inf:
            return -math.inf, first, 1
        noise_slope += females / (1 + females * noise)
        females += 1
        work[Row.RATIO, females - first] = ratio
        for s in range(unsure + 1):
            term[s] *= base[s] * ratio
            total[s] += term[s]
            mean[s] += term[s] * females
            by_noise[s] += term[s] * noise_slope
        if total[unsure] > 1e30:
            for s in range(unsure + 1):
                weight[s] += log(total[s])
                term[s] /= total[s]
                mean[s] /= total[s]
                by_noise[s] /= total[s]
                total[s] = 1.0
    for s in range(unsure + 1):
        weight[s] += log(total[s] * base[s] if first else total[s])
        mean[s] /= total[s]
        by_noise[s] /= total[s]
    return _normalise(weight, unsure + 1) - first * cost, first, females - first + 1


@lean_kernel
def draw_females(work: np.ndarray, unsure: int, terms: int, rng: np.random.Generator) -> int:
    """After `summed_females`: pick one of its terms."""
    uniform, s = rng.random(), unsure
    while s > 0 and uniform >= work[Row.WEIGHT, s]:
        uniform -= work[Row.WEIGHT, s]
        s -= 1
    share = 1.0
    for k in range(1, terms):
        odds = share * work[Row.BASE, s] * work[Row.RATIO, k]
        share = work[Row.SHARE, k] = odds / (1 + odds)
    return draw_term(work, terms, rng.random())


@lean_kernel
def winter_gradient(
    work: np.ndarray, sure: int, unsure: int, rates: tuple[float, float, float, float]
) -> tuple[float, float, float, float, float]:
    """After `known_females` or `summed_females`: the mean of F, and derivatives for `rates`.

    That for capacity is for its logarithm.
    """
    survival, _, per_group, noise = rates
    weight, rate, room, base, mean = (
        work[Row.WEIGHT],
        work[Row.RATE],
        work[Row.ROOM],
        work[Row.BASE],
        work[Row.MEAN],
    )
    females = survivors = by_scale = by_per_group = by_noise = 0.0
    for s in range(unsure + 1):
        by_log_rate = weight[s] * (mean[s] - (1 + noise * mean[s]) * base[s])
        females += weight[s] * mean[s]
        survivors += weight[s] * s
        by_scale += by_log_rate
        by_per_group += by_log_rate * ((sure + s) * room[s] / rate[s])
    for s in range(unsure + 1 if noise > 0 else 0):
        if_none = (log1p(noise * rate[s]) / noise - base[s]) / noise
        by_noise += weight[s] * (work[Row.NOISE, s] - mean[s] * base[s] + if_none)
    by_survival = (survivors - unsure * survival) / (survival * (1 - survival))
    return females, by_survival, by_scale - by_per_group * per_group, by_per_group, by_noise


@lean_kernel
def _normalise(weight: np.ndarray, size: int) -> float:
    """Turn log weights into probabilities, and return the logarithm of their sum."""
    peak, total = weight[0], 0.0
    for s in range(size):
        peak = max(peak, weight[s])
    for s in range(size):
        weight[s] = exp(weight[s] - peak)
    for s in range(size):
        total += weight[s]
    for s in range(size):
        weight[s] /= total
    return peak + log(total)

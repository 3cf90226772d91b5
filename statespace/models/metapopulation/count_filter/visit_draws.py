"""What repeat counts need beyond their likelihood, by plain sums over the true number N.

These serve predictions and hidden states, and are never differentiated. Each takes the arguments
of `repeat_counts.sum_over_numbers`, with a `forecast` (occupied, shape, scale) for each cell.
"""

import math

import numpy as np

from statespace.models.metapopulation.count_filter.repeat_counts import UNCOUNTED, RepeatCounts
from statespace.models.metapopulation.survey.detection import NODES, WEIGHTS
from statespace.numerics.vector_math import chance, exp, kernel, log, log1p

_LOG_NEGLIGIBLE, _MOST = math.log(1e-12), 10_000_000


@kernel
def numbers_given_visits(
    visits: RepeatCounts,
    logit: np.ndarray,
    sd: float,
    forecast: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw each cell's true number, given all its visits."""
    numbers = np.zeros(len(visits.known), np.int64)
    for cell in range(len(numbers)):
        occupied, shape, scale = forecast[:, cell]
        first, last = visits.first_visit[cell], visits.first_visit[cell + 1]
        counts, least = visits.counts[first:last], max(visits.known[cell], 1)
        total = math.log1p(-occupied) if visits.known[cell] == 0 else -math.inf
        numbers[cell] = visits.known[cell]
        for k in range(len(NODES)):
            found, log_missed = _chances(visits, cell, logit, sd * NODES[k])
            counted = math.log(occupied * WEIGHTS[k]) + _log_prior(least, shape, scale)
            for v, count in enumerate(counts):
                if count != UNCOUNTED:
                    counted += _log_binomial(count, least, found[v], log_missed[v])
            before = -math.inf
            for n in range(least, _MOST):
                weight, growth = counted, (n - 1 + shape) / n * scale / (1 + scale)
                for v, count in enumerate(counts):
                    if count == UNCOUNTED:
                        weight += log(chance(-n * log_missed[v]))
                    else:
                        growth *= (n + 1) / (n + 1 - count)
                        counted += log_missed[v]
                if not weight > -math.inf or before > weight < total + _LOG_NEGLIGIBLE:
                    break
                total, before = np.logaddexp(total, weight), weight
                if rng.random() < exp(weight - total):  # its share of the sum so far
                    numbers[cell] = n
                counted += log(growth)
    return numbers


@kernel
def log_chance_of_largest(
    visits: RepeatCounts, logit: np.ndarray, sd: float, forecast: np.ndarray
) -> np.ndarray:
    """The log probability that the largest of each cell's counts is what it was.

    Visits that recorded only presence have no part in that.
    """
    result = np.empty(len(visits.known))
    for cell in range(len(result)):
        occupied, shape, scale = forecast[:, cell]
        counts = visits.counts[visits.first_visit[cell] : visits.first_visit[cell + 1]]
        largest = counts.max()
        if largest == UNCOUNTED:
            result[cell] = math.nan
            continue
        total, least = math.log1p(-occupied) if largest == 0 else -math.inf, max(largest, 1)
        for k in range(len(NODES)):
            found, log_missed = _chances(visits, cell, logit, sd * NODES[k])
            found, log_missed = found[counts != UNCOUNTED], log_missed[counts != UNCOUNTED]
            prior = math.log(occupied * WEIGHTS[k]) + _log_prior(least, shape, scale)
            equal = np.empty(len(found))  # each visit's log chance of just so many
            for v in range(len(found)):
                equal[v] = _log_binomial(largest, least, found[v], log_missed[v])
            fewer, before = 1 - np.exp(equal), -math.inf
            for n in range(least, _MOST):
                # Relative to the likeliest visit's, which may be too small for a float.
                peak, reached, unreached = equal.max(), 0.0, 1.0
                for v in range(len(found)):
                    exactly, below = exp(equal[v]), max(fewer[v], 0.0) if largest > 0 else 0.0
                    reached = reached * (below + exactly) + unreached * exp(equal[v] - peak)
                    unreached *= below
                    fewer[v] -= exactly * (1 - found[v]) * largest / (n + 1 - largest)
                    equal[v] += log_missed[v] + log((n + 1) / (n + 1 - largest))
                weight = prior + peak + math.log(reached)
                if not weight > -math.inf or before > weight < total + _LOG_NEGLIGIBLE:
                    break
                total, before = np.logaddexp(total, weight), weight
                prior += log((n - 1 + shape) / n * scale / (1 + scale))
        result[cell] = total
    return result


@kernel
def _chances(
    visits: RepeatCounts, cell: int, logit: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """The chance that each of a cell's visits finds an animal, and the log of its missing one."""
    first, last = visits.first_visit[cell], visits.first_visit[cell + 1]
    found, log_missed = np.empty(last - first), np.empty(last - first)
    for v in range(first, last):
        odds, coverage = exp(-logit[v] - shift), visits.coverage[v]
        found[v - first] = coverage / (1 + odds)
        log_missed[v - first] = -log1p(coverage / (odds + (1 - coverage)))
    return found, log_missed


@kernel
def _log_prior(n: int, shape: float, scale: float) -> float:
    """Of N = n in an occupied patch."""
    ways = math.lgamma(n - 1 + shape) - math.lgamma(n) - math.lgamma(shape)
    return ways + (n - 1) * math.log(scale) - (n - 1 + shape) * math.log1p(scale)


@kernel
def _log_binomial(count: int, n: int, found: float, log_missed: float) -> float:
    ways = math.lgamma(n + 1) - math.lgamma(count + 1) - math.lgamma(n - count + 1)
    return ways + count * log(found) + (n - count) * log_missed

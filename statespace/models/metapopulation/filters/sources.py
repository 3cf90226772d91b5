r"""One year of the occupancy filter: what a survey says about last year's uncertain sources.

A patch that was missed or not surveyed may have colonised several neighbours at once. Taking the
neighbours one by one would charge for that hidden source each time. So sources j and targets i
exchange beliefs (belief propagation), and the survey's likelihood is the Bethe estimate

.. math:: \prod_i Z_i \prod_j \Big[π_j \prod_i r_{ji}(1) + (1 - π_j) \prod_i r_{ji}(0)\Big]

Here π_j is the chance that j was occupied, Z_i that of what was seen in i, and r_ji(s) the factor
by which Z_i changes if j is known to have been in state s. A name ``by_x`` is a derivative of the
log likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from statespace.inference.simd import kernel

ROUNDS = 2
_DAMPING = 0.5  # undamped, rival sources all claim a colonisation, and then all disown it
_SOFTENING = 1e-6  # bounds each r, where a survey is next to impossible
_CERTAIN = 1e-12

_summing = kernel(fastmath={"reassoc", "contract"})


class Year(NamedTuple):
    """A year's inputs, and what `weigh` leaves for its reverse. One more round is always stored."""

    sources: np.ndarray  # π
    founds: np.ndarray  # [j, i]: the chance that j, if occupied, founds a nest in i
    from_outside: np.ndarray  # the chance that i is colonised from outside the network
    if_occupied: np.ndarray  # the chance of what was seen in i, if it was occupied
    if_empty: np.ndarray
    beliefs: np.ndarray  # [round, j, i]: that j was occupied, given the surveys of all but i
    occupied: np.ndarray  # [round, i]: that i is occupied, under those beliefs
    revised: np.ndarray  # [round, j]: that j was occupied, given all the surveys


@_summing
def weigh(year: Year, filtered: np.ndarray) -> float:
    """The log likelihood of the year's survey. Fills `filtered` with the chances given it."""
    rounds, n = len(year.beliefs) - 1, len(filtered)
    if_on, if_off, total = np.empty(n), np.empty(n), 0.0
    for j in range(n):
        year.beliefs[0, j] = year.sources[j]
    _colonise(year, 0)
    for k in range(rounds):
        pull = _pull(year, k)
        for j in range(n):
            prior, belief, following = year.sources[j], year.beliefs[k, j], year.beliefs[k + 1, j]
            if not _CERTAIN < prior < 1 - _CERTAIN:
                following[:] = prior
                continue
            founds = year.founds[j]
            for i in range(n):
                gap = pull[i] * founds[i] / (1 - belief[i] * founds[i])
                if_on[i], if_off[i] = 1 + (1 - belief[i]) * gap, 1 - belief[i] * gap
            on = math.log(prior) + _log_product(if_on)
            either = np.logaddexp(on, math.log1p(-prior) + _log_product(if_off))
            revised = year.revised[k, j] = math.exp(on - either)
            total += either if k == rounds - 1 else 0.0
            for i in range(n):
                without = revised * if_off[i] / (revised * if_off[i] + (1 - revised) * if_on[i])
                following[i] = belief[i] + _DAMPING * (without - belief[i])
        _colonise(year, k + 1)
    for i in range(n):
        total += np.log(_evidence(year, max(rounds - 1, 0), i))
        filtered[i] = year.occupied[rounds, i] * year.if_occupied[i] / _evidence(year, rounds, i)
    return total


@_summing
def reverse_weigh(
    year: Year, by_filtered: np.ndarray, by_founds: np.ndarray, by_if_occupied: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the last two, and return the derivatives for `sources` and log(1 − `from_outside`)."""
    rounds, n = len(year.beliefs) - 1, len(by_filtered)
    by_sources, by_outside, by_log_empty = np.zeros(n), np.zeros(n), np.empty(n)
    by_beliefs = np.zeros((n, n))
    by_founds[:], by_if_occupied[:] = 0.0, 0.0
    for k in range(rounds, -1, -1):
        by_pull = np.zeros(n)
        if k < rounds:
            _reverse_revision(year, k, by_beliefs, by_founds, by_sources, by_pull)
        for i in range(n):
            occupied, evidence = year.occupied[k, i], _evidence(year, k, i)
            contrast = year.if_occupied[i] - year.if_empty[i]
            by_present = by_filtered[i] / evidence if k == rounds else 0.0
            by_push = by_pull[i] / (evidence + _SOFTENING)
            by_evidence = (
                (k == max(rounds - 1, 0)) / evidence
                - by_present * occupied * year.if_occupied[i] / evidence
                - by_push * contrast * (1 - occupied) / (evidence + _SOFTENING)
            )
            by_if_occupied[i] += (by_present + by_evidence) * occupied + by_push * (1 - occupied)
            by_occupied = by_present * year.if_occupied[i] + (by_evidence - by_push) * contrast
            by_log_empty[i] = -by_occupied * (1 - occupied)
            by_outside[i] += by_log_empty[i]
        for j in range(n):
            belief, founds = year.beliefs[k, j], year.founds[j]
            by_belief, by_found = by_beliefs[j], by_founds[j]
            for i in range(n):
                by_product = -by_log_empty[i] / (1 - belief[i] * founds[i])
                by_belief[i] += by_product * founds[i]
                by_found[i] += by_product * belief[i]
    for j in range(n):
        total = 0.0
        for i in range(n):
            total += by_beliefs[j, i]
        by_sources[j] += total
    return by_sources, by_outside


@_summing
def _reverse_revision(
    year: Year,
    k: int,
    by_beliefs: np.ndarray,
    by_founds: np.ndarray,
    by_sources: np.ndarray,
    by_pull: np.ndarray,
) -> None:
    """Take `by_beliefs` from round k + 1 back to round k, and add to the other three."""
    n, counted, pull = len(by_pull), k == len(year.beliefs) - 2, _pull(year, k)
    by_odds, by_gap = np.empty(n), np.empty(n)
    for j in range(n):
        prior, revised = year.sources[j], year.revised[k, j]
        if not _CERTAIN < prior < 1 - _CERTAIN:
            continue
        belief, following, founds = year.beliefs[k, j], year.beliefs[k + 1, j], year.founds[j]
        by_belief, by_found, by_log_odds = by_beliefs[j], by_founds[j], 0.0
        for i in range(n):
            without = belief[i] + (following[i] - belief[i]) * (1 / _DAMPING)
            by_odds[i] = _DAMPING * by_belief[i] * without * (1 - without)
            by_log_odds += by_odds[i]
        by_on, by_off = counted * revised + by_log_odds, counted * (1 - revised) - by_log_odds
        by_sources[j] += (by_log_odds + counted * (revised - prior)) / (prior * (1 - prior))
        for i in range(n):
            spared = 1 / (1 - belief[i] * founds[i])
            gap = pull[i] * founds[i] * spared
            by_if_on = (by_on - by_odds[i]) / (1 + (1 - belief[i]) * gap)
            by_if_off = (by_off + by_odds[i]) / (1 - belief[i] * gap)
            by_gap[i] = (by_if_on * (1 - belief[i]) - by_if_off * belief[i]) * spared
            by_belief[i] = (1 - _DAMPING) * by_belief[i] + gap * (
                by_gap[i] * founds[i] - by_if_on - by_if_off
            )
            by_odds[i] = by_gap[i] * spared
        for i in range(n):
            by_pull[i] += by_gap[i] * founds[i]
            by_found[i] += by_odds[i] * pull[i]


@kernel
def _colonise(year: Year, k: int) -> None:
    occupied = year.occupied[k]
    for i in range(len(occupied)):
        occupied[i] = year.from_outside[i]
    for j in range(len(occupied)):
        belief, founds = year.beliefs[k, j], year.founds[j]
        for i in range(len(occupied)):
            occupied[i] += (1 - occupied[i]) * belief[i] * founds[i]


@kernel(forceinline=True)
def _evidence(year: Year, k: int, i: int) -> float:
    """Z."""
    occupied = year.occupied[k, i]
    return occupied * year.if_occupied[i] + (1 - occupied) * year.if_empty[i]


@kernel
def _pull(year: Year, k: int) -> np.ndarray:
    """The relative change of each Z if the patch were sure to be colonised."""
    pull = np.empty(len(year.sources))
    for i in range(len(pull)):
        contrast = year.if_occupied[i] - year.if_empty[i]
        pull[i] = contrast * (1 - year.occupied[k, i]) / (_evidence(year, k, i) + _SOFTENING)
    return pull


@_summing
def _log_product(factors: np.ndarray) -> float:
    product = 1.0
    for i in range(len(factors)):
        product *= factors[i]
    return math.log(product) if 1e-200 < product < 1e200 else np.log(factors).sum()

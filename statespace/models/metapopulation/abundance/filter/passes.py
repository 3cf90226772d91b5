"""The filter's passes through the years, forward and in reverse, for some tiles of patches.

Within a year, tiles read only what the year before left, so several threads can share them out.
A thread takes its ``own`` patches (a row of them, over a row of their tiles) in the order of the
tape, which lets the processor fetch ahead. It works in its ``cells``, for one patch at a time, and
its ``room``: two rows, as long as the patches or the log factorials. The tape keeps little more
than beliefs, and the rest is computed again, which is quicker than fetching it from memory.
"""

from typing import NamedTuple

import numpy as np

from statespace.models.metapopulation.abundance.filter import generation, observation
from statespace.models.metapopulation.abundance.filter.cells import (
    BACKGROUND,
    CAPACITY,
    CHANGE,
    DISPERSION,
    EMIGRATION,
    EXCESS,
    GROWTH,
    HELD,
    IMMIGRATION,
    KEPT,
    OCCUPIED,
    SPREAD,
    SURVIVAL,
    UNSEEN,
    WEIGHT,
)
from statespace.models.metapopulation.abundance.neighbours import Links, carry
from statespace.models.metapopulation.count_filter.repeat_counts import UNCOUNTED
from statespace.numerics.lanes import LANES, add, load, store, total
from statespace.numerics.vector_math import lean_kernel, log, log1p

_LEAST_SOURCES = 1e-30


class Tape(NamedTuple):
    """The survey, the rates, and what the forward pass leaves. Most is (year, patch, ...)."""

    counts: np.ndarray  # (..., visit): NaN for a visit not made, or `UNCOUNTED`
    known: np.ndarray  # the fewest animals that there can be
    sighting: np.ndarray  # where any were seen, the row of `slopes`
    habitat: np.ndarray  # multiplies the chance of being occupied
    log_factorials: np.ndarray
    found: np.ndarray  # (..., visit): the chance of finding an animal
    rates: np.ndarray  # (rate, year, patch)
    factors: np.ndarray  # (4, level): of quality on three rates; and the level's prior chance
    constants: np.ndarray
    beliefs: np.ndarray  # (..., belief, level)
    slopes: np.ndarray  # (sighting, 10, level): the cells' ``slopes``, and then their ``mass``
    evidence: np.ndarray  # the log probability of the visits, given the years before
    totals: np.ndarray  # that probability, scaled as by `observation.weigh`
    sent: np.ndarray  # (..., 2): the mean and variance of the breeders, times emigration
    arriving: np.ndarray  # (..., 2): those, summed over the sources by the kernel


class Slopes(NamedTuple):
    """Derivatives of the log likelihood, for the `Tape`'s arrays of the same names."""

    found: np.ndarray
    rates: np.ndarray  # for their logarithms, but for survival
    factors: np.ndarray  # (tile, 3, level), for their logarithms
    constants: np.ndarray  # (tile, constant)
    beliefs: np.ndarray  # (patch, belief, level), for the year that was last reversed
    sent: np.ndarray  # (patch, 2), likewise
    arriving: np.ndarray


# --- Between the tape and the cells


@lean_kernel(forceinline=True)
def _load_rates(cells: np.ndarray, rates: np.ndarray, factors: np.ndarray) -> None:
    growth, capacity, immigration = rates[GROWTH], rates[CAPACITY], rates[IMMIGRATION]
    for b in range(len(cells)):
        c, k = cells[b], b * LANES
        store(c.growth, growth * load(factors[GROWTH], k))
        store(c.capacity, capacity * load(factors[CAPACITY], k))
        store(c.immigration, immigration * load(factors[IMMIGRATION], k))
        store(c.prior, load(factors[3], k))


@lean_kernel(forceinline=True)
def _load_predicted(cells: np.ndarray, beliefs: np.ndarray) -> None:
    for b in range(len(cells)):
        c, k = cells[b], b * LANES
        store(c.weight, load(beliefs[WEIGHT], k))
        store(c.occupied, load(beliefs[OCCUPIED], k))
        store(c.excess, load(beliefs[EXCESS], k))
        store(c.dispersion, load(beliefs[DISPERSION], k))


@lean_kernel(forceinline=True)
def _load_revised(cells: np.ndarray, beliefs: np.ndarray) -> None:
    for b in range(len(cells)):
        c, k = cells[b], b * LANES
        store(c.kept, load(beliefs[KEPT], k))
        store(c.held, load(beliefs[HELD], k))
        store(c.unseen, load(beliefs[UNSEEN], k))
        store(c.spread, load(beliefs[SPREAD], k))


@lean_kernel(forceinline=True)
def _log_missed(counts: np.ndarray, found: np.ndarray) -> float:
    """The log chance that an animal escapes all the visits, in a year when none found any."""
    log_missed = 0.0
    for v in range(len(counts)):
        if counts[v] == 0:
            log_missed += log1p(-found[v])
    return log_missed


# --- Forward


@lean_kernel(nogil=True)
def advance(
    tape: Tape,
    links: Links,
    weights: np.ndarray,
    years: tuple[int, int],
    since: int,
    tiles: tuple[int, int],
    own: np.ndarray,
    cells: np.ndarray,
    room: np.ndarray,
) -> None:
    """Predict each of these years from the last, unless it is `since`, and weigh its visits."""
    table = room[0, : len(tape.log_factorials)]
    for t in range(*years):
        if t > since:
            for tile in range(*tiles):
                carry(links, weights, tile, tape.sent[t - 1], room, tape.arriving[t - 1])
        for patch in own[0]:
            if t > since:
                _renew(tape, t - 1, patch, cells)
            _survey(tape, t, patch, cells, table)
            _send(tape, t, patch, cells)


@lean_kernel
def _renew(tape: Tape, t: int, patch: int, cells: np.ndarray) -> None:
    """Predict a patch in year t + 1."""
    _load_rates(cells, tape.rates[:, t, patch], tape.factors)
    _load_revised(cells, tape.beliefs[t, patch])
    known, survival = max(tape.known[t, patch], 1.0), tape.rates[SURVIVAL, t, patch]
    sources = tape.arriving[t, patch, 0] + tape.constants[BACKGROUND] + _LEAST_SOURCES
    for b in range(len(cells)):
        generation.breed(cells[b], known, survival)
        generation.recruit(
            cells[b], known, survival, sources, tape.arriving[t, patch, 1], tape.constants
        )
    generation.drift(
        cells, tape.constants[CHANGE], tape.habitat[t + 1, patch], tape.beliefs[t + 1, patch]
    )


@lean_kernel(inline="always")
def _survey(tape: Tape, t: int, patch: int, cells: np.ndarray, table: np.ndarray) -> None:
    """Weigh a year's visits to a patch."""
    _load_predicted(cells, tape.beliefs[t, patch])
    counts, found = tape.counts[t, patch], tape.found[t, patch]
    known, log_factor = tape.known[t, patch], 0.0
    if known:
        first, end, log_factor = observation.tabulate_visits(
            cells, counts, found, known, tape.log_factorials, table
        )
        for b in range(len(cells)):
            observation.sum_over_numbers(cells[b], table, first, end)
            observation.observe_sums(cells[b], first, known)
    else:
        log_missed = _log_missed(counts, found)
        for b in range(len(cells)):
            observation.observe_nothing(cells[b], log_missed)
    mass, shift = observation.weigh(cells, known > 0)
    tape.totals[t, patch], tape.evidence[t, patch] = mass, log(mass) + shift + log_factor
    for b in range(len(cells) if known else 0):
        c, kept = cells[b], tape.slopes[tape.sighting[t, patch]]
        store(kept[9], load(c.mass), b * LANES)
        for m in range(9):
            store(kept[m], load(c.slopes[m // 3, m % 3]), b * LANES)


@lean_kernel(inline="always")
def _send(tape: Tape, t: int, patch: int, cells: np.ndarray) -> None:
    """Store the revised beliefs, and sum the breeders over the levels of quality."""
    _load_rates(cells, tape.rates[:, t, patch], tape.factors)
    mean, square, beliefs = 0.0, 0.0, tape.beliefs[t, patch]
    for b in range(len(cells)):
        c = cells[b]
        generation.breed(c, max(tape.known[t, patch], 1.0), 0.0)
        k, held, breeders = b * LANES, load(c.held), load(c.breeders[0])
        mean += total(held * breeders)
        square += total(held * (load(c.breeder_variance[0]) + breeders * breeders))
        store(beliefs[KEPT], load(c.kept), k)
        store(beliefs[HELD], held, k)
        store(beliefs[UNSEEN], load(c.unseen), k)
        store(beliefs[SPREAD], load(c.spread), k)
    emigration = tape.rates[EMIGRATION, t, patch]
    tape.sent[t, patch, 0] = emigration * mean
    tape.sent[t, patch, 1] = emigration * emigration * (square - mean * mean)


# --- Reverse


@lean_kernel(nogil=True)
def retreat(
    tape: Tape,
    by: Slopes,
    outward: Links,
    weights: np.ndarray,
    years: tuple[int, int],
    tiles: tuple[int, int],
    own: np.ndarray,
    cells: np.ndarray,
    room: np.ndarray,
) -> None:
    """Reverse `advance` over these years, the last first."""
    for t in range(years[1] - 1, years[0] - 1, -1):
        for tile in range(*tiles):
            carry(outward, weights, tile, by.arriving[t], room, by.sent)
        for j in range(own.shape[1]):
            patch, tile = own[0, j], own[1, j]
            _reverse_send(tape, by, t, patch, tile, cells)
            _reverse_survey(tape, by, t, patch, cells, room)
            if t > 0:
                _renew(tape, t - 1, patch, cells)
                _reverse_renew(tape, by, t - 1, patch, tile, cells)


@lean_kernel(inline="always")
def _reverse_send(tape: Tape, by: Slopes, t: int, patch: int, tile: int, cells: np.ndarray) -> None:
    """Leave the derivatives for the revised beliefs in the cells, adding `_reverse_renew`'s."""
    _load_rates(cells, tape.rates[:, t, patch], tape.factors)
    _load_revised(cells, tape.beliefs[t, patch])
    emigration, sent = tape.rates[EMIGRATION, t, patch], tape.sent[t, patch, 0]
    by_sent, by_variance, later = by.sent[patch, 0], by.sent[patch, 1], by.beliefs[patch]
    by.rates[EMIGRATION, t, patch] = by_sent * sent + 2 * by_variance * tape.sent[t, patch, 1]
    by_square = by_variance * emigration * emigration
    by_mean, by_capacity = (by_sent - 2 * by_variance * sent) * emigration, 0.0
    known = max(tape.known[t, patch], 1.0)
    for b in range(len(cells)):
        c = cells[b]
        generation.breed(c, known, 0.0)
        k, held, breeders = b * LANES, load(c.held), load(c.breeders[0])
        square = load(c.breeder_variance[0]) + breeders * breeders
        store(c.by_held, load(later[HELD], k) + by_mean * breeders + by_square * square)
        store(c.by_kept, load(later[KEPT], k))
        store(c.by_unseen, load(later[UNSEEN], k))
        store(c.by_spread, load(later[SPREAD], k))
        store(c.by_breeders[0], held * (by_mean + 2 * by_square * breeders))
        store(c.by_breeder_variance[0], held * by_square)
        for i in range(LANES):
            c.by_capacity[i] = c.by_covariance[i] = 0.0
        generation.reverse_breed(c, known, 0.0)
        by_capacity += total(load(c.by_capacity))
        add(by.factors[tile, CAPACITY], load(c.by_capacity), k)
    by.rates[CAPACITY, t, patch] += by_capacity


@lean_kernel(inline="always")
def _reverse_survey(
    tape: Tape, by: Slopes, t: int, patch: int, cells: np.ndarray, room: np.ndarray
) -> None:
    counts, found, known = tape.counts[t, patch], tape.found[t, patch], tape.known[t, patch]
    _load_predicted(cells, tape.beliefs[t, patch])
    if known:
        for b in range(len(cells)):
            c, kept = cells[b], tape.slopes[tape.sighting[t, patch]]
            store(c.mass, load(kept[9], b * LANES))
            for m in range(9):
                store(c.slopes[m // 3, m % 3], load(kept[m], b * LANES))
    else:
        log_missed = _log_missed(counts, found)
        for b in range(len(cells)):
            observation.observe_nothing(cells[b], log_missed)
        observation.weigh(cells, False)
    by_log_missed = observation.reverse_observe(cells, known > 0, tape.totals[t, patch])
    earlier = by.beliefs[patch]
    for b in range(len(cells)):
        c, k = cells[b], b * LANES
        store(earlier[WEIGHT], load(c.by_weight), k)
        store(earlier[OCCUPIED], load(c.by_occupied), k)
        store(earlier[EXCESS], load(c.by_excess), k)
        store(earlier[DISPERSION], load(c.by_dispersion), k)
    for v in range(len(counts)):
        if counts[v] >= 0:
            by.found[t, patch, v] = (counts[v] / found[v] - by_log_missed) / (1 - found[v])
        elif counts[v] == UNCOUNTED:
            table = room[0, : len(tape.log_factorials)]
            first, end, _ = observation.tabulate_visits(
                cells, counts, found, known, tape.log_factorials, table
            )
            by.found[t, patch, v] = observation.reverse_presence(
                cells, room, first, end, known, found[v]
            )


@lean_kernel(inline="always")
def _reverse_renew(
    tape: Tape, by: Slopes, t: int, patch: int, tile: int, cells: np.ndarray
) -> None:
    beliefs, constants = by.beliefs[patch], tape.constants
    by.constants[tile, CHANGE] += generation.reverse_drift(
        cells, constants[CHANGE], tape.habitat[t + 1, patch], beliefs
    )
    known, survival = max(tape.known[t, patch], 1.0), tape.rates[SURVIVAL, t, patch]
    sources = tape.arriving[t, patch, 0] + constants[BACKGROUND] + _LEAST_SOURCES
    by_sources = by_variance = by_growth = by_capacity = by_immigration = by_survival = 0.0
    for b in range(len(cells)):
        c = cells[b]
        generation.reverse_recruit(
            c, known, survival, sources, tape.arriving[t, patch, 1], constants
        )
        generation.reverse_breed(c, known, survival)
        k = b * LANES
        store(beliefs[KEPT], load(c.by_kept), k)
        store(beliefs[HELD], load(c.by_held), k)
        store(beliefs[UNSEEN], load(c.by_unseen), k)
        store(beliefs[SPREAD], load(c.by_spread), k)
        add(by.factors[tile, GROWTH], load(c.by_growth), k)
        add(by.factors[tile, CAPACITY], load(c.by_capacity), k)
        add(by.factors[tile, IMMIGRATION], load(c.by_immigration), k)
        by_growth += total(load(c.by_growth))
        by_capacity += total(load(c.by_capacity))
        by_immigration += total(load(c.by_immigration))
        by_survival += total(load(c.by_survival))
        by_sources += total(load(c.by_sources))
        by_variance += total(load(c.by_source_variance))
        for m in range(4):
            by.constants[tile, m] += total(load(c.by_constants[m]))
    by.rates[GROWTH, t, patch], by.rates[CAPACITY, t, patch] = by_growth, by_capacity
    by.rates[IMMIGRATION, t, patch], by.rates[SURVIVAL, t, patch] = by_immigration, by_survival
    by.arriving[t, patch, 0], by.arriving[t, patch, 1] = by_sources, by_variance
    by.constants[tile, BACKGROUND] += by_sources

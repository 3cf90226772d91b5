"""One year of the filter for all patches, forward and in reverse.

The stages are those of `within_patch`, but the lanes of its record are one patch's levels of
quality. An autumn's level governs the summer before it and the eclosion after it, and may then be
drawn afresh. Levels are so mixed just after a survey, when they agree best on the patch's numbers.
After laying they differ manyfold, and two moments of their mixture would bias the chance of a
change. The tape keeps only beliefs, and the reverse pass computes the rest again.

A name ``by_x`` is the derivative of the log likelihood with respect to x.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from statespace.models.metapopulation.count_filter import within_patch as cells
from statespace.models.metapopulation.count_filter.likelihood import SCALARS as PLAIN_SCALARS
from statespace.models.metapopulation.count_filter.likelihood import Survey
from statespace.models.metapopulation.count_filter.quality_grid import quality_grid
from statespace.models.metapopulation.count_filter.repeat_counts import (
    observe_visits,
    reverse_visits,
)
from statespace.models.metapopulation.count_filter.within_patch import Block
from statespace.numerics.lanes import LANES, add, exp, fill, load, store, total
from statespace.numerics.vector_math import lean_kernel, log

#: Quality at each level, in standard deviations; and the chance that a fresh draw gives it.
QUALITY, CHANCES = quality_grid(LANES)

SCALARS = (*PLAIN_SCALARS, "quality_change", "arrival_variance")
DETECTION_SD, NOISE, BACKGROUND, INITIAL_OCCUPANCY, INITIAL_MEAN, CHANGE, ARRIVAL_NOISE = range(7)

#: Rows of `Rates.by_level`. The last two multiply the visits that a patch sends and receives.
CAPACITY, FILLING, RESIDENCE, DEPARTURE, ARRIVAL = range(5)
#: Rows of `Tape.predicted`, and of `Tape.revised`, whose first is the weight too.
WEIGHT, OCCUPIED, SHAPE, SCALE = range(4)
_ALIVE, _RATE, _SQUARE = range(1, 4)

#: Patches go through each stage so many at a time. A stage is a long chain of steps that wait for
#: each other, and the processor overlaps those of different patches.
BATCH = 4

_LEAST_SOURCES = 1e-30


class Rates(NamedTuple):
    """As `count_filter.likelihood.Rates`; and, in a second instance, the derivatives for them."""

    by_level: np.ndarray  # (5, year or 1, patch, level)
    head_start: np.ndarray  # (patch, level): on the first year's odds of occupancy, and its nests
    survival: np.ndarray
    nests_per_day: np.ndarray
    detection: np.ndarray
    repeat_detection: np.ndarray
    scalars: np.ndarray  # in the order of `SCALARS`


class Tape(NamedTuple):
    """What the forward pass leaves; and, in a second instance, the derivatives for it.

    Those for beliefs are kept for one year only.
    """

    predicted: np.ndarray  # (year, patch, 4, level): before the survey
    revised: np.ndarray  # after it: the weight, and what `within_patch.eclose` gives
    sent: np.ndarray  # (year, 2, patch): the mean and variance of females times departure
    arriving: np.ndarray  # those, summed over sources by R and by R²
    evidence: np.ndarray  # (year, patch): the log probability of the survey


class Room(NamedTuple):
    """Working space."""

    cells: np.ndarray  # a record for each patch of a batch
    terms: np.ndarray  # one record
    slopes: np.ndarray  # (patch of a batch, level, visit, point), for repeat counts


@lean_kernel
def advance(
    t: int, renew: bool, tape: Tape, survey: Survey, region: np.ndarray, rates: Rates, room: Room
) -> None:
    """Predict year t from the last, if `renew`, and weigh its survey."""
    for first in range(0, len(region), BATCH):
        batch = min(BATCH, len(region) - first)
        for b in range(batch if renew else 0):
            _lay(room.cells[b], t - 1, first + b, tape, region, rates)
        for b in range(batch if renew else 0):
            _predict(room.cells[b], t, first + b, tape)
        for b in range(batch):
            _observe(b, t, first + b, tape, survey, rates, room, False)
        for b in range(batch):
            cells.eclose(room.cells[b], rates.scalars[NOISE])
            _weigh(room.cells[b], t, first + b, tape)
        for b in range(batch):
            _send(room.cells[b], t, first + b, tape, rates)


@lean_kernel(inline="always")
def _observe(
    b: int, t: int, patch: int, tape: Tape, survey: Survey, rates: Rates, room: Room, sloped: bool
) -> None:
    c, predicted = room.cells[b], tape.predicted[t, patch]
    era, varies = era_of(t, rates), rates.detection.size > 1
    fill(c.count, survey.known[patch, t])
    fill(c.spring, survey.spring[patch, t])
    fill(c.coverage, survey.coverage[patch, t])
    fill(c.detection, rates.detection[patch * varies, t * varies])
    fill(c.survival, rates.survival[t])
    store(c.capacity, load(rates.by_level[CAPACITY, era, patch]))
    store(c.filling, load(rates.by_level[FILLING, era, patch]))
    store(c.occupied, load(predicted[OCCUPIED]))
    store(c.empty, 1 - load(predicted[OCCUPIED]))
    store(c.shape, load(predicted[SHAPE]))
    store(c.scale, load(predicted[SCALE]))
    cells.observe(c, room.terms[0], sloped)
    cell, sd = survey.repeats.cell[patch, t], rates.scalars[DETECTION_SD]
    for i in range(LANES if cell >= 0 else 0):
        observe_visits(c, i, survey.repeats, cell, rates.repeat_detection, sd, room.slopes[b, i])


@lean_kernel(inline="always")
def era_of(t: int, rates: Rates) -> int:
    """Where year t is in ``rates.by_level``."""
    return min(t, rates.by_level.shape[1] - 1)


@lean_kernel(inline="always")
def _weigh(c: Block, t: int, patch: int, tape: Tape) -> None:
    """Revise the weights of the levels."""
    peak = 0.0
    if total(load(c.count)) > 0:
        peak = c.log_density[0]
        for i in range(1, LANES):
            peak = max(peak, c.log_density[i])
    joint = load(tape.predicted[t, patch, WEIGHT]) * exp(load(c.log_density) - peak)
    store(tape.revised[t, patch, WEIGHT], joint / total(joint))
    tape.evidence[t, patch] = log(total(joint)) + peak if peak > -math.inf else peak


@lean_kernel(inline="always")
def _send(c: Block, t: int, patch: int, tape: Tape, rates: Rates) -> None:
    revised = tape.revised[t, patch]
    weight, rate, square = load(revised[WEIGHT]), load(c.rate), load(c.rate_square)
    store(revised[_ALIVE], load(c.alive))
    store(revised[_RATE], rate)
    store(revised[_SQUARE], square)
    departure = load(rates.by_level[DEPARTURE, era_of(t, rates), patch])
    # She leaves at the level that follows.
    once = departure + rates.scalars[CHANGE] * _gain(departure)
    twice = departure * departure + rates.scalars[CHANGE] * _gain(departure * departure)
    mean = tape.sent[t, 0, patch] = total(weight * once * rate)
    tape.sent[t, 1, patch] = total(weight * twice * (rate + square)) - mean * mean


@lean_kernel(inline="always")
def _gain(values: Any) -> Any:
    """What each level's value is expected to gain, if the level is drawn afresh."""
    return total(load(CHANCES) * values) - values


@lean_kernel(inline="always")
def _lay(c: Block, t: int, patch: int, tape: Tape, region: np.ndarray, rates: Rates) -> None:
    """Mix the females among levels, and give at each the moments of the nests in year t + 1."""
    revised, change = tape.revised[t, patch], rates.scalars[CHANGE]
    before, fresh = load(revised[WEIGHT]), change * load(CHANCES)
    kept = (1 - change) * before
    share = 1 / (kept + fresh)
    alive, rate, square = load(revised[_ALIVE]), load(revised[_RATE]), load(revised[_SQUARE])
    store(tape.predicted[t + 1, patch, WEIGHT], kept + fresh)
    store(c.own_alive, (kept * alive + fresh * total(before * alive)) * share)
    store(c.own_rate, (kept * rate + fresh * total(before * rate)) * share)
    store(c.own_square, (kept * square + fresh * total(before * square)) * share)
    load_summer(c, t, patch, tape, region, rates)
    cells.lay(c, 0.0)


@lean_kernel(inline="always")
def load_summer(c: Block, t: int, patch: int, tape: Tape, region: np.ndarray, rates: Rates) -> None:
    """Put the fecundity and the immigrants at each level into the record."""
    era = era_of(t, rates)
    residence = load(rates.by_level[RESIDENCE, era, patch])
    store(c.fecundity, residence * rates.nests_per_day[region[patch], t])
    sources, variance = _sources(t, patch, tape, rates)
    arrival = load(rates.by_level[ARRIVAL, era, patch])
    variance += rates.scalars[ARRIVAL_NOISE] * (variance + sources * sources)
    store(c.immigrants, arrival * sources)
    store(c.immigrant_variance, arrival * arrival * variance)


@lean_kernel(inline="always")
def _sources(t: int, patch: int, tape: Tape, rates: Rates) -> tuple[float, float]:
    background = rates.scalars[BACKGROUND] + _LEAST_SOURCES
    return tape.arriving[t, 0, patch] + background, tape.arriving[t, 1, patch]


@lean_kernel(inline="always")
def _predict(c: Block, t: int, patch: int, tape: Tape) -> None:
    """Predict year t by a distribution that has the moments from `_lay`."""
    cells.match_moments(c)
    predicted = tape.predicted[t, patch]
    store(predicted[OCCUPIED], load(c.next_occupied))
    store(predicted[SHAPE], load(c.next_shape))
    store(predicted[SCALE], load(c.next_scale))


@lean_kernel
def retreat(
    t: int,
    tape: Tape,
    by_tape: Tape,
    survey: Survey,
    region: np.ndarray,
    rates: Rates,
    by: Rates,
    room: Room,
) -> None:
    """Reverse `advance`. In the first year, leave the derivatives for its prediction."""
    for first in range(0, len(region), BATCH):
        batch = min(BATCH, len(region) - first)
        for b in range(batch):
            _observe(b, t, first + b, tape, survey, rates, room, True)
        for b in range(batch):
            cells.eclose(room.cells[b], rates.scalars[NOISE])
            _reverse_send(room.cells[b], t, first + b, tape, by_tape, rates, by)
        for b in range(batch):
            cells.reverse_observe(room.cells[b], rates.scalars[NOISE])
        for b in range(batch):
            _gather_observed(room.cells[b], t, first + b, survey, by, room.slopes[b])
        if t == 0:
            for b in range(batch):
                store(by_tape.predicted[0, first + b, OCCUPIED], load(room.cells[b].by_occupied))
                store(by_tape.predicted[0, first + b, SCALE], load(room.cells[b].by_scale))
            continue
        for b in range(batch):
            _lay(room.cells[b], t - 1, first + b, tape, region, rates)
        for b in range(batch):
            _reverse_predict(room.cells[b], t, first + b, tape)
        for b in range(batch):
            _reverse_lay(room.cells[b], t - 1, first + b, tape, by_tape, region, rates, by)
        for b in range(batch):
            _reverse_mixing(room.cells[b], t - 1, first + b, tape, by_tape, rates, by)


@lean_kernel(inline="always")
def _reverse_send(
    c: Block, t: int, patch: int, tape: Tape, by_tape: Tape, rates: Rates, by: Rates
) -> None:
    """Also reverse `_weigh`. ``by_log_density`` is the derivative for the log weights too."""
    era, later = era_of(t, rates), by_tape.revised[0, patch]
    weight, rate = load(tape.revised[t, patch, WEIGHT]), load(c.rate)
    departure, second = load(rates.by_level[DEPARTURE, era, patch]), rate + load(c.rate_square)
    change, by_second = rates.scalars[CHANGE], by_tape.sent[t, 1, patch]
    by_mean = by_tape.sent[t, 0, patch] - 2 * by_second * tape.sent[t, 0, patch]
    once_gain, twice_gain = _gain(departure), _gain(departure * departure)
    once, twice = departure + change * once_gain, departure * departure + change * twice_gain
    by_once, by_twice = weight * by_mean * rate, weight * by_second * second
    by.scalars[CHANGE] += total(by_once * once_gain + by_twice * twice_gain)
    by_kept = by_once + 2 * departure * by_twice
    by_fresh = load(CHANCES) * (total(by_once) + 2 * departure * total(by_twice))
    add(by.by_level[DEPARTURE, era, patch], (1 - change) * by_kept + change * by_fresh)
    store(c.by_alive, load(later[_ALIVE]))
    store(c.by_rate, load(later[_RATE]) + weight * (once * by_mean + twice * by_second))
    store(c.by_rate_square, load(later[_SQUARE]) + weight * twice * by_second)
    by_weight = load(later[WEIGHT]) + once * by_mean * rate + twice * by_second * second
    store(c.by_log_density, weight * (by_weight + (1 - total(weight * by_weight))))


@lean_kernel(inline="always")
def _gather_observed(
    c: Block, t: int, patch: int, survey: Survey, by: Rates, slopes: np.ndarray
) -> None:
    era, varies, cell = era_of(t, by), by.detection.size > 1, survey.repeats.cell[patch, t]
    add(by.by_level[CAPACITY, era, patch], load(c.by_capacity))
    add(by.by_level[FILLING, era, patch], load(c.by_filling))
    by.detection[patch * varies, t * varies] += total(load(c.by_detection))
    by.survival[t] += total(load(c.by_survival))
    by.scalars[DETECTION_SD] += total(load(c.by_detection_sd))
    by.scalars[NOISE] += total(load(c.by_noise))
    for i in range(LANES if cell >= 0 else 0):
        reverse_visits(c, i, survey.repeats, cell, slopes[i], by.repeat_detection)


@lean_kernel(inline="always")
def _reverse_predict(c: Block, t: int, patch: int, tape: Tape) -> None:
    """From the derivatives for the prediction of year t, to those for what `_lay` gave."""
    predicted = tape.predicted[t, patch]
    store(c.next_occupied, load(predicted[OCCUPIED]))
    store(c.next_shape, load(predicted[SHAPE]))
    store(c.next_scale, load(predicted[SCALE]))
    store(c.by_next_occupied, load(c.by_occupied))
    store(c.by_next_shape, load(c.by_shape))
    store(c.by_next_scale, load(c.by_scale))
    cells.reverse_match_moments(c)


@lean_kernel(inline="always")
def _reverse_lay(
    c: Block,
    t: int,
    patch: int,
    tape: Tape,
    by_tape: Tape,
    region: np.ndarray,
    rates: Rates,
    by: Rates,
) -> None:
    fill(c.by_rising, 0.0)
    fill(c.by_females, 0.0)
    fill(c.by_fecundity, 0.0)
    cells.reverse_lay(c, 0.0)
    era = era_of(t, rates)
    by_fecundity, residence = load(c.by_fecundity), load(rates.by_level[RESIDENCE, era, patch])
    add(by.by_level[RESIDENCE, era, patch], by_fecundity * rates.nests_per_day[region[patch], t])
    by.nests_per_day[region[patch], t] += total(by_fecundity * residence)

    (sources, variance), noise = _sources(t, patch, tape, rates), rates.scalars[ARRIVAL_NOISE]
    arrival, second = load(rates.by_level[ARRIVAL, era, patch]), variance + sources * sources
    by_immigrants, by_spread = load(c.by_immigrants), load(c.by_immigrant_variance) * arrival
    by_arrival = by_immigrants * sources + by_spread * (2 * (variance + noise * second))
    add(by.by_level[ARRIVAL, era, patch], by_arrival)
    by_variance = total(by_spread * arrival)
    by_sources = total(by_immigrants * arrival) + 2 * by_variance * noise * sources
    by_tape.arriving[t, 0, patch] = by_sources
    by_tape.arriving[t, 1, patch] = by_variance * (1 + noise)
    by.scalars[BACKGROUND] += by_sources
    by.scalars[ARRIVAL_NOISE] += by_variance * second


@lean_kernel(inline="always")
def _reverse_mixing(
    c: Block, t: int, patch: int, tape: Tape, by_tape: Tape, rates: Rates, by: Rates
) -> None:
    """From the derivatives for the mixed females, to those for what year t's survey left."""
    change, share = rates.scalars[CHANGE], 1 / load(tape.predicted[t + 1, patch, WEIGHT])
    revised, by_revised = tape.revised[t, patch], by_tape.revised[0, patch]

    # The derivatives for the mixed weight, and for its products with each moment.
    by_alive, by_rate = load(c.by_alive) * share, load(c.by_rate) * share
    by_square = load(c.by_rate_square) * share
    by_weight = load(c.by_log_density) * share - by_alive * load(c.own_alive)
    by_weight = by_weight - by_rate * load(c.own_rate) - by_square * load(c.own_square)

    before, alive = load(revised[WEIGHT]), load(revised[_ALIVE])
    rate, square = load(revised[_RATE]), load(revised[_SQUARE])
    alive_gain, rate_gain, square_gain = _gain(by_alive), _gain(by_rate), _gain(by_square)
    gain = _gain(by_weight) + alive_gain * alive + rate_gain * rate + square_gain * square
    by.scalars[CHANGE] += total(before * gain)
    by_before = by_weight + by_alive * alive + by_rate * rate + by_square * square
    store(by_revised[WEIGHT], by_before + change * gain)
    store(by_revised[_ALIVE], before * (by_alive + change * alive_gain))
    store(by_revised[_RATE], before * (by_rate + change * rate_gain))
    store(by_revised[_SQUARE], before * (by_square + change * square_gain))

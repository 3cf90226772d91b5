"""The likelihood of counts in a network of patches, with the true numbers integrated out.

This is assumed density filtering (Minka 2001, "Expectation propagation for approximate Bayesian
inference"), differentiated by hand in reverse mode. Each patch keeps its own distribution of
numbers (see `within_patch`), and neighbours are linked within a year by the females that they
share (see `between_patches`). What is neglected is any correlation that lasts beyond a year, and
the shape of each distribution beyond its zero and two moments.

The filter knows no model. A model turns its parameters into `Rates`, and carries the derivatives
for those back to its parameters.
"""

from typing import NamedTuple

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.models.metapopulation.count_filter import between_patches as migration
from statespace.models.metapopulation.count_filter import within_patch as cells
from statespace.models.metapopulation.count_filter.between_patches import Migration
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.repeat_counts import (
    RepeatCounts,
    observe_visits,
    reverse_visits,
)
from statespace.models.metapopulation.count_filter.within_patch import CELLS, POINTS
from statespace.numerics.lanes import LANES, aligned_empty, fill
from statespace.numerics.vector_math import kernel


class CountForecast(NamedTuple):
    """Each patch and year, predicted from the years before it.

    The patch is occupied with probability `occupied`, and then holds one individual plus a
    negative binomial number with this `shape` and mean shape × scale. `log_density` is that of
    the autumn count, or of all the year's counts together.
    """

    occupied: np.ndarray
    shape: np.ndarray
    scale: np.ndarray
    log_density: np.ndarray


class Survey(NamedTuple):
    """`Counts`, as compiled loops take them."""

    known: np.ndarray
    spring: np.ndarray  # −1 where there is none
    mean_count: np.ndarray  # this and the next are those of a typical visit
    coverage: np.ndarray
    repeats: RepeatCounts
    at_start: np.ndarray  # (patch): 1 if it is habitat in the first year, else 0

    @classmethod
    def of(cls, counts: Counts, at_start: np.ndarray) -> "Survey":
        """From the counts, and whether each patch is habitat in the first year."""
        spring = np.nan_to_num(counts.spring, nan=-1)
        typical = map(counts.typical, (np.abs(np.nan_to_num(counts.each)), counts.coverage))
        known, spring, mean, coverage, at_start = (
            np.array(a, float, order="C") for a in (counts.known, spring, *typical, at_start)
        )
        return cls(known, spring, mean, coverage, counts.repeats, at_start)


class Rates(NamedTuple):
    """What the filter depends on; and, in a second instance, the derivatives for the same.

    The first three are (patch, year) for the summer after that autumn, or (patch, 1).
    """

    capacity: np.ndarray  # K, the most females that can eclose
    filling: np.ndarray  # the share of the capacity that one nest fills, 1 − ζ
    residence: np.ndarray  # T, the days that a visiting female stays; above 0
    visits: np.ndarray  # R, the chances of visits between pairs, laid out as in `YearlyNetworks`
    survival: np.ndarray  # (year): of the winter
    nests_per_day: np.ndarray  # (region, year): left by a female while she stays
    detection: np.ndarray  # odds of missing a nest; its derivative is for the logit of finding one
    repeat_detection: np.ndarray  # that logit, for each visit of the survey's `RepeatCounts`
    scalars: np.ndarray  # in the order of `SCALARS`


SCALARS = (
    "detection_sd",
    "patch_year_variance",
    "background_immigration",
    "initial_occupancy",
    "initial_nests",
)
_DETECTION_SD, _NOISE, _BACKGROUND, _INITIAL_OCCUPANCY, _INITIAL_MEAN = range(len(SCALARS))


class CountFilter:
    """The filter for one survey.

    Parameters
    ----------
    counts : Counts
    networks : YearlyNetworks
        The groups of patches that exchange migrants.
    turns : numpy.ndarray
        The order in which each network's patches are taken, as places within it.
    region : numpy.ndarray
        Each patch's row of ``Rates.nests_per_day``.
    initial_shape : float
        Of the negative binomial number, beyond one, in an occupied patch in the first year.
    at_start : numpy.ndarray
        Whether each patch is habitat in the first year.
    """

    def __init__(
        self,
        counts: Counts,
        networks: YearlyNetworks,
        turns: np.ndarray,
        region: np.ndarray,
        initial_shape: float,
        at_start: np.ndarray,
    ) -> None:
        self._place, self._initial_shape = (networks, turns, region), float(initial_shape)
        self._survey = Survey.of(counts, at_start)
        self._largest = np.diff(networks.starts).max()

    def forecast(self, rates: Rates) -> CountForecast:
        """Run the filter forward, with no patch informed by its neighbours in the same year."""
        stored = np.empty((len(CountForecast._fields), *self._survey.known.shape))
        self._run(rates, rates, stored)
        return CountForecast(*stored)

    def log_likelihood(self, rates: Rates) -> tuple[float, Rates]:
        """The log likelihood of the autumn counts, and its derivatives for the rates."""
        by = Rates(*(np.zeros(rate.shape) for rate in rates))
        return self._run(rates, by, np.empty((0, 0, 0))), by

    def _run(self, rates: Rates, by: Rates, stored: np.ndarray) -> float:
        if not rates.residence.min() > 0:
            stored[:] = np.nan
            return -np.inf
        years = self._survey.known.shape[1]
        tape = aligned_empty((years * -(-self._largest // LANES),), CELLS)
        terms = cells.room_for_terms(rates.scalars[_DETECTION_SD])
        space = tape, migration.room_for(self._largest, years), terms
        return _run(*self._place, self._survey, self._initial_shape, rates, by, stored, space)


@kernel
def _run(
    networks: YearlyNetworks,
    turns: np.ndarray,
    region: np.ndarray,
    survey: Survey,
    initial_shape: float,
    rates: Rates,
    by: Rates,
    stored: np.ndarray,
    space: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Filter each network in turn. Fill `stored` if it has room, and otherwise add to `by`."""
    years, total = survey.known.shape[1], 0.0
    slopes = np.empty((len(rates.repeat_detection), POINTS))
    for g in range(len(networks.starts) - 1):
        members = slice(networks.starts[g], networks.starts[g + 1])
        places, order = networks.blocks[g, : years - 1], turns[members]
        patches, n = networks.members[members][order], len(order)
        blocks = -(-n // LANES)
        tape = space[0][: years * blocks].reshape(years, blocks)
        m = migration.prepare(rates.visits, places, order, space[1])
        _load(tape, patches, region, survey, initial_shape, rates)
        total += _forward(
            tape, patches, m, survey.repeats, rates, space[2], slopes, not len(stored)
        )
        if len(stored):
            _store(tape, patches, stored)
        else:
            _backward(tape, m, rates.scalars)
            _gather(tape, patches, region, survey, initial_shape, rates, by)
            _gather_repeats(tape, patches, survey.repeats, slopes, by.repeat_detection)
            migration.gather(m, places, order, by.visits)
    return total


@kernel
def _load(
    tape: np.ndarray,
    patches: np.ndarray,
    region: np.ndarray,
    survey: Survey,
    initial_shape: float,
    rates: Rates,
) -> None:
    """Lay a network's inputs out. Spare lanes repeat its last patch, never surveyed."""
    varies = rates.detection.size > 1
    for t in range(tape.shape[0]):
        sized, solved = t % rates.capacity.shape[1], t % rates.residence.shape[1]
        for b in range(tape.shape[1]):
            c = tape[t, b]
            for i in range(LANES):
                patch = patches[min(b * LANES + i, len(patches) - 1)]
                real = b * LANES + i < len(patches)
                c.count[i] = survey.known[patch, t] * real
                c.spring[i] = survey.spring[patch, t] * real
                c.coverage[i] = survey.coverage[patch, t] * real
                c.detection[i] = rates.detection[patch * varies, t * varies]
                c.survival[i] = rates.survival[t]
                c.fecundity[i] = (
                    rates.residence[patch, solved] * rates.nests_per_day[region[patch], t]
                )
                c.capacity[i], c.filling[i] = (
                    rates.capacity[patch, sized],
                    rates.filling[patch, sized],
                )
                if t > 0:
                    before = tape[t - 1, b]
                    before.next_count[i] = survey.mean_count[patch, t] * real
                    before.next_coverage[i], before.next_detection[i] = (
                        c.coverage[i],
                        c.detection[i],
                    )
                else:
                    c.occupied[i] = rates.scalars[_INITIAL_OCCUPANCY] * survey.at_start[patch]
                    c.empty[i] = 1 - c.occupied[i]
                    c.shape[i] = initial_shape
                    c.scale[i] = max(rates.scalars[_INITIAL_MEAN], 1e-12) / initial_shape


@kernel
def _forward(
    tape: np.ndarray,
    patches: np.ndarray,
    m: Migration,
    repeats: RepeatCounts,
    rates: Rates,
    terms: np.ndarray,
    slopes: np.ndarray,
    revising: bool,
) -> float:
    (years, blocks), scalars, logit = tape.shape, rates.scalars, rates.repeat_detection
    total = 0.0
    for t in range(years):
        for b in range(blocks):
            c, lanes = tape[t, b], min(LANES, len(patches) - b * LANES)
            cells.observe(c, terms[0], revising)
            for i in range(lanes if len(logit) else 0):
                cell = repeats.cell[patches[b * LANES + i], t]
                if cell >= 0:
                    observe_visits(c, i, repeats, cell, logit, scalars[_DETECTION_SD], slopes)
            cells.eclose(c, scalars[_NOISE])
            for i in range(lanes):
                total += c.log_density[i]
        if t < years - 1:
            migration.migrate(tape, t, m, scalars[_BACKGROUND], scalars[_DETECTION_SD], revising)
    return total


@kernel
def _backward(tape: np.ndarray, m: Migration, scalars: np.ndarray) -> None:
    years, blocks = tape.shape
    for b in range(blocks):
        c = tape[years - 1, b]
        for i in range(LANES):
            c.by_alive[i] = c.by_rate[i] = c.by_rate_square[i] = 0.0
            c.by_fecundity[i] = c.by_background[i] = 0.0
    for t in range(years - 1, -1, -1):
        if t < years - 1:
            migration.reverse_migrate(tape, t, m, scalars[_BACKGROUND], scalars[_DETECTION_SD])
        for b in range(blocks):
            fill(tape[t, b].by_log_density, 1.0)
            cells.reverse_observe(tape[t, b], scalars[_NOISE])


@kernel
def _gather(
    tape: np.ndarray,
    patches: np.ndarray,
    region: np.ndarray,
    survey: Survey,
    initial_shape: float,
    rates: Rates,
    by: Rates,
) -> None:
    """The reverse of `_load`."""
    varies = rates.detection.size > 1
    for t in range(tape.shape[0]):
        sized, solved = t % rates.capacity.shape[1], t % rates.residence.shape[1]
        for j, patch in enumerate(patches):
            c, i = tape[t, j // LANES], j % LANES
            by.detection[patch * varies, t * varies] += c.by_detection[i]
            by.survival[t] += c.by_survival[i]
            by.residence[patch, solved] += c.by_fecundity[i] * rates.nests_per_day[region[patch], t]
            by.nests_per_day[region[patch], t] += c.by_fecundity[i] * rates.residence[patch, solved]
            by.capacity[patch, sized] += c.by_capacity[i]
            by.filling[patch, sized] += c.by_filling[i]
            by.scalars[_DETECTION_SD] += c.by_detection_sd[i]
            by.scalars[_NOISE] += c.by_noise[i]
            by.scalars[_BACKGROUND] += c.by_background[i]
            if t < tape.shape[0] - 1:
                by.detection[patch * varies, (t + 1) * varies] += c.by_next_detection[i]
                by.scalars[_DETECTION_SD] += c.by_next_detection_sd[i]
            if t == 0:
                by.scalars[_INITIAL_OCCUPANCY] += c.by_occupied[i] * survey.at_start[patch]
                by.scalars[_INITIAL_MEAN] += c.by_scale[i] / initial_shape


@kernel
def _gather_repeats(
    tape: np.ndarray,
    patches: np.ndarray,
    repeats: RepeatCounts,
    slopes: np.ndarray,
    by_logit: np.ndarray,
) -> None:
    for t in range(tape.shape[0] if len(by_logit) else 0):
        for j, patch in enumerate(patches):
            cell = repeats.cell[patch, t]
            if cell >= 0:
                reverse_visits(tape[t, j // LANES], j % LANES, repeats, cell, slopes, by_logit)


@kernel
def _store(tape: np.ndarray, patches: np.ndarray, stored: np.ndarray) -> None:
    for t in range(tape.shape[0]):
        for j, patch in enumerate(patches):
            c, i = tape[t, j // LANES], j % LANES
            stored[0, patch, t], stored[1, patch, t] = c.occupied[i], c.shape[i]
            stored[2, patch, t], stored[3, patch, t] = c.scale[i], c.log_density[i]

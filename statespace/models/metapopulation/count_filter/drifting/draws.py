"""Draws of quality and of nests from what the filter leaves on its tape."""

import numpy as np
from scipy import stats

from statespace.models.metapopulation.count_filter import within_patch as cells
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.draws import given_visits
from statespace.models.metapopulation.count_filter.drifting import passes
from statespace.models.metapopulation.count_filter.drifting.passes import (
    CAPACITY,
    CHANCES,
    FILLING,
    NOISE,
    OCCUPIED,
    WEIGHT,
    Rates,
    Tape,
)
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.survey.detection import Detection
from statespace.numerics.lanes import LANES, aligned_zeros
from statespace.numerics.vector_math import lean_kernel

_TINY = 1e-100


def choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A place along the last axis, in proportion to `weights`."""
    reached = weights.cumsum(axis=-1)
    return (reached[..., :-1] < rng.random((*weights.shape[:-1], 1)) * reached[..., -1:]).sum(-1)


def at_levels(predicted: np.ndarray, evidence: np.ndarray, levels: np.ndarray) -> CountForecast:
    """The forecast (patch, year) at these `levels` (year, patch), from those parts of a tape."""
    own = np.take_along_axis(predicted, levels[..., None, None], axis=-1)[..., 0]
    occupied, shape, scale = own.T[OCCUPIED:]
    return CountForecast(occupied, shape, scale, evidence.T)


def coming_levels(
    first: np.ndarray, years: int, change: float, rng: np.random.Generator
) -> np.ndarray:
    """Levels (year, patch) that drift on from the `first`, in which −1 is for a fresh draw."""
    levels = np.empty((years, len(first)), np.int8)
    bounds, now = CHANCES.cumsum()[:-1], first.copy()
    for t in range(years):
        fresh = np.flatnonzero(rng.random(len(first)) < change if t else first < 0)
        now[fresh] = bounds.searchsorted(rng.random(len(fresh)))
        levels[t] = now
    return levels


def past_levels(tape: Tape, change: float, rng: np.random.Generator) -> np.ndarray:
    """Levels (year, patch), drawn backwards so that later surveys count too."""
    weights = tape.revised[:, :, WEIGHT]
    levels = choose(weights, rng)  # as they would be, had they changed after each year
    for t in reversed(range(len(levels) - 1)):
        later = levels[t + 1]
        stayed = (1 - change) * np.take_along_axis(weights[t], later[:, None], axis=1)[:, 0]
        kept = rng.random(len(later)) * (stayed + change * CHANCES[later]) < stayed
        levels[t, kept] = later[kept]
    return levels


def past_nests(
    tape: Tape,
    rates: Rates,
    region: np.ndarray,
    levels: np.ndarray,
    counts: Counts,
    detection: Detection,
    rng: np.random.Generator,
) -> np.ndarray:
    """Nests (patch, year) at these levels, drawn backwards by importance resampling.

    A year's candidates are none, and `LANES` − 1 draws given that there are some. Each is weighed
    by the chance of what was drawn for the year after. What other patches' surveys say of a
    patch's emigrants is not used.
    """
    forecast = at_levels(tape.predicted, tape.evidence, levels)
    surely = forecast._replace(occupied=np.ones(forecast.occupied.shape))
    drawn = [given_visits(surely, detection, counts, rng) for _ in range(LANES - 1)]
    candidates = np.stack([0 * drawn[0], *drawn], axis=-1)

    before, after = (
        np.take_along_axis(each[:, :, WEIGHT], levels[..., None], axis=-1)[..., 0].T
        for each in (tape.predicted, tape.revised)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        log_empty = np.log(before * (1 - forecast.occupied) / after) - forecast.log_density
    empty = np.where(counts.known > 0, 0.0, np.exp(np.fmin(log_empty, 0.0)))
    weights = np.stack([empty, *[(1 - empty) / len(drawn)] * len(drawn)], axis=-1)

    nests, (patches, years) = np.zeros(empty.shape, np.int32), empty.shape
    record, onward = aligned_zeros((1,), cells.CELLS), np.empty((3, patches, LANES))
    for t in reversed(range(years)):
        if t < years - 1:
            # Of the nests that were followed to spring, the survivors are known.
            followed = np.isfinite(counts.spring[:, t])
            unknown = (candidates[:, t] - (followed * counts.known[:, t])[:, None]).clip(0)
            survivors = np.nan_to_num(counts.spring[:, t])
            _next_year(t, unknown, survivors, levels, tape, rates, region, record, onward)
            weights[:, t] *= _chance_of(nests[:, t + 1], *onward) + _TINY
        nests[:, t] = candidates[np.arange(patches), t, choose(weights[:, t], rng)]
    return nests


def _chance_of(
    nests: np.ndarray, occupied: np.ndarray, shape: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    chance, some = 1 - occupied, nests > 0
    beyond_one = stats.nbinom.pmf(nests[some, None] - 1, shape[some], 1 / (1 + scale[some]))
    chance[some] = occupied[some] * np.nan_to_num(beyond_one)
    return chance


@lean_kernel
def _next_year(
    t: int,
    unknown: np.ndarray,
    survivors: np.ndarray,
    levels: np.ndarray,
    tape: Tape,
    rates: Rates,
    region: np.ndarray,
    record: np.ndarray,
    onward: np.ndarray,
) -> None:
    """Fill `onward` with occupied, shape and scale. Here the lanes are a patch's candidates."""
    c, era, survival = record[0], passes.era_of(t, rates), rates.survival[t]
    for patch in range(len(region)):
        level, later = levels[t, patch], levels[t + 1, patch]
        passes.load_summer(c, t, patch, tape, region, rates)
        fecundity, immigrants = c.fecundity[later], c.immigrants[later]
        variance = c.immigrant_variance[later]
        capacity = rates.by_level[CAPACITY, era, patch, level]
        filling = rates.by_level[FILLING, era, patch, level]
        for i in range(LANES):
            nests, known = int(unknown[patch, i]), int(survivors[patch])
            once = _lost(filling, survival, nests, known)
            twice = _lost(filling * (2 - filling), survival, nests, known)
            c.own_alive[i] = _lost(1.0, survival, nests, known) + _TINY
            c.own_rate[i] = capacity * once + _TINY
            c.own_square[i] = capacity**2 * (2 * once - twice) * (1 + rates.scalars[NOISE])
            c.fecundity[i], c.immigrants[i], c.immigrant_variance[i] = (
                fecundity,
                immigrants,
                variance,
            )
        cells.lay(c, 0.0)
        cells.match_moments(c)
        for i in range(LANES):
            onward[0, patch, i], onward[1, patch, i] = c.next_occupied[i], c.next_shape[i]
            onward[2, patch, i] = c.next_scale[i]


@lean_kernel
def _lost(loss: float, survival: float, nests: int, known: int) -> float:
    """As in `within_patch.eclose`: 1 − E (1 − loss)^S, with `known` survivors and other `nests`."""
    return 1 - (1 - survival * loss) ** nests * (1 - loss) ** known

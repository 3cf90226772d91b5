"""Simple predictors of yearly counts, which a model ought to beat.

They know what the model knows of the counting: effort, stated errors, visits and surveys. A year's
first count is predicted from earlier years, and any further one from the year's counts before it.
So a year's score is that of all its counts together, as the model's is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.density import records
from statespace.models.density.conditions import COUNT, EFFORT, KNOWN_VARIANCE, LIMIT, ROUGH
from statespace.models.density.observation import LOGNORMAL, NEGATIVE_BINOMIAL, draw_counts
from statespace.models.density.stretches import Stretches

_DRAWS = 200


class _Predicted(NamedTuple):
    """Some counts, and what is expected of each."""

    place: np.ndarray  # in the stretches
    record: np.ndarray
    fields: np.ndarray  # of the record
    expected: np.ndarray


def simple_predictions(
    training: Stretches, stretches: Stretches, data: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Predict each count by the last one, and by the mean of all before it.

    Each has the model's kind of error (negative binomial for counts), fitted to `training`.
    """
    kind = LOGNORMAL if stretches.kind == LOGNORMAL else NEGATIVE_BINOMIAL
    scales = training.log_scales
    shape = (_DRAWS, data.sizes["site"], data.sizes["year"])
    results = {}
    for name, memory in (("last count", False), ("mean so far", True)):
        first, further = _predicted(stretches, scales, memory)
        known_first, known_further = _predicted(training, scales, memory)
        sd = _fitted_sd(kind, known_first)
        sd_within = _fitted_sd(kind, known_further) if len(known_further.place) else sd

        scores = np.full(len(stretches.count), np.nan)
        scores[first.place] = _scores(sd, kind, first)
        np.add.at(scores, further.place, _scores(sd_within, kind, further))
        log_density = np.full(shape, np.nan)
        log_density[:, stretches.site, stretches.year] = scores

        # A year's further counts are taken to be as far off as its first.
        expected = np.tile(first.expected, (_DRAWS, 1))
        drawn = draw_counts(kind, expected, _with_known(sd, first), first.fields[:, LIMIT], rng)
        sample = np.full(shape, np.nan)
        where = (stretches.site[first.place], stretches.year[first.place])
        sample[:, *where] = drawn * _as_yearly_count(stretches, first, scales, data)
        dims = ("draw", "site", "year")
        results[name] = xr.Dataset(
            {"log_density": (dims, log_density), "sample": (dims, sample)},
            {"site": data["site"].values, "year": data["year"].values},
        )
    return results


def _predicted(of: Stretches, scales: np.ndarray, memory: bool) -> tuple[_Predicted, _Predicted]:
    """Each year's first count, but for a stretch's first year; and the further counts."""
    # Logs are averaged for an index, and the numbers themselves for counts.
    link, inverse = (np.positive, np.exp) if of.kind == LOGNORMAL else (np.exp, np.positive)
    counted = ~np.isnan(of.records[..., COUNT])
    own = np.where(counted, link(of.records[..., ROUGH] - scales[of.survey]), 0.0)
    yearly = own.sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
    level = np.full(len(of.count), np.nan)
    for part in of.slices():
        seen = part.start + np.flatnonzero(np.isfinite(of.count[part]))
        past = yearly[seen[:-1]]
        level[seen[1:]] = past.cumsum() / np.arange(1, len(seen)) if memory else past
    earlier = counted.cumsum(axis=1) - counted
    within = (own.cumsum(axis=1) - own) / np.maximum(earlier, 1)
    expected = inverse(np.where(earlier > 0, within, level[:, None])) * _shares(of, scales)
    scored = counted & ~np.isnan(level[:, None])

    def part_of(chosen: np.ndarray) -> _Predicted:
        place, record = np.nonzero(chosen)
        return _Predicted(place, record, of.records[chosen], expected[chosen])

    return part_of(scored & (earlier == 0)), part_of(scored & (earlier > 0))


def _shares(of: Stretches, scales: np.ndarray) -> np.ndarray:
    """The expected count (place, record) of a population of 1."""
    return of.records[..., EFFORT] * np.exp(scales[of.survey])


def _as_yearly_count(
    of: Stretches, first: _Predicted, scales: np.ndarray, data: xr.Dataset
) -> np.ndarray:
    """The ratio of the data's summary of a year to its first count, as expected."""
    shares = np.where(np.isnan(of.records[..., COUNT]), np.nan, _shares(of, scales))
    return records.yearly_count(data, shares)[first.place] / shares[first.place, first.record]


def _with_known(sd: float, predicted: _Predicted) -> np.ndarray:
    return np.sqrt(sd**2 + predicted.fields[:, KNOWN_VARIANCE])


def _scores(sd: float, kind: int, predicted: _Predicted) -> np.ndarray:
    from statespace.models.density.observation_density import log_densities

    each = zip(predicted.fields, predicted.expected, _with_known(sd, predicted), strict=True)
    return np.array(
        [log_densities(kind, f[COUNT], np.array([n]), error, f[LIMIT])[0] for f, n, error in each]
    )


def _fitted_sd(kind: int, predicted: _Predicted) -> float:
    return scipy.optimize.minimize_scalar(
        lambda sd: -_scores(sd, kind, predicted).sum(), bounds=(1e-3, 5)
    ).x

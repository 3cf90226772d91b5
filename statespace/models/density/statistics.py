"""Summaries of yearly counts for predictive checks, and simple predictors to beat."""

from __future__ import annotations

import warnings

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.contract import Statistic
from statespace.models.density.conditions import COUNT, EFFORT, LIMIT
from statespace.models.density.observation import LOGNORMAL, NEGATIVE_BINOMIAL, draw_counts
from statespace.models.density.records import yearly_count
from statespace.models.density.series import counting_scale
from statespace.models.density.stretches import (
    Stretches,
    period_numbers,
)

_BASELINE_DRAWS = 200
_FEWEST_TRIPLES = 5


def summarise_counts(data: xr.Dataset) -> list[Statistic]:
    """Statistics of size, variability and memory. Changes across a break are left out."""
    count = data["count"]
    period = xr.DataArray(period_numbers(data), dims=("site", "year"))
    logs = xr.apply_ufunc(np.log, count.clip(max(counting_scale(data)[1], 1e-300), 1e300))

    def earlier(values: xr.DataArray, lag: int) -> xr.DataArray:
        return values.shift(year=lag).where(period == period.shift(year=lag))

    both = ("site", "year")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # what the data leave undefined is NaN
        change, centred = logs - earlier(logs, 1), logs - logs.mean("year")
        spread = (centred**2).mean(both)
        found = {
            "mean_by_year": ("mean log count by year", logs.mean("site")),
            "spread": ("spread of log counts within a site", spread**0.5),
            "yearly_change": ("typical yearly change in log count", (change**2).mean(both) ** 0.5),
            "largest_fall": ("largest fall in log count in one year", -change.min(both)),
        }
        for lag, words in ((1, "a year"), (2, "two years")):
            memory = (centred * earlier(centred, lag)).mean(both) / spread
            found[f"autocorrelation_{lag}"] = (f"correlation of log counts {words} apart", memory)
        found["partial_autocorrelation_2"] = (
            "correlation of log counts two years apart, given the year between",
            _partial_correlation(logs, earlier(logs, 1), earlier(logs, 2)),
        )
        found["zeros"] = ("number of zero counts", (count == 0).sum(both))
        if data.sizes["site"] > 1:
            found["among_sites"] = ("spread among sites", logs.mean("year").std("site"))
            shared = (change.mean("site") ** 2).mean("year") / (change**2).mean(both)
            found["synchrony"] = ("synchrony of yearly changes among sites", shared)
    return [Statistic(name, title, value) for name, (title, value) in found.items()]


def _partial_correlation(
    now: xr.DataArray, last: xr.DataArray, before: xr.DataArray
) -> xr.DataArray:
    """Of the first and the last, given the middle one, within sites. Far below 0 in a cycle."""
    known = (now + last + before).notnull()
    now, last, before = (x.where(known) - x.where(known).mean("year") for x in (now, last, before))

    def total(values: xr.DataArray) -> xr.DataArray:
        return values.sum(("site", "year"))

    now, before = (x - last * total(x * last) / total(last**2) for x in (now, before))
    correlation = total(now * before) / (total(now**2) * total(before**2)) ** 0.5
    return correlation.where(total(known) >= _FEWEST_TRIPLES)


def simple_predictions(
    training: Stretches, stretches: Stretches, data: xr.Dataset, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Predict each count by the last one, and by the mean of all before it.

    Each has the model's kind of error (negative binomial for counts), fitted to `training`. They
    allow for effort and for the surveys' scales, and score the same records as the model does.
    """
    from statespace.models.density.observation_density import log_densities

    kind = LOGNORMAL if stretches.kind == LOGNORMAL else NEGATIVE_BINOMIAL
    scales = np.exp(training.log_scales)[training.survey]

    def predicted(of: Stretches, memory: bool) -> tuple[np.ndarray, np.ndarray]:
        places, levels = [], []
        for part in of.slices():
            seen = part.start + np.flatnonzero(np.isfinite(of.count[part]))
            past = of.rough[seen[:-1]] if kind == LOGNORMAL else np.exp(of.rough[seen[:-1]])
            level = past.cumsum() / np.arange(1, len(seen)) if memory else past
            places.append(seen[1:])
            levels.append(np.exp(level) if kind == LOGNORMAL else level)
        return np.concatenate(places), np.concatenate(levels)

    def scores(sd: float, of: Stretches, places: np.ndarray, levels: np.ndarray) -> np.ndarray:
        total = np.zeros(len(places))
        for cell, r in np.argwhere(~np.isnan(of.records[places, :, COUNT])):
            record = of.records[places[cell], r]
            expected = levels[[cell]] * record[EFFORT] * scales[r]
            total[cell] += log_densities(kind, record[COUNT], expected, sd, record[LIMIT])[0]
        return total

    results = {}
    for name, memory in (("last count", False), ("mean so far", True)):
        sd = scipy.optimize.minimize_scalar(
            lambda sd, *known: -scores(sd, *known).sum(),
            args=(training, *predicted(training, memory)),
            bounds=(1e-3, 5),
        ).x
        places, levels = predicted(stretches, memory)
        shape = (_BASELINE_DRAWS, data.sizes["site"], data.sizes["year"])
        log_density, sample = np.full((2, *shape), np.nan)
        where = (slice(None), stretches.site[places], stretches.year[places])
        log_density[where] = scores(sd, stretches, places, levels)
        made = stretches.records[places]
        expected = np.tile(levels[:, None] * made[..., EFFORT] * scales, (_BASELINE_DRAWS, 1, 1))
        counts = draw_counts(kind, expected, sd, made[..., LIMIT], rng)
        sample[where] = yearly_count(data, np.where(np.isnan(made[..., COUNT]), np.nan, counts))
        dims = ("draw", "site", "year")
        results[name] = xr.Dataset(
            {"log_density": (dims, log_density), "sample": (dims, sample)},
            {"site": data["site"].values, "year": data["year"].values},
        )
    return results

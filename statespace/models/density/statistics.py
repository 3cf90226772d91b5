"""Summaries of yearly counts for predictive checks."""

from __future__ import annotations

import warnings

import numpy as np
import xarray as xr

from statespace.models.contract import Statistic
from statespace.models.density.series import counting_scale
from statespace.models.density.stretches import period_numbers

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

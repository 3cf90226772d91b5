"""Counts as the likelihoods see them: runs of years in which one population is followed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.density.conditions import COUNT, ROUGH, ROUGH_VARIANCE, Conditions
from statespace.models.density.records import rough_log_scales
from statespace.models.density.series import with_breaks

#: The prior sd of a stretch's first log population, which is centred on its first count.
FIRST_SD = 2.0
_USUAL_ERROR = 0.1  # in weighing a year's counts against each other, before any is estimated


class Stretches(NamedTuple):
    """Stretches end to end. Each runs from a site's first count, or its first after a break, to
    the last before the next break.

    Attributes
    ----------
    bounds : numpy.ndarray
        Stretch ``i`` is ``bounds[i]:bounds[i + 1]`` of the other arrays.
    site, year : numpy.ndarray
        Positions in the data.
    count : numpy.ndarray
        NaN in gaps. The data's summary, where a year has several.
    rough, rough_variance : numpy.ndarray
        What the year's counts alone say of the log population, as a normal distribution, before
        any ``observation_sd`` is added. In gaps the mean is interpolated and the variance infinite.
    covariates : numpy.ndarray
        Standardised, a column each.
    kind, limit
        The observation model, and the lognormal's detection limit.
    records, removed, time, survey, distances
        As in `Conditions`.
    """

    bounds: np.ndarray
    site: np.ndarray
    year: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    rough: np.ndarray
    rough_variance: np.ndarray
    covariates: np.ndarray
    kind: int
    limit: float
    records: np.ndarray
    removed: np.ndarray
    time: np.ndarray
    survey: np.ndarray
    distances: np.ndarray

    def slices(self) -> list[slice]:
        """Where each stretch is."""
        return [slice(*pair) for pair in zip(self.bounds[:-1], self.bounds[1:], strict=True)]

    @property
    def log_scales(self) -> np.ndarray:
        """Roughly, the log of each survey's scale."""
        return rough_log_scales(self.records[..., ROUGH], self.survey)


def lay_out(data: xr.Dataset, kind: int, limit: float, conditions: Conditions) -> Stretches:
    """Cut the data into stretches."""
    counts = np.where(conditions.counted, data["count"].transpose("site", "year").values, np.nan)
    site: list[int] = []
    year: list[int] = []
    bounds = [0]
    for row, periods in enumerate(period_numbers(data)):
        seen = np.flatnonzero(np.isfinite(counts[row]))
        for period in np.unique(periods[seen]):
            first, last = seen[periods[seen] == period][[0, -1]]
            year += range(first, last + 1)
            site += [row] * (last + 1 - first)
            bounds.append(len(year))
    if not year:
        raise InputError("The series holds no counts.")
    records = conditions.records[site, year]
    rough, rough_variance = _rough_populations(records, conditions.survey)
    return Stretches(
        bounds=np.array(bounds),
        site=np.array(site),
        year=np.array(year),
        count=counts[site, year],
        rough=rough,
        rough_variance=rough_variance,
        covariates=conditions.covariates[site, year],
        kind=kind,
        limit=limit,
        records=records,
        removed=conditions.removed[site, year],
        time=conditions.time[year],
        survey=conditions.survey,
        distances=conditions.distances,
    )


@np.errstate(divide="ignore", invalid="ignore")
def _rough_populations(records: np.ndarray, survey: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pool each year's records. Other surveys serve only in years that lack the reference one."""
    used = ~np.isnan(records[..., COUNT])
    logs = records[..., ROUGH]
    if survey.any():
        logs = logs - rough_log_scales(logs, survey)[survey]
        used &= (survey == 0) | ~used[:, survey == 0].any(axis=1, keepdims=True)
    variances = np.where(used, records[..., ROUGH_VARIANCE], np.inf)
    weights = 1 / (variances + _USUAL_ERROR**2)
    rough = (weights / weights.sum(axis=1, keepdims=True) * np.where(used, logs, 0)).sum(axis=1)
    gap = ~used.any(axis=1)
    rough[gap] = np.interp(np.flatnonzero(gap), np.flatnonzero(~gap), rough[~gap])
    return rough, 1 / (1 / variances).sum(axis=1)


def period_numbers(data: xr.Dataset) -> np.ndarray:
    """For each site and year, how many breaks there have been."""
    if (np.diff(data["year"].values) != 1).any():
        raise InputError("The years must be consecutive. Mark those without counts with NaN.")
    return data["restart"].transpose("site", "year").values.cumsum(axis=1)


def growing_years(data: xr.Dataset, breaks: Sequence[int]) -> xr.DataArray:
    """The cells of stretches but their first: the years into which a covariate acts."""
    periods = period_numbers(with_breaks(data, breaks))
    counted = data["count"].transpose("site", "year").notnull()
    growing = np.zeros(counted.shape, dtype=bool)
    for period in np.unique(periods):
        seen = counted.values & (periods == period)
        earlier, later = seen.cumsum(axis=1) - seen, seen[:, ::-1].cumsum(axis=1)[:, ::-1]
        growing |= (earlier > 0) & (later > 0)
    return counted.copy(data=growing)

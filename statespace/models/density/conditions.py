"""What is known of each site and year besides its population, such as how it was counted."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.models.covariates import find
from statespace.models.density import records
from statespace.models.density.observation import LOGNORMAL

#: The fields of a record. The variance is that of the log count, from a known standard error, and
#: the limit is the lognormal's. The rough pair is what the count alone says of the log population,
#: as a normal distribution, before any survey's scale or ``observation_sd``.
COUNT, EFFORT, KNOWN_VARIANCE, LIMIT, ROUGH, ROUGH_VARIANCE = range(6)

LEAST_CV = 1e-3  # stands for the standard error of 0 that a census has
_ZERO_CV = 1.0  # a zero has no coefficient of variation, and is taken to be vague


class Conditions(NamedTuple):
    """Arrays by site and year. In years to come, `covariates` has a leading axis of draws.

    Attributes
    ----------
    covariates : numpy.ndarray
        Standardised, along a last axis.
    records : numpy.ndarray
        (site, year, record, field). Where there is no count, they describe one that might be made.
    removed : numpy.ndarray
        Animals taken after the count of the year before, and so ahead of the growth into this one.
    time : numpy.ndarray
        For each year, the years since the origin of any trend.
    survey : numpy.ndarray
        For each record, the number of its survey. Populations are on the scale of number 0.
    distances : numpy.ndarray
        Between sites (m), if they share their years, and otherwise empty.
    """

    covariates: np.ndarray
    records: np.ndarray
    removed: np.ndarray
    time: np.ndarray
    survey: np.ndarray
    distances: np.ndarray

    @property
    def counted(self) -> np.ndarray:
        """Where (site, year) there is any count."""
        return ~np.isnan(self.records[..., COUNT]).all(axis=-1)

    @property
    def made(self) -> np.ndarray:
        """The records to simulate: those with a count, and the first in a year that has none."""
        made = ~np.isnan(self.records[..., COUNT])
        made[..., 0] |= ~self.counted
        return made


def record_table(
    data: xr.Dataset, kind: int, limit: np.ndarray | float, effort: str | None, known_se: str | None
) -> np.ndarray:
    """The records (site, year, record, field), given the names of any columns that bear on them."""
    count = records.by_record(data, "count")
    table = np.zeros((*count.shape, ROUGH_VARIANCE + 1))
    table[..., EFFORT], table[..., LIMIT] = 1.0, limit
    if effort:
        count, table[..., EFFORT] = _with_effort(data, effort, count)
    if known_se:
        error = _column(data, known_se, "standard error")
        table[..., KNOWN_VARIANCE] = np.log1p(_known_cv(data, known_se, count, error) ** 2)
        table[..., LIMIT] = np.where(count == 0, np.fmax(error, limit), limit)
    if kind == LOGNORMAL:
        with np.errstate(divide="ignore"):
            rough = np.log(np.where(count == 0, table[..., LIMIT] / 2, count))
        variance = np.where(count == 0, 0.5, 0.0) + table[..., KNOWN_VARIANCE]
    else:
        rough, variance = np.log(count + 0.5), 1 / (count + 0.5)
    table[..., COUNT], table[..., ROUGH] = count, rough - np.log(table[..., EFFORT])
    table[..., ROUGH_VARIANCE] = variance
    return table


def removals_of(data: xr.Dataset, name: str) -> np.ndarray:
    """The animals taken after each year's count (site, year); NaN where nothing is written."""
    each = _column(data, name, "number removed")
    differing = np.fmin.reduce(each, axis=-1) < np.fmax.reduce(each, axis=-1)
    _refuse(
        data,
        differing,
        f"the rows differ in {name}. Write the whole year's removals in each of its rows, or in "
        "one and leave the others empty.",
    )
    return records.by_year(data, name)


def carried_on(last: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Values (site, year) that hold from each site's `last`, or from the latest that is `given`."""
    return pd.DataFrame(np.column_stack([last, given])).ffill(axis=1).to_numpy()[:, 1:]


def _with_effort(data: xr.Dataset, name: str, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts, less those made with no effort; and the effort, carried on through its gaps."""
    effort = _column(data, name, "effort")
    _refuse(
        data,
        ~np.isnan(count) & np.isnan(effort),
        f"there is a count but no {name}. Give its effort, or empty the count.",
    )
    _refuse(
        data,
        (count > 0) & (effort == 0),
        f"animals were counted though {name} is 0. Correct the effort, or empty the count.",
    )
    positive = np.where(effort > 0, effort, np.nan)
    usual = np.empty(effort.shape)
    for record in range(effort.shape[-1]):
        usual[..., record] = pd.DataFrame(positive[..., record]).ffill(axis=1).bfill(axis=1)
    return np.where(effort == 0, np.nan, count), np.nan_to_num(usual, nan=1.0)


def _known_cv(data: xr.Dataset, name: str, count: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Each count's coefficient of variation. Where it is unknown, its survey's median stands in."""
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(count > 0, error / count, np.nan)
    if np.isnan(cv).all():
        raise InputError(
            f"No count above zero has a standard error in {name}. Fill it in, or unset known_se."
        )
    surveys = data["record_survey"].values if records.has_records(data) else np.zeros(1)
    usual = np.empty(len(surveys))
    for survey in np.unique(surveys):
        own = cv[..., surveys == survey]
        usual[surveys == survey] = np.nanmedian(cv if np.isnan(own).all() else own)
    return np.where(count == 0, _ZERO_CV, np.where(np.isnan(cv), usual, cv)).clip(LEAST_CV)


def _column(data: xr.Dataset, name: str, what: str) -> np.ndarray:
    # A variable that was added after reading may serve too, but not the counts or their labels.
    find(
        data,
        name,
        also={name} - {"count", "restart", *map(str, data.coords)},
        acts_on="this option",
    )
    values = records.by_record(data, name)
    _refuse(data, values < 0, f"{name} is negative, which no {what} can be. Correct it.")
    return values


def _refuse(data: xr.Dataset, faulty: np.ndarray, cause: str) -> None:
    if faulty.any():
        site, year = np.argwhere(faulty)[0][:2]
        place = f" at site {data['site'].values[site]}" if data.sizes["site"] > 1 else ""
        more = f" So it is in {faulty.sum() - 1:,} more." if faulty.sum() > 1 else ""
        raise InputError(f"In {data['year'].values[year]}{place}, {cause}{more}")

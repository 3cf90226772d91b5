"""A survey's visits, habitat and distances as arrays, whether or not its files had them.

A survey holds these variables only where its files need them (see `reading`). Each function here
answers for any survey, so a model needs no branches.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

CELLS = ("patch", "year")
VISITS = ("patch", "year", "visit")
BY_VISIT = ("visit_occupied", "visit_count", "visit_coverage")
#: The covariate that holds the column ``visit``, where that is not just each visit's place.
VISIT_LABEL = "visit_label"
#: Variables by patch and year that describe the landscape, and are no observations of the species.
HABITAT = ("exists", "yearly_area")


class Visits(NamedTuple):
    """What each visit found, as arrays (patch, year, visit).

    Attributes
    ----------
    occupied : numpy.ndarray
        1 or 0; NaN for a visit that was not made.
    count : numpy.ndarray
        NaN also where only presence is known.
    coverage : numpy.ndarray
        The share of the patch that the visit searched; 0 if it was not made.
    """

    occupied: np.ndarray
    count: np.ndarray  # type: ignore[assignment]
    coverage: np.ndarray

    @property
    def made(self) -> np.ndarray:
        """Whether each visit was made."""
        return ~np.isnan(self.occupied)


def grid(data: xr.Dataset, name: str) -> np.ndarray:
    """A variable of a survey, as an array (patch, year)."""
    return data[name].transpose(*CELLS).to_numpy()


def years_of_presence(data: xr.Dataset) -> xr.DataArray:
    """Whether each year recorded only presence or absence. Its absences are held as counts of 0."""
    return (data["occupied"] > 0).any("patch") & ~(data["count"] > 0).any("patch")


def each_visit(data: xr.Dataset) -> Visits:
    """The visits of any survey, in the order of its visit covariates.

    Where only a year's totals are kept, the detections come first, and the first has the count.
    A year whose ``occupied`` is NaN has no visits, so emptying that is enough to hide it.
    """
    surveyed = ~np.isnan(grid(data, "occupied"))[..., None]

    def yearly(name: str, otherwise: np.ndarray | float) -> np.ndarray | float:
        return grid(data, name)[..., None] if name in data else otherwise

    def by_visit(name: str, otherwise: np.ndarray | float) -> np.ndarray | float:
        return data[name].transpose(*VISITS).to_numpy() if name in data else otherwise

    if "visit_occupied" in data:
        occupied = np.where(surveyed, by_visit("visit_occupied", np.nan), np.nan)
    else:
        visits = np.where(surveyed, np.fmax(yearly("visits", 1), 1), 0)
        order = np.arange(max(int(visits.max(initial=1)), 1))
        found = order < yearly("detections", yearly("occupied", np.nan))
        occupied = np.where(order < visits, found, np.nan)
    made = ~np.isnan(occupied)
    count = np.full(occupied.shape, np.nan)
    if "count" in data:
        first_find = (occupied == 1) & (np.cumsum(occupied == 1, axis=2) == 1)
        from_total = np.where(first_find, yearly("count", np.nan), np.where(occupied, np.nan, 0))
        count = np.where(made, by_visit("visit_count", from_total), np.nan)
    coverage = np.where(made, by_visit("visit_coverage", yearly("coverage", 1.0)), 0.0)
    return Visits(occupied, count, coverage)


def exists(data: xr.Dataset, years: np.ndarray | Sequence[int] | None = None) -> np.ndarray:
    """Whether each patch is habitat, as booleans (patch, year).

    `years` are the survey's by default, and may include years to come.
    """
    years = data["year"].to_numpy() if years is None else np.asarray(years)
    habitat = np.ones((data.sizes["patch"], len(years)), dtype=bool)
    if "first_year" in data and not data["first_year"].attrs.get("covariate"):
        habitat &= ~(years < data["first_year"].to_numpy()[:, None])
    if "last_year" in data and not data["last_year"].attrs.get("covariate"):
        habitat &= ~(years > data["last_year"].to_numpy()[:, None])
    if "exists" in data and not data["exists"].attrs.get("covariate"):
        recorded = data["exists"].astype(float).reindex(year=years).transpose(*CELLS).to_numpy()
        habitat = np.where(np.isnan(recorded), habitat, recorded == 1)
    return habitat


def yearly_area(data: xr.Dataset, years: np.ndarray | None = None) -> np.ndarray:
    """Each patch's area (patch, year), in m². Years to come keep the last year's.

    It is positive even while a patch is no habitat, so that its logarithm is finite: see `exists`.
    """
    years = data["year"].to_numpy() if years is None else np.asarray(years)
    if "yearly_area" not in data:
        return np.repeat(data["area"].to_numpy()[:, None], len(years), axis=1)
    # Years that were added to the data for a forecast are empty.
    known = pd.DataFrame(grid(data, "yearly_area")).ffill(axis=1).bfill(axis=1).to_numpy()
    nearest = np.searchsorted(data["year"].to_numpy(), years).clip(max=known.shape[1] - 1)
    return np.where(np.isnan(known), data["area"].to_numpy()[:, None], known)[:, nearest]


def yearly_radius(data: xr.Dataset, years: np.ndarray | None = None) -> np.ndarray:
    """As `yearly_area`, for the radius (m) of each patch as a circle."""
    growth = yearly_area(data, years) / data["area"].to_numpy()[:, None]
    return data["radius"].to_numpy()[:, None] * np.sqrt(growth)


def landscape_changes(data: xr.Dataset) -> bool:
    """Whether any patch appears, vanishes or changes area, in the survey's years or later."""
    return any(name in data and not data[name].attrs.get("covariate") for name in HABITAT)


def has_distance_table(data: xr.Dataset) -> bool:
    """Whether the user gave the distances, which then come before any coordinates."""
    return "other_patch" in data.dims


def distances(data: xr.Dataset, among: np.ndarray | None = None) -> np.ndarray:
    """The distance (m) from each patch (row) to each (column); inf where there is no route.

    A table of distances need not be symmetric. `among` chooses patches, by position or by a mask:
    take one network at a time, as the result is dense.
    """
    among = np.arange(data.sizes["patch"]) if among is None else among
    if has_distance_table(data):
        rows = data["distance"].transpose("patch", "other_patch").isel(patch=among)
        return rows.sel(other_patch=rows["patch"].to_numpy()).to_numpy()
    x, y = (data[axis].to_numpy()[among] for axis in "xy")
    return np.hypot(x[:, None] - x, y[:, None] - y)

"""Adding the observations of later years to the data of a fit, by one set of rules.

A user's later file is seldom just the new rows. It is more often the whole spreadsheet again,
with old entries corrected and a column added. The posterior belongs to the fitted data, so those
stand, and whatever cannot be used is named in a notice.

A family reads the file into a `Table`, and then calls in turn:

1. `years_through`, for the years of the joined data;
2. `refuse_unknown_places`, unless it can take new places;
3. `join_years`, with the file laid out as its own kind of data set;
4. `with_notices`, which tells the user.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Table, some
from statespace.models.covariates import gaps_in, is_text
from statespace.models.unknown_places import settle_unknown

_NOTICES = "later_notices"
_LONGEST_GAP = 100  # years with no survey at all; more is a typing slip


def years_through(table: Table, data: xr.Dataset) -> np.ndarray:
    """Every year from the first that was fitted to the last of the later table."""
    first, last = int(data["year"].min()), int(data["year"].max())
    later = table["year"][table["year"] > last]
    if later.empty:
        raise InputError(
            f"{table.name}: there is no year after {last}, the last that was fitted. Give the "
            "records of years after that."
        )
    refuse_stray_years(table, np.append(later, last))
    if len(early := np.unique(table["year"][table["year"] < first])):
        table.notices.append(f"Years before the fitted ones were not used: {some(early)}.")
    return np.arange(first, later.max() + 1)


def refuse_stray_years(table: Table, years: np.ndarray) -> None:
    """Refuse the rows of a year that lies far from the other `years`."""
    years = np.unique(years)
    if len(gaps := np.flatnonzero(np.diff(years) > _LONGEST_GAP)):
        before, after = years[gaps[0]], years[gaps[0] + 1]
        early = table["year"] <= before
        table.refuse(
            early if 0 < early.mean() < 0.5 else ~early,
            f"nothing was surveyed between {before} and {after}. Correct the year, writing it "
            "in full.",
        )


def refuse_unknown_places(
    table: Table,
    data: xr.Dataset,
    places: pd.Series,
    known: Collection[str],
    observed: pd.Series,
    drop: bool,
) -> None:
    """Refuse a later observation of a place that was not fitted, as its id may be mistyped.

    Its rows that would add nothing, being empty or of earlier years, are left out with a notice.
    `places` holds each row's id, and `observed` whether the row has a result. `drop` is the
    source's `drop_unknown`.
    """
    later = observed & (table["year"] > int(data["year"].max()))
    noun = "patch" if "patch" in table else "site"
    settle_unknown(table, places[later], known, noun, "among the fitted places", drop)
    unknown = ~places[table.frame.index].isin(known)
    if unknown.any():
        table.notices.append(
            "Places that were not fitted and have no later observation were left out: "
            f"{some(places[table.frame.index][unknown].unique())}."
        )
        table.frame = table.frame[~unknown]


def join_years(
    data: xr.Dataset, later: xr.Dataset, table: Table, observations: Sequence[str]
) -> xr.Dataset:
    """Lengthen the fitted data by the years of `later` that follow them.

    Parameters
    ----------
    data : xarray.Dataset
        What was fitted. It decides which variables the result has.
    later : xarray.Dataset
        The later file, for the same places and the `years_through` it. NaN where it is silent.
    table : Table
        The later file as read, which gains the notices.
    observations : sequence of str
        The variables that record what was seen. The first is known wherever a survey was made.
    """
    last = int(data["year"].max())
    new = later.sel(year=slice(last + 1, None))
    shared = [str(name) for name in later if name in data and "year" in data[name].dims]
    compared = [name for name in shared if name in observations or _is_covariate(data[name])]
    if table["year"].between(int(data["year"].min()), last).any():
        table.notices += _compare_fitted_years(data, later, compared)
    seen = new[observations[0]].notnull()
    if len(gaps := new["year"].values[~seen.any([d for d in seen.dims if d != "year"]).values]):
        table.notices.append(f"Later years with no observation at all: {some(gaps)}.")
    if unused := [name for name in later if name not in data and _is_covariate(later[name])]:
        table.notices.append(
            f"The fitted data have no covariate {some(unused)}, so it was not used. Fit again to "
            "use it."
        )

    texts = {name: "" for name, values in data.items() if is_text(values)}
    joined = data.reindex(year=later["year"].values, fill_value=texts)
    for name in shared:
        fitted = joined[name].variable.isel(year=slice(None, -new.sizes["year"]))
        added = new[name].variable.transpose(*fitted.dims)
        joined[name] = xr.Variable.concat([fitted, added], "year")
        joined[name].attrs = dict(data[name].attrs)
    return joined


def with_notices(joined: xr.Dataset, data: xr.Dataset, table: Table) -> xr.Dataset:
    """Finish the joined data: note the covariates that later years lack, and tell the user."""
    new = joined.sel(year=slice(int(data["year"].max()) + 1, None))
    for name, values in new.items():
        if not _is_covariate(values) or "year" not in values.dims:
            continue
        missing = gaps_in(values)
        if "visit" in values.dims and "visit_occupied" in new:  # those not made need no value
            missing = missing & new["visit_occupied"].notnull()
        if missing.any():
            lacking = missing.any([d for d in values.dims if d != "year"])
            extent = "no values" if gaps_in(values).all() else "only some values"
            table.notices.append(
                f"The later years have {extent} of {name} (missing in "
                f"{some(new['year'].values[lacking.values])}). If the model uses it, give it in a "
                "column of that name."
            )
    return add_notices(joined.assign_attrs({_NOTICES: ""}), table.name, table.notices)


def add_notices(joined: xr.Dataset, file: str, notices: Iterable[str]) -> xr.Dataset:
    """Log notices about a later file as warnings, and keep them with the joined data."""
    lines = [f"{file}: {notice}" for notice in notices]
    for line in lines:
        logging.getLogger("statespace").warning("%s", line)
    return joined.assign_attrs({_NOTICES: "\n".join([*later_notices(joined), *lines])})


def later_notices(joined: xr.Dataset) -> list[str]:
    """What the user was told when later years were added to these data."""
    return joined.attrs.get(_NOTICES, "").splitlines()


def differ(one: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Where text differs, or numbers do by more than rounding. NaN differs from everything."""
    if is_text(one) or is_text(other):
        return one != other
    return ~(abs(one - other) <= 1e-6 * abs(other))


def _shown(value: xr.DataArray) -> str:
    if gaps_in(value):
        return "empty"
    return str(value.item()) if is_text(value) else f"{value.item():g}"


def _is_covariate(values: xr.DataArray) -> bool:
    return bool(values.attrs.get("covariate"))


def _compare_fitted_years(data: xr.Dataset, later: xr.Dataset, names: Sequence[str]) -> list[str]:
    """Say whether the later file repeats the fitted years, contradicts them, or adds to them."""
    notices = []
    for name in names:
        fitted = data[name]
        again = later[name].sel(year=data["year"].values).transpose(*fitted.dims)
        again, empty = fitted.copy(data=again.values), gaps_in(fitted).values
        differs = (~gaps_in(again) & differ(again, fitted)).values
        for cells, verb in ((differs & ~empty, "contradicts"), (differs & empty, "adds to")):
            if cells.any():
                cell = tuple(np.argwhere(cells)[0])
                where = ", ".join(f"{dim} {fitted[cell][dim].item()}" for dim in fitted.dims)
                now, was = _shown(again[cell]), _shown(fitted[cell])
                notices.append(
                    f"This file {verb} the fitted years in {cells.sum():,} of the values of "
                    f"{name} ({where}: {now} here, {was} in the fit). The fitted data "
                    "were kept. Fit again to use these."
                )
    last = int(data["year"].max())
    return notices or [f"Rows up to {last} agree with the fitted data, and were not used again."]

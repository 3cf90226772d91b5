"""Reading the covariates that a user expects in the years to come."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from os import PathLike
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.cells import as_text
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.abilities import HasCovariates, StatesAssumptions
from statespace.models.column_options import name_in
from statespace.models.contract import Model
from statespace.models.covariates import gaps_in, is_text
from statespace.models.formulas import beyond_the_fit
from statespace.models.future_covariates import Timing, future_caveats
from statespace.models.unknown_places import settle_unknown
from statespace.wording import spans

#: A table of ``year`` and covariates, perhaps with ``patch`` or ``site``.
FutureSource: TypeAlias = Source | pd.DataFrame | str | PathLike[str]

_PLACE_HEADERS = ("patch", "site", "patch id", "site id", "patch name", "site name", "id")


def covariates_of(model: object, data: xr.Dataset) -> dict[str, Timing]:
    """The covariates that act on a model's futures; none, for a model without that ability."""
    return model.covariate_timings(data) if isinstance(model, HasCovariates) else {}


def yearly_covariates(model: object, data: xr.Dataset) -> dict[str, Timing]:
    """Those of them that a table of the future can give."""
    timings = covariates_of(model, data).items()
    return {name: when for name, when in timings if name != "year" and "year" in data[name].dims}


def with_future(
    model: Model, data: xr.Dataset, ahead: xr.Dataset, future: FutureSource | None
) -> tuple[xr.Dataset, list[str]]:
    """Put the covariates of a user's table, if there is one, into the years `ahead` of `data`.

    Returns those years, and sentences on what was not used and on what stands for the rest.
    """
    timings, notices = covariates_of(model, data), []
    if future is not None:
        if not (yearly := yearly_covariates(model, data)):
            raise InputError(
                f"This fit of {model.name} has no covariate that varies by year, so a table of "
                "the future would change nothing. Leave it out, or fit again with such a covariate."
            )
        ahead, table = _read_future(Source.of(future), data, ahead, yearly)
        notices = [f"{table.name}: {notice}" for notice in table.notices]
    if isinstance(model, StatesAssumptions):
        notices = model.future_assumptions(data, ahead) + notices
    notices += beyond_the_fit(model, ahead, future=True)
    return ahead, future_caveats(data, timings, ahead) + notices


def tell(notices: list[str]) -> None:
    """Log what a result assumes, where the result itself is an array that would not show it."""
    for notice in notices:
        logging.getLogger("statespace").warning("%s", notice)


def _read_future(
    source: Source, data: xr.Dataset, ahead: xr.Dataset, timings: Mapping[str, Timing]
) -> tuple[xr.Dataset, Table]:
    dim = "patch" if "patch" in data.dims else "site"
    headers = tuple(header for header in _PLACE_HEADERS if header != dim)
    columns = [
        Column("year", "year", aliases=("survey year", "sample year")),
        Column(dim, "text", required=False, aliases=headers),
    ]
    if "species" in data.coords:
        columns.append(Column("species", "text", required=False))
    table = read_table(
        source,
        columns,
        key=["species", dim, "year"],
        covariates=True,
        text=True,
        input_name="future",
    )
    names = _used_columns(table, data, timings)
    rows = _placed(table, data, dim, source.drop_unknown)

    years, used_years = ahead["year"].to_numpy(), set()
    for header, name in names.items():
        column = ahead[name].transpose("visit", ..., "year", missing_dims="ignore")
        by_year = column.isel(visit=0, missing_dims="ignore")  # what is given holds for each visit
        given = (_labels if is_text(column) else _arranged)(rows, header, by_year, table)
        if "added" in ahead and by_year.ndim > 1:  # a scenario's new patches are like the others
            others = pd.DataFrame(given)
            usual = others.mode().reindex([0]) if is_text(column) else others.mean()
            given[ahead["added"].to_numpy()] = usual.to_numpy()
        given[..., ~timings[name].needed(years)] = np.nan
        taken = gaps_in(column).to_numpy() & pd.notna(given)
        used_years |= set(years[taken.reshape(-1, len(years)).any(axis=0)].tolist())
        filled = column.copy(data=np.where(taken, given, column))
        ahead = ahead.assign({name: filled.transpose(*ahead[name].dims)})
    _account_for_years(table, used_years, years, [timings[name] for name in names.values()])
    resampled = [name for name, timing in timings.items() if Timing.PLANNED not in timing]
    if lacking := [name for name in resampled if name not in names.values()]:
        table.notices.append(
            f"There is no column for {some(lacking)}, which is therefore unrelated to the "
            "covariates that were given."
        )
    return ahead, table


def _used_columns(table: Table, data: xr.Dataset, timings: Mapping[str, Timing]) -> dict[str, str]:
    """The covariate for which each useful column stands. The others get a notice."""
    names = {column: name_in(data, column) for column in table.covariates}
    names = {column: name for column, name in names.items() if name in timings}
    for column, name in names.items():
        if not is_text(data[name]):
            numbers = pd.to_numeric(table[column], errors="coerce").astype(float)
            table.refuse(
                ~np.isfinite(numbers) & table[column].notna(),
                f"{column} is not a number here, as it was in the fit. Correct it.",
            )
            table.frame[column] = numbers
    if not names:
        raise table.error(
            f"there is no column of numbers for the covariates of this fit ({some(timings)}). "
            + " ".join([table.found, *table.notices])
            + " Add or rename one, or correct any cell of it that is not a number."
        )
    for lost in table.receipt.columns:
        name = name_in(data, lost.name)
        if name in timings and name not in names.values() and _is_spoilt(table, lost.name):
            raise table.error(
                " ".join([f"the column {lost.header!r} cannot be read.", *table.notices])
                + " Correct it, or remove it."
            )
    unused = [
        column.header
        for column in table.receipt.columns
        if column.role != "wanted" and column.name not in names and not column.chooses_rows
    ]
    if unused:
        table.notices.append(
            f"Unused columns: {some(unused, 20)}. Only the fit's covariates that vary by year are "
            f"read ({some(timings)})."
        )
    return names


def _is_spoilt(table: Table, name: str) -> bool:
    return any(f"The column {name} was not read as a covariate" in said for said in table.notices)


def _placed(table: Table, data: xr.Dataset, dim: str, drop: bool) -> pd.DataFrame:
    """The rows, each with the ``_place`` of the data that it is for, and its ``_weight`` there.

    A table without places gives rows without them.
    """
    keys = [name for name in ("species", dim) if name in table]
    if not keys:
        return table.frame
    labels = data[dim].to_numpy()
    places = pd.DataFrame({dim: data.coords.get("place", data[dim]).to_numpy(), "_place": labels})
    places["_weight"] = 1.0
    if "species" in data.coords:
        places["species"] = data["species"].to_numpy()
    if "member" in data.dims:
        parts = {dim: "member", "_place": "member_patch", "_weight": "member_share"}
        members = pd.DataFrame({key: data[name].to_numpy() for key, name in parts.items()})
        places = pd.concat([places, members[members["_place"].isin(labels)]]).drop_duplicates(dim)

    ids, known = (frame[keys].astype(str).agg(" ".join, axis=1) for frame in (table.frame, places))
    left_out = ids.isin(data.attrs.get("other_patches", "").splitlines()) & ~ids.isin(known)
    settle_unknown(table, ids[~left_out], list(known), dim, "among the fitted places", drop)
    if left_out.any():
        table.notices.append(
            f"Rows for patches that were left out were not used ({some(ids[left_out].unique())})."
        )
    return table.frame.merge(places.astype(dict.fromkeys(keys, str)), on=keys)


def _arranged(rows: pd.DataFrame, header: str, like: xr.DataArray, table: Table) -> np.ndarray:
    """One column in the shape of `like`, whose last dimension is the year."""
    rows, years = rows.dropna(subset=header), like["year"].to_numpy()
    if "_place" not in rows or like.ndim == 1:
        by_year = rows.groupby("year")[header]
        if (by_year.nunique() > 1).any():
            table.notices.append(
                f"{like.name} was fitted with one value a year, so its values in different places "
                "were averaged."
            )
        elif "_place" in rows:
            table.notices.append(
                f"{like.name} was fitted with one value a year, so what is given for one place "
                "acts in all."
            )
        return by_year.mean().reindex(years).to_numpy(float) + np.zeros(like.shape)
    sums = rows.assign(_total=rows[header] * rows["_weight"]).groupby(["_place", "year"])
    means = (sums["_total"].sum() / sums["_weight"].sum()).unstack("year")
    grid = means.reindex(index=like[like.dims[0]].to_numpy(), columns=years)
    return grid.to_numpy(float, copy=True)


def _labels(rows: pd.DataFrame, header: str, like: xr.DataArray, table: Table) -> np.ndarray:
    """As `_arranged`, for text. A merged patch takes that of its largest part."""
    rows, years = rows.dropna(subset=header), like["year"].to_numpy()
    rows = rows.assign(_label=rows[header].map(as_text).astype(object))
    if "_place" not in rows or like.ndim == 1:
        by_year = rows.groupby("year")["_label"]
        if (by_year.nunique() > 1).any():
            raise table.error(
                f"{like.name} was fitted with one value a year, but here differs among places. "
                "Give it one."
            )
        return np.broadcast_to(by_year.first().reindex(years).to_numpy(object), like.shape).copy()
    rows = rows.sort_values("_weight", ascending=False, kind="stable")
    grid = rows.groupby(["_place", "year"])["_label"].first().unstack("year")
    grid = grid.reindex(index=like[like.dims[0]].to_numpy(), columns=years)
    return grid.to_numpy(object, copy=True)


def _account_for_years(
    table: Table, used: set[int], years: np.ndarray, timings: list[Timing]
) -> None:
    """Refuse a table that has none of the years to come, and name the years that go unused."""
    needed = np.any([timing.needed(years) for timing in timings], axis=0)
    rule = f"These futures use the covariates of {spans(years[needed])}"
    if any(Timing.NEXT_YEAR in timing for timing in timings):
        rule += ", as a year's row acts on the change to the next year"
    rule += ". What the data already hold is kept."
    if not used and not table["year"].isin(years[1:]).any():
        raise table.error(
            f"no value here is for the years to come; its years are {spans(table['year'])}. "
            f"{rule} Give later years, written in full."
        )
    if idle := set(table["year"].tolist()) - used:
        table.notices.append(f"The rows of {spans(idle)} were not used. {rule}")

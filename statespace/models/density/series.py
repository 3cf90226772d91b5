"""Yearly counts: reading them, describing them and writing them back.

The data are an `xarray.Dataset` on ``site`` and ``year``:

``count``
    NaN where there was no survey. It need not be whole.
``restart``
    1 where a new population begins, unrelated to that of the year before.
covariates
    Text, or numbers with the ``centre`` and ``scale`` that standardise them as attributes.
    ``filled`` lists any holes that were filled.
coordinates on ``site``
    ``place`` (the site's id in the file), and any of ``species, grid_ref, x, y, lon, lat``.
attributes
    ``whole_numbers`` and ``detection_limit``, fixed on reading so that subsets are treated alike.
    ``doubtful_positions``, if ``x, y`` seem not to be metres: why, for whatever needs them.

`records` says what visits and surveys add.
"""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Collection, Sequence
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.recording import accounted
from statespace.io.tables import Source, some
from statespace.models import patches
from statespace.models.contract import Input
from statespace.models.covariates import covariate_names, is_text, measure
from statespace.models.density import records
from statespace.models.density.series_rows import LOCATION, ONLY_SITE, read_rows
from statespace.models.density.units import common_step

SERIES = Input(
    "series", "year, count [site, species, visit, survey, restart, grid_ref or x, y, covariates]"
)

POOLED_SPECIES = (
    "Each species at each site is a series, and a fit pools them as it pools sites. To fit one "
    "species, select it when reading."
)
_MAX_YEARS = 2000


@accounted
def read_series(
    series: Source | pd.DataFrame | str | PathLike[str],
    *,
    species: str | None = None,
    breaks: Sequence[int] = (),
) -> xr.Dataset:
    """Read yearly counts, or an abundance index, from one or many sites.

    Parameters
    ----------
    series : path, DataFrame or Source
        Columns ``year, count``, or a column a year. Optional: ``site``; ``species``; ``restart``
        (yes where a new population begins); the site's ``grid_ref``, or ``x, y`` (m), or
        ``lon, lat``; ``visit``, for repeat counts within a year; ``survey``, for several kinds of
        count of one population. Other columns are kept as covariates.
        An empty cell or an absent row is "not surveyed", never zero.
    species : str, optional
        Read this species alone. Otherwise each species at each site is a series.
    breaks : sequence of int
        Years in which a new population begins at every site, as after a reintroduction.

    Returns
    -------
    xarray.Dataset
        ``count`` by ``site`` and ``year``. With visits or surveys that is their mean, and
        ``each_count`` has them all.

    Examples
    --------
    >>> import pandas as pd
    >>> counts = ss.read_series(pd.DataFrame({"year": [2001, 2002, 2004], "count": [14, 9, 0]}))
    >>> counts["count"].values.tolist()
    [[14.0, 9.0, nan, 0.0]]
    """
    source = Source.of(series)
    if species is not None:
        source = dataclasses.replace(source, keep={**source.keep, "species": species})
    table = read_rows(source)
    doubt = ""
    if "x" in table and "y" in table:
        # No fit uses the positions, so only what does (`sum_by_square`) refuses doubtful ones.
        doubt = patches.doubt_about_metres(table)
        table.notices += [doubt] if doubt else patches.extent_notices(table)
    data = with_breaks(from_frame(table.frame, table.covariates, table.notices), breaks)
    return data.assign_attrs(doubtful_positions=doubt) if doubt else data


def from_frame(
    frame: pd.DataFrame, covariates: Sequence[str] = (), notices: Sequence[str] = ()
) -> xr.Dataset:
    """Arrange a checked table, with a row for each count, as a data set."""
    notices = list(notices)
    frame = frame.assign(place=frame.get("site", ONLY_SITE))
    frame["site"] = frame.place
    if "species" in frame and (kinds := frame.species.nunique()) > 1:
        frame["site"] = frame.species + " " + frame.place
        notices.append(f"There are {kinds} species. {POOLED_SPECIES}")
    rows = frame if records.needs_records(frame, covariates) else None
    if rows is not None:
        frame = records.one_row_a_year(rows, covariates)
    surveyed = frame.groupby("site", sort=False)["count"].count() > 0
    if not surveyed.any():
        raise InputError("The series holds no counts: every cell of the count column is empty.")
    if not surveyed.all():
        notices.append(f"Sites without any count were left out: {some(surveyed.index[~surveyed])}.")
    sites = surveyed.index[surveyed]
    first, last = frame.year.min(), frame.year.max()
    if last - first >= _MAX_YEARS:
        raise InputError(f"The years run from {first} to {last}. Look for a mistyped year.")
    years = np.arange(first, last + 1)
    limits.require_at_most(
        len(sites) * len(years), limits.PATCH_YEARS, "site-years", "Read fewer sites at a time."
    )

    numbered = frame.assign(site=sites.get_indexer(frame["site"]))  # quicker to sort than names
    numbered, numbers = numbered[numbered["site"] >= 0], pd.RangeIndex(len(sites))

    def grid(name: str) -> np.ndarray:
        return on_grid(numbered, name, numbers, years)

    dims, count = ("site", "year"), grid("count")
    restart = grid("restart") == 1 if "restart" in frame else np.zeros(count.shape)
    data = xr.Dataset(
        {"count": (dims, count), "restart": (dims, restart.astype("int8"))},
        {"site": sites.to_numpy(dtype=str), "year": years},
    )
    by_site = numbered.groupby("site").first()
    for name in ("place", "species", *LOCATION):
        if name in by_site:
            text = name in ("place", "species", "grid_ref")
            column = (
                by_site[name].fillna("").to_numpy(str) if text else by_site[name].to_numpy(float)
            )
            data.coords[name] = ("site", column)
    for name in covariates:
        data[name] = (dims, grid(name), {"covariate": 1})
        data[name] = holes_filled(data[name])
        if not is_text(data[name]):
            data[name].attrs["centre"], data[name].attrs["scale"] = measure(data[name].values)
    if rows is not None:
        data = records.with_records(data, rows, covariates)
    whole, limit = counting_scale(data)
    if (step := common_step(records.by_record(data, "count"))) > 1:
        notices.append(
            f"Every count is a multiple of {step:,}, so they are treated as an index, and not as "
            "single animals."
        )
    elif not whole:
        notices.append("Some counts are not whole numbers, so they are treated as an index.")
    return data.assign_attrs(
        whole_numbers=int(whole), detection_limit=limit, notices="\n".join(notices)
    )


def counting_scale(data: xr.Dataset) -> tuple[bool, float]:
    """Whether the counts are of single animals, and the value below which one is recorded as zero.

    That is ½ for whole numbers, half the smallest positive value for an index with zeros, and 0
    for an index without.
    """
    if "whole_numbers" in data.attrs:
        return bool(data.attrs["whole_numbers"]), float(data.attrs["detection_limit"])
    counts = records.by_record(data, "count")
    counts = counts[np.isfinite(counts)]
    if (counts % 1 == 0).all() and common_step(counts) == 1:
        return True, 0.5
    return False, float(counts[counts > 0].min() / 2) if (counts == 0).any() else 0.0


def with_breaks(data: xr.Dataset, years: Sequence[int]) -> xr.Dataset:
    """Start a new population at every site in each of these years."""
    if not all(isinstance(year, int | np.integer) for year in years):
        raise InputError(f"Breaks must be years, such as [1983], not {list(years)}.")
    restart = data.get("restart", xr.zeros_like(data["count"], dtype="int8"))
    return data.assign(restart=restart.where(~data["year"].isin(list(years)), 1))


def describe_series(data: xr.Dataset, used: Collection[str] = ()) -> dict[str, str]:
    """Say what the data hold. Only the columns that are `used` are called covariates."""
    count, years = data.get(records.EACH_COUNT, data["count"]), data["year"].values
    seen = int(count.count())
    whole, _ = counting_scale(data)
    facts = {"Sites": f"{data.sizes['site']:,}"}
    if "species" in data.coords:
        facts["Species"] = some(np.unique(data["species"]))
    facts |= {
        "Years": f"{years[0]}–{years[-1]}",
        "Counts": f"{seen:,}, " + ("whole numbers" if whole else "an index, not whole numbers"),
        "Not surveyed": f"{float(data['count'].isnull().mean()):.1%} of site-years",
        "Range": f"{float(count.min()):,.6g} to {float(count.max()):,.6g}",
        "Total": f"{float(count.sum()):,.10g}",
        "Zeros": f"{int((count == 0).sum()):,}",
    }
    if surveys := records.surveys_of(data):
        facts["Surveys"] = some(surveys)
    if data.sizes.get("record", 1) > max(len(surveys), 1):
        made = count.notnull().groupby("record_survey").sum().values
        fewest, most = made[made > 0].min(), made.max()
        facts["Visits"] = f"{most} a year" if fewest == most else f"{fewest} to {most} a year"
    if "restart" in data and data["restart"].any():
        facts["Breaks"] = some(years[data["restart"].any("site").values])
    if names := [name for name in covariate_names(data) if name in used]:
        facts["Covariates"] = some(names)
    return facts


def series_table(data: xr.Dataset, as_given: Collection[str] = ()) -> pd.DataFrame:
    """Lay data out as the table that `read_series` takes. Columns `as_given` keep their holes."""
    data = data.assign({name: records.as_given(data[name]) for name in as_given})
    yearly = data.drop_dims("record", errors="ignore")
    frame = yearly.to_dataframe(dim_order=("site", "year")).reset_index()
    if records.has_records(data):
        own = [name for name in covariate_names(data) if f"each_{name}" in data]
        frame = records.rows_of(data, own).merge(frame.drop(columns=["count", *own]))
    frame["site"] = frame.get("place", frame["site"])
    if counting_scale(data)[0] and not (frame["count"] > 1e18).any():
        frame["count"] = frame["count"].astype("Int64")
    names = [
        "site",
        "species",
        "year",
        "survey",
        "visit",
        "count",
        *LOCATION,
        *covariate_names(data),
    ]
    names += ["restart"] if "restart" in frame and frame.restart.any() else []
    return frame[[name for name in dict.fromkeys(names) if name in frame]]


def on_grid(frame: pd.DataFrame, name: str, sites: pd.Index, years: np.ndarray) -> np.ndarray:
    """A column of a table with one row for each site and year, as an array along those."""
    wide = frame.pivot(index="site", columns="year", values=name)
    wide = wide.reindex(index=sites, columns=years)
    if not pd.api.types.is_numeric_dtype(frame[name]):
        return wide.astype(object).where(wide.notna(), "").to_numpy(dtype=str)
    return wide.to_numpy(dtype=float, copy=True)


def holes_filled(covariate: xr.DataArray) -> xr.DataArray:
    """What is the same at all sites (weather), or in all years (habitat), fills its own holes."""
    given = covariate.values
    if is_text(given):
        labels, codes = np.unique(np.append("", given.astype(str)), return_inverse=True)
        numbered = np.where(codes == 0, np.nan, codes)[1:].reshape(given.shape)
        filled = holes_filled(covariate.copy(data=numbered)).fillna(0).astype(int)
        return covariate.copy(data=labels[filled.values])
    values = pd.DataFrame(given)
    if len(values) > 1 and _is_constant(given, axis=0):
        values = values.ffill(axis=0).bfill(axis=0)
    elif _is_constant(given, axis=1):
        values = values.ffill(axis=1).bfill(axis=1)
    result, years = covariate.copy(data=values.to_numpy()), covariate["year"].values
    holes = zip(covariate["site"].values, np.isnan(given) & values.notna().to_numpy(), strict=True)
    result.attrs.pop("filled", None)
    if listed := {site: years[row].tolist() for site, row in holes if row.any()}:
        result.attrs["filled"] = json.dumps(listed)  # for `records.as_given`
    return result


def _is_constant(values: np.ndarray, axis: int) -> bool:
    """Whether the known values never differ along this axis."""
    return not (np.fmin.reduce(values, axis) < np.fmax.reduce(values, axis)).any()

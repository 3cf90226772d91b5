"""Yearly counts: reading them, describing them and writing them back.

The data are an `xarray.Dataset` on ``site`` and ``year``:

``count``
    NaN where there was no survey. It need not be whole.
``restart``
    1 where a new population begins, unrelated to that of the year before.
covariates
    Under their own names, with the ``centre`` and ``scale`` that standardise them as attributes.
coordinates on ``site``
    ``place`` (the site's id in the file), and any of ``species, grid_ref, x, y, lon, lat``.
attributes
    ``whole_numbers`` and ``detection_limit``, fixed on reading so that subsets are treated alike.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.contract import Input

SERIES = Input("series", "year, count [site, species, restart, grid_ref or x, y, covariates]")

_ONLY_SITE = "1"
_COLUMNS = (
    Column("site", "text", required=False),
    Column("species", "text", required=False),
    Column("year", "year", aliases=("sample year",)),
    Column("count", missing=True, minimum=0, aliases=("pop", "population", "abundance", "index")),
    Column("restart", "flag", required=False, missing=True),
    Column("grid_ref", "text", required=False, missing=True, aliases=("gridref", "grid reference")),
    Column("x", required=False, missing=True, unit="m", aliases=("easting",)),
    Column("y", required=False, missing=True, unit="m", aliases=("northing",)),
    Column("lon", required=False, missing=True, unit="degrees east", aliases=("longitude",)),
    Column("lat", required=False, missing=True, minimum=-90, maximum=90, aliases=("latitude",)),
)
_LOCATION = ("grid_ref", "x", "y", "lon", "lat")
_MAX_YEARS = 2000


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
        ``lon, lat``. Other columns of numbers are kept as covariates. An empty cell or an absent
        row is "not surveyed", never zero.
    species : str, optional
        Read this species alone. Otherwise each species at each site is a series.
    breaks : sequence of int
        Years in which a new population begins at every site, as after a reintroduction.

    Returns
    -------
    xarray.Dataset
        ``count`` by ``site`` and ``year``.
    """
    source = Source.of(series)
    if species is not None:
        source = dataclasses.replace(source, keep={**source.keep, "species": species})
    table = _read(source)
    return with_breaks(from_frame(table.frame, table.covariates, table.notices), breaks)


def from_frame(
    frame: pd.DataFrame, covariates: Sequence[str] = (), notices: Sequence[str] = ()
) -> xr.Dataset:
    """Arrange a checked table, with a row for each site and year, as a data set."""
    notices = list(notices)
    frame = frame.assign(place=frame.get("site", _ONLY_SITE))
    frame["site"] = frame.place
    if "species" in frame and (kinds := frame.species.nunique()) > 1:
        frame["site"] = frame.species + " " + frame.place
        notices.append(
            f"There are {kinds} species. Each species at each site is a series, and a fit pools "
            "them as it pools sites. To fit one species, select it when reading."
        )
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

    def grid(name: str) -> np.ndarray:
        wide = frame.pivot(index="site", columns="year", values=name)
        return wide.reindex(index=sites, columns=years).to_numpy(dtype=float, copy=True)

    dims, count = ("site", "year"), grid("count")
    restart = grid("restart") == 1 if "restart" in frame else np.zeros(count.shape)
    data = xr.Dataset(
        {"count": (dims, count), "restart": (dims, restart.astype("int8"))},
        {"site": sites.to_numpy(dtype=str), "year": years},
    )
    by_site = frame.groupby("site").first().reindex(sites)
    for name in ("place", "species", *_LOCATION):
        if name in by_site:
            text = name in ("place", "species", "grid_ref")
            column = (
                by_site[name].fillna("").to_numpy(str) if text else by_site[name].to_numpy(float)
            )
            data.coords[name] = ("site", column)
    for name in covariates:
        values = pd.DataFrame(grid(name))
        # What is the same at all sites (weather), or in all years (habitat), fills its own holes.
        if len(sites) > 1 and (values.nunique(axis=0) <= 1).all():
            values = values.ffill(axis=0).bfill(axis=0)
        elif (values.nunique(axis=1) <= 1).all():
            values = values.ffill(axis=1).bfill(axis=1)
        known = values.stack().dropna()
        attrs = {"covariate": 1, "centre": float(known.mean()), "scale": float(known.std(ddof=0))}
        data[name] = (dims, values.to_numpy(), attrs)
    whole, limit = counting_scale(data)
    if not whole:
        notices.append("Some counts are not whole numbers, so they are treated as an index.")
    return data.assign_attrs(
        whole_numbers=int(whole), detection_limit=limit, notices="\n".join(notices)
    )


def counting_scale(data: xr.Dataset) -> tuple[bool, float]:
    """Whether the counts are whole, and the value below which one is recorded as zero.

    That is ½ for whole numbers, half the smallest positive value for an index with zeros, and 0
    for an index without.
    """
    if "whole_numbers" in data.attrs:
        return bool(data.attrs["whole_numbers"]), float(data.attrs["detection_limit"])
    counts = data["count"].values[np.isfinite(data["count"].values)]
    if (counts % 1 == 0).all():
        return True, 0.5
    return False, float(counts[counts > 0].min() / 2) if (counts == 0).any() else 0.0


def with_breaks(data: xr.Dataset, years: Sequence[int]) -> xr.Dataset:
    """Start a new population at every site in each of these years."""
    if not all(isinstance(year, int | np.integer) for year in years):
        raise InputError(f"Breaks must be years, such as [1983], not {list(years)}.")
    restart = data.get("restart", xr.zeros_like(data["count"], dtype="int8"))
    return data.assign(restart=restart.where(~data["year"].isin(list(years)), 1))


def covariate_names(data: xr.Dataset) -> list[str]:
    """The variables that were read as covariates."""
    return [str(name) for name, values in data.items() if values.attrs.get("covariate")]


def describe_series(data: xr.Dataset) -> dict[str, str]:
    """Say what the data hold."""
    count, years = data["count"], data["year"].values
    seen = int(count.count())
    whole, _ = counting_scale(data)
    facts = {"Sites": f"{data.sizes['site']:,}"}
    if "species" in data.coords:
        facts["Species"] = some(np.unique(data["species"]))
    facts |= {
        "Years": f"{years[0]}–{years[-1]}",
        "Counts": f"{seen:,}, " + ("whole numbers" if whole else "an index, not whole numbers"),
        "Not surveyed": f"{1 - seen / count.size:.1%} of site-years",
        "Range": f"{float(count.min()):,.6g} to {float(count.max()):,.6g}",
        "Total": f"{float(count.sum()):,.10g}",
        "Zeros": f"{int((count == 0).sum()):,}",
    }
    if "restart" in data and data["restart"].any():
        facts["Breaks"] = some(years[data["restart"].any("site").values])
    if names := covariate_names(data):
        facts["Covariates"] = some(names)
    return facts


def series_table(data: xr.Dataset) -> pd.DataFrame:
    """Lay data out as the table that `read_series` takes."""
    frame = data.to_dataframe(dim_order=("site", "year")).reset_index()
    frame["site"] = frame.get("place", frame["site"])
    if counting_scale(data)[0] and not (frame["count"] > 1e18).any():
        frame["count"] = frame["count"].astype("Int64")
    names = ["site", "species", "year", "count", *_LOCATION, *covariate_names(data)]
    names += ["restart"] if "restart" in frame and frame.restart.any() else []
    return frame[[name for name in names if name in frame]]


def append_series(data: xr.Dataset, later: Source) -> xr.Dataset:
    """Add later counts of the same sites, keeping the covariates' scaling."""
    table, known = _read(later), series_table(data).astype({"count": float})
    last = int(data["year"].max())
    table.refuse(table["year"] <= last, f"the fit already covers the years to {last}. Remove them.")
    ids = [name for name in ("species", "site") if name in known]
    for name in ids:
        if name not in table and known[name].nunique() > 1:
            raise InputError(f"{table.name} needs a {name} column, as the fitted counts had.")
        table.frame[name] = table.frame.get(name, known[name][0])
    table.refuse(
        ~table.frame.set_index(ids).index.isin(known.set_index(ids).index),
        lambda row: f"{' '.join(row[ids])} is not among the fitted sites. Correct or remove it.",
    )
    names = covariate_names(data)
    rows = table.frame[[c for c in table.frame if c in known or c == "restart"]]
    joined = from_frame(pd.concat([known, rows], ignore_index=True), names)
    if counting_scale(data)[0]:
        table.refuse(table["count"] % 1 > 0, "the fit is of whole counts. Round this one.")
    for name in names:
        joined[name].attrs = data[name].attrs
    limit = counting_scale(data)[1] or joined.attrs["detection_limit"]
    return joined.assign_attrs(data.attrs, detection_limit=limit)


def _read(source: Source) -> Table:
    table = read_table(
        source, _COLUMNS, key=("species", "site", "year"), wide="count", covariates=True
    )
    table.covariates = [name for name in table.covariates if name != "place"]
    sites = table.frame.get("site", pd.Series(_ONLY_SITE, table.frame.index))
    for name in _LOCATION:
        if name in table:
            first = table[name].groupby(sites).transform("first")
            table.refuse(
                table[name].notna() & (table[name] != first),
                f"{name} differs from the site's earlier rows. Give each place its own site id.",
            )
    return table

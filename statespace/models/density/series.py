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
    ``doubtful_positions``, if ``x, y`` seem not to be metres: why, for whatever needs them.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Collection, Sequence
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.recording import accounted
from statespace.io.remedies import toml
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models import absences, later_years, patches
from statespace.models.contract import Input
from statespace.models.covariates import covariate_names, measure
from statespace.models.density.units import common_step

SERIES = Input("series", "year, count [site, species, restart, grid_ref or x, y, covariates]")

_ONLY_SITE = "1"
_COLUMNS = (
    Column("site", "text", required=False),
    Column("species", "text", required=False),
    Column("year", "year", aliases=("sample year",)),
    Column("count", missing=True, minimum=0, aliases=("pop", "population", "abundance", "index")),
    Column("restart", "flag", required=False, missing=True),
    Column("grid_ref", "text", required=False, missing=True, aliases=("gridref", "grid reference")),
    *patches.POSITIONS_BESIDE_COUNTS,
)
LOCATION = ("grid_ref", "x", "y", "lon", "lat")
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
    table = _read(source)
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

    numbered = frame.assign(site=sites.get_indexer(frame["site"]))  # quicker to sort than names
    numbered, numbers = numbered[numbered["site"] >= 0], pd.RangeIndex(len(sites))

    def grid(name: str) -> np.ndarray:
        return _grid(numbered, name, numbers, years)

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
        values = _holes_filled(grid(name))
        centre, scale = measure(values.to_numpy(float))
        attrs = {"covariate": 1, "centre": centre, "scale": scale}
        data[name] = (dims, values.to_numpy(), attrs)
    whole, limit = counting_scale(data)
    if (step := common_step(data["count"].values)) > 1:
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
    counts = data["count"].values[np.isfinite(data["count"].values)]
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
    if names := [name for name in covariate_names(data) if name in used]:
        facts["Covariates"] = some(names)
    return facts


def series_table(data: xr.Dataset) -> pd.DataFrame:
    """Lay data out as the table that `read_series` takes."""
    frame = data.to_dataframe(dim_order=("site", "year")).reset_index()
    frame["site"] = frame.get("place", frame["site"])
    if counting_scale(data)[0] and not (frame["count"] > 1e18).any():
        frame["count"] = frame["count"].astype("Int64")
    names = ["site", "species", "year", "count", *LOCATION, *covariate_names(data)]
    names += ["restart"] if "restart" in frame and frame.restart.any() else []
    return frame[[name for name in names if name in frame]]


def append_series(data: xr.Dataset, later: Source) -> xr.Dataset:
    """Add later counts of the same sites, by the rules of `later_years`.

    The covariates keep their scaling, and the counts their kind: whole numbers, or an index.
    """
    table = _read(later)
    years = later_years.years_through(table, data)
    _name_fitted_series(table, data, Source.of(later).drop_unknown)
    whole, limit = counting_scale(data)
    if whole:
        table.refuse(
            (table["count"] % 1 > 0) & (table["year"] > int(data["year"].max())),
            "the fit is of whole counts. Round this one.",
        )
    _notice_other_locations(table, data)

    dims, sites = ("site", "year"), data["site"].to_index()
    rows = table.frame.assign(restart=table.frame.get("restart", np.nan))
    seen = xr.Dataset(coords={"site": sites, "year": years})
    for name in ("count", "restart", *table.covariates):
        attrs = {"covariate": 1} if name in table.covariates else {}
        seen[name] = (dims, _grid(rows, name, sites, years), attrs)
    data = with_breaks(data, [])  # which gives it a `restart`, if it had none
    names = covariate_names(data)
    data = data.assign({n: data[n].broadcast_like(data["count"]) for n in names}).transpose(
        *dims, ...
    )
    joined = later_years.join_years(data, seen, table, ["count", "restart"])
    joined["restart"] = (joined["restart"] == 1).astype("int8")
    for name in names:
        joined[name] = joined[name].copy(data=_holes_filled(joined[name].values).to_numpy())
    # An index that had no zeros has no detection limit yet, and needs one if later years do.
    limit = limit or counting_scale(xr.Dataset({"count": joined["count"]}))[1]
    joined = joined.assign_attrs(whole_numbers=int(whole), detection_limit=limit)
    return later_years.with_notices(joined, data, table)


def _name_fitted_series(table: Table, data: xr.Dataset, drop_unknown: bool) -> None:
    """Make a later table's ``site`` the name of the fitted series that each row continues."""
    fitted = {"site": pd.Series(data.coords.get("place", data["site"]).values.astype(str))}
    if "species" in data.coords:
        fitted = {"species": pd.Series(data["species"].values.astype(str)), **fitted}
    elif "species" in table:
        kinds = table["species"].unique()
        table.refuse(
            table["species"] != kinds[0],
            f"there are several species ({some(kinds)}), and the fitted counts named none. Keep "
            "the rows of the one that was fitted.",
            f"If that is {kinds[0]}, {table.setting(f'keep.species = {toml([kinds[0]])}')}.",
        )
        table.notices.append(f"The fitted counts named no species, and are taken to be {kinds[0]}.")
    for name, labels in fitted.items():
        if name not in table and labels.nunique() > 1:
            remedy = table.where_to_find(Column(name, "text"))
            raise table.error(f"it needs a {name} column, as the fitted counts had.{remedy}")
        table.frame[name] = table.frame.get(name, labels[0])

    def in_full(ids: pd.DataFrame) -> pd.Series:
        return ids["species"] + " " + ids["site"] if "species" in fitted else ids["site"]

    series = dict(zip(in_full(pd.DataFrame(fitted)), data["site"].values, strict=True))
    places = in_full(table.frame)
    later_years.refuse_unknown_places(
        table, data, places, list(series), table["count"].notna(), drop_unknown
    )
    table.frame = table.frame.assign(site=places[table.frame.index].map(series))


def _notice_other_locations(table: Table, data: xr.Dataset) -> None:
    for name in LOCATION:
        if name in table and name in data.coords:
            fitted = table["site"].map(data[name].to_series())
            same = fitted == table[name] if name == "grid_ref" else abs(fitted - table[name]) < 1e-6
            if len(moved := table["site"][table[name].notna() & ~same].unique()):
                table.notices.append(
                    f"{name} differs from the fitted data ({some(moved)}). The counts were taken "
                    "to be of the same sites."
                )


def _grid(frame: pd.DataFrame, name: str, sites: pd.Index, years: np.ndarray) -> np.ndarray:
    wide = frame.pivot(index="site", columns="year", values=name)
    return wide.reindex(index=sites, columns=years).to_numpy(dtype=float, copy=True)


def _holes_filled(covariate: np.ndarray) -> pd.DataFrame:
    """What is the same at all sites (weather), or in all years (habitat), fills its own holes."""
    values = pd.DataFrame(covariate)
    if len(values) > 1 and _is_constant(covariate, axis=0):
        return values.ffill(axis=0).bfill(axis=0)
    if _is_constant(covariate, axis=1):
        return values.ffill(axis=1).bfill(axis=1)
    return values


def _is_constant(values: np.ndarray, axis: int) -> bool:
    """Whether the known values never differ along this axis."""
    return not (np.fmin.reduce(values, axis) < np.fmax.reduce(values, axis)).any()


def _for_moving_site(table: Table, name: str) -> str:
    """The remedy for a site with several positions."""
    several = name != "x" or "y" in table  # a lone X is more often what R calls its row names
    if "site" not in table and several and (offer := table.where_to_find(_COLUMNS[0])):
        return offer.strip()
    unread = {column: "" for column in LOCATION if column in table}
    return f"To read no positions, {table.setting(f'columns = {toml(unread)}')}."


def _read(source: Source) -> Table:
    table = read_table(
        source,
        _COLUMNS,
        key=("species", "site", "year"),
        wide="count",
        covariates=True,
        input_name="series",
        combining={"count": ["max", "mean", "sum"]},
    )
    table.receipt.pass_over_columns(["place"], "the name is in use")
    table.covariates = [name for name in table.covariates if name != "place"]
    sites = table.frame.get("site", pd.Series(_ONLY_SITE, table.frame.index))
    for name in LOCATION:
        if name in table:
            first = table[name].groupby(sites).transform("first")
            if (moved := table[name].notna() & (table[name] != first)).any():
                table.refuse(
                    moved,
                    f"{name} differs from the site's earlier rows. Give each place its own id.",
                    _for_moving_site(table, name),
                )
    absences.notice_none_in_series(table)
    return table

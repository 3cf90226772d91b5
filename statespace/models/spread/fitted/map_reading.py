"""Dated records with coordinates, laid out by place and year on a grid in km."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models import absences, later_years
from statespace.models.patches import POSITION_COLUMNS, doubt_about_metres, or_else, position_names

if TYPE_CHECKING:
    from statespace.models.spread.habitat_maps import HabitatMap

MOST_CELLS = 128  # along a side of the grid
_USUAL_CELLS = (12, 52)  # across the records, unless a cell is asked for
_MARGIN = 5  # cells
_FEW_ZEROS = 0.1
_LONGEST_SPAN = 200  # years
_LON_LAT = "EPSG:4326"
_COLUMNS = (
    Column("place", "text", required=False, aliases=("site", "patch", "trap")),
    *(dataclasses.replace(or_else(column), missing=False) for column in POSITION_COLUMNS),
    Column("year", "year", instead=("date",)),
    Column("date", "date", required=False, aliases=("event date",)),
    Column("visit", "text", required=False),
    Column("count", "count", False, True, ("individual count",)),
    Column("occupied", "flag", False, True, ("present", "presence", "detected", "found")),
    Column("effort", required=False, missing=True, minimum=0),
)
_ONLY_SIGHTINGS = (
    "these are sightings alone, with no search that found none. They show where people looked as "
    "much as where the species was, and recording that grows or shifts would pass for spread. Add "
    "a row with count 0 for each search that failed. If none was logged, take each place and year "
    "with records of similar species for a search: give this species' records as count (0 if "
    "none), and the number of the others' as effort. Or, if the front itself was well watched, fit "
    "its distance in each year with the model spread."
)


class Plane(NamedTuple):
    """How a table's positions become km. It is kept in the data's attrs, for later records.

    Attributes
    ----------
    crs, metres
        The model's own coordinate system (empty if unknown), and the metres in its unit.
    given_crs, given_metres
        The same for the x and y of the records. The metres are NaN for degrees.
    """

    crs: str = ""
    metres: float = 1.0
    given_crs: str = ""
    given_metres: float = 1.0


def read_records(
    source: Source, habitat: HabitatMap | None, recorded: str | None
) -> tuple[xr.Dataset, list[str]]:
    """The records by place and year from the first find on, and what the user should be told.

    They have ``count`` or ``occupied``, ``effort``, and ``x, y`` (km). ``first_x, first_y`` are the
    centre of the earliest finds, and ``first_spread`` a rough sd of the origin about that.
    """
    table, response = _table(source, recorded)
    results = table[response]
    if not (results > 0).any():
        raise table.error("no record is above zero, so there is no population to follow.")
    if not (results == 0).any():
        raise table.error(_ONLY_SIGHTINGS)
    if (zeros := (results.dropna() == 0).mean()) < _FEW_ZEROS:
        table.notices.append(
            f"Only {zeros:.0%} of the records are zeros. If other searches that found none went "
            "unlogged, add them, or the spread will seem faster than it is."
        )
    first, last = table["year"][results > 0].min(), table["year"][results.notna()].max()
    if last - first > _LONGEST_SPAN:
        raise table.error(f"years run from {first} to {last}. Check them.")
    if (early := table["year"] < first).any():
        table.notices.append(
            f"The model starts in {first}, with the first find. Earlier years were not used."
        )
        table.keep_rows(~early, "before the first find")
    plane = _plane(table, habitat)
    _place(table, plane)
    if habitat is not None:
        _require_on_map(table, habitat)
    data = _by_place_and_year(table, response).reindex(year=np.arange(first, last + 1))
    data["typical_effort"] = data["effort"].median()
    return with_first_finds(data).assign_attrs(plane._asdict()), table.notices


def with_first_finds(data: xr.Dataset) -> xr.Dataset:
    """Add where the first year's finds were."""
    records = data[response_of(data)]
    found = (records.isel(year=0) > 0).values
    x, y = data["x"].values[found], data["y"].values[found]
    data = data.assign(first_x=x.mean(), first_y=y.mean())
    scatter = math.sqrt((x.var() + y.var()) / 2)
    return data.assign(first_spread=math.hypot(scatter, 2 * rough_speed(data)))


def response_of(data: xr.Dataset) -> str:
    """The variable that holds the records."""
    return "count" if "count" in data else "occupied"


def from_first_finds(data: xr.Dataset) -> xr.DataArray:
    """Each place's distance (km) from the centre of the earliest finds."""
    return ((data["x"] - data["first_x"]) ** 2 + (data["y"] - data["first_y"]) ** 2) ** 0.5


def rough_speed(data: xr.Dataset) -> float:
    """The yearly advance (km) that would bring the front to nearly all the finds."""
    distance, found = from_first_finds(data), (data[response_of(data)] > 0).any("year")
    reach = max(float(distance[found].quantile(0.95)), float(distance.max()) / 10)
    return reach / (data.sizes["year"] + 2)


def grid_for(data: xr.Dataset, cell: float | None, margin: float | None) -> xr.Dataset:
    """Coordinates ``north`` and ``east`` (km) of cells that hold the places, with a margin."""
    extent = max(np.ptp(data[axis].values) for axis in "xy")
    if cell is None:
        # A kernel's σ is near the yearly advance, and the grid is true if a cell is under 1.5 σ.
        widest, finest = ((extent + 2 * (margin or 0)) / cells for cells in _USUAL_CELLS)
        cell = float(f"{np.clip(rough_speed(data), finest, widest):.2g}")
    beyond = _MARGIN if margin is None else max(math.ceil(margin / cell), 2)
    sizes = {axis: math.ceil(np.ptp(data[axis].values) / cell) + 1 + 2 * beyond for axis in "xy"}
    if (cells := max(sizes.values())) > MOST_CELLS:
        raise InputError(
            f"With a cell of {cell:g} km the grid would be {cells:,} cells across, and the limit "
            f"is {MOST_CELLS}. The places span {extent:.3g} km. The options cell and margin are in "
            "km: give a larger cell or a smaller margin, or leave them out."
        )
    if cell > extent / 4:
        raise InputError(
            f"A cell of {cell:g} km is too large for places that span {extent:.3g} km. The options "
            "cell and margin are in km: give smaller ones, or leave them out."
        )
    east, north = (
        (data[axis].values.min() + data[axis].values.max()) / 2
        + cell * (np.arange(n) - (n - 1) / 2)
        for axis, n in sizes.items()
    )
    return xr.Dataset(coords={"north": north, "east": east})


def append_records(data: xr.Dataset, later: Source) -> xr.Dataset:
    """Add the records of later years, by the rules of `later_years`. They may bring new places."""
    response = response_of(data)
    table, _ = _table(later, "counts" if response == "count" else "presence")
    _place(table, Plane(*(data.attrs[name] for name in Plane._fields)))
    if data.attrs["has_effort"] and "effort" not in table:
        table.frame["effort"] = float(data["typical_effort"])
        table.notices.append("There is no effort, so each is taken for a typical fitted survey.")
    elif "effort" in table and not data.attrs["has_effort"]:
        raise table.error(
            "the fitted records had no effort, so this one has no scale. To leave it out, "
            + table.setting('columns.effort = ""')
            + "."
        )
    cell = float(data["east"][1] - data["east"][0])
    for axis, along in (("x", data["east"].values), ("y", data["north"].values)):
        table.refuse(
            ~table[axis].between(along[1], along[-2] - cell / 1000),
            "this place is beyond the fitted grid. Check its position, or fit with a wider margin.",
        )
        fitted = table["place"].map(data[axis].to_series())
        table.refuse(
            abs(table[axis] - fitted) > cell / 100,
            lambda row: f"place {row['place']} lies elsewhere in the fitted data. Keep it fixed.",
        )
    seen = _by_place_and_year(table, response)
    seen = seen.reindex(year=later_years.years_through(table, data))
    if new := [place for place in seen["place"].values if place not in data.indexes["place"]]:
        table.notices.append(f"Places that were not fitted were added: {some(new)}.")
    places = [*data["place"].values, *new]
    data, seen = data.reindex(place=places), seen.reindex(place=places)
    data = data.assign({axis: data[axis].fillna(seen[axis]) for axis in "xy"})
    absences.notice_none_later(table, data, seen[response], table[response])
    joined = later_years.join_years(data, seen, table, [response])
    return later_years.with_notices(joined, data, table)


def _table(source: Source, recorded: str | None) -> tuple[Table, str]:
    """The records, and the column that holds their results."""
    table = read_table(
        source,
        _COLUMNS,
        key=["place", "x", "y", "lon", "lat", "year", "date", "visit"],
        wide="count",
        input_name="records",
        combining={"count": ["max"], "occupied": ["max"]},
    )
    if "year" not in table:
        table.frame["year"] = table["date"].dt.year.astype(int)
    if not position_names(table.frame.columns):
        raise table.error(
            f"each record needs x and y (or lon and lat), and there are none. {table.found} Add or "
            f"rename them.{table.where_to_find(*POSITION_COLUMNS[:2])}"
        )
    if "count" not in table and "occupied" not in table:
        raise table.error(
            f"there is no column count or occupied. {table.found} If one holds the results, rename "
            f"it. If not, {_ONLY_SIGHTINGS}"
        )
    if recorded == "counts" and "count" not in table:
        raise table.error('there is no count, but the model is of counts (recorded = "counts").')
    response = "count" if recorded != "presence" and "count" in table else "occupied"
    if "count" in table:
        found = table["count"].clip(upper=1)
        if "occupied" in table:
            table.refuse(
                abs(found - table["occupied"]) > 0, "count and occupied disagree. Mend one."
            )
            found = found.fillna(table["occupied"])
            table.frame["count"] = table["count"].mask(found == 0, 0)
        table.frame["occupied"] = found
        table.refuse(
            (found == 1) & table[response].isna(),
            "the species was found but not counted. Give the count, or fit presence alone with "
            "--option recorded=presence.",
        )
    if "effort" in table:
        table.refuse(
            table[response].notna() & ~(table["effort"] > 0),
            "a survey needs an effort above 0. Give it, or empty the result if none was made.",
        )
    return table, response


def _plane(table: Table, habitat: HabitatMap | None) -> Plane:
    if habitat is not None:
        own, given = habitat.grid, habitat.file_grid
        return Plane(own.crs, own.metres, given.crs, given.metres)
    if position_names(table.frame.columns) == ["x", "y"]:
        return Plane()
    # The mean direction, so that a study area may straddle the 180th meridian.
    lon = np.angle(np.exp(1j * np.radians(table["lon"].to_numpy())).mean(), deg=True)
    table.notices.append("Longitude and latitude were projected to km from their centre.")
    crs = f"+proj=aeqd +datum=WGS84 +lon_0={lon:.2f} +lat_0={table['lat'].mean():.2f}"
    return Plane(crs, 1.0, _LON_LAT, math.nan)


def _place(table: Table, plane: Plane) -> None:
    """Give each row ``x, y`` in km on the plane, and a ``place`` if it has none."""
    from statespace.io.grids import convert  # which loads PROJ

    axes = position_names(table.frame.columns)
    table.receipt.pass_over_columns({"x", "y", "lon", "lat"} - set(axes), "x and y served instead")
    x, y = (table[axis].to_numpy() for axis in axes)
    if "place" not in table:
        table.frame["place"] = [
            f"{east:.10g} {north:.10g}" for east, north in zip(x, y, strict=True)
        ]
    stated = [axis for axis in "xy" if axis in table.units]
    if axes == ["lon", "lat"] and not plane.crs:
        raise table.error(
            "lon and lat cannot be placed on a map, or among fitted records, with no coordinate "
            "system. Give x and y in the same coordinates, or give a raster with the option crs."
        )
    if axes == ["x", "y"]:
        if (stated or plane.given_metres == 1) and (doubt := doubt_about_metres(table)):
            raise table.error(doubt)
        if stated and math.isnan(plane.given_metres):
            raise table.error("the map or the fitted records are in degrees. Give lon and lat.")
        if stated:
            x, y = x / plane.given_metres, y / plane.given_metres
        elif plane == Plane():
            table.notices.append("No unit was stated for x and y, so they are taken to be in m.")
    placed = convert(x, y, plane.given_crs if axes == ["x", "y"] else _LON_LAT, plane.crs)
    table.frame["x"], table.frame["y"] = np.asarray(placed) * plane.metres / 1000
    usual = table.frame.groupby("place")[["x", "y"]].transform("first")
    table.refuse(
        (table.frame[["x", "y"]] != usual).any(axis=1),
        lambda row: f"place {row['place']} lies elsewhere in an earlier row. Give it one position.",
        "To know places by their positions alone, " + table.setting('columns.place = ""') + ".",
    )


def _require_on_map(table: Table, habitat: HabitatMap) -> None:
    grid = habitat.grid
    row, _ = grid.cells(*(table[axis].to_numpy() * 1000 / grid.metres for axis in "xy"))
    west, south, east, north = habitat.file_grid.bounds
    table.refuse(
        row < 0,
        f"this place is off the habitat map, whose x runs from {west:.8g} to {east:.8g} and y from "
        f"{south:.8g} to {north:.8g}. Give both in the same coordinates and units, or a wider map.",
    )


def _by_place_and_year(table: Table, response: str) -> xr.Dataset:
    frame = table.frame if "effort" in table else table.frame.assign(effort=1.0)
    places = frame.groupby("place", sort=False)[["x", "y"]].first()
    made = frame[frame[response].notna()]
    if repeats := int(made.duplicated(["place", "year"]).sum()):
        table.notices.append(
            f"{repeats:,} rows are further searches of a place in one year. Their results and "
            "efforts were added up."
        )
    totals = made.groupby(["place", "year"])[[response, "effort"]].sum().astype(float)
    if response == "occupied":
        totals[response] = totals[response].clip(upper=1)
    data = totals.to_xarray().reindex(place=places.index.to_numpy())
    data = data.assign_coords(place=places.index.to_numpy(str))
    data = data.assign({axis: ("place", places[axis].to_numpy()) for axis in "xy"})
    return data.assign_attrs(has_effort=int("effort" in table))


def records_table(data: xr.Dataset) -> pd.DataFrame:
    """Lay the records out as `read_records` takes them."""
    response = response_of(data)
    names = ["x", "y", response, *(["effort"] if data.attrs["has_effort"] else [])]
    rows = data[names].to_dataframe(["place", "year"]).dropna().reset_index()
    rows = rows.astype({response: int})[["place", "x", "y", "year", *names[2:]]]
    return rows.rename(columns={"x": "x (km)", "y": "y (km)"})

"""Where places are and how large: the one reader of patch tables.

Every model that takes places reads them here, so that a header or a unit means the same to all.
Positions end in metres and areas in m². A wrong unit gives numbers that look fine and a fit that
is wrong, so this module also asks whether the landscape is plausible. What a family then makes
of its patches (merged surveys, networks, sites of capture) is the family's own affair.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from statespace.errors import InputError
from statespace.io.names import plain_name
from statespace.io.remedies import toml
from statespace.io.tables import Column, Source, Table, read_table, require_values, some
from statespace.io.units import conversion
from statespace.landscape import geometry

_ID_HEADERS = ("patch", "patch id", "patch name", "site", "site id", "id", "trap", "name")
_SHORT_FOR_LONGITUDE = ("long", "lng")
_PLAUSIBLE_AREAS = (10, 1e7)  # m², for the median patch
_PLAUSIBLE_EXTENT = 3e6  # m
_MOST_IN_ONE_CLUMP = 3  # more patches than this, all overlapping, betray a wrong unit
_ROUNDING = 0.1  # the share by which an area may differ from that of its radius


def id_column(name: str = "patch", first: Sequence[str] = ()) -> Column:
    """The column that names a place, under any usual header. Those in `first` are tried first."""
    headers = dict.fromkeys([*first, *_ID_HEADERS])
    return Column(name, "text", aliases=tuple(header for header in headers if header != name))


def _optional(
    name: str, unit: str, *aliases: str, minimum: float | None = None, maximum: float | None = None
) -> Column:
    return Column(name, "number", False, True, aliases, unit, minimum, maximum)


def or_else(column: Column) -> Column:
    """Mark a position or size as one to ask for, in a refusal of other missing columns."""
    other = {"x": ("lon",), "y": ("lat",), "area": ("radius",)}
    return dataclasses.replace(column, instead=other.get(column.name, ()))


POSITION_COLUMNS = (
    _optional("x", "m", "easting"),
    _optional("y", "m", "northing"),
    _optional("lon", "degrees east", "longitude", *_SHORT_FOR_LONGITUDE, minimum=-360, maximum=360),
    _optional("lat", "degrees north", "latitude", minimum=-90, maximum=90),
)
SIZE_COLUMNS = (
    _optional("area", "m2", "patch area", minimum=0),
    _optional("radius", "m", minimum=0),
)
#: For a table of counts that may also say where they were made. There ``long`` and ``lng`` stay
#: covariates, which stored runs rely on; `position_names` still finds them beside a latitude.
POSITIONS_BESIDE_COUNTS = tuple(
    dataclasses.replace(column, aliases=("longitude",)) if column.name == "lon" else column
    for column in POSITION_COLUMNS
)


@dataclass(frozen=True)
class Precedence:
    """Which column is used where a table says one thing twice.

    A run resumes only on the very numbers that it began with, so a family keeps its choice.

    Attributes
    ----------
    ids : tuple of str
        Headers that name the patch before any other but ``patch``.
    sizes : tuple of str
        ``area`` and ``radius``, the preferred first.
    degrees_before_eastings : bool
        Whether ``lon, lat`` come before ``easting, northing``. They never come before ``x, y``.
    """

    ids: tuple[str, ...] = ()
    sizes: tuple[str, str] = ("area", "radius")
    degrees_before_eastings: bool = False


@dataclass(frozen=True)
class Patches:
    """A checked patch table.

    Attributes
    ----------
    table : Table
        With ``patch``; ``x, y`` (m) if `placed`; ``area`` (m²) and ``radius`` (m) if `sized`.
    circle : numpy.ndarray
        For each row, the number of the circle that it is part of once overlaps are merged.
    placed, sized : bool
    """

    table: Table
    circle: np.ndarray
    placed: bool
    sized: bool


def read_patch_table(
    source: Source,
    further: Sequence[Column] = (),
    *,
    spatial: bool = True,
    covariates: bool = False,
    precedence: Precedence | None = None,
    by_distances: bool = False,
    fill_areas: bool = False,
    without_positions: str = "",
    merges_near: bool = False,
) -> Patches:
    """Read a table with a row for each patch, and check that it is a plausible landscape.

    Parameters
    ----------
    source : Source
    further : sequence of Column
        What the model reads besides ids, positions and sizes.
    spatial : bool
        Whether every patch must have a position and a size.
    covariates : bool
        Also read the other columns, of numbers or text.
    precedence : Precedence, optional
    by_distances : bool
        Whether a table of distances places the patches. Positions are then only for maps, so none
        is needed and nothing is merged.
    fill_areas : bool
        Give patches of unknown size the median, and merge them only with a patch that holds their
        centre. If any patch has a position, all then need one.
    without_positions : str
        A further remedy, for a table that has none.
    merges_near : bool
        Whether the model can take the source's ``merge_distance``, which is otherwise refused.

    Raises
    ------
    InputError
        Naming the file, the row, the cause and the remedy.
    """
    precedence, gap = precedence or Precedence(), 0.0
    if merges_near:
        gap, source = _merge_distance(source), dataclasses.replace(source, merge_distance=0.0)
    places = (dataclasses.replace(c, needed=spatial and not by_distances) for c in POSITION_COLUMNS)
    sizes = (dataclasses.replace(column, needed=spatial) for column in SIZE_COLUMNS)
    measures = [*places, *sizes]
    if not fill_areas:
        measures = [or_else(column) if column.needed else column for column in measures]
    columns = (id_column(first=precedence.ids), *measures, *further)
    table = read_table(
        source, columns, key=["patch"], covariates=covariates, text=covariates, input_name="patches"
    )
    axes = _choose_axes(table, source, precedence)
    size = [name for name in precedence.sizes if name in table][:1]
    if by_distances and table.frame[axes].isna().any(axis=None):
        axes = []
        table.notices.append("Positions were not read, since some patches lack them.")
    unknown = np.zeros(len(table), bool)
    if fill_areas:
        axes, size = ([n for n in names if table[n].notna().any()] for names in (axes, size))
        axes = axes if len(axes) == 2 else []
        require_values(table, axes, source.drop_incomplete)
        unknown = _fill_sizes(table, size[0]) if size else unknown
    elif spatial:
        _require_columns(table, bool(axes) or by_distances, size, without_positions)
    elif table.frame[axes + size].isna().any(axis=None):
        axes, size = [], []
        table.notices.append("Positions and areas were not read, since some patches lack them.")
    _note_unused(table, axes, size)
    require_values(table, axes + size, source.drop_incomplete)
    if size:
        _complete_sizes(table, size[0])
    if axes == ["lon", "lat"]:
        metres = geometry.project(table["lon"].to_numpy(), table["lat"].to_numpy())
        table.frame["x"], table.frame["y"] = metres
        table.notices.append("Longitude and latitude were projected to metres from their centre.")
    elif axes and (doubt := doubt_about_metres(table)):
        if size and not by_distances:
            raise table.error(doubt)
        table.notices.append(doubt)  # without sizes nothing is merged, so no result is at stake

    circle = np.arange(len(table))
    if axes:
        table.notices += extent_notices(table)
    if axes and size and not by_distances:
        extent = table["area"].to_numpy()
        extent = np.where(unknown, 1e-6, extent) if unknown.any() else extent
        x, y = table["x"].to_numpy(), table["y"].to_numpy()
        circle = geometry.merge_overlaps(x, y, extent)
        _check_overlaps(table, circle)
        if gap:
            touching, circle = circle, geometry.merge_overlaps(x, y, extent, gap)
            _check_merging(table, gap, touching, circle)
    elif gap:
        why = "a table of distances is used" if by_distances else "they lack positions or sizes"
        raise table.error(
            f"`merge_distance` cannot merge these patches, as {why}. Remove it, or give every "
            "patch x, y and area alone."
        )
    return Patches(table, circle, placed=bool(axes), sized=bool(size))


def position_names(names: Collection[object]) -> list[str]:
    """The two of `names` that give a position, east then north: metres before degrees."""
    pairs = [["x", "y"], *([east, "lat"] for east in ("lon", *_SHORT_FOR_LONGITUDE))]
    return next((pair for pair in pairs if all(name in names for name in pair)), [])


def doubt_about_metres(table: Table) -> str:
    """Why a table's ``x, y`` cannot be taken for metres, with the remedy. Empty if they can."""
    stated = [axis for axis in "xy" if axis in table.units]
    if len(stated) == 1 and conversion(unit := table.units[stated[0]], "m") != (1, 0):
        other = "y" if stated == ["x"] else "x"
        return (
            f"{stated[0]} is in {unit}, but {other} has no unit and would be read as metres. To "
            "name its unit, " + table.setting(f'units.{other} = "{unit}"') + "."
        )
    points = _known_points(table)
    if stated or not len(points):
        return ""
    extent = np.ptp(points, axis=0).max()
    if abs(points).max() <= 180 and 0 < extent < 10 and (points % 1).any():
        headers = {"lon": table.headers.get("x", "x"), "lat": table.headers.get("y", "y")}
        in_degrees = table.setting(f"columns = {toml(headers)}")
        return (
            f"x and y ({points[0, 0]:g}, {points[0, 1]:g}) look like degrees or kilometres: as "
            f"metres, all places would lie within {extent:.2g} m."
            + (f" If they are lon and lat, {in_degrees}." if abs(points[:, 1]).max() <= 90 else "")
            + f" If they are kilometres, {_in_unit(table, 'km')}. If they are metres after all, "
            f"{_in_unit(table, 'm')}."
        )
    return ""


def extent_notices(table: Table) -> list[str]:
    """A notice if a table's ``x, y`` lie further apart than a study's places usually do."""
    points = _known_points(table)
    if len(points) and (extent := np.ptp(points, axis=0).max()) > _PLAUSIBLE_EXTENT:
        return [f"Check the coordinates and their units: the places span {extent / 1000:,.0f} km."]
    return []


def _known_points(table: Table) -> np.ndarray:
    return table.frame[["x", "y"]].dropna().to_numpy()


def _choose_axes(table: Table, source: Source, precedence: Precedence) -> list[str]:
    axes = position_names(table.frame.columns)
    if axes == ["x", "y"] and "lon" in table and "lat" in table:
        eastings = any(
            axis not in source.columns
            and plain_name(table.headers.get(axis, "")).startswith(("easting", "northing"))
            for axis in axes
        )
        unused = ["lon", "lat"]
        if eastings and precedence.degrees_before_eastings:
            axes, unused = unused, axes
        used, other = (" and ".join(table.headers.get(n, n) for n in p) for p in (axes, unused))
        table.notices.append(f"Positions were taken from {used}; {other} were not used.")
    return axes


def _note_unused(table: Table, axes: list[str], size: list[str]) -> None:
    for columns, chosen in ((POSITION_COLUMNS, axes), (SIZE_COLUMNS, size)):
        why = (
            f"{' and '.join(chosen)} served instead"
            if chosen
            else "some patches lack a position or size"
        )
        table.receipt.pass_over_columns({column.name for column in columns} - set(chosen), why)


def _require_columns(table: Table, placed: bool, size: list[str], without_positions: str) -> None:
    if placed and size:
        return
    x, y, lon, lat = POSITION_COLUMNS
    area, radius = SIZE_COLUMNS
    wanted = [] if placed else ["x and y (or lon and lat)"]
    wanted += [] if size else ["area (or radius)"]
    pairs = (
        [[]]
        if placed
        else [[c for c in pair if c.name not in table] for pair in ((x, y), (lon, lat))]
    )
    sizes = [[]] if size else [[area], [radius]]
    offers = (table.where_to_find(*pair, *measure) for pair in pairs for measure in sizes)
    remedy = next(filter(None, offers), "")
    if placed and not remedy:
        remedy = f" To assume a radius of 20 m for all, {table.setting('constants.radius = 20')}."
    if without_positions and not placed:
        remedy += f" {without_positions}"
    raise table.error(
        f"this model needs each patch's {' and '.join(wanted)}, and there is no such column. "
        f"{table.found} Add or rename it.{remedy}"
    )


def _in_unit(table: Table, unit: str) -> str:
    return table.setting(f'units.x = "{unit}"', f'units.y = "{unit}"')


def _fill_sizes(table: Table, given: str) -> np.ndarray:
    """Give patches of unknown size the median of the others, and mark them."""
    unknown, typical = table[given].isna(), table[given].median()
    if unknown.any():
        table.frame[given] = table[given].fillna(typical)
        table.notices.append(
            f"Patches whose {given} is unknown were given the median, {typical:,.0f}, so their "
            f"quality stands for size as well: {some(table['patch'][unknown])}."
        )
    return unknown.to_numpy()


def _complete_sizes(table: Table, given: str) -> None:
    """Derive the radius from the area, or the area from the radius, and check them."""
    empty = table[given] < 1e-9
    table.refuse(
        empty,
        lambda row: f"patch {row['patch']} has {given} 0. Give its size, or remove the row.",
        table.leaving_out("patch", table["patch"][empty]),
    )
    if "area" in table and "radius" in table:
        differ = abs(np.pi * table["radius"] ** 2 - table["area"]) > _ROUNDING * table["area"]
        if differ.any():
            other = "radius" if given == "area" else "area"
            table.notices.append(
                f"Area and radius disagree ({some(table['patch'][differ])}), and the {given} was "
                f"used. To use the {other}, " + table.setting(f'columns.{given} = ""') + "."
            )
    if given == "area":
        table.frame["radius"] = np.sqrt(table["area"] / np.pi)
    else:
        table.frame["area"] = np.pi * table["radius"] ** 2

    typical = table["area"].median()
    if not _PLAUSIBLE_AREAS[0] <= typical <= _PLAUSIBLE_AREAS[1]:
        small = typical < _PLAUSIBLE_AREAS[0]
        table.notices.append(
            f"Check the units: a median patch area of {typical:,.3g} m² is implausibly "
            + ("small. Are the areas in hectares or km²?" if small else "large.")
        )
    if len(table) > 1 and table["radius"].nunique() == 1:
        radius = table["radius"].iloc[0]
        table.notices.append(f"Every patch is taken to have a radius of {radius:g} m.")


def _check_overlaps(table: Table, circle: np.ndarray) -> None:
    assumed = "Coordinates are taken to be metres (not km) and areas m²"
    if len(circle) > _MOST_IN_ONE_CLUMP and not circle.any():
        remedy = f"If they are km, {_in_unit(table, 'km')}."
        raise table.error(
            f"the patches all overlap, and would be merged into one. {assumed}. "
            + (remedy if "x" in table.headers and "x" not in table.units else "Check their units.")
        )
    if np.mean(np.bincount(circle)[circle] > 1) > 0.5:
        table.notices.append(f"Check the units: most patches overlap. {assumed}.")


def _merge_distance(source: Source) -> float:
    gap = source.merge_distance
    if isinstance(gap, bool) or not isinstance(gap, Real) or not 0 <= gap < math.inf:
        raise InputError(
            f"{source.name}: `merge_distance` must be a number of metres, 0 or more, not {gap!r}."
        )
    return float(gap)


def _check_merging(table: Table, gap: float, touching: np.ndarray, near: np.ndarray) -> None:
    """`touching` and `near` number the circles, without and with the merging distance."""
    if touching.any() and not near.any() and len(near) > _MOST_IN_ONE_CLUMP:
        raise table.error(
            f"a `merge_distance` of {gap:g} m would merge all the patches into one. Give a "
            "shorter one, in metres."
        )
    if near.max() == touching.max():
        table.notices.append(f"The merge_distance of {gap:g} m merged no further patches.")

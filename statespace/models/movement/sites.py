"""The places where animals are caught: circles from a table, or polygons from a map.

Either way the data have ``x`` and ``y`` (site; m). Circles add ``radius``. Polygons add
``outline`` (site), and ``area_outline`` and ``area_habitat`` (area), with outlines as WKT.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError, import_extra
from statespace.io import limits
from statespace.io.source import setting
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.landscape.geometry import merge_overlaps, project
from statespace.landscape.maps import read_polygons

SITE = Column("patch", "text", aliases=("site", "trap"))
SITE_CLASS = Column("site_class", "text", required=False)
_NAMES = ("site", "trap", "name", "id")
_CIRCLES = (
    Column("patch", "text", aliases=_NAMES),
    *(Column(name, required=False, unit="m") for name in ("x", "y", "radius")),
    Column("area", required=False, unit="m2"),
    Column("lon", "number", False, False, ("longitude",), "degrees east", -180, 180),
    Column("lat", "number", False, False, ("latitude",), "degrees north", -90, 90),
    SITE_CLASS,
)
_AREAS = (
    Column("patch", "text", required=False, missing=True, aliases=_NAMES),
    Column("habitat", "text", required=False),
    Column("site_class", "text", required=False, missing=True),
)
_SLIVER = 0.02  # of a site's area: less than this is put down to digitising


def read_sites(
    sources: Mapping[str, Source], habitats: tuple[str, ...], barriers: tuple[str, ...]
) -> xr.Dataset:
    """Read whichever landscape was given."""
    given = {"patches", "habitat", "sites"}.intersection(sources)
    if given == {"patches"}:
        return _circles(read_table(sources["patches"], _CIRCLES, key=["patch"]))
    if given in ({"habitat"}, {"habitat", "sites"}):
        return _polygons(sources, habitats, barriers)
    raise InputError(
        "Give the landscape in one way: as circles (--patches), or as polygons (--habitat, with "
        "--sites if the searched sites are not the patches themselves)."
    )


def site_tables(data: xr.Dataset) -> dict[str, pd.DataFrame]:
    """The landscape, as tables that `read_sites` takes."""
    names = {"patch": data["site"].values}
    if "outline" not in data:
        return {"patches": pd.DataFrame(names | {c: data[c].values for c in ("x", "y", "radius")})}
    areas = {"habitat": data["area_habitat"].values, "geometry": data["area_outline"].values}
    return {
        "habitat": pd.DataFrame(areas),
        "sites": pd.DataFrame(names | {"geometry": data["outline"].values}),
    }


def merged_circles(data: xr.Dataset) -> tuple[np.ndarray, ...]:
    """Centres and radii with no overlaps left; then each site's circle, and its share of it."""
    x, y, area = data["x"].values, data["y"].values, np.pi * data["radius"].values ** 2
    place = merge_overlaps(x, y, area)
    total = np.bincount(place, area)
    centres = np.column_stack([np.bincount(place, area * axis) / total for axis in (x, y)])
    return centres, np.sqrt(total / np.pi), place, area / total[place]


def _circles(table: Table) -> xr.Dataset:
    limits.require_at_most(
        len(table), limits.NETWORK_PATCHES, "patches", "Keep those in and near the study area."
    )
    if "x" in table and "y" in table:
        x, y = table["x"].to_numpy(), table["y"].to_numpy()
    elif "lon" in table and "lat" in table:
        x, y = project(table["lon"].to_numpy(), table["lat"].to_numpy())
    else:
        raise InputError(f"{table.name}: give each patch's x and y in metres, or lon and lat.")
    size = next((name for name in ("radius", "area") if name in table), None)
    if size is None:
        raise InputError(
            f"{table.name}: give each patch's area or radius. To assume one radius for all, "
            + setting("constants.radius = 20")
            + "."
        )
    table.refuse(table[size] <= 0, f"the {size} is not above 0. Correct it.")
    radius = table[size] if size == "radius" else np.sqrt(table[size] / np.pi)
    data = _dataset(table.frame, x, y).assign(radius=("site", radius.to_numpy()))
    notices, place = table.notices, merged_circles(data)[2]
    if len(place) > 1 and not place.any():
        raise InputError(
            f"{table.name}: the patches all overlap. Check that places and sizes are in metres."
        )
    if len(shared := np.flatnonzero(np.bincount(place) > 1)):
        merged = ("+".join(data["site"].values[place == circle]) for circle in shared)
        notices.append(
            f"Overlapping circles were merged ({some(merged)}). Moves within a merged patch tell "
            "nothing; to use them, give the landscape as polygons."
        )
    if len(place) > 1 and radius.nunique() == 1:
        notices.append(f"Every patch is taken to have a radius of {radius.iloc[0]:g} m.")
    return data.assign_attrs(notices="\n".join(notices))


def _polygons(
    sources: Mapping[str, Source], habitats: tuple[str, ...], barriers: tuple[str, ...]
) -> xr.Dataset:
    shapely = import_extra("shapely", "gis")
    areas, crs = read_polygons(sources["habitat"], _AREAS)
    kind = areas.frame.get("habitat", pd.Series("patch", areas.frame.index)).str.casefold()
    kind = kind.mask(kind.isin(barriers), "barrier")
    order = ["matrix", *habitats, "patch", "barrier"]  # a later class covers an earlier one
    areas.refuse(
        ~kind.isin(order),
        lambda row: (
            f"the habitat {row['habitat']!r} is unknown. The classes are "
            f"{', '.join(dict.fromkeys([*order, *barriers]))}. Rename it, or name it in the option "
            "`habitats` (to estimate movement in it) or `barriers`."
        ),
    )
    drawn = {name: shapely.union_all(areas["geometry"][kind == name]) for name in order}
    cover = {
        name: drawn[name].difference(shapely.union_all([drawn[n] for n in order[i + 1 :]]))
        for i, name in enumerate(order[1:], 1)
    }
    for name in order[1:-1]:
        if cover[name].is_empty:
            raise InputError(
                f"{areas.name}: no area has the habitat {name!r}. Check the column 'habitat'."
            )
    notices = list(areas.notices)
    if "sites" in sources:
        table = read_polygons(sources["sites"], (_CIRCLES[0], SITE_CLASS), crs)[0]
        notices += table.notices
    elif "patch" in areas:
        table = areas
        table.frame = table.frame[kind == "patch"]
        if unnamed := table["patch"].isna().sum():
            notices.append(f"{unnamed} patches have no name, and count as habitat never searched.")
    if "sites" not in sources and ("patch" not in areas or table["patch"].isna().all()):
        raise InputError(
            f"{areas.name}: no column names the patches. Give --sites, or "
            + setting('columns.patch = "its header"')
            + "."
        )
    features = table.frame.groupby("patch", sort=False)
    sites = features.first().reset_index()
    outlines = np.array([shapely.union_all(part) for _, part in features["geometry"]])
    outlines = _within_one_habitat(table.name, sites["patch"], outlines, cover, notices)
    x, y = shapely.get_coordinates(shapely.centroid(outlines)).T
    present = {name: area for name, area in cover.items() if not area.is_empty}
    return _dataset(sites, x, y).assign(
        outline=("site", shapely.to_wkt(outlines, rounding_precision=4)),
        area_outline=("area", shapely.to_wkt(list(present.values()), rounding_precision=4)),
        area_habitat=("area", list(present)),
    ).assign_attrs(notices="\n".join(notices))  # fmt: skip


def _within_one_habitat(
    file: str, names: pd.Series, outlines: np.ndarray, cover: dict[str, Any], notices: list[str]
) -> np.ndarray:
    """Refuse sites that overlap, and cut each down to the habitat that holds most of it."""
    shapely = import_extra("shapely", "gis")
    area = shapely.area(outlines)
    for i, j in shapely.STRtree(outlines).query(outlines, "intersects").T:
        if i < j and outlines[i].intersection(outlines[j]).area > _SLIVER * min(area[i], area[j]):
            raise InputError(
                f"{file}: the sites {names[i]} and {names[j]} overlap. Redraw them, or give them "
                "one name."
            )
    pieces = np.array(
        [
            shapely.difference(outlines, shapely.union_all(list(cover.values()))),
            *(shapely.intersection(outlines, cover[name]) for name in cover if name != "barrier"),
        ]
    )
    largest = pieces[shapely.area(pieces).argmax(axis=0), np.arange(len(outlines))]
    kept = shapely.area(largest) / area
    if (kept < _SLIVER).any():
        raise InputError(
            f"{file}: sites lie in a barrier ({some(names[kept < _SLIVER])}). Move them."
        )
    if (kept < 1 - _SLIVER).any():
        notices.append(
            "Sites that cross a habitat's edge were cut down to the habitat that holds most of "
            f"them ({some(names[kept < 1 - _SLIVER])}; at worst {kept.min():.0%} was kept)."
        )
    trimmed = []
    for piece in largest:
        parts = shapely.get_parts(piece)
        trimmed.append(shapely.union_all(parts[shapely.area(parts) > 1e-3 * piece.area]))
    return np.array(trimmed)


def _dataset(frame: pd.DataFrame, x: np.ndarray, y: np.ndarray) -> xr.Dataset:
    data = xr.Dataset(
        {"x": ("site", x), "y": ("site", y)}, {"site": np.asarray(frame["patch"], str)}
    )
    if "site_class" in frame:
        data["class_of_site"] = ("site", np.asarray(frame["site_class"].fillna("other"), str))
    return data

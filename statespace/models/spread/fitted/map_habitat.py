"""A habitat map, as the share that each kind of habitat has of each cell of a model's grid."""

from __future__ import annotations

import dataclasses
import unicodedata
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.tables import Column, Source, read_table, some
from statespace.models.patches import POSITION_COLUMNS, doubt_about_metres

if TYPE_CHECKING:
    from statespace.io.rasters import Raster

#: The kind in which nothing breeds, and the one kind where there is no map.
UNSUITABLE, EVERYWHERE = "unsuitable", "all"

_MOST_KINDS = 6
_TABLES = (".csv", ".tsv", ".xlsx")
_COLUMNS = (
    *(dataclasses.replace(axis, required=True, missing=False) for axis in POSITION_COLUMNS[:2]),
    Column("habitat", "text", missing=True, aliases=("class", "cover", "value", "z")),
)


class HabitatMap(NamedTuple):
    """A raster, and the names of its values 0, 1, ... if it came with words."""

    raster: Raster
    words: Sequence[str] = ()
    is_table: bool = False


def read_habitat(source: Source, settings: Mapping[str, Any]) -> HabitatMap:
    """Read a raster with the `settings` of `read_raster`, or a table of the cells' centres."""
    from statespace.io.rasters import read_raster  # which loads PROJ

    if source.in_memory or Path(source.path).suffix.lower() in _TABLES:
        return _from_table(source)
    plain = Source(source.path)
    if given := [name for name, value in vars(source).items() if value != getattr(plain, name)]:
        raise InputError(
            f"{source.name}: a raster has no use for the setting {some(given)}. Remove it. The "
            f"model's options for a raster are {', '.join(settings)} and habitat_classes."
        )
    try:
        return HabitatMap(read_raster(source.path, **settings))
    except InputError as error:
        named = [name for name in settings if f"`{name}`" in str(error)]
        how = f" It is an option of the model: --option {named[0]}=VALUE." if named else ""
        raise InputError(f"{error}{how}") from None


def habitat_shares(
    habitat: HabitatMap,
    grid: xr.Dataset,
    classes: Mapping[str, Sequence[str]],
    ends: Sequence[float],
    notices: list[str],
) -> xr.DataArray:
    """Average the map over the cells (north, east) of `grid`. The commonest class comes first."""
    raster = habitat.raster
    side, (west, north) = raster.cell / 1000, np.multiply(raster.origin, raster.grid.metres / 1000)
    rows, columns = raster.values.shape
    down = _overlaps(grid["north"].values, north - side * (np.arange(rows) + 0.5), side)
    across = _overlaps(grid["east"].values, west + side * (np.arange(columns) + 0.5), side)
    used_rows, used_columns = down.any(axis=0), across.any(axis=0)
    values = raster.values[np.ix_(used_rows, used_columns)]
    if np.isnan(values).all():
        raise InputError(f"{raster.name}: the map has no data near the records. Check both.")
    kinds = _kinds(habitat, values, classes, ends, notices)
    down, across = down[:, used_rows], across[:, used_columns]
    shares = np.array([down @ layer @ across.T for layer in kinds.values()]).round(9)
    if (lost := 1 - shares.sum(axis=0).mean()) > 0.005:
        notices.append(
            f"Nothing breeds in {lost:.0%} of the model's grid, which is {UNSUITABLE}, has no data "
            "or lies beyond the map. If the map ends where habitat goes on, give a wider one."
        )
    return xr.DataArray(
        shares, {"habitat": list(kinds), **grid.coords}, ("habitat", "north", "east")
    )


def _overlaps(centres: np.ndarray, own: np.ndarray, side: float) -> np.ndarray:
    """Along one axis, the share of each cell of the grid that each of the map's covers."""
    cell = centres[1] - centres[0]
    overlap = (cell + side) / 2 - abs(np.subtract.outer(centres, own))
    return np.where(overlap > 1e-9 * cell, np.minimum(overlap, min(cell, side)), 0) / cell


def _kinds(
    habitat: HabitatMap,
    values: np.ndarray,
    classes: Mapping[str, Sequence[str]],
    ends: Sequence[float],
    notices: list[str],
) -> dict[str, np.ndarray]:
    """For each kind, its share of each of the map's own cells."""
    name, codes = habitat.raster.name, np.unique(values[~np.isnan(values)])
    if ends and habitat.words:
        raise InputError(f"{name}: the map has words, so it has no habitat_range. Remove that.")
    if ends or (not classes and (codes % 1).any() and len(codes) > 1):
        low, high = ends or codes[[0, -1]]
        notices.append(
            f"The habitat is taken to vary by degrees, from low ({low:g}) to high ({high:g}). "
            "A cell between is a mixture of the two, and one beyond is as the nearer."
        )
        quality = ((values - low) / (high - low)).clip(0, 1)
        return {"low": np.nan_to_num(1 - quality), "high": np.nan_to_num(quality)}
    labels = [habitat.words[int(code)] if habitat.words else f"{code:.10g}" for code in codes]
    classes = {_plain(kind): members for kind, members in classes.items()}
    legend = {_plain(label): kind for kind, members in classes.items() for label in members}
    if classes and (unlisted := [label for label in labels if label not in legend]):
        raise InputError(
            f"{name}: habitat_classes lacks the values {some(unlisted)}. Add each to a class, or "
            f"to one named {UNSUITABLE} if nothing breeds there."
        )
    named = np.array([legend.get(label, label) for label in labels])
    if absent := [kind for kind in classes if kind not in named]:
        notices.append(f"Of habitat_classes, the map has no {some(absent)} near the records.")
    kinds = [str(kind) for kind in dict.fromkeys(named) if kind != UNSUITABLE]
    if not 0 < len(kinds) <= _MOST_KINDS:
        raise InputError(
            f"{name}: the map has {len(kinds)} kinds of habitat, and 1 to {_MOST_KINDS} can be "
            "fitted. Group classes with the option habitat_classes, such as {wood = [1, 2], open "
            f"= [3], {UNSUITABLE} = [4]}}. If the values measure a quality, give its two ends as "
            f"the option habitat_range, such as [{codes[0]:g}, {codes[-1]:g}]."
        )
    if not classes and not habitat.words:
        notices.append(
            f"The map's values ({some(kinds)}) are taken for classes of habitat, in each of which "
            f"the species may breed. The option habitat_classes names, joins or rules out classes."
        )
    layers = {kind: np.isin(values, codes[named == kind]) for kind in kinds}
    return dict(sorted(layers.items(), key=lambda item: -item[1].sum()))


def _plain(word: str) -> str:
    """So that "Wood." is no other habitat than "wood"."""
    return unicodedata.normalize("NFKC", word).casefold().strip().rstrip(".")


def _from_table(source: Source) -> HabitatMap:
    from statespace.io.grids import Grid
    from statespace.io.rasters import Raster

    table = read_table(source, _COLUMNS, key=["x", "y"], input_name="habitat")
    if doubt := doubt_about_metres(table):
        raise table.error(doubt)
    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    gaps = np.concatenate([np.diff(np.unique(axis.round(6))) for axis in (x, y)])
    if not len(gaps) or table["habitat"].isna().all():
        raise table.error("a map needs two cells or more, and a habitat. Give a row for each cell.")
    side = float(np.median(gaps))
    index = np.array([y.max() - y, x - x.min()]) / side
    table.refuse(
        abs(index - index.round()).max(axis=0) > 0.05,
        f"this is not the centre of a square cell of {side:g} m, as the others are. Give a row for "
        "each cell of a regular grid, or give a raster.",
    )
    row, column = index.round().astype(int)
    shape = (int(row.max()) + 1, int(column.max()) + 1)
    limits.require_at_most(shape[0] * shape[1], limits.RASTER_CELLS, "cells", "Check x and y.")
    numbers, words = pd.to_numeric(table["habitat"], errors="coerce"), []
    if numbers.count() < table["habitat"].count():
        codes, found = pd.factorize(table["habitat"].map(_plain, "ignore"), sort=True)
        numbers, words = np.where(codes < 0, np.nan, codes), list(found)
    values = np.full(shape, np.nan)
    values[row, column] = numbers
    grid = Grid(shape, (side, 0, x.min() - side / 2, 0, -side, y.max() + side / 2))
    return HabitatMap(Raster(values, grid, grid, table.name, tuple(table.notices)), words, True)

"""Maps of habitat, from a raster or a table of cells: as they are, or rated from 0 to 1."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.io import cells, limits
from statespace.io.grids import Grid
from statespace.io.rasters import Raster, read_raster, undeclared_no_data
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.arguments import check_positive, check_range
from statespace.models.patches import POSITION_COLUMNS, doubt_about_metres
from statespace.wording import listed

_TABLES = (".csv", ".tsv", ".xlsx")
_CELL_COLUMNS = (
    *(replace(axis, required=True, missing=False) for axis in POSITION_COLUMNS[:2]),
    Column("habitat", "text", missing=True, aliases=("class", "cover", "value", "z")),
)
_CLASS_COLUMNS = (
    Column("class", "text", aliases=("code", "value")),
    Column("quality", aliases=("suitability",), minimum=0, maximum=1),
)
_ROUNDING = 1e-6  # of single precision

Readable: TypeAlias = Source | str | os.PathLike[str] | pd.DataFrame
Classes: TypeAlias = Mapping[float, float] | Mapping[str, float] | Readable
_Meaning = TypeVar("_Meaning")


@dataclass(frozen=True, eq=False)
class HabitatMap(Raster):
    """A `Raster` of habitat.

    Attributes
    ----------
    words : tuple of str
        The names of its values 0, 1, ..., if it came with words.
    is_rated : bool
        Whether its values have been turned into qualities.
    """

    words: tuple[str, ...] = ()
    is_rated: bool = False

    def label(self, code: float) -> str:
        """One of its values, as `plain` writes it."""
        return self.words[int(code)] if self.words else plain(code)


def read_cover(
    path: Readable,
    *,
    band: int | str | None = None,
    crs: str | None = None,
    no_data: float | None = None,
    crop: Sequence[float] | None = None,
) -> HabitatMap:
    """Read a map with its values as they are, for a run of ``spread-map`` to interpret.

    The arguments and the result are as for `read_habitat`.
    """
    source = Source.of(path)
    settings: dict[str, Any] = {"band": band, "crs": crs, "no_data": no_data, "crop": crop}
    if source.in_memory or Path(source.path).suffix.lower() in _TABLES:
        kind, idle = "table", [name for name, value in settings.items() if value is not None]
    else:
        bare = vars(Source(source.path))
        kind, idle = "raster", [name for name, value in vars(source).items() if value != bare[name]]
    if idle:
        raise InputError(
            f"{source.name}: a {kind} has no use for the setting {some(idle)}. Remove it. A raster "
            f"takes {listed(settings)}, and a table the settings of any other."
        )
    if kind == "table":
        return _from_table(source)
    return HabitatMap(**vars(read_raster(source.path, **settings)))


def read_habitat(
    path: Readable,
    *,
    classes: Classes | None = None,
    best: float | None = None,
    band: int | str | None = None,
    crs: str | None = None,
    no_data: float | None = None,
    crop: Sequence[float] | None = None,
) -> HabitatMap:
    """Read a map as habitat, from 0 (the poorest) to 1 (the best).

    Parameters
    ----------
    path : str, path, DataFrame or Source
        A GeoTIFF, an ASCII grid, or a table of the cells' centres: ``x, y, habitat``.
        Its values must run from 0 to 1, unless `classes` or `best` says what they mean.
    classes : mapping, path, DataFrame or Source, optional
        The quality of each class of land cover; as a table, ``class, quality``.
    best : float, optional
        The value of the best habitat, such as 100 for percentages.
    band : int or str, optional
        Its number, from 1, or its name. Needed if there are several.
    crs : str, optional
        The coordinate system, such as "EPSG:3067", if the file has none or a wrong one. Or just
        the unit of its coordinates: "m", "km" or "ft".
    no_data : float, optional
        A value that marks cells with no data, besides any that the file declares.
    crop : sequence of float, optional
        West, south, east and north of the part to read, in the file's coordinates.

    Returns
    -------
    Raster
        With ``values`` (rows from the north; NaN for no data), ``cell`` (m) and ``notices``.
    """
    return rated(read_cover(path, band=band, crs=crs, no_data=no_data, crop=crop), classes, best)


def rated(
    cover: HabitatMap, classes: Classes | None = None, best: float | None = None
) -> HabitatMap:
    """The map with a quality in each cell, as `read_habitat` describes."""
    if classes is not None and best is not None:
        raise InputError("Give `classes` for a map of land cover, or `best` for amounts: not both.")
    quality, notices = _scaled(cover, best) if classes is None else _classified(cover, classes)
    return replace(
        cover, values=quality, notices=(*cover.notices, *notices), words=(), is_rated=True
    )


def plain(label: object) -> str:
    """So that "Wood." is no other class than "wood", nor "2.0" than 2."""
    text = unicodedata.normalize("NFKC", str(label)).casefold().strip().rstrip(".")
    numbers = cells.readings(text)
    return f"{next(iter(numbers.values())):.10g}" if numbers else text


def look_up(
    cover: HabitatMap, codes: np.ndarray, legend: Mapping[str, _Meaning], name: str, remedy: str
) -> list[_Meaning]:
    """What each of the map's `codes` means in the legend of that `name`, whose keys are `plain`."""
    labels = [cover.label(code) for code in codes]
    if lacking := [label for label in labels if label not in legend]:
        raise InputError(
            f"{cover.name} has the classes {listed(lacking)}, which {name} lacks. {remedy}"
        )
    return [legend[label] for label in labels]


def _scaled(raster: HabitatMap, best: float | None) -> tuple[np.ndarray, list[str]]:
    if raster.words:
        raise InputError(
            f"{raster.name}: the map has words, such as {raster.words[0]!r}. Give `classes`: a "
            "table of class, quality."
        )
    scale = 1.0 if best is None else best
    check_positive("best", scale)
    low, high = np.nanmin(raster.values), np.nanmax(raster.values)
    if low < -_ROUNDING * scale or high > (1 + _ROUNDING) * scale:
        raise InputError(
            f"{raster.name}: its values run from {low:g} to {high:g}, and habitat must run from 0 "
            f"to {scale:g}. For land cover, give `classes`: a table of class, quality. For "
            "percentages or other amounts, give `best`: the value of the best habitat, such as "
            "100. If a value marks no data, give it as `no_data`."
        )
    notices = []
    if high < scale / 2:
        notices.append(
            f"The map's highest value is {high:g}, but the best habitat was taken to be {scale:g}. "
            "If that is wrong, change `best`."
        )
    return np.clip(raster.values / scale, 0, 1), notices


def _classified(cover: HabitatMap, classes: Classes) -> tuple[np.ndarray, list[str]]:
    notices: list[str] = []
    pairs: list[tuple[object, float]]
    if isinstance(classes, Mapping):
        pairs = list(classes.items())
    else:
        table = read_table(Source.of(classes), _CLASS_COLUMNS, key=["class"], input_name="classes")
        pairs, notices = list(zip(table["class"], table["quality"], strict=True)), table.notices
        if table.spare:
            notices.append(f"Columns of {table.name} that are not used: {listed(table.spare)}.")
    check_range("A class's quality", [quality for _, quality in pairs], 0, 1)
    legend = {plain(label): quality for label, quality in pairs}
    if twice := [plain(label) for label, quality in pairs if legend[plain(label)] != quality]:
        raise InputError(f"`classes` gives {listed(twice)} two qualities. Keep one.")
    known = ~np.isnan(cover.values)
    codes, index = np.unique(cover.values[known], return_inverse=True)
    remedy = "Give each a quality, which is 0 for no habitat."
    quality = np.full(known.shape, np.nan)
    quality[known] = np.array(look_up(cover, codes, legend, "`classes`", remedy))[index]
    present = {cover.label(code) for code in codes}
    if absent := [label for label in legend if label not in present]:
        notices.append(f"Classes not on the map: {listed(absent)}.")
    return quality, notices


def _from_table(source: Source) -> HabitatMap:
    table = read_table(source, _CELL_COLUMNS, key=["x", "y"], input_name="habitat")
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
    values = np.full(shape, np.nan)
    values[row, column], words = _table_values(table)
    grid = Grid(shape, (side, 0, x.min() - side / 2, 0, -side, y.max() + side / 2))
    return HabitatMap(values, grid, grid, table.name, tuple(table.notices), words)


def _table_values(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Each row's number, or its index among the words that are also returned."""
    texts = table["habitat"].dropna().unique()
    marks = cells.decimal_marks(texts) or {"."}
    numbers = table["habitat"].map(
        {text: cells.readings(text).get(max(marks), np.nan) for text in texts}
    )
    is_word = table["habitat"].notna() & numbers.isna()
    if numbers.count() and (mark := undeclared_no_data(numbers.to_numpy())) is not None:
        table.refuse(
            numbers == mark,
            f"{mark:.10g} usually marks no data. Empty these cells, or "
            + table.setting(f"missing = [{mark:.10g}]")
            + ".",
        )
    if (numbers % 1 > 0).any() and numbers.count() > is_word.sum():
        table.refuse(is_word, "the habitat is not a number like the others. Mend it, or empty it.")
    if not is_word.any():
        return numbers.to_numpy(), ()
    codes, words = pd.factorize(table["habitat"].map(plain, "ignore"), sort=True)
    return np.where(codes < 0, np.nan, codes), tuple(words)

"""From a map's values to the quality of each cell as habitat."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.io.rasters import Raster, read_raster
from statespace.io.tables import Column, Source, read_table
from statespace.models.arguments import check_positive, check_range
from statespace.wording import listed

_CLASS_COLUMNS = (
    Column("class", aliases=("code", "value")),
    Column("quality", aliases=("suitability",), minimum=0, maximum=1),
)
_ROUNDING = 1e-6  # of single precision

Classes: TypeAlias = Mapping[float, float] | Source | str | os.PathLike[str] | pd.DataFrame


def read_habitat(
    path: str | os.PathLike[str],
    *,
    classes: Classes | None = None,
    best: float | None = None,
    band: int | str | None = None,
    crs: str | None = None,
    no_data: float | None = None,
    crop: Sequence[float] | None = None,
) -> Raster:
    """Read a GeoTIFF or ASCII grid as habitat, from 0 (the poorest) to 1 (the best).

    Parameters
    ----------
    path : str or path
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
    if classes is not None and best is not None:
        raise InputError("Give `classes` for a map of land cover, or `best` for amounts: not both.")
    raster = read_raster(path, band=band, crs=crs, no_data=no_data, crop=crop)
    quality, notices = _scaled(raster, best) if classes is None else _classified(raster, classes)
    return replace(raster, values=quality, notices=(*raster.notices, *notices))


def _scaled(raster: Raster, best: float | None) -> tuple[np.ndarray, list[str]]:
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


def _classified(raster: Raster, classes: Classes) -> tuple[np.ndarray, list[str]]:
    notices: list[str] = []
    if not isinstance(classes, Mapping):
        source = classes if isinstance(classes, Source | pd.DataFrame) else os.fspath(classes)
        table = read_table(source, _CLASS_COLUMNS, key=["class"], input_name="classes")
        classes, notices = dict(zip(table["class"], table["quality"], strict=True)), table.notices
        if table.spare:
            notices.append(f"Columns of {table.name} that are not used: {listed(table.spare)}.")
    check_range("A class's quality", list(classes.values()), 0, 1)
    found, index = np.unique(raster.values, return_inverse=True)
    present = set(found[~np.isnan(found)].tolist())
    if lacking := sorted(present - set(classes)):
        raise InputError(
            f"{raster.name} has the classes {listed(f'{code:g}' for code in lacking)}, which "
            "`classes` lacks. Give each a quality, which is 0 for no habitat."
        )
    if absent := sorted(set(classes) - present):
        notices.append(f"Classes not on the map: {listed(f'{code:g}' for code in absent)}.")
    quality = np.array([classes.get(code, np.nan) for code in found])
    return quality[index].reshape(raster.values.shape), notices

"""Maps from GeoTIFFs and ASCII grids, and GeoTIFFs of results.

Whatever a file's own grid, a `Raster` has square cells in true metres, with north up. Points are
still given in the file's coordinates, and results go back onto the file's grid.
"""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from statespace.errors import InputError, import_extra
from statespace.io import limits
from statespace.io.grids import TRUE_TO_SCALE, Grid, scale_error, square_grid
from statespace.io.units import conversion

_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ASCII_HEADER = re.compile(
    rb"(?i)(\s*(n(cols|rows)|[xy]llc\w+|cellsize|d[xy]|nodata_value)\s+\S+)+"
)
_ASCII_ENTRIES = (
    ("ncols",), ("nrows",), ("xllcorner", "xllcenter"), ("yllcorner", "yllcenter"),
    ("cellsize", "dx"), ("cellsize", "dy"),
)  # fmt: skip
_ASCII_NUMBER = re.compile(rb"(?i)[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|nan")
_USUAL_NO_DATA = (-999, -9999, -99999, -32767, -32768, 65535, -(2**31) + 1, -(2**31))
_MOST_SCALE_ERROR = 0.1
_CROP = "Give `crop`: the west, south, east and north of the part that matters."
_STATE_CRS = (
    "Give `crs`: a coordinate system, such as EPSG:4326 for longitude and latitude, or just the "
    "unit (m, km or ft)."
)


@dataclass(frozen=True, eq=False)
class Raster:
    """One layer of a map, on square cells with north up.

    Attributes
    ----------
    values : numpy.ndarray
        By row, from the north, and column, from the west. NaN where there are no data.
    grid : Grid
        Where those cells lie.
    file_grid : Grid
        Where the file's own cells lie. It is `grid`, unless they had to be resampled.
    name : str
        The file, for messages.
    notices : tuple of str
        What was assumed or changed in reading, which the user should be told.
    """

    values: np.ndarray
    grid: Grid
    file_grid: Grid
    name: str = "the map"
    notices: tuple[str, ...] = ()

    @property
    def cell(self) -> float:
        """The side of a cell, in metres."""
        return self.grid.transform[0] * self.grid.metres

    @property
    def origin(self) -> tuple[float, float]:
        """The x and y of the north-west corner, in the coordinates of `grid`."""
        return self.grid.transform[2], self.grid.transform[5]

    @property
    def crs(self) -> str:
        """The file's coordinate system, as WKT. Empty if it is unknown."""
        return self.file_grid.crs

    @property
    def covered(self) -> np.ndarray:
        """Which cells lie within the file's own grid. After resampling, the corners may not."""
        return self.file_grid.take(np.ones(self.file_grid.shape), self.grid) == 1

    def cells(self, x: ArrayLike, y: ArrayLike, crs: str = "") -> tuple[np.ndarray, np.ndarray]:
        """The row and column of `values` at each point, or −1 for both if it is off the map.

        Points are in the file's own coordinates and units, unless `crs` names others, such as
        "EPSG:4326" for longitude (x) and latitude (y).
        """
        if crs and not self.crs:
            raise InputError(
                f"{self.name} has no coordinate system, so points in another cannot be placed on "
                "it. Give the map's `crs`, or give the points in the map's own coordinates."
            )
        row, column = self.grid.cells(x, y, crs or self.crs)
        outside = self.file_grid.cells(x, y, crs)[0] < 0
        return np.where(outside, -1, row), np.where(outside, -1, column)


def read_raster(
    path: str | os.PathLike[str],
    *,
    band: int | str | None = None,
    crs: str | None = None,
    no_data: float | None = None,
    crop: Sequence[float] | None = None,
) -> Raster:
    """Read a GeoTIFF, or an ASCII grid with its ``.prj``. This needs the ``gis`` extra.

    A map in degrees, out of scale (as Web Mercator is), rotated or with oblong cells is resampled.
    Each new cell takes the value at its centre, so classes stay classes.

    Parameters
    ----------
    path : str or path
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

    Raises
    ------
    InputError
        Naming the file, the cause and the remedy.
    """
    file, notices = Path(path).expanduser(), list[str]()
    driver = _driver(file)
    rasterio = import_extra("rasterio", "gis")
    try:
        # Left to itself, GDAL takes an ASCII grid for whole numbers or single precision.
        with warnings.catch_warnings(), rasterio.Env(AAIGRID_DATATYPE="Float64"):
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(file.absolute(), driver=driver) as dataset:
                whole = _file_grid(dataset, crs, notices)
                rows, columns = _window(whole, crop)
                file_grid = whole.part(rows, columns)
                grid = _usable_grid(file_grid, notices)
                if driver == "AAIGrid":
                    _check_ascii_values(file, whole.shape)
                values = _values(dataset, _band(dataset, band), (rows, columns), no_data)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    except rasterio.errors.RasterioError as error:
        raise InputError(
            f"{file}: it is damaged or cut short ({error.__cause__ or error}). Export it again."
        ) from None
    return Raster(file_grid.take(values, grid), grid, file_grid, str(file), tuple(notices))


def write_raster(path: Path, values: np.ndarray, like: Raster, description: str) -> None:
    """Write `values`, which lie on the cells of `like`, as a GeoTIFF on the grid of its file."""
    rasterio = import_extra("rasterio", "gis")
    grid = like.file_grid
    with rasterio.MemoryFile() as memory:  # so that a full disk is an OSError, as for any file
        with memory.open(
            driver="GTiff",
            height=grid.shape[0],
            width=grid.shape[1],
            count=1,
            dtype="float32",
            nodata=math.nan,
            crs=grid.crs or None,
            transform=rasterio.Affine(*grid.transform),
            compress="deflate",
        ) as dataset:
            dataset.write(like.grid.take(values, grid).astype("float32"), 1)
            dataset.set_band_description(1, description)
        path.write_bytes(memory.read())


def _driver(file: Path) -> str:
    """Only these two formats are opened: others of GDAL's can point to further files and hosts."""
    try:
        with file.open("rb") as stream:
            start = stream.read(1000)
    except FileNotFoundError:
        raise InputError(f"{file}: there is no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Name a map's file.") from None
    if start.startswith(_TIFF_MARKS):
        return "GTiff"
    if header := _ASCII_HEADER.match(start):
        _check_ascii_header(file, header[0])
        return "AAIGrid"
    raise InputError(
        f"{file}: this is neither a GeoTIFF nor an ASCII grid, which is plain text (no UTF-16 or "
        "byte-order mark) that begins with ncols and nrows. Export the map as one of these."
    )


def _check_ascii_header(file: Path, header: bytes) -> None:
    """GDAL takes a corner that is absent or no number for 0, and a cell of 1,000 for one of 1."""
    words = header.decode(errors="replace").lower().split()
    entries = dict(zip(words[::2], words[1::2], strict=False))
    for name, value in entries.items():
        is_size = name in ("cellsize", "dx", "dy")
        ambiguous = is_size and re.fullmatch(r"-.*|[1-9]\d{0,2},\d{3}", value)
        if ambiguous or not _ASCII_NUMBER.fullmatch(value.encode()):
            example = "1000 or 0.5" if is_size else "-9999 or 1000.5"
            raise InputError(
                f"{file}: the header gives {name} as {value!r}. Write a number, such as {example}."
            )
    for names in _ASCII_ENTRIES:
        if not entries.keys() & names:
            raise InputError(f"{file}: the header has no {names[0]}. Add it, or export it again.")


def _file_grid(dataset: Any, stated: str | None, notices: list[str]) -> Grid:
    transform = tuple(dataset.transform)[:6]
    if dataset.transform.is_identity or not 0 < abs(dataset.transform.determinant) < math.inf:
        raise InputError(
            "the file does not say where its cells lie or how large they are. Export it from a "
            "GIS with its georeferencing."
        )
    grid = Grid(dataset.shape, transform)
    west, south, east, north = grid.bounds
    could_be_degrees = -361 <= west < east <= 361 and -91 <= south < north <= 91
    span = f"x runs from {west:g} to {east:g} and y from {south:g} to {north:g}"
    own = pyproj.CRS(dataset.crs.to_wkt()) if dataset.crs else None
    if stated and (unit := conversion(stated, "m")):
        if own:
            notices.append(f"The map's own {own.name} was set aside, and its unit is {stated}.")
        return replace(grid, metres=unit[0])
    system = _stated_system(stated) if stated else own
    if system is None:
        if could_be_degrees:
            raise InputError(
                f"the map has no coordinate system, and {span}, which could be degrees, "
                f"kilometres or metres. {_STATE_CRS}"
            )
        notices.append(
            f"The map has no coordinate system, so it was taken to be in metres: {span}. If it "
            f"is not, every distance is wrong. {_STATE_CRS}"
        )
        return grid
    if own and not own.equals(system, ignore_axis_order=True):
        notices.append(f"The map's own {own.name} was set aside for {system.name}.")
    if system.is_geographic:
        if not could_be_degrees:
            raise InputError(f"{system.name} is in degrees, but {span}. {_STATE_CRS}")
        return replace(grid, crs=system.to_wkt(), metres=math.nan)
    if could_be_degrees and not stated and abs(dataset.transform.determinant) < 0.5**2:
        raise InputError(f"the map claims {system.name}, but {span}, like degrees. {_STATE_CRS}")
    metres = system.axis_info[0].unit_conversion_factor
    return replace(grid, crs=system.to_wkt() if system.is_projected else "", metres=metres)


def _stated_system(stated: str) -> pyproj.CRS:
    try:
        return pyproj.CRS(stated)
    except pyproj.exceptions.CRSError:
        raise InputError(f"{stated!r} is no coordinate system or unit. {_STATE_CRS}") from None


def _window(grid: Grid, crop: Sequence[float] | None) -> tuple[slice, slice]:
    if crop is None:
        return slice(0, grid.shape[0]), slice(0, grid.shape[1])
    if len(crop) == 4 and np.isfinite(crop).all() and crop[0] < crop[2] and crop[1] < crop[3]:
        corners = replace(grid, metres=1.0).index(*np.meshgrid(crop[::2], crop[1::2]))
        rows, columns = (
            slice(max(math.floor(index.min() + 1e-6), 0), min(math.ceil(index.max() - 1e-6), n))
            for index, n in zip(corners, grid.shape, strict=True)
        )
        if rows.start < rows.stop and columns.start < columns.stop:
            return rows, columns
    raise InputError(
        "`crop` must be the west, south, east and north of a part of the map. The whole is "
        + " ".join(f"{edge:.10g}" for edge in grid.bounds)
        + "."
    )


def _usable_grid(file_grid: Grid, notices: list[str]) -> Grid:
    too_wide = InputError(
        f"the map covers too much of the globe to lie flat, or is not in the coordinate system "
        f"that it claims. {_CROP} Or check `crs`."
    )
    try:
        grid = square_grid(file_grid)
    except (ArithmeticError, ValueError, pyproj.exceptions.ProjError):
        raise too_wide from None
    if (error := scale_error(grid)) > _MOST_SCALE_ERROR:
        raise too_wide
    cells = max(math.prod(grid.shape), math.prod(file_grid.shape))
    limits.require_at_most(cells, limits.RASTER_CELLS, "cells", _CROP)
    side = f"square cells of {grid.transform[0] * grid.metres:.4g} m"
    if grid.crs != file_grid.crs:
        fault = "in degrees"
        if not file_grid.in_degrees:
            fault = f"out of scale by up to {scale_error(file_grid):.0%}"
        notices.append(f"The map is {fault}, so it was resampled to {side}, of equal area.")
    elif grid != file_grid:
        notices.append(f"The map's cells are oblong, turned or flipped. They were laid on {side}.")
    if error > TRUE_TO_SCALE:
        notices.append(f"The map is so wide that distances on it are out by up to {error:.1%}.")
    return grid


def _band(dataset: Any, wanted: int | str | None) -> int:
    layers = [i for i in dataset.indexes if dataset.colorinterp[i - 1].name != "alpha"]
    names = {i: dataset.descriptions[i - 1] or dataset.colorinterp[i - 1].name for i in layers}
    matches = [i for i in layers if wanted is None or str(wanted) in (str(i), names[i])]
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(f"{i} ({name})" for i, name in list(names.items())[:12])
    picture = {"red", "green", "blue"} <= set(names.values())
    raise InputError(
        f"the map's bands are {listed}. Give one of them as `band`."
        + (" It looks like a picture of a map: export the values instead." if picture else "")
    )


def _check_ascii_values(file: Path, shape: tuple[int, int]) -> None:
    """GDAL reads a word such as NA as 0, and passes over values that the header has no room for."""
    text = limits.read_bytes(file, 5 * limits.TABLE_BYTES)
    count = 0
    for number, line in enumerate(text.splitlines(), 1):
        if not count and _ASCII_HEADER.fullmatch(line.rstrip()):
            continue
        words = line.split()
        count += len(words)
        if strange := sorted(word for word in set(words) if not _ASCII_NUMBER.fullmatch(word)):
            raise InputError(
                f"line {number} has {strange[0][:40].decode(errors='replace')!r}, which is no "
                "number. Put spaces between values, and the header's NODATA_value for no data."
            )
    if count != math.prod(shape):
        raise InputError(
            f"the header promises {shape[0]} rows of {shape[1]} values, but {count:,} values "
            "follow it. Mend nrows and ncols, or export the map again."
        )


def _values(
    dataset: Any, band: int, window: tuple[slice, slice], no_data: float | None
) -> np.ndarray:
    spans = tuple((part.start, part.stop) for part in window)
    stored = dataset.read(band, window=spans, masked=True)
    values = stored.astype(float).filled(np.nan)
    if no_data is not None:  # as typed, it has fewer digits than the largest float has
        tolerance = 1e-2 if abs(no_data) > 1e30 else 1e-7
        values[np.isclose(values, no_data, rtol=tolerance, atol=0)] = np.nan
    if np.isnan(values).all():
        raise InputError("no cell has data. Check the band, the no-data value and any `crop`.")
    if (mark := undeclared_no_data(values)) is not None:
        raise InputError(
            f"some cells hold {mark:.10g}, which usually marks no data, but the file does not say "
            f"so. Give it as `no_data` (--no-data={mark:.10g})."
        )
    return values * dataset.scales[band - 1] + dataset.offsets[band - 1]


def undeclared_no_data(values: np.ndarray) -> float | None:
    """The least or greatest of a map's `values`, if it is one that usually marks no data."""
    extremes = float(np.nanmin(values)), float(np.nanmax(values))
    return next((v for v in extremes if v in _USUAL_NO_DATA or abs(v) > 1e30), None)

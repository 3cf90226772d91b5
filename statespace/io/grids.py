"""Where the cells of a raster lie, and the square grid in true metres that can stand for them."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import pyproj
from numpy.typing import ArrayLike

LON_LAT = "EPSG:4326"
#: The error in lengths that is borne, rather than resample a map.
TRUE_TO_SCALE = 0.01
_ROUNDING = 1e-6  # of a cell


@dataclass(frozen=True)
class Grid:
    """Rows and columns of cells on the ground.

    Attributes
    ----------
    shape : tuple of int
        Rows and columns.
    transform : tuple of float
        (a, b, c, d, e, f), which put a cell's first corner at x = a column + b row + c and
        y = d column + e row + f.
    crs : str
        The coordinate system, as WKT. Empty if it is unknown.
    metres : float
        In a unit of x and y. NaN for degrees.
    """

    shape: tuple[int, int]
    transform: tuple[float, ...]
    crs: str = ""
    metres: float = 1.0

    @property
    def in_degrees(self) -> bool:
        """Whether x and y are longitude and latitude."""
        return math.isnan(self.metres)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north."""
        x, y = self.lattice(2)
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def position(self, row: ArrayLike, column: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of a point, counted in cells from the grid's first corner."""
        a, b, c, d, e, f = self.transform
        row, column = np.asarray(row), np.asarray(column)
        return a * column + b * row + c, d * column + e * row + f

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of each cell's centre."""
        return self.position(*(index + 0.5 for index in np.indices(self.shape, sparse=True)))

    def lattice(self, points: int) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of so many points each way, from edge to edge."""
        return self.position(*np.ix_(*(np.linspace(0, n, points) for n in self.shape)))

    def index(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of `position`."""
        a, b, c, d, e, f = self.transform
        x, y = np.asarray(x, float), np.asarray(y, float)
        with np.errstate(invalid="ignore"):  # points that a projection cannot show are infinite
            if self.in_degrees:
                west, _, east, _ = self.bounds
                x = x - 360 * np.round((x - (west + east) / 2) / 360)
            x, y, area = x - c, y - f, a * e - b * d
            return (a * y - d * x) / area, (e * x - b * y) / area

    def cells(self, x: ArrayLike, y: ArrayLike, crs: str = "") -> tuple[np.ndarray, np.ndarray]:
        """The row and column that hold each point of `crs`, or −1 for both if it is outside."""
        row, column = self.index(*convert(x, y, crs, self.crs))
        rows, columns = self.shape
        inside = (abs(row - rows / 2) <= rows / 2 + _ROUNDING) & (
            abs(column - columns / 2) <= columns / 2 + _ROUNDING
        )
        return (
            np.where(inside, np.clip(row, 0, rows - 1), -1).astype(int),
            np.where(inside, np.clip(column, 0, columns - 1), -1).astype(int),
        )

    def take(self, values: np.ndarray, onto: Grid) -> np.ndarray:
        """This grid's `values` at the centres of another's cells; NaN beyond its edge."""
        if onto == self:
            return values
        row, column = self.cells(*onto.centres(), onto.crs)
        return np.where(row >= 0, values[row, column], np.nan)

    def part(self, rows: slice, columns: slice) -> Grid:
        """The grid of some rows and columns."""
        a, b, _, d, e, _ = self.transform
        c, f = map(float, self.position(rows.start, columns.start))
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        return replace(self, shape=shape, transform=(a, b, c, d, e, f))

    def scaled(self, factor: float) -> Grid:
        """The grid from the same corner that covers this one with cells `factor` times as wide."""
        a, b, c, d, e, f = self.transform
        rows, columns = (math.ceil(n / factor - _ROUNDING) for n in self.shape)
        transform = (a * factor, b * factor, c, d * factor, e * factor, f)
        return replace(self, shape=(rows, columns), transform=transform)


def convert(x: ArrayLike, y: ArrayLike, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Points of one coordinate system in another, east first. An empty name means "the same"."""
    if source and target and source != target:
        x, y = pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y)
    return np.asarray(x, float), np.asarray(y, float)


def scale_error(grid: Grid) -> float:
    """The largest share by which a length on the map differs from that on the ground."""
    if grid.in_degrees:
        return math.inf
    if not grid.crs:
        return 0.0
    x, y = (axis.ravel() for axis in grid.lattice(5))
    ellipsoid = pyproj.Geod(ellps="WGS84")
    start = convert(x, y, grid.crs, LON_LAT)
    errors = []
    for angle in np.radians([0, 45, 90, 135]):
        end = convert(x + math.cos(angle), y + math.sin(angle), grid.crs, LON_LAT)
        errors.append(abs(ellipsoid.inv(*start, *end)[2] / grid.metres - 1))
    return float(np.nan_to_num(errors, nan=math.inf).max())


def square_grid(grid: Grid) -> Grid:
    """A grid of square cells, north up and true to scale, in which every cell of `grid` shows.

    It keeps the coordinate system unless an equal-area one about its centre is much truer.
    """
    error = scale_error(grid)
    if error > TRUE_TO_SCALE:
        middle = grid.position(grid.shape[0] / 2, grid.shape[1] / 2)
        lon, lat = convert(*middle, grid.crs, LON_LAT)
        local = pyproj.CRS(proj="laea", lon_0=float(lon), lat_0=float(lat), datum="WGS84")
        projected = _covering(grid, local.to_wkt(), 1.0)
        if grid.in_degrees or scale_error(projected) < error / 2:
            return projected
    a, b, _, d, e, _ = grid.transform
    if b == d == 0 and a > 0 and math.isclose(a, -e, rel_tol=_ROUNDING):
        return grid
    return _covering(grid, grid.crs, grid.metres)


def _covering(grid: Grid, crs: str, metres: float) -> Grid:
    row, column = np.ix_(*(np.linspace(0, n - 1, 21) for n in grid.shape))
    corner, below, beside = (
        np.array(convert(*grid.position(row + down, column + across), grid.crs, crs))
        for down, across in ((0, 0), (1, 0), (0, 1))
    )
    first, second = below - corner, beside - corner
    area = abs(first[0] * second[1] - first[1] * second[0])
    side = float(np.min(area / np.maximum(np.hypot(*first), np.hypot(*second))))
    _, b, _, d, _, _ = grid.transform
    if b or d or crs != grid.crs:
        side /= math.sqrt(2)  # so that a square fits in a cell, however it is turned
    x, y = convert(*grid.lattice(21), grid.crs, crs)
    rows, columns = (math.ceil(np.ptp(axis) / side - _ROUNDING) for axis in (y, x))
    return Grid((rows, columns), (side, 0, float(x.min()), 0, -side, float(y.max())), crs, metres)

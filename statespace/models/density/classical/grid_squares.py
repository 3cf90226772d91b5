"""Density dependence across scales: counts summed by grid square, and a model chosen for each."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import Transformer
from scipy.sparse.csgraph import connected_components

from statespace.errors import InputError, ModelWarning
from statespace.landscape.geometry import project
from statespace.models.density.classical.aic import Selection, select_model
from statespace.models.density.positions import LETTERS, grid_position
from statespace.models.density.series import from_frame
from statespace.models.density.units import why_units_may_differ
from statespace.models.patches import position_names
from statespace.wording import percent

_BRITISH_GRID = "EPSG:27700"
_MOST_SWEEPS = 10_000
_OWN_GRID = (
    "Outside Britain, degrees give squares that meet at the middle of the sites, and follow no "
    "national grid. For a grid of your choice, give x and y in metres."
)


def sum_by_square(
    data: xr.Dataset, km: float | None = 100.0, *, fill_gaps: bool = False
) -> xr.Dataset:
    """Add up each species' counts within grid squares, year by year.

    A total also changes when sites join or leave a scheme. The result says if they did, and has
    their number as ``sites_counted``. A break at any site is a break of its square.

    Parameters
    ----------
    data : xarray.Dataset
        From `read_series`, with ``grid_ref``, or ``x, y`` (m), or ``lon, lat``. Degrees are
        projected to the British grid in Britain, and elsewhere to a plane centred on the sites.
    km : float or None
        The side of a square. None makes one total of all sites, and needs no locations.
    fill_gaps : bool
        Estimate a site's missing counts, as its own size times the year's level at the other sites
        of its square, so that the total is always that of the same sites.

    Returns
    -------
    xarray.Dataset
        A series for each square, whose ``x, y`` are its south-west corner.
    """
    places, notices = pd.DataFrame({"site": "all"}, index=data["site"].values), []
    if km is not None:
        if not km > 0:
            raise InputError(f"A square's side must be above 0 km, not {km}.")
        side = 1000.0 * km
        east, north, british = positions(data, side, f"squares of {km:g} km")
        places["x"], places["y"] = east // side * side, north // side * side
        places["site"] = [
            _name(x, y, side, british) for x, y in zip(places.x, places.y, strict=True)
        ]
        if not british and position_names(data.variables) != ["x", "y"]:
            notices.append(_OWN_GRID)
    if "species" in data.coords:
        places["species"] = data["species"].values
    counts = data["count"].transpose("site", "year").values
    used, said = _across_gaps(counts, places.groupby(list(places)).ngroup().to_numpy(), fill_gaps)
    notices += said
    cells = data[["count", "restart"]].assign(used=(("site", "year"), used))
    rows = cells.reset_coords(drop=True).to_dataframe().reset_index("year")
    groups = rows.join(places).reset_index(drop=True).groupby([*places, "year"])
    totals = groups.agg(restart=("restart", "max"), sites_counted=("count", "count"))
    totals["count"] = groups["used"].sum(min_count=1)
    for _, sites in places.groupby(list(places)):
        if len(sites) > 1 and (reason := why_units_may_differ(data.sel(site=sites.index.values))):
            notices.append(f"Series that may be in different units were added up: {reason}.")
            warnings.warn(notices[-1], ModelWarning, stacklevel=2)
            break
    summed = from_frame(totals.reset_index(), ["sites_counted"], notices)
    return summed.assign_attrs(square_km=km or 0.0, simulated=data.attrs.get("simulated", 0))


def _across_gaps(
    counts: np.ndarray, square: np.ndarray, fill: bool
) -> tuple[np.ndarray, list[str]]:
    """The counts (site, year) to add up, and what to say of squares whose counted sites change."""
    used, squares, uneven, shares = counts.copy(), np.unique(square), 0, []
    whole = (np.nan_to_num(counts) % 1 == 0).all()
    for each in squares:
        own = counts[square == each]
        seen = ~np.isnan(own)
        if (seen.all(axis=0) == seen.any(axis=0)).all() or not (own > 0).any():
            continue
        if not fill or (expected := _site_by_year(own)) is None:
            uneven += 1
            continue
        filled = np.where(seen, own, expected.round() if whole else expected)
        used[square == each] = np.where(np.isnan(expected), np.nan, filled)
        shares.append(1 - np.nansum(own) / np.nansum(filled))
    said = []
    if shares:
        said.append(
            f"In {len(shares)} of {len(squares)} squares, missing counts were estimated from the "
            "other sites, which are taken to rise and fall together. They make up as much as "
            f"{percent(max(shares))} of a square's counts."
        )
    if uneven:
        why = ", and too few years are shared to estimate the missing counts" if fill else ""
        said.append(
            f"In {uneven} of {len(squares)} squares the sites counted change between years{why}, "
            "so the totals mix changes in effort with changes in abundance."
        )
    return used, said


@np.errstate(invalid="ignore")
def _site_by_year(counts: np.ndarray) -> np.ndarray | None:
    """Fit each count (site, year) as a site's size times a year's level, by Poisson likelihood.

    A year is NaN if only sites that never had an animal were counted. None means that some sites
    share no year with the rest, so that their sizes cannot be compared.
    """
    seen, known = ~np.isnan(counts), np.nan_to_num(counts)
    present = known[:, known.any(axis=0)] > 0
    if connected_components(present.T @ present)[0] > 1:
        return None
    size = known.sum(axis=1)
    for _ in range(_MOST_SWEEPS):
        level, before = known.sum(axis=0) / (size @ seen), size
        size = np.nan_to_num(known.sum(axis=1) / (seen @ np.nan_to_num(level)))
        if np.allclose(size, before, rtol=1e-9, atol=0):
            break
    return np.outer(size, level)


def sufficient(data: xr.Dataset, least_counts: int = 6, longest_gap: int = 5) -> xr.DataArray:
    """Which series have `least_counts` counts, and no run of over `longest_gap` years without."""
    seen = [np.flatnonzero(row) for row in data["count"].transpose("site", "year").notnull().values]
    enough = [len(y) >= least_counts and np.diff(y).max(initial=1) - 1 <= longest_gap for y in seen]
    return xr.DataArray(enough, {"site": data["site"].values})


def select_by_square(
    squares: xr.Dataset,
    select: Callable[[xr.Dataset], Selection] = select_model,
    least_counts: int = 6,
    longest_gap: int = 5,
) -> pd.DataFrame:
    """Choose a model for each square, or each site, that has `sufficient` data.

    Parameters
    ----------
    squares : xarray.Dataset
        From `sum_by_square` or `read_series`.
    select : callable
        `select_thesis_model`, or `select_model`, whose models and seed `functools.partial` sets.
    least_counts, longest_gap : int

    Returns
    -------
    pandas.DataFrame
        A row for each square: where it is; its ``best`` model, with that one's Akaike ``weight``;
        every model's weight; and for a square without a model, why it was ``left_out``.
    """
    enough, rows, notes = sufficient(squares, least_counts, longest_gap).values, [], []
    for index in range(squares.sizes["site"]):
        one = squares.isel(site=[index])
        row = {n: one[n].item() for n in ("site", "place", "species", "x", "y") if n in one.coords}
        row |= {"best": "", "weight": np.nan, "left_out": ""}
        try:
            if not enough[index]:
                raise InputError(f"Under {least_counts} counts, or a gap over {longest_gap} years.")
            selection = select(one)
        except InputError as error:
            row["left_out"] = str(error)
        else:
            weights = selection.table.weight
            row |= {"best": selection.best, "weight": weights.max(), **weights.sort_index()}
            notes.append(selection.note)
        rows.append(row)
    table = pd.DataFrame(rows).set_index("site")
    table.attrs = {"note": min(notes, key=len, default=""), "km": squares.attrs.get("square_km", 0)}
    return table


def positions(
    data: xr.Dataset, coarsest: float, purpose: str, centred: bool = False
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Metres east and north, and whether they are on the British grid.

    A grid reference stands for its south-west corner, or if `centred` for its middle. One whose
    side is over `coarsest` (m) is refused for this `purpose`.
    """
    british, axes = "grid_ref" in data.coords, position_names(data.variables)
    if british:
        east, north, precision = np.array(
            [grid_position(r) for r in data["grid_ref"].values.tolist()]
        ).T
        if (precision > coarsest).any():
            vague = data["grid_ref"].values[precision.argmax()]
            raise InputError(f"The reference {vague} is too coarse for {purpose}.")
        if centred:
            east, north = east + precision / 2, north + precision / 2
    elif axes == ["x", "y"]:
        if doubt := data.attrs.get("doubtful_positions"):
            raise InputError(doubt)
        east, north = data["x"].values, data["y"].values
    elif axes:
        lon = data[axes[0]]
        if "year" in lon.dims:  # it was read as a covariate
            lon = lon.max("year")
        east, north, british = _projected(lon.values, data["lat"].values)
    else:
        raise InputError(
            "Squares need each site's location. Add grid_ref, or x and y, or lon and lat."
        )
    if (lost := ~np.isfinite(east + north)).any():
        raise InputError(f"Site {data['site'].values[lost][0]} has no location. Add it.")
    return east, north, british


def _projected(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    known, metres = np.isfinite(lon + lat), np.full((2, len(lon)), np.nan)
    lon, lat = lon[known], lat[known]
    british = bool(((lon >= -8) & (lon <= 2) & (lat >= 49.9) & (lat <= 61)).all())
    if british:  # so that the squares are those of the Ordnance Survey
        grid = Transformer.from_crs("EPSG:4326", _BRITISH_GRID, always_xy=True)
        metres[:, known] = grid.transform(lon.tolist(), lat.tolist())
    else:
        metres[:, known] = project(lon, lat)
    return metres[0], metres[1], british


def _name(east: float, north: float, side: float, british: bool) -> str:
    places = 5 - np.log10(side)
    if not (british and places in range(6)):
        return f"E{east / 1000:g} N{north / 1000:g}"
    (big_column, column), (big_row, row) = (
        divmod(int(east // 1e5), 5),
        divmod(19 - int(north // 1e5), 5),
    )
    digits = (f"{int(metres % 1e5):05d}"[: int(places)] for metres in (east, north))
    return LETTERS[5 * big_row + big_column + 2] + LETTERS[5 * row + column] + "".join(digits)

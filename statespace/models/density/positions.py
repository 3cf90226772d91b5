"""Where the sites of a series are."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.patches import position_names

#: The Ordnance Survey's letters: five rows of five, from the north-west.
LETTERS = "ABCDEFGHJKLMNOPQRSTUVWXYZ"
_REFERENCE = re.compile(r"([A-HJ-Z])([A-HJ-Z])((?:\d\d){0,5})")
_EARTH_RADIUS = 6_371_000.0  # m


def grid_position(reference: str) -> tuple[float, float, float]:
    """The south-west corner (m east, m north) and side (m) of an Ordnance Survey reference."""
    match = _REFERENCE.fullmatch(reference.upper().replace(" ", ""))
    if not match:
        raise InputError(
            f"{reference!r} is not an Ordnance Survey reference. Write two letters and an even "
            "number of digits, such as TL623317."
        )
    (big_row, big_column), (row, column) = (divmod(LETTERS.index(c), 5) for c in match.group(1, 2))
    places = len(match[3]) // 2
    side = 10.0 ** (5 - places)
    east = 1e5 * (5 * (big_column - 2) + column) + side * int(match[3][:places] or 0)
    north = 1e5 * (19 - 5 * big_row - row) + side * int(match[3][places:] or 0)
    return east, north, side


def position_columns(data: xr.Dataset) -> list[str]:
    """The columns by which `site_distances` places the sites."""
    return ["grid_ref"] if "grid_ref" in data.coords else position_names(data.variables)


def site_distances(data: xr.Dataset) -> np.ndarray:
    """The straight distance (m) between each pair of sites."""
    axes = position_columns(data)
    if not axes:
        raise InputError(
            'synchrony = "spatial" needs each site\'s location. Add grid_ref, or x and y (m), or '
            'lon and lat; or use synchrony = "shared".'
        )
    if axes == ["grid_ref"]:
        nowhere = (np.nan,) * 3
        references = data["grid_ref"].values.tolist()
        squares = np.array([grid_position(each) if each else nowhere for each in references])
        points = squares[:, :2] + squares[:, 2:] / 2
    elif axes == ["x", "y"]:
        if doubt := data.attrs.get("doubtful_positions"):
            raise InputError(doubt)
        points = np.column_stack([data["x"], data["y"]])
    else:
        # A longitude may have been read as a covariate.
        lon, lat = (np.radians(data[a].max(set(data[a].dims) - {"site"}).values) for a in axes)
        on_sphere = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        points = _EARTH_RADIUS * np.column_stack(on_sphere)
    if (lost := np.isnan(points).any(axis=1)).any():
        raise InputError(
            f"Site {data['site'].values[lost][0]} has no location, which spatial synchrony needs. "
            "Add it."
        )
    return np.linalg.norm(points[:, None] - points, axis=-1)

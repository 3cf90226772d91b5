"""A habitat map, as the share that each kind of habitat has of each cell of a model's grid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.io.tables import some
from statespace.models.spread.habitat_maps import HabitatMap, look_up, plain

#: The kind in which nothing breeds.
UNSUITABLE = "unsuitable"

_MOST_KINDS = 6


def habitat_shares(
    cover: HabitatMap,
    grid: xr.Dataset,
    classes: Mapping[str, Sequence[str]],
    ends: Sequence[float],
    notices: list[str],
) -> xr.DataArray:
    """Average the map over the cells (north, east) of `grid`. The commonest class comes first.

    For a map of quality, ``attrs["ends"]`` keeps the values that are ``low`` and ``high``.
    """
    side, (west, north) = cover.cell / 1000, np.multiply(cover.origin, cover.grid.metres / 1000)
    rows, columns = cover.values.shape
    down = _overlaps(grid["north"].values, north - side * (np.arange(rows) + 0.5), side)
    across = _overlaps(grid["east"].values, west + side * (np.arange(columns) + 0.5), side)
    used_rows, used_columns = down.any(axis=0), across.any(axis=0)
    values = cover.values[np.ix_(used_rows, used_columns)]
    if np.isnan(values).all():
        raise InputError(f"{cover.name}: the map has no data near the records. Check both.")
    least, most = float(np.nanmin(values)), float(np.nanmax(values))
    if not ends and not classes and least < most and (values % 1 > 0).any():
        ends = (least, most)
    kinds = kinds_of(cover, values, classes, ends, notices)
    down, across = down[:, used_rows], across[:, used_columns]
    shares = np.array([down @ layer @ across.T for layer in kinds.values()]).round(9)
    return xr.DataArray(
        shares,
        {"habitat": list(kinds), **grid.coords},
        ("habitat", "north", "east"),
        attrs={"ends": np.array(ends, float)} if ends else {},
    )


def _overlaps(centres: np.ndarray, own: np.ndarray, side: float) -> np.ndarray:
    """Along one axis, the share of each cell of the grid that each of the map's covers."""
    cell = centres[1] - centres[0]
    overlap = (cell + side) / 2 - abs(np.subtract.outer(centres, own))
    return np.where(overlap > 1e-9 * cell, np.minimum(overlap, min(cell, side)), 0) / cell


def kinds_of(
    cover: HabitatMap,
    values: np.ndarray,
    classes: Mapping[str, Sequence[str]],
    ends: Sequence[float],
    notices: list[str],
) -> dict[str, np.ndarray]:
    """For each kind, its share of each of the map's own cells that have these `values`."""
    if ends and cover.words:
        raise InputError(
            f"{cover.name}: the map has words, so it has no habitat_range. Remove that."
        )
    if ends:
        low, high = ends
        notices.append(
            f"The habitat is taken to vary by degrees, from low ({low:g}) to high ({high:g}). "
            "A cell between is a mixture of the two, and one beyond is as the nearer."
        )
        quality = ((values - low) / (high - low)).clip(0, 1)
        return {"low": np.nan_to_num(1 - quality), "high": np.nan_to_num(quality)}
    codes = np.unique(values[~np.isnan(values)])
    classes = {plain(kind): members for kind, members in classes.items()}
    if classes:
        legend = {plain(label): kind for kind, members in classes.items() for label in members}
        remedy = f"Add each to a class, or to one named {UNSUITABLE} if nothing breeds there."
        named = np.array(look_up(cover, codes, legend, "habitat_classes", remedy))
    else:
        named = np.array([cover.label(code) for code in codes])
    if absent := [kind for kind in classes if kind not in named]:
        notices.append(
            f"Of habitat_classes, the part of the map that is used has no {some(absent)}."
        )
    kinds = [str(kind) for kind in dict.fromkeys(named) if kind != UNSUITABLE]
    if not 0 < len(kinds) <= _MOST_KINDS:
        raise InputError(
            f"{cover.name}: the map has {len(kinds)} kinds of habitat, and 1 to {_MOST_KINDS} can "
            "be fitted. Group classes with the option habitat_classes, such as {wood = [1, 2], "
            f"open = [3], {UNSUITABLE} = [4]}}. If the values measure a quality, give its two "
            f"ends as the option habitat_range, such as [{codes[0]:g}, {codes[-1]:g}]."
        )
    if not classes and not cover.words:
        notices.append(
            f"The map's values ({some(kinds)}) are taken for classes of habitat, in each of which "
            f"the species may breed. The option habitat_classes names, joins or rules out classes."
        )
    layers = {kind: np.isin(values, codes[named == kind]) for kind in kinds}
    return dict(sorted(layers.items(), key=lambda item: -item[1].sum()))

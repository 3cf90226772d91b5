"""What the abundance model takes from the size of a survey's counts and of its landscape."""

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.metapopulation.abundance.parameters import USUAL_COUNT, USUAL_SPACING
from statespace.models.metapopulation.survey.layout import distances, grid, has_distance_table

_ALL_LINKED = 500  # patches; in a larger landscape, links end at the typical patch's
_NEIGHBOURS = 256  # nearest so many
_SPACED_BY = 3  # the nearest neighbours whose distances give the spacing


def is_placed(data: xr.Dataset) -> bool:
    """Whether there are several patches, and the distances between them are known."""
    return data.sizes["patch"] > 1 and (has_distance_table(data) or "x" in data)


def areas_differ(data: xr.Dataset) -> bool:
    """Whether areas are known, and could explain anything."""
    return "area" in data and bool(data["area"].max() > data["area"].min())


def typical_count(data: xr.Dataset) -> float:
    """The geometric mean of the counts above zero, to two digits."""
    count = grid(data, "count")
    return _rounded(np.exp(np.log(count[count > 0]).mean())) if (count > 0).any() else USUAL_COUNT


def levels_for(count: float) -> int:
    """The levels of quality that resolve what counts of this size can tell of it."""
    return 8 if count < 6 else 16 if count < 40 else 32


def patch_spacing(data: xr.Dataset) -> float:
    """The median distance (m) from a patch to its three nearest, to two digits."""
    apart = _to_neighbours(data, list(range(1, _SPACED_BY + 1)))
    apart = apart[np.isfinite(apart) & (apart > 0)]
    return _rounded(np.median(apart)) if apart.size else USUAL_SPACING


def reach(data: xr.Dataset) -> float | None:
    """How far (m) patches are linked; None if all are."""
    if data.sizes["patch"] <= _ALL_LINKED:
        return None
    usual = np.quantile(_to_neighbours(data, [_NEIGHBOURS]), 0.5, method="lower")
    return _rounded(usual) if 0 < usual < np.inf else None


def district_centres(data: xr.Dataset, count: int) -> tuple[tuple[float, float], ...]:
    """Points spread among the patches: by k-means, from a start of the furthest points."""
    points = np.unique(np.column_stack([data["x"], data["y"]]), axis=0)
    centres = points[[np.hypot(*(points - points.mean(axis=0)).T).argmin()]]
    while len(centres) < min(count, len(points)):
        furthest = scipy.spatial.distance.cdist(points, centres).min(axis=1).argmax()
        centres = np.vstack([centres, points[furthest]])
    centres, _ = scipy.cluster.vq.kmeans2(points, centres, iter=30, minit="matrix")
    return tuple((round(float(x), 3), round(float(y), 3)) for x, y in centres)


def _to_neighbours(data: xr.Dataset, ranks: list[int]) -> np.ndarray:
    """The distances (patch, rank) to the neighbours of these ranks, of which the nearest is 1."""
    ranks = [rank for rank in ranks if rank < data.sizes["patch"]]
    if has_distance_table(data):
        return np.sort(distances(data), axis=1)[:, ranks]
    points = np.column_stack([data["x"], data["y"]])
    return scipy.spatial.KDTree(points).query(points, [rank + 1 for rank in ranks])[0]


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")

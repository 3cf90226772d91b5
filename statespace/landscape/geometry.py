"""Patches as circles on a plane: projecting them, merging overlaps and finding networks.

Nothing here makes a matrix over all pairs of patches, unless it is given one.
"""

from collections.abc import Iterator

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick

#: A found network has at most so many patches, since movement needs a dense solve for each.
LARGEST_FOUND_NETWORK = 200
_SHORTEST_GAP = 5000.0  # m; networks are never parted by a narrower gap, unless too large


def project(lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turn WGS 84 degrees into metres east and north of their centre (azimuthal equidistant)."""
    from pyproj import Proj

    # The mean direction, so that a study area may straddle the 180th meridian.
    centre = np.angle(np.exp(1j * np.radians(lon)).mean(), deg=True)
    return Proj(proj="aeqd", ellps="WGS84", lon_0=centre, lat_0=lat.mean())(lon, lat)


def merge_overlaps(x: np.ndarray, y: np.ndarray, area: np.ndarray, gap: float = 0.0) -> np.ndarray:
    """Number groups of patches such that, each drawn as one circle, all are `gap` metres apart.

    A group's circle has its summed area and area-weighted centre. It may reach further patches,
    so merging repeats. Groups are numbered in order of their first patch.
    """
    group = np.arange(len(x))
    while True:
        total = np.bincount(group, area)
        centre_x, centre_y = (np.bincount(group, area * axis) / total for axis in (x, y))
        joined = np.arange(len(total))
        for one, other in _overlapping(centre_x, centre_y, np.sqrt(total / np.pi) + gap / 2):
            _join(joined, one, other)
            if not joined.any():
                break  # all are one, as when the units are wrong
        if joined.max() == len(total) - 1 == len(np.unique(joined)) - 1:
            return group
        group = np.unique(joined, return_inverse=True)[1][group]


def _overlapping(
    x: np.ndarray, y: np.ndarray, radius: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Sweep along the longer axis, yielding batches of overlapping pairs."""
    along = x if np.ptp(x) >= np.ptp(y) else y
    order = np.argsort(along - radius)
    reach = np.searchsorted((along - radius)[order], (along + radius)[order])
    active = np.arange(len(x))
    for step in range(1, len(x)):
        active = active[active + step < reach[active]]
        if not len(active):
            return
        one, other = order[active], order[active + step]
        hit = np.hypot(x[one] - x[other], y[one] - y[other]) < radius[one] + radius[other]
        if hit.any():
            yield one[hit], other[hit]


def _join(first: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    """Join these pairs' groups. `first` holds the first member of each item's group."""
    while (first[one] != first[other]).any():
        a, b = first[one], first[other]
        np.minimum.at(first, np.maximum(a, b), np.minimum(a, b))
        while (first[first] != first).any():
            first[:] = first[first]


def find_networks(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Number clusters of distinct points from 0, in order of their first point.

    Neighbours are linked, the closest first, unless the cluster would grow too large or they are
    more than 5 km and ten times the usual spacing apart.
    """
    if len(x) <= LARGEST_FOUND_NETWORK and np.hypot(np.ptp(x), np.ptp(y)) <= _SHORTEST_GAP:
        return np.zeros(len(x), dtype=int)
    points = np.column_stack([x - x.mean(), y - y.mean()])
    if len(x) < 4:
        pairs = np.column_stack(np.triu_indices(len(x), 1))
    else:  # these edges include every shortest link; QJ copes with points on a line
        corners = scipy.spatial.Delaunay(points, qhull_options="QJ").simplices
        pairs = np.unique(np.sort(corners[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    length = np.hypot(*(points[pairs[:, 0]] - points[pairs[:, 1]]).T)
    return _clusters(len(x), pairs, length)


def networks_by_distance(between: np.ndarray) -> np.ndarray:
    """As `find_networks`, from a matrix of distances with inf where there is no route."""
    either_way = np.minimum(between, between.T)
    links = np.triu(np.where(np.isfinite(either_way), either_way, 0), 1)
    tree = scipy.sparse.csgraph.minimum_spanning_tree(scipy.sparse.csr_matrix(links)).tocoo()
    if not tree.nnz:
        return np.arange(len(between))
    return _clusters(len(between), np.column_stack([tree.row, tree.col]), tree.data)


def _clusters(count: int, pairs: np.ndarray, length: np.ndarray) -> np.ndarray:
    nearest = np.full(count, np.inf)
    np.minimum.at(nearest, pairs.ravel(), length.repeat(2))
    gap = max(_SHORTEST_GAP, 10 * float(np.median(nearest[np.isfinite(nearest)])))
    clusters = scipy.cluster.hierarchy.DisjointSet(range(count))
    for one, other in pairs[np.argsort(length, kind="stable")[: (length <= gap).sum()]].tolist():
        if clusters.subset_size(one) + clusters.subset_size(other) <= LARGEST_FOUND_NETWORK:
            clusters.merge(one, other)
    numbers: dict[int, int] = {}
    return np.array([numbers.setdefault(clusters[i], len(numbers)) for i in range(count)])

"""The patches within reach of each other, and the dispersal kernel between them.

Patches are taken in tiles of `TILE` that lie close together. A tile lists the sources of any of
its patches once, so that their numbers are fetched once and each patch's sum is a plain dot
product. Time and memory grow with the number of pairs within reach.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import spatial

from statespace.models.metapopulation.survey.layout import distances, has_distance_table
from statespace.numerics.vector_math import REORDERED, exp, kernel, lean_kernel, log

TILE = 8
KERNELS = ("exponential", "gaussian", "fat-tailed")
_EXPONENTIAL, _GAUSSIAN = 0, 1
_NEAREST = 1e-3  # m: a scenario may put a new patch where another was
_UNLINKED = 1e30  # m
_FAINT = 1e-60


class Links(NamedTuple):
    """A tile's sources are ``sources[starts[tile]:starts[tile + 1]]``.

    Its distances, and weights, start at ``TILE * starts[tile]``, a row for each of its patches.
    """

    patches: np.ndarray  # in the order of the tiles, of which the last may be short
    starts: np.ndarray
    sources: np.ndarray
    distance: np.ndarray  # m


def link_patches(data: xr.Dataset, reach: float | None, outward: bool = False) -> Links:
    """Link each patch to those whose animals can reach it; if `outward`, to those that it reaches.

    Without positions or distances, or with a `reach` of 0, there are no links.
    """
    count, limit = data.sizes["patch"], np.inf if reach is None else reach
    order = np.arange(count)
    by_table, by_map = limit > 0 and has_distance_table(data), limit > 0 and "x" in data
    if by_table:
        table = distances(data) if outward else distances(data).T
    elif by_map:
        points = np.column_stack([data["x"], data["y"]])
        order, tree = _by_nearness(points, order), spatial.KDTree(points)
    sources, lengths = [], []
    for first in range(0, count, TILE):
        own = order[first : first + TILE]
        if by_table:
            near, apart = np.arange(count), table[own]
        elif by_map:
            radius = limit + np.hypot(*(points[own] - points[own[0]]).T).max()
            near = np.sort(tree.query_ball_point(points[own[0]], radius))
            apart = spatial.distance.cdist(points[own], points[near])
        else:
            near, apart = own, np.full((len(own), len(own)), np.inf)
        linked = (apart <= limit) & np.isfinite(apart) & (own[:, None] != near)
        used = linked.any(axis=0)
        rows = np.full((TILE, used.sum()), _UNLINKED, np.float32)
        rows[: len(own)] = np.where(linked, apart.clip(_NEAREST), _UNLINKED)[:, used]
        sources.append(near[used].astype(np.int32))
        lengths.append(rows.ravel())
    starts = np.append(0, np.cumsum([len(each) for each in sources]))
    return Links(order, starts, np.concatenate(sources), np.concatenate(lengths))


def _by_nearness(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Order patches by halving their bounding box, into whole tiles."""
    if len(chosen) <= TILE:
        return chosen
    along = points[chosen, np.ptp(points[chosen], axis=0).argmax()]
    chosen = chosen[np.argsort(along, kind="stable")]
    half = TILE * (-(-len(chosen) // TILE) // 2)
    return np.append(_by_nearness(points, chosen[:half]), _by_nearness(points, chosen[half:]))


@kernel(nogil=True)
def weigh_links(
    distance: np.ndarray, form: int, scale: float, tail: float, weights: np.ndarray
) -> None:
    """Fill `weights` with the kernel ``KERNELS[form]``, which is 1 at no distance."""
    if form == _EXPONENTIAL:
        for j in range(len(distance)):
            weights[j] = exp(-distance[j] / scale)
    elif form == _GAUSSIAN:
        for j in range(len(distance)):
            weights[j] = exp(-((distance[j] / scale) ** 2))
    else:
        for j in range(len(distance)):
            weights[j] = 1 / (1 + exp(tail * log(distance[j] / scale)))
    for j in range(len(distance)):
        weights[j] = weights[j] if weights[j] > _FAINT and distance[j] < _UNLINKED / 2 else 0.0


@lean_kernel(fastmath=REORDERED)
def carry(
    links: Links,
    weights: np.ndarray,
    tile: int,
    sent: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """For a tile's patches, sum ``sent[:, 0]`` by the weights and ``sent[:, 1]`` by their squares.

    `sent` and `out` are (patch, 2), and `room` is (2, patch).
    """
    start = links.starts[tile]
    size, means, variances = links.starts[tile + 1] - start, room[0], room[1]
    sources = links.sources[start:]
    for j in range(size):
        source = np.uint32(sources[j])
        means[j], variances[j] = sent[source, 0], sent[source, 1]
    for i in range(min(TILE, len(links.patches) - tile * TILE)):
        row, mean, variance = weights[TILE * start + i * size :], 0.0, 0.0
        for j in range(size):
            mean += row[j] * means[j]
            variance += row[j] * row[j] * variances[j]
        patch = links.patches[tile * TILE + i]
        out[patch, 0], out[patch, 1] = mean, variance


@kernel(nogil=True, fastmath=REORDERED)
def reverse_links(
    links: Links,
    weights: np.ndarray,
    tiles: tuple[int, int],
    form: int,
    scale: float,
    tail: float,
    sent: np.ndarray,
    by_out: np.ndarray,
    by_kernel: np.ndarray,
) -> None:
    """Add up, for each of these tiles, the derivatives for log `scale` and for `tail`.

    `sent` and `by_out` are those of `carry` in every year, as (year, patch, 2).
    """
    years, count = sent.shape[:2]
    fetched, by_weights = np.empty((2 * years, count)), np.empty(count)
    for tile in range(*tiles):
        start = links.starts[tile]
        size, sources = links.starts[tile + 1] - start, links.sources[start:]
        for t in range(years):
            for j in range(size):
                source = np.uint32(sources[j])
                fetched[2 * t, j], fetched[2 * t + 1, j] = sent[t, source, 0], sent[t, source, 1]
        for i in range(min(TILE, count - tile * TILE)):
            patch, first = links.patches[tile * TILE + i], TILE * start + i * size
            row, distance = weights[first:], links.distance[first:]
            for j in range(size):
                by_weights[j] = 0.0
            for t in range(years):
                means, by_mean = fetched[2 * t], by_out[t, patch, 0]
                variances, by_variance = fetched[2 * t + 1], 2 * by_out[t, patch, 1]
                for j in range(size):
                    by_weights[j] += by_mean * means[j] + by_variance * row[j] * variances[j]
            by_scale = by_tail = 0.0
            if form <= _GAUSSIAN:
                for j in range(size):
                    ratio = distance[j] / scale
                    slope = ratio if form == _EXPONENTIAL else 2 * ratio * ratio
                    by_scale += by_weights[j] * row[j] * slope
            else:
                for j in range(size):
                    by_logit = by_weights[j] * row[j] * (1 - row[j])
                    by_scale += by_logit * tail
                    by_tail -= by_logit * log(distance[j] / scale)
            by_kernel[tile, 0] += by_scale
            by_kernel[tile, 1] += by_tail

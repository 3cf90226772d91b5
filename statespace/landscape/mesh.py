"""Triangles that follow a map's outlines, small beside them and growing with distance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from statespace.errors import InputError, import_extra

shapely = import_extra("shapely", "gis")

#: The habitat of land or water that animals never enter.
BARRIER = -1
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])


class Mesh(NamedTuple):
    """Points (point, 2) and triangles (triangle, 3), with each triangle's habitat and site.

    Habitat 0 is the matrix, and site −1 is none. Barriers are holes.
    """

    points: np.ndarray
    triangles: np.ndarray
    habitat: np.ndarray
    site: np.ndarray


def triangulate(
    areas: Sequence[Any], habitats: Sequence[int], sites: Sequence[Any], fineness: float = 1.0
) -> Mesh:
    """Mesh a map, and enough matrix round it that the outer boundary does not matter.

    Parameters
    ----------
    areas, habitats : sequence of shapely polygons, sequence of int
        What is not matrix, in metres. Where areas overlap, the later one counts.
    sites : sequence of shapely polygons
        The places that are searched.
    fineness : float
        2 halves the triangles' sides.
    """
    polygons = shapely.get_parts([*areas, *sites])
    widths = 2 * shapely.area(polygons) / shapely.length(polygons)  # a circle's radius
    outlines, points, segments, spacing = _outlines(
        polygons, 0.6 * widths / fineness, slack=0.02 / fineness
    )
    low, high = points.min(axis=0), points.max(axis=0)
    reach = max(10 * (high - low).max(), 1000 * widths.min())
    centre = (low + high) / 2
    filling = _graded_points(points - centre, spacing, reach, growth=min(1.3 / fineness, 2))
    points, triangles = _conform(np.vstack([points - centre, filling]), segments)
    points += centre

    habitat, site = np.zeros(len(triangles), int), np.full(len(triangles), -1)
    middles = points[triangles].mean(axis=1)
    # Simplified outlines stray from the map's, so whole faces are labelled and not triangles.
    for face in shapely.get_parts(shapely.polygonize(outlines)):
        within, half = shapely.contains_xy(face, middles), face.area / 2
        for labels, shapes, names in ((habitat, areas, habitats), (site, sites, range(len(sites)))):
            covering = np.flatnonzero(shapely.area(shapely.intersection(shapes, face)) > half)
            if covering.size:
                labels[within] = names[covering[-1]]
    kept = habitat != BARRIER
    used, renumbered = np.unique(triangles[kept], return_inverse=True)
    return Mesh(points[used], renumbered.reshape(-1, 3), habitat[kept], site[kept])


def _outlines(polygons: np.ndarray, sizes: np.ndarray, slack: float) -> tuple[np.ndarray, ...]:
    """Lines that meet only at their ends; their points and segments; the spacing at each point.

    They are simplified, but stray by no more than `slack` times the local size.
    """
    grid = 10 ** np.floor(np.log10(sizes.min() * slack / 2))
    borders = shapely.boundary(polygons)
    tree = shapely.STRtree(borders)

    def pieces(lines: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = shapely.get_parts(shapely.line_merge(shapely.union_all(lines, grid_size=grid)))
        middles = shapely.line_interpolate_point(parts, 0.5, normalized=True)
        size = sizes[tree.nearest(middles)]
        part, border = tree.query(middles, "dwithin", distance=size / 20)
        np.minimum.at(size, part, sizes[border])
        return parts, size

    lines, size = pieces(borders)
    lines, size = pieces(shapely.simplify(lines, size * slack))
    lines = shapely.segmentize(lines, size)
    coordinates, line = shapely.get_coordinates(lines, return_index=True)
    points, first, number = np.unique(coordinates, axis=0, return_index=True, return_inverse=True)
    segments = np.column_stack([number[:-1], number[1:]])[line[:-1] == line[1:]]
    return lines, points, segments, size[line[first]]


def _graded_points(
    outline: np.ndarray, spacing: np.ndarray, reach: float, growth: float
) -> np.ndarray:
    """The corners of a quadtree over ±`reach`, but for those that crowd the outlines."""
    tree = KDTree(outline)
    cells, side, corners = np.array([[-1.0, -1.0]]), 2.0, []
    while len(cells):
        corners.append((cells[:, None] + side * _CORNERS).reshape(-1, 2))
        distance, nearest = tree.query((cells + side / 2) * reach, k=min(8, len(outline)))
        clearance = distance - side * reach / 2
        wanted = np.maximum(1.4 * spacing[nearest], growth * clearance).min(axis=1)
        cells, side = cells[side * reach > wanted], side / 2
        cells = (cells[:, None] + side * _CORNERS).reshape(-1, 2)
    points = np.unique(np.vstack(corners), axis=0) * reach
    distance, nearest = tree.query(points)
    return points[distance > 0.6 * spacing[nearest]]


def _conform(points: np.ndarray, segments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Triangulate, halving each segment until the Delaunay triangles have it as a side."""
    for _ in range(25):
        triangles = Delaunay(points).simplices.astype(np.int64)
        sides = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
        code = [len(points), 1]
        missing = ~np.isin(np.sort(segments) @ code, sides @ code)
        if not missing.any():
            area = np.abs(np.linalg.det(points[triangles[:, 1:]] - points[triangles[:, :1]]))
            return points, triangles[area > 1e-9 * np.median(area)]
        split, middle = segments[missing], len(points) + np.arange(missing.sum())
        points = np.vstack([points, points[split].mean(axis=1)])
        halves = [np.column_stack([ends, middle]) for ends in split.T]
        segments = np.vstack([segments[~missing], *halves])
    raise InputError(
        "The map cannot be meshed, because some outlines almost coincide. In a GIS, snap "
        "neighbouring polygons to each other and remove slivers."
    )

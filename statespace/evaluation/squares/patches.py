"""Round patches among the sites, and the share of their dispersers that they keep (Eqs. 7–11)."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from statespace.models.spread.theory.kernels import Gaussian, Laplace
from statespace.models.spread.theory.patch_size import average_success

KERNELS = {"laplace": Laplace, "gaussian": Gaussian}
_SLACK = 1 + 1e-9  # so that a site on a circle lies within it


def least_sites(radius: float) -> int:
    """How many sites make a patch of this radius (km): the thesis's 4 for 2 km, and 5 for 5 km."""
    return 4 if radius < 5 else 5


def find_patches(
    points: np.ndarray, radius: float, least: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield circles that hold `least` points (n, 2) or more: each centre, and its points' numbers.

    The thesis placed them by eye, to hold as many sites as they could. Here the fullest circle is
    taken first, and its points count for no other. Each is centred as near to the mean of its
    points as it can be without losing one.
    """
    tree = KDTree(points)
    centres = _possible_centres(points, tree, radius)
    members = [np.array(each, int) for each in tree.query_ball_point(centres, radius * _SLACK)]
    centre_of = np.repeat(np.arange(len(centres)), [len(each) for each in members])
    held, free = np.concatenate(members), np.ones(len(points), dtype=bool)
    while (sizes := np.bincount(centre_of, free[held])).max() >= least:
        best = int(sizes.argmax())
        own = np.sort(members[best][free[members[best]]])
        free[own] = False
        towards = np.linspace(points[own].mean(axis=0), centres[best], 201)
        reach = np.linalg.norm(towards[:, None] - points[own], axis=-1).max(axis=1)
        yield towards[np.argmax(reach <= radius * _SLACK)], own


def _possible_centres(points: np.ndarray, tree: KDTree, radius: float) -> np.ndarray:
    """A fullest circle can be slid until two points lie on it, unless all are in one place."""
    one, other = points[tree.query_pairs(2 * radius, output_type="ndarray").T]
    apart = (one != other).any(axis=1)
    middle, half = (one + other)[apart] / 2, (one - other)[apart] / 2
    length = np.linalg.norm(half, axis=1, keepdims=True)
    across = half[:, ::-1] * [1, -1] / length * np.sqrt((radius**2 - length**2).clip(0))
    return np.vstack([points, middle + across, middle - across])


def success_by_patch(
    sites: pd.DataFrame, radius: float, least: int, dispersal: float, dimensions: int
) -> pd.DataFrame:
    """S (not ``weighted``) and S_mod, for each patch among `sites` and each kernel.

    `sites` has ``x, y`` and the ``abundance`` by which they are weighted. Lengths are in km, and
    `dispersal` is the mean distance. If there is no patch, the one row for each kernel has no
    place, and the success of animals spread evenly over a circle (Eq. 7).
    """
    kernels = {
        name: kind.with_mean_distance(dispersal, dimensions=dimensions)
        for name, kind in KERNELS.items()
    }
    points, rows = sites[["x", "y"]].to_numpy(), []
    for number, (centre, own) in enumerate(find_patches(points, radius, least), 1):
        distances = np.linalg.norm(points[own] - centre, axis=1).clip(max=radius)
        for name, kernel in kernels.items():
            for weights in (None, sites["abundance"].to_numpy()[own]):
                success = average_success(kernel, radius, dimensions, distances, weights)
                rows.append((number, *centre, len(own), name, weights is not None, success))
    rows = rows or [
        (0, np.nan, np.nan, 0, name, False, average_success(kernel, radius, dimensions))
        for name, kernel in kernels.items()
    ]
    columns = ["patch", "x_km", "y_km", "sites", "kernel", "weighted", "success"]
    return pd.DataFrame(rows, columns=columns)

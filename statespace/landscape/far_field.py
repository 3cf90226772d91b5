"""Movement between networks, in a form that is cheap enough to fit.

It simplifies `between_networks` in two ways. A network is taken to intercept migrants alike from
every direction, so that the chance of a visit is the product of the source's `Flow.openness`, K₀ of
the distance, and the target's openness. And the distance is taken between small clusters of
patches, each narrow beside its gap to any other network.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, spatial, special

from statespace.landscape.bessel import K0_TABLE, tabulated_k0
from statespace.landscape.circles import Circles
from statespace.numerics.vector_math import kernel

_REACH = 7.0  # times √(D₁/m)
_AT_REACH = float(special.k0(_REACH))  # taken off, so that no link appears with a jump
_WIDTH = 0.75  # of a cluster, over its gap to other networks
_STEP = 1.1  # between the reaches for which links are listed


class Coupling(NamedTuple):
    """K₀ between the clusters of different networks, and its derivative for log √(m/D₁)."""

    cluster: np.ndarray  # each patch's
    values: sparse.csr_array
    slopes: sparse.csr_array

    def pooled(self, by_patch: np.ndarray) -> np.ndarray:
        """The sum within each cluster."""
        return np.bincount(self.cluster, by_patch)

    def spread(self, by_patch: np.ndarray) -> np.ndarray:
        """For each patch, the sum over other networks' patches of this times K₀."""
        return (self.values @ self.pooled(by_patch))[self.cluster]

    def by_log_decay(self, sent: np.ndarray, by_spread: np.ndarray) -> float:
        """From the arguments (year, patch) of `spread`, and the derivatives for its results."""
        pooled, by_pooled = (np.column_stack([*map(self.pooled, a)]) for a in (sent, by_spread))
        return float(np.vdot(self.slopes @ pooled, by_pooled))


class FarField:
    """The clusters of a landscape of several networks."""

    def __init__(self, circles: Circles) -> None:
        points = np.column_stack([circles.x, circles.y])
        clusters, networks = [], []
        for g, members in enumerate(circles.networks.groups()):
            others = spatial.KDTree(np.delete(points, members, axis=0), balanced_tree=False)
            own = _clusters(points[members], others.query(points[members])[0])
            clusters += [members[each] for each in own]
            networks += [g] * len(own)
        self._cluster = np.empty(len(points), np.int64)
        for number, members in enumerate(clusters):
            self._cluster[members] = number
        self._centres = np.array([points[members].mean(axis=0) for members in clusters])
        self._radius = np.array([circles.radius[members].max() for members in clusters])
        self._network = np.array(networks)
        self._listed: dict[int, sparse.csr_array] = {}

    def coupling(self, diffusion_matrix: float, mortality: float) -> Coupling:
        """The coupling for these D₁ (m²/day) and m (1/day)."""
        log_decay = float(np.nan_to_num(0.5 * np.log(mortality / diffusion_matrix)).clip(-30, 30))
        steps = math.ceil((math.log(_REACH) - log_decay) / math.log(_STEP))
        if steps not in self._listed:
            recent = dict(list(self._listed.items())[-5:])
            self._listed = recent | {steps: self._log_distances(_STEP**steps)}
        links = self._listed[steps]
        values, slopes = (
            sparse.csr_array((each, links.indices, links.indptr), links.shape)
            for each in _weigh(links.data, log_decay, K0_TABLE)
        )
        return Coupling(self._cluster, values, slopes)

    def _log_distances(self, reach: float) -> sparse.csr_array:
        pairs = spatial.KDTree(self._centres).query_pairs(reach, output_type="ndarray")
        pairs = pairs[self._network[pairs[:, 0]] != self._network[pairs[:, 1]]]
        one, other = np.vstack([pairs, pairs[:, ::-1]]).T.astype(np.int32)
        distance = np.hypot(*(self._centres[one] - self._centres[other]).T)
        distance = np.maximum(distance, self._radius[one] + self._radius[other])
        return sparse.csr_array((np.log(distance), (one, other)), (len(self._centres),) * 2)


def _clusters(points: np.ndarray, gaps: np.ndarray) -> list[np.ndarray]:
    """Halve a network's bounding box until each part is narrow."""
    done, wide = [], [np.arange(len(points))]
    while wide:
        part = wide.pop()
        extent = np.ptp(points[part], axis=0)
        if extent.max() <= max(_WIDTH * gaps[part].min(), 1e-3):
            done.append(part)
        else:
            along = points[part, extent.argmax()]
            low = along < along.min() + extent.max() / 2
            wide += [part[low], part[~low]]
    return done


@kernel
def _weigh(log_distance: np.ndarray, log_decay: float, table: np.ndarray) -> np.ndarray:
    weights = np.zeros((2, len(log_distance)))
    for k in range(len(log_distance)):
        value, slope = tabulated_k0(log_distance[k] + log_decay, table)
        if value > _AT_REACH:
            weights[0, k], weights[1, k] = value - _AT_REACH, slope
    return weights

"""Movement among circular patches that appear, vanish or change size from year to year.

Each network is solved once for each distinct landscape that it has, so one that never changes
costs no more than in `circles`. Where a patch is absent there is matrix: it intercepts no animal.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statespace.landscape.circles import Circles, Networks, as_sparse
from statespace.numerics.vector_math import kernel


class YearlyNetworks(NamedTuple):
    """As `Networks`, with a square matrix for each of a network's landscapes.

    Those of network g fill ``pairs[g]:pairs[g + 1]``, and that of year t starts at
    ``blocks[g, t]``. Each has a row and a column for every patch, present or not.
    """

    members: np.ndarray
    starts: np.ndarray
    pairs: np.ndarray
    blocks: np.ndarray

    @classmethod
    def unchanging(cls, networks: Networks, years: int) -> "YearlyNetworks":
        """The same landscape in so many years."""
        return cls(*networks, networks.pairs[:-1, None].repeat(years, axis=1))


@kernel
def eras(blocks: np.ndarray) -> np.ndarray:
    """The years in which one network's landscape is new, and then the number of years."""
    changes = [t for t in range(len(blocks)) if t == 0 or blocks[t] != blocks[t - 1]]
    return np.array([*changes, len(blocks)])


class ChangingCircles:
    """The patches of `circles`, with each year's `radius` (m), where they are `present`.

    Both are arrays (patch, year).
    """

    def __init__(self, circles: Circles, radius: np.ndarray, present: np.ndarray) -> None:
        groups, self.present = circles.networks.groups(), present
        blocks, ends = np.empty((len(groups), present.shape[1]), np.int64), [0]
        # A *version* is one patch in one of its network's landscapes.
        version = np.zeros(present.shape, np.int64)
        patches, years, labels, places = [], [], [], []
        versions = size = 0
        for g, members in enumerate(groups):
            sizes = radius[members] * present[members]
            _, first, which = np.unique(sizes, axis=1, return_index=True, return_inverse=True)
            for landscape, year in enumerate(first):
                here, alike = np.flatnonzero(present[members, year]), which.ravel() == landscape
                version[np.ix_(members[here], alike)] = versions + np.arange(len(here))[:, None]
                patches.append(members[here])
                years.append(np.full(len(here), year))
                labels.append(np.full(len(here), size))
                places.append(size + (here[:, None] * len(members) + here).ravel())
                blocks[g, alike] = size
                versions, size = versions + len(here), size + len(members) ** 2
            ends.append(size)
        self.networks = YearlyNetworks(*circles.networks[:2], np.array(ends), blocks)
        self.patch, self.year = np.concatenate(patches), np.concatenate(years)
        self.version, self.place = version[present], np.concatenate(places)
        self.versions = Circles(
            circles.x[self.patch],
            circles.y[self.patch],
            radius[self.patch, self.year],
            np.concatenate(labels),
        )

    def solve(
        self,
        diffusion_matrix: float,
        diffusion_patch: float,
        mortality: float,
        log_edge_preference: np.ndarray,
    ) -> "ChangingFlow":
        """As `Circles.solve`. log k is (patch), or (patch, year) if it goes with the radius."""
        return ChangingFlow(self, diffusion_matrix, diffusion_patch, mortality, log_edge_preference)


class ChangingFlow:
    """The solution of `ChangingCircles.solve`.

    Attributes
    ----------
    residence : ndarray
        T (patch, year), in days; 0 for an absent patch.
    visits : ndarray
        R, laid out as in `YearlyNetworks`; 0 to and from an absent patch.
    """

    def __init__(
        self,
        circles: ChangingCircles,
        matrix: float,
        patch: float,
        mortality: float,
        log_k: np.ndarray,
    ) -> None:
        self._circles, self._shape = circles, log_k.shape
        self._source = (circles.patch, circles.year)[: log_k.ndim]
        self._flow = circles.versions.solve(matrix, patch, mortality, log_k[self._source])
        self.residence = np.zeros(circles.present.shape)
        self.residence[circles.present] = self._flow.residence[circles.version]
        self.visits = np.zeros(circles.networks.pairs[-1])
        self.visits[circles.place] = self._flow.visits

    def visit_matrix(self, year: int) -> sparse.csr_array:
        """One year's R as a sparse matrix [from, to], in the patches' own order."""
        members, starts, _, blocks = self._circles.networks
        return as_sparse(members, starts, blocks[:, year].copy(), self.visits)

    @cached_property
    def openness(self) -> np.ndarray:
        """`Flow.openness` (2, patch, year); 0 for an absent patch."""
        openness = np.zeros((2, *self.residence.shape))
        openness[:, self._circles.present] = self._flow.openness[:, self._circles.version]
        return openness

    def pullback(
        self, by_residence: np.ndarray, by_visits: np.ndarray, by_openness: np.ndarray | None = None
    ) -> tuple[float, float, float, np.ndarray]:
        """Carry a gradient for the attributes and `openness` back to the arguments of `solve`."""
        circles = self._circles

        def by_version(by_year: np.ndarray) -> np.ndarray:
            return np.bincount(circles.version, by_year[circles.present], len(circles.patch))

        if by_openness is not None:
            by_openness = np.array([by_version(each) for each in by_openness])
        matrix, patch, mortality, by_own = self._flow.pullback(
            by_version(by_residence), by_visits[circles.place], by_openness
        )
        by_log_k = np.zeros(self._shape)
        np.add.at(by_log_k, self._source, by_own)
        return matrix, patch, mortality, by_log_k

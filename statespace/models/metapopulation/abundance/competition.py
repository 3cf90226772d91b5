"""Patches that lie close together share the emigrants of each other.

A patch's emigration is divided by (1 + its neighbours) to the power ``competition``. At 0 each
neighbour receives as many as if it were the only one; at 1 they share a nearly fixed number.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy import sparse, spatial

from statespace.models.metapopulation.survey.layout import distances, exists, has_distance_table

_RANGES = 12  # beyond so many, a neighbour would count for under 1e-5


@dataclass(frozen=True)
class Neighbourhood:
    """The patches that compete for each patch's emigrants."""

    nearness: sparse.csr_array  # (source, destination): exp(−distance / range)
    habitat: np.ndarray  # (patch, year)

    @classmethod
    def of(cls, data: xr.Dataset, competition_range: float) -> Neighbourhood:
        """For the patches and years of a survey. The range is in metres."""
        furthest, count = _RANGES * competition_range, data.sizes["patch"]
        if has_distance_table(data):
            source, destination = np.nonzero(distances(data) <= furthest)
            apart = distances(data)[source, destination]
        else:
            tree = spatial.KDTree(np.column_stack([data["x"], data["y"]]))
            pairs = tree.sparse_distance_matrix(tree, furthest, output_type="ndarray")
            source, destination, apart = pairs["i"], pairs["j"], pairs["v"]
        nearness = np.where(source == destination, 0.0, np.exp(-apart / competition_range))
        return cls(
            sparse.csr_array((nearness, (source, destination)), (count, count)), exists(data)
        )

    def among(self, present: np.ndarray) -> Neighbourhood:
        """With only these patches."""
        return Neighbourhood(self.nearness, self.habitat & present[:, None])

    @cached_property
    def log_rivals(self) -> np.ndarray:
        """The log of 1 + the neighbours (patch, year), or (patch, 1) if the landscape is steady.

        Emigrants of one year settle in what is habitat in the next.
        """
        habitat = np.column_stack([self.habitat[:, 1:], self.habitat[:, -1]])
        is_steady = (habitat == habitat[:, :1]).all()
        return np.log1p(self.nearness @ (1.0 * (habitat[:, :1] if is_steady else habitat)))

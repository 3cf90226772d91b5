"""Good and bad years that sites share (the Moran effect).

The standard normal shocks of two sites have the correlation ρ, or ρ exp(−d/δ) at a distance d. Each
site on its own follows the same process as it would without synchrony.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from statespace.models.contract import Parameter

#: The work of a gradient grows with the square of the number of sites.
MOST_SITES = 500

SYNCHRONY = Parameter(
    "synchrony", "ρ", "correlation", "correlation of process noise between sites",
    "Beta(1, 1)", 0.5, "unit",
)  # fmt: skip
DISTANCE = Parameter(
    "synchrony_distance", "δ", "m", "distance over which synchrony falls by a factor of e",
    "LogNormal(10, 2)", 20_000.0, "positive",
)  # fmt: skip


def correlation(columns: Sequence[str], table: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The correlation of shocks between sites, from a table of values (site, column)."""
    values = dict(zip(columns, table[0], strict=True))
    between = values[SYNCHRONY.name] * np.exp(-distances / values.get(DISTANCE.name, np.inf))
    # Just short of 1, so that the matrix always has an inverse.
    return np.where(np.eye(len(distances), dtype=bool), 1.0, between.clip(max=1 - 1e-9))


def draw_shocks(
    columns: Sequence[str],
    tables: np.ndarray,
    distances: np.ndarray,
    years: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Correlated standard normal shocks (draw, site, year), for a table of values for each draw."""
    shocks = rng.standard_normal((len(tables), len(distances), years))
    for draw, table in enumerate(tables):
        shocks[draw] = np.linalg.cholesky(correlation(columns, table, distances)) @ shocks[draw]
    return shocks

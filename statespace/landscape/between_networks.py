"""Movement between networks of circular patches.

`Circles` solves each network alone, which gives a block-diagonal inverse B₀. With Cₓ for the
entries of C that join two networks, the whole inverse is B₀ − B₀CₓB₀ + …, and the second term is
the flow between networks. It counts the patches that intercept a migrant in the network that it
leaves and in the one that it reaches, but not in any that lie between, so it errs on the high
side. Movement within a network stays as it was fitted.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from statespace.landscape.bessel import K0_TABLE, tabulated_k0
from statespace.landscape.circles import Flow, Networks
from statespace.numerics.vector_math import kernel, lean_kernel, log

#: Networks further apart than this many times √(D₁/m) exchange nothing. K₀(10) is 2 × 10⁻⁵.
REACH = 10.0
LEAST_CHANCE = 1e-30  # smaller ones would be subnormal in single precision, and slow


class Crossings(NamedTuple):
    """R between networks: very many small chances. With no `sources`, nothing crosses.

    Patch j has ``width[j]`` targets and a chance for each, from ``first_target[j]`` and
    ``first_chance[j]`` on. The patches of a network share one list of targets, and come together
    in `sources`.
    """

    sources: np.ndarray = np.zeros(0, np.int64)
    width: np.ndarray = np.zeros(0, np.int64)
    first_target: np.ndarray = np.zeros(0, np.int64)
    first_chance: np.ndarray = np.zeros(0, np.int64)
    targets: np.ndarray = np.zeros(0, np.uint32)
    chances: np.ndarray = np.zeros(0, np.float32)

    def among(self, present: np.ndarray) -> Crossings:
        """Renumber crossings of the patches that are `present` as those of all the patches."""
        here, by_patch = np.flatnonzero(present), np.zeros((3, len(present)), np.int64)
        by_patch[:, here] = self.width, self.first_target, self.first_chance
        sources = np.append(here[self.sources], np.flatnonzero(~present))
        width, first_target, first_chance = by_patch
        targets = here[self.targets].astype(np.uint32)
        return Crossings(sources, width, first_target, first_chance, targets, self.chances)

    @classmethod
    def stacked(cls, landscapes: Sequence[Crossings]) -> Crossings:
        """Those of several landscapes, one after another."""
        if len(landscapes) == 1:
            return landscapes[0]
        moved, targets, chances = [], 0, 0
        for own in landscapes:
            first_target, first_chance = own.first_target + targets, own.first_chance + chances
            moved.append(own._replace(first_target=first_target, first_chance=first_chance))
            targets, chances = targets + len(own.targets), chances + len(own.chances)
        return cls._make(np.concatenate(parts) for parts in zip(*moved, strict=True))


class RegionalFlow(Flow):
    """A `Flow` that also gives movement between networks."""

    def crossings(self) -> Crossings:
        """R for patches in different networks."""
        circles, (matrix, _, mortality) = self.circles, self.rates
        members, starts, _ = circles.networks
        place = np.column_stack([circles.x, circles.y])[members] * np.sqrt(mortality / matrix)
        low, high = np.minimum.reduceat(place, starts[:-1]), np.maximum.reduceat(place, starts[:-1])
        gap = np.maximum(low[:, None] - high, low - high[:, None]).clip(0)  # of bounding boxes
        near = np.hypot(gap[..., 0], gap[..., 1]) < REACH
        np.fill_diagonal(near, False)
        sizes = np.diff(starts)
        columns = near * sizes
        widths = columns.sum(axis=1)
        width = widths.repeat(sizes)
        first_chance, chances = width.cumsum() - width, np.empty(width.sum(), np.float32)
        _fill(
            circles.networks,
            (*place.T.copy(), self.inverse, 1 / self.v[members], 1 / self.stay[members]),
            (near, columns.cumsum(axis=1) - columns, first_chance),
            chances,
            K0_TABLE,
        )
        targets = np.concatenate([members[row.repeat(sizes)] for row in near]).astype(np.uint32)
        own, first_target = np.argsort(members), (widths.cumsum() - widths).repeat(sizes)
        return Crossings(
            members, width[own], first_target[own], first_chance[own], targets, chances
        )

    def crossing_matrix(self) -> sparse.csr_array:
        """`crossings` as a matrix [from, to], in the patches' own order."""
        sources, width, first_target, first_chance, targets, chances = self.crossings()
        rows = sources.repeat(width[sources])
        columns = targets[np.arange(len(chances)) + (first_target - first_chance)[rows]]
        return sparse.csr_array((chances.astype(float), (rows, columns)), shape=(len(width),) * 2)


@kernel
def _fill(
    networks: Networks,
    solution: tuple[np.ndarray, ...],
    layout: tuple[np.ndarray, np.ndarray, np.ndarray],
    chances: np.ndarray,
    table: np.ndarray,
) -> None:
    """Write both directions of each pair of near networks. Patches are in `members` order."""
    _, starts, pairs = networks
    (x, y, inverses, departure, arrival), (near, offsets, rows) = solution, layout
    for g in range(len(near)):
        for h in range(g):
            if not near[g, h]:
                continue
            one, other = slice(starts[g], starts[g + 1]), slice(starts[h], starts[h + 1])
            n, m = starts[g + 1] - starts[g], starts[h + 1] - starts[h]
            coupling = np.empty(n * m)
            _couple(x[one], y[one], x[other], y[other], table, coupling)
            left = inverses[pairs[g] : pairs[g + 1]].reshape(n, n)
            right = inverses[pairs[h] : pairs[h + 1]].reshape(m, m)
            block = left @ coupling.reshape(n, m) @ right
            _write(block, departure[one], arrival[other], rows[one], chances[offsets[g, h] :])
            _write(block.T, departure[other], arrival[one], rows[other], chances[offsets[h, g] :])


@lean_kernel
def _couple(
    x: np.ndarray,
    y: np.ndarray,
    to_x: np.ndarray,
    to_y: np.ndarray,
    table: np.ndarray,
    coupling: np.ndarray,
) -> None:
    """K₀ of the distance of each pair. Separate passes vectorise."""
    for j in range(len(x)):
        row = coupling[j * len(to_x) :]
        for i in range(len(to_x)):
            row[i] = (x[j] - to_x[i]) ** 2 + (y[j] - to_y[i]) ** 2 + 1e-300
    for k in range(len(coupling)):
        coupling[k] = 0.5 * log(coupling[k])
    for k in range(len(coupling)):
        coupling[k] = tabulated_k0(coupling[k], table)[0]


@lean_kernel
def _write(
    block: np.ndarray,
    departure: np.ndarray,
    arrival: np.ndarray,
    rows: np.ndarray,
    chances: np.ndarray,
) -> None:
    for j in range(len(departure)):
        row, leaving = chances[rows[j] :], departure[j]
        for i in range(len(arrival)):
            chance = leaving * block[j, i] * arrival[i]
            row[i] = min(chance, 1.0) if chance > LEAST_CHANCE else 0.0

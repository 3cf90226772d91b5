"""A simulated summer's rates of arrival from other patches.

A region has millions of such routes, and reading their chances from memory is most of the cost of
a future. Several rows read side by side come faster than one after another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from statespace.landscape.between_networks import LEAST_CHANCE, Crossings
from statespace.numerics.lanes import aligned_zeros
from statespace.numerics.vector_math import kernel, lean_kernel


class Flights(NamedTuple):
    """Each patch's rates of departure and of arrival, and room to work in."""

    departures: np.ndarray
    arrivals: np.ndarray
    sources: np.ndarray
    afar: np.ndarray  # the arrivals from one network, in the order of its targets; then zeros again

    @classmethod
    def among(cls, patches: int) -> Flights:
        """With no departure yet."""
        afar = aligned_zeros((patches,), np.float32)
        return cls(np.zeros(patches), np.zeros(patches), np.zeros(patches, np.int64), afar)


def as_crossings(
    rows: np.ndarray, targets: np.ndarray, visits: np.ndarray, patches: int
) -> Crossings:
    """Sparse routes (see `SimulationInputs`) in the form that `add_crossings` sums quickly."""
    first_target = _first_alike(rows, targets, patches)
    sources = np.argsort(first_target.reshape(-1, patches), kind="stable").ravel()
    chances = np.where(visits > LEAST_CHANCE, visits, 0).astype(np.float32)
    return Crossings(sources, np.diff(rows), first_target, rows[:-1], targets, chances)


@kernel
def _first_alike(rows: np.ndarray, targets: np.ndarray, patches: int) -> np.ndarray:
    """Where each row's targets start, or those of an earlier row that has the same."""
    first, latest = rows[:-1].copy(), np.zeros(patches, np.int64)  # a row that each patch leads
    for j in range(len(first)):
        own = targets[rows[j] : rows[j + 1]]
        if len(own):
            other = latest[own[0]]
            alike = rows[other + 1] - rows[other] == len(own)
            for k in range(len(own) if alike else 0):
                alike &= own[k] == targets[rows[other] + k]
            first[j], latest[own[0]] = first[other] if alike else first[j], j
    return first


@lean_kernel
def add_crossings(crossings: Crossings, top: int, flights: Flights) -> None:
    """Add to the arrivals, by the routes of the landscape whose rows start at `top`."""
    departures, arrivals, sources, afar = flights
    size = 0
    for j in crossings.sources[top : top + len(departures)]:
        sources[size] = j
        size += (departures[j] > 0) & (crossings.width[top + j] > 0)
    start = 0
    while start < size:
        first, end = crossings.first_target[top + sources[start]], start + 1
        while end < size and crossings.first_target[top + sources[end]] == first:
            end += 1
        network, width = sources[start:end], crossings.width[top + sources[start]]
        for n in range(0, len(network), 4):
            a, from_a = _row(crossings, top, departures, network, n)
            b, from_b = _row(crossings, top, departures, network, n + 1)
            c, from_c = _row(crossings, top, departures, network, n + 2)
            d, from_d = _row(crossings, top, departures, network, n + 3)
            for k in range(width):
                afar[k] += a * from_a[k] + b * from_b[k] + c * from_c[k] + d * from_d[k]
        targets = crossings.targets[first:]
        for k in range(width):
            arrivals[targets[k]] += afar[k]
            afar[k] = 0.0
        start = end


@lean_kernel(forceinline=True)
def _row(
    crossings: Crossings, top: int, departures: np.ndarray, network: np.ndarray, n: int
) -> tuple[np.float32, np.ndarray]:
    """The departures from a network's n-th source, and their chances. Past its last, none leave."""
    j = network[min(n, len(network) - 1)]
    leaving = departures[j] if n < len(network) else 0.0
    return np.float32(leaving), crossings.chances[crossings.first_chance[top + j] :]

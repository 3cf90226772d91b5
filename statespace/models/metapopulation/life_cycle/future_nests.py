"""The IBM's futures: the life cycle of `simulation`, with each stage drawn for all patches at once.

Only the nests are kept. That lets laying and the survival of egg groups be one draw, since a
binomial share of a negative binomial number is negative binomial too.
"""

from typing import NamedTuple

import numpy as np

from statespace.landscape.between_networks import Crossings
from statespace.models.metapopulation.life_cycle.flights import Flights, add_crossings, as_crossings
from statespace.models.metapopulation.life_cycle.simulation import (
    ARRIVAL,
    ECLOSION,
    LAYING,
    ON_ARRIVAL,
    ON_CAPACITY,
    ON_DEPARTURE,
    ON_RESIDENCE,
    SPARED,
    WINTER,
    SimulationInputs,
    by_quality,
    exists,
    first_row,
)
from statespace.numerics.lanes import LANES, aligned_zeros
from statespace.numerics.paired_lanes import binomials, fill_levels, negative_binomials, poissons
from statespace.numerics.paired_random import binomial, stream_of
from statespace.numerics.vector_math import chance, lean_kernel


class _Draws(NamedTuple):
    """One stage's draws: the `patches` that take part, and in their order all the rest."""

    patches: np.ndarray
    levels: np.ndarray
    sizes: np.ndarray  # trials or shapes
    rates: np.ndarray  # chances, means or scales
    counts: np.ndarray


def future_nests(
    first: np.ndarray,
    inputs: SimulationInputs,
    patch_year_variance: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """The nests (patch, year) of `simulation.simulate_nests`, in distribution."""
    nests = np.zeros((len(inputs.winter_survival), len(first)), np.float32)
    nests[0] = first
    inputs = inputs._replace(
        laying_time=inputs.laying_time / inputs.nest_survival,
        key=inputs.key or int(rng.integers(1, 2**62)),
    )
    rows = (aligned_zeros((len(first) + LANES,)) for _ in _Draws._fields[1:])
    draws = _Draws(np.zeros(len(first), np.int64), *rows)
    females, flights = np.zeros(len(first)), Flights.among(len(first))
    within = as_crossings(inputs.rows, inputs.targets, inputs.visits, len(first))
    _run(nests, inputs, within, float(patch_year_variance), draws, females, flights, rng)
    return nests.T


@lean_kernel
def _run(
    nests: np.ndarray,
    inputs: SimulationInputs,
    within: Crossings,
    noise: float,
    draws: _Draws,
    females: np.ndarray,
    flights: Flights,
    rng: np.random.Generator,
) -> None:
    departures, arrivals, drift, key = (
        flights.departures,
        flights.arrivals,
        inputs.drift,
        inputs.key,
    )
    patches, levels, sizes, rates, counts = draws
    for t in range(len(nests)):
        autumn, top = nests[t], first_row(inputs, t)
        if inputs.releases.size:
            for j in range(len(autumn)):
                autumn[j] += inputs.releases[t, j]
        if inputs.exists.size:
            for j in range(len(autumn)):
                autumn[j] *= exists(inputs, t, j)
        if t + 1 == len(nests):
            break

        size = 0
        for j in range(len(autumn)):  # no branch, as it could not be foreseen
            patches[size] = j
            size += (autumn[j] > 0) & exists(inputs, t + 1, j)
        _winter(autumn, inputs, t, size, draws, rng)

        for k, j in enumerate(patches[:size]):
            sizes[k] = inputs.capacity[top + j] * by_quality(drift, ON_CAPACITY, t, top, j)
        for k in range(size):
            rates[k] = sizes[k] * chance(counts[k] * inputs.females_per_group / sizes[k])
        fill_levels(key, t, ECLOSION, patches[:size], levels)
        _overdispersed(size, noise, draws, rng)
        for j in range(len(autumn)):
            females[j], departures[j], arrivals[j] = 0.0, 0.0, inputs.background_immigration
        for k, j in enumerate(patches[:size]):
            females[j] = counts[k]
            departures[j] = counts[k] * by_quality(drift, ON_DEPARTURE, t + 1, top, j)

        add_crossings(within, top, flights)
        add_crossings(inputs.crossings, top, flights)
        for i in range(len(autumn)):
            patches[i], rates[i] = i, arrivals[i] * by_quality(drift, ON_ARRIVAL, t + 1, top, i)
        fill_levels(key, t, ARRIVAL, patches, levels)
        _overdispersed(len(autumn), drift.arrival_variance, draws, rng)

        size = 0
        for i in range(len(autumn)):
            visitors = females[i] + counts[i]
            patches[size], sizes[size] = i, visitors
            size += (visitors > 0) & exists(inputs, t + 1, i)
        for k, i in enumerate(patches[:size]):
            each = inputs.residence[top + i] / inputs.laying_time[inputs.region[i], t]
            rates[k] = each * by_quality(drift, ON_RESIDENCE, t + 1, top, i)
        fill_levels(key, t, LAYING, patches[:size], levels)
        negative_binomials(size, levels, sizes, rates, counts, rng)
        for k, i in enumerate(patches[:size]):
            nests[t + 1, i] = counts[k]


@lean_kernel(forceinline=True)
def _winter(
    nests: np.ndarray,
    inputs: SimulationInputs,
    t: int,
    size: int,
    draws: _Draws,
    rng: np.random.Generator,
) -> None:
    """Count the nests that survive. Some may have been followed through the first winter."""
    patches, spring = draws.patches[:size], inputs.spring
    followed = t == 0 and spring.followed.size > 0
    for k, j in enumerate(patches):
        draws.sizes[k] = max(nests[j] - spring.followed[j], 0) if followed else nests[j]
        draws.rates[k] = inputs.winter_survival[t] * _spared(inputs, t, j)
    fill_levels(inputs.key, t, WINTER, patches, draws.levels)
    binomials(size, draws.levels, draws.sizes, draws.rates, draws.counts, rng)
    if followed:
        for k, j in enumerate(patches):
            stream, spared = stream_of(inputs.key, t, j), _spared(inputs, t, j)
            draws.counts[k] += binomial(spring.survivors[j], spared, stream, SPARED, rng)


@lean_kernel(inline="always")
def _spared(inputs: SimulationInputs, t: int, patch: int) -> float:
    return inputs.spared[t, patch] if inputs.spared.size else 1.0


@lean_kernel
def _overdispersed(size: int, variance: float, draws: _Draws, rng: np.random.Generator) -> None:
    """Poisson counts, whose `rates` are each multiplied by a gamma of mean 1 and this variance."""
    _, levels, sizes, rates, counts = draws
    if variance > 0:
        for k in range(size):
            sizes[k], rates[k] = 1 / variance, rates[k] * variance
        negative_binomials(size, levels, sizes, rates, counts, rng)
    else:
        poissons(size, levels, rates, counts, rng)

"""Compiled forward simulation of the IBM, stage by stage, and of the SPOM."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from statespace.landscape.between_networks import Crossings
from statespace.landscape.circles import Flow
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting, by_year
from statespace.models.metapopulation.life_cycle.flights import Flights, add_crossings
from statespace.numerics.paired_random import (
    binomial,
    negative_binomial,
    poisson,
    stream_of,
    uniform,
)
from statespace.numerics.vector_math import lean_kernel

# The uses of a patch-year's stream of random numbers. Each crossing takes two further numbers.
# Numba would compile a function afresh for each plain int that it is given.
WINTER, ECLOSION, ARRIVAL, LAYING, NESTING, SPARED, CROSSING = np.arange(7)


class Spring(NamedTuple):
    """By patch, the first autumn's nests that were `followed` to spring, and the `survivors`.

    Both have size 0 if none was.
    """

    followed: np.ndarray = np.zeros(0, np.int64)
    survivors: np.ndarray = np.zeros(0, np.int64)


class Drift(NamedTuple):
    """The IBM's drifting quality. With no `levels`, quality is that of the other inputs."""

    #: (year + 1, patch). An autumn's level governs the summer before it, and the eclosion after it.
    levels: np.ndarray = np.zeros((0, 0), np.int8)
    #: (rate, row, level): on capacity, residence, departure and arrival, in the rows of `capacity`.
    factors: np.ndarray = np.zeros((0, 0, 0))
    arrival_variance: float = 0.0


ON_CAPACITY, ON_RESIDENCE, ON_DEPARTURE, ON_ARRIVAL = np.arange(4)


class SimulationInputs(NamedTuple):
    """All that the simulators need besides the first year's state.

    R is sparse: patch j reaches ``targets[rows[j]:rows[j + 1]]`` with the chances in `visits`.
    Simulations with the same `key`, other than 0, share each patch-year's random numbers.

    Where the landscape changes, `capacity`, `residence`, `rows` and `crossings` hold one landscape
    after another, and the summer after autumn t has the one numbered ``landscape[t]``.
    """

    capacity: np.ndarray
    residence: np.ndarray
    rows: np.ndarray
    targets: np.ndarray
    visits: np.ndarray
    region: np.ndarray
    winter_survival: np.ndarray
    laying_time: np.ndarray  # (region, year)
    nest_survival: float
    females_per_group: float
    background_immigration: float
    crossings: Crossings = Crossings()
    releases: np.ndarray = np.zeros((0, 0), np.int64)  # (year, patch): nests added in autumn
    spared: np.ndarray = np.zeros((0, 0))  # (year, patch): the share that catastrophes leave
    spring: Spring = Spring()
    key: int = 0
    landscape: np.ndarray = np.zeros(0, np.int64)
    exists: np.ndarray = np.zeros((0, 0), bool)  # (year, patch)
    drift: Drift = Drift()

    @classmethod
    def of(
        cls, drivers: Drivers, residence: np.ndarray, visits: sparse.csr_array, region: np.ndarray
    ) -> SimulationInputs:
        """Gather drivers and a movement solution."""
        return cls(
            np.exp(drivers["log_capacity"]),
            np.fmax(residence, 0.0),
            visits.indptr.astype(np.int64),
            visits.indices.astype(np.uint32),
            visits.data,
            region,
            np.array(drivers["winter_survival"]),
            np.ascontiguousarray(drivers["nest_survival"] / drivers["nests_per_day"]),
            float(drivers["nest_survival"]),
            float(drivers["females_per_group"]),
            float(drivers["background_immigration"]),
        )


def simulation_inputs(setting: Setting, drivers: Drivers) -> SimulationInputs:
    """What the simulators need, with movement inside networks only, as in the fit."""
    flow = setting.flow(drivers)
    if isinstance(flow, Flow):
        return SimulationInputs.of(drivers, flow.residence, flow.visit_matrix(), setting.region)
    years = setting.landscapes[0]
    visits = [flow.visit_matrix(year) for year in years]
    return changing_inputs(setting, drivers, flow.residence.T[years], visits)


def changing_inputs(
    setting: Setting, drivers: Drivers, residence: np.ndarray, visits: Sequence[sparse.csr_array]
) -> SimulationInputs:
    """The inputs, from T (landscape, patch) and R for each of the setting's `landscapes`."""
    years, landscape = setting.landscapes
    log_capacity = np.broadcast_to(by_year(drivers["log_capacity"]), setting.exists.shape)
    stacked = {**drivers, "log_capacity": log_capacity.T[years].ravel()}
    in_turn = visits[0] if len(visits) == 1 else sparse.vstack(visits, format="csr")
    inputs = SimulationInputs.of(stacked, residence.ravel(), in_turn, setting.region)
    return inputs._replace(landscape=landscape, exists=setting.exists.T.copy())


@njit(cache=True, inline="always")
def first_row(inputs: SimulationInputs, t: int) -> int:
    """Where the landscape of the summer after autumn t starts."""
    return inputs.landscape[t] * len(inputs.region) if inputs.landscape.size else 0


@njit(cache=True, inline="always")
def exists(inputs: SimulationInputs, t: int, patch: int) -> bool:
    """Whether the patch is there in autumn t."""
    return not inputs.exists.size or inputs.exists[min(t, len(inputs.exists) - 1), patch]


@njit(cache=True, inline="always")
def by_quality(drift: Drift, rate: int, t: int, top: int, patch: int) -> float:
    """The factor by which the patch's drifting quality multiplies a rate."""
    return drift.factors[rate, top + patch, drift.levels[t, patch]] if drift.levels.size else 1.0


class Stages(NamedTuple):
    """The IBM's states (patch, year). All but `nests` follow the autumn of that year."""

    nests: np.ndarray
    surviving_nests: np.ndarray
    females: np.ndarray
    immigrants: np.ndarray
    egg_groups: np.ndarray


def simulate_nests(
    first: np.ndarray,
    inputs: SimulationInputs,
    patch_year_variance: float,
    rng: np.random.Generator,
) -> Stages:
    """Run the IBM from the first autumn's nests, through all the years of `inputs`."""
    stages = np.zeros((len(Stages._fields), len(inputs.winter_survival), len(first)), np.int64)
    stages[0, 0] = first
    _simulate_nests(
        Stages(*stages), inputs, float(patch_year_variance), Flights.among(len(first)), rng
    )
    return Stages(*stages.transpose(0, 2, 1))


@lean_kernel
def _simulate_nests(
    stages: Stages,
    inputs: SimulationInputs,
    noise: float,
    flights: Flights,
    rng: np.random.Generator,
) -> None:
    (years, patches), drift = stages.nests.shape, inputs.drift
    departures, arrivals = flights.departures, flights.arrivals
    for t in range(years):
        nests, top = stages.nests[t], first_row(inputs, t)
        surviving, females = stages.surviving_nests[t], stages.females[t]
        for j in range(patches):
            if inputs.releases.size:
                nests[j] += inputs.releases[t, j]
            if not exists(inputs, t, j):
                nests[j] = 0
            surviving[j] = females[j] = departures[j] = 0
            arrivals[j] = inputs.background_immigration
        for j in range(patches):
            if nests[j] == 0:
                continue
            stream, capacity = stream_of(inputs.key, t, j), inputs.capacity[top + j]
            capacity *= by_quality(drift, ON_CAPACITY, t, top, j)
            spared = inputs.spared[t, j] if inputs.spared.size else 1.0
            unknown, survival = nests[j], inputs.winter_survival[t] * spared
            if t == 0 and inputs.spring.followed.size:
                unknown = max(unknown - inputs.spring.followed[j], 0)
                surviving[j] = binomial(inputs.spring.survivors[j], spared, stream, SPARED, rng)
            surviving[j] += binomial(unknown, survival, stream, WINTER, rng)
            if not exists(inputs, t + 1, j):
                continue
            rate = -capacity * math.expm1(-surviving[j] * inputs.females_per_group / capacity)
            if noise > 0:
                females[j] = negative_binomial(1 / noise, rate * noise, stream, ECLOSION, rng)
            else:
                females[j] = poisson(rate, stream, ECLOSION, rng)
            departures[j] = females[j] * by_quality(drift, ON_DEPARTURE, t + 1, top, j)
        _add_arrivals(inputs, top, flights)
        immigrants, eggs = stages.immigrants[t], stages.egg_groups[t]
        for i in range(patches):
            if not exists(inputs, t + 1, i):
                continue
            stream = stream_of(inputs.key, t, i)
            rate, extra = (
                arrivals[i] * by_quality(drift, ON_ARRIVAL, t + 1, top, i),
                drift.arrival_variance,
            )
            if extra > 0:
                immigrants[i] = negative_binomial(1 / extra, rate * extra, stream, ARRIVAL, rng)
            else:
                immigrants[i] = poisson(rate, stream, ARRIVAL, rng)
            visitors = females[i] + immigrants[i]
            if visitors == 0:
                continue
            each = inputs.residence[top + i] / inputs.laying_time[inputs.region[i], t]
            each *= by_quality(drift, ON_RESIDENCE, t + 1, top, i)
            laid = eggs[i] = negative_binomial(float(visitors), each, stream, LAYING, rng)
            if t + 1 < years:
                if inputs.nest_survival < 1:
                    laid = binomial(laid, inputs.nest_survival, stream, NESTING, rng)
                stages.nests[t + 1, i] = laid


@lean_kernel
def _add_arrivals(inputs: SimulationInputs, top: int, flights: Flights) -> None:
    """Add the rates at which the departing females visit other patches."""
    departures, arrivals = flights.departures, flights.arrivals
    for j in range(len(departures)):
        if departures[j] > 0:
            row, leaving = slice(inputs.rows[top + j], inputs.rows[top + j + 1]), departures[j]
            targets, visits = inputs.targets[row], inputs.visits[row]
            for k in range(len(targets)):
                arrivals[targets[k]] += leaving * visits[k]
    add_crossings(inputs.crossings, top, flights)


def simulate_occupancy(
    first: np.ndarray, inputs: SimulationInputs, size_scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Run the SPOM from the first autumn's occupancy; returns 0 or 1 (patch, year)."""
    occupied = np.zeros((len(inputs.winter_survival), len(first)), np.int64)
    occupied[0] = first
    total = np.zeros(len(inputs.crossings.chances) + 1)  # a running one, to draw crossings from
    np.cumsum(inputs.crossings.chances, dtype=float, out=total[1:])
    _simulate_occupancy(occupied, inputs, total, float(size_scale), rng)
    return occupied.T


@njit(cache=True, error_model="numpy")
def _simulate_occupancy(
    occupied: np.ndarray,
    inputs: SimulationInputs,
    total: np.ndarray,
    size_scale: float,
    rng: np.random.Generator,
) -> None:
    # A patch is occupied if the hazards from all sources add up to more than an exponential
    # number. `shortfall` is what they still lack.
    years, patches = occupied.shape
    shortfall, inflow = np.empty(patches), np.empty(patches)
    for t in range(years):
        for i in range(patches):
            if inputs.releases.size and inputs.releases[t, i] > 0:
                occupied[t, i] = 1
            if not exists(inputs, t, i):
                occupied[t, i] = 0
        if t + 1 == years:
            break
        top = first_row(inputs, t)
        nests, rows = size_scale * inputs.capacity[top : top + patches], inputs.rows[top:]
        residence = inputs.residence[top : top + patches]
        fecundity = inputs.nest_survival * residence / inputs.laying_time[:, t][inputs.region]
        survival, females = np.full(patches, inputs.winter_survival[t]), inputs.females_per_group
        if inputs.spared.size:
            survival *= inputs.spared[t]
        for i in range(patches):
            shortfall[i] = -np.log(uniform(stream_of(inputs.key, t, i), ARRIVAL, rng))
            shortfall[i] += inputs.background_immigration * math.expm1(-fecundity[i])
        sources, most = np.flatnonzero(occupied[t]), fecundity.max()
        inflow[:] = 0.0
        for j in sources:
            shortfall[j] += nests[j] * _log_barren(fecundity[j], survival[j], females)
            for k in range(rows[j], rows[j + 1]):
                inflow[inputs.targets[k]] += nests[j] * inputs.visits[k]
            if inputs.crossings.sources.size:
                year, stream = (fecundity, most, survival[j], females), stream_of(inputs.key, t, j)
                links = _links(inputs.crossings, total, top + j)
                _colonise_afar(links, nests[j], year, shortfall, stream, rng)
        # A hazard is at most its linear term, which settles most patches with no logarithm.
        reachable = inputs.winter_survival[t] * females * fecundity * inflow >= shortfall
        for j in sources:
            for k in range(rows[j], rows[j + 1]):
                i = inputs.targets[k]
                if reachable[i] & (shortfall[i] > 0):
                    exposure = fecundity[i] * inputs.visits[k]
                    shortfall[i] += nests[j] * _log_barren(exposure, survival[j], females)
        for i in range(patches):
            occupied[t + 1, i] = shortfall[i] <= 0


@njit(cache=True, inline="always")
def _links(crossings: Crossings, total: np.ndarray, source: int) -> tuple[np.ndarray, ...]:
    """A patch's targets in other networks, their chances, and the running `total` around each."""
    target, first = crossings.first_target[source], crossings.first_chance[source]
    width = crossings.width[source]
    chances, running = crossings.chances[first : first + width], total[first : first + width + 1]
    return crossings.targets[target : target + width], chances, running


@njit(cache=True, error_model="numpy")
def _colonise_afar(
    links: tuple[np.ndarray, ...],
    nests: float,
    year: tuple[np.ndarray, float, float, float],
    shortfall: np.ndarray,
    stream: np.uint64,
    rng: np.random.Generator,
) -> None:
    """Apply a patch's hazards to other networks; if they are small, by thinning a larger one."""
    (targets, chances, total), (fecundity, most, survival, females) = links, year
    bound = survival * females * most  # on the hazard from one nest, for each unit of R
    expected = nests * bound * (total[-1] - total[0])
    if 4 * expected > len(targets):
        for k, i in enumerate(targets):
            shortfall[i] += nests * _log_barren(fecundity[i] * chances[k], survival, females)
        return
    for n in range(poisson(expected, stream, CROSSING, rng)):
        goal = total[0] + uniform(stream, CROSSING + 2 * n + 1, rng) * (total[-1] - total[0])
        k = np.searchsorted(total[1:-1], goal, side="right")
        i, visit = targets[k], chances[k]
        level = uniform(stream, CROSSING + 2 * n + 2, rng)
        if level * most < fecundity[i] and level * bound * visit < -_log_barren(
            fecundity[i] * visit, survival, females
        ):
            shortfall[i] = 0.0


@njit(cache=True, error_model="numpy")
def _log_barren(exposure: float, survival: float, females: float) -> float:
    """Log of the chance that one autumn nest founds none in a patch: the bracket of Eq. 1."""
    return math.log1p(survival * math.expm1(females * math.expm1(-exposure)))

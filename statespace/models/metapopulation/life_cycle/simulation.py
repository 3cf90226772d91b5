"""Compiled forward simulation of the IBM, stage by stage, and of the SPOM."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from statespace.landscape.circles import Flow
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting, by_year
from statespace.numerics.paired_random import (
    binomial,
    negative_binomial,
    poisson,
    stream_of,
    uniform,
)

# The uses of a patch-year's stream of random numbers. Each crossing takes two further numbers.
_WINTER, _ECLOSION, _ARRIVAL, _LAYING, _NESTING, _SPARED, _CROSSING = range(7)


class Crossings(NamedTuple):
    """R between networks: very many small chances, kept as a running total to draw from.

    Patch j reaches ``targets[k]``, for k in ``rows[j]:rows[j + 1]``, with the chance
    ``total[k + 1] - total[k]``. With no rows, nothing crosses.
    """

    rows: np.ndarray = np.zeros(0, np.int64)
    targets: np.ndarray = np.zeros(0, np.int32)
    total: np.ndarray = np.zeros(1)

    @classmethod
    def of(cls, visits: sparse.csr_array) -> Crossings:
        """From R as a sparse matrix [from, to]."""
        total = np.zeros(visits.nnz + 1)
        np.cumsum(visits.data, out=total[1:])
        return cls(visits.indptr.astype(np.int64), np.asarray(visits.indices, np.int32), total)


class Spring(NamedTuple):
    """By patch, the first autumn's nests that were `followed` to spring, and the `survivors`.

    Both have size 0 if none was.
    """

    followed: np.ndarray = np.zeros(0, np.int64)
    survivors: np.ndarray = np.zeros(0, np.int64)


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

    @classmethod
    def of(
        cls, drivers: Drivers, residence: np.ndarray, visits: sparse.csr_array, region: np.ndarray
    ) -> SimulationInputs:
        """Gather drivers and a movement solution."""
        return cls(
            np.exp(drivers["log_capacity"]),
            np.fmax(residence, 0.0),
            visits.indptr.astype(np.int64),
            visits.indices.astype(np.int64),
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
    inputs = SimulationInputs.of(
        stacked, residence.ravel(), one_below_another(visits), setting.region
    )
    return inputs._replace(landscape=landscape, exists=setting.exists.T.copy())


def one_below_another(matrices: Sequence[sparse.csr_array]) -> sparse.csr_array:
    """Stack the matrices of several landscapes."""
    return matrices[0] if len(matrices) == 1 else sparse.vstack(matrices, format="csr")


@njit(cache=True, inline="always")
def _first_row(inputs: SimulationInputs, t: int) -> int:
    """Where the landscape of the summer after autumn t starts."""
    return inputs.landscape[t] * len(inputs.region) if inputs.landscape.size else 0


@njit(cache=True, inline="always")
def _exists(inputs: SimulationInputs, t: int, patch: int) -> bool:
    return not inputs.exists.size or inputs.exists[min(t, len(inputs.exists) - 1), patch]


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
    _simulate_nests(stages, inputs, float(patch_year_variance), rng)
    return Stages(*stages.transpose(0, 2, 1))


@njit(cache=True, error_model="numpy")
def _simulate_nests(
    stages: np.ndarray, inputs: SimulationInputs, noise: float, rng: np.random.Generator
) -> None:
    nests, surviving, females, immigrants, eggs = stages
    years, patches = nests.shape
    arrivals = np.empty(patches)
    for t in range(years):
        if inputs.releases.size:
            nests[t] += inputs.releases[t]
        arrivals[:] = inputs.background_immigration
        top = _first_row(inputs, t)
        for j in range(patches):
            if not _exists(inputs, t, j):
                nests[t, j] = 0
            if nests[t, j] == 0:
                continue
            stream, capacity = stream_of(inputs.key, t, j), inputs.capacity[top + j]
            spared = inputs.spared[t, j] if inputs.spared.size else 1.0
            unknown, survival = nests[t, j], inputs.winter_survival[t] * spared
            if t == 0 and inputs.spring.followed.size:
                unknown = max(unknown - inputs.spring.followed[j], 0)
                surviving[t, j] = binomial(inputs.spring.survivors[j], spared, stream, _SPARED, rng)
            surviving[t, j] += binomial(unknown, survival, stream, _WINTER, rng)
            if not _exists(inputs, t + 1, j):
                continue
            rate = -capacity * math.expm1(-surviving[t, j] * inputs.females_per_group / capacity)
            if noise > 0:
                emerged = negative_binomial(1 / noise, rate * noise, stream, _ECLOSION, rng)
            else:
                emerged = poisson(rate, stream, _ECLOSION, rng)
            females[t, j] = emerged
            if emerged > 0:
                for k in range(inputs.rows[top + j], inputs.rows[top + j + 1]):
                    arrivals[inputs.targets[k]] += emerged * inputs.visits[k]
                if inputs.crossings.rows.size:
                    _send_females(
                        inputs.crossings, top + j, emerged, arrivals, immigrants[t], stream, rng
                    )
        for i in range(patches):
            if not _exists(inputs, t + 1, i):
                continue
            stream = stream_of(inputs.key, t, i)
            immigrants[t, i] += poisson(arrivals[i], stream, _ARRIVAL, rng)
            visitors = females[t, i] + immigrants[t, i]
            if visitors == 0:
                continue
            each = inputs.residence[top + i] / inputs.laying_time[inputs.region[i], t]
            eggs[t, i] = negative_binomial(float(visitors), each, stream, _LAYING, rng)
            if t + 1 < years:
                nests[t + 1, i] = binomial(eggs[t, i], inputs.nest_survival, stream, _NESTING, rng)


@njit(cache=True, error_model="numpy")
def _send_females(
    crossings: Crossings,
    source: int,
    females: int,
    arrivals: np.ndarray,
    immigrants: np.ndarray,
    stream: np.uint64,
    rng: np.random.Generator,
) -> None:
    """Send a patch's females to other networks.

    Visits are Poisson, so drawing their number and then each one's target is the same as adding
    a rate to every target, and far quicker when they are few.
    """
    rows, targets, total = crossings
    first, last = rows[source], rows[source + 1]
    expected = females * (total[last] - total[first])
    if 50 * expected > last - first:
        for k in range(first, last):
            arrivals[targets[k]] += females * (total[k + 1] - total[k])
    else:
        for n in range(poisson(expected, stream, _CROSSING, rng)):
            level = uniform(stream, _CROSSING + 2 * n + 1, rng)
            immigrants[targets[_pick(total, first, last, level)]] += 1


@njit(cache=True, inline="always")
def _pick(total: np.ndarray, first: int, last: int, level: float) -> int:
    """The link at this quantile of a row of `Crossings`."""
    goal = total[first] + level * (total[last] - total[first])
    return first + np.searchsorted(total[first + 1 : last], goal, side="right")


def simulate_occupancy(
    first: np.ndarray, inputs: SimulationInputs, size_scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Run the SPOM from the first autumn's occupancy; returns 0 or 1 (patch, year)."""
    occupied = np.zeros((len(inputs.winter_survival), len(first)), np.int64)
    occupied[0] = first
    _simulate_occupancy(occupied, inputs, float(size_scale), rng)
    return occupied.T


@njit(cache=True, error_model="numpy")
def _simulate_occupancy(
    occupied: np.ndarray, inputs: SimulationInputs, size_scale: float, rng: np.random.Generator
) -> None:
    # A patch is occupied if the hazards from all sources add up to more than an exponential
    # number. `shortfall` is what they still lack.
    years, patches = occupied.shape
    shortfall, inflow = np.empty(patches), np.empty(patches)
    for t in range(years):
        if inputs.releases.size:
            occupied[t] |= inputs.releases[t] > 0
        for i in range(patches):
            if not _exists(inputs, t, i):
                occupied[t, i] = 0
        if t + 1 == years:
            break
        top = _first_row(inputs, t)
        nests, rows = size_scale * inputs.capacity[top : top + patches], inputs.rows[top:]
        residence = inputs.residence[top : top + patches]
        fecundity = inputs.nest_survival * residence / inputs.laying_time[:, t][inputs.region]
        survival, females = np.full(patches, inputs.winter_survival[t]), inputs.females_per_group
        if inputs.spared.size:
            survival *= inputs.spared[t]
        for i in range(patches):
            shortfall[i] = -np.log(uniform(stream_of(inputs.key, t, i), _ARRIVAL, rng))
            shortfall[i] += inputs.background_immigration * math.expm1(-fecundity[i])
        sources, most = np.flatnonzero(occupied[t]), fecundity.max()
        inflow[:] = 0.0
        for j in sources:
            shortfall[j] += nests[j] * _log_barren(fecundity[j], survival[j], females)
            for k in range(rows[j], rows[j + 1]):
                inflow[inputs.targets[k]] += nests[j] * inputs.visits[k]
            if inputs.crossings.rows.size:
                year, stream = (fecundity, most, survival[j], females), stream_of(inputs.key, t, j)
                _colonise_afar(inputs.crossings, top + j, nests[j], year, shortfall, stream, rng)
        # A hazard is at most its linear term, which settles most patches with no logarithm.
        reachable = inputs.winter_survival[t] * females * fecundity * inflow >= shortfall
        for j in sources:
            for k in range(rows[j], rows[j + 1]):
                i = inputs.targets[k]
                if reachable[i] & (shortfall[i] > 0):
                    exposure = fecundity[i] * inputs.visits[k]
                    shortfall[i] += nests[j] * _log_barren(exposure, survival[j], females)
        occupied[t + 1] = shortfall <= 0


@njit(cache=True, error_model="numpy")
def _colonise_afar(
    crossings: Crossings,
    source: int,
    nests: float,
    year: tuple[np.ndarray, float, float, float],
    shortfall: np.ndarray,
    stream: np.uint64,
    rng: np.random.Generator,
) -> None:
    """Apply a patch's hazards to other networks; if they are small, by thinning a larger one."""
    (rows, targets, total), (fecundity, most, survival, females) = crossings, year
    first, last = rows[source], rows[source + 1]
    bound = survival * females * most  # on the hazard from one nest, for each unit of R
    expected = nests * bound * (total[last] - total[first])
    if 4 * expected > last - first:
        for k in range(first, last):
            exposure = fecundity[targets[k]] * (total[k + 1] - total[k])
            shortfall[targets[k]] += nests * _log_barren(exposure, survival, females)
        return
    for n in range(poisson(expected, stream, _CROSSING, rng)):
        k = _pick(total, first, last, uniform(stream, _CROSSING + 2 * n + 1, rng))
        i, visit = targets[k], total[k + 1] - total[k]
        level = uniform(stream, _CROSSING + 2 * n + 2, rng)
        if level * most < fecundity[i] and level * bound * visit < -_log_barren(
            fecundity[i] * visit, survival, females
        ):
            shortfall[i] = 0.0


@njit(cache=True, error_model="numpy")
def _log_barren(exposure: float, survival: float, females: float) -> float:
    """Log of the chance that one autumn nest founds none in a patch: the bracket of Eq. 1."""
    return math.log1p(survival * math.expm1(females * math.expm1(-exposure)))

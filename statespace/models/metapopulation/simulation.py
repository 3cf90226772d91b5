"""Compiled forward simulation of the IBM, stage by stage, and of the SPOM."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse

from statespace.models.metapopulation.drivers import Drivers

_MAX_RATE = 1e9  # a draw from a wide prior must not overflow a count


class World(NamedTuple):
    """All that the simulators need besides the first year's state.

    R is sparse: patch j reaches ``targets[rows[j]:rows[j + 1]]`` with the chances in `visits`.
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

    @classmethod
    def of(
        cls, drivers: Drivers, residence: np.ndarray, visits: sparse.csr_array, region: np.ndarray
    ) -> World:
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
            *(float(drivers[name]) for name in cls._fields[-3:]),
        )


class Stages(NamedTuple):
    """The IBM's states (patch, year). All but `nests` follow the autumn of that year."""

    nests: np.ndarray
    surviving_nests: np.ndarray
    females: np.ndarray
    immigrants: np.ndarray
    egg_groups: np.ndarray


def simulate_nests(
    first: np.ndarray, world: World, patch_year_variance: float, rng: np.random.Generator
) -> Stages:
    """Run the IBM from the first autumn's nests, through all the years of `world`."""
    stages = np.zeros((len(Stages._fields), len(world.winter_survival), len(first)), np.int64)
    stages[0, 0] = first
    _simulate_nests(stages, world, float(patch_year_variance), rng)
    return Stages(*stages.transpose(0, 2, 1))


@njit(cache=True, error_model="numpy")
def _simulate_nests(
    stages: np.ndarray, world: World, noise: float, rng: np.random.Generator
) -> None:
    nests, surviving, females, immigrants, eggs = stages
    years, patches = nests.shape
    arrivals = np.empty(patches)
    for t in range(years):
        arrivals[:] = world.background_immigration
        for j in range(patches):
            if nests[t, j] == 0:
                continue
            surviving[t, j] = rng.binomial(nests[t, j], world.winter_survival[t])
            capacity = world.capacity[j]
            rate = -capacity * math.expm1(-surviving[t, j] * world.females_per_group / capacity)
            if noise > 0:
                rate *= rng.gamma(1 / noise, noise)
            females[t, j] = rng.poisson(min(rate, _MAX_RATE))
            if females[t, j] > 0:
                for k in range(world.rows[j], world.rows[j + 1]):
                    arrivals[world.targets[k]] += females[t, j] * world.visits[k]
        for i in range(patches):
            immigrants[t, i] = rng.poisson(min(arrivals[i], _MAX_RATE))
            visitors = females[t, i] + immigrants[t, i]
            if visitors == 0:
                continue
            days = rng.gamma(visitors, world.residence[i])
            eggs[t, i] = rng.poisson(min(days / world.laying_time[world.region[i], t], _MAX_RATE))
            if t + 1 < years:
                nests[t + 1, i] = rng.binomial(eggs[t, i], world.nest_survival)


def simulate_occupancy(
    first: np.ndarray, world: World, size_scale: float, rng: np.random.Generator
) -> np.ndarray:
    """Run the SPOM from the first autumn's occupancy; returns 0 or 1 (patch, year)."""
    occupied = np.zeros((len(world.winter_survival), len(first)), np.int64)
    occupied[0] = first
    _simulate_occupancy(occupied, world, float(size_scale), rng)
    return occupied.T


@njit(cache=True, error_model="numpy")
def _simulate_occupancy(
    occupied: np.ndarray, world: World, size_scale: float, rng: np.random.Generator
) -> None:
    years, patches = occupied.shape
    for t in range(years - 1):
        fecundity = world.nest_survival * world.residence / world.laying_time[:, t][world.region]
        log_empty = world.background_immigration * np.expm1(-fecundity)
        survival, females = world.winter_survival[t], world.females_per_group
        for j in np.flatnonzero(occupied[t]):
            nests = size_scale * world.capacity[j]
            log_empty[j] += nests * _log_barren(fecundity[j], survival, females)
            for k in range(world.rows[j], world.rows[j + 1]):
                i = world.targets[k]
                log_empty[i] += nests * _log_barren(
                    fecundity[i] * world.visits[k], survival, females
                )
        for i in range(patches):
            occupied[t + 1, i] = rng.random() >= math.exp(log_empty[i])


@njit(cache=True, error_model="numpy")
def _log_barren(exposure: float, survival: float, females: float) -> float:
    """Log of the chance that one autumn nest founds none in a patch: the bracket of Eq. 1."""
    return math.log1p(survival * math.expm1(females * math.expm1(-exposure)))

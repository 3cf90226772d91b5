"""The SPOM's true occupancy, for a Gibbs sampler."""

import math

import numpy as np
import xarray as xr

from statespace.inference.kernel import State
from statespace.landscape.changing_circles import YearlyNetworks
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Gradients, Setting
from statespace.models.metapopulation.spom.filter import (
    OccupancyFilter,
    Rates,
    founding,
    yearly_visits,
)
from statespace.numerics.vector_math import chance, kernel, log

_FLOOR = 1e-100


class OccupancyStates:
    """The hidden states of one survey. See `statespace.inference.gibbs.HiddenStates`."""

    views: tuple[str, ...] = ("occupancy",)
    sweeps = 3

    def __init__(self, setting: Setting, data: xr.Dataset) -> None:
        self._setting, self._filter = setting, OccupancyFilter(setting, data)

    def start(self, inputs: Drivers, guess: np.ndarray) -> State:
        """The occupancy (patch, year) in `guess`, made possible if any is."""
        occupied = guess > 0
        if not inputs["background_immigration"] > 0:
            occupied = self._setting.with_forebears(occupied)
        return {"occupied": np.array(occupied, float, order="C")}

    def update(
        self,
        inputs: Drivers,
        states: State,
        rng: np.random.Generator,
        after: str | None,
        sweeps: int,
    ) -> None:
        """Redraw each patch and year in which nothing was seen, given all the others."""
        rates = self._filter.rates(inputs, self._setting.flow(inputs))
        place = self._setting.networks, self._setting.region
        _sweep(*place, self._filter.sightings.if_empty, rates, states["occupied"], sweeps, rng)

    def log_likelihood(self, inputs: Drivers, states: State, view: str) -> tuple[float, Gradients]:
        """The log probability of the surveys and the states, and its gradient."""
        return self._filter.log_likelihood(inputs, states["occupied"])

    def record(self, states: State) -> dict[str, np.ndarray]:
        """The true occupancy (patch, year)."""
        return {"true_occupancy": states["occupied"].astype(np.int8)}


@kernel
def _sweep(
    networks: YearlyNetworks,
    region: np.ndarray,
    if_empty: np.ndarray,
    rates: Rates,
    states: np.ndarray,
    sweeps: int,
    rng: np.random.Generator,
) -> None:
    years = states.shape[1]
    for g in range(len(networks.starts) - 1):
        patches = networks.members[networks.starts[g] : networks.starts[g + 1]]
        n, visits = len(patches), yearly_visits(rates.visits, networks, g)
        # A patch is empty with probability exp(−hazard), and the sources' hazards add up.
        sent, outside = np.empty((years, n, n)), np.empty((years, n))
        tape = np.empty((4, n, n))
        for t in range(years - 1):
            size = rates.size[:, t % rates.size.shape[1]][patches]
            residence = rates.residence[:, t % rates.residence.shape[1]][patches]
            fecundity = residence * rates.nests_per_day[:, t][region[patches]]
            founding(tape, visits[t], fecundity, size, rates.survival[t], rates.scalars[0])
            for j in range(n):
                outside[t, j] = rates.scalars[1] * chance(fecundity[j]) + _FLOOR
                for i in range(n):
                    sent[t, j, i] = -size[j] * tape[2, j, i]
        occupied = states[patches].T.copy()
        evidence = (rates.if_occupied[patches] / if_empty[patches]).T.copy()
        for _ in range(sweeps):
            _sweep_network(occupied, evidence, sent, outside, rates.initial[patches], rng)
        states[patches] = occupied.T


@kernel
def _sweep_network(
    occupied: np.ndarray,
    evidence: np.ndarray,
    sent: np.ndarray,
    outside: np.ndarray,
    initial: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """`evidence` is the likelihood ratio of each year's visits: infinite after a sighting."""
    years, n = occupied.shape
    log_odds, gain = np.log(initial) - np.log1p(-initial), np.empty(n)
    hazard = np.empty(n)
    for t in range(years):
        last = t == years - 1
        if not last:
            _add_up(hazard, outside[t], sent[t], occupied[t])
        for j in range(n):
            if evidence[t, j] == math.inf:
                continue
            total, was = log_odds[j] + math.log(evidence[t, j]), occupied[t, j]
            if not last:
                own, following, floor = sent[t, j], occupied[t + 1], outside[t]
                for i in range(n):
                    without = max(hazard[i] - was * own[i], floor[i])
                    if_filled = log(chance(without + own[i]) / chance(without))
                    gain[i] = if_filled if following[i] > 0 else -own[i]
                total += gain.sum()
            occupied[t, j] = rng.logistic() < total
            if not last and occupied[t, j] != was:
                _add_up(
                    hazard, outside[t], sent[t], occupied[t]
                )  # afresh, so no rounding builds up
        for i in range(n):
            log_odds[i] = log(chance(hazard[i])) + hazard[i]


@kernel
def _add_up(
    hazard: np.ndarray, outside: np.ndarray, sent: np.ndarray, occupied: np.ndarray
) -> None:
    hazard[:] = outside
    for j in range(len(hazard)):
        if occupied[j] > 0:
            for i in range(len(hazard)):
                hazard[i] += sent[j, i]

"""Two likelihoods of the IBM's parameters, each given a part of the states.

Known females pin down the rate of eclosion. Known nests and migrants pin down detection and
movement. A sampler that takes turns between the two crosses all those ridges. Constants are left
out. Each function returns a log likelihood, and adds its derivatives to `by`.
"""

import math

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.models.metapopulation.ibm.exact import terms, visits
from statespace.models.metapopulation.ibm.exact.arrays import (
    BACKGROUND,
    DETECTION_SD,
    INITIAL_NESTS,
    NOISE,
    OCCUPANCY,
    PER_GROUP,
    Rates,
    States,
    Surveys,
    add_by_pairs,
    eclosion_rates,
    founding,
    reaching,
)
from statespace.models.metapopulation.ibm.exact.sums import sum_nests
from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.numerics.vector_math import kernel, lean_kernel, log, log1p


@kernel
def given_females(
    networks: YearlyNetworks,
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    by: Rates,
) -> float:
    """With the nests, the migrants and most signs of the detection effects summed out."""
    reach, by_reach = reaching(networks, rates, states.females), np.zeros(states.females.shape)
    total = _sum_out_nests(surveys, rates, states, work, reach, by, by_reach)
    add_by_pairs(networks, states.females, by_reach, by.visits)
    return total


@lean_kernel
def _sum_out_nests(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    reach: np.ndarray,
    by: Rates,
    by_reach: np.ndarray,
) -> float:
    females, total = states.females, 0.0
    for t in range(len(females)):
        for i in range(females.shape[1]):
            value, size, top, by_pressure, by_survival = sum_nests(
                work, surveys, rates, states, reach[t - 1, i], t, i
            )
            total += value
            if not total > -math.inf:
                return -math.inf
            if top >= 0:
                _add_winter_gradient(work, surveys.spring[t, i], top, rates, by, t, i)
                by.survival[t] += by_survival
            count, unseen = surveys.known[t, i], 0.0
            for k in range(size):
                unseen += k * work[terms.Row.NESTS, k]
            effect = states.effect[t, i]
            visits.add_gradient(work, size, surveys, rates, t, i, effect, by)
            if t == 0:
                empty = work[terms.Row.NESTS, 0] if count == 0 else 0.0
                if surveys.at_start[i]:
                    _add_first_year_gradient(empty, count + unseen, rates, by)
            else:
                alpha, arriving = rates.fecundity[t - 1, i], reach[t - 1, i]
                by_reach[t - 1, i] = (by_pressure - alpha) / (1 + alpha)
                by.scalars[BACKGROUND] += by_reach[t - 1, i]
                mothers = females[t - 1, i] + (1 + by_pressure) * arriving / (1 + alpha)
                by.fecundity[t - 1, i] = ((count + unseen) / alpha - mothers) / (1 + alpha)
    return total


@kernel
def given_migrants(
    networks: YearlyNetworks,
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    by: Rates,
) -> float:
    """Given the nests too, with the females summed out."""
    (founds, sent), females = founding(networks, rates), np.zeros(states.nests.shape)
    total = _nests_seen(surveys, rates, states, by)
    total += _sum_out_females(surveys, rates, states, work, founds, sent, by, females)
    reach = reaching(networks, rates, females)
    for t in range(len(females) - 1):
        for i in range(states.nests.shape[1]):
            alpha, mothers = rates.fecundity[t, i], females[t, i] + states.came[t, i]
            by_alpha = states.nests[t + 1, i] / alpha - reach[t, i] / (1 + alpha) - mothers
            by.fecundity[t, i] = by_alpha / (1 + alpha)
    add_by_pairs(networks, -females, founds, by.visits)
    return total + _routes_taken(networks, rates, states.routes, by)


@lean_kernel
def _sum_out_females(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    founds: np.ndarray,
    sent: np.ndarray,
    by: Rates,
    females: np.ndarray,
) -> float:
    """Leaves their means in `females`."""
    nests, background, total = states.nests, rates.scalars[BACKGROUND], 0.0
    for t in range(len(nests) - 1):
        for i in range(nests.shape[1]):
            following, came = nests[t + 1, i], states.came[t, i]
            barren = log1p(rates.fecundity[t, i])
            total += following * log(founds[t, i]) - came * barren - background * founds[t, i]
            by.scalars[BACKGROUND] -= founds[t, i]
            sure, unsure = surveys.spring[t, i], nests[t, i] - surveys.followed[t, i]
            if sure + unsure > 0:
                terms.winter(work, surveys.log_factorial, sure, unsure, eclosion_rates(rates, t, i))
                migration, cost = (states.left[t, i], came, following), sent[t, i] + barren
                total += terms.summed_females(work, unsure, migration, cost, rates.scalars[NOISE])[
                    0
                ]
                if not total > -math.inf:
                    return -math.inf
                females[t, i], by_survival = _add_winter_gradient(
                    work, sure, unsure, rates, by, t, i
                )
                by.survival[t] += by_survival
    return total


@lean_kernel
def _routes_taken(networks: YearlyNetworks, rates: Rates, routes: np.ndarray, by: Rates) -> float:
    background, total = rates.scalars[BACKGROUND], 0.0
    for g in range(len(networks.starts) - 1):
        n, first = networks.starts[g + 1] - networks.starts[g], networks.pairs[g]
        for k in range(first, networks.pairs[g + 1]):
            migrants = routes[k]
            if migrants > 0 and (k - first) % (n * n) % (n + 1) == 0:
                total += migrants * math.log(background)
                by.scalars[BACKGROUND] += migrants / background
            elif migrants > 0:
                total += migrants * math.log(rates.visits[k])
                by.visits[k] += migrants / rates.visits[k]
    return total


@lean_kernel
def _nests_seen(surveys: Surveys, rates: Rates, states: States, by: Rates) -> float:
    """The first year's nests, and all the counts."""
    total, occupancy, mean = 0.0, rates.scalars[OCCUPANCY], rates.scalars[INITIAL_NESTS]
    for i, n in enumerate(states.nests[0]):
        if surveys.at_start[i]:
            total += terms.first_year(n, occupancy, mean)
            _add_first_year_gradient(1.0 * (n == 0), 1.0 * n, rates, by)
    for t in range(len(states.nests)):
        for i in range(states.nests.shape[1]):
            nests, residual = states.nests[t, i], states.residual[t, i]
            value, by_sd = visits.seen(surveys, rates, t, i, nests, residual, by.detection)
            total += value
            by.scalars[DETECTION_SD] += by_sd
    return total


@lean_kernel(forceinline=True)
def _add_winter_gradient(
    work: np.ndarray, sure: int, unsure: int, rates: Rates, by: Rates, t: int, i: int
) -> tuple[float, float]:
    """Returns the mean of F, and the derivative for survival if `unsure` nests faced the winter."""
    females, survival, capacity, per_group, noise = terms.winter_gradient(
        work, sure, unsure, eclosion_rates(rates, t, i)
    )
    by.capacity[t, i] += capacity
    by.scalars[PER_GROUP] += per_group
    by.scalars[NOISE] += noise
    return females, survival


@lean_kernel(forceinline=True)
def _add_first_year_gradient(empty: float, nests: float, rates: Rates, by: Rates) -> None:
    """For a patch with this chance of being empty, and this mean number of nests."""
    occupancy, mean = rates.scalars[OCCUPANCY], rates.scalars[INITIAL_NESTS]
    occupied = 1 - empty
    by.scalars[OCCUPANCY] += occupied / max(occupancy, 1e-300) - empty / max(1 - occupancy, 1e-300)
    by.scalars[INITIAL_NESTS] += (nests - occupied) / max(mean, 1e-300)
    by.scalars[INITIAL_NESTS] -= (nests + occupied * (INITIAL_SHAPE - 1)) / (mean + INITIAL_SHAPE)

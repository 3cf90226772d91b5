"""Two likelihoods of the IBM's parameters, each given the nests and a part of the other states.

Known females pin down the rate of eclosion, and known migrants pin down movement. A sampler that
takes turns between the two crosses both ridges. Constants are left out. Each function returns a
log likelihood, and adds its derivatives to `by`.
"""

import math

import numpy as np

from statespace.inference.simd import kernel, log, log1p
from statespace.landscape.circles import Networks
from statespace.models.metapopulation.exact import nest_terms as terms
from statespace.models.metapopulation.exact.nest_arrays import (
    BACKGROUND,
    DETECTION_SD,
    INITIAL_NESTS,
    NOISE,
    OCCUPANCY,
    PER_GROUP,
    Rates,
    States,
    Surveys,
    by_pairs,
    eclosion_rates,
    through,
)
from statespace.models.metapopulation.parameters import INITIAL_SHAPE


@kernel
def given_females(
    networks: Networks, surveys: Surveys, rates: Rates, states: States, work: np.ndarray, by: Rates
) -> float:
    """With the migrants summed out."""
    nests, females = states.nests, states.females
    reach = through(networks, rates.visits, females, False) + rates.scalars[BACKGROUND]
    by_reach, total = np.zeros(nests.shape), _nests_seen(surveys, rates, states, by)
    for t in range(len(nests) - 1):
        for i in range(nests.shape[1]):
            sure, unsure = surveys.spring[t, i], nests[t, i] - surveys.followed[t, i]
            if sure + unsure > 0:
                terms.winter(work, surveys.log_factorial, sure, unsure, eclosion_rates(rates, t, i))
                total += terms.known_females(work, unsure, females[t, i], rates.scalars[NOISE])
                _add_winter_gradient(work, sure, unsure, rates, by, t, i)
            alpha, following = rates.fecundity[t, i], nests[t + 1, i]
            founds, came = alpha / (1 + alpha), 0.0
            total -= reach[t, i] * founds + females[t, i] * log1p(alpha)
            if following > 0:
                log_sum, came, _ = terms.arrivals(
                    work, following, females[t, i], reach[t, i], alpha
                )
                total += log_sum + following * log(founds)
            by_reach[t, i] = came / max(reach[t, i], 1e-300) - founds
            by.fecundity[t, i] = (
                following / alpha - reach[t, i] / (1 + alpha) - females[t, i] - came
            ) / (1 + alpha)
    by.visits[:] = by_pairs(networks, females, by_reach)
    by.scalars[BACKGROUND] = by_reach.sum()
    return total


@kernel
def given_migrants(
    networks: Networks, surveys: Surveys, rates: Rates, states: States, work: np.ndarray, by: Rates
) -> float:
    """With the females summed out."""
    nests, background = states.nests, rates.scalars[BACKGROUND]
    founds = rates.fecundity / (1 + rates.fecundity)
    sent = through(networks, rates.visits, founds, True)
    females, total = np.zeros(nests.shape), _nests_seen(surveys, rates, states, by)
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
                females[t, i] = _add_winter_gradient(work, sure, unsure, rates, by, t, i)
    reach = through(networks, rates.visits, females, False) + background
    for t in range(len(nests) - 1):
        for i in range(nests.shape[1]):
            alpha, mothers = rates.fecundity[t, i], females[t, i] + states.came[t, i]
            by.fecundity[t, i] = (nests[t + 1, i] / alpha - reach[t, i] / (1 + alpha) - mothers) / (
                1 + alpha
            )
    by.visits[:] = by_pairs(networks, -females, founds)
    for g in range(len(networks.starts) - 1):
        n, first = networks.starts[g + 1] - networks.starts[g], networks.pairs[g]
        for k in range(first, networks.pairs[g + 1]):
            migrants = states.routes[k]
            if migrants > 0 and (k - first) % (n + 1) == 0:
                total += migrants * math.log(background)
                by.scalars[BACKGROUND] += migrants / background
            elif migrants > 0:
                total += migrants * math.log(rates.visits[k])
                by.visits[k] += migrants / rates.visits[k]
    return total


@kernel
def _nests_seen(surveys: Surveys, rates: Rates, states: States, by: Rates) -> float:
    """The first year's nests, and all the counts."""
    total, occupancy, mean = 0.0, rates.scalars[OCCUPANCY], rates.scalars[INITIAL_NESTS]
    for n in states.nests[0]:
        total += terms.first_year(n, occupancy, mean)
        by.scalars[OCCUPANCY] += 1 / occupancy if n > 0 else -1 / (1 - occupancy)
        if n > 0:
            by.scalars[INITIAL_NESTS] += (n - 1) / max(mean, 1e-300)
            by.scalars[INITIAL_NESTS] -= (n - 1 + INITIAL_SHAPE) / (mean + INITIAL_SHAPE)
    for t in range(len(states.nests)):
        for i in range(states.nests.shape[1]):
            value, by.detection[t, i], by_sd = terms.survey(
                states.nests[t, i],
                surveys.count[t, i],
                surveys.coverage[t, i],
                rates.detection[t, i],
                rates.scalars[DETECTION_SD],
                states.residual[t, i],
            )
            total += value
            by.scalars[DETECTION_SD] += by_sd
    return total


@kernel(inline="always")
def _add_winter_gradient(
    work: np.ndarray, sure: int, unsure: int, rates: Rates, by: Rates, t: int, i: int
) -> float:
    """Returns the mean number of females."""
    females, survival, capacity, per_group, noise = terms.winter_gradient(
        work, sure, unsure, eclosion_rates(rates, t, i)
    )
    by.survival[t] += survival
    by.capacity[i] += capacity
    by.scalars[PER_GROUP] += per_group
    by.scalars[NOISE] += noise
    return females

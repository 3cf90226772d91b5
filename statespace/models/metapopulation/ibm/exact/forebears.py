"""An update that gives a population unseen forebears in the year before, or takes them away.

A population may be older than its first sighting. To make it a year older by one state at a time,
the sampler must pass through two foundings, each of them rare. So here a year's nests and their
females come or go together, by Metropolis–Hastings with the migrants summed out.
"""

import math

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.models.metapopulation.ibm.exact import terms, visits
from statespace.models.metapopulation.ibm.exact.arrays import (
    BACKGROUND,
    Rates,
    States,
    Surveys,
    reaching,
)
from statespace.models.metapopulation.ibm.exact.updates import log_life
from statespace.numerics.vector_math import kernel, lean_kernel, log1p


@kernel
def update_forebears(
    networks: YearlyNetworks,
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Try it wherever nothing was seen in the year before there were nests."""
    nests, females = states.nests, states.females
    reach = reaching(networks, rates, females)
    for g in range(len(networks.starts) - 1):
        low, high = networks.starts[g], networks.starts[g + 1]
        for t in range(len(nests) - 1):
            for i in range(low, high):
                barren = nests[t, i] > 0 and females[t, i] == 0  # which no proposal could restore
                if surveys.known[t, i] == 0 and nests[t + 1, i] > 0 and not barren:
                    first = networks.blocks[g, t] + (i - low) * (high - low)
                    routes = rates.visits[first : first + high - low]
                    _propose(surveys, rates, states, work, reach, routes, low, t, i, rng)


@lean_kernel
def _propose(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    reach: np.ndarray,
    routes: np.ndarray,
    low: int,
    t: int,
    i: int,
    rng: np.random.Generator,
) -> None:
    """`routes` lead from patch i to those of its network, which begins at `low`."""
    nests, females = states.nests[t, i], states.females[t, i]
    new_nests = new_females = 0
    if nests == 0:  # each number k from 1 up has the chance 2⁻ᵏ
        new_nests = 1 + int(rng.standard_exponential() / math.log(2))
        new_females = 1 + int(rng.standard_exponential() / math.log(2))
    log_ratio = math.log(2) * (new_nests + new_females - nests - females)
    log_ratio -= _log_own(surveys, rates, states, work, reach, t, i)
    states.nests[t, i], states.females[t, i] = new_nests, new_females
    log_ratio += _log_own(surveys, rates, states, work, reach, t, i)

    gained, background = new_females - females, rates.scalars[BACKGROUND]
    for k in range(len(routes)):
        before = reach[t, low + k]
        after = max(before + gained * routes[k], background)  # whatever the rounding
        following, mothers = states.nests[t + 1, low + k], states.females[t, low + k]
        alpha = rates.fecundity[t, low + k]
        log_ratio -= (after - before) * alpha / (1 + alpha)
        if following > 0 and low + k != i:
            log_ratio += terms.arrivals(work, following, mothers, after, alpha)[0]
            log_ratio -= terms.arrivals(work, following, mothers, before, alpha)[0]

    if log_ratio > -rng.standard_exponential():
        for k in range(len(routes)):
            reach[t, low + k] = max(reach[t, low + k] + gained * routes[k], background)
        centre, spread = visits.effect_given(surveys, rates, t, i, new_nests)
        states.effect[t, i] = centre + spread * states.residual[t, i]
    else:
        states.nests[t, i], states.females[t, i] = nests, females


@lean_kernel
def _log_own(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    reach: np.ndarray,
    t: int,
    i: int,
) -> float:
    """All of the patch's own terms that hold its nests or its females of year t."""
    nests, females, following = states.nests[t, i], states.females[t, i], states.nests[t + 1, i]
    alpha, log_factorial = rates.fecundity[t, i], surveys.log_factorial
    value = visits.seen(surveys, rates, t, i, nests, states.residual[t, i], rates.detection[:0])[0]
    value += log_life(surveys, rates, states.females, work, reach[t - 1, i], t, i, nests)
    value += terms.arrivals(work, following, females, reach[t, i], alpha)[0]
    if females > 0:
        value += log_factorial[following + females - 1] - log_factorial[following]
        value -= log_factorial[females - 1] + log_factorial[females] + females * log1p(alpha)
    return value

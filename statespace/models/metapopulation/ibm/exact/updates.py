"""Updates of the IBM's hidden states, each of which leaves their exact posterior unchanged."""

import math

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.models.metapopulation.ibm.exact import terms, visits
from statespace.models.metapopulation.ibm.exact.arrays import (
    BACKGROUND,
    INITIAL_NESTS,
    NOISE,
    OCCUPANCY,
    Rates,
    States,
    Surveys,
    eclosion_rates,
    founding,
    reaching,
)
from statespace.models.metapopulation.ibm.exact.sums import sum_nests
from statespace.numerics.vector_math import kernel, lean_kernel, log, log1p

_PROPOSALS = 2


@kernel
def update_females(
    networks: YearlyNetworks,
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the females, given the nests and the founding migrants."""
    _update_females(surveys, rates, states, work, founding(networks, rates)[1], rng)


@lean_kernel
def _update_females(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    sent: np.ndarray,
    rng: np.random.Generator,
) -> None:
    nests, fecundity = states.nests, rates.fecundity
    for t in range(len(nests) - 1):
        for i in range(nests.shape[1]):
            sure, unsure = surveys.spring[t, i], nests[t, i] - surveys.followed[t, i]
            if sure + unsure == 0:
                continue
            terms.winter(work, surveys.log_factorial, sure, unsure, eclosion_rates(rates, t, i))
            migration = states.left[t, i], states.came[t, i], nests[t + 1, i]
            cost = sent[t, i] + log1p(fecundity[t, i])
            _, first, size = terms.summed_females(
                work, unsure, migration, cost, rates.scalars[NOISE]
            )
            states.females[t, i] = first + terms.draw_females(work, unsure, size, rng)


@kernel
def update_migrants(
    networks: YearlyNetworks,
    rates: Rates,
    states: States,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw the founding migrants and where each came from, given the nests and the females."""
    nests, females, background = states.nests, states.females, rates.scalars[BACKGROUND]
    states.left[:], states.came[:], states.routes[:] = 0, 0, 0
    for g in range(len(networks.starts) - 1):
        low = networks.starts[g]
        n = networks.starts[g + 1] - low
        cumulative = np.empty(n)
        for t in range(len(nests) - 1):
            sources, pairs = np.flatnonzero(females[t, low : low + n]), networks.blocks[g, t]
            for i in range(n):
                following, own = nests[t + 1, low + i], females[t, low + i]
                if following == 0:
                    continue
                reach = 0.0
                for k, j in enumerate(sources):
                    reach += females[t, low + j] * rates.visits[pairs + j * n + i]
                    cumulative[k] = reach
                reach += background
                size = terms.arrivals(work, following, own, reach, rates.fecundity[t, low + i])[2]
                came = states.came[t, low + i] = (own == 0) + terms.draw_term(
                    work, size, rng.random()
                )
                for _ in range(came):
                    k = np.searchsorted(cumulative[: len(sources)], reach * rng.random(), "right")
                    home = sources[k] if k < len(sources) else i
                    states.routes[pairs + home * n + i] += 1
                    states.left[t, low + home] += home != i


@kernel
def draw_nests(
    networks: YearlyNetworks,
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Draw what `sum_nests` sums out, given the females and the rest of the detection effects."""
    _draw_nests(surveys, rates, states, work, reaching(networks, rates, states.females), rng)


@lean_kernel
def _draw_nests(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    reach: np.ndarray,
    rng: np.random.Generator,
) -> None:
    for t in range(len(reach)):
        for i in range(reach.shape[1]):
            size = sum_nests(work, surveys, rates, states, reach[t - 1, i], t, i)[1]
            uniform, unseen = rng.random(), 0
            while unseen < size - 1 and uniform >= work[terms.Row.NESTS, unseen]:
                uniform -= work[terms.Row.NESTS, unseen]
                unseen += 1
            states.nests[t, i] = surveys.known[t, i] + unseen
            if visits.has_both_signs(surveys, t, i):
                sign = 1 if rng.random() < work[terms.Row.SHARE, unseen] else -1
                states.effect[t, i] = sign * abs(states.effect[t, i])
            centre, spread = visits.effect_given(surveys, rates, t, i, states.nests[t, i])
            states.residual[t, i] = (states.effect[t, i] - centre) / spread


@kernel
def update_nests(
    networks: YearlyNetworks,
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Move the nests and the detection effects by Metropolis, given the females alone."""
    _update_nests(surveys, rates, states, work, reaching(networks, rates, states.females), rng)


@lean_kernel
def _update_nests(
    surveys: Surveys,
    rates: Rates,
    states: States,
    work: np.ndarray,
    reach: np.ndarray,
    rng: np.random.Generator,
) -> None:
    nests, residuals, females = states.nests, states.residual, states.females
    scalars, no_gradient = rates.scalars, rates.detection[:0]

    def seen(t: int, i: int, n: int, residual: float) -> float:
        return visits.seen(surveys, rates, t, i, n, residual, no_gradient)[0]

    def lived(t: int, i: int, n: int) -> float:
        return log_life(surveys, rates, females, work, reach[t - 1, i], t, i, n)

    for t in range(len(nests)):
        for i in range(nests.shape[1]):
            n, residual, count = nests[t, i], residuals[t, i], surveys.known[t, i]
            if n == 0:
                residual = rng.standard_normal()
            sighting = seen(t, i, n, residual)
            if n > 0:
                moved = residual + 2 * rng.standard_normal()
                proposed = seen(t, i, n, moved)
                if proposed - sighting > -rng.standard_exponential():
                    residual, sighting = moved, proposed

            # The stride must not depend on n, or the proposal would not be symmetric.
            stride = 2 * scalars[INITIAL_NESTS]
            if t > 0:
                alpha, mothers = rates.fecundity[t - 1, i], females[t - 1, i] + reach[t - 1, i]
                stride = 2.5 * math.sqrt(alpha * (1 + alpha) * mothers)
            for v in range(surveys.counts.shape[2]):
                if surveys.coverage[t, i, v] > 0 and surveys.counts[t, i, v] >= 0:
                    odds = math.exp(-rates.detection[t, i, v])
                    stride = min(stride, 1.5 * (1 + count * (1 + odds)))
            life = lived(t, i, n)
            for _ in range(_PROPOSALS):
                jump = (2 * rng.random() - 1) * (1 + min(stride, terms.MOST))
                other = n + (1 + int(jump) if jump >= 0 else int(jump) - 1)
                if count <= other <= terms.MOST:
                    other_sighting, other_life = seen(t, i, other, residual), lived(t, i, other)
                    log_ratio = other_sighting - sighting + other_life - life
                    if log_ratio > -rng.standard_exponential():
                        n, sighting, life = other, other_sighting, other_life
            nests[t, i], residuals[t, i] = n, residual
            centre, spread = visits.effect_given(surveys, rates, t, i, n)
            states.effect[t, i] = centre + spread * residual


@lean_kernel
def log_life(
    surveys: Surveys,
    rates: Rates,
    females: np.ndarray,
    work: np.ndarray,
    reach: float,
    t: int,
    i: int,
    n: int,
) -> float:
    """The logarithm of P(N | last summer's females) P(next summer's females | N)."""
    log_factorial, scalars, value = surveys.log_factorial, rates.scalars, 0.0
    if t == 0:
        occupancy = scalars[OCCUPANCY] * surveys.at_start[i]
        value = terms.first_year(n, occupancy, scalars[INITIAL_NESTS])
    elif n > 0:
        mothers, alpha = females[t - 1, i], rates.fecundity[t - 1, i]
        value = terms.arrivals(work, n, mothers, reach, alpha)[0]
        value += n * log(alpha / (1 + alpha))
        if mothers > 0:
            value += log_factorial[n + mothers - 1] - log_factorial[n]
            value -= log_factorial[mothers - 1]
    if t == len(females) - 1:
        return value
    sure, unsure = surveys.spring[t, i], n - surveys.followed[t, i]
    if sure + unsure == 0:
        return -math.inf if females[t, i] > 0 else value
    terms.winter(work, log_factorial, sure, unsure, eclosion_rates(rates, t, i))
    return value + terms.known_females(work, unsure, females[t, i], scalars[NOISE])

"""Each patch's past numbers and quality, drawn backwards so that later surveys count too.

A year's state is chosen among candidates from the filter, in proportion to the chance of the state
that was drawn for the year after: backward simulation by importance resampling. What the surveys
of other patches say about a patch's emigrants is not used.
"""

import math

import numpy as np

from statespace.models.metapopulation.abundance.filter.cells import (
    BACKGROUND,
    CAPACITY,
    CHANGE,
    CLUMPING,
    FOUNDING,
    GROWTH,
    GROWTH_VARIANCE,
    HELD,
    IMMIGRATION,
    IMMIGRATION_VARIANCE,
    KEPT,
    SPREAD,
    SURVIVAL,
    UNSEEN,
)
from statespace.models.metapopulation.abundance.filter.draws import filtered_states
from statespace.models.metapopulation.abundance.filter.passes import Tape
from statespace.models.metapopulation.count_filter.damping import damping
from statespace.numerics import paired_random
from statespace.numerics.vector_math import chance, kernel

_CANDIDATES, _CANDIDATES_UNSURVEYED = 8, 48  # for an occupied patch
_TINY = 1e-200


def draw_histories(tape: Tape, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The animals and the levels of quality (patch, year)."""
    animals, levels = np.zeros((2, *tape.known.shape), np.int64)
    animals[-1], levels[-1] = filtered_states(tape, -1, rng)
    _draw_backwards(tape, animals, levels, rng)
    return animals.T, levels.T


@kernel
def _draw_backwards(
    tape: Tape, animals: np.ndarray, levels: np.ndarray, rng: np.random.Generator
) -> None:
    beliefs, change = tape.beliefs, tape.constants[CHANGE]
    held, empty = np.empty(beliefs.shape[3]), np.empty(beliefs.shape[3])
    for t in range(len(animals) - 2, -1, -1):
        for patch in range(animals.shape[1]):
            later, after = levels[t + 1, patch], animals[t + 1, patch]
            all_held = all_empty = 0.0
            for k in range(len(held)):
                moves = change * tape.factors[3, later] + (1 - change if k == later else 0.0)
                held[k] = moves * beliefs[t, patch, HELD, k]
                empty[k] = max(moves * beliefs[t, patch, KEPT, k] - held[k], 0.0)
                all_held, all_empty = all_held + held[k], all_empty + empty[k]
            # One candidate stands for being empty, and the others share being occupied.
            if_empty, luck = 0.0, rng.random()
            if tape.known[t, patch] == 0:
                level = _choose(empty, all_empty, rng)
                levels[t, patch] = level
                if_empty = all_empty * (_transition(tape, t, patch, level, 0, after) + _TINY)
                # The others cannot weigh more than `all_held`, so most empty patches need none.
                if luck * (if_empty + all_held) < if_empty:
                    continue
            count = _CANDIDATES_UNSURVEYED
            for v in range(tape.counts.shape[2]):
                count = _CANDIDATES if tape.counts[t, patch, v] >= 0 else count
            if_held, chosen = 0.0, (0, 0)
            for _ in range(count):
                level = _choose(held, all_held, rng)
                unseen, spread = beliefs[t, patch, UNSEEN, level], beliefs[t, patch, SPREAD, level]
                number = max(tape.known[t, patch], 1) + _number(unseen, spread, rng)
                onward = _transition(tape, t, patch, level, number, after) + _TINY
                weight = onward * all_held / count
                if_held += weight
                if not rng.random() * if_held > weight:
                    chosen = number, level
            if not luck * (if_empty + if_held) < if_empty:
                animals[t, patch], levels[t, patch] = chosen


@kernel
def _choose(weights: np.ndarray, total: float, rng: np.random.Generator) -> int:
    left, k = rng.random() * total, 0
    while k < len(weights) - 1 and left > weights[k]:
        left, k = left - weights[k], k + 1
    return k


@kernel
def _number(mean: float, dispersion: float, rng: np.random.Generator) -> int:
    """As `draws.numbers`."""
    unpaired = np.uint64(0)
    if not 1e-9 < mean < 1e9:
        return 0
    if dispersion < -1e-6:
        trials = max(round(mean / -dispersion), math.ceil(mean))
        return paired_random.binomial(trials, mean / trials, unpaired, 0, rng)
    wide = max(dispersion, 1e-9)
    return paired_random.negative_binomial(mean / wide, wide, unpaired, 0, rng)


@kernel
def _transition(tape: Tape, t: int, patch: int, level: int, before: int, after: int) -> float:
    """The chance of `after` given `before`: its zero as in the filter, and else by two moments."""
    if tape.habitat[t + 1, patch] < 0.5:  # a patch that is gone is empty regardless
        return 1.0
    rates, factors, constants = tape.rates, tape.factors, tape.constants
    capacity = rates[CAPACITY, t, patch] * factors[CAPACITY, level]
    recruits = (
        rates[GROWTH, t, patch] * factors[GROWTH, level] * capacity * chance(before / capacity)
    )
    rate, survival = (
        rates[IMMIGRATION, t, patch] * factors[IMMIGRATION, level],
        rates[SURVIVAL, t, patch],
    )
    immigrants = rate * (tape.arriving[t, patch, 0] + constants[BACKGROUND]) + 1e-100
    uncertain = rate * rate * tape.arriving[t, patch, 1]
    uncertain += constants[IMMIGRATION_VARIANCE] * (uncertain + immigrants * immigrants)
    founding, extra = constants[FOUNDING], constants[GROWTH_VARIANCE]
    hazard = founding * recruits * damping(founding * recruits * extra)
    hazard += founding * immigrants * damping(founding * uncertain / immigrants)
    hazard -= before * math.log1p(-survival)
    if after == 0:
        return math.exp(-hazard)
    occupied, mean = chance(hazard), before * survival + recruits + immigrants
    variance = before * survival * (1 - survival) + extra * recruits * recruits + uncertain
    variance += (recruits + immigrants) * (1 + constants[CLUMPING])
    excess = max(mean / occupied - 1, 1e-6)
    variance = max((variance + mean * mean) / occupied - (1 + excess) ** 2, 0.05 * excess)
    # A Poisson's weights, tempered, serve for a variance below the mean.
    dispersion, n = max(variance / excess - 1, 1e-6), after - 1
    shape = excess / dispersion
    log_chance = math.lgamma(shape + n) - math.lgamma(shape) - math.lgamma(n + 1.0)
    log_chance += n * math.log(dispersion) - (shape + n) * math.log1p(dispersion)
    if variance < excess and excess > 1:
        sharper = excess / variance
        log_chance += 0.5 * math.log(sharper) - 0.5 * (sharper - 1) * (n - excess) ** 2 / excess
    return occupied * math.exp(log_chance)

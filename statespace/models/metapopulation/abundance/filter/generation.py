"""From one survey to the next in one patch: survival, recruitment, arrival and a change of quality.

Of N animals, K (1 − exp(−N / K)) breed. Given that, next year's numbers are the binomial
survivors, plus recruits and immigrants. Each of those two is negative binomial, with variance
(1 + clumping) times a mean that itself has a gamma factor. The mean and variance of next year's
numbers follow exactly. Their zero takes the two means to be gamma distributed.

Each stage is followed by its reverse. ``by_growth``, ``by_capacity`` and ``by_immigration`` are
for logarithms.
"""

import numpy as np

from statespace.models.metapopulation.abundance.filter.cells import (
    CLUMPING,
    DISPERSION,
    EXCESS,
    FOUNDING,
    GROWTH_VARIANCE,
    IMMIGRATION_VARIANCE,
    OCCUPIED,
    PREDICTED,
    WEIGHT,
)
from statespace.models.metapopulation.count_filter.damping import damping, damping_slope
from statespace.models.metapopulation.count_filter.within_patch import Block
from statespace.numerics.lanes import LANES, add, load, store, total
from statespace.numerics.vector_math import chance, exp, lean_kernel, log1p

_LEAST_EXCESS = 1e-6


@lean_kernel
def breed(c: Block, known: float, survival: float) -> None:
    """The mean and variance of the breeders in an occupied patch, which holds at least `known`.

    If animals survive, a patch empties only when all die, which is likelier if they are few. Row 1
    then has the breeders given that, and ``survivor_hazard`` is −log of its chance.
    """
    # The compiler unrolls a short loop in place of vectorising it, and judges its length
    # before it has inlined any but Numba's own.
    for i in range(LANES):
        c.filling[i], c.survivor_hazard[i] = chance(1 / c.capacity[i]), 0.0
        _crowd(c, 0, i, known, c.unseen[i], c.spread[i])
    if survival > 0:
        all_known_die = -known * log1p(-survival)
        for i in range(LANES):
            x = c.spread[i] * survival
            c.survivor_damping[i], left = damping(x), (1 - survival) / (1 + x)
            c.survivor_hazard[i] = all_known_die + c.unseen[i] * survival * c.survivor_damping[i]
            _crowd(c, 1, i, known, c.unseen[i] * left, c.spread[i] * left)


@lean_kernel(inline="always")
def _crowd(c: Block, j: int, i: int, known: float, hidden: float, spread: float) -> None:
    """From E exp(−N / K) and E exp(−2 N / K), which are exp(−once) and exp(−twice)."""
    capacity, filling = c.capacity[i], c.filling[i]
    double = filling * (2 - filling)
    c.hidden[j, i], c.hidden_spread[j, i] = hidden, spread
    c.once[j, i], c.twice[j, i] = damping(spread * filling), damping(spread * double)
    once = known / capacity + hidden * filling * c.once[j, i]
    twice = 2 * known / capacity + hidden * double * c.twice[j, i]
    filled, unfilled_twice = chance(once), exp(-twice)
    c.unfilled[j, i], c.unfilled_twice[j, i] = 1 - filled, unfilled_twice
    c.breeders[j, i] = capacity * filled
    c.breeder_variance[j, i] = capacity * capacity * unfilled_twice * chance(2 * once - twice)


@lean_kernel(forceinline=True)
def _covariance(c: Block, i: int) -> float:
    """Of the animals and the breeders."""
    filling, spread = c.filling[i], c.spread[i]
    variance = c.unseen[i] * (1 + spread)
    return c.capacity[i] * c.unfilled[0, i] * variance * filling / (1 + spread * filling)


@lean_kernel
def reverse_breed(c: Block, known: float, survival: float) -> None:
    """Add to ``by_unseen``, ``by_spread``, ``by_capacity`` and ``by_survival``."""
    _reverse_crowd(c, 0, known)
    add(c.by_unseen, load(c.by_hidden[0]))
    add(c.by_spread, load(c.by_hidden_spread[0]))
    if survival > 0:
        _reverse_crowd(c, 1, known)
        unseen, spread = load(c.unseen), load(c.spread)
        by_hidden, by_spread = load(c.by_hidden[1]), load(c.by_hidden_spread[1])
        shrunk = 1 / (1 + spread * survival)
        left, by_left = (1 - survival) * shrunk, by_hidden * unseen + by_spread * spread
        add(c.by_unseen, by_hidden * left)
        add(c.by_spread, (by_spread - by_hidden * unseen * survival) * left * shrunk)
        store(c.by_survival, load(c.by_survival) - by_left * (1 + spread) * shrunk * shrunk)


@lean_kernel(inline="always")
def _reverse_crowd(c: Block, j: int, known: float) -> None:
    for i in range(LANES):
        capacity, filling, unfilled = c.capacity[i], c.filling[i], c.unfilled[j, i]
        hidden, spread = c.hidden[j, i], c.hidden_spread[j, i]
        double = filling * (2 - filling)
        shrunk, room = 1 / (1 + spread * filling), capacity * unfilled
        by_breeders, by_variance = c.by_breeders[j, i], c.by_breeder_variance[j, i]
        by_product = c.by_covariance[i] * room * shrunk if j == 0 else 0.0
        by_log_covariance = by_product * hidden * (1 + spread) * filling
        by_once = room * (by_breeders + 2 * by_variance * room) - by_log_covariance
        by_twice = -by_variance * capacity * capacity * c.unfilled_twice[j, i]
        c.by_hidden[j, i] = (
            by_once * filling * c.once[j, i]
            + by_twice * double * c.twice[j, i]
            + by_product * (1 + spread) * filling
        )
        c.by_hidden_spread[j, i] = hidden * (
            by_once * filling * filling * damping_slope(spread * filling, c.once[j, i])
            + by_twice * double * double * damping_slope(spread * double, c.twice[j, i])
            + by_product * filling * (1 - filling) * shrunk
        )
        by_filling = hidden * (
            (by_once + by_product * (1 + spread)) * shrunk
            + by_twice * 2 * (1 - filling) / (1 + spread * double)
        )
        by_crowding = known * (by_once + 2 * by_twice) + by_filling * (1 - filling)
        c.by_capacity[i] += (
            by_breeders * c.breeders[j, i]
            + 2 * by_variance * c.breeder_variance[j, i]
            + by_log_covariance
            - by_crowding / capacity
        )


@lean_kernel(forceinline=True)
def _varied(mean: float, variance: float, extra: float) -> float:
    """The variance of a quantity, once multiplied by a factor with mean 1 and variance `extra`."""
    return variance + extra * (variance + mean * mean)


@lean_kernel
def recruit(
    c: Block, known: float, survival: float, sources: float, variance: float, constants: np.ndarray
) -> None:
    """Fill ``joint``. `sources` and `variance` describe the breeders within reach."""
    clumped, founding = 1 + constants[CLUMPING], constants[FOUNDING]
    extra, survives = constants[GROWTH_VARIANCE], survival > 0
    varied_sources = _varied(sources, variance, constants[IMMIGRATION_VARIANCE])
    for i in range(LANES):
        breeders = c.breeders[1, i] if survives else c.breeders[0, i]
        spread = c.breeder_variance[1, i] if survives else c.breeder_variance[0, i]
        local, arrival = founding * c.growth[i], founding * c.immigration[i]
        c.local_damping[i] = damping(local * _varied(breeders, spread, extra) / breeders)
        c.arrival_damping[i] = damping(arrival * (varied_sources / sources))
        c.stays[i] = chance(c.survivor_hazard[i] + local * breeders * c.local_damping[i])
        c.arrives[i] = chance(arrival * sources * c.arrival_damping[i])
    for i in range(LANES):
        growth, breeders, immigration = c.growth[i], c.breeders[0, i], c.immigration[i]
        survivors, recruits = survival * (known + c.unseen[i]), growth * breeders
        local, arrival = survivors + recruits, immigration * sources
        local_square = (
            local * local
            + survivors * (1 - survival)
            + survival
            * (survival * c.unseen[i] * (1 + c.spread[i]) + 2 * growth * _covariance(c, i))
            + recruits * clumped
            + growth * growth * _varied(breeders, c.breeder_variance[0, i], extra)
        )
        arrival_square = arrival * (arrival + clumped) + immigration * immigration * varied_sources
        c.local[i], c.local_square[i] = local, local_square
        c.arrival[i], c.arrival_square[i] = arrival, arrival_square
        kept, held = c.kept[i], c.held[i]
        c.joint[0, i] = kept
        c.joint[1, i] = held * c.stays[i] * (1 - c.arrives[i]) + kept * c.arrives[i]
        c.joint[2, i] = held * local + kept * arrival
        c.joint[3, i] = held * (local_square + 2 * local * arrival) + kept * arrival_square


@lean_kernel
def reverse_recruit(
    c: Block, known: float, survival: float, sources: float, variance: float, constants: np.ndarray
) -> None:
    """From ``by_mixed``, which now stands for ``joint``, start the derivatives for this year."""
    clumped, founding = 1 + constants[CLUMPING], constants[FOUNDING]
    extra, arrival_extra = constants[GROWTH_VARIANCE], constants[IMMIGRATION_VARIANCE]
    varied_sources, survives = _varied(sources, variance, arrival_extra), survival > 0
    for i in range(LANES):
        kept, held, stays, arrives = c.kept[i], c.held[i], c.stays[i], c.arrives[i]
        local, arrival = c.local[i], c.arrival[i]
        growth, immigration, breeders = c.growth[i], c.immigration[i], c.breeders[0, i]
        unseen, spread = c.unseen[i], c.spread[i]
        by_occupied, by_mean, by_square = c.by_mixed[1, i], c.by_mixed[2, i], c.by_mixed[3, i]
        c.by_kept[i] = (
            c.by_mixed[0, i]
            + by_occupied * arrives
            + by_mean * arrival
            + by_square * c.arrival_square[i]
        )
        c.by_held[i] = (
            by_occupied * stays * (1 - arrives)
            + by_mean * local
            + by_square * (c.local_square[i] + 2 * local * arrival)
        )

        # Immigrants: their moments, and their zero.
        by_hazard = by_occupied * (kept - held * stays) * (1 - arrives)
        rate = founding * immigration
        x = rate * (varied_sources / sources)
        slope = damping_slope(x, c.arrival_damping[i])
        by_arrival = kept * (by_mean + by_square * (2 * arrival + clumped))
        by_arrival += 2 * by_square * held * local
        by_varied = kept * by_square * immigration * immigration
        by_log_arrival = by_hazard * rate * sources / (1 + x)
        c.by_immigration[i] = by_arrival * arrival + 2 * by_varied * varied_sources + by_log_arrival
        by_varied += by_hazard * rate * rate * slope
        c.by_sources[i] = (
            by_arrival * immigration
            + by_hazard * rate * (c.arrival_damping[i] - x * slope)
            + 2 * by_varied * arrival_extra * sources
        )
        c.by_source_variance[i] = by_varied * (1 + arrival_extra)
        c.by_constants[IMMIGRATION_VARIANCE, i] = by_varied * (variance + sources * sources)

        # The moments of the patch's own survivors and recruits.
        by_own = held * by_square
        by_local = held * by_mean + 2 * by_own * (local + arrival)
        by_recruits, by_survivors = by_local + by_own * clumped, by_local + by_own * (1 - survival)
        by_own_varied, covariance = by_own * growth * growth, _covariance(c, i)
        own_variance = c.breeder_variance[0, i]
        c.by_covariance[i] = 2 * by_own * survival * growth
        c.by_constants[CLUMPING, i] = by_own * growth * breeders + kept * by_square * arrival

        # Their zero.
        by_hazard = by_occupied * held * (1 - stays) * (1 - arrives)
        few = c.breeders[1, i] if survives else breeders
        few_variance = c.breeder_variance[1, i] if survives else own_variance
        rate = founding * growth
        x = rate * _varied(few, few_variance, extra) / few
        slope = damping_slope(x, c.local_damping[i])
        by_log_local, by_varied = by_hazard * rate * few / (1 + x), by_hazard * rate * rate * slope
        by_few = by_hazard * rate * (c.local_damping[i] - x * slope) + 2 * by_varied * extra * few
        c.by_breeders[1, i], c.by_breeder_variance[1, i] = by_few, by_varied * (1 + extra)
        c.by_breeders[0, i] = (
            by_recruits * growth
            + 2 * by_own_varied * extra * breeders
            + (0.0 if survives else by_few)
        )
        c.by_breeder_variance[0, i] = (by_own_varied + (0.0 if survives else by_varied)) * (
            1 + extra
        )
        c.by_growth[i] = (
            by_recruits * growth * breeders
            + 2 * by_own_varied * _varied(breeders, own_variance, extra)
            + c.by_covariance[i] * covariance
            + by_log_local
        )
        c.by_constants[FOUNDING, i] = (by_log_local + by_log_arrival) / founding
        c.by_constants[GROWTH_VARIANCE, i] = by_own_varied * (
            own_variance + breeders * breeders
        ) + by_varied * (few_variance + few * few)

        damped, x = c.survivor_damping[i] if survives else 1.0, spread * survival
        by_variance = by_own * survival * survival
        c.by_unseen[i] = (by_survivors + by_hazard * damped) * survival + by_variance * (1 + spread)
        c.by_spread[i] = unseen * (
            by_variance + by_hazard * survival * survival * damping_slope(x, damped)
        )
        c.by_survival[i] = (
            (by_survivors - by_own * survival) * (known + unseen)
            + 2 * by_own * (survival * unseen * (1 + spread) + growth * covariance)
            + by_hazard * (known / (1 - survival) + unseen / (1 + x))
        )
        c.by_capacity[i] = 0.0


@lean_kernel(forceinline=True)
def _narrowest(excess: float) -> float:
    """The least dispersion that `observation` can express."""
    return -0.95 * excess / (excess + 0.25)


@lean_kernel
def drift(cells: np.ndarray, change: float, habitat: float, beliefs: np.ndarray) -> None:
    """Draw quality afresh with chance `change`, and match next year's `beliefs` to the moments.

    `habitat` multiplies the chance of being occupied.
    """
    for m in range(4):
        fresh = 0.0
        for b in range(len(cells)):
            fresh += change * total(load(cells[b].joint[m]))
        for b in range(len(cells)):
            c = cells[b]
            store(c.mixed[m], (1 - change) * load(c.joint[m]) + fresh * load(c.prior))
    for b in range(len(cells)):
        c = cells[b]
        for i in range(LANES):
            mean, square = c.mixed[2, i] / c.mixed[1, i], c.mixed[3, i] / c.mixed[1, i]
            excess = max(mean - 1, _LEAST_EXCESS)
            c.matched[WEIGHT, i], c.matched[EXCESS, i] = c.mixed[0, i], excess
            c.matched[OCCUPIED, i] = habitat * c.mixed[1, i] / c.mixed[0, i]
            c.matched[DISPERSION, i] = max((square - mean * mean) / excess - 1, _narrowest(excess))
        for m in range(PREDICTED):
            store(beliefs[m], load(c.matched[m]), b * LANES)


@lean_kernel
def reverse_drift(
    cells: np.ndarray, change: float, habitat: float, by_beliefs: np.ndarray
) -> float:
    """Leave the derivatives for ``joint`` in ``by_mixed``, and return that for `change`."""
    for b in range(len(cells)):
        c = cells[b]
        for m in range(4):
            store(c.by_mixed[m], load(by_beliefs[m], b * LANES))
        for i in range(LANES):
            inverse = 1 / c.mixed[1, i]
            mean, square = c.mixed[2, i] * inverse, c.mixed[3, i] * inverse
            excess = max(mean - 1, _LEAST_EXCESS)
            ratio, by_dispersion = (square - mean * mean) / excess, c.by_mixed[3, i]
            free = ratio - 1 > _narrowest(excess)
            by_square = by_dispersion / excess if free else 0.0
            floor_slope = -0.95 * 0.25 / (excess + 0.25) ** 2
            by_excess = c.by_mixed[2, i] + (
                -by_square * ratio if free else by_dispersion * floor_slope
            )
            by_mean = (by_excess if mean - 1 > _LEAST_EXCESS else 0.0) - 2 * by_square * mean
            by_occupied = c.by_mixed[1, i] * habitat / c.mixed[0, i]
            c.by_mixed[0, i] -= by_occupied * c.mixed[1, i] / c.mixed[0, i]
            c.by_mixed[1, i] = by_occupied - (by_mean * mean + by_square * square) * inverse
            c.by_mixed[2, i], c.by_mixed[3, i] = by_mean * inverse, by_square * inverse
    by_change = 0.0
    for m in range(4):
        by_fresh = 0.0
        for b in range(len(cells)):
            by_fresh += total(load(cells[b].by_mixed[m]) * load(cells[b].prior))
        for b in range(len(cells)):
            c = cells[b]
            gain = by_fresh - load(c.by_mixed[m])
            by_change += total(gain * load(c.joint[m]))
            add(c.by_mixed[m], change * gain)
    return by_change

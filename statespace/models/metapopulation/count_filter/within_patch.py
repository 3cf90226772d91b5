"""One year of the count filter in one patch, stage by stage, each stage with its reverse.

The filter carries, for each patch, N = 0 with probability ``empty``, and otherwise one nest plus
a negative binomial number with ``shape`` and ``scale`` (mean = shape × scale).

Patches are handled `LANES` at a time, in a record that holds all that a year computes for them.
Fixed offsets within one record let the compiler turn each loop over lanes into vector
instructions; a loop that touches two records stays scalar, so it only copies.
A name ``by_x`` is the derivative of the log likelihood with respect to x.
"""

import math
from typing import Any, TypeAlias

import numpy as np

from statespace.models.metapopulation.count_filter.damping import damping_slope
from statespace.models.metapopulation.survey.detection import NODES, WEIGHTS
from statespace.numerics import lanes
from statespace.numerics.lanes import (
    LANES,
    add,
    aligned_zeros,
    at_least,
    fill,
    if_above,
    load,
    store,
    total,
)
from statespace.numerics.vector_math import chance, kernel, lean_kernel, log, log1p

#: One record of `CELLS`. Numba reads its fields as attributes, which no static type describes.
Block: TypeAlias = Any

NODE_COUNT = len(NODES)
_LOG_WEIGHTS = np.log(WEIGHTS)

# The generating function of the nests that survive the winter is needed at four points: 1 for
# the likelihood, ζ and ζ² for the moments of eclosion, and 0 for the chance that none survive.
POINTS = 4

_TINY = 1e-100
_FACTORS = 8  # so many, of any scale that can occur, have a product that a float can hold
_MIN_EXCESS, _MIN_RELATIVE_SCALE = 1e-9, 1e-6

_FOR_EACH_LANE = """
    count spring coverage detection survival fecundity capacity filling
    occupied empty shape scale
    ratio shift log_density seen_occupied
    alive rate rate_square immigrants immigrant_variance
    local_log local_chance arrival_log arrival_chance
    revision own_alive own_rate own_square females rising
    next_count next_coverage next_detection spread surprise score
    by_revision by_females by_rising by_score by_next_detection by_next_detection_sd
    next_occupied next_shape next_scale by_next_occupied by_next_shape by_next_scale
    by_occupied by_shape by_scale by_detection by_detection_sd by_survival by_fecundity
    by_capacity by_filling by_alive by_rate by_rate_square by_immigrants by_immigrant_variance
    by_background by_noise by_seen_occupied by_log_density
    next_mean next_pairs by_log_mean by_log_pairs by_log_ratio
""".split()  # noqa: SIM905
_FOR_EACH_POINT = """
    loss thinning seen seen_slope lost by_lost by_mass
    mass mass_scale mass_shape mass_ratio mass_thinning mass_detection mass_detection_sd
""".split()  # noqa: SIM905

CELLS = np.dtype(
    [(name, "f8", (LANES,)) for name in _FOR_EACH_LANE]
    + [(name, "f8", (POINTS, LANES)) for name in _FOR_EACH_POINT],
    align=True,
)
#: The working space of `observe`, which one record serves for all blocks.
TERMS = np.dtype(
    [("odds_factors", "f8", (LANES,))]  # of detection, at its nodes
    + [(name, "f8", (NODE_COUNT, LANES)) for name in ("found", "missed", "log_weight")]
    + [(name, "f8", (NODE_COUNT, POINTS, LANES)) for name in ("log_base", "weight", "term")],
    align=True,
)


def room_for_terms(detection_sd: float) -> np.ndarray:
    """One record of `TERMS`."""
    terms = aligned_zeros((1,), TERMS)
    terms["odds_factors"][0, :NODE_COUNT] = np.exp(-detection_sd * NODES)
    return terms


@lean_kernel
def observe(c: Block, terms: Block, sloped: bool) -> None:
    """Sum over the true nests and the detection probability, given the count.

    ``mass[m]`` is, up to a factor, the chance that an occupied patch shows this count and that no
    unseen nest is marked, when each is marked with probability ``thinning[m]``. The other
    ``mass_*`` are its derivatives, which are left out unless `sloped`.
    """
    count, filling = load(c.count), load(c.filling)
    # Where nobody searched, detection does not matter.
    nodes, seen = NODE_COUNT if total(load(c.coverage)) > 0 else 1, total(count) > 0
    for k in range(nodes):
        odds = load(c.detection) * terms.odds_factors[k]
        found = 1 / (1 + odds)
        store(terms.found[k], load(c.coverage) * found)
        store(terms.missed[k], odds * found)
        fill(terms.log_weight[k], _LOG_WEIGHTS[k] if nodes > 1 else 0.0)
    fill(c.ratio, 0.0)
    fill(c.shift, 0.0)
    if seen:
        _factor_out_count(c, terms)
    fill(c.loss[0], 0.0)
    store(c.loss[1], filling)
    store(c.loss[2], filling * (2 - filling))
    fill(c.loss[3], 1.0)
    _sum_over_nodes(c, terms, nodes)
    if sloped:
        _differentiate_sums(c, terms, nodes)
    present = load(c.occupied) * load(c.mass[0])
    either = present + if_above(count, 0.0, 0.0, load(c.empty))
    store(c.seen_occupied, present / either)
    store(c.log_density, if_above(either, 1e-300, lanes.log(either) + load(c.shift), -math.inf))
    for m in range(POINTS):
        fill(c.seen[m], 1.0)
        fill(c.seen_slope[m], 0.0)
    if seen:
        _add_seen_nests(c)


@lean_kernel
def _factor_out_count(c: Block, terms: Block) -> None:
    """Factor out the largest term, or a count of hundreds would underflow."""
    y, shape, scale = load(c.count), load(c.shape), load(c.scale)
    store(c.ratio, y / (scale * (shape + at_least(y - 1, 0.0))))
    best, most = at_least(y / (shape * scale), load(terms.found[0])), load(terms.found[-1])
    best = if_above(best, most, most, best)
    shift = y * lanes.log(best + _TINY) - (shape + y) * lanes.log1p(scale * best)
    store(c.shift, if_above(y, 0.0, shift, 0.0))
    for k in range(NODE_COUNT):
        add(
            terms.log_weight[k],
            load(c.count) * lanes.log(load(terms.found[k]) + _TINY) - load(c.shift),
        )


@lean_kernel
def _sum_over_nodes(c: Block, terms: Block, nodes: int) -> None:
    """Fill ``mass``, in short passes whose steps the processor overlaps."""
    scale, ratio, power = load(c.scale), load(c.ratio), load(c.shape) + load(c.count)
    for m in range(POINTS):
        store(c.thinning[m], load(c.survival) * load(c.loss[m]))
        fill(c.mass[m], 0.0)
    for k in range(nodes):
        p = load(terms.found[k])
        for m in range(POINTS):
            store(terms.log_base[k, m], lanes.log1p(scale * (p + (1 - p) * load(c.thinning[m]))))
    for k in range(nodes):
        p = load(terms.found[k])
        for m in range(POINTS):
            weight, v = (
                lanes.exp(load(terms.log_weight[k]) - power * load(terms.log_base[k, m])),
                load(c.thinning[m]),
            )
            term = weight * (ratio * (1 + scale * (p + (1 - p) * v)) + (1 - p) * (1 - v))
            store(terms.weight[k, m], weight)
            store(terms.term[k, m], term)
            add(c.mass[m], term)


@lean_kernel
def _differentiate_sums(c: Block, terms: Block, nodes: int) -> None:
    y, scale, ratio = load(c.count), load(c.scale), load(c.ratio)
    power = load(c.shape) + y
    for m in range(POINTS):
        v = load(c.thinning[m])
        by_scale = by_shape = by_ratio = by_thinning = by_detection = by_sd = 0.0 * v
        for k in range(nodes):
            p, weight, term = load(terms.found[k]), load(terms.weight[k, m]), load(terms.term[k, m])
            reach = p + (1 - p) * v
            base = 1 + scale * reach
            by_base = weight * ratio - term * power / base
            by_reach = by_base * scale - weight
            by_logit = (by_reach * (1 - v) * p + term * y) * load(terms.missed[k])
            by_scale += by_base * reach
            by_shape -= term * load(terms.log_base[k, m])
            by_ratio += weight * base
            by_thinning += by_reach * (1 - p)
            by_detection += by_logit
            by_sd += by_logit * NODES[k]
        store(c.mass_scale[m], by_scale)
        store(c.mass_shape[m], by_shape)
        store(c.mass_ratio[m], by_ratio)
        store(c.mass_thinning[m], by_thinning)
        store(c.mass_detection[m], by_detection)
        store(c.mass_detection_sd[m], by_sd)


@lean_kernel(forceinline=True)
def _largest_count(c: Block) -> int:
    largest = 0.0
    for i in range(LANES):
        largest = max(largest, c.count[i])
    return int(largest)


@kernel
def _add_seen_nests(c: Block) -> None:
    """The terms that only a patch with nests in sight has."""
    y, shape, scale = load(c.count), load(c.shape), load(c.scale)
    product = 1.0 + 0.0 * y
    for j in range(_largest_count(c)):
        product *= if_above(y, j, scale * (shape + j) * (1 / (j + 1)), 1.0)
        if j % _FACTORS == _FACTORS - 1:
            add(c.log_density, lanes.log(product))
            product = 1.0 + 0.0 * y
    add(c.log_density, lanes.log(product))
    for i in range(LANES):
        if c.count[i] == 0:
            continue
        counted = c.spring[i] >= 0
        nests = int(c.spring[i] if counted else c.count[i])
        for m in range(1, POINTS if nests > 0 else 1):
            base = 1 - (c.loss[m, i] if counted else c.thinning[m, i])
            below = base ** (nests - 1)
            c.seen[m, i], c.seen_slope[m, i] = below * base, below * nests


@kernel
def eclose(c: Block, noise: float) -> None:
    """The chance that any nest survives, and two moments of the rate of eclosion.

    `noise` is the variance of the extra factor, with mean 1, on that rate.
    """
    share, capacity = 1 / load(c.mass[0]), load(c.capacity)
    for m in range(1, POINTS):
        unseen = load(c.seen_occupied) * (load(c.mass[0]) - load(c.mass[m])) * share
        store(c.lost[m], (1 - load(c.seen[m])) + load(c.seen[m]) * unseen)
    once, twice = load(c.lost[1]), load(c.lost[2])
    store(c.alive, load(c.lost[3]) + _TINY)
    store(c.rate, capacity * once + _TINY)
    store(c.rate_square, capacity * capacity * (2 * once - twice) * (1 + noise))


@kernel
def revise(c: Block) -> None:
    """Scale the patch's own females by ``revision``.

    That goes through the odds that there are any where that is in doubt, and otherwise through
    their number.
    """
    alive, revision = load(c.alive), load(c.revision)
    growth = 1 - alive + alive * revision
    store(c.own_alive, alive * revision / growth)
    store(c.own_rate, load(c.rate) * revision)
    store(c.own_square, load(c.rate_square) * revision * growth)


@kernel
def lay(c: Block, background: float) -> None:
    """The chance of nests next year, and E N and E N(N − 1).

    The rates of eclosion and immigration are taken to be gamma distributed.
    """
    for i in range(LANES):
        alpha, immigrants = c.fecundity[i], c.immigrants[i]
        alive, rate, square = c.own_alive[i], c.own_rate[i], c.own_square[i]
        w, if_alive = alpha / (1 + alpha), rate / alive
        local = max(w * (square / rate - if_alive), 1e-30)
        arrival = max(w * c.immigrant_variance[i] / immigrants, 1e-30)
        c.local_log[i], c.arrival_log[i] = log1p(local) / local, log1p(arrival) / arrival
        c.local_chance[i] = chance(w * if_alive * c.local_log[i])
        c.arrival_chance[i] = chance(w * (immigrants * c.arrival_log[i] + background))
    fecundity, own = load(c.fecundity), load(c.own_rate)
    stays, females = load(c.own_alive) * load(c.local_chance), own + load(c.immigrants) + background
    rising = females * (2 + females) + load(c.own_square) - own * own + load(c.immigrant_variance)
    store(c.females, females)
    store(c.rising, rising)
    store(c.next_occupied, stays + load(c.arrival_chance) * (1 - stays))
    store(c.next_mean, fecundity * females)
    store(c.next_pairs, fecundity * fecundity * rising)


@kernel
def match_moments(c: Block) -> None:
    """The shape and scale that give next year's nests the moments from `lay`."""
    occupied = load(c.next_occupied)
    excess = at_least(load(c.next_mean) / occupied - 1, _MIN_EXCESS)
    scale = load(c.next_pairs) / (occupied * excess) - 2 - excess
    scale = at_least(scale, _MIN_RELATIVE_SCALE * excess)
    store(c.next_shape, excess / scale)
    store(c.next_scale, scale)


@kernel
def score(c: Block, detection_sd: float) -> None:
    """Roughly, the derivative of the log chance of next year's count for the females expected.

    It is that of a negative binomial count whose shape grows in step with them.
    """
    for i in range(LANES):
        y, females, found = c.next_count[i], c.females[i], 1 / (1 + c.next_detection[i])
        spread = (1 + (detection_sd * (1 - found)) ** 2) * c.rising[i] / females - females
        shape, scale = females / spread, c.next_coverage[i] * found * c.fecundity[i] * spread
        surprise = log((shape + max(y, 1.0) - 0.5) / ((shape + 0.5) * (1 + scale)))
        c.spread[i], c.surprise[i] = spread, surprise
        c.score[i] = min(y, 1.0) / females + surprise / spread


@kernel
def reverse_score(c: Block, detection_sd: float) -> None:
    """Start the derivatives that `reverse_lay` completes."""
    for i in range(LANES):
        y, females, found = c.next_count[i], c.females[i], 1 / (1 + c.next_detection[i])
        spread, variation = c.spread[i], detection_sd * (1 - found)
        shape, scale = females / spread, c.next_coverage[i] * found * c.fecundity[i] * spread
        by_surprise = c.by_score[i] / spread
        by_shape = by_surprise * (1 / (shape + max(y, 1.0) - 0.5) - 1 / (shape + 0.5))
        by_log_scale = -by_surprise * scale / (1 + scale)
        by_spread = (by_log_scale - by_surprise * c.surprise[i] - by_shape * shape) / spread
        by_variation = 2 * variation * by_spread * c.rising[i] / females
        c.by_rising[i] = by_spread * (1 + variation * variation) / females
        c.by_females[i] = (
            by_shape / spread
            - by_spread
            - (c.by_rising[i] * c.rising[i] + c.by_score[i] * min(y, 1.0) / females) / females
        )
        c.by_fecundity[i] = by_log_scale / c.fecundity[i]
        c.by_next_detection[i] = by_log_scale * (1 - found) - by_variation * variation * found
        c.by_next_detection_sd[i] = by_variation * (1 - found)


@kernel
def reverse_match_moments(c: Block) -> None:
    """Complete ``by_next_occupied``, and give the derivatives for the logs of the moments."""
    shape, scale = load(c.next_shape), load(c.next_scale)
    excess, by_excess = shape * scale, load(c.by_next_shape) / scale
    by_scale = load(c.by_next_scale) - by_excess * shape
    floor = 1.000001 * _MIN_RELATIVE_SCALE * excess
    by_log_pairs = if_above(floor, scale, 0.0, by_scale) * (scale + 2 + excess)
    by_excess += (
        by_scale * if_above(floor, scale, _MIN_RELATIVE_SCALE, -1.0) - by_log_pairs / excess
    )
    by_log_mean = if_above(excess, 1.000001 * _MIN_EXCESS, by_excess * (1 + excess), 0.0)
    add(c.by_next_occupied, 0.0 - (by_log_mean + by_log_pairs) / load(c.next_occupied))
    store(c.by_log_mean, by_log_mean)
    store(c.by_log_pairs, by_log_pairs)


@kernel
def reverse_lay(c: Block, background: float) -> None:
    """From the derivatives for next year's nests to those for the inputs of `lay`."""
    for i in range(LANES):
        alpha, rate, square, alive = c.fecundity[i], c.own_rate[i], c.own_square[i], c.own_alive[i]
        immigrants, variance = c.immigrants[i], c.immigrant_variance[i]
        females, rising, by_occupied = c.females[i], c.rising[i], c.by_next_occupied[i]
        by_log_first, by_log_second = c.by_log_mean[i], c.by_log_pairs[i]
        by_rising = c.by_rising[i] + by_log_second / rising
        by_females = c.by_females[i] + by_log_first / females + 2 * by_rising * (1 + females)

        w = alpha / (1 + alpha)
        if_alive, size_biased = rate / alive, square / rate
        local = max(w * (size_biased - if_alive), 1e-30)
        arrival = max(w * variance / immigrants, 1e-30)
        by_stays = by_occupied * (1 - c.arrival_chance[i])
        by_local_hazard = by_stays * alive * (1 - c.local_chance[i])
        by_arrival_hazard = by_stays * (1 - alive * c.local_chance[i])
        by_local = by_local_hazard * w * if_alive * damping_slope(local, c.local_log[i])
        by_local = by_local if local > 1e-30 else 0.0
        by_arrival = by_arrival_hazard * w * damping_slope(arrival, c.arrival_log[i])
        by_if_alive = w * (by_local_hazard * c.local_log[i] - by_local)
        by_w = (
            by_local_hazard * if_alive * c.local_log[i]
            + by_local * (size_biased - if_alive)
            + by_arrival_hazard * (immigrants * c.arrival_log[i] + background)
            + by_arrival * variance
        )

        c.by_fecundity[i] += (by_log_first + 2 * by_log_second + by_w * w * (1 - w)) / alpha
        c.by_alive[i] = by_stays * c.local_chance[i] - by_if_alive * if_alive / alive
        c.by_rate_square[i] = by_rising + by_local * w / rate
        c.by_rate[i] = (
            by_females
            - 2 * by_rising * rate
            + by_if_alive / alive
            - by_local * w * size_biased / rate
        )
        c.by_immigrants[i] = (
            by_females + by_arrival_hazard * w * c.arrival_log[i] - by_arrival * arrival
        )
        c.by_immigrant_variance[i] = by_rising + by_arrival * w
        c.by_background[i] = by_females + by_arrival_hazard * w


@kernel
def reverse_revise(c: Block) -> None:
    """`reverse_lay` left the derivatives for the revised females in those for the unrevised."""
    by_alive, by_rate, by_square = load(c.by_alive), load(c.by_rate), load(c.by_rate_square)
    by_log_alive, by_log_square = by_alive * load(c.own_alive), by_square * load(c.own_square)
    alive, revision = load(c.alive), load(c.revision)
    growth = 1 - alive + alive * revision
    by_growth = (by_log_square - by_log_alive) / growth
    by_log_revision = by_log_alive + by_rate * load(c.own_rate) + by_log_square
    store(c.by_revision, by_log_revision / revision + by_growth * alive)
    store(c.by_alive, by_alive * revision / growth + by_growth * (revision - 1))
    store(c.by_rate, by_rate * revision)
    store(c.by_rate_square, by_square * revision * growth)


@lean_kernel
def reverse_observe(c: Block, noise: float) -> None:
    """Reverse `eclose` and `observe`. The year's own log density has ``by_log_density``."""
    _reverse_eclose(c, noise)
    seen_occupied, mass, by_seen = load(c.seen_occupied), load(c.mass[0]), load(c.by_seen_occupied)
    absent = if_above(load(c.count), 0.0, 0.0, 1.0)
    share = 1 / (load(c.occupied) * mass + absent * load(c.empty))
    by_present = (load(c.by_log_density) + by_seen * (1 - seen_occupied)) * share
    by_absent = absent * (load(c.by_log_density) - by_seen * seen_occupied) * share
    add(c.by_mass[0], by_present * load(c.occupied))
    store(c.by_occupied, by_present * mass - by_absent)
    by_shape = by_scale = by_ratio = by_detection = by_sd = 0.0 * load(c.count)
    for m in range(POINTS):
        by_mass = load(c.by_mass[m])
        by_shape += by_mass * load(c.mass_shape[m])
        by_scale += by_mass * load(c.mass_scale[m])
        by_ratio += by_mass * load(c.mass_ratio[m])
        by_detection += by_mass * load(c.mass_detection[m])
        by_sd += by_mass * load(c.mass_detection_sd[m])
    store(c.by_shape, by_shape)
    store(c.by_scale, by_scale)
    store(c.by_log_ratio, by_ratio * load(c.ratio))
    store(c.by_detection, by_detection)
    store(c.by_detection_sd, by_sd)
    if total(load(c.count)) > 0:
        _reverse_seen_nests(c)


@lean_kernel
def _reverse_eclose(c: Block, noise: float) -> None:
    capacity, by_square, by_rate = load(c.capacity), load(c.by_rate_square), load(c.by_rate)
    by_log_square = by_square * load(c.rate_square)
    store(c.by_capacity, by_rate * load(c.lost[1]) + 2 * by_log_square / capacity)
    store(c.by_noise, by_log_square * (1 / (1 + noise)))
    by_spread = by_square * capacity * capacity * (1 + noise)
    store(c.by_lost[1], by_rate * capacity + 2 * by_spread)
    store(c.by_lost[2], 0.0 - by_spread)
    store(c.by_lost[3], load(c.by_alive))
    share, occupied, counted = (
        1 / load(c.mass[0]),
        load(c.seen_occupied),
        if_above(0.0, load(c.spring), 0.0, 1.0),
    )
    by_survival = by_filling = by_occupied = by_whole = 0.0 * counted
    for m in range(1, POINTS):
        kept, by_lost = load(c.mass[m]) * share, load(c.by_lost[m])
        by_unseen = by_lost * load(c.seen[m])
        by_base = by_lost * (occupied * (1 - kept) - 1) * load(c.seen_slope[m])
        by_mass = 0.0 - by_unseen * occupied * share
        by_thinning = by_mass * load(c.mass_thinning[m]) - (1 - counted) * by_base
        by_loss = by_thinning * load(c.survival) - counted * by_base
        by_survival += by_thinning * load(c.loss[m])
        by_filling += by_loss if m == 1 else by_loss * ((3 - m) * 2) * (1 - load(c.filling))
        by_occupied += by_unseen * (1 - kept)
        by_whole -= by_mass * kept
        store(c.by_mass[m], by_mass)
    store(c.by_survival, by_survival)
    store(c.by_filling, by_filling)
    store(c.by_seen_occupied, by_occupied)
    store(c.by_mass[0], by_whole)


@lean_kernel
def _reverse_seen_nests(c: Block) -> None:
    y, shape, by_log_ratio = load(c.count), load(c.shape), load(c.by_log_ratio)
    harmonic = 0.0 * y
    for j in range(_largest_count(c)):
        harmonic += if_above(y, j, 1 / (shape + j), 0.0)
    by_log_density = load(c.by_log_density)
    add(c.by_shape, by_log_density * harmonic - by_log_ratio / (shape + at_least(y - 1, 0.0)))
    add(c.by_scale, (by_log_density * y - by_log_ratio) / load(c.scale))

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
from statespace.numerics.vector_math import chance, exp, kernel, log, log1p

#: One record of `CELLS`. Numba reads its fields as attributes, which no static type describes.
Block: TypeAlias = Any

LANES = 8
NODE_COUNT = len(NODES)
_LOG_WEIGHTS = np.log(WEIGHTS)

# The generating function of the nests that survive the winter is needed at four points: 1 for
# the likelihood, ζ and ζ² for the moments of eclosion, and 0 for the chance that none survive.
POINTS = 4

_TINY = 1e-100
_MIN_EXCESS, _MIN_RELATIVE_SCALE = 1e-9, 1e-6

_FOR_EACH_LANE = """
    count spring coverage detection survival fecundity capacity filling
    occupied empty shape scale
    ratio shift marked log_density seen_occupied
    alive rate rate_square immigrants immigrant_variance
    local_log local_chance arrival_log arrival_chance
    revision own_alive own_rate own_square females rising
    next_count next_coverage next_detection spread surprise score
    by_revision by_females by_rising by_score by_next_detection by_next_detection_sd
    next_occupied next_shape next_scale by_next_occupied by_next_shape by_next_scale
    by_occupied by_shape by_scale by_detection by_detection_sd by_survival by_fecundity
    by_capacity by_filling by_alive by_rate by_rate_square by_immigrants by_immigrant_variance
    by_background by_noise by_seen_occupied
""".split()  # noqa: SIM905
_FOR_EACH_POINT = """
    loss thinning seen seen_slope lost by_lost by_mass
    mass mass_scale mass_shape mass_ratio mass_thinning mass_detection mass_detection_sd
""".split()  # noqa: SIM905
_FOR_EACH_NODE = ("found", "missed", "log_weight", "log_base", "weight")

CELLS = np.dtype(
    [(name, "f8", (LANES,)) for name in _FOR_EACH_LANE]
    + [(name, "f8", (POINTS, LANES)) for name in _FOR_EACH_POINT]
    + [(name, "f8", (NODE_COUNT, LANES)) for name in _FOR_EACH_NODE],
    align=True,
)


@kernel
def observe(c: Block, odds_factors: np.ndarray) -> None:
    """Sum over the true nests and the detection probability, given the count.

    ``mass[m]`` is, up to a factor, the chance that an occupied patch shows this count and that no
    unseen nest is marked, when each is marked with probability ``thinning[m]``. The other
    ``mass_*`` are its derivatives.
    """
    for k in range(NODE_COUNT):
        factor, log_weight = odds_factors[k], _LOG_WEIGHTS[k]
        for i in range(LANES):
            odds = c.detection[i] * factor
            found = 1 / (1 + odds)
            c.found[k, i], c.missed[k, i] = c.coverage[i] * found, odds * found
            c.log_weight[k, i] = log_weight + c.count[i] * log(c.found[k, i] + _TINY)
    for i in range(LANES):
        y, shape, scale = c.count[i], c.shape[i], c.scale[i]
        c.ratio[i] = y / (scale * (shape + (y - 1 if y > 0 else 0.0)))
        # Factor out the largest term, or a count of hundreds would underflow.
        best = min(max(y / (shape * scale), c.found[0, i]), c.found[NODE_COUNT - 1, i])
        shift = y * log(best + _TINY) - (shape + y) * log1p(scale * best)
        c.shift[i] = shift if y > 0 else 0.0
        filling = c.filling[i]
        c.loss[0, i], c.loss[1, i] = 0.0, filling
        c.loss[2, i], c.loss[3, i] = filling * (2 - filling), 1.0
    for m in range(POINTS):
        _sum_over_nodes(c, m)
    for i in range(LANES):
        present = c.occupied[i] * c.mass[0, i]
        total = present + (0.0 if c.count[i] > 0 else c.empty[i])
        c.seen_occupied[i] = present / total
        c.log_density[i] = log(total) + c.shift[i] if total > 1e-300 else -math.inf
    _add_seen_nests(c)


@kernel(forceinline=True)
def _sum_over_nodes(c: Block, m: int) -> None:
    """Fill ``mass[m]`` and its derivatives, in short passes whose steps the processor overlaps."""
    for i in range(LANES):
        c.marked[i] = c.survival[i] * c.loss[m, i]
        for k in range(NODE_COUNT):
            p = c.found[k, i]
            c.log_base[k, i] = log1p(c.scale[i] * (p + (1 - p) * c.marked[i]))
    for i in range(LANES):
        power = c.shape[i] + c.count[i]
        for k in range(NODE_COUNT):
            c.weight[k, i] = exp(c.log_weight[k, i] - c.shift[i] - power * c.log_base[k, i])
    for i in range(LANES):
        y, scale, ratio, v = c.count[i], c.scale[i], c.ratio[i], c.marked[i]
        mass = by_scale = by_shape = by_ratio = by_thinning = by_detection = by_sd = 0.0
        for k in range(NODE_COUNT):
            p, weight, q = c.found[k, i], c.weight[k, i], 1 - c.found[k, i]
            reach = p + q * v
            base = 1 + scale * reach
            term = weight * (ratio * base + q * (1 - v))
            by_base = weight * ratio - term * (c.shape[i] + y) / base
            by_reach = by_base * scale - weight
            by_logit = (by_reach * (1 - v) * p + term * y) * c.missed[k, i]
            mass += term
            by_scale += by_base * reach
            by_shape -= term * c.log_base[k, i]
            by_ratio += weight * base
            by_thinning += by_reach * q
            by_detection += by_logit
            by_sd += by_logit * NODES[k]
        c.thinning[m, i], c.mass[m, i], c.mass_thinning[m, i] = v, mass, by_thinning
        c.mass_scale[m, i], c.mass_shape[m, i], c.mass_ratio[m, i] = by_scale, by_shape, by_ratio
        c.mass_detection[m, i], c.mass_detection_sd[m, i] = by_detection, by_sd


@kernel
def _add_seen_nests(c: Block) -> None:
    """The terms that only a patch with nests in sight has."""
    for m in range(POINTS):
        for i in range(LANES):
            c.seen[m, i], c.seen_slope[m, i] = 1.0, 0.0
    for i in range(LANES):
        if c.count[i] == 0:
            continue
        product = 1.0
        for j in range(int(c.count[i])):
            product *= c.scale[i] * (c.shape[i] + j) / (j + 1)
            if not 1e-150 < product < 1e150:
                c.log_density[i] += math.log(product)
                product = 1.0
        c.log_density[i] += math.log(product)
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
    for m in range(1, POINTS):
        for i in range(LANES):
            unseen = c.seen_occupied[i] * (1 - c.mass[m, i] / c.mass[0, i])
            c.lost[m, i] = (1 - c.seen[m, i]) + c.seen[m, i] * unseen
    for i in range(LANES):
        capacity = c.capacity[i]
        c.alive[i] = c.lost[3, i] + _TINY
        c.rate[i] = capacity * c.lost[1, i] + _TINY
        c.rate_square[i] = capacity * capacity * (2 * c.lost[1, i] - c.lost[2, i]) * (1 + noise)


@kernel
def lay(c: Block, following: Block, background: float) -> None:
    """Next year's nests, taking the rates of eclosion and immigration to be gamma distributed.

    The patch's own females are first scaled by ``revision``: through the odds that there are any
    where that is in doubt, and otherwise through their number.
    """
    for i in range(LANES):
        alpha, immigrants, revision = c.fecundity[i], c.immigrants[i], c.revision[i]
        growth = 1 - c.alive[i] + c.alive[i] * revision
        alive, rate = c.alive[i] * revision / growth, c.rate[i] * revision
        square = c.rate_square[i] * revision * growth
        c.own_alive[i], c.own_rate[i], c.own_square[i] = alive, rate, square
        w, if_alive = alpha / (1 + alpha), rate / alive
        local = max(w * (square / rate - if_alive), 1e-30)
        arrival = max(w * c.immigrant_variance[i] / immigrants, 1e-30)
        c.local_log[i], c.arrival_log[i] = log1p(local) / local, log1p(arrival) / arrival
        c.local_chance[i] = chance(w * if_alive * c.local_log[i])
        c.arrival_chance[i] = chance(w * (immigrants * c.arrival_log[i] + background))
    for i in range(LANES):
        alpha, rate = c.fecundity[i], c.own_rate[i]
        stays, arrives = c.own_alive[i] * c.local_chance[i], c.arrival_chance[i]
        occupied = stays + arrives * (1 - stays)
        females = rate + c.immigrants[i] + background
        rising = females * (2 + females) + c.own_square[i] - rate * rate + c.immigrant_variance[i]
        c.females[i], c.rising[i] = females, rising
        excess = max(alpha * females / occupied - 1, _MIN_EXCESS)
        scale = alpha * alpha * rising / (occupied * excess) - 2 - excess
        scale = max(scale, _MIN_RELATIVE_SCALE * excess)
        c.next_occupied[i], c.next_shape[i], c.next_scale[i] = occupied, excess / scale, scale
    for i in range(LANES):
        following.occupied[i] = c.next_occupied[i]
        following.empty[i] = max(1 - c.next_occupied[i], 0.0)
        following.shape[i], following.scale[i] = c.next_shape[i], c.next_scale[i]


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
def reverse_lay(c: Block, following: Block, background: float) -> None:
    """From the derivatives for next year's nests to those for the inputs of `lay`."""
    for i in range(LANES):
        c.by_next_occupied[i] = following.by_occupied[i]
        c.by_next_shape[i], c.by_next_scale[i] = following.by_shape[i], following.by_scale[i]
    for i in range(LANES):
        alpha, rate, square, alive = c.fecundity[i], c.own_rate[i], c.own_square[i], c.own_alive[i]
        immigrants, variance = c.immigrants[i], c.immigrant_variance[i]
        occupied, shape, scale = c.next_occupied[i], c.next_shape[i], c.next_scale[i]
        excess = shape * scale
        females, rising = c.females[i], c.rising[i]

        by_excess = c.by_next_shape[i] / scale
        by_scale = c.by_next_scale[i] - by_excess * shape
        floored = scale < 1.000001 * _MIN_RELATIVE_SCALE * excess
        by_excess += by_scale * _MIN_RELATIVE_SCALE if floored else 0.0
        by_scale = 0.0 if floored else by_scale
        by_log_second = by_scale * (scale + 2 + excess)
        by_excess -= by_scale + by_log_second / excess
        by_log_first = by_excess * (1 + excess) if excess > 1.000001 * _MIN_EXCESS else 0.0
        by_occupied = c.by_next_occupied[i] - (by_log_first + by_log_second) / occupied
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
        by_alive = by_stays * c.local_chance[i] - by_if_alive * if_alive / alive
        by_square = by_rising + by_local * w / rate
        by_rate = (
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

        revision = c.revision[i]
        growth = 1 - c.alive[i] + c.alive[i] * revision
        by_growth = (by_square * square - by_alive * alive) / growth
        by_log_revision = by_alive * alive + by_rate * rate + by_square * square
        c.by_revision[i] = by_log_revision / revision + by_growth * c.alive[i]
        c.by_alive[i] = by_alive * revision / growth + by_growth * (revision - 1)
        c.by_rate[i], c.by_rate_square[i] = by_rate * revision, by_square * revision * growth


@kernel
def reverse_observe(c: Block, noise: float) -> None:
    """Reverse `eclose` and `observe`, adding this year's own log density."""
    for i in range(LANES):
        capacity, by_square = c.capacity[i], c.by_rate_square[i]
        c.by_capacity[i] = c.by_rate[i] * c.lost[1, i] + 2 * by_square * c.rate_square[i] / capacity
        c.by_noise[i] = by_square * c.rate_square[i] / (1 + noise)
        by_spread = by_square * capacity * capacity * (1 + noise)
        c.by_lost[1, i] = c.by_rate[i] * capacity + 2 * by_spread
        c.by_lost[2, i], c.by_lost[3, i] = -by_spread, c.by_alive[i]
        c.by_mass[0, i] = c.by_seen_occupied[i] = c.by_survival[i] = c.by_filling[i] = 0.0
        c.by_shape[i] = c.by_scale[i] = c.by_detection[i] = c.by_detection_sd[i] = 0.0
    for m in range(1, POINTS):
        for i in range(LANES):
            kept = c.mass[m, i] / c.mass[0, i]
            by_unseen = c.by_lost[m, i] * c.seen[m, i]
            by_base = c.by_lost[m, i] * (c.seen_occupied[i] * (1 - kept) - 1) * c.seen_slope[m, i]
            by_mass = -by_unseen * c.seen_occupied[i] / c.mass[0, i]
            counted = c.spring[i] >= 0
            by_thinning = by_mass * c.mass_thinning[m, i] - (0.0 if counted else by_base)
            by_loss = by_thinning * c.survival[i] - (by_base if counted else 0.0)
            c.by_survival[i] += by_thinning * c.loss[m, i]
            c.by_filling[i] += by_loss * (1.0 if m == 1 else (3 - m) * 2 * (1 - c.filling[i]))
            c.by_seen_occupied[i] += by_unseen * (1 - kept)
            c.by_mass[0, i] -= by_mass * kept
            c.by_mass[m, i] = by_mass
    for i in range(LANES):
        seen_occupied, mass = c.seen_occupied[i], c.mass[0, i]
        absent = 0.0 if c.count[i] > 0 else 1.0
        total = c.occupied[i] * mass + absent * c.empty[i]
        by_present = (1 + c.by_seen_occupied[i] * (1 - seen_occupied)) / total
        by_absent = absent * (1 - c.by_seen_occupied[i] * seen_occupied) / total
        c.by_mass[0, i] += by_present * c.occupied[i]
        c.by_occupied[i] = by_present * mass - by_absent
    for m in range(POINTS):
        for i in range(LANES):
            y, by_mass = c.count[i], c.by_mass[m, i]
            by_log_ratio = by_mass * c.mass_ratio[m, i] * c.ratio[i]
            reach = c.shape[i] + (y - 1 if y > 0 else 0.0)
            c.by_shape[i] += by_mass * c.mass_shape[m, i] - by_log_ratio / reach
            c.by_scale[i] += by_mass * c.mass_scale[m, i] - by_log_ratio / c.scale[i]
            c.by_detection[i] += by_mass * c.mass_detection[m, i]
            c.by_detection_sd[i] += by_mass * c.mass_detection_sd[m, i]
    for i in range(LANES):
        c.by_scale[i] += c.count[i] / c.scale[i]
        for j in range(int(c.count[i])):
            c.by_shape[i] += 1 / (c.shape[i] + j)

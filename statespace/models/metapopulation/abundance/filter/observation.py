"""A year's visits to one patch: each is a binomial sample of the same N animals.

Where nothing was seen, all is in closed form. Otherwise N is summed out term by term, for all
levels of quality at once.

The excess n = N − 1 is negative binomial if its variance is above its mean. But animals that
were well counted, and mostly survive, are known better than a Poisson number. Then n has weights
exp(a n − b n (n − 1) / 2) / n!, which join the negative binomial smoothly at the Poisson and,
unlike a binomial, rule no count out. The closed forms of `count_filter.repeat_counts` cannot
express that.
"""

import math

import numpy as np

from statespace.models.metapopulation.count_filter.damping import damping, damping_slope
from statespace.models.metapopulation.count_filter.repeat_counts import UNCOUNTED
from statespace.models.metapopulation.count_filter.within_patch import Block
from statespace.numerics.lanes import LANES, load, store, total
from statespace.numerics.vector_math import chance, exp, lean_kernel, log, log1p

_NEARLY_POISSON = 1e-4  # a dispersion below which the negative binomial's derivatives lose digits
_HUGE, _TINY, _NEGLIGIBLE = 1e100, 1e-280, 1e-11
_BATCH = 8  # terms between checks for overflow and for the end
_WORTH_SKIPPING = 48  # leading terms


@lean_kernel
def observe_nothing(c: Block, log_missed: float) -> None:
    """For visits that found nothing, or none at all. `log_missed` is for one animal."""
    missed, found = exp(log_missed), chance(-log_missed)
    for i in range(LANES):
        excess, dispersion = c.excess[i], c.dispersion[i]
        x = dispersion * found
        damped, shrunk = damping(x), 1 / (1 + x)
        unseen, spread = excess * missed * shrunk, dispersion * missed * shrunk
        variance = unseen * (1 + spread)
        c.log_mass[i] = log_missed - excess * found * damped
        c.unseen[i], c.unseen_variance[i] = unseen, variance
        c.slopes[0, 0, i] = -found * damped
        c.slopes[0, 1, i] = -excess * found * found * damping_slope(x, damped)
        c.slopes[0, 2, i] = 1 + unseen
        c.slopes[1, 0, i], c.slopes[1, 1, i] = missed * shrunk, -unseen * found * shrunk
        c.slopes[1, 2, i] = variance
        c.slopes[2, 0, i] = missed * shrunk * (1 + spread)
        c.slopes[2, 1, i] = (unseen - 2 * variance * found) * shrunk
        c.slopes[2, 2, i] = variance * (1 + 2 * spread)


@lean_kernel
def tabulate_visits(
    cells: np.ndarray,
    counts: np.ndarray,
    found: np.ndarray,
    known: int,
    log_factorials: np.ndarray,
    table: np.ndarray,
) -> tuple[int, int, float]:
    """Fill ``table[first:end]`` with P(visits | N = n + 1), wherever that can matter.

    Returns `first`, `end`, and the logarithm of a factor that was taken out.
    """
    counted = effort = information = log_missed = log_factor = reach = 0.0
    for v in range(len(counts)):
        if counts[v] >= 0:
            odds = found[v] / (1 - found[v])
            counted, effort, information = (
                counted + counts[v],
                effort + found[v],
                information + odds,
            )
            log_missed += log1p(-found[v])
            log_factor += counts[v] * log(odds) - log_factorials[int(counts[v])]
    for b in range(len(cells)):
        for i in range(LANES):
            excess, over = cells[b].excess[i], max(cells[b].dispersion[i], 0.0)
            reach = max(reach, excess + 9 * math.sqrt(excess * (1 + over)) + 30 * over)
    likeliest = max(counted / (effort + _TINY), known)
    width = math.sqrt(likeliest / information) if counted > 0 else 0.0
    low = max(likeliest - 14 * width, known)
    high = likeliest + 10 * width + 12 + min(reach, 40 / (_TINY - log_missed))
    if not likeliest < len(table) - 2:  # so poor a detection that the prediction alone sets N
        low = known
    first = int(low) - 1
    end = int(high) if high < len(table) - 1 else len(table) - 1
    part = table[first:end]
    for j in range(len(part)):
        part[j] = (first + 1 + j) * log_missed
    for v in range(len(counts)):
        if counts[v] > 0:
            every, rest = log_factorials[first + 1 :], log_factorials[first + 1 - int(counts[v]) :]
            for j in range(len(part)):
                part[j] += every[j] - rest[j]
    largest = -math.inf
    for j in range(len(part)):
        largest = max(largest, part[j])
    for j in range(len(part)):
        part[j] = exp(part[j] - largest)
    for v in range(len(counts)):
        if counts[v] == UNCOUNTED:
            hazard = -log1p(-found[v])
            for j in range(len(part)):
                part[j] *= chance((first + 1 + j) * hazard)
    return first, end, log_factor + largest


@lean_kernel
def _harmonic(x: float, terms: int) -> float:
    """Σ 1 / (x + j) for j below `terms`, which is large: a difference of digammas."""
    result = 0.0
    for j in range(10):
        result += 1 / (x + j)
    near, far = 1 / (x + 10), 1 / (x + terms)
    result += log1p((terms - 10) * near) + (near - far) / 2
    near, far = near * near, far * far
    result += near * (1 / 12 - near * (1 / 120 - near / 252))
    return result - far * (1 / 12 - far * (1 / 120 - far / 252))


@lean_kernel
def _start_sums(c: Block, first: int, most: int) -> tuple[int, int]:
    """Set up the ratio of terms, (constant + slope × n) / (n + 1), whose constant may decay.

    Returns the n at which to start, and up to which narrow distributions need normalising.
    """
    for i in range(LANES):
        excess, dispersion = c.excess[i], c.dispersion[i]
        share, wide = dispersion / (1 + dispersion), dispersion > _NEARLY_POISSON * min(excess, 1.0)
        narrow_constant = excess * exp(-share * (1 + dispersion / (2 * excess)))
        decay, offset = exp(share / excess), -excess * damping(dispersion)
        c.wide[i], c.slope[i] = 1.0 if wide else 0.0, share if wide else 0.0
        c.constant[i] = excess / (1 + dispersion) if wide else narrow_constant
        c.decay[i], c.offset[i] = 1.0 if wide else decay, offset if wide else 0.0
        c.width[i] = 8 * math.sqrt(excess * (1 + dispersion))
        c.term[i], c.score[i] = 1.0, 0.0
        c.sums[3, i] = 0.0
        for k in range(3):
            c.sums[k, i] = c.scored[k, i] = c.whole[k, i] = 0.0
    start, cover = float(first), 0.0
    for i in range(LANES):
        if not c.wide[i]:
            start = min(start, c.excess[i] - c.width[i])
            cover = max(cover, c.excess[i] + c.width[i] + 10)
    n = int(start) if start > _WORTH_SKIPPING else 0
    for i in range(LANES if n else 0):
        if c.wide[i]:
            shape = c.constant[i] / c.slope[i]
            c.offset[i] += n * log(c.slope[i]) - math.lgamma(n + 1.0)
            c.offset[i] += math.lgamma(shape + n) - math.lgamma(shape)
            c.score[i] = _harmonic(shape, n) / c.slope[i]
        else:
            c.constant[i] *= exp(n * log(c.decay[i]))
    return n, int(cover) if cover < most else most


@lean_kernel(forceinline=True)
def _add_terms(c: Block, table: np.ndarray, first: int, end: int, start: int) -> float:
    """Add a batch of terms to the sums. Returns the last one's entry in the table."""
    term, score, constant = load(c.term), load(c.score), load(c.constant)
    slope, decay, wide = load(c.slope), load(c.decay), load(c.wide)
    whole, whole_once, whole_scored = load(c.whole[0]), load(c.whole[1]), load(c.whole[2])
    mass, once, twice, thrice = load(c.sums[0]), load(c.sums[1]), load(c.sums[2]), load(c.sums[3])
    scored, scored_once, scored_twice = load(c.scored[0]), load(c.scored[1]), load(c.scored[2])
    narrow, evidence = 1 - wide, 0.0
    for n in range(start, start + _BATCH):
        evidence, step = table[n] if first <= n < end else 0.0, float(n - first)
        whole += term
        whole_once += term * step
        whole_scored += term * score
        joint = term * evidence
        joint_once, joint_twice = joint * step, joint * (step * step)
        mass += joint
        once += joint_once
        twice += joint_twice
        thrice += joint_twice * step
        scored += joint * score
        scored_once += joint_once * score
        scored_twice += joint_twice * score
        ratio = constant + slope * n
        score += wide / (ratio + narrow) - narrow * n  # 1 / ratio if wide, and else −n
        term = term * (ratio * (1 / (n + 1))) + _TINY
        constant *= decay
    store(c.term, term)
    store(c.score, score)
    store(c.constant, constant)
    store(c.whole[0], whole)
    store(c.whole[1], whole_once)
    store(c.whole[2], whole_scored)
    store(c.sums[0], mass)
    store(c.sums[1], once)
    store(c.sums[2], twice)
    store(c.sums[3], thrice)
    store(c.scored[0], scored)
    store(c.scored[1], scored_once)
    store(c.scored[2], scored_twice)
    return evidence


@lean_kernel
def sum_over_numbers(c: Block, table: np.ndarray, first: int, end: int) -> None:
    """Sum P(n) times the `table` of `tabulate_visits`, but for a factor exp(``offset``).

    ``sums`` weights the terms by the powers 0 to 3 of n − `first`. ``scored`` weights them by the
    ``score`` too, which is, beside n, the statistic through which log P(n) has derivatives.
    ``whole`` sums P(n) alone, times 1, n − `first` and the score.
    """
    n, cover = _start_sums(c, first, len(table))
    while True:
        evidence = _add_terms(c, table, first, end, n)
        n += _BATCH
        unfinished = huge = 0
        for i in range(LANES):
            unfinished += c.term[i] * evidence >= _NEGLIGIBLE * c.sums[0, i]
            huge += c.term[i] > _HUGE
        for i in range(LANES if huge else 0):
            if c.term[i] > _HUGE:
                shrink = 1 / c.term[i]
                c.term[i], c.offset[i] = 1.0, c.offset[i] - log(shrink)
                c.sums[3, i] *= shrink
                for k in range(3):
                    c.sums[k, i] *= shrink
                    c.scored[k, i] *= shrink
                    c.whole[k, i] *= shrink
        if n >= cover and (n >= end or not unfinished):
            return


@lean_kernel
def observe_sums(c: Block, first: int, known: int) -> None:
    """What `observe_nothing` gives, from the sums of a patch in which animals were seen."""
    for i in range(LANES):
        excess, dispersion, wide = c.excess[i], c.dispersion[i], c.wide[i] > 0
        inverse, grown = 1 / (c.sums[0, i] + _TINY), 1 / (1 + dispersion)
        mean, square, cube = c.sums[1, i] * inverse, c.sums[2, i] * inverse, c.sums[3, i] * inverse
        variance = max(square - mean * mean, 0.0)
        score = c.scored[0, i] * inverse
        # How each result changes as the terms are tilted by n, and by the score.
        n_mass = mean + (first - excess if wide else -c.whole[1, i] / c.whole[0, i])
        n_variance = cube - mean * (3 * variance + mean * mean)
        usual = (1 + dispersion) * damping(dispersion)
        score_mass = score - (usual if wide else c.whole[2, i] / c.whole[0, i])
        score_mean = c.scored[1, i] * inverse - score * mean
        score_variance = c.scored[2, i] * inverse - score * square - 2 * mean * score_mean
        # The derivative of a term's logarithm is so much of n, and so much of the score.
        share, scarce = dispersion * grown, 1 / excess
        n_excess = 0.0 if wide else scarce * (1 + dispersion * share * scarce / 2)
        score_excess = grown if wide else share * scarce * scarce
        narrow = -grown * grown * (1 + dispersion * (2 + dispersion) * scarce / 2)
        n_dispersion = grown / dispersion if wide else narrow
        score_dispersion = -excess * n_dispersion if wide else -grown * grown * scarce

        normaliser = 1.0 if wide else c.whole[0, i]
        c.log_mass[i] = log(c.sums[0, i] / normaliser + _TINY) + (c.offset[i] if wide else 0.0)
        c.unseen[i], c.unseen_variance[i] = mean + (first + 1 - known), variance
        c.slopes[0, 0, i] = n_excess * n_mass + score_excess * score_mass
        c.slopes[1, 0, i] = n_excess * variance + score_excess * score_mean
        c.slopes[2, 0, i] = n_excess * n_variance + score_excess * score_variance
        c.slopes[0, 1, i] = n_dispersion * n_mass + score_dispersion * score_mass
        c.slopes[1, 1, i] = n_dispersion * variance + score_dispersion * score_mean
        c.slopes[2, 1, i] = n_dispersion * n_variance + score_dispersion * score_variance
        c.slopes[0, 2, i], c.slopes[1, 2, i] = mean + (first + 1), variance
        c.slopes[2, 2, i] = n_variance


@lean_kernel
def weigh(cells: np.ndarray, seen: bool) -> tuple[float, float]:
    """Revise the levels of quality by Bayes' rule.

    Returns the chance of the visits, and the logarithm of a factor that was taken out of it.
    """
    shift, mass, if_empty = -math.inf if seen else 0.0, _TINY, 0.0 if seen else 1.0
    for b in range(len(cells) if seen else 0):
        for i in range(LANES):
            shift = max(shift, cells[b].log_mass[i])
    for b in range(len(cells)):
        c = cells[b]
        for i in range(LANES):
            c.mass[i] = exp(c.log_mass[i] - shift)
            c.held[i] = c.weight[i] * c.occupied[i] * c.mass[i]
            c.kept[i] = c.held[i] + c.weight[i] * (1 - c.occupied[i]) * if_empty
            # Exact counts leave nothing unseen, and the ratio must still be had.
            c.unseen[i] += 1e-10
            c.spread[i] = (c.unseen_variance[i] + 1e-10) / c.unseen[i] - 1
        mass += total(load(c.kept))
    for b in range(len(cells)):
        c = cells[b]
        store(c.kept, load(c.kept) / mass)
        store(c.held, load(c.held) / mass)
    return mass, shift


@lean_kernel
def reverse_observe(cells: np.ndarray, seen: bool, mass: float) -> float:
    """Reverse `weigh` and the observation, adding the visits' own log probability.

    Returns the derivative for the logarithm of q in a factor qᴺ. It leaves ``by_held`` as that for
    ``log_mass``, and ``by_spread`` as that for ``unseen_variance``.
    """
    by_total, by_log_missed, if_empty = 1.0, 0.0, 0.0 if seen else 1.0
    for b in range(len(cells)):
        c = cells[b]
        by_total -= total(load(c.by_kept) * load(c.kept) + load(c.by_held) * load(c.held))
    for b in range(len(cells)):
        c = cells[b]
        for i in range(LANES):
            by_empty = c.by_kept[i] + by_total
            by_present = by_empty + c.by_held[i]
            if_absent, if_present = by_empty * if_empty / mass, by_present * c.mass[i] / mass
            c.by_occupied[i] = c.weight[i] * (if_present - if_absent)
            c.by_weight[i] = c.occupied[i] * if_present + (1 - c.occupied[i]) * if_absent
            by_mass, by_variance = by_present * c.held[i], c.by_spread[i] / c.unseen[i]
            by_mean = c.by_unseen[i] - by_variance * (1 + c.spread[i])
            c.by_held[i], c.by_unseen[i], c.by_spread[i] = by_mass, by_mean, by_variance
            c.by_excess[i] = _through(c, 0, i, by_mass, by_mean, by_variance)
            c.by_dispersion[i] = _through(c, 1, i, by_mass, by_mean, by_variance)
            c.by_log_missed[i] = _through(c, 2, i, by_mass, by_mean, by_variance)
        by_log_missed += total(load(c.by_log_missed))
    return by_log_missed


@lean_kernel(forceinline=True)
def _through(c: Block, j: int, i: int, by_mass: float, by_mean: float, by_variance: float) -> float:
    return (
        by_mass * c.slopes[0, j, i] + by_mean * c.slopes[1, j, i] + by_variance * c.slopes[2, j, i]
    )


@lean_kernel
def reverse_presence(
    cells: np.ndarray, tables: np.ndarray, first: int, end: int, known: int, found: float
) -> float:
    """After `reverse_observe`, the derivative for the `found` of a visit that counted nothing.

    The first of the two `tables` is from `tabulate_visits`.
    """
    hazard, by_found = -log1p(-found), 0.0
    table, slopes = tables[0], tables[1]
    for n in range(first, end):
        any_found = chance((n + 1) * hazard)
        slopes[n] = table[n] * (n + 1) * (1 - any_found) / ((1 - found) * any_found)
    for b in range(len(cells)):
        c = cells[b]
        sum_over_numbers(c, table, first, end)
        for i in range(LANES):
            c.by_log_missed[i] = log(c.sums[0, i] + _TINY) + c.offset[i]
        sum_over_numbers(c, slopes, first, end)
        for i in range(LANES):
            mean, mass = c.unseen[i] - (first + 1 - known), c.sums[0, i]
            variance = c.unseen[i] * (1 + c.spread[i])
            moved = c.sums[1, i] - mean * mass
            widened = c.sums[2, i] - mean * (c.sums[1, i] + moved) - variance * mass
            change = c.by_held[i] * mass + c.by_unseen[i] * moved + c.by_spread[i] * widened
            by_found += change * exp(c.offset[i] - c.by_log_missed[i])
    return by_found

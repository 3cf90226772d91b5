"""Several visits to one patch in one year, each a binomial sample of the same N animals.

Visit v finds each animal with chance p = coverage × expit(logit[v] + sd × z), where the standard
normal z belongs to the patch and year. With q = 1 − p and Q = Π q,

    P(counts | N) = Π (p / q)^y × Qᴺ × Π C(N, y).

The last product is a polynomial in M = N − 1, and so equals Σ c(D) C(M, D) for positive c that
depend on the counts y alone. The negative binomial M sums out of each term in closed form. What
is left is exact, and has no more terms than animals were counted, however poor detection is.

A visit that saw the species and counted nothing contributes 1 − qᴺ, which is multiplied out.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.metapopulation.count_filter.within_patch import POINTS, Block
from statespace.models.metapopulation.survey.detection import NODES, WEIGHTS
from statespace.models.metapopulation.survey.layout import each_visit, grid
from statespace.numerics.vector_math import chance, exp, kernel, log, log1p

#: Stands for the count of a visit that recorded only presence.
UNCOUNTED = -1

#: Rows of the `sums` of `sum_over_numbers`: the mass, and its derivatives.
MASS, BY_SHAPE, BY_SCALE, BY_THINNING, BY_SD = range(5)

_MOST_UNCOUNTED = 10  # in one patch and year; each doubles the work
_LOG_WEIGHTS = np.log(WEIGHTS)
_HUGE, _NEGLIGIBLE, _ROUNDING = 1e100, 1e-17, 1e-12


class RepeatCounts(NamedTuple):
    """The patch-years, or *cells*, that are more than one count. The others need none of this.

    A cell's visits are ``first_visit[cell]:first_visit[cell + 1]``, and likewise its ratios.
    """

    cell: np.ndarray  # (patch, year): its number, or −1
    known: np.ndarray  # (cell): the fewest animals that there can be
    mean_count: np.ndarray  # (cell): of a visit, with presence alone as 1
    log_ways: np.ndarray  # (cell): log c for the least D
    first_visit: np.ndarray
    counts: np.ndarray  # (visit), or `UNCOUNTED`
    coverage: np.ndarray  # (visit)
    place: np.ndarray  # (visit): in a flattened array (patch, year, visit)
    first_ratio: np.ndarray
    ratios: np.ndarray  # c(D + 1) / c(D)


def visit_counts(data: xr.Dataset) -> np.ndarray:
    """A survey's counts (patch, year, visit): NaN for a visit not made, or `UNCOUNTED`."""
    if "visits" in data or "visit_occupied" in data:
        seen, count, _ = each_visit(data)
    else:
        seen, count = grid(data, "occupied")[..., None], grid(data, "count")[..., None]
    return np.where(np.isnan(count), np.where(seen > 0, UNCOUNTED, seen), count)


def repeat_counts(counts: np.ndarray, coverage: np.ndarray) -> RepeatCounts:
    """Prepare `visit_counts`, with the share of the patch that each visit, or year, searched."""
    made, uncounted = np.isfinite(counts), (counts == UNCOUNTED).sum(axis=2)
    if uncounted.max() > _MOST_UNCOUNTED:
        raise InputError(
            f"A patch has {uncounted.max()} visits in one year that record presence and no count. "
            f"A model of counts takes at most {_MOST_UNCOUNTED}. Give their counts, or fit a model "
            "of occupancy."
        )
    chosen = (made.sum(axis=2) > 1) | (uncounted > 0)
    place = np.flatnonzero(made & chosen[..., None])
    first_visit = np.append(0, made[chosen].sum(axis=1).cumsum())
    each, at_least = counts.ravel()[place].astype(np.int64), np.abs(counts[chosen])
    first_ratio, ratios, log_ways = _all_coefficients(first_visit, each)
    return RepeatCounts(
        np.where(chosen, chosen.cumsum().reshape(chosen.shape) - 1, -1).copy(order="C"),
        np.nanmax(at_least, axis=1).astype(np.int64),
        np.nanmean(at_least, axis=1),
        log_ways,
        first_visit,
        each,
        np.broadcast_to(np.atleast_3d(coverage), counts.shape).ravel()[place].astype(float),
        place,
        first_ratio,
        ratios,
    )


@kernel
def _all_coefficients(
    first_visit: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    cells = len(first_visit) - 1
    first_ratio, log_ways = np.zeros(cells + 1, np.int64), np.zeros(cells)
    ratios = np.zeros(np.abs(counts).sum())
    for cell in range(cells):
        own, start = counts[first_visit[cell] : first_visit[cell + 1]], first_ratio[cell]
        size, log_ways[cell] = _coefficients(own, ratios[start:])
        first_ratio[cell + 1] = start + size
    return first_ratio, ratios, log_ways


@kernel
def _coefficients(counts: np.ndarray, ratios: np.ndarray) -> tuple[int, float]:
    """Fill in one cell's `ratios`, which start as zeros. Returns their number, and `log_ways`.

    They are first found for C(N, D), one factor N − i at a time, by the rule that
    (N − i) C(N, D) = (D − i) C(N, D) + (D + 1) C(N, D + 1).
    """
    fullest = counts.argmax()
    most, size, log_ways = counts[fullest], 1, 0.0
    if most <= 0:
        return 0, 0.0
    growth = np.empty(np.abs(counts).sum() + 1)
    for v in range(len(counts)):
        for i in range(counts[v] if v != fullest else 0):
            log_ways += math.log((most - i) / (i + 1))
            growth[0] = most - i
            for j in range(size - 1):
                growth[j + 1] = (most + j + 1 - i) + (most + j + 1) / ratios[j]
            for j in range(size):
                ratios[j] = ((most + j + 1) + (most + j + 1 - i) * ratios[j]) / growth[j]
            size += 1
    for j in range(size - 1, 0, -1):  # C(N, D) = C(M, D) + C(M, D − 1)
        ratios[j] = ratios[j - 1] * (1 + ratios[j]) / (1 + ratios[j - 1])
    ratios[0] += 1
    return size, log_ways


@kernel
def sum_over_numbers(
    visits: RepeatCounts,
    cell: int,
    logit: np.ndarray,
    sd: float,
    shape: float,
    scale: float,
    thinning: np.ndarray,
    sums: np.ndarray,
    by_logit: np.ndarray,
) -> float:
    """Sum P(N) P(visits | N) (1 − thinning)^(N − known) over N = 1 + a negative binomial, and z.

    Parameters
    ----------
    logit : numpy.ndarray
        Of detection, for each of ``visits.counts``.
    shape, scale : float
        Of the negative binomial, whose mean is their product.
    thinning : numpy.ndarray
        The points at which the sum is wanted. The first is 0, which gives the likelihood.
    sums : numpy.ndarray
        (5, point). Receives the sum as its row `MASS`, and its derivatives as the others.
    by_logit : numpy.ndarray
        (visit, point). This cell's rows receive the derivatives for `logit`.

    Returns
    -------
    float
        The logarithm of a factor that was taken out of all those, and 0 if nothing was seen.
        It is −inf for visits so improbable that rounding hides their chance.
    """
    first, last = visits.first_visit[cell], visits.first_visit[cell + 1]
    counts, known, points = visits.counts[first:last], visits.known[cell], len(thinning)
    least, nodes = max(known - 1, 0), len(NODES)
    log_miss, find_slope, miss_slope = np.empty((3, len(counts), nodes))
    log_weight, log_all_miss = _LOG_WEIGHTS.copy(), np.empty(nodes)
    for v in range(len(counts)):
        for k in range(nodes):
            odds = exp(-logit[first + v] - sd * NODES[k])
            found = visits.coverage[first + v] / (1 + odds)
            missed = (odds + (1 - visits.coverage[first + v])) / (1 + odds)
            log_miss[v, k] = log1p(-found) if found < 0.5 else log(missed)
            find_slope[v, k] = odds / (1 + odds)
            miss_slope[v, k] = -found * find_slope[v, k] / missed
            if counts[v] > 0:
                log_weight[k] += counts[v] * (log(found) - log_miss[v, k])
    log_leading = leading_by_shape = 0.0
    for d in range(least):
        log_leading += log(scale * (shape + d) / (d + 1))
        leading_by_shape += 1 / (shape + d)

    ratios = visits.ratios[visits.first_ratio[cell] : visits.first_ratio[cell + 1]]
    lanes = np.empty((8, nodes * points))
    unseen, reach, log_base, log_term = lanes[0], lanes[1], lanes[2], lanes[3]
    sums[:], by_logit[first:last] = 0.0, 0.0
    missing, shift, uncounted = np.empty(len(counts)), 0.0, 0
    for count in counts:
        uncounted += count == UNCOUNTED
    for subset in range(1 << uncounted):
        # The uncounted visits of this subset give their −qᴺ, and the others their 1.
        sign, bits = 1.0, subset
        log_all_miss[:] = 0.0
        for v in range(len(counts)):
            missing[v] = 1.0
            if counts[v] == UNCOUNTED:
                missing[v], bits = bits & 1, bits >> 1
                sign *= 1 - 2 * missing[v]
            for k in range(nodes):
                log_all_miss[k] += missing[v] * log_miss[v, k]
        for k in range(nodes):
            all_miss, any_find = exp(log_all_miss[k]), chance(-log_all_miss[k])
            for m in range(points):
                j = k * points + m
                reach[j] = any_find + all_miss * thinning[m]
                unseen[j] = scale * all_miss * max(1 - thinning[m], 1e-30) / (1 + scale * reach[j])
                log_term[j] = log_weight[k] + (least + 1) * log_all_miss[k]
        for j in range(nodes * points):
            log_base[j] = log1p(scale * reach[j])
            log_term[j] -= (shape + least) * log_base[j]
        mean_step, mean_by_shape = _add_series(ratios, least, shape, unseen, log_term, lanes[4:])
        if subset == 0 and known > 0:
            shift = log_term.max()
        for j in range(nodes * points):
            log_term[j] = exp(log_term[j] - shift)
        for k in range(nodes):
            for m in range(points):
                j, kept = k * points + m, max(1 - thinning[m], 1e-30)
                term = sign * log_term[j] * (1.0 if known > 0 else kept)
                seen = least + mean_step[j]
                hidden = mean_step[j] + (shape + seen) * unseen[j]  # the mean of M − least
                sums[MASS, m] += term
                sums[BY_SHAPE, m] += term * (leading_by_shape + mean_by_shape[j] - log_base[j])
                sums[BY_SCALE, m] += (
                    term * (seen / scale - shape * reach[j]) / (1 + scale * reach[j])
                )
                sums[BY_THINNING, m] -= term * (hidden + (known == 0)) / kept
                for v in range(len(counts)):
                    count = max(counts[v], 0)
                    misses = missing[v] * (least + 1 + hidden) - count
                    slope = term * (count * find_slope[v, k] + misses * miss_slope[v, k])
                    by_logit[first + v, m] += slope
                    sums[BY_SD, m] += slope * NODES[k]
    if uncounted > 0 and not sums[MASS, 0] > _ROUNDING:
        sums[:], by_logit[first:last] = 0.0, 0.0
        sums[MASS] = 1.0
        return -math.inf
    return shift + log_leading + visits.log_ways[cell]


@kernel
def _add_series(
    ratios: np.ndarray,
    least: int,
    shape: float,
    unseen: np.ndarray,
    log_term: np.ndarray,
    room: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Add to each `log_term` the logarithm of the sum over D, relative to its first term.

    Returns the means, over its terms, of D − `least` and of their log derivative for `shape`.
    """
    term, total, steps, by_shape = room[0], room[1], room[2], room[3]
    for j in range(len(unseen)):
        term[j], total[j], steps[j], by_shape[j] = 1.0, 1.0, 0.0, 0.0
    if not len(ratios):
        return steps, by_shape
    longest, harmonic = unseen.argmax(), 0.0
    for step in range(len(ratios)):
        factor = ratios[step] * (shape + (least + step)) / (least + step + 1)
        harmonic += 1 / (shape + (least + step))
        for j in range(len(unseen)):
            term[j] = term[j] * factor * unseen[j] + 1e-200  # clear of slow, subnormal numbers
            total[j] += term[j]
            steps[j] += term[j] * (step + 1)
            by_shape[j] += term[j] * harmonic
        if step > 1 and term[longest] < _NEGLIGIBLE * total[longest]:
            break
        if total[longest] > _HUGE:
            for j in range(len(unseen)):
                log_term[j] += log(total[j])
                term[j] /= total[j]
                steps[j] /= total[j]
                by_shape[j] /= total[j]
                total[j] = 1.0
    for j in range(len(unseen)):
        log_term[j] += log(total[j])
        steps[j] /= total[j]
        by_shape[j] /= total[j]
    return steps, by_shape


@kernel(_nrt=True)  # it makes arrays, even for a caller that is a `lean_kernel`
def observe_visits(
    c: Block,
    i: int,
    visits: RepeatCounts,
    cell: int,
    logit: np.ndarray,
    sd: float,
    slopes: np.ndarray,
) -> None:
    """After `within_patch.observe`, put a cell's visits in the place of the count of lane `i`.

    That count must have been ``visits.known[cell]``. `slopes` (visit, `POINTS`) keeps what
    `reverse_visits` needs.
    """
    known, shape, scale = visits.known[cell], c.shape[i], c.scale[i]
    sums, thinning = np.empty((5, POINTS)), np.empty(POINTS)
    for m in range(POINTS):
        thinning[m] = c.thinning[m, i]
    shift = sum_over_numbers(visits, cell, logit, sd, shape, scale, thinning, sums, slopes)
    harmonic = 0.0
    for j in range(known):
        harmonic += 1 / (shape + j)
    for m in range(POINTS):
        mass = c.mass[m, i] = sums[MASS, m]
        # Less what `reverse_observe` adds for the seen animals of a single count.
        c.mass_shape[m, i] = sums[BY_SHAPE, m] - mass * harmonic
        c.mass_scale[m, i] = sums[BY_SCALE, m] - mass * known / scale
        c.mass_thinning[m, i], c.mass_detection_sd[m, i] = sums[BY_THINNING, m], sums[BY_SD, m]
        c.mass_ratio[m, i] = c.mass_detection[m, i] = 0.0
    present = c.occupied[i] * sums[MASS, 0]
    total = present + (0.0 if known > 0 else c.empty[i])
    c.seen_occupied[i] = present / total
    c.log_density[i] = log(total) + shift if total > 1e-300 else -math.inf


@kernel
def reverse_visits(
    c: Block, i: int, visits: RepeatCounts, cell: int, slopes: np.ndarray, by_logit: np.ndarray
) -> None:
    """After `within_patch.reverse_observe`, add the derivatives for the logits of the visits."""
    for v in range(visits.first_visit[cell], visits.first_visit[cell + 1]):
        for m in range(POINTS):
            by_logit[v] += c.by_mass[m, i] * slopes[v, m]

"""One year of the count filter between patches: who arrives, and what that tells of the sources.

Neighbours are visited by the same females, so their counts rise and fall together. The year's
likelihood is therefore built up a block of patches at a time, each given the counts of those
before it. A block's counts leave a `score` with every source, which revises the females expected
from it. Each factor is a proper distribution of counts, however rough the revision.

A name ``by_x`` is the derivative of the log likelihood with respect to x.
"""

from typing import NamedTuple

import numpy as np

from statespace.landscape.changing_circles import eras
from statespace.models.metapopulation.count_filter import within_patch as cells
from statespace.models.metapopulation.count_filter.within_patch import Block
from statespace.numerics.lanes import LANES, load, store
from statespace.numerics.vector_math import kernel, summing_kernel


class Migration(NamedTuple):
    """A network's visits, and what each year leaves for the reverse pass.

    Patches are padded to whole blocks, and the spare ones neither send nor receive.
    """

    starts: np.ndarray  # the first year of each era of one landscape, and then the years
    era: np.ndarray  # (year)
    visits: np.ndarray  # R at [era, to, from]
    squared: np.ndarray
    variance: np.ndarray  # (year, from): of the females
    by_arrival_variance: np.ndarray  # (year, to)
    scores: np.ndarray  # (year, block, from): left by the blocks before
    # The derivative for a block's rows of `visits` is the product of these two.
    at_targets: np.ndarray  # (block, lane, 2 × year): by_immigrants, then the lane's score
    at_sources: np.ndarray  # (block, 2 × year, from): the revised females, then by_scores


@kernel
def prepare(
    visits: np.ndarray, places: np.ndarray, order: np.ndarray, space: np.ndarray
) -> Migration:
    """Lay out a network's visits with its patches in `order`. `space` is from `room_for`.

    Each year's matrix [from, to] is in the flat `visits`, from that year's entry of `places` on.
    """
    years, blocks, starts = len(places), -(-len(order) // LANES), eras(places)
    n, era = blocks * LANES, np.empty(years, np.int64)
    arranged = np.zeros((len(starts) - 1, n, n))
    for e in range(len(arranged)):
        era[starts[e] : starts[e + 1]], own = e, _square(visits, places[starts[e]], len(order))
        for j, source in enumerate(order):
            for i, target in enumerate(order):
                arranged[e, i, j] = own[source, target]
    size = years * blocks * n
    return Migration(
        starts,
        era,
        arranged,
        arranged * arranged,
        np.empty((years, n)),
        np.empty((years, n)),
        space[:size].reshape(years, blocks, n),
        np.empty((blocks, LANES, 2 * years)),
        space[size : 3 * size].reshape(blocks, 2 * years, n),
    )


@kernel(inline="always")
def _square(flat: np.ndarray, start: int, n: int) -> np.ndarray:
    return flat[start : start + n * n].reshape(n, n)


def room_for(patches: int, years: int) -> np.ndarray:
    """The `space` that `prepare` needs for a network of up to this size."""
    return np.empty(3 * years * LANES * (-(-patches // LANES)) ** 2)


@kernel(forceinline=True)
def _revision(x: float) -> float:
    """1 + x, bent so as to stay positive."""
    return 1 + x if x > 0 else 1 / (1 - x * (1 - 0.5 * x))


@kernel
def _females(year: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each patch's mean females, and their variance over that mean."""
    mean, dispersion = np.empty(len(year) * LANES), np.empty(len(year) * LANES)
    for b in range(len(year)):
        c = year[b]
        for i in range(LANES):
            mean[b * LANES + i] = c.rate[i]
            dispersion[b * LANES + i] = 1 - c.rate[i] + c.rate_square[i] / c.rate[i]
    return mean, dispersion


@kernel(forceinline=True)
def _pass_on(c: Block, following: Block) -> None:
    store(following.occupied, load(c.next_occupied))
    store(following.empty, 1 - load(c.next_occupied))
    store(following.shape, load(c.next_shape))
    store(following.scale, load(c.next_scale))


@kernel(forceinline=True)
def _pass_back(c: Block, following: Block) -> None:
    store(c.by_next_occupied, load(following.by_occupied))
    store(c.by_next_shape, load(following.by_shape))
    store(c.by_next_scale, load(following.by_scale))


@summing_kernel
def migrate(
    tape: np.ndarray, t: int, m: Migration, background: float, detection_sd: float, revising: bool
) -> None:
    """Predict the nests of year t + 1: from the past alone, unless `revising`."""
    mean, dispersion = _females(tape[t])
    n, scores, lane_scores = len(mean), np.zeros(len(mean)), np.empty(LANES)
    for j in range(n):
        m.variance[t, j] = mean[j] * dispersion[j]
    visits, arrival_variance = m.visits[m.era[t]], m.squared[m.era[t]] @ m.variance[t]
    for b in range(tape.shape[1]):
        c, first, females, kept = tape[t, b], b * LANES, m.at_sources[b, 2 * t], m.scores[t, b]
        for j in range(n):
            kept[j], females[j] = scores[j], mean[j] * _revision(dispersion[j] * scores[j])
        for i in range(LANES):
            row, immigrants = visits[first + i], 0.0
            for j in range(n):
                immigrants += row[j] * females[j]
            c.immigrants[i] = immigrants + 1e-100
            c.immigrant_variance[i] = arrival_variance[first + i]
            c.revision[i] = females[first + i] / mean[first + i]
        cells.revise(c)
        cells.lay(c, background)
        cells.match_moments(c)
        _pass_on(c, tape[t + 1, b])
        if not revising:
            continue
        cells.score(c, detection_sd)
        for i in range(LANES):
            lane_scores[i] = m.at_targets[b, i, 2 * t + 1] = c.score[i]
            scores[first + i] += c.score[i]
        _add_rows(visits[first : first + LANES], lane_scores, scores)


@summing_kernel
def reverse_migrate(
    tape: np.ndarray, t: int, m: Migration, background: float, detection_sd: float
) -> None:
    """From the derivatives for next year's nests to those for this year's eclosion."""
    mean, dispersion = _females(tape[t])
    n, by_immigrants, visits = len(mean), np.empty(LANES), m.visits[m.era[t]]
    by_scores, by_females, by_mean, by_dispersion = np.zeros((4, n))
    for b in range(tape.shape[1] - 1, -1, -1):
        c, first, scores = tape[t, b], b * LANES, m.scores[t, b]
        females, kept = m.at_sources[b, 2 * t], m.at_sources[b, 2 * t + 1]
        for j in range(n):
            kept[j], by_females[j] = by_scores[j], 0.0
        for i in range(LANES):
            row, by_score = visits[first + i], by_scores[first + i]
            for j in range(n):
                by_score += row[j] * by_scores[j]
            c.by_score[i] = by_score
        cells.reverse_score(c, detection_sd)
        _pass_back(c, tape[t + 1, b])
        cells.reverse_match_moments(c)
        cells.reverse_lay(c, background)
        cells.reverse_revise(c)
        for i in range(LANES):
            by_immigrants[i] = m.at_targets[b, i, 2 * t] = c.by_immigrants[i]
            m.by_arrival_variance[t, first + i] = c.by_immigrant_variance[i]
            by_females[first + i] = c.by_revision[i] / mean[first + i]
            by_mean[first + i] -= by_females[first + i] * c.revision[i]
        _add_rows(visits[first : first + LANES], by_immigrants, by_females)
        for j in range(n):
            x, revision = dispersion[j] * scores[j], females[j] / mean[j]
            by_x = by_females[j] * (mean[j] if x > 0 else (1 - x) * revision * females[j])
            by_mean[j] += by_females[j] * revision
            by_scores[j] += by_x * dispersion[j]
            by_dispersion[j] += by_x * scores[j]
    by_variance = m.by_arrival_variance[t] @ m.squared[m.era[t]]
    for b in range(tape.shape[1]):
        c = tape[t, b]
        for i in range(LANES):
            j = b * LANES + i
            by_ratio = by_dispersion[j] / mean[j] + by_variance[j]
            c.by_rate[i] += by_mean[j] + by_variance[j] * dispersion[j]
            c.by_rate[i] -= by_ratio * (mean[j] + c.rate_square[i] / mean[j])
            c.by_rate_square[i] += by_ratio


@kernel
def gather(m: Migration, places: np.ndarray, order: np.ndarray, by_visits: np.ndarray) -> None:
    """The reverse of `prepare`, once every year has been reversed."""
    for e in range(len(m.visits)):
        low, high, visits = m.starts[e], m.starts[e + 1], m.visits[e]
        by_own = _square(by_visits, places[low], len(order))
        through_variance = m.by_arrival_variance[low:high].T @ m.variance[low:high]
        for b in range(len(m.at_targets)):
            at_targets = m.at_targets[b, :, 2 * low : 2 * high].copy()
            through_means = at_targets @ m.at_sources[b][2 * low : 2 * high]
            for i in range(b * LANES, min((b + 1) * LANES, len(order))):
                for j, source in enumerate(order):
                    by_own[source, order[i]] += (
                        through_means[i - b * LANES, j] + 2 * visits[i, j] * through_variance[i, j]
                    )


@summing_kernel
def _add_rows(rows: np.ndarray, weights: np.ndarray, total: np.ndarray) -> None:
    for j in range(len(total)):
        added = 0.0
        for i in range(LANES):
            added += weights[i] * rows[i, j]
        total[j] += added

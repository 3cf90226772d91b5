"""Exact likelihoods of tiny networks by enumeration, sharing no code with the filters.

Each takes the drivers of one draw, T, and R as a dense matrix [from, to] with a zero diagonal.
Where the landscape changes, each has a last dimension of years, for the summer after that autumn,
and `at_start` says which patches are habitat in the first year.
With `empty_at`, a (patch, year), it is the chance of the survey and of that patch being empty.
"""

import itertools

import numpy as np
from scipy import special, stats


def _in_year(values, t, dims=1):
    return values[..., t] if np.ndim(values) > dims else values


def _detection(drivers, shape):
    return np.broadcast_to(np.atleast_3d(drivers.get("detection", 0.0)), shape)


def spom_log_likelihood(drivers, residence, visits, seen, empty_at=None, at_start=1):
    """The forward algorithm over all 2**n states of Eq. 1.

    `seen` (patch, year), with perhaps a dimension of visits, is 0, 1 or NaN.
    """
    seen = np.atleast_3d(seen)
    n, years, _ = seen.shape
    states = np.array(list(itertools.product([0, 1], repeat=n)))
    finds = special.expit(_detection(drivers, seen.shape) - special.logit(drivers["false_zero"]))
    start = drivers["initial_occupancy"] * at_start
    belief, total = np.where(states, start, 1 - start).prod(axis=1), 0.0
    for t in range(years):
        nests = drivers["size_scale"] * np.exp(_in_year(drivers["log_capacity"], t))
        found = states[..., None] * finds[:, t]
        chance = np.where(seen[:, t] == 1, found, np.where(seen[:, t] == 0, 1 - found, 1))
        belief = belief * chance.prod(axis=(1, 2))
        if empty_at and empty_at[1] == t:
            belief = belief * (states[:, empty_at[0]] == 0)
        total += np.log(belief.sum())
        alpha = _in_year(residence, t) * drivers["nests_per_day"][0, t]
        female = np.exp(-alpha * (_in_year(visits, t, 2) + np.eye(n)))
        group = np.exp(drivers["females_per_group"] * (female - 1))
        barren = 1 + drivers["winter_survival"][t] * (group - 1)
        outside = drivers["background_immigration"] * (np.exp(-alpha) - 1)
        empty = np.exp((states * nests) @ np.log(barren) + outside)[:, None]
        belief = belief / belief.sum() @ np.where(states, 1 - empty, empty).prod(axis=2)
    return total


def ibm_log_likelihood(
    drivers,
    residence,
    visits,
    count,
    spring=None,
    empty_at=None,
    at_start=(1, 1),
    most=60,
    most_females=25,
):
    """The forward algorithm over the joint nests of two patches, up to `most` in each.

    `count` may have a dimension of visits, with −1 for presence alone.
    Spring counts are conditioned on; their own binomial probability is left out.
    """
    nests, females = np.arange(most), np.arange(most_females)
    each = np.atleast_3d(count)
    count, logit = np.fmax.reduce(each, axis=2), _detection(drivers, each.shape)
    spring = np.full(count.shape, np.nan) if spring is None else spring
    grid = np.linspace(-6, 6, 121)
    weights = special.softmax(-(grid**2) / 2)
    start = stats.nbinom.pmf(nests - 1, 0.5, 0.5 / (0.5 + drivers["initial_nests"]))
    occupancy = drivers["initial_occupancy"] * np.array(at_start)[:, None]
    belief, total = np.outer(*(occupancy * start + (1 - occupancy) * (nests == 0))), 0.0
    for t in range(count.shape[1]):
        seen = np.ones((2, most, len(grid)))
        for i, v in np.argwhere(np.isfinite(each[:, t])):
            found = special.expit(logit[i, t, v] + drivers["detection_sd"] * grid)
            law, y = stats.binom(nests[:, None], found), each[i, t, v]
            seen[i] *= law.pmf(y) if y >= 0 else law.sf(0)
        seen = seen @ weights
        if empty_at and empty_at[1] == t:
            seen[empty_at[0]] *= nests == 0
        belief = belief * np.outer(*seen)
        total += np.log(belief.sum())
        first, second = (
            _eclosion(drivers, i, t, count[i, t], spring[i, t], nests, females) for i in (0, 1)
        )
        belief = first.T @ (belief / belief.sum()) @ second
        first, second = (_laying(drivers, residence, visits, i, t, nests, females) for i in (0, 1))
        belief = np.einsum("ab,abn,bam->nm", belief, first, second, optimize=True)
    return total


def _eclosion(drivers, patch, t, count, spring, nests, females):
    """P(F | N)."""
    known, alive = (0, 0) if np.isnan(spring) else (count, spring)
    unknown = np.maximum(nests[:, None] - known, 0)
    winter = stats.binom.pmf(nests - alive, unknown, drivers["winter_survival"][t])
    capacity = np.exp(_in_year(drivers["log_capacity"], t)[patch])
    rate = capacity * (1 - np.exp(-nests[:, None] * drivers["females_per_group"] / capacity))
    if noise := drivers.get("patch_year_variance", 0):
        return winter @ stats.nbinom.pmf(females, 1 / noise, 1 / (1 + noise * rate))
    return winter @ stats.poisson.pmf(females, rate)


def _laying(drivers, residence, visits, patch, t, nests, females):
    """P(N' | own F, the other's F)."""
    alpha = _in_year(residence, t)[patch] * drivers["nests_per_day"][0, t]
    visitors = np.arange(2 * len(females))
    laid = stats.nbinom.pmf(nests, np.maximum(visitors, 1)[:, None], 1 / (1 + alpha))
    laid[0] = nests == 0
    rate = females * _in_year(visits, t, 2)[1 - patch, patch] + drivers["background_immigration"]
    return stats.poisson.pmf(visitors - females[:, None, None], rate[:, None]) @ laid

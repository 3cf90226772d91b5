"""Exact likelihoods of tiny networks by enumeration, sharing no code with the filters.

Each takes the drivers of one draw, T, and R as a dense matrix [from, to] with a zero diagonal.
With `empty_at`, a (patch, year), it is the chance of the survey and of that patch being empty.
"""

import itertools

import numpy as np
from scipy import special, stats


def spom_log_likelihood(drivers, residence, visits, seen, empty_at=None):
    """The forward algorithm over all 2**n states of Eq. 1. `seen` (patch, year) is 0, 1 or NaN."""
    n, years = seen.shape
    states = np.array(list(itertools.product([0, 1], repeat=n)))
    nests = drivers["size_scale"] * np.exp(drivers["log_capacity"])
    z, start = drivers["false_zero"], drivers["initial_occupancy"]
    belief, total = np.where(states, start, 1 - start).prod(axis=1), 0.0
    for t in range(years):
        found = states * (1 - z)
        chance = np.where(seen[:, t] == 1, found, np.where(seen[:, t] == 0, 1 - found, 1))
        belief = belief * chance.prod(axis=1)
        if empty_at and empty_at[1] == t:
            belief = belief * (states[:, empty_at[0]] == 0)
        total += np.log(belief.sum())
        alpha = residence * drivers["nests_per_day"][0, t]
        female = np.exp(-alpha * (visits + np.eye(n)))
        group = np.exp(drivers["females_per_group"] * (female - 1))
        barren = 1 + drivers["winter_survival"][t] * (group - 1)
        outside = drivers["background_immigration"] * (np.exp(-alpha) - 1)
        empty = np.exp((states * nests) @ np.log(barren) + outside)[:, None]
        belief = belief / belief.sum() @ np.where(states, 1 - empty, empty).prod(axis=2)
    return total


def ibm_log_likelihood(
    drivers, residence, visits, count, spring=None, empty_at=None, most=60, most_females=25
):
    """The forward algorithm over the joint nests of two patches, up to `most` in each.

    Spring counts are conditioned on; their own binomial probability is left out.
    """
    nests, females = np.arange(most), np.arange(most_females)
    spring = np.full(count.shape, np.nan) if spring is None else spring
    grid = np.linspace(-6, 6, 121)
    found = special.expit(drivers["detection_mean"] + drivers["detection_sd"] * grid)
    weights = special.softmax(-(grid**2) / 2)
    start = stats.nbinom.pmf(nests - 1, 0.5, 0.5 / (0.5 + drivers["initial_nests"]))
    start = drivers["initial_occupancy"] * start + (1 - drivers["initial_occupancy"]) * (nests == 0)
    belief, total = np.outer(start, start), 0.0
    for t in range(count.shape[1]):
        seen = [
            np.ones(most) if np.isnan(y) else stats.binom.pmf(y, nests[:, None], found) @ weights
            for y in count[:, t]
        ]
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
    capacity = np.exp(drivers["log_capacity"][patch])
    rate = capacity * (1 - np.exp(-nests[:, None] * drivers["females_per_group"] / capacity))
    if noise := drivers.get("patch_year_variance", 0):
        return winter @ stats.nbinom.pmf(females, 1 / noise, 1 / (1 + noise * rate))
    return winter @ stats.poisson.pmf(females, rate)


def _laying(drivers, residence, visits, patch, t, nests, females):
    """P(N' | own F, the other's F)."""
    alpha = residence[patch] * drivers["nests_per_day"][0, t]
    visitors = np.arange(2 * len(females))
    laid = stats.nbinom.pmf(nests, np.maximum(visitors, 1)[:, None], 1 / (1 + alpha))
    laid[0] = nests == 0
    rate = females * visits[1 - patch, patch] + drivers["background_immigration"]
    return stats.poisson.pmf(visitors - females[:, None, None], rate[:, None]) @ laid

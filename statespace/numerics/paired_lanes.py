"""The counts of `paired_random` for many patches together, `LANES` at a time.

One count at a time waits for an exponential, and then for a search whose end the processor cannot
foresee. Lanes share both. Each function fills ``counts[:size]``. Its rows are of floats, and have
room for `LANES` more.
"""

import math
from typing import Any

import numpy as np

from statespace.numerics import paired_random
from statespace.numerics.lanes import LANES, exp, if_above, load, log1p, store, total
from statespace.numerics.paired_random import LARGEST_MEAN, level_of
from statespace.numerics.splitmix import splitmix64
from statespace.numerics.vector_math import lean_kernel

_TERMS_AT_ONCE = 4  # between looks at whether every lane has found its count


@lean_kernel
def fill_levels(key: int, year: int, stage: int, patches: np.ndarray, levels: np.ndarray) -> None:
    """Each patch's `paired_random.uniform`, and then lanes with nothing to search for."""
    for k in range(len(patches)):
        levels[k] = level_of(splitmix64(key, (year << 32) + patches[k] + 1), stage)
    for k in range(len(patches), len(patches) + LANES):
        levels[k] = math.nan


@lean_kernel
def poissons(
    size: int, levels: np.ndarray, means: np.ndarray, counts: np.ndarray, rng: np.random.Generator
) -> None:
    """Poisson counts."""
    for k in range(0, size, LANES):
        mean = load(means, k)
        zero = if_above(mean, LARGEST_MEAN, 1.0, exp(0.0 - mean))
        store(counts, _quantiles(load(levels, k), zero, 0.0, mean), k)
    for k in range(size):
        if means[k] > LARGEST_MEAN:
            counts[k] = paired_random.unpaired_poisson(means[k], rng)


@lean_kernel
def negative_binomials(
    size: int,
    levels: np.ndarray,
    shapes: np.ndarray,
    scales: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Poisson counts whose means are gamma with these shapes and scales."""
    for k in range(0, size, LANES):
        shape, scale = load(shapes, k), load(scales, k)
        zero = if_above(shape * scale, LARGEST_MEAN, 1.0, exp(0.0 - shape * log1p(scale)))
        ratio = scale / (1.0 + scale)
        store(counts, _quantiles(load(levels, k), zero, ratio, ratio * (shape - 1.0)), k)
    for k in range(size):
        if shapes[k] * scales[k] > LARGEST_MEAN:
            counts[k] = paired_random.unpaired_negative_binomial(shapes[k], scales[k], rng)


@lean_kernel
def binomials(
    size: int,
    levels: np.ndarray,
    trials: np.ndarray,
    chances: np.ndarray,
    counts: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Binomial counts. Where success is the likelier, failures are counted from the other end."""
    for k in range(0, size, LANES):
        level, number, chance = load(levels, k), load(trials, k), load(chances, k)
        rarer = if_above(chance, 0.5, 1.0 - chance, chance)
        zero = if_above(2.0 * number * rarer, LARGEST_MEAN, 1.0, exp(number * log1p(0.0 - rarer)))
        level, odds = if_above(chance, 0.5, 1.0 - level, level), rarer / (1.0 - rarer)
        count = _quantiles(level, zero, 0.0 - odds, odds * (number + 1.0))
        count = if_above(count, number, number, count)
        store(counts, if_above(chance, 0.5, number - count, count), k)
    for k in range(size):
        if 2.0 * trials[k] * min(chances[k], 1 - chances[k]) > LARGEST_MEAN:
            counts[k] = paired_random.unpaired_binomial(int(trials[k]), chances[k], rng)


@lean_kernel(forceinline=True)
def _quantiles(level: Any, zero: Any, a: Any, b: Any) -> Any:
    """For the (a, b, 0) class, with P(0) = `zero` and P(k) = (a + b/k) P(k − 1)."""
    left, chance, count, k = level - zero, zero, if_above(level, 1.0, 0.0, 0.0), 0.0
    while total(if_above(left, 0.0, 1.0, 0.0)) > 0:
        for _ in range(_TERMS_AT_ONCE):
            k += 1.0
            count += if_above(left, 0.0, 1.0, 0.0)
            chance *= a + b * (1 / k)
            left -= chance
        left = if_above(chance, 1e-300, left, 0.0)  # rounding can carry it past the last count
        chance = if_above(left, 0.0, chance, 0.0)  # keeps clear of slow, subnormal numbers
    return count

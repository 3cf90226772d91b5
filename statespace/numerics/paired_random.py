"""Common random numbers: counts that stay alike when a simulation is run again with a change.

With an ordinary generator one extra draw shifts all later ones, so two runs soon share nothing.
Here a patch-year has its own `stream`, from which each stage of life takes one uniform number, and
a count is that quantile of its distribution (inverse transform sampling). A slightly larger mean
then gives the same count or a slightly larger one, and differences between runs are the change's,
not noise (Glasserman and Yao 1992).

A `stream` of 0 asks for no such pairing, and the count comes from the generator. So does a count
too large to find by adding up probabilities. The distribution is the same either way.

References
----------
Glasserman, P. and Yao, D. D. (1992). Some guidelines and guarantees for common random numbers.
Management Science 38, 884–908.
"""

import math
from functools import partial

import numpy as np
from numba import njit

from statespace.numerics.splitmix import splitmix64

LARGEST_MEAN = 500.0  # the chance of a zero, at least exp(-500), is then far from underflow
_LARGEST_RATE = 1e9  # a draw from a wide prior must not overflow a count

# Counting references to the generator would cost as much as a paired draw. Its own methods need it.
_lean = partial(njit, cache=True, error_model="numpy", _nrt=False)
_counting = partial(njit, cache=True, error_model="numpy", _nrt=True)


@njit(cache=True, inline="always")
def stream_of(key: int, year: int, patch: int) -> np.uint64:
    """The stream of one patch-year in the simulations that share `key`; 0 if that is 0."""
    return splitmix64(np.uint64(key), (year << 32) + patch + 1) if key else np.uint64(0)


@njit(cache=True, inline="always")
def level_of(stream: np.uint64, stage: int) -> float:
    """The number in [0, 1) that a stream holds for one stage."""
    return np.int64(splitmix64(stream, stage + 1) >> np.uint64(11)) * 2.0**-53


@_lean
def uniform(stream: np.uint64, stage: int, rng: np.random.Generator) -> float:
    """A number in [0, 1)."""
    return level_of(stream, stage) if stream else rng.random()


@njit(cache=True, error_model="numpy", inline="always")
def _quantile(level: float, zero: float, a: float, b: float) -> int:
    """For the (a, b, 0) class, with P(0) = `zero` and P(k) = (a + b/k) P(k − 1)."""
    count, chance = 0, zero
    while level >= chance:
        level -= chance
        chance *= a + b / (count + 1)
        if not chance > 1e-300:  # rounding has carried `level` past the last possible count
            break
        count += 1
    return count


@_lean
def poisson(mean: float, stream: np.uint64, stage: int, rng: np.random.Generator) -> int:
    """A Poisson count."""
    if not stream or mean > LARGEST_MEAN:
        return unpaired_poisson(mean, rng)
    level = uniform(stream, stage, rng)
    return 0 if level < 1 - mean else _quantile(level, math.exp(-mean), 0.0, mean)


@_lean
def negative_binomial(
    shape: float, scale: float, stream: np.uint64, stage: int, rng: np.random.Generator
) -> int:
    """A Poisson count whose mean is gamma with this shape and scale."""
    if not stream or shape * scale > LARGEST_MEAN:
        return unpaired_negative_binomial(shape, scale, rng)
    ratio, zero = scale / (1 + scale), math.exp(-shape * math.log1p(scale))
    return _quantile(uniform(stream, stage, rng), zero, ratio, ratio * (shape - 1))


@_lean
def binomial(
    trials: int, chance: float, stream: np.uint64, stage: int, rng: np.random.Generator
) -> int:
    """A binomial count."""
    rarer = min(chance, 1 - chance)
    if not stream or 2 * trials * rarer > LARGEST_MEAN:
        return unpaired_binomial(trials, chance, rng)
    level, odds = uniform(stream, stage, rng), rarer / (1 - rarer)
    flip = chance > 0.5  # count the failures, from the other end
    zero = math.exp(trials * math.log1p(-rarer))
    count = min(_quantile(1 - level if flip else level, zero, -odds, odds * (trials + 1)), trials)
    return trials - count if flip else count


@_counting
def unpaired_poisson(mean: float, rng: np.random.Generator) -> int:
    """`poisson`, from the generator."""
    return rng.poisson(min(mean, _LARGEST_RATE))


@_counting
def unpaired_negative_binomial(shape: float, scale: float, rng: np.random.Generator) -> int:
    """`negative_binomial`, from the generator."""
    return unpaired_poisson(rng.gamma(shape, scale), rng)


@_counting
def unpaired_binomial(trials: int, chance: float, rng: np.random.Generator) -> int:
    """`binomial`, from the generator."""
    return rng.binomial(trials, chance)

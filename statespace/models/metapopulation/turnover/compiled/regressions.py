"""From slopes and effects to a rate in each of a year's cells, and the gradient back."""

from typing import NamedTuple

import numpy as np

from statespace.numerics.vector_math import exp, kernel, summing_kernel


class Regression(NamedTuple):
    """One rate in its cells: patches or, for detection, each visit's patches in turn.

    Whole numbers are positions among the values.
    """

    year_effects: np.ndarray  # (year)
    slopes: np.ndarray  # (term)
    terms: np.ndarray  # (year, term, cell)
    effects: np.ndarray  # (year, grouping, cell)


@summing_kernel
def fill_factors(values: np.ndarray, regression: tuple, t: int, factors: np.ndarray) -> None:
    """The exponential of all the effects on a rate in year t."""
    year_effects, slopes, terms, effects = regression
    shift = values[year_effects[t]]
    if not len(slopes) and not effects.shape[1]:
        factors.fill(exp(shift))
        return
    factors.fill(shift)
    for k in range(len(slopes)):
        slope = values[slopes[k]]
        for i in range(len(factors)):
            factors[i] += slope * terms[t, k, i]
    for g in range(effects.shape[1]):
        for i in range(len(factors)):
            factors[i] += values[effects[t, g, i]]
    for i in range(len(factors)):
        factors[i] = exp(factors[i])


@kernel
def fill_chances(
    typical: float, values: np.ndarray, regression: tuple, t: int, chances: np.ndarray
) -> None:
    """A rate in year t whose effects add to the logit of a `typical` chance, which may be 1."""
    fill_factors(values, regression, t, chances)
    for i in range(len(chances)):
        odds = typical * chances[i]
        chances[i] = odds / (odds + (1 - typical))


@summing_kernel
def pull_back(regression: tuple, t: int, by_shift: np.ndarray, by_values: np.ndarray) -> float:
    """Carry the gradient for a rate's shifts in year t back to the values, and return its sum."""
    year_effects, slopes, terms, effects = regression
    total = 0.0
    for i in range(len(by_shift)):
        total += by_shift[i]
    by_values[year_effects[t]] += total
    for k in range(len(slopes)):
        by_slope = 0.0
        for i in range(len(by_shift)):
            by_slope += by_shift[i] * terms[t, k, i]
        by_values[slopes[k]] += by_slope
    for g in range(effects.shape[1]):
        for i in range(len(by_shift)):
            by_values[effects[t, g, i]] += by_shift[i]
    return total


@kernel
def logit_slope(chance: float) -> float:
    """The derivative of the logit; but 0 at 0 and 1, where a parameter can only be fixed."""
    return 1 / (chance * (1 - chance)) if 0 < chance < 1 else 0.0

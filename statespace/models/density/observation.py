"""How a count arises from a population: Poisson, negative binomial or lognormal.

``sd`` is the error beyond Poisson, on the log scale: the lognormal's sd, and the negative
binomial's coefficient of variation, 1/√size. The population is the mean of the first two and the
median of the lognormal, which records whatever falls below a detection limit as zero.
"""

import numpy as np

POISSON, NEGATIVE_BINOMIAL, LOGNORMAL = range(3)
OBSERVATIONS = {"poisson": POISSON, "negative-binomial": NEGATIVE_BINOMIAL, "lognormal": LOGNORMAL}

_LARGEST_MEAN = 1e15  # beyond which NumPy draws no Poisson variate


def draw_counts(
    kind: int,
    n: np.ndarray,
    sd: np.ndarray | float,
    limit: np.ndarray | float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Observe each population once."""
    if kind == LOGNORMAL:
        count = n * np.exp(sd * rng.standard_normal(n.shape))
        return np.where(count < limit, 0.0, count)
    if kind != POISSON:
        variance = np.maximum(sd, 1e-6) ** 2
        n = n * rng.gamma(1 / variance, variance, n.shape)
    return draw_poisson(n, rng)


def draw_poisson(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Poisson variates, as floats. A vast or missing mean is returned as it is."""
    usable = mean < _LARGEST_MEAN
    return np.where(usable, rng.poisson(np.where(usable, mean, 0)), mean)

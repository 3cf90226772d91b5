"""What the IBM's exact sampler works on. Arrays are (year, patch), network by network."""

from typing import NamedTuple

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks, eras
from statespace.numerics.vector_math import kernel


class Surveys(NamedTuple):
    """The data. Of the `followed` nests, `spring` are known to have survived the winter."""

    counts: np.ndarray  # (year, patch, visit), or `UNCOUNTED`
    coverage: np.ndarray  # likewise; 0 for a visit that was not made
    known: np.ndarray  # the fewest nests that there can be
    followed: np.ndarray
    spring: np.ndarray
    at_start: np.ndarray  # (patch): 1 if it is habitat in the first year, else 0
    log_factorial: np.ndarray


class Rates(NamedTuple):
    """The parameters; and, in a second instance, the derivatives of a log likelihood for them."""

    capacity: np.ndarray  # its derivative is for the logarithm
    fecundity: np.ndarray  # α
    visits: np.ndarray
    survival: np.ndarray
    detection: np.ndarray  # (year, patch, visit): the mean logit
    scalars: np.ndarray


SCALARS = (
    "females_per_group",
    "patch_year_variance",
    "background_immigration",
    "initial_occupancy",
    "initial_nests",
    "detection_sd",
)
PER_GROUP, NOISE, BACKGROUND, OCCUPANCY, INITIAL_NESTS, DETECTION_SD = range(len(SCALARS))


class States(NamedTuple):
    """The hidden states. From `females` on, they belong to the summer after that autumn.

    `left` and `came` count founding migrants. `routes` counts them for each landscape and pair
    of patches, in the layout of R, whose diagonal holds those from outside the network.
    """

    nests: np.ndarray
    effect: np.ndarray  # of the patch and year on logit detection, in standard deviations
    residual: np.ndarray  # the same in other terms: see `visits.seen`
    females: np.ndarray
    left: np.ndarray
    came: np.ndarray
    routes: np.ndarray


@kernel
def eclosion_rates(rates: Rates, t: int, i: int) -> tuple[float, float, float, float]:
    """The rates that `nest_terms.winter` takes."""
    return rates.survival[t], rates.capacity[t, i], rates.scalars[PER_GROUP], rates.scalars[NOISE]


@kernel
def through(
    networks: YearlyNetworks, visits: np.ndarray, values: np.ndarray, back: bool
) -> np.ndarray:
    """Multiply each year's `values` by R, or by its transpose if `back`."""
    result = np.empty(values.shape)
    for g in range(len(networks.starts) - 1):
        low, high = networks.starts[g], networks.starts[g + 1]
        n, starts = high - low, eras(networks.blocks[g])
        for e in range(len(starts) - 1):
            years, first = slice(starts[e], starts[e + 1]), networks.blocks[g, starts[e]]
            block = visits[first : first + n * n].reshape(n, n)
            own = values[years, low:high].astype(np.float64)
            result[years, low:high] = own @ block.T if back else own @ block
    return result


@kernel
def by_pairs(networks: YearlyNetworks, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Σₜ sources[t, j] targets[t, i] for each pair of patches, in the layout of R."""
    result = np.zeros(networks.pairs[-1])
    for g in range(len(networks.starts) - 1):
        low, high = networks.starts[g], networks.starts[g + 1]
        starts = eras(networks.blocks[g])
        for e in range(len(starts) - 1):
            years, first = slice(starts[e], starts[e + 1]), networks.blocks[g, starts[e]]
            block = sources[years, low:high].astype(np.float64).T @ targets[years, low:high].copy()
            result[first : first + block.size] += block.ravel()
    return result

"""What the IBM's exact sampler works on. Arrays are (year, patch), network by network."""

from typing import NamedTuple

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.numerics.vector_math import kernel, lean_kernel, summing_kernel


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


@lean_kernel(forceinline=True)
def eclosion_rates(rates: Rates, t: int, i: int) -> tuple[float, float, float, float]:
    """The rates that `terms.winter` takes."""
    return rates.survival[t], rates.capacity[t, i], rates.scalars[PER_GROUP], rates.scalars[NOISE]


@kernel
def reaching(networks: YearlyNetworks, rates: Rates, females: np.ndarray) -> np.ndarray:
    """The females that are expected to visit each patch, from others and from outside."""
    reach = np.full(females.shape, rates.scalars[BACKGROUND])
    for g in range(len(networks.starts) - 1):
        low, high = networks.starts[g], networks.starts[g + 1]
        for t in range(len(females)):
            own, first = reach[t, low:high], networks.blocks[g, t]
            for j in range(len(own)):
                if females[t, low + j]:
                    _add_multiple(females[t, low + j], rates.visits[first + j * len(own) :], own)
    return reach


@summing_kernel
def founding(networks: YearlyNetworks, rates: Rates) -> tuple[np.ndarray, np.ndarray]:
    """The chance w that a visitor leaves a nest; and the other patches where a female does so."""
    founds, sent = rates.fecundity / (1 + rates.fecundity), np.empty(rates.fecundity.shape)
    for g in range(len(networks.starts) - 1):
        low, high = networks.starts[g], networks.starts[g + 1]
        for t in range(len(founds)):
            own, first = founds[t, low:high], networks.blocks[g, t]
            for j in range(len(own)):
                row, total = rates.visits[first + j * len(own) :], 0.0
                for i in range(len(own)):
                    total += row[i] * own[i]
                sent[t, low + j] = total
    return founds, sent


@lean_kernel
def add_by_pairs(
    networks: YearlyNetworks, sources: np.ndarray, targets: np.ndarray, total: np.ndarray
) -> None:
    """Add Σₜ sources[t, j] targets[t, i] for each pair of patches, in the layout of R."""
    for g in range(len(networks.starts) - 1):
        low, high = networks.starts[g], networks.starts[g + 1]
        for t in range(len(sources)):
            own, first = targets[t, low:high], networks.blocks[g, t]
            for j in range(len(own)):
                if sources[t, low + j]:
                    row = first + j * len(own)
                    _add_multiple(sources[t, low + j], own, total[row : row + len(own)])


@lean_kernel(forceinline=True)
def _add_multiple(factor: float, values: np.ndarray, total: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += factor * values[i]

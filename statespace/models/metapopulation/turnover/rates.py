"""The quantities that drive colonisation and extinction, for the filter and the simulator alike."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from statespace.models.formulas import Predictors
from statespace.models.tensors import Quantity

#: What can vary at random among years.
YearlyTarget = Literal["colonisation", "extinction", "detection"]

#: The dimension of the effect on each. Transition t leads to year t + 1.
YEARLY = {"colonisation": "transition", "extinction": "transition", "detection": "year"}


class Links(NamedTuple):
    """Patch i is reached from ``sources[rows[i]:rows[i + 1]]``, which lie `distance` m away."""

    rows: np.ndarray
    sources: np.ndarray
    distance: np.ndarray


def no_links(patches: int) -> Links:
    """Patches that do not reach each other."""
    return Links(np.zeros(patches + 1, int), np.zeros(0, int), np.zeros(0))


class Rates(NamedTuple):
    """One set of rates, as arrays or as tensors, which broadcast to (patch, year).

    Connectivity is ``reach`` times the sum, over the links from occupied patches, of their
    ``weights`` times their sources' ``emigration``.
    """

    initial: Quantity  # only its first year counts
    colonisation: Quantity  # with no source occupied
    extinction: Quantity  # before any rescue
    reach: Quantity
    emigration: Quantity
    detection: Quantity  # (patch, year, visit): on one visit to the whole of an occupied patch
    weights: Quantity  # (link)

    def broadcast(self, shape: tuple[int, ...]) -> Rates:
        """With a value for every patch and year."""
        *yearly, detection, weights = self
        everywhere = np.zeros(shape)
        yearly = [rate + everywhere for rate in yearly]
        return Rates._make([*yearly, detection + everywhere[..., None], weights])

    def within(self, exists: np.ndarray, lost: float = 1.0) -> Rates:
        """Nothing starts in, reaches or survives in a patch that is no habitat.

        With `lost` at 0, this carries a gradient for such rates back to the former ones.
        """
        if exists.all():
            return self
        next_year = a_year_on(exists)
        return self._replace(
            initial=self.initial * exists,
            colonisation=self.colonisation * next_year,
            reach=self.reach * next_year,
            extinction=np.where(next_year, self.extinction, lost),
        )


class Beliefs(NamedTuple):
    """Chances (patch, year), given the surveys so far."""

    predicted: np.ndarray  # occupied, before that year's survey
    filtered: np.ndarray  # occupied, after it
    colonised: np.ndarray  # occupied next year, if empty
    persists: np.ndarray  # occupied next year, if occupied


class RandomEffect(NamedTuple):
    """Normal effects of years or of groups, which are sampled as multiples of sd^(1 − centring)."""

    name: str
    sd: str
    dim: str
    labels: np.ndarray
    centring: np.ndarray | float  # for each label, or for all


class Design(NamedTuple):
    """The places and years to which a model is applied. It holds no observations."""

    years: np.ndarray
    exists: np.ndarray  # (patch, year)
    links: Links
    log_area: np.ndarray  # of hectares, (patch, year), with one year if it never changes
    predictors: Predictors  # of each target
    parts: np.ndarray  # (patch, part): shares of each patch's area, padded with zeros
    part_predictors: Predictors  # with a row for each part of a merged patch

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of patches and of years."""
        return self.exists.shape


def a_year_on(exists: np.ndarray) -> np.ndarray:
    """Whether each patch is habitat in the year after each. The last year is taken to go on."""
    return np.column_stack([exists[:, 1:], exists[:, -1]])


def with_odds_times(chance: Quantity, factor: Quantity) -> Quantity:
    """Multiply the odds of a probability. Unlike a shift of the logit, it is safe at 0 and 1."""
    return chance * factor / (chance * factor + (1 - chance))


def summed(gradient: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Carry a gradient back through the broadcasting of an array of this shape."""
    if not shape:
        return gradient.sum()
    return gradient.sum(tuple(axis for axis, size in enumerate(shape) if size == 1), keepdims=True)

"""A management scenario as the arrays that a model's simulator takes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr


class Catastrophe(NamedTuple):
    """In any year, with this `chance`, all these `patches` (bool) lose a share of their animals."""

    chance: float
    share_lost: float
    patches: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What is done to a landscape, from the first simulated year on.

    The landscape lists every patch that any compared plan has, so that a patch keeps its index,
    and with it its random numbers, in all of them.

    Attributes
    ----------
    present : ndarray of bool (patch)
        An absent patch is matrix: it holds nothing, and intercepts no migrants. One that is present
        is still habitat only in the years in which the landscape says so.
    radius : ndarray (patch)
        Metres, in the first year. Where areas change later, they keep their proportion to it.
    quality_shift : ndarray (patch)
        Added to patch quality, in standard deviations of the variation among patches.
    releases : ndarray of int (year, patch)
        Larval groups added to that autumn's, or an array of size 0 if there are none.
    survival_shift : float
        Added to logit winter survival.
    survival_sd_factor : float
        Multiplies each year's departure from the typical logit winter survival.
    background_immigration : bool
        Whether the fitted immigration from unknown sources goes on.
    covariate_shifts : mapping of str to ndarray (patch)
        Added to each covariate, in its own unit. Alike in all patches, if it is given by year.
    catastrophes : tuple of Catastrophe
    """

    present: np.ndarray
    radius: np.ndarray
    quality_shift: np.ndarray
    releases: np.ndarray
    survival_shift: float = 0.0
    survival_sd_factor: float = 1.0
    background_immigration: bool = False
    covariate_shifts: Mapping[str, np.ndarray] = field(default_factory=dict)
    catastrophes: tuple[Catastrophe, ...] = ()

    def with_shifted_covariates(self, landscape: xr.Dataset) -> xr.Dataset:
        """The landscape's covariates under this plan. Gaps stay gaps."""
        for name, shift in self.covariate_shifts.items():
            column = landscape[name]
            change = xr.Variable("patch", shift) if "patch" in column.dims else shift[0]
            landscape = landscape.assign({name: column.copy(data=column + change)})
        return landscape

    def spared(self, years: int, key: int) -> np.ndarray:
        """The share (year, patch) of the animals that catastrophes leave, after that year's census.

        It has size 0 if the plan has none. Plans that share a `key` are struck in the same years,
        as far as their chances allow, and no other random number is disturbed.
        """
        spared = np.ones((years, len(self.present)) if self.catastrophes else (0, 0))
        for number, catastrophe in enumerate(self.catastrophes, 1):
            struck = np.random.default_rng([key, number]).random(years) < catastrophe.chance
            spared[np.ix_(struck, catastrophe.patches)] *= 1 - catastrophe.share_lost
        return spared

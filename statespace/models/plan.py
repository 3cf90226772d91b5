"""A management scenario as the arrays that a model's simulator takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What is done to a landscape, from the first simulated year on.

    The landscape lists every patch that any compared plan has, so that a patch keeps its index,
    and with it its random numbers, in all of them.

    Attributes
    ----------
    present : ndarray of bool (patch)
        An absent patch is matrix: it holds nothing, and intercepts no migrants.
    radius : ndarray (patch)
        Metres.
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
    """

    present: np.ndarray
    radius: np.ndarray
    quality_shift: np.ndarray
    releases: np.ndarray
    survival_shift: float = 0.0
    survival_sd_factor: float = 1.0
    background_immigration: bool = False

"""What a patch's own level of quality does to its rates, with no new solution for movement.

Movement is solved once, with every patch at the quality that its covariates predict. A female at
the edge spends the share s = mT of her life in the patch. If its edge preference alone is κ times
higher, the odds of s are κ times higher, exactly, and her visits elsewhere fall nearly as 1 − s
does. The chances that others reach it stay as they are.
"""

import numpy as np

from statespace.models.metapopulation.count_filter.drifting.passes import QUALITY
from statespace.models.metapopulation.life_cycle.drivers import Drivers, by_year

#: The slopes on quality, for capacity, edge preference and arrival.
SLOPES = ("capacity_quality_slope", "edge_quality_slope", "arrival_quality_slope")


def head_start(drivers: Drivers) -> np.ndarray:
    """The factor (patch, level) on the first year's odds of occupancy, and on its nests.

    A survey begins long after the population did, so the better patches already hold more.
    """
    return np.exp(drivers["initial_quality_slope"] * drivers["quality_sd"][:, None] * QUALITY)


class Levels:
    """Factors (year or 1, patch, level) on the rates of a patch whose quality is as predicted.

    `residence` is that patch's T (patch, year or 1), in days.
    """

    def __init__(self, drivers: Drivers, residence: np.ndarray) -> None:
        self.quality = drivers["quality_sd"][:, None] * QUALITY
        self.capacity, self.preference, arrival = (
            np.exp(drivers[name] * self.quality)[None] for name in SLOPES
        )
        self.share = np.clip(drivers["mortality"] * residence.T, 0.0, 1.0)[..., None]
        self.departure = 1 / (1 + self.share * (self.preference - 1))
        self.residence = self.preference * self.departure
        #: This one includes the covariates' part.
        self.arrival = np.exp(by_year(drivers["log_arrival"]).T)[..., None] * arrival

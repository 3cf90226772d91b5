"""Where a front is, and how it has moved."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from statespace.errors import InputError


class BoundaryWarning(UserWarning):
    """A front reached the edge of the simulated area, so its later positions are unknown."""


@dataclass(frozen=True)
class Invasion:
    """The course of a simulated invasion.

    Attributes
    ----------
    density : xarray.DataArray
        Over (generation, type, [y,] x), for the generations kept. A type is a dispersal ability.
    front : xarray.DataArray
        In every generation, the greatest distance from the release at which the total density
        reaches the threshold of detection: 0 if it does nowhere, NaN from `boundary_generation` on.
    occupied : xarray.DataArray
        In every generation, the length or area in which it does.
    front_variance : xarray.DataArray
        In every generation, the mean variance of the kernels of those at the front (length²).
    time_lag : int or None
        The first generation in which the population is detected beyond its release site. The
        thesis's Eq. 4.2.12 asks instead for a front above 0, which the release site can supply.
    boundary_generation : int or None
        The first generation in which the front was within two kernel widths of the map's edge.
    approximation : str or None
        What the numerical method neglected, beyond the size of the cells.
    arrival : xarray.DataArray
        In each cell, the first generation in which the population is detected, or infinity.
    """

    density: xr.DataArray
    front: xr.DataArray
    occupied: xr.DataArray
    front_variance: xr.DataArray
    time_lag: int | None
    boundary_generation: int | None
    approximation: str | None
    arrival: xr.DataArray = field(default_factory=xr.DataArray)

    @property
    def instantaneous_speed(self) -> xr.DataArray:
        """The front's advance from each generation to the next (length a generation)."""
        return self.front.diff("generation", label="lower").rename("speed")

    @property
    def average_speed(self) -> xr.DataArray:
        """Its advance since the release, divided by the generations since."""
        later = self.front[1:]
        return ((later - self.front.values[0]) / later["generation"]).rename("speed")

    def speed(self, first: int | None = None, last: int | None = None) -> float:
        """The mean speed between two generations; by default over the last quarter of the run."""
        end = len(self.front) - 1
        last = end if last is None else last
        first = 3 * last // 4 if first is None else first
        if not 0 <= first < last <= end:
            raise InputError(f"Choose two generations, in order, from 0 to {end}.")
        if np.isnan(self.front[last]):
            raise InputError(
                f"The front reached the boundary in generation {self.boundary_generation}. "
                "Use a larger habitat, or an earlier `last`."
            )
        return float(self.front[last] - self.front[first]) / (last - first)


def furthest_reach(density: np.ndarray, position: np.ndarray, threshold: float) -> np.ndarray:
    """The last `position` (evenly spaced, along the last axis) at which density meets `threshold`.

    It is interpolated on the log scale, on which a front is nearly straight. 0 if there is none.
    """
    detected = density >= threshold
    last = len(position) - 1 - np.argmax(detected[..., ::-1], axis=-1)
    pair = np.minimum(last[..., None] + [0, 1], len(position) - 1)
    logs = np.log(np.maximum(np.take_along_axis(density, pair, -1), 1e-300) / threshold)
    drop = logs[..., 0] - logs[..., 1]
    part = np.divide(logs[..., 0], drop, out=np.zeros_like(drop), where=drop > 0)
    reach = position[last] + part * (position[pair[..., 1]] - position[last])
    return np.where(detected.any(axis=-1), reach, 0.0)

"""One invasion of a real map: the species, the grid that suits its kernel, and arrival times."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from statespace.errors import InputError
from statespace.io.grids import Grid, convert
from statespace.io.rasters import Raster
from statespace.models.arguments import check_choice, check_positive, check_range
from statespace.models.growth.functions import CROWDED_GROWTH, GROWTH_FUNCTIONS
from statespace.models.spread.theory.habitat import Conditions, Habitat
from statespace.models.spread.theory.kernels import DispersalKernel, StudentT, named_kernel
from statespace.models.spread.theory.solver import invade

# Cells add a twelfth of their area to the kernel's variance: at this size, 0.5% to the speed.
_CELLS_IN_A_WIDTH = 3
_MOST_CELLS = 16_000_000
_METRES_IN_A_KM = 1000


@dataclass(frozen=True, kw_only=True)
class Invader:
    """How a species grows and disperses. `statespace.arrival_map` describes each setting."""

    growth_rate: float
    variance: float
    kernel: str = "gaussian"
    degrees: float | None = None
    dispersal_probability: float = 1.0
    poor_growth_rate: float = 0.0
    poor_variance: float | None = None
    poor_dispersal_probability: float | None = None
    growth: str = "beverton-holt"
    capacity: float = 1.0
    compensation: float | None = None
    half_mating: float | None = None
    year_sd: float = 0.0
    initial: float | None = None
    radius: float | None = None
    threshold: float | None = None
    least_density: float = 0.0

    def __post_init__(self) -> None:
        check_positive("growth_rate", self.growth_rate)
        if self.growth_rate <= 1:
            raise InputError(
                f"With a growth_rate of {self.growth_rate:g}, the population cannot grow. It is "
                "the factor R by which a sparse one multiplies, and not its logarithm r."
            )
        check_choice("growth", self.growth, (*CROWDED_GROWTH, "allee"))
        own = GROWTH_FUNCTIONS[self.growth].values()
        for name in ("compensation", "half_mating"):
            if (name in own) != (getattr(self, name) is not None):
                wish = "needs a value for" if name in own else "has no use for"
                raise InputError(f"The growth {self.growth!r} {wish} {name}.")
        if self.degrees is not None and self.kernel != "fat-tailed":
            raise InputError("degrees belongs to the kernel 'fat-tailed'.")
        for name in ("capacity", "compensation", "half_mating", "initial", "threshold"):
            if getattr(self, name) is not None:
                check_positive(name, getattr(self, name))
        for name in ("poor_growth_rate", "poor_variance", "year_sd", "radius", "least_density"):
            check_range(name, getattr(self, name) or 0)
        if self.poor_growth_rate > self.growth_rate:
            raise InputError(
                f"poor_growth_rate ({self.poor_growth_rate:g}) is above growth_rate "
                f"({self.growth_rate:.3g}), which is that of the best habitat. Lower it."
            )
        for name in ("dispersal_probability", "poor_dispersal_probability"):
            check_range(name, getattr(self, name) or 0, 0, 1)

    @property
    def dispersal_kernel(self) -> DispersalKernel:
        """Of those born in the best habitat, in km."""
        kernel = named_kernel(self.kernel, self.variance)
        if self.degrees is None:
            return kernel
        return StudentT(1.0, self.degrees).with_variance(self.variance)

    @property
    def defaults(self) -> dict[str, float]:
        """The settings whose defaults follow from others, as they are used."""
        derived = {
            "initial": self.capacity / 2,
            "radius": self.dispersal_kernel.width,
            "threshold": self.capacity / 100,
            "poor_variance": self.variance,
            "poor_dispersal_probability": self.dispersal_probability,
        }
        given = {name: getattr(self, name) for name in derived}
        return derived | {name: value for name, value in given.items() if value is not None}

    def growth_rates(self, quality: np.ndarray) -> np.ndarray:
        """R in each cell. Where there are no data, it is 0."""
        return np.nan_to_num(_between(self.poor_growth_rate, self.growth_rate, quality))

    def offspring(self, density: np.ndarray) -> np.ndarray:
        """In the best habitat."""
        function = GROWTH_FUNCTIONS[self.growth]
        values = {n: getattr(self, n) for n in function.values() if n != "intrinsic_rate"}
        born = function(density, intrinsic_rate=math.log(self.growth_rate), **values)
        return np.where(density < self.least_density, 0.0, born)


class Arrivals(NamedTuple):
    """One invasion: each map cell's first generation, or infinity, and how it was solved."""

    generation: np.ndarray
    cell: float  # km
    approximation: str | None


def invade_map(
    habitat: Raster, sites: np.ndarray, invader: Invader, steps: int, rng: np.random.Generator
) -> Arrivals:
    """Release `invader` at each of `sites`, which are rows of x, y in the map file's coordinates.

    A cell is reached when the density in any part of it is detectable, unless none can breed there.
    """
    used, kernel = invader.defaults, invader.dispersal_kernel
    if kernel.width > (across := max(habitat.values.shape) * habitat.cell / _METRES_IN_A_KM):
        raise InputError(
            f"The kernel is {kernel.width:.3g} km wide and the map only {across:.3g} km, so nearly "
            "all dispersers would be lost. Check that variance is in km², and the map's `crs`."
        )
    split, merge = _resolution(habitat, invader)
    grid = habitat.grid.scaled(merge / split)
    cell = habitat.cell / _METRES_IN_A_KM * merge / split
    if math.prod(grid.shape) > _MOST_CELLS:
        raise InputError(
            f"A kernel {kernel.width:.3g} km wide needs {math.prod(grid.shape):,} cells of "
            f"{cell:.3g} km on this map, and the limit is {_MOST_CELLS:,}. Check that variance is "
            "in km², or give `crop`: the west, south, east and north of the part that matters."
        )
    rates = invader.growth_rates(habitat.values)
    maps = {"growth_rate": enlarged(_blocks(rates, merge).mean(axis=(1, 3)), split)}
    maps["growth_rate"] /= invader.growth_rate
    maps["dispersal_probability"] = np.array(invader.dispersal_probability)
    for name in ("variance", "dispersal_probability"):
        if (poor := used[f"poor_{name}"]) != (good := getattr(invader, name)):
            maps[name] = enlarged(_between(poor, good, np.nan_to_num(habitat.values)), split)

    release = _release(habitat, grid, sites, used["radius"] / cell, maps["growth_rate"] > 0)
    run = invade(
        Habitat(Conditions(**maps), cell),
        kernel,
        steps,
        initial=used["initial"] * release,
        growth=invader.offspring,
        threshold=used["threshold"],
        island=True,
        year_factors=np.exp(rng.normal(0, invader.year_sd, steps)),
    )
    first = _blocks(np.asarray(run.arrival), split).min(axis=(1, 3))
    first = enlarged(first, merge)[: rates.shape[0], : rates.shape[1]]
    return Arrivals(np.where(rates > 0, first, np.inf), cell, run.approximation)


def _between(poor: float, good: float, quality: np.ndarray) -> np.ndarray:
    return poor * (1 - quality) + good * quality


def _resolution(habitat: Raster, invader: Invader) -> tuple[int, int]:
    """Into how many a map's cells are split along a side, and how many are merged. One is 1."""
    used = invader.defaults
    narrow, wide = sorted((1.0, math.sqrt(used["poor_variance"] / invader.variance)))
    # A much narrower kernel does next to nothing for the spread, and need not be resolved.
    width = invader.dispersal_kernel.width * max(narrow, wide / 4) * _METRES_IN_A_KM
    ratio = habitat.cell * _CELLS_IN_A_WIDTH / width
    # Only the mean growth of small cells matters if all leave them, and in the same way.
    mixes = (
        narrow == wide and invader.dispersal_probability == used["poor_dispersal_probability"] == 1
    )
    merge = max(math.floor(1 / ratio), 1) if mixes else 1
    return math.ceil(ratio), merge


def _blocks(values: np.ndarray, side: int) -> np.ndarray:
    """As (row, row within, column, column within), with zeros to fill the last blocks."""
    padded = np.pad(values, [(0, -n % side) for n in values.shape])
    return padded.reshape(len(padded) // side, side, -1, side)


def enlarged(values: np.ndarray, times: int) -> np.ndarray:
    """With each cell split into so many along a side."""
    return values.repeat(times, axis=0).repeat(times, axis=1)


def _release(
    habitat: Raster, grid: Grid, sites: np.ndarray, radius: float, breeding: np.ndarray
) -> np.ndarray:
    """The cells of `grid` that hold a site, or whose centres are within `radius` cells of one."""
    row, column = np.indices(grid.shape, sparse=True)
    release = np.zeros(grid.shape, bool)
    for x, y in sites:
        down, across = grid.index(*convert(x, y, habitat.crs, grid.crs))
        disc = np.hypot(row + 0.5 - down, column + 0.5 - across) <= radius
        disc[grid.cells(x, y, habitat.crs)] = True
        if not breeding[disc].any():
            raise InputError(
                f"Nothing can breed at the release site {x:.10g} {y:.10g}: the map has no data or "
                "no habitat there. Move it, or set a wider radius (km)."
            )
        release |= disc
    return release

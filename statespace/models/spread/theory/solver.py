"""The integrodifference equation: growth in each cell, then dispersal, generation by generation.

The model is that of Kot, Lewis & van den Driessche (1996), on a grid whose cells may differ.
"""

import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.models.arguments import (
    check_choice,
    check_count,
    check_positive,
    check_range,
)
from statespace.models.growth.functions import CROWDED_GROWTH, GROWTH_FUNCTIONS
from statespace.models.spread.theory.dispersal import FFT_FLOOR, Dispersal
from statespace.models.spread.theory.fronts import BoundaryWarning, Invasion, furthest_reach
from statespace.models.spread.theory.habitat import Habitat
from statespace.models.spread.theory.kernels import DispersalKernel

_FFT_CUTOFF = (
    f"Dispersal was by FFT, with densities below {FFT_FLOOR:g} of the peak set to zero. That "
    "slows a steady front by up to about 1%, and ends a fat-tailed kernel's acceleration once "
    f"R to the power of the generation passes about {1e-3 / FFT_FLOOR:g}."
)


def invade(
    habitat: Habitat,
    kernel: DispersalKernel | Sequence[DispersalKernel],
    generations: int,
    *,
    initial: ArrayLike = 0.5,
    at: ArrayLike = 0.0,
    radius: float | None = None,
    growth: str | Callable[[np.ndarray], np.ndarray] = "ricker",
    threshold: float = 0.01,
    keep: Iterable[int] | None = None,
    island: bool = False,
    method: str | None = None,
    emigration: Callable[[np.ndarray], np.ndarray] | None = None,
    year_factors: ArrayLike = 1.0,
) -> Invasion:
    """Release a population, and follow it: u′(x) = ∫ k(x − y, y) g(u(y), y) dy.

    Parameters
    ----------
    habitat : Habitat
        With cells of at most about a fifth of the kernel's width. Those who leave it are lost.
    kernel : DispersalKernel or sequence of them
        Several are inherited dispersal abilities, whose bearers compete as equals.
    generations : int
    initial : array_like
        The density at the release site: one number, or one for each kernel. Or whole maps of
        density, in the habitat's shape.
    at : array_like
        The release site, x or (x, y), from which the front is measured.
    radius : float, optional
        Of the release site; 0 is a single cell. By default, the narrowest kernel's width.
    growth : str or callable
        The form of competition: "ricker", "beverton-holt", "skellam", "hassell", "bellows" or
        "density-independent". Or any function from density to offspring, such as a density
        model's with fitted values; the habitat's growth rate then multiplies it.
    threshold : float
        The density at which the population is detected.
    keep : iterable of int, optional
        The generations whose densities are returned. By default, the last.
    island : bool
        The map's edge is a real, lethal one, so reaching it is no fault.
    method : {"fft", "direct"}, optional
        Direct sums are exact far into the tails, and are the default on a line where affordable.
    emigration : callable, optional
        From the density after growth to the share that leaves (the thesis's Eq. 2.2.10). The
        habitat's dispersal probability multiplies it.
    year_factors : array_like
        For each generation, a factor on all densities once they have settled.

    Returns
    -------
    Invasion

    Warns
    -----
    BoundaryWarning
        If the front nears the edge of a map that is not an island.
    """
    kernels = [kernel] if isinstance(kernel, DispersalKernel) else list(kernel)
    check_count("generations", generations)
    check_positive("threshold", threshold)
    kept = [generations] if keep is None else sorted(set(keep))
    if not kept or not set(kept) <= set(range(generations + 1)):
        raise InputError(f"keep must list one or more generations from 0 to {generations}.")
    check_range("year_factors", year_factors)
    if np.shape(year_factors) not in ((), (generations,)):
        raise InputError(f"year_factors must be one number, or {generations} of them.")
    factors = np.broadcast_to(year_factors, generations)
    widths = _widths(habitat, kernels)
    radius = min(widths) if radius is None else radius
    check_range("radius", radius)
    distance = _distance_from(habitat, at)
    release = distance <= radius * (1 + 1e-9)
    state = _initial_state(initial, release, len(kernels))
    offspring = _offspring(habitat, growth)
    maps = habitat.conditions.given()
    variance = np.broadcast_to(maps["variance"], habitat.shape) if "variance" in maps else None
    dispersals = [
        Dispersal(k, habitat.shape, habitat.cell, maps["dispersal_probability"], variance, method)
        for k in kernels
    ]
    margin = math.ceil(2 * max(widths) / habitat.cell)
    rim = np.ones(habitat.shape, bool)
    rim[(slice(margin, -margin),) * rim.ndim] = False

    snapshots, time_lag, boundary = [], None, None
    front, occupied, front_variance = np.full((3, generations + 1), np.nan)
    arrival = np.full(habitat.shape, np.inf)
    for generation in range(generations + 1):
        if generation:
            state = _settled(offspring(state), dispersals, emigration)
            if factors[generation - 1] != 1:
                state *= factors[generation - 1]
        if generation in kept:
            snapshots.append(state)
        total = _total(state)
        detected = total >= threshold
        np.minimum(arrival, generation, out=arrival, where=detected)
        occupied[generation] = np.count_nonzero(detected) * habitat.cell**total.ndim
        if time_lag is None and generation and (detected & ~release).any():
            time_lag = generation
        if boundary is None and (detected & rim).any():
            boundary = generation
        if boundary is not None and not island:
            continue
        front[generation] = _front(total, detected, distance, habitat.cell, threshold)
        if detected.any():
            tip = np.unravel_index(np.where(detected, distance, -1).argmax(), habitat.shape)
            own = [k.variance if variance is None else variance[tip] for k in kernels]
            front_variance[generation] = np.average(
                np.array(own), weights=np.moveaxis(state, 0, -1)[tip]
            )

    if boundary is not None and not island:
        warnings.warn(
            f"The front reached the boundary in generation {boundary}, and is unknown from then "
            "on. Use a larger habitat, or island=True if the boundary is real.",
            BoundaryWarning,
            stacklevel=2,
        )
    axes = {"generation": kept, "type": np.arange(len(kernels)), **habitat.axes}
    density = xr.DataArray(np.stack(snapshots), axes, tuple(axes), name="density")
    series = partial(xr.DataArray, coords={"generation": np.arange(generations + 1)})
    return Invasion(
        density.assign_coords(variance=("type", [k.variance for k in kernels])),
        series(front, name="front"),
        series(occupied, name="occupied"),
        series(front_variance, name="variance"),
        time_lag,
        boundary,
        _FFT_CUTOFF if any(move.method == "fft" for move in dispersals) else None,
        xr.DataArray(arrival, habitat.axes, tuple(habitat.axes), name="arrival"),
    )


def _settled(
    born: np.ndarray,
    dispersals: list[Dispersal],
    emigration: Callable[[np.ndarray], np.ndarray] | None,
) -> np.ndarray:
    """Each type's density after dispersal."""
    pairs = zip(dispersals, born, strict=True)
    if emigration is None:
        settled = [move(young) for move, young in pairs]
    else:
        leaving = emigration(_total(born))
        check_range("The share that emigrates", leaving, 0, 1)
        settled = [move(leaving * young) + (1 - leaving) * young for move, young in pairs]
    return np.stack(settled) if len(settled) > 1 else settled[0][None]


def _total(state: np.ndarray) -> np.ndarray:
    return state.sum(axis=0) if len(state) > 1 else state[0]  # a large map is slow to copy


def _widths(habitat: Habitat, kernels: list[DispersalKernel]) -> list[float]:
    """Each kernel's width, where the habitat makes it widest."""
    if not kernels or not all(isinstance(k, DispersalKernel) for k in kernels):
        raise InputError(
            "kernel must be a kernel, such as Gaussian(variance=5), or a list of them."
        )
    if (variance := habitat.conditions.variance) is not None:
        if len(kernels) > 1:
            raise InputError("Give several kernels or a habitat with its own variances, not both.")
        kernels = [kernels[0].with_variance(np.max(variance))]
    widths = [k.width for k in kernels]
    if habitat.cell > max(widths):
        raise InputError(
            f"Cells of {habitat.cell:g} are too coarse for a kernel of width {max(widths):.3g}. "
            "Use cells of a fifth of that width or less, and one unit for both."
        )
    return widths


def _distance_from(habitat: Habitat, at: ArrayLike) -> np.ndarray:
    """Each cell's distance from the cell that holds the release site."""
    axes = list(habitat.axes.values())
    check_range("at", at, -math.inf)
    if np.size(at) != len(axes) and np.any(at):
        raise InputError("at must be x on a line, and (x, y) in the plane.")
    site = habitat.cell * np.round(np.resize(at, len(axes))[::-1] / habitat.cell)
    offsets = [axis - origin for axis, origin in zip(axes, site, strict=True)]
    distance = np.sqrt(sum(offset**2 for offset in np.ix_(*offsets)))
    if distance.min() > habitat.cell / 2:
        raise InputError(f"The release site {at!r} is off the map, whose middle cell is at 0.")
    return distance


def _initial_state(initial: ArrayLike, release: np.ndarray, types: int) -> np.ndarray:
    check_range("initial", initial)
    density = np.asarray(initial, dtype=float)
    if density.shape in ((), (types,)):
        return np.multiply.outer(np.broadcast_to(density, types), release)
    if density.shape not in (release.shape, (types, *release.shape)):
        raise InputError(
            f"initial has the shape {density.shape}. Give one density, one for each of the "
            f"{types} kernels, or maps of the shape {release.shape}."
        )
    return np.broadcast_to(density, (types, *release.shape))


def _offspring(
    habitat: Habitat, growth: str | Callable[[np.ndarray], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    """Each type's offspring, given the densities of all."""
    maps = habitat.conditions.given()
    factor = maps["growth_rate"]
    if not callable(growth):
        check_choice("growth", growth, (*CROWDED_GROWTH, "density-independent"))
        # The growth functions need R > 1. So crowding is taken from one with R = e, and the
        # habitat's own R, which may be that of a sink, is put in its place.
        crowding = {"capacity": maps["crowding"]} if growth in CROWDED_GROWTH else {}
        growth = partial(GROWTH_FUNCTIONS[growth], intrinsic_rate=1.0, **crowding)
        factor = factor / math.e

    def offspring(state: np.ndarray) -> np.ndarray:
        total = _total(state)
        with np.errstate(over="ignore"):
            born = factor * growth(total)
        if not 0 <= born.min() <= born.max() < 1e290:
            raise InputError(
                "Growth gave a negative, undefined or overflowing density. Check the growth "
                "function, or run fewer generations."
            )
        return state * (born / np.maximum(total, 1e-300)) if len(state) > 1 else born[None]

    return offspring


def _front(
    total: np.ndarray, detected: np.ndarray, distance: np.ndarray, cell: float, threshold: float
) -> float:
    if total.ndim == 2:
        return float(distance.max(where=detected, initial=0))
    site = int(distance.argmin())
    sides = (total[site:], total[site::-1])
    return max(float(furthest_reach(s, cell * np.arange(len(s)), threshold)) for s in sides)

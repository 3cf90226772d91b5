"""Fronts along a line when dispersal depends on density (Ramanantoanina 2014, Section 2.2).

Where crowding drives dispersal, the dense population behind a front can push it faster than the
sparse edge would pull it. The usual formulae, which know only the edge, then give too low a speed.
"""

import math

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.arguments import check_choice, check_count, check_positive, check_range
from statespace.models.growth.functions import GROWTH_FUNCTIONS
from statespace.models.spread.theory.fronts import furthest_reach
from statespace.models.spread.theory.habitat import Conditions, Habitat
from statespace.models.spread.theory.kernels import named_kernel
from statespace.models.spread.theory.solver import invade
from statespace.models.spread.theory.speeds import asymptotic_speed, fisher_speed

_THRESHOLD = 0.01  # of the capacity
_CELLS_IN_A_WIDTH = 8
# Diffusion is solved in units in which r and the larger coefficient are 1.
_DIFFUSION_CELL, _DIFFUSION_TIME, _STEPS_IN_A_TIME = 0.1, 50, 250


def density_dependent_dispersal(
    growth_rate: float,
    variance: float,
    sparse: float,
    crowded: float,
    midpoint: float = 0.5,
    steepness: float = 1.0,
    kernel: str = "gaussian",
    growth: str = "beverton-holt",
    generations: int = 200,
) -> xr.Dataset:
    """Simulate a front where the share that disperses depends on density (Eq. 2.2.10).

    At the density n after growth, as a share of the capacity, those who leave are
    `sparse` + (`crowded` − `sparse`) nᵏ / (nᵏ + hᵏ).

    Parameters
    ----------
    growth_rate : float
        R, the factor by which a sparse population multiplies in a generation.
    variance : float
        Of the kernel (km²).
    sparse, crowded : float
        The share that disperses at the lowest and at the highest densities.
    midpoint, steepness : float
        h, the density at which it is half way between them, and k.
    kernel : {"gaussian", "laplace"}
    growth : {"beverton-holt", "ricker", "skellam"}
    generations : int

    Returns
    -------
    xarray.Dataset
        The ``front`` (km) by ``generation``; the last ``density`` by ``x``; ``emigration`` by
        ``crowding``; and in km a generation, the ``speed`` over the last quarter of the run, with
        the asymptotic ``sparse_speed`` and ``crowded_speed`` of those two shares held constant.
    """
    check_range("growth_rate", growth_rate, 1.001)
    check_range("sparse", sparse, 0, 1)
    check_range("crowded", crowded, 0, 1)
    check_positive("midpoint", midpoint)
    check_range("steepness", steepness, 0.1, 50)
    check_choice("kernel", kernel, ("gaussian", "laplace"))
    check_choice("growth", growth, ("beverton-holt", "ricker", "skellam"))
    check_count("generations", generations, 8)
    check_range("generations", generations, 8, 2000)
    shape, rate = named_kernel(kernel, variance), math.log(growth_rate)

    def emigration(density: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            calm = 1 / (1 + (density / midpoint) ** steepness)
        return np.clip(sparse * calm + crowded * (1 - calm), 0, 1)

    length = 2 * (asymptotic_speed(shape, growth_rate) * generations + 20 * shape.width)
    run = invade(
        Habitat.uniform(Conditions(1.0), length, shape.width / _CELLS_IN_A_WIDTH),
        shape,
        generations,
        growth=lambda n: GROWTH_FUNCTIONS[growth](n, intrinsic_rate=rate, capacity=1.0),
        threshold=_THRESHOLD,
        method="direct",
        emigration=emigration,
    )
    last, crowding = run.density[0, 0].sel(x=slice(0, None)), np.linspace(0, 1.5, 151)
    return xr.Dataset(
        {
            "front": run.front,
            "density": last.reset_coords(drop=True),
            "emigration": ("crowding", emigration(crowding)),
            "speed": run.speed(),
            "sparse_speed": asymptotic_speed(shape, growth_rate, sparse),
            "crowded_speed": asymptotic_speed(shape, growth_rate, crowded),
        },
        {"crowding": crowding},
    )


def density_dependent_diffusion(rate: float, sparse: float, crowded: float) -> xr.Dataset:
    """The front of ∂u/∂t = ∂/∂x (D(u) ∂u/∂x) + r u (1 − u), with D linear in u (Eq. 2.2.4).

    Parameters
    ----------
    rate : float
        r, growth per head at low density (1/year).
    sparse, crowded : float
        D(0) and D(1), at the capacity (km² a year). If the first is 0, the front is sharp.

    Returns
    -------
    xarray.Dataset
        By finite differences: the ``front`` (km) by ``year``, the last ``density`` by ``x``, and
        the ``speed`` over the last quarter of the run. In closed form: the ``asymptotic_speed``,
        and Fisher's ``sparse_speed`` and ``crowded_speed`` for constant D. All are km a year.
    """
    check_positive("rate", rate)
    check_range("sparse", sparse)
    check_range("crowded", crowded)
    if not (largest := max(sparse, crowded)):
        raise InputError("With sparse and crowded both 0, nothing moves. Raise one of them.")
    speed = fisher_speed(rate, sparse)
    if (half_rise := (crowded - sparse) / 2) > sparse:
        # The pushed front, along which the flux is proportional to u (1 − u).
        speed = math.sqrt(rate / half_rise) * (half_rise + sparse)

    x = np.arange(0, 2 * _DIFFUSION_TIME + 20, _DIFFUSION_CELL)
    density, front = np.where(x < 1, 0.5, 0.0), []
    for time in range(_DIFFUSION_TIME + 1):
        for _ in range(_STEPS_IN_A_TIME if time else 0):
            potential = density * (sparse + half_rise * density) / largest  # the integral of D
            slope = np.diff(potential, prepend=potential[0], append=potential[-1])
            change = np.diff(slope) / _DIFFUSION_CELL**2 + density * (1 - density)
            density = density + change / _STEPS_IN_A_TIME
            density[density < 1e-200] = 0  # subnormal numbers are very slow
        front.append(furthest_reach(density, x, _THRESHOLD))
    km, late = math.sqrt(largest / rate), 3 * _DIFFUSION_TIME // 4
    return xr.Dataset(
        {
            "front": ("year", km * np.array(front)),
            "density": ("x", density),
            "speed": km * rate * (front[-1] - front[late]) / (_DIFFUSION_TIME - late),
            "asymptotic_speed": speed,
            "sparse_speed": fisher_speed(rate, sparse),
            "crowded_speed": fisher_speed(rate, crowded),
        },
        {"year": np.arange(_DIFFUSION_TIME + 1) / rate, "x": km * x},
    )

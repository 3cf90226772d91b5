"""Stratified diffusion: colonies that grow steadily, and found others far away.

This is the model of scattered colonies in Ramanantoanina (2014), Eqs. 2.2.11 and 2.2.12.
"""

import math

import numpy as np
import xarray as xr
from scipy import linalg, optimize

from statespace.errors import InputError
from statespace.models.arguments import check_positive, check_range

_POINTS = 201
_MOST_LOG_GROWTH = 200


def stratified_diffusion(
    speed: float,
    years: float,
    per_colony: float = 0.0,
    per_edge: float = 0.0,
    per_area: float = 0.0,
) -> xr.Dataset:
    """The expected number, sizes and total area of colonies that stem from one point.

    A colony of radius r founds others at the rate λ(r) = `per_colony` + 2πr `per_edge` +
    πr² `per_area`. Colonies never overlap, so the area is too large once they begin to meet.

    Parameters
    ----------
    speed : float
        c, at which each colony's radius grows (km a year).
    years : float
        How long to follow them.
    per_colony, per_edge, per_area : float
        New colonies a year: for each colony, each km of its edge, and each km² of its area.

    Returns
    -------
    xarray.Dataset
        By ``year``: ``colonies``, ``area`` (km²) and the ``founder_area``. By ``radius`` (km):
        ``sizes``, the later colonies for each km of radius at the end. And ``doubling_time``, of
        the area in the long run, and ``takeover``, the year from which later colonies cover more
        than the first does. Without new colonies, both are infinite.
    """
    check_positive("speed", speed)
    check_positive("years", years)
    for name, rate in (("per_colony", per_colony), ("per_edge", per_edge), ("per_area", per_area)):
        check_range(name, rate)
    # Sums over colonies of 1, age and age² change at rates that are linear in those same sums.
    founding = np.array([per_colony, 2 * math.pi * speed * per_edge, math.pi * speed**2 * per_area])
    change = np.array([founding, [1, 0, 0], [0, 2, 0]])
    growth = float(np.linalg.eigvals(change).real.max()) if founding.any() else 0.0
    if growth * years > _MOST_LOG_GROWTH:
        raise InputError(
            f"The area would double every {math.log(2) / growth:.2g} years, far beyond any real "
            "range. Check the units of the rates (km and years), or use fewer years."
        )
    year = np.linspace(0, years, _POINTS)
    sums = linalg.expm(change * year[:, None, None])[:, :, 0]

    def excess(time: float) -> float:
        return linalg.expm(change * time)[2, 0] / time**2 - 2

    return xr.Dataset(
        {
            "colonies": ("year", sums[:, 0]),
            "area": ("year", math.pi * speed**2 * sums[:, 2]),
            "founder_area": ("year", math.pi * (speed * year) ** 2),
            "sizes": ("radius", (sums @ founding)[::-1] / speed),
            "doubling_time": math.log(2) / growth if growth else math.inf,
            "takeover": optimize.brentq(excess, 0.1 / growth, 20 / growth) if growth else math.inf,
        },
        {"year": year, "radius": speed * year},
    )

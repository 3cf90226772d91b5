"""When a fitted spread will arrive, and whether a fitted population would last in a patch."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.fitting.result import open_fit, warn_of_priors
from statespace.models.arguments import check_count, check_positive
from statespace.models.density.model import DensityModel
from statespace.models.effects import fitted_or_fresh
from statespace.models.growth.analysis import fastest_growth
from statespace.models.spread.fitted.base import FrontModel
from statespace.models.spread.fitted.map_model import SpreadMap
from statespace.models.spread.fitted.waves import densities, year_effects
from statespace.models.spread.theory.kernels import DispersalKernel
from statespace.models.spread.theory.patch_size import average_success, critical_radius, retention
from statespace.models.spread.theory.persistence import patch_outcome

_BOUNDLESS_GROWTH = (
    "This growth function gives a vanishing population unlimited growth per head, so it is "
    "self-sustaining in any patch, whatever the counts say. Judge by the equilibrium, or fit a "
    "function with a finite rate, such as ricker or beverton-holt."
)


def arrival_time(
    fit: FitSource,
    distances: ArrayLike,
    horizon: int = 100,
    draws: int = 1000,
    seed: int | None = 0,
) -> pd.DataFrame:
    """Forecast the first year, after the data's last, in which the front is beyond each distance.

    Parameters
    ----------
    fit : Fit or path
        Of `Spread` or `SpreadCounts`.
    distances : array_like
        In km, measured as the data were.
    horizon : int
        How many years to look ahead.
    draws, seed : int
        How many futures to simulate, and their seed.

    Returns
    -------
    pandas.DataFrame
        For each ``distance``: the ``median`` year, the ``lower`` and ``upper`` ends of its 95%
        interval (infinite if beyond the horizon), and ``p_arrived`` by the horizon.
    """
    fit = open_fit(fit)
    if not isinstance(fit.model, FrontModel):
        raise InputError(
            "Arrival times at distances need a fit of spread or spread-counts. For spread-map, "
            "use arrival_by_cell."
        )
    check_positive("distances", distances)
    check_count("horizon", horizon)
    warn_of_priors(fit)
    future = fit.model.forecast(fit.data, fit.draws(draws), horizon, np.random.default_rng(seed))
    targets = np.ravel(distances).astype(float)
    beyond = future["front"].transpose("draw", "year").values >= targets[:, None, None]
    year = np.where(beyond.any(axis=-1), future["year"].values[beyond.argmax(axis=-1)], np.inf)
    median, lower, upper = np.quantile(year, [0.5, 0.025, 0.975], axis=1, method="inverted_cdf")
    table = {"median": median, "lower": lower, "upper": upper}
    table["p_arrived"] = np.isfinite(year).mean(axis=1)
    return pd.DataFrame(table, pd.Index(targets, name="distance"))


def arrival_by_cell(
    fit: FitSource, steps: int = 10, draws: int = 200, seed: int | None = 0
) -> xr.Dataset:
    """The year of arrival in each cell of a fitted map, in the past or the next `steps` years.

    Parameters
    ----------
    fit : Fit or path
        Of `SpreadMap`, whose ``threshold`` says what counts as arrival.
    steps : int
        How many years to look ahead.
    draws, seed : int
        How many futures to simulate, and their seed.

    Returns
    -------
    xarray.Dataset
        By ``north`` and ``east`` (km): the ``median`` year, the ``lower`` and ``upper`` ends of its
        95% interval (infinite if later than that), and ``p_arrived`` by then. Cells with no habitat
        are NaN. ``area`` (draw, year) is the habitat, in km², at the threshold or above.

    Examples
    --------
    >>> arrival = ss.models.spread.arrival_by_cell("runs/spread-map", steps=5, draws=10)
    >>> float(arrival["median"].sel(east=0, north=0, method="nearest"))
    2000.0
    """
    fit, sample = posterior_for(fit, steps, draws, seed)
    model, data = fit.model, fit.data
    if not isinstance(model, SpreadMap):
        raise InputError("A map of arrival needs a fit of spread-map.")
    years = np.arange(int(data["year"][0]), int(data["year"][-1]) + steps + 1)
    wave, rng = model.wave_on(data, sample), np.random.default_rng(seed)
    effects = fitted_or_fresh(year_effects(sample, years), 0, sample["year_sd"].values, rng)
    habitat = data["share"].sum("habitat").transpose("north", "east")
    arrival, area = np.full((draws, habitat.size), np.inf), []
    for year, density in zip(
        years, densities(wave, len(years), lambda t, _: effects[t]), strict=True
    ):
        arrival[np.isinf(arrival) & (density >= model.threshold)] = year
        area.append(wave.extent(density)["area"])
    median, lower, upper = np.quantile(arrival, [0.5, 0.025, 0.975], axis=0, method="inverted_cdf")
    maps = {
        "median": median,
        "lower": lower,
        "upper": upper,
        "p_arrived": np.isfinite(arrival).mean(axis=0),
    }
    result = xr.Dataset(
        {name: habitat.copy(data=m.reshape(habitat.shape)) for name, m in maps.items()}
    )
    return (
        result.where(habitat > 0)
        .assign(area=(("draw", "year"), np.transpose(area)))
        .assign_coords(year=years)
    )


def patch_persistence(
    fit: FitSource,
    kernel: DispersalKernel,
    radius: float,
    *,
    dimensions: int = 2,
    success: float | None = None,
    immigration: float = 0.0,
    initial: float | None = None,
    site: str | None = None,
    draws: int = 500,
) -> xr.Dataset:
    """Would the population of a fitted density model persist in a patch of this size?

    The fit must describe growth before losses by dispersal, as in a large or closed population.
    Counts from the small patch itself already include those losses. Yearly noise is left out.

    Parameters
    ----------
    fit : Fit or path
        Of a density model.
    kernel, radius, dimensions
        As in `average_success`.
    success : float, optional
        S, to use in place of the plain average; say one weighted by abundance.
    immigration, initial : float
        As in `patch_outcome`.
    site : str, optional
        Whose growth to use, if the fit has several.
    draws : int
        How many posterior draws to use.

    Returns
    -------
    xarray.Dataset
        For each ``draw``: the variables of `patch_outcome`; ``growth_rate``, the highest growth
        factor per head at any density; the ``critical_radius`` for that; and ``self_sustaining``,
        whether the patch is larger. These two are exact if growth is fastest when sparse, and
        optimistic under an Allee effect. Also the patch's ``success`` and ``retention``.
        Gompertz growth has an infinite rate and a critical radius of 0, and a ``caveat`` says so.
    """
    fit = open_fit(fit)
    if not isinstance(fit.model, DensityModel):
        raise InputError("This needs the fit of a density model, such as ricker or beverton-holt.")
    warn_of_priors(fit)
    growth, sample = fit.model.growth, fit.draws(draws)
    values = fit.model.growth_values(sample, site=site)
    if any(value.ndim > 1 for value in values.values()):
        raise InputError("The sites of this fit each have their own growth. Choose one with site=.")
    success = average_success(kernel, radius, dimensions) if success is None else success
    outcome = patch_outcome(growth, values, success, immigration, initial)
    rate = fastest_growth(growth, values)
    if np.isinf(rate).any():
        outcome = outcome.assign_attrs(caveat=_BOUNDLESS_GROWTH)
    critical = critical_radius(kernel, rate, dimensions)
    return outcome.assign(
        growth_rate=("draw", rate),
        critical_radius=("draw", critical),
        self_sustaining=("draw", critical < radius),
        success=success,
        retention=retention(kernel, radius, dimensions),
    )

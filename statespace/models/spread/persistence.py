"""The fate of a patch's population, N′ = S f(N + immigration), after Lemesle (2017)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.models.arguments import check_range
from statespace.models.density.analysis import attractor
from statespace.models.density.growth import Growth, as_parameter
from statespace.models.spread.kernels import DispersalKernel
from statespace.models.spread.patch_size import average_success, critical_radius, retention

_APPROXIMATION = (
    "The patch is treated as one well-mixed population. That understates persistence near the "
    "critical size, where the average dispersal success is below the true retention."
)
_SETTLING_GENERATIONS = 5000


def patch_outcome(
    growth: Growth,
    values: Mapping[str, Any] | None,
    success: ArrayLike,
    immigration: ArrayLike = 0.0,
    initial: ArrayLike | None = None,
) -> xr.Dataset:
    """Classify where N′ = S f(N + immigration) ends up. All numbers may be arrays that broadcast.

    Parameters
    ----------
    growth : Growth
        f, one of the density models' growth functions.
    values : mapping or None
        Its parameters, such as posterior draws.
    success : array_like
        S, as from `average_success`.
    immigration : array_like
        Arrivals each generation, who breed in the same one.
    initial : array_like, optional
        The first population, which decides the outcome under an Allee effect. By default the
        population starts near its largest equilibrium.

    Returns
    -------
    xarray.Dataset
        ``regime`` ("extinct", "stable", "cyclic", "chaotic" or "unbounded"), ``equilibrium``, and
        the ``minimum`` and ``maximum`` in the long run.
    """
    check_range("success", success, 0, 1)
    check_range("immigration", immigration)

    def function(n: Any, kept: Any, arrivals: Any, *own: Any) -> Any:
        return kept * growth.function(n + arrivals, *own)

    added = {"patch_success": success, "patch_arrivals": immigration}
    parameters = (*(as_parameter(name, "HalfNormal(1)", 1.0) for name in added), *growth.parameters)
    in_patch = Growth(growth.name, "N′ = S f(N + immigration)", function, parameters)
    settings = {**added, **growth.values(values)}
    outcome = attractor(in_patch, settings)[["regime", "equilibrium", "minimum", "maximum"]]
    if initial is not None:
        check_range("initial", initial)
        start, *arrays = xr.broadcast(*map(xr.DataArray, (initial, *settings.values())))
        n, numbers = start.values.astype(float), [array.values for array in arrays]
        with np.errstate(all="ignore"):
            for _ in range(_SETTLING_GENERATIONS):
                n = np.minimum(function(n, *numbers), 1e100)
        # The floor is far below any trough from which chaotic numbers would recover in nature.
        survives = start.copy(data=n > 1e-100)
        fate = {"regime": "extinct", "equilibrium": 0.0, "minimum": 0.0, "maximum": 0.0}
        outcome = xr.Dataset({k: outcome[k].where(survives, dead) for k, dead in fate.items()})
    return outcome.assign_attrs(approximation=_APPROXIMATION)


def patch_persistence(
    fit: Any,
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
    fit : Fit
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
    """
    if not hasattr(getattr(fit, "model", None), "growth_values"):
        raise InputError("This needs the fit of a density model, such as ricker or beverton-holt.")
    growth, sample = fit.model.growth, fit.draws(draws)
    values = fit.model.growth_values(sample, site=site)
    if any(value.ndim > 1 for value in values.values()):
        raise InputError("The sites of this fit each have their own growth. Choose one with site=.")
    success = average_success(kernel, radius, dimensions) if success is None else success
    outcome = patch_outcome(growth, values, success, immigration, initial)
    n = np.geomspace(1e-8, 1e12, 2000)[:, None]
    with np.errstate(all="ignore"):
        rate = np.nanmax(growth(n, **{k: v.values for k, v in values.items()}) / n, axis=0)
    critical = critical_radius(kernel, rate, dimensions)
    return outcome.assign(
        growth_rate=("draw", rate),
        critical_radius=("draw", critical),
        self_sustaining=("draw", critical < radius),
        success=success,
        retention=retention(kernel, radius, dimensions),
    )

"""What a fit implies for the future: its kind of dynamics, and its risk of falling low."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.evaluation.misfit import model_warnings
from statespace.evaluation.onward import onward
from statespace.fitting.result import open_fit, warn_of_model, warn_of_priors
from statespace.models.abilities import Forecasts
from statespace.models.density.model import DensityModel
from statespace.models.future_table import FutureSource
from statespace.models.growth import analysis


def regime_probabilities(
    fit: FitSource, site: str | None = None, draws: int = 1000, approach: bool = False
) -> pd.DataFrame:
    """The posterior probability that, without noise, the population is stable, cyclic or chaotic.

    Parameters
    ----------
    fit : Fit or path
        Of a `DensityModel`. Covariates are held at their means, and there are no removals.
    site : str, optional
        By default the typical site, or every site if they were fitted separately.
    draws : int
    approach : bool
        Divide ``stable`` into ``monotonic`` and ``damped``.

    Returns
    -------
    pandas.DataFrame
        A row for each site, and a column for each of `analysis.REGIMES`.
    """
    fit = open_fit(fit)
    warn_of_priors(fit)
    warn_of_model(model_warnings(fit))
    if not isinstance(fit.model, DensityModel):
        raise InputError(f"{fit.model.name} has no growth function whose dynamics can be classed.")
    found = fit.model.attractor(fit.draws(draws), site)
    regime = analysis.kinds_of(found) if approach else found.regime
    if "site" not in regime.dims:
        regime = regime.expand_dims(site=[site or "typical"])
    names = analysis.KINDS if approach else analysis.REGIMES
    shares = {name: (regime == name).mean("draw").to_pandas() for name in names}
    return pd.DataFrame(shares)


def quasi_extinction(
    fit: FitSource,
    threshold: float | xr.DataArray,
    steps: int = 20,
    draws: int = 2000,
    seed: int | None = None,
    future: FutureSource | None = None,
) -> xr.DataArray:
    """The probability that the true population has fallen to a threshold, by each coming year.

    It carries the uncertainty in the parameters, the present population and future years.

    Parameters
    ----------
    fit : Fit or path
    threshold : float or xarray.DataArray
        In the unit of the counts; one number, or one for each ``site``.
    steps : int
        Years beyond the data.
    draws : int
        Simulated futures. The Monte Carlo error is at most 0.5/√draws.
    seed : int, optional
    future : path, DataFrame or Source, optional
        Covariates of the years to come, as for `forecast`.

    Returns
    -------
    xarray.DataArray
        By ``site`` and ``year``. ``attrs["notices"]`` says what stood for the covariates.

    Warns
    -----
    ModelWarning
        If the model does not describe the counts. That is kept in ``attrs["warnings"]``.
    """
    if not np.all(np.asarray(threshold) >= 0) or steps < 1:
        raise InputError("The threshold must be 0 or more, and the number of steps 1 or more.")
    fit, posterior = posterior_for(fit, steps, draws, seed)
    if not isinstance(fit.model, Forecasts) or "site" not in fit.data.dims:
        raise InputError(
            f"Quasi-extinction needs a fit to yearly counts at sites, and {fit.model.name} is not "
            "one. For patches, try `viability`."
        )
    simulate, notices = onward(fit, steps, future)
    abundance = simulate(posterior, np.random.default_rng(seed))["abundance"]
    fallen = ((abundance <= threshold).cumsum("year") > 0).where(abundance.notnull())
    risk = fallen.mean("draw").assign_coords(year=abundance["year"]).rename("p_quasi_extinct")
    warn_of_model(warned := model_warnings(fit))
    return risk.assign_attrs(notices="\n".join(notices), warnings="\n".join(warned))

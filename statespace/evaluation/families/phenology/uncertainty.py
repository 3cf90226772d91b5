"""Each parameter's share of the uncertainty in next year's eggs (section 4.2 of the paper)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg, special, stats

from statespace.errors import InputError
from statespace.evaluation.families.phenology.weather import phenology_of
from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.models.phenology.seasons import Seasons

_ORDERS = 100
#: With fewer draws for each parameter, chance alone would explain a tenth of the variance.
_DRAWS_A_PARAMETER = 10
UNEXPLAINED = "(interactions and the rest)"


def egg_uncertainty(fit: FitSource, draws: int = 1000) -> pd.Series:
    """Share the uncertainty in next year's eggs among the parameters.

    The eggs are those that the model's ``eggs`` leave, as a mean over the fit's seasons. For
    independent parameters and small errors, the shares are those of errors summed in quadrature.

    Parameters
    ----------
    fit : Fit or path
    draws : int

    Returns
    -------
    pandas.Series
        Shares by parameter, the largest first, and last what no parameter explains alone.

    Examples
    --------
    >>> shares = ss.egg_uncertainty("runs/phenology")
    >>> round(float(shares.sum()), 6)
    1.0
    """
    fit = open_fit_of(fit, "development with daily temperatures", "temperature", "day")
    model, posterior = phenology_of(fit), fit.draws(draws)
    eggs = Seasons(model, fit.data["temperature"], posterior).egg_map([model.eggs])
    shares = variance_shares(
        posterior[[p.name for p in model.parameters]], eggs.mean(["year", "eggs"])
    )
    if shares.empty:
        raise InputError(
            f"The eggs do not vary, or there are under {_DRAWS_A_PARAMETER} draws for each "
            "parameter, so their uncertainty cannot be shared out."
        )
    return shares


def variance_shares(parameters: xr.Dataset, outcome: xr.DataArray) -> pd.Series:
    """Shapley shares of a regression on normal scores; empty if the draws cannot give them.

    A parameter's share is what it adds to R², averaged over orders of entry. So parameters that
    are correlated divide what they explain together.
    """
    varying = {str(name): v.values for name, v in parameters.items() if np.ptp(v.values) > 0}
    size, count = outcome.size, len(varying)
    if not (count and np.ptp(outcome.values) > 0 and size >= _DRAWS_A_PARAMETER * count):
        return pd.Series(dtype=float)
    scores = special.ndtri(stats.rankdata([*varying.values(), outcome.values], axis=1) / (size + 1))
    correlation = np.corrcoef(scores) + 1e-9 * np.eye(count + 1)
    shares, rng = np.zeros(count), np.random.default_rng(0)
    for _ in range(_ORDERS):
        forwards = rng.permutation(count)
        for order in (forwards, forwards[::-1]):
            root = linalg.cholesky(correlation[np.ix_(order, order)], lower=True)
            shares[order] += linalg.solve_triangular(root, correlation[order, -1], lower=True) ** 2
    result = pd.Series(shares / (2 * _ORDERS), list(varying)).sort_values(ascending=False)
    result[UNEXPLAINED] = max(1 - result.sum(), 0)
    return result.rename("share").rename_axis("parameter")

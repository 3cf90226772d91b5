"""One-step residuals of yearly counts, and the patterns in them that a right model leaves none of.

A residual is the normal score of a count's rank among its predictions from the earlier counts (a
randomised quantile residual: Dunn and Smyth 1996). Under a right model they are independent from
year to year. Whole replicated series wander too widely to show that they are not.

So each pattern is set against normal noise that has the residuals' gaps, and their covariance among
sites. The parameters were fitted to the same counts, which makes the tests conservative.
"""

from __future__ import annotations

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import xarray as xr
from scipy.special import ndtri

from statespace.fitting.result import Fit
from statespace.models.density.base import StateSpaceModel

TITLES = {
    "residual_mean": "lean of the one-step residuals to one side",
    "residual_trend": "trend in the one-step residuals",
    "residual_autocorrelation_1": "correlation of one-step residuals a year apart",
    "residual_autocorrelation_2": "correlation of one-step residuals two years apart",
    "residual_delay": "dependence of the one-step residuals on the count two years before",
}
_FEWEST_RESIDUALS = 5
_MOST_DRAWS, _FEWEST_DRAWS, _FILTERED_CELLS = 200, 50, 200_000
_CELLS_PER_BATCH = 2_000_000

_KNOWN: WeakKeyDictionary[Fit, xr.Dataset] = WeakKeyDictionary()


@dataclass(frozen=True)
class Patterns:
    """Each of `TITLES` as a correlation, in the data (row 0) and then in noise.

    Attributes
    ----------
    overall : dict of str to numpy.ndarray
        (1 + draw,), over all sites. Those that the data leave undefined are absent.
    by_site : dict of str to numpy.ndarray
        (1 + draw, site), NaN for a site with too few residuals.
    """

    overall: dict[str, np.ndarray]
    by_site: dict[str, np.ndarray]


def one_step_residuals(fit: Fit) -> xr.DataArray:
    """By site and year; NaN where there is no count, or no earlier one to predict it from."""
    return one_step_predictions(fit)["residual"]


def one_step_predictions(fit: Fit) -> xr.Dataset:
    """Each count's predictions, ``sample``, and its ``residual``. They are made once for a fit."""
    if fit not in _KNOWN:
        rng, count = np.random.default_rng(0), fit.data["count"].transpose("site", "year")
        size = int(np.clip(_FILTERED_CELLS // count.size, _FEWEST_DRAWS, _MOST_DRAWS))
        draws = fit.draws(size)
        draws = draws.isel(draw=np.arange(size) % draws.sizes["draw"])
        predicted = fit.model.predict(fit.data, draws, rng).transpose("draw", "site", "year")
        sample = predicted["sample"].values
        ties = ((sample == count.values).sum(axis=0) + 1) * rng.random(count.shape)
        made = (~np.isnan(sample)).sum(axis=0)
        rank = ((sample < count.values).sum(axis=0) + ties) / (made + 1)
        scored = predicted["log_density"].notnull().any("draw").values & (made > 0)
        residual = np.where(scored, ndtri(rank), np.nan)
        _KNOWN[fit] = predicted[["sample"]].assign(residual=count.copy(data=residual).drop_attrs())
    return _KNOWN[fit]


def residual_patterns(fit: Fit, draws: int) -> Patterns:
    """Measure a fit's residuals, and `draws` sets of noise. Empty but for yearly counts."""
    if not isinstance(fit.model, StateSpaceModel):
        return Patterns({}, {})
    return measure(one_step_residuals(fit).values, log_sizes(fit), draws, np.random.default_rng(0))


def log_sizes(fit: Fit) -> np.ndarray:
    """What each count alone says of the log population (site, year), or NaN."""
    assert isinstance(fit.model, StateSpaceModel)
    stretches = fit.model.stretches(fit.data)
    logs = np.full((fit.data.sizes["site"], fit.data.sizes["year"]), np.nan)
    counted = np.isfinite(stretches.rough_variance)
    logs[stretches.site, stretches.year] = np.where(counted, stretches.rough, np.nan)
    return logs


def measure(
    residuals: np.ndarray, logs: np.ndarray, draws: int, rng: np.random.Generator
) -> Patterns:
    """Find the patterns in residuals (site, year), given the `log_sizes`."""
    known = ~np.isnan(residuals)
    if known.sum() < _FEWEST_RESIDUALS:
        return Patterns({}, {})
    filled, years = np.nan_to_num(residuals), residuals.shape[1]
    regressors = {
        "residual_mean": known.astype(float),
        "residual_trend": centred(np.broadcast_to(np.arange(years), known.shape), known),
        "residual_delay": _delayed_part(logs, known),
    }
    # Random sums of a site's residuals, with the same weights at every site.
    scaled = filled / np.sqrt(np.maximum(known.sum(axis=1, keepdims=True), 1))
    size = max(_CELLS_PER_BATCH // max(filled.size, years**2), 1)
    sums = [_sums(filled[None], regressors)]
    for start in range(0, draws, size):
        weights = rng.standard_normal((min(size, draws - start), years, years))
        sums.append(_sums(scaled @ weights * known, regressors))

    overall, by_site = {}, {}
    long_enough = known.sum(axis=1) >= _FEWEST_RESIDUALS
    for name in TITLES:
        product, left, right = np.concatenate([part[name] for part in sums], axis=1)
        if product[0].any():
            overall[name] = product.sum(axis=1) / np.sqrt(left.sum(axis=1) * right.sum(axis=1))
            with np.errstate(invalid="ignore"):
                by_site[name] = np.where(long_enough, product / np.sqrt(left * right), np.nan)
    return Patterns(overall, by_site)


def centred(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Values (site, year) less each site's mean of the `known` ones; 0 for the others."""
    values = np.where(known, values, 0.0)
    mean = values.sum(axis=1, keepdims=True) / np.maximum(known.sum(axis=1, keepdims=True), 1)
    return np.where(known, values - mean, 0.0)


def _sums(residuals: np.ndarray, regressors: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """For each correlation, its sum of products and its two sums of squares (3, draw, site)."""
    squares = (residuals**2).sum(axis=-1)
    sums = {
        name: np.broadcast_arrays(
            (residuals * other).sum(axis=-1), squares, (other**2).sum(axis=-1)
        )
        for name, other in regressors.items()
    }
    for lag in (1, 2):
        product = (residuals[..., lag:] * residuals[..., :-lag]).sum(axis=-1)
        sums[f"residual_autocorrelation_{lag}"] = (product, squares, squares)
    return {name: np.array(parts) for name, parts in sums.items()}


def _delayed_part(logs: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The part of the log size two years before that last year's does not tell."""
    last, before = np.full((2, *logs.shape), np.nan)
    last[:, 1:], before[:, 2:] = logs[:, :-1], logs[:, :-2]
    usable = known & ~np.isnan(last + before)
    last, before = centred(last, usable), centred(before, usable)
    spread = (last**2).sum(axis=1, keepdims=True)
    slope = (last * before).sum(axis=1, keepdims=True) / np.where(spread > 0, spread, 1)
    return (before - slope * last).round(10)  # or a perfect fit's rounding would be a regressor

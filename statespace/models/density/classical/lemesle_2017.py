"""The six models of Lemesle (2017, Table 2), for reproducing that thesis and for nothing else."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.special import gammaln

from statespace.errors import InputError
from statespace.models.density.classical.aic import Estimate, Selection

WARNING = (
    "Thesis recipe (Lemesle 2017), not a sound analysis: it has no growth rate and no counting "
    "error, applies the growth functions to log abundance, gives non-integers a Poisson "
    "likelihood, and lets AIC compare probabilities with densities."
)

# With no growth rate, and `a` of either sign, these are not the functions in `growth`.
_FORMS: dict[str, tuple[Callable[..., np.ndarray], list[tuple[float, ...]]]] = {
    "Skellam": (lambda x, a: x / (1 + a * x), [(0.0,), (0.05,)]),
    "Hassell": (lambda x, a, b: x / (1 + a * x) ** b, [(0.0, 1.0), (0.5, 0.0), (5.0, -0.01)]),
    "Bellows": (lambda x, a, b: x * np.exp(-a * x**b), [(0.0, 1.0), (-0.1, -1.0), (1e-4, 4.0)]),
}
_LOG_OF_ONE = 0.001  # the thesis's stand-in, since a log abundance of 0 could never change


def select_thesis_model(data: xr.Dataset) -> Selection:
    """Fit the thesis's six models to pairs of consecutive years, and weigh them by AIC.

    The recipe is unsound, and the result says so; `select_model` is the sound counterpart. Counts
    below 1 have no usable logarithm and are left out. ``predicted`` is on the scale of the counts.
    """
    data = data.reset_coords(drop=True)
    count = data["count"]
    logs = xr.apply_ufunc(np.log, count.where(count >= 1)).clip(_LOG_OF_ONE)
    before = logs.shift(year=1).where(data["restart"] == 0)
    pairs = xr.Dataset({"observed": count, "x": before, "y": logs}).to_dataframe().dropna()
    if len(pairs) < 3:
        raise InputError("The thesis's models need three pairs of consecutive counts of 1 or more.")
    estimates: dict[str, Estimate] = {}
    for form in _FORMS:
        for likelihood in ("Poisson", "Normal"):
            name = f"thesis {len(estimates) + 1}: {form}, {likelihood}"
            estimates[name] = _fit(form, likelihood == "Normal", pairs.reset_index())
    note = WARNING
    if lost := int((count < 1).sum()):
        note += f" Counts below 1 left out: {lost}."
    if data.sizes["site"] > 1:
        note += " All sites share every parameter, whatever their size; see select_by_square."
    return Selection(estimates, note)


def thesis_growth(name: str, values: Mapping[str, float]) -> Callable[[np.ndarray], np.ndarray]:
    """Next year's count from this year's, under one of the fitted models.

    The function acts on the log count, as it was fitted. A count of 1 or less stays as it is.
    """
    form = next(form for form in _FORMS if form in name)
    a, *rest = own = [values[key] for key in "ab" if key in values]
    # With a below 0, Skellam's and Hassell's forms end at a pole, or for b below 0 at a root.
    end = -1 / a if a < 0 and form != "Bellows" else np.inf
    beyond = np.inf if min(rest, default=1) > 0 else 0.0

    def grow(n: np.ndarray) -> np.ndarray:
        x = np.log(np.maximum(n, np.exp(_LOG_OF_ONE)))
        return np.where(n > 1, np.exp(np.where(x < end, _FORMS[form][0](x, *own), beyond)), n)

    return grow


@np.errstate(all="ignore")
def _fit(form: str, normal: bool, pairs: pd.DataFrame) -> Estimate:
    function, starts = _FORMS[form]
    x, y = pairs.x.to_numpy(), pairs.y.to_numpy()

    def loss(values: np.ndarray) -> float:
        mean = function(x, *values)
        if normal:  # at the best σ for these values
            total = len(y) / 2 * (np.log(2 * np.pi * np.mean((y - mean) ** 2) + 1e-300) + 1)
        else:
            total = np.sum(mean - y * np.log(mean) + gammaln(y + 1))
        return float(total) if np.isfinite(total) else 1e12

    best = min((minimize(loss, at, method="Nelder-Mead") for at in starts), key=lambda r: r.fun)
    mean = function(x, *best.x)
    values = dict(zip("ab", map(float, best.x), strict=False))
    if normal:
        values["sigma"] = float(np.sqrt(np.mean((y - mean) ** 2)))
    predictions = pairs.drop(columns=["x", "y"]).assign(predicted=np.exp(mean), residual=y - mean)
    return Estimate(values, -float(best.fun), 0.0, predictions)

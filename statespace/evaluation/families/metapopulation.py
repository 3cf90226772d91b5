"""After a fit: do habitat and weather explain the estimated effects of patches and years?"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logit

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource
from statespace.fitting.draws import flatten
from statespace.fitting.result import Fit, open_fit
from statespace.models.covariates import is_text
from statespace.models.metapopulation.survey.summary import covariate_names
from statespace.models.metapopulation.turnover.rates import YEARLY

# Each effect, the scale on which it is normal, and the target of the covariates that act on it.
_EFFECTS: dict[str, tuple[np.ufunc, str]] = {
    "patch_quality": (np.positive, "quality"),
    "winter_survival": (logit, "survival"),
    "laying_time": (np.log, "laying"),
    **{
        f"{target}_by_year": (np.positive, target)
        for target in (*YEARLY, "growth", "immigration", "survival")
    },
}
_DRAWS = 2000
_SPARE = 3  # residual degrees of freedom below which a slope's posterior has no variance
_NUMBERS = ["slope", "lower", "upper", "p_positive", "r2", "r2_of_means", "reliability"]


def regress_effects(
    fit: FitSource, survey: xr.Dataset | None = None, *, seed: int = 0
) -> pd.DataFrame:
    """Regress patch quality on habitat, and year effects on weather, as Harrison et al. (2011) do.

    The regression is repeated for each posterior draw of the effects, and each time one slope is
    drawn from its own posterior under flat priors. So the intervals hold both uncertainties.
    Patch quality is regressed on all patch covariates together, with those given by patch and year
    averaged over years. Years are few, so their covariates are tried one at a time. Columns of
    text are not tried: put them in a formula.

    Parameters
    ----------
    fit : Fit or path
    survey : xarray.Dataset, optional
        The survey read again with other covariates, to use in place of the fit's own.
    seed : int

    Returns
    -------
    pandas.DataFrame
        A row for each ``effect`` and ``covariate``; empty if there is no such pair.

        ``slope``, ``lower``, ``upper``, ``p_positive``
            For one sd of the covariate, with a 95% interval. Winter survival is on the logit
            scale, and laying time on the log scale.
        ``r2``, ``r2_of_means``
            Variance explained in the draws (median), and in their means, as the paper gives it.
        ``reliability``
            The share of the effects' variance that the surveys resolve. The fit pulls the rest
            towards the average, and so shrinks the slope by about this factor.
        ``used``, ``left_out``, ``note``
            Patches or years with and without the covariates, and any reason for care.

    Warns
    -----
    ConvergenceWarning
        If the fit did not converge.

    Examples
    --------
    >>> slopes = ss.regress_effects("runs/spom")
    >>> list(slopes)[:5]
    ['effect', 'covariate', 'slope', 'lower', 'upper']
    """
    fit = open_fit(fit)
    survey = fit.data if survey is None else survey
    rng, rows = np.random.default_rng(seed), []
    for name, effect in _effects(fit):
        dim = str(effect.dims[1])
        if dim not in survey.dims or not np.isin(effect[dim], survey[dim]).any():
            raise InputError(f"This survey shares no {dim} with the fit. Read the same tables.")
        table = _covariates(survey, dim).reindex(effect[dim].to_numpy())
        in_fit = getattr(fit.model, "covariates", {}).get(_EFFECTS[name][1], ())
        # A covariate that does not vary would only cost the others their regression.
        together = [c for c in table if dim == "patch" and table[c].nunique() > 1]
        for names in filter(None, [together, *([c] for c in table if c not in together)]):
            for row in _regress(effect.to_numpy(), table[names], rng):
                if row["covariate"] in in_fit and not row["note"]:
                    row["note"] = "Already in the fit, whose own slope is the one to quote."
                rows.append({"effect": name, **row})
    columns = ["effect", "covariate", *_NUMBERS, "used", "left_out", "note"]
    return pd.DataFrame(rows, columns=columns)


def surveyed_effect(fit: Fit, name: str) -> xr.DataArray:
    """Draws of an effect, (draw, patch) or (draw, year), but for a year that no survey can see."""
    effect = flatten(fit.posterior[[name]], _DRAWS)[name].transpose("draw", ...)
    if "transition" not in effect.dims:
        return effect
    # What follows the last autumn is unseen, unless its nests were counted in spring.
    counted = name == "winter_survival" and "spring" in fit.model.responses(fit.data)
    seen = counted and bool(fit.data["spring"].isel(year=-1).notnull().any())
    return effect.rename(transition="year").isel(year=slice(None if seen else -1))


def _effects(fit: Fit) -> Iterator[tuple[str, xr.DataArray]]:
    """Each effect that varies, on its normal scale."""
    for name, (transform, _) in _EFFECTS.items():
        # Other families have single parameters of these names, and formulas have their own groups.
        if name in fit.posterior and {"patch", *YEARLY.values()} & set(fit.posterior[name].dims):
            effect = surveyed_effect(fit, name)
            if effect.size and np.ptp(effect.to_numpy(), axis=1).any():
                yield name, transform(effect)


def _covariates(survey: xr.Dataset, dim: str) -> pd.DataFrame:
    table = pd.DataFrame(index=survey[dim].to_numpy())
    for name in covariate_names(survey):
        if is_text(survey[name]):
            continue
        if survey[name].dims == (dim,):
            table[name] = survey[name].to_numpy()
        elif dim == "patch" and survey[name].ndim == 2:
            table[name] = survey[name].transpose("patch", "year").to_pandas().mean(axis=1)
    return table


def _regress(effects: np.ndarray, table: pd.DataFrame, rng: np.random.Generator) -> list[dict]:
    known = table.notna().all(axis=1).to_numpy()
    used, slopes = int(known.sum()), table.shape[1]
    counts = {"used": used, "left_out": len(known) - used}
    x, freedom = (table[known] - table[known].mean()).to_numpy(float), used - slopes - 1
    problem = ""
    if freedom < _SPARE:
        problem = "Not estimated: too few values."
    elif (table[known].nunique() < 2).any() or np.linalg.matrix_rank(x / x.std(axis=0)) < slopes:
        problem = "Not estimated: a covariate is constant, or repeats the others."
    if problem:
        return [{"covariate": name, **counts, "note": problem} for name in table]

    q, r = np.linalg.qr(x / x.std(axis=0))
    y = effects[:, known] - effects[:, known].mean(axis=1, keepdims=True)
    projected, total = y @ q, (y**2).sum(axis=1)
    explained = (projected**2).sum(axis=1)
    sd = np.sqrt((total - explained).clip(0) / rng.chisquare(freedom, len(y)))
    drawn = np.linalg.solve(r, (projected + sd[:, None] * rng.standard_normal(projected.shape)).T)
    total_of_means = (y.mean(axis=0) ** 2).sum()
    shared = {
        "r2": np.median(explained / total),
        "r2_of_means": (projected.mean(axis=0) ** 2).sum() / total_of_means,
        "reliability": total_of_means / total.mean(),
    }
    return [
        {
            "covariate": name,
            "slope": slope,
            **dict(zip(("lower", "upper"), np.quantile(own, [0.025, 0.975]), strict=True)),
            "p_positive": (own > 0).mean(),
            **shared,
            **counts,
            "note": "",
        }
        for name, slope, own in zip(
            table, np.linalg.solve(r, projected.mean(axis=0)), drawn, strict=True
        )
    ]

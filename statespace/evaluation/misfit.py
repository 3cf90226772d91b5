"""What must be said beside a forecast or a risk: that the model does not describe the counts."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtr

from statespace.evaluation.residuals import Patterns, centred, log_sizes, residual_patterns
from statespace.fitting.result import Fit
from statespace.models.density.model import DensityModel
from statespace.models.density.process import is_proportional
from statespace.wording import listed

#: For each of the five patterns. With several sites, half is spent on the worst single site.
LEVEL = 0.01
NOISE_DRAWS = 1999
_FEWEST_CHANGES = 5
# What could explain a long fall: a covariate so correlated with the year, or such a yearly take.
_LEAST_DRIFT, _LEAST_TAKEN = 0.4, 0.01
_DRIFTS = {"residual_mean", "residual_trend"}
_SWINGS = {"residual_autocorrelation_2", "residual_delay"}
_FOR_A_DRIFT = "Fit density-independent, or let the capacity drift with the option trend=true."
_CONSEQUENCE = "Do not rely on its forecasts or its risks of extinction."


def model_warnings(fit: Fit) -> list[str]:
    """Why this model's futures should be distrusted, and what to fit instead. Often empty."""
    said = fit.model.doubts(fit.data)
    flags = flagged(residual_patterns(fit, NOISE_DRAWS))
    # A drift makes successive residuals alike, so alone that can be either.
    if drifts := [flags[name] for name in flags.keys() & _DRIFTS]:
        said.append(_drift(fit, np.any(drifts, axis=0)))
    elif _must_level_off(fit) and (falling := _falling_sites(fit)).any():
        said.append(_halted_decline(fit, falling))
    elif swings := [flags[name] for name in flags.keys() & _SWINGS]:
        said.append(_cycle(fit, np.any(swings, axis=0)))
    elif flags:
        said.append(_runs(fit, flags["residual_autocorrelation_1"]))
    return said


def flagged(patterns: Patterns) -> dict[str, np.ndarray]:
    """The patterns that noise does not explain, each with the sites (bool) that show it."""
    flags = {}
    for name, overall in patterns.overall.items():
        by_site = patterns.by_site[name]
        level = LEVEL if by_site.shape[1] == 1 else LEVEL / 2
        each, together = _distance(by_site), _distance(overall)
        if (sites := np.mean(each.max(axis=1, keepdims=True) >= each[0], axis=0) <= level).any():
            flags[name] = sites
        elif np.mean(together >= together[0]) <= level:
            flags[name] = np.ones(len(sites), dtype=bool)
    return flags


def falls_steadily(years: np.ndarray, logs: np.ndarray, level: float = LEVEL) -> bool:
    """Whether log counts fall by more than a random walk would, and show no sign of levelling.

    This is the t test of drift of Dennis, Munholland and Scott (1991). Counting error and
    regulation both make it conservative.
    """
    gaps, changes = np.diff(years), np.diff(logs)
    if len(gaps) < _FEWEST_CHANGES:
        return False
    drift, half = changes.sum() / gaps.sum(), len(gaps) // 2
    if drift >= 0 or changes[half:].sum() / gaps[half:].sum() > drift / 2:
        return False
    variance = ((changes - drift * gaps) ** 2 / gaps).sum() / (len(gaps) - 1)
    with np.errstate(divide="ignore"):
        return bool(stdtr(len(gaps) - 1, drift / np.sqrt(variance / gaps.sum())) <= level)


def _must_level_off(fit: Fit) -> bool:
    """Whether the model has an equilibrium, and nothing that could go on moving it."""
    model = fit.model
    if not isinstance(model, DensityModel) or is_proportional(model.growth):
        return False
    stretches = model.stretches(fit.data)
    growing = np.delete(np.arange(len(stretches.year)), stretches.bounds[:-1])
    taken = stretches.removed[growing] / np.exp(stretches.rough[growing - 1])
    years = stretches.year[growing] - stretches.year[growing].mean()
    terms = stretches.covariates[growing] - stretches.covariates[growing].mean(axis=0)
    drifting = abs(years @ terms) > _LEAST_DRIFT * np.sqrt(years @ years * (terms**2).sum(axis=0))
    return not (model.in_force.trend or drifting.any() or taken.mean() > _LEAST_TAKEN)


def _falling_sites(fit: Fit) -> np.ndarray:
    assert isinstance(fit.model, DensityModel)
    stretches = fit.model.stretches(fit.data)
    falling = np.zeros(fit.data.sizes["site"], dtype=bool)
    for part in stretches.slices():  # a site's last stretch has the last word
        counted = np.isfinite(stretches.rough_variance[part])
        years, logs = stretches.year[part][counted], stretches.rough[part][counted]
        falling[stretches.site[part.start]] = falls_steadily(years, logs, LEVEL / len(falling))
    return falling


def _distance(values: np.ndarray) -> np.ndarray:
    """How many of the noise's sds each row lies from its mean; 0 where that is undefined."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.nan_to_num(abs(values - values[1:].mean(axis=0)) / values[1:].std(axis=0))


def _drift(fit: Fit, sites: np.ndarray) -> str:
    model, logs = fit.model, log_sizes(fit)[sites]
    known = ~np.isnan(logs)
    years = centred(np.broadcast_to(np.arange(logs.shape[1]), logs.shape), known)
    change = "decline" if (years * centred(logs, known)).sum() < 0 else "rise"
    if not isinstance(model, DensityModel):
        remedy = "Compare it with density-independent, or with gompertz and the option trend=true."
    elif is_proportional(model.growth):
        change = "changing rate of growth"
        remedy = "Fit gompertz or ricker, with or without the option trend=true, or add covariates."
    elif model.in_force.trend:
        remedy = "Fit density-independent, or add covariates or breaks."
    else:
        remedy = _FOR_A_DRIFT
    return (
        f"{model.name} cannot describe the {change} in {_counts(fit, sites)}: its one-step "
        f"residuals lean to one side, or drift with time. {_CONSEQUENCE} {remedy}"
    )


def _halted_decline(fit: Fit, sites: np.ndarray) -> str:
    return (
        f"{fit.model.name} cannot describe the decline in {_counts(fit, sites)}: it shows no sign "
        "of ending, yet the model must slow it towards an equilibrium. Its forecasts and its risks "
        f"of extinction may be far too hopeful. {_FOR_A_DRIFT}"
    )


def _cycle(fit: Fit, sites: np.ndarray) -> str:
    return (
        f"{fit.model.name} cannot describe the cycle or delay in {_counts(fit, sites)}: its "
        f"one-step residuals depend on what happened two years before. {_CONSEQUENCE} "
        f"Allow delayed density dependence with {_more_lags(fit)}."
    )


def _runs(fit: Fit, sites: np.ndarray) -> str:
    return (
        f"{fit.model.name} cannot describe the runs of like years in {_counts(fit, sites)}: "
        f"each one-step residual foretells the next. {_CONSEQUENCE} For a cycle, try "
        f"{_more_lags(fit)}; for a lasting decline or rise, density-independent or trend=true."
    )


def _more_lags(fit: Fit) -> str:
    if not isinstance(fit.model, DensityModel):
        return "a further variable in the state, or gompertz and the option lags=2"
    return f"the option lags={fit.model.in_force.lags + 1}"


def _counts(fit: Fit, sites: np.ndarray) -> str:
    if sites.all():
        return "these counts"
    return f"these counts, most clearly at {listed(map(str, fit.data['site'].values[sites]))}"

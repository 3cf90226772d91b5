"""From a mark–recapture posterior: how groups differ, and a metapopulation's dispersal prior."""

from itertools import combinations, combinations_with_replacement
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.fitting.dispersal_prior import LOGGED
from statespace.fitting.result import Fit, open_fit
from statespace.models.arguments import check_count
from statespace.models.movement.model import Movement
from statespace.models.priors import JointPrior

_FEMALE = ("female", "females", "f", "♀")
_FEWEST_DRAWS = 20
# Beyond these the normal is called a poor match. Sampling error at 400 effective draws is less.
_SKEWNESS, _CUMULATIVE_GAP, _CURVED_SHARE = 0.6, 0.08, 0.15


def group_differences(fit: FitSource, draws: int = 400) -> pd.DataFrame:
    """How the groups of a movement fit, such as the sexes, differ: each as a ratio to another.

    Parameters
    ----------
    fit : Fit or path
        A fit of the ``movement`` model, with two groups or more.
    draws : int
        Posterior draws for residence time, emigration and displacement, each of which needs a
        solution of the diffusion. The parameters use all the draws.

    Returns
    -------
    pandas.DataFrame
        For each ``quantity``, ``group`` and the group that it is set ``against``: the median
        ``ratio``, its 95% interval (``lower``, ``upper``), and ``p_greater``, the probability that
        it is above 1. A preference is a log, so its ratio is that of k itself. What follows from
        the parameters is averaged over the sites where animals were marked, alike for all groups.

    Examples
    --------
    >>> ratios = ss.group_differences("runs/movement", draws=20)
    >>> ratios.loc[0, ["quantity", "group", "against"]].tolist()
    ['diffusion_matrix', 'female', 'male']
    """
    fit = open_fit_of(fit, "captures of marked animals", "release_site")
    check_count("draws", draws, least=2)
    if fit.data.sizes["group"] < 2:
        raise InputError("This fit has one group. Give the captures a column sex, and fit again.")
    return group_ratios(fit, over_marking_sites(fit, lifetimes(fit, draws)))


def lifetimes(fit: Fit, draws: int) -> xr.Dataset:
    """`Movement.derived`, for so many of a fit's draws."""
    return cast(Movement, fit.model).derived(fit.data, fit.draws(draws))


def over_marking_sites(fit: Fit, by_site: xr.Dataset) -> xr.Dataset:
    """Average over the sites, each weighted by the animals of all groups marked in it."""
    marked = np.bincount(fit.data["release_site"], minlength=fit.data.sizes["site"])
    return by_site.weighted(xr.DataArray(marked, dims="site")).mean("site")


def group_ratios(fit: Fit, derived: xr.Dataset) -> pd.DataFrame:
    """The table of `group_differences`, given the `lifetimes` averaged over sites."""
    draws, priors, quantities = fit.draws(), fit.model.resolved_priors(), {}
    for parameter in fit.model.parameters:
        name, values = parameter.name, draws[parameter.name]
        if priors[name].fixed is not None:
            continue
        if "site_class" in values.dims and values.sizes["site_class"] > 1:
            for label in values["site_class"].values:
                quantities[f"{name}[{label}]"] = values.sel(site_class=label)
        else:
            is_log = parameter.support == "real"
            quantities[name] = values.copy(data=np.exp(values.values)) if is_log else values
    quantities |= {str(name): each for name, each in derived.items() if name != "lifespan"}
    rows = []
    for group, against in combinations(draws["group"].values.tolist(), 2):
        for name, values in quantities.items():
            ratio = (values.sel(group=group) / values.sel(group=against)).to_numpy()
            ends = np.quantile(ratio, [0.5, 0.025, 0.975])
            rows.append((name, group, against, *ends, (ratio > 1).mean()))
    columns = ["quantity", "group", "against", "ratio", "lower", "upper", "p_greater"]
    return pd.DataFrame(rows, columns=columns)


def prior_from(fit: FitSource, group: str | None = None) -> JointPrior:
    """Turn a fit's posterior of (log D₁, log D₂, log m, k_μ) into a multivariate normal prior.

    Parameters
    ----------
    fit : Fit or path
        A fit of the ``movement`` model, or its run folder.
    group : str, optional
        Whose movement. By default the only group, or else the females, who found populations.

    Returns
    -------
    JointPrior
        For a model's ``joint_prior``. Its `warnings` say where the normal is a poor match.

    Examples
    --------
    >>> prior = ss.prior_from("runs/movement", "female")
    >>> prior.names
    ('diffusion_matrix', 'diffusion_patch', 'mortality', 'edge_preference_mean')
    >>> model = ss.models.IBM(joint_prior=prior)
    """
    fit = open_fit(fit)
    group = choose_group(fit, group)
    sample = dispersal_draws(fit, group)
    if len(sample) < _FEWEST_DRAWS or np.linalg.matrix_rank(sample.cov()) < max(sample.shape[1], 1):
        raise InputError(
            "The run has too few distinct draws of the movement parameters to make a prior. "
            "Fit it with more draws, and with at least one of them free."
        )
    warnings = [
        f"{name} was fixed in the movement fit, so it keeps this model's own prior."
        for name in LOGGED
        if name not in sample
    ]
    if not fit.converged:
        warnings.append("The movement fit had NOT converged, so this prior cannot be trusted.")
    whose = "" if group is None else f", group {group!r}"
    return JointPrior(
        names=tuple(sample),
        logged=tuple(LOGGED[name] for name in sample),
        mean=tuple(sample.mean().tolist()),
        covariance=tuple(map(tuple, sample.cov().to_numpy().tolist())),
        source=f"the posterior of a {fit.model.name} fit (seed {fit.record['seed']}{whose})",
        warnings=(*warnings, *mismatches(sample)),
    )


def dispersal_draws(fit: Fit, group: str | None) -> pd.DataFrame:
    """The draws of those of the four parameters that were estimated, on the normal's scales."""
    if missing := [name for name in LOGGED if name not in fit.posterior]:
        raise InputError(
            f"A fit of {fit.model.name} has no {missing[0]}. Give a run of the movement model."
        )
    draws, priors = fit.draws(), fit.model.resolved_priors()
    draws = draws if group is None else draws.sel(group=group)
    return pd.DataFrame(
        {
            name: np.log(draws[name].values) if logged else draws[name].values
            for name, logged in LOGGED.items()
            if priors[name].fixed is None
        }
    )


def mismatches(sample: pd.DataFrame) -> list[str]:
    """Say where a normal misdescribes the draws: in a margin, or by missing a curved ridge."""
    standard, found = (sample - sample.mean()) / sample.std(), []
    for name, z in standard.items():
        skewness, gap = stats.skew(z), stats.kstest(z, "norm").statistic
        if abs(skewness) > _SKEWNESS or gap > _CUMULATIVE_GAP:
            found.append(
                f"The normal is a poor match for {name}: the posterior has skewness "
                f"{skewness:.1f}, and cumulative probabilities differ by up to {gap:.2f}."
            )
    curved = {}
    for name, z in standard.items():
        others = standard.drop(columns=name).to_numpy().T
        linear = [np.ones(len(z)), *others]
        products = [a * b for a, b in combinations_with_replacement(others, 2)]
        straight, bent = (_unexplained(z, terms) for terms in (linear, linear + products))
        curved[name] = 1 - bent / straight
    if curved and curved[worst := max(curved, key=curved.__getitem__)] > _CURVED_SHARE:
        found.append(
            f"The normal is a poor match for the posterior's curved ridge: {curved[worst]:.0%} of "
            f"the variance that it leaves in {worst}, given the others, is really curvature."
        )
    return found


def _unexplained(response: pd.Series, terms: list[np.ndarray]) -> float:
    design = np.column_stack(terms)
    return float(np.var(response - design @ np.linalg.lstsq(design, response)[0]))


def choose_group(fit: Fit, group: str | None) -> str | None:
    """The group that was asked for; by default the only one, or else the females."""
    groups = fit.posterior["group"].values.tolist() if "group" in fit.posterior.coords else []
    if group is None:
        likely = groups if len(groups) < 2 else [g for g in groups if g.casefold() in _FEMALE]
        if len(likely) == 1 or not groups:
            return likely[0] if likely else None
    elif str(group) in groups:
        return str(group)
    problem = (
        "Say which group's movement to use" if group is None else f"There is no group {group!r}"
    )
    raise InputError(
        f"{problem}. The run's groups: {', '.join(groups) or 'none'}. Name one with --prior-group."
    )

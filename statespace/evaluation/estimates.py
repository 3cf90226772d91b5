"""A fit's estimates one by one, their correlations, and those that several fits share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit, open_fit
from statespace.models.contract import Parameter

_TINY = 1e-12  # a chance can round to 0 or 1


class Estimate(NamedTuple):
    """The draws of one element of a parameter. `prior` is empty if the fit has none."""

    label: str
    parameter: Parameter
    prior: np.ndarray
    posterior: np.ndarray

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        """Values as logs if the parameter is positive, and as logits if it is a probability."""
        if self.parameter.support == "positive":
            return np.log(np.maximum(values, np.finfo(float).tiny))
        return (
            logit(np.clip(values, _TINY, 1 - _TINY)) if self.parameter.support == "unit" else values
        )


def estimates_of(fit: Fit) -> Iterator[Estimate]:
    """Each element of each estimated parameter, scalars first, labelled as in the summary."""
    posterior, priors = fit.draws(), fit.model.resolved_priors()
    prior = fit.draws(group="prior") if "prior" in fit.groups else posterior.isel(draw=slice(0))
    for parameter in sorted(fit.model.parameters, key=lambda each: len(each.dims)):
        name = parameter.name
        if name in prior and name in posterior and priors[name].fixed is None:
            after = posterior[name].transpose(..., "draw")
            before = prior[name].broadcast_like(after.isel(draw=0, drop=True))
            values = before.transpose(*after.dims).values, after.values
            labels = [after[dim].values for dim in after.dims[:-1]]
            for index in np.ndindex(after.shape[:-1]):
                where = ", ".join(str(along[i]) for along, i in zip(labels, index, strict=True))
                label = f"{name}[{where}]" if index else name
                yield Estimate(label, parameter, values[0][index], values[1][index])


def correlations(fit: FitSource) -> pd.DataFrame:
    """The posterior correlations of a fit's parameters, as a square table.

    Positive parameters are taken as logs, and probabilities as logits. Fixed parameters, and the
    effects of single patches and years, are left out.

    Parameters
    ----------
    fit : Fit or path

    Examples
    --------
    >>> r = ss.correlations("runs/spom")
    >>> bool(abs(r.loc["diffusion_matrix", "edge_preference_mean"]) < 1)
    True
    """
    return correlations_of(list(estimates_of(open_fit(fit))))


def correlations_of(estimates: list[Estimate], prior: bool = False) -> pd.DataFrame:
    """Of the estimates that vary, in the posterior or else in the `prior`."""
    draws = {e.label: e.unbounded(e.prior if prior else e.posterior) for e in estimates}
    varying = {label: each for label, each in draws.items() if each.size and np.ptp(each) > 0}
    matrix = np.atleast_2d(np.corrcoef(list(varying.values()))) if varying else None
    return pd.DataFrame(matrix, list(varying), list(varying), dtype=float)


def shared_estimates(fits: Mapping[str, Fit]) -> tuple[dict[str, dict[str, Estimate]], list[str]]:
    """By label and then by fit, what two or more fits estimate; and labels that share only a name.

    One name can stand for different things in two families, so unit and meaning must agree too.
    """
    found: dict[str, dict[tuple[str, str], dict[str, Estimate]]] = {}
    for name, fit in fits.items():
        for estimate in estimates_of(fit):
            sense = estimate.parameter.unit, estimate.parameter.meaning
            found.setdefault(estimate.label, {}).setdefault(sense, {})[name] = estimate
    commonest = {label: max(senses.values(), key=len) for label, senses in found.items()}
    shared = {label: by_fit for label, by_fit in commonest.items() if len(by_fit) > 1}
    return shared, [label for label, senses in found.items() if len(senses) > 1]

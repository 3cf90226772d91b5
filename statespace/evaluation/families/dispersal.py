"""The dispersal kernel of one fit, as the prior of a fitted spread or to simulate with."""

from __future__ import annotations

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.evaluation.families.movement import choose_group, mismatches
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit, open_fit
from statespace.models.contract import Model
from statespace.models.movement.model import Movement
from statespace.models.priors import JointPrior
from statespace.models.spread.fitted.counts import SpreadCounts
from statespace.models.spread.fitted.distances import DispersalDistances
from statespace.models.spread.fitted.kernel_shapes import kernel_parameters
from statespace.models.spread.fitted.map_model import SpreadMap
from statespace.models.spread.theory.kernels import DispersalKernel, StudentT, named_kernel

_MOVEMENT_DRAWS = 200  # each costs a solution of the diffusion
_FEWEST_DRAWS = 20
_COUNTS_DEGREES = 3  # of the fat tail of spread-counts
_OF_MOVEMENT = (
    "The kernel is that of a lifetime's movement from the sites of the movement study. It holds "
    "for a year of spread only with one generation a year, in a landscape like that one."
)


def kernel_prior(fit: FitSource, model: Model, group: str | None = None) -> JointPrior:
    """Turn a fit's posterior of dispersal into a prior for the kernel of a model of spread.

    Parameters
    ----------
    fit : Fit or path
        Of `DispersalDistances`, or of `Movement`, which gives the variance of the displacement from
        release to death, averaged over its sites.
    model : SpreadMap or SpreadCounts
        Its ``dispersal`` must be the shape that was fitted, or a thin-tailed one for `Movement`.
    group : str, optional
        Of a movement fit, as in `prior_from`.

    Returns
    -------
    JointPrior
        For that model's ``joint_prior``, in km².

    Examples
    --------
    >>> model = ss.models.SpreadMap()
    >>> ss.models.spread.kernel_prior("runs/dispersal-distances", model).names
    ('variance',)
    """
    fit = open_fit(fit)
    if not isinstance(model, SpreadMap | SpreadCounts):
        raise InputError(
            f"{model.name} cannot take a kernel as its prior. spread-map and spread-counts can."
        )
    shape, sample = _kernel_draws(fit, group)
    warnings = [_OF_MOVEMENT] if isinstance(fit.model, Movement) else []
    if model.dispersal != shape:
        if not warnings or model.dispersal == "fat-tailed":
            raise InputError(
                f"The run's kernel is {shape}, and the model's is {model.dispersal}. Give the "
                f"model --option dispersal={shape}."
            )
        warnings.append("Movement that ends in death has a Laplace kernel, which spreads faster.")
    if isinstance(model, SpreadCounts) and shape == "fat-tailed":
        if (sample["degrees"] != _COUNTS_DEGREES).any():
            raise InputError(
                f"The fat tail of spread-counts has {_COUNTS_DEGREES} degrees of freedom. Fit the "
                f"distances with --prior degrees={_COUNTS_DEGREES}, or use spread-map."
            )
        sample = pd.DataFrame(
            {"variance": StudentT(1.0, _COUNTS_DEGREES).variance * sample["core_variance"]}
        )
    for name in sample.columns[sample.nunique() == 1]:
        value = float(sample.pop(name).iloc[0])
        if model.resolved_priors()[name].fixed != value:
            raise InputError(
                f"{name} was fixed in the run. Fix it here too: --prior {name}={value!r}."
            )
    if len(sample) < _FEWEST_DRAWS or sample.empty:
        raise InputError(
            "The run has too few draws of its kernel to make a prior. Fit it with more."
        )
    if not fit.converged:
        warnings.append("That fit had NOT converged, so this prior cannot be trusted.")
    logs = sample.apply(np.log)
    return JointPrior(
        names=tuple(logs),
        logged=(True,) * logs.shape[1],
        mean=tuple(logs.mean().tolist()),
        covariance=tuple(map(tuple, logs.cov().to_numpy().tolist())),
        source=f"the posterior of a {fit.model.name} fit (seed {fit.record['seed']})",
        warnings=(*warnings, *mismatches(logs)),
    )


def fitted_kernel(fit: FitSource, group: str | None = None) -> DispersalKernel:
    """The kernel, in km, at the posterior medians of a fit of distances or of movement.

    `fit` and `group` are as for `kernel_prior`. A movement fit gives a `Laplace` kernel.

    Examples
    --------
    >>> kernel = ss.models.spread.fitted_kernel("runs/dispersal-distances")
    >>> speed = ss.models.spread.asymptotic_speed(kernel, 2.0)  # km a generation
    """
    shape, sample = _kernel_draws(open_fit(fit), group)
    median = sample.median()
    if shape == "fat-tailed":
        return StudentT(float(median["core_variance"]) ** 0.5, float(median["degrees"]))
    return named_kernel(shape, float(median["variance"]))


def _kernel_draws(fit: Fit, group: str | None) -> tuple[str, pd.DataFrame]:
    """The kernel's shape, and draws of its parameters."""
    model = fit.model
    if not isinstance(model, Movement | DispersalDistances):
        raise InputError(
            f"A kernel comes from a fit of dispersal-distances or of movement, not of {model.name}."
        )
    group = choose_group(fit, group)
    if isinstance(model, DispersalDistances):
        draws, names = fit.draws(), [p.name for p in kernel_parameters(model.dispersal)]
        return model.dispersal, pd.DataFrame({name: draws[name].values for name in names})
    metres = model.derived(fit.data, fit.draws(_MOVEMENT_DRAWS))["lifetime_displacement"]
    # Half of the mean squared displacement lies along each axis.
    variance = ((metres.sel(group=group) / 1000) ** 2).mean("site") / 2
    return "laplace", pd.DataFrame({"variance": variance.values})

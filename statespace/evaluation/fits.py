"""What questions put to a fit have in common.

Every public function that takes a fit begins with `open_fit`, so it accepts a run folder too, and
warns if the fit did not converge.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from typing import TypeAlias

import numpy as np
import xarray as xr

from statespace.errors import ConvergenceWarning, InputError, ModelWarning, PriorWarning
from statespace.fitting.result import Fit, open_fit, warn_of_priors

#: A fit, or its run folder.
FitSource: TypeAlias = Fit | str | PathLike[str]


@contextmanager
def warned_already() -> Iterator[None]:
    """Silence what inner work says of its fit, so that the user is told just once."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", PriorWarning)
        warnings.simplefilter("ignore", ModelWarning)
        yield


def open_fit_of(fit: FitSource, what: str, *variables: str) -> Fit:
    """`open_fit`, for work that needs these variables in the data. `what` names such data."""
    fit = open_fit(fit)
    if not all(name in fit.data.variables for name in variables):
        raise InputError(f"This needs a fit to {what}, and this fit of {fit.model.name} has none.")
    return fit


def posterior_for(
    fit: FitSource, steps: int | None, draws: int, seed: int | None
) -> tuple[Fit, xr.Dataset]:
    """Check a request for futures; return the fit, and a posterior draw for each future."""
    for name, number in (("steps", steps), ("draws", draws)):
        if number is not None and not (isinstance(number, int | np.integer) and number >= 1):
            raise InputError(f"The number of {name} must be a whole number from 1, not {number}.")
    if isinstance(seed, int | np.integer) and seed < 0:
        raise InputError(f"The seed must be 0 or more, not {seed}.")
    fit = open_fit(fit)
    warn_of_priors(fit)
    posterior = fit.draws(draws)
    return fit, posterior.isel(draw=np.arange(draws) % posterior.sizes["draw"])

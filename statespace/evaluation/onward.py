"""Where a forecast starts, and under which covariates it goes on."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
import xarray as xr

from statespace.fitting.result import Fit
from statespace.models.abilities import Forecasts, HasCovariates
from statespace.models.account import following
from statespace.models.covariates import keeping_scales
from statespace.models.future_table import FutureSource, covariates_of, with_future
from statespace.wording import spans

#: From draws, one future for each.
Simulator = Callable[[xr.Dataset, np.random.Generator], xr.Dataset]


def onward(fit: Fit, steps: int, future: FutureSource | None) -> tuple[Simulator, list[str]]:
    """Prepare to simulate a fit to `steps` years beyond its data; and say what that assumes."""
    past, ahead, notices = years_onward(fit, steps, future)
    if future is None and past.sizes["year"] == fit.data.sizes["year"]:
        return partial(_unaided, cast(Forecasts, fit.model), fit.data, steps), notices
    return partial(_given, cast(HasCovariates, fit.model), past, ahead), notices


def years_onward(
    fit: Fit, steps: int, future: FutureSource | None
) -> tuple[xr.Dataset, xr.Dataset, list[str]]:
    """The past, the years ahead from its last, and what stands for their covariates.

    Last years that have covariates but no observation are a future that the user wrote into the
    data. They are forecast too, and are not among the past years that are resampled.
    """
    model, data = fit.model, fit.data
    final, surveyed = int(data["year"][-1]), _last_surveyed(fit)
    unseen = data.sel(year=slice(surveyed + 1, None))
    yearly = [name for name in covariates_of(model, data) if "year" in data[name].dims]
    written = any(unseen[name].notnull().any() for name in yearly if name != "year")
    start = surveyed if written else final

    whole = keeping_scales(data, data, yearly)
    past = whole.sel(year=slice(None, start))
    ahead = whole.reindex(year=np.arange(start, final + steps + 1))
    future = None if future is None else following(future, fit.account, fit.data)
    ahead, notices = with_future(model, past, ahead, future)
    if surveyed < final:
        fate = "are forecast too" if written else "are simulated through, and not shown"
        notices.append(
            f"The data run to {final}, from which the steps count. The years without any "
            f"observation at their end ({spans(unseen['year'].to_numpy())}) {fate}."
        )
    return past, ahead, notices


def _last_surveyed(fit: Fit) -> int:
    seen = fit.data[fit.model.responses(fit.data)[0]].notnull()
    years = seen["year"][seen.any([dim for dim in seen.dims if dim != "year"])]
    return int(years.max() if years.size else seen["year"][-1])


def _unaided(
    model: Forecasts, data: xr.Dataset, steps: int, draws: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    return model.forecast(data, draws, steps, rng)


def _given(
    model: HasCovariates,
    data: xr.Dataset,
    ahead: xr.Dataset,
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> xr.Dataset:
    return model.forecast(data, draws, ahead.sizes["year"] - 1, rng, ahead)

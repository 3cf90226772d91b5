"""What the fitted models of spread share: forecasts of the front and of when it arrives."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.models.arguments import check_count, check_positive
from statespace.models.contract import Model


@dataclass(frozen=True, kw_only=True)
class FrontModel(Model):
    """A model whose forecasts have a ``front`` (km) for each year.

    Parameters
    ----------
    targets : tuple of float
        Distances (km) whose years of arrival the report gives. By default it chooses some.
    """

    targets: tuple[float, ...] = ()

    family = "spread"
    references = (
        "Ramanantoanina, A. (2014). Spreading waves of invasive species. PhD dissertation, "
        "Stellenbosch University.",
    )

    def __post_init__(self) -> None:
        check_positive("targets", self.targets)
        object.__setattr__(self, "targets", tuple(np.ravel(self.targets).astype(float).tolist()))
        super().__post_init__()

    @abstractmethod
    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """Simulate one future for each draw, over the `steps` years after the data's last."""

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """The asymptotic ``speed`` and the ``critical_radius`` of a patch.

        The settings are ``kernel``, ``growth_rate`` (R), ``variance``, ``dispersal_probability``,
        ``dimensions`` and a patch's ``radius``.
        """
        from statespace.models.spread.analysis import analyse_spread

        return analyse_spread(settings)


def arrival_time(
    fit: Any, distances: ArrayLike, horizon: int = 100, draws: int = 1000, seed: int | None = 0
) -> pd.DataFrame:
    """Forecast the first year, after the data's last, in which the front is beyond each distance.

    Parameters
    ----------
    fit : Fit
        Of `Spread` or `SpreadCounts`.
    distances : array_like
        In km, measured as the data were.
    horizon : int
        How many years to look ahead.
    draws, seed : int
        How many futures to simulate, and their seed.

    Returns
    -------
    pandas.DataFrame
        For each ``distance``: the ``median`` year, the ``lower`` and ``upper`` ends of its 95%
        interval (infinite if beyond the horizon), and ``p_arrived`` by the horizon.
    """
    if not isinstance(getattr(fit, "model", None), FrontModel):
        raise InputError("Arrival times need the fit of a spread model.")
    check_positive("distances", distances)
    check_count("horizon", horizon)
    future = fit.model.forecast(fit.data, fit.draws(draws), horizon, np.random.default_rng(seed))
    targets = np.ravel(distances).astype(float)
    beyond = future["front"].transpose("draw", "year").values >= targets[:, None, None]
    year = np.where(beyond.any(axis=-1), future["year"].values[beyond.argmax(axis=-1)], np.inf)
    median, lower, upper = np.quantile(year, [0.5, 0.025, 0.975], axis=1, method="inverted_cdf")
    table = {"median": median, "lower": lower, "upper": upper}
    table["p_arrived"] = np.isfinite(year).mean(axis=1)
    return pd.DataFrame(table, pd.Index(targets, name="distance"))

"""The seasons that a question is about: those of the fit, and any that the user adds."""

import dataclasses
from os import PathLike
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.fitting.result import Fit
from statespace.io.tables import Source
from statespace.models.account import account, following
from statespace.models.phenology.hatching import with_snowmelt
from statespace.models.phenology.model import Phenology

SourceLike: TypeAlias = Source | str | PathLike[str] | pd.DataFrame


def phenology_of(fit: Fit) -> Phenology:
    """The fit's model, which must be of this family."""
    if fit.model.family != Phenology.family:
        raise InputError(f"This needs a fit of phenology, and this is one of {fit.model.name}.")
    return cast(Phenology, fit.model)


def sources_of(fit: Fit, **tables: SourceLike | None) -> dict[str, Source]:
    """The tables that were given, by name. They may have the headers of the fit's own."""
    return {
        name: following(table, fit.account, fit.data, name)
        for name, table in tables.items()
        if table is not None
    }


def account_of_tables(fit: Fit, data: xr.Dataset) -> list[str]:
    """What was used of the tables behind `data`. The options were accounted for by the fit."""
    return str(dataclasses.replace(account(fit.model, data), unused_options={})).splitlines()


def doubts_of(fit: Fit, seasons: xr.DataArray) -> list[str]:
    """The model's doubts, for these temperatures in place of its own."""
    return fit.model.doubts(fit.data.drop_dims("year", errors="ignore").assign(temperature=seasons))


def with_fitted_seasons(fit: Fit, seasons: xr.DataArray | None) -> xr.DataArray:
    """`seasons`, and the fit's own for other years."""
    parts = [] if seasons is None else [seasons]
    if "temperature" in fit.data:
        fitted = fit.data["temperature"].dropna("year").reset_coords(drop=True)
        given = parts[0]["year"].values if parts else np.empty(0)
        parts.append(fitted.isel(year=~np.isin(fitted["year"], given)))
    if not parts:
        raise InputError("This run has no daily temperatures. Give them with --temperature.")
    return xr.concat(parts, "year", join="outer").sortby("year")


def with_dates_of_snowmelt(
    fit: Fit, seasons: xr.DataArray, snowmelt: Source | None, notices: list[str]
) -> xr.DataArray:
    """Add the dates in `snowmelt`, and for other years the fit's. They are NaN where unknown."""
    model, fitted = phenology_of(fit), "snowmelt" in fit.data.coords
    if snowmelt is None and not fitted:
        return seasons
    if not fitted and model.hatching_dates == "estimated":
        raise InputError(
            "This run estimated hatching from hatching_day, and not from snowmelt. Leave "
            "--snowmelt out, or fit again with it."
        )
    days = np.full(seasons.sizes["year"], np.nan if fitted else model.hatching_day, float)
    if fitted:
        days = fit.data["snowmelt"].to_series().reindex(seasons["year"].values).to_numpy()
    if snowmelt is not None:
        given = with_snowmelt(seasons, snowmelt, model, notices, every_year=False)[
            "snowmelt"
        ].values
        if not fitted and np.isnan(given).any():
            notices.append(f"In years with no date of snowmelt, eggs hatch on day {days[0]:.0f}.")
        days = np.where(np.isnan(given), days, given)
    return seasons.assign_coords(snowmelt=("year", days))

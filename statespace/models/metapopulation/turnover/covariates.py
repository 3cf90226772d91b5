"""Where covariates act in a turnover model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import xarray as xr

from statespace.models.covariates import gaps_in
from statespace.models.formulas import Rate
from statespace.models.future_covariates import Timing
from statespace.models.metapopulation.survey.layout import (
    CELLS,
    VISITS,
    exists,
)
from statespace.models.metapopulation.survey.past_visits import visited
from statespace.models.metapopulation.survey.rates import PatchRate
from statespace.models.metapopulation.turnover.rates import a_year_on


def turnover_rates(year_effects: Collection[str], links: Mapping[str, str]) -> tuple[Rate, ...]:
    """The four rates. `links` has the scales of those whose effects do not add to a logit."""

    def rate(name: str) -> partial[PatchRate]:
        return partial(
            PatchRate,
            name,
            link=links.get(name, "logit"),
            logged=("area",),
            varies_by=("year",) if name in year_effects else (),
        )

    return (
        rate("initial")(title="initial occupancy", used=_first_year),
        rate("colonisation")(timing=Timing.NEXT_YEAR, used=_colonisable),
        rate("extinction")(timing=Timing.NEXT_YEAR, used=_lasting),
        rate("detection")(dims=VISITS, timing=Timing.SAME_YEAR, used=visited),
    )


def _first_year(data: xr.Dataset) -> xr.DataArray:
    return xr.DataArray(exists(data) & (np.arange(data.sizes["year"]) == 0), dims=CELLS)


def _colonisable(data: xr.Dataset) -> xr.DataArray:
    """No survey sees the change that follows the last year."""
    is_seen = np.arange(data.sizes["year"]) < data.sizes["year"] - 1
    return xr.DataArray(a_year_on(exists(data)) & is_seen, dims=CELLS)


def _lasting(data: xr.Dataset) -> xr.DataArray:
    return _colonisable(data) & exists(data)


def last_year_caveats(data: xr.Dataset, timings: Mapping[str, Timing]) -> list[str]:
    """Name the gaps that no fit meets, and that futures do not resample either."""
    said, habitat = [], exists(data)[:, -1]
    for name, timing in timings.items():
        if Timing.NEXT_YEAR in timing and set(data[name].dims) == set(CELLS):
            gaps = gaps_in(data[name].isel(year=-1)).to_numpy()[habitat]
            if gaps.any() and not gaps.all():
                said.append(
                    f"In the last year {name} is missing in {gaps.sum():,} of {len(gaps):,} "
                    "patches, where its mean effect stands in for the first step of a forecast."
                )
    return said

"""Where covariates act in a turnover model."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from functools import partial

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in
from statespace.models.covariates import gaps_in
from statespace.models.formulas import Rate
from statespace.models.future_covariates import Timing
from statespace.models.metapopulation.survey.layout import (
    CELLS,
    VISITS,
    exists,
    yearly_area,
)
from statespace.models.metapopulation.survey.past_visits import visited
from statespace.models.metapopulation.turnover.rates import a_year_on


class _PatchRate(Rate):
    """A rate for which ``area`` is each year's own, and whose formulas average no visits."""

    def column(self, data: xr.Dataset, name: str, in_formula: bool) -> xr.DataArray:
        if name.strip().casefold() == "visit" and "visit" not in {*data.dims, *data.variables}:
            raise InputError(
                f"{self.option} names visit, but these data keep only each year's totals, as no "
                "covariate differs between visits. Give the survey table a row for each visit, "
                "copy its number into a column such as round, and use C(round)."
            )
        if in_formula and self.averages(data, name):
            raise InputError(
                f"{name!r} cannot act on {self.words}, as it differs between the visits of a year. "
                "Move it to detection_covariates, or add a column with one value a year, such as "
                "its mean."
            )
        column = super().column(data, name, in_formula)
        if name_in(data, name) == "area" and "yearly_area" in data:
            return xr.DataArray(yearly_area(data), dims=CELLS, name=column.name)
        return column


def turnover_rates(year_effects: Collection[str], links: Mapping[str, str]) -> tuple[Rate, ...]:
    """The four rates. `links` has the scales of those whose effects do not add to a logit."""

    def rate(name: str) -> partial[Rate]:
        return partial(
            _PatchRate,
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

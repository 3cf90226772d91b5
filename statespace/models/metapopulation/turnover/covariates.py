"""Where covariates act in a turnover model, and what stands for them on visits not yet made."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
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
    each_visit,
    exists,
    yearly_area,
)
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
        rate("detection")(dims=VISITS, timing=Timing.SAME_YEAR, used=_visited),
    )


def _first_year(data: xr.Dataset) -> xr.DataArray:
    return xr.DataArray(exists(data) & (np.arange(data.sizes["year"]) == 0), dims=CELLS)


def _colonisable(data: xr.Dataset) -> xr.DataArray:
    """No survey sees the change that follows the last year."""
    is_seen = np.arange(data.sizes["year"]) < data.sizes["year"] - 1
    return xr.DataArray(a_year_on(exists(data)) & is_seen, dims=CELLS)


def _lasting(data: xr.Dataset) -> xr.DataArray:
    return _colonisable(data) & exists(data)


def _visited(data: xr.Dataset) -> xr.DataArray:
    if "visit" in data.dims:
        return xr.DataArray(each_visit(data).made, dims=VISITS)
    return data["occupied"].notnull()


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


class PastVisits:
    """The visits that were made, from which others take their wind, observer and so on.

    A visit of average conditions would find a patch more or less often than visits do on average.

    Parameters
    ----------
    data : xarray.Dataset
    names : iterable of str
        Columns of it. Those that are not by visit are passed over.
    visit : int, optional
        Take only the visits at this position in their year.
    """

    def __init__(self, data: xr.Dataset, names: Iterable[str], visit: int | None = None) -> None:
        made = each_visit(data).made
        if visit is not None and made[:, :, visit].any():
            made = made & (np.arange(made.shape[2]) == visit)
        self._columns = {
            name: np.broadcast_to(data[name].variable.set_dims(VISITS).values, made.shape)[made]
            for name in names
            if "visit" in data[name].dims and made.any()
        }
        # The visits of a patch lie together. One that had none takes from them all.
        own = made.sum(axis=(1, 2))
        self._first = np.where(own > 0, own.cumsum() - own, 0)
        self._count, self._total = np.where(own > 0, own, own.sum()), own.sum()

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> dict[str, np.ndarray]:
        """One whole visit for each (patch, year). Further patches than the data's are new ones."""
        if not self._columns:
            return {}
        added = 0, shape[0] - len(self._first)
        first = np.pad(self._first, added)[:, None]
        count = np.pad(self._count, added, constant_values=self._total)[:, None]
        chosen = first + rng.integers(count, size=shape)
        return {name: column[chosen] for name, column in self._columns.items()}


def with_every_visit(design: xr.Dataset, data: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """A `design` to simulate on, with covariates for the visits that `data` did not make."""
    names = [str(n) for n, c in design.items() if c.attrs.get("covariate") and c.ndim == 3]
    if not names:
        return design
    made = _visited(data).assign_coords(year=data["year"])
    unmade = ~made.reindex(year=design["year"], fill_value=False).to_numpy()
    drawn = [PastVisits(data, names, v).draw(unmade.shape[:2], rng) for v in range(unmade.shape[2])]
    for name in drawn[0]:
        column, others = design[name].transpose(*VISITS), np.stack([d[name] for d in drawn], 2)
        design = design.assign({name: column.copy(data=np.where(unmade, others, column))})
    return design

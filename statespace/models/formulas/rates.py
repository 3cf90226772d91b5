"""What a model says about each quantity on which covariates act."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in
from statespace.models.covariates import find, is_text
from statespace.models.future_covariates import Timing

_OF_PLACES = ("network", "x", "y")


@dataclass(frozen=True)
class Rate:
    """Something that covariates shift.

    Attributes
    ----------
    name : str or None
        "extinction" has the option ``extinction_covariates``, and slopes ``extinction_on_...``.
        None is for a model with one rate: the option ``covariates``, and slopes ``..._effect``.
    dims : tuple of str
        The axes of its arrays. A covariate may be given by any of them, and by no other. The data
        need not have them all.
    link : str
        The scale on which effects add up, for the slopes' unit.
    title : str
        In words, if not its name: "initial occupancy".
    timing : Timing, optional
        Which year's result a year's covariates bear on. None if they have no part in futures.
    used : callable, optional
        From the data, the cells whose values matter, such as the visits that were made. The others
        set no level or knot, and may hold anything.
    also : tuple of str
        Variables that may serve though no reader marked them as covariates. A formula may also
        name any of `dims`, and ``network``, ``x`` and ``y``.
    logged : tuple of str
        Columns that stand for their logarithms in a list of names, though not in a formula.
    varies_by : tuple of str
        Groups for which the model gives it a random effect already, such as "year".
    prior, spread_prior : str
        The default priors of a slope, and of the sd of a random effect.
    """

    name: str | None
    dims: tuple[str, ...] = ("patch", "year")
    link: str = "logit"
    title: str = ""
    timing: Timing | None = None
    used: Callable[[xr.Dataset], xr.DataArray] | None = None
    also: tuple[str, ...] = ()
    logged: tuple[str, ...] = ()
    varies_by: tuple[str, ...] = ()
    prior: str = "Normal(0, 1)"
    spread_prior: str = "HalfNormal(1)"

    @property
    def option(self) -> str:
        """The option that holds its formula."""
        return "covariates" if self.name is None else f"{self.name}_covariates"

    @property
    def words(self) -> str:
        """What to call it in a sentence."""
        return self.title or self.name or "the rate"

    def column(self, data: xr.Dataset, name: str, in_formula: bool) -> xr.DataArray:
        """Look a column up, or refuse it and name those that would do."""
        also = [*self.also, *self.logged, *((*self.dims, *_OF_PLACES) if in_formula else ())]
        own = name_in(data, name)
        if in_formula and own in self.dims and own in data.dims and own not in data.variables:
            return xr.DataArray(1.0 + np.arange(data.sizes[own]), dims=own, name=name)
        sizes = range(1, len(self.dims) + 1)
        levels = [dims for size in sizes for dims in itertools.combinations(self.dims, size)]
        if self.averages(data, name):
            if is_text(data[own]) or data[own].ndim == 1:
                raise InputError(
                    f"{own!r} cannot act on {self.words}, as it differs between the visits of a "
                    "year. Add a column with one value a year."
                )
            yearly = data[own].isel(visit=0, drop=True)
            means = mean_of_visits(data[own].transpose(..., "visit").to_numpy())
            data = data.assign({own: yearly.copy(data=means)})
        return find(data, name, also=also, given_by=levels, acts_on=self.words, text=True)

    def averages(self, data: xr.Dataset, name: str) -> bool:
        """Whether a column was recorded at each visit, though this rate has one value a year."""
        own = name_in(data, name)
        return own in data.variables and "visit" in set(data[own].dims) - set(self.dims)

    def laid_out(self, column: xr.DataArray) -> np.ndarray:
        """A column's values along `dims`, with a length of 1 where it lacks one."""
        return column.variable.set_dims(self.dims).to_numpy()

    def used_cells(self, data: xr.Dataset, future: bool = False) -> np.ndarray:
        """Where values matter, along `dims`: for the observations, or else for the `future`."""
        if future and self.timing is not None:
            used = data["year"].copy(data=self.timing.needed(data["year"].to_numpy()))
        elif future or self.used is None:
            used = xr.DataArray(not future)
        else:
            used = self.used(data)
        others = [dim for dim in used.dims if dim not in self.dims]
        return self.laid_out(used.any(others) if others else used).astype(bool)

    def values(self, column: xr.DataArray, used: np.ndarray) -> np.ndarray:
        """As `laid_out`, and without whatever stands at the visits that are not `used`."""
        values = self.laid_out(column)
        if "visit" not in column.dims or column.ndim == 1:
            return values
        shared = tuple(axis for axis, dim in enumerate(self.dims) if dim not in column.dims)
        made = used.any(axis=shared, keepdims=True)
        return np.where(made, values, "" if is_text(values) else np.nan)


def mean_of_visits(values: np.ndarray) -> np.ndarray:
    """The mean of the known values along the last axis; NaN where there is none."""
    known = (~np.isnan(values)).sum(axis=-1)
    return np.nansum(values, axis=-1) / np.where(known > 0, known, np.nan)

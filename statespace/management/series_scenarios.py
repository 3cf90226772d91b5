"""Scenarios for yearly counts: their files, and the plans that they become."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Literal, Self

import numpy as np
import pydantic
import xarray as xr
from pydantic import BeforeValidator, Field

from statespace.errors import InputError
from statespace.management.scenario_file import (
    OR_NUMBER,
    OR_ONE,
    Losses,
    ScenarioSource,
    ScenarioTable,
    parse_scenario,
)
from statespace.models.column_options import name_in
from statespace.models.covariates import is_text
from statespace.models.density import process
from statespace.models.density.base import StateSpaceModel
from statespace.models.density.plans import SeriesPlan, as_of
from statespace.models.plan import Catastrophe
from statespace.models.priors import BOUNDS
from statespace.wording import listed, percent, readable

_EVERY = "every"
_OF_COUNTING = ("observation_sd", "survey_")


def _in_plain_words(given: object, validate: pydantic.ValidatorFunctionWrapHandler) -> object:
    try:
        return validate(given)
    except pydantic.ValidationError:
        raise ValueError(f'give whole years from 0, as in [1, 2], or "{_EVERY}"') from None


_Years = Annotated[
    list[pydantic.NonNegativeInt | Literal["every"]],
    OR_ONE,
    Field(min_length=1),
    pydantic.WrapValidator(_in_plain_words),
]


class AtSites(ScenarioTable):
    """Some sites by name, or else all of them."""

    sites: Annotated[list[str], OR_ONE, Field(min_length=1)] | None = None

    @property
    def where(self) -> str:
        """The sites, to end a phrase."""
        return f" at {listed(self.sites)}" if self.sites else ""

    def chosen(self, data: xr.Dataset) -> np.ndarray:
        """Which of the data's sites (bool) these are."""
        known = list(map(str, data["site"].values))
        for name in self.sites or ():
            if name not in known:
                raise InputError(f"there is no site {name!r}. Choose from {listed(known)}.")
        return np.isin(known, self.sites or known)


class InYears(AtSites):
    years_from_now: _Years

    @property
    def when(self) -> str:
        """The sites and years, to end a phrase."""
        where = f" at each of {listed(self.sites)}" if self.sites else " at each site"
        if _EVERY in self.years_from_now:
            return f"{where}, every year"
        return f"{where}, {listed(map(str, self.years_from_now))} year(s) from now"

    def cells(self, data: xr.Dataset, steps: int) -> np.ndarray:
        """Where and when (site, step) this happens."""
        years = [year for year in self.years_from_now if isinstance(year, int)]
        if len(set(years)) < len(years) or 0 < len(years) < len(self.years_from_now):
            raise InputError('years_from_now names a year twice. List each once, or write "every".')
        if years and max(years) >= steps:
            raise InputError(
                f"what is done {max(years)} years from now has no effect within the {steps} "
                "simulated. Count from the last year of the data, which is 0, or add steps."
            )
        return np.outer(self.chosen(data), np.isin(np.arange(steps), years or np.arange(steps)))


class Release(InYears):
    animals: float = Field(gt=0)
    years_from_now: _Years = Field(default=[1])


class Removal(InYears):
    animals: float | None = Field(None, gt=0)
    share: float | None = Field(None, gt=0, le=1)

    @pydantic.model_validator(mode="after")
    def _has_one_size(self) -> Self:
        if (self.animals is None) == (self.share is None):
            raise ValueError("give either `animals` or `share`")
        return self


class Change(AtSites):
    """A parameter's new value, or a factor on it, or a number added to it."""

    value: float | None = None
    factor: float | None = Field(None, ge=0)
    shift: float | None = None

    @pydantic.model_validator(mode="after")
    def _one_way(self) -> Self:
        if [self.value, self.factor, self.shift].count(None) != 2:
            raise ValueError("give one of `value`, `factor` and `shift`")
        return self

    def phrase(self, name: str) -> str:
        """What this does to the parameter `name`."""
        if self.value is not None:
            return f"set {name} to {self.value:g}{self.where}"
        if self.factor is not None:
            return f"multiply {name} by {self.factor:g}{self.where}"
        return f"shift {name} by {self.shift:+g}{self.where}"


class Shift(AtSites):
    shift: float


class Disaster(AtSites, Losses):
    pass


# ``plants = 1000`` is short for ``plants = {value = 1000}``.
_OR_VALUE = BeforeValidator(lambda item: item if isinstance(item, Mapping) else {"value": item})


class SeriesScenario(ScenarioTable):
    """The contents of a scenario file; docs/series-viability.md explains them."""

    name: str = Field(min_length=1)
    release: Annotated[list[Release], OR_ONE] = Field(default=[])
    removal: Annotated[list[Removal], OR_ONE] = Field(default=[])
    parameters: dict[str, Annotated[Change, _OR_VALUE]] = Field(default={})
    covariates: dict[str, Annotated[Shift, OR_NUMBER]] = Field(default={})
    catastrophe: Annotated[list[Disaster], OR_ONE] = Field(default=[])

    def changes(self) -> list[str]:
        """What the scenario does, in phrases."""
        phrases = [f"release {c.animals:g} animals{c.when}" for c in self.release]
        phrases += [
            f"remove {100 * c.share:g}% of the animals{c.when}"
            if c.share
            else f"remove {c.animals:g} animals{c.when}"
            for c in self.removal
        ]
        phrases += [change.phrase(name) for name, change in self.parameters.items()]
        phrases += [f"shift {n} by {c.shift:+g}{c.where}" for n, c in self.covariates.items()]
        return phrases + [
            f"lose {100 * c.share_lost:g}% of the animals{c.where}, with a yearly chance of "
            f"{100 * c.chance:g}%"
            for c in self.catastrophe
        ]

    def plan(self, model: StateSpaceModel, data: xr.Dataset, steps: int) -> SeriesPlan:
        """The scenario as arrays, if the model would feel each part of it."""
        released, removed, spared = (
            np.full((data.sizes["site"], steps), x) for x in (0.0, 0.0, 1.0)
        )
        try:
            for release in self.release:
                released += release.animals * release.cells(data, steps)
            for removal in self.removal:
                removed += (removal.animals or 0) * removal.cells(data, steps)
                spared *= 1 - (removal.share or 0) * removal.cells(data, steps)
            return SeriesPlan(
                released=released,
                removed=removed,
                share_removed=1 - spared,
                parameters={n: _linear(n, c, model, data) for n, c in self.parameters.items()},
                covariate_shifts=self._shifts(model, data),
                catastrophes=tuple(
                    Catastrophe(c.chance, c.share_lost, c.chosen(data)) for c in self.catastrophe
                ),
            )
        except InputError as error:
            raise InputError(f"Scenario {self.name!r}: {error}") from None

    def _shifts(self, model: StateSpaceModel, data: xr.Dataset) -> dict[str, np.ndarray]:
        used = {name_in(data, name) for each in model.formulas.values() for name in each.columns}
        numbers = sorted(name for name in used - {"year"} if not is_text(data[name]))
        shifts = {}
        for written, change in self.covariates.items():
            if (name := name_in(data, written)) not in numbers:
                raise InputError(
                    f"{written!r} is no covariate of numbers in this fit, so it cannot be shifted. "
                    + (f"Choose from {listed(numbers)}." if numbers else "Fit the model with it.")
                )
            if name in shifts:
                raise InputError(f"{name} is shifted twice. Keep one.")
            shifts[name] = change.shift * change.chosen(data)
        return shifts


_HINTS = {
    "release": "A [[release]] has `animals`, and may have `years_from_now` and `sites`. ",
    "removal": 'A [[removal]] has `animals` or `share`, and `years_from_now`: [0, 1] or "every". ',
    "parameters": "Write `plants = 1000`, `plants = {factor = 0.5}` or `plants = {shift = -9}`. ",
}
_KEYS = "release, removal, parameters, covariates, catastrophe"


def read_series_scenario(source: ScenarioSource) -> SeriesScenario:
    """Parse a scenario, which is named after its file unless it says otherwise."""
    other = f"A scenario for yearly counts has: {_KEYS}. "
    scenario = parse_scenario(source, SeriesScenario, _HINTS, "docs/series-viability.md", other)
    if not scenario.changes():
        raise InputError(f"Scenario {scenario.name!r} changes nothing. Give it one of: {_KEYS}.")
    return scenario


def _linear(
    name: str, change: Change, model: StateSpaceModel, data: xr.Dataset
) -> tuple[np.ndarray, np.ndarray]:
    """For each site, the factor on a parameter and what is then added to it."""
    names = [p.name for p in model.site_parameters if not p.name.startswith(_OF_COUNTING)]
    if name not in names:
        raise InputError(
            f"no parameter {name!r} acts on this model's populations. Choose from "
            f"{', '.join(names)}."
        )
    if name == process.TREND.name and model.in_force.trend and process.DRIFTING not in names:
        raise InputError(
            "a trend can be changed from the present on only where it moves a capacity. Fit a "
            "model that has one, such as ricker."
        )
    factor, added = 0.0, change.value
    if added is None:
        factor, added = 1.0 if change.factor is None else change.factor, change.shift or 0.0
    chosen = change.chosen(data)
    return np.where(chosen, factor, 1.0), np.where(chosen, added, 0.0)


def check_against_fit(
    name: str, plan: SeriesPlan, model: StateSpaceModel, data: xr.Dataset, table: np.ndarray
) -> list[str]:
    """Refuse a plan that the values (draw, site, column) cannot follow; say what it assumes."""
    table = as_of(table, model.columns, model.conditions(data).time[-1])[0]
    notes, changed = [], plan.changed(table, model.columns)
    for p in (p for p in model.site_parameters if p.name in plan.parameters):
        before, after = (each[..., model.columns.index(p.name)] for each in (table, changed))
        low, high = BOUNDS[p.support]
        if (outside := ((after < low) | (after > high)).any(axis=1)).any():
            raise InputError(
                f"Scenario {name!r} takes {p.name} out of its range, {low:g} to {high:g}, in "
                f"{percent(outside.mean())} of the draws. Make the change smaller, or set a value."
            )
        if (before == after).all():
            raise InputError(
                f"Scenario {name!r} leaves {p.name} as it is, at {readable(np.median(before))}. "
                "Set another value."
            )
        if (set_here := plan.parameters[p.name][0] == 0).any() and np.ptp(before, axis=0).any():
            lower, upper = map(readable, np.quantile(before[:, set_here], [0.025, 0.975]))
            notes.append(
                f"“{name}” sets {p.name}, whose estimate is {lower} to {upper} (95%). So how large "
                "a change that is, and even its direction, may be uncertain; a `factor` is not."
            )
    for column, shift in plan.covariate_shifts.items():
        low, high = float(data[column].min()), float(data[column].max())
        shifted = data[column] + xr.DataArray(shift, dims="site")
        if shifted.min() < low or shifted.max() > high:
            notes.append(
                f"“{name}” takes {column} beyond the {readable(low)} to {readable(high)} that the "
                "fit saw, so its effect is extrapolated."
            )
    return notes

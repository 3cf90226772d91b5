"""The conditions of the years to come, and what they assume.

Covariates follow `statespace.models.future_covariates`. Effort and removals are decisions and not
weather, so they are never resampled: what is not given stays as it last was.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in
from statespace.models.density import records
from statespace.models.density.conditions import (
    COUNT,
    EFFORT,
    KNOWN_VARIANCE,
    LIMIT,
    Conditions,
    carried_on,
)
from statespace.models.density.spec import CountModel
from statespace.models.formulas import RateFormula
from statespace.models.formulas.model import applied_to
from statespace.models.future_covariates import ComingYears
from statespace.wording import readable, spans


def with_coming_years(
    model: CountModel,
    data: xr.Dataset,
    ahead: xr.Dataset,
    draws: int,
    rng: np.random.Generator,
    shifts: Mapping[str, np.ndarray] | None = None,
) -> Conditions:
    """The conditions of the data's years, and of those of `ahead` after them.

    `shifts` (site, year of `ahead`) are added to the covariates that they name.
    """
    past, steps = model.conditions(data), ahead.sizes["year"] - 1
    coming = np.repeat(past.records[:, -1:], steps, axis=1)
    coming[..., COUNT] = np.nan
    if model.in_force.effort:
        coming[..., 0, EFFORT] = _effort(model.in_force.effort, past, ahead)[1]
    if model.in_force.known_se:
        for field in (KNOWN_VARIANCE, LIMIT):
            coming[..., field] = np.median(past.records[..., field], axis=1, keepdims=True)
    removed = (
        _removals(model.in_force.removals, ahead)[1]
        if model.in_force.removals
        else np.zeros(coming.shape[:2])
    )
    return past._replace(
        covariates=_covariates(
            past.covariates, data, ahead, model.formulas.values(), shifts or {}, draws, rng
        ),
        records=np.concatenate([past.records, coming], axis=1),
        removed=np.concatenate([past.removed, removed], axis=1),
        time=np.append(past.time, past.time[-1] + 1 + np.arange(steps)),
    )


def assumptions(model: CountModel, data: xr.Dataset, ahead: xr.Dataset) -> list[str]:
    """Say what stands for effort, removals and the kind of count in the years to come."""
    said, years = [], ahead["year"].values
    if model.in_force.effort:
        given, used = _effort(model.in_force.effort, model.conditions(data), ahead)
        said += _sources(f"Effort ({model.in_force.effort})", years[1:], given, used)
        said.append("The forecast count is for that effort, and abundance for one unit of it.")
    if model.in_force.removals:
        given, used = _removals(model.in_force.removals, ahead)
        said += _sources(f"The number removed ({model.in_force.removals})", years[:-1], given, used)
        said.append(
            "Each year's abundance is before its removals. They go on however small the population "
            "becomes, and end it if they exceed it."
        )
    if model.in_force.known_se:
        said.append("Forecast counts have the median relative error of the past ones.")
    if surveys := records.surveys_of(data):
        said.append(
            f"The forecast count is one of the survey {surveys[0]}, and abundance is on the scale "
            f"of {model.in_force.surveys[0]}."
        )
    elif records.has_records(data):
        said.append("The forecast count is that of one visit.")
    return said


def _effort(name: str, past: Conditions, ahead: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Where the effort of each coming year is given, and that which is used (site, year)."""
    given = _planned(ahead, name)[:, 1:]
    return ~np.isnan(given), carried_on(past.records[:, -1, 0, EFFORT], given)


def _removals(name: str, ahead: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The same for removals, from the data's last year to the last but one to come."""
    given = _planned(ahead, name)[:, :-1]
    return ~np.isnan(given), carried_on(np.zeros(len(given)), given)


def _planned(ahead: xr.Dataset, name: str) -> np.ndarray:
    given = records.by_year(ahead, name_in(ahead, name))
    if (negative := (given < 0).any(axis=0)).any():
        raise InputError(
            f"{name} is negative in {spans(ahead['year'].values[negative])}. Correct it."
        )
    return given


def _sources(subject: str, years: np.ndarray, given: np.ndarray, used: np.ndarray) -> list[str]:
    said = []
    if given.any():
        said.append(f"{subject} is as given for {spans(years[given.any(axis=0)])}.")
    if not given.all():
        low, high = readable(used[~given].min()), readable(used[~given].max())
        where = ", at some sites or all" if (given.any(axis=0) & ~given.all(axis=0)).any() else ""
        said.append(
            f"{subject} is not given for {spans(years[~given.all(axis=0)])}{where}, and is taken "
            f"to stay as in the year before: {low if low == high else f'{low} to {high}'} a year. "
            "To give other values, use --future (future= in Python)."
        )
    return said


def _covariates(
    past: np.ndarray,
    data: xr.Dataset,
    ahead: xr.Dataset,
    formulas: Collection[RateFormula],
    shifts: Mapping[str, np.ndarray],
    draws: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """The terms (draw, site, year, term), in the data's years and those after."""
    sites, years = len(past), ahead.sizes["year"]
    predictors = [applied_to(each.settled(data), ahead, future=True) for each in formulas]
    columns = {p.names[name]: values for p in predictors for name, values in p.raw.items()}
    columns |= ComingYears(data, ahead, columns).draw(rng, draws)
    columns |= {name: columns[name] + shift for name, shift in shifts.items()}
    # The terms are computed for all draws at once, as if each draw's sites were further sites.
    stacked = {
        name: np.broadcast_to(values, (draws, sites, years)).reshape(-1, years)
        for name, values in columns.items()
    }
    terms = [each.under(stacked).matrix((draws * sites, years)) for each in predictors]
    coming = np.concatenate(terms, axis=-1).reshape(draws, sites, years, past.shape[-1])[:, :, 1:]
    return np.concatenate([np.broadcast_to(past, (draws, *past.shape)), coming], axis=2)

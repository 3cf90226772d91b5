"""Replicates, predictions, hidden states and forecasts of any `StateSpaceModel`.

A `table` holds parameter values (draw, site, column). States are (variable, draw, site), and
with a year as the last axis where they cover many.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from statespace.models.density import records
from statespace.models.density.coming_years import with_coming_years
from statespace.models.density.conditions import COUNT
from statespace.models.density.populations import Populations, require_room
from statespace.models.density.spec import CountModel
from statespace.models.density.stretches import Stretches
from statespace.models.future_covariates import years_ahead
from statespace.models.learning import Row

if TYPE_CHECKING:
    from statespace.models.density.particles.generic import Filters

_DIMS = ("draw", "site", "year")
_CELLS_PER_BATCH = 2_000_000


def replicate(
    model: CountModel, data: xr.Dataset, table: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    """Counts where the data have them, from populations that start as the first counts suggest."""
    stretches, conditions = model.stretches(data), model.conditions(data)
    first = stretches.bounds[:-1]
    site, year = stretches.site[first], stretches.year[first]
    error = table[:, site, model.columns.index("observation_sd")]
    spread = np.sqrt(stretches.rough_variance[first] + error**2)
    sizes = np.full((*table.shape[:2], data.sizes["year"]), np.nan)
    sizes[:, site, year] = np.exp(rng.normal(stretches.rough[first], spread))
    run = Populations(model, stretches, table, conditions, rng)
    _, counts = run.project(run.started(sizes))
    # What was counted with no effort is left out of the model, and stays the zero that it was.
    observed = records.by_record(data, "count")
    counts = np.where(np.isnan(conditions.records[..., COUNT]), observed, counts)
    replicates = _labelled(data, count=records.yearly_count(data, counts))
    if records.has_records(data):
        replicates[records.EACH_COUNT] = ((*_DIMS, "record"), counts)
    return replicates


def predict(
    filters: Filters,
    data: xr.Dataset,
    table: np.ndarray,
    rng: np.random.Generator,
    sites: np.ndarray | None = None,
) -> xr.Dataset:
    """One-step-ahead densities and samples; NaN but at `sites` (bool), if those are given."""
    model, stretches = filters.model, filters.stretches
    log_density, states = _filter(filters, data, table, rng, sites)
    conditions = model.conditions(data)
    run = Populations(model, stretches, table, conditions, rng)
    made = conditions.made
    sample = np.full(log_density.shape, np.nan)
    for year in range(1, data.sizes["year"]):
        advanced = run.advance(states[..., year - 1], year)
        counts = np.where(made[:, year], run.observe(advanced, year), np.nan)
        sample[..., year] = records.yearly_count(data, counts)
        # After a site's last count there is no filter, and its population just runs on.
        states[..., year] = np.where(np.isnan(states[0, ..., year]), advanced, states[..., year])
    first = stretches.bounds[:-1]
    for result in (log_density, sample):
        result[:, stretches.site[first], stretches.year[first]] = np.nan
    return _labelled(
        data, log_density=np.where(conditions.counted, log_density, np.nan), sample=sample
    )


def predicted_rows(
    filters: Filters,
    data: xr.Dataset,
    draws: xr.Dataset,
    sites: np.ndarray,
    rng: np.random.Generator,
) -> Iterator[Row]:
    """The rows of a `statespace.models.learning.Learner`."""
    table = filters.model.site_table(data, draws, rng)
    size = max(_CELLS_PER_BATCH // data["count"].size, 1)
    starts = range(0, len(table), size)
    for start, stream in zip(starts, rng.spawn(len(starts)), strict=True):
        batch = predict(filters, data, table[start : start + size], stream, sites)
        for density, sample in zip(
            batch["log_density"].values, batch["sample"].values, strict=True
        ):
            # A stretch's first count only says where it starts, and is no evidence.
            evidence = np.where(np.isnan(density), 0.0, density)
            yield {"log_density": density, "sample": sample, "evidence": evidence}


def smooth(
    filters: Filters, data: xr.Dataset, table: np.ndarray, rng: np.random.Generator
) -> xr.Dataset:
    """Abundance from the first to the last count of each stretch."""
    abundance = np.full((*table.shape[:2], data.sizes["year"]), np.nan)
    if (paths := filters.joint_paths(table, rng)) is not None:
        abundance[:, filters.stretches.site, filters.stretches.year] = paths
        return _labelled(data, abundance=abundance)
    for stretch, part in enumerate(filters.stretches.slices()):
        site, years = filters.sites[stretch], filters.stretches.year[part]
        abundance[:, site, years] = [filters.smooth(stretch, row, rng) for row in table[:, site]]
    return _labelled(data, abundance=abundance)


def forecast(
    filters: Filters,
    data: xr.Dataset,
    table: np.ndarray,
    steps: int,
    rng: np.random.Generator,
    ahead: xr.Dataset | None = None,
) -> xr.Dataset:
    """Run on from each site's last count."""
    past = data.sizes["year"]
    require_room(table.shape[0] * table.shape[1] * (past + steps))
    model, stretches = filters.model, filters.stretches
    states = states_so_far(filters, data, table, rng)
    ahead = years_ahead(data, steps) if ahead is None else ahead
    known = with_coming_years(model, data, ahead, len(table), rng)
    states = np.concatenate([states, np.full((*states.shape[:3], steps), np.nan)], axis=-1)
    abundance, count = Populations(model, stretches, table, known, rng).project(states)
    abundance, count = abundance[..., past:], count[..., past:, 0]
    years = data["year"].values[-1] + 1 + np.arange(steps)
    detected = np.where(np.isnan(count), np.nan, count > 0)
    return _labelled(data, years, p_detected=detected, abundance=abundance, count=count)


def states_so_far(
    filters: Filters, data: xr.Dataset, table: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """States by year, of which each site's last is a draw given all its counts."""
    if (paths := filters.joint_paths(table, rng)) is None:
        return _filter(filters.for_forecasts(), data, table, rng)[1]
    return _states_along(paths, filters.stretches, filters.model.state_size, data)


def _states_along(
    paths: np.ndarray, stretches: Stretches, lags: int, data: xr.Dataset
) -> np.ndarray:
    """States that hold each year's abundance and those before it, from paths (draw, cell)."""
    states = np.full((lags, len(paths), data.sizes["site"], data.sizes["year"]), np.nan)
    for part in stretches.slices():
        site, years = stretches.site[part.start], stretches.year[part]
        for lag in range(min(lags, len(years))):
            states[lag][:, site, years[lag:]] = paths[:, part.start : part.stop - lag]
    return states


def _filter(
    filters: Filters,
    data: xr.Dataset,
    table: np.ndarray,
    rng: np.random.Generator,
    sites: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each count's log density given those before, and a state given the counts so far."""
    log_density = np.full((*table.shape[:2], data.sizes["year"]), np.nan)
    states = np.full((filters.model.state_size, *log_density.shape), np.nan)
    parts = filters.stretches.slices()
    # Each run has its own stream, so that later counts do not shift the next run's random numbers.
    for stretch, (part, stream) in enumerate(zip(parts, rng.spawn(len(parts)), strict=True)):
        site, years = filters.sites[stretch], filters.stretches.year[part]
        if sites is not None and not sites[site]:
            continue
        span = slice(years[0], years[-1] + 1)
        for draw, own in enumerate(stream.spawn(len(table))):
            log_density[draw, site, span], states[:, draw, site, span] = filters.run(
                stretch, table[draw, site], own
            )
    return log_density, states


def _labelled(
    data: xr.Dataset, years: np.ndarray | None = None, **arrays: np.ndarray
) -> xr.Dataset:
    coords = {"site": data["site"].values, "year": data["year"].values if years is None else years}
    return xr.Dataset({name: (_DIMS, array) for name, array in arrays.items()}, coords)

"""When an invasion will reach each part of a habitat map, from given values or from a fit."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import binary_dilation

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit, inherited_caveats, open_fit, warn_of_priors
from statespace.io import limits
from statespace.io.grids import LON_LAT, convert
from statespace.io.rasters import Raster
from statespace.models.arguments import check_count, check_range
from statespace.models.spread.fitted.counts import SpreadCounts
from statespace.models.spread.fitted.map_future import MapFuture
from statespace.models.spread.fitted.map_model import SpreadMap
from statespace.models.spread.fitted.range import Spread
from statespace.models.spread.habitat_maps import HabitatMap, Readable, rated, read_cover
from statespace.models.spread.theory.map_invasion import Arrivals, Invader, invade_map
from statespace.models.spread.theory.settings import as_keywords
from statespace.models.spread.theory.speeds import asymptotic_speed
from statespace.progress import Progress
from statespace.wording import counted, listed, readable

_DRAWS = 100
_MOST_STEPS = 10_000
_LEVELS = {"median": 0.5, "lower": 0.025, "upper": 0.975}
_NO_SMALLEST_POPULATION = (
    "Any density, however far below one animal, founds a population here. So gaps in the habitat "
    "may be crossed too soon, or when they never would be. Set least_density, and compare."
)

_Settings = dict[str, object]


@dataclass(frozen=True, eq=False, repr=False)
class ArrivalMap(Displayed):
    """When each cell of a map is reached.

    Attributes
    ----------
    habitat : Raster
        The maps below lie on the cells of its ``values``, and are NaN where it has no data.
    median, lower, upper : numpy.ndarray
        The year of arrival and its 95% interval. Infinite if later than the last year.
    chance : numpy.ndarray
        The share of the simulations in which the cell was reached.
    table : pandas.DataFrame
        By ``year``, the ``area_reached`` so far (km²): the median, and its 95% interval.
    sites : numpy.ndarray
        The x, y of each release, or of the fitted origin, in the map file's coordinates.
    first_year : int or None
        Of a fitted invasion that goes on, whose years are the calendar's. Otherwise they count
        from the release.
    settings : pandas.DataFrame
        Each value used (its median, if it varies), and where it came from.
    draws : int
        How many invasions were simulated.
    fit : Fit or None
    finding : str
    warnings, notices : tuple of str
    """

    habitat: Raster
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    chance: np.ndarray
    table: pd.DataFrame
    sites: np.ndarray
    first_year: int | None
    settings: pd.DataFrame
    draws: int
    fit: Fit | None
    finding: str
    warnings: tuple[str, ...]
    notices: tuple[str, ...]

    def _overview(self) -> Overview:
        return Overview(
            "A simulated invasion",
            pd.DataFrame(),
            ".table",
            unconverged="Do not rely on this map." if self.fit and not self.fit.converged else "",
            findings=[self.finding, *(f"Warning: {text}" for text in self.warnings)],
            notes=self.notices,
        )


class _Plan(NamedTuple):
    """The invasions to simulate. `areas` is the km² of each cell in which the species can breed."""

    habitat: Raster
    sites: np.ndarray
    first_year: int | None
    steps: int
    invasions: Iterable[Arrivals]
    draws: int
    areas: np.ndarray
    settings: pd.DataFrame
    warnings: list[str]
    notices: list[str]


def arrival_map(
    habitat: Raster | Readable | None = None,
    sites: ArrayLike | None = None,
    steps: int = 10,
    fit: FitSource | None = None,
    *,
    settings: Mapping[str, object] | None = None,
    lon_lat: bool = False,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> ArrivalMap:
    """Release a species on a habitat map, and find the year in which it reaches each cell.

    There is one generation a year: growth, then dispersal. Those who leave the map, or settle
    where it has no data, are lost.

    A fit of `SpreadMap` brings its own equation. Without `sites`, the invasion that it fitted goes
    on for `steps` years after the records, on its own grid unless there is a `habitat`.

    Parameters
    ----------
    habitat : Raster or path
        From `statespace.models.spread.read_habitat`, or a file of values from 0 to 1. For a fit
        that had a map: a file with the same kind of values, or one from ``read_cover``.
    sites : array_like
        The x, y of the release, or a row for each of several, in the map's coordinates.
    steps : int
        Years to simulate.
    fit : Fit or path, optional
        Of a spread model. Each simulation takes one posterior draw.
    settings : mapping, optional
        These take the place of fitted values. Without a fit, the first two are needed.

        - ``growth_rate``: R, the factor by which a sparse population grows in the best habitat.
        - ``variance`` (km², along one axis), ``kernel`` ("gaussian", "laplace", or "fat-tailed"
          with its ``degrees``) and ``dispersal_probability``.
        - ``poor_growth_rate`` (0), ``poor_variance``, ``poor_dispersal_probability``: at quality 0.
        - ``growth`` ("beverton-holt"), with its ``capacity`` (1) and any ``compensation`` or
          ``half_mating``; ``year_sd``, of log growth.
        - ``initial`` density (half the capacity), within a ``radius`` (km; the kernel's width).
        - ``threshold`` of detection (1% of the capacity); ``least_density`` that can breed (0).

        A fit of `SpreadMap` takes only the last two, ``habitat_classes`` and ``habitat_range``.
    lon_lat : bool
        The sites are longitude and latitude, whatever the map's coordinates.
    draws, seed : int, optional
        How many invasions to simulate (100), and their seed, if there is a fit or a ``year_sd``.
    progress : bool, optional

    Returns
    -------
    ArrivalMap

    Examples
    --------
    >>> folder = ss.bundled_path("data/invasion")
    >>> land = ss.models.spread.read_habitat(
    ...     folder / "simulated-land-cover.asc", classes=folder / "classes.csv"
    ... )
    >>> invader = {"growth_rate": 3, "variance": 2}
    >>> invasion = ss.arrival_map(land, (410_000, 6_715_000), 20, settings=invader)
    >>> float(invasion.median[land.cells(410_000, 6_715_000)])
    0.0
    """
    check_count("steps", steps)
    limits.require_at_most(steps, _MOST_STEPS, "years", "Use fewer steps.")
    check_count("draws", _DRAWS if draws is None else draws)
    check_count("seed", seed or 0, 0)
    run, rng = None if fit is None else open_fit(fit), np.random.default_rng(seed)
    cover = None if habitat is None else _as_habitat_map(habitat)
    points = None if cover is None or sites is None else _on_map(cover, sites, lon_lat)
    if run and isinstance(run.model, SpreadMap):
        if points is None and (sites is not None or lon_lat):
            raise InputError("A new release needs both a map (--habitat) and a site (--from).")
        plan = _plan_of_map_fit(run, cover, points, steps, settings or {}, draws or _DRAWS, rng)
    elif cover is None or points is None:
        raise InputError(
            "Give a map (--habitat) and a site of release (--from). Only a run of spread-map has "
            "its own."
        )
    else:
        plan = _plan_of_release(run, cover, points, steps, settings or {}, draws or _DRAWS, rng)
        if not run and plan.draws == 1 and (draws not in (None, 1) or seed is not None):
            plan.notices.append(
                "Without a fit or a year_sd nothing is left to chance: one run was made."
            )
    if run:
        warn_of_priors(run)
    return _carried_out(plan, run, progress)


def _as_habitat_map(habitat: Raster | Readable) -> HabitatMap:
    if isinstance(habitat, HabitatMap):
        return habitat
    return HabitatMap(**vars(habitat)) if isinstance(habitat, Raster) else read_cover(habitat)


def _carried_out(plan: _Plan, run: Fit | None, progress: bool | None) -> ArrivalMap:
    raster, known = plan.habitat, ~np.isnan(plan.habitat.values)
    limits.require_at_most(
        plan.draws * known.size, limits.ARRAY_VALUES, "cells times draws", "Use fewer draws."
    )
    years, cells = np.empty((plan.draws, *known.shape), "f4"), []
    with Progress("Invasions", progress, plan.draws, "invasions") as bar:
        for year, invasion in zip(years, plan.invasions, strict=True):
            year[:], cell, approximation = invasion
            cells.append(cell)
            bar.advance()

    table = _area_by_year(years, plan.steps, plan.areas)
    table.index += plan.first_year or 0
    chance = np.where(known, np.isfinite(years).mean(axis=0), np.nan)
    median, lower, upper = np.where(known, _quantiles(years), np.nan) + (plan.first_year or 0)
    notices = _method_notices(raster, chance, float(np.median(cells)), approximation)
    warnings = plan.warnings + _standstill(table) + (inherited_caveats(run) if run else [])
    return ArrivalMap(
        raster, median, lower, upper, chance, table, plan.sites, plan.first_year, plan.settings,
        plan.draws, run, _finding(table, plan), tuple(warnings),
        (*raster.notices, *plan.notices, *notices),
    )  # fmt: skip


def _plan_of_release(
    run: Fit | None,
    cover: HabitatMap,
    sites: np.ndarray,
    steps: int,
    settings: Mapping[str, object],
    draws: int,
    rng: np.random.Generator,
) -> _Plan:
    given = as_keywords(Invader, settings, complete=False)
    fitted, notices = list[_Settings]([{}]), list[str]()
    if run:
        fitted, notices = _fitted_settings(run, given, draws)
    elif given.get("year_sd"):
        fitted *= draws
    invaders = [Invader(**as_keywords(Invader, values | given)) for values in fitted]
    if replaced := [name for name in given if name in fitted[0]]:
        notices.append(f"Your settings took the place of the run's {listed(replaced)}.")
    raster, first = cover if cover.is_rated else rated(cover), invaders[0]
    check_range("The habitat's quality", raster.values[~np.isnan(raster.values)], 0, 1)
    rates = first.growth_rates(raster.values)
    traces_cross = (rates < 1).any() and not (first.least_density or first.half_mating)
    return _Plan(
        raster, sites, None, steps,
        (invade_map(raster, sites, invader, steps, rng) for invader in invaders), len(invaders),
        (rates > 0) * (raster.cell / 1000) ** 2, _settings_table(invaders, given, fitted[0]),
        [_NO_SMALLEST_POPULATION] if traces_cross else [], notices,
    )  # fmt: skip


def _plan_of_map_fit(
    run: Fit,
    cover: HabitatMap | None,
    sites: np.ndarray | None,
    steps: int,
    settings: Mapping[str, object],
    draws: int,
    rng: np.random.Generator,
) -> _Plan:
    assert isinstance(run.model, SpreadMap)
    sample = run.draws(draws)
    future = MapFuture(run.model, run.data, sample, cover, sites, settings)
    steps += future.past_years
    rows = {
        name: {"value": value, "from": "given" if name in settings else "the run"}
        for name, value in future.settings().items()
    }
    return _Plan(
        future.habitat, future.sites, future.first_year, steps,
        future.invasions(steps, rng), sample.sizes["draw"], future.areas,
        pd.DataFrame.from_dict(rows, orient="index").rename_axis("setting"),
        future.warnings + ([_NO_SMALLEST_POPULATION] if future.traces_cross else []),
        future.notices,
    )  # fmt: skip


def _fitted_settings(
    fit: Fit, given: Mapping[str, object], draws: int
) -> tuple[list[_Settings], list[str]]:
    """The settings of each posterior draw, and what is assumed in carrying them to a map."""
    model, sample = fit.model, fit.draws(draws)
    columns: dict[str, object]
    if isinstance(model, SpreadCounts):
        fields = {field.name for field in dataclasses.fields(Invader)}
        columns = {p.name: sample[p.name].values for p in model.parameters if p.name in fields}
        columns["growth_rate"] = np.exp(sample["intrinsic_rate"].values)
        columns |= {"growth": model.growth, "kernel": model.dispersal, "threshold": model.threshold}
        notice = "The release is that of your settings, and not the run's first year."
    elif isinstance(model, Spread):
        columns, notice = _from_speed(model, sample, given)
    else:
        raise InputError(
            f"An invasion needs a run of spread, spread-counts or spread-map, not of {model.name}. "
            "Or give no run, and set growth_rate and variance."
        )
    best = "The run knew nothing of habitat, so its estimates were taken for the map's best."
    return [dict(row) for row in pd.DataFrame(columns).to_dict("records")], [best, notice]


def _from_speed(
    model: Spread, sample: xr.Dataset, given: Mapping[str, object]
) -> tuple[dict[str, object], str]:
    """The variance at which the given growth and kernel have the fitted speed."""
    if model.expansion == "accelerating":
        raise InputError("An accelerating range has no one speed to carry to a map. Fit another.")
    if "growth_rate" not in given or "variance" in given:
        raise InputError(
            "Records of a range give a speed, and not growth and dispersal apart. Set growth_rate, "
            "and leave variance to follow from the two."
        )
    unit = Invader(**as_keywords(Invader, {**given, "variance": 1.0}))
    unit_speed = asymptotic_speed(
        unit.dispersal_kernel, unit.growth_rate, unit.dispersal_probability
    )
    if unit.growth == "allee" or unit.least_density or not 0 < unit_speed < math.inf:
        raise InputError(
            "A fitted speed fixes the variance only if some disperse, with no fat tail, Allee "
            "effect or least_density. Leave those out, or set variance and give no run."
        )
    name = "speed" if model.expansion == "linear" else "late_speed"
    return {"variance": (sample[name].values / unit_speed) ** 2}, (
        f"The variance was chosen to give the run's {name}, as that of one front. If the range was "
        "measured from end to end, this invasion is twice too fast. The noise in the run's yearly "
        "advance is left out."
    )


def _on_map(raster: Raster, sites: ArrayLike, lon_lat: bool) -> np.ndarray:
    """Rows of x, y in the file's coordinates."""
    check_range("A release site", sites, -math.inf)
    points = np.atleast_2d(np.asarray(sites, float))
    if points.shape[1:] != (2,) or not len(points):
        raise InputError("Give each release site as two numbers: x, y.")
    crs = LON_LAT if lon_lat else ""
    if (outside := points[raster.cells(points[:, 0], points[:, 1], crs)[0] < 0]).size:
        west, south, east, north = raster.file_grid.bounds
        raise InputError(
            f"The release site {outside[0, 0]:.10g} {outside[0, 1]:.10g} is off the map, whose x "
            f"runs from {west:.10g} to {east:.10g} and y from {south:.10g} to {north:.10g}. Give "
            "x before y; or longitude before latitude, with --lon-lat."
        )
    return np.column_stack(convert(points[:, 0], points[:, 1], crs, raster.crs))


def _quantiles(values: np.ndarray) -> np.ndarray:
    """Values that occur, with no interpolation, as "never" is infinite."""
    return np.quantile(values, list(_LEVELS.values()), axis=0, method="inverted_cdf")


def _area_by_year(years: np.ndarray, steps: int, cell_areas: np.ndarray) -> pd.DataFrame:
    added = [
        np.bincount(y[np.isfinite(y)].astype(int), cell_areas[np.isfinite(y)], steps + 1)
        for y in years
    ]
    areas = _quantiles(np.cumsum(added, axis=1))
    names = ["area_reached", "area_reached_lower", "area_reached_upper"]
    return pd.DataFrame(areas.T, pd.RangeIndex(steps + 1, name="year"), names)


def _finding(table: pd.DataFrame, plan: _Plan) -> str:
    median, lower, upper = map(readable, table.iloc[-1])
    spread = f" (95% of {plan.draws} simulations: {lower} to {upper})" if plan.draws > 1 else ""
    when = f"After {counted(plan.steps, 'year')}"
    if plan.first_year is not None:
        when = f"By {table.index[-1]}"
    return (
        f"{when} the species has reached {median} km²{spread}, of the "
        f"{readable(plan.areas.sum())} km² in which it can breed."
    )


def _standstill(table: pd.DataFrame) -> list[str]:
    area = table["area_reached"].to_numpy()
    if not area[-1]:
        return ["The density never reached the threshold. Check initial and threshold."]
    if len(area) > 2 and area[len(area) // 2] == area[-1]:
        return [
            f"No new cell was reached after year {table.index[np.argmax(area == area[-1])]}. The "
            "invasion has filled what it can reach, is held up, or has died out."
        ]
    return []


def _method_notices(
    raster: Raster, chance: np.ndarray, cell: float, approximation: str | None
) -> list[str]:
    notices = []
    if unknown := np.isnan(raster.grid.take(raster.values, raster.file_grid)).mean():
        notices.append(f"Cells with no data, {100 * unknown:.2g}% of the map, are lethal.")
    if (chance[binary_dilation(~raster.covered, border_value=1)] > 0).any():
        notices.append(
            "The invasion reached the map's edge. Those who cross it are lost, so any route "
            "outside the map is left out."
        )
    notices.append(
        f"The map's cells are {readable(raster.cell)} m wide, and the invasion was solved on "
        f"cells of {readable(1000 * cell)} m. {approximation or ''}".strip()
    )
    return notices


def _settings_table(
    invaders: list[Invader], given: Mapping[str, object], fitted: Mapping[str, object]
) -> pd.DataFrame:
    used = pd.DataFrame([dataclasses.asdict(one) | one.defaults for one in invaders])
    rows = {}
    for name, values in used.dropna(axis=1).items():
        value = values[0] if isinstance(values[0], str) else readable(float(values.median()))
        origin = "given" if name in given else "the run" if name in fitted else "default"
        rows[name] = {"value": value, "from": origin}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("setting")

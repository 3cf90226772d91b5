"""When an invasion will reach each part of a habitat map, from given values or from a fit."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass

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
from statespace.models.spread.fitted.range import Spread
from statespace.models.spread.theory.habitat_maps import read_habitat
from statespace.models.spread.theory.map_invasion import Invader, invade_map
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
    """Years from a release until each cell of a map is reached.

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
        The x, y of each release, in the map file's coordinates.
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


def arrival_map(
    habitat: Raster | str | os.PathLike[str],
    sites: ArrayLike,
    steps: int,
    fit: FitSource | None = None,
    *,
    settings: Mapping[str, float | str] | None = None,
    lon_lat: bool = False,
    draws: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> ArrivalMap:
    """Release a species on a habitat map, and find the year in which it reaches each cell.

    There is one generation a year: growth, then dispersal. Those who leave the map, or settle
    where it has no data, are lost.

    Parameters
    ----------
    habitat : Raster or path
        From `statespace.models.spread.read_habitat`, or a file of values from 0 to 1.
    sites : array_like
        The x, y of the release, or a row for each of several, in the map's coordinates.
    steps : int
        Years to simulate.
    fit : Fit or path, optional
        Of a spread model. Each simulation takes one posterior draw for the best habitat.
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
    >>> land = read_habitat(folder / "simulated-land-cover.asc", classes=folder / "classes.csv")
    >>> invader = {"growth_rate": 3, "variance": 2}
    >>> invasion = ss.arrival_map(land, (410_000, 6_715_000), 20, settings=invader)
    >>> float(invasion.median[land.cells(410_000, 6_715_000)])
    0.0
    """
    check_count("steps", steps)
    limits.require_at_most(steps, _MOST_STEPS, "years", "Use fewer steps.")
    check_count("draws", _DRAWS if draws is None else draws)
    check_count("seed", seed or 0, 0)
    given = as_keywords(Invader, settings or {}, complete=False)
    run, fitted, notices = None, list[_Settings]([{}]), list[str]()
    if fit is not None:
        run = open_fit(fit)
        fitted, notices = _fitted_settings(run, given, draws or _DRAWS)
        warn_of_priors(run)
    elif given.get("year_sd"):
        fitted *= draws or _DRAWS
    elif draws is not None or seed is not None:
        notices.append("Without a fit or a year_sd nothing is left to chance: one run was made.")
    invaders = [Invader(**as_keywords(Invader, values | given)) for values in fitted]
    if replaced := [name for name in given if name in fitted[0]]:
        notices.append(f"Your settings took the place of the run's {listed(replaced)}.")

    raster = habitat if isinstance(habitat, Raster) else read_habitat(habitat)
    known = ~np.isnan(raster.values)
    check_range("The habitat's quality", raster.values[known], 0, 1)
    points = _on_map(raster, sites, lon_lat)
    limits.require_at_most(
        len(invaders) * known.size, limits.ARRAY_VALUES, "cells times draws", "Use fewer draws."
    )
    years, cells, rng = (
        np.empty((len(invaders), *known.shape), "f4"),
        [],
        np.random.default_rng(seed),
    )
    with Progress("Invasions", progress, len(invaders), "invasions") as bar:
        for year, invader in zip(years, invaders, strict=True):
            year[:], cell, approximation = invade_map(raster, points, invader, steps, rng)
            cells.append(cell)
            bar.advance()

    cell_area = (raster.cell / 1000) ** 2
    table = _area_by_year(years, steps, cell_area)
    chance = np.where(known, np.isfinite(years).mean(axis=0), np.nan)
    median, lower, upper = np.where(known, _quantiles(years), np.nan)
    breeding = invaders[0].growth_rates(raster.values) > 0
    notices += _method_notices(raster, chance, float(np.median(cells)), approximation)
    warnings = _warnings(invaders[0], raster, table) + (inherited_caveats(run) if run else [])
    return ArrivalMap(
        raster, median, lower, upper, chance, table, points,
        _settings_table(invaders, given, fitted[0]), len(invaders), run,
        _finding(table, breeding.sum() * cell_area, len(invaders)),
        tuple(warnings), (*raster.notices, *notices),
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
            f"A new release needs a run of spread or spread-counts, and not of {model.name}. "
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


def _area_by_year(years: np.ndarray, steps: int, cell_area: float) -> pd.DataFrame:
    counts = [np.bincount(y[np.isfinite(y)].astype(int), minlength=steps + 1) for y in years]
    areas = _quantiles(np.cumsum(counts, axis=1) * cell_area)
    names = ["area_reached", "area_reached_lower", "area_reached_upper"]
    return pd.DataFrame(areas.T, pd.RangeIndex(steps + 1, name="year"), names)


def _finding(table: pd.DataFrame, habitable: float, draws: int) -> str:
    median, lower, upper = map(readable, table.iloc[-1])
    spread = f" (95% of {draws} simulations: {lower} to {upper})" if draws > 1 else ""
    return (
        f"After {counted(len(table) - 1, 'year')} the species has reached {median} km²{spread}, of "
        f"the {readable(habitable)} km² in which it can breed."
    )


def _warnings(invader: Invader, raster: Raster, table: pd.DataFrame) -> list[str]:
    warnings = []
    has_gaps = (invader.growth_rates(raster.values) < 1).any()
    if has_gaps and not (invader.least_density or invader.half_mating):
        warnings.append(_NO_SMALLEST_POPULATION)
    area = table["area_reached"].to_numpy()
    if not area[-1]:
        warnings.append("The density never reached the threshold. Check initial and threshold.")
    elif len(area) > 2 and area[len(area) // 2] == area[-1]:
        warnings.append(
            f"No new cell was reached after year {int(np.argmax(area == area[-1]))}. The invasion "
            "has filled what it can reach, is held up, or has died out."
        )
    return warnings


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

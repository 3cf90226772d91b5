"""The pictures, rasters and report of `statespace.arrival_map`."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from statespace.evaluation.arrival_maps import ArrivalMap
from statespace.io.destinations import noted_files
from statespace.io.grids import convert
from statespace.io.ownership import REPORT
from statespace.io.rasters import write_raster
from statespace.io.tables import write_table
from statespace.models.spread.fitted.map_model import SpreadMap
from statespace.report.page import banners_for, write_page
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.style import POSTERIOR, RED, Panels, panels, single, styled, whole_ticks

_PICTURE, _AREAS = "arrival.png", "area-by-year.csv"
#: The attribute that each raster holds, and what it means. All but the first are for many draws.
_RASTERS = {
    "arrival.tif": ("median", "the median"),
    "arrival-lower.tif": ("lower", "the early end of the 95% interval"),
    "arrival-upper.tif": ("upper", "the late end of the 95% interval"),
    "chance.tif": ("chance", "share of simulations in which the cell was reached"),
}
FILES = (*_RASTERS, _PICTURE, _AREAS, REPORT)
_NOT_REACHED = "#D0D0D0"


@styled
def plot_arrival(invasion: ArrivalMap, ax: Axes | None = None) -> Axes:
    """The median year of arrival in each cell, and the sites of release."""
    rows, columns = invasion.median.shape
    ax = single(ax, (8.0, float(np.clip(6.5 * rows / columns + 1, 3, 8))))
    never = np.where(np.isinf(invasion.median), 1.0, np.nan)
    ax.imshow(never, ListedColormap([_NOT_REACHED]), **_placing(invasion))
    years = np.where(np.isfinite(invasion.median), invasion.median, np.nan)
    first, last = invasion.table.index[[0, -1]]
    span = (first, np.nanmax(years, initial=first + 1))
    _draw_map(ax, invasion, years, "viridis", _year_label(invasion), span)
    when = f"in {last} years" if invasion.first_year is None else f"by {last}"
    grey = Patch(color=_NOT_REACHED, label=f"not reached {when}")
    ax.legend(handles=[*ax.lines, grey], loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return ax


@styled
def plot_area_reached(invasion: ArrivalMap, ax: Axes | None = None) -> Axes:
    """The area reached by each year, with its 95% interval if there were many simulations."""
    ax, years = single(ax, (7.0, 3.0)), invasion.table.index.to_numpy()
    median, lower, upper = invasion.table.to_numpy().T
    ax.fill_between(years, lower, upper, color=POSTERIOR, alpha=0.2, linewidth=0)
    ax.plot(years, median, color=POSTERIOR)
    ax.set(xlabel=_year_label(invasion), ylabel="Area reached (km²)", ylim=(0, None))
    whole_ticks(ax, years)
    return ax


@styled
def _plot_habitat_and_chance(invasion: ArrivalMap, ax: Panels = None) -> np.ndarray:
    axes = panels(2 if invasion.draws > 1 else 1, ax, height=3.4)
    _draw_map(axes[0], invasion, invasion.habitat.values, "summer_r", "Quality of the habitat")
    if invasion.draws > 1:
        _draw_map(axes[1], invasion, invasion.chance, "cividis", "Chance of being reached")
    return axes


def _year_label(invasion: ArrivalMap) -> str:
    return "Years after the release" if invasion.first_year is None else "Year"


def _is_of_map_fit(invasion: ArrivalMap) -> bool:
    return invasion.fit is not None and isinstance(invasion.fit.model, SpreadMap)


def _placing(invasion: ArrivalMap) -> dict[str, Any]:
    grid = invasion.habitat.grid
    west, south, east, north = np.multiply(grid.bounds, grid.metres / 1000)
    return {"extent": (west, east, south, north), "interpolation": "nearest"}


def _draw_map(
    ax: Axes,
    invasion: ArrivalMap,
    values: np.ndarray,
    colours: str,
    label: str,
    years: tuple[float, float] | None = None,
) -> None:
    """Values from 0 to 1, or between two `years`."""
    habitat, (least, most) = invasion.habitat, years or (0, 1)
    image = ax.imshow(values, colours, vmin=least, vmax=most, **_placing(invasion))
    ticks = MaxNLocator("auto", integer=years is not None, steps=[1, 2, 5, 10])
    ax.figure.colorbar(image, ax=ax, label=label, shrink=0.8, ticks=ticks)
    sites = convert(invasion.sites[:, 0], invasion.sites[:, 1], habitat.crs, habitat.grid.crs)
    x, y = np.multiply(sites, habitat.grid.metres / 1000)
    start = "release" if invasion.first_year is None else "fitted origin"
    ax.plot(x, y, "*", color=RED, markeredgecolor="white", markersize=13, label=start)
    origin = "" if habitat.grid.crs == habitat.crs else " of the map's centre"
    ax.set(xlabel=f"km east{origin}", ylabel=f"km north{origin}")


def write_arrival_map(invasion: ArrivalMap, folder: str | os.PathLike[str]) -> Path:
    """Write ``arrival.tif``, ``arrival.png``, ``area-by-year.csv`` and ``report.html``.

    Many simulations add ``arrival-lower.tif``, ``arrival-upper.tif`` and ``chance.tif``. The
    rasters are on the habitat file's own grid, and have no data where a cell was not reached.

    Parameters
    ----------
    invasion : ArrivalMap
    folder : path
        Any but a run's. Earlier results there are replaced, and no other file is.

    Returns
    -------
    pathlib.Path
        The report.
    """
    rasters = dict(list(_RASTERS.items())[: None if invasion.draws > 1 else 1])
    chart = Chart(plot_arrival(invasion), "The year of arrival. White cells have no data.")
    banners = [Finding("This invasion is simulated. It is no record of a real one.")]
    if invasion.first_year is not None:
        banners = [Finding("These years come from a fitted model. They are not records of finds.")]
    if fit := invasion.fit:
        banners += banners_for(fit.data, "" if fit.converged else "The fit has NOT CONVERGED")
    sections = [_results(invasion, chart), _assumptions(invasion)]
    with noted_files(Path(folder), FILES, [Path(invasion.habitat.name)]) as scratch:
        for name, (attribute, meaning) in rasters.items():
            values = getattr(invasion, attribute)
            finite = np.where(np.isinf(values), np.nan, values)
            unit = "" if attribute == "chance" else f"{_year_label(invasion)}: "
            write_raster(scratch / name, finite, invasion.habitat, unit + meaning)
        (scratch / _PICTURE).write_bytes(chart.png)
        write_table(invasion.table.reset_index(), scratch / _AREAS)
        subtitle = Path(invasion.habitat.name).name
        write_page(scratch / REPORT, "Arrival times", subtitle, banners, sections, sections[0])
    return Path(folder, REPORT)


def _results(invasion: ArrivalMap, chart: Chart) -> Section:
    prose = "The values that were given are taken as exact, so the map shows no uncertainty."
    caption = "The area of all cells that have been reached."
    if invasion.draws > 1:
        varied = "its own posterior draw" if invasion.fit else "its own good and bad years"
        prose = (
            f"These are medians of {invasion.draws} simulations, each with {varied}. The intervals "
            "leave out any error in the habitat map, and in what is assumed below."
        )
        caption += " The band holds 95% of the simulations."
    where = "at its centre" if _is_of_map_fit(invasion) else "in any part of it"
    return Section(
        "Arrival",
        f"A cell is reached when the density {where} first meets the threshold. One in "
        f"which nothing can breed is never counted. {prose}",
        [chart, Chart(plot_area_reached(invasion), caption)],
        findings=[Finding(invasion.finding), *(Finding(w, "warning") for w in invasion.warnings)],
    )


def _assumptions(invasion: ArrivalMap) -> Section:
    habitats = (
        "The growth factor, the kernel's variance and the share that disperses each run in a "
        "straight line, from their poor values at quality 0 to their full values at quality 1."
    )
    if _is_of_map_fit(invasion):
        habitats = (
            "Each habitat acts as it was fitted, and densities are the counts that a typical "
            "survey expects. Quality here is the growth factor, as a share of the best habitat's."
        )
    return Section(
        "What was assumed",
        "Each year the population grows and then disperses, as in Eq. 4.2.6 of Ramanantoanina "
        f"(2014). {habitats} Dispersers cannot sense habitat, and cross any ground alike.",
        [Chart(_plot_habitat_and_chance(invasion), "The habitat, as it was read.")],
        [Table(invasion.settings, "Distances are km. Fitted values are medians.")],
        [Finding(notice) for notice in invasion.habitat.notices],
        [notice for notice in invasion.notices if notice not in invasion.habitat.notices],
    )

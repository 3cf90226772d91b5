"""A spread fitted on a map: where it went, where it will go, and what each habitat does to it."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from statespace.evaluation.families.spread import arrival_by_cell
from statespace.evaluation.fits import FitSource, open_fit_of, warned_already
from statespace.fitting.result import Fit
from statespace.models.effects import fitted_or
from statespace.models.spread.fitted import kernel_shapes
from statespace.models.spread.fitted.map_model import SpreadMap
from statespace.models.spread.fitted.map_wave import cell_of, grid_faults, kernel_widths
from statespace.models.spread.fitted.waves import densities, year_effects
from statespace.models.spread.theory.kernels import SHAPES
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.spread_kernel import with_interval
from statespace.report.style import OBSERVED, ORANGE, Panels, band, panels, plain_log_ticks, styled
from statespace.wording import percent

_DRAWS, _MAP_DRAWS = 200, 50
_WHAT = "records with coordinates"


@styled
def plot_expansion(fit: FitSource, steps: int | None = None, ax: Panels = None) -> np.ndarray:
    """Map the median year of arrival, and plot the area held, to `steps` years after the data."""
    fit = open_fit_of(fit, _WHAT, "share")
    with warned_already():
        return _draw_arrival(fit, arrival_by_cell(fit, steps or _near_future(fit), _DRAWS), ax)


@styled
def plot_waves(fit: FitSource, ax: Panels = None) -> np.ndarray:
    """Map the median expected count, under the finds and the empty surveys, in up to six years."""
    fit = open_fit_of(fit, _WHAT, "share")
    data, model, draws = fit.data, cast(SpreadMap, fit.model), fit.draws(_MAP_DRAWS)
    records, years = data[model.responses(data)[0]], data["year"].values
    surveyed = records.dropna("year", how="all")["year"].values
    shown = surveyed[np.unique(np.linspace(0, len(surveyed) - 1, 6).round().astype(int))]
    effects = fitted_or(year_effects(draws, years), np.zeros(1))
    every_year = densities(model.wave_on(data, draws), len(years), lambda t, _: effects[t])
    maps = [
        np.median(d, axis=0) for year, d in zip(years, every_year, strict=True) if year in shown
    ]
    axes = panels(len(shown), ax, height=2.8)
    norm = LogNorm(model.threshold, max(np.max(maps), 10 * model.threshold))
    for panel, year, density in zip(axes, shown, maps, strict=True):
        mesh = _draw_map(panel, data, np.where(density < model.threshold, np.nan, density))
        mesh.set(norm=norm, cmap="YlGn")
        seen = records.sel(year=year).values
        for which, fill, label in (
            (seen > 0, OBSERVED, "found"),
            (seen == 0, "white", "not found"),
        ):
            x, y = data["x"].values[which], data["y"].values[which]
            panel.scatter(x, y, 9, fill, edgecolors=OBSERVED, linewidths=0.5, label=label)
        panel.set_title(str(year))
    axes[0].legend(loc="upper left", fontsize=7, borderpad=0, handletextpad=0)
    bar = axes[0].figure.colorbar(mesh, ax=axes, label="Expected count", shrink=0.6)
    plain_log_ticks(bar.ax.yaxis)
    return axes


def map_section(fit: Fit) -> Section:
    """The wave against the records, its forecast, and a table by habitat."""
    model, arrival = cast(SpreadMap, fit.model), arrival_by_cell(fit, _near_future(fit), _DRAWS)
    prose = (
        f"The species counts as arrived where a typical survey expects a count of "
        f"{model.threshold:g}. Grey on the maps is no habitat. The equation was solved on cells of "
        f"{cell_of(fit.data):g} km, each a mixture of its habitats, which is an approximation: in "
        "simulated checks it put speeds within 2% of exact if σ was 0.6 cells or more, and 7% at "
        "0.5.\n\nForecasts assume that growth and dispersal stay as they were. Their intervals do "
        "not allow for a new introduction, or for the kernel's shape being the wrong one."
    )
    figures = [
        Chart(plot_waves(fit), "The fitted wave and the records."),
        Chart(
            styled(_draw_arrival)(fit, arrival), "Arrival, and the area with 50% and 95% intervals."
        ),
    ]
    caption = "Medians, with 95% intervals. A speed is that of a front in this habitat alone."
    findings = [_expansion(fit, arrival), *_faults_of_grid(fit)]
    return Section("Spread", prose, figures, [Table(_by_habitat(fit), caption)], findings)


def _near_future(fit: Fit) -> int:
    return min(max(fit.data.sizes["year"] // 3, 3), 10)


def _draw_map(ax: Axes, data: xr.Dataset, values: np.ndarray) -> QuadMesh:
    habitat = data["share"].sum("habitat").transpose("north", "east").values
    east, north = data["east"].values, data["north"].values
    mesh = ax.pcolormesh(east, north, values.reshape(habitat.shape))
    ax.pcolormesh(east, north, np.where(habitat > 0, np.nan, 0.25), cmap="Greys", vmin=0, vmax=1)
    ax.set(aspect="equal", xlabel="East (km)", ylabel="North (km)")
    return mesh


def _draw_arrival(fit: Fit, arrival: xr.Dataset, ax: Panels = None) -> np.ndarray:
    left, right = axes = panels(2, ax, height=3.4)
    mesh = _draw_map(left, fit.data, arrival["median"].where(np.isfinite).values)
    left.figure.colorbar(
        mesh, ax=left, label="Median year of arrival", ticks=MaxNLocator(integer=True)
    )
    last = int(fit.data["year"][-1])
    past, future = (arrival["area"].sel(year=s) for s in (slice(last), slice(last, None)))
    band(right, future["year"], future, ORANGE, "forecast")
    band(right, past["year"], past, label="fitted")
    right.set(xlabel="Year", ylabel="Area held within the grid (km²)")
    right.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    right.legend()
    return axes


def _expansion(fit: Fit, arrival: xr.Dataset) -> Finding:
    first, last = fit.data["year"].values[[0, -1]]
    area = arrival["area"].sel(year=[first, last]).values
    speed = np.diff(np.sqrt(area / np.pi)).ravel() / (last - first)
    text = (
        f"By {last} the species held {with_interval(area[:, 1])} km². Since {first}, the radius of "
        f"a circle of its area grew by {with_interval(speed)} km a year. Intervals are 95%."
    )
    return result_finding(fit, text, ("intrinsic_rate", "variance", "core_variance"))


def _faults_of_grid(fit: Fit) -> list[Finding]:
    model, draws = cast(SpreadMap, fit.model), fit.draws(5 * _DRAWS)
    faults = [Finding(text, "warning") for text in grid_faults(fit.data, draws, model.dispersal)]
    edge = model.meets_edge(fit.data, draws, _near_future(fit))
    return [*faults, Finding(edge)] if edge else faults


def _by_habitat(fit: Fit) -> pd.DataFrame:
    model, draws, rows = cast(SpreadMap, fit.model), fit.draws(5 * _DRAWS), []
    widths = kernel_widths(fit.data, draws, model.dispersal)
    _, degrees = kernel_shapes.kernel_values(model.dispersal, draws)
    halfway = kernel_shapes.exceeded_by(model.dispersal, 2, 0.5, degrees)
    for kind in fit.data["habitat"].values:
        own = draws.sel(habitat=kind) if "habitat" in draws.dims else draws
        rate, width = own["intrinsic_rate"].values, widths.sel(habitat=kind).values
        leaving = (
            own["dispersal_probability"].values if "dispersal_probability" in own else np.ones(1)
        )
        row = {
            "Habitat": kind,
            "Yearly growth factor R": with_interval(np.exp(rate)),
            "Chance that R > 1": percent((rate > 0).mean()),
            "Median dispersal (km)": with_interval(width * halfway),
        }
        if model.growth != "allee" and model.dispersal != "fat-tailed":
            row["Speed (km a year)"] = with_interval(width * _speed(model.dispersal, rate, leaving))
        rows.append(row)
    return pd.DataFrame(rows)


def _speed(shape: str, rate: np.ndarray, leaving: np.ndarray) -> np.ndarray:
    """The speed that a front approaches, in multiples of σ; 0 where the population declines."""
    unit = SHAPES[shape]
    decay = np.geomspace(1e-3, min(unit.decay_limit * 0.999, 10), 1000)[:, None]
    spreading = np.log1p(leaving * np.expm1(unit.log_generating(decay)))
    return ((rate + spreading) / decay).min(axis=0).clip(0)

"""The front of a fitted spread, its speed, and when it will arrive."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from statespace.evaluation.families.spread import arrival_time
from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.fitting.result import Fit
from statespace.models.abilities import HasHiddenStates
from statespace.models.spread.fitted.base import FrontModel
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.spread_kernel import kernel_section, plot_kernel
from statespace.report.spread_map import map_section, plot_expansion, plot_waves
from statespace.report.style import (
    ORANGE,
    Panels,
    band,
    observations,
    panels,
    quantiles,
    single,
    styled,
)
from statespace.wording import percent, readable

__all__ = ["plot_expansion", "plot_front", "plot_kernel", "plot_profiles", "plot_waves"]

_DRAWS = 400
_HORIZON = 60  # years
_SPEEDS = {
    "speed": ("The range expands by", "km a year"),
    "early_speed": ("At first the range expanded by", "km a year"),
    "late_speed": ("Later it expanded by", "km a year"),
    "break_year": ("The speed changed in about", ""),
    "acceleration": ("Each year the speed rose by", "km a year"),
}


@styled
def plot_front(fit: FitSource, steps: int | None = None, ax: Axes | None = None) -> Axes:
    """Plot the front (km) through the fitted years and `steps` more; by default a third as many."""
    fit = open_fit_of(fit, "records of spread", "distance", "year")
    ax = single(ax)
    model = cast(FrontModel, fit.model)
    data, draws, rng = fit.data, fit.draws(_DRAWS), np.random.default_rng(0)
    past = cast(HasHiddenStates, model).hidden_states(data, draws, rng)["front"]
    future = model.forecast(data, draws, steps or _near_future(fit), rng)["front"]
    band(ax, past["year"], past, label="front")
    band(ax, future["year"], future, ORANGE, label="forecast")
    if "count" in data:
        furthest = data["distance"].where(data["count"] > 0).max("place")
        observations(ax, data["year"], furthest, "furthest occupied place")
    else:
        observations(ax, data["year"], data["distance"])
    ax.set(xlabel="Year", ylabel="Distance (km)")
    ax.legend()
    return ax


@styled
def plot_profiles(fit: FitSource, ax: Panels = None) -> np.ndarray:
    """Plot counts against distance, and the fitted model's replicates, in up to six years."""
    fit = open_fit_of(fit, "counts along a spreading wave", "distance", "count")
    data = fit.data.sortby("distance")
    surveyed = data["count"].dropna("year", how="all")["year"].values
    years = surveyed[np.unique(np.linspace(0, len(surveyed) - 1, 6).round().astype(int))]
    everywhere = data.assign(count=data["count"].fillna(0))
    counts = fit.model.replicate(everywhere, fit.draws(_DRAWS), np.random.default_rng(0))["count"]
    axes = panels(len(years), ax)
    for panel, year in zip(axes, years, strict=True):
        band(panel, data["distance"], counts.sel(year=year), label="model")
        observations(panel, data["distance"], data["count"].sel(year=year))
        panel.set(title=str(year), xlabel="Distance (km)", ylabel="Count")
    axes[0].legend()
    return axes


def sections(fit: Fit) -> list[Section]:
    """The speed, the front with its forecast, and a table of arrival times."""
    if "move" in fit.data.dims:
        return [kernel_section(fit)]
    if "share" in fit.data:
        return [map_section(fit)]
    figures = [Chart(plot_front(fit), "The front and its forecast, with 50% and 95% intervals.")]
    prose = (
        "Range data alone identify the speed and not its parts: growth and dispersal cannot be "
        "told apart from these records."
    )
    if "count" in fit.data:
        caption = "Counts along the wave, with 50% and 95% intervals of replicated counts."
        figures.append(Chart(plot_profiles(fit), caption))
        prose = (
            "The front is the greatest distance at which the expected count reaches "
            f"{fit.model.options()['threshold']:g}. "
        )
        if "speed" in fit.posterior:
            prose += "The speed is the one that it approaches, from below, in the long run."
        else:
            prose += "Under a fat tail it accelerates, and under an Allee effect it may stall."
    prose += (
        "\n\nForecasts assume that the fitted pattern of expansion goes on, through habitat like "
        "that crossed so far. Their intervals do not allow for the pattern being the wrong one."
    )
    caption = "The first year after the data in which the front is beyond each distance."
    caption = result_finding(fit, caption).text
    return [Section("Spread", prose, figures, [Table(_arrivals(fit), caption)], [_speed(fit)])]


def _near_future(fit: Fit) -> int:
    return min(max(fit.data.sizes["year"] // 3, 5), _HORIZON // 3)


def _speed(fit: Fit) -> Finding:
    if not any(name in fit.posterior for name in _SPEEDS):
        return _recent_speed(fit)
    sentences = []
    for name, (opening, unit) in _SPEEDS.items():
        if name in fit.posterior:
            median, low, high = map(readable, quantiles(fit.posterior[name], [0.5, 0.025, 0.975]))
            sentences.append(f"{opening} {median} {unit}".strip() + f" (95%: {low} to {high}).")
    return result_finding(fit, " ".join(sentences), _SPEEDS)


def _recent_speed(fit: Fit) -> Finding:
    """Where no formula gives a speed: the front's own, over the later half of the years."""
    model = cast(HasHiddenStates, fit.model)
    front = model.hidden_states(fit.data, fit.draws(_DRAWS), np.random.default_rng(0))["front"]
    front = front.isel(year=[(front.sizes["year"] - 1) // 2, -1])
    first, last = front["year"].values
    speed = front.diff("year").values.ravel() / (last - first)
    median, low, high = map(readable, quantiles(speed, [0.5, 0.025, 0.975]))
    text = (
        f"From {first} to {last} the front advanced by {median} km a year (95%: {low} to {high})."
    )
    return result_finding(fit, text)


def _arrivals(fit: Fit) -> pd.DataFrame:
    model = cast(FrontModel, fit.model)
    targets = model.targets
    if not targets:
        rng = np.random.default_rng(0)
        front = model.forecast(fit.data, fit.draws(_DRAWS), _near_future(fit), rng)["front"]
        near, far = np.nan_to_num(front.median("draw").values[[0, -1]], posinf=0)
        near = near or float(fit.data["distance"].max())  # a fat tail may outrun the grid
        ticks = MaxNLocator(5).tick_values(near, max(far, 1.2 * near, 1e-3))
        targets = tuple(tick for tick in ticks if tick > near)
    years = arrival_time(fit, targets, _HORIZON, _DRAWS)
    end = int(fit.data["year"][-1]) + _HORIZON
    text = years.map(lambda year: f"{year:.0f}" if math.isfinite(year) else f"after {end}")
    return pd.DataFrame(
        {
            "Distance (km)": [f"{distance:g}" for distance in years.index],
            "Median year": text["median"].to_numpy(),
            "95% interval": (text["lower"] + " to " + text["upper"]).to_numpy(),
            f"Chance by {end}": list(map(percent, years["p_arrived"])),
        }
    )

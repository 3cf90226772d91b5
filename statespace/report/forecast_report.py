"""The plots and the report of a forecast, after Fig. 6 of Harrison et al. (2011)."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.forecasting import Outlook
from statespace.evaluation.summaries import ENDINGS
from statespace.evaluation.totals import BY_NETWORK, TOTAL_OF, place_of
from statespace.io.atomic import write_text
from statespace.io.destinations import claimed_report
from statespace.report import style
from statespace.report.page import banners_for, page_text
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed, readable, spans

_SHOWN = 6
#: What the plot of single places shows: the first of these that was forecast.
_OF_PLACES = ("predicted", "count", "abundance", "p_detected", "p_occupied")
_TITLES = {
    "p_occupied": "Chance of being occupied",
    "p_detected": "Chance of a detection",
    "front": "Front (km)",
    "distance": "Recorded distance (km)",
}
_WIDEST_LINEAR = 20  # an interval that reaches this many times the rest gets a log scale
_BANDS = (
    "The line is the median within its 95% interval, or else a mean. Thin lines are single "
    "futures, which swing far more than the median does. Dots are what was seen."
)


def _title(name: str) -> str:
    return _TITLES.get(name, name.removeprefix(BY_NETWORK).replace("_", " ").capitalize())


def _of_the_whole(outlook: Outlook) -> list[str]:
    return [
        str(name)
        for name, values in outlook.totals.items()
        if values.dims == ("year",) and not str(name).endswith(ENDINGS) and values.notnull().any()
    ]


@style.styled
def plot_forecast_totals(outlook: Outlook, ax: style.Panels = None) -> np.ndarray:
    """Plot each total over all places by year, or for a spreading species its front."""
    if not (names := _of_the_whole(outlook)):
        raise InputError("This forecast has nothing that adds up. Use plot_forecast_places.")
    axes = style.panels(len(names), ax, height=3.0)
    for panel, name in zip(axes, names, strict=True):
        _course(panel, outlook, outlook.totals, name, {})
        panel.set_title(_title(name))
    style.shared_legend(axes)
    return axes


@style.styled
def plot_forecast_networks(
    outlook: Outlook, networks: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot the occupied patches of some networks: by default six, from the fullest to the least."""
    if (name := BY_NETWORK + TOTAL_OF["p_occupied"]) not in outlook.totals:
        raise InputError("This plot needs a forecast, by steps, of several networks of patches.")
    return _each(outlook, outlook.totals, name, networks, ax)


@style.styled
def plot_forecast_places(
    outlook: Outlook, places: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot some patches or sites: by default six, from the most populous to the least."""
    if (name := _of_places(outlook)) is None:
        raise InputError("This forecast is not by place. Use plot_forecast_totals.")
    return _each(outlook, outlook.forecast, name, places, ax)


def _of_places(outlook: Outlook) -> str | None:
    forecast = outlook.forecast
    return next((n for n in _OF_PLACES if n in forecast and place_of(forecast[n])), None)


def _is_by_visit(outlook: Outlook, name: str) -> bool:
    return name == "p_detected" and bool(outlook.futures) and "visits" in outlook.fit.data


def _each(
    outlook: Outlook, summary: xr.Dataset, name: str, chosen: Sequence[str] | None, ax: style.Panels
) -> np.ndarray:
    dim = str(place_of(summary[name]))
    labels = summary[dim].to_numpy()
    if chosen is None:
        ranked = np.argsort(-summary[name].fillna(0).sum("year").to_numpy(), kind="stable")
        positions = list(ranked[np.unique(np.linspace(0, len(ranked) - 1, _SHOWN).astype(int))])
    else:
        known, chosen = labels.astype(str).tolist(), np.atleast_1d(chosen).astype(str).tolist()
        if unknown := [label for label in chosen if label not in known]:
            raise InputError(f"There is no {dim} {unknown[0]!r}. Choose from: {listed(known, 20)}.")
        positions = [known.index(label) for label in chosen]
    axes = style.panels(len(positions), ax, height=2.3 if len(positions) > 1 else 3.2)
    for panel, label in zip(axes, labels[positions], strict=True):
        _course(panel, outlook, summary, name, {dim: label})
        title = "Detection on one visit" if _is_by_visit(outlook, name) else _title(name)
        panel.set(title=f"{dim.capitalize()} {label}", ylabel=title)
    style.shared_legend(axes)
    return axes


def _course(
    ax: Axes, outlook: Outlook, summary: xr.Dataset, name: str, where: dict[str, object]
) -> None:
    """One quantity through the years: what was seen, the forecast, and single futures."""
    own, years = summary.sel(where), summary["year"].to_numpy()
    bounded = f"{name}_median" in own
    centre = own[f"{name}_median" if bounded else name]
    marker, largest = "o" if len(years) < 3 else "", float(centre.max())
    ax.plot(years, centre, marker=marker, color=style.POSTERIOR, linewidth=1.8, label="forecast")
    if bounded:
        low, high = own[f"{name}_lower"], own[f"{name}_upper"]
        if len(years) == 1:
            ax.vlines(years, low, high, color=style.POSTERIOR)
        ax.fill_between(years, low, high, color=style.POSTERIOR, alpha=0.18, linewidth=0)
    if bounded and name in outlook.futures:
        paths = outlook.futures[name].sel(where).transpose("year", "draw")
        lines = ax.plot(years, paths, color=style.ORANGE, linewidth=0.6, zorder=1.5)
        lines[0].set_label("single futures")
    if name in outlook.seen and all(label in outlook.seen[dim] for dim, label in where.items()):
        seen = outlook.seen[name].sel(where).dropna("year")
        style.observations(ax, seen["year"], seen, "seen")
        largest = np.fmax(largest, seen.to_numpy().max(initial=0))
    if name.startswith("p_"):
        ax.set_ylim(-0.04, 1.04)
    else:
        if bounded and float(high.max()) > _WIDEST_LINEAR * max(largest, 1):
            ax.set_yscale("symlog", linthresh=1)
            ax.set_ylim(bottom=-0.1)
        else:
            ax.set_ylim(np.array([-0.03, 1.03]) * ax.get_ylim()[1])
            if "occupied" in name:
                ax.locator_params("y", integer=True)
    style.whole_ticks(ax, years)
    ax.locator_params("x", nbins=5)


def write_forecast(outlook: Outlook, path: str | os.PathLike[str]) -> Path:
    """Write a forecast's report, as one HTML page.

    Parameters
    ----------
    outlook : Outlook
    path : path
        The file. An earlier report is replaced, but no other file, and not a run's report.

    Examples
    --------
    >>> ahead = ss.outlook("runs/ricker", steps=5, seed=1)
    >>> ss.report.write_forecast(ahead, "forecast.html").name
    'forecast.html'
    """
    with claimed_report(file := Path(path), {}):
        write_text(file, forecast_page(outlook))
    return file


def forecast_page(outlook: Outlook) -> str:
    """The report's text."""
    fit, attrs = outlook.fit, outlook.forecast.attrs
    sections = [_whole(outlook)]
    if "network" in outlook.totals.dims:
        chart = Chart(plot_forecast_networks(outlook), f"From the fullest to the least. {_BANDS}")
        sections.append(Section("Networks", figures=[chart]))
    if (name := _of_places(outlook)) and outlook.forecast[name].isel(year=0).size > 1:
        caption = f"From the most populous to the least. {_BANDS}"
        if _is_by_visit(outlook, name):
            caption += " Each is the share of that year's visits that found any."
        sections.append(Section("Places", figures=[Chart(plot_forecast_places(outlook), caption)]))
    warnings = [*attrs["warnings"].splitlines(), *attrs["prior_caveats"].splitlines()]
    notes = (
        [f"The method is approximate. {attrs['approximation']}"] if attrs["approximation"] else []
    )
    notes += attrs["notices"].splitlines()
    if warnings or notes:
        findings = [*(Finding(text, "warning") for text in warnings), *map(Finding, notes)]
        sections.append(Section("Limits", findings=findings, points=[*warnings, *notes]))
    banners = banners_for(fit.data, "" if fit.converged else "The fit has NOT CONVERGED")
    title = f"Forecast of {spans(outlook.forecast['year'].to_numpy())}"
    return page_text(title, fit.model.title, banners, sections, sections[0])


def _whole(outlook: Outlook) -> Section:
    totals, names = outlook.totals, _of_the_whole(outlook)
    if outlook.futures:
        prose = (
            f"Each of {outlook.forecast.attrs['draws']:,} futures has its own posterior draw and "
            "its own chance events. Places are added up within each future, so the intervals allow "
            "for the good and bad years that they share. What was seen is added up over the places "
            "surveyed that year, and lacks whatever the surveys missed."
        )
    else:
        prose = (
            "Each year was forecast from the surveys before it, with no refit. Totals are means, "
            "over the places that were surveyed that year."
        )
    if outlook.futures and "patch" in outlook.forecast.dims:
        prose += (
            "\n\nThe model runs on as it was fitted, with any immigration from unknown sources. "
            "For extinction risk, with migrants between networks, use “statespace viability”."
        )
    if outlook.forecast.sizes.get("site", 1) > 1:
        prose += "\n\nA total over sites means something only if their counts share a unit."
    if not names:
        return Section("The whole", prose)
    last = totals.isel(year=-1)
    ends = [
        f"{_title(name).lower()} {readable(float(last[f'{name}_median']))} "
        f"({readable(float(last[f'{name}_lower']))} to {readable(float(last[f'{name}_upper']))})"
        for name in names
        if f"{name}_median" in last
    ]
    text = f"Medians and 95% intervals for {int(last['year'])}: {listed(ends)}."
    table = outlook.totals_table
    table = table[table.network == ""].drop(columns="network").dropna(axis=1, how="all")
    return Section(
        "The whole",
        prose,
        [Chart(plot_forecast_totals(outlook), _BANDS)],
        [Table(table, "Totals by year.", folded=True)],
        [Finding(text)] if ends else [],
    )

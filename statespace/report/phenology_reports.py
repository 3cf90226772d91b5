"""The reports of `statespace.forecast_flight` and `statespace.analyse_captures`."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter

from statespace.evaluation.families.phenology.captures import CaptureAnalysis
from statespace.evaluation.families.phenology.flight import FlightForecast
from statespace.io.destinations import check_report_folder, report_files
from statespace.io.ownership import REPORT
from statespace.io.tables import write_table
from statespace.models.phenology.captures import dates_of
from statespace.report.families.phenology import CAPTURE_CAPTION, PAPERS_TESTS, draw_capture_shares
from statespace.report.page import banners_for, write_page
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.style import POSTERIOR, PRIOR, Panels, band, panels, single, styled

FLIGHT_FILES = ("flight-dates.csv",)
CAPTURE_FILES = ("flights.csv", "survival.csv")
_OF_THE_PAPER = "sampling_days|t_|wilcoxon|slope|intercept|f$|f_"


@styled
def plot_flight(forecast: FlightForecast, ax: Panels = None) -> np.ndarray:
    """This year's daily emergence, and the share of its adults that have emerged by each day."""
    axes, curves = panels(2, ax, height=3.2), forecast.emergence
    dates = dates_of(np.array(forecast.year), curves["day"].values).astype("datetime64[D]")
    known = dates[0] + np.timedelta64(max(forecast.known_until - int(curves["day"][0]), 0), "D")
    emerged = curves.cumsum("day")
    band(axes[0], dates, curves)
    band(axes[1], dates, emerged / emerged.isel(day=-1).where(lambda total: total > 0))
    labels = "Adults a day, for each egg", "Share of the adults that have emerged"
    for panel, label in zip(axes, labels, strict=True):
        panel.axvspan(dates[0], known, color=PRIOR, alpha=0.15, label="known weather")
        panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
        panel.set(ylabel=label)
    axes[1].legend()
    return axes


@styled
def plot_capture_test(analysis: CaptureAnalysis, ax: Panels = None) -> np.ndarray:
    """Observed and predicted shares of first captures, in up to the 12 largest flights."""
    return draw_capture_shares(analysis.data, analysis.shares, ax)


@styled
def plot_abundance(analysis: CaptureAnalysis, ax: Axes | None = None) -> Axes:
    """The adults of each flight, with their 95% interval, beside the number that were caught."""
    ax, flights = single(ax), analysis.flights
    flights = flights.reindex(columns=["caught", "adults", "adults_lower", "adults_upper"])
    places = np.arange(len(flights))
    ax.vlines(places, flights["adults_lower"], flights["adults_upper"], color=POSTERIOR)
    ax.plot(places, flights["adults"], "o", color=POSTERIOR, label="emerged")
    ax.plot(places, flights["caught"], "_", color="black", markersize=12, label="caught")
    labels = [f"{year}, {series}" for year, series in flights.index]
    ax.set_xticks(places, labels, rotation=30, ha="right")
    ax.set(ylabel="Adults in the season", ylim=(0, None))
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def write_flight(forecast: FlightForecast, folder: str | os.PathLike[str]) -> Path:
    """Write ``flight-dates.csv`` and ``report.html``, and return the path of the report.

    Parameters
    ----------
    forecast : FlightForecast
    folder : path
        Any but a run's. Earlier results there are replaced, and no other file is.
    """
    section = Section(
        "Dates of the flight",
        "Each draw of the parameters goes through the season so far, and then through the rest of "
        "an earlier season. So the intervals hold the uncertainty of both the parameters and the "
        "weather. They assume that the rest of this season is like a past one, however warm its "
        "start was. The dates are the population's, and not those of the first adult seen.",
        [Chart(plot_flight(forecast), "Medians, with 50% and 95% intervals.")],
        [Table(forecast.table, "Medians and 95% intervals, and the chance that it has passed.")],
        [Finding(forecast.finding), *(Finding(text, "warning") for text in forecast.warnings)],
        forecast.notices,
    )
    tables = {FLIGHT_FILES[0]: forecast.table}
    return _write(forecast, folder, f"The flight of {forecast.year}", [section], tables, ())


def write_captures(analysis: CaptureAnalysis, folder: str | os.PathLike[str]) -> Path:
    """Write ``flights.csv``, any ``survival.csv`` and ``report.html``, and return the last.

    Parameters
    ----------
    analysis : CaptureAnalysis
    folder : path
        Any but a run's. Earlier results there are replaced, and no other file is.
    """
    flights = analysis.flights.reset_index().astype({"year": str})
    numbers = flights.filter(regex="^(year|series|caught|adults)")
    test = Section(
        "The test",
        "Nothing was refitted. A flight is held out if the run was fitted to no captures of its "
        "year. The predicted day takes each adult to be caught on its first sampling day. With "
        "recaptures, the delayed day, the p-value and the plot allow for those caught later or "
        "never. The p-value is the share of simulated flights that stray as far from the "
        "prediction as the real one. A large one does not show that the prediction is good: look "
        "at the error in days.",
        [Chart(plot_capture_test(analysis), CAPTURE_CAPTION)],
        [
            Table(flights.filter(regex="^(year|series|held|caught|p_value)|_day(_|$)"), "Flights."),
            Table(flights.filter(regex=f"^(year|series|{_OF_THE_PAPER})"), PAPERS_TESTS, True),
        ],
        [*map(Finding, analysis.findings), *(Finding(w, "warning") for w in analysis.warnings)],
        analysis.notices,
    )
    sections, tables = [test], {CAPTURE_FILES[0]: analysis.flights}
    if len(analysis.survival):
        tables[CAPTURE_FILES[1]] = analysis.survival
        sections.append(
            Section(
                "Adult survival and abundance",
                "Each sex has one daily rate of death and one chance of being caught on a sampling "
                "day, for all years and sites. Leaving a site counts as death. Abundance is the "
                "number caught, over the chance of being caught under the predicted emergence.",
                [Chart(plot_abundance(analysis), "Medians and 95% intervals.")],
                [Table(analysis.survival, "Mortality is a rate a day."), Table(numbers, "Adults.")],
            )
        )
    title = "Captures against predicted emergence"
    return _write(analysis, folder, title, sections, tables, CAPTURE_FILES)


def _write(
    result: FlightForecast | CaptureAnalysis,
    destination: str | os.PathLike[str],
    title: str,
    sections: Sequence[Section],
    tables: Mapping[str, pd.DataFrame],
    stale: Sequence[str],
) -> Path:
    folder, fit = Path(destination), result.fit
    check_report_folder(folder, [REPORT], overwrite=True)
    banners = banners_for(fit.data, "" if fit.converged else "The fit has NOT CONVERGED")
    with report_files(folder, stale) as scratch:
        for name, table in tables.items():
            write_table(table.reset_index(), scratch / name)
        write_page(scratch / REPORT, title, fit.model.title, banners, sections, sections[0])
    return folder / REPORT

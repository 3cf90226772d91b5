"""Emergence, the egg map and the persistence point, as in Figs. 2–6 of Wheeler et al. (2012)."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from statespace.evaluation.families.phenology.uncertainty import variance_shares
from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.fitting.result import Fit
from statespace.models.phenology.capture_likelihood import Flights
from statespace.models.phenology.classical import (
    classical_threshold,
    maximum_likelihood,
    validation_tests,
)
from statespace.models.phenology.development import as_arrays, development
from statespace.models.phenology.model import Phenology
from statespace.models.phenology.seasons import Seasons
from statespace.models.phenology.statistics import durations, treatments
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Section, Table
from statespace.report.style import (
    BLUE,
    GREEN,
    PRIOR,
    RED,
    Panels,
    band,
    intervals,
    observations,
    panels,
    single,
    styled,
)
from statespace.wording import percent

__all__ = [
    "plot_adults",
    "plot_captures",
    "plot_egg_map",
    "plot_emergence",
    "plot_hatching",
    "plot_persistence",
    "plot_run",
    "plot_shifts",
    "plot_thermal_curves",
    "plot_uncertainty",
]

_DRAWS, _CURVES, _MOST_FLIGHTS, _MOST_BARS = 1000, 200, 12, 10
_SHIFT = "Temperature shift (°C)"
CAPTURE_CAPTION = (
    f"Expected shares, without sampling scatter, in up to the {_MOST_FLIGHTS} largest flights."
)
PAPERS_TESTS = (
    "The paper's signed-rank and regression tests. Do not rely on their p-values: both seldom "
    "reject if the flight spans many sampling days, and reject a true model if it spans few."
)


def _open(fit: FitSource) -> Fit:
    return open_fit_of(fit, "development with daily temperatures", "temperature", "day")


def _model(fit: Fit) -> Phenology:
    return cast(Phenology, fit.model)


def _seasons(fit: Fit, draws: int, years: ArrayLike | None = None) -> Seasons:
    temperature = fit.data["temperature"]
    chosen = temperature if years is None else temperature.sel(year=years)
    return Seasons(_model(fit), chosen, fit.draws(draws))


def _by_warmth(fit: Fit) -> np.ndarray:
    """The coldest, the middle and the warmest year, each once."""
    means = fit.data["temperature"].dropna("year").mean("day")
    years = means.sortby(means)["year"].values
    return pd.unique(years[[0, len(years) // 2, -1]])


def _shifts(fit: Fit) -> list[float]:
    return sorted({0, *_model(fit).shifts})


def _extremes(fit: Fit) -> list[tuple[float, str, str]]:
    """The coldest shift, none and the warmest, each with its colour and label."""
    shifts = _shifts(fit)
    colours = {shifts[0]: BLUE, shifts[-1]: RED, 0: GREEN}
    return [(s, colours[s], f"{s:+g} °C" if s else "as recorded") for s in sorted(colours)]


@styled
def plot_captures(fit: FitSource, ax: Panels = None) -> np.ndarray:
    """Observed and expected shares of first captures (Fig. 2), in up to the 12 largest flights."""
    fit = open_fit_of(fit, "first captures of adults", "first_captures")
    return draw_capture_shares(
        fit.data, Flights(_model(fit), fit.data).shares(fit.draws(_CURVES)), ax
    )


def draw_capture_shares(data: xr.Dataset, shares: np.ndarray, ax: Panels) -> np.ndarray:
    """`plot_captures` for any captures, and draws of `Flights.shares`."""
    year, series, day = cells = np.nonzero(data["first_captures"].notnull().values)
    counts = data["first_captures"].values[cells]
    totals = pd.Series(counts).groupby([year, series]).sum()
    totals = totals[totals > 0].nlargest(_MOST_FLIGHTS).sort_index()
    axes = panels(len(totals), ax)
    for panel, ((i, j), total) in zip(axes, totals.items(), strict=True):
        own = (year == i) & (series == j)
        days = data["sampling_day"].values[day[own]]
        band(panel, days, shares[:, own], label="expected")
        observations(panel, days, counts[own] / total)
        title = f"{data['year'].values[i]}, {data['series'].values[j]}"
        panel.set(title=title, xlabel="Day of the year", ylabel="Share of first captures")
    axes[0].legend()
    return axes


@styled
def plot_emergence(fit: FitSource, year: int | None = None, ax: Axes | None = None) -> Axes:
    """Emergence in a year (by default a middling one), also when cooled and warmed (Fig. 3)."""
    fit = _open(fit)
    ax, years = single(ax), _by_warmth(fit)
    year = years[len(years) // 2] if year is None else year
    seasons = _seasons(fit, _CURVES, [year])
    for shift, colour, label in _extremes(fit):
        curves = seasons.emergence(shift).isel(year=0)
        band(ax, curves["day"], curves, colour, label)
    ax.set(title=str(year), xlabel="Day of the year", ylabel="Adults a day, for each egg")
    ax.legend()
    return ax


@styled
def plot_shifts(outcomes: xr.Dataset, ax: Panels = None) -> np.ndarray:
    """Total emergence, its date and its spread (Fig. 4), from `Seasons.outcomes`, over years."""
    labels = {
        "total_emergence": "Share of eggs that become adults",
        "emergence_day": "Mean day of emergence",
        "emergence_sd": "Spread of emergence (sd, days)",
    }
    axes = panels(3, ax)
    for panel, (name, label) in zip(axes, labels.items(), strict=True):
        intervals(panel, outcomes["shift"], outcomes[name].mean("year"))
        panel.set(xlabel=_SHIFT, ylabel=label)
    return axes


@styled
def plot_egg_map(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Next year's eggs against this year's in a cold, a middling and a warm year (Fig. 5a)."""
    fit = _open(fit)
    ax, years, eggs = single(ax), _by_warmth(fit), np.geomspace(10, 1e6, 30)
    laid = _seasons(fit, _CURVES, years).egg_map(eggs)
    for year, colour in zip(years, (BLUE, GREEN, RED), strict=False):
        band(ax, eggs, laid.sel(year=year).clip(1e-3), colour, str(year))
    ax.plot(eggs, eggs, "--", color=PRIOR, label="replacement")
    ax.set(xscale="log", yscale="log", xlabel="Eggs this year", ylabel="Eggs next year")
    ax.legend()
    return ax


@styled
def plot_run(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Eggs through the longest run of years, also when cooled and warmed (Fig. 5b)."""
    fit = _open(fit)
    ax = single(ax)
    years = fit.data["temperature"].dropna("year")["year"].values
    run = max(np.split(years, np.flatnonzero(np.diff(years) > 1) + 1), key=len)
    seasons = _seasons(fit, _CURVES, run)
    for shift, colour, label in _extremes(fit):
        eggs = seasons.run(_model(fit).eggs, shift)
        band(ax, eggs["year"], eggs.clip(1), colour, label)
    ax.set(yscale="log", xlabel="Year", ylabel="Eggs (1 or fewer shown as 1)")
    ax.legend()
    return ax


@styled
def plot_persistence(outcomes: xr.Dataset, ax: Panels = None) -> np.ndarray:
    """Persistence points by shift (Fig. 6) and the chance of decline, from `Seasons.outcomes`."""
    axes, shifts = panels(2, ax, height=3.2), outcomes["shift"].values
    points = outcomes["persistence_point"]
    order = outcomes["total_emergence"].mean(["draw", "shift"]).argsort().values
    shown = pd.unique(order[[0, len(order) // 2, -1]])
    for year, colour in zip(shown, (BLUE, GREEN, RED), strict=False):
        low, median, high = _interval(points.isel(year=year))
        label = str(outcomes["year"].values[year])
        axes[0].plot(shifts, median, "o-", color=colour, label=label)
        axes[0].fill_between(shifts, low, np.minimum(high, 1e6), color=colour, alpha=0.16, lw=0)
    axes[0].set(ylim=(1, 1e6), yscale="log", xlabel=_SHIFT, ylabel="Persistence point (eggs)")
    decline = f"{outcomes.attrs['eggs']:,g} eggs decline"
    axes[1].plot(shifts, outcomes["p_decline"].mean("year"), "o-", label=decline)
    axes[1].plot(
        shifts, (points == np.inf).mean(["draw", "year"]), "s--", label="any number declines"
    )
    axes[1].set(xlabel=_SHIFT, ylabel="Probability, in a year at random", ylim=(-0.03, 1.03))
    for panel in axes:
        panel.legend()
    return axes


@styled
def plot_adults(fit: FitSource, year: int | None = None, ax: Panels = None) -> np.ndarray:
    """Males and females through a year (Eq. 6), and the unmated share by the number of eggs."""
    fit = _open(fit)
    axes, years = panels(2, ax, height=3.2), _by_warmth(fit)
    year = years[len(years) // 2] if year is None else year
    seasons, sizes = _seasons(fit, _CURVES, [year]), np.geomspace(10, 1e5, 9)
    adults = seasons.adults(_model(fit).eggs).isel(year=0)
    for name, colour in (("males", BLUE), ("mated_females", GREEN), ("unmated_females", RED)):
        band(axes[0], adults["day"], adults[name], colour, name.replace("_", " "))
    axes[0].set(title=str(year), xlabel="Day of the year", ylabel="Adults alive")
    axes[0].legend()
    band(axes[1], sizes, np.hstack([seasons.adults(eggs)["unmated_share"] for eggs in sizes]))
    axes[1].set(xscale="log", xlabel="Eggs", ylabel="Share of females that never mate")
    return axes


@styled
def plot_uncertainty(shares: pd.Series, ax: Axes | None = None) -> Axes:
    """The largest shares of the uncertainty in eggs, from `statespace.egg_uncertainty`."""
    ax, shown = single(ax), shares.nlargest(_MOST_BARS)[::-1]
    ax.barh(shown.index, shown, color=BLUE)
    ax.set(xlabel="Share of the uncertainty in next year's eggs")
    return ax


@styled
def plot_hatching(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Each year's date of hatching, beside that of snowmelt."""
    fit = _open(fit)
    ax, dates = single(ax), _seasons(fit, _DRAWS).hatching()
    intervals(ax, dates["year"], dates, label="hatching")
    if "snowmelt" in fit.data.coords:
        observations(ax, fit.data["year"], fit.data["snowmelt"], "snowmelt")
    ax.set(xlabel="Year", ylabel="Day of the year")
    ax.legend()
    return ax


@styled
def plot_thermal_curves(fit: FitSource, ax: Panels = None) -> np.ndarray:
    """Development, and below it the chances of dying, against temperature for each stage."""
    fit = open_fit_of(fit, "rearing records", "entered")
    model, reared = _model(fit), fit.data["rearing_temperature"].values
    margin = 0 if np.ptp(reared) else 1  # beyond the chambers, mortality is merely held level
    grid, count = np.linspace(reared.min() - margin, reared.max() + margin, 80), len(model.stages)
    rates = development(model, as_arrays(model, fit.draws(_CURVES)), grid)
    daily = -np.expm1(-rates.progress) if model.substages == 1 else rates.progress
    speed = np.einsum("ds,dsit->dit", rates.shares, daily)
    axes, observed = panels(2 * count, ax, columns=min(count, 6), height=2.2), durations(fit.data)
    for i, stage in enumerate(model.stages):
        above, below = axes[i], axes[count + i]
        band(above, grid, speed[:, i])
        if stage in observed:
            means = observed[stage].to_series().groupby(treatments(fit.data)).mean()
            observations(above, means.index, 1 / means)
        above.set(title=stage, ylim=(0, None))
        band(below, grid, rates.mortality[:, i], BLUE, "in a day")
        if stage in model.moult_deaths:
            band(below, grid, rates.moult_mortality[:, i], RED, "on entering")
            below.legend()
        below.set(xlabel="°C", ylim=(0, None))
    axes[0].set_ylabel("Development a day")
    axes[count].set_ylabel("Chance of dying")
    return axes


def _interval(draws: xr.DataArray) -> np.ndarray:
    """The median within its 95% interval. Infinite draws count, as the largest."""
    return np.quantile(draws, [0.025, 0.5, 0.975], axis=0, method="inverted_cdf")


def _in_words(draws: xr.DataArray, form: str) -> list[str]:
    texts = ([f"{x:{form}}" if np.isfinite(x) else "none" for x in row] for row in _interval(draws))
    return [f"{median} ({low} to {high})" for low, median, high in zip(*texts, strict=True)]


def _by_year(outcomes: xr.Dataset) -> pd.DataFrame:
    cases = outcomes.stack(case=("shift", "year"))
    columns = {
        "Total emergence": _in_words(cases["total_emergence"], ".3g"),
        "Mean day": _in_words(cases["emergence_day"], ".0f"),
        "Persistence point (eggs)": _in_words(cases["persistence_point"], ",.0f"),
        "P(none exists)": (cases["persistence_point"] == np.inf).mean("draw").values,
        "P(decline)": cases["p_decline"].values,
    }
    labels = {"Shift (°C)": cases["shift"].values, "Year": cases["year"].values.astype(str)}
    return pd.DataFrame(labels | columns)


def _projections(fit: Fit, outcomes: xr.Dataset) -> Section:
    eggs = _model(fit).eggs
    decline = outcomes["p_decline"].mean("year").to_series()
    none = float(np.isinf(outcomes["persistence_point"].sel(shift=0)).mean())
    changed = [
        f"{percent(p)} at {shift:+g} °C" for shift, p in decline.iloc[[0, -1]].items() if shift
    ]
    finding = (
        f"In a year taken at random, {eggs:,g} eggs fail to replace themselves with "
        f"probability {percent(decline[0])}{''.join('; ' + text for text in changed)}. At the "
        f"recorded temperatures, the probability that any number would fail is {percent(none)}."
    )
    return Section(
        "Emergence and persistence",
        "The persistence point is the number of eggs that just replaces itself: below it too few "
        "females find a mate. In a cold year none exists, and every population declines.\n\n"
        "Bands are 50% and 95% intervals from the uncertainty of the parameters. They leave out "
        "the chance fates of individuals, and nothing in the model limits growth.",
        [
            Chart(plot_emergence(fit), "When adults emerge, in a year of middling warmth."),
            Chart(plot_shifts(outcomes), "Emergence under each shift, averaged over the years."),
            Chart(
                plot_egg_map(fit), "A population grows where its curve is above the dashed line."
            ),
            Chart(plot_run(fit), f"From {eggs:,g} eggs, through consecutive years."),
            Chart(
                plot_persistence(outcomes),
                "Left: median and 95% interval in the worst, middle and best year; a point is "
                "absent where most draws have none. Right: the probability of decline.",
            ),
        ],
        [Table(_by_year(outcomes), "Each year and shift: median (95% interval).", folded=True)],
        [result_finding(fit, finding)],
    )


def _adults(fit: Fit) -> Section:
    eggs = _model(fit).eggs
    unmated = _seasons(fit, _CURVES).adults(eggs)["unmated_share"]
    table = pd.DataFrame(
        {"Year": unmated["year"].values.astype(str), "Unmated share": _in_words(unmated, ".3f")}
    )
    return Section(
        "Adults and mating",
        "A female that emerges when few males are flying may die before she mates. That share "
        "grows as the population shrinks, which is the Allee effect.",
        [Chart(plot_adults(fit), f"Left: from {eggs:,g} eggs, in a year of middling warmth.")],
        [Table(table, f"From {eggs:,g} eggs: median (95% interval).", folded=True)],
    )


def _uncertainty(fit: Fit, outcomes: xr.Dataset) -> list[Section]:
    parameters = fit.draws(_DRAWS)[[p.name for p in fit.model.parameters]]
    shares = variance_shares(parameters, outcomes["eggs_next_year"].sel(shift=0).mean("year"))
    if shares.empty:
        return []
    prose = (
        f"Of the uncertainty in next year's eggs, {shares.index[0]} gives the most, "
        f"{percent(shares.iloc[0])}. Parameters that are correlated divide what they explain "
        "together. A parameter that is fixed has no share, however little is known of it."
    )
    chart = Chart(plot_uncertainty(shares), "For the mean over the years, as recorded.")
    table = Table(shares.to_frame(), folded=True)
    return [Section("Sources of the uncertainty in eggs", prose, [chart], [table])]


def _larvae(fit: Fit) -> Section:
    prose = "Dots are one over the mean duration, among the larvae that completed the stage."
    if _model(fit).laggards:
        prose += " The curves are for larvae that do not lag, so they lie a little higher."
    chart = Chart(plot_thermal_curves(fit), "Medians, with 50% and 95% intervals.")
    return Section("Development and survival by temperature", prose, [chart])


def _hatching(fit: Fit) -> Section:
    dates = _seasons(fit, _DRAWS).hatching()
    table = pd.DataFrame({"Year": dates["year"].values.astype(str), "Day": _in_words(dates, ".0f")})
    prose = "Eggs hatch on the dates that were given."
    if _model(fit).hatching_dates == "estimated":
        prose = "A year with captures has its own estimate. The others have the range of them all."
    chart = Chart(plot_hatching(fit), "Medians, with 50% and 95% intervals.")
    return Section("Hatching", prose, [chart], [Table(table, "Of the year.", folded=True)])


def sections(fit: Fit) -> list[Section]:
    """The parts of the report that are particular to phenology."""
    model, data = _model(fit), fit.data
    found = []
    if "temperature" in data:
        outcomes = _seasons(fit, _DRAWS).outcomes(_shifts(fit), model.eggs)
        found += [_projections(fit, outcomes), _adults(fit), *_uncertainty(fit, outcomes)]
        if "snowmelt" in data.coords or model.hatching_dates == "estimated":
            found.append(_hatching(fit))
    if "entered" in data:
        found.append(_larvae(fit))
    if "first_captures" in data:
        tests = validation_tests(model, data, fit.draws(_CURVES)).reset_index()
        found.append(
            Section(
                "First captures",
                "These captures were used in the fit, so the tests are no independent validation. "
                "For that, fit without them and run the command `captures`.",
                [Chart(plot_captures(fit), CAPTURE_CAPTION)],
                [Table(tests.astype({"year": str}), PAPERS_TESTS, True)],
            )
        )
    if "entered" in data and (data["check_interval"] == 1).all():
        prose = (
            "For comparison: the paper's model, with linear rates, no sub-stages and a threshold "
            f"of {classical_threshold(model):g} °C. Rates have bootstrap intervals and "
            "mortalities adjusted Wald intervals (95%). Undated stages are blank."
        )
        table = Table(maximum_likelihood(model, data, seed=fit.record["seed"]), folded=True)
        found.append(Section("Maximum likelihood estimates", prose, tables=[table]))
    return found

"""The report of `statespace.series_viability`."""

from __future__ import annotations

import os
from itertools import cycle
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from statespace.management.series_viability import SeriesViability
from statespace.report import style
from statespace.report.families.density import warn_in
from statespace.report.page import banners_for, write_folder
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.viability_plots import risk_interval
from statespace.report.viability_report import FILES
from statespace.wording import counted, readable

_SITES_SHOWN = 6
_CLEAR = 2.0  # standard errors
_LOWEST_SHOWN = 1e-3  # of the highest


@style.styled
def plot_series_viability(result: SeriesViability, ax: style.Panels = None) -> np.ndarray:
    """The population and its risk under each scenario, at the six sites most at risk."""
    sites = _by_risk(result)[:_SITES_SHOWN]
    axes = style.panels(2 * len(sites), ax, columns=2, height=3.4 if len(sites) == 1 else 2.3)
    years = result.risk["year"].values
    for (left, right), site in zip(axes.reshape(-1, 2), sites, strict=True):
        here = result.risk.sel(site=site)
        for name, colour in zip(here["scenario"].values, cycle(style.COLOURS)):
            own = here.sel(scenario=name)
            left.plot(years, own["abundance_median"], color=colour)
            lower, upper = own["abundance_lower"], own["abundance_upper"]
            left.fill_between(years, lower, upper, color=colour, alpha=0.12, linewidth=0)
            right.plot(years, own["p_ever_below"], color=colour, label=str(name))
            ends = risk_interval(own["p_ever_below"], result.abundance.sizes["draw"])
            right.fill_between(years, *ends, color=colour, alpha=0.12, linewidth=0)
        left.axhline(float(here["threshold"]), color=style.OBSERVED, linestyle=":", linewidth=1)
        highest = float(here["abundance_upper"].where(np.isfinite).max())
        if highest > 20 * float(here["abundance_median"].isel(year=0).max()) > 0:
            left.set_yscale("symlog", linthresh=float(here["threshold"]) or _LOWEST_SHOWN * highest)
            left.yaxis.set_major_formatter(lambda value, _: readable(value))
        left.set(ylabel="True population", ylim=(0, None), title=site if len(sites) > 1 else "")
        right.set(ylabel="Has fallen to the threshold", ylim=(-0.02, 1.02))
        for panel in (left, right):
            style.whole_ticks(panel, years)
    axes[1].legend()
    warn_in(axes[0], " ".join(result.warnings), "Warning: read the report's warnings first.")
    return axes


def write_series_viability(result: SeriesViability, folder: str | os.PathLike[str]) -> Path:
    """Write ``site-risk.csv`` and ``report.html``, and return the path of the report.

    Parameters
    ----------
    result : SeriesViability
        From `statespace.series_viability`.
    folder : path
        Any but a run's. Earlier results there are replaced, and no other file is.
    """
    fit, years = result.fit, result.risk["year"].values
    assumptions = Section("What is assumed", points=result.caveats)
    return write_folder(
        folder,
        f"Viability, {years[0]} to {years[-1]}",
        f"{fit.model.title}; {counted(result.abundance.sizes['site'], 'site')}; "
        f"{result.abundance.sizes['draw']:,} futures",
        banners_for(fit.data, "" if fit.converged else "The fit has NOT CONVERGED"),
        [_risk(result), *_scenarios(result), assumptions],
        {FILES["sites"]: result.table},
        FILES.values(),
    )


def _by_risk(result: SeriesViability) -> list[str]:
    final = result.risk["p_ever_below"].isel(scenario=0, year=-1).sel(site=result.abundance["site"])
    return list(final.to_series().sort_values(ascending=False, kind="stable").index)


def _chance(risk: float, result: SeriesViability) -> str:
    lower, upper = risk_interval(risk, result.abundance.sizes["draw"])
    return f"{risk:.1%} ({float(lower):.1%} to {float(upper):.1%})"


def _points(row: xr.Dataset) -> str:
    change, error = (100 * float(row[f"p_ever_below_change{end}"]) for end in ("", "_se"))
    return f"{change:+.1f} ± {error:.1f}"


def _population(row: xr.Dataset) -> str:
    median, lower, upper = (float(row[f"abundance_{e}"]) for e in ("median", "lower", "upper"))
    return (
        "" if np.isnan(median) else f"{readable(median)} ({readable(lower)} to {readable(upper)})"
    )


def _outcomes(result: SeriesViability, scenarios: list[str]) -> pd.DataFrame:
    last = result.risk.isel(year=-1)
    rows = [last.sel(site=s, scenario=name) for s in last["site"].values for name in scenarios]
    table = pd.DataFrame(
        {
            "site": [row["site"].item() for row in rows],
            "scenario": [row["scenario"].item() for row in rows],
            "threshold": [float(row["threshold"]) for row in rows],
            "ever at or below": [_chance(float(row["p_ever_below"]), result) for row in rows],
            "change (points)": [_points(row) for row in rows],
            "so at the end": [f"{float(row['p_below']):.1%}" for row in rows],
            "population at the end": [_population(row) for row in rows],
        }
    )
    return table if len(scenarios) > 1 else table.drop(columns=["scenario", "change (points)"])


def _risk(result: SeriesViability) -> Section:
    sites, last = _by_risk(result), result.risk.isel(scenario=0, year=-1)
    worst = last.sel(site=sites[0])
    whose = f"at {sites[0]}, the site most at risk," if len(sites) > 1 else "the population"
    text = (
        f"As things are, the risk that {'the population ' if len(sites) > 1 else ''}{whose} falls "
        f"to {readable(float(worst['threshold']))} or below by {int(last['year'])} is "
        f"{_chance(float(worst['p_ever_below']), result)}."
    )
    if len(sites) > 1:
        together = _chance(float(last["p_ever_below"][-1]), result)
        text += f" That all sites are at their thresholds in one year: {together}."
    caption = (
        "Left: the median, 95% of futures, and the threshold (dotted). Right: the risk by each "
        "year, with its 95% Monte Carlo interval."
    )
    if len(sites) > _SITES_SHOWN:
        caption += f" These are the {_SITES_SHOWN} sites most at risk."
    table = _outcomes(result, [last["scenario"].item()])
    return Section(
        "Risk of falling to the threshold",
        "The risk is the share of futures in which the true population, at the time of a count, is "
        "at or below the threshold at least once. It carries the uncertainty in the parameters, "
        "the present population and the years to come. The interval beside a risk is only the "
        "Monte Carlo error, which more draws reduce. A population's holds 95% of futures.",
        [Chart(plot_series_viability(result), caption)],
        [Table(table, "As things are.", len(table) > 12)],
        [Finding(text), *(Finding(warning, "warning") for warning in result.warnings)],
    )


def _scenarios(result: SeriesViability) -> list[Section]:
    if not result.scenarios:
        return []
    fallen = (result.abundance <= result.risk["threshold"]).isel(year=slice(1, None)).any("year")
    shares = fallen.mean("site")  # in each future, so that the error allows for their correlation
    averaged = ", on average over sites" if fallen.sizes["site"] > 1 else ""
    findings = []
    for name in result.scenarios:
        paired = shares.sel(scenario=name) - shares.isel(scenario=0)
        change, error = float(paired.mean()), float(paired.std(ddof=1)) / np.sqrt(paired.size)
        verb = "raises" if change > 0 else "lowers"
        verb = verb if abs(change) > _CLEAR * error else "does not clearly change"
        before = float(shares.isel(scenario=0).mean())
        findings.append(
            Finding(
                f"“{name}” {verb} the risk{averaged}: {abs(before + change):.1%} against "
                f"{before:.1%} ({100 * change:+.1f} ± {100 * error:.1f} points)."
            )
        )
    table = _outcomes(result, list(result.risk["scenario"].values))
    return [
        Section(
            "Scenarios",
            "Every scenario has the same draws of the parameters, starting populations and years. "
            "After ± is the Monte Carlo standard error of the paired difference.",
            tables=[Table(table, "In the last year.", len(table) > 12)],
            findings=findings,
            points=[f"{name}: {'; '.join(does)}." for name, does in result.scenarios.items()],
        )
    ]

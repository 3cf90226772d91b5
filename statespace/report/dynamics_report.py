"""The report of `statespace.analyse_dynamics`."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.dynamics import Dynamics
from statespace.models.growth.analysis import SLIGHT_OVERSHOOT, kinds_of
from statespace.report import style
from statespace.report.families.density import plot_bifurcation, plot_regimes
from statespace.report.page import banners_for, write_folder
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import readable

DYNAMICS_FILES = ("bifurcations.csv",)
_YEARS, _PERIODS = 30, 3


@style.styled
def plot_diagrams(found: Dynamics, ax: style.Panels = None) -> np.ndarray:
    """A bifurcation diagram for each varied parameter, with its value and any 95% interval."""
    if not found.diagrams:
        raise InputError("No parameter was varied. Name some in `vary`.")
    axes = style.panels(len(found.diagrams), ax, height=3.4 if len(found.diagrams) < 3 else 2.4)
    for panel, (name, scanned) in zip(axes, found.diagrams.items(), strict=True):
        plot_bifurcation(scanned, panel)
        panel.axvline(found.values[name], color=style.POSTERIOR, linewidth=1)
        if found.intervals is not None:
            lower, upper = found.intervals.loc[name, ["lower", "upper"]]
            panel.axvspan(lower, upper, color=style.POSTERIOR, alpha=0.15, linewidth=0)
        panel.set_xlim(float(scanned[name][0]), float(scanned[name][-1]))
        panel.set_ylim(bottom=-0.02 * panel.get_ylim()[1])
        if scanned[name].attrs["log"]:
            panel.set_xscale("log")
            style.plain_log_ticks(panel.xaxis)
        if not np.isfinite(scanned.orbit).all():
            panel.set_title("Blank where unbounded")
    return axes


@style.styled
def plot_approach(found: Dynamics, ax: Axes | None = None) -> Axes:
    """The population without noise: from a tenth of its equilibrium, or under any forcing."""
    ax = style.single(ax, (7, 3))
    if found.forced is None:
        start = (found.results["equilibrium"] or 1000.0) / 10
        path = found.model.trajectory_at(found.values, start, _YEARS)
    else:
        shown = found.forced.head(int(_PERIODS * found.forced.attrs["period"]) + 1)
        path, other = shown["population"].to_numpy(), ax.twinx()
        other.plot(shown["forced"], "--", color=style.ORANGE)
        other.set_ylabel(found.forced.attrs["forced"].replace("_", " "), color=style.ORANGE)
    ax.plot(path, "o-", color=style.OBSERVED, markersize=3, linewidth=1)
    ax.set(xlabel="Year", ylabel="Population", ylim=(0, None))
    return ax


def write_dynamics(found: Dynamics, folder: str | os.PathLike[str]) -> Path:
    """Write ``bifurcations.csv`` and ``report.html``, and return the path of the report.

    Parameters
    ----------
    found : Dynamics
        From `statespace.analyse_dynamics`.
    folder : path
        Any but a run's. Earlier results there are replaced, and no other file is.
    """
    fit, sections = found.fit, [_long_run(found)]
    if found.diagrams:
        sections.append(_diagrams(found))
    banners = []
    if fit is not None:
        banners = banners_for(fit.data, "" if fit.converged else "The fit has NOT CONVERGED")
    tables = {DYNAMICS_FILES[0]: found.table}
    return write_folder(
        folder, "Dynamics without noise", found.model.title, banners, sections, tables
    )


def _long_run(found: Dynamics) -> Section:
    results = {k: _text(v) for k, v in found.results.items() if k != "elasticities"}
    values = pd.DataFrame({"value": found.values})
    values["elasticity"] = pd.Series(found.results.get("elasticities", {}), dtype=float)
    tables = [
        Table(pd.DataFrame({"value": results}).rename_axis("result"), "At the values below."),
        Table(
            values.rename_axis("parameter"),
            "The elasticity is the per cent by which one per cent more moves the equilibrium.",
        ),
    ]
    if found.intervals is not None:
        tables.append(Table(found.intervals, "Posterior medians and 95% intervals."))
    caption = "The population from a low start."
    if found.forced is not None:
        caption = "The population (dots), from its equilibrium, under the forcing (dashed)."
    return Section(
        "The long run",
        "A stable equilibrium is approached monotonically, or by damped oscillations if the "
        f"population overshoots it by more than {SLIGHT_OVERSHOOT:.0%} of its last departure.",
        [Chart(plot_approach(found), caption)],
        tables,
        [Finding(found.finding), *(Finding(text, "warning") for text in found.warnings)],
        found.notes,
    )


def _diagrams(found: Dynamics) -> Section:
    caption = "The populations that recur in the long run. The line is the parameter's value"
    caption += "." if found.intervals is None else ", and the band its 95% interval."
    charts = [Chart(plot_diagrams(found), caption)]
    if found.regime_map is not None:
        ax = plot_regimes(found.regime_map)
        x, y = (found.regime_map[dim] for dim in found.regime_map.regime.dims)
        ax.set(xscale="log" if x.attrs["log"] else "linear")
        ax.set(yscale="log" if y.attrs["log"] else "linear")
        ax.set(xlim=(float(x[0]), float(x[-1])), ylim=(float(y[0]), float(y[-1])))
        ax.plot(found.values[str(x.name)], found.values[str(y.name)], "o", color=style.RED)
        charts.append(Chart(ax, "The kind of dynamics. The dot is at the parameters' values."))
    spans = pd.concat([_spans(name, each) for name, each in found.diagrams.items()])
    return Section(
        "Bifurcation diagrams",
        "Each parameter is varied while the others are held. The population starts near its "
        "largest equilibrium, so another attractor, if there is one, is not shown.",
        charts,
        [Table(spans, "Where the dynamics change, to the nearest step.", len(spans) > 15)],
    )


def _spans(name: str, scanned: xr.Dataset) -> pd.DataFrame:
    """The stretches of a diagram that have one kind of dynamics."""
    kinds = kinds_of(scanned).to_series().rename("dynamics").reset_index()
    runs = kinds.groupby((kinds["dynamics"] != kinds["dynamics"].shift()).cumsum().to_numpy())
    ends = {"dynamics": ("dynamics", "first"), "from": (name, "min"), "to": (name, "max")}
    return runs.agg(**ends).assign(parameter=name).set_index("parameter")


def _text(value: object) -> str:
    if isinstance(value, list):
        return "; ".join(map(readable, value)) or "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return readable(value) if isinstance(value, float) else str(value or "none")

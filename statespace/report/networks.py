"""The test among held-out networks: the four panels of Fig. 7 of Harrison et al. (2011)."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.among_networks import describe_networks, regressions
from statespace.evaluation.comparison import Comparison
from statespace.evaluation.validation import Validation
from statespace.report import style
from statespace.report.comparison_plots import legend_beside, looks_of
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed, readable

_FIRST_YEAR = "Baseline: as in the first year"
_CAPACITY_CLASSES = 5
_CLOSE = 0.05  # a predicted share within this of the observed one counts as right
_INTERVAL = [0.025, 0.975]


def _tested(comparison: Comparison) -> dict[str, Validation]:
    return {
        name: run
        for name, run in comparison.runs.items()
        if isinstance(run, Validation) and run.networks is not None and len(run.networks)
    }


def _shares(comparison: Comparison) -> dict[str, pd.DataFrame]:
    """Observed and predicted occupancy among networks, for the runs that have it."""
    if not (runs := _tested(comparison)):
        raise InputError("This plot needs a comparison of validations by network.")
    return {name: run.networks for name, run in runs.items() if run.networks is not None}


def _simulations(comparison: Comparison) -> dict[str, xr.Dataset]:
    runs = _tested(comparison).items()
    return {name: run.simulations for name, run in runs if run.simulations is not None}


def _required_simulations(comparison: Comparison) -> dict[str, xr.Dataset]:
    if not (simulations := _simulations(comparison)):
        raise InputError(
            "This plot needs a validation by network. If an earlier statespace made it, repeat its "
            "command with --resume."
        )
    return simulations


def _places(comparison: Comparison) -> pd.DataFrame:
    return describe_networks(next(iter(_tested(comparison).values())).data)


def _by_patches(shares: pd.DataFrame) -> pd.DataFrame:
    return shares[shares.measure == "patches"].astype({"network": str}).set_index("network")


@style.styled
def plot_networks_by_year(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot how many held-out networks were seen occupied each year, and how many were predicted."""
    simulations, looks = _required_simulations(comparison), looks_of(comparison)
    ax, lines = style.single(ax, (style.WIDTH, 3.2)), {}
    seen = next(iter(simulations.values()))["seen"]
    seen = seen.sum("network", min_count=1).dropna("year")
    years = seen["year"].to_numpy()
    for name, simulated in simulations.items():
        occupied, colour = (
            simulated["occupied"].sel(year=years).sum("network"),
            looks[name]["color"],
        )
        low, high = style.quantiles(occupied, _INTERVAL)
        ax.fill_between(years, low, high, color=colour, alpha=0.18, linewidth=0)
        (lines[name],) = ax.plot(years, occupied.mean("draw"), color=colour)
    style.observations(ax, years, seen)
    style.whole_ticks(ax, years)
    ax.locator_params("y", integer=True)
    ax.set(xlabel="Year", ylabel="Networks seen occupied", ylim=(0, None))
    legend_beside(ax, lines | {"observed": ax.lines[-1]})
    return ax


@style.styled
def plot_networks(comparison: Comparison, ax: style.Panels = None) -> np.ndarray:
    """Plot observed against predicted occupancy of held-out networks, by patches and by area."""
    networks, looks = _shares(comparison), looks_of(comparison)
    measures = list(next(iter(networks.values())).measure.unique())
    axes = style.panels(len(measures), ax, height=4.4)
    for panel, measure in zip(axes, measures, strict=True):
        lines = {}
        for name, table in networks.items():
            rows = table[table.measure == measure]
            r2 = regressions(rows).get(f"r2_{measure}", np.nan)
            label = f"{name}, R² = {r2:.2f}" if np.isfinite(r2) else name
            (lines[label],) = panel.plot(
                rows.predicted, rows.observed, linestyle="", markersize=4, alpha=0.7, **looks[name]
            )
            if np.isfinite(r2):
                ends = np.array([rows.predicted.min(), rows.predicted.max()])
                fitted = np.polyval(np.polyfit(rows.predicted, rows.observed, 1), ends)
                panel.plot(ends, fitted, color=looks[name]["color"], linewidth=1)
        panel.axline((0, 0), slope=1, color=style.OBSERVED, linewidth=0.8, linestyle=":")
        panel.set(title=f"Share of {measure} occupied", xlabel="Predicted", ylabel="Observed")
        panel.legend(lines.values(), lines, loc="upper left", bbox_to_anchor=(0, -0.16))
    return axes


@style.styled
def plot_networks_by_capacity(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot observed and predicted occupancy, for networks grouped by metapopulation capacity."""
    simulations, looks = _required_simulations(comparison), looks_of(comparison)
    if "capacity" not in (places := _places(comparison)):
        raise InputError("Capacity needs each patch's position and area, which these data lack.")
    observed = _by_patches(_shares(comparison)[next(iter(simulations))]).observed
    ranked = places.capacity[observed.index].sort_values(kind="stable")
    classes = np.array_split(ranked.index.to_numpy(str), min(_CAPACITY_CLASSES, len(ranked)))
    ax, positions, lines = style.single(ax, (style.WIDTH, 3.2)), np.arange(len(classes)), {}
    bars = ax.bar(positions, [observed[each].mean() for each in classes], color="#DDDDDD")
    offsets = np.linspace(-0.4, 0.4, len(simulations) + 2)[1:-1]
    for offset, (name, simulated) in zip(offsets, simulations.items(), strict=True):
        share = simulated["share"]
        means = np.column_stack([share.sel(network=each).mean("network") for each in classes])
        low, high = style.quantiles(means, _INTERVAL)
        ax.vlines(positions + offset, low, high, color=looks[name]["color"])
        (lines[name],) = ax.plot(positions + offset, means.mean(axis=0), ls="", **looks[name])
    ranges = (dict.fromkeys(readable(ranked[each[end]]) for end in (0, -1)) for each in classes)
    ax.set_xticks(positions, ["–".join(ends) for ends in ranges])
    ax.set(xlabel="Metapopulation capacity (ha)", ylabel="Share of patches seen occupied")
    legend_beside(ax, {**lines, "observed": bars[0]})
    return ax


@style.styled
def plot_network_errors(comparison: Comparison, ax: style.Panels = None) -> np.ndarray:
    """Map where each model predicted too large or too small a share of patches occupied."""
    networks = _shares(comparison)
    if "x" not in (places := _places(comparison)):
        raise InputError("These patches have no coordinates, so their networks cannot be mapped.")
    km = (places[["x", "y"]] - places[["x", "y"]].min()) / 1000
    axes = style.panels(len(networks), ax, height=3.9)
    for panel, (name, table) in zip(axes, networks.items(), strict=True):
        rows = _by_patches(table)
        error = (rows.predicted - rows.observed).reindex(km.index)
        for label, chosen, colour in (
            ("too high", error > _CLOSE, style.RED),
            ("too low", error < -_CLOSE, style.BLUE),
        ):
            size = 400 * abs(error[chosen])
            panel.scatter(km.x[chosen], km.y[chosen], size, colour, alpha=0.7, linewidths=0)
            panel.plot([], [], "o", color=colour, label=label)
        for label, chosen, marker in (
            (f"within {_CLOSE}", abs(error) <= _CLOSE, "x"),
            ("not tested", error.isna(), "s"),
        ):
            if chosen.any():
                x, y = km.x[chosen], km.y[chosen]
                panel.plot(x, y, marker, color=style.OBSERVED, fillstyle="none", label=label)
        title = f"{name}: the largest error is {abs(error).max():.2f}"
        panel.set(title=title, xlabel="km east", ylabel="km north")
        panel.margins(0.1)
        panel.set_aspect("equal", adjustable="datalim")
    style.shared_legend(axes)
    return axes


def networks_sections(comparison: Comparison) -> list[Section]:
    """The report's section, if any run is a validation by network."""
    if not (runs := _tested(comparison)):
        return []
    networks = _shares(comparison)
    rows = {name: regressions(table) for name, table in networks.items()}
    first = next(iter(networks.values()))
    rows[_FIRST_YEAR] = regressions(first, "first_year")
    measure = first.measure.iloc[-1]
    explained = {name: row[f"r2_{measure}"] for name, row in rows.items()}
    text = (
        f"Among {first.network.nunique()} held-out networks, R² for the share of {measure} "
        "occupied is "
        + listed(f"{explained[name]:.2f} for {name}" for name in networks)
        + f", against {explained[_FIRST_YEAR]:.2f} for simply repeating the first year. "
        "Predicted less observed share averages "
        + listed(f"{rows[name][f'bias_{measure}']:+.2f} for {name}" for name in networks)
        + "."
    )
    findings = [Finding(text)] if np.isfinite(list(explained.values())).all() else []
    table = pd.DataFrame(rows).T.round(2).rename_axis("Predictor")
    table = table.rename(columns=lambda c: c.replace("r2_", "R²_").capitalize().replace("_", ", "))
    prose = (
        "A harder test: each held-out network is simulated on from its first year's survey, and "
        "sees none of the later ones. Occupancy is averaged over those later years. Patch effects "
        "are drawn afresh, and year effects are those of the fitted networks."
    )
    caption = (
        "Observed regressed on predicted occupancy. A slope of 1 is right. Bias is the mean of "
        "predicted less observed, which R² does not show."
    )
    tables = [Table(table, caption)]
    return [Section("Among networks", prose, _charts(comparison), tables, findings, _designs(runs))]


def _designs(runs: dict[str, Validation]) -> list[str]:
    """How each run's networks were simulated."""
    points = []
    if names := [name for name, run in runs.items() if run.joined]:
        points.append(
            f"{listed(names)}: the networks were joined. Migrants cross between them, and none "
            "come from unknown sources. That flow is approximate, as in a viability analysis."
        )
    if names := [name for name, run in runs.items() if not run.joined]:
        points.append(
            f"{listed(names)}: simulated as fitted. Any immigration from unknown sources is that "
            "of the fitted networks, which may be too generous to an isolated one. For a model "
            "with dispersal, --joined puts migrants from other networks in its place."
        )
    if names := [name for name, run in runs.items() if run.simulations is None]:
        points.append(
            f"{listed(names)}: stored without the simulations, so not shown by year or by "
            "capacity. Repeat the validation's command with --resume to add them."
        )
    return points


def _charts(comparison: Comparison) -> list[Chart]:
    places, simulated, charts = _places(comparison), bool(_simulations(comparison)), []
    if simulated:
        caption = (
            "Held-out networks in which the survey found anything: the mean and 95% interval of "
            "simulated surveys, which visit the same patches as the real ones."
        )
        charts.append(Chart(plot_networks_by_year(comparison), caption))
    caption = (
        "Each point is a held-out network, and the solid line their regression. Points below the "
        "dotted line were predicted too high."
    )
    charts.append(Chart(plot_networks(comparison), caption))
    if simulated and "capacity" in places:
        caption = (
            "Networks in groups of nearly equal number, by metapopulation capacity. Bars are the "
            "mean of their observed shares; dots and lines are the simulated mean and 95% interval."
        )
        charts.append(Chart(plot_networks_by_capacity(comparison), caption))
    if "x" in places:
        caption = (
            "Errors in the share of patches occupied, in proportion to each dot's area. Errors "
            "that cluster point to something regional that the model lacks."
        )
        charts.append(Chart(plot_network_errors(comparison), caption))
    return charts

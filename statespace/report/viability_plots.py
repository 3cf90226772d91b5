"""Plots of extinction risk, scenarios and the ranking of patches."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike
from scipy import stats

from statespace.errors import InputError
from statespace.management.viability import Viability
from statespace.report import style
from statespace.wording import counted

_SAMPLE_FUTURES, _LEADERS = 3, 15
_SIDES = np.array([-1, 1])


def risk_interval(risk: ArrayLike, draws: int) -> tuple[np.ndarray, np.ndarray]:
    """The 95% Clopper–Pearson interval of a share of futures, which has width even at 0."""
    count = np.rint(np.asarray(risk) * draws)
    lower = np.nan_to_num(stats.beta.ppf(0.025, count, draws - count + 1), nan=0.0)
    return lower, np.nan_to_num(stats.beta.ppf(0.975, count + 1, draws - count), nan=1.0)


def _colours(result: Viability) -> dict[str, str]:
    return dict(zip(result.region["scenario"].values, cycle(style.COLOURS)))


@style.styled
def plot_viability(result: Viability, ax: style.Panels = None) -> np.ndarray:
    """Plot the region's extinction risk, and its occupied patches and networks, by scenario.

    Parameters
    ----------
    result : Viability
    ax : array of Axes, optional
        Three, or two if there is one network.
    """
    counts = ["patches", "networks"] if result.networks.sizes["network"] > 1 else ["patches"]
    axes = style.panels(1 + len(counts), ax, height=3.2)
    years = result.region["year"].values
    for number, (name, colour) in enumerate(_colours(result).items()):
        region = result.region.sel(scenario=name)
        lines = [region["p_extinct"], *(region[f"occupied_{what}"] for what in counts)]
        for panel, line in zip(axes, lines, strict=True):
            panel.plot(years, line, color=colour, label=name, zorder=3 if number else 4)
        if not number:
            draws = result.trajectories.sizes["draw"]
            bands = [risk_interval(region["p_extinct"], draws)]
            for what in counts:
                lower, upper = (region[f"occupied_{what}_{end}"] for end in ("lower", "upper"))
                bands.append((lower.values, upper.values))
            for panel, ends in zip(axes, bands, strict=True):
                panel.fill_between(years, *ends, color=colour, alpha=0.16, linewidth=0)
    titles = ["Chance that none are left", *(f"Occupied {what}" for what in counts)]
    for panel, title in zip(axes, titles, strict=True):
        panel.set(title=title, xlabel="year", ylim=(0, max(panel.get_ylim()[1], 0.1)))
        style.whole_ticks(panel, years)
    if result.scenarios:
        style.shared_legend(axes)
    return axes


@style.styled
def plot_scenarios(result: Viability, ax: style.Panels = None) -> np.ndarray:
    """Plot each scenario's paired change in occupied patches, in a panel of its own."""
    axes = style.panels(len(result.scenarios), ax)
    occupied, colours = result.trajectories.sum("network"), _colours(result)
    for panel, name in zip(axes, result.scenarios, strict=True):
        change = occupied.sel(scenario=name) - occupied.isel(scenario=0)
        style.band(panel, change["year"].values, change, colours[name])
        panel.axhline(0, color=style.PRIOR, linewidth=0.8)
        panel.set(title=style.heading(name), xlabel="year")
    axes[0].set_ylabel("change in occupied patches")
    return axes


@style.styled
def plot_network_futures(
    result: Viability, networks: list[str], ax: style.Panels = None
) -> np.ndarray:
    """Plot the baseline's occupied patches in these networks, with a few single futures."""
    axes = style.panels(len(networks), ax)
    for panel, name in zip(axes, networks, strict=True):
        futures = result.trajectories.isel(scenario=0).sel(network=name)
        years = futures["year"].values
        panel.plot(years, futures[:_SAMPLE_FUTURES].T, color=style.OBSERVED, linewidth=0.4)
        style.band(panel, years, futures)
        patches = int(result.networks["patches"].sel(network=name))
        panel.set(title=f"Network {name} ({counted(patches, 'patch', 'patches')})", xlabel="year")
    axes[0].set_ylabel("occupied patches")
    return axes


@style.styled
def plot_risk_map(result: Viability, ax: style.Panels = None) -> np.ndarray:
    """Map the baseline's chance that each patch, and each of several networks, ends up empty."""
    if not has_map(result.patches):
        raise InputError("These patches have no coordinates, so they cannot be mapped.")
    patches = result.patches.isel(scenario=0, year=-1)
    patches = patches.isel(patch=patches["present"].values)
    layers = {"patch": patches["p_extinct"]}
    if result.networks.sizes["network"] > 1:
        risk = result.networks["p_extinct"].isel(scenario=0, year=-1)
        layers["patch's network"] = risk.sel(network=patches["network"].values)
    axes = style.panels(len(layers), ax, height=4.8)
    for panel, (what, values) in zip(axes, layers.items(), strict=True):
        _map(panel, patches, values.values, "viridis_r", (0, 1))
        panel.set_title(f"Chance that the {what} is empty in {int(patches['year'])}")
    return axes


@style.styled
def plot_patch_ranking(ranking: pd.DataFrame, ax: style.Panels = None) -> np.ndarray:
    """Map the effect of losing each patch, and list the greatest.

    Parameters
    ----------
    ranking : pandas.DataFrame
        From `statespace.rank_patches`.
    ax : array of Axes, optional
        Two; or one, for the list alone, if the patches have no coordinates.
    """
    axes = style.panels(2 if has_map(ranking) else 1, ax, height=4.8)
    chart, listing = axes[0], axes[-1]
    if has_map(ranking):
        x, y = _map(chart, ranking, ranking["occupied_lost"].to_numpy(), "YlOrRd")
        for rank, east, north in zip(ranking["rank"].head(5), x, y, strict=False):
            label = chart.text(east, north, rank, ha="center", va="center", weight="bold")
            label.set_path_effects([withStroke(linewidth=2.5, foreground="white")])
        chart.set_title("Occupied patches lost with each patch")
    top = ranking.head(_LEADERS).iloc[::-1]
    rows, mean, error = np.arange(len(top)), top["occupied_lost"], 1.96 * top["occupied_lost_se"]
    listing.hlines(rows, top["occupied_lost_lower"], top["occupied_lost_upper"], linewidth=1.1)
    listing.hlines(rows, mean - error, mean + error, linewidth=5)
    listing.plot(mean, rows, "|", color=style.OBSERVED, markersize=9)
    listing.axvline(0, color=style.PRIOR, linewidth=0.8)
    listing.set_yticks(rows, [f"{name} ({rank})" for name, rank in top["rank"].items()])
    listing.set(title="The greatest losses", xlabel="occupied patches lost", ylabel="patch (rank)")
    return axes


def has_map(patches: pd.DataFrame | xr.Dataset) -> bool:
    """Whether results by patch have coordinates, which a table of distances does not give."""
    return bool(np.isfinite(patches["x"]).all())


def _map(
    ax: Axes,
    patches: pd.DataFrame | xr.Dataset,
    values: np.ndarray,
    colours: str,
    limits: tuple[float, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """`style.patch_dots`, in a square frame."""
    x, y = style.patch_dots(ax, patches, values, colours, limits)
    reach = 0.55 * max(x.max(), y.max(), 0.1)
    ax.set(xlim=x.max() / 2 + reach * _SIDES, ylim=y.max() / 2 + reach * _SIDES, aspect="equal")
    return x, y

"""Plots of a comparison or a validation."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.comparison import Comparison
from statespace.evaluation.scores import pit_share
from statespace.report import style

_BINS = 10


def looks_of(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """A colour and marker for each model, and grey for the best baseline."""
    kinds = zip(comparison.runs, cycle(style.COLOURS), cycle("osD^v"))
    looks = {name: {"color": colour, "marker": marker} for name, colour, marker in kinds}
    for name in comparison.scoreboard.ranked(models=False)[:1]:
        looks[name] = {"color": style.PRIOR, "marker": "x"}
    return looks


def legend_beside(ax: Axes, lines: Mapping[str, Artist]) -> None:
    """Name these marks to the right of the plot."""
    # Named outright, because Matplotlib would skip a label that begins with an underscore.
    ax.legend(lines.values(), lines, loc="upper left", bbox_to_anchor=(1, 1))


@style.styled
def plot_scores(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot each predictor's mean log score less the best model's, with its 95% interval."""
    table, looks = comparison.table, looks_of(comparison)
    ax = style.single(ax, (style.WIDTH, 0.42 * len(table) + 1.0))
    ax.axvline(0, color=style.OBSERVED, linewidth=0.8)
    for position, (name, row) in enumerate(table.iterrows()):
        colour = looks[str(name)]["color"] if row.role == "model" else style.PRIOR
        ax.plot([row.difference_lower, row.difference_upper], [position] * 2, color=colour)
        ax.plot(row.difference, position, "o", color=colour)
    ax.set_yticks(range(len(table)), [textwrap.fill(name, 34) for name in table.index])
    ax.set_ylim(len(table) - 0.5, -0.5)
    ax.set_xlabel(
        f"Log score relative to {table.index[0]}, {comparison.evidence} (right is better)"
    )
    return ax


@style.styled
def plot_scores_by_year(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot the mean log score in each year, for the models and the baselines."""
    board = comparison.scoreboard
    if "year" not in board.observations:
        raise InputError("These data have no years. Use plot_scores.")
    ax, lines = style.single(ax, (style.WIDTH, 3.0)), {}
    looks = looks_of(comparison)
    for name, marker in zip(board.ranked(models=False)[1:], cycle("+12"), strict=False):
        looks[name] = {"color": style.PRIOR, "marker": marker, "linestyle": ":", "zorder": 1.5}
    for name, look in looks.items():
        means = board.pointwise[name].log_score.groupby(board.observations.year).mean()
        (lines[name],) = ax.plot(means.index, means, linewidth=1, markersize=4, **look)
    style.whole_ticks(ax, board.observations.year.dropna().astype(int))
    ax.set(xlabel="Year", ylabel=f"Log score, {comparison.evidence}")
    legend_beside(ax, lines)
    return ax


@style.styled
def plot_calibration(comparison: Comparison, ax: Axes | None = None) -> Axes:
    """Plot how often something was seen against the chance predicted, in ten equal groups."""
    board = comparison.scoreboard
    if not board.predicts_detection:
        raise InputError("These models give no chance of detection. Use plot_ranks.")
    ax, lines = style.single(ax, (6.6, 3.9)), {}
    ax.plot([0, 1], [0, 1], color=style.OBSERVED, linewidth=0.8, linestyle=":")
    for name, look in looks_of(comparison).items():
        p = board.pointwise[name].p_detected
        rows = pd.DataFrame({"p": p, "seen": board.observations.observed > 0})
        means = rows.groupby(np.ceil(_BINS * p.rank(pct=True))).mean()
        (lines[name],) = ax.plot(means.p, means.seen, linewidth=1, markersize=4, **look)
    ax.set(xlabel="Predicted chance of detection", ylabel="Share detected")
    legend_beside(ax, lines)
    return ax


def with_samples(comparison: Comparison) -> list[str]:
    """The predictors that `plot_ranks` shows."""
    return [
        name for name in looks_of(comparison) if "pit_low" in comparison.scoreboard.pointwise[name]
    ]


@style.styled
def plot_ranks(comparison: Comparison, ax: style.Panels = None) -> np.ndarray:
    """Plot where the observations fell within their predictions: a PIT histogram for each model."""
    names, looks = with_samples(comparison), looks_of(comparison)
    if not names:
        raise InputError("These models predict presence only. Use plot_calibration.")
    axes, edges = style.panels(len(names), ax, height=2.3), np.linspace(0, 1, _BINS + 1)
    for panel, name in zip(axes, names, strict=True):
        own = comparison.scoreboard.pointwise[name]
        shares = [
            pit_share(own.pit_low.to_numpy(), own.pit_high.to_numpy(), start, start + 1 / _BINS)
            for start in edges[:-1]
        ]
        panel.stairs(shares, edges, fill=True, color=looks[name]["color"], alpha=0.6)
        panel.axhline(1 / _BINS, color=style.OBSERVED, linewidth=0.8, linestyle=":")
        panel.set(title=name, xlabel="Quantile of the prediction", ylabel="Share of observations")
    top = max(panel.get_ylim()[1] for panel in axes)
    for panel in axes:
        panel.set_ylim(0, top)
    return axes

"""The effects of covariates: a curve, or a set of levels, for each term."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.effects.curves import Effects, Panel, effects
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit
from statespace.models.abilities import ShowsEffects
from statespace.report import style
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Section, Table
from statespace.wording import listed, readable

_MOST_PANELS, _MOST_TICKS, _MOST_FINDINGS, _MOST_OPEN_ROWS = 24, 150, 4, 30
_MOST_LETTERS = 28  # of level names that fit side by side under a panel
_MOST_NAMED = 20  # levels


@style.styled
def plot_effects(
    fit: FitSource | Effects, terms: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot each rate against each term of its formula: the median, within its 95% interval.

    Ticks mark the fitted values. What is extrapolated is dotted or hollow.

    Parameters
    ----------
    fit : Fit, path or Effects
        Pass what `statespace.effects` returned to hold the other columns elsewhere.
    terms : sequence of str, optional
        Rates or terms, such as ``"extinction"`` or ``"log(area)"``. By default, up to 24 panels.
    ax : array of Axes, optional
        One for each panel.
    """
    found = fit if isinstance(fit, Effects) else effects(fit)
    panels = found.panels[:_MOST_PANELS]
    if terms is not None:
        wanted = {terms} if isinstance(terms, str) else set(terms)
        known = dict.fromkeys(name for each in found.panels for name in (each.rate, each.term))
        if unknown := wanted - set(known):
            raise InputError(f"There is no {listed(unknown)}. Choose from: {listed(known, 40)}.")
        panels = tuple(each for each in found.panels if wanted & {each.rate, each.term})
    if not panels:
        raise InputError("This fit has no term that can be drawn.")
    axes = style.panels(len(panels), ax, columns=2 if len(panels) == 4 else 3, height=2.9)
    for axis, panel in zip(axes, panels, strict=True):
        rows = found.table[
            (found.table["rate"] == panel.rate) & (found.table["term"] == panel.term)
        ]
        _draw(axis, panel, rows, "patch" in found.fit.data.dims)
    # One scale for each rate, so that the sizes of its effects can be compared.
    for rate in {panel.rate for panel in panels}:
        own = [axis for axis, panel in zip(axes, panels, strict=True) if panel.rate == rate]
        rows = found.table[(found.table["rate"] == rate) & ~found.table["extrapolated"]]
        rows = rows[rows["term"].isin([panel.term for panel in panels])]
        if np.isfinite(top := rows["upper"].max()) and top > 0:
            for axis in own:
                axis.set_ylim(0, 1.04 * top)
    return axes


def _draw(ax: Axes, panel: Panel, rows: pd.DataFrame, of_patches: bool) -> None:
    lines = list(rows.groupby("by", sort=False))
    told_apart = len(lines) <= len(style.COLOURS)
    for number, (by, line) in enumerate(lines):
        colour = style.COLOURS[number if told_apart else 0]
        label = str(by) if told_apart and by else None
        if panel.is_curve:
            _curve(ax, line, colour, label, band=told_apart)
        else:
            _levels(ax, line, colour, label, 0.6 * (number - (len(lines) - 1) / 2) / len(lines))
    if panel.is_curve:
        _fitted_values(ax, panel)
    else:
        first = lines[0][1]
        names = [
            str(name) for name in first["level"].astype(object).fillna(first["value"].map(readable))
        ]
        crowded = sum(map(len, names)) > _MOST_LETTERS
        shown = names if len(names) <= _MOST_NAMED else []
        ax.set_xticks(range(len(shown)), [name[:20] for name in shown])
        for tick in ax.get_xticklabels() if crowded else ():
            angle = 40 if len(names) < 10 else 80
            tick.set(rotation=angle, horizontalalignment="right", rotation_mode="anchor")
        ax.set_xlim(-0.6, len(names) - 0.4)
    ax.set_title(style.heading(f"{panel.rate}: {panel.term}"))
    unit = " (m²)" if panel.column == "area" and of_patches else ""
    ax.set(xlabel=panel.column + unit, ylabel=style.heading(panel.label, 30))
    if told_apart and len(lines) > 1:
        ax.legend(fontsize=8, handlelength=1.2, labelspacing=0.2)


def _curve(ax: Axes, line: pd.DataFrame, colour: str, label: str | None, band: bool) -> None:
    x, inside = line["value"], ~line["extrapolated"]
    if band:
        ax.fill_between(x, line["lower"], line["upper"], inside, color=colour, alpha=0.2, lw=0)
    ax.plot(x, line["median"].where(inside), color=colour, lw=1.7 if band else 0.8, label=label)
    if not inside.all():
        ax.plot(x, line["median"], ":", color=colour, lw=1)
        if band:
            ax.fill_between(x, line["lower"], line["upper"], color=colour, alpha=0.05, lw=0)


def _levels(ax: Axes, line: pd.DataFrame, colour: str, label: str | None, aside: float) -> None:
    x, outside = np.arange(len(line)) + aside, line["extrapolated"].to_numpy()
    ax.vlines(x, line["lower"], line["upper"], color=colour, linewidth=1.4)
    ax.plot(x, line["median"], "o", color=colour, markersize=5, label=label)
    ax.plot(x[outside], line["median"][outside], "o", color="white", markersize=3)


def _fitted_values(ax: Axes, panel: Panel) -> None:
    seen = np.quantile(panel.seen, np.linspace(0, 1, _MOST_TICKS), method="nearest")
    foot = ax.get_xaxis_transform()
    ax.vlines(np.unique(seen), 0, 0.025, transform=foot, color=style.OBSERVED, lw=0.5, alpha=0.6)
    if panel.is_logged:
        ax.set_xscale("log")
        style.plain_log_ticks(ax.xaxis)
    else:
        ax.locator_params("x", nbins=5)


def effects_sections(fit: Fit) -> list[Section]:
    """The section on covariates, if the fit has any."""
    model = fit.model
    scales = model.natural_scales(fit.data) if isinstance(model, ShowsEffects) else []
    if not any(scale.formula for scale in scales) or not (found := effects(fit)).panels:
        return []
    prose = (
        "Each panel varies one term and holds all else, so it shows the rate under those "
        "conditions and not an average over the survey. These are associations, and need not be "
        "causes. Estimates has the slopes behind them."
    )
    caption = (
        "Each rate against each of its terms: the median, within its 95% interval. Ticks mark the "
        "fitted values. Dotted lines and hollow dots lie beyond the data."
    )
    if len(found.panels) > _MOST_PANELS:
        caption += f" The first {_MOST_PANELS} of {len(found.panels)} are shown."
    tables, findings = [], []
    if len(changes := found.contrasts_in_words()):
        about = (
            "How far each rate moves from a factor's reference level to each other, and from a "
            "number's 10th percentile to its 90th. Posterior means."
        )
        tables.append(Table(changes, about, folded=len(changes) > _MOST_OPEN_ROWS))
        slopes = [slope.name for scale in scales for slope in scale.formula.slopes]
        findings.append(result_finding(fit, _clear_changes(found.contrasts, changes), slopes))
    chart = Chart(plot_effects(found), caption)
    return [Section("Effects", prose, [chart], tables, findings, list(found.held.values()))]


def _clear_changes(contrasts: pd.DataFrame, words: pd.DataFrame) -> str:
    is_clear = ((contrasts["lower"] > 0) | (contrasts["upper"] < 0)) & ~contrasts["extrapolated"]
    if not is_clear.any():
        return "No covariate clearly raises or lowers its rate: each 95% interval includes 0."
    said = [
        f"{row.Rate} goes from {row.From} to {row.To} with {row.Change}"
        for row in words[is_clear].head(_MOST_FINDINGS).itertuples()
    ]
    verb = "moves" if is_clear.sum() == 1 else "move"
    opening = f"Of {len(contrasts)} changes in covariates, {is_clear.sum()} clearly {verb} a rate"
    if len(contrasts) == 1:
        opening = "The covariate clearly moves its rate"
    such_as = ", such as" if is_clear.sum() > len(said) else ""
    return f"{opening} (the 95% interval excludes 0){such_as}: {'; '.join(said)}."

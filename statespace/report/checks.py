"""The predictive checks, as pictures and in words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.checks import GROUPS, Check, Checks, check
from statespace.evaluation.fits import FitSource
from statespace.evaluation.residuals import TITLES as RESIDUAL_CHECKS
from statespace.fitting.result import Fit
from statespace.report import style
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed, readable

_SOURCES = {
    "prior": ("prior", style.PRIOR),
    "kept": ("effects kept", style.POSTERIOR),
    "redrawn": ("effects redrawn", style.ORANGE),
}
_MAX_BARS = 10


@style.styled
def plot_checks(
    checks: Checks | FitSource, statistics: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot statistics of the data against their 50% and 95% intervals in replicated data.

    Parameters
    ----------
    checks : Checks, Fit or path
    statistics : sequence of str, optional
        Names from ``checks.statistics``; by default all.
    ax : array of Axes, optional
        One for each statistic.
    """
    checks = checks if isinstance(checks, Checks) else check(checks)
    names = [statistics] if isinstance(statistics, str) else list(statistics or checks.statistics)
    if not names or not set(names) <= set(checks.statistics):
        known = listed(checks.statistics, 40) or "none"
        raise InputError(f"Choose among the statistics that these data define: {known}.")
    chosen = [checks.statistics[name] for name in names]
    wide = any(each.observed.dims for each in chosen)
    axes = style.panels(len(chosen), ax, columns=2 if wide else 4, height=2.9 if wide else 2.3)
    for panel, each in zip(axes, chosen, strict=True):
        (_along_labels if each.observed.dims else _scalar)(panel, each)
        _zoom_to_posterior(panel, each)
        verdicts = set(checks.verdicts.verdict[checks.verdicts.statistic == each.name])
        flag = next((f" – {v}" for v in ("misfit", "doubtful") if v in verdicts), "")
        panel.set_title(style.heading(each.title + flag, 50 if wide else 21))
        panel.title.set_color(style.RED if "misfit" in verdicts else style.OBSERVED)
    style.shared_legend(axes)
    return axes


def _scalar(ax: Axes, each: Check) -> None:
    for position, source in enumerate(each.replicates):
        label, colour = _SOURCES[source]
        style.intervals(ax, [position], each.pooled(source)[1:], colour, label)
    ax.axhline(float(each.observed), color=style.OBSERVED, linewidth=1.2, label="observed")
    ax.set(xlim=(-0.6, len(each.replicates) - 0.4), xticks=[])


def _along_labels(ax: Axes, each: Check) -> None:
    dim = each.observed.dims[0]
    labels = each.observed[dim].values
    numeric = np.issubdtype(labels.dtype, np.number)
    x = labels if numeric else np.arange(len(labels))
    step = np.diff(np.sort(x)).min() if len(x) > 1 else 1
    for position, source in enumerate(each.replicates):
        label, colour = _SOURCES[source]
        if len(x) <= _MAX_BARS or not numeric:
            shifted = x + 0.22 * step * (position - 1.0)
            style.intervals(ax, shifted, each.pooled(source)[1:], colour, label)
        else:
            style.band(ax, x, each.pooled(source)[1:], colour, label)
    style.observations(ax, x, each.observed)
    style.whole_ticks(ax, x)
    if not numeric:
        shown = slice(None, None, -(-len(x) // 12))
        long = sum(len(str(label)) + 2 for label in labels[shown]) > 48
        slant: dict[str, Any] = {"rotation": 25, "ha": "right", "rotation_mode": "anchor"}
        ax.set_xticks(x[shown], [str(label) for label in labels[shown]], **(slant if long else {}))
    ax.set_xlabel(style.heading(str(dim).replace("_", " ")))


def _zoom_to_posterior(ax: Axes, each: Check) -> None:
    """Let a vague prior run off the panel, which it would otherwise flatten."""
    fitted = [each.pooled(source)[1:] for source in each.replicates if source != "prior"]
    ends = [style.quantiles(draws, [0.025, 0.975]).ravel() for draws in fitted]
    values = np.concatenate([*ends, each.observed.values.ravel()])
    values = values[np.isfinite(values)]
    if values.size and (span := np.ptp(values)):
        bottom, top = ax.get_ylim()
        floor = -0.05 * span if values.min() >= 0 else -np.inf
        ax.set_ylim(max(bottom, values.min() - span, floor), min(top, values.max() + 0.8 * span))


def check_findings(checks: Checks) -> list[Finding]:
    """Say where the model misfits, or that it was not found to."""
    findings = [Finding(f"Misfit. {sentence}", "warning") for sentence in checks.misfits]
    findings += [
        Finding(f"Possible misfit, which among so many checks may be chance. {sentence}")
        for sentence in checks.doubts
    ]
    if not checks.statistics:
        return [
            Finding("These data define none of the model's checks, so none was made.", "warning")
        ]
    if not findings:
        text = f"No misfit was found in the {len(checks.statistics)} features that were checked."
        return [Finding(text, "good")]
    return findings


def checks_section(fit: Fit) -> Section:
    """Check the fit against its stored replicates."""
    title = "Predictive checks"
    if not fit.model.responses(fit.data):
        return Section(title, "These inputs hold no observations to check the model against.")
    if GROUPS["kept"] not in fit.groups:
        text = "The model was not checked, because this fit stored no replicated data."
        return Section(title, text, findings=[Finding(text, "warning")])
    checks = check(fit)
    replicates = fit.groups[GROUPS["kept"]]
    prose = (
        f"We simulated {replicates.sizes['chain'] * replicates.sizes['draw']} data sets from the "
        "fitted model, with the same gaps as the real one, and asked whether the real data stand "
        "out. With “effects kept”, any random effects (of years, patches or sites) keep their "
        "estimated values. With “effects redrawn” they are drawn afresh, which asks whether the "
        "data are typical of the process. The prior shows what was expected before any data.\n\n"
        "A misfit is a departure that is unlikely (5%) even allowing for the number of checks. "
        "Distrust conclusions that depend on that feature. Passing does not prove the model right."
    )
    if checks.statistics.keys() & RESIDUAL_CHECKS:
        prose += (
            "\n\nA one-step residual is how far a count fell from its prediction by the earlier "
            "ones. Their checks are correlations, set against those of noise with the same gaps "
            "and the same likeness among sites."
        )
    figures = []
    for along, caption in (
        (False, "The data (black line) against simulated data."),
        (True, "The data (black dots) against simulated data, in more detail."),
    ):
        if names := [
            n for n, each in checks.statistics.items() if bool(each.observed.dims) == along
        ]:
            key = " Medians, with 50% and 95% intervals; the prior's may run off the panel."
            figures.append(Chart(plot_checks(checks, names), caption + key))
    caption = (
        "The checks in numbers. p is the share of simulated data sets that depart as far as the "
        "data do; the adjusted p allows for the number of checks."
    )
    tables = [Table(_table(checks), caption, folded=True)] if figures else []
    return Section(title, prose, figures, tables, check_findings(checks))


def _table(checks: Checks) -> pd.DataFrame:
    scalars = checks.table[checks.table.cell == ""].drop(columns="p_value")
    rows = checks.verdicts.merge(scalars, how="left", on=["statistic", "replicates"])
    return pd.DataFrame(
        {
            "Statistic": [checks.statistics[name].title for name in rows.statistic],
            "Effects": rows.replicates,
            "Observed": rows.observed,
            "95% interval": [
                "" if np.isnan(low) else f"{readable(low)} to {readable(high)}"
                for low, high in zip(rows.lower, rows.upper, strict=True)
            ],
            "p": rows.p_value.round(3),
            "Adjusted p": rows.p_adjusted.round(3),
            "Verdict": rows.verdict,
        }
    )

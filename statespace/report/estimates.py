"""The estimates, and how far the data moved each from its prior."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.estimates import Estimate, estimates_of
from statespace.evaluation.fits import FitSource
from statespace.fitting import own_units
from statespace.fitting.prior_influence import DOUBTFUL, Influence
from statespace.fitting.result import Fit, open_fit
from statespace.inference.diagnostics import variable_of
from statespace.report import style
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed, readable

MAX_PANELS, _MAX_OPEN_ROWS, _PANEL_LETTERS = 32, 40, 26
_LEVEL = re.compile(r"\[.*?\]")  # one prior may serve all the levels of a factor


@style.styled
def plot_prior_posterior(
    fit: FitSource, parameters: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot each parameter's posterior over its prior, each scaled to the same height.

    Parameters
    ----------
    fit : Fit or path
    parameters : sequence of str, optional
        Names, such as ``"mortality"``. By default all that were estimated, up to 32 panels.
    ax : array of Axes, optional
        One for each panel.
    """
    fit = open_fit(fit)
    estimates = list(estimates_of(fit))
    if parameters is None:
        estimates = estimates[:MAX_PANELS]
    else:
        parameters = [parameters] if isinstance(parameters, str) else parameters
        known = {name for each in estimates for name in (each.label, each.parameter.name)}
        if unknown := set(parameters) - known:
            raise InputError(
                f"{listed(unknown)} was not estimated. Choose from: {listed(sorted(known), 40)}."
            )
        estimates = [e for e in estimates if {e.label, e.parameter.name} & set(parameters)]
    if not estimates:
        raise InputError("This fit estimated no parameter, so there is nothing to plot.")
    axes = style.panels(len(estimates), ax, columns=4, height=1.55 if len(estimates) > 4 else 2.1)
    for panel, estimate in zip(axes, estimates, strict=True):
        _densities(panel, estimate)
    style.shared_legend(axes)
    return axes


def _densities(ax: Axes, estimate: Estimate) -> None:
    ends = (
        style.quantiles(estimate.prior, [0.01, 0.99]),
        style.quantiles(estimate.posterior, [0.002, 0.998]),
    )
    low, high = np.min(ends), np.max(ends)
    # A prior that piles up against zero is shown as it is; a lognormal one on the log scale.
    lower_half, upper_half = np.diff(
        np.log(style.quantiles(estimate.prior, [0.01, 0.5, 0.99]).clip(1e-300))
    )
    log = (
        estimate.parameter.support == "positive"
        and 0 < 8 * low < high
        and lower_half < 1.5 * upper_half
    )
    for draws, (start, end), colour, label in (
        (estimate.prior, (low, high), style.PRIOR, "prior"),
        (estimate.posterior, ends[1], style.POSTERIOR, "posterior"),
    ):
        edges = (np.geomspace if log else np.linspace)(start, end, 23)
        heights = np.histogram(draws, np.sort(edges))[0]
        ax.stairs(
            heights / max(heights.max(), 1), edges, fill=True, color=colour, alpha=0.6, label=label
        )
    ax.set_title(in_two_lines(estimate.label), fontsize=9)
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    if log:
        ax.set_xscale("log")
        style.plain_log_ticks(ax.xaxis)
    else:
        ax.locator_params("x", nbins=4)


def in_two_lines(label: str) -> str:
    """A long name broken before its term or its level, to fit a small panel."""
    label = label.replace("$", r"\$")
    if "_on_" in label and len(label) > _PANEL_LETTERS:
        return label.replace("_on_", "_on_\n", 1)
    return label if "_on_" in label else label.replace("[", "\n[", 1)


def result_finding(fit: Fit, text: str, rests_on: Collection[str] | None = None) -> Finding:
    """State a result, with a warning beside it if priors decide the estimates on which it rests.

    `rests_on` names those; by default they are all of the fit's.
    """
    doubtful = [
        label
        for label, kind in fit.prior_influence.items()
        if kind in DOUBTFUL and (rests_on is None or variable_of(label, rests_on) in rests_on)
    ]
    if not doubtful:
        return Finding(text)
    warning = f"This leans on the priors, which decide much of {listed(doubtful)}: see Estimates."
    return Finding(f"{text} {warning}", "warning")


def estimates_section(fit: Fit) -> Section:
    """Tabulate the posterior, and say which estimates the priors decide."""
    estimates, influence = list(estimates_of(fit)), fit.prior_influence
    findings = [Finding(caveat, "warning") for caveat in fit.prior_caveats]
    if estimates and not findings:
        findings.append(Finding("The data narrowed or moved every estimated parameter.", "good"))
    if names := [label for label, kind in influence.items() if kind is Influence.UNEXPECTED]:
        findings.append(
            Finding(
                f"The data put {listed(names)} far into the tail of the prior. They outweigh it, "
                "but check the units, and that the value makes sense for your species."
            )
        )
    prose = (
        "The prior is what was taken to be plausible before the data, and the posterior is what "
        "is plausible after them. Estimates are posterior means with central 95% intervals: given "
        "the model and its priors, the value lies inside with probability 0.95.\n\n"
        "“Mostly prior” marks a parameter whose posterior is nearly as wide as its prior, and in "
        "the same place. The data may still fix a combination of such parameters. “Depends on "
        "prior” marks one that would move or narrow markedly if the priors had more weight."
    )
    table = _table(fit)
    tables = [Table(table, "Estimates.", folded=len(table) > _MAX_OPEN_ROWS), _priors(fit)]
    if joint := fit.model.joint_prior:
        names = [name for name in joint.names if name not in fit.model.priors]
        source = f", taken from {joint.source.rstrip('.')}" if joint.source else ""
        prose += f"\n\nThere is a joint normal prior on {listed(names)}{source}."
        findings += [Finding(f"The joint prior: {text}", "warning") for text in joint.warnings]
        tables.append(_joint_prior(fit))
    caption = (
        "What the data taught. Each posterior (blue) lies over its prior (grey), at one height."
    )
    if len(estimates) > MAX_PANELS:
        caption += f" The first {MAX_PANELS} of {len(estimates)} are shown."
    figures = [Chart(plot_prior_posterior(fit), caption)] if estimates else []
    return Section("Estimates", prose, figures, tables, findings)


def _table(fit: Fit) -> pd.DataFrame:
    declared = {parameter.name: parameter for parameter in fit.model.parameters}
    priors, rows = fit.model.resolved_priors(), []
    for label, row in fit.summary.iterrows():
        parameter = declared.get(variable_of(str(label), declared))
        fixed = parameter is not None and priors[parameter.name].fixed is not None
        unit = f" ({parameter.unit})" if parameter and parameter.unit else ""
        rows.append(
            {
                "Parameter": label,
                "Meaning": parameter.meaning + unit if parameter else "Derived from the others",
                "Mean": row["mean"],
                "95% interval": "" if fixed else f"{readable(row.lower)} to {readable(row.upper)}",
                "Evidence": "fixed" if fixed else str(fit.prior_influence.get(str(label), "")),
            }
        )
    table = pd.DataFrame(rows)
    if slopes := own_units.in_words(fit.slopes):
        table.insert(4, "In the column's own units", table["Parameter"].map(slopes).fillna(""))
    return table


def _priors(fit: Fit) -> Table:
    model = fit.model
    priors, joint = model.resolved_priors(), model.joint_prior.names if model.joint_prior else ()
    rows = [
        {
            "Parameter": each.name,
            "Symbol": each.symbol,
            "Prior": str(priors[each.name]),
            "Source": "given"
            if each.name in model.priors or _LEVEL.sub("", each.name) in model.priors
            else "joint"
            if each.name in joint
            else "default",
        }
        for each in model.parameters
    ]
    return Table(pd.DataFrame(rows), "Priors and symbols", folded=True)


def _joint_prior(fit: Fit) -> Table:
    joint = fit.model.joint_prior
    assert joint is not None
    names = [f"log {n}" if log else n for n, log in zip(joint.names, joint.logged, strict=True)]
    sd = np.sqrt(np.diag(joint.covariance))
    correlation = pd.DataFrame(np.array(joint.covariance) / np.outer(sd, sd), columns=names)
    table = pd.DataFrame({"Parameter": names, "Mean": joint.mean, "SD": sd}).join(correlation)
    used = [name not in fit.model.priors for name in joint.names]
    return Table(table.loc[used, [True] * 3 + used], "The joint prior, with its correlations.")

"""Whether the chains can be trusted."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit, open_fit
from statespace.inference.diagnostics import elements, least_ess, variable_of
from statespace.report import style
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import counted

_PANELS, _POINTS = 6, 500
_TERMS = (
    "A chain is one run of the sampler, and a draw is one plausible set of values. R-hat compares "
    "the chains, and is 1 when they agree. Successive draws are alike, so the effective draws "
    "(effective sample size, ESS) say how many independent ones they are worth: for the middle of "
    "an estimate (bulk), and for the ends of its interval (tails)."
)
_DIVERGENCES = (
    "A draw diverges, or the sampler stalls, where the posterior bends too sharply to be followed, "
    "so part of it may be missed."
)


@style.styled
def plot_traces(
    fit: FitSource, parameters: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot each chain's draws in order.

    Parameters
    ----------
    fit : Fit or path
    parameters : sequence of str, optional
        Rows of ``fit.summary``. By default the six with the fewest effective draws.
    ax : array of Axes, optional
        One for each parameter.
    """
    fit = open_fit(fit)
    if parameters is None:
        parameters = list(fit.summary["ess_bulk"].dropna().nsmallest(_PANELS).index)
    parameters = [parameters] if isinstance(parameters, str) else parameters
    if not parameters or not set(parameters) <= set(fit.summary.index):
        raise InputError("Name the parameters to plot as they stand in `fit.summary`.")
    variables = list({variable_of(label, fit.posterior.data_vars) for label in parameters})
    chains = {label: draws for _, label, draws in elements(fit.posterior[variables])}
    shown = np.arange(fit.posterior.sizes["draw"])[:: -(-fit.posterior.sizes["draw"] // _POINTS)]
    axes = style.panels(len(parameters), ax, height=1.9)
    for panel, label in zip(axes, parameters, strict=True):
        panel.plot(shown, chains[label][:, shown].T, linewidth=0.5, alpha=0.7)
        panel.set(title=label, xlabel="Draw")
    return axes


def chains_in_words(fit: Fit) -> str:
    """Such as "4 chains of 500 draws"."""
    sizes = fit.posterior.sizes
    return f"{counted(sizes['chain'], 'chain')} of {sizes['draw']} draws"


def convergence_finding(fit: Fit) -> Finding:
    """Say whether the fit converged, how it got there, and what to do if it did not."""
    if fit.converged:
        verdict = (
            f"The fit converged: the chains agree (R-hat at most {fit.summary.r_hat.max():.3f}), "
            f"and every parameter has {least_ess(fit.summary):.0f} or more effective draws."
        )
        notes = fit.convergence_notes
        return Finding(" ".join([verdict, *notes]), "note" if notes else "good")
    advice = "Sample on with --resume, or narrow the priors of those parameters."
    sentences = ["The fit has NOT converged.", *fit.problems, *fit.convergence_notes, advice]
    return Finding(" ".join(sentences), "warning")


def _effects_in_words(fit: Fit) -> str:
    effects = fit.record.get("effects", {})
    if not effects.get("count"):
        return ""
    return (
        f" Effects and hidden states judged: {effects['count']:,}. Their greatest R-hat is "
        f"{effects['greatest_r_hat'] or np.inf:.3f} (limit {effects['r_hat_limit']}), and their "
        f"fewest effective draws are {effects['least_ess']:.0f} (limit {effects['ess_limit']})."
    )


def convergence_section(fit: Fit) -> Section:
    """The diagnostics of every parameter, and the traces of the slowest."""
    estimated = fit.summary.dropna(subset="ess_bulk")
    prose = (
        f"The posterior is {chains_in_words(fit)}. The rule for convergence was that "
        f"{fit.convergence_rule}.{_effects_in_words(fit)}"
    )
    terms = _TERMS
    if "diverging" in fit.groups.get("sample_stats", ()):
        terms += f" {_DIVERGENCES}"
        prose += f" Draws that diverged: {int(fit.groups['sample_stats']['diverging'].sum())}."
    if "restarts" in fit.record:
        prose += (
            f" Restarts: {fit.record['restarts']}. Draws discarded after the warm-up: "
            f"{fit.record['discarded_draws']:,}."
        )
    prose = " ".join([prose, *fit.shortcut_notes])
    table = pd.DataFrame(
        {
            "R-hat": estimated["r_hat"].fillna(np.inf).map("{:.3f}".format),
            "Effective draws, bulk": estimated["ess_bulk"].round(),
            "Effective draws, tails": estimated["ess_tail"].round(),
        }
    ).rename_axis("Parameter")
    caption = (
        "The parameters that mixed most slowly, with a colour for each chain. Good chains overlap, "
        "and neither drift nor stick."
    )
    return Section(
        "Convergence",
        f"{prose}\n\n{terms}",
        [Chart(plot_traces(fit), caption)] if len(estimated) else [],
        [Table(table, "Diagnostics for each parameter", folded=True)],
        [convergence_finding(fit)],
    )

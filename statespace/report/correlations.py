"""Which parameters the data fix only together."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from statespace.errors import InputError
from statespace.evaluation.estimates import correlations, correlations_of, estimates_of
from statespace.evaluation.fits import FitSource
from statespace.fitting.result import Fit
from statespace.report import style
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed

_MARKED, _STRONG = 0.5, 0.8
_MOST_SHOWN, _MOST_PAIRS, _MOST_NAMED = 24, 30, 3
_FEWEST_DRAWS = 100  # with fewer, chance alone gives marked correlations


@style.styled
def plot_correlations(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Plot the posterior `correlations` of up to 24 parameters, those with the strongest.

    Parameters
    ----------
    fit : Fit or path
    ax : matplotlib.axes.Axes, optional
    """
    if len(table := correlations(fit)) < 2:
        raise InputError("This fit estimated fewer than two parameters, so none are correlated.")
    return _triangle(table, ax)


@style.styled
def _triangle(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    strongest = (table - np.eye(len(table))).abs().max()
    kept = table.index.isin(strongest.nlargest(_MOST_SHOWN).index)
    table = table.loc[kept, kept].iloc[1:, :-1]
    values = np.where(np.tri(len(table), dtype=bool), table, np.nan)
    side = min(0.27 * len(table) + 2.6, style.WIDTH - 1)
    ax = style.single(ax, (side + 1, side))
    image = ax.imshow(values, cmap=style.DIVERGING, vmin=-1, vmax=1)
    for row, column in np.argwhere(abs(values) >= _MARKED):
        r = values[row, column]
        colour = "white" if abs(r) > 0.65 else style.OBSERVED
        ax.text(column, row, f"{r:.1f}", ha="center", va="center", color=colour, fontsize=7)
    ax.set_xticks(range(len(table)), table.columns, rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(len(table)), table.index)
    ax.figure.colorbar(image, ax=ax, shrink=0.6, label="Correlation")
    return ax


def correlations_sections(fit: Fit) -> list[Section]:
    """The section on correlations, if there are parameters and draws enough."""
    estimates = list(estimates_of(fit))
    if len(table := correlations_of(estimates)) < 2 or len(estimates[0].posterior) < _FEWEST_DRAWS:
        return []
    one, other = np.triu_indices(len(table), 1)
    pairs = pd.DataFrame(
        {
            "Parameter": table.index[one],
            "With": table.index[other],
            "Correlation": table.to_numpy()[one, other],
        }
    ).sort_values("Correlation", key=abs, ascending=False)
    prose = (
        "Where two parameters are strongly correlated, a change in one can make up for a change in "
        "the other. A combination of the two is then known far better than either, and so may "
        "predictions be. Do not vary such estimates one at a time. Positive parameters are taken "
        "as logs, and probabilities as logits."
    )
    pairs = pairs[pairs.Correlation.abs() >= _MARKED]
    if pairs.empty:
        return [Section("Correlations", f"No posterior correlation is beyond ±{_MARKED}.")]
    strong = pairs[pairs.Correlation.abs() >= _STRONG].to_numpy()
    named = listed((f"{a} with {b} ({r:.2f})" for a, b, r in strong), _MOST_NAMED)
    findings = [Finding(f"Strongly correlated in the posterior: {named}.")] if named else []
    caption = f"Pairs whose correlation is beyond ±{_MARKED}."
    if len(pairs) > _MOST_PAIRS:
        caption += f" The strongest {_MOST_PAIRS} of {len(pairs):,} are shown."
    pairs = pairs.head(_MOST_PAIRS)
    if fit.model.joint_prior and len(prior := correlations_of(estimates, prior=True)) == len(table):
        pairs["In the prior"] = [prior.loc[a, b] for a, b, _ in pairs.to_numpy()]
        caption += " One that the joint prior already had was not learnt from these data."
    chart = Chart(_triangle(table), "Posterior correlations. The marked ones are written in.")
    return [Section("Correlations", prose, [chart], [Table(pairs.round(2), caption)], findings)]

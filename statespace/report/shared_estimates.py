"""The estimates of several fits, one over another, as in Fig. 4 of Harrison et al. (2011)."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats
from scipy.special import expit, logit

from statespace.errors import InputError
from statespace.evaluation.comparison import Comparison
from statespace.evaluation.estimates import Estimate, shared_estimates
from statespace.fitting.result import Fit
from statespace.report import style
from statespace.report.comparison_plots import looks_of
from statespace.report.estimates import MAX_PANELS, in_two_lines
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed, readable

_INTERVAL = [0.025, 0.975]
_DENSITY_DRAWS = 2000


def _fits(comparison: Comparison) -> dict[str, Fit]:
    return {name: run for name, run in comparison.runs.items() if isinstance(run, Fit)}


@style.styled
def plot_shared_estimates(comparison: Comparison, ax: style.Panels = None) -> np.ndarray:
    """Plot the posteriors (solid) and priors (dashed) of up to 32 parameters that fits share."""
    fits, looks = _fits(comparison), looks_of(comparison)
    shared = list(shared_estimates(fits)[0].items())[:MAX_PANELS]
    if not shared:
        raise InputError("This plot needs a comparison of fits that estimate some parameter alike.")
    axes = style.panels(len(shared), ax, columns=4, height=1.55 if len(shared) > 4 else 2.1)
    for panel, (label, by_fit) in zip(axes, shared, strict=True):
        any_one = next(iter(by_fit.values()))
        priors = {_prior_of(fits[name], any_one) for name in by_fit}
        ends = [np.quantile(e.unbounded(e.posterior), [0.002, 0.998]) for e in by_fit.values()]
        margin = 0.2 * np.ptp(ends) or 1.0
        grid = np.linspace(np.min(ends) - margin, np.max(ends) + margin, 120)
        if len(priors) == 1:
            _density(panel, grid, any_one, any_one.prior, style.PRIOR, "--", "prior")
        for name, estimate in by_fit.items():
            colour = looks[name]["color"]
            _density(panel, grid, estimate, estimate.posterior, colour, "-", name)
            if len(priors) > 1:
                _density(panel, grid, estimate, estimate.prior, colour, "--", f"prior of {name}")
        panel.set_title(in_two_lines(label), fontsize=9)
        panel.set(yticks=[], ylim=(0, None))
        panel.spines["left"].set_visible(False)
        _natural_ticks(panel, any_one)
    style.shared_legend(axes)
    return axes


def _prior_of(fit: Fit, estimate: Estimate) -> str:
    name, joint = estimate.parameter.name, fit.model.joint_prior
    is_joint = joint is not None and name in joint.names and name not in fit.model.priors
    return str(joint if is_joint else fit.model.resolved_priors()[name])


def _density(
    ax: Axes, grid: np.ndarray, of: Estimate, draws: np.ndarray, colour: str, line: str, label: str
) -> None:
    values = of.unbounded(draws[:: max(len(draws) // _DENSITY_DRAWS, 1)])
    if values.size and np.ptp(values) > 0:
        density = stats.gaussian_kde(values)(grid)
        x = np.exp(grid) if of.parameter.support == "positive" else grid
        ax.plot(x, density, color=colour, linestyle=line, linewidth=1.2, label=label)


def _natural_ticks(ax: Axes, estimate: Estimate) -> None:
    if estimate.parameter.support == "positive":
        ax.set_xscale("log")
        style.plain_log_ticks(ax.xaxis)
    elif estimate.parameter.support == "unit":
        low, high = ax.get_xlim()
        spaced = expit(low + (high - low) * np.array([0.15, 0.5, 0.85]))
        chances = [p for each in spaced if 0 < (p := float(f"{each:.2g}")) < 1]
        ax.set_xticks(logit(chances), [f"{p:g}" for p in chances])
    else:
        ax.locator_params("x", nbins=4)


def _qualities(comparison: Comparison) -> pd.DataFrame:
    """Each patch's posterior mean quality, with a column for each fit that has one."""
    means = {
        name: fit.draws()["patch_quality"].mean("draw").to_series()
        for name, fit in _fits(comparison).items()
        if "patch_quality" in fit.posterior
    }
    return pd.DataFrame(means).dropna()


@style.styled
def plot_shared_quality(comparison: Comparison, ax: style.Panels = None) -> np.ndarray:
    """Plot each patch's estimated quality under the first fit that has one, against each other."""
    means, looks = _qualities(comparison), looks_of(comparison)
    if means.shape[1] < 2 or len(means) < 3:
        raise InputError("This plot needs two fits that estimate the qualities of several patches.")
    first, *others = means
    axes = style.panels(len(others), ax, height=3.8)
    for panel, name in zip(axes, others, strict=True):
        line = stats.linregress(means[first], means[name])
        panel.plot(means[first], means[name], linestyle="", markersize=4, **looks[str(name)])
        panel.axline((0, 0), slope=1, color=style.OBSERVED, linewidth=0.8, linestyle=":")
        panel.set_title(f"R² = {line.rvalue**2:.2f}, slope {line.slope:.2f}")
        panel.set(xlabel=f"Patch quality, {first}", ylabel=f"Patch quality, {name}")
    return axes


def shared_sections(comparison: Comparison) -> list[Section]:
    """The report's section, if the runs are fits that have any parameter in common."""
    fits = _fits(comparison)
    shared, namesakes = shared_estimates(fits)
    if not shared:
        return []
    prose = (
        "These parameters have one name, unit and meaning in more than one model. Each still acts "
        "within its own model, and all were fitted to the same data. So agreement is no "
        "independent confirmation, least of all where the posteriors just repeat a prior."
    )
    if namesakes:
        prose += f" Not overlaid where only the name is shared: {listed(namesakes)}."
    text = f"The 95% intervals overlap for every shared estimate ({len(shared)})."
    if apart := [label for label, by_fit in shared.items() if _disagree(by_fit)]:
        text = (
            f"Of {len(shared)} shared estimates, the models disagree on {listed(apart)}: "
            "their 95% intervals do not overlap."
        )
    caption = (
        "Posteriors (solid) and priors (dashed), on log or logit scales where they are bounded."
    )
    if len(shared) > MAX_PANELS:
        caption += f" The first {MAX_PANELS} of {len(shared)} are shown."
    charts = [Chart(plot_shared_estimates(comparison), caption)]
    if (means := _qualities(comparison)).shape[1] > 1 and len(means) > 2:
        caption = "Each point is a patch's posterior mean. On the dotted line the models agree."
        charts.append(Chart(plot_shared_quality(comparison), caption))
    cells = {
        name: [_in_words(by_fit[name]) if name in by_fit else "" for by_fit in shared.values()]
        for name in fits
    }
    frame = pd.DataFrame(cells, pd.Index(list(shared), name="Parameter of the models"))
    table = Table(frame, "Posterior means and 95% intervals.", folded=len(frame) > MAX_PANELS)
    return [Section("Shared estimates", prose, charts, [table], [Finding(text)])]


def _disagree(by_fit: Mapping[str, Estimate]) -> bool:
    intervals = [np.quantile(each.posterior, _INTERVAL) for each in by_fit.values()]
    return any(a[1] < b[0] or b[1] < a[0] for a, b in combinations(intervals, 2))


def _in_words(estimate: Estimate) -> str:
    low, high = np.quantile(estimate.posterior, _INTERVAL)
    return f"{readable(estimate.posterior.mean())} ({readable(low)} to {readable(high)})"

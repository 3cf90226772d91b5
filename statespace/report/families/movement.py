"""The mark–recapture model's plots and its part of the report."""

from __future__ import annotations

from itertools import combinations
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.patches import Circle
from scipy import stats

from statespace.errors import InputError, import_extra
from statespace.evaluation.families.movement import (
    dispersal_draws,
    group_differences,
    group_ratios,
    lifetimes,
    mismatches,
    over_marking_sites,
)
from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.fitting.dispersal_prior import LOGGED
from statespace.fitting.result import Fit
from statespace.models.movement.model import Movement
from statespace.models.movement.statistics import recaptures
from statespace.models.movement.study import Study, Values
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.style import (
    COLOURS,
    GREEN,
    OBSERVED,
    PRIOR,
    SKY,
    Panels,
    panels,
    plain_log_ticks,
    single,
    styled,
)
from statespace.wording import listed, readable

__all__ = [
    "plot_group_differences",
    "plot_lifetime",
    "plot_movements",
    "plot_normal_match",
    "plot_parameters",
]

_DERIVED_DRAWS = 200
_DERIVED = {
    "lifespan": "Lifespan (days)",
    "residence_time": "Residence time (days)",
    "emigration_probability": "Emigration probability",
    "lifetime_displacement": "Lifetime displacement (m)",
}


def sections(fit: Fit) -> list[Section]:
    """The estimates by group, the maps, and the prior that this fit would give."""
    if fit.posterior.sizes["chain"] * fit.posterior.sizes["draw"] < 20:
        return []
    accuracy, findings = _accuracy(fit)
    derived = lifetimes(fit, _DERIVED_DRAWS)[list(_DERIVED)]
    overall = over_marking_sites(fit, derived)
    return [
        Section(
            "Movement",
            accuracy,
            figures=[
                Chart(plot_parameters(fit), "Posterior densities by group; the prior is grey."),
                Chart(plot_movements(fit), "Observed moves. Thicker lines were taken more often."),
                Chart(
                    plot_lifetime(fit),
                    "Where an animal released at the cross is expected to spend its life, at the "
                    "posterior median.",
                ),
            ],
            tables=_derived_tables(derived, overall),
            findings=findings,
        ),
        *_groups_section(fit, overall),
        *_prior_section(fit),
    ]


@styled
def plot_parameters(fit: FitSource, ax: Panels = None) -> np.ndarray:
    """Posterior densities by group over the prior, as in Fig. 3 of Harrison et al. (2011)."""
    fit = _open(fit)
    priors, draws, prior = fit.model.resolved_priors(), fit.draws(), fit.draws(group="prior")
    shown = [
        (p, {"site_class": label} if "site_class" in p.dims else {})
        for p in fit.model.parameters
        if priors[p.name].fixed is None
        for label in (fit.data["site_class"].values if "site_class" in p.dims else [None])
    ]
    axes = panels(len(shown), ax)
    for panel, (p, where) in zip(axes, shown, strict=True):
        logged = p.name.startswith("diffusion")
        scale = np.log if logged else np.asarray
        values = scale(draws[p.name].sel(where).transpose("group", "draw").values)
        grid = np.linspace(values.min(), values.max(), 200)
        _density(panel, grid, scale(prior[p.name].sel(where).values.ravel()), PRIOR, "prior")
        for number, (group, sample) in enumerate(zip(draws["group"].values, values, strict=True)):
            _density(panel, grid, sample, _colour(number), group)
        title = p.name + "".join(f" ({label})" for label in where.values())
        symbol = f"log {p.symbol}" if logged else p.symbol
        panel.set(title=title, xlabel=f"{symbol} ({p.unit})", yticks=[])
    axes[0].legend()
    return axes


@styled
def plot_group_differences(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Plot the ratios of `group_differences`, such as of females to males, with 95% intervals."""
    return _ratios(group_differences(fit, _DERIVED_DRAWS), ax)


@styled
def _ratios(ratios: pd.DataFrame, ax: Axes | None = None) -> Axes:
    names, pairs = ratios.quantity.unique(), ratios.groupby(["group", "against"], sort=False)
    ax = single(ax, (7.5, 0.32 * len(names) + 0.04 * len(ratios) + 0.9))
    ax.axvline(1, color=OBSERVED, linewidth=0.8)
    offsets = np.linspace(-0.45, 0.45, len(pairs) + 2)[1:-1]
    for number, ((group, against), rows) in enumerate(pairs):
        y = np.arange(len(rows)) + offsets[number]
        ax.hlines(y, rows.lower, rows.upper, color=_colour(number))
        ax.plot(rows.ratio, y, "o", color=_colour(number), label=f"{group} / {against}")
    ax.set_yticks(range(len(names)), names)
    ax.set(xscale="log", xlabel="Ratio", ylim=(len(names) - 0.5, -0.5))
    plain_log_ticks(ax.xaxis)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


@styled
def plot_movements(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Map the landscape, and the observed moves of each group."""
    fit = _open(fit)
    ax, data = single(ax, (7.0, 5.5)), fit.data
    _draw_landscape(ax, data, GREEN)
    centres = np.column_stack([data["x"], data["y"]])
    moves = recaptures(data).query("origin != destination")
    for number, group in enumerate(data["group"].values):
        own = np.sort(moves.loc[moves["group"] == group, ["origin", "destination"]].to_numpy())
        pairs, counts = np.unique(own, axis=0, return_counts=True)
        lines = LineCollection(list(centres[pairs]), linewidths=0.6 * np.sqrt(counts), alpha=0.6)
        lines.set(color=_colour(number), label=f"{group} ({len(own)} moves)")
        ax.add_collection(lines)
    ax.legend()
    return ax


@styled
def plot_lifetime(
    fit: FitSource, site: str | None = None, group: str | None = None, ax: Axes | None = None
) -> Axes:
    """Map where an animal spends its life, in days per hectare, at the posterior median.

    Parameters
    ----------
    fit : Fit or path
    site : str, optional
        Where it is released; by default where most animals were marked.
    group : str, optional
        By default the first.
    ax : matplotlib.axes.Axes, optional
    """
    fit = _open(fit)
    ax, data = single(ax, (7.0, 5.5)), fit.data
    release = _position(data, "site", site, np.bincount(data["release_site"]).argmax())
    number = _position(data, "group", group, 0)
    _draw_landscape(ax, data, OBSERVED)
    x, y = np.linspace(*ax.get_xlim(), 240), np.linspace(*ax.get_ylim(), 240)
    points, study = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), _study(fit)
    diffusion = study.diffusion(_median(fit, number))
    days = 1e4 * study.landscape.time_spent(diffusion, study.place[release], points)
    top = np.nanmax(days)
    days = np.maximum(days, 1e-6 * top).reshape(len(y), len(x))
    image = ax.pcolormesh(x, y, days, norm=LogNorm(np.nanmin(days), top), zorder=0, rasterized=True)
    ax.figure.colorbar(image, ax=ax, label="days per hectare", shrink=0.8)
    ax.plot(data["x"][release], data["y"][release], "+", color=COLOURS[1], markersize=10)
    whose, where = data["group"].values[number], data["site"].values[release]
    ax.set_title(f"Group {whose}, released in site {where}")
    return ax


@styled
def plot_normal_match(fit: FitSource, group: str | None = None, ax: Panels = None) -> np.ndarray:
    """A group's draws, pair by pair, under the 50% and 95% contours of `prior_from`'s normal."""
    fit = _open(fit)
    label = fit.data["group"].values[_position(fit.data, "group", group, 0)]
    sample = dispersal_draws(fit, label)
    pairs = [list(pair) for pair in combinations(sample, 2)]
    axes, angle = panels(len(pairs), ax), np.linspace(0, 2 * np.pi, 100)
    for panel, pair in zip(axes, pairs, strict=True):
        panel.plot(*sample[pair].to_numpy()[:2000].T, ".", color=SKY, markersize=2, alpha=0.5)
        spread, directions = np.linalg.eigh(sample[pair].cov())
        ring = directions * np.sqrt(np.abs(spread)) @ [np.cos(angle), np.sin(angle)]
        for radius in np.sqrt(stats.chi2(2).ppf([0.5, 0.95])):
            panel.plot(*(sample[pair].mean().to_numpy()[:, None] + radius * ring), color=OBSERVED)
        panel.set(xlabel=_scaled(pair[0]), ylabel=_scaled(pair[1]))
    return axes


def _prior_section(fit: Fit) -> list[Section]:
    figures, tables, findings = [], [], []
    for group in fit.data["group"].values.tolist():
        sample = dispersal_draws(fit, group)
        if sample.shape[1] < 2 or not (sample.std() > 0).all():
            return []
        caption = f"Group {group}: posterior draws, and the normal's 50% and 95% contours."
        figures.append(Chart(plot_normal_match(fit, group), caption))
        named = sample.rename(columns=_scaled)
        frame = named.agg(["mean", "std"]).T.rename(columns={"std": "sd"}).join(named.corr())
        caption = f"Group {group}: the normal, with its correlations."
        tables.append(Table(frame.rename_axis("parameter"), caption))
        if poor := mismatches(sample):
            findings.append(Finding(f"As a prior from group {group!r}: {' '.join(poor)}"))
    prose = (
        "With --prior-from, a metapopulation model takes one group's posterior, as a multivariate "
        "normal, for its prior on dispersal."
    )
    if not findings:
        prose += " No marked skew or curvature was found, so the normal is a fair match."
    return [Section("The dispersal prior", prose, figures, tables, findings)]


def _groups_section(fit: Fit, derived: xr.Dataset) -> list[Section]:
    if fit.data.sizes["group"] < 2:
        return []
    ratios, findings = group_ratios(fit, derived), []
    for (group, against), rows in ratios.groupby(["group", "against"], sort=False):
        clear = rows[(rows.lower > 1) | (rows.upper < 1)]
        said = (
            f"{row.quantity} is {readable(row.ratio)} times as large "
            f"({readable(row.lower)} to {readable(row.upper)})"
            for row in clear.itertuples()
        )
        text = f"Nothing differs clearly between {group} and {against}."
        if len(clear):
            text = f"For {group} against {against}, {listed(said)}."
        findings.append(
            result_finding(fit, text, [name.partition("[")[0] for name in clear.quantity])
        )
    prose = (
        "Each group has its own parameters, with the same prior. An interval that holds 1 does not "
        "show that the groups are alike: see how wide it is. Of the intervals of many quantities, "
        "one may miss 1 by chance. Diffusion and edge preference can make up for each other, so "
        "what follows from both, such as emigration, is often clearer than either."
    )
    caption = (
        "Medians and 95% intervals of the ratios, and the probability that each is above 1. For a "
        "preference it is the ratio of k, not of its log. The last three quantities are from "
        f"{derived.sizes['draw']} draws, averaged over the sites where animals were marked."
    )
    chart = Chart(_ratios(ratios), "Medians and 95% intervals. At the line, the groups are alike.")
    return [
        Section("Differences between groups", prose, [chart], [Table(ratios, caption)], findings)
    ]


def _derived_tables(derived: xr.Dataset, overall: xr.Dataset) -> list[Table]:
    def intervals(values: xr.Dataset) -> pd.DataFrame:
        low, median, high = (
            values.quantile(level, "draw").drop_vars("quantile").to_dataframe()[list(_DERIVED)]
            for level in (0.025, 0.5, 0.975)
        )
        low, median, high = (frame.map(_rounded) for frame in (low, median, high))
        return (median + " (" + low + "–" + high + ")").rename(columns=_DERIVED).reset_index()

    caption = (
        f"Medians and 95% intervals from {derived.sizes['draw']} draws, averaged over the sites "
        "where animals were marked. Residence time is the lifetime days in a site of an animal at "
        "its edge. An emigrant dies outside the site of its release. Displacement is the root mean "
        "square distance from release to death."
    )
    return [Table(intervals(overall), caption), Table(intervals(derived), "By site.", folded=True)]


def _accuracy(fit: Fit) -> tuple[str, list[Finding]]:
    """Measure the numerical error of the likelihood on these data, at the posterior median."""
    study, unresolved, errors = _study(fit), 0, []
    whole_mesh = getattr(study.landscape, "full_transitions", None)
    for group in range(fit.data.sizes["group"]):
        values = _median(fit, group)
        searches = study.searches(values)
        unresolved += (searches.arrival(study.intervals(group)) < 3 * searches.resolution).sum()
        if whole_mesh:
            full = study.searches(values, whole_mesh(study.diffusion(values), study.lags))
            reduced, exact = (study.log_densities(values, group, s)[0] for s in (searches, full))
            errors.append(reduced - exact)
    prose, findings = "The diffusion equation was solved for circles, by Bessel functions.", []
    if errors:
        error = np.concatenate(errors)
        prose = (
            "The diffusion equation was solved by finite elements, approximately, in a reduced "
            "basis. At the posterior median the whole mesh changes the log likelihood by "
            f"{-error.sum():.2g}, and no animal's by more than {np.abs(error).max():.2g}."
        )
        if np.abs(error).max() > 0.5:
            findings.append(
                Finding(f"{prose} That may be enough to bias the estimates.", "warning")
            )
    if unresolved:
        text = (
            f"{unresolved} recaptures are too improbable for the solver to resolve (below "
            f"{3 * study.landscape.resolution:.0e}), so they count for less than they should. "
            "Check the longest moves, and any that cross a barrier, for misread marks."
        )
        findings.append(Finding(text, "warning"))
    return prose, findings


def _open(fit: FitSource) -> Fit:
    return open_fit_of(fit, "captures of marked animals", "release_site")


def _model(fit: Fit) -> Movement:
    return cast(Movement, fit.model)


def _study(fit: Fit) -> Study:
    return _model(fit).study(fit.data)


def _median(fit: Fit, group: int) -> Values:
    median = fit.posterior.isel(group=group).median(["chain", "draw"])
    return {p.name: median[p.name].values[()] for p in fit.model.parameters}


def _position(data: xr.Dataset, dim: str, label: str | None, default: int | np.integer) -> int:
    labels = data[dim].values.tolist()
    if label is not None and str(label) not in labels:
        raise InputError(f"There is no {dim} {label!r}. Choose from: {', '.join(labels[:20])}.")
    return int(default) if label is None else labels.index(str(label))


def _draw_landscape(ax: Axes, data: xr.Dataset, colour: str) -> None:
    if "outline" in data:
        shapely = import_extra("shapely", "gis")
        kinds = [*data["area_habitat"].values, *["patch"] * data.sizes["site"]]
        for text, kind in zip(
            [*data["area_outline"].values, *data["outline"].values], kinds, strict=True
        ):
            shade = {"patch": colour, "barrier": SKY}.get(kind, PRIOR)
            for ring in shapely.get_rings(shapely.get_parts(shapely.from_wkt(text))):
                ax.plot(*ring.xy, color=shade, linewidth=0.7)
    else:
        for x, y, radius in zip(*(data[name].values for name in ("x", "y", "radius")), strict=True):
            ax.add_patch(Circle((x, y), radius, fill=False, color=colour, linewidth=0.7))
    ax.margins(0.08)
    ax.autoscale_view()
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.set(aspect="equal", xlabel="x (m)", ylabel="y (m)")


def _density(ax: Axes, grid: np.ndarray, sample: np.ndarray, colour: str, label: str) -> None:
    if np.ptp(sample) > 0:
        ax.plot(grid, stats.gaussian_kde(sample)(grid), color=colour, label=label)


def _colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def _scaled(name: str) -> str:
    return f"log {name}" if LOGGED[name] else name


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"

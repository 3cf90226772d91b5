"""Plots and report sections for models of yearly counts, and for growth functions."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, to_rgba
from matplotlib.patches import Patch, Rectangle
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.evaluation.families.density import quasi_extinction, regime_probabilities
from statespace.evaluation.fits import FitSource, open_fit_of
from statespace.evaluation.forecasting import forecast
from statespace.evaluation.misfit import model_warnings
from statespace.evaluation.residuals import one_step_predictions
from statespace.evaluation.trends import AVERAGE, TOTAL, Trends, trends_along
from statespace.fitting.result import Fit
from statespace.models.density.base import StateSpaceModel
from statespace.models.density.classical.aic import Selection
from statespace.models.density.in_force import InForce
from statespace.models.density.model import DensityModel
from statespace.models.density.process import EXTINCT
from statespace.models.growth.analysis import APPROACHES, KINDS, kinds_of
from statespace.report import style
from statespace.report.estimates import result_finding
from statespace.report.section import Chart, Finding, Section, Table
from statespace.report.style import band, intervals, observations, panels, single, styled
from statespace.wording import percent, readable

__all__ = [
    "plot_bifurcation", "plot_forecast", "plot_growth_curve", "plot_one_step", "plot_populations",
    "plot_quasi_extinction", "plot_regimes", "plot_selection", "plot_squares", "plot_trends",
]  # fmt: skip

_SITES_SHOWN, _TRENDS_SHOWN = 12, 40
_FORECAST_YEARS = 10
_HORIZON, _LOW_SHARE = 20, 0.1  # the report's quasi-extinction: years, and share of the mean count
_KIND_COLOURS = ("#BBBBBB", "#FFFFFF", "#D5ECF9", style.SKY, "#1A1A1A", style.ORANGE)


def sections(fit: Fit) -> list[Section]:
    """The true population and its trend, the growth curve, a forecast, and the risk of a fall."""
    found = [_population(fit), *_trends(fit)] if "hidden_states" in fit.groups else []
    if isinstance(fit.model, DensityModel):
        found.append(_dynamics(fit))
    return [*found, _forecast(fit), _risk(fit)]


@styled
def plot_populations(
    fit: FitSource, sites: ArrayLike | None = None, ax: style.Panels = None
) -> np.ndarray:
    """The estimated true population with the counts, for `sites` (by default the first twelve)."""
    fit = _open(fit)
    sites = _some_sites(fit) if sites is None else np.atleast_1d(sites)
    states = fit.draws(group="hidden_states").abundance
    counted = _counted_abundance(fit)
    axes = panels(len(sites), ax, height=3.2 if len(sites) == 1 else 2.2)
    for panel, site in zip(axes, sites, strict=True):
        band(panel, fit.data["year"].values, states.sel(site=site))
        observations(panel, fit.data["year"].values, counted.sel(site=site))
        _count_scale(panel, "y", counted.sel(site=site))
        panel.set(ylabel=_unit(fit), title=str(site) if fit.data.sizes["site"] > 1 else "")
    return axes


@styled
def plot_growth_curve(fit: FitSource, site: str | None = None, ax: Axes | None = None) -> Axes:
    """Next year's expected population against this year's, with consecutive counts, at one site."""
    fit = _open(fit)
    model, ax = fit.model, single(ax, (5.5, 3.8))
    if not isinstance(model, DensityModel):
        raise InputError(f"{model.name} has no growth function to plot.")
    site = site or str(fit.data["site"].values[0])
    values = model.growth_values(fit.draws(400), site)
    stretches, counted = model.stretches(fit.data), model.counted_abundance(fit.data).sel(site=site)
    n = np.linspace(0, 1.1 * float(counted.max()), 200)
    with np.errstate(all="ignore"):
        band(ax, n, model.growth(n, **{k: v.values[:, None] for k, v in values.items()}))
    for part in stretches.slices():
        if fit.data["site"].values[stretches.site[part.start]] == site:
            counts = counted.values[stretches.year[part]]
            observations(ax, counts[:-1] - stretches.removed[part][1:], counts[1:], None)
    ax.axline((0, 0), slope=1, color=style.PRIOR, linewidth=0.8)
    ax.set(xlabel="Population this year", ylabel="Next year", ylim=(0, 1.3 * n[-1] or 1))
    return ax


@styled
def plot_one_step(fit: FitSource, ax: style.Panels = None) -> np.ndarray:
    """One-step-ahead predictions at the first site, and every site's quantile residuals."""
    fit = _open(fit)
    count, predicted = fit.data["count"], one_step_predictions(fit)
    sample, residual = predicted["sample"], predicted["residual"]
    left, right = axes = panels(2, ax, columns=2, height=3)
    years = count["year"].values
    intervals(left, years, sample.isel(site=0))
    observations(left, years, count.isel(site=0))
    _count_scale(left, "y", count.isel(site=0))
    left.set(ylabel="Count")
    _residuals(right, np.tile(years, count.sizes["site"]), np.ravel(residual), "Quantile residual")
    return axes


@styled
def plot_forecast(
    result: xr.Dataset,
    data: xr.Dataset | None = None,
    sites: ArrayLike | None = None,
    ax: style.Panels = None,
) -> np.ndarray:
    """Draw the median and 95% interval of a `forecast` of counts, after the counts in `data`."""
    name = "count" if "count_median" in result else "predicted"
    if f"{name}_median" not in result or "site" not in result.dims:
        raise InputError("This needs a forecast of yearly counts, as ss.forecast returns it.")
    sites = result["site"].values[:_SITES_SHOWN] if sites is None else np.atleast_1d(sites)
    axes = panels(len(sites), ax, height=3.2 if len(sites) == 1 else 2.2)
    for panel, site in zip(axes, sites, strict=True):
        lower, median, upper = (
            result[f"{name}_{end}"].sel(site=site).values for end in ("lower", "median", "upper")
        )
        years, shown = result["year"].values, [lower, upper]
        panel.fill_between(years, lower, upper, color=style.ORANGE, alpha=0.2, linewidth=0)
        panel.plot(years, median, ".-", color=style.ORANGE, linewidth=1.6)
        if data is not None:
            shown.append(data["count"].sel(site=site).values)
            observations(panel, data["year"].values, shown[-1])
            years = np.union1d(years, data["year"].values)
        _count_scale(panel, "y", np.concatenate(shown))
        if panel.get_yscale() == "linear":
            panel.set_ylim(bottom=0)
        style.whole_ticks(panel, years)
        panel.set(ylabel="Count", title=str(site) if result.sizes["site"] > 1 else "")
    warn_in(axes[0], result.attrs.get("warnings", ""))
    return axes


@styled
def plot_trends(found: Trends, ax: Axes | None = None) -> Axes:
    """Draw the yearly trends (median and 95%) of the first 40 sites, and of all together."""
    table = found.table.dropna(subset="trend")
    together = table.index.isin([TOTAL, AVERAGE])
    table = pd.concat([table[~together].head(_TRENDS_SHOWN).sort_values("trend"), table[together]])
    ax, rows = single(ax, (6, 1 + 0.22 * len(table))), np.arange(len(table))
    colours = np.where(table.index.isin([TOTAL, AVERAGE]), style.ORANGE, style.POSTERIOR).tolist()
    ax.axvline(0, color=style.PRIOR, linewidth=0.8)
    ax.hlines(rows, table["trend_lower"], table["trend_upper"], colors=colours)
    ax.scatter(table["trend"], rows, c=colours, s=16)
    ax.set_yticks(rows, list(table.index))
    ax.set(xlabel="Yearly trend (%)", ylim=(len(table) - 0.5, -0.5))
    warn_in(ax, " ".join(found.warnings))
    return ax


@styled
def plot_quasi_extinction(risk: xr.DataArray, ax: Axes | None = None) -> Axes:
    """Draw the result of `quasi_extinction`, a line for each site."""
    ax = single(ax, (6, 3))
    ax.plot(risk["year"], risk.T, color=style.POSTERIOR, alpha=max(risk.sizes["site"] ** -0.4, 0.2))
    ax.set(ylabel="Probability of quasi-extinction", ylim=(-0.02, 1.02))
    style.whole_ticks(ax, risk["year"].values)
    warn_in(ax, risk.attrs.get("warnings", ""))
    return ax


@styled
def plot_bifurcation(scanned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Draw the long-run populations from `analysis.scan` over one parameter."""
    ax, name = single(ax), str(scanned.regime.dims[0])
    x = np.repeat(scanned[name].values, scanned.sizes["step"])
    ax.plot(x, scanned.orbit.values.ravel(), ".", color=style.OBSERVED, markersize=0.8)
    ax.set(xlabel=name.replace("_", " ").capitalize(), ylabel="Population")
    return ax


@styled
def plot_regimes(scanned: xr.Dataset, ax: Axes | None = None) -> Axes:
    """Map the regimes from `analysis.scan` over two parameters, the first along x."""
    ax, (x, y) = single(ax, (5, 4)), map(str, scanned.regime.dims)
    if "approach" in scanned:
        kinds, names = kinds_of(scanned).transpose(x, y), list(KINDS)
    else:
        kinds, names = scanned.regime, ["stable" if k in APPROACHES else k for k in KINDS]
    codes, colours = np.vectorize(names.index)(kinds.values), ListedColormap(_KIND_COLOURS)
    ax.pcolormesh(scanned[x], scanned[y], codes.T, cmap=colours, vmin=-0.5, vmax=len(KINDS) - 0.5)
    keys = [Patch(fc=colours(i), ec="grey", label=names[i]) for i in np.unique(codes)]
    ax.legend(handles=keys, frameon=True, loc="upper right")
    ax.set(xlabel=x.replace("_", " ").capitalize(), ylabel=y.replace("_", " ").capitalize())
    return ax


@styled
def plot_selection(selection: Selection, ax: style.Panels = None) -> np.ndarray:
    """For each model, best first: one-step predictions against the counts, and residuals."""
    weights = selection.table.weight
    axes = panels(2 * len(weights), ax, columns=2, height=2).reshape(-1, 2)
    for (left, right), (name, weight) in zip(axes, weights.items(), strict=True):
        frame = selection.estimates[str(name)].predictions
        observations(left, frame.observed, frame.predicted)
        ends = [frame.observed.min(), frame.observed.max()]
        left.plot(ends, ends, color=style.PRIOR, linewidth=0.8)
        for axis in "xy":
            _count_scale(left, axis, frame.observed)
        left.set(title=f"{name} (weight {weight:.2f})", xlabel="Observed", ylabel="Predicted")
        _residuals(right, frame.year.to_numpy(), frame.residual, "Log residual")
    footnote(axes[0, 0], selection.note)
    return axes


@styled
def plot_squares(chosen: pd.DataFrame, ax: style.Panels = None) -> np.ndarray:
    """Map the result of `select_by_square`, a panel for each species. Pale means a weak choice."""
    if not (side := chosen.attrs.get("km")):
        raise InputError("A map needs squares. Make them with sum_by_square(data, km=100).")
    names = sorted(set(chosen.best) - {""})
    colours = {name: f"C{i}" for i, name in enumerate(names)} | {"": style.PRIOR}
    groups = list(chosen.groupby(chosen.get("species", pd.Series("", chosen.index))))
    axes = panels(len(groups), ax, height=4.2)
    for panel, (species, squares) in zip(axes, groups, strict=True):
        for square in squares.itertuples():
            corner = np.array([square.x, square.y]) / 1000
            fill = to_rgba(colours[square.best], 0.15 + 0.85 * np.nan_to_num(square.weight))
            panel.add_patch(Rectangle(tuple(corner), side, side, fc=fill, ec="white"))
            if len(squares) <= 80:
                panel.text(*(corner + side / 2), square.place, ha="center", va="center", size=7)
        panel.autoscale()
        panel.set(aspect="equal", title=species, xlabel="East (km)", ylabel="North (km)")
    keys = [
        Patch(fc=to_rgba(c, 1 if n else 0.15), label=n or "left out") for n, c in colours.items()
    ]
    axes[-1].legend(handles=keys, loc="upper left", bbox_to_anchor=(1, 1))
    footnote(axes[0], chosen.attrs["note"])
    return axes


def _open(fit: FitSource) -> Fit:
    return open_fit_of(fit, "yearly counts at sites", "count", "site", "year")


def _population(fit: Fit) -> Section:
    which = _which(fit.data.sizes["site"], _SITES_SHOWN)
    return Section(
        "The population through time",
        figures=[
            Chart(
                plot_populations(fit),
                f"Counts (dots) and the estimated true population (median, 50% and 95%).{which}",
            ),
            Chart(
                plot_one_step(fit),
                "Left: each count at the first site (dots), and its prediction from the earlier "
                "ones. Right: residuals, which under a good model are standard normal and have no "
                "pattern in time. The parameters were fitted to all years.",
            ),
        ],
    )


def _trends(fit: Fit) -> list[Section]:
    paths = fit.draws(group="hidden_states")["abundance"]
    try:
        found = trends_along(fit, paths)
    except InputError:  # no draw has a path
        return []
    sites = paths.sizes["site"]
    if sites == 1:
        caption = "The true population (median, 50% and 95%), and its trend (dashed)."
        chart = Chart(_plot_trend_line(found, paths), caption)
    else:
        caption = "The yearly trend of the true population (median and 95% interval)."
        chart = Chart(plot_trends(found), caption + _which(sites, _TRENDS_SHOWN))
    doubt = " But the model does not suit these counts: see Forecast." if found.warnings else ""
    table = _trend_table(found.table.dropna(subset="trend"))
    return [
        Section(
            "Trend",
            f"{found.headline}{doubt}\n\n{' '.join(found.notes)} They come from "
            f"{paths.sizes['draw']} paths of the population; “statespace trends” takes any period.",
            [chart],
            [Table(table, "Medians and 95% intervals.", len(table) > _SITES_SHOWN)],
            [Finding(found.headline + doubt, "warning" if doubt else "note")],
        )
    ]


@styled
def _plot_trend_line(found: Trends, paths: xr.DataArray) -> Axes:
    """One site's population, and the median trend through the middle of its logs."""
    ax, known = single(None, (6, 3)), paths.isel(site=0).dropna("year", how="all")
    years, median = known["year"].values, known.median("draw").values
    band(ax, years, known)
    if (alive := median > EXTINCT).any():
        line = (years - years[alive].mean()) * np.log1p(found.table["trend"].iloc[0] / 100)
        ax.plot(years, np.exp(np.log(median[alive]).mean() + line), "--", color=style.ORANGE)
    _count_scale(ax, "y", np.where(alive, median, 0))
    ax.set(ylabel="True population")
    warn_in(ax, " ".join(found.warnings))
    return ax


def _trend_table(table: pd.DataFrame) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "years": table["first_year"].astype(str) + "–" + table["last_year"].astype(str),
            "trend (% a year)": _with_interval(table, "trend", "trend"),
            "chance of a decline": table["p_decline"].map(percent),
            "change (%)": _with_interval(table, "change", "change"),
            "chance of ending lower": table["p_lower_at_end"].map(percent),
        }
    )


def _with_interval(table: pd.DataFrame, median: str, name: str) -> pd.Series:
    """Such as "3 (1 to 7)", from the columns `median`, NAME_lower and NAME_upper."""
    middle, lower, upper = (
        table[c].map(readable) for c in (median, f"{name}_lower", f"{name}_upper")
    )
    return middle + " (" + lower + " to " + upper + ")"


def _which(sites: int, shown: int) -> str:
    return f" The first {shown} of {sites} sites are shown." if sites > shown else ""


def _forecast(fit: Fit) -> Section:
    draws = _affordable(fit, 250)
    result = forecast(fit, _FORECAST_YEARS, draws=draws, seed=0, progress=False)
    warned = result.attrs["warnings"].splitlines()
    prose = (
        f"The counts of the next {_FORECAST_YEARS} years, from {draws} simulated futures. The line "
        "is the median; a few large futures would pull a mean above most of them."
    )
    caption = "Counts (dots), and their forecast: the median, and a band that holds 95%."
    chart = Chart(
        plot_forecast(result, fit.data), caption + _which(result.sizes["site"], _SITES_SHOWN)
    )
    ends = ["count_median", "count_lower", "count_upper"]
    chosen = (
        result[ends]
        .isel(year=[-_FORECAST_YEARS, -_FORECAST_YEARS // 2 - 1, -1])
        .to_dataframe()
        .dropna(subset=ends)
    )
    table = _with_interval(chosen, "count_median", "count").unstack("year").rename(columns=str)
    # The model's doubts about its data are findings of the section on limits.
    findings = [
        Finding(text, "warning") for text in warned if text not in fit.model.doubts(fit.data)
    ]
    return Section(
        "Forecast",
        "\n\n".join([*(f"Warning: {text}" for text in warned), prose]),
        [chart],
        [Table(table, "The forecast count: median and 95% interval.", len(table) > _SITES_SHOWN)],
        findings,
        points=result.attrs["notices"].splitlines(),
    )


def _dynamics(fit: Fit) -> Section:
    draws = 1000 if fit.data.sizes["site"] < 30 else 200
    shares = regime_probabilities(fit, draws=draws, approach=True)
    mean = shares.mean()
    mean = mean.groupby(lambda kind: "stable" if kind in APPROACHES else kind, sort=False).sum()
    likely = ", ".join(f"{name} ({percent(p)})" for name, p in mean[mean >= 0.005].items())
    whose = "the dynamics"
    if fit.data.sizes["site"] > 1:
        whose += " of a typical site" if len(shares) == 1 else ", on average over sites,"
    finding = f"Without noise, and under this growth function, {whose} are: {likely}."
    if (damped := shares["damped"].mean()) >= 0.005:
        finding += f" The chance of damped oscillations about the equilibrium is {percent(damped)}."
    return Section(
        "Density dependence",
        "Each posterior draw's growth function was iterated without noise, from near its largest "
        "equilibrium. The probabilities assume this form of growth, and some forms cannot cycle. "
        "Any lags are included, removals are not, and a drifting capacity is held at its origin. "
        "A stable equilibrium is approached monotonically or by damped oscillations. “statespace "
        "analyse” draws bifurcation diagrams from this run.",
        [
            Chart(
                plot_growth_curve(fit),
                "The growth function at the first site (median, 50% and 95%), with each pair of "
                "consecutive counts. The population is at equilibrium on the grey line.",
            )
        ],
        [Table(shares, "Posterior probability of each kind of dynamics.", len(shares) > 5)],
        [result_finding(fit, finding)],
    )


def _risk(fit: Fit) -> Section:
    threshold = (_LOW_SHARE * _counted_abundance(fit).mean("year")).reset_coords(drop=True)
    draws = _affordable(fit, 1000)
    risk = quasi_extinction(fit, threshold, _HORIZON, draws, seed=0)
    final = risk.isel(year=-1, drop=True)
    table = xr.Dataset({"threshold": threshold, "probability": final}).to_dataframe()
    averaged = ", on average over sites" if len(table) > 1 else ""
    text = (
        f"The probability of falling to {_LOW_SHARE:.0%} of the mean count within {_HORIZON} years "
        f"is {percent(float(final.mean()))}{averaged}."
    )
    finding, warned = result_finding(fit, text), model_warnings(fit)
    if warned:
        doubt = "But the model does not suit these counts, so do not rely on that: see Forecast."
        finding = Finding(f"{finding.text} {doubt}", "warning")
    return Section(
        "Risk of quasi-extinction",
        "".join(f"Warning: {warning}\n\n" for warning in warned)
        + f"{text} That comes from {draws} simulated futures, in which conditions vary as they did "
        "during the counts. The threshold is a convention; “statespace viability” takes any. "
        + " ".join(risk.attrs["notices"].splitlines()),
        [Chart(plot_quasi_extinction(risk), "The risk by each year, a line for each site.")],
        [Table(table, f"The risk within {_HORIZON} years.", folded=True)],
        [finding],
    )


def _counted_abundance(fit: Fit) -> xr.DataArray:
    if isinstance(fit.model, StateSpaceModel):
        return fit.model.counted_abundance(fit.data)
    return fit.data["count"]


def _unit(fit: Fit) -> str:
    options = getattr(fit.model, "in_force", InForce())
    per = f" per unit of {options.effort}" if options.effort else ""
    return f"Count{per} ({options.surveys[0]})" if options.surveys else f"Count{per}"


def _affordable(fit: Fit, most: int) -> int:
    """How many draws to filter: each costs a pass through all the counts."""
    return int(np.clip(200_000 // fit.data["count"].size, 50, most))


def _some_sites(fit: Fit) -> np.ndarray:
    return fit.data["site"].values[:_SITES_SHOWN]


def _count_scale(ax: Axes, axis: str, counts: ArrayLike) -> None:
    """A log scale for counts that span much, which is linear near zero if they reach it."""
    values = np.asarray(counts, dtype=float)
    positive = values[values > 0]
    if len(positive) and positive.max() > 20 * positive.min():
        set_scale = getattr(ax, f"set_{axis}scale")
        if (values == 0).any():
            set_scale("symlog", linthresh=positive.min())
        else:
            set_scale("log")
        getattr(ax, f"{axis}axis").set_major_formatter(lambda value, _: readable(value))


def _residuals(ax: Axes, years: np.ndarray, values: ArrayLike, label: str) -> None:
    ax.axhline(0, color=style.PRIOR, linewidth=0.8)
    ax.plot(years, values, "o", color=style.POSTERIOR, markersize=3, alpha=0.7)
    ax.set(ylabel=label)
    style.whole_ticks(ax, years)


def warn_in(
    ax: Axes, warnings: str, text: str = "Warning: the model does not suit these counts."
) -> None:
    """A picture is often shown alone, so it carries its own warning."""
    if warnings:
        footnote(ax, text)


def footnote(ax: Axes, text: str) -> None:
    """Write small print beneath the whole figure."""
    ax.figure.supxlabel(text, size=7, wrap=True)

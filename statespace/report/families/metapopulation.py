"""Maps, trajectories and year effects for models of patch surveys."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from statespace.errors import InputError
from statespace.evaluation.clipping import ClippedVisits, clipped_visits, clipping_in
from statespace.evaluation.families.metapopulation import regress_effects, surveyed_effect
from statespace.evaluation.fits import FitSource, open_fit_of, warned_already
from statespace.fitting.draws import flatten
from statespace.fitting.result import Fit
from statespace.models.metapopulation.capacity import metapopulation_capacity
from statespace.models.metapopulation.survey.baselines import is_placed
from statespace.models.metapopulation.survey.layout import (
    exists,
    has_distance_table,
    landscape_changes,
    yearly_area,
    years_of_presence,
)
from statespace.report import style
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import readable, spans

__all__ = [
    "plot_clipped_visits",
    "plot_patch_histories",
    "plot_patch_map",
    "plot_trajectories",
    "plot_year_effects",
]

_YEAR_EFFECTS = {
    "winter_survival": "Share of nests that survive the winter",
    "laying_time": "Days to lay one egg group",
    "growth_by_year": "Recruits and immigrants (typical year: 1)",
    "immigration_by_year": "Immigrants, beyond that (typical year: 1)",
    "survival_by_year": "Odds of survival (typical year: 1)",
    "colonisation_by_year": "Odds of colonisation (typical year: 1)",
    "extinction_by_year": "Risk of extinction (typical year: 1)",
    "detection_by_year": "Odds of detection (typical year: 1)",
}
_HISTORIES, _QUALITY_DRAWS = 6, 1000
_NAMED_ROUTES = 10  # the worst, on the map of clipped visits
_BANDS = "The line is the median, within its 50% and 95% intervals."


def sections(fit: Fit) -> list[Section]:
    """The population through time and in space, and what may explain its variation."""
    return [
        _through_time(fit),
        _patches(fit),
        *_near_patches(fit),
        *_capacity(fit),
        *_regressions(fit),
    ]


# --- Plots


@style.styled
def plot_patch_map(fit: FitSource, ax: style.Panels = None) -> np.ndarray:
    """Map how often each patch was occupied and, where the model has it, its quality.

    A patch has its last area, and a cross if it is no habitat in the last year.

    Parameters
    ----------
    fit : Fit or path
        Of data with coordinates.
    ax : array of Axes, optional
        Two, or one if the model has no patch quality.
    """
    fit = _open(fit)
    data = fit.data
    if "x" not in data:
        raise InputError("These patches have no coordinates, so they cannot be mapped.")
    seen = "" if _state(fit, "true_occupancy") is not None else "seen "
    layers = [(f"Share of years {seen}occupied", _occupancy(fit), "viridis_r", (0.0, 1.0))]
    if (draws := _quality(fit)) is not None:
        quality = draws.mean("draw").values
        reach = max(np.abs(quality).max(), 1.0)
        layers.append(("Patch quality (0 is average)", quality, style.DIVERGING, (-reach, reach)))
    x, y = (data[axis].values / 1000 for axis in "xy")
    shape = np.clip((np.ptp(y) + 0.1) / (np.ptp(x) + 0.1), 0.5, 1.3)
    places = data.assign(area=("patch", yearly_area(data)[:, -1])) if "area" in data else data
    gone = ~exists(data)[:, -1]
    axes = style.panels(len(layers), ax, height=3.8 * shape + 1.1)
    for panel, (title, values, colours, limits) in zip(axes, layers, strict=True):
        east, north = style.patch_dots(panel, places, values, colours, limits)
        if gone.any():
            panel.plot(east[gone], north[gone], "x", color=style.OBSERVED, markersize=9)
        panel.set_title(title)
        panel.set_aspect("equal", adjustable="datalim")
    return axes


@style.styled
def plot_clipped_visits(fit: FitSource, ax: Axes | None = None) -> Axes:
    """Map the patches around the worst of a fit's `clipped_visits`, to scale.

    Parameters
    ----------
    fit : Fit or path
        Of the IBM or the SPOM.
    ax : matplotlib.axes.Axes, optional
    """
    fit = _open(fit)
    with warned_already():
        return _clipped_map(fit.data, clipped_visits(fit), ax)


@style.styled
def _clipped_map(data: xr.Dataset, clipped: ClippedVisits, ax: Axes | None = None) -> Axes:
    ax, pairs = style.single(ax, (6.0, 4.6)), clipped.pairs
    places = data[["x", "y", "radius"]].to_dataframe()
    worst = places.loc[pairs[["from", "to"]].iloc[0]] if len(pairs) else places
    places[["x", "y"]] -= worst[["x", "y"]].iloc[0]
    worst = places.loc[worst.index]
    # On a map of a whole network, the gaps that matter would be too small to see.
    reach = max(np.ptp(worst.x), np.ptp(worst.y)) + 4 * worst.radius.max()
    left, bottom = worst.x.mean() - reach, worst.y.mean() - reach
    outside = np.maximum(abs(places.x - worst.x.mean()), abs(places.y - worst.y.mean())) - reach
    routes = pairs[["from", "to"]].to_numpy()
    for patch in places[outside < places.radius].itertuples():
        ax.add_patch(Circle((patch.x, patch.y), patch.radius, color=style.GREEN, alpha=0.6))
        if patch.Index in routes[:_NAMED_ROUTES]:
            top = patch.x, patch.y + patch.radius
            ax.annotate(str(patch.Index), top, ha="center", va="bottom", fontsize=8)
    for ends in routes:
        if (outside[ends] < 0).any():
            ax.plot(places.x[ends], places.y[ends], color=style.RED, linewidth=1)
    ax.set(aspect="equal", xlim=(left, left + 2 * reach), ylim=(bottom, bottom + 2 * reach))
    ax.set(xlabel=f"Metres east of {worst.index[0]}", ylabel="Metres north")
    return ax


def _near_patches(fit: Fit) -> list[Section]:
    clipped = clipping_in(fit)
    if clipped is None or clipped.pairs.empty:
        return []
    prose = (
        "Movement is solved for circles that lie well apart. Where they do not, and above all "
        "where one patch hides behind another, the formula can give a chance of a visit below 0 or "
        "above 1. The fit then uses 0 or 1, and the chances for patches nearby are in doubt too."
    )
    chart = Chart(
        _clipped_map(fit.data, clipped),
        "The patches around the worst case, to scale. Lines join patches whose chance was clipped.",
    )
    caption = f"The most extreme chance that the formula gave, in {clipped.draws} posterior draws."
    table = Table(clipped.pairs.rename(columns=lambda name: name.replace("_", " ")), caption, True)
    return [
        Section("Patches too near", prose, [chart], [table], [Finding(clipped.advice, "warning")])
    ]


@style.styled
def plot_trajectories(fit: FitSource, ax: style.Panels = None) -> np.ndarray:
    """Plot the numbers of occupied patches and of nests or animals by year: seen, and estimated.

    Parameters
    ----------
    fit : Fit or path
    ax : array of Axes, optional
        Two, or one if the model has no counts.
    """
    fit = _open(fit)
    layers = [("Occupied patches", "occupied", "true_occupancy")]
    for title, name in (("Nests in autumn", "true_nests"), ("Animals", "true_abundance")):
        if _state(fit, name) is not None:
            layers.append((title, "count", name))
    axes = style.panels(len(layers), ax, height=3.1)
    for panel, (title, seen, true) in zip(axes, layers, strict=True):
        state = _state(fit, true)
        total = None if state is None else state.sum("patch")
        found = fit.data[seen].sum("patch", min_count=1)
        if seen == "count":
            found = found.where(~years_of_presence(fit.data))
        _history(panel, title, found, total)
    if not (habitat := exists(fit.data)).all():
        totals = habitat.sum(axis=0)
        axes[0].step(fit.data["year"], totals, where="mid", color=style.PRIOR, label="habitat")
        axes[0].set_ylim(top=1.06 * totals.max())
    style.shared_legend(axes)
    return axes


@style.styled
def plot_patch_histories(
    fit: FitSource, patches: Sequence[str] | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Plot single patches by year: their numbers or, without counts, the chance of being occupied.

    Parameters
    ----------
    fit : Fit or path
    patches : sequence of str, optional
        By default six, from the most often occupied to the least of those ever seen occupied.
    ax : array of Axes, optional
        One for each patch.
    """
    fit = _open(fit)
    data = fit.data
    if patches is None:
        years = data["occupied"].sum("year").to_series().sort_values(ascending=False, kind="stable")
        ranked = years.index[years > 0] if years.any() else years.index
        patches = list(ranked[np.unique(np.linspace(0, len(ranked) - 1, _HISTORIES).astype(int))])
    patches = [str(patch) for patch in np.atleast_1d(np.asarray(patches))]
    if unknown := sorted(set(patches) - set(data["patch"].values)):
        raise InputError(
            f"There is no patch {unknown[0]!r}. A merged patch has a name like '12+13'."
        )
    (counted, numbers), occupancy = _numbers(fit), _state(fit, "true_occupancy")
    axes = style.panels(len(patches), ax, height=2.0)
    for panel, patch in zip(axes, patches, strict=True):
        title, own = f"Patch {patch}", data.sel(patch=[patch])
        if "area" in data:
            ends = dict.fromkeys(map(readable, yearly_area(own)[0, [0, -1]] / 1e4))
            title += f", {' to '.join(ends)} ha"
        for year in data["year"].values[~exists(own)[0]]:
            panel.axvspan(year - 0.5, year + 0.5, color=style.PRIOR, alpha=0.2, linewidth=0)
        if numbers is not None:
            _history(panel, title, data["count"].sel(patch=patch), numbers.sel(patch=patch))
            panel.set_ylabel(counted.capitalize())
            continue
        if occupancy is not None:
            chance = occupancy.sel(patch=patch).mean(("chain", "draw"))
            panel.plot(
                data["year"], chance, color=style.POSTERIOR, label="chance of being occupied"
            )
        _history(panel, title, data["occupied"].sel(patch=patch), None)
        panel.set_yticks([0, 1], ["empty", "occupied"])
    style.shared_legend(axes)
    return axes


@style.styled
def plot_year_effects(fit: FitSource, ax: style.Panels = None) -> np.ndarray:
    """Plot what varies among years: winter survival and laying time (days), or turnover.

    Parameters
    ----------
    fit : Fit or path
    ax : array of Axes, optional
        One for each effect.
    """
    fit = _open(fit)
    names = _year_effects(fit)
    if not names:
        raise InputError(f"{fit.model.name} has no year effects to plot.")
    axes = style.panels(len(names), ax, height=2.9)
    for panel, name in zip(axes, names, strict=True):
        effect = surveyed_effect(fit, name)
        if name.endswith("_by_year"):
            effect = effect.copy(data=np.exp(effect.values))
            panel.axhline(1, color=style.PRIOR, linewidth=0.8)
        style.intervals(panel, effect["year"], effect)
        label = "Year" if "year" in fit.posterior[name].dims else "Year of the survey before"
        panel.set(title=style.heading(_YEAR_EFFECTS[name], 120 // len(names)), xlabel=label)
        if name == "winter_survival":
            panel.set_ylim(0, 1)
        else:
            panel.set_yscale("log")
            style.plain_log_ticks(panel.yaxis)
    return axes


def _open(fit: FitSource) -> Fit:
    return open_fit_of(fit, "surveys of patches", "occupied")


def _year_effects(fit: Fit) -> list[str]:
    """The model's own. Those of a formula's ``(1 | year)`` are shown with its other terms."""
    fitted = (name for name in _YEAR_EFFECTS if name in fit.posterior)
    return [name for name in fitted if {"year", "transition"} & set(fit.posterior[name].dims)]


def _history(ax: Axes, title: str, seen: xr.DataArray, true: xr.DataArray | None) -> None:
    if true is not None:
        style.band(ax, true["year"], true, label="estimated to be there")
    style.observations(ax, seen["year"], seen, "seen")
    style.whole_ticks(ax, seen["year"])
    top = max(ax.get_ylim()[1], 1.06)
    ax.set(title=title, ylim=(-0.05 * top, top))
    ax.locator_params("y", integer=True, nbins=5)


def _state(fit: Fit, name: str) -> xr.DataArray | None:
    """Draws of a hidden state, whether it was sampled or recovered afterwards."""
    groups = (fit.groups.get("hidden_states", xr.Dataset()), fit.posterior)
    return next((group[name] for group in groups if name in group), None)


def _numbers(fit: Fit) -> tuple[str, xr.DataArray | None]:
    """The word for what was counted, and draws of its true numbers if the model has them."""
    nests = _state(fit, "true_nests")
    return ("animals", _state(fit, "true_abundance")) if nests is None else ("nests", nests)


def _quality(fit: Fit) -> xr.DataArray | None:
    """Draws (draw, patch) of quality; of the last year's, where it drifts."""
    if "patch_quality" in fit.posterior:
        return fit.draws(_QUALITY_DRAWS)["patch_quality"]
    if (drifting := _state(fit, "true_quality")) is None:
        return None
    return flatten(drifting.isel(year=-1, drop=True).to_dataset())["true_quality"]


def _occupancy(fit: Fit) -> np.ndarray:
    """The share of its years as habitat in which each patch was occupied."""
    if (state := _state(fit, "true_occupancy")) is not None:
        years = exists(fit.data).sum(axis=1)
        return state.mean(("chain", "draw")).sum("year").values / np.where(years, years, np.nan)
    surveys = fit.data["occupied"].count("year")
    return (fit.data["occupied"].sum("year") / surveys.where(surveys > 0)).values


# --- Words


def _through_time(fit: Fit) -> Section:
    figures = [
        Chart(
            plot_trajectories(fit),
            "All patches together. Dots are what the surveys found. The estimate adds what they "
            f"missed, in unsurveyed patches too. {_BANDS}",
        )
    ]
    if fit.data["occupied"].sum() > 0:
        caption = "Single patches, from the most often occupied to the least. A year with no dot "
        caption += "was not surveyed, or not counted."
        if not exists(fit.data).all():
            caption += " In a shaded year the patch was no habitat."
        figures.append(Chart(plot_patch_histories(fit), caption))
    if _year_effects(fit) and fit.data.sizes["year"] > 1:
        caption = "Good and bad years, shared by all patches: medians with 50% and 95% intervals."
        if "laying_time" in fit.posterior:
            caption += (
                " A long laying time means a poor summer, with few egg groups for each female."
            )
            if "spring" not in fit.model.responses(fit.data):
                caption += (
                    " Without spring counts, how a year's growth is split between the two rests "
                    "largely on the priors."
                )
        figures.append(Chart(plot_year_effects(fit), caption))
    return Section("Through the years", figures=figures, findings=_status(fit))


def _status(fit: Fit) -> list[Finding]:
    occupied = fit.data["occupied"]
    surveyed = occupied["year"].values[occupied.notnull().any("patch").values]
    if not surveyed.size:
        return [Finding("No patch was ever surveyed, so every result is the prior.", "warning")]
    findings = []
    if not occupied.sum():
        findings.append(
            Finding(
                "The species was never seen in these patches. The fit can say how likely it is to "
                "have been missed, but almost nothing about its biology or about patch quality.",
                "warning",
            )
        )
    year = surveyed[-1]
    last = occupied.sel(year=year)
    found, visited = int(last.sum()), int(last.count())
    when = year if year > 999 else f"year {year}"
    text = f"In {when} the species was seen in {found} of {visited} surveyed patches."
    if (occupancy := _state(fit, "true_occupancy")) is not None:
        text += (
            f" Allowing for what was missed, an estimated {_total(occupancy, year)} of all "
            f"{exists(fit.data, surveyed[-1:]).sum()} were occupied"
        )
        counted, numbers = _numbers(fit)
        if numbers is not None:
            seen = int(fit.data["count"].sel(year=year).sum())
            text += f", with {_total(numbers, year)} {counted} against {seen} counted"
        text += "."
    return [*findings, Finding(text)]


def _total(state: xr.DataArray, year: int) -> str:
    median, low, high = style.quantiles(state.sel(year=year).sum("patch"), [0.5, 0.025, 0.975])
    return f"{median:.0f} (95% interval {low:.0f} to {high:.0f})"


def _patches(fit: Fit) -> Section:
    data = fit.data
    table = pd.DataFrame(index=data["patch"].to_index().rename("Patch"))
    if "network" in data and len(set(data["network"].values)) > 1:
        table["Network"] = data["network"].values
    if "area" in data:
        heading = "Last area (ha)" if "yearly_area" in data else "Area (ha)"
        table[heading] = yearly_area(data)[:, -1] / 1e4
    if not (habitat := exists(data)).all():
        table["Habitat in"] = [spans(data["year"].values[own]) for own in habitat]
    table["Years surveyed"] = data["occupied"].count("year").values
    table["Years seen"] = data["occupied"].sum("year").values.astype(int)
    table["Share of years occupied"] = _occupancy(fit).round(2)
    if is_placed(data) and "area" in data:
        table["Share of capacity (%)"] = (100 * metapopulation_capacity(data).share).round(1)
    prose = ""
    if (quality := _quality(fit)) is not None:
        low, high = style.quantiles(quality, [0.025, 0.975])
        table["Quality"] = quality.mean("draw").values.round(2)
        table["95% interval"] = [f"{a:.2f} to {b:.2f}" for a, b in zip(low, high, strict=True)]
        table = table.sort_values("Quality", ascending=False)
        prose = (
            "Quality is how much better a patch does than its size and position explain, in "
            f"standard deviations among patches. Of {len(table)} patches, {(low > 0).sum()} are "
            f"clearly above average and {(high < 0).sum()} clearly below (the 95% interval "
            "excludes 0). A patch that was seldom reached or surveyed stays near 0 for lack of "
            "evidence."
        )
        if _state(fit, "true_quality") is not None:
            prose += " Quality drifts in this model, and is shown as it was in the last year."
    figures = []
    if "x" in data:
        caption = "The patches. Larger dots are larger patches, but are not drawn to scale."
        if not habitat[:, -1].all():
            caption += " A cross marks one that is no habitat in the last year."
        figures.append(Chart(plot_patch_map(fit), caption))
    elif has_distance_table(data):
        prose = f"{prose} There is no map, as the patches have distances but no x and y.".strip()
    return Section("Patches", prose, figures, [Table(table, "Every patch", folded=True)])


def _capacity(fit: Fit) -> list[Section]:
    data = fit.data
    if not is_placed(data) or "area" not in data:
        return []
    patches = metapopulation_capacity(data).assign(
        area=yearly_area(data)[:, -1] / 1e4, occupied=_occupancy(fit)
    )[exists(data)[:, -1]]
    rows = []
    for network, own in patches.dropna(subset="share").groupby("network"):
        shares = own.share.sort_values(ascending=False)
        rows.append(
            {
                "Network": network,
                "Patches": len(own),
                "Area (ha)": own.area.sum(),
                "Capacity (ha)": own.capacity.iloc[0],
                "Share occupied": round(own.occupied.mean(), 2),
                "Patches that give half of it": int((shares.cumsum() < 0.5).sum()) + 1,
                "Largest shares": ", ".join(f"{n} ({v:.0%})" for n, v in shares.head(3).items()),
            }
        )
    if not rows:
        return []
    table = pd.DataFrame(rows).sort_values("Capacity (ha)", ascending=False)
    prose = (
        "Metapopulation capacity sums up how much habitat a network has and how well it is "
        "connected: the higher, the more easily a species persists there. It comes from the "
        "patches' areas and positions alone, with a dispersal distance of 1 km, as in Harrison et "
        "al. (2011). It is not an estimate of this fit, and knows nothing of habitat quality. The "
        "table of patches gives each one's share."
    )
    caption = "Every network of two or more patches"
    if landscape_changes(data):
        caption += ", as it is in the last year"
    return [Section("Capacity", prose, tables=[Table(table, caption, folded=len(table) > 10)])]


def _regressions(fit: Fit) -> list[Section]:
    found = regress_effects(fit)
    if found.empty:
        return []
    found["effect"] = found.effect.str.removesuffix("_by_year").str.replace("_", " ")
    estimated = found.dropna(subset="slope")
    table = pd.DataFrame(
        {
            "Effect": found.effect.str.capitalize(),
            "Covariate": found.covariate,
            "Slope": estimated.slope.map("{:.2f}".format),
            "95% interval": pd.Series(
                [f"{row.lower:.2f} to {row.upper:.2f}" for row in estimated.itertuples()],
                estimated.index,
            ),
            "R²": estimated.r2.map("{:.2f}".format),
            "Reliability": estimated.reliability.map("{:.2f}".format),
            "Used": found.used,
            "Left out": found.left_out,
            "Note": found.note,
        }
    ).fillna("")
    if not found.note.any():
        table = table.drop(columns="Note")
    prose = (
        "The estimated effects were regressed on the covariates after the fit, once for each "
        "posterior draw, so the intervals carry the fit's uncertainty. Patch covariates enter "
        "together, and yearly ones one at a time. Patches or years that lack a value are left out "
        "of these regressions only.\n\n"
        "The fit pulls poorly known effects towards the average, which shrinks a slope by about "
        "the factor under Reliability. To estimate a slope's full size, refit with the covariate "
        "in the model. Of 20 covariates with no effect, one may seem to by chance."
    )
    caption = (
        "Change in the effect for one standard deviation of the covariate. Chances, such as "
        "survival, are on the logit scale, and rates and times on the log scale."
    )
    clear = estimated[((estimated.lower > 0) | (estimated.upper < 0)) & (estimated.note == "")]
    links = "; ".join(
        f"{row.effect} {'rises' if row.slope > 0 else 'falls'} with {row.covariate}"
        for row in clear.itertuples()
    )
    text = (
        f"In regressions after the fit ({len(estimated)} slopes tried), {links}. That is "
        "association, and not proof of cause."
    )
    findings = [Finding(text)] if links else []
    return [Section("Habitat and weather", prose, [], [Table(table, caption)], findings)]

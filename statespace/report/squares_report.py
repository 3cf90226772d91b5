"""The report of `statespace.analyse_squares`."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.patches import Circle, Patch, Rectangle

from statespace.errors import InputError
from statespace.evaluation.squares.chain import SquareAnalysis
from statespace.evaluation.squares.fates import OUTCOMES
from statespace.report import style
from statespace.report.families.density import footnote, plot_selection, plot_squares
from statespace.report.page import banners_for, write_folder
from statespace.report.section import Chart, Finding, Section, Table
from statespace.wording import listed, readable

#: The tables that `write_squares` writes, by their names in a `SquareAnalysis`.
SQUARES_FILES = {
    "squares": "square-models.csv",
    "success": "dispersal-success.csv",
    "outcomes": "square-outcomes.csv",
    "cases": "patch-cases.csv",
    "trajectories": "patch-trajectories.csv",
}
_SHOWN = 6  # patches, or examples of trajectories
_COLOURS = dict(zip(OUTCOMES, ("#777777", style.GREEN, style.BLUE, style.ORANGE), strict=True))
_MIXED = (style.RED, style.PURPLE, style.SKY, "#8C510A")
_DISPERSAL_COLOURS = {
    ("laplace", False): style.BLUE,
    ("laplace", True): style.SKY,
    ("gaussian", False): style.RED,
    ("gaussian", True): style.ORANGE,
}


@style.styled
def plot_patch_sites(
    found: SquareAnalysis, species: str | None = None, ax: style.Panels = None
) -> np.ndarray:
    """The six fullest patches, with their sites as dots that grow with their abundance."""
    circles = _of(found.success, species).query("sites > 0").drop_duplicates(["radius_km", "patch"])
    if circles.empty:
        raise InputError("There is no patch to draw, as too few sites lie together.")
    circles, sites = (
        circles.sort_values(["patch", "radius_km"]).head(_SHOWN),
        _of(found.sites, species),
    )
    axes = style.panels(len(circles), ax, height=2.8)
    for panel, (_, circle) in zip(axes, circles.iterrows(), strict=True):
        x, y, radius = circle[["x_km", "y_km", "radius_km"]]
        panel.add_patch(Circle((x, y), radius, fill=False, color=style.RED))
        sizes = 6 + 60 * sites["abundance"] / sites["abundance"].max()
        panel.scatter(sites["x"], sites["y"], sizes, style.OBSERVED, alpha=0.6, linewidths=0)
        panel.plot(x, y, "+", color=style.RED)
        reach = 1.2 * radius
        panel.set(xlim=(x - reach, x + reach), ylim=(y - reach, y + reach), aspect="equal")
        panel.set(title=f"{radius:g} km, patch {circle['patch']}", xlabel="East (km)")
    axes[0].set(ylabel="North (km)")
    return axes


@style.styled
def plot_dispersal_success(
    found: SquareAnalysis, species: str | None = None, ax: style.Panels = None
) -> np.ndarray:
    """For each radius, each patch's dispersal success, and the mean with its standard error."""
    groups = _of(found.success, species).groupby("radius_km")
    axes = style.panels(len(groups), ax, height=3)
    for panel, (radius, own) in zip(axes, groups, strict=True):
        table = own.pivot(index="patch", columns=["kernel", "weighted"], values="success")
        places = np.arange(table.shape[1])
        panel.plot(places, table.T, ".-", color=style.PRIOR, linewidth=0.6)
        panel.errorbar(places, table.mean(), table.sem(), fmt="o", color=style.POSTERIOR, zorder=3)
        panel.set_xticks(places, [_label(*key).replace(", ", ",\n") for key in table.columns])
        panel.set(title=f"Radius {radius:g} km", ylabel="Share that stays")
    return axes


@style.styled
def plot_patch_trajectories(
    found: SquareAnalysis, species: str | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Every case of up to six squares and radii, chosen to show each outcome."""
    outcomes, keys = _of(found.outcomes, species), ["species", "square", "radius_km", "immigration"]
    turn = outcomes.groupby(["outcome", "immigration"]).cumcount()
    repeated = outcomes.groupby("outcome").cumcount() > 0
    examples = outcomes.iloc[np.lexsort((turn, repeated))].head(_SHOWN)
    axes, paths = style.panels(len(examples), ax, height=2.7), found.trajectories.groupby(keys)
    for panel, (_, example) in zip(axes, examples.iterrows(), strict=True):
        cases = paths.get_group(tuple(example[keys]))
        for (kernel, weighted, _), path in cases.groupby(["kernel", "weighted", "initial"]):
            look = {
                "color": _DISPERSAL_COLOURS[kernel, weighted],
                "label": _label(kernel, weighted),
            }
            panel.plot(path["generation"], path["population"], linewidth=1, **look)
        if cases["population"].max() > 100 * cases["initial"].max():
            panel.set_yscale("symlog", linthresh=1)
        where = f"{example['square']}, {_case(example['radius_km'], example['immigration'])}"
        panel.set(title=f"{where}\n{example['outcome']}", xlabel="Generation", ylim=(0, None))
    axes[0].set(ylabel="Population")
    style.shared_legend(axes)
    return axes


@style.styled
def plot_outcomes(
    found: SquareAnalysis, species: str | None = None, ax: style.Panels = None
) -> np.ndarray:
    """Map each square's outcome, by radius and immigration. Pale means that models disagree."""
    squares, side = _of(found.squares, species), found.squares.attrs["km"]
    mixed = sorted(set(found.outcomes["outcome"]) - set(OUTCOMES))
    colours = _COLOURS | {name: _MIXED[i % len(_MIXED)] for i, name in enumerate(mixed)}
    outcomes = _of(found.outcomes, species)
    groups = outcomes.groupby(["immigration", "radius_km"])
    axes = style.panels(
        len(groups), ax, columns=min(outcomes["radius_km"].nunique(), 3), height=3.6
    )
    for panel, ((immigration, radius), own) in zip(axes, groups, strict=True):
        for _, square in squares.merge(own, "left", "square").iterrows():
            corner, fill = square[["x", "y"]].to_numpy(float) / 1000, to_rgba("white")
            if square["best"]:
                fill = to_rgba(colours[square["outcome"]], 0.2 + 0.8 * square["support"])
            panel.add_patch(Rectangle(tuple(corner), side, side, fc=fill, ec="#CCCCCC"))
            if len(squares) <= 80:
                panel.text(*(corner + side / 2), square["square"], ha="center", va="center", size=7)
        panel.autoscale()
        panel.set(aspect="equal", title=_case(radius, immigration))
        panel.set(xlabel="East (km)", ylabel="North (km)")
    keys = [
        Patch(fc=c, label=name) for name, c in colours.items() if name in set(outcomes["outcome"])
    ]
    if (squares["best"] == "").any():
        keys.append(Patch(fc="white", ec="#CCCCCC", label="left out"))
    axes[0].figure.legend(handles=keys, loc="outside upper center", ncols=min(len(keys), 3))
    thesis = " The thesis's recipe is unsound." if found.settings["recipe"] == "thesis" else ""
    footnote(axes[0], f"A thought experiment without noise, and no forecast.{thesis}")
    return axes


def write_squares(found: SquareAnalysis, folder: str | os.PathLike[str]) -> Path:
    """Write the tables as CSV and ``report.html``, and return the path of the report.

    Parameters
    ----------
    found : SquareAnalysis
        From `statespace.analyse_squares`.
    folder : path
        Any but a run's. Earlier results there are replaced, and no other file is.
    """
    inputs = Section("What was used", points=[*str(found.account).splitlines(), *found.notes])
    return write_folder(
        folder,
        "Patches in grid squares",
        f"The {found.settings['recipe']} recipe, in squares of {found.settings['km']:g} km",
        banners_for(found.totals, ""),
        [_outcomes(found), _growth(found), _dispersal(found), inputs],
        {file: getattr(found, name) for name, file in SQUARES_FILES.items()},
    )


def _of(table: pd.DataFrame, species: str | None) -> pd.DataFrame:
    """One species' rows."""
    known = list(table["species"].unique())
    if species not in known and (species is not None or len(known) > 1):
        raise InputError(f"Choose a species: {listed(known) or 'these counts name none'}.")
    return table[table["species"] == (known[0] if species is None else species)]


def _label(kernel: str, weighted: bool) -> str:
    return kernel.capitalize() + (", weighted" if weighted else "")


def _case(radius: float, immigration: float) -> str:
    return f"{radius:g} km, {f'{immigration:g}' if immigration else 'no'} immigrants"


def _titled(species: str, caption: str) -> str:
    return f"{species}. {caption}" if species else caption


def _tidy(table: pd.DataFrame) -> pd.DataFrame:
    return table if table["species"].any() else table.drop(columns="species")


def _outcomes(found: SquareAnalysis) -> Section:
    charts, findings = [], []
    for species, own in found.outcomes.groupby("species"):
        name = str(species)
        mapped = "The long-run outcome of a patch in each square. Pale means that models disagree."
        paths = "Examples, from each initial population and under each model of dispersal."
        charts.append(Chart(plot_outcomes(found, name), _titled(name, mapped)))
        charts.append(Chart(plot_patch_trajectories(found, name), _titled(name, paths)))
        phrases = []
        for (immigration, radius), rows in own.groupby(["immigration", "radius_km"]):
            lost = rows[rows["outcome"] == "extinction"]
            first, last = lost["earliest_extinction"].min(), lost["latest_extinction"].max()
            when = "" if np.isnan(first) else f", after {first:.0f} to {last:.0f} generations"
            phrases.append(f"{len(lost)} of {len(rows)} ({_case(radius, immigration)}{when})")
        text = f"Squares in which a patch dies out in every case: {'; '.join(phrases)}."
        findings.append(Finding(_titled(name, text)))
    initial = listed(map(readable, found.cases["initial"].unique()))
    return Section(
        "Outcomes",
        "A patch's population follows N′ = S f(N + immigrants), where f is its square's best model "
        f"and S the share of dispersers that stays. It starts from {initial} animals, and is "
        f"extinct below {found.settings['threshold']:g}. An outcome with “or” depends on the start "
        "or on the model of dispersal. Its support is the Akaike weight of the models that agree.",
        charts,
        [
            Table(_tidy(found.tally.reset_index()), "How many squares have each outcome."),
            Table(_tidy(found.outcomes), "Each square. Times are in generations.", folded=True),
        ],
        [*findings, *(Finding(text, "warning") for text in found.warnings)],
    )


@style.styled
def _plot_totals(found: SquareAnalysis) -> Axes:
    ax, counts = style.single(None, (7, 3)), found.totals["count"]
    names = counts["species"].values if "species" in counts.coords else ["all sites"]
    for name, values in zip(names, counts.values, strict=True):
        ax.plot(counts["year"], values, ".-", label=name)
    ax.set(ylabel="Total count", ylim=(0, None))
    style.whole_ticks(ax, counts["year"].values)
    ax.legend()
    return ax


def _growth(found: SquareAnalysis) -> Section:
    mapped = plot_squares(_with_places(found.squares))
    gaps = (
        ", with estimates for any that are missing" if found.settings["recipe"] == "sound" else ""
    )
    charts = [
        Chart(mapped, "Each square's best model. Pale means a low Akaike weight."),
        Chart(_plot_totals(found), f"The counts, summed over all sites{gaps}."),
    ]
    tables = [Table(_tidy(found.squares).drop(columns=["x", "y"]), "Each square.", folded=True)]
    for species, selection in found.overall.items():
        caption = _titled(species, "The models of the total: one-step predictions, and residuals.")
        charts.append(Chart(plot_selection(selection), caption))
        tables.append(Table(selection.table, _titled(species, "The models of the total.")))
    return Section(
        "A model for each square",
        f"Each square's counts are summed by year{gaps}. Models are fitted to that by maximum "
        f"likelihood, and weighed by AIC. {found.squares.attrs['note']}",
        charts,
        tables,
    )


def _with_places(squares: pd.DataFrame) -> pd.DataFrame:
    return squares.rename(columns={"square": "place"})


def _dispersal(found: SquareAnalysis) -> Section:
    charts = []
    for species, own in found.success.groupby("species"):
        name = str(species)
        if own["sites"].any():
            caption = "The fullest patches, and their sites, sized by their mean counts."
            charts.append(Chart(plot_patch_sites(found, name), _titled(name, caption)))
        caption = "Each patch (grey), and the mean that is used, with its standard error."
        charts.append(Chart(plot_dispersal_success(found, name), _titled(name, caption)))
    over = "along a line through it" if found.settings["recipe"] == "thesis" else "in any direction"
    return Section(
        "Dispersal success",
        "A patch is a circle that holds several sites at which the species was seen. Its success "
        f"is the share of the animals from those sites that settle within it, moving {over}: a "
        "plain mean over sites, or one weighted by their mean counts. The counts say nothing of "
        f"how far animals move. That is assumed: {found.settings['dispersal']:g} km on average.",
        charts,
        [Table(_tidy(found.success), "Each patch.", folded=True)],
    )

"""From counts at sites to a model for each grid square, dispersal success, and outcomes."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.squares import patches
from statespace.evaluation.squares.fates import OUTCOMES, Fates, follow
from statespace.io import limits
from statespace.io.account import Account, ColumnAccount
from statespace.io.source import Source
from statespace.models.account import account
from statespace.models.arguments import check_choice, check_positive, check_range
from statespace.models.density import records
from statespace.models.density.classical import grid_squares, lemesle_2017
from statespace.models.density.classical.aic import Selection, select_model
from statespace.models.density.model import DensityModel, Ricker
from statespace.models.density.positions import position_columns
from statespace.models.density.series import POOLED_SPECIES, read_series
from statespace.models.density.series_rows import LOCATION
from statespace.models.registry import create_model
from statespace.progress import Progress
from statespace.wording import counted, listed, readable

#: The thesis's three forms (its "Skellam" is Beverton–Holt's), and the model to beat.
USUAL_MODELS = ("density-independent", "beverton-holt", "hassell", "bellows")
_WEAK = 0.8  # the share of Akaike weight below which an outcome is called doubtful
_NEAR = 0.1  # a threshold above this share of a square's mean count may decide its outcome
_INCREDIBLE_RATE = np.log(100)  # of a rare population's yearly growth
_GROUP = ["species", "square", "radius_km", "immigration"]
_A_THOUGHT_EXPERIMENT = (
    "These outcomes are a thought experiment, not a forecast. Growth is fitted to a square's total "
    "count, which is already net of whatever its sites lose by dispersal, so a patch that loses "
    "more may be charged twice; and a patch is given the whole square's capacity. There is no "
    "noise, and no uncertainty in the parameters. For risks, fit the sites and use viability."
)


@dataclass(frozen=True, repr=False, eq=False)
class SquareAnalysis(Displayed):
    """Every step of `analyse_squares`. Tables have a column ``species``, which may be empty.

    Attributes
    ----------
    totals : xarray.Dataset
        Each species' counts, summed over all sites. The sound recipe estimates missing ones.
    overall : dict of str to Selection
        By species, the models of those totals.
    squares : pandas.DataFrame
        For each square: its south-west corner ``x, y`` (m), its ``best`` model with its
        ``estimates``, all Akaike weights, or why it was ``left_out``.
    sites : pandas.DataFrame
        Those at which the species was ever seen: ``x, y`` (km) and mean ``abundance``.
    success : pandas.DataFrame
        The dispersal ``success`` of each ``patch``, by ``kernel``, plain and ``weighted``.
    trajectories : pandas.DataFrame
        Under each square's best model, the ``population`` in each ``generation`` of each case: a
        radius, immigration, kernel, weighting and ``initial`` population.
    cases : pandas.DataFrame
        Each case's ``outcome``, ``extinction_time`` (generations) and ``equilibrium``.
    outcomes : pandas.DataFrame
        By square, radius and immigration: the ``outcome``, or all those that its cases have, and
        the ``support`` for that, which is the Akaike weight of the models that agree.
    settings : dict
    account : Account
        What was used of the table.
    notes, warnings : list of str
    """

    totals: xr.Dataset
    overall: dict[str, Selection]
    squares: pd.DataFrame
    sites: pd.DataFrame
    success: pd.DataFrame
    trajectories: pd.DataFrame
    cases: pd.DataFrame
    outcomes: pd.DataFrame
    settings: dict[str, object]
    account: Account
    notes: list[str]
    warnings: list[str]

    @property
    def tally(self) -> pd.DataFrame:
        """How many squares have each outcome, by species, radius and immigration."""
        keys = ["species", "radius_km", "immigration"]
        return self.outcomes.groupby([*keys, "outcome"]).size().unstack(fill_value=0)

    def _overview(self) -> Overview:
        table = self.tally.rename_axis(columns=None)
        table.index = [f"{s} {r:g} km, {i:g} immigrants".strip() for s, r, i in table.index]
        return Overview(
            "Grid squares with each outcome for a patch",
            table,
            ".outcomes",
            simulated=bool(self.totals.attrs.get("simulated")),
            findings=[f"Warning: {text}" for text in self.warnings],
            notes=self.notes,
        )


def analyse_squares(
    series: xr.Dataset | Source | pd.DataFrame | str | PathLike[str],
    *,
    recipe: Literal["sound", "thesis"] = "sound",
    models: Sequence[str] | None = None,
    km: float = 100.0,
    radii: Sequence[float] = (2.0, 5.0),
    least_sites: int | None = None,
    dispersal: float = 2.0,
    immigration: float = 5.0,
    initial: Sequence[float] = (20.0, 50.0, 100.0),
    threshold: float = 1.0,
    steps: int = 30,
    seed: int | None = None,
    progress: bool | None = None,
) -> SquareAnalysis:
    """Choose a growth model for each grid square, and follow a patch there that leaks dispersers.

    This is the analysis of Lemesle (2017), whose settings are the defaults. A patch's population
    follows N′ = S f(N + immigration), with f the square's best model by AIC, and S the mean
    dispersal success of the species' patches.

    Parameters
    ----------
    series : path, DataFrame, Source or xarray.Dataset
        As for `read_series`, or from it. Each site needs a location.
    recipe : {"sound", "thesis"}
        "sound" estimates missing counts, fits state-space models, and disperses over a disc.
        "thesis" sums what was counted, fits its six models to the logs, and disperses along a line.
    models : sequence of str, optional
        For the sound recipe: by default density-independent, beverton-holt, hassell and bellows.
    km : float
        The side of a square.
    radii : sequence of float
        Of patches, in km.
    least_sites : int, optional
        That make a patch. By default 4, and 5 from a radius of 5 km.
    dispersal : float
        The mean distance that an animal moves, in km.
    immigration : float
        Arrivals each generation. Every patch is followed both without them and with them.
    initial : sequence of float
        First populations.
    threshold : float
        The population below which a patch is extinct.
    steps : int
        Generations of the trajectories. Outcomes and times come from at least 2000.
    seed : int, optional
    progress : bool, optional

    Examples
    --------
    >>> counts = ss.bundled_path("data/density/simulated-sites.csv")
    >>> found = ss.analyse_squares(counts, recipe="thesis", radii=[2])
    >>> sorted(set(found.outcomes["square"]))
    ['SO', 'SP', 'ST', 'SU', 'SX']
    """
    check_choice("recipe", recipe, ("sound", "thesis"))
    for name, length in (("km", km), ("dispersal", dispersal), ("threshold", threshold)):
        check_positive(name, length)
    for radius in np.atleast_1d(radii).tolist() or [0]:
        check_positive("radii", radius)
    check_range("immigration", immigration)
    check_range("seed", seed or 0)
    if not (np.size(initial) and threshold <= np.min(initial) <= np.max(initial) < np.inf):
        raise InputError(f"Give initial populations of at least the threshold, {threshold:g}.")
    for name, number in (
        ("steps", steps),
        ("least_sites", 1 if least_sites is None else least_sites),
    ):
        if not (isinstance(number, int | np.integer) and number >= 1):
            raise InputError(f"{name} must be a whole number from 1, not {number}.")
    select, growth_of = _recipe(recipe, models, seed)
    data = series if isinstance(series, xr.Dataset) else read_series(series)
    radii, initial = np.unique(radii).tolist(), np.unique(initial).tolist()

    summed, totals = (
        grid_squares.sum_by_square(data, side, fill_gaps=recipe == "sound") for side in (km, None)
    )
    size = summed.sizes["site"] * len(radii) * len(initial) * 8 * steps
    limits.require_at_most(10 * size, limits.ARRAY_VALUES, "values to keep", "Ask for fewer steps.")
    sites = _seen_sites(data, min(radii))
    success = _success(sites, radii, least_sites, dispersal, 1 if recipe == "thesis" else 2)
    with Progress(
        "Squares", progress, summed.sizes["site"] + totals.sizes["site"], "series"
    ) as bar:
        squares, selections = _selected(summed, select, bar)
        if not selections:
            raise InputError(
                f"No square has a model. {squares['left_out'].iloc[0]} Try larger ones."
            )
        whole, overall = _selected(totals, select, bar)

    design = _design(success, sorted({0.0, float(immigration)}), initial)
    found = []
    for label, selection in selections.items():
        square = squares.loc[label]
        cases = design[design["species"] == square["species"]].assign(square=square["square"])
        kept, arrivals, first = cases[["success", "immigration", "initial"]].to_numpy().T
        fates = {
            name: follow(growth_of(name, estimate.values), kept, arrivals, first, steps, threshold)
            for name, estimate in selection.estimates.items()
        }
        found.append(_tables(cases, fates, selection))
    trajectories, cases, outcomes = (
        pd.concat(each, ignore_index=True) for each in zip(*found, strict=True)
    )

    settings = {"recipe": recipe, "km": km, "radii": radii, "dispersal": dispersal}
    settings |= {"immigration": immigration, "initial": initial, "threshold": threshold}
    return SquareAnalysis(
        totals,
        {whole["species"][label]: selection for label, selection in overall.items()},
        squares.reset_index(drop=True),
        sites,
        success,
        trajectories,
        cases,
        outcomes,
        dict(settings),
        _account(data),
        _notes(data, squares, whole, success),
        _warnings(data, summed, squares, outcomes, recipe)
        + _doubts(summed, selections, threshold, max(initial)),
    )


_Grow = Callable[[np.ndarray], np.ndarray]


def _recipe(
    recipe: str, names: Sequence[str] | None, seed: int | None
) -> tuple[Callable[[xr.Dataset], Selection], Callable[[str, Mapping[str, float]], _Grow]]:
    """How to choose among models, and how to turn one's estimates into next year's population."""
    if recipe == "thesis":
        if names is not None:
            raise InputError("The thesis's recipe has its own six models. Leave models out.")
        return lemesle_2017.select_thesis_model, lemesle_2017.thesis_growth
    models = {}
    for name in USUAL_MODELS if names is None else [names] if isinstance(names, str) else names:
        if not isinstance(model := create_model(name), DensityModel):
            raise InputError(f"{name} has no growth function. Choose models such as ricker.")
        models[name] = model
    if not models:
        raise InputError("Name one model or more.")

    def growth_of(name: str, values: Mapping[str, float]) -> _Grow:
        growth, every = models[name].growth, models[name].values() | dict(values)
        own = [every[parameter] for parameter in growth.values()]
        return lambda n: np.asarray(growth.function(n, *own))

    return partial(select_model, models=models, seed=seed), growth_of


def _selected(
    summed: xr.Dataset, select: Callable[[xr.Dataset], Selection], bar: Progress
) -> tuple[pd.DataFrame, dict[str, Selection]]:
    """The table of `select_by_square`, and the whole selection for each series that has one."""
    selections = {}

    def keeping(one: xr.Dataset) -> Selection:
        selections[one["site"].item()] = selection = select(one)
        bar.advance(1)
        return selection

    table = grid_squares.select_by_square(summed, keeping)
    bar.advance(len(table) - len(selections))
    estimates = {
        label: "; ".join(f"{k} = {v:.4g}" for k, v in each.estimates[each.best].values.items())
        for label, each in selections.items()
    }
    table["estimates"] = pd.Series(estimates, dtype=object).reindex(table.index, fill_value="")
    table.insert(0, "species", table.pop("species") if "species" in table else "")
    table.insert(1, "square", table.pop("place"))
    return table, selections


def _seen_sites(data: xr.Dataset, radius: float) -> pd.DataFrame:
    """The thesis's "real points"."""
    purpose = f"patches of radius {radius:g} km"
    east, north, _ = grid_squares.positions(data, 1000 * radius / 2, purpose, centred=True)
    sites = pd.DataFrame(
        {
            "species": data["species"].values if "species" in data.coords else "",
            "site": data["place"].values,
            "x": east / 1000,
            "y": north / 1000,
            "abundance": data["count"].mean("year").values,
        }
    )
    if not (sites["abundance"] > 0).any():
        raise InputError("Every count is zero, so there is no population to follow.")
    return sites[sites["abundance"] > 0].reset_index(drop=True)


def _success(
    sites: pd.DataFrame,
    radii: Sequence[float],
    least: int | None,
    dispersal: float,
    dimensions: int,
) -> pd.DataFrame:
    tables = {
        (species, radius): patches.success_by_patch(
            own, radius, least or patches.least_sites(radius), dispersal, dimensions
        )
        for species, own in sites.groupby("species")
        for radius in radii
    }
    return pd.concat(tables, names=["species", "radius_km", None]).droplevel(-1).reset_index()


def _design(
    success: pd.DataFrame, immigration: Sequence[float], initial: Sequence[float]
) -> pd.DataFrame:
    """Each species' cases, with the mean success of its patches."""
    keys = ["species", "radius_km", "kernel", "weighted"]
    design = success.groupby(keys, as_index=False)["success"].mean()
    for name, values in (("immigration", immigration), ("initial", initial)):
        design = design.merge(pd.Series(values, name=name, dtype=float), how="cross")
    return design


def _tables(
    cases: pd.DataFrame, fates: Mapping[str, Fates], selection: Selection
) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """One square's trajectories, cases and outcomes."""
    cases, best = cases[[*_GROUP, *cases.columns.drop(_GROUP)]], fates[selection.best]
    generations = pd.Series(np.arange(len(best.path)), name="generation")
    paths = cases.merge(generations, how="cross").assign(population=best.path.T.ravel())
    by_model = pd.DataFrame({name: each.outcome for name, each in fates.items()}, cases.index)
    by_model = by_model.groupby([cases[key] for key in _GROUP]).agg(
        lambda found: " or ".join(name for name in OUTCOMES if name in set(found))
    )
    agree = by_model.eq(by_model[selection.best], axis="index")
    cases = cases.assign(
        outcome=best.outcome, extinction_time=best.time, equilibrium=best.equilibrium
    )
    outcomes = cases.groupby(_GROUP).agg(
        earliest_extinction=("extinction_time", "min"),
        latest_extinction=("extinction_time", "max"),
        lowest_equilibrium=("equilibrium", "min"),
        highest_equilibrium=("equilibrium", "max"),
    )
    outcomes.insert(0, "outcome", by_model[selection.best])
    outcomes.insert(1, "support", (agree * selection.table["weight"]).sum(axis="columns").round(6))
    return paths, cases, outcomes.reset_index()


def _account(data: xr.Dataset) -> Account:
    """A plain model's, but for the locations, and without its advice on options."""
    placing = position_columns(data)

    def use(column: ColumnAccount) -> ColumnAccount:
        if column.name in placing:
            return ColumnAccount(column.header, column.name, True, "for squares and patches")
        if column.used or not column.name:
            return column
        why = (
            "other columns give the positions"
            if column.name in LOCATION
            else "counts are only summed"
        )
        return ColumnAccount(column.header, column.name, False, why)

    plain = account(Ricker(), data)
    tables = (dataclasses.replace(t, columns=tuple(map(use, t.columns))) for t in plain.tables)
    return dataclasses.replace(plain, tables=tuple(tables))


def _notices(data: xr.Dataset) -> list[str]:
    """Those of the reader, but for the one that a fit pools species. Here each is on its own."""
    return [
        text for text in data.attrs.get("notices", "").splitlines() if POOLED_SPECIES not in text
    ]


def _notes(
    data: xr.Dataset, squares: pd.DataFrame, whole: pd.DataFrame, success: pd.DataFrame
) -> list[str]:
    notes = _notices(data)
    if records.has_records(data):
        notes.append(
            "A site's visits and surveys within a year are averaged, whatever their scale."
        )
    for table in (squares, whole):
        for reason, rows in table[table["left_out"] != ""].groupby("left_out"):
            names = (rows["species"] + " " + rows["square"]).str.strip()
            notes.append(f"No model for {listed(names)}. {reason}")
    for row in (
        success[success["sites"] == 0].drop_duplicates(["species", "radius_km"]).itertuples()
    ):
        notes.append(
            f"Too few sites{' of ' if row.species else ''}{row.species} lie together to make a "
            f"patch of radius {row.radius_km:g} km, so its animals are taken to be spread evenly, "
            "and there is no weighted success."
        )
    return notes


def _warnings(
    data: xr.Dataset, summed: xr.Dataset, squares: pd.DataFrame, outcomes: pd.DataFrame, recipe: str
) -> list[str]:
    said = [lemesle_2017.WARNING] if recipe == "thesis" else []
    said += [_A_THOUGHT_EXPERIMENT, *(t for t in _notices(summed) if t not in _notices(data))]
    if doubtful := len(outcomes[outcomes["support"] < _WEAK].groupby(["species", "square"])):
        said.append(
            f"In {doubtful} of {counted((squares['best'] != '').sum(), 'square')}, an outcome has "
            f"under {_WEAK:.0%} of the Akaike weight: another model that fits nearly as well gives "
            "another."
        )
    return said


def _doubts(
    summed: xr.Dataset, selections: Mapping[str, Selection], threshold: float, largest_start: float
) -> list[str]:
    """Name the squares whose outcomes may owe more to the settings, or to a loose fit."""
    counts, said = summed["count"].sel(site=list(selections)), []
    means, most = counts.mean("year").to_series(), counts.max("year").to_series()
    small = means[(threshold > _NEAR * means) | (_NEAR * largest_start > most)]
    if len(small):
        said.append(
            f"The counts of {listed(small.index)} are small beside the threshold ({threshold:g}) "
            f"or a first population ({largest_start:g}): their mean total is as low as "
            f"{readable(small.min())}. An extinction there may only reflect that. Give threshold, "
            "initial and immigration in the unit of the counts."
        )
    if loose := [
        label
        for label, each in selections.items()
        if each.estimates[each.best].values.get("intrinsic_rate", 0) > _INCREDIBLE_RATE
    ]:
        said.append(
            f"In {listed(loose)}, the best model has a rare population multiply over a hundredfold "
            "in a year. Most likely the counts do not show that rate at all, and then they cannot "
            "say whether a patch would persist, whatever the support."
        )
    return said

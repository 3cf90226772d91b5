"""From scenarios to the plans that models follow, on one landscape common to them all."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.tables import some
from statespace.management.scenario_file import (
    BASELINE,
    Scenario,
    ScenarioSource,
    Selection,
    Shift,
    read_scenario,
)
from statespace.models.abilities import Simulates, SimulatesPlans
from statespace.models.column_options import name_in
from statespace.models.contract import Model
from statespace.models.covariates import is_text
from statespace.models.future_covariates import with_coming_years
from statespace.models.future_table import covariates_of
from statespace.models.metapopulation.survey.layout import exists, yearly_radius
from statespace.models.plan import Catastrophe, Plan
from statespace.wording import readable

_FURTHEST_ADDITION = 100_000.0  # m from any patch; further is a slip of units or of origin


def lay_out(
    data: xr.Dataset,
    scenarios: Sequence[Scenario],
    years: np.ndarray,
    background: bool,
    covariates: Collection[str] = (),
) -> tuple[xr.Dataset, dict[str, Plan]]:
    """The landscape over `years`, ``added`` patches last; and the plans, the baseline first.

    `covariates` are those that act on the model's futures.
    """
    names = [BASELINE, *(scenario.name for scenario in scenarios)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two scenarios are named {repeated[0]!r}. Give one another `name`.")
    fitted = data[["x", "y", "area", "radius", "network"]].to_dataframe()
    merged = data["member_patch"].to_series().to_dict() if "member" in data.dims else {}
    patches = fitted
    for scenario in scenarios:
        with _blaming(scenario):
            if scenario.add and "other_patch" in data.dims:
                raise InputError(
                    "a patch cannot be added, as the table of distances has no routes to it. Put "
                    "it in the tables of patches and distances, with the first_year in which it "
                    "is to be made, and start from those."
                )
            patches = _with_additions(patches, fitted, scenario, merged)
    limits.require_at_most(
        len(patches) * len(years), limits.PATCH_YEARS, "patch-years", "Ask for fewer steps."
    )
    patches = patches.assign(added=np.arange(len(patches)) >= len(fitted))
    landscape = data.reindex(patch=patches.index.to_numpy(), year=years)
    landscape = landscape.assign(
        {str(name): ("patch", column.to_numpy()) for name, column in patches.items()}
    )
    patches, habitat, plans = _at_the_start(landscape), exists(landscape), {}
    for scenario in (Scenario(name=BASELINE), *scenarios):
        with _blaming(scenario):
            shifts = _checked_shifts(scenario, data, covariates)
            plans[scenario.name] = _plan(patches, habitat, scenario, shifts, merged, background)
    return landscape, plans


def _at_the_start(landscape: xr.Dataset) -> pd.DataFrame:
    """The patches, with their first radii. Those that are ``gone`` are habitat in no later year."""
    habitat = exists(landscape)
    patches = landscape[["x", "y", "network", "added"]].to_dataframe()
    later = habitat[:, 1:] if habitat.shape[1] > 1 else habitat
    return patches.assign(radius=yearly_radius(landscape)[:, 0], gone=~later.any(axis=1))


def simulate_scenario(
    model: Model,
    scenario: ScenarioSource,
    steps: int,
    rng: np.random.Generator,
    values: Mapping[str, Any] | None = None,
    data: xr.Dataset | None = None,
) -> xr.Dataset:
    """Simulate a survey as ``model.simulate`` does, but with a scenario in force from its start.

    Parameters
    ----------
    model : Model
    scenario : path or mapping
    steps : int
        Years of surveys.
    rng : numpy.random.Generator
    values : mapping, optional
        Parameter values that replace the defaults.
    data : xarray.Dataset, optional
        A survey whose patches to use; by default a small invented network.

    Examples
    --------
    >>> harsher = {"survival": {"logit_shift": -0.5}}
    >>> survey = ss.simulate_scenario(ss.models.SPOM(), harsher, 8, np.random.default_rng(1))
    >>> survey.sizes["year"]
    8
    """
    if not (isinstance(model, SimulatesPlans) and isinstance(model, Simulates)):
        raise InputError(f"{model.name} cannot simulate data under a scenario.")
    values = values or {}
    design = model.simulate(values, 1, rng) if data is None else data
    years = int(design["year"][0]) + np.arange(steps)
    design = design.drop_vars([name for name in design if str(name).startswith("true_")])
    model.adapted_to(design)  # refuses patches without a place
    covariates = covariates_of(model, design)
    landscape, plans = lay_out(design, [read_scenario(scenario)], years, True, covariates)
    landscape = with_coming_years(landscape, design, covariates, rng)
    plan = list(plans.values())[-1]
    survey = model.simulate_plan(values, landscape, plan, rng).drop_vars("added")
    survey = plan.with_shifted_covariates(survey)
    stretch = xr.Variable("patch", plan.radius / yearly_radius(landscape)[:, 0])
    powers = {"radius": 1, "area": 2, "yearly_area": 2}
    resized = {name: survey[name] * stretch**n for name, n in powers.items() if name in survey}
    return survey.assign(resized).isel(patch=plan.present)


@contextmanager
def _blaming(scenario: Scenario) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"Scenario {scenario.name!r}: {error}") from None


def _with_additions(
    patches: pd.DataFrame, fitted: pd.DataFrame, scenario: Scenario, merged: Mapping[str, str]
) -> pd.DataFrame:
    names = [new.patch for new in scenario.add]
    for new in scenario.add:
        if new.patch in fitted.index or new.patch in merged or names.count(new.patch) > 1:
            raise InputError(f"there is already a patch {new.patch!r}. Choose another name.")
        x, y = new.x, new.y
        if new.beside is not None:
            origin = fitted[_chosen(fitted, Selection(patches=[new.beside]), merged)].iloc[0]
            x, y = x + origin.x, y + origin.y
        distance = np.hypot(fitted.x - x, fitted.y - y)
        if distance.min() > _FURTHEST_ADDITION:
            raise InputError(
                f"patch {new.patch} would be {distance.min() / 1000:,.0f} km from the nearest. "
                "Give x and y in metres, as the patch table has them, or from a patch `beside`."
            )
        network = new.network or fitted.network.iloc[distance.argmin()]
        row = [x, y, new.area, np.sqrt(new.area / np.pi), network]
        if new.patch not in patches.index:
            patches = pd.concat([patches, pd.DataFrame([row], [new.patch], patches.columns)])
        elif patches.loc[new.patch].tolist() != row:
            raise InputError(f"another scenario adds a different {new.patch!r}. Rename one.")
    return patches


def _checked_shifts(
    scenario: Scenario, data: xr.Dataset, covariates: Collection[str]
) -> dict[str, Shift]:
    """The scenario's shifts under the data's names, if the model would feel each of them."""
    shifts = {}
    for written, change in scenario.covariates.items():
        name = name_in(data, written)
        if name == "area":
            raise InputError("area cannot be shifted as a covariate. Use [[resize]].")
        if name not in covariates:
            choices = some([other for other in covariates if other != "area"])
            raise InputError(
                f"no covariate {written!r} acts on this model's futures, so shifting it would "
                "change nothing. "
                + (f"Choose from: {choices}." if choices else "Fit the model with that covariate.")
            )
        if is_text(data[name]):
            raise InputError(
                f"{name} holds text, which cannot be shifted. If it varies by year, give its "
                "levels with --future."
            )
        if not change.is_all and "patch" not in data[name].dims:
            raise InputError(
                f"{name} has one value a year for all patches, so it cannot be shifted in some. "
                "Leave out `patches` and `network`."
            )
        if name in shifts:
            raise InputError(f"{name} is shifted twice. Keep one.")
        shifts[name] = change
    return shifts


def _plan(
    patches: pd.DataFrame,
    habitat: np.ndarray,
    scenario: Scenario,
    shifts: Mapping[str, Shift],
    merged: Mapping[str, str],
    background: bool,
) -> Plan:
    present = ~patches.added.to_numpy() | patches.index.isin([new.patch for new in scenario.add])
    present, years = present & habitat.any(axis=1), habitat.shape[1]

    def chosen(selection: Selection) -> np.ndarray:
        if gone := [name for name in selection.patches or () if patches.gone.get(name)]:
            raise InputError(
                f"patch {gone[0]} is no habitat in the years to come. Leave it out; or to restore "
                "it, use [[add]] with a new name."
            )
        return np.flatnonzero(present)[_chosen(patches[present], selection, merged)]

    present[[index for selection in scenario.remove for index in chosen(selection)]] = False
    if not present.any():
        raise InputError("no patch would be left. Name the patches or the network to remove.")
    radius, quality = patches.radius.to_numpy(copy=True), np.zeros(len(patches))
    for resizing in scenario.resize:
        radius[chosen(resizing)] *= np.sqrt(resizing.area_factor)
    for improvement in scenario.improve:
        quality[chosen(improvement)] += improvement.quality
    releases = np.zeros((years, len(patches)) if scenario.release else (0, 0), np.int64)
    for release in scenario.release:
        for year in release.years_from_now:
            if year >= years:
                raise InputError(
                    f"a release {year} years from now is beyond the {years - 1} simulated. Count "
                    "from the starting year, which is 0, or ask for more steps."
                )
            sites = chosen(release)
            suitable = habitat[sites, year]
            if not (suitable.all() if release.patches else suitable.any()):
                raise InputError(
                    f"patch {patches.index[sites[~suitable][0]]} is no habitat at years_from_now = "
                    f"{year}, so nothing can be released there. Choose another patch or year."
                )
            releases[year, sites[suitable]] += release.size
    everywhere = np.arange(len(patches))
    # Without a selection an absent patch is shifted too, so that a yearly covariate stays yearly.
    covariate_shifts = {
        name: np.where(np.isin(everywhere, chosen(change)) | change.is_all, change.shift, 0.0)
        for name, change in shifts.items()
    }
    _refuse_engulfing(_as_planned(patches, radius, present))
    kept = scenario.background_immigration
    return Plan(
        present=present,
        radius=radius,
        quality_shift=quality,
        releases=releases,
        survival_shift=scenario.survival.logit_shift,
        survival_sd_factor=scenario.survival.sd_factor,
        background_immigration=background if kept is None else kept,
        covariate_shifts=covariate_shifts,
        catastrophes=tuple(
            Catastrophe(each.chance, each.share_lost, np.isin(everywhere, chosen(each)))
            for each in scenario.catastrophe
        ),
    )


def _chosen(patches: pd.DataFrame, selection: Selection, merged: Mapping[str, str]) -> np.ndarray:
    if selection.network is not None:
        if not (inside := (patches.network == selection.network).to_numpy()).any():
            known = some(list(patches.network.unique()), 20)
            raise InputError(f"there is no network {selection.network!r}. Choose from: {known}.")
        return inside
    for name in selection.patches or ():
        if name not in patches.index and merged.get(name, name) != name:
            raise InputError(
                f"patch {name} overlaps another and is modelled as part of {merged[name]!r}. "
                "Name that, and resize it to change only a part."
            )
        if name not in patches.index:
            raise InputError(
                f"there is no patch {name!r}, or this scenario removes it. "
                f"The patches are: {some(list(patches.index))}."
            )
    return patches.index.isin(selection.patches or patches.index)


def _refuse_engulfing(patches: pd.DataFrame) -> None:
    """Circles only stand for patches, and may overlap. But one within another is counted twice."""
    for one, other, distance in _overlaps(patches):
        if distance < max(patches.radius[one], patches.radius[other]):
            raise InputError(
                f"as circles, patches {one} and {other} would overlap so far that the centre of "
                "one lay inside the other. Make one smaller, or resize one in place of both."
            )


def _overlaps(patches: pd.DataFrame) -> Iterator[tuple[str, str, float]]:
    """Each ``grown`` patch with any other that its circle overlaps, and their centres' distance."""
    centres, radius = patches[["x", "y"]].to_numpy(), patches.radius.to_numpy()
    if np.isnan(centres).any():  # patches that have only distances are no circles on a map
        return
    tree = KDTree(centres)
    for one in np.flatnonzero(patches.grown):
        for other in tree.query_ball_point(centres[one], radius[one] + radius.max()):
            distance = np.hypot(*(centres[one] - centres[other]))
            if other != one and distance < radius[one] + radius[other]:
                yield patches.index[one], patches.index[other], distance


def shift_caveats(fitted: xr.Dataset, data: xr.Dataset, plans: Mapping[str, Plan]) -> list[str]:
    """Say where a scenario shifts a covariate of `data` beyond the range that was `fitted`."""
    notes = []
    for title, plan in plans.items():
        for name, shift in plan.covariate_shifts.items():
            change = xr.DataArray(shift[: data.sizes["patch"]], {"patch": data["patch"].values})
            change = change.where(change != 0)
            # The fit's earlier years are resampled too.
            sources = (data, fitted) if "year" in data[name].dims else (data,)
            shifted = np.concatenate([(each[name] + change).values.ravel() for each in sources])
            low, high = float(fitted[name].min()), float(fitted[name].max())
            beyond = np.fmax(low - shifted, shifted - high)
            if (beyond > 0).any():
                notes.append(
                    f"“{title}” takes {name} as far as {readable(shifted[np.nanargmax(beyond)])}, "
                    f"where the fit saw {readable(low)} to {readable(high)}, so its effect is "
                    "extrapolated."
                )
    return notes


def overlap_caveats(landscape: xr.Dataset, plans: Mapping[str, Plan]) -> list[str]:
    """Say where a scenario makes circles overlap."""
    patches, notes = _at_the_start(landscape), []
    for name, plan in plans.items():
        overlaps = _overlaps(_as_planned(patches, plan.radius, plan.present))
        if pairs := sorted({" and ".join(sorted(pair)) for *pair, _ in overlaps}):
            notes.append(
                f"In “{name}” the circles of some patches overlap ({some(pairs)}). They stay "
                "separate patches, side by side, each with its whole area."
            )
    return notes


def _as_planned(patches: pd.DataFrame, radius: np.ndarray, present: np.ndarray) -> pd.DataFrame:
    grown = (radius > patches.radius) | patches.added
    return patches.assign(radius=radius, grown=grown)[present & ~patches.gone]

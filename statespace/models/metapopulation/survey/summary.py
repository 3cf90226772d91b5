"""A survey in words."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from statespace.io.tables import some
from statespace.models.covariates import covariate_names as marked_covariates
from statespace.models.covariates import gaps_in
from statespace.models.metapopulation.survey.habitat import LIMITS
from statespace.models.metapopulation.survey.layout import (
    CELLS,
    VISITS,
    distances,
    each_visit,
    exists,
    has_distance_table,
    landscape_changes,
    yearly_area,
)


def describe_survey(
    data: xr.Dataset, used: Collection[str] | None = None, counted: str = "nests"
) -> dict[str, str]:
    """Say what a survey holds: sizes, totals, missing share and units.

    If the names of the columns that a model has `used` are given, only those are covariates.
    `counted` is the word for what the counts are of. Only nests are counted again in spring.
    """
    years, occupied = data["year"].to_numpy(), _grid(data, "occupied")
    surveyed = ~np.isnan(occupied)
    patches, members = data.sizes["patch"], data.sizes.get("member", 0)
    sizes = np.unique(data["network"].to_numpy().astype(str), return_counts=True)[1]
    gap = data.attrs.get("merge_distance")
    merged = f"those within {gap:g} m" if gap else "overlaps"
    facts = {
        "Patches": f"{members:,} ({patches:,} after merging {merged})"
        if members > patches
        else f"{patches:,}",
        "Networks": f"{len(sizes):,}"
        + (f", of {sizes.min():,} to {sizes.max():,} patches" if len(sizes) > 1 else ""),
    }
    if "x" in data:
        width, height = (np.ptp(data[axis].to_numpy()) / 1000 for axis in "xy")
        facts["Extent"] = f"{width:,.2f} km by {height:,.2f} km"
    if "area" in data:
        area = data["area"].to_numpy()
        facts["Patch area"] = (
            f"median {np.median(area):,.0f} m², from {area.min():,.0f} to {area.max():,.0f} m²; "
            f"{area.sum() / 1e4:,.2f} ha in all"
        )
    if has_distance_table(data):
        between = distances(data)[~np.eye(patches, dtype=bool)]
        routes = between[np.isfinite(between)]
        facts["Distances"] = f"{len(routes):,} of {len(between):,} ordered pairs have a route" + (
            f", of {routes.min():,.0f} to {routes.max():,.0f} m" if len(routes) else ""
        )
    habitat = exists(data)
    if landscape_changes(data):
        facts["Changes of habitat"] = _changes(data)
    facts["Years"] = f"{years[0]} to {years[-1]} ({len(years)})"
    facts["Surveyed"] = (
        f"{surveyed.sum():,} of {habitat.sum():,} patch-years "
        f"({1 - surveyed.sum() / max(habitat.sum(), 1):.1%} missing)"
    )
    seen = int(np.nansum(occupied))
    facts["Seen occupied"] = f"{seen:,} patch-years ({seen / max(surveyed.sum(), 1):.1%})"
    facts[counted.capitalize()] = "not counted (presence only)"
    if "count" in data:
        count = _grid(data, "count")
        facts[counted.capitalize()] = (
            f"{np.nansum(count):,.0f} in all; at most {np.nan_to_num(count).max():,.0f} in a patch"
        )
        if uncounted := (surveyed & np.isnan(count)).sum():
            facts[counted.capitalize()] += f"; presence only in {uncounted:,} patch-years"
    if counted == "nests" or "spring" in data:
        facts["Spring counts"] = "none"
    facts["Control visits"] = "none"
    if "spring" in data:
        spring = _grid(data, "spring")
        autumn = np.nansum(_grid(data, "count")[~np.isnan(spring)])
        facts["Spring counts"] = f"{np.nansum(spring):,.0f} of {autumn:,.0f} {counted} survived"
    if "control_true" in data:
        true, found = (data[f"control_{name}"].to_numpy() for name in ("true", "observed"))
        facts["Control visits"] = (
            f"{len(true):,}; {found.sum():,.0f} of {true.sum():,.0f} {counted} had been found"
        )
    if "visits" in data:
        visits = _grid(data, "visits")
        facts["Repeat visits"] = (
            f"{np.nansum(visits):,.0f} visits, up to {np.nanmax(visits):.0f} a year; "
            f"{np.nansum(_grid(data, 'detections')):,.0f} with a detection"
        )
    names = [name for name in sorted(covariate_names(data)) if used is None or name in used]
    described = (f"{name} (by {_level(data[name])})" for name in names)
    facts["Covariates"] = ", ".join(described) or "none"
    return facts


def _level(covariate: xr.DataArray) -> str:
    return "visit" if "visit" in covariate.dims else " and ".join(map(str, covariate.dims))


def _changes(data: xr.Dataset) -> str:
    """Which patches appear, vanish or change area, in the survey's years or after them."""
    ids, years = data["patch"].to_numpy(), data["year"].to_numpy()
    to_come = [data[name].values[data[name] >= years[-1]] for name in LIMITS if name in data]
    span = np.unique(np.concatenate([years, *to_come, *(limits + 1 for limits in to_come)]))
    habitat = exists(data, span.astype(int))
    steps = np.diff(habitat.astype(int), axis=1)
    kinds = {
        "appearing": (steps > 0).any(axis=1),
        "vanishing": (steps < 0).any(axis=1),
        "never habitat in these years": ~habitat.any(axis=1),
    }
    if "area" in data:
        kinds["changing area"] = np.ptp(yearly_area(data), axis=1) > 0
    said = [f"{kind}: {some(ids[which])}" for kind, which in kinds.items() if which.any()]
    return "; ".join(said) or "none in these years"


def content_notices(data: xr.Dataset) -> list[str]:
    """What to tell the user about exactly these patches and years."""
    ids, years = data["patch"].to_numpy(), data["year"].to_numpy()
    occupied = _grid(data, "occupied")
    surveyed = ~np.isnan(occupied)
    notices = []
    if "member" in data.dims:
        whole = data["member_patch"].to_numpy()
        if len(parts := whole[whole != data["member"].to_numpy()]):
            merged = list(dict.fromkeys(parts))
            gap = data.attrs.get("merge_distance")
            why = f"lie within {gap:g} m of another" if gap else "overlap as circles"
            notices.append(
                f"{len(parts):,} patches {why} and were merged into {len(merged):,}, "
                f"with areas and counts summed: {some(merged)}."
            )
    if "coverage" in data and (partly := (surveyed & (_grid(data, "coverage") < 1)).sum()):
        notices.append(f"Patch-years in which only part of the patch was surveyed: {partly:,}.")
    if len(unseen := ids[~surveyed.any(axis=1) & exists(data).any(axis=1)]):
        notices.append(f"Patches never surveyed, but kept as habitat: {some(unseen)}.")
    if len(missed := years[~surveyed.any(axis=0)]):
        notices.append(f"Years with no survey at all: {some(missed)}.")
    if not np.nansum(occupied):
        notices.append("The species was never seen in these patches and years.")
    elif "count" in data and np.nanmax(_grid(data, "count"), initial=0) == 1:
        notices.append(
            "Every count is 0 or 1. If they record only presence, read them as `occupied`."
        )
    if "count" in data and "visits" in data and "visit_count" not in data:
        notices.append("Of several visits in a year, the largest count is used.")
    for name in covariate_names(data):
        missing = gaps_in(data[name])
        if "visit" in missing.dims:
            lacking, cases = missing.transpose(*VISITS).values[each_visit(data).made], "visits"
        elif missing.ndim == 2:
            lacking, cases = missing.transpose(*CELLS).values[surveyed], "patch-years"
        else:
            lacking, cases = missing.values, "patches" if "patch" in missing.dims else "years"
        if lacking.any():
            notices.append(f"{name} is missing for {lacking.sum():,} of {lacking.size:,} {cases}.")
    return notices


def covariate_names(data: xr.Dataset) -> list[str]:
    """The covariates, in alphabetical order."""
    return sorted(marked_covariates(data))


def _grid(data: xr.Dataset, name: str) -> np.ndarray:
    return data[name].variable.transpose("patch", "year").to_numpy().astype(float)

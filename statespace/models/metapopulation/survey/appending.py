"""What later surveys add to a fitted one: years, visits, covariates, areas and patches."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.tables import Table, some
from statespace.models import absences, later_years
from statespace.models.covariates import gaps_in
from statespace.models.metapopulation.survey import habitat, layout, records
from statespace.models.metapopulation.survey.habitat import Habitat
from statespace.models.metapopulation.survey.layout import BY_VISIT, CELLS, VISIT_LABEL, VISITS
from statespace.models.metapopulation.survey.levels import Recorded
from statespace.models.metapopulation.survey.patches import usable_covariates
from statespace.models.metapopulation.survey.summary import covariate_names

_FIT_AGAIN = "Or add it to the patch table, with its first_year, and fit again."


def joined(data: xr.Dataset, table: Table, years: np.ndarray) -> xr.Dataset:
    """Lengthen a survey to these `years`, from a table whose patches it all knows."""
    last = int(data["year"].max())
    landscape = Habitat.of(data, years)
    landscape.take_areas(table, since=last + 1)
    _take_last_years(landscape, table, last)
    landscape.settle_records(table)
    rows = records.placed(table, landscape, data.sizes.get("visit", 0))
    seen = records.arrange_visits(rows, records.arrange(table, rows, landscape))
    fitted = covariate_names(data)
    for name in usable_covariates(table, data.drop_vars(fitted)):
        column = Recorded(table[name][rows.index], rows)
        column.tell(table, name)
        if name in fitted:
            data, seen = _with_covariate(data, seen, name, column, table)
        else:
            seen[name] = column.at(CELLS, seen.sizes)
    if "visit" in data.dims and VISIT_LABEL not in seen:
        data, seen = _with_visit_labels(data, seen, rows, table)
    absences.notice_none_later(table, data, seen["occupied"], table["occupied"])
    data = _with_last_spring(_with_room_for(data, seen), seen, table)
    data, seen = _with_same_visits(data, seen, by_totals="visits" in table)
    data = data.drop_vars([n for n in habitat.VARIABLES if n not in fitted], errors="ignore")
    longer = later_years.join_years(data, seen, table, ["occupied", "count", "spring"])
    return longer.assign(landscape.variables())


def _with_visit_labels(
    data: xr.Dataset, seen: xr.Dataset, rows: pd.DataFrame, table: Table
) -> tuple[xr.Dataset, xr.Dataset]:
    """Say which of the fitted visits each later one is, or that there is no telling."""
    if VISIT_LABEL in data and "visit" in rows:
        labels = Recorded(records.visit_labels(rows), rows)
        return _with_covariate(data, seen, VISIT_LABEL, labels, table)
    if "visits" in table:
        table.notices.append(
            "Totals do not say which visits found the species, so the first are taken to have. "
            "That matters only if detection varies by visit: then give a row for each."
        )
    elif records.has_own_labels(rows):
        table.notices.append(
            "The fitted visits were numbered from 1 and these are not, so they were numbered in "
            "the order of their text. If detection varies by visit, number them yourself."
        )
    return data, seen


def _with_covariate(
    data: xr.Dataset, seen: xr.Dataset, name: str, column: Recorded, table: Table
) -> tuple[xr.Dataset, xr.Dataset]:
    """Lay a later column out at the level at which it was fitted."""
    fitted = data[name]
    if column.known.empty:
        return data, seen
    if column.is_text != (fitted.dtype.kind not in "biuf"):
        if column.is_text:
            table.notices.append(
                f"{name} holds text, but was fitted as numbers, so it is missing in the later "
                "years. Correct it to have it used."
            )
            return data, seen
        column.as_text()
    if "visit" in fitted.dims:
        return data, seen.assign({name: column.at(VISITS, seen.sizes)})
    yearly = xr.DataArray(column.at(CELLS, seen.sizes), {d: seen[d] for d in CELLS}, name=name)
    if column.by_visit:
        done = "the first was taken" if column.is_text else "they were averaged"
        table.notices.append(
            f"{name} differs among a year's visits, but did not in the fitted data, so {done}. "
            "Fit again to use each visit's own."
        )
    if "patch" not in fitted.dims:
        return data, seen.assign({name: _one_value_a_year(yearly, table)})
    if "year" in fitted.dims:
        return data, seen.assign({name: yearly})

    later, given = yearly["year"] > data["year"].max(), ~gaps_in(yearly)
    unlike = given & later_years.differ(yearly, fitted)
    changed = (unlike & later & ~gaps_in(fitted)).any("year")
    if len(ignored := data["patch"].values[(unlike.any("year") & ~changed).values]):
        table.notices.append(
            f"{name} is not as it was fitted in {some(ignored)}. The fitted data were kept. Fit "
            "again to use these values."
        )
    if not changed.any():
        return data, seen
    table.notices.append(
        f"{name} was fitted with one value a patch, and has since changed in "
        f"{some(data['patch'].values[changed.values])}. Each later year's own value is used."
    )
    own = pd.DataFrame(yearly.where(given & later & changed).to_numpy()).ffill(axis=1).to_numpy()
    values = np.where(pd.isna(own), fitted.to_numpy()[:, None], own).astype(fitted.dtype)
    by_year = yearly.copy(data=values).assign_attrs(fitted.attrs)
    return data.assign({name: by_year.sel(year=data["year"])}), seen.assign({name: by_year})


def _totals_as_visits(seen: xr.Dataset) -> xr.Dataset:
    """Spread rows of totals over visits, as the fitted data may keep each visit's result."""
    visits = layout.each_visit(seen.drop_dims("visit"))
    wider = _padded(seen, visit=np.arange(1, visits.occupied.shape[2] + 1))
    return wider.assign({name: (VISITS, each) for name, each in zip(BY_VISIT, visits, strict=True)})


def _with_same_visits(
    data: xr.Dataset, seen: xr.Dataset, by_totals: bool
) -> tuple[xr.Dataset, xr.Dataset]:
    """Give both the variables by visit that either needs, and room for the most visits."""
    later = seen.sel(year=slice(int(data["year"].max()) + 1, None))
    needed = {name for name in BY_VISIT if name in data}
    needed |= set() if by_totals else set(records.needed_by_visit(later))
    if not needed:
        return data, seen.drop_dims("visit")
    seen = _totals_as_visits(seen) if by_totals else seen
    fitted = dict(zip(BY_VISIT, layout.each_visit(data), strict=True))
    data = data.assign({name: (VISITS, fitted[name]) for name in BY_VISIT if name in needed})
    data = data.assign_coords(visit=np.arange(1, data.sizes["visit"] + 1))
    visits = np.arange(1, max(data.sizes["visit"], seen.sizes["visit"]) + 1)
    return _padded(data, visit=visits), _padded(seen, visit=visits)


def _padded(data: xr.Dataset, **labels: np.ndarray) -> xr.Dataset:
    """With further labels, at which nothing was surveyed or recorded."""
    effort = dict.fromkeys(("coverage", "visits", "visit_coverage"), 0.0)
    texts = {name: "" for name, values in data.items() if values.dtype.kind in "OU"}
    return data.reindex(labels, fill_value=effort | texts)


def _take_last_years(landscape: Habitat, table: Table, last_fitted: int) -> None:
    """Take up a column ``last_year``, for the patches that vanish after the fitted years."""
    if (given := habitat.of_patches(table, "last_year")) is None:
        return
    members = landscape.patches["member"].to_index()
    limits = given.reindex(members).to_numpy(dtype=float)
    taken = (limits >= last_fitted) & ~(landscape.last < last_fitted)
    if len(ignored := members[np.isfinite(limits) & ~taken & (limits != landscape.last)]):
        table.notices.append(
            f"The last_year of {some(ignored)} would change the fitted years, and was not used. "
            "Put it in the patch table, and fit again."
        )
    landscape.last[taken] = limits[taken]


def with_new_patches(data: xr.Dataset, table: Table, others: Collection[str]) -> xr.Dataset:
    """Add the patches that are unknown and have a ``first_year``. Without it an id is a slip."""
    last, first = int(data["year"].max()), habitat.of_patches(table, "first_year")
    if first is None:
        return data
    known = [*data["member"].values, *data["patch"].values, *others]
    if not len(new := first.dropna().index.difference(known, sort=False)):
        return data

    def refuse(faulty: pd.Series, cause: str) -> None:
        table.refuse(table["patch"].isin(faulty.index[faulty]), f"this patch is new, {cause}")

    refuse(
        first[new] <= last,
        f"but its first_year is not after {last}, the last that was fitted. Correct that. "
        + _FIT_AGAIN,
    )
    if layout.has_distance_table(data):
        refuse(
            first[new].notna(),
            "so the table of distances lacks it. Add it there and to the patch table, with its "
            "first_year, and fit again.",
        )
    facts = pd.DataFrame({"first_year": first[new]})
    for name, unit in (("x", "m"), ("y", "m"), ("area", "m2")):
        if name in data:
            values = habitat.of_patches(table, name, unit)
            facts[name] = np.nan if values is None else values.reindex(new)
            refuse(
                facts[name].isna() | ((facts[name] <= 0) & (name == "area")),
                f"and needs its {name} ({unit}). Give it in a column of that name. {_FIT_AGAIN}",
            )
    if "area" in facts:
        facts["radius"] = np.sqrt(facts["area"] / np.pi)
    facts["network"] = _networks(data, table, facts)
    if "x" in data and "area" in data:
        x, y, radius = (np.append(data[name], facts[name]) for name in ("x", "y", "radius"))
        own = slice(data.sizes["patch"], None)
        gap = data.attrs.get("merge_distance", 0.0)
        touching = np.hypot(x[own, None] - x, y[own, None] - y) < radius[own, None] + radius + gap
        meets = f"lies within {gap:g} m of" if gap else "overlaps"
        refuse(
            pd.Series(touching.sum(axis=1) > 1, new),
            f"and {meets} another, with which it would be merged. Check its place, or give that "
            f"one a larger area instead. {_FIT_AGAIN}",
        )
    for name in covariate_names(data):
        if data[name].dims == ("patch",) and name in table.covariates:
            facts[name] = table.frame.groupby("patch")[name].first().reindex(new)
    table.notices.append(f"New patches, which were no habitat in the fitted years: {some(new)}.")
    return _widened(data, facts)


def _networks(data: xr.Dataset, table: Table, new: pd.DataFrame) -> np.ndarray:
    """A new patch joins the network of its nearest neighbour."""
    labels = data["network"].to_numpy()
    if "x" in new:
        x, y = (new[axis].to_numpy()[:, None] - data[axis].to_numpy() for axis in "xy")
        return labels[np.hypot(x, y).argmin(axis=1)]
    if len(set(labels)) > 1:
        raise table.error(
            f"there is no telling the network of the new patch {new.index[0]}, which has no "
            "coordinates. Add it to the patch table, with its first_year, and fit again."
        )
    return labels[:1].repeat(len(new))


def _widened(data: xr.Dataset, new: pd.DataFrame) -> xr.Dataset:
    """A survey with further patches, each its own only member."""
    ids, years = new.index.to_numpy(dtype=object), data["year"].to_numpy()
    old = Habitat.of(data, years)
    members = old.patches.drop_vars(habitat.VARIABLES, errors="ignore")
    wider = _padded(
        members, patch=np.append(data["patch"], ids), member=np.append(members["member"], ids)
    )
    facts = new.assign(member_patch=ids, member_share=1.0)
    for name in facts.columns.drop("first_year"):
        values = facts[name].fillna("") if wider[name].dtype.kind == "O" else facts[name]
        wider[name] = wider[name].copy(data=np.append(members[name], values))
    sizes = new["area"].to_numpy() if "area" in new else np.ones(len(new))
    landscape = Habitat(
        wider,
        years,
        np.append(old.first, new["first_year"]),
        np.append(old.last, np.full(len(new), np.nan)),
        np.vstack([old.area, np.repeat(sizes[:, None], len(years), axis=1)]),
    )
    return wider.assign(landscape.variables())


def _one_value_a_year(values: xr.DataArray, table: Table) -> xr.DataArray:
    by_patch = pd.DataFrame(values.transpose("patch", "year").to_numpy())
    if values.dtype.kind == "O":
        known = by_patch.where(by_patch != "")
        if (known.nunique() > 1).any():
            raise table.error(
                f"{values.name} was fitted with one value a year, but here differs among patches. "
                "Correct it, or fit again."
            )
        first = [next(iter(known[year].dropna()), "") for year in known]
        return values.isel(patch=0, drop=True).copy(data=np.array(first, dtype=object))
    if not np.allclose(by_patch.min(), by_patch.max(), equal_nan=True):
        table.notices.append(
            f"{values.name} was fitted with one value a year, so its values in different patches "
            "were averaged."
        )
    return values.mean("patch", keep_attrs=True)


def _with_room_for(data: xr.Dataset, seen: xr.Dataset) -> xr.Dataset:
    """Give a survey the kinds of observation that only the later table has."""
    occupied = data["occupied"]
    for name in ("count", "spring"):
        if name not in data and seen[name].notnull().any():
            data = data.assign({name: xr.full_like(occupied, np.nan, dtype=float)})
    revisited = seen["visits"].sel(year=slice(int(data["year"].max()) + 1, None)) > 1
    if "visits" not in data and revisited.any():
        data = data.assign(visits=occupied.notnull().astype(float), detections=occupied)
    return data


def _with_last_spring(data: xr.Dataset, seen: xr.Dataset, table: Table) -> xr.Dataset:
    """Take up the spring counts of the last fitted autumn, which are made after its survey."""
    if "spring" not in data:
        return data
    last = int(data["year"].max())
    again = seen.sel(year=data["year"].values)
    same_nests = (again["count"] == data["count"]) & (data["year"] == last)
    new = same_nests & data["spring"].isnull() & again["spring"].notnull()
    if new.any():
        table.notices.append(f"Spring counts of the nests of {last} were added to the fitted data.")
    return data.assign(spring=data["spring"].where(~new, again["spring"]))

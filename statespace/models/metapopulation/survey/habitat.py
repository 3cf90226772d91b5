"""Patches that appear, vanish or change area.

All is worked out for the patches of the user's table, the members, and then summed into the
merged patches: one part of a meadow may be built over while the rest remains.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io import limits, units
from statespace.io.names import key
from statespace.io.receipts import Receipt
from statespace.io.tables import Table, some
from statespace.models.metapopulation.survey import layout
from statespace.models.metapopulation.survey.layout import CELLS

LIMITS = ("first_year", "last_year")
#: Every variable that `Habitat.variables` may give.
VARIABLES = (*layout.HABITAT, *LIMITS, *(f"member_{name}" for name in (*LIMITS, "area")))
_SAME = 1e-9  # the relative difference of areas that is only rounding


@dataclass
class Habitat:
    """When each member is habitat, and how large.

    Attributes
    ----------
    patches : xarray.Dataset
        The merged patches, with their members.
    years : numpy.ndarray
    first, last : numpy.ndarray
        Each member's limits, NaN where open.
    area : numpy.ndarray
        (member, year), in m², or in shares if the patches have no size. 0 is no habitat.
    """

    patches: xr.Dataset
    years: np.ndarray
    first: np.ndarray
    last: np.ndarray
    area: np.ndarray

    @classmethod
    def of(cls, data: xr.Dataset, years: np.ndarray) -> Habitat:
        """What a survey, or its patches alone, already says. Later years keep the last area."""
        limits.require_at_most(
            data.sizes["patch"] * len(years),
            limits.PATCH_YEARS,
            "patch-years",
            "Check the years, or read fewer.",
        )
        data = data.isel(member=_wholes(data) >= 0)
        whole = _wholes(data)

        def limit(name: str) -> np.ndarray:
            if f"member_{name}" in data:
                return data[f"member_{name}"].to_numpy().copy()
            given = name in data and not data[name].attrs.get("covariate")
            return data[name].to_numpy()[whole] if given else np.full(len(whole), np.nan)

        if "member_area" in data:
            nearest = np.searchsorted(data["year"], years).clip(max=data.sizes["year"] - 1)
            area = data["member_area"].transpose("member", "year").to_numpy()[:, nearest]
        else:
            sizes = np.ones((data.sizes["patch"], len(years)))
            if "area" in data:
                sizes = layout.yearly_area(data, years)
            if "year" in data.dims:
                sizes = sizes * (layout.exists(data, years) | (years > int(data["year"].max())))
            area = sizes[whole] * data["member_share"].to_numpy()[:, None]
        return cls(data, years, limit("first_year"), limit("last_year"), area)

    @property
    def present(self) -> np.ndarray:
        """The area (member, year), and 0 outside a member's limits."""
        outside = (self.years < self.first[:, None]) | (self.years > self.last[:, None])
        return np.where(outside, 0.0, self.area)

    def summed(self, values: np.ndarray) -> np.ndarray:
        """Values (member, year), added up for each merged patch."""
        total = np.zeros((self.patches.sizes["patch"], len(self.years)))
        np.add.at(total, _wholes(self.patches), values)
        return total

    def positions(self, table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row: its member or -1, its merged patch, and its year or -1."""
        member = self.patches["member"].to_index().get_indexer(table["patch"])
        named = self.patches["patch"].to_index().get_indexer(table["patch"])
        step = pd.Index(self.years).get_indexer(table["year"])
        return member, np.where(member < 0, named, _wholes(self.patches)[member]), step

    def shares(self, table: Table) -> np.ndarray:
        """For each row, the share of its merged patch that it speaks for in that year."""
        member, whole, step = self.positions(table)
        share = self.patches["member_share"].to_numpy()[member]
        if self._changes():
            own, total = self.present[member, step], self.summed(self.present)[whole, step]
            share = np.where(own > 0, own / np.where(total > 0, total, 1), share)
        return np.where(member < 0, 1.0, share)

    def take_limits(self, table: Table) -> None:
        """Take up columns of the surveys for the limits that the patch table does not give."""
        members = self.patches["member"].to_index()
        for name, own in zip(LIMITS, (self.first, self.last), strict=True):
            if (given := of_patches(table, name)) is not None:
                given = given.reindex(members).to_numpy(dtype=float)
                table.refuse(
                    table["patch"].isin(members[abs(given - own) > 0]),
                    f"this patch has another {name} in the patch table. Correct one.",
                )
                own[np.isnan(own)] = given[np.isnan(own)]

    def take_areas(self, table: Table, since: int = 0) -> None:
        """Take up the table's column of areas, from the year `since`. Each holds until the next."""
        if (found := measure_in(table, "area", "m2")) is None:
            return
        if (given := _areas(table, *found)) is None:
            return
        member, whole, step = self.positions(table)
        recorded = np.full(self.area.shape, np.nan)
        usable = given.notna().to_numpy() & (step >= 0) & (table["year"].to_numpy() >= since)
        own = usable & (member >= 0)
        of_wholes = np.full((self.patches.sizes["patch"], len(self.years)), np.nan)
        of_wholes[whole[usable & ~own], step[usable & ~own]] = given[usable & ~own]
        recorded[:] = of_wholes[_wholes(self.patches)]
        recorded *= self.patches["member_share"].to_numpy()[:, None]
        recorded[member[own], step[own]] = given[own]
        carried = pd.DataFrame(recorded).ffill(axis=1)
        if "area" in self.patches:
            self.area = np.where(carried.isna(), self.area, carried)
        elif not since and (recorded > 0).any(axis=1).all():
            self.area = carried.bfill(axis=1).to_numpy()
            usual = pd.DataFrame(self.summed(self.area)).replace(0, np.nan).median(axis=1).values
            self.patches = self.patches.assign(
                area=("patch", usual, {"units": "m2"}),
                radius=("patch", np.sqrt(usual / np.pi), {"units": "m"}),
            )
        else:
            why = "the fitted patches have no areas" if since else "some patches have no area"
            table.receipt.pass_over_columns(["area"], why)
            table.notices.append(f"The column of areas was not used, as {why}.")
            return
        differs = ~np.isclose(recorded, self._usual(), rtol=_SAME, atol=0) & ~np.isnan(recorded)
        if len(changed := self.patches["member"].to_numpy()[differs.any(axis=1)]):
            ignoring = table.setting(f'columns.{found[0]} = ""')
            table.notices.append(
                f"Areas differ by year in {some(changed)}, and each year's is used. An area holds "
                "until the next is given, and 0 is no habitat. If the column is not the patch's "
                f"area, {ignoring}."
            )

    def settle_records(self, table: Table) -> None:
        """Refuse sightings where there is no habitat, and take absences there for no survey."""
        member, whole, step = self.positions(table)
        size = np.where(member < 0, self.summed(self.present)[whole, step], 0)
        size = np.where(member < 0, size, self.present[member, step])
        void = pd.Series((size == 0) & (step >= 0), table.frame.index)
        members = self.patches["member"].to_index()

        def cause(row: pd.Series) -> str:
            why = "its area is 0"
            if row["patch"] not in members:
                why = "none of its parts is"
            elif row["year"] < (first := self.first[members.get_loc(row["patch"])]):
                why = f"its first_year is {first:.0f}"
            elif row["year"] > (last := self.last[members.get_loc(row["patch"])]):
                why = f"its last_year is {last:.0f}"
            return (
                f"the species was seen in patch {row['patch']} in {row['year']}, when that is no "
                f"habitat: {why}. Correct one."
            )

        table.refuse(void & (table["occupied"] == 1), cause)
        if (empty := void & table["occupied"].notna()).any():
            table.notices.append(
                f"{empty.sum():,} records of absence are of patches that were no habitat in that "
                f"year, and count as no survey ({some(table['patch'][empty].unique())})."
            )
            results = [n for n in ("occupied", "count", "spring", "detections") if n in table]
            table.frame.loc[empty, results] = np.nan

    def _usual(self) -> np.ndarray:
        share = self.patches["member_share"].to_numpy()
        whole = self.patches["area"].to_numpy()[_wholes(self.patches)] if self._sized else 1.0
        return (whole * share)[:, None]

    @property
    def _sized(self) -> bool:
        return "area" in self.patches

    def _changes(self) -> bool:
        limited = not (np.isnan(self.first).all() and np.isnan(self.last).all())
        return limited or not np.allclose(self.area, self._usual(), rtol=_SAME, atol=0)

    def variables(self) -> dict[str, tuple]:
        """Those of `VARIABLES` that this landscape needs."""
        if not self._changes():
            return {}
        wholes, total = _wholes(self.patches), self.summed(self.present)
        # A member whose area ends at 0 does not come back in the years to come.
        ended = (
            self.years[0] - 1 + ((self.area > 0) * np.arange(1, len(self.years) + 1)).max(axis=1)
        )
        gone = (self.area[:, -1] == 0) & ~(self.first > self.years[-1])
        last = np.where(gone, np.fmin(self.last, ended), self.last)
        found: dict[str, tuple] = {}
        if not (total > 0).all() or np.isfinite([self.first, last]).any():
            found["exists"] = (CELLS, total > 0)
            opens = pd.Series(np.nan_to_num(self.first, nan=-np.inf)).groupby(wholes).min()
            closes = pd.Series(np.nan_to_num(last, nan=np.inf)).groupby(wholes).max()
            for name, limit in zip(LIMITS, (opens, closes), strict=True):
                found[name] = ("patch", np.where(np.isinf(limit), np.nan, limit))
        if self._sized:
            usual = self.patches["area"].to_numpy()[:, None]
            sizes = pd.DataFrame(np.where(total > 0, total, np.nan)).ffill(axis=1).bfill(axis=1)
            filled = np.where(sizes.isna(), usual, sizes)
            if not np.allclose(filled, usual, rtol=_SAME, atol=0):
                found["yearly_area"] = (CELLS, filled, {"units": "m2"})
        if len(wholes) > self.patches.sizes["patch"]:
            found["member_first_year"] = ("member", self.first)
            found["member_last_year"] = ("member", last)
            found["member_area"] = (("member", "year"), self.area)
        return found


def member_shares(data: xr.Dataset, years: np.ndarray) -> xr.DataArray:
    """Each member's share of its merged patch; by year, if parts of one come and go or change."""
    if "member_area" not in data:
        return data["member_share"]
    landscape = Habitat.of(data, years)
    present, total = landscape.present, landscape.summed(landscape.present)
    shares = present / np.where(total > 0, total, 1)[_wholes(landscape.patches)]
    labels = {"member": landscape.patches["member"].to_numpy(), "year": years}
    return xr.DataArray(shares, labels, ("member", "year"))


def _wholes(patches: xr.Dataset) -> np.ndarray:
    """The position of each member's merged patch."""
    return patches["patch"].to_index().get_indexer(patches["member_patch"].to_numpy())


def measure_in(table: Table, wanted: str, unit: str) -> tuple[str, str] | None:
    """The name and stated unit of the further column of numbers that holds `wanted`, if any does.

    Such a column is not asked for by name, since in many tables "Area" is a district.
    """
    for name in table.covariates:
        stem, stated = units.split_header(table.headers.get(name, name), unit)
        if wanted in (name, key(stem)) and pd.api.types.is_numeric_dtype(table[name]):
            return name, table.units.get(name, stated) or unit
    return None


def mark_as_used(table: Table, name: str) -> None:
    """Tell the account that a further column served, though not as a covariate."""
    receipt: Receipt | None = table.receipt
    while receipt is not None:
        for column in receipt.columns:
            if column.name == name and column.role == "covariate":
                column.role = "wanted"
        receipt = receipt.joined


def of_patches(table: Table, name: str, unit: str = "") -> pd.Series | None:
    """The first value that a further column gives for each patch, in `unit`."""
    if (found := measure_in(table, name, unit)) is None:
        return None
    scale = units.conversion(found[1], unit) if unit else (1.0, 0.0)
    if scale is None:
        raise table.error(f"{name} is said to be in {found[1]!r}, which is not like {unit}.")
    values = table.frame.sort_values("year", kind="stable").groupby("patch")[found[0]]
    if name != "area":  # which goes on to give each year's
        ignoring = table.setting(f'columns.{found[0]} = ""')
        table.refuse(
            values.transform("nunique") > 1,
            f"this patch has more than one {name}. Give it one.",
            f"If the column is not the patch's own, {ignoring}.",
        )
        table.covariates.remove(found[0])
    mark_as_used(table, found[0])
    return values.first() * scale[0]


def _areas(table: Table, name: str, unit: str) -> pd.Series | None:
    """Each row's area in m², if this column gives one for a patch and year."""
    scale = units.conversion(unit, "m2")
    if name == "area":  # under any other name it serves as a covariate too
        table.covariates.remove(name)
    # Without a result, 0 and -999 stand in for a visit that was not made.
    made = table["occupied"].notna()
    visited = made.groupby([table["patch"], table["year"]]).transform("any")
    area = table[name].where(made | (~visited & (table[name] > 0)))
    why = ""
    if scale is None:
        why = f"{unit!r} is no unit of area"
    elif (area.groupby([table["patch"], table["year"]]).nunique() > 1).any():
        why = "it differs among a year's visits; share_surveyed says how much was searched"
    if why or scale is None:
        table.receipt.pass_over_columns({name} & {"area"}, "not the area of a patch")
        table.notices.append(f"The column {name} was not taken for the patch's area, as {why}.")
        return None
    table.refuse(area < 0, "the area is negative. Correct it, or leave it empty.")
    if len(unsaid := table["patch"][~visited & (table[name] == 0)].unique()):
        table.notices.append(
            f"An area of 0 in a row without a result was not used ({some(unsaid)}). If the patch "
            "was no habitat, give it a first_year or last_year in the patch table."
        )
    mark_as_used(table, name)
    return area * scale[0]

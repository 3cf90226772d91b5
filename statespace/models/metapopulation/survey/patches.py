"""From a patch table to the patches of a survey: overlaps merged, and each in a network.

The models take patches for circles that do not touch. Circles that do, or that lie within the
table's ``merge_distance``, become one, with the summed area. Its members are remembered so that
their surveys can be added up.
"""

import dataclasses
from collections.abc import Container, Hashable

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io import limits
from statespace.io.excerpts import Excerpt
from statespace.io.faults import RowsError
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.landscape import geometry
from statespace.models.metapopulation.survey import habitat
from statespace.models.metapopulation.survey.distance_table import read_distances
from statespace.models.metapopulation.survey.layout import BY_VISIT
from statespace.models.metapopulation.survey.levels import combined
from statespace.models.patches import (
    POSITION_COLUMNS,
    SIZE_COLUMNS,
    Patches,
    id_column,
    read_patch_table,
)

PATCH = id_column()
_NETWORK = Column("network", "text", required=False, missing=True, aliases=("network id",))
_LIMITS = tuple(Column(name, "year", required=False, missing=True) for name in habitat.LIMITS)
ALWAYS_RESERVED = {
    *(column.name for column in (PATCH, *POSITION_COLUMNS, *SIZE_COLUMNS, _NETWORK)),
    *("year", "occupied", "count", "spring", "detections", "visits", "coverage"),
    *("member", "member_patch", "member_share", "control", "control_true", "control_observed"),
    *("chain", "draw"),
}
_RESERVED = {*ALWAYS_RESERVED, "visit", *BY_VISIT, "other_patch", *habitat.VARIABLES}


def read_patches(
    source: Source, spatial: bool, distances: Source | None = None, fill_areas: bool = False
) -> tuple[xr.Dataset, list[str], list[str]]:
    """Return the merged patches, the notices, and the ids that were left out on request."""
    patches, skipped = _read_despite_other_networks(
        source, spatial, distances is not None, fill_areas
    )
    table, between = patches.table, None
    left_out = list(table.left_out["patch"].dropna()) if len(table.left_out) else []
    if distances is not None:
        between, notices = read_distances(distances, list(table["patch"]), left_out + skipped)
        table.notices += notices
        if patches.placed:
            table.notices.append("The table of distances is used. Coordinates only draw the maps.")
    data = _merged(table, patches.circle, patches.placed, patches.sized, between)
    return data, table.notices, left_out + skipped


def _read_despite_other_networks(
    source: Source, spatial: bool, by_distances: bool, fill_areas: bool
) -> tuple[Patches, list[str]]:
    """Skip the faulty rows of networks that were not chosen, and give their ids.

    Their sound rows are kept, as patches without a network join that of their nearest neighbour.
    """
    skipped: dict[int, str] = {}
    while True:
        try:
            patches = read_patch_table(
                source,
                [_NETWORK, *_LIMITS],
                spatial=spatial,
                covariates=True,
                by_distances=by_distances,
                fill_areas=fill_areas,
                without_positions="For the model incidence, --distances may take their place.",
                merges_near=True,
            )
        except RowsError as error:
            if not isinstance(source, Excerpt) or not str(error).startswith(source.name):
                raise
            others = _in_other_networks(source)
            if not (faulty := {row: others[row] for row in error.rows if row in others}):
                raise
            skipped |= faulty
            source = dataclasses.replace(source, skipped_rows=list(skipped))
        else:
            return patches, list(skipped.values())


def _in_other_networks(excerpt: Excerpt) -> dict[int, str]:
    """The id in each row whose network is given, and is not a chosen one."""
    if excerpt.networks is None:
        return {}
    columns = (PATCH, *POSITION_COLUMNS, *SIZE_COLUMNS, _NETWORK)
    as_text = [dataclasses.replace(column, kind="text", missing=True) for column in columns]
    unmerged = dataclasses.replace(excerpt, merge_distance=0.0)
    table = read_table(unmerged, as_text, covariates=True, text=True, input_name="patches")
    if "network" not in table:
        return {}
    written = [str(name).strip() for name in np.atleast_1d(excerpt.networks)]
    chosen = {*written, *(part.strip() for name in written for part in name.split(","))}
    other = table["network"].notna() & ~table["network"].isin(chosen)
    if not table["network"].isin(chosen).any():
        return {}
    return dict(zip(table.rows[other].tolist(), table["patch"][other], strict=True))


def unplaced_patches(
    ids: pd.Series, distances: Source | None = None, fill_areas: bool = False
) -> tuple[xr.Dataset, list[str], list[str]]:
    """As `read_patches`, for a survey that has no patch table."""
    table, between = Table("", pd.DataFrame({"patch": ids.unique()}), np.array([])), None
    if distances is not None:
        between, table.notices = read_distances(distances, list(table["patch"]), None)
    return _merged(table, np.arange(len(table)), False, False, between), table.notices, []


def usable_covariates(table: Table, data: Container[Hashable]) -> list[str]:
    """The table's covariates whose names are free. The others get a notice."""
    taken = [name for name in table.covariates if name in _RESERVED or name in data]
    if taken:
        table.receipt.pass_over_columns(taken, "the name is in use")
        table.notices.append(f"Not read as covariates, as the names are in use: {some(taken)}.")
    return [name for name in table.covariates if name not in taken]


def weighted_mean(
    group: np.ndarray, values: np.ndarray, weights: np.ndarray, groups: int
) -> np.ndarray:
    """Each group's weighted mean of the values that are known; NaN if none is."""
    known = ~np.isnan(values)
    group, weights = group[known], weights[known]
    share = weights / np.bincount(group, weights, groups)[group]
    mean = np.bincount(group, share * values[known], groups)
    return np.where(np.bincount(group, minlength=groups) > 0, mean, np.nan)


def _merged(
    table: Table, group: np.ndarray, placed: bool, sized: bool, between: np.ndarray | None
) -> xr.Dataset:
    frame, count = table.frame, int(group.max()) + 1
    members = frame["patch"].to_numpy(dtype=str)
    parts: list[list[str]] = [[] for _ in range(count)]
    for member, number in zip(members.tolist(), group.tolist(), strict=True):
        parts[number].append(member)
    names = [
        "+".join(part) if len(part) <= 6 else f"{part[0]}+{len(part) - 1} others" for part in parts
    ]
    merged = {name for name, part in zip(names, parts, strict=True) if len(part) > 1}
    table.refuse(
        frame["patch"].isin(merged),
        lambda row: f"{row['patch']} is also the name of two merged patches. Rename it.",
    )
    weight = frame["area"].to_numpy() if sized else np.ones(len(frame))
    total = np.bincount(group, weight)

    def mean(name: str) -> np.ndarray:
        return weighted_mean(group, frame[name].to_numpy(), weight, count)

    ids = np.array(names, dtype=object)
    variables: dict[str, tuple] = {}
    if placed:
        variables |= {axis: ("patch", mean(axis), {"units": "m"}) for axis in "xy"}
    if sized:
        variables["area"] = ("patch", total, {"units": "m2"})
        variables["radius"] = ("patch", np.sqrt(total / np.pi), {"units": "m"})
    centres = (variables["x"][1], variables["y"][1]) if placed and sized else None
    variables["network"] = ("patch", _networks(table, group, weight, ids, centres, between))
    if between is not None:
        variables["distance"] = (("patch", "other_patch"), between, {"units": "m"})
        variables["other_patch"] = ("other_patch", ids)
    variables["member_patch"] = ("member", ids[group])
    variables["member_share"] = ("member", weight / total[group])
    variables |= _limits(table)
    for name in usable_covariates(table, variables):
        if pd.api.types.is_numeric_dtype(frame[name]):
            values = mean(name)
        else:
            known = (frame[name].notna() & (frame[name] != "")).to_numpy()
            values = combined(group[known], frame[name][known], weight[known], count)
        variables[name] = ("patch", values, {"covariate": 1})
    return xr.Dataset(variables, {"patch": ids, "member": members.astype(object)})


def _limits(table: Table) -> dict[str, tuple]:
    """The members' first and last years, from which `habitat` makes the survey's variables."""
    if all(name in table for name in habitat.LIMITS):
        table.refuse(
            table["first_year"] > table["last_year"],
            lambda row: (
                f"patch {row['patch']} has its first_year ({row['first_year']:.0f}) after its "
                f"last_year ({row['last_year']:.0f}). Correct one."
            ),
        )
    given = [name for name in habitat.LIMITS if name in table]
    return {f"member_{name}": ("member", table[name].to_numpy(dtype=float)) for name in given}


def _networks(
    table: Table,
    group: np.ndarray,
    weight: np.ndarray,
    ids: np.ndarray,
    centres: tuple[np.ndarray, np.ndarray] | None,
    between: np.ndarray | None,
) -> np.ndarray:
    if "network" not in table or table["network"].isna().all():
        if between is not None:
            found = geometry.networks_by_distance(between)
        else:
            found = geometry.find_networks(*centres) if centres else np.zeros(len(ids), dtype=int)
        if found.max() > 0:
            table.notices.append(
                f"No networks were given, so the patches were grouped by distance into "
                f"{found.max() + 1}. A fit ignores movement between networks; add a network "
                "column to choose them."
            )
        return (found + 1).astype(str).astype(object)
    if between is not None:
        to_labelled = np.minimum(between, between.T)[:, table["network"].notna()]
        table.refuse(
            table["network"].isna() & np.isinf(to_labelled).all(axis=1),
            "this patch has no network, and no route to one that has. Give it one.",
        )
    elif centres is None:
        table.refuse(table["network"].isna(), "this patch has no network. Give it one.")
    # A merged patch belongs to the network of its largest part.
    by_part = table["network"].iloc[np.argsort(-weight, kind="stable")].dropna()
    networks = by_part.groupby(group[by_part.index]).first().reindex(range(len(ids)))
    labels, lacking = networks.to_numpy(dtype=object, copy=True), networks.isna().to_numpy()
    if (moved := by_part[by_part != labels[group[by_part.index]]]).size:
        table.notices.append(
            "Patches merged with a larger one of another network joined that network: "
            f"{some(table['patch'][moved.index])}."
        )
    if lacking.any():
        for i in np.flatnonzero(lacking):
            if between is not None:
                away = np.minimum(between[i], between[:, i])
            elif centres:
                away = np.hypot(*(axis - axis[i] for axis in centres))
            labels[i] = labels[~lacking][away[~lacking].argmin()]
        table.notices.append(
            f"Patches with no network joined that of their nearest neighbour: {some(ids[lacking])}."
        )
    if centres:
        limits.require_at_most(
            pd.Series(labels).value_counts().max(),
            limits.NETWORK_PATCHES,
            f"patches in one network of {table.name}",
            "Divide it, or remove the network column so that networks are found.",
        )
    return labels

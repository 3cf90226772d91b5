"""Reading the distances between patches: along a stream, say, or by least cost."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from statespace.io import limits
from statespace.io.matrices import read_matrix
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.unknown_places import loosely

_COLUMNS = (
    Column("from", "text", aliases=("origin", "source", "patch 1", "site 1", "input id", "var1")),
    Column(
        "to", "text", aliases=("destination", "target", "patch 2", "site 2", "target id", "var2")
    ),
    Column(
        "distance",
        missing=True,
        aliases=("dist", "length", "km", "metres"),
        unit="m",
        minimum=0,
        maximum=np.inf,
    ),
)
_SHORTEST_PLAUSIBLE = 10.0  # m, for the usual distance to the nearest patch


def read_distances(
    source: Source, ids: Collection[str], others: Collection[str] | None
) -> tuple[np.ndarray, list[str]]:
    """Return the distances (m) from each of `ids` to each, inf without a route; and the notices.

    `others` are ids that are known but not wanted. None says that any id may be such a one.
    """
    limits.require_at_most(
        len(ids), limits.NETWORK_PATCHES, "patches with a table of distances", "Give coordinates."
    )
    table = read_matrix(source, _COLUMNS, [*ids, *(others or ())], "distances") or read_table(
        source, _COLUMNS, key=["from", "to"], input_name="distances"
    )
    patches = pd.Index(list(ids))
    _settle_unknown(table, patches, others, source.drop_unknown)
    start, end = (patches.get_indexer(table[name]) for name in ("from", "to"))
    given = np.full((len(patches),) * 2, np.nan)
    given[start, end] = table["distance"]
    if len(own := patches[np.diag(given) > 0]) and np.isfinite(np.diag(given)).any():
        table.notices.append(f"Distances from a patch to itself were not used ({some(own)}).")
    np.fill_diagonal(given, np.nan)
    _settle_zeros(table, given, start, end)
    between = np.where(np.isnan(given), given.T, given)
    if len(patches) > 1 and not np.isfinite(between).any():
        raise table.error("no two patches have a distance. Fill them in.")
    notices = table.notices + _notices(table, given, between, patches)
    between[np.isnan(between)] = np.inf
    np.fill_diagonal(between, 0.0)
    return between, notices


def _settle_unknown(
    table: Table, patches: pd.Index, others: Collection[str] | None, drop: bool
) -> None:
    ends = table.frame[["from", "to"]]
    wanted = ends.isin(set(patches))
    unknown = ~wanted & ~ends.isin(set(others or ()))
    names = pd.unique(ends.to_numpy()[unknown.to_numpy()])
    by_form = {loosely(name): name for name in patches}
    if others is not None and not drop:

        def cause(row: pd.Series) -> str:
            name = row["from"] if unknown["from"][row.name] else row["to"]
            meant = by_form.get(loosely(name))
            hint = f" Ids are compared as text: is it {meant!r}?" if meant else ""
            return f"the patch {name!r} is unknown: it is not in the patch table.{hint}"

        faulty = unknown.any(axis=1)
        table.refuse(
            faulty & ~pd.Series(table.rows).where(faulty).duplicated(),
            cause,
            f"Correct the id, or add the patch there. Known ids: {some(patches)}. To leave out all "
            f"unknown ids ({len(names):,}), {table.setting('drop_unknown = true')}.",
        )
    if len(names):
        table.notices.append(f"The distances of unknown patches were not used: {some(names, 10)}.")
    table.keep_rows(wanted.all(axis=1), "of patches that are unknown or left out")


def _settle_zeros(table: Table, given: np.ndarray, start: np.ndarray, end: np.ndarray) -> None:
    """0 may fill the unused half of a matrix. Elsewhere it could mean "touching" or "no route"."""
    zero = given == 0
    halves = np.count_nonzero(given > 0) == np.count_nonzero(zero) > 1
    if halves and (given.T[zero] > 0).all():
        given[zero] = np.nan
        table.notices.append("The half of the matrix that holds zeros was taken to be empty.")
    faulty = given[start, end] == 0
    no_route = table.setting("missing = [0]")
    table.refuse(
        faulty & ~pd.Series(table.rows).where(faulty).duplicated().to_numpy(),
        lambda row: (
            f"the distance from {row['from']} to {row['to']} is 0. Give the distance between "
            "their centres."
        ),
        f"If 0 means that there is no route, {no_route}.",
    )


def _notices(table: Table, given: np.ndarray, between: np.ndarray, patches: pd.Index) -> list[str]:
    """Say how each kind of pair was taken. `given` is as written, and `between` mirrored."""
    pairs = np.triu(np.ones(given.shape, dtype=bool), 1)
    routed = np.isfinite(between)
    kinds = {
        "Pairs given in one direction only have that distance both ways": (
            routed & (np.isnan(given) != np.isnan(given.T))
        ),
        "Pairs whose distance differs by direction keep both, each for moves from `from` (the "
        "row) to `to`": routed & routed.T & ~np.isclose(between, between.T, rtol=1e-9, atol=0),
        "Pairs with a route one way only": routed != routed.T,
        "Pairs with no distance have no route, not even through other patches": np.isnan(between),
    }
    notices = []
    for words, marked in kinds.items():
        if count := int((marked & pairs).sum()):
            one, other = np.unravel_index((marked & pairs).argmax(), pairs.shape)
            notices.append(
                f"{words} ({count:,} of {pairs.sum():,}, such as {patches[one]} and "
                f"{patches[other]})."
            )
    linked = (routed | routed.T).any(axis=1)
    if len(patches) > 1 and not linked.all():
        notices.append(f"Patches with no route to any other: {some(patches[~linked])}.")
    nearest = np.where(routed, between, np.inf).min(axis=1)
    nearest = nearest[np.isfinite(nearest)]
    if "distance" not in table.units and nearest.size and np.median(nearest) < _SHORTEST_PLAUSIBLE:
        in_km = table.setting('units.distance = "km"')
        notices.append(
            f"Check the units: distances are taken to be metres, and a patch's nearest neighbour "
            f"is typically {np.median(nearest):.3g} m away. If they are km, {in_km}."
        )
    return notices

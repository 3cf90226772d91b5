"""Reading what was seen: surveys, control visits and yearly covariates."""

import dataclasses

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io import limits
from statespace.io.excerpts import Excerpt
from statespace.io.remedies import toml
from statespace.io.tables import Column, Source, Table, read_table, some
from statespace.models.metapopulation.survey import visit_totals
from statespace.models.metapopulation.survey.habitat import Habitat
from statespace.models.metapopulation.survey.layout import CELLS, VISITS
from statespace.models.metapopulation.survey.patches import PATCH, usable_covariates
from statespace.models.unknown_places import loosely, settle_unknown
from statespace.wording import spans

_YEAR = Column("year", "year", aliases=("survey year",))
_SURVEYS = (
    PATCH,
    _YEAR,
    Column(
        "count",
        "count",
        missing=True,
        aliases=("counts", "nests", "nest count", "autumn count"),
        instead=("occupied", "detections"),
        is_result=True,
    ),
    Column(
        "occupied",
        "flag",
        False,
        True,
        ("presence", "present", "occupancy", "detected"),
        is_result=True,
    ),
    Column("spring", "count", False, True, ("spring count", "spring nests")),
    Column("visit", "text", required=False),
    Column("share_surveyed", required=False, missing=True, minimum=0, maximum=1),
    *visit_totals.COLUMNS,
)
_COMBINING = {"detections": ["sum"], "count": ["max", "mean", "sum"], "occupied": ["max"]}
_CONTROLS = (
    Column("true", "count", aliases=("true count",)),
    Column("observed", "count", aliases=("observed count",)),
)


def read_records(source: Source) -> Table:
    """Read and check a survey table. It gains any of count, occupied and spring that it lacks."""
    source = Source.of(source)
    table = read_table(
        source,
        _SURVEYS,
        key=["patch", "year", "visit"],
        wide="count",
        covariates=True,
        text=True,
        input_name="surveys",
        combining=_COMBINING,
    )
    visit_totals.check(table)
    settings = source.with_names(table.covariates).columns
    ignored = [name for name in table.covariates if settings.get(name) == ""]
    table.receipt.pass_over_columns(ignored, "left out as asked")
    table.covariates = [name for name in table.covariates if name not in ignored]
    frame = table.frame
    for name in ("count", "occupied", "spring", "share_surveyed"):
        if name not in frame:
            frame[name] = np.nan
    count, occupied = frame["count"], frame["occupied"]
    table.refuse(
        count.notna() & occupied.notna() & ((count > 0) != (occupied == 1)),
        lambda row: (
            f"the count is {row['count']:g} but occupied is {row['occupied']:g}. Correct one."
        ),
    )
    frame["occupied"] = occupied.where(count.isna(), (count > 0).astype(float))
    if count.notna().any():
        frame["count"] = count = count.mask(occupied == 0, 0)
    table.refuse(
        frame["spring"] > count,
        lambda row: (
            f"there are more spring nests ({row['spring']:g}) than autumn nests "
            f"({row['count']:g}). `spring` is how many of this row's nests survived the winter, "
            "so leave out any that were first found in spring."
        ),
    )
    table.refuse(
        frame["spring"].notna() & count.isna(),
        "there is a spring count but no autumn count. Put it in the row of the autumn before, "
        "or empty it.",
    )
    table.refuse(
        (frame["share_surveyed"] == 0) & frame["occupied"].notna(),
        "there is a result, but share_surveyed is 0. Correct one.",
    )
    return table


def placed(table: Table, habitat: Habitat, fitted_visits: int = 0) -> pd.DataFrame:
    """The results of the habitat's years, each with its place in the arrays.

    That is the `position` of its merged patch, the `step` of its year and the `occasion` of its
    visit; `cell` numbers the patch-years. `weight` is the share of the merged patch that the row's
    own patch is, `share` the share that was searched, and `made` whether there is a result.
    Later surveys keep the places of the `fitted_visits`, however few of them they have.
    """
    years, weight = habitat.years, habitat.shares(table)
    _, position, step = habitat.positions(table)
    rows = table.frame[[column.name for column in _SURVEYS if column.name in table]]
    rows = rows.assign(
        position=position,
        step=step,
        cell=position * len(years) + step,
        weight=weight,
        share=weight * rows.share_surveyed.fillna(1),
        made=rows.occupied.notna(),
    )[step >= 0]
    return rows.assign(occasion=_occasions(rows, fitted_visits))


def _occasions(rows: pd.DataFrame, fitted_visits: int) -> np.ndarray:
    """Visits numbered from 1 keep their places. Others, such as dates, are put in order."""
    occasion, made = np.zeros(len(rows), int), rows[rows.made]
    if "visit" not in rows or made.empty:
        return occasion
    codes, labels = pd.factorize(made.visit, sort=True)
    numbered = all(label.isdecimal() and len(label) < 10 for label in labels)
    numbers = np.array([int(label) for label in labels] if numbered else [])
    plain = numbered and len(set(numbers)) == len(labels) and numbers.min() > 0
    order = pd.Series(numbers[codes] if plain else codes, made.index)
    rank = order.groupby(made.cell).rank(method="dense").astype(int)
    keeps_places = plain and order.max() <= 2 * max(rank.max(), fitted_visits)
    occasion[rows.made] = (order if keeps_places else rank) - 1
    return occasion


def visit_labels(rows: pd.DataFrame) -> pd.Series:
    """What the visits that were made are called: numbers if all are, and else text."""
    labels = rows.visit.where(rows.made)
    numbers = pd.to_numeric(labels, errors="coerce")
    return numbers if np.isfinite(numbers[rows.made]).all() else labels.astype(object)


def has_own_labels(rows: pd.DataFrame) -> bool:
    """Whether visits are called otherwise than by their places, 1, 2, 3: "May", say, or 0."""
    return "visit" in rows and bool((visit_labels(rows) != rows.occasion + 1)[rows.made].any())


def arrange(table: Table, rows: pd.DataFrame, habitat: Habitat) -> xr.Dataset:
    """Lay `placed` rows out by merged patch and year, with every possible yearly variable."""
    ids, years = habitat.patches["patch"].to_numpy(), habitat.years
    size, seen = len(ids) * len(years), rows[rows.made]

    def total(records: pd.DataFrame, values: pd.Series | np.ndarray) -> np.ndarray:
        return np.bincount(records.cell, np.asarray(values, dtype=float), size).astype(float)

    # Each part of a merged patch, once a year: of several visits, the one that found most.
    parts = seen
    if "visits" in table:
        visits = seen.groupby("cell", as_index=False)[["detections", "visits"]].max()
        if (seen.cell.duplicated(keep=False) & (seen.visits > 1)).any():
            table.notices.append(
                "A merged patch was given the most detections, and the most visits, of any of its "
                "parts. The totals do not say on which visits each part was seen."
            )
    else:
        occasion = ["cell", "visit"] if "visit" in table else ["cell"]
        visits = seen.groupby(occasion, as_index=False).agg(detections=("occupied", "max"))
        visits["visits"] = 1
    if "visit" in table:
        by_part = seen.groupby(["cell", "patch"], as_index=False)
        parts = by_part[["count", "occupied", "spring", "share"]].max()
        parts["count"] = parts["count"].mask((parts["count"] == 0) & (parts.occupied == 1))
    coverage = total(parts, parts.share)
    table.refuse(
        seen.cell.isin(np.flatnonzero(coverage > 1 + 1e-6)),
        "a merged patch and one of its parts both have a row for this year. Remove one.",
    )
    # A sum is unknown if any part is. An empty part had no nests to count again in spring.
    spring = total(parts, parts.spring.mask(parts["count"] == 0, 0))
    grids = {
        "occupied": total(parts, parts.occupied) > 0,
        "count": total(parts, parts["count"]),
        "spring": np.where(total(parts, parts.spring.notna()) > 0, spring, np.nan),
        "detections": total(visits, visits.detections),
    }
    grids = {name: np.where(coverage > 0, grid, np.nan) for name, grid in grids.items()}
    grids["visits"] = total(visits, visits.visits)
    grids["coverage"] = np.where(coverage > 1 - 1e-6, 1.0, coverage)
    shape = len(ids), len(years)
    variables = {name: (CELLS, grid.reshape(shape)) for name, grid in grids.items()}
    return xr.Dataset(variables, {"patch": ids, "year": years})


def arrange_visits(rows: pd.DataFrame, yearly: xr.Dataset) -> xr.Dataset:
    """Add what each visit found. The parts of a merged patch share a visit by its label."""
    seen, visits = rows[rows.made], int(rows.occasion.to_numpy().max(initial=0)) + 1
    shape = yearly.sizes["patch"], yearly.sizes["year"], visits
    size = int(np.prod(shape))
    limits.require_at_most(size, limits.PATCH_YEARS, "possible visits", "Read fewer years.")

    def total(values: pd.Series) -> np.ndarray:
        return np.bincount(seen.cell * visits + seen.occasion, values, size).reshape(shape)

    coverage = total(seen.share)
    return yearly.assign_coords(visit=np.arange(1, visits + 1)).assign(
        visit_occupied=(VISITS, np.where(coverage > 0, total(seen.occupied) > 0, np.nan)),
        visit_count=(VISITS, np.where(coverage > 0, total(seen["count"]), np.nan)),
        visit_coverage=(VISITS, np.where(coverage > 1 - 1e-6, 1.0, coverage)),
    )


def needed_by_visit(seen: xr.Dataset) -> list[str]:
    """Those variables of `arrange_visits` that say more than the yearly totals do."""
    made = seen["visit_occupied"].notnull()
    needed = []
    if (made.sum("visit") > 1).any():
        if seen["visit_count"].notnull().any():
            needed.append("visit_count")
        if (made & (abs(seen["visit_coverage"] - seen["coverage"]) > 1e-6)).any():
            needed.append("visit_coverage")
    covariates = any(v.attrs.get("covariate") and "visit" in v.dims for v in seen.values())
    return ["visit_occupied", *needed] if needed or covariates else []


def settle_unknown_patches(
    table: Table, patches: xr.Dataset, others: list[str], drop: bool
) -> None:
    """Refuse the rows of patches that the patch table lacks, or with `drop` leave them out.

    Rows for the patches in `others`, which are known but not wanted, are always left out.
    """
    ids, names = table["patch"], _ids(patches)
    passed_over = ids.isin(others) & ~ids.isin(names)
    if passed_over.any():
        table.notices.append(
            f"{passed_over.sum():,} survey rows were not used, because their patches were left out "
            f"({some(ids[passed_over].unique())})."
        )
    settle_unknown(table, ids[~passed_over], names, "patch", "in the patch table", drop)
    table.frame = table.frame[table["patch"].isin(names)]


def for_patches(
    excerpt: Excerpt, chosen: xr.Dataset, every: xr.Dataset, left_out: list[str]
) -> Excerpt:
    """Have the surveys read for the chosen patches, and for ids that may be slips for theirs."""
    own = set(_ids(chosen))
    known, forms = {*_ids(every), *left_out}, set(map(loosely, own))
    return dataclasses.replace(
        excerpt,
        wanted_id=lambda name: name in own or (name not in known and loosely(name) in forms),
        known_ids=known,
    )


def _ids(patches: xr.Dataset) -> list[str]:
    return list(dict.fromkeys([*patches["member"].values, *patches["patch"].values]))


def read_controls(source: Source) -> tuple[dict[str, tuple], list[str]]:
    """Return the variables of the control visits, and the notices."""
    table = read_table(source, _CONTROLS, input_name="controls")
    swapped = {"true": table.headers.get("observed"), "observed": table.headers.get("true")}
    swap = f"columns = {toml({name: header or '' for name, header in swapped.items()})}"
    table.refuse(
        table["observed"] > table["true"],
        lambda row: (
            f"more were observed ({row['observed']}) than were truly there ({row['true']}). "
            "`true` counts all that either visit found. Are the columns swapped?"
        ),
        f"If they are, {table.setting(swap)}."
        if (table["observed"] >= table["true"]).all()
        else "",
    )
    variables = {f"control_{c.name}": ("control", table[c.name].to_numpy()) for c in _CONTROLS}
    return variables, table.notices


def read_year_covariates(source: Source, data: xr.Dataset) -> tuple[dict[str, tuple], list[str]]:
    """Return the covariates for the years of `data`, and the notices."""
    table = read_table(
        source,
        [_YEAR],
        key=["year"],
        covariates=True,
        text=True,
        input_name="year_covariates",
        combining={"year": ["mean"]},
    )
    years = data["year"].to_numpy()
    if not table.covariates or not table["year"].isin(years).any():
        remedy = "Add them beside the year."
        if table.covariates:
            remedy = (
                f"Its own years are {table['year'].min()} to {table['year'].max()}. Write them as "
                "the surveys do, or add the surveyed ones."
            )
        table.refuse(
            table.frame.index == 0,
            f"there are no columns of numbers for the surveyed years, {years[0]} to {years[-1]}. "
            + remedy,
        )
    values = table.frame.set_index("year").reindex(years)
    names = usable_covariates(table, data)
    if (later := table["year"][table["year"] > years[-1]]).size and names:
        table.notices.append(
            f"The covariates of {spans(later)} come after the last survey, and were not read. To "
            "have forecasts and futures follow them, give the same table to --future (future= in "
            "Python)."
        )
    for name in names:
        if not pd.api.types.is_numeric_dtype(values[name]):
            values[name] = values[name].astype(object).fillna("")
    return {n: ("year", values[n].to_numpy(), {"covariate": 1}) for n in names}, table.notices

"""The table of a series: its columns, and which of them tell its rows apart."""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence

import pandas as pd

from statespace.errors import InputError
from statespace.io.remedies import toml
from statespace.io.tables import Column, Source, Table, read_table
from statespace.models import absences, patches

ONLY_SITE = "1"
_COLUMNS = (
    Column("site", "text", required=False),
    Column("species", "text", required=False),
    Column("year", "year", aliases=("sample year",)),
    Column("count", missing=True, minimum=0, aliases=("pop", "population", "abundance", "index")),
    Column("restart", "flag", required=False, missing=True),
    Column("grid_ref", "text", required=False, missing=True, aliases=("gridref", "grid reference")),
    *patches.POSITIONS_BESIDE_COUNTS,
)
LOCATION = ("grid_ref", "x", "y", "lon", "lat")
_REPEATS = (
    Column("survey", "text", required=False, missing=True),
    Column("visit", "text", required=False, missing=True),
)


def read_rows(source: Source, repeated: bool = False) -> Table:
    """Read a series. ``visit`` and ``survey`` are read as such if `repeated`, or if they matter.

    They matter if a year has several rows, or if a site changes its survey. Otherwise they stay
    ordinary columns, as they do if the setting ``duplicates`` says how to combine the rows.
    """
    if repeated or any(source.columns.get(column.name) for column in _REPEATS):
        return _with_surveys_checked(_read(source, _REPEATS))
    if source.duplicates != "refuse":
        return _read(source)
    try:
        table = _read(source)
    except InputError as error:
        if " duplicate " not in str(error):
            raise
        table = None  # the refusal comes again, unless visits or surveys tell the rows apart
    if table is None:
        return _with_surveys_checked(_read(source, _REPEATS))
    if "survey" not in table.headers or _holds_numbers(table, "survey"):
        return table
    table = _read(source, _REPEATS)
    return _with_surveys_checked(table) if _changes_survey(table) else _read(source)


def _holds_numbers(table: Table, name: str) -> bool:
    return name in table and pd.api.types.is_numeric_dtype(table[name])


def _changes_survey(table: Table) -> bool:
    if "survey" not in table or not _surveys_recur(table):
        return False
    return bool((table["survey"].groupby(_sites(table)).nunique() > 1).any())


def _surveys_recur(table: Table) -> bool:
    """Whether the surveys are kinds of count, and not the names of single outings."""
    outings = table.frame.drop_duplicates(["survey", "year"])["survey"].dropna()
    return outings.nunique() <= max(len(outings) / 2, 2)


def _with_surveys_checked(table: Table) -> Table:
    if "survey" not in table or table["survey"].nunique() < 2:
        return table
    table.refuse(
        table["survey"].isna() & table["count"].notna(),
        "this count has no survey. Name its survey.",
    )
    commonest: dict[str, str] = {}
    for label in table["survey"].value_counts().index:
        plain = unicodedata.normalize("NFKC", label).casefold().strip(" .,;")
        table.refuse(
            (table["survey"] == label) & (commonest.setdefault(plain, label) != label),
            f"the survey {label!r} is spelt {commonest[plain]!r} in other rows. Spell them alike, "
            "or give different surveys clearly different names.",
        )
    if table["year"].nunique() > 2 and not _surveys_recur(table):
        remedy = table.setting(f"columns.visit = {toml(table.headers['survey'])}")
        raise table.error(
            "most surveys occur in one year only, so their scales cannot be told from changes in "
            f"the population. If they are repeat visits, {remedy}."
        )
    table.frame["survey"] = table["survey"].fillna(table["survey"].dropna().min())
    return table


def _sites(table: Table) -> pd.Series:
    return table.frame.get("site", pd.Series(ONLY_SITE, table.frame.index))


def require_column(table: Table, name: str) -> InputError:
    """The error for a later table that lacks a column by which the fitted rows were told apart."""
    remedy = table.where_to_find(Column(name, "text"))
    return table.error(f"it needs a {name} column, as the fitted counts had.{remedy}")


def _for_moving_site(table: Table, name: str) -> str:
    """The remedy for a site with several positions."""
    several = name != "x" or "y" in table  # a lone X is more often what R calls its row names
    if "site" not in table and several and (offer := table.where_to_find(_COLUMNS[0])):
        return offer.strip()
    unread = {column: "" for column in LOCATION if column in table}
    return f"To read no positions, {table.setting(f'columns = {toml(unread)}')}."


def _read(source: Source, repeats: Sequence[Column] = ()) -> Table:
    table = read_table(
        source,
        (*_COLUMNS, *repeats),
        key=("species", "site", "year", *(column.name for column in repeats)),
        wide="count",
        covariates=True,
        text=True,
        input_name="series",
        combining={"count": ["max", "mean", "sum"]},
    )
    table.receipt.pass_over_columns(["place"], "the name is in use")
    table.covariates = [name for name in table.covariates if name != "place"]
    sites = _sites(table)
    for name in LOCATION:
        if name in table:
            first = table[name].groupby(sites).transform("first")
            if (moved := table[name].notna() & (table[name] != first)).any():
                table.refuse(
                    moved,
                    f"{name} differs from the site's earlier rows. Give each place its own id.",
                    _for_moving_site(table, name),
                )
    absences.notice_none_in_series(table)
    return table

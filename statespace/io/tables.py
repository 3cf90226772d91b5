"""The one reader under every input table, and the one writer of CSV.

A file passes through `sheets` (rows of text), `layout` (named columns) and `conversion` (values).
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from statespace._collector import collector_paused
from statespace.errors import InputError
from statespace.io import cells
from statespace.io.atomic import atomic_path
from statespace.io.candidates import SAMPLE
from statespace.io.conversion import Converter
from statespace.io.duplicates import Combining, Duplicates
from statespace.io.excerpts import Excerpt, cut
from statespace.io.faulty_cells import FaultyCellsError, FaultyColumn, refusal
from statespace.io.fillers import empty_worded_fillers
from statespace.io.further_columns import further_columns
from statespace.io.layout import lay_out
from statespace.io.ownership import refuse_part_of_run
from statespace.io.receipts import receipt_for
from statespace.io.recording import record
from statespace.io.remedies import Adviser
from statespace.io.sheets import as_text
from statespace.io.source import WHOLE, Column, Source
from statespace.io.table import Table
from statespace.io.wording import some

__all__ = ["Column", "Source", "Table", "read_table", "write_table"]


def read_table(
    source: Source | str | Path | pd.DataFrame,
    columns: Sequence[Column],
    *,
    key: Sequence[str] = (),
    wide: str | None = None,
    covariates: bool = False,
    text: bool = False,
    input_name: str = "",
    combining: Combining | None = None,
) -> Table:
    """Read a table, however it was saved, into the columns that a model wants.

    Parameters
    ----------
    source : Source, path or pandas.DataFrame
        The table, with any settings for reading it.
    columns : sequence of Column
        What to read.
    key : sequence of str
        Columns that together identify a row; absent ones are passed over. Repeats are refused,
        or combined as the source's `duplicates` says.
    wide : str, optional
        If there is no ``year`` column, accept a column a year that holds this one's values.
    covariates : bool
        Also read the other columns that hold numbers, under names such as ``host_plants``.
    text : bool
        With `covariates`, also those that hold text, for factors. Their gaps are None or NaN.
    input_name : str, optional
        What ``--read`` calls this input, so that remedies can be given as flags.
    combining : mapping, optional
        The values of `duplicates` to offer if the table has a column: ``{"count": ["mean"]}``.
        Otherwise only keeping the first or the last row is offered.

    Raises
    ------
    InputError
        Naming the file, the row, the cause and the remedy.
    """
    given = Source.of(source)
    source = given.with_names([column.name for column in columns])
    _check_values(source)
    adviser = Adviser(input_name, vars(source))
    with adviser.advising():
        table = _read(source, columns, key, wide, covariates, text, adviser, combining or {})
    table.receipt.input_name = input_name
    record(given, table.receipt)
    return table


def _read(
    source: Source,
    columns: Sequence[Column],
    key: Sequence[str],
    wide: str | None,
    covariates: bool,
    text: bool,
    adviser: Adviser,
    combining: Combining,
) -> Table:
    with collector_paused():  # collections would double the time
        layout = lay_out(source, columns, wide, key)
    if isinstance(source, Excerpt):
        cut(layout, source, columns)
    present = [column for column in columns if column.name in layout.cells]
    mended = empty_worded_fillers(source, layout, [c for c in columns if c.is_result])
    extra = further_columns(source, layout, columns, text) if covariates else []
    _check_settings(source, [column.name for column in (*columns, *extra)])
    converter = Converter(source, layout, [*present, *extra])
    frame = _converted(converter, [*present, *extra], columns)
    names = [column.name for column in extra]
    table = Table(source.name, frame, layout.rows, layout.notices, names, converter.units)
    table.found, table.headers, table.adviser = layout.found, layout.headers, adviser
    table.had_fillers = mended
    table.receipt = receipt_for(source, layout, frame, columns, key)
    table.spare = {
        layout.headers[name]: list(map(cells.clean, layout.cells[name][:SAMPLE]))
        for name in layout.others
        if name in layout.headers
    }
    if source.join is not None:
        _join(table, source.join, columns, covariates, text)
        for column in columns:
            if column.required and not any(
                name in table for name in (column.name, *column.instead)
            ):
                table.lacks(column.name)
    present = [column for column in columns if column.name in table]
    require_values(table, [c.name for c in present if not c.missing], source.drop_incomplete)
    whole = {c.name: "int64" for c in present if c.kind in WHOLE and not c.missing}
    table.frame = table.frame.astype(whole)
    if (given := [name for name in key if name in table]) and table.frame.duplicated(given).any():
        duplicates = Duplicates(table, layout, key, present)
        if source.duplicates == "refuse":
            duplicates.refuse(combining)
        duplicates.combine(source.duplicates)
    elif not key and source.duplicates != "refuse":
        table.notices.append("The setting `duplicates` has no effect on this kind of table.")
    return table


def _converted(
    converter: Converter, columns: Sequence[Column], wanted: Sequence[Column]
) -> pd.DataFrame:
    """Convert every column before refusing any, so that all faulty cells are listed at once."""
    values = {}
    faulty: list[FaultyColumn] = []
    for column in columns:
        try:
            values[column.name] = converter.convert(column)
        except FaultyCellsError as error:
            faulty += error.columns
    if faulty:
        raise refusal(converter.source.name, converter.layout, faulty, wanted)
    return pd.DataFrame(values)


def require_values(table: Table, names: Sequence[str], drop: bool) -> None:
    """Refuse the rows that lack a value in these columns, or with `drop` leave them out."""
    lacking = table.frame[list(names)].isna()
    incomplete = lacking.any(axis=1)
    if not incomplete.any():
        return
    first = table.frame.columns[0]

    def cause(row: pd.Series) -> str:
        what = "the row" if pd.isna(row[first]) else f"{first} {as_text(row[first])}"
        return f"{what} has no {' or '.join(n for n in names if pd.isna(row[n]))}. Fill it in."

    if incomplete.all():
        table.refuse(incomplete, cause)
    if not drop:
        remedy = table.setting("drop_incomplete = true")
        table.refuse(incomplete, cause, f"To leave such rows out, {remedy}.")
    dropped = table.frame[incomplete]
    which = some(dropped[first].dropna().unique())
    table.notices.insert(  # first, since a report opens with the first notice
        0,
        f"As asked, rows with no {' or '.join(lacking.columns[lacking.any()])} were left out "
        f"({len(dropped):,} of {len(table):,}{f': {first} {which}' if which else ''}).",
    )
    table.left_out = pd.concat([table.left_out, dropped]) if len(table.left_out) else dropped
    table.keep_rows(~incomplete, "incomplete, and left out as asked")


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write CSV in UTF-8, whole or not at all, without the index.

    Text that a spreadsheet would run as a formula is given a leading apostrophe, which
    `read_table` removes. An existing file is replaced, unless it is part of a run.
    """

    def guard(value: object) -> object:
        if isinstance(value, str) and cells.FORMULA.match(value):
            return value if "." in cells.readings(value) else f"'{value}"
        return value

    safe = frame.rename(columns=guard)
    for name in safe.select_dtypes(exclude=["number", "bool", "datetime"]):
        safe[name] = safe[name].astype(object).map(guard)
    refuse_part_of_run(Path(path))
    with atomic_path(Path(path)) as scratch:
        safe.to_csv(scratch, index=False, encoding="utf-8", lineterminator="\n")


def _check_values(source: Source) -> None:
    for name, lowest, highest in (("visits_per_year", 1, 999), ("first_year", 0, 9999)):
        value = getattr(source, name)
        if value is not None and not (
            isinstance(value, int | np.integer) and lowest <= value <= highest
        ):
            raise InputError(
                f"{source.name}: `{name}` must be a whole number from {lowest} to {highest}."
            )
    if source.assume_effort:  # the one reader that can act on it has taken it off
        raise InputError(
            f"{source.name}: `assume_effort` is for the captures of a movement study that has no "
            "table of effort. Remove it."
        )
    if source.merge_distance:  # likewise
        raise InputError(
            f"{source.name}: `merge_distance` is for the patch table of a yearly survey. Remove it."
        )


def _check_settings(source: Source, known: list[str]) -> None:
    """A misspelt name in a setting would otherwise do nothing, silently."""
    for option in ("columns", "units", "constants", "recode", "round"):
        for name in getattr(source, option):
            if name not in known:
                raise InputError(
                    f"{source.name}: `{option}` names {name!r}, which this input does not have. "
                    f"Choose from: {', '.join(known)}."
                )


def _join(
    table: Table, source: Source, columns: Sequence[Column], covariates: bool, text: bool
) -> None:
    """Add the columns that the table lacks from a second one, matched on the first column."""
    on = columns[0]
    if on.name not in table:
        table.lacks(on.name)
    wanted = [dataclasses.replace(c, missing=True) for c in columns if c.name not in table]
    name = table.adviser.input_name and f"{table.adviser.input_name}.join"
    other = read_table(
        source, [on, *wanted], key=[on.name], covariates=covariates, text=text, input_name=name
    )
    added = [name for name in other.frame if name not in table]
    if not table[on.name].isin(other[on.name]).any():
        other.refuse(
            other.frame.index == 0,
            f"no {on.name} here is in {table.name}. The two tables must use the same ids.",
        )
    table.frame = table.frame.join(other.frame.set_index(on.name)[added], on=on.name)
    table.covariates += [name for name in other.covariates if name in added]
    table.units = other.units | table.units
    table.headers = other.headers | table.headers
    table.notices += other.notices
    table.receipt.joined, other.receipt.is_joined = other.receipt, True
    doubled = [name for name in other.frame if name not in added and name != on.name]
    other.receipt.pass_over_columns(doubled, "the first table has it too")
    unmatched = ~other[on.name].isin(table[on.name])
    other.receipt.pass_over_rows(other.rows[unmatched], f"no such {on.name} in the first table")
    if len(unused := other[on.name][unmatched]):
        table.notices.append(
            f"Rows of the joined table that match no {on.name} were not used ({some(unused)})."
        )

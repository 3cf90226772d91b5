"""What the reader did with each row and column of one table, before any model has had its say."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Self

import numpy as np
import pandas as pd

from statespace.io import cells
from statespace.io.further_columns import REMARKS
from statespace.io.kinds import by_kind
from statespace.io.layout import Layout
from statespace.io.names import key, plain_name
from statespace.io.remedies import setting, toml
from statespace.io.source import Column, Source
from statespace.io.wording import some

_MOST_KINDS = 12  # a column with more values than this does not sort rows into kinds
_SAMPLE = 2000  # rows that are enough to tell that
_SPLITS = re.compile(
    r"(survey_|sampling_|count_|capture_|trap_|life_)?"
    r"(species|spp?|taxon|taxa|binomial|scientific|latin|common|genus|sex|gender|stage|age_class"
    r"|generation|brood|treatment|(?P<method>method|protocol|gear|units?|(?<=_)type))"
    r"(_?(name|code|id|type))?"
)


@dataclass
class ReadColumn:
    """A column of the file.

    `name` is what it was read as, and `why` the reason if it was not; for a covariate, what to add
    if it goes unused. In a wide table it has a `year`. `pooling` is the warning to give, if the
    column sorts the rows into kinds and is unused.
    """

    header: str
    name: str = ""
    role: Literal["wanted", "covariate", "unread"] = "unread"
    why: str = ""
    chooses_rows: bool = False
    year: int | None = None
    pooling: str = ""


@dataclass(eq=False)
class Receipt:
    """The fate of a table's rows and columns. A model's reader adds to it what it passes over.

    Attributes
    ----------
    rows : numpy.ndarray
        For each record that was converted, the number of its row in the file.
    labels : dict of str to numpy.ndarray
        The records' years and ids, by which a later selection of the data can be traced to rows.
    left_out : dict of str to numpy.ndarray
        The numbers of rows of data that were not used, by the reason.
    not_data : list of int
        Titles, remarks and repeated headers.
    """

    path: str = ""
    input_name: str = ""
    sheet: str = ""
    other_sheets: list[str] = field(default_factory=list)
    merged: list[str] = field(default_factory=list)
    columns: list[ReadColumn] = field(default_factory=list)
    rows: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    labels: dict[str, np.ndarray] = field(default_factory=dict)
    left_out: dict[str, np.ndarray] = field(default_factory=dict)
    not_data: list[int] = field(default_factory=list)
    joined: Receipt | None = None
    is_joined: bool = False

    def __deepcopy__(self, memo: object) -> Self:
        return self  # xarray copies it with the data, long after the last change to it

    @property
    def file(self) -> str:
        """The file's name, without its folder."""
        return Path(self.path).name

    def pass_over_columns(self, names: Collection[str], why: str) -> None:
        """Note that the columns read under these names, here or in a joined table, go unused."""
        for column in self.columns:
            if column.name in names and column.role != "unread":
                column.role, column.why = "unread", why
        if self.joined:
            self.joined.pass_over_columns(names, why)

    def pass_over_rows(self, rows: np.ndarray, why: str) -> None:
        """Note that the rows with these numbers in the file go unused."""
        if len(rows):
            self.left_out[why] = np.union1d(self.left_out.get(why, rows), rows)


def receipt_for(
    source: Source,
    layout: Layout,
    frame: pd.DataFrame,
    columns: Sequence[Column],
    key_columns: Sequence[str],
) -> Receipt:
    """Describe a table that has just been converted. `columns` are those that the model wants.

    The layout gains a notice for each unread column that sorts its rows into kinds.
    """
    sheet = layout.sheet
    receipt = Receipt(
        path="" if source.in_memory else source.name,
        sheet=sheet.title or "",
        other_sheets=sheet.other_sheets,
        merged=[merged.reference for merged in sheet.merged],
        columns=_columns(source, layout, frame, columns),
        rows=layout.rows,
        not_data=[number for number, _ in sheet.rows[: sheet.header]],
    )
    traced = [c for c in columns if c.kind == "year" or (c is columns[0] and c.kind == "text")]
    receipt.labels = {c.name: frame[c.name].to_numpy() for c in traced if c.name in frame}
    _note_skipped_rows(receipt, layout)
    # Where a row is a place, its other columns describe the place, and nothing is pooled.
    if list(key_columns) != [columns[0].name] or columns[0].kind != "text":
        for column in receipt.columns:
            column.pooling = _pooling(column, layout, columns)
            if column.pooling and column.role == "unread":
                layout.notices.append(column.pooling)
                column.pooling = ""
    return receipt


def _note_skipped_rows(receipt: Receipt, layout: Layout) -> None:
    sheet = layout.sheet
    if np.count_nonzero(np.diff(layout.rows)) + 1 == len(sheet.rows) - sheet.header - 1:
        return
    body = sheet.rows[sheet.header + 1 :]
    numbers = np.array([number for number, _ in body])
    first = key(sheet.rows[sheet.header][1][0])
    on_request = []
    for position in np.flatnonzero(~np.isin(numbers, layout.rows)).tolist():
        number, row = body[position]
        if cells.is_comment(row[0]) or (first and key(row[0]) == first):
            receipt.not_data.append(number)
        else:
            on_request.append(number)
    receipt.pass_over_rows(np.array(on_request, int), "left out as asked")


def _columns(
    source: Source, layout: Layout, frame: pd.DataFrame, wanted: Sequence[Column]
) -> list[ReadColumn]:
    sheet = layout.sheet
    headers = [cells.clean(cell) for cell in sheet.rows[sheet.header][1]]
    columns = [ReadColumn(header) for header in headers]
    declared = {column.name for column in wanted}

    def assign(header: str, name: str, year: int | None = None) -> None:
        alike = (i for i, c in enumerate(columns) if not c.name and _same(c.header, header))
        # Of several unnamed columns, only one that holds something can have been read.
        index = next((i for i in alike if header or _holds_anything(layout, i)), None)
        if index is not None:
            column = columns[index]
            column.name, column.year = name, year
            if name in frame:
                column.role = "wanted" if name in declared else "covariate"

    first_row = np.flatnonzero(layout.rows == layout.rows[0]) if layout.origins else ()
    for name, origins in layout.origins.items():
        for header, position in {origins[i]: i for i in first_row if origins[i]}.items():
            year = frame["year"].iloc[position] if "year" in frame else np.nan
            assign(header, name, None if pd.isna(year) else int(year))
    for name, header in layout.headers.items():
        if name not in layout.origins:
            assign(header, name)

    choosing = {key(name) for name in (*source.keep, *source.drop)}
    last = max((index for index, header in enumerate(headers) if header), default=0)
    kept = []
    for index, column in enumerate(columns):
        if not column.header:
            if not column.name and (index > last or not _holds_anything(layout, index)):
                continue
            column.header = f"column {index + 1}"
        column.chooses_rows = not choosing.isdisjoint({key(column.header), key(column.name)})
        if column.role == "unread":
            column.why = _why_unread(column, headers[index], source, layout)
        elif column.name not in layout.origins and _is_empty(frame[column.name]):
            column.role, column.why = "unread", "empty"
        elif column.role == "covariate" and frame[column.name].dtype == object:
            levels = list(frame[column.name].dropna().unique())
            column.why = _lumped(
                column.name, levels if len(levels) <= _MOST_KINDS else None, layout
            )
        kept.append(column)
    # One header may give two columns, as a date gives the year and the visit.
    assigned = {column.name for column in columns}
    for name, header in layout.headers.items():
        if name in declared - assigned and header in headers:
            kept.append(ReadColumn(header, name, "wanted"))
    return kept


def _same(header: str, shortened: str) -> bool:
    return header == shortened or (len(shortened) >= 200 and header.startswith(shortened))


def _is_empty(values: pd.Series) -> bool:
    return bool(pd.isna(values.iloc[0]) and values.isna().all())


def _holds_anything(layout: Layout, index: int) -> bool:
    body = layout.sheet.rows[layout.sheet.header + 1 :]
    return any(
        len(row) > index and row[index].strip() and not cells.is_comment(row[0]) for _, row in body
    )


def _why_unread(column: ReadColumn, header: str, source: Source, layout: Layout) -> str:
    if not header:
        return "no header"
    if not column.name:
        name = plain_name(header)
        if source.columns.get(name) == "":
            return "left out as asked"
        if name in layout.cells:
            return f"{name} was taken from elsewhere"
        return "not read"
    texts = _kinds(layout.cells[column.name])
    if texts == []:
        return "empty"
    if texts and all(map(cells.is_error, texts)):
        return "spreadsheet errors, or formulas with no stored result"
    return f"not read{_lumped(column.name, texts, layout)}"


def _lumped(name: str, texts: list[str] | None, layout: Layout) -> str:
    """A clause on the few labels of a column, which go undistinguished if it is unused."""
    if not texts or not 1 < len(texts) <= len(layout.sheet.rows) / 2:
        return ""
    if REMARKS.fullmatch(name) or all(map(cells.readings, texts)):
        return ""
    if name in layout.cells and np.isin(layout.cells[name], texts).sum() <= len(texts):
        return ""  # nothing recurs, so these are remarks too
    return f"; it holds {some(text[:30] for text in texts)}"


def _kinds(values: np.ndarray, most: int = _MOST_KINDS) -> list[str] | None:
    """The different values of a column, apart from missing ones; None if there are too many."""
    for part in (values[:_SAMPLE], values):
        if len(distinct := dict.fromkeys(part.tolist())) > 2 * most:
            return None
    texts = [t for t in dict.fromkeys(map(cells.clean, distinct)) if not cells.is_missing(t)]
    return texts if len(texts) <= most else None


def _pooling(column: ReadColumn, layout: Layout, wanted: Sequence[Column]) -> str:
    """Warn of a column that, by its header, holds species, sexes or methods."""
    subject = _SPLITS.fullmatch(plain_name(column.header))
    if not subject or column.chooses_rows or column.name not in layout.headers:
        return ""
    texts = _kinds(layout.cells[column.name], len(layout.rows)) or []
    kinds = by_kind(column.name, texts)
    if len(kinds) < 2 or (len(texts) > _MOST_KINDS and all(map(cells.readings, texts))):
        return ""
    remedy = "To fit one kind alone, " + setting(f"keep = {toml({column.name: kinds[0]})}")
    classed = any(each.name == "site_class" and each.name not in layout.cells for each in wanted)
    if subject["method"] and classed:
        remedy = "To tell them apart, " + setting(f"columns.site_class = {toml(column.header)}")
    return (
        f"The column {column.header} splits the table ({some(kind[0][:30] for kind in kinds)}), "
        f"but is unused, so its rows are pooled as if they were of one kind. {remedy}."
    )

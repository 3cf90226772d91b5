"""From a file or DataFrame to rows of text, before any meaning is given to them."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import pandas as pd

from statespace.errors import InputError
from statespace.io import limits
from statespace.io.cells import Row, as_text, is_comment
from statespace.io.encodings import decode
from statespace.io.header_row import HEADER_WITHIN, HeaderSearch
from statespace.io.merged_cells import Spread, fill_body, join_header, mark_banners
from statespace.io.remedies import setting, toml
from statespace.io.source import Source
from statespace.io.wording import runs, some
from statespace.io.workbook import Worksheet, read_worksheets

__all__ = ["EqualSheetsError", "Row", "Sheet", "as_text", "read_sheet"]

_MORE_THAN_ONE_NAME = 3  # as a header's score
_SEPARATORS = (",", ";", "\t", "|", " ")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass
class Sheet:
    """The rows that are not blank, and which of them is the header.

    A workbook also gives the sheet's `title`, the `other_sheets`, the `merged` values that were
    copied into several cells, and `notices` of what its user may not expect. `rivals` are the
    other sheets that might have been chosen.
    """

    rows: list[Row]
    header: int
    separator: str | None = None
    guessed_encoding: str | None = None
    title: str | None = None
    other_sheets: list[str] = field(default_factory=list)
    merged: list[Spread] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    rivals: list[Sheet] = field(default_factory=list)


class EqualSheetsError(InputError):
    """Several `sheets` of a workbook name as many of the wanted columns."""

    def __init__(self, message: str, sheets: Sequence[Sheet] = ()) -> None:
        super().__init__(message)
        self.sheets = sheets


def read_sheet(source: Source, search: HeaderSearch, required: Sequence[str] = ()) -> Sheet:
    """Load a table. Of the possible separators, worksheets and header rows, take the best.

    A worksheet that lacks one of the `required` columns is taken to hold some other table.
    """
    if source.in_memory:
        return _from_frame(source.path)
    content = limits.read_bytes(Path(source.path).expanduser(), limits.TABLE_BYTES)
    if content.startswith(_OLD_EXCEL):
        raise InputError(
            f"{source.name}: this is an old (.xls) or password-protected workbook. "
            "Save it as xlsx or CSV."
        )
    if content.startswith(b"PK\x03\x04"):
        sheet = _from_workbook(content, source, search, required)
    else:
        sheet = _from_text(content, source, search)
        if source.sheet:
            sheet.notices.append("The file is not a workbook, so the `sheet` setting did nothing.")
    if not sheet.rows:
        raise InputError(f"{source.name}: the file is empty. It needs a header and rows of data.")
    return sheet


def _collect(rows: Iterable[Row], name: str) -> list[Row]:
    kept, cells = [], 0
    most_cells, most_columns = limits.TABLE_CELLS, limits.TABLE_COLUMNS
    for row in rows:
        texts = row[1]
        width = len(texts)
        cells += width or 1
        if cells > most_cells or width > most_columns:
            raise InputError(
                f"{name}, row {row[0]}: the table is beyond the limit of {limits.TABLE_CELLS:,} "
                f"cells or {limits.TABLE_COLUMNS:,} columns. Remove what is not needed."
            )
        if width and (texts[0].strip() or "".join(texts).strip()):  # the first mostly settles it
            kept.append(row)
    return kept


def _from_frame(frame: pd.DataFrame) -> Sheet:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    rows = enumerate(frame.itertuples(index=False, name=None), 1)
    body = _collect(((n, [as_text(cell) for cell in row]) for n, row in rows), "The DataFrame")
    return Sheet([(0, [as_text(name) for name in frame.columns]), *body], 0)


def _from_text(content: bytes, source: Source, search: HeaderSearch) -> Sheet:
    text, guess = decode(content, source.name, source.encoding)
    # Blank out Excel's separator hint and the fences of pasted text, keeping the row numbers.
    text = re.sub(r"\Asep=.\n|\A```\w*\n|\n```\s*\Z", "\n", text)
    if source.separator is not None and (len(source.separator) != 1 or source.separator in '"\r\n'):
        raise InputError(f"{source.name}: `separator` must be one character, such as ';'.")

    def merit(separator: str) -> tuple[int, float, int]:
        top: list[Row] = []
        with suppress(InputError):  # a faulty row must not disqualify the right separator
            for row in islice(_split(text[:500_000], separator, source.name), HEADER_WITHIN):
                if "".join(row[1]).strip():
                    top.append(row)
        named, filled = search.best(top)[0]
        # Spaces separate columns only if that finds more of them by name than anything else.
        return (named, 0, 0) if separator == " " else (named, _share_alike(top), filled)

    separator = source.separator or _separator_of_r(text) or max(_SEPARATORS, key=merit)
    rows = _collect(_split(text, separator, source.name), source.name)
    return Sheet(rows, search.best(rows)[1], separator, guess)


def _share_alike(rows: list[Row]) -> float:
    """The largest share of the rows that were split into one number of cells."""
    widths = [len(cells) for _, cells in rows if not is_comment(cells[0])]
    split = Counter(width for width in widths if width > 1)
    return max(split.values()) / len(widths) if split else 0


def _separator_of_r(text: str) -> str | None:
    """R quotes its header and row names, which shows the separator even of a single column."""
    match = re.match(r'"[^"\n]*"(?:([ ;,\t])"[^"\n]*")*\r?\n"[^"\n]*"([ ;,\t])(?![ ;,\t])', text)
    return match[2] if match and match[1] in (None, match[2]) else None


def _split(text: str, separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            # A cell may hold a line break, but not what look like further rows of the table.
            if reader.line_num > number and any(
                line.count(separator) >= max(len(cells) - 1, 1)
                for cell in cells
                for line in cell.split("\n")[1:]
            ):
                raise csv.Error
            yield number, cells
            number = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, row {number}: a cell runs on over the rows below, or is far too long. "
            "Look for a quotation mark that is never closed."
        ) from None


def _from_workbook(
    content: bytes, source: Source, search: HeaderSearch, required: Sequence[str]
) -> Sheet:
    worksheets = read_worksheets(content, source, lambda rows: _collect(rows, source.name))
    filled = [each for each in worksheets if each.rows]
    if not filled:
        return Sheet([], 0)
    sheets = {each.title: _unmerged(each, search) for each in filled}
    headers = {title: sheet.rows[sheet.header][1] for title, sheet in sheets.items()}
    merit = {title: search.score(header) for title, header in headers.items()}
    enough = max(min(_MORE_THAN_ONE_NAME, max(merit.values())), 1)
    suitable = [
        each
        for each in filled
        if merit[each.title] >= enough
        # Naming a column that the header already has adds nothing to its score.
        and search.score([*required, *headers[each.title]]) == merit[each.title]
    ]
    # What is hidden is most often an old version, so it is read only if nothing else will do.
    candidates = _visible(suitable) or suitable or _visible(filled) or filled
    most = max(merit[each.title] for each in candidates)
    chosen, *equals = (each for each in candidates if merit[each.title] == most)
    if equals and most:
        raise EqualSheetsError(
            f"{source.name}: the sheets {', '.join(repr(s.title) for s in (chosen, *equals))} "
            "could each be the table. Put all rows on one sheet, or "
            + setting(f"sheet = {toml(chosen.title)}")
            + ".",
            [sheets[each.title] for each in (chosen, *equals)],
        )
    sheet = sheets[chosen.title]
    sheet.rivals = [sheets[each.title] for each in _visible(filled) if each is not chosen]
    sheet.other_sheets = [
        f"{each.title} (hidden)" if each.hidden else each.title
        for each in (worksheets if source.sheet else filled)
        if each is not chosen
    ]
    if not source.sheet:
        sheet.notices += _choice_notices(chosen, [each for each in suitable if each is not chosen])
    sheet.notices += _hidden_notices(chosen, sheet)
    return sheet


def _visible(worksheets: list[Worksheet]) -> list[Worksheet]:
    return [each for each in worksheets if not each.hidden]


def _unmerged(worksheet: Worksheet, search: HeaderSearch) -> Sheet:
    rows, header = worksheet.rows, search.best(worksheet.rows)[1]
    if not worksheet.merges:
        return Sheet(rows, header, title=worksheet.title)
    rows, header = join_header(rows, header, worksheet.merges)
    banners = mark_banners(rows, header, worksheet.merges)
    sheet = Sheet(rows, header, title=worksheet.title)
    merges = [merge for merge in worksheet.merges if merge.rows.start not in banners]
    sheet.merged = fill_body(rows, header, merges)
    if banners:
        sheet.notices.append(
            "Text that is merged across the table was taken for a remark "
            f"({some(repr(text[:40]) for text in banners.values())}). If it says which site, year "
            "or kind the rows below are of, give that a column."
        )
    return sheet


def _choice_notices(chosen: Worksheet, rivals: list[Worksheet]) -> list[str]:
    notices = []
    if chosen.hidden:
        notices.append(
            f"The sheet {chosen.title!r} is hidden. It was read because no visible sheet has the "
            "columns that are needed."
        )
    if rivals:
        titles = (f"{s.title!r} (hidden)" if s.hidden else repr(s.title) for s in rivals)
        notices.append(
            f"Only the sheet {chosen.title!r} was read. Passed over, though with such columns too: "
            f"{some(titles)}. To use all the rows, put them on one sheet. To read another instead, "
            + setting(f"sheet = {toml(rivals[0].title)}")
            + "."
        )
    return notices


def _hidden_notices(worksheet: Worksheet, sheet: Sheet) -> list[str]:
    """Hiding is as often for the view as to exclude, so what is hidden is read, and named."""
    notices = []
    body = sheet.rows[sheet.header + 1 :]
    if rows := [number for number, _ in body if number in worksheet.hidden_rows]:
        notices.append(
            f"Rows that are hidden or filtered out in the sheet were read like the others "
            f"({len(rows):,} of {len(body):,}: {runs(rows)}). To leave them out, delete them, or "
            "choose rows with the setting `keep` or `drop`."
        )
    if columns := [
        name
        for index, name in enumerate(sheet.rows[sheet.header][1])
        if name and any(index in hidden for hidden in worksheet.hidden_columns)
    ]:
        notices.append(
            f"Columns that are hidden in the sheet were treated like the others: {some(columns)}."
        )
    return notices

"""A square matrix with ids along its top and down its side, as a table with a row for each cell."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.io import cells, units
from statespace.io.conversion import Converter
from statespace.io.header_row import HeaderSearch
from statespace.io.headers import HeaderScore
from statespace.io.layout import Layout
from statespace.io.names import key
from statespace.io.receipts import ReadColumn, Receipt
from statespace.io.recording import record
from statespace.io.remedies import Adviser
from statespace.io.sheets import Sheet, read_sheet
from statespace.io.source import Column, Source
from statespace.io.table import Table

_NAMES_TWO_COLUMNS = 4  # as a `HeaderScore`
_LONG_FORM = 10**6  # a score above that of any matrix


def read_matrix(
    given: Source, columns: Sequence[Column], ids: Collection[str], input_name: str
) -> Table | None:
    """Read a table whose header is made of `ids`; None if it is no such matrix.

    `columns` are those of the long form: the row's id, the column's id, and the value, whose unit
    may stand in the corner. Without ids down the side, the rows follow the order of the header.
    """
    source = given.with_names([column.name for column in columns])
    adviser = Adviser(input_name, vars(source))
    with adviser.advising():
        sheet = _as_matrix(source, columns, ids)
        if sheet is None:
            return None
        layout = _lengthened(sheet, source, columns)
        converter = Converter(source, layout, columns)
        frame = pd.DataFrame({column.name: converter.convert(column) for column in columns})
    table = Table(source.name, frame, layout.rows, layout.notices, [], converter.units)
    table.adviser, table.headers = adviser, layout.headers
    table.receipt = Receipt(
        path="" if source.in_memory else source.name,
        input_name=input_name,
        sheet=sheet.title or "",
        other_sheets=sheet.other_sheets,
        columns=[ReadColumn("the matrix", columns[-1].name, "wanted")],
        rows=layout.rows,
    )
    record(given, table.receipt)
    return table


def _as_matrix(source: Source, columns: Sequence[Column], ids: Collection[str]) -> Sheet | None:
    names_columns = HeaderScore(source, columns, None)
    known = {form for name in ids for form in (key(name), f"x{key(name)}")}

    def score(row: list[str]) -> int:
        if names_columns(row) >= _NAMES_TWO_COLUMNS:
            return _LONG_FORM
        labels = [cell for cell in map(cells.clean, row) if cell]
        named = [label for label in labels if key(label) in known]
        # Ids are all different, unlike the numbers in the rows below.
        return len(named) if len(named) > 1 and len(set(labels)) == len(labels) else 0

    if source.in_memory and source.path.index.names == [None]:
        frame = source.path
        if {str(label) for label in frame.index} == {str(label) for label in frame.columns}:
            source = Source(frame.rename_axis(index=" "))
    sheet = read_sheet(source, HeaderSearch(score))
    header = sheet.rows[sheet.header][1]
    above = [row for _, row in sheet.rows[: sheet.header] if not cells.is_comment(row[0])]
    # A row of a long table has two ids too, but is below a header as full as itself.
    is_data = any(_filled(row) >= _filled(header) for row in above)
    return sheet if 0 < score(header) < _LONG_FORM and not is_data else None


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _lengthened(sheet: Sheet, source: Source, columns: Sequence[Column]) -> Layout:
    header = [cells.clean(cell) for cell in sheet.rows[sheet.header][1]]
    while not header[-1]:
        header.pop()
    body = [(n, row) for n, row in sheet.rows[sheet.header + 1 :] if not cells.is_comment(row[0])]
    sides = [cells.clean(row[0]) for _, row in body]
    by_key = {form: side for side in sides for form in (f"x{key(side)}", key(side))}
    if len(header) == len(body) + 1:
        corner, tops = header[0], header[1:]
    elif len(header) == len(body):
        corner, tops = "", header
        if not all(key(top) in by_key for top in tops):
            is_wider = any(len(row) > len(tops) and row[len(tops)].strip() for _, row in body)
            starts_on_diagonal = (
                cells.is_missing(sides[0]) or 0 in cells.readings(sides[0]).values()
            )
            if is_wider or not starts_on_diagonal:
                raise _not_square(source, header, sides)
            sides, body = tops, [(number, ["", *row]) for number, row in body]
    else:
        raise _not_square(source, header, sides)
    # R writes the id 12 as X12, and Mill pond as Mill.pond, but only in the header.
    named = set(sides)
    tops = [top if top in named else by_key.get(key(top), top) for top in tops]
    if sorted(tops) != sorted(named):
        raise _not_square(source, tops, sides)

    size = len(tops)
    for number, row in body:
        if "".join(row[size + 1 :]).strip():
            raise InputError(
                f"{source.name}, row {number}: there are more cells than the {size} ids in the "
                "header. Remove the others."
            )
    start, end, value = columns
    layout = Layout(sheet, np.repeat([number for number, _ in body], size))
    values = [cell for _, row in body for cell in (row[1:] + [""] * size)[:size]]
    layout.cells = {
        start.name: np.array(sides, dtype=object).repeat(size),
        end.name: np.tile(np.array(tops, dtype=object), size),
        value.name: np.array(values, dtype=object),
    }
    # "from (km)" gives a unit, but "site (id)" does not.
    unit = units.split_header(corner, value.unit)[1]
    has_unit = unit and value.unit and units.conversion(unit, value.unit)
    layout.headers = {value.name: f"{value.name} ({unit})" if has_unit else value.name}
    layout.origins = {value.name: layout.cells[end.name]}
    layout.notices = list(sheet.notices)
    return layout


def _not_square(source: Source, tops: list[str], sides: list[str]) -> InputError:
    odd = [name for name in (*sides, *tops[1:]) if (name in tops) != (name in sides)]
    odd += [name for name in dict.fromkeys(sides) if sides.count(name) > 1]
    return InputError(
        f"{source.name}: this looks like a matrix, but it does not have the same ids, each once, "
        "along its top and down its side"
        + (f" (see {odd[0]!r})" if odd else "")
        + ". Make it square, or give a row to each pair."
    )

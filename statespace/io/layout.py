"""From rows of text to named columns of text: headers, row selection and wide layouts."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain
from operator import itemgetter

import numpy as np

from statespace.errors import InputError
from statespace.io import histories, limits, row_names
from statespace.io.cells import as_text, clean, is_comment, readings, spellings
from statespace.io.faults import RowsError, word_faults
from statespace.io.header_row import HeaderSearch
from statespace.io.headers import HeaderScore, Heading, listed
from statespace.io.kinds import is_sex, plain_sex
from statespace.io.missing_columns import columns_in_sight, missing_columns, needed_columns
from statespace.io.names import key, plain_name
from statespace.io.remedies import setting, toml
from statespace.io.sheets import EqualSheetsError, Row, Sheet, read_sheet
from statespace.io.source import Column, Source
from statespace.io.units import conversion
from statespace.io.wide import Gathered, gather, suggest_settings

_TOTALS = {"total", "totals", "sum", "grand_total"}


@dataclass
class Layout:
    """A table in long form, still as text.

    `cells` and `headers` are by the model's column names; `rows` are numbers in the file.
    `others` names the columns that the model did not ask for. In a wide table `origins` gives
    the header that each cell stood under.
    """

    sheet: Sheet
    rows: np.ndarray
    cells: dict[str, np.ndarray] = field(default_factory=dict)
    headers: dict[str, str] = field(default_factory=dict)
    origins: dict[str, np.ndarray] = field(default_factory=dict)
    others: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    found: str = ""

    def keep(self, wanted: np.ndarray) -> None:
        """Keep these rows of the long form alone."""
        self.rows = self.rows[wanted]
        self.cells = {name: cells[wanted] for name, cells in self.cells.items()}
        self.origins = {name: headers[wanted] for name, headers in self.origins.items()}


def lay_out(
    source: Source, columns: Sequence[Column], wide: str | None, identifying: Sequence[str] = ()
) -> Layout:
    """Find the wanted columns. `wide` and `identifying` (key) are `read_table`'s."""
    try:
        found = _find_columns(_heading(source, columns, wide), wide, identifying)
    except EqualSheetsError as error:
        if refusal := _likeliest_refusal(error.sheets, source, columns, wide, identifying):
            raise refusal from None
        raise
    heading, gathered, given = found.heading, found.gathered, found.given
    sheet, header, places = heading.sheet, heading.header, heading.places
    if found.is_lacking and source.join is None:
        # Few headers are known, so any choice among sheets was made on little evidence.
        sheets = [sheet, *sheet.rivals] if sheet.rivals and not source.sheet else []
        raise _likeliest_refusal(sheets, source, columns, wide, identifying) or found.refusal(wide)
    sheet.rivals = []  # which may be large

    layout = Layout(sheet, np.array([]), notices=heading.notices, found=heading.found)
    declared = {column.name for column in columns}
    layout.others = [name for name in gathered if name not in {*declared, *source.columns}]
    taken = given | declared
    for index, text in heading.free().items():
        name = source.covariate_name(text)
        unnamed = not name or name.startswith("unnamed_")
        if index not in found.in_wide_columns and not unnamed and name not in taken:
            places[name] = index
            layout.others.append(name)
            taken.add(name)

    layout.rows, grid = _body(sheet, header, source.name)
    _refuse_row_of_units(grid[0], places, columns, f"{source.name}, row {layout.rows[0]}")
    if source.number_rows:
        places[columns[0].name], header = len(header), [*header, columns[0].name]
        grid = _with_row_numbers(grid, layout)
    chosen = _choose_rows(grid, header, places, source, layout)
    layout.rows, grid = layout.rows[chosen], grid[chosen]
    if plain_name(grid[-1, 0]) in _TOTALS:
        name = next((name for name, index in places.items() if index == 0), header[0])
        raise InputError(
            f"{source.name}, row {layout.rows[-1]}: this is a row of totals. Delete it, or "
            f"{setting(f'drop = {toml({name: [clean(grid[-1, 0])]})}')}."
        )
    layout.cells = {name: grid[:, index] for name, index in places.items()}
    layout.headers = {name: header[index] for name, index in places.items()}
    if gathered:
        _lengthen(layout, grid, header, gathered)
    for name, value in source.constants.items():
        if name in layout.cells:
            raise heading.error(f"{name} is both a column and a constant. Remove one.")
        layout.cells[name] = np.array([as_text(value)], dtype=object).repeat(len(layout.rows))
    return layout


@dataclass
class _Found:
    """What a header gives. `one_row_each` says that an id would name a single row."""

    heading: Heading
    gathered: Gathered
    given: set[str]
    one_row_each: bool

    @cached_property
    def in_wide_columns(self) -> set[int]:
        return {index for labels in self.gathered.values() for index in labels.values()}

    @property
    def is_lacking(self) -> bool:
        return any(c.required and c.is_absent(self.given) for c in self.heading.columns)

    def refusal(self, wide: str | None, offer_sheet: bool = False) -> InputError:
        return missing_columns(
            self.heading, self.given, self.in_wide_columns, wide, self.one_row_each, offer_sheet
        )


def _find_columns(heading: Heading, wide: str | None, identifying: Sequence[str]) -> _Found:
    source, places, first = heading.source, heading.places, heading.columns[0]
    gathered = gather(heading, wide)
    from_headers = {name for labels in gathered.values() for name, _ in next(iter(labels))}
    one_row_each = list(identifying) == [first.name] or (
        bool(gathered) and first.name not in from_headers and "year" not in places
    )
    given = {*gathered, *from_headers, *source.constants}
    row_names.use_row_names(heading, {*given, *places}, one_row_each)
    given |= places.keys()
    if source.number_rows:
        if first.name in given or first.kind != "text":
            raise heading.error(
                f"`number_rows` is for rows without ids, and these have their {first.name}. "
                "Remove it."
            )
        given.add(first.name)
    return _Found(heading, gathered, given, one_row_each)


def _likeliest_refusal(
    sheets: Sequence[Sheet],
    source: Source,
    columns: Sequence[Column],
    wide: str | None,
    identifying: Sequence[str],
) -> InputError | None:
    """Say what is missing from the sheet that seems to hold most of the table, if anything is."""
    tried = []
    for sheet in sheets:
        with suppress(InputError):  # such as for lack of a header that a setting names
            tried.append(_find_columns(Heading(sheet, source, columns), wide, identifying))
    if not tried or source.join is not None:
        return None
    best = max(
        tried, key=lambda each: columns_in_sight(each.heading, each.given, each.one_row_each)
    )
    lacking = any(column.is_absent(best.given) for column in needed_columns(best.heading))
    return best.refusal(wide, offer_sheet=True) if lacking else None


def _heading(source: Source, columns: Sequence[Column], wide: str | None) -> Heading:
    """Load a table, and rewrite what other programs' formats leave without a header."""
    takes_histories = bool(wide) and {"patch", "visit"} <= {column.name for column in columns}
    if histories.is_mark_file(source):
        if not takes_histories:
            raise InputError(
                f"{source.name}: these are encounter histories in MARK's format, which only the "
                "surveys of an occupancy model can be. Give a table with the columns "
                f"{', '.join(column.name for column in columns if column.required)}, and the "
                "others that `statespace models MODEL` lists."
            )
        sheet, notices = histories.read_mark_file(source, columns[0].name)
    else:
        if source.groups is not None:
            raise InputError(f"{source.name}: `groups` is for files in MARK's format. Remove it.")
        elsewhere = {"year", wide, *source.constants}  # which a header need not name
        elsewhere |= {columns[0].name} if source.number_rows else set()
        elsewhere |= {column.name for column in columns if column.instead}
        required = [c.name for c in columns if c.required and c.name not in elsewhere]
        score = HeaderScore(source, columns, wide)
        search = HeaderSearch(score, score.numbers_are_headers)
        sheet = read_sheet(row_names.with_index(source), search, required)
        notices = list(sheet.notices)
        if wide and not source.in_memory and not score(sheet.rows[sheet.header][1]):
            row_names.head_bare_matrix(sheet)
        row_names.restore_corner(sheet, source, columns)
    heading = Heading(sheet, source, columns, notices)
    if takes_histories and (spread := histories.spread_histories(heading)):
        heading = Heading(spread, source, columns, notices)
        if source.visits_per_year is None and not heading.has("year"):
            clause, lines = suggest_settings(heading, "count")
            raise heading.error(
                "these are encounter histories, as MARK has them, which do not say where one year "
                f"ends and the next begins. If their visits {clause}, {setting(*lines)}."
            )
    return heading


def _with_row_numbers(grid: np.ndarray, layout: Layout) -> np.ndarray:
    if (np.diff(layout.rows) > 1).any():
        layout.notices.append(
            "Empty rows and comments were given no number. If an empty row is a place that was "
            "never surveyed, write NA in it, or the later numbers will be out of step."
        )
    return np.column_stack([grid, np.arange(1, len(grid) + 1).astype(str).astype(object)])


def _body(sheet: Sheet, header: list[str], name: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and cells of the rows of data."""
    width = len(header)
    named = max((index + 1 for index, text in enumerate(header) if text), default=0)
    first = key(header[0])
    limits.require_at_most(
        width * len(sheet.rows), limits.TABLE_CELLS, f"cells in {name}", "Remove unused columns."
    )

    def holds_data(cells: list[str]) -> bool:
        return len(cells) >= named and any(readings(cell.strip()) for cell in cells[1:])

    for number, cells in sheet.rows[: sheet.header]:
        numbers = sum(bool(readings(cell.strip())) for cell in cells)
        if numbers >= max(named - 1, 2) and not cells[0].startswith("#"):
            raise InputError(
                f"{name}, row {number}: this looks like data, but the header is below it, in row "
                f"{sheet.rows[sheet.header][0]}. Move the header to the top."
            )
    rows = sheet.rows[sheet.header + 1 :]
    starts = {cells[0] for _, cells in rows}
    repeats = {text for text in starts if key(text) == first}
    plain = not repeats and not any(text.startswith("#") for text in starts)
    if plain and named == width and {len(cells) for _, cells in rows} == {width}:
        return _as_arrays(rows, width)
    body: list[Row] = []
    overlong = []
    for number, cells in rows:
        if cells[0].startswith("#") and is_comment(cells[0]) and not holds_data(cells):
            continue
        if cells[0] in repeats and list(map(key, cells)) == list(map(key, header)):
            continue  # the header again, where files were pasted together
        if len(cells) > named and "".join(cells[named:]).strip():
            overlong.append(number)
        body.append((number, cells if len(cells) == width else (cells + [""] * width)[:width]))
    if overlong:
        cause = (
            f"there are more cells than the header's {named}. Give every column a header, and put "
            "quotes round a decimal comma or other text that holds the separator."
        )
        if sheet.separator != "," and row_names.header_is_short(sheet):
            cause += f" If each row begins with its name, as R's do, {setting('row_names = true')}."
        raise RowsError(word_faults(name, ((number, cause) for number in overlong)))
    if not body:
        raise InputError(f"{name}: there are no rows of data below the header. Add them.")
    return _as_arrays(body, width)


def _as_arrays(rows: list[Row], width: int) -> tuple[np.ndarray, np.ndarray]:
    cells = np.fromiter(chain.from_iterable(map(itemgetter(1), rows)), object, len(rows) * width)
    return np.fromiter(map(itemgetter(0), rows), int, len(rows)), cells.reshape(-1, width)


def _refuse_row_of_units(
    cells: np.ndarray, places: dict[str, int], columns: Sequence[Column], where: str
) -> None:
    """Such a row must not be passed over like a faulty one, or hectares would be read as m²."""
    for column in columns:
        if column.unit and column.name in places:
            text = clean(cells[places[column.name]]).strip("()[]")
            if any(map(str.isalpha, text)) and conversion(text, column.unit):
                raise InputError(
                    f"{where}: this looks like a row of units. Put each unit in its header, as in "
                    f"'{column.name} ({text})', and delete the row."
                )


def _choose_rows(
    grid: np.ndarray, header: list[str], places: dict[str, int], source: Source, layout: Layout
) -> np.ndarray:
    """Apply `keep` and `drop`, which may name the model's columns or the table's own."""
    chosen = np.ones(len(grid), dtype=bool)
    by_header = {key(text): index for index, text in enumerate(header)}
    for verb, rules in (("keep", source.keep), ("drop", source.drop)):
        for name, wanted in rules.items():
            index = places.get(name, by_header.get(key(name)))
            if index is None:
                raise InputError(
                    f"{source.name}: `{verb}` names {name!r}, which is not a column. {layout.found}"
                )
            texts = {cell: clean(cell) for cell in grid[:, index]}
            values = [wanted] if isinstance(wanted, str | int | float) else list(wanted)
            recoded = source.recode.get(name, {})
            named: set[str] = set()
            for value in values:
                forms = spellings(value).union(
                    *(spellings(old) for old, new in recoded.items() if new == value)
                )
                if is_sex(name):
                    sex = plain_sex(as_text(value))
                    forms |= {text for text in texts.values() if plain_sex(text) == sex}
                if forms.isdisjoint(texts.values()):
                    raise InputError(
                        f"{source.name}: no row has {name} {as_text(value)!r}, which `{verb}` "
                        f"names. Choose from: {listed(list(dict.fromkeys(texts.values())))}."
                    )
                named |= forms
            folded = {text.casefold() for text in named}
            if alike := {text for text in texts.values() if text.casefold() in folded} - named:
                layout.notices.append(
                    f"`{verb}` did not match {name} {listed(sorted(alike))}, as the case differs. "
                    "If that is the same, name it too."
                )
            hit = np.array([texts[cell] in named for cell in grid[:, index]])
            unwanted = chosen & (hit if verb == "drop" else ~hit)
            chosen &= ~unwanted
            relation = "is" if verb == "drop" else "is not"
            layout.notices.append(
                f"As asked, rows whose {name} {relation} {' or '.join(map(as_text, values))} "
                f"were left out ({unwanted.sum():,} of {len(grid):,})."
            )
    if not chosen.any():
        raise InputError(f"{source.name}: `keep` and `drop` leave no rows. Loosen them.")
    return chosen


def _lengthen(layout: Layout, grid: np.ndarray, header: list[str], gathered: Gathered) -> None:
    """Repeat each row once for each label of the wide columns."""
    labels = list(dict.fromkeys(label for places in gathered.values() for label in places))
    layout.rows = layout.rows.repeat(len(labels))
    limits.require_at_most(
        len(layout.rows) * len(layout.cells),
        limits.TABLE_CELLS,
        "cells in the long form of this table",
        "Remove unused columns.",
    )
    layout.cells = {name: cells.repeat(len(labels)) for name, cells in layout.cells.items()}
    for position, (name, _) in enumerate(labels[0]):
        values = np.array([label[position][1] for label in labels], dtype=object)
        layout.cells[name] = np.tile(values, len(grid))
    padded = np.column_stack([grid, np.full(len(grid), "", dtype=object)])
    for name, places in gathered.items():
        indices = [places.get(label, -1) for label in labels]
        layout.cells[name] = padded[:, indices].ravel()
        layout.origins[name] = np.tile(np.array([*header, ""], dtype=object)[indices], len(grid))

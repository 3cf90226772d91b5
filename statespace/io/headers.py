"""Finding the header of a table, and the wanted columns in it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise

from statespace.errors import InputError
from statespace.io.cells import clean, readings
from statespace.io.names import key
from statespace.io.remedies import setting, toml
from statespace.io.sheets import Sheet
from statespace.io.source import Column, Source
from statespace.io.units import split_header

#: A name in braces, in the form of a wide table's headers.
FIELD = re.compile(r"\{(\w+)\}")
YEAR_HEADER = re.compile(r"(\D*)((?:1[6-9]|2[01])\d\d)(?:\.0)?(\D*)")
YEAR_AND_VISIT = re.compile(r"(\D*)((?:1[6-9]|2[01])\d\d)(\D{0,7})([1-9]\d?)")
#: What a column of strings such as 101.10 is called, as `key` gives it.
HISTORY_HEADERS = ("ch", "history", "encounterhistory", "detectionhistory", "capturehistory")
_NUMBERED = re.compile(r"(.*\D|)(\d{1,3})")
_LONGEST_HEADER = 200
_USUAL_STEP = 10  # years: some two surveys of any study are no further apart


def listed(header: Iterable[str]) -> str:
    """The first of many names, quoted."""
    names = [repr(name[:40]) for name in header if name]
    return ", ".join(names[:30]) + (", …" if len(names) > 30 else "")


@dataclass
class Heading:
    """A sheet's header, and which of the wanted `columns` is at which of its `places`."""

    sheet: Sheet
    source: Source
    columns: Sequence[Column]
    notices: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        row, cells = self.sheet.rows[self.sheet.header]
        self.header = [clean(cell)[:_LONGEST_HEADER] for cell in cells]
        self.where = self.source.name + ("" if self.source.in_memory or not row else f", row {row}")
        self.found = f"Its columns are: {listed(self.header)}."
        self.places = self._match()

    def free(self) -> dict[int, str]:
        """The headers that are not yet known to be a wanted column, by position."""
        taken = set(self.places.values())
        return {index: text for index, text in enumerate(self.header) if index not in taken}

    def has(self, name: str) -> bool:
        """Whether a column of its own, or a constant, gives this."""
        return name in self.places or name in self.source.constants

    def wants(self, name: str) -> bool:
        """Whether the model reads a column of this name."""
        return any(column.name == name for column in self.columns)

    def texts(self, index: int, rows: int | None = None) -> list[str]:
        """The cells under a header, or those of the first `rows`."""
        body = self.sheet.rows[self.sheet.header + 1 :][:rows]
        data = (cells for _, cells in body if len(cells) > 1 or not cells[0].startswith("#"))
        return [clean(cells[index]) if index < len(cells) else "" for cells in data]

    def error(self, message: str) -> InputError:
        """An error about the header."""
        return InputError(f"{self.where}: {message}")

    def _match(self) -> dict[str, int]:
        """The position of each column that the source names, or that has a known header."""
        header, source = self.header, self.source
        keys = [key(text) for text in header]
        places = {}
        given = {n: text for n, text in source.columns.items() if text and not FIELD.search(text)}
        if absent := [(name, text) for name, text in given.items() if key(text) not in keys]:
            which = ", nor ".join(f"{text!r}, which was given for {name}" for name, text in absent)
            raise self.error(
                f"there is no column {which}. {self.found} Correct the `columns` setting."
            )
        for column in self.columns:
            if known := [text for text in source.known_headers(column) if key(text) in keys]:
                given[column.name] = known[0]
        for name, text in given.items():
            matches = [index for index, own in enumerate(keys) if own == key(text)]
            places[name] = self._only(matches, text, name)
        for column in self.columns:
            if column.name in source.columns or column.name in places:
                continue
            free = [index for index in range(len(header)) if index not in places.values()]
            stems = {index: key(split_header(header[index], column.unit)[0]) for index in free}
            aliases = () if column.name in source.constants else column.aliases
            for text in (column.name, *aliases):
                if matches := [index for index in free if key(text) in (keys[index], stems[index])]:
                    places[column.name] = self._only(matches, text, column.name)
                    break
        return places

    def _only(self, matches: list[int], text: str, name: str) -> int:
        exact = [index for index in matches if self.header[index] == text]
        if len(exact or matches) == 1:
            return (exact or matches)[0]
        numbers = " and ".join(f"{index + 1} ({self.header[index]!r})" for index in matches)
        first = self.header[matches[0]]
        choice = f", or to read the first {setting(f'columns.{name} = {toml(first)}')}"
        raise self.error(
            f"columns {numbers} could each be {text}. Rename one"
            + (choice if self.header.count(first) == 1 else "")
            + "."
        )


class HeaderScore:
    """Rates a row as a header: 2 for each wanted column that it names, and 1 for wide columns."""

    def __init__(self, source: Source, columns: Sequence[Column], wide: str | None) -> None:
        self.names = {key(n): c.name for c in columns for n in (*c.aliases, c.name)}
        self.names |= {key(text): c.name for c in columns for text in source.known_headers(c)}
        self.names |= {key(header): name for name, header in source.columns.items() if header}
        self.patterns = [template(t, columns) for t in source.columns.values() if FIELD.search(t)]
        self.wide = bool(wide or self.patterns)
        self.patterns += [YEAR_HEADER] if wide else []

    def __call__(self, cells: list[str]) -> int:
        cells = [cell.strip() for cell in cells[:300] if len(cell) < _LONGEST_HEADER]
        words = filter(self.may_be_name, cells)
        keys = {key(text) for cell in words for text in (cell, _stem(cell))}
        if named := len({self.names[each] for each in keys if each in self.names}):
            return 2 * named + any(p.fullmatch(c) for p in self.patterns for c in cells)
        if len(cells) > 1 and not cells[0] and all(c and not readings(c) for c in cells[1:]):
            return 1  # R's header, with nothing above the row names
        return int(self.wide and (heads_matrix(cells) or not keys.isdisjoint(HISTORY_HEADERS)))

    def numbers_are_headers(self, cells: list[str]) -> bool:
        """Whether every number in a row could head a column: a year, a visit, or a given name."""
        numbers = [cell for cell in cells[:300] if readings(cell)]
        if self.wide and numbers == [str(n) for n in range(1, len(numbers) + 1)]:
            return True
        return all(
            key(cell) in self.names
            or any(pattern.fullmatch(cell) for pattern in self.patterns)
            or (self.wide and (year_header(cell) or YEAR_AND_VISIT.fullmatch(cell)))
            for cell in numbers
        )

    def may_be_name(self, cell: str) -> bool:
        """A quick way to pass over the numbers that fill most rows."""
        return cell in self.names or bool(cell.strip("0123456789.,;\t -"))


def year_header(text: str) -> re.Match[str] | None:
    """Match `YEAR_HEADER`, also where a spreadsheet shows the year as 2,001 or 2.001E+03."""
    if match := YEAR_HEADER.fullmatch(text):
        return match
    whole = [value for value in readings(text).values() if value.is_integer()]
    return YEAR_HEADER.fullmatch(f"{whole[0]:.0f}") if whole else None


def heads_matrix(cells: Sequence[str]) -> bool:
    """Whether a row labels the columns of a matrix: years in order, or y.1, y.2, ….

    A year or two prove nothing, since a row of data holds them too.
    """
    if len(cells) < 2 or cells[0].startswith("#"):
        return False
    numbers = (cell for cell in cells if cell[:1].isdecimal() and readings(cell))
    if not all(year_header(cell) or YEAR_AND_VISIT.fullmatch(cell) for cell in numbers):
        return False
    if numbered_families(dict(enumerate(cells))):
        return True
    matches = (year_header(cell) or YEAR_AND_VISIT.fullmatch(cell) for cell in cells)
    years = [int(match[2]) for match in matches if match]
    steps = [later - earlier for earlier, later in pairwise(years)]
    in_order = bool(steps) and (min(steps) >= 0 or max(steps) <= 0)
    return in_order and min(map(abs, steps)) <= _USUAL_STEP


def numbered_families(header: Mapping[int, str]) -> dict[str, dict[int, int]]:
    """For each stem of headers numbered from 1, as y.1, y.2, …, the position of each number."""
    families: dict[str, dict[int, int]] = defaultdict(dict)
    for index, text in header.items():
        if match := _NUMBERED.fullmatch(text):
            families[match[1]].setdefault(int(match[2]), index)
    return {
        stem: places
        for stem, places in families.items()
        if min(places) == 1 and 2 in places and not stem[:1].isdecimal()
    }


def template(text: str, columns: Sequence[Column]) -> re.Pattern[str]:
    """Compile a wide header such as "y{year}_{visit}". It is never taken for a pattern itself."""
    # Any reader can be told that columns are visits, though not every model can use them.
    kinds = {"visit": "text"} | {column.name: column.kind for column in columns}
    pieces = FIELD.split(text)
    names = pieces[1::2]
    if len(names) > 3 or len(set(names)) < len(names) or not set(names) <= set(kinds):
        raise InputError(
            f"Cannot use the wide header {text!r}. In braces, name up to three of: "
            f"{', '.join(column.name for column in columns)}."
        )
    pieces[::2] = [re.escape(piece) for piece in pieces[::2]]
    pieces[1::2] = [
        f"(?P<{name}>{'.+' if kinds[name] in ('text', 'date') else '[0-9]+'})" for name in names
    ]
    return re.compile("".join(pieces), re.IGNORECASE)


@lru_cache(maxsize=1000)
def _stem(header: str) -> str:
    return min((split_header(header, unit)[0] for unit in ("m", "m2", "C")), key=len)

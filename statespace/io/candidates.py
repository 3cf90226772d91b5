"""Guessing which of a table's unread columns is one that the model needs.

A guess is never acted on. It is offered as a setting, so that the remedy can be pasted.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from difflib import SequenceMatcher

from statespace.io import cells, dates
from statespace.io.headers import listed
from statespace.io.names import key, plain_name
from statespace.io.remedies import toml
from statespace.io.source import Column

#: The first cells under each header that the model does not read.
Spare = Mapping[str, Sequence[str]]
#: How many rows are looked at.
SAMPLE = 300

# Words of headers that suggest a column, beyond its own name and aliases.
_HINTS = {
    "id": "id|code|name|no|nr|number|meadow|pond|plot|location|locality|station|transect|tag|ring",
    "year": "yr|season|date|time",
    "count": "n|no|num|number|total|est|estimate|abundance|pairs|individuals|adults",
    "detections": "det|dets|seen|detected|positive|hits|successes",
    "visits": "surveys|occasions|checks|trials|searches",
    "x": "east|e",
    "y": "north|n",
    "area": "size|ha|m2|hectares|acres",
    "day": "doy|occasion|julian|time",
    "date": "day|when|time",
    "temperature": "t|tg|deg|degrees|celsius",
}
# Any column of numbers could be one of these, so only a telling header makes it a candidate.
_BY_NAME_ONLY = ("x", "y", "lon", "lat", "area", "radius", "detections", "visits")
_ALIKE = 0.7
_STRAY_WORDS = 1 / 3  # the share of a column's cells that may be such words as "n.c." or "flooded"


def suits(column: Column, texts: Sequence[str]) -> bool:
    """Whether the first of these cells could all be read as this column."""
    values = {t for t in map(cells.clean, texts[:SAMPLE]) if not cells.is_missing(t)}
    return bool(values) and all(_suits(column, text) for text in values)


def mostly_suits(column: Column, texts: Sequence[str]) -> bool:
    """As `suits`, but for a few words among the values, which a later refusal can list."""
    values = [t for t in map(cells.clean, texts[:SAMPLE]) if not cells.is_missing(t)]
    misfits = {text for text in set(values) if not _suits(column, text)}
    few = sum(text in misfits for text in values) <= _STRAY_WORDS * len(values)
    return bool(values) and few and not any(map(cells.readings, misfits))


def are_dates(texts: Sequence[str]) -> bool:
    """Whether these cells are mostly dates."""
    return mostly_suits(Column("date", "date"), texts)


def candidates(column: Column, spare: Spare, *, one_row_each: bool = False) -> list[str]:
    """The headers whose cells suit a column, the likeliest first.

    If some header also resembles the column's name, only those that do are given. With
    `one_row_each`, an id must differ in every row.
    """
    fitting = [header for header, texts in spare.items() if header and mostly_suits(column, texts)]
    if column.kind == "text" and one_row_each:
        fitting = [header for header in fitting if len(set(spare[header])) == len(spare[header])]
    likeness = {header: _likeness(column, header) for header in fitting}
    if alike := [header for header in fitting if likeness[header] >= _ALIKE]:
        return sorted(alike, key=lambda header: -likeness[header])
    if column.name in _BY_NAME_ONLY:
        return []
    if column.kind == "text":  # numbers under a header that says nothing are more likely a measure
        words = [h for h in fitting if not all(map(_number_or_missing, spare[h]))]
        return words or ([] if one_row_each else fitting[:1])
    return [header for header in fitting if not _numbers_rows(spare[header])]


def guess(
    columns: Sequence[Column], spare: Spare, *, one_row_each: bool = False
) -> tuple[list[str], list[str]]:
    """Clauses such as "'Webs' holds the count", and the settings that say so.

    Nothing is offered unless every column has a candidate, since the file would still be refused.
    """
    guessed = guess_each(columns, spare, one_row_each=one_row_each)
    return offers(guessed) if len(guessed) == len(columns) else ([], [])


def guess_each(
    columns: Sequence[Column], spare: Spare, *, one_row_each: bool = False
) -> dict[str, list[str]]:
    """The `candidates` of those columns that have any. No header comes first for two of them."""
    spare, guessed = dict(spare), {}

    def turn(column: Column) -> tuple[bool, ...]:  # those that few headers suit choose first
        is_time = column.kind in ("year", "date")
        return not is_time, column.kind != "text", column.name not in _BY_NAME_ONLY

    for column in sorted(columns, key=turn):
        if found := candidates(column, spare, one_row_each=one_row_each):
            guessed[column.name] = found
            del spare[found[0]]
    return guessed


def offers(guessed: Mapping[str, Sequence[str]]) -> tuple[list[str], list[str]]:
    """The clauses and settings of `guess`, for these candidates."""
    clauses, lines = [], []
    for name, found in guessed.items():
        others = f" (or else {listed(found[1:4])})" if found[1:] else ""
        content = "presence or absence" if name == "occupied" else f"the {name}"
        clauses.append(f"{found[0]!r}{others} holds {content}")
        lines.append(f"columns.{name} = {toml(found[0])}")
    return clauses, lines


def _suits(column: Column, text: str) -> bool:
    values = list(cells.readings(text).values())
    if column.kind == "text":
        return all(value.is_integer() for value in values)
    if column.kind == "flag":
        return cells.is_flag(text)
    if column.kind == "year" and any(v.is_integer() and 1600 <= v <= 2200 for v in values):
        return True
    if column.kind in ("year", "date"):
        try:
            return not values and bool(dates.parse_year(text, None, None))
        except cells.CellError:
            return False
    lowest = 0 if column.kind == "count" else column.minimum
    return any(
        (column.kind == "number" or value.is_integer()) and (lowest is None or value >= lowest)
        for value in values
    )


def _likeness(column: Column, header: str) -> float:
    words = plain_name(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)).split("_")
    names = [key(name) for name in (column.name, *column.aliases)]
    if any(name in words or (len(name) > 3 and name in key(header)) for name in names):
        return 1
    hints = _HINTS.get("id" if column.kind == "text" else column.name, "").split("|")
    spelling = max(SequenceMatcher(None, name, key(header)).ratio() for name in names)
    return max(spelling, _ALIKE if set(hints) & set(words) else 0)


def _number_or_missing(text: str) -> bool:
    return bool(cells.readings(text)) or cells.is_missing(text)


def _numbers_rows(texts: Sequence[str]) -> bool:
    return len(texts) > 3 and list(texts) == [str(n) for n in range(1, len(texts) + 1)]

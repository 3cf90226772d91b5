"""The refusal of a table that lacks needed columns, with one remedy that supplies them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress

from statespace.errors import InputError
from statespace.io.candidates import (
    SAMPLE,
    Spare,
    candidates,
    guess,
    guess_each,
    mostly_suits,
    offers,
)
from statespace.io.cells import CellError
from statespace.io.dates import parse_year
from statespace.io.headers import Heading, numbered_families
from statespace.io.names import key
from statespace.io.remedies import setting, toml
from statespace.io.source import Column
from statespace.io.wide import suggest_settings
from statespace.io.years import short_years_among


def missing_columns(
    heading: Heading,
    given: Collection[str],
    gathered: Collection[int],
    wide: str | None,
    one_row_each: bool,
    offer_sheet: bool = False,
) -> InputError:
    """Word the refusal of a table that has only the columns `given`.

    `gathered` holds the positions of wide columns that were understood. With `offer_sheet`, the
    remedy also chooses this sheet of the workbook.
    """
    lacking = [column for column in needed_columns(heading) if column.is_absent(given)]
    names = " or ".join(repr(column.name) for column in lacking)
    cause = f"there is no column {names}. {heading.found} Add or rename what is missing."
    if wide and any(column.name == "year" for column in lacking):
        cause += short_years_among(heading.free().values())
    spare = _spare(heading, gathered)
    if wide and "x" in heading.places and "y" not in heading.places:  # R's name for any vector
        spare[heading.header[heading.places["x"]]] = heading.texts(heading.places["x"], SAMPLE)
    clauses: list[str] = []
    lines: list[str] = []
    wanted = {column.name: column for column in lacking}
    if wide and wanted.keys() & {"year", wide}:
        clause, lines = suggest_settings(heading, wide)
        if clause and ("year" not in wanted or not candidates(wanted["year"], spare)):
            clauses, one_row_each = [clause], one_row_each or "year" in wanted
            wanted = {name: c for name, c in wanted.items() if name not in ("year", wide)}
            for family in numbered_families(heading.free()).values():
                for index in family.values():
                    spare.pop(heading.header[index], None)
        elif wide in wanted:
            clauses, lines = _other_results(heading, wanted, wide, spare)
        else:
            lines = []
    date = next((column for column in heading.columns if column.name == "date"), None)
    if "day" in wanted and date and date.name in wanted["day"].instead and candidates(date, spare):
        wanted["day"] = date
    first = heading.columns[0]
    unnamed = one_row_each and first.kind == "text" and first.name in wanted
    if unnamed and not candidates(first, spare, one_row_each=True):
        del wanted[first.name]
        if not _has_row_names(heading):
            clauses.append(f"each row is a {first.name}, to be numbered from 1")
            lines.append("number_rows = true")
    guessed = guess_each(
        _as_found(heading, wanted.values(), spare), spare, one_row_each=one_row_each
    )
    more_clauses, more_lines = offers(guessed)
    clauses, lines = clauses + more_clauses, lines + more_lines
    if dates := _dates_of_visits(heading, {name: found[0] for name, found in guessed.items()}):
        clauses.append("the dates within a year are repeat visits")
        lines.append(f"columns.visit = {toml(dates)}")
    if offer_sheet and lines:
        clauses.insert(0, f"the table is on the sheet {heading.sheet.title!r}")
        lines.insert(0, f"sheet = {toml(heading.sheet.title)}")
    elif offer_sheet:
        cause += f" That is the sheet {heading.sheet.title!r}; `sheet` chooses another."
    if lines:
        cause += f" If {', and '.join(clauses)}, {setting(*lines)}."
    if unguessed := [name for name, column in wanted.items() if column.is_absent(guessed)]:
        which = " and ".join(f"`columns.{name}`" for name in unguessed)
        cause += f" If another header holds {' or '.join(unguessed)}, name it with {which}."
    return heading.error(cause)


def columns_in_sight(heading: Heading, given: Collection[str], one_row_each: bool) -> int:
    """How many of the needed columns a table has, or seems to have under other headers."""
    needed, spare = needed_columns(heading), _spare(heading)
    lacking = _as_found(heading, (column for column in needed if column.is_absent(given)), spare)
    return len(needed) - len(lacking) + len(guess_each(lacking, spare, one_row_each=one_row_each))


def needed_columns(heading: Heading) -> list[Column]:
    """Those that the model cannot do without, unless it has another in their place."""
    return [column for column in heading.columns if column.required or column.instead]


def _spare(heading: Heading, gathered: Collection[int] = ()) -> dict[str, list[str]]:
    free = heading.free().items()
    return {text: heading.texts(index, SAMPLE) for index, text in free if index not in gathered}


def _as_found(heading: Heading, wanted: Iterable[Column], spare: Spare) -> list[Column]:
    """The wanted columns, with lon for x and the like where only that seems to be there."""
    by_name = {column.name: column for column in heading.columns}
    chosen = []
    for column in wanted:
        ways = [column] if column.required else [column, *map(by_name.__getitem__, column.instead)]
        chosen.append(next((way for way in ways if candidates(way, spare)), column))
    return chosen


def _dates_of_visits(heading: Heading, guessed: Mapping[str, str]) -> str:
    """The header of the dates that are to give the year, if a place has several in one year."""
    source, first = heading.source, heading.columns[0].name
    if not heading.wants("visit") or heading.has("visit") or "visit" in source.columns:
        return ""
    places = heading.places | {name: heading.header.index(text) for name, text in guessed.items()}
    if source.duplicates != "refuse" or "detections" in places or not {first, "year"} <= {*places}:
        return ""
    ids, dates = (heading.texts(places[name], SAMPLE) for name in (first, "year"))
    seen = defaultdict(set)
    for place, date in zip(ids, dates, strict=True):
        with suppress(CellError):
            seen[place, parse_year(date, source.date_order, source.date_year)].add(date)
    return heading.header[places["year"]] if any(len(own) > 1 for own in seen.values()) else ""


def _other_results(
    heading: Heading, wanted: dict[str, Column], wide: str, spare: Spare
) -> tuple[list[str], list[str]]:
    """Results that are not one column of counts. What they supply is taken out of `wanted`."""
    columns = {column.name: column for column in heading.columns}
    if "detections" in columns:
        pair = [columns[name] for name in ("detections", "visits") if not heading.has(name)]
        clauses, lines = guess(pair, spare)
        if lines:
            del wanted[wide]
            return clauses, lines
    first, headers = heading.columns[0].name, [header for header in spare if header]
    by_year = "year" in heading.places and len(set(years := heading.texts(heading.places["year"])))
    if (
        by_year
        and by_year == len(years)
        and not heading.has(first)
        and len(headers) > 1
        and all(mostly_suits(columns[wide], spare[header]) for header in headers)
        and candidates(columns[wide], spare) == headers
    ):
        del wanted[wide]
        wanted.pop(first, None)
        return [f"every other column is a {first}"], [f'columns.{wide} = "{{{first}}}"']
    if "occupied" in columns and (best := candidates(columns[wide], spare)[:1]):
        if mostly_suits(columns["occupied"], spare[best[0]]):
            wanted[wide] = columns["occupied"]
    elif "occupied" in columns:
        wanted[wide] = columns["occupied"]
    return [], []


def _has_row_names(heading: Heading) -> bool:
    """Row names serve as ids once the rest of the table is understood."""
    return not key(heading.header[0]) and all(heading.texts(0, SAMPLE))

"""An account of inputs: which sheets, rows and columns were used, for what, and which were not.

These are the records alone, and their wording. `receipts` says what the reader did with a table,
and `statespace.models.account` what a model then makes of it.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from statespace.io.names import key
from statespace.io.wording import some

_SHORT_RUN, _MOST_NAMED = 8, 60


@dataclass(frozen=True)
class ColumnAccount:
    """What became of one column of a table.

    Attributes
    ----------
    header : str
        As in the file.
    name : str
        What it was read as, such as ``count``. Empty if it was not read.
    used : bool
        Whether the model's likelihood or forecasts rest on it.
    note : str
        What it is used for, if `name` does not say; or why it is unused.
    """

    header: str
    name: str
    used: bool
    note: str = ""


@dataclass(frozen=True)
class TableAccount:
    """What became of one input.

    Attributes
    ----------
    input : str
        Such as ``surveys``, or ``patches.join`` for a joined table.
    file : str
        Without its folder. Empty for a DataFrame.
    rows, rows_used : int
        The rows of data in the table, and how many of them were used.
    columns : tuple of ColumnAccount
    unused_rows : tuple of str
        Which rows were not used, and why.
    sheet : str
        The sheet of a workbook that was read.
    unused_sheets : tuple of str
        The sheets that no input read.
    merged : tuple of str
        The ranges of merged cells whose value was read in each cell.
    """

    input: str
    file: str
    rows: int
    rows_used: int
    columns: tuple[ColumnAccount, ...]
    unused_rows: tuple[str, ...] = ()
    sheet: str = ""
    unused_sheets: tuple[str, ...] = ()
    merged: tuple[str, ...] = ()

    def used_in_words(self) -> str:
        """The sheet, rows and columns that were used."""
        groups: dict[tuple[str, str], list[str]] = {}
        for column in self.columns:
            if column.used:
                groups.setdefault((column.name or column.header, column.note), []).append(
                    column.header
                )
        if not groups:
            return "nothing"
        share = "all" if self.rows_used == self.rows else f"{self.rows_used:,} of"
        parts = [f"sheet {self.sheet!r}"] if self.sheet else []
        parts.append(f"{share} {self.rows:,} rows")
        parts.append(", ".join(_purpose(*what, headers) for what, headers in groups.items()))
        if self.merged:
            parts.append(f"merged cells filled in ({some(self.merged)})")
        return "; ".join(parts)

    def unused_in_words(self, rows: bool = True) -> list[str]:
        """A phrase for each reason why columns, sheets or `rows` were not used."""
        groups: dict[str, list[str]] = {}
        for column in self.columns:
            if not column.used:
                groups.setdefault(column.note, []).append(column.header)
        phrases = [f"{_listed(headers)} ({why})" for why, headers in groups.items()]
        if self.unused_sheets:
            noun = "sheets" if len(self.unused_sheets) > 1 else "sheet"
            phrases.append(f"{noun} {some(self.unused_sheets, _MOST_NAMED)}")
        return [*phrases, *self.unused_rows] if rows else phrases


@dataclass(frozen=True)
class Account:
    """What a model made of its inputs. Print it, or ask `unused` and ``account["surveys"]``.

    Attributes
    ----------
    tables : tuple of TableAccount
        Empty if the data were not read from tables, or if a run was stored without an account.
    notices : tuple of str
        Of unused columns that split a table into kinds of row, besides the data's own notices.
    unused_options : mapping of str to str
        The options that were set but do nothing with these data, and why. A prior is
        ``priors.NAME``.
    """

    tables: tuple[TableAccount, ...] = ()
    notices: tuple[str, ...] = ()
    unused_options: Mapping[str, str] = dataclasses.field(default_factory=dict, hash=False)

    def __getitem__(self, name: str) -> TableAccount:
        return {table.input: table for table in self.tables}[name]

    @property
    def unused(self) -> dict[str, list[str]]:
        """The headers of the unused columns, for each input that has any."""
        headers = {t.input: [c.header for c in t.columns if not c.used] for t in self.tables}
        return {name: unused for name, unused in headers.items() if unused}

    def relevant(self, notices: Iterable[str]) -> list[str]:
        """These notices of the data, but for those of gaps in columns that are unused."""
        columns = [column for table in self.tables for column in table.columns]
        unused = {c.name for c in columns if c.name} - {c.name for c in columns if c.used}
        return [text for text in notices if text.partition(" is missing for ")[0] not in unused]

    def options_in_words(self) -> list[str]:
        """A sentence for each unused option."""
        return [f"Unused option: {name} ({why})." for name, why in self.unused_options.items()]

    def __repr__(self) -> str:
        lines = []
        for table in self.tables:
            lines.append(f"Used from {table.input}: {table.used_in_words()}")
            lines += [f"Unused in {table.input}: {phrase}" for phrase in table.unused_in_words()]
        lines += self.options_in_words()
        lines += [f"Notice: {notice}" for notice in self.notices]
        return "\n".join(lines) or "There is no account of the tables that these data came from."

    def to_record(self) -> dict[str, Any]:
        """As plain values, which JSON can hold."""
        return _with_lists(dataclasses.asdict(self))

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Account:
        """The account that `to_record` gave. An empty record is an empty account."""
        tables = []
        for table in record.get("tables", ()):
            fields = dict(table)
            fields |= {name: tuple(v) for name, v in table.items() if isinstance(v, list)}
            fields["columns"] = tuple(ColumnAccount(**column) for column in table["columns"])
            tables.append(TableAccount(**fields))
        notices, options = record.get("notices", ()), record.get("unused_options", {})
        return cls(tuple(tables), tuple(notices), dict(options))


def _listed(headers: list[str]) -> str:
    """Name every column, but for a long run of years or visits."""
    if len(headers) > _SHORT_RUN and len({re.sub(r"\d+", "0", text) for text in headers}) == 1:
        return f"{len(headers)} columns, {headers[0]} to {headers[-1]}"
    return some(headers, _MOST_NAMED)


def _purpose(name: str, note: str, headers: list[str]) -> str:
    remarks = [note] if note else []
    if len(headers) > 2:
        remarks.insert(0, f"from {len(headers)} columns, {headers[0]} to {headers[-1]}")
    elif [key(header) for header in headers] != [key(name)]:
        remarks.insert(0, f"from {' and '.join(headers)}")
    return f"{name} ({'; '.join(remarks)})" if remarks else name


def _with_lists(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _with_lists(item) for name, item in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return [_with_lists(item) for item in value]
    return value

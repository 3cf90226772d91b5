"""What a user says about a table (`Source`), and what a model wants from it (`Column`)."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

from statespace.io.names import as_known, plain_name

if TYPE_CHECKING:
    import pandas as pd

Kind = Literal["text", "number", "integer", "count", "year", "date", "flag", "level"]
WHOLE = ("integer", "count", "year")

_LISTS = ("missing", "round", "covariates")
_NAMES = ("sheet", "columns")


@dataclass(frozen=True)
class Column:
    """A column that a model reads.

    Attributes
    ----------
    name : str
        Its name in the result. Headers match whatever their case, spaces and punctuation.
    kind : {"number", "text", "integer", "count", "year", "date", "flag", "level"}
        A count is a whole number, 0 or more. A year may be written as a date. A flag is 1 or 0,
        from yes/no and the like. Text is kept as written.
    required : bool
        Whether the table must have the column. An absent optional column is left out.
    missing : bool
        Whether cells may be empty. They become NaN or NaT, and whole numbers are then floats.
    aliases : tuple of str
        Other headers that mean the same.
    unit : str, optional
        The unit to convert to, such as "m", "km", "m2", "C" or "degrees east".
    minimum, maximum : float, optional
        Inclusive bounds, in `unit`. Only with an infinite maximum may a cell say "inf".
    needed : bool
        Whether the model's reader goes on to refuse the empty cells that `missing` lets through.
    instead : tuple of str
        Other columns, any of which will do in place of this required one. An optional one that
        has them is one that the model's reader goes on to ask for, as with x or else lon.
    is_result : bool
        A row that has none of these is of a visit not made, and its covariates may hold any words.
    """

    name: str
    kind: Kind = "number"
    required: bool = True
    missing: bool = False
    aliases: tuple[str, ...] = ()
    unit: str | None = None
    minimum: float | None = None
    maximum: float | None = None
    needed: bool = False
    instead: tuple[str, ...] = ()
    is_result: bool = False

    def is_absent(self, given: Collection[str]) -> bool:
        """Whether neither this nor any column that will do in its place is among these."""
        return not any(name in given for name in (self.name, *self.instead))


@dataclass(frozen=True, eq=False)
class Source:
    """A table, and how to read it. The fields are also the settings of an input in a model file.

    Parameters
    ----------
    path : str, pathlib.Path or pandas.DataFrame
        A delimited text file, an xlsx workbook, or the table itself.
    columns : mapping
        The header that holds each of the model's columns: ``{"count": "Nests"}``. Braces gather
        a wide layout: ``{"occupied": "y{year}_{visit}"}``. An empty header ignores the column.
    units : mapping
        The unit in which a column is written: ``{"area": "ha"}``.
    constants : mapping
        A value for a column that the table lacks: ``{"radius": 20}``.
    recode : mapping
        Replacements for a column's values: ``{"sex": {"0": "female", "1": "male"}}``.
    keep, drop : mapping
        Use only, or leave out, the rows with these values: ``{"species": ["Boloria selene"]}``.
    drop_incomplete : bool
        Leave out, with a notice, the rows that lack a needed value, instead of refusing them.
    duplicates : {"refuse", "max", "sum", "mean", "first", "last"}
        What to do with several rows for one thing, such as one patch in one year.
    round : sequence of str
        Columns of estimates to round, where the model needs whole numbers.
    covariates : sequence of str, optional
        The further columns to read. By default, all that hold numbers.
    join : Source, optional
        A second table with more columns, matched on the model's first column, such as ``patch``.
    missing : sequence
        Further spellings of "missing", such as -999.
    date_order : {"dmy", "mdy", "ymd", "excel"}, optional
        The order of day, month and year, or Excel's day numbers (1900 system).
    date_year : int, optional
        The year of dates that are written without one.
    encoding, separator, decimal, sheet : str, optional
        Found from the file unless given.
    swapped_dates : bool, optional
        Whether a spreadsheet exchanged day and month in the dates that it converted. It is asked
        for when those stand beside dates that it left as text.
    number_rows : bool
        The rows have no ids: number them from 1.
    row_names : bool, optional
        Whether each row begins with a name that has no header, as R writes it. Found from the
        file unless given.
    visits_per_year, first_year : int, optional
        For encounter histories, and columns numbered straight through (``y.1 … y.18``): how many
        make a year, and which year is the first (1 unless given).
    groups : int or sequence of str, optional
        For a file in MARK's format, the number or the names of its columns of frequencies.
        `covariates` names the columns after them.
    drop_unknown : bool
        Leave out, with a notice, the rows of places that the patch table or the fit lacks.
    assume_effort : bool
        For captures with no table of effort: take every site to have been searched on each day
        with a capture. This biases a fit unless it is true.
    years_as_written : bool
        Accept years that look mistyped, such as 0, 1 and 80 for the years since a fire.
    merge_distance : float
        For the patches of a survey: merge those whose edges, as circles, are less than so many
        metres apart. Those that overlap are always merged.
    """

    path: Any  # pydantic checks these fields for model files, and has no schema for a DataFrame
    columns: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, str | float] = field(default_factory=dict)
    recode: Mapping[str, Mapping[str, str | float]] = field(default_factory=dict)
    keep: Mapping[str, str | float | Sequence[str | float]] = field(default_factory=dict)
    drop: Mapping[str, str | float | Sequence[str | float]] = field(default_factory=dict)
    drop_incomplete: bool = False
    duplicates: Literal["refuse", "max", "sum", "mean", "first", "last"] = "refuse"
    round: Sequence[str] = ()
    covariates: Sequence[str] | None = None
    join: Source | None = None
    missing: Sequence[str | float] = ()
    date_order: Literal["dmy", "mdy", "ymd", "excel"] | None = None
    date_year: int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    swapped_dates: bool | None = None
    number_rows: bool = False
    row_names: bool | None = None
    visits_per_year: int | None = None
    first_year: int | None = None
    groups: int | Sequence[str] | None = None
    drop_unknown: bool = False
    assume_effort: bool = False
    years_as_written: bool = False
    merge_distance: float = 0.0

    def __post_init__(self) -> None:
        for name in (*_LISTS, *_NAMES):
            object.__setattr__(self, name, as_setting(name, getattr(self, name)))

    @classmethod
    def of(cls, table: Source | str | PathLike[str] | pd.DataFrame) -> Source:
        """Wrap a path or a DataFrame; pass a Source through."""
        return table if isinstance(table, Source) else cls(table)

    def with_names(self, known: Sequence[str]) -> Source:
        """Respell the names of columns in these settings, so that they match as headers do."""
        own = [as_known(name, known) for name in (*self.columns, *self.constants)]

        def respelt(name: str) -> str:
            match = as_known(name, [*known, *own])
            return match if match in (*known, *own) else plain_name(name)

        tables = {
            option: {respelt(name): value for name, value in getattr(self, option).items()}
            for option in ("columns", "units", "constants", "recode")
        } | {
            option: {as_known(name, known): rows for name, rows in getattr(self, option).items()}
            for option in ("keep", "drop")
        }
        return replace(self, round=[respelt(name) for name in self.round], **tables)  # type: ignore[arg-type]

    def known_headers(self, column: Column) -> Sequence[str]:
        """Headers that are known to hold a column, though no setting says so. See `Sequel`."""
        return ()

    def covariate_name(self, header: str) -> str:
        """The name under which a further column is read."""
        return plain_name(header)

    @property
    def in_memory(self) -> bool:
        """Whether the table is a DataFrame rather than a file."""
        return hasattr(self.path, "columns")

    @property
    def name(self) -> str:
        """What messages call the table."""
        return "The DataFrame" if self.in_memory else str(self.path)


def as_setting(name: str, value: object) -> object:
    """Take a lone value for a list of one, and a number or a date for a name."""
    if name in _LISTS and isinstance(value, str | int | float):
        value = [value]
    if name == "covariates" and isinstance(value, list | tuple):
        return [_as_name(each) for each in value]
    if name == "columns" and isinstance(value, Mapping):
        return {column: _as_name(header) for column, header in value.items()}
    return _as_name(value) if name == "sheet" else value


def _as_name(value: object) -> object:
    return str(value) if isinstance(value, Real | datetime.date) else value

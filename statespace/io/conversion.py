"""From named columns of text to typed columns in the model's units."""

from __future__ import annotations

import datetime
import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.io import cells, dates, units, years
from statespace.io.cells import CellError
from statespace.io.faults import EXAMINED
from statespace.io.faulty_cells import FaultyColumn, refusal
from statespace.io.kinds import by_kind
from statespace.io.layout import Layout
from statespace.io.remedies import setting, toml
from statespace.io.source import Column, Source
from statespace.io.wording import some

# Remarks on a file's form go to the log; notices, which stay with the data, are about its content.
log = logging.getLogger("statespace")

_NUMERIC = ("number", "integer", "count")
_LARGEST_WHOLE = 1e15  # beyond this a float no longer holds every whole number
_MAY_BE_DATES = ("visit", "survey")  # labels for which a date serves well
_TOLD_APART_BY_CASE = ("individual", "patch", "site", "place", "network", "species", "site_class")
_AS_WRITTEN = "Years that are right as they stand need the setting years_as_written = true."
_INFINITE = ("inf", "infinity", "∞")
_SENTINELS = (-999.0, -9999.0)


class Converter:
    """Converts a table's columns, judging decimal marks and date order from all of them.

    Each distinct text is parsed once, which keeps long tables quick.
    """

    def __init__(self, source: Source, layout: Layout, columns: Sequence[Column]) -> None:
        self.source, self.layout = source, layout
        self.units: dict[str, str] = {}
        self._distinct: dict[str, tuple[np.ndarray, list[str | None]]] = {}
        self._typed: dict[str, set[str]] = {}
        self._marks = {
            column.name: cells.decimal_marks(self.texts(column))
            for column in columns
            if column.kind in _NUMERIC
        }
        dated = [text for column in columns if column.kind == "date" for text in self.texts(column)]
        self._date_order = source.date_order or dates.proven_order(dated)
        if source.swapped_dates is None:
            self._check_half_converted(dated)

    def cell_texts(self, column: Column) -> np.ndarray:
        """The text of each row, and "" where it is missing."""
        codes, texts = self._factorize(column)
        return np.array([text or "" for text in texts], dtype=object)[codes]

    def texts(self, column: Column) -> list[str]:
        """The distinct values of a column that are not missing."""
        return [text for text in self._factorize(column)[1] if text is not None]

    def convert(self, column: Column) -> pd.Series:
        """Parse a column, or name the first row that cannot be."""
        codes, texts = self._factorize(column)
        if column.kind == "level":  # nothing in it is refused until a formula uses it
            return pd.Series(np.array(texts, dtype=object)[codes], dtype=object)
        self._refuse_merged_amounts(column)
        if column.kind == "text":
            self._check_labels(column)
            return pd.Series(np.array(self._labels(column, texts), dtype=object)[codes])
        scale, marks = self._scale(column), self._decimal_marks(column)
        values: list[float | datetime.date | None] = []
        errors: dict[int, CellError] = {}
        typed = self._typed[column.name]
        for code, text in enumerate(texts):
            try:
                own = {"."} if text in typed else marks
                values.append(None if text is None else self._parse(text, column, scale, own))
            except CellError as error:
                values.append(None)
                errors[code] = error
                if len(errors) >= EXAMINED:
                    break
        if errors:
            raise self._refusal(column, errors)
        if column.kind in ("year", "date") or column.name == "year":
            self._check_years(column, values)
        if column.kind == "number" and (odd := set(_SENTINELS).intersection(values)):
            self.layout.notices.append(
                f"{column.name} holds {min(odd):g}, which was read as a number. If it means "
                '"not recorded", add it to the `missing` setting.'
            )
        dtype = "datetime64[s]" if column.kind == "date" else float
        return pd.Series(np.array(values, dtype=dtype)[codes])

    def _refusal(self, column: Column, errors: dict[int, CellError]) -> InputError:
        """The error for the cells that hold some of a column's distinct texts."""
        faulty = FaultyColumn(column, self._factorize(column)[0], errors)
        return refusal(self.source.name, self.layout, [faulty])

    def _check_half_converted(self, texts: list[str]) -> None:
        found = dates.half_converted(texts, self.source.date_order)
        if found is None:
            return
        doubt = (
            f"a spreadsheet may have swapped day and month: {found[1]!r} is text, while every date "
            f"that is stored as one, such as {found[0]}, has a day of 12 or less. That happens "
            "when it expects the other order. Check against your records. To swap them back, "
            + setting("swapped_dates = true")
            + "; false says that they are right."
        )
        if self.layout.sheet.separator is None:  # typed cells, which only a program converts
            raise InputError(f"{self.source.name}: {doubt}")
        self.layout.notices.append(f"Check the dates: {doubt}")

    def _refuse_merged_amounts(self, column: Column) -> None:
        """A label or a covariate can hold for several rows, but the same animals or land cannot."""
        amount = "count" if column.kind == "count" else column.name
        if not self.layout.sheet.merged or amount not in ("count", "area"):
            return
        headers = {self.layout.headers.get(column.name), *self.layout.origins.get(column.name, ())}
        counted = set(filter(cells.readings, self.texts(column))) - {"0"}
        for merged in self.layout.sheet.merged:
            here = not headers.isdisjoint(map(cells.clean, merged.headers))
            if here and merged.text in counted and np.isin(merged.rows, self.layout.rows).any():
                raise InputError(
                    f"{self.source.name}, row {merged.rows[0]}: the {amount} {merged.text} is in "
                    f"merged cells ({merged.reference}), so it could be their total or that of "
                    f"each. Unmerge them, and give each its own {amount} or leave it empty."
                )

    def _check_labels(self, column: Column) -> None:
        """Any text can be a label, so a spreadsheet's damage would pass for another site."""
        texts = self._factorize(column)[1]
        errors = {
            code: cells.error_for(text)
            for code, text in enumerate(texts)
            if text and cells.is_error(text)
        }
        if errors:
            raise self._refusal(column, errors)
        self._note_case(column)
        dated = {code: t for code, t in enumerate(texts) if t and dates.looks_converted(t)}
        if not dated or column.name in _MAY_BE_DATES:
            return
        advice = (
            "A spreadsheet makes dates of labels such as 1-3 and MAR1. Format the column as text "
            "and type them again, or restore them with the `recode` setting."
        )
        typed = [code for code, text in dated.items() if cells.is_iso_date(text)]
        if typed and self.layout.sheet.title and len(dated) < len(self.texts(column)):
            error = CellError(f"is a date among labels. {advice}")
            raise self._refusal(column, dict.fromkeys(typed, error))
        self.layout.notices.append(
            f"Check the labels of {column.name} that look like dates ({some(dated.values())}): two "
            f"may have become one. {advice}"
        )

    def _note_case(self, column: Column) -> None:
        """M1 for m1 would make two animals of one, but some studies do mark both."""
        if column.name not in _TOLD_APART_BY_CASE:
            return
        labels = dict.fromkeys(self.texts(column))
        if alike := [" and ".join(kind) for kind in by_kind(column.name, labels) if kind[1:]]:
            self.layout.notices.append(
                f"Labels of {column.name} that differ only in case were kept apart "
                f"({some(alike)}). If they are one, correct them, or use the `recode` setting."
            )

    def _check_years(self, column: Column, values: list[float | datetime.date | None]) -> None:
        if self.source.years_as_written:
            return
        texts = self._factorize(column)[1]
        found = {
            code: value.year if isinstance(value, datetime.date) else int(value)
            for code, value in enumerate(values)
            if value is not None
        }
        if column.kind == "year" and dates.are_misformatted_years(self.texts(column)):
            error = CellError("seems to be a year formatted as a date. Format it as a number.")
            raise self._refusal(column, dict.fromkeys(found, error))
        if full := years.in_full(found.values()):
            recode = {texts[code]: full[year] for code, year in found.items()}
            raise InputError(
                f"{self.source.name}: the years seem to have two digits, which would put "
                f"{min(full):02} some {max(full) - min(full)} years before {max(full)}. Write each "
                f"year in full, or {setting(f'recode = {toml({column.name: recode})}')}. "
                + _AS_WRITTEN
            )
        doubt = years.doubt_about(found.values())
        if doubt and doubt.certain:
            error = CellError(f"is not a plausible {column.kind}: {doubt.text} {_AS_WRITTEN}")
            strays = (code for code, year in found.items() if year in doubt.years)
            raise self._refusal(column, dict.fromkeys(strays, error))
        if doubt and doubt.text not in self.layout.notices:
            self.layout.notices.append(doubt.text)

    def _factorize(self, column: Column) -> tuple[np.ndarray, list[str | None]]:
        if column.name not in self._distinct:
            codes, distinct = pd.factorize(self.layout.cells[column.name])
            replacements = self.source.recode.get(column.name, {})
            recode = cells.recoding(replacements)
            self._typed[column.name] = {
                text
                for text in (*distinct, *map(cells.as_text, replacements.values()))
                if isinstance(text, cells.TypedNumber)
            }
            missing = {""}.union(*map(cells.spellings, self.source.missing))
            # "NA" is a fine name for a patch, so it is missing only where a label may be.
            usual = column.kind != "text" or column.missing
            # And "None" is a fine level for grazing or shade.
            kept = "None" if column.kind == "level" else None
            texts = (recode.get(text, text) for text in map(cells.clean, distinct))
            self._distinct[column.name] = (
                codes,
                [
                    None if t in missing or (usual and t != kept and cells.is_missing(t)) else t
                    for t in texts
                ],
            )
        return self._distinct[column.name]

    def _labels(self, column: Column, texts: list[str | None]) -> list[str | None]:
        present = self.texts(column)
        accented = next((text for text in present if not text.isascii()), None)
        if accented and (guess := self.layout.sheet.guessed_encoding):
            log.warning(
                "%s is not UTF-8, and was read as %s. If %r is misspelt, %s.",
                *(self.source.name, guess, accented, setting("encoding")),
            )
        # Ids that passed through a column of floats: 1.0, 2.0. Beside 1.1 they would be names.
        if all(text.endswith(".0") and text[:-2].isdecimal() for text in present):
            return [text and text[:-2] for text in texts]
        return texts

    def _scale(self, column: Column) -> tuple[float, float]:
        header = self.layout.headers.get(column.name, "")
        unit = self.source.units.get(column.name) or units.split_header(header, column.unit)[1]
        if unit is None:
            return 1.0, 0.0
        self.units[column.name] = unit
        if column.unit is None:
            return 1.0, 0.0
        scale = units.conversion(unit, column.unit)
        if scale is None:
            raise InputError(
                f"{self.source.name}: {column.name} is said to be in {unit!r}, which cannot be "
                f"turned into {column.unit}. To name its unit, if that is {column.unit}, "
                + setting(f'units.{column.name} = "{column.unit}"')
                + "."
            )
        return scale

    def _decimal_marks(self, column: Column) -> set[str]:
        """The marks under which to read a value such as 1,250 in this column."""
        if self.source.decimal:
            return {self.source.decimal}
        if self.layout.sheet.title and self._text_is_in_doubt(column):
            return set()
        if own := self._marks.get(column.name):
            return own
        proven = set().union(*self._marks.values())
        separator = self.layout.sheet.separator
        if separator in (",", None):  # typed cells, too, are written with points
            proven.add(".")
        if proven:
            return proven
        # With no proof, trust only the mark that goes with the separator.
        usual, other = (",", ".") if separator == ";" else (".", ",")
        return set() if any(other in text for text in self.texts(column)) else {usual}

    def _text_is_in_doubt(self, column: Column) -> bool:
        """Whether a workbook's text, such as 1.204, would be read unlike the numbers beside it.

        Its stored numbers have no marks, so they cannot prove those of its text. But among whole
        numbers 1.204 may well be 1204, and among fractions 1,204 may well not be.
        """
        typed, proven = self._typed[column.name], self._marks.get(column.name, set())
        marked = [text for text in self.texts(column) if "." in text or "," in text]
        twofold = {t for t in marked if len(set(cells.readings(t).values())) > 1} - typed
        if not proven and typed.isdisjoint(marked):
            whole = any(text.isdecimal() and len(text) > 2 for text in self.texts(column))
            return whole and any("." in text for text in twofold)
        grouped = any("," in text and cells.decimal_marks([text]) == {"."} for text in marked)
        return "," not in proven and not grouped and any("," in text for text in twofold)

    def _parse(
        self, text: str, column: Column, scale: tuple[float, float], marks: set[str]
    ) -> float | datetime.date:
        if cells.is_error(text) or text.startswith("###"):  # the last, for a column too narrow
            raise cells.error_for(text)
        if column.maximum == np.inf and text.casefold() in _INFINITE:
            return np.inf
        if column.kind == "flag":
            return cells.parse_flag(text)
        if column.kind == "date":
            date = dates.parse_date(text, self._date_order, self.source.date_year)
            swap = self.source.swapped_dates and dates.is_converted(text, self._date_order)
            return dates.swapped(date) if swap else date
        if column.kind == "year":
            return self._year(text)
        value = cells.parse_number(text, marks) * scale[0] + scale[1]
        if column.kind != "number" and column.name in self.source.round:
            value = float(np.floor(value + 0.5))
        lowest = 0 if column.kind == "count" and column.minimum is None else column.minimum
        if lowest is not None and value < lowest:
            fault = "negative" if lowest == 0 else f"below {lowest:g}"
            raise cells.NoValueError(f"is {fault}. Correct it.")
        if column.maximum is not None and value > column.maximum:
            raise CellError(f"is above {column.maximum:g}. Correct it, or check its unit.")
        if abs(value) > (1e100 if column.kind == "number" else _LARGEST_WHOLE):
            raise CellError("is impossibly large. Correct it.")
        if column.kind != "number" and not value.is_integer():
            raise CellError(
                "is not a whole number. Correct it, or if the column holds estimates "
                + setting(f'round = ["{column.name}"]')
                + "."
            )
        return value

    def _year(self, text: str) -> float:
        for value in cells.readings(text).values():
            if value.is_integer() and 0 <= value <= 9999:
                return value
        try:
            return dates.parse_year(text, self._date_order, self.source.date_year)
        except CellError:
            raise CellError("is not a year or a date. Write the year in full, as 2021.") from None

"""Several rows for one thing: what tells them apart, and how they may be combined.

Rows that share a key are seldom a slip. They are more often species, methods or visits in a column
that the model does not know, and adding those up gives numbers that look fine and mean nothing.
So the other columns are searched for the cause before any remedy is offered.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from statespace.io.candidates import are_dates
from statespace.io.cells import clean, is_missing, readings
from statespace.io.kinds import by_kind
from statespace.io.layout import Layout
from statespace.io.remedies import toml
from statespace.io.sheets import as_text
from statespace.io.source import WHOLE, Column
from statespace.io.table import Table
from statespace.io.wording import some

#: The values of `duplicates` that make sense for a table that has this column, the best first.
Combining = Mapping[str, Sequence[str]]

# What a column is about, from a word of its header. The first that fits counts.
_SUBJECTS = {
    "remark": "notes?|comments?|remarks?",
    "species": "species|binomial|taxon|taxa|spp?|genus|scientific|common|latin",
    "effort": "effort|hours|minutes|duration|nights|traps|length",
    "visit": "visit|date|day|doy|week|month|round|occasion|replicate|rep|time|session|observer",
    "method": "survey|method|units?|gear|protocol|source|platform",
    "class": "sex|age|stage",
    "site": "id|site|location|locality|place|plot|patch|transect|station|population|colony|name",
}
_IN_WORDS = {
    "max": "To take the largest",
    "mean": "To take their mean",
    "sum": "If they are parts of one total, to add them up",
    "first": "To keep the first in the file",
    "last": "To keep the last",
}


class Duplicates:
    """The rows of a table that share a key.

    Parameters
    ----------
    table : Table
    layout : Layout
        The same table as text, with the columns that the model does not read.
    wanted : sequence of str
        The columns that identify a row, of which the table may lack some.
    columns : sequence of Column
        The model's columns that the table has.
    """

    def __init__(
        self, table: Table, layout: Layout, wanted: Sequence[str], columns: Sequence[Column]
    ) -> None:
        self.table, self.wide = table, bool(layout.origins)
        self.key = [name for name in wanted if name in table]
        self.absent = [name for name in wanted if name not in table]
        if "detections" in table and "visits" in table:  # totals, which are of no single visit
            self.absent = [name for name in self.absent if name != "visit"]
        self.kinds = {column.name: column.kind for column in columns}
        self.groups = table.frame.groupby(self.key, sort=False, dropna=False)
        self.group = self.groups.ngroup()
        self.repeated = self.group.duplicated()
        self.headers = layout.headers
        position = np.searchsorted(layout.rows, table.rows)
        others = [name for name in layout.others if name not in layout.origins]
        if (
            "year" in self.key
            and "year" in layout.headers
            and are_dates(layout.cells["year"].tolist())
        ):
            others.insert(0, "year")  # as written, which says more than the year
        self.others = pd.DataFrame(
            {name: layout.cells[name][position] for name in others}, table.frame.index
        )
        self.differing = [name for name in others if self._differs(self.others[name]).any()]
        self.dated = [
            name
            for name in self.differing
            if _subject(name) in ("visit", "unknown") and are_dates(self.others[name].tolist())
        ]

    def refuse(self, combining: Combining) -> None:
        """Raise `InputError`, with the remedies that suit these rows."""
        rows = self.table.rows
        first = pd.Series(rows).groupby(self.group).transform("first")

        def cause(row: pd.Series) -> str:
            what = ", ".join(f"{name} {as_text(row[name])}" for name in self.key)
            if first[row.name] == rows[row.name]:
                return f"{what} has duplicate values in this row, one for each visit."
            return f"{what} is a duplicate of row {first[row.name]}."

        # A row of a wide table is named once, not for each of its years.
        again = pd.Series(rows).where(self.repeated).duplicated()
        self.table.refuse(self.repeated & ~again, cause, self._remedies(combining))

    def combine(self, how: str) -> None:
        """Make one row of each group, and say what was lost by it."""
        table, lost, move = self.table, [], self._move()
        warnings = self._warnings(how)
        pick = "last" if how == "last" else "first"
        for name in table.frame.columns.difference(self.key):
            kind, method = self.kinds.get(name), how
            is_label = kind is None and not pd.api.types.is_numeric_dtype(table[name])
            if how in ("first", "last") or kind in ("text", "date", "year") or is_label:
                method = pick
                if kind and (differs := self._differs(table[name].dropna())).any():
                    lost.append(f"{name} (rows {some(table.rows[differs.index[differs]])})")
            elif kind in (None, "flag"):  # a covariate is averaged; seen once is seen
                method = "max" if kind else "mean"
            elif how == "sum" and self._is_position(name):
                method = "median"
            values = self.groups[name]
            combined = values.transform(method).where(values.transform("count") > 0)
            if kind in WHOLE and method == "mean":
                combined = np.floor(combined + 0.5).astype(table[name].dtype)
            table.frame[name] = combined
        measured = any(
            kind not in ("text", "date", "year")
            for name, kind in self.kinds.items()
            if name not in self.key
        )
        done = f"combined by their {how}" if measured and how != pick else f"cut to the {pick}"
        table.notices.append(
            f"As asked, rows with the same {' and '.join(self.key)} were {done} "
            f"({len(table):,} rows became {(~self.repeated).sum():,})."
            + (f" They differ in {' and '.join(lost)}, and the {pick} was kept." if lost else "")
            + (" The moves between those patches were dropped." if move else "")
        )
        table.notices[:0] = warnings  # first, since a report opens with the first notice
        table.keep_rows(~self.repeated, "duplicates" if done.startswith("cut") else "")

    def _differs(self, values: pd.Series) -> pd.Series:
        """For each row, whether its group holds more than one value."""
        return values.groupby(self.group[values.index]).transform("nunique") > 1

    def _is_position(self, name: str) -> bool:
        return name in ("x", "y", "lon", "lat") or (name == "distance" and "count" in self.table)

    def _move(self) -> bool:
        """Whether one animal is in two patches at one time."""
        animals = "individual" in self.key and "patch" in self.table
        return animals and bool(self._differs(self.table["patch"]).any())

    def _about(self, *subjects: str) -> list[str]:
        """The unread columns on these subjects in which the duplicates differ."""
        dated = self.dated if "visit" in subjects else []
        return dated + [
            n for n in self.differing if n not in self.dated and _subject(n) in subjects
        ]

    def _separates(self, name: str) -> bool:
        filled = not any(is_missing(clean(text)) for text in self.others[name].unique())
        return filled and not pd.concat([self.group, self.others[name]], axis=1).duplicated().any()

    def _sizes(self) -> tuple[int, int]:
        """The fewest and the most rows with a result that any group has."""
        measured = [n for n in ("count", "occupied", "distance") if n in self.table]
        sizes = self.groups[measured[0]].count() if measured else self.groups.size()
        sizes = sizes[sizes > 0]
        return (sizes.min(), sizes.max()) if len(sizes) else (0, 0)

    def _remedies(self, combining: Combining) -> str:
        table = self.table
        copies = table.frame[list(self.kinds)].duplicated().equals(self.repeated)
        if copies and not self.differing and not self.wide:
            once = table.setting('duplicates = "first"')
            return f"They are copies. Remove them, or to read each once {once}."
        methods = next((ways for name, ways in combining.items() if name in table), None)
        for name in self._about("site") if "site" in self.absent else ():
            if self._separates(name) and (self.wide or _recurs(self.others[name])):
                return self._own_column("site", name, "If each is a population of its own")
        for name in self._about("species"):
            if "species" in self.absent and self._separates(name):
                return self._own_column("species", name, "To read each as a series")
            return self._keep_one(name, "Species must not be combined.")
        if methods is None:
            return self._ways_to_combine(("first", "last"))
        for name in self._about("method"):
            if "visit" in self.absent and self._separates(name) and _numbered(self.others[name]):
                return self._own_column("visit", name, "If they are repeat visits")
            one = self._keep_one(
                name, "Surveys of different kinds have different scales, and must not be combined."
            )
            if "survey" in self.absent and self._separates(name):
                remedy = table.setting(f"columns.survey = {toml(self.headers[name])}")
                return f"{one} To fit all as surveys of one population, {remedy}."
            return one
        for name in self._about("visit") if "visit" in self.absent else ():
            if self._separates(name):
                return self._own_column("visit", name, "If they are repeat visits")
        for name in self.dated if "visit" in self.absent else ():
            visits = self._own_column("visit", name, "If they are repeat visits")
            return f"{visits} Rows that share a date, or lack one, must then be settled too."
        if self.wide and "site" in self.absent and len(set(table.rows)) > 1:
            for name in self.differing:
                if self._separates(name) and not all(map(readings, self.others[name])):
                    return self._own_column("site", name, "If each is a population of its own")
            return f"If each row is a site, to number them {table.setting('number_rows = true')}."
        for name in self._about("site", "unknown"):
            texts = self.others[name]
            if _recurs(texts) and not all(map(readings, texts.unique())) and self._separates(name):
                return self._keep_one(name, "They may not be of one kind, so do not combine them.")
        for name in self._about("class"):
            one = self._keep_one(name, "Combining them pools these.")
            return f"{one} {self._ways_to_combine(methods)}"
        return self._ways_to_combine(methods)

    def _own_column(self, role: str, name: str, condition: str) -> str:
        header = self.headers[name]
        remedy = self.table.setting(f"columns.{role} = {toml(header)}")
        return f"The rows differ in {header!r}. {condition}, {remedy}."

    def _keep_one(self, name: str, warning: str) -> str:
        values = [text for text in dict.fromkeys(map(clean, self.others[name])) if text]
        remedy = self.table.setting(f"keep = {toml({name: by_kind(name, values)[0]})}")
        return (
            f"The rows differ in {self.headers[name]!r} ({some(values)}). {warning} To read one "
            f"of them, {remedy}."
        )

    def _ways_to_combine(self, methods: Sequence[str]) -> str:
        fewest, most = self._sizes()
        sentences = ["Correct or remove them."]
        if self._move():
            sentences = ["The model takes one capture a day, so a move within a day is dropped."]
        if "mean" in methods and "sum" in methods and (fewest < most or self._about("effort")):
            # The largest of many counts is larger too, so only the mean is fair.
            methods = ["mean"]
            sentences.append(
                f"The number of rows varies ({fewest} to {most}), so a total would follow effort."
                if fewest < most
                else "The rows differ in effort, which a total would follow."
            )
        for method in methods:
            remedy = self.table.setting(f'duplicates = "{method}"')
            sentences.append(f"{_IN_WORDS[method]}, {remedy}.")
        if self.absent and not set(self.absent) & {"day", "date"}:
            sentences.append(f"If they differ in {' or '.join(self.absent)}, add that column.")
        return " ".join(sentences)

    def _warnings(self, how: str) -> list[str]:
        warnings = [
            f"Rows that differ in {self.headers[name]!r} ({some(self.others[name].unique())}) "
            "were combined, as if they were of one kind. To read just one, use the `keep` setting."
            for name in self._about("species", "method")
        ]
        visits = [n for n in self._about("visit") if n in self.dated or self._separates(n)]
        for name in visits[:1] if "visit" in self.absent else ():
            header = self.headers[name]
            remedy = self.table.setting(f"columns.visit = {toml(header)}")
            warnings.append(
                f"Rows that differ in {header!r} were made one, so the repeat visits are lost, and "
                f"with them what they say of detection. To keep them, {remedy}."
            )
        if how not in ("sum", "max") or "visits" in self.table:
            return warnings
        fewest, most = self._sizes()
        if fewest < most and ("count" in self.table or "occupied" in self.table):
            warnings.append(
                f"The number of rows that were combined varies, from {fewest} to {most}. Their "
                f"{how} rises with that number, so a change of effort will look like a change in "
                "the population."
            )
        elif how == "sum" and (effort := self._about("effort")):
            warnings.append(
                f"Rows of unequal effort ({self.headers[effort[0]]!r}) were added up, so a change "
                "of effort will look like a change in the population."
            )
        return warnings


def _subject(name: str) -> str:
    for subject, words in _SUBJECTS.items():
        if re.search(rf"(^|_)({words})(id|name|no)?(_|$)", name):
            return subject
    return "unknown"


def _numbered(texts: pd.Series) -> bool:
    return all(clean(text).isdecimal() for text in texts.unique())


def _recurs(texts: pd.Series) -> bool:
    """Whether the values recur, unlike remarks and the numbers of records."""
    return texts.nunique() <= 0.75 * len(texts)

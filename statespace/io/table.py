"""A table as read, through which a model's reader refuses rows and offers remedies."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
import pandas as pd

from statespace.errors import InputError
from statespace.io.candidates import Spare, guess
from statespace.io.faults import EXAMINED, LISTED, RowsError, word_faults
from statespace.io.receipts import Receipt
from statespace.io.remedies import Adviser, toml
from statespace.io.source import Column


@dataclass
class Table:
    """A table as read. ``table["count"]`` is a column, and ``"spring" in table`` asks for one.

    Attributes
    ----------
    name : str
        The file's name, for messages.
    frame : pandas.DataFrame
        The columns under the model's names and in its units.
    rows : numpy.ndarray
        For each label of the frame's index, the row's number in the file.
    notices : list of str
        What the user should be told, without file names. They belong in the data's notices.
    covariates : list of str
        The further columns that were read: numbers, and text if the reader asked for it.
    units : dict
        The units that the header or the source stated, before conversion.
    left_out : pandas.DataFrame
        The rows that `drop_incomplete` removed.
    found : str
        A sentence that lists the file's headers, for messages.
    headers : dict
        The header in the file of each column that was read from one.
    adviser : Adviser
        Words the remedies that are settings of this input.
    receipt : Receipt
        What became of each row and column. A reader tells it of any that it passes over.
    spare : mapping
        The first cells under each header that is not one of the model's columns.
    had_fillers : list of str
        The covariates that held words in rows without a result, which were emptied.
    """

    name: str
    frame: pd.DataFrame
    rows: np.ndarray
    notices: list[str] = field(default_factory=list)
    covariates: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)
    found: str = ""
    headers: dict[str, str] = field(default_factory=dict)
    adviser: Adviser = field(default_factory=Adviser, repr=False)
    receipt: Receipt = field(default_factory=Receipt, repr=False)
    spare: Spare = field(default_factory=dict, repr=False)
    had_fillers: list[str] = field(default_factory=list)

    def __getitem__(self, column: str) -> pd.Series:
        return self.frame[column]

    def __contains__(self, column: str) -> bool:
        return column in self.frame

    def __len__(self) -> int:
        return len(self.frame)

    def setting(self, *lines: str) -> str:
        """Word a remedy that is a setting of this input, given as lines of TOML."""
        return self.adviser.setting(*lines)

    def error(self, message: str) -> InputError:
        """An error about the table as a whole."""
        return self.adviser.with_python(InputError(f"{self.name}: {message}"))

    def lacks(self, column: str) -> NoReturn:
        """Raise `InputError` for a column that turns out to be needed."""
        raise self.error(f"there is no column {column!r}. {self.found} Add or rename it.")

    def where_to_find(self, *columns: Column) -> str:
        """A sentence that offers spare columns for these; empty if none seems to suit."""
        clauses, lines = guess(columns, self.spare)
        return f" If {', and '.join(clauses)}, {self.setting(*lines)}." if lines else ""

    def leaving_out(self, column: str, ids: Iterable[str]) -> str:
        """A sentence that offers to drop these ids; empty if that is no remedy."""
        ids = list(dict.fromkeys(ids))
        if column not in self.headers or not 0 < len(ids) <= LISTED or self[column].isin(ids).all():
            return ""
        return f"To leave them out, {self.setting(f'drop = {toml({column: ids})}')}."

    def keep_rows(self, wanted: pd.Series, why: str = "left out as asked") -> None:
        """Keep these rows alone, and label them afresh from 0.

        `why` says in the account why the others are unused. It is empty if they were used up.
        """
        dropped, self.rows = (self.rows[self.frame.index[rows]] for rows in (~wanted, wanted))
        if why:
            self.receipt.pass_over_rows(np.setdiff1d(dropped, self.rows), why)
        self.frame = self.frame[wanted].reset_index(drop=True)

    def refuse(
        self,
        faulty: pd.Series | np.ndarray | Sequence[bool],
        message: str | Callable[[pd.Series], str],
        remedy: str = "",
    ) -> None:
        """Raise `InputError` that lists the faulty rows, if there are any.

        Parameters
        ----------
        faulty : boolean Series or array
            Over the rows of `frame`; a Series may cover just some of them.
        message : str or callable
            The cause and the remedy, or a function that words them from a row's values.
        remedy : str, optional
            A further remedy, for all the rows together.
        """
        index = faulty.index if isinstance(faulty, pd.Series) else self.frame.index
        labels = index[np.asarray(faulty, dtype=bool)]
        if not len(labels):
            return
        faults = [
            (self.rows[label], message if isinstance(message, str) else message(row))
            for label, row in self.frame.loc[labels[:EXAMINED]].astype(object).iterrows()
        ]
        rows = set(self.rows[labels].tolist())
        error = RowsError(word_faults(self.name, faults, len(rows), remedy), rows)
        raise self.adviser.with_python(error)

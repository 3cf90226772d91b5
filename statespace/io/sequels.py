"""Tables that are given to a run later, and may keep the headers that the run was read with."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

from statespace.io.account import Account, TableAccount
from statespace.io.names import key, plain_name
from statespace.io.source import Column, Source
from statespace.io.units import split_header


@dataclass(frozen=True, eq=False)
class Sequel(Source):
    """A source that follows on from the tables of a run. Its own settings come first.

    Attributes
    ----------
    fitted_headers : mapping
        The headers from which the run read each column.
    fitted_covariates : collection of str
        Which of those columns are covariates.
    """

    fitted_headers: Mapping[str, Sequence[str]] = field(default_factory=dict)
    fitted_covariates: Collection[str] = ()

    @classmethod
    def after(
        cls, source: Source, account: Account, covariates: Collection[str], input_name: str = ""
    ) -> Sequel:
        """The same table and settings, following the run's input of this name; by default, all."""
        tables = [_headers(each) for each in account.tables if input_name in ("", each.input)]
        # A header may mean something else in a table of places, so the yearly tables have the say.
        yearly = {name for table in tables if "year" in table for name in table}
        taken = {key(text) for table in tables if "year" in table for text in table.values()}
        headers: dict[str, list[str]] = {}
        for table in tables:
            for name, header in table.items():
                if "year" in table or (name not in yearly and key(header) not in taken):
                    headers.setdefault(name, []).append(header)
        settings = {each.name: getattr(source, each.name) for each in dataclasses.fields(Source)}
        return cls(**settings, fitted_headers=headers, fitted_covariates=covariates)

    def known_headers(self, column: Column) -> Sequence[str]:
        if column.name in self.columns or column.name in self.constants:
            return ()
        # The run may have had its unit from a setting, without which hectares would pass for m².
        needs_unit = column.unit and column.name not in self.units
        return [
            header
            for header in self.fitted_headers.get(column.name, ())
            if not needs_unit or split_header(header, column.unit)[1]
        ]

    def covariate_name(self, header: str) -> str:
        for name in self.fitted_covariates:
            if key(header) in map(key, self.fitted_headers.get(name, ())):
                return name
        return plain_name(header)


def _headers(table: TableAccount) -> dict[str, str]:
    """The header of each column that was read from just one."""
    sources = Counter(column.name for column in table.columns)
    return {c.name: c.header for c in table.columns if c.name and sources[c.name] == 1}

"""The columns of a design matrix: which there are, and the names of their slopes."""

from __future__ import annotations

import itertools
import re
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

import pandas as pd

from statespace.io.names import key
from statespace.models.covariates import slope_name
from statespace.models.formulas.codings import Coding, Levels
from statespace.models.formulas.levels import likeness
from statespace.models.formulas.terms import Formula, Term, Variable


class Part(NamedTuple):
    """One column of a variable. `level` names it, if the variable has several."""

    variable: Variable
    column: int = 0
    level: str | None = None

    @property
    def label(self) -> str:
        """Such as ``habitat[heath]``."""
        return self.variable.label if self.level is None else f"{self.variable.label}[{self.level}]"


class Slope(NamedTuple):
    """A column of the design matrix, which is the product of its `parts`."""

    name: str
    term: Term
    parts: tuple[Part, ...]

    @property
    def label(self) -> str:
        """Such as ``habitat[heath]:rain``."""
        return ":".join(part.label for part in self.parts)


def slopes_of(
    target: str | None, formula: Formula, codings: Mapping[Variable, Coding]
) -> tuple[Slope, ...]:
    """The slopes of a formula. A variable that has no coding yet is taken for a number."""
    factors = frozenset(each for each, coding in codings.items() if isinstance(coding, Levels))
    slopes = []
    for term, blocks in zip(formula.terms, _blocks(formula.terms, factors), strict=True):
        for block in blocks:
            choices = [_parts(each, codings.get(each), reduced) for each, reduced in block]
            for parts in itertools.product(*choices):
                label = ":".join(part.label for part in parts)
                slopes.append(Slope(storable(slope_name(target, label)), term, parts))
    return tuple(slopes)


def storable(name: str) -> str:
    """NetCDF takes a slash for a folder, and PyMC two colons for a model within a model."""
    return re.sub(":{2,}", ":", name.replace("/", "÷"))


def name_key(name: str) -> tuple[str, ...]:
    """What must agree for two names of a slope to be one. Signs and points count in a level."""
    pieces = re.split(r"\[(.*?)\]", storable(name))
    return tuple(likeness(piece) if i % 2 else key(piece) for i, piece in enumerate(pieces))


def _parts(variable: Variable, coding: Coding | None, reduced: bool) -> list[Part]:
    if isinstance(coding, Levels):
        reference = coding.reference(variable)
        parts = [Part(variable, i, level) for i, level in enumerate(coding.levels)]
        return [part for part in parts if not (reduced and part.column == reference)]
    if variable.kind in ("poly", "spline"):
        return [Part(variable, i, str(i + 1)) for i in range(variable.size)]
    return [Part(variable)]


#: Variables whose columns are multiplied, each with whether it goes without its reference level.
_Block = list[tuple[Variable, bool]]


@lru_cache(maxsize=256)
def _blocks(terms: tuple[Term, ...], factors: frozenset[Variable]) -> list[list[_Block]]:
    """For each term, the blocks of columns that give the matrix full rank.

    In ``rain + habitat:rain`` the reference has no column, and in ``habitat:rain`` it has.
    Formulaic decides, by building the matrix of a table of stand-ins. The real columns are
    multiplied apart from it, so that each keeps the level at which it was recorded.
    """
    if not any(len(term.variables) > 1 and factors & set(term.variables) for term in terms):
        return [[[(variable, True) for variable in term.variables]] for term in terms]
    from formulaic import Formula as LibraryFormula

    names = {variable: f"v{i}" for i, variable in enumerate(Formula(terms).variables)}
    table = pd.DataFrame(
        {
            name: pd.Categorical(["a", "b"]) if v in factors else [1.0, 2.0]
            for v, name in names.items()
        }
    )
    written = [":".join(names[variable] for variable in term.variables) for term in terms]
    matrix = LibraryFormula(" + ".join(["1", *written]), _ordering="none").get_model_matrix(table)
    blocks = []
    for term, encoded in zip(terms, matrix.model_spec.structure[1:], strict=True):
        scopes = [{f.factor.expr: f.reduced for f in each.factors} for each in encoded.scoped_terms]
        blocks.append(
            [
                [(v, scope[names[v]]) for v in term.variables if names[v] in scope]
                for scope in scopes
            ]
        )
    return blocks

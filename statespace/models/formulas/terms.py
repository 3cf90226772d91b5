"""What a formula says, before it meets any data: its variables, terms and groups."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from statespace.models.formulas.expressions import Expression, columns_in, written


@dataclass(frozen=True)
class Variable:
    """One ingredient of a term: ``height``, ``log(area)``, ``C(habitat)`` or ``poly(rain, 2)``.

    Attributes
    ----------
    kind : str
        A "column" is a number or a factor, as the data have it. A "number" is computed.
    expression : Expression
    label : str
        What its slopes are named after.
    size : int
        The number of columns of a polynomial or a spline.
    reference : str, optional
        The level of a factor against which the others are measured, if not the first.
    """

    kind: Literal["column", "number", "factor", "poly", "spline", "offset"]
    expression: Expression
    label: str
    size: int = 1
    reference: str | None = None

    @classmethod
    def of_column(cls, name: str) -> Variable:
        """A column as it stands."""
        return cls("column", name, name)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data from which it is computed."""
        return columns_in(self.expression)

    @property
    def quantity(self) -> str:
        """What is standardised or expanded: ``log(area)`` for ``poly(log(area), 2)``."""
        return written(self.expression)


@dataclass(frozen=True)
class Term:
    """A variable, or the interaction of several."""

    variables: tuple[Variable, ...]

    @property
    def label(self) -> str:
        """Such as ``habitat:log(area)``."""
        return ":".join(variable.label for variable in self.variables)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data from which it is computed."""
        return tuple(dict.fromkeys(name for each in self.variables for name in each.columns))


@dataclass(frozen=True)
class Formula:
    """The terms that have slopes, and the groups that have random effects.

    A group is a `Term` too: ``(1 | patch:year)`` has an effect for each combination.
    """

    terms: tuple[Term, ...] = ()
    groups: tuple[Term, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.terms or self.groups)

    @property
    def variables(self) -> tuple[Variable, ...]:
        """Those of the terms, each once."""
        return tuple(dict.fromkeys(each for term in self.terms for each in term.variables))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that it uses."""
        terms = (*self.terms, *self.groups)
        return tuple(dict.fromkeys(name for term in terms for name in term.columns))

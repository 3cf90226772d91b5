"""Arithmetic on columns, such as ``log(count + 1)``: a tree of known functions, never Python."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

#: All that a formula can do to a number.
FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "log": np.log,
    "log10": np.log10,
    "log2": np.log2,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
_OPERATIONS: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "brackets": np.asarray,
}


@dataclass(frozen=True)
class Call:
    """One of `FUNCTIONS`, an operator, "negative" or "brackets", with what it acts on."""

    function: str
    arguments: tuple[Expression, ...]


#: A column's name, a number, or a function of such.
Expression = str | float | Call


def columns_in(expression: Expression) -> tuple[str, ...]:
    """The names of the columns that an expression uses."""
    if isinstance(expression, Call):
        names = (name for argument in expression.arguments for name in columns_in(argument))
        return tuple(dict.fromkeys(names))
    return (expression,) if isinstance(expression, str) else ()


def written(expression: Expression) -> str:
    """An expression as text, without spaces."""
    if not isinstance(expression, Call):
        return expression if isinstance(expression, str) else f"{expression:.12g}"
    arguments = [written(argument) for argument in expression.arguments]
    if len(arguments) == 2:
        return expression.function.join(arguments)
    if expression.function == "negative":
        return f"-{arguments[0]}"
    return f"{expression.function.removesuffix('brackets')}({arguments[0]})"


def evaluate(expression: Expression, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Compute an expression. Where it has no value, such as log(0), the result is not finite."""
    if isinstance(expression, str):
        return np.asarray(columns[expression], float)
    if not isinstance(expression, Call):
        return np.asarray(expression)
    function = (FUNCTIONS | _OPERATIONS)[expression.function]
    with np.errstate(all="ignore"):
        return function(*(evaluate(argument, columns) for argument in expression.arguments))

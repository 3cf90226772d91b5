"""What a model's covariates act on, in the units in which an ecologist thinks of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick

if TYPE_CHECKING:
    from statespace.models.formulas import RateFormula

#: From the parameters (draw, 1), what covariates add (draw, row) and areas (row) in m², the rate.
Conversion = Callable[[Mapping[str, np.ndarray], np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class NaturalScale:
    """One rate of a model, for showing the effects on it.

    Attributes
    ----------
    name : str
        Heads its columns in tables.
    formula : RateFormula
    label : str
        What its numbers are, with any unit: "Chance of extinction in a year".
    convert : callable
        See `Conversion`.
    held : str
        What else it assumes, to follow "This is": "in a typical year".
    by_area : bool
        Whether it depends on a patch's area, apart from any term of its formula.
    """

    name: str
    formula: RateFormula
    label: str
    convert: Conversion
    held: str = ""
    by_area: bool = False

    @property
    def is_relative(self) -> bool:
        """Whether it is only a multiple of the rate at the reference values."""
        return self.convert is _factor


def chance(parameter: str) -> Conversion:
    """For a probability, to whose logit the effects are added."""
    return lambda values, shift, _: shifted_chance(values[parameter], shift)


def shifted_chance(probability: np.ndarray | float, shift: np.ndarray) -> np.ndarray:
    """A probability, with `shift` added to its logit."""
    return scipy.special.expit(scipy.special.logit(probability) + shift)


def from_logit(parameter: str) -> Conversion:
    """For a probability whose parameter is its logit."""
    return lambda values, shift, _: scipy.special.expit(values[parameter] + shift)


def multiple(parameter: str | None = None) -> Conversion:
    """For a rate to whose logarithm the effects are added; or, without one, their factor alone."""
    if parameter is None:
        return _factor
    return lambda values, shift, _: np.exp(shift) * values[parameter]


def _factor(values: Mapping[str, np.ndarray], shift: np.ndarray, area: np.ndarray) -> np.ndarray:
    return np.exp(shift)

"""Measured drivers, which move one parameter of the growth function from year to year.

    link(X(t)) = link(X) + β·drivers(t)

The link is the log for a positive parameter, the logit for a share, and otherwise none. Mouquet et
al. (2005, Eq. 20) force a parameter with a cosine; here the data say how it moved.
"""

from __future__ import annotations

import numpy as np

from statespace.models.contract import Parameter
from statespace.models.density.pooling import LINKS
from statespace.models.formulas import Rate, RateFormula
from statespace.models.growth.definition import Numbers
from statespace.models.natural_scales import NaturalScale


class DrivenRate(Rate):
    """Its slopes are named after the parameter, and its option is the same for any."""

    @property
    def option(self) -> str:
        return "driver_covariates"


def moved(value: Numbers, shift: Numbers, support: str) -> Numbers:
    """A parameter's value, with `shift` added on the scale of its link."""
    _, link, inverse = LINKS[support]
    with np.errstate(divide="ignore"):
        return inverse(link(value) + shift)


def natural_scale(parameter: Parameter, formula: RateFormula) -> NaturalScale:
    """The driven parameter in its own unit, for showing the drivers' effects."""
    unit = "" if parameter.unit in ("", "none") else f" ({parameter.unit})"
    return NaturalScale(
        parameter.name,
        formula,
        parameter.name.replace("_", " ").capitalize() + unit,
        lambda values, shift, _: np.asarray(
            moved(values[parameter.name], shift, parameter.support)
        ),
    )

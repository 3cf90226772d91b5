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
from statespace.models.natural_scales import NaturalScale, multiple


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


def natural_scale(parameter: Parameter, formula: RateFormula, by_site: bool) -> NaturalScale:
    """For showing the drivers' effects: the parameter itself, or if it is `by_site` its change."""
    words = parameter.name.replace("_", " ")
    if by_site and parameter.support == "real":
        return NaturalScale(
            parameter.name, formula, f"Change in {words}", lambda _, shift, __: shift
        )
    if by_site:
        label = f"Relative odds of {words}" if parameter.support == "unit" else f"Relative {words}"
        held = "as a multiple of the same site's at the reference values"
        return NaturalScale(parameter.name, formula, label, multiple(), held)
    unit = "" if parameter.unit in ("", "none") else f" ({parameter.unit})"
    return NaturalScale(
        parameter.name,
        formula,
        words.capitalize() + unit,
        lambda values, shift, _: np.asarray(
            moved(values[parameter.name], shift, parameter.support)
        ),
    )

"""Slopes for one unit of each column, which a model estimates for one standard deviation."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from statespace.models.abilities import ShowsEffects
from statespace.models.contract import Model
from statespace.models.formulas import RateFormula
from statespace.models.formulas.codings import Scaling
from statespace.wording import readable

_SUMMARIES = ("mean", "lower", "upper")
_COLUMNS = [*_SUMMARIES, *(f"per_unit_{name}" for name in _SUMMARIES), "unit"]


def slope_table(model: Model, data: xr.Dataset | None, posterior: xr.Dataset) -> pd.DataFrame:
    """See `Fit.slopes`."""
    rows = {}
    for formula in _formulas(model, data):
        for slope in formula.slopes:
            variables = [part.variable for part in slope.parts]
            numbers = [each for each in variables if isinstance(formula.codings[each], Scaling)]
            factor = formula.per_unit(slope)
            if not numbers or factor is None:
                continue
            per = " and of ".join(  # scale(x) changes nothing, so its unit is that of x
                each.quantity if each.label.startswith("scale(") else formula.words_for(each)
                for each in numbers
            )
            for name in filter(posterior.__contains__, (slope.name, f"{slope.name}_site")):
                for label, draws in _elements(posterior[name]).items():
                    standard = np.array([draws.mean(), *np.quantile(draws, [0.025, 0.975])])
                    unit = f"{formula.rate.link} per unit of {per}"
                    rows[label] = [*standard, *(factor * standard), unit]
    return pd.DataFrame.from_dict(rows, "index", columns=_COLUMNS).rename_axis("parameter")


def _formulas(model: Model, data: xr.Dataset | None) -> list[RateFormula]:
    if data is None or not isinstance(model, ShowsEffects):
        return []
    return [scale.formula.settled(data) for scale in model.natural_scales(data)]


def _elements(variable: xr.DataArray) -> dict[str, np.ndarray]:
    """The draws of a slope, or of each site's, labelled as in a fit's summary."""
    others = [dim for dim in variable.dims if dim not in ("chain", "draw")]
    if not others:
        return {str(variable.name): variable.to_numpy()}
    by_label = variable.transpose(others[0], ...)
    return {f"{variable.name}[{each[others[0]].item()}]": each.to_numpy() for each in by_label}


def in_words(slopes: pd.DataFrame) -> dict[str, str]:
    """Each row of `slope_table` as "-0.93 (-1.4 to -0.51) logit per unit of wind"."""
    return {
        str(label): f"{readable(row.per_unit_mean)} ({readable(row.per_unit_lower)} to "
        f"{readable(row.per_unit_upper)}) {row.unit}"
        for label, row in slopes.iterrows()
    }

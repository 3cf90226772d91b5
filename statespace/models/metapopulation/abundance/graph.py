"""The abundance model's PyMC graph: priors and effects, around the filter's likelihood."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from statespace.inference.external import external_density
from statespace.models.metapopulation.abundance.design import (
    DISTRICT_EFFECTS,
    Design,
    Values,
    year_dim,
)
from statespace.models.metapopulation.abundance.filter.likelihood import QualityFilter
from statespace.models.metapopulation.survey.layout import grid
from statespace.models.tensors import Quantity

# The populations seen in a year at which its effect is half centred.
_HALF_CENTRED = {"growth": 6.0, "immigration": 60.0, "survival": 40.0, "detection": 15.0}


def build_graph(
    data: xr.Dataset,
    design: Design,
    survey_filter: QualityFilter,
    declare: Callable[[], dict[str, Quantity]],
) -> pm.Model:
    """The graph, with the parameters that `declare` adds."""
    seen = np.nan_to_num(grid(data, "occupied"))
    seen_next = np.pad(seen[:, 1:], [(0, 0), (0, 1)])
    with pm.Model(coords=dict.fromkeys(("year", "transition"), design.years)) as graph:
        values = declare()
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(values, ())
        values |= design.predictors.declare(values)
        shapes |= {name: zeros.shape for name, zeros in design.predictors.no_effects().items()}
        for target in design.year_effects:
            name, told = f"{target}_by_year", seen if target == "detection" else seen_next
            weight = told.sum(axis=0) / _HALF_CENTRED[target]
            values[name] = _effects(name, values[f"{target}_sd"], weight, (year_dim(target),))
            shapes[name] = weight.shape
        if design.districts:
            graph.add_coord("district", design.districts.labels)
            weight = (design.districts.shares**2).T @ seen_next / (3 * _HALF_CENTRED["growth"])
            dims = ("district", "transition")
            values[DISTRICT_EFFECTS] = _effects(
                DISTRICT_EFFECTS, values["district_sd"], weight, dims
            )
            shapes[DISTRICT_EFFECTS] = weight.shape
        likelihood = partial(log_likelihood, design, survey_filter)
        inputs = {name: (values[name], shape) for name, shape in shapes.items()}
        pm.Potential("counts", external_density(likelihood, inputs))
        if "control_true" in data:
            true, found = (int(data[f"control_{name}"].sum()) for name in ("true", "observed"))
            pm.Binomial("control_total", true, values["detection"], observed=found)
    return graph


def _effects(name: str, sd: Quantity, weight: np.ndarray, dims: tuple[str, ...]) -> Quantity:
    """Normal effects, sampled as themselves where data have `weight`, and else as multiples of sd.

    This changes the sampler's speed alone.
    """
    is_fixed = sd not in pm.modelcontext(None).free_RVs
    scale = 1.0 if is_fixed else sd ** (weight / (1 + weight))
    raw = pm.Normal(f"{name}_raw", 0.0, scale, dims=dims)
    return pm.Deterministic(name, raw * sd / scale, dims=dims)


def log_likelihood(
    design: Design, survey_filter: QualityFilter, values: Values
) -> tuple[float, Mapping[str, ArrayLike]]:
    """The log likelihood of a survey, and its derivative for each of `values`."""
    flat = dict.fromkeys(values, 0.0)
    if all(np.isfinite(value).all() for value in values.values()):
        with np.errstate(all="ignore"):
            inputs = design.inputs(values)
            total, by = survey_filter.log_likelihood(inputs)
            if np.isfinite(total):
                return total, flat | design.pullback(values, inputs, by)
    return -np.inf, flat

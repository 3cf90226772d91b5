"""Telling when the paper's rates, which are for daytime temperatures, meet daily means."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from statespace.models.phenology.parameters import APOLLO_DEVELOPMENT
from statespace.models.phenology.spec import PhenologySpec

_NEAR = 0.05


def daytime_doubts(
    model: PhenologySpec, temperature: xr.DataArray, values: Mapping[str, float | np.ndarray]
) -> list[str]:
    """A warning if these are daily means, and `values` hold the paper's rates for every stage."""
    published = all(
        stage in APOLLO_DEVELOPMENT
        and abs(np.median(values[f"development_{stage}"]) / APOLLO_DEVELOPMENT[stage] - 1) < _NEAR
        for stage in model.stages
    )
    if not published or temperature.attrs.get("daily") != "mean":
        return []
    return [
        "These are the rates of Wheeler et al. (2012), which are for daytime temperatures, and the "
        "temperatures were read as daily means, which are lower. Adults will be predicted too late "
        'and too few. Give daily maxima too and set the option daily_temperature to "daytime", '
        "unless your column of temperatures is already for the daytime."
    ]


def central_rates(model: PhenologySpec) -> dict[str, float]:
    """The middle of each rate's prior; NaN for a family that has no plain one."""
    centres = {}
    for name, prior in model.resolved_priors().items():
        if not name.startswith("development_"):
            continue
        match prior.family, prior.arguments:
            case ("Fixed" | "Normal", (centre, *_)) | ("StudentT", (_, centre, _)):
                centres[name] = centre
            case "LogNormal", (log_median, _):
                centres[name] = math.exp(min(log_median, 100))
            case "Gamma", (shape, rate):
                centres[name] = shape / rate
            case "Uniform", (lower, upper):
                centres[name] = (lower + upper) / 2
            case _:
                centres[name] = math.nan
    return centres

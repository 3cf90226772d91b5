"""Patch and year effects in the PyMC graph, in coordinates that NUTS crosses quickly.

An effect x ~ Normal(μ, σ) is best sampled as (x − μ)/σ when the data say little about it, and as
itself when they say much. `_partly_centred` moves between the two by a weight that is guessed
from the amount of data. The weights change the sampler's speed, and never the model.

This is partial non-centring: Papaspiliopoulos, Roberts & Sköld (2007), "A general framework for
the parametrization of hierarchical models", Statistical Science 22.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from statespace.models.metapopulation.life_cycle.drivers import Setting
from statespace.models.tensors import Quantity

_TYPICAL_VARIANCE = 0.4  # of a year effect


def declare_effects(
    setting: Setting, data: xr.Dataset, values: Mapping[str, Quantity], information: float
) -> dict[str, Quantity]:
    """Add the random effects to the open `pm.Model`, and return the `Drivers`.

    `information` is roughly the precision about log fecundity that one sighting of an occupied
    patch gives.
    """
    graph = pm.modelcontext(None)
    graph.add_coords({"patch": setting.patches, "transition": setting.years})
    values = {**values, **setting.predictors.declare(values)}
    seen = (data["occupied"] > 0).transpose("patch", "year").to_numpy()

    if setting.drifting:
        quality = setting.expected_quality(values)
    else:
        quality = _quality(setting, values, information * seen[:, 1:].sum(axis=1))

    wintered = data["count"].where(data["spring"].notnull()).sum("patch") if "spring" in data else 0
    mean = values["winter_survival_mean"] + setting.explained("survival", values)
    sd = setting.effect_sd("survival", values, values["winter_survival_sd"])
    precision = information * np.append(seen[:, 1:].sum(axis=0), 0)
    # Without spring counts, only crowding tells a bad winter from a bad summer, and faintly.
    weight = _weight(0.2 * np.asarray(wintered) + 0.04 * precision, values["winter_survival_sd"])
    logit = _partly_centred("winter_survival_raw", mean, sd, weight, "transition")
    survival = pm.Deterministic("winter_survival", pt.sigmoid(logit), dims="transition")

    # The data give each year's growth, and not its factors. So that is what is sampled.
    offset = _log_typical_fecundity(setting, values) - 0.5 * pt.softplus(-logit)
    mean = values["laying_time_mean"] + setting.explained("laying", values)
    sd = setting.effect_sd("laying", values, values["laying_time_sd"])
    weight = _weight(precision, values["laying_time_sd"])
    growth = _partly_centred("laying_time_raw", offset - mean, sd, weight, "transition")
    time = pm.Deterministic("laying_time", pt.exp(offset - growth), dims="transition")[None, :]

    if setting.regional:
        graph.add_coord("region", setting.regions)
        dims = ("region", "transition")
        sightings = np.zeros((len(setting.regions), len(setting.years)))
        np.add.at(sightings[:, :-1], setting.region, seen[:, 1:])
        sd = values["regional_laying_sd"]
        weight = _weight(0.4 * information * sightings, sd)
        shift = _partly_centred("regional_laying_raw", 0.0, sd, weight, dims)
        time = time * pt.exp(pm.Deterministic("regional_laying", shift, dims=dims))
    return setting.drivers(values, quality, survival, time, pt)


def _quality(setting: Setting, values: Mapping[str, Quantity], precision: np.ndarray) -> Quantity:
    """Quality is known through its slopes, so a well-known patch is sampled on their scale."""
    strength = 0.5 * (values["edge_quality_slope"] + values["capacity_quality_slope"]) + 0.05
    mean = setting.explained("quality", values)
    sd = setting.effect_sd("quality", values, 1.0)
    weight = precision / (1 + precision)
    scaled = _partly_centred("patch_quality_raw", strength * mean, strength * sd, weight, "patch")
    return pm.Deterministic("patch_quality", scaled / strength, dims="patch")


def _partly_centred(
    name: str, mean: Quantity, sd: Quantity, weight: np.ndarray, dims: str | tuple[str, ...]
) -> Quantity:
    if not weight.any():
        return mean + sd * pm.Normal(name, dims=dims)
    scale = pt.exp(weight * pt.log(sd))
    raw = pm.Normal(name, weight * mean, scale, dims=dims)
    return mean + sd / scale * (raw - weight * mean)


def _weight(precision: np.ndarray, sd: Quantity) -> np.ndarray:
    """The share of an effect's posterior precision that is the data's; 0 if `sd` may be zero."""
    if sd in pm.modelcontext(None).deterministics:
        return np.zeros(1)
    return precision * _TYPICAL_VARIANCE / (1 + precision * _TYPICAL_VARIANCE)


def _log_typical_fecundity(setting: Setting, values: Mapping[str, Quantity]) -> Quantity:
    """Roughly log φT for a large, good, lone patch, from T ≈ hK₀ / (m (1 + hK₀))."""
    radius = np.quantile(setting.circles.radius, 0.75)
    log_mortality = pt.log(values["mortality"])
    log_z = np.log(radius) + 0.5 * (log_mortality - pt.log(values["diffusion_matrix"]))
    log_h = values["edge_preference_mean"] + 0.5 * values["edge_quality_slope"] + 2 * log_z - 0.7
    log_share = -pt.softplus(-log_h - pt.log(pt.softplus(-log_z)))
    return pt.log(values["nest_survival"]) + log_share - log_mortality

"""The PyMC graph of a turnover model: its random effects, its sightings and its control visits."""

from collections.abc import Callable, Mapping, Sequence
from types import ModuleType

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from statespace.inference.external import ValueAndGradient, external_density
from statespace.models.metapopulation.survey.detection import Controls
from statespace.models.metapopulation.turnover.rates import RandomEffect
from statespace.models.tensors import Quantity


def build_graph(
    data: xr.Dataset,
    *,
    declare: Callable[[], dict[str, Quantity]],
    effects: Sequence[RandomEffect],
    rates_of: Callable[[Mapping[str, Quantity], ModuleType], Mapping[str, Quantity]],
    detection_of: Callable[[Mapping[str, Quantity]], Quantity],
    defaults: Mapping[str, float],
    likelihood: ValueAndGradient,
) -> pm.Model:
    """The graph around a likelihood of the `Rates`.

    Parameters
    ----------
    data : xarray.Dataset
    declare : callable
        Adds the parameters to the open graph, and returns them.
    effects : sequence of RandomEffect
    rates_of, detection_of : callable
        The rates, not broadcast, and a typical visit's chance of a find, from parameters.
    defaults : mapping
        Values of the parameters, from which the rates' shapes are found.
    likelihood : callable
    """
    controls = Controls(data)
    average = {effect.name: np.zeros(len(effect.labels)) for effect in effects}
    with pm.Model(coords={effect.dim: effect.labels for effect in effects}) as graph:
        values = declare()
        for name, sd, dim, _, centring in effects:
            scale = values[sd] ** centring if np.any(centring) else 1.0
            raw = pm.Normal(f"{name}_raw", 0.0, scale, dims=dim)
            values[name] = pm.Deterministic(name, raw * values[sd] / scale, dims=dim)
        # The filter broadcasts. PyTensor 2 would miscompile that for a fixed parameter.
        rates = rates_of(values, pt)
        example = rates_of({**defaults, **average}, np)
        inputs = {name: (rates[name], np.shape(example[name])) for name in rates}
        pm.Potential("sightings", external_density(likelihood, inputs))
        if controls.occupied:
            missed = 1 - detection_of(values)
            pm.Binomial(
                "control_false_zeros", controls.occupied, missed, observed=controls.false_zeros
            )
    return graph

"""Unconverged fits of simulated data, for tests of what is done with a fit.

Nothing is sampled. The posterior is invented, as a little scatter about the default values.
"""

from functools import cache

import numpy as np
import xarray as xr

import statespace as ss
from statespace.inference.diagnostics import summarise
from tests.models.metapopulation import tiny

_DRAWS = 24
_DATA = {
    "ricker": lambda model, rng: model.simulate({}, 15, rng),
    "spom": lambda model, rng: model.simulate({}, 5, rng, tiny.design(6, 5)),
    "occupancy": lambda model, rng: model.simulate({}, 5, rng, tiny.design(6, 5)),
    "movement": lambda model, rng: model.simulate({}, 6, rng),
    "phenology": lambda model, rng: ss.read_model_file("demo-phenology").read(),
    "spread-counts": lambda model, rng: model.simulate({}, 6, rng),
    "spread-map": lambda model, rng: model.simulate({}, 3, rng),
    "dispersal-distances": lambda model, rng: model.simulate({}, 30, rng),
}
MODELS = tuple(_DATA)


@cache
def tiny_fit(name):
    model, rng = ss.models.create_model(name), np.random.default_rng(0)
    if name == "phenology":  # whose stages must be those of the example
        model = ss.read_model_file("demo-phenology").model
    data = _DATA[name](model, rng).assign_attrs(simulated=1)
    if name == "occupancy":  # with an effect to show
        model = ss.models.Occupancy(extinction_covariates="~ log(area)")
    model = model.adapted_to(data)
    draws = _scattered(model, data, rng)
    groups = {"posterior": draws, "prior": _scattered(model, data, rng)}
    if name in ("ricker", "spom"):
        groups["posterior_predictive"] = model.replicate(data, draws, rng)
    if name == "ricker":
        groups["hidden_states"] = model.hidden_states(data, draws, rng)
    groups = {
        group: values.transpose("draw", ...).expand_dims(chain=[0])
        for group, values in groups.items()
    }
    record = {
        "model": name,
        "options": model.options(),
        "method": model.method().name,
        "seed": 0,
        "warmup": 0,
        "converged": False,
        "problems": ["The draws were invented."],
    }
    summary = summarise(groups["posterior"][[each.name for each in model.parameters]])
    return ss.Fit(model, groups | {"observed_data": data}, summary, record)


def _scattered(model, data, rng):
    # Sharing out the uncertainty in eggs needs ten draws for each parameter.
    count = 10 * len(model.parameters) + 10 if model.name == "phenology" else _DRAWS
    draws = xr.Dataset(coords={"draw": np.arange(count)})

    def add(name, value, dims):
        shape = (count, *(len(labels) for labels in dims.values()))
        draws[name] = xr.DataArray(value * rng.uniform(0.95, 1, shape), dims, ("draw", *dims))

    for each in model.parameters:
        add(each.name, each.default, {dim: data[dim].values for dim in each.dims})
    if model.name == "spom":
        add("winter_survival", 0.8, {"transition": data["year"].values})
    return draws

"""Invasions from the simulator of the examples, which shares no code with the fitted models."""

import runpy

import numpy as np
import xarray as xr

import statespace as ss

MAKE = runpy.run_path(str(ss.bundled_path("data/spread/make.py")))

#: For recoveries that need the posterior's range, and not the precision of a finished run.
BRIEFLY = {"shortcut": "start", "warmup": 100, "draws": 200}


def tables(rng, places=90, **changes):
    records, habitat = MAKE["tables"](MAKE["TRUTH"] | changes, rng, places)
    return {"records": records, "habitat": habitat}


def read(model, tables):
    """The model, adapted, and its data."""
    data = model.read({name: ss.Source(table) for name, table in tables.items()})
    return model.adapted_to(data), data


def draws_of(model, data, values=(), count=1):
    """Copies of one set of values. A list is by habitat, in the order of the data's."""
    values, draws = model.values() | dict(values), xr.Dataset()
    for p in model.parameters:
        shape = (count, *(data.sizes[dim] for dim in p.dims))
        labels = {dim: data[dim].values for dim in p.dims}
        draws[p.name] = xr.DataArray(
            np.broadcast_to(values[p.name], shape), labels, ("draw", *p.dims)
        )
    return draws


def true_values(data, changes):
    """The simulator's values as the model's parameters. Farmland is the commoner habitat."""
    truth = MAKE["TRUTH"] | changes
    x, y = MAKE["CORNER"] + MAKE["ORIGIN"]
    east, north = (
        float((at - data[f"first_{axis}"]) / data["first_spread"])
        for axis, at in (("x", x), ("y", y))
    )
    return truth | {"core_variance": truth["variance"], "origin_east": east, "origin_north": north}

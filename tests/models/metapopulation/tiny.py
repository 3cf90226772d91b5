"""Small surveys, and drivers for them."""

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss

PATCHES = pd.DataFrame(
    {
        "patch": list("ABCDEF"),
        "x": [0.0, 250, 100, 700, 900, 400],
        "y": [0.0, 0, 300, 100, 600, 800],
        "radius": [30.0, 18, 25, 12, 40, 20],
        "network": "1",
    }
)


def design(patches, years, table=PATCHES):
    """A survey of the first few patches in which nothing was seen."""
    table = table.head(patches)
    rows = table[["patch"]].merge(pd.DataFrame({"year": 2000 + np.arange(years)}), how="cross")
    return ss.read_survey(table, rows.assign(count=0))


def with_counts(data, count):
    count = xr.DataArray(np.asarray(count, float), dims=("patch", "year"))
    return data.assign(count=count, occupied=count.clip(max=1), coverage=count.notnull() * 1.0)


def draws_of(model, n=1, **values):
    """`n` copies of the default values. Effects are left to be drawn."""
    return xr.Dataset(model.values(values)).expand_dims(draw=n)


def drivers_for(model, data, rng, **values):
    """The setting, one draw of the drivers, T and a dense R."""
    setting = model.setting(data)
    drivers = next(setting.each_draw(draws_of(model, **values), rng))
    flow = setting.flow(drivers)
    return setting, drivers, flow.residence, flow.visit_matrix().toarray()

"""Small surveys, and drivers for them."""

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.landscape.circles import Circles
from statespace.models.metapopulation.survey import layout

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


def with_visits(data, each):
    """Counts (patch, year, visit), with −1 for presence alone; and a `wind` for each visit."""
    each = np.asarray(each, float)
    seen = xr.DataArray(np.abs(each).clip(max=1), dims=layout.VISITS)
    counted = seen.copy(data=np.where(each < 0, np.nan, each))
    occupied, count = seen.max("visit"), counted.max("visit")
    wind = seen * 0 + np.random.default_rng(0).normal(size=each.shape)
    return data.assign_coords(visit=1 + np.arange(each.shape[2])).assign(
        visit_occupied=seen,
        visit_count=counted,
        occupied=occupied,
        count=count.where((count > 0) | (occupied == 0)),
        detections=seen.sum("visit", min_count=1),
        visits=seen.count("visit") * 1.0,
        coverage=occupied.notnull() * 1.0,
        wind=wind.assign_attrs(covariate=1),
    )


def with_areas(data, factors):
    """Each patch's area times its factor (patch, year). Where that is 0 it is no habitat."""
    factors = xr.DataArray(np.asarray(factors, float), dims=layout.CELLS)
    habitat = factors > 0
    seen = ("count", "occupied", "spring", "detections", "visit_count", "visit_occupied")
    data = data.assign({name: data[name].where(habitat) for name in seen if name in data})
    data = data.assign({n: data[n] * habitat for n in ("coverage", "visits") if n in data})
    return data.assign(exists=habitat, yearly_area=data["area"] * factors.where(habitat, 1))


def movement_by_hand(data, drivers):
    """T (patch, year) and R (from, to, year), from a solution for each summer's own patches."""
    patches, years = data["occupied"].shape
    residence, visits = np.zeros((patches, years)), np.zeros((patches, patches, years))
    log_k = drivers["log_edge_preference"].reshape(patches, -1) + np.zeros(years)
    rates = [drivers[name] for name in ("diffusion_matrix", "diffusion_patch", "mortality")]
    for t in range(years - 1):
        here, area = layout.exists(data)[:, t + 1], layout.yearly_area(data)[:, t + 1]
        place = data["x"].values, data["y"].values, np.sqrt(area / np.pi), data["network"].values
        flow = Circles(*(each[here] for each in place)).solve(*rates, log_k[here, t])
        residence[here, t] = flow.residence
        visits[..., t][np.ix_(here, here)] = flow.visit_matrix().toarray()
    return residence, visits


def draws_of(model, n=1, **values):
    """`n` copies of the default values. Effects are left to be drawn."""
    return xr.Dataset(model.values(values)).expand_dims(draw=n)


def drivers_for(model, data, rng, **values):
    """The setting, one draw of the drivers, T and a dense R."""
    setting = model.setting(data)
    drivers = next(setting.each_draw(draws_of(model, **values), rng))
    if layout.landscape_changes(data):
        return setting, drivers, *movement_by_hand(data, drivers)
    flow = setting.flow(drivers)
    return setting, drivers, flow.residence, flow.visit_matrix().toarray()

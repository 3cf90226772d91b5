"""New data sets, simulated from given values of the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.models.column_options import name_in
from statespace.models.density import records, series
from statespace.models.density.conditions import EFFORT, KNOWN_VARIANCE, Conditions
from statespace.models.density.populations import Populations, require_room
from statespace.models.density.spec import CountModel
from statespace.models.growth.definition import Numbers

_FIRST_YEAR = 2001
_DIMS = ("site", "year")
# The built-in design: its range of effort, relative standard errors, the share of the usual
# population that is removed in the later half of the years, and the side of its square (m).
_EFFORTS, _ERRORS, _REMOVED, _SIDE = (1.0, 4.0), (0.05, 0.3), 0.05, 50_000.0
_PLACEHOLDER = 1e9  # for counts that are yet to be simulated


def built_in_design(
    model: CountModel, steps: int, sites: int, rng: np.random.Generator, placed: bool
) -> xr.Dataset:
    """Sites and years with the columns that the model needs, and positions if `placed`."""
    _check_size(steps, sites)
    labels = [str(number + 1) for number in range(sites)], _FIRST_YEAR + np.arange(steps)
    frame = pd.MultiIndex.from_product(labels, names=_DIMS).to_frame(index=False)
    formulas = model.formulas.values()
    names = dict.fromkeys(name for each in formulas for name in each.columns if name not in _DIMS)
    known = {name: np.tile(rng.standard_normal(steps), sites) for name in names}
    if any(each.is_formula for each in formulas):  # which may take logs and roots
        known = {name: np.exp(values / 2) for name, values in known.items()}
    if model.in_force.effort:
        known[model.in_force.effort] = rng.uniform(*_EFFORTS, len(frame)).round(1)
    if model.in_force.known_se:
        known[model.in_force.known_se] = _PLACEHOLDER * rng.uniform(*_ERRORS, len(frame))
    if model.in_force.removals:
        known[model.in_force.removals] = np.zeros(len(frame))
    frame = frame.assign(count=_PLACEHOLDER, **known)
    if placed:
        frame[["x", "y"]] = rng.uniform(0, _SIDE, (sites, 2)).round().repeat(steps, axis=0)
    if len(model.in_force.surveys) > 1:
        frame = frame.merge(pd.Series(model.in_force.surveys, name="survey"), how="cross")
    design = series.from_frame(frame, list(known))
    if records.has_records(design):
        design["record_limit"].values[:] = 0.0
    return design.assign_attrs(whole_numbers=1, detection_limit=0.0)


def design_from(model: CountModel, data: xr.Dataset, steps: int) -> xr.Dataset:
    """The sites of `data` over `steps` years, in which its own years come round again."""
    _check_size(steps, data.sizes["site"])
    for name in filter(
        None, (model.in_force.effort, model.in_force.known_se, model.in_force.removals)
    ):
        data = data.assign({name: records.as_given(data[name])})
    years = data["year"].values[0] + np.arange(steps)
    return data.isel(year=np.arange(steps) % data.sizes["year"]).assign_coords(year=years)


def simulate(
    model: CountModel,
    values: Mapping[str, Numbers],
    design: xr.Dataset,
    rng: np.random.Generator,
    data: xr.Dataset | None,
) -> xr.Dataset:
    """Counts on a design. A value may be an array with one element for each site."""
    draw = xr.Dataset(coords={"site": design["site"].values})
    scalars = {name: cast(float, v) for name, v in values.items() if np.ndim(v) == 0}
    for name, value in (model.values(scalars) | dict(values)).items():
        if design.sizes["site"] > 1 or not name.endswith("_site_sd"):
            draw[name] = (("draw", "site")[: np.ndim(value) + 1], np.array(value, float)[None])
    table = model.site_table(design, draw, rng)
    named = dict(zip(model.columns, table[0].T, strict=True))

    stretches = model.stretches(design if data is None else data)
    sizes = np.full((1, design.sizes["site"], design.sizes["year"]), np.nan)
    sizes[0, :, 0] = model.usual_size(named)
    if data is not None:
        site, first = np.unique(stretches.site, return_index=True)
        sizes[0, site, 0] = np.exp(stretches.rough[first])
    elif model.in_force.removals:
        later = np.arange(design.sizes["year"]) >= design.sizes["year"] // 2
        # Rounded, or the table would say that 4.999999999999999 were taken.
        quota = [[float(f"{_REMOVED * size:.3g}")] for size in sizes[0, :, 0]]
        taken = np.where(later, quota, 0.0)
        design[model.in_force.removals] = (_DIMS, taken, {"covariate": 1})
    conditions = model.conditions(design)
    if data is None:
        sizes[0, :, 0] *= model.capacity_drift(named, conditions.time[0])
    run = Populations(model, stretches, table, conditions, rng)
    abundance, counts = run.project(run.started(sizes))
    if not np.isfinite(counts).all():
        raise InputError(f"With these values {model.name} grows without bound, or is undefined.")

    result = _with_counts(model, design, conditions, np.where(conditions.made, counts[0], np.nan))
    result["abundance"] = (_DIMS, abundance[0])
    result["restart"] = xr.zeros_like(result["count"], dtype="int8")
    result = result.assign({f"{p.name}_site": ("site", named[p.name]) for p in model.scattered})
    result.attrs = {}
    whole, limit = series.counting_scale(result)
    return result.assign_attrs(
        whole_numbers=int(whole), detection_limit=limit, simulated=1, notices=""
    )


def _with_counts(
    model: CountModel, design: xr.Dataset, conditions: Conditions, counts: np.ndarray
) -> xr.Dataset:
    """The design with its counts, and with the effort and the standard error that each had."""
    own = {}
    if model.in_force.effort:
        own[name_in(design, model.in_force.effort)] = conditions.records[..., EFFORT] + 0 * counts
    if model.in_force.known_se:
        cv = np.sqrt(np.expm1(conditions.records[..., KNOWN_VARIANCE]))
        own[name_in(design, model.in_force.known_se)] = cv * counts
    result = design.assign(count=(_DIMS, counts[..., 0]))
    for name, values in own.items():
        result[name] = (_DIMS, records.mean_of_known(values, axis=-1), {"covariate": 1})
    if not records.has_records(design):
        return result
    each = {f"each_{name}": (records.DIMS, v) for name, v in (own | {"count": counts}).items()}
    result = result.assign(each)
    names = [name for name in map(str, design) if f"each_{name}" in result and name != "count"]
    return records.with_records(result, records.rows_of(result, names), names)


def _check_size(steps: int, sites: int) -> None:
    if steps < 1 or sites < 1:
        raise InputError(f"Cannot simulate {steps} years at {sites} sites. Ask for 1 or more.")
    require_room(steps * sites)

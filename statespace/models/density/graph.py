"""The PyMC graph of a model of yearly counts.

The priors are ordinary PyMC variables, which end in a table of values (site, column). The
likelihood of that table is one external operation, so nothing is compiled for a series.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NoReturn

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from statespace.errors import InputError
from statespace.inference.external import external_density
from statespace.models.contract import Parameter
from statespace.models.density.compiled_growth import address_of
from statespace.models.density.nuts.joint_density import Cells, joint_density
from statespace.models.density.spec import CountModel, GrowthModel


def priors_graph(model: CountModel, data: xr.Dataset) -> tuple[pm.Model, pt.TensorVariable]:
    """The graph without the counts, and in it the table of values (site, column)."""
    with pm.Model(coords={"site": data["site"].values}) as graph:
        declared = model.declare()
        values = declared | {p.name: _declare_at_sites(p, declared) for p in model.scattered}
        zeros = np.zeros(data.sizes["site"])
        return graph, pt.stack([values.get(name, 0.0) + zeros for name in model.columns], axis=1)


def without_likelihood(model: CountModel, data: xr.Dataset) -> pm.Model:
    """A graph whose likelihood refuses to be evaluated, or ``pm.sample`` would return the prior."""

    def refuse(values: Mapping[str, np.ndarray]) -> NoReturn:
        raise InputError(f"Only a particle filter gives the likelihood of {model.name}. Use fit.")

    graph, table = priors_graph(model, data)
    shape = (data.sizes["site"], len(model.columns))
    with graph:
        pm.Potential("count", external_density(refuse, {"table": (table, shape)}))
    return graph


def with_populations(model: GrowthModel, data: xr.Dataset) -> pm.Model:
    """A graph with the hidden populations, in the coordinates of `joint_density`."""
    cells = Cells.of(model, model.stretches(data))
    free = np.union1d(np.arange(len(model.growth.parameters)), model.estimated_growth_columns())
    sites, size = cells.site[cells.bounds[:-1]], cells.size

    def density(values: Mapping[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        rows, z = np.array(values["table"]), np.array(values["z"])
        parts, by_row, by_z, _ = joint_density(
            address_of(model.growth), free, rows, z, tuple(cells)
        )
        by_table = np.zeros(rows.shape)
        np.add.at(by_table, sites, by_row)
        # The graph gives z a standard normal density, which this one already includes.
        standard_normal = -(z @ z + size * np.log(2 * np.pi)) / 2
        return parts.sum() - standard_normal, {"table": by_table, "z": by_z + z}

    graph, table = priors_graph(model, data)
    shape = (data.sizes["site"], len(model.columns))
    with graph:
        z = pm.Normal("population_raw", shape=size)
        pm.Potential(
            "count", external_density(density, {"table": (table, shape), "z": (z, (size,))})
        )
    return graph


def _declare_at_sites(
    parameter: Parameter, declared: Mapping[str, pt.TensorVariable]
) -> pt.TensorVariable:
    """Add a parameter's value at each site to the open `pm.Model`."""
    name = parameter.name
    link, inverse = {
        "real": (lambda v: v, lambda v: v),
        "positive": (pm.math.log, pm.math.exp),
        "unit": (pm.math.logit, pm.math.invlogit),
    }[parameter.support]
    offsets = declared[f"{name}_site_sd"] * pm.Normal(f"{name}_site_raw", dims="site")
    return pm.Deterministic(f"{name}_site", inverse(link(declared[name]) + offsets), dims="site")

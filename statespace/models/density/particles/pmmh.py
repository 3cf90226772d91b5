"""Particle marginal Metropolis–Hastings (Andrieu, Doucet & Holenstein 2010) for yearly counts."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from statespace.inference.graph import FlatGraph
from statespace.inference.kernel import Kernel
from statespace.inference.particles.pmmh import PMMH
from statespace.models.density.graph import priors_graph
from statespace.models.density.particles.generic import Filters
from statespace.models.density.process import TREND, TREND_UNIT
from statespace.models.density.spec import CountModel


def pmmh_kernel(model: CountModel, data: xr.Dataset, filters: Filters) -> Kernel:
    """A sampler of the parameters, whose likelihood the `filters` estimate."""
    graph, _ = priors_graph(model, data)

    def log_likelihood(
        values: Mapping[str, np.ndarray], particles: int, rng: np.random.Generator
    ) -> float:
        table = np.empty((data.sizes["site"], len(model.columns)))
        for column, name in enumerate(model.columns):
            table[:, column] = values.get(f"{name}_site", values.get(name, 0.0))
        return filters.log_likelihood(table, particles, rng)

    flat = FlatGraph(graph, model.initial_values(data))  # drops starts that a prior rules out
    known = model.initial_values(data) | flat.values(flat.start)
    start = {rv.name: known[rv.name] for rv in graph.free_RVs if rv.name in known}
    scales = {TREND.name: TREND_UNIT} if TREND in model.site_parameters else {}
    return PMMH(graph, log_likelihood, start=start, scales=scales)

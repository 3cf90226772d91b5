"""NUTS on the compiled posterior, for the priors that it knows."""

from __future__ import annotations

import xarray as xr

from statespace.inference.nuts.sampler import NutsKernel
from statespace.models.compiled_priors import COMPILED_PRIORS
from statespace.models.density.nuts.posterior import Posterior
from statespace.models.density.spec import GrowthModel


def nuts_kernel(model: GrowthModel, data: xr.Dataset, target_accept: float) -> NutsKernel | None:
    """The sampler, or None if some prior needs the PyMC graph."""
    families = {prior.family for prior in model.resolved_priors().values()}
    if not families.issubset(COMPILED_PRIORS):
        return None
    return NutsKernel(Posterior(model, data).tuned(), target_accept)

"""The exact method: Gibbs sampling of the true states, in turn with HMC on the parameters."""

from collections.abc import Callable
from functools import partial

import pymc as pm
import xarray as xr

from statespace.errors import InputError
from statespace.inference.external import ValueAndGradient
from statespace.inference.gibbs import DIAGNOSTICS, GibbsKernel
from statespace.inference.kernel import Target
from statespace.inference.pymc_step import KernelStep
from statespace.models.metapopulation.life_cycle.process import Process

EXACT_ROUNDS = 2  # of Gibbs sampling between the draws that are kept


def gibbs_kernel(
    process: Process,
    data: xr.Dataset,
    target_around: Callable[[ValueAndGradient], Target],
    revision: int,
) -> GibbsKernel:
    """The sampler for one survey. The filter only guides its early warm-up."""
    setting = process.setting(data)
    survey_filter = process.survey_filter(setting, data)
    return GibbsKernel(
        target_around,
        process.exact_updates(setting, data),
        survey_filter.log_likelihood,
        lambda d, rng: process.filtered_states(data, survey_filter.forecast(d), d, rng),
        {process.state: ("patch", "year")},
        {"year": setting.years},
        EXACT_ROUNDS,
        partial(process.explain_failure, data),
        warmup_rounds=EXACT_ROUNDS if revision < 2 else 1,
    )


def pymc_step(
    build: Callable[[], pm.Model], kernel: Callable[[], GibbsKernel], tune: int
) -> KernelStep:
    """The sampler as a step method for the open graph, which must be the one that `build` makes."""
    graph = pm.modelcontext(None)
    with pm.Model(model=None):
        own = build()
    if added := sorted(graph.named_vars.keys() ^ own.named_vars.keys()):
        raise InputError(
            f"exact_step samples only the graph that build makes, and this one differs in: "
            f"{', '.join(added)}. Change priors through the model's `priors` instead."
        )
    return KernelStep(kernel, tune, DIAGNOSTICS)

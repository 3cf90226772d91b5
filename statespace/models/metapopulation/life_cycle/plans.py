"""Futures of the IBM and the SPOM under management plans, with movement between networks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
import xarray as xr
from scipy import sparse, special

from statespace.landscape.between_networks import Crossings, RegionalFlow
from statespace.landscape.circles import Circles
from statespace.models.metapopulation.life_cycle.coming_years import (
    with_changed_quality,
    with_shifted_covariates,
)
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting, by_year, one_draw
from statespace.models.metapopulation.life_cycle.process import Process
from statespace.models.metapopulation.life_cycle.simulation import (
    SimulationInputs,
    changing_inputs,
)
from statespace.models.metapopulation.survey.layout import VISITS
from statespace.models.plan import Plan
from statespace.models.tensors import Quantity


def futures(
    process: Process,
    data: xr.Dataset,
    landscape: xr.Dataset,
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> Iterator[Callable[[Plan], Mapping[str, np.ndarray]]]:
    """See `statespace.models.abilities.FollowsPlans`."""
    setting, starts = process.starts(data, landscape, draws, rng)
    network = landscape["network"].to_numpy().astype(str)
    spring = process.last_spring(data, len(network))

    def future(first: np.ndarray, drivers: Drivers, key: int, plan: Plan) -> dict[str, np.ndarray]:
        inputs = planned_inputs(setting, network, drivers, plan, crossing=True)
        inputs = inputs._replace(
            spared=plan.spared(len(setting.years), key), spring=spring, key=key
        )
        changed = _under_plan(setting, drivers, plan)
        return process.future(first * plan.present, inputs, changed, np.random.default_rng(key))

    keys = rng.integers(1, 2**62, len(starts)).tolist()
    for (first, drivers), key in zip(starts, keys, strict=True):
        yield partial(future, first, drivers, key)


def simulate_plan(
    process: Process,
    values: Mapping[str, Quantity],
    design: xr.Dataset,
    plan: Plan,
    rng: np.random.Generator,
) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Simulate the survey and the true states of a blank `design`, under a plan."""
    setting, network = process.setting(design), design["network"].to_numpy().astype(str)
    drivers = next(setting.each_draw(one_draw(values, setting), rng))
    first = process.initial_states(len(network), drivers, rng)
    first = first * (plan.present & ~design["added"].to_numpy())
    inputs = planned_inputs(setting, network, drivers, plan, crossing=setting.drifting)
    if plan.catastrophes:
        inputs = inputs._replace(spared=plan.spared(len(setting.years), int(rng.integers(2**62))))
    changed = _under_plan(setting, drivers, plan)
    survey = process.simulate_survey(first, inputs, changed, design, rng)
    survey.setdefault("true_quality", changed["patch_quality"])
    return {name: (VISITS[: array.ndim], array) for name, array in survey.items()}


def replicate_joined(
    process: Process, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """See `statespace.models.abilities.JoinsNetworks`."""
    return process.replicate(data, draws, rng, inputs_of=joined_inputs)


def joined_inputs(setting: Setting, drivers: Drivers, background: bool = False) -> SimulationInputs:
    """What the simulators need, with no plan but with movement between networks.

    Immigration from unknown sources stops, unless `background`.
    """
    unchanged = Plan(
        present=np.ones(len(setting.patches), bool),
        radius=setting.first_radius,
        quality_shift=np.zeros(len(setting.patches)),
        releases=np.zeros((0, 0), np.int64),
        background_immigration=background,
    )
    return planned_inputs(setting, setting.network, drivers, unchanged, crossing=True)


def planned_inputs(
    setting: Setting, network: np.ndarray, drivers: Drivers, plan: Plan, crossing: bool
) -> SimulationInputs:
    """What the simulators need under a plan, with movement solved anew for its patches."""
    old, changed = setting.circles, _under_plan(setting, drivers, plan)
    matrix, patch, mortality = (
        drivers[n] for n in ("diffusion_matrix", "diffusion_patch", "mortality")
    )
    radius, log_k = (
        np.broadcast_to(by_year(each), setting.exists.shape)
        for each in (
            old.radius[:, None] * np.sqrt(_growth(setting, plan)),
            changed["log_edge_preference"],
        )
    )
    years, size = setting.landscapes[0], len(network)
    crossing = crossing and len(np.unique(network[plan.present])) > 1
    residence = np.zeros((len(years), size))  # nothing is laid in an absent patch
    visits = [sparse.csr_array((size, size))] * len(years)
    crossings = [Crossings().among(np.zeros(size, bool))] * len(years)
    for number, year in enumerate(years):
        here = plan.present & setting.habitat[:, year]
        if not here.any():
            continue
        circles = Circles(old.x[here], old.y[here], radius[here, year], network[here])
        flow = RegionalFlow(circles, matrix, patch, mortality, log_k[here, year])
        residence[number, here] = flow.residence
        visits[number] = _among_all(flow.visit_matrix(), here)
        if crossing:
            crossings[number] = flow.crossings().among(here)
    inputs = changing_inputs(setting, changed, residence, visits)
    if crossing:
        inputs = inputs._replace(crossings=Crossings.stacked(crossings))
    return inputs._replace(releases=plan.releases)


def _growth(setting: Setting, plan: Plan) -> np.ndarray:
    """``setting.growth`` under a plan, whose radii are those of the first year."""
    return setting.growth * ((plan.radius / setting.first_radius) ** 2)[:, None]


def _under_plan(setting: Setting, drivers: Drivers, plan: Plan) -> Drivers:
    typical = drivers["winter_survival_mean"]
    departure = special.logit(np.clip(drivers["winter_survival"], 1e-15, 1 - 1e-15)) - typical
    changed = {
        **drivers,
        "winter_survival": special.expit(
            typical + plan.survival_shift + plan.survival_sd_factor * departure
        ),
    }
    if not plan.background_immigration:
        changed["background_immigration"] = 0.0
    if not np.array_equal(plan.radius, setting.first_radius):
        changed |= setting.resized(drivers, setting.growth, _growth(setting, plan))
    improved = with_changed_quality(changed, plan.quality_shift)
    return with_shifted_covariates(setting, improved, plan.covariate_shifts)


def _among_all(visits: sparse.csr_array, present: np.ndarray) -> sparse.csr_array:
    """Renumber a matrix over the patches that are present as one over all of them."""
    if present.all():
        return visits
    here = np.flatnonzero(present).astype(visits.indices.dtype)
    rows = visits.indptr[np.append(0, present.cumsum())]
    return type(visits)((visits.data, here[visits.indices], rows), shape=(len(present),) * 2)

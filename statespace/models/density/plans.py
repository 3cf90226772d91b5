"""Futures of yearly counts under a manager's plans.

Every plan starts from the same populations, meets the same covariates, and takes each year's
random numbers from the same stream. So the environmental noise is the same in all, and a difference
between plans has less Monte Carlo error than either. Demographic noise is only partly shared.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from statespace.models.density import process, simulation
from statespace.models.density.base import StateSpaceModel
from statespace.models.density.coming_years import with_coming_years
from statespace.models.density.populations import Populations
from statespace.models.plan import Catastrophe


@dataclass(frozen=True, kw_only=True)
class SeriesPlan:
    """What is done to each site, from the last year of the data on.

    Arrays are (site, step). Step 0 falls after the last year's count and before the next growth.
    Catastrophes come first, then removals, and then releases.

    Attributes
    ----------
    released, removed : numpy.ndarray
        Animals, in the unit of the abundance.
    share_removed : numpy.ndarray
    parameters : mapping of str to (numpy.ndarray, numpy.ndarray)
        For each site a factor on the parameter, and a number that is then added.
    covariate_shifts : mapping of str to numpy.ndarray
        For each site, in the covariate's own unit.
    catastrophes : tuple of Catastrophe
    """

    released: np.ndarray
    removed: np.ndarray
    share_removed: np.ndarray
    parameters: Mapping[str, tuple[np.ndarray, np.ndarray]]
    covariate_shifts: Mapping[str, np.ndarray]
    catastrophes: tuple[Catastrophe, ...]

    def changed(self, table: np.ndarray, columns: Sequence[str]) -> np.ndarray:
        """A table of values (draw, site, column) under this plan."""
        table = table.copy()
        for name, (factor, added) in self.parameters.items():
            table[..., columns.index(name)] = table[..., columns.index(name)] * factor + added
        return table

    def taken(
        self, n: np.ndarray, step: int, already: np.ndarray, key: int, whole: bool
    ) -> np.ndarray:
        """The net loss to populations `n` (draw, site), with the removals `already` expected."""
        spared = np.tile(1 - self.share_removed[:, step], (len(n), 1))
        for number, catastrophe in enumerate(self.catastrophes, 1):
            struck = np.random.default_rng([key, step, number]).random(len(n)) < catastrophe.chance
            spared[np.ix_(struck, catastrophe.patches)] *= 1 - catastrophe.share_lost
        left = n * spared
        if whole:
            countable = n < 1e15
            each = np.where(countable, n, 0).astype(np.int64)
            left = np.where(
                countable, np.random.default_rng([key, step]).binomial(each, spared), left
            )
        removed = already + self.removed[:, step]
        return np.minimum(n - left + removed, n) - self.released[:, step]


def as_of(table: np.ndarray, columns: Sequence[str], time: float) -> tuple[np.ndarray, float]:
    """The table with any drifting capacity as it is at `time`, and the origin of its trend then.

    Plans act on the present. From the fitted origin, a trend that is halted would put the capacity
    back to what it was in the middle of the data.
    """
    if not (time and {process.TREND.name, process.DRIFTING} <= set(columns)):
        return table, 0.0
    table = table.copy()
    trend = table[..., columns.index(process.TREND.name)]
    table[..., columns.index(process.DRIFTING)] *= np.exp(trend * time)
    return table, time


@np.errstate(invalid="ignore")
def paired_futures(
    model: StateSpaceModel,
    data: xr.Dataset,
    ahead: xr.Dataset,
    plans: Sequence[SeriesPlan],
    draws: xr.Dataset,
    rng: np.random.Generator,
) -> np.ndarray:
    """The abundance (plan, draw, site, year), from the year of the plans' step 0.

    `ahead` runs from the last year of `data`. Its years before that step are the same in all plans.
    """
    table, filters = model.site_table(data, draws, rng), model.filters(data)
    known = simulation.states_so_far(filters, data, table, rng)
    steps = plans[0].released.shape[1]
    now = data.sizes["year"] + ahead.sizes["year"] - 2 - steps
    weather, shocks, noise, chances = (int(key) for key in rng.integers(2**63, size=4))

    def populations(plan: SeriesPlan | None) -> Populations:
        acting = np.arange(ahead.sizes["year"]) >= ahead.sizes["year"] - steps
        shifts = {n: np.outer(s, acting) for n, s in plan.covariate_shifts.items()} if plan else {}
        same = np.random.default_rng(weather)
        conditions = with_coming_years(model, data, ahead, len(table), same, shifts)
        own = table
        if plan:
            own, origin = as_of(table, model.columns, conditions.time[now])
            own = plan.changed(own, model.columns)
            conditions = conditions._replace(time=conditions.time - origin)
        return Populations(model, filters.stretches, own, conditions, np.random.default_rng(shocks))

    # A site whose counts end early runs on to the present.
    run, present = populations(None), known[..., 0]
    for year in range(1, now + 1):
        present = run.advance(present, year)
        if year < known.shape[-1]:
            present = np.where(np.isnan(known[0, ..., year]), present, known[..., year])
    whole = bool((np.nan_to_num(present[0]) % 1 == 0).all()) and getattr(model, "whole", True)

    abundance = np.empty((len(plans), *table.shape[:2], steps + 1))
    abundance[..., 0] = present[0]
    for index, plan in enumerate(plans):
        run, states = populations(plan), present
        for step, year in enumerate(range(now + 1, now + 1 + steps)):
            taken = plan.taken(states[0], step, run.removed_before(year), chances, whole)
            states = run.advance(states, year, taken, np.random.default_rng([noise, step]))
            abundance[index, ..., step + 1] = states[0]
    return abundance

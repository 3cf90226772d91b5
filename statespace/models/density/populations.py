"""Many populations, one for each draw and site, moved and counted by a model's own methods.

A `table` holds parameter values (draw, site, column). States are (variable, draw, site), and with
a year as the last axis where they cover many.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from statespace.io import limits
from statespace.models.density import synchrony
from statespace.models.density.conditions import Conditions
from statespace.models.density.spec import (
    CountModel,
    Year,
    as_counted,
    as_given,
    namespace,
    record_columns,
)
from statespace.models.density.stretches import Stretches


class Populations:
    """Populations under `conditions`. One that is NaN or infinite is spared the model's code."""

    def __init__(
        self,
        model: CountModel,
        stretches: Stretches,
        table: np.ndarray,
        conditions: Conditions,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._stretches, self._table, self._rng = model, stretches, table, rng
        self._conditions, known = conditions, conditions.covariates
        self._covariates = np.broadcast_to(known, (*table.shape[:2], *known.shape[-2:]))
        self._record_columns = record_columns(model, conditions.survey)
        self._shocks = None
        if conditions.distances.size:
            self._shocks = synchrony.draw_shocks(
                model.columns, table, conditions.distances, len(conditions.time), rng
            )

    @np.errstate(all="ignore")
    def started(self, sizes: np.ndarray) -> np.ndarray:
        """States with these expected counts (draw, site, year), and NaN where those are."""
        states = np.repeat(sizes[None], self._model.state_size, axis=0)
        for year in range(sizes.shape[-1]):
            if (live := np.isfinite(sizes[..., year])).any():
                p = self._named(live, year)
                states[..., year][:, live] = self._model.start(sizes[live, year], p, self._rng)
        return states

    @np.errstate(all="ignore")
    def advance(
        self,
        states: np.ndarray,
        year: int,
        taken: np.ndarray | None = None,
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """The states of `year`, from those of the year before.

        `taken` (draw, site) stands in for the removals, and is negative for a release.
        """
        result = np.repeat(states[:1], self._model.state_size, axis=0)
        if (live := np.isfinite(states[0])).any():
            removed = np.broadcast_to(
                self.removed_before(year) if taken is None else taken, live.shape
            )[live]
            shock = None if self._shocks is None else self._shocks[live, year]
            into, p = Year(removed, self._conditions.time[year], shock), self._named(live, year)
            result[:, live] = self._model.advance_into(
                as_given(states[:, live]), p, into, rng or self._rng
            )
        return result

    def removed_before(self, year: int) -> np.ndarray:
        """The animals that each site loses ahead of the growth into `year`."""
        return self._conditions.removed[:, year]

    @np.errstate(all="ignore")
    def observe(self, states: np.ndarray, year: int) -> np.ndarray:
        """A count (draw, site, record) for every record."""
        counts = np.repeat(states[0, ..., None], len(self._record_columns), axis=-1)
        if (live := np.isfinite(states[0])).any():
            p, row = self._named(live, year), self._table[live].T
            for index, columns in enumerate(self._record_columns):
                record = self._conditions.records[np.nonzero(live)[1], year, index].T
                seen, own = as_counted(states[:, live], p, row, record, columns)
                counts[live, index] = self._model.observe(seen, own, self._rng)
        return counts

    def project(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Abundances and counts. A `given` state is used, and otherwise the last advances."""
        abundance = np.empty(given.shape[1:])
        count = np.empty((*abundance.shape, len(self._record_columns)))
        states = np.full(given.shape[:-1], np.nan)
        for year in range(given.shape[-1]):
            known = ~np.isnan(given[0, ..., year])
            states = self.advance(np.where(known, np.nan, states), year)
            states = np.where(known, given[..., year], states)
            abundance[..., year], count[:, :, year] = states[0], self.observe(states, year)
        return abundance, count

    def _named(self, live: np.ndarray, year: int) -> SimpleNamespace:
        known = self._covariates[:, :, year][live].T
        return namespace(self._model, self._stretches, self._table[live].T, known)


def require_room(size: int) -> None:
    """Refuse to simulate more values than memory is likely to hold."""
    limits.require_at_most(size, limits.ARRAY_VALUES, "simulated values", "Ask for fewer years.")

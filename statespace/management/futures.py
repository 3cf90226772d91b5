"""Paired futures of a fit under several plans, in batches on any number of workers.

Every plan is run on the same posterior draws and the same random numbers (the method of common
random numbers), so a difference between two plans has far less Monte Carlo error than either.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias, TypeVar

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.fitting.result import Fit
from statespace.inference.executor import Executor
from statespace.models.abilities import FollowsPlans
from statespace.models.plan import Plan
from statespace.progress import Progress

#: One draw's future, by plan. Each is simulated only when asked for.
PairedFutures: TypeAlias = Iterator[Mapping[str, np.ndarray]]
Summary = TypeVar("Summary")

_BATCH = 10  # draws; fixed, so that results do not depend on the number of workers


@dataclass(frozen=True)
class Futures:
    """A model, the survey from which its futures start, and the plans to compare."""

    model: FollowsPlans
    data: xr.Dataset
    landscape: xr.Dataset
    plans: Sequence[Plan]

    def summaries(
        self,
        summarise: Callable[[Iterator[PairedFutures]], Summary],
        posterior: xr.Dataset,
        seed: int | None,
        executor: Executor,
        progress: Progress,
    ) -> Iterator[Summary]:
        """Summarise each batch of draws where it is simulated, so that no future is kept."""
        starts = range(0, posterior.sizes["draw"], _BATCH)
        batches = [posterior.isel(draw=slice(start, start + _BATCH)) for start in starts]
        tasks = zip(batches, np.random.SeedSequence(seed).spawn(len(batches)), strict=True)
        results = executor.map(partial(self._batch, summarise), tasks)
        for batch, summary in zip(batches, results, strict=True):
            progress.advance(batch.sizes["draw"])
            yield summary

    def _batch(
        self,
        summarise: Callable[[Iterator[PairedFutures]], Summary],
        task: tuple[xr.Dataset, np.random.SeedSequence],
    ) -> Summary:
        rng = np.random.default_rng(task[1])
        futures = self.model.futures(self.data, self.landscape, task[0], rng)
        return summarise(map(future, self.plans) for future in futures)


def starting_point(
    fit: Fit, data: xr.Dataset | None, draws: int
) -> tuple[FollowsPlans, xr.Dataset]:
    """The fit's model, if it can simulate plans, and the survey to start from."""
    model = fit.model if data is None else fit.model.adapted_to(data)
    if not isinstance(model, FollowsPlans):
        raise InputError(
            f"Viability needs a spatial model of patches, and {model.name} is not one. "
            "For yearly counts use `series_viability`, and otherwise try `forecast`."
        )
    if draws < 2:
        raise InputError("A Monte Carlo error needs 2 draws or more. Use hundreds.")
    data = fit.data if data is None else data
    # A model may do without positions, or areas. Its results then have none.
    lacking = [name for name in ("x", "y", "area", "radius") if name not in data]
    return model, data.assign(
        dict.fromkeys(lacking, ("patch", np.full(data.sizes["patch"], np.nan)))
    )

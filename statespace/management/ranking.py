"""Which patches matter: the effect of losing each one."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.inference.executor import Executor
from statespace.io import limits
from statespace.io.tables import some
from statespace.management.futures import Futures, PairedFutures, starting_point
from statespace.management.scenarios import BASELINE, lay_out
from statespace.models.account import following
from statespace.models.future_covariates import remembering
from statespace.models.future_table import FutureSource, covariates_of, with_future
from statespace.models.metapopulation.survey.layout import exists, yearly_area
from statespace.models.subsets import select
from statespace.progress import Progress

_MOST_PATCHES = 1000  # the work grows faster than the square of their number


def rank_patches(
    fit: FitSource,
    steps: int = 50,
    *,
    network: str | Sequence[str] | None = None,
    future: FutureSource | None = None,
    data: xr.Dataset | None = None,
    background_immigration: bool = False,
    draws: int = 250,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Remove each patch in turn, and compare the futures with those of the whole landscape.

    The effects of losing several patches do not add up; try that as a scenario.

    Parameters
    ----------
    fit, steps, future, data, background_immigration, draws, seed, workers, scheduler, progress
        As for `viability`.
    network : str or sequence of str, optional
        Rank these networks' patches, and simulate them without the other networks.

    Returns
    -------
    pandas.DataFrame
        By patch, the greatest loss first. ``occupied_lost`` is the fall in the number of occupied
        patches, averaged over years and futures, with the 95% interval among futures; of that,
        ``occupied_lost_elsewhere`` is in other patches, and is negative for a patch that takes
        more migrants than it gives. ``risk_added`` is the rise in the chance that nothing is left
        in the last year, and ``abundance_lost`` the fall in mean abundance. ``_se`` marks a Monte
        Carlo standard error. ``attrs["notices"]`` says what stood for the covariates.

    Examples
    --------
    >>> ranking = ss.rank_patches("runs/spom", steps=5, draws=10, seed=1)
    >>> ranking.head(3)["rank"].tolist()
    [1, 2, 3]
    """
    fit, posterior = posterior_for(fit, steps, draws, seed)
    model, data = starting_point(fit, data, draws)
    data = select(fit.model, data, network)
    years = int(data["year"][-1]) + np.arange(steps + 1)
    lasting = exists(data, years[1:]).any(axis=1)
    ranked, count = np.flatnonzero(lasting), int(lasting.sum())
    limits.require_at_most(count, _MOST_PATCHES, "patches to rank", "Choose some networks.")
    if count < 2:
        raise InputError("There is only one patch, so there is nothing to rank.")
    landscape, plans = lay_out(data, [], years, background_immigration)
    landscape = remembering(landscape, data, fit.data, covariates_of(model, data))
    future = None if future is None else following(future, fit.account, fit.data)
    landscape, coming_years = with_future(fit.model, data, landscape, future)
    whole = plans[BASELINE]
    each = np.arange(data.sizes["patch"])
    losses = [dataclasses.replace(whole, present=whole.present & (each != i)) for i in ranked]
    futures = Futures(model, data, landscape, [whole, *losses])
    with (
        Progress("Ranking patches", progress, draws, "futures") as bar,
        Executor(workers, scheduler) as executor,
    ):
        batches = futures.summaries(partial(_effects, ranked), posterior, seed, executor, bar)
        effects = [draw for batch in batches for draw in batch]

    table = data[["network", "x", "y", "area"]].to_dataframe()
    table = table.assign(area=yearly_area(data)[:, -1]).iloc[ranked].copy()
    for name in effects[0]:
        values = np.array([draw[name] for draw in effects])
        table[name] = values.mean(axis=0)
        table[f"{name}_se"] = values.std(axis=0, ddof=1) / np.sqrt(draws)
        if name == "occupied_lost":
            ends = np.quantile(values, [0.025, 0.975], axis=0)
            table[f"{name}_lower"], table[f"{name}_upper"] = ends
    table = table.sort_values("occupied_lost", ascending=False, kind="stable")
    table.insert(0, "rank", np.arange(count) + 1)
    if gone := list(data["patch"].to_numpy()[~lasting]):
        coming_years.append(
            f"Not ranked, as they are no habitat in the years to come: {some(gone)}."
        )
    table.attrs["notices"] = "\n".join(coming_years)
    return table


def _effects(ranked: np.ndarray, draws: Iterator[PairedFutures]) -> list[dict[str, np.ndarray]]:
    """For each draw, the effects of the loss of each of the `ranked` patches."""
    effects = []
    for futures in draws:
        whole = next(futures)
        occupied, extinct, abundance = (
            np.array([_outcome(f) for f in futures]) - _outcome(whole)
        ).T
        own = whole["p_occupied"][ranked, 1:].mean(axis=1)
        effects.append(
            {
                "occupied_lost": -occupied,
                "occupied_lost_elsewhere": -occupied - own,
                "risk_added": extinct,
                **({"abundance_lost": -abundance} if "abundance" in whole else {}),
            }
        )
    return effects


def _outcome(future: Mapping[str, np.ndarray]) -> tuple[float, float, float]:
    """Mean occupied patches, whether all are empty in the end, and mean abundance."""
    occupied = future["p_occupied"][:, 1:]
    total = future["abundance"][:, 1:].sum(dtype=float) if "abundance" in future else 0.0
    years = occupied.shape[1]
    return occupied.sum() / years, float(not occupied[:, -1].any()), total / years

"""Forecasts that carry the uncertainty in parameters, hidden states and future years."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.clipping import clipping_caveats
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.evaluation.misfit import model_warnings
from statespace.evaluation.onward import Simulator, onward
from statespace.evaluation.summaries import ENDINGS, RunningSummary
from statespace.evaluation.totals import (
    added_up,
    expected_totals,
    seen_beside,
    seen_by_visit,
    seen_totals,
    totals_table,
)
from statespace.evaluation.unseen import predict_unseen, thin_predictions
from statespace.fitting.result import Fit, warn_of_model
from statespace.inference.executor import Executor
from statespace.io.recording import accounted
from statespace.io.tables import Source
from statespace.models.abilities import DoubtsForecasts, Forecasts
from statespace.models.account import account, following
from statespace.models.contract import Model
from statespace.models.formulas import beyond_the_fit
from statespace.models.future_covariates import later_caveats
from statespace.models.future_table import FutureSource, covariates_of, tell
from statespace.models.later_years import add_notices, later_notices
from statespace.models.metapopulation.survey.habitat import member_shares
from statespace.progress import Progress

_CELLS_PER_BATCH = 12_000_000  # over all variables: about 100 MB
_FIRST_COLUMNS = ("p_occupied", "p_detected")
_SINGLE_FUTURES = 3


@dataclass(frozen=True, eq=False, repr=False)
class Outlook(Displayed):
    """A forecast, with what its plots need.

    Attributes
    ----------
    fit : Fit
    forecast : xarray.Dataset
        As from `forecast`.
    totals : xarray.Dataset
        By year, with intervals and medians as in `forecast`: ``occupied_patches``,
        ``occupied_networks``, ``total_abundance`` and ``total_count``, where the model has them,
        and whatever it forecasts of the whole, such as a ``front``. Those that begin ``network_``
        are by network too. For later surveys there are only means, over the places surveyed.
    futures : xarray.Dataset
        The first three futures, with their totals. Empty for later surveys.
    seen : xarray.Dataset
        The observations that answer to each of those quantities, under its name.
    """

    fit: Fit
    forecast: xr.Dataset
    totals: xr.Dataset
    futures: xr.Dataset
    seen: xr.Dataset

    @property
    def totals_table(self) -> pd.DataFrame:
        """`totals`, with a row for each ``quantity``, ``network`` ("" for all) and ``year``."""
        return _with_warning(totals_table(self.totals), self.forecast)

    def _overview(self) -> Overview:
        table, attrs = totals_table(self.totals), self.forecast.attrs
        last = table[(table.network == "") & (table.year == table.year.max())]
        return Overview(
            f"Forecast by {attrs['model']}, in its last year",
            last.drop(columns="network").set_index("quantity"),
            ".totals_table",
            unconverged=" ".join(self.fit.problems),
            approximations=[attrs["approximation"]],
            simulated=bool(self.fit.data.attrs.get("simulated")),
            findings=[*attrs["warnings"].splitlines(), *attrs["prior_caveats"].splitlines()],
            notes=attrs["notices"].splitlines(),
        )


def forecast(
    fit: FitSource,
    steps: int | None = None,
    *,
    surveys: Source | pd.DataFrame | str | PathLike[str] | None = None,
    future: FutureSource | None = None,
    draws: int = 250,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Forecast from the last survey, or forecast each later survey from those before it.

    Parameters
    ----------
    fit : Fit or path
        A fit, or its run folder.
    steps : int, optional
        Years to simulate beyond the data.
    surveys : path, DataFrame or Source, optional
        Observations of later years, in place of `steps`. Each of their years is forecast from
        all earlier ones. The model is not refitted, but its effects of places and years learn from
        those years (in one process; see ``attrs["approximation"]``). Whatever in them cannot be
        used is logged as a warning, and kept in the result's ``attrs["notices"]``.
    future : path, DataFrame or Source, optional
        With `steps`, the covariates of the years to come: ``year`` and a column for each, and
        ``patch`` or ``site`` if they differ among places. What it does not give is resampled from
        whole past years. That too is logged, and kept in ``attrs["notices"]``.
    draws : int
        Simulated futures, each with its own posterior draw.
    seed : int, optional
    workers, scheduler, progress
        As for `fit`. The result does not depend on them.

    Returns
    -------
    xarray.Dataset
        Probabilities (``p_...``), and for any other quantity its mean, 95% interval and median
        (``NAME``, ``NAME_lower``, ``NAME_upper``, ``NAME_median``). Quote the median: a few large
        futures pull the mean above most of them. With `surveys`, ``predicted`` is the observation
        itself, and alone has an interval and a median.
        `forecast_table` lays the result out as a table.

    Warns
    -----
    ConvergenceWarning
        If the fit did not converge.
    ModelWarning
        If the model does not describe the data. That is kept in ``attrs["warnings"]``.

    Examples
    --------
    >>> result = ss.forecast("runs/ricker", steps=5, seed=1)
    >>> result["abundance_upper"].sizes["year"]
    5
    """
    return outlook(
        fit,
        steps,
        surveys=surveys,
        future=future,
        draws=draws,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    ).forecast


def outlook(
    fit: FitSource,
    steps: int | None = None,
    *,
    surveys: Source | pd.DataFrame | str | PathLike[str] | None = None,
    future: FutureSource | None = None,
    draws: int = 250,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Outlook:
    """Make a `forecast`, and keep with it the totals over places and a few single futures.

    Parameters
    ----------
    fit, steps, surveys, future, draws, seed, workers, scheduler, progress
        As for `forecast`.

    Examples
    --------
    >>> ahead = ss.outlook("runs/spom", steps=5, draws=20, seed=1)
    >>> ahead.totals["occupied_patches_median"].sizes["year"]
    5
    """
    if (steps is None) == (surveys is None):
        raise InputError("Give either a number of steps or a file of later surveys, but not both.")
    if surveys is not None and future is not None:
        raise InputError(
            "A table of the future goes with a number of steps. With later surveys, give the "
            "covariates as columns of that table."
        )
    fit, posterior = posterior_for(fit, steps, draws, seed)
    model, data = fit.model, fit.data
    if not isinstance(model, Forecasts):
        raise InputError(f"{model.name} does not run from year to year, so it cannot forecast.")

    simulate: Simulator
    if steps is not None:
        simulate, notices = onward(fit, steps, future)
        tell(notices)
    else:
        last = int(data["year"].max())
        later = following(cast(FutureSource, surveys), fit.account, data)
        data = model.scaled_as_fitted(_with_later_years(model, data, later), data)
        if int(data["year"].max()) <= last:
            raise InputError(f"The later surveys must hold a year after {last}, the last fitted.")
        unknown = later_caveats(data, covariates_of(model, data), last)
        unknown += beyond_the_fit(model, data)
        tell(unknown)
        simulate, notices = partial(_year_by_year, model, data, last), later_notices(data) + unknown
    tell(clipped := clipping_caveats(fit))
    notices += clipped

    running, singles = RunningSummary(draws), list[xr.Dataset]()
    with Progress("Forecast", progress, draws, "futures") as bar:
        result = None if surveys is None else _learning(fit, data, draws, seed, bar)
        if result is None:
            summary = RunningSummary(draws)
            with Executor(workers, scheduler) as executor:
                for batch in in_batches(simulate, posterior, seed, executor):
                    summary.add(batch)
                    if surveys is None:
                        running.add(sums := added_up(batch, data))
                        if room := _SINGLE_FUTURES - sum(each.sizes["draw"] for each in singles):
                            singles.append(
                                batch.assign(sums).isel(draw=slice(room)).copy(deep=True)
                            )
                    bar.advance(batch.sizes["draw"])
            result = summary.result()
    if surveys is not None:
        # The others may be expectations given a draw, whose spread would be no forecast interval.
        limits = [str(name) for name in result if str(name).endswith(ENDINGS)]
        result = result.drop_vars([name for name in limits if not name.startswith("predicted_")])
    seen = seen_beside(result, data, model.responses(data)[0])
    if surveys is None:
        seen = seen_by_visit(seen, data)
        totals, seen_in_all = running.result(), seen_totals(seen, data)
    else:
        totals, seen_in_all = expected_totals(result, seen)
    totals = totals.assign({n: each for n, each in result.items() if each.dims == ("year",)})
    errors = [fit.method.approximation, result.attrs.get("approximation"), thin_predictions(result)]
    if "member" in data.dims and "patch" in result.dims:
        shares = member_shares(data, result["year"].to_numpy())
        result = result.assign_coords(member_patch=data["member_patch"], member_share=shares)
    warned = model_warnings(fit)
    if isinstance(model, DoubtsForecasts):
        warned += model.forecast_doubts(fit.data, posterior, steps or 0)
    warn_of_model(warned)
    result = result.assign_attrs(
        model=model.name,
        draws=draws,
        notices="\n".join(notices),
        converged=int(fit.converged),
        approximation=" ".join(error for error in errors if error),
        prior_caveats="\n".join(fit.prior_caveats),
        warnings="\n".join(warned),
    )
    futures = xr.concat(singles, "draw", data_vars="all") if singles else xr.Dataset()
    return Outlook(fit, result, totals, futures, seen.assign(seen_in_all))


def _with_later_years(model: Forecasts, data: xr.Dataset, later: Source) -> xr.Dataset:
    """Append a later file, and name its unused columns and sheets. The model names its rows."""
    joined = accounted(model.append)(data.drop_encoding(), later)
    told = account(cast(Model, model), joined)
    phrases = [phrase for table in told.tables for phrase in table.unused_in_words(rows=False)]
    return add_notices(joined, later.name, [*told.notices, *(f"Unused: {p}." for p in phrases)])


def _year_by_year(
    model: Model, data: xr.Dataset, last: int, draws: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    return _as_forecast(
        model, data, model.predict(data, draws, rng).sel(year=slice(last + 1, None))
    )


def _learning(
    fit: Fit, data: xr.Dataset, draws: int, seed: int | None, bar: Progress
) -> xr.Dataset | None:
    """Summarise the later years of `data`, if the model has effects that learn from them."""
    later, rng = data["year"] > fit.data["year"].max(), np.random.default_rng(seed)
    found = predict_unseen(fit.model, data, fit.draws(), fit.data, later, draws, rng, bar.advance)
    if found is None:
        return None
    found = _as_forecast(fit.model, data, found)
    if "predicted" not in found:
        return found
    summary = RunningSummary(draws)
    summary.add(found[["predicted"]])
    return found.assign(summary.result())


def _as_forecast(model: Model, data: xr.Dataset, later: xr.Dataset) -> xr.Dataset:
    later = later.drop_vars("log_density").rename(sample="predicted")
    # A prediction of presence says no more than p_detected.
    return later.drop_vars("predicted") if model.responses(data)[0] == "occupied" else later


def _run(simulate: Simulator, task: tuple[xr.Dataset, np.random.SeedSequence]) -> xr.Dataset:
    return simulate(task[0], np.random.default_rng(task[1]))


def in_batches(
    simulate: Simulator, draws: xr.Dataset, seed: int | None, executor: Executor
) -> Iterator[xr.Dataset]:
    """Simulate one draw to learn its size, then the rest in batches of bounded memory."""
    total = draws.sizes["draw"]
    seeds = np.random.SeedSequence(seed).spawn(total)
    first = _run(simulate, (draws.isel(draw=[0]), seeds[0]))
    yield first
    size = max(_CELLS_PER_BATCH // sum(variable.size for variable in first.values()), 1)
    tasks = [(draws.isel(draw=slice(i, i + size)), seeds[i]) for i in range(1, total, size)]
    # In waves, so that finished batches cannot pile up.
    for start in range(0, len(tasks), executor.workers):
        yield from executor.map(partial(_run, simulate), tasks[start : start + executor.workers])


def forecast_table(result: xr.Dataset) -> pd.DataFrame:
    """Lay a forecast out as a table, with a row for each place and year.

    Patches that were merged get a row each, with the merged patch's name in
    ``merged_into``. The model knows only the whole, so its forecast is shared out by area: a part
    with share s gets s times the abundance, and probability 1 - (1 - p)^s.

    If the model does not describe the data, a last column ``warning`` says so in every row.

    Examples
    --------
    >>> table = ss.forecast_table(ss.forecast("runs/ricker", steps=5, seed=1))
    >>> list(table)
    ['site', 'year', 'p_detected', 'abundance', 'abundance_lower', 'abundance_upper', ...]
    """
    names = [name for name in _FIRST_COLUMNS if name in result]
    names += [str(name) for name in result.data_vars if name not in names]
    # A variable joins the table of the widest variable that has all of its dimensions.
    layouts = sorted((result[name].dims for name in names), key=len, reverse=True)
    groups: dict[tuple, list[str]] = {}
    for name in names:
        layout = next(dims for dims in layouts if set(result[name].dims) <= set(dims))
        groups.setdefault(layout, []).append(name)
    tables = []
    for layout, columns in groups.items():
        part = result[columns].reset_coords(drop=True)
        if "member" in result.dims and "patch" in layout:
            part = _by_original_patch(part, result)
        order = sorted(layout, key=lambda dim: dim == "year")
        tables.append(part.to_dataframe(dim_order=order).reset_index())
    return _with_warning(pd.concat(tables, ignore_index=True), result)


def _with_warning(table: pd.DataFrame, result: xr.Dataset) -> pd.DataFrame:
    warning = " ".join(result.attrs.get("warnings", "").splitlines())
    return table.assign(warning=warning) if warning else table


def _by_original_patch(part: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    members = pd.DataFrame({"member_patch": result["member_patch"].to_series()})
    members = members[members.member_patch.isin(part["patch"].values)]
    merged = members[members.index != members.member_patch]
    if merged.empty:
        return part
    whole = part["patch"].to_index()
    alone = whole[~whole.isin(merged.member_patch)]
    rows = pd.concat([pd.DataFrame({"member_patch": alone}, alone), merged])
    rows = rows.iloc[np.argsort(whole.get_indexer(rows.member_patch), kind="stable")]
    part = part.sel(patch=rows.member_patch.to_numpy()).assign_coords(patch=rows.index.to_numpy())
    share = result["member_share"].reset_coords(drop=True).rename(member="patch")
    share = share.reindex(patch=rows.index.to_numpy(), fill_value=1.0)
    for name, variable in list(part.items()):
        if "patch" in variable.dims:
            is_probability = str(name).startswith("p_")
            shared = 1 - (1 - variable.clip(0, 1)) ** share if is_probability else variable * share
            part[name] = shared.where(share < 1, variable)
    into = rows.member_patch.where(rows.index != rows.member_patch, "")
    return part.assign(merged_into=("patch", into.to_numpy()))

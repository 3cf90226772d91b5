"""Will a counted population stay above a threshold? The risk at each site, by scenario."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr

from statespace.display import Displayed, Overview
from statespace.errors import InputError
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.evaluation.misfit import model_warnings
from statespace.evaluation.onward import years_onward
from statespace.fitting.result import Fit, inherited_caveats, warn_of_model
from statespace.inference.executor import Executor
from statespace.io import limits
from statespace.management.scenario_file import BASELINE, ScenarioSource
from statespace.management.series_scenarios import (
    SeriesScenario,
    check_against_fit,
    read_series_scenario,
)
from statespace.models.density.base import StateSpaceModel
from statespace.models.density.model import DensityModel
from statespace.models.density.plans import SeriesPlan, paired_futures
from statespace.models.density.units import why_units_may_differ
from statespace.models.future_table import FutureSource
from statespace.progress import Progress
from statespace.wording import listed, readable

#: The label, among the sites, of all of them together.
ALL_SITES = "all sites"
_USUAL_THRESHOLD = "10%"
_BATCH = 250  # draws; fixed, so that results do not depend on the number of workers
_QUANTILES = {"lower": 0.025, "median": 0.5, "upper": 0.975}

#: A population in the unit of the counts, a share of the mean count ("10%"), or either by site.
Threshold = float | str | Mapping[str, float | str]


@dataclass(frozen=True, repr=False, eq=False)
class SeriesViability(Displayed):
    """The futures of a fit to yearly counts, summarised.

    Attributes
    ----------
    risk : xarray.Dataset
        By ``scenario`` (the baseline first), ``site`` and ``year``, from the data's last:

        - ``p_below``: the true population is at or below the ``threshold`` in that year
        - ``p_ever_below``: it has been so at least once since the data's last year
        - ``abundance_median``, and ``_lower`` and ``_upper``, between which 95% of futures lie

        ``NAME_change`` is the paired difference from the baseline, and ``_se`` marks a Monte Carlo
        standard error. Several sites have a last entry, "all sites": all are at or below their
        thresholds in the same year, and the abundance is their total.
    abundance : xarray.DataArray
        Each future, by ``scenario``, ``draw``, ``site`` and ``year``.
    scenarios : dict of str to list of str
        What each scenario changes.
    caveats, warnings : list of str
        What is assumed, and why the results may not be trusted.
    fit : Fit
    """

    risk: xr.Dataset
    abundance: xr.DataArray
    scenarios: dict[str, list[str]]
    caveats: list[str]
    warnings: list[str]
    fit: Fit

    @property
    def table(self) -> pd.DataFrame:
        """`risk`, with a row for each scenario, site and year."""
        table = self.risk.to_dataframe(["scenario", "site", "year"]).reset_index()
        return table.assign(warning=" ".join(self.warnings)) if self.warnings else table

    def _overview(self) -> Overview:
        last = self.risk.isel(year=-1)
        rows = last.to_dataframe(["site", "scenario"])
        table = pd.DataFrame(
            {name: rows[name].map(readable) for name in ("threshold", "abundance_median")}
        ).replace("nan", "")
        for name in ("p_ever_below", "p_ever_below_change")[: 2 if self.scenarios else 1]:
            pairs = zip(rows[name], rows[f"{name}_se"], strict=True)
            table[name] = [f"{mean:.3f} ± {error:.3f}" for mean, error in pairs]
        several = last.sizes["site"] > 1
        table.index = [f"{site}: {name}" if several else name for site, name in rows.index]
        key = "After ± is the Monte Carlo standard error."
        if (last["p_ever_below"] == 0).any():
            key += " A risk of 0 means only that none of these futures fell so low."
        return Overview(
            f"The risk of falling to the threshold by {int(last['year'])}, from "
            f"{self.abundance.sizes['draw']} futures",
            table,
            ".risk",
            unconverged="" if self.fit.converged else "Do not use or quote these risks.",
            approximations=[self.fit.method.approximation or ""],
            simulated=bool(self.fit.data.attrs.get("simulated")),
            findings=[f"Warning: {text}" for text in self.warnings],
            notes=[key, *self.caveats],
        )


def series_viability(
    fit: FitSource,
    steps: int = 50,
    *,
    threshold: Threshold | None = None,
    scenarios: ScenarioSource | Sequence[ScenarioSource] = (),
    future: FutureSource | None = None,
    draws: int = 1000,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> SeriesViability:
    """Simulate on from the last counts, as things are and under each scenario.

    Each future has its own posterior draw, starting population and run of years, which all
    scenarios share.

    Parameters
    ----------
    fit : Fit or path
        A fit of any model of yearly counts, or its run folder.
    steps : int
        Years to simulate.
    threshold : float, str or mapping, optional
        The true population, in the unit of the counts (for one unit of any effort), at or below
        which a site counts as lost; or a share of its mean count, such as "25%"; or either for each
        site. By default "10%".
    scenarios : path, mapping, or a sequence of them
        Scenario files, or their contents.
    future : path, DataFrame or Source, optional
        Covariates, drivers or removals of the years to come, as for `forecast`.
    draws : int
        Futures for each scenario.
    seed : int, optional
    workers, scheduler, progress
        As for `fit`. The result does not depend on them.

    Examples
    --------
    >>> cull = {"name": "cull", "removal": {"share": 0.3, "years_from_now": "every"}}
    >>> result = ss.series_viability("runs/ricker", 10, threshold=20, scenarios=cull, draws=20)
    >>> result.risk["p_ever_below"].isel(site=0, year=-1).to_series().index.tolist()
    ['baseline', 'cull']
    """
    fit, posterior = posterior_for(fit, steps, draws, seed)
    model, data = fit.model, fit.data
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"{model.name} is no model of yearly counts. For patches use `viability`.")
    if draws < 2:
        raise InputError("A Monte Carlo error needs 2 draws or more. Use hundreds.")
    sources = [scenarios] if isinstance(scenarios, str | PathLike | Mapping) else scenarios
    parsed = [SeriesScenario(name=BASELINE), *map(read_series_scenario, sources)]
    names = [scenario.name for scenario in parsed]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two scenarios are named {repeated[0]!r}. Give one another `name`.")
    size = draws * data.sizes["site"] * (len(names) * (steps + 1) + data.sizes["year"])
    limits.require_at_most(
        4 * size, limits.ARRAY_VALUES, "values to keep", "Ask for fewer draws, steps or scenarios."
    )
    levels = _thresholds(model, data, _USUAL_THRESHOLD if threshold is None else threshold)
    plans = {scenario.name: scenario.plan(model, data, steps) for scenario in parsed}
    past, ahead, caveats = years_onward(fit, steps, future)
    table = model.site_table(data, posterior, np.random.default_rng(seed))
    for name, plan in plans.items():
        caveats += check_against_fit(name, plan, model, data, table)

    batches = [posterior.isel(draw=slice(at, at + _BATCH)) for at in range(0, draws, _BATCH)]
    tasks = zip(batches, np.random.SeedSequence(seed).spawn(len(batches)), strict=True)
    parts = []
    with (
        Progress("Viability", progress, draws, "futures") as bar,
        Executor(1 if len(batches) == 1 and not scheduler else workers, scheduler) as executor,
    ):
        for part in executor.map(partial(_batch, model, past, ahead, list(plans.values())), tasks):
            parts.append(part)
            bar.advance(part.shape[1])
    abundance = xr.DataArray(
        np.concatenate(parts, axis=1),
        {
            "scenario": names,
            "site": data["site"].values,
            "year": ahead["year"].values[-steps - 1 :],
        },
        ("scenario", "draw", "site", "year"),
    )
    abundance, left_out = _usable(abundance, data)
    levels = levels.sel(site=abundance["site"])

    if threshold is None:
        caveats.append(
            f"No threshold was given, so it is {_USUAL_THRESHOLD} of the mean count. That is only "
            "a convention: choose your own."
        )
    caveats += left_out + _caveats(model, fit, list(plans.values()))
    warn_of_model(warnings := model_warnings(fit) + _doubts(model, abundance, levels))
    changes = {scenario.name: scenario.changes() for scenario in parsed[1:]}
    risk = _summary(abundance, levels, summable=not why_units_may_differ(data))
    return SeriesViability(risk, abundance, changes, caveats, warnings, fit)


def _batch(
    model: StateSpaceModel,
    past: xr.Dataset,
    ahead: xr.Dataset,
    plans: Sequence[SeriesPlan],
    task: tuple[xr.Dataset, np.random.SeedSequence],
) -> np.ndarray:
    return paired_futures(model, past, ahead, plans, task[0], np.random.default_rng(task[1]))


def _thresholds(model: StateSpaceModel, data: xr.Dataset, given: Threshold) -> xr.DataArray:
    means = model.counted_abundance(data).mean("year").reset_coords(drop=True)
    sites = list(map(str, means["site"].values))
    if not isinstance(given, Mapping):
        given = dict.fromkeys(sites, given)
    by_site = {str(site): value for site, value in given.items()}
    if wrong := sorted(by_site.keys() ^ set(sites)):
        raise InputError(
            f"The thresholds and the fit's sites differ in {listed(wrong)}. Give one threshold "
            f"for all, or one for each of {listed(sites)}."
        )
    pairs = zip(sites, means.values, strict=True)
    return means.copy(data=[_level(by_site[site], mean) for site, mean in pairs])


def _level(given: float | str, mean: float) -> float:
    text = str(given).strip()
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = np.nan
    if not 0 <= number < np.inf:
        raise InputError(
            f"The threshold must be a population of 0 or more, such as 20, or a share of the mean "
            f"count, such as 10%; not {text!r}."
        )
    return number / 100 * mean if text.endswith("%") else number


def _usable(abundance: xr.DataArray, data: xr.Dataset) -> tuple[xr.DataArray, list[str]]:
    """The futures of the sites that were ever counted, and a word on any others."""
    counted = data["count"].notnull().any("year").values
    never = listed(map(str, data["site"].values[~counted]))
    abundance = abundance.isel(site=counted)
    for name in abundance["scenario"].values[abundance.isnull().any(["draw", "site", "year"])]:
        raise InputError(
            f"In some futures of {str(name)!r} the model gives no number, as when a parameter "
            "leaves the range in which it has a meaning, or no population can explain the counts. "
            "Check the scenario's values, and the fit."
        )
    return abundance, [f"Left out, as they have no counts: {never}."] if never else []


@np.errstate(invalid="ignore")
def _summary(abundance: xr.DataArray, levels: xr.DataArray, summable: bool) -> xr.Dataset:
    below = abundance <= levels
    if abundance.sizes["site"] > 1:
        total = abundance.sum("site").where(summable)
        below = xr.concat([below, below.all("site").expand_dims(site=[ALL_SITES])], "site")
        abundance = xr.concat([abundance, total.expand_dims(site=[ALL_SITES])], "site")
    later = below["year"] > below["year"][0]  # so that a release can lower the risk
    found = xr.Dataset({"threshold": levels.reindex(site=below["site"])})
    ever = below.copy(data=np.logical_or.accumulate((below & later).values, axis=-1))
    for name, events in (("p_below", below), ("p_ever_below", ever)):
        values = events.astype(np.int8)
        for end, each in (("", values), ("_change", values - values.isel(scenario=0, drop=True))):
            found[name + end] = each.mean("draw")
            found[f"{name}{end}_se"] = each.std("draw", ddof=1) / np.sqrt(each.sizes["draw"])
    change = abundance - abundance.isel(scenario=0, drop=True)
    for name, values in (("abundance", abundance), ("abundance_change", change)):
        shares = list(_QUANTILES.values())
        ends = values.quantile(shares, "draw", method="inverted_cdf", skipna=False)
        for label, quantile in zip(_QUANTILES, ends, strict=True):
            found[f"{name}_{label}"] = quantile.drop_vars("quantile")
    return found.transpose("scenario", "site", "year")


def _unit(model: StateSpaceModel) -> str:
    """The count that the true population stands for."""
    unit = "a count"
    if model.in_force.surveys:
        unit += f" by the survey {model.in_force.surveys[0]}"
    if model.in_force.effort:
        unit += f" with one unit of effort ({model.in_force.effort})"
    return unit


def _caveats(model: StateSpaceModel, fit: Fit, plans: Sequence[SeriesPlan]) -> list[str]:
    notes = [
        f"Thresholds, releases and removals are in the unit of {_unit(model)}. If "
        "that finds only a share of the animals, multiply real numbers of animals by that share."
    ]
    if any(plan.released.any() for plan in plans):
        notes.append("Released animals are taken to survive and breed as well as residents.")
    if any(plan.parameters for plan in plans):
        notes.append(
            "A changed parameter acts at once and for good, with the others as they were fitted. "
            "The counts do not test that: the result rests on the model's form."
        )
    if fit.data.sizes["site"] > 1 and not model.in_force.synchrony:
        notes.append(
            "Sites have their good and bad years independently, and exchange no animals. If they "
            "share their years, the risk to all at once is too low: fit with synchrony."
        )
    return notes + inherited_caveats(fit)


def _doubts(model: StateSpaceModel, abundance: xr.DataArray, levels: xr.DataArray) -> list[str]:
    said = []
    if isinstance(model, DensityModel) and not model.whole and (levels == 0).any():
        said.append(
            "With environmental noise alone a population never reaches 0, unless all its animals "
            "are taken, so a threshold of 0 understates the risk. Choose a higher one, or fit with "
            'noise = "both".'
        )
    present = abundance.isel(scenario=0, year=0).median("draw")
    if (already := present <= levels).any():
        where = listed(map(str, levels["site"].values[already]))
        sizes = listed(map(readable, present.values[already]))
        said.append(
            f"The population{f' at {where}' if len(levels) > 1 else ''} is probably at or below "
            f"its threshold already, at about {sizes}. Check that the threshold is in the unit of "
            f"{_unit(model)}."
        )
    same = (abundance == abundance.isel(scenario=0)).all(["draw", "site", "year"])[1:]
    said += [
        f"The scenario “{name}” changed none of these futures. Check that it says what you mean."
        for name in same["scenario"].values[same]
    ]
    return said

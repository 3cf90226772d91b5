"""Will the population last? Extinction risk of patches, networks and the region, by scenario."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from os import PathLike

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from statespace.display import Displayed, Overview
from statespace.evaluation.clipping import clipping_caveats
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.fitting.result import Fit, inherited_caveats
from statespace.inference.executor import Executor
from statespace.io import limits
from statespace.management.futures import Futures, PairedFutures, starting_point
from statespace.management.scenario_file import ScenarioSource, read_scenario
from statespace.management.scenarios import lay_out, overlap_caveats, shift_caveats
from statespace.models.account import following
from statespace.models.future_covariates import remembering
from statespace.models.future_table import FutureSource, covariates_of, with_future
from statespace.models.metapopulation.survey.layout import exists, yearly_area
from statespace.progress import Progress

_Arrays = dict[tuple[str, str], np.ndarray]  # by level and name
_KEPT = {"occupied_patches": np.int32, "abundance": np.float32}  # of each future, for quantiles
_QUANTILES = {"lower": 0.025, "upper": 0.975, "median": 0.5}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Viability(Displayed):
    """The futures of a fit, summarised.

    Attributes
    ----------
    region, networks, patches : xarray.Dataset
        By ``scenario``, the baseline first, and ``year``, from the last survey's; `patches` has
        fewer of the later years. Each variable is a mean over futures:

        - ``p_extinct``: nothing is there in that year
        - ``p_ever_extinct``: that has been so at least once since the last survey
        - ``abundance``, if the model has it; ``occupied_patches``; ``occupied_networks``

        ``NAME_change`` is the paired difference from the baseline, and ``_se`` marks a Monte Carlo
        standard error. For networks and the region, the last three quantities and their changes
        also have ``_median``, and ``_lower`` and ``_upper``, between which 95% of futures lie.
    trajectories : xarray.DataArray
        Occupied patches in each future, by ``draw``, ``scenario``, ``network`` and ``year``.
    scenarios : dict of str to list of str
        What each scenario changes.
    background_immigration : bool
        Whether the baseline keeps the fitted immigration from unknown sources.
    caveats : list of str
        What is approximate or assumed.
    fit : Fit
    data : xarray.Dataset
        The survey from which the futures start.
    coming_years : list of str
        Those of the `caveats` that say what stands for the covariates in the years to come.
    """

    region: xr.Dataset
    networks: xr.Dataset
    patches: xr.Dataset
    trajectories: xr.DataArray
    scenarios: dict[str, list[str]]
    background_immigration: bool
    caveats: list[str]
    fit: Fit
    data: xr.Dataset
    coming_years: list[str] = dataclasses.field(default_factory=list)

    def tables(self) -> dict[str, pd.DataFrame]:
        """`region`, `networks` and `patches` as tables, by those names."""
        levels = {"region": self.region, "networks": self.networks, "patches": self.patches}
        return {
            name: level.drop_vars(["x", "y", "area"], errors="ignore")
            .to_dataframe(list(level["p_extinct"].dims))
            .reset_index()
            for name, level in levels.items()
        }

    def _overview(self) -> Overview:
        last = self.region.isel(year=-1)
        table = pd.DataFrame(index=last["scenario"].values)
        for name in ("p_extinct", "occupied_patches"):
            for column in (name, f"{name}_change") if self.scenarios else (name,):
                pairs = zip(last[column].values, last[f"{column}_se"].values, strict=True)
                table[column] = [f"{mean:.3f} ± {error:.3f}" for mean, error in pairs]
        key = "After ± is the Monte Carlo standard error."
        if (last["p_extinct"] == 0).any():
            key += " A risk of 0 means only that none of these futures ended in extinction."
        error = self.fit.method.approximation or ""
        return Overview(
            f"The region in {int(last['year'])}, from {self.trajectories.sizes['draw']} futures "
            f"{'with' if self.background_immigration else 'without'} background immigration",
            table,
            ".region",
            unconverged="" if self.fit.converged else "Do not use or quote these risks.",
            approximations=[error],
            simulated=bool(self.data.attrs.get("simulated")),
            notes=[key, *(caveat for caveat in self.caveats if not (error and error in caveat))],
        )


def viability(
    fit: FitSource,
    steps: int = 50,
    *,
    scenarios: ScenarioSource | Sequence[ScenarioSource] = (),
    future: FutureSource | None = None,
    data: xr.Dataset | None = None,
    background_immigration: bool = False,
    draws: int = 250,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> Viability:
    """Simulate on from the last survey, as things are and under each scenario.

    Each future has its own posterior draw, starting state and run of years, which all scenarios
    share. Migrants cross between networks, so an empty one can be recolonised.

    Parameters
    ----------
    fit : Fit or path
        A fit of a spatial patch model, or its run folder.
    steps : int
        Years to simulate.
    scenarios : path, mapping, or a sequence of them
        Scenario files, or their contents.
    future : path, DataFrame or Source, optional
        Covariates of the years to come: ``year`` and a column for each, with ``patch`` if
        they differ among places. What it does not give is resampled from whole past years.
    data : xarray.Dataset, optional
        A survey to start from in place of the fitted one, such as the whole region's.
    background_immigration : bool
        Keep the fitted immigration from unknown sources. Extinction is then never final.
    draws : int
        Futures for each scenario.
    seed : int, optional
    workers, scheduler, progress
        As for `fit`. The result does not depend on them.

    Warns
    -----
    ConvergenceWarning
        If the fit did not converge.

    Examples
    --------
    >>> harsher = {"name": "harsher winters", "survival": {"logit_shift": -0.5}}
    >>> result = ss.viability("runs/spom", steps=10, scenarios=harsher, draws=20, seed=1)
    >>> risk = result.region["p_extinct"].isel(year=-1).to_series()
    >>> list(risk.index)
    ['baseline', 'harsher winters']
    """
    fit, posterior = posterior_for(fit, steps, draws, seed)
    model, data = starting_point(fit, data, draws)
    sources = [scenarios] if isinstance(scenarios, str | PathLike | Mapping) else scenarios
    parsed = [read_scenario(source) for source in sources]
    years = int(data["year"][-1]) + np.arange(steps + 1)
    covariates = covariates_of(model, data)
    landscape, plans = lay_out(data, parsed, years, background_immigration, covariates)
    landscape = remembering(landscape, data, fit.data, covariates)
    future = None if future is None else following(future, fit.account, fit.data)
    landscape, coming_years = with_future(fit.model, data, landscape, future)
    network, labels = pd.factorize(landscape["network"].to_numpy())
    size = draws * len(plans) * len(labels) * len(years)
    limits.require_at_most(
        4 * size, limits.ARRAY_VALUES, "values to keep", "Ask for fewer draws, steps or scenarios."
    )

    futures = Futures(model, data, landscape, list(plans.values()))
    sums: _Arrays = {}
    kept: list[dict[str, np.ndarray]] = []
    with (
        Progress("Viability", progress, draws, "futures") as bar,
        Executor(workers, scheduler) as executor,
    ):
        for part, each in futures.summaries(
            partial(_summarise, network), posterior, seed, executor, bar
        ):
            sums = {key: sums.get(key, 0) + value for key, value in part.items()}
            kept += each

    axes = {"scenario": list(plans), "network": labels, "year": years}
    paths = {
        name: xr.DataArray(np.array([future[name] for future in kept]), axes, ("draw", *axes))
        for name in kept[0]
    }
    trajectories = paths["occupied_patches"]
    totals = {name: path.sum("network") for name, path in paths.items()}
    totals["occupied_networks"] = (trajectories > 0).sum("network")
    by_patch = {"patch": landscape["patch"].to_numpy(), "year": years[_patch_years(steps)]}
    patches = _estimates(sums, "patch", {"scenario": list(plans)} | by_patch, draws)
    patches = patches.assign_coords(
        {name: landscape[name].variable for name in ("network", "x", "y")}
        | {"area": ("patch", yearly_area(landscape)[:, 0])}
    ).assign_coords(present=(("scenario", "patch"), [plan.present for plan in plans.values()]))
    networks = _estimates(sums, "network", axes, draws).assign(_quantiles(paths))
    region = _estimates(sums, "region", {"scenario": list(plans), "year": years}, draws).assign(
        _quantiles(totals)
    )
    sizes = np.bincount(network[: data.sizes["patch"]][exists(data)[:, -1]], minlength=len(labels))
    return Viability(
        region,
        networks.assign_coords(patches=("network", sizes)),
        patches,
        trajectories,
        {scenario.name: scenario.changes() for scenario in parsed},
        background_immigration,
        coming_years
        + _caveats(fit, data)
        + shift_caveats(fit.data, data, plans)
        + overlap_caveats(landscape, plans)
        + clipping_caveats(fit, data)
        + model.plan_caveats(landscape, list(plans.values())),
        fit,
        data,
        coming_years,
    )


def _patch_years(steps: int) -> np.ndarray:
    """The years ahead for which patches are summarised: the first ten, then twenty at most."""
    stride = 5 * -(-steps // 100)
    return np.unique([*range(min(steps, 10) + 1), *range(0, steps, stride), steps])


def _summarise(
    network: np.ndarray, draws: Iterator[PairedFutures]
) -> tuple[_Arrays, list[dict[str, np.ndarray]]]:
    """Sums of each measure, its square and its squared change; and each future's trajectories."""
    patches = np.arange(len(network))
    membership = sparse.csr_array((np.ones(len(network), np.float32), (network, patches)))
    sums: _Arrays = {}
    kept = []
    for futures in draws:
        measures = [_measures(future, membership) for future in futures]
        for key in measures[0]:
            values = np.array([measure[key] for measure in measures], float)
            sums[key] = sums.get(key, 0) + np.array([values, values**2, (values - values[0]) ** 2])
        kept.append(
            {
                name: np.array([measure["network", name] for measure in measures], kind)
                for name, kind in _KEPT.items()
                if ("network", name) in measures[0]
            }
        )
    return sums, kept


def _measures(future: Mapping[str, np.ndarray], membership: sparse.csr_array) -> _Arrays:
    occupied = future["p_occupied"]
    counts = membership @ occupied
    measures = {}
    for level, count in (("patch", occupied), ("network", counts), ("region", counts.sum(axis=0))):
        ever = count == 0
        ever[..., 0] = False  # so that a reintroduction can lower it
        measures[level, "p_extinct"] = count == 0
        measures[level, "p_ever_extinct"] = np.logical_or.accumulate(ever, axis=-1)
        if level != "patch":
            measures[level, "occupied_patches"] = count
    measures["region", "occupied_networks"] = (counts > 0).sum(axis=0)
    if "abundance" in future:
        measures["patch", "abundance"] = future["abundance"]
        measures["network", "abundance"] = totals = membership @ future["abundance"]
        measures["region", "abundance"] = totals.sum(axis=0, dtype=float)
    kept = _patch_years(occupied.shape[1] - 1)
    return {key: value[:, kept] if key[0] == "patch" else value for key, value in measures.items()}


def _estimates(sums: _Arrays, level: str, axes: Mapping[str, object], draws: int) -> xr.Dataset:
    """Means, paired changes and their standard errors, from the sums of `_summarise`."""
    estimates = xr.Dataset(coords=axes)
    for name in (name for own, name in sums if own == level):
        mean, square, squared_change = sums[level, name] / draws
        for end, first, second in (("", mean, square), ("_change", mean - mean[0], squared_change)):
            error = np.sqrt((second - first**2).clip(0) / (draws - 1))
            estimates[name + end] = tuple(axes), first
            estimates[f"{name}{end}_se"] = tuple(axes), error
    return estimates


def _quantiles(paths: Mapping[str, xr.DataArray]) -> dict[str, xr.DataArray]:
    found, levels = {}, list(_QUANTILES.values())
    for name, path in paths.items():
        for end, values in (("", path), ("_change", path - path.isel(scenario=0, drop=True))):
            quantiles = values.quantile(levels, "draw", method="inverted_cdf", skipna=False)
            for label, quantile in zip(_QUANTILES, quantiles, strict=True):
                found[f"{name}{end}_{label}"] = quantile.drop_vars("quantile")
    return found


def _caveats(fit: Fit, data: xr.Dataset) -> list[str]:
    notes = inherited_caveats(fit)
    if fit.method.approximation:
        notes.append(f"The fit is approximate. {fit.method.approximation}")
    if unfitted := len(data["patch"].to_index().difference(fit.data["patch"].to_index())):
        notes.append(
            f"{unfitted:,} of the {data.sizes['patch']:,} patches were not in the fit. Their "
            "surveys set only their starting states; what else sets one apart from another, such "
            "as its quality, is drawn afresh in each future. Their risks are an extrapolation."
        )
    return notes

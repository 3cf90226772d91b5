"""Fitting any model: sample, diagnose, simulate replicates, and store."""

import dataclasses
import secrets
import time
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np
import xarray as xr

from statespace.errors import ConvergenceWarning, InputError
from statespace.fitting import provenance
from statespace.fitting.arviz_groups import to_file
from statespace.fitting.predictive import predictive_groups
from statespace.fitting.result import Fit, load, warn_of_model
from statespace.fitting.sampling import Request, Sampling, seeds
from statespace.inference.checkpoints import Checkpoint
from statespace.inference.executor import Executor
from statespace.io import ownership, result_folders, run_folder
from statespace.io.account import Account
from statespace.io.destinations import input_paths
from statespace.models.account import account, unused_options
from statespace.models.contract import Method, Model, Shortcut
from statespace.progress import Progress

_RANGES = {
    "seed": (0, 2**63 - 1),
    "chains": (1, 256),
    "draws": (1, 1_000_000),
    "warmup": (0, 1_000_000),
    "max_draws": (1, 1_000_000),
    "replicates": (0, 100_000),
}


def fit(
    model: Model,
    data: xr.Dataset,
    *,
    method: str | None = None,
    seed: int | None = None,
    chains: int = 4,
    draws: int | None = None,
    warmup: int | None = None,
    max_draws: int | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
    sources: Mapping[str, object] | None = None,
    replicates: int = 200,
    shortcut: Shortcut | None = None,
) -> Fit:
    """Sample a model's posterior until it has converged.

    Parameters
    ----------
    model : Model
    data : xarray.Dataset
        From the model's reader, such as `read_survey`.
    method : str, optional
        One of ``model.methods``; by default the first.
    seed : int, optional
        The same seed gives the same draws for any number of workers. By default a fresh one,
        which is recorded.
    chains : int
    draws : int, optional
        Draws for each chain. If given without `max_draws`, exactly so many are made.
    warmup : int, optional
        Adaptation steps for each chain.
    max_draws : int, optional
        The cap, for each chain, on sampling on towards convergence.
    out : path, optional
        A run folder, in which the chains are checkpointed every few seconds and the fit is saved.
    resume : bool
        Go on with the unfinished fit in `out`, or extend one that did not converge.
    overwrite : bool
        Replace a run in `out`, once the new one is whole. Other files are never replaced.
    workers : int, optional
        Local processes; one for each core by default, or none for a fit that takes seconds.
    scheduler : str, optional
        Address of a Dask scheduler on which to run the chains instead.
    progress : bool, optional
        By default a bar is shown in a terminal or a notebook, and nothing elsewhere. True also
        writes occasional lines when standard error is a log. False shows nothing.
    sources : mapping, optional
        The input files by name, so that their hashes are recorded.
    replicates : int
        Simulated data sets of each kind to store for predictive checks. 0 stores none.
    shortcut : {"full", "start", "none"}, optional
        "full" samples a nearly normal posterior by paths that its mode and Hessian guide, "start"
        starts NUTS from those, and "none" is plain NUTS. Each is checked, and falls back to the
        next. By default the model's ``default_shortcut``, or that of the run being resumed.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the cap is reached first, or if the shortest steps still diverge or stall.

    Examples
    --------
    Fit the Ricker model to simulated counts. ``replicates=0`` leaves out the simulated data sets
    that `check` and the report need.

    >>> import statespace as ss
    >>> counts = ss.read_series(ss.bundled_path("data/density/simulated-counts.csv"))
    >>> fit = ss.fit(ss.models.Ricker(), counts, seed=1, workers=1, replicates=0)
    >>> fit.converged
    True
    >>> list(fit.summary.columns)
    ['mean', 'sd', 'lower', 'upper', 'ess_bulk', 'ess_tail', 'r_hat']
    """
    _check_ranges(seed=seed, replicates=replicates)
    begun = _begun_in(Path(out)) if resume and out is not None else {}
    if begun and out is not None:
        data = provenance.as_read_in(begun, model, data, Path(out))
    # In this order, since what is settled from the data may depend on the former options.
    asked, model = model, provenance.as_stored_in(begun, model, data).adapted_to(data)
    warn_of_model(model.doubts(data))
    shortcut = choose_shortcut(model, method, shortcut, begun)
    settings = check_sampling(model.method(method), workers, chains, draws, warmup, max_draws)
    if begun:
        revision = min(begun.get("revision", 1), settings.revision)  # a newer one is refused below
        settings = dataclasses.replace(settings, revision=revision)
    identity: dict[str, Any] = {
        "model": model.name,
        "method": settings.name,
        "options": model.options(),
        "priors": {name: str(prior) for name, prior in model.resolved_priors().items()},
        "data": provenance.data_hash(data),
        "chains": int(chains),
        # Unless the user sets it, a shortcut's warm-up depends on the stage that it reaches.
        "warmup": None if shortcut != "none" and warmup is None else int(settings.warmup),
        "shortcut": shortcut,
        "revision": settings.revision,
    } | ({} if seed is None else {"seed": int(seed)})

    sample = partial(
        _sample,
        model,
        data,
        settings,
        identity,
        # Adapting a model drops some of the options that do nothing.
        told=dataclasses.replace(account(model, data), unused_options=unused_options(asked, data)),
        draws=draws,
        capped=draws is not None or max_draws is not None,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
        sources=sources,
        replicates=replicates,
    )
    if out is None:
        if resume:
            raise InputError("Resuming needs the run's folder (--out).")
        result = sample(None, {})
    else:
        inputs = input_paths((sources or {}).values())
        with result_folders.claim(
            result_folders.RUN, Path(out), resume=resume, overwrite=overwrite, inputs=inputs
        ) as held:
            folder = held.begin(partial(_earlier_fit, identity))
            result = sample(folder, _earlier_fit(identity, folder) if resume else {})
    if not result.converged:
        message = f"The fit of {model.name} has NOT converged. {' '.join(result.problems)}"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


def check_sampling(
    method: Method,
    workers: int | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    max_draws: int | None = None,
) -> Method:
    """The settings in force. Bad ones are refused here, before any folder is touched."""
    _check_ranges(chains=chains, draws=draws, warmup=warmup, max_draws=max_draws)
    Executor(workers)  # which refuses a bad number, and starts nothing yet
    return _settings(method, draws, warmup, max_draws)


def choose_shortcut(
    model: Model, method: str | None, asked: Shortcut | None, begun: Mapping[str, Any]
) -> Shortcut:
    """The one asked for; else that of the run `begun`, if there is one; else the model's."""
    if asked is not None and asked not in get_args(Shortcut):
        raise InputError(
            f"There is no shortcut {asked!r}. Choose from: {', '.join(get_args(Shortcut))}."
        )
    if begun:
        return asked or begun.get("shortcut", "none")
    return asked or (model.default_shortcut if model.method(method) == model.method() else "none")


def _sample(
    model: Model,
    data: xr.Dataset,
    settings: Method,
    identity: dict[str, Any],
    folder: Path | None,
    earlier: Mapping[str, Any],
    *,
    told: Account,
    draws: int | None,
    capped: bool,
    workers: int | None,
    scheduler: str | None,
    progress: bool | None,
    sources: Mapping[str, object] | None,
    replicates: int,
) -> Fit:
    """Sample, going on from `earlier`, and store. `capped` is whether the user set the length."""
    started, chains = time.perf_counter(), identity["chains"]
    checkpoint = Checkpoint(folder / run_folder.CHECKPOINT) if folder else None
    if folder and earlier.get("converged"):
        return load(folder)
    identity.setdefault("seed", earlier.get("seed", secrets.randbits(31)))
    seed, shortcut = identity["seed"], identity["shortcut"]
    if checkpoint and not earlier:
        checkpoint.begin(identity)
    request = Request(settings, shortcut, chains, seed, identity["warmup"], draws)
    sampling = Sampling(model, data, request, checkpoint)
    if "converged" in earlier:
        sampling.extend(capped)

    with Progress(model.name, progress) as shown:
        try:
            with Executor(workers, scheduler) as executor:
                sampled, route = sampling.run(executor, shown, not (workers or scheduler))
        except InputError:
            if checkpoint and not any(chain.steps for chain in sampling.chains):
                checkpoint.remove()  # so that the mended command is not refused
            raise
        running, settings = sampling.chains, sampling.method
        sampling_seconds = time.perf_counter() - started

        shown.update(shown.done, status="simulating replicates")
        rng = np.random.default_rng(seeds(seed).predictive)
        groups = {
            "posterior": sampled.posterior,
            "sample_stats": sampled.sample_stats,
            **predictive_groups(model, data, sampled.posterior, replicates, rng),
            "observed_data": data,
        }
        verdict = "NOT converged" if sampled.problems else "converged"
        steps = shown.done + 1
        shown.update(steps, steps, f"{chains * running[0].draws} draws, {verdict}")

    record = identity | {
        "approximation": settings.approximation,
        **sampled.record(),
        "warmup": int(settings.warmup),
        "draws": running[0].draws,
        "max_draws": int(settings.max_draws),
        "inputs": provenance.file_hashes(sources or {}),
        "account": told.to_record(),
        "versions": provenance.versions(),
        "timings": {
            "chains_cpu_seconds": round(sum(chain.seconds for chain in running), 2),
            "sampling_seconds": round(sampling_seconds, 2),
            "total_seconds": round(time.perf_counter() - started, 2),
        },
    }
    if shortcut != "none":
        record["route"] = route.record(sampled) | {"warmup_asked": identity["warmup"]}
    result = Fit(model, groups, sampled.summary, record)
    if folder and checkpoint:
        run_folder.write_run(folder, to_file(model, groups), result.summary, record)
        if result.converged:
            checkpoint.remove()
    return result


def _check_ranges(**values: int | None) -> None:
    for name, value in values.items():
        lowest, highest = _RANGES[name]
        whole = isinstance(value, int | np.integer)
        if value is not None and not (whole and lowest <= value <= highest):
            raise InputError(
                f"{name} must be a whole number from {lowest} to {highest:,}, not {value!r}."
            )


def _settings(
    method: Method, draws: int | None, warmup: int | None, max_draws: int | None
) -> Method:
    cap = max_draws or draws or method.max_draws
    if draws and draws > cap:
        raise InputError(f"draws ({draws}) is above max_draws ({cap}). Raise the cap.")
    return dataclasses.replace(
        method,
        draws=draws or min(method.draws, cap),
        warmup=method.warmup if warmup is None else warmup,
        max_draws=cap,
    )


def _begun_in(folder: Path) -> dict[str, Any]:
    """What the run in `folder` was sampling; empty if that cannot be told."""
    try:
        return Checkpoint(folder / run_folder.CHECKPOINT).identity() or run_folder.read_record(
            folder
        )
    except InputError:  # `_earlier_fit` reports it, once the folder is claimed
        return {}


def _earlier_fit(identity: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """Describe the fit in `folder` that is to be resumed; empty if there is none."""
    if not ownership.holds_run(folder):
        return {}
    stored = Checkpoint(folder / run_folder.CHECKPOINT).identity()
    if stored is None:
        record = run_folder.read_record(folder)
        asked = {"warmup": record["route"]["warmup_asked"]} if "route" in record else {}
        provenance.check_same_fit(record | asked, identity, folder)
        if not record["converged"]:
            raise InputError(
                f"Cannot extend {folder}: it has no checkpoint. Fit again with --overwrite."
            )
        return record
    provenance.check_same_fit(stored, identity, folder)
    finished = (folder / run_folder.RECORD).exists()
    return stored | ({"converged": False} if finished else {})

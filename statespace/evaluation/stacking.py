"""One forecast from several models, each weighted by how it predicted held-out years.

The weights are those of the mixture with the best held-out log score (stacking: Yao, Vehtari,
Simpson and Gelman 2018). Each model supplies that share of the futures, so the intervals hold the
models' disagreement as well as each one's own uncertainty.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from os import PathLike

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.evaluation.clipping import clipping_caveats
from statespace.evaluation.comparison import approximations, compare, open_runs
from statespace.evaluation.fits import FitSource, posterior_for
from statespace.evaluation.forecasting import in_batches
from statespace.evaluation.like_with_like import require_same_data
from statespace.evaluation.misfit import model_warnings
from statespace.evaluation.onward import onward
from statespace.evaluation.summaries import RunningSummary
from statespace.evaluation.validation import Validation, validate
from statespace.fitting.result import Fit, warn_of_model
from statespace.inference.executor import Executor
from statespace.models.abilities import Forecasts
from statespace.models.future_table import FutureSource, tell, yearly_covariates
from statespace.models.origin import data_hash
from statespace.wording import counted, percent

ValidationSource = Validation | str | PathLike[str]


def stacked_forecast(
    fits: Mapping[str, FitSource] | Iterable[FitSource],
    steps: int,
    *,
    validations: Iterable[ValidationSource] | None = None,
    future: FutureSource | None = None,
    draws: int = 1000,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Forecast with a mixture of models, weighted by their predictions of held-out years.

    Parameters
    ----------
    fits : mapping or sequence of Fit or path
        Of several models, to the same data; by name if a mapping.
    steps : int
        Years to simulate beyond the data.
    validations : sequence of Validation or path, optional
        One by year for each model, in any order. By default each is validated now, which refits
        it up to four times.
    draws : int
        Simulated futures, shared among the models by weight.
    future, seed, workers, scheduler, progress
        As for `forecast`.

    Returns
    -------
    xarray.Dataset
        As from `forecast`, with the coordinate ``weight`` by ``model``.

    Examples
    --------
    The chains are far too short here, to keep the example quick.

    >>> counts = ss.read_model_file("demo-ricker").read()
    >>> brief = {"chains": 1, "warmup": 50, "draws": 50, "seed": 1}
    >>> models = [ss.models.Ricker(), ss.models.DensityIndependent()]
    >>> fits = [ss.fit(model, counts, replicates=0, **brief) for model in models]
    >>> held_out = [ss.validate(model, counts, folds=1, **brief) for model in models]
    >>> stacked = ss.stacked_forecast(fits, 5, validations=held_out, draws=100, seed=1)
    >>> stacked["weight"].idxmax().item()
    'ricker'
    """
    opened = _open_fits(fits)
    if steps is None:
        raise InputError("Give the number of steps to forecast.")
    heedless = [name for name, fit in opened.items() if not yearly_covariates(fit.model, fit.data)]
    if future is None or len(heedless) == len(opened):  # a table that none can use is refused
        heedless = []
    onwards = {}
    for name, fit in opened.items():  # every refusal comes before the refits
        posterior_for(fit, steps, draws, seed)
        onwards[name] = onward(fit, steps, None if name in heedless else future)
    if validations is None and len(opened) > 1:
        settings = {"seed": seed, "workers": workers, "scheduler": scheduler, "progress": progress}
        validations = [
            validate(fit.model, fit.data, method=fit.method.name, **settings)  # type: ignore[arg-type]
            for fit in opened.values()
        ]
    held_out = {} if validations is None else _matched(opened, validations)
    weights, basis = _weights(held_out)
    shares = dict(zip(opened, _shared_out(draws, weights), strict=True))
    used = {name: fit for name, fit in opened.items() if shares[name]}

    summary, layout = RunningSummary(draws), None
    seeds = np.random.SeedSequence(seed).generate_state(len(used))
    with Executor(workers, scheduler) as executor:
        for (name, fit), own_seed in zip(used.items(), seeds, strict=True):
            posterior = fit.draws(shares[name])
            posterior = posterior.isel(draw=np.arange(shares[name]) % posterior.sizes["draw"])
            for batch in in_batches(onwards[name][0], posterior, int(own_seed), executor):
                own = (set(batch), batch["year"].values.tolist())
                if own != (layout := layout or own):
                    raise InputError(
                        f"{name} does not forecast the same quantities and years as the others. "
                        "Stack models of one kind, or forecast with each alone."
                    )
                summary.add(batch)

    notices = list(dict.fromkeys(text for name in used for text in onwards[name][1]))
    notices += [
        f"{name} has no yearly covariate, so its {percent(shares[name] / draws)} of the futures "
        "take no notice of the table of the future."
        for name in heedless
    ]
    notices += [f"{name}: {text}" for name, fit in used.items() for text in clipping_caveats(fit)]
    notices.append(basis)
    tell(notices)
    warned = list(dict.fromkeys(text for fit in used.values() for text in model_warnings(fit)))
    warn_of_model(warned)
    runs: list[Fit | Validation] = [*opened.values(), *held_out.values()]
    return (
        summary.result()
        .assign_coords(model=list(opened), weight=("model", weights))
        .assign_attrs(
            model=" + ".join(f"{w:.2f} {name}" for name, w in zip(opened, weights, strict=True)),
            draws=draws,
            notices="\n".join(notices),
            converged=int(all(run.converged for run in runs)),
            approximation=" ".join(dict.fromkeys(e for run in runs for e in approximations(run))),
            prior_caveats="\n".join(f"{n}: {c}" for n, f in used.items() for c in f.prior_caveats),
            warnings="\n".join(warned),
        )
    )


def _open_fits(given: Mapping[str, FitSource] | Iterable[FitSource]) -> dict[str, Fit]:
    fits = {}
    for name, run in open_runs(given)[0].items():
        if not isinstance(run, Fit):
            raise InputError(
                f"{name} is a validation. Give the fits first, and it as a validation."
            )
        if not isinstance(run.model, Forecasts):
            raise InputError(f"{name} does not run from year to year, so it cannot forecast.")
        fits[name] = run
    require_same_data(fits)
    return fits


def _matched(fits: Mapping[str, Fit], given: Iterable[ValidationSource]) -> dict[str, Validation]:
    """Each fit's own validation: of the same model, options and data."""
    spare = {}
    for name, run in open_runs(given)[0].items():
        if not isinstance(run, Validation) or run.record["by"] != "year":
            raise InputError(
                f"{name} is not a validation by year, and only that tests forecasts. Make one with "
                "validate, or give none."
            )
        spare[name] = run
    matched = {}
    for name, fit in fits.items():
        own = [key for key, validation in spare.items() if _is_of(validation, fit)]
        if not own:
            raise InputError(
                f"No validation has the model, the options and the data of {name}. Validate it as "
                "it was fitted, or give no validations and they are made."
            )
        matched[name] = spare.pop(own[0])
    if spare:
        raise InputError(
            f"The validation {next(iter(spare))} has no fit. Add one, or leave it out."
        )
    return matched


def _is_of(validation: Validation, fit: Fit) -> bool:
    if validation.model.name != fit.model.name or data_hash(validation.data) != data_hash(fit.data):
        return False
    return validation.model.adapted_to(fit.data).options() == fit.model.options()


def _weights(held_out: Mapping[str, Validation]) -> tuple[np.ndarray, str]:
    """The models' weights, and what they rest on."""
    if len(held_out) < 2:
        return np.ones(1), "Only one model was given, so this is its forecast alone."
    scores = compare(held_out).table.loc[list(held_out)]
    scored = counted(int(scores["observations"].min()), "held-out observation")
    return scores["stacking_weight"].to_numpy(float), (
        f"The weights rest on {scored}, each predicted a year ahead. From few they are rough, and "
        "the models may rank otherwise further ahead."
    )


def _shared_out(draws: int, weights: np.ndarray) -> list[int]:
    """Whole numbers in proportion to the weights, which add up to `draws`."""
    ends = np.round(draws * weights.cumsum() / weights.sum()).astype(int)
    return np.diff(ends, prepend=0).tolist()

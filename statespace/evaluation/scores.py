"""Scores of one-step-ahead predictions, observation by observation and in total.

The log score and the continuous ranked probability score (CRPS) are proper scoring rules: nothing
is gained by misstating uncertainty (Gneiting and Raftery 2007, JASA 102: 359–378). Calibration is
judged by the non-randomised probability integral transform (PIT) of Czado, Gneiting and Held
(2009, Biometrics 65: 1254–1261). Leaving one out is by Pareto-smoothed importance sampling
(PSIS-LOO; Vehtari, Gelman and Gabry 2017, Statistics and Computing 27: 1413–1432).
"""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy.special import logsumexp
from scipy.stats import rankdata

from statespace.evaluation.unseen import predict_unseen
from statespace.inference.compat import pareto_smooth
from statespace.models.abilities import HasBaselines
from statespace.models.contract import Model
from statespace.models.observations import parts_of

_CELLS_PER_BATCH = 2_000_000


def predict_and_score(
    model: Model,
    data: xr.Dataset,
    draws: xr.Dataset,
    rng: np.random.Generator,
    training: xr.Dataset,
    held_out: xr.DataArray | None = None,
    leave_one_out: bool = False,
    at_most: int | None = None,
) -> xr.Dataset:
    """Score a model's predictions of `data`, and those of its baselines trained on `training`.

    Parameters
    ----------
    held_out : xarray.DataArray of bool, optional
        Which places or years to score; all by default. Effects learn from their earlier
        observations, as `statespace.evaluation.unseen` describes.
    leave_one_out : bool
        Reweight the model's draws by PSIS, as if each observation had been left out of the fit.
    at_most : int, optional
        Use this many of the draws, and the rest only where effects need them in order to learn.

    Returns
    -------
    xarray.Dataset
        The variables of `score`, along ``predictor`` (the model, then its baselines) and the
        response's dimensions. The coordinate ``kind`` says what each ``log_score`` is about,
        and ``attrs["approximation"]`` how any effects learnt.
    """
    data = model.scaled_as_fitted(data, training)
    observed = model.scorable(data)
    total = draws.sizes["draw"]
    count, own = min(at_most or total, total), None
    if held_out is not None:
        observed = observed.where(held_out)
        own = predict_unseen(model, data, draws, training, held_out, count, rng)
    if own is None:
        own = _predict(model, data, draws.isel(draw=np.arange(count) * total // count), rng)
    own_kind = model.density_kind(data)
    sequence = parts_of(model, data)[0].sequence
    scored = [score(own, observed, leave_one_out, sequence)]
    names, kinds = [model.name], [own_kind]
    if isinstance(model, HasBaselines):
        for name, predictions in model.baselines(training, data, rng).items():
            scored.append(score(predictions, observed))
            names.append(name)
            kinds.append(predictions.attrs.get("density_kind", own_kind))
    variables = {name for each in scored for name in each.data_vars}
    nothing = xr.full_like(scored[0]["log_score"], np.nan)
    filled = [each.assign(dict.fromkeys(variables - set(each), nothing)) for each in scored]
    joined = xr.concat(filled, "predictor").assign_coords(
        predictor=names, kind=("predictor", kinds)
    )
    if "effective_draws" in own:
        worth = own["effective_draws"].reindex_like(nothing).transpose(*nothing.dims)
        joined["effective_draws"] = worth.where(scored[0]["log_score"].notnull())
    return joined.assign_attrs(approximation=own.attrs.get("approximation", ""))


def _predict(
    model: Model, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
) -> xr.Dataset:
    """Predict in batches of draws, keeping only what is scored, so that large surveys fit."""
    batch = max(_CELLS_PER_BATCH // data[model.responses(data)[0]].size, 1)
    parts = []
    for start in range(0, draws.sizes["draw"], batch):
        part = model.predict(data, draws.isel(draw=slice(start, start + batch)), rng)
        parts.append(part[[n for n in ("log_density", "sample", "p_detected") if n in part]])
    return xr.concat(parts, "draw")


def score(
    predictions: xr.Dataset,
    observed: xr.DataArray,
    leave_one_out: bool = False,
    sequence: str | None = None,
) -> xr.Dataset:
    """Reduce predictions by draw, in the form of `Model.predict`, to scores by observation.

    Returns
    -------
    xarray.Dataset
        Shaped like `observed`, and NaN where nothing was observed or predicted. ``log_score`` is
        the log of the mean density. ``p_detected`` is the mean over draws. From the samples come
        ``crps``, and ``pit_low`` and ``pit_high``: the range of the observation's rank among
        them, as a share. With `leave_one_out`, ``pareto_k`` is the diagnostic of PSIS, and the
        observations along the dimension `sequence` are left out together.
    """
    predictions = predictions.reindex_like(observed)

    def by_draw(name: str) -> np.ndarray:
        values = predictions[name].variable
        if "draw" not in values.dims:  # an average already
            values = values.set_dims({**values.sizes, "draw": predictions.sizes["draw"]})
        return values.transpose(*observed.dims, "draw").values

    scored = observed.notnull().values & ~np.isnan(by_draw("log_density")).all(axis=-1)
    log_density = by_draw("log_density")[scored]
    # A draw that fails on an observation counts against the model; dropping it would flatter.
    log_density[np.isnan(log_density)] = -np.inf
    draws = log_density.shape[1]
    values = {}
    if leave_one_out:
        left_out = log_density
        if sequence is not None:
            totals = np.zeros((*observed.shape, draws))
            totals[scored] = log_density
            totals[:] = totals.sum(axis=observed.get_axis_num(sequence), keepdims=True)
            left_out = totals[scored]
        log_weights, values["pareto_k"] = _leave_one_out_weights(left_out)
    else:
        log_weights = np.broadcast_to(-np.log(draws), log_density.shape)
    weights = np.exp(log_weights)
    values["log_score"] = logsumexp(log_density + log_weights, axis=1)
    if "p_detected" in predictions:
        values["p_detected"] = (by_draw("p_detected")[scored] * weights).sum(axis=1).clip(0, 1)
    if "sample" in predictions and draws > 1:
        values |= _sample_scores(by_draw("sample")[scored], observed.values[scored], weights)

    result = xr.Dataset(coords={dim: observed[dim].values for dim in observed.dims})
    for name, value in values.items():
        grid = np.full(observed.shape, np.nan)
        grid[scored] = value
        result[name] = (observed.dims, grid)
    return result


def _leave_one_out_weights(log_density: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_weights = np.full(log_density.shape, -np.log(log_density.shape[1]))
    possible = np.isfinite(log_density).all(axis=1)
    pareto_k = np.where(possible, 0.0, np.inf)
    # Where no draw differs there is no tail to fit, and equal weights are exact.
    varies = possible & (log_density.max(axis=1) > log_density.min(axis=1) + 1e-9)
    if varies.any():
        log_weights[varies], pareto_k[varies] = pareto_smooth(-log_density[varies])
    return log_weights, pareto_k


def _sample_scores(
    samples: np.ndarray, observed: np.ndarray, weights: np.ndarray
) -> dict[str, np.ndarray]:
    order = np.argsort(samples, axis=1)
    error = np.take_along_axis(samples, order, axis=1) - observed[:, None].astype(float)
    weights = np.take_along_axis(weights, order, axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        # CRPS = E|X - y| - E|X - X'| / 2. Pairs of a sample with itself are left out, so that
        # the score does not depend on the number of draws.
        spread = (weights * error * (2 * weights.cumsum(axis=1) - weights - 1)).sum(axis=1)
        crps = (weights * np.abs(error)).sum(axis=1) - spread / (1 - (weights**2).sum(axis=1))
    draws = samples.shape[1]
    below = np.where(np.isnan(error), np.nan, weights * (error < 0)).sum(axis=1)
    equal = (weights * (error == 0)).sum(axis=1)
    return {
        "crps": crps,
        "pit_low": draws * below / (draws + 1),
        "pit_high": (draws * (below + equal) + 1) / (draws + 1),
    }


def detection_log_score(p: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The log probability given to what happened. Minus its mean is the log loss."""
    with np.errstate(divide="ignore"):
        return np.log(np.where(seen, p, 1 - p))


def auc(p: np.ndarray, seen: np.ndarray) -> float:
    """The chance that a detection was rated above a non-detection; NaN without both."""
    hits, misses = int(seen.sum()), int((~seen).sum())
    if not hits or not misses:
        return np.nan
    return float((rankdata(p)[seen].sum() - hits * (hits + 1) / 2) / (hits * misses))


def pit_share(low: np.ndarray, high: np.ndarray, start: float, end: float) -> float:
    """The share of observations between two quantiles of their predictions, ties shared out.

    For calibrated predictions it is ``end - start``, of counts too.
    """
    overlap = np.minimum(high, end) - np.maximum(low, start)
    return float(np.mean(overlap.clip(0) / (high - low)))


def coverage(low: np.ndarray, high: np.ndarray, level: float = 0.9) -> float:
    """The share of observations in their central interval, ends included.

    An interval of whole numbers holds more than `level`, most of all where zeros are common.
    """
    tail = (1 - level) / 2
    return float(np.mean((high > tail) & (low < 1 - tail)))

"""Maximum likelihood, and the choice among models by AIC."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import minimize
from scipy.special import logsumexp

from statespace.errors import InputError
from statespace.models.density.base import StateSpaceModel
from statespace.models.density.classical.search_space import SearchSpace
from statespace.models.density.model import DensityModel
from statespace.models.density.nuts.posterior import Posterior, climb
from statespace.models.density.particles.generic import Filters
from statespace.models.registry import create_model

USUAL_MODELS = ("density-independent", "ricker", "gompertz", "beverton-holt", "hassell", "bellows")

_SEARCH_PATHS, _SEARCH_PARTICLES = 64, 1000
_FINAL_RUNS, _FINAL_PARTICLES = 8, 2000
# The likelihood often peaks both with no process noise and with no counting error, so searches
# also start from either side of this direction.
_BETWEEN_NOISES = {"process_sd": 1, "observation_sd": -1}


@dataclass(frozen=True)
class Estimate:
    """One model at its maximum likelihood.

    Attributes
    ----------
    values : dict of str to float
        The estimated parameters. For those in `site_values`, the median over sites.
    log_likelihood, error : float
        At those values, and its Monte Carlo standard error.
    predictions : pandas.DataFrame
        ``site, year, observed, predicted, residual``, one step ahead. The residual is that of logs.
    site_values : pandas.DataFrame
        By site, the parameters of which each has its own.
    """

    values: dict[str, float]
    log_likelihood: float
    error: float
    predictions: pd.DataFrame
    site_values: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def parameters(self) -> int:
        """How many numbers were estimated."""
        return len(self.values) - len(self.site_values.columns) + self.site_values.size


@dataclass(frozen=True)
class Selection:
    """Several models of the same counts.

    Attributes
    ----------
    estimates : mapping of str to Estimate
    note : str
        How the likelihoods were found, and what to beware of.
    """

    estimates: Mapping[str, Estimate]
    note: str

    @property
    def table(self) -> pd.DataFrame:
        """AIC, its difference from the least, and Akaike weights, the best model first."""
        rows = {
            name: (e.parameters, len(e.predictions), e.log_likelihood, e.error)
            for name, e in self.estimates.items()
        }
        columns = ["parameters", "observations", "log_likelihood", "error"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
        k, spare = table.parameters, table.observations - table.parameters - 1
        table["aic"] = 2 * k - 2 * table.log_likelihood
        table["aicc"] = table.aic + 2 * k * (k + 1) / spare.where(spare > 0)
        table["delta"] = table.aic - table.aic.min()
        table["weight"] = np.exp(-table.delta / 2) / np.exp(-table.delta / 2).sum()
        table.attrs["note"] = self.note
        return table.sort_values("aic")

    @property
    def best(self) -> str:
        """The model with the least AIC."""
        return str(self.table.index[0])

    def __repr__(self) -> str:
        return f"{self.table.to_string(float_format='{:.3f}'.format)}\n{self.note}"


def select_model(
    data: xr.Dataset,
    models: Iterable[str | StateSpaceModel] | Mapping[str, StateSpaceModel] = USUAL_MODELS,
    seed: int | None = None,
) -> Selection:
    """Fit each model by `maximum_likelihood`, and weigh them by AIC.

    Parameters
    ----------
    data : xarray.Dataset
        From `read_series`.
    models : iterable of names or models, or a mapping of labels to models
    seed : int, optional
    """
    if isinstance(models, Mapping):
        named = dict(models)
    else:
        made = [create_model(m) if isinstance(m, str) else m for m in models]
        named = {model.name: model for model in made if isinstance(model, StateSpaceModel)}
        if len(named) < len(made) or not made:
            raise InputError("Give models of yearly counts, in a mapping if some share a name.")
    if len({(model.density_kind(data), model.breaks) for model in named.values()}) > 1:
        raise InputError(
            "AIC cannot compare probabilities of counts with lognormal densities, nor models with "
            "different breaks. Give models that treat the observations in the same way."
        )
    estimates = {name: maximum_likelihood(model, data, seed) for name, model in named.items()}
    note = (
        "The likelihoods are Monte Carlo estimates, with the standard errors shown. In short "
        "series AIC favours density dependence too readily; see also aicc."
    )
    if data.sizes["site"] > 1:
        own = "; ".join(
            f"{name}: {', '.join(estimate.site_values.columns) or 'nothing'}"
            for name, estimate in estimates.items()
        )
        note += f" Estimated for each site ({own}). All else is shared by the sites."
    return Selection(estimates, note)


def maximum_likelihood(
    model: StateSpaceModel, data: xr.Dataset, seed: int | None = None
) -> Estimate:
    """Maximise the likelihood, with the true populations integrated out.

    Each site has its own capacity, and shares the other parameters. The model's options change
    that: ``varying`` names what each site has of its own, and ``pooling`` may be "pooled" (nothing)
    or "separate" (everything).

    Priors are ignored, but a parameter that its prior fixes stays fixed. The search uses one set
    of random numbers throughout. The likelihood that is reported comes from fresh runs of the
    particle filter, so the search cannot flatter it.
    """
    rng = np.random.default_rng(seed)
    space = SearchSpace(model, data)
    model, filters = space.model, space.model.filters(data)
    if not space.free:
        best = space.start
    elif isinstance(model, DensityModel) and not (model.whole or model.in_force.synchrony):
        peaks = _climb_importance_sampled(Posterior(model, data), space, rng)
        best = max(
            peaks, key=lambda at: filters.log_likelihood(space.table(at), _FINAL_PARTICLES, rng)
        )
    else:
        best = _search_filtered(filters, space, rng)

    values = space.table(best)
    runs = [filters.log_likelihood(values, _FINAL_PARTICLES, rng) for _ in range(_FINAL_RUNS)]
    if not math.isfinite(log_likelihood := float(logsumexp(runs, b=1 / _FINAL_RUNS))):
        raise InputError(f"{model.name} cannot explain these counts at any value that was tried.")
    error = np.exp(np.array(runs) - log_likelihood).std(ddof=1) / math.sqrt(_FINAL_RUNS)
    table = pd.DataFrame(values, pd.Index(data["site"].values, name="site"), list(model.columns))
    estimated = table[space.informative]
    return Estimate(
        {p.name: float(estimated[p.name].median()) for p in space.free},
        log_likelihood,
        float(error),
        _predictions(model, data, table, rng),
        estimated[space.by_site],
    )


@np.errstate(all="ignore")
def _climb_importance_sampled(
    posterior: Posterior, space: SearchSpace, rng: np.random.Generator
) -> list[np.ndarray]:
    """Peaks of a smooth estimate of the likelihood, from antithetic paths of the populations."""
    stretches = posterior.stretches
    half = rng.standard_normal((_SEARCH_PATHS // 2, len(stretches.count)))
    paths = np.vstack([half, -half])
    log_proposal = np.add.reduceat(-(paths**2) / 2, stretches.bounds[:-1], axis=1)

    def log_likelihood(point: np.ndarray) -> tuple[float, np.ndarray]:
        table = space.table(point)
        found = [posterior.joint_density(table, z)[:2] for z in paths]
        logs, by_row = (np.array(part) for part in zip(*found, strict=True))
        total = logsumexp(logs - log_proposal, axis=0)
        weights = np.exp(logs - log_proposal - total)[..., None]
        by_stretch = np.where(weights > 0, weights * by_row, 0).sum(axis=0)
        by_table = np.zeros(table.shape)
        np.add.at(by_table, stretches.site[stretches.bounds[:-1]], by_stretch)
        return total.sum(), space.gradient(point, by_table)

    tilt = np.array([_BETWEEN_NOISES.get(name, 0) for name in space.names])
    return [climb(log_likelihood, space.start + side * tilt).x for side in (-1.5, 0, 1.5)]


def _search_filtered(filters: Filters, space: SearchSpace, rng: np.random.Generator) -> np.ndarray:
    """Nelder–Mead on the particle filter's estimate, with common random numbers."""
    common, start = rng.integers(2**31), space.start

    def loss(point: np.ndarray) -> float:
        same = np.random.default_rng(common)
        return min(-filters.log_likelihood(space.table(point), _SEARCH_PARTICLES, same), 1e12)

    simplex = np.vstack([start, start + 0.5 * np.eye(len(start))])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.1, "maxfev": 80 * len(start)}
    return np.asarray(minimize(loss, start, method="Nelder-Mead", options=options).x)


def _predictions(
    model: StateSpaceModel, data: xr.Dataset, table: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """The predicted value is the geometric mean of the one-step-ahead distribution."""
    floor = model.stretches(data).limit or 1e-300
    draws = xr.Dataset.from_dataframe(table).expand_dims(draw=100)
    ahead = model.predict(data, draws, rng)
    logs = xr.apply_ufunc(np.log, ahead["sample"].clip(floor)).mean("draw")
    both = {"observed": data["count"].reset_coords(drop=True), "predicted": np.exp(logs)}
    frame = xr.Dataset(both).to_dataframe().dropna().reset_index()
    return frame.assign(residual=np.log(frame.observed.clip(lower=floor) / frame.predicted))

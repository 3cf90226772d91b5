"""Surveys of places under a wave of invasion that is fixed but for an effect of each year.

A model supplies the `Wave`. Replicates, predictions and futures then follow here, whether the wave
runs outwards from a point or over a map.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Parameter
from statespace.models.effects import fitted_effects, fitted_or, fitted_or_fresh
from statespace.models.learning import Learner, Row, resampled
from statespace.models.option_types import Positive
from statespace.models.spread.fitted.base import SpreadModel, centred
from statespace.models.spread.fitted.counts_likelihood import log_negative_binomial
from statespace.models.tensors import Quantity

DISPERSION = Parameter(
    "dispersion", "k", "none", "counts have the variance mean + mean²/k", "LogNormal(2, 1.5)",
    10.0, "positive",
)  # fmt: skip
YEAR_SD = Parameter(
    "year_sd", "σ_y", "log", "yearly variation in growth, shared by all places", "HalfNormal(0.3)",
    0.15, "positive",
)  # fmt: skip
_YEAR_NODES = np.linspace(-4.5, 4.5, 73)  # a new year's effect, in standard deviations
_PARTICLES, _DRAWS_PER_BATCH = 16, 25
_BY_PARTICLES = (
    f"Effects of later years learnt from their counts, by a filter of {_PARTICLES} particles for "
    "each draw (in simulated checks, mean log scores were within 0.02 of exact)."
)
_LOG_LARGEST_COUNT = 25.0  # priors can reach means that no generator can draw from

#: Given a year's index and the densities (draw, cell) before its effect, that effect (draw).
#: It may resample the densities in place.
_Effects = Callable[[int, np.ndarray], np.ndarray]


class Wave(Protocol):
    """The population under each of some draws. A density is by draw and cell."""

    def first(self) -> np.ndarray:
        """The density in the first year."""

    def after(self, density: np.ndarray) -> np.ndarray:
        """The density a year later, before that year's effect."""

    def log_at_places(self, density: np.ndarray) -> np.ndarray:
        """The log of the expected count (draw, place)."""

    def extent(self, density: np.ndarray) -> dict[str, np.ndarray]:
        """Measures (draw) of how far the population has got."""


@dataclass(frozen=True, kw_only=True)
class WaveModel(SpreadModel):
    """A model of records by place and year.

    Parameters
    ----------
    count_scale : float, optional
        A high count, which scales the default priors. Each fit takes it from its records.
    """

    count_scale: Positive | None = None

    @abstractmethod
    def _wave(self, data: xr.Dataset, draws: xr.Dataset, years: int, whole: bool) -> Wave:
        """The wave for so many years. Unless `whole`, it need be right only at the places."""

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        kept = draws.drop_vars("year_effect", errors="ignore") if redraw else draws
        expected, (response,) = (
            self.hidden_states(data, kept, rng)["abundance"],
            self.responses(data),
        )
        log_mean = np.log(expected.values) + log_efforts(data, data["year"].values).T
        seen = expected.copy(data=self._draw(log_mean, draws, rng))
        return xr.Dataset({response: seen.where(data[response].notnull())})

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """The expected count (``abundance``) in each place and year, and the wave's extent."""
        years = self._every_year(data)["year"].values
        return self._history(data, draws, years, rng).sel(year=data["year"].values)

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Predict each record from the year before, with that year's own effect integrated out.

        The state then moves on with the fitted effect, or else one drawn given the year's records.
        """
        return self._predict(data, draws, rng, particles=1)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner | None:
        """See `statespace.models.learning.LearnsEffects`.

        A year's effect stays in the population for years, so later counts go on revising it. Each
        draw therefore runs a small particle filter over the effects that it lacks.
        """
        if seen[:, -1].any():
            return None

        def rows(draws: xr.Dataset, _: np.ndarray, rng: np.random.Generator) -> Iterator[Row]:
            total = draws.sizes["draw"]
            batches = np.array_split(np.arange(total), -(-total // _DRAWS_PER_BATCH))
            for batch, stream in zip(batches, rng.spawn(len(batches)), strict=True):
                copies = draws.isel(draw=batch.repeat(_PARTICLES))
                found = self._predict(data, copies, stream, _PARTICLES)
                for start in range(0, copies.sizes["draw"], _PARTICLES):
                    own = {str(n): v.values[start : start + _PARTICLES] for n, v in found.items()}
                    total_density = scipy.special.logsumexp(own.pop("log_density"), axis=0)
                    row = {"log_density": total_density - np.log(_PARTICLES)}
                    row["sample"] = own.pop("sample")[0]
                    yield row | {name: values.mean(axis=0) for name, values in own.items()}

        return Learner(rows, how_years_learn=_BY_PARTICLES)

    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """Each place's record and its expected count, ``abundance``, and the wave's extent."""
        years = np.arange(int(data["year"][0]), int(data["year"][-1]) + steps + 1)
        future = self._history(data, draws, years, rng).isel(year=slice(-steps, None))
        seen = self._draw(np.log(future["abundance"].values), draws, rng)
        return future.assign({self.responses(data)[0]: future["abundance"].copy(data=seen)})

    def _log_chance(self, seen: np.ndarray, log_mean: np.ndarray, draws: xr.Dataset) -> np.ndarray:
        """The log probability of records, given expected counts whose first axis is the draw."""
        return log_negative_binomial(seen, log_mean, _size(draws, log_mean))

    def _draw(
        self, log_mean: np.ndarray, draws: xr.Dataset, rng: np.random.Generator
    ) -> np.ndarray:
        """Records, given such expected counts."""
        size, mean = _size(draws, log_mean), np.exp(np.minimum(log_mean, _LOG_LARGEST_COUNT))
        return rng.poisson(rng.gamma(size, mean / size)).astype(float)

    def _beside_sample(self, log_mean: np.ndarray, draws: xr.Dataset) -> dict[str, np.ndarray]:
        """Any further variables of a prediction."""
        return {}

    def _share_of_counts(self, parameter: Parameter, share: float, log_sd: float) -> Parameter:
        return centred(parameter, share * self.count_scale if self.count_scale else None, log_sd)

    def _every_year(self, data: xr.Dataset) -> xr.DataArray:
        """The records (year, place), with a row of NaN for any year that was cut out."""
        years = np.arange(int(data["year"][0]), int(data["year"][-1]) + 1)
        return data[self.responses(data)[0]].reindex(year=years).transpose("year", "place")

    def _predict(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, particles: int
    ) -> xr.Dataset:
        """`predict`, for draws that each come `particles` times in a row."""
        records = self._every_year(data)
        years = records["year"].values
        wave, log_effort = self._wave(data, draws, len(years), False), log_efforts(data, years)
        fitted, sd = year_effects(draws, years), draws["year_sd"].values[:, None]
        log_prior = scipy.special.log_softmax(-0.5 * _YEAR_NODES**2)
        yearly = []

        def effect(t: int, density: np.ndarray) -> np.ndarray:
            spread = sd * (t > 0)  # the first year's abundance is a parameter
            log_mean, nodes = wave.log_at_places(density) + log_effort[t], spread * _YEAR_NODES
            seen = np.isfinite(records.values[t])
            scores = self._log_chance(
                records.values[t, seen, None], log_mean[:, seen, None] + nodes[:, None], draws
            )
            log_density = np.full(log_mean.shape, np.nan)
            log_density[:, seen] = scipy.special.logsumexp(scores + log_prior, axis=-1)
            log_mean += rng.normal(0, spread)
            own = {"log_density": log_density, "sample": self._draw(log_mean, draws, rng)}
            yearly.append(own | self._beside_sample(log_mean, draws))
            posterior = scores.sum(axis=1) + log_prior
            if particles > 1 and np.isnan(fitted[t]).all():
                kept = _survivors(np.logaddexp.reduce(posterior, axis=1), particles, rng)
                density[:], posterior = density[kept], posterior[kept]
            # The Gumbel-max trick draws one node in proportion to its posterior probability.
            noisy = posterior + rng.gumbel(size=nodes.shape)
            drawn = nodes[np.arange(len(nodes)), noisy.argmax(axis=1)]
            return fitted_or(fitted[t], drawn)

        for _ in densities(wave, len(years), effect):
            pass  # `effect` records each year's predictions
        return _by_year(data, years, yearly).sel(year=data["year"].values)

    def _history(
        self, data: xr.Dataset, draws: xr.Dataset, years: np.ndarray, rng: np.random.Generator
    ) -> xr.Dataset:
        """Abundance and extent in consecutive `years`, with fresh effects where none are fitted."""
        effects = fitted_or_fresh(year_effects(draws, years), 0, draws["year_sd"].values, rng)
        wave = self._wave(data, draws, len(years), True)
        yearly = [
            {"abundance": np.exp(wave.log_at_places(density)), **wave.extent(density)}
            for density in densities(wave, len(years), lambda t, _: effects[t])
        ]
        return _by_year(data, years, yearly)


def densities(wave: Wave, years: int, effect: _Effects) -> Iterator[np.ndarray]:
    """Each year's density (draw, cell)."""
    density = wave.first()
    for t in range(years):
        if t:
            density = wave.after(density)
        factor = np.exp(effect(t, density))
        density = density * factor[:, None]
        density[density < 1e-200] = 0  # subnormal numbers are very slow
        yield density


def effect_error(records: xr.DataArray, presence: bool = False) -> float:
    """Roughly how well records (year, place) fix the effect of one year."""
    finds_a_year = max(int((records > 0).sum()), 1) / records.sizes["year"]
    return (4 if presence else 1.5) / math.sqrt(finds_a_year)


def declare_year_effects(sd: Quantity, error: float) -> Quantity:
    """Add normal effects along ``year`` to the open graph.

    They are sampled as they are if their `error` is small beside `sd`, and in multiples of `sd` if
    it is large, which keeps the posterior's scale even. The model is the same either way.
    """
    import pymc as pm

    spread = pm.math.sqrt(1 + (sd / error) ** 2) if math.isfinite(error) else 1.0
    raw = pm.Normal("year_effect_raw", 0, spread, dims="year")
    return pm.Deterministic("year_effect", raw * sd / spread, dims="year")


def year_effects(draws: xr.Dataset, years: np.ndarray) -> np.ndarray:
    """Year effects (year, draw): 0 in the first year, and NaN where `draws` have none."""
    if "year_effect" in draws and int(draws["year"][0]) != years[0] + 1:
        raise InputError(
            f"This fit starts from the population of {int(draws['year'][0]) - 1}, so it cannot be "
            f"applied to data that start in {years[0]}."
        )
    effects = fitted_effects(draws, "year_effect", {"year": years}).T.copy()
    effects[0] = 0
    return effects


def log_efforts(data: xr.Dataset, years: np.ndarray) -> np.ndarray:
    """By year and place, against a typical survey, which also stands for any that was not made."""
    if "effort" not in data:
        return np.zeros((len(years), data.sizes["place"]))
    effort = (data["effort"] / data["typical_effort"]).reindex(year=years).fillna(1)
    return np.log(effort.transpose("year", "place").values)


def _size(draws: xr.Dataset, like: np.ndarray) -> np.ndarray:
    return draws["dispersion"].values.reshape(-1, *[1] * (like.ndim - 1))


def _survivors(log_weights: np.ndarray, particles: int, rng: np.random.Generator) -> np.ndarray:
    """Resample each draw's particles among themselves, and return them in a random order."""
    weights = scipy.special.softmax(np.nan_to_num(log_weights).reshape(-1, particles), axis=1)
    chosen = rng.permuted(resampled(weights, particles, rng), axis=1)
    return (chosen + particles * np.arange(len(chosen))[:, None]).ravel()


def _by_year(
    data: xr.Dataset, years: np.ndarray, yearly: list[dict[str, np.ndarray]]
) -> xr.Dataset:
    """Join each year's arrays, which are by draw, or by draw and place."""
    variables = {
        name: ((*("draw", "place")[: first.ndim], "year"), np.stack([y[name] for y in yearly], -1))
        for name, first in yearly[0].items()
    }
    return xr.Dataset(variables, {"place": data["place"].values, "year": years})

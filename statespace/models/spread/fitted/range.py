"""Range by year: a front that advances along a trend, wanders, and is seen with error.

This is a random walk with drift, observed with normal noise, so the likelihood is exact and the
Kalman filter gives the predictions.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import numpy as np
import pandas as pd
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.io.tables import Source
from statespace.models.arguments import check_steps
from statespace.models.contract import NUTS, Input, Method, Parameter, Statistic
from statespace.models.effects import scalar_parameters
from statespace.models.option_types import one_of
from statespace.models.spread.fitted.base import FrontModel
from statespace.models.spread.fitted.counts import SpreadCounts
from statespace.models.spread.fitted.reading import append_range, observed_years, read_range
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    import pymc as pm

# Flat well beyond what is plausible. A wide log-normal would pile up near zero.
_WIDE = "Exponential(0.02)"
_SPEED = Parameter("speed", "c", "km/year", "advance of the front", _WIDE, 3.0, "positive")
_FIRST_SPEED = Parameter("early_speed", "c₁", "km/year", "advance at first", _WIDE, 2.0, "positive")
_TRENDS = {
    "linear": (_SPEED,),
    "biphasic": (
        _FIRST_SPEED,
        Parameter("late_speed", "c₂", "km/year", "advance after the break", _WIDE, 8.0, "positive"),
        Parameter(
            "break_share", "τ", "share", "part of the record before the break", "Beta(2, 2)", 0.5,
            "unit",
        ),
    ),
    "accelerating": (
        _FIRST_SPEED,
        Parameter(
            "acceleration", "a", "km/year²", "yearly gain in speed", "Exponential(0.2)", 0.2,
            "positive",
        ),
    ),
}  # fmt: skip
_NOISE = (
    Parameter("advance_sd", "σ_p", "km", "noise in one year's advance", _WIDE, 2.0, "positive"),
    Parameter("observation_sd", "σ_o", "km", "error of a recorded range", _WIDE, 1.0, "positive"),
)
#: The means of the priors, in multiples of the records' rough speed, where that is not 10.
_PRIOR_MEANS = {"acceleration": 1.0}
_FEWEST_RECORDS = 3
_SIMULATED_START = 10.0  # km


class _Filtered(NamedTuple):
    """The front's mean and variance (year, draw), before and after each year's record."""

    ahead: np.ndarray
    ahead_variance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Spread(FrontModel):
    """The expansion of a range, from its extent in some years at any intervals.

    Given counts by place and year instead, it becomes `SpreadCounts`.

    Parameters
    ----------
    expansion : {"linear", "biphasic", "accelerating"}
        One speed; two, with a break at an unknown time; or a speed that rises steadily.
    """

    expansion: Annotated[str, one_of(_TRENDS)] = "linear"

    name = "spread"
    title = "Range expansion"
    description = (
        "The front advanced each year by a trend plus independent normal noise, and was recorded "
        "with independent normal error. Its true positions were integrated out exactly, given the "
        "first record, so gaps between records carry their full uncertainty."
    )
    inputs = (
        Input("range", "year, distance", required=False),
        Input("counts", "place, distance, year, count (in place of range)", required=False),
    )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(self._in_scale, (*_TRENDS[self.expansion], *_NOISE)))

    def _in_scale(self, parameter: Parameter) -> Parameter:
        if self.distance_scale is None or parameter.support != "positive":
            return parameter
        mean = _PRIOR_MEANS.get(parameter.name, 10.0) * self.distance_scale
        return dataclasses.replace(parameter, prior=f"Exponential({1 / mean:.3g})")

    def rough_scales(self, data: xr.Dataset) -> dict[str, float]:
        """The distance moved in a year, forwards or back."""
        if "count" in data:
            return {"distance_scale": SpreadCounts().rough_scales(data)["distance_scale"]}
        seen = data["distance"].dropna("year")
        moved = np.abs(np.diff(seen)).sum() or seen.values.max() / 100 or 1.0
        return {"distance_scale": moved / max(np.ptp(seen["year"].values), 1)}

    @property
    def methods(self) -> tuple[Method, ...]:
        # Records often fix only the sum of the two noises, which bends the posterior into an L.
        return (Method(NUTS.name, NUTS.description, draws=1000, target_accept=0.95),)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return ("distance",)

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        if ("range" in sources) == ("counts" in sources):
            raise InputError("Give either range (year, distance) or counts by place and year.")
        return read_range(sources["range"]) if "range" in sources else SpreadCounts().read(sources)

    def adapted_to(self, data: xr.Dataset) -> FrontModel:  # type: ignore[override]
        if "count" in data:
            if self.priors or self.joint_prior or self.expansion != "linear":
                raise InputError(
                    "The priors of spread, and its option expansion, are for range by year. To set "
                    "priors or options for counts by place and year, name the model spread-counts."
                )
            model = SpreadCounts(targets=self.targets, default_priors=self.default_priors)
            return model.adapted_to(data)
        if (records := int(data["distance"].count())) < _FEWEST_RECORDS:
            raise InputError(f"A speed needs {_FEWEST_RECORDS} or more records, not {records}.")
        return self._scaled_to(data)

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        if "count" in data:
            return SpreadCounts().describe(data)
        seen = data["distance"].dropna("year")
        years = seen["year"].values
        return {
            "Records": str(len(years)),
            "Years": f"{years[0]} to {years[-1]}",
            "Longest interval": f"{np.diff(years).max(initial=0)} years",
            "Distance": f"{seen.values[0]:g} km at first, {seen.values[-1]:g} km at last",
        }

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        speeds = {
            "linear": "was constant",
            "biphasic": "changed once, at an unknown time",
            "accelerating": "rose steadily",
        }
        return super().worded_options(data) | {
            "expansion": f"The front's mean speed {speeds[self.expansion]}."
        }

    def caveats(self, data: xr.Dataset) -> list[str]:
        seen = data["distance"].dropna("year").values
        caveats = [
            "Range data alone identify the speed and not its parts: fast growth with short "
            "dispersal gives the same front as slow growth with long dispersal. To separate them, "
            "fit counts by place and year.",
            "The speed is that of the distance as recorded. A range measured from end to end grows "
            "at the sum of the speeds of its two fronts.",
        ]
        if seen[-1] <= seen[0]:
            caveats.append("The range did not grow, but this model allows only positive speeds.")
        return caveats

    def build(self, data: xr.Dataset) -> pm.Model:
        import pymc as pm

        seen = data["distance"].dropna("year")
        years, gain = seen["year"].values, seen.values[1:] - seen.values[0]
        # Gains since the first record have covariance σ_p² min(s, t) + σ_o² (1 + I). One fixed
        # basis makes both terms diagonal, so that no matrix is factorised while sampling.
        elapsed = (years[1:] - years[0]).astype(float)
        wander, basis = scipy.linalg.eigh(np.minimum.outer(elapsed, elapsed), 1 + np.eye(len(gain)))
        with pm.Model() as graph:
            values = self.declare()
            if self.expansion == "biphasic":
                values["break_year"] = pm.Deterministic("break_year", _break_year(values, years))
            trend = self._trend(values, years, int(data["year"][0]))
            residual = ((gain - trend[1:] + trend[0]) * basis.T).sum(axis=1)
            sd = pm.math.sqrt(values["advance_sd"] ** 2 * wander + values["observation_sd"] ** 2)
            jacobian = -0.5 * math.log(len(years))
            pm.Potential("records", pm.logp(pm.Normal.dist(0, sd), residual).sum() + jacobian)
        return graph

    def initial_values(self, data: xr.Dataset) -> dict[str, float]:
        seen = data["distance"].dropna("year")
        span = float(np.ptp(seen["year"].values))
        speed = max(float(np.ptp(seen.values)), 1e-6) / span
        rough = {"acceleration": speed / span, "break_share": 0.5}
        return {p.name: rough.get(p.name, speed) for p in self.parameters}

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        values, observed = scalar_parameters(draws), data["distance"].values
        first = int(np.argmax(np.isfinite(observed)))
        front = self._wander(values, data["year"].values, int(data["year"][0]), rng)
        seen = rng.normal(front, values["observation_sd"])
        seen += observed[first] - seen[first]
        return _by_year(data["year"], distance=np.where(np.isnan(observed)[:, None], np.nan, seen))

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        values = scalar_parameters(draws)
        state = self._filter(data, values)
        sd = np.sqrt(state.ahead_variance + values["observation_sd"] ** 2)
        standard = (data["distance"].values[:, None] - state.ahead) / sd
        return _by_year(
            data["year"],
            log_density=-0.5 * (standard**2 + np.log(2 * np.pi * sd**2)),
            sample=state.ahead + sd * rng.standard_normal(sd.shape),
        )

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the front's true position (km) in every year.

        By forward filtering and backward sampling (Carter & Kohn 1994).
        """
        state = self._filter(data, scalar_parameters(draws))
        front = rng.standard_normal(state.mean.shape)
        front[-1] = state.mean[-1] + np.sqrt(state.variance[-1]) * front[-1]
        for t in range(len(front) - 2, -1, -1):
            pull = state.variance[t] / np.maximum(state.ahead_variance[t + 1], 1e-300)
            noise = np.sqrt(state.variance[t] * (1 - pull)) * front[t]
            front[t] = state.mean[t] + pull * (front[t + 1] - state.ahead[t + 1]) + noise
        return _by_year(data["year"], front=front)

    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """The true ``front`` and the ``distance`` that would be recorded, in km."""
        values = scalar_parameters(draws)
        state = self._filter(data, values)
        years = int(data["year"][-1]) + np.arange(steps + 1)
        front = rng.normal(state.mean[-1], np.sqrt(state.variance[-1]))
        front = front + self._wander(values, years, int(data["year"][0]), rng)[1:]
        seen = rng.normal(front, values["observation_sd"])
        return _by_year(years[1:], distance=seen.clip(0), front=front.clip(0))

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        """Add a file of later records."""
        return append_range(data, later)

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        seen = data["distance"].sel(year=observed_years(data["distance"]))
        years = seen["year"]
        speed = seen.diff("year") / years.diff("year")
        first, middle, last = (seen.isel(year=i) for i in (0, len(years) // 2, -1))
        early = (middle - first) / (middle["year"] - first["year"])
        late = (last - middle) / (last["year"] - middle["year"])
        return [
            Statistic("distance", "recorded distance", seen.isel(year=slice(1, None))),
            Statistic("speed", "speed since the previous record", speed),
            Statistic("speed_change", "gain in speed between the two halves", late - early),
            Statistic("fastest", "highest speed between two records", speed.max("year")),
            Statistic("slowest", "lowest speed between two records", speed.min("year")),
        ]  # fmt: skip

    def simulate(
        self,
        values: Mapping[str, float],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate a record in each of `steps` years, from the first record of `data` or 10 km."""
        check_steps(steps)
        given = {name: value for name, value in values.items() if name != "break_year"}
        numbers = {name: np.array([value]) for name, value in self.values(given).items()}
        years = (2000 if data is None else int(data["year"][0])) + np.arange(steps)
        if self.expansion == "biphasic":
            span = years if data is None else observed_years(data["distance"])
            numbers["break_year"] = _break_year(numbers, span)
        start = _SIMULATED_START if data is None else float(data["distance"].dropna("year")[0])
        front = start + self._wander(numbers, years, years[0], rng)
        seen = rng.normal(front, numbers["observation_sd"])
        simulated = _by_year(years, distance=seen.clip(0), front=front).isel(draw=0)
        return simulated.assign_attrs(simulated=1)

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay the records out as `read` takes them."""
        return {"range": data["distance"].dropna("year").to_series().reset_index()}

    def _trend(self, values: Mapping[str, Quantity], year: np.ndarray, start: int) -> Quantity:
        """The expected advance since `start`, up to a constant, for arrays or graph variables."""
        elapsed = (year - start).astype(float)
        if self.expansion == "linear":
            return values["speed"] * elapsed
        if self.expansion == "accelerating":
            return values["early_speed"] * elapsed + values["acceleration"] * elapsed**2 / 2
        since = elapsed - (values["break_year"] - start)
        change = values["late_speed"] - values["early_speed"]
        return values["early_speed"] * elapsed + change * (since + abs(since)) / 2

    def _wander(
        self,
        values: Mapping[str, np.ndarray],
        years: np.ndarray,
        start: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The true advance (year, draw) since the first of `years`."""
        trend = self._trend(values, years[:, None], start)
        sd = values["advance_sd"] * np.sqrt(np.diff(years, prepend=years[0]))[:, None]
        return trend - trend[0] + rng.normal(0, sd).cumsum(axis=0)

    def _filter(self, data: xr.Dataset, values: Mapping[str, np.ndarray]) -> _Filtered:
        """The Kalman filter, started at the first record. All is NaN before it."""
        years, observed = data["year"].values, data["distance"].values
        trend = self._trend(values, years[:, None], years[0])
        ahead, ahead_variance, mean, variance = np.full((4, *trend.shape), np.nan)
        error = values["observation_sd"] ** 2
        first = int(np.argmax(np.isfinite(observed)))
        mean[first], variance[first] = observed[first], error
        for t in range(first + 1, len(years)):
            mean[t] = ahead[t] = mean[t - 1] + trend[t] - trend[t - 1]
            wander = values["advance_sd"] ** 2 * (years[t] - years[t - 1])
            variance[t] = ahead_variance[t] = variance[t - 1] + wander
            if np.isfinite(observed[t]):
                gain = variance[t] / (variance[t] + error)
                mean[t] += gain * (observed[t] - mean[t])
                variance[t] = gain * error
        return _Filtered(ahead, ahead_variance, mean, variance)


def _break_year(values: Mapping[str, Quantity], years: np.ndarray) -> Quantity:
    return float(years[0]) + values["break_share"] * float(years[-1] - years[0])


def _by_year(years: ArrayLike, **arrays: np.ndarray) -> xr.Dataset:
    variables = {name: (("draw", "year"), array.T) for name, array in arrays.items()}
    return xr.Dataset(variables, {"year": np.asarray(years)})

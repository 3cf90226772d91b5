"""Coordinates that straighten two curved ridges of the posterior. They bear on speed alone.

Heat limit. The data fix the risk in the hottest chamber, to which a lower limit or a steeper slope
adds alike. Once the limit is above that chamber the data say no more of it, so the ridge bends into
a long shelf. Chains take the slope of the chord across the chambers, and longer steps on the shelf.

Exponent. A stage's rate is defined at 15 degrees above T₀, where none may have completed it. Chains
take the rate at the warmth at which it was completed, which does not depend on the exponent.
"""

import math
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from statespace.inference.kernel import Target
from statespace.models.phenology.development import REFERENCE_WARMTH, TEMPERATURE_STEP
from statespace.models.phenology.parameters import THRESHOLD
from statespace.models.phenology.rearing import latest_entries
from statespace.models.phenology.spec import PhenologySpec

#: How much longer a step is on the shelf: a limit's prior sd is about thrice its posterior's.
_STRETCH = 2.0


class _Limits(NamedTuple):
    """Places in the vector; the hottest chamber (°C); and the chambers' range, in slope's steps."""

    limit: np.ndarray
    slope: np.ndarray
    hottest: float
    span: float


class _Exponents(NamedTuple):
    """Places in the vector, and the log of each stage's usual warmth over the reference."""

    exponent: np.ndarray
    rate: np.ndarray
    log_warmth: np.ndarray


class Straightened:
    """The posterior `inner` of a model with rearing records, in those coordinates."""

    def __init__(self, inner: Target, model: PhenologySpec, data: xr.Dataset) -> None:
        self._inner, self.parts = inner, inner.parts
        self.dims, self.coords = inner.dims, inner.coords
        self._limits = _limits(inner, model)
        self._exponents = _exponents(inner, model, data)
        self.start = inner.start  # which is nearly the same point, as exponents start near 1

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior, with the Jacobian of the stretch, and its gradient."""
        limits, exponents, inner = self._limits, self._exponents, self._to_inner(position)
        value, gradient = self._inner.log_density(inner)
        on_shelf = special.expit(position[limits.limit] - limits.hottest)
        stretch = 1 + _STRETCH * on_shelf
        by_limit = special.expit(limits.hottest - inner[limits.limit]) / limits.span
        gradient[limits.limit] += gradient[limits.slope] * by_limit
        gradient[limits.limit] *= stretch
        gradient[limits.limit] += _STRETCH * on_shelf * (1 - on_shelf) / stretch
        by_exponent = -np.exp(position[exponents.exponent]) * exponents.log_warmth
        gradient[exponents.exponent] += gradient[exponents.rate] * by_exponent
        return value + float(np.log(stretch).sum()), gradient

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The stored variables, on their own scales."""
        return self._inner.values(self._to_inner(position))

    def _to_inner(self, position: np.ndarray) -> np.ndarray:
        limits, exponents, inner = self._limits, self._exponents, position.copy()
        inner[limits.limit] += _STRETCH * np.logaddexp(0, position[limits.limit] - limits.hottest)
        inner[limits.slope] -= np.logaddexp(0, limits.hottest - inner[limits.limit]) / limits.span
        inner[exponents.rate] -= np.expm1(position[exponents.exponent]) * exponents.log_warmth
        return inner


def _places(
    inner: Target, model: PhenologySpec, pair: tuple[str, str], lower: float
) -> list[int] | None:
    """Where two parameters lie, if both are estimated and have no bound but `lower`."""
    priors = model.resolved_priors()
    if all(name in inner.parts and priors[name].bounds == (lower, math.inf) for name in pair):
        return [inner.parts[name].start for name in pair]
    return None


def _limits(inner: Target, model: PhenologySpec) -> _Limits:
    risks = [name.removesuffix("_heat_limit") for name in inner.parts if "_heat_limit" in name]
    pairs = (_places(inner, model, (f"{r}_heat_limit", f"{r}_slope"), -math.inf) for r in risks)
    limit, slope = np.array([pair for pair in pairs if pair], int).reshape(-1, 2).T
    coldest, hottest = model.mortality_range or (0.0, 0.0)
    # Within a narrow range it is the level, and not the slope, that makes up for a limit.
    return _Limits(limit, slope, hottest, max((hottest - coldest) / TEMPERATURE_STEP, 1))


def _exponents(inner: Target, model: PhenologySpec, data: xr.Dataset) -> _Exponents:
    threshold = model.values().get("lower_threshold", THRESHOLD.default)
    warmth = (data["rearing_temperature"].values.mean(axis=1) - threshold).clip(1)
    completed = ~np.isnan(latest_entries(data["entered"].values))[:, 1:]
    pairs, log_warmth = [], []
    for stage, larvae in zip(model.stages, completed.T, strict=True):
        pair = _places(inner, model, (f"warmth_exponent_{stage}", f"development_{stage}"), 0)
        if pair and larvae.any():
            pairs.append(pair)
            log_warmth.append(np.log(warmth[larvae] / REFERENCE_WARMTH).mean())
    exponent, rate = np.array(pairs, int).reshape(-1, 2).T
    return _Exponents(exponent, rate, np.array(log_warmth))

"""What NUTS and the compiled filter share of a `DensityModel`'s process, as machine code."""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from statespace.models.density import process, synchrony
from statespace.models.density.compiled_growth import grow
from statespace.models.density.process import UNKNOWN_CHANGE
from statespace.models.density.spec import GrowthModel

#: What `places` says of a row of values: the columns of ``process_sd``, the first lag's effect, the
#: trend, the parameter that drifts, synchrony and its distance (-1 for none); then `lags`; and
#: the driven parameter's column (or -1), its link, and how many of the last covariates drive it.
PROCESS_SD, FIRST_LAG, TREND, DRIFTING, SYNCHRONY, DISTANCE, LAGS, DRIVEN, LINK, DRIVERS = range(10)
_LINKS = {"real": 0, "positive": 1, "unit": 2}
_LOG, _LOGIT = _LINKS["positive"], _LINKS["unit"]


def places(model: GrowthModel) -> np.ndarray:
    """Where things are in a row of values. The covariates' effects follow ``observation_sd``."""
    names = (
        *("process_sd", process.lag_name(2), process.TREND.name, process.DRIFTING),
        *(synchrony.SYNCHRONY.name, synchrony.DISTANCE.name),
    )
    present = (
        *(True, model.in_force.lags > 1, model.drifts, process.DRIFTING in model.growth.values()),
        *(model.in_force.synchrony is not None, model.in_force.synchrony == "spatial"),
    )
    pairs = zip(names, present, strict=True)
    columns = [model.columns.index(name) if has else -1 for name, has in pairs]
    driven = model.driven_parameter
    driving = (model.columns.index(driven.name), _LINKS[driven.support]) if driven else (-1, 0)
    return np.array([*columns, model.in_force.lags, *driving, len(model.driver_terms)])


@njit(cache=True, error_model="numpy")
def moved(value: float, shift: float, link: int) -> tuple[float, float, float]:
    """As `drivers.moved`, and its derivatives by `value` and by `shift`."""
    factor = math.exp(shift)
    if link == _LOG:
        return value * factor, factor, value * factor
    if link == _LOGIT:
        total = 1 - value + value * factor
        share = value * factor / total
        return share, factor / total**2, share * (1 - share)
    return value + shift, 1.0, 1.0


@njit(cache=True, error_model="numpy", inline="always")
def grown(address: int, n: float, row: np.ndarray, trend: int, drifting: int, time: float) -> float:
    """As `process.grown`. `trend` and `drifting` are columns of `row`, or -1."""
    if trend < 0:
        return grow(address, n, row)
    drift = math.exp(row[trend] * time)
    if drifting < 0:
        return drift * grow(address, n / drift, row)
    usual = row[drifting]
    row[drifting] = usual * drift
    following = grow(address, n, row)
    row[drifting] = usual
    return following


@njit(cache=True, error_model="numpy")
def widening(row: np.ndarray, first_lag: int, lags: int, age: int) -> float:
    """The factor on the process noise, `age` years into a stretch, for lags from before it."""
    variance = 1.0
    for k in range(age, lags):
        variance += (UNKNOWN_CHANGE * row[first_lag + k - 1]) ** 2
    return math.sqrt(variance)

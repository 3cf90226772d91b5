"""The log densities of `observation`'s models, and their derivatives, as machine code."""

from __future__ import annotations

import math

import numpy as np
from numba import njit

from statespace.models.density.conditions import (
    COUNT,
    EFFORT,
    KNOWN_VARIANCE,
    LIMIT,
    ROUGH,
    ROUGH_VARIANCE,
)
from statespace.models.density.observation import LOGNORMAL, POISSON

HALF_LOG_TAU = 0.5 * math.log(2 * math.pi)


@njit(cache=True, error_model="numpy")
def normaliser(kind: int, count: float, sd: float) -> tuple[float, float]:
    """The part of the log density that is free of the population, and its derivative by `sd`."""
    if count == 0:
        return 0.0, 0.0
    if kind == LOGNORMAL:
        return -math.log(count * sd) - HALF_LOG_TAU, -1 / sd
    if kind == POISSON or sd < 1e-4:
        return -math.lgamma(count + 1), 0.0
    size = sd**-2
    value = math.lgamma(count + size) - math.lgamma(size) - count * math.log(size)
    by_size = _digamma(count + size) - _digamma(size) - count / size
    return value - math.lgamma(count + 1), -2 * size / sd * by_size


@njit(cache=True, error_model="numpy")
def agreement(
    kind: int, count: float, log_n: float, n: float, sd: float, limit: float
) -> tuple[float, float, float]:
    """The rest of the log density, and its derivatives by `log_n` and by `sd`."""
    if kind == LOGNORMAL:
        z = (math.log(count if count > 0 else limit) - log_n) / sd
        if count > 0:
            return -0.5 * z * z, z / sd, z * z / sd
        if z < -30:  # erfc underflows
            value = -0.5 * z * z - HALF_LOG_TAU - math.log(-z - 1 / z)
            hazard = -z - 1 / z
        else:
            value = math.log(0.5 * math.erfc(-z / math.sqrt(2)))
            hazard = math.exp(-0.5 * z * z - HALF_LOG_TAU - value)
        return value, -hazard / sd, -hazard * z / sd
    found = count * log_n if count > 0 else 0.0
    if kind == POISSON or sd < 1e-4:
        return found - n, count - n, 0.0
    size = sd**-2
    log_excess, share = math.log1p(n / size), n / (n + size)
    by_size = (count + size) * share / size - log_excess
    value = found - (count + size) * log_excess
    return value, count - (count + size) * share, -2 * size / sd * by_size


@njit(cache=True, error_model="numpy")
def log_densities(kind: int, count: float, n: np.ndarray, sd: float, limit: float) -> np.ndarray:
    """The log density of one count, for each of some populations."""
    constant = normaliser(kind, count, sd)[0]
    result = np.full(len(n), -np.inf)
    for i in range(len(n)):
        if 0 < n[i] < np.inf:
            result[i] = constant + agreement(kind, count, math.log(n[i]), n[i], sd, limit)[0]
        elif n[i] == 0 and count == 0:
            result[i] = 0.0
    return result


@njit(cache=True, error_model="numpy")
def log_densities_of_records(
    kind: int, records: np.ndarray, columns: np.ndarray, row: np.ndarray, n: np.ndarray
) -> np.ndarray:
    """The same for all of a year's records. `columns` is from `spec.record_columns`."""
    total = np.zeros(len(n))
    for r in range(len(records)):
        if not math.isnan(records[r, COUNT]):
            share = records[r, EFFORT] * (1.0 if columns[r, 0] < 0 else row[columns[r, 0]])
            sd = math.sqrt(row[columns[r, 1]] ** 2 + records[r, KNOWN_VARIANCE])
            total += log_densities(kind, records[r, COUNT], n * share, sd, records[r, LIMIT])
    return total


@njit(cache=True, error_model="numpy")
def guide(records: np.ndarray, columns: np.ndarray, row: np.ndarray) -> tuple[float, float]:
    """Roughly what a year's records say of the log population: a mean and a variance."""
    precision = weighted = 0.0
    for r in range(len(records)):
        if not math.isnan(records[r, COUNT]):
            weight = 1 / (records[r, ROUGH_VARIANCE] + row[columns[r, 1]] ** 2)
            log_scale = 0.0 if columns[r, 0] < 0 else math.log(row[columns[r, 0]])
            precision += weight
            weighted += weight * (records[r, ROUGH] - log_scale)
    return (weighted / precision, 1 / precision) if precision > 0 else (0.0, np.inf)


@njit(cache=True, error_model="numpy")
def _digamma(x: float) -> float:
    """By recurrence up to 8, then the asymptotic series. Numba cannot cache SciPy's."""
    shift = 0.0
    while x < 8:
        shift -= 1 / x
        x += 1
    y = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - y * (1 / 12 - y * (1 / 120 - y * (1 / 252 - y / 240)))

"""The incidence likelihood and its gradient: the rates of `Incidence`, around the filter."""

import math

import numpy as np

from statespace.models.metapopulation.turnover.compiled.regressions import (
    fill_chances,
    fill_factors,
    logit_slope,
    pull_back,
)
from statespace.models.metapopulation.turnover.compiled.visits import (
    control_likelihood,
    fill_by_logit,
    fill_if_occupied,
)
from statespace.models.metapopulation.turnover.filter import forward, reverse
from statespace.models.metapopulation.turnover.rates import Beliefs, Design, Links, Rates
from statespace.numerics.vector_math import chance, exp, kernel

#: Those whose positions among the values `log_likelihood` takes. One that a model lacks is 0.
PARAMETERS = (
    "initial_occupancy",
    "background_colonisation",
    "half_colonisation",
    "extinction_rate",
    "false_zero",
    "emigration_area_exponent",
    "immigration_area_exponent",
    "extinction_area_exponent",
    "dispersal_distance",
    "kernel_tail",
)
KERNELS = ("exponential", "gaussian", "fat-tailed")
_EXPONENTIAL, _GAUSSIAN = range(2)


def landscape_of(design: Design, dispersal_kernel: str, rescue: bool) -> tuple:
    """What `log_likelihood` takes beside the study."""
    log_area = np.array(np.broadcast_to(design.log_area, design.shape), order="C")
    log_distance, kind = np.log(design.links.distance), KERNELS.index(dispersal_kernel)
    return tuple(design.links), log_distance, log_area, kind, float(rescue)


@kernel
def log_likelihood(
    values: np.ndarray, by_values: np.ndarray, study: tuple, landscape: tuple
) -> float:
    """Of the visits in the order made, for a `Study`. The letters are the parameters' symbols."""
    places, regressions, visits, if_empty, exists, controls = study
    on_initial, on_colonisation, on_extinction, on_detection = regressions
    psi, gamma, y, e, z, b, c, x, scale, tail = places
    link_arrays, log_distance, log_area, kind, rescue = landscape
    links, (years, patches), first = Links(*link_arrays), exists.shape, np.int64(0)
    rates, by = (
        _no_rates(patches, years, len(log_distance)),
        _no_rates(patches, years, len(log_distance)),
    )
    by_log_distance = _fill_weights(
        kind, values[scale], values[tail], links.distance, rates.weights
    )

    row, seen = np.empty(patches), np.empty((patches, years))
    empty, hazard = np.empty((patches, years)), np.zeros((patches, years))
    detection = np.empty((years, visits[0][0].size))
    fill_chances(values[psi], values, on_initial, first, row)
    for i in range(patches):
        rates.initial[i, 0] = row[i] * exists[0, i]
    for t in range(years):
        fill_chances(1 - values[z], values, on_detection, t, detection[t])
        fill_if_occupied(visits, t, detection[t], row)
        for i in range(patches):
            seen[i, t], empty[i, t] = row[i], if_empty[t, i]
    for t in range(years - 1):
        fill_factors(values, on_colonisation, t, row)
        for i in range(patches):
            odds, habitat = values[gamma] * row[i], exists[t + 1, i]
            rates.colonisation[i, t] = habitat * odds / (odds + (1 - values[gamma]))
            size = exp(values[c] * log_area[i, t])
            rates.reach[i, t] = habitat * size * math.sqrt(row[i]) / values[y]
            rates.emigration[i, t] = exp(values[b] * log_area[i, t])
        fill_factors(values, on_extinction, t, row)
        for i in range(patches):
            hazard[i, t] = values[e] * exp(-values[x] * log_area[i, t]) * row[i]
            rates.extinction[i, t] = chance(hazard[i, t]) if exists[t + 1, i] else 1.0

    chances, moments = np.zeros((4, patches, years)), np.zeros((patches, years, 3))
    beliefs = Beliefs(chances[0], chances[1], chances[2], chances[3])
    total, by_detection = control_likelihood(controls, 1 - values[z])
    total += forward(links, rates, rescue, seen, empty, beliefs, moments)
    if not math.isfinite(total):
        return -math.inf
    by_log_seen = reverse(links, rates, rescue, beliefs, moments, by)

    # Where there is no habitat the rates are 0 or 1, which makes each of these terms 0.
    for i in range(patches):
        row[i] = by.initial[i, 0] * rates.initial[i, 0] * (1 - rates.initial[i, 0])
    by_values[psi] += pull_back(on_initial, first, row, by_values) * logit_slope(values[psi])
    by_visit = np.empty(detection.shape[1])
    for t in range(years):
        for i in range(patches):
            row[i] = by_log_seen[i, t]
        fill_by_logit(visits, t, detection[t], row, by_visit)
        by_detection += pull_back(on_detection, t, by_visit, by_values)
    by_values[z] -= by_detection * logit_slope(values[z])
    for t in range(years - 1):
        for i in range(patches):
            gain, by_log_reach = rates.colonisation[i, t], by.reach[i, t] * rates.reach[i, t]
            by_logit = by.colonisation[i, t] * gain * (1 - gain)
            row[i] = by_logit + by_log_reach / 2
            by_values[gamma] += by_logit * logit_slope(values[gamma])
            by_values[y] -= by_log_reach / values[y]
            by_values[c] += by_log_reach * log_area[i, t]
            by_values[b] += by.emigration[i, t] * rates.emigration[i, t] * log_area[i, t]
        pull_back(on_colonisation, t, row, by_values)
        for i in range(patches):
            row[i] = by.extinction[i, t] * (1 - rates.extinction[i, t]) * hazard[i, t]
            by_values[x] -= row[i] * log_area[i, t]
        by_values[e] += pull_back(on_extinction, t, row, by_values) / values[e]
    log_scale = math.log(values[scale])
    for k in range(len(log_distance)):
        by_log_ratio = by.weights[k] * by_log_distance[k]
        by_values[scale] -= by_log_ratio / values[scale]
        if kind > _GAUSSIAN:  # the tail only multiplies the log ratio
            by_values[tail] += by_log_ratio * (log_distance[k] - log_scale) / values[tail]
    return total


@kernel
def _no_rates(patches: int, years: int, links: int) -> Rates:
    zeros = np.zeros((5, patches, years))
    unused = zeros[:0]  # the filter is given the chance of the visits, and not detection
    return Rates(zeros[0], zeros[1], zeros[2], zeros[3], zeros[4], unused, np.zeros(links))


@kernel
def _fill_weights(
    kind: int, scale: float, tail: float, distance: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The kernel at each distance. Returns its derivatives for the log of distance."""
    slopes = np.empty(len(weights))
    for k in range(len(weights)):
        r = distance[k] / scale
        if kind == _EXPONENTIAL:
            weights[k] = math.exp(-r)
            slopes[k] = -r * weights[k]
        elif kind == _GAUSSIAN:
            weights[k] = math.exp(-r * r)
            slopes[k] = -2 * r * r * weights[k]
        else:
            weights[k] = 1 / (1 + r**tail)
            slopes[k] = -tail * weights[k] * (1 - weights[k])
    return slopes

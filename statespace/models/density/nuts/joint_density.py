"""The joint density of counts and log populations, in coordinates that NUTS samples easily.

Sampling the log populations x themselves fails when process noise is small, and sampling their
yearly shocks fails when observation noise is small. Either is a funnel, and field data usually
allow both. So each x is written as its approximate conditional mean, given the earlier x and all
later counts, plus its approximate conditional sd times a new coordinate z:

1. A backward `information` filter, on a linearised growth function, sums up the counts from each
   year on.
2. Going forward, `noncentring` combines that with the true process. Under synchrony the sites take
   turns within a year, each given the shocks of those before it.

After heavy removals, step 2 places x by the linearised growth instead. One population that fell
below its removals would otherwise drag all the later ones down with it.

Nothing is approximated: a poor linearisation only makes z less like white noise. For Gompertz
growth with lognormal observation and no synchrony, z is exactly white whatever the parameters.

The gradient is by reverse accumulation, with finite differences for the growth function and the
factor of the sites' correlation. ``by_NAME`` is the derivative of the log density by NAME. A cell
is one year of one stretch, and what concerns the growth into a year is kept with that year's cell.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from statespace.models.density import compiled_process as at
from statespace.models.density.compiled_process import grown, moved, widening
from statespace.models.density.conditions import (
    COUNT,
    EFFORT,
    KNOWN_VARIANCE,
    LIMIT,
    ROUGH,
    ROUGH_VARIANCE,
)
from statespace.models.density.nuts.information import step_back, step_back_gradient
from statespace.models.density.nuts.noncentring import noncentre, noncentre_gradient
from statespace.models.density.observation_density import HALF_LOG_TAU, agreement, normaliser
from statespace.models.density.process import UNKNOWN_CHANGE
from statespace.models.density.spec import GrowthModel, record_columns
from statespace.models.density.stretches import FIRST_SD, Stretches

_REACH = 0.1  # the linearisation is the secant over this much log population either way
_ABOVE_REMOVALS = 1.3  # and is about a population of at least this many times the removals
_HEAVY = 0.3  # the share of a population from which removals count as heavy
_LOW, _HIGH, _ACTUAL = range(3)  # where the growth function is evaluated
_NUDGE = 1e-7
_LEAST_LEFT = 1e-3  # of the removals: with fewer survivors, see `_after_removals`


class Cells(NamedTuple):
    """`Stretches` and a model's layout, as `joint_density` takes them."""

    bounds: np.ndarray
    site: np.ndarray
    year: np.ndarray
    stretch: np.ndarray
    order: np.ndarray  # of the cells, in which they are drawn
    rough: np.ndarray
    covariates: np.ndarray
    records: np.ndarray
    removed: np.ndarray
    time: np.ndarray
    kind: int
    record_columns: np.ndarray
    places: np.ndarray
    distances: np.ndarray
    idle: np.ndarray  # year and site of the shocks that move no population, but bear on others

    @classmethod
    def of(cls, model: GrowthModel, s: Stretches) -> Cells:
        """Arrange the stretches."""
        stretch = np.repeat(np.arange(len(s.bounds) - 1), np.diff(s.bounds))
        order, idle = np.arange(len(stretch)), np.empty((0, 2), dtype=np.int64)
        if model.in_force.synchrony:
            order = np.lexsort((s.site, s.year))
            moving = np.zeros((s.year.max() + 1, len(s.distances)), dtype=bool)
            moving[np.delete(s.year, s.bounds[:-1]), np.delete(s.site, s.bounds[:-1])] = True
            before_one = moving[:, ::-1].cumsum(axis=1)[:, ::-1] > 0
            idle = np.argwhere(before_one & ~moving)
        # One memory layout for all data, or Numba would compile again.
        dense = np.ascontiguousarray
        return cls(
            *(s.bounds, s.site, s.year, stretch, order, s.rough, dense(s.covariates)),
            *(dense(s.records), s.removed, s.time, s.kind, dense(record_columns(model, s.survey))),
            *(at.places(model), dense(s.distances), dense(idle)),
        )

    @property
    def size(self) -> int:
        """The length of z."""
        return len(self.site) + len(self.idle)


@njit(cache=True, error_model="numpy")
def joint_density(
    address: int, free: np.ndarray, table: np.ndarray, z: np.ndarray, cells: tuple
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The log density of the counts and of z.

    Parameters
    ----------
    address : int
        Of the growth function.
    free : numpy.ndarray
        The columns of `table` on which growth depends and that need a gradient.
    table : numpy.ndarray
        A row of values for each site.
    z : numpy.ndarray
        One for each cell, and then one for each idle shock.
    cells : tuple
        A `Cells`, as a plain tuple.

    Returns
    -------
    density, by_row, by_z, x : numpy.ndarray
        Each stretch's log density, its gradient by its site's row, the gradient by z, and the log
        populations. What belongs to no one stretch, under synchrony, goes to the first.
    """
    bounds, site, year, stretch, order, rough, covariates, records, removed, time = cells[:10]
    kind, columns, places, distances, idle = cells[10:]
    size, lags, first_lag = len(site), places[at.LAGS], places[at.FIRST_LAG]
    process_sd, effects = places[at.PROCESS_SD], places[at.PROCESS_SD] + 2
    linked = places[at.SYNCHRONY] >= 0
    density, by_row = np.zeros(len(bounds) - 1), np.zeros((len(bounds) - 1, table.shape[1]))
    by_z, x = np.empty(len(z)), np.empty(size)

    # The linearised log growth is a + β·(last state), and is taken about `centre`. The true one is
    # `mean`, with the noise `sd`. `shared` and `own` divide that noise under synchrony.
    work = np.zeros((12, size))
    a, centre, forcing, mean, sd, shared = work[0], work[1], work[2], work[3], work[4], work[5]
    own, pull, slope, by_x, by_sd, by_forcing = (
        work[6], work[7], work[8], work[9], work[10], work[11],
    )  # fmt: skip
    # After heavy removals: the secant's slope, and how far the true log growth is above that line.
    heavy, secant = np.zeros(size, np.bool_), np.zeros(size)
    excess, by_excess = np.zeros(size), np.zeros(size)
    J, by_J = np.zeros((size, lags, lags)), np.zeros((size, lags, lags))
    K, by_K = np.zeros((size, lags + 1, lags + 1)), np.zeros((size, lags + 1, lags + 1))
    h, by_h = np.zeros((size, lags)), np.zeros((size, lags))
    u, by_u = np.zeros((size, lags + 1)), np.zeros((size, lags + 1))
    beta, by_beta = np.zeros((size, lags)), np.zeros((size, lags))
    by_value = np.empty((size, 3, len(free)))  # the derivatives of the log of the growth function
    row, loaded, ends = np.empty(table.shape[1]), -1, np.empty(2)
    trend, drifting = places[at.TREND], places[at.DRIFTING]
    # The driven parameter's value in each year, and that value's derivatives by its usual value
    # and by the drivers' shift. The covariates before `on_growth` act on growth itself.
    driven, on_growth = places[at.DRIVEN], covariates.shape[1] - places[at.DRIVERS]
    driving = np.zeros((4, size))
    now, per_usual, per_shift, by_now = driving[0], driving[1], driving[2], driving[3]

    factor = _correlation_factor(table, places, distances, 0.0, 0.0)
    years = year.max() + 1 if linked else 0
    shock, by_shock = np.zeros((years, len(factor))), np.zeros((years, len(factor)))
    by_factor = np.zeros(factor.shape)
    for j in range(len(idle)):
        shock[idle[j, 0], idle[j, 1]] = z[size + j]
        density[0] -= 0.5 * z[size + j] ** 2 + HALF_LOG_TAU

    for i in range(size - 1, -1, -1):  # step 1
        age, loaded = i - bounds[stretch[i]], _load(row, table, site[i], loaded)
        for r in range(records.shape[1]):
            if not math.isnan(records[i, r, COUNT]):
                w = 1 / (records[i, r, ROUGH_VARIANCE] + row[columns[r, 1]] ** 2)
                J[i, 0, 0] += w
                h[i, 0] += w * (records[i, r, ROUGH] - _log_scale(row, columns[r, 0]))
        if age == 0:
            mean[i], sd[i] = rough[i], FIRST_SD
            continue
        for c in range(on_growth):
            forcing[i] += row[effects + c] * covariates[i, c]
        if driven >= 0:
            shift = 0.0
            for c in range(on_growth, covariates.shape[1]):
                shift += row[effects + c] * covariates[i, c]
            usual = table[site[i], driven]
            now[i], per_usual[i], per_shift[i] = moved(usual, shift, places[at.LINK])
            row[driven] = now[i]
        centre[i], sd[i] = rough[i - 1], row[process_sd]
        if removed[i] > 0:
            centre[i] = max(centre[i], math.log(_ABOVE_REMOVALS * removed[i]))
            heavy[i] = removed[i] > _HEAVY * math.exp(centre[i])
        if age < lags:
            sd[i] *= widening(row, first_lag, lags, age)
        n = math.exp(centre[i] - _REACH)
        for end in (_LOW, _HIGH):
            f = _growth(
                address, n, removed[i], time[i], row, trend, drifting, free, by_value, i, end
            )
            ends[end], n = math.log(f), n * math.exp(2 * _REACH)
        beta[i, 0] = secant[i] = (ends[_HIGH] - ends[_LOW]) / (2 * _REACH)
        a[i] = (ends[_HIGH] + ends[_LOW]) / 2 - beta[i, 0] * centre[i] + forcing[i]
        for k in range(1, min(lags, age)):
            beta[i, k] = row[first_lag + k - 1]
            beta[i, 0] -= beta[i, k]
        step_back(i, a[i], sd[i] * sd[i], beta, J, h, K, u)

    for i in order:  # step 2
        s, age, loaded = stretch[i], i - bounds[stretch[i]], _load(row, table, site[i], loaded)
        own[i], pull[i] = 1.0, h[i, 0]
        if age:
            if driven >= 0:
                row[driven] = now[i]
            n = math.exp(x[i - 1])
            f = _growth(
                address, n, removed[i], time[i], row, trend, drifting, free, by_value, i, _ACTUAL
            )
            more = n * (1 + _NUDGE)
            nudged = _after_removals(address, more, removed[i], time[i], row, trend, drifting)
            mean[i], slope[i] = math.log(f) + forcing[i], (nudged / f - 1) / _NUDGE
            excess[i] = mean[i] - a[i] - secant[i] * x[i - 1]
            for k in range(1, min(lags, age)):
                mean[i] += beta[i, k] * (x[i - 1 - k] - x[i - 1])
            for k in range(1, min(lags, age + 1)):
                pull[i] -= J[i, 0, k] * x[i - k]
            if linked:
                own[i] = factor[site[i], site[i]]
                for other in range(site[i]):
                    shared[i] += factor[site[i], other] * shock[year[i], other]
            if heavy[i]:
                pull[i] -= excess[i] / (sd[i] * own[i]) ** 2
        x[i], value, e = noncentre(
            mean[i] + sd[i] * shared[i], sd[i] * own[i], J[i, 0, 0], pull[i], z[i]
        )
        density[s] += value
        if linked and age:
            shock[year[i], site[i]] = e
        for r in range(records.shape[1]):
            count, scale, error = records[i, r, COUNT], columns[r, 0], columns[r, 1]
            if math.isnan(count):
                continue
            log_n = x[i] + _log_scale(row, scale)
            if records[i, r, EFFORT] != 1:
                log_n += math.log(records[i, r, EFFORT])
            tau = math.sqrt(row[error] ** 2 + records[i, r, KNOWN_VARIANCE])
            constant, constant_by_tau = normaliser(kind, count, tau)
            value, by_log_n, value_by_tau = agreement(
                kind, count, log_n, math.exp(log_n), tau, records[i, r, LIMIT]
            )
            density[s] += constant + value
            by_x[i] += by_log_n
            if tau > 0:
                by_row[s, error] += (constant_by_tau + value_by_tau) * row[error] / tau
            if scale >= 0:
                by_row[s, scale] += by_log_n / row[scale]

    for j in range(size - 1, -1, -1):  # back through step 2
        i = order[j]
        s, age = stretch[i], i - bounds[stretch[i]]
        by_e = by_shock[year[i], site[i]] if linked and age else 0.0
        by_mean, by_width, by_J[i, 0, 0], by_h[i, 0], by_z[i] = noncentre_gradient(
            mean[i] + sd[i] * shared[i], sd[i] * own[i], J[i, 0, 0], pull[i], z[i], by_x[i], by_e
        )
        if age == 0:
            continue
        if heavy[i]:
            by_excess[i] = -by_h[i, 0] / (sd[i] * own[i]) ** 2
            by_width -= 2 * by_excess[i] * excess[i] / (sd[i] * own[i])
        by_sd[i], by_forcing[i] = by_width * own[i] + by_mean * shared[i], by_mean + by_excess[i]
        by_x[i - 1] += by_forcing[i] * slope[i] - by_excess[i] * secant[i]
        for k in range(len(free)):
            if free[k] == driven:
                by_now[i] += by_forcing[i] * by_value[i, _ACTUAL, k]
            else:
                by_row[s, free[k]] += by_forcing[i] * by_value[i, _ACTUAL, k]
        for k in range(1, min(lags, age)):
            by_row[s, first_lag + k - 1] += by_mean * (x[i - 1 - k] - x[i - 1])
            by_x[i - 1 - k] += by_mean * beta[i, k]
            by_x[i - 1] -= by_mean * beta[i, k]
        for k in range(1, min(lags, age + 1)):
            by_J[i, 0, k] = -by_h[i, 0] * x[i - k]
            by_x[i - k] -= by_h[i, 0] * J[i, 0, k]
        if linked:
            by_factor[site[i], site[i]] += by_width * sd[i]
            for other in range(site[i]):
                by_factor[site[i], other] += by_mean * sd[i] * shock[year[i], other]
                by_shock[year[i], other] += by_mean * sd[i] * factor[site[i], other]

    for i in range(size):  # back through step 1
        s, age, loaded = stretch[i], i - bounds[stretch[i]], _load(row, table, site[i], loaded)
        if age:
            by_a, by_variance = step_back_gradient(
                i, a[i], sd[i] * sd[i], beta, J, h, K, u, by_J, by_h, by_K, by_u, by_beta
            )
            by_a -= by_excess[i]
            by_b = by_beta[i, 0] - by_excess[i] * x[i - 1] - by_a * centre[i]
            for k in range(len(free)):
                low, high = by_value[i, _LOW, k], by_value[i, _HIGH, k]
                by_free = (by_a * (high + low) + by_b * (high - low) / _REACH) / 2
                if free[k] == driven:
                    by_now[i] += by_free
                    by_row[s, driven] += by_now[i] * per_usual[i]
                else:
                    by_row[s, free[k]] += by_free
            for c in range(covariates.shape[1]):
                by_term = by_forcing[i] + by_a if c < on_growth else by_now[i] * per_shift[i]
                by_row[s, effects + c] += by_term * covariates[i, c]
            by_noise = by_sd[i] + 2 * sd[i] * by_variance
            wider = widening(row, first_lag, lags, age) if age < lags else 1.0
            by_row[s, process_sd] += by_noise * wider
            for k in range(1, lags):
                column = first_lag + k - 1
                if k < age:
                    by_row[s, column] += by_beta[i, k] - by_beta[i, 0]
                else:
                    by_wider = by_noise * row[process_sd]
                    by_row[s, column] += by_wider * UNKNOWN_CHANGE**2 * row[column] / wider
        for r in range(records.shape[1]):
            if not math.isnan(records[i, r, COUNT]):
                scale, error = columns[r, 0], columns[r, 1]
                w = 1 / (records[i, r, ROUGH_VARIANCE] + row[error] ** 2)
                guess = records[i, r, ROUGH] - _log_scale(row, scale)
                by_row[s, error] -= 2 * row[error] * w * w * (by_J[i, 0, 0] + by_h[i, 0] * guess)
                if scale >= 0:
                    by_row[s, scale] -= by_h[i, 0] * w / row[scale]

    for j in range(len(idle)):
        by_z[size + j] = by_shock[idle[j, 0], idle[j, 1]] - z[size + j]
    if linked:
        nudged_factor = _correlation_factor(table, places, distances, -_NUDGE, 0.0)
        by_row[0, places[at.SYNCHRONY]] = _change(by_factor, factor, nudged_factor) / -_NUDGE
    if places[at.DISTANCE] >= 0:
        nudge = _NUDGE * table[0, places[at.DISTANCE]]
        nudged_factor = _correlation_factor(table, places, distances, 0.0, nudge)
        by_row[0, places[at.DISTANCE]] = _change(by_factor, factor, nudged_factor) / nudge
    for s in range(len(density)):
        if math.isnan(density[s]):
            density[s] = -np.inf
    return density, by_row, by_z, x


@njit(cache=True, error_model="numpy", inline="always")
def _load(row: np.ndarray, table: np.ndarray, site: int, loaded: int) -> int:
    """Copy a site's values into `row`, unless they are there."""
    if site != loaded:
        for column in range(len(row)):
            row[column] = table[site, column]
    return site


@njit(cache=True, error_model="numpy", inline="always")
def _log_scale(row: np.ndarray, column: int) -> float:
    return 0.0 if column < 0 else math.log(row[column])


@njit(cache=True, error_model="numpy")
def _after_removals(
    address: int, n: float, removed: float, time: float, row: np.ndarray, trend: int, drifting: int
) -> float:
    """The expected population a year after `n`.

    Where the removals take nearly all or more, it falls steeply, and not straight to zero. That is
    as improbable beside any later count above zero, and leaves a slope for the sampler to climb.
    """
    least = _LEAST_LEFT * removed
    following = grown(address, max(n - removed, least), row, trend, drifting, time)
    if n - removed < least:
        following *= (1 + math.log((removed + least) / n) / (10 * _LEAST_LEFT)) ** -10.0
    return following


@njit(cache=True, error_model="numpy", inline="always")
def _growth(
    address: int,
    n: float,
    removed: float,
    time: float,
    row: np.ndarray,
    trend: int,
    drifting: int,
    free: np.ndarray,
    by_value: np.ndarray,
    i: int,
    where: int,
) -> float:
    """Return `_after_removals`, and leave its log's derivatives in ``by_value[i, where]``."""
    following = _after_removals(address, n, removed, time, row, trend, drifting)
    for k in range(len(free)):
        value = row[free[k]]
        nudge = _NUDGE * (abs(value) + 1e-3)
        row[free[k]] = value + nudge
        nudged = _after_removals(address, n, removed, time, row, trend, drifting)
        by_value[i, where, k] = (nudged / following - 1) / nudge
        row[free[k]] = value
    return following


@njit(cache=True, error_model="numpy")
def _correlation_factor(
    table: np.ndarray, places: np.ndarray, distances: np.ndarray, more: float, further: float
) -> np.ndarray:
    """The Cholesky factor of `synchrony.correlation`, with its two parameters nudged."""
    factor = np.zeros(distances.shape)
    for s in range(len(factor)):
        for r in range(s + 1):
            rest = 1.0 if r == s else table[0, places[at.SYNCHRONY]] + more
            if places[at.DISTANCE] >= 0:
                rest *= math.exp(-distances[s, r] / (table[0, places[at.DISTANCE]] + further))
            for k in range(r):
                rest -= factor[s, k] * factor[r, k]
            factor[s, r] = math.sqrt(max(rest, 1e-12)) if r == s else rest / factor[r, r]
    return factor


@njit(cache=True, error_model="numpy")
def _change(by_factor: np.ndarray, factor: np.ndarray, nudged: np.ndarray) -> float:
    total = 0.0
    for s in range(len(factor)):
        for r in range(s + 1):
            total += by_factor[s, r] * (nudged[s, r] - factor[s, r])
    return total

"""The compiled, guided particle filter of a `DensityModel`.

A particle is a population, any earlier ones that the lags need, and last the log of its expectation
after environmental noise. With demographic noise the population is a Poisson variate of that
expectation, and otherwise equals it.

The proposal leans each year's shock towards that year's count. It is mixed with the unguided
process, as a defensive mixture (Hesterberg 1995), so that no weight can be large.
"""

from __future__ import annotations

import copy
import dataclasses
import math
import warnings
from functools import cached_property

import numpy as np
from numba import njit

from statespace.errors import InputError
from statespace.inference.particles import CollapseWarning, Process
from statespace.models.density import compiled_process as at
from statespace.models.density.compiled_growth import address_of
from statespace.models.density.compiled_process import grown, moved, widening
from statespace.models.density.observation_density import guide, log_densities_of_records
from statespace.models.density.particles.generic import COVARIATES, REMOVED, ROUGH, TIME, Filters
from statespace.models.density.process import EXTINCT
from statespace.models.density.spec import GrowthModel
from statespace.models.density.stretches import FIRST_SD

# The parameter vector: these settings, the `places`, the record columns, and the site's row.
_ADDRESS, _KIND, _WHOLE, _EFFECTS, _RECORDS, _PLACES = range(6)
_RECORD_COLUMNS = _PLACES + at.DRIVERS + 1
_UNGUIDED = 0.15  # this share of particles ignores the count, which bounds the weights
_FORECAST_PARTICLES = 100  # guided ones, of which each future takes only one
_LARGEST_LOG = 34.0  # NumPy draws no Poisson variate far beyond its exponential


class CompiledFilters(Filters):
    """`Filters` that run as machine code, and look ahead to each count."""

    model: GrowthModel

    def for_forecasts(self) -> Filters:
        lighter = copy.copy(self)
        lighter.particles = min(self.particles, _FORECAST_PARTICLES)
        return lighter

    def process(self, history: int = 0) -> Process:
        return dataclasses.replace(_PROCESS, variables=self.model.in_force.lags + 1)

    def vector(self, row: np.ndarray) -> np.ndarray:
        return np.concatenate([self._settings, row])

    @cached_property
    def _settings(self) -> np.ndarray:
        model, s = self.model, self.stretches
        first = (
            address_of(model.growth),
            s.kind,
            model.whole,
            s.covariates.shape[1],
            len(s.survey),
        )
        return np.concatenate([first, at.places(model), self.record_columns.ravel()])

    def run(
        self, stretch: int, row: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        conditional, states = super().run(stretch, row, rng)
        for lag in range(1, len(states)):
            states[lag, :lag] = np.nan  # from before the first count
        return conditional, states

    def smooth(self, stretch: int, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CollapseWarning)
            for particles in (self.particles, 16 * self.particles):
                try:
                    return self._filters[stretch].smooth(self.vector(row), particles, rng)[0, :, 0]
                except InputError:  # no particle could explain some count
                    continue
        return np.full(np.diff(self.stretches.bounds)[stretch], np.nan)


@njit(cache=True, error_model="numpy")
def _row(parameters: np.ndarray) -> np.ndarray:
    return parameters[_RECORD_COLUMNS + 2 * int(parameters[_RECORDS]) :]


@njit(cache=True, error_model="numpy")
def _records(
    step: int, parameters: np.ndarray, inputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A year's records, and their columns."""
    number, fields = (
        int(parameters[_RECORDS]),
        inputs[step, COVARIATES + int(parameters[_EFFECTS]) :],
    )
    columns = np.empty((number, 2), np.int64)
    for r in range(number):
        columns[r, 0] = parameters[_RECORD_COLUMNS + 2 * r]
        columns[r, 1] = parameters[_RECORD_COLUMNS + 2 * r + 1]
    return fields.reshape((number, len(fields) // number)), columns


@njit(cache=True, error_model="numpy")
def _expected(
    previous: np.ndarray, step: int, parameters: np.ndarray, inputs: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each particle's log expectation before noise, and the sd of the noise."""
    if step == 0:
        return np.full(previous.shape[1], inputs[0, ROUGH]), FIRST_SD
    row = _row(parameters).copy()  # in which drivers move their parameter
    places, address = parameters[_PLACES:], int(parameters[_ADDRESS])
    process_sd, first_lag, lags = (
        int(places[at.PROCESS_SD]),
        int(places[at.FIRST_LAG]),
        int(places[at.LAGS]),
    )
    trend, drifting = int(places[at.TREND]), int(places[at.DRIFTING])
    effects, shift, terms = 0.0, 0.0, int(parameters[_EFFECTS])
    for c in range(terms):
        if c < terms - places[at.DRIVERS]:
            effects += row[process_sd + 2 + c] * inputs[step, COVARIATES + c]
        else:
            shift += row[process_sd + 2 + c] * inputs[step, COVARIATES + c]
    driven = int(places[at.DRIVEN])
    if driven >= 0:
        row[driven] = moved(row[driven], shift, int(places[at.LINK]))[0]
    logs, removed, time = np.empty(previous.shape[1]), inputs[step, REMOVED], inputs[step, TIME]
    for i in range(len(logs)):
        left = 0.0 if previous[0, i] - removed <= EXTINCT else previous[0, i] - removed
        logs[i] = math.log(grown(address, left, row, trend, drifting, time)) + effects
        for k in range(1, min(lags, step)):
            if left > 0 and previous[k, i] > EXTINCT:
                logs[i] += row[first_lag + k - 1] * math.log(previous[k, i] / previous[0, i])
    return logs, row[process_sd] * widening(row, first_lag, lags, step)


@njit(cache=True, error_model="numpy")
def _draw_populations(
    states: np.ndarray,
    previous: np.ndarray,
    step: int,
    parameters: np.ndarray,
    rng: np.random.Generator,
) -> None:
    for i in range(states.shape[1]):
        n = math.exp(states[-1, i])
        states[0, i] = rng.poisson(n) if parameters[_WHOLE] and states[-1, i] < _LARGEST_LOG else n
        for k in range(1, len(states) - 1):
            states[k, i] = previous[k - 1, i] if step else 0.0


@njit(cache=True, error_model="numpy")
def _transition(
    states: np.ndarray,
    previous: np.ndarray,
    step: int,
    parameters: np.ndarray,
    inputs: np.ndarray,
    rng: np.random.Generator,
) -> None:
    logs, sd = _expected(previous, step, parameters, inputs)
    for i in range(len(logs)):
        states[-1, i] = logs[i] + sd * rng.standard_normal()
    _draw_populations(states, previous, step, parameters, rng)


@njit(cache=True, error_model="numpy")
def _initial(
    states: np.ndarray, parameters: np.ndarray, inputs: np.ndarray, rng: np.random.Generator
) -> None:
    _transition(states, states, 0, parameters, inputs, rng)


@njit(cache=True, error_model="numpy")
def _proposal(
    states: np.ndarray,
    log_ratio: np.ndarray,
    previous: np.ndarray,
    observed: np.ndarray,
    step: int,
    parameters: np.ndarray,
    inputs: np.ndarray,
    rng: np.random.Generator,
) -> None:
    logs, sd = _expected(previous, step, parameters, inputs)
    records, columns = _records(step, parameters, inputs)
    rough, variance = guide(records, columns, _row(parameters))
    variance += parameters[_WHOLE] * math.exp(-rough)
    # In units of sd, the shock that suits the count is Normal(centre, width²).
    width = math.sqrt(variance / (variance + sd * sd))
    for i in range(len(logs)):
        centre = sd * (rough - logs[i]) / (variance + sd * sd)
        shock = rng.standard_normal()
        if rng.random() > _UNGUIDED:
            shock = centre + width * shock
        states[-1, i] = logs[i] + sd * shock
        odds = math.exp(0.5 * (shock**2 - ((shock - centre) / width) ** 2)) / width
        ratio = -math.log(_UNGUIDED + (1 - _UNGUIDED) * odds)
        log_ratio[0, i] = -np.inf if math.isnan(ratio) else ratio
    _draw_populations(states, previous, step, parameters, rng)


@njit(cache=True, error_model="numpy")
def _observation(
    log_density: np.ndarray,
    states: np.ndarray,
    observed: np.ndarray,
    step: int,
    parameters: np.ndarray,
    inputs: np.ndarray,
) -> None:
    records, columns = _records(step, parameters, inputs)
    kind = int(parameters[_KIND])
    found = log_densities_of_records(kind, records, columns, _row(parameters), states[0])
    for i in range(len(found)):
        log_density[0, i] = found[i]


@njit(cache=True, error_model="numpy")
def _transition_density(
    log_density: np.ndarray,
    state: np.ndarray,
    previous: np.ndarray,
    step: int,
    parameters: np.ndarray,
    inputs: np.ndarray,
) -> None:
    logs, sd = _expected(previous, step, parameters, inputs)
    for i in range(len(logs)):
        if sd == 0 and parameters[_WHOLE]:
            value = state[0] * logs[i] - math.exp(logs[i])
        else:
            value = -0.5 * ((state[-1] - logs[i]) / max(sd, 1e-9)) ** 2
        for k in range(1, min(len(state) - 1, step + 1)):
            if state[k] != previous[k - 1, i]:  # a state remembers its earlier populations
                value = -np.inf
        log_density[i] = -np.inf if math.isnan(value) else value


_PROCESS = Process(
    initial=_initial,
    transition=_transition,
    observation=_observation,
    proposal=_proposal,
    transition_density=_transition_density,
)

"""Particle filters for any `StateSpaceModel`, from the NumPy methods that define it.

Each is a bootstrap filter (Gordon, Salmond & Smith 1993), since such a model can be simulated but
has no transition density. Only the first year is guided by its count.
"""

from __future__ import annotations

import math
import warnings
from functools import cached_property
from types import SimpleNamespace

import numpy as np

from statespace.errors import InputError
from statespace.inference.particles import CollapseWarning, FilterResult, ParticleFilter, Process
from statespace.models.density.conditions import COUNT
from statespace.models.density.spec import (
    CountModel,
    Year,
    as_counted,
    as_given,
    namespace,
    record_columns,
)
from statespace.models.density.stretches import FIRST_SD, Stretches

# The columns of a filter's inputs, which have a row for each year. The covariates follow, and
# then the records, end to end.
ROUGH, ROUGH_VARIANCE, REMOVED, TIME, COVARIATES = range(5)

_RETRY = 16  # a filter that collapses is run again with this many times the particles


class Filters:
    """One filter for each stretch. A `row` holds one site's values, and a `table` every site's."""

    def __init__(self, model: CountModel, stretches: Stretches) -> None:
        self.model, self.stretches = model, stretches
        self.sites = stretches.site[stretches.bounds[:-1]]
        self.record_columns = record_columns(model, stretches.survey)
        #: For predictions and hidden states, whose error is averaged over draws and over counts.
        self.particles = 400 if len(stretches.count) < 2000 else 100
        self._filters = self._bind(self.process())

    def for_forecasts(self) -> Filters:
        """Filters that need only draw a last state, and estimate no density."""
        return self

    def process(self, history: int = 0) -> Process:
        """The model as a process. Its state also remembers `history` years of abundance."""
        model, size = self.model, self.model.variables
        first_record = COVARIATES + self.stretches.covariates.shape[1]

        def named(row: np.ndarray, inputs: np.ndarray, step: int) -> SimpleNamespace:
            return namespace(model, self.stretches, row, inputs[step, COVARIATES:first_record])

        def store(states: np.ndarray, made: np.ndarray, step: int, method: str) -> None:
            made = np.atleast_2d(made)
            if made.shape != states[:size].shape:
                raise InputError(
                    f"{model.name}.{method} returned the shape {made.shape}, not "
                    f"{states[:size].shape}: {size} variable(s) for each population it was given."
                )
            states[:size] = made
            if history:
                states[size + step] = made[0]

        def begin(
            states: np.ndarray, logs: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
        ) -> None:
            store(states, model.start(np.exp(logs), p, rng), 0, "start")

        def initial(
            states: np.ndarray, row: np.ndarray, inputs: np.ndarray, rng: np.random.Generator
        ) -> None:
            logs = rng.normal(inputs[0, ROUGH], FIRST_SD, states.shape[1])
            begin(states, logs, named(row, inputs, 0), rng)

        def transition(
            states: np.ndarray,
            previous: np.ndarray,
            step: int,
            row: np.ndarray,
            inputs: np.ndarray,
            rng: np.random.Generator,
        ) -> None:
            states[size:] = previous[size:]
            year = Year(inputs[step, REMOVED], inputs[step, TIME])
            made = model.advance_into(
                as_given(previous[:size]), named(row, inputs, step), year, rng
            )
            store(states, made, step, "advance")

        def proposal(
            states: np.ndarray,
            log_ratio: np.ndarray,
            previous: np.ndarray,
            observed: np.ndarray,
            step: int,
            row: np.ndarray,
            inputs: np.ndarray,
            rng: np.random.Generator,
        ) -> None:
            if step:
                return transition(states, previous, step, row, inputs, rng)
            # Few draws from the wide first prior would suit the count, so half are made near it.
            p, count = named(row, inputs, 0), states.shape[1]
            near = math.sqrt(inputs[0, ROUGH_VARIANCE] + p.observation_sd**2) or FIRST_SD
            offset = rng.standard_normal(count) * np.where(rng.random(count) < 0.5, near, FIRST_SD)
            odds = math.log(FIRST_SD / near) + offset**2 / 2 * (FIRST_SD**-2 - near**-2)
            log_ratio[0] = math.log(2) - np.logaddexp(0, odds)
            return begin(states, inputs[0, ROUGH] + offset, p, rng)

        def observation(
            log_density: np.ndarray,
            states: np.ndarray,
            observed: np.ndarray,
            step: int,
            row: np.ndarray,
            inputs: np.ndarray,
        ) -> None:
            p, found = named(row, inputs, step), np.zeros(states.shape[1])
            records = inputs[step, first_record:].reshape(len(self.record_columns), -1)
            for record, columns in zip(records, self.record_columns, strict=True):
                if not math.isnan(record[COUNT]):
                    seen, own = as_counted(states[:size], p, row, record, columns)
                    found += model.log_density(record[COUNT], seen, own)
            log_density[0] = np.where(np.isfinite(states[0]), found, -np.inf)

        return Process(
            initial=initial,
            transition=transition,
            observation=observation,
            proposal=proposal,
            variables=size + history,
        )

    def vector(self, row: np.ndarray) -> np.ndarray:
        """The parameters as the process takes them."""
        return row

    @np.errstate(all="ignore")
    def log_likelihood(self, table: np.ndarray, particles: int, rng: np.random.Generator) -> float:
        """An estimate whose exponential is unbiased."""
        pairs = zip(self._filters, self.sites, strict=True)
        return sum(f.log_likelihood(self.vector(table[site]), particles, rng) for f, site in pairs)

    def run(
        self, stretch: int, row: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Filter one stretch.

        Returns each count's log density given those before, and for each year one state
        (variable, year) given the counts so far. From an impossible count on they are -inf and NaN.
        """
        result = self._run(self._filters[stretch], row, rng)
        conditional = np.where(np.isnan(result.conditional), -np.inf, result.conditional)
        return conditional, _one_each(result, rng)[: self.model.state_size]

    def smooth(self, stretch: int, row: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One path of abundance given all of a stretch's counts."""
        # Without a transition density, the path is the ancestry that a final particle carries.
        result = self._run(self._remembering[stretch], row, rng)
        return _one_each(result, rng)[self.model.variables :, -1][: len(result.conditional)]

    def joint_paths(self, tables: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """Abundance (draw, cell) given all sites' counts, if one site's bear on another's."""
        return None

    @cached_property
    def _remembering(self) -> list[ParticleFilter]:
        return self._bind(self.process(history=int(np.diff(self.stretches.bounds).max())))

    def _bind(self, process: Process) -> list[ParticleFilter]:
        s = self.stretches
        records = s.records.reshape(len(s.count), -1)
        inputs = np.column_stack(
            [s.rough, s.rough_variance, s.removed, s.time, s.covariates, records]
        )
        return [ParticleFilter(process, s.count[part], inputs[part]) for part in s.slices()]

    @np.errstate(all="ignore")
    def _run(self, of: ParticleFilter, row: np.ndarray, rng: np.random.Generator) -> FilterResult:
        with warnings.catch_warnings():
            # A draw that collapses twice explains the count so badly that it hardly counts.
            warnings.simplefilter("ignore", CollapseWarning)
            result = of.run(self.vector(row), self.particles, rng)
            if result.collapses:
                result = of.run(self.vector(row), _RETRY * self.particles, rng)
        return result


def _one_each(result: FilterResult, rng: np.random.Generator) -> np.ndarray:
    totals = result.weights[:, 0].cumsum(axis=1)
    chosen = (totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1)
    return result.states[np.arange(len(chosen)), :, chosen].T

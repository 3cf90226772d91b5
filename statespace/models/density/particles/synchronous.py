"""A guided particle filter of all sites together, for populations that share their years.

A particle holds every site's population. Its shocks are proposed from their normal distribution
given all of the year's counts, mixed with the unguided process so that no weight can be large. The
likelihood is unbiased, but the particles that it needs multiply with the number of sites.
"""

from __future__ import annotations

import warnings
from functools import cached_property
from typing import NamedTuple

import numpy as np

from statespace.inference.particles import CollapseWarning, ParticleFilter, Process
from statespace.models.density import synchrony
from statespace.models.density.nuts.paths import draw_paths
from statespace.models.density.observation import draw_poisson
from statespace.models.density.observation_density import guide, log_densities_of_records
from statespace.models.density.particles.compiled import CompiledFilters
from statespace.models.density.spec import Year, namespace
from statespace.models.density.stretches import FIRST_SD

_UNGUIDED = 0.05
_PATH_PARTICLES = (1000, 16_000)  # at first, and if that filter collapses
# The last two variables of a state number the particle and its parent, to trace a path back.
_OWN_NUMBER, _PARENT = -2, -1


class _Present(NamedTuple):
    """The cells of the stretches in one year, their sites, and which of them begin a stretch."""

    cells: np.ndarray
    sites: np.ndarray
    first: np.ndarray


class SynchronousFilters(CompiledFilters):
    """`Filters` whose likelihood and paths are of all sites together.

    `run` still filters one site on its own counts, which is exact, as synchrony leaves each site's
    own process as it was.
    """

    @np.errstate(all="ignore")
    def log_likelihood(self, table: np.ndarray, particles: int, rng: np.random.Generator) -> float:
        return self._together.log_likelihood(table, particles, rng)

    def joint_paths(self, tables: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if not self.model.whole:
            return draw_paths(self.model, self.stretches, tables, rng)
        return np.array([self._ancestry(table, rng) for table in tables])

    @np.errstate(all="ignore")
    def _ancestry(self, table: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The line of descent of one final particle; NaN if none explains the counts."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CollapseWarning)
            for particles in _PATH_PARTICLES:
                result = self._together.run(table, particles, rng)
                if not result.collapses:
                    break
        path = np.full(len(self.stretches.site), np.nan)
        if np.isfinite(result.log_likelihood):
            chosen = rng.choice(particles, p=result.weights[-1, 0])
            for year, states in zip(self._years[::-1], result.states[::-1], strict=True):
                path[year.cells], chosen = states[year.sites, chosen], int(states[_PARENT, chosen])
        return path

    @cached_property
    def _years(self) -> list[_Present]:
        s = self.stretches
        by_year = (np.flatnonzero(s.year == year) for year in range(s.year.max() + 1))
        return [_Present(cells, s.site[cells], np.isin(cells, s.bounds)) for cells in by_year]

    @cached_property
    def _together(self) -> ParticleFilter:
        s = self.stretches
        counts = np.full((len(self._years), len(s.distances)), np.nan)
        counts[s.year, s.site] = s.count

        def initial(states, values, inputs, rng):  # type: ignore[no-untyped-def]
            self._move(states, states, 0, values, rng)

        def transition(states, previous, step, values, inputs, rng):  # type: ignore[no-untyped-def]
            self._move(states, previous, step, values, rng)

        def proposal(states, log_ratio, previous, observed, step, values, inputs, rng):  # type: ignore[no-untyped-def]
            log_ratio[0] = self._move(states, previous, step, values, rng)

        def observation(log_density, states, observed, step, values, inputs):  # type: ignore[no-untyped-def]
            table, year = values.reshape(len(s.distances), -1), self._years[step]
            for cell, site in zip(year.cells, year.sites, strict=True):
                log_density[site] = log_densities_of_records(
                    s.kind, s.records[cell], self.record_columns, table[site], states[site]
                )

        process = Process(
            initial=initial,
            transition=transition,
            observation=observation,
            proposal=proposal,
            variables=self.model.in_force.lags * len(s.distances) + 2,
        )
        return ParticleFilter(process, counts)

    def _move(
        self,
        states: np.ndarray,
        previous: np.ndarray,
        step: int,
        values: np.ndarray,
        rng: np.random.Generator,
    ) -> np.ndarray | float:
        """Fill `states`; return the log ratio of the process's density to the proposal's."""
        s, model, (cells, sites, first) = self.stretches, self.model, self._years[step]
        table, particles = values.reshape(len(s.distances), -1), states.shape[1]
        states[_PARENT], states[_OWN_NUMBER] = previous[_OWN_NUMBER], np.arange(particles)
        if not len(cells):
            return 0.0
        shape = (model.in_force.lags, len(table), particles)
        before = previous[:_OWN_NUMBER].reshape(shape)[:, sites]
        before[:, first] = 1.0  # anything that the growth function can take
        p = namespace(model, s, table[sites].T[..., None], s.covariates[cells].T[..., None])
        grown, shift, noise = model.expectation(
            before, p, Year(s.removed[cells, None], s.time[cells, None])
        )
        logs = np.where(first[:, None], s.rough[cells, None], np.log(grown) + shift)
        sd = np.where(first, FIRST_SD, np.broadcast_to(noise, logs.shape)[:, 0])

        between = synchrony.correlation(model.columns, table, s.distances)[np.ix_(sites, sites)]
        between = np.where(first | first[:, None], np.eye(len(sites)), between)
        rows = zip(s.records[cells], table[sites], strict=True)
        level, variance = np.array([guide(each, self.record_columns, row) for each, row in rows]).T
        variance = variance + model.whole * np.exp(-s.rough[cells])
        misfit = np.where(np.isfinite(logs), level[:, None] - logs, 0.0)
        shocks, log_ratio = _guided_shocks(
            between, sd**2 / variance, (sd / variance)[:, None] * misfit, rng
        )

        n = np.exp(logs + sd[:, None] * shocks)
        before[:, first] = np.nan
        following = [draw_poisson(n, rng) if model.whole else n, *before[:-1]]
        states[:_OWN_NUMBER].reshape(shape)[:, sites] = following
        return log_ratio


def _guided_shocks(
    correlation: np.ndarray, J: np.ndarray, h: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shocks e (site, particle) whose counts say exp(h e − J e²/2), and their log weights."""
    prior = np.linalg.cholesky(correlation)
    # The shocks are `prior` times white noise, whose precision given the counts is root root'.
    root = np.linalg.cholesky(np.eye(len(J)) + prior.T * J @ prior)
    inverse = np.linalg.inv(root)
    centre = inverse.T @ inverse @ prior.T @ h
    white = rng.standard_normal(h.shape)
    white = np.where(rng.random(h.shape[1]) > _UNGUIDED, centre + inverse.T @ white, white)
    squares = (white**2 - (root.T @ (white - centre)) ** 2).sum(axis=0)
    log_odds = squares / 2 + np.log(np.diag(root)).sum()
    return prior @ white, -np.logaddexp(np.log(_UNGUIDED), np.log1p(-_UNGUIDED) + log_odds)

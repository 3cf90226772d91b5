"""Letting effects learn from observations that a fit did not see.

`statespace.models.effects` gives a held-out place, or a later year, an effect that is only a guess.
Once that place or year has been observed, later predictions should know better. A model says how
with a `Learner`. The effects of years learn here, within each draw. Those of places learn by
weighting the draws, in `statespace.evaluation.unseen`.

Arrays are (place, year). The *evidence* of a cell is the log probability of all that was observed
there, given the earlier years.

References
----------
Murray, I., Adams, R. P. and MacKay, D. J. C. (2010). Elliptical slice sampling. AISTATS 13.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

#: One draw's predictions: the variables of `Model.predict`, and perhaps ``evidence``.
Row = dict[str, np.ndarray]

#: For each of the `Shocks`, standard normal values (effect, group, year), by the year of the first
#: observations that they act on. They are NaN where the fitted effects are to be used.
ShockValues = list[np.ndarray]

#: A filter for one draw. It gives its beliefs before each year's observations, as any array whose
#: last axis is the year, and the evidence.
Filter = Callable[[ShockValues], tuple[np.ndarray, np.ndarray]]

#: Of `YearEffects`.
BY_CHAINS = (
    "Effects of years learnt from observations that the fit did not see, by short Markov chains "
    "(in simulated checks, mean log scores were within 0.01 of exact)."
)

# What is impossible under every draw must not stop the years after it from being predicted.
_LEAST_EVIDENCE = -1e3
_BURN_IN = 10  # sweeps, for the first draw
_MOST_SHRINKS = 30
_STRATA = 50


@dataclass(frozen=True)
class Learner:
    """How a model predicts one data set, of which a fit saw only a part.

    Attributes
    ----------
    rows : callable
        Given draws, the places that are needed (bool) and a generator, yields a `Row` for each
        draw. Its values at other places are not read.
    place_effects : bool
        Whether places have effects. Rows then hold the ``evidence``.
    how_years_learn : str
        For the user: the approximation by which effects of years learn, if any do, with its error.
    places_apart : bool
        Whether places that are not needed cost nothing.
    """

    rows: Callable[[xr.Dataset, np.ndarray, np.random.Generator], Iterator[Row]]
    place_effects: bool = False
    how_years_learn: str = ""
    places_apart: bool = False


@runtime_checkable
class LearnsEffects(Protocol):
    """For models with effects of places or years, whose first response is by place and year."""

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner | None:
        """How to predict `data` when the fit saw the cells `seen`; None if nothing can learn."""


def usable(evidence: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Evidence that is finite where something was `observed`, and 0 elsewhere."""
    return np.where(observed, np.fmax(evidence, _LEAST_EVIDENCE), 0.0)


class Shocks(NamedTuple):
    """Some yearly `effects`, which the places in each `group` (numbered from 0) share."""

    effects: int
    group: np.ndarray

    def unknown(self, seen: np.ndarray) -> np.ndarray:
        """The years (group, year) after the last in which the fit saw anything of each group."""
        years = np.arange(seen.shape[1])
        last = np.zeros(self.group.max() + 1, int)
        np.maximum.at(last, self.group, (seen * years).max(axis=1))
        return years > last[:, None]


class YearEffects:
    """Draws the effects of unseen years, each year given the observations up to it.

    Thousands of patches pin a year's effects down far too sharply for weights. So each year has a
    Markov chain of its own, by elliptical slice sampling (Murray et al. 2010), which needs no
    tuning. The chain goes on from one posterior draw to the next, and so needs few steps in each.
    It also revises the effects back to the previous observed year; older ones stay as they were.

    Parameters
    ----------
    shocks : sequence of Shocks
    seen, observed : numpy.ndarray of bool
        The cells that the fit saw, and all that have an observation.
    rng : numpy.random.Generator
    """

    def __init__(
        self,
        shocks: Sequence[Shocks],
        seen: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._shocks, self._observed = shocks, observed
        self._unknown = [each.unknown(seen) for each in shocks]
        unknown = np.any([each.any(axis=0) for each in self._unknown], axis=0)
        #: The years in which there is something to learn.
        self.years: list[int] = np.flatnonzero(unknown & observed.any(axis=0)).tolist()
        # A stream for each year, so that not even its random numbers depend on later observations.
        prior_rng, *self._rngs = rng.spawn(1 + observed.shape[1])
        self._priors = [
            stratified_normals((n, *unknown.shape), prior_rng)
            for (n, _), unknown in zip(shocks, self._unknown, strict=True)
        ]
        self._chains: dict[int, ShockValues] = {}
        #: The last year whose evidence `follow` is weighing. A filter may stop there if its caller
        #: does not read what `follow` returns of later years.
        self.year_in_hand = 0

    def follow(self, run: Filter) -> tuple[np.ndarray, np.ndarray]:
        """One draw's beliefs and evidence.

        Each year's beliefs have that year's effects from their prior, and earlier ones as they were
        known by then. Its evidence has its own effects learnt as well.
        """
        values = [
            np.where(unknown, next(prior), np.nan)
            for prior, unknown in zip(self._priors, self._unknown, strict=True)
        ]
        self.year_in_hand = 0
        beliefs, evidence = run(values)
        for previous, year in zip([0, *self.years], self.years, strict=False):
            self.year_in_hand = year
            later_beliefs, later_evidence = self._learn(run, values, previous, year)
            beliefs[..., year + 1 :] = later_beliefs[..., year + 1 :]
            evidence[:, year:] = later_evidence[:, year:]
        return beliefs, evidence

    def _learn(
        self, run: Filter, values: ShockValues, previous: int, year: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move `values`, in place, to a draw given the observations of `previous` to `year`."""
        window, sweeps = slice(previous, year + 1), _BURN_IN
        if year in self._chains:
            sweeps = 1
            for each, last in zip(values, self._chains[year], strict=True):
                each[..., window] = last
        result, own, earlier = run(values), slice(year, year + 1), slice(previous, year)
        for _ in range(sweeps):
            for moved in (own, earlier, own):
                for kind, unknown in enumerate(self._unknown):
                    if unknown[:, moved].any():
                        result = self._slice_step(run, values, result, kind, moved, window)
        self._chains[year] = [each[..., window].copy() for each in values]
        return result

    def _slice_step(
        self,
        run: Filter,
        values: ShockValues,
        result: tuple[np.ndarray, np.ndarray],
        kind: int,
        moved: slice,
        window: slice,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One step for all groups at once, each on an ellipse of its own."""
        rng, group = self._rngs[window.stop - 1], self._shocks[kind].group

        def log_likelihood(evidence: np.ndarray) -> np.ndarray:
            by_place = usable(evidence[:, window], self._observed[:, window]).sum(axis=1)
            return np.bincount(group, by_place)

        level = log_likelihood(result[1])
        level -= rng.exponential(size=len(level))
        start = values[kind][..., moved].copy()
        other = rng.standard_normal(start.shape)
        angle = rng.uniform(0, 2 * np.pi, len(level))
        low, high = angle - 2 * np.pi, angle
        for _ in range(_MOST_SHRINKS):
            turn = angle[:, None]
            values[kind][..., moved] = start * np.cos(turn) + other * np.sin(turn)
            result = run(values)
            refused = log_likelihood(result[1]) < level
            if not refused.any():
                break
            low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
            angle = np.where(refused, rng.uniform(low, high), angle)
        return result


def stratified_normals(shape: tuple[int, ...], rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Arrays of independent standard normals, which successive draws spread evenly.

    Each `_STRATA` of them are a Latin hypercube. A year's effect moves all of its predictions
    together, so that no number of places averages away the luck of plain draws.
    """
    while True:
        strata = rng.random((_STRATA, *shape)).argsort(axis=0)
        yield from scipy.special.ndtri((strata + rng.uniform(1e-12, 1, strata.shape)) / _STRATA)


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Choose `count` positions in each row, in proportion to `weights`, by systematic resampling.

    Equal weights on `count` positions give each once.
    """
    reached = weights.cumsum(axis=1, dtype=float)
    reached = np.floor(count * (reached / reached[:, -1:]) + rng.random((len(weights), 1)))
    copies = np.diff(reached.clip(max=count).astype(int), axis=1, prepend=0)
    positions = np.broadcast_to(np.arange(weights.shape[1]), weights.shape)
    return np.repeat(positions.ravel(), copies.ravel()).reshape(len(weights), count)

"""The likelihood of rearing records, summed over every history that each record allows.

A history is a chain of spells: entering a stage on one day, then moulting, dying or being last
seen on another. An undated moult, or one between two checks, allows several. So a record is a
small network whose nodes are (stage, day of entry) and whose links are spells. Larvae that were
kept alike share their spells, which are evaluated once.

The sum over paths is the forward algorithm of a hidden semi-Markov model, and the backward pass
gives each spell's expected use, from which the gradient follows (the forward–backward algorithm).
``by_x`` is the log likelihood's derivative by x, k the number of sub-stages, and d mortality.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numba import njit
from scipy import special

from statespace.io import limits
from statespace.models.phenology.development import (
    LAGGARD_SUBSTAGES,
    Development,
    head_start,
    sex_weights,
)
from statespace.models.phenology.rearing import latest_entries
from statespace.models.phenology.spec import PhenologySpec

#: How a spell ends. One that fails is a death in the very moult that began it.
_MOULTS, _DIES, _LIVES, _FAILS = range(4)
_MOST_SPELLS = 20_000_000
_RELATIVE_STEP = 1e-5  # of the finite difference in k


class _Spells(NamedTuple):
    """Each spell's `chance`, by sex, and what it was made from."""

    chance: np.ndarray
    #: The progress made by its last day but one, and by its last.
    made: np.ndarray
    #: Its chance but for death; and that for an ordinary larva, and for a laggard.
    if_alive: np.ndarray
    if_ordinary: np.ndarray
    if_lagging: np.ndarray
    #: The chance of dying on its last day, and in the moult that began it.
    last_risk: np.ndarray
    moult_risk: np.ndarray


class Histories:
    """The rearing records of a data set, ready to be evaluated at many parameter values.

    Attributes
    ----------
    temperatures : numpy.ndarray
        The distinct temperatures (°C), at which `Development.progress` is wanted.
    """

    def __init__(self, model: PhenologySpec, data: xr.Dataset) -> None:
        self._head_start, self._sex = head_start(model), data["sex"].values
        self._laggards = model.laggards
        regimes, regime = np.unique(data["rearing_temperature"].values, axis=0, return_inverse=True)
        self.temperatures, levels = np.unique(regimes, return_inverse=True)
        self._levels = levels.reshape(regimes.shape)

        links = list(_links(model, data))
        record, stage, entry, end, fate = np.concatenate(links, axis=1)
        first = data["first_stage"].values[record]
        self._offsets = np.searchsorted(record, np.arange(data.sizes["individual"] + 1))
        width = regimes.shape[1] + 1
        self._nodes = data.sizes["stage"] * width + 1
        finished = (fate != _MOULTS) | (stage == data.sizes["stage"] - 2)
        self._source = (stage - first) * width + entry
        self._target = np.where(finished, self._nodes - 1, (stage - first + 1) * width + end)

        regime = regime.ravel()[record]
        # At a constant temperature only the length of a spell matters.
        start = np.where(np.ptp(regimes, axis=1)[regime] == 0, 0, entry)
        columns = [stage, regime, start, end - entry, fate, stage == first]
        spells, spell = np.unique(np.array(columns), axis=1, return_inverse=True)
        self._spell = spell.ravel()
        self._stage, regime, start, length, fate, opening = spells
        self._moults, self._dies, self._fails = fate == _MOULTS, fate == _DIES, fate == _FAILS
        # A record that opens part way shows nothing of the moult before it.
        self._passes = ~self._fails & ((opening == 0) | ((self._stage == 0) & (length > 0)))
        self._begun = np.array([length > 1, length > 0])

        # Daily values stand in a flat table (stage, regime, day). Sums over days are differences
        # of its running totals, and these are the places that each spell looks up.
        self._shape = (data.sizes["stage"] - 1, len(regimes), width + 1)
        rows = np.arange(self._shape[0])[:, None, None] * len(self.temperatures)
        self._today = (rows + np.pad(self._levels, ((0, 0), (0, 2)), "edge")).ravel()
        # A death that is seen on one day is due to the temperature of the day before.
        self._yesterday = (rows + np.pad(self._levels, ((0, 0), (1, 1)), "edge")).ravel()
        self._entry = np.ravel_multi_index((self._stage, regime, start), self._shape)
        self._ends = self._entry + np.array([np.maximum(length - 1, 0), length])
        # Nobody can die on the day on which their record opens.
        self._at_risk = self._entry + np.where(self._fails, 0, opening)
        self._past_risk = self._entry + length + (fate == _LIVES)

    def log_likelihood(self, rates: Development) -> np.ndarray:
        """Of each record, for one draw."""
        return self._sum(self._spells(rates).chance, rates)[0]

    def with_gradient(self, rates: Development) -> tuple[float, Development]:
        """Of all records, with its gradient."""
        spells = self._spells(rates)
        log_likelihood, used, sexes = self._sum(spells.chance, rates)
        k, made, (lagging, speed) = rates.substages[self._stage], spells.made, rates.laggards
        by_alive = np.divide(used, spells.if_alive, out=np.zeros_like(used), where=used > 0)

        by_left = -by_alive * np.array([self._moults, 1 - 2 * self._moults])[:, None]
        by_made, by_laggards = (1 - lagging) * by_left * _density(k, made), np.zeros(2)
        if self._laggards:
            by_slowed = lagging * by_left * _density(LAGGARD_SUBSTAGES, speed * made)
            by_made += speed * by_slowed
            by_laggards[0] = np.sum(by_alive * (spells.if_lagging - spells.if_ordinary))
            by_laggards[1] = np.sum(by_slowed * made)
        by_progress = []
        for before_last, last in by_made.swapaxes(0, 1):
            daily = self._over_days(self._entry, self._ends[0], before_last)
            daily += self._over_days(self._entry, self._ends[1], last)
            daily += np.bincount(self._entry, self._head_start * (before_last + last), daily.size)
            by_progress.append(np.bincount(self._today, daily))

        by_k = np.zeros_like(used)
        if self._head_start:  # the gamma distribution has no handy derivative in its shape
            change = self._chance_if_alive(k * (1 + _RELATIVE_STEP), made) - spells.if_ordinary
            by_k = (1 - lagging) * by_alive * change / (k * _RELATIVE_STEP)
        return log_likelihood.sum(), Development(
            np.reshape(by_progress, rates.progress.shape),
            np.bincount(self._stage, by_k.sum(axis=0), len(rates.substages)),
            *self._by_risks(rates, spells, used.sum(axis=0)),
            by_laggards,
            sexes.sum(axis=1) / np.maximum(rates.shares, 1e-300),
        )

    def _by_risks(
        self, rates: Development, spells: _Spells, used: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient by mortality and by moult mortality, from each spell's expected uses."""

        def by_temperature(places: np.ndarray | slice, values: np.ndarray) -> np.ndarray:
            totals = np.bincount(self._yesterday[places], values, rates.mortality.size)
            return totals.reshape(rates.mortality.shape)

        survived = self._over_days(self._at_risk, self._past_risk, used)
        deaths = used * self._dies / np.maximum(spells.last_risk, 1e-300)
        by_d = by_temperature(self._ends[1], deaths)
        by_d -= by_temperature(slice(None), survived) / (1 - rates.mortality)
        risk = spells.moult_risk
        by_moult = used * (self._fails / np.maximum(risk, 1e-300) - self._passes / (1 - risk))
        return by_d, by_temperature(self._entry, by_moult)

    def _over_days(self, first: np.ndarray, after: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The table in which each spell's value is added to its days, from `first` to `after`."""
        size = self._today.size
        steps = np.bincount(first, values, size) - np.bincount(after, values, size)
        return steps.reshape(self._shape).cumsum(axis=-1).ravel()

    def _before(self, daily: np.ndarray) -> np.ndarray:
        """For each place in the table, the total of the days before it."""
        days = daily.reshape(-1, self._shape[-1])
        totals = np.zeros_like(days)
        np.cumsum(days[:, :-1], axis=1, out=totals[:, 1:])
        return totals.reshape(daily.shape)

    def _spells(self, rates: Development) -> _Spells:
        daily = rates.progress.reshape(len(rates.progress), -1).take(self._today, axis=1)
        before = self._before(daily)
        origin = (before - self._head_start * daily).take(self._entry, axis=1)
        made = (before.take(self._ends, axis=1).swapaxes(0, 1) - origin) * self._begun[:, None]
        ordinary = self._chance_if_alive(rates.substages[self._stage], made)
        if_alive = lagging = ordinary
        if self._laggards:
            share, speed = rates.laggards
            lagging = self._chance_if_alive(np.array(LAGGARD_SUBSTAGES), speed * made)
            if_alive = (1 - share) * ordinary + share * lagging

        risk = rates.mortality.take(self._yesterday)
        log_survival = self._before(np.log1p(-rates.mortality).take(self._yesterday))
        fate = np.exp(log_survival[self._past_risk] - log_survival[self._at_risk])
        last_risk = risk[self._ends[1]]
        moult_risk = rates.moult_mortality.take(self._yesterday[self._entry])
        fate *= np.where(self._dies, last_risk, 1)
        fate *= np.where(self._fails, moult_risk, 1 - self._passes * moult_risk)
        return _Spells(if_alive * fate, made, if_alive, ordinary, lagging, last_risk, moult_risk)

    def _chance_if_alive(self, k: np.ndarray, made: np.ndarray) -> np.ndarray:
        if not self._head_start:
            moulting = -np.exp(-made[0]) * np.expm1(made[0] - made[1])
            return np.where(self._moults, moulting, np.exp(-made[1]))
        # Differences are taken within the nearer tail, where they keep their precision.
        early = self._moults & (made[1] < 1)
        shapes, tails = np.broadcast_to(k, early.shape), np.empty_like(made)
        tails[:, early] = -special.gammainc(shapes[early], (k * made)[:, early])
        tails[:, ~early] = special.gammaincc(shapes[~early], (k * made)[:, ~early])
        return np.where(self._moults, np.maximum(tails[0] - tails[1], 0), tails[1])

    def _sum(self, chance: np.ndarray, rates: Development) -> tuple[np.ndarray, ...]:
        prior = rates.shares[:, None] * sex_weights(self._sex, len(chance))
        network = self._offsets, self._source, self._target, self._spell, self._nodes
        return _sum_histories(np.ascontiguousarray(chance), prior, *network)


def _density(k: np.ndarray | float, made: np.ndarray) -> np.ndarray:
    """Of the Gamma(k, k) threshold, at the progress made."""
    x = k * np.maximum(made, 1e-300)
    return np.where(made > 0, k * np.exp((k - 1) * np.log(x) - x - special.gammaln(k)), 0)


def _links(model: PhenologySpec, data: xr.Dataset) -> Iterator[np.ndarray]:
    """Columns of (record, stage, day of entry, last day, fate), each record's in stage order."""
    earliest, latest = data["earliest"].values, latest_entries(data["entered"].values)
    names = "first_stage", "last_day", "last_alive", "died"
    records = zip(*(data[name].values.astype(int) for name in names), strict=True)
    adult, count = data.sizes["stage"] - 1, 0
    last_moults = data["entered"].max("stage").values.astype(int)
    for record, (first, last_day, last_alive, died) in enumerate(records):
        entries, first_ending = np.array([0]), last_alive + died
        if died and model.death_dates == "latest":  # it may have died on the day of its last moult
            first_ending = max(last_moults[record], 1)
        for stage in range(first, adult):
            reached = not np.isnan(latest[record, stage + 1])
            last = latest[record, stage + 1] if reached else last_day
            exits = np.arange(earliest[record, stage + 1], last + 1, dtype=int)
            endings = [] if died and stage == adult - 1 else [(exits, _MOULTS)]
            if not reached:
                days = np.arange(first_ending, last_day + 1)
                endings.append((days, _DIES if died else _LIVES))
            for days, fate in endings:
                entry, end = np.nonzero(days >= entries[:, None] + (fate == _MOULTS))
                count += entry.size
                limits.require_at_most(
                    count, _MOST_SPELLS, "possible spells", "Merge the stages that are not dated."
                )
                yield np.array(np.broadcast_arrays(record, stage, entries[entry], days[end], fate))
            if died and not reached and model.stages[stage] in model.moult_deaths:
                # Such a death is plain at the next check, however late the others are noticed.
                if stage == first:
                    fatal = entries if stage == 0 and last_alive == 0 else entries[:0]
                else:
                    fatal = entries[entries > last_alive]
                yield np.array(np.broadcast_arrays(record, stage, fatal, fatal, _FAILS))
            entries = exits


@njit(cache=True, error_model="numpy")
def _sum_histories(
    chance: np.ndarray,
    prior: np.ndarray,
    offsets: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    spell: np.ndarray,
    nodes: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each record's log likelihood, the expected uses of each spell, and each sex's chance."""
    sexes, records = prior.shape
    log_likelihood, used, sex = np.empty(records), np.zeros(chance.shape), np.zeros(prior.shape)
    forward, backward = np.zeros((sexes, nodes)), np.zeros(nodes)
    for record in range(records):
        first, last, total = offsets[record], offsets[record + 1], 0.0
        for s in range(sexes):
            forward[s, 0] = prior[s, record]
            for link in range(first, last):
                forward[s, target[link]] += forward[s, source[link]] * chance[s, spell[link]]
            total += forward[s, -1]
        log_likelihood[record] = np.log(total)
        for s in range(sexes):
            if total > 1e-300:
                sex[s, record], backward[-1] = forward[s, -1] / total, 1 / total
                for link in range(last - 1, first - 1, -1):
                    onward = chance[s, spell[link]] * backward[target[link]]
                    backward[source[link]] += onward
                    used[s, spell[link]] += forward[s, source[link]] * onward
            for link in range(first, last):
                forward[s, target[link]] = backward[source[link]] = 0.0
    return log_likelihood, used, sex

"""The master equations (Eqs. 1–5): when the eggs of a hatch emerge as adults.

A stage turns the daily probabilities of entering it into those of leaving it. With one sub-stage
that is the paper's recursion. With more it is a sum over days of entry, for which the gamma
distribution is interpolated from a table, to within 1e-7, by monotone cubic Hermite pieces
(Fritsch & Carlson 1980, "Monotone piecewise cubic interpolation").

`Cohort.pull_back` is the reverse-mode derivative, written by hand: ``by_x`` is the derivative by x.
"""

from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import special

from statespace.models.phenology.development import LAGGARD_SUBSTAGES, Development, head_start
from statespace.models.phenology.spec import PhenologySpec

_NODES = 256
# In the square root of progress the distribution is near normal, with sd 1 / (2 √k), and smooth
# at 0. It is negligible beyond this many times 1 / √k from 1.
_REACH = 5.2
_RELATIVE_STEP = 1e-5  # of the central difference in k


class Days(NamedTuple):
    """What each day brings to each cohort, as (draw, cohort, stage, day).

    The risks may have one cohort, which serves all. `hatched` is (draw, cohort, day), and like
    every array of entries has one more day, since a day's temperature drives the step to the next.
    """

    progress: np.ndarray
    mortality: np.ndarray
    moult_mortality: np.ndarray
    hatched: np.ndarray


class _Thresholds:
    """The distribution of the progress at which a stage ends, for sub-stages (stage, draw)."""

    def __init__(self, substages: np.ndarray, head_start: float) -> None:
        self._substages, self._head_start = np.ascontiguousarray(substages), head_start
        reach = _REACH / np.sqrt(self._substages)
        self._low = np.maximum(1 - reach, 0.0)
        self._spacing = (1 + reach - self._low) / (_NODES - 1)
        self._table = self._tabulate(self._substages)

    def _tabulate(self, substages: np.ndarray) -> np.ndarray:
        """The cubic pieces (stage, draw, piece, power) of the chance of having left a stage."""
        if not self._head_start:  # which is the paper's model, and needs none
            return np.empty((*substages.shape, 0, 4))
        k, spacing = substages[..., None], self._spacing[..., None]
        root = np.maximum(self._low[..., None] + spacing * np.arange(_NODES), 1e-9)
        x = k * root**2
        value = special.gammainc(k, x)
        slope = 2 * spacing / root * np.exp(k * np.log(x) - x - special.gammaln(k))
        rise, left, right = np.diff(value), slope[..., :-1], slope[..., 1:]
        # Limiting the slopes keeps each piece increasing where the tail is too steep for a cubic.
        left, right = np.minimum(left, 3 * rise), np.minimum(right, 3 * rise)
        pieces = value[..., :-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise
        return np.stack(pieces, axis=-1)

    def table_by_k(self) -> np.ndarray:
        """The derivative of the table by the number of sub-stages."""
        step = _RELATIVE_STEP * self._substages
        change = self._tabulate(self._substages + step) - self._tabulate(self._substages - step)
        return change / (2 * step[..., None, None])

    def leave(
        self, stage: int, entering: np.ndarray, progress: np.ndarray, survival: np.ndarray
    ) -> np.ndarray:
        """The chance of moulting out on each day, given that of `entering` alive."""
        table = self._table[stage], self._low[stage], self._spacing[stage]
        return _leave(entering, progress, survival, *table, self._head_start)

    def pull_back(
        self, stage: int, table_by_k: np.ndarray, *arrays: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """For the first draw: `_pull_back` of by_leaving, entering, progress and survival."""
        by_leaving, entering, progress, survival = arrays
        table = self._table[stage, 0], table_by_k, self._low[stage, 0], self._spacing[stage, 0]
        return _pull_back(by_leaving, entering, progress, survival, *table, self._head_start)


class Cohort:
    """The master equations and adjoint, for sub-stages (draw, stage) and laggards (draw, 2)."""

    def __init__(self, model: PhenologySpec, substages: np.ndarray, laggards: np.ndarray) -> None:
        self._ordinary = _Thresholds(substages.T, head_start(model))
        self._lagging_share, self._lagging_speed = laggards.T[:, :, None, None]
        self._lagging = None
        if model.laggards:
            erratic = np.full((1, len(substages)), LAGGARD_SUBSTAGES)
            self._lagging = _Thresholds(erratic, head_start(model))

    def entries(self, days: Days) -> list[np.ndarray]:
        """For each stage, the chance of entering it on each day, before that day's mortality.

        The last is the adult, whose entries are the emergence ε.
        """
        entries = [days.hatched]
        for stage in range(days.progress.shape[2]):
            entering, progress, survival = _within(days, stage, entries[-1])
            leaving = self._ordinary.leave(stage, entering, progress, survival)
            if self._lagging:
                late = self._lagging.leave(0, entering, self._lagging_speed * progress, survival)
                leaving += self._lagging_share * (late - leaving)
            entries.append(leaving)
        return entries

    def pull_back(
        self, days: Days, entries: list[np.ndarray], weights: np.ndarray
    ) -> tuple[Development, np.ndarray]:
        """For one draw, the gradient of Σ weights × ε by each day's rates, and by the hatch.

        The rates are (cohort, stage, day), and the shares of the sexes have no part in it.
        """
        by_progress, by_d, by_m = np.zeros((3, *days.progress.shape[1:]))
        by_k, by_laggards = np.zeros(by_progress.shape[1]), np.zeros(2)
        share, speed = self._lagging_share.item(), self._lagging_speed.item()
        tables_by_k, by_leaving = self._ordinary.table_by_k()[:, 0], weights
        for stage in reversed(range(len(by_k))):
            entering, progress, survival = (a[0] for a in _within(days, stage, entries[stage]))
            by_entering, by_daily, by_own_k = self._ordinary.pull_back(
                stage, tables_by_k[stage], by_leaving, entering, progress, survival
            )
            by_progress[:, stage], by_k[stage] = (1 - share) * by_daily, (1 - share) * by_own_k
            if self._lagging:  # whose k is fixed, so that any table serves as its derivative
                by_late, by_slowed, _ = self._lagging.pull_back(
                    0, tables_by_k[stage], by_leaving, entering, speed * progress, survival
                )
                by_progress[:, stage] += share * speed * by_slowed
                by_laggards[0] += np.sum(entering * (by_late - by_entering))
                by_laggards[1] += share * np.sum(by_slowed * progress)
                by_entering += share * (by_late - by_entering)

            # A day's survival weighs on every path that has entered by then and not yet left.
            entered, left = by_entering * entering, by_leaving * entries[stage + 1][0]
            exposed = (entered[:, :-1] - left[:, 1:]).cumsum(axis=-1)
            arrived = entered[:, 1:] if stage else entered[:, :-1]
            by_d[:, stage] = -(exposed + arrived if stage else exposed) / survival
            by_m[:, stage] = -arrived / (1 - days.moult_mortality[0, :, stage])
            by_leaving = by_entering * _entry_survival(days, stage)[0]
        return Development(by_progress, by_k, by_d, by_m, by_laggards, None), by_leaving


def _entry_survival(days: Days, stage: int) -> np.ndarray:
    """The chance of surviving the moult into a stage on each day, and the rest of that day."""
    passing = 1 - days.moult_mortality[:, :, stage]
    survival = np.ones((*passing.shape[:-1], passing.shape[-1] + 1))
    if stage == 0:
        survival[..., :-1] = passing
    else:
        survival[..., 1:] = passing * (1 - days.mortality[:, :, stage])
    return survival


def _within(days: Days, stage: int, entries: np.ndarray) -> tuple[np.ndarray, ...]:
    """Those that enter a stage alive, and its daily progress and survival, each in one block."""
    progress = np.ascontiguousarray(days.progress[:, :, stage])
    survival = np.subtract(1, days.mortality[:, :, stage], out=np.empty(progress.shape))
    entering = np.empty((*progress.shape[:-1], entries.shape[-1]))
    return np.multiply(entries, _entry_survival(days, stage), out=entering), progress, survival


@njit(cache=True, fastmath=True, error_model="numpy")
def _leave(
    entering: np.ndarray,
    progress: np.ndarray,
    survival: np.ndarray,
    tables: np.ndarray,
    low: np.ndarray,
    spacing: np.ndarray,
    head_start: float,
) -> np.ndarray:
    draws, cohorts, days = progress.shape
    leaving, pieces = np.zeros(entering.shape), tables.shape[1]
    for d in range(draws):
        table, scale = tables[d], 1 / spacing[d]
        for c in range(cohorts):
            daily, lives, out = progress[d, c], survival[d, c], leaving[d, c]
            if pieces == 0:
                present = 0.0
                for day in range(days):
                    present += entering[d, c, day]
                    out[day + 1] = -present * np.expm1(-daily[day])
                    present = (present - out[day + 1]) * lives[day]
                continue
            for entry in range(days):
                alive, made, gone = entering[d, c, entry], head_start * daily[entry], 0.0
                if alive == 0:
                    continue
                for day in range(entry, days):
                    if daily[day] > 0:
                        made += daily[day]
                        place = (np.sqrt(made) - low[d]) * scale
                        if place >= pieces:
                            out[day + 1] += alive * (1 - gone)
                            break
                        if place > 0:
                            i = np.uint64(place)
                            u = place - i
                            curve = table[i, 1] + u * (table[i, 2] + u * table[i, 3])
                            now = table[i, 0] + u * curve
                            out[day + 1] += alive * max(now - gone, 0.0)
                            gone = now
                    alive *= lives[day]
    return leaving


@njit(cache=True, fastmath=True, error_model="numpy")
def _pull_back(
    by_leaving: np.ndarray,
    entering: np.ndarray,
    progress: np.ndarray,
    survival: np.ndarray,
    table: np.ndarray,
    table_by_k: np.ndarray,
    low: float,
    spacing: float,
    head_start: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The adjoint of `_leave` for one draw: by entering, by progress, and by k."""
    cohorts, days = progress.shape
    by_entering, by_progress, by_k = np.zeros(entering.shape), np.zeros(progress.shape), 0.0
    present, roots = np.zeros(days), np.zeros(days)
    for c in range(cohorts):
        daily, lives = progress[c], survival[c]
        if len(table) == 0:
            staying = 0.0
            for day in range(days):
                present[day] = staying + entering[c, day]
                staying = present[day] * np.exp(-daily[day]) * lives[day]
            for day in range(days - 1, -1, -1):
                stay, later = np.exp(-daily[day]), lives[day] * by_entering[c, day + 1]
                by_progress[c, day] = present[day] * stay * (by_leaving[c, day + 1] - later)
                by_entering[c, day] = by_leaving[c, day + 1] * (1 - stay) + later * stay
            continue
        for entry in range(days):
            if entering[c, entry] == 0:
                continue
            alive, made, gone, last = 1.0, head_start * daily[entry], 0.0, entry
            for last in range(entry, days):
                made += daily[last]
                present[last], roots[last] = alive, np.sqrt(made)
                place = (roots[last] - low) / spacing
                # Summed day by day, since the weight of an improbable day would swamp any other.
                if place >= len(table):
                    by_entering[c, entry] += alive * by_leaving[c, last + 1] * (1 - gone)
                    break
                if place > 0:
                    u, t = place - int(place), table[int(place)]
                    now = t[0] + u * (t[1] + u * (t[2] + u * t[3]))
                    by_entering[c, entry] += alive * by_leaving[c, last + 1] * max(now - gone, 0.0)
                    gone = now
                alive *= lives[last]
            next_worth, running = 0.0, 0.0
            # By parts: having left by a day is worth that day's weight less the next's.
            for day in range(last, entry - 1, -1):
                worth = present[day] * by_leaving[c, day + 1]
                gain, next_worth = worth - next_worth, worth
                place = (roots[day] - low) / spacing
                if 0 < place < len(table):
                    i = int(place)
                    u, t, k = place - i, table[i], table_by_k[i]
                    gain *= entering[c, entry]
                    by_k += gain * (k[0] + u * (k[1] + u * (k[2] + u * k[3])))
                    slope = t[1] + u * (2 * t[2] + 3 * u * t[3])
                    running += gain * slope / (2 * roots[day] * spacing)
                by_progress[c, day] += running
            by_progress[c, entry] += head_start * running
    return by_entering, by_progress, by_k

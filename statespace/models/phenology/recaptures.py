"""Adult survival and abundance, from adults that were marked and caught again.

Survival is the Cormack–Jolly–Seber model, with one daily death rate γ and one chance p of being
caught on a sampling day. With two parameters its posterior is computed on a grid. Abundance
then follows as in the Jolly–Seber model, with the predicted emergence as the times of entry.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

_POINTS = 120
#: The priors are normal on these scales: of log γ (a life of 1.4 to 70 days), and of logit p.
_LOG_MORTALITY, _LOGIT_CATCH = (np.log(0.1), 1.0), (0.0, 1.6)
_PRIOR_SDS = 6.0
_NEGLIGIBLE = 14.0  # in log density, below the highest


class Marks(NamedTuple):
    """One flight: its sampling days, and (individual, sampling day) whether each was caught."""

    days: np.ndarray
    caught: np.ndarray

    @property
    def recaptures(self) -> int:
        """Captures of adults that had a mark."""
        return int(self.caught.sum() - len(self.caught))


def marks_of(rows: pd.DataFrame, days: np.ndarray) -> Marks:
    """From rows with ``individual`` and ``day``. Those without an individual are passed over."""
    rows = rows.dropna(subset="individual")
    which, names = pd.factorize(rows["individual"])
    caught = np.zeros((len(names), len(days)), bool)
    caught[which, np.searchsorted(days, rows["day"])] = True
    return Marks(days, caught)


def log_likelihood(marks: Marks, mortality: np.ndarray, catch: np.ndarray) -> np.ndarray:
    """Of the histories, given each one's first capture, for arrays of γ (1/day) and p."""
    days, caught = marks
    first, last = caught.argmax(axis=1), len(days) - 1 - caught[:, ::-1].argmax(axis=1)
    missed = (last - first).sum() - marks.recaptures
    total = marks.recaptures * np.log(catch) + missed * np.log1p(-catch)
    total = total - mortality * (days[last] - days[first]).sum()
    never_again, ending = np.ones_like(total), np.bincount(last, minlength=len(days))
    for visit in range(len(days) - 2, -1, -1):
        lives = np.exp(-mortality * (days[visit + 1] - days[visit]))
        never_again = 1 - lives + lives * (1 - catch) * never_again
        total += ending[visit] * np.log(never_again)
    return total


def draw_rates(
    flights: Iterable[Marks], draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Posterior draws of the death rate γ (1/day) and the chance p that these flights share."""
    flights, (centres, sds) = list(flights), np.transpose([_LOG_MORTALITY, _LOGIT_CATCH])
    low, high = centres - _PRIOR_SDS * sds, centres + _PRIOR_SDS * sds
    for _ in range(3):  # each grid closes in on where the one before found the posterior
        step = (high - low) / (_POINTS - 1)
        grid = np.stack(np.meshgrid(*np.linspace(low, high, _POINTS).T), axis=-1).reshape(-1, 2)
        mortality, catch = np.exp(grid[:, 0]), special.expit(grid[:, 1])
        density = -0.5 * (((grid - centres) / sds) ** 2).sum(axis=1)
        density += sum(log_likelihood(marks, mortality, catch) for marks in flights)
        likely = grid[density > density.max() - _NEGLIGIBLE]
        low, high = likely.min(axis=0) - step, likely.max(axis=0) + step
    drawn = rng.choice(grid, draws, p=special.softmax(density))
    drawn += step * rng.uniform(-0.5, 0.5, drawn.shape)
    return np.exp(drawn[:, 0]), special.expit(drawn[:, 1])


def first_caught(
    emergence: np.ndarray, visits: np.ndarray, mortality: np.ndarray, catch: np.ndarray
) -> np.ndarray:
    """(draw, visit): the chance that one of the season's adults is first caught at each visit.

    `emergence` is (draw, day) on any scale, and `visits` are places along its days.
    """
    share = emergence / np.maximum(emergence.sum(axis=1, keepdims=True), 1e-300)
    unmarked, chances = np.zeros(len(share)), []
    for day in range(visits[-1] + 1):
        unmarked = unmarked * np.exp(-mortality) + share[:, day]
        if day in visits:
            chances.append(unmarked * catch)
            unmarked = unmarked * (1 - catch)
    return np.transpose(chances)


def draw_abundance(caught: int, ever_caught: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The season's adults N, of which `caught` were, under the prior 1/N.

    It is NaN where next to none could have been caught, which leaves N without a bound.
    """
    possible = ever_caught > 1e-6
    uncaught = rng.negative_binomial(caught, np.where(possible, ever_caught.clip(max=1), 1))
    return np.where(possible, caught + uncaught, np.nan)

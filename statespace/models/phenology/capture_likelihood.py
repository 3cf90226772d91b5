"""The likelihood of first captures: shared among sampling days as emergence is between them.

The season's total is taken as given, as in the paper, since the number of eggs is unknown. So the
counts of a flight, which is one series in one year, are multinomial, or with overdispersion
Dirichlet-multinomial.

Gradients are by reverse-mode differentiation: ``by_x`` is the log likelihood's derivative by x.
"""

import numpy as np
import xarray as xr
from scipy import special, stats

from statespace.models.phenology.cohort import Cohort, Days
from statespace.models.phenology.development import (
    THERMAL,
    Development,
    Draws,
    number_of_sexes,
    sex_weights,
)
from statespace.models.phenology.hatching import by_hatching_date, hatch
from statespace.models.phenology.seasons import Seasons
from statespace.models.phenology.spec import PhenologySpec

_TINY = 1e-150  # keeps a share of nothing from being 0 / 0


class Flights:
    """The sampled seasons of a data set. A cell is one sampling day of one series in one year.

    Attributes
    ----------
    cells : tuple of numpy.ndarray
        Their places in ``first_captures``.
    years : numpy.ndarray
        The places, among the data's years, of those with a cell.
    temperatures : numpy.ndarray
        The distinct temperatures (°C), at which `Development.progress` is wanted.
    """

    def __init__(self, model: PhenologySpec, data: xr.Dataset) -> None:
        self._model, counts = model, data["first_captures"].values
        self.cells = year, series, day = np.nonzero(~np.isnan(counts))
        self.counts = counts[self.cells]
        years, self._year = np.unique(year, return_inverse=True)
        self._by_year = [year == each for each in years]
        self.years, self._seasons = years, data["temperature"].isel(year=years)
        self.temperatures, levels = np.unique(self._seasons.values[:, :-1], return_inverse=True)
        self._levels = levels.reshape(len(years), -1)
        self._flight = np.unique(year * counts.shape[1] + series, return_inverse=True)[1]
        self._opens = np.diff(self._flight, prepend=-1) > 0
        self._totals = np.bincount(self._flight, self.counts)
        self._sexes = sex_weights(data["series_sex"].values[series], number_of_sexes(model))
        # (cell, day): the days of emergence that a cell counts, since the last sampling day.
        until = data["sampling_day"].values[day] - data["day"].values[0]
        since, days = np.where(self._opens, -1, np.roll(until, 1)), np.arange(data.sizes["day"])
        self._window = ((since[:, None] < days) & (days <= until[:, None])).astype(float)

    def shares(self, draws: Draws | None, rng: np.random.Generator | None = None) -> np.ndarray:
        """(draw, cell): each cell's expected share of its flight's first captures."""
        curves = Seasons(self._model, self._seasons, draws, rng).emergence(by_sex=True).values
        sexes = np.broadcast_to(self._sexes, (2, len(self.counts)))
        mass = np.empty((len(curves), len(self.counts)))
        for cell, year in enumerate(self._year):
            mass[:, cell] = curves[:, year] @ self._window[cell] @ sexes[:, cell] + _TINY
        return mass / np.add.reduceat(mass, np.flatnonzero(self._opens), axis=1)[:, self._flight]

    def with_gradient(
        self, rates: Development, precision: float, hatching: np.ndarray
    ) -> tuple[float, Development, float, np.ndarray]:
        """The log likelihood, but for a constant, and its gradient by each argument.

        `hatching` has the day of the season on which eggs hatch, for each of `years`.
        """
        sexes, stages = rates.progress.shape[:2]

        def by_day(rate: np.ndarray) -> np.ndarray:  # a cohort is one sex in one year
            daily = np.broadcast_to(rate, rates.progress.shape)[:, :, self._levels].swapaxes(1, 2)
            return daily.reshape(1, -1, *daily.shape[2:])

        def by_temperature(by_daily: np.ndarray) -> np.ndarray:
            rows = by_daily.reshape(sexes, len(self._levels), stages, -1).swapaxes(1, 2)
            totals = [
                np.bincount(self._levels.ravel(), r) for r in rows.reshape(sexes * stages, -1)
            ]
            return np.reshape(totals, rates.progress.shape)

        hatched = hatch(self._model, hatching, self._window.shape[1])
        progress, mortality, at_moults = (by_day(getattr(rates, name)) for name in THERMAL)
        days = Days(progress, mortality, at_moults, np.tile(hatched, (1, sexes, 1)))
        cohort = Cohort(self._model, rates.substages[None], rates.laggards[None])
        entries = cohort.entries(days)
        curves = entries[-1].reshape(sexes, len(self._levels), -1)
        by_sex = (curves[:, self._year] * self._window).sum(axis=-1) * self._sexes
        mass = rates.shares @ by_sex + _TINY
        total = np.bincount(self._flight, mass)[self._flight]
        share, n, totals = mass / total, self.counts, self._totals
        if self._model.overdispersion:
            alpha = precision * share
            value = np.sum(special.gammaln(n + alpha) - special.gammaln(alpha))
            value += np.sum(special.gammaln(precision) - special.gammaln(totals + precision))
            by_alpha = special.digamma(n + alpha) - special.digamma(alpha)
            by_share, by_precision = precision * by_alpha, share @ by_alpha
            by_precision += np.sum(special.digamma(precision) - special.digamma(totals + precision))
        else:
            value, by_share, by_precision = n @ np.log(share), n / share, 0.0
        by_mass = (by_share - np.bincount(self._flight, by_share * share)[self._flight]) / total
        by_cell = (rates.shares[:, None] * self._sexes * by_mass)[..., None] * self._window
        by_curves = np.stack([by_cell[:, own].sum(axis=1) for own in self._by_year], axis=1)
        by, by_hatched = cohort.pull_back(days, entries, by_curves.reshape(-1, curves.shape[-1]))
        gradient = by._replace(
            progress=by_temperature(by.progress),
            mortality=by_temperature(by.mortality).sum(axis=0),
            moult_mortality=by_temperature(by.moult_mortality).sum(axis=0),
            shares=by_sex @ by_mass,
        )
        by_hatching = by_hatching_date(hatched, by_hatched.reshape(curves.shape).sum(axis=0))
        return value, gradient, by_precision, by_hatching

    def draw_counts(
        self, draws: xr.Dataset, rng: np.random.Generator, follow_data: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw each cell's count from those left after the earlier ones, real or drawn.

        These are the multinomial's conditional binomials, or beta-binomials with overdispersion.

        Returns the counts (draw, cell) and, if `follow_data`, the real ones' log densities.
        """
        shares = self.shares(draws, rng)
        drawn, log_density = np.empty_like(shares), np.zeros_like(shares)
        for flight, total in enumerate(self._totals):
            cells, left = np.flatnonzero(self._flight == flight), np.full(len(shares), int(total))
            for cell in cells[:-1]:
                now, later = shares[:, cell], shares[:, cell + 1 : cells[-1] + 1].sum(axis=1)
                if self._model.overdispersion:
                    precision = draws["capture_precision"].values
                    family, arguments = stats.betabinom, (left, precision * now, precision * later)
                    drawn[:, cell] = rng.binomial(left, rng.beta(*arguments[1:]))
                else:
                    family, arguments = stats.binom, (left, now / (now + later))  # type: ignore[assignment]
                    drawn[:, cell] = rng.binomial(*arguments)
                if follow_data:
                    log_density[:, cell] = family.logpmf(self.counts[cell], *arguments)
                left = left - (self.counts[cell] if follow_data else drawn[:, cell]).astype(int)
            drawn[:, cells[-1]] = left
        return drawn, log_density

"""The likelihood of counts, with true numbers and a drifting quality both integrated out.

Each patch has a weight for each level of quality, and at each the distribution of nests that
`count_filter.likelihood` carries. Unlike there, neighbours are not linked within a year: each
survey is weighed given the earlier years alone. That lets migrants pass between networks.
"""

import numpy as np

from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.drifting import passes
from statespace.models.metapopulation.count_filter.drifting.migration import Routes, RouteSlopes
from statespace.models.metapopulation.count_filter.drifting.passes import (
    BATCH,
    CHANCES,
    DETECTION_SD,
    INITIAL_MEAN,
    INITIAL_OCCUPANCY,
    OCCUPIED,
    SCALE,
    SHAPE,
    WEIGHT,
    Rates,
    Room,
    Tape,
)
from statespace.models.metapopulation.count_filter.likelihood import Survey
from statespace.models.metapopulation.count_filter.within_patch import CELLS, POINTS, room_for_terms
from statespace.numerics.lanes import LANES, aligned_zeros


class DriftingFilter:
    """The filter for one survey, with the arguments of `CountFilter`. It keeps its last run."""

    def __init__(
        self, counts: Counts, region: np.ndarray, initial_shape: float, at_start: np.ndarray
    ) -> None:
        self._made_from = counts, region, initial_shape, at_start
        self._survey, self._region = Survey.of(counts, at_start), region
        self._initial_shape = float(initial_shape)
        patches, years = counts.known.shape
        self.tape, self._by_tape = (_empty_tape(kept, years, patches) for kept in (years, 1))
        self._from_afar, self._by_leavers = np.zeros((2, years, patches))
        slopes = np.empty((BATCH, LANES, len(counts.repeats.place), POINTS))
        self._room = Room(aligned_zeros((BATCH,), CELLS), room_for_terms(0.0), slopes)

    def __reduce__(self) -> tuple:
        return type(self), self._made_from  # far smaller than the tape

    def run(self, rates: Rates, routes: Routes, since: int = 0) -> Tape:
        """Filter the years from `since` on. The prediction for that year is the last run's."""
        tape, first = self.tape, self.tape.predicted[0]
        self._room = self._room._replace(terms=room_for_terms(rates.scalars[DETECTION_SD]))
        if since == 0:
            occupancy, mean = rates.scalars[INITIAL_OCCUPANCY], rates.scalars[INITIAL_MEAN]
            occupied = with_odds_raised(occupancy, rates.head_start)
            first[:, WEIGHT], first[:, SHAPE] = CHANCES, self._initial_shape
            first[:, OCCUPIED] = occupied * self._survey.at_start[:, None]
            first[:, SCALE] = rates.head_start * (max(mean, 1e-12) / self._initial_shape)
        for t in range(since, len(tape.evidence)):
            if t > since:
                routes.carry(t - 1, tape.sent[t - 1], tape.arriving[t - 1], self._from_afar[t - 1])
            passes.advance(t, t > since, tape, self._survey, self._region, rates, self._room)
        return tape

    def log_likelihood(self, rates: Rates, routes: Routes) -> tuple[float, Rates, RouteSlopes]:
        """The log likelihood of the autumn counts, and its derivatives."""
        tape, by_tape = self.run(rates, routes), self._by_tape
        by = Rates(*(aligned_zeros(rate.shape) for rate in rates))
        by_tape.revised[:] = 0.0
        for t in reversed(range(len(tape.evidence))):
            passes.retreat(t, tape, by_tape, self._survey, self._region, rates, by, self._room)
            if t > 0:
                routes.carry_back(
                    t - 1, by_tape.arriving[t - 1], by_tape.sent[t - 1], self._by_leavers[t - 1]
                )
        self._reverse_first_year(rates, by)
        by_routes = routes.slopes(tape.sent, self._from_afar, by_tape.arriving, self._by_leavers)
        return float(tape.evidence.sum()), by, by_routes

    def _reverse_first_year(self, rates: Rates, by: Rates) -> None:
        by_first, factor = self._by_tape.predicted[0], rates.head_start
        occupancy, mean = rates.scalars[INITIAL_OCCUPANCY], rates.scalars[INITIAL_MEAN]
        by_occupied = by_first[:, OCCUPIED] * self._survey.at_start[:, None]
        by_product = by_occupied / (1 + occupancy * (factor - 1)) ** 2
        by_mean = by_first[:, SCALE] / self._initial_shape
        by.scalars[INITIAL_OCCUPANCY] = np.vdot(by_product, factor)
        by.scalars[INITIAL_MEAN] = np.vdot(by_mean, factor)
        by.head_start[:] = by_product * (occupancy * (1 - occupancy)) + by_mean * mean


def with_odds_raised(chance: float, factor: np.ndarray) -> np.ndarray:
    """The chance whose odds are `factor` times as high. 0 and 1 stay as they are."""
    return chance * factor / (1 - chance + chance * factor)


def _empty_tape(years_of_beliefs: int, years: int, patches: int) -> Tape:
    predicted, revised = aligned_zeros((2, years_of_beliefs, patches, 4, LANES))
    sent, arriving = np.zeros((2, years, 2, patches))
    return Tape(predicted, revised, sent, arriving, np.zeros((years, patches)))

"""The females that each patch sends, summed at the patches that they visit.

Arrays are (2, patch): a mean, which is summed by R, and a variance, which is summed by R². Between
networks R is so small that only the mean counts.
"""

from typing import NamedTuple

import numpy as np

from statespace.landscape.changing_circles import YearlyNetworks
from statespace.landscape.far_field import Coupling
from statespace.numerics.vector_math import kernel, summing_kernel


class RouteSlopes(NamedTuple):
    """Derivatives of the log likelihood for what makes up `Routes`."""

    visits: np.ndarray
    openness: np.ndarray | None = None
    log_decay: float = 0.0


class Routes(NamedTuple):
    """The chances of visits, within networks and, if there is a `coupling`, between them."""

    networks: YearlyNetworks
    visits: np.ndarray
    coupling: Coupling | None = None
    openness: np.ndarray = np.zeros(0)  # (2, year, patch)

    @property
    def _layout(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.networks.members, self.networks.starts, self.networks.blocks

    def carry(self, t: int, sent: np.ndarray, arriving: np.ndarray, from_afar: np.ndarray) -> None:
        """Fill `arriving`; and `from_afar`, which is other networks' part before it enters."""
        _carry(*self._layout, t, self.visits, sent, arriving)
        if self.coupling:
            leaving, entering = self.openness[:, t]
            from_afar[:] = self.coupling.spread(leaving * sent[0])
            arriving[0] += entering * from_afar

    def carry_back(
        self, t: int, by_arriving: np.ndarray, by_sent: np.ndarray, by_leavers: np.ndarray
    ) -> None:
        """The reverse of `carry`. `by_leavers` is for the females that leave their network."""
        _carry_back(*self._layout, t, self.visits, by_arriving, by_sent)
        if self.coupling:
            leaving, entering = self.openness[:, t]
            by_leavers[:] = self.coupling.spread(entering * by_arriving[0])
            by_sent[0] += leaving * by_leavers

    def slopes(
        self,
        sent: np.ndarray,
        from_afar: np.ndarray,
        by_arriving: np.ndarray,
        by_leavers: np.ndarray,
    ) -> RouteSlopes:
        """From the arrays of `carry` and `carry_back` in all years."""
        by_visits, order = np.zeros(len(self.visits)), self.networks.members
        ordered = (each.take(order, axis=2) for each in (sent, by_arriving))
        _add_by_visits(*self._layout, self.visits, *ordered, by_visits)
        if not self.coupling:
            return RouteSlopes(by_visits)
        (leaving, entering), mean, by_mean = self.openness, sent[:, 0], by_arriving[:, 0]
        by_log_decay = self.coupling.by_log_decay(leaving * mean, entering * by_mean)
        return RouteSlopes(
            by_visits, np.array([by_leavers * mean, by_mean * from_afar]), by_log_decay
        )


@kernel
def _carry(
    members: np.ndarray,
    starts: np.ndarray,
    blocks: np.ndarray,
    t: int,
    visits: np.ndarray,
    sent: np.ndarray,
    arriving: np.ndarray,
) -> None:
    all_means, all_variances = np.zeros(len(members)), np.zeros(len(members))
    for g in range(len(blocks)):
        n, first = starts[g + 1] - starts[g], starts[g]
        means, variances = all_means[first:], all_variances[first:]
        for j in range(n):
            row, source = visits[blocks[g, t] + j * n :], members[first + j]
            mean, variance = sent[0, source], sent[1, source]
            for i in range(n):
                means[i] += row[i] * mean
                variances[i] += row[i] * row[i] * variance
    for place, patch in enumerate(members):
        arriving[0, patch], arriving[1, patch] = all_means[place], all_variances[place]


@summing_kernel
def _carry_back(
    members: np.ndarray,
    starts: np.ndarray,
    blocks: np.ndarray,
    t: int,
    visits: np.ndarray,
    by_arriving: np.ndarray,
    by_sent: np.ndarray,
) -> None:
    all_by_means, all_by_variances = by_arriving[0][members], by_arriving[1][members]
    for g in range(len(blocks)):
        n, first = starts[g + 1] - starts[g], starts[g]
        by_means, by_variances = all_by_means[first:], all_by_variances[first:]
        for j in range(n):
            row, by_mean, by_variance = visits[blocks[g, t] + j * n :], 0.0, 0.0
            for i in range(n):
                by_mean += row[i] * by_means[i]
                by_variance += row[i] * row[i] * by_variances[i]
            by_sent[0, members[first + j]], by_sent[1, members[first + j]] = by_mean, by_variance


@kernel
def _add_by_visits(
    members: np.ndarray,
    starts: np.ndarray,
    blocks: np.ndarray,
    visits: np.ndarray,
    sent: np.ndarray,
    by_arriving: np.ndarray,
    by_visits: np.ndarray,
) -> None:
    """`sent` and `by_arriving` are (year, 2, patch), with patches in the order of `members`."""
    for g in range(len(blocks)):
        n, first = starts[g + 1] - starts[g], starts[g]
        for j in range(n):
            for t in range(len(sent) - 1):
                row, by_row = visits[blocks[g, t] + j * n :], by_visits[blocks[g, t] + j * n :]
                by_means, by_variances = by_arriving[t, 0, first:], by_arriving[t, 1, first:]
                mean, twice_variance = sent[t, 0, first + j], 2 * sent[t, 1, first + j]
                for i in range(n):
                    by_row[i] += mean * by_means[i] + twice_variance * row[i] * by_variances[i]

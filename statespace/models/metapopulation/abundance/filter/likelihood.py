"""The likelihood of a survey, with true numbers and quality integrated out, and its gradient.

This is assumed density filtering, as in `count_filter`. What is neglected is the correlation
between patches, the shape of each distribution beyond its zero and two moments, and the values of
quality between its levels.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from statespace.models.metapopulation.abundance import neighbours
from statespace.models.metapopulation.abundance.filter import passes
from statespace.models.metapopulation.abundance.filter.cells import (
    BELIEFS,
    CELLS,
    CONSTANTS,
    DISPERSION,
    EXCESS,
    OCCUPIED,
    PREDICTED,
    RATES,
    WEIGHT,
)
from statespace.models.metapopulation.count_filter.quality_grid import quality_grid
from statespace.models.metapopulation.count_filter.repeat_counts import visit_counts
from statespace.models.metapopulation.survey.layout import each_visit, exists, has_distance_table
from statespace.numerics import threads
from statespace.numerics.lanes import LANES, aligned_zeros

_ALMOST_SURE = 1 - 1e-9  # so that no count is impossible through rounding
_CELLS_FOR_A_THREAD = 250  # in a year; fewer take less time than handing them over
_POOREST_DETECTION = 0.005  # at which the largest count can still be summed over


class Inputs(NamedTuple):
    """What the filter depends on; and, in a second instance, the derivatives for the same.

    The derivatives for `rates` are for their logarithms, but for that of survival.
    """

    rates: np.ndarray  # (rate, year, patch), in the order of `RATES`
    detection: np.ndarray  # (year, patch, visit), or what broadcasts to that
    loadings: np.ndarray  # of quality on the logarithms of the first three rates
    constants: np.ndarray  # in the order of `CONSTANTS`
    kernel: np.ndarray  # its distance (m) and its tail
    first: np.ndarray  # (3, patch, level): the first year's occupied, excess and dispersion


class QualityFilter:
    """The filter for one survey. It keeps its last run in `tape`, so one thread may use it.

    Parameters
    ----------
    data : xarray.Dataset
    levels : int
        Of quality; a multiple of `LANES`.
    kernel : str
        One of `neighbours.KERNELS`.
    reach : float or None
        Metres, beyond which patches are not linked.
    """

    def __init__(self, data: xr.Dataset, levels: int, kernel: str, reach: float | None) -> None:
        self._made_from = data, levels, kernel, reach
        self.quality, self._chances = quality_grid(levels)
        self._form = neighbours.KERNELS.index(kernel)
        self.links = self._outward = neighbours.link_patches(data, reach)
        self._weights = self._outward_weights = np.zeros(len(self.links.distance))
        if has_distance_table(data):  # which need not be symmetric
            self._outward = neighbours.link_patches(data, reach, outward=True)
            self._outward_weights = np.zeros(len(self._outward.distance))
        self._spaces: dict[tuple[int, int], tuple[np.ndarray, ...]] = {}
        self._kernel = np.full(2, np.nan)
        counts = _by_year(visit_counts(data))
        self.coverage = _by_year(each_visit(data).coverage)
        shape = counts.shape[:2]
        known = np.nan_to_num(np.abs(counts)).max(axis=2).astype(np.int64)
        most = 20_000 + int(min(known.max() / _POOREST_DETECTION, 4e6) + 2 * known.max())
        self.tape = passes.Tape(
            counts=counts,
            known=known,
            sighting=(known > 0).cumsum().reshape(shape) - 1,
            habitat=np.where(_by_year(exists(data)), _ALMOST_SURE, 1e-100),
            log_factorials=special.gammaln(np.arange(most) + 1.0),
            found=np.zeros(counts.shape),
            rates=np.zeros((len(RATES), *shape)),
            factors=np.zeros((4, levels)),
            constants=np.zeros(len(CONSTANTS)),
            beliefs=np.zeros((*shape, len(BELIEFS), levels)),
            slopes=np.zeros((np.count_nonzero(known), 10, levels)),
            evidence=np.zeros(shape),
            totals=np.zeros(shape),
            sent=np.zeros((*shape, 2)),
            arriving=np.zeros((*shape, 2)),
        )

    def __reduce__(self) -> tuple:
        return type(self), self._made_from  # far smaller than the tape

    def run(self, inputs: Inputs, since: int = 0, until: int | None = None) -> passes.Tape:
        """Filter the years before `until`. The prediction for year `since` is the last run's."""
        tape, parts = self.tape, self._parts()
        tape.rates[:], tape.constants[:] = inputs.rates, inputs.constants
        np.clip(self.coverage * inputs.detection, 1e-12, _ALMOST_SURE, out=tape.found)
        tape.factors[:3], tape.factors[3] = (
            np.exp(np.outer(inputs.loadings, self.quality)),
            self._chances,
        )
        first = tape.beliefs[0]
        first[:, WEIGHT], first[:, OCCUPIED] = (
            self._chances,
            inputs.first[0] * tape.habitat[0, :, None],
        )
        first[:, EXCESS], first[:, DISPERSION] = inputs.first[1:]
        if until != 1:  # no migrant has moved by the first year
            self._weigh_links(inputs.kernel, parts)
        for span in _spans(since, len(tape.known) if until is None else until, len(parts)):
            advance = partial(passes.advance, tape, self.links, self._weights, span, since)
            threads.share_out(partial(self._in_own_space, advance), parts)
        return tape

    def log_likelihood(self, inputs: Inputs) -> tuple[float, Inputs]:
        """The log likelihood of all the visits, and its derivatives for the inputs."""
        tape, parts = self.run(inputs), self._parts()
        (years, patches), tiles, levels = tape.known.shape, parts[-1][1], len(self.quality)
        by = passes.Slopes(
            found=np.zeros(tape.found.shape),
            rates=np.zeros(tape.rates.shape),
            factors=np.zeros((tiles, 3, levels)),
            constants=np.zeros((tiles, len(CONSTANTS))),
            beliefs=np.zeros((patches, len(BELIEFS), levels)),
            sent=np.zeros((patches, 2)),
            arriving=np.zeros(tape.arriving.shape),
        )
        for span in reversed(_spans(0, years, len(parts))):
            retreat = partial(passes.retreat, tape, by, self._outward, self._outward_weights, span)
            threads.share_out(partial(self._in_own_space, retreat), parts)
        by_kernel = np.zeros((tiles, 2))
        threads.share_out(partial(self._reverse_links, by, by_kernel), parts)
        by_first = by.beliefs[:, OCCUPIED:PREDICTED].transpose(1, 0, 2)
        by_first[0] *= tape.habitat[0, :, None]
        return float(tape.evidence.sum()), Inputs(
            by.rates,
            by.found * self.coverage,
            by.factors.sum(axis=0) @ self.quality,
            by.constants.sum(axis=0),
            by_kernel.sum(axis=0) / [inputs.kernel[0], 1],
            by_first,
        )

    def _parts(self) -> list[tuple[int, int]]:
        """Ranges of tiles, one a thread. Sums are kept by tile, so any number give the same."""
        tiles = len(self.links.starts) - 1
        cells = len(self.links.patches) * len(self.quality) // LANES
        count = min(threads.available(), cells // _CELLS_FOR_A_THREAD, tiles)
        count = max(count, 1)
        return list(pairwise(tiles * part // count for part in range(count + 1)))

    def _weigh_links(self, kernel: np.ndarray, parts: list[tuple[int, int]]) -> None:
        def weigh(links: neighbours.Links, weights: np.ndarray, tiles: tuple[int, int]) -> None:
            own = slice(*neighbours.TILE * links.starts[list(tiles)])
            neighbours.weigh_links(links.distance[own], self._form, *kernel, weights[own])

        if not np.array_equal(kernel, self._kernel):
            threads.share_out(partial(weigh, self.links, self._weights), parts)
            if self._outward is not self.links:
                threads.share_out(partial(weigh, self._outward, self._outward_weights), parts)
            self._kernel = kernel.copy()

    def _in_own_space(self, work: Callable[..., None], tiles: tuple[int, int]) -> None:
        if tiles not in self._spaces:
            longest = max(len(self.tape.log_factorials), len(self.links.patches))
            tile = np.argsort(self.links.patches) // neighbours.TILE
            own = np.flatnonzero((tiles[0] <= tile) & (tile < tiles[1]))
            cells = aligned_zeros((len(self.quality) // LANES,), CELLS)
            self._spaces[tiles] = np.array([own, tile[own]]), cells, np.empty((2, longest))
        work(tiles, *self._spaces[tiles])

    def _reverse_links(
        self, by: passes.Slopes, by_kernel: np.ndarray, tiles: tuple[int, int]
    ) -> None:
        sent, by_arriving = self.tape.sent[:-1], by.arriving[:-1]
        neighbours.reverse_links(
            self.links,
            self._weights,
            tiles,
            self._form,
            *self._kernel,
            sent,
            by_arriving,
            by_kernel,
        )


def _by_year(values: np.ndarray) -> np.ndarray:
    return values.swapaxes(0, 1).copy(order="C")


def _spans(start: int, stop: int, parts: int) -> list[tuple[int, int]]:
    """The years between which threads must wait for each other."""
    return [(t, t + 1) for t in range(start, stop)] if parts > 1 else [(start, stop)]

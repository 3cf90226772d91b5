"""A survey of counts as the filter takes it: what each visit found, and how well it searched."""

import numpy as np
import xarray as xr

from statespace.models.metapopulation.count_filter.repeat_counts import (
    UNCOUNTED,
    repeat_counts,
    visit_counts,
)
from statespace.models.metapopulation.survey.layout import each_visit, grid


class Counts:
    """The counts of one survey.

    A `logit` of detection broadcasts to (patch, year), or to (patch, year, visit) if it has three
    dimensions.

    Attributes
    ----------
    each : numpy.ndarray
        (patch, year, visit): a count, `UNCOUNTED`, or NaN for a visit that was not made.
    coverage : numpy.ndarray
        (patch, year, visit): the share of the patch that was searched, 0 if none.
    known : numpy.ndarray
        (patch, year): the fewest animals that there can be.
    spring : numpy.ndarray
        (patch, year): how many of those survived the winter, or NaN.
    repeats : RepeatCounts
        The patch-years that are more than one count, which are those marked in `repeated`.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.each = visit_counts(data)
        self.made = np.isfinite(self.each)
        searched = grid(data, "coverage")[..., None]
        if "visit_coverage" in data:
            searched = each_visit(data).coverage
        self.coverage = np.where(self.made, searched, 0.0)
        self.known = np.abs(np.nan_to_num(self.each)).max(axis=2)
        spring = grid(data, "spring") if "spring" in data else np.nan
        self.spring = np.where(grid(data, "count") == self.known, spring, np.nan)
        self.repeats = repeat_counts(self.each, self.coverage)
        self.repeated = self.repeats.cell >= 0
        self.counted = self.made & (self.each != UNCOUNTED)
        weights = np.where(self.made.any(axis=2, keepdims=True), self.made, 1.0)
        self._share = weights / weights.sum(axis=2, keepdims=True)
        self._sources: dict[tuple[int, ...], np.ndarray] = {}

    def typical(self, values: np.ndarray) -> np.ndarray:
        """The mean over each year's visits, or over all if none was made, of what is by visit."""
        return (values * self._share).sum(axis=2) if values.ndim == 3 else values

    def of_repeats(self, logit: np.ndarray) -> np.ndarray:
        """The logit of each visit of `repeats`."""
        return logit.ravel()[self._source(logit.shape)]

    def pullback(
        self, shape: tuple[int, ...], by_typical: np.ndarray, by_repeats: np.ndarray
    ) -> np.ndarray:
        """The derivative for a logit of this shape, from those for `typical` and `of_repeats`."""
        by_logit = by_typical[..., None] * self._share if len(shape) == 3 else by_typical
        if not by_repeats.size:
            return by_logit
        return by_logit + np.bincount(self._source(shape), by_repeats, by_logit.size).reshape(shape)

    def _source(self, shape: tuple[int, ...]) -> np.ndarray:
        if shape not in self._sources:
            places = np.atleast_3d(np.arange(np.prod(shape)).reshape(shape))
            self._sources[shape] = np.broadcast_to(places, self.each.shape).flat[self.repeats.place]
        return self._sources[shape]

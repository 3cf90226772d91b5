"""Means, medians and intervals of simulated futures, without holding them all."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

#: What is added to a quantity's name for each summary but its mean.
ENDINGS = ("_lower", "_upper", "_median")

_TAIL = 0.025
_CENTRAL_VALUES = 20_000_000  # of one variable: 160 MB


class RunningSummary:
    """Means, medians and 95% intervals, from running sums and a few of each cell's values.

    Means and intervals are exact. So are medians, if all of a variable's values fit in 160 MB.
    Beyond that a cell keeps its central 3√draws values, and drops as many from above as from below
    (Munro and Paterson 1980). In under 1% of cells the median is then dropped, and a neighbour in
    rank stands for it, which is well within the Monte Carlo error.
    """

    def __init__(self, draws: int) -> None:
        self._draws = draws
        self._kept = math.ceil(_TAIL * draws)
        self._sums: dict[str, xr.DataArray] = {}
        self._outermost: dict[str, np.ndarray] = {}
        self._central: dict[str, np.ndarray] = {}

    def add(self, batch: xr.Dataset) -> None:
        """Take in some more draws."""
        for name in map(str, batch.data_vars):
            variable = batch[name].transpose(..., "draw")
            total = variable.sum("draw", skipna=False, dtype=float)
            self._sums[name] = self._sums[name] + total if name in self._sums else total
            if name.startswith("p_"):
                continue
            values = _sorted_with(self._outermost, name, variable.values)
            self._outermost[name] = np.delete(values, slice(self._kept, -self._kept), axis=-1)
            values = _sorted_with(self._central, name, variable.values)
            room = max(_CENTRAL_VALUES // max(total.size, 1), math.ceil(3 * math.sqrt(self._draws)))
            spare = max(values.shape[-1] - room, 0) // 2
            self._central[name] = values[..., spare : values.shape[-1] - spare]

    def result(self) -> xr.Dataset:
        """Each probability's mean, and each other variable's with its interval and median."""
        result = xr.Dataset()
        for name, total in self._sums.items():
            result[name] = total / self._draws
            if name in self._outermost:
                outermost, central = self._outermost[name], self._central[name]
                size = central.shape[-1]
                median = (central[..., (size - 1) // 2] + central[..., size // 2]) / 2
                found = (outermost[..., self._kept - 1], outermost[..., -self._kept], median)
                for ending, values in zip(ENDINGS, found, strict=True):
                    result[name + ending] = total.copy(data=values).where(total.notnull())
        return result


def _sorted_with(kept: dict[str, np.ndarray], name: str, new: np.ndarray) -> np.ndarray:
    earlier = [kept.pop(name)] if name in kept else []
    values = np.concatenate([*earlier, new], axis=-1, dtype=float)
    values.sort(axis=-1)
    return values

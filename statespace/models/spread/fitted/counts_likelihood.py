"""A population spreading evenly from one point, solved fast enough to be fitted.

Distance is in kernel widths, so dispersal is one fixed matrix, and the kernel's variance
decides only where on the profile each surveyed place lies. All sums are of positive terms, so the
far tail keeps its relative precision.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cache, lru_cache

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick

from statespace.models.growth.definition import Growth

CELL = 1 / 3
MOST_CELLS = 3000
_MOST_FAT_CELLS = 1200  # whose matrix is dense
#: The least expected count, so that one stray far ahead of the front is unlikely, not impossible.
STRAYS = 1e-9

_REACH = {"gaussian": 27, "laplace": 60}  # cells
# Cubic (Catmull-Rom) weights of four neighbouring cells, by power of the offset.
_CUBIC = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2


def radii(furthest: float, years: int, kernel: str) -> np.ndarray:
    """The centres of enough cells for the profile to be right out to `furthest` widths."""
    # Losses at the outer edge diffuse inwards, hence the margin. Few sizes keep the cache useful.
    margin, most = 8 + 2 * math.sqrt(years), MOST_CELLS
    if kernel == "fat-tailed":
        margin, most = margin + furthest / 4, _MOST_FAT_CELLS
    cells = min((furthest + margin) / CELL, most)
    return (np.arange(min(16 * math.ceil(cells / 16), most)) + 0.5) * CELL


def founders(radius: np.ndarray, abundance: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The first year's profile: a bell one dispersal wider than the founders' own `width`."""
    return abundance * np.exp(-0.5 * radius**2 / (1 + width**2))


@lru_cache(maxsize=32)
def dispersal_matrix(
    kernel: str, dimensions: int, cells: int
) -> tuple[scipy.sparse.csr_array | np.ndarray, scipy.sparse.csr_array | np.ndarray]:
    """Density after dispersal from density before it, and the transpose of that matrix."""
    if kernel == "fat-tailed":
        dense = _fat_matrix(dimensions)[:cells, :cells]
        return dense, dense.T
    matrix = _whole_matrix(kernel, dimensions)[:cells, :cells]
    return matrix, matrix.T.tocsr()


@cache
def _fat_matrix(dimensions: int) -> np.ndarray:
    """For the t with 3 degrees of freedom and variance 1, which is smooth enough to sample."""
    source = (np.arange(_MOST_FAT_CELLS) + 0.5) * CELL
    near, far = 1 + np.subtract.outer(source, source) ** 2, 1 + np.add.outer(source, source) ** 2
    if dimensions == 1:
        return CELL * 2 / math.pi * (near**-2 + far**-2)
    # The density 3/(2π) (1 + r²)^(−5/2), summed round a ring, is an elliptic integral.
    rest = near / far
    ring = 2 * (1 + rest) * scipy.special.ellipe(1 - rest) - rest * scipy.special.ellipkm1(rest)
    matrix = CELL * source * 2 / math.pi * ring / (near**2 * np.sqrt(far))
    matrix[:, 0] *= 11 / 12  # the midpoint rule's error at the centre of a disc
    return matrix


@cache
def _whole_matrix(kernel: str, dimensions: int) -> scipy.sparse.csr_array:
    row, offset = np.mgrid[:MOST_CELLS, -_REACH[kernel] : _REACH[kernel] + 1]
    inside = (row + offset >= 0) & (row + offset < MOST_CELLS)
    row, column = row[inside], (row + offset)[inside]
    # Two Gauss points in each half of the source cell, as the kernel has a cusp at its middle.
    points = 0.25 + np.add.outer([0, 0.5], np.array([-0.25, 0.25]) / math.sqrt(3)).ravel()
    here, source = (row[:, None] + 0.5) * CELL, (column[:, None] + points) * CELL
    # The width of the cells adds this much variance. Each kernel gives it back in the way that
    # leaves its generating function, and so the speed, right to fourth order in the cell.
    excess = CELL**2 / 12
    if kernel == "gaussian":
        variance, staying = 1 - excess, 0.0
        arriving = np.exp(-0.5 * (here - source) ** 2 / variance)
        product = here * source / variance
        arriving *= (
            1 + np.exp(-2 * product) if dimensions == 1 else source * scipy.special.i0e(product)
        )
    else:
        rate, staying = math.sqrt(2), excess
        inner, outer = rate * np.minimum(here, source), rate * np.maximum(here, source)
        arriving = np.exp(inner - outer)
        if dimensions == 1:
            arriving *= 1 + np.exp(-2 * inner)
        else:
            arriving *= source * scipy.special.i0e(inner) * scipy.special.k0e(outer)
    weight = arriving.sum(axis=1)
    # An even density stays even. Rows at the outer edge, which are cut short, share one scale.
    totals = np.bincount(row, weight)
    totals[-_REACH[kernel] :] = totals[-_REACH[kernel] - 1]
    weight = (1 - staying) * weight / totals[row] + staying * (row == column)
    return scipy.sparse.csr_array((weight, (row, column)))


def stencil(position: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The four cells about each `position`, their weights, and those weights' slopes by it."""
    index = np.minimum(position / CELL - 0.5, cells - 3)
    left = np.floor(index)
    powers = (index - left)[..., None] ** np.arange(4)
    slopes = (powers[..., :3] * [1, 2, 3]) @ _CUBIC[1:] * (index < cells - 3)[..., None] / CELL
    near = left.astype(int)[..., None] + np.arange(-1, 3)
    return np.where(near < 0, -1 - near, near), powers @ _CUBIC, slopes


def log_negative_binomial(count: np.ndarray, log_mean: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The log probability of counts whose variance is mean + mean² / `size`."""
    odds = log_mean - np.log(size)
    ways = -np.log(count + size) - scipy.special.betaln(size, count + 1)
    return ways + count * odds - (count + size) * np.logaddexp(0, odds)


class CountLikelihood:
    """The log likelihood of counts (year, place), and its gradient by the adjoint method.

    The argument is one vector: the growth function's values; the variance, initial abundance,
    initial width and dispersion; then the effect of each year but the first.
    """

    def __init__(
        self, counts: np.ndarray, distance: np.ndarray, growth: Growth, kernel: str, dimensions: int
    ) -> None:
        self.seen, self.counts = np.isfinite(counts), np.nan_to_num(counts)
        self.distance, self.growth = distance, growth
        self.kernel, self.dimensions = kernel, dimensions

    @np.errstate(all="ignore")
    def __call__(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        known = len(self.growth.parameters)
        own, effects = vector[:known], vector[known + 4 :]
        variance, abundance, width, size = vector[known : known + 4]
        if not (np.isfinite(vector).all() and min(variance, abundance, size) > 0):
            return -math.inf, np.zeros_like(vector)
        position = self.distance / math.sqrt(variance)
        radius = radii(position.max(), len(self.counts), self.kernel)
        forward, backward = dispersal_matrix(self.kernel, self.dimensions, len(radius))
        year_factors = np.exp(effects)
        density = np.empty((len(self.counts), len(radius)))
        density[0] = founders(radius, abundance, width)
        for t, factor in enumerate(year_factors):
            density[t + 1] = factor * (forward @ self.growth.function(density[t], *own))

        near, weights, slopes = stencil(position, len(radius))
        logs = np.log(density[:, near] + STRAYS)
        log_mean = (logs * weights).sum(axis=-1)
        value = log_negative_binomial(self.counts, log_mean, size)[self.seen].sum()

        mean, both = np.exp(log_mean), self.counts + size
        by_log_mean = self.seen * size * (self.counts - mean) / (size + mean)
        by_size = scipy.special.digamma(both) - scipy.special.digamma(size) - np.log1p(mean / size)
        by_size = by_size[self.seen].sum() - by_log_mean.sum() / size
        by_variance = -(by_log_mean * (logs * slopes).sum(axis=-1) * position).sum() / 2 / variance
        by_density = np.zeros_like(density)
        np.add.at(by_density.T, near, np.moveaxis(by_log_mean[..., None] * weights, 0, -1))
        by_density /= density + STRAYS
        slope, *own_slopes = _slopes(self.growth, [np.maximum(density[:-1], 1e-100), *own])
        by_born = np.empty_like(slope)
        for t in range(len(year_factors) - 1, -1, -1):
            by_born[t] = year_factors[t] * (backward @ by_density[t + 1])
            by_density[t] += by_born[t] * slope[t]
        by_log = by_density * density
        by_width = by_log[0] @ radius**2 * width / (1 + width**2) ** 2
        gradient = np.concatenate(
            [
                [(by_born * each).sum() for each in own_slopes],
                [by_variance, by_log[0].sum() / abundance, by_width, by_size],
                by_log[1:].sum(axis=1),
            ]
        )
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -math.inf, np.zeros_like(vector)
        return float(value), gradient


def _slopes(growth: Growth, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The derivative by each (positive) argument, by central differences, good to about 1e-9."""

    def nudged(which: int, factor: float) -> np.ndarray:
        return growth.function(*(a * factor if i == which else a for i, a in enumerate(arguments)))

    return [
        (nudged(i, 1 + 1e-5) - nudged(i, 1 - 1e-5)) / (2e-5 * argument)
        for i, argument in enumerate(arguments)
    ]

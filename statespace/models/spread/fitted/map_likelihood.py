"""A population spreading over a map of habitats (the thesis's Eq. 4.2.6), fast enough to be fitted.

Lengths are in cells. Dispersal is a convolution on a grid twice as wide as the map, so that those
who leave are lost. Kernels are even, so the real Hartley transform serves for the Fourier one, and
on grids this small two matrix products make it faster than an FFT.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick

from statespace.models.spread.fitted.counts_likelihood import CELL, log_negative_binomial, stencil
from statespace.models.spread.fitted.kernel_shapes import Shape, gaussian_parts

#: The least expected count, so that one stray far ahead of the front is unlikely, not impossible.
STRAYS = 1e-6
#: The least variance of the first year's bell, which the grid could not hold if it were narrower.
LEAST_BELL = 1 / 3

_ROUND_OFF = 1e-13  # densities below this share of the peak are cut, or round-off would invade
_NUDGE = 1e-6
_NEAR = np.arange(1, 8)


class Lattice:
    """Dispersal among cells (row, column), and interpolation to places among them."""

    def __init__(self, shape: tuple[int, int], row: np.ndarray, column: np.ndarray) -> None:
        self.shape, self.row, self.column = shape, row, column
        angles = [np.pi / n * np.outer(np.arange(2 * n), np.arange(n)) for n in shape]
        self._down, self._across = ((np.cos(a) + np.sin(a)) / math.sqrt(len(a)) for a in angles)
        self._cosines = [np.cos(a.T) * np.where(np.arange(len(a.T)), 2, 1)[:, None] for a in angles]

    @cached_property
    def at_places(self) -> scipy.sparse.csr_array:
        """Cubic interpolation, as a matrix (place, cell)."""
        (rows, down, _), (columns, across, _) = (
            stencil((index + 0.5) * CELL, n)
            for index, n in zip((self.row, self.column), self.shape, strict=True)
        )
        cells = (rows[:, :, None] * self.shape[1] + columns[:, None]).ravel()
        weights = (down[:, :, None] * across[:, None]).ravel()
        places = np.arange(len(rows)).repeat(16)
        return scipy.sparse.csr_array(
            (weights, (places, cells)), (len(rows), math.prod(self.shape))
        )

    def transform(self, maps: np.ndarray) -> np.ndarray:
        """The spectra of maps."""
        return self._down @ maps @ self._across.T

    def invert(self, spectra: np.ndarray) -> np.ndarray:
        """The inverse of `transform`, and also its transpose."""
        return self._down.T @ spectra @ self._across

    def spectrum(self, shape: Shape, variance: float, degrees: float) -> np.ndarray:
        """What dispersal multiplies a spectrum by."""
        shares, factors = gaussian_parts(shape, degrees)
        variances = (variance * factors)[:, None]
        near = np.exp(-0.5 * _NEAR**2 / variances)
        narrow = variances < 1
        total = np.where(narrow, 1 + 2 * near.sum(1, keepdims=True), np.sqrt(math.tau * variances))
        # Sampled on the grid, a narrow Gaussian loses variance. Steps of one cell give it back.
        lost = np.where(narrow, variances - 2 * (near @ _NEAR**2)[:, None] / total, 0)
        weights = np.exp(np.maximum(-0.5 * np.arange(max(self.shape)) ** 2 / variances, -100))
        down, across = (
            weights[:, : len(cosines)] @ cosines / total * (1 - lost * (1 - cosines[1] / 2))
            for cosines in self._cosines
        )
        return (shares * down.T) @ across

    def bell(self, row: float, column: float, width: float) -> np.ndarray:
        """The first year's density, with a height of 1."""
        variance = math.hypot(width * width, LEAST_BELL)
        down, across = (
            np.exp(np.maximum(-0.5 * (np.arange(n) - middle) ** 2 / variance, -100))
            for n, middle in zip(self.shape, (row, column), strict=True)
        )
        return np.outer(down, across)


@dataclass(frozen=True)
class Dynamics:
    """The equation of a year on a map.

    Its methods take values by name: ``rate``, for each habitat; ``crowding`` and ``half_mating``;
    ``variance`` and ``leaving``, for each habitat or one for all; ``degrees``; and the first
    year's ``height``, ``width``, ``row`` and ``column``.

    Attributes
    ----------
    shares : numpy.ndarray
        Of each cell, by habitat, row and column. The rest of a cell is no habitat.
    """

    lattice: Lattice
    shares: np.ndarray
    growth: str
    dispersal: Shape

    def first(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The density in the first year."""
        bell = self.lattice.bell(*(float(values[name]) for name in ("row", "column", "width")))
        return values["height"] * bell

    def factors(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """For each kernel, a map of the young that follow it, for each parent when sparse."""
        each = np.exp(values["rate"])[:, None, None] * self.shares
        return each if len(values["variance"]) > 1 else each.sum(axis=0, keepdims=True)

    def spectra(self, values: Mapping[str, np.ndarray], **changed: np.ndarray) -> np.ndarray:
        """For each kernel, the spectrum of those who leave and those who stay."""
        values = {**values, **changed}
        degrees, leaving = float(values["degrees"]), values["leaving"][:, None, None]
        moved = [self.lattice.spectrum(self.dispersal, v, degrees) for v in values["variance"]]
        return leaving * np.array(moved) + (1 - leaving)

    def breeders(self, density: np.ndarray, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The density, lessened by crowding and by any want of mates."""
        if self.growth == "beverton-holt":
            return density / (1 + density / values["crowding"])
        breeders = density * np.exp(-density / values["crowding"])
        if self.growth == "allee":
            breeders *= density / (density + values["half_mating"])
        return breeders

    def settled(self, born: np.ndarray, spectra: np.ndarray) -> np.ndarray:
        """The density after dispersal, from the spectra of the young."""
        density = self.lattice.invert((born * spectra).sum(axis=0))
        return np.maximum(density - _ROUND_OFF * density.max(), 0)


class MapLikelihood:
    """The log likelihood of records (year, place), and its gradient by the adjoint method.

    It takes the values of `Dynamics`, the ``effects`` of each year but the first and, unless the
    records are of presence, the ``dispersion`` of counts.
    """

    def __init__(
        self, dynamics: Dynamics, records: np.ndarray, log_effort: np.ndarray, presence: bool
    ) -> None:
        self.dynamics, self.presence, self.years = dynamics, presence, len(records)
        seen = np.isfinite(records)
        self.records, self.log_effort = records[seen], log_effort[seen]
        every_year = scipy.sparse.block_diag([dynamics.lattice.at_places] * self.years, "csr")
        self.at_records = every_year[seen.ravel()]
        self.at_cells = self.at_records.T.tocsr()

    @np.errstate(all="ignore")
    def __call__(self, values: Mapping[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        slopes = {name: np.zeros_like(value) for name, value in values.items()}
        if all(np.isfinite(value).all() for value in values.values()):
            value, found = self._with_gradient(values)
            if np.isfinite(value) and all(np.isfinite(each).all() for each in found.values()):
                return value, slopes | found
        return -math.inf, slopes

    def _with_gradient(self, values: Mapping[str, np.ndarray]) -> tuple[float, dict]:
        dynamics, lattice = self.dynamics, self.dynamics.lattice
        factors, spectra = dynamics.factors(values), dynamics.spectra(values)
        luck = np.exp(values["effects"])
        density = np.empty((self.years, *lattice.shape))
        breeders, born = np.empty_like(density[1:]), []
        density[0] = dynamics.first(values)
        for t in range(self.years - 1):
            breeders[t] = dynamics.breeders(density[t], values)
            born.append(lattice.transform(factors * breeders[t]))
            density[t + 1] = luck[t] * dynamics.settled(born[t], spectra)

        padded = density + STRAYS
        log_mean = self.at_records @ np.log(padded).ravel() + self.log_effort
        value, by_log_mean, slopes = self._observed(log_mean, values)
        by_density = (self.at_cells @ by_log_mean).reshape(density.shape) / padded

        # Elasticities of the breeders: to crowding, to the want of mates, and so to density.
        crowded = density[:-1] / values["crowding"]
        if dynamics.growth == "beverton-holt":
            crowded /= 1 + crowded
        unmated = 0.0
        if dynamics.growth == "allee":
            unmated = values["half_mating"] / (density[:-1] + values["half_mating"])
        response = breeders / (density[:-1] + 1e-300) * (1 - crowded + unmated)
        by_young = np.empty((self.years - 1, *factors.shape))
        by_spectra = np.zeros_like(spectra)
        for t in range(self.years - 2, -1, -1):
            by_settled = lattice.transform(luck[t] * by_density[t + 1] * (density[t + 1] > 0))
            by_spectra += by_settled * born[t]
            by_young[t] = lattice.invert(by_settled * spectra)
            by_density[t] += (by_young[t] * factors).sum(axis=0) * response[t]

        by_factors = by_young * breeders[:, None]
        by_log_breeders = (by_factors * factors).sum(axis=1)
        by_shares = (by_factors.sum(axis=0) * dynamics.shares).sum(axis=(1, 2))
        slopes["rate"] = by_shares * np.exp(values["rate"])
        slopes["crowding"] = (by_log_breeders * crowded).sum() / values["crowding"]
        slopes["half_mating"] = -(by_log_breeders * unmated).sum() / values["half_mating"]
        by_log = by_density * density
        slopes["effects"] = by_log[1:].sum(axis=(1, 2))
        slopes |= self._of_kernels(values, spectra, by_spectra)
        return value, slopes | _of_bell(values, by_log[0])

    def _observed(
        self, log_mean: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> tuple[float, np.ndarray, dict]:
        """The log likelihood, and its slopes by each log mean and by the dispersion."""
        mean, seen = np.exp(log_mean), self.records
        if self.presence:
            by_log_mean = np.where(seen, mean / np.expm1(mean), -mean)
            return float(log_presence(seen, log_mean).sum()), by_log_mean, {}
        size = values["dispersion"]
        by_log_mean = size * (seen - mean) / (size + mean)
        ways = scipy.special.digamma(seen + size) - scipy.special.digamma(size)
        by_size = (ways - np.log1p(mean / size) - by_log_mean / size).sum()
        value = log_negative_binomial(seen, log_mean, size).sum()
        return float(value), by_log_mean, {"dispersion": by_size}

    def _of_kernels(
        self, values: Mapping[str, np.ndarray], spectra: np.ndarray, by_spectra: np.ndarray
    ) -> dict[str, np.ndarray]:
        def by_difference(name: str) -> np.ndarray:
            nudged = self.dynamics.spectra(values, **{name: values[name] * (1 + _NUDGE)})
            return ((nudged - spectra) * by_spectra).sum(axis=(1, 2)) / (_NUDGE * values[name])

        slopes = {"variance": by_difference("variance")}
        slopes["leaving"] = ((spectra - 1) * by_spectra).sum(axis=(1, 2)) / values["leaving"]
        if self.dynamics.dispersal == "fat-tailed":
            slopes["degrees"] = by_difference("degrees").sum()
        return slopes


def log_presence(found: np.ndarray, log_mean: np.ndarray) -> np.ndarray:
    """The log probability of finding some (1) or none (0), where the number is Poisson."""
    mean = np.exp(log_mean)
    return np.where(found, np.log(-np.expm1(-mean)), -mean)


def _of_bell(values: Mapping[str, np.ndarray], by_log: np.ndarray) -> dict[str, np.ndarray]:
    """Slopes by the first year's values, from those by the log of its density."""
    variance = np.hypot(values["width"] ** 2, LEAST_BELL)
    slopes = {"height": by_log.sum() / values["height"], "width": 0.0}
    for name, along in (("row", by_log.sum(axis=1)), ("column", by_log.sum(axis=0))):
        offset = np.arange(len(along)) - values[name]
        slopes[name] = along @ offset / variance
        slopes["width"] += along @ offset**2 * values["width"] ** 3 / variance**3
    return slopes

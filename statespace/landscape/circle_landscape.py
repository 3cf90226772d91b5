"""Diffusion among circular patches, through time.

The Bessel solution for a lifetime, with a complex number s in place of mortality, is the Laplace
transform of the solution in time. Like the stationary one it takes each patch's edge to be at one
density all round, which holds when patches are further apart than they are wide.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.spatial.distance import cdist, pdist
from scipy.special import ive, j1, jn_zeros, jv, k0, k1, kve

from statespace.landscape.diffusion import Diffusion, Lifetime
from statespace.landscape.laplace import TOLERANCE, inversion_rule, invert

# The shapes are the first radial Zernike polynomials, 1 and √3 (2ρ² − 1). Their integrals against
# Bessel functions are Bessel functions of these orders.
_ORDERS = np.array([1, 3])[:, None]
# The decay modes of a disc with an absorbing edge, and how much of each shape they hold.
_ZEROS = jn_zeros(0, 60)
_OVERLAPS = 2 * np.sqrt(_ORDERS) * [[1], [-1]] * jv(_ORDERS, _ZEROS) / (_ZEROS * j1(_ZEROS))
_DISTANCE_NODES = 40


class CircleLandscape:
    """Circular patches in an endless matrix, each one a site. A `Landscape`.

    Parameters
    ----------
    centres : (patch, 2) array
    radii : (patch,) array
        In metres. The circles must not overlap.
    """

    resolution = TOLERANCE / 100

    def __init__(self, centres: np.ndarray, radii: np.ndarray) -> None:
        self.centres, self.radii = np.asarray(centres, float), np.asarray(radii, float)
        self._areas = np.pi * self.radii**2
        self._pairs = np.triu_indices(len(self.radii), 1)
        self._distances = pdist(self.centres)
        # Complex Bessel functions are slow, and exp(z) K₀(z) is smooth in log z, so it is
        # evaluated at a few distances and interpolated to all the pairs.
        logs = np.log(self._distances)
        low, high = (logs.min() - 0.1, logs.max() + 0.1) if logs.size else (0.0, 1.0)
        nodes, degree = chebpts1(_DISTANCE_NODES), _DISTANCE_NODES - 1
        self._knots = np.exp(low + (nodes + 1) / 2 * (high - low))
        self._interpolation = np.linalg.solve(
            chebvander(nodes, degree).T, chebvander(2 * (logs - low) / (high - low) - 1, degree).T
        )

    def transitions(self, diffusion: Diffusion, lags: np.ndarray) -> np.ndarray:
        """Matrices (lag, from, to) that carry a state `lags` days on, for an immortal animal."""
        nodes, weights = inversion_rule(tuple(lags))
        edge, escape, _ = self._solve(diffusion, nodes)
        held = escape * diffusion.preferences[1] * self._areas
        through_edge = escape[:, :, :, None, None] * edge[:, None, :, None] * held[:, None, None]
        result = invert(weights, through_edge)
        site = np.arange(len(self.radii))
        staying = invert(weights, self._before_edge(diffusion, nodes))
        result[:, :, site, :, site] += np.moveaxis(staying, -1, 0)
        return result.reshape(len(lags), len(_ORDERS) * len(site), -1)

    def lifetime(self, diffusion: Diffusion) -> Lifetime:
        """Sum over an animal's life."""
        at_edge, escape, sources, inside = self._stationary(diffusion)
        alpha = np.sqrt(diffusion.mortality / diffusion.coefficients[0])
        z = alpha * self.radii
        # Each patch's source spreads over the whole plane. What falls on the discs is replaced
        # by the time really spent in them.
        own = sources * 2 * np.pi * (1 - z * k1(z)) / alpha**2
        others = at_edge * escape[:, None] - sources * k0(z)
        on_discs = own + others * self._areas * 2 * ive(1, z) / (z * ive(0, z))
        squared = cdist(self.centres, self.centres, "sqeuclidean")
        moment = sources * 2 * np.pi / alpha**2 * (squared + 4 / alpha**2)
        moment += (inside - on_discs) * (squared + self.radii**2 / 2)
        return Lifetime(
            days_from_edge=at_edge * escape * diffusion.preferences[1] * self._areas,
            days_at_home=inside.diagonal(),
            displacement=np.sqrt(diffusion.mortality * moment.sum(axis=1)),
        )

    def time_spent(self, diffusion: Diffusion, site: int, points: np.ndarray) -> np.ndarray:
        """Lifetime days per m² at `points` (point, 2), averaged within each patch."""
        _, _, sources, inside = self._stationary(diffusion)
        distance = cdist(points, self.centres)
        alpha = np.sqrt(diffusion.mortality / diffusion.coefficients[0])
        density = k0(alpha * np.maximum(distance, self.radii)) @ sources[site]
        point, patch = np.nonzero(distance < self.radii)
        density[point] = (inside[site] / self._areas)[patch]
        return density

    def _stationary(self, diffusion: Diffusion) -> tuple[np.ndarray, ...]:
        """`_solve` for a lifetime; then, by patch of release, K₀ strengths and days in patches."""
        rate = np.array([diffusion.mortality + 0j])
        edge, escapes, rings = (part[0].real for part in self._solve(diffusion, rate))
        escape = escapes[0]
        outside = escape[:, None] * edge
        z = np.sqrt(diffusion.mortality / diffusion.coefficients[0]) * self.radii
        sources = np.linalg.solve(rings, outside.T).T * ive(0, z) * np.exp(z)
        inside = outside * escape * diffusion.preferences[1] * self._areas
        inside += np.diag(self._before_edge(diffusion, rate)[0, 0, 0].real)
        return edge, escape, sources, inside

    def _solve(self, diffusion: Diffusion, rates: np.ndarray) -> tuple[np.ndarray, ...]:
        """Solve the flux balance at all edges, for each complex rate.

        Returns
        -------
        edge : (rate, patch, patch)
            The density just outside one edge, for a unit source on another.
        escape : (rate, shape, patch)
            How much of each shape reaches its patch's edge.
        rings : (rate, patch, patch)
            2πD₁ times what `edge` would be if the patches were matrix.
        """
        matrix, patch = diffusion.coefficients
        alpha = np.sqrt(rates / matrix)[:, None]
        outer, inner = alpha * self.radii, np.sqrt(rates / patch)[:, None] * self.radii
        escape = 2 * np.sqrt(_ORDERS) * ive(_ORDERS, inner[:, None])
        escape /= (inner * ive(0, inner))[:, None]

        # Scaled Bessel functions throughout, with their exponents gathered so that none overflows.
        first, second = self._pairs
        site, i0 = np.arange(len(self.radii)), ive(0, outer)
        at_knots = kve(0, alpha * self._knots)
        between = at_knots.real @ self._interpolation + 1j * (at_knots.imag @ self._interpolation)
        between *= np.exp(outer.real[:, first] + outer.real[:, second] - alpha * self._distances)
        rings = np.empty((len(rates), len(site), len(site)), complex)
        rings[:, first, second] = rings[:, second, first] = between * i0[:, first] * i0[:, second]
        rings[:, site, site] = i0 * kve(0, outer) * np.exp(-1j * outer.imag)

        # What a patch takes from its edge, beyond what the same disc of matrix would.
        uptake = diffusion.preferences[1] * self._areas * rates[:, None] * escape[:, 0]
        uptake -= 2 * np.pi * matrix * outer * ive(1, outer) / i0
        balance = rings * uptake[:, None, :]
        balance[:, site, site] += 2 * np.pi * matrix
        return np.linalg.solve(balance, rings), escape, rings

    def _before_edge(self, diffusion: Diffusion, rates: np.ndarray) -> np.ndarray:
        """Transforms (rate, shape, shape, patch) for animals that have yet to reach the edge."""
        decay = diffusion.coefficients[1] * (_ZEROS[:, None] / self.radii) ** 2
        overlap = _OVERLAPS[:, None] * _OVERLAPS
        return overlap @ (1 / (rates[:, None, None, None] + decay))

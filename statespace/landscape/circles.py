r"""Lifetime movement among circular patches, and its derivatives.

An animal diffuses with coefficient D₁ in the matrix and D₂ in patches, dies at rate m, and is k
times denser just inside a patch's edge than just outside. Around well-separated circles the
solution is a sum of Bessel functions, one for each patch. With z = r√(m/D₁), x = r√(m/D₂):

.. math::

    h = k (D_2/D_1)\, x I_1(x)/I_0(x), \quad u = h K_0(z) + z K_1(z), \quad v = h I_0(z) - z I_1(z)

    B = (\operatorname{diag}(u/v) + C)^{-1}, \quad C_{ij} = K_0(d_{ij}\sqrt{m/D_1}), \quad C_{ii}=0

    s_i = I_0(z_i) - B_{ii}/v_i, \quad T_i = h_i s_i/(m v_i), \quad R_{ji} = -B_{ji}/(v_j s_i)

Each network is solved alone, so cost and memory grow with the number of networks.

See Ovaskainen & Cornell (2003), "Biased movement at a boundary and conditional occupancy times for
diffusion processes", Journal of Applied Probability 40. A name ``by_x`` is the derivative of a log
likelihood with respect to x.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numba import njit
from scipy import sparse, special

from statespace.landscape.bessel import K0_TABLE, tabulated_k0

_BLOCK = 16


class Networks(NamedTuple):
    """Which patches belong together, in the form that compiled loops take.

    Network g holds the patches ``members[starts[g]:starts[g + 1]]``. Anything defined on its
    pairs is a square matrix in that order, stored flat at ``pairs[g]:pairs[g + 1]``.
    """

    members: np.ndarray
    starts: np.ndarray
    pairs: np.ndarray

    @classmethod
    def from_labels(cls, labels: np.ndarray) -> "Networks":
        """Group patches that have the same label."""
        _, group, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        return cls(
            np.argsort(group, kind="stable"),
            np.concatenate([[0], np.cumsum(sizes)]),
            np.concatenate([[0], np.cumsum(sizes**2)]),
        )

    def groups(self) -> list[np.ndarray]:
        """The patches of each network."""
        return np.split(self.members, self.starts[1:-1])


class Circles:
    """A landscape of circular patches.

    The solution does not hold for circles that overlap, so those are taken just to touch.

    Parameters
    ----------
    x, y, radius : array_like
        Centres and radii, in metres.
    network : array_like, optional
        A label for each patch. Animals move only within a network. By default there is one.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, radius: np.ndarray, network: np.ndarray | None = None
    ) -> None:
        self.x, self.y, self.radius = (np.asarray(a, dtype=float) for a in (x, y, radius))
        self.networks = Networks.from_labels(np.zeros(len(self.x)) if network is None else network)
        centres = self.x + 1j * self.y
        blocks = [
            np.maximum(abs(centres[g, None] - centres[g]), self.radius[g, None] + self.radius[g])
            for g in self.networks.groups()
        ]
        blocks = [block.ravel() for block in blocks]
        self.log_distance = np.log(np.maximum(np.concatenate(blocks), 1e-9))

    def solve(
        self,
        diffusion_matrix: float,
        diffusion_patch: float,
        mortality: float,
        log_edge_preference: np.ndarray | float,
    ) -> "Flow":
        """Find where animals spend their lives.

        Parameters
        ----------
        diffusion_matrix, diffusion_patch : float
            D₁ and D₂, in m²/day.
        mortality : float
            m, in 1/day.
        log_edge_preference : array_like
            log k, for each patch.
        """
        return Flow(self, diffusion_matrix, diffusion_patch, mortality, log_edge_preference)


class Flow:
    """The solution of `Circles.solve`.

    Attributes
    ----------
    residence : ndarray
        T: the days that an animal at a patch's edge will spend in that patch during its life.
    visits : ndarray
        R: the chance that an animal at the edge of j ever visits i, at [j, i] of each network's
        block (see `Networks`), with zeros on the diagonal. It is held within [0, 1], which the
        formula can leave where circles nearly touch.
    rates : tuple of float
        D₁, D₂ and m.
    inverse, v, stay : ndarray
        B (by network, as `visits`), v and s of the module's formulae.
    """

    def __init__(
        self,
        circles: Circles,
        matrix: float,
        patch: float,
        mortality: float,
        log_k: np.ndarray | float,
    ) -> None:
        self.circles = circles
        self.rates = matrix, patch, mortality
        decay = np.sqrt(mortality / matrix)
        z, x = decay * circles.radius, np.sqrt(mortality / patch) * circles.radius
        ratio = special.i1e(x) / special.i0e(x)
        self._h = h = np.exp(log_k) * (patch / matrix) * x * ratio
        self._h_by_log_x = x * (1 / ratio - ratio)
        i0, k0, zi1, zk1 = special.i0(z), special.k0(z), z * special.i1(z), z * special.k1(z)
        self._bessel = z, i0, k0, zi1, zk1
        self._u, self.v = h * k0 + zk1, h * i0 - zi1
        self.inverse, self._slope, self.stay, self.visits = _solve_networks(
            circles.networks, circles.log_distance, np.log(decay), self._u, self.v, i0, K0_TABLE
        )
        self.residence = h * self.stay / (mortality * self.v)

    def visit_matrix(self) -> sparse.csr_array:
        """R as a sparse matrix [from, to], in the patches' own order."""
        return as_sparse(*self.circles.networks, self.visits)

    @cached_property
    def openness(self) -> np.ndarray:
        """How freely animals leave each patch for afar, and come to it from afar: (2, patch).

        They are Σᵢ Bⱼᵢ over v and over s, which count what the rest of the network intercepts.
        """
        intercepted = _times_visits(self.circles.networks, self.visits, self.stay)
        leaving = np.maximum(self._bessel[1] - self.stay - intercepted, 0.0)
        return np.array([leaving, leaving * self.v / self.stay])

    def pullback(
        self, by_residence: np.ndarray, by_visits: np.ndarray, by_openness: np.ndarray | None = None
    ) -> tuple[float, float, float, np.ndarray]:
        """Carry a gradient back to the arguments of `solve`. `by_openness` alters `by_visits`."""
        (matrix, patch, mortality), (z, i0, k0, zi1, zk1) = self.rates, self._bessel
        h, u, v = self._h, self._u, self.v
        by_log_t = by_residence * self.residence
        by_stay = by_log_t / self.stay
        by_v, by_leaving = -by_log_t / v, np.zeros(len(v))
        if by_openness is not None:
            leaving, entering = self.openness
            by_leaving = (by_openness[0] + by_openness[1] * v / self.stay) * (leaving > 0)
            by_v += by_openness[1] * entering / v
            by_stay -= by_openness[1] * entering / self.stay + by_leaving
            _reverse_times_visits(
                self.circles.networks, self.visits, self.stay, -by_leaving, by_visits, by_stay
            )
        by_diagonal, by_log_decay = _pull_back_networks(
            self.circles.networks,
            (self.inverse, self._slope, self.stay, self.visits, v),
            by_visits,
            by_stay,
            by_v,
        )
        by_u = by_diagonal / v
        by_v -= by_u * u / v
        by_log_h = by_log_t + h * (by_u * k0 + by_v * i0)
        by_log_z = (by_stay + by_leaving) * zi1 + by_v * (h * zi1 - z * z * i0)
        by_log_z -= by_u * (h * zk1 + z * z * k0)
        outside = 0.5 * (by_log_decay + by_log_z.sum())
        inside = 0.5 * by_log_h.dot(self._h_by_log_x)
        contrast = by_log_h.sum()
        return (
            (-outside - contrast) / matrix,
            (contrast - inside) / patch,
            (outside + inside - by_log_t.sum()) / mortality,
            by_log_h,
        )


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def _invert(matrix: np.ndarray) -> None:
    """Invert in place by block Gauss-Jordan elimination, much faster than LAPACK at this size.

    No pivoting is needed: the system is positive definite, but for patches that animals avoid,
    whose negative diagonal entries dominate their rows.
    """
    n = len(matrix)
    update = np.empty((n if n > _BLOCK else 0, n))
    for low in range(0, n, _BLOCK):
        high = min(low + _BLOCK, n)
        pivot_row = np.empty(n)
        for k in range(low, high):
            scale, matrix[k, k] = 1 / matrix[k, k], 1.0
            for i in range(n):
                pivot_row[i] = matrix[k, i] * scale
            for j in range(low, high):
                factor, matrix[j, k] = matrix[j, k], 0.0
                for i in range(n):
                    matrix[j, i] -= factor * pivot_row[i]
            for i in range(n):
                matrix[k, i] = pivot_row[i]
        if n > _BLOCK:
            factors = np.zeros((n, high - low))
            for j in range(n):
                for k in range(high - low if j < low or j >= high else 0):
                    factors[j, k], matrix[j, low + k] = matrix[j, low + k], 0.0
            np.dot(factors, matrix[low:high], update)
            for j in range(n):
                for i in range(n):
                    matrix[j, i] -= update[j, i]


@njit(cache=True, error_model="numpy")
def _solve_networks(
    networks: Networks,
    log_distance: np.ndarray,
    log_decay: float,
    u: np.ndarray,
    v: np.ndarray,
    i0: np.ndarray,
    table: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """B, the derivative of C for log √(m/D₁), s and R."""
    size = len(log_distance)
    inverses, slopes, visits = np.empty(size), np.empty(size), np.empty(size)
    stay = np.empty(len(u))
    for g in range(len(networks.starts) - 1):
        patches = networks.members[networks.starts[g] : networks.starts[g + 1]]
        n, first, last = len(patches), networks.pairs[g], networks.pairs[g + 1]
        distance, slope = log_distance[first:last].reshape(n, n), slopes[first:last].reshape(n, n)
        inverse, visit = inverses[first:last].reshape(n, n), visits[first:last].reshape(n, n)
        for j in range(n):
            inverse[j, j] = u[patches[j]] / v[patches[j]]
            for i in range(j):
                inverse[j, i], slope[j, i] = tabulated_k0(distance[j, i] + log_decay, table)
                inverse[i, j] = inverse[j, i]
        _invert(inverse)
        arrival = np.empty(n)
        for i in range(n):
            stay[patches[i]] = i0[patches[i]] - inverse[i, i] / v[patches[i]]
            arrival[i] = 1 / stay[patches[i]]
        for j in range(n):
            departure = -1 / v[patches[j]]
            for i in range(n):
                chance = departure * inverse[j, i] * arrival[i]
                visit[j, i] = min(chance, 1.0) if chance > 0.0 else 0.0
            visit[j, j] = 0.0
    return inverses, slopes, stay, visits


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def _pull_back_networks(
    networks: Networks,
    solution: tuple[np.ndarray, ...],
    by_visits: np.ndarray,
    by_stay: np.ndarray,
    by_v: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Gradients for the system's diagonal and for log √(m/D₁). Adds to `by_stay` and `by_v`."""
    inverses, slopes, stay, visits, v = solution
    by_diagonal, by_log_decay = np.empty(len(v)), 0.0
    for g in range(len(networks.starts) - 1):
        patches = networks.members[networks.starts[g] : networks.starts[g + 1]]
        n, first, last = len(patches), networks.pairs[g], networks.pairs[g + 1]
        inverse, slope = inverses[first:last].reshape(n, n), slopes[first:last].reshape(n, n)
        visit, by_visit = visits[first:last].reshape(n, n), by_visits[first:last].reshape(n, n)
        arrival, by_log_arrival = 1 / stay[patches], np.zeros(n)
        by_inverse = np.empty((n, n))
        for j in range(n):
            departure, by_log_departure = -1 / v[patches[j]], 0.0
            for i in range(n):
                by_value = by_visit[j, i] if (visit[j, i] > 0.0) & (visit[j, i] < 1.0) else 0.0
                by_inverse[j, i] = by_value * departure * arrival[i]
                by_log_departure += by_value * visit[j, i]
                by_log_arrival[i] += by_value * visit[j, i]
            by_v[patches[j]] += by_log_departure * departure
        for i, patch in enumerate(patches):
            by_stay[patch] -= by_log_arrival[i] * arrival[i]
            by_inverse[i, i] = -by_stay[patch] / v[patch]
            by_v[patch] += by_stay[patch] * inverse[i, i] / v[patch] ** 2
        by_system = inverse @ by_inverse @ inverse  # but for its sign
        for j in range(n):
            by_diagonal[patches[j]] = -by_system[j, j]
            for i in range(j):
                by_log_decay -= (by_system[j, i] + by_system[i, j]) * slope[j, i]
    return by_diagonal, by_log_decay


@njit(cache=True, fastmath={"reassoc", "contract"})
def _times_visits(networks: Networks, visits: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σᵢ Rⱼᵢ × values[i], for each patch j."""
    members, starts, pairs = networks
    product, ordered = np.empty(len(values)), values[members]
    for g in range(len(starts) - 1):
        n, own = starts[g + 1] - starts[g], ordered[starts[g] :]
        for j in range(n):
            row, total = visits[pairs[g] + j * n :], 0.0
            for i in range(n):
                total += row[i] * own[i]
            product[members[starts[g] + j]] = total
    return product


@njit(cache=True, fastmath={"contract"})
def _reverse_times_visits(
    networks: Networks,
    visits: np.ndarray,
    values: np.ndarray,
    by_product: np.ndarray,
    by_visits: np.ndarray,
    by_values: np.ndarray,
) -> None:
    members, starts, pairs = networks
    ordered, by_ordered = values[members], np.zeros(len(values))
    for g in range(len(starts) - 1):
        n, own, by_own = starts[g + 1] - starts[g], ordered[starts[g] :], by_ordered[starts[g] :]
        for j in range(n):
            row, by_row = visits[pairs[g] + j * n :], by_visits[pairs[g] + j * n :]
            by_total = by_product[members[starts[g] + j]]
            for i in range(n):
                by_row[i] += by_total * own[i]
                by_own[i] += by_total * row[i]
    for place, patch in enumerate(members):
        by_values[patch] += by_ordered[place]


def as_sparse(
    members: np.ndarray, starts: np.ndarray, pairs: np.ndarray, blocks: np.ndarray
) -> sparse.csr_array:
    """One matrix over all patches, from the flat block of each network g, at ``pairs[g]``."""
    return sparse.csr_array(_by_rows(members, starts, pairs, blocks), shape=(len(members),) * 2)


@njit(cache=True)
def _by_rows(
    members: np.ndarray, starts: np.ndarray, pairs: np.ndarray, blocks: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat blocks as the values, columns and row starts of a CSR matrix."""
    rows = np.zeros(len(members) + 1, np.int64)
    for g in range(len(starts) - 1):
        for patch in members[starts[g] : starts[g + 1]]:
            rows[patch + 1] = starts[g + 1] - starts[g]
    rows = np.cumsum(rows)
    values, columns = np.empty(rows[-1]), np.empty(rows[-1], np.int64)
    for g in range(len(starts) - 1):
        n = starts[g + 1] - starts[g]
        for j in range(n):
            row = rows[members[starts[g] + j]]
            for i in range(n):
                values[row + i] = blocks[pairs[g] + j * n + i]
                columns[row + i] = members[starts[g] + i]
    return values, columns, rows

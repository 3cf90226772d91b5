"""Speed through a habitat that varies along the direction of spread.

`periodic_speed` is exact for any period. The other results, from Chapter 4 of Ramanantoanina
(2014), are for patches much smaller than the dispersal distance, where only the shares of the
kinds of habitat matter. All are in length a generation: 0 where the population cannot grow, and
infinite under a fat-tailed kernel.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from statespace.errors import InputError
from statespace.models.arguments import check_range
from statespace.models.spread.theory.habitat import Conditions, Habitat, tabulate
from statespace.models.spread.theory.kernels import DispersalKernel
from statespace.models.spread.theory.speeds import slowest_wave

_MOST_CELLS_IN_A_PERIOD = 500


class SpeedBounds(NamedTuple):
    """Speeds through a fine-grained habitat.

    Attributes
    ----------
    speed : float
        The exact limit as the patches shrink.
    lower, upper : float
        Bounds on that limit (the thesis's Eq. 4.3.7). Large patches can take the speed outside.
    approximate_lower, approximate_upper : float
        Closed-form approximations to the bounds (Eq. 4.3.12). They keep only the kernel's
        variance, and are not themselves bounds.
    approximation_valid : bool
        Whether the averaged growth rates lie between 1 and e, as the approximations require.
    """

    speed: float
    lower: float
    upper: float
    approximate_lower: float
    approximate_upper: float
    approximation_valid: bool


class _Sites:
    """Kinds of site, each with its share of the habitat and its offspring that go and stay."""

    def __init__(self, kernel: DispersalKernel, maps: dict[str, np.ndarray], share: np.ndarray):
        present = share > 0
        maps = {name: np.broadcast_to(value, share.shape)[present] for name, value in maps.items()}
        self.kernel, self.share = kernel, share[present]
        self.stretch = np.ones_like(self.share)
        if "variance" in maps:
            self.kernel, self.stretch = kernel.with_variance(1.0), np.sqrt(maps["variance"])
        self.going = maps["growth_rate"] * maps["dispersal_probability"] * (self.stretch > 0)
        self.staying = maps["growth_rate"] - self.going
        self.stretch[self.going == 0] = 0  # an unused kernel must not limit the decay rate

    @classmethod
    def of(cls, kernel: DispersalKernel, habitat: Habitat) -> "_Sites":
        maps = habitat.conditions.given()
        cells = np.stack([np.broadcast_to(v, habitat.shape).ravel() for v in maps.values()])
        kinds, counts = np.unique(cells, axis=1, return_counts=True)
        return cls(kernel, dict(zip(maps, kinds, strict=True)), counts / counts.sum())

    def dispersers(self, decay: float) -> np.ndarray:
        """Each kind's part in the spatial mean of M(λ) d R."""
        if decay == 0:
            return self.share * self.going
        return self.share * self.going * np.exp(self.kernel.log_generating(decay * self.stretch))

    def speed(self, growth: Callable[[float], float]) -> float:
        """The speed, given the factor by which a profile exp(−λx) grows in a generation."""
        if not self.going.any() or growth(0.0) <= 1:
            return 0.0
        widest = self.kernel.stretched(self.stretch.max())
        return slowest_wave(lambda decay: math.log(growth(decay)), widest)[0]

    def fine_grained_growth(self, decay: float) -> float:
        """The ρ at which the mean of M d R / (ρ − (1 − d) R) is 1."""
        moving = self.dispersers(decay)
        total = moving.sum()
        with np.errstate(over="ignore"):  # where next to none move, an infinite gap is the limit
            gap = (self.staying.max() - self.staying) / total

        def excess(above: float) -> float:
            return (moving / total / (above + gap)).sum() - 1

        # Those who never leave the best site may outgrow the rest, and then there is no root.
        above = optimize.brentq(excess, 1e-14, 2) if excess(1e-14) > 0 else 0.0
        return self.staying.max() + above * total

    def approximate_speed(self, staying: float) -> float:
        growth = self.share @ self.going + staying
        if growth <= 1 or not self.going.any():
            return 0.0
        spread = 2 * self.kernel.variance * (self.share * self.going) @ self.stretch**2
        return math.sqrt(spread * math.log(growth) / growth)


def speed_bounds(habitat: Habitat, kernel: DispersalKernel) -> SpeedBounds:
    """The speed if `habitat` were finely mixed, with its bounds and their approximations."""
    sites = _Sites.of(kernel, habitat)
    least, most = sites.staying.min(), sites.staying.max()
    going = sites.share @ sites.going
    return SpeedBounds(
        sites.speed(sites.fine_grained_growth),
        sites.speed(lambda decay: sites.dispersers(decay).sum() + least),
        sites.speed(lambda decay: sites.dispersers(decay).sum() + most),
        sites.approximate_speed(least),
        sites.approximate_speed(most),
        bool(kernel.decay_limit > 0 and going + least >= 1 and going + most <= math.e + 1e-12),
    )


def mixed_speed(good: Conditions, poor: Conditions, kernel: DispersalKernel, share: float) -> float:
    """The exact speed through a fine mixture of two habitats, of which `share` is good."""
    sites = _Sites(kernel, tabulate(good, poor), np.array([share, 1 - share]))
    return sites.speed(sites.fine_grained_growth)


def best_share(
    good: Conditions, poor: Conditions, kernel: DispersalKernel, approximate: bool = False
) -> tuple[float, float]:
    """The share of good habitat, to 0.01, at which a fine-grained habitat is crossed fastest.

    Parameters
    ----------
    good, poor : Conditions
    kernel : DispersalKernel
    approximate : bool
        Maximise the thesis's approximate lower bound (Eq. 4.3.14) and not the exact speed.

    Returns
    -------
    share, speed : float
        The share is NaN if there is no spread at any.
    """
    if kernel.decay_limit == 0:
        raise InputError("Under a fat-tailed kernel spread accelerates, so no share is fastest.")
    maps, shares = tabulate(good, poor), np.linspace(0, 1, 101)
    if approximate:
        mixes = [_Sites(kernel, maps, np.array([share, 1 - share])) for share in shares]
        least = mixes[50].staying.min()  # the thesis takes it over both kinds even if one is absent
        speeds = [sites.approximate_speed(least) for sites in mixes]
    else:
        speeds = [mixed_speed(good, poor, kernel, share) for share in shares]
    return float(shares[np.argmax(speeds)]) if max(speeds) > 0 else math.nan, max(speeds)


def periodic_speed(habitat: Habitat, kernel: DispersalKernel, period: float) -> float:
    """The asymptotic speed along a line whose conditions repeat every `period` (length).

    It comes from the leading eigenvalue of one generation acting on exp(−λx) times a periodic
    profile, on the habitat's own cells.
    """
    check_range("period", period, habitat.cell, habitat.cell * _MOST_CELLS_IN_A_PERIOD)
    cells = round(period / habitat.cell)
    maps = {k: np.broadcast_to(v, habitat.shape) for k, v in habitat.conditions.given().items()}
    if (
        len(habitat.shape) != 1
        or habitat.shape[0] < cells
        or not all(np.allclose(value[cells:], value[:-cells]) for value in maps.values())
    ):
        raise InputError(f"The habitat must be a line whose cells repeat every {period:g}.")
    sites = _Sites(kernel, {k: v[:cells] for k, v in maps.items()}, np.full(cells, 1 / cells))
    if not sites.going.any():
        return 0.0

    # Steps out to where even a kernel tilted close to its decay limit has died away.
    widest = sites.kernel.stretched(sites.stretch.max())
    reach = 60 * widest.width + (200 / widest.decay_limit if widest.decay_limit else 0)
    laps = math.ceil(reach / period)
    step = np.arange(-laps * cells, laps * cells) * habitat.cell
    stretch = np.where(sites.stretch > 0, sites.stretch, 1)
    near, far = (
        sites.kernel.tail(np.divide.outer(np.abs(np.abs(step) + side * habitat.cell), stretch))
        for side in (-0.5, 0.5)
    )
    chance = np.where(step[:, None] == 0, 1 - 2 * far, near - far)
    with np.errstate(divide="ignore"):
        log_offspring = np.log(chance * sites.going)
    source = np.arange(cells)

    def growth(decay: float) -> float:
        by_offset = np.exp(log_offspring + decay * step[:, None]).reshape(-1, cells, cells).sum(0)
        matrix = by_offset[(source[:, None] - source) % cells, source] + np.diag(sites.staying)
        return float(np.linalg.eigvals(matrix).real.max())

    return sites.speed(growth)

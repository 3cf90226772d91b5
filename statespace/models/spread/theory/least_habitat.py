"""The least share of good habitat that allows an invasion (Ramanantoanina 2014, Section 2.3)."""

import math

import numpy as np
import xarray as xr
from scipy import optimize

from statespace.errors import InputError
from statespace.models.arguments import check_positive
from statespace.models.spread.theory.habitat import Conditions, tabulate
from statespace.models.spread.theory.habitat_speeds import mixed_speed
from statespace.models.spread.theory.kernels import DispersalKernel, named_kernel

_CELLS_IN_HALF_A_STRIPE = 30
_LAPS = 4  # periods to either side. Those who go further settle evenly over a period.


def least_share(
    good: Conditions, poor: Conditions, kernel: DispersalKernel, period: float | None = None
) -> float:
    """The share of good habitat above which a sparse population grows and spreads.

    Parameters
    ----------
    good, poor : Conditions
    kernel : DispersalKernel
    period : float, optional
        The width of a good and a poor stripe together, in the kernel's unit. By default the two
        are finely mixed. If all disperse, the share is then (1 − R₂) / (R₁ − R₂).

    Returns
    -------
    float
        0 if any share will do. NaN if none will, as when none leave the habitat in which they grow.
    """
    kinds = tabulate(good, poor)
    rate, variance = kinds["growth_rate"], kinds.get("variance", np.full(2, kernel.variance))
    going = rate * kinds["dispersal_probability"] * (variance > 0)
    staying = rate - going
    if rate[1] > rate[0]:
        raise InputError("The poor habitat's growth rate is above the good one's. Swap them.")
    if period is not None:
        check_positive("period", period)
    sources = (rate > 1) & (going > 0)
    if sources[1] or (sources[0] and (staying[0] >= 1 or staying[1] > 1)):
        return 0.0
    if not sources[0]:
        return math.nan
    # The dispersers that one settler gives rise to, through all its descendants who stay.
    output = np.divide(going, 1 - staying, out=np.zeros(2), where=going > 0)
    finely_mixed = max(float((1 - output[1]) / (output[0] - output[1])), 0.0)
    if period is None or finely_mixed < 1e-9:
        return finely_mixed
    kernels = [kernel, kernel]
    if "variance" in kinds:
        kernels = [kernel.with_variance(v) if v else kernel for v in variance]
    return optimize.brentq(
        lambda share: _gain_in_stripes(share, period, output, kernels) - 1,
        0,
        1,
        xtol=1e-9,
        rtol=1e-5,
    )


def _gain_in_stripes(
    share: float, period: float, output: np.ndarray, kernels: list[DispersalKernel]
) -> float:
    """The factor by which settlers multiply, from the middle of a good stripe to that of a poor."""
    # The cells shrink towards the border, where the density changes fastest.
    graded = np.linspace(0, 1, _CELLS_IN_HALF_A_STRIPE + 1) ** 3
    border = share * period / 2
    halves = border * (1 - graded[::-1]), border + (period / 2 - border) * graded
    centres = np.concatenate([(edges[1:] + edges[:-1]) / 2 for edges in halves])
    laps = period * np.arange(-_LAPS, _LAPS + 1)
    images = np.concatenate([laps + centres[:, None], laps - centres[:, None]], axis=1)
    columns = []
    for edges, kernel, sent in zip(halves, kernels, output, strict=True):
        offset = edges - images[..., None]
        tail = kernel.tail(abs(offset))
        chance = np.diff(np.where(offset > 0, 1 - tail, tail)).sum(axis=1)
        reach = (_LAPS + 0.5) * period
        further = kernel.tail(reach - centres) + kernel.tail(reach + centres)
        columns.append(sent * (chance + np.outer(further, np.diff(edges)) / (period / 2)))
    return float(np.linalg.eigvals(np.hstack(columns)).real.max())


def least_habitat(
    growth_rate: float,
    variance: float,
    poor_growth_rate: float = 0.0,
    poor_variance: float | None = None,
    dispersal_probability: float = 1.0,
    poor_dispersal_probability: float | None = None,
    kernel: str = "gaussian",
    period: float | None = None,
) -> xr.Dataset:
    """`least_share` for fine and for coarse habitat, and the speed at each share.

    Parameters
    ----------
    growth_rate, variance, dispersal_probability : float
        R, σ² (km²) and d in good habitat.
    poor_growth_rate, poor_variance, poor_dispersal_probability : float
        The same in poor habitat, where by default nothing breeds and dispersal is as in the good.
    kernel : {"gaussian", "laplace", "fat-tailed"}
    period : float, optional
        Of stripes (km), for which the share is also wanted.

    Returns
    -------
    xarray.Dataset
        ``least_share`` and, by ``share``, the ``speed`` (km a generation), both for finely mixed
        habitat; ``in_stripes`` by ``period`` (km); and for a given period, ``at_period``.
    """
    shape = named_kernel(kernel, variance)
    good = Conditions(growth_rate, variance, dispersal_probability)
    poor = Conditions(
        poor_growth_rate,
        variance if poor_variance is None else poor_variance,
        dispersal_probability if poor_dispersal_probability is None else poor_dispersal_probability,
    )
    shares, periods = np.linspace(0, 1, 201), shape.width * np.geomspace(0.5, 100, 20)
    results = xr.Dataset(
        {
            "least_share": least_share(good, poor, shape),
            "speed": ("share", [mixed_speed(good, poor, shape, share) for share in shares]),
            "in_stripes": ("period", [least_share(good, poor, shape, p) for p in periods]),
        },
        {"share": shares, "period": periods},
    )
    if period is not None:
        results["at_period"] = least_share(good, poor, shape, period)
    return results

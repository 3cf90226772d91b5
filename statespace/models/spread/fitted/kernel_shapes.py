"""The dispersal kernels that can be fitted: their parameters, and the distances that they give.

They are those of `statespace.models.spread.theory.kernels`, written for arrays of parameter values.
Each is a Gaussian whose variance is σ² times a random factor.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Literal

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick

from statespace.models.contract import Parameter
from statespace.models.spread.fitted.base import centred

Shape = Literal["gaussian", "laplace", "fat-tailed"]

_VARIANCE = Parameter(
    "variance", "σ²", "km²", "variance of dispersal along one axis", "LogNormal(0, 4)", 4.0,
    "positive",
)  # fmt: skip
# A fat tail may have no variance.
_CORE_VARIANCE = Parameter(
    "core_variance", "σ²", "km²", "squared scale of the kernel's core", "LogNormal(0, 4)", 2.0,
    "positive",
)  # fmt: skip
_DEGREES = Parameter(
    "degrees", "ν", "none", "degrees of freedom: the fewer, the fatter the tail",
    "LogNormal(1.4, 0.8)", 4.0, "positive",
)  # fmt: skip
_LOG_STEP = 0.4  # of the trapezoid rule over the log of the factor, whose error is under 1e-8


def kernel_parameters(shape: Shape, scale: float | None = None) -> tuple[Parameter, ...]:
    """σ², with a prior about the square of `scale` (km), and a fat tail's degrees of freedom."""
    width, *others = (_CORE_VARIANCE, _DEGREES) if shape == "fat-tailed" else (_VARIANCE,)
    return (centred(width, scale**2 if scale else None, 3), *others)


def kernel_values(shape: Shape, values: Mapping) -> tuple[np.ndarray, np.ndarray]:
    """σ² and the degrees of freedom among `values`. Thin tails have, and need, none."""
    if shape == "fat-tailed":
        return np.asarray(values["core_variance"]), np.asarray(values["degrees"])
    return np.asarray(values["variance"]), np.full(np.shape(values["variance"]), np.inf)


def log_beyond(shape: Shape, dimensions: int, z: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The log of the chance of settling more than `z` times σ away."""
    if shape == "gaussian":
        return -0.5 * z**2 if dimensions == 2 else math.log(2) + scipy.special.log_ndtr(-z)
    if shape == "laplace":
        if dimensions == 1:
            return -math.sqrt(2) * z
        inside = np.clip(math.sqrt(2) * z, 1e-100, 1e100)
        return np.log(inside * scipy.special.k1e(inside)) - math.sqrt(2) * z
    if dimensions == 2:
        return -degrees / 2 * np.log1p(z**2 / degrees)
    with np.errstate(divide="ignore"):
        return np.log(2 * scipy.special.stdtr(degrees, -z))


def log_density(shape: Shape, dimensions: int, z: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The log density of the distance moved, in any direction, at `z` times σ."""
    if shape == "gaussian":
        return -0.5 * z**2 + (np.log(z) if dimensions == 2 else 0.5 * math.log(2 / math.pi))
    if shape == "laplace":
        ring = 2 * z * scipy.special.k0e(math.sqrt(2) * z) if dimensions == 2 else math.sqrt(2)
        return np.log(ring) - math.sqrt(2) * z
    fall = -(degrees + dimensions) / 2 * np.log1p(z**2 / degrees)
    if dimensions == 2:
        return np.log(z) + fall
    return 0.5 * np.log(4 / degrees) - scipy.special.betaln(0.5, degrees / 2) + fall


def exceeded_by(
    shape: Shape, dimensions: int, share: np.ndarray | float, degrees: np.ndarray
) -> np.ndarray:
    """The distance, in multiples of σ, beyond which this `share` settles."""
    log_share = np.log(share) + np.zeros(np.shape(degrees))
    low, high = np.full_like(log_share, -20), np.full_like(log_share, 40)
    for _ in range(32):
        middle = (low + high) / 2
        further = log_beyond(shape, dimensions, np.exp(middle), degrees) > log_share
        low, high = np.where(further, middle, low), np.where(further, high, middle)
    return np.exp(middle)


def gaussian_parts(shape: Shape, degrees: float) -> tuple[np.ndarray, np.ndarray]:
    """Shares, and variances in multiples of σ², of Gaussians that add up to the kernel.

    The widest parts of a very fat tail, which leave any map, are missing from the shares.
    """
    if shape == "gaussian":
        return np.ones(1), np.ones(1)
    # A Laplace kernel's factor, and the inverse of a t's, have gamma distributions of mean 1.
    order = 1.0 if shape == "laplace" else min(max(degrees / 2, 1e-3), 1e6)
    root = math.sqrt(order)
    step = _LOG_STEP / max(1.0, root / 1.5)
    ends = -min(20, 25 / order + 7 / root), math.log1p(7 / root + 20 / order)
    logs = step * np.arange(math.floor(ends[0] / step), math.ceil(ends[1] / step))
    log_shares = order * (math.log(order) + logs - np.exp(logs)) - math.lgamma(order)
    return step * np.exp(log_shares), np.exp(logs if shape == "laplace" else -logs)

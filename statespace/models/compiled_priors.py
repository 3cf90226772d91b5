"""Priors for compiled posteriors, which sample without a PyMC graph and so compile only once.

A parameter is sampled as a number ``q`` that may take any real value, through the same transform
as in PyMC. Its prior is a row of numbers, from `prior_row`.
"""

import math

import numpy as np
from numba import njit
from scipy.special import logit

from statespace.models.priors import BOUNDS, Prior

#: The priors that `log_prior` knows, by position. A model with another is sampled on its graph.
COMPILED_PRIORS = (
    "Normal", "StudentT", "Uniform", "LogNormal", "HalfNormal", "Exponential", "Gamma", "Beta",
    "LogitNormal", "Fixed",
)  # fmt: skip
_NORMAL, _STUDENT_T, _UNIFORM, _LOG_NORMAL, _HALF_NORMAL = range(5)
_EXPONENTIAL, _GAMMA, _BETA, _LOGIT_NORMAL = range(5, 9)


def prior_row(prior: Prior) -> list[float]:
    """The family, three arguments, and the lower and upper bounds."""
    arguments = (*prior.arguments, 0.0, 0.0)[:3]
    return [COMPILED_PRIORS.index(prior.family), *arguments, *prior.bounds]


def unconstrained(value: float, lower: float, upper: float) -> float:
    """The inverse of `constrained`. A value out of bounds is first moved inside them."""
    if math.isfinite(upper):
        return float(logit(np.clip((value - lower) / (upper - lower), 0.05, 0.95)))
    return value if math.isinf(lower) else math.log(value if value > 0 else 0.1)


@njit(cache=True, error_model="numpy")
def constrained(q: float, lower: float, upper: float) -> tuple[float, float]:
    """A value within the bounds, and its derivative by `q`."""
    if math.isfinite(upper):
        share = 1 / (1 + math.exp(-q))
        return lower + (upper - lower) * share, (upper - lower) * share / (1 + math.exp(q))
    return (q, 1.0) if math.isinf(lower) else (math.exp(q), math.exp(q))


@njit(cache=True, error_model="numpy")
def log_prior(q: float, prior: np.ndarray) -> float:
    """The prior density of `q`, up to a constant."""
    family, a, b, c, lower, upper = prior
    v, slope = constrained(q, lower, upper)
    density = 0.0  # which is all there is to _UNIFORM
    if family == _NORMAL:
        density = -0.5 * ((v - a) / b) ** 2
    elif family == _STUDENT_T:
        density = -(a + 1) / 2 * math.log1p(((v - b) / c) ** 2 / a)
    elif family == _LOG_NORMAL:
        density = -0.5 * ((math.log(v) - a) / b) ** 2 - math.log(v)
    elif family == _HALF_NORMAL:
        density = -0.5 * (v / a) ** 2
    elif family == _EXPONENTIAL:
        density = -a * v
    elif family == _GAMMA:
        density = (a - 1) * math.log(v) - b * v
    elif family == _BETA:
        density = (a - 1) * math.log(v) + (b - 1) * math.log1p(-v)
    elif family == _LOGIT_NORMAL:
        density = -0.5 * ((math.log(v / (1 - v)) - a) / b) ** 2 - math.log(v * (1 - v))
    return density + math.log(slope)


@njit(cache=True, error_model="numpy")
def log_prior_slope(q: float, prior: np.ndarray) -> float:
    """The derivative of `log_prior`."""
    return (log_prior(q + 1e-5, prior) - log_prior(q - 1e-5, prior)) / 2e-5


def is_whole(prior: Prior) -> bool:
    """Whether a prior is compiled, and no part of it is cut off, as `mode_and_constant` needs."""
    if prior.family not in COMPILED_PRIORS:
        return False
    return prior.family in ("Fixed", "Uniform") or prior.bounds == BOUNDS[prior.own_support]


def mode_and_constant(prior: Prior) -> tuple[float, float]:
    """The likeliest ``q``, and what `log_prior` lacks of being a density."""
    a, b, c = (*prior.arguments, 0.0, 0.0)[:3]
    half_log_tau = math.log(math.tau) / 2
    match prior.family:
        case "Normal" | "LogNormal" | "LogitNormal":
            return a, -math.log(b) - half_log_tau
        case "StudentT":
            peak = math.lgamma((a + 1) / 2) - math.lgamma(a / 2)
            return b, peak - math.log(c * math.sqrt(a * math.pi))
        case "Uniform":
            return 0.0, -math.log(b - a)
        case "HalfNormal":
            return math.log(a), math.log(2 / a) - half_log_tau
        case "Exponential":
            return -math.log(a), math.log(a)
        case "Gamma":
            return math.log(a / b), a * math.log(b) - math.lgamma(a)
        case "Beta":
            return math.log(a / b), math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b)
    raise ValueError(f"{prior} has no density.")

"""Which estimates owe more to their priors than to the data.

Two things are looked at. One is where the posterior lies within the prior, on the scale that makes
the prior a standard normal. That misses an estimate whose vague prior the data narrow a little and
never overcome. So the other is how the estimate would move if the priors had more weight, which the
draws give without a refit (power-scaling; Kallioinen et al. 2024): raise the prior p to the power
α, and the posterior mean of any g changes at the rate cov(g, log p). Both apply to derived
quantities too. The distributions of random effects belong to the model, and are not reweighted.

References
----------
Kallioinen, N., Paananen, T., Bürkner, P.-C. and Vehtari, A. (2024). Detecting and diagnosing prior
and likelihood sensitivity with power-scaling. Statistics and Computing 34, 57.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use
import xarray as xr

from statespace.inference.diagnostics import elements
from statespace.models.priors import BOUNDS, Prior
from statespace.wording import listed

# On the scale where the prior is a standard normal:
_UNINFORMED_SD, _UNINFORMED_SHIFT, _FAR_SHIFT = 0.8, 0.5, 2.5
_FILLS_PRIOR = 0.7  # the share of the prior's mass within the posterior's 95% interval
# Rates of change with α: of the posterior's centre in sds, and of the log width of its interval.
_PULL, _SQUEEZE = 0.8, 0.5
_PULL_IN_THE_TAIL = 0.4  # less is borne from a prior that the data contradict
_NUDGE = 0.25  # the change in α by which the squeeze is measured
# A prior on an unrelated parameter adds only noise, and is left out. This is a rank correlation.
_RELATED = 0.2
_FEWEST_DRAWS, _MOST_DRAWS = 400, 8000


class Influence(StrEnum):
    """What the priors did to an estimate."""

    INFORMED = "informed"
    #: As wide as its prior, and in the same place.
    MOSTLY_PRIOR = "mostly prior"
    #: Not where its prior is, but the priors set its size or its interval.
    SENSITIVE = "depends on prior"
    #: Far in the tail of its prior, which holds it back.
    CONFLICT = "conflicts with prior"
    #: Far in the tail of its prior, which the data have overcome.
    UNEXPECTED = "informed, beyond prior"


_CAVEATS = {
    Influence.CONFLICT: "The data pull {} far into the tail of the prior, which holds the estimate "
    "back. Check that the prior suits your species and units, and refit with a wider one.",
    Influence.SENSITIVE: "The priors decide what is reported for {}, as much as the data or more. "
    "Set priors that suit your species and units, and see how far the answer moves.",
    Influence.MOSTLY_PRIOR: "The data say little about {}. What is reported there mostly repeats "
    "the prior.",
}
#: The kinds that a reader must be warned of.
DOUBTFUL = frozenset(_CAVEATS)


class Sensitivity(NamedTuple):
    """How a posterior changes with the power α of the prior, at α = 1.

    For a normal prior (μ₀, σ₀) and posterior (μ, σ), `pull` is (μ₀ − μ) σ / σ₀² and `squeeze` is
    σ² / 2σ₀².
    """

    #: The rate at which its centre moves, in posterior sds.
    pull: float
    #: The rate at which the log width of its 95% interval falls.
    squeeze: float


def prior_influence(
    priors: Mapping[str, Prior], posterior: xr.Dataset, prior_draws: xr.Dataset
) -> dict[str, Influence]:
    """Judge each estimated parameter and each derived scalar, labelled as in a fit's summary."""
    names = [
        name
        for name, variable in posterior.items()
        if (priors[str(name)].fixed is None if name in priors else variable.ndim == 2)
    ]
    every = -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _MOST_DRAWS)
    thinned = posterior[names].isel(draw=slice(None, None, every), missing_dims="ignore")
    estimates = {
        label: (priors[name].element(index) if name in priors else None, draws.ravel())
        for each in names
        for index, (name, label, draws) in enumerate(elements(thinned[[each]]))
        if np.isfinite(draws).all() and np.ptp(draws)
    }
    in_both = [name for name in names if name in prior_draws]
    before = {label: draws.ravel() for _, label, draws in elements(prior_draws[in_both])}
    weights = _PriorWeights([(prior, draws) for prior, draws in estimates.values() if prior])
    return {
        label: _judge(prior, draws, before.get(label), weights.sensitivity_of(draws))
        for label, (prior, draws) in estimates.items()
    }


def prior_caveats(influence: Mapping[str, Influence]) -> list[str]:
    """A warning in words for each doubtful kind of influence that occurs, the gravest first."""
    labels = {kind: [label for label in influence if influence[label] is kind] for kind in _CAVEATS}
    return [_CAVEATS[kind].format(listed(found)) for kind, found in labels.items() if found]


def sensitivity(draws: np.ndarray, log_prior: np.ndarray) -> Sensitivity:
    """Measure it from posterior draws of one quantity, and the log prior density of each draw."""
    pull = np.mean(_normal_scores(draws) * (log_prior - log_prior.mean()))
    order = np.argsort(draws)

    def width(power: float) -> float:
        weights = scipy.special.softmax((power - 1) * log_prior[order])
        lower, upper = np.interp([0.025, 0.975], weights.cumsum() - weights / 2, draws[order])
        return float(upper - lower)

    plain, nudged = width(1), width(1 + _NUDGE)
    squeeze = np.log(plain / nudged) / np.log1p(_NUDGE) if plain and nudged else 0.0
    return Sensitivity(float(pull), float(squeeze))


class _PriorWeights:
    """The log prior of each draw, in one term for each parameter."""

    def __init__(self, parameters: list[tuple[Prior, np.ndarray]]) -> None:
        self._terms = np.array([_log_density(prior, draws) for prior, draws in parameters])
        self._scores = np.array([_normal_scores(draws) for _, draws in parameters])

    def sensitivity_of(self, draws: np.ndarray) -> Sensitivity:
        if len(draws) < _FEWEST_DRAWS or not len(self._terms):
            return Sensitivity(0.0, 0.0)
        scores = _normal_scores(draws)
        # A parameter can bear on where the quantity lies, or on how widely it is spread.
        both = np.array([scores, _normal_scores(np.abs(scores))])
        related = np.abs(both @ self._scores.T / len(draws)).max(axis=0) > _RELATED
        return sensitivity(draws, self._terms[related].sum(axis=0))


def _judge(
    prior: Prior | None, draws: np.ndarray, prior_draws: np.ndarray | None, moves: Sensitivity
) -> Influence:
    sensitive = abs(moves.pull) > _PULL or abs(moves.squeeze) > _SQUEEZE
    if prior_draws is not None:
        ranks = sum(np.searchsorted(np.sort(prior_draws), draws, s) for s in ("left", "right")) / 2
        standard = scipy.special.ndtri((ranks + 0.5) / (len(prior_draws) + 1))
        shift = float(np.median(standard))
        as_wide_as_prior = standard.std() > _UNINFORMED_SD
        if as_wide_as_prior and abs(shift) < _UNINFORMED_SHIFT:
            return Influence.MOSTLY_PRIOR
        if prior and _is_against_a_wall(prior, draws):
            # A posterior that only leans to one side is cut short by the bound, but is at no odds.
            spanned = np.ptp(np.quantile(ranks, [0.025, 0.975])) / len(prior_draws)
            return Influence.SENSITIVE if spanned > _FILLS_PRIOR else Influence.CONFLICT
        if abs(shift) > _FAR_SHIFT and not (shift < 0 and prior and _is_flat_at_zero(prior)):
            held_back = sensitive or abs(moves.pull) > _PULL_IN_THE_TAIL
            return Influence.CONFLICT if held_back else Influence.UNEXPECTED
        sensitive = sensitive or as_wide_as_prior
    return Influence.SENSITIVE if sensitive else Influence.INFORMED


def _is_against_a_wall(prior: Prior, draws: np.ndarray) -> bool:
    """Whether the draws pile up at a bound that the prior sets and the parameter does not have."""
    for wall in set(prior.bounds) - set(BOUNDS[prior.support]):
        lower, near, median, upper = np.quantile(abs(draws - wall), [0.025, 0.05, 0.5, 0.975])
        # Under a flat posterior, the median is half the interval's width from either wall, and ten
        # times as far as the nearest 5%. A skewed one may come near the wall, but thins out first.
        if median < 0.3 * (upper - lower) and near < 0.12 * median:
            return True
    return False


def _is_flat_at_zero(prior: Prior) -> bool:
    """Such a prior has no lower tail: however small a value is, it is as plausible as any."""
    return prior.family in ("Exponential", "HalfNormal", "Uniform") and prior.bounds[0] == 0


def _log_density(prior: Prior, x: np.ndarray) -> np.ndarray:
    """Up to a constant, and on the scale where a greater power narrows the prior where it stands.

    That is the log for a lognormal and the logit for a logit-normal. No power changes a uniform,
    so a normal of the same spread stands for it, or a half-normal if it rises from a natural zero.
    """
    inside = np.clip(x, 1e-300, 1 - 1e-16)
    match prior.family, *prior.arguments:
        case "Normal", float(mean), float(sd):
            return -0.5 * ((x - mean) / sd) ** 2
        case "LogNormal", float(mean), float(sd):
            return -0.5 * ((np.log(x.clip(1e-300)) - mean) / sd) ** 2
        case "LogitNormal", float(mean), float(sd):
            return -0.5 * ((scipy.special.logit(inside) - mean) / sd) ** 2
        case "HalfNormal", float(sd):
            return -0.5 * (x / sd) ** 2
        case "StudentT", float(freedom), float(mean), float(sd):
            return -0.5 * (freedom + 1) * np.log1p(((x - mean) / sd) ** 2 / freedom)
        case "Exponential", float(rate):
            return -rate * x
        case "Gamma", float(shape), float(rate):
            return max(shape - 1, 0) * np.log(x.clip(1e-300)) - rate * x
        case "Beta", float(alpha), float(beta):
            return max(alpha - 1, 0) * np.log(inside) + max(beta - 1, 0) * np.log1p(-inside)
        case "Uniform", float(lower), float(upper):
            if lower == 0 and prior.support == "positive":
                return -1.5 * (x / upper) ** 2
            return -6 * ((x - (lower + upper) / 2) / (upper - lower)) ** 2
    raise NotImplementedError(f"No density is known for {prior}.")


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    return scipy.special.ndtri((scipy.stats.rankdata(draws) - 0.5) / len(draws))

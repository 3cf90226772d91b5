"""Default priors that suit any species and any unit: those of sizes are centred by the counts.

The counts only say where on the scale the population lies. The prior is far wider than what they
say of their own mean, and widens with any trend: a population on the move may have far to go.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from statespace.models.contract import Parameter
from statespace.models.density.stretches import Stretches
from statespace.models.growth.definition import Rate, Size
from statespace.models.priors import Prior

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

_DECIMALS = 4  # so that the priors read well, and a fit resumes on another machine
_REACH, _LONGEST_REACH = 2.0, 3.0  # beyond a trend: in multiples of its change, and in logs


class Scale(NamedTuple):
    """The mean of log counts, and how far from it their equilibrium may lie, as an sd."""

    centre: float
    spread: float


def scales_of(stretches: Stretches, sites: int, by_site: bool) -> tuple[Scale, ...]:
    """One scale for all the counts, or one for each site."""
    counted = np.isfinite(stretches.rough_variance)
    logs, site, year = stretches.rough[counted], stretches.site[counted], stretches.year[counted]
    changes = np.array([_change(year[site == s], logs[site == s]) for s in range(sites)])
    overall = _scale(logs, changes)
    if not by_site:
        return (overall,)
    return tuple(
        _scale(logs[site == s], changes[s]) if s in site else overall for s in range(sites)
    )


def _change(years: np.ndarray, logs: np.ndarray) -> float:
    """From the first year to the last, along the line of least squares."""
    return float(np.polyfit(years, logs, 1)[0] * np.ptp(years)) if len(set(years)) > 1 else 0.0


def _scale(logs: np.ndarray, changes: np.ndarray) -> Scale:
    reach = min(_REACH * math.sqrt(np.mean(changes**2)), _LONGEST_REACH)
    spread = math.hypot(logs.std(), reach)
    return Scale(round(float(logs.mean()), _DECIMALS), round(spread, _DECIMALS))


def for_any_species(parameter: Parameter, scales: tuple[tuple[float, float], ...]) -> Parameter:
    """Give a `Rate` its wide prior, and a `Size` the prior for counts of these `scales`."""
    if isinstance(parameter, Rate):
        return dataclasses.replace(parameter, prior=parameter.wide_prior)
    if not isinstance(parameter, Size) or not scales:
        return parameter
    centre, spread = np.mean(scales, axis=0)
    mean, sd = _log_prior(parameter, Scale(centre, spread))
    prior = Prior("LogNormal", (mean, sd), "positive")
    return dataclasses.replace(parameter, prior=str(prior), default=math.exp(mean))


def by_site(size: Size, scales: tuple[tuple[float, float], ...]) -> Prior:
    """The prior of a size at sites that are fitted apart, each of which may have its own unit."""
    each = tuple(_log_prior(size, Scale(*scale)) for scale in scales)
    return _LogNormalBySite("LogNormal", tuple(np.mean(each, axis=0).tolist()), "positive", each)


def _log_prior(size: Size, scale: Scale) -> tuple[float, float]:
    mean, sd = scale.centre + math.log(size.share), math.hypot(size.spread, scale.spread)
    return round(mean, _DECIMALS), round(sd, _DECIMALS)


@dataclass(frozen=True)
class _LogNormalBySite(Prior):
    each: tuple[tuple[float, float], ...] = ()

    def __str__(self) -> str:
        return f"{super().__str__()} on average; each site's is centred by its own counts"

    def element(self, index: int) -> Prior:
        return Prior(self.family, self.each[index], self.support)

    def declare(self, name: str, dims: tuple[str, ...] = ()) -> TensorVariable:
        import pymc as pm

        mean, sd = np.transpose(self.each)
        return pm.LogNormal(name, mean, sd, dims=dims)

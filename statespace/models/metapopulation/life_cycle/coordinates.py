"""Coordinates in which the samplers cross the life cycle's curved ridges and funnels.

Each is a `statespace.inference.coordinates.Change` of a few parameters, on the log scale where they
are positive. Their constants are rough guesses from the survey, which bear on speed alone. A stored
run resumes in them, so a change to any needs a new `Method.revision`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from statespace.inference.coordinates import Change, InCoordinates, Knee, Scalars, softplus
from statespace.inference.kernel import Target
from statespace.models.contract import Method
from statespace.models.metapopulation.life_cycle.parameters import LIFE_CYCLE
from statespace.models.priors import BOUNDS, Prior

_SLOPES = ("capacity_radius_slope", "capacity_quality_slope")
_OCCUPIED_QUALITY = 0.5  # occupied patches are better than the average
_NESTS_IN_SPRING = 1.35  # for each that was counted: some were missed, and some die
_FOUNDING = 0.4  # the chance that a visiting female leaves a nest
_DETECTION_PRIOR_SD = 0.4
_SOURCE_QUALITY = 0.8  # the patches that send the most females are better still
_WIDEST_LOG_SD = 0.75  # of a lognormal that can be sampled as itself, and not as its log
_UNCENTRED = 0.6  # the share of a shift in a mean that the sampled year effects do not take up


@dataclass(frozen=True)
class Crowding:
    """Females in a typical occupied patch, and its crowding, in place of n and K.

    S groups give K (1 − exp(−nS/K)) females. Surveys fix that number, but hardly say whether n
    limits it or K does, so the posterior of (log n, log K) is an L: each is narrow where the other
    is free. Crowding, log(nS/K), runs along the L and log females across it. Areas are preserved.

    `held` has a value for each slope of capacity that is fixed, or is sampled on another scale.
    """

    log_groups: float
    log_radius: float
    held: Mapping[str, float]

    @property
    def names(self) -> tuple[str, ...]:
        slopes = (name for name in _SLOPES if name not in self.held)
        return ("females_per_group", "capacity_intercept", *slopes)

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        females, crowding = sampled["females_per_group"], sampled["capacity_intercept"]
        per_group = females - _log_share_eclosing(crowding)
        intercept = per_group - crowding + self._offset(sampled)
        return {"females_per_group": per_group, "capacity_intercept": intercept}, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        crowding = own["females_per_group"] - own["capacity_intercept"] + self._offset(own)
        females = own["females_per_group"] + _log_share_eclosing(crowding)
        return {"females_per_group": females, "capacity_intercept": crowding}

    def _offset(self, scalars: Scalars) -> np.ndarray | float:
        """Log S, less the part of log K that is not its intercept."""
        radius, quality = _SLOPES
        by_radius = self.held[radius] if radius in self.held else scalars[radius]
        by_quality = self.held[quality] if quality in self.held else np.exp(scalars[quality])
        return self.log_groups - by_radius * self.log_radius - by_quality * _OCCUPIED_QUALITY


@dataclass(frozen=True)
class Output:
    """The SPOM's log females from a typical source, in place of the intercept of log capacity.

    Surveys fix a product of rates, and hardly any one of them. Most enter its log in a straight
    line, which the sampler's metric follows. These `rates` bend it, so they are taken out.
    """

    rates: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return ("capacity_intercept", *self.rates)

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        return {"capacity_intercept": sampled["capacity_intercept"] - self._bend(sampled)}, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        return {"capacity_intercept": own["capacity_intercept"] + self._bend(own)}

    def _bend(self, scalars: Scalars) -> np.ndarray | float:
        return sum(_BENDS[name](scalars[name]) for name in self.rates)


_BENDS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "capacity_quality_slope": lambda log_slope: _SOURCE_QUALITY * np.exp(log_slope),
    "winter_survival_mean": lambda logit: -_UNCENTRED * softplus(-logit),
}


def in_own_coordinates(
    target: Target, priors: Mapping[str, Prior], data: xr.Dataset, method: Method
) -> Target:
    """The posterior in those of these coordinates that suit the model, its priors and method."""
    if method.revision < 2:
        return target
    # A parameter that is fixed, or that its prior bounds, is not sampled on the scale assumed here.
    plain = {n for n, p in priors.items() if n in target.parts and p.bounds == BOUNDS[p.support]}
    changes: list[Change] = [*_knees(data, priors, method)]
    if "size_scale" in priors:  # the SPOM, whose nests are a multiple of K and never crowded
        changes.append(Output(tuple(name for name in _BENDS if name in plain)))
    else:
        changes.append(_crowding(data, priors, plain))
    usable = [change for change in changes if plain.issuperset(change.names)]
    return InCoordinates(target, usable) if usable else target


def _crowding(data: xr.Dataset, priors: Mapping[str, Prior], plain: set[str]) -> Crowding:
    """About a patch that is typical of the counts, among which large ones say the most."""
    count = data["count"].fillna(0).clip(min=0)
    weight = np.sqrt(count) + 1e-6
    groups = xr.ufuncs.log(_NESTS_IN_SPRING * count.clip(min=1)).weighted(weight).mean()
    radius = xr.ufuncs.log(data["radius"]).weighted(weight).mean()
    typical = {parameter.name: parameter.default for parameter in LIFE_CYCLE}
    typical |= {name: prior.fixed for name, prior in priors.items() if prior.fixed is not None}
    held = {name: typical[name] for name in _SLOPES if name not in plain}
    return Crowding(float(groups), float(radius), held)


def _knees(data: xr.Dataset, priors: Mapping[str, Prior], method: Method) -> list[Knee]:
    """Each knee lies about where the data begin to say more than the default prior."""
    occupied = (data["occupied"] > 0).transpose("patch", "year").to_numpy()
    immigration = 1 / (_FOUNDING * occupied.size)
    detection_sd = (_DETECTION_PRIOR_SD**2 * 2 * (1 + occupied.sum())) ** -0.25
    if method.name != "exact":  # which is given the immigrants and the nests, and so knows more
        immigration *= np.sqrt(1 + (occupied[:, 1:] > occupied[:, :-1]).sum())
        detection_sd *= 3
    # As one of these grows, the likelihood levels off. In a small survey only the prior bounds it.
    loosely_bounded = [
        Knee("detection_sd", detection_sd, 0.7),
        Knee("capacity_quality_slope", 0.7, 1),
        Knee("winter_survival_sd", 1.0, 1),
    ]
    return [
        Knee("background_immigration", immigration, 2),
        *(k for k in loosely_bounded if k.name in priors and _is_short(priors[k.name], k.root)),
    ]


def _is_short(prior: Prior, root: float) -> bool:
    """Whether chains can cover its upper tail as that root. A long one they miss, in silence."""
    if prior.family == "LogNormal":
        return prior.arguments[1] <= _WIDEST_LOG_SD * root
    return prior.family != "StudentT"


def _log_share_eclosing(log_crowding: np.ndarray) -> np.ndarray:
    """Of the females that would eclose without crowding x: (1 − exp(−x)) / x."""
    return np.log(-np.expm1(-np.exp(log_crowding))) - log_crowding

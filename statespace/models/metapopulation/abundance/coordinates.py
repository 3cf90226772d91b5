"""Coordinates in which the abundance model's posterior is nearer to a normal.

Each is a `statespace.inference.coordinates.Change`. Their constants are rough guesses from the
survey, which bear on speed alone. A change to any needs a new `Method.revision`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from statespace.inference.coordinates import Change, InCoordinates, Knee, Scalars
from statespace.inference.kernel import Target
from statespace.models.metapopulation.survey.layout import grid
from statespace.models.priors import BOUNDS, Prior

_IN_ANIMALS = ("capacity", "initial_abundance", "background_immigration", "clumping")
_CAPACITY_OF_OCCUPIED = 1.5  # over that of a typical patch


@dataclass(frozen=True)
class Crowded:
    """Growth at a typical count, which surveys fix, in place of that of a lone animal."""

    log_count: float  # on the scale on which capacity is sampled

    names = ("growth", "capacity")

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        return {"growth": sampled["growth"] - self._log_share_breeding(sampled)}, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        return {"growth": own["growth"] + self._log_share_breeding(own)}

    def _log_share_breeding(self, scalars: Scalars) -> np.ndarray:
        log_crowding = self.log_count - scalars["capacity"]
        return np.log(-np.expm1(-np.exp(log_crowding))) - log_crowding


@dataclass(frozen=True)
class AsCounted:
    """Numbers of animals as a visit would count them, which do not wait on detection."""

    numbers: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return ("detection", *self.numbers)

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        log_detection = -np.log1p(np.exp(-sampled["detection"]))
        return {name: sampled[name] - log_detection for name in self.numbers}, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        log_detection = -np.log1p(np.exp(-own["detection"]))
        return {name: own[name] + log_detection for name in self.numbers}


def in_own_coordinates(target: Target, priors: Mapping[str, Prior], data: xr.Dataset) -> Target:
    """The posterior in those of these coordinates that suit its priors."""
    # A parameter that is fixed, or that its prior bounds, is not sampled on the scale assumed here.
    plain = {n for n, p in priors.items() if n in target.parts and p.bounds == BOUNDS[p.support]}
    count = grid(data, "count")
    seen = np.append(count[count > 0], 1.0)
    typical = float(np.exp(np.average(np.log(seen), weights=np.sqrt(seen))))
    numbers = typical if "detection" in plain else typical / (priors["detection"].fixed or 0.5)
    # Each knee lies about where the data begin to say more than the default prior.
    error = max(3 / np.sqrt(len(seen)), 0.03)
    changes: list[Change] = [
        Knee("clumping", error * np.sqrt(1 + typical / 5), 1),
        Knee("growth_variation", max(np.sqrt(error / typical), 0.1), 0.5),
        Knee("immigration_variation", 3 * error, 1),
        Knee("growth_quality_slope", error / 2, 1),
        Knee("capacity_quality_slope", error, 1),
        Knee("immigration_quality_slope", error, 1),
        Knee("background_immigration", error / 10, 2),
        Crowded(np.log(numbers / _CAPACITY_OF_OCCUPIED)),
        AsCounted(tuple(name for name in _IN_ANIMALS if name in plain)),
    ]
    usable = [change for change in changes if plain.issuperset(change.names)]
    return InCoordinates(target, usable) if usable else target

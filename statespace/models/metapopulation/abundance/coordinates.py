"""Coordinates in which the abundance model's posterior is nearer to a normal.

Each is a `statespace.inference.coordinates.Change`. Their constants are rough guesses from the
survey, which bear on speed alone. A change to any needs a new `Method.revision`.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import spatial

from statespace.inference.coordinates import Change, InCoordinates, Knee, Scalars, softplus
from statespace.inference.kernel import Target
from statespace.models.metapopulation.survey.layout import distances, grid, has_distance_table
from statespace.models.priors import BOUNDS, Prior

_IN_ANIMALS = ("capacity", "initial_abundance", "background_immigration", "clumping")
_CAPACITY_OF_OCCUPIED = 1.5  # over that of a typical patch
_FEWEST_FOR_KNEES = 200  # sightings; with fewer the priors rule, and their own scale is best
_RECEIVERS, _RINGS = 300, 16  # that stand for all patches, and for all distances


@dataclass(frozen=True)
class Crowded:
    """Growth at a typical count, which surveys fix, in place of that of a lone animal."""

    log_count: float  # on the scale on which capacity is sampled

    names = ("growth", "capacity")

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        return {"growth": sampled["growth"] - self.log_share_breeding(sampled)}, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        return {"growth": own["growth"] + self.log_share_breeding(own)}

    def log_share_breeding(self, scalars: Scalars) -> np.ndarray:
        log_crowding = self.log_count - scalars["capacity"]
        return np.log(-np.expm1(-np.exp(log_crowding))) - log_crowding


@dataclass(frozen=True)
class AllImmigrants:
    """A typical patch's immigrants, which surveys fix, and the odds that their source is unknown.

    The two take the places of ``immigration`` and ``background_immigration``.
    """

    kernel: str
    rings: np.ndarray  # distances, m
    animals: np.ndarray  # in each ring about a typical patch
    crowded: Crowded

    @property
    def names(self) -> tuple[str, ...]:
        tail = ("kernel_tail",) if self.kernel == "fat-tailed" else ()
        return ("immigration", "background_immigration", "dispersal_distance", "capacity", *tail)

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        log_all, log_odds = sampled["immigration"], sampled["background_immigration"]
        log_known = log_all - softplus(log_odds)
        return {
            "immigration": log_known - self._log_breeders(sampled),
            "background_immigration": log_known + log_odds,
        }, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        log_known = own["immigration"] + self._log_breeders(own)
        log_odds = own["background_immigration"] - log_known
        return {"immigration": log_known + softplus(log_odds), "background_immigration": log_odds}

    def _log_breeders(self, scalars: Scalars) -> np.ndarray:
        """Of those about a typical patch, weighted by the kernel."""
        ratio = np.divide.outer(self.rings, np.exp(scalars["dispersal_distance"]))
        if self.kernel == "fat-tailed":
            weights = 1 / (1 + ratio ** np.exp(scalars["kernel_tail"]))
        else:
            weights = np.exp(-(ratio**2) if self.kernel == "gaussian" else -ratio)
        return np.log(self.animals @ weights + 0.01) + self.crowded.log_share_breeding(scalars)


@dataclass(frozen=True)
class AsCounted:
    """Numbers of animals as a visit would count them, which do not wait on detection."""

    numbers: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return ("detection", *self.numbers)

    def to_target(self, sampled: Scalars) -> tuple[Scalars, float]:
        log_detection = -softplus(-sampled["detection"])
        return {name: sampled[name] - log_detection for name in self.numbers}, 0.0

    def from_target(self, own: Scalars) -> Scalars:
        log_detection = -softplus(-own["detection"])
        return {name: own[name] + log_detection for name in self.numbers}


def in_own_coordinates(
    target: Target, priors: Mapping[str, Prior], data: xr.Dataset, kernel: str, reach: float | None
) -> Target:
    """The posterior in those of these coordinates that suit its priors."""
    # A parameter that is fixed, or that its prior bounds, is not sampled on the scale assumed here.
    plain = {n for n, p in priors.items() if n in target.parts and p.bounds == BOUNDS[p.support]}
    count = grid(data, "count")
    seen = np.append(count[count > 0], 1.0)
    typical = float(np.exp(np.average(np.log(seen), weights=np.sqrt(seen))))
    counted = 1.0 if "detection" in plain else priors["detection"].fixed or 0.5
    crowded = Crowded(np.log(typical / counted / _CAPACITY_OF_OCCUPIED))
    # Each knee lies about where the data begin to say more than the default prior.
    error = max(3 / np.sqrt(len(seen)), 0.03)
    changes: list[Change] = [
        Knee("clumping", error * np.sqrt(1 + typical / 5), 1),
        Knee("growth_variation", 1.5 * np.sqrt(error), 1),
        Knee("immigration_variation", 1.5 * np.sqrt(error), 1),
        Knee("initial_variation", np.sqrt(error), 1),
        Knee("quality_change", error / 4, 2),
        Knee("growth_quality_slope", error / 2, 1),
        Knee("capacity_quality_slope", error, 1),
        Knee("immigration_quality_slope", error, 1),
    ]
    immigrants = None
    if kernel != "none":
        rings, animals = _animals_around(data, reach)
        immigrants = AllImmigrants(kernel, rings, animals / counted, crowded)
    if immigrants and plain.issuperset(immigrants.names):
        changes += [Knee("background_immigration", 10 * error, 2), immigrants]
    else:
        changes.append(Knee("background_immigration", error / 10, 2))
    if len(seen) < _FEWEST_FOR_KNEES:
        changes = [change for change in changes if not isinstance(change, Knee)]
    changes += [crowded, AsCounted(tuple(name for name in _IN_ANIMALS if name in plain))]
    usable = [change for change in changes if plain.issuperset(change.names)]
    return InCoordinates(target, usable) if usable else target


def _animals_around(data: xr.Dataset, reach: float | None) -> tuple[np.ndarray, np.ndarray]:
    """The distances (m) of rings about a typical patch, and the mean count within each."""
    count = grid(data, "count")
    mean = np.nansum(count, axis=1) / np.isfinite(count).sum(axis=1).clip(1)
    receivers = slice(None, None, 1 + len(mean) // _RECEIVERS)
    if has_distance_table(data):
        apart = distances(data)[:, receivers]
    elif "x" in data:
        points = np.column_stack([data["x"], data["y"]])
        apart = spatial.distance.cdist(points, points[receivers])
    else:
        apart = np.zeros((1, 1))
    linked = np.nonzero((apart > 0) & (apart < (reach or np.inf)))
    animals, edges = np.histogram(np.log(apart[linked]), _RINGS, weights=mean[linked[0]])
    return np.exp((edges[1:] + edges[:-1]) / 2), animals / apart.shape[1]

"""How surveys and control visits see nests and occupied patches."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.contract import Parameter
from statespace.models.metapopulation.survey.layout import each_visit

FALSE_ZERO = Parameter(
    "false_zero",
    "z",
    "probability",
    "Chance that a visit misses an occupied patch",
    "Beta(2, 18)",
    0.1,
    "unit",
)

#: The filter's Gauss-Hermite rule for the standard normal in logit-normal detection.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
WEIGHTS = WEIGHTS / WEIGHTS.sum()

# A control visit to hundreds of nests pins detection down sharply, so it needs a finer rule.
_GRID = np.linspace(-6, 6, 81)


@cache
def _grid_log_weights() -> np.ndarray:
    return scipy.special.log_softmax(-0.5 * _GRID**2)


class Detection(NamedTuple):
    """The chance of finding an individual, which is logit-normal among patches and years."""

    logit: np.ndarray | float  # its mean, broadcastable to (patch, year)
    sd: float

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Draw the chance itself, for each patch and year."""
        return scipy.special.expit(self.logit + self.sd * rng.standard_normal(shape))


class Controls:
    """Visits to patches whose true number of nests is known."""

    def __init__(self, data: xr.Dataset) -> None:
        visits = np.empty((0, 2))
        if "control_true" in data:
            visits = np.column_stack([data["control_true"], data["control_observed"]])
        visits = visits[visits[:, 0] > 0].astype(float)
        self.occupied, self.false_zeros = len(visits), int((visits[:, 1] == 0).sum())
        distinct, self._repeats = np.unique(visits, axis=0, return_counts=True)
        self._true, self._found = distinct.T
        log_ways = -scipy.special.betaln(self._found + 1, self._true - self._found + 1)
        self._constant = self._repeats @ (log_ways - np.log1p(self._true))

    def log_likelihood(self, mean: float, sd: float) -> tuple[float, float, float]:
        """Under logit-normal detection: the value, and its derivatives for `mean` and `sd`."""
        if not self.occupied:
            return 0.0, 0.0, 0.0
        logit = mean + sd * _GRID
        terms = np.outer(self._found, logit) + np.outer(self._true, scipy.special.log_expit(-logit))
        terms += _grid_log_weights()
        peak = terms.max(axis=1, keepdims=True)
        weights = np.exp(terms - peak)
        total = weights.sum(axis=1)
        share = self._repeats / total
        expected = (share * self._true) @ weights * scipy.special.expit(logit)
        score = (share * self._found) @ weights - expected
        value = self._constant + self._repeats @ (np.log(total) + peak[:, 0])
        return value, score.sum(), score @ _GRID


class Trials(NamedTuple):
    """Visits as arrays (patch, year, visit): how many were `made`, and how many found the species.

    They are 0 or 1 where visits are told apart, and a year's totals where they are pooled.
    `coverage` is the share of the patch that each searched.
    """

    made: np.ndarray
    finds: np.ndarray
    coverage: np.ndarray


class Sightings:
    """Presence and absence as the occupancy models see them: arrays (patch, year).

    Each visit to an occupied patch finds it with probability (1 − z) × coverage, and none
    finds an empty patch occupied. The chance z of a ``false_zero`` is a number, or an array that
    broadcasts to (patch, year), or one of three dimensions that has each visit's own.
    """

    def __init__(self, data: xr.Dataset) -> None:
        def grid(name: str, otherwise: np.ndarray | float) -> np.ndarray | float:
            return data[name].transpose("patch", "year").to_numpy() if name in data else otherwise

        seen = data["occupied"].transpose("patch", "year").to_numpy()
        self.surveyed = np.isfinite(seen)
        self.visits = np.where(self.surveyed, grid("visits", 1.0), 0.0)
        self.coverage = np.where(self.surveyed, grid("coverage", 1.0), 1.0)
        finds = np.where(self.surveyed, grid("detections", seen), 0.0)
        self.if_empty = np.ascontiguousarray(finds == 0, dtype=float)
        totals = (each[..., None] for each in (self.visits, finds, self.coverage))
        self._pooled = self._apart = Trials(*totals)
        self._told_apart = "visit_occupied" in data
        if self._told_apart:
            visits = each_visit(data)
            coverage = np.where(visits.made, visits.coverage, 1.0)
            self._apart = Trials(1.0 * visits.made, np.nan_to_num(visits.occupied), coverage)
        if "visit_coverage" in data:
            self._pooled = self._apart

    def trials(self, apart: bool) -> Trials:
        """The visits, told `apart`, or else pooled as far as they are alike, which is cheaper."""
        return self._apart if apart else self._pooled

    def if_occupied(self, false_zero: np.ndarray | float) -> np.ndarray:
        """The chance of each year's visits going as they did, in an occupied patch."""
        (made, finds, _), chance = self._chances(false_zero)
        return _over_visits(chance, finds) * _over_visits(1 - chance, made - finds)

    def evidence(self, occupied: np.ndarray, false_zero: np.ndarray | float) -> np.ndarray:
        """The log probability of each year's visits, from the chance of being `occupied`."""
        with np.errstate(divide="ignore"):
            return np.log(occupied * self.if_occupied(false_zero) + (1 - occupied) * self.if_empty)

    def score(self, false_zero: np.ndarray | float) -> np.ndarray:
        """The derivative of log `if_occupied` for `false_zero`; by visit, if that is."""
        (made, finds, coverage), chance = self._chances(false_zero)
        chance = chance.clip(1e-300, 1 - 1e-16)
        slope = ((made - finds) / (1 - chance) - finds / chance) * coverage
        return slope if np.ndim(false_zero) == 3 else slope.sum(axis=2)

    def pullback(self, false_zero: float, by_if_occupied: np.ndarray) -> float:
        """Carry a gradient for `if_occupied` back to a single `false_zero`."""
        return float((by_if_occupied * self.if_occupied(false_zero) * self.score(false_zero)).sum())

    def detectability(self, false_zero: np.ndarray | float) -> np.ndarray:
        """The chance that an occupied patch is seen at all; on one visit, where none was made."""
        (made, _, _), chance = self._chances(false_zero)
        ever = 1 - _over_visits(1 - chance, made)
        return np.where(self.visits > 0, ever, chance.mean(axis=2))

    def replicate(
        self, occupied: np.ndarray, false_zero: np.ndarray | float, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Make the same visits again, to patches that are truly `occupied` or not.

        Returns ``occupied`` and ``detections``; and ``visit_occupied``, if the survey has that.
        """
        made, chance = self._apart.made, self._chances(false_zero)[1]
        chance = occupied[..., None] * chance
        if self._told_apart:  # which is several times quicker than a binomial of one
            finds = (rng.random(made.shape) < made * chance).astype(np.float32)
        else:
            finds = rng.binomial(made.astype(int), chance).astype(np.float32)
        detections = np.where(self.surveyed, finds.sum(axis=2), np.float32("nan"))
        seen = {"occupied": detections.clip(max=1), "detections": detections}
        if self._told_apart:
            seen["visit_occupied"] = np.where(made > 0, finds, np.float32("nan"))
        return seen

    def _chances(self, false_zero: np.ndarray | float) -> tuple[Trials, np.ndarray]:
        """The visits, and the chance (patch, year, visit) that each finds an occupied patch."""
        false_zero = np.asarray(false_zero)
        if false_zero.ndim < 3:
            false_zero = false_zero[..., None]
        trials = self.trials(apart=false_zero.shape[-1] > 1)
        return trials, (1 - false_zero) * trials.coverage


def _over_visits(chance: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The product (patch, year) of each visit's `chance`, taken so many `times`."""
    # Powers are slow, and so is NumPy's own product along a short axis.
    each = chance**times if times.max() > 1 else chance * times + (1 - times)
    return np.ascontiguousarray(reduce(np.multiply, np.moveaxis(each, 2, 0)))


def predicted_presence(
    occupied: np.ndarray, detectability: np.ndarray, seen: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The variables of `Model.predict`, from the chances of being occupied and then seen."""
    detected = occupied * detectability
    with np.errstate(divide="ignore"):
        log_density = np.log(seen * detected + (1 - seen) * (1 - detected))
    return {
        "log_density": log_density,
        "sample": 1.0 * (rng.random(detected.shape) < detected),
        "p_occupied": occupied,
        "p_detected": detected,
    }

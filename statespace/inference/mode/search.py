"""The mode of a posterior, its Hessian, and a search for other modes.

A quasi-Newton climb is slow where parameters are correlated or differ in scale. So it is broken off
to take the Hessian, by differences of gradients, and goes on in the coordinates which that makes
standard normal. Further climbs, from dispersed starts and in those same coordinates, then either
come back to the mode or find another. No finite search can prove that there is none.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np
import scipy  # its subpackages load on first use

from statespace.inference.executor import Executor
from statespace.inference.kernel import Target
from statespace.inference.mode import bends
from statespace.inference.mode.bends import Bends
from statespace.inference.mode.climbing import VALLEY, Peak, climb
from statespace.inference.normal import Normal, evaluate

Item = TypeVar("Item")
Result = TypeVar("Result")

#: With more coordinates, a Hessian costs more than it saves.
MAX_SIZE = 600
#: Modes with less of the posterior than this, by their normal approximations, are ignored.
LEAST_SHARE = 0.005

_FIRST_SPREADS, _FURTHER_SPREADS = (0.0, 0.5), (1.0, 1.0, 2.0, 2.0, 3.0)
_FIRST_CLIMB, _CLIMB, _ROUNDS = 60, 150, 6  # gradients, gradients, Hessians
# In standard deviations: the step for differences, and how near a point must be to be the mode.
_NUDGE, _SETTLED, _SAME = 0.02, 0.2, 0.7
_FLAT = _SETTLED / 4  # the gradient at which a climb ends
_SLOPES = 3.0  # standard deviations within which a climb that the normal explains is not pursued
_MOST_SOUNDINGS = 8  # on each side of the midpoint between two peaks
_DESCENT = 6.0  # the most by which chains are trusted to leave a peak for a lower, wider one
_FIRST_SCALE = 0.05  # stands for the standard deviations until there is a Hessian
# The most by which a Hessian may change them, and have been taken at the right scale.
_RESCALING = 10.0
_FAR_BELOW = 30.0  # in log density: not even a much wider mode would matter
_DIRECTIONS_A_TASK = 8
_TRIALS = 16  # draws from the normal at which bends must prove their worth


class Mode(NamedTuple):
    """A local maximum, and the normal approximation there."""

    normal: Normal
    log_density: float
    log_mass: float  # by Laplace's approximation, of the weightiest peak for which it stands


class Modes(NamedTuple):
    """The modes that matter, the weightiest first; or, if there are none, why in a clause."""

    normals: tuple[Normal, ...]
    gradients: int
    failure: str = ""
    bends: Bends | None = None  # of the posterior around its only mode


def find_modes(
    get_target: Callable[[], Target],
    executor: Executor,
    rng: np.random.Generator,
    on_task: Callable[[int], None] = lambda gradients: None,
) -> Modes:
    """Find the modes of a posterior. The result does not depend on the executor.

    Parameters
    ----------
    get_target : callable
        Gives the target, in whichever worker calls it.
    executor : Executor
    rng : numpy.random.Generator
        Scatters the starts.
    on_task : callable, optional
        Told the number of gradients so far, now and then.
    """
    search = _Search(get_target, executor, on_task)
    try:
        normals = search.run(rng)
    except _NoModeError as failure:
        return Modes((), search.gradients, str(failure))
    found = search.trace_ridges(normals[0], rng) if len(normals) == 1 else None
    return Modes(normals, search.gradients, bends=found)


class _NoModeError(Exception):
    pass


@dataclass
class _Search:
    get_target: Callable[[], Target]
    executor: Executor
    on_task: Callable[[int], None]
    gradients: int = 0

    def run(self, rng: np.random.Generator) -> tuple[Normal, ...]:
        # Two tasks, so that two workers compile at once.
        start, _ = self._map(_start_of, range(2))
        if (size := len(start)) > MAX_SIZE:
            raise _NoModeError(f"{size:,} parameters and effects are too many for a Hessian")

        def scattered(spreads: Iterable[float]) -> list[np.ndarray]:
            return [start + rng.uniform(-spread, spread, size) for spread in spreads]

        unscaled = Normal(start, np.eye(size))
        first = self._map(partial(_climb, unscaled, _FIRST_CLIMB), scattered(_FIRST_SPREADS))
        best, other = sorted(first, key=lambda peak: -peak.log_density)
        if not math.isfinite(best.log_density):
            raise _NoModeError("the starting values have no finite density")
        modes = [self._settle(best, _FIRST_SCALE * unscaled.factor)]

        normal = modes[0].normal
        mirrored = 2 * start - normal.centre  # finds the twin of a mode whose sign is arbitrary
        starts = [other.position, mirrored, *scattered(_FURTHER_SPREADS)]
        peaks = [peak for peak in self._map(partial(_climb_elsewhere, modes[0]), starts) if peak]
        for peak in sorted(peaks, key=lambda peak: -peak.log_density):
            lowest = max(mode.log_density for mode in modes) - _FAR_BELOW
            if peak.log_density > lowest and _is_new(peak.position, modes):
                modes = self._merged(modes, self._settle(peak, normal.factor))

        modes.sort(key=lambda mode: -mode.log_mass)
        shares = scipy.special.softmax([mode.log_mass for mode in modes])
        return tuple(
            m.normal for m, share in zip(modes, shares, strict=True) if share > LEAST_SHARE
        )

    def trace_ridges(self, normal: Normal, rng: np.random.Generator) -> Bends | None:
        """The posterior's bends, if it is nearer to its normal once they are straightened."""
        (coordinates,) = self._map(_worth_probing, [None])
        pulls = self._map(partial(bends.probe, normal), coordinates)
        normal, count = bends.ridges_first(normal, dict(zip(coordinates, pulls, strict=True)))
        found = bends.bends_of(normal, self._map(partial(bends.trace, normal), range(count)))
        if found is None:
            return None
        trials = rng.standard_normal((_TRIALS, len(normal.centre)))
        return found if sum(self._map(partial(bends.gain, normal, found), trials)) > 0 else None

    def _merged(self, modes: list[Mode], found: Mode) -> list[Mode]:
        """With one more. Of those that no valley parts, the highest stands for all."""
        apart = [self._are_apart(found, mode) for mode in modes]
        joined = [mode for mode, is_apart in zip(modes, apart, strict=True) if not is_apart]
        highest = max([*joined, found], key=lambda mode: mode.log_density)
        log_mass = max(mode.log_mass for mode in [*joined, found])
        return [*compress(modes, apart), highest._replace(log_mass=log_mass)]

    def _are_apart(self, one: Mode, other: Mode) -> bool:
        """Climbs can end at different points of one flat ridge, with no valley between them.

        A narrow peak on the flank of a wide one has no valley either, but chains cannot leave it.
        """
        ends = one.normal.centre, other.normal.centre
        distance = max(one.normal.distance(ends[1]), other.normal.distance(ends[0]))
        if distance <= _SAME:
            return False
        on_the_way = np.linspace(*ends, 2 * min(math.ceil(distance), _MOST_SOUNDINGS) + 1)[1:-1]
        lowest = min(self._map(_height, on_the_way))
        lower, higher = sorted([one.log_density, other.log_density])
        return lowest < lower - VALLEY or min(lowest, lower) < higher - _DESCENT

    def _settle(self, peak: Peak, factor: np.ndarray) -> Mode:
        """Take Hessians and climb in turn, until Newton's step is small."""
        for _ in range(_ROUNDS):
            curvatures, axes = np.linalg.eigh(self._curvature(peak, factor))
            # At a saddle or on a plateau, the size of the curvature still gives a usable scale.
            rescaling = np.maximum(np.abs(curvatures), 1e-4) ** -0.5
            factor = factor @ axes * rescaling
            normal = Normal(peak.position, factor)
            trusted = curvatures.min() > 0 and np.abs(np.log(rescaling)).max() < np.log(_RESCALING)
            newton = peak.gradient @ factor
            if trusted and np.linalg.norm(newton) < _SETTLED:
                log_volume = float(np.linalg.slogdet(factor)[1])
                return Mode(normal, peak.log_density, peak.log_density + log_volume)
            (peak,) = self._map(partial(_climb, normal, _CLIMB), [peak.position])
        raise _NoModeError("the search did not settle on a mode")

    def _curvature(self, peak: Peak, factor: np.ndarray) -> np.ndarray:
        """Minus the Hessian, in the coordinates of `factor`."""
        blocks = np.array_split(factor.T, math.ceil(len(factor) / _DIRECTIONS_A_TASK))
        changes = np.vstack(self._map(partial(_gradient_changes, peak), blocks)) @ factor
        if not np.isfinite(changes).all():
            raise _NoModeError("the highest point lies at an edge of the posterior")
        return -0.5 * (changes + changes.T)

    def _map(
        self, task: Callable[[Target, Item], tuple[Result, int]], items: Iterable[Item]
    ) -> list[Result]:
        """Run tasks that each return a result and the gradients that it took."""
        results = []
        for result, spent in self.executor.map(partial(_with_target, self.get_target, task), items):
            results.append(result)
            self.gradients += spent
            self.on_task(self.gradients)
        return results


def _is_new(position: np.ndarray, modes: Iterable[Mode]) -> bool:
    return all(mode.normal.distance(position) > _SAME for mode in modes)


def _with_target(
    get_target: Callable[[], Target], task: Callable[[Target, Item], Result], item: Item
) -> Result:
    target = get_target()
    with np.errstate(over="ignore"):  # far from the mode, a gradient's length can be infinite
        return task(target, item)


def _start_of(target: Target, _: int) -> tuple[np.ndarray, int]:
    evaluate(target, target.start)
    return target.start, 1


def _worth_probing(target: Target, _: None) -> tuple[list[int], int]:
    return bends.worth_probing(list(target.parts.values())), 0


def _height(target: Target, position: np.ndarray) -> tuple[float, int]:
    return evaluate(target, position)[0], 1


def _gradient_changes(peak: Peak, target: Target, directions: np.ndarray) -> tuple[np.ndarray, int]:
    """The rate at which the gradient changes along each direction; NaN if there is none."""
    rows = []
    for direction in directions:
        log_density, gradient = evaluate(target, peak.position + _NUDGE * direction)
        rows.append(np.where(log_density > -math.inf, (gradient - peak.gradient) / _NUDGE, np.nan))
    return np.array(rows), len(rows)


def _climb(normal: Normal, most: int, target: Target, start: np.ndarray) -> tuple[Peak, int]:
    """Climb to the top, in the coordinates of `normal`."""
    start, spent = _possible(target, start, normal.centre)
    peak, gradients = climb(target, start, normal.factor, most, _FLAT)
    return peak, spent + gradients


def _climb_elsewhere(mode: Mode, target: Target, start: np.ndarray) -> tuple[Peak | None, int]:
    """As `_climb`, but None as soon as it is on the slopes of a mode that is known."""

    def is_home(peak: Peak) -> bool:
        whitened = np.linalg.solve(mode.normal.factor, peak.position - mode.normal.centre)
        distance = float(np.linalg.norm(whitened))
        surprise = np.linalg.norm(peak.gradient @ mode.normal.factor + whitened)
        return bool(distance < _SAME or (distance < _SLOPES and surprise < distance / 2))

    start, spent = _possible(target, start, mode.normal.centre)
    peak, gradients = climb(target, start, mode.normal.factor, _CLIMB, _FLAT, is_home)
    return None if is_home(peak) else peak, spent + gradients


def _possible(target: Target, start: np.ndarray, safe: np.ndarray) -> tuple[np.ndarray, int]:
    """The start, moved towards a `safe` place while it has no density."""
    for tries in range(1, 5):
        if math.isfinite(evaluate(target, start)[0]):
            return start, tries
        start = 0.5 * (start + safe)
    return start, tries

"""Coordinates that straighten the ridges along which a posterior leaves its normal approximation.

Large data fix most parameters tightly, and leave a few to their priors. Those few range far, so
their own densities are skewed, and the others follow them along curves. Each such ridge is traced
from the mode outwards, as for a profile likelihood. The coordinate along it is then stretched until
the profile is normal, and the others are measured from the ridge.

The ridges are taken in order, and none moves an earlier one's coordinate. So the map is triangular
and one to one. Its Jacobian is counted: it alters a sampler's speed, and never what is sampled.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use

from statespace.inference.kernel import Target
from statespace.inference.mode.climbing import VALLEY, climb
from statespace.inference.normal import Normal, evaluate

#: Where a ridge's departure from a straight line is kept, in standard deviations.
KNOTS = np.arange(-4.0, 5.0)

_PROBE, _BENT = 2.5, 1.2  # in sds: how far out to look, and the pull there that marks a bend
_MOST_PROBED, _MOST_BENDS = 64, 24
_DISTINCT = 0.1  # the share of a coordinate's sd that earlier ridges must leave to it
# A depth is the root of twice the fall in log density: for a normal, the distance in sds.
_STRIDE, _DEEPEST, _MOST_STRIDES = 1.2, 3.4, 7
_ON_THE_RIDGE, _CLIMB = 0.5, 12  # the pull in sds that is left, and the gradients to get there
_APART = 3.0  # sds between two arms of a ridge
_LEAST_STRETCH = 0.02


class Bends(NamedTuple):
    """A position y stands for y + Σₖ departureₖ(zₖ), where z = `readers` (y − `centre`)."""

    centre: np.ndarray
    readers: np.ndarray  # (ridge, coordinate)
    departures: np.ndarray  # (ridge, knot, coordinate)


class Straightened:
    """A `Target` in the coordinates of its `Bends`."""

    def __init__(self, target: Target, bends: Bends) -> None:
        self._target, self._bends = target, bends
        self.dims, self.coords, self.parts = target.dims, target.coords, target.parts
        self.start = bends.centre
        self._cubics = _spline(bends.departures.swapaxes(0, 1)).c

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior in these coordinates, and its gradient."""
        readers = self._bends.readers
        departure, slope, curvature = self._departures(position)
        value, gradient = self._target.log_density(position + departure.sum(axis=0))
        stretch = 1 + (readers * slope).sum(axis=1)
        along = slope @ gradient + (readers * curvature).sum(axis=1) / stretch
        return value + float(np.log(stretch).sum()), gradient + along @ readers

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The target's variables."""
        return self._target.values(position + self._departures(position)[0].sum(axis=0))

    def _departures(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each ridge's, and two derivatives. Beyond the knots they go straight on."""
        z = np.nan_to_num(self._bends.readers @ (position - self._bends.centre))
        within = z.clip(KNOTS[0], KNOTS[-1])
        piece = np.searchsorted(KNOTS[1:-1], within)
        a, b, c, d = self._cubics[:, piece, np.arange(len(z))]
        h, beyond = (within - KNOTS[piece])[:, None], (z - within)[:, None]
        slope = (3 * a * h + 2 * b) * h + c
        return ((a * h + b) * h + c) * h + d + slope * beyond, slope, 6 * a * h + 2 * b


def worth_probing(parts: Sequence[slice]) -> list[int]:
    """Parameters before effects, which are many and seldom bend by themselves."""
    by_size = sorted(parts, key=lambda part: part.stop - part.start)
    return [i for part in by_size for i in range(part.start, part.stop)][:_MOST_PROBED]


def probe(normal: Normal, target: Target, coordinate: int) -> tuple[float, int]:
    """How hard the posterior pulls away from the normal, far out along one coordinate."""
    axis = normal.factor[coordinate] / np.linalg.norm(normal.factor[coordinate])
    return _pull_along(normal, target, axis), 2


def ridges_first(normal: Normal, pulls: dict[int, float]) -> tuple[Normal, int]:
    """The same normal, whose first axes are the ridges to be traced; and how many those are.

    Along each, one bent coordinate changes while those that were more bent stay as they are.
    """
    size = len(normal.centre)
    axes = np.empty((0, size))
    for coordinate in sorted(pulls, key=lambda each: -pulls[each]):
        own = normal.factor[coordinate] / np.linalg.norm(normal.factor[coordinate])
        left = own - axes @ own @ axes
        if pulls[coordinate] > _BENT and np.linalg.norm(left) > _DISTINCT:
            axes = np.vstack([axes, left / np.linalg.norm(left)])
    axes = axes[:_MOST_BENDS]
    rotation, _ = np.linalg.qr(axes.T, mode="complete")
    return Normal(normal.centre, normal.factor @ rotation), len(axes)


def trace(normal: Normal, target: Target, axis: int) -> tuple[np.ndarray, int]:
    """An axis's ridge, as departures (knot, coordinate); 0 if straight, lost or forked."""
    straight = np.zeros((len(KNOTS), len(normal.centre)))
    # Its bend may be wholly that of an earlier ridge, which it followed.
    if _pull_along(normal, target, np.eye(len(normal.centre))[axis]) < _BENT:
        return straight, 2
    top, _ = evaluate(target, normal.centre)
    below, spent_below = _walk(normal, top, target, axis, -1)
    above, spent_above = _walk(normal, top, target, axis, 1)
    spent = 3 + spent_below + spent_above
    if not below or not above:
        return straight, spent
    for end in (below[-1], above[-1]):
        forks, gradients = _has_a_twin(normal, top, target, axis, *end)
        spent += gradients
        if forks:  # chains would glide along one arm, and give no sign of missing the other
            return straight, spent
    depths, points = zip(*below[::-1], (0.0, np.zeros(len(normal.centre))), *above, strict=True)
    along = np.array(points)[:, axis]
    at_knots = _quantiles(along, np.array(depths))
    whitened = _interpolated(along, np.array(points), at_knots)
    whitened[:, :axis], whitened[:, axis] = 0.0, at_knots - KNOTS
    fine = np.linspace(KNOTS[0], KNOTS[-1], 801)
    while 1 + _spline(whitened[:, axis])(fine, 1).min() < _LEAST_STRETCH:
        whitened *= 0.9  # until the map is one to one
    return whitened @ normal.factor.T, spent


def bends_of(normal: Normal, departures: Sequence[np.ndarray]) -> Bends | None:
    """From what `trace` gave for the first axes of a normal."""
    bent = [axis for axis, each in enumerate(departures) if each.any()]
    if not bent:
        return None
    return Bends(normal.centre, np.linalg.inv(normal.factor)[bent], np.array(departures)[bent])


def gain(normal: Normal, bends: Bends, target: Target, whitened: np.ndarray) -> tuple[float, int]:
    """By how much the bends lessen the squared pull away from the normal, at one of its draws.

    Ridges that bend each other, or a mode far from the posterior's mass, can make that negative.
    """
    before, after = (
        _pull(normal, each, whitened) for each in (target, Straightened(target, bends))
    )
    return before**2 - after**2, 2


def _pull(normal: Normal, target: Target, whitened: np.ndarray) -> float:
    """The length of the gradient that the normal leaves unexplained, in sds."""
    _, gradient = evaluate(target, normal.centre + normal.factor @ whitened)
    return float(np.linalg.norm(gradient @ normal.factor + whitened))


def _pull_along(normal: Normal, target: Target, axis: np.ndarray) -> float:
    return max(_pull(normal, target, side * _PROBE * axis) for side in (-1, 1))


def _walk(
    normal: Normal, top: float, target: Target, axis: int, side: int
) -> tuple[list[tuple[float, np.ndarray]], int]:
    """Signed depths and whitened points down one side of a ridge, and the gradients they took."""
    across = normal.factor[:, axis + 1 :]
    depth, point = 0.0, np.zeros(len(normal.centre))
    stride = side * _STRIDE * np.eye(len(point))[axis]
    found, spent = [], 0
    for _ in range(_MOST_STRIDES):
        start = normal.centre + normal.factor @ (point + stride)
        peak, gradients = climb(target, start, across, _CLIMB, _ON_THE_RIDGE)
        spent += gradients
        pull = peak.gradient @ across
        deeper = math.sqrt(max(2 * (top - peak.log_density), 0.0))
        if deeper <= depth:  # the neck of a funnel, or the way to another mode
            break
        if deeper > depth + 2 * _STRIDE or np.linalg.norm(pull) > 3 * _ON_THE_RIDGE:
            stride = stride / 2.5
            continue
        reached = np.linalg.solve(normal.factor, peak.position - normal.centre)
        stride = (reached - point) * min(_STRIDE / (deeper - depth), 2.0)
        depth, point = deeper, reached
        found.append((side * depth, point))
        if depth > _DEEPEST:
            break
    return found, spent


def _has_a_twin(
    normal: Normal, top: float, target: Target, axis: int, depth: float, point: np.ndarray
) -> tuple[bool, int]:
    """Whether a climb from the other side of the axis finds another ridge that is about as high."""
    across, departure = normal.factor[:, axis + 1 :], point[axis + 1 :]
    if np.linalg.norm(departure) < _APART / 2:
        return False, 0
    on_the_ridge = normal.centre + normal.factor @ point
    mirrored = on_the_ridge - 2 * across @ departure
    peak, spent = climb(target, mirrored, across, 2 * _CLIMB, _ON_THE_RIDGE)
    if 2 * (top - peak.log_density) > (abs(depth) + _STRIDE) ** 2:
        return False, spent
    between, _ = evaluate(target, (peak.position + on_the_ridge) / 2)
    return between < min(peak.log_density, top - depth**2 / 2) - VALLEY, spent + 1


def _quantiles(along: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Of the profile's density, at the normal's chances for the knots."""
    depth = np.linspace(KNOTS[0] - 2, KNOTS[-1] + 2, 2001)
    place = _interpolated(depths, along, depth)
    middle = (depth[1:] + depth[:-1]) / 2
    reached = np.append(0, np.cumsum(np.exp(-(middle**2) / 2) * np.diff(place)))
    return np.interp(scipy.special.ndtr(KNOTS), reached / reached[-1], place)


def _interpolated(x: np.ndarray, y: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Smoothly and with no overshoot; and beyond the ends, along the last two points."""
    within = at.clip(x[0], x[-1])
    first, last = (y[1] - y[0]) / (x[1] - x[0]), (y[-1] - y[-2]) / (x[-1] - x[-2])
    before, after = (at - within).clip(max=0), (at - within).clip(min=0)
    curve = scipy.interpolate.PchipInterpolator(x, y)(within)
    return curve + np.multiply.outer(before, first) + np.multiply.outer(after, last)


def _spline(at_knots: np.ndarray) -> "scipy.interpolate.CubicSpline":
    return scipy.interpolate.CubicSpline(KNOTS, at_knots, bc_type="natural")

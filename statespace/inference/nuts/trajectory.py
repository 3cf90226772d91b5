"""One transition of multinomial NUTS.

The leapfrog integrator follows a Hamiltonian path, which is doubled, forwards or backwards at
random, until its ends start to approach each other (the generalised no-U-turn criterion) or its
energy diverges. The next draw is one of its points, chosen in proportion to their densities by
biased progressive sampling. Appendix A of Betancourt (2017) derives all three.

References
----------
Betancourt, M. (2017). A conceptual introduction to Hamiltonian Monte Carlo. arXiv:1701.02434.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace.inference.nuts.metric import Metric

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]

_DIVERGENT_ENERGY = 1000.0


class Point(NamedTuple):
    """A place on a trajectory. `momentum` and `force` are in whitened coordinates."""

    position: np.ndarray
    log_density: float
    gradient: np.ndarray
    force: np.ndarray
    momentum: np.ndarray

    @property
    def energy(self) -> float:
        return 0.5 * float(self.momentum.dot(self.momentum)) - self.log_density


class _Span(NamedTuple):
    """Consecutive points, from the `near` end to the `far` one in the direction of travel."""

    near: Point
    far: Point
    chosen: Point
    log_weight: float
    momentum_sum: np.ndarray


class Trajectory:
    """Doubles a Hamiltonian path until it turns back, and picks a point from it.

    After `run`, the attributes `steps`, `depth`, `diverged` and `acceptance` describe it.
    """

    def __init__(
        self, target: LogDensity, metric: Metric, step_size: float, rng: np.random.Generator
    ) -> None:
        self._target, self._metric, self._step_size, self._rng = target, metric, step_size, rng
        self.steps = self.depth = 0
        self.diverged = False
        self._acceptance_sum = self._start_energy = 0.0

    @property
    def acceptance(self) -> float:
        return self._acceptance_sum / self.steps

    def run(
        self, position: np.ndarray, log_density: float, gradient: np.ndarray, max_depth: int
    ) -> Point:
        """Return the next draw."""
        momentum = self._rng.standard_normal(len(position))
        chosen = Point(position, log_density, gradient, self._metric.force(gradient), momentum)
        self._start_energy = chosen.energy
        whole, step = _Span(chosen, chosen, chosen, 0.0, momentum), self._step_size
        while self.depth < max_depth:
            if self._rng.random() < 0.5:
                whole, step = whole._replace(near=whole.far, far=whole.near), -step
            added = self._extend(whole.far, step, self.depth)
            if added is None:
                break
            self.depth += 1
            # Biased progressive sampling: favouring the newer half moves further, and is exact.
            if self._rng.random() < math.exp(min(0.0, added.log_weight - whole.log_weight)):
                chosen = added.chosen
            joined = self._join(whole, added)
            if joined is None:
                break
            whole = joined
        return chosen

    def run_for(
        self, position: np.ndarray, log_density: float, gradient: np.ndarray, steps: int
    ) -> Point:
        """Plain Hamiltonian Monte Carlo: return the end of so many steps, if Metropolis accepts it.

        NUTS moves about half the length of its path, so this is cheaper where the length is known.
        """
        momentum = self._rng.standard_normal(len(position))
        start = end = Point(position, log_density, gradient, self._metric.force(gradient), momentum)
        self._start_energy = start.energy
        for _ in range(steps):
            if (span := self._leapfrog(end, self._step_size)) is None:
                return start
            end = span.far
        return end if self._rng.standard_exponential() > end.energy - start.energy else start

    def _extend(self, start: Point, step: float, depth: int) -> _Span | None:
        """Add 2**depth points after `start`; None if they diverge or turn back."""
        if depth == 0:
            return self._leapfrog(start, step)
        first = self._extend(start, step, depth - 1)
        second = first and self._extend(first.far, step, depth - 1)
        return self._join(first, second) if first and second else None

    def _leapfrog(self, start: Point, step: float) -> _Span | None:
        momentum = start.momentum + 0.5 * step * start.force
        position = start.position + step * self._metric.step(momentum)
        log_density, gradient = self._target(position)
        force = self._metric.force(gradient)
        momentum += 0.5 * step * force
        point = Point(position, log_density, gradient, force, momentum)
        error = point.energy - self._start_energy
        self.steps += 1
        if not -math.inf < error < _DIVERGENT_ENERGY:
            self.diverged = True
            return None
        self._acceptance_sum += math.exp(min(0.0, -error))
        return _Span(point, point, point, -error, momentum)

    def _join(self, first: _Span, second: _Span) -> _Span | None:
        total = first.momentum_sum + second.momentum_sum
        if _turns(total, first.near, second.far):
            return None
        # A turn can also hide in the seam between the halves.
        if first.near is not first.far and (
            _turns(first.momentum_sum + second.near.momentum, first.near, second.near)
            or _turns(second.momentum_sum + first.far.momentum, first.far, second.far)
        ):
            return None
        gap = abs(first.log_weight - second.log_weight)
        log_weight = max(first.log_weight, second.log_weight) + math.log1p(math.exp(-gap))
        takes_second = self._rng.random() < math.exp(second.log_weight - log_weight)
        chosen = second.chosen if takes_second else first.chosen
        return _Span(first.near, second.far, chosen, log_weight, total)


def _turns(momentum_sum: np.ndarray, one_end: Point, other_end: Point) -> bool:
    return momentum_sum.dot(one_end.momentum) <= 0 or momentum_sum.dot(other_end.momentum) <= 0

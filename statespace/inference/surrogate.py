"""An exact sampler for a few parameters whose likelihood is slow and has no gradient.

Warm-up fits a Gaussian process to the log posterior. Each step then makes a long, cheap move that
is reversible for that surrogate, and accepts it by the ratio of the true posterior to the
surrogate. A poor surrogate costs efficiency, never correctness; a good one gives nearly an
independent draw for each evaluation of the likelihood.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from statespace.errors import InputError
from statespace.inference.kernel import State, Target

_CANDIDATES = 600
_TAIL_DEGREES, _TAIL_WIDTH = 3, 1.1
#: The surrogate's share of plain Student t, which keeps its tails heavier than the posterior's.
_DEFENSIVE_SHARE = 0.1
_SHOULDER = 1.5
_RANDOM_WALK_SHARE = 0.1
_EXPLORING_SHARE = 0.75  # of warm-up
_STEPS_BETWEEN_FITS = 25
_MOST_POINTS = 800
_DEEPEST = 30.0  # below the mode; the surrogate need only know that such places are bad


class _Surrogate(NamedTuple):
    """`_baseline` plus a Gaussian process, in coordinates z with x = centre + factor z."""

    centre: np.ndarray
    factor: np.ndarray
    knots: np.ndarray
    coefficients: np.ndarray
    length: float = 1.0
    level: float = 0.0
    log_mass: float = 0.0

    def whiten(self, x: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.factor, (x - self.centre).T).T

    def candidates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Independent Student t along each axis, since a posterior's long tails are few."""
        z = _TAIL_WIDTH * rng.standard_t(_TAIL_DEGREES, (count, len(self.centre)))
        return self.centre + z @ self.factor.T

    def heights(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fitted log density, and that of `candidates`, each up to a constant."""
        z = self.whiten(x)
        fitted = self.level + _baseline(z)
        fitted += _matern(cdist(z, self.knots) / self.length) @ self.coefficients
        tail = np.log1p(z**2 / (_TAIL_DEGREES * _TAIL_WIDTH**2)).sum(axis=1)
        return np.minimum(fitted, 1.0), -(_TAIL_DEGREES + 1) / 2 * tail

    def propose(self, x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Resample among x and fresh candidates; give the choice and the Hastings correction."""
        pool = np.vstack([x, self.candidates(_CANDIDATES, rng)])
        fitted, broad = self.heights(pool)
        height = np.logaddexp(fitted, broad + self.log_mass + np.log(_DEFENSIVE_SHARE))
        chosen = rng.choice(len(pool), p=softmax(height - broad))
        return pool[chosen], height[0] - height[chosen]

    def explore(self, rng: np.random.Generator) -> np.ndarray:
        """Draw from a flattened surrogate, so that its knots reach into the tails."""
        pool = self.candidates(_CANDIDATES, rng)
        fitted, broad = self.heights(pool)
        return pool[rng.choice(len(pool), p=softmax(np.logaddexp(fitted / 2 - broad, -1.0)))]

    def refit(self, x: np.ndarray, heights: np.ndarray, rng: np.random.Generator) -> "_Surrogate":
        """Fit to the points seen so far, in coordinates that follow the surrogate's own moments."""
        pool = self.candidates(4000, rng)
        weights = softmax(np.subtract(*self._through(x, heights).heights(pool)))
        centre = weights @ pool
        covariance = (weights * (pool - centre).T) @ (pool - centre)
        factor = np.linalg.cholesky(0.8 * covariance + 0.2 * self.factor @ self.factor.T)
        new = self._replace(centre=centre, factor=factor)._through(x, heights)
        ratios = np.subtract(*new.heights(new.candidates(2000, rng)))
        return new._replace(log_mass=logsumexp(ratios) - np.log(len(ratios)))

    def _through(self, x: np.ndarray, heights: np.ndarray) -> "_Surrogate":
        z, depth = self.whiten(x), heights.max() - heights
        base = _baseline(z)
        level = np.median((-depth - base)[depth < 10])
        residual = np.maximum(-depth, np.minimum(base, -_DEEPEST)) - base - level
        residual = np.maximum(residual, -_DEEPEST)
        noise = np.diag((0.03 + (np.minimum(depth, _DEEPEST) / 10) ** 2 + (base / 30) ** 2) ** 2)
        distance, best = cdist(z, z), (np.inf, 1.0, np.zeros(len(z)))
        for length, size in product((3.0, 6.0, 12.0), (2.0, 10.0, 50.0)):
            factors = cho_factor(size**2 * _matern(distance / length) + noise)
            solved = cho_solve(factors, residual)
            misfit = residual @ solved / 2 + np.log(factors[0].diagonal()).sum()
            if misfit < best[0]:
                best = (misfit, length, size**2 * solved)
        return self._replace(knots=z, coefficients=best[2], length=best[1], level=level)


def _baseline(z: np.ndarray) -> np.ndarray:
    """Normal near the centre, with exponential tails: where it has not looked, it is hopeful."""
    return (_SHOULDER * (_SHOULDER - np.hypot(_SHOULDER, z))).sum(axis=1)


def _matern(distance: np.ndarray) -> np.ndarray:
    scaled = np.sqrt(5) * distance
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


class SurrogateKernel:
    """Surrogate-guided Metropolis–Hastings on independent blocks of parameters. A `Kernel`.

    Parameters
    ----------
    prior : Target
        The prior alone.
    blocks : (block, parameter) array of int
        Positions in the prior's vector. Blocks must be independent in prior and likelihood, and
        hold no more than about a dozen parameters each.
    log_likelihood : callable
        Takes all the values by name and a block's number; gives that block's log likelihood.
    """

    def __init__(
        self,
        prior: Target,
        blocks: np.ndarray,
        log_likelihood: Callable[[Mapping[str, np.ndarray], int], float],
    ) -> None:
        self.dims, self.coords = prior.dims, prior.coords
        self._prior, self._blocks, self._log_likelihood = prior, blocks, log_likelihood

    def init(self, rng: np.random.Generator, warmup: int) -> State:
        """Climb to the mode from a start of this chain's own, and take the curvature there."""
        state: State = {"step": 0, "warmup": warmup, "position": self._prior.start.copy()}
        for block, indices in enumerate(self._blocks):
            density = partial(self._log_density, block)
            start = self._prior.start[indices] + rng.uniform(-0.7, 0.7, len(indices))
            mode, factor = _normal_at_mode(density, start)
            state["position"][indices] = mode
            state[f"height_{block}"] = height = density(mode)
            points = state[f"points_{block}"] = np.vstack([mode, _probes(mode, factor)])
            state[f"heights_{block}"] = np.array([height, *map(density, points[1:])])
            _store(state, block, _Surrogate(mode, factor, np.zeros((1, len(mode))), np.zeros(1)))
        return state

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, dict[str, float]]:
        """Update each block once. ``acceptance_rate`` is the worst block's."""
        state["step"] += 1
        rates = [self._update(state, block, rng) for block in range(len(self._blocks))]
        return state, {"acceptance_rate": min(rates)}

    def record(self, state: State) -> dict[str, np.ndarray]:
        """The values that the posterior keeps for this state, by name."""
        return self._prior.values(state["position"])

    def _update(self, state: State, block: int, rng: np.random.Generator) -> float:
        surrogate = _Surrogate(*(state[f"{field}_{block}"] for field in _Surrogate._fields))
        step, warmup, x = state["step"], state["warmup"], state["position"][self._blocks[block]]
        if step < _EXPLORING_SHARE * warmup and step < _MOST_POINTS:
            proposal, correction = surrogate.explore(rng), -np.inf
        elif rng.random() < _RANDOM_WALK_SHARE:
            stride = surrogate.factor @ rng.standard_normal(len(x))
            proposal, correction = x + stride * 1.5 / np.sqrt(len(x)), 0.0
        else:
            proposal, correction = surrogate.propose(x, rng)
        height = self._log_density(block, proposal)
        rate = float(np.exp(min(0.0, height - state[f"height_{block}"] + correction)))
        if rng.random() < rate:
            state["position"][self._blocks[block]], state[f"height_{block}"] = proposal, height
        if step <= min(warmup, _MOST_POINTS):
            points = state[f"points_{block}"] = np.vstack([state[f"points_{block}"], proposal])
            heights = state[f"heights_{block}"] = np.append(state[f"heights_{block}"], height)
            if step % _STEPS_BETWEEN_FITS == 0:
                _store(state, block, surrogate.refit(points, heights, rng))
        return rate

    def _log_density(self, block: int, x: np.ndarray) -> float:
        position = self._prior.start.copy()
        position[self._blocks[block]] = x
        with np.errstate(all="ignore"):
            height = self._prior.log_density(position)[0]
            if np.isfinite(height):
                height += self._log_likelihood(self._prior.values(position), block)
        return height if np.isfinite(height) else -np.inf


def _store(state: State, block: int, surrogate: _Surrogate) -> None:
    state.update({f"{field}_{block}": value for field, value in surrogate._asdict().items()})


def _probes(mode: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Points far out in each parameter, alone and with the others following it.

    Where the data bound a parameter on one side only, the posterior has a low plateau that the
    curvature at the mode does not show. A chain that came on it unprepared would stick there.
    """
    covariance = factor @ factor.T
    spread = np.sqrt(covariance.diagonal())
    rays = np.vstack([covariance / spread[:, None], np.diag(spread)])
    return np.vstack([mode + distance * rays for distance in (-7, -4, 4, 7)])


def _normal_at_mode(
    density: Callable[[np.ndarray], float], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mode, and a square root of the covariance that the curvature there implies."""
    first = density(start)
    if not np.isfinite(first):
        raise InputError(
            "The data are impossible where sampling starts. Check the priors and any fixed values."
        )

    def depth(x: np.ndarray) -> float:
        return min(first - density(x), 1e6)

    found = minimize(depth, start, method="BFGS", options={"eps": 1e-5, "gtol": 0.3, "maxiter": 60})
    mode, step = found.x, 0.01 * np.eye(len(start))

    def bend(direction: np.ndarray) -> float:
        return (depth(mode + direction) + depth(mode - direction) - 2 * found.fun) / 0.01**2

    hessian = np.diag([bend(direction) for direction in step])
    for i, j in combinations(range(len(mode)), 2):
        hessian[i, j] = (bend(step[i] + step[j]) - hessian[i, i] - hessian[j, j]) / 2
    curvature, axes = np.linalg.eigh(hessian, UPLO="U")
    return mode, axes / np.sqrt(np.maximum(np.abs(curvature), 0.25))

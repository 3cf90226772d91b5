"""Particle marginal Metropolis–Hastings (PMMH): exact MCMC from a noisy, unbiased likelihood.

A particle filter's estimate stands in for the likelihood in the acceptance ratio. As the estimate
at the present point is kept until a proposal is accepted, the chain has the exact posterior: it is
a pseudo-marginal method (Andrieu et al. 2010). Noise only makes it stick, so warm-up chooses the
number of particles that gives the log likelihood a variance of about 1 (Doucet et al. 2015). The
random walk learns its covariance as in adaptive Metropolis (Haario et al. 2001).

References
----------
Andrieu, C., Doucet, A. and Holenstein, R. (2010). Particle Markov chain Monte Carlo methods.
Journal of the Royal Statistical Society B 72, 269–342.

Doucet, A., Pitt, M. K., Deligiannidis, G. and Kohn, R. (2015). Efficient implementation of Markov
chain Monte Carlo when using an unbiased likelihood estimator. Biometrika 102, 295–313.

Haario, H., Saksman, E. and Tamminen, J. (2001). An adaptive Metropolis algorithm. Bernoulli 7,
223–242.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from typing import TypedDict

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike
from pymc.initial_point import make_initial_point_fn
from pymc.pytensorf import join_nonshared_inputs

from statespace.errors import ConvergenceWarning, InputError

Estimator = Callable[[dict[str, np.ndarray], int, np.random.Generator], float]

# Shares of the warm-up at which the proposal and the particle count are revised.
_REVISIONS = (0.05, 0.1, 0.2, 0.35, 0.55, 0.75, 1.0)
# The warm-up's first half finds the posterior; independent proposals are of use only after it.
_SETTLED = 0.55
# Noise in the likelihood lowers the best acceptance rate from the usual 0.234.
_TARGET_ACCEPTANCE = 0.15
# More noise than this in the log likelihood makes chains stick; less wastes particles.
_TARGET_VARIANCE = 1.0
_TOO_NOISY = 3.0
_MIN_PARTICLES = 50
_PATIENCE = 40
_TAIL_DEGREES = 4


class PMMHState(TypedDict):
    """A PMMH chain. It is a dictionary because users' programs step `PMMH` and read it as one."""

    #: The present draw, unconstrained, with its log prior and its estimate of the log likelihood.
    position: np.ndarray
    log_prior: float
    log_likelihood: float
    #: The number of particles, and the variance that it gives the log likelihood.
    particles: int
    variance: float
    #: The proposals' centre and the Cholesky factor of their covariance.
    mean: np.ndarray
    factor: np.ndarray
    #: The log of the factor by which the random walk's steps are lengthened.
    log_scale: float
    #: Proposals made in all, and those rejected since the chain last moved.
    proposals: int
    rejections: int
    #: The position after each proposal of the warm-up.
    history: np.ndarray


class PMMH:
    """A `Kernel` for a PyMC model's variables, with a likelihood that a filter estimates.

    Proposals are made on PyMC's unconstrained scale. Half are random-walk steps and half are
    independent draws from a multivariate t; both are fitted to the chain during the warm-up.
    So is the number of particles, to give the log likelihood a variance of about 1.

    Parameters
    ----------
    graph : pymc.Model
        The priors, any deterministic functions of them, and any other observations. It must
        leave out the observations that `log_likelihood` covers. All variables are continuous.
    log_likelihood : callable
        ``log_likelihood(values, particles, rng)`` is the log of an unbiased estimate, or -inf.
        ``values`` holds the graph's free and deterministic variables by name.
    particles : int, optional
        A fixed count, in place of the automatic one.
    max_particles : int
        The cap on the automatic count. If it leaves too much noise, a warning says so.
    thin : int
        Proposals for each draw.
    start : mapping, optional
        Values of free variables, around which chains start.
    scales : mapping, optional
        For free variables whose plausible range, on the unconstrained scale, is far from 1: that
        range. It sets how far apart chains start, and their first steps.

    Notes
    -----
    Each draw reports ``acceptance_rate``, ``particles``, ``log_likelihood_estimate`` and
    ``log_likelihood_sd``, the noise last measured (NaN if there was no warm-up).
    """

    def __init__(
        self,
        graph: pm.Model,
        log_likelihood: Estimator,
        *,
        particles: int | None = None,
        max_particles: int = 20_000,
        thin: int = 5,
        start: Mapping[str, ArrayLike] | None = None,
        scales: Mapping[str, float] | None = None,
    ) -> None:
        if not graph.free_RVs or graph.discrete_value_vars:
            raise InputError(
                "PMMH needs at least one free parameter, and all of them continuous. Give a "
                "parameter a prior, and move discrete variables into the hidden process."
            )
        if thin < 1:
            raise InputError(f"thin must be 1 or more, not {thin}.")
        self._estimate = log_likelihood
        self._particles, self._max_particles, self._thin = particles, max_particles, thin

        point = make_initial_point_fn(model=graph, overrides=dict(start or {}))(0)
        self._centre = np.concatenate([point[value.name].ravel() for value in graph.value_vars])
        self._scales = np.repeat(
            [
                (scales or {}).get(graph.values_to_rvs[value].name, 1.0)
                for value in graph.value_vars
            ],
            [point[value.name].size for value in graph.value_vars],
        )
        named = graph.free_RVs + graph.deterministics
        self._names = [variable.name for variable in named]
        outputs, position = join_nonshared_inputs(
            point, [graph.logp(), *graph.replace_rvs_by_values(named)], graph.value_vars
        )
        self._evaluate = graph.compile_fn(outputs, inputs=[position], point_fn=False)
        self._evaluate.trust_input = True

        self._recorded = [name for name in self._names if not name.endswith("_raw")]
        dims = graph.named_vars_to_dims
        self.dims = {name: tuple(dims[name]) for name in self._recorded if name in dims}
        self.coords = {dim: list(labels) for dim, labels in graph.coords.items() if labels}

    def init(self, rng: np.random.Generator, warmup: int) -> PMMHState:
        """Start a chain at a possible point near the centre."""
        size = self._centre.size
        particles = self._particles or min(200, self._max_particles)
        for _ in range(100):
            position = self._centre + self._scales * rng.uniform(-0.5, 0.5, size)
            log_prior, log_likelihood = self._log_densities(position, particles, rng)
            if log_likelihood > -math.inf:
                break
            particles = self._particles or min(math.ceil(1.2 * particles), self._max_particles)
        else:
            raise InputError(
                f"No particle of {particles} could explain the data at any of 100 starting "
                "points. Give starting values, or run the filter once to see where it collapses."
            )
        return {
            "position": position,
            "log_prior": log_prior,
            "log_likelihood": log_likelihood,
            "particles": particles,
            "variance": math.nan,
            "mean": position,
            "factor": 0.1 * np.diag(self._scales),
            "log_scale": 0.0,
            "proposals": 0,
            "rejections": 0,
            "history": np.zeros((warmup * self._thin, size)),
        }

    def step(
        self, state: PMMHState, rng: np.random.Generator
    ) -> tuple[PMMHState, dict[str, float]]:
        """Make `thin` proposals."""
        acceptance = sum(self._propose(state, rng) for _ in range(self._thin)) / self._thin
        return state, {
            "acceptance_rate": acceptance,
            "particles": state["particles"],
            "log_likelihood_estimate": state["log_likelihood"],
            "log_likelihood_sd": math.sqrt(state["variance"]),
        }

    def record(self, state: PMMHState) -> dict[str, np.ndarray]:
        """The graph's variables, on their own scales."""
        values = self._values(state["position"])[1]
        return {name: np.array(values[name]) for name in self._recorded}

    def _values(self, position: np.ndarray) -> tuple[float, dict[str, np.ndarray]]:
        log_prior, *values = self._evaluate(np.array(position, dtype=float))
        return float(log_prior), dict(zip(self._names, values, strict=True))

    def _log_densities(
        self, position: np.ndarray, particles: int, rng: np.random.Generator
    ) -> tuple[float, float]:
        log_prior, values = self._values(position)
        if not math.isfinite(log_prior):
            return -math.inf, -math.inf
        log_likelihood = float(self._estimate(values, particles, rng))
        if not log_likelihood < math.inf:
            raise FloatingPointError(f"The log likelihood was {log_likelihood} at {values}.")
        return log_prior, log_likelihood

    def _propose(self, state: PMMHState, rng: np.random.Generator) -> float:
        """One Metropolis–Hastings update; returns its probability of acceptance."""
        size, warmup = self._centre.size, len(state["history"])
        jump = state["factor"] @ rng.standard_normal(size)
        independent = 0 < _SETTLED * warmup < state["proposals"] and rng.random() < 0.5
        if independent:
            position = state["mean"] + jump / math.sqrt(
                rng.chisquare(_TAIL_DEGREES) / _TAIL_DEGREES
            )
            log_ratio = _log_t(state["position"], state) - _log_t(position, state)
        else:
            position = state["position"] + jump * math.exp(state["log_scale"]) * 2.38 / size**0.5
            log_ratio = 0.0
        log_prior, log_likelihood = self._log_densities(position, state["particles"], rng)
        log_ratio += log_prior + log_likelihood - state["log_prior"] - state["log_likelihood"]
        acceptance = math.exp(min(log_ratio, 0.0))
        state["rejections"] += 1
        if rng.random() < acceptance:
            state["position"], state["rejections"] = position, 0
            state["log_prior"], state["log_likelihood"] = log_prior, log_likelihood
        state["proposals"] += 1
        if state["proposals"] <= warmup:
            if not independent:
                state["log_scale"] += 0.1 * (acceptance - _TARGET_ACCEPTANCE)
            self._adapt(state, rng)
        return acceptance

    def _adapt(self, state: PMMHState, rng: np.random.Generator) -> None:
        done, warmup = state["proposals"], len(state["history"])
        state["history"][done - 1] = state["position"]
        if any(done == math.ceil(share * warmup) for share in _REVISIONS):
            recent = state["history"][done // 2 : done]
            _fit_proposal(state, recent)
            self._count_particles(state, recent, rng)
            if done == warmup and state["variance"] > _TOO_NOISY:
                warnings.warn(
                    f"With {state['particles']} particles the log likelihood still has a standard "
                    f"deviation of {math.sqrt(state['variance']):.1f} or more, so the chain will "
                    "stick. Allow more particles, or give the process a proposal.",
                    ConvergenceWarning,
                    stacklevel=2,
                )
        elif state["rejections"] < _PATIENCE:
            return
        # Forget a lucky estimate, or one from another count. This is sound only in the warm-up.
        fresh = self._log_densities(state["position"], state["particles"], rng)[1]
        if fresh > -math.inf:
            state["log_likelihood"], state["rejections"] = fresh, 0

    def _count_particles(
        self, state: PMMHState, recent: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Measure the noise across the posterior, not at its mode, where it is often least."""
        count = state["particles"]
        points = recent[np.linspace(0, len(recent) - 1, 10).astype(int)]
        estimates = [[self._log_densities(at, count, rng)[1] for _ in range(5)] for at in points]
        with np.errstate(invalid="ignore"):
            # A point that collapses counts as very noisy, without outweighing all the others.
            variance = float(np.fmin(np.var(estimates, axis=1, ddof=1), 10.0).mean())
        if self._particles is None:
            wanted = count * max(variance / _TARGET_VARIANCE, 0.5)
            # Far from the posterior the noise is large and says little, so spend little there.
            if state["proposals"] < 0.2 * len(state["history"]):
                wanted = min(wanted, 2 * count)
            state["particles"] = min(max(math.ceil(wanted), _MIN_PARTICLES), self._max_particles)
        state["variance"] = variance * count / state["particles"]


def _fit_proposal(state: PMMHState, recent: np.ndarray) -> None:
    """Take the recent covariance, shrunk to the present one in case the chain has barely moved."""
    size = recent.shape[1]
    moves = np.any(np.diff(recent, axis=0), axis=1).sum()
    state["mean"] = recent.mean(axis=0)
    centred = recent - state["mean"]
    present = state["factor"] @ state["factor"].T * math.exp(2 * state["log_scale"])
    covariance = (moves * centred.T @ centred / len(recent) + size * present) / (moves + size)
    state["factor"], state["log_scale"] = np.linalg.cholesky(covariance), 0.0


def _log_t(position: np.ndarray, state: PMMHState) -> float:
    """The log density of the independent proposal, up to a constant."""
    standard = np.linalg.solve(state["factor"], position - state["mean"])
    return -(_TAIL_DEGREES + position.size) / 2 * math.log1p(standard @ standard / _TAIL_DEGREES)

"""The No-U-Turn sampler (NUTS) with its warm-up, as a kernel whose state can be checkpointed.

NUTS is Hamiltonian Monte Carlo that chooses the length of each path for itself (Hoffman and Gelman
2014). The samplers of PyMC and nutpie cannot stop, move to another process and go on, which
resuming a fit and sampling until convergence both need.

Warm-up is windowed adaptation. At the end of each of a few growing windows it refines the mass
matrix (`metric`) and, if asked, the partial non-centring (`coupling`). The step size is tuned
throughout by Robbins–Monro stochastic approximation with averaged iterates (Andrieu and Thoms
2008), where Hoffman and Gelman use dual averaging.

References
----------
Hoffman, M. D. and Gelman, A. (2014). The No-U-Turn sampler: adaptively setting path lengths in
Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593–1623.

Andrieu, C. and Thoms, J. (2008). A tutorial on adaptive MCMC. Statistics and Computing 18, 343–373.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from statespace.errors import InputError
from statespace.inference.kernel import State, Target
from statespace.inference.normal import Normal
from statespace.inference.nuts.metric import Metric
from statespace.inference.nuts.state import NutsState, Window
from statespace.inference.nuts.trajectory import Trajectory

_MAX_DENSE = 300
_MAX_DEPTH = 10
# Until the metric is roughly right, long trajectories cost much and teach little.
_EARLY_DEPTH, _EARLY_SHARE = 6, 0.25
# Shares of the warm-up at which the metric is refined. The remainder tunes the step size alone.
_WINDOW_ENDS = (0.02, 0.04, 0.07, 0.11, 0.17, 0.25, 0.36, 0.52, 0.85)
_WINDOW_ENDS_FROM_MODE = (0.12, 0.35, 0.8)  # a Hessian is better than what a few draws would give
_MIN_WINDOW = 5
# The windows at whose ends the coupling is refined, each with less gain so that noise averages out.
_COUPLING_GAINS = {0.17: 1.0, 0.25: 0.7, 0.36: 0.5, 0.52: 0.35}
# The range of a path of set length, in sds. Beyond π/2 it overshoots a normal target's centre,
# which speeds the walk along a ridge that the other variables' updates must follow.
_SET_LENGTH = (1.1, 2.3)
_NUTS_EVERY = 5  # draws, among paths of set length


class NutsKernel:
    """NUTS on any differentiable posterior.

    Parameters
    ----------
    target : Target
    target_accept : float
        The mean acceptance probability to which the step size is tuned.
    explain : callable, optional
        Given the target's values, says why the log density is not finite there.
    coupled : bool
        Let the coordinates that the dense metric has no room for follow those that it has (see
        `statespace.inference.nuts.coupling`). It pays when a gradient is dear.
    conditional : bool
        The target changes between steps, as within Gibbs sampling. The metric then fits the
        spread within one target, and not among them, and paths have a set range of lengths.
    modes : sequence of Normal
        Chains start around each of these in turn, with its covariance as their metric.
    keep_metric : bool
        That covariance is better than any that warm-up could find, so only the steps are tuned.
    set_lengths : bool
        Where the metric is dense throughout, give most paths a set range of lengths, which halves
        their cost. The rest are still NUTS's, which can leave a tail where set paths are refused.
    """

    def __init__(
        self,
        target: Target,
        target_accept: float = 0.85,
        explain: Callable[[Mapping[str, np.ndarray]], str | None] = lambda values: None,
        coupled: bool = False,
        conditional: bool = False,
        modes: Sequence[Normal] = (),
        keep_metric: bool = False,
        set_lengths: bool = False,
    ) -> None:
        self._set_lengths = set_lengths
        self._coupled, self._conditional, self._modes = coupled, conditional, modes
        ends = _WINDOW_ENDS_FROM_MODE if len(modes) == 1 else _WINDOW_ENDS
        self._window_ends = () if keep_metric else ends
        self._target, self._target_accept, self._explain = target, target_accept, explain
        self.dims, self.coords = target.dims, target.coords

    def init(self, rng: np.random.Generator, warmup: int) -> NutsState:
        """Start near the target's initial values, scattered so that R-hat can tell chains apart."""
        start = self._target.start
        for spread in (0.5, 0.5, 0.5, 0.2, 0.2, 0.05, 0.0):
            position = start + rng.uniform(-spread, spread, len(start))
            with np.errstate(all="ignore"):
                log_density, gradient = self._target.log_density(position)
            if math.isfinite(log_density) and np.isfinite(gradient).all():
                break
        else:
            reason = self._explain(self._target.values(start))
            raise InputError(
                "The data have no finite likelihood at the starting values. "
                + (reason or "Check the units of the data, and any priors that you changed.")
            )
        scale = 1 / np.sqrt(np.maximum(np.abs(gradient), 1.0))
        metric = Metric.diagonal(scale, self._dense_coordinates())
        return NutsState.first(position, log_density, gradient, warmup, 0.1, metric)

    def init_chain(self, index: int, rng: np.random.Generator, warmup: int) -> NutsState:
        """As `init`, but around one of the modes if any are known."""
        if not self._modes:
            return self.init(rng, warmup)
        mode = self._modes[index % len(self._modes)]
        size = len(mode.centre)
        metric = Metric(np.ones(size), np.arange(size), mode.factor)
        return NutsState.first(
            *mode.dispersed_start(self._target, rng), warmup, size**-0.25, metric
        )

    def continued(self, state: NutsState, warmup: int) -> NutsState:
        """Start a new warm-up from another chain's position and metric."""
        window = Window.empty(len(state.position))
        return replace(
            state, iteration=0, warmup=warmup, step_size=0.2 * state.step_size, window=window
        )

    def step(
        self, state: NutsState, rng: np.random.Generator
    ) -> tuple[NutsState, dict[str, float]]:
        """Make one draw, adapting if the chain is still warming up."""
        early = state.iteration < _EARLY_SHARE * state.warmup
        depth = _EARLY_DEPTH if early else _MAX_DEPTH
        log_density = state.coupling.applied_to(self._target.log_density)
        path = Trajectory(log_density, state.metric, state.step_size, rng)
        with np.errstate(all="ignore"):
            if self._conditional:
                state.log_density, state.gradient = log_density(state.position)
            if self._conditional or (not early and self._has_set_length(state)):
                steps = math.ceil(min(rng.uniform(*_SET_LENGTH) / state.step_size, 2**depth))
                point = path.run_for(state.position, state.log_density, state.gradient, steps)
            else:
                point = path.run(state.position, state.log_density, state.gradient, depth)
        diagnostics = {
            "lp": point.log_density,
            "energy": point.energy,
            "diverging": path.diverged,
            "acceptance_rate": path.acceptance,
            "step_size": state.step_size,
            "tree_depth": path.depth,
            "n_steps": path.steps,
        }
        draw, gradient = point.position, point.gradient
        if self._conditional:  # learn from the move within this target, not from where it led
            draw, gradient = draw - state.position, gradient - state.gradient
        state.position, state.gradient = point.position, point.gradient
        state.log_density = point.log_density
        state.iteration += 1
        if state.iteration <= state.warmup:
            self._adapt_step_size(state, path.acceptance)
            self._adapt_metric(state, draw, gradient)
        return state, diagnostics

    def record(self, state: NutsState) -> dict[str, np.ndarray]:
        """The target's variables at the present draw."""
        return self._target.values(state.coupling.to_target(state.position))

    def store(self, state: NutsState) -> State:
        """The state as a checkpoint holds it."""
        return state.stored()

    def restore(self, stored: State) -> NutsState:
        """The inverse of `store`."""
        return NutsState.from_stored(stored)

    def shorten_steps(self, state: NutsState, factor: float) -> NutsState:
        """Make a chain more careful, after it has diverged too often."""
        return replace(state, step_size=state.step_size * factor)

    def _has_set_length(self, state: NutsState) -> bool:
        """A diagonal metric leaves some directions far longer than 1, which only NUTS would see."""
        dense = len(state.metric.dense) == len(state.position)
        return self._set_lengths and dense and state.iteration % _NUTS_EVERY > 0

    def _dense_coordinates(self) -> np.ndarray:
        """Short variables are the shared ones, among which the strong correlations lie."""
        chosen: list[int] = []
        for part in sorted(self._target.parts.values(), key=lambda part: part.stop - part.start):
            if len(chosen) + part.stop - part.start <= _MAX_DENSE:
                chosen.extend(range(part.start, part.stop))
        return np.array(sorted(chosen), dtype=int)

    def _adapt_step_size(self, state: NutsState, acceptance: float) -> None:
        """Robbins–Monro, with a gain that falls through each window."""
        window = state.window
        window.steps += 1
        gain = 2.0 / (window.steps + 2) ** 0.7
        state.step_size *= math.exp(gain * (acceptance - self._target_accept))
        weight = 2 / (window.steps + 1)
        window.mean_log_step += weight * (math.log(state.step_size) - window.mean_log_step)
        if state.iteration == state.warmup:
            state.step_size = math.exp(window.mean_log_step)

    def _adapt_metric(self, state: NutsState, draw: np.ndarray, gradient: np.ndarray) -> None:
        """Add a draw to the window, and if that ends it, refine the metric and open the next."""
        ends = {round(share * state.warmup): share for share in self._window_ends}
        if state.iteration > max(ends, default=0):
            return
        window = state.window
        window.draws = np.vstack([window.draws, draw])
        window.gradients = np.vstack([window.gradients, gradient])
        if state.iteration not in ends or len(window.draws) < _MIN_WINDOW:
            return
        gain = _COUPLING_GAINS.get(ends[state.iteration])
        if self._coupled and gain and len(state.metric.dense) < len(state.position):
            with np.errstate(all="ignore"):
                self._adapt_coupling(state, gain)
        state.metric = state.metric.refined(window.draws, window.gradients)
        state.window = Window.empty(len(state.position))

    def _adapt_coupling(self, state: NutsState, gain: float) -> None:
        """Refine the coupling, and restate the chain and its window in the new coordinates."""
        old, window, log_density = state.coupling, state.window, self._target.log_density
        new = old.refined(log_density, state.metric, window.draws, window.gradients, gain)
        draws = new.from_target(old.to_target(window.draws))
        values, gradients = zip(*map(new.applied_to(log_density), draws), strict=True)
        state.coupling, window.draws, window.gradients = new, draws, np.array(gradients)
        state.position, state.log_density, state.gradient = draws[-1], values[-1], gradients[-1]

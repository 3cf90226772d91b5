"""The No-U-Turn sampler with its warm-up, as a kernel whose whole state can be checkpointed.

The samplers of PyMC and nutpie cannot stop, move to another process and go on, which resuming a
fit and sampling until convergence both need.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from statespace.errors import InputError
from statespace.inference.kernel import State, Target
from statespace.inference.metric import Metric
from statespace.inference.trajectory import Trajectory

_MAX_DENSE = 300
_MAX_DEPTH = 10
# Until the metric is roughly right, long trajectories cost much and teach little.
_EARLY_DEPTH, _EARLY_SHARE = 6, 0.25
# Shares of the warm-up at which the metric is refined. The remainder tunes the step size alone.
_WINDOW_ENDS = (0.02, 0.04, 0.07, 0.11, 0.17, 0.25, 0.36, 0.52, 0.85)
_MIN_WINDOW = 5


class NutsKernel:
    """NUTS on any differentiable posterior.

    Parameters
    ----------
    target : Target
    target_accept : float
        The mean acceptance probability to which the step size is tuned.
    explain : callable, optional
        Given the target's values, says why the log density is not finite there.
    """

    def __init__(
        self,
        target: Target,
        target_accept: float = 0.85,
        explain: Callable[[Mapping[str, np.ndarray]], str | None] = lambda values: None,
    ) -> None:
        self._target, self._target_accept, self._explain = target, target_accept, explain
        self.dims, self.coords = target.dims, target.coords

    def init(self, rng: np.random.Generator, warmup: int) -> State:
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
        state = {
            "position": position,
            "log_density": log_density,
            "gradient": gradient,
            "iteration": 0,
            "warmup": warmup,
            "step_size": 0.1,
            **Metric.diagonal(scale, self._dense_coordinates())._asdict(),
        }
        _open_window(state)
        return state

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, dict[str, float]]:
        """Make one draw, adapting if the chain is still warming up."""
        metric = Metric(state["scale"], state["dense"], state["factor"])
        early = state["iteration"] < _EARLY_SHARE * state["warmup"]
        path = Trajectory(self._target.log_density, metric, state["step_size"], rng)
        with np.errstate(all="ignore"):
            point = path.run(
                state["position"],
                state["log_density"],
                state["gradient"],
                _EARLY_DEPTH if early else _MAX_DEPTH,
            )
        diagnostics = {
            "lp": point.log_density,
            "energy": point.energy,
            "diverging": path.diverged,
            "acceptance_rate": path.acceptance,
            "step_size": state["step_size"],
            "tree_depth": path.depth,
            "n_steps": path.steps,
        }
        state.update(
            position=point.position, log_density=point.log_density, gradient=point.gradient
        )
        state["iteration"] += 1
        if state["iteration"] <= state["warmup"]:
            self._adapt_step_size(state, path.acceptance)
            _adapt_metric(state, metric)
        return state, diagnostics

    def record(self, state: State) -> dict[str, np.ndarray]:
        """The target's variables at the present draw."""
        return self._target.values(state["position"])

    def _dense_coordinates(self) -> np.ndarray:
        """Short variables are the shared ones, among which the strong correlations lie."""
        chosen: list[int] = []
        for part in sorted(self._target.parts.values(), key=lambda part: part.stop - part.start):
            if len(chosen) + part.stop - part.start <= _MAX_DENSE:
                chosen.extend(range(part.start, part.stop))
        return np.array(sorted(chosen), dtype=int)

    def _adapt_step_size(self, state: State, acceptance: float) -> None:
        """Robbins-Monro, with a gain that falls through each window."""
        state["window_steps"] += 1
        gain = 2.0 / (state["window_steps"] + 2) ** 0.7
        state["step_size"] *= math.exp(gain * (acceptance - self._target_accept))
        weight = 2 / (state["window_steps"] + 1)
        state["mean_log_step"] += weight * (math.log(state["step_size"]) - state["mean_log_step"])
        if state["iteration"] == state["warmup"]:
            state["step_size"] = math.exp(state["mean_log_step"])


def shorten_steps(state: State) -> None:
    """Make a NUTS chain more careful, after it has diverged too often."""
    state["step_size"] *= 0.6


def _open_window(state: State) -> None:
    empty = np.empty((0, len(state["position"])))
    state.update(window_draws=empty, window_gradients=empty, window_steps=0, mean_log_step=0.0)


def _adapt_metric(state: State, metric: Metric) -> None:
    ends = [round(share * state["warmup"]) for share in _WINDOW_ENDS]
    if state["iteration"] > ends[-1]:
        return
    state["window_draws"] = np.vstack([state["window_draws"], state["position"]])
    state["window_gradients"] = np.vstack([state["window_gradients"], state["gradient"]])
    if state["iteration"] in ends and len(state["window_draws"]) >= _MIN_WINDOW:
        state.update(metric.refined(state["window_draws"], state["window_gradients"])._asdict())
        _open_window(state)

"""Hamiltonian Monte Carlo whose paths are guided by a normal approximation.

The log posterior is split into a normal part and what is left. Under the normal part a path is a
rotation, which is made exactly, so only the remainder needs steps (split HMC; Shahbaba et al. 2014,
Casas et al. 2022). A quarter of a turn gives a nearly independent draw, and takes two or three
gradients where NUTS needs seven or more. A Metropolis test ends each path, so the draws are of the
posterior itself, and R-hat and ESS judge them as they do any others.

Importance sampling from the normal would take one gradient a draw, but its efficiency falls
exponentially with the number of parameters. Here the cost grows about as its fourth root.

Paths of fixed length do not suit a posterior whose scale changes from place to place, and could
miss a part of it quietly. `objection` looks for the signs.
"""

import math
from collections.abc import Sequence

import numpy as np

from statespace.inference import compat
from statespace.inference.kernel import State, Target
from statespace.inference.normal import Normal, evaluate
from statespace.inference.nuts.metric import root_of_geometric_mean

#: Above this, importance weights have too heavy a tail to be relied on (Vehtari et al. 2024).
MAX_PARETO_K = 0.7
#: If a quarter turn needs more steps than this, the normal is no guide.
MAX_STEPS = 8

_QUARTER_TURN = math.pi / 2
_TURNS = (0.85, 1.25)  # a path's angle, in quarter turns, varies so that it cannot resonate
_TARGET_ACCEPT = 0.9
_WINDOW_ENDS, _MIN_WINDOW = (0.25, 0.7), 10
_SETTLING = 3  # draws in which a chain comes in from its dispersed start
_PRIOR_DRAWS = 10.0  # what the normal so far counts for, when a window revises it
_DIVERGENT_ENERGY = 1000.0  # as for NUTS
_FEWEST_FOR_K = 200
_REMEMBERED, _FEWEST_TO_TEACH = 300, 400  # draws of each chain, and of all together


class GuidedKernel:
    """Split HMC on a target, around a normal that each chain revises during its warm-up."""

    def __init__(self, target: Target, normal: Normal) -> None:
        self._target, self._normal = target, normal
        self.dims, self.coords = target.dims, target.coords

    def init(self, rng: np.random.Generator, warmup: int) -> State:
        """Start from a draw that is more dispersed than the normal's."""
        position, log_density, gradient = self._normal.dispersed_start(self._target, rng)
        nothing = np.empty((0, len(position)))
        return {
            **self._normal._asdict(),
            "position": position,
            "whitened": np.linalg.solve(self._normal.factor, position - self._normal.centre),
            "log_density": log_density,
            "gradient": gradient,
            "iteration": 0,
            "warmup": warmup,
            "step_size": _QUARTER_TURN / 3,
            "mean_log_step": 0.0,
            "window_draws": nothing,
            "window_forces": nothing,
        }

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, dict[str, float]]:
        """Make one draw, adapting if the chain is still warming up."""
        centre, factor = state["centre"], state["factor"]
        turn = rng.uniform(*_TURNS) * _QUARTER_TURN
        steps = max(round(turn / state["step_size"]), 1)
        cos, sin = math.cos(turn / steps), math.sin(turn / steps)
        kick = math.tan(turn / steps / 2)  # not half the angle: this is exact for a shifted normal

        whitened, momentum = state["whitened"], rng.standard_normal(len(centre))
        energy = start_energy = 0.5 * float(momentum @ momentum) - state["log_density"]
        remainder = state["gradient"] @ factor + whitened
        taken, diverged = 0, False
        with np.errstate(all="ignore"):
            while taken < steps and not diverged:
                momentum = momentum + kick * remainder
                whitened, momentum = (
                    cos * whitened + sin * momentum,
                    cos * momentum - sin * whitened,
                )
                position = centre + factor @ whitened
                log_density, gradient = evaluate(self._target, position)
                remainder = gradient @ factor + whitened
                momentum = momentum + kick * remainder
                energy = 0.5 * float(momentum @ momentum) - log_density
                taken, diverged = taken + 1, not energy - start_energy < _DIVERGENT_ENERGY
        error = _DIVERGENT_ENERGY if diverged else energy - start_energy
        acceptance = math.exp(min(0.0, -error))
        if accepted := rng.random() < acceptance:
            state.update(
                position=position, whitened=whitened, log_density=log_density, gradient=gradient
            )
        diagnostics = {
            "lp": state["log_density"],
            "energy": energy if accepted else start_energy,
            "energy_error": error,
            "diverging": diverged,
            "acceptance_rate": acceptance,
            "step_size": state["step_size"],
            "n_steps": taken,
        }
        state["iteration"] += 1
        if _SETTLING < state["iteration"] <= state["warmup"]:
            _adapt_step_size(state, acceptance)
            _adapt_normal(state)
        elif state["iteration"] > state["warmup"] and len(state["window_draws"]) < _REMEMBERED:
            state["window_draws"], state["window_forces"] = _longer_window(state)
        return state, diagnostics

    def record(self, state: State) -> dict[str, np.ndarray]:
        """The target's variables at the present draw."""
        return self._target.values(state["position"])


def needs_many_steps(state: State) -> bool:
    """Whether a chain's warm-up has shown the normal to be no guide."""
    return bool(_QUARTER_TURN / state["step_size"] > MAX_STEPS)


def pooled_normal(states: Sequence[State]) -> Normal | None:
    """The normal that best fits the first draws of all the chains; None if those are too few.

    Paths that are given up have still seen far more of the posterior than a warm-up would.
    """
    if sum(len(state["window_draws"]) for state in states) < _FEWEST_TO_TEACH:
        return None
    positions = np.vstack([s["centre"] + s["window_draws"] @ s["factor"].T for s in states])
    gradients = np.vstack([np.linalg.solve(s["factor"].T, s["window_forces"].T).T for s in states])
    centre, factor = positions.mean(axis=0), states[0]["factor"]
    draws = np.linalg.solve(factor, (positions - centre).T).T
    forces = (gradients - gradients.mean(axis=0)) @ factor
    return Normal(centre, factor @ root_of_geometric_mean(draws, forces, _PRIOR_DRAWS))


def pareto_k(energy_errors: np.ndarray) -> float | None:
    """The shape of the tail of the paths' importance weights; None if there are too few paths.

    The weight of a path's end against its start is exp(−energy error). A path of great weight has
    reached a place from which few lead back, and which the chains therefore visit too seldom.
    """
    if energy_errors.size < _FEWEST_FOR_K:
        return None
    if np.abs(energy_errors).max() < 1e-3:  # the weights are equal, but for rounding
        return 0.0
    with np.errstate(all="ignore"):
        _, shape = compat.pareto_smooth(-energy_errors.reshape(1, -1))
    return float(np.nan_to_num(np.ravel(shape)[0], nan=9.0, posinf=9.0))


def objection(energy_errors: np.ndarray) -> str:
    """Why paths with these errors in energy should not be trusted, in a clause; else empty."""
    if diverged := int((energy_errors >= _DIVERGENT_ENERGY).sum()):
        return f"{diverged} of its {energy_errors.size} paths diverged"
    if (shape := pareto_k(energy_errors)) is not None and shape > MAX_PARETO_K:
        return f"its paths' importance weights had a Pareto k of {shape:.2f}, over {MAX_PARETO_K}"
    return ""


def _adapt_step_size(state: State, acceptance: float) -> None:
    """Robbins–Monro with averaged iterates, as for NUTS."""
    count = state["iteration"] - _SETTLING
    step = state["step_size"] * math.exp(2.0 / (count + 2) ** 0.5 * (acceptance - _TARGET_ACCEPT))
    state["step_size"] = min(max(step, _QUARTER_TURN / (2 * MAX_STEPS)), _QUARTER_TURN)
    weight = 3 / (count + 2)
    state["mean_log_step"] += weight * (math.log(state["step_size"]) - state["mean_log_step"])
    if state["iteration"] == state["warmup"]:
        state["step_size"] = math.exp(state["mean_log_step"])


def _longer_window(state: State) -> tuple[np.ndarray, np.ndarray]:
    """The window's draws and forces, with the present ones."""
    draws = np.vstack([state["window_draws"], state["whitened"]])
    return draws, np.vstack([state["window_forces"], state["gradient"] @ state["factor"]])


def _adapt_normal(state: State) -> None:
    """Add a draw to the window, and if that ends it, move the normal from the mode to the mass."""
    ends = [round(share * state["warmup"]) for share in _WINDOW_ENDS]
    if state["iteration"] > ends[-1]:
        return
    draws, forces = _longer_window(state)
    if state["iteration"] in ends and len(draws) >= _MIN_WINDOW:
        mean, mean_force = draws.mean(axis=0), forces.mean(axis=0)
        root = root_of_geometric_mean(draws - mean, forces - mean_force, _PRIOR_DRAWS)
        shift = mean + root @ root @ mean_force  # exact for a normal, wherever the draws lie
        state["centre"] = state["centre"] + state["factor"] @ shift
        state["factor"] = state["factor"] @ root
        state["whitened"] = np.linalg.solve(state["factor"], state["position"] - state["centre"])
        draws, forces = draws[:0], forces[:0]
    state["window_draws"], state["window_forces"] = draws, forces

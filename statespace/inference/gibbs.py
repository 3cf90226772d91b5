"""Gibbs sampling that takes turns between hidden states and Hamiltonian paths on the parameters.

Those cannot move discrete states, such as the true number of nests, so the model updates the states
itself (`HiddenStates`), and a path moves the parameters given them: HMC within Gibbs (Neal 2011).
Given all the states, the parameters could hardly move. So each path conditions on one *view*,
a part of the states with the rest summed out, and what was summed out is drawn afresh before
anything else uses it. That order keeps a partially collapsed Gibbs sampler exact (van Dyk and
Park 2008).

References
----------
Neal, R. M. (2011). MCMC using Hamiltonian dynamics. In Handbook of Markov Chain Monte Carlo,
113–162. Chapman and Hall/CRC.

van Dyk, D. A. and Park, T. (2008). Partially collapsed Gibbs samplers: theory and methods.
Journal of the American Statistical Association 103, 790–796.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from statespace.inference.external import ValueAndGradient
from statespace.inference.kernel import Labels, State, Target
from statespace.inference.nuts.sampler import NutsKernel
from statespace.inference.nuts.state import NutsState

Inputs = Mapping[str, np.ndarray]

DIAGNOSTICS = ("diverging", "acceptance_rate", "n_steps")

_EXPLORING_SHARE = 0.25  # of the warm-up, spent on the approximate posterior


class HiddenStates(Protocol):
    """Discrete states, with their updates. `inputs` are those of the graph's external density."""

    #: Each names a part of the states to condition on, with the rest summed out. They are taken in
    #: turn, and one may come more than once.
    views: tuple[str, ...]
    #: Sweeps through the states before each move of the parameters.
    sweeps: int

    def start(self, inputs: Inputs, guess: np.ndarray) -> State:
        """Possible states, from a rough guess at those that `record` gives."""

    def update(
        self,
        inputs: Inputs,
        states: State,
        rng: np.random.Generator,
        after: str | None,
        sweeps: int,
    ) -> None:
        """Update the states in place, beginning with those that the view `after` summed out.

        `after` is None for states fresh from `start`.
        """

    def log_likelihood(
        self, inputs: Inputs, states: State, view: str
    ) -> tuple[float, Mapping[str, ArrayLike]]:
        """The log probability of the data and of the states in `view`, and its gradient."""

    def record(self, states: State) -> dict[str, np.ndarray]:
        """The states that the posterior keeps, by name."""


@dataclass
class Exploring:
    """A chain in its early warm-up, on the approximate posterior and with no hidden states yet.

    Attributes
    ----------
    steps_left : int
        Of exploring.
    warmup : int
        The steps of warm-up that follow those.
    explorer : NutsState
    """

    steps_left: int
    warmup: int
    explorer: NutsState

    @property
    def position(self) -> np.ndarray:
        """The parameters, unconstrained."""
        return self.explorer.position


@dataclass
class GibbsState:
    """A chain on the exact posterior.

    Attributes
    ----------
    position : array
        The parameters, unconstrained.
    hidden : dict of str to array
        The hidden states, as `HiddenStates.start` names them.
    nuts : dict of str to NutsState
        For each view, the sampler that is tuned to it.
    """

    position: np.ndarray
    hidden: dict[str, np.ndarray]
    nuts: dict[str, NutsState]


class GibbsKernel:
    """Samples parameters and hidden states jointly, with no approximation.

    An approximate likelihood only guides the early warm-up, to where the chain starts.

    Parameters
    ----------
    make_target : callable
        Builds the posterior around a given likelihood, as an external density.
    hidden : HiddenStates
    approximate : callable
        A likelihood with all the states integrated out.
    guess : callable
        Draws rough states for given inputs, for `HiddenStates.start`.
    dims : mapping
        The dimensions of the recorded states, and `coords` their labels.
    rounds : int
        Turns through all the views, for each draw.
    explain : callable, optional
        As for `NutsKernel`.
    warmup_rounds : int, optional
        The same as `rounds`, for each step of warm-up.
    """

    def __init__(
        self,
        make_target: Callable[[ValueAndGradient], Target],
        hidden: HiddenStates,
        approximate: ValueAndGradient,
        guess: Callable[[Inputs, np.random.Generator], np.ndarray],
        dims: Mapping[str, tuple[str, ...]],
        coords: Mapping[str, Labels],
        rounds: int = 1,
        explain: Callable[[Mapping[str, np.ndarray]], str | None] = lambda values: None,
        warmup_rounds: int | None = None,
    ) -> None:
        self.hidden, self._approximate, self._guess = hidden, approximate, guess
        self._rounds, self._warmup_rounds = rounds, warmup_rounds or rounds
        self._likelihood: ValueAndGradient = approximate
        self._target = make_target(lambda inputs: self._likelihood(inputs))
        self._explorer = NutsKernel(self._target, 0.8, explain)
        self._nuts = NutsKernel(self._target, 0.9, conditional=True)
        self.dims, self.coords = {**self._target.dims, **dims}, {**self._target.coords, **coords}

    def init(self, rng: np.random.Generator, warmup: int) -> Exploring | GibbsState:
        """Start on the approximate posterior."""
        self._likelihood = self._approximate
        exploring = int(_EXPLORING_SHARE * warmup)
        return Exploring(exploring, warmup - exploring, self._explorer.init(rng, exploring))

    def step(
        self, state: Exploring | GibbsState, rng: np.random.Generator
    ) -> tuple[Exploring | GibbsState, dict[str, float]]:
        """Make one draw."""
        if isinstance(state, Exploring):
            if state.steps_left:
                self._likelihood = self._approximate
                state.explorer, diagnostics = self._explorer.step(state.explorer, rng)
                state.steps_left -= 1
                return state, {name: diagnostics[name] for name in DIAGNOSTICS}
            state = self._begin(state, rng)
        views, moves = self.hidden.views, []
        first = state.nuts[views[0]]
        rounds = self._warmup_rounds if first.iteration < first.warmup else self._rounds
        for turn in range(rounds * len(views)):
            view, last = views[turn % len(views)], views[turn % len(views) - 1]
            inputs = self.inputs(state.position)
            self.hidden.update(inputs, state.hidden, rng, last, self.hidden.sweeps)
            self._likelihood = partial(self.hidden.log_likelihood, states=state.hidden, view=view)
            state.nuts[view].position = state.position
            state.nuts[view], diagnostics = self._nuts.step(state.nuts[view], rng)
            state.position = state.nuts[view].position
            moves.append(diagnostics)
        # Divergences are those of the last round, so that their share does not grow with thinning.
        return state, {
            "diverging": any(move["diverging"] for move in moves[-len(views) :]),
            "acceptance_rate": float(np.mean([move["acceptance_rate"] for move in moves])),
            "n_steps": sum(move["n_steps"] for move in moves),
        }

    def record(self, state: Exploring | GibbsState) -> dict[str, np.ndarray]:
        """The parameters at the present draw, and the hidden states once there are any."""
        values = self._target.values(state.position)
        return values if isinstance(state, Exploring) else values | self.hidden.record(state.hidden)

    def store(self, state: Exploring | GibbsState) -> State:
        """The state as a checkpoint holds it."""
        if isinstance(state, Exploring):
            stored: State = {"exploring": state.steps_left, "warmup": state.warmup}
            stored |= _nested("rough", state.explorer.stored())
        else:
            stored = {"exploring": 0, **_nested("hidden", state.hidden)}
            for view, nuts in state.nuts.items():
                stored |= _nested(view, nuts.stored())
        return stored | {"position": state.position}

    def restore(self, stored: State) -> Exploring | GibbsState:
        """The inverse of `store`."""
        if explorer := _part("rough", stored):
            return Exploring(stored["exploring"], stored["warmup"], NutsState.from_stored(explorer))
        nuts = {view: NutsState.from_stored(_part(view, stored)) for view in self.hidden.views}
        return GibbsState(stored["position"], _part("hidden", stored), nuts)

    def shorten_steps(self, state: Exploring | GibbsState, factor: float) -> Exploring | GibbsState:
        """Make each of the chain's NUTS samplers more careful."""
        if isinstance(state, Exploring):
            state.explorer = self._explorer.shorten_steps(state.explorer, factor)
        else:
            for view, nuts in state.nuts.items():
                state.nuts[view] = self._nuts.shorten_steps(nuts, factor)
        return state

    def inputs(self, position: np.ndarray) -> Inputs:
        """What the graph passes to its likelihood at this position."""
        seen: dict[str, np.ndarray] = {}

        def look(inputs: dict[str, np.ndarray]) -> tuple[float, Inputs]:
            seen.update({name: value.copy() for name, value in inputs.items()})
            return 0.0, inputs

        self._likelihood = look
        self._target.log_density(position)
        return seen

    def _begin(self, state: Exploring, rng: np.random.Generator) -> GibbsState:
        """Leave the approximation: draw states, and hand its metric to each view's sampler."""
        inputs = self.inputs(state.position)
        hidden = self.hidden.start(inputs, self._guess(inputs, rng))
        self.hidden.update(inputs, hidden, rng, None, 10 * self.hidden.sweeps)
        warmup = self._warmup_rounds * state.warmup
        turns = Counter(self.hidden.views)
        nuts = {view: self._nuts.continued(state.explorer, n * warmup) for view, n in turns.items()}
        return GibbsState(state.position, hidden, nuts)


def _nested(prefix: str, state: State) -> State:
    return {f"{prefix}.{name}": value for name, value in state.items()}


def _part(prefix: str, state: State) -> State:
    start = f"{prefix}."
    return {name.removeprefix(start): v for name, v in state.items() if name.startswith(start)}

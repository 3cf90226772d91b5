"""What the chain runner needs of a sampler."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

#: All that a chain remembers, adaptation included. Arrays and numbers only, so that a checkpoint
#: needs no pickle; numbers come back from one as Python numbers.
State = dict[str, Any]


class Kernel(Protocol):
    """A Markov kernel with explicit state and randomness.

    One kernel serves several chains in turn, so it keeps nothing of a chain in itself.
    """

    #: The dimensions of each recorded variable that is not a scalar, and their labels.
    dims: Mapping[str, Sequence[str]]
    coords: Mapping[str, Any]

    def init(self, rng: np.random.Generator, warmup: int) -> State:
        """Start a chain that adapts during its first `warmup` steps, and never after."""

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, dict[str, float]]:
        """Advance by one draw; return the new state and this step's diagnostics.

        `state` may be changed in place. A diagnostic named ``diverging`` counts against
        convergence.
        """

    def record(self, state: State) -> dict[str, np.ndarray]:
        """The values that the posterior keeps for this state, by name."""

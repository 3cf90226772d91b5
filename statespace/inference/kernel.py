"""What the chain runner needs of a sampler, and how its draws are labelled."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr

#: All that a chain remembers, adaptation included. Arrays and numbers only, so that a checkpoint
#: needs no pickle; numbers come back from one as Python numbers.
State = dict[str, Any]


class Kernel(Protocol):
    """A Markov kernel with explicit state and randomness.

    One kernel serves several chains in turn, so it keeps nothing of a chain in itself.
    """

    @property
    def dims(self) -> Mapping[str, Sequence[str]]:
        """The dimensions of each recorded variable that is not a scalar."""

    @property
    def coords(self) -> Mapping[str, Any]:
        """The labels along those dimensions."""

    def init(self, rng: np.random.Generator, warmup: int) -> State:
        """Start a chain that adapts during its first `warmup` steps, and never after."""

    def step(self, state: State, rng: np.random.Generator) -> tuple[State, dict[str, float]]:
        """Advance by one draw; return the new state and this step's diagnostics.

        `state` may be changed in place. A diagnostic named ``diverging`` counts against
        convergence.
        """

    def record(self, state: State) -> dict[str, np.ndarray]:
        """The values that the posterior keeps for this state, by name."""


class Target(Protocol):
    """A differentiable posterior of one unconstrained vector, such as `graph.FlatGraph`."""

    #: As in `Kernel`.
    dims: Any
    coords: Any
    #: Where sampling starts, and where each free variable lies in the vector.
    start: np.ndarray
    parts: dict[str, slice]

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior, and its gradient in a new array."""

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The variables to keep, on their own scales."""


def labelled(
    arrays: Mapping[str, np.ndarray],
    leading: tuple[str, ...],
    dims: Mapping[str, Any],
    coords: Mapping[str, Any],
) -> xr.Dataset:
    """Label arrays whose first axes are `leading`, such as ``("chain", "draw")``."""
    variables = {}
    for name, array in arrays.items():
        own = dims.get(name) or [f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = ((*leading, *own), array)
    dataset = xr.Dataset(variables)
    known = {**coords, **{dim: np.arange(dataset.sizes[dim]) for dim in leading if arrays}}
    return dataset.assign_coords({dim: known[str(dim)] for dim in dataset.dims if dim in known})

"""What the chain runner needs of a sampler, and how its draws are labelled.

A sampler is a `Kernel`: it turns a chain's state into the next. The state is all that the chain
remembers, adaptation included, so a chain can be stopped, stored and taken up in another process.
It is either a plain `State`, or a typed record that the kernel can turn into one and back
(`HasStateRecord`).
"""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeVar, runtime_checkable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

#: A chain's state as a checkpoint holds it. Arrays and numbers only, so that no pickle is needed;
#: numbers come back as Python numbers. The names are stored, and so must never change.
State = dict[str, Any]

#: The labels along one dimension, such as years or patches.
Labels = ArrayLike

ChainState = TypeVar("ChainState")
_Started = TypeVar("_Started", covariant=True)


class Kernel(Protocol[ChainState]):
    """A Markov kernel with explicit state and randomness.

    One kernel serves several chains in turn, so it keeps nothing of a chain in itself.
    """

    @property
    def dims(self) -> Mapping[str, Sequence[str]]:
        """The dimensions of each recorded variable that is not a scalar."""

    @property
    def coords(self) -> Mapping[str, Labels]:
        """The labels along those dimensions."""

    def init(self, rng: np.random.Generator, warmup: int) -> ChainState:
        """Start a chain that adapts during its first `warmup` steps, and never after."""

    def step(
        self, state: ChainState, rng: np.random.Generator
    ) -> tuple[ChainState, dict[str, float]]:
        """Advance by one draw; return the new state and this step's diagnostics.

        `state` may be changed in place. A diagnostic named ``diverging`` counts against
        convergence, and so does an ``acceptance_rate`` beside it that collapses in a parameter's
        tail. A `HasStepSize` kernel is then asked for shorter steps; for any other, the
        entry ``step_size`` of its state is reduced, if there is one.
        """

    def record(self, state: ChainState) -> dict[str, np.ndarray]:
        """The values that the posterior keeps for this state, by name."""


@runtime_checkable
class HasStateRecord(Protocol[ChainState]):
    """A kernel whose state is a record of its own, and no plain `State`."""

    def store(self, state: ChainState) -> State:
        """The record as arrays and numbers by name."""

    def restore(self, stored: State) -> ChainState:
        """The inverse of `store`."""


@runtime_checkable
class HasStepSize(Protocol[ChainState]):
    """A kernel that can be made more careful after its chains have diverged too often."""

    def shorten_steps(self, state: ChainState, factor: float) -> ChainState:
        """Multiply the length of its steps by `factor`. `state` may be changed in place."""


@runtime_checkable
class StartsByChain(Protocol[_Started]):
    """A kernel that starts its chains in different places on purpose."""

    def init_chain(self, index: int, rng: np.random.Generator, warmup: int) -> _Started:
        """As `init`, for the chain with this number."""


class Target(Protocol):
    """A differentiable posterior of one unconstrained vector, such as `graph.FlatGraph`."""

    #: Where sampling starts, and where each free variable lies in the vector.
    start: np.ndarray
    parts: dict[str, slice]

    @property
    def dims(self) -> Mapping[str, Sequence[str]]:
        """As in `Kernel`."""

    @property
    def coords(self) -> Mapping[str, Labels]:
        """As in `Kernel`."""

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior, and its gradient in a new array."""

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The variables to keep, on their own scales."""


def labelled(
    arrays: Mapping[str, np.ndarray],
    leading: tuple[str, ...],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Labels],
) -> xr.Dataset:
    """Label arrays whose first axes are `leading`, such as ``("chain", "draw")``."""
    variables = {}
    for name, array in arrays.items():
        own = dims.get(name) or [f"{name}_dim_{i}" for i in range(array.ndim - len(leading))]
        variables[name] = ((*leading, *own), array)
    dataset = xr.Dataset(variables)
    known = {**coords, **{dim: np.arange(dataset.sizes[dim]) for dim in leading if arrays}}
    return dataset.assign_coords({dim: known[str(dim)] for dim in dataset.dims if dim in known})

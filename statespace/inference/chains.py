"""Markov chains advanced in short slices, between which they can be saved or moved.

A slice is one task for the executor: it takes a chain, steps it for some seconds, and hands it
back. Each chain carries its own generator, so its draws depend neither on where the slices fall
nor on which worker runs them.
"""

from __future__ import annotations

import copy
import threading
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from statespace.inference.executor import Executor
from statespace.inference.kernel import (
    HasStateRecord,
    HasStepSize,
    Kernel,
    Labels,
    StartsByChain,
    State,
)

SLICE_SECONDS = 10.0
# Slices start short and grow with the time spent, so that progress shows from the beginning.
_FIRST_SLICE_SECONDS, _SLICE_SHARE = 0.5, 0.25
_SHORTER_STEPS = 0.6  # the factor on the step size each time that steps are shortened

# Building a kernel means compiling it, so each worker thread keeps the one it last used.
_recent = threading.local()
_Built = TypeVar("_Built")


class Batch(NamedTuple):
    """Consecutive draws of one chain, and the sampler's diagnostics for them."""

    values: dict[str, np.ndarray]
    diagnostics: dict[str, np.ndarray]


@dataclass
class Chain:
    """All that one chain has done. `steps` counts warm-up too, and `draws` what was kept."""

    index: int
    rng: np.random.Generator
    state: State | None = None
    steps: int = 0
    draws: int = 0
    #: The number of draws towards which it was last sent.
    target: int = 0
    seconds: float = 0.0
    #: How often its steps were shortened, and how many of the kept draws came before the last time.
    shortenings: int = 0
    shortened_at: int = 0
    #: How often its draws were discarded as well, and how many they were in all.
    restarts: int = 0
    discarded: int = 0
    batches: list[Batch] = field(default_factory=list)
    dims: dict[str, list[str]] = field(default_factory=dict)
    coords: dict[str, np.ndarray] = field(default_factory=dict)


class Sampler:
    """Advances chains through an executor.

    Parameters
    ----------
    make_kernel : callable
        Builds the kernel. It is sent to the workers, and called once in each.
    warmup : int
        Steps of adaptation, which are not kept.
    executor : Executor
    on_slice : callable, optional
        Called with each chain as it comes back from a slice of work.
    """

    def __init__(
        self,
        make_kernel: Callable[[], Kernel],
        warmup: int,
        executor: Executor,
        on_slice: Callable[[Chain], None] = lambda chain: None,
    ) -> None:
        self._kernel = kept("kernel", make_kernel)
        self._warmup = warmup
        self._executor, self._on_slice = executor, on_slice

    def run(self, chains: Sequence[Chain], draws: int) -> None:
        """Advance the chains, in place, until each has `draws` draws."""
        while behind := [chain for chain in chains if chain.draws < draws]:
            light = [replace(chain, batches=[], target=draws) for chain in behind]
            advance = partial(_advance, self._kernel, self._warmup, SLICE_SECONDS)
            results = self._executor.map(advance, light)
            for chain, result in zip(behind, results, strict=True):
                vars(chain).update(vars(result), batches=chain.batches + result.batches)
                self._on_slice(chain)

    def restart(self, chains: Sequence[Chain]) -> None:
        """Discard the chains' draws, in place, and have them go on with shorter steps."""
        for chain in chains:
            chain.restarts += 1
            chain.discarded += chain.draws
            chain.batches, chain.draws = [], 0
        self.shorten_steps(chains)

    def shorten_steps(self, chains: Sequence[Chain]) -> None:
        """Have the chains go on with shorter steps, and keep their draws."""
        states = [chain.state or {} for chain in chains]
        # Only the workers have the kernel, which knows what in a state is a step size.
        shortened = list(self._executor.map(partial(_shorten_steps, self._kernel), states))
        for chain, state in zip(chains, shortened, strict=True):
            chain.state, chain.shortened_at = state, chain.draws
            chain.shortenings += 1
            self._on_slice(chain)


def new_chains(seed: np.random.SeedSequence, count: int) -> list[Chain]:
    """Chains that have not started, each with its own stream of random numbers."""
    return [Chain(i, np.random.default_rng(child)) for i, child in enumerate(seed.spawn(count))]


def gather(chains: Sequence[Chain]) -> Batch:
    """Stack the chains' draws into arrays (chain, draw, ...)."""

    def stack(part: int) -> dict[str, np.ndarray]:
        return {
            name: np.stack([np.concatenate([b[part][name] for b in c.batches]) for c in chains])
            for name in chains[0].batches[0][part]
        }

    return Batch(stack(0), stack(1))


def kept(kind: str, make: Callable[[], _Built]) -> Callable[[], _Built]:
    """`make`, called only once in each worker, which keeps the latest thing of each kind."""
    return partial(_kept, kind, uuid.uuid4().hex, make)


def forget(kind: str) -> None:
    """Free what this thread has `kept` of a kind."""
    vars(_recent).pop(kind, None)


def _kept(kind: str, token: str, make: Callable[[], _Built]) -> _Built:
    if getattr(_recent, kind, (None,))[0] != token:
        setattr(_recent, kind, (token, make()))
    return getattr(_recent, kind)[1]


def _advance(
    get_kernel: Callable[[], Kernel], warmup: int, most_seconds: float, chain: Chain
) -> Chain:
    kernel = get_kernel()
    chain = copy.deepcopy(chain)  # a task may be run twice
    if chain.state is None:
        if isinstance(kernel, StartsByChain):
            state = kernel.init_chain(chain.index, chain.rng, warmup)
        else:
            state = kernel.init(chain.rng, warmup)
        chain.dims = {name: list(dims) for name, dims in kernel.dims.items()}
        chain.coords = {dim: _plain(labels) for dim, labels in kernel.coords.items()}
    else:
        state = kernel.restore(chain.state) if isinstance(kernel, HasStateRecord) else chain.state
    values, diagnostics = [], []
    seconds = min(max(_FIRST_SLICE_SECONDS, _SLICE_SHARE * chain.seconds), most_seconds)
    started = time.perf_counter()
    while chain.draws < chain.target:
        state, info = kernel.step(state, chain.rng)
        chain.steps += 1
        if chain.steps > warmup:
            values.append({k: np.array(v) for k, v in kernel.record(state).items()})
            diagnostics.append(info)
            chain.draws += 1
        if time.perf_counter() - started > seconds:
            break
    chain.seconds += time.perf_counter() - started
    chain.state = kernel.store(state) if isinstance(kernel, HasStateRecord) else state
    if values:
        chain.batches.append(Batch(_columns(values), _columns(diagnostics)))
    return chain


def _shorten_steps(get_kernel: Callable[[], Kernel], stored: State) -> State:
    kernel, stored = get_kernel(), copy.deepcopy(stored)
    if not isinstance(kernel, HasStepSize):
        if "step_size" in stored:  # the convention for a user's kernel with a plain state
            stored["step_size"] *= _SHORTER_STEPS
        return stored
    if isinstance(kernel, HasStateRecord):
        return kernel.store(kernel.shorten_steps(kernel.restore(stored), _SHORTER_STEPS))
    return kernel.shorten_steps(stored, _SHORTER_STEPS)


def _columns(rows: Sequence[Mapping[str, ArrayLike]]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _plain(labels: Labels) -> np.ndarray:
    """Labels as an array that can be stored without pickling."""
    array = np.asarray(labels)
    return np.array(array.tolist()) if array.dtype.kind in "OT" else array

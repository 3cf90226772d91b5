"""Markov chains advanced in short slices, between which they can be saved or moved."""

from __future__ import annotations

import copy
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from statespace.inference.executor import Executor
from statespace.inference.kernel import Kernel, State

SLICE_SECONDS = 10.0

# Building a kernel means compiling it, so each worker thread keeps the one it last used.
_recent = threading.local()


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
    #: How often its draws were discarded and the sampler made more careful.
    restarts: int = 0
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
        self._advance = partial(_advance, uuid.uuid4().hex, make_kernel, warmup)
        self._executor, self._on_slice = executor, on_slice

    def run(self, chains: Sequence[Chain], draws: int) -> None:
        """Advance the chains, in place, until each has `draws` draws."""
        while behind := [chain for chain in chains if chain.draws < draws]:
            light = [Chain(**{**vars(chain), "batches": [], "target": draws}) for chain in behind]
            results = self._executor.map(partial(self._advance, SLICE_SECONDS), light)
            for chain, result in zip(behind, results, strict=True):
                vars(chain).update(vars(result), batches=chain.batches + result.batches)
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


def _advance(
    token: str,
    make_kernel: Callable[[], Kernel],
    warmup: int,
    seconds: float,
    chain: Chain,
) -> Chain:
    if getattr(_recent, "token", None) != token:
        _recent.kernel, _recent.token = make_kernel(), token
    kernel: Kernel = _recent.kernel
    chain = copy.deepcopy(chain)  # a task may be run twice
    if chain.state is None:
        chain.state = kernel.init(chain.rng, warmup)
        chain.dims = {name: list(dims) for name, dims in kernel.dims.items()}
        chain.coords = {dim: _plain(labels) for dim, labels in kernel.coords.items()}
    values, diagnostics = [], []
    started = time.perf_counter()
    while chain.draws < chain.target:
        chain.state, info = kernel.step(chain.state, chain.rng)
        chain.steps += 1
        if chain.steps > warmup:
            values.append({k: np.array(v) for k, v in kernel.record(chain.state).items()})
            diagnostics.append(info)
            chain.draws += 1
        if time.perf_counter() - started > seconds:
            break
    chain.seconds += time.perf_counter() - started
    if values:
        chain.batches.append(Batch(_columns(values), _columns(diagnostics)))
    return chain


def _columns(rows: list[dict[str, Any]]) -> dict[str, np.ndarray]:
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _plain(labels: Any) -> np.ndarray:
    """Labels as an array that can be stored without pickling."""
    array = np.asarray(labels)
    return np.array(array.tolist()) if array.dtype.kind in "OT" else array

"""Threads for compiled loops that release the interpreter's lock, within a fit's workers.

An `Executor` grants each task the cores that its other tasks leave idle. Outside any, there is one.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

Part = TypeVar("Part")

_granted: ContextVar[int] = ContextVar("threads", default=1)


def available() -> int:
    """How many threads the present task may use."""
    return _granted.get()


@contextmanager
def granted(threads: int) -> Iterator[None]:
    """Let the work inside use so many threads."""
    token = _granted.set(max(threads, 1))
    try:
        yield
    finally:
        _granted.reset(token)


def share_out(work: Callable[[Part], object], parts: Sequence[Part]) -> None:
    """Do the `work` on each part, each on a thread of its own, and wait for all."""
    others = [_pool(os.getpid()).submit(work, part) for part in parts[1:]]
    try:
        work(parts[0])
    finally:
        for other in others:
            other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a forked one inherits no threads."""
    return ThreadPoolExecutor()

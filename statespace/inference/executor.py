"""One way to run chains, folds and simulations: in local processes, or on a Dask cluster."""

from __future__ import annotations

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from multiprocessing import resource_tracker
from typing import Any, Self, TypeVar

import loky
import psutil
from threadpoolctl import ThreadpoolController

from statespace.errors import InputError, import_extra
from statespace.numerics import threads
from statespace.progress import bar_is_shown, silence

Item = TypeVar("Item")
Result = TypeVar("Result")

_CONNECT_SECONDS = 20
_WATCH_SECONDS = 0.5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# Workers keep their model between tasks. loky would take that for a leak, and restart them.
_NO_RESTARTS = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}


class Executor:
    """Runs independent tasks. Use it as a context manager.

    Tasks must be pure functions of their items, randomness included. Results are then the same
    for any number of workers, and a task lost with a Dask worker is simply run again.

    Parameters
    ----------
    workers : int, optional
        Local processes; one for each core by default. With 1, tasks run in this process.
    scheduler : str, optional
        Address of a Dask scheduler to use instead, such as ``"tcp://127.0.0.1:8786"``.

    Attributes
    ----------
    at_home : bool
        While it is set, tasks run in this process, for work that is not worth starting workers.
    widest : int
        Workers are started for at least so many tasks at once, however few the first are.
    """

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and workers < 1:
            raise InputError(f"The number of workers must be 1 or more, not {workers}.")
        self.workers = workers or loky.cpu_count()
        self.at_home, self.widest = False, 1
        self._scheduler = scheduler
        self._client: Any = None  # Dask is optional, so its types cannot be named
        self._pool: loky.ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        if self._scheduler:
            self._client = _connect(self._scheduler)
        return self

    def __exit__(self, *exception: object) -> None:
        if self._client:
            self._client.close()
        if self._pool:
            self._pool.shutdown(kill_workers=exception[0] is not None)
        self._client = self._pool = None

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
        """Apply `function` to each item, and yield the results in the items' order."""
        items = list(items)
        spare = 1 if self._client else self.workers // max(len(items), 1)
        task = partial(_on_its_share, function, spare)
        if self._client:
            # Bound into the callable, so that Dask does not look inside the items.
            futures = [self._client.submit(partial(task, item), pure=False) for item in items]
        elif not self.at_home and (self._pool or min(self.workers, len(items)) > 1):
            pool = self._local_pool(len(items))
            with _interrupts_held():  # the first task starts the workers
                futures = [pool.submit(task, item) for item in items]
        else:
            yield from map(task, items)
            return
        while futures:
            yield futures.pop(0).result()

    def meanwhile(self, chore: Callable[[], object]) -> None:
        """Begin work that would only save time later, if local workers are to share the next tasks.

        Nothing waits for its result, and its failure is left for the real work to meet.
        """
        if not (self._client or self.at_home) and min(self.workers, self.widest) > 1:
            pool = self._local_pool(1)
            with _interrupts_held():
                pool.submit(chore)

    def _local_pool(self, tasks: int) -> loky.ProcessPoolExecutor:
        # loky needs no `if __name__ == "__main__"`, and carries models defined in a notebook.
        self._pool = self._pool or loky.ProcessPoolExecutor(
            min(self.workers, max(tasks, self.widest)),
            initializer=_serve,
            initargs=(os.getpid(), bar_is_shown()),
            env=_ONE_THREAD | _NO_RESTARTS,
        )
        return self._pool


def _connect(address: str) -> Any:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answered at {address} ({error}). Start one with `dask scheduler`, "
            "or leave the scheduler out to use this computer."
        ) from error
    try:
        client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
    except TimeoutError as error:
        client.close()
        raise InputError(
            f"The Dask scheduler at {address} has no workers. Start some with `dask worker`."
        ) from error
    return client


def _on_its_share(function: Callable[[Item], Result], cores: int, item: Item) -> Result:
    # Threaded linear algebra would fight the other workers, and its rounding varies.
    with _thread_pools(len(sys.modules)).limit(limits=1), threads.granted(cores):
        return function(item)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Finding them takes longer than a short task, and only an import can bring a new one."""
    return ThreadpoolController()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put Ctrl-C off until the block ends. Processes started in it never hear it.

    Else a worker would die of it in its imports, before `_serve`, and print a traceback.
    """
    pressed: list[int] = []

    def pass_on() -> None:
        if pressed:
            signal.raise_signal(signal.SIGINT)

    with ExitStack() as stack:
        handler = signal.getsignal(signal.SIGINT)
        if callable(handler) and threading.current_thread() is threading.main_thread():
            stack.callback(pass_on)
            stack.callback(signal.signal, signal.SIGINT, handler)
            signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
        if hasattr(signal, "pthread_sigmask"):  # not on Windows
            resource_tracker.ensure_running()  # whose start would lift the mask
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield


def _serve(parent: int, parent_shows_bar: bool) -> None:
    """Leave Ctrl-C and the screen to the parent, and do not outlive it if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if parent_shows_bar:
        silence()

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(_WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()

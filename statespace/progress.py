"""Showing how long work is getting on.

Entry points take ``progress`` and pass it on as `show`:

======  =========================  ====================================
show    in a terminal or notebook  when standard error is a log or pipe
======  =========================  ====================================
None    a bar                      nothing
True    a bar                      a plain line now and then
False   nothing                    nothing
======  =========================  ====================================

Work within work, such as the fit of a fold, gets a bar under the outer one for as long as it lasts.
"""

from __future__ import annotations

import math
import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Protocol, Self

_SECONDS_BETWEEN_LINES = 15.0


class Display(Protocol):
    """Where progress appears. Each piece of work under way has a row, known by its number."""

    def add(self, label: str) -> int:
        """Open a row."""

    def update(self, row: int, done: int, total: int | None, status: str) -> None:
        """Show how far a row has come."""

    def say(self, line: str) -> None:
        """Write a line that stays."""

    def finish(self, row: int) -> None:
        """Close a row. The display ends with its first."""


# The bars on show, which inner work joins, and whether this process must leave them alone.
_bars: Display | None = None
_silenced = False
_part: ContextVar[str] = ContextVar("part", default="")


class Progress:
    """One piece of long work. Use it as a context manager.

    Parameters
    ----------
    label : str
        What the work is, such as a model's name.
    show : bool or None
        As the table in `statespace.progress` has it.
    total : int, optional
        How many units of work there are, if that is known yet.
    unit : str
        What is counted, in the plural.

    Examples
    --------
    >>> with Progress("Viability", show=False, total=1000, unit="futures") as progress:
    ...     for batch in range(10):
    ...         progress.advance(100)
    >>> progress.done
    1000
    """

    def __init__(
        self, label: str, show: bool | None = None, total: int | None = None, unit: str = ""
    ) -> None:
        self.label = f"{label}, {_part.get()}" if _part.get() else label
        self.total, self.done = total, 0
        self._show, self._unit = show, unit
        self._display: Display | None = None
        self._row = 0
        self._outermost = False

    def __enter__(self) -> Self:
        global _bars
        if _silenced or not (self._show or self._show is None):
            return self
        if _bars is None and _can_draw():
            from statespace.progress_bars import NotebookBars, TerminalBars

            _bars, self._outermost = NotebookBars() if _in_notebook() else TerminalBars(), True
        if _bars is not None and threading.current_thread() is threading.main_thread():
            self._display = _bars
        elif self._show:
            self._display = _Lines()
        if self._display:
            self._row = self._display.add(self.label)
        if self.total is not None:
            self.update(0)
        return self

    def __exit__(self, *exception: object) -> None:
        global _bars
        if self._outermost:
            _bars, self._outermost = None, False
        if self._display:
            self._display.finish(self._row)
        self._display = None

    def advance(self, count: int = 1) -> None:
        """Count `count` more units as done."""
        self.update(self.done + count)

    def update(self, done: int, total: int | None = None, status: str | None = None) -> None:
        """Set how much is done, and a new `total` if it has changed.

        `status` stands beside the bar, in place of the usual "3 of 10 folds".
        """
        self.done, self.total = done, self.total if total is None else total
        if status is None:
            count = str(done) if self.total is None else f"{done} of {self.total}"
            status = f"{count} {self._unit}".strip()
        if self._display:
            self._display.update(self._row, done, self.total, status)

    def say(self, message: str) -> None:
        """Write a line that stays, above the bar or in the log."""
        if self._display:
            self._display.say(f"{self.label}: {message}")


@contextmanager
def labelled(part: str) -> Iterator[None]:
    """Add `part` to the label of any work within, to tell it from the like that runs beside it."""
    token = _part.set(part)
    try:
        yield
    finally:
        _part.reset(token)


def bar_is_shown() -> bool:
    """Whether this process is drawing a bar, which a line from its workers would break."""
    return _bars is not None


def silence() -> None:
    """Show no progress from this process, as its parent is drawing a bar."""
    global _silenced
    _silenced = True


class _Lines:
    """A `Display` of one row, for a log: its first and last state, and a few between."""

    def __init__(self) -> None:
        self._label = self._written = self._latest = ""
        self._written_at = -math.inf

    def add(self, label: str) -> int:
        self._label = label
        return 0

    def update(self, row: int, done: int, total: int | None, status: str) -> None:
        self._latest = status
        if time.monotonic() - self._written_at > _SECONDS_BETWEEN_LINES:
            self._write_latest()

    def say(self, line: str) -> None:
        with suppress(OSError):  # a log that is closed or full must not stop the work
            print(line, file=sys.stderr, flush=True)

    def finish(self, row: int) -> None:
        if self._latest != self._written:
            self._write_latest()

    def _write_latest(self) -> None:
        self._written, self._written_at = self._latest, time.monotonic()
        self.say(f"{self._label}: {self._latest}")


def _can_draw() -> bool:
    """Only one thread of one process may draw, or the bars would overwrite each other."""
    if multiprocessing.parent_process() or threading.current_thread() != threading.main_thread():
        return False
    terminal = sys.stderr is not None and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
    return terminal or _in_notebook()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")

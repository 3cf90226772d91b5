"""What a `statespace` command costs, from its start to its report.

Memory is the peak of the sum over its processes, in which pages that they share count once. That
needs Linux.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import psutil

HERE = Path(__file__).parents[1]
LOOK_EVERY = 1.0  # seconds
FINISHED = (0, 3)  # the exit statuses of a fit that converged, and of one that did not


class Cost(NamedTuple):
    seconds: float
    processor_seconds: float
    gigabytes: float

    def __str__(self) -> str:
        return "{:.0f} s, {:.0f} processor s, {:.2f} GB".format(*self)


def cost_of(
    arguments: Sequence[str | Path], checkout: str | Path = HERE, cold: bool = False
) -> Cost:
    """Run it with the code of a checkout. If `cold`, nothing has been compiled beforehand."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(Path(checkout).resolve())}
        if cold:
            environment |= {
                "NUMBA_CACHE_DIR": f"{empty}/numba",
                "PYTENSOR_FLAGS": f"base_compiledir={empty}/pytensor",
                "MPLCONFIGDIR": f"{empty}/matplotlib",
            }
        command = [sys.executable, "-P", "-m", "statespace", *arguments]
        started, before, peak = time.perf_counter(), os.times(), 0
        job = psutil.Popen(command, stdout=subprocess.DEVNULL, env=environment)
        while not _ends_soon(job):
            peak = max(peak, _memory_of(job))
        seconds, after = time.perf_counter() - started, os.times()
    if job.returncode not in FINISHED:  # or an earlier run in its folder would pass for this one
        raise subprocess.CalledProcessError(job.returncode, command)
    return Cost(seconds, sum(after[2:4]) - sum(before[2:4]), peak / 1e9)


def _ends_soon(job: psutil.Popen) -> bool:
    try:
        job.wait(LOOK_EVERY)
    except psutil.TimeoutExpired:
        return False
    return True


def _memory_of(job: psutil.Process) -> int:
    try:
        return sum(each.memory_full_info().pss for each in (job, *job.children(recursive=True)))
    except psutil.NoSuchProcess:
        return 0

import os
import sys
import time
from functools import partial

from statespace.inference.executor import Executor


def test_a_chore_runs_beside_the_tasks_and_its_failure_is_left_to_them(tmp_path):
    def wait_for_the_others(number):
        (tmp_path / str(number)).touch()
        deadline = time.monotonic() + 300
        while len(list(tmp_path.iterdir())) < 3 and time.monotonic() < deadline:
            time.sleep(0.01)
        return os.getpid(), len(list(tmp_path.iterdir()))

    with Executor(3) as executor:
        executor.widest = 3
        executor.meanwhile(lambda: 1 / 0)
        executor.meanwhile(partial(wait_for_the_others, 2))
        (one, seen), (other, _) = executor.map(wait_for_the_others, range(2))
    assert seen == 3
    assert one != other


def test_a_chore_starts_no_workers_for_work_that_stays_at_home(tmp_path):
    for workers, widest, at_home in [(1, 4, False), (2, 1, False), (2, 4, True)]:
        with Executor(workers) as executor:
            executor.widest, executor.at_home = widest, at_home
            executor.meanwhile((tmp_path / "done").touch)
    assert not list(tmp_path.iterdir())


def test_a_worker_that_keeps_a_large_model_is_not_restarted():
    def keep(megabytes):
        sys.modules[f"kept_{megabytes}"] = b"x" * (megabytes * 10**6)
        time.sleep(1.1 if megabytes else 0)  # loky looks for leaks once a second
        return os.getpid()

    with Executor(2) as executor:
        workers = {pid for size in (1, 350, 0) for pid in executor.map(keep, [size, size])}
    assert len(workers) == 2

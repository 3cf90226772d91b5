"""The demo: its time from cold caches, and whether its fits restart.

    python -m benchmarks.demo cold [CHECKOUT ...]
    python -m benchmarks.demo seeds [FIRST LAST]

`cold` runs the whole command with empty caches, here and then in each other checkout, such as one
from `git worktree add`. `seeds` only samples its two fits, with seeds 1 to 10, in this process.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import statespace as ss
from benchmarks.whole_command import HERE, cost_of
from statespace.fitting.sampling import Request, Sampling
from statespace.inference.executor import Executor
from statespace.progress import Progress

MODELS = ("ibm", "spom")


def cold(*others: str) -> None:
    for checkout in (HERE, *others):
        with tempfile.TemporaryDirectory() as out:
            cost = cost_of(["demo", "--out", out], checkout, cold=True)
            runs = [json.loads(Path(out, name, "run.json").read_text()) for name in MODELS]
        verdict = "converged" if all(run["converged"] for run in runs) else "NOT CONVERGED"
        restarts = "+".join(str(run.get("restarts", "?")) for run in runs)
        print(f"{checkout}: {cost}; {verdict}, with {restarts} restarts", flush=True)


def seeds(first: str = "1", last: str = "10") -> None:
    print("model  seed  processor seconds  draws  divergences  shortenings  restarts  converged")
    for seed in range(int(first), int(last) + 1):
        for name in MODELS:
            example = ss.read_model_file(f"demo-{name}")
            data = example.read()
            model, started = example.model.adapted_to(data), time.process_time()
            sampling = Sampling(model, data, Request(model.method(), "none", 4, seed), None)
            with Executor(1) as executor, Progress(name, False) as progress:
                found = sampling.run(executor, progress, frugal=False)[0]
            record = found.record()
            print(
                f"{name:5}  {seed:4}  {time.process_time() - started:17.0f}  "
                f"{found.diverging.size:5}  {record['divergences']:11}  "
                f"{record['step_shortenings']:11}  {record['restarts']:8}  "
                f"{record['converged']!s:>9}",
                flush=True,
            )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cold, seeds)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])

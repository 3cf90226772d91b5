"""Time default fits of Åland networks: python -m benchmarks.aland ibm:34 spom:34 ibm:34:exact

The case `all` is models/aland.toml, on all patches in 2000–2014.

Each fit is the whole command, report included. Memory is that of its largest process.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import statespace as ss


def arguments(case: str, aland: Path) -> list[str | Path]:
    if case == "all":
        return ["aland", "--data", aland.parent, "--years", "2000:2014", "--seed", "1"]
    model, network, *method = case.split(":")
    tables = ["--patches", aland / "patches.csv", "--surveys", aland / "surveys.csv"]
    return [model, "--network", network, *tables, *(f"--method={name}" for name in method)]


def main(cases: list[str]) -> None:
    if "STATESPACE_FIELD_DATA" not in os.environ:
        print("Skipped: set STATESPACE_FIELD_DATA to the folder that holds aland/.")
        return
    aland = Path(os.environ["STATESPACE_FIELD_DATA"], "aland")
    print(
        "case          seconds  processor seconds  largest process (GB)  converged  "
        "smallest ESS  mean true occupancy"
    )
    for case in cases:
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "statespace", "fit", *arguments(case, aland)]
            started = time.perf_counter()
            job = subprocess.Popen([*command, "--out", out], stdout=subprocess.DEVNULL)
            use = os.wait4(job.pid, 0)[2]
            seconds = time.perf_counter() - started
            fit = ss.load(out)
        occupancy = float(fit.groups["hidden_states"]["true_occupancy"].mean())
        print(
            f"{case:12}  {seconds:7.0f}  {use.ru_utime + use.ru_stime:17.0f}  "
            f"{use.ru_maxrss / 1e6:20.2f}  {fit.converged!s:>9}  "
            f"{fit.summary['ess_bulk'].min():12.0f}  {occupancy:19.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["ibm:34", "spom:34"])

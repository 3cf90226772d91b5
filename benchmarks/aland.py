"""Time default fits of Åland networks: python -m benchmarks.aland ibm:34 spom:34 ibm:34:exact

Each fit is the whole command, report included. Memory is that of its largest process.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import statespace as ss


def main(cases: list[str]) -> None:
    if "STATESPACE_FIELD_DATA" not in os.environ:
        print("Skipped: set STATESPACE_FIELD_DATA to the folder that holds aland/.")
        return
    aland = Path(os.environ["STATESPACE_FIELD_DATA"], "aland")
    print(
        "case          seconds  largest process (GB)  converged  smallest ESS  mean true occupancy"
    )
    for case in cases:
        model, network, *method = case.split(":")
        with tempfile.TemporaryDirectory() as out:
            command = [sys.executable, "-m", "statespace", "fit", model, "--network", network]
            command += ["--patches", aland / "patches.csv", "--surveys", aland / "surveys.csv"]
            command += [f"--method={name}" for name in method]
            started = time.perf_counter()
            job = subprocess.Popen([*command, "--out", out], stdout=subprocess.DEVNULL)
            gigabytes = os.wait4(job.pid, 0)[2].ru_maxrss / 1e6
            seconds = time.perf_counter() - started
            fit = ss.load(out)
        occupancy = float(fit.groups["hidden_states"]["true_occupancy"].mean())
        print(
            f"{case:12}  {seconds:7.0f}  {gigabytes:20.2f}  {fit.converged!s:>9}  "
            f"{fit.summary['ess_bulk'].min():12.0f}  {occupancy:19.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or ["ibm:34", "spom:34"])

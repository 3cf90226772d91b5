"""Time default fits to Åland: python -m benchmarks.aland [CASE ...] [--beside CHECKOUT]

A case is a model, a network and perhaps a method, such as ibm:34 or spom:18:exact. The case `all`
is models/aland.toml, on all patches in 2000–2014. Each is the whole command, report included. Give
a case twice to see it once it is compiled.
"""

import argparse
import os
import tempfile
from pathlib import Path

import statespace as ss
from benchmarks.whole_command import HERE, cost_of


def arguments(case: str, aland: Path) -> list[str | Path]:
    if case == "all":
        return ["aland", "--data", aland.parent, "--years", "2000:2014"]
    model, network, *method = case.split(":")
    tables = ["--patches", aland / "patches.csv", "--surveys", aland / "surveys.csv"]
    return [model, "--network", network, *tables, *(f"--method={name}" for name in method)]


def time_case(case: str, checkout: Path, out: Path) -> None:
    aland = Path(os.environ["STATESPACE_FIELD_DATA"], "aland")
    command = ["fit", *arguments(case, aland), "--seed=1", "--overwrite", "--out", out]
    cost, fit = cost_of(command, checkout), ss.load(out)
    print(
        f"{case} in {checkout}: {cost}; {'converged' if fit.converged else 'NOT CONVERGED'} with "
        f"{fit.record['chains']} chains of {fit.record['draws']} draws, smallest ESS "
        f"{fit.summary['ess_bulk'].min():.0f}, median diffusion_patch "
        f"{float(fit.posterior['diffusion_patch'].median()):.3g}",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=["ibm:34", "spom:34"])
    parser.add_argument("--beside", type=Path, action="append", default=[], help="other code")
    parser.add_argument("--keep", type=Path, help="a folder for the runs of this checkout")
    flags = parser.parse_args()
    if "STATESPACE_FIELD_DATA" not in os.environ:
        return print("Skipped: set STATESPACE_FIELD_DATA to the folder that holds aland/.")
    for case in flags.cases:
        with tempfile.TemporaryDirectory() as scratch:
            time_case(case, HERE, Path(flags.keep or scratch, case.replace(":", "-")))
            for number, checkout in enumerate(flags.beside):
                time_case(case, checkout, Path(scratch, str(number)))


if __name__ == "__main__":
    main()

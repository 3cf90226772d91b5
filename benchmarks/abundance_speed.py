"""Time and memory of the abundance model: python -m benchmarks.abundance_speed [CASE ...]

- survey: a default fit of 150 simulated patches × 12 years × 3 visits, once compiled.
- aland: all of Åland by models/aland-abundance.toml, with nothing compiled beforehand.
- scaling: a gradient at Åland's size, and at ten times it.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import statespace as ss
from benchmarks.whole_command import cost_of
from data.abundance.make import simulated_tables
from statespace.inference.graph import FlatGraph

SURVEY_PATCHES, ALAND_PATCHES, ALAND_YEARS = 150, 4242, 15
PATCHES_TO_A_KM2 = 2.0  # as many are then within reach of each other as in Åland


def time_fit(title: str, arguments: list[str], cold: bool = False) -> None:
    with tempfile.TemporaryDirectory() as out:
        cost = cost_of(["fit", *arguments, "--seed=1", "--out", out], cold=cold)
        fit = ss.load(out)
    print(
        f"{title}: {cost}; {fit.record['timings']['sampling_seconds']:.0f} s until the last draw; "
        f"{'converged' if fit.converged else 'NOT CONVERGED'} with {fit.record['chains']} chains "
        f"of {fit.record['draws']} draws (shortcut: {fit.record['route']['taken']}), "
        f"smallest ESS {fit.summary['ess_bulk'].min():.0f}",
        flush=True,
    )


def survey() -> None:
    tables = simulated_tables(SURVEY_PATCHES, np.random.default_rng(0))
    with tempfile.TemporaryDirectory() as folder:
        arguments = ["demo-abundance"]
        for name, table in zip(("patches", "surveys"), tables, strict=True):
            table.to_csv(file := Path(folder, f"{name}.csv"), index=False)
            arguments.append(f"--{name}={file}")
        time_fit(f"{SURVEY_PATCHES} patches, first fit", arguments)
        time_fit(f"{SURVEY_PATCHES} patches, once compiled", arguments)


def aland() -> None:
    if "STATESPACE_FIELD_DATA" not in os.environ:
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    time_fit("All of Åland, with compilation", ["aland-abundance"], cold=True)


def posterior_of(count: int) -> FlatGraph:
    """Of a simulated annual species in one unbroken landscape of so many patches."""
    rng, across = np.random.default_rng(0), int(np.ceil(np.sqrt(count)))
    cells = np.column_stack(np.divmod(np.arange(count), across)) + rng.uniform(0, 0.7, (count, 2))
    patches = pd.DataFrame(cells * 1000 / np.sqrt(PATCHES_TO_A_KM2), columns=["x", "y"])
    patches = patches.assign(patch=patches.index, area=rng.lognormal(6.5, 0.7, count))
    design = ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=0))
    model = ss.models.Abundance(annual=True, dispersal_kernel="fat-tailed")
    values = {"growth": 0.9, "capacity": 4.0, "clumping": 2.0, "initial_occupancy": 0.2}
    data = model.simulate(values, ALAND_YEARS, rng, design)
    model = model.adapted_to(data)
    return FlatGraph(model.build(data), model.initial_values(data))


def scaling() -> None:
    graphs, seconds = [posterior_of(times * ALAND_PATCHES) for times in (1, 10)], np.empty((6, 2))
    for k, column in np.ndindex(seconds.shape):
        started = time.process_time()
        graphs[column].log_density(graphs[column].start)
        seconds[k, column] = time.process_time() - started
    small, large = np.median(seconds[1:], axis=0)
    print(
        f"A gradient on one thread: {1000 * small:.0f} ms for {ALAND_PATCHES:,} patches, and "
        f"{large / small:.1f} times that for ten times as many"
    )


CASES = {"survey": survey, "aland": aland, "scaling": scaling}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()

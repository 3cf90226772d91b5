"""Half of Åland's networks predict the other half: python -m benchmarks.halves_of_aland

The model of models/aland-abundance.toml is taken at its posterior mode for each half in turn, as
`statespace validate --by network --folds 2` divides them. All patches are then simulated on from
the survey of 2000, with the fitted half's year effects, and the other half's networks are scored.
"""

import os

import numpy as np
import pandas as pd

import statespace as ss
from benchmarks.among_networks import DRAWS, LARGE, r2_interval
from benchmarks.at_the_mode import find_mode
from statespace.evaluation.among_networks import regressions, simulate_networks
from statespace.evaluation.folds import by_group


def main() -> None:
    if "STATESPACE_FIELD_DATA" not in os.environ:
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    file, rng = ss.read_model_file("aland-abundance"), np.random.default_rng(0)
    data, mode, tables = file.read(), None, []
    for fold in by_group(data, "network", 2, None):
        mode = find_mode(file.model, fold.training(data), mode)
        held_out = data["patch"].copy(data=fold.held_out)
        draws = mode.values.isel(draw=np.zeros(DRAWS, int))
        tables.append(simulate_networks(mode.model, data, draws, held_out, rng).shares)
    table, sizes = pd.concat(tables), data["network"].to_series().value_counts()
    for smallest in (1, LARGE):
        rows = table[table.network.map(sizes) >= smallest]
        by_area = rows[rows.measure == "area"]
        print(f"\n{len(by_area)} networks of {smallest} or more patches")
        found = {name: regressions(rows, name) for name in ("predicted", "first_year")}
        print(pd.DataFrame(found).T.to_string(float_format="{:.2f}".format))
        print(f"95% interval of the model's R² by area: {r2_interval(by_area, rng)}")


if __name__ == "__main__":
    main()

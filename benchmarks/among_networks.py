"""Models fitted to Åland's network 34 predict the other networks, as in Harrison et al.'s Fig. 7.

    python -m benchmarks.among_networks [RUN ...]

Each RUN is a finished fit to all years of network 34. Without any, the IBM, the SPOM and the
incidence model are fitted first. Each is simulated in two ways. "Apart" keeps the fitted
immigration from outside and no movement between networks, as `statespace validate --by network`
does. "Joined" has movement between networks and none from outside, as with `--joined`.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import statespace as ss
from statespace.evaluation.among_networks import regressions, simulate_networks
from statespace.models.abilities import JoinsNetworks

FOCAL, DRAWS, LARGE, RESAMPLES = "34", 100, 10, 1000


def r2_interval(rows: pd.DataFrame, rng: np.random.Generator) -> str:
    """A 95% bootstrap interval over networks."""
    pairs = rows[["predicted", "observed"]].to_numpy()
    r2 = [np.corrcoef(rng.choice(pairs, len(pairs)).T)[0, 1] ** 2 for _ in range(RESAMPLES)]
    return "{:.2f}–{:.2f}".format(*np.quantile(r2, [0.025, 0.975]))


def main() -> None:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    data = ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))
    focal, rng = data["network"] == FOCAL, np.random.default_rng(0)
    training = data.isel(patch=focal)
    fits = [ss.load(run) for run in sys.argv[1:]] or [
        ss.fit(ss.models.create_model(name), training, seed=1, replicates=0, progress=True)
        for name in ("ibm", "spom", "incidence")
    ]
    tables = {}
    for number, fit in enumerate(fits, 1):
        if not fit.data["occupied"].variable.equals(training["occupied"].variable):
            sys.exit(f"The run of {fit.model.name} was not fitted to all years of network {FOCAL}.")
        name = f"{number}. {fit.model.name}"
        name += " (approximate)" if fit.method.approximation else ""
        name += "" if fit.converged else " NOT CONVERGED"
        ways = {"apart": False} | ({"joined": True} if isinstance(fit.model, JoinsNetworks) else {})
        for way, joined in ways.items():
            last = simulate_networks(fit.model, data, fit.draws(DRAWS), ~focal, rng, joined).shares
            tables[f"{name}, {way}"] = last
    capacity = ss.metapopulation_capacity(data).groupby("network").capacity.first()
    tables["first year's occupancy"] = last.assign(predicted=last.first_year)
    tables["√capacity"] = last.assign(predicted=np.sqrt(last.network.map(capacity)))

    sizes = data["network"].to_series().value_counts()
    for smallest in (1, LARGE):
        rows = {}
        for name, table in tables.items():
            table = table[table.network.map(sizes) >= smallest]
            by_area = table[table.measure == "area"]
            rows[name] = {**regressions(table), "r2_area_95": r2_interval(by_area, rng)}
        shown = pd.DataFrame.from_dict(rows, orient="index")
        shown.loc["√capacity", shown.columns.str.match("slope|bias")] = np.nan  # not a share
        print(f"\n{len(by_area)} networks of {smallest} or more patches")
        print(shown.to_string(float_format="{:.2f}".format, na_rep=""))


if __name__ == "__main__":
    main()

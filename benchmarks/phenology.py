"""Phenology: fits of the two rearing studies, and posterior draws carried through 30 summers.

Run ``python benchmarks/phenology.py [fits|seasons]`` with $STATESPACE_FIELD_DATA set.
"""

import dataclasses
import os
import sys
import time

import numpy as np
import pandas as pd

import statespace as ss
from statespace.models.phenology import Phenology, Seasons


def fits():
    for name in ("pieris-california", "pieris-north-carolina"):
        file = ss.read_model_file(name)
        for variant in ({}, {"rates": "linear", "substages": 1}):
            model, started = dataclasses.replace(file.model, **variant), time.perf_counter()
            fit = ss.fit(model, file.read(), seed=1)
            row = {"data": name, "rates": model.rates, "substages": model.substages}
            row |= {"seconds": time.perf_counter() - started, "converged": fit.converged}
            row["least ESS"] = fit.summary.ess_bulk.min()
            cells = ss.check(fit).table.query("replicates == 'kept'")
            inside = cells.observed.between(cells.lower, cells.upper).groupby(cells.statistic)
            yield row | {key: f"{own.sum()}/{len(own)}" for key, own in inside}


def seasons():
    temperature = ss.read_model_file("parnassius-niwot").read()["temperature"].dropna("year")[:30]
    rng = np.random.default_rng(0)
    for model in (Phenology(), Phenology(substages=15)):
        spread = {name: rng.lognormal(0, 0.1, 1000) for name in model.values()}
        spread["winter_survival"] = np.ones(1000)
        draws = {name: value * spread[name] for name, value in model.values().items()}
        Seasons(model, 15.0).outcomes()  # compiles
        started = time.perf_counter()
        Seasons(model, temperature, draws).outcomes((-3, 0, 3))
        yield {
            "substages": model.substages,
            "work": f"1,000 draws × {len(temperature)} years × 3 shifts",
            "seconds": time.perf_counter() - started,
        }


if __name__ == "__main__":
    if not os.environ.get("STATESPACE_FIELD_DATA"):
        print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
        sys.exit()
    for measure in (fits, seasons):
        if sys.argv[1:] in ([], [measure.__name__]):
            print(pd.DataFrame(measure()).to_string(index=False, float_format="{:.1f}".format))

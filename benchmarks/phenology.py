"""Phenology: fits of the two rearing studies, and posterior draws carried through 30 summers.

Run ``python -m benchmarks.phenology [fits|variants|seasons]`` with $STATESPACE_FIELD_DATA set.
"""

import dataclasses
import os
import sys
import time

import numpy as np
import pandas as pd

import statespace as ss
from statespace.models.phenology import Phenology, Seasons

STUDIES = ("pieris-california", "pieris-north-carolina")
#: What each variant takes away from the model file's model.
VARIANTS = {
    "the paper's": {"rates": "linear", "substages": 1, "death_dates": "exact"},
    "+ sub-stages": {"rates": "linear", "death_dates": "exact"},
    "+ optimum": {"death_dates": "exact"},
    "+ latest death dates": {},
}


def fits():
    """From the model file to a converged fit with its replicates."""
    for name in STUDIES:
        started, file = time.perf_counter(), ss.read_model_file(name)
        fit = ss.fit(file.model, file.read(), seed=1)
        yield {
            "data": name,
            "seconds": time.perf_counter() - started,
            "converged": fit.converged,
            "draws a chain": fit.record["draws"],
            "least ESS": fit.summary.ess_bulk.min(),
            "divergences (%)": 100 * fit.record["divergent_share"],
        }


def variants():
    """How many stage-by-temperature cells lie in their 95% intervals, and the median error."""
    for name in STUDIES:
        file = ss.read_model_file(name)
        for label, options in VARIANTS.items():
            fit = ss.fit(dataclasses.replace(file.model, **options), file.read(), seed=1, workers=1)
            checks = ss.check(fit)
            row = {"data": name, "variant": label, "converged": fit.converged}
            verdicts = checks.verdicts.query("replicates == 'kept'").set_index("statistic").verdict
            for key, cells in checks.table.query("replicates == 'kept'").groupby("statistic"):
                inside = cells.observed.between(cells.lower, cells.upper).sum()
                error = (cells["median"] / cells.observed - 1).abs().median()
                row[key] = f"{inside}/{len(cells)}, {error:.0%}, {verdicts[key]}"
            yield row


def seasons():
    """Emergence, eggs and persistence points, for draws scattered round the paper's values."""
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
    for measure in (fits, variants, seasons):
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            print(pd.DataFrame(measure()).to_string(index=False, float_format="{:.1f}".format))

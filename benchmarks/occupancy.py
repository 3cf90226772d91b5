"""Occupancy fits of 400 sites × 6 seasons × 3 visits, and of ten times the sites.

    python -m benchmarks.occupancy [SITES ...]

The data are simulated apart from the model. "fixed" has a visit covariate, a factor and an
interaction, as unmarked's colext could fit. "mixed" adds random effects of observers and years.
Each fit has a fresh process and one core, and follows a small one that loads the compiled code.
"""

import resource
import sys
import time
import warnings

import loky
import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from tests.models.metapopulation.turnover import field_study

MODELS = {
    "fixed": field_study.FORMULAS | {"detection_covariates": "~ wind", "year_effects": ()},
    "mixed": field_study.FORMULAS,
}
GRADIENTS = 1000


def survey(sites: int) -> xr.Dataset:
    table, visits, _ = field_study.simulate(sites, 6, 3, np.random.default_rng(0), skipped=0)
    return ss.read_survey(table, visits, spatial=False)


def megabytes() -> float:
    """The most memory that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(name: str, sites: int) -> dict[str, object]:
    model = ss.models.Occupancy(**MODELS[name])
    with warnings.catch_warnings(action="ignore", category=ss.ConvergenceWarning):
        ss.fit(model, survey(40), seed=1, workers=1, chains=2, draws=10, replicates=2)
    before, data = megabytes(), survey(sites)
    started = time.process_time()
    fit = ss.fit(model, data, seed=1, workers=1)
    seconds = time.process_time() - started

    target = fit.model.target(data, fit.method)
    started = time.process_time()
    for _ in range(GRADIENTS):
        target.log_density(target.start)
    return {
        "model": name,
        "sites": sites,
        "µs a gradient": round(1e6 * (time.process_time() - started) / GRADIENTS),
        "processor seconds": round(seconds, 1),
        "added MB": round(megabytes() - before),
        "converged": fit.converged,
        "least ESS": round(fit.summary["ess_bulk"].min()),
        "shortcut": fit.record.get("route", {}).get("taken", "none"),
    }


def main() -> None:
    rows = []
    for sites in [int(each) for each in sys.argv[1:]] or [400, 4000]:
        for name in MODELS:
            with loky.ProcessPoolExecutor(1) as fresh:
                rows.append(fresh.submit(measure, name, sites).result())
    print(pd.DataFrame(rows).to_string(index=False))


if __name__ == "__main__":
    main()

"""The filter's posterior against the exact one: python -m benchmarks.method_distance FILTER EXACT

The arguments are two runs of one model on the same data. Positive parameters are compared on the
log scale and probabilities on the logit scale.
"""

import sys

import numpy as np
import pandas as pd
from scipy import special

import statespace as ss


def unconstrained(values: np.ndarray, support: str) -> np.ndarray:
    return {"real": np.asarray, "positive": np.log, "unit": special.logit}[support](values)


def distances(rough: ss.Fit, exact: ss.Fit) -> pd.DataFrame:
    rows = {}
    for p in exact.model.parameters:
        ours, true = (unconstrained(f.posterior[p.name].values, p.support) for f in (rough, exact))
        error = sum(1 / fit.summary.loc[p.name, "ess_bulk"] for fit in (rough, exact)) ** 0.5
        rows[p.name] = (ours.mean() - true.mean()) / true.std(), error, ours.std() / true.std()
    return pd.DataFrame(rows, ["shift in sd", "its Monte Carlo error", "sd ratio"]).T


if __name__ == "__main__":
    fits = [ss.load(run) for run in sys.argv[1:]]
    if [fit.method.name for fit in fits] != ["filter", "exact"]:
        sys.exit(__doc__)
    print(*(f"{fit.method.name}: {'' if fit.converged else 'NOT '}converged" for fit in fits))
    print(distances(*fits).to_string(float_format="{:.2f}".format))

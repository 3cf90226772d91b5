"""Phenology: fits of the two rearing studies, and posterior draws carried through 30 summers.

Run ``python -m benchmarks.phenology [fits|held_out|seasons]`` with $STATESPACE_FIELD_DATA set.
"""

import dataclasses
import os
import sys
import time

import numpy as np
import pandas as pd
from scipy import special

import statespace as ss
from statespace.models.phenology import Phenology, Seasons
from statespace.models.phenology.prediction import record_densities
from tests.models.phenology.near_mode import draws_near_mode

STUDIES = ("pieris-california", "pieris-north-carolina")
FOLDS = 10
_WITHOUT = {
    "moult deaths": {"moult_deaths": ()},
    "thermal mortality": {"thermal_mortality": "none"},
    "laggards": {"laggards": False},
    # Without exponents, it is the threshold that must bend the curve to the data.
    "stage curves": {"stage_curves": (), "priors": {"lower_threshold": "Normal(8, 3)"}},
}
_PLAIN = {option: value for options in _WITHOUT.values() for option, value in options.items()}
#: What each variant takes away from the model file's model.
VARIANTS = {
    "the model file": {},
    **{f"without {part}": options for part, options in _WITHOUT.items()},
    "without all four": _PLAIN,
}


def fits():
    """From the model file to a converged fit with its replicates, and then its checks."""
    for name in STUDIES:
        started, file = time.perf_counter(), ss.read_model_file(name)
        fit = ss.fit(file.model, file.read(), seed=1, **file.sampler)
        seconds, verdicts = time.perf_counter() - started, ss.check(fit).verdicts
        kept = verdicts.query("replicates == 'kept'")
        yield {
            "data": name,
            "seconds": seconds,
            "converged": fit.converged,
            "draws a chain": fit.record["draws"],
            "least ESS": fit.summary.ess_bulk.min(),
            "divergences (%)": 100 * fit.record["divergent_share"],
            "PSIS-LOO": ss.compare([fit]).table["log_score"].iloc[0] * fit.data.sizes["individual"],
        } | {row.statistic: f"{row.verdict} ({row.p_value:.2f})" for row in kept.itertuples()}


def held_out():
    """Each variant's log score on held-out larvae, by a normal approximation to each fold's fit."""
    rng = np.random.default_rng(0)
    for name in STUDIES:
        file = ss.read_model_file(name)
        data, scores = file.read(), {}
        fold = rng.permutation(data.sizes["individual"]) % FOLDS
        for label, options in VARIANTS.items():
            model = dataclasses.replace(file.model, **options).adapted_to(data)
            scores[label] = np.empty(len(fold))
            for held in (fold == number for number in range(FOLDS)):
                draws = draws_near_mode(model, data.isel(individual=~held), 200, rng)
                densities = record_densities(model, data.isel(individual=held), draws)
                scores[label][held] = special.logsumexp(densities, axis=0, b=1 / len(densities))
            loss = scores[label] - scores["the model file"]
            yield {
                "data": name,
                "variant": label,
                "log score": scores[label].sum(),
                "difference": loss.sum(),
                "se": loss.std(ddof=1) * np.sqrt(len(loss)),
            }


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
    for measure in (fits, held_out, seasons):
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            print(pd.DataFrame(measure()).to_string(index=False, float_format="{:.1f}".format))

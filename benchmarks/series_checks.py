"""How often the one-step residuals flag a right model, and a wrong one.

    python -m benchmarks.series_checks [SERIES]

Each row is SERIES (50) simulated series of 30 yearly counts, with a counting error of 0.05 beyond
Poisson error. Each is fitted by one short chain, which is enough for residuals. A pattern is
flagged as it is for the warning beside forecasts.
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import statespace as ss
from statespace.evaluation.misfit import NOISE_DRAWS, falls_steadily, flagged
from statespace.evaluation.residuals import TITLES, residual_patterns

YEARS, BURN_IN, LEVEL = 30, 30, np.log(2000)

#: From the last two log populations, less LEVEL: the next one's expectation.
Step = Callable[[float, float], float]

#: The fitted model, the true process, its noise, and whether it has run since long before.
TRIALS: dict[str, tuple[str, Step, float, bool]] = {
    "right: Gompertz, b = 0.4": ("gompertz", lambda x, _: 0.6 * x, 0.2, True),
    "right: Ricker, r = 0.8": ("ricker", lambda x, _: x + 0.8 * (1 - np.exp(x)), 0.2, True),
    "right: decline of 10% a year": ("density-independent", lambda x, _: x - 0.1, 0.1, False),
    "wrong: decline of 10%, σ = 0.05": ("ricker", lambda x, _: x - 0.1, 0.05, False),
    "wrong: decline of 10%, σ = 0.15": ("ricker", lambda x, _: x - 0.1, 0.15, False),
    "wrong: cycle, lag 2 of −0.7": ("gompertz", lambda x, before: x - 0.7 * before, 0.2, True),
    "wrong: cycle, lag 2 of −0.4": ("gompertz", lambda x, before: x - 0.4 * before, 0.2, True),
}


def counts(step: Step, noise: float, settled: bool, rng: np.random.Generator) -> pd.DataFrame:
    logs = [0.0, 0.0]
    for _ in range(YEARS + (BURN_IN if settled else 0)):
        logs.append(step(logs[-1], logs[-2]) + noise * rng.standard_normal())
    expected = np.exp(LEVEL + np.array(logs[-YEARS:]) + 0.05 * rng.standard_normal(YEARS))
    return pd.DataFrame({"year": 1990 + np.arange(YEARS), "count": rng.poisson(expected)})


def main(series: str = "50") -> None:
    warnings.simplefilter("ignore")
    brief = {"chains": 1, "warmup": 100, "draws": 100, "replicates": 0, "workers": 1}
    names = {name: name.removeprefix("residual_") for name in TITLES}
    print(f"Of {series} series: {', '.join(names.values())}, any of those; steady fall")
    for number, (label, (name, *process)) in enumerate(TRIALS.items()):
        rng, rows = np.random.default_rng(number), []
        for seed in range(int(series)):
            table = counts(*process, rng)
            data = ss.read_series(table)
            fit = ss.fit(ss.models.create_model(name), data, seed=seed, **brief)
            found = flagged(residual_patterns(fit, NOISE_DRAWS))
            falls = falls_steadily(
                table["year"].to_numpy(), np.log(table["count"].to_numpy() + 0.5)
            )
            rows.append([*(pattern in found for pattern in names), bool(found), falls])
        rates = "  ".join(f"{rate:4.0%}" for rate in np.mean(rows, axis=0))
        print(f"{label:32} by {name:20} {rates}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])

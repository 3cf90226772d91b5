"""Choose the forecast model on 2000–2010 alone: python -m benchmarks.forecast_structure

Each candidate is fitted to 2000–2007 of every fifth Åland network and forecasts 2008–2010 one year
ahead. The fits are one short chain each: enough to rank the candidates, and not converged.
"""

import os
import sys
import warnings
from pathlib import Path

import numpy as np

import statespace as ss
from statespace.evaluation import scores

HOSTS = {"quality_covariates": ("host_plants",)}
CANDIDATES = {
    "paper": {},
    "host plants": HOSTS,
    "host plants, patch-year": HOSTS | {"patch_year_variation": True},
    "host plants, patch-year, region-year": HOSTS
    | {"patch_year_variation": True, "regional_variation": True},
}


def main(names: list[str]) -> None:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    warnings.simplefilter("ignore", ss.ConvergenceWarning)
    data = ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))
    chosen = np.isin(data["network"], np.unique(data["network"])[::5])
    data = data.isel(patch=chosen).sel(year=slice(2010))
    training, later = data.sel(year=slice(2007)), data["year"] > 2007
    for name in names:
        model = ss.models.IBM(**CANDIDATES[name])
        fit = ss.fit(model, training, seed=1, chains=1, warmup=150, draws=150, replicates=0)
        rng = np.random.default_rng(0)
        # Each use of a draw takes fresh year effects, whose noise would otherwise blur the ranking.
        draws = fit.draws().isel(draw=np.tile(np.arange(150), 10)).drop_vars("draw")
        scored = scores.predict_and_score(fit.model, data, draws, rng, training, later)
        seen, p = data["occupied"].where(later), scored["p_detected"]
        loss = -np.log(seen * p + (1 - seen) * (1 - p)).mean(("patch", "year"))
        print(
            f"{name:50} log loss {float(loss[0]):.4f}  best baseline {float(loss[1:].min()):.4f}  "
            f"log score of counts {float(scored['log_score'][0].mean()):.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(CANDIDATES))

"""Choose the structure for Åland within 2000–2010: python -m benchmarks.forecast_structure

Each candidate is an abundance model at its posterior mode for 2000–2007, which forecasts 2008–2010
one year ahead. Three years' luck can decide the log loss, so it is also given with each year's
forecasts shifted, on the logit scale, to suit that year best.
"""

import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize, special

import statespace as ss
from benchmarks.at_the_mode import Mode, find_mode, forecast_year
from statespace.evaluation import scores
from statespace.models.metapopulation.survey.baselines import baselines

LAST_FITTED, FORECAST = 2007, [2008, 2009, 2010]
HABITAT = "~ log(area) + host_plants"
WIDE = {"growth": "LogNormal(0, 3)", "background_immigration": "LogNormal(-4, 3)"}


class Candidate(NamedTuple):
    builds_on: str | None
    options: dict[str, object]


def on_rates(formula: str) -> dict[str, object]:
    return {f"{rate}_covariates": formula for rate in ("growth", "capacity", "immigration")}


CANDIDATES = {
    "area": Candidate(None, {"annual": True, **on_rates("~ log(area)")}),
    "host plants": Candidate("area", on_rates(HABITAT)),
    "fat tail": Candidate("host plants", {"dispersal_kernel": "fat-tailed"}),
    "competition": Candidate("fat tail", {"competition_range": 200}),
    "wide priors": Candidate("competition", {"priors": WIDE}),
    "interaction": Candidate("wide priors", on_rates("~ log(area) * host_plants")),
    # The mode of an sd of many effects is no estimate of it, so it is fixed.
    "districts": Candidate(
        "wide priors", {"districts": "smooth", "priors": WIDE | {"district_sd": 0.3}}
    ),
    "roads": Candidate("wide priors", on_rates(f"{HABITAT} + road")),
    "emigration": Candidate("wide priors", {"emigration_covariates": HABITAT}),
    "detection": Candidate("wide priors", {"detection_covariates": HABITAT}),
    "years on immigration": Candidate("wide priors", {"year_effects": ("growth", "immigration")}),
    "years on detection": Candidate("wide priors", {"year_effects": ("growth", "detection")}),
}


def total_loss(shift: float, logit: np.ndarray, seen: np.ndarray) -> float:
    return -special.log_expit(np.where(seen, logit + shift, -logit - shift)).sum()


def losses(p_detected: xr.DataArray, seen: xr.DataArray, years: list[int] = FORECAST) -> str:
    """The log loss; and that with the best shift for each year."""
    plain = shifted = 0.0
    for year in years:
        outcome = seen.sel(year=year).dropna("patch")
        logit = special.logit(p_detected.sel(year=year, patch=outcome["patch"]).to_numpy())
        cells = logit, outcome.to_numpy() > 0
        plain += total_loss(0, *cells)
        shifted += optimize.minimize_scalar(total_loss, args=cells).fun
    count = int(seen.sel(year=years).count())
    return f"{plain / count:8.4f} {shifted / count:10.4f}"


def main() -> None:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    data = ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))
    data = data.sel(year=slice(FORECAST[-1]))
    training, seen = data.sel(year=slice(LAST_FITTED)), data["occupied"]
    print(f"{'':22} log loss year known  log score of counts")
    rival = baselines(training, data, np.random.default_rng(0))["logistic: full history"]
    print(f"{'logistic: full history':22}", losses(rival["p_detected"][0], seen))
    options: dict[str | None, dict[str, object]] = {None: {}}
    modes: dict[str | None, Mode] = {}
    for name, (earlier, changes) in CANDIDATES.items():
        options[name] = options[earlier] | changes
        modes[name] = find_mode(ss.models.Abundance(**options[name]), training, modes.get(earlier))
        years = [forecast_year(modes[name], data.sel(year=slice(year))) for year in FORECAST]
        scored = scores.score(xr.concat(years, "year"), data["count"].sel(year=FORECAST))
        counts = float(scored["log_score"].mean())
        print(f"{name:22}", losses(scored["p_detected"], seen), f"{counts:20.4f}", flush=True)


if __name__ == "__main__":
    main()

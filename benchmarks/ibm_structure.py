"""Choose the IBM's structure for Åland within 2000–2010: python -m benchmarks.ibm_structure

As in `forecast_structure`, each candidate is taken at its posterior mode for 2000–2007, and
forecasts 2008–2010 one year ahead. Quality is inside the filter in all of them.
"""

import os
from pathlib import Path

import numpy as np
import xarray as xr
from scipy import optimize, special, stats

import statespace as ss
from benchmarks.at_the_mode import YEARS_DRAWN, Mode, find_mode
from benchmarks.forecast_structure import FORECAST, HABITAT, LAST_FITTED, Candidate, losses
from statespace.models.metapopulation.count_filter.draws import chance_of_sighting
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.ibm.drifting_filter import DriftingNestFilter
from statespace.models.metapopulation.ibm.process import detection_of
from statespace.models.metapopulation.life_cycle.unseen_years import UnseenYears

FIRST = {"drifting_quality": True, "patch_year_variation": True}
SAME_WINTERS = {"winter_survival_sd": 0}


def on_both(formula: str) -> dict[str, object]:
    return {"quality_covariates": formula, "arrival_covariates": formula}


CANDIDATES = {
    "arrival": Candidate(None, FIRST | on_both(HABITAT)),
    "same winters": Candidate("arrival", {"priors": SAME_WINTERS}),
    "detection": Candidate("same winters", {"detection_covariates": "~ host_plants"}),
    "interaction": Candidate("same winters", on_both("~ log(area) * host_plants")),
    "roads": Candidate("same winters", on_both(f"{HABITAT} + road")),
    "edge preference fixed": Candidate(
        "same winters", {"priors": SAME_WINTERS | {"edge_preference_mean": 4.8}}
    ),
}
SHOWN = ("diffusion_patch", "edge_preference_mean", "detection_mean")


def forecasts(mode: Mode, data: xr.Dataset) -> tuple[xr.DataArray, float]:
    """The chance of a sighting, and the mean log score of counts, in the years after the fit.

    The effects of each of those years are drawn to forecast it, and then set to their own mode.
    """
    setting = mode.model.setting(data)
    drivers = next(
        setting.each_draw(mode.values.isel(transition=slice(-1)), np.random.default_rng(0))
    )
    rerun = DriftingNestFilter(setting, data).under_other_years(drivers)
    years = UnseenYears(setting, drivers, np.zeros((2, data.sizes["year"])))
    shocks = np.where(data["year"] > LAST_FITTED, 0.0, np.nan) * np.ones((2, 1, 1))
    quantiles = stats.norm.ppf((np.arange(YEARS_DRAWN) + 0.5) / YEARS_DRAWN)
    shuffled = np.random.default_rng(0).permuted(np.tile(quantiles, (2, 1)), axis=1)

    def run(own: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
        shocks[:, 0, t] = own
        tape = rerun(years.drivers([shocks]))
        return tape.predicted[t].transpose(1, 0, 2), tape.evidence[t]

    def descent(own: np.ndarray, t: int) -> float:
        return own @ own / 2 - run(own, t)[1].sum()

    p_detected, log_score = xr.zeros_like(data["count"]), xr.zeros_like(data["count"])
    for t in np.flatnonzero(data["year"] > LAST_FITTED):
        logit = np.broadcast_to(drivers["detection"], p_detected.shape)[:, [t]]
        detection, evidences = detection_of({**drivers, "detection": logit}), []
        for own in shuffled.T:
            (weight, *by_level), evidence = run(own, t)
            forecast = CountForecast(*by_level, evidence)
            seen = chance_of_sighting(forecast, detection, data["coverage"].to_numpy()[:, [t]])
            p_detected[:, t] += (weight * seen).sum(axis=1) / YEARS_DRAWN
            evidences.append(evidence.copy())
        log_score[:, t] = special.logsumexp(evidences, axis=0, b=1 / YEARS_DRAWN)
        run(optimize.minimize(descent, np.zeros(2), args=(t,), method="L-BFGS-B", tol=1e-5).x, t)
    return p_detected, float(log_score.where(data["count"].notnull()).sel(year=FORECAST).mean())


def row(mode: Mode, data: xr.Dataset) -> str:
    p_detected, counts = forecasts(mode, data)
    shown = "".join(f"{mode.values[name].item():{len(name) + 2}.2f}" for name in SHOWN)
    return f"{losses(p_detected, data['occupied'])} {counts:20.4f}{shown}"


def main() -> None:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    data = ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))
    data = data.sel(year=slice(FORECAST[-1]))
    print(f"{'':22} log loss year known  log score of counts", *SHOWN, sep="  ")
    options: dict[str | None, dict[str, object]] = {None: {}}
    modes: dict[str | None, Mode] = {}
    for name, (earlier, changes) in CANDIDATES.items():
        options[name] = options[earlier] | changes
        model, training = ss.models.IBM(**options[name]), data.sel(year=slice(LAST_FITTED))
        modes[name] = find_mode(model, training, modes.get(earlier))
        print(f"{name:22}", row(modes[name], data), flush=True)


if __name__ == "__main__":
    main()

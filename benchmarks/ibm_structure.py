"""The IBM's structure for Åland, judged within 2000–2010.

    python -m benchmarks.ibm_structure [forecasts] [spans]

forecasts: each candidate is taken at its posterior mode for the years to 2004, to 2006 and to 2008,
    and forecasts the next two, one year ahead. The scores are those of `forecast_structure`.
spans: the mode for parts of the survey, which shows how far the estimates can be believed.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, special, stats

import statespace as ss
from benchmarks.at_the_mode import YEARS_DRAWN, Mode, find_mode
from benchmarks.drifting_error import aland
from benchmarks.forecast_structure import HABITAT, losses
from statespace.models.metapopulation.count_filter.draws import chance_of_sighting
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.ibm.drifting_filter import DriftingNestFilter
from statespace.models.metapopulation.ibm.process import detection_of
from statespace.models.metapopulation.life_cycle.unseen_years import UnseenYears
from statespace.models.metapopulation.survey.baselines import baselines

ORIGINS, AHEAD, LAST = (2004, 2006, 2008), 2, 2010
FORECAST = list(range(ORIGINS[0] + 1, LAST + 1))
FIXED = {"winter_survival_mean": 1.2, "winter_survival_sd": 0}


def on_both(formula: str) -> dict[str, object]:
    return {"quality_covariates": formula, "arrival_covariates": formula}


CHOSEN = {"drifting_quality": True, "patch_year_variation": True, "priors": FIXED} | on_both(
    HABITAT
)
#: How each differs from the chosen one.
CANDIDATES: dict[str, dict[str, object]] = {
    "model file": {},
    "first year alike": {"priors": FIXED | {"initial_quality_slope": 0}},
    "constant quality": {"priors": FIXED | {"quality_change": 0}},
    "no arrival": {"arrival_covariates": ()},
    "no extra variation": {"patch_year_variation": False},
    "winters vary": {"priors": {}},
    "detection": {"detection_covariates": "~ host_plants"},
    "interaction": on_both("~ log(area) * host_plants"),
    "roads": on_both(f"{HABITAT} + road"),
    "edge preference fixed": {"priors": FIXED | {"edge_preference_mean": 4.8}},
}


def forecasts(mode: Mode, data: xr.Dataset) -> xr.Dataset:
    """The chance of a sighting, and the log score of counts, in the years after the fit.

    The effects of each of those years are drawn to forecast it, and then set to their own mode.
    """
    last_fitted = int(mode.values["transition"][-1])
    setting = mode.model.setting(data)
    drivers = next(
        setting.each_draw(mode.values.isel(transition=slice(-1)), np.random.default_rng(0))
    )
    rerun = DriftingNestFilter(setting, data).under_other_years(drivers)
    years = UnseenYears(setting, drivers, np.zeros((2, data.sizes["year"])))
    shocks = np.where(data["year"] > last_fitted, 0.0, np.nan) * np.ones((2, 1, 1))
    quantiles = stats.norm.ppf((np.arange(YEARS_DRAWN) + 0.5) / YEARS_DRAWN)
    shuffled = np.random.default_rng(0).permuted(np.tile(quantiles, (2, 1)), axis=1)

    def run(own: np.ndarray, t: int) -> tuple[np.ndarray, np.ndarray]:
        shocks[:, 0, t] = own
        tape = rerun(years.drivers([shocks]))
        return tape.predicted[t].transpose(1, 0, 2), tape.evidence[t]

    def descent(own: np.ndarray, t: int) -> float:
        return own @ own / 2 - run(own, t)[1].sum()

    p_detected, log_score = xr.zeros_like(data["count"]), xr.zeros_like(data["count"])
    for t in np.flatnonzero(data["year"] > last_fitted):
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
    scored = xr.Dataset({"p_detected": p_detected, "log_score": log_score})
    return scored.sel(year=slice(last_fitted + 1, None))


def compare_forecasts(data: xr.Dataset) -> None:
    seen, rng = data["occupied"], np.random.default_rng(0)
    print(f"{'':22} log loss year known  log score of counts")
    rivals = []
    for origin in ORIGINS:
        rival = baselines(data.sel(year=slice(origin)), data, rng)["logistic: full history"]
        rivals.append(rival["p_detected"][0].sel(year=slice(origin + 1, origin + AHEAD)))
    print(f"{'logistic: full history':22}", losses(xr.concat(rivals, "year"), seen, FORECAST))
    chosen: dict[int, Mode] = {}
    for name, changes in CANDIDATES.items():
        model, mode, parts = ss.models.IBM(**CHOSEN | changes), None, []
        for origin in ORIGINS:
            mode = find_mode(model, data.sel(year=slice(origin)), chosen.get(origin, mode))
            chosen.setdefault(origin, mode)
            parts.append(forecasts(mode, data.sel(year=slice(origin + AHEAD))))
        scored = xr.concat(parts, "year")
        counts = float(scored["log_score"].where(data["count"].notnull()).mean())
        loss = losses(scored["p_detected"], seen, FORECAST)
        print(f"{name:22}", loss, f"{counts:20.4f}", flush=True)


def compare_spans(data: xr.Dataset) -> None:
    half = data["network"].isin(np.unique(data["network"])[::2]).to_numpy()
    spans = (2000, LAST), (2000, 2008), (2000, 2006), (2000, 2005), (2005, LAST)
    parts = {f"{first}–{last}": data.sel(year=slice(first, last)) for first, last in spans}
    parts |= {"one half": data.isel(patch=half), "other half": data.isel(patch=~half)}
    # Covariates keep the scale that they have in the whole survey.
    chosen, with_winters = (
        ss.models.IBM(**CHOSEN | CANDIDATES[name]).adapted_to(data)
        for name in ("model file", "winters vary")
    )
    whole = find_mode(chosen, data)
    modes = {label: find_mode(chosen, part, whole) for label, part in parts.items()}
    for label in ("2000–2005", f"2005–{LAST}"):
        modes[f"{label}, winters vary"] = find_mode(with_winters, parts[label], modes[label])
    estimates = {
        label: {each.name: mode.values[each.name].item() for each in chosen.parameters}
        for label, mode in modes.items()
    }
    print(pd.DataFrame(estimates).to_string(float_format="{:.2f}".format))


CASES = {"forecasts": compare_forecasts, "spans": compare_spans}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case](aland().sel(year=slice(LAST)))

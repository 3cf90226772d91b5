"""One-year-ahead forecasts of Åland in 2011–2014, beside baselines trained on 2000–2010.

    python -m benchmarks.forecast_skill [RUN]

RUN is a finished fit to 2000–2010 of all patches. Without one, only the baselines are scored.
Gradient boosting joins them if scikit-learn is installed.
"""

import os
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.evaluation import scores
from statespace.evaluation.scoreboard import line_up
from statespace.models.contract import Model
from statespace.models.metapopulation.survey.baselines import baselines, predictors

LAST_FITTED, DRAWS = 2010, 50


def boosted(training: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Boosted trees on the predictors of the fullest logistic regression, at default settings."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    def design(survey: xr.Dataset) -> np.ndarray:
        return np.column_stack([column.ravel() for column in predictors(survey).values()])

    outcome = training["occupied"].values[:, 1:].ravel()
    known = ~np.isnan(outcome)
    trees = HistGradientBoostingClassifier(random_state=0)
    trees.fit(design(training)[known], outcome[known])
    seen = data["occupied"][:, 1:]
    p = seen.copy(data=trees.predict_proba(design(data))[:, 1].reshape(seen.shape))
    log_density = np.log(p.where(seen > 0, 1 - p))
    return xr.Dataset({"p_detected": p, "log_density": log_density}).expand_dims("draw")


def by_year(scored: dict[str, xr.Dataset], observed: xr.DataArray) -> pd.DataFrame:
    """Each predictor's log loss, and the share of patches that were seen occupied."""
    rows = {"share seen": observed.mean("patch")}
    for name, each in scored.items():
        p = each["p_detected"].isel(predictor=0, drop=True)
        rows[name] = -np.log(observed * p + (1 - observed) * (1 - p)).mean("patch")
    return pd.DataFrame({name: row.to_series() for name, row in rows.items()}).dropna().T


def to_score(run: str, training: xr.Dataset) -> tuple[str, Model, xr.Dataset]:
    """A name, a model and its draws."""
    fit = ss.load(run)
    if not fit.data["occupied"].variable.equals(training["occupied"].variable):
        sys.exit(f"{run} was not fitted to 2000–{LAST_FITTED} of all Åland patches.")
    name = fit.model.name + (" (approximate)" if fit.method.approximation else "")
    return name if fit.converged else f"{name} NOT CONVERGED", fit.model, fit.draws()


def main() -> None:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        return print("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    data = ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))
    training, later = data.sel(year=slice(LAST_FITTED)), data["year"] > LAST_FITTED
    rng, scored = np.random.default_rng(0), {}
    observed = data["occupied"].where(later)
    if len(sys.argv) > 1:
        name, model, draws = to_score(sys.argv[1], training)
        scored[name] = scores.predict_and_score(
            model, data, draws, rng, training, later, at_most=DRAWS
        ).isel(predictor=[0])
    rivals = baselines(training, data, rng)
    if find_spec("sklearn"):
        rivals["gradient boosting"] = boosted(training, data)
    for name, predictions in rivals.items():
        one = scores.score(predictions, observed).expand_dims(predictor=[name])
        scored[name] = one.assign_coords(kind=("predictor", ["occupied"]))

    table = line_up(scored, dict.fromkeys(scored, data["count"]), data).table()
    table = table.assign(log_loss=-table.log_score, behind_best=0 - table.difference)
    columns = ["log_loss", "behind_best", "difference_se", "brier", "auc"]
    shown: pd.DataFrame = table.filter([*columns, "coverage_90", "coverage_90_ties_shared", "crps"])
    print(f"{table.observations.iloc[0]:,} surveyed patch-years after {LAST_FITTED}")
    print(shown.to_string(float_format="{:.4f}".format, na_rep=""))
    print("\nLog loss by year")
    print(by_year(scored, observed).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()

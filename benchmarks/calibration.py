"""Simulation-based calibration of the IBM and the SPOM: python -m benchmarks.calibration --help

Parameters are drawn from the priors, a survey with spring counts and control visits is simulated,
and `ss.fit` fits it. The ranks of the truth among the draws should be uniform. That shows little
unless the data outweigh the priors, so each posterior's sd is given as a share of its prior's.
Surveys that both methods have fitted also give the distance between the two posteriors.

Each fit is saved as it ends. Repeat the command to go on, or to add surveys or methods.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import statespace as ss
from benchmarks.method_distance import unconstrained
from statespace.inference.graph import draw_prior
from statespace.io.atomic import atomic_path
from statespace.models.metapopulation.example import invented_patches

# These give surveys from nearly empty to nearly full. Surveys fix only products of the life cycle's
# rates, so the first four are narrow, as if from other studies, and leave the rest to the data.
PRIORS = {
    "females_per_group": "LogNormal(0.5, 0.2)",
    "diffusion_patch": "LogNormal(6.6, 0.2)",
    "mortality": "LogNormal(-2.16, 0.15)",
    "nest_survival": "LogitNormal(-1.18, 0.2)",
    "capacity_intercept": "Normal(-1, 1)",
    "capacity_radius_slope": "Normal(0.7, 0.3)",
    "capacity_quality_slope": "LogNormal(-0.7, 0.5)",
    "diffusion_matrix": "LogNormal(12.5, 1)",
    "edge_preference_mean": "Normal(5.5, 0.8)",
    "edge_quality_slope": "LogNormal(-0.2, 0.5)",
    "laying_time_mean": "Normal(-0.4, 0.6)",
    "laying_time_sd": "LogNormal(-0.7, 0.5)",
    "background_immigration": "LogNormal(-2.5, 1)",
    "initial_occupancy": "Beta(5, 3)",
}
# Presence alone cannot tell these from the rest, so the SPOM is given them.
KNOWN_TO_SPOM = {
    "females_per_group": 1.65,
    "diffusion_patch": 735.0,
    "mortality": 0.115,
    "nest_survival": 0.235,
    "winter_survival_mean": 1.2,
    "winter_survival_sd": 0.6,
    "capacity_quality_slope": 0.5,
    "edge_preference_mean": 5.5,
    "size_scale": 1.0,
}
RANKED, BINS = 24, 5  # draws among which the truth is ranked; its 25 ranks fill the bins evenly


def simulated(model, flags, survey: int) -> tuple[dict[str, float], xr.Dataset]:
    """The truth and its survey, which are the same for every method and in any order of work."""
    import pymc as pm

    patches = invented_patches(flags.patches, np.random.default_rng(flags.seed))
    design = ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=0))
    rng = np.random.default_rng([flags.seed, survey + 1])
    with pm.Model() as priors:
        model.declare()
    drawn = draw_prior(priors, 1, rng)
    truth = {
        name: drawn[name].item() if prior.fixed is None else prior.fixed
        for name, prior in model.resolved_priors().items()
    }
    return truth, model.simulate(truth, flags.years, rng, design)


def fit_one(model, method: str, flags, survey: int) -> list[dict]:
    """A row for each parameter, which is on the scale of `unconstrained`."""
    truth, data = simulated(model, flags, survey)
    settings = {name: getattr(flags, name) for name in ("chains", "warmup", "draws")}
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.ConvergenceWarning)  # ranks need few effective draws
        fit = ss.fit(model, data, method=method, seed=survey, workers=1, replicates=0, **settings)
    shared = {
        "method": method,
        "survey": survey,
        "seconds": time.process_time() - started,
        "divergent_share": fit.record["divergent_share"],
        "occupied_share": float(data["occupied"].mean()),
    }
    rows, ranked = [], fit.draws(RANKED)
    for p in model.parameters:
        if model.resolved_priors()[p.name].fixed is not None:
            continue
        after, before = (
            unconstrained(fit.groups[group][p.name].values, p.support)
            for group in ("posterior", "prior")
        )
        own = {
            "parameter": p.name,
            "rank": int((ranked[p.name] < truth[p.name]).sum()),
            "mean": after.mean(),
            "sd": after.std(),
            "prior_sd": before.std(),
            "ess": fit.summary.loc[p.name, "ess_bulk"],
        }
        rows.append(shared | own)
    return rows


def calibration(rows: pd.DataFrame) -> pd.DataFrame:
    """For one method. Ranks are not uniform, even if all is right, where the ESS is too small."""

    def uniformity(ranks: pd.Series) -> float:
        return stats.chisquare(np.bincount(ranks * BINS // (RANKED + 1), minlength=BINS)).pvalue

    rows = rows.assign(ratio=rows["sd"] / rows["prior_sd"], scarce=rows["ess"] < RANKED)
    by_parameter = rows.groupby("parameter", sort=False)
    return pd.DataFrame(
        {
            "p of uniform ranks": by_parameter["rank"].agg(uniformity),
            "median sd / prior sd": by_parameter["ratio"].median(),
            "median ESS": by_parameter["ess"].median(),
            f"share with ESS < {RANKED}": by_parameter["scarce"].mean(),
        }
    )


def distance(rows: pd.DataFrame) -> pd.DataFrame:
    """The filter's posterior against the exact one, over the surveys that both have fitted."""
    wide = rows.pivot(index=["survey", "parameter"], columns="method", values=["mean", "sd", "ess"])
    mean, sd, ess = (wide.dropna()[name] for name in ("mean", "sd", "ess"))
    shift = (mean["filter"] - mean["exact"]) / sd["exact"]

    def average(values: pd.Series) -> pd.Series:
        return values.groupby("parameter").mean().reindex(rows["parameter"].unique())

    return pd.DataFrame(
        {
            "mean shift": average(shift),
            "rms shift": np.sqrt(average(shift**2)),
            "Monte Carlo part": np.sqrt(average((1 / ess).sum(axis=1))),
            "sd ratio": np.exp(average(np.log(sd["filter"] / sd["exact"]))),
        }
    )


def calibrate(name: str, flags) -> pd.DataFrame:
    """Make the fits that are not yet saved, and return the rows of all."""
    priors = PRIORS | KNOWN_TO_SPOM if name == "spom" else PRIORS
    model, rows = ss.models.create_model(name, {"priors": priors}), []
    settings = ("patches", "years", "chains", "warmup", "draws", "seed")
    folder = flags.out / "-".join([name, *(f"{key}{getattr(flags, key)}" for key in settings)])
    for survey in range(flags.surveys):
        for method in flags.methods:
            file = folder / f"{method}-{survey}.json"
            if not file.exists() and not flags.saved_only:
                fitted = fit_one(model, method, flags, survey)
                with atomic_path(file) as scratch:
                    scratch.write_text(json.dumps(fitted), encoding="utf-8")
                print(
                    f"{name}, {method}, survey {survey}: {fitted[0]['seconds']:.0f} s", flush=True
                )
            if file.exists():
                rows += json.loads(file.read_text(encoding="utf-8"))
    return pd.DataFrame(rows)


def show(name: str, rows: pd.DataFrame) -> None:
    if rows.empty:
        print(f"\n{name}: nothing is saved for these settings.")
        return
    for method, own in rows.groupby("method", sort=False):
        fits = own.drop_duplicates("survey")
        print(
            f"\n{name}, {method}: {len(fits)} simulated surveys, with "
            f"{fits['occupied_share'].mean():.0%} of patches seen occupied. The median fit took "
            f"{fits['seconds'].median():.0f} processor seconds, and "
            f"{fits['divergent_share'].mean():.2%} of all draws diverged."
        )
        if len(fits) < 5 * BINS:
            print(f"With under {5 * BINS} surveys, the p-values are rough.")
        print(calibration(own).to_string(float_format="{:.3f}".format))
    if rows["method"].nunique() == 2:
        print(f"\n{name}: the filter less the exact method, in exact posterior sds")
        print(distance(rows).to_string(float_format="{:.3f}".format))


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    add, models, methods = parser.add_argument, ["ibm", "spom"], ["filter", "exact"]
    add("--models", nargs="+", choices=models, default=models, help="what to calibrate")
    add("--methods", nargs="+", choices=methods, default=methods, help="how to fit")
    add("--surveys", type=int, default=100, help="how many to simulate")
    add("--patches", type=int, default=96, help="the filter links neighbours if over 8")
    add("--years", type=int, default=25, help="in each survey")
    add("--chains", type=int, default=1, help="in each fit")
    add("--warmup", type=int, default=250, help="steps for each chain")
    add("--draws", type=int, default=240, help=f"for each chain, of which {RANKED} are ranked")
    add("--seed", type=int, default=0, help="of the landscape and the surveys")
    add("--out", type=Path, default=Path("runs/calibration"), help="empty it if a model changes")
    add("--saved-only", action="store_true", help="fit nothing, and show the results so far")
    flags = parser.parse_args()
    if flags.chains * flags.draws < RANKED:
        parser.error(f"The chains must make {RANKED} draws or more.")
    return flags


if __name__ == "__main__":
    flags = arguments()
    for name in flags.models:
        show(name, calibrate(name, flags))

"""The error of the IBM's filter when quality is inside it.

    python -m benchmarks.drifting_error [particles] [far] [dense] [recovery] [sampled]

particles: the log likelihood of simulated surveys of two and three patches, against particles for
    which movement is solved in full.
far: the flow between Åland's networks, against one solution for all of its patches.
dense: the likeliest `quality_change` for simulated networks in which quality acts strongly.
recovery: the mode for simulated surveys of Åland's patches, with control visits and without.
sampled: the posterior for Åland's network 34, with constant quality, against that of the filter
    that samples each patch's quality.
"""

import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from benchmarks.at_the_mode import find_mode
from statespace.landscape.circles import Circles
from statespace.landscape.far_field import FarField
from statespace.models.metapopulation.ibm.drifting_filter import DriftingNestFilter
from statespace.models.metapopulation.survey.detection import Detection
from tests.models.metapopulation import tiny
from tests.models.metapopulation.ibm.particles import Particles
from tests.models.metapopulation.ibm.test_drifting import (
    FULL,
    VALUES,
    likeliest_change,
    setting_and_drivers,
)

YEARS, SURVEYS, PARTICLES = 12, 20, 40_000
#: D₁, D₂, m and log k: the defaults, and roughly as they are fitted to Åland.
MOVEMENT = {"default": (204_843, 728, 0.115, 4.8), "fitted": (130_000, 2000, 0.1, 7.0)}
#: Roughly as they are fitted to Åland, but with no immigrants from outside. The laying times are
#: those of 2000–2007.
TRUTH = {
    "females_per_group": 0.9,
    "capacity_intercept": -2.0,
    "capacity_radius_slope": 1.25,
    "capacity_quality_slope": 0.5,
    "diffusion_matrix": 140_000,
    "diffusion_patch": 2500,
    "mortality": 0.1,
    "edge_preference_mean": 7.2,
    "edge_quality_slope": 1.3,
    "nest_survival": 0.25,
    "background_immigration": 0.0,
    "quality_on_log(area)": -0.8,
    "quality_on_host_plants": 0.2,
    "arrival_on_log(area)": 0.0,
    "arrival_on_host_plants": 0.6,
    "detection_mean": -0.7,
    "detection_sd": 1.0,
    "patch_year_variance": 0.3,
    "quality_change": 0.13,
    "arrival_mean": -0.8,
    "arrival_variance": 0.4,
}
LAYING_TIMES = [0.83, 0.59, 0.96, 0.27, 0.77, 1.54, 0.41, 1.23]
ALAND_SURVEYS, CONTROL_VISITS = 6, 200


def particles() -> None:
    rng = np.random.default_rng(0)
    print("patches  log likelihood for a count  mean error  mean size of error")
    for patches in (2, 3):
        design, exact, errors = tiny.design(patches, YEARS), [], []
        setting, drivers = setting_and_drivers(FULL, design, rng)
        for count in Particles(design, drivers, SURVEYS, rng).counts(YEARS):
            exact.append(Particles(design, drivers, PARTICLES, rng).log_likelihood(count))
            own = DriftingNestFilter(setting, tiny.with_counts(design, count))
            errors.append(own.log_likelihood(drivers)[0] - exact[-1])
        means = np.mean([exact, errors, np.abs(errors)], axis=1) / (patches * YEARS)
        print(f"{patches:7}  {means[0]:26.3f}  {means[1]:10.4f}  {means[2]:18.4f}")


def aland() -> xr.Dataset:
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        sys.exit("Skipped: STATESPACE_FIELD_DATA is unset, and field data are not distributed.")
    return ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))


def far() -> None:
    data = aland()
    place, network = (
        [data[name].to_numpy() for name in ("x", "y", "radius")],
        data["network"].values,
    )
    circles, apart = Circles(*place, network.astype(str)), network[:, None] != network
    print("movement  share from afar  its total, over exact  median error in a patch's immigrants")
    for name, rates in MOVEMENT.items():
        whole = Circles(*place).solve(*rates).visits.reshape(apart.shape)
        flow = circles.solve(*rates)
        leaving, entering = flow.openness
        afar = entering * FarField(circles).coupling(rates[0], rates[2]).spread(leaving)
        error = np.median(abs((afar + flow.visit_matrix().sum(axis=0)) / whole.sum(axis=0) - 1))
        exact = whole[apart].sum()
        print(f"{name:8}  {exact / whole.sum():15.1%}  {afar.sum() / exact:21.2f}  {error:36.1%}")


def dense() -> None:
    found = pd.Series([likeliest_change(rng) for rng in np.random.default_rng(0).spawn(40)])
    print(f"quality_change: {found.mean():.3f} ± {found.sem():.3f} for {VALUES['quality_change']}")


def recovery() -> None:
    design = aland().sel(year=slice(2007))
    model = ss.read_model_file("aland").model.adapted_to(design)
    truth = xr.Dataset(model.values(TRUTH), {"transition": design["year"].to_numpy()})
    truth = truth.assign(laying_time=("transition", LAYING_TIMES)).expand_dims("draw")
    detection, mode, rows = Detection(TRUTH["detection_mean"], TRUTH["detection_sd"]), None, []
    for rng in np.random.default_rng(0).spawn(ALAND_SURVEYS):
        alone = design.assign(model.replicate(design, truth, rng).isel(draw=0))
        true = rng.geometric(1 / 6, CONTROL_VISITS)
        found = rng.binomial(true, detection.draw(true.shape, rng))
        checked = alone.assign(control_true=("control", true), control_observed=("control", found))
        for label, data in {"counts alone": alone, "with control visits": checked}.items():
            mode = find_mode(model, data, mode)
            rows.append({"survey": label} | {name: mode.values[name].item() for name in TRUTH})
    table = pd.DataFrame(rows).groupby("survey").agg(["mean", "sem"]).T.unstack()
    print(f"The mode, over {ALAND_SURVEYS} simulated surveys")
    table["truth", ""] = pd.Series(TRUTH)
    print(table.round(3).to_string())


def sampled() -> None:
    data = ss.models.IBM().select(aland(), network="34")
    inside = ss.models.IBM(drifting_quality=True, priors={"quality_change": 0})
    fits = [ss.fit(m, data, seed=1, workers=1, replicates=0) for m in (ss.models.IBM(), inside)]
    rows = {}
    for parameter in fits[0].model.parameters:
        one, other = (fit.draws()[parameter.name] for fit in fits)
        if parameter.support == "positive":
            one, other = np.log(one), np.log(other)
        shift, ratio = (other.mean() - one.mean()) / one.std(), other.std() / one.std()
        rows[parameter.name] = {"shift, in sds": float(shift), "ratio of sds": float(ratio)}
    print("Converged:", [fit.converged for fit in fits])
    print(pd.DataFrame(rows).T.round(2).to_string())


CASES = {
    "particles": particles,
    "far": far,
    "dense": dense,
    "recovery": recovery,
    "sampled": sampled,
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()

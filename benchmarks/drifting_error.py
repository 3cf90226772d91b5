"""The error of the IBM's filter when quality is inside it.

    python -m benchmarks.drifting_error [particles] [far] [dense] [recovery] [lone] [continuous]

particles: the log likelihood of simulated surveys of two and three patches, against particles for
    which movement is solved in full.
far: the flow between Åland's networks, against one solution for all of its patches.
dense: the likeliest `quality_change` for simulated networks in which quality acts strongly.
recovery: the mode for simulated surveys of Åland's patches, with control visits and without.
lone: the same for patches that are all alike and out of each other's reach, under wide priors.
    Only the matching of moments is then approximate.
continuous: the mode for surveys of the plain IBM, whose quality is constant and on no grid.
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
#: Roughly as they are fitted to Åland, but with lower detection. The laying times are those of
#: 2000–2007.
TRUTH = {
    "females_per_group": 1.3,
    "capacity_intercept": -3.5,
    "capacity_radius_slope": 1.55,
    "capacity_quality_slope": 0.6,
    "diffusion_matrix": 160_000,
    "diffusion_patch": 2000,
    "mortality": 0.11,
    "edge_preference_mean": 7.0,
    "edge_quality_slope": 0.95,
    "nest_survival": 0.235,
    "background_immigration": 0.003,
    "initial_occupancy": 0.125,
    "initial_nests": 2.4,
    "initial_quality_slope": 1.1,
    "quality_on_log(area)": -1.1,
    "quality_on_host_plants": 0.15,
    "arrival_on_log(area)": 0.0,
    "arrival_on_host_plants": 0.75,
    "detection_mean": -0.7,
    "detection_sd": 0.9,
    "patch_year_variance": 0.85,
    "quality_change": 0.1,
    "arrival_mean": -0.55,
    "arrival_quality_slope": 0.05,
    "arrival_variance": 0.2,
}
LAYING_TIMES = [1.17, 0.81, 1.26, 0.35, 0.85, 1.84, 0.51, 1.5]
#: What is estimated for lone patches: the truth, and a wide prior about it.
LONE = {
    "detection_mean": (-0.7, "Normal(-0.7, 2)"),
    "detection_sd": (0.9, "LogNormal(-0.1, 2)"),
    "females_per_group": (1.3, "LogNormal(0.26, 2)"),
    "capacity_intercept": (-0.5, "Normal(-0.5, 2)"),
    "laying_time_mean": (-0.8, "Normal(-0.8, 2)"),
    "background_immigration": (0.2, "LogNormal(-1.6, 2)"),
    "patch_year_variance": (0.85, "LogNormal(-0.16, 2)"),
    "initial_nests": (2.7, "LogNormal(1, 2)"),
    "initial_occupancy": (0.4, "Beta(1.5, 2)"),
}
CONTINUOUS = {
    "females_per_group": 1.28,
    "capacity_radius_slope": 0.77,
    "capacity_quality_slope": 0.5,
    "edge_preference_mean": 5.5,
    "edge_quality_slope": 0.9,
    "laying_time_mean": -0.5,
    "laying_time_sd": 0.4,
    "detection_mean": 0.4,
}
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
    values, surveyed = TRUTH | {"laying_time": np.array(LAYING_TIMES)}, design["count"].notnull()
    detection, mode, rows = Detection(TRUTH["detection_mean"], TRUTH["detection_sd"]), None, []
    for rng in np.random.default_rng(0).spawn(ALAND_SURVEYS):
        simulated = model.simulate(values, design.sizes["year"], rng, design)
        alone = tiny.with_counts(design, simulated["count"].where(surveyed))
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


def lone() -> None:
    place, years = np.arange(4000), len(LAYING_TIMES)
    table = {"patch": place.astype(str), "x": 2e4 * (place % 40), "y": 2e4 * (place // 40)}
    table |= {"radius": 30.0, "network": (place // 40).astype(str)}
    design = tiny.design(len(place), years, pd.DataFrame(table))
    model = ss.models.IBM(drifting_quality=True, patch_year_variation=True)
    alike = [name for name in model.values() if name.endswith(("quality_slope", "_sd"))]
    truth = {name: value for name, (value, _) in LONE.items()}
    values = model.values(dict.fromkeys(alike, 0.0) | {"edge_preference_mean": 6.0} | truth)
    model = model.with_priors(**values | {name: prior for name, (_, prior) in LONE.items()})
    mode, rows = None, []
    for rng in np.random.default_rng(0).spawn(ALAND_SURVEYS):
        count = model.simulate(values, years, rng, design)["count"]
        mode = find_mode(model, tiny.with_counts(design, count), mode)
        rows.append({name: mode.values[name].item() for name in LONE})
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.assign(truth=truth).round(3).to_string())


def continuous() -> None:
    """Eight networks of 30 patches, surveyed for 12 years after 10 in which they settle."""
    rng, (network, place) = np.random.default_rng(0), np.divmod(np.arange(240), 30)
    x, y = np.add(np.divmod(place, 6), rng.uniform(0, 0.45, (2, len(place)))) * 450
    table = pd.DataFrame({"x": x + 1e4 * network, "y": y, "network": network})
    table = table.assign(patch=table.index, area=rng.lognormal(7.3, 0.7, len(place)))
    design = ss.read_survey(table, table[["patch"]].assign(year=2000, count=0))
    rows = []
    for _ in range(12):
        data = ss.models.IBM().simulate(CONTINUOUS, 22, rng, design).isel(year=slice(10, None))
        mode = find_mode(ss.models.IBM(drifting_quality=True), data)
        rows.append({name: mode.values[name].item() for name in CONTINUOUS})
    print(pd.DataFrame(rows).agg(["mean", "sem"]).T.assign(truth=CONTINUOUS).round(3).to_string())


CASES = {
    "particles": particles,
    "far": far,
    "dense": dense,
    "recovery": recovery,
    "lone": lone,
    "continuous": continuous,
}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()

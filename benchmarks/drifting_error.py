"""The error of the IBM's filter when quality is inside it.

    python -m benchmarks.drifting_error [particles] [far] [recovery] [sampled]

particles: the log likelihood of simulated surveys of two and three patches, against particles for
    which movement is solved in full.
far: the flow between Åland's networks, against one solution for all of its patches.
recovery: the mode for a survey of Åland's patches that is simulated from its own mode.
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
from benchmarks.at_the_mode import Mode, find_mode
from statespace.landscape.circles import Circles
from statespace.landscape.far_field import FarField
from statespace.models.metapopulation.ibm.drifting_filter import DriftingNestFilter
from tests.models.metapopulation import tiny
from tests.models.metapopulation.ibm.particles import Particles
from tests.models.metapopulation.ibm.test_drifting import FULL, setting_and_drivers

YEARS, SURVEYS, PARTICLES = 12, 20, 40_000
#: D₁, D₂, m and log k: the defaults, and roughly as they are fitted to Åland.
MOVEMENT = {"default": (204_843, 728, 0.115, 4.8), "fitted": (130_000, 2000, 0.1, 7.0)}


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


def recovery(truth: Mode | None = None) -> None:
    data = aland().sel(year=slice(2007))
    truth = truth or find_mode(ss.read_model_file("aland").model, data)
    found = []
    for rng in np.random.default_rng(0).spawn(2):
        simulated = truth.model.replicate(data, truth.values, rng).isel(draw=0)
        found.append(find_mode(truth.model, data.assign(simulated), truth))
    table = pd.DataFrame([each.position - truth.position for each in found]).T
    print("Errors on the sampler's scale (log, or logit), for two simulated surveys")
    print(table[~table.index.str.contains("_raw")].round(2).to_string())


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


CASES = {"particles": particles, "far": far, "recovery": recovery, "sampled": sampled}

if __name__ == "__main__":
    for case in sys.argv[1:] or CASES:
        CASES[case]()

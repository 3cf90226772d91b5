"""Viability: its time and memory, the error of flow between networks, and the paper's Table 2.

    python -m benchmarks.viability size RUN [WORKERS [FUTURES [CHECKOUT ...]]]
    python -m benchmarks.viability crossing RUN
    python -m benchmarks.viability pairing RUN
    python -m benchmarks.viability quality

RUN is an IBM or SPOM run of some Åland patches, 2000–2014; `size` and `crossing` apply it to all.
`size` is repeated with the code of each CHECKOUT, such as one from `git worktree add`.
"""

import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import statespace as ss
from statespace.landscape.between_networks import RegionalFlow
from statespace.landscape.circles import Circles
from statespace.models.metapopulation.quality_experiment import patch_quality_experiment
from tests.models.metapopulation.published import QUALITY_EXPERIMENT

STEPS, DRAWS = 200, 250


def aland():
    if not (root := os.environ.get("STATESPACE_FIELD_DATA")):
        print("Skipped: this needs STATESPACE_FIELD_DATA.")
        sys.exit()
    return ss.read_survey(Path(root, "aland", "patches.csv"), Path(root, "aland", "surveys.csv"))


def size(run, workers=2, futures=DRAWS, *checkouts):
    fit, data, workers = ss.load(run), aland(), int(workers)
    ss.viability(fit, 1, data=data, draws=2)  # compiles
    start, before = time.perf_counter(), sum(os.times()[:4])
    result = ss.viability(fit, STEPS, data=data, draws=int(futures), seed=0, workers=workers)
    seconds, spent = time.perf_counter() - start, sum(os.times()[:4]) - before
    own, child = (resource.getrusage(w) for w in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    peak = (own.ru_maxrss + workers * child.ru_maxrss) / 1e6  # as if all peaked at once
    print(f"{Path(ss.__file__).parents[1]}: {futures} futures on {workers} workers")
    print(f"{seconds:.0f} s, {spent:.1f} processor s, {peak:.2f} GB over all processes")
    shown = result.region[["occupied_patches", "occupied_patches_se"]]
    print(shown.isel(scenario=0, year=[0, 50, -1], drop=True).to_dataframe().T, "\n", flush=True)
    for checkout in checkouts:
        command = [sys.executable, __file__, "size", run, str(workers), str(futures)]
        subprocess.run(command, env=os.environ | {"PYTHONPATH": checkout}, check=True)


def crossing(run):
    """Against one solve of all patches together, at three quantiles of the dispersal distance."""
    fit, data = ss.load(run), aland()
    setting, draws = fit.model.setting(data), fit.draws()
    scale = np.sqrt(draws["diffusion_matrix"] / draws["mortality"]).values
    chosen = np.argsort(scale)[(np.array([0.05, 0.5, 0.95]) * len(scale)).astype(int)]
    circles, network = setting.circles, pd.factorize(data["network"].values)[0]
    whole, apart = Circles(circles.x, circles.y, circles.radius), network[:, None] != network
    rows = {}
    drivers = setting.each_draw(draws.isel(draw=chosen), np.random.default_rng(0))
    for metres, d in zip(scale[chosen], drivers, strict=True):
        values = d["diffusion_matrix"], d["diffusion_patch"], d["mortality"]
        flow = RegionalFlow(circles, *values, d["log_edge_preference"])
        full = whole.solve(*values, d["log_edge_preference"])
        exact = full.visits.reshape(apart.shape)
        inflow = np.bincount(network, flow.crossing_matrix().sum(axis=0))
        true_inflow = np.bincount(network, exact.sum(axis=0, where=apart))
        rows[f"{metres:.0f} m"] = {
            "between networks, in all": inflow.sum() / true_inflow.sum(),
            **{
                f"into a network, {q}%": np.percentile(inflow / true_inflow, q) for q in (5, 50, 95)
            },
            "into a network, least": (inflow / true_inflow).min(),
            "into a network, most": (inflow / true_inflow).max(),
            "within networks, in all": flow.visits.sum() / exact.sum(where=~apart),
            "residence, in all": flow.residence.sum() / full.residence.sum(),
        }
    print("Ratios to the full solve, by √(D₁/m)", pd.DataFrame(rows).round(3), sep="\n")


def pairing(run):
    """The standard error of a scenario's effect, against that of two separate analyses."""
    fit = ss.load(run)
    scenario = {"remove": {"patches": str(fit.data["area"].idxmax().item())}}
    last = ss.viability(fit, scenarios=scenario, seed=0).region.isel(year=-1)
    paired = float(last["occupied_patches_change_se"][1])
    print(f"paired {paired:.3f}, separate {np.hypot(*last['occupied_patches_se'].values):.3f}")


def quality():
    ours = patch_quality_experiment(simulations=1000, seed=0)
    print(ours.join(QUALITY_EXPERIMENT, rsuffix="_paper").round(3).to_string())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (size, crossing, pairing, quality)}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](*sys.argv[2:])

"""The IBM's two methods beside JAGS, PyMC and nutpie: python -m benchmarks.samplers [SECONDS]

All five fit the same model to Åland network 34, or without field data to the simulated example.
JAGS has no Bessel functions, so movement is held fixed for all. Each runs two chains at once, which
warm up and then sample for SECONDS (120 by default). The figure is the smallest bulk ESS among the
scalar parameters, for each processor second spent sampling.
"""

import importlib.util
import os
import shutil
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

import statespace as ss
from benchmarks import sampler_peers
from statespace.fitting.route import make_kernel
from statespace.inference.compat import ess_bulk, r_hat
from statespace.inference.executor import Executor
from statespace.io.bundled import bundled_path

MODEL = ss.models.IBM(
    priors={
        "diffusion_matrix": 1.2e5,
        "diffusion_patch": 700,
        "mortality": 0.12,
        "edge_preference_mean": 6.1,
        "edge_quality_slope": 0,
    }
)
NAMES = [name for name, prior in MODEL.resolved_priors().items() if prior.fixed is None]


def survey():
    if root := os.environ.get("STATESPACE_FIELD_DATA"):
        data = ss.read_survey(Path(root, "aland/patches.csv"), Path(root, "aland/surveys.csv"))
        return "Åland network 34", MODEL.select(data, network="34")
    folder = bundled_path("data/metapopulation")
    data = ss.read_survey(folder / "patches.csv", folder / "surveys.csv")
    return "the simulated example", data.drop_vars("spring")


def ours(method, data, seconds, seed):
    """One chain's draws (draw, parameter), and the processor seconds that they took."""
    rng, settings = np.random.default_rng(seed), MODEL.method(method)
    kernel = make_kernel(MODEL, data, settings)
    state, draws = kernel.init(rng, settings.warmup), []
    for _ in range(settings.warmup):
        state = kernel.step(state, rng)[0]
    started = time.process_time()
    while time.process_time() - started < seconds:
        state = kernel.step(state, rng)[0]
        values = kernel.record(state)
        draws.append([values[name] for name in NAMES])
    return np.array(draws), time.process_time() - started


def nutpie(data, seconds, seed):
    """It cannot be stopped by the clock, so it makes about as many draws as the filter does."""
    return sampler_peers.nutpie(MODEL, NAMES, data, round(60 * seconds), seed)[:2]


def main(seconds: float) -> None:
    title, data = survey()
    samplers = {
        "JAGS": partial(sampler_peers.jags, MODEL, NAMES, data, seconds),
        "PyMC": partial(sampler_peers.pymc, MODEL, NAMES, data, seconds),
        "nutpie": partial(nutpie, data, seconds / 3),
        "filter": partial(ours, "filter", data, seconds / 3),
        "exact": partial(ours, "exact", data, seconds),
    }
    if not shutil.which("jags"):
        print("JAGS is skipped: it is not installed (Debian's package is jags).")
        del samplers["JAGS"]
    if not importlib.util.find_spec("nutpie"):
        print("nutpie is skipped: it is not installed (pip install nutpie).")
        del samplers["nutpie"]
    print(f"{title}\nsampler  draws  seconds  largest R-hat  smallest ESS  ESS a second  slowest")
    rates = {}
    for name, sampler in samplers.items():
        with Executor(2) as executor:
            chains, times = zip(*executor.map(sampler, [1, 2]), strict=True)
        draws = np.array([chain[: min(map(len, chains))] for chain in chains]).transpose(2, 0, 1)
        ess = np.array([ess_bulk(parameter) for parameter in draws])
        spent = sum(t * draws.shape[2] / len(chain) for t, chain in zip(times, chains, strict=True))
        rates[name] = ess.min() / spent
        print(
            f"{name:7} {draws[0].size:6} {spent:8.0f} {max(map(r_hat, draws)):14.2f} "
            f"{ess.min():13.1f} {rates[name]:13.3f}  {NAMES[ess.argmin()]}",
            flush=True,
        )
    for peer in sorted(rates.keys() - {"filter", "exact"}):
        ratios = (f"{name} {rates[name] / rates[peer]:,.1f}×" for name in ("filter", "exact"))
        print(f"Against {peer}: {', '.join(ratios)}")
    print(
        "An ESS below about 10 is the estimator's floor, and flatters a chain that has not mixed."
    )


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 120.0)

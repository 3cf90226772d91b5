"""The bootstrap filter's speed beside the package `particles`, and the block filter's bias.

Run ``python benchmarks/particle_filter.py [speed|bias]``. The first run installs the peer into an
environment of its own, in benchmarks/.particles-env or at $STATESPACE_PEER_ENV. It needs a Python
for which NumPy 1 is built: 3.12 or older.
"""

import json
import math
import os
import subprocess
import sys
import time
import venv
from pathlib import Path

import numpy as np
import pandas as pd
from numba import njit
from scipy import stats

from statespace.inference.particles import ParticleFilter, Process, exp, fill_normal

PEER = "particles==0.4"
STEPS = 100


@njit
def initial(states, parameters, inputs, rng):
    for unit in range(len(states)):
        for i in range(states.shape[1]):
            states[unit, i] = rng.standard_normal()


@njit
def transition(states, previous, step, parameters, inputs, rng):
    slope, noise = parameters[0], parameters[1]
    fill_normal(states[0], rng)
    for i in range(states.shape[1]):
        states[0, i] = slope * previous[0, i] + noise * states[0, i]


@njit
def ring_transition(states, previous, step, parameters, inputs, rng):
    states[:] = inputs @ previous + parameters[1] * rng.standard_normal(states.shape)


@njit
def gaussian(log_density, states, observed, step, parameters, inputs):
    constant, precision = -0.5 * math.log(2 * math.pi * parameters[2] ** 2), parameters[2] ** -2
    for unit in range(len(states)):
        seen = observed[unit]
        for i in range(states.shape[1]):
            log_density[unit, i] = constant - 0.5 * precision * (seen - states[unit, i]) ** 2


@njit
def poisson(log_density, states, observed, step, parameters, inputs):
    count, mean = observed[0], parameters[2]
    constant = count * math.log(mean) - math.lgamma(count + 1)
    for i in range(states.shape[1]):
        log_density[0, i] = constant + count * states[0, i] - mean * exp(states[0, i])


def peer_python():
    folder = Path(os.environ.get("STATESPACE_PEER_ENV", Path(__file__).parent / ".particles-env"))
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / PEER).exists():
        venv.create(folder, with_pip=True)
        (folder / ".gitignore").write_text("*\n")
        subprocess.run([python, "-m", "pip", "install", "--quiet", PEER], check=True)
        (folder / PEER).touch()
    return python


def speed(rng):
    path = [rng.standard_normal()]
    for _ in range(STEPS - 1):
        path.append(0.8 * path[-1] + 0.4 * rng.standard_normal())
    models = [
        {"counts": False, "parameters": [0.8, 0.4, 0.5], "data": rng.normal(path, 0.5).tolist()},
        {
            "counts": True,
            "parameters": [0.8, 0.4, 9],
            "data": rng.poisson(9 * np.exp(path)).tolist(),
        },
    ]
    sizes = [(100, 60), (1000, 60), (10_000, 20), (100_000, 5)]
    cases = [{**model, "particles": n, "runs": runs} for model in models for n, runs in sizes]
    command = [peer_python(), Path(__file__).with_name("particle_filter_peer.py")]
    answer = subprocess.check_output(command, input=json.dumps(cases), text=True)
    rows = []
    for case, ((quick, theirs), (usual, _)) in zip(cases, json.loads(answer), strict=True):
        observation = poisson if case["counts"] else gaussian
        process = Process(initial=initial, transition=transition, observation=observation)
        particle_filter, seconds, ours = ParticleFilter(process, case["data"]), [], []
        for _ in range(case["runs"] + 1):
            started = time.perf_counter()
            ours.append(particle_filter.log_likelihood(case["parameters"], case["particles"], rng))
            seconds.append(time.perf_counter() - started)
        own = np.median(seconds[1:])
        rows.append(
            {
                "observations": "Poisson" if case["counts"] else "Gaussian",
                "particles": case["particles"],
                "ms": 1000 * own,
                "× usual peer": usual / own,
                "× tuned peer": quick / own,
                "log likelihood": np.mean(ours),
                "peer's": np.mean(theirs),
                "sd": np.std(ours),
                "peer's sd": np.std(theirs),
            }
        )
    return pd.DataFrame(rows)


def bias(rng, units=24, steps=20, data_sets=20, noise=0.5, error=0.5):
    """A Gaussian ring of patches, whose exact likelihood is a multivariate normal density."""
    process = Process(
        initial=initial, transition=ring_transition, observation=gaussian, variables=units
    )
    identity, rows = np.eye(units), []
    for share in (0.0, 0.1, 0.5):
        neighbours = (np.roll(identity, 1, 0) + np.roll(identity, -1, 0)) / 2
        coupling = 0.8 * ((1 - share) * identity + share * neighbours)
        shocks = np.diag(np.repeat([1.0] + [noise] * (steps - 1), units))
        lagged = np.kron(np.eye(steps, k=-1), coupling)
        root = np.linalg.solve(np.eye(units * steps) - lagged, shocks)
        exact = stats.multivariate_normal(cov=root @ root.T + error**2 * np.eye(units * steps))
        samples = exact.rvs(data_sets, random_state=rng)
        row = {"share from neighbours": share}
        for size in (1, 3, units):
            blocks = np.arange(units) // size
            errors = [
                ParticleFilter(process, y.reshape(steps, units), coupling, blocks=blocks)
                .log_likelihood([0, noise, error], 5000, rng)
                - exact.logpdf(y)
                for y in samples
            ]  # fmt: skip
            row[f"blocks of {size}"] = f"{np.mean(errors):.2f} ± {stats.sem(errors):.2f}"
        rows.append(row)
    return pd.DataFrame(rows)


if __name__ == "__main__":
    titles = {
        speed: f"One bootstrap filter over {STEPS} simulated steps, against {PEER}",
        bias: "Error of the log likelihood (mean ± se): 24 patches, 20 steps, 5,000 particles",
    }
    for measure, title in titles.items():
        if sys.argv[1:] in ([], [measure.__name__]):
            table = measure(np.random.default_rng(0))
            print(title, table.to_string(index=False, float_format="{:.2f}".format), sep="\n")

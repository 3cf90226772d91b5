"""What the life cycle's own coordinates gain: python -m benchmarks.coordinates [SURVEY ...]

A survey is "example" or, with field data, the number of an Åland network. Each sampler runs one
chain for each seed, on the whole model. "graph" is ours in the graph's coordinates, "own" is ours
in those of `life_cycle.coordinates`, and "mode" starts that from the mode, which each chain finds
as a part of its warm-up. nutpie has its low-rank metric and the graph. The ESS is the smallest, of
bulk or tail, among the parameters.
"""

import argparse
import dataclasses
import importlib.util
import os
import time
from functools import partial
from pathlib import Path

import numpy as np

import statespace as ss
from benchmarks import sampler_peers
from statespace.fitting.route import Route, make_kernel, make_target
from statespace.inference.compat import ess_bulk, ess_tail
from statespace.inference.executor import Executor
from statespace.inference.mode.search import find_modes


def survey(model, name):
    if name == "example":
        return ss.read_model_file(f"demo-{model.name}").read()
    folder = Path(os.environ["STATESPACE_FIELD_DATA"], "aland")
    data = ss.read_survey(folder / "patches.csv", folder / "surveys.csv")
    return model.select(data, network=name)


def ours(method, model, names, data, draws, seed):
    rng, kernel = np.random.default_rng(seed), make_kernel(model, data, method)
    state = kernel.init(rng, method.warmup)
    return sample(kernel, state, method.warmup, names, draws, rng, time.process_time())


def from_mode(method, model, names, data, draws, seed):
    rng, target = np.random.default_rng(seed), make_target(model, data, method)
    target.log_density(target.start)  # compiles it
    started = time.process_time()
    route = Route.from_search("start", find_modes(lambda: target, Executor(1), rng))
    kernel = route.kernel(model, data, method, lambda: target)
    warmup = route.settings(method, None, None).warmup
    return sample(kernel, kernel.init_chain(0, rng, warmup), warmup, names, draws, rng, started)


def sample(kernel, state, warmup, names, draws, rng, started):
    rows, steps = [], []
    for _ in range(warmup):
        state = kernel.step(state, rng)[0]
    warmed = time.process_time()
    for _ in range(draws):
        state, step = kernel.step(state, rng)
        values = kernel.record(state)
        rows.append([values[name] for name in names])
        steps.append([step["n_steps"], step["diverging"]])
    seconds = time.process_time() - warmed
    return sampler_peers.Run(np.array(rows), seconds, warmed - started, *np.sum(steps, axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("surveys", nargs="*", default=["example"])
    parser.add_argument("--model", choices=["IBM", "SPOM"], default="IBM")
    parser.add_argument("--method", choices=["filter", "exact"], default="filter")
    parser.add_argument("--samplers", nargs="+", default=["graph", "own", "mode", "nutpie"])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    flags = parser.parse_args()

    model = getattr(ss.models, flags.model)()
    method, names = model.method(flags.method), list(model.resolved_priors())
    samplers = {"graph": partial(ours, dataclasses.replace(method, revision=1))}
    samplers["own"] = partial(ours, method)
    if flags.method == "filter":
        samplers["mode"] = partial(from_mode, method)
    if flags.method == "filter" and importlib.util.find_spec("nutpie"):
        samplers["nutpie"] = sampler_peers.nutpie
    print("survey   sampler  divergences   ESS  gradients/ESS  ESS/s  with warm-up  slowest")
    for name in flags.surveys:
        data = survey(model, name)
        for sampler in flags.samplers:
            if sampler not in samplers:
                print(f"{name:8} {sampler} is skipped: it is not installed, or lacks this method.")
                continue
            chain = partial(samplers[sampler], model.adapted_to(data), names, data, flags.draws)
            with Executor() as executor:
                runs = list(executor.map(chain, range(1, flags.seeds + 1)))
            draws = np.array([run.draws for run in runs]).transpose(2, 0, 1)
            ess = np.array([min(ess_bulk(each), ess_tail(each)) for each in draws])
            seconds, warmup, gradients, divergences = np.sum([run[1:] for run in runs], axis=0)
            least = ess.min()
            print(
                f"{name:8} {sampler:8} {divergences:11.0f} {least:5.0f} {gradients / least:14.0f} "
                f"{least / seconds:6.1f} {least / (seconds + warmup):13.1f}  {names[ess.argmin()]}",
                flush=True,
            )


if __name__ == "__main__":
    main()

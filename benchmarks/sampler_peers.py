"""The IBM as a competent user would write it for JAGS and for PyMC, with movement held fixed.

Both collapse laying to a negative binomial, draw the first year's nests beyond one only once, and
start from states that fit the counts. Each function runs one chain, which warms up for half as
long as it samples, and returns its draws (draw, parameter) and their processor seconds.
nutpie needs no model of its own, and is given ours.
"""

import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class Run(NamedTuple):
    """One chain of a sampler that follows gradients. The counts leave its warm-up out."""

    draws: np.ndarray
    seconds: float
    warmup_seconds: float
    gradients: int
    divergences: int


JAGS_MODEL = """
model {
  winter_survival_mean ~ dnorm(1.2, 1 / 0.7^2)
  winter_survival_sd ~ dlnorm(-0.5, 1 / 0.5^2)
  females_per_group ~ dlnorm(0.25, 1 / 0.8^2)
  capacity_intercept ~ dnorm(-1.18, 1 / 1.5^2)
  capacity_radius_slope ~ dnorm(0.77, 1 / 0.5^2)
  capacity_quality_slope ~ dlnorm(-0.33, 1 / 0.5^2)
  laying_time_mean ~ dnorm(-0.146, 1)
  laying_time_sd ~ dlnorm(-0.21, 1 / 0.5^2)
  logit_nest_survival ~ dnorm(-1.18, 1 / 0.5^2)
  nest_survival <- ilogit(logit_nest_survival)
  background_immigration ~ dlnorm(-5, 1 / 1.2^2)
  initial_occupancy ~ dbeta(1.5, 2)
  initial_nests ~ dlnorm(1, 1)
  detection_mean ~ dnorm(0.19, 1 / 0.4^2)
  detection_sd ~ dlnorm(-0.7, 1 / 0.4^2)
  for (t in 1:(years - 1)) {
    logit_e[t] ~ dnorm(winter_survival_mean, 1 / winter_survival_sd^2)
    log_rate[t] ~ dnorm(log(nest_survival) - laying_time_mean, 1 / laying_time_sd^2)
  }
  for (i in 1:patches) {
    log_K[i] ~ dnorm(capacity_intercept + capacity_radius_slope * log_radius[i],
                     1 / capacity_quality_slope^2)
    K[i] <- exp(log_K[i])
    present[i] ~ dbern(initial_occupancy)
    extra[i] ~ dnegbin(0.5 / (0.5 + initial_nests), 0.5)
    N[i, 1] <- present[i] * (1 + extra[i])
    for (t in 1:(years - 1)) {
      S[i, t] ~ dbin(ilogit(logit_e[t]), N[i, t])
      F[i, t] ~ dpois(K[i] * (1 - exp(-S[i, t] * females_per_group / K[i])))
      M[i, t] ~ dpois(inprod(F[, t], R[, i]) + background_immigration)
      N[i, t + 1] ~ dnegbin(1 / (1 + residence[i] * exp(log_rate[t])), F[i, t] + M[i, t])
    }
  }
  for (k in 1:surveys) {
    logit_p[k] ~ dnorm(detection_mean, 1 / detection_sd^2)
    count[k] ~ dbin(ilogit(logit_p[k]) * coverage[k], N[patch[k], year[k]])
  }
}
"""


def problem(model, data):
    """The constants, and states to start from."""
    flow = model.setting(data).flow(
        model.values() | {"log_edge_preference": model.values()["edge_preference_mean"]}
    )
    count = data["count"].to_numpy()
    patch, year = np.nonzero(np.isfinite(count))
    constants = {
        "R": flow.visit_matrix().toarray(),
        "residence": flow.residence,
        "log_radius": np.log(data["radius"].to_numpy()),
        "count": count[patch, year].astype(int),
        "coverage": data["coverage"].to_numpy()[patch, year],
    }
    nests = 2 * np.nan_to_num(count).astype(int)
    start = {
        "present": 1 * (nests[:, 0] > 0),
        "extra": np.maximum(nests[:, 0] - 1, 0),
        "N": nests,
        "S": np.ceil(0.7 * nests[:, :-1]).astype(int),
        "F": np.minimum(nests[:, :-1], 2),
        "M": np.minimum(nests[:, 1:], 2),
    }
    return constants, start, patch, year


def _dump(path: Path, values: dict) -> None:
    """Write arrays in R's format, which is by columns."""
    lines = []
    for name, value in values.items():
        array = np.atleast_1d(value)
        items = ",".join(map(str, array.ravel("F").tolist())).replace("nan", "NA")
        shape = ",".join(map(str, array.shape))
        lines.append(f'"{name}" <- structure(c({items}), .Dim=c({shape}))')
    path.write_text("\n".join(lines) + "\n")


def jags(model, names, data, seconds, seed):
    constants, start, patch, year = problem(model, data)
    sizes = {"patches": data.sizes["patch"], "years": data.sizes["year"], "surveys": len(patch)}
    start["N"] = np.where(np.arange(sizes["years"]) > 0, start["N"], np.nan)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "model.bug").write_text(JAGS_MODEL)
        _dump(folder / "data.R", constants | sizes | {"patch": patch + 1, "year": year + 1})
        _dump(folder / "start.R", start)
        with (folder / "start.R").open("a") as file:
            file.write(f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\n')

        def run(warmup: int, draws: int) -> float:
            # JAGS 4.3's conjugate sampler for counts leaves these chains in impossible states.
            script = ['set factory "bugs::Conjugate" off, type(sampler)']
            script += ['model in "model.bug"', 'data in "data.R"', "compile"]
            script += ['parameters in "start.R"', "initialize", f"adapt {warmup}"]
            script += [*(f"monitor {name}" for name in names), f"update {draws}", "coda *", "exit"]
            (folder / "script").write_text("\n".join(script) + "\n")
            before = sum(os.times()[2:4])
            done = subprocess.run(["jags", "script"], cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(done.stdout + done.stderr)
            return sum(os.times()[2:4]) - before

        overhead = run(1, 1)
        draws = int(seconds * 20 / (run(1, 21) - overhead))
        spent = (run(draws // 2, draws) - overhead) * 2 / 3
        index = [line.split()[0] for line in (folder / "CODAindex.txt").read_text().splitlines()]
        values = np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(len(index), -1)
    return values[[index.index(name) for name in names]].T, spent


def pymc(model, names, data, seconds, seed):
    """NUTS for the continuous variables and Metropolis for the integers, as PyMC assigns them."""
    import pymc as pm
    import pytensor.tensor as pt

    constants, start, patch, year = problem(model, data)
    patches, years = start["N"].shape
    tiny = 1e-12  # PyMC's negative binomial and Poisson want parameters above 0
    with pm.Model():
        v = model.declare()
        logit_e = pm.Normal(
            "e", v["winter_survival_mean"], v["winter_survival_sd"], shape=years - 1
        )
        mean = pt.log(v["nest_survival"]) - v["laying_time_mean"]
        log_rate = pm.Normal("log_rate", mean, v["laying_time_sd"], shape=years - 1)
        mean = v["capacity_intercept"] + v["capacity_radius_slope"] * constants["log_radius"]
        capacity = pt.exp(pm.Normal("log_K", mean, v["capacity_quality_slope"]))[:, None]
        present = pm.Bernoulli(
            "present", v["initial_occupancy"], shape=patches, initval=start["present"]
        )
        extra = pm.NegativeBinomial(
            "extra", v["initial_nests"], 0.5, shape=patches, initval=start["extra"]
        )
        # The years form a cycle of variables, so the later nests get their density at the end.
        later = pm.DiscreteUniform(
            "N", 0, 10**5, shape=(patches, years - 1), initval=start["N"][:, 1:]
        )
        nests = pt.concatenate([(present * (1 + extra))[:, None], later], axis=1)
        surviving = pm.Binomial("S", nests[:, :-1], pt.sigmoid(logit_e), initval=start["S"])
        rate = capacity * (1 - pt.exp(-surviving * v["females_per_group"] / capacity))
        females = pm.Poisson("F", rate + tiny, initval=start["F"])
        reach = constants["R"].T @ females + v["background_immigration"]
        mothers = females + pm.Poisson("M", reach, initval=start["M"]) + tiny
        alpha = constants["residence"][:, None] * pt.exp(log_rate)
        pm.Potential("laid", pm.logp(pm.NegativeBinomial.dist(alpha * mothers, mothers), later))
        logit_p = pm.Normal("p", v["detection_mean"], v["detection_sd"], shape=len(patch))
        found = pt.sigmoid(logit_p) * constants["coverage"]
        pm.Binomial("count", nests[patch, year], found, observed=constants["count"])

        clock = []
        tune = max(int(seconds / 4), 5)

        def watch(trace, draw):
            clock.append(time.process_time())
            if len(clock) > tune + 10 and clock[-1] - clock[tune - 1] > seconds:
                raise KeyboardInterrupt

        trace = pm.sample(
            10_000,
            tune=tune,
            chains=1,
            random_seed=seed,
            callback=watch,
            var_names=names,
            progressbar=False,
            compute_convergence_checks=False,
        )
    return np.column_stack([trace.posterior[name][0] for name in names]), clock[-1] - clock[
        tune - 1
    ]


def nutpie(model, names, data, draws, seed):
    """nutpie with its low-rank metric and its default warm-up, on our graph and our filter.

    It calls the same compiled function as our sampler does, and makes a set number of `draws`.
    """
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    from statespace.inference.graph import FlatGraph

    graph = FlatGraph(model.build(data), model.initial_values(data))
    rng, times = np.random.default_rng(seed), []

    def record(position):
        times.append(time.process_time())
        values = graph.values(position)
        return {"scalars": np.array([values[name] for name in names], dtype=float)}

    graph.log_density(graph.start)  # compiles it
    compiled = from_pyfunc(
        len(graph.start),
        lambda: graph.log_density,
        lambda *seeds: record,
        [np.dtype(float)],
        [(len(names),)],
        ["scalars"],
        make_initial_point_fn=lambda _: graph.start + rng.uniform(-0.5, 0.5, len(graph.start)),
    )
    with np.errstate(all="ignore"):
        trace = nutpie.sample(
            compiled,
            draws=draws,
            chains=1,
            seed=seed,
            low_rank_modified_mass_matrix=True,
            progress_bar=False,
        )
    return Run(
        trace.posterior["scalars"].values[0],
        times[-1] - times[-draws - 1],
        times[-draws - 1] - times[0],
        int(trace.sample_stats["n_steps"].sum()),
        int(trace.sample_stats["diverging"].sum()),
    )

"""The incidence filter's posterior against the exact one.

    python -m benchmarks.incidence_error [RUN]

Without RUN: simulated surveys of 7 patches for 12 years, with 15% of visits missed. Draws from the
filter's posterior are reweighted by the likelihood of the exact forward algorithm.

With RUN, a fit of `incidence` to one network: the exact posterior is sampled by Gibbs updates of
the true states and Metropolis updates of the parameters.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from numba import njit
from scipy.special import expit, log_expit, logit, softmax

import statespace as ss
from statespace.inference.diagnostics import summarise
from statespace.models.metapopulation.example import invented_patches
from tests.models.metapopulation.turnover.oracles import incidence_log_likelihood

SURVEYS, PATCHES, YEARS, MISSING = 12, 7, 12, 0.15
TRUTH = {"half_colonisation": 0.4, "initial_occupancy": 0.6, "false_zero": 0.15}
SCALES = {"real": np.positive, "positive": np.log, "unit": logit}
INVERSES = {"real": np.positive, "positive": np.exp, "unit": expit}
SWEEPS, MOVES = 25_000, 5


def simulated(model: ss.models.Incidence, rng: np.random.Generator) -> xr.Dataset:
    patches = invented_patches(PATCHES, rng)
    design = ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=0))
    data = model.simulate(TRUTH, YEARS, rng, design)
    return data.assign(occupied=data.occupied.where(rng.random((PATCHES, YEARS)) > MISSING))


def small_networks() -> None:
    rng, model, rows = np.random.default_rng(0), ss.models.Incidence(year_effects=()), []
    for seed in range(SURVEYS):
        data = simulated(model, rng)
        fit = ss.fit(model, data, seed=seed, chains=2, workers=1, replicates=0)
        draws, design = fit.draws(1000).to_dataframe(), model.design(data)
        filtered = model.survey_filter(data, design).log_likelihood
        error = np.array(
            [
                filtered(model.rates(design, v)._asdict())[0]
                - incidence_log_likelihood(model, data, v)
                for v in draws.to_dict("records")
            ]
        )
        weights = softmax(-error)
        x = np.column_stack([SCALES[p.support](draws[p.name]) for p in model.parameters])
        mean = weights @ x
        sd = np.sqrt(weights @ (x - mean) ** 2)
        rows.append(
            {
                "occupied": float(data.occupied.mean()),
                "|error| of log likelihood": np.abs(error).mean(),
                "largest shift of a mean (sd)": np.abs((x.mean(axis=0) - mean) / sd).max(),
                "largest |error| of an sd (%)": 100 * np.abs(x.std(axis=0) / sd - 1).max(),
                "effective draws": 1 / (weights @ weights),
                "converged": 1.0 * fit.converged,
            }
        )
    print(pd.DataFrame(rows).agg(["min", "mean", "max"]).T.round(3).to_string())


@njit
def log_step(before, after, connectivity, colonisation, extinction, rescue):
    """The log chance of a patch's next state; of arrays too."""
    unreached = (1 - colonisation) / (1 + connectivity**2)
    empty = before * extinction * (1 - rescue * (1 - unreached)) + (1 - before) * unreached
    return np.log(after * (1 - empty) + (1 - after) * empty)


@njit
def gibbs(z, if_seen, weights, rates, rescue, rng):
    """Redraw each state (patch, year) that a sighting does not settle."""
    sums = weights @ z

    def step(i, t, total):
        rate = rates.reach[i, t] * total, rates.colonisation[i, t], rates.extinction[i, t]
        return log_step(z[i, t], z[i, t + 1], *rate, rescue)

    for j, t in np.argwhere(if_seen[0] > 0):
        was, log_odds = z[j, t], np.log(if_seen[1][j, t])
        for state in (0, 1):
            z[j, t] = state
            first = rates.initial[j, 0] if state else 1 - rates.initial[j, 0]
            value = step(j, t - 1, sums[j, t - 1]) if t else np.log(first)
            for i in range(len(z) if t + 1 < z.shape[1] else 0):
                value += step(i, t, sums[i, t] + weights[i, j] * (state - was))
            log_odds += (2 * state - 1) * value
        z[j, t] = rng.logistic() < log_odds
        sums[:, t] += weights[:, j] * (z[j, t] - was)


def log_prior(prior, x: float) -> float:
    """On the unconstrained scale, for the families of the default priors."""
    a, b = prior.arguments
    return (
        a * log_expit(x) + b * log_expit(-x)
        if prior.family == "Beta"
        else -(((x - a) / b) ** 2) / 2
    )


def one_run(fit: ss.Fit) -> None:
    model, data, draws, rng = fit.model, fit.data, fit.draws(), np.random.default_rng(0)
    if model.name != "incidence" or model.priors or {"control_true", "yearly_area"} & set(data):
        sys.exit("Give a fit of incidence with default priors, fixed areas and no control visits.")
    design, priors, scalars = model.design(data), model.resolved_priors(), model.parameters
    sightings, rescue = model.survey_filter(data, design).sightings, float(model.rescue_effect)
    targets = np.arange(design.shape[0]).repeat(np.diff(design.links.rows))
    columns = [SCALES[p.support](draws[p.name]) for p in scalars]
    effects = [draws[f"{name}_by_year"] / draws[f"{name}_sd"] for name in model.year_effects]
    approximate = np.column_stack(columns + effects)
    stride = 1.9 * np.linalg.cholesky(np.cov(approximate.T) / approximate.shape[1])

    def state_at(x: np.ndarray) -> tuple:
        v = {p.name: INVERSES[p.support](value) for p, value in zip(scalars, x, strict=False)}
        raw = x[len(scalars) :].reshape(-1, design.shape[1])
        for name, row in zip(model.year_effects, raw, strict=True):
            v[f"{name}_by_year"] = v[f"{name}_sd"] * row
        rates, weights = model.rates(design, v), np.zeros(design.shape[:1] * 2)
        weights[targets, design.links.sources] = rates.weights
        weights *= rates.emigration[:, 0]
        prior = sum(map(log_prior, priors.values(), x)) - (raw**2).sum() / 2
        return (
            (sightings.if_empty, sightings.if_occupied(1 - rates.detection)),
            weights,
            rates,
            prior,
        )

    def log_joint(if_seen, weights, rates, prior) -> float:
        yearly = z, np.roll(z, -1, 1), rates.reach * (weights @ z), *rates[1:3]
        first = np.where(z, rates.initial, 1 - rates.initial)[:, 0]
        seen = np.log(if_seen[1][z > 0]).sum()
        return prior + seen + np.log(first).sum() + log_step(*yearly, rescue)[:, :-1].sum()

    x, z, kept = approximate.mean(axis=0), 1 - sightings.if_empty, []
    state = state_at(x)
    for _ in range(SWEEPS):
        gibbs(z, *state[:3], rescue, rng)
        current = log_joint(*state)
        for _ in range(MOVES):
            proposed = state_at(moved := x + stride @ rng.standard_normal(len(x)))
            if (value := log_joint(*proposed)) - current > -rng.exponential():
                x, state, current = moved, proposed, value
        kept.append(x[: len(scalars)])
    exact = pd.DataFrame(kept[SWEEPS // 10 :], columns=[p.name for p in scalars])
    filtered = pd.DataFrame(approximate[:, : len(scalars)], columns=exact.columns)
    chain = xr.Dataset({n: (("chain", "draw"), exact[n].values.reshape(2, -1)) for n in exact})
    ess = summarise(chain, frozenset()).ess_bulk
    table = {
        "shift of mean (sd)": (filtered.mean() - exact.mean()) / exact.std(),
        "its Monte Carlo error": np.sqrt(1 / ess + 1 / fit.summary.ess_bulk),
        "ratio of sds": filtered.std() / exact.std(),
    }
    print(pd.DataFrame(table).round(2).to_string())


if __name__ == "__main__":
    one_run(ss.load(sys.argv[1])) if len(sys.argv) > 1 else small_networks()

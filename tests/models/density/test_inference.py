"""Whole fits, against exact posteriors, known truths and each other."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import statespace as ss
from statespace.models import Ricker, density
from tests.models.density.oracles import LINEAR, kalman


@pytest.mark.slow
def test_nuts_and_pmmh_agree_with_each_other_and_with_the_kalman_posterior(gappy, rng):
    size, capacity = 400_000, LINEAR.adapted_to(gappy).resolved_priors()["capacity"]
    prior = np.array([
        rng.exponential(1 / 4, size), rng.lognormal(*capacity.arguments, size),
        rng.gamma(2, 1 / 4, size), rng.gamma(2, 1 / 6, size),
    ])  # fmt: skip
    logs = kalman(gappy["count"].values[0], *prior)[0].sum(axis=0)
    weights = np.exp(logs - logsumexp(logs))
    exact = prior @ weights
    error = np.sqrt((prior - exact[:, None]) ** 2 @ weights**2)
    for method in ("nuts", "pmmh"):
        fit = ss.fit(LINEAR, gappy, method=method, seed=1, workers=1, replicates=0)
        assert fit.converged
        both = np.hypot(error, fit.summary.sd / np.sqrt(fit.summary.ess_bulk))
        assert (abs(fit.summary["mean"] - exact) < 4 * both).all()


@pytest.mark.slow
def test_nuts_agrees_with_pmmh_on_small_ricker_counts(rng):
    data = Ricker().simulate({"capacity": 6, "intrinsic_rate": 1.2}, 20, rng)
    a, b = (
        ss.fit(Ricker(), data, method=method, seed=1, workers=1, replicates=0).summary
        for method in ("nuts", "pmmh")
    )
    error = np.sqrt(a.sd**2 / a.ess_bulk + b.sd**2 / b.ess_bulk)
    assert (abs(a["mean"] - b["mean"]) < 4 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "values", "years", "sites"),
    [
        (Ricker(covariates=("rain",)), {"rain_effect": 0.2, "intrinsic_rate": 1.2}, 20, 10),
        (Ricker(noise="both", observation="poisson"), {"capacity": 30}, 30, 1),
    ],
)
def test_parameters_are_recovered(model, values, years, sites, rng):
    data = model.simulate(values, years, rng, sites=sites)
    fit = ss.fit(model, data, seed=1, workers=1, replicates=0)
    truth = pd.Series(model.values(values))[fit.summary.index]
    assert fit.converged
    assert (abs(fit.summary["mean"] - truth) < 3.5 * fit.summary.sd).all()


@pytest.mark.slow
def test_comparison_finds_the_generating_model_and_its_cycles(rng):
    data = Ricker().simulate(
        {"intrinsic_rate": 2.3, "process_sd": 0.2, "observation_sd": 0.1}, 50, rng
    )
    names = ("ricker", "beverton-holt", "gompertz")
    fits = {n: ss.fit(ss.models.create_model(n), data, seed=1, workers=1) for n in names}
    assert ss.compare(fits).best == density.select_model(data, names, seed=1).best == "ricker"
    assert density.regime_probabilities(fits["ricker"]).cyclic.item() > 0.8


def test_a_small_fit_starts_no_workers(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr("loky.ProcessPoolExecutor", None)
    monkeypatch.setattr("statespace.fitting.sampling._WORTH_WORKERS", np.inf)  # on any machine
    data = ss.read_series(ss.bundled_path("data/density/simulated-counts.csv"))
    with pytest.warns(ss.ConvergenceWarning):
        fit = ss.fit(
            ss.models.Gompertz(), data, seed=1, chains=2, warmup=10, draws=10, replicates=0
        )
    assert fit.record["draws"] == 10

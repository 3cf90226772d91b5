"""Gompertz growth with lags, a trend, effort, known errors, surveys and synchrony is linear."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.models import Gompertz
from statespace.models.density.nuts.posterior import Posterior
from tests.models.density.oracles import assert_mean, fixed_draws, kalman_of_sites

VALUES = {
    "regulation": 0.6, "capacity": 90.0, "process_sd": 0.25, "observation_sd": 0.15,
    "lag_2_effect": -0.5, "lag_3_effect": 0.2, "trend": -0.04, "survey_scale[ground]": 0.22,
    "observation_sd[ground]": 0.3, "synchrony": 0.8, "synchrony_distance": 5000.0,
}  # fmt: skip
X = {"a": 0.0, "b": 1500.0, "c": 6000.0}
EVERYTHING = {"lags": 3, "trend": True, "effort": "effort", "known_se": "se", "survey": True}
OPTIONS = {
    "lags": {"lags": 2},
    "known errors": {"known_se": "se"},
    "two surveys": {"survey": True},
    "shared years": {"synchrony": "shared"},
    "everything at one site": EVERYTHING,
    "everything": EVERYTHING | {"synchrony": "spatial"},
}


class Study:
    """Arbitrary counts. Site a starts late, b has a gap, and the ground survey visits twice."""

    def __init__(self, options):
        rng, options = np.random.default_rng(3), dict(options)
        kinds = (
            [("air", 1), ("ground", 1), ("ground", 2)] if options.pop("survey", 0) else [("air", 1)]
        )
        sites = list(X) if "synchrony" in options else ["b"]
        rows = pd.DataFrame(
            [(s, X[s], 9e4, t, *kind) for s in sites for t in range(2001, 2009) for kind in kinds],
            columns=["site", "x", "y", "year", "survey", "visit"],
        )
        rows["count"] = rng.lognormal(np.where(rows.survey == "air", 4.5, 3), 0.25)
        if "effort" in options:
            rows["effort"] = rng.uniform(1, 3, len(rows))
            rows["count"] *= rows.effort
        if "known_se" in options:
            rows["se"] = rows["count"] * rng.uniform(0.05, 0.4, len(rows))
        rows = rows.query("not (site == 'a' and year < 2003 or site == 'b' and year == 2004)")
        rows = rows.query("not (year == 2006 and survey == 'air' and site == 'b')")
        self.data = ss.read_series(rows)
        self.model = Gompertz(pooling="pooled", **options).adapted_to(self.data)
        self.values = {name: VALUES[name] for name in self.model.columns}
        self.table = np.tile(list(self.values.values()), (len(sites), 1))

        apart = np.abs(np.subtract.outer(*[[X[s] for s in sites]] * 2))
        between = VALUES["synchrony"] * np.exp(
            -apart / self.values.get("synchrony_distance", np.inf)
        )
        self.correlation = np.where(apart == 0, 1, between)
        self.exact, self.mean, self.covariance = kalman_of_sites(
            rows, self.values, self.model.lags, 2004, self.correlation
        )


@pytest.mark.parametrize("name", OPTIONS)
def test_the_density_that_nuts_samples_integrates_to_the_kalman_likelihood(name):
    study = Study(OPTIONS[name])
    posterior = Posterior(study.model, study.data)
    size = len(posterior.start) - posterior.size
    # The density is normal in z, so its value and gradients give the integral exactly.
    density, _, slope, _ = posterior.joint_density(study.table, np.zeros(size))
    precision = np.array([slope - posterior.joint_density(study.table, z)[2] for z in np.eye(size)])
    peak = density.sum() + slope @ np.linalg.solve(precision, slope) / 2
    integral = peak - np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert integral == pytest.approx(study.exact, abs=1e-5)
    if not study.model.synchrony:
        np.testing.assert_allclose(precision, np.eye(size), atol=1e-5)


@pytest.mark.parametrize("name", ["everything at one site", "everything"])
def test_the_particle_filter_is_unbiased_for_the_kalman_likelihood(name, rng):
    study = Study(OPTIONS[name])
    filters = study.model.filters(study.data)
    ratios = np.exp(
        [filters.log_likelihood(study.table, 1000, rng) - study.exact for _ in range(50)]
    )
    assert ratios.std() < 0.5
    assert_mean(ratios, 1)


@pytest.mark.parametrize("name", ["everything at one site", "everything"])
def test_hidden_states_and_forecasts_are_the_kalman_filters(name, rng):
    study = Study(OPTIONS[name])
    draws, sites = fixed_draws(study.values, 250), len(study.table)

    def assert_normal(logs, mean, covariance):
        assert_mean(logs, mean)
        assert_mean((logs - mean)[:, :, None] * (logs - mean)[:, None], covariance)

    hidden = study.model.hidden_states(study.data, draws, rng).abundance
    last = np.log(hidden.sel(year=[2008, 2007, 2006]).transpose("draw", "year", "site").values)
    assert_normal(last.reshape(len(last), -1), study.mean, study.covariance)

    step = np.kron([1 - 0.6 + 0.5 - 0.2, -0.5, 0.2], np.eye(sites))
    ahead = np.log(study.model.forecast(study.data, draws, 1, rng).abundance.values[..., 0])
    mean = step @ study.mean + 0.6 * (np.log(90) - 0.04 * 5)
    assert_normal(ahead, mean, step @ study.covariance @ step.T + 0.25**2 * study.correlation)


def test_one_step_densities_multiply_to_the_likelihood_given_the_first_year(rng):
    study = Study(EVERYTHING)
    rows = study.model.to_tables(study.data)["series"]
    first = kalman_of_sites(rows[rows.year == 2001], study.values, 3)[0]
    found = study.model.predict(study.data, fixed_draws(study.values, 100), rng).log_density
    assert_mean(np.exp(found.sum(["site", "year"]).values - (study.exact - first)), 1)

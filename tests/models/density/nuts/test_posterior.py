"""The compiled posterior, against a Kalman filter, differences and the PyMC graph."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

from statespace.inference.graph import FlatGraph
from statespace.models import Allee, Hassell, Maculinea, Skellam, density
from statespace.models.density.nuts.posterior import Posterior
from tests.models.density.oracles import LINEAR, kalman


@pytest.mark.parametrize("row", [(0.5, 100, 0.3, 0.2), (1.6, 20, 0.0, 0.5), (0.1, 900, 1, 0.001)])
def test_gompertz_density_is_the_kalman_likelihood_times_white_noise(gappy, rng, row):
    z = rng.standard_normal(25)
    found = Posterior(LINEAR, gappy).joint_density(np.array([row], float), z)[0].sum()
    exact = kalman(gappy["count"].values[0], *row)[0].sum()
    assert found - stats.norm.logpdf(z).sum() == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        Hassell(covariates=("rain",), varying=("capacity", "process_sd", "rain_effect")),
        Skellam(observation="lognormal", detection_limit=80.0, pooling="separate"),
        Allee(observation="poisson", breaks=(2005,)),
        Maculinea(varying=("area", "larval_survival")),
        Allee(
            lags=3, trend=True, removals="shot", effort="hours", synchrony="spatial", breaks=[2004]
        ),
        Maculinea(lags=2, trend=True, known_se="se", synchrony="shared", pooling="separate"),
        Hassell(surveys=("air", "ground"), varying=("capacity", "survey_scale[ground]")),
    ],
    ids=lambda model: model.name,
)
def test_gradient(model, rng):
    data = model.simulate({}, 8, rng, sites=3)
    if model.removals:  # heavy ones too
        data["shot"] = data["shot"].where(data["year"] != 2006, 0.5 * data["count"])
    posterior = Posterior(model, data).tuned()
    at = posterior.start + 0.1 * rng.standard_normal(len(posterior.start))
    steps = 1e-5 * np.eye(len(at))
    sides = [[posterior.log_density(at + sign * s)[0] for s in steps] for sign in (1, -1)]
    np.testing.assert_allclose(posterior.log_density(at)[1], np.subtract(*sides) / 2e-5, 1e-4, 1e-4)


def test_compiled_posterior_is_the_pymc_graph_for_every_family_of_prior(rng):
    priors = {
        "fecundity": "StudentT(4, 25, 5)", "plants": "Normal(3000, 900)",
        "ant_nests": "Exponential(0.0001)", "larval_survival": "LogitNormal(0.5, 0.5)",
    }  # fmt: skip
    model = Maculinea(priors=priors)
    data = model.simulate({}, 6, rng, sites=2)
    ours, graph = Posterior(model, data), FlatGraph(model.build(data), backend="python")
    names = [p.name for p in model.parameters if model.resolved_priors()[p.name].fixed is None]
    order = np.r_[tuple(graph.parts[name] for name in (*names, "area_site_raw", "population_raw"))]
    # PyMC may leave a LogitNormal variable untransformed, where ours is on the logit scale.
    plain = graph.graph.rvs_to_transforms[graph.graph["larval_survival"]] is None
    gaps, i = [], names.index("larval_survival")
    for _ in range(4):
        at, theirs = ours.start + 0.3 * rng.standard_normal(len(order)), np.empty(len(order))
        theirs[order] = at
        if plain:
            share = theirs[order[i]] = expit(at[i])
        value, gradient = graph.log_density(theirs)
        gradient = gradient[order]
        if plain:
            value += np.log(share * (1 - share))
            gradient[i] = gradient[i] * share * (1 - share) + 1 - 2 * share
        gaps.append(ours.log_density(at)[0] - value)
        np.testing.assert_allclose(ours.log_density(at)[1], gradient, 1e-4, 1e-5)
    assert np.ptp(gaps) < 1e-6


def test_a_growth_function_that_numba_cannot_compile_gives_the_same_density(gappy):
    @density.growth_function(b="Gamma(3, 5)", k="LogNormal(4, 2)")
    def awkward(n, b=0.5, k=100.0):
        return density.growth.gompertz(n, regulation=b, capacity=k)

    class Awkward(density.DensityModel):
        name, growth = "awkward", awkward

    table, z = np.array([[0.5, 100, 0.3, 0.2]]), np.zeros(25)
    with pytest.warns(RuntimeWarning, match="slower"):
        slow = Posterior(Awkward(observation="lognormal"), gappy).joint_density(table, z)[0]
    assert slow == pytest.approx(Posterior(LINEAR, gappy).joint_density(table, z)[0])

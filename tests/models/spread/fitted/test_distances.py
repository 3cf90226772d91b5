import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import statespace as ss
from statespace.models import spread as sp
from statespace.models.spread.fitted import kernel_shapes
from statespace.models.spread.fitted.distances import known_cuts
from tests.known_fits import known_fit
from tests.models.spread.fitted.invasions import draws_of, read
from tests.tiny_runs import tiny_fit

KERNELS = {
    "gaussian": sp.Gaussian(4),
    "laplace": sp.Laplace(4),
    "fat-tailed": sp.StudentT(2**0.5, 4),
}
every_shape = pytest.mark.parametrize("shape", KERNELS)
every_space = pytest.mark.parametrize("dimensions", [1, 2])


def walked(shape, dimensions, count, rng):
    """Distances (km) of individuals that diffuse, each for its own time, at the default values."""
    time = {
        "gaussian": np.full(count, 4),
        "laplace": rng.exponential(4, count),
        "fat-tailed": 2 * 4 / rng.chisquare(4, count),
    }[shape]
    return np.linalg.norm(rng.normal(0, np.sqrt(time), (dimensions, count)), axis=0)


def study(shape="gaussian", dimensions=2, **columns):
    table = pd.DataFrame({n if n == "count" else f"{n} (km)": v for n, v in columns.items()})
    return read(
        ss.models.DispersalDistances(dispersal=shape, dimensions=dimensions), {"moves": table}
    )


@every_shape
@every_space
def test_chances_are_those_of_the_theory_s_kernels(shape, dimensions):
    model, data = study(
        shape,
        dimensions,
        distance=[1.5, 1.5, 0, 2, 5, 2],
        up_to=[None, None, 1, 3, np.inf, np.inf],
        limit=[None, 4, None, 4, None, 4],
    )
    chance = np.exp(
        model.predict(data, draws_of(model, data), np.random.default_rng(0))["log_density"]
    )

    def within(distance):
        return KERNELS[shape].within(distance, dimensions)

    density, found = (within(1.5001) - within(1.4999)) / 2e-4, within(4)
    exact = [
        density,
        density / found,
        within(1),
        (within(3) - within(2)) / found,
        1 - within(5),
        1 - within(2) / found,
    ]
    assert chance.values[0] == pytest.approx(exact, rel=1e-5)


@every_shape
@every_space
def test_replicates_are_like_individuals_own_moves_within_the_limit(shape, dimensions):
    rng = np.random.default_rng(0)
    model, data = study(shape, dimensions, distance=[1], limit=[3.5], count=[3000])
    moves = walked(shape, dimensions, 4000, rng)
    replicates = model.replicate(data, draws_of(model, data), rng)["distance"][0]
    assert stats.ks_2samp(replicates, moves[moves < 3.5]).pvalue > 1e-3


@pytest.mark.parametrize("degrees", [0.8, 3, 40, 3000])
def test_gaussians_add_up_to_a_fat_tail(degrees):
    shares, variances = kernel_shapes.gaussian_parts("fat-tailed", degrees)
    x = np.array([0.0, 1, 3])
    density = stats.norm.pdf(x[:, None], 0, np.sqrt(variances)) @ shares
    assert density == pytest.approx(stats.t.pdf(x, degrees), rel=1e-4)


def test_checks_cut_only_where_every_move_s_side_is_known():
    model, data = study(distance=[0, 0.5, 1, 2.5, 3.5, 4], up_to=[1, None, 2, None, None, np.inf])
    assert known_cuts(data).tolist() == [1, 2, 3, 4]
    (beyond,) = model.statistics(data)
    assert beyond.value.to_series().to_dict() == {1: 4, 2: 3, 4: 1}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"distance": [30, 40]}, "no unit is stated for distance"),
        ({"distance (m)": [30], "limit": [50]}, "no unit is stated for limit"),
        ({"distance (m)": [0, 40]}, "exactly 0.*up_to"),
        ({"distance (m)": [60], "limit (m)": [50]}, "beyond its limit"),
        ({"distance (m)": [60], "up_to (m)": [50]}, "less than distance"),
        ({"distance (m)": [60], "up_to (m)": [np.inf], "count": [9]}, "one side only"),
    ],
)
def test_faults_are_named(table, message):
    with pytest.raises(ss.InputError, match=message):
        read(ss.models.DispersalDistances(), {"moves": pd.DataFrame(table)})


@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
def test_a_fitted_kernel_becomes_the_prior_of_a_spread():
    fit = tiny_fit("dispersal-distances")
    logs = np.log(fit.posterior["variance"].values)
    for kind in (ss.models.SpreadMap, ss.models.SpreadCounts):
        prior = kind(joint_prior=sp.kernel_prior(fit, kind())).resolved_priors()["variance"]
        assert prior.arguments == pytest.approx((logs.mean(), logs.std(ddof=1)))
    with pytest.raises(ss.InputError, match="dispersal=gaussian"):
        sp.kernel_prior(fit, ss.models.SpreadMap(dispersal="laplace"))
    with pytest.raises(ss.InputError, match="spread cannot take a kernel"):
        sp.kernel_prior(fit, ss.models.Spread())


@pytest.mark.slow
def test_movement_that_ignores_patches_gives_the_kernel_of_diffusion_with_death():
    model = ss.models.Movement()
    values = {
        "diffusion_matrix": 5e4,
        "diffusion_patch": 5e4,
        "mortality": 0.1,
        "edge_preference_mean": 0,
    }
    fit = known_fit(model, model.simulate({}, 4, np.random.default_rng(0)), 2, **values)
    kernel = sp.fitted_kernel(fit)
    assert type(kernel) is sp.Laplace
    assert kernel.variance == pytest.approx(2 * 5e4 / 0.1 / 1e6, rel=0.02)


@pytest.mark.slow
def test_the_posterior_is_that_of_quadrature():
    distance = walked("gaussian", 2, 40, np.random.default_rng(0))
    model, data = study(distance=distance[distance < 4], limit=4)
    fit = ss.fit(model, data, seed=0, chains=2, workers=1, replicates=0)
    logs = np.linspace(-2, 12, 2000)
    width = np.exp(logs[:, None] / 2)
    chance = stats.rayleigh.pdf(data["distance"], scale=width) / stats.rayleigh.cdf(4, scale=width)
    posterior = chance.prod(axis=1) * stats.norm.pdf(
        logs, *model.resolved_priors()["variance"].arguments
    )
    below = integrate.cumulative_trapezoid(posterior, logs, initial=0) / integrate.trapezoid(
        posterior, logs
    )
    shares = np.interp(np.log(fit.posterior["variance"].values), logs, below)
    assert abs(shares.mean() - 0.5) < 4 / np.sqrt(12 * fit.summary["ess_bulk"].iloc[0])


@pytest.mark.slow
@every_shape
def test_recovery_from_a_limited_search_with_some_moves_in_classes(shape):
    rng = np.random.default_rng(0)
    distance, limit = walked(shape, 2, 1000, rng), rng.choice([3, 6, 12], 1000)
    distance, limit = distance[distance < limit], limit[distance < limit]
    rough = rng.random(len(distance)) < 0.4
    model, data = study(
        shape,
        distance=np.where(rough, np.floor(distance), distance),
        up_to=np.where(rough, np.ceil(distance), np.nan),
        limit=limit,
    )
    fit = ss.fit(model, data, seed=0, chains=2, workers=1)
    assert fit.converged
    assert not ss.check(fit).misfits
    for name, truth in model.values().items():
        low, high = fit.posterior[name].quantile([0.001, 0.999])
        assert low < truth < high
        assert np.log(fit.posterior[name]).std() < 0.3

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.fitting.provenance import as_stored_in
from statespace.models import spread as sp
from statespace.models.growth.functions import GROWTH_FUNCTIONS
from statespace.models.spread.fitted.counts_likelihood import CountLikelihood
from statespace.models.spread.theory.kernels import named_kernel
from tests.models.spread.fitted.invasions import BRIEFLY


def by_full_solver(model, distance, years, **values):
    """The expected counts (year, place) at the default values, with no year effects."""
    habitat = sp.Habitat.uniform(
        sp.Conditions(1), 130, 0.1 if model.dimensions == 1 else 0.25, model.dimensions
    )
    squared = sum(axis**2 for axis in np.ix_(*habitat.axes.values()))
    run = sp.invade(
        habitat,
        named_kernel(model.dispersal, 4),
        years - 1,
        initial=20 * np.exp(-squared / 16),
        growth=partial(
            GROWTH_FUNCTIONS[model.growth], **{"intrinsic_rate": 0.75, "capacity": 100} | values
        ),
        keep=range(years),
        threshold=1,
    )
    along = run.density.sel(y=0) if model.dimensions == 2 else run.density
    return along.sel(type=0).interp(x=distance).values, run.front.values


@pytest.mark.parametrize("dimensions", [1, 2])
@pytest.mark.parametrize("kernel", ["gaussian", "laplace", "fat-tailed"])
def test_the_fitted_wave_agrees_with_the_full_solver(kernel, dimensions):
    model = ss.models.SpreadCounts(dispersal=kernel, dimensions=dimensions)
    years = 7 if kernel == "fat-tailed" else 12  # or it would leave the solver's map
    data = model.simulate({"year_sd": 0}, years, np.random.default_rng(0))
    expected, front = by_full_solver(model, data["distance"].values, years)
    seen = expected > 0.05
    assert data["abundance"].values.T[seen] == pytest.approx(expected[seen], rel=0.02)
    assert data["front"].values == pytest.approx(front, abs=0.1)


@pytest.mark.parametrize(
    ("growth", "kernel", "dimensions"),
    [
        ("beverton-holt", "gaussian", 2),
        ("bellows", "laplace", 1),
        ("skellam", "laplace", 2),
        ("allee", "fat-tailed", 2),
    ],
)
def test_likelihood_and_its_gradient(growth, kernel, dimensions):
    model = ss.models.SpreadCounts(growth=growth, dispersal=kernel, dimensions=dimensions)
    rng = np.random.default_rng(0)
    data = model.simulate({}, 6, rng)
    data["count"][3, 2] = data["count"][:, 4] = np.nan
    effects, values = rng.normal(0, 0.2, 5), model.values()
    draws = xr.Dataset({name: ("draw", [value]) for name, value in values.items()})
    draws["year_effect"] = xr.DataArray([effects], {"year": data["year"][1:]}, ("draw", "year"))
    mean = model.hidden_states(data, draws, rng)["abundance"].values[0]
    exact = np.nansum(stats.nbinom.logpmf(data["count"], 10, 10 / (10 + mean)))

    likelihood = CountLikelihood(
        data["count"].values.T,
        data["distance"].values,
        GROWTH_FUNCTIONS[growth],
        kernel,
        dimensions,
    )
    vector = np.r_[list(values.values())[:-1], effects]
    value, gradient = likelihood(vector)
    assert value == pytest.approx(exact)
    steps = 1e-5 * np.eye(len(vector))
    numerical = [(likelihood(vector + h)[0] - likelihood(vector - h)[0]) / 2e-5 for h in steps]
    assert gradient == pytest.approx(numerical, rel=1e-4, abs=1e-6)


def test_predictions_integrate_the_year_effect_and_learn_it_afterwards():
    model, rng, n = ss.models.SpreadCounts(), np.random.default_rng(0), 2000
    values = model.values({"year_sd": 0.5, "dispersion": 100, "initial_abundance": 60})
    data = model.simulate(values, 3, rng).isel(place=slice(8))
    draws = xr.Dataset({name: ("draw", np.full(n, value)) for name, value in values.items()})
    predicted = np.exp(model.predict(data, draws, rng)["log_density"].values)

    mean = model.hidden_states(data, draws, rng)["abundance"].values
    chance = stats.nbinom.pmf(data["count"].values, 100, 100 / (100 + mean))
    for year, weight in ((1, np.ones(n)), (2, chance[:, :, 1].prod(axis=1))):
        weight = weight[:, None] / weight.sum()
        brute = (weight * chance[:, :, year]).sum(axis=0)
        error = np.sqrt((weight**2 * (chance[:, :, year] - brute) ** 2).sum(axis=0))
        assert (abs(predicted[:, :, year].mean(axis=0) - brute) < 4.5 * error).all()


def test_spread_hands_counts_over_and_a_place_has_one_distance():
    table = pd.DataFrame(
        {"site": ["b", "a"], "distance_m": [900, 0], "2001": [0, 4], "2003": [2, 9]}
    )
    data = ss.models.Spread().read({"counts": table})
    assert data["distance"].to_series().to_dict() == {"a": 0, "b": 0.9}
    assert data["count"].sel(year=2002).isnull().all()
    assert "passed the furthest place" in ss.models.SpreadCounts().caveats(data)[-1]
    own = ss.models.SpreadCounts(targets=(5,)).adapted_to(data)
    assert ss.models.Spread(targets=(5,)).adapted_to(data) == own
    moved = pd.DataFrame({"place": "a", "distance": [1, 2], "year": [2001, 2002], "count": 3})
    with pytest.raises(ss.InputError, match=r"row 2.*another distance"):
        ss.read_spread_counts(moved)


def test_default_priors_follow_the_scale_of_counts_and_distances():
    model = ss.models.SpreadCounts(growth="allee")
    data = model.simulate({}, 6, np.random.default_rng(0))
    other = data.assign(count=data["count"] * 1e5, distance=data["distance"] / 1e3)
    small, large = (model.adapted_to(each).resolved_priors() for each in (data, other))
    factors = dict.fromkeys(("capacity", "half_mating", "initial_abundance"), 1e5)
    for name, factor in (factors | {"variance": 1e-6, "intrinsic_rate": 1}).items():
        shift = np.subtract(large[name].arguments, small[name].arguments)
        assert shift == pytest.approx([math.log(factor), 0], abs=0.01)


def test_a_released_run_keeps_its_priors_when_resumed_under_either_name():
    data = ss.models.SpreadCounts().simulate({}, 4, np.random.default_rng(0))
    record = {"model": "spread-counts", "options": {"growth": "beverton-holt"}}
    for asked in (ss.models.Spread(), ss.models.SpreadCounts()):
        priors = as_stored_in(record, asked, data).adapted_to(data).resolved_priors()
        assert str(priors["capacity"]) == "LogNormal(4.5, 3)"
        assert str(priors["intrinsic_rate"]) == "LogNormal(-0.3, 0.7)"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"growth": "allee"}, {"dispersal": "fat-tailed"}])
def test_growth_and_kernel_are_recovered_from_the_full_solvers_counts(options):
    model, rng = ss.models.SpreadCounts(**options), np.random.default_rng(0)
    places = 200 if model.growth == "allee" else 20  # a want of mates shows only at the very front
    distance = np.linspace(0, 36, places)
    values = {"half_mating": 10.0, "intrinsic_rate": 1.6} if model.growth == "allee" else {}
    mean, _ = by_full_solver(model, distance, 10, **values)
    counts = rng.negative_binomial(10, 10 / (10 + mean.T)).astype(float)
    data = xr.Dataset(
        {"count": (("place", "year"), counts), "distance": ("place", distance)},
        {"place": [f"P{i}" for i in range(places)], "year": 2000 + np.arange(10)},
    )
    lengths = BRIEFLY if model.growth == "allee" else {}
    fit = ss.fit(model, data, seed=0, chains=2, workers=1, replicates=0, **lengths)
    assert fit.summary["r_hat"].max() < 1.1 if lengths else fit.converged
    truths = model.values(values) | ({} if options else {"speed": math.sqrt(2 * 0.75 * 4)})
    assert ("speed" in fit.posterior) == (not options)
    del truths["year_sd"]
    for name, truth in truths.items():
        low, high = fit.posterior[name].quantile([0.001, 0.999])
        assert low < truth < high
    # A want of mates trades off against the rate, and a fat tail blurs the front. The priors'
    # own sds are 1.5 for the rate, hundreds for the variance and 2 for the log of half_mating.
    assert fit.posterior["intrinsic_rate"].std() < (0.15 if model.growth == "allee" else 0.1)
    assert fit.posterior["variance"].std() < (1 if model.dispersal == "fat-tailed" else 0.6)
    if model.growth == "allee":
        assert np.log(fit.posterior["half_mating"]).std() < 0.5

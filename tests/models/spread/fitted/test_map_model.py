import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.models import spread as sp
from statespace.models.spread.fitted.map_likelihood import Lattice, MapLikelihood
from statespace.models.spread.fitted.map_wave import dynamics_on, to_the_grid
from statespace.models.spread.fitted.waves import log_efforts
from statespace.models.spread.theory.kernels import named_kernel
from tests.models.spread.fitted.invasions import BRIEFLY, MAKE, draws_of, read, tables, true_values

EVERYTHING = ("growth", "distance", "leaving")
#: Options of the model, and what the simulator is told besides.
CASES = {
    "plain": ({}, {}),
    "presence": (
        {"recorded": "presence"},
        {"dispersion": 1e6, "crowding": 3.0, "initial_abundance": 4.0},
    ),
    "distance": ({"habitat_acts_on": ("growth", "distance")}, {"variance_ratio": 2.0}),
    "leaving": ({"habitat_acts_on": ("growth", "leaving")}, {"dispersal_probability": [0.5, 0.9]}),
    "allee": (
        {"growth": "allee"},
        {"half_mating": 1.5, "intrinsic_rate": [1.5, 0.9], "crowding": 30.0},
    ),
    "fat tail": (
        {"dispersal": "fat-tailed"},
        {"degrees": 4.0, "variance": 2.0, "intrinsic_rate": [0.8, 0.1]},
    ),
}


@pytest.mark.parametrize("case", ["plain", "distance", "leaving", "allee", "fat tail"])
def test_expected_counts_agree_with_a_much_finer_simulation(case):
    options, changes = CASES[case]
    changes, rng = changes | {"year_sd": 0}, np.random.default_rng(0)
    model, data = read(ss.models.SpreadMap(**options), tables(np.random.default_rng(0), **changes))
    fine = MAKE["invasion"](MAKE["landscape"](rng), MAKE["TRUTH"] | changes, 9, rng)
    column, row = (
        (data[axis].values - corner) // MAKE["FINE"]
        for axis, corner in zip("xy", MAKE["CORNER"], strict=True)
    )
    exact = fine[:, row.astype(int), column.astype(int)].T
    draws = draws_of(model, data, true_values(data, changes))
    errors = np.log(model.hidden_states(data, draws, rng)["abundance"].values[0] / exact)[
        exact > 0.1
    ]
    # Those who stay keep a grain of habitat that is finer than the grid.
    assert np.sqrt(np.mean(errors**2)) < (0.05 if case == "leaving" else 0.025)


@pytest.mark.parametrize("shape", ["gaussian", "laplace"])
@pytest.mark.parametrize(
    ("width", "error"), [(0.5, 0.075), (0.6, 0.02), (0.7, 0.003), (1.5, 0.003)]
)
def test_the_grid_keeps_a_kernel_s_variance_and_speed(shape, width, error):
    lattice, point = Lattice((41, 45), np.zeros(0), np.zeros(0)), np.zeros((41, 45))
    point[20, 22] = 1
    moved = lattice.invert(lattice.transform(point) * lattice.spectrum(shape, width**2, np.inf))
    along, offset = moved.sum(axis=0), np.arange(45) - 22
    assert along.sum() == pytest.approx(1, abs=1e-6)
    assert along @ offset**2 == pytest.approx(width**2, rel=1e-4)
    decay, near = np.linspace(0.1, 1.3, 200) / width, along > 1e-14
    speed = ((0.75 + np.log(np.exp(np.outer(decay, offset[near])) @ along[near])) / decay).min()
    exact = sp.asymptotic_speed(named_kernel(shape, width**2), math.exp(0.75))
    assert speed == pytest.approx(exact, rel=error)


@pytest.mark.parametrize(
    "options",
    [
        {"recorded": "presence"},
        {"growth": "allee", "dispersal": "fat-tailed", "habitat_acts_on": EVERYTHING},
        {"growth": "ricker", "dispersal": "laplace", "habitat_acts_on": ("distance",)},
    ],
)
def test_likelihood_and_its_gradient(options):
    rng, study = np.random.default_rng(0), tables(np.random.default_rng(0))
    study["records"] = study["records"].query("year < 2016 and year != 2013")
    model, data = read(ss.models.SpreadMap(cell=4, **options), study)
    draws = draws_of(model, data, {"variance_ratio": 1.4})
    draws = draws.map(lambda value: value * rng.uniform(0.8, 1, value.shape))
    values = {name: value.values[0] for name, value in draws.items()}
    effects = rng.normal(0, 0.2, 4)
    draws["year_effect"] = xr.DataArray([effects], {"year": data["year"][1:]}, ("draw", "year"))
    mean = model.hidden_states(data, draws, rng)["abundance"][0] * data["effort"] / 2
    seen, size = data[model.responses(data)[0]], values.get("dispersion")
    if size is None:
        exact = np.nansum(stats.bernoulli.logpmf(seen, stats.poisson.sf(0, mean)))
    else:
        exact = np.nansum(stats.nbinom.logpmf(seen, size, size / (size + mean)))

    dynamics, efforts = (
        dynamics_on(data, model.growth, model.dispersal),
        log_efforts(data, data["year"].values),
    )
    likelihood = MapLikelihood(dynamics, seen.values.T, efforts, size is None)
    point = {n: np.array(v) for n, (v, _) in to_the_grid(data, np.concatenate)(values).items()}
    point["effects"] = effects
    value, slopes = likelihood(point)
    assert value == pytest.approx(exact)
    for name, at in point.items():
        step = 1e-4 * rng.uniform(0.5, 1, at.shape)
        change = (
            likelihood(point | {name: at + step})[0] - likelihood(point | {name: at - step})[0]
        ) / 2
        assert (slopes[name] * step).sum() == pytest.approx(change, rel=1e-3, abs=1e-8), name


def test_the_unit_of_length_and_of_effort_changes_nothing():
    study, rng = tables(np.random.default_rng(0)), np.random.default_rng
    small = {n: t.assign(x=t.x / 100, y=t.y / 100) for n, t in study.items()}
    small["records"]["effort"] *= 3600
    results = []
    for factor, each in ((1, study), (100, small)):
        model, data = read(ss.models.SpreadMap(), each)
        values = {"variance": 4 / factor**2, "initial_radius": 3 / factor}
        prediction = model.predict(data, draws_of(model, data, values), rng(0))
        median = model.resolved_priors()["variance"].arguments[0] + 2 * math.log(factor)
        results.append((float(prediction["log_density"].sum()), median))
    assert results[0] == pytest.approx(results[1], rel=1e-3)


def test_a_coarse_grid_is_doubted():
    assert not ss.models.SpreadMap().doubts(
        read(ss.models.SpreadMap(), tables(np.random.default_rng(0)))[1]
    )
    model, data = read(ss.models.SpreadMap(cell=8), tables(np.random.default_rng(0)))
    assert "Give a smaller cell" in model.doubts(data)[0]


@pytest.mark.slow
@pytest.mark.parametrize("recorded", ["counts", "presence"])
def test_later_years_are_predicted_as_by_brute_force(recorded):
    rng, study = np.random.default_rng(0), tables(np.random.default_rng(0), year_sd=0.3)
    study["records"] = study["records"].query("year < 2016 and place < 'S25'")
    model, data = read(ss.models.SpreadMap(recorded=recorded, cell=3, margin=6), study)
    values = true_values(data, {"year_sd": 0.3})
    seen, known = data[model.responses(data)[0]], np.zeros((data.sizes["place"], 5), bool)
    rows = model.learner(data, known).rows(draws_of(model, data, values, 100), known[:, 0], rng)
    learnt = np.log(np.mean([np.exp(row["log_density"]) for row in rows], axis=0))

    abundance = model.hidden_states(data, draws_of(model, data, values, 10_000), rng)["abundance"]
    mean = (abundance * data["effort"] / data["typical_effort"]).values
    chance = stats.nbinom.pmf(seen, 8, 8 / (8 + mean))
    if recorded == "presence":
        chance = stats.bernoulli.pmf(seen, stats.poisson.sf(0, mean))
    so_far = np.nanprod(chance, axis=1).cumprod(axis=1)[:, None, :-1]
    exact = np.log((so_far * chance[..., 1:]).sum(axis=0) / so_far.sum(axis=0))
    assert np.nanmean(learnt[:, 1:]) == pytest.approx(np.nanmean(exact), abs=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")
@pytest.mark.parametrize("case", CASES)
def test_recovery(case):
    options, changes = CASES[case]
    if case == "allee":  # which shows only at the very front, so 90 places cannot measure it
        options = options | {"cell": 2.0}
        changes = changes | {"places": 500, "half_mating": 4.0, "intrinsic_rate": [1.7, 1.1]}
    model, data = read(ss.models.SpreadMap(**options), tables(np.random.default_rng(0), **changes))
    lengths = {} if case == "plain" else BRIEFLY
    fit = ss.fit(model, data, seed=0, chains=2, workers=1, replicates=0, **lengths)
    assert fit.summary["r_hat"].max() < 1.1 if lengths else fit.converged
    truth = true_values(data, changes)
    for p in model.parameters:
        low, high = fit.posterior[p.name].quantile([0.001, 0.999], ["chain", "draw"]).values
        assert np.all((low < truth[p.name]) & (truth[p.name] < high)), p.name
    # Each is far narrower than its prior.
    widest = 0.5 if case == "presence" else 0.3
    assert (fit.posterior["intrinsic_rate"].std(["chain", "draw"]) < widest).all()
    for name in {"variance", "core_variance", "variance_ratio", "degrees", "half_mating"} & set(
        fit.posterior
    ):
        assert np.log(fit.posterior[name]).std() < (0.75 if name == "half_mating" else 0.4)

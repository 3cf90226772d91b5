"""The default priors serve any species in any unit, and no fit takes them from other counts."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.cli import main
from statespace.models import density
from statespace.models.density.nuts.posterior import Posterior
from statespace.models.growth.definition import Size
from statespace.models.registry import create_model
from tests.models.density.oracles import series
from tests.release.pins import RELEASES

CASES = Path(__file__).parent / "cases"
INDEX = np.array([3.1, 4.7, 2.2, 0, 1.9, 5.3, 6.1, 4.4, 2.9, 3.7, 0.8, 2.6])
FOUND = INDEX[INDEX > 0]
BRIEF = {"chains": 1, "warmup": 10, "draws": 10, "workers": 1, "seed": 1}
pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")


@density.growth_function(rate="LogNormal(1, 0.5)", ceiling=density.size_prior())
def plateau(n, rate=2.0, ceiling=100.0):
    return ceiling * np.tanh(rate * n / ceiling)


class Plateau(density.DensityModel):
    name, growth = "plateau-of-any-size", plateau


def sites(**counts):
    rows = [
        {"site": site, "year": 2000 + year, "count": count}
        for site, values in counts.items()
        for year, count in enumerate(values)
    ]
    return ss.read_series(pd.DataFrame(rows))


def log_posterior_along_a_line(model, data):
    """Relative to the start, which moves with the unit as the posterior should."""
    posterior = Posterior(model.adapted_to(data), data)
    step = np.random.default_rng(0).normal(0, 0.1, len(posterior.start))
    values = [posterior.log_density(posterior.start + k * step)[0] for k in range(4)]
    return np.diff(values)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
@pytest.mark.parametrize(
    "name",
    ["gompertz", "ricker"]
    + [
        pytest.param(name, marks=pytest.mark.slow)
        for name in (
            "density-independent",
            "skellam",
            "hassell",
            "allee",
            "maculinea",
            Plateau.name,
        )
    ],
)
def test_the_posterior_is_the_same_in_any_unit(name, unit):
    model = create_model(name)
    # In millions the index is whole, and its zero must still mean "below the least value seen".
    found = log_posterior_along_a_line(model, series(np.round(INDEX * unit, 9)))
    np.testing.assert_allclose(found, log_posterior_along_a_line(model, series(INDEX)), atol=2e-3)


def test_sites_fitted_apart_may_each_have_their_own_unit():
    model, counts = ss.models.Gompertz(pooling="separate"), INDEX + 0.5
    alike, unlike = sites(a=counts, b=counts[::-1]), sites(a=counts / 1e3, b=counts[::-1] * 1e5)
    np.testing.assert_allclose(
        log_posterior_along_a_line(model, unlike),
        log_posterior_along_a_line(model, alike),
        atol=2e-3,
    )
    centres = model.adapted_to(unlike).build(unlike)["capacity"].owner.inputs[-2].eval()
    np.testing.assert_allclose(centres, np.log(counts).mean() + np.log([1e-3, 1e5]), atol=1e-3)


def test_a_whole_process_may_have_a_size():
    class Capped(density.StateSpaceModel):
        name = "capped-at-any-size"
        process_parameters = density.declare_parameters(cap=(density.size_prior(share=2), 100.0))

        def advance(self, state, p, rng):
            return np.minimum(2 * state, p.cap)

    data = series([0.001, 0.004, 0.002])
    model = Capped().adapted_to(data)
    assert np.exp(model.resolved_priors()["cap"].arguments[0]) == pytest.approx(0.004, rel=1e-3)
    assert model.initial_values(data)["cap"] == pytest.approx(0.004, rel=1e-3)
    assert "The prior of cap is centred" in " ".join(model.caveats(data))


def test_every_built_in_size_is_centred():
    for growth in (*density.growth.GROWTH_FUNCTIONS.values(), density.growth.immigration):
        assert all(isinstance(p, Size) for p in growth.parameters if p.unit == "as counted")


def test_the_rate_admits_a_whale_and_a_moth():
    mean, sd = ss.models.Ricker().resolved_priors()["intrinsic_rate"].arguments
    lower, upper = stats.lognorm(sd, scale=np.exp(mean)).interval(0.95)
    assert lower < 0.03
    assert upper > 3


def test_a_given_prior_is_left_alone():
    data = series(INDEX * 1e4)
    model = ss.models.Ricker(priors={"capacity": "LogNormal(2, 1)"}).adapted_to(data)
    assert str(model.resolved_priors()["capacity"]) == "LogNormal(2, 1)"
    assert "centred" not in " ".join(model.caveats(data))


def test_single_animals_are_not_taken_for_an_index():
    assert ss.models.Ricker().adapted_to(series([2, 4, 6, 0, 8])).observation == "negative-binomial"
    rounded = series([2000, 4000, 7000, 0])
    assert ss.models.Ricker().adapted_to(rounded).observation == "lognormal"
    assert "multiple of 1,000" in rounded.attrs["notices"]
    former = ss.models.Ricker(default_priors="fixed").adapted_to(rounded)
    assert former.observation == "negative-binomial"


def test_a_fold_takes_no_prior_from_held_out_counts(tmp_path):
    counts = np.r_[INDEX[:3], INDEX[4:9], 1000 * INDEX[9:]]
    data = series(counts)
    fitted_to_all = ss.models.Gompertz().adapted_to(data)
    ss.validate(fitted_to_all, data, start=2008, folds=1, out=tmp_path / "v", **BRIEF)
    centre, _ = ss.load(tmp_path / "v/folds/1").model.resolved_priors()["capacity"].arguments
    assert centre == pytest.approx(np.log(counts[:8]).mean(), abs=1e-4)


def test_a_released_run_is_refitted_with_its_own_priors():
    stored = ss.load(RELEASES[0] / "fits" / "converged")
    refitted = stored.model.adapted_to(stored.data.isel(year=slice(6)))
    assert {k: str(v) for k, v in refitted.resolved_priors().items()} == stored.record["priors"]
    today = dataclasses.replace(stored.model, default_priors="scaled").adapted_to(stored.data)
    assert str(today.resolved_priors()["capacity"]) != stored.record["priors"]["capacity"]


@pytest.mark.slow
def test_millions_give_the_answer_of_any_other_unit():
    table = pd.read_csv(CASES / "millions" / "series.csv")
    medians = {}
    for unit in (1, 1e-6, 1e-10):
        data = ss.read_series(table.assign(count=table["count"] * unit))
        fit = ss.fit(ss.models.Gompertz(), data, seed=1, workers=1, replicates=0)
        assert fit.converged
        capacity = fit.summary.loc["capacity"] / unit
        assert 10e6 < capacity.lower < 33e6 < capacity.upper < 100e6
        medians[unit] = fit.posterior.median().to_pandas()
        assert medians[unit]["capacity"] / unit == pytest.approx(33e6, rel=0.1)
    for unit in (1e-6, 1e-10):
        rates = ["regulation", "process_sd", "observation_sd"]
        np.testing.assert_allclose(medians[unit][rates], medians[1][rates], rtol=0.2)


# --- Sites in different units


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (sites(a=FOUND / 1e3, b=FOUND * 1e2), "typical counts run from"),
        (sites(a=FOUND, b=np.arange(12) + 3), "b has whole counts and a an index"),
        (sites(a=FOUND, b=FOUND).assign_coords(species=("site", ["elk", "moth"])), "2 species"),
    ],
)
def test_different_units_are_not_pooled_in_silence(data, reason):
    assert reason in ss.models.Ricker().doubts(data)[0]
    assert not ss.models.Ricker(pooling="separate").doubts(data)
    assert not ss.models.DensityIndependent().doubts(data)


def test_units_that_no_prior_can_mend_are_warned_of():
    apart = ss.models.Ricker(pooling="separate")
    assert "one detection limit" in apart.doubts(sites(a=INDEX / 1e3, b=INDEX * 1e2))[0]
    assert "depends on its unit" in ss.models.Ricker(noise="both").doubts(series(INDEX))[0]
    assert not ss.models.Ricker(noise="both").doubts(series([3, 8, 5]))


def test_the_warning_reaches_the_user(tmp_path, capsys):
    assert not ss.models.Ricker().doubts(sites(a=INDEX, b=INDEX * 30.1))
    data = sites(a=INDEX / 1e3, b=INDEX * 1e2)
    with pytest.warns(ss.ModelWarning, match="different units"):
        ss.fit(ss.models.Gompertz(), data, replicates=0, **BRIEF)
    with pytest.warns(ss.ModelWarning, match="added up"):
        density.sum_by_square(data, km=None)
    ss.models.Gompertz().to_tables(data)["series"].to_csv(tmp_path / "s.csv", index=False)
    main(["inspect", "gompertz", "--series", str(tmp_path / "s.csv")])
    assert "Warning: These series may be in different units" in capsys.readouterr().out

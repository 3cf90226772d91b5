import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.models.phenology import Phenology, Seasons, maximum_likelihood, validation_tests
from statespace.models.phenology.development import as_arrays, development
from statespace.models.phenology.graph import _Likelihood

RICH = {"substages": "estimated", "sexes": True, "rates": "optimum", "mortality": "by_stage"}
RISKY = {"moult_deaths": ("instar1", "instar4"), "thermal_mortality": "quadratic"}
LATE = {"laggards": True, "death_dates": "latest", "hatching_dates": "estimated"}


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def draws_of(values, count=1):
    return xr.Dataset({name: ("draw", np.full(count, value)) for name, value in values.items()})


def chances(model, table, values, rng):
    data = model.read({"rearing": pd.DataFrame(table)})
    return np.exp(model.predict(data, draws_of(model.values(values)), rng)["log_density"].values[0])


def test_the_papers_worked_trajectory(rng):
    checks = {"individual": 1, "day": range(5), "stage": [4, 4, 4, 5, 5]}
    checks["temperature"] = [10, 12, 14, 16, 18]
    values = {"mortality_instar4": 0.1, "mortality_instar5": 0.2}
    expected = (1 - 0.0073 * 5) * (1 - 0.0073 * 7) * 0.0073 * 9 * (1 - 0.0028 * 11) * 0.72**2
    assert chances(Phenology(mortality="by_stage"), checks, values, rng) == pytest.approx(expected)


@pytest.mark.parametrize("substages", [1, 4])
def test_all_records_with_an_undated_stage_sum_to_one_and_match_emergence(substages, rng):
    model = Phenology(stages=("a", "b"), substages=substages, mortality="by_stage", sexes=True)
    values = {"development_a": 0.02, "mortality_b": 0.1, "male_speed": 1.4}
    fates = [{"adult": day} for day in range(2, 16)] + [{"dead": day} for day in range(1, 16)]
    table = pd.DataFrame([*fates, {"last_seen": 15}]).assign(a=0, temperature=20)
    each = chances(model, table, values, rng)
    assert each.sum() == pytest.approx(1, abs=1e-12)
    emergence = Seasons(model, 20, model.values(values)).emergence().values[0, 0, 2:16]
    np.testing.assert_allclose(each[:14], emergence, atol=2e-7)


def test_sparse_checks_sum_over_the_days_between(rng):
    model = Phenology(stages=("a", "b"), substages=3)
    checks = {"individual": 1, "day": [0, 3, 6, 9], "stage": ["a", "a", "b", "dead"]}
    exact = [{"a": 0, "b": b, "dead": dead} for b in (4, 5, 6) for dead in (7, 8, 9)]
    table = pd.DataFrame(exact).assign(adult=np.nan, temperature=20)
    sparse = chances(model, checks | {"temperature": 20}, {}, rng)
    assert sparse == pytest.approx(chances(model, table, {}, rng).sum())


@pytest.mark.parametrize("moult", [np.nan, 3])
def test_a_latest_death_date_sums_over_the_days_since_the_last_moult(moult, rng):
    options = {"stages": ("a", "b"), "substages": 3}
    table = pd.DataFrame({"a": 0, "b": moult, "adult": np.nan, "dead": range(1, 9)})
    table = table[~(table.dead < moult)].assign(temperature=20)
    latest = chances(Phenology(**options, death_dates="latest"), table, {}, rng)
    np.testing.assert_allclose(latest, chances(Phenology(**options), table, {}, rng).cumsum())


@pytest.mark.parametrize("options", [{"overdispersion": False}, RISKY, RICH, RICH | RISKY | LATE])
def test_gradient_matches_finite_differences(options, rng):
    model = Phenology(**options)
    data = model.simulate({}, 2, rng)
    data["rearing_temperature"][::2] += rng.normal(0, 1, data.sizes["age"])
    data["entered"][:, 2] = data["entered"][:, 2].where(data["entered"][:, 3].isnull())
    data["earliest"][:, 2] = data["earliest"][:, 2].where(data["entered"][:, 3].isnull(), 2)
    likelihood = _Likelihood(model, data)
    temperatures = np.concatenate([source.temperatures for source in likelihood.sources])
    rates = development(model, as_arrays(model, model.values()), temperatures)
    point = {name: one[0] for name, one in rates._asdict().items()} | {"precision": np.array(50.0)}
    point["hatching"] = np.array([3.0, 11.0] if model.moult_deaths else [0.0, 0.0])
    if model.moult_deaths:  # so that each day has its own risk
        point["mortality"] *= rng.uniform(0.5, 1.5, len(temperatures))
        point["moult_mortality"] *= rng.uniform(0.5, 1.5, len(temperatures))
    gradient = likelihood(point)[1]
    fixed = {"hatching"} if model.hatching_dates == "given" else set()
    for name in sorted(point.keys() - fixed - (set() if model.laggards else {"laggards"})):
        value = point[name]
        step = 1e-6 * value * rng.normal(size=value.shape)
        if name == "mortality" and not model.moult_deaths:  # it is the same on every day
            step[:] = step[:, :1]
        up, down = (likelihood(point | {name: value + sign * step})[0] for sign in (1, -1))
        assert (up - down) / 2 == pytest.approx(np.sum(gradient[name] * step), rel=1e-3)


def test_the_gradient_holds_where_a_capture_is_all_but_impossible():
    model = Phenology(stages=("larva", "pupa"), substages=15, moult_deaths=("pupa",))
    dates = pd.date_range("2021-05-02", periods=139)
    tables = {"temperature": pd.DataFrame({"date": dates, "temperature": 25})}
    tables["captures"] = pd.DataFrame({"date": dates[[10, 20, 38, 41]], "count": [50, 9, 0, 1]})
    likelihood = _Likelihood(model, model.read(tables))
    values = as_arrays(model, model.values())
    rates = development(model, values, likelihood.sources[0].temperatures)
    point = {name: one[0] for name, one in rates._asdict().items()}
    point |= {"precision": np.array(50.0), "hatching": np.zeros(1)}
    step = 1e-5 * point["mortality"]
    up, down = (likelihood(point | {"mortality": point["mortality"] + s})[0] for s in (step, -step))
    slope = np.sum(likelihood(point)[1]["mortality"] * step)
    assert slope == pytest.approx((up - down) / 2, rel=1e-4)


def test_captures_are_dirichlet_multinomial_and_validated_by_least_squares(rng):
    model = Phenology()
    data = model.simulate({}, 1, rng).drop_dims(["individual", "stage"])
    data["temperature"].attrs["daily"] = "daytime"
    counts = data["first_captures"].values.ravel()
    emerged = Seasons(model, data["temperature"]).emergence()[0, 0].cumsum()
    shares = np.diff(emerged.sel(day=data["sampling_day"]), prepend=0)
    shares /= shares.sum()
    predicted = model.predict(data, draws_of(model.values()), rng)["log_density"].sum()
    exact = stats.dirichlet_multinomial.logpmf(counts, 100 * shares, counts.sum())
    assert predicted == pytest.approx(exact)

    days, design = len(counts), np.column_stack([np.ones(len(counts)), shares])
    line, (residual,), *_ = np.linalg.lstsq(design, counts / counts.sum())
    wald = np.sum((design @ (line - [0, 1])) ** 2) / 2 / (residual / (days - 2))
    tests = validation_tests(model, data).iloc[0]
    assert tests.f == pytest.approx(wald)
    assert min(tests.t_plus, tests.t_minus) == stats.wilcoxon(counts / counts.sum(), shares)[0]


def test_maximum_likelihood_has_the_closed_form_at_one_temperature():
    table = {"larva": 0, "adult": [4, 6, None], "dead": [None, None, 5], "temperature": 15}
    model = Phenology(stages=("larva",))
    estimates = maximum_likelihood(model, model.read({"rearing": pd.DataFrame(table)}), seed=0)
    assert estimates.estimate["development_larva"] == pytest.approx(2 / 15 / 10)
    assert estimates.estimate["larval_mortality"] == pytest.approx(1 / 13)


def test_maximum_likelihood_recovers_simulated_values(rng):
    model = Phenology()
    estimates = maximum_likelihood(model, model.simulate({}, 1, rng), 200, seed=0)
    errors = (estimates.estimate - pd.Series(model.values())) / (estimates.upper - estimates.lower)
    assert errors.count() == 7
    assert errors.abs().max() < 1  # an interval's width is four standard errors


@pytest.mark.slow
def test_posterior_recovers_simulated_values(rng):
    stages = ("larva", "pupa")
    model = Phenology(stages=stages, priors={"lower_threshold": "Normal(5, 3)"}, **RICH)
    truth = {"development_larva": 0.003, "development_pupa": 0.005, "lower_threshold": 7}
    truth |= {"substages_larva": 8, "substages_pupa": 30, "male_speed": 1.15}
    truth |= {"halving_temperature": 28, "mortality_larva": 0.005, "mortality_pupa": 0.02}
    data = model.simulate(truth, 2, rng)
    summary = ss.fit(model, data, seed=0, chains=2, warmup=300, workers=1, replicates=0).summary
    assert ((summary["mean"] - pd.Series(truth)) / summary["sd"]).abs().max() < 4
    assert summary["sd"]["male_speed"] < 0.05

"""The IBM with quality inside its filter."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special

import statespace as ss
from statespace.landscape.between_networks import RegionalFlow
from statespace.landscape.circles import Circles
from statespace.landscape.far_field import FarField
from statespace.models.metapopulation.count_filter.drifting.passes import QUALITY, WEIGHT
from statespace.models.metapopulation.ibm.drifting_filter import DriftingNestFilter
from statespace.models.metapopulation.ibm.filter import NestFilter
from statespace.models.metapopulation.ibm.levels import Levels
from statespace.models.plan import Plan
from tests.models.metapopulation import tiny
from tests.models.metapopulation.ibm.particles import Particles

FULL = ss.models.IBM(
    drifting_quality=True,
    patch_year_variation=True,
    quality_covariates="~ log(area)",
    arrival_covariates="~ log(area)",
)
VALUES = {
    "laying_time_mean": -1.0,
    "laying_time_sd": 0.2,
    "edge_quality_slope": 0.8,
    "quality_change": 0.15,
    "initial_occupancy": 0.7,
    "arrival_mean": 0.3,
    "arrival_quality_slope": 0.5,
    "arrival_on_log(area)": 0.4,
    "quality_on_log(area)": -0.3,
}


def villages(networks, each, rng):
    """A table of networks 2.5 km apart."""
    centre = np.arange(networks).repeat(each)
    place = np.tile(np.arange(each), networks)
    return pd.DataFrame(
        {
            "patch": np.arange(len(centre)).astype(str),
            "x": 2500.0 * (centre % 4) + 200 * (place % 5) + rng.uniform(0, 90, len(centre)),
            "y": 2500.0 * (centre // 4) + 200 * (place // 5) + rng.uniform(0, 90, len(centre)),
            "radius": rng.uniform(10, 45, len(centre)),
            "network": centre.astype(str),
        }
    )


def setting_and_drivers(model, data, rng, **values):
    model = model.adapted_to(data)
    setting, known = model.setting(data), {n: v for n, v in VALUES.items() if n in model.values()}
    return setting, next(setting.each_draw(tiny.draws_of(model, **known | values), rng))


@pytest.mark.parametrize("changing", [False, True])
def test_gradient_agrees_with_finite_differences(changing):
    rng = np.random.default_rng(0)
    data = tiny.design(15, 5, villages(3, 5, rng))
    each = rng.poisson(3, (15, 5, 2)) * (rng.random((15, 5, 1)) < 0.5)
    data = tiny.with_visits(data, np.where(rng.random(each.shape) < 0.35, np.nan, each))
    data["spring"] = (data["count"] // 2).where(rng.random((15, 5)) < 0.4)
    if changing:
        data = tiny.with_areas(data, rng.choice([0, 1, 1, 1, 1, 2], (15, 5)))
    model = ss.models.IBM(
        **FULL.options() | {"regional_variation": True, "detection_covariates": ("wind",)}
    )
    setting, drivers = setting_and_drivers(model, data, rng)
    likelihood = DriftingNestFilter(setting, data).log_likelihood
    for name, gradient in likelihood(drivers)[1].items():
        step = 1e-5 * drivers[name] * rng.uniform(-1, 1, np.shape(drivers[name]))
        up, down = (likelihood({**drivers, name: drivers[name] + s})[0] for s in (step, -step))
        assert (up - down) / 2 == pytest.approx(np.sum(gradient * step), rel=1e-4, abs=1e-10), name


def test_without_effects_of_quality_it_predicts_as_the_plain_filter_does():
    rng = np.random.default_rng(1)
    data = ss.models.IBM().simulate({"laying_time_mean": -1.0}, 6, rng)
    flat = {"edge_quality_slope": 0.0, "capacity_quality_slope": 0.0, "initial_quality_slope": 0.0}
    flat["background_immigration"] = 0.0  # which only the plain filter keeps apart from the rest
    setting, drivers = setting_and_drivers(ss.models.IBM(drifting_quality=True), data, rng, **flat)
    own, plain = (
        make(setting, data).forecast(drivers) for make in (DriftingNestFilter, NestFilter)
    )
    np.testing.assert_allclose(own, plain, rtol=1e-6, atol=1e-9)


def test_a_patch_at_another_level_has_the_movement_of_a_new_solution():
    data = tiny.design(6, 2)
    setting, drivers = setting_and_drivers(FULL, data, np.random.default_rng(2))
    flow = setting.flow(drivers)
    levels, visits = Levels(drivers, flow.residence[:, None]), flow.visit_matrix().toarray()
    for level, quality in enumerate(QUALITY):
        raised = drivers["log_edge_preference"] + np.eye(6)[0] * 0.8 * quality
        solved = setting.flow(drivers | {"log_edge_preference": raised})
        exact = solved.visit_matrix().toarray()
        days = flow.residence[0] * levels.residence[0, 0, level]
        assert days == pytest.approx(solved.residence[0])
        assert exact[:, 0] == pytest.approx(visits[:, 0])
        sent = visits[0].sum() * levels.departure[0, 0, level]  # approximate, unlike those two
        assert exact[0].sum() == pytest.approx(sent, rel=0.06)


def test_the_far_field_is_near_a_solution_of_all_networks_together():
    table = villages(6, 15, np.random.default_rng(3))
    rates, place = (2e5, 700.0, 0.115, 4.8), table[["x", "y", "radius"]].to_numpy().T
    network = table["network"].to_numpy()
    whole = Circles(*place).solve(*rates).visit_matrix().toarray()
    exact = (whole * (network[:, None] != network)).sum(axis=0)
    circles = Circles(*place, network)
    leaving, entering = RegionalFlow(circles, *rates).openness
    cheap = entering * FarField(circles).coupling(2e5, 0.115).spread(leaving)
    assert cheap.sum() == pytest.approx(exact.sum(), rel=0.15)
    assert np.median(abs(cheap / exact - 1)) < 0.25


def test_filter_is_close_to_particles_that_solve_movement_in_full():
    rng, years = np.random.default_rng(4), 10
    design = tiny.design(2, years)
    setting, drivers = setting_and_drivers(FULL, design, rng)
    errors = []
    for count in Particles(design, drivers, 8, rng).counts(years):
        exact = Particles(design, drivers, 10_000, rng).log_likelihood(count)
        own = DriftingNestFilter(setting, tiny.with_counts(design, count)).log_likelihood(drivers)
        errors.append(own[0] - exact)
    assert np.abs(errors).mean() / (2 * years) < 0.03


def test_the_first_survey_tells_of_quality_as_it_does_among_particles():
    rng, design = np.random.default_rng(9), tiny.design(2, 2)
    setting, drivers = setting_and_drivers(FULL, design, rng, initial_occupancy=0.3)
    particles, count = Particles(design, drivers, 200_000, rng), np.array([[0, 0], [3, 0]])
    tape, _ = DriftingNestFilter(setting, tiny.with_counts(design, count)).run(drivers)
    agrees = rng.binomial(particles.nests, particles.found()) == count[:, 0]
    expected = tape.revised[0, :, WEIGHT] @ QUALITY
    assert expected[0] < -0.2
    assert expected[1] > 0.3
    for patch, kept in enumerate(agrees.T):
        quality, chance = QUALITY[particles.levels[kept, patch]], np.exp(tape.evidence[0, patch])
        assert quality.mean() == pytest.approx(expected[patch], abs=4 / np.sqrt(kept.sum()))
        assert kept.mean() == pytest.approx(chance, rel=4 / np.sqrt(kept.sum()))


def test_simulations_begin_with_more_nests_in_better_patches():
    rng, model = np.random.default_rng(10), ss.models.IBM(drifting_quality=True)
    design = tiny.design(200, 2, villages(10, 20, rng))
    values = {"initial_occupancy": 0.4, "initial_nests": 2.0, "initial_quality_slope": 0.8}
    firsts = [model.simulate(values, 2, rng, design).isel(year=0) for _ in range(10)]
    nests, quality = np.hstack([[each["true_nests"], each["true_quality"]] for each in firsts])
    chance, mean = special.expit(special.logit(0.4) + 0.8 * quality), 2 * np.exp(0.8 * quality)
    for surprise in (nests > 0) - chance, ((nests - 1) / mean - 1) * (nests > 0):
        for terms in surprise, surprise * quality:
            assert abs(terms.sum()) < 4 * np.linalg.norm(terms)


def test_a_patch_that_is_empty_for_not_being_there_is_no_poorer():
    rng, model = np.random.default_rng(11), ss.models.IBM(drifting_quality=True)
    late = np.arange(200) % 2 == 0
    design = tiny.with_areas(tiny.design(200, 2, villages(10, 20, rng)), np.c_[~late, [1] * 200])
    values = {"initial_occupancy": 0.9, "quality_change": 0.0}
    quality = model.simulate(values, 2, rng, design)["true_quality"][late, 1]
    assert abs(quality.mean()) < 4 / np.sqrt(late.sum())


def dense_survey(rng):
    """Networks that are simulated with drifting quality; and draws of the truth."""
    design = tiny.design(160, 10, villages(8, 20, rng))
    years = {"winter_survival": np.full(10, 0.75), "laying_time": np.full(10, 0.35)}
    model = FULL.adapted_to(design)
    data = model.simulate(VALUES | years, 10, rng, design).drop_vars("spring")
    effects = {name: ("transition", each) for name, each in years.items()}
    draws = xr.Dataset(model.values(VALUES) | effects, {"transition": data["year"].to_numpy()})
    return model, data, draws.expand_dims(draw=20)


def likeliest_change(rng):
    """The `quality_change` that fits a dense survey best, with all else at the truth."""
    model, data, draws = dense_survey(rng)
    setting = model.setting(data)
    drivers, own = next(setting.each_draw(draws, rng)), DriftingNestFilter(setting, data)
    flow = setting.flow(drivers)

    def misfit(change):
        return -own.run(drivers | {"quality_change": change}, flow)[0].evidence.sum()

    return optimize.minimize_scalar(misfit, bounds=(0, 1), options={"xatol": 1e-3}).x


@pytest.fixture(scope="module")
def survey():
    return dense_survey(np.random.default_rng(5))


def test_the_likeliest_chance_of_a_change_is_the_true_one():
    """A filter that mixes its levels after laying, and not before, finds little over half of it."""
    found = [likeliest_change(rng) for rng in np.random.default_rng(7).spawn(8)]
    error = np.std(found, ddof=1) / np.sqrt(len(found))
    assert error < 0.01
    assert np.mean(found) == pytest.approx(VALUES["quality_change"], abs=4 * error)


def test_predictions_of_simulated_surveys_are_calibrated(survey):
    model, data, draws = survey
    predicted = model.predict(data, draws.isel(draw=[0]), np.random.default_rng(0)).isel(draw=0)
    for name, outcome in ("p_detected", data["count"] > 0), ("p_occupied", data["true_nests"] > 0):
        chance = predicted[name]
        error = np.sqrt(2 * (chance * (1 - chance)).sum())  # doubled, as neighbours go together
        assert abs((outcome - chance).sum()) < 3 * error
    empty = data["count"] == 0
    missed = np.log1p(-predicted["p_detected"]).where(empty)
    np.testing.assert_allclose(predicted["log_density"].where(empty), missed, atol=1e-9)


def test_hidden_states_hold_the_truth_as_often_as_they_should(survey):
    model, data, draws = survey
    states = model.hidden_states(data, draws, np.random.default_rng(0))
    assert (states["true_nests"] >= data["count"]).all()
    for name in ("true_nests", "true_quality"):
        drawn, truth = np.arcsinh(states[name]), np.arcsinh(data[name])
        # If the truth is one more draw, its error is as large as the draws' spread implies.
        error, spread = ((truth - drawn.mean("draw")) ** 2).mean(), drawn.var("draw", ddof=1).mean()
        assert error / spread == pytest.approx(1.05, abs=0.25), name
        assert error < 0.8 * truth.var()


def test_a_forecast_begins_as_the_filter_predicts(survey):
    """The simulator and the filter share neither their stages nor their flow between networks."""
    model, data, draws = survey
    rng, past = np.random.default_rng(0), data.isel(year=slice(-1))
    filtered = model.predict(data, draws.isel(draw=[0]), rng).isel(draw=0, year=-1)
    many = draws.isel(draw=np.zeros(150, int))
    simulated = model.forecast(past, many, 1, rng).isel(year=0)
    for name in ("p_occupied", "abundance"):
        totals = simulated[name].sum("patch")
        error = 4 * totals.std() / np.sqrt(len(totals)) + 0.02 * totals.mean()
        assert abs(totals.mean() - filtered[name].sum()) < error, name
    assert xr.corr(simulated["p_occupied"].mean("draw"), filtered["p_occupied"]) > 0.97


def test_a_future_changes_quality_when_the_filter_does(survey):
    """If all patches change, the crowded ones have lost their good quality by the first summer."""
    model, data, draws = survey
    rng, draws = np.random.default_rng(0), draws.assign(quality_change=("draw", np.ones(20)))
    filtered = model.predict(data, draws.isel(draw=[0]), rng)["abundance"][0, :, -1].sum()
    unchanged = Plan(
        present=np.ones(160, bool),
        radius=data["radius"].to_numpy(),
        quality_shift=np.zeros(160),
        releases=np.zeros((0, 0), np.int64),
    )
    past, ahead = data.isel(year=slice(-1)), data.isel(year=slice(-2, None))
    futures = model.futures(past, ahead, draws.isel(draw=np.zeros(60, int)), rng)
    totals = np.array([future(unchanged)["abundance"][:, 1].sum() for future in futures])
    assert totals.mean() == pytest.approx(float(filtered), abs=4 * totals.std() / np.sqrt(60))


def test_an_empty_network_is_reached_from_another():
    rng = np.random.default_rng(6)
    design = tiny.design(20, 2, villages(2, 10, rng))
    data = tiny.with_counts(design, np.repeat([[30, np.nan], [0, np.nan]], 10, axis=0))
    model = ss.models.IBM(drifting_quality=True)
    certain = {"detection_mean": 12.0, "background_immigration": 0.0, "edge_quality_slope": 0.3}
    draws = tiny.draws_of(model, 300, laying_time_sd=0.0, winter_survival_sd=0.0, **certain)
    filtered = model.predict(data, draws.isel(draw=[0]), rng)["p_occupied"][0, 10:, 1].sum()
    simulated = model.forecast(data.isel(year=[0]), draws, 1, rng)["p_occupied"][:, 10:, 0]
    assert filtered > 0.3
    assert float(simulated.sum("patch").mean()) == pytest.approx(float(filtered), rel=0.3)


def test_immigrants_from_outside_reach_an_empty_survey_as_the_filter_expects():
    rng, model = np.random.default_rng(8), ss.models.IBM(drifting_quality=True)
    design = tiny.design(100, 2, villages(5, 20, rng))
    data = tiny.with_counts(design, np.zeros((100, 2)))
    values = {"background_immigration": 1.0, "initial_occupancy": 1e-9, "laying_time_sd": 0.0}
    draws = tiny.draws_of(model, 10, **values)
    expected = model.predict(data, draws.isel(draw=[0]), rng).isel(draw=0, year=1)
    simulated = [
        ("p_occupied", model.forecast(data.isel(year=[0]), draws, 1, rng)["p_occupied"]),
        ("p_occupied", model.simulate(values, 2, rng, design)["true_nests"] > 0),
        ("p_detected", model.replicate(data, draws, rng)["occupied"]),
    ]
    for name, outcomes in simulated:
        chance, last = float(expected[name].mean()), outcomes.isel(year=-1)
        error = np.sqrt(chance * (1 - chance) / last.size)
        assert chance > 4 * error
        assert float(last.mean()) == pytest.approx(chance, abs=4 * error)
    assert not model.replicate_joined(data, draws, rng)["occupied"].any()


def test_plans_act_on_arrival(survey):
    model, data, draws = survey
    data = data.assign(hosts=("patch", np.arange(160.0) % 3, {"covariate": 1}))
    model = ss.models.IBM(drifting_quality=True, arrival_covariates=["hosts"]).adapted_to(data)
    draws = tiny.draws_of(model, 3, arrival_on_hosts=1.0, laying_time_mean=-1.0)
    landscape = data.isel(year=[-1, -1, -1]).assign_coords(year=[2009, 2010, 2011])
    unchanged = {
        "present": np.ones(160, bool),
        "radius": data["radius"].to_numpy(),
        "quality_shift": np.zeros(160),
        "releases": np.zeros((0, 0), np.int64),
    }
    richer = Plan(**unchanged, covariate_shifts={"hosts": np.full(160, 2.0)})
    for future in model.futures(data, landscape, draws, np.random.default_rng(0)):
        before, again, after = (
            future(plan)["abundance"] for plan in (Plan(**unchanged), Plan(**unchanged), richer)
        )
        assert np.array_equal(before, again)
        assert after[:, 1].sum() > 1.5 * before[:, 1].sum()


def test_what_cannot_be_done_is_refused():
    with pytest.raises(ss.InputError, match="needs drifting_quality"):
        ss.models.IBM(arrival_covariates=["hosts"])
    model, rng = ss.models.IBM(drifting_quality=True), np.random.default_rng(0)
    with pytest.raises(ss.InputError, match="drifting_quality"):
        model.method("exact")
    with pytest.raises(ss.InputError, match="drifting_quality"):
        model.exact_step(tiny.design(2, 3))
    with pytest.raises(ss.InputError, match="patch_quality"):
        model.simulate({"patch_quality": np.zeros(2)}, 3, rng, tiny.design(2, 3))


def test_effects_of_unseen_years_learn_as_a_filter_run_afresh_would_have_it(survey):
    model, data, draws = survey
    setting = model.setting(data)
    drivers = next(setting.each_draw(draws, np.random.default_rng(0)))
    rerun = DriftingNestFilter(setting, data).under_other_years(drivers)
    for year in (0, 7, 9, 3):
        drivers = drivers | {
            "nests_per_day": drivers["nests_per_day"] * (1 + (np.arange(10) == year))
        }
        afresh, _ = DriftingNestFilter(setting, data).run(drivers)
        np.testing.assert_allclose(rerun(drivers).evidence, afresh.evidence)


SLOPES = ("arrival_quality_slope", "arrival_on_log(area)", "capacity_quality_slope")


@pytest.fixture(scope="module")
def fit(survey):
    model, data, _ = survey
    free = (*SLOPES, "quality_change", "edge_quality_slope", "laying_time_mean", "laying_time_sd")
    known = {name: value for name, value in model.values(VALUES).items() if name not in free}
    known |= {"winter_survival_mean": np.log(3), "winter_survival_sd": 0.0}
    early = data.isel(year=slice(9))
    return ss.fit(model.with_priors(**known), early, seed=1, chains=2, workers=1, replicates=40)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*SLOPES, "edge_quality_slope", "quality_change"])
def test_a_fit_recovers_the_truth(survey, fit, name):
    assert fit.converged
    draws = fit.draws()[name]
    assert float(abs(draws.mean() - survey[0].values(VALUES)[name]) / draws.std()) < 3.5


@pytest.mark.slow
def test_a_fit_is_reported_and_forecast(survey, fit, tmp_path):
    model, data, _ = survey
    ss.report.write_report(fit, tmp_path / "report.html")
    report = (tmp_path / "report.html").read_text()
    assert "Quality drifts" in report
    assert "Immigrants that lay" in report
    later = model.to_tables(data.isel(year=[9]))["surveys"]
    updated = ss.forecast(fit, surveys=later, draws=20, seed=1)
    assert np.isfinite(updated["p_occupied"]).all()
    ss.viability(fit, 5, draws=10, seed=1)

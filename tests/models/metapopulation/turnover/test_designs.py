"""Surveys as they are really designed: formulas, visits, changing landscapes and distances."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit, logit

import statespace as ss
from statespace.inference.graph import FlatGraph
from statespace.inference.kernel import labelled
from statespace.models import Incidence, Occupancy
from tests.models.metapopulation import tiny
from tests.models.metapopulation.turnover import field_study, oracles
from tests.models.metapopulation.turnover.test_turnover import assert_share, log_likelihood


def study(rng, sites=12, years=4, **limits):
    table, visits, _ = field_study.simulate(sites, years, 3, rng, observers=4, skipped=0.3)
    table = table.assign(**limits)
    if limits:
        span = visits.merge(table)
        visits = visits[~(span.year < span.first_year) & ~(span.year > span.last_year)]
    return table, visits, ss.read_survey(table, visits, spatial=False)


def somewhere(target, rng):
    return target.start + 0.7 * rng.normal(size=len(target.start))


def by_hand(table, visits, v):
    """The log likelihood of `field_study.FORMULAS`, with year effects, from the tables alone."""

    def standard(column):
        return (column - column.mean()) / column.std(ddof=0)

    skill = dict(zip(sorted(set(visits.observer)), v["detection_by_observer"], strict=True))
    shift = v["detection_on_wind"] * standard(visits.wind) + visits.observer.map(skill)
    visits = visits.assign(chance=expit(logit(v["detection"]) + shift))
    first, total = visits.year.min(), 0.0
    for site in table.assign(z=standard(table.elevation)).itertuples():
        wood = site.habitat == "wood"
        slope = v["extinction_on_elevation"] + wood * v["extinction_on_habitat[wood]:elevation"]
        loss = logit(v["extinction"]) + wood * v["extinction_on_habitat[wood]"] + slope * site.z
        gains = expit(logit(v["colonisation"]) + v["colonisation_by_year"])
        losses = expit(loss + v["extinction_by_year"])
        initial = expit(logit(v["initial_occupancy"]) + v["initial_on_elevation"] * site.z)
        years = range(first, visits.year.max() + 1)
        if getattr(site, "first_year", first) > first:  # empty until it can be colonised
            years, initial = range(int(site.first_year) - 1, years.stop), 0.0
        total += oracles.forward_log_likelihood(
            visits[visits.patch == site.patch],
            years,
            initial,
            dict(enumerate(gains, first)).get,
            dict(enumerate(losses, first)).get,
        )
    return total


LIMITS = {"first_year": [2003, 2002] + [np.nan] * 10, "last_year": [np.nan, 2003, 2002] * 4}


@pytest.mark.parametrize("limits", [{}, LIMITS], ids=["lasting", "changing"])
@pytest.mark.parametrize("seed", range(2))
def test_the_likelihood_is_that_of_an_independent_forward_algorithm(seed, limits):
    rng = np.random.default_rng(seed)
    table, visits, data = study(rng, **limits)
    model = Occupancy(**field_study.FORMULAS).adapted_to(data)
    target = model.target(data, model.method())
    unseen = model.target(data.assign(occupied=data.occupied * np.nan), model.method())
    # Without sightings it is the prior; but they also set the coordinates, which are kept.
    unseen._layout = target._layout
    position = somewhere(target, rng)
    values = target.values(position)
    exact = by_hand(table, visits, values)
    assert log_likelihood(model, data, values) == pytest.approx(exact, rel=1e-10)
    compiled = target.log_density(position)[0] - unseen.log_density(position)[0]
    assert compiled == pytest.approx(exact, rel=1e-10)


PRIORS = {
    "initial_occupancy": "LogitNormal(0.3, 1.2)",
    "colonisation": "Uniform(0.1, 0.6)",
    "extinction": "Beta(2, 3)",
    "initial_on_elevation": "StudentT(4, 0.2, 2)",
    "colonisation_sd": "Gamma(3, 4)",
    "extinction_sd": 0.4,
    "detection_sd": "Exponential(2)",
}


@pytest.mark.parametrize("by_visit", [True, False])
def test_the_compiled_posterior_is_that_of_the_graph(by_visit):
    rng = np.random.default_rng(0)
    data = study(rng, **LIMITS)[2]
    data["coverage"] = data.coverage * rng.choice([0.6, 1], data.coverage.shape)
    data = data.assign(control_true=("control", [1, 2, 4]), control_observed=("control", [0, 2, 1]))
    every = ("colonisation", "extinction", "detection")
    options = field_study.FORMULAS | {"year_effects": every, "priors": PRIORS}
    if not by_visit:
        options = {"detection_covariates": "~ habitat + (1 | year)", "year_effects": ()}
        options |= {"colonisation_covariates": "~ (1 | patch)"}
    assert_compiled_as_the_graph(Occupancy(**options), data, rng)


def assert_compiled_as_the_graph(model, data, rng):
    model = model.adapted_to(data)
    target = model.target(data, model.method())
    graph = FlatGraph(model.build(data), backend="python")
    assert target.parts == graph.parts
    position = somewhere(target, rng)
    assert np.isfinite(target.log_density(position)[0])
    for own, other in zip(target.log_density(position), graph.log_density(position), strict=True):
        np.testing.assert_allclose(own, other, rtol=1e-7, atol=1e-8)
    xr.testing.assert_allclose(
        *(labelled(each.values(position), (), each.dims, each.coords) for each in (target, graph))
    )
    step = 1e-5 * rng.normal(size=len(position))
    up, down = (target.log_density(position + s)[0] for s in (step, -step))
    assert target.log_density(position)[1] @ step == pytest.approx((up - down) / 2, rel=1e-5)


def test_the_graph_serves_what_is_not_compiled():
    data = study(np.random.default_rng(0))[2]
    model = Occupancy(priors={"detection": "Normal(0.7, 0.1)"})
    assert model.target(data, model.method()) is None
    model = Occupancy(priors={"detection": 1})  # which repeat visits that differ rule out
    target = model.target(data, model.method())
    assert target.log_density(target.start)[0] == -np.inf


def test_a_covariate_of_visits_acts_on_detection_alone():
    data = study(np.random.default_rng(0))[2]
    for rate in ("initial", "colonisation", "extinction"):
        with pytest.raises(ss.InputError, match=r"differs between the visits.*one value a year"):
            Occupancy(**{f"{rate}_covariates": "~ wind"}).adapted_to(data)


def test_a_list_of_names_still_takes_each_years_mean_and_says_so():
    data = calm_and_windy()[1]
    model = Occupancy(year_effects=(), extinction_covariates=["wind"]).adapted_to(data)
    assert "each year's mean of it acts on extinction" in " ".join(model.caveats(data))
    draws = tiny.draws_of(model, 30, extinction_on_wind=30, colonisation=0, detection=0.9)
    lasting = model.forecast(data.sel(year=[2000]), draws, 3, np.random.default_rng(0)).p_occupied
    assert lasting.sel(patch="A").all()
    assert not lasting.sel(patch="B").any()


def calm_and_windy():
    """Always occupied. A has a calm and a windy visit each year, and B two windy ones."""
    rows = pd.MultiIndex.from_product([list("AB"), [2000, 2001], [1, 2]])
    rows = rows.to_frame(index=False, name=["patch", "year", "visit"])
    rows = rows.assign(occupied=[1, 0, 1, 1, 0, 1, 0, 0], wind=[0, 2, 0, 2, 2, 2, 2, 2])
    data = ss.read_survey(None, rows, spatial=False)
    model = Occupancy(
        year_effects=(), detection_covariates="~ wind", covariate_scales={"wind": (1, 1)}
    )
    values = {"initial_occupancy": 1, "extinction": 0, "detection": 0.5, "detection_on_wind": -2}
    return model.adapted_to(data), data, values


def test_each_visits_own_values_act_in_predictions_replicates_and_forecasts():
    n, rng = 1000, np.random.default_rng(0)
    model, data, values = calm_and_windy()
    draws, (calm, windy) = tiny.draws_of(model, n, **values), expit([2, -2])
    ever = np.array([[1 - (1 - calm) * (1 - windy)], [1 - (1 - windy) ** 2]]).repeat(2, axis=1)
    np.testing.assert_allclose(model.predict(data, draws.isel(draw=[0]), rng).p_detected[0], ever)
    assert_share(model.replicate(data, draws, rng).occupied.mean("draw").values, ever, n)
    ahead = model.forecast(data, draws, 1, rng).p_detected.mean("draw").values[:, 0]
    assert_share(ahead, np.array([0.5, windy]), n)


def test_a_simulation_has_each_visit_and_can_be_read_again():
    model, data, values = calm_and_windy()
    simulated = model.simulate(values, 500, np.random.default_rng(0), data)
    share = simulated.visit_occupied.mean("year").values
    assert_share(share, expit([[2, -2], [-2, -2]]), 500)
    tables = model.to_tables(simulated)
    again = model.read({name: ss.Source(table) for name, table in tables.items()})
    for name in ("visit_occupied", "wind", "detections"):
        np.testing.assert_array_equal(again[name], simulated[name])


def test_a_gap_in_the_last_year_is_named():
    rain = ("patch", "year"), [[1, 2], [3, np.nan], [2, 2]], {"covariate": 1}
    caveats = Occupancy(extinction_covariates="rain").caveats(tiny.design(3, 2).assign(rain=rain))
    assert "In the last year rain is missing in 1 of 3 patches" in " ".join(caveats)


# --- Landscapes that change

SEEN = np.array([[1, 1, np.nan, np.nan], [np.nan, np.nan, 1, 0], [0, 1, 1, 0], [1, 0, 1, 1]])
AREAS = np.array([[3000] * 4, [1000] * 4, [2000, 2000, 150, 150], [400, 900, 900, 5000]])


def changing():
    """A vanishes, B appears, C shrinks and D grows. D is to vanish two years after the last."""
    table = tiny.PATCHES.head(4).drop(columns="radius").assign(area=AREAS[:, 0])
    table["first_year"] = [np.nan, 2002, np.nan, np.nan]
    table["last_year"] = [2001, np.nan, np.nan, 2004]
    rows = table[["patch"]].merge(pd.DataFrame({"year": range(2000, 2004)}), how="cross")
    return ss.read_survey(table, rows.assign(occupied=SEEN.ravel(), area=AREAS.ravel()).dropna())


def next_chances(model, data, v, year):
    that_year = data.assign(area=("patch", AREAS[:, year]))
    return oracles.incidence_chances(model, that_year, v, np.nan_to_num(SEEN[:, year]))


def test_incidence_uses_each_years_habitat():
    data, model = changing(), Incidence(year_effects=(), false_zeros=False)
    v = model.values({"half_colonisation": 0.2})
    first = np.full(4, v["initial_occupancy"])
    chances = np.column_stack([first, *(next_chances(model, data, v, t) for t in range(3))])
    exact = np.nansum(np.log(abs(chances + SEEN - 1)))
    assert log_likelihood(model, data, v) == pytest.approx(exact, rel=1e-9)
    predicted = model.predict(data, tiny.draws_of(model, **v), np.random.default_rng(0))
    np.testing.assert_allclose(predicted.p_occupied[0], chances * ~np.isnan(SEEN))


def test_area_as_a_covariate_is_each_years_own():
    model = Occupancy(year_effects=(), extinction_covariates=["area"]).adapted_to(changing())
    rates = model.rates(model.design(changing()), model.values({"extinction_on_area": -1}))
    fall = logit(rates.extinction[2, 2]) - logit(rates.extinction[2, 1])
    assert fall == pytest.approx(np.log(2000 / 150) / np.log(AREAS).std())


EVERY_RATE = {f"{rate}_covariates": "~ log(area)" for rate in Occupancy().covariates}


@pytest.mark.parametrize(
    "options",
    [
        EVERY_RATE,
        pytest.param(
            {"dispersal_kernel": "gaussian", "false_zeros": False}, marks=pytest.mark.slow
        ),
        pytest.param(
            {
                "dispersal_kernel": "fat-tailed",
                "rescue_effect": False,
                "priors": {"extinction_sd": 0},
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_compiled_incidence_is_its_graph_in_a_changing_landscape(options):
    data = changing().assign(control_true=("control", [1, 2]), control_observed=("control", [1, 2]))
    assert_compiled_as_the_graph(Incidence(**options), data, np.random.default_rng(0))


@pytest.mark.parametrize("model", [Occupancy(), Incidence()], ids=lambda model: model.name)
def test_nothing_lives_where_there_is_no_habitat(model):
    data, rng = changing(), np.random.default_rng(0)
    lively = {"colonisation" if model.name == "occupancy" else "background_colonisation": 0.8}
    draws, habitat = tiny.draws_of(model, 60, **lively), ~np.isnan(SEEN)
    states = model.hidden_states(data, draws, rng).true_occupancy
    np.testing.assert_array_equal(states.any("draw") & ~habitat, False)
    coming = [[False] * 2, [True] * 2, [True] * 2, [True, False]]
    np.testing.assert_array_equal(
        model.forecast(data, draws, 2, rng).p_occupied.any("draw"), coming
    )
    simulated, habitat = model.simulate(lively, 6, rng, data), np.c_[habitat, coming]
    np.testing.assert_array_equal(simulated.occupied.notnull(), habitat)
    assert not simulated.true_occupancy.values[~habitat].any()
    np.testing.assert_array_equal(simulated.yearly_area[2], [2000, 2000, 150, 150, 150, 150])


@pytest.mark.slow
def test_effects_are_recovered_from_a_simulator_written_apart():
    table, visits, skill = field_study.simulate(400, 6, 3, np.random.default_rng(0))
    data = ss.read_survey(table, visits, spatial=False)
    fit = ss.fit(Occupancy(**field_study.FORMULAS), data, seed=1, workers=1, replicates=0)
    assert fit.converged
    draws, height, wind = fit.draws(), table.elevation, visits.wind
    steeper = draws["extinction_on_habitat[wood]:elevation"] / height.std(ddof=0)
    found = {
        "initial per km": draws["initial_on_elevation"] / height.std(ddof=0),
        "extinction in woods": draws["extinction_on_habitat[wood]"] - steeper * height.mean(),
        "extinction per km": draws["extinction_on_elevation"] / height.std(ddof=0),
        "extinction per km in woods": steeper,
        "detection per m/s": draws["detection_on_wind"] / wind.std(ddof=0),
        "observer sd": draws["detection_sd_observer"],
    }
    for name, values in found.items():
        truth = field_study.TRUTH[name]
        assert abs(values.mean() - truth) < 3.3 * values.std() < 2 * abs(truth), name
    effects = draws["detection_by_observer"].mean("draw").to_series()
    assert effects.corr(skill) > 0.85

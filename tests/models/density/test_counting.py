"""Effort, known errors, removals, visits and surveys: reading them, and carrying them on."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.evaluation.onward import onward
from statespace.models import DensityIndependent, Gompertz, Ricker, density
from statespace.models.density.nuts.posterior import Posterior
from tests.models.density.oracles import assert_mean, fixed_draws, series, stand_in

SURVEYS = pd.DataFrame(
    {
        "year": [2001, 2001, 2001, 2002, 2004, 2004],
        "survey": ["air", "ground", "ground", "ground", "air", "ground"],
        "visit": list("aababa"),
        "count": [500, 90, 160, 70, 640, 99],
        "hours": [1.0, 2, 3, 2, 1.5, 2],
    }
)
EXACT = {"intrinsic_rate": [np.log(1.5)], "process_sd": [1e-6], "observation_sd": [1e-6]}


def forecast(model, data, steps, future=None):
    fit = stand_in(model.adapted_to(data), data, **EXACT)
    simulate, notices = onward(fit, steps, future)
    return simulate(fit.draws(), np.random.default_rng(0)).isel(draw=0, site=0), " ".join(notices)


def test_surveys_and_visits_are_written_back_and_appended(rng):
    data, model = ss.read_series(SURVEYS), Ricker(effort="hours")
    assert data["record_survey"].values.tolist() == ["air", "ground", "ground"]
    xr.testing.assert_equal(ss.read_series(model.to_tables(data)["series"]), data)
    xr.testing.assert_equal(ss.read_series(SURVEYS[::-1]), data)

    later = pd.DataFrame(
        {"year": 2005, "survey": "air", "visit": [1, 2], "count": 7, "hours": [4, 5]}
    )
    joined, whole = (
        model.append(data, ss.Source(later)),
        ss.read_series(pd.concat([SURVEYS, later])),
    )
    for name in ("each_count", "each_hours"):
        np.testing.assert_array_equal(joined[name], whole[name])
    np.testing.assert_array_equal(joined["count"][0], [*data["count"][0], 7])
    with pytest.raises(ss.InputError, match="none of those that were fitted"):
        model.append(data, ss.Source(later.assign(survey="boat")))
    with pytest.raises(ss.InputError, match="needs a survey column"):
        model.append(data, ss.Source(later.drop(columns="survey")))

    simulated = model.simulate({"survey_scale[ground]": 1e-3}, 4, rng, data)
    assert simulated["each_count"][..., 1:].max() < 20 < simulated["each_count"][..., 0].min()
    again = ss.read_series(model.to_tables(simulated)["series"])
    np.testing.assert_array_equal(again["each_count"], simulated["each_count"])


def test_a_misspelt_survey_is_not_another():
    table = SURVEYS.replace("ground", "Ground")
    assert ss.read_series(table)["record_survey"].values[0] == "air"
    with pytest.raises(ss.InputError, match="is spelt"):
        ss.read_series(table.assign(survey=table.survey.mask(table.index == 4, "Air.")))


def test_later_visits_join_a_series_that_had_none():
    later = ss.Source(pd.DataFrame({"year": 2002, "visit": [1, 2], "count": [4, 7]}))
    joined = Ricker().append(series([5, 6]), later)
    np.testing.assert_array_equal(joined["each_count"][0], [[5, np.nan], [6, np.nan], [4, 7]])


def test_a_survey_is_one_only_where_a_site_changes_it():
    assert "each_count" in series([50, 60, 9, 8], survey=["air", "air", "foot", "foot"])
    for labels in (["air"] * 4, ["s1", "s2", "s3", "s4"], [0, 0, 1, 1]):
        assert "each_count" not in series([50, 60, 9, 8], survey=labels)
    assert "each_count" not in ss.read_series(ss.Source(SURVEYS, duplicates="mean"))


def test_the_reference_survey_and_priors_may_be_chosen_before_the_data():
    data = ss.read_series(SURVEYS)
    model = Ricker(surveys=["ground"], priors={"survey_scale[air]": 5}).adapted_to(data)
    assert model.surveys == ("ground", "air")
    assert model.counted_abundance(data).max() < 130
    with pytest.raises(ss.InputError, match=r"survey_scale\[boat\]"):
        Ricker(priors={"survey_scale[boat]": 5}).adapted_to(data)


@pytest.mark.parametrize(
    ("option", "values", "message"),
    [
        ("effort", [1, np.nan, 1], "2001, there is a count but no extra"),
        ("effort", [1, 0, 2], "2001, animals were counted though extra is 0"),
        ("removals", [1, -3, 2], "2001, extra is negative"),
        ("known_se", [1, -3, 2], "2001, extra is negative"),
        ("removals", ["few", "many", "few"], "holds text"),
    ],
)
def test_unsuitable_columns_are_refused(option, values, message):
    with pytest.raises(ss.InputError, match=message):
        Ricker(**{option: "extra"}).adapted_to(series([5, 6, 7], extra=values))


def test_a_years_rows_must_agree_on_its_removals():
    table = SURVEYS.assign(shot=[30, np.nan, 30, 0, 5, 5])
    assert Ricker(removals="shot").stretches(ss.read_series(table)).removed.tolist() == [
        0,
        30,
        0,
        0,
    ]
    with pytest.raises(ss.InputError, match="2001, the rows differ in shot"):
        Ricker(removals="shot").adapted_to(ss.read_series(table.fillna(0)))


def test_simulated_removals_are_round_numbers(rng):
    simulated = Ricker(removals="shot").simulate({"capacity": 100}, 4, rng)
    assert simulated["shot"].values.tolist() == [[0, 0, 5, 5]]


def test_a_quota_is_not_spread_over_the_years_in_which_it_is_empty():
    data, model = series([50, 60, 40, 55], shot=[np.nan, 9, 9, np.nan]), Ricker(removals="shot")
    later = model.append(data, ss.Source(pd.DataFrame({"year": [2004, 2005], "count": 50})))
    assert model.stretches(later).removed.tolist() == [0, 0, 9, 9, 0, 0]
    assert model.to_tables(data)["series"].shot.count() == 2


def test_no_effort_is_no_survey():
    stretches = Ricker(effort="hours").stretches(series([5, 0, 7], hours=[1, 0, 2]))
    np.testing.assert_array_equal(stretches.count, [5, np.nan, 7])


def test_removals_follow_the_count_and_precede_growth():
    model = DensityIndependent(removals="shot", effort="hours", observation="lognormal")
    data = series([200, 200], shot=[0, 40], hours=[3, 2])

    result, said = forecast(model, data, 4)
    np.testing.assert_allclose(result.abundance, [90, 75, 52.5, 18.75], rtol=1e-4)
    np.testing.assert_allclose(result["count"], 2 * result.abundance, rtol=1e-4)
    assert (
        "(shot) is not given for 2002–2004, and is taken to stay as in the year before: 40" in said
    )
    assert "resampled" not in said

    future = pd.DataFrame({"year": [2002, 2003, 2004], "shot": [10, 500, 0], "hours": [1, None, 4]})
    result, said = forecast(model, data, 4, future)
    np.testing.assert_allclose(result.abundance, [90, 120, 0, 0], rtol=1e-4)
    np.testing.assert_allclose(result["count"][:2], [90, 120], rtol=1e-4)
    assert "(hours) is not given for 2003" in said


def test_a_population_that_removals_ended_stays_ended(rng):
    model, data = Gompertz(removals="shot", lags=2), series([50, 60], shot=[0, 1000])
    ahead = data.reindex(year=range(2001, 2032), fill_value=0)
    values = model.values({"regulation": 1.0, "lag_2_effect": 0.5})
    assert not model.forecast(data, fixed_draws(values, 5), 30, rng, ahead).abundance.any()


def test_three_routes_give_the_integral_with_removals_effort_and_visits(rng):
    rows = [(2001, 1, 30, 1.0, 22), (2001, 2, 50, 2.0, 22), (2002, 1, 9, 0.5, 0)]
    data = ss.read_series(pd.DataFrame(rows, columns=["year", "visit", "count", "hours", "shot"]))
    options = {"effort": "hours", "removals": "shot", "observation": "poisson"}
    model, table = Ricker(**options).adapted_to(data), np.array([[0.9, 40, 0.3, 0]])

    # A tenth of the first year's posterior is below the removals, and so ruled out.
    x, step = np.linspace(0, 6, 1500, retstep=True)
    n, left = np.exp(x), np.maximum(np.exp(x) - 22, 1e-300)
    first = stats.norm.pdf(x, model.stretches(data).rough[0], 2)
    first *= stats.poisson.pmf(30, n) * stats.poisson.pmf(50, 2 * n)
    moves = stats.norm.pdf(x, (np.log(left) + 0.9 * (1 - left / 40))[:, None], 0.3)
    exact = first @ moves @ stats.poisson.pmf(9, n / 2) * step**2

    class ByHand(density.StateSpaceModel):
        name, process_parameters = "harvested-by-hand", model.site_parameters

        def advance(self, n, p, rng):
            return n * np.exp(rng.normal(p.intrinsic_rate * (1 - n / p.capacity), p.process_sd))

    for each in (model, ByHand(**options)):
        filters = each.filters(data)
        assert_mean(np.exp([filters.log_likelihood(table, 300, rng) for _ in range(100)]), exact)
    posterior, (grid, step) = Posterior(model, data), np.linspace(-7, 7, 90, retstep=True)
    logs = [posterior.joint_density(table, np.array([a, b]))[0][0] for a in grid for b in grid]
    assert np.exp(logs).sum() * step**2 == pytest.approx(exact, rel=0.01)


def test_baselines_allow_for_effort(rng):
    data = series([100, 100, 400, 400], hours=[1, 1, 4, 4])
    model = Ricker(effort="hours").adapted_to(data)
    sample = model.baselines(data, data, rng)["last count"]["sample"]
    np.testing.assert_allclose(sample.mean("draw")[0, 1:], [100, 400, 400], rtol=0.05)


@pytest.mark.parametrize(
    ("options", "counts", "doubted"),
    [
        ({}, [500, 480, 520, 510], False),
        ({}, [50, 48, 52, 51], True),  # an index, with removals in animals
        ({"effort": "hours"}, [500, 480, 520, 510], True),
        ({}, [500, 90, 0, 0], False),  # the removals ended it
    ],
)
def test_removals_that_the_population_cannot_have_survived_are_doubted(options, counts, doubted):
    table = pd.DataFrame({"year": range(2001, 2005), "count": counts, "bag": 100, "hours": 20})
    said = Ricker(removals="bag", **options).doubts(ss.read_series(table))
    assert ("bag exceeds the count" in " ".join(said)) == doubted


@pytest.mark.parametrize(
    ("unit", "se", "doubted"), [(1, 0.1, False), (1, 12, True), (1e4, 0.1, True)]
)
def test_errors_in_another_unit_are_doubted(unit, se, doubted):
    counts = unit * np.array([0.51, 0.62, 0.48])
    data = ss.read_series(pd.DataFrame({"year": [2001, 2002, 2003], "count": counts, "se": se}))
    assert ("count's own unit" in " ".join(Gompertz(known_se="se").doubts(data))) == doubted


def test_a_change_of_survey_without_overlap_is_a_caveat():
    for table, alone in ((SURVEYS, False), (SURVEYS.iloc[[0, 3, 4]], True)):
        data = ss.read_series(ss.Source.of(table))
        said = " ".join(Gompertz().adapted_to(data).caveats(data))
        assert ("No other survey was made" in said) == alone


def test_effort_that_a_future_leaves_out_is_not_said_to_be_resampled():
    table = pd.DataFrame({"year": [2001, 2002], "count": [50.5, 60], "bag": 1, "hours": 2})
    model = DensityIndependent(effort="hours", removals="bag")
    _, said = forecast(model, ss.read_series(table), 2, pd.DataFrame({"year": [2003], "bag": [5]}))
    assert "Effort (hours) is not given" in said
    assert "unrelated" not in said

"""Curves, contrasts and slopes, against sums worked out by hand from the draws."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import statespace as ss
from statespace.models.abilities import ShowsEffects
from statespace.models.registry import BUILT_IN, create_model
from tests.evaluation.effects.given import (
    FORMULAS,
    assert_summarises,
    columns_of,
    scattered_fit,
    tables,
)

PATCHES, ROWS = tables()
LOG_AREA, RAIN = np.log(PATCHES["area"].to_numpy()), ROWS.groupby("year")["rain"].first().to_numpy()


def standard(values, fitted):
    return (np.asarray(values, float) - fitted.mean()) / fitted.std()


@pytest.fixture(scope="module")
def fit():
    return scattered_fit(ss.models.Occupancy(**FORMULAS))


def rows_of(found, term):
    return found[found["term"] == term]


def test_a_curve_has_the_others_at_their_means_and_references(fit):
    p, curve = columns_of(fit), rows_of(ss.effects(fit).table, "log(area)")
    assert curve["value"].iloc[[0, -1]].tolist() == [PATCHES.area.min(), PATCHES.area.max()]
    shift = p["extinction_on_log(area)"] * standard(np.log(curve["value"]), LOG_AREA)
    assert_summarises(curve, expit(logit(p["extinction"]) + shift))


def test_an_interaction_is_shown_by_level(fit):
    p, curves = columns_of(fit), rows_of(ss.effects(fit).table, "habitat:rain")
    assert curves["by"].unique().tolist() == [f"habitat = {h}" for h in ("fen", "heath", "wood")]
    wood = curves[curves["by"] == "habitat = wood"]
    slope = p["extinction_on_rain"] + p["extinction_on_habitat[wood]:rain"]
    shift = p["extinction_on_habitat[wood]"] + slope * standard(wood["value"], RAIN)
    assert_summarises(wood, expit(logit(p["extinction"]) + shift))


def test_numbers_interact_at_low_middling_and_high_values():
    fit = scattered_fit(ss.models.Occupancy(initial_covariates="~ area * height"))
    p, curves = columns_of(fit), rows_of(ss.effects(fit).table, "area:height")
    heights = np.quantile(PATCHES["height"], [0.1, 0.5, 0.9], method="nearest")
    for height, (_, curve) in zip(heights, curves.groupby("by", sort=False), strict=True):
        a = standard(curve["value"], PATCHES["area"].to_numpy())
        h = standard(height, PATCHES["height"].to_numpy())
        shift = p["initial_on_area"] * a + p["initial_on_height"] * h
        shift += p["initial_on_area:height"] * a * h
        assert_summarises(curve, expit(logit(p["initial_occupancy"]) + shift))


def test_a_polynomial_is_a_parabola_on_the_logit_scale(fit):
    p, curve = columns_of(fit), rows_of(ss.effects(fit).table, "poly(height,2)")
    powers = np.vander(PATCHES["height"], 3, increasing=True)
    triangle = np.linalg.qr(powers, mode="r")
    to_basis = np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None]) * len(powers) ** 0.5
    basis = np.vander(curve["value"], 3, increasing=True) @ to_basis
    shift = sum(p[f"colonisation_on_poly(height,2)[{k}]"] * basis[:, k] for k in (1, 2))
    assert_summarises(curve, expit(logit(p["colonisation"]) + shift))


def test_contrasts_are_differences_within_each_draw_at_the_values_asked_for(fit):
    found, p = ss.effects(fit, at={"Rain": 500}), columns_of(fit)
    wet = standard(500, RAIN)
    fen = logit(p["extinction"]) + p["extinction_on_rain"] * wet
    others = [
        fen + p[f"extinction_on_habitat[{h}]"] + p[f"extinction_on_habitat[{h}]:rain"] * wet
        for h in ("heath", "wood")
    ]
    contrasts = rows_of(found.contrasts, "habitat")
    assert contrasts[["from", "to"]].values.tolist() == [["fen", "heath"], ["fen", "wood"]]
    assert_summarises(contrasts, expit(np.hstack(others)) - expit(fen))
    assert "rain at 500" in found.held["extinction"]
    assert "geometric mean" in found.held["extinction"]


def test_each_group_of_a_random_effect_is_shown(fit):
    found = ss.effects(fit)
    levels = rows_of(found.table, "(1 | observer)")
    assert levels["level"].tolist() == ["Ann", "Bo", "Cy"]
    own = fit.draws()["detection_by_observer"].transpose("draw", ...).values
    assert_summarises(levels, expit(logit(columns_of(fit)["detection"]) + own))
    assert "the effect of observer at 0" in found.held["detection"]


def test_what_the_data_never_had_is_flagged():
    fit = scattered_fit(ss.models.Occupancy(extinction_covariates="~ habitat * height + rain"))
    curves = rows_of(ss.effects(fit).table, "habitat:height")
    for habitat, own in PATCHES.groupby("habitat")["height"]:
        curve = curves[curves["by"] == f"habitat = {habitat}"]
        assert (curve["extrapolated"] == ~curve["value"].between(own.min(), own.max())).all()
    alone, fen = rows_of(ss.effects(fit).table, "height"), curves["by"] == "habitat = fen"
    assert alone["extrapolated"].tolist() == curves["extrapolated"][fen].tolist()
    table = ss.effects(fit, at={"rain": 9000}).table
    assert (table["extrapolated"] == (table["term"] != "rain")).all()


def test_slopes_are_also_given_for_one_unit(fit):
    slopes, p = fit.slopes, columns_of(fit)
    per_unit = slopes.filter(like="per_unit").rename(columns=lambda name: name[9:])
    assert_summarises(
        per_unit.loc[["detection_on_wind", "extinction_on_log(area)"]],
        np.hstack([p["detection_on_wind"], p["extinction_on_log(area)"]])
        / [ROWS["wind"].std(ddof=0), LOG_AREA.std()],
    )
    assert not slopes.index.str.contains("poly").any()
    assert "logit per unit of wind" in repr(fit)


def test_the_incidence_model_gives_the_rates_that_its_likelihood_uses():
    options = {"extinction_covariates": "~ height + log(area)", "detection_covariates": "~ height"}
    fit = scattered_fit(ss.models.Incidence(**options, year_effects=()))
    predicted, design = ss.predict_rates(fit, PATCHES), fit.model.design(fit.data)
    p = columns_of(fit)
    rates = [
        fit.model.rates(design, {n: p[n][i, 0] for n in p}) for i in range(len(p["false_zero"]))
    ]
    for name in ("initial", "extinction", "detection"):
        own = np.array([getattr(each, name).reshape(len(PATCHES), -1)[:, 0] for each in rates])
        assert_summarises(predicted, own, name)


def test_a_multiple_is_one_at_the_reference_even_on_a_curve():
    fit = scattered_fit(ss.models.Incidence(colonisation_covariates="~ poly(height, 2)"))
    rates = ss.predict_rates(fit, pd.DataFrame({"height": [PATCHES["height"].mean(), 30]}))
    assert rates["colonisation_lower"][0] == pytest.approx(1)
    assert rates["colonisation_upper"][0] == pytest.approx(1)
    assert rates["colonisation"][1] != pytest.approx(1)


def test_abundance_gives_the_rates_that_its_filter_takes():
    options = {f"{rate}_covariates": ["height"] for rate in ("growth", "survival", "detection")}
    fit = scattered_fit(create_model("abundance", options | {"year_effects": []}))
    design = fit.model._design(fit.data, future=False)
    each = [design.inputs(v) for v in design.each_draw(fit.draws(), np.random.default_rng(0))]
    predicted = ss.predict_rates(fit, PATCHES)
    for name, place in (("growth", 0), ("capacity", 1), ("survival", 4)):
        assert_summarises(predicted, np.array([one.rates[place, 0] for one in each]), name)
    assert_summarises(predicted, np.array([one.detection[0, :, 0] for one in each]), "detection")


@pytest.mark.parametrize("kind", ["ibm", "spom"])
def test_the_life_cycle_gives_the_rates_that_drive_it(kind):
    options = {f"{rate}_covariates": ["rain"] for rate in ("survival", "laying")}
    options |= {"quality_covariates": "~ habitat + area", "detection_covariates": ["height"]}
    fit = scattered_fit(create_model(kind, options))
    # Without variation among patches and years, each is at what its covariates predict.
    draws = fit.draws().assign(winter_survival_sd=0 * fit.draws()["mortality"])
    draws["laying_time_sd"] = draws["winter_survival_sd"]
    each = list(fit.model.setting(fit.data).each_draw(draws, np.random.default_rng(0)))
    drivers = {name: np.array([one[name] for one in each]) for name in each[0]}
    by_year = ss.predict_rates(fit, pd.DataFrame({"rain": RAIN}))
    assert_summarises(by_year, drivers["winter_survival"], "survival")
    assert_summarises(by_year, np.exp(drivers["log_laying_time"]), "laying")

    by_patch, p = ss.predict_rates(fit, PATCHES), columns_of(fit)
    quality = p["quality_on_area"] * standard(PATCHES["area"], PATCHES["area"].to_numpy())
    quality += sum(
        p[f"quality_on_habitat[{h}]"] * (PATCHES["habitat"] == h).values for h in ("heath", "wood")
    )
    unexplained = p["capacity_quality_slope"] * (drivers["patch_quality"] - quality)
    assert_summarises(by_patch, np.exp(drivers["log_capacity"] - unexplained), "capacity")
    typical = logit(1 - p["false_zero"]) if kind == "spom" else 0
    assert_summarises(by_patch, expit(typical + drivers["detection"][..., 0]), "detection")


@pytest.mark.parametrize("pooling", ["pooled", "partial", "separate"])
def test_growth_is_a_multiple_and_separate_sites_have_their_own_curves(pooling):
    series = pd.DataFrame({"site": ["a"] * 6 + ["b"] * 6, "year": [*range(2001, 2007)] * 2})
    data = ss.read_series(series.assign(count=range(20, 32), rain=[*RAIN] * 2))
    fit = scattered_fit(ss.models.Ricker(covariates=["rain"], pooling=pooling), data)
    if pooling == "separate":
        fit.posterior["rain_effect"] = fit.posterior["rain_effect"] * [1, -2]
    slopes = fit.draws()["rain_effect"].transpose(..., "draw").values.reshape(-1, 200)
    curves = ss.effects(fit).table.groupby("by")
    for slope, (_, curve) in zip(slopes, curves, strict=True):
        assert_summarises(curve, np.exp(slope[:, None] * standard(curve["value"], RAIN)))
    np.testing.assert_allclose(fit.slopes["per_unit_mean"], slopes.mean(axis=1) / RAIN.std())


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_option_for_covariates_has_its_effects_shown(name):
    model = create_model(name)
    options = {option for option in model.options() if option.endswith("covariates")}
    if options and name != "maculinea":  # whose covariates enter equations of its own
        assert isinstance(model, ShowsEffects)
        # These two act only under another option.
        if "arrival_covariates" in options:
            model = create_model(name, {"drifting_quality": True, "arrival_covariates": ["rain"]})
        if "driver_covariates" in options:
            driven = model.growth.parameters[0].name
            model = create_model(name, {"driven": driven, "driver_covariates": ["rain"]})
        scales = model.natural_scales(ss.read_survey(PATCHES, ROWS))
        assert {scale.formula.rate.option for scale in scales} == options


@pytest.mark.parametrize(
    ("at", "message"),
    [
        ({"soil": 1}, "column 'soil'"),
        ({"habitat": "bog"}, "no level 'bog'"),
        ({"rain": "wet"}, "number"),
    ],
)
def test_a_value_that_cannot_be_held_is_refused(fit, at, message):
    with pytest.raises(ss.InputError, match=message):
        ss.effects(fit, at=at)


def test_a_fit_without_covariates_says_so():
    with pytest.raises(ss.InputError, match="has no covariates"):
        ss.effects(scattered_fit(ss.models.Occupancy()))

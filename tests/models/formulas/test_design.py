"""Design matrices, against matrices made by hand, R's printed values and other libraries."""

import json

import formulaic
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from statespace.models.future_covariates import ComingYears, years_ahead
from tests.models.formulas.toy import Toy, applied, survey


def z(values):
    return (values - values.mean()) / values.std()


def columns_of(predictor):
    return {name.partition("_on_")[2]: term.values for name, term in predictor.terms.items()}


def spans_alike(first, second):
    """Whether two matrices of full rank, each with an intercept, allow the same fits."""
    first, second = (np.column_stack([np.ones(len(m)), m]) for m in (first, second))
    ranks = map(np.linalg.matrix_rank, (first, second, np.column_stack([first, second])))
    return {*ranks, first.shape[1]} == {second.shape[1]}


def test_a_matrix_made_by_hand():
    data = survey()
    _, predictor = applied("~ habitat + log(area) + habitat:rain + height*rain - rain", data)
    habitat, rain = data["habitat"].values[:, None], z(data["rain"].values)[None]
    height = z(data["height"].values)[:, None]
    expected = {
        "habitat[meadow]": habitat == "meadow",
        "habitat[wood]": habitat == "wood",
        "log(area)": z(np.log(data["area"].values))[:, None],
        "height": height,
        **{f"habitat[{h}]:rain": (habitat == h) * rain for h in ("heath", "meadow", "wood")},
        "height:rain": height * rain,
    }
    assert list(columns_of(predictor)) == list(expected)
    for name, column in columns_of(predictor).items():
        assert column.shape == expected[name].shape
        np.testing.assert_allclose(column, expected[name])


def test_a_list_keeps_its_names_and_scales_and_takes_text_for_a_factor():
    data = survey()
    model, predictor = applied(["Area", "Host Plants", "HABITAT"], data)
    assert list(columns_of(predictor)) == [
        "area",
        "host_plants",
        "habitat[meadow]",
        "habitat[wood]",
    ]
    log_area, hosts = np.log(data["area"].values), data["host_plants"].values
    assert model.covariate_scales["area"] == (log_area.mean(), log_area.std())
    assert model.covariate_scales["host_plants"] == (hosts.mean(), hosts.std())
    same = applied("~ log(area) + host_plants + habitat", data)[1]
    np.testing.assert_array_equal(predictor.matrix(), same.matrix())


def test_area_in_a_formula_is_not_the_logarithm_that_a_list_means():
    data = survey()
    model = applied(["area"], data)[0]
    _, plain = applied("~ area", data, covariate_scales=model.covariate_scales)
    np.testing.assert_allclose(plain.matrix().ravel(), z(data["area"].values))


@pytest.mark.parametrize(
    ("formula", "values", "levels"),
    [
        ("~ kind", ["b", "C", "a"], "b C"),
        ("~ kind", ["hed", "äng", "skog"], "hed skog"),
        ("~ C(kind, 'c')", ["b", "C", "a"], "a b"),
        ("~ C(kind)", [10.0, 9.0, -1.5], "9 10"),
        ("~ factor(kind, 10)", [10.0, 9.0, -1.5], "-1.5 9"),
        ("~ C(kind)", ["1", "2", "3+"], "2 3+"),
    ],
)
def test_levels_and_their_reference(formula, values, levels):
    _, predictor = applied(formula, survey(kind=("patch", np.resize(values, 30))))
    assert list(columns_of(predictor)) == [f"kind[{level}]" for level in levels.split()]


def test_polynomials_are_those_of_r():
    _, predictor = applied("~ poly(year, 4)")
    contr_poly_5 = [
        [-0.6324555, -0.3162278, 0, 0.3162278, 0.6324555],
        [0.5345225, -0.2672612, -0.5345225, -0.2672612, 0.5345225],
        [-0.3162278, 0.6324555, 0, -0.6324555, 0.3162278],
        [0.1195229, -0.4780914, 0.7171372, -0.4780914, 0.1195229],
    ]
    np.testing.assert_allclose(predictor.matrix()[0].T / np.sqrt(5), contr_poly_5, atol=1e-7)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_splines_are_natural_with_knots_at_quantiles_and_straight_beyond(size):
    data = survey()
    model, predictor = applied(f"~ spline(height, {size})", data)
    fitted = predictor.matrix()[:, 0]
    np.testing.assert_allclose(fitted.T @ fitted / 30, np.eye(size), atol=1e-10)
    np.testing.assert_allclose(fitted.mean(axis=0), 0, atol=1e-10)

    knots, x = np.quantile(data["height"], np.linspace(0, 1, size + 1)), np.linspace(-10, 50, 61)
    basis = CubicSpline(knots, np.eye(size + 1)[:, 1:], bc_type="natural")
    inside = x.clip(knots[0], knots[-1])
    expected = basis(inside) + (x - inside)[:, None] * basis(inside, 1)
    assert spans_alike(
        model.predictors(survey(61, height=("patch", x)))["extinction"].matrix()[:, 0], expected
    )


VARIABLES = ["habitat", "grazing", "height", "host_plants", "poly(rain, 2)"]
TERMS = st.lists(st.sampled_from(VARIABLES), min_size=1, max_size=3, unique=True).map(":".join)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.lists(TERMS, min_size=1, max_size=4))
def test_any_terms_span_what_a_library_makes_of_the_flat_table(terms):
    data, formula = survey(patches=60), " + ".join(terms)
    _, predictor = applied(f"~ {formula}", data)
    flat = data[["habitat", "grazing", "height", "host_plants", "rain"]]
    flat = flat.to_dataframe(["patch", "year"]).astype({"habitat": object, "grazing": object})
    flat[["height", "host_plants"]] = flat[["height", "host_plants"]].apply(z)
    theirs = formulaic.model_matrix(formula, flat).to_numpy(float)[:, 1:]
    assert spans_alike(predictor.matrix((60, 5)).reshape(300, -1), theirs)


EVERYTHING = "~ grazing * poly(height, 2) + spline(host_plants, 3) + sqrt(rain) + (1 | habitat)"


def test_a_stored_model_codes_other_data_as_it_did_its_own():
    data = survey()
    model, predictor = applied(EVERYTHING, data)
    stored = Toy.from_options(json.loads(json.dumps(model.options())))
    few = data.isel(patch=[7, 4], year=[3])
    assert stored.adapted_to(few) == model
    np.testing.assert_allclose(
        stored.predictors(few)["extinction"].matrix(),
        predictor.matrix()[[7, 4], 3:4],
    )


def some_values(model, predictor):
    rng = np.random.default_rng(0)
    slopes = {each.name: rng.random() for each in model.parameters}
    return slopes | {n: rng.normal(size=len(ls)) for n, ls in predictor.labels.items()}


def test_every_way_to_the_linear_predictor_agrees():
    data = survey()
    data["habitat"][0] = ""
    model, predictor = applied(EVERYTHING, data)
    values = some_values(model, predictor)
    shift = predictor.shift(values)
    product = predictor.matrix() @ [values[name] for name in predictor.terms]
    for name, (_, _, index) in predictor.groups.items():
        product = product + np.where(index >= 0, values[name][index], 0)
    np.testing.assert_allclose(product, shift)
    np.testing.assert_allclose(predictor.take("patch", [3, 3]).shift(values), shift[[3, 3]])


def test_slopes_in_their_own_units_and_offsets():
    data = survey()
    model, _ = applied("~ height + offset(log(rain)) + poly(host_plants, 2)", data)
    formula = model.formulas["extinction"]
    values = model.values({"extinction_on_height": 0.7})
    other = {"height": [10, 11, 10], "rain": [1, 1, np.e], "host_plants": [5, 5, 5]}
    other = survey(3, **{name: ("patch", column) for name, column in other.items()})
    shift = model.predictors(other)["extinction"].shift(values).ravel()
    assert shift[1:] - shift[0] == pytest.approx([0.7 * formula.per_unit(formula.slopes[0]), 1])
    assert formula.per_unit(formula.slopes[-1]) is None
    assert model.resolved_priors()["extinction_on_offset(log(rain))"].fixed == 1


def test_fillers_at_visits_not_made_change_nothing():
    formula, data = "~ wind + spline(log(wind), 3) + observer + (1 | observer:year)", survey()
    made = data["seen"].notnull()
    results = []
    for number, text in [(np.nan, ""), (-999.0, "nobody")]:
        filled = data.assign(
            wind=data["wind"].where(made, number).assign_attrs(covariate=1),
            observer=data["observer"].where(made, text).assign_attrs(covariate=1),
        )
        model, predictor = applied(formula, filled, "detection")
        results.append((model, predictor.matrix().tolist(), model.formula_caveats(filled)))
    assert results[0] == results[1]
    assert model.covariate_scales["detection: wind"][0] == pytest.approx(
        data["wind"].values[made].mean()
    )


def test_a_yearly_rate_takes_the_mean_of_the_visits():
    data = survey()
    data["wind"][1::2, :, 2] = np.nan
    _, predictor = applied(["wind"], data)
    expected = z(np.nanmean(data["wind"], axis=2))
    np.testing.assert_allclose(predictor.matrix()[..., 0], expected)
    reversed_years = predictor.under({"wind": data["wind"].values[:, ::-1]})
    np.testing.assert_allclose(reversed_years.matrix()[..., 0], expected[:, ::-1])


def test_missing_text_has_the_mean_effect_of_the_levels():
    data = survey(habitat=("patch", np.array(["", *["heath"] * 9, *["wood"] * 20])))
    model, predictor = applied("~ habitat", data)
    assert predictor.matrix()[0, 0, 0] == pytest.approx(20 / 29)
    assert "habitat is missing in 1 of 30 patches" in model.formula_caveats(data)[0]


def test_groups_keep_their_fitted_effects_and_new_ones_get_fresh():
    model, _ = applied("~ (1 | habitat)")
    effects = np.tile([1.0, 2.0, 3.0], (4000, 1))
    draws = xr.Dataset(
        {
            "extinction_sd_habitat": ("draw", np.full(4000, 0.5)),
            "extinction_by_habitat": (("draw", "extinction_habitat"), effects),
        },
        {"extinction_habitat": ["heath", "meadow", "wood"]},
    )
    other = survey(5, habitat=("patch", np.array(["Wood", "bog", "bog", "", "heath"])))
    predictors = model.predictors(other)
    ((name, drawn),) = predictors.effects(draws, np.random.default_rng(0)).items()
    shifts = np.array([predictors["extinction"].shift({name: each}) for each in drawn])
    assert (shifts[:, [0, 3, 4], 0] == [3, 0, 1]).all()
    assert (shifts[:, 1] == shifts[:, 2]).all()
    assert shifts[:, 1].std() == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(2 * 4000))
    assert "1 level that the fit did not see (bog)" in " ".join(model.formula_caveats(other))


def test_a_coming_year_has_all_the_terms_of_one_past_year():
    data = survey()
    model = Toy(extinction_covariates=EVERYTHING, detection_covariates="~ observer * wind")
    model, ahead = model.adapted_to(data), years_ahead(data, 6)
    drawn = ComingYears(data, ahead, model.covariate_timings(data)).one(np.random.default_rng(0))
    past, coming = model.predictors(data), model.predictors(ahead, future=True).under(drawn)
    like = [data["rain"].values.tolist().index(rain) for rain in drawn["rain"][0]]
    assert len(set(like)) > 2
    for rate in ("extinction", "detection"):  # the even patches had every visit
        np.testing.assert_allclose(coming[rate].matrix()[::2], past[rate].matrix()[::2, like])


def test_a_gap_in_numbered_classes_makes_no_new_level_in_the_future():
    classes = np.random.default_rng(0).integers(1, 4, (30, 5)).astype(float)
    classes[:10, :4] = np.nan
    data = survey(burn=(("patch", "year"), classes))
    model, ahead = applied("~ C(burn)", data)[0], years_ahead(data, 9)
    drawn = ComingYears(data, ahead, ["burn"]).one(np.random.default_rng(0))
    matrix = model.predictors(ahead, future=True).under(drawn)["extinction"].matrix()
    assert np.isin(matrix[10:], [0, 1]).all()


def test_the_graph_gives_random_effects_their_normal_prior():
    import pymc as pm

    model, predictor = applied("~ habitat + (1 | grazing)", priors={"extinction_on_habitat": 0.5})
    with pm.Model() as graph:
        values = model.declare()
        values |= predictor.declare(values)
        shift = predictor.shift(values)
    names = ["extinction_sd_grazing", "extinction_by_grazing"]
    wanted = [shift, *(values[name] for name in names)]
    shifts, sd, effects = pm.draw(wanted, 1000, random_seed=1, mode="FAST_COMPILE")
    assert graph.coords["extinction_grazing"] == ("cattle", "none", "sheep")
    assert (effects / sd[:, None]).std() == pytest.approx(1, abs=4 / np.sqrt(2 * effects.size))
    np.testing.assert_allclose(shifts[0], predictor.shift(model.values() | {names[1]: effects[0]}))

"""Covariates that would mislead are refused or named, and priors find their slopes."""

import subprocess
import sys

import numpy as np
import pytest

from statespace.cli.request import assignments
from statespace.errors import InputError
from statespace.models.formulas import with_held_out_levels
from statespace.models.future_covariates import years_ahead
from statespace.models.future_table import with_future
from tests.models.formulas.toy import Toy, applied, survey

HEIGHT = survey()["height"].values


def with_x(values):
    return survey(x=("patch", np.resize(values, 30)))


@pytest.mark.parametrize(
    ("covariates", "x", "message"),
    [
        ("~ x", [0.1], "'x' does not vary"),
        ("~ x", ["wet", "Wet "], "'x' does not vary"),
        ("~ height + rain + x", 2 * HEIGHT + 1, "x is collinear with height:"),
        (["habitat", "x"], [0, 1, 1], r"x is collinear with habitat\[wood\]:"),
        ("~ height + poly(height, 2)", [0], r"poly\(height,2\)\[1\] is collinear with height"),
        ("~ rain + C(year)", [0], r"year\[2005\] is collinear with rain"),
        ("~ habitat * x", list("aaabbb"), None),
        ("~ habitat * x", list("aaabba"), r"habitat\[meadow\]:x\[b\] does not vary"),
        ("~ log(x)", [3, 0, 2], r"log\(x\) cannot be computed for 10 .* x is 0.*log\(x \+ 1\)"),
        ("~ sqrt(x)", [3, -999, 2], "x is -999"),
        ("~ log(habitat)", [0], "needs numbers, but habitat holds the text"),
        (["x"], ["1", "2", "3", "2o"], r"looks like a column of numbers.*'2o'.*C\(x\)"),
        ("~ x", ["5 m", "7 m"], "looks like a column of numbers"),
        ("~ x", ["wet", "dry", "#REF!"], "#REF!, which a spreadsheet writes"),
        ("~ x", [f"plot {i}" for i in range(28)], r"28 different values in 30 rows.*\(1 \| x\)"),
        ("~ poly(x, 3)", [1, 2, 3], "Lower the number to 2"),
        ("~ spline(x, 4)", [0] * 20 + list(range(10)), None),
        ("~ (1 | x)", ["Ann"], "needs several groups"),
        ("~ C(habitat, 'bog')", [0], "no level 'bog'.*heath, meadow, wood"),
        ("~ observer", [0], "differs between the visits"),
        ("~ hight", [0], "no covariate 'hight'. These data have: habitat, height"),
        ("habitat + height", [0], "A formula begins with a tilde"),
        (["~ habitat", "height"], [0], "a list of names, or one formula"),
    ],
)
def test_unusable_terms_are_named(covariates, x, message):
    if message is None:
        assert np.isfinite(applied(covariates, with_x(x))[1].matrix()).all()
        return
    with pytest.raises(InputError, match=message):
        applied(covariates, with_x(x))


@pytest.mark.parametrize(
    ("covariates", "x", "caveat"),
    [
        (["height", "x"], -HEIGHT, "x is collinear with height"),
        ("~ x + I(x^2)", 100 + HEIGHT, "For a curve, use poly()"),
        ("~ x", ["wet", "dry", "wet", "Wet "], "one level ('wet' and 'Wet')"),
        (["wind"], [0], "each year's mean of it acts on extinction"),
        ("~ C(x)", [1, 2] * 14 + [1.4, 2], "not whole numbers (1.4)"),
        ("~ x", ["wood", "heath"] * 14 + ["wod", "bog"], "'wod' only once"),
        ("~ height:rain", [0], "no effect at the mean of height and rain"),
        ("~ poly(x, 2)", [1, 2, 3, np.nan, 5], "missing in 6 of 30 patches, where the mean of its"),
    ],
)
def test_doubtful_terms_get_one_caveat(covariates, x, caveat):
    (said,) = applied(covariates, with_x(x))[0].formula_caveats(with_x(x))
    assert caveat in said


def test_sound_terms_get_none():
    model, _ = applied("~ habitat + log(area) + habitat:rain + spline(height, 3) + (1 | patch)")
    assert model.formula_caveats(survey()) == []


def test_values_beyond_the_fitted_ones():
    model, _ = applied("~ habitat + spline(height, 3)")
    (said,) = model.formula_caveats(survey(height=("patch", 2 * HEIGHT)))
    assert "spline(height,3) is extrapolated" in said
    with pytest.raises(InputError, match=r"level 'bog', which the fit did not see.*\(1 \| habitat"):
        model.predictors(survey(habitat=("patch", np.resize(["wood", "bog"], 30))))
    with pytest.raises(InputError, match="none for 2006"):
        applied("~ C(year)")[0].predictors(years_ahead(survey(), 2), future=True)


def test_futures_say_what_goes_beyond_the_fit():
    model = Toy(extinction_covariates="~ poly(year, 2)", detection_covariates="~ (1 | year)")
    _, said = with_future(model.adapted_to(survey()), survey(), years_ahead(survey(), 3), None)
    assert "year (2005 to 2007) goes beyond what was fitted (2001 to 2005)" in said[-2]
    assert "3 levels that the fit did not see (2006, 2007, 2008)" in said[-1]


def test_a_level_that_only_held_out_data_have_gets_a_slope_and_the_reference_stays():
    data = with_x(["wet", "dry"] * 14 + ["bog"] * 2)
    training = data.isel(patch=slice(28))
    asked = Toy(extinction_covariates="~ X * height", priors={"extinction_on_x[bog]": 2})
    model, unseen = with_held_out_levels(asked, training, data)
    assert unseen == ["extinction_on_x[bog]", "extinction_on_x[bog]:height"]
    model = model.adapted_to(training)
    assert model.covariate_scales["height"][0] == HEIGHT[:28].mean()
    shift = model.predictors(data)["extinction"].shift(model.values({"extinction_on_x[wet]": 1}))
    assert shift[-4:, 0].tolist() == [1, 0, 2, 2]
    assert with_held_out_levels(asked, data, data) == (asked, [])


def test_priors_are_given_before_the_levels_are_known():
    priors = assignments(
        ["extinction_on_X[>=5]=Normal(mu=1, sigma=2)", "extinction_on_habitat=Normal(0, 3)"], ""
    )
    priors |= {"extinction_on_habitat[Wood]": 0.5, "extinction_on_I(height / rain)": 0}
    formula = "~ C(x) + habitat + I(height/rain)"
    model, _ = applied(formula, with_x(["<5", ">=5"]), priors=priors)
    assert {name: str(prior) for name, prior in model.resolved_priors().items()} == {
        "extinction_on_x[>=5]": "Normal(1, 2)",
        "extinction_on_habitat[meadow]": "Normal(0, 3)",
        "extinction_on_habitat[wood]": "Fixed(0.5)",
        "extinction_on_I(height÷rain)": "Fixed(0)",
    }


@pytest.mark.parametrize(
    "name", ["habitat[heath]", "habitat[bog]", "height[wood]", "x[-1]", "rain"]
)
def test_a_prior_for_no_slope_is_refused(name):
    with pytest.raises(InputError, match="not a parameter"):
        applied("~ habitat + height + C(x)", with_x([-1, 1]), priors={f"extinction_on_{name}": 0})


def test_edited_codings_are_refused_and_spare_ones_named():
    model, _ = applied("~ spline(height, 3) + habitat + (1 | patch)")
    assert model.idle_options(survey()) == {}
    kept = dict(model.covariate_scales)
    other = Toy(extinction_covariates="~ spline(height, 3) + (1 | patch)", covariate_scales=kept)
    assert "extinction: habitat" in other.idle_options(survey())["covariate_scales"]
    kept["extinction: spline(height,3)"] = {"knots": [1, 2]}
    with pytest.raises(InputError, match="not as a fit stores it"):
        Toy(extinction_covariates=model.extinction_covariates, covariate_scales=kept)


def test_simple_formulas_do_not_import_the_library():
    code = (
        "import sys; from tests.models.formulas.toy import applied;"
        "applied('~ habitat + log(area) * rain + (1 | patch)');"
        "sys.exit('formulaic' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

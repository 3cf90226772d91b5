"""The Methods paragraph tells apart any two models that differ, and holds no flags."""

import pytest

import statespace as ss
from statespace.models.registry import BUILT_IN, create_model
from statespace.report.methods import approximation_in_words, model_in_words
from tests.models.test_every_input_matters import OTHER_VALUES, PAIRS, REFUSED, REPORTED
from tests.models.varied_studies import STUDIES

#: What a fit takes from its data, and what only says how to read them.
NOT_CHOICES = {"covariate_scales", "count_scales", "distance_scale", "count_scale", "surveys"}
NOT_CHOICES |= {"typical_count", "patch_spacing", "district_centres", "trend_origin"}
NOT_CHOICES |= {"ids_within_sex", "priors", "joint_prior", *REPORTED}


def read(name, study):
    model = create_model(name, STUDIES[study].options)
    return model, model.read({key: ss.Source(t) for key, t in STUDIES[study].tables.items()})


def first_study(name):
    return next(study for own, study in PAIRS if own == name and (own, study) not in REFUSED)


@pytest.mark.parametrize("name", BUILT_IN)
def test_every_option_that_is_used_changes_the_paragraph(name):
    model, data = read(name, first_study(name))
    usual, tried = model_in_words(model, data), 0
    for option in model.options().keys() - NOT_CHOICES:
        try:
            other = create_model(name, model.options() | {option: OTHER_VALUES[option][0]})
            if other == model or option in other.idle_options(data):
                continue
        except ss.InputError:  # it needs another option, or other data
            continue
        assert model_in_words(other, data) != usual, option
        tried += 1
    assert tried
    for method in model.methods:
        approximation = approximation_in_words(method)
        assert bool(approximation) == bool(method.approximation)
        assert " --" not in f"{usual} {method.description} {approximation}"


def test_a_series_names_its_covariates_its_counts_and_the_priors_that_were_set():
    data = ss.read_series(ss.bundled_path("data/density/simulated-counts.csv"))
    data["frost"] = data["count"].copy(data=data["count"].values % 7).assign_attrs(covariate=1)
    priors = {"process_sd": 0.1, "capacity": "LogNormal(5, 1)"}
    model = ss.models.Gompertz(covariates="~ frost", priors=priors).adapted_to(data)
    said = model_in_words(model, data)
    assert "Yearly growth varies with frost." in said
    assert "negative binomial" in said
    assert "process_sd was fixed at 0.1; capacity had the prior LogNormal(5, 1)." in said
    assert "Further settings" not in said

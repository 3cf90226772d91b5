"""The four patch models treat covariates alike."""

import numpy as np
import pytest

import statespace as ss
from tests.models.metapopulation import tiny

# Each model, with its options for a covariate by patch and for one by year.
OPTIONS = {
    "ibm": ("quality_covariates", "survival_covariates"),
    "spom": ("quality_covariates", "laying_covariates"),
    "incidence": ("extinction_covariates", "colonisation_covariates"),
    "occupancy": ("extinction_covariates", "colonisation_covariates"),
}


def model_of(name, by_patch="hosts", by_year="rain"):
    return ss.models.create_model(
        name, dict(zip(OPTIONS[name], [[by_patch], [by_year]], strict=True))
    )


@pytest.fixture
def data():
    mark = {"covariate": 1}
    return tiny.design(3, 4).assign(
        hosts=("patch", [1, np.nan, 3], mark),
        flat=("patch", [0.1] * 3, mark),
        rain=("year", [10, np.nan, np.nan, 30], mark),
    )


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize(
    ("column", "message"), [("flat", "'flat' does not vary"), ("snow", "no covariate 'snow'")]
)
def test_useless_covariates_are_refused(name, column, message, data):
    with pytest.raises(ss.InputError, match=message):
        model_of(name, by_patch=column).adapted_to(data)


@pytest.mark.parametrize("name", OPTIONS)
def test_scales_are_those_of_the_fitted_data(name, data):
    model = model_of(name).adapted_to(data)
    assert model.covariate_scales == {"hosts": (2, 1), "rain": (20, 10)}
    assert model.adapted_to(data.isel(patch=[0], year=[0])) == model


@pytest.mark.parametrize("name", OPTIONS)
def test_the_report_says_what_was_filled_in(name, data):
    caveats = " ".join(model_of(name).caveats(data))
    assert "hosts is missing in 1 of 3 patches" in caveats
    changes_alone = name in ("incidence", "occupancy")  # and none is seen after the last year
    assert f"rain is missing in 2 of {3 if changes_alone else 4} years" in caveats
    assert "rain is unknown beyond the data" in caveats
    assert "hosts is unknown" not in caveats


@pytest.mark.parametrize("name", ["ibm", "spom", "incidence"])
def test_a_scenario_says_what_was_filled_in(name, data):
    model = model_of(name).adapted_to(data)
    caveats = " ".join(model.plan_caveats(data.reindex(year=[2003, 2004]), []))
    assert "hosts is missing in 1 of 3 patches" in caveats

"""Reading counts, and what a posterior implies."""

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.io.tables import Source
from statespace.models import DensityIndependent, Ricker, density
from tests.models.density.oracles import series, stand_in


def test_gaps_are_not_zeros_and_breaks_cut_stretches():
    data = ss.read_series(pd.DataFrame({"year": [1990, 1992, 1995, 1996], "count": [3, 0, 8, 9]}))
    np.testing.assert_array_equal(data["count"][0], [3, np.nan, 0, np.nan, np.nan, 8, 9])
    assert list(Ricker().stretches(data).bounds) == [0, 7]
    assert list(Ricker(breaks=[1994]).stretches(data).year) == [0, 1, 2, 5, 6]


def test_an_index_with_zeros_is_lognormal_with_a_detection_limit():
    data = series([0.4, 0, 2.5, 1.1])
    assert Ricker().adapted_to(data).observation == "lognormal"
    assert Ricker().stretches(data).limit == 0.2


@pytest.mark.parametrize(
    ("options", "counts", "message"),
    [
        ({"observation": "poisson"}, [1.5, 2, 3], "whole counts"),
        ({}, [0, 0, 0], "Every count is zero"),
        ({}, [4], "counted twice"),
        ({}, [4, -1, 3], "row"),
        ({"covariates": "rain"}, [4, 5, 6], "no covariate"),
        ({"pooling": "some"}, [4, 5, 6], "pooling must be one of"),
    ],
)
def test_unsuitable_input_is_refused(options, counts, message):
    with pytest.raises(ss.InputError, match=message):
        Ricker(**options).adapted_to(series(counts))


def test_appending_keeps_the_scaling_of_covariates():
    data = series([5, 6, 7], rain=[1.0, 2.0, 3.0])
    later = Source(pd.DataFrame({"year": [2004], "count": [9], "rain": [50.0]}))
    joined = Ricker().append(data, later)
    np.testing.assert_array_equal(joined["count"][0], [5, 6, 7, np.nan, 9])
    assert joined.rain.attrs["centre"] == 2


def test_regime_probabilities_count_the_draws():
    noise = {"process_sd": [0.3] * 4, "observation_sd": [0.2] * 4}
    rates = [0.5, 1.5, 2.2, 3]
    fit = stand_in(Ricker(), series([5, 6]), intrinsic_rate=rates, capacity=[9.0] * 4, **noise)
    shares = density.regime_probabilities(fit).iloc[0]
    assert (shares.stable, shares.cyclic, shares.chaotic) == (0.5, 0.25, 0.25)


def test_quasi_extinction_of_a_random_walk():
    model = DensityIndependent(observation="lognormal", pooling="pooled")
    values = {"intrinsic_rate": [0.0], "process_sd": [0.5], "observation_sd": [1e-3]}
    risk = density.quasi_extinction(stand_in(model, series([90, 100]), **values), 100, 3, seed=1)
    # Sparre Andersen: a symmetric walk stays above its start with probability 1/2, 3/8, 5/16.
    np.testing.assert_allclose(1 - risk[0], [1 / 2, 3 / 8, 5 / 16], atol=4 * 0.5 / 2000**0.5)


def test_field_files_are_read_as_published(field_data):
    for name, shape in (
        ("great-tit", (1, 27)),
        ("large-blue", (1, 25)),
        ("uk-fritillaries", (23, 12)),
    ):
        assert ss.read_model_file(name, data=field_data).read()["count"].shape == shape

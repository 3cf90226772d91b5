import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import statespace as ss
from tests.models.metapopulation.tiny import design
from tests.toy_patches import toy_survey


def test_two_patches_and_a_lone_one():
    data = design(3, 1).assign(network=("patch", ["a", "a", "b"]))
    table, hectares = ss.metapopulation_capacity(data), np.pi * np.array([30, 18]) ** 2 / 1e4
    pair = np.exp(-0.25) * np.sqrt(hectares.prod())
    np.testing.assert_allclose(table.capacity, [pair, pair, 0])
    np.testing.assert_allclose(table.share, [0.5, 0.5, np.nan])


@given(st.integers(0, 1000), st.floats(300, 3000))
def test_capacity_is_the_threshold_of_the_levins_model_on_those_patches(seed, distance):
    data = toy_survey(patches=8, years=1, networks=1, seed=seed)
    capacity = ss.metapopulation_capacity(data, distance, 0.7).capacity.iloc[0]
    area, place = data.area.values / 1e4, data.x.values + 1j * data.y.values
    kernel = np.exp(-abs(place[:, None] - place) / distance) - np.eye(8)
    for ratio in (0.9, 1.1):  # extinction ∝ 1 / A^0.4 and emigration ∝ A, at equilibrium
        p = np.ones(8)
        for _ in range(400):
            colonisation = kernel @ (area * p)
            p = colonisation / (colonisation + ratio * capacity / area**0.4)
        assert (p.max() > 1e-3) == (ratio < 1)


def test_a_share_is_the_elasticity_of_capacity_to_the_patchs_area():
    data = design(6, 1)
    before = ss.metapopulation_capacity(data)
    for patch in data.patch.values:
        larger = data.assign(area=data.area * (1 + 1e-6 * (data.patch == patch)))
        gain = ss.metapopulation_capacity(larger).capacity[patch] / before.capacity[patch] - 1
        assert gain / 1e-6 == pytest.approx(before.share[patch], rel=1e-3)


def test_bad_input_is_refused():
    with pytest.raises(ss.InputError, match="x, y and area"):
        ss.metapopulation_capacity(design(3, 1).drop_vars("x"))
    with pytest.raises(ss.InputError, match="above 0"):
        ss.metapopulation_capacity(design(3, 1), 0)

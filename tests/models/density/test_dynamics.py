"""Growth functions and their analysis, against closed forms and Mouquet et al. (2005)."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from statespace import InputError
from statespace.models import Maculinea, Ricker
from statespace.models.density import analysis
from statespace.models.density import growth as g
from statespace.models.density.maculinea import maculinea, thresholds

N = np.array([0.0, 1.0, 40.0, 700.0])


@given(st.floats(0.01, 4), st.floats(1, 1e6))
@pytest.mark.parametrize("form", [g.ricker, g.beverton_holt, g.skellam, g.hassell, g.bellows])
def test_parameters_mean_the_same_in_every_form(form, r, k):
    assert form(k, intrinsic_rate=r, capacity=k) == pytest.approx(k)
    assert form(1e-9, intrinsic_rate=r, capacity=k) == pytest.approx(1e-9 * np.exp(r))
    assert form(0.0, intrinsic_rate=r, capacity=k) == 0


def test_forms_nest():
    np.testing.assert_allclose(g.hassell(N, compensation=1), g.beverton_holt(N))
    np.testing.assert_allclose(g.hassell(N, compensation=1e7), g.ricker(N), rtol=1e-5)
    np.testing.assert_allclose(g.bellows(N, compensation=1), g.ricker(N))


def test_stages_run_in_order_and_keep_their_parameters_apart():
    both = g.in_sequence(larval=g.beverton_holt, adult=g.ricker)
    expected = g.ricker(g.beverton_holt(N, capacity=30), capacity=500)
    np.testing.assert_allclose(both(N, larval_capacity=30, adult_capacity=500), expected)
    with pytest.raises(InputError, match="different names"):
        g.in_sequence(g.beverton_holt, g.ricker)


def test_ricker_route_to_chaos():
    # Period doubling at r = 2, 2.526 and 2.656; chaos from 2.692.
    found = analysis.scan(g.ricker, intrinsic_rate=[0.001, 1.99, 2.01, 2.55, 2.67, 3.0])
    assert list(found.regime.values) == ["stable"] * 2 + ["cyclic"] * 3 + ["chaotic"]
    np.testing.assert_array_equal(found.period, [1, 1, 2, 4, 8, np.nan])
    assert found.lyapunov[1] == pytest.approx(np.log(0.99))


def test_lyapunov_exponent_of_the_logistic_map_is_log_two():
    @g.growth_function(rate="Uniform(1, 4)")
    def logistic(n, rate=3.9999999):
        return rate * n * (1 - n)

    assert analysis.attractor(logistic).lyapunov == pytest.approx(np.log(2), abs=0.01)


def test_regime_map_has_hassells_stability_boundary():
    rates, shapes = np.linspace(0.5, 5, 12), np.linspace(1, 9, 10)
    found = analysis.scan(g.hassell, intrinsic_rate=rates, compensation=shapes)
    stable = shapes * (1 - np.exp(-rates[:, None] / shapes)) < 2
    np.testing.assert_array_equal(found.regime == "stable", stable)


def test_allee_threshold_divides_the_fates():
    table = analysis.equilibria(g.allee)
    assert list(table.stable) == [True, False, True]
    starts = table.population[1] * np.array([0.99, 1.01])
    ends = analysis.trajectory(g.allee, start=starts, steps=300)[-1]
    np.testing.assert_allclose(ends, [0, table.population[2]], atol=1e-6)


def test_sensitivities_of_ricker():
    table = analysis.sensitivities(g.ricker)
    np.testing.assert_allclose(table.elasticity, [0, 1], atol=1e-6)
    np.testing.assert_allclose(table.slope_sensitivity, [-1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("settings", "low", "high"),
    [
        ({"plants": 3000}, 939.9, 939.9),
        ({"plants": 1000}, 1017.4, 1017.4),
        ({"scenario": 2, "plants": 3000}, 86.6, 1433.1),
        ({"scenario": 2, "plants": 1000}, 657.3, 657.3),
        ({"fecundity": 10, "aggregation": 2}, 1069.4, 1069.4),
        ({"fecundity": 28, "aggregation": 10}, 977.6, 977.6),
        ({"fecundity": 40, "aggregation": 15}, 363.1, 1441.3),
    ],
)
def test_maculinea_attractors(settings, low, high):
    found = Maculinea().analyse(settings)
    assert (found["attractor_min"], found["attractor_max"]) == pytest.approx((low, high), abs=0.05)
    assert found["lyapunov"] < 0


def test_maculinea_chaos_and_monotonic_limit():
    chaos = Maculinea().analyse({"fecundity": 500, "aggregation": 150})
    assert (chaos["regime"], chaos["period"]) == ("chaotic", None)
    json.dumps(chaos, allow_nan=False)
    limits = [Maculinea().analyse({"scenario": s})["nests_per_plant_for_monotonic"] for s in (1, 2)]
    assert limits == pytest.approx([184.2, 215.6], abs=0.05)
    assert thresholds({"plants": 54})["monotonic"]
    assert not thresholds({"plants": 55})["monotonic"]
    assert not analysis.equilibria(maculinea, {"plants": 54}).oscillate.any()


@pytest.mark.parametrize("name", ["fecundity", "ant_nests"])
def test_maculinea_persists_just_above_its_minimum(name):
    least = thresholds()[f"minimum_{name}"]
    assert analysis.growth_when_rare(maculinea, {name: least}) == pytest.approx(1)
    found = analysis.scan(maculinea, **{name: [0.99 * least, 1.01 * least]})
    assert list(found.regime.values) == ["extinct", "stable"]


def test_immigration_and_forcing():
    assert maculinea(N, immigration=50) == pytest.approx(maculinea(N) + 50)
    swing = analysis.periodic(3500, 20, 11)
    assert swing[[0, 5, 10]] == pytest.approx([3500, 1750, 0])
    path = analysis.trajectory(maculinea, start=900, steps=11, forcing={"plants": swing})
    assert path[6] == pytest.approx(maculinea(path[5], plants=1750))
    assert path[11] == 0


@pytest.mark.parametrize(
    ("model", "settings"),
    [(Maculinea, {"aggregation": 1}), (Maculinea, {"plant": 1}), (Ricker, {"capacity": "many"})],
)
def test_bad_settings_are_refused(model, settings):
    with pytest.raises(InputError):
        model().analyse(settings)

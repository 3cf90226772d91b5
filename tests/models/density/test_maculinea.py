"""The large blue's model, against Mouquet et al. (2005)."""

import json

import numpy as np
import pytest

from statespace import InputError
from statespace.models import Maculinea, Ricker
from statespace.models.density import analysis
from statespace.models.density.maculinea import SCENARIOS, maculinea, thresholds
from statespace.models.growth.forcing import Forcing

N = np.array([0.0, 1.0, 40.0, 700.0])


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


@pytest.mark.parametrize(
    ("fecundity", "aggregation", "regime", "approach"),
    [
        (10, 2, "stable", "monotonic"),
        (28, 10, "stable", "damped"),
        (40, 15, "cyclic", None),
        (500, 150, "chaotic", None),
    ],
)
def test_the_four_dynamics_of_fig_3(fecundity, aggregation, regime, approach):
    found = Maculinea().analyse({"fecundity": fecundity, "aggregation": aggregation})
    assert (found["regime"], found["approach"]) == (regime, approach)


def test_the_ends_of_fig_7_s_growth_rate():
    names = ("egg_survival", "larval_survival", "adoption_survival", "search_area", "plants")
    low = dict(zip(names, (0.5, 0.2, 0.4, 1e-4, 25), strict=True), fecundity=5)
    high = dict(zip(names, (1, 1, 1, 1e-3, 25_000), strict=True), fecundity=100)
    assert thresholds(low)["caterpillar_growth"] == pytest.approx(0.126, abs=5e-4)
    assert thresholds(high)["caterpillar_growth"] == pytest.approx(99.98, abs=5e-3)


def test_the_shapes_of_figs_4_to_6():
    def is_humped(found):
        return 0 < found.equilibrium.values.argmax() < found.equilibrium.size - 1

    for name, low, high in (
        ("fecundity", 3, 100),
        ("plants", 50, 1e4),
        ("search_area", 2e-5, 1e-3),
    ):
        assert is_humped(analysis.scan(maculinea, **{name: np.geomspace(low, high, 30)}))
    nests = np.geomspace(300, 1e5, 30)
    assert (np.diff(analysis.scan(maculinea, ant_nests=nests).equilibrium) > 0).all()
    regimes = analysis.scan(maculinea, SCENARIOS[2], ant_nests=[200, 1e4, 1e5]).regime
    assert list(regimes.values) == ["stable", "cyclic", "stable"]  # Fig. 6c

    shapes = analysis.scan(maculinea, SCENARIOS[2], aggregation=[1.2, 1.7, 2.5, 6])
    assert list(shapes.regime.values) == ["stable"] * 3 + ["cyclic"]  # Fig. 6a
    assert is_humped(shapes.isel(aggregation=slice(3)))


def test_cycles_take_more_of_fig_8_the_nearer_the_scenario_is_to_2():
    grids = {"plants": np.geomspace(100, 1e5, 8), "ant_nests": np.geomspace(300, 1e5, 8)}
    between = {"fecundity": 60, "aggregation": 3, "larval_survival": 0.8}
    first, middle, second = (
        int((analysis.scan(maculinea, values, **grids).regime != "stable").sum())
        for values in (SCENARIOS[1], between, SCENARIOS[2])
    )
    assert first == 0 < middle < second
    assert Maculinea().analyse({})["approach"] == "damped"


def test_fig_10_s_recovery_takes_four_or_five_years_but_for_plants():
    def years_low(name):
        path = Forcing(name, 20, 0.001).path(maculinea, maculinea.values())
        return (path["population"][:20] < 10).sum()

    assert {years_low("fecundity"), years_low("larval_survival")} <= {4, 5}
    assert years_low("plants") == 0


def test_immigration_reverses_the_doubling_of_periods_in_fig_12():
    grids = {"immigration": [0, 10, 50, 350], "aggregation": [6, 15, 30]}
    found = analysis.scan(maculinea, SCENARIOS[2], **grids)
    assert found.regime[0, -1] == "chaotic"
    assert found.period[1:].max("aggregation").values.tolist() == [4, 2, 1]
    assert (found.minimum.min("aggregation") < 100).values.tolist() == [True, True, True, False]

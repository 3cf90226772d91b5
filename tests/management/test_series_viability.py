"""Futures of yearly counts, against closed forms and recursions written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.models import DensityIndependent, Gompertz, Maculinea, Ricker
from statespace.models.density import StateSpaceModel, declare_parameters
from tests.cli.running import DONE, REFUSED, run, saved
from tests.known_fits import known_fit
from tests.models.density.oracles import series

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ModelWarning")
EXACT = {"process_sd": 1e-7, "observation_sd": 1e-6}
EVERY = {"years_from_now": "every"}


@pytest.fixture(autouse=True)
def _unchecked(request, monkeypatch):
    """The check of the residuals takes longer than the futures, and has its own tests."""
    if not request.node.get_closest_marker("slow"):
        monkeypatch.setattr("statespace.management.series_viability.model_warnings", lambda _: [])


def steady(model, level=100.0, **values):
    """A fit that knows the last population to be `level`, whatever the growth before it."""
    model = model(observation="lognormal", breaks=(2002,))
    return known_fit(model, series([level] * 3), **EXACT | values)


def paths(fit, steps, *scenarios, **settings):
    named = [{"name": str(number), **each} for number, each in enumerate(scenarios)]
    result = ss.series_viability(fit, steps, scenarios=named, draws=2, seed=1, **settings)
    return result.abundance.isel(draw=0).squeeze().values


def two_sites(**options):
    rows = [(site, year, n) for site, n in (("A", 100.5), ("B", 20.5)) for year in (2001, 2002)]
    data = ss.read_series(pd.DataFrame(rows, columns=["site", "year", "count"]))
    model = DensityIndependent(pooling="pooled", **options)
    return known_fit(model, data, intrinsic_rate=0, **EXACT)


def test_the_risk_of_a_random_walk_is_its_first_passage_probability():
    fit = steady(DensityIndependent, intrinsic_rate=-0.1, process_sd=0.4)
    cull = {"name": "cull", "removal": {"share": 0.2, **EVERY}}
    result = ss.series_viability(fit, 3, threshold=50, scenarios=cull, draws=1500, seed=1)
    t, last = np.arange(1, 4), result.risk.isel(site=0, year=-1)
    for name, drift in (("baseline", -0.1), ("cull", -0.1 + np.log(0.8))):
        walk = stats.multivariate_normal(-drift * t, 0.16 * np.minimum.outer(t, t))
        at_end = stats.norm.cdf(np.log(0.5), 3 * drift, 0.4 * np.sqrt(3))
        found = last.sel(scenario=name)
        for measure, exact in (
            ("p_ever_below", 1 - walk.cdf([np.log(2)] * 3)),
            ("p_below", at_end),
        ):
            assert abs(found[measure] - exact) < 4 * found[f"{measure}_se"]
    baseline, culled = result.abundance.isel(year=-1)
    assert culled.values == pytest.approx(0.8**3 * baseline.values)  # the same years


def test_releases_and_removals_follow_the_count_and_precede_growth():
    fit = steady(DensityIndependent, intrinsic_rate=np.log(2))
    found = paths(
        fit,
        3,
        {"release": {"animals": 10}},
        {
            "removal": [
                {"animals": 30, "years_from_now": 0},
                {"share": 0.5, "years_from_now": [0, 2]},
            ]
        },
        {"removal": {"animals": 500, "years_from_now": 0}, "release": {"animals": 5}},
    )
    expected = [[100, 200, 400, 800], [100, 200, 420, 840], [100, 40, 80, 80], [100, 0, 10, 20]]
    assert found == pytest.approx(np.array(expected), rel=1e-4)


def test_a_scenario_s_removals_act_as_fitted_ones_do_under_lags():
    data = series([90.5, 120.5, 100.5], taken=[1.0, 0.0, 0.0])
    fit = known_fit(
        Gompertz(lags=2, removals="taken"), data, lag_2_effect=-0.4, capacity=100, **EXACT
    )
    planned = pd.DataFrame({"year": [2003, 2004, 2005], "taken": [25.0, 0, 0]})
    scenario = paths(fit, 4, {"removal": {"animals": 25, "years_from_now": 1}})
    assert scenario[1] == pytest.approx(paths(fit, 4, future=planned), rel=1e-4)
    assert scenario[1, 2] < 0.9 * scenario[0, 2]
    restocked = {"removal": {"share": 1, "years_from_now": 0}, "release": {"animals": 9}}
    assert paths(fit, 4, restocked)[1, 1:3] == pytest.approx([0, 30], rel=1e-4)  # √(9 K)


def test_fewer_plants_calm_the_large_blue_as_in_the_paper():
    scenario_2 = {"fecundity": 75, "larval_survival": 1, "aggregation": 6, "plants": 3000}
    fit = steady(Maculinea, 1433.1, area=1, **scenario_2)
    ways = (1000, {"factor": 1 / 3}, {"shift": -2000})
    late = paths(fit, 80, *({"parameters": {"plants": way}} for way in ways))[:, -2:]
    assert sorted(late[0]) == pytest.approx([86.6, 1433.1], abs=0.1)
    assert late[1:] == pytest.approx(657.3, abs=0.1)


def test_a_shifted_driver_acts_from_the_first_year_that_the_scenario_can_change():
    data = series([80.5, 80.5, 80.5, np.nan], rain=[1.0, 3.0, 1.0, 3.0])
    model = Gompertz(driven="capacity", driver_covariates=["rain"])
    fit = known_fit(model, data, regulation=1, capacity=100, capacity_on_rain=0.5, **EXACT)
    baseline, wetter = paths(fit, 5, {"covariates": {"Rain": 2}})
    assert baseline[0] == pytest.approx(100 * np.exp(0.5), rel=1e-4)
    assert wetter / baseline == pytest.approx([1, *[np.e] * 5], rel=1e-4)


def test_a_drifting_capacity_is_changed_from_where_it_is_now():
    data = series(1000.5 * np.exp(-0.1 * np.arange(-5, 6)))
    fit = known_fit(Gompertz(trend=True), data, regulation=1, capacity=1000.5, trend=-0.1, **EXACT)
    changes = ({"trend": 0}, {"trend": {"factor": 2}}, {"capacity": 500})
    found = paths(fit, 3, *({"parameters": change} for change in changes))[:, 1:]
    now, fall = 1000.5 * np.exp(-0.5), np.exp(-0.1 * np.arange(1, 4))
    expected = np.array([now * fall, [now] * 3, now * fall**2, 500 * fall])
    assert found == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ss.InputError, match="only where it moves a capacity"):
        paths(known_fit(Maculinea(trend=True), data), 3, {"parameters": {"trend": 0}})


def test_a_threshold_in_the_wrong_unit_is_warned_of():
    data = series([200.5] * 3, metres=[2000.0] * 3)
    fit = known_fit(Gompertz(effort="metres"), data, capacity=200.5 / 2000, **EXACT)
    (warning,) = ss.series_viability(fit, 2, threshold=50, draws=2).warnings
    assert "already, at about 0.1" in warning
    assert "one unit of effort (metres)" in warning
    assert not ss.series_viability(fit, 2, threshold=0.025, draws=2).warnings


def test_sites_have_their_own_thresholds_and_changes():
    halve = {"name": "halve", "parameters": {"intrinsic_rate": {"value": -0.7, "sites": "B"}}}
    result = ss.series_viability(two_sites(), 2, threshold="30%", scenarios=halve, draws=2, seed=1)
    risk = result.risk.sel(scenario="halve")
    assert risk["threshold"].values[:2] == pytest.approx([30.15, 6.15])
    assert risk["p_ever_below"].values.tolist() == [[0, 0, 0], [0, 0, 1], [0, 0, 0]]
    total = risk["abundance_median"].sel(site="all sites", year=2004)
    assert total == pytest.approx(100.5 + 20.5 * np.exp(-1.4), rel=1e-4)
    result = ss.series_viability(two_sites(), 1, threshold={"A": 200, "B": "200%"}, draws=2)
    assert (result.risk["p_below"] == 1).all()


class Survivors(StateSpaceModel):
    name, process_parameters = "survivors", declare_parameters(survival=("Beta(2, 2)", 0.9))

    def start(self, abundance, p, rng):
        return np.full(abundance.shape, 3.0)

    def advance(self, state, p, rng):
        return rng.binomial(state.astype(int), p.survival).astype(float)


def test_whole_animals_of_a_user_s_model_are_lost_one_by_one():
    fit = known_fit(Survivors(observation="poisson"), series([3, 2, 4]), survival=1.0)
    storm = {"name": "storm", "catastrophe": {"chance": 0.4, "share_lost": 0.7}}
    risk = ss.series_viability(fit, 1, threshold=0, scenarios=storm, draws=600, seed=1).risk
    found = risk.sel(scenario="storm").isel(site=0, year=1)
    assert abs(found["p_below"] - 0.4 * 0.7**3) < 4 * found["p_below_se"]


def test_what_cannot_happen_or_changes_nothing_is_warned_of():
    idle = {"catastrophe": {"chance": 0, "share_lost": 1}}
    result = ss.series_viability(steady(Ricker), 2, threshold=0, scenarios=idle, draws=2)
    assert "never reaches 0" in repr(result)
    assert "changed none of these futures" in result.table["warning"][0]
    assert "No threshold was given" in repr(ss.series_viability(steady(Ricker), 2, draws=2))


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        ({"remove": {"patches": ["A"]}}, "yearly counts has: release, removal"),
        ({"release": {"nests": 3}}, "release.nests"),
        ({"release": {"animals": 3, "sites": ["C"]}}, "no site 'C'"),
        ({"release": {"animals": 3, "years_from_now": 2}}, "no effect within"),
        ({"release": {"animals": 3, "years_from_now": [1, 1]}}, "twice"),
        ({"release": {"animals": 3, "years_from_now": "all"}}, 'now` is not valid.*or "every"'),
        ({"removal": {"animals": 3}}, "years_from_now"),
        ({"removal": {"animals": 3, "share": 0.1, **EVERY}}, "either"),
        ({"parameters": {"observation_sd": 1}}, "no parameter 'observation_sd' acts"),
        ({"parameters": {"plants": {"value": 1, "factor": 2}}}, "one of"),
        ({"parameters": {"egg_survival": {"factor": 2}}}, "out of its range"),
        ({"parameters": {"immigration": {"factor": 2}}}, "leaves immigration as it is"),
        ({"parameters": {"aggregation": 0.5}}, "gives no number"),
        ({"covariates": {"rain": 1}}, "no covariate"),
        ({"name": "baseline", "release": {"animals": 1}}, "Two scenarios"),
        ({}, "changes nothing"),
    ],
)
def test_a_scenario_that_cannot_be_followed_is_refused(scenario, words):
    with pytest.raises(ss.InputError, match=words):
        ss.series_viability(steady(Maculinea), 2, scenarios=scenario, draws=2)


@pytest.mark.parametrize("threshold", [-1, "few", "nan", {"A": 1}, {"A": 1, "B": 1, "C": 1}])
def test_a_bad_threshold_is_refused(threshold):
    with pytest.raises(ss.InputError, match="threshold"):
        ss.series_viability(two_sites(), 2, threshold=threshold, draws=2)


@pytest.mark.slow
def test_a_model_that_cannot_describe_a_decline_is_warned_of():
    fit = known_fit(Ricker(), series(np.round(900 * 0.9 ** np.arange(30))), process_sd=0.05)
    assert "cannot describe the decline" in repr(ss.series_viability(fit, 2, draws=2))


@pytest.mark.slow
def test_the_command_writes_a_report_and_refuses_the_flags_of_patches(tmp_path, capsys):
    saved("ricker", tmp_path / "ricker")
    saved("spom", tmp_path / "spom")
    words = ["--steps", 3, "--draws", 20, "--out", tmp_path / "out"]
    for folder, flags in (
        ("ricker", ["--no-rank"]),
        ("ricker", ["--background-immigration"]),
        ("ricker", ["--threshold", 1, "--threshold", 2]),
        ("spom", ["--threshold", 5]),
    ):
        assert run("viability", tmp_path / folder, *words, *flags) == REFUSED
        assert flags[0] in capsys.readouterr().err
    harvest = ss.bundled_path("models/scenarios/yearly-harvest.toml")
    chosen = ["--threshold", 33, "--scenario", harvest]
    assert run("viability", tmp_path / "ricker", *words, *chosen) in DONE
    table = pd.read_csv(tmp_path / "out" / "site-risk.csv")
    assert (table["threshold"].max(), table["scenario"].iloc[-1]) == (33, "yearly harvest")
    assert "remove 30% of the animals" in (tmp_path / "out" / "report.html").read_text("utf-8")

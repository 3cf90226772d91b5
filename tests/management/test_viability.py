import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import statespace as ss
from statespace.io.bundled import bundled_path
from statespace.landscape.circles import Circles
from statespace.report.viability_plots import risk_interval
from tests.models.metapopulation import tiny

#: A and B are one network, and occupied. C is near them and D far away; both are empty.
PATCHES = pd.DataFrame(
    {
        "patch": list("ABCD"),
        "x": [0.0, 300, 1200, 60_000],
        "y": 0.0,
        "radius": [60.0, 15, 50, 50],
        "network": ["home", "home", "near", "far"],
        "count": [30, 2, 0, 0],
    }
)
SURE = {"IBM": {"detection_mean": 12.0}, "SPOM": {"false_zero": 0.0}}  # so the start is known
BOTH = pytest.mark.parametrize("name", SURE)


def fit_of(name, patches=PATCHES, **values):
    """A fit whose posterior is a point, with patches of average quality."""
    model = getattr(ss.models, name)()
    surveys = patches[["patch", "count"]].merge(pd.Series([2000, 2001], name="year"), how="cross")
    data = ss.read_survey(patches.drop(columns="count"), surveys)
    draws = tiny.draws_of(model, **SURE[name], **values)
    quality = xr.DataArray(np.zeros((1, len(data["patch"]))), dims=("draw", "patch"))
    posterior = draws.assign(patch_quality=quality.assign_coords(patch=data["patch"].values))
    groups = {"observed_data": data, "posterior": posterior.expand_dims("chain")}
    record = {"method": model.method().name, "converged": True, "problems": []}
    return ss.Fit(model, groups, pd.DataFrame(), record)


def test_a_lone_patch_dies_out_geometrically_as_equation_one_says():
    fit = fit_of("SPOM", PATCHES.head(1), winter_survival_sd=0, laying_time_sd=0)
    v, draws = fit.model.values(), 300

    def yearly_risk(radius=60.0, quality=0.0, shift=0.0):
        log_k = v["edge_preference_mean"] + v["edge_quality_slope"] * quality
        rates = v["diffusion_matrix"], v["diffusion_patch"], v["mortality"]
        days = Circles([0.0], [0.0], [radius]).solve(*rates, log_k).residence[0]
        fecundity = v["nest_survival"] * days / np.exp(v["laying_time_mean"])
        capacity = radius ** v["capacity_radius_slope"] * np.exp(
            v["capacity_intercept"] + v["capacity_quality_slope"] * quality
        )
        survival = special.expit(v["winter_survival_mean"] + shift)
        barren = np.exp(-v["females_per_group"] * (1 - np.exp(-fecundity)))
        return (1 - survival + survival * barren) ** (v["size_scale"] * capacity)

    scenarios = [
        {"name": "larger", "resize": {"area_factor": 2.25}},
        {"name": "better", "improve": {"quality": 0.7}},
        {"name": "colder", "survival": {"logit_shift": -1.5}},
    ]
    risks = [
        yearly_risk(),
        yearly_risk(radius=90),
        yearly_risk(quality=0.7),
        yearly_risk(shift=-1.5),
    ]
    result = ss.viability(fit, 6, scenarios=scenarios, draws=draws, seed=0)
    exact = 1 - (1 - np.array(risks)[:, None]) ** np.arange(7)
    law, extinct = stats.binom(draws, exact), np.rint(draws * result.region["p_extinct"].values)
    assert (np.minimum(law.cdf(extinct), law.sf(extinct - 1)) > 1e-5).all()
    np.testing.assert_allclose(result.patches["p_ever_extinct"][:, 0], extinct / draws)
    # With shared luck, no single future is worse for a better patch.
    better, baseline = (result.trajectories.sel(scenario=s) for s in ("better", "baseline"))
    assert (better >= baseline).all()


@BOTH
def test_networks_are_recolonised_from_near_ones_and_from_the_background_only_if_asked(name):
    fit = fit_of(name, background_immigration=0.5)
    scenarios = [
        {"name": "open", "background_immigration": True},
        {"name": "alone", "remove": {"network": "home"}},
        {"name": "stocked", "release": {"patches": "D", "nests": 9, "years_from_now": 3}},
        {"name": "new", "add": {"patch": "E", "beside": "A", "x": 0, "y": 200, "area": 5000}},
    ]
    result = ss.viability(fit, 5, scenarios=scenarios, draws=30, seed=0)
    reached = (result.trajectories > 0).any(["draw", "year"]).to_pandas()
    assert reached.loc["baseline"].to_dict() == {"home": True, "near": True, "far": False}
    assert reached.loc["open"].all()
    assert not reached.loc["alone"].any()
    stocked = result.networks["p_extinct"].sel(scenario="stocked", network="far")
    assert stocked.values[:4].tolist() == [1, 1, 1, 0]
    added = result.patches["p_extinct"].sel(patch="E")
    assert added.sel(scenario="new")[0] == 1 > added.sel(scenario="new")[1]
    assert (added.drop_sel(scenario="new") == 1).all()


def test_futures_start_from_sampled_states_only_for_the_survey_that_was_fitted():
    fit = fit_of("IBM", PATCHES.head(2))
    states = xr.full_like(fit.data["count"], 7, int).expand_dims(["chain", "draw"])
    fit.groups["posterior"]["true_nests"] = states
    for data, expected in ((None, [7, 7]), (fit_of("IBM").data, [30, 2, 0, 0])):
        start = ss.viability(fit, 1, data=data, draws=2, seed=0).patches["abundance"][0, :, 0]
        assert start.values.tolist() == expected


def test_streamed_estimates_are_those_of_the_kept_futures():
    scenarios = [
        {"name": "same", "improve": {"quality": 0}},
        {"name": "worse", "remove": {"patches": "B"}},
    ]
    result = ss.viability(fit_of("IBM"), 12, scenarios=scenarios, draws=23, seed=1)
    counts = result.trajectories
    assert (counts.sel(scenario="same") == counts.sel(scenario="baseline")).all()
    for level, occupied in ((result.networks, counts), (result.region, counts.sum("network"))):
        ever = ((occupied == 0) & (occupied["year"] > 2001)).cumsum("year") > 0
        kept = {"occupied_patches": occupied, "p_extinct": occupied == 0, "p_ever_extinct": ever}
        for name, values in kept.items():
            values = 1.0 * values.values
            for end, sample in (("", values), ("_change", values - values[:, :1])):
                np.testing.assert_allclose(level[name + end], sample.mean(axis=0), atol=1e-12)
                np.testing.assert_allclose(level[f"{name}{end}_se"], stats.sem(sample), atol=1e-7)
    by_patch = result.patches["abundance"].sum("patch")
    np.testing.assert_allclose(by_patch, result.region["abundance"].sel(year=by_patch["year"]))


@BOTH
def test_a_patchs_rank_is_the_effect_of_the_scenario_that_removes_it(name):
    fit, settings = fit_of(name), {"draws": 20, "seed": 2}
    ranking = ss.rank_patches(fit, 8, **settings)
    region = ss.viability(fit, 8, scenarios={"remove": {"patches": "A"}}, **settings).region
    lost = -region["occupied_patches_change"][1, 1:].mean()
    assert ranking.index[0] == "A"
    assert ranking.loc["A", "occupied_lost"] == pytest.approx(lost)
    assert ranking.loc["A", "risk_added"] == pytest.approx(region["p_extinct_change"][1, -1])
    assert ranking.loc["A", "occupied_lost_elsewhere"] > 0
    assert ranking.loc["D", "occupied_lost"] == 0
    assert set(ss.rank_patches(fit, 2, network="home", draws=2).index) == {"A", "B"}


@pytest.mark.slow
def test_results_do_not_depend_on_the_workers():
    one, two = (ss.viability(fit_of("IBM"), 9, draws=25, seed=3, workers=n) for n in (1, 2))
    xr.testing.assert_identical(one.patches, two.patches)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[remove]]\npatches = ['Z']", "no patch 'Z'"),
        ("[[remove]]\npatches = ['B']", r"part of 'A\+B'"),
        ("[[remove]]\nnetwork = 7", "no network '7'"),
        ("[[remove]]", "no patch would be left"),
        ("[[remove]]\npatch = 'C'", "`remove.patch`.*no such key"),
        ("[[remove]]\npatches = 'C'\nnetwork = 'far'", "not both"),
        ("[[remove]]\npatches = 'C'\n[[release]]\npatches = 'C'\nnests = 1", "removes it"),
        ("[[resize]]\npatches = 'C'\narea_factor = 900", "overlap"),
        ("[[resize]]\narea_factor = 0", "resize.area_factor"),
        ("[[improve]]\nquality = nan", "improve.quality"),
        ("[[add]]\npatch = 'C'\nx = 5\ny = 900\narea = 9", "already a patch"),
        ("[[add]]\npatch = 'E'\nx = 5\ny = 5\narea = 9", "overlap"),
        ("[[add]]\npatch = 'E'\nx = 5\ny = 6e6\narea = 9", "km from the nearest"),
        ("[[release]]\nnests = 5\nyears_from_now = [2003]", "beyond the 4 simulated"),
        ("name = 'baseline'\nbackground_immigration = true", "Two scenarios"),
        ("name = 'idle'", "changes nothing"),
        ("remove patch C", "not valid TOML"),
    ],
)
def test_a_bad_scenario_names_its_cause(text, cause, tmp_path):
    (tmp_path / "plan.toml").write_text(text)
    fit = fit_of("SPOM", PATCHES.assign(x=[0.0, 50, 1200, 60_000]))
    with pytest.raises(ss.InputError, match=cause):
        ss.viability(fit, 4, scenarios=tmp_path / "plan.toml")


@BOTH
def test_a_survey_simulated_under_the_example_scenario_reads_back(name):
    model, file = getattr(ss.models, name)(), bundled_path("models/scenarios/restoration.toml")
    data = ss.read_model_file("demo-ibm").read()
    simulated = ss.simulate_scenario(model, file, 5, np.random.default_rng(0), data=data)
    tables = model.to_tables(simulated)
    read = ss.read_survey(tables["patches"], tables["surveys"])
    assert read["area"].sel(patch="P01") == pytest.approx(2 * data["area"].sel(patch="P01"))
    truth = simulated["true_nests" if name == "IBM" else "true_occupancy"].sel(patch="new meadow")
    assert truth[0] == 0
    assert (truth[1:4] >= (10 if name == "IBM" else 1)).all()


def test_a_risk_of_zero_keeps_an_interval():
    for count in (0, 3, 250):
        expected = stats.binomtest(count, 250).proportion_ci()
        np.testing.assert_allclose(risk_interval(count / 250, 250), expected, atol=1e-9)


def test_the_report_says_what_was_assumed(tmp_path):
    fit, whole = fit_of("IBM", PATCHES.head(2)), fit_of("IBM").data
    scenario = {"name": "<b>$loss$</b>", "remove": {"patches": "A"}}
    result = ss.viability(fit, 5, scenarios=scenario, data=whole, draws=12, seed=0)
    page = ss.report.write_viability(result, tmp_path, ss.rank_patches(fit, 5, draws=4)).read_text()
    for said in ("immigration is OFF", "2 of the 4 patches were not in the fit", "third network"):
        assert said in page
    assert "<b>" not in page
    networks = pd.read_csv(tmp_path / "network-risk.csv")
    assert len(networks) == 2 * 3 * 6
    assert (networks.query("network == 'far'")["p_extinct"] == 1).all()


def test_medians_stand_beside_the_means():
    result = ss.viability(fit_of("IBM"), 4, draws=21, seed=0)
    last = result.tables()["region"].iloc[-1]
    patches = result.trajectories.sum("network").isel(scenario=0, year=-1)
    assert last.occupied_patches_median == np.median(patches)
    np.testing.assert_array_equal(
        result.region.abundance_median == 0, result.region.p_extinct > 0.5
    )
    assert last.abundance_lower < last.abundance < last.abundance_upper
    assert (result.networks["abundance_median"].sel(network="far") == 0).all()

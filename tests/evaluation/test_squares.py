"""The chain of Lemesle (2017), against the thesis's numbers and a simulator written here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.evaluation.squares.fates import follow
from statespace.evaluation.squares.patches import find_patches, success_by_patch
from statespace.models.density.classical.lemesle_2017 import thesis_growth
from tests.cli.running import REFUSED, run


def fates(grow, success, immigration, initial):
    return follow(grow, *np.broadcast_arrays(success, immigration, np.array(initial, float)), 30, 1)


def test_the_thesis_s_times_and_equilibria_follow_from_its_dispersal_success():
    """Its fitted growth is near 1, and it gives S as about 0.55 for 2 km and 0.8 for 5 km."""
    neutral = thesis_growth("thesis 2: Skellam, Normal", {"a": 0.0})
    small, large = (fates(neutral, s, 0, [20, 50, 100]) for s in (0.55, 0.8))
    assert small.time.tolist() == [6, 7, 8]  # "usually after 6 to 15 generations"
    assert large.time.tolist() == [14, 18, 21]  # "between 15 to 25"
    rescued = fates(neutral, [0.55, 0.8], 5, 50)
    assert rescued.outcome.tolist() == ["equilibrium"] * 2  # "always prevented by immigration"
    assert rescued.equilibrium == pytest.approx([55 / 9, 20])  # "5 to 15", and "around 20"


def test_the_start_can_decide_between_extinction_and_growth_as_in_fig_10d():
    grow = thesis_growth("thesis 2: Skellam, Normal", {"a": -0.012})
    assert grow(np.array([50.0])) == pytest.approx(np.exp(np.log(50) / (1 - 0.012 * np.log(50))))
    assert fates(grow, 0.8, 0, [20, 100]).outcome.tolist() == ["extinction", "unbounded growth"]


def test_slow_changes_and_cycles_are_told_from_equilibria():
    slow = fates(lambda n: 2 * n, [0.4999, 0.5, 0.5001], 0, 100)
    assert slow.outcome.tolist() == ["extinction", "equilibrium", "unbounded growth"]
    ricker = fates(lambda n: n * np.exp(2.5 * (1 - n / 500)), [1, 0.5], 0, 100)
    assert ricker.outcome.tolist() == ["fluctuation", "equilibrium"]
    assert ricker.equilibrium[1] == pytest.approx(500 * (1 + np.log(0.5) / 2.5))


@pytest.mark.parametrize("seed", range(4))
def test_no_circle_holds_more_sites_than_the_first_patch(seed):
    points = np.random.default_rng(seed).uniform(0, 12, (30, 2)).round(1)
    found = list(find_patches(points, 2.0, 4))
    grid = np.mgrid[0:12:0.05, 0:12:0.05].reshape(2, -1, 1)
    assert len(found[0][1]) >= (np.hypot(*(grid - points.T[:, None])) <= 2).sum(axis=1).max()
    members = np.concatenate([own for _, own in found])
    assert len(set(members)) == len(members)
    for centre, own in found:
        assert len(own) >= 4
        assert np.hypot(*(points[own] - centre).T).max() <= 2 + 1e-6


def test_success_along_a_line_is_that_of_eqs_8_to_13():
    sites = pd.DataFrame({"x": [-4.9, 4.9, 0, 0, 0], "y": 0.0, "abundance": [4, 3, 1, 1, 1]})
    found = success_by_patch(sites, 5, 5, 2, 1).set_index(["kernel", "weighted"])["success"]
    edge, middle = 0.5208, 1 - np.exp(-2.5)
    assert found["laplace"].to_list() == pytest.approx(
        [0.4 * edge + 0.6 * middle, 0.7 * edge + 0.3 * middle], abs=1e-4
    )
    edge, middle = (np.diff(stats.norm.cdf([-5, 5], y, 2.5066)).item() for y in (4.9, 0))
    assert found["gaussian", False] == pytest.approx(0.4 * edge + 0.6 * middle, abs=1e-4)
    # Appendix V: a 2 km patch "always" keeps 0.5 to 0.6.
    assert success_by_patch(sites, 2, 9, 2, 1)["success"].between(0.5, 0.6).all()


def counts_in(factors, years, rng):
    """For each square, five sites whose total grows by Beverton–Holt's rule from a low start."""
    rows = []
    for square, factor in enumerate(factors):
        total = 20.0
        for year in range(2001, 2001 + years):
            rows += [
                (f"{square}-{i}", 100_000 * square + 50_000 + 300 * i, 50_000, year, n)
                for i, n in enumerate(rng.poisson(total / 5, 5))
            ]
            total *= factor / (1 + (factor - 1) * total / 50_000) * rng.lognormal(0, 0.05)
    return pd.DataFrame(rows, columns=["site", "x", "y", "year", "count"])


@pytest.mark.slow
def test_the_sound_recipe_recovers_each_square_s_outcome():
    rng = np.random.default_rng(0)
    counts = counts_in([1.3, 3.0], 40, rng)
    found = ss.analyse_squares(counts, models=["density-independent", "beverton-holt"], seed=1)
    assert found.squares["best"].to_list() == ["beverton-holt"] * 2

    # Gaussian dispersal from the five sites, with a mean distance of 2 km.
    moved = rng.normal(0, 2 / np.sqrt(np.pi / 2), (2, 100_000, 5))
    kept = np.mean(np.hypot(moved[0] + 0.3 * np.arange(-2, 3), moved[1]) < 2)
    cases = found.cases.query("kernel == 'gaussian' and radius_km == 2 and immigration == 0")
    assert cases.query("not weighted")["success"].to_numpy() == pytest.approx(kept, abs=0.003)
    slow, fast = (own for _, own in cases.groupby("square"))
    assert set(slow["outcome"]) == {"extinction"}
    assert fast["equilibrium"].to_numpy() == pytest.approx(25_000 * (3 * kept - 1), rel=0.15)


@pytest.mark.slow
def test_sites_counted_in_turn_do_not_make_steady_growth_look_regulated():
    rng = np.random.default_rng(0)
    rows = [
        (f"s{i}", 50_000 + 300 * i, 50_000, 2000 + t, rng.poisson(size * 1.03**t))
        for t in range(20)
        for i, size in enumerate([400, 20, 20, 20, 20])
        if i != t % 5
    ]
    counts = pd.DataFrame(rows, columns=["site", "x", "y", "year", "count"])
    found = ss.analyse_squares(counts, models=["density-independent"], radii=[2], seed=1)
    assert found.totals["count"].values[0] == pytest.approx(480 * 1.03 ** np.arange(20), rel=0.4)
    assert found.overall[""].estimates["density-independent"].values["observation_sd"] < 0.15


@pytest.mark.slow
def test_counts_that_say_nothing_of_growth_when_rare_are_warned_of():
    counts = counts_in([1.0], 12, np.random.default_rng(0))
    counts["count"] = np.where(counts["year"] % 2, 90, 110)
    found = ss.analyse_squares(counts, models=["beverton-holt"], radii=[2], seed=1)
    assert "over a hundredfold" in repr(found)


@pytest.mark.slow
def test_settings_for_animals_are_warned_of_beside_a_small_index():
    counts = counts_in([1.1], 7, np.random.default_rng(0))
    index = counts.assign(count=counts["count"] / 5.5)
    settings = {"recipe": "thesis", "radii": [2], "immigration": 0}
    found = ss.analyse_squares(index, **settings)
    assert "small beside the threshold" in repr(found)
    assert repr(found).count("treated as an index") == 1
    suited = ss.analyse_squares(index, threshold=0.1, initial=[3], **settings)
    assert "small beside" not in repr(suited)


def test_species_are_kept_apart_and_all_that_is_unused_is_named(tmp_path):
    rng = np.random.default_rng(0)
    common = counts_in([2.0, 2.0], 7, rng).assign(species="common")
    rare = counts_in([2.0], 7, rng).query("site < '0-2'").assign(species="rare")
    counts = pd.concat([common, rare]).query("not (site >= '1' and year > 2003)")
    counts = counts.assign(effort=rng.random(len(counts)))
    found = ss.analyse_squares(counts, recipe="thesis", radii=[2], immigration=0)
    assert found.account.unused == {"series": ["effort"]}
    assert found.outcomes["species"].to_list() == ["common", "rare"]
    assert found.success.groupby("species")["sites"].max().to_list() == [5, 0]
    assert "No model for common E100 N0" in repr(found)
    assert "pools them" not in repr(found)
    assert "Too few sites of rare" in repr(found)
    assert "not a sound analysis" in repr(found)
    first = found.trajectories.query("generation == 1").iloc[0]
    square = ss.models.density.sum_by_square(ss.read_series(common)).isel(site=[0])
    chosen = ss.models.density.select_thesis_model(square)
    grow = thesis_growth(chosen.best, chosen.estimates[chosen.best].values)
    assert first["population"] == pytest.approx(first["success"] * grow(np.array(first["initial"])))
    with pytest.raises(ss.InputError, match="Choose a species"):
        ss.report.plot_outcomes(found)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--recipe thesis --models ricker", "own six models"),
        ("--models spom", "no growth function"),
        ("--radii 0.1", "too coarse"),
        ("--radii -1", "radii"),
        ("--initial 0.5", "threshold"),
        ("--least-sites 0", "least_sites"),
        ("--immigration -1", "immigration"),
    ],
)
def test_bad_settings_are_refused(words, cause, tmp_path, capsys):
    counts = ss.bundled_path("data/density/simulated-sites.csv")
    assert run("squares", "--series", counts, *words.split(), "--out", tmp_path) == REFUSED
    assert cause in capsys.readouterr().err

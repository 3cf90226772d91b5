"""Networks simulated apart and joined, and the four plots of that test."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.cli import main
from statespace.evaluation.among_networks import describe_networks, simulate_networks
from statespace.report.networks import networks_sections
from tests.known_fits import known_fit
from tests.toy_patches import Turnover, toy_survey

DRAWS = 400


@pytest.fixture(autouse=True)
def _tidy():
    yield
    plt.close("all")


def two_patches(networks=("a", "b"), start=30, visits=1, apart=300.0):
    """A source and an empty patch, of 1 ha each, surveyed in two years."""
    patches = pd.DataFrame({"patch": ["A", "B"], "x": [0, apart], "y": 0.0, "network": networks})
    cells = pd.MultiIndex.from_product(
        [["A", "B"], [2000, 2001], range(1, visits + 1)], names=["patch", "year", "visit"]
    ).to_frame(index=False)
    cells["count"] = np.where(cells.patch == "A", start, 0)
    return ss.read_survey(patches.assign(area=1e4), cells)


def share_of_empty(model, data, joined, draws=DRAWS, **values):
    """The chance that the second patch is found occupied in the second year."""
    fit = known_fit(model, data, draws, **values)
    held_out, rng = data["patch"] == "B", np.random.default_rng(0)
    test = simulate_networks(fit.model, data, fit.draws(), held_out, rng, joined)
    assert test.simulations["share"].mean() == pytest.approx(test.shares.predicted[0])
    return test.shares.predicted[0]


def assert_alike(one, other, errors=2):
    assert 0.1 < other < 0.9
    assert abs(one - other) < 4 * np.sqrt(errors * other * (1 - other) / DRAWS)


def test_joined_colonisation_is_hanskis_formula():
    values = {"dispersal_distance": 500.0, "half_colonisation": 0.6}
    values["background_colonisation"] = 0.5  # which joining must leave out
    model, connectivity = ss.models.Incidence(false_zeros=False), np.exp(-300 / 500)
    share = share_of_empty(model, two_patches(), True, **values)
    assert_alike(share, connectivity**2 / (connectivity**2 + 0.6**2), errors=1)
    values["background_colonisation"] = 0.0
    assert share_of_empty(model, two_patches(), False, 20, **values) == 0


@pytest.mark.parametrize(
    "name", ["spom", *(pytest.param(n, marks=pytest.mark.slow) for n in ("ibm", "abundance"))]
)
def test_joined_networks_act_as_one_that_is_closed(name):
    model, values = ss.models.create_model(name), {"initial_occupancy": 1e-4}
    if name == "abundance":
        values |= {"initial_occupancy_slope": 0.0}
    joined = share_of_empty(model, two_patches(), True, background_immigration=5, **values)
    one = share_of_empty(model, two_patches(("a", "a")), False, background_immigration=0, **values)
    assert_alike(joined, one)
    far = two_patches(apart=1e5)
    if name == "abundance":
        values |= {"dispersal_distance": 300.0}
    assert share_of_empty(model, far, True, 20, background_immigration=5, **values) == 0
    assert share_of_empty(model, far, False, 20, background_immigration=5, **values) > 0.3


def test_simulated_surveys_make_as_many_visits_as_the_real_ones():
    values = {"half_colonisation": 1e-3, "false_zero": 0.7, "initial_occupancy": 1e-4}
    model = ss.models.Incidence(false_zeros=True)
    assert_alike(share_of_empty(model, two_patches(visits=3), True, **values), 1 - 0.7**3, 1)


@pytest.mark.slow
def test_a_year_of_presence_alone_counts_its_occupied_patches():
    data = two_patches()
    data["count"].loc["A", 2001] = np.nan
    fit, everywhere = known_fit(ss.models.Abundance(), data), data["patch"].notnull()
    test = simulate_networks(fit.model, data, fit.draws(), everywhere, np.random.default_rng(0))
    assert test.shares.query("measure == 'patches'").observed.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("model", "by", "message"),
    [
        (ss.models.Incidence(), "year", "Add --by network"),
        (ss.models.Occupancy(), "network", "no dispersal"),
        (ss.models.Abundance(dispersal_kernel="none"), "network", "no dispersal"),
    ],
)
def test_what_cannot_be_joined_is_refused_before_any_fit(model, by, message):
    with pytest.raises(ss.InputError, match=message):
        ss.validate(model, ss.read_model_file("demo-networks").read(), by, joined=True)


def test_capacity_is_that_of_figure_7():
    """Two patches give exp(−d) √(A₁A₂), for d in km and A in ha."""
    capacity = describe_networks(two_patches(("a", "a"))).capacity
    assert capacity["a"] == pytest.approx(np.exp(-0.3))


def test_the_plots_show_what_was_seen_and_what_the_folder_keeps(tmp_path):
    data = toy_survey(patches=24, networks=8)
    made = ss.validate(Turnover(), data, "network", folds=2, seed=1, workers=1, out=tmp_path)
    comparison = ss.compare({"toy": tmp_path})
    xr.testing.assert_equal(comparison.runs["toy"].simulations, made.simulations)

    rows = data[["occupied", "network"]].to_dataframe().reset_index()
    seen = rows.groupby(["year", "network"]).occupied.max().groupby("year").sum()
    predicted, observed = ss.report.plot_networks_by_year(comparison).lines
    np.testing.assert_equal(observed.get_ydata(), seen.to_numpy())
    assert predicted.get_ydata()[0] == seen[2000]

    shares = rows[rows.year > 2000].groupby("network").occupied.mean()
    poorest = describe_networks(data).capacity.nsmallest(2).index
    bar = ss.report.plot_networks_by_capacity(comparison).patches[0]
    assert bar.get_height() == pytest.approx(shares[poorest].mean())

    error = made.simulations["share"].mean("draw").to_series() - shares
    high, low = ss.report.plot_network_errors(comparison)[0].collections
    assert [len(dots.get_offsets()) for dots in (high, low)] == [
        (error > 0.05).sum(),
        (error < -0.05).sum(),
    ]
    (section,) = networks_sections(ss.compare([dataclasses.replace(made, simulations=None)]))
    assert len(section.figures) == 2
    assert "--resume" in section.points[-1]


@pytest.mark.slow
def test_the_command_joins_networks_without_fitting_again(tmp_path):
    words = ["validate", "demo-networks", "--by", "network", "--train", "1", "--workers", "1"]
    assert main([*words, "--out", str(tmp_path)]) == 0
    apart, fold = ss.compare({"a": tmp_path}).runs["a"], tmp_path / "folds/1/posterior.nc"
    written = fold.stat().st_mtime_ns
    assert main([*words, "--out", str(tmp_path), "--resume", "--joined"]) == 0
    joined = ss.compare({"a": tmp_path}).runs["a"]
    assert (apart.joined, joined.joined, fold.stat().st_mtime_ns) == (False, True, written)
    xr.testing.assert_equal(apart.predictions, joined.predictions)
    assert not apart.networks.predicted.equals(joined.networks.predicted)
    assert "the networks were joined" in (tmp_path / "report.html").read_text(encoding="utf-8")

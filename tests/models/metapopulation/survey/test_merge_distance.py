"""Patches that lie near are merged on request, and a fit says when it needs that."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import statespace as ss
from statespace.cli import main
from statespace.landscape.circles import Circles
from statespace.landscape.geometry import merge_overlaps
from statespace.report.families import metapopulation as report
from tests.known_fits import known_fit

# Two small patches, 8 m from either side of a large one, and two that are far from all.
PATCHES = pd.DataFrame(
    {"patch": [*"ABCDE"], "x": [0, 68, 136, 900, 0], "y": [0, 0, 0, 0, 800.0]}
).assign(radius=[10, 50, 10, 20, 20])
SURVEYS = pd.DataFrame(
    {"patch": [*"ABCDE"] * 2, "year": np.repeat([2000, 2001], 5), "count": [1, 2, 4, 0, 3] * 2}
)
STAY_AT_HOME = {"edge_preference_mean": 8.0, "diffusion_matrix": 3e4, "edge_quality_slope": 1e-6}


def sources(gap, patches=PATCHES):
    return {"patches": ss.Source(patches, merge_distance=gap), "surveys": ss.Source(SURVEYS)}


@given(st.integers(0, 10_000), st.floats(0, 150))
def test_merged_circles_lie_at_least_that_far_apart(seed, gap):
    rng = np.random.default_rng(seed)
    x, y, area = *rng.uniform(0, 1500, (2, 25)), rng.lognormal(7, 1, 25)
    group = merge_overlaps(x, y, area, gap)
    total = np.bincount(group, area)
    centres = np.column_stack([np.bincount(group, area * axis) / total for axis in (x, y)])
    radii = pdist(np.sqrt(total / np.pi)[:, None], lambda one, other: one[0] + other[0])
    assert (pdist(centres) - radii >= gap).all()


@pytest.mark.parametrize("name", ["ibm", "spom", "incidence", "occupancy", "abundance"])
def test_every_patch_model_merges_by_the_gap_between_edges(name):
    model = ss.models.create_model(name)
    apart, merged = model.read(sources(7.9)), model.read(sources(8.1))
    assert apart.sizes["patch"] == 5
    assert "7.9 m merged no further patches" in apart.attrs["notices"]
    assert merged["count"].sel(year=2000).to_series().to_dict() == {"A+B+C": 7, "D": 0, "E": 3}
    assert merged["area"][0] == pytest.approx(np.pi * (10**2 + 50**2 + 10**2))
    assert "3 patches lie within 8.1 m of another" in merged.attrs["notices"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        *((sources(gap), "must be a number of metres") for gap in (-1, np.nan, np.inf, "9", True)),
        (sources(5000), "all the patches into one"),
        (sources(10, PATCHES[["patch"]]), "lack positions or sizes"),
        (sources(0) | {"surveys": ss.Source(SURVEYS, merge_distance=10)}, "for the patch table"),
        (
            sources(10) | {"distances": pd.DataFrame({"from": ["A"], "to": "B", "distance": 5})},
            "table of distances is used",
        ),
    ],
)
def test_a_distance_that_cannot_be_used_is_refused(given, message):
    with pytest.raises(ss.InputError, match=message):
        ss.models.Abundance().read(given)


def test_the_flag_reaches_the_reader_and_movement_refuses_it(capsys):
    assert main(["inspect", "demo-ibm", "--read", "patches.merge_distance=60"]) == 0
    assert "after merging those within 60 m" in capsys.readouterr().out
    assert main(["inspect", "demo-movement", "--read", "patches.merge_distance=60"]) == 2


def test_a_new_patch_within_the_distance_is_refused():
    model = ss.models.SPOM()
    new = {
        "patch": ["F"],
        "year": 2002,
        "count": 1,
        "first_year": 2002,
        "x": 930,
        "y": 0,
        "area": 9,
    }
    model.append(model.read(sources(0)), ss.Source(pd.DataFrame(new)))
    with pytest.raises(ss.InputError, match="lies within 10 m of another"):
        model.append(model.read(sources(10)), ss.Source(pd.DataFrame(new)))


@pytest.mark.parametrize("model", [ss.models.IBM(), ss.models.SPOM()], ids=lambda m: m.name)
def test_clipping_is_told_with_a_remedy_that_works(model):
    fit = known_fit(model, model.read(sources(0)), **STAY_AT_HOME)
    clipped = ss.clipped_visits(fit)
    routes = set(map(tuple, clipped.pairs[["from", "to"]].to_numpy()))
    assert routes >= {("A", "C"), ("C", "A")}
    flow = Circles(PATCHES.x, PATCHES.y, PATCHES.radius).solve(3e4, 727.8, 0.1153, 8.0)
    used = pd.DataFrame(flow.visit_matrix().toarray(), PATCHES.patch, PATCHES.patch)
    assert all(used.loc[route] == 0 for route in routes)

    gap = float(re.search(r"merge_distance=(\d+)", clipped.advice)[1])
    assert gap == clipped.merge_distance == 10
    mended = ss.clipped_visits(known_fit(model, model.read(sources(gap)), **STAY_AT_HOME))
    assert (mended.pairs.empty, mended.advice) == (True, "")


def test_the_report_and_the_futures_tell_of_clipping():
    model = ss.models.SPOM()
    fit = known_fit(model, model.read(sources(0)), **STAY_AT_HOME)
    advice = ss.clipped_visits(fit).advice
    (section,) = report._near_patches(fit)
    assert section.findings[0].text == advice
    assert advice in ss.viability(fit, 1, draws=2).caveats
    later = SURVEYS[SURVEYS.year == 2001].assign(year=2002)
    assert advice in ss.forecast(fit, surveys=later, draws=2).attrs["notices"]
    assert advice in ss.stacked_forecast([fit], 1, draws=2).attrs["notices"]

    ax = report.plot_clipped_visits(fit)
    assert {label.get_text() for label in ax.texts} >= {"A", "C"}
    assert np.ptp(ax.get_xlim()) < 400  # the worst pair, and not the whole kilometre

"""The numbers in the text of Harrison, Hanski & Ovaskainen (2011). Table 2 has its own test.

Their survey and captures are not to hand. So the slow tests ask whether what they found of the
models' structure holds on the simulated example too, within the spread that other data would give.
"""

import dataclasses
import functools
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import linregress

import statespace as ss


def test_a_false_zero_has_a_prior_mean_of_one_in_ten():
    prior = ss.models.SPOM().resolved_priors()["false_zero"]
    kind, a, b = re.fullmatch(r"(\w+)\((.*), (.*)\)", str(prior)).groups()
    assert (kind, float(a) / (float(a) + float(b))) == ("Beta", pytest.approx(0.1))


def test_an_egg_group_takes_1_2_days_on_average():
    """The defaults were calibrated, so this guards them and is no independent proof."""
    values = ss.models.IBM().values()
    mean = np.exp(values["laying_time_mean"] + values["laying_time_sd"] ** 2 / 2)
    assert mean == pytest.approx(1.2, abs=0.05)


def test_connectivity_is_that_of_figure_5():
    """Patches of 4 and 9 ha, 1 km apart, each have √4 √9 exp(−1)."""
    patches = pd.DataFrame({"patch": ["A", "B"], "x": [0, 1000], "y": 0, "area": [4e4, 9e4]})
    data = ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=1))
    checks = {each.name: each.value for each in ss.models.SPOM().statistics(data)}
    (label,) = checks["occupancy_by_connectivity"]["connectivity (ha)"].values
    assert label.startswith(f"{6 * np.exp(-1):.2g}")


pytestmark = pytest.mark.filterwarnings("ignore::statespace.ConvergenceWarning")


def fitted(name, **options):
    """One short chain, whose Monte Carlo error is well within what the tests allow."""
    example = ss.read_model_file(name)
    model = dataclasses.replace(example.model, **options)
    brief = {"chains": 1, "warmup": 200, "draws": 300, "replicates": 0}
    return ss.fit(model, example.read(), seed=1, workers=1, **brief)


@functools.cache
def with_dispersal_prior(name):
    return fitted(name, joint_prior=dispersal_prior())


@functools.cache
def dispersal_prior():
    return ss.prior_from(fitted("demo-movement"), "female")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "published"), [("demo-spom", 0.92), ("demo-ibm", 0.93)])
def test_diffusion_and_edge_preference_are_as_correlated_as_published(name, published):
    """The movement fit has that correlation already, so this asks only that the survey keeps it."""
    r = ss.correlations(with_dispersal_prior(name)).loc["diffusion_matrix", "edge_preference_mean"]
    assert r == pytest.approx(published, abs=0.05)


@pytest.mark.slow
def test_beyond_dispersal_the_intercept_and_slope_of_capacity_are_the_most_correlated():
    """The paper singles them out too. Its 0.65 depends on its radii and priors, so is no target."""
    of_dispersal = list(dispersal_prior().names)
    r = ss.correlations(with_dispersal_prior("demo-ibm")).drop(
        index=of_dispersal, columns=of_dispersal
    )
    strongest = (r - np.eye(len(r))).abs().stack().idxmax()
    assert set(strongest) == {"capacity_intercept", "capacity_radius_slope"}
    assert r.loc[strongest] < 0  # as radii are above 1 m


@pytest.mark.slow
def test_the_two_models_agree_on_patch_quality_as_published():
    ibm, spom = (
        with_dispersal_prior(name).draws()["patch_quality"].mean("draw")
        for name in ("demo-ibm", "demo-spom")
    )
    line = linregress(ibm, spom)
    assert line.rvalue**2 == pytest.approx(0.83, abs=0.12)
    assert line.slope == pytest.approx(0.91, abs=0.15)

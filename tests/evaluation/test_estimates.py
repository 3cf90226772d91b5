"""Posterior correlations, and the estimates that fits share."""

import dataclasses

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import expit

import statespace as ss
from statespace.evaluation.estimates import shared_estimates
from statespace.report.correlations import correlations_sections
from statespace.report.shared_estimates import shared_sections
from tests.known_fits import known_fit
from tests.toy_patches import Turnover, toy_survey

DRAWS = 1000


@pytest.fixture(autouse=True)
def _tidy():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def survey():
    return ss.read_model_file("demo-ibm").read()


def test_correlations_are_of_logs_and_logits(survey):
    a, b, c = np.random.default_rng(0).standard_normal((3, DRAWS))
    values = {
        "diffusion_matrix": np.exp(3 * a),
        "edge_preference_mean": 0.9 * a + np.sqrt(1 - 0.9**2) * b,
        "nest_survival": expit(-3 * a),
        "laying_time_mean": c,
    }
    fit = known_fit(ss.models.SPOM(), survey, DRAWS, **values)
    r = ss.correlations(fit)["diffusion_matrix"]
    assert set(r.index) == set(values)  # the others do not vary
    assert r["nest_survival"] == pytest.approx(-1)
    assert r["edge_preference_mean"] == pytest.approx(0.9, abs=4 * (1 - 0.9**2) / np.sqrt(DRAWS))
    (section,) = correlations_sections(fit)
    assert "diffusion_matrix with nest_survival (-1.00)" in section.findings[0].text
    assert "laying_time_mean" not in section.tables[0].frame.to_numpy()


def test_a_name_alone_is_not_a_shared_estimate(survey):
    fits = {n: known_fit(ss.models.create_model(n), survey) for n in ("ibm", "spom", "abundance")}
    shared, namesakes = shared_estimates(fits)
    assert set(shared["mortality"]) == set(shared["background_immigration"]) == {"ibm", "spom"}
    assert {"background_immigration", "capacity_quality_slope"} <= set(namesakes)
    assert "false_zero" not in shared


def test_a_comparison_overlays_estimates_and_says_where_they_disagree():
    data, noise = toy_survey(patches=6), np.random.default_rng(0).normal(0, 0.1, 200)
    fits = {
        name: known_fit(
            Turnover(), data, 200, persistence=expit(centre + noise), colonisation=expit(noise)
        )
        for name, centre in (("low", 0.0), ("high", 2.0))
    }
    comparison = ss.compare(fits)
    panel = ss.report.plot_shared_estimates(comparison)[0]
    peaks = {line.get_label(): line.get_xdata()[line.get_ydata().argmax()] for line in panel.lines}
    assert peaks == pytest.approx({"low": 0, "high": 2}, abs=0.1)
    (section,) = shared_sections(comparison)
    assert "disagree on persistence:" in section.findings[0].text
    assert shared_sections(dataclasses.replace(comparison, runs={"low": fits["low"]})) == []

"""Sentences and labels that must agree with the numbers and the data beside them."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.evaluation.comparison import _against_baselines, _failed_baselines
from statespace.evaluation.scoreboard import Scoreboard
from statespace.report import comparison_plots, forecast_report, write_report
from statespace.report.convergence import convergence_finding
from statespace.report.effects import effects_sections
from tests.evaluation.effects.given import scattered_fit, tables
from tests.toy_patches import Turnover, toy_fit, toy_survey


@pytest.fixture(scope="module")
def fit():
    return toy_fit(replicates=0)


def board(size=50, **gaps):
    """A model, and baselines that trail it by so much in each of four years."""
    years = pd.DataFrame({"year": np.repeat(range(4), size)})
    scores = {"model": [0.0] * 4} | {name.replace("_", " "): gap for name, gap in gaps.items()}
    pointwise = {n: pd.DataFrame({"log_score": -np.repeat(s, size)}) for n, s in scores.items()}
    return Scoreboard("detection", ("model",), years, ("year",), pointwise, 0)


def test_a_lead_of_three_standard_errors_that_is_not_clear_says_why():
    uneven = [0.02, 0.08, 0.14, 0.18]
    said = _against_baselines(board(good=[0.04, 0.05, 0.04, 0.05], weak=uneven), "held-out years")
    lower, upper = stats.ttest_1samp(uneven, 0).confidence_interval()
    assert said.startswith("model scores clearly better than the simple baseline “good”")
    assert f"{lower:.3f} to {upper:.3f}, includes 0" in said
    assert "only 4 years were scored" in said
    said = _against_baselines(board(size=5, good=[0.04, 0.05, 0.04, 0.05]), "held-out years")
    assert "comes to 0.9, and a clear lead needs 4" in said


def test_a_baseline_far_below_the_constant_is_named_as_broken():
    found = board(constant_rate=[0.1] * 4, sound=[0.12] * 4, wrecked=[4, 0, 0, 0])
    assert _failed_baselines(found) == ["wrecked"]


def test_scores_by_year_show_every_baseline(fit):
    comparison = ss.compare([fit])
    legend = comparison_plots.plot_scores_by_year(comparison).get_legend()
    assert {text.get_text() for text in legend.get_texts()} == set(comparison.table.index)


def test_the_effective_draws_quoted_are_the_fewest(fit):
    summary = fit.summary.assign(ess_bulk=1070.0, ess_tail=565.0)
    assert "565 or more" in convergence_finding(dataclasses.replace(fit, summary=summary)).text


def test_a_workbook_that_holds_two_inputs_is_named_once(fit, tmp_path):
    inputs = {name: {"file": "newts.xlsx", "sha256": "0"} for name in ("patches", "surveys")}
    page = write_report(dataclasses.replace(fit, record=fit.record | {"inputs": inputs}), tmp_path)
    assert "fitted to newts.xlsx<" in page.read_text("utf-8")


def test_only_models_of_nests_speak_of_nests():
    data = ss.read_survey(*tables())
    for model in (ss.models.Incidence(), ss.models.Occupancy(), ss.models.Abundance()):
        assert not {"Nests", "Spring counts"} & model.describe(data).keys()
    assert {"Nests", "Spring counts"} <= ss.models.IBM().describe(data).keys()


def test_effects_give_the_unit_of_area_and_explain_the_mean_of_yes_and_no():
    patches, surveys = tables()
    data = ss.read_survey(patches.assign(fish=["Y", "N", "N"] * 6), surveys)
    (section,) = effects_sections(
        scattered_fit(ss.models.Incidence(extinction_covariates="fish"), data)
    )
    area, (held,) = np.exp(np.log(data["area"].values).mean()), section.points
    assert f"m² [{area / 1e4:.3g} ha]" in held
    assert "fish at 0.333 (its mean: the share that is 1, or yes)" in held
    assert section.findings[0].text.startswith("The covariate clearly moves its rate")


def test_a_chance_for_one_visit_is_set_beside_the_share_of_visits(fit):
    class Visited(Turnover):
        def forecast(self, data, draws, steps, rng):
            return (
                super()
                .forecast(data, draws, steps, rng)[["p_occupied"]]
                .assign(p_detected=lambda future: 0.7 * future["p_occupied"])
            )

    data = fit.data.assign(visits=0 * fit.data.occupied + 4, detections=3 * fit.data.occupied)
    fit = dataclasses.replace(fit, model=Visited(), groups=fit.groups | {"observed_data": data})
    outlook = ss.outlook(fit, steps=2, draws=20, seed=1, workers=1)
    np.testing.assert_allclose(outlook.seen["p_detected"], 0.75 * data.occupied)
    assert "one visit" in forecast_report.plot_forecast_places(outlook)[0].get_ylabel()


def test_the_progress_of_each_fold_is_labelled(capsys):
    ss.validate(Turnover(), toy_survey(), folds=2, seed=1, workers=1, progress=True)
    lines = capsys.readouterr().err.splitlines()
    labels = {line.partition(":")[0] for line in lines if line.startswith("toy-turnover")}
    assert labels == {f"toy-turnover, holding out {years}" for years in ("2005–2007", "2008–2009")}

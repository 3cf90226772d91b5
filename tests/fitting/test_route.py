"""Shortcuts give the right posterior, or give way to NUTS; and keep all that a fit promises."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import statespace as ss
from statespace.fitting.route import Route
from statespace.fitting.sampling import Sampling
from statespace.inference import compat
from statespace.inference.checkpoints import Checkpoint
from statespace.io.bundled import bundled_path
from statespace.report.convergence import convergence_section
from statespace.report.methods import methods_section
from tests.shapes import SHAPES, Shaped
from tests.toy_model import toy_data

pytestmark = pytest.mark.filterwarnings("ignore::statespace.errors.ConvergenceWarning")
QUICK = {"seed": 1, "workers": 1, "replicates": 0}


@pytest.fixture(autouse=True)
def without_prior_draws(monkeypatch):
    monkeypatch.setattr("statespace.fitting.predictive._PRIOR_DRAWS", 5)


def fit(shape, size=5, **settings):
    return ss.fit(Shaped(shape=shape, size=size), toy_data(), **QUICK | settings)


def assert_follows_its_law(fitted):
    first = fitted.model.unmixed(fitted)[..., 0]
    for share in (0.025, 0.25, 0.5, 0.75, 0.975):
        below = (first < SHAPES[fitted.model.shape][1].ppf(share)).astype(float)
        error = np.sqrt(share * (1 - share) / compat.ess_bulk(below))
        assert abs(below.mean() - share) < 4.5 * error


def test_a_nearly_normal_posterior_takes_the_shortcut_and_says_so(tmp_path):
    fit("mild skew", out=tmp_path)
    fitted = ss.load(tmp_path)
    route = fitted.record["route"]
    assert fitted.converged
    assert (route["taken"], fitted.record["warmup"]) == ("full", 60)
    assert_follows_its_law(fitted)
    assert fitted.groups["sample_stats"]["n_steps"].mean() < 3
    label = f"Pareto k of {route['pareto_k']:.2f}"
    for shown in (repr(fitted), fitted._repr_html_()):
        assert "took a shortcut, which passed its checks" in shown
        assert "Hamiltonian" not in shown
    methods = methods_section(fitted).prose
    assert "sampled by Hamiltonian Monte Carlo" in methods
    assert label in methods
    assert not any(word in methods for word in ("No-U-Turn", "NUTS", "--"))
    assert label in convergence_section(fitted).prose
    assert fit("mild skew", out=tmp_path, resume=True).record == fitted.record


class FellBackError(Exception):
    pass


@pytest.mark.parametrize("shape", ["funnel", "strong skew", "wall"])
def test_other_shapes_fall_back(shape, monkeypatch):
    def stop(route, reason):
        raise FellBackError

    monkeypatch.setattr(Route, "fallen_back", stop)
    with pytest.raises(FellBackError):
        fit(shape, 6)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape != "two modes"])
def test_whatever_is_called_converged_is_right(shape, seed):
    hopeless = shape in ("funnel", "wall", "mode at a wall")  # restarts there take minutes
    fitted = fit(shape, 6, seed=seed, draws=300 if hopeless else None)
    if hopeless:
        assert fitted.record["route"]["taken"] != "full"
    if shape == "normal" or fitted.converged:
        assert fitted.converged
        assert_follows_its_law(fitted)


def test_a_second_mode_is_sampled_and_the_fit_is_not_called_converged():
    fitted = fit("two modes", 2, warmup=40, draws=60)
    sides = np.sign(fitted.model.unmixed(fitted)[..., 0]).mean(axis=1)
    assert sides.tolist() == [-1, 1, -1, 1]
    assert "disagree" in fitted.problems[0]
    assert "2 separate modes" in repr(fitted)
    assert "--chains 4" in fit("two modes", 2, chains=1, warmup=10, draws=10).problems[0]


def test_nuts_from_the_mode_needs_little_warmup():
    fitted = fit("mild skew", shortcut="start", warmup=20)
    assert fitted.converged
    assert (fitted.record["route"]["taken"], fitted.record["warmup"]) == ("start", 20)
    assert_follows_its_law(fitted)


def test_paths_that_are_given_up_teach_nuts_its_metric(tmp_path, monkeypatch):
    monkeypatch.setattr("statespace.inference.mode.paths.objection", lambda errors: "of a whim")
    fitted = fit("mild skew", chains=2, max_draws=300, out=tmp_path)
    assert (fitted.record["route"]["taken"], fitted.record["warmup"]) == ("start", 60)
    assert "fitted to the draws that were given up" in repr(fitted)
    assert fitted.groups["sample_stats"]["n_steps"].mean() < 7
    assert_follows_its_law(fitted)
    longer = fit("mild skew", chains=2, draws=320, out=tmp_path, resume=True)
    assert longer.record["route"] == fitted.record["route"]


def test_the_last_stage_is_plain_nuts_itself():
    brief = {"chains": 2, "warmup": 15, "draws": 10}
    fallen, plain = (fit("mode at a wall", shortcut=s, **brief) for s in ("full", "none"))
    assert "edge of the posterior" in repr(fallen)
    assert not plain.shortcut_notes
    assert fallen.posterior.equals(plain.posterior)
    assert dict(fallen.posterior.sizes) == {"chain": 2, "draw": 10, "axis": 5}
    with pytest.raises(ss.InputError, match="full, start, none"):
        fit("normal", shortcut="fast")


def test_an_extended_run_equals_an_unbroken_one_and_keeps_its_shortcut(tmp_path):
    fit("mild skew", draws=10, out=tmp_path)
    for change, words in (({"shortcut": "none"}, "shortcut"), ({"warmup": 60}, "warm-up")):
        with pytest.raises(ss.InputError, match=words):
            fit("mild skew", draws=25, out=tmp_path, resume=True, **change)
    extended = fit("mild skew", draws=25, out=tmp_path, resume=True)
    assert extended.posterior.equals(fit("mild skew", draws=25).posterior)


def test_a_run_from_before_shortcuts_resumes_without_one(tmp_path):
    brief = {"chains": 1, "warmup": 15}
    fit("normal", draws=10, out=tmp_path, shortcut="none", **brief)
    for file in (tmp_path / "checkpoint" / "identity.json", tmp_path / "run.json"):
        record = json.loads(file.read_text())
        del record["shortcut"]
        file.write_text(json.dumps(record))
    extended = fit("normal", draws=20, out=tmp_path, resume=True, **brief)
    assert extended.posterior.equals(fit("normal", draws=20, shortcut="none", **brief).posterior)


@pytest.mark.parametrize(
    ("owner", "name", "call"),
    [(Checkpoint, "begin_stage", 1), (Checkpoint, "begin_stage", 2), (Sampling, "_sample", 2)],
)
def test_a_fit_stopped_around_a_fallback_resumes_to_the_same_draws(
    owner, name, call, tmp_path, monkeypatch
):
    brief, calls, original = {"chains": 2, "warmup": 20, "draws": 15}, [], getattr(owner, name)

    def interrupted(*arguments):
        calls.append(1)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit("wall", out=tmp_path, **brief)
    resumed, unbroken = fit("wall", out=tmp_path, resume=True, **brief), fit("wall", **brief)
    assert resumed.record["route"] == unbroken.record["route"]
    assert resumed.record["route"]["taken"] == "start"
    assert resumed.posterior.equals(unbroken.posterior)


@pytest.mark.slow
def test_draws_do_not_depend_on_the_number_of_workers_nor_on_when_they_start(monkeypatch):
    one, two = (fit("mild skew", 20, draws=20, workers=n) for n in (1, 2))
    assert one.posterior.equals(two.posterior)
    expect, seconds = Sampling._expect, iter([0.0, 0.0])
    monkeypatch.setattr(Sampling, "_expect", lambda self, _: expect(self, next(seconds, 1e9)))
    assert one.posterior.equals(fit("mild skew", 20, draws=20, workers=None).posterior)


def test_a_quick_shortcut_starts_no_workers(monkeypatch):
    monkeypatch.setattr("statespace.fitting.sampling._WORTH_WORKERS", np.inf)
    monkeypatch.setattr("loky.ProcessPoolExecutor", None)
    assert fit("normal", draws=10, workers=None).record["draws"] == 10


@pytest.mark.slow
def test_long_guided_chains_have_no_bias():
    fitted = fit("mild skew", 3, draws=8000)
    assert fitted.record["route"]["taken"] == "full"
    assert_follows_its_law(fitted)
    thinned = fitted.model.unmixed(fitted)[:, ::4].ravel()
    assert stats.kstest(thinned, SHAPES["mild skew"][1].cdf).pvalue > 1e-4


def test_a_run_resumes_with_the_revision_of_the_method_that_it_began_with(tmp_path, monkeypatch):
    brief, seen = {"chains": 1, "warmup": 10, "shortcut": "none", "out": tmp_path}, []
    fit("normal", draws=10, **brief)
    for file in (tmp_path / "checkpoint" / "identity.json", tmp_path / "run.json"):
        record = json.loads(file.read_text())
        del record["revision"]
        file.write_text(json.dumps(record))
    revised = dataclasses.replace(Shaped().method(), revision=2)
    monkeypatch.setattr(Shaped, "methods", (revised,))
    monkeypatch.setattr(
        Shaped, "target", lambda model, data, method: seen.append(method.revision), raising=False
    )
    fit("normal", draws=12, resume=True, **brief)
    fit("normal", draws=12, overwrite=True, **brief)
    assert seen == [1, 2]
    monkeypatch.setattr(Shaped, "methods", (dataclasses.replace(revised, revision=1),))
    with pytest.raises(ss.InputError, match="version of the sampler"):
        fit("normal", draws=14, resume=True, **brief)


def test_bends_that_guide_no_path_are_not_left_to_nuts():
    """The sds of the tutorial's year effects make a funnel, in which every effect seems bent."""
    tables = bundled_path("data/tutorial")
    visits = pd.read_csv(tables / "visits.csv").rename(columns={"Butterfly": "occupied"})
    survey = ss.read_survey(tables / "meadows.csv", visits)
    fitted = ss.fit(ss.models.Occupancy(), survey, **QUICK)
    assert fitted.converged
    assert fitted.record["restarts"] == 0
    assert fitted.groups["sample_stats"]["n_steps"].mean() < 30

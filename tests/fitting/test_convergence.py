"""The verdict, on samplers whose faults are known because they are scripted, and on funnels."""

import json
from dataclasses import dataclass

import numpy as np
import pytest

import statespace as ss
from statespace.inference.compat import import_arviz
from statespace.report.convergence import convergence_section
from tests.funnels import EIGHT_SCHOOLS, Schools, chance_of_spread_below, groups
from tests.release.pins import stored
from tests.toy_model import Means, toy_data

pytestmark = pytest.mark.filterwarnings("ignore::statespace.errors.ConvergenceWarning")
QUICK = {"seed": 1, "workers": 1, "replicates": 0, "warmup": 0}


@dataclass(frozen=True, kw_only=True)
class Scripted(Means):
    """Its own kernel: independent normal draws, but for the faults that are asked for."""

    name = "toy-scripted"
    #: While steps are longer than `safe_step`, every so-manieth draw diverges.
    diverge_every: int = 0
    safe_step: float = 0.0
    #: While they are, no step is accepted in the lowest 2%.
    stalls: bool = False
    sticky_tail: bool = False
    parted_effect: bool = False

    dims = property(lambda self: {"quality": ["patch"]})
    coords = property(lambda self: {"patch": list("ABC")})

    def kernel(self, data, method):
        return self

    def init(self, rng, warmup):
        return {"step_size": 1.0, "steps": 0, "level": 0.0, "home": rng.normal()}

    def step(self, state, rng):
        state["steps"] += 1
        level = rng.normal()
        if self.sticky_tail and rng.random() < 0.95:  # stay on the same side of the 5% quantile
            while (level < -1.645) != (state["level"] < -1.645):
                level = rng.normal()
        state["level"], state["quality"] = level, rng.normal(size=3)
        if self.parted_effect:
            state["quality"][1] += 3 * state["home"]
        due = bool(self.diverge_every) and state["steps"] % self.diverge_every == 0
        too_long = state["step_size"] > self.safe_step
        return state, {
            "diverging": due and too_long,
            "acceptance_rate": 0.0 if self.stalls and too_long and level < -2 else 0.9,
            "step_size": state["step_size"],
        }

    def record(self, state):
        return {"level": state["level"], "quality": state["quality"]}


def fit(faults, **settings):
    return ss.fit(Scripted(**faults), toy_data(), **QUICK | settings)


def test_a_sound_sampler_converges_at_once_with_nothing_to_add():
    run = fit({})
    assert (run.converged, run.record["draws"], run.convergence_notes) == (True, 200, [])
    assert run.record["effects"]["count"] == 3


def test_a_tail_that_mixes_slowly_is_not_converged():
    run = fit({"sticky_tail": True}, draws=2500)
    level = run.summary.loc["level"]
    assert level["ess_bulk"] > 400
    assert level["r_hat"] <= 1.01
    assert not run.converged  # in and out of the tail at a rate of 0.05 is an ESS of 10,000 / 39
    assert "tails of level" in run.problems[0]


def test_an_effect_on_which_the_chains_disagree_is_not_converged():
    run = fit({"parted_effect": True}, max_draws=400)
    assert (run.converged, run.record["draws"]) == (False, 400)
    assert "quality[B]" in run.problems[0]
    assert "quality[A]" not in " ".join(run.problems)


def test_divergences_discard_draws_until_the_steps_are_safe_and_the_run_says_so(tmp_path):
    fit({"diverge_every": 150, "safe_step": 0.5}, out=tmp_path)
    run = ss.load(tmp_path)
    assert run.converged
    np.testing.assert_allclose(run.groups["sample_stats"]["step_size"], 0.6**2)
    assert [run.record[key] for key in ("restarts", "discarded_draws")] == [2, 2 * 4 * 200]
    for shown in (repr(run), run._repr_html_(), convergence_section(run).findings[0].text):
        assert "2 restarts that discarded 1,600 draws" in shown


def test_a_stall_in_a_tail_counts_though_nothing_diverges():
    faults = {"stalls": True, "safe_step": 0.9}
    assert "stalls at low level" in fit(faults, draws=500).problems[0]
    run = fit(faults)
    assert (run.converged, run.record["restarts"]) == (True, 1)


def test_a_rare_divergence_shortens_the_steps_keeps_the_draws_and_is_reported():
    run = fit({"diverge_every": 1100, "safe_step": 0.9}, draws=1200, max_draws=5000)
    steps = run.groups["sample_stats"]["step_size"].values
    assert (run.converged, run.record["discarded_draws"]) == (True, 0)
    assert (steps[:, :1200] == 1).all()
    assert steps[:, 1200:].mean() == pytest.approx(0.6)
    assert f"4 of the {steps.size} draws diverged" in repr(run)


def test_divergences_that_no_step_cures_end_the_fit_early_and_unconverged(tmp_path):
    run = fit({"diverge_every": 200}, out=tmp_path)
    assert (run.converged, run.record["draws"], run.record["restarts"]) == (False, 200, 4)
    assert "4 of the 800 draws diverged" in run.problems[0]
    assert fit({"diverge_every": 200}, out=tmp_path, resume=True).record["restarts"] == 5


@pytest.mark.parametrize("counted", [True, False], ids=["today", "as 0.1.0 stored it"])
def test_a_restarted_fit_resumes_with_the_draws_that_it_kept(counted, tmp_path):
    faults = {"diverge_every": 10, "safe_step": 0.9, "parted_effect": True}
    first = fit(faults, max_draws=300, out=tmp_path)
    for file in () if counted else tmp_path.glob("checkpoint/chain-?.npz"):
        with np.load(file) as opened:
            arrays = dict(opened)
        header = json.loads(arrays["header:json"].item())
        for key in ("shortenings", "shortened_at", "discarded"):
            del header[key]
        np.savez(file, **arrays | {"header:json": json.dumps(header)})
    longer = fit(faults, max_draws=400, out=tmp_path, resume=True)
    assert longer.posterior.isel(draw=slice(300)).equals(first.posterior)
    assert (longer.record["restarts"], longer.record["discarded_draws"]) == (1, 800)


@pytest.mark.parametrize("folder", stored("fits/converged/"))
def test_a_stored_verdict_names_the_rule_of_its_day(folder):
    run = ss.load(folder)
    assert run.converged
    assert "under 1% of" in run.convergence_rule
    assert "earlier rule" in repr(run)
    assert "earlier rule" in convergence_section(run).findings[0].text


def is_right_or_unconverged(data, limit, seed, set_lengths):
    run = ss.fit(Schools(set_lengths=set_lengths), data, seed=seed, workers=1, replicates=0)
    truth = chance_of_spread_below(limit, data)
    below = (run.posterior["spread"].values < limit).astype(float)
    error = np.sqrt(truth * (1 - truth) / import_arviz().ess(below, method="mean"))
    print(f"seed {seed}: {below.mean():.3f} for {truth:.3f}", repr(run).split("  ")[0])
    return not run.converged or abs(below.mean() - truth) < 3 * error


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(10), 101, 206, 214])  # the last three stall only mildly
@pytest.mark.parametrize("set_lengths", [False, True])
def test_the_eight_schools_funnel_is_sampled_rightly_or_called_unconverged(seed, set_lengths):
    assert is_right_or_unconverged(EIGHT_SCHOOLS, 0.5, seed, set_lengths)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("data", "limit"),
    [
        (groups([3, -2, 8], [6, 6, 6]), 0.5),
        (groups(2 * EIGHT_SCHOOLS["y"].values, EIGHT_SCHOOLS["error"].values), 2.0),
    ],
    ids=["three groups", "a thin neck"],
)
@pytest.mark.parametrize("set_lengths", [False, True])
def test_other_funnels_are_too(data, limit, seed, set_lengths):
    assert is_right_or_unconverged(data, limit, seed, set_lengths)

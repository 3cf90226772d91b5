"""Bifurcation diagrams and kinds of approach, against the Ricker map's closed forms."""

import json

import numpy as np
import pandas as pd
import pytest

import statespace as ss
from statespace.models import DensityIndependent, Gompertz, Maculinea, Ricker, density
from tests.cli.running import DONE, REFUSED, run, saved
from tests.known_fits import known_fit
from tests.models.density.oracles import series

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ModelWarning")


def test_the_ricker_map_changes_its_kind_where_its_slope_says():
    table = ss.analyse_dynamics(Ricker(), vary={"intrinsic_rate": (0.5, 3)}).table
    kinds = table["approach"].where(table["regime"] == "stable", table["regime"])
    first = table.groupby(kinds)["value"].min()[["monotonic", "damped", "cyclic", "chaotic"]]
    assert first.to_list() == pytest.approx([0.5, 1.05, 2, 2.692], abs=0.012)  # May's 2.692


@pytest.mark.parametrize(("effect", "approach"), [(0.2, "monotonic"), (-0.6, "damped")])
def test_with_lags_the_approach_is_that_of_the_trajectory(effect, approach):
    found = ss.analyse_dynamics(Gompertz(lags=2), {"lag_2_effect": effect}, vary=["lag_2_effect"])
    assert found.results["approach"] == approach
    logs = [np.log(0.1)] * 2
    for _ in range(20):
        logs.append((0.5 - effect) * logs[-1] + effect * logs[-2])
    assert (max(logs) > 0.05) == (approach == "damped")
    assert found.model.trajectory_at(found.values, 10, 20) == pytest.approx(100 * np.exp(logs[1:]))
    assert found.diagrams["lag_2_effect"]["orbit"].sel(
        lag_2_effect=effect, method="nearest"
    ).values == pytest.approx(100)


def test_a_run_is_analysed_at_its_medians_and_over_its_draws():
    rates, sizes = [0.5, 1.4, 1.5, 2.3, 3.0], [10, 20, 30, 40, 50]
    fit = known_fit(Ricker(), series([20, 31, 27]), 5, intrinsic_rate=rates, capacity=sizes)
    found = ss.analyse_dynamics(fit, vary=(), draws=5)
    assert (found.results["equilibrium"], found.results["approach"]) == (
        pytest.approx(30),
        "damped",
    )
    shares = {"monotonic": 0.2, "damped": 0.4, "cyclic": 0.2, "chaotic": 0.2}
    assert found.probabilities[list(shares)].to_dict() == shares
    assert density.regime_probabilities(fit, approach=True)["damped"].item() == 0.4
    assert density.regime_probabilities(fit)["stable"].item() == 0.6
    held = ss.analyse_dynamics(fit, {"intrinsic_rate": 0.7}, vary=(), draws=5)
    assert held.probabilities["monotonic"] == 1
    assert held.intervals.loc["equilibrium"].to_list() == pytest.approx([30, 10, 50])


def test_a_site_s_own_values_are_used():
    rows = pd.DataFrame({"site": list("AABB"), "year": [1, 2] * 2, "count": [5, 7, 70, 50]})
    fit = known_fit(Ricker(pooling="separate"), ss.read_series(rows.assign(year=rows.year + 2000)))
    fit.posterior["capacity"].loc[{"site": "B"}] = 60.0
    assert ss.analyse_dynamics(fit, vary=(), site="B", draws=2).values["capacity"] == 60
    for site, words in ((None, "Choose a site"), ("C", "no site 'C'")):
        with pytest.raises(ss.InputError, match=words):
            ss.analyse_dynamics(fit, site=site)


def test_any_parameter_can_be_forced():
    found = Gompertz().analyse({"regulation": 1, "forced": "capacity", "floor": 0.25, "period": 8})
    assert (found["forced_min"], found["forced_max"]) == pytest.approx((25, 100))
    raised = {"regulation": 1, "forced": "capacity", "floor": 3, "period": np.int64(8)}
    assert "ranges from 100 to 300" in ss.analyse_dynamics(Gompertz(), raised, vary=()).finding


def test_forcing_that_does_nothing_still_gives_the_released_results():
    assert Maculinea().analyse({"forced": None}) == Maculinea().analyse({})
    idle = Maculinea().analyse({"forced": "immigration"})
    assert idle["forced_min"] == pytest.approx(idle["equilibrium"])
    assert "cannot swing" in idle["note"]


def test_a_population_that_never_changes_is_not_called_extinct():
    found = [DensityIndependent().analyse({"intrinsic_rate": r}) for r in (-1e-6, 0, 1e-6)]
    assert [each["regime"] for each in found] == ["extinct", "neutral", "unbounded"]


@pytest.mark.slow
def test_the_command_takes_a_run_and_draws_diagrams(tmp_path, capsys):
    saved("ricker", folder := tmp_path / "run")
    varied = ["--vary", "intrinsic_rate=0.5:1.9", "--vary", "capacity"]
    assert run("analyse", folder, *varied, "--json", "--out", tmp_path / "out") in DONE
    assert sum(json.loads(capsys.readouterr().out)["probabilities"].values()) == pytest.approx(1)
    table = pd.read_csv(tmp_path / "out" / "bifurcations.csv").query("parameter == 'capacity'")
    assert table["equilibrium"].to_numpy() == pytest.approx(table["value"])
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<img") == 3


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("ricker --vary capacity", "Give --out"),
        ("ricker --site A", "Only a run"),
        ("ricker --vary size --out out", "Cannot vary"),
        ("ricker --vary capacity=9:1 --out out", "low to high"),
        ("ricker --vary capacity=-1:1 --out out", "capacity"),
        ("ricker --vary capacity=9 --out out", "LOW:HIGH"),
        ("ricker --vary capacity --vary capacity --out out", "twice"),
        ("ricker --set period=9", "period"),
        ("maculinea --vary aggregation=0.5:3 --out out", "Narrow the range"),
        ("spom --out out", "no growth function"),
        ("run --set scenario=2", "no setting 'scenario'"),
    ],
)
def test_what_would_be_ignored_is_refused(words, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    if words.startswith("run"):
        saved("ricker", tmp_path / "run")
    assert run("analyse", *words.split()) == REFUSED
    assert cause in capsys.readouterr().err

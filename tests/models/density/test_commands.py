"""The commands, from a file of counts to forecasts, with fits too short to converge."""

import pandas as pd
import pytest

from statespace.cli import main
from statespace.io.bundled import bundled_path

BRIEF = "--chains 1 --warmup 60 --draws 40 --workers 1 --seed 1"


@pytest.fixture
def counts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    counts = pd.read_csv(bundled_path("data/density/simulated-counts.csv"))[:20]
    counts = counts.assign(site="=<b>$\\frac$")
    counts[:17].to_csv("early.csv", index=False)
    return counts


def test_later_counts_are_each_forecast_from_those_before(counts, tmp_path):
    assert main(f"fit gompertz --series early.csv --out run {BRIEF}".split()) == 3
    page = (tmp_path / "run/report.html").read_text(encoding="utf-8")
    assert all(title in page for title in ("Density dependence", "Risk of quasi-extinction"))
    assert "=&lt;b&gt;$" in page

    forecasts = []
    for boom in (1, 8):
        later = counts[17:].assign(count=counts["count"][17:] * [1, boom, 1])
        later.to_csv("later.csv", index=False)
        assert main(["forecast", "run", "--surveys=later.csv", "--seed=1", f"--out={boom}"]) == 3
        forecasts.append(pd.read_csv(str(boom), index_col="year"))
    usual, boomed = forecasts
    assert usual.index.tolist() == [2018, 2019, 2020]
    assert (usual.site == "'=<b>$\\frac$").all()
    # A count bears on the next year's forecast, and not on its own or an earlier one.
    ratio = boomed.predicted / usual.predicted
    assert ratio[[2018, 2019]].tolist() == pytest.approx([1, 1], abs=0.15)
    assert ratio[2020] > 1.15


def test_validation_scores_the_model_beside_its_baselines(counts):
    assert main(f"validate gompertz --series early.csv --folds 2 --out v {BRIEF}".split()) == 3
    assert {"gompertz", "last count", "mean so far"} == set(
        pd.read_csv("v/comparison.csv").iloc[:, 0]
    )

"""The worked example in docs/own-model.md."""

import re
from pathlib import Path

import numpy as np
import pytest

import statespace as ss


@pytest.mark.slow
def test_worked_example(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "own-model.md").read_text(encoding="utf-8")
    made = {"__name__": "example"}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), made)
    fit = made["fit"]
    assert fit.converged
    for name, truth in fit.model.values().items():
        assert abs(fit.summary["mean"][name] - truth) < 3.5 * fit.summary.sd[name]
    assert made["equilibria"].population.max() == pytest.approx(200 * 2**0.5)
    assert made["regimes"].stable.item() == 1  # the slope, 2/R - 1, never reaches -1
    ss.report.write_report(fit, tmp_path / "growth.html")
    assert "Risk of quasi-extinction" in (tmp_path / "growth.html").read_text(encoding="utf-8")

    brief = {"chains": 1, "warmup": 40, "draws": 20, "replicates": 20, "workers": 1, "seed": 1}
    with pytest.warns(ss.ConvergenceWarning):
        delayed = ss.fit(made["Delayed"](), made["delayed_data"], **brief)
    states = delayed.draws(group="hidden_states").abundance.median("draw")
    assert abs(np.log(states / made["delayed_data"].abundance)).max() < 0.7

"""Reports of patches that appear and vanish, and of patches that have no coordinates."""

import numpy as np
import pytest

import statespace as ss
from statespace.report.families import metapopulation
from tests.models.metapopulation import tiny
from tests.models.metapopulation.survey.studies import read_case
from tests.models.metapopulation.survey.test_parts import known_fit
from tests.models.metapopulation.turnover.test_designs import changing


def with_states(data):
    model = ss.models.Incidence(false_zeros=False, year_effects=())
    fit = known_fit(model, data)
    states = model.hidden_states(data, tiny.draws_of(model, 4), np.random.default_rng(0))
    fit.groups["hidden_states"] = states.expand_dims("chain")
    return fit


def test_totals_count_only_habitat():
    years, patches, capacity = metapopulation.sections(with_states(changing()))[:3]
    assert "an estimated 1 (95% interval 1 to 1) of all 3 were occupied" in years.findings[0].text
    table = patches.tables[0].frame
    assert table["Share of years occupied"].tolist() == [1, 0.5, 0.5, 0.75]
    assert table["Habitat in"].tolist() == ["2000–2001", "2002–2003", "2000–2003", "2000–2003"]
    assert "A cross marks" in patches.figures[0].caption
    network = capacity.tables[0].frame.iloc[0]
    assert (network["Patches"], network["Area (ha)"]) == (3, pytest.approx(0.615))


def test_distances_alone_serve_reports_and_scenarios():
    fit = with_states(read_case("distances-only"))
    _, patches, capacity = metapopulation.sections(fit)[:3]
    assert "There is no map" in patches.prose
    assert capacity.tables[0].frame["Patches"].tolist() == [3]

    scenarios = [{"name": "larger", "resize": {"area_factor": 50}}]
    result = ss.viability(fit, 10, scenarios=scenarios, draws=20, seed=0)
    assert result.region["occupied_patches_change"].sel(scenario="larger")[-1] > 0
    assert len(ss.report.plot_patch_ranking(ss.rank_patches(fit, steps=2, draws=2, seed=0))) == 1
    with pytest.raises(ss.InputError, match="no coordinates"):
        ss.report.plot_risk_map(result)
    new = {"name": "more", "add": {"patch": "D", "x": 0, "y": 0, "area": 100}}
    with pytest.raises(ss.InputError, match="no routes to it"):
        ss.viability(fit, 2, scenarios=new, draws=2)

import matplotlib.pyplot as plt
import numpy as np
import pytest

import statespace as ss
from statespace.report.effects import effects_sections
from tests.evaluation.effects.given import FORMULAS, scattered_fit


def test_a_panel_draws_the_rows_of_its_term():
    found = ss.effects(scattered_fit(ss.models.Occupancy(**FORMULAS)))
    (panel,) = ss.report.plot_effects(found, ["wind"])
    rows = found.table[found.table["term"] == "wind"]
    np.testing.assert_array_equal(panel.lines[0].get_xydata(), rows[["value", "median"]])
    plt.close(panel.figure)
    with pytest.raises(ss.InputError, match="Choose from"):
        ss.report.plot_effects(found, ["soil"])


def test_only_a_fit_with_covariates_has_the_section():
    assert effects_sections(scattered_fit(ss.models.Occupancy())) == []
    (section,) = effects_sections(
        scattered_fit(ss.models.Occupancy(initial_covariates="~ habitat"))
    )
    assert "with habitat from fen to heath" in section.findings[0].text
    assert "habitat at fen (its reference)" in section.points[0]

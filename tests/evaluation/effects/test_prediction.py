"""Rates for a table of new patches or values."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit

import statespace as ss
from statespace.cli import main
from statespace.evaluation.effects import fitted_rate
from tests.evaluation.effects.given import (
    DRAWS,
    FORMULAS,
    assert_summarises,
    columns_of,
    scattered_fit,
    tables,
)
from tests.evaluation.effects.test_curves import LOG_AREA, RAIN, standard

NEW = pd.DataFrame(
    {
        "Site": ["n1", "n2", "n3"],
        "Area (ha)": [0.1, 0.2, 50],
        "Habitat": ["Heath", "fen", None],
        "rain": [300, 500, 400],
        "observer": ["Bo", "Di", None],
        "colour": ["red", "red", "blue"],
    }
)

SIX_DIGITS = 5e-6  # the most by which a written table is rounded


@pytest.fixture(scope="module")
def fit():
    return scattered_fit(ss.models.Occupancy(**FORMULAS))


def test_new_patches_get_the_rates_worked_out_by_hand(fit):
    rates, p = ss.predict_rates(fit, NEW), columns_of(fit)
    heath, rain = np.array([1, 0, 0]), standard(NEW["rain"], RAIN)
    shift = p["extinction_on_log(area)"] * standard(np.log([1e3, 2e3, 5e5]), LOG_AREA)
    shift += p["extinction_on_rain"] * rain
    shift += heath * (
        p["extinction_on_habitat[heath]"] + p["extinction_on_habitat[heath]:rain"] * rain
    )
    assert_summarises(rates, expit(logit(p["extinction"]) + shift), "extinction")
    assert rates["patch"].tolist() == ["n1", "n2", "n3"]
    assert rates["extrapolated"].tolist() == ["", "", "area"]
    assert rates["assumed"].tolist() == ["height, wind"] * 2 + ["height, habitat, wind"]
    for words in ("Unused columns: colour", "area is beyond the fitted range", "observer Di"):
        assert words in rates.attrs["notices"]


def test_a_group_has_its_own_effect_a_fresh_one_or_none(fit):
    rates, p = ss.predict_rates(fit, NEW), columns_of(fit)
    bo = fit.draws()["detection_by_observer"].sel(detection_observer="Bo").values[:, None]
    assert_summarises(rates[:1], expit(logit(p["detection"]) + bo), "detection")
    assert_summarises(rates[2:], p["detection"], "detection")
    normal = np.random.default_rng(5).standard_normal((DRAWS, 500))
    simulated = expit(logit(p["detection"]) + p["detection_sd_observer"] * normal)
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        ends = np.quantile(simulated, level, axis=0)
        assert abs(rates[f"detection_{end}"][1] - ends.mean()) < 4 * ends.std()


def test_batches_bound_the_memory_and_change_nothing(fit, monkeypatch):
    rng = np.random.default_rng(0)
    many = pd.DataFrame({"wind": rng.integers(40, size=90) / 4, "observer": [*"XY", "Bo"] * 30})
    whole, sizes, at = ss.predict_rates(fit, many), [], fitted_rate.FittedRate.at

    def watched(*arguments, **keywords):
        sizes.append((drawn := at(*arguments, **keywords)).size)
        return drawn

    monkeypatch.setattr(fitted_rate.FittedRate, "at", watched)
    monkeypatch.setattr(fitted_rate, "CELLS_PER_BATCH", 7 * DRAWS)
    pd.testing.assert_frame_equal(ss.predict_rates(fit, many), whole)
    assert max(sizes) == 7 * DRAWS
    last = ss.predict_rates(fit, many[-1:])
    assert last["detection"].item() == pytest.approx(whole["detection"].iloc[-1])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"habitat": ["bog"]}, "level 'bog', which the fit did not see"),
        ({"soil": [1]}, "no column for any covariate"),
        ({"rain": ["wet"]}, "rain is not a number"),
        ({"habitat": ["fen"] * 4, "rain": [1.5, 2.5, 3.5, "4o"]}, "'4o'"),
        ({"area": [0]}, "area is 0"),
    ],
)
def test_a_table_that_cannot_serve_is_refused(fit, columns, message):
    with pytest.raises(ss.InputError, match=message):
        ss.predict_rates(fit, pd.DataFrame(columns))


def test_the_commands_write_what_the_functions_give(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("statespace.fitting.result.load", lambda _: fit)
    monkeypatch.setattr(ss, "load", lambda _: fit)
    tables()[0].to_csv("new.csv", index=False)
    assert main(["effects", "run", "--at", "habitat=wood", "--out", "e.csv"]) == 0
    assert "habitat from fen to heath" in capsys.readouterr().out
    found = ss.effects(fit, at={"habitat": "wood"})
    np.testing.assert_allclose(pd.read_csv("e.csv")["upper"], found.table["upper"], SIX_DIGITS)
    contrasts = pd.read_csv("e-contrasts.csv")
    np.testing.assert_allclose(contrasts["mean"], found.contrasts["mean"], SIX_DIGITS)
    predict = ["predict", "run", "--table", "new.csv", "--out"]
    assert main([*predict, "rates.csv"]) == 0
    expected = ss.predict_rates(fit, "new.csv")["extinction"]
    np.testing.assert_allclose(pd.read_csv("rates.csv")["extinction"], expected, SIX_DIGITS)
    assert main([*predict, "rates.csv"]) == main([*predict, "new.csv", "--overwrite"]) == 2


@pytest.mark.parametrize("labels", [["a", "b"], [0, 1]])
def test_a_column_of_visits_is_read_under_its_own_header(labels):
    patches, rows = tables()
    rows["visit"] = np.array(labels)[rows["visit"] - 1]
    model = ss.models.Occupancy(detection_covariates="~ C(visit)")
    fit = scattered_fit(model, ss.read_survey(patches, rows))
    rates, p = ss.predict_rates(fit, pd.DataFrame({"visit": labels})), columns_of(fit)
    shift = p[f"detection_on_visit_label[{labels[1]}]"] * [0, 1]
    assert_summarises(rates, expit(logit(p["detection"]) + shift), "detection")

import numpy as np
import pytest
import xarray as xr

import statespace as ss
from statespace.evaluation.checks import Check, judge
from tests.toy_patches import Turnover, toy_fit


def as_check(values, name="s"):
    """The first row is the data, and the others are replicates."""
    array = xr.DataArray(values, dims=("draw", "year")[: np.ndim(values)])
    return Check(name, name, array[0], {"kept": array[1:]})


def test_a_value_that_ties_with_every_replicate_is_no_misfit():
    checks = judge([as_check(np.zeros(201)), as_check(np.zeros((201, 5)), "years")])
    assert (checks.table.p_value == 1).all()
    assert (checks.verdicts.verdict == "consistent").all()


def test_ties_count_in_the_tail():
    # Observed 3, with four replicates of 3 and two above: 7 of the 100 are at least as large.
    values = np.r_[3, [3] * 4, 4, 5, [0] * 93]
    assert judge([as_check(values)]).table.p_value.item() == pytest.approx(2 * 7 / 100)


def test_false_alarms_stay_at_five_percent_however_many_checks_there_are():
    # Under the model any of the data sets is equally likely to be the real one, so try each.
    rng = np.random.default_rng(0)
    sets = [rng.normal(size=60) for _ in range(6)] + [rng.poisson(0.3, (60, 8)) for _ in range(2)]
    results = [
        judge([as_check(np.roll(values, -i, axis=0), str(k)) for k, values in enumerate(sets)])
        for i in range(60)
    ]
    assert 0 < sum(bool(each.misfits) for each in results) <= 0.05 * 60
    assert sum(bool(each.doubts) for each in results) > 0.05 * 60


@pytest.mark.parametrize("shift", [np.eye(15)[4] * 12, np.full(15, 1.8)])
def test_one_very_wrong_year_and_many_slightly_wrong_ones_are_both_found(shift):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(201, 15))
    values[0] += shift
    others = [as_check(rng.normal(size=201), f"other {i}") for i in range(15)]
    verdicts = judge([as_check(values), *others]).verdicts
    assert verdicts.verdict[0] == "misfit"


def test_undefined_and_infinite_values_are_borne():
    values = np.random.default_rng(2).normal(size=(101, 3))
    values[0, 0], values[1:9, 1], values[20:30, 2] = np.nan, -np.inf, np.nan
    checks = judge([as_check(values), as_check(np.full(101, np.nan), "undefined")])
    assert list(checks.statistics) == ["s"]
    assert list(checks.table.cell) == ["1", "2"]
    assert checks.verdicts.p_value.between(0, 1).all()


def test_a_model_without_memory_is_caught_by_its_extinctions():
    checks = ss.check(toy_fit(model=Turnover(memory=False)))
    assert "number of extinctions is lower than the model expects" in checks.misfits[0]
    assert set(checks.table.replicates) == {"prior", "kept", "redrawn"}


def test_a_fit_without_replicates_says_how_to_get_them():
    with pytest.raises(ss.InputError, match="replicates=200"):
        ss.check(toy_fit(replicates=0))

import numpy as np
import pytest
import xarray as xr
from scipy import signal

from statespace.inference import diagnostics


def autoregressive(rng, count, ess, chains=4, draws=500):
    """Stationary chains (chain, draw, count) whose mean has exactly this ESS."""
    rho = (chains * draws - ess) / (chains * draws + ess)
    noise = rng.normal(size=(chains, draws + 300, count)) * np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)[:, 300:]


def problems_of(effects):
    table = diagnostics.diagnose_effects(xr.Dataset({"q": (("chain", "draw", "patch"), effects)}))
    limits = diagnostics.limits_for_effects(len(table), len(effects))
    return diagnostics.mixing_problems(table, limits), table


@pytest.mark.parametrize("count", [150, pytest.param(4000, marks=pytest.mark.slow)])
def test_many_well_mixed_effects_pass_where_the_limits_of_parameters_would_fail_them(count):
    problems, table = problems_of(autoregressive(np.random.default_rng(0), count, ess=500))
    assert len(table) == count
    assert diagnostics.mixing_problems(table, diagnostics.Limits())
    assert problems == []


def test_one_slow_or_parted_effect_among_many_is_named():
    rng = np.random.default_rng(1)
    effects = autoregressive(rng, 40, ess=1000)
    effects[..., 7] = autoregressive(rng, 1, ess=50)[..., 0]
    effects[0, :, 21] += 1
    said = " ".join(problems_of(effects)[0])
    assert "q[7]" in said
    assert "q[21]" in said
    assert "more" not in said


def test_what_is_constant_or_settled_is_not_judged_but_a_stuck_state_is():
    rng = np.random.default_rng(2)
    effects = np.zeros((4, 500, 7))
    effects[..., 1] = 0.3 + 1e-16 * np.arange(4)[:, None]  # a constant, but for rounding
    effects[..., 2] = np.nan
    effects[2, 100:130, 3] = 1  # one rare visit
    effects[..., 4] = rng.random((4, 500)) < 0.5
    effects[..., 5] = rng.poisson(2, (4, 500))
    effects[..., 6] = np.where(rng.random((4, 500)) < 0.2, np.inf, rng.normal(size=(4, 500)))
    problems, table = problems_of(effects)
    assert (problems, list(table.index)) == ([], ["q[4]", "q[5]", "q[6]"])

    stuck = np.zeros((32, 100, 1), np.int8)
    stuck[5] = 1
    assert "q[0]" in problems_of(stuck)[0][0]


def test_a_mild_stall_counts_only_once_shorter_steps_have_failed_to_cure_it():
    draws = np.random.default_rng(3).normal(size=(4, 500))
    parameters = xr.Dataset({"x": (("chain", "draw"), draws)})
    acceptance = np.where(draws > 2, 0.6, 0.95)
    assert diagnostics.stalling_problems(parameters, acceptance, shortenings=1) == []
    assert "high x (60%)" in diagnostics.stalling_problems(parameters, acceptance, shortenings=2)[0]


@pytest.mark.parametrize(("ess", "stalls"), [(100, True), (1000, False)])
def test_a_wide_mild_stall_counts_where_the_parameter_mixes_slowly(ess, stalls):
    draws = autoregressive(np.random.default_rng(4), 1, ess)[..., 0]
    parameters = xr.Dataset({"x": (("chain", "draw"), draws)})
    acceptance = np.where(draws < np.quantile(draws, 0.06), 0.7, 0.9)
    said = " ".join(diagnostics.stalling_problems(parameters, acceptance, shortenings=0))
    assert ("low x (70%)" in said) == stalls

"""Warnings that a result leans on its prior, against posteriors that are known without sampling."""

import html
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.cli import main
from statespace.evaluation.families.spread import arrival_time
from statespace.fitting.prior_influence import _log_density, prior_influence, sensitivity
from statespace.inference.diagnostics import summarise
from statespace.models.priors import FAMILIES, parse_prior

DRAWS = 4000


def as_group(**draws):
    return xr.Dataset({name: (("chain", "draw"), x.reshape(4, -1)) for name, x in draws.items()})


def normal_posterior(rng, seen, error, size=DRAWS):
    """Under a standard normal prior."""
    variance = 1 / (1 + error**-2)
    return rng.normal(variance * seen / error**2, variance**0.5, size)


def test_sensitivity_matches_the_normal_closed_form():
    draws = normal_posterior(np.random.default_rng(0), 2.0, 1.0, 200_000)
    found = sensitivity(draws, -0.5 * draws**2)
    assert found.pull == pytest.approx(-1 * 0.5**0.5, abs=0.015)
    assert found.squeeze == pytest.approx(np.log(2.25 / 2) / 2 / np.log(1.25), abs=0.03)


@pytest.mark.parametrize(
    ("seen", "error", "verdict"),
    [
        (1.0, 0.2, "informed"),
        (0.5, 5.0, "mostly prior"),
        (4.0, 2.2, "depends on prior"),
        (3.6, 1.0, "depends on prior"),
        (6.0, 0.7, "conflicts with prior"),
        (4.0, 0.02, "informed, beyond prior"),
    ],
)
def test_a_parameter_and_what_is_derived_from_it_are_judged_alike_on_any_scale(
    seen, error, verdict
):
    rng = np.random.default_rng(1)
    after, before = normal_posterior(rng, seen, error), rng.normal(size=DRAWS)
    # Many parameters that the data ignore must not drown the one that they inform.
    idle = {f"idle{i}": rng.normal(size=DRAWS) for i in range(30)}
    priors = {name: parse_prior("Normal(0, 1)") for name in idle}
    priors["rate"] = parse_prior("LogNormal(0, 1)", support="positive")
    posterior, prior = (as_group(rate=np.exp(x), derived=-3 * x, **idle) for x in (after, before))
    found = prior_influence(priors, posterior, prior)
    assert (found["rate"], found["derived"], found["idle0"]) == (verdict, verdict, "mostly prior")


def test_a_pile_against_a_uniform_wall_is_a_conflict_but_one_against_zero_is_not():
    rng = np.random.default_rng(2)
    priors = {name: parse_prior("Uniform(0, 10)", support="positive") for name in ("high", "low")}
    gap, flat = rng.exponential(0.01, DRAWS), rng.uniform(0, 10, DRAWS)
    found = prior_influence(priors, as_group(high=10 - gap, low=gap), as_group(high=flat, low=flat))
    assert found == {"high": "conflicts with prior", "low": "informed"}


@pytest.mark.parametrize(
    ("written", "support", "quantile"),
    [
        ("Uniform(1.2, 8)", "positive", stats.uniform(1.2, 6.8).ppf),
        ("Uniform(0.2, 0.6)", "unit", lambda u: 0.6 - 0.4 * u),
        ("Beta(1, 1)", "positive", lambda u: 1 - u),
        ("HalfNormal(2)", "real", stats.halfnorm(0, 2).ppf),
        ("Exponential(1)", "real", stats.expon.ppf),
    ],
)
@pytest.mark.parametrize(("tilt", "conflict"), [(2.8, False), (20, True)])
def test_a_posterior_that_fills_a_bounded_prior_is_in_no_conflict(
    written, support, quantile, tilt, conflict
):
    """The likelihood falls by exp(-tilt) across the prior's mass, away from its bound."""
    evenly = np.random.default_rng(4).permutation(np.arange(DRAWS) + 0.5) / DRAWS
    after = quantile(stats.truncexpon(tilt, scale=1 / tilt).ppf(evenly))
    priors = {"x": parse_prior(written, support=support)}
    found = prior_influence(priors, as_group(x=after), as_group(x=quantile(evenly)))["x"]
    assert found == ("conflicts with prior" if conflict else "depends on prior")


def test_a_skewed_posterior_that_thins_out_before_the_wall_is_in_no_conflict():
    rng, priors = np.random.default_rng(5), {"x": parse_prior("Uniform(0.1, 100)", "x", "positive")}
    after, before = rng.lognormal(np.log(5), 0.8, DRAWS), rng.uniform(0.1, 100, DRAWS)
    assert prior_influence(priors, as_group(x=after), as_group(x=before)) == {"x": "informed"}


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - {"Fixed", "Uniform"}))
def test_each_family_has_the_density_that_pymc_gives_it(family):
    arguments = dict(zip(FAMILIES[family].arguments, (2.0, 3.0, 1.5), strict=False))
    prior, x = parse_prior(f"{family}({', '.join(map(str, arguments.values()))})"), np.r_[0.2, 0.7]
    expected = pm.logp(getattr(pm, family).dist(**arguments), x).eval(mode="FAST_COMPILE")
    expected += {"LogNormal": np.log(x), "LogitNormal": np.log(x * (1 - x))}.get(family, 0)
    assert np.diff(_log_density(prior, x)) == pytest.approx(np.diff(expected), rel=1e-5)


def spread_fit(records):
    """Ten metres a year. The posterior is by importance sampling, and owes nothing to NUTS."""
    rng, years = np.random.default_rng(3), np.arange(records)
    distance = 0.1 + 0.01 * years + rng.normal(0, 0.002, records)
    data = ss.read_range(pd.DataFrame({"year": 2000 + years, "distance": distance}))
    model, names = ss.models.Spread(), ("speed", "advance_sd", "observation_sd")
    speed, advance, error = proposed = np.exp(rng.uniform(-9, 6, (3, 400_000)))
    # Yearly gains have the covariance σ_p² I + σ_o² D, where D is that of differenced errors.
    differenced = np.diff(np.eye(records), axis=0)
    scales, basis = np.linalg.eigh(differenced @ differenced.T)
    variance = advance[:, None] ** 2 + error[:, None] ** 2 * scales
    residual = (np.diff(distance) - speed[:, None]) @ basis
    log_weight = -0.5 * (residual**2 / variance + np.log(variance)).sum(axis=1)
    weight = np.exp(log_weight + (np.log(proposed) - 0.02 * proposed).sum(axis=0))
    kept = proposed[:, rng.choice(len(weight), DRAWS, p=weight / weight.sum())]
    groups = {
        "posterior": as_group(**dict(zip(names, kept, strict=True))),
        "prior": as_group(**{name: rng.exponential(50, DRAWS) for name in names}),
        "observed_data": data,
    }
    record = {"model": "spread", "options": model.options(), "method": "nuts", "seed": 0}
    record |= {"warmup": 0, "converged": True, "problems": []}
    return ss.Fit(model, groups, summarise(groups["posterior"]), record)


def test_a_speed_from_three_records_carries_its_warning_everywhere(tmp_path, capsys):
    fit = spread_fit(3)
    assert fit.summary.loc["speed", "mean"] > 100 * 0.01
    (caveat,) = fit.prior_caveats
    assert "speed" in caveat
    assert caveat in repr(fit)
    assert caveat in html.unescape(fit._repr_html_())
    assert "depends on prior" in next(row for row in repr(fit).splitlines() if row[:5] == "speed")
    with pytest.warns(ss.PriorWarning, match="speed"):
        arrival_time(fit, [5.0])
    with pytest.warns(ss.PriorWarning, match="speed"):
        assert ss.forecast(fit, 2, draws=10).attrs["prior_caveats"] == caveat

    page = ss.report.write_report(fit, tmp_path / "report.html").read_text(encoding="utf-8")
    assert "leans on the priors" in page.partition("The range expands by")[2].partition("</li>")[0]
    fit.save(tmp_path / "run")
    flags = ["--steps", "2", "--draws", "10", "--workers", "1", "--out", str(tmp_path / "f.csv")]
    assert main(["forecast", str(tmp_path / "run"), *flags]) == 0
    assert caveat in capsys.readouterr().err


def test_the_same_slow_speed_from_twelve_records_has_none():
    fit = spread_fit(12)
    assert fit.summary.loc["speed", "mean"] == pytest.approx(0.01, rel=0.2)
    assert set(fit.prior_influence.values()) == {"informed"}
    assert "aveat" not in repr(fit)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        arrival_time(fit, [5.0])

"""From a movement fit to the IBM's prior, and to the report."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.evaluation.families.movement import mismatches
from statespace.fitting.dispersal_prior import LOGGED
from statespace.report.families.movement import sections
from tests.models.movement.walked_studies import circle_study, scattered_patches

MEAN = np.array([12.0, 6.5, -2.0, 4.8])
COVARIANCE = 0.04 * np.array([[1, 0, 0, 0.9], [0, 1, 0.3, 0], [0, 0.3, 1, 0], [0.9, 0, 0, 1]])


def invented_fit(groups=("female", "male"), converged=True, model=None):
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal(MEAN, COVARIANCE, (2, 2000, 2)) + np.array([[0], [1]])
    dims = ("chain", "draw", "group")
    posterior = xr.Dataset(
        {
            name: (dims, np.exp(normal[..., i]) if logged else normal[..., i])
            for i, (name, logged) in enumerate(LOGGED.items())
        }
        | {"capture_probability": ((*dims, "site_class"), rng.beta(30, 70, (2, 2000, 2, 1)))},
        {"group": list(groups), "site_class": ["all"]},
    )
    model = model or ss.models.Movement()
    found = {
        "posterior": posterior,
        "prior": posterior,
        "observed_data": model.simulate({}, 6, rng),
    }
    return ss.Fit(model, found, pd.DataFrame(), {"converged": converged, "problems": [], "seed": 0})


def test_the_prior_keeps_the_females_means_and_correlations():
    prior = ss.prior_from(invented_fit())
    np.testing.assert_allclose(prior.mean, MEAN, atol=4 * 0.2 / np.sqrt(4000))
    np.testing.assert_allclose(prior.covariance, COVARIANCE, atol=4 * 0.04 * np.sqrt(2 / 4000))
    assert not prior.warnings
    assert ss.prior_from(invented_fit(), "male").mean[0] == pytest.approx(13, abs=0.02)
    marginal = ss.models.IBM(joint_prior=prior).resolved_priors()["mortality"]
    assert (marginal.family, marginal.arguments[0]) == ("LogNormal", prior.mean[2])


def test_an_unclear_or_unknown_group_is_refused():
    with pytest.raises(ss.InputError, match=r"Say which group.*0, 1"):
        ss.prior_from(invented_fit(("0", "1")))
    with pytest.raises(ss.InputError, match="no group 'F'"):
        ss.prior_from(invented_fit(), "F")


def test_fixed_parameters_and_unconverged_fits_are_flagged():
    model = ss.models.Movement(priors={"mortality": 0.1})
    with pytest.warns(ss.ConvergenceWarning):
        prior = ss.prior_from(invented_fit(converged=False, model=model))
    assert "mortality" not in prior.names
    assert "mortality was fixed" in prior.warnings[0]
    assert "NOT converged" in prior.warnings[1]


def test_skew_and_curvature_are_poor_matches():
    a, b = np.random.default_rng(0).standard_normal((2, 2000))
    assert "skewness" in mismatches(pd.DataFrame({"a": np.exp(a / 2), "b": b}))[0]
    (only,) = mismatches(pd.DataFrame({"a": a, "b": a + 0.06 * a**2 + 0.1 * b}))
    assert "curved ridge" in only


def test_the_report_shows_derived_values_and_the_prior():
    movement, groups, prior = sections(invented_fit())
    assert "For female against male, diffusion_matrix is 0.3" in groups.findings[0].text
    lifespan = movement.tables[0].frame["Lifespan (days)"][0]
    assert float(lifespan.split()[0]) == pytest.approx(np.exp(2), rel=0.1)
    assert prior.tables[0].frame.loc["log diffusion_matrix", "edge_preference_mean"] > 0.85


def test_groups_are_set_against_each_other_as_ratios():
    """Each of the males' four is higher by 1 on its normal scale, with an sd of 0.2 in each sex."""
    ratios = ss.group_differences(invented_fit(), draws=40).set_index("quantity")
    logs = np.log(ratios.loc[list(LOGGED), ["lower", "ratio", "upper"]])
    np.testing.assert_allclose(logs - 1.96 * 0.2 * 2**0.5 * np.arange(-1, 2), -1, atol=0.05)
    assert (ratios.p_greater[list(LOGGED)] < 0.01).all()
    assert ratios.p_greater["capture_probability"] == pytest.approx(0.5, abs=4 * 0.5 / 4000**0.5)
    # Scaling all three rates only rescales time, so what remains is the weaker edge.
    assert ratios.ratio["emigration_probability"] > 1


@pytest.mark.slow
def test_the_sexes_differences_are_recovered_from_random_walks():
    """They lie as Harrison et al. found: females are slower, less bound by edges, harder to see."""
    males = {"diffusion_matrix": 4e4, "diffusion_patch": 600.0, "mortality": 0.15}
    males |= {"edge_preference_mean": 4.2, "capture_probability": 0.6}
    females = males | {"diffusion_matrix": 1.5e4}
    females |= {"edge_preference_mean": 2.8, "capture_probability": 0.4}
    # Daily searches say next to nothing of diffusion within such small patches, so it is given.
    rng, model = np.random.default_rng(0), ss.models.Movement(priors={"diffusion_patch": 600.0})
    truth, animals = {"female": females, "male": males}, {"female": 3000, "male": 3000}
    data = model.read(circle_study(scattered_patches(8, 900, rng), truth, animals, 12, rng))
    fit = ss.fit(model, data, seed=1, chains=2, workers=1, replicates=0)
    ratios = ss.group_differences(fit).set_index("quantity")
    print(ratios.to_string())
    assert fit.converged
    true = np.log(pd.Series(females) / pd.Series(males)).drop("diffusion_patch")
    true["edge_preference_mean"] = females["edge_preference_mean"] - males["edge_preference_mean"]
    found = np.log(ratios.loc[true.index, ["lower", "ratio", "upper"]])
    assert (abs(found.ratio - true) < 3.3 * (found.upper - found.lower) / 3.92).all()
    assert (found.upper[["diffusion_matrix", "edge_preference_mean"]] < 0).all()

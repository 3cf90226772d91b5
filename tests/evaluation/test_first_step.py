"""For every model, the first step of a future is distributed as the one-step prediction is.

The two are computed apart: a prediction by the model's filter, and a future by its simulator.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import statespace as ss
from statespace.evaluation.onward import onward
from statespace.models.abilities import FollowsPlans, Forecasts, HasCovariates
from statespace.models.column_options import covariate_options
from statespace.models.registry import BUILT_IN
from tests.models.metapopulation import tiny

YEARS, DRAWS, ERRORS = 7, 1000, 4.5
RAIN = [3.0, -2, 1, -4, 2, 0, -5, 6]  # the last fitted year and the next are the extremes
WITHOUT_FUTURES = {"movement", "phenology", "dispersal-distances"}
#: Filters that match a distribution only in its moments, and by how much a chance may then be off.
APPROXIMATION = {"ibm": 0.02, "incidence": 0.01}
#: Populations that last, and years that differ less than the covariates make them.
VALUES = {"laying_time_mean": -1.0, "laying_time_sd": 0.3, "process_sd": 0.15}
CASES = ("plain", "covariates", "covariates unknown", "last survey missing", "bad spring")
DRIFTING = ", with drifting quality"
QUICK = {("gompertz", "covariates"), ("ibm", "bad spring")}


def applies(name, case):
    model = ss.models.create_model(name)
    if case.startswith("covariates"):
        return bool(covariate_options(model))
    with_spring = xr.Dataset(dict.fromkeys(("count", "occupied", "spring"), 0))
    return case != "bad spring" or "spring" in model.responses(with_spring)


EVERY_CASE = [
    pytest.param(name, case, marks=() if (name, case) in QUICK else pytest.mark.slow)
    for name in BUILT_IN
    for case in CASES
    if name not in WITHOUT_FUTURES and applies(name, case)
]
EVERY_CASE += [pytest.param("ibm", f"{case}{DRIFTING}", marks=pytest.mark.slow) for case in CASES]


def test_no_model_escapes():
    for name in BUILT_IN:
        model = ss.models.create_model(name)
        assert isinstance(model, Forecasts) == (name not in WITHOUT_FUTURES), name
        if isinstance(model, Forecasts) and covariate_options(model):
            assert isinstance(model, HasCovariates), name


def model_of(name, with_covariates, drifting=False):
    """Rain drives every rate that it can, and every parameter is fixed."""
    chosen = {"drifting_quality": True} if drifting else {}
    model = ss.models.create_model(name, chosen)
    if with_covariates:
        lasting = ("quality_covariates", "initial_covariates", "arrival_covariates")
        options = {o: ["hosts" if o in lasting else "rain"] for o in covariate_options(model)}
        if not drifting:
            options.pop("arrival_covariates", None)
        if "driver_covariates" in options:
            options["driven"] = model.growth.parameters[0].name
        model = ss.models.create_model(name, chosen | options)
    slopes = {p.name: 0.7 for p in model.parameters if "rain" in p.name or "hosts" in p.name}
    values = model.values({k: v for k, v in VALUES.items() if k in model.values()} | slopes)
    return model.with_priors(**{k: v for k, v in values.items() if not k.endswith("_site_sd")})


def simulated(model, rng):
    design = None
    if model.family == "metapopulation":
        mark = {"covariate": 1}
        design = tiny.design(6, YEARS + 1).assign(
            rain=("year", RAIN, mark), hosts=("patch", [5.0, 1, 3, 2, 6, 4], mark)
        )
    elif model.family == "density":
        rows = {"year": 2000 + np.arange(YEARS + 1), "count": 60, "rain": RAIN}
        design = ss.read_series(pd.DataFrame(rows))
    return model.simulate({}, YEARS + 1, rng, design)


def hidden(model, data, years):
    shown = ~data["year"].isin(data["year"].values[years])
    return data.assign({name: data[name].where(shown) for name in model.responses(data)})


def fit_of(model, data, rng):
    """A fit whose effects are those of the prior, with the labels that a real one would have."""
    from statespace.inference.graph import draw_prior

    model = model.adapted_to(data)
    posterior = draw_prior(model.build(data), DRAWS, rng).expand_dims(chain=[0])
    record = {"method": model.method().name, "converged": True, "problems": []}
    return ss.Fit(model, {"observed_data": data, "posterior": posterior}, pd.DataFrame(), record)


def study(name, case):
    """A fit, the table of the next year's covariates, and the prediction of that year."""
    drifting, case = case.endswith(DRIFTING), case.removesuffix(DRIFTING)
    rng, model = np.random.default_rng(0), model_of(name, case.startswith("covariates"), drifting)
    data = hidden(model, simulated(model, rng), [-2, -1] if "missing" in case else [-1])
    if case == "bad spring":
        data["count"][:, -2], data["spring"][:, -2] = [9, 5, 0, 0, 7, 3], [0, 0, 0, 0, 1, 3]
        data["occupied"] = data["count"].clip(max=1)
    fit, future = fit_of(model, data.isel(year=slice(-1)), rng), None
    versions = [data]
    if case == "covariates":
        future = pd.DataFrame({"year": data["year"].values[-1:], "rain": RAIN[-1:]})
    elif case == "covariates unknown":  # so the next year is like any one of the past
        versions = [data.copy(deep=True) for _ in range(YEARS)]
        for version, rain in zip(versions, RAIN, strict=False):
            version["rain"][..., -1] = rain
    shares = np.array_split(np.arange(DRAWS), len(versions))
    parts = [
        fit.model.predict(version, fit.draws().isel(draw=share), rng).isel(year=-1, drop=True)
        for version, share in zip(versions, shares, strict=True)
    ]
    return fit, future, xr.concat(parts, "draw")


def assert_same_mean(mean, error, predicted, name, what):
    """`error` is the Monte Carlo error of `mean`."""
    expected = predicted.mean("draw")
    if what.startswith("p_"):  # a rare event may not have happened at all
        error = np.sqrt((expected * (1 - expected) + 1 / DRAWS) / DRAWS)
    allowed = ERRORS * np.hypot(error, predicted.std("draw") / DRAWS**0.5)
    allowed += APPROXIMATION.get(name, 0) if what.startswith("p_") else 0
    assert (abs(mean - expected) <= allowed).all(), (what, mean.values, expected.values)


@pytest.mark.parametrize(("name", "case"), EVERY_CASE)
def test_the_first_step_is_the_one_step_prediction(name, case):

    fit, future, predicted = study(name, case)
    simulate, _ = onward(fit, 1, future)
    first = simulate(fit.draws(), np.random.default_rng(1)).isel(year=-1, drop=True)
    means = [what for what in first.data_vars if what in predicted]
    for what in means:
        error = first[what].std("draw") / DRAWS**0.5
        assert_same_mean(first[what].mean("draw"), error, predicted[what], name, what)
    if (response := fit.model.responses(fit.data)[0]) in first:
        pair = [v.transpose("draw", ...).values for v in (first[response], predicted["sample"])]
        chances = stats.ks_2samp(*(v.reshape(DRAWS, -1) for v in pair), method="asymp").pvalue
        assert (chances > 1e-5).all(), chances
    else:
        assert {"p_occupied", "p_detected"} <= set(means)

    if isinstance(fit.model, FollowsPlans):
        settings = {"future": future, "background_immigration": True, "draws": DRAWS, "seed": 2}
        patches = ss.viability(fit, 1, **settings).patches.isel(scenario=0, year=1, drop=True)
        assert_same_mean(1 - patches["p_extinct"], 0, predicted["p_occupied"], name, "p_occupied")
        if "abundance" in patches:
            mean, error = patches["abundance"], patches["abundance_se"]
            assert_same_mean(mean, error, predicted["abundance"], name, "abundance")

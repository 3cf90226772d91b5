import dataclasses

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import statespace as ss
from statespace.cli import main
from tests.known_fits import known_fit
from tests.models.density.oracles import series

pytestmark = pytest.mark.filterwarnings("ignore::statespace.ModelWarning")
DATA = series([100.001] * 8)
QUIET = {"process_sd": 1e-4, "observation_sd": 1e-4}


def validated(fit, wins):
    """A validation that gives all its chance to the last four years that it `wins`."""
    scores = xr.full_like(DATA["count"], np.nan)
    scores[0, -4:] = np.where(wins, 0.0, -50.0)
    predictions = xr.Dataset({"log_score": scores}).expand_dims(predictor=[fit.model.name])
    kind = fit.model.density_kind(DATA)
    record = {"by": "year", "folds": ["all"], "problems": {}, "method": "nuts", "format_version": 3}
    predictions = predictions.assign_coords(kind=("predictor", [kind]))
    return ss.Validation(type(fit.model)(), DATA, predictions, None, record)


@pytest.fixture(scope="module")
def runs():
    low = known_fit(ss.models.Gompertz(), DATA, regulation=1, capacity=10, **QUIET)
    high = known_fit(ss.models.DensityIndependent(), DATA, intrinsic_rate=0, **QUIET)
    return [low, high], [validated(high, [1, 1, 1, 0]), validated(low, [0, 0, 0, 1])]


def test_the_forecast_is_the_mixture_with_the_held_out_weights(runs):
    fits, validations = runs
    result = ss.stacked_forecast(fits, 1, validations=validations, draws=40, seed=1)
    np.testing.assert_allclose(result["weight"], [0.25, 0.75], atol=1e-4)
    row = ss.forecast_table(result).iloc[0]
    ends = ["", "_lower", "_median", "_upper"]
    found = [row[f"abundance{end}"] for end in ends]
    np.testing.assert_allclose(found, [0.25 * 10 + 0.75 * 100, 10, 100, 100], rtol=2e-3)


def test_a_future_acts_on_the_models_that_can_use_it(runs):
    data = DATA.assign(rain=(("site", "year"), [[-1.0, 1] * 4], {"covariate": 1}))
    values = {"regulation": 1, "capacity": 10, "rain_effect": 1}
    wet = known_fit(ss.models.Gompertz(covariates=["rain"]), data, **values, **QUIET)
    plain = known_fit(ss.models.DensityIndependent(), data, intrinsic_rate=0, **QUIET)
    validations = [
        dataclasses.replace(validated(fit, wins), model=fit.model, data=data)
        for fit, wins in ((wet, [1, 1, 1, 0]), (plain, [0, 0, 0, 1]))
    ]
    future = pd.DataFrame({"year": [2008], "rain": [0.0]})
    settings = {"future": future, "draws": 40, "seed": 1}
    result = ss.stacked_forecast([wet, plain], 1, validations=validations, **settings)
    assert result["abundance"].item() == pytest.approx(0.75 * 10 + 0.25 * 100, rel=2e-3)
    assert "its 25% of the futures take no notice" in result.attrs["notices"]
    with pytest.raises(ss.InputError, match="would change nothing"):
        ss.stacked_forecast(runs[0], 1, validations=runs[1], **settings)


def test_weights_must_be_held_out_ones_of_the_same_models(runs):
    fits, (first, second) = runs
    other = dataclasses.replace(second, model=ss.models.Gompertz(priors={"regulation": 0.2}))
    for given, words in (
        (fits, "not a validation by year"),
        ([first], "No validation has"),
        ([first, other], "No validation has"),
        ([first, second, other], "has no fit"),
    ):
        with pytest.raises(ss.InputError, match=words):
            ss.stacked_forecast(fits, 1, validations=given)
    assert "Only one model" in ss.stacked_forecast(fits[:1], 1, draws=2).attrs["notices"]


@pytest.mark.slow
def test_the_command_validates_and_prefers_the_true_model(tmp_path, capsys):
    truth = {"intrinsic_rate": 1.2, "capacity": 500, "process_sd": 0.2, "observation_sd": 0.05}
    data = ss.models.Ricker().simulate(truth, 40, np.random.default_rng(1))
    for model in (ss.models.Ricker(), ss.models.DensityIndependent()):
        ss.fit(model, data, seed=1, workers=1, replicates=0, out=tmp_path / model.name)
    runs = [str(tmp_path / name) for name in ("ricker", "density-independent")]
    flags = ["--steps", "3", "--seed", "1", "--workers", "1", "--out", str(tmp_path / "f.csv")]
    assert main(["stack", *runs, *flags]) == 0
    assert float(capsys.readouterr().out.split()[1]) > 0.7
    assert pd.read_csv(tmp_path / "f.csv")["count_median"].between(400, 600).all()

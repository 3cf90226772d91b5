"""The smallest model that takes formulas, and invented data for it."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from statespace.models.formulas import Covariates, Rate, WithFormulas
from statespace.models.future_covariates import Timing


@dataclass(frozen=True, kw_only=True)
class Toy(WithFormulas):
    extinction_covariates: Covariates = ()
    detection_covariates: Covariates = ()

    name = "toy-with-formulas"

    @property
    def covariate_rates(self):
        return (
            Rate("extinction", timing=Timing.NEXT_YEAR, logged=("area",)),
            Rate(
                "detection",
                ("patch", "year", "visit"),
                timing=Timing.SAME_YEAR,
                used=lambda data: data["seen"].notnull(),
            ),
        )

    @property
    def parameters(self):
        return self.formula_parameters

    responses = read = describe = build = replicate = predict = statistics = None


def survey(patches=30, years=5, seed=0, **changed):
    """Three visits a year, of which the third is made only in the even patches."""
    rng = np.random.default_rng(seed)
    cells = ("patch", "year", "visit"), (patches, years, 3)
    seen = rng.integers(2, size=cells[1]).astype(float)
    seen[1::2, :, 2] = np.nan
    columns = {
        "habitat": ("patch", np.resize(["wood", "heath", "meadow"], patches)),
        "height": ("patch", rng.normal(20, 5, patches)),
        "rain": ("year", rng.gamma(5, 20, years)),
        "host_plants": (cells[0][:2], rng.gamma(2, 3, cells[1][:2])),
        "grazing": (cells[0][:2], rng.choice(["cattle", "none", "sheep"], cells[1][:2])),
        "wind": (cells[0], rng.gamma(3, 1, cells[1])),
        "observer": (cells[0], rng.choice(list("ABCDEF"), cells[1])),
    } | changed
    data = xr.Dataset(
        {name: (*column, {"covariate": 1}) for name, column in columns.items()},
        {"patch": [f"p{i}" for i in range(patches)], "year": 2001 + np.arange(years)},
    )
    return data.assign(seen=(cells[0], seen), area=("patch", rng.lognormal(7, 1, patches)))


def applied(covariates, data=None, rate="extinction", **options):
    """The adapted model, and the predictor of this rate."""
    data = survey() if data is None else data
    model = Toy(**{f"{rate}_covariates": covariates}, **options).adapted_to(data)
    return model, model.predictors(data)[rate]

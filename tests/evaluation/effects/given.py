"""An invented survey with covariates of every kind, and fits of it whose draws are random."""

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.models.metapopulation.example import invented_patches
from tests.known_fits import known_fit

DRAWS = 200
FORMULAS = {
    "extinction_covariates": "~ habitat * rain + log(area)",
    "colonisation_covariates": "~ poly(height, 2)",
    "detection_covariates": "~ wind + (1 | observer)",
}


def tables():
    rng = np.random.default_rng(0)
    patches = invented_patches(18, rng).assign(
        habitat=["fen", "heath", "wood"] * 6, height=rng.uniform(5, 60, 18).round(1)
    )
    levels = {"patch": patches["patch"], "year": range(2001, 2007), "visit": [1, 2]}
    rows = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    rain = dict(zip(levels["year"], [310.0, 420, 380, 550, 290, 400], strict=True))
    return patches, rows.assign(
        count=rng.poisson(1, len(rows)),
        wind=rng.uniform(0, 9, len(rows)).round(1),
        observer=rng.choice(["Ann", "Bo", "Cy"], len(rows)),
        rain=rows["year"].map(rain),
    )


def scattered_fit(model, data=None):
    """A fit whose parameters scatter about their defaults, with slopes and effects about 0.3."""
    data = ss.read_survey(*tables()) if data is None else data
    model, rng = model.adapted_to(data), np.random.default_rng(1)
    values = {
        name: (value or 0.3) * rng.uniform(0.7, 1.2, DRAWS)
        for name, value in model.values().items()
    }
    fit = known_fit(model, data, DRAWS, **values)
    for scale in model.natural_scales(data):
        for group in scale.formula.groups:
            labels = list(scale.formula.fitted_labels(group))
            drawn = rng.normal(np.linspace(-1, 1, len(labels)), 0.2, (1, DRAWS, len(labels)))
            fit.posterior[group.name] = xr.DataArray(
                drawn, {group.dim: labels}, ("chain", "draw", group.dim)
            )
    return fit


def columns_of(fit):
    """Each scalar's draws, as (draw, 1)."""
    return {name: each.values[:, None] for name, each in fit.draws().items() if each.ndim == 1}


def assert_summarises(table, draws, stem=None):
    names = ["mean", "lower", "upper"] if stem is None else [stem, f"{stem}_lower", f"{stem}_upper"]
    expected = [draws.mean(axis=0), *np.quantile(draws, [0.025, 0.975], axis=0)]
    np.testing.assert_allclose(table[names].to_numpy(float).T, expected, rtol=1e-9, atol=1e-12)

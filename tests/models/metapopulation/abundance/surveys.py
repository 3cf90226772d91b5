"""Surveys for the abundance model's tests, and its likelihood without a graph."""

import numpy as np
import pandas as pd
import xarray as xr

from statespace.io.tables import Source
from statespace.models import Abundance
from statespace.models.metapopulation.abundance.graph import log_likelihood


def read(model, patches, surveys, **others):
    tables = {"patches": patches, "surveys": surveys, **others}
    return model.read({name: Source.of(t) for name, t in tables.items() if t is not None})


def long_table(counts, names=None):
    """Counts (patch, year, visit) as a survey table: NaN for no visit, and −1 for presence."""
    patch, year, visit = np.nonzero(~np.isnan(counts))
    seen = counts[patch, year, visit]
    names = np.array([f"P{i}" for i in range(len(counts))]) if names is None else np.array(names)
    table = pd.DataFrame({"patch": names[patch], "year": 2000 + year, "visit": visit + 1})
    table = table.assign(count=np.where(seen < 0, np.nan, seen), occupied=1 * (seen != 0))
    return table if counts.shape[2] > 1 else table.drop(columns="visit")


def likelihood_of(model, data):
    """A function from values to the log likelihood and its gradient; and the design."""
    process = model._process(data)
    design, survey_filter = process.design_of(data, False), process.survey_filter(data)
    return (lambda values: log_likelihood(design, survey_filter, values)), design


def one_draw(model, data, rng, **values):
    """Default values but for these, with fresh effects."""
    draws = xr.Dataset(model.adapted_to(data).values(values)).expand_dims("draw")
    return next(model._process(data).design_of(data, False).each_draw(draws, rng))


PLAIN = {"year_effects": (), "capacity_covariates": (), "immigration_covariates": ()}
COMMON = {
    "dispersal_distance": 400.0,
    "growth_quality_slope": 0.15,
    "capacity_quality_slope": 0.4,
    "immigration_quality_slope": 0.4,
    "quality_change": 0.08,
    "immigration_variation": 0.6,
    "initial_occupancy": 0.7,
    "initial_occupancy_slope": 0.5,
    "initial_abundance_slope": 0.7,
    "initial_variation": 0.5,
    "background_immigration": 0.1,
}
#: Small, close populations that come and go, and the visits that they get each year.
SPECIES = {
    "annual": (
        COMMON
        | {"growth": 1.4, "capacity": 3.0, "immigration": 0.3, "initial_abundance": 2.0}
        | {"detection": 0.55, "clumping": 0.6, "growth_variation": 0.4},
        1,
    ),
    "long-lived": (
        COMMON
        | {"growth": 0.4, "capacity": 4.0, "immigration": 0.1, "initial_abundance": 3.0}
        | {"detection": 0.6, "clumping": 0.1, "growth_variation": 0.2, "survival": 0.75},
        3,
    ),
}


def plain_survey(values, points, counts, **options):
    """The model with no covariates or year effects, and these counts as its data."""
    model = Abundance(annual="survival" not in values, **PLAIN | options)
    names = [f"P{i}" for i in range(len(points))]
    patches = pd.DataFrame({"patch": names, "x": points[:, 0], "y": points[:, 1]})
    data = read(model, patches, long_table(counts))
    return model.adapted_to(data), data


def filter_log_likelihood(values, points, counts, **options):
    model, data = plain_survey(values, points, counts, **options)
    values = {each.name: values[each.name] for each in model.parameters}
    return likelihood_of(model, data)[0]({k: np.array(v) for k, v in values.items()})[0]

"""Surveys for the abundance model's tests, and its likelihood without a graph."""

import numpy as np
import pandas as pd
import xarray as xr

from statespace.models.metapopulation.abundance.graph import log_likelihood


def read(model, patches, surveys, **others):
    from statespace.io.tables import Source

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

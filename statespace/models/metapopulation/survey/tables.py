"""A survey as tables again."""

import numpy as np
import pandas as pd
import xarray as xr

from statespace.models.covariates import gaps_in
from statespace.models.metapopulation.survey import layout
from statespace.models.metapopulation.survey.habitat import LIMITS
from statespace.models.metapopulation.survey.layout import CELLS, VISITS
from statespace.models.metapopulation.survey.summary import covariate_names


def survey_tables(data: xr.Dataset) -> dict[str, pd.DataFrame]:
    """Lay a survey out as the tables that `read_survey` takes, by input name.

    Merged patches stay merged. Where only a year's totals are kept, detections come first.
    """
    fixed = [name for name in ("x", "y", "area", "network") if name in data]
    patches = _columns(data, ["patch", *fixed, *_covariates(data, "patch")])
    for name in LIMITS:
        if name in data and name not in patches and data[name].notnull().any():
            patches[name] = pd.array(data[name].to_numpy(), dtype="Int64")
    tables = {"surveys": _surveys(data), "patches": patches}
    if "control_true" in data:
        tables["controls"] = pd.DataFrame(
            {name: data[f"control_{name}"].to_numpy().astype(int) for name in ("true", "observed")}
        )
    if yearly := _covariates(data, "year"):
        tables["year_covariates"] = _columns(data, ["year", *yearly])
    if layout.has_distance_table(data):
        ids, between = data["patch"].to_numpy(), layout.distances(data)
        routed = np.isfinite(between)
        # A route that runs one way only must be said not to run back.
        start, end = np.nonzero((routed | routed.T) & ~np.eye(len(ids), dtype=bool))
        tables["distances"] = pd.DataFrame(
            {"from": ids[start], "to": ids[end], "distance": between[start, end]}
        )
    return tables


def _columns(data: xr.Dataset, names: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: data[name].to_numpy() for name in names})


def _covariates(data: xr.Dataset, *dims: str) -> list[str]:
    return [name for name in covariate_names(data) if set(data[name].dims) == set(dims)]


def _surveys(data: xr.Dataset) -> pd.DataFrame:
    """A row for each visit, and one for each other patch-year that has something to say."""
    visits, habitat = layout.each_visit(data), layout.exists(data)
    yearly = {name: layout.grid(data, name) for name in _covariates(data, *CELLS)}
    told = np.zeros(habitat.shape, dtype=bool)
    for name in yearly:
        told |= ~gaps_in(data[name]).transpose(*CELLS).to_numpy()
    # A year without habitat, between years with it, is written as an absence from an area of 0.
    interrupted = ~habitat & layout.exists(data.drop_vars("exists", errors="ignore"))
    if "yearly_area" in data or interrupted.any():
        yearly["area"] = np.where(interrupted, 0, layout.yearly_area(data))
        before = np.column_stack([data["area"], yearly["area"][:, :-1]])
        told |= interrupted | (yearly["area"] != before)
    written = visits.made.copy()
    written[..., 0] |= told & ~written.any(axis=2)
    patch, year, visit = at = np.nonzero(written)

    results = {}
    if "count" in data:
        results["count"] = visits.count[at]
    if not results or (np.isnan(visits.count) & (visits.occupied == 1)).any():
        results["occupied"] = visits.occupied[at]
    results = {n: np.where(interrupted[patch, year], 0, values) for n, values in results.items()}
    if "spring" in data:  # with the largest count, whose nests they are
        largest = np.nan_to_num(visits.count, nan=-1).argmax(axis=2)[patch, year]
        spring = layout.grid(data, "spring")[patch, year]
        results["spring"] = np.where(visit == largest, spring, np.nan)
    table = pd.DataFrame({"patch": data["patch"].values[patch], "year": data["year"].values[year]})
    if "visits" in data or "visit" in data.dims:
        table["visit"] = visit + 1
    table = table.assign(**results).astype(dict.fromkeys(results, "Int64"))
    for name, values in yearly.items():
        table[name] = values[patch, year]
    for name in _covariates(data, *VISITS):
        table[name] = data[name].transpose(*VISITS).to_numpy()[at]
    if (visits.coverage[visits.made] < 1).any():
        table["share_surveyed"] = np.where(visits.made, visits.coverage, np.nan)[at]
    return table

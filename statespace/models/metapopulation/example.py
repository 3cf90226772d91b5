"""Invented landscapes and empty surveys, on which to simulate."""

import numpy as np
import pandas as pd
import xarray as xr

from statespace.models.covariates import covariate_names
from statespace.models.metapopulation.survey import layout
from statespace.models.metapopulation.survey.layout import CELLS, VISITS
from statespace.models.metapopulation.survey.past_visits import with_every_visit
from statespace.models.metapopulation.survey.reading import read_survey

_FIRST_YEAR = 2000
_DEFAULT_PATCHES = 30


def invented_patches(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """One network of small meadows in loose clusters, none of which touch.

    Areas are lognormal with a median of 0.1 ha, and there are about six patches to a km².
    """
    side = 1000 * np.sqrt(count / 6)
    clusters = rng.uniform(0, side, (max(count // 8, 1), 2))
    area = np.exp(rng.normal(np.log(1000), 1.2, count)).clip(30, 30_000).round()
    radius = np.sqrt(area / np.pi)
    centres = np.empty((0, 2))
    while (placed := len(centres)) < count:
        centre = (rng.choice(clusters) + rng.normal(0, 400, 2)).round()
        if (np.hypot(*(centres - centre).T) > 2 * (radius[:placed] + radius[placed])).all():
            centres = np.vstack([centres, centre])
    x, y = (centres - centres.min(axis=0)).T
    names = [f"P{number:02}" for number in range(1, count + 1)]
    return pd.DataFrame({"patch": names, "x": x, "y": y, "area": area, "network": "1"})


def blank_survey(years: int, data: xr.Dataset | None = None) -> xr.Dataset:
    """Every patch of `data`, or of a small invented network, surveyed each autumn and spring.

    Patches are habitat when, and as large as, they are in `data`.
    """
    if data is None:
        patches = invented_patches(_DEFAULT_PATCHES, np.random.default_rng(0))
        data = read_survey(patches, patches[["patch"]].assign(year=_FIRST_YEAR, count=0))
    design = data.drop_vars(
        name
        for name, variable in data.items()
        if {"year", "control"} & set(variable.dims) and not variable.attrs.get("covariate")
    ).drop_dims("control", errors="ignore")
    design = design.reindex(year=int(data["year"][0]) + np.arange(years))
    habitat = layout.exists(data, design["year"].to_numpy())
    if "exists" in data:
        design["exists"] = CELLS, habitat
    if "yearly_area" in data:
        area = layout.yearly_area(data, design["year"].to_numpy())
        design["yearly_area"] = CELLS, area, data["yearly_area"].attrs
    zeros = CELLS, np.where(habitat, 0.0, np.nan)
    design = design.assign(count=zeros, occupied=zeros, spring=zeros)
    return design.assign(coverage=(CELLS, 1.0 * habitat)).assign_attrs(simulated=1, notices="")


def with_repeat_visits(
    blank: xr.Dataset, data: xr.Dataset | None, rng: np.random.Generator
) -> xr.Dataset:
    """A `blank_survey` with the usual number of visits in `data`; or all, if each has a record."""
    if data is None or not ("visit" in data.dims or "visits" in data):
        return blank
    nothing = layout.grid(blank, "occupied")
    visits = data.sizes.get("visit", 1)
    if "visits" in data and not any("visit" in data[name].dims for name in _recorded(data)):
        visits = round(float(data["visits"].where(data["visits"] > 0).mean()))
    if "visit" in data.dims:
        each = VISITS, nothing[..., None] + np.zeros(visits)
        blank = with_every_visit(blank, data, rng).isel(visit=slice(visits))
        blank = blank.assign(visit_occupied=each, visit_count=each)
    if visits == 1:
        return blank
    return blank.assign(detections=(CELLS, nothing), visits=visits * blank["coverage"])


def _recorded(data: xr.Dataset) -> list[str]:
    """The counts and covariates that a survey may have for each visit, beyond its label."""
    names = ["visit_count", *covariate_names(data)]
    return [name for name in names if name in data and name != layout.VISIT_LABEL]

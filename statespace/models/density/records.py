"""Several counts of one population in a year: repeat visits, and different surveys.

Such data gain a dimension ``record``, with a place for each visit of each survey. Visits are
numbered within their year, so their own labels are not kept.

``each_count`` (site, year, record)
    The counts themselves. ``each_NAME`` likewise holds a column that differs within a year, whose
    yearly variable is then its mean.
``count`` (site, year)
    The mean of the year's counts, roughly on the first survey's scale. It is for plots and checks.
``record_survey``, ``record_scale``, ``record_limit`` (record)
    The survey ("" if there is only one); its rough scale, by which ``count`` divides; and the value
    below which it records a zero. They are fixed on reading, so that subsets are treated alike.
"""

from __future__ import annotations

import json
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from statespace.models.density.units import common_step

EACH_COUNT = "each_count"
DIMS = ("site", "year", "record")


def has_records(data: xr.Dataset) -> bool:
    """Whether the data have visits or surveys."""
    return EACH_COUNT in data


def surveys_of(data: xr.Dataset) -> list[str]:
    """The names of the surveys; none if there is only one."""
    names = data["record_survey"].values.tolist() if has_records(data) else []
    return [name for name in dict.fromkeys(names) if name]


def as_given(column: xr.DataArray) -> xr.DataArray:
    """A column without the values by which the reader filled its holes.

    A value that never varies is taken to hold in empty cells too. That suits habitat or weather,
    but not a quota that is written only in the years in which it was taken.
    """
    given = column.astype(float)
    if filled := json.loads(column.attrs.get("filled", "{}")):
        given = given.transpose("site", "year").copy()
        for row, site in enumerate(given["site"].values):
            given.values[row, np.isin(given["year"].values, filled.get(site, []))] = np.nan
        del given.attrs["filled"]
    return given


def by_year(data: xr.Dataset, name: str) -> np.ndarray:
    """A column as it was given (site, year)."""
    return as_given(data[name]).broadcast_like(data["count"]).transpose("site", "year").values


def by_record(data: xr.Dataset, name: str) -> np.ndarray:
    """A column as it was given (site, year, record). Plain data have one record."""
    if f"each_{name}" in data and has_records(data):
        return data[f"each_{name}"].transpose(*DIMS).values
    return np.repeat(by_year(data, name)[..., None], data.sizes.get("record", 1), axis=-1)


def yearly_count(data: xr.Dataset, counts: np.ndarray) -> np.ndarray:
    """The variable ``count``, from counts whose last axis is the record."""
    if not has_records(data):
        return counts[..., 0]
    return mean_of_known(counts / data["record_scale"].values, axis=-1)


def mean_of_known(values: np.ndarray, axis: int | None = None) -> np.ndarray:
    """The mean of what is not NaN; NaN where there is none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        return np.asarray(np.nanmean(values, axis=axis))


def rough_log_scales(logs: np.ndarray, survey: np.ndarray) -> np.ndarray:
    """How far each survey's log counts (..., record) lie above those of survey number 0.

    The years that two surveys share are compared or, if there are none, all their years.
    """
    levels = [mean_of_known(logs[..., survey == s], axis=-1) for s in range(survey.max() + 1)]
    shared = np.array([mean_of_known(level - levels[0]) for level in levels])
    overall = np.array([mean_of_known(level) - mean_of_known(levels[0]) for level in levels])
    return np.nan_to_num(np.where(np.isnan(shared), overall, shared))


def detection_limit(counts: np.ndarray) -> float:
    """½ for whole numbers; for an index, half its least positive value if it has zeros, or 0."""
    counts = counts[np.isfinite(counts)]
    if (counts % 1 == 0).all() and common_step(counts) == 1:
        return 0.5
    return float(counts[counts > 0].min() / 2) if (counts == 0).any() else 0.0


def needs_records(rows: pd.DataFrame, covariates: Sequence[str]) -> bool:
    """Whether a table has several rows for some year, or several surveys."""
    several = "survey" in rows and "survey" not in covariates and rows["survey"].nunique() > 1
    return bool(several or rows.duplicated(["site", "year"]).any())


def _of_numbers(rows: pd.DataFrame, names: Sequence[str]) -> list[str]:
    return [name for name in names if pd.api.types.is_numeric_dtype(rows[name])]


def one_row_a_year(rows: pd.DataFrame, averaged: Sequence[str]) -> pd.DataFrame:
    """Merge each year's rows. Numbers that are `averaged` take their mean; all else, its first."""
    how = dict.fromkeys(rows.columns.difference(["site", "year"]), "first")
    how |= dict.fromkeys(["count", *_of_numbers(rows, averaged)], "mean")
    how |= {"restart": "max"} if "restart" in rows else {}
    return rows.groupby(["site", "year"], sort=False).agg(how).reset_index()


def with_records(
    data: xr.Dataset, rows: pd.DataFrame, columns: Sequence[str], fitted: xr.Dataset | None = None
) -> xr.Dataset:
    """Add a table's own rows to the yearly data made of it. Surveys keep any `fitted` scale."""
    rows = rows[rows["site"].isin(data["site"].values)]
    if "survey" not in rows or rows["survey"].nunique() < 2:
        rows = rows.assign(survey="")
    rows = rows.assign(_empty=rows["count"].isna(), visit=rows.get("visit", ""))
    rows = rows.sort_values(["_empty", "visit"], kind="stable")
    visit = rows.groupby(["site", "year", "survey"]).cumcount()
    visits = (visit.groupby(rows["survey"]).max() + 1).sort_index(key=lambda s: s.str.casefold())
    cell = (
        data["site"].to_index().get_indexer(rows["site"]),
        data["year"].to_index().get_indexer(rows["year"]),
        (rows["survey"].map(visits.cumsum() - visits) + visit).to_numpy(),
    )

    def arranged(name: str) -> np.ndarray:
        values = np.full((data.sizes["site"], data.sizes["year"], visits.sum()), np.nan)
        values[cell] = rows[name].to_numpy(float)
        return values

    counts, survey = arranged("count"), np.repeat(np.arange(len(visits)), visits)
    limits = np.array([detection_limit(counts[..., survey == s]) for s in range(len(visits))])
    logs = np.log(np.where(counts == 0, limits[survey], counts))
    scales = np.exp(rough_log_scales(logs, survey))
    if fitted is not None and has_records(fitted):
        first = np.sort(np.unique(fitted["record_survey"].values, return_index=True)[1])
        scales, former = fitted["record_scale"].values[first], fitted["record_limit"].values[first]
        limits = np.where(former > 0, former, limits)

    data = data.drop_dims("record", errors="ignore").assign_coords(
        record_survey=("record", visits.index.to_numpy(str)[survey]),
        record_scale=("record", scales[survey]),
        record_limit=("record", limits[survey]),
    )
    data[EACH_COUNT] = (DIMS, counts)
    data["count"] = (DIMS[:2], yearly_count(data, counts))
    for name in _of_numbers(rows, columns):
        if (rows.groupby(["site", "year"])[name].nunique(dropna=False) > 1).any():
            data[f"each_{name}"] = (DIMS, arranged(name))
    return data


def rows_of(data: xr.Dataset, columns: Sequence[str]) -> pd.DataFrame:
    """The table behind the data: a row for each record, and at least one for each year."""
    values = {name: by_record(data, name) for name in ("count", *columns)}
    own = [values[name] for name in values if name == "count" or f"each_{name}" in data]
    present = np.asarray(~np.isnan(own).all(axis=0))
    present[..., 0] |= ~present.any(axis=-1)
    site, year, record = np.nonzero(present)
    rows = pd.DataFrame({"site": data["site"].values[site], "year": data["year"].values[year]})
    if surveys_of(data):
        rows["survey"] = data["record_survey"].values[record]
    visit = rows.groupby(list(rows)).cumcount() + 1
    if visit.max() > 1:
        rows["visit"] = visit
    return rows.assign(**{name: column[present] for name, column in values.items()})

"""Summaries of a survey for predictive checks, after Fig. 5 of Harrison et al. (2011)."""

import numpy as np
import xarray as xr

from statespace.models.contract import Statistic
from statespace.models.metapopulation.survey.baselines import is_placed, over_neighbours
from statespace.models.metapopulation.survey.layout import exists, landscape_changes, yearly_area

_CLASSES = 5
_CELLS = ("patch", "year")


def occupancy_statistics(data: xr.Dataset) -> list[Statistic]:
    """Occupancy, its turnover, and how it varies with year, area and connectivity."""
    occupied = data["occupied"]
    change = occupied.diff("year")
    statistics = [
        Statistic("occupancy", "share of patches seen occupied", _mean(occupied, _CELLS)),
        Statistic("extinctions", "number of extinctions", (change == -1).sum(_CELLS)),
        Statistic("colonisations", "number of colonisations", (change == 1).sum(_CELLS)),
        Statistic("occupancy_by_year", "occupancy by year", _mean(occupied, ("patch",))),
    ]
    if "area" in data:
        hectares = yearly_area(data) / 1e4 if landscape_changes(data) else data["area"].values / 1e4
        by_area = _by_class(occupied, hectares, "area (ha)")
        statistics.append(Statistic("occupancy_by_area", "occupancy by patch area", by_area))
    if "area" in data and is_placed(data):
        root_area = np.sqrt(hectares).reshape(len(hectares), -1)
        sources = root_area * exists(data) if landscape_changes(data) else root_area
        connectivity = (root_area * over_neighbours(data, sources)).reshape(hectares.shape)
        by_connectivity = _by_class(occupied, connectivity, "connectivity (ha)")
        statistics.append(
            Statistic("occupancy_by_connectivity", "occupancy by connectivity", by_connectivity)
        )
    return statistics


def visit_statistics(data: xr.Dataset) -> list[Statistic]:
    """Whether repeat visits agree too often, as they do if detection differs among patches."""
    seen = (data["visits"] > 1) & (data["detections"] > 0)
    always = (data["detections"] == data["visits"]).where(seen)
    title = "share of revisited populations found on every visit"
    return [Statistic("always_found", title, _mean(always, _CELLS))]


def repeat_count_statistics(data: xr.Dataset) -> list[Statistic]:
    """Whether a year's counts differ as binomial samples of the same animals would."""
    counts = data["visit_count"]
    mean, spare = _mean(counts, ("visit",)), (counts.count("visit") - 1).clip(min=0)
    squares = ((counts - mean) ** 2).sum("visit").sum(_CELLS)
    expected = (mean * spare).sum(_CELLS)
    title = "variance of a year's repeat counts, over their mean"
    return [Statistic("visit_variance", title, squares / expected.where(expected > 0))]


def nest_statistics(data: xr.Dataset) -> list[Statistic]:
    """The number of nests, its spread, and the share that survive the winter."""
    count = data["count"]
    surveyed_years = count.notnull().any("patch").sum("year").clip(min=1)
    statistics = [
        Statistic("nests", "mean number of nests seen a year", count.sum(_CELLS) / surveyed_years),
        Statistic("largest_count", "largest count", count.fillna(0).max(_CELLS)),
        Statistic(
            "single_nests",
            "share of occupied patches with one nest seen",
            (count == 1).sum(_CELLS) / (count > 0).sum(_CELLS).clip(min=1),
        ),
    ]
    if "spring" in data:
        revisited = count.where(data["spring"].notnull()).sum(_CELLS).clip(min=1)
        survival = data["spring"].sum(_CELLS) / revisited
        statistics.append(Statistic("spring", "share of nests found alive in spring", survival))
    return statistics


def count_statistics(data: xr.Dataset) -> list[Statistic]:
    """The number of animals, its spread, and how steady it is between years and between visits."""
    count = data["count"]
    surveyed_years = count.notnull().any("patch").sum("year").clip(min=1)
    singles = (count == 1).sum(_CELLS) / (count > 0).sum(_CELLS).clip(min=1)
    change = abs(xr.DataArray(np.log(count.where(count > 0))).diff("year"))
    statistics = [
        Statistic(
            "animals", "mean number of animals seen a year", count.sum(_CELLS) / surveyed_years
        ),
        Statistic("largest_count", "largest count", count.fillna(0).max(_CELLS)),
        Statistic("single_animals", "share of occupied patches with one animal seen", singles),
        Statistic("yearly_change", "mean yearly change of log count", _mean(change, _CELLS)),
    ]
    return statistics + (repeat_count_statistics(data) if "visit_count" in data else [])


def _mean(values: xr.DataArray, dims: tuple[str, ...]) -> xr.DataArray:
    """A mean that is NaN, without a warning, where nothing was surveyed."""
    count = values.count(dims)
    return values.sum(dims).astype(float) / count.where(count > 0)


def _by_class(occupied: xr.DataArray, measure: np.ndarray, dim: str) -> xr.DataArray:
    """Mean occupancy in classes that hold equally many patches, or patch-years if it is 2-D."""
    edges = np.unique(np.quantile(measure, np.linspace(0, 1, _CLASSES + 1)))
    index = np.searchsorted(edges[1:-1], measure, side="right")
    means, labels = [], []
    for k in np.unique(index):
        if measure.ndim == 1:
            means.append(_mean(occupied.isel(patch=index == k), _CELLS))
        else:
            means.append(_mean(occupied.where(xr.DataArray(index == k, dims=_CELLS)), _CELLS))
        low, high = measure[index == k].min(), measure[index == k].max()
        labels.append(
            "–".join(
                np.format_float_positional(v, 2, fractional=False, trim="-") for v in (low, high)
            )
        )
    return xr.concat(means, dim).assign_coords({dim: labels})

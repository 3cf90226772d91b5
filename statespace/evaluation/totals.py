"""A forecast added up over places, future by future, so that the totals have true intervals."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from statespace.evaluation.summaries import ENDINGS

#: The name of each forecast quantity's total. Only that of patches is known to be an indicator.
TOTAL_OF = {
    "p_occupied": "occupied_patches",
    "abundance": "total_abundance",
    "count": "total_count",
}
#: And for later surveys, over the places that were surveyed.
_EXPECTED_OF = {"p_detected": "places_with_a_detection", "predicted": "total_predicted"}
#: What begins the name of a total within each network.
BY_NETWORK = "network_"


def place_of(variable: xr.DataArray) -> str | None:
    """The one dimension of a variable that is neither draws nor years, if it has just one."""
    others = [str(dim) for dim in variable.dims if dim not in ("draw", "year")]
    return others[0] if len(others) == 1 else None


def added_up(futures: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """Totals (draw, year) over all places, and (draw, network, year) if there are networks."""
    totals = xr.Dataset()
    networks = data["network"].astype(str) if "network" in data and "patch" in data.dims else None
    for name, total in TOTAL_OF.items():
        place = place_of(futures[name]) if name in futures else None
        if place is None or (name == "p_occupied" and place != "patch"):
            continue
        values = futures[name].reset_coords(drop=True)
        totals[total] = values.sum(place, min_count=1, dtype=float)
        if place == "patch" and networks is not None and len(np.unique(networks)) > 1:
            label = networks.reindex(patch=values["patch"]).reset_coords(drop=True)
            totals[BY_NETWORK + total] = values.groupby(label).sum(dtype=float)
    if (occupied := totals.get(BY_NETWORK + TOTAL_OF["p_occupied"])) is not None:
        totals["occupied_networks"] = (occupied > 0).sum("network")
    return totals


def seen_beside(forecast: xr.Dataset, data: xr.Dataset, response: str) -> xr.Dataset:
    """The observations that answer to each forecast quantity or total, under its name."""
    observed = {
        "p_occupied": "occupied",
        "count": "count",
        "distance": "distance",
        "front": "distance",
        "predicted": response,
    }
    if "count" not in forecast and "predicted" not in forecast:  # which are on the counts' scale
        observed["abundance"] = "count"
    seen = xr.Dataset(
        {
            name: data[own].reset_coords(drop=True)
            for name, own in observed.items()
            if name in forecast and own in data and set(data[own].dims) == set(forecast[name].dims)
        }
    )
    found = data.get("occupied", data[response])
    if "p_detected" in forecast and set(found.dims) == set(forecast["p_detected"].dims):
        seen["p_detected"] = (found > 0).where(found.notnull()).reset_coords(drop=True)
    return seen


def seen_by_visit(seen: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """For years to come ``p_detected`` is for one visit, so the share of visits answers to it."""
    if "p_detected" not in seen or not {"visits", "detections"} <= data.keys():
        return seen
    share = data["detections"] / data["visits"].where(data["visits"] > 0)
    return seen.assign(p_detected=share.reset_coords(drop=True).fillna(seen["p_detected"]))


def seen_totals(seen: xr.Dataset, data: xr.Dataset) -> xr.Dataset:
    """`added_up`, for observations. A total is NaN where none of its places was surveyed."""
    totals = added_up(seen, data)
    surveyed = added_up(seen.notnull().astype(float), data)
    return totals.where(surveyed > 0)


def expected_totals(forecast: xr.Dataset, seen: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """For later surveys: each year's expected and observed totals, over the places surveyed."""
    expected, observed = xr.Dataset(), xr.Dataset()
    for name, total in _EXPECTED_OF.items():
        if name in seen and (place := place_of(forecast[name])):
            mean, found = xr.align(forecast[name].reset_coords(drop=True), seen[name])
            both = mean.notnull() & found.notnull()
            expected[total] = mean.where(both).sum(place, min_count=1)
            observed[total] = found.where(both).sum(place, min_count=1)
    return expected, observed


def totals_table(totals: xr.Dataset) -> pd.DataFrame:
    """A row for each ``quantity``, ``network`` (empty for the whole) and ``year``."""
    columns = ["quantity", "network", "year", "mean", *(ending[1:] for ending in ENDINGS)]
    tables = []
    for name in map(str, totals):
        if not name.endswith(ENDINGS):
            own = {name: "mean"} | {name + e: e[1:] for e in ENDINGS if name + e in totals}
            order = sorted(totals[name].dims, key=lambda dim: dim == "year")
            rows = totals[list(own)].rename(own).to_dataframe(dim_order=order).reset_index()
            tables.append(rows.assign(quantity=name.removeprefix(BY_NETWORK)))
    table = (pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()).reindex(
        columns=columns
    )
    table = table.assign(network=table["network"].astype(object).fillna(""))
    return table.sort_values(
        "network", key=lambda label: label != "", kind="stable", ignore_index=True
    )

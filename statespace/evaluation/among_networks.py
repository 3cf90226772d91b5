"""The test of Harrison et al. (2011, Fig. 7): is occupancy predicted in unseen networks?"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import linregress

from statespace.errors import InputError
from statespace.models.abilities import JoinsNetworks
from statespace.models.contract import Model
from statespace.models.metapopulation.capacity import metapopulation_capacity
from statespace.models.metapopulation.survey.baselines import is_placed

_DRAWS_PER_BATCH = 25


class NetworkTest(NamedTuple):
    """Held-out networks, simulated on from their first year.

    Attributes
    ----------
    shares : pandas.DataFrame
        As from `network_shares`.
    simulations : xarray.Dataset
        ``occupied`` (draw, network, year): whether a simulated survey found anything, and ``seen``
        (network, year): whether the real one did, or NaN if there was none. ``share`` (draw,
        network): of the simulated surveys of patches after the first year, those that found any.
    """

    shares: pd.DataFrame
    simulations: xr.Dataset


def require_joinable(model: Model, data: xr.Dataset, by: str) -> None:
    """Refuse, before any fold is fitted, what cannot be simulated with its networks joined."""
    if by != "network":
        raise InputError("Networks are joined only in validating by network. Add --by network.")
    adapted = model.adapted_to(data)
    if not isinstance(adapted, JoinsNetworks) or getattr(adapted, "dispersal_kernel", "") == "none":
        raise InputError(
            f"This model ({model.name}) has no dispersal between patches, so its networks cannot "
            "be joined. Leave out --joined, or give positions to ibm, spom, incidence or abundance."
        )


def simulate_networks(
    model: Model,
    data: xr.Dataset,
    draws: xr.Dataset,
    held_out: xr.DataArray,
    rng: np.random.Generator,
    joined: bool = False,
) -> NetworkTest:
    """Simulate every network on from the first surveyed year, and summarise those `held_out`.

    If `joined`, migrants cross between networks and none come from unknown sources.
    """
    responses = model.responses(data)
    # A visit may record presence and no count, so counts alone would understate occupancy.
    response = "occupied" if "occupied" in responses else responses[0]
    observed = data[response]
    first = _first_year(observed)
    # Later surveys keep only their pattern of visits, so that no start can be taken from them.
    blind = data.assign(
        {
            name: data[name].where(first | data[name].isnull(), 0)
            for name in responses
            if "year" in data[name].dims
        }
    )
    replicate = cast(JoinsNetworks, model).replicate_joined if joined else model.replicate
    by_network = partial(_summed_by_network, data["network"].to_numpy(), held_out)
    detections, found = xr.zeros_like(observed, dtype=float), []
    for i in range(0, draws.sizes["draw"], _DRAWS_PER_BATCH):
        batch = replicate(blind, draws.isel(draw=slice(i, i + _DRAWS_PER_BATCH)), rng)
        detected = (batch[response] > 0) & observed.notnull()
        detections = detections + detected.sum("draw")
        found.append(by_network(detected.drop_vars("draw", errors="ignore")))
    patches, surveyed = xr.concat(found, "draw"), by_network(observed.notnull())
    later = surveyed.where(~first).sum("year")
    simulations = xr.Dataset(
        {
            "occupied": (patches > 0).astype(np.int8),
            "seen": (by_network(observed > 0) > 0).where(surveyed > 0),
            "share": patches.where(~first).sum("year") / later.where(later > 0),
        }
    ).transpose("draw", "network", "year")
    shares = network_shares(data, observed, detections / draws.sizes["draw"], held_out)
    return NetworkTest(shares, simulations)


def _summed_by_network(
    labels: np.ndarray, held_out: xr.DataArray, values: xr.DataArray
) -> xr.DataArray:
    """Add up the held-out places of each network."""
    place, chosen = str(held_out.dims[0]), held_out.to_numpy()
    network = xr.DataArray(labels[chosen].astype(str), dims=place, name="network")
    return values.reset_coords(drop=True).isel({place: chosen}).groupby(network).sum()


def describe_networks(data: xr.Dataset) -> pd.DataFrame:
    """By network, what is known of its centre (``x``, ``y``; m) and its ``capacity`` (ha)."""
    network = pd.Index(data["network"].to_numpy().astype(str), name="network")
    columns = {axis: data[axis].to_numpy() for axis in "xy" if axis in data}
    if "area" in data and "patch" in data.dims and is_placed(data):
        columns["capacity"] = metapopulation_capacity(data)["capacity"].to_numpy()
    return pd.DataFrame(columns, network).groupby("network").mean()


def _first_year(observed: xr.DataArray) -> xr.DataArray:
    """Marks the years up to the first with a survey."""
    surveyed = observed.notnull().any([dim for dim in observed.dims if dim != "year"])
    return observed["year"] <= observed["year"][surveyed].min()


def network_shares(
    data: xr.Dataset, observed: xr.DataArray, p_detected: xr.DataArray, held_out: xr.DataArray
) -> pd.DataFrame:
    """Average occupancy over the surveys after the first year.

    Returns
    -------
    pandas.DataFrame
        For each held-out ``network`` and ``measure`` (share of "patches", or of "area"): the share
        ``observed`` occupied, the share ``predicted``, and the share in the ``first_year``, which
        is a baseline with the same information. A network that was not surveyed in the first
        year takes that year's share over all networks.
    """
    weights = {"patches": xr.ones_like(held_out, dtype=float)}
    if "area" in data:
        weights["area"] = data["area"]
    cells = xr.Dataset(
        {
            "observed": observed > 0,
            "predicted": p_detected,
            "surveyed": observed.notnull(),
            "first": _first_year(observed),
            "held_out": held_out,
            "network": data["network"].variable,
            **{f"{measure}_weight": weight for measure, weight in weights.items()},
        }
    ).to_dataframe()
    cells = cells[cells.surveyed]
    later, start = cells[cells.held_out & ~cells["first"]], cells[cells["first"]]

    def share(rows: pd.DataFrame, column: str, weight: str) -> pd.Series:
        weighted = (rows[column] * rows[weight]).groupby(rows.network).sum()
        return weighted / rows[weight].groupby(rows.network).sum()

    tables = []
    for measure in weights:
        weight = f"{measure}_weight"
        table = pd.DataFrame(
            {name: share(later, name, weight) for name in ("observed", "predicted")}
        )
        overall = np.average(start.observed, weights=start[weight])
        table["first_year"] = share(start, "observed", weight).reindex(table.index).fillna(overall)
        tables.append(table.assign(measure=measure).reset_index())
    return pd.concat(tables, ignore_index=True)


def regressions(networks: pd.DataFrame, predictor: str = "predicted") -> dict[str, float]:
    """For each measure: R² and slope of observed on predicted occupancy, and the mean excess.

    R² is blind to a prediction that is too high everywhere; ``bias`` shows that.
    """
    found: dict[str, float] = {}
    for measure, rows in networks.groupby("measure", sort=False):
        r2 = slope = np.nan
        if len(rows) > 2 and rows[predictor].nunique() > 1 and rows.observed.nunique() > 1:
            line = linregress(rows[predictor], rows.observed)
            r2, slope = line.rvalue**2, line.slope
        bias = (rows[predictor] - rows.observed).mean()
        found |= {f"r2_{measure}": r2, f"slope_{measure}": slope, f"bias_{measure}": bias}
    return found


def add_regressions(table: pd.DataFrame, name: str, networks: pd.DataFrame) -> None:
    """Write a model's `regressions` into its row, and the baseline's beside them."""
    for predictor, suffix in (("predicted", ""), ("first_year", "_first_year")):
        for column, value in regressions(networks, predictor).items():
            table.loc[name, column + suffix] = value

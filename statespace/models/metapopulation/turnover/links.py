"""Which patches send colonists to which, from their coordinates or a table of distances."""

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick
import xarray as xr

from statespace.models.metapopulation.survey.layout import distances, has_distance_table
from statespace.models.metapopulation.turnover.rates import Links

_NEAREST = 1e-3  # m: a scenario may put a new patch where one was removed


def links_of(data: xr.Dataset, reach: float = 0.0) -> Links:
    """All pairs within a network that have a route, and any others within `reach` metres."""
    network = np.unique(data["network"].to_numpy().astype(str), return_inverse=True)[1]
    find = _from_table if has_distance_table(data) else _from_coordinates
    rows, sources, distance = find(data, network, reach)
    return Links(rows.astype(np.int64), sources.astype(np.int64), distance.clip(min=_NEAREST))


def _from_table(data: xr.Dataset, network: np.ndarray, reach: float) -> Links:
    inward = distances(data).T  # a route downstream may be shorter than the way back
    linked = np.isfinite(inward) & ((network[:, None] == network) | (inward <= reach))
    np.fill_diagonal(linked, False)
    return Links(np.append(0, linked.sum(axis=1).cumsum()), np.nonzero(linked)[1], inward[linked])


def _from_coordinates(data: xr.Dataset, network: np.ndarray, reach: float) -> Links:
    patches, centres = np.arange(len(network)), np.column_stack([data["x"], data["y"]])
    belongs = scipy.sparse.csr_array((np.ones(len(network)), (patches, network)))
    near = scipy.spatial.KDTree(centres).query_pairs(reach, output_type="ndarray")
    pairs = scipy.sparse.triu(belongs @ belongs.T, 1)
    pairs += scipy.sparse.csr_array((np.ones(len(near)), tuple(near.T)), pairs.shape)
    pairs = scipy.sparse.csr_array(pairs + pairs.T)
    offsets = centres.repeat(np.diff(pairs.indptr), axis=0) - centres[pairs.indices]
    return Links(pairs.indptr, pairs.indices, np.hypot(*offsets.T))

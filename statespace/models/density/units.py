"""What counts reveal of their unit: whether they are single animals, and alike at all sites."""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from statespace.wording import readable

_LEAST_ODDS = 1e6  # against counts of single animals sharing a factor by chance
_WIDEST_RATIO = 1000  # between the typical counts of sites that pass for one unit
_FEWEST_COUNTS = 5  # from which to say that a site's are whole numbers


def common_step(counts: np.ndarray) -> int:
    """The factor that whole counts share beyond chance, as when rounded to thousands; else 1.

    Such numbers have no Poisson error, and would have been an index in a larger unit.
    """
    distinct = np.unique(counts[counts > 0])
    if len(distinct) < 3 or (distinct % 1 > 0).any() or distinct[-1] > 2**53:
        return 1
    step = int(np.gcd.reduce(distinct.astype(np.int64)))
    return step if len(distinct) * math.log(step) >= math.log(_LEAST_ODDS) else 1


def why_units_may_differ(data: xr.Dataset) -> str:
    """A clause that says why the sites seem not to share a unit; empty if they seem to."""
    if "species" in data.coords and (species := len(np.unique(data["species"]))) > 1:
        return f"they are of {species} species"
    for name in sorted(data.variables.keys() & {"unit", "units"}, key=str):
        if len(labels := set(data[name].values.astype(str).flat) - {"", "nan"}) > 1:
            return f"the column {name} has {len(labels)} different entries"
    counts = data["count"].transpose("site", ...).values.reshape(data.sizes["site"], -1)
    found = {site: row[row > 0] for site, row in zip(data["site"].values, counts, strict=True)}
    typical = {site: np.median(row) for site, row in found.items() if len(row)}
    if len(typical) < 2:
        return ""
    least, most = min(typical, key=typical.__getitem__), max(typical, key=typical.__getitem__)
    if typical[most] > _WIDEST_RATIO * typical[least]:
        return (
            f"typical counts run from {readable(typical[least])} at {least} to "
            f"{readable(typical[most])} at {most}"
        )
    long = {site: row for site, row in found.items() if len(row) >= _FEWEST_COUNTS}
    whole = [site for site, row in long.items() if not (row % 1).any()]
    fractional = [site for site, row in long.items() if (row % 1 > 0).mean() > 0.5]
    if whole and fractional:
        return f"{whole[0]} has whole counts and {fractional[0]} an index"
    return ""

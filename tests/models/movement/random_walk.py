"""Capture histories from animals that hop between square cells. It imports nothing of the package.

The walk is the usual one in continuous time whose limit is diffusion with habitat selection. Far
from any edge, many hops are taken at once as a normal step.
"""

import numpy as np
import pandas as pd
from numba import njit
from scipy.ndimage import distance_transform_edt


def walk(habitat, site, cell, coefficients, preferences, mortality, chance, releases, seed):
    """Follow animals from their first captures.

    `habitat` and `site` are rasters of side `cell` m, with matrix all round. Habitat 0 is matrix,
    site −1 is none, and a preference of 0 is a barrier. `chance` is (day, site), and `releases`
    are rows of (day, site). Returns the sites of capture (animal, day), −1 where unseen.
    """
    clear = np.zeros(habitat.shape, np.float32)
    for kind in np.unique(habitat):
        clear += distance_transform_edt(habitat == kind)
    order = np.flatnonzero(site >= 0)
    order = order[np.argsort(site.ravel()[order], kind="stable")]
    starts = np.searchsorted(site.ravel()[order], np.arange(site.max() + 2))
    rates, preferences = np.divide(coefficients, cell**2), np.asarray(preferences, float)
    conductance = rates * preferences
    with np.errstate(all="ignore"):
        hop = np.nan_to_num(2 / (1 / conductance + 1 / conductance[:, None]) / preferences[:, None])
    rng = np.random.default_rng(seed)
    return _walk(habitat, site, clear, order, starts, rates, hop, mortality, chance, releases, rng)


def discs(centres, radii, cell):
    """A raster of sites for circles, each with the right number of cells."""
    corner = (centres - radii[:, None]).min(axis=0) - 10 * cell
    shape = ((centres + radii[:, None]).max(axis=0) - corner) / cell + 10
    site = np.full(shape.astype(int), -1, np.int16)
    for number, (centre, radius) in enumerate(
        zip((centres - corner) / cell, radii / cell, strict=True)
    ):
        near = np.indices([int(2 * radius) + 6] * 2).reshape(2, -1).T + (
            centre - radius - 2
        ).astype(int)
        nearest = np.argsort(np.hypot(*(near - centre).T))[: round(np.pi * radius**2)]
        site[tuple(near[nearest].T)] = number
    return site


def tables(caught, chance, sex="all"):
    """Captures and effort, with sites and days named by their numbers."""
    animal, day = np.nonzero(caught >= 0)
    captures = {"individual": animal, "day": day, "patch": caught[animal, day]}
    captures["sex"] = np.broadcast_to(sex, len(caught))[animal]
    day, site = np.nonzero(chance)
    return {"captures": pd.DataFrame(captures), "effort": pd.DataFrame({"patch": site, "day": day})}


@njit(inline="always")
def _at(raster, i, j, outside):
    return raster[i, j] if 0 <= i < raster.shape[0] and 0 <= j < raster.shape[1] else outside


@njit
def _walk(habitat, site, clear, order, starts, rates, hop, mortality, chance, releases, rng):
    caught = np.full((len(releases), len(chance)), -1)
    rows, columns = habitat.shape
    for animal in range(len(releases)):
        first, where = releases[animal]
        caught[animal, first] = where
        death, i, j = first + rng.exponential(1 / mortality), 0, 0
        for day in range(first + 1, min(len(chance), int(death) + 1)):
            if caught[animal, day - 1] >= 0:
                where = caught[animal, day - 1]
                chosen = starts[where] + int(rng.random() * (starts[where + 1] - starts[where]))
                i, j = divmod(order[chosen], columns)
            left = 1.0
            while left > 0:
                here = _at(habitat, i, j, 0)
                a, b = min(max(i, 0), rows - 1), min(max(j, 0), columns - 1)
                room = np.sqrt(clear[a, b] ** 2 + (i - a) ** 2 + (j - b) ** 2)
                if room > 5:
                    time = min(left, (room / 4) ** 2 / (2 * rates[here]))
                    variance = 2 * rates[here] * time
                    if variance > 1:  # rounding adds a twelfth
                        a = i + round(np.sqrt(variance - 1 / 12) * rng.standard_normal())
                        b = j + round(np.sqrt(variance - 1 / 12) * rng.standard_normal())
                        if _at(habitat, a, b, 0) == here:  # all but one in 10,000
                            i, j, left = a, b, left - time
                        continue
                east = hop[here, _at(habitat, i + 1, j, 0)]
                west = east + hop[here, _at(habitat, i - 1, j, 0)]
                north = west + hop[here, _at(habitat, i, j + 1, 0)]
                total = north + hop[here, _at(habitat, i, j - 1, 0)]
                left -= rng.standard_exponential() / total
                if left > 0:
                    luck = rng.random() * total
                    if luck < west:
                        i += 1 if luck < east else -1
                    else:
                        j += 1 if luck < north else -1
            where = _at(site, i, j, -1)
            if where >= 0 and rng.random() < chance[day, where]:
                caught[animal, day] = where
    return caught

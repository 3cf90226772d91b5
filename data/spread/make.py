"""Simulate the examples of spread: ``python data/spread/make.py``. Nothing here is field data.

The invasion is solved on a finer grid than a fit uses, and the moves are
individuals' own random steps. Neither uses the fitted models' code.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import ndimage, signal

#: In km and years. The lists are for farmland, then woodland.
TRUTH = {
    "intrinsic_rate": [1.1, 0.1],
    "crowding": 20.0,
    "variance": 4.0,
    "initial_abundance": 25.0,
    "initial_radius": 3.0,
    "dispersion": 8.0,
    "year_sd": 0.12,
}
NAMES = np.array(["farmland", "woodland"])
CORNER = np.array([400.0, 6700.0])  # km east and north
SIDE, TILE, FINE = 72.0, 2.0, 0.5  # km: the map, its cells, and the simulation's
ORIGIN = np.array([34.0, 37.0])


def landscape(rng):
    """The class of each tile (north, east), in blocks some km across."""
    field = ndimage.gaussian_filter(rng.normal(size=(round(SIDE / TILE),) * 2), 2.5)
    return (field > np.quantile(field, 0.6)).astype(int)


def invasion(classes, truth, years, rng):
    """Each year's density (north, east) on the fine grid.

    `truth` may also have ``half_mating`` (with Ricker crowding), ``degrees`` (for a fat tail whose
    core has the ``variance``), and by habitat ``variance_ratio`` and ``dispersal_probability``.
    """
    fine = np.kron(classes, np.ones((round(TILE / FINE),) * 2, int))
    axis = (np.arange(len(fine)) + 0.5) * FINE
    offsets = np.arange(1 - len(fine), len(fine)) * FINE
    squared = np.add.outer(offsets**2, offsets**2)
    from_origin = np.add.outer((axis - ORIGIN[1]) ** 2, (axis - ORIGIN[0]) ** 2)
    density = [truth["initial_abundance"] * np.exp(-from_origin / 2 / truth["initial_radius"] ** 2)]
    for _ in range(years - 1):
        now, later = density[-1], 0
        breeders = now / (1 + now / truth["crowding"])
        if "half_mating" in truth:
            breeders = now**2 / (now + truth["half_mating"]) * np.exp(-now / truth["crowding"])
        for kind, rate in enumerate(truth["intrinsic_rate"]):
            variance = truth["variance"] * (truth.get("variance_ratio", 1) if kind else 1)
            kernel = np.exp(-squared / 2 / variance)
            if "degrees" in truth:
                kernel = (1 + squared / truth["degrees"] / variance) ** (-1 - truth["degrees"] / 2)
            young = np.exp(rate) * breeders * (fine == kind)
            moved = signal.fftconvolve(young, kernel * FINE**2 / (2 * np.pi * variance), "same")
            leaving = truth.get("dispersal_probability", [1, 1])[kind]
            later = later + leaving * moved.clip(0) + (1 - leaving) * young
        density.append(later * rng.lognormal(0, truth["year_sd"]))
    return np.array(density)


def tables(truth, rng, places=90, years=9):
    """The habitat, and counts of one to three hours at places that are searched in most years."""
    classes = landscape(rng)
    density = invasion(classes, truth, years, rng)
    north, east = (np.indices(classes.shape).reshape(2, -1) + 0.5) * TILE
    habitat = pd.DataFrame(np.round((CORNER + np.c_[east, north]) * 1000), columns=["x", "y"])
    habitat = habitat.astype(int).assign(habitat=NAMES[classes.ravel()])

    cells = ((ORIGIN + rng.triangular(-24, 0, 24, (places, 2))) / FINE).astype(int)
    place, year = np.nonzero(rng.random((places, years)) < 0.8)
    hours = rng.integers(1, 4, len(place))
    mean = density[year, cells[place, 1], cells[place, 0]] * hours / 2
    x, y = np.round((CORNER + (cells[place] + 0.5) * FINE) * 1000).astype(int).T
    size = truth["dispersion"]
    records = {"place": [f"S{i + 1:02}" for i in place], "x": x, "y": y, "year": 2011 + year}
    records |= {"effort": hours, "count": rng.negative_binomial(size, size / (size + mean))}
    return pd.DataFrame(records), habitat


def moves(rng, variance=TRUTH["variance"], marked=150):
    """The distances of those marked young that settled within the searched circle, in m."""
    distance = 1000 * np.hypot(*rng.normal(0, np.sqrt(variance), (2, marked)))
    limit = rng.choice([3000, 4500, 6000], marked)
    found = pd.DataFrame({"distance (m)": distance.round().astype(int), "limit (m)": limit})
    return found[distance < limit]


if __name__ == "__main__":
    folder, rng = Path(__file__).parent, np.random.default_rng(1)
    for name, table in zip(("records", "habitat"), tables(TRUTH, rng), strict=True):
        table.rename(columns={"x": "x (m)", "y": "y (m)"}).to_csv(
            folder / f"{name}.csv", index=False
        )
    moves(rng).to_csv(folder / "moves.csv", index=False)
    (folder / "truth.json").write_text(json.dumps(TRUTH, indent=1) + "\n")

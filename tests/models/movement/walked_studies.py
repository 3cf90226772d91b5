"""Studies simulated by the random walk, as the tables that a user would have."""

import numpy as np
import pandas as pd

from statespace.io.tables import Source
from tests.models.movement.random_walk import discs, tables, walk


def scattered_patches(count, side, rng):
    """Circles of median radius 25 m, each pair at least twice their summed radii apart."""
    rows = []
    while len(rows) < count:
        x, y, radius = *rng.uniform(0, side, 2), np.clip(25 * rng.lognormal(0, 0.5), 12, 83)
        if all(np.hypot(x - a, y - b) > 2 * (radius + r) for a, b, r in rows):
            rows.append((x, y, radius))
    return pd.DataFrame(rows, columns=["x", "y", "radius"]).rename_axis("patch").reset_index()


def circle_study(patches, truth, animals, days, rng, cell=2.0):
    """`truth` and `animals` are by group."""
    site = discs(patches[["x", "y"]].to_numpy(), patches["radius"].to_numpy(), cell)
    found = _walked((site >= 0).astype(np.int8), site, cell, truth, animals, days, rng)
    return _sources(found | {"patches": patches})


def meadow_study(truth, animals, days, rng, cell=4.0):
    """A meadow searched as four sites, three more patches, a forest and a lake, all rectangles."""
    meadow = [(x, y, x + 60, y + 48) for x in (40, 100) for y in (200, 248)]
    sites = [*meadow, (400, 220, 460, 280), (120, 440, 168, 488), (320, 40, 368, 80)]
    areas = [("forest", (40, 340, 300, 420)), ("lake", (240, 140, 280, 340))]
    areas += [("patch", box) for box in ((40, 200, 160, 296), *sites[4:])]
    habitat, site = np.zeros((2, int(560 / cell), int(560 / cell)), np.int16) - [[[0]], [[1]]]

    def paint(raster, box, value):
        x0, y0, x1, y1 = (int(edge / cell) for edge in box)
        raster[x0:x1, y0:y1] = value
        x0, y0, x1, y1 = box
        return f"POLYGON (({x0} {y0}, {x1} {y0}, {x1} {y1}, {x0} {y1}, {x0} {y0}))"

    number = {"patch": 1, "forest": 2, "lake": 3}
    drawn = [(kind, paint(habitat, box, number[kind])) for kind, box in areas]
    searched = [(i, paint(site, box, i)) for i, box in enumerate(sites)]
    maps = {
        "habitat": pd.DataFrame(drawn, columns=["habitat", "geometry"]),
        "sites": pd.DataFrame(searched, columns=["patch", "geometry"]),
    }
    return _sources(_walked(habitat, site, cell, truth, animals, days, rng) | maps)


def _walked(habitat, site, cell, truth, animals, days, rng):
    searched = rng.random((days, site.max() + 1)) < 0.6
    searches, caught = np.argwhere(searched), []
    weight = np.sqrt(np.bincount(site[site >= 0]))[searches[:, 1]]
    for group, v in truth.items():
        coefficients = [
            v["diffusion_matrix"],
            v["diffusion_patch"],
            v.get("diffusion_forest", 1),
            1,
        ]
        preferences = np.exp([0, v["edge_preference_mean"], v.get("preference_forest", 0), -np.inf])
        releases = rng.choice(searches, animals[group], p=weight / weight.sum())
        chance, seed = searched * v["capture_probability"], rng.integers(2**32)
        caught.append(
            walk(
                habitat,
                site,
                cell,
                coefficients,
                preferences,
                v["mortality"],
                chance,
                releases,
                seed,
            )
        )
    return tables(np.vstack(caught), searched, np.repeat(list(truth), [animals[g] for g in truth]))


def _sources(frames):
    return {name: Source(frame) for name, frame in frames.items()}

"""Write the simulated survey of a region beside this script: python data/networks/make.py

Sixteen networks exchange migrants, and none come from outside. In the first, two small patches
lie 4 m from either side of a large one, which is too near for the solution of movement.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.io.tables import write_table
from statespace.models.metapopulation.example import invented_patches

SEED, YEARS, SPACING, COLUMNS = 1993, range(2000, 2010), 4500.0, 4
SIZES = (24, 4, 12, 7, 5, 20, 3, 9, 15, 6, 18, 4, 8, 3, 10, 14)
TRUE_VALUES = {
    "laying_time_mean": -0.7,
    "laying_time_sd": 0.5,
    "background_immigration": 0.0,
    "initial_occupancy": 0.4,
}
NEAR = pd.DataFrame({"x": [-499, -400, -301], "y": -400, "area": [707, 20_106, 707]})


def region(rng: np.random.Generator) -> pd.DataFrame:
    """The patches, in networks that lie roughly on a grid."""
    networks = []
    for number, size in enumerate(SIZES):
        own = invented_patches(size, rng)
        own = pd.concat([NEAR, own]) if number == 0 else own
        corner = SPACING * np.array(divmod(number, COLUMNS)) + rng.uniform(500, 1500, 2).round()
        own[["x", "y"]] += corner
        names = [f"{chr(ord('A') + number)}{i:02}" for i in range(1, len(own) + 1)]
        networks.append(own.assign(patch=names, network=number + 1))
    return pd.concat(networks)[["patch", "x", "y", "area", "network"]]


def main(folder: Path) -> None:
    rng, model = np.random.default_rng(SEED), ss.models.IBM()
    patches = region(rng)
    design = ss.read_survey(patches, patches[["patch"]].assign(year=YEARS[0], count=0))
    values = model.values(TRUE_VALUES)
    apart = model.simulate(values, len(YEARS), rng, design)  # for its first year
    joined = model.replicate_joined(apart, xr.Dataset(values).expand_dims("draw"), rng)
    counts = joined["count"].isel(draw=0).astype(int).to_series().reset_index()
    write_table(patches, folder / "patches.csv")
    write_table(counts, folder / "surveys.csv")
    truth = {"note": "The values from which this simulated survey was made.", "parameters": values}
    (folder / "truth.json").write_text(json.dumps(truth, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(__file__).parent)

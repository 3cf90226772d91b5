"""Write the simulated pika survey beside this script: python data/abundance/make.py

Pikas live for years on patches of talus. Each patch is counted three times a summer, and fewer
are heard in wind. Growth is higher on higher ground.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import statespace as ss
from statespace.io.tables import write_table
from statespace.models.metapopulation.example import invented_patches

SEED, PATCHES, YEARS, VISITS, MISSED_SHARE = 2012, 60, range(2013, 2025), (1, 2, 3), 0.08
MODEL = ss.models.Abundance(growth_covariates=["elevation"], detection_covariates=["wind"])
TRUE_VALUES = {
    "detection": 0.6,
    "detection_on_wind": -0.5,
    "survival": 0.6,
    "growth": 0.5,
    "growth_on_elevation": 0.3,
    "growth_sd": 0.3,
    "capacity": 8.0,
    "capacity_on_area": 0.7,
    "immigration": 0.02,
    "immigration_on_area": 0.3,
    "dispersal_distance": 300.0,
    "background_immigration": 0.03,
    "clumping": 0.3,
    "initial_abundance": 4.0,
}


def simulated_tables(
    patch_count: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The tables of patches and of visits."""
    patches = invented_patches(patch_count, rng).drop(columns="network")
    patches["elevation"] = rng.normal(2900, 200, patch_count).round(-1)
    visits = pd.MultiIndex.from_product(
        [patches["patch"], YEARS, VISITS], names=["patch", "year", "visit"]
    ).to_frame(index=False)
    visits = visits.assign(count=0, wind=rng.gamma(4, 0.8, len(visits)).round(1))
    survey = MODEL.simulate(TRUE_VALUES, len(YEARS), rng, ss.read_survey(patches, visits))
    counts = (
        survey["visit_count"].transpose("patch", "year", "visit").sel(patch=[*patches["patch"]])
    )
    visits["count"] = counts.to_numpy().ravel().astype(int)
    return patches, visits[rng.random(len(visits)) > MISSED_SHARE]


def main(folder: Path) -> None:
    patches, visits = simulated_tables(PATCHES, np.random.default_rng(SEED))
    write_table(patches, folder / "patches.csv")
    write_table(visits, folder / "surveys.csv")
    truth = {
        "note": "The values from which this simulated survey was made.",
        "parameters": MODEL.adapted_to(ss.read_survey(patches, visits)).values(TRUE_VALUES),
    }
    (folder / "truth.json").write_text(json.dumps(truth, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(__file__).parent)

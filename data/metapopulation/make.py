"""Write the simulated example survey beside this script: python data/metapopulation/make.py"""

import json
from pathlib import Path

import numpy as np

import statespace as ss
from statespace.io.tables import write_table
from statespace.models.metapopulation.example import invented_patches

SEED, PATCHES, YEARS, MISSED_SHARE = 2011, 50, 15, 0.06
# With the default laying time a network this small often dies out within the fifteen years.
TRUE_VALUES = {"laying_time_mean": -0.7, "laying_time_sd": 0.5, "initial_occupancy": 0.5}


def main(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    patches = invented_patches(PATCHES, rng)
    design = ss.read_survey(patches, patches[["patch"]].assign(year=2000, count=0))
    model = ss.models.IBM()
    survey = model.simulate(TRUE_VALUES, YEARS, rng, design)
    tables = model.to_tables(survey)
    surveys = tables["surveys"]
    write_table(surveys[rng.random(len(surveys)) > MISSED_SHARE], folder / "surveys.csv")
    write_table(patches, folder / "patches.csv")
    write_table(tables["controls"], folder / "controls.csv")
    truth = {
        "note": "The values from which this simulated survey was made.",
        "parameters": model.values(TRUE_VALUES),
        "patch_quality": survey["true_quality"].round(3).to_series().to_dict(),
    }
    (folder / "truth.json").write_text(json.dumps(truth, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(__file__).parent)

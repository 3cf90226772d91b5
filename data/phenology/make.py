"""Write the simulated example study beside this script: python data/phenology/make.py"""

import json
from pathlib import Path

import numpy as np

import statespace as ss
from statespace.io.tables import write_table

SEED, YEARS, SAMPLED_FROM = 2012, 10, "2008"
TRUTH = {
    "development_larva": 0.0022,
    "development_pupa": 0.005,
    "substages_larva": 20,
    "substages_pupa": 30,
    "larval_mortality": 0.025,
    "male_speed": 1.12,
    "capture_precision": 100,
}


def main(folder: Path) -> None:
    model = ss.models.Phenology(stages=("larva", "pupa"), substages="estimated", sexes=True)
    tables = model.to_tables(model.simulate(TRUTH, YEARS, np.random.default_rng(SEED)))
    captures = tables["captures"]
    tables["captures"] = captures.loc[captures["date"] > SAMPLED_FROM, ["date", "count"]]
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    note = {"note": "The values from which this simulated study was made."}
    (folder / "truth.json").write_text(json.dumps(note | TRUTH, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(__file__).resolve().parent)

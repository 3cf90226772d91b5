"""Write the simulated example series beside this script: python data/density/make.py"""

from pathlib import Path

import numpy as np

from statespace.io.tables import write_table
from statespace.models import create_model

if __name__ == "__main__":
    model = create_model("ricker")
    series = model.to_tables(model.simulate({}, 40, np.random.default_rng(2017)))["series"]
    write_table(series, Path(__file__).with_name("simulated-counts.csv"))

"""Write the simulated example series beside this script: python data/density/make.py"""

from pathlib import Path

import numpy as np
import pandas as pd

from statespace.io.tables import write_table
from statespace.models import Maculinea, create_model

#: For each grid square, its sites' yearly growth factor when rare. None is a steady 4% decline.
SQUARES = {"SO": 4.0, "SP": 1.4, "ST": 2.2, "SU": None, "SX": 1.15}


def large_blue(rng: np.random.Generator) -> pd.DataFrame:
    """Forty years in which the soil's moisture, in a rough cycle of 20, moves the ant nests."""
    years = np.arange(1986, 2026)
    moisture = (25 + 6 * np.cos(2 * np.pi * years / 20) + rng.normal(0, 3, len(years))).round(1)
    nests = 10_000 * np.exp(0.5 * (moisture - moisture.mean()) / moisture.std())
    adults = [900.0]
    for now in nests[1:]:
        adults.append(Maculinea.growth(adults[-1], ant_nests=now) * rng.lognormal(0, 0.2))
    counts = rng.negative_binomial(100, 100 / (100 + np.array(adults)))
    return pd.DataFrame({"year": years, "count": counts, "moisture": moisture})


def sites(rng: np.random.Generator) -> pd.DataFrame:
    """Six sites close together in each square, with Beverton–Holt growth and shared years.

    They start low, so that the counts show how fast they can grow. SY has too few counts.
    """
    rows = []
    for square, factor in (SQUARES | {"SY": 2.0}).items():
        places = (rng.uniform(200, 800, 2) + rng.normal(0, 11, (6, 2))).astype(int)  # 100 m
        capacity = rng.lognormal(4, 0.5, 6)
        n = capacity * (2.0 if factor is None else 0.05)
        for year in range(2022 if square == "SY" else 2001, 2026):
            for number, ((east, north), count) in enumerate(
                zip(places, rng.poisson(n), strict=True)
            ):
                rows.append((f"{square}-{number + 1}", f"{square}{east}{north}", year, count))
            grown = 0.96 * n if factor is None else factor * n / (1 + (factor - 1) * n / capacity)
            n = grown * rng.lognormal(0, 0.12)
    return pd.DataFrame(rows, columns=["site", "grid_ref", "year", "count"])


if __name__ == "__main__":
    model = create_model("ricker")
    series = model.to_tables(model.simulate({}, 40, np.random.default_rng(2017)))["series"]
    write_table(series, Path(__file__).with_name("simulated-counts.csv"))
    for name, make in (("large-blue", large_blue), ("sites", sites)):
        table = make(np.random.default_rng(2017))
        write_table(table, Path(__file__).with_name(f"simulated-{name}.csv"))

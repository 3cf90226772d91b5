"""Write the tutorials' simulated tables beside this script: python data/tutorial/make.py

They are made without statespace's own simulators, and headed as a field worker might head them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit

SEED = 1
MEADOWS, YEARS, VISITS, MISSED_SHARE = 100, range(2013, 2025), 2, 0.05
DISPERSAL_DISTANCE, HALF_COLONISATION = 400.0, 2.0  # m; connectivity
EXTINCTION_RATE, EXTINCTION_AREA_EXPONENT, EXTINCTION_IF_GRAZED = 0.15, 0.6, 1.0
DETECTION_IN_CALM, DETECTION_ON_WIND = 0.9, -0.4  # the second in logits for each m/s
YEAR_SD = 0.3
FIRST_COUNT, YEARLY_GROWTH, PROCESS_SD, COUNTING_SD = 900, -0.06, 0.05, 0.08


def meadows(rng: np.random.Generator) -> pd.DataFrame:
    """Clusters of meadows among scattered ones, too far apart to overlap."""
    clusters = rng.uniform(1000, 9000, (5, 2))
    places: list[np.ndarray] = []
    while len(places) < MEADOWS:
        clustered = rng.random() < 0.7
        place = rng.normal(rng.choice(clusters), 500) if clustered else rng.uniform(0, 10_000, 2)
        if all(np.hypot(*(place - other)) > 230 for other in places):
            places.append(place)
    east, north = np.array(places).round().astype(int).T
    return pd.DataFrame(
        {
            "Site": [f"M{number:03}" for number in range(1, MEADOWS + 1)],
            "Easting": east + 410_000,
            "Northing": north + 280_000,
            "Area (ha)": rng.lognormal(-0.7, 0.9, MEADOWS).clip(0.05, 4).round(2),
            "Grazed": rng.choice(["no", "yes"], MEADOWS, p=[0.6, 0.4]),
        }
    )


def visits(sites: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """An incidence function model with the rescue effect, seen on visits that wind spoils."""
    area, grazed = sites["Area (ha)"].to_numpy(), (sites["Grazed"] == "yes").to_numpy()
    places = sites[["Easting", "Northing"]].to_numpy()
    kernel = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / DISPERSAL_DISTANCE)
    np.fill_diagonal(kernel, 0)
    hazard = EXTINCTION_RATE / area**EXTINCTION_AREA_EXPONENT
    hazard *= np.exp(EXTINCTION_IF_GRAZED * grazed)
    occupied, rows = rng.random(MEADOWS) < 0.6, []
    for year in YEARS:
        for visit in range(1, VISITS + 1):
            wind = rng.gamma(3, 1, MEADOWS).round(1)
            found = rng.random(MEADOWS) < expit(logit(DETECTION_IN_CALM) + DETECTION_ON_WIND * wind)
            seen = (occupied & found).astype(int)
            columns = {"Year": year, "Visit": visit, "Butterfly": seen, "Wind": wind}
            rows.append(sites[["Site"]].assign(**columns))
        connectivity = kernel @ (np.sqrt(area) * occupied)
        odds = (connectivity / HALF_COLONISATION) ** 2 * rng.lognormal(0, YEAR_SD)
        colonisation = odds / (1 + odds)
        extinction = -np.expm1(-hazard * rng.lognormal(0, YEAR_SD)) * (1 - colonisation)
        occupied = rng.random(MEADOWS) < np.where(occupied, 1 - extinction, colonisation)
    table = pd.concat(rows).sort_values(["Site", "Year", "Visit"])
    return table[rng.random(len(table)) > MISSED_SHARE]


def lapwings(rng: np.random.Generator) -> pd.DataFrame:
    """A steady decline, counted with error, and not at all in two of the years."""
    years = np.arange(1995, 2025)
    steps = rng.normal(YEARLY_GROWTH, PROCESS_SD, len(years) - 1)
    population = FIRST_COUNT * np.exp(np.cumsum([0, *steps]))
    count = rng.poisson(population * rng.lognormal(0, COUNTING_SD, len(years)))
    return pd.DataFrame({"Year": years, "Count": count})[~np.isin(years, [2001, 2020])]


def main(folder: Path) -> None:
    for_survey, for_series = np.random.default_rng(SEED).spawn(2)
    sites = meadows(for_survey)
    sites.to_csv(folder / "meadows.csv", index=False)
    visits(sites, for_survey).to_csv(folder / "visits.csv", index=False)
    lapwings(for_series).to_csv(folder / "lapwings.csv", index=False)


if __name__ == "__main__":
    main(Path(__file__).parent)

"""Write the simulated example study beside this script: python data/phenology/make.py"""

import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import statespace as ss
from statespace.io.tables import write_table
from statespace.models.phenology import Seasons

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
ADULTS = {"adults": 500, "mortality": 0.12, "catch": 0.4}
HEAT = {
    "development_larva": 0.004,
    "development_pupa": 0.007,
    "substages_larva": 40,
    "substages_pupa": 80,
    "warmth_exponent_larva": 1.4,
    "warmth_exponent_pupa": 1.0,
    "halving_temperature": 34,
    "heat_decline": 12,
    "laggard_share": 0.06,
    "laggard_speed": 0.6,
    "larval_mortality": 0.006,
    "larval_mortality_heat_limit": 31,
    "moult_mortality_pupa": 0.2,
    "moult_mortality_pupa_slope": -1.2,
    "moult_mortality_pupa_heat_limit": 32,
}
HATCHING = {"hatching_delay": 8, "hatching_sd": 3}
STAGES = ("larva", "pupa")
Tables = dict[str, pd.DataFrame]


def marked_adults(emergence: xr.DataArray, rng: np.random.Generator) -> pd.DataFrame:
    """Every capture in a meadow that is searched each fourth day. Empty days have a row too."""
    days, rows = emergence["day"].values, []
    for curve in emergence:
        born = rng.choice(days, ADULTS["adults"], p=curve / curve.sum())
        dies = born + rng.exponential(1 / ADULTS["mortality"], len(born))
        for day in days[40::4]:
            date = pd.Timestamp(int(curve["year"]), 1, 1) + pd.Timedelta(days=day - 1)
            caught = (born <= day) & (day < dies) & (rng.random(len(born)) < ADULTS["catch"])
            rows += [(date.date(), mark) for mark in list(np.flatnonzero(caught) + 1) or [""]]
    return pd.DataFrame(rows, columns=["date", "individual"])


def larvae_in_heat(rng: np.random.Generator) -> pd.DataFrame:
    model = ss.models.Phenology(
        stages=STAGES,
        substages="estimated",
        rates="optimum",
        stage_curves=("exponent",),
        laggards=True,
        thermal_mortality="heat_limit",
        moult_deaths=("pupa",),
    )
    chambers = {"temperature": np.repeat([14, 19, 24, 29, 33], 60), "larva": 0, "last_seen": 200}
    design = model.read({"rearing": pd.DataFrame(chambers).assign(pupa=np.nan, adult=np.nan)})
    return model.to_tables(model.simulate(HEAT, 1, rng, design))["rearing"].drop(columns="sex")


def after_snowmelt(model: ss.models.Phenology, tables: Tables, rng: np.random.Generator) -> Tables:
    """The same meadow and summers, had its eggs hatched some days after the snow went."""
    model = dataclasses.replace(model, hatching_dates="estimated")
    dates = pd.to_datetime([f"{year}-05-02" for year in range(2001, 2001 + YEARS)])
    snowmelt = pd.DataFrame({"date": dates + pd.to_timedelta(rng.integers(0, 25, YEARS), "D")})
    design = model.read(
        {n: tables[n] for n in ("temperature", "captures")} | {"snowmelt": snowmelt}
    )
    again = model.to_tables(model.simulate(TRUTH | HATCHING, 1, rng, design))
    return {
        "snowmelt": again["snowmelt"],
        "captures-snowmelt": again["captures"][["date", "count"]],
    }


def main(folder: Path) -> None:
    model = ss.models.Phenology(stages=STAGES, substages="estimated", sexes=True)
    rng = np.random.default_rng(SEED)
    data = model.simulate(TRUTH, YEARS, rng)
    tables = model.to_tables(data)
    captures = tables["captures"]
    tables["captures"] = captures.loc[captures["date"] > SAMPLED_FROM, ["date", "count"]]
    seasons = Seasons(model, data["temperature"].sel(year=[2006, 2007]), model.values(TRUTH))
    tables["marked"] = marked_adults(seasons.emergence()[0], rng)
    tables["rearing-heat"] = larvae_in_heat(rng)
    tables |= after_snowmelt(model, tables, rng)
    for name, table in tables.items():
        write_table(table, folder / f"{name}.csv")
    note = {"note": "The values from which this simulated study was made."}
    others = {"marked": ADULTS, "rearing-heat": HEAT, "captures-snowmelt": HATCHING}
    (folder / "truth.json").write_text(json.dumps(note | TRUTH | others, indent=1) + "\n")


if __name__ == "__main__":
    main(Path(__file__).resolve().parent)

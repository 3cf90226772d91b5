"""A study of sites as a field worker would record it, simulated apart from the models.

It uses nothing of the package. Slopes are in the columns' own units.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

#: Logits. Wind acts on each visit, and elevation acts on extinction more steeply in woods.
TRUTH = {
    "initial": 0.2,
    "initial per km": -1.0,
    "colonisation": -1.2,
    "extinction": -1.3,
    "extinction in woods": 0.8,
    "extinction per km": 0.6,
    "extinction per km in woods": 1.5,
    "detection": 1.6,
    "detection per m/s": -0.35,
    "observer sd": 0.6,
}
FORMULAS = {
    "initial_covariates": "~ elevation",
    "extinction_covariates": "~ habitat * elevation",
    "detection_covariates": "~ wind + (1 | observer)",
}


def simulate(sites, years, visits, rng, observers=12, skipped=0.1):
    """The table of sites, that of visits, and each observer's effect. Some visits are skipped."""
    wood, height = rng.random(sites) < 0.5, rng.uniform(-1, 1, sites)
    names = np.array([f"S{number}" for number in range(sites)])
    skill = pd.Series(rng.normal(0, TRUTH["observer sd"], observers)).rename("O{}".format)
    slope = TRUTH["extinction per km"] + wood * TRUTH["extinction per km in woods"]
    dies = expit(TRUTH["extinction"] + wood * TRUTH["extinction in woods"] + slope * height)
    there = rng.random(sites) < expit(TRUTH["initial"] + TRUTH["initial per km"] * height)
    rounds = []
    for year in range(2001, 2001 + years):
        for visit in range(1, visits + 1):
            wind, who = rng.gamma(4, 1, sites).round(1), rng.choice(skill.index, sites)
            chance = expit(TRUTH["detection"] + TRUTH["detection per m/s"] * wind + skill[who])
            seen = there & (rng.random(sites) < chance.to_numpy())
            columns = {"patch": names, "year": year, "visit": visit, "occupied": seen.astype(int)}
            made = rng.random(sites) >= skipped
            rounds.append(pd.DataFrame(columns).assign(wind=wind, observer=who)[made])
        there = rng.random(sites) < np.where(there, 1 - dies, expit(TRUTH["colonisation"]))
    table = pd.DataFrame(
        {"patch": names, "habitat": np.where(wood, "wood", "heath"), "elevation": height}
    )
    return table, pd.concat(rounds, ignore_index=True), skill

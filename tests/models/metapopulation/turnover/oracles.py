"""The incidence and occupancy models over all 2ⁿ joint states, written from their equations."""

import itertools

import numpy as np
from scipy.special import expit, logit


def all_states(patches):
    return np.array(list(itertools.product([0, 1], repeat=patches)))


def incidence_chances(model, data, v, states, year=None):
    """The chance (state, patch) of being occupied next year."""
    area, centres = data["area"].values / 1e4, np.c_[data["x"], data["y"]]
    r = np.linalg.norm(centres[:, None] - centres, axis=2) / v["dispersal_distance"]
    kernel = {
        "exponential": np.exp(-r),
        "gaussian": np.exp(-(r**2)),
        "fat-tailed": 1 / (1 + r ** v.get("kernel_tail", 1)),
    }[model.dispersal_kernel]
    network = data["network"].values
    kernel = kernel * (network[:, None] == network) * (r > 0)
    s = (states * area ** v["emigration_area_exponent"]) @ kernel
    s = s * area ** v["immigration_area_exponent"]
    up, down = (
        v[name][year] if name in v else 0 for name in ("colonisation_by_year", "extinction_by_year")
    )
    local = s**2 / (s**2 + v["half_colonisation"] ** 2 * np.exp(-up))
    colonised = 1 - (1 - local) * (1 - expit(logit(v["background_colonisation"]) + up))
    dies = 1 - np.exp(-v["extinction_rate"] * np.exp(down) / area ** v["extinction_area_exponent"])
    if model.rescue_effect:
        dies = dies * (1 - colonised)
    return np.where(states, 1 - dies, colonised)


def incidence_log_likelihood(model, data, v):
    """Exact, for one visit a year."""
    seen = data["occupied"].values
    states = all_states(len(seen))
    belief = np.where(states, v["initial_occupancy"], 1 - v["initial_occupancy"]).prod(axis=1)
    found, total, step = states * (1 - v.get("false_zero", 0)), 0.0, None
    for t, survey in enumerate(seen.T):
        belief = belief * np.where(survey == 1, found, np.where(survey == 0, 1 - found, 1)).prod(1)
        total += np.log(belief.sum())
        if step is None or model.year_effects:
            chances, step = incidence_chances(model, data, v, states, t), np.ones((len(states), 1))
            for p in chances.T:
                step = (step[:, :, None] * np.c_[1 - p, p][:, None]).reshape(len(states), -1)
        belief = belief / belief.sum() @ step
    return total


def history_weights(initial, colonisation, extinction, detection, finds, visits):
    """Every history of one patch, with the joint chance of it and of the visits. Rates by year."""
    z = all_states(len(finds))
    chance = np.where(z[:, :-1], 1 - extinction[:-1], colonisation[:-1])
    chance = np.c_[np.full(len(z), initial), chance]
    seen = (z * detection) ** finds * (1 - z * detection) ** (visits - finds)
    return z, (np.where(z, chance, 1 - chance) * seen).prod(axis=1)


def forward_log_likelihood(visits, years, initial, colonisation, extinction):
    """One site's, by products of 2 × 2 matrices. The rates are functions of the year.

    `visits` is a table of ``year``, ``occupied``, and the ``chance`` of a find if it is occupied.
    """
    row = np.array([1 - initial, initial])
    for year in years:
        for visit in visits[visits.year == year].itertuples():
            row = row @ np.diag([0, visit.chance] if visit.occupied else [1, 1 - visit.chance])
        gain, loss = colonisation(year), extinction(year)
        row = row @ np.array([[1 - gain, gain], [loss, 1 - loss]])
    return np.log(row.sum())

"""Draws of true occupancy: forward from a first year, or backward from the filter's beliefs."""

import numpy as np
import scipy  # its subpackages load on first use, which keeps `inspect` quick

from statespace.models.metapopulation.turnover.rates import Beliefs, Links, Rates


def simulate_occupancy(
    first: np.ndarray,
    links: Links,
    rates: Rates,
    rescue: bool,
    uniforms: np.ndarray,
    wiped_out: np.ndarray | None = None,
) -> np.ndarray:
    """Simulate true occupancy (patch, year) on from that of the first year.

    A patch is occupied if its number in `uniforms` is at least its chance of being empty. Futures
    that share those numbers differ only by their rates. A population that is `wiped_out`
    (patch, year) dies after that year's census, before it has sent any colonists.
    """
    patches, years = rates.extinction.shape
    weights = None
    if links.sources.size:  # else building it would take longer than all the rest
        weights = scipy.sparse.csr_array((rates.weights, links.sources, links.rows), (patches,) * 2)
    state = np.empty((patches, years), bool)
    state[:, 0] = first
    for t in range(years - 1):
        alive = state[:, t] if wiped_out is None else state[:, t] & ~wiped_out[:, t]
        arriving = 0.0 if weights is None else weights @ (alive * rates.emigration[:, t])
        connectivity = rates.reach[:, t] * arriving
        unreached = (1 - rates.colonisation[:, t]) / (1 + connectivity**2)
        extinction = rates.extinction[:, t] * (unreached if rescue else 1)
        state[:, t + 1] = uniforms[:, t + 1] >= np.where(alive, extinction, unreached)
    return state


def simulate_future(
    first: np.ndarray,
    links: Links,
    rates: Rates,
    rescue: bool,
    uniforms: np.ndarray,
    wiped_out: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """As `simulate_occupancy`, in the form of a forecast."""
    state = simulate_occupancy(first, links, rates, rescue, uniforms, wiped_out)
    detected = state * rates.detection.mean(axis=2)
    return {"p_occupied": state, "p_detected": detected.astype(np.float32)}


def draw_history(beliefs: Beliefs, rng: np.random.Generator) -> np.ndarray:
    """Draw true occupancy (patch, year) by forward filtering and backward sampling."""
    uniforms = rng.random(beliefs.filtered.shape)
    state = uniforms < beliefs.filtered
    for t in range(state.shape[1] - 2, -1, -1):
        p, persists, colonised = (
            each[:, t] for each in (beliefs.filtered, beliefs.persists, beliefs.colonised)
        )
        present = p * np.where(state[:, t + 1], persists, 1 - persists)
        absent = (1 - p) * np.where(state[:, t + 1], colonised, 1 - colonised)
        state[:, t] = uniforms[:, t] * (present + absent) < present
    return state.astype(np.int8)

"""Predictions and true states, from the beliefs that a run of the filter leaves on its tape."""

import numpy as np

from statespace.models.metapopulation.abundance.filter.cells import (
    HELD,
    KEPT,
    PREDICTED,
    SPREAD,
    UNSEEN,
)
from statespace.models.metapopulation.abundance.filter.largest import log_chance_of_largest
from statespace.models.metapopulation.abundance.filter.passes import Tape

_MAX_RATE = 1e9


def predictions(
    tape: Tape, years: slice, detection: np.ndarray, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """The variables (patch, year) of `Model.predict`. They are of a year's largest count.

    `detection` (year, patch, visit) serves for one visit to the whole of an unsurveyed patch.
    """
    weight, occupied, excess, dispersion = np.moveaxis(tape.beliefs[years, :, :PREDICTED], 2, 0)
    made = np.isfinite(tape.counts[years])
    found, surveyed = np.where(made, tape.found[years], 0.0), made.any(axis=2)
    typical = np.broadcast_to(detection, tape.found.shape)[years].mean(axis=2)
    found[..., 0] = np.where(surveyed, found[..., 0], typical)
    ever = 1 - (1 - found).prod(axis=2, keepdims=True)
    x = dispersion * ever
    x[np.abs(x) < 1e-30] = 1e-30
    held = weight * occupied
    missed = (1 - ever) * np.exp(-excess * ever * np.log1p(x) / x)
    level = _choose(held, rng)
    animals = 1 + numbers(_at(excess, level), _at(dispersion, level), rng)
    animals *= rng.random(animals.shape) < held.sum(axis=2)
    counting = tape.counts[years] >= 0
    found = np.where(counting | ~counting.any(axis=2, keepdims=True), found, 0.0)
    row = {
        "log_density": log_chance_of_largest(tape, years),
        "sample": 1.0 * rng.binomial(animals[..., None], found).max(axis=2),
        "p_occupied": held.sum(axis=2),
        "p_detected": (held * (1 - missed)).sum(axis=2),
        "abundance": (held * (1 + excess)).sum(axis=2),
    }
    return {name: values.T for name, values in row.items()}


def filtered_states(
    tape: Tape, year: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw each patch's animals and level of quality, given the surveys up to this year."""
    beliefs = np.nan_to_num(tape.beliefs[year])
    level = _choose(beliefs[:, KEPT], rng)
    kept, held, unseen, spread = (
        _at(beliefs[:, each], level) for each in (KEPT, HELD, UNSEEN, SPREAD)
    )
    present = (tape.known[year] > 0) | (rng.random(len(level)) * kept < held)
    return present * (np.maximum(tape.known[year], 1) + numbers(unseen, spread, rng)), level


def numbers(mean: np.ndarray, dispersion: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw counts with variance mean × (1 + dispersion): negative binomial, or else binomial."""
    mean = np.nan_to_num(mean).clip(1e-12, _MAX_RATE)
    wide = np.fmax(dispersion, 1e-9)
    drawn = rng.poisson(np.fmin(rng.gamma(mean / wide, wide), _MAX_RATE))
    narrow = dispersion < -1e-6
    trials = np.maximum((mean[narrow] / -dispersion[narrow]).round(), np.ceil(mean[narrow]))
    drawn[narrow] = rng.binomial(trials.astype(np.int64), mean[narrow] / trials)
    return drawn


def _choose(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw a position along the last axis."""
    reached = weights.cumsum(axis=-1)
    return (reached[..., :-1] < rng.random((*reached.shape[:-1], 1)) * reached[..., -1:]).sum(
        axis=-1
    )


def _at(values: np.ndarray, level: np.ndarray) -> np.ndarray:
    return np.take_along_axis(values, level[..., None], axis=-1)[..., 0]

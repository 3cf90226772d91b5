"""Draws and probabilities from the count filter's distribution for each patch and year."""

import numpy as np
from scipy import special

from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.count_filter.repeat_counts import RepeatCounts
from statespace.models.metapopulation.count_filter.visit_draws import (
    log_chance_of_largest,
    numbers_given_visits,
)
from statespace.models.metapopulation.survey.detection import NODES, WEIGHTS, Detection

_MAX_RATE = 1e9


def predicted(forecast: CountForecast, rng: np.random.Generator) -> np.ndarray:
    """Draw the true nests before the year's survey."""
    nests = 1 + _negative_binomial(forecast.shape, forecast.scale, rng)
    return nests * (rng.random(nests.shape) < forecast.occupied)


def chance_of_sighting(
    forecast: CountForecast, detection: Detection, coverage: np.ndarray
) -> np.ndarray:
    """The chance that the year's survey finds at least one nest.

    `coverage`, and then the logit of `detection`, may have a last dimension of visits.
    """
    logit = np.atleast_3d(detection.logit) + detection.sd * NODES[:, None, None, None]
    found = 1 - (1 - np.atleast_3d(coverage) * special.expit(logit)).prod(axis=-1)
    all_missed = (1 - found) * np.exp(-forecast.shape * np.log1p(forecast.scale * found))
    return forecast.occupied * (1 - np.tensordot(WEIGHTS, all_missed, 1))


def given_count(
    forecast: CountForecast,
    detection: Detection,
    count: np.ndarray,
    coverage: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the true nests after the year's survey. They are never fewer than `count`."""
    occupied, shape, scale, _ = forecast
    found = _found(detection, coverage)
    # The one sure nest was either among those seen or among those missed.
    sure_seen = count * (1 + scale * found) / (scale * (shape + np.maximum(count - 1, 0)))
    either = sure_seen + 1 - found
    log_weight = special.xlogy(count, found) - (shape + count) * np.log1p(scale * found)
    log_weight += np.log(WEIGHTS[:, None, None] * either)
    node = np.argmax(log_weight + rng.gumbel(size=log_weight.shape), axis=0)[None]
    found, share_seen = (np.take_along_axis(a, node, 0)[0] for a in (found, sure_seen / either))
    sure_missed = rng.random(count.shape) >= share_seen
    others = _negative_binomial(
        shape + (count - 1 + sure_missed), scale * (1 - found) / (1 + scale * found), rng
    )
    hidden = occupied * np.exp(np.minimum(log_weight, 0)).sum(axis=0)
    present = (count > 0) | (rng.random(count.shape) * (hidden + 1 - occupied) < hidden)
    return ((count + sure_missed + others) * present).astype(np.int32)


def given_visits(
    forecast: CountForecast, detection: Detection, counts: Counts, rng: np.random.Generator
) -> np.ndarray:
    """As `given_count`, for a survey that may have repeat counts."""
    logit = np.asarray(detection.logit)
    typical = Detection(counts.typical(logit), detection.sd)
    numbers = given_count(forecast, typical, counts.known, counts.typical(counts.coverage), rng)
    if counts.repeated.any():
        numbers[counts.repeated] = numbers_given_visits(*_repeats(forecast, detection, counts), rng)
    return numbers


def log_chance_of_count(
    forecast: CountForecast, detection: Detection, counts: Counts
) -> np.ndarray:
    """The log probability of each year's largest count, and NaN where nothing was counted."""
    density = forecast.log_density.copy()
    if counts.repeated.any():
        density[counts.repeated] = log_chance_of_largest(*_repeats(forecast, detection, counts))
    return np.where(counts.counted.any(axis=2), density, np.nan)


def _repeats(
    forecast: CountForecast, detection: Detection, counts: Counts
) -> tuple[RepeatCounts, np.ndarray, float, np.ndarray]:
    """The arguments of the functions of `visit_draws`."""
    before = np.array([part[counts.repeated] for part in forecast[:3]])
    logit = counts.of_repeats(np.asarray(detection.logit))
    return counts.repeats, logit, float(detection.sd), before


def _found(detection: Detection, coverage: np.ndarray) -> np.ndarray:
    """The chance of finding a nest (node, patch, year)."""
    logit = detection.logit + detection.sd * NODES[:, None, None]
    return coverage * special.expit(logit)


def _negative_binomial(
    shape: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return rng.poisson(np.fmin(rng.gamma(shape, scale), _MAX_RATE))

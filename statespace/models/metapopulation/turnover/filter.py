"""The forward algorithm for patches that are colonised and go extinct, and its gradient.

Without sources of colonists each patch is a two-state hidden Markov chain, and this is exact. With
them, a patch's connectivity S is a weighted sum of states that are themselves uncertain. These are
taken to be independent given the past surveys, and S² / (1 + S²) is averaged by the two-point
Gauss rule that matches three moments of S. A name ``by_x`` is a derivative of the log likelihood.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from statespace.models.metapopulation.survey.detection import Sightings
from statespace.models.metapopulation.survey.layout import exists
from statespace.models.metapopulation.turnover.rates import Beliefs, Links, Rates, summed
from statespace.numerics.vector_math import kernel

# Below this squared CV, connectivity counts as known: the rule's two points would coincide.
_CERTAIN = 1e-12


class TurnoverFilter:
    """The filter for one survey."""

    def __init__(self, data: xr.Dataset, links: Links, rescue: bool) -> None:
        self.sightings = Sightings(data)
        self._links, self._rescue = links, float(rescue)
        self._exists = exists(data)

    def beliefs(self, rates: Rates) -> Beliefs:
        """Run the filter."""
        return self._forward(rates)[1]

    def log_likelihood(
        self, arrays: Mapping[str, np.ndarray]
    ) -> tuple[float, dict[str, np.ndarray]]:
        """The log likelihood of the visits in the order made, and its gradient, for the `Rates`."""
        rates = Rates(**arrays).broadcast(self._exists.shape).within(self._exists)
        total, beliefs, moments = self._forward(rates)
        by = Rates(*(np.zeros(rate.shape) for rate in rates))
        if math.isfinite(total):
            present = reverse(self._links, rates, self._rescue, beliefs, moments, by)
            by = by._replace(
                detection=-present[..., None] * self.sightings.score(1 - rates.detection)
            ).within(self._exists, lost=0.0)
        return total, {name: summed(getattr(by, name), arrays[name].shape) for name in arrays}

    def _forward(self, rates: Rates) -> tuple[float, Beliefs, np.ndarray]:
        shape = self._exists.shape
        beliefs, moments = Beliefs(*np.zeros((4, *shape))), np.zeros((*shape, 3))
        seen = self.sightings.if_occupied(1 - rates.detection), self.sightings.if_empty
        return forward(self._links, rates, self._rescue, *seen, beliefs, moments), beliefs, moments


@kernel
def forward(
    links: Links,
    rates: Rates,
    rescue: float,
    if_occupied: np.ndarray,
    if_empty: np.ndarray,
    beliefs: Beliefs,
    moments: np.ndarray,
) -> float:
    """The log likelihood. Fills in the `beliefs`, and the `moments` of each connectivity."""
    patches, years = if_empty.shape
    total, cumulants = 0.0, np.empty((patches, 3))
    beliefs.predicted[:, 0] = rates.initial[:, 0]
    for t in range(years):
        for i in range(patches):
            present = beliefs.predicted[i, t] * if_occupied[i, t]
            evidence = present + (1 - beliefs.predicted[i, t]) * if_empty[i, t]
            total += np.log(evidence)
            # After an impossible survey, believe it, so that later years can still be predicted.
            p = present / evidence if evidence > 0 else 1 - if_empty[i, t]
            beliefs.filtered[i, t] = p
            cumulants[i, 0], cumulants[i, 1], cumulants[i, 2] = _sent(p, rates.emigration[i, t])
        if t == years - 1:
            break
        for i in range(patches):
            mean = variance = third = 0.0
            for k in range(links.rows[i], links.rows[i + 1]):
                w, j = rates.weights[k] * rates.reach[i, t], links.sources[k]
                mean += w * cumulants[j, 0]
                variance += w * w * cumulants[j, 1]
                third += w * w * w * cumulants[j, 2]
            moments[i, t, 0], moments[i, t, 1], moments[i, t, 2] = mean, variance, third
            reached = _mean_response(mean, variance, third)[0]
            colonised = rates.colonisation[i, t] + (1 - rates.colonisation[i, t]) * reached
            persists = 1 - rates.extinction[i, t] * (1 - rescue * colonised)
            beliefs.colonised[i, t], beliefs.persists[i, t] = colonised, persists
            p = beliefs.filtered[i, t]
            beliefs.predicted[i, t + 1] = min(p * persists + (1 - p) * colonised, 1.0)
    return total


@kernel
def reverse(
    links: Links, rates: Rates, rescue: float, beliefs: Beliefs, moments: np.ndarray, by: Rates
) -> np.ndarray:
    """Fill in `by`, but for detection. Returns the derivative for log P(survey | occupied)."""
    patches, years = beliefs.filtered.shape
    by_log_seen = np.empty((patches, years))
    by_predicted, by_filtered = np.zeros(patches), np.zeros(patches)
    cumulants, by_cumulants = np.empty((patches, 3)), np.empty((patches, 3))
    for t in range(years - 1, -1, -1):
        filtered = beliefs.filtered[:, t].copy()
        by_filtered.fill(0.0)
        by_cumulants.fill(0.0)
        for i in range(patches):
            sent = _sent(filtered[i], rates.emigration[i, t])
            cumulants[i, 0], cumulants[i, 1], cumulants[i, 2] = sent
        for i in range(patches if t < years - 1 else 0):
            colonised, p = beliefs.colonised[i, t], filtered[i]
            by_filtered[i] += by_predicted[i] * (beliefs.persists[i, t] - colonised)
            by.extinction[i, t] = -by_predicted[i] * p * (1 - rescue * colonised)
            by_colonised = by_predicted[i] * (1 - p + p * rescue * rates.extinction[i, t])
            reached, by_mean, by_variance, by_third = _mean_response(
                moments[i, t, 0], moments[i, t, 1], moments[i, t, 2]
            )
            by.colonisation[i, t] = by_colonised * (1 - reached)
            by_reached, reach = by_colonised * (1 - rates.colonisation[i, t]), rates.reach[i, t]
            by_reach = 0.0
            for k in range(links.rows[i], links.rows[i + 1]):
                w, j = rates.weights[k] * reach, links.sources[k]
                first = by_reached * by_mean
                second, third = by_reached * by_variance * w, by_reached * by_third * w * w
                by_w = first * cumulants[j, 0] + 2 * second * cumulants[j, 1]
                by_w += 3 * third * cumulants[j, 2]
                by.weights[k] += by_w * reach
                by_reach += by_w * rates.weights[k]
                by_cumulants[j, 0] += first * w
                by_cumulants[j, 1] += second * w
                by_cumulants[j, 2] += third * w
            by.reach[i, t] = by_reach
        for i in range(patches):
            before, p, e = beliefs.predicted[i, t], filtered[i], rates.emigration[i, t]
            spread, lean = p * (1 - p), 1 - 2 * p
            first, second, third = by_cumulants[i, 0], by_cumulants[i, 1], by_cumulants[i, 2]
            by.emigration[i, t] = first * p + e * spread * (2 * second + 3 * third * e * lean)
            by_filtered[i] += e * (first + e * (second * lean + third * e * (1 - 6 * spread)))
            by_logit = by_filtered[i] * spread
            by_log_seen[i, t] = p + by_logit
            by_present = (p + by_logit) / before if before > 0 else 0.0
            by_absent = (1 - p - by_logit) / (1 - before) if before < 1 else 0.0
            by_predicted[i] = by_present - by_absent
    by.initial[:, 0] = by_predicted
    return by_log_seen


@kernel
def _sent(occupied: float, emigration: float) -> tuple[float, float, float]:
    """Three cumulants of the colonists that a patch sends, from its chance of being occupied."""
    variance = emigration * emigration * occupied * (1 - occupied)
    return emigration * occupied, variance, variance * emigration * (1 - 2 * occupied)


@kernel
def _mean_response(mean: float, variance: float, third: float) -> tuple[float, float, float, float]:
    """E S² / (1 + S²) from the cumulants of S, and its derivatives for them."""
    if variance <= _CERTAIN * mean * mean + 1e-100:
        value, slope = _response(mean)
        return value, slope, 0.0, 0.0
    shift = third / (2 * variance)
    half = math.sqrt(variance + shift * shift)
    upper = max(0.5 - 0.5 * shift / half, 0.0)  # the weight of the higher point
    high, high_slope = _response(mean + shift + half)
    low, low_slope = _response(mean + shift - half)
    by_mean = upper * high_slope + (1 - upper) * low_slope
    chord = (high - low) / (2 * half)
    by_half = upper * high_slope - (1 - upper) * low_slope + chord * shift / half
    by_shift = by_mean - chord + by_half * shift / half
    by_variance = by_half / (2 * half) - by_shift * shift / variance
    return upper * high + (1 - upper) * low, by_mean, by_variance, by_shift / (2 * variance)


@kernel
def _response(connectivity: float) -> tuple[float, float]:
    missed = 1 / (1 + connectivity * connectivity)
    return connectivity * connectivity * missed, 2 * connectivity * missed * missed

"""The occupancy likelihood and its gradient, from the slopes and effects on, in one pass.

It is the forward algorithm of `turnover.filter` for patches that do not reach each other. Those are
independent, so every inner loop runs over patches, and the compiler can vectorise it.
"""

import math

import numpy as np

from statespace.models.metapopulation.turnover.compiled.regressions import (
    fill_chances,
    logit_slope,
    pull_back,
)
from statespace.models.metapopulation.turnover.compiled.visits import (
    control_likelihood,
    fill_by_logit,
    fill_if_occupied,
)
from statespace.numerics.vector_math import log, summing_kernel

#: Those whose positions among the values `log_likelihood` takes.
PARAMETERS = ("initial_occupancy", "colonisation", "extinction", "detection")

_IMPOSSIBLE = 1e-300


@summing_kernel
def log_likelihood(values: np.ndarray, by_values: np.ndarray, study: tuple) -> float:
    """Of the visits in the order made, for a `Study`."""
    places, regressions, visits, if_empty, exists, controls = study
    on_initial, on_colonisation, on_extinction, on_detection = regressions
    psi, gamma, epsilon, typical_detection = places
    years, patches = exists.shape
    colonisation, extinction = np.empty((years, patches)), np.empty((years, patches))
    filtered, evidence = np.empty((years, patches)), np.empty((years, patches))
    if_occupied, detection = np.empty((years, patches)), np.empty((years, visits[0][0].size))
    initial, first = np.empty(patches), np.int64(0)  # a literal 0 would be compiled for apart
    fill_chances(values[psi], values, on_initial, first, initial)

    total, by_detection = control_likelihood(controls, values[typical_detection])
    impossible, predicted = 0, initial.copy()
    for t in range(years):
        fill_chances(values[typical_detection], values, on_detection, t, detection[t])
        fill_if_occupied(visits, t, detection[t], if_occupied[t])
        for i in range(patches):
            before = predicted[i] * exists[t, i]
            present = before * if_occupied[t, i]
            either = present + (1 - before) * if_empty[t, i]
            evidence[t, i], filtered[t, i] = either, present / either
            total += log(either)
            impossible += not either > _IMPOSSIBLE
        if t < years - 1:
            fill_chances(values[gamma], values, on_colonisation, t, colonisation[t])
            fill_chances(values[epsilon], values, on_extinction, t, extinction[t])
            for i in range(patches):
                p = filtered[t, i]
                predicted[i] = min(p * (1 - extinction[t, i]) + (1 - p) * colonisation[t, i], 1.0)
    if impossible:
        return -math.inf

    by_predicted, by_filtered, by_logit = np.zeros(patches), np.zeros(patches), np.empty(patches)
    by_log_seen, by_visit = np.empty(patches), np.empty(detection.shape[1])
    by_colonisation = by_extinction = 0.0
    for t in range(years - 1, -1, -1):
        if t < years - 1:
            for i in range(patches):
                gain = colonisation[t, i]
                by_logit[i] = by_predicted[i] * (1 - filtered[t, i]) * gain * (1 - gain)
            by_colonisation += pull_back(on_colonisation, t, by_logit, by_values)
            for i in range(patches):
                loss = extinction[t, i]
                by_logit[i] = -by_predicted[i] * filtered[t, i] * loss * (1 - loss)
                by_filtered[i] = by_predicted[i] * (1 - loss - colonisation[t, i])
            by_extinction += pull_back(on_extinction, t, by_logit, by_values)
        for i in range(patches):
            p, scale = filtered[t, i], 1 / evidence[t, i]
            seen, empty = if_occupied[t, i] * scale, if_empty[t, i] * scale
            by_log_seen[i] = p + by_filtered[i] * p * (1 - p)
            by_predicted[i] = (seen - empty + by_filtered[i] * seen * empty) * exists[t, i]
        fill_by_logit(visits, t, detection[t], by_log_seen, by_visit)
        by_detection += pull_back(on_detection, t, by_visit, by_values)
    for i in range(patches):
        by_logit[i] = by_predicted[i] * initial[i] * (1 - initial[i])
    by_initial = pull_back(on_initial, first, by_logit, by_values)
    by_typical = by_initial, by_colonisation, by_extinction, by_detection
    for k in range(len(places)):
        by_values[places[k]] += by_typical[k] * logit_slope(values[places[k]])
    return total

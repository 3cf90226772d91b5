"""One step back of an information filter, for an autoregression of any order, and its gradient.

The state is this year's log population and then the earlier ones. What the counts from year i on
say of year i's state s is exp(h[i]·s − s·J[i] s/2). Year i's log population is normal about
a + β[i]·(last year's state), with the given variance, and the rest of the state moves along by one.

``K`` and ``u`` are J and h once that noise is integrated out. They have a last row of zeros, for
the population that has dropped out of the state. ``by_NAME`` is a derivative by NAME.
"""

from __future__ import annotations

import numpy as np
from numba import njit


@njit(cache=True, error_model="numpy", inline="always")
def step_back(
    i: int,
    a: float,
    variance: float,
    beta: np.ndarray,
    J: np.ndarray,
    h: np.ndarray,
    K: np.ndarray,
    u: np.ndarray,
) -> None:
    """Set J and h of year i − 1, before its own counts, and K and u of year i."""
    lags, D = h.shape[1], 1 + variance * J[i, 0, 0]
    gain = variance / D
    for p in range(lags):
        K[i, p, 0] = K[i, 0, p] = J[i, p, 0] / D
        u[i, p] = (h[i, p] - gain * J[i, p, 0] * h[i, 0] if p else h[i, 0] / D) - a * K[i, p, 0]
    for p in range(1, lags):
        for q in range(1, lags):
            K[i, p, q] = J[i, p, q] - gain * J[i, p, 0] * J[i, 0, q]
    for p in range(lags):
        h[i - 1, p] = beta[i, p] * (h[i, 0] - a * J[i, 0, 0]) / D + u[i, p + 1]
        for q in range(lags):
            through_mean = beta[i, p] * beta[i, q] * J[i, 0, 0] / D + beta[i, p] * K[i, 0, q + 1]
            J[i - 1, p, q] = through_mean + beta[i, q] * K[i, p + 1, 0] + K[i, p + 1, q + 1]


@njit(cache=True, error_model="numpy", inline="always")
def step_back_gradient(
    i: int,
    a: float,
    variance: float,
    beta: np.ndarray,
    J: np.ndarray,
    h: np.ndarray,
    K: np.ndarray,
    u: np.ndarray,
    by_J: np.ndarray,
    by_h: np.ndarray,
    by_K: np.ndarray,
    by_u: np.ndarray,
    by_beta: np.ndarray,
) -> tuple[float, float]:
    """Carry the derivatives by J and h of year i − 1 on to year i's, and to K, u and β.

    Returns those by `a` and by `variance`.
    """
    lags, D = h.shape[1], 1 + variance * J[i, 0, 0]
    gain = variance / D
    for p in range(lags):
        by_beta[i, p] += by_h[i - 1, p] * u[i, 0]
        by_u[i, 0] += by_h[i - 1, p] * beta[i, p]
        by_u[i, p + 1] += by_h[i - 1, p]
        for q in range(lags):
            by = by_J[i - 1, p, q]
            by_beta[i, p] += by * (beta[i, q] * K[i, 0, 0] + K[i, 0, q + 1])
            by_beta[i, q] += by * (beta[i, p] * K[i, 0, 0] + K[i, p + 1, 0])
            by_K[i, 0, 0] += by * beta[i, p] * beta[i, q]
            by_K[i, 0, q + 1] += by * beta[i, p]
            by_K[i, p + 1, 0] += by * beta[i, q]
            by_K[i, p + 1, q + 1] += by
    by_a = by_gain = 0.0
    for p in range(lags):
        by = by_u[i, p]
        by_a -= by * K[i, p, 0]
        by_K[i, p, 0] -= by * a
        by_gain -= by * J[i, p, 0] * h[i, 0]
        by_h[i, p] += by
        by_h[i, 0] -= by * gain * J[i, p, 0]
        by_J[i, p, 0] -= by * gain * h[i, 0]
        for q in range(lags):
            by = by_K[i, p, q]
            by_gain -= by * J[i, p, 0] * J[i, 0, q]
            by_J[i, p, q] += by
            by_J[i, p, 0] -= by * gain * J[i, 0, q]
            by_J[i, 0, q] -= by * gain * J[i, p, 0]
    by_J[i, 0, 0] -= by_gain * gain * gain
    return by_a, by_gain / (D * D)

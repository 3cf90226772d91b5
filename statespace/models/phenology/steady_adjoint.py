"""The adjoint of `cohort` for sub-stages, one day of hatching, constant mortality, no laggards.

`Cohort.pull_back` covers this case too. The two agree unless a capture has a share below about
1e-25. There this one's sum by parts cancels, and rounding decides the gradient, which can slow a
chain but not bias it. The first release pinned such a gradient, so its models keep this arithmetic.
"""

import numpy as np
from numba import njit


@njit(cache=True, fastmath=True, error_model="numpy")
def pull_back_steady(
    progress: np.ndarray,
    mortality: np.ndarray,
    entries: np.ndarray,
    weights: np.ndarray,
    table: np.ndarray,
    table_by_k: np.ndarray,
    low: np.ndarray,
    spacing: np.ndarray,
    head_start: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For one draw, the gradient of Σ weights × ε by progress, sub-stages and mortality."""
    cohorts, stages, days = progress.shape
    by_progress, by_k, by_mortality = np.zeros(progress.shape), np.zeros(stages), np.zeros(stages)
    made = np.zeros(days + 1)
    for c in range(cohorts):
        by_leaving = weights[c].copy()
        for s in range(stages - 1, -1, -1):
            daily, entering, survival = progress[c, s], entries[c, s], 1 - mortality[s]
            by_entering = np.zeros(days + 1)
            for day in range(days):
                made[day + 1] = made[day] + daily[day]
            for entry in range(days):
                if entering[entry] == 0:
                    continue
                origin = made[entry] - head_start * daily[entry]
                alive = survival ** (days - entry - (s == 0))
                next_worth, running = 0.0, 0.0
                # By parts: having left by a day is worth that day's weight less the next's.
                for day in range(days - 1, entry - 1, -1):
                    worth = alive * by_leaving[day + 1]
                    gain, next_worth = worth - next_worth, worth
                    alive /= survival
                    root = np.sqrt(max(made[day + 1] - origin, 0.0))
                    place = (root - low[s]) / spacing[s]
                    if place >= table.shape[1]:
                        by_entering[entry] += gain
                    elif place > 0:
                        i = int(place)
                        u, t, k = place - i, table[s, i], table_by_k[s, i]
                        by_entering[entry] += gain * (t[0] + u * (t[1] + u * (t[2] + u * t[3])))
                        gain *= entering[entry]
                        by_k[s] += gain * (k[0] + u * (k[1] + u * (k[2] + u * k[3])))
                        slope = t[1] + u * (2 * t[2] + 3 * u * t[3])
                        running += gain * slope / (2 * root * spacing[s])
                    by_progress[c, s, day] += running
                by_progress[c, s, entry] += head_start * running
            # Each path is weighted by survival to the power of its exit less its entry.
            exposure = 0.0
            for day in range(days + 1):
                exposure += (day - (s == 0)) * by_leaving[day] * entries[c, s + 1, day]
                exposure -= day * by_entering[day] * entering[day]
            by_mortality[s] -= exposure / survival
            by_leaving = by_entering
    return by_progress, by_k, by_mortality

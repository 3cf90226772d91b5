"""One year of a growth function's process, with its removals, trend and lags.

    log N(t) = log f_t(N(t−1) − H(t−1)) + Σ c_k log(N(t−k)/N(t−1)) + β·covariates + σ ε

A lag acts through the ratio of two populations, so it has no unit and leaves every equilibrium
where it was. With Gompertz growth the log population is autoregressive, with the coefficient c_k at
lag k and 1 − b − Σ c_k at lag 1.

A state is (lag, ...): this year's population and then the earlier ones, NaN before the first count.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np

from statespace.models.contract import Parameter
from statespace.models.growth.definition import Growth, Numbers

#: A population below this is extinct. The compiled loops, which work in logs, hold it near 1e-300.
EXTINCT = 1e-200
#: A change from before the first count is unknown, and taken to have an sd of so many σ.
UNKNOWN_CHANGE = 2.0
#: The parameter that a trend moves. A function without it has its whole scale moved.
DRIFTING = "capacity"

TREND = Parameter(
    "trend", "γ", "log, a year", "yearly change in the log of the capacity", "Normal(0, 0.1)", 0.0
)
#: The unit in which samplers first move a trend. Chains start up to half a unit apart, and half of
#: 1 would change the capacity a millionfold over the years of a series.
TREND_UNIT = 0.01


def lag_name(lag: int) -> str:
    """The name of a lag's parameter."""
    return f"lag_{lag}_effect"


def lag_parameters(lags: int) -> tuple[Parameter, ...]:
    """The effects of the populations 2 to `lags` years back."""
    return tuple(
        Parameter(
            lag_name(lag), f"c{lag}", "none",
            f"effect of the log population {lag} years back; below 0, crowding acts late",
            "Normal(0, 0.5)", 0.0,
        )
        for lag in range(2, lags + 1)
    )  # fmt: skip


def survivors(n: np.ndarray, removed: Numbers) -> np.ndarray:
    """What removals leave. Those that exceed the population take all of it."""
    return np.where(n - removed <= EXTINCT, 0.0, n - removed)


def is_proportional(growth: Growth) -> bool:
    """Whether growth per head is the same at any size, so that there is no scale to drift."""
    n = np.geomspace(1e-3, 1e9, 13)
    with np.errstate(all="ignore"):
        per_head = growth(n) / n
    return DRIFTING not in growth.values() and bool(np.allclose(per_head, per_head[0], 1e-9, 0))


def grown(growth: Growth, n: np.ndarray, p: SimpleNamespace, drift: Numbers | None) -> np.ndarray:
    """Next year's expected population, when the capacity has drifted by the factor `drift`."""
    values = {name: getattr(p, name) for name in growth.values()}
    if drift is None:
        return growth.function(n, *values.values())
    if DRIFTING in values:
        return growth.function(n, *(values | {DRIFTING: values[DRIFTING] * drift}).values())
    return drift * growth.function(n / drift, *values.values())


@np.errstate(all="ignore")
def delayed(state: np.ndarray, left: np.ndarray, p: SimpleNamespace) -> tuple[Numbers, Numbers]:
    """The lags' effect on log growth, and the factor by which unknown ones widen the noise."""
    effect: Numbers = 0.0
    variance: Numbers = 1.0
    for lag, earlier in enumerate(state[1:], 2):
        slope = getattr(p, lag_name(lag))
        alive = (earlier > EXTINCT) & (state[0] > EXTINCT) & (left > 0)  # a release may follow 0
        effect = effect + np.where(alive, slope * np.log(earlier / state[0]), 0.0)
        variance = variance + np.isnan(earlier) * (UNKNOWN_CHANGE * slope) ** 2
    return effect, np.sqrt(variance)

"""What a growth function with lags does without noise.

Lags leave the equilibria where they were (see `process`), and change their stability: a small
departure grows if the recursion of the log population has a root outside the unit circle.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from statespace.models.growth import analysis
from statespace.models.growth.definition import Growth

_TRANSIENT, _WINDOW = 1500, 1500  # years: discarded, and measured
_KEPT = 128  # years of the orbit
_CHAOS = 0.005  # the Lyapunov exponent that so short a window can tell from 0
_VANISHED, _BOUNDLESS = np.log(1e-8), np.log(1e30)
_FARTHEST = 650.0  # the log population beyond which numbers overflow
_NUDGE = 1e-5


def leading_root(slope: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """The largest root, given the growth function's slopes (n) and the lags' `effects` (lag, n)."""
    order = len(effects) + 1
    companion = np.tile(np.eye(order, k=-1), (len(slope), 1, 1))
    companion[:, 0] = np.column_stack([np.nan_to_num(slope) - effects.sum(axis=0), *effects])
    roots = np.linalg.eigvals(companion)
    return roots[np.arange(len(roots)), abs(roots).argmax(axis=1)]


@np.errstate(all="ignore")
def attractor(
    growth: Growth, values: Mapping[str, ArrayLike], effects: Sequence[ArrayLike]
) -> xr.Dataset:
    """As `analysis.attractor`, from near the largest equilibrium. `effects` begin with lag 2.

    In place of a period, it has the ``root`` that rules small departures.
    """
    without = analysis.attractor(growth, values)
    like, *arrays = xr.broadcast(without.regime, *map(xr.DataArray, [*values.values(), *effects]))
    flat = np.array([array.transpose(*like.dims).values.ravel() for array in arrays], dtype=float)
    own, lagged = flat[: len(values)], flat[len(values) :]
    equilibrium = without.equilibrium.broadcast_like(like).values.ravel()

    def log_growth(x: np.ndarray) -> np.ndarray:
        following = growth(np.exp(x), **dict(zip(values, own, strict=True)))
        return np.log(np.maximum(following, 1e-290))

    def slope(x: np.ndarray) -> np.ndarray:
        return (log_growth(x + _NUDGE) - log_growth(x - _NUDGE)) / (2 * _NUDGE)

    inner = (equilibrium > 0) & np.isfinite(equilibrium)
    start = np.log(np.where(inner, equilibrium, 1.0))
    root = leading_root(slope(start), lagged)
    state, tangent = np.tile(start, (len(lagged) + 1, 1)), np.ones((len(lagged) + 1, len(start)))
    state[0] += 0.01
    low, high, stretch = np.full(len(start), np.inf), np.full(len(start), -np.inf), 0 * start
    escaped, recent = np.zeros(len(start), dtype=bool), np.empty((_KEPT, len(start)))
    for year in range(-_TRANSIENT, _WINDOW):
        turned = slope(state[0]) * tangent[0] + (lagged * (tangent[1:] - tangent[0])).sum(axis=0)
        following = log_growth(state[0]) + (lagged * (state[1:] - state[0])).sum(axis=0)
        escaped |= ~(following < _BOUNDLESS)
        state = np.vstack([following.clip(-_FARTHEST, _FARTHEST), state[:-1]])
        tangent = np.vstack([turned, tangent[:-1]])
        length = np.linalg.norm(tangent, axis=0)
        tangent /= length
        if year >= 0:
            low, high = np.fmin(low, state[0]), np.fmax(high, state[0])
            recent[year % _KEPT] = state[0]
            stretch += np.log(length) / _WINDOW

    settles = inner & (abs(root) < 1)
    regime = np.select(
        [settles, escaped | np.isinf(equilibrium), (high < _VANISHED) | ~inner, stretch > _CHAOS],
        ["stable", "unbounded", "extinct", "chaotic"],
        "cyclic",
    )
    fixed = [settles, regime == "unbounded", regime == "extinct"]
    results = {
        "regime": regime,
        "equilibrium": equilibrium,
        "minimum": np.select(fixed, [equilibrium, np.nan, 0.0], np.exp(low)),
        "maximum": np.select(fixed, [equilibrium, np.inf, 0.0], np.exp(high)),
        "lyapunov": np.select(fixed, [np.log(abs(root)), np.nan, np.nan], stretch),
        "root": np.where(inner, root, np.nan),
        "approach": analysis.approach(regime, root),
    }
    orbit = np.select(fixed, [equilibrium, np.inf, 0.0], np.exp(np.roll(recent, -_WINDOW, axis=0)))
    return xr.Dataset(
        {name: (like.dims, v.reshape(like.shape)) for name, v in results.items()}, like.coords
    ).assign(orbit=((*like.dims, "step"), orbit.T.reshape(*like.shape, _KEPT)))


def summarise(
    growth: Growth, values: Mapping[str, float], effects: Sequence[float]
) -> dict[str, Any]:
    """As `analysis.summarise`. ``period`` is that of small oscillations about the equilibrium."""
    summary, found = analysis.summarise(growth, values), attractor(growth, values, effects)
    turn = abs(np.angle(found.root.item()))
    numbers = {
        "attractor_min": found.minimum.item(),
        "attractor_max": found.maximum.item(),
        "lyapunov": found.lyapunov.item(),
        "period": 2 * np.pi / turn if turn > 0 else np.nan,
    }
    summary |= {name: float(v) if np.isfinite(v) else None for name, v in numbers.items()}
    table = analysis.equilibria(growth, values)
    lagged = np.tile(np.array(effects)[:, None], len(table))
    # Near extinction the log population falls steadily, or does not, as it would without lags.
    roots = leading_root(table.slope.where(table.population > 0, 0.0).to_numpy(), lagged)
    stable = np.where(table.population > 0, abs(roots) < 1, table.stable)
    return summary | {
        "regime": found.regime.item(),
        "approach": found.approach.item() or None,
        "stable_equilibria": table.population[stable].tolist(),
        "unstable_equilibria": table.population[~stable].tolist(),
    }

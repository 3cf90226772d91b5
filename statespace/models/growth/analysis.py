"""What a growth function does without noise: equilibria, cycles and chaos.

`values` override the growth function's defaults. Populations are in the unit of the counts.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.models.arguments import check_range
from statespace.models.growth.definition import Growth
from statespace.models.growth.when_rare import Step, slope_at_zero

REGIMES = ("extinct", "stable", "cyclic", "chaotic", "unbounded")
#: How a stable equilibrium is reached, and the regimes with "stable" so divided.
APPROACHES = ("monotonic", "damped")
KINDS = ("extinct", *APPROACHES, "cyclic", "chaotic", "unbounded")
#: An overshoot of up to this share of the last departure cannot be seen in a trajectory. Mouquet
#: et al. (2005, Fig. 3a) call one of 2% monotonic.
SLIGHT_OVERSHOOT = 0.05

Values = Mapping[str, ArrayLike] | None

_SMALLEST, _LARGEST = 1e-8, 1e15  # equilibria are sought between these
_TRANSIENT, _WINDOW, _KEPT = 1500, 1500, 128  # years: discarded, measured, returned
# Next to a bifurcation, orbits settle so slowly that the exponent is off by about 1/_WINDOW.
_CHAOS = 0.005
_SETTLING = 5000  # years for which a population is followed from a given start
_DIED_OUT = 1e-100  # far below any trough from which chaotic numbers would recover in nature


def trajectory(
    growth: Growth,
    values: Values = None,
    *,
    start: ArrayLike,
    steps: int,
    forcing: Mapping[str, ArrayLike] | None = None,
) -> np.ndarray:
    """Iterate a growth function.

    Parameters
    ----------
    growth : Growth
    values : mapping, optional
    start : array_like
        The first population.
    steps : int
        Years to advance.
    forcing : mapping of str to array_like, optional
        For any parameter, its value in each of the `steps` years, as from `periodic`.

    Returns
    -------
    numpy.ndarray
        The population in the years 0 to `steps`, along the first axis.
    """
    forced = {name: np.asarray(series, dtype=float) for name, series in (forcing or {}).items()}
    for name, series in forced.items():
        if series.shape[:1] != (steps,):
            raise InputError(f"The forcing of {name} needs one value for each of {steps} years.")
    path = [np.asarray(start, dtype=float)]
    for year in range(steps):
        now = {name: series[year] for name, series in forced.items()}
        path.append(growth(path[-1], **{**(values or {}), **now}))
    return np.stack(np.broadcast_arrays(*path))


def periodic(peak: float, period: float, steps: int, floor: float = 0.0) -> np.ndarray:
    """A parameter that swings from `peak` to `floor` and back in `period` years, for `steps` years.

    With a floor of 0 this is Eq. 20 of Mouquet et al. (2005).
    """
    if period <= 0:
        raise InputError(f"The period must be above 0 years, not {period}.")
    return floor + (peak - floor) * (np.cos(2 * np.pi * np.arange(steps) / period) + 1) / 2


@np.errstate(all="ignore")
def equilibria(growth: Growth, values: Values = None) -> pd.DataFrame:
    """Find every equilibrium, smallest first.

    Returns
    -------
    pandas.DataFrame
        ``population``; the ``slope`` of the function there; whether it is ``stable``; and whether
        nearby populations ``oscillate`` about it.
    """
    step = _bind(growth, growth.values(values))
    grid = _grid(4000)
    rising = step(grid) > grid
    crossing = np.flatnonzero(rising[:-1] != rising[1:])
    population = _bisect(step, grid[crossing], grid[crossing + 1])
    slope = _slope(step, population)
    if step(np.zeros(1)) == 0:
        population, slope = np.r_[0.0, population], np.r_[growth_when_rare(growth, values), slope]
    return pd.DataFrame(
        {"population": population, "slope": slope, "stable": abs(slope) < 1, "oscillate": slope < 0}
    )


def growth_when_rare(growth: Growth, values: Values = None) -> float:
    """R₀, the yearly growth factor of a vanishing population, not counting immigrants.

    It is infinite for the Gompertz form, and 0 under a mate-finding Allee effect.
    """
    step = _bind(growth, growth.values(values))
    return float(slope_at_zero(step, 1)[0])


@np.errstate(all="ignore")
def is_neutral(growth: Growth, values: Values = None) -> bool:
    """Whether every population stays as it is, which `attractor` takes for extinction."""
    n = _grid(24)
    return bool(np.allclose(_bind(growth, growth.values(values))(n), n, rtol=1e-12, atol=0))


@np.errstate(all="ignore")
def fastest_growth(growth: Growth, values: Mapping[str, ArrayLike]) -> np.ndarray:
    """The highest yearly growth factor per head at any population, not counting immigrants.

    That is R₀, unless there is an Allee effect. Each value is a number or a vector of draws.
    """
    named = {name: np.asarray(value, float) for name, value in growth.values(values).items()}
    step, size = _bind(growth, named), max((value.size for value in named.values()), default=1)
    immigrants = np.nan_to_num(step(np.zeros(size)))
    # From a hundredth of the immigrants down, their rounding would swamp the residents' growth.
    n = np.maximum(_grid(2300)[:, None], immigrants / 100)
    per_head = (growth.function(n, *named.values()) - immigrants) / n
    return np.fmax(np.nanmax(per_head, axis=0), slope_at_zero(step, size))


@np.errstate(all="ignore")
def attractor(growth: Growth, values: Values = None, start: ArrayLike | None = None) -> xr.Dataset:
    """Find where a population ends up.

    Parameters
    ----------
    growth : Growth
    values : mapping, optional
        Numbers, or arrays (labelled or not) that broadcast, such as posterior draws.
    start : array_like, optional
        The first population, which broadcasts with `values`. It matters where there are several
        attractors. By default the population starts near its largest equilibrium.

    Returns
    -------
    xarray.Dataset
        ``regime``, one of `REGIMES`; ``approach``, "monotonic" or "damped" where that is "stable";
        ``equilibrium`` (0 or infinite where there is none);
        ``minimum`` and ``maximum`` in the long run; the Lyapunov exponent ``lyapunov`` (1/year);
        ``period`` (years; NaN if none up to 64 is found); and ``orbit``, 128 years of it.
    """
    named = growth.values(values)
    first = xr.DataArray(0.0 if start is None else start)
    arrays = xr.broadcast(first, *(xr.DataArray(value) for value in named.values()))
    flat = {name: a.values.astype(float).ravel() for name, a in zip(named, arrays[1:], strict=True)}
    step = _bind(growth, flat)

    if start is None:
        equilibrium = _largest_equilibrium(step, arrays[0].size)
        n, closing_in = 1.01 * equilibrium, np.ones(len(equilibrium), dtype=bool)
    else:
        check_range("start", start)
        n = _settle(step, arrays[0].values.astype(float).ravel())
        equilibrium = _next_equilibrium(step, n)
        closing_in = _closes_in(step, n, equilibrium)
    at = np.clip(equilibrium, _SMALLEST, _LARGEST)
    slope = _slope(step, at)
    lyapunov = _log_size(slope)
    regime = np.select(
        [equilibrium == 0, np.isinf(equilibrium)], ["extinct", "unbounded"], "stable"
    )
    orbit = np.tile(equilibrium, (_KEPT, 1))
    low, high = equilibrium.copy(), equilibrium.copy()

    moving = (regime == "stable") & ((lyapunov >= 0) | ~closing_in)
    if moving.any():
        step = _bind(growth, {name: value[moving] for name, value in flat.items()})
        years, lyapunov[moving] = _long_run(step, n[moving])
        orbit[:, moving], low[moving], high[moving] = years[-_KEPT:], years.min(0), years.max(0)
        regime[moving] = np.select(
            [high[moving] < _SMALLEST, ~(high[moving] < 1e30), lyapunov[moving] > _CHAOS],
            ["extinct", "unbounded", "chaotic"],
            "cyclic",
        )
    period = np.full(len(regime), np.nan)
    for lag in range(_KEPT // 2, 0, -1):
        period[np.isclose(orbit[lag:], orbit[:-lag], rtol=1e-4, atol=0).all(axis=0)] = lag

    dims, shape = arrays[0].dims, arrays[0].shape
    results = {
        "regime": regime, "equilibrium": equilibrium, "minimum": low, "maximum": high,
        "lyapunov": lyapunov, "period": period, "approach": approach(regime, slope),
    }  # fmt: skip
    dataset = xr.Dataset(
        {k: (dims, v.reshape(shape)) for k, v in results.items()}, arrays[0].coords
    )
    return dataset.assign(orbit=((*dims, "step"), orbit.T.reshape(*shape, _KEPT)))


@np.errstate(all="ignore")
def approach(regime: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Which of the `APPROACHES` each stable regime has, and "" for the others.

    A small departure is multiplied by `root` each year: by the slope at equilibrium, or with lags
    by a complex number. The overshoot is what is left of it after half a turn.
    """
    turn = abs(np.angle(root))
    overshoot = np.where(turn > 0, abs(root) ** (np.pi / turn), 0.0)
    return np.select(
        [regime != "stable", overshoot > SLIGHT_OVERSHOOT], ["", "damped"], "monotonic"
    )


def kinds_of(found: xr.Dataset) -> xr.DataArray:
    """The regimes of an `attractor`, each as one of `KINDS`."""
    return found["approach"].where(found["regime"] == "stable", found["regime"])


def scan(growth: Growth, values: Values = None, **grids: ArrayLike) -> xr.Dataset:
    """Find the `attractor` for every combination of some parameters' values.

    One parameter gives a bifurcation diagram, and two give a regime map:
    ``scan(hassell, intrinsic_rate=rates, compensation=shapes)``.
    """
    axes = {name: xr.DataArray(grid, {name: np.asarray(grid)}) for name, grid in grids.items()}
    return attractor(growth, {**(values or {}), **axes}).transpose(*grids, ...)


@np.errstate(all="ignore")
def sensitivities(growth: Growth, values: Values = None) -> pd.DataFrame:
    """Measure how the largest equilibrium responds to each parameter.

    Returns
    -------
    pandas.DataFrame
        By parameter: its ``value``; the equilibrium's ``sensitivity`` (the derivative) and
        ``elasticity`` (per cent for one per cent); and ``slope_sensitivity``, the derivative of the
        function's slope at the equilibrium. Cycles begin as that slope falls below -1.
    """
    named = growth.values(values)
    centre = np.array(list(named.values()), dtype=float)
    nudge = 1e-4 * np.where(centre == 0, 1, abs(centre))
    nudged = centre[:, None] + np.hstack([np.diag(nudge), -np.diag(nudge), 0 * nudge[:, None]])
    step = _bind(growth, dict(zip(named, nudged, strict=True)))
    equilibrium = _largest_equilibrium(step, nudged.shape[1])
    if not 0 < equilibrium[-1] < np.inf:
        raise InputError(f"With these values, {growth.name} has no equilibrium above zero.")

    def derivative(quantity: np.ndarray) -> np.ndarray:
        return np.subtract(*quantity[:-1].reshape(2, -1)) / (2 * nudge)

    table = {
        "value": centre,
        "sensitivity": derivative(equilibrium),
        "elasticity": derivative(equilibrium) * centre / equilibrium[-1],
        "slope_sensitivity": derivative(_slope(step, equilibrium)),
    }
    return pd.DataFrame(table, pd.Index(list(named), name="parameter"))


def summarise(growth: Growth, values: Values = None) -> dict[str, Any]:
    """The main results for one set of values, as JSON would hold them: None for the infinite."""
    found = attractor(growth, values)
    numbers = {
        "r0": growth_when_rare(growth, values),
        "equilibrium": found.equilibrium,
        "attractor_min": found.minimum,
        "attractor_max": found.maximum,
        "lyapunov": found.lyapunov,
        "period": found.period,
    }
    summary: dict[str, Any] = {k: float(v) if np.isfinite(v) else None for k, v in numbers.items()}
    summary["regime"], summary["approach"] = found.regime.item(), found.approach.item() or None
    table = equilibria(growth, values)
    summary["stable_equilibria"] = table.population[table.stable].tolist()
    summary["unstable_equilibria"] = table.population[~table.stable].tolist()
    if summary["equilibrium"]:
        elasticities = sensitivities(growth, values).elasticity
        summary["elasticities"] = elasticities[np.isfinite(elasticities)].round(6).to_dict()
    return summary


def _bind(growth: Growth, values: Mapping[str, ArrayLike]) -> Step:
    def step(n: np.ndarray) -> np.ndarray:
        following = growth.function(n, *values.values())
        if n.real.min(initial=1) >= _SMALLEST and np.isnan(following[n.real <= 1]).any():
            raise InputError(f"{growth.name} gives no number here. Check the parameters' values.")
        return following

    return step


def _grid(size: int) -> np.ndarray:
    return np.geomspace(_SMALLEST, _LARGEST, size) * 1.0137  # off the round numbers that users set


def _largest_equilibrium(step: Step, size: int) -> np.ndarray:
    grid = _grid(400)
    last_rising = np.full(size, -1)
    for index, n in enumerate(grid):
        last_rising[step(np.full(size, n)) > n] = index
    inner = np.clip(last_rising, 0, len(grid) - 2)
    root = _bisect(step, grid[inner], grid[inner + 1])
    return np.select([last_rising < 0, last_rising == len(grid) - 1], [0.0, np.inf], root)


def _settle(step: Step, n: np.ndarray) -> np.ndarray:
    n = n * (1 + 1e-9)  # no real population stays balanced on an unstable equilibrium
    for _ in range(_SETTLING):
        n = np.minimum(step(n), 1e100)
    return n


def _next_equilibrium(step: Step, n: np.ndarray) -> np.ndarray:
    """The first equilibrium in the direction in which `n` moves, or 0 or infinity if none."""
    rising = step(n) > n
    near, far = n, np.full(len(n), np.nan)
    for distance in np.geomspace(1e-10, 300, 600):  # in logs: fine close by, and coarse far off
        candidate = n * np.exp(np.where(rising, distance, -distance))
        turned = np.isnan(far) & ((step(candidate) > candidate) != rising)
        far = np.where(turned, candidate, far)
        near = np.where(np.isnan(far), candidate, near)
    root = _bisect(step, near, np.where(np.isnan(far), near, far))
    extinct = ~(n > _DIED_OUT) | (root < _SMALLEST)
    return np.select([extinct, root > _LARGEST], [0.0, np.inf], root)


def _closes_in(step: Step, n: np.ndarray, equilibrium: np.ndarray) -> np.ndarray:
    """Whether `n` approaches the equilibrium: a stable one may lie within a lasting cycle."""
    distance = np.empty((_KEPT, len(n)))
    for year in range(_KEPT):
        distance[year], n = abs(n - equilibrium), step(n)
    nearer = distance[2:] < distance[:-2] * (1 - 1e-9)  # two years apart, as it may oscillate
    return np.asarray(nearer.all(axis=0) | (distance.max(axis=0) < 1e-6 * equilibrium))


def _bisect(step: Step, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    rising = step(low) > low
    for _ in range(50):
        middle = (low + high) / 2
        same = (step(middle) > middle) == rising
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return (low + high) / 2


def _slope(step: Step, n: np.ndarray) -> np.ndarray:
    return (step(n * (1 + 1e-5)) - step(n * (1 - 1e-5))) / (2e-5 * n)


def _log_size(slope: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(abs(slope), 1e-300))


def _long_run(step: Step, n: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The populations after the transient, and their Lyapunov exponents."""
    years, total = np.empty((_WINDOW, len(n))), np.zeros(len(n))
    for year in range(-_TRANSIENT, _WINDOW):
        n = np.maximum(step(n), 1e-290)  # a deep crash must not round to extinction
        if year >= 0:
            years[year] = n
            total += _log_size(_slope(step, n))
    return years, total / _WINDOW

"""The posterior of a `DensityModel` as a compiled function of one vector, for NUTS.

It is the same distribution as the model's PyMC graph, but nothing in it is compiled for the data
or for the priors, so every series and every model reuses the same machine code. Site effects are
partially non-centred, as the populations are in `joint_density`, which also applies any drivers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from numba import njit
from scipy.optimize import OptimizeResult, minimize

from statespace.models.compiled_priors import (
    constrained,
    log_prior,
    log_prior_slope,
    prior_row,
    unconstrained,
)
from statespace.models.density.compiled_growth import address_of
from statespace.models.density.nuts.joint_density import Cells, joint_density
from statespace.models.density.nuts.noncentring import noncentre, noncentre_gradient
from statespace.models.density.pooling import LINKS
from statespace.models.density.process import TREND, TREND_UNIT
from statespace.models.density.spec import GrowthModel
from statespace.models.priors import BOUNDS

_ROUNDS = 10  # of climbing and linearising again, where there are removals
# So far below the start, and further for each coordinate, a log density counts as impossible.
_DEPTH, _DEPTH_EACH = 1000.0, 10.0


class _Layout(NamedTuple):
    """How the vector becomes a table of values. Every element of every parameter has a slot."""

    slots: np.ndarray  # the values of the fixed; the last is a 0 for columns that are no parameter
    free: np.ndarray  # the slots that begin the vector
    priors: np.ndarray  # for each of those: family, three arguments, lower and upper bound
    slot_of: np.ndarray  # (site, column)
    scattered: np.ndarray  # for each such parameter: its column, and the slot of its sd
    ranges: np.ndarray  # and the bounds of its support
    evidence: np.ndarray  # J and h (parameter, site): roughly what a site's counts say of its value


class Posterior:
    """A `Target` whose vector holds the parameters, the site effects and then the populations."""

    def __init__(self, model: GrowthModel, data: xr.Dataset) -> None:
        self.stretches = model.stretches(data)
        cells = Cells.of(model, self.stretches)
        self._model, self._arrays = model, tuple(cells)
        self._address, self._sites = address_of(model.growth), data.sizes["site"]
        self._free_columns = model.estimated_growth_columns()
        self.coords = {"site": data["site"].values}
        self.dims = {p.name: p.dims for p in model.parameters if p.dims}
        self.dims |= {f"{p.name}_site": ("site",) for p in model.scattered}

        priors, initial = model.resolved_priors(), model.initial_values(data)
        self._slots_of: dict[str, np.ndarray] = {}
        slots: list[float] = []
        free, rows, start, units = [], [], [], []
        for p in model.parameters:
            prior, first = priors[p.name], len(slots)
            for index, value in enumerate(np.atleast_1d(initial[p.name])):
                if prior.fixed is None:
                    free.append(len(slots))
                    rows.append(prior_row(prior.element(index)))
                    start.append(unconstrained(value, *rows[-1][4:]))
                    units.append(TREND_UNIT if p.name == TREND.name and model.drifts else 1.0)
                slots.append(prior.fixed or 0.0)
            self._slots_of[p.name] = np.arange(first, len(slots)) if p.dims else np.array(first)
        slot_of = np.empty((self._sites, len(model.columns)), dtype=np.int64)
        for column, name in enumerate(model.columns):
            slot_of[:, column] = self._slots_of.get(name, len(slots))
        scattered = [
            (model.columns.index(p.name), self._slots_of[f"{p.name}_site_sd"])
            for p in model.scattered
        ]
        self._layout = _Layout(
            np.array([*slots, 0.0]),
            np.array(free, dtype=np.int64),
            np.array(rows, dtype=float).reshape(-1, 6),
            slot_of,
            np.array(scattered, dtype=np.int64).reshape(-1, 2),
            np.array([BOUNDS[p.support] for p in model.scattered], dtype=float).reshape(-1, 2),
            np.zeros((2, len(scattered), self._sites)),
        )
        effects = [
            initial.get(f"{p.name}_site_raw", np.zeros(self._sites)) for p in model.scattered
        ]
        self.start = np.concatenate([start, *effects, np.zeros(cells.size)])
        self._units = np.ones(len(self.start))
        self._units[: len(units)] = units
        self.start /= self._units
        self._hopeless = -np.inf
        #: The length of the vector before the populations.
        self.size = len(self.start) - cells.size
        self.parts = {
            "parameters": slice(0, len(free)),
            "effects": slice(len(free), self.size),
            "populations": slice(self.size, len(self.start)),
        }

    def log_density(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """The log posterior up to a constant, and its gradient."""
        value, gradient = _log_posterior(
            position * self._units,
            tuple(self._layout),
            self._address,
            self._free_columns,
            self._arrays,
        )
        return (value if value > self._hopeless else -np.inf), gradient * self._units

    def joint_density(self, table: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `joint_density` for these counts."""
        return joint_density(self._address, self._free_columns, table, z, self._arrays)

    def table(self, position: np.ndarray) -> np.ndarray:
        """The values (site, column)."""
        return _unpack(position * self._units, tuple(self._layout))[1]

    def values(self, position: np.ndarray) -> dict[str, np.ndarray]:
        """The parameters and the sites' own values, by name."""
        slots, table, _, _ = _unpack(position * self._units, tuple(self._layout))
        values = {name: np.array(slots[where]) for name, where in self._slots_of.items()}
        for p in self._model.scattered:
            values[f"{p.name}_site"] = table[:, self._model.columns.index(p.name)].copy()
        return values

    def tuned(self) -> Posterior:
        """Move `start` to the mode, and suit the site effects' coordinates to the counts."""
        z = self.start[self.size :]
        # A joint mode exaggerates the scatter among sites, so that is held at its usual value.
        moving = np.ones(self.size, dtype=bool)
        moving[self.parts["parameters"]] = ~np.isin(self._layout.free, self._layout.scattered[:, 1])

        def profile(head: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.log_density(np.concatenate([head, z]))
            return value, gradient[: self.size] * moving

        for round_ in range(_ROUNDS if self.stretches.removed.any() else 1):
            if round_:
                self._linearise_nearer(z)
            if self.size:
                self.start[: self.size] = climb(profile, self.start[: self.size]).x
        table = self.table(self.start)
        effects = self.start[self.parts["effects"]].reshape(-1, self._sites)
        for index, p in enumerate(self._model.scattered):
            _, link, inverse = LINKS[p.support]
            column = self._model.columns.index(p.name)
            own, by_site = link(table[:, column]), []
            step = 0.005 if p == TREND else 0.1  # a trend is multiplied by decades
            for shift in (-step, 0.0, step):
                shifted = table.copy()
                shifted[:, column] = inverse(own + shift)
                sites = self.stretches.site[self.stretches.bounds[:-1]]
                by_site.append(np.bincount(sites, self.joint_density(shifted, z)[0], self._sites))
            below, at, above = by_site
            J = np.nan_to_num((2 * at - below - above) / step**2, posinf=0).clip(min=0)
            h = np.nan_to_num(J * own + (above - below) / (2 * step), posinf=0, neginf=0) * (J > 0)
            # Found with all else held still, this overstates what is known of a site.
            self._layout.evidence[:, index] = J / 2, h / 2
            effects[index] = 0
        if self.stretches.removed.any():
            # A path that falls below one year's removals falls below all later ones. No chain can
            # climb out of that, so none may start there.
            self._hopeless = (
                self.log_density(self.start)[0] - _DEPTH - _DEPTH_EACH * len(self.start)
            )
        return self

    def _linearise_nearer(self, z: np.ndarray) -> None:
        """Move the populations about which growth is linearised towards the most likely ones.

        The counts serve well enough, but for removals: the slope of growth then depends steeply on
        how many are left. A stretch's first stays, as it also centres that population's prior.
        """
        cells = Cells._make(self._arrays)
        likely = self.joint_density(self.table(self.start), z)[3]
        step = np.nan_to_num(likely - cells.rough).clip(-0.5, 0.5) / 2
        step[cells.bounds[:-1]] = 0
        self._arrays = tuple(cells._replace(rough=cells.rough + step))


def climb(
    function: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray
) -> OptimizeResult:
    """Maximise a function that returns its gradient too, and may fall off cliffs."""
    first = function(start)[0]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = function(point)
        if not (math.isfinite(value + first) and np.isfinite(gradient).all()):
            return 1e3, np.zeros(len(point))
        # Overcrowding can cost 1e100 and more, which defeats the line search unless compressed.
        drop = first - value
        return (math.log1p(drop), -gradient / (1 + drop)) if drop > 0 else (drop, -gradient)

    return minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 300})


@njit(cache=True, error_model="numpy")
def _linked(value: float, lower: float, upper: float) -> float:
    if math.isfinite(upper):
        return math.log(value / (1 - value))
    return value if math.isinf(lower) else math.log(value)


@njit(cache=True, error_model="numpy")
def _unpack(
    position: np.ndarray, layout: tuple
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """The slots, the table, its derivatives by the linked values, and the effects' density."""
    fixed, free, priors, slot_of, scattered, ranges, evidence = layout
    slots, sites = fixed.copy(), len(slot_of)
    for i in range(len(free)):
        slots[free[i]] = constrained(position[i], priors[i, 4], priors[i, 5])[0]
    table, slope, density = np.empty(slot_of.shape), np.empty((len(scattered), sites)), 0.0
    for s in range(sites):
        for column in range(slot_of.shape[1]):
            table[s, column] = slots[slot_of[s, column]]
    for v in range(len(scattered)):
        column, sd, lower, upper = (
            scattered[v, 0],
            slots[scattered[v, 1]],
            ranges[v, 0],
            ranges[v, 1],
        )
        typical = _linked(table[0, column], lower, upper)
        for s in range(sites):
            z = position[len(free) + v * sites + s]
            own, value, _ = noncentre(typical, sd, evidence[0, v, s], evidence[1, v, s], z)
            table[s, column], slope[v, s] = constrained(own, lower, upper)
            density += value
    return slots, table, slope, density


@njit(cache=True, error_model="numpy")
def _log_posterior(
    position: np.ndarray, layout: tuple, address: int, free_columns: np.ndarray, cells: tuple
) -> tuple[float, np.ndarray]:
    _, free, priors, slot_of, scattered, ranges, evidence = layout
    bounds, site, sites = cells[0], cells[1], len(slot_of)
    slots, table, slope, density = _unpack(position, layout)
    size = len(free) + len(scattered) * sites
    densities, by_row, by_z, _ = joint_density(address, free_columns, table, position[size:], cells)
    gradient, by_slot, by_table = (
        np.empty(len(position)),
        np.zeros(len(slots)),
        np.zeros(table.shape),
    )
    for i in range(len(by_z)):
        gradient[size + i] = by_z[i]
    for i in range(len(densities)):
        density += densities[i]
        for column in range(table.shape[1]):
            by_table[site[bounds[i]], column] += by_row[i, column]

    for v in range(len(scattered)):
        column, sd, lower, upper = scattered[v, 0], scattered[v, 1], ranges[v, 0], ranges[v, 1]
        typical = _linked(slots[slot_of[0, column]], lower, upper)
        typical_slope = constrained(typical, lower, upper)[1]
        for s in range(sites):
            i = len(free) + v * sites + s
            J, h, by_own = evidence[0, v, s], evidence[1, v, s], by_table[s, column] * slope[v, s]
            by_typical, by_sd, _, _, gradient[i] = noncentre_gradient(
                typical, slots[sd], J, h, position[i], by_own, 0.0
            )
            by_table[s, column] = by_typical / typical_slope
            by_slot[sd] += by_sd
    for s in range(sites):
        for column in range(table.shape[1]):
            by_slot[slot_of[s, column]] += by_table[s, column]

    for i in range(len(free)):
        q, prior = position[i], priors[i]
        density += log_prior(q, prior)
        gradient[i] = by_slot[free[i]] * constrained(q, prior[4], prior[5])[1]
        gradient[i] += log_prior_slope(q, prior)
    return (density if math.isfinite(density) else -np.inf), gradient

"""The IBM's likelihood when quality drifts: its drivers, put to the filter that carries quality."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from statespace.landscape.far_field import FarField
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.drifting.likelihood import DriftingFilter
from statespace.models.metapopulation.count_filter.drifting.migration import Routes, RouteSlopes
from statespace.models.metapopulation.count_filter.drifting.passes import (
    CHANGE,
    QUALITY,
    SCALARS,
    Rates,
    Tape,
)
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.ibm.filter import detection_gradients, detection_rates
from statespace.models.metapopulation.ibm.levels import SLOPES, Levels, head_start
from statespace.models.metapopulation.life_cycle.drivers import (
    Drivers,
    Gradients,
    Movement,
    Setting,
    by_year,
    flow_gradients,
    summed_to,
)
from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.models.metapopulation.survey.detection import Controls
from statespace.numerics.lanes import aligned_empty

_LEAST_CHANGE = 1e-12  # so that no level's weight is ever 0


class _Prepared(NamedTuple):
    """The filter's inputs for one draw."""

    rates: Rates
    routes: Routes
    levels: Levels


class DriftingNestFilter:
    """The filter for one survey of nests."""

    def __init__(self, setting: Setting, data: xr.Dataset) -> None:
        self._setting, self._controls, self.counts = setting, Controls(data), Counts(data)
        self._filter = DriftingFilter(
            self.counts, setting.region, INITIAL_SHAPE, setting.exists[:, 0]
        )

    @cached_property
    def _far_field(self) -> FarField | None:
        circles = self._setting.circles
        return FarField(circles) if len(circles.networks.starts) > 2 else None

    def run(self, drivers: Drivers, flow: Movement | None = None) -> tuple[Tape, Rates]:
        """Filter all years. The next run overwrites the tape."""
        rates, routes, _ = self._prepared(drivers, flow or self._setting.flow(drivers))
        return self._filter.run(rates, routes), rates

    def under_other_years(self, drivers: Drivers) -> Callable[[Drivers], Tape]:
        """A `run` for drivers that differ from these in their winters and summers alone.

        Each starts at the first year that has changed, so no other run may come between.
        """
        rates, routes, _ = self._prepared(drivers, self._setting.flow(drivers))
        last = np.full((1, len(rates.survival)), np.nan)

        def rerun(changed: Drivers) -> Tape:
            nonlocal last
            years = np.vstack([changed["winter_survival"], changed["nests_per_day"]])
            since, last = int((years != last).any(axis=0).argmax()), years
            own = rates._replace(survival=years[0], nests_per_day=years[1:])
            return self._filter.run(own, routes, since)

        return rerun

    def forecast(self, drivers: Drivers, flow: Movement | None = None) -> CountForecast:
        """The nests of each patch and year, matched in zero and two moments over all levels."""
        tape, _ = self.run(drivers, flow)
        weight, occupied, shape, scale = tape.predicted.transpose(2, 3, 1, 0)
        held = weight * occupied + 1e-100
        excess = np.average(shape * scale, axis=0, weights=held)
        pairs = np.average(shape * (shape + 1) * scale**2, axis=0, weights=held)
        scale = pairs / excess - excess
        return CountForecast(
            (weight * occupied).sum(axis=0), excess / scale, scale, tape.evidence.T.copy()
        )

    def evidence(self, forecast: np.ndarray, drivers: Drivers) -> np.ndarray:
        """The log probability of each autumn's counts."""
        return forecast[-1].copy()

    def _prepared(self, drivers: Drivers, flow: Movement) -> _Prepared:
        residence = self._setting.residence(flow)
        levels = Levels(drivers, residence)
        by_level = aligned_empty((5, *levels.residence.shape))
        capacity, filling, days, departure, arrival = by_level
        capacity[:] = np.exp(by_year(drivers["log_capacity"]).T)[..., None] * levels.capacity
        filling[:] = -np.expm1(-drivers["females_per_group"] / capacity)
        days[:] = residence.T[..., None] * levels.residence
        departure[:], arrival[:] = levels.departure, levels.arrival
        scalars = np.array([drivers[name] for name in SCALARS], dtype=float)
        scalars[CHANGE] = max(scalars[CHANGE], _LEAST_CHANGE)
        rates = Rates(
            by_level,
            head_start(drivers),
            np.array(drivers["winter_survival"]),
            np.array(drivers["nests_per_day"]),
            *detection_rates(self.counts, drivers),
            scalars,
        )
        routes = Routes(self._setting.networks, flow.visits)
        if self._far_field:
            patches, years = self.counts.known.shape
            openness = flow.openness.reshape(2, patches, -1).swapaxes(1, 2)
            routes = routes._replace(
                coupling=self._far_field.coupling(
                    drivers["diffusion_matrix"], drivers["mortality"]
                ),
                openness=np.broadcast_to(openness, (2, years, patches)),
            )
        return _Prepared(rates, routes, levels)

    def log_likelihood(self, drivers: Drivers) -> tuple[float, Gradients]:
        """The log likelihood of the autumn counts and control visits, and its gradient."""
        flow = self._setting.flow(drivers)
        residence = self._setting.residence(flow)
        if not residence.min() > 0:
            return -np.inf, {name: np.zeros(np.shape(value)) for name, value in drivers.items()}
        rates, routes, levels = self._prepared(drivers, flow)
        total, by, by_routes = self._filter.log_likelihood(rates, routes)
        gradients = dict(zip(SCALARS, by.scalars, strict=True))
        controls, by_detection = detection_gradients(
            self.counts,
            self._controls,
            drivers,
            (by.detection, by.repeat_detection),
            gradients["detection_sd"],
        )

        capacity, filling, days, departure, arrival = rates.by_level
        by_capacity, by_filling, by_days, by_departure, by_arrival = by.by_level
        by_crowding = by_filling * (1 - filling) / capacity
        by_log_capacity = by_capacity * capacity - by_crowding * drivers["females_per_group"]
        by_log_days, by_log_arrival = by_days * days, by_arrival * arrival
        # Both the days and the departure fall as 1 + s (κ − 1) rises.
        by_log_odds = -(by_log_days + by_departure * departure) * levels.share * departure
        by_log_preference = by_log_days + by_log_odds * levels.preference
        by_log_share = _over_levels(by_log_odds * (levels.preference - 1))
        by_residence = (_over_levels(by_log_days) + by_log_share) / residence
        by_log_start = (by.head_start * rates.head_start)[None]
        by_logs = by_log_capacity, by_log_preference, by_log_arrival, by_log_start
        slopes = (*SLOPES, "initial_quality_slope")
        by_loadings = np.array([(each @ QUALITY).sum(axis=0) for each in by_logs])
        movement = _movement_gradients(drivers, flow, by_residence, by_routes)
        movement["mortality"] += by_log_share.sum() / drivers["mortality"]
        return total + controls, {
            **gradients,
            **by_detection,
            **movement,
            **dict(zip(slopes, by_loadings @ drivers["quality_sd"], strict=True)),
            "quality_sd": np.array([drivers[name] for name in slopes]) @ by_loadings,
            "log_capacity": summed_to(_over_levels(by_log_capacity), drivers["log_capacity"]),
            "log_arrival": summed_to(_over_levels(by_log_arrival), drivers["log_arrival"]),
            "females_per_group": by_crowding.sum(),
            "winter_survival": by.survival,
            "nests_per_day": by.nests_per_day,
        }


def _over_levels(values: np.ndarray) -> np.ndarray:
    """Sum (year, patch, level) to (patch, year). A product is faster than so short a sum."""
    return (values @ np.ones(len(QUALITY))).T


def _movement_gradients(
    drivers: Drivers, flow: Movement, by_residence: np.ndarray, by: RouteSlopes
) -> dict[str, np.ndarray | float]:
    by_openness = by.openness
    if by_openness is not None:
        by_openness = summed_to(by_openness.swapaxes(1, 2), flow.openness)
    gradients = dict(flow_gradients(flow, by_residence, by.visits, by_openness))
    gradients["mortality"] += 0.5 * by.log_decay / drivers["mortality"]
    gradients["diffusion_matrix"] -= 0.5 * by.log_decay / drivers["diffusion_matrix"]
    return gradients

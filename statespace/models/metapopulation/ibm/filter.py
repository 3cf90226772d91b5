"""The IBM's approximate likelihood: its drivers, put to the count filter, and its controls."""

import numpy as np
import xarray as xr

from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.likelihood import (
    SCALARS,
    CountFilter,
    CountForecast,
    Rates,
)
from statespace.models.metapopulation.life_cycle.drivers import (
    Drivers,
    Gradients,
    Movement,
    Setting,
    by_year,
    flow_gradients,
)
from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.models.metapopulation.survey.detection import Controls


class NestFilter:
    """The filter for one survey of nests."""

    def __init__(self, setting: Setting, data: xr.Dataset) -> None:
        self._setting, self._controls = setting, Controls(data)
        self._counts = Counts(data)
        place = setting.networks, setting.turns, setting.region
        self._filter = CountFilter(self._counts, *place, INITIAL_SHAPE, setting.exists[:, 0])

    def forecast(self, drivers: Drivers, flow: Movement | None = None) -> CountForecast:
        """The nests of each patch and year, given the years before."""
        return self._filter.forecast(self._rates(drivers, flow or self._setting.flow(drivers)))

    def evidence(self, forecast: np.ndarray, drivers: Drivers) -> np.ndarray:
        """The log probability of each autumn's counts."""
        return CountForecast(*forecast).log_density.copy()

    def log_likelihood(self, drivers: Drivers) -> tuple[float, Gradients]:
        """The log likelihood of the autumn counts and control visits, and its gradient."""
        flow = self._setting.flow(drivers)
        rates = self._rates(drivers, flow)
        total, by = self._filter.log_likelihood(rates)
        gradients = dict(zip(SCALARS, by.scalars, strict=True))
        by_crowding = by.filling * (1 - rates.filling) / rates.capacity
        by_log_capacity = by.capacity * rates.capacity - by_crowding * drivers["females_per_group"]
        controls, by_detection = detection_gradients(
            self._counts,
            self._controls,
            drivers,
            (by.detection, by.repeat_detection),
            gradients["detection_sd"],
        )
        return total + controls, {
            **gradients,
            **by_detection,
            **flow_gradients(flow, by.residence, by.visits),
            "log_capacity": by_log_capacity.reshape(drivers["log_capacity"].shape),
            "females_per_group": by_crowding.sum(),
            "winter_survival": by.survival,
            "nests_per_day": by.nests_per_day,
        }

    def _rates(self, drivers: Drivers, flow: Movement) -> Rates:
        capacity = np.exp(by_year(drivers["log_capacity"]))
        return Rates(
            capacity,
            -np.expm1(-drivers["females_per_group"] / capacity),
            self._setting.residence(flow),
            flow.visits,
            np.array(drivers["winter_survival"]),
            np.array(drivers["nests_per_day"]),
            *detection_rates(self._counts, drivers),
            np.array([drivers[name] for name in SCALARS], dtype=float),
        )


def detection_rates(counts: Counts, drivers: Drivers) -> tuple[np.ndarray, np.ndarray]:
    """The ``detection`` and ``repeat_detection`` of a filter's rates."""
    logit = drivers["detection"]
    return np.exp(-counts.typical(logit), order="C"), counts.of_repeats(logit)


def detection_gradients(
    counts: Counts,
    controls: Controls,
    drivers: Drivers,
    by_rates: tuple[np.ndarray, np.ndarray],
    by_sd: float,
) -> tuple[float, Gradients]:
    """The controls' log likelihood; and its gradient, with the reverse of `detection_rates`."""
    value, by_mean, own_by_sd = controls.log_likelihood(
        drivers["detection_mean"], drivers["detection_sd"]
    )
    return value, {
        "detection": counts.pullback(drivers["detection"].shape, *by_rates),
        "detection_mean": by_mean,
        "detection_sd": by_sd + own_by_sd,
    }

"""The SPOM's predictions and simulations, and the filter and updates behind them."""

from __future__ import annotations

import numpy as np
import xarray as xr

from statespace.models.learning import Row
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting
from statespace.models.metapopulation.life_cycle.process import Predictor, Process
from statespace.models.metapopulation.life_cycle.simulation import (
    SimulationInputs,
    simulate_occupancy,
)
from statespace.models.metapopulation.spom.exact import OccupancyStates
from statespace.models.metapopulation.spom.filter import OccupancyFilter, false_zeros
from statespace.models.metapopulation.survey.detection import Sightings, predicted_presence
from statespace.models.metapopulation.survey.model import grid


class OccupancyProcess(Process[np.ndarray]):
    """The true state of a patch is 0 or 1, and its forecast is the chance of a 1."""

    state = "true_occupancy"

    def predictor(self, data: xr.Dataset) -> Predictor:
        sightings, seen = Sightings(data), grid(data, "occupied")

        def predicted(occupied: np.ndarray, drivers: Drivers, rng: np.random.Generator) -> Row:
            detectability = sightings.detectability(false_zeros(drivers))
            return predicted_presence(occupied, detectability, seen, rng)

        return predicted

    def project(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        occupied = simulate_occupancy(first, inputs, drivers["size_scale"], rng) > 0
        return {
            "p_occupied": occupied,
            "p_detected": occupied
            * (1 - np.atleast_3d(false_zeros(drivers))[..., 0]).astype(np.float32),
        }

    def survey_filter(self, setting: Setting, data: xr.Dataset) -> OccupancyFilter:
        return OccupancyFilter(setting, data)

    def exact_updates(self, setting: Setting, data: xr.Dataset) -> OccupancyStates:
        return OccupancyStates(setting, data)

    def filtered_states(
        self, data: xr.Dataset, forecast: np.ndarray, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        sightings = Sightings(data)
        present = forecast * sightings.if_occupied(false_zeros(drivers))
        absent = (1 - forecast) * sightings.if_empty
        return (rng.random(present.shape) * (present + absent) >= absent).astype(np.int8)

    def initial_states(
        self, patches: int, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        return rng.random(patches) < drivers["initial_occupancy"]

    def simulate_survey(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        data: xr.Dataset,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        occupied = self.project(first, inputs, drivers, rng)["p_occupied"]
        seen = Sightings(data).replicate(occupied, false_zeros(drivers), rng)
        return {
            **{name: array.astype(float) for name, array in seen.items() if name in data},
            "true_occupancy": occupied.astype(np.int8),
        }

    def log_densities(self, data: xr.Dataset, forecast: np.ndarray, drivers: Drivers) -> np.ndarray:
        detected = forecast * Sightings(data).detectability(false_zeros(drivers))
        seen = grid(data, "occupied")
        with np.errstate(divide="ignore"):
            return np.log(seen * detected + (1 - seen) * (1 - detected))

    def last_year_of(self, forecast: np.ndarray) -> np.ndarray:
        return forecast[:, -1:]

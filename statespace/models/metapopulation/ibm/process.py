"""The IBM's predictions and simulations, and the filter and updates behind them."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import special

from statespace.models.learning import Row
from statespace.models.metapopulation.count_filter import draws as nest_draws
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.ibm.exact.states import NestStates
from statespace.models.metapopulation.ibm.filter import NestFilter
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting
from statespace.models.metapopulation.life_cycle.future_nests import future_nests
from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.models.metapopulation.life_cycle.process import Predictor, Process, SurveyFilter
from statespace.models.metapopulation.life_cycle.simulation import (
    SimulationInputs,
    Spring,
    simulate_nests,
)
from statespace.models.metapopulation.survey.detection import Detection
from statespace.models.metapopulation.survey.model import grid


class NestProcess(Process[CountForecast]):
    """The true state of a patch is its number of nests."""

    state = "true_nests"

    def predictor(self, data: xr.Dataset) -> Predictor:
        counts = Counts(data)
        scored = np.isfinite(grid(data, "count"))
        coverage, counting = searches(counts)

        def predicted(stacked: np.ndarray, drivers: Drivers, rng: np.random.Generator) -> Row:
            forecast, detection = CountForecast(*stacked), detection_of(drivers)
            found = counting * _found(detection, scored.shape, rng)
            nests = nest_draws.predicted(forecast, rng)[..., None]
            density = nest_draws.log_chance_of_count(forecast, detection, counts)
            return {
                "log_density": np.where(scored, density, np.nan),
                "sample": rng.binomial(nests, found).max(axis=2) * 1.0,
                "p_occupied": forecast.occupied,
                "p_detected": nest_draws.chance_of_sighting(forecast, detection, coverage),
                "abundance": forecast.occupied * (1 + forecast.shape * forecast.scale),
            }

        return predicted

    def project(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        nests = simulate_nests(first, inputs, drivers["patch_year_variance"], rng).nests
        present = nests > 0
        first_visit = np.atleast_3d(drivers["detection"])[..., 0]
        mean = np.broadcast_to(first_visit, nests.shape)[present]
        found = Detection(mean, drivers["detection_sd"]).draw(mean.shape, rng)
        detected = np.zeros(nests.shape, np.float32)
        detected[present] = 1 - (1 - found) ** nests[present]
        return {
            "p_occupied": present,
            "p_detected": detected,
            "abundance": nests.astype(np.float32),
        }

    def future(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        nests = future_nests(first, inputs, drivers["patch_year_variance"], rng)
        return {"p_occupied": nests > 0, "abundance": nests}

    def last_spring(self, data: xr.Dataset, patches: int) -> Spring:
        if "spring" not in data:
            return Spring()
        seen = np.array([grid(data, "count")[:, -1], grid(data, "spring")[:, -1]])
        known = np.where(np.isfinite(seen).all(axis=0), seen, 0).astype(np.int64)
        return Spring(*np.pad(known, [(0, 0), (0, patches - data.sizes["patch"])]))

    def survey_filter(self, setting: Setting, data: xr.Dataset) -> SurveyFilter[CountForecast]:
        return NestFilter(setting, data)

    def exact_updates(self, setting: Setting, data: xr.Dataset) -> NestStates:
        return NestStates(setting, data)

    def filtered_states(
        self, data: xr.Dataset, forecast: CountForecast, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        return nest_draws.given_visits(forecast, detection_of(drivers), Counts(data), rng)

    def initial_states(
        self, patches: int, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        scale = drivers["initial_nests"] / INITIAL_SHAPE
        nests = 1 + rng.poisson(rng.gamma(INITIAL_SHAPE, scale, patches))
        return nests * (rng.random(patches) < drivers["initial_occupancy"])

    def simulate_survey(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        data: xr.Dataset,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        stages = simulate_nests(first, inputs, drivers["patch_year_variance"], rng)
        design = Counts(data)
        found = design.coverage * _found(detection_of(drivers), stages.nests.shape, rng)
        lasting = rng.binomial(stages.surviving_nests[..., None], found)
        each = lasting + rng.binomial((stages.nests - stages.surviving_nests)[..., None], found)
        seen = np.where(design.made, each > 0, np.nan)
        each = np.where(design.counted, each, np.where(seen == 0, 0, np.nan))
        count, occupied = np.fmax.reduce(each, axis=2), np.fmax.reduce(seen, axis=2)
        survey = {
            "count": np.where((count == 0) & (occupied > 0), np.nan, count),
            "occupied": occupied,
            **{f"true_{name}": stage for name, stage in stages._asdict().items()},
        }
        if "spring" in data:  # of the nests that the fullest visit found
            fullest = np.nan_to_num(each, nan=-1).argmax(axis=2)[..., None]
            spring = np.take_along_axis(lasting, fullest, axis=2)[..., 0]
            followed = np.isfinite(survey["count"]) & _revisited(data)
            survey["spring"] = np.where(followed, spring, np.nan)
        if "detections" in data:
            survey["detections"] = np.where(np.isnan(occupied), np.nan, np.nansum(seen, axis=2))
        if "visit_occupied" in data:
            survey["visit_occupied"] = seen
        if "visit_count" in data:
            survey["visit_count"] = each
        return survey

    def log_densities(
        self, data: xr.Dataset, forecast: CountForecast, drivers: Drivers
    ) -> np.ndarray:
        return forecast.log_density

    def last_year_of(self, forecast: CountForecast) -> CountForecast:
        return CountForecast._make(part[:, -1:] for part in forecast)


def searches(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """The coverage (patch, year, visit) of the visits that were made, and of those that counted.

    Where there was none, a prediction is for one whole visit.
    """
    one_visit = np.arange(counts.each.shape[2]) == 0
    made, counted = (
        np.where(each.any(axis=2, keepdims=True), each * counts.coverage, one_visit)
        for each in (counts.made, counts.counted)
    )
    return made, counted


def detection_of(drivers: Drivers) -> Detection:
    """How nests are found under these drivers."""
    return Detection(drivers["detection"], drivers["detection_sd"])


def _found(detection: Detection, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw the chance (patch, year, visit or 1) of finding a nest. A year's visits share a z."""
    effect = detection.sd * rng.standard_normal(shape)
    return special.expit(np.atleast_3d(detection.logit) + effect[..., None])


def _revisited(data: xr.Dataset) -> np.ndarray:
    """Where a spring count was made, or would have been had the autumn survey found nests."""
    counted = np.isfinite(grid(data, "spring"))
    return counted | ((grid(data, "count") == 0) & counted.any(axis=0))

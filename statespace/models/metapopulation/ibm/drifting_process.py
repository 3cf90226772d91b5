"""The IBM's predictions, hidden states and simulations when quality drifts."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from scipy import special, stats

from statespace.models.learning import Row
from statespace.models.metapopulation.count_filter import draws as nest_draws
from statespace.models.metapopulation.count_filter.counts import Counts
from statespace.models.metapopulation.count_filter.drifting import draws as level_draws
from statespace.models.metapopulation.count_filter.drifting.likelihood import with_odds_raised
from statespace.models.metapopulation.count_filter.drifting.passes import (
    CHANCES,
    CHANGE,
    OCCUPIED,
    QUALITY,
    WEIGHT,
)
from statespace.models.metapopulation.count_filter.likelihood import CountForecast
from statespace.models.metapopulation.ibm.drifting_filter import DriftingNestFilter
from statespace.models.metapopulation.ibm.levels import Levels, head_start
from statespace.models.metapopulation.ibm.process import NestProcess, detection_of, searches
from statespace.models.metapopulation.life_cycle.coming_years import coming_drivers
from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting, by_year, years_of
from statespace.models.metapopulation.life_cycle.parameters import INITIAL_SHAPE
from statespace.models.metapopulation.life_cycle.plans import joined_inputs
from statespace.models.metapopulation.life_cycle.process import DrawFilter, Predictor
from statespace.models.metapopulation.life_cycle.simulation import Drift, SimulationInputs
from statespace.models.metapopulation.survey.layout import exists
from statespace.models.metapopulation.survey.model import by_draw, grid
from statespace.numerics.lanes import LANES


class DriftingProcess(NestProcess):
    """The true state of a patch is its number of nests, and its level of quality.

    Beliefs, as one array, are the filter's predictions at each level and then its evidence:
    (4 × levels + 1, patch, year).
    """

    def survey_filter(self, setting: Setting, data: xr.Dataset) -> DriftingNestFilter:
        return DriftingNestFilter(setting, data)

    def draw_filters(self, setting: Setting, data: xr.Dataset) -> Callable[[Drivers], DrawFilter]:
        survey_filter = self.survey_filter(setting, data)

        def of_draw(drivers: Drivers) -> DrawFilter:
            rerun = survey_filter.under_other_years(drivers)

            def beliefs(changed: Drivers) -> tuple[np.ndarray, np.ndarray]:
                tape = rerun(changed)
                predicted = tape.predicted.reshape(*tape.evidence.shape, -1)
                together = np.concatenate([predicted, tape.evidence[..., None]], axis=-1)
                return together.T, tape.evidence.T.copy()

            return beliefs

        return of_draw

    def predictor(self, data: xr.Dataset) -> Predictor:
        counts, at_one_level = Counts(data), super().predictor(data)
        coverage, _ = searches(counts)
        scored = np.isfinite(grid(data, "count"))

        def predicted(beliefs: np.ndarray, drivers: Drivers, rng: np.random.Generator) -> Row:
            by_level, evidence = beliefs[:-1].reshape(4, LANES, *scored.shape), beliefs[-1]
            weights, detection = by_level[WEIGHT], detection_of(drivers)
            occupied, shape, scale = by_level[OCCUPIED:]
            levels = level_draws.choose(np.moveaxis(weights, 0, -1), rng)
            drawn = np.take_along_axis(by_level[OCCUPIED:], levels[None, None], axis=1)[:, 0]
            row = at_one_level(np.array([*drawn, evidence]), drivers, rng)
            each = [
                CountForecast(*own, evidence) for own in zip(occupied, shape, scale, strict=True)
            ]
            if counts.repeated.any():  # whose largest count is scored, and not all their visits
                densities = [nest_draws.log_chance_of_count(f, detection, counts) for f in each]
                mixed = special.logsumexp(densities, axis=0, b=weights)
                row["log_density"] = np.where(scored, mixed, np.nan)
            sighting = [nest_draws.chance_of_sighting(f, detection, coverage) for f in each]
            return row | {
                "p_occupied": (weights * occupied).sum(axis=0),
                "p_detected": (weights * sighting).sum(axis=0),
                "abundance": (weights * occupied * (1 + shape * scale)).sum(axis=0),
            }

        return predicted

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw each patch's nests and quality in every year, given all of its surveys."""
        setting, rows = self.setting(data), []
        survey_filter = self.survey_filter(setting, data)
        for drivers in setting.each_draw(draws, rng):
            tape, rates = survey_filter.run(drivers)
            levels = level_draws.past_levels(tape, rates.scalars[CHANGE], rng)
            nests = level_draws.past_nests(
                tape,
                rates,
                setting.region,
                levels,
                survey_filter.counts,
                detection_of(drivers),
                rng,
            )
            rows.append(
                {
                    self.state: nests,
                    "true_occupancy": (nests > 0).astype(np.int8),
                    "true_quality": _quality_at(levels, drivers),
                }
            )
        return by_draw(rows, data)

    def last_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> np.ndarray:
        return np.array([nests for nests, _ in self._last_year(data, draws, rng)])

    def _last_year(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each draw's nests and levels of quality."""
        setting, last = self.setting(data), data.isel(year=[-1])
        survey_filter = self.survey_filter(setting, data)
        for drivers in setting.each_draw(draws, rng):
            tape, _ = survey_filter.run(drivers)
            levels = level_draws.choose(tape.revised[-1:, :, WEIGHT], rng)
            forecast = level_draws.at_levels(tape.predicted[-1:], tape.evidence[-1:], levels)
            late = years_of(drivers, slice(-1, None))
            yield self.filtered_states(last, forecast, late, rng)[:, 0], levels[0]

    def starts(
        self, data: xr.Dataset, ahead: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> tuple[Setting, list[tuple[np.ndarray, Drivers]]]:
        """The drivers hold the ``first_levels``, which are −1 for patches that `data` lacks."""
        setting = self.setting(ahead, future=True)
        starts: list[tuple[np.ndarray, Drivers]] = []
        added = (0, len(setting.patches) - data.sizes["patch"])
        spring = self.last_spring(data, len(setting.patches))
        coming = coming_drivers(setting, data, ahead, spring, draws, rng)
        for (nests, levels), drivers in zip(self._last_year(data, draws, rng), coming, strict=True):
            first_levels = np.pad(levels, added, constant_values=-1)
            starts.append((np.pad(nests, added), {**drivers, "first_levels": first_levels}))
        return setting, starts

    def inputs(self, setting: Setting, drivers: Drivers) -> SimulationInputs:
        return joined_inputs(setting, drivers, background=True)

    def project(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        return super().project(first, _drifting(inputs, drivers, rng), drivers, rng)

    def future(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        return super().future(first, _drifting(inputs, drivers, rng), drivers, rng)

    def initial_states(
        self, patches: int, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        """Their levels are not kept: `simulate_survey` draws them again, given these nests."""
        factor = head_start(drivers)[np.arange(patches), rng.choice(LANES, patches, p=CHANCES)]
        own = {
            "initial_occupancy": with_odds_raised(drivers["initial_occupancy"], factor),
            "initial_nests": drivers["initial_nests"] * factor,
        }
        return super().initial_states(patches, own, rng)

    def simulate_survey(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        data: xr.Dataset,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """A fit keeps no quality, so each patch's is drawn given its `first` nests."""
        # A patch that is not there yet, or that a plan adds, is empty whatever its quality.
        telling = exists(data)[:, 0] & ~np.asarray(data.get("added", False))
        likelihood = np.where(telling[:, None], _chance_of_first(first, drivers), 1.0)
        first_levels = level_draws.choose(CHANCES * likelihood, rng)
        inputs = _drifting(inputs, {**drivers, "first_levels": first_levels}, rng)
        survey = super().simulate_survey(first, inputs, drivers, data, rng)
        return survey | {"true_quality": _quality_at(inputs.drift.levels[:-1], drivers)}


def _chance_of_first(nests: np.ndarray, drivers: Drivers) -> np.ndarray:
    """The chance (patch, level) of the first year's nests; never 0, lest no level can be drawn."""
    factor, nests = head_start(drivers), nests[:, None]
    occupied = with_odds_raised(drivers["initial_occupancy"], factor)
    success = INITIAL_SHAPE / (INITIAL_SHAPE + drivers["initial_nests"] * factor)
    so_many = stats.nbinom.pmf(nests - 1, INITIAL_SHAPE, success)
    return np.where(nests > 0, occupied * so_many, 1 - occupied) + 1e-300


def _drifting(
    inputs: SimulationInputs, drivers: Drivers, rng: np.random.Generator
) -> SimulationInputs:
    """The inputs, with a history of quality that starts from any ``first_levels``."""
    patches, years = len(inputs.region), len(inputs.winter_survival)
    first = drivers.get("first_levels", np.full(patches, -1))
    history = level_draws.coming_levels(first, years + 1, drivers["quality_change"], rng)
    log_arrival = by_year(drivers["log_arrival"])
    if log_arrival.shape[1] > 1:
        log_arrival = log_arrival[:, np.unique(inputs.landscape, return_index=True)[1]]
    levels = Levels(
        {**drivers, "log_arrival": log_arrival}, inputs.residence.reshape(-1, patches).T
    )
    factors = np.broadcast_arrays(
        levels.capacity, levels.residence, levels.departure, levels.arrival
    )
    by_row = np.array(factors).reshape(len(factors), -1, LANES)
    return inputs._replace(drift=Drift(history, by_row, float(drivers["arrival_variance"])))


def _quality_at(levels: np.ndarray, drivers: Drivers) -> np.ndarray:
    """Quality (patch, year), in standard deviations, from its levels (year, patch)."""
    return (drivers["patch_quality"] + drivers["quality_sd"] * QUALITY[levels]).T.astype(np.float32)

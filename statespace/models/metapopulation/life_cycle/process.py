"""What is computed for a life-cycle model: its true states, replicates, forecasts and simulations.

A `LifeCycleModel` describes itself, and is quick to import. Its `Process` holds the compiled code,
and is imported when first needed. The IBM and the SPOM each supply a filter, exact updates and a
simulator, and all else here is built from those.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Generic, Protocol, TypeVar

import numpy as np
import xarray as xr

from statespace.models.learning import BY_CHAINS, Learner, Row, ShockValues, YearEffects
from statespace.models.metapopulation.life_cycle.coming_years import coming_drivers
from statespace.models.metapopulation.life_cycle.drivers import (
    Drivers,
    Gradients,
    Movement,
    Setting,
    one_draw,
    years_of,
)
from statespace.models.metapopulation.life_cycle.simulation import (
    SimulationInputs,
    Spring,
    simulation_inputs,
)
from statespace.models.metapopulation.life_cycle.unseen_years import (
    UnseenYears,
    shocks_of,
    wintered_nests,
)
from statespace.models.metapopulation.survey.layout import VISITS
from statespace.models.metapopulation.survey.model import by_draw, first_impossible, grid
from statespace.models.origin import sampled_for
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    from statespace.inference.gibbs import HiddenStates

#: A filter's distribution of each patch's state in each year, given the years before.
Forecast = TypeVar("Forecast")
_Forecast_co = TypeVar("_Forecast_co", covariant=True)

#: From one draw's forecast, as one array, to the variables of `Model.predict`.
Predictor = Callable[[np.ndarray, Drivers, np.random.Generator], Row]

#: From one draw's drivers, under any winters and summers, to its forecast and its evidence.
DrawFilter = Callable[[Drivers], tuple[np.ndarray, np.ndarray]]

_SMOOTHING_SWEEPS = 30


class SurveyFilter(Protocol[_Forecast_co]):
    """A differentiable filter for one survey."""

    def forecast(self, drivers: Drivers, flow: Movement | None = None) -> _Forecast_co:
        """Predict each year from those before it. `flow` saves solving for it again."""

    def evidence(self, forecast: np.ndarray, drivers: Drivers) -> np.ndarray:
        """The log probability of each autumn's survey, from a forecast as one array."""

    def log_likelihood(self, drivers: Drivers) -> tuple[float, Gradients]:
        """The log likelihood of the survey, and its gradient."""


@dataclass(frozen=True)
class Process(ABC, Generic[Forecast]):
    """The computations of one model. `setting` and `responses` are that model's methods."""

    setting: Callable[..., Setting]
    responses: Callable[[xr.Dataset], tuple[str, ...]]

    #: The name of the true state that the exact method keeps with each draw.
    state: ClassVar[str]

    # --- What each of the two models supplies

    @abstractmethod
    def survey_filter(self, setting: Setting, data: xr.Dataset) -> SurveyFilter[Forecast]:
        """The differentiable filter."""

    @abstractmethod
    def exact_updates(self, setting: Setting, data: xr.Dataset) -> HiddenStates:
        """The true states, with their exact updates."""

    @abstractmethod
    def filtered_states(
        self, data: xr.Dataset, forecast: Forecast, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw each year's true state (patch, year), given the surveys up to and in that year."""

    @abstractmethod
    def initial_states(
        self, patches: int, drivers: Drivers, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the first year's true states, with no survey to go by."""

    @abstractmethod
    def simulate_survey(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        data: xr.Dataset,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Simulate true states, and responses with the missing pattern of `data`."""

    @abstractmethod
    def log_densities(self, data: xr.Dataset, forecast: Forecast, drivers: Drivers) -> np.ndarray:
        """The one-step-ahead log density (patch, year) of the first response."""

    @abstractmethod
    def project(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Simulate one future (patch, year), in the form of `forecast`, the first year included."""

    @abstractmethod
    def last_year_of(self, forecast: Forecast) -> Forecast:
        """The part of a forecast that is for the last year."""

    @abstractmethod
    def predictor(self, data: xr.Dataset) -> Predictor:
        """What a forecast of these surveys predicts."""

    # --- Prediction

    def draw_filters(self, setting: Setting, data: xr.Dataset) -> Callable[[Drivers], DrawFilter]:
        """What makes the filter for one draw, solving for movement once."""
        survey_filter = self.survey_filter(setting, data)

        def run(flow: Movement, drivers: Drivers) -> tuple[np.ndarray, np.ndarray]:
            forecast = np.array(survey_filter.forecast(drivers, flow))
            return forecast, survey_filter.evidence(forecast, drivers)

        return lambda drivers: partial(run, setting.flow(drivers))

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """See `statespace.models.contract.Model.predict`."""
        setting, predicted = self.setting(data), self.predictor(data)
        filter_of = self.draw_filters(setting, data)
        rows = [
            predicted(filter_of(drivers)(drivers)[0], drivers, rng)
            for drivers in setting.each_draw(draws, rng)
        ]
        return by_draw(rows, data)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner:
        """See `statespace.models.learning.LearnsEffects`."""
        setting, predicted = self.setting(data), self.predictor(data)
        filter_of, shocks = self.draw_filters(setting, data), shocks_of(setting)
        observed = np.isfinite(grid(data, "occupied"))
        wintered = wintered_nests(data, used="spring" in self.responses(data))

        def run(
            years: UnseenYears, own_filter: DrawFilter, values: ShockValues
        ) -> tuple[np.ndarray, np.ndarray]:
            return own_filter(years.drivers(values))

        def rows(draws: xr.Dataset, _: np.ndarray, rng: np.random.Generator) -> Iterator[Row]:
            for_years, for_samples = rng.spawn(2)
            effects = YearEffects(shocks, seen, observed, for_years)
            for drivers in setting.each_draw(draws, rng):
                years = UnseenYears(setting, drivers, wintered)
                forecast, evidence = effects.follow(partial(run, years, filter_of(drivers)))
                yield predicted(forecast, drivers, for_samples) | {"evidence": evidence}

        unseen_years = any(each.unknown(seen).any() for each in shocks)
        return Learner(
            rows,
            place_effects=not setting.drifting,
            how_years_learn=BY_CHAINS if unseen_years else "",
        )

    # --- Fitting

    def explain_failure(self, data: xr.Dataset, values: Mapping[str, np.ndarray]) -> str | None:
        """Name the patch or the survey that makes the likelihood zero, if there is one."""
        setting = self.setting(data)
        drivers = next(setting.each_draw(one_draw(values, setting), np.random.default_rng(0)))
        if (broken := ~(setting.residence(setting.flow(drivers)) > 0).all(axis=1)).any():
            return (
                f"Movement has no valid solution at patch {setting.patches[broken.argmax()]}. "
                "Check its size and position, and the priors on movement."
            )
        with np.errstate(all="ignore"):
            forecast = self.survey_filter(setting, data).forecast(drivers)
            densities = self.log_densities(data, forecast, drivers)
        impossible = ~np.isfinite(densities) & np.isfinite(grid(data, "occupied"))
        return first_impossible(impossible, data)

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the true states, given all the surveys.

        The exact method kept them with its draws. For other draws, the exact updates are run
        from a draw of the filter, for long enough to forget it.
        """
        states = self._kept_states(data, draws)
        if states is None:
            setting, rows = self.setting(data), []
            survey_filter, hidden = (
                self.survey_filter(setting, data),
                self.exact_updates(setting, data),
            )
            for drivers in setting.each_draw(draws, rng):
                guess = self.filtered_states(data, survey_filter.forecast(drivers), drivers, rng)
                moving = hidden.start(drivers, guess)
                hidden.update(drivers, moving, rng, None, _SMOOTHING_SWEEPS)
                rows.append(hidden.record(moving)[self.state])
            states = np.array(rows)
        named = [{self.state: s, "true_occupancy": (s > 0).astype(np.int8)} for s in states]
        return by_draw(named, data)

    def rehearse(
        self, simulated: xr.Dataset, values: Mapping[str, float], rng: np.random.Generator
    ) -> None:
        """Run the exact updates on a simulated survey, and so compile them without the filter."""
        setting = self.setting(simulated)
        drivers = next(setting.each_draw(one_draw(values, setting), rng))
        hidden = self.exact_updates(setting, simulated)
        hidden.update(drivers, hidden.start(drivers, simulated[self.state].values), rng, None, 2)

    def _kept_states(self, data: xr.Dataset, draws: xr.Dataset) -> np.ndarray | None:
        """The states (draw, patch, year) among the draws, if they are for this survey."""
        if self.state not in draws or not sampled_for(draws[self.state], data):
            return None
        if not all(np.array_equal(draws[dim], data[dim]) for dim in ("patch", "year")):
            return None  # the draws were cut
        return draws[self.state].transpose("draw", "patch", "year").to_numpy()

    # --- Simulation

    def inputs(self, setting: Setting, drivers: Drivers) -> SimulationInputs:
        """What the simulators need, with migrants moving as they do in the fit."""
        return simulation_inputs(setting, drivers)

    def replicate(
        self,
        data: xr.Dataset,
        draws: xr.Dataset,
        rng: np.random.Generator,
        redraw: bool = False,
        inputs_of: Callable[[Setting, Drivers], SimulationInputs] | None = None,
    ) -> xr.Dataset:
        """Simulate all years afresh, from true states that agree with the first year's survey."""
        setting, start = self.setting(data), data.isel(year=[0])
        start_setting, inputs_of = self.setting(start), inputs_of or self.inputs
        start_filter = self.survey_filter(start_setting, start)
        rows = []
        for drivers in setting.each_draw(draws, rng, redraw):
            early = years_of(drivers, slice(1))
            first = self.filtered_states(start, start_filter.forecast(early), early, rng)[:, 0]
            survey = self.simulate_survey(first, inputs_of(setting, drivers), drivers, data, rng)
            kept = {*self.responses(data), "visit_count"}
            rows.append({name: survey[name].astype(np.float32) for name in survey if name in kept})
        return by_draw(rows, data)

    def last_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the true states (draw, patch) of the last year, given all the surveys."""
        if (kept := self._kept_states(data, draws)) is not None:
            return kept[..., -1]
        setting, last = self.setting(data), data.isel(year=[-1])
        survey_filter = self.survey_filter(setting, data)
        states = []
        for drivers in setting.each_draw(draws, rng):
            forecast = self.last_year_of(survey_filter.forecast(drivers))
            late = years_of(drivers, slice(-1, None))
            states.append(self.filtered_states(last, forecast, late, rng)[:, 0])
        return np.array(states)

    def last_spring(self, data: xr.Dataset, patches: int) -> Spring:
        """What is known of the winter after the last survey, in so many patches."""
        return Spring()

    def starts(
        self, data: xr.Dataset, ahead: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> tuple[Setting, list[tuple[np.ndarray, Drivers]]]:
        """The setting of the years `ahead`; and for each draw, its first states and its drivers.

        Patches that `data` lacks come last, and start empty.
        """
        setting = self.setting(ahead, future=True)
        spring = self.last_spring(data, len(setting.patches))
        all_drivers = list(coming_drivers(setting, data, ahead, spring, draws, rng))
        surveyed = data["patch"].to_numpy()
        if "patch" not in draws.coords or not np.array_equal(draws["patch"], surveyed):
            # A patch that was not fitted must have the same quality in its past as in its future.
            quality = [drivers["patch_quality"][: len(surveyed)] for drivers in all_drivers]
            draws = draws.drop_dims("patch", errors="ignore").assign(
                patch_quality=xr.DataArray(quality, {"patch": surveyed}, ("draw", "patch"))
            )
        states = self.last_states(data, draws, rng)
        states = np.pad(states, [(0, 0), (0, len(setting.patches) - len(surveyed))])
        return setting, list(zip(states, all_drivers, strict=True))

    def future(
        self,
        first: np.ndarray,
        inputs: SimulationInputs,
        drivers: Drivers,
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """As `project`, but what a survey would find may be left out."""
        return self.project(first, inputs, drivers, rng)

    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, ahead: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Simulate one future for each draw, on from the last year's true states."""
        setting, starts = self.starts(data, ahead, draws, rng)
        spring, rows = self.last_spring(data, len(setting.patches)), []
        for first, drivers in starts:
            inputs = self.inputs(setting, drivers)._replace(spring=spring)
            rows.append(self.project(first, inputs, drivers, rng))
        return by_draw(rows, ahead).isel(year=slice(1, None))

    def simulate(
        self, values: Mapping[str, Quantity], design: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Fill in a blank survey, from a value for every parameter and any effects."""
        setting = self.setting(design)
        drivers = next(setting.each_draw(one_draw(values, setting), rng))
        first = self.initial_states(len(setting.patches), drivers, rng)
        survey = self.simulate_survey(first, self.inputs(setting, drivers), drivers, design, rng)
        survey.setdefault("true_quality", drivers["patch_quality"])
        return design.drop_vars(["count", "spring", "visit_count"], errors="ignore").assign(
            {name: (VISITS[: array.ndim], array) for name, array in survey.items()}
        )

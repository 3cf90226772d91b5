"""What the incidence and occupancy models share: their fit, predictions and simulations."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr

from statespace.models.arguments import check_steps
from statespace.models.column_options import name_in
from statespace.models.contract import Method
from statespace.models.effects import fitted_effects, fitted_or, fitted_or_fresh, scalar_parameters
from statespace.models.future_covariates import (
    ComingYears,
    with_coming_years,
    years_ahead,
)
from statespace.models.learning import BY_CHAINS, Learner, Row, Shocks, ShockValues, YearEffects
from statespace.models.metapopulation.example import blank_survey, with_repeat_visits
from statespace.models.metapopulation.survey.detection import Sightings, predicted_presence
from statespace.models.metapopulation.survey.layout import CELLS
from statespace.models.metapopulation.survey.model import (
    by_draw,
    first_impossible,
    grid,
)
from statespace.models.metapopulation.survey.past_visits import PastVisits
from statespace.models.metapopulation.turnover.merging import Merging
from statespace.models.metapopulation.turnover.rates import (
    YEARLY,
    Beliefs,
    Design,
)
from statespace.models.metapopulation.turnover.simulation import (
    draw_history,
    simulate_future,
    simulate_occupancy,
)
from statespace.models.metapopulation.turnover.specification import TurnoverRates
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Target
    from statespace.models.metapopulation.turnover.filter import TurnoverFilter

#: See `statespace.models.metapopulation.turnover.compiled.posterior.CompiledPosterior`.
CompiledLikelihood = Callable[[np.ndarray, np.ndarray, tuple], float]


@dataclass(frozen=True, kw_only=True)
class TurnoverModel(TurnoverRates):
    """Fitting, prediction and simulation, for the options and rates of `TurnoverRates`."""

    default_shortcut = "full"

    #: Visits a year in simulated surveys that have no design to follow.
    _visits: ClassVar[int] = 1

    def _each_draw(
        self, design: Design, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> Iterator[dict[str, Quantity]]:
        """The values of each draw. Random effects that it lacks, or all if `redraw`, are drawn."""
        columns = scalar_parameters(draws)
        for target in self.year_effects:
            name, sd = f"{target}_by_year", columns[f"{target}_sd"][:, None]
            fitted = fitted_effects(draws, name, {YEARLY[target]: design.years}, redraw)
            columns[name] = fitted_or_fresh(fitted, 0.0, sd, rng)
        columns |= design.predictors.effects(draws, rng, redraw)
        for i in range(draws.sizes["draw"]):
            yield {name: column[i] for name, column in columns.items()}

    def survey_filter(self, data: xr.Dataset, design: Design) -> TurnoverFilter:
        """The forward algorithm for these surveys."""
        from statespace.models.metapopulation.turnover.filter import TurnoverFilter

        return TurnoverFilter(data, design.links, self._rescued)

    # --- Fitting

    def build(self, data: xr.Dataset) -> pm.Model:
        from statespace.models.metapopulation.turnover.graph import build_graph

        design = self.design(data)
        return build_graph(
            data,
            declare=self.declare,
            effects=self.random_effects(data, design),
            rates_of=partial(self._compact_rates, design),
            detection_of=self._detection,
            defaults=self.values(),
            likelihood=partial(
                Merging(design.parts, self._rescued).log_likelihood,
                design,
                self.survey_filter(data, design).log_likelihood,
            ),
        )

    @abstractmethod
    def _compiled(self, design: Design) -> tuple[CompiledLikelihood, tuple[str, ...]]:
        """The likelihood of `_rates` as compiled loops, and the parameters that those take."""

    def target(self, data: xr.Dataset, method: Method) -> Target | None:
        """See `statespace.models.abilities.HasOwnTarget`."""
        from statespace.models.compiled_priors import is_whole
        from statespace.models.metapopulation.turnover.compiled.posterior import CompiledPosterior

        design, priors = self.design(data), self.resolved_priors()
        is_built_in = type(self).__module__.startswith("statespace.")  # else its graph may differ
        is_plain = design.parts.shape[1] == 1 and not self.joint_prior
        if not (is_built_in and is_plain and all(map(is_whole, priors.values()))):
            return None
        effects = self.random_effects(data, design)
        return CompiledPosterior(data, design, priors, effects, *self._compiled(design))

    def explain_failure(self, data: xr.Dataset, values: Mapping[str, np.ndarray]) -> str | None:
        design = self.design(data)
        rates, survey_filter = self.rates(design, values), self.survey_filter(data, design)
        occupied, sightings = survey_filter.beliefs(rates).predicted, survey_filter.sightings
        evidence = occupied * sightings.if_occupied(1 - rates.detection)
        impossible = ~(evidence + (1 - occupied) * sightings.if_empty > 0)
        return first_impossible(impossible, data)

    # --- Prediction and simulation

    def _each_filtered(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[tuple[Beliefs, np.ndarray]]:
        """For each draw: the beliefs, and the chance of seeing a patch if it is occupied."""
        design = self.design(data)
        survey_filter = self.survey_filter(data, design)
        for values in self._each_draw(design, draws, rng):
            rates = self.rates(design, values)
            yield (
                survey_filter.beliefs(rates),
                survey_filter.sightings.detectability(1 - rates.detection),
            )

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        seen = grid(data, "occupied")
        rows = [
            predicted_presence(beliefs.predicted, detectability, seen, rng)
            for beliefs, detectability in self._each_filtered(data, draws, rng)
        ]
        return by_draw(rows, data)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner | None:
        """See `statespace.models.learning.LearnsEffects`."""
        shocks = Shocks(len(self.year_effects), np.zeros(data.sizes["patch"], int))
        if not self.year_effects or not shocks.unknown(seen).any():
            return None
        design, occupied = self.design(data), grid(data, "occupied")
        survey_filter = self.survey_filter(data, design)
        sightings = survey_filter.sightings

        def run(
            values: Mapping[str, Quantity], shocks: ShockValues
        ) -> tuple[np.ndarray, np.ndarray]:
            rates = self.rates(design, self._with_shocks(values, shocks[0][:, 0]))
            predicted, missed = survey_filter.beliefs(rates).predicted, 1 - rates.detection
            beliefs = np.array([predicted, sightings.detectability(missed)])
            return beliefs, sightings.evidence(predicted, missed)

        def rows(draws: xr.Dataset, _: np.ndarray, rng: np.random.Generator) -> Iterator[Row]:
            effects = YearEffects([shocks], seen, sightings.surveyed, rng)
            for values in self._each_draw(design, draws, rng):
                (predicted, detectability), _ = effects.follow(partial(run, values))
                yield predicted_presence(predicted, detectability, occupied, rng)

        return Learner(rows, how_years_learn=BY_CHAINS)

    def _with_shocks(
        self, values: Mapping[str, Quantity], shocks: np.ndarray
    ) -> dict[str, Quantity]:
        """`values`, with its year effects replaced where `shocks` (target, year) are not NaN."""
        changed = dict(values)
        for target, shock in zip(self.year_effects, shocks, strict=True):
            if YEARLY[target] == "transition":  # which first acts on the next year's survey
                shock = np.append(shock[1:], np.nan)
            name = f"{target}_by_year"
            changed[name] = fitted_or(values[f"{target}_sd"] * shock, values[name])
        return changed

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw each patch's history backwards from the last year, so that later surveys count."""
        rows = [
            {"true_occupancy": draw_history(beliefs, rng)}
            for beliefs, _ in self._each_filtered(data, draws, rng)
        ]
        return by_draw(rows, data)

    def last_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the true states (draw, patch) of the last year, given all the surveys."""
        chances = np.array([b.filtered[:, -1] for b, _ in self._each_filtered(data, draws, rng)])
        return rng.random(chances.shape) < chances

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        """Simulate all years afresh, from true states that agree with the first year's survey."""
        return self._replicate(data, self.design(data), draws, rng, redraw)

    def _replicate(
        self,
        data: xr.Dataset,
        design: Design,
        draws: xr.Dataset,
        rng: np.random.Generator,
        redraw: bool = False,
    ) -> xr.Dataset:
        survey_filter, rows = self.survey_filter(data, design), []
        for values in self._each_draw(design, draws, rng, redraw):
            rates = self.rates(design, values)
            first = rng.random(design.shape[0]) < survey_filter.beliefs(rates).filtered[:, 0]
            state = simulate_occupancy(
                first, design.links, rates, self._rescued, rng.random(design.shape)
            )
            seen = survey_filter.sightings.replicate(state, 1 - rates.detection, rng)
            rows.append({name: seen[name] for name in self.responses(data)})
        return by_draw(rows, data)

    def forecast(
        self,
        data: xr.Dataset,
        draws: xr.Dataset,
        steps: int,
        rng: np.random.Generator,
        ahead: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """See `statespace.models.abilities.HasCovariates`. ``p_detected`` is for one visit."""
        ahead = years_ahead(data, steps) if ahead is None else ahead
        design, rows = TurnoverRates.adapted_to(self, data).design(ahead, future=True), []
        coming, starts = self._coming(data, ahead), self.last_states(data, draws, rng)
        for first, values in zip(starts, self._each_draw(design, draws, rng), strict=True):
            rates = self.rates(self._under(design, coming(rng)), values)
            uniforms = rng.random(design.shape)
            rows.append(simulate_future(first, design.links, rates, self._rescued, uniforms))
        return by_draw(rows, ahead).isel(year=slice(1, None))

    def _coming(
        self, data: xr.Dataset, ahead: xr.Dataset
    ) -> Callable[[np.random.Generator], dict[str, np.ndarray]]:
        """What draws the covariates (patch, year) of the years `ahead`, and of a visit in each."""
        timings = self.covariate_timings(data)
        on_detection = [name_in(data, name) for name in self.covariates["detection"]]
        years = ComingYears(data, ahead, timings)
        visits = PastVisits(data, [name for name in on_detection if name not in timings])
        shape = ahead.sizes["patch"], ahead.sizes["year"]
        return lambda rng: years.one(rng) | visits.draw(shape, rng)

    def simulate(
        self,
        values: Mapping[str, Quantity],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Every patch is visited each year that it is habitat, as often as is usual in `data`.

        If visits have covariates, all are made, and those that `data` lacks are like its others.
        """
        check_steps(steps, 1 if data is None else data.sizes["patch"])
        blank = self._blank_survey(steps, data, rng)
        model = TurnoverRates.adapted_to(self, blank if data is None else data)
        design, draw = model.design(blank), xr.Dataset(model.values(values)).expand_dims("draw")
        rates = model.rates(design, next(model._each_draw(design, draw, rng)))
        first = rng.random(design.shape[0]) < rates.initial[:, 0]
        state = simulate_occupancy(
            first, design.links, rates, self._rescued, rng.random(design.shape)
        )
        seen = Sightings(blank).replicate(state, 1 - rates.detection, rng)
        found = {n: (blank[n].dims, array.astype(float)) for n, array in seen.items() if n in blank}
        return blank.assign(found).assign(true_occupancy=(CELLS, state.astype(np.int8)))

    def _blank_survey(
        self, steps: int, data: xr.Dataset | None, rng: np.random.Generator
    ) -> xr.Dataset:
        """The visits to simulate, and their covariates. None has found anything."""
        blank = with_repeat_visits(blank_survey(steps, data), data, rng)
        blank = blank.drop_vars(["count", "spring", "visit_count"], errors="ignore")
        if data is None and self._visits > 1:
            visits = self._visits * blank["coverage"]
            blank = blank.assign(detections=blank["occupied"], visits=visits)
        return with_coming_years(blank, data, self.covariate_timings(blank), rng)

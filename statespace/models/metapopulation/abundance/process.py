"""The abundance model's predictions, hidden states, replicates and futures."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from scipy import special

from statespace.models.effects import fitted_or
from statespace.models.learning import BY_CHAINS, Learner, Row, Shocks, ShockValues, YearEffects
from statespace.models.metapopulation.abundance.design import (
    DISTRICT_EFFECTS,
    Design,
    Values,
    year_dim,
)
from statespace.models.metapopulation.abundance.filter import draws as from_filter
from statespace.models.metapopulation.abundance.filter.cells import BACKGROUND, SURVIVAL
from statespace.models.metapopulation.abundance.filter.histories import draw_histories
from statespace.models.metapopulation.abundance.filter.likelihood import Inputs, QualityFilter
from statespace.models.metapopulation.abundance.neighbours import link_patches
from statespace.models.metapopulation.abundance.simulation import Luck, World, simulate_animals
from statespace.models.metapopulation.survey.layout import (
    VISITS,
    each_visit,
    exists,
    grid,
    yearly_area,
    years_of_presence,
)
from statespace.models.metapopulation.survey.model import by_draw
from statespace.models.plan import Plan


@dataclass(frozen=True)
class Process:
    """What needs the filter or the simulator, for a model that has met its data.

    Attributes
    ----------
    design_of : callable
        The `Design` of a survey or, if its second argument is true, of the years ahead.
    levels, kernel, reach
        As for `QualityFilter`.
    """

    design_of: Callable[[xr.Dataset, bool], Design]
    levels: int
    kernel: str
    reach: float | None

    def survey_filter(self, data: xr.Dataset) -> QualityFilter:
        """The filter for these surveys."""
        return QualityFilter(data, self.levels, self.kernel, self.reach)

    # --- Within the survey's years

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """See `Model.predict`."""
        design, survey_filter, rows = self.design_of(data, False), self.survey_filter(data), []
        for values in design.each_draw(draws, rng):
            inputs = design.inputs(values)
            tape = survey_filter.run(inputs)
            rows.append(from_filter.predictions(tape, slice(None), inputs.detection, rng))
        return by_draw(rows, data)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner | None:
        """Year effects learn. Quality needs no help, as the filter learns it."""
        design = self.design_of(data, False)
        shocks = _shocks_of(design)
        if not any(each.unknown(seen).any() for each in shocks):
            return None
        survey_filter, observed = self.survey_filter(data), np.isfinite(grid(data, "occupied"))

        def rows(draws: xr.Dataset, _: np.ndarray, rng: np.random.Generator) -> Iterator[Row]:
            effects = YearEffects(shocks, seen, observed, rng)
            for values in design.each_draw(draws, rng):
                yield _Learning(design, survey_filter, values).follow(effects, rng)

        return Learner(rows, how_years_learn=BY_CHAINS)

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """See `statespace.models.abilities.HasHiddenStates`."""
        design, survey_filter, rows = self.design_of(data, False), self.survey_filter(data), []
        for values in design.each_draw(draws, rng):
            animals, levels = draw_histories(survey_filter.run(design.inputs(values)), rng)
            rows.append(_true_states(animals, design.quality[levels]))
        return by_draw(rows, data)

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool
    ) -> xr.Dataset:
        """Simulate all years afresh, from numbers and qualities that suit the first survey."""
        design, survey_filter = self.design_of(data, False), self.survey_filter(data)
        visits, habitat, rows = each_visit(data), exists(data), []
        uncounted = np.isnan(visits.count)
        # A visit that saw none cannot show whether it would have counted, but its year can.
        uncounted |= years_of_presence(data).to_numpy()[:, None]
        for values in design.each_draw(draws, rng, redraw):
            inputs = design.inputs(values)
            first, level = from_filter.filtered_states(survey_filter.run(inputs, until=1), 0, rng)
            world = World.of(survey_filter.links, self.kernel, inputs, habitat)
            luck = Luck.draw(design.quality[level], inputs, rng)
            animals = simulate_animals(first, inputs, world, luck, rng)
            counts = _counted(animals, inputs, visits.coverage, rng)
            rows.append(_survey(np.where(visits.made, counts, np.float32("nan")), uncounted))
        return by_draw([{name: row[name] for name in row if name in data} for row in rows], data)

    # --- Beyond them

    def futures(
        self,
        data: xr.Dataset,
        ahead: xr.Dataset,
        coming: Callable[[], Mapping[str, np.ndarray]],
        draws: xr.Dataset,
        rng: np.random.Generator,
    ) -> Iterator[Future]:
        """For each draw, a future from the last year of `data`. `ahead` may have more patches.

        `coming` draws the covariates of those years.
        """
        past, survey_filter = self.design_of(data, False), self.survey_filter(data)
        design, added = self.design_of(ahead, True), ahead.sizes["patch"] - data.sizes["patch"]
        links = link_patches(ahead, self.reach) if added else survey_filter.links
        world_of = partial(World.of, links, self.kernel, habitat=exists(ahead))
        for fitted, values in zip(
            past.each_draw(draws, rng), design.each_draw(draws, rng), strict=True
        ):
            first, level = from_filter.filtered_states(
                survey_filter.run(past.inputs(fitted)), -1, rng
            )
            quality = np.append(design.quality[level], rng.standard_normal(added))
            own = design.under(coming())
            inputs = own.inputs(values)
            luck = Luck.draw(quality, inputs, rng, paired=True)
            yield Future(own, ahead, values, np.pad(first, (0, added)), world_of(inputs), luck)

    def simulate(
        self,
        values: Mapping[str, float],
        blank: xr.Dataset,
        visits: int,
        rng: np.random.Generator,
        plan: Plan | None = None,
    ) -> xr.Dataset:
        """Visit every patch of a `blank` survey so often each year, while it is habitat."""
        design, patches = self.design_of(blank, False), blank.sizes["patch"]
        drawn = next(design.each_draw(xr.Dataset(values).expand_dims("draw"), rng))
        inputs, quality = design.inputs(drawn), rng.standard_normal(patches)
        occupied, excess, dispersion = design.first_year(drawn, quality[:, None])[..., 0]
        first = (rng.random(patches) < occupied) * (
            1 + from_filter.numbers(excess, dispersion, rng)
        )
        if "added" in blank:
            first = first * ~blank["added"].to_numpy()
        world = World.of(link_patches(blank, self.reach), self.kernel, inputs, exists(blank))
        future = Future(design, blank, drawn, first, world, Luck.draw(quality, inputs, rng, True))
        animals, inputs, luck = future.animals(plan)
        made = np.repeat(exists(blank)[..., None], visits, axis=2)
        counts = np.where(made, _counted(animals, inputs, 1.0 * made, rng), np.nan)
        arrays = _survey(counts.astype(float), ~made) | _true_states(animals, luck.quality.T)
        arrays |= {"visits": 1.0 * made.sum(axis=2), "coverage": 1.0 * made[..., 0]}
        repeated = ("visits", "detections", "visit_count", "visit_occupied")
        if visits > 1 and "visit" not in blank.coords:
            blank = blank.assign_coords(visit=np.arange(1, visits + 1))
        return blank.assign(
            {
                name: (VISITS[: array.ndim], array)
                for name, array in arrays.items()
                if visits > 1 or name not in repeated
            }
        )


@dataclass(frozen=True)
class Future:
    """One draw's future, which can be simulated under any plan with the same luck."""

    design: Design
    landscape: xr.Dataset
    values: Values
    first: np.ndarray
    world: World
    luck: Luck

    def __call__(self, plan: Plan | None = None) -> dict[str, np.ndarray]:
        """The variables (patch, year) of a forecast. ``p_detected`` is for one visit."""
        animals, inputs, _ = self.animals(plan)
        missed = 1 - inputs.detection.mean(axis=2).T
        return {
            "p_occupied": animals > 0,
            "p_detected": -np.expm1(animals * np.log(missed), dtype=np.float32),
            "abundance": animals.astype(np.float32),
        }

    def animals(self, plan: Plan | None) -> tuple[np.ndarray, Inputs, Luck]:
        """The animals (patch, year), and the rates and luck that gave them."""
        inputs, world, luck = self._inputs(plan), self.world, self.luck
        if plan is not None:
            luck = luck._replace(quality=luck.quality + plan.quality_shift)
            world = world._replace(
                habitat=world.habitat & plan.present,
                releases=plan.releases,
                spared=plan.spared(len(luck.quality), luck.key),
            )
        rng = np.random.default_rng(luck.key)
        return simulate_animals(self.first, inputs, world, luck, rng), inputs, luck

    def _inputs(self, plan: Plan | None) -> Inputs:
        if plan is None:
            return self.design.inputs(self.values)
        columns = {
            name: self.design.column(name) + shift[:, None]
            for name, shift in plan.covariate_shifts.items()
        }
        if "area" in self.landscape:
            area = yearly_area(self.landscape)
            factor = np.pi * plan.radius[:, None] ** 2 / area[:, :1]
            if not np.allclose(factor, 1):
                columns["area"] = area * factor
        inputs = self.design.under(columns).among(plan.present).inputs(self.values)
        if not plan.background_immigration:
            inputs.constants[BACKGROUND] = 0.0
        if plan.survival_shift or plan.survival_sd_factor != 1:
            logit = special.logit(inputs.rates[SURVIVAL].clip(1e-15)) + plan.survival_shift
            departure = self.values.get("survival_by_year", np.zeros(1))[:, None]
            logit += (plan.survival_sd_factor - 1) * departure
            inputs.rates[SURVIVAL] = special.expit(logit).clip(max=1 - 1e-9)
        return inputs


def _counted(
    animals: np.ndarray, inputs: Inputs, coverage: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    found = coverage * inputs.detection.swapaxes(0, 1)
    return rng.binomial(animals[..., None], found).astype(np.float32)


def _survey(counts: np.ndarray, uncounted: np.ndarray) -> dict[str, np.ndarray]:
    """A survey's variables, from each visit's count, of which some record only presence."""
    seen, recorded = counts.clip(max=1), np.where(uncounted & (counts > 0), np.nan, counts)
    occupied, largest = np.fmax.reduce(seen, axis=2), np.fmax.reduce(recorded, axis=2)
    return {
        "count": np.where((occupied > 0) & (largest == 0), np.nan, largest),
        "occupied": occupied,
        "detections": np.where(np.isnan(occupied), np.nan, np.nansum(seen, axis=2)),
        "visit_count": recorded,
        "visit_occupied": seen,
    }


def _true_states(animals: np.ndarray, quality: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "true_abundance": animals.astype(np.int32),
        "true_occupancy": (animals > 0).astype(np.int8),
        "true_quality": quality.astype(np.float32),
    }


def _shocks_of(design: Design) -> list[Shocks]:
    """The effects that all patches share; and then those of districts."""
    everywhere, districts = np.zeros(design.patches, int), design.districts
    shocks = [Shocks(len(design.year_effects), everywhere)] if design.year_effects else []
    if districts and districts.own is not None:
        shocks.append(Shocks(1, districts.own))
    elif districts:
        shocks.append(Shocks(len(districts.labels), everywhere))
    return shocks


class _Learning:
    """One draw's filter, which is run again only from the first year whose effects changed."""

    def __init__(self, design: Design, survey_filter: QualityFilter, values: Values) -> None:
        self._design, self._filter, self._values = design, survey_filter, values
        self._last: np.ndarray | None = None
        self._reached = 0  # the last year that the tape holds for those effects

    def follow(self, effects: YearEffects, rng: np.random.Generator) -> Row:
        """Predict each year with the effects as they were known before it."""

        def run(shocks: ShockValues) -> tuple[np.ndarray, np.ndarray]:
            # The shocks stand for the beliefs that they give, which would be slow to copy.
            stacked = np.concatenate([each.reshape(-1, each.shape[-1]) for each in shocks])
            self._run(stacked, effects.year_in_hand + 1)
            return np.repeat(
                stacked[..., None], stacked.shape[1], 2
            ), self._filter.tape.evidence.T.copy()

        known_before, _ = effects.follow(run)
        starts, parts = [0, *(year + 1 for year in effects.years)], []
        for start, end in zip(starts, [*starts[1:], len(self._design.years)], strict=True):
            if start < end:
                detection = self._run(known_before[..., start], end).detection
                years = slice(start, end)
                parts.append(from_filter.predictions(self._filter.tape, years, detection, rng))
        return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}

    def _run(self, shocks: np.ndarray, until: int) -> Inputs:
        """`shocks` is (effect, year), by the year of the first survey that each acts on."""
        values, design, since = dict(self._values), self._design, 0
        transitions = np.pad(shocks[:, 1:], [(0, 0), (0, 1)], constant_values=np.nan)
        for row, target in enumerate(design.year_effects):
            own, name = shocks if year_dim(target) == "year" else transitions, f"{target}_by_year"
            values[name] = fitted_or(values[f"{target}_sd"] * own[row], values[name])
        if design.districts:
            own = values["district_sd"] * transitions[len(design.year_effects) :]
            values[DISTRICT_EFFECTS] = fitted_or(own, values[DISTRICT_EFFECTS])
        if self._last is not None:
            changed = (np.nan_to_num(shocks) != np.nan_to_num(self._last)).any(axis=0)
            since = max(int(changed.argmax()) - 1, 0) if changed.any() else len(changed) - 1
        inputs = design.inputs(values)
        self._filter.run(inputs, min(since, self._reached, until - 1), until)
        self._last, self._reached = shocks, until - 1
        return inputs

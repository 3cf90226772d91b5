"""The abundance model: its options, parameters and caveats.

What needs Numba or PyMC is imported when first used, so that inspecting data stays quick.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Literal, Self

import numpy as np
import xarray as xr
from annotated_types import Ge, Le

from statespace.errors import InputError
from statespace.models.arguments import check_steps
from statespace.models.column_options import name_in
from statespace.models.contract import Method, Parameter, Statistic, Use
from statespace.models.formulas import Covariates, Rate, WithFormulas
from statespace.models.future_covariates import (
    ComingYears,
    Timing,
    future_caveats,
    with_coming_years,
    years_ahead,
)
from statespace.models.learning import Learner
from statespace.models.metapopulation.abundance import caveats, scales
from statespace.models.metapopulation.abundance import parameters as declared
from statespace.models.metapopulation.abundance.parameters import YearlyTarget
from statespace.models.metapopulation.example import blank_survey, with_repeat_visits
from statespace.models.metapopulation.survey import reading as survey
from statespace.models.metapopulation.survey.layout import CELLS, VISITS
from statespace.models.metapopulation.survey.model import SurveyModel, by_draw
from statespace.models.metapopulation.survey.past_visits import PastVisits, visited
from statespace.models.metapopulation.survey.rates import PatchRate
from statespace.models.metapopulation.survey.statistics import count_statistics
from statespace.models.metapopulation.survey.summary import describe_survey
from statespace.models.natural_scales import NaturalScale, chance, multiple
from statespace.models.option_types import DISTINCT, Positive, one_of
from statespace.models.plan import Plan
from statespace.wording import listed

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Target
    from statespace.io.tables import Source
    from statespace.models.metapopulation.abundance.design import Design
    from statespace.models.metapopulation.abundance.process import Future, Process

FILTER = Method(
    "filter",
    "the No-U-Turn sampler, with true numbers and patch quality integrated out by a differentiable "
    "filter",
    approximation=caveats.APPROXIMATION,
    warmup=400,
)

_BY_AREA = ("area",)
_SIMULATED_VISITS = 3


@dataclass(frozen=True, kw_only=True)
class Abundance(SurveyModel, WithFormulas):
    """Counts of any species in patches, with survival, recruitment, immigration and quality.

    Parameters
    ----------
    annual : bool
        Whether no animal lives from one survey year to the next, as in most insects.
    growth_covariates, capacity_covariates, immigration_covariates, emigration_covariates
        Names, among which "area" means its logarithm, or a formula. They act on the logarithm of
        the rate, and those of year t on the change from t to t + 1. Capacity and immigration go by
        area unless told otherwise, where areas are known.
    survival_covariates, detection_covariates
        Likewise, on the logit. Those of detection may differ by visit.
    dispersal_kernel : {"exponential", "gaussian", "fat-tailed", "none"}
        exp(−r), exp(−r²) or 1 / (1 + r^τ), where r is distance over ``dispersal_distance``. With
        "none", which a survey without positions gets, all immigrants come from unknown sources.
    competition_range : float, optional
        Metres. Given this, a patch's emigrants are shared among the patches about so near to it.
    year_effects : tuple of str
        Which of "growth", "immigration", "survival" and "detection" vary at random among years.
        That of growth multiplies recruits and immigrants alike.
    districts : {"none", "network", "smooth"}
        Let good years for growth also differ by network, or smoothly over the map.
    district_count : int
        The rank of the smooth field.
    quality_levels : int, optional
        8, 16, 32 or 64: the grid on which the filter carries quality. Time grows in step.
    reach : float, optional
        Metres beyond which patches exchange no migrants. Up to 500 patches are all linked.
    typical_count, patch_spacing : float, optional
        Animals and metres, on which the default priors of numbers and of dispersal are centred.
    district_centres : tuple of (x, y)
        Of the smooth field, in metres.

    Notes
    -----
    A fit sets the last five from its data, unless they are given, and keeps them for other data.
    """

    annual: bool = False
    growth_covariates: Covariates = ()
    capacity_covariates: Covariates = _BY_AREA
    immigration_covariates: Covariates = _BY_AREA
    emigration_covariates: Covariates = ()
    survival_covariates: Covariates = ()
    detection_covariates: Covariates = ()
    dispersal_kernel: Literal["exponential", "gaussian", "fat-tailed", "none"] = "exponential"
    competition_range: Positive | None = None
    year_effects: Annotated[tuple[YearlyTarget, ...], DISTINCT] = ("growth",)
    districts: Literal["none", "network", "smooth"] = "none"
    district_count: Annotated[int, Ge(2), Le(100)] = 8
    quality_levels: Annotated[int, one_of((8, 16, 32, 64))] | None = None
    reach: Positive | None = None
    typical_count: Positive | None = None
    patch_spacing: Positive | None = None
    district_centres: tuple[tuple[float, float], ...] = ()

    name = "abundance"
    title = "Abundance of any species in patches"
    inputs = survey.NONSPATIAL_INPUTS
    default_shortcut = "full"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.annual and (self.survival_covariates or "survival" in self.year_effects):
            raise InputError(
                "No animal of an annual species survives a year, so survival can have no "
                "covariates or year effects. Leave those out, or set annual = false."
            )
        for option in ("emigration_covariates", "competition_range"):
            if self.dispersal_kernel == "none" and getattr(self, option):
                raise InputError(
                    f"Without dispersal between patches, {option} would act on nothing. Leave that "
                    "out, or give the patches' positions and a dispersal_kernel."
                )

    # --- Declarations

    @property
    def description(self) -> str:  # type: ignore[override]
        """For the report's methods paragraph; it depends on the options."""
        survivors = "none survives a year" if self.annual else "some survive in place each year"
        sources = (
            f"from all patches in reach, by a kernel of distance ({self.dispersal_kernel}), and "
        )
        sentences = [
            "Counts were analysed with a state-space model of the animals in each patch. Of these "
            f"{survivors}, and the number that breed levels off at the patch's capacity. "
            f"Immigrants come {'' if self.dispersal_kernel == 'none' else sources}from unknown "
            "sources. Recruits and immigrants are negative binomial, with extra variation by patch "
            "and year. A hidden quality of each patch, which is now and then drawn afresh, raises "
            "its growth, capacity and immigration. Each visit finds each animal independently."
        ]
        if self.competition_range:
            sentences.append(
                f"Patches within about {self.competition_range:g} m of a source compete for its "
                "emigrants."
            )
        for name, formula in self.formulas.items():
            causes = formula.causes + (
                ["a random year effect"] if name in self.year_effects else []
            )
            if name == "growth" and self.districts != "none":
                causes.append("good years by district")
            if causes:
                sentences.append(f"{str(name).capitalize()} varies with {listed(causes)}.")
        return " ".join(sentences)

    @property
    def covariate_rates(self) -> tuple[Rate, ...]:
        def rate(name: str, link: str) -> Rate:
            yearly = ("year",) if name in self.year_effects else ()
            return PatchRate(
                name, CELLS, link, timing=Timing.NEXT_YEAR, logged=_BY_AREA, varies_by=yearly
            )

        detection = dataclasses.replace(
            rate("detection", "logit"), dims=VISITS, timing=Timing.SAME_YEAR, used=visited
        )
        logged = (rate(name, "log") for name in (*declared.BY_QUALITY, "emigration"))
        return (*logged, rate("survival", "logit"), detection)

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """The columns that act on each rate."""
        return {str(name): formula.columns for name, formula in self.formulas.items()}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        count = self.typical_count or declared.USUAL_COUNT
        own = [declared.DETECTION, *declared.local(count, self.annual)]
        if not self.annual:
            own.insert(1, declared.SURVIVAL)
        if self.dispersal_kernel != "none":
            own += declared.dispersal(self.patch_spacing or declared.USUAL_SPACING)
        if self.dispersal_kernel == "fat-tailed":
            own.append(declared.TAIL)
        if self.competition_range:
            own.append(declared.COMPETITION)
        own += [*self.formula_parameters, *declared.QUALITY, *declared.VARIATION]
        own += map(declared.yearly, self.year_effects)
        if self.districts != "none":
            own.append(declared.DISTRICT_SD)
        return (*own, *declared.first_year(count))

    @property
    def methods(self) -> tuple[Method, ...]:
        return (FILTER,)

    # --- Data

    def read(self, sources: Mapping[str, Source]) -> xr.Dataset:
        return survey.read_sources(sources, spatial=False, fill_areas=True)

    def responses(self, data: xr.Dataset) -> tuple[str, ...]:
        return tuple(name for name in ("count", "occupied", "detections") if name in data)

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        uses = {"spring": Use(False, f"{self.name} cannot use spring counts")}
        if self.districts != "network":
            uses["network"] = Use(False, "migrants cross networks in this model")
        return uses | super().column_uses(data)

    def adapted_to(self, data: xr.Dataset) -> Self:
        if "count" not in data:
            raise InputError(
                f"{self.name} needs counts in at least some years, and these surveys give only "
                "presence. Fit incidence or occupancy."
            )
        if "visits" in data and "visit_count" not in data and (data["detections"] > 1).any():
            raise InputError(
                f"{self.name} needs each visit's own count, and these surveys keep only a year's "
                "totals. Read them with a row for each visit, or fit incidence or occupancy."
            )
        return super(Abundance, self._scaled_to(data)).adapted_to(data)

    def _scaled_to(self, data: xr.Dataset) -> Self:
        """With the options that follow the data, where they are not yet set."""
        count, options = self.typical_count or scales.typical_count(data), dict[str, object]()
        options |= {
            "typical_count": count,
            "quality_levels": self.quality_levels or scales.levels_for(count),
        }
        if "area" not in self.covariate_scales and not scales.areas_differ(data):
            by_default = ("capacity_covariates", "immigration_covariates")
            options |= {name: () for name in by_default if getattr(self, name) == _BY_AREA}
        if self.dispersal_kernel != "none" and scales.is_placed(data):
            options["patch_spacing"] = self.patch_spacing or scales.patch_spacing(data)
            options["reach"] = self.reach or scales.reach(data)
        elif self.dispersal_kernel != "none" and not (
            self.patch_spacing and data.sizes["patch"] == 1
        ):
            if self.dispersal_kernel != "exponential" or self.patch_spacing or self.reach:
                raise InputError(
                    "Dispersal needs several patches and their positions. Give each patch x and y, "
                    'or give --distances, or set dispersal_kernel = "none".'
                )
            options["dispersal_kernel"] = "none"
        if self.districts == "smooth":
            if "x" not in data or data.sizes["patch"] < 2:
                raise InputError(
                    'Smooth districts need several patches with x and y. Try districts = "network".'
                )
            centres = self.district_centres or scales.district_centres(data, self.district_count)
            options["district_centres"] = centres
        return dataclasses.replace(self, **options)  # type: ignore[arg-type]

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        if self.districts != "smooth":
            idle |= dict.fromkeys(
                ("district_count", "district_centres"), 'districts is not "smooth"'
            )
        if self.dispersal_kernel == "none":
            idle |= dict.fromkeys(
                ("reach", "patch_spacing"), "there is no dispersal between patches"
            )
        return idle

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        described = [each.option for each in self.covariate_rates]
        described += ["annual", "dispersal_kernel", "competition_range", "year_effects"]
        from_the_data = ["typical_count", "patch_spacing", "district_centres"]
        return super().worded_options(data) | dict.fromkeys([*described, *from_the_data], "")

    def caveats(self, data: xr.Dataset) -> list[str]:
        model = self.adapted_to(data)
        notes = caveats.of_survey(data, model.annual, bool(model.year_effects))
        notes += caveats.of_scales(data, model.typical_count, model.patch_spacing, model.reach)
        return (
            notes
            + model.formula_caveats(data)
            + future_caveats(data, model.covariate_timings(data))
        )

    def natural_scales(self, data: xr.Dataset) -> list[NaturalScale]:
        """See `statespace.models.abilities.ShowsEffects`."""
        shown = {
            "growth": ("Recruits for each animal, when uncrowded", multiple("growth")),
            "capacity": ("Most animals that can breed", multiple("capacity")),
            "immigration": ("Relative number of immigrants", multiple()),
            "emigration": ("Relative number of emigrants for each breeder", multiple()),
            "survival": ("Yearly chance of surviving in place", chance("survival")),
            "detection": ("Chance that a visit finds an animal", chance("detection")),
        }
        return [
            NaturalScale(name, self.formulas[name], *scale, "in a typical year and patch")
            for name, scale in shown.items()
            if not (self.annual and name == "survival")
        ]

    def describe(self, data: xr.Dataset) -> dict[str, str]:
        used = [name for name, use in self.column_uses(data).items() if use.used]
        facts = describe_survey(data, used, counted="animals")
        return {name: fact for name, fact in facts.items() if name != "Spring counts"}

    def statistics(self, data: xr.Dataset) -> list[Statistic]:
        return super().statistics(data) + count_statistics(data)

    # --- Fitting

    def _process(self, data: xr.Dataset) -> Process:
        from statespace.models.metapopulation.abundance.process import Process

        model = self.adapted_to(data)
        if model.dispersal_kernel == "none":
            return Process(model._design, model.quality_levels or 8, "exponential", 0.0)
        return Process(
            model._design, model.quality_levels or 8, model.dispersal_kernel, model.reach
        )

    def _design(self, data: xr.Dataset, future: bool) -> Design:
        from statespace.models.metapopulation.abundance.competition import Neighbourhood
        from statespace.models.metapopulation.abundance.design import Design, Districts
        from statespace.models.metapopulation.count_filter.quality_grid import quality_grid

        districts = None
        if self.districts == "network":
            districts = Districts.of_networks(data)
        elif self.districts == "smooth":
            districts = Districts.around(data, np.array(self.district_centres))
        predictors = self.predictors(data, future)
        quality, _ = quality_grid(self.quality_levels or 8)
        years, patches = data["year"].to_numpy(), data.sizes["patch"]
        rivals = Neighbourhood.of(data, self.competition_range) if self.competition_range else None
        return Design(years, patches, predictors, self.year_effects, districts, quality, rivals)

    def initial_values(self, data: xr.Dataset) -> dict[str, float]:
        first = data["occupied"].isel(year=0)
        return {"initial_occupancy": float((first.sum() + 1) / (first.count() + 2))}

    def build(self, data: xr.Dataset) -> pm.Model:
        from statespace.models.metapopulation.abundance.graph import build_graph

        process, declare = self._process(data), self.adapted_to(data).declare
        return build_graph(
            data, process.design_of(data, False), process.survey_filter(data), declare
        )

    def target(self, data: xr.Dataset, method: Method) -> Target:
        """See `statespace.models.abilities.HasOwnTarget`."""
        from statespace.inference.graph import FlatGraph
        from statespace.models.metapopulation.abundance.coordinates import in_own_coordinates

        graph = FlatGraph(self.build(data), self.initial_values(data), method.backend)
        model = self.adapted_to(data)
        return in_own_coordinates(
            graph, model.resolved_priors(), data, model.dispersal_kernel, model.reach
        )

    # --- Prediction and simulation

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Of a year's repeat counts, the largest is predicted."""
        return self._process(data).predict(data, draws, rng)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner | None:
        """See `statespace.models.learning.LearnsEffects`."""
        return self._process(data).learner(data, seen)

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw each patch's numbers and quality in every year, given all of its surveys."""
        return self._process(data).hidden_states(data, draws, rng)

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        return self._process(data).replicate(data, draws, rng, redraw)

    def replicate_joined(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """See `statespace.models.abilities.JoinsNetworks`. Migrants cross networks in any case."""
        closed = draws.assign(background_immigration=0 * draws["background_immigration"])
        return self.replicate(data, closed, rng)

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
        rows = [future(None) for future in self._futures(data, ahead, draws, rng)]
        return by_draw(rows, ahead).isel(year=slice(1, None))

    def simulate(
        self,
        values: Mapping[str, float],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Every patch is visited each year, as often as is usual in `data`, or else three times."""
        check_steps(steps, 1 if data is None else data.sizes["patch"])
        blank = blank_survey(steps, data)
        blank = with_coming_years(blank, data, self.covariate_timings(blank), rng)
        return self._simulate(values, blank, data, rng)

    def _simulate(
        self,
        values: Mapping[str, float],
        blank: xr.Dataset,
        data: xr.Dataset | None,
        rng: np.random.Generator,
        plan: Plan | None = None,
    ) -> xr.Dataset:
        blank = with_repeat_visits(blank.drop_vars("spring"), data, rng)
        visits = int(blank["visits"].max()) if "visits" in blank else 1
        visits = _SIMULATED_VISITS if data is None else visits
        model = self.adapted_to(data if data is not None and "count" in data else blank)
        if plan is not None:
            model._check_plan(plan)
        return model._process(blank).simulate(model.values(values), blank, visits, rng, plan)

    # --- Management

    def futures(
        self, data: xr.Dataset, landscape: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Callable[[Plan], Mapping[str, np.ndarray]]]:
        """See `statespace.models.abilities.FollowsPlans`."""
        for future in self._futures(data, landscape, draws, rng):
            yield partial(self._follow, future)

    def _follow(self, future: Future, plan: Plan) -> dict[str, np.ndarray]:
        return future(self._check_plan(plan))

    def _futures(
        self, data: xr.Dataset, ahead: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Future]:
        timings = self.covariate_timings(data)
        on_detection = (name_in(data, name) for name in self.formulas["detection"].columns)
        visits = PastVisits(data, [n for n in on_detection if n in data and n not in timings])
        years, shape = (
            ComingYears(data, ahead, timings),
            (ahead.sizes["patch"], ahead.sizes["year"]),
        )
        return self._process(data).futures(
            data, ahead, lambda: years.one(rng) | visits.draw(shape, rng), draws, rng
        )

    def _check_plan(self, plan: Plan) -> Plan:
        if self.annual and plan.survival_shift:
            raise InputError(
                "No animal of an annual species survives a year, so this fit has no survival to "
                "shift. Lower quality with [[improve]], shift a covariate, or add a "
                "[[catastrophe]]."
            )
        if plan.survival_sd_factor != 1 and "survival" not in self.year_effects:
            raise InputError(
                "Survival does not vary among years in this fit, so sd_factor would change "
                'nothing. Leave it out, or fit with "survival" among the year_effects.'
            )
        return plan

    def plan_caveats(self, landscape: xr.Dataset, plans: list[Plan]) -> list[str]:
        by_area = any("area" in formula.columns for formula in self.formulas.values())
        return caveats.of_plans(landscape, plans, by_area, bool(self.competition_range))

    def simulate_plan(
        self,
        values: Mapping[str, float],
        landscape: xr.Dataset,
        plan: Plan,
        rng: np.random.Generator,
    ) -> xr.Dataset:
        """See `statespace.models.abilities.SimulatesPlans`."""
        blank = blank_survey(landscape.sizes["year"], landscape)
        return self._simulate(values, blank, landscape, rng, plan)

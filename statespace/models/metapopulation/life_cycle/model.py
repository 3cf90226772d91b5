"""What the IBM and the SPOM share: one life cycle, with its options and random effects.

This module describes the model. What needs Numba or PyMC is in `process`, `plans` and `gibbs`,
which are imported when first used, so that listing models and inspecting data stay quick.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.io import limits
from statespace.models.contract import Method, Parameter
from statespace.models.covariates import Filling, gap_caveats
from statespace.models.formulas import Covariates, Rate, WithFormulas
from statespace.models.future_covariates import future_caveats, with_coming_years, years_ahead
from statespace.models.learning import Learner
from statespace.models.metapopulation.example import blank_survey, with_repeat_visits
from statespace.models.metapopulation.life_cycle import parameters as declared
from statespace.models.metapopulation.life_cycle.coordinates import in_own_coordinates
from statespace.models.metapopulation.life_cycle.natural_scales import life_cycle_scales
from statespace.models.metapopulation.survey.layout import has_distance_table
from statespace.models.metapopulation.survey.parts import ModelOfParts
from statespace.models.natural_scales import NaturalScale
from statespace.models.plan import Plan
from statespace.models.tensors import Quantity

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.external import ValueAndGradient
    from statespace.inference.gibbs import GibbsKernel
    from statespace.inference.kernel import Target
    from statespace.inference.pymc_step import KernelStep
    from statespace.models.metapopulation.life_cycle.drivers import Drivers, Setting
    from statespace.models.metapopulation.life_cycle.process import Process
    from statespace.models.metapopulation.life_cycle.simulation import SimulationInputs

EXACT = Method(
    "exact",
    "Gibbs sampling of the true states, in turn with Hamiltonian Monte Carlo on the parameters",
    warmup=400,
    backend="tape",
    revision=2,
)

_BETWEEN_NETWORKS = (
    "Movement between networks is approximate: patches of a third network do not intercept a "
    "migrant on its way. On Åland that overstates the flow by 5%, or by 1% to 16% for short to "
    "long dispersal."
)
# Detection has no fitted effect to absorb a gap in a covariate.
_FILLINGS: dict[str | None, Filling] = dict.fromkeys(
    ("quality", "survival", "laying"), Filling.INTEGRATED
)
_NEEDS_POSITIVE = (
    "females_per_group",
    "diffusion_matrix",
    "diffusion_patch",
    "mortality",
    "nest_survival",
)


@dataclass(frozen=True, kw_only=True)
class LifeCycleModel(ModelOfParts, WithFormulas):
    """A model built on the Glanville fritillary's life cycle.

    Parameters
    ----------
    quality_covariates : str or tuple of str
        A formula, or names, of patch covariates that shift patch quality. ``log(area)`` is one.
    survival_covariates, laying_covariates : str or tuple of str
        Likewise of year covariates that shift logit winter survival and log laying time. The row
        of year t acts on the winter and the summer that follow the autumn of t.
    detection_covariates : str or tuple of str
        Likewise of covariates, by patch, year or visit, that shift logit detection.
    regional_variation : bool
        Let laying time vary by network within each year.
    merged_patches : {"parts", "circle"}
        Whether a merged patch has the capacity of its parts, or that of one circle.
    """

    quality_covariates: Covariates = ()
    survival_covariates: Covariates = ()
    laying_covariates: Covariates = ()
    detection_covariates: Covariates = ()
    regional_variation: bool = False

    #: Whether carrying capacity crowds a patch's nests, or else sets their number.
    _crowding: ClassVar[bool] = False

    references = (
        "Harrison, P. J., Hanski, I. & Ovaskainen, O. (2011). Bayesian state-space modeling of "
        "metapopulation dynamics in the Glanville fritillary butterfly. Ecological Monographs 81.",
    )
    needs_coordinates = (
        "its females diffuse over a plane, where each patch intercepts those bound for others"
    )

    _counted = "nests"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.values()  # refuses a prior that fixes a rate at 0

    # --- What each of the two models supplies

    @property
    def _drifting(self) -> bool:
        """Whether patch quality is a hidden state that drifts."""
        return False

    @property
    @abstractmethod
    def _process(self) -> Process:
        """The model's filter, exact updates and simulator."""

    @abstractmethod
    def _graph(self, data: xr.Dataset, likelihood: ValueAndGradient) -> pm.Model:
        """The PyMC graph, around a likelihood of the drivers."""

    # --- Declarations and data

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        regional = [declared.REGIONAL] if self.regional_variation else []
        return (*declared.LIFE_CYCLE, *regional, *self.formula_parameters)

    @property
    def covariate_rates(self) -> tuple[Rate, ...]:
        return declared.RATES

    @property
    def covariates(self) -> dict[str, tuple[str, ...]]:
        """The names of the covariates on each target."""
        return {str(target): formula.columns for target, formula in self.formulas.items()}

    def values(self, overrides: Mapping[str, float] | None = None) -> dict[str, float]:
        values = super().values(overrides)
        for name in _NEEDS_POSITIVE:
            if values[name] == 0:
                raise InputError(
                    f"{name} cannot be 0: the life cycle would stop. Give it a value above 0."
                )
        return values

    def adapted_to(self, data: xr.Dataset) -> Self:
        self.refuse_distances(has_distance_table(data))
        if "x" not in data or "radius" not in data:
            raise InputError(f"{self.name} needs each patch's x, y and area. Add a patch table.")
        return super().adapted_to(data)

    def natural_scales(self, data: xr.Dataset) -> list[NaturalScale]:
        """See `statespace.models.abilities.ShowsEffects`."""
        return life_cycle_scales(self.formulas, counts="count" in self.responses(data))

    def setting(self, data: xr.Dataset, future: bool = False) -> Setting:
        """The geometry and covariates of a survey, or of the years ahead of one if `future`."""
        from statespace.models.metapopulation.life_cycle.drivers import Setting

        predictors = LifeCycleModel.adapted_to(self, data).predictors(data, future)
        parts = self.modelled_parts(data)
        return Setting(
            data, predictors, self.regional_variation, parts, self._crowding, future, self._drifting
        )

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        said = super().worded_options(data)
        if self.regional_variation:
            said["regional_variation"] = "Laying time also varies by network within each year."
        return said

    def caveats(self, data: xr.Dataset) -> list[str]:
        notes = [
            "Surveys give nest survival and laying time only as a ratio, so each of the two "
            "rests on its prior.",
            "Whichever method fitted the model, its one-year-ahead predictions and their scores "
            "come from the approximate filter.",
        ]
        if self.joint_prior is None:
            notes.append(
                "No mark–recapture fit informs movement. Surveys say little about diffusion, "
                "mortality and edge preference one by one, so these lean on their priors."
            )
        if not (data["occupied"] > 0).any():
            notes.append(
                "The species was never seen here. The data show only that it is rare or absent; "
                "they cannot tell poor habitat from habitat that was never reached."
            )
        if "visits" in data and ((data["visits"] > 1) & (data["coverage"] < 1)).any():
            notes.append(
                "Some patches were searched only in part, on several visits. Each visit is taken "
                "to search a part of its own. If all searched the same part, detection is "
                "overstated."
            )
        notes += self.formula_caveats(data, _FILLINGS) + self.merging_caveats(data)
        return notes + future_caveats(data, self.covariate_timings(data))

    # --- Fitting

    def initial_values(self, data: xr.Dataset) -> dict[str, float]:
        first = data["occupied"].isel(year=0)
        return {"initial_occupancy": float((first.sum() + 1) / (first.count() + 2))}

    def explain_failure(self, data: xr.Dataset, values: Mapping[str, np.ndarray]) -> str | None:
        return self._process.explain_failure(data, values)

    def build(self, data: xr.Dataset) -> pm.Model:
        survey_filter = self._process.survey_filter(self.setting(data), data)
        return self._graph(data, survey_filter.log_likelihood)

    def kernel(self, data: xr.Dataset, method: Method) -> GibbsKernel | None:
        return self._gibbs(data, method) if method.name == "exact" else None

    def target(self, data: xr.Dataset, method: Method) -> Target:
        """See `statespace.models.abilities.HasOwnTarget`."""
        return self._target(data, method, self.build(data))

    def _target(self, data: xr.Dataset, method: Method, graph: pm.Model) -> Target:
        from statespace.inference.graph import FlatGraph

        flat = FlatGraph(graph, self.initial_values(data), method.backend)
        return in_own_coordinates(flat, self.resolved_priors(), data, method)

    def compile_ahead(self) -> None:
        """See `statespace.models.abilities.CompilesAhead`."""
        plain, rng = type(self)(), np.random.default_rng(0)
        plain._process.rehearse(plain.simulate({}, 3, rng), plain.values(), rng)

    def exact_step(self, data: xr.Dataset, tune: int = 1000) -> KernelStep:
        """The exact sampler as a PyMC step method, for the open graph of `build`.

        Parameters
        ----------
        data : xarray.Dataset
            The survey that was given to `build`.
        tune : int
            The same number as is given to ``pm.sample``.

        Examples
        --------
        >>> with model.build(data):  # doctest: +SKIP
        ...     trace = pm.sample(tune=500, step=model.exact_step(data, tune=500))
        """
        from statespace.models.metapopulation.life_cycle.gibbs import pymc_step

        # In the graph's coordinates, which PyMC's points have.
        method = replace(self.method(EXACT.name), revision=1)
        return pymc_step(partial(self.build, data), partial(self._gibbs, data, method), tune)

    def _gibbs(self, data: xr.Dataset, method: Method) -> GibbsKernel:
        from statespace.models.metapopulation.life_cycle.gibbs import gibbs_kernel

        return gibbs_kernel(
            self._process,
            data,
            lambda each: self._target(data, method, self._graph(data, each)),
            method.revision,
        )

    # --- Prediction and simulation

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        return self._process.predict(data, draws, rng)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner:
        """See `statespace.models.learning.LearnsEffects`."""
        return self._process.learner(data, seen)

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the true states, given all the surveys."""
        return self._process.hidden_states(data, draws, rng)

    def last_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the true states (draw, patch) of the last year, given all the surveys."""
        return self._process.last_states(data, draws, rng)

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        return self._process.replicate(data, draws, rng, redraw)

    def replicate_joined(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """See `statespace.models.abilities.JoinsNetworks`."""
        from statespace.models.metapopulation.life_cycle.plans import replicate_joined

        return replicate_joined(self._process, data, draws, rng)

    def forecast(
        self,
        data: xr.Dataset,
        draws: xr.Dataset,
        steps: int,
        rng: np.random.Generator,
        ahead: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """See `statespace.models.abilities.HasCovariates`."""
        ahead = years_ahead(data, steps) if ahead is None else ahead
        return LifeCycleModel.adapted_to(self, data)._process.forecast(data, draws, ahead, rng)

    def project(
        self, first: np.ndarray, world: SimulationInputs, drivers: Drivers, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Simulate one future (patch, year), in the form of `forecast`, the first year included."""
        return self._process.project(first, world, drivers, rng)

    def simulate(
        self,
        values: Mapping[str, Quantity],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        patches = 1 if data is None else data.sizes["patch"]
        limits.require_at_most(
            10 * patches * steps, limits.ARRAY_VALUES, "values to simulate", "Ask for fewer steps."
        )
        design = blank_survey(steps, data)
        model = self if data is None else LifeCycleModel.adapted_to(self, data)
        design = with_coming_years(design, data, self.covariate_timings(design), rng)
        design = with_repeat_visits(design, data, rng)
        return model._process.simulate(model._with_defaults(values), design, rng)

    def _with_defaults(self, values: Mapping[str, Quantity]) -> dict[str, Quantity]:
        """A checked value for every parameter, beside any effects among `values`."""
        groups = [group.name for each in self.formulas.values() for group in each.groups]
        names = {*declared.EFFECT_DIMS, *groups}
        if self._drifting:
            names.remove("patch_quality")
        effects = {name: value for name, value in values.items() if name in names}
        return self.values({k: v for k, v in values.items() if k not in effects}) | effects

    # --- Management

    def futures(
        self, data: xr.Dataset, landscape: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Callable[[Plan], Mapping[str, np.ndarray]]]:
        """See `statespace.models.abilities.FollowsPlans`."""
        from statespace.models.metapopulation.life_cycle.plans import futures

        return futures(LifeCycleModel.adapted_to(self, data)._process, data, landscape, draws, rng)

    def plan_caveats(self, landscape: xr.Dataset, plans: list[Plan]) -> list[str]:
        notes = self.merging_caveats(landscape)
        if len(np.unique(landscape["network"])) > 1:
            notes.append(_BETWEEN_NETWORKS)
        counts = "count" in self.responses(landscape)
        if not counts and any(plan.releases.size for plan in plans):
            notes.append(
                "This model knows only whether a patch is occupied, so a release of any size "
                "counts as an established population. That flatters small releases."
            )
        for target, formula in self.formulas.items():
            for column in formula.found(landscape).values():
                if column.dims == ("patch",):
                    notes += gap_caveats(column, _FILLINGS.get(target, Filling.MEAN))
        return notes

    def simulate_plan(
        self,
        values: Mapping[str, Quantity],
        landscape: xr.Dataset,
        plan: Plan,
        rng: np.random.Generator,
    ) -> xr.Dataset:
        """See `statespace.models.abilities.SimulatesPlans`."""
        from statespace.models.metapopulation.life_cycle.plans import simulate_plan

        years = landscape.sizes["year"]
        unplanned = self.simulate(values, years, rng, landscape)  # for its layout and its controls
        model = LifeCycleModel.adapted_to(self, landscape)
        design = with_repeat_visits(blank_survey(years, unplanned), unplanned, rng)
        complete = model._with_defaults(values)
        return unplanned.assign(simulate_plan(model._process, complete, design, plan, rng))

"""State-space models whose process is a growth function with noise."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
import xarray as xr
from annotated_types import Interval
from numpy.typing import ArrayLike

from statespace.errors import InputError
from statespace.models.contract import Method, Parameter, Use
from statespace.models.density import delayed, drivers, positions, process, wording
from statespace.models.density import synchrony as shared_years
from statespace.models.density.base import PMMH, StateSpaceModel
from statespace.models.density.conditions import Conditions
from statespace.models.density.observation import draw_poisson
from statespace.models.density.pooling import LINKS
from statespace.models.density.series_rows import LOCATION
from statespace.models.density.spec import Year
from statespace.models.formulas import Covariates, Rate, WithFormulas
from statespace.models.growth import analysis
from statespace.models.growth import functions as forms
from statespace.models.growth.definition import Growth, Numbers
from statespace.models.growth.forcing import split_forcing
from statespace.models.natural_scales import NaturalScale, multiple
from statespace.models.option_types import Parsed
from statespace.models.priors import BOUNDS, parse_prior

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Kernel
    from statespace.models.density.particles.generic import Filters

_NUTS = Method("nuts", "the No-U-Turn sampler", target_accept=0.9, backend="python", light=True)
_PROCESS_SD = Parameter(
    "process_sd", "σ", "log", "environmental noise in yearly growth", "Gamma(2, 4)", 0.3, "positive"
)
_MOST_LAGS = 6


def _longest_lag(lags: object) -> object:
    """Lags may also be listed, as [1, 2] or [2]."""
    is_list = isinstance(lags, list | tuple) and lags and all(type(lag) is int for lag in lags)
    if is_list and {1, *lags} == set(range(1, len({1, *lags}) + 1)):  # type: ignore[misc]
        return max(lags)  # type: ignore[call-overload]
    return lags


@dataclass(frozen=True, kw_only=True)
class DensityModel(StateSpaceModel):
    """A population that follows a growth function f, with noise, and is counted with error.

    Next year's expectation is f(N) exp(β·covariates + σ ε), with ε standard normal. A subclass
    sets `name` and `growth`.

    Parameters
    ----------
    noise : {"environmental", "demographic", "both"}
        Environmental noise is σ ε. With demographic noise the population is a Poisson variate of
        its expectation, so it is whole and can die out; it is then fitted by PMMH.
    lags : int
        How many years' populations bear on growth. 2 adds last year's, as delayed density
        dependence: see `statespace.models.density.process`.
    trend : bool
        Let the log of ``capacity`` change steadily. A growth function with no such parameter has
        its whole scale changed, and so every equilibrium.
    trend_origin : int, optional
        The year to which the capacity then refers. By default, the middle of the fitted counts.
    synchrony : {"shared", "spatial"}, optional
        Correlate the sites' environmental noise: all alike, or less with distance.
    driven : str, optional
        A parameter of the growth function that changes from year to year.
    driver_covariates : tuple of str, or str
        The columns, or a formula, that move it: see `statespace.models.density.drivers`.
    observation, pooling, varying, covariates, breaks, detection_limit, effort, known_se, removals
        As for `StateSpaceModel`. By default the growth function's parameters vary among sites.
    """

    noise: Literal["environmental", "demographic", "both"] = "environmental"
    lags: Annotated[int, Parsed(_longest_lag), Interval(ge=1, le=_MOST_LAGS)] = 1
    trend: bool = False
    trend_origin: int | None = None
    synchrony: Literal["shared", "spatial"] | None = None
    driven: str | None = None
    driver_covariates: Covariates = ()

    growth: ClassVar[Growth]
    #: For positive parameters that have no meaning down to 0, the value that they must exceed.
    least_values: ClassVar[Mapping[str, float]] = {}

    def __init_subclass__(cls) -> None:
        if replaced := vars(cls).keys() & {"advance", "start", "observe", "log_density"}:
            raise InputError(
                f"A DensityModel is fitted by compiled code, which would ignore {min(replaced)}. "
                f"Make {cls.__name__} a subclass of StateSpaceModel."
            )
        super().__init_subclass__()
        if "growth" in vars(cls) and "description" not in vars(cls):
            formula = f" ({cls.growth.formula})" if cls.growth.formula else ""
            cls.description = (
                f"The true population followed the {cls.growth.name} growth function{formula}, "
                "with process noise, and was counted with a separate observation error. The log "
                "population in the first year, and after any break, had a normal prior centred on "
                "the log of that year's count, with a standard deviation of 2."
            )

    def _check_combination(self) -> None:
        if len(set(names := (*self.columns, *self.covariate_terms))) < len(names):
            raise InputError(f"Parameters and covariates need different names: {', '.join(names)}.")
        if self.in_force.synchrony and self.noise == "demographic":
            raise InputError('synchrony is of environmental noise. Use noise = "both".')
        self._check_drivers()
        super()._check_combination()

    def _check_drivers(self) -> None:
        name, parameter = self.in_force.driven, self.driven_parameter
        if name is not None and parameter is None:
            raise self.option_error("driven", f"one of {', '.join(self.growth.values())}")
        if bool(name) != bool(self.in_force.driver_covariates) or not (
            name is None or self.driver_terms
        ):
            raise InputError(
                "driven names a parameter, and driver_covariates the columns that move it. Give "
                f"both or neither. The parameters are {', '.join(self.growth.values())}."
            )
        if parameter is not None:
            prior = self.priors.get(parameter.name, parameter.prior)
            fixed = parse_prior(prior, parameter.name, parameter.support).fixed
            if fixed in BOUNDS[parameter.support]:
                raise InputError(
                    f"{name} is fixed at {fixed:g}, the end of its range, from which nothing can "
                    "move it. Give it a prior or another value, or change the option driven."
                )

    @property
    def driven_parameter(self) -> Parameter | None:
        """The parameter that drivers move, if any."""
        return next((p for p in self.growth.parameters if p.name == self.in_force.driven), None)

    @property
    def covariate_rates(self) -> tuple[Rate, ...]:
        growth, *others = super().covariate_rates
        if (parameter := self.driven_parameter) is None:
            return (growth, *others)
        given = self.in_force.driver_covariates
        own: dict[str, Any] = {
            "name": parameter.name,
            "title": parameter.name.replace("_", " "),
            "link": parameter.unit if parameter.support == "real" else LINKS[parameter.support][0],
            "also": () if isinstance(given, str) else given,
        }
        return (growth, *others, drivers.DrivenRate(**vars(growth) | own))

    @cached_property
    def driver_terms(self) -> dict[str, str]:
        """The last of the `covariate_terms`, which act on the driven parameter."""
        return dict(list(self.covariate_terms.items())[len(self.formulas[None].slopes) :])

    @property
    def whole(self) -> bool:
        """Whether populations are whole numbers."""
        return self.noise != "environmental"

    @cached_property
    def drifts(self) -> bool:
        """Whether there is a trend, and a scale of the population for it to move."""
        return self.in_force.trend and not process.is_proportional(self.growth)

    @property
    def state_size(self) -> int:
        return self.in_force.lags

    @property
    def site_parameters(self) -> tuple[Parameter, ...]:
        noise = () if self.noise == "demographic" else (_PROCESS_SD,)
        usual = (*self.growth.parameters, *noise, *self._observation_parameters)
        return (*usual, *self.formula_parameters, *self._optional_parameters)

    def _term_names(self) -> list[str]:
        return WithFormulas._term_names(self)

    @property
    def _optional_parameters(self) -> tuple[Parameter, ...]:
        trend = (process.TREND,) if self.drifts else ()
        return (*process.lag_parameters(self.in_force.lags), *trend, *self._survey_parameters)

    @property
    def _common_parameters(self) -> tuple[Parameter, ...]:
        if self.in_force.synchrony == "spatial":
            return shared_years.SYNCHRONY, shared_years.DISTANCE
        return (shared_years.SYNCHRONY,) if self.in_force.synchrony else ()

    @cached_property
    def columns(self) -> tuple[str, ...]:
        effects = self.covariate_terms.values()
        optional = (p.name for p in (*self._optional_parameters, *self._common_parameters))
        return (*self.growth.values(), "process_sd", "observation_sd", *effects, *optional)

    @property
    def _growth_parameters(self) -> tuple[Parameter, ...]:
        return (*self.growth.parameters, process.TREND) if self.drifts else self.growth.parameters

    def _usually_varying(self) -> tuple[str, ...]:
        if self.whole:
            return (self._size_parameter()[0],)
        return tuple(
            p.name
            for p in self._growth_parameters
            if parse_prior(self.priors.get(p.name, p.prior), p.name, p.support).fixed is None
        )

    def natural_scales(self, data: xr.Dataset) -> list[NaturalScale]:
        """See `statespace.models.abilities.ShowsEffects`."""
        formula = self.formulas[None]
        held = "as a multiple of that of the same population at the reference values"
        scales = [NaturalScale("growth", formula, "Relative yearly growth", multiple(), held)]
        if driven := self.driven_parameter:
            apart = self.pooling == "separate"
            scales.append(drivers.natural_scale(driven, self.formulas[driven.name], apart))
        return scales

    @property
    def methods(self) -> tuple[Method, ...]:
        return (PMMH,) if self.whole else (_NUTS, PMMH)

    # --- The process

    def expectation(
        self, state: np.ndarray, p: SimpleNamespace, year: Year
    ) -> tuple[np.ndarray, Numbers, Numbers]:
        """From a state (lag, ...): what it grows to, the log shift of that, and the noise's sd."""
        values, left = vars(p), process.survivors(state[0], year.removed)
        terms = {term: values[slope] * values[term] for term, slope in self.covariate_terms.items()}
        if driven := self.driven_parameter:
            shift = sum(terms.pop(term) for term in self.driver_terms)
            now = drivers.moved(values[driven.name], shift, driven.support)
            p = SimpleNamespace(**values | {driven.name: now})
        grown = process.grown(
            self.growth, left, p, self.capacity_drift(values, year.time) if self.drifts else None
        )
        effects = sum(terms.values())
        late, widening = process.delayed(state, left, p)
        if not self.whole:  # only removals can end such a population
            grown = np.where(left > 0, np.maximum(grown, 1e-300), grown)
        return grown, effects + late, p.process_sd * widening

    def capacity_drift(self, values: Mapping[str, Numbers], time: Numbers) -> Numbers:
        return np.exp(values[process.TREND.name] * time) if self.drifts else 1.0

    def advance_into(
        self, state: np.ndarray, p: SimpleNamespace, year: Year, rng: np.random.Generator
    ) -> np.ndarray:
        remembered = state if self.in_force.lags > 1 else state[None]
        grown, shift, sd = self.expectation(remembered, p, year)
        shock = rng.standard_normal(remembered[0].shape) if year.shock is None else year.shock
        n = grown * np.exp(shift + sd * shock)
        n = draw_poisson(n, rng) if self.whole else n
        return np.stack([n, *state[:-1]]) if self.in_force.lags > 1 else n

    def advance(
        self, state: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        return self.advance_into(state, p, Year(), rng)

    def start(
        self, abundance: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        n = np.round(abundance) if self.whole else abundance
        return (
            np.stack([n, *[n * np.nan] * (self.in_force.lags - 1)]) if self.in_force.lags > 1 else n
        )

    # --- Data

    @property
    def _needs_positions(self) -> bool:
        return self.in_force.synchrony == "spatial"

    def conditions(self, data: xr.Dataset) -> Conditions:
        conditions, sites = super().conditions(data), data.sizes["site"]
        if self.drifts:
            time = data["year"].values - self._origin(data)
            conditions = conditions._replace(time=time.astype(float))
        if not self.in_force.synchrony:
            return conditions
        if sites > shared_years.MOST_SITES:
            raise InputError(
                f"synchrony takes at most {shared_years.MOST_SITES} sites, not {sites:,}. Fit "
                "fewer, or add them up with sum_by_square."
            )
        placed = self._needs_positions and sites > 1
        distances = positions.site_distances(data) if placed else np.zeros((sites, sites))
        return conditions._replace(distances=distances)

    def _origin(self, data: xr.Dataset) -> int:
        if self.trend_origin is not None:
            return self.trend_origin
        counted = data["year"].values[data["count"].notnull().any("site").values]
        return int(counted[0] + counted[-1]) // 2

    def adapted_to(self, data: xr.Dataset) -> Self:
        model = super().adapted_to(data)
        if self.drifts:
            model = dataclasses.replace(model, trend_origin=self._origin(data))
        if self.in_force.synchrony and data.sizes["site"] == 1:
            idle = {p.name for p in self._common_parameters}
            priors = {name: prior for name, prior in model.priors.items() if name not in idle}
            model = dataclasses.replace(model, synchrony=None, priors=priors)
        return model

    def column_uses(self, data: xr.Dataset) -> dict[str, Use]:
        uses = super().column_uses(data)
        if self._needs_positions and data.sizes["site"] > 1:
            uses |= dict.fromkeys(LOCATION, Use(False, "other columns give the positions"))
            uses |= dict.fromkeys(positions.position_columns(data), Use(True, "in synchrony"))
        return uses

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        if self.in_force.trend and not self.drifts:
            idle["trend"] = "this growth has no capacity to drift, and its own rate is the trend"
        if not self.drifts:
            idle["trend_origin"] = "there is no trend"
        if data.sizes["site"] == 1:
            names = ["synchrony", *(f"priors.{p.name}" for p in self._common_parameters)]
            idle |= dict.fromkeys(names, "there is only one site")
        return idle

    def future_assumptions(self, data: xr.Dataset, ahead: xr.Dataset) -> list[str]:
        said = super().future_assumptions(data, ahead)
        if self.drifts:
            said.append("The capacity's trend is taken to go on at the same rate.")
        return said

    # --- Fitting

    def filters(self, data: xr.Dataset) -> Filters:
        from statespace.models.density.particles.compiled import CompiledFilters
        from statespace.models.density.particles.synchronous import SynchronousFilters

        kind = SynchronousFilters if self.in_force.synchrony else CompiledFilters
        return kind(self, self.stretches(data))

    def kernel(self, data: xr.Dataset, method: Method) -> Kernel | None:
        """NUTS on the compiled posterior; on the graph, for priors that it lacks; or PMMH."""
        from statespace.models.density.nuts.kernel import nuts_kernel

        if method.name == PMMH.name:
            return super().kernel(data, method)
        return None if self.joint_prior else nuts_kernel(self, data, method.target_accept)

    def build(self, data: xr.Dataset) -> pm.Model:
        from statespace.models.density.graph import with_populations

        return super().build(data) if self.whole else with_populations(self, data)

    def estimated_growth_columns(self) -> np.ndarray:
        """The positions of the parameters of growth that are not the same fixed number."""
        priors, columns = self.resolved_priors(), self.columns
        estimated = [
            columns.index(p.name)
            for p in self._growth_parameters
            if priors[p.name].fixed is None or p in (*self.scattered, self.driven_parameter)
        ]
        return np.array(estimated, dtype=np.int64)

    # --- Analysis

    def growth_values(self, draws: xr.Dataset, site: str | None = None) -> dict[str, xr.DataArray]:
        """The growth function's arguments for each draw.

        They are those of `site`. Without one they are the typical site's under partial pooling,
        and every site's, along ``site``, if sites were fitted separately.
        """
        return self.values_at(draws, site, self.growth.values())

    def attractor(self, draws: xr.Dataset, site: str | None = None) -> xr.Dataset:
        """Where the population ends up under each draw, with any lags and without removals.

        A trend is held at its origin. See `growth_values` for `site`.
        """
        names = [parameter.name for parameter in self.dynamic_parameters]
        return self.attractor_at(self.values_at(draws, site, names))

    @property
    def dynamic_parameters(self) -> tuple[Parameter, ...]:
        """Those that decide what the population does without noise: of growth, and of lags."""
        return (*self.growth.parameters, *process.lag_parameters(self.in_force.lags))

    def attractor_at(self, values: Mapping[str, ArrayLike]) -> xr.Dataset:
        """The `analysis.attractor`, given the `dynamic_parameters`."""
        own = {name: values[name] for name in self.growth.values()}
        if self.in_force.lags == 1:
            return analysis.attractor(self.growth, own)
        return delayed.attractor(self.growth, own, [values[name] for name in self._lag_names])

    @np.errstate(all="ignore")
    def trajectory_at(self, values: Mapping[str, float], start: float, steps: int) -> np.ndarray:
        """The population over `steps` years without noise, given the `dynamic_parameters`."""
        p, path = SimpleNamespace(**values), [start] * self.in_force.lags
        for _ in range(steps):
            state = np.array(path[: -self.in_force.lags - 1 : -1])[:, None]
            late = process.delayed(state, state[0], p)[0]
            path.append((process.grown(self.growth, state[0], p, None) * np.exp(late)).item())
        return np.array(path[self.in_force.lags - 1 :])

    @property
    def _lag_names(self) -> list[str]:
        return [p.name for p in process.lag_parameters(self.in_force.lags)]

    def values_at(
        self, draws: xr.Dataset, site: str | None, names: Iterable[str]
    ) -> dict[str, xr.DataArray]:
        """As `growth_values`, for any parameters."""
        if site is None or "site" not in draws.dims:
            return {name: draws[name] for name in names}
        if site not in draws["site"].values:
            raise InputError(
                f"There is no site {site!r} in this fit, whose first is {draws['site'].values[0]}."
            )
        own = draws.sel(site=site, drop=True)
        return {name: own.get(f"{name}_site", own[name]) for name in names}

    def _depends_on_size(self) -> bool:
        return not process.is_proportional(self.growth)

    def doubts(self, data: xr.Dataset) -> list[str]:
        if not self.whole or self._counting_scale(data)[0]:
            return super().doubts(data)
        return [
            *super().doubts(data),
            "Demographic noise takes this index for a number of animals, so the answer depends on "
            'its unit. Unless it is one, set noise="environmental".',
        ]

    def usual_size(self, values: Mapping[str, np.ndarray]) -> Numbers:
        own = {name: values[name] for name in self.growth.values()}
        equilibrium = analysis.attractor(self.growth, own).equilibrium.values
        return np.where((equilibrium > 0) & np.isfinite(equilibrium), equilibrium, 50.0)

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """Equilibria, stability, the attractor and elasticities, without noise.

        Besides parameters, `settings` may name one as ``forced``. That one then swings from its
        value down to the share ``floor`` (0.01) of it and back, every ``period`` (20) years.
        """
        forcing, values = split_forcing(self.growth, settings)[0], self.analysed_values(settings)
        own = {name: values[name] for name in self.growth.values()}
        if self.in_force.lags == 1:
            summary = analysis.summarise(self.growth, own)
        elif forcing:
            raise InputError("A forced parameter is analysed only without lags. Leave one out.")
        else:
            summary = delayed.summarise(self.growth, own, [values[n] for n in self._lag_names])
        notes = []
        if self.drifts or self.in_force.removals:
            notes.append("Without removals, and with the capacity held at its given value.")
        if analysis.is_neutral(self.growth, own):
            sizes = ("equilibrium", "attractor_min", "attractor_max")
            summary |= {"regime": "neutral", "unstable_equilibria": [], **dict.fromkeys(sizes)}
            notes.append("Every population stays as it is.")
        if forcing and own[forcing.forced] == 0:
            notes.append(f"{forcing.forced} is 0, so it cannot swing. Set it to its peak value.")
        if notes:
            summary["note"] = " ".join(notes)
        if forcing:
            path = forcing.path(self.growth, own)["population"]
            late = path[len(path) // 2 :]
            ends = {"forced_min": float(late.min()), "forced_max": float(late.max())}
            summary |= {name: end if np.isfinite(end) else None for name, end in ends.items()}
        return summary

    def analysed_values(self, settings: Mapping[str, float | str]) -> dict[str, float]:
        """The `dynamic_parameters` under the settings of `analyse`."""
        settings = split_forcing(self.growth, settings)[1]
        # This refuses the names that have no bearing on the analysis.
        self.growth.values({n: value for n, value in settings.items() if n not in self._lag_names})
        for name, value in settings.items():
            if parse_prior(value, name).fixed is None:
                raise InputError(f"{name} must be set to a number, not {value!r}.")
        values = self.values(settings)  # type: ignore[arg-type]
        return {p.name: values[p.name] for p in self.dynamic_parameters}

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        added = wording.process_in_words(self.noise, self.in_force, self.drifts)
        return added | super().worded_options(data)

    def caveats(self, data: xr.Dataset) -> list[str]:
        said = super().caveats(data)
        if "capacity" in self.growth.values():
            said.append(
                "This growth function assumes that there is an equilibrium, so an estimate of one "
                "is no evidence for it. Compare the fit with that of density-independent."
            )
        if self.drifts:
            said.append(
                "The capacity changes by a constant factor each year, exp(trend). Its estimate, "
                f"and any equilibrium, are for {self._origin(data)}."
            )
        if driven := self.in_force.driven:
            said.append(
                f"{driven} changes from year to year with its drivers. Its estimate, and any "
                "equilibrium, are for their mean or reference values. Counts seldom show which "
                "parameter a driver acts on: compare fits that drive others."
            )
        if self.in_force.lags > 1 and process.is_proportional(self.growth):
            said.append(
                "Without density dependence, lags only make one year's growth follow the last's. "
                "The long-run rate is intrinsic_rate / (1 + lag_2_effect + 2 lag_3_effect + ...)."
            )
        if self.in_force.synchrony:
            said.append(
                "Hidden populations and forecasts draw on all sites' counts together. One-step "
                "predictions and their scores use each site's own, so they cannot show whether "
                "synchrony is needed: its estimate and its check do."
            )
        if self.whole:
            said.append(
                "Demographic noise treats the counted population as the whole, closed population. "
                "It is overstated if the counts cover only a part."
            )
        return said


class DensityIndependent(DensityModel):
    """Growth at a rate that does not depend on the population: the model to beat."""

    name, title = "density-independent", "Density-independent growth"
    growth = forms.density_independent


class Ricker(DensityModel):
    """Scramble competition, which overcompensates: cycles begin at r = 2."""

    name, title, growth = "ricker", "Ricker growth", forms.ricker


class Gompertz(DensityModel):
    """Density dependence that is linear in the log population."""

    name, title, growth = "gompertz", "Gompertz growth", forms.gompertz


class BevertonHolt(DensityModel):
    """Contest competition, which is always stable."""

    name, title, growth = "beverton-holt", "Beverton–Holt growth", forms.beverton_holt


class Skellam(DensityModel):
    """Contest for a fixed number of places, each of which rears one survivor."""

    name, title, growth = "skellam", "Skellam growth", forms.skellam


class Hassell(DensityModel):
    """From contest (b = 1, Beverton–Holt) to scramble (large b, Ricker)."""

    name, title, growth = "hassell", "Hassell growth", forms.hassell


class Bellows(DensityModel):
    """Ricker growth (b = 1) in which crowding sets in more or less abruptly."""

    name, title, growth = "bellows", "Bellows growth", forms.bellows


class Allee(DensityModel):
    """Ricker growth among those that find a mate."""

    name, title, growth = "allee", "Ricker growth with a mate-finding Allee effect", forms.allee

"""State-space models whose process is a growth function with noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np
import xarray as xr

from statespace.errors import InputError
from statespace.models.contract import Method, Parameter
from statespace.models.covariates import slope_name
from statespace.models.density.base import PMMH, StateSpaceModel
from statespace.models.density.observation import draw_poisson
from statespace.models.growth import analysis
from statespace.models.growth import functions as forms
from statespace.models.growth.definition import Growth, Numbers
from statespace.models.priors import parse_prior

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Kernel
    from statespace.models.density.particles.generic import Filters

_NUTS = Method("nuts", "the No-U-Turn sampler", target_accept=0.9, backend="python")
_PROCESS_SD = Parameter(
    "process_sd", "σ", "log", "environmental noise in yearly growth", "Gamma(2, 4)", 0.3, "positive"
)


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
    observation, pooling, varying, covariates, breaks, detection_limit
        As for `StateSpaceModel`. By default the growth function's parameters vary among sites.
    """

    noise: Literal["environmental", "demographic", "both"] = "environmental"

    growth: ClassVar[Growth]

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
        if len(set(names := (*self.columns, *self.covariates))) < len(names):
            raise InputError(f"Parameters and covariates need different names: {', '.join(names)}.")
        super()._check_combination()

    @property
    def whole(self) -> bool:
        """Whether populations are whole numbers."""
        return self.noise != "environmental"

    @property
    def site_parameters(self) -> tuple[Parameter, ...]:
        effects = (
            Parameter(
                slope_name(None, name), "β", "log, for one sd",
                f"effect of {name} on yearly growth", "Normal(0, 0.5)", 0.0,
            )
            for name in self.covariates
        )  # fmt: skip
        noise = () if self.noise == "demographic" else (_PROCESS_SD,)
        return (*self.growth.parameters, *noise, *self._observation_parameters, *effects)

    @property
    def columns(self) -> tuple[str, ...]:
        effects = (slope_name(None, name) for name in self.covariates)
        return (*self.growth.values(), "process_sd", "observation_sd", *effects)

    def _usually_varying(self) -> tuple[str, ...]:
        if self.whole:
            return (self._size_parameter()[0],)
        return tuple(
            p.name
            for p in self.growth.parameters
            if parse_prior(self.priors.get(p.name, p.prior), p.name, p.support).fixed is None
        )

    @property
    def methods(self) -> tuple[Method, ...]:
        return (PMMH,) if self.whole else (_NUTS, PMMH)

    def advance(
        self, state: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        values = vars(p)
        effects = sum(values[slope_name(None, name)] * values[name] for name in self.covariates)
        shock = np.exp(effects + p.process_sd * rng.standard_normal(state.shape))
        grown = self.growth.function(state, *(values[name] for name in self.growth.values()))
        return draw_poisson(grown * shock, rng) if self.whole else np.maximum(grown, 1e-300) * shock

    def start(
        self, abundance: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        return np.round(abundance) if self.whole else abundance

    def filters(self, data: xr.Dataset) -> Filters:
        from statespace.models.density.particles.compiled import CompiledFilters

        return CompiledFilters(self, self.stretches(data))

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
        """The positions of the growth function's parameters that are not the same fixed number."""
        priors = self.resolved_priors()
        estimated = [
            priors[p.name].fixed is None or p in self.scattered for p in self.growth.parameters
        ]
        return np.flatnonzero(estimated)

    def growth_values(self, draws: xr.Dataset, site: str | None = None) -> dict[str, xr.DataArray]:
        """The growth function's arguments for each draw.

        They are those of `site`. Without one they are the typical site's under partial pooling,
        and every site's, along ``site``, if sites were fitted separately.
        """
        if site is None or "site" not in draws.dims:
            return {name: draws[name] for name in self.growth.values()}
        if site not in draws["site"].values:
            raise InputError(
                f"There is no site {site!r} in this fit, whose first is {draws['site'].values[0]}."
            )
        own = draws.sel(site=site, drop=True)
        return {name: own.get(f"{name}_site", own[name]) for name in self.growth.values()}

    def _depends_on_size(self) -> bool:
        return self.growth is not forms.density_independent

    def usual_size(self, values: Mapping[str, np.ndarray]) -> Numbers:
        own = {name: values[name] for name in self.growth.values()}
        equilibrium = analysis.attractor(self.growth, own).equilibrium.values
        return np.where((equilibrium > 0) & np.isfinite(equilibrium), equilibrium, 50.0)

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """Equilibria, stability, the attractor and elasticities, without noise."""
        return analysis.summarise(self.growth, self._growth_settings(settings))

    def _growth_settings(self, settings: Mapping[str, float | str]) -> dict[str, float]:
        self.growth.values(settings)  # refuses the names that have no bearing on the analysis
        for name, value in settings.items():
            if parse_prior(value, name).fixed is None:
                raise InputError(f"{name} must be set to a number, not {value!r}.")
        values = self.values(settings)  # type: ignore[arg-type]
        return {name: values[name] for name in self.growth.values()}

    def caveats(self, data: xr.Dataset) -> list[str]:
        said = super().caveats(data)
        if "capacity" in self.growth.values():
            said.append(
                "This growth function assumes that there is an equilibrium, so an estimate of one "
                "is no evidence for it. Compare the fit with that of density-independent."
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

"""A state-space model of yearly counts: say how the population advances, and the rest follows."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal, Self

import numpy as np
import xarray as xr

from statespace.models.contract import Method, Parameter
from statespace.models.density import (
    coming_years,
    counting,
    records,
    simulation,
    synthetic,
    units,
    wording,
)
from statespace.models.density import priors as defaults
from statespace.models.density.observation import draw_counts
from statespace.models.density.pooling import POOLINGS, at_sites, scatter_of
from statespace.models.density.process import survivors
from statespace.models.density.series_model import SeriesModel
from statespace.models.density.spec import Year
from statespace.models.growth.definition import Numbers, Rate, Size, as_parameter
from statespace.models.learning import Learner
from statespace.models.option_types import Names, one_of
from statespace.models.priors import Prior
from statespace.wording import listed

if TYPE_CHECKING:
    import pymc as pm

    from statespace.inference.kernel import Kernel
    from statespace.models.density.particles.generic import Filters

PMMH = Method(
    "pmmh", "particle marginal Metropolis–Hastings", warmup=600, draws=1000, max_draws=20_000
)


def declare_parameters(**parameters: tuple[str | Parameter, float]) -> tuple[Parameter, ...]:
    """Declare parameters by prior and typical value: ``survival=("Beta(4, 2)", 0.7)``."""
    return tuple(as_parameter(name, *declared) for name, declared in parameters.items())


@dataclass(frozen=True, kw_only=True)
class StateSpaceModel(SeriesModel):
    """A hidden population that is counted each year, at one or many sites.

    A subclass sets `name` and `process_parameters`, and writes `advance`. It may also replace
    `start`, and `observe` together with `log_density`. It is fitted by PMMH.

    In those four methods, ``state`` holds many populations at once: it has the shape (n,), or
    (variables, n) if `variables` is above 1. Its first variable is the expected count. ``p`` has
    the parameters and the standardised covariates as attributes, each a number or of shape (n,).

    Parameters
    ----------
    observation : {"auto", "poisson", "negative-binomial", "lognormal"}
        "auto" is negative binomial for whole numbers, and lognormal for an index.
    pooling : {"partial", "pooled", "separate"}
        Whether sites' parameters are scattered about typical values, the same, or unrelated.
    varying : tuple of str, optional
        The parameters that partial pooling lets differ among sites.
    covariates : tuple of str, or str
        Columns of the series, or a formula whose terms are then in ``p`` under their labels.
        The value in a year's row acts on the change into that year.
    breaks : tuple of int
        Years in which a new population begins at every site, as after a reintroduction.
    detection_limit : float, optional
        The lognormal records less than this as zero. By default ½ for whole numbers, and half the
        smallest positive value for an index with zeros.
    effort : str, optional
        The column that multiplies the expected count. Abundance is then for one unit of it.
    known_se : str, optional
        The column of each count's standard error, in the unit of the count.
    removals : str, optional
        The column of animals taken after that year's count, and before growth. They are subtracted
        from the state's first variable.
    surveys : tuple of str
        The labels in the column ``survey``, which a fit fills in. Abundance is on the scale of the
        first: by default, the first in alphabetical order.
    default_priors : {"scaled", "fixed"}
        "scaled" centres the priors of sizes by the counts, and admits slow growth and weak
        regulation. "fixed" takes no notice of the counts' unit; runs stored without this option
        were fitted so.
    count_scales : tuple of (float, float)
        The centre and spread of the log counts that were fitted, for all sites or for each. Every
        fit sets them anew, so no prior learns from held-out counts.
    """

    pooling: Annotated[str, one_of(POOLINGS)] = "partial"
    varying: Names | None = None
    default_priors: Literal["scaled", "fixed"] = "scaled"
    count_scales: tuple[tuple[float, float], ...] = ()

    family = "density"
    former_options: ClassVar[Mapping[str, object]] = {"default_priors": "fixed"}
    #: The parameters of `advance`, as from `declare_parameters`.
    process_parameters: ClassVar[tuple[Parameter, ...]] = ()
    #: How many numbers make up the state.
    variables: ClassVar[int] = 1

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" in vars(cls) and "title" not in vars(cls):
            cls.title = f"The {cls.name} model of yearly counts"

    def _check_combination(self) -> None:
        names = [parameter.name for parameter in self.site_parameters]
        if not set(self.varying or ()) <= set(names):
            raise self.option_error("varying", f"a list of names from {', '.join(names)}")
        super()._check_combination()

    # --- The process

    @abstractmethod
    def advance(
        self, state: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw next year's state."""

    def start(
        self, abundance: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        """Make a first state with this expected count. By default every variable equals it."""
        return np.tile(abundance, (self.variables, 1))

    def observe(
        self, state: np.ndarray, p: SimpleNamespace, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a count of each population."""
        n = np.atleast_2d(state)[0]
        return draw_counts(p.observation_kind, n, p.observation_sd, p.detection_limit, rng)

    def log_density(self, count: float, state: np.ndarray, p: SimpleNamespace) -> np.ndarray:
        """The log probability of one count, for each population."""
        from statespace.models.density.observation_density import log_densities

        n = np.atleast_2d(state)[0]
        return log_densities(p.observation_kind, count, n, p.observation_sd, p.detection_limit)

    def advance_into(
        self, state: np.ndarray, p: SimpleNamespace, year: Year, rng: np.random.Generator
    ) -> np.ndarray:
        """Take the year's removals, and `advance`."""
        if self.in_force.removals or np.any(year.removed):
            first = np.atleast_2d(state)[0]
            first[:] = survivors(first, year.removed)
        return self.advance(state, p, rng)

    # --- Declarations

    @property
    def state_size(self) -> int:
        """How many numbers make up the state, with these options."""
        return self.variables

    @property
    def _observes_in_own_way(self) -> bool:
        return type(self).log_density is not StateSpaceModel.log_density

    @property
    def site_parameters(self) -> tuple[Parameter, ...]:
        """The parameters that describe one site."""
        return (*self.process_parameters, *self._observation_parameters, *self._survey_parameters)

    @property
    def _common_parameters(self) -> tuple[Parameter, ...]:
        """Those that describe the sites together, and so have one value however they are pooled."""
        return ()

    @property
    def columns(self) -> tuple[str, ...]:
        """The layout of a site's row of values. A name that is not a parameter is 0."""
        return tuple(dict.fromkeys([*(p.name for p in self.site_parameters), "observation_sd"]))

    @property
    def scattered(self) -> tuple[Parameter, ...]:
        """The parameters that have a value for each site, under partial pooling."""
        if self.pooling != "partial":
            return ()
        names = self._usually_varying() if self.varying is None else self.varying
        return tuple(p for p in self.site_parameters if p.name in names)

    def _usually_varying(self) -> tuple[str, ...]:
        # A random walk through many site effects mixes too slowly to be worth more by default.
        return ("capacity",)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        declared = self._declared_parameters()
        if self.default_priors == "fixed":
            return declared
        return tuple(defaults.for_any_species(p, self.count_scales) for p in declared)

    def _declared_parameters(self) -> tuple[Parameter, ...]:
        if self.pooling == "separate":
            apart = (dataclasses.replace(p, dims=("site",)) for p in self.site_parameters)
            return (*apart, *self._common_parameters)
        return (*self.site_parameters, *self._common_parameters, *map(scatter_of, self.scattered))

    def resolved_priors(self) -> dict[str, Prior]:
        resolved = super().resolved_priors()
        if self.pooling == "separate" and len(self.count_scales) > 1:
            resolved |= {
                p.name: defaults.by_site(p, self.count_scales) for p in self._centred_sizes
            }
        return resolved

    @property
    def _centred_sizes(self) -> list[Size]:
        """The parameters whose priors are centred by the counts."""
        given = {*self.priors, *(self.joint_prior.names if self.joint_prior else ())}
        sizes = [p for p in self.site_parameters if isinstance(p, Size) and p.name not in given]
        return sizes if self.default_priors == "scaled" else []

    @property
    def methods(self) -> tuple[Method, ...]:
        return (PMMH,)

    # --- Data

    def idle_options(self, data: xr.Dataset) -> dict[str, str]:
        idle = super().idle_options(data)
        if data.sizes["site"] == 1:
            idle["varying"] = "there is only one site"
            if self.pooling != "pooled":  # which is what one site comes to
                idle["pooling"] = idle["varying"]
        elif self.pooling != "partial":
            idle["varying"] = f'it is for pooling = "partial", not "{self.pooling}"'
        if self.count_scales and self.count_scales != self.adapted_to(data).count_scales:
            idle["count_scales"] = "each fit takes them from its own counts; set priors instead"
        declared = self._declared_parameters()
        if not any(isinstance(p, Rate | Size) for p in declared):
            idle["default_priors"] = "none of this model's priors depends on it"
        return idle

    def adapted_to(self, data: xr.Dataset) -> Self:
        model = super().adapted_to(data)
        stretches = model.stretches(data)
        shared = "pooled" if data.sizes["site"] == 1 else self.pooling
        scales = defaults.scales_of(stretches, data.sizes["site"], by_site=shared == "separate")
        return dataclasses.replace(
            model,
            pooling=shared,
            count_scales=scales if self.default_priors == "scaled" else (),
        )

    def _counting_scale(self, data: xr.Dataset) -> tuple[bool, float]:
        if self.default_priors == "fixed" and units.common_step(data["count"].values) > 1:
            return True, 0.5
        return super()._counting_scale(data)

    def doubts(self, data: xr.Dataset) -> list[str]:
        return self._doubts_of_units(data) + super().doubts(data)

    def _doubts_of_units(self, data: xr.Dataset) -> list[str]:
        if not (reason := units.why_units_may_differ(data)):
            return []
        opening = f"These series may be in different units, as {reason}."
        if self._observation_of(data) == "lognormal" and (data["count"] == 0).any():
            return [
                f"{opening} Yet their zeros share one detection limit, which may be far too low "
                "for some. Unless they share a unit, fit each on its own."
            ]
        if self.pooling == "separate" or not self._depends_on_size():
            return []
        return [
            f"{opening} Yet they are pooled by size, which pulls each one's equilibrium towards "
            """the others'. Unless they share a unit, set pooling="separate", or fit each alone."""
        ]

    def _depends_on_size(self) -> bool:
        """Whether the process would be another in another unit."""
        return True

    def worded_options(self, data: xr.Dataset) -> dict[str, str]:
        said = dict.fromkeys(("pooling", "varying", "count_scales"), "")
        if data.sizes["site"] > 1:
            varying = tuple(parameter.name for parameter in self.scattered)
            said["pooling"] = wording.pooling_in_words(self.pooling, varying)
        return super().worded_options(data) | said

    def caveats(self, data: xr.Dataset) -> list[str]:
        stretches, said = self.stretches(data), []
        if self.count_scales and self._centred_sizes:
            said.append(
                f"The prior of {listed(p.name for p in self._centred_sizes)} is centred by the "
                "fitted counts, so that their unit does not matter."
            )
        if self._observation_parameters and not (
            self.in_force.known_se or records.has_records(data)
        ):
            said.append(
                "With one count a year, process noise and counting error are told apart only by "
                "how long a change lasts. Their sum is known better than either, and the split "
                "leans on the priors, as does the strength of density dependence."
            )
        if data.sizes["site"] > 1 and self.pooling != "separate" and not stretches.distances.size:
            said.append(
                "Sites are taken to fluctuate independently. If the check of synchrony fails, they "
                "share good and bad years, and the intervals of shared parameters are too narrow: "
                "set the option synchrony."
            )
        if data.sizes["site"] > 1 and self.pooling != "separate" and not self.scattered:
            said.append(
                "All sites share every parameter, so any equilibrium is the same at each. If they "
                'differ in size, that hides density dependence: with pooling="partial", name the '
                "parameter that sets the size in varying."
            )
        return said + super().caveats(data)

    # --- Fitting

    def build(self, data: xr.Dataset) -> pm.Model:
        from statespace.models.density.graph import without_likelihood

        return without_likelihood(self, data)

    def initial_values(self, data: xr.Dataset) -> dict[str, Numbers]:
        """The defaults, but for a parameter named ``capacity``, which starts among the counts."""
        values: dict[str, Numbers] = dict(self.values())
        stretches = self.stretches(data)
        years = np.bincount(stretches.site, minlength=data.sizes["site"])
        level = np.bincount(stretches.site, stretches.rough, len(years)) / np.maximum(years, 1)
        level[years == 0] = stretches.rough.mean()
        if self._survey_parameters:
            logs = stretches.log_scales
            values |= {
                counting.scale_name(s): np.exp(x)
                for s, x in zip(self.in_force.surveys[1:], logs[1:], strict=False)
            }
        if self.pooling == "separate":
            values |= {p.name: np.full(len(level), values[p.name]) for p in self.site_parameters}
        size, unit = self._size_parameter()
        if size in values:
            values[size] = np.exp(level if self.pooling == "separate" else level.mean()) / unit
            if f"{size}_site_sd" in values:
                values[f"{size}_site_raw"] = (level - level.mean()) / values[f"{size}_site_sd"]
        return values

    def _size_parameter(self) -> tuple[str, float]:
        """The parameter to which the equilibrium is proportional, and the equilibrium at 1."""
        return "capacity", 1.0

    def kernel(self, data: xr.Dataset, method: Method) -> Kernel | None:
        """PMMH over the parameters, with the populations integrated out by a particle filter."""
        from statespace.models.density.particles.pmmh import pmmh_kernel

        return pmmh_kernel(self, data, self.filters(data))

    def filters(self, data: xr.Dataset) -> Filters:
        """A particle filter for each stretch of the counts."""
        from statespace.models.density.particles.generic import Filters

        return Filters(self, self.stretches(data))

    # --- Simulation

    def site_table(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> np.ndarray:
        """The values (draw, site, column) at the data's sites."""
        table = np.zeros((draws.sizes["draw"], data.sizes["site"], len(self.columns)))
        for p in (*self.site_parameters, *self._common_parameters):
            values = at_sites(p, draws, data["site"].values, rng, redraw)
            table[..., self.columns.index(p.name)] = values
        return table

    def replicate(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator, redraw: bool = False
    ) -> xr.Dataset:
        """Run each population again from its first count, with fresh yearly noise."""
        return simulation.replicate(self, data, self.site_table(data, draws, rng, redraw), rng)

    def predict(self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
        """Predict each count but the first of a stretch, from which the population starts."""
        return simulation.predict(self.filters(data), data, self.site_table(data, draws, rng), rng)

    def learner(self, data: xr.Dataset, seen: np.ndarray) -> Learner | None:
        """See `statespace.models.learning.LearnsEffects`."""
        if data.sizes["site"] == 1 or not (self.scattered or self.pooling == "separate"):
            return None
        rows = partial(simulation.predicted_rows, self.filters(data), data)
        return Learner(rows, place_effects=True, places_apart=True)

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the true ``abundance`` given all counts, by a particle smoother."""
        return simulation.smooth(self.filters(data), data, self.site_table(data, draws, rng), rng)

    def forecast(
        self,
        data: xr.Dataset,
        draws: xr.Dataset,
        steps: int,
        rng: np.random.Generator,
        ahead: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate ``abundance`` and ``count``. See `statespace.models.abilities.HasCovariates`."""
        table = self.site_table(data, draws, rng)
        return simulation.forecast(self.filters(data), data, table, steps, rng, ahead)

    def future_assumptions(self, data: xr.Dataset, ahead: xr.Dataset) -> list[str]:
        """See `statespace.models.abilities.StatesAssumptions`."""
        return coming_years.assumptions(self, data, ahead)

    def simulate(
        self,
        values: Mapping[str, Numbers],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
        sites: int = 1,
    ) -> xr.Dataset:
        """Simulate `steps` years of counts, with the true ``abundance`` beside them.

        With `data`, its sites start from their first counts and its columns, visits and surveys are
        used. Otherwise there are `sites` sites, covariates are standard normal, and any effort,
        errors, removals and positions are invented.
        """
        if data is None:
            design = synthetic.built_in_design(self, steps, sites, rng, self._needs_positions)
            return synthetic.simulate(self._with_columns_of(design), values, design, rng, None)
        model = self._with_columns_of(data)
        return synthetic.simulate(
            model, values, synthetic.design_from(model, data, steps), rng, data
        )

    @property
    def _needs_positions(self) -> bool:
        return False

    def capacity_drift(self, values: Mapping[str, Numbers], time: Numbers) -> Numbers:
        """The factor by which a trend has moved the capacity, so many years from its origin."""
        return 1.0

    def usual_size(self, values: Mapping[str, np.ndarray]) -> Numbers:
        """Where simulated populations start, given each site's values."""
        return values.get("capacity", 50.0)

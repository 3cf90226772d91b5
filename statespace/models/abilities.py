"""What some models can do beyond the contract. Shared code asks with `isinstance`.

A model has an ability by defining its methods; it need not inherit. ``data`` and ``draws`` follow
the conventions of `statespace.models.contract`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd
    import xarray as xr

    from statespace.inference.kernel import Kernel, Target
    from statespace.io.tables import Source
    from statespace.models.contract import Method
    from statespace.models.future_covariates import Timing
    from statespace.models.natural_scales import NaturalScale
    from statespace.models.plan import Plan


@runtime_checkable
class Simulates(Protocol):
    """Serves ``statespace simulate``."""

    def simulate(
        self,
        values: Mapping[str, Any],
        steps: int,
        rng: np.random.Generator,
        data: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """Simulate a new data set, in the form that `read` returns, with true states beside it.

        `values` override the parameters' defaults. `data` gives the design (patches, sites,
        temperatures); without it a small built-in one is used.
        """

    def to_tables(self, data: xr.Dataset) -> dict[str, pd.DataFrame]:
        """Lay data out as the tables that `read` takes, by input name, the observations first."""


@runtime_checkable
class Forecasts(Protocol):
    """Serves ``statespace forecast``."""

    def forecast(
        self, data: xr.Dataset, draws: xr.Dataset, steps: int, rng: np.random.Generator
    ) -> xr.Dataset:
        """Simulate one future for each draw, over the `steps` years after the data's last.

        Variables named ``p_...`` are probabilities or indicators, and are averaged over draws.
        The others are summarised by a mean and an interval.
        """

    def append(self, data: xr.Dataset, later: Source) -> xr.Dataset:
        """Add a file of later observations to the data."""


@runtime_checkable
class HasCovariates(Protocol):
    """Serves ``--future``. See `statespace.models.future_covariates`."""

    def covariate_timings(self, data: xr.Dataset) -> dict[str, Timing]:
        """The variables of `data` that act on the years to come, and when they act."""

    def forecast(
        self,
        data: xr.Dataset,
        draws: xr.Dataset,
        steps: int,
        rng: np.random.Generator,
        ahead: xr.Dataset | None = None,
    ) -> xr.Dataset:
        """As `Forecasts.forecast`. `ahead` is the `years_ahead`, with any covariates given."""


@runtime_checkable
class StatesAssumptions(Protocol):
    """For models whose futures assume more than covariates, such as effort or a harvest."""

    def future_assumptions(self, data: xr.Dataset, ahead: xr.Dataset) -> list[str]:
        """Say what stands for those in the years `ahead`."""


@runtime_checkable
class DoubtsForecasts(Protocol):
    """For models whose forecasts can go wrong in ways that depend on the posterior."""

    def forecast_doubts(self, data: xr.Dataset, draws: xr.Dataset, steps: int) -> list[str]:
        """Why a forecast of the `steps` years after the data should be distrusted. Often empty."""


@runtime_checkable
class ShowsEffects(Protocol):
    """Serves ``statespace effects`` and ``statespace predict``, and slopes in their own units."""

    def natural_scales(self, data: xr.Dataset) -> list[NaturalScale]:
        """Each rate that covariates can shift, and how to turn that shift into the rate."""


@runtime_checkable
class HasHiddenStates(Protocol):
    """For models whose sampler integrates the hidden states out."""

    def hidden_states(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """Draw the hidden states, given the data, once for each draw."""


@runtime_checkable
class CompilesAhead(Protocol):
    """For models whose work after sampling is slow to compile."""

    def compile_ahead(self) -> None:
        """Fill the compiler's cache for it. One worker does so while others compile the sampler."""


@runtime_checkable
class Analyses(Protocol):
    """Serves ``statespace analyse``."""

    def analyse(self, settings: Mapping[str, float | str]) -> dict[str, Any]:
        """Deterministic results, as JSON would hold them, for these ``--set`` values."""


@runtime_checkable
class HasBaselines(Protocol):
    """Simple predictors that a model ought to beat."""

    def baselines(
        self, training: xr.Dataset, data: xr.Dataset, rng: np.random.Generator
    ) -> dict[str, xr.Dataset]:
        """Train each on `training`; predict `data` one step ahead, in the form of `predict`."""


@runtime_checkable
class HasOwnSampler(Protocol):
    """For models with a method other than NUTS on their graph."""

    def kernel(self, data: xr.Dataset, method: Method) -> Kernel | None:
        """The sampler for this method, or None for NUTS."""


@runtime_checkable
class HasOwnTarget(Protocol):
    """For models that evaluate their posterior faster than its graph, or in other coordinates."""

    def target(self, data: xr.Dataset, method: Method) -> Target | None:
        """The same posterior as that of `Model.build`, or None to use the graph."""


@runtime_checkable
class FollowsPlans(Protocol):
    """Serves ``statespace viability``, for models of patches that have a place and a size."""

    def futures(
        self, data: xr.Dataset, landscape: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> Iterator[Callable[[Plan], Mapping[str, np.ndarray]]]:
        """For each draw, yield a function that simulates its future under any plan.

        `landscape` has the patches of `data`, then any that a plan adds, which start empty. Its
        years run from the last of `data`, and hold the covariates that were given for them. The
        function returns ``p_occupied`` (bool) and, if the model has it, ``abundance``, by patch and
        year. All its calls share the starting state, the covariates, the effects of patches and
        years and, as far as possible, the random numbers of each patch in each year (common random
        numbers). Migrants cross between networks. A change that the model cannot express is an
        `InputError`.
        """

    def plan_caveats(self, landscape: xr.Dataset, plans: list[Plan]) -> list[str]:
        """What this model approximates in such futures, in sentences for the report."""


@runtime_checkable
class JoinsNetworks(Protocol):
    """Serves ``statespace validate --by network --joined``."""

    def replicate_joined(
        self, data: xr.Dataset, draws: xr.Dataset, rng: np.random.Generator
    ) -> xr.Dataset:
        """As `Model.replicate`, with migrants between networks and none from unknown sources."""


@runtime_checkable
class SimulatesPlans(Protocol):
    """Serves ``statespace simulate --scenario``."""

    def simulate_plan(
        self, values: Mapping[str, Any], landscape: xr.Dataset, plan: Plan, rng: np.random.Generator
    ) -> xr.Dataset:
        """As `Simulates.simulate`, for the years and all the patches of `landscape`."""
